"""Builds the manual as a site: ``python -m sphinx docs docs/_build/html``. It needs no network."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
import re
import textwrap
from typing import Any

project = "prospective-neurons"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = project
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs
nb_mime_priority_overrides = [("html", "text/latex", None)]  # models show as text, as LaTeX would need the network
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
napoleon_use_ivar = True

PACKAGES = ("protocols", "neuron_models", "plasticity", "networks", "brian2fused")


def _literal(text: str) -> str:
    return textwrap.indent(f".. code-block:: text\n\n{textwrap.indent(text, '   ')}", "   ")


def _entry(name: str, value: Any) -> str:
    if inspect.isclass(value):
        return f".. autoclass:: {name}\n   :members:"
    if inspect.isfunction(value):
        return f".. autofunction:: {name}"
    if callable(value):  # a protocol
        arguments = ", ".join([*value.positional, "**settings"])
        rows = [
            f"   ``{field.name} = {field.metadata['default']}``\n      {field.metadata['help']}"
            for field in dataclasses.fields(value.settings)
        ]
        return "\n\n".join([f".. function:: {name}({arguments})", f"   {value.summary}", *rows])
    return (
        f".. data:: {name}\n\n{_literal(', '.join(value) if isinstance(value, dict) else textwrap.dedent(str(value)))}"
    )


def _add_reference(app: Any, page: str, source: list[str]) -> None:
    """Every name in the packages' `__all__` goes after the text of reference.md."""
    for package in PACKAGES if page == "reference" else ():
        module = importlib.import_module(package)
        names = [name for name in module.__all__ if (package, name) != ("protocols", "InputError")]  # it comes next
        entries = [_entry(name, getattr(module, name)) for name in names]
        text = "\n\n".join([f".. currentmodule:: {package}", *entries])
        source[0] += f"\n## {package}\n\n{inspect.getdoc(module).splitlines()[0]}\n\n```{{eval-rst}}\n{text}\n```\n"


def _plain_signature(app: Any, kind: str, name: str, value: Any, options: Any, signature: Any, returned: Any) -> Any:
    """A default that is a function or a factory says nothing to a reader."""
    return re.sub(r"=<[^,]*>", "=...", signature or "") or None, returned


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _plain_signature)
    app.connect("source-read", _add_reference)
