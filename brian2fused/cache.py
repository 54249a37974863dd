"""Keeps compiled kernels, in this process and on disk.

Kernels that are missing are compiled together into a library, which is named by the hash of its bytes, so damage
shows before it is loaded. A small ``.key`` file for each kernel names its library: editing one equation recompiles
only the kernels that changed.
"""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import functools
import hashlib
import math
import os
import shutil
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

import platformdirs
from brian2.utils.logger import get_logger
from filelock import FileLock

from .compiler import Compiler, find_compiler

logger = get_logger("brian2.devices.fused")
DEFAULT_LIMIT_MB = 500
EFFORT_OF_A_JOB = 0.3  # seconds of compiling that are worth reading the headers once more
_loaded: dict[str, int] = {}


class Compilable(Protocol):
    @property
    def symbol(self) -> str: ...
    @property
    def includes(self) -> list[str]: ...
    @property
    def source(self) -> str: ...
    @property
    def effort(self) -> float: ...


def translation_unit(kernels: Iterable[Compilable]) -> str:
    kernels = list(kernels)
    includes = sorted({f"#include {header}\n" for kernel in kernels for header in kernel.includes}, reverse=True)
    return "".join(includes) + "\n" + "\n".join(kernel.source for kernel in kernels)


def _folder() -> Path:
    return Path(os.environ.get("BRIAN2FUSED_CACHE") or platformdirs.user_cache_dir("brian2fused"))


def _limit() -> float:
    value = os.environ.get("BRIAN2FUSED_CACHE_MB", str(DEFAULT_LIMIT_MB))
    try:
        return float(value) * 1e6
    except ValueError:
        raise ValueError(f"BRIAN2FUSED_CACHE_MB = '{value}' is not a number. Give the limit in megabytes.") from None


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="brian2fused-cache-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _key(compiler: Compiler, kernel: Compilable) -> str:
    return hashlib.sha256(f"{compiler.fingerprint} {kernel.symbol}".encode()).hexdigest()[:32]


def _library_name(binary: bytes) -> str:
    return hashlib.sha256(binary).hexdigest()[:32] + ".so"


def _write(path: Path, content: bytes) -> None:
    partial = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _load_stored(folder: Path, kernels: dict[str, Compilable]) -> dict[str, Compilable]:
    """Load what the folder holds intact, and return the rest."""
    for key in kernels.keys() - _loaded.keys():
        with contextlib.suppress(OSError, ValueError, AttributeError):
            entry = folder / f"{key}.key"
            library = folder / entry.read_text()
            if _library_name(library.read_bytes()) == library.name:
                function = getattr(ctypes.CDLL(str(library.absolute())), kernels[key].symbol)
                _loaded[key] = ctypes.cast(function, ctypes.c_void_p).value or 0
                os.utime(library)
                os.utime(entry)
    return {key: kernel for key, kernel in kernels.items() if key not in _loaded}


def _evict(folder: Path) -> None:
    """Delete the files that were used longest ago until the rest fit."""
    files = []
    for entry in os.scandir(folder):
        if entry.name.endswith((".so", ".key", ".part")):
            with contextlib.suppress(OSError):
                files.append((entry.stat().st_mtime, max(entry.stat().st_size, 4096), entry.path))
    excess = sum(size for _, size, _ in files) - _limit()
    for _, size, path in sorted(files):
        if excess > 0:
            Path(path).unlink(missing_ok=True)
            excess -= size


def _shared_out(kernels: dict[str, Compilable]) -> list[list[str]]:
    """The keys for each of some compilers that run side by side, so that they finish at about the same time."""
    jobs = math.ceil(sum(kernel.effort for kernel in kernels.values()) / EFFORT_OF_A_JOB)
    shares: list[list[str]] = [[] for _ in range(min(os.cpu_count() or 1, 4, len(kernels), jobs))]
    for key in sorted(kernels, key=lambda key: -kernels[key].effort):
        min(shares, key=lambda share: sum(kernels[each].effort for each in share)).append(key)
    return shares


def _compile(folder: Path, compiler: Compiler, kernels: dict[str, Compilable]) -> int:
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / f"{min(kernels)[0]}.lock"):  # processes that want the same model wait for the first
        missing = _load_stored(folder, kernels)
        shares = _shared_out(missing)
        with ThreadPoolExecutor(max(len(shares), 1)) as pool:
            binaries = list(pool.map(compiler.build, [translation_unit(map(missing.__getitem__, s)) for s in shares]))
        for share, binary in zip(shares, binaries, strict=True):
            _write(folder / _library_name(binary), binary)
            for key in share:
                _write(folder / f"{key}.key", _library_name(binary).encode())
        if _load_stored(folder, missing):
            raise OSError("a library that was just written there cannot be loaded")
        _evict(folder)
    return len(missing)


def load(kernels: list[Compilable]) -> tuple[list[int], int]:
    """The address of each kernel's function, and how many kernels had to be compiled."""
    compiler, compiled = find_compiler(), 0
    keys = [_key(compiler, kernel) for kernel in kernels]
    if missing := _load_stored(_folder(), dict(zip(keys, kernels, strict=True))):
        try:
            compiled = _compile(_folder(), compiler, missing)
        except OSError as error:
            logger.warn(
                f"The cache folder '{_folder()}' cannot be used ({error}), so compiled code lasts for this process "
                "only. Set BRIAN2FUSED_CACHE to a writable folder.",
                once=True,
            )
            compiled = _compile(_temporary_folder(), compiler, missing)
    return [_loaded[key] for key in keys], compiled
