"""Hypothesis strategies for neurons, wirings, rules, optimisers and protocols, as users might write them."""

import os
import re
from dataclasses import dataclass, replace

import numpy as np
from brian2 import ms, mV
from hypothesis import Phase
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from networks import Connection
from neuron_models import NeuronModel, Spread
from plasticity import ADAM, BP, DFA, FA, PREDICTIVE_CODING, SGD, Rule
from protocols import fit, teacher_student, trials

# Each has a slope below 1, so that a neuron made of them has one stable steady state.
OF_INPUT = ["f", "tanh(f)", "1/(1 + exp(-2*f))", "0.3*f*(2 - a)/(1 + f**2)", "log(1 + exp(f))", "f/sqrt(1 + f**2)"]
OF_STATE = ["{}", "tanh({})", "sin({})", "exp(-{}**2)", "{}/(1 + abs({}))", "1/exprel(-{})"]
OF_STATE += ["0.5*tanh({})*cos({})", "tanh(0.5*{})**2*sin(0.5*{})"]
OUTPUTS = ["{}", "tanh({})", "0.5*{} + 0.2*sin(a)", "clip({} + 3, 0, inf)**0.5"]


def examples(quick):
    """So many seeded ones; or as many fresh ones as the variable EXAMPLES says."""
    count = int(os.environ.get("EXAMPLES", quick))
    return hypothesis_settings(max_examples=count, derandomize=count == quick, phases=[Phase.generate], print_blob=True)


@dataclass(frozen=True)
class Neuron:
    """Where each state heads, and the output, in words that both Brian and NumPy know."""

    goals: dict
    output: str
    in_volts: bool
    method: str

    @property
    def model(self):
        lines, parameters = [f"u = {self.output} : 1"], {"tau": 3 * ms, "k": 0.25}
        for name, goal in self.goals.items():
            if self.in_volts:
                lines += [
                    f"dv_{name}/dt = (E + unit*({goal}) - v_{name})/tau : volt",
                    f"{name} = (v_{name} - E)/unit : 1",
                ]
            else:
                lines.append(f"d{name}/dt = ({goal} - {name})/tau : 1")
        parameters |= {"E": -70 * mV, "unit": 10 * mV} if self.in_volts else {}
        return NeuronModel("\n".join(lines), parameters, method=self.method)

    def steady(self, f):
        known = vars(np) | {"exprel": lambda x: np.where(x == 0, 1, np.expm1(x) / np.where(x == 0, 1, x)), "k": 0.25}
        states = dict.fromkeys(self.goals, 0 * f)
        for _ in range(150):
            states = {name: eval(goal, known, states | {"f": f}) for name, goal in self.goals.items()}
        return eval(self.output, known, states)


@st.composite
def neurons(draw, methods=("euler", "euler", "rk2", "rk4")):
    names = ["a", "b", "c"][: draw(st.integers(1, 3))]

    def term(terms, name):
        return draw(st.sampled_from(terms)).replace("{}", name)

    goals = {
        name: f"{term(OF_STATE, names[place - 1]) if place else term(OF_INPUT, '')}"
        f" - k*({term(OF_STATE, draw(st.sampled_from(names)))})"
        for place, name in enumerate(names)
    }
    return Neuron(goals, term(OUTPUTS, names[-1]), draw(st.booleans()), draw(st.sampled_from(methods)))


LIMITS = [{}, {"mask": "i != j"}, {"density": 0.7}, {"excitatory": 0.5}, {"weights": "0.4*randn()"}, {"delay": 1 * ms}]


@st.composite
def wirings(draw, pairs=((0, 1), (1, 2), (0, 2), (1, 1), (2, 1))):
    """For a network with one hidden layer. Loops are weak."""
    chosen = draw(st.lists(st.sampled_from(pairs), unique=True, max_size=3))
    weak = {"weights": "0.1*randn()"}
    return [
        Connection(a, b, **draw(st.sampled_from(LIMITS)) | (weak if a == b or (a, b) == (2, 1) else {}))
        for a, b in chosen
    ]


