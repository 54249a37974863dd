"""The GPU path, executed by the stand-in toolkit in cuda_on_cpu/ and compared with the CPU.

The slow tests run with ``./check --slow -k cuda``.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import brian2 as b2
import numpy as np
import pytest
import scipy
from brian2 import ms
from conftest import TINY

from brian2fused.cuda import libraries
from brian2fused.standalone import build_merged
from networks import Connection
from neuron_models import GATED, NeuronModel
from plasticity import BP, Rule
from protocols import InputError, Spikes, teacher_student, trials
from protocols.cli import gpu, main
from protocols.running import backends, cuda, gpus

pytest.importorskip("brian2cuda")
pytestmark = pytest.mark.filterwarnings("ignore:This network is too small")
TOOLKIT = Path(__file__).parent / "cuda_on_cpu"
CUDA = {"backend": "cuda_standalone"}


@pytest.fixture
def counts(monkeypatch, tmp_path):
    """Puts the stand-in in place. What it returns gives the counts of the last run."""
    monkeypatch.setenv("CUDA_PATH", str(TOOLKIT))
    monkeypatch.setenv("PATH", f"{TOOLKIT / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("CUDA_ON_CPU_ORDER", "shuffle")
    monkeypatch.setenv("CUDA_ON_CPU_COUNTS", str(tmp_path / "counts"))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return lambda: json.loads((tmp_path / "counts").read_text().splitlines()[-1])


def assert_as_on_the_cpu(variables, tolerance=1e-9, backend="cuda_standalone", **settings):
    other, fused = (teacher_student(**{"precision": "float64"} | settings, backend=each) for each in (backend, "fused"))
    for name in variables:
        np.testing.assert_allclose(other[name], fused[name], atol=tolerance * np.abs(fused[name]).max().item())


@pytest.mark.slow
def test_a_step_at_the_papers_size_is_right_and_cheap(counts):
    steps = 2 * 150
    assert_as_on_the_cpu(["student"], epochs=1, duration="150 ms", settle="10 ms", test_sequences=50, progress=False)
    found = counts()
    assert found["launches"] + found["memsets"] <= 36 * steps and found["products"] and found["atomics"] < 100 * steps
    assert found["d2h"] < 120  # all but a few fetch the final arrays
    assert found["device_bytes"] < 8 * 30 * (11_500 + 50 * 215)


SPIKING = NeuronModel(
    "dv/dt = (1.2 + f - v)/(10*ms) : 1\ndu/dt = -u/(5*ms) : 1",
    threshold="v > 1",
    reset="v = v*dt/second + exp(-dt/ms)/10; u += 0.2",
    refractory=2 * ms,
    initial={"v": 0},
)


@pytest.mark.slow
def test_wiring_units_spikes_and_traces_run_without_a_race(counts, monkeypatch):
    monkeypatch.setenv("CUDA_ON_CPU_RACES", "1")
    trace = "dtrace/dt = (r_pre - trace)/(2*ms) : 1 (per copy)\ngrad = delta_post*trace : 1 (batch mean)"
    connections = [Connection(0, 2, delay=2 * ms), Connection(1, 2, density=0.5, excitatory=0.6), Connection(1, 1)]
    settings = {
        "neuron": [GATED, SPIKING, GATED],
        "rule": BP.with_equations(synapses=trace),
        "connections": connections,
    }
    assert_as_on_the_cpu(["student", "trained.synapses0_2.w"], **TINY | settings)


def burst(rng):
    label, length = rng.integers(2), rng.integers(8, 13)
    return Spikes(2, np.full(6, label), rng.uniform(0, length, 6) * ms, length * ms), label


STDP = Rule(
    synapses="dearlier/dt = -earlier/(5*ms) : 1 (event-driven)",
    on_pre="earlier += 1; w -= 0.002",
    on_post="w += 0.01*earlier",
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The firing", "ignore:The training trials differ")
@pytest.mark.parametrize("learning", [{"update_every": "trial"}, {"memory_rule": STDP}], ids=["e-prop", "stdp"])
def test_a_recurrent_spiking_memory_learns_as_on_the_cpu(counts, monkeypatch, learning):
    monkeypatch.setenv("CUDA_ON_CPU_RACES", "1")
    network = {"memory": 4, "memory_neuron": "alif", "recurrent": True, "hidden": [], "record": "memory1.spikes"}
    network["connections"] = [Connection("input", "memory1", weights="0.2*(1 + i + j)")]
    run = {"batch": 2, "train_trials": 4, "epochs": 2, "test_trials": 3, "precision": "float64", "progress": False}
    other, fused = (trials(burst, **network, **run, **learning, backend=each) for each in ("cuda_standalone", "fused"))
    assert fused["memory1.spikes"].sum() > 3
    assert abs(fused.weights["memory1_synapses.w"] - 0.2 * (1 + np.add.outer(range(2), range(4)))).max() > 1e-4
    for name in ("outputs", "memory1.spikes", "trained.memory1_synapses.w", "trained.memory1_memory1.w"):
        np.testing.assert_allclose(other[name], fused[name], atol=1e-9)


SCRIPT = """
import numpy as np, brian2cuda
from brian2 import *
from brian2fused import DenseSynapses
from brian2fused.standalone import build_merged
set_device("cuda_standalone", build_on_run=False)
prefs.core.default_float_dtype = np.{dtype}
prefs.devices.cuda_standalone.cuda_backend.extra_compile_args_nvcc = ["-w", "-std=c++17"]
batch, n, m = 23, 70, 90
rng = np.random.default_rng(0)
r, d, w = rng.normal(size=(batch, n)), rng.normal(size=(batch, m)), rng.normal(size=(n, m))
a, b = NeuronGroup(batch*n, "r : 1\\nback : 1"), NeuronGroup(batch*m, "d : 1\\nf : 1\\ngap : 1\\nk : 1 (shared)")
s = DenseSynapses(a, b, '''w : 1
    f_post = k_post*w*tanh(r_pre) : 1 (summed)
    back_pre = -2*r_pre*w*d_post : 1 (summed)
    gap_post = w*(r_pre - d_post) : 1 (summed)
    grad = d_post*r_pre + w*d_post**2*r_pre : 1 (batch mean)''', batch)
