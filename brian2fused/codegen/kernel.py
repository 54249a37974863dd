"""One compiled step of the schedule: its C++ source and the table of its arguments."""

from __future__ import annotations

import hashlib
import re
import textwrap
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from brian2.core.variables import ArrayVariable, DynamicArrayVariable

C_TYPES = {
    "bool": "bool",
    "int8": "int8_t",
    "int16": "int16_t",
    "int32": "int32_t",
    "int64": "int64_t",
    "uint8": "uint8_t",
    "uint16": "uint16_t",
    "uint32": "uint32_t",
    "float32": "float",
    "float64": "double",
}
MOST_THREADS = 128  # as in driver.h
# Microseconds. Threads start only for a network with a large kernel, and then share all but the small ones.
LARGE_WORK, SMALL_WORK = 25, 2
HEADERS = ("kernel.h", "vector_math.h", "matrix.h")  # each includes the one before


class NotFusable(Exception):
    """An object has to run in Python; the message says why."""


def c_type(dtype: Any) -> str:
    name = np.dtype(dtype).name
    if name not in C_TYPES:
        raise NotFusable(f"it uses a variable of type {name}")
    return C_TYPES[name]


def aligned_zeros(size: int, dtype: Any) -> np.ndarray:
    """An array that starts on a cache line."""
    nbytes = int(size) * np.dtype(dtype).itemsize
    memory = np.zeros(nbytes + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + nbytes].view(dtype)


def nest(opening: str, lines: Iterable[str], closing: str = "}") -> list[str]:
    return [opening, *(f"    {line}" for line in lines), closing]


class Kernel:
    """A C++ function under construction.

    Addresses, sizes and constants are arguments, and no identifier depends on a Brian object's name.
    So the source, and with it the cache key, says only *what* is computed.
    """

    def __init__(self, label: str, clock: Any) -> None:
        self.label = label
        self.clock = clock
        self.lines: list[str] = []
        self.support: list[str] = []
        self.header = 0
        self.further_headers: list[str] = []
        self.threads = 1
        self.work = 0.0  # roughly, in microseconds; 0 if threads cannot share it
        self.draws_normal = False
        self.has_user_code = False
        self.arrays: dict[ArrayVariable, str] = {}
        self._declarations: list[str] = []
        self._getters: list[Callable[[], Any]] = []
        self._names: set[str] = set()

    def needs(self, header: str) -> None:
        self.header = max(self.header, HEADERS.index(header))

    def fresh(self, hint: str) -> str:
        """An unused C++ identifier. The final underscore keeps clear of keywords and macros."""
        stem = re.sub(r"\W", "", hint, flags=re.ASCII).strip("_")
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        name, count = f"{stem}_", 1
        while name in self._names:
            count += 1
            name = f"{stem}_{count}_"
        self._names.add(name)
        return name

    def _argument(self, hint: str, declaration: str, getter: Callable[[], Any]) -> str:
        name = self.fresh(hint)
        self._declarations.append(declaration.format(name=name, arg=f"args[{len(self._getters)}]"))
        self._getters.append(getter)
        return name

    def integer(self, hint: str, getter: Callable[[], Any]) -> str:
        return self._argument(hint, "const int64_t {name} = {arg}.i;", lambda: int(getter()))

    def real(self, hint: str, getter: Callable[[], Any]) -> str:
        return self._argument(hint, "const double {name} = {arg}.d;", lambda: float(getter()))

    def pointer(self, hint: str, dtype: Any, getter: Callable[[], np.ndarray]) -> str:
        kind = c_type(dtype)
        return self._argument(hint, f"{kind}* const __restrict {{name}} = ({kind}*){{arg}}.p;", getter)

    def buffer(self, hint: str, values: np.ndarray) -> str:
        return self.pointer(hint, values.dtype, lambda: values)

    def array(self, variable: ArrayVariable) -> str:
        """The one pointer to a Brian variable's array."""
        if variable not in self.arrays:
            if getattr(variable, "ndim", 1) != 1 or getattr(variable, "needs_reference_update", False):
                raise NotFusable(f"it reads '{variable.name}', whose size changes during a run")
            self.arrays[variable] = self.pointer(f"{variable.name}_array", variable.dtype, variable.get_value)
        return self.arrays[variable]

    @cached_property
    def _definition(self) -> str:
        body = textwrap.indent("\n".join([*self._declarations, *self.lines, "return bf::OK;"]), "    ")
        signature = 'extern "C" int @(const bf::Arg* args, bf::Context* context, int part, int parts)'
        return "\n".join(["namespace @_scope {", *self.support, f"{signature} {{", body, "}", "}"])

    @cached_property
    def symbol(self) -> str:
        return "kernel_" + hashlib.sha256(self._definition.encode()).hexdigest()[:24]

    @property
    def includes(self) -> list[str]:
        library = ["<cmath>", "<cstdlib>", "<algorithm>"] if self.has_user_code else []
        return [*library, *(f'"{name}"' for name in (HEADERS[self.header], *self.further_headers))]

    @property
    def source(self) -> str:
        code = self._definition.replace("@_scope", f"{self.symbol}_scope").replace("int @(", f"int {self.symbol}(")
        return f"// {self.label}\n{code}\n"

    def bind(self) -> int:
        """Fill the argument table with current values, and return its address."""
        if not hasattr(self, "_table"):
            self._table = np.zeros(len(self._getters) + 1, np.int64)
        self._values = [getter() for getter in self._getters]  # keeps every array alive
        for position, value in enumerate(self._values):
            if isinstance(value, float):
                self._table.view(np.float64)[position] = value
            else:
                self._table[position] = value.ctypes.data if isinstance(value, np.ndarray) else value
        self._sizes = [(array, array.size) for array in self.arrays if isinstance(array, DynamicArrayVariable)]
        return int(self._table.ctypes.data)

    def rebind_if_resized(self) -> None:
        if any(array.size != size for array, size in self._sizes):
            self.bind()

    # Kernels that hold state outside Brian's arrays override these.

    def make_room(self) -> None:
        """Empty or grow the buffers, after the kernel asked for it."""

    def publish(self) -> None:
        """Hand recorded values to Brian, before any Python code can look."""

    def export_state(self) -> None:
        """Hand all remaining state to Brian."""

    def import_state(self) -> None:
        """Take state over from Brian."""
