"""The manual's recipes, run as they stand on files that their libraries wrote."""

import datetime

import numpy as np
import pytest
from test_manual import ROOT, examples

NWB, MNE = examples(ROOT / "docs" / "recipes.md")
SIDES = np.array(["left", "right"])[np.random.default_rng(0).permutation(60) % 2]


def run(recipe):
    exec(recipe, names := {})
    return names["result"]


def test_spikes_from_an_nwb_file(tmp_path, monkeypatch):
    pynwb, rng = pytest.importorskip("pynwb"), np.random.default_rng(0)
    session = pynwb.NWBFile("choices", "a", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    session.add_trial_column("choice", "the side")
    for trial, side in enumerate(SIDES):
        session.add_trial(start_time=2.0 * trial, stop_time=2.0 * trial + 1, choice=str(side))
    counts = rng.poisson(0.3 + (SIDES[:, None, None] == np.array(["left", "right", "neither"])), (60, 25, 3))
    middles = 2.0 * np.arange(60)[:, None] + 0.02 * np.arange(25) + 0.01
    for unit in range(3):
        session.add_unit(spike_times=np.repeat(middles.ravel(), counts[:, :, unit].ravel()), id=7 + unit)
    monkeypatch.chdir(tmp_path)
    with pynwb.NWBHDF5IO("session.nwb", "w") as file:
        file.write(session)
    result = run(NWB)
    data = result.settings["data"]
    assert data.inputs.tolist() == counts.tolist() and data.targets.tolist() == SIDES.tolist()
    assert data.channels == ("7", "8", "9") and result.metrics["test_accuracy"] > 0.9


def test_epochs_from_mne(tmp_path, monkeypatch):
    mne, rng = pytest.importorskip("mne"), np.random.default_rng(0)
    info = mne.create_info(["C3", "MEG1", "Fz", "STI"], 100, ["eeg", "mag", "eeg", "stim"])
    info["bads"] = ["Fz"]
    signals = rng.normal(size=(60, 4, 50))
    signals[:, 1] += (SIDES == "left")[:, None]
    events = np.c_[100 * np.arange(60), np.zeros(60, int), np.where(SIDES == "left", 5, 2)]
    monkeypatch.chdir(tmp_path)
    units = np.array([1e-6, 1e-13, 1e-6, 0])[:, None]
    mne.EpochsArray(signals * units, info, events, event_id={"left": 5, "right": 2}).save("session-epo.fif")
    result = run(MNE)
    data = result.settings["data"]
    assert data.inputs.shape == (60, 25, 2) and data.targets.tolist() == SIDES.tolist()
    assert data.channels == ("C3", "MEG1") and result.metrics["test_accuracy"] > 0.9
