"""brian2cuda's device, made to keep time exact in single precision and to wait for the card less often."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping, MutableMapping
from types import SimpleNamespace
from typing import Any

import brian2cuda.device
import numpy as np
from brian2 import Function, NeuronGroup, TimedArray, prefs
from brian2.core.variables import ArrayVariable
from brian2.devices.device import all_devices

from .code_object import CodeObject
from .gates import HELPERS, gates

NAME = "cuda_tuned"
MONITOR_STEPS, MONITOR_ROOM = 500, 2**22  # the most steps, and events, for which a monitor makes room at once
HALT_STEPS = 500


@contextlib.contextmanager
def _replaced(entries: MutableMapping[str, Any], key: str, value: Any) -> Iterator[None]:
    before, entries[key] = entries[key], value
    try:
        yield
    finally:
        entries[key] = before


def _needs_double(variables: Mapping[str, Any], written: set[str]) -> bool:
    """Whether code deals with the time, or with values that were given double precision."""
    if "timestep" in variables or any(isinstance(variable, TimedArray) for variable in variables.values()):
        return True
    for name, variable in variables.items():
        if isinstance(variable, ArrayVariable) and variable.name != "dt":
            is_gate = variable.scalar and variable.dim.is_dimensionless and name not in written
            if variable.name == "timestep" or (np.dtype(variable.dtype) == np.float64 and not is_gate):
                return True
    return False


def _is_uniform(variables: Mapping[str, Any], keywords: Mapping[str, Any]) -> bool:
    """Whether a threshold's condition is the same for the whole group."""
    others = [variable for variable in variables.values() if variable is not keywords["eventspace_variable"]]
    differs = any(isinstance(each, ArrayVariable) and each.size > 1 for each in others)
    draws = any(isinstance(each, Function) and not each.stateless for each in others)
    return not (differs or draws or keywords["_uses_refractory"])


class TunedDevice(brian2cuda.device.CUDAStandaloneDevice):
    """In single precision, brian2cuda rounds dt and every number in the code to it. Here only code that is all in
    single precision is treated so."""

    def __init__(self) -> None:
        super().__init__()
        self.in_double: set[str] = set()
        self.buffered: list[str] = []
        self.lookup_tables: dict[str, TimedArray] = {}
        self.launches_per_step = 0  # of the last run, roughly, and without those that are seldom made

    def code_object(
        self, owner: Any, name: str, abstract_code: Any, variables: Any, template_name: str, *more: Any, **options: Any
    ) -> Any:
        uniform = template_name == "threshold" and _is_uniform(variables, options["template_kwds"])
        if uniform:
            template_name, options["codeobj_class"] = "uniform_threshold", CodeObject
        elif template_name == "reset":
            template_name, options["codeobj_class"] = "scoped_reset", CodeObject
        elif template_name == "spikemonitor" and isinstance(owner.source, NeuronGroup):
            template_name, options["codeobj_class"], size = "buffered_monitor", CodeObject, len(owner.source)
            ahead = {"source_size": size, "steps_ahead": int(np.clip(MONITOR_ROOM // size, 1, MONITOR_STEPS))}
            options["template_kwds"] = options["template_kwds"] | ahead
        self.lookup_tables |= {each.name: each for each in variables.values() if isinstance(each, TimedArray)}
        written = set(re.findall(r"(?m)^\s*(\w+)\s*[-+*/]?=[^=]", "\n".join(abstract_code.values())))
        double = _needs_double(variables, written | {"dense_target"})
        with _replaced(prefs, "core.default_float_dtype", np.float64) if double else contextlib.nullcontext():
            made = super().code_object(owner, name, abstract_code, variables, template_name, *more, **options)
        if double:
            self.in_double.add(made.name)
        if template_name == "synapses":  # it names the default clock, whichever the pathway has
            clock = options["template_kwds"]["pathway"].clock
            made.code.cu_file = made.code.cu_file.replace("defaultclock.timestep", f"{clock.name}.timestep")
        if uniform:
            made.template_name = "threshold"  # by which brian2cuda knows to prepare its events
        if template_name == "buffered_monitor":
            self.buffered.append(made.name)
        return made

    def generate_codeobj_source(self, writer: Any) -> None:
        rounded = brian2cuda.device.replace_floating_point_literals

        def unless_double(code: str) -> str:
            name = re.search(r'#include "code_objects/(\w+)\.h"', code)
            return code if name and name[1] in self.in_double else rounded(code)

        with contextlib.ExitStack() as undo:
            undo.enter_context(_replaced(vars(brian2cuda.device), "replace_floating_point_literals", unless_double))
            for variables in (self.code_objects[name].variables for name in self.in_double):
                if "dt" in variables and prefs.core.default_float_dtype == np.float32:  # it expects a rounded copy
                    undo.enter_context(_replaced(variables, "dt", SimpleNamespace(real_var=variables["dt"])))
            super().generate_codeobj_source(writer)

    def halt_when(self, network_name: str, clock: Any, variable: ArrayVariable) -> None:
        """End the next run within `HALT_STEPS` after a variable in double precision has become positive."""
        self.insert_code(
            "before_network_run",
            f"""{network_name}.add(&{clock.name}, +[] {{
                if ({clock.name}.timestep[0] % {HALT_STEPS} != 0) return;
                double value;
                const double* place = {self.get_array_name(variable, prefix="dev")};
                CUDA_SAFE_CALL(cudaMemcpy(&value, place, sizeof value, cudaMemcpyDeviceToHost));
                if (value > 0) Network::_globally_stopped = true;
            }});""",
        )

    def network_run(self, net: Any, *arguments: Any, level: int = 0, **options: Any) -> None:
        objects = [obj for obj in net.sorted_objects if obj.active]  # Brian's implicit network forgets them after a run
        super().network_run(net, *arguments, level=level + 1, **options)
        lines = next(entry[1] for kind, entry in reversed(self.main_queue) if kind == "run_network")
        conditions = gates(objects)
        self.launches_per_step = sum(len(obj.code_objects) for obj in objects) - len(conditions)
        for name, condition in conditions.items():
            gated = f", +[] {{ if ({condition}) _run_{name}(); }});"
            lines[:] = [line.replace(f", _run_{name});", gated) for line in lines]
        monitors = [code.name for obj in objects for code in obj.code_objects if code.name in self.buffered]
        lines[:] = ["{", HELPERS, *lines, *(f"_resize_{name}(0);" for name in monitors), "}"]


all_devices[NAME] = TunedDevice()
