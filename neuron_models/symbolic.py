"""What SymPy works out from equation strings: derivatives and fixed points."""

from __future__ import annotations

import contextlib
import ctypes
import threading
import time
from collections.abc import Callable, Collection, Iterator

import sympy
from brian2 import Equations
from brian2.core.functions import DEFAULT_FUNCTIONS
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str
from sympy import Expr
from sympy.core.function import AppliedUndef

from .errors import InputError

PATIENCE = 4.0  # seconds of SymPy's work on one question
DIFFERENCE = sympy.Float(2**-8)  # for the derivative of a user's function; single precision can resolve it
_STEPS = ("int_", "floor", "ceiling", "sign")
_ODD = ("tanh", "sinh", "sin", "tan", "arctan", "atan", "clip")  # each is zero where its argument is


@contextlib.contextmanager
def time_limit(seconds: float = PATIENCE) -> Iterator[None]:
    """Raises `TimeoutError` in the block once it has computed for so long. Unlike a signal, it works in any thread."""
    thread, over = threading.get_ident(), threading.Event()
    clock = _clock_of(thread)
    started = clock()

    def watch() -> None:
        while not over.wait(0.1):
            if clock() - started > seconds:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(TimeoutError))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()


def _clock_of(thread: int) -> Callable[[], float]:
    """Processor time where the system has it, so that a busy machine refuses no model that an idle one takes."""
    if not hasattr(time, "pthread_getcpuclockid"):
        return time.process_time
    clock = time.pthread_getcpuclockid(thread)
    return lambda: time.clock_gettime(clock)


def sympy_of(expression: str) -> Expr:
    return str_to_sympy(expression)


def symbol(name: str) -> Expr:
    return str_to_sympy(name)


class _Clip(sympy.Function):
    nargs = 3

    def fdiff(self, argindex: int = 1) -> Expr:
        value, low, high = self.args
        above = 1 if low.has(-sympy.oo) else _Above(value, low)
        below = 1 if high.has(sympy.oo) else _Above(high, value)
        return (above * below, 1 - above, 1 - below)[argindex - 1]


class _Above(sympy.Function):
    """1 where the first argument exceeds the second, else 0."""


class _Opaque(sympy.Function):
    """A call whose derivative SymPy does not know, with the function's name as its first argument."""

    def fdiff(self, argindex: int = 1) -> Expr:
        def shifted(by: Expr) -> Expr:
            return _Opaque(*(each + by if k == argindex else each for k, each in enumerate(self.args, 1)))

        return (shifted(DIFFERENCE) - shifted(-DIFFERENCE)) / (2 * DIFFERENCE)


def _calls(*names: str) -> Callable[[Expr], bool]:
    return lambda part: isinstance(part, sympy.Function) and part.func.__name__ in names


class _Abs(sympy.Function):
    """SymPy's own would allow for complex numbers."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.sign(self.args[0])


def _is_opaque(part: Expr) -> bool:
    """A user's function; or exprel, whose derivative in closed form is 0/0 where it matters."""
    return (isinstance(part, AppliedUndef) and part.func.__name__ not in DEFAULT_FUNCTIONS) or _calls("exprel")(part)


def _for_sympy(expression: Expr) -> Expr:
    expression = expression.replace(_calls("sqrt"), lambda call: sympy.sqrt(call.args[0], evaluate=False))
    expression = expression.replace(_calls("clip"), lambda call: _Clip(*call.args)).replace(sympy.Abs, _Abs)
    return expression.replace(_is_opaque, lambda call: _Opaque(sympy.Symbol(f"{call.func.__name__}()"), *call.args))


def _for_brian(expression: Expr) -> Expr:
    expression = expression.replace(_Clip, sympy.Function("clip")).replace(_Abs, sympy.Abs)
    expression = expression.replace(_Opaque, lambda label, *arguments: sympy.Function(label.name[:-2])(*arguments))
    return expression.replace(_Above, lambda a, b: sympy_of(f"int({sympy_to_str(a)} > {sympy_to_str(b)})"))