a.r, b.d, b.k, s.w = r.ravel(), d.ravel(), 3, w.ravel()
run(0.1*ms)
build_merged(__import__("pathlib").Path("project").resolve(), run=True)
expected = [3*np.tanh(r) @ w, -2*r*(d @ w.T), r @ w - d*w.sum(0), (r.T @ d + w*(r.T @ d**2))/batch]
for found, values in zip((b.f, a.back, b.gap, s.grad), expected):
    np.testing.assert_allclose(found[:], values.ravel(), atol={tolerance})
"""


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("float64", 1e-11), pytest.param("float32", 1e-3, marks=pytest.mark.slow)]
)
def test_any_brian_script_gets_products_that_a_real_blas_agrees_with(counts, monkeypatch, tmp_path, dtype, tolerance):
    libraries = sorted((Path(scipy.__file__).parents[1] / "scipy.libs").glob("libscipy_openblas-*"))
    if not libraries:
        pytest.skip("this SciPy brings no OpenBLAS")
    monkeypatch.setenv("CUDA_ON_CPU_BLAS", f"{libraries[0]}:scipy_")
    script = SCRIPT.format(dtype=dtype, tolerance=tolerance)
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert counts()["products"] == 4 and counts()["atomics"] == 0


def two_spiking_synapses(circuit):
    source = circuit.group("pulses", 3, "dv/dt = (1 + i)/(20.5*ms) : 1", threshold="v > 1", reset="v = 0")
    target = circuit.group("tally", 2, "count : 1")
    for name, weight in (("fast", 1), ("late", 100)):
        synapses = b2.Synapses(source, target, on_pre=f"count += {weight}", clock=circuit.clock, name=name)
        circuit.add(synapses).connect()
    synapses.delay = "(1 + i + j)*ms"


STANDALONE = ["cpp_standalone", pytest.param("cuda_standalone", marks=pytest.mark.slow)]
LEAST = {"sizes": [1, 1], "teacher_hidden": [], "batch": 1, "epochs": 0, "test_sequences": 1, "progress": False}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpp_standalone", "cuda_standalone"])
def test_two_attached_spiking_synapses(counts, backend):
    recorded = {"record": "tally.count", "record_interval": "7 ms", "attach": two_spiking_synapses}
    assert_as_on_the_cpu(["tally.count"], backend=backend, duration="300 ms", **LEAST | recorded)


@pytest.mark.parametrize("backend", STANDALONE)
@pytest.mark.slow
def test_samples_late_in_a_run_are_taken_in_their_step(counts, backend):
    recorded = {"record": "layer1.basal", "record_interval": "7 ms"}
    assert_as_on_the_cpu(["layer1.basal"], backend=backend, duration="140 s", **LEAST | recorded)


@pytest.mark.slow
def test_single_precision_keeps_the_time(counts):
    def clock_watcher(circuit):
        table = b2.TimedArray(np.arange(2_100_000) % 1000, 1 * ms)
        group = circuit.group("watcher", 1, "misses : integer", {"table": table})
        circuit.every_step(group, "look", "misses += int(table(t) != t_in_timesteps % 1000)", "observe")

    long = LEAST | {"test_sequences": 420}
    result = teacher_student(**long, **CUDA, attach=clock_watcher, record="watcher.misses", record_interval="100 s")
    assert not result["watcher.misses"].any() and counts()["d2h"] < 100


@pytest.mark.slow
@pytest.mark.parametrize("name", gpu.SHORT_RUNS)
def test_every_protocol_agrees_with_the_cpu(counts, name):
    assert gpu.compared(name, "cuda_standalone", "float64")[0] < 1e-9
    if name == "cartpole":
        assert counts()["launches"] < 1e6  # it stopped when it had finished


@pytest.mark.slow
def test_the_report_for_a_gpu_owner(counts, tmp_path):
    assert main(["cuda-compare", "fit", "--out", str(tmp_path / "report.md")]) == 0
    assert all(
        word in (tmp_path / "report.md").read_text() for word in ("Stand-in", "float32", "float64", "brian2cuda")
    )


@pytest.mark.parametrize(
    "name", ["wide", *(pytest.param(n, marks=pytest.mark.slow) for n in gpu.SHORT_RUNS if n != "wide")]
)
@pytest.mark.slow
def test_real_nvcc_compiles_and_links(name):
    if lacks := cuda.missing(need_gpu=False):
        pytest.skip(f"the CUDA build needs {'; '.join(lacks)}")
    assert main(["cuda-build", name]) == 0


CARDS = (
    r"GPU 0: Old (UUID: GPU-aa11)\nGPU 1: New (UUID: GPU-bb22)\n  MIG 1g.5gb     Device  0: (UUID: MIG-cc33)\n"
    r"GPU 2: Middle (UUID: GPU-dd44)"
)


@pytest.fixture
def three_cards(counts, monkeypatch):
    monkeypatch.setenv("CUDA_ON_CPU_GPUS", CARDS)
    monkeypatch.setenv("CUDA_ON_CPU_CAPS", r"7.5\n9.0\n8.6")


@pytest.mark.parametrize(
    ("visible", "uuid", "capability"),
    [(None, "MIG-cc33", 9.0), ("GPU-dd", "GPU-dd44", 8.6), ("0", "GPU-aa11", 7.5), ("MIG-cc33", "MIG-cc33", 9.0)],
)
def test_the_build_is_for_the_card_that_runs_it(three_cards, monkeypatch, visible, uuid, capability):
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    with cuda.toolchain(compile_only=False) as wanted:
        assert (os.environ["CUDA_VISIBLE_DEVICES"], wanted[f"{cuda.BACKEND}.compute_capability"]) == (uuid, capability)
        assert not set(wanted[f"{cuda.BACKEND}.extra_compile_args_nvcc"]) & set(cuda.FAST_MATH)


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("CUDA_VISIBLE_DEVICES", "GPU-ee55", "names none of the cards"),
        ("CUDA_ON_CPU_GPUS", "NVIDIA-SMI has failed", "driver is missing"),
        ("CUDA_ON_CPU_CAPS", "Field is not valid", "too old"),
        ("CUDA_ON_CPU_DRIVER", "11.4", "up to 11.4"),
        ("CUDA_ON_CPU_MEMORY", "300", "has 0.31 GB"),
    ],
)
def test_a_card_that_cannot_run_it_is_refused_before_anything_compiles(counts, monkeypatch, variable, value, message):
    monkeypatch.setenv(variable, value)
    monkeypatch.setattr(backends, "build_merged", None)
    with pytest.raises(InputError, match=message):
        teacher_student(**CUDA, record="synapses2.w", record_interval="50 ms", progress=False)


def test_a_small_network_is_told_to_stay_on_the_cpu(counts, monkeypatch):
    monkeypatch.setattr(backends, "build_merged", lambda *_, **__: 1 / 0)
    with pytest.warns(UserWarning, match="too small.*fused"), pytest.raises(ZeroDivisionError):
        teacher_student(**TINY, **CUDA)


def test_a_sweep_has_one_worker_for_each_card(three_cards):
    places = backends.worker_environments([teacher_student.settings.read(CUDA)], None)
    assert [place["CUDA_VISIBLE_DEVICES"] for place in places] == ["GPU-aa11", "MIG-cc33", "GPU-dd44"]
    assert gpus.visible()[1].memory == 5e9


@pytest.mark.parametrize(
    ("version", "cublas", "curand"), [(13000, "cu13", "cu13"), (12040, "cublas", "curand"), (11080, None, "curand")]
)
def test_packaged_libraries_are_those_of_the_toolkit(monkeypatch, tmp_path, version, cublas, curand):
    files = [
        "cu13/lib/libcublas.so.13",
        "cublas/lib/libcublas.so.12",
        "cu13/lib/libcurand.so.10",
        "curand/lib/libcurand.so.10",
    ]
    for file in (
        tmp_path / name
        for name in [*(f"nvidia/{name}" for name in files), "nvidia/__init__.py", "include/cuda_runtime.h"]
    ):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    (tmp_path / "include" / "cuda_runtime_api.h").write_text(f"#define CUDART_VERSION  {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("LD_LIBRARY_PATH", raising=False)
    options = libraries.build_options(tmp_path, "cublas", "cublas_v2.h")
    assert (options and Path(options["runtime_library_dirs"][0]).parent.name) == cublas
    assert Path(libraries.environment(tmp_path, "curand", "curand.h")["LD_LIBRARY_PATH"]).parent.name == curand


@pytest.mark.slow
def test_a_monitor_goes_on_through_several_runs(counts, tmp_path):
    def spikes(backend):
        with backends.activated(teacher_student.settings.read({"backend": backend, "precision": "float64"})):
            model = "dv/dt = (1 + i)/(4.93*ms) : 1"
            group = b2.NeuronGroup(3, model, threshold="v > 1", reset="v = 0", method="euler", dt=0.1 * ms)
            network = b2.Network(group, monitor := b2.SpikeMonitor(group))
            for duration, active in ((20.1, True), (10, False), (0, True), (60, True)):
                monitor.active = active
                network.run(duration * ms, namespace={})
            if backend != "numpy":
                build_merged(tmp_path / "project", run=True)
            return sorted(zip(np.round(monitor.t_[:], 6), monitor.i[:], strict=True))

    assert spikes("cuda_standalone") == spikes("numpy")
