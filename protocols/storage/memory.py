"""How much memory this process may use: the machine's, or less in a container or a cluster job."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from neuron_models import InputError

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Of this process's control group and of each above it, in either version of the interface."""
    with contextlib.suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, name = (CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (CGROUPS, "memory.max")
            for folder in (Path(path), *Path(path).parents):
                with contextlib.suppress(OSError, ValueError):
                    yield int((root / folder.relative_to("/") / name).read_text())


def _process_limits() -> Iterator[int]:
    for name in ("RLIMIT_AS", "RLIMIT_DATA"):
        if hasattr(psutil, name):
            soft, _ = psutil.Process().rlimit(getattr(psutil, name))
            if soft > 0:
                yield soft


def memory_limit() -> int:
    """In bytes."""
    return int(min([psutil.virtual_memory().total, *_cgroup_limits(), *_process_limits()]))


def check_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{what} need about {needed / 1e9:,.1f} GB of memory, and this process may use {limit / 1e9:.1f} GB. "
            f"{remedy}"
        )
