"""The ``prospective`` command: a thin shell over the Python calls."""

from __future__ import annotations

import argparse
import dataclasses
import json
import logging
import math
import signal
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from brian2 import BrianLogger

from brian2fused import CompilerError
from neuron_models.errors import InputError, unknown

from ..running import values
from ..running.settings import LearningSettings
from ..running.task import Task
from ..running.watch import DivergedError
from ..storage.result import Result, load
from . import commands

BAD_INPUT, DIVERGED, INTERRUPTED = 2, 3, 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> Any:
        raise InputError(f"{message}. See '{self.prog} --help'.")


class _Joined(argparse.Action):
    """Takes ``--tau 0.1 s`` as one value, so that no quotes are needed."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, " ".join(values))


def _add_settings(
    parser: argparse.ArgumentParser, task: Task, positional: Sequence[str] = (), left_out: Sequence[str] = ()
) -> None:
    for field in dataclasses.fields(task.settings):
        if field.name in left_out:
            continue
        default, about = field.metadata["default"], field.metadata
        shown = (
            " ".join(map(str, default))
            if isinstance(default, tuple)
            else ""
            if default is None
            else str(default).replace(". ", " ")
        )
        text, name = about["help"] + (f" (default: {shown})" if shown else ""), field.name.replace("_", "-")
        text = text.replace("%", "%%")
        if field.name in positional and field.name != "neuron":
            parser.add_argument(field.name, nargs="?", help=text)
        elif about["read"] is values.flag:
            parser.add_argument(f"--{name}", action=argparse.BooleanOptionalAction, help=text)
        elif getattr(about["read"], "has_unit", False):
            parser.add_argument(f"--{name}", nargs="+", action=_Joined, metavar="QUANTITY", help=text)
        elif field.name in ("set", "connections", "missing", "ignore", "record", "silence", "stimulate"):
            parser.add_argument(f"--{name}", nargs="+", action="extend", metavar="VALUE", help=text)
        else:
            parser.add_argument(f"--{name}", nargs="+" if about["many"] else None, metavar="VALUE", help=text)


def _add_output(parser: argparse.ArgumentParser, out: str, config: bool = True) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help=out)
    parser.add_argument("--overwrite", action="store_true", help="replace what --out holds")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    if config:
        parser.add_argument("--config", metavar="FILE", help="a TOML file of settings; flags win over it")
        parser.add_argument("--resume", action="store_true", help="go on from what --out holds")


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    parser.add_argument("--workers", metavar="N", help="local processes (default: one for each core)")


def _add_over(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--over", nargs="+", action="append", metavar=("SETTING", "VALUE"), help="a setting and its values; repeatable"
    )


def _evaluated_task(arguments: Sequence[str]) -> Task | None:
    """The flags of ``evaluate`` are those of the protocol that made the result."""
    if len(arguments) < 2 or arguments[0] != "evaluate" or arguments[1].startswith("-"):
        return None
    return load(arguments[1]).protocol


def _parser(evaluated: Task | None = None) -> argparse.ArgumentParser:
    parser = _Parser(prog="prospective", description="Learning with prospective neurons, in Brian2.")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, function: Any, summary: str | None = None, under: Any = choices) -> Any:
        summary = summary or function.__doc__
        added = under.add_parser(name, help=summary, description=summary)
        added.set_defaults(command=function)
        return added

    for name, task in sorted(Result.tasks.items()):
        each = command(name, commands.run_task, task.summary)
        each.set_defaults(task=task)
        _add_output(each, "folder for the result, its figure and checkpoints")
        if name == "cartpole":
            each.add_argument("--animation", type=Path, metavar="GIF", help="save the last test episode")
        _add_settings(each, task, task.positional[:1])
    each = command("compare", commands.compare)
    _add_output(each, "folder for the results and the figure (default: results/compare)")
    each.add_argument("--neurons", nargs="+", metavar="NAME", help="default: prospective instantaneous leaky")
    _add_settings(each, Result.tasks["teacher-student"])
    swept = command("sweep", commands.run_sweep).add_subparsers(title="tasks", metavar="TASK", required=True)
    for name, task in Result.tasks.items():
        each = command(name, commands.run_sweep, task.summary, swept)
        each.set_defaults(task=task)
        _add_over(each)
        _add_output(each, "folder for sweep.nc and each run; finished runs are not repeated")
        _add_cluster(each)
        _add_settings(each, task, task.positional[:1])
    checked = command("alignment", commands.run_alignment).add_subparsers(title="tasks", metavar="TASK", required=True)
    for name, task in Result.tasks.items():
        if issubclass(task.settings, LearningSettings):
            each = command(name, commands.run_alignment, task.summary, checked)
            each.set_defaults(task=task)
            each.add_argument("--span", nargs="+", action=_Joined, metavar="TIME", help="length of each run (an epoch)")
            each.add_argument("--probes", metavar="N", help="random directions to try in each array (default: 16)")
            each.add_argument("--move", metavar="SHARE", help="how far an array is moved (1e-6; with spikes 0.05)")
            each.add_argument("--config", metavar="FILE", help="a TOML file of settings; flags win over it")
            _add_output(each, "folder for alignment.nc and its figure", config=False)
            _add_settings(each, task, task.positional[:1])
    each = command("reproduce", commands.run_reproduce)
    each.add_argument("--quick", action="store_true", help="short runs and one seed, to see that it works")
    each.add_argument("--full", action="store_true", help="table 1 at ten times the training, to reach its losses")
    _add_output(each, "folder for the report, figures and runs (default: results/paper)", config=False)
    _add_cluster(each)
    each = command("predict", commands.run_predict)
    each.add_argument("result", help="the --out folder of 'prospective fit' or 'trials', or its result.nc")
    each.add_argument("data", help="a file with the same inputs")
    each.add_argument("--json", action="store_true", help="print one JSON object, not CSV")
    each.add_argument("--backend", help="default: the one that it was trained on")
    each.add_argument("--decimal", metavar="MARK", help="the file's decimal mark, . or ,")
    each = command("evaluate", commands.run_evaluate)
    each.add_argument("result", help="a run's --out folder, or its result.nc; with it, --help lists all settings")
    each.add_argument("data", nargs="?", help="a file, or a Gymnasium id (default: the result's own test)")
    _add_over(each)
    _add_output(each, "folder for the result and its figure")
    _add_cluster(each)
    if evaluated is not None:
        each.set_defaults(task=evaluated)
        _add_settings(each, evaluated, left_out=("data", "test", "env"))
    each = command("cuda-build", commands.cuda_build)
    each.add_argument("tasks", nargs="*", default=[], metavar="TASK", help="default: all")
    each = command("cuda-compare", commands.cuda_compare)
    each.add_argument("tasks", nargs="*", default=[], metavar="TASK", help="default: all")
    each.add_argument("--backend", help="the back end to compare with fused (default: cuda_standalone)")
    each.add_argument("--out", type=Path, metavar="FILE", help="for the report (default: results/cuda-report.md)")
    return parser


def _attach_negatives(arguments: Sequence[str]) -> list[str]:
    """``--tau -1ms`` must reach the check of the value, not be taken for a flag."""
    joined: list[str] = []
    for word in arguments:
        if (
            joined
            and joined[-1].startswith("--")
            and "=" not in joined[-1]
            and word[:1] == "-"
            and word[1:2] in set("0123456789.")
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _for_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _run(arguments: Sequence[str]) -> int:
    namespace, extra = _parser(_evaluated_task(arguments)).parse_known_args(_attach_negatives(arguments))
    options = vars(namespace)
    if extra:
        names = [
            field.name for field in dataclasses.fields(options.get("task", Result.tasks["teacher-student"]).settings)
        ]
        raise unknown("option", extra[0].partition("=")[0], [f"--{name.replace('_', '-')}" for name in names])
    as_json, command = options.pop("json", False), options.pop("command")
    report: commands.Report = command(**options)
    print(json.dumps(_for_json(report.values)) if as_json else report.text)
    return report.status


def main(arguments: Sequence[str] | None = None) -> int:
    """The ``prospective`` command, with any protocols of your own that are defined. Returns its exit status."""
    BrianLogger.suppress_name("unused_brian_object")
    logging.getLogger("brian2.groups.group").addFilter(lambda record: "has NaN" not in record.getMessage())
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))  # as when a cluster ends a job
    logging.captureWarnings(False)  # Brian would wrap each warning in a line of its log
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"  # type: ignore[assignment]
    try:
        return _run(sys.argv[1:] if arguments is None else arguments)
    except (InputError, CompilerError, OSError, DivergedError) as error:
        print(f"error: {error}", file=sys.stderr)
        return DIVERGED if isinstance(error, DivergedError) else BAD_INPUT
    except MemoryError:
        print(
            "error: This process ran out of memory. Use less data, smaller layers or a smaller batch.", file=sys.stderr
        )
        return BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted. A run with --out goes on with --resume.", file=sys.stderr)
        return INTERRUPTED
