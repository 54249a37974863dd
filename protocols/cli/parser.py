"""The ``prospective`` command: a thin shell over the Python calls."""

from __future__ import annotations

import contextvars
import functools
import json
import logging
import math
import signal
import sys
import warnings
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from brian2 import BrianLogger

from brian2fused import CompilerError
from neuron_models.errors import SPELLING, InputError, as_shown, unknown

from ..alignment import alignment
from ..reproduce import reproduce
from ..running.descriptions import OWN, RUN_OPTIONS, arguments_of, introduction
from ..running.settings import LearningSettings
from ..running.sweeps import sweep
from ..running.task import Task
from ..running.watch import DivergedError
from ..storage.result import Result, load
from ..tasks.predicting import evaluate, predict
from . import commands
from .flags import Joined, Parser
from .spelling import with_flags

BAD_INPUT, DIVERGED, INTERRUPTED = 2, 3, 130
ARGUMENTS, SWEEP = "Arguments", "Sweep options"
_JSON = "Print the numbers as one JSON object, in place of the usual text."


def _add_command(under: Any, name: str, function: Any, *explaining: object, task: Task | None = None) -> Parser:
    """Its help comes from the docstrings of the function that runs it, and of those that `function` calls."""
    text = introduction(function) if task is None else task.description
    added: Parser = under.add_parser(name, help=text.partition("\n")[0].replace("%", "%%"), description=text)
    if task is not None and function is not commands.run_task:
        added.description = f"{introduction(function)}\n\nThe task: {task.summary}"
    added.set_defaults(command=function, _flags=added.flags, **({} if task is None else {"task": task}))
    added.explain_by(function, *explaining)
    return added


def _add_output(parser: Parser, config: bool = True, resume: bool = True) -> None:
    parser.add(RUN_OPTIONS, "--out", type=Path, metavar="DIR")
    parser.add(RUN_OPTIONS, "--overwrite", action="store_true")
    if resume:
        parser.add(RUN_OPTIONS, "--resume", action="store_true")
    if config:
        parser.add(RUN_OPTIONS, "--config", metavar="FILE")
    parser.add(RUN_OPTIONS, "--json", _JSON, action="store_true")


def _add_cluster(parser: Parser, group: str) -> None:
    parser.add(group, "--scheduler", metavar="ADDRESS")
    parser.add(group, "--workers", metavar="N")


def _add_sweep_options(parser: Parser) -> None:
    parser.add(SWEEP, "--over", nargs="+", action="append", metavar=("SETTING", "VALUE"))
    _add_cluster(parser, SWEEP)


def _add_tasks(under: Any) -> None:
    for name, task in sorted(Result.tasks.items()):
        each = _add_command(under, name, commands.run_task, Task.__call__, task=task)
        each.add_settings(task, task.positional[:1])
        _add_output(each)
        if name == "cartpole":
            each.add(RUN_OPTIONS, "--animation", type=Path, metavar="FILE")
    each = _add_command(under, "compare", commands.compare, Task.__call__)
    each.add(OWN, "--neurons", nargs="+", metavar="MODEL")
    each.add_settings(Result.tasks["teacher-student"])
    _add_output(each)


def _add_sweeps(under: Any) -> None:
    swept = _add_command(under, "sweep", commands.run_sweep).add_subparsers(
        title="tasks", metavar="TASK", required=True
    )
    for name, task in Result.tasks.items():
        each = _add_command(swept, name, commands.run_sweep, sweep, Task.__call__, task=task)
        _add_sweep_options(each)
        each.add_settings(task, task.positional[:1])
        _add_output(each)


def _add_alignments(under: Any) -> None:
    command = _add_command(under, "alignment", commands.run_alignment)
    checked = command.add_subparsers(title="tasks", metavar="TASK", required=True)
    for name, task in Result.tasks.items():
        if issubclass(task.settings, LearningSettings):
            each = _add_command(checked, name, commands.run_alignment, alignment, task=task)
            each.add("Alignment options", "--span", nargs="+", action=Joined, metavar="TIME")
            each.add("Alignment options", "--probes", metavar="N")
            each.add("Alignment options", "--move", metavar="SHARE")
            each.add_settings(task, task.positional[:1])
            _add_output(each, resume=False)


def _add_reproduce(under: Any) -> None:
    each = _add_command(under, "reproduce", commands.run_reproduce, reproduce)
    each.add(RUN_OPTIONS, "--quick", action="store_true")
    each.add(RUN_OPTIONS, "--full", action="store_true")
    _add_output(each, config=False, resume=False)
    _add_cluster(each, RUN_OPTIONS)


