"""Whether a rule would still change something if the loss were flat, as a Hebbian term or a regulariser does."""

from __future__ import annotations

from brian2 import Equations

from neuron_models.derivative import without_noise
from neuron_models.editing import flagged, identifiers
from neuron_models.parsing import parse

from .rule import LAYER_PARTS, Rule


def _written_out(lines: Equations, *names: str) -> list[str]:
    expressions = dict(lines.get_substituted_expressions(include_subexpressions=True))
    return [expressions[name].code for name in names if name in expressions]


def learns_without_errors(rule: Rule) -> bool:
    """From the neurons' activity. A decay of the weights does not count."""
    sources = {"cost_slope", "feedback", *rule.sums}
    for lines in (parse(getattr(rule, part)) for part in LAYER_PARTS):
        errors = [code for code in _written_out(lines, "delta", "f_delta") if identifiers(code) & sources]
        if flagged(lines, "persistent") or any(without_noise(code, sources | {"delta"}) for code in errors):
            return True
    updates = [without_noise(code, {"delta_pre", "delta_post"}) for code in _written_out(rule.synaptic, "grad", "w")]
    traces = set(flagged(rule.synaptic, "per copy"))
    return any(
        name in traces or name.endswith(("_pre", "_post")) for name in identifiers(*updates) - {"N_pre", "N_post"}
    )
