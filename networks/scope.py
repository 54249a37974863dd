"""Joins the parts of one Brian group so that each part keeps its own names.

In a part's equations a name means, in this order: the part's own definition; a name that the network gives to all
parts, such as `u` or `w`; the one other part that defines it. Two candidates are an error. A name changes only where
it clashes, and then gets its part's kind as a suffix: a rule's `tau` beside a neuron's becomes ``tau_rule``.
Lines that the network derives name another part's variable in full, as ``neuron__tau``.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from brian2 import Equations

from neuron_models import InputError
from neuron_models.editing import as_equations, fresh, rename, substitute
from neuron_models.parsing import BUILT_IN_NAMES
from neuron_models.values import Value

BRIANS_NAMES = {*BUILT_IN_NAMES, "i", "N", "t", "dt", "t_in_timesteps", "lastspike", "not_refractory"}
SIGNALS = "signals"


def qualified(kind: str, name: str) -> str:
    return f"{kind}__{name}"


@dataclass
class Part:
    """What one neuron, rule, optimiser or task brings to a group."""

    kind: str
    equations: Equations = field(default_factory=lambda: Equations(""))
    values: Mapping[str, Value] = field(default_factory=dict)
    provides: Collection[str] = ()  # common names that are this part's to define
    also_defines: Collection[str] = ()  # in another group, from which this one gets a reference
    also_uses: Collection[str] = ()  # in statements, or from synapses
    elsewhere: Collection[str] = ()  # its own names that exist only in other groups

    @property
    def defines(self) -> list[str]:
        return [*self.equations, *sorted(self.equations.stochastic_variables), *self.values, *self.also_defines]


class Scope:
    """The names that `parts` have in their group. Where two clash, the earlier part keeps its name.

    `common` are the names that mean the same to all parts, and `signals` those that the circuit shares.
    """

    def __init__(self, parts: Sequence[Part], common: Collection[str], signals: Collection[str] = ()) -> None:
        self.parts, self.common, self._signals = {part.kind: part for part in parts}, {*common, *BRIANS_NAMES}, signals
        self._defined = {part.kind: set(part.defines) for part in parts}
        owners = {(part.kind, name): self._owner(part, name) for part in parts for name in self._uses(part)}
        taken = self.common | {name for (_, name), owner in owners.items() if owner in (None, SIGNALS)}
        everything = taken.union(*self._defined.values())
        self._names: dict[tuple[str, str], str] = {}
        for part in parts:
            for name in part.defines:
                clashes = name in taken or name.endswith(("_pre", "_post"))
                if clashes and name not in part.provides:
                    self._names[part.kind, name] = fresh(f"{name}_{part.kind}", everything | taken)
                taken.add(self._names.setdefault((part.kind, name), name))

    @staticmethod
    def _uses(part: Part) -> list[str]:
        return sorted({*part.equations.identifiers, *part.also_uses})

    def _owner(self, part: Part, name: str) -> str | None:
        """The kind of the part whose definition is meant; None for a common name, or one that Brian is left to find."""
        if name in self._defined[part.kind]:
            return part.kind
        if name in self.common or name in part.elsewhere:
            return None
        candidates = [kind for kind, names in self._defined.items() if name in names]
        candidates += [SIGNALS] if name in self._signals else []
        if len(candidates) > 1:
            raise InputError(
                f"The {part.kind} uses '{name}', which the {candidates[0]} and the {candidates[1]} both define. Rename "
                f"one of them, or give the {part.kind} a '{name}' of its own."
            )
        return candidates[0] if candidates else None

    def name(self, kind: str, name: str) -> str:
        """What a part's name is called in the group."""
        other, _, stem = name.partition("__")
        if other in self.parts and stem in self._defined[other]:
            return self.name(other, stem)
        owner = self._owner(self.parts[kind], name)
        return self._names.get((owner or "", name), name)

    def names(self, kind: str) -> dict[str, str]:
        part = self.parts[kind]
        return {name: self.name(kind, name) for name in (*part.defines, *self._uses(part))}

    def translate(self, kind: str, code: str) -> str:
        """A part's expression or statements, in the group's names."""
        return substitute(code, self.names(kind))

    def equations_of(self, kind: str) -> Equations:
        return rename(self.parts[kind].equations, self.names(kind))

    def equations(self) -> Equations:
        return as_equations(*map(self.equations_of, self.parts))

    def values(self) -> dict[str, Value]:
        return {self.name(kind, name): v for kind, part in self.parts.items() for name, v in part.values.items()}
