"""The chain rule on an expression string: how it changes, given how the names in it change.

The result keeps the expression's own form, so the change of a linear expression is that expression in other names.
Steps such as ``int(u > 0)`` are flat, and a user's own function gets a central difference.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping

from .errors import InputError

Term = ast.expr | None  # None is zero, which has every unit
UnitOf = Callable[[str], str]  # the usual size of an expression, such as "(0.01*volt)"
DIFFERENCE = 2**-8  # of that size; single precision can resolve it
LARGEST_EXPONENT = 60

_FLAT = ("int", "floor", "ceil", "sign", "timestep")
_MEANS = {"rand": "0.5", "randn": "0"}
_SLOPES = {
    "exp": "exp(x)",
    "expm1": "exp(x)",
    "log": "1/x",
    "log10": "1/(x*log(10))",
    "log1p": "1/(1 + x)",
    "sin": "cos(x)",
    "cos": "-sin(x)",
    "tan": "1 + tan(x)**2",
    "sinh": "cosh(x)",
    "cosh": "sinh(x)",
    "tanh": "1 - tanh(x)**2",
    "arcsin": "1/sqrt(1 - x**2)",
    "arccos": "-1/sqrt(1 - x**2)",
    "arctan": "1/(1 + x**2)",
    "abs": "sign(x)",
}


def _read(text: str, **parts: ast.expr) -> ast.expr:
    """An expression, with `parts` in place of their names."""

    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return parts.get(node.id, node)

    filled: ast.expr = Filler().visit(ast.parse(text.strip(), mode="eval").body)
    return filled


def _is(node: ast.expr, number: int) -> bool:
    return isinstance(node, ast.Constant) and node.value == number


def _plus(left: Term, right: Term) -> Term:
    return (left or right) if left is None or right is None else ast.BinOp(left, ast.Add(), right)


def _minus(left: Term, right: Term) -> Term:
    if right is None:
        return left
    return ast.UnaryOp(ast.USub(), right) if left is None else ast.BinOp(left, ast.Sub(), right)


def _times(left: Term, right: Term) -> Term:
    if left is None or right is None:
        return None
    return right if _is(left, 1) else left if _is(right, 1) else ast.BinOp(left, ast.Mult(), right)


def _over(left: Term, right: ast.expr) -> Term:
    return None if left is None else ast.BinOp(left, ast.Div(), right)


def _name_of(call: ast.Call) -> str:
    return ast.unparse(call.func)


def _has_exp(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Call) and _name_of(part) == "exp" for part in ast.walk(node))


def _is_infinite(node: ast.expr) -> bool:
    """``inf`` with any sign and unit."""
    match node:
        case ast.UnaryOp(operand=operand) | ast.BinOp(op=ast.Div(), left=operand):
            return _is_infinite(operand)
        case ast.BinOp(op=ast.Mult(), left=left, right=right):
            return _is_infinite(left) or _is_infinite(right)
    return isinstance(node, ast.Name) and node.id == "inf"


def _without(node: ast.expr, zeros: set[str]) -> Term:
    match node:
        case ast.Name(id=name) if name in zeros:
            return None
        case ast.Call() if _name_of(node) in _MEANS:
            return None if _MEANS[_name_of(node)] == "0" else _read(_MEANS[_name_of(node)])
        case ast.Call(args=[mean]) if _name_of(node) == "poisson":
            return _without(mean, zeros)
        case ast.Call(func=function, args=arguments):
            return ast.Call(function, [_kept(argument, zeros) for argument in arguments], [])
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _minus(None, _without(operand, zeros))
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return _plus(_without(left, zeros), _without(right, zeros))
        case ast.BinOp(left=left, op=ast.Sub(), right=right):
            return _minus(_without(left, zeros), _without(right, zeros))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _times(_without(left, zeros), _without(right, zeros))
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return _over(_without(left, zeros), _kept(right, zeros))
        case ast.BinOp(left=left, op=operator, right=right):
            return ast.BinOp(_kept(left, zeros), operator, _kept(right, zeros))
    return node


def _kept(node: ast.expr, zeros: set[str]) -> ast.expr:
    return _without(node, zeros) or ast.Constant(0)


def without_noise(expression: str, noises: set[str]) -> str | None:
    """With the `noises` at zero, and each random number at its mean. None if nothing is left."""
    quiet = _without(_read(expression), noises)
    return None if quiet is None else ast.unparse(quiet)


class _Chain:
    def __init__(self, changes: Mapping[str, str], size_of: UnitOf, is_real: bool) -> None:
        self.changes, self.size_of, self.is_real = changes, size_of, is_real
        self.saturating = False  # inside the divisor of a sigmoid, whose exp may overflow without harm

    def of(self, node: ast.expr) -> Term:
        match node:
            case ast.Name(id=name) if name in self.changes:
                return _read(self.changes[name])
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _minus(None, self.of(operand))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.of(operand)
            case ast.BinOp(left=left, op=ast.Add(), right=right):
                return _plus(self.of(left), self.of(right))
            case ast.BinOp(left=left, op=ast.Sub(), right=right):
                return _minus(self.of(left), self.of(right))
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return _plus(_times(self.of(left), right), _times(left, self.of(right)))
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return self._quotient(node, left, right)
            case ast.BinOp(left=left, op=ast.Mod(), right=right):
                return _minus(self.of(left), _times(_read("floor(a/b)", a=left, b=right), self.of(right)))
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return self._power(node, left, right)
            case ast.Call(args=arguments) if _name_of(node) not in _FLAT:
                return self._call(node, arguments)
        return None

    def _quotient(self, node: ast.expr, above: ast.expr, below: ast.expr) -> Term:
        first, outer = _over(self.of(above), below), self.saturating
        self.saturating = self.is_real and not _has_exp(above)
        second, self.saturating = _times(node, _over(self.of(below), below)), outer
        return _minus(first, second)

    def _off_zero(self, node: ast.expr) -> ast.expr:
        """A root's slope is infinite at zero, where a rectified argument stays while its own slope is zero."""
        size = _read(self.size_of(ast.unparse(node)))
        return _read("x + size*int(x == 0*size)", x=node, size=size)

    def _power(self, node: ast.expr, base: ast.expr, exponent: ast.expr) -> Term:
        by_exponent, change = _times(_read("p*log(x)", p=node, x=base), self.of(exponent)), self.of(base)
        if change is None or _is(exponent, 0):
            return by_exponent
        try:
            lowered = ast.literal_eval(exponent) - 1
        except ValueError:
            slope = _read("n*p/x", n=exponent, p=node, x=self._off_zero(base))
        else:
            safe = self._off_zero(base) if -1 < lowered < 0 else base
            slope = _read({0: "1", 1: "n*x"}.get(lowered, f"n*x**({lowered!r})"), n=exponent, x=safe)
        return _plus(_times(slope, change), by_exponent)

    def _call(self, node: ast.Call, arguments: list[ast.expr]) -> Term:
        total: Term = None
        for place, argument in enumerate(arguments):
            if (change := self.of(argument)) is not None:
                total = _plus(total, _times(self._slope(node, place), change))
        return total

    def _slope(self, node: ast.Call, place: int) -> ast.expr:
        name, x = _name_of(node), node.args[place]
        if name in ("real", "imag", "conj"):
            raise InputError(f"'{ast.unparse(node)}' has no complex derivative. Write it with two real variables.")
        if name == "clip":
            return self._clip(*node.args)[place]
        if name == "sqrt":
            return _read("0.5/sqrt(x)", x=self._off_zero(x))
        if name == "exp" and self.saturating:
            return _read(f"exp(clip(x, -inf, {LARGEST_EXPONENT}))", x=x)
        if name in _SLOPES:
            return _read(_SLOPES[name], x=x)
        step = _read(f"{DIFFERENCE!r}*{self.size_of(ast.unparse(x))}")  # also exprel, whose closed form is 0/0 at 0

        def shifted(sign: str) -> ast.expr:
            moved = _read(f"x {sign} h", x=x, h=step)
            return ast.Call(node.func, [*node.args[:place], moved, *node.args[place + 1 :]], [])

        return _read("(above - below)/(2*h)", above=shifted("+"), below=shifted("-"), h=step)

    @staticmethod
    def _clip(x: ast.expr, low: ast.expr, high: ast.expr) -> list[ast.expr]:
        def exceeds(larger: ast.expr, smaller: ast.expr, bound: ast.expr) -> ast.expr:
            return _read("1" if _is_infinite(bound) else "int(a > b)", a=larger, b=smaller)

        above, below = exceeds(x, low, low), exceeds(high, x, high)
        return [_times(above, below) or above, _read("1 - a", a=above), _read("1 - b", b=below)]


def change_of(
    expression: str, changes: Mapping[str, str], size_of: UnitOf = lambda _: "1", is_real: bool = True
) -> str | None:
    """The expression's change, to first order, given an expression for that of some names. None if it has none."""
    change = _Chain(changes, size_of, is_real).of(_read(expression))
    return None if change is None else ast.unparse(change)


def is_smooth(*expressions: str) -> bool:
    """Whether they have no kink, no step and no function of the user's, so that a few points tell what they are."""
    nodes = [node for expression in expressions for node in ast.walk(_read(expression))]
    calls = {_name_of(node) for node in nodes if isinstance(node, ast.Call)}
    has_steps = any(isinstance(node, ast.Mod | ast.FloorDiv) for node in nodes)
    return not has_steps and calls <= {*_SLOPES, *_MEANS, "sqrt", "exprel"} - {"abs"}


def derivative(expression: str, name: str) -> str:
    """Of a dimensionless expression."""
    return change_of(expression, {name: "1.0"}) or "0"
