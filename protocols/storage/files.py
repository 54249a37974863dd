"""Reading text however it was saved, and writing files so that a failure loses nothing."""

from __future__ import annotations

import codecs
import os
import tomllib
import warnings
from pathlib import Path
from typing import Any

from neuron_models import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOK_ALIKES = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-"})
CONFIG_VERSION = 1  # also that of a config file that states none
LARGEST_SETTINGS_FILE = 1_000_000  # bytes


def read_bytes(path: str | os.PathLike[str], what: str, most: int | None = None) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(-1 if most is None else most + 1)
    except OSError as error:
        raise InputError(f"The {what} '{path}' cannot be read: {error.strerror}. Check the path.") from None
    if most is not None and len(content) > most:
        raise InputError(f"The {what} '{path}' is larger than the limit of {most / 1e6:,.0f} MB. Check the path.")
    return content


def read_text(path: str | os.PathLike[str], what: str, most: int | None = LARGEST_SETTINGS_FILE) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252; any line ends."""
    content = read_bytes(path, what, most)
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:200]:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        decoded = content.decode(encoding)
    except UnicodeDecodeError:
        decoded = content.decode("cp1252", errors="replace")
        if "\0" not in decoded:
            warnings.warn(f"'{path}' is not Unicode, and was read as Windows-1252. Save it as UTF-8.", stacklevel=2)
    if "\0" in decoded:
        raise InputError(f"The {what} '{path}' is not a text file. Save it as plain text, in UTF-8.")
    return decoded.translate(_LOOK_ALIKES).replace("\r\n", "\n").replace("\r", "\n")


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a TOML file. Paths in it are relative to the file."""
    content = read_text(path, "config file")
    try:
        table = tomllib.loads(content)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The config file '{path}' is not TOML: {error}. Write one setting a line, with times and names in "
            'straight quotes: tau = "100 ms".'
        ) from None
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"The config file '{path}' has a setting twice, with - and with _. Remove one.")
    check_version(values.pop("format_version", CONFIG_VERSION), CONFIG_VERSION, "config file", Path(path))
    for key in ("equations", "weights", "data", "out"):
        if isinstance(values.get(key), str):
            values[key] = str(Path(path).parent / Path(values[key]).expanduser())
    return values


def write_atomically(path: Path, content: bytes) -> None:
    """Afterwards `path` holds all of `content`, or what it held before."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        advice = "Earlier files are intact. Free some space, or choose another folder."
        raise OSError(error.errno, f"'{path}' cannot be written: {error.strerror}. {advice}") from None
    finally:
        if partial.exists():
            partial.unlink()


def check_version(found: Any, supported: int, what: str, path: Path) -> None:
    if found is None or not str(found).isdigit():
        raise InputError(f"'{path}' is not a {what} of prospective-neurons: it has no format version. Check the path.")
    if int(found) > supported:
        raise InputError(
            f"'{path}' is a {what} in format {found}, but this version reads formats up to {supported}. "
            "Upgrade prospective-neurons."
        )


def merged(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """What is given wins over stored settings, also where one names a neuron and the other gives equations."""
    replaced = {"neuron", "equations"} if given.keys() & {"neuron", "equations"} else set()
    return {**{key: value for key, value in stored.items() if key not in replaced}, **given}
