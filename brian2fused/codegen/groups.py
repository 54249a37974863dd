"""Kernels for what groups do: state updates, thresholds, resets, summed variables and spike generators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from brian2.core.variables import Constant

from .. import cost
from .expressions import NotVectorisable
from .folding import shortcut
from .kernel import Kernel, nest
from .statements import Body, Code, apart_by_type

SMALLEST_SHORTCUT = 200  # elements that are worth compiling a second loop


def _length(kernel: Kernel, variable: Any) -> str:
    if isinstance(variable, Constant):
        return "1" if variable.value == 1 else kernel.integer("count", variable.get_value)
    return f"{kernel.array(variable)}[0]"


def _fixed_size(code: Code) -> int | None:
    size = code.variables["N"]
    return int(size.value) if isinstance(size, Constant) else None


def events(kernel: Kernel, space: Any, written: bool = False) -> tuple[str, str]:
    """The array of the elements that had an event, and the place that holds their number."""
    pointer = kernel.array(space, written)
    return pointer, f"{pointer}[{kernel.integer('last', lambda: space.size - 1)}]"


def _with_shortcut(kernel: Kernel, body: Body, count: str) -> list[str]:
    """The body's loop, and a cheaper one for the steps in which a uniform condition fails."""
    found = shortcut(body.code, lambda name: not body.value(name).vector)
    if found is None:
        return body.shared_loop(count)
    try:
        cheap = Body(kernel, replace(body.code, statements=found[1]), body.lane)
    except NotVectorisable:
        return body.shared_loop(count)
    return [
        *nest(f"if ({body.value(found[0]).code} == 0) {{", [*cheap.before, *cheap.shared_loop(count)]),
        *nest("else {", body.shared_loop(count)),
    ]


def state_update(kernel: Kernel, code: Code, options: Mapping[str, Any]) -> None:
    size = int(code.variables["N"].item())
    count, independent = _length(kernel, code.variables["N"]), True
    for part in apart_by_type(code):
        body = Body.fastest(kernel, part, size, _fixed_size(code))
        independent &= body.independent
        loop = body.loop("0", count) if count == "1" else body.shared_loop(count)
        if body.lane and size >= SMALLEST_SHORTCUT and not (kernel.draws or kernel.has_user_code):
            loop = _with_shortcut(kernel, body, count)
        kernel.stage(nest("{", [*body.before, *loop]), body.writes)
    kernel.work = independent * cost.of_update(size)


def threshold(kernel: Kernel, code: Code, options: Mapping[str, Any]) -> None:
    body = Body.fastest(kernel, code, int(code.variables["N"].item()), _fixed_size(code))
    space, count = events(kernel, options["eventspace_variable"], written=True)
    fire = [f"{space}[found++] = fired;"]
    if options["_uses_refractory"]:
        fire.append(f"{kernel.array(code.variables['not_refractory'], written=True)}[fired] = false;")
        fire.append(f"{kernel.array(code.variables['lastspike'], written=True)}[fired] = {body.value('t').code};")
    if body.lane:
        each = f"for (unsigned lanes = bf::bits({body.truth('_cond')}, _n); lanes; lanes &= lanes - 1) {{"
        check = nest(each, ["const int64_t fired = _idx + __builtin_ctz(lanes);", *fire])
    else:
        check = nest(f"if ({body.value('_cond').code}) {{", ["const int64_t fired = _idx;", *fire])
    loop = body.loop("0", _length(kernel, code.variables["N"]), check)
    kernel.lines += [*body.before, f"{count} = 0;"]
    varies = kernel.has_user_code or any("_idx" in line or "context" in line for line in body.inside)
    if not body.lane and not varies:  # all fire, or none does
        kernel.lines += nest("{", [*body.inside, f"if (!{body.value('_cond').code}) return bf::OK;"])
    kernel.lines += ["int32_t found = 0;", *loop, f"{count} = found;"]


def reset(kernel: Kernel, code: Code, options: Mapping[str, Any]) -> None:
    body = Body(kernel, code)
    space, count = events(kernel, options["eventspace_variable"])
    loop = nest(f"for (int32_t k = 0; k < {count}; k++) {{", [f"const int64_t _idx = {space}[k];", *body.inside])
    kernel.lines += [f"if ({count} == 0) return bf::OK;", *body.before, *loop]


def summed_variable(kernel: Kernel, code: Code, options: Mapping[str, Any]) -> None:
    """Sums in double precision beside the target, so the expression may read the target, as on NumPy."""
    body = Body(kernel, code)
    variable, size = options["_target_var"], code.variables[options["_target_size_name"]]
    target = kernel.array(variable, written=True)
    index, count = kernel.array(options["_index_var"]), _length(kernel, size)
    start = kernel.integer("start", lambda: options["_target_start"])
    sums = kernel.pointer("sums", float, lambda: np.zeros(variable.get_len()))
    add = f"{sums}[{index}[_idx]] += {body.value('_synaptic_var').code};"
    kernel.lines += [
        *body.before,
        *body.loop("0", _length(kernel, code.variables["N"]), [add]),
        f"for (int64_t k = {start}; k < {start} + {count}; k++) {{ {target}[k] = {sums}[k]; {sums}[k] = 0; }}",
    ]


class SpikeGenerator(Kernel):
    """Takes up the spikes that a network operation sets, which Brian does only before a run."""

    group: Any

    def follow_python(self) -> None:
        if self.group._spikes_changed:
            self.group.before_run({})
        super().follow_python()


def spike_generator(kernel: SpikeGenerator, code: Code, options: Mapping[str, Any]) -> None:
    kernel.group = code.owner
    kernel.array(code.variables["_lastindex"], written=True)
    names = ("_timebins", "neuron_index", "_period_bins", "_lastindex", "t_in_timesteps")
    bins, neurons, period, cursor, step = (kernel.array(code.variables[name]) for name in names)
    total = kernel.integer("total", code.variables["_timebins"].get_len)
    space, count = events(kernel, code.variables["_spikespace"], written=True)
    room = kernel.integer("room", lambda: code.variables["_spikespace"].size - 1)
    kernel.lines += [
        f"const int64_t bin = {period}[0] > 0 ? {step}[0] % {period}[0] : {step}[0];",
        f"int32_t next = {cursor}[0], found = 0;",
        f"if ({period}[0] > 0 && next > 0 && {bins}[next - 1] >= bin) next = 0;",
        f"while (next < {total} && {bins}[next] <= bin && found < {room}) {space}[found++] = {neurons}[next++];",
        f"{cursor}[0] = next;",
        f"{count} = found;",
    ]
