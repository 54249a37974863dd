"""What each subcommand of ``prospective`` does, and what it reports."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neuron_models.errors import InputError, as_shown

from .. import figures
from ..alignment import alignment
from ..reproduce import reproduce
from ..running.settings import listed
from ..running.sweeps import SWEEP_FILE, sweep
from ..running.task import Task
from ..storage.checkpoint import CHECKPOINT_FILE
from ..storage.files import claim_folder, merged, read_config
from ..storage.grids import NUMBER
from ..storage.result import RESULT_FILE, Result, load
from ..tasks.cartpole import save_animation
from ..tasks.predicting import evaluate, predict
from ..tasks.teacher_student import teacher_student
from .gpu import cuda_build as cuda_build
from .gpu import cuda_compare as cuda_compare
from .report import Report, table

FIGURE_FILE, ALIGNMENT_FILE = "figure.png", "alignment.nc"
FAILED_RUNS = 4  # the exit status of a sweep in which some runs raised an error or were killed
COMPARE_EPOCHS, COMPARE_CURVE_POINTS = 50, 10
MOST_PRINTED_CLASSES = 12
_NOT_PRINTED = ("run", "message", "test_layout", "fastest_turn")


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    config = options.pop("config", None)
    return merged(read_config(config) if config else {}, options)


def run_task(task: Task, animation: Path | None = None, **options: Any) -> Report:
    """Run one protocol.

    Args:
        animation: A file, ending in .gif, in which to save the last test episode as an animation.
    """
    options = _settings(options)
    if animation is not None:
        if animation.suffix.lower() != ".gif":
            raise InputError(f"--animation {animation} is not a GIF. Give a name that ends in .gif.")
        claim_folder(
            animation.parent, [animation.name], options.get("overwrite", False) or options.get("resume", False)
        )
    for name in sorted(options.keys() & {"attach", "config"}):
        raise InputError(f"'{name}' cannot be set in a config file. Remove it.")
    result = task(**options)
    if animation is not None:
        save_animation(result, animation)
    return _report(result, options.get("out"))


def _report(result: Result, out: Path | None) -> Report:
    values, text = dict(result.metrics), table(list(result.metrics.items()))
    if "confusion" in result.data and len(classes := result["actual_class"].values.tolist()) <= MOST_PRINTED_CLASSES:
        rows = [(label, *counts) for label, counts in zip(classes, result["confusion"].values.tolist(), strict=True)]
        text += "\n\n" + table([("actual \\ predicted", *classes), *rows])
    if "error_lag" in result.data:
        lags = [result[name].values.tolist() for name in ("layer", "error_lag", "error_correlation")]
        values["error_lag_ms"] = dict(zip(lags[0], lags[1], strict=True))
        text += "\n\n" + table([("layer", "error lag (ms)", "correlation"), *zip(*lags, strict=True)])
    if "lag" in result.data and "frequency" in result.data:
        columns = {name: result[name].values.tolist() for name in ("frequency", "gain", "lag", "lag_standard_error")}
        values |= columns
        text += "\n\n" + table(
            [("frequency (Hz)", "gain", "lag (s)", "its standard error"), *zip(*columns.values(), strict=True)]
        )
    if out is not None and "outputs" in result.data and "actual" not in result.data:
        text += f"\n\nThe data has no targets to score. The answers are in {out}"
    elif out is not None:
        figures.save_figure(result.plot(), Path(out) / FIGURE_FILE)
        text += f"\n\nThe result and its figure are in {out}"
    return Report(values, text)


def run_evaluate(result: str, data: str | None = None, **options: Any) -> Report:
    """Test a trained network again: on other data, with other settings, or with cells silenced or stimulated.

    The settings are those of the protocol that made the result, and 'prospective evaluate RESULT --help' lists them.
    Any that you leave out keeps the result's value, in place of the default that is shown.
    """
    options.pop("task", None)
    options = _settings(options)
    if "over" in options:
        return run_sweep(evaluate, result=result, **({} if data is None else {"data": data}), **options)
    for name in sorted(options.keys() & {"workers", "scheduler"}):
        raise InputError(f"--{name} is for a sweep. Give --over too, or leave it out.")
    return _report(evaluate(result, data, **options), options.get("out"))


def run_alignment(task: Task, **options: Any) -> Report:
    """Check a rule: compare each learned array's update with the true gradient of a task's loss.

    Args:
        out: A folder for the report, alignment.nc, and its figure. By default nothing is saved.
        overwrite: Replace the report that `out` holds.
    """
    options = _settings(options)
    out, overwrite = options.pop("out", None), options.pop("overwrite", False)
    if out is not None:
        claim_folder(Path(out), [ALIGNMENT_FILE, FIGURE_FILE], overwrite)
    report = alignment(task, **options)
    names, cosines, ratios = (report[name].values.tolist() for name in ("array", "cosine", "ratio"))
    text = table([("array", "cosine", "ratio"), *zip(names, cosines, ratios, strict=True)])
    if out is not None:
        report.save(Path(out) / ALIGNMENT_FILE)
        figures.save_figure(report.plot(), Path(out) / FIGURE_FILE)
        text += f"\n\nThe report and its figure are in {out}"
    return Report(
        {"cosine": dict(zip(names, cosines, strict=True)), "ratio": dict(zip(names, ratios, strict=True))}, text
    )


def _has_curve(folder: Path) -> bool:
    """A run of the first release has no held-out curve, and can go on only without one."""
    if (folder / CHECKPOINT_FILE).exists():
        return b"curve_" in (folder / CHECKPOINT_FILE).read_bytes()
    return "held_out_loss" in load(folder).data


def compare(**options: Any) -> Report:
    """Train prospective, instantaneous and leaky students, and show them side by side.

    The settings are those of teacher-student, except that `epochs` is 50 and `curve_points` is 10 by default. A model
    that you give as `neuron` or `equations` is compared too.

    Args:
        neurons: The neuron models to compare. By default they are prospective, instantaneous and leaky.
        out: A folder for the figure, and for each student's result. By default it is results/compare.
        resume: This changes nothing: a comparison always goes on from what `out` holds.
    """
    options = _settings(options)
    out, neurons = (
        Path(options.pop("out", "results/compare")),
        options.pop("neurons", ["prospective", "instantaneous", "leaky"]),
    )
    own = {name: options.pop(name) for name in ("equations", "neuron") if name in options}
    models: dict[str, Any] = {name: {"neuron": name} for name in neurons}
    if own:
        models["+".join(listed(own.get("neuron", "own")))] = own
    overwrite, _ = options.pop("overwrite", False), options.pop("resume", None)
    options.setdefault("epochs", COMPARE_EPOCHS)
    for model in models.values():
        teacher_student.settings.read(options | model)
    results = []
    for name, model in models.items():
        again = not overwrite and any((out / name / file).exists() for file in (RESULT_FILE, CHECKPOINT_FILE))
        curve: dict[str, Any] = {"curve_points": COMPARE_CURVE_POINTS if not again or _has_curve(out / name) else 0}
        results.append(teacher_student(out=out / name, resume=again, overwrite=overwrite, **curve | options, **model))
    figures.save_figure(figures.plot(*results), out / FIGURE_FILE)
    rows = [("", *(result.label for result in results))]
    rows += [
        (name, *(result.metrics[name] for result in results)) for name in ("test_loss", "test_nmse", "us_per_step")
    ]
    return Report(
        {result.label: result.metrics for result in results}, f"{table(rows)}\n\nThe figure is {out / FIGURE_FILE}"
    )


def run_sweep(task: Any, over: Sequence[Sequence[str]] = (), **options: Any) -> Report:
    """Run a task for every combination of some settings, here or on a Dask cluster.

    Args:
        over: A setting to vary, followed by its values, as in --over tau 10ms 100ms. Repeat the flag for each further
            setting. A name such as neuron.tau_h varies a model's parameter.
        resume: This changes nothing: a sweep always goes on from what `out` holds.
    """
    flags = set(options)
    options = _settings(options)
    options.pop("resume", None)  # a sweep always does
    stated = options.pop("over", {})
    if not isinstance(stated, dict):
        raise InputError(
            f"The config file has over = {stated!r}, which is not a table. Write [over], then a line such as "
            "'seed = [0, 1, 2]'."
        )
    for part in [name for name, entry in stated.items() if isinstance(entry, dict)]:  # TOML reads neuron.tau as a table
        stated |= {f"{part}.{name}": values for name, values in stated.pop(part).items()}
    axes = {name.replace("-", "_"): values for name, values in stated.items() if name.replace("-", "_") not in flags}
    axes |= {name.replace("-", "_"): values for name, *values in over}
    data = sweep(task, axes, **{name: value for name, value in options.items() if name not in axes or name in flags})
    scalars = [name for name, variable in data.items() if variable.dims == tuple(axes) and name not in _NOT_PRINTED]
    records = data[scalars].to_dataframe(list(axes)).reset_index().to_dict("records")
    lines = [
        table([list(records[0]), *(list(record.values()) for record in records)]),
        *map(as_shown, sorted(set(data["message"].values.ravel()) - {""})),
    ]
    if "out" in options:
        lines.append(f"\nThe dataset is {Path(options['out']) / SWEEP_FILE}")
        if any(data[name].dtype.kind == "f" and name != "us_per_step" for name in scalars):
            figures.save_figure(figures.plot(data), Path(options["out"]) / FIGURE_FILE)
    return Report(
        {"task": data.attrs["task"], "runs": records}, "\n".join(lines), FAILED_RUNS if data["failed"].any() else 0
    )


def run_reproduce(**options: Any) -> Report:
    """Draw the paper's data figures and table, and report which of its claims hold."""
    out = options.setdefault("out", Path("results/paper"))
    claims = reproduce(**options)
    rows = [(claim.verdict, claim.source, claim.measured) for claim in claims]
    return Report(
        {"claims": [vars(claim) for claim in claims]}, f"{table(rows)}\n\nThe report is {out / 'report.html'}"
    )


