import os
import platform
import shutil
import subprocess
import sys
import tracemalloc

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms
from conftest import assert_agree, on
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2fused import DenseSynapses
from brian2fused.compiler import FLAGS, INCLUDE
from brian2fused.dense.factorise import factorise


def layers(batch, pre, post):
    rng = np.random.default_rng(pre)
    source = b2.NeuronGroup(batch * pre, "x : 1\nr = gain*tanh(x) : 1\nback : 1", namespace={"gain": 2})
    target = b2.NeuronGroup(batch * post, "y : 1\nf : 1")
    source.x, target.y = rng.normal(size=len(source)), rng.normal(size=len(target))
    return source, target, rng.normal(size=pre * post)


def products(batch, pre, post, rectified=False):
    source, target, w = layers(batch, pre, post)
    if rectified:
        source.x = np.maximum(source.x[:], 0)
    model = "f_post = w*x_pre : 1 (summed)\nback_pre = w*y_post : 1 (summed)\ngrad = y_post*x_pre : 1 (batch mean)"
    synapses = DenseSynapses(source, target, model + "\ndw/dt = -grad/dt : 1", batch)
    synapses.w = w
    synapses.sums["grad"].order, synapses.state_updater.order = 1, 2
    b2.Network(source, target, synapses).run(0.1 * ms, namespace={})
    x, y, w = source.x[:].reshape(batch, pre), target.y[:].reshape(batch, post), w.reshape(pre, post)
    found = [np.array(each[:]) for each in (target.f, source.back, synapses.grad, synapses.w)]
    return found, [x @ w, y @ w.T, x.T @ y / batch, w - x.T @ y / batch]


@pytest.mark.parametrize(
    ("device", "dtype", "shape", "threads"),
    [
        ("runtime", np.float64, (3, 5, 7), 1),
        ("fused", np.float32, (1, 101, 37), 1),
        ("fused", np.float64, (13, 19, 67), 1),
        ("fused", np.float32, (50, 301, 211), 3),
        ("fused", np.float32, (1, 330, 301), 2),
        ("fused", np.float32, (50, 301, 211, "rectified"), 3),
        ("fused", np.float64, (70, 61, 103, "rectified"), 1),
    ],
)
def test_sums_are_the_matrix_products(device, dtype, shape, threads):
    with on(device, dtype, threads=threads):
        (found, expected), (again, _) = products(*shape), products(*shape)
    for value, product, repeat in zip(found, expected, again, strict=True):
        np.testing.assert_allclose(value, product.ravel(), atol=2e-4 if dtype is np.float32 else 1e-12)
        assert (value == repeat).all()


FACTORS = st.sampled_from(
    [
        "w",
        "w**2",
        "r_pre",
        "y_post",
        "sin(y_post)",
        "k",
        "(w + x_pre)",
        "cos(w*x_pre - y_post)",
        "1/(2 + y_post**2)",
        "int(x_pre > y_post)",
        "i_pre",
    ]
)
SUMS = st.lists(st.lists(FACTORS, min_size=1, max_size=3).map("*".join), min_size=1, max_size=3).map(" - ".join)


@settings(max_examples=10)
@given(SUMS, st.integers(1, 11), st.integers(1, 40), st.integers(1, 40), st.sampled_from([np.float32, np.float64]))
def test_random_sums_sizes_and_batches(expression, batch, pre, post, dtype):
    def script():
        source, target, w = layers(batch, pre, post)
        model = f"term = {expression} + 0*x_pre : 1\nf_post = term : 1 (summed)"
        model += "\nback_pre = term : 1 (summed)\ndw/dt = term/second : 1"
        synapses = DenseSynapses(source, target, model, batch, namespace={"k": 0.5})
        synapses.w = w
        b2.Network(source, target, synapses).run(0.3 * ms, namespace={})
        return target.f[:] + 1, source.back[:] + 1, synapses.w[:]

    assert_agree(script, dtype, 1e-4 if dtype is np.float32 else 1e-11)


def test_factorising():
    sides = {"a": "pre", "w": "synapse", "b": "post", "rand": "all"}
    values = {"a": 0.3, "w": -1.7, "b": 2.9, "k": 1.3, "sin": np.sin}
    for expression, count in [
        ("w*a*b", 1),
        ("-k*(w*a - w*sin(a))/b", 1),
        ("(a + w)*(b - w)", 4),
        ("(w*a)**2 + 0*b", 1),
    ]:
        terms = factorise(expression, sides)
        assert len(terms) <= count
        assert sum(np.prod([eval(f, values) for f in term.values()]) for term in terms) == pytest.approx(
            eval(expression, values)
        )
    assert factorise("sin(w*a)", sides) is None and factorise("w*rand()", sides) is None


def test_a_numpy_only_function_in_a_sum_falls_back(fused):
    source, target, w = layers(2, 3, 4)
    cube_root = b2.check_units(x=1, result=1)(lambda x: np.cbrt(x))
    synapses = DenseSynapses(
        source, target, "w : 1\nf_post = w*root(x_pre) : 1 (summed)", 2, "s", namespace={"root": cube_root}
    )
    synapses.w = w
    b2.Network(source, target, synapses).run(0.1 * ms, namespace={})
    np.testing.assert_allclose(target.f[:], (np.cbrt(source.x[:]).reshape(2, 3) @ w.reshape(3, 4)).ravel())
    assert "no C++ implementation" in b2.get_device().fallbacks["s_sum_f_post"]


