"""Module paths of earlier releases, which keep importing."""

import importlib
import sys
from collections.abc import Mapping

MOVED = {
    "dense_kernels": "dense.kernels",
    "dense_sum": "dense.sums",
    "expressions": "codegen.expressions",
    "factorise": "dense.factorise",
    "functions": "codegen.functions",
    "groups": "codegen.groups",
    "kernel": "codegen.kernel",
    "monitors": "codegen.monitors",
    "pathways": "codegen.pathways",
    "plan": "codegen.plan",
    "statements": "codegen.statements",
}


def keep_importing(package: str, moved: Mapping[str, str]) -> None:
    """Make each old name in a package a second name of the module that took its place."""
    for old, new in moved.items():
        module = sys.modules[f"{package}.{old}"] = importlib.import_module(
            new if new.startswith("brian2fused.") else f"{package}.{new}"
        )
        setattr(sys.modules[package], old, module)


keep_importing("brian2fused", MOVED)
