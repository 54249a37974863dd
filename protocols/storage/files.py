"""Reading text however it was saved, and writing files so that a failure loses nothing."""

from __future__ import annotations

import codecs
import contextlib
import math
import os
import re
import tempfile
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from neuron_models import InputError
from neuron_models.errors import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LOOK_ALIKES = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-"})
CONFIG_VERSION = 1  # also that of a config file that states none
LARGEST_SETTINGS_FILE = 1_000_000  # bytes
DEEPEST_CONFIG = 8
LOCK_FILE = ".running"


def read_bytes(path: str | os.PathLike[str], what: str, most: int | None = None) -> bytes:
    try:
        with open(path, "rb") as file:
            expected = os.fstat(file.fileno()).st_size or math.inf  # `read` reserves all that it is asked for
            is_too_large = most is not None and most < expected < math.inf
            content = b"" if is_too_large else file.read(-1 if most is None else int(min(most, expected)) + 1)
    except OSError as error:
        raise InputError(f"The {what} '{path}' cannot be read: {error.strerror}. Check the path.") from None
    if most is not None and (is_too_large or len(content) > most):
        raise InputError(
            f"The {what} '{path}' is larger than the limit of {most / 1e6:,.0f} MB. Check the path, or use less of it."
        )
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
            warn(f"'{path}' is not Unicode, and was read as Windows-1252. Save it as UTF-8.")
    if "\0" in decoded:
        raise InputError(f"The {what} '{path}' is not a text file. Save it as plain text, in UTF-8.")
    return decoded.translate(LOOK_ALIKES).replace("\r\n", "\n").replace("\r", "\n")


def _depth(value: object) -> int:
    level, depth = [value], 0
    while level := [x for v in level if isinstance(v, dict | list) for x in (v.values() if isinstance(v, dict) else v)]:
        depth += 1
    return depth


def parse_toml(content: str, where: str) -> dict[str, Any]:
    too_deep = InputError(
        f"{where} nests lists or tables over {DEEPEST_CONFIG} deep, which no setting needs. Flatten them."
    )
    if any(
        line.partition("=")[0].count(".") > 100
        for line in content.splitlines()
        if re.match(r"\s*\[*\s*[A-Za-z_\"']", line)
    ):
        raise too_deep  # tomllib takes quadratic time over such a key
    try:
        table = tomllib.loads(content)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(
            f"{where} is not TOML: {error}. Write one setting a line, with times and names in straight quotes, as "
            """in 'tau = "100 ms"'."""
        ) from None
    if _depth(table) > DEEPEST_CONFIG:
        raise too_deep
    return table


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a TOML file. Paths in it are relative to the file."""
    table = parse_toml(read_text(path, "config file"), f"The config file '{path}'")
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"The config file '{path}' has a setting twice, with - and with _. Remove one.")
    check_version(values.pop("format_version", CONFIG_VERSION), CONFIG_VERSION, "config file", Path(path))
    connections = values.get("connections")
    tables = [each for each in connections if isinstance(each, dict)] if isinstance(connections, list) else []
    for each in (values, *tables):
        for key in ("equations", "memory_equations", "weights", "data", "test", "mask", "out"):
            if isinstance(each.get(key), str):
                each[key] = str(Path(path).parent / Path(each[key]).expanduser())
    return values


def claim_folder(folder: Path, files: Sequence[str], allowed: bool) -> None:
    """Make sure that the folder can be written, and holds nothing that would be lost."""
    for name in files:
        if (folder / name).exists() and not allowed:
            raise InputError(
                f"'{folder / name}' exists already. Give out=... another folder, go on with resume=True, "
                "or pass overwrite=True."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"The folder '{folder}' cannot be written: {error.strerror}. Give out=... another.") from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other runs out of a folder. The system frees the lock when its process ends, however that happens."""
    claim_folder(folder, [], allowed=True)
    lock = FileLock(folder / LOCK_FILE, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is writing to '{folder}'. Wait for it, or give out=... another folder."
        ) from None
    try:
        yield
    finally:
        (folder / LOCK_FILE).unlink(missing_ok=True)
        lock.release()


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
    pairs = ({"neuron", "equations"}, {"memory_neuron", "memory_equations"})
    replaced = {name for pair in pairs if given.keys() & pair for name in pair}
    result = {**{key: value for key, value in stored.items() if key not in replaced}, **given}
    if stored.get("set") and isinstance(given.get("set"), list):  # flags add to a config file's
        result["set"] = [stored["set"], *given["set"]]
    return result
