"""What brian2cuda needs in order to build, with or without a GPU."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
import os
import re
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from brian2 import BrianLogger, prefs

from neuron_models import InputError


def _nvcc() -> str | None:
    root = os.environ.get("CUDA_PATH")
    return (
        shutil.which("nvcc", path=f"{root}/bin")
        if root
        else shutil.which("nvcc") or shutil.which("/usr/local/cuda/bin/nvcc")
    )


def _has_gpu() -> bool:
    tool = shutil.which("nvidia-smi")
    return (
        tool is not None and "GPU" in subprocess.run([tool, "-L"], capture_output=True, text=True, check=False).stdout
    )


def missing(need_gpu: bool) -> list[str]:
    """What this machine lacks, each with its remedy."""
    has_extra = importlib.util.find_spec("brian2cuda") is not None
    lacks = {
        "brian2cuda (install the extra with pip install '.[cuda]', on Python 3.12 or later)": not has_extra,
        "nvcc (install the CUDA toolkit, and put nvcc on the PATH or set CUDA_PATH)": _nvcc() is None,
        "an NVIDIA GPU (nvidia-smi finds none; 'prospective cuda-build' compiles without one)": need_gpu
        and not _has_gpu(),
    }
    return [what for what, lacking in lacks.items() if lacking]


def _root(nvcc: str) -> Path:
    """The toolkit's folder. nvcc itself knows it, even behind a wrapper script."""
    plan = subprocess.run([nvcc, "--dryrun", "-E", "-x", "cu", os.devnull], capture_output=True, text=True, check=False)
    found = re.search(r"_HERE_=(.*)", plan.stderr)
    return Path(found[1]).parent if found else Path(nvcc).resolve().parents[1]


def _curand_paths(root: Path, links: Path) -> dict[str, list[Path]]:
    """If the toolkit comes without cuRAND, take the one from the extra."""
    package = importlib.util.find_spec("nvidia")
    folders = [Path(folder) for folder in (package.submodule_search_locations or [])] if package else []
    libraries = sorted(library for folder in folders for library in folder.glob("*/lib/libcurand.so.*"))
    if (root / "include" / "curand.h").exists() or not libraries:
        return {}
    (links / "libcurand.so").symlink_to(libraries[-1])
    home = libraries[-1].parents[1]
    return {"CPATH": [home / "include"], "LIBRARY_PATH": [links], "LD_LIBRARY_PATH": [home / "lib"]}


def _is_news(record: logging.LogRecord) -> bool:
    """brian2cuda lists every preference at each build, and warns of 64-bit integers that ours never fill."""
    routine = record.levelno <= logging.INFO or "64bit integer" in record.getMessage()
    return not (routine and "brian2cuda" in record.name)


@contextlib.contextmanager
def toolchain(compile_only: bool) -> Iterator[dict[str, Any]]:
    """Sets up the environment for a build, and gives the preferences that it needs."""
    if lacks := missing(need_gpu=not compile_only):
        raise InputError(
            f"'cuda_standalone' needs what this machine lacks: {'; '.join(lacks)}. Or use --backend fused."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        import brian2cuda  # noqa: F401  (registers the device and its preferences)

    backend, root = "devices.cuda_standalone.cuda_backend", _root(_nvcc() or "nvcc")
    wanted: dict[str, Any] = {}
    for key in (f"{backend}.extra_compile_args_nvcc", "codegen.cpp.extra_compile_args_gcc"):  # CUDA 13 needs C++17
        wanted[key] = [*(flag for flag in prefs[key] if not flag.startswith("-std=")), "-std=c++17"]
    for kind in ("include_dirs", "library_dirs", "runtime_library_dirs"):
        # Brian adds the Python environment's folders, which we do not need, and brian2cuda does not quote them.
        wanted[f"codegen.cpp.{kind}"] = [folder for folder in prefs[f"codegen.cpp.{kind}"] if " " not in folder]
    if compile_only:
        wanted |= {f"{backend}.detect_gpus": False, f"{backend}.gpu_id": 0, f"{backend}.compute_capability": 8.0}
    with tempfile.TemporaryDirectory(prefix="curand-") as links:
        paths = _curand_paths(root, Path(links))
        environment = {
            key: os.pathsep.join(filter(None, [*map(str, added), os.environ.get(key)])) for key, added in paths.items()
        }
        BrianLogger.console_handler.addFilter(_is_news)
        try:
            with mock.patch.dict(os.environ, {**environment, "CUDA_PATH": str(root)}):
                yield wanted
        finally:
            BrianLogger.console_handler.removeFilter(_is_news)
