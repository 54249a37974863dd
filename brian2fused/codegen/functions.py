"""Functions that are not built in: timed arrays, and user functions that come with C++ code."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from brian2 import TimedArray
from brian2.codegen.generators.cpp_generator import CPPCodeGenerator
from brian2.core.functions import DEFAULT_FUNCTIONS
from brian2.input.timedarray import _find_K
from brian2.utils.stringtools import word_substitute

from .kernel import Kernel, NotFusable, c_type

_NAMES = (
    "sin cos tan sinh cosh tanh exp expm1 exprel log log10 log1p sqrt ceil floor "
    "arcsin arccos arctan abs sign clip int timestep rand randn"
)
BUILT_IN = {id(DEFAULT_FUNCTIONS[name]): name for name in _NAMES.split()}


class ForeignFunctions:
    """Adds each function to a kernel the first time that its code calls it."""

    def __init__(self, kernel: Kernel, owner: Any) -> None:
        self.kernel, self.owner = kernel, owner
        self.set_up: list[str] = []
        self._names: dict[int, str] = {}

    def name_of(self, name: str, function: Any) -> str:
        if id(function) not in self._names:
            timed = isinstance(function, TimedArray)
            self._names[id(function)] = self._timed_array(function) if timed else self._user_code(name, function)
        return self._names[id(function)]

    def _timed_array(self, array: TimedArray) -> str:
        kernel, values = self.kernel, np.ascontiguousarray(array.values)
        oversampling = _find_K(self.owner.clock.dt_, array.dt)
        fields = [
            kernel.buffer("values", values),
            kernel.integer("rows", lambda: len(values)),
            kernel.integer("columns", lambda: values[0].size),
            kernel.real("interval", lambda: array.dt),
            kernel.real("oversampling", lambda: oversampling),
        ]
        name = kernel.fresh("timed_array")
        self.set_up.append(f"const bf::TimedArray {name}{{{', '.join(fields)}}};")
        return name

    def _user_code(self, name: str, function: Any) -> str:
        kernel = self.kernel
        try:
            implementation = function.implementations[CPPCodeGenerator]
        except KeyError:
            raise NotFusable(f"the function '{name}' has no C++ implementation") from None
        if any(implementation.compiler_kwds.values()):
            raise NotFusable(f"the function '{name}' needs its own headers, sources or libraries")
        if not kernel.has_user_code:
            kernel.has_user_code = True
            kernel.support += ["using namespace std;", "static thread_local bf::Context* current;"]
        self.set_up.append("current = context;")
        renamed = {used: self._dependency(used, other) for used, other in implementation.dependencies.items()}
        for key, value in (implementation.get_namespace(self.owner) or {}).items():
            if not isinstance(value, np.ndarray) or value.ndim == 0:
                raise NotFusable(f"the function '{name}' has '{key}' in its namespace, which is no array")
            kernel.has_user_arrays = True  # they may be views of Brian's
            renamed[f"_namespace{key}"] = pointer = kernel.fresh("namespace_array")
            kernel.support.append(f"static thread_local {c_type(value.dtype)}* {pointer};")
            self.set_up.append(f"{pointer} = {kernel.buffer('values', np.ascontiguousarray(value))};")
        code, own_name = implementation.get_code(self.owner), implementation.name or name
        if isinstance(code, dict):
            code = "\n".join(code.get(part, "") for part in ("hashdefine_code", "support_code"))
        if not code or own_name not in code:  # a function of the C library
            return str(own_name)
        renamed[own_name] = kernel.fresh("function")
        kernel.support.append(word_substitute(textwrap.dedent(code), renamed))
        return renamed[own_name]

    def _dependency(self, name: str, function: Any) -> str:
        built_in = BUILT_IN.get(id(function))
        if built_in is None:
            return self._names.get(id(function)) or self._names.setdefault(
                id(function), self._user_code(name, function)
            )
        if built_in not in ("rand", "randn"):
            return {"int": "int64_t", "clip": "bf::clip<double>"}.get(built_in, f"bf::{built_in}")
        self.kernel.draws_normal |= built_in == "randn"
        wrapper, draw = self.kernel.fresh(built_in), "uniform" if built_in == "rand" else "normal"
        self.kernel.support.append(f"static double {wrapper}(int = 0) {{ return bf::{draw}(current); }}")
        return wrapper
