"""Finds NVIDIA's libraries: in the toolkit, or else among the installed Python packages."""

from __future__ import annotations

import functools
import importlib.util
import tempfile
from pathlib import Path


def packaged(library: str) -> Path | None:
    """The file of a library such as "cublas" from NVIDIA's Python package, whose headers are in ``../include``."""
    package = importlib.util.find_spec("nvidia")
    folders = (package.submodule_search_locations or []) if package else []
    return max((file for folder in folders for file in Path(folder).glob(f"*/lib/lib{library}.so.*")), default=None)


@functools.cache
def _on_its_own(library: str, file: Path) -> tempfile.TemporaryDirectory[str]:
    """A folder of links to one library and its headers. Those of other packages beside it may not fit the toolkit."""
    links = tempfile.TemporaryDirectory(prefix=f"{library}-")
    Path(links.name, f"lib{library}.so").symlink_to(file)
    for header in (file.parents[1] / "include").glob(f"{library}*"):
        Path(links.name, header.name).symlink_to(header)
    return links


def build_options(toolkit: Path, library: str, header: str) -> dict[str, list[str]] | None:
    """What the compiler needs in order to use a library, or None if it is not there."""
    if (toolkit / "include" / header).exists():
        return {"libraries": [library]}
    file = packaged(library)
    if file is None or not (toolkit / "include" / "cuda_runtime.h").exists():
        return None
    links = [_on_its_own(library, file).name]
    return {
        "libraries": [library],
        "include_dirs": links,
        "library_dirs": links,
        "runtime_library_dirs": [str(file.parent)],
    }
