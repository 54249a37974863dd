"""Respells a message or a help text for the command line.

All texts are written for Python, and the names of the command's own arguments become its flags here:

    kind='labels'       --kind labels       advice that can be pasted
    overwrite=True      --overwrite
    out=...             --out DIR           any value
    tau_a = 0.5 ms      --tau-a 0.5 ms      a value that was given
    tau_a, `tau`        --tau-a, --tau      a name with an underscore, or in backticks
    noise has ...       --noise has ...     a name that cannot be a plain word where it stands

Text in quotes, a call such as ``Connection(1, 2, delay=4*ms)`` and a list of valid names stay as they are. So does a
name that belongs to something else, as in "the connection's delay = 4" or "Connection(1, 2) has delay = 4".
"""

from __future__ import annotations

import argparse
import ast
import re
import shlex
from collections.abc import Mapping
from typing import Any

Flags = Mapping[str, argparse.Action]  # by their names in Python

_QUOTED = r"""(?<!\w)(?:'[^\n]*?'|"[^\n]*?")(?!\w)"""
_VALUE = rf"{_QUOTED}|\[[^\[\]]*\]|\{{[^{{}}]*\}}|\.\.\.|[-+]?\w+(?:[-+.*/]\w+)*|"
_START = r"(?<![\w./-])(?<!has )(?<!'s )"
_SURELY_A_NAME = r"\w+_\w+|(?:^|(?<=\. )|(?<=Both )|(?<=>= ))\w+|\w+(?= are given| >= )"
_PIECE = re.compile(
    rf"`(?P<code>[^`]+)`|{_QUOTED}|\w+\((?:[^()]|\([^()]*\))*\)|Valid ones: .*?\.(?!\S)"
    rf"|{_START}(?P<name>\w+)(?P<sign>=(?!=)| = )(?P<value>{_VALUE})"
    rf"|{_START}(?P<bare>{_SURELY_A_NAME})(?![\w(/]|\.\w)"
)


def _words(value: Any, several: bool) -> list[str]:
    if isinstance(value, dict):
        pairs = [f"{key}={','.join(_words(item, True))}" for key, item in value.items()]
        return pairs if several else [",".join(pairs)]
    return [str(item) for item in (value if isinstance(value, list | tuple) else [value])]


def _with_value(action: argparse.Action, text: str, is_advice: bool) -> str | None:
    """None for a value that only Python can give."""
    flag = action.option_strings[0]
    if text in ("True", "False") and action.nargs == 0:
        return flag if text == "True" else flag.replace("--", "--no-", 1)
    if is_advice and (text == "..." or text.isidentifier()):
        return None if text == "None" else f"{flag} {action.metavar}"
    if not text.startswith(("'", '"', "[", "{")):
        return f"{flag} {text}".strip() if is_advice else f"{flag} {text}"
    try:
        words = _words(ast.literal_eval(text), action.nargs == "+")
    except (ValueError, SyntaxError, TypeError):
        return None
    if len(words) == 1 and re.match(r"-[^\d.]", words[0]):  # it would pass for a flag
        return f"{flag}={shlex.quote(words[0])}"
    return shlex.join([flag, *words])


def with_flags(text: str, flags: Flags) -> str:
    def respelled(piece: re.Match[str]) -> str:
        if (name := piece["code"] or piece["bare"]) in flags:
            return flags[name].option_strings[0]
        if piece["code"]:
            return with_flags(piece["code"], flags)
        if piece["name"] in flags:
            return _with_value(flags[piece["name"]], piece["value"], piece["sign"] == "=") or piece[0]
        return piece[0]

    return _PIECE.sub(respelled, text)
