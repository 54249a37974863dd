"""Finds NVIDIA's libraries: in the toolkit, or else among the installed Python packages."""

from __future__ import annotations

import functools
import importlib.util
import os
import re
import tempfile
from pathlib import Path

SEARCH_PATHS = {"include_dirs": "CPATH", "library_dirs": "LIBRARY_PATH", "runtime_library_dirs": "LD_LIBRARY_PATH"}


def _major(toolkit: Path) -> int | None:
    """The toolkit's major version of CUDA, if its headers tell."""
    header = toolkit / "include" / "cuda_runtime_api.h"
    found = re.search(
        r"#define\s+CUDART_VERSION\s+(\d+)", header.read_text(errors="replace") if header.exists() else ""
    )
    return int(found[1]) // 1000 if found else None


def _majors(file: Path) -> range:
    """Those that a packaged library serves. From CUDA 13 on its folder tells, and before that only cuBLAS's name."""
    named = re.fullmatch(r"cu(\d+)", file.parents[1].name) or re.match(r"libcublas\.so\.(\d+)", file.name)
    return range(int(named[1]), int(named[1]) + 1) if named else range(13)


def packaged(library: str, toolkit: Path | None = None) -> Path | None:
    """The file of a library such as "cublas" from NVIDIA's Python package, whose headers are in ``../include``.

    It is the one for the toolkit's version of CUDA, or the newest if that is unknown.
    """
    package, major = importlib.util.find_spec("nvidia"), _major(toolkit) if toolkit else None
    folders = (package.submodule_search_locations or []) if package else []
    files = (file for folder in folders for file in sorted(Path(folder).glob(f"*/lib/lib{library}.so.*")))
    fitting = (file for file in files if major is None or major in _majors(file))
    return max(fitting, key=lambda file: _majors(file).stop, default=None)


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
    file = packaged(library, toolkit)
    if file is None or not (toolkit / "include" / "cuda_runtime.h").exists():
        return None
    links = [_on_its_own(library, file).name]
    return {
        "libraries": [library],
        "include_dirs": links,
        "library_dirs": links,
        "runtime_library_dirs": [str(file.parent)],
    }


def environment(toolkit: Path, library: str, header: str) -> dict[str, str]:
    """The same as environment variables, for a library that brian2cuda's own makefile links."""
    options = build_options(toolkit, library, header) or {}
    return {
        name: os.pathsep.join(filter(None, [*options[kind], os.environ.get(name)]))
        for kind, name in SEARCH_PATHS.items()
        if kind in options
    }
