"""Writes protocols/signatures.pyi, from which editors complete each protocol's settings. Run it after changing one."""

from __future__ import annotations

import inspect
from pathlib import Path

import protocols

STUB = Path(protocols.__file__).with_name("signatures.pyi")
HEAD = """# Written by scripts/signatures.py. help() of each protocol describes its settings.
# mypy: disable-error-code="override"
from typing import Any

from .running.task import Task
from .storage.result import Result
"""


def stub() -> str:
    lines = [HEAD]
    for name in (name for name in protocols.__all__ if isinstance(getattr(protocols, name), protocols.Task)):
        task, kind = getattr(protocols, name), f"_{name.title().replace('_', '')}"
        given = inspect.signature(task).parameters.values()
        named = [f"{each.name}: Any = ..." for each in given if each.kind is each.KEYWORD_ONLY]
        arguments = ["self", *(f"{each}: Any = ..." for each in task.positional), "*", *named, "**parameters: Any"]
        lines += [f"class {kind}(Task):", "    def __call__(", *(f"        {each}," for each in arguments)]
        lines += ["    ) -> Result: ...", "", f"{name}: {kind}", ""]
    return "\n".join(lines)


if __name__ == "__main__":
    STUB.write_text(stub(), encoding="utf-8")
