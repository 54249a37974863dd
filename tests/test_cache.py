import os
import subprocess
import sys

import brian2 as b2
import pytest
from conftest import TINY

from brian2fused import cache
from brian2fused.compiler import find_compiler
from protocols import teacher_student

SCRIPT = """
import brian2fused
from brian2 import *
set_device("fused")
group = NeuronGroup(1, "dv/dt = 3/ms : 1", method="euler")
run(1*ms)
print(round(group.v[0], 9), device.compiled)
"""


def start(folder):
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT],
        env={**os.environ, "BRIAN2FUSED_CACHE": str(folder)},
        stdout=subprocess.PIPE,
        text=True,
    )


def outcome(process):
    value, compiled = process.communicate()[0].split()
    assert value == "3.0"
    return int(compiled)


@pytest.mark.slow
def test_eight_processes_share_one_compilation_and_damage_is_repaired(tmp_path):
    assert sorted(map(outcome, [start(tmp_path) for _ in range(8)])) == [0] * 7 + [2]
    (library,) = tmp_path.glob("*.so")
    library.write_bytes(library.read_bytes()[:5000])
    assert outcome(start(tmp_path)) == 2


def test_an_unusable_cache_folder_is_no_failure(tmp_path):
    (tmp_path / "file").touch()
    assert outcome(start(tmp_path / "file" / "cache")) == 2


def test_the_oldest_files_go_when_the_cache_is_full(tmp_path, monkeypatch):
    monkeypatch.setenv("BRIAN2FUSED_CACHE_MB", "0.25")
    for age in range(4):
        (tmp_path / f"{age}.so").write_bytes(bytes(100_000))
        os.utime(tmp_path / f"{age}.so", (1e9 - age, 1e9 - age))
    cache._evict(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.so", "1.so"]


def test_new_constants_compile_nothing():
    teacher_student(**TINY)
    teacher_student(**{**TINY, "epochs": 2}, tau="70 ms", tau_prime="60 ms", learning_rate=1e-3, seed=5)
    assert b2.all_devices["fused"].compiled == 0


def test_a_rerun_cell_compiles_nothing(fused):
    def cell(rows):
        stimulus = b2.TimedArray(range(rows), dt=1 * b2.ms)
        group = b2.NeuronGroup(20, "dv/dt = stimulus(t)/ms : 1\nr = v**2 : 1\ng : 1", method="euler")
        synapses = b2.Synapses(group, group, "g_post = r_pre : 1 (summed)")
        synapses.connect()
        b2.Network(group, synapses).run(1 * b2.ms, namespace={"stimulus": stimulus})
        return group, synapses, stimulus

    first, second = cell(3), cell(5)
    assert first[0].name != second[0].name and b2.get_device().compiled == 0


def test_the_key_covers_the_flags(monkeypatch):
    usual = find_compiler().fingerprint
    monkeypatch.setenv("BRIAN2FUSED_FLAGS", "-O1")
    assert find_compiler().fingerprint != usual


def test_a_missing_compiler_names_the_remedies(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(ValueError, match=r"apt install g\+\+.*backend='numpy'"):
        teacher_student(**TINY)
    assert teacher_student(**TINY, backend="numpy").metrics["test_loss"] > 0