def test_memory_is_not_batch_times_weights(fused):
    products(500, 200, 200)
    tracemalloc.start()
    products(500, 200, 200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * 200 * 200  # less than a byte for each


def test_bad_models_are_refused(fused):
    source, target, _ = layers(2, 3, 4)
    with pytest.raises(ValueError, match="does not divide"):
        DenseSynapses(source, target, "w : 1", batch=4)
    with pytest.raises(ValueError, match="must be a parameter"):
        DenseSynapses(source, target, "g_post = x_pre : 1 (summed)", batch=2)
    with pytest.raises(b2.BrianObjectException) as caught:
        b2.Network(source, target, DenseSynapses(source, target, "f_post = x_pre*ms : 1 (summed)", 2)).run(
            1 * ms, namespace={}
        )
    assert isinstance(caught.value.__cause__, b2.DimensionMismatchError)


def _targets():
    yield "g++", ["-march=native"], []
    if platform.machine() == "x86_64":
        yield "g++", ["-march=x86-64"], []
        yield "g++", ["-march=haswell"], []
        yield "aarch64-linux-gnu-g++", ["-static"], ["qemu-aarch64"]
    yield "clang++", ["-march=native"], []


@pytest.mark.skipif(sys.platform != "linux", reason="the targets are named as on Linux")
@pytest.mark.parametrize(("compiler", "flags", "emulator"), list(_targets()))
@pytest.mark.slow
def test_the_vector_code_is_portable(tmp_path, compiler, flags, emulator):
    for tool in (tool for tool in (compiler, *emulator) if not shutil.which(tool)):
        pytest.skip(f"{tool} is not installed")
    source = os.path.join(os.path.dirname(__file__), "vector_check.cpp")
    subprocess.run([compiler, *FLAGS, *flags, "-pthread", f"-I{INCLUDE}", source, "-o", tmp_path / "check"], check=True)
    assert subprocess.run([*emulator, tmp_path / "check"], capture_output=True, text=True).stdout == "0 wrong\n"


@pytest.mark.parametrize("device", ["fused", "runtime", pytest.param("cpp_standalone", marks=pytest.mark.slow)])
def test_delayed_sums_and_traces_for_each_copy(device, tmp_path):
    batch, pre, post, steps, late = 2, 3, 5, 9, 4
    options = {"directory": tmp_path, "with_output": False} if device == "cpp_standalone" else {}
    with on(device, **options):
        source = b2.NeuronGroup(batch * pre, "r = gain*(i + 1)*(t/dt + 1) : 1", namespace={"gain": 2})
        target = b2.NeuronGroup(batch * post, "f : 1\ny = i : 1")
        model = """w : 1
            f_post = w*r_pre : 1 (summed)
            dtrace/dt = (r_pre*y_post - trace/2)/dt : 1 (per copy)
            grad = trace*y_post : 1 (batch mean)"""
        synapses = DenseSynapses(source, target, model, batch, delay=late * 0.1 * ms)
        synapses.w = "index_pre - index_post"
        sums = b2.StateMonitor(target, "f", True, when="end")
        b2.Network(source, target, synapses, sums).run(steps * 0.1 * ms, namespace={})
        found = [np.array(each) for each in (sums.f, synapses.copies.trace[:], synapses.grad[:])]
        if device == "cpp_standalone":
            b2.get_device().reinit()
    w, y = np.subtract.outer(range(pre), range(post)), np.arange(batch * post).reshape(batch, 1, post)
    trace = np.zeros((batch, pre, post))
    for step in range(steps):
        r = 2 * np.arange(1, batch * pre + 1).reshape(batch, pre) * max(step - late + 1, 0)
        np.testing.assert_allclose(found[0][:, step], (r @ w).ravel())
        grad, trace = (trace * y).mean(axis=0), trace / 2 + r[:, :, None] * y
    np.testing.assert_allclose(found[1], trace.ravel())
    np.testing.assert_allclose(found[2], grad.ravel())


def test_what_would_surprise_a_user_of_synapses_is_named(fused):
    source, target, _ = layers(2, 3, 4)
    with pytest.warns(UserWarning, match="index_pre and index_post"):
        DenseSynapses(source, target, "w : 1", 2).w = "i"
    with pytest.warns(UserWarning, match=r"'c' has one value for all 2 copies.*per copy"):
        DenseSynapses(source, target, "dc/dt = (r_pre - c)/ms : 1\ngrad = c*y_post : 1 (batch mean)", 2)
    with pytest.raises(ValueError, match="not a multiple of dt"):
        DenseSynapses(source, target, "w : 1", 2, delay=0.25 * ms)
    twice = [DenseSynapses(source, target, "f_post = x_pre : 1 (summed)", 2) for _ in range(2)]
    with pytest.raises(NotImplementedError, match="Multiple 'summed variables'"):
        b2.Network(source, target, twice).run(1 * ms, namespace={})
