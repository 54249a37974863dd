"""Joins a neuron model, an activation, a rule and a loss into the equations of one layer."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from brian2 import Equations, Quantity
from brian2.equations.equations import EquationError

from neuron_models import InputError, NeuronModel
from neuron_models.complex_numbers import split_complex
from neuron_models.model import rename
from neuron_models.parsing import parse
from neuron_models.stability import check_time_step
from neuron_models.symbolic import equilibrium

from .circuit import DEFAULT_SIGNALS, as_equations

STARTS = ("zero", "settled", "unsettled")


class LayerEquations:
    """Gathers a layer's equations and parameters, part by part."""

    def __init__(self, size: int, dt: Quantity, rng: np.random.Generator) -> None:
        self.size, self.dt, self.rng = size, dt, rng
        self.parts: list[Equations] = []
        self.parameters: dict[str, Any] = {}
        self._compartments: dict[str, Equations] = {}

    @property
    def names(self) -> set[str]:
        return {name for part in self.parts for name in part.names}

    def add(self, *parts: str | Equations) -> None:
        self.parts += [as_equations(part) for part in parts]

    def declare(self, names: Iterable[str]) -> None:
        self.add(*(f"{name} : 1" for name in sorted(set(names) - self.names)))

    def _values(self, model: NeuronModel) -> dict[str, Any]:
        values = model.draw_values(self.size, self.rng)
        check_time_step(model, values, self.dt)
        return values

    def add_voltage(self, model: NeuronModel) -> None:
        self._compartments["u"] = rename(parse(model.equations), {"xi": "xi_u"})
        self.add(self._compartments["u"])
        self.add_axon(model)

    def add_axon(self, model: NeuronModel) -> None:
        self.add(model.axon)
        self.parameters |= self._values(model)

    def add_error_compartment(self, model: NeuronModel) -> None:
        """If the rule gives it an input."""
        if "f_delta" in self.names:
            model = model.error_model or model
            self._compartments["delta"], names = model.as_error_compartment()
            self.add(self._compartments["delta"])
            self.parameters |= {names[name]: value for name, value in self._values(model).items()}

    def joined(self, complex_inputs: Iterable[str] | None = None) -> Equations:
        """All parts as one; split into real and imaginary parts if there are `complex_inputs`."""
        defined = [*(name for part in self.parts for name in part.names), *self.parameters, *DEFAULT_SIGNALS]
        for name in sorted({name for name in defined if defined.count(name) > 1}):
            raise InputError(f"'{name}' is defined twice: the layer or the rule uses that name too. Rename yours.")
        try:
            equations = as_equations(*self.parts)
        except (EquationError, ValueError) as error:
            if "dependencies" not in str(error) and "cycle" not in str(error):
                raise
            raise InputError(
                "This rule feeds errors back into the voltages, and instantaneous neurons would make each depend on "
                "the other within one step. Use neurons with a state, such as prospective ones."
            ) from None
        if complex_inputs is None:
            return equations
        real = [line for line in equations.values() if line.varname in ("cost", "slope")]  # these see the real part
        rest = Equations([line for line in equations.values() if line.varname not in ("cost", "slope")])
        return split_complex(rest, complex_inputs) + Equations(real)

    def restart_code(self, equations: Equations, start: str) -> str:
        """The statements that begin a sequence.

        zero: every state is 0. settled: voltages are at equilibrium with their input, errors are 0.
        unsettled: `u` and `delta` are 0, while their helper states are at equilibrium with the input.
        """
        values = dict.fromkeys(sorted(equations.diff_eq_names), "0")
        if start == "settled" and "u" in self._compartments:
            values |= equilibrium(self._compartments["u"])
        elif start == "unsettled":
            for name, compartment in self._compartments.items():
                values |= {state: value for state, value in equilibrium(compartment).items() if state != name}
        ordered = sorted(values, key=lambda name: values[name] != "0")
        return "\n".join(f"{name} = {values[name]}" for name in ordered)
