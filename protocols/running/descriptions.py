"""The texts that explain arguments and settings. `help()`, the reference and ``--help`` all get them from here."""

from __future__ import annotations

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Mapping
from typing import Any, TypeVar

from brian2 import Quantity, ms, second

OWN, RUN_OPTIONS = "Task settings", "Run options"
GROUPS = {  # any other setting is the task's own
    "Neuron settings": ("neuron", "equations", "tau", "tau_prime", "tau_a", "tau_spread", "noise", "set"),
    "Network settings": ("error_neuron", "connections", "activation", "bias", "weights"),
    "Memory settings": ("memory", "memory_neuron", "memory_equations", "recurrent", "memory_rule", "learn_memory"),
    "Learning settings": (
        *("rule", "readout_rule", "beta", "optimiser"),
        *("learning_rate", "critic_learning_rate", "update_every"),
    ),
    "Recordings and interventions": ("record", "record_interval", "lag", "silence", "stimulate"),
    "Simulation settings": ("dt", "seed", "backend", "precision", "threads"),
}
SECTIONS = ("Args", OWN, *GROUPS, RUN_OPTIONS)
_SECTION = re.compile(rf"(?m)^(?:{'|'.join(SECTIONS)}):\n((?:(?: .*)?(?:\n|\Z))*)")
_ENTRY = re.compile(r"(?m)^ {4}(\*{0,2}\w+(?:, \*{0,2}\w+)*)(?: \(.*?\))?:(.*(?:\n+ {5}.*)*)")
Class = TypeVar("Class", bound=type)


def introduction(documented: object) -> str:
    """A docstring up to its first section."""
    return re.split(r"(?m)^[A-Z][\w ]*:\n", inspect.cleandoc(documented.__doc__ or ""))[0].strip()


def arguments_of(documented: object) -> dict[str, str]:
    """What a Google-style docstring says of each argument."""
    sections = "".join(_SECTION.findall(inspect.cleandoc(documented.__doc__ or "")))
    entries = _ENTRY.findall(sections)
    return {name.lstrip("*"): " ".join(text.split()) for names, text in entries for name in names.split(", ")}


def _shown(default: Any) -> str:
    if isinstance(default, Quantity) and default.dim is second.dim and default.ndim == 0:
        return f"{default / ms:g} ms" if 0 * second < default < 1 * second else f"{default / second:g} s"
    if isinstance(default, list | tuple):
        return ", ".join(map(_shown, default))
    if isinstance(default, float):
        return f"{default:g}"
    return "" if default is None else str(getattr(default, "name", default))


def explanation(field: dataclasses.Field[Any]) -> str:
    """A setting's text and its default. Where that is None or empty, the text itself says what happens."""
    default = _shown(field.metadata.get("default"))
    return f"{field.metadata.get('help', '')} {f'Default: {default}.' if default else ''}".strip()


def grouped(settings: type) -> dict[str, list[dataclasses.Field[Any]]]:
    """The fields of a settings class under their headings. The task's own come first, even if there are none."""
    fields = {field.name: field for field in dataclasses.fields(settings)}
    shared = {title: [fields.pop(name) for name in names if name in fields] for title, names in GROUPS.items()}
    owners = [vars(each).get("__annotations__", {}) for each in settings.__mro__]
    order = list(dict.fromkeys(["data", *(name for declared in owners for name in declared), *fields]))
    own = [fields[name] for name in order if name in fields]
    return {OWN: own} | {title: group for title, group in shared.items() if group}


def section(title: str, texts: Mapping[str, str]) -> str:
    """One section of a Google-style docstring."""
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8, "break_on_hyphens": False}
    return "\n".join([f"{title}:", *(textwrap.fill(f"{name}: {text}", 100, **indents) for name, text in texts.items())])


def sections_of(settings: type) -> list[str]:
    groups = {title: fields for title, fields in grouped(settings).items() if fields}
    return [section(title, {field.name: explanation(field) for field in fields}) for title, fields in groups.items()]


def with_settings_in_docstring(settings: Class) -> Class:
    settings.__doc__ = "\n\n".join([introduction(settings), *sections_of(settings)])
    return settings
