"""Names each setting that is given but would change nothing, since a flat sweep over it could pass for a finding."""

from __future__ import annotations

from typing import TYPE_CHECKING

from neuron_models import NeuronModel
from neuron_models.editing import identifiers
from neuron_models.errors import warn
from plasticity import Optimiser, Rule
from plasticity.rule import EVENTS, PARTS

if TYPE_CHECKING:
    from .settings import RunSettings

NO_HIDDEN_LAYER = "there is no hidden layer, and the output is linear"


def _used(model: NeuronModel | Rule | Optimiser) -> set[str]:
    """The names in a model's strings."""
    if isinstance(model, Rule):
        names = identifiers(*(getattr(model, part) for part in (*PARTS, *EVENTS)))
        return names | ({"omega"} if "transit" in names else set())
    if isinstance(model, Optimiser):
        return identifiers(model.equations, model.schedule)
    names = model.dynamics.identifiers | identifiers(model.axon, *model.codes)
    return names | identifiers(*(model.parameters[name] for name in names & model.parameters.keys()))


def _of_the_models(settings: RunSettings) -> dict[str, str]:
    models, reasons = settings.models_by_part(), {}
    neurons = models["neuron"] + models.get("error_neuron", [])
    settable = {name for model in neurons for name in model.parameters.keys() & _used(model)}
    advice = f" Sweep or set one of theirs, as neuron.{min(settable)}" if settable else ""
    for name, parameter in {"tau": "tau", "tau_spread": "tau", "tau_prime": "tau_prime", "tau_a": "tau_a"}.items():
        if parameter not in settable:
            reasons[name] = f"'{settings.label}' neurons have no parameter '{parameter}' in use.{advice}".rstrip(".")
    for rule in models.get("rule", []):
        if not rule.has_errors:
            reasons["error_neuron"] = f"the rule '{rule.name}' has no errors"
        elif not rule.compartments:
            reasons["error_neuron"] = f"the rule '{rule.name}' has no error compartment"
        if "optimiser" in models and not any(each.uses_optimiser for each in (rule, *models.get("memory_rule", ()))):
            names = ("learning_rate", "optimiser", "update_every")
            reasons |= dict.fromkeys(names, f"the rule '{rule.name}' moves the weights itself")
    everywhere = set().union(*(_used(model) for each in models.values() for model in each))
    for key in settings.set or ():
        if key.partition(".")[2] not in everywhere:
            warn(f"{key} has no effect: no equation uses it.")
    return reasons


def _warn_of_rates_as_spikes(settings: RunSettings) -> None:
    models = settings.models_by_part()
    rules = models.get("memory_rule" if any(getattr(settings, "memory", ())) else "rule", [])
    fixed = any(each.source in (0, "input") and not each.plastic for each in getattr(settings, "connections", ()))
    for rule in rules:
        if "spike_pre" in rule.synaptic.identifiers and settings.has_rate_inputs and not fixed:
            warn(
                f"The rule '{rule.name}' acts on presynaptic spikes, but the inputs are rates, which it takes for "
                "counts of spikes. Give trials Spikes, or keep the connection from the input fixed with plastic=False."
            )


def warn_of_idle_settings(settings: RunSettings) -> None:
    _warn_of_rates_as_spikes(settings)
    reasons = _of_the_models(settings) | settings.idle()
    if not settings.record:
        reasons["record_interval"] = "nothing is recorded"
    if settings.backend in ("numpy", "cuda_standalone"):
        reasons["threads"] = f"'{settings.backend}' uses no threads"
    if getattr(settings, "hidden", None) == () or len(getattr(settings, "sizes", ())) == 2:
        reasons["activation"] = NO_HIDDEN_LAYER
    for name, reason in reasons.items():
        if not settings.is_default(name):
            warn(f"{name} has no effect: {reason}.")