RULES = [
    BP,
    FA,
    DFA,
    PREDICTIVE_CODING.with_parameters(beta=0.01),
    BP.with_equations(synapses="dw/dt = -w/(50*ms) : 1"),
    BP.with_equations(
        hidden="f_delta = slope*feedback + gain*slow : 1\ndslow/dt = (r - slow)/tau_slow : 1 (persistent)",
        synapses="dusage/dt = (w**2 - usage)/tau_slow : 1\ngrad = delta_post*r_pre + gain*usage : 1 (batch mean)",
        parameters={"gain": 0.3, "tau_slow": Spread(8 * ms, 0.2)},
    ),
    BP.with_equations(
        synapses="dslow/dt = (r_pre - slow)/(4*ms) : 1 (per copy)\ngrad = gain*delta_post*slow : 1 (batch mean)",
        parameters={"gain": 0.5},
    ),
    Rule(
        everywhere="dslow/dt = (loss - slow)/(10*ms) : 1",
        synapses="dw/dt = gain*(slow_post - loss_post)*r_pre*tanh(r_post)/second : 1",
        parameters={"gain": 0.5},
    ),
]
OPTIMISERS = [
    ADAM,
    SGD,
    SGD.with_equations("eta = learning_rate/(1 + t/second) : 1"),
    SGD.with_equations("dspeed/dt = (grad - speed)/(5*ms) : 1\ndw/dt = -learning_rate*speed/dt - eta*w/dt : 1"),
]

_RNG = np.random.default_rng(0)
_X, _SERIES = _RNG.normal(size=(8, 2)), _RNG.normal(size=(8, 3, 2))
PROTOCOLS = {
    "teacher-student": (
        teacher_student,
        {"sizes": [2, 3, 2], "teacher_hidden": [], "duration": "12 ms", "settle": "2 ms", "test_sequences": 2},
    ),
    "fit": (fit, {"data": (_X, _X[:, 0] * _X[:, 1]), "hidden": [3]}),
    "trials": (trials, {"data": (_SERIES, _SERIES[:, :, :1] ** 2), "hidden": [3], "memory": [2]}),
}


@dataclass(frozen=True)
class Run:
    protocol: str
    settings: dict

    def __call__(self, **changes):
        task, settings = PROTOCOLS[self.protocol]
        usual = {"batch": 2, "epochs": 1, "activation": "tanh", "precision": "float64", "backend": "numpy"}
        return task(**usual | settings | self.settings | changes, progress=False)

    def edited(self, **changes):
        return replace(self, settings=self.settings | changes)


@st.composite
def runs(draw):
    protocol, rule = draw(st.sampled_from(list(PROTOCOLS))), draw(st.sampled_from(RULES))
    settings = {"neuron": draw(neurons(("euler", "euler", "rk2"))).model, "rule": rule, "connections": draw(wirings())}
    if rule.uses_optimiser:
        settings["optimiser"] = draw(st.sampled_from(OPTIMISERS))
    if protocol == "trials" and not rule.has_errors:
        settings["memory"] = 0
    elif protocol == "trials" and draw(st.booleans()):
        loop = Connection("memory1", "memory1", **draw(st.sampled_from(LIMITS)))
        settings |= {"memory_neuron": draw(neurons(("euler",))).model, "connections": [*settings["connections"], loop]}
    return Run(protocol, settings)


def text_fields(model):
    names = ("equations", "schedule", "hidden", "output", "everywhere", "synapses", "direct")
    return [name for name in names if getattr(model, name, "")]


def renamed(model, old, new):
    def swap(text):
        text = re.sub(rf"\bd{old}/dt", f"d{new}/dt", text)
        return re.sub(rf"\b{old}(_pre|_post)?\b", lambda match: new + (match[1] or ""), text)

    texts = {name: swap(getattr(model, name)) for name in text_fields(model)}
    return replace(model, **texts, parameters={swap(name): value for name, value in model.parameters.items()})
