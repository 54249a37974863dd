"""Builds the manual as a site: ``python -m sphinx docs docs/_build/html``. It needs no network."""

from __future__ import annotations

import importlib
import inspect
import re
import textwrap
from typing import Any

from sphinx.ext.napoleon import GoogleDocstring

from protocols import Task
from protocols.running.descriptions import SECTIONS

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
napoleon_use_param = False  # with it, all of a protocol's groups of settings would be merged into one list
napoleon_custom_sections = [(title, "params_style") for title in SECTIONS if title != "Args"]

PACKAGES = ("protocols", "neuron_models", "plasticity", "networks", "brian2fused")


def _literal(text: str) -> str:
    return textwrap.indent(f".. code-block:: text\n\n{textwrap.indent(text, '   ')}", "   ")


def _class(name: str, value: type) -> str:
    """With what it inherits, if its parent is a class of ours that has no entry."""
    parent = value.__mro__[1]
    package = parent.__module__.partition(".")[0]
    inherits = package in PACKAGES and parent.__name__ not in importlib.import_module(package).__all__
    options = [":members:", ":special-members: __call__", *[":inherited-members:"] * inherits]
    return "\n   ".join([f".. autoclass:: {name}", *options])


def _entry(name: str, value: Any, config: Any) -> tuple[str, str]:
    """The heading under which a name belongs, and its text."""
    if isinstance(value, Task):
        arguments = ", ".join([*value.positional, "**settings"])
        text = textwrap.indent(str(GoogleDocstring(value.__doc__, config)), "   ")
        return "Protocols", f".. function:: {name}({arguments})\n\n{text}"
    if inspect.isclass(value):
        return "Classes", _class(name, value)
    if inspect.isfunction(value):
        return "Functions", f".. autofunction:: {name}"
    shown = ", ".join(value) if isinstance(value, dict) else textwrap.dedent(str(value))
    return "Included values", f".. data:: {name}\n\n{_literal(shown)}"


def _add_reference(app: Any, page: str, source: list[str]) -> None:
    """Every name in a package's `__all__` goes after the text of its page in reference/."""
    folder, _, package = page.partition("/")
    if folder != "reference" or package not in PACKAGES:
        return
    module = importlib.import_module(package)
    names = [name for name in module.__all__ if (package, name) != ("protocols", "InputError")]  # see neuron_models
    entries = [_entry(name, getattr(module, name), app.config) for name in names]
    for heading in ("Protocols", "Classes", "Functions", "Included values"):
        if texts := [text for under, text in entries if under == heading]:
            text = "\n\n".join([f".. currentmodule:: {package}", *texts])
            source[0] += f"\n## {heading}\n\n```{{eval-rst}}\n{text}\n```\n"


def _plain_signature(app: Any, kind: str, name: str, value: Any, options: Any, signature: Any, returned: Any) -> Any:
    """A default that is a function or a factory says nothing to a reader."""
    return re.sub(r"=<[^,]*>", "=...", signature or "") or None, returned


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _plain_signature)
    app.connect("source-read", _add_reference)
