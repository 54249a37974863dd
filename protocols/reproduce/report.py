"""Runs every section, and writes the figures and one self-contained HTML report."""

from __future__ import annotations

import base64
import html
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from neuron_models import InputError

from ..running import values
from ..running.sweeps import Job, run_all
from ..storage.files import claim_folder, write_atomically
from . import learning, theory
from .section import Claim, Section

SECTIONS = [*theory.SECTIONS, *learning.SECTIONS]
STYLE = """
body { font-family: sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } table { border-collapse: collapse; margin: 1em 0 }
td, th { border-bottom: 1px solid #ccc; padding: .4em .8em; text-align: left }
"""


def _html_table(rows: Sequence[Sequence[str]]) -> str:
    def cell(text: str, tag: str) -> str:
        marked = ' style="background: #f7d9c4; font-weight: bold"' if text == "not reproduced" else ""
        return f"<{tag}{marked}>{html.escape(text)}</{tag}>"

    return (
        "<table>"
        + "".join(
            "<tr>" + "".join(cell(text, "td" if k else "th") for text in row) + "</tr>\n" for k, row in enumerate(rows)
        )
        + "</table>"
    )


def reproduce(
    out: str | os.PathLike[str] = "results/paper",
    quick: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    sections: Sequence[Section] = tuple(SECTIONS),
) -> list[Claim]:
    """Write the paper's data figures and ``report.html`` to `out`, and return each claim with its verdict.

    Finished runs are kept in `out`, so calling it again goes on where it stopped. `quick` runs are too short for the
    verdicts on learning to count. `scheduler` and `workers` are as for `sweep`.
    """
    folder, started, kind = Path(out), time.monotonic(), "Quick runs" if quick else "Full runs"
    claim_folder(folder, [], allowed=True)
    report = folder / "report.html"
    if report.exists() and not overwrite and f"<p>{kind}" not in report.read_text(encoding="utf-8", errors="replace"):
        raise InputError(f"'{report}' is another kind of report. Choose another --out, or pass --overwrite.")
    plans = [section.plan(quick) for section in sections]
    jobs = [Job.checked(task, settings) for plan in plans for task, each in plan.values() for settings in each]
    results = iter(run_all(jobs, folder, scheduler, None if workers is None else values.whole()("workers", workers)))
    claims, parts = [], []
    for section, plan in zip(sections, plans, strict=True):
        runs = {key: [next(results) for _ in each] for key, (_, each) in plan.items()}
        picture, found = section.draw(runs).png(), section.claims(runs)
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
    held = sum(each.verdict == "reproduced" for each in claims)
    caution = " They are too short for the verdicts on learning to count." if quick else ""
    title = "Teaching signal synchronization in deep neural networks with prospective neurons"
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>Reproduction</title><style>{STYLE}</style>'
    summary = (
        f"<h1>Reproducing “{title}”</h1><p>{kind}: {len(jobs)} of them; this call took "
        f"{(time.monotonic() - started) / 60:.1f} minutes.{caution} {held} of {len(claims)} claims are reproduced.</p>"
    )
    write_atomically(report, "\n".join([head, summary, *parts, "</html>"]).encode())
    return claims
