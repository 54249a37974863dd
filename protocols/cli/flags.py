"""Makes a command's flags, and their help, from a protocol's settings and from docstrings."""

from __future__ import annotations

import argparse
import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

from neuron_models.errors import InputError

from ..running import values
from ..running.descriptions import arguments_of, explanation, grouped
from ..running.task import Task
from .spelling import with_flags

_REPEATABLE = ("set", "connections", "missing", "ignore", "record", "silence", "stimulate")
_IN_USAGE: dict[Any, str] = {None: "{}", "?": "[{}]", "*": "[{} ...]"}


class Joined(argparse.Action):
    """Takes ``--tau 0.1 s`` as one value, so that no quotes are needed."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, " ".join(values))


class _Formatter(argparse.HelpFormatter):
    """Shows a time as one word, keeps paragraphs, and breaks no line within a flag."""

    def _format_args(self, action: argparse.Action, default_metavar: str) -> str:
        return str(action.metavar) if isinstance(action, Joined) else super()._format_args(action, default_metavar)

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        paragraphs = ["\n".join(self._split_lines(each, width - len(indent))) for each in text.split("\n\n")]
        return textwrap.indent("\n\n".join(paragraphs), indent)


class Parser(argparse.ArgumentParser):
    """One command. Its arguments come in groups, in the order in which these are first used."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, formatter_class=_Formatter, **options)
        self.flags: dict[str, argparse.Action] = {}
        self._groups: dict[str, Any] = {}
        self._texts: dict[argparse.Action, str] = {}
        self._described: dict[str, str] = {}

    def error(self, message: str) -> Any:
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def explain_by(self, *functions: object) -> None:
        """Arguments get their help from the first of these functions whose docstring has them."""
        for function in functions:
            self._described = arguments_of(function) | self._described

    def add(self, group: str, name: str, text: str | None = None, **options: Any) -> None:
        """A flag such as "--out", or a positional argument such as "data"."""
        if group not in self._groups:
            self._groups[group] = self.add_argument_group(group.lower())
        action = self._groups[group].add_argument(name, **options)
        self._texts[action] = self._described.get(action.dest, "") if text is None else text
        if action.option_strings:
            self.flags[action.dest] = action

    def add_settings(self, task: Task, positional: Sequence[str] = (), left_out: Sequence[str] = ()) -> None:
        for group, fields in grouped(task.settings).items():
            for field in fields:
                if field.name in positional and field.name != "neuron":
                    self.add(group, field.name, explanation(field), nargs="?", metavar=field.name.upper())
                elif field.name not in left_out:
                    self.add(group, f"--{field.name.replace('_', '-')}", explanation(field), **_how_to_read(field))

    def format_help(self) -> str:
        """The texts are respelled only now, when all flags are known."""
        positionals = [action for action in self._texts if not action.option_strings]
        for action, text in self._texts.items():
            for each in positionals:
                text = text.replace(f"`{each.dest}`", str(each.metavar))
            action.help = with_flags(text, self.flags).replace("%", "%%")
        if self._texts:
            shown = [_IN_USAGE[each.nargs].format(each.metavar) for each in positionals]
            self.usage = " ".join(["%(prog)s", *shown, "[options]"])
        self.description = self.description and with_flags(self.description, self.flags)
        return super().format_help()


def _how_to_read(field: dataclasses.Field[Any]) -> dict[str, Any]:
    read = field.metadata["read"]
    word = values.word_of(read) or field.name.upper()
    if read is values.flag:
        return {"action": argparse.BooleanOptionalAction}
    if getattr(read, "has_unit", False):
        return {"nargs": "+", "action": Joined, "metavar": word}
    if field.name in _REPEATABLE:
        return {"nargs": "+", "action": "extend", "metavar": word}
    return {"nargs": "+" if field.metadata["many"] else None, "metavar": word}
