"""Shortens the import of the package."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Brian, SymPy and xarray make many objects that all stay, and searching them takes a quarter of the import."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
            gc.collect()  # once, or the first run would go through them for each generation