def _for_a_spreadsheet(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe, and a gap stays empty."""
    if isinstance(cell, str) and len(cell) > 1 and cell[0] in "=+-@\t\r" and not NUMBER.fullmatch(cell):
        return f"'{cell}"
    return None if isinstance(cell, float) and np.isnan(cell) else cell


def run_predict(result: str, data: str, **changes: Any) -> Report:
    """Answer for new rows or trials with a network that 'fit' or 'trials' trained.

    The answers are printed as CSV.

    Args:
        backend: What runs the equations, such as 'fused' or 'numpy'. By default it is the back end of the training.
    """
    trained = load(result)
    answers, text = predict(trained, data, **changes), io.StringIO()
    if trained.task == "trials" and answers.ndim > 1:
        framed = answers.reshape(*answers.shape[:2], -1)
        header = ["trial", "frame", *(f"output{k}" if answers.ndim == 3 else "label" for k in range(framed.shape[2]))]
        rows = [
            [*place, *framed[place].tolist()]
            for place in np.ndindex(answers.shape[:2])
            if not pd.isna(framed[place]).all()
        ]
    else:
        rows, names = answers.reshape(len(answers), -1).tolist(), listed(trained.settings["target"] or "label")
        header = names if len(names) == len(rows[0]) else [f"output{k}" for k in range(len(rows[0]))]
    csv.writer(text, lineterminator="\n").writerows([list(map(_for_a_spreadsheet, row)) for row in (header, *rows)])
    return Report({"predictions": answers.tolist()}, text.getvalue().removesuffix("\n"))
