"""Brian's abstract statements as the C++ before a loop and inside it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from brian2.codegen.statements import Statement
from brian2.core.functions import DEFAULT_CONSTANTS
from brian2.core.variables import ArrayVariable, Constant, Subexpression
from brian2.utils.stringtools import get_identifiers

from .expressions import LARGEST_COUNT, SCALAR_TYPES, NotVectorisable, Translator, Value, literal
from .kernel import Kernel, NotFusable, aligned_zeros, c_type, nest

SMALLEST_VECTOR_LOOP = 4  # reading what a partial vector has just written stalls the processor
SMALLEST_BLOCK = 16  # random numbers that are worth drawing in vectors


@dataclass(frozen=True)
class Code:
    """Statements, with what their names mean.

    `indices` gives each array's index as Brian does: ``_idx``, ``0`` or the name of an index array.
    An index that starts with ``=`` is C++ and runs along a vector; with ``~``, it is the same for all its lanes.
    """

    statements: list[Statement]
    variables: Mapping[str, Any]
    indices: Mapping[str, str]
    owner: Any
    unconditional: frozenset[str] = frozenset()
    pointers: Mapping[Any, str] = field(default_factory=dict)  # variables whose values are elsewhere
    given: Mapping[str, str] = field(default_factory=dict)  # names that stand for vectors in C++

    @cached_property
    def arrays(self) -> dict[str, ArrayVariable]:
        """Those that the statements name."""
        names = {name for line in self.statements for name in (line.var, *get_identifiers(line.expr))}
        found = {name: self.variables.get(name) for name in sorted(names)}
        return {name: variable for name, variable in found.items() if isinstance(variable, ArrayVariable)}

    @property
    def writes(self) -> set[ArrayVariable]:
        targets = {line.var for line in self.statements}
        return {variable for name, variable in self.arrays.items() if name in targets}

    @property
    def reads(self) -> set[ArrayVariable]:
        names = {name for line in self.statements for name in get_identifiers(line.expr)}
        names |= {line.var for line in self.statements if line.inplace}
        return {variable for name, variable in self.arrays.items() if name in names}


def _kind(dtype: Any) -> str:
    return {"b": "bool", "f": "float"}.get(np.dtype(dtype).kind, "int")


def _simpler_cases(statement: Statement) -> dict[bool, str]:
    """The expression for each value of its one truth variable, if Brian found both together cheaper than the whole.

    So exp(-dt*int(not_refractory)/tau) becomes a choice between two constants.
    """
    cases, costs = statement.boolean_simplified_expressions, getattr(statement, "complexities", None)
    if (
        not cases
        or len(statement.used_boolean_variables) != 1
        or not costs
        or sum(costs.values()) >= statement.complexity_std
    ):
        return {}
    return {assignments[0][1]: expression for assignments, expression in cases.items()}


def _array_types(code: Code, statements: Iterable[Statement]) -> set[str]:
    """Of the arrays of numbers along which the statements run."""
    names = {name for line in statements for name in (line.var, *get_identifiers(line.expr))}
    arrays = [name for name in names if isinstance(code.variables.get(name), ArrayVariable)]
    return {c_type(code.variables[name].dtype) for name in arrays if code.indices[name] != "0"} - {"bool"}


def apart_by_type(code: Code) -> list[Code]:
    """The code as one loop; or as two, if its first statement alone keeps the others out of vectors.

    That is the test for refractoriness, whose times are doubles, in a float32 model.
    """
    scalar, looping = ([line for line in code.statements if line.scalar == kind] for kind in (True, False))
    if len(looping) < 2 or looping[0].var != "not_refractory" or _array_types(code, looping[1:]) != {"float"}:
        return [code]
    is_repeatable = all(line.op == ":=" and not get_identifiers(line.expr) & stateful(code) for line in scalar)
    if not is_repeatable or _array_types(code, looping[:1]) != {"double"}:
        return [code]
    return [replace(code, statements=[*scalar, *part]) for part in (looping[:1], looping[1:])]


def stateful(code: Code) -> set[str]:
    """The functions whose calls have effects, such as those that draw random numbers."""
    return {name for name, variable in code.variables.items() if not getattr(variable, "stateless", True)}


class Body:
    """Translated code. `before` runs once, and `inside` for the element ``_idx``, or the ``_n`` from there on.

    With `size`, random numbers are drawn ahead of the loop, a call at a time: the order of Brian's NumPy target.
    """

    def __init__(self, kernel: Kernel, code: Code, lane: str | None = None, size: int | None = None) -> None:
        self.kernel, self.code, self.lane, self.size = kernel, code, lane, size
        self.independent = True  # whether threads may share out the elements
        self.writes: set[str] = set()  # the pointers through which it stores
        self._only_assigned = code.writes - code.reads
        self._translator = Translator(kernel, code.variables, code.owner, lane, self.value, self._draw, self._kept)
        self._calls: dict[str, str] = {}
        self._once = self._translator.hoisted
        self._each: list[str] = []
        self._values: dict[Any, Value] = {}
        self._looping = False
        self._written = {self._key(statement.var) for statement in code.statements if not statement.scalar}
        self._translate([statement for statement in code.statements if statement.scalar])
        self._looping, self._translator.element = True, "_idx"
        self._translate([statement for statement in code.statements if not statement.scalar])
        self.independent &= not kernel.has_user_code
        if lane:
            kernel.needs("vector_math.h")

    @classmethod
    def fastest(cls, kernel: Kernel, code: Code, length: int, size: int | None = None) -> Body:
        """In vectors if the arrays lie in order, and hold truth values or numbers of one floating-point type."""
        types = _array_types(code, code.statements)
        if length >= SMALLEST_VECTOR_LOOP and types in ({"float"}, {"double"}):
            (lane,) = types
            try:
                cls(Kernel("trial", None), code, lane, size and 1)
            except NotVectorisable:
                pass
            else:
                return cls(kernel, code, lane, size)
        return cls(kernel, code, None, size)

    @property
    def before(self) -> list[str]:
        return [*self._translator.foreign.set_up, *self._once]

    @property
    def inside(self) -> list[str]:
        return list(self._each)

    def loop(self, begin: str, end: str, extra: Iterable[str] = ()) -> list[str]:
        lines = [*self.inside, *extra]
        if self.lane:
            return nest(f"bf::sweep<{self.lane}>({begin}, {end}, [&](int64_t _idx, int _n) BF_LAMBDA {{", lines, "});")
        return nest(f"for (int64_t _idx = {begin}, _end = {end}; _idx < _end; _idx++) {{", lines)

    def shared_loop(self, count: str) -> list[str]:
        if not self._each:
            return []
        return self.loop(f"bf::share({count}, part, parts)", f"bf::share({count}, part + 1, parts)")

    def numbers(self, name: str) -> str:
        """A name's value, as a vector if the loop takes vectors."""
        value = self.value(name)
        return self._translator.numbers(value) if self.lane else value.code

    def truth(self, name: str) -> str:
        """A name's value as a vector of truth values."""
        return self._translator.mask(self.value(name))

    def _key(self, name: str) -> Any:
        """Two names for one element (`v` and `v_post`) are one local variable."""
        variable = self.code.variables.get(name)
        return (variable, self.code.indices[name]) if isinstance(variable, ArrayVariable) else name

    def value(self, name: str) -> Value:
        key = self._key(name)
        if key not in self._values and name in self.code.given:
            self._values[key] = Value(self.code.given[name], "float", vector=True)
        if key not in self._values:
            variable = self.code.variables[name]
            self._values[key] = self._read(name) if isinstance(variable, ArrayVariable) else self._constant(name)
        return self._values[key]

    def _constant(self, name: str) -> Value:
        variable = self.code.variables[name]
        if variable is DEFAULT_CONSTANTS.get(name):
            return literal(float(variable.value))
        if not isinstance(variable, Constant) or np.dtype(variable.dtype).kind not in "biuf":
            raise NotFusable(f"'{name}' is neither an array nor a real number")
        kind = _kind(variable.dtype)
        argument = (self.kernel.real if kind == "float" else self.kernel.integer)(self._hint(name), variable.get_value)
        is_large = kind == "int" and abs(variable.get_value()) > LARGEST_COUNT
        return Value(f"bool({argument})" if kind == "bool" else argument, kind, needs_double=bool(is_large))

    def _hint(self, name: str) -> str:
        """Brian's generated names hold those of groups, which change when a notebook cell is rerun."""
        if not name.startswith("_"):
            return name
        variable = self.code.variables.get(name)
        return "temporary" if variable is None or variable.name.startswith("_") else str(variable.name)

    def _address(self, name: str, written: bool) -> tuple[str, str]:
        variable, index = self.code.variables[name], self.code.indices[name]
        pointer = self.code.pointers.get(variable) or self.kernel.array(variable, written)
        if variable.scalar or index in ("0", "_idx") or index[0] in "=~":
            return pointer, "0" if variable.scalar else index.lstrip("=~")
        if self.lane:
            raise NotVectorisable
        self.independent = False
        position = self.value(index).code
        if not self.code.variables[index].read_only:
            length = self.kernel.integer("length", variable.get_len)
            self._each.append(f"if ({position} < 0 || {position} >= {length}) return bf::BAD_INDEX;")
        return pointer, position

    def _read(self, name: str) -> Value:
        variable = self.code.variables[name]
        pointer, index = self._address(name, written=variable in self._only_assigned)
        local, kind = self.kernel.fresh(self._hint(name)), _kind(variable.dtype)
        uniform = index == "0" and (variable.scalar or self._key(name) not in self._written)
        if uniform or not self.lane:
            (self._once if uniform else self._each).append(f"{SCALAR_TYPES[kind]} {local} = {pointer}[{index}];")
            self.independent &= not uniform or all(key[0] is not variable for key in self._written)
            return Value(local, kind, needs_double=uniform and (variable.name == "t" or kind == "int"))
        across = self.code.indices[name][0] == "~"
        if index == "0" or (c_type(variable.dtype) != self.lane and (kind != "bool" or across)):
            raise NotVectorisable
        if kind == "bool":
            self._each.append(f"auto {local} = bf::load_truth<{self.lane}>({pointer} + {index}, _n);")
        elif across:
            self._each.append(f"auto {local} = bf::splat<{self._translator.vector_type}>({pointer}[{index}]);")
        else:
            self._each.append(f"auto {local} = bf::load({pointer} + {index}, _n);")
        return Value(local, kind, vector=True)

    def _kept(self, value: Value) -> Value:
        """A local for a function's vector. The compiler does not see that two calls with a branch inside are equal."""
        if not value.vector:
            return value
        if value.code not in self._calls:
            self._calls[value.code] = self.kernel.fresh("call")
            self._each.append(f"const auto {self._calls[value.code]} = {value.code};")
        return replace(value, code=self._calls[value.code])

    def _draw(self, distribution: str) -> Value:
        self.independent, self.kernel.draws = False, True
        call = f"bf::{distribution}(context)"
        if not self._looping or self.size is None:
            if self._looping and self.lane:
                raise NotVectorisable
            local = self.kernel.fresh("random")
            (self._each if self._looping else self._once).append(f"const double {local} = {call};")
            return Value(local, "float")
        drawn = self.kernel.buffer("random", aligned_zeros(self.size, np.float32 if self.lane == "float" else float))
        count = self.kernel.integer("draws", lambda: self.size)
        if self.size < SMALLEST_BLOCK:
            self._once.append(f"for (int64_t k = 0; k < {count}; k++) {drawn}[k] = {call};")
        else:
            self.kernel.further_headers.append("random.h")
            self._once.append(f"bf::fill_{distribution}(context, {drawn}, {count});")
        return Value(f"bf::load({drawn} + _idx, _n)" if self.lane else f"{drawn}[_idx]", "float", bool(self.lane))

    def _right_side(self, statement: Statement) -> Value:
        def translated(expression: str) -> Value:
            return self._translator.translate(
                f"{statement.var} {statement.op[:-1]} ({expression})" if statement.inplace else expression
            )

        cases = _simpler_cases(statement)
        if not cases:
            return translated(statement.expr)
        (condition,) = statement.used_boolean_variables
        return self._translator.choice(self.value(condition), translated(cases[True]), translated(cases[False]))

    def _translate(self, statements: list[Statement]) -> None:
        lines = self._each if self._looping else self._once
        written: dict[Any, str] = {}
        for statement in statements:
            name = statement.var
            if isinstance(self.code.variables.get(name), ArrayVariable):
                written[self._key(name)] = name
                self.value(name)
            value, kind = self._right_side(statement), _kind(statement.dtype)
            if self._looping and self.lane and self._key(name) not in written:
                self._values.pop(name, None)  # a temporary; if it is the same for all lanes, it stays out of the loop
                (lines if value.vector else self._once).append(self._assignment(name, value, kind, value.vector))
            else:
                lines.append(self._assignment(name, value, kind, self._looping and bool(self.lane)))
        for name in written.values():
            pointer, index = self._address(name, written=True)
            local = self.value(name)
            self.writes.add(pointer)
            self.independent &= index != "0"
            if local.vector:
                store = "store_truth" if local.kind == "bool" else "store"
                lines.append(f"bf::{store}({pointer} + {index}, {local.code}, _n);")
            else:
                lines.append(f"{pointer}[{index}] = {local.code};")

    def _narrowed(self, name: str, code: str, kind: str) -> str:
        """Later statements see what the variable can hold: an integer wraps, and a float32 is rounded."""
        variable = self.code.variables[name]
        if isinstance(variable, ArrayVariable) or (kind == "int" and isinstance(variable, Subexpression)):
            return f"{c_type(variable.dtype)}({SCALAR_TYPES[kind]}({code}))"
        return code

    def _assignment(self, name: str, value: Value, kind: str, vector: bool) -> str:
        key = self._key(name)
        known = self._values.get(key)
        kind, code = known.kind if known else kind, value.code
        if vector:
            code = self._translator.mask(value) if kind == "bool" else self._translator.numbers(value)
            code = f"bf::trunc({code})" if kind == "int" and value.kind == "float" else code
        elif (
            self.code.variables.get(name) is not None
            and c_type(self.code.variables[name].dtype) not in SCALAR_TYPES.values()
        ):
            code = self._narrowed(name, code, kind)
        if known is None:
            local = self.kernel.fresh(self._hint(name))
            self._values[key] = Value(local, kind, vector, value.needs_double)
            return f"{'auto' if vector else SCALAR_TYPES[kind]} {local} = {code};"
        self._calls = {call: local for call, local in self._calls.items() if known.code not in call}
        if value.needs_double and not vector:
            self._values[key] = replace(known, needs_double=True)
        guard = getattr(self.code.variables.get(name), "conditional_write", None)
        if guard is None or guard.name in self.code.unconditional:
            return f"{known.code} = {code};"
        if vector:
            return f"{known.code} = {self.truth(guard.name)} ? {code} : {known.code};"
        return f"if ({self.value(guard.name).code}) {known.code} = {code};"
