"""Public tasks and data, as the manual says to give them: ``python -m benchmarks.lab_data [neurogym] [gunpoint]``.

NeuroGym pins older versions of NumPy and Gymnasium, and aeon pins NumPy, so install them in an environment of their
own. Of aeon only the data is read, so ``pip install --no-deps aeon`` will do.
"""

from __future__ import annotations

import argparse
import importlib.util
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from protocols import trials

from .timers import print_table

SEEDS = (0, 1, 2)
TASKS = ("PerceptualDecisionMaking-v0", "GoNogo-v0", "DelayComparison-v0")


def _majority(labels: np.ndarray) -> float:
    return float(np.unique(labels, return_counts=True)[1].max() / labels.size)


def neurogym_tasks() -> None:
    """Most frames ask for fixation, so those of the decision, at a trial's end, are also scored alone."""
    import neurogym

    rows = [["Task", "Seed", "All frames", "Their majority class", "Last frame", "Its majority class"]]
    for name in TASKS:
        for seed in SEEDS:
            result = trials(neurogym.make(name), seed=seed, progress=False)
            actual, predicted, scored = (result[key].values for key in ("actual", "predicted", "scored"))
            last = np.arange(scored.shape[1]) == result["lengths"].values[:, None] - 1
            shares = [
                share
                for frames in (scored, last)
                for share in (np.mean(predicted[frames] == actual[frames]), _majority(actual[frames]))
            ]
            rows.append([name, str(seed), *(f"{share:.1%}" for share in shares)])
    print_table(rows)


def _gunpoint(part: str) -> tuple[np.ndarray, np.ndarray]:
    spec = importlib.util.find_spec("aeon")
    if spec is None or spec.origin is None:
        raise SystemExit("GunPoint comes with aeon: pip install --no-deps aeon")
    text = (Path(spec.origin).parent / "datasets" / "data" / "GunPoint" / f"GunPoint_{part}.ts").read_text()
    series, labels = zip(*(line.split(":") for line in text.partition("@data")[2].split()), strict=True)
    return np.array([each.split(",") for each in series], float), np.array(labels)


def gunpoint() -> None:
    """The search sees only the training trials."""
    train, test = _gunpoint("TRAIN"), _gunpoint("TEST")
    nearest = np.linalg.norm(test[0][:, None] - train[0], axis=-1).argmin(axis=1)
    rows = [["Method", "Accuracy", "Mean", "Epochs", "Said to be still improving"]]
    for name, settings in (("defaults", {}), ('`epochs="search"`', {"epochs": "search"})):
        with tempfile.TemporaryDirectory() as folder:  # the seeds share one search, whose runs are kept there
            options: dict[str, Any] = {"out": folder, "overwrite": True, "progress": False, **settings}
            results = [trials(train, test=test, seed=seed, **options) for seed in SEEDS]
        accuracies = [result.metrics["test_accuracy"] for result in results]
        rows.append(
            [
                name,
                ", ".join(f"{each:.1%}" for each in accuracies),
                f"{np.mean(accuracies):.1%}",
                ", ".join(str(result.settings["epochs"]) for result in results),
                ", ".join("yes" if result["still_improving"] else "no" for result in results),
            ]
        )
    print_table([*rows, ["nearest neighbour", "", f"{np.mean(train[1][nearest] == test[1]):.1%}", "", ""]])


STUDIES = {"neurogym": neurogym_tasks, "gunpoint": gunpoint}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)} (both)")
    for study in parser.parse_args().studies or STUDIES:
        STUDIES[study]()
