"""Two layers with a learning rule made of given terms. As a script, it runs some of them on threads."""

import contextlib
import sys
from unittest import mock

import brian2 as b2
import numpy as np
from brian2 import ms

from brian2fused import DenseSynapses, cost
from brian2fused.codegen.kernel import Kernel

NEURONS = """
    dx/dt = (0.1*f - x + sin(t/ms + phase))/ms : 1
    dq/dt = (0.1*back - q + x)/ms : 1
    r = clip(x, 0, inf) : 1
    f : 1
    back : 1
    phase : 1 (constant)
"""
SYNAPSES = """
    f_post = w*r_pre : 1 (summed)
    back_pre = {feedback} : 1 (summed)
    grad = {gradient} : 1 (batch mean)
    dm/dt = int(plastic > 0)*(grad - m)/ms : 1
    dw/dt = -plastic*m/(1 + m**2)/ms : 1
    plastic = int(t_in_timesteps % 4 < 2)/(1 + int(t_in_timesteps == 5)) : 1 (shared, constant over dt)
"""
TRACE = "dtrace/dt = (tanh(q_post)*(r_pre - x_post*trace) - trace)/ms : 1 (per copy)"
GRADIENTS = ["q_post*r_pre", "r_post*q_pre", "w*x_post**2", "sin(x_pre)*cos(q_post)", "tanh(x_pre*q_post)"]
FEEDBACKS = ["w*q_post", "tanh(w)*q_post*int(x_pre > 0)", "w*(q_post - q_pre)"]


def learning(batch, pre, post, terms, feedback=FEEDBACKS[0], density=None):
    """The groups, with the sums in the order of a layered network. A term may use `trace`."""
    rng = np.random.default_rng(pre)
    source, target = (b2.NeuronGroup(batch * n, NEURONS, method="euler", order=5) for n in (pre, post))
    for group in (source, target):
        group.x, group.q, group.phase = rng.normal(size=(3, len(group)))
    model = SYNAPSES.format(feedback=feedback, gradient=" + ".join(terms))
    present = None if density is None else rng.random((pre, post)) < density
    model += TRACE * any("trace" in term for term in terms)
    synapses = DenseSynapses(source, target, model, batch, present=present, order=2)
    synapses.w = rng.normal(size=len(synapses)) / np.sqrt(pre)
    for line in synapses.sums.values():
        line.order = int(line.side in ("synapse", "copy"))
    synapses.copies.state_updater.order = 3
    return source, target, synapses


def states(source, target, synapses):
    found = [source.x, source.q, source.back, target.x, target.f, synapses.w, synapses.m, synapses.grad]
    return [np.array(each[:]) for each in found]


def after_some_steps(*arguments, **options):
    groups = learning(*arguments, **options)
    b2.Network(groups).run(0.8 * ms, namespace={})
    return states(*groups)


TRACED = """
    f_post = w*r_pre : 1 (summed)
    da/dt = ({first})/ms : 1 (per copy)
    db/dt = ({second})/ms : 1 (per copy)
    grad = {gradient} : 1 (batch mean)
    dtotal/dt = (phase*grad - 0.01*total)/ms - moving*total/dt : 1
    dw/dt = -moving*tanh(total)/(100*dt) : 1
    moving = int(t_in_timesteps % 300 == 299) : 1 (shared, constant over dt)
    phase = cos(t/ms) : 1 (shared, constant over dt)
"""
FILTERS = """
    dp/dt = (spike - p)/ms : 1
    dpp/dt = (p - pp)/(2*ms) : 1
    spike = int(sin(9*t/ms + phase) > 0.98) : 1 (constant over dt)
"""
SPIKING = {"first": "q_post*pp_pre - a", "second": "p_pre - (1 + r_post)*b + a"}
LINEAR = {"first": "tanh(q_post)*(r_pre - 0.1*x_post*b) - a", "second": "a/2 - b + q_pre", "gradient": "q_post*(a + b)"}


def tracing(batch, pre, post, order=2, **lines):
    """Two traces, and a gradient that is summed up between rare updates. Now and then some states are cleared."""
    rng, options = np.random.default_rng(pre), {"order": 5, "events": {"clear": "t_in_timesteps % 100 == 30"}}
    source, target = (b2.NeuronGroup(batch * n, NEURONS + FILTERS, "euler", **options) for n in (pre, post))
    source.run_on_event("clear", "p = 0", when="start")
    for group in (source, target):
        group.x, group.q, group.phase = rng.normal(size=(3, len(group)))
    model, events = TRACED.format(**LINEAR | lines), {"clear": "t_in_timesteps % 100 == 90"}
    synapses = DenseSynapses(source, target, model, batch, copy_events=events, order=order)
    synapses.copies.run_on_event("clear", "b = 0")
    synapses.w = rng.normal(size=len(synapses)) / np.sqrt(pre)
    return source, target, synapses


def traces(synapses):
    copies = synapses.copies
    return [np.array(x[:]) for x in (copies.a, copies.b, copies.a_drift, synapses.grad, synapses.total, synapses.w)]


def sharing_small_work():
    return mock.patch.multiple(cost, LARGE_WORK=1e-9, SMALL_WORK=1e-9)


def _no_barrier(kernel, lines, writes):
    kernel.lines += lines


if __name__ == "__main__":
    b2.set_device("fused", threads=3)
    b2.prefs.core.default_float_dtype = np.float32
    careless = "--without-barriers" in sys.argv
    runs = [
        (20, 150, 131, GRADIENTS[:4], FEEDBACKS[1]),
        (20, 150, 131, GRADIENTS[:2]),
        (1, 70, 53, GRADIENTS, FEEDBACKS[1]),
        (8, 70, 53, ["q_post*trace"], FEEDBACKS[2]),
        (2, 70, 53, ["q_post*trace", *GRADIENTS[:2]], FEEDBACKS[1], 0.3),
        (20, 70, 53, GRADIENTS, FEEDBACKS[1], 0.3),
    ]
    with (
        sharing_small_work(),
        mock.patch.object(Kernel, "stage", _no_barrier) if careless else contextlib.nullcontext(),
    ):
        for run in runs[:1] if careless else runs:
            after_some_steps(*run)
        if not careless:
            b2.Network(tracing(3, 35, 50), tracing(2, 50, 35, **SPIKING)).run(10 * ms, namespace={})
    print("finished")
