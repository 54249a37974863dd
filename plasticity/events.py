"""`on_pre` and `on_post`, as equations that dense synapses can run.

In the step after a spike, `spike_pre` or `spike_post` is 1. Each statement then becomes a line that holds its result,
and a variable's equation gains the jump to its last result. As in Brian, `on_pre` comes first. An input may have
several spikes in one step: an increment then counts for each, and any other statement runs once.
"""

from __future__ import annotations

from brian2 import Equations
from brian2.equations.equations import SUBEXPRESSION

from neuron_models.derivative import change_of
from neuron_models.editing import differential, fresh, subexpression, substitute
from neuron_models.errors import InputError
from neuron_models.parsing import parse, parse_statements


def _check_target(name: str, equations: Equations, what: str) -> None:
    if name.endswith(("_pre", "_post")) and name not in equations:
        raise InputError(
            f"{what} sets '{name}', but a rule changes only its synapses. Leave that out: the network itself carries "
            "each spike to the target's input f, times w."
        )
    if name not in equations or equations[name].type == SUBEXPRESSION:
        raise InputError(f"{what} sets '{name}', which is no state of the synapses. Add a line such as '{name} : 1'.")


def with_events(equations: Equations, on_pre: str, on_post: str) -> Equations:
    """A state that spikes move, other than `w`, is a trace: it has a value in each copy, unless it is flagged."""
    lines = dict(equations.items())
    latest: dict[str, str] = {}
    if on_pre or on_post:
        lines.setdefault("w", parse("w : 1")["w"])
    known = Equations(list(lines.values()))
    for side, code in (("pre", on_pre), ("post", on_post)):
        for name, value in parse_statements(code, f"on_{side}"):
            _check_target(name, known, f"on_{side}")
            before, result = (
                latest.get(name, name),
                fresh(f"{name}_after_{side}_spike", {*lines, *equations.identifiers}),
            )
            times = f"spike_{side}" if change_of(value, {name: "1.0"}) == "1.0" else f"int(spike_{side} > 0)"
            jump = f"{times}*(({substitute(value, latest)}) - {before})"
            lines[result], latest[name] = subexpression(result, f"{before} + {jump}", known[name].dim), result
    for name, line in known.items():
        if name in latest or (
            line.expr is not None and name in known.diff_eq_names and line.identifiers & latest.keys()
        ):
            terms = [f"({latest[name]} - {name})/dt"] if name in latest else []
            if name in known.diff_eq_names:
                rate, slope = line.expr.code, change_of(line.expr.code, {name: "1.0"})
                exact = f"*exprel(dt*({slope}))" if "event-driven" in line.flags and slope else ""
                terms.append(f"({substitute(rate, latest)}){exact}")
            flags = [flag for flag in line.flags if flag not in ("event-driven", "clock-driven")]
            is_trace = name in latest and name != "w" and not flags
            lines[name] = differential(name, " + ".join(terms), line.dim, *(["per copy"] if is_trace else flags))
    return Equations(list(lines.values()))