def differentiate(expression: Expr, name: str) -> Expr:
    """The derivative. Steps such as ``int(u > 0)`` are flat, and a user's own function gets a central difference."""
    stepped = expression.replace(sympy.Mod, lambda a, b: a - b * sympy.floor(a / b))
    steps = {part: sympy.Dummy(real=True) for part in stepped.atoms(sympy.Function) if _calls(*_STEPS)(part)}
    result = _for_brian(_for_sympy(stepped.xreplace(steps)).diff(symbol(name)))
    if result.has(sympy.Derivative, sympy.Subs):
        raise InputError(f"'{sympy_to_str(expression)}' has no derivative that SymPy knows. Use other functions.")
    return result.xreplace({dummy: part for part, dummy in steps.items()})


def derivative(expression: str, name: str) -> str:
    return str(sympy_to_str(differentiate(sympy_of(expression), name)))


def expanded(equations: Equations) -> dict[str, Expr]:
    """Each right-hand side with its subexpressions written out, and without noise."""
    quiet = {symbol(name): 0 for name in equations.stochastic_variables}
    lines = equations.get_substituted_expressions(include_subexpressions=True)
    return {name: sympy_of(expression.code).xreplace(quiet) for name, expression in lines}


def _solve(sides: list[Expr], unknowns: list[Expr]) -> list[Expr] | None:
    """Where the sides are zero, if they are linear in the unknowns, or one side is a low polynomial."""
    if len(sides) == 1 and _calls(*_ODD)(inner := sides[0].as_independent(*unknowns, as_Add=False)[1]):
        return _solve([inner.args[0]], unknowns)
    if any(call.has(*unknowns) for side in sides for call in side.atoms(sympy.Function)):
        return None
    origin, matrix = dict.fromkeys(unknowns, 0), sympy.Matrix(sides).jacobian(unknowns)
    if matrix.has(*unknowns):
        return _root_at_zero(sides[0], unknowns[0]) if len(sides) == 1 else None
    try:
        return [sympy.factor(value) for value in matrix.LUsolve(-sympy.Matrix(sides).xreplace(origin))]
    except (ValueError, ZeroDivisionError):
        return None


def _root_at_zero(side: Expr, unknown: Expr) -> list[Expr] | None:
    """The real root of a quadratic or cubic that is zero without input."""
    if not side.is_polynomial(unknown) or sympy.degree(side, unknown) > 3:
        return None
    for root in sympy.solve(side, unknown):
        quiet = root.xreplace({each: 0 if each.name in ("f", "r") else 1 for each in root.free_symbols})
        if not root.has(sympy.I) and quiet.is_finite and abs(quiet.evalf()) < 1e-9:
            return [root]
    return None


def _at_rest(side: Expr) -> Expr:
    return side.replace(lambda part: _calls("clip")(part) and part.args[0] == 0, lambda part: 0)


def equilibrium(equations: Equations, held: Collection[str] = ()) -> dict[str, str] | None:
    """Each state's value when nothing changes, in terms of the input; None if there is no closed form.

    States are solved for one at a time, and those that are left then together.
    """
    sides = {name: side for name, side in expanded(equations).items() if name in equations.diff_eq_names - set(held)}
    solved: dict[Expr, Expr] = {}
    try:
        with time_limit():
            while sides:
                alone = [[name] for name in sorted(sides) if not sides[name].has(*map(symbol, sides.keys() - {name}))]
                names = alone[0] if alone else sorted(sides)
                values = _solve([sides.pop(name) for name in names], [symbol(name) for name in names])
                if values is None:
                    return None
                solved |= dict(zip(map(symbol, names), values, strict=True))
                sides = {name: _at_rest(side.xreplace(solved)) for name, side in sides.items()}
    except TimeoutError:
        return None
    return {unknown.name: sympy_to_str(value) for unknown, value in solved.items()}
