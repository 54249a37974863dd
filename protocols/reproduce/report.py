"""Runs every section, and writes the figures and one self-contained HTML report."""

from __future__ import annotations

import base64
import functools
import html
import os
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from neuron_models import InputError

from ..running import values
from ..running.jobs import Job, run_all
from ..running.search import GRID, Runner, with_best_rates
from ..storage.files import locked, write_atomically
from . import control, table1, theory
from .section import LONGER, Claim, Effort, Plan, Runs, Section

SECTIONS = [*theory.SECTIONS, table1.SECTION, *control.SECTIONS]
OF_TRACKING = ("Figure 3A", "Figure 3C", "Figure 3E")  # claims that need no learning, beside some that do
LONG_TABLE = "Table 1 has ten times the usual training."
STYLE = """
body { font-family: sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } table { border-collapse: collapse; margin: 1em 0 }
td, th { border-bottom: 1px solid #ccc; padding: .4em .8em; text-align: left }
"""


def _html_table(rows: Sequence[Sequence[str]]) -> str:
    def cell(text: str, tag: str) -> str:
        colour = {"not reproduced": "#f7d9c4", "inconclusive": "#eeeeee"}.get(text)
        marked = f' style="background: {colour}; font-weight: bold"' if colour else ""
        return f"<{tag}{marked}>{html.escape(text)}</{tag}>"

    return (
        "<table>"
        + "".join(
            "<tr>" + "".join(cell(text, "td" if k else "th") for text in row) + "</tr>\n" for k, row in enumerate(rows)
        )
        + "</table>"
    )


def _longer(job: Job) -> Job:
    """The best rate of stochastic gradient descent falls with the square root of the training's length."""
    epochs, rate = (getattr(job.settings, name) for name in ("epochs", "learning_rate"))
    return job.with_settings(epochs=10 * epochs, learning_rate=GRID[max(GRID.index(rate) - 1, 0)])


def _carry_out(plan: Plan, run: Runner, tuning_seeds: int) -> Runs:
    wanted = [(task, settings) for task, each in plan.values() for settings in each]
    jobs = [Job.checked(task, {k: v for k, v in settings.items() if k != LONGER}) for task, settings in wanted]
    tuned = [job for job, _ in with_best_rates(jobs, run, tuning_seeds)]
    results = run(
        [_longer(job) if LONGER in settings else job for job, (_, settings) in zip(tuned, wanted, strict=True)]
    )
    for result in (result for result in results if "failed" in result.data.attrs):
        raise InputError(f"{result.data.attrs['failed']} The other runs are kept, so call this again.")
    remaining = iter(results)
    return {key: [next(remaining) for _ in each] for key, (_, each) in plan.items()}


def reproduce(
    out: str | os.PathLike[str] = "results/paper",
    quick: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    sections: Sequence[Section] = tuple(SECTIONS),
    full: bool = False,
) -> list[Claim]:
    """Draw the paper's data figures and its table, and judge each of its claims.

    Args:
        out: A folder for the figures, for report.html and for the finished runs. Those are not repeated, so a second
            call goes on where the first stopped. By default it is results/paper.
        quick: Make short runs, to see that it all works. They are too short for verdicts on learning.
        scheduler: The address of a Dask scheduler whose workers are to do the runs, as tcp://HOST:PORT. In Python it
            may also be a Dask client or cluster. By default they run on this machine.
        workers: The number of processes on this machine. By default there are as many as the cores allow.
        overwrite: Replace a report of another kind in `out`, such as a quick one by a usual one. By default that is
            refused.
        sections: The parts of the report to make, out of `protocols.reproduce.report.SECTIONS`. By default all are
            made.
        full: Train ten times as long for the paper's table 1, in order to reach its losses.

    Returns:
        The claims, each with what was `measured` and its `verdict`.
    """
    if quick and full:
        raise InputError("Both quick and full are given. Leave one out.")
    folder = Path(out)
    effort: Effort = "quick" if quick else "full" if full else "usual"
    with locked(folder):
        report, kind = folder / "report.html", "Quick runs" if quick else "Full runs"
        if report.exists() and not overwrite:
            earlier = report.read_text(encoding="utf-8", errors="replace")
            if f"<p>{kind}" not in earlier or (LONG_TABLE in earlier and not full):
                raise InputError(
                    f"'{report}' is another kind of report. Give out=... another folder, or pass overwrite=True."
                )
        workers = None if workers is None else values.whole()("workers", workers)
        return _report(
            folder, effort, sections, functools.partial(run_all, out=folder, scheduler=scheduler, workers=workers)
        )


def _report(folder: Path, effort: Effort, sections: Sequence[Section], run: Runner) -> list[Claim]:
    claims, parts, started, count = [], [], time.monotonic(), 0
    for section in sections:
        runs = _carry_out(section.plan(effort), run, section.tuning_seeds)
        runs = {**runs, **_carry_out(section.follow_up(runs), run, 1)} if section.follow_up else runs
        count += sum(map(len, runs.values()))
        picture, found = section.draw(runs).png(), section.claims(runs)
        if effort == "quick" and any("learning_rate" in each[0].settings for each in runs.values()):
            found = [each if each.source in OF_TRACKING else replace(each, verdict="inconclusive") for each in found]
        write_atomically(folder / f"{section.name}.png", picture)
        rows = [
            ("Where", "The paper's claim", "Criterion", "Measured", "Verdict"),
            *(list(vars(each).values()) for each in found),
        ]
        parts += [
            f"<h2>{html.escape(section.title)}</h2>",
            f'<img alt="{section.name}" src="data:image/png;base64,{base64.b64encode(picture).decode()}">',
            _html_table(section.table(runs)) if section.table else "",
            _html_table(rows),
        ]
        claims += found
    verdicts = ", ".join(f"{number} {verdict}" for verdict, number in Counter(each.verdict for each in claims).items())
    kind = "Quick runs" if effort == "quick" else "Full runs"
    caution = {"quick": " They are too short for verdicts on learning.", "usual": "", "full": f" {LONG_TABLE}"}[effort]
    title = "Teaching signal synchronization in deep neural networks with prospective neurons"
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>Reproduction</title><style>{STYLE}</style>'
    summary = (
        f"<h1>Reproducing “{title}”</h1><p>{kind}: {count} of them, beside those of the searches. This call took "
        f"{(time.monotonic() - started) / 60:.1f} minutes.{caution} The claims: {verdicts}.</p>"
    )
    write_atomically(folder / "report.html", "\n".join([head, summary, *parts, "</html>"]).encode())
    return claims
