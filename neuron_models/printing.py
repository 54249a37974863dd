"""How neuron models, rules and optimisers show themselves."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import sympy
from brian2 import Equations, Function
from brian2.equations.equations import DIFFERENTIAL_EQUATION
from brian2.parsing.sympytools import str_to_sympy

from .errors import InputError, unknown
from .parsing import parse, spelled_keys
from .values import Value


def _text(words: str) -> str:
    return r"\texttt{" + re.sub(r"[\\{}$%&#^~]", "", words).replace("_", r"}\_\texttt{") + "}"


def _formulas(equations: Equations) -> list[str]:
    rows = []
    for name, line in equations.items():
        if line.expr is not None:
            left = sympy.latex(str_to_sympy(name))
            left = rf"\frac{{\mathrm{{d}}{left}}}{{\mathrm{{d}}t}}" if line.type == DIFFERENTIAL_EQUATION else left
            flags = rf"\quad \text{{({', '.join(line.flags)})}}" if line.flags else ""
            rows.append(f"{left} &= {sympy.latex(str_to_sympy(line.expr.code))}{flags}")
    return rows


class Printable:
    """A value whose printed form is its equations: as text in a terminal, and as LaTeX in a notebook."""

    name: str
    parameters: Mapping[str, Value]

    def _sections(self) -> dict[str, str]:
        raise NotImplementedError

    def _values(self) -> list[str]:
        return [
            f"{k} = {f'a {type(v).__name__}' if isinstance(v, Function) else v}" for k, v in self.parameters.items()
        ]

    def __str__(self) -> str:
        sections = {**self._sections(), "parameters": "\n".join(self._values())}
        parts = [
            f"{title}:\n{textwrap.indent(textwrap.dedent(text).strip(), '    ')}"
            for title, text in sections.items()
            if text
        ]
        return "\n".join([f"{type(self).__name__} '{self.name}'", *parts])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def _repr_latex_(self) -> str:
        rows = []
        for title, text in self._sections().items():
            try:
                lines = _formulas(parse(text))
            except InputError:  # statements, such as a reset
                lines = [f"& {_text(line.strip())}" for line in text.strip().splitlines()]
            rows += [rf"& \textbf{{{title}}}", *lines] if lines else []
        rows += (
            [r"& \textbf{parameters}", *(f"& {_text(value)}" for value in self._values())] if self.parameters else []
        )
        return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"

    def _ipython_display_(self) -> None:
        from IPython.display import display  # a notebook would prefer the HTML

        display({"text/latex": self._repr_latex_(), "text/plain": str(self)}, raw=True)

    def with_parameters(self, **values: Value) -> Self:
        """Return a copy with other values for some parameters.

        Args:
            **values: The new values with their units, as in `tau=20*ms`. A name that is no parameter is refused;
                `with_equations` adds new ones.
        """
        values = spelled_keys(values)
        for name in values.keys() - self.parameters.keys():
            raise unknown(f"parameter of '{self.name}',", name, self.parameters)
        return replace(self, parameters={**self.parameters, **values})  # type: ignore[type-var]
