"""Splits an expression into terms of the form (pre-synaptic)·(synaptic)·(post-synaptic)."""

from __future__ import annotations

import ast
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping

SIDES = ("pre", "synapse", "post")
MOST_TERMS = 8

# A product, as the factor of each side. "uniform" is the factor that is the same for all synapses.
Term = dict[str, str]


def factorise(expression: str, sides: Mapping[str, str]) -> list[Term] | None:
    """The terms whose sum is `expression`, or None if it has no such form.

    `sides` gives the side of each name that varies; no factor may hold one of another side, such as ``rand``.
    """
    terms = _split(ast.parse(expression.strip(), mode="eval").body, sides)
    return None if terms is None else _merge(terms)


def accurate_terms(expression: str, sides: Mapping[str, str], over_batch: bool) -> list[Term] | None:
    """The terms, unless summing each on its own would lose digits that the expression as written keeps.

    Terms that nearly cancel, as in ``w*(v_pre - v_post)`` near -65, must meet before they are summed. So a sum over
    neurons takes one term only. A mean over the batch, which is short, takes several that are no such difference.
    """
    terms = factorise(expression, sides)
    if terms is None or len(terms) <= 1:
        return terms
    return (
        terms if over_batch and not any(_is_a_difference(*pair) for pair in itertools.combinations(terms, 2)) else None
    )


def _is_a_difference(first: Term, second: Term) -> bool:
    """Whether, without their common factors, each is a quantity of one side."""

    def own_sides(term: Term, other: Term) -> int:
        return sum(bool(_factors(term.get(side)) - _factors(other.get(side))) for side in SIDES)

    return own_sides(first, second) <= 1 and own_sides(second, first) <= 1


def _factors(part: str | None) -> Counter[str]:
    def of(node: ast.expr) -> list[str]:
        is_product = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        return [*of(node.left), *of(node.right)] if is_product else [ast.dump(node)]  # type: ignore[attr-defined]

    return Counter(of(ast.parse(part, mode="eval").body) if part else [])


def _times(left: Term, right: Term) -> Term:
    return {**left, **right, **{side: f"({left[side]})*({right[side]})" for side in left if side in right}}


def _product(left: list[Term] | None, right: list[Term] | None) -> list[Term] | None:
    if left is None or right is None or len(left) * len(right) > MOST_TERMS:
        return None
    return [_times(first, second) for first in left for second in right]


def _split(node: ast.expr, sides: Mapping[str, str]) -> list[Term] | None:
    used = {sides[name.id] for name in ast.walk(node) if isinstance(name, ast.Name) and name.id in sides}
    if not used <= set(SIDES):
        return None
    if isinstance(node, ast.Constant) and node.value == 0:
        return []
    minus = [{"uniform": "-1"}]
    match node:
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if used:
            return _product(_split(left, sides), _split(right, sides))
        case ast.UnaryOp(op=ast.USub(), operand=operand) if used:
            return _product(minus, _split(operand, sides))
        case _ if len(used) <= 1:
            return [{used.pop() if used else "uniform": ast.unparse(node)}]
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
            first, second = _split(left, sides), _split(right, sides)
            second = _product(minus, second) if isinstance(op, ast.Sub) else second
            return None if first is None or second is None else first + second
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            divisor = _split(right, sides)
            if divisor is not None and len(divisor) == 1:
                return _product(_split(left, sides), [{side: f"1/({part})" for side, part in divisor[0].items()}])
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(exponent))) if exponent > 0:
            base = _split(left, sides)
            if base is not None and len(base) == 1:  # expanding (a - b)**2 would lose digits
                return [{side: f"({part})**{exponent}" for side, part in base[0].items()}]
    return None


def _merge(terms: list[Term]) -> list[Term]:
    """Join terms that differ on one side only, which saves a matrix product each."""
    merged: list[Term] = []
    for term in terms:
        for position, other in enumerate(merged):
            different = [side for side in SIDES if term.get(side) != other.get(side)]
            if len(different) <= 1:
                side = different[0] if different else "pre"
                parts = [f"({each.get('uniform', 1)})*({each.get(side, 1)})" for each in (other, term)]
                merged[position] = {key: term[key] for key in SIDES if key in term} | {side: " + ".join(parts)}
                break
        else:
            merged.append(term)
    return merged


def one_sided(expression: str, sides: Mapping[str, str]) -> tuple[str, dict[str, tuple[str, str]]]:
    """The expression with a name for each largest part of one side alone; and each name's side and part.

    A division by something uniform becomes a product, as in Brian's own code.
    """
    parts: dict[str, tuple[str, str]] = {}

    def used(node: ast.expr) -> set[str]:
        return {sides[name.id] for name in ast.walk(node) if isinstance(name, ast.Name) and name.id in sides}

    class Namer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if not isinstance(node, ast.expr) or not (found := used(node)):
                return node
            if len(found) == 1 and found <= set(SIDES):
                parts[name := f"part{len(parts)}"] = (found.pop(), ast.unparse(node))
                return ast.Name(name, ast.Load())
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div) and not used(node.right):
                node = ast.BinOp(node.left, ast.Mult(), ast.BinOp(ast.Constant(1.0), ast.Div(), node.right))
            return self.generic_visit(node)

    return ast.unparse(Namer().visit(ast.parse(expression.strip(), mode="eval").body)), parts


def in_arithmetic(expression: str) -> set[str]:
    """The names whose values reach the result other than through a comparison."""

    def names(node: ast.AST) -> Iterable[str]:
        if isinstance(node, ast.Name):
            yield node.id
        elif not isinstance(node, ast.Compare):
            for child in ast.iter_child_nodes(node):
                yield from names(child)

    return set(names(ast.parse(expression.strip(), mode="eval")))
