"""How a later run reads the columns, the split and the test of a result of `fit`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from neuron_models.errors import warn

from .. import trained
from ..dataset import Coding
from ..storage.result import TEST_START, Result
from ..storage.tables import Reading
from .data_settings import FOLLOWING
from .fit_columns import Columns

LEAST_CONTEXT = 1000  # training rows that lead up to the held-out end of a series, if that is shown apart


def context_rows(training_rows: int, batch: int) -> int:
    """At least the piece of the series that one copy was trained on."""
    return min(training_rows, max(math.ceil(training_rows / batch), LEAST_CONTEXT))


def learned_from(result: Result, coding: Coding) -> tuple[Coding, dict[str, Any]]:
    settings, earlier = result.settings, getattr(result.settings["weights"], "carried", {})
    table, targets = settings["data"], settings["target"]
    columns = Columns.of(table, targets, settings["ignore"], settings.get("columns", ()))
    if "columns" in earlier:
        columns = replace(Columns(**earlier["columns"]), targets=targets)
        table = columns.read(table, Reading())
    data = columns.dataset(table, coding.has_labels)
    if "coding" in earlier:
        given = Coding.from_plain(earlier["coding"])
        data = given.with_its_channels(data)
        data = data if settings["new_readout"] else given.with_its_targets(data)
    held_out = np.isin(table.rows, result["test_row"]) & (settings.get("test") is None)
    own = {"columns": vars(columns), "ignored": (*settings["ignore"], *settings["data"].left_out)}
    coding = replace(coding, channels=data.channels, outputs=data.outputs)
    return coding, own | {"seen": data.trained_on(held_out)}


def own_test(result: Result) -> tuple[Any, dict[str, Any]]:
    settings, table = result.settings, result.settings["data"]
    if trained.is_evaluation(result):
        return table, dict(settings["weights"].test)
    if settings.get("test") is not None:
        return settings["test"], {}
    rows, context = np.searchsorted(table.rows, result["test_row"].values), 0
    if settings["kind"] == "series" or settings["memory"]:
        context = context_rows(int(rows.min()), settings["batch"]) if (np.diff(rows) == 1).all() else 0
        rows = np.concatenate([np.arange(rows.min() - context, rows.min()), rows])
    states = {key: array for key, array in result.prefixed(TEST_START).items() if "." in key}
    layout = result["test_layout"].item() if "test_layout" in result.data else FOLLOWING
    if layout == FOLLOWING and settings["epochs"] and not states:
        layout = None
        warn(
            "This result is from an earlier release, and lacks the neurons' state at the start of its test. The "
            "test starts from rest, so its numbers can differ from the stored ones."
        )
    return table.only_rows(rows), {
        "context": context,
        "layout": layout,
        "batch": settings["batch"],
        "states": states,
    }
