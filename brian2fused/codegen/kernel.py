"""One compiled step of the schedule: its C++ source and the table of its arguments."""

from __future__ import annotations

import hashlib
import re
import textwrap
from collections.abc import Callable, Iterable, Set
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
    So the source, and with it the cache key, says only *what* is computed. A pointer to a Brian array is
    const unless the array was asked for as `written`, so the compiler checks `writes`.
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
        self.draws = self.draws_normal = False
        self.has_user_code = self.has_user_arrays = False
        self.arrays: dict[ArrayVariable, str] = {}
        self.reads: set[ArrayVariable] = set()
        self.writes: set[ArrayVariable] = set()
        self._pointers: set[str] = set()
        self._touched: set[str] = set()  # pointers, since the last barrier
        self._changed: set[str] = set()
        self._declarations: dict[str, str] = {}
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
        self._declarations[name] = declaration.format(name=name, arg=f"args[{len(self._getters)}]")
        self._getters.append(getter)
        return name

    def integer(self, hint: str, getter: Callable[[], Any]) -> str:
        return self._argument(hint, "const int64_t {name} = {arg}.i;", lambda: int(getter()))

    def real(self, hint: str, getter: Callable[[], Any]) -> str:
        return self._argument(hint, "const double {name} = {arg}.d;", lambda: float(getter()))

    def pointer(self, hint: str, dtype: Any, getter: Callable[[], np.ndarray]) -> str:
        kind = c_type(dtype)
        name = self._argument(hint, f"{kind}* const __restrict {{name}} = ({kind}*){{arg}}.p;", getter)
        self._pointers.add(name)
        return name

    def buffer(self, hint: str, values: np.ndarray) -> str:
        return self.pointer(hint, values.dtype, lambda: values)

    def array(self, variable: ArrayVariable, written: bool = False) -> str:
        """The one pointer to a Brian variable's array. To read an array that is also written, ask for it both ways."""
        (self.writes if written else self.reads).add(variable)
        if variable not in self.arrays:
            if getattr(variable, "ndim", 1) != 1 or getattr(variable, "needs_reference_update", False):
                raise NotFusable(f"it reads '{variable.name}', whose size changes during a run")
            self.arrays[variable] = self.pointer(f"{variable.name}_array", variable.dtype, variable.get_value)
        return self.arrays[variable]

    def stage(self, lines: list[str], writes: Set[str]) -> None:
        """Add work that threads share out in a way of its own, and that `writes` through these pointers.

        The threads first wait for each other if it touches what an earlier stage wrote, or writes what one touched.
        """
        touched = self._pointers.intersection(re.findall(r"\w+", " ".join(lines)))
        if touched & self._changed or self._touched.intersection(writes):
            self.lines.append("bf::barrier(context, parts);")
            self._touched, self._changed = set(), set()
        self._touched |= touched
        self._changed.update(writes)
        self.lines += lines

    @cached_property
    def _definition(self) -> str:
        fixed = {name for variable, name in self.arrays.items() if variable not in self.writes}
        declarations = [f"const {line}" if name in fixed else line for name, line in self._declarations.items()]
        body = textwrap.indent("\n".join([*declarations, *self.lines, "return bf::OK;"]), "    ")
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

    @property
    def effort(self) -> float:
        """Roughly, the seconds that it takes to compile. A large product has code for several shapes of tile."""
        has_products = HEADERS[self.header] == "matrix.h"
        return len(self._definition) / 50_000 + has_products * min(0.05 + self.work / 20, 0.35)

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
        self._bound = self._dynamic_arrays()
        return int(self._table.ctypes.data)

    def _dynamic_arrays(self) -> list[tuple[int, int]]:
        arrays = (array.get_value() for array in self.arrays if isinstance(array, DynamicArrayVariable))
        return [(array.size, array.ctypes.data) for array in arrays]

    @property
    def has_dynamic_arrays(self) -> bool:
        return any(isinstance(array, DynamicArrayVariable) for array in self.arrays)

    def follow_python(self) -> None:
        """Python code has run within a time step, and may have resized or moved the arrays."""
        if self._dynamic_arrays() != self._bound:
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
