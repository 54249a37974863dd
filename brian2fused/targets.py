"""Chooses the target for code that is not fused: NumPy, which needs no compiling, unless Cython is needed or faster.

Brian's targets draw random numbers in different orders. Code that draws any stays on NumPy if it can, so that a seed
gives the same numbers whether or not Cython is installed.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from brian2 import Function, TimedArray, prefs
from brian2.codegen.generators.cpp_generator import CPPCodeGenerator
from brian2.codegen.runtime.cython_rt import CythonCodeObject
from brian2.core.functions import DEFAULT_FUNCTIONS
from brian2.devices.device import auto_target

MANY_SOURCES = 2000  # NumPy's connect loops over them in Python


def _has_code(function: Function, target: Any) -> bool:
    try:
        implementation = function.implementations[target]
    except KeyError:
        return False
    return target is not CPPCodeGenerator or not any(implementation.compiler_kwds.values())


def _stock_uses_cython() -> bool:
    target = prefs["codegen.target"]
    return (auto_target() if target == "auto" else target) in ("cython", CythonCodeObject)


def prefers_cython(
    owner: Any, template: str, variables: Mapping[str, Any], options: Mapping[str, Any], fusable: bool
) -> bool:
    functions = [each for each in variables.values() if isinstance(each, Function) and not isinstance(each, TimedArray)]
    own = [function for function in functions if function not in DEFAULT_FUNCTIONS.values()]
    if own:
        wanted = not (fusable and all(_has_code(function, CPPCodeGenerator) for function in own))
        wanted &= all(_has_code(function, CythonCodeObject) for function in own)
    else:
        random = any(not function.stateless for function in functions) or options.get("iterator_func") == "sample"
        wanted = (
            template == "synapses_create_generator"
            and not random
            and max(len(owner.source), len(owner.target)) >= MANY_SOURCES
        )
    return wanted and _stock_uses_cython()