def _add_tests(under: Any, evaluated: Task | None) -> None:
    each = _add_command(under, "predict", commands.run_predict, predict)
    each.add(ARGUMENTS, "result", metavar="RESULT")
    each.add(ARGUMENTS, "data", metavar="DATA")
    each.add(RUN_OPTIONS, "--json", _JSON, action="store_true")
    each.add(RUN_OPTIONS, "--backend", metavar="NAME")
    each.add(RUN_OPTIONS, "--decimal", arguments_of(Result.tasks["fit"]).get("decimal"), metavar="MARK")
    each = _add_command(under, "evaluate", commands.run_evaluate, evaluate, Task.__call__)
    each.explain_by(commands.run_sweep, sweep)
    each.add(ARGUMENTS, "result", metavar="RESULT")
    each.add(ARGUMENTS, "data", nargs="?", metavar="DATA")
    if evaluated is not None:
        each.set_defaults(task=evaluated)
        each.add_settings(evaluated, left_out=("data", "test", "env"))
    _add_sweep_options(each)
    _add_output(each)


def _add_gpu_checks(under: Any) -> None:
    each = _add_command(under, "cuda-build", commands.cuda_build)
    each.add(ARGUMENTS, "tasks", nargs="*", default=[], metavar="TASK")
    each = _add_command(under, "cuda-compare", commands.cuda_compare)
    each.add(ARGUMENTS, "tasks", nargs="*", default=[], metavar="TASK")
    each.add(RUN_OPTIONS, "--backend", metavar="NAME")
    each.add(RUN_OPTIONS, "--out", type=Path, metavar="FILE")


def _version() -> str:
    try:
        return metadata.version("prospective-neurons")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _evaluated_task(arguments: Sequence[str]) -> Task | None:
    """The flags of ``evaluate`` are those of the protocol that made the result."""
    if len(arguments) < 2 or arguments[0] != "evaluate" or arguments[1].startswith("-"):
        return None
    return load(arguments[1]).protocol


def _parser(evaluated: Task | None = None) -> Parser:
    parser = Parser(
        prog="prospective",
        description="Learning with prospective neurons, in Brian2.",
        epilog="'prospective COMMAND --help' explains a command's settings.",
    )
    parser.add_argument("--version", action="version", version=f"prospective-neurons {_version()}")
    under = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_tasks(under)
    _add_sweeps(under)
    _add_alignments(under)
    _add_reproduce(under)
    _add_tests(under, evaluated)
    _add_gpu_checks(under)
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
    flags = options.pop("_flags")
    if extra:
        raise unknown("option", extra[0].partition("=")[0], [action.option_strings[0] for action in flags.values()])
    SPELLING.set(functools.partial(with_flags, flags=flags))
    as_json, command = options.pop("json", False), options.pop("command")
    report: commands.Report = command(**options)
    print(json.dumps(_for_json(report.values)) if as_json else report.text)
    return report.status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `prospective` command, with any protocols of your own that are defined.

    Args:
        arguments: The words after the command's name, such as `["reach", "--seed", "1"]`. By default they are those
            with which your script was started.

    Returns:
        The exit status: 0 for success, 2 for bad input, 3 for a run that diverged, 4 for a sweep in which some runs
        failed, and 130 after an interruption.
    """
    BrianLogger.suppress_name("unused_brian_object")
    logging.getLogger("brian2.groups.group").addFilter(lambda record: "has NaN" not in record.getMessage())
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))  # as when a cluster ends a job
    logging.captureWarnings(False)  # Brian would wrap each warning in a line of its log
    warnings.formatwarning = lambda message, *_, **__: f"warning: {as_shown(str(message))}\n"  # type: ignore[assignment]
    return contextvars.copy_context().run(_status_of, sys.argv[1:] if arguments is None else arguments)


def _status_of(arguments: Sequence[str]) -> int:
    try:
        return _run(arguments)
    except (InputError, CompilerError, OSError, DivergedError) as error:
        message = str(error) if isinstance(error, CompilerError) else as_shown(str(error))  # that one quotes C++
        print(f"error: {message}", file=sys.stderr)
        return DIVERGED if isinstance(error, DivergedError) else BAD_INPUT
    except MemoryError:
        print(
            "error: This process ran out of memory. Use less data, smaller layers or a smaller batch.", file=sys.stderr
        )
        return BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted. A run with --out goes on with --resume.", file=sys.stderr)
        return INTERRUPTED
