"""Finds NVIDIA's libraries: in the toolkit, or else among the installed Python packages."""

from __future__ import annotations

import importlib.util
from pathlib import Path


def packaged(library: str) -> Path | None:
    """The file of a library such as "cublas" from NVIDIA's Python package, whose headers are in ``../include``."""
    package = importlib.util.find_spec("nvidia")
    folders = (package.submodule_search_locations or []) if package else []
    return max((file for folder in folders for file in Path(folder).glob(f"*/lib/lib{library}.so.*")), default=None)


def build_options(toolkit: Path, library: str, header: str) -> dict[str, list[str]] | None:
    """What the compiler needs in order to use a library, or None if it is not there."""
    if (toolkit / "include" / header).exists():
        return {"libraries": [library]}
    file = packaged(library)
    if file is None or not (toolkit / "include" / "cuda_runtime.h").exists():
        return None
    return {
        "libraries": [f":{file.name}"],
        "include_dirs": [str(file.parents[1] / "include")],
        "library_dirs": [str(file.parent)],
        "runtime_library_dirs": [str(file.parent)],
    }
