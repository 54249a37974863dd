"""The ``fused`` device: Brian's runtime device, with the time loop in compiled code."""

from __future__ import annotations

import gc
import logging
import numbers
import sys
import time
import weakref
from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np
from brian2 import Network, check_units, prefs, second
from brian2.codegen.runtime.cython_rt import CythonCodeObject
from brian2.codegen.runtime.numpy_rt import NumpyCodeObject
from brian2.core.namespace import get_local_namespace
from brian2.core.network import TextReport
from brian2.core.variables import ArrayVariable, DynamicArrayVariable
from brian2.devices.device import RuntimeDevice
from brian2.groups.group import Group

from .cache import logger, translation_unit
from .codegen.kernel import MOST_THREADS, aligned_zeros
from .codegen.plan import Promise
from .codegen.step import TEMPLATES, Recipe
from .program import LONGEST_CALL, Program
from .targets import prefers_cython


def _reporter(report: Any) -> Callable[..., None] | None:
    if report is None or callable(report):
        return report
    if not isinstance(report, str):
        raise TypeError(f"report must be 'text', 'stdout', 'stderr' or a function, not {type(report).__name__}.")
    if report not in ("text", "stdout", "stderr"):
        raise ValueError(f"report = '{report}' is unknown. Use 'text', 'stdout', 'stderr' or a function.")
    reporter: Callable[..., None] = TextReport(sys.stderr if report == "stderr" else sys.stdout)
    return reporter


def _not_about_speed(record: logging.LogRecord) -> bool:
    return "Failed to vectorise" not in record.getMessage()


class FusedDevice(RuntimeDevice):
    """Runs a network as compiled code, on arrays that NumPy owns. Select it with ``set_device("fused", threads=1)``.

    Attributes
    ----------
    fallbacks : dict
        For the last run, the objects that ran in Python, each with the reason.
    source : str
        The C++ of the last run.
    compiled : int
        How many kernels the last run had to compile; 0 if all came from the cache.
    """

    fuses_dense_sums = True

    def __init__(self) -> None:
        super().__init__()
        self.fallbacks: dict[str, str] = {}
        self.source = ""
        self.compiled = 0
        self._running: Program | None = None
        self._promises: weakref.WeakKeyDictionary[ArrayVariable, Container[ArrayVariable]] = weakref.WeakKeyDictionary()

    def activate(self, build_on_run: bool = True, **kwargs: Any) -> None:
        threads = kwargs.get("threads", 1)
        if not isinstance(threads, numbers.Integral) or not 1 <= int(threads) <= MOST_THREADS:
            raise ValueError(f"threads = {threads!r} is not possible. Use a whole number from 1 to {MOST_THREADS}.")
        super().activate(build_on_run, **kwargs)

    def add_array(self, var: Any) -> None:
        if isinstance(var, DynamicArrayVariable):
            super().add_array(var)
        else:
            self.arrays[var] = aligned_zeros(var.size, var.dtype)

    def code_object_class(self, codeobj_class: Any = None, fallback_pref: str = "codegen.target") -> Any:
        """NumPy, until `code_object` has seen the code."""
        return super().code_object_class(NumpyCodeObject if codeobj_class is None else codeobj_class, fallback_pref)

    def code_object(
        self, owner: Any, name: str, abstract_code: Any, variables: Any, template_name: str, *args: Any, **kwargs: Any
    ) -> Any:
        unspecified = kwargs.get("codeobj_class") is NumpyCodeObject and getattr(owner, "codeobj_class", None) is None
        if unspecified and prefers_cython(
            owner, template_name, variables, kwargs.get("template_kwds") or {}, template_name in TEMPLATES
        ):
            kwargs["codeobj_class"] = CythonCodeObject
        generator_log = logging.getLogger("brian2.codegen.generators.numpy_generator")
        if template_name in TEMPLATES:  # the NumPy form is only a reserve, so its speed is no news
            generator_log.addFilter(_not_about_speed)
        try:
            made = super().code_object(owner, name, abstract_code, variables, template_name, *args, **kwargs)
        finally:
            generator_log.removeFilter(_not_about_speed)
        if type(made) is NumpyCodeObject and template_name in TEMPLATES and list(abstract_code) == [None]:
            unconditional = frozenset(kwargs.get("override_conditional_write") or ())
            made.recipe = Recipe(abstract_code[None], kwargs.get("template_kwds") or {}, unconditional)
        return made

    def promise(self, zero: ArrayVariable, unread: Iterable[ArrayVariable]) -> None:
        """Let runs leave out all that matters only while the shared variable `zero` is not 0, such as learning.

        Python must not read the `unread` variables during or after a run: they stop changing, unless a monitor or
        another object needs them. A run in which `zero` is ever not 0 ends with an error.
        """
        self._promises[zero] = weakref.WeakSet(unread)

    def _promise_for(self, network: Network) -> Promise | None:
        groups = (obj for obj in network.sorted_objects if isinstance(obj, Group)) if self._promises else ()
        arrays = [each for group in groups for each in group.variables.values() if isinstance(each, ArrayVariable)]
        for zero in arrays:
            if zero in self._promises:
                return Promise(zero, {variable for variable in arrays if variable in self._promises[zero]})
        return None

    def _report_on(self, program: Program) -> None:
        self.source, self.compiled = translation_unit(program.kernels), program.compiled

    def compile(self, network: Network, profile: bool = False) -> Program:
        """Compile a network whose `before_run` has been called."""
        program = Program(network, self.build_options.get("threads", 1), profile, self._promise_for(network))
        self.fallbacks = {step.owner.name: step.reason for step in program.steps if step.kernel is None}
        self._report_on(program)
        for name, reason in self.fallbacks.items():
            if reason != "it runs Python code":
                logger.info(f"'{name}' runs in Python, not fused: {reason}.", "fallback", once=True)
        return program

    @check_units(duration=second, report_period=second)
    def network_run(
        self,
        net: Network,
        duration: Any,
        report: Any = None,
        report_period: Any = 10 * second,
        namespace: Any = None,
        profile: bool | None = None,
        level: int = 0,
    ) -> None:
        if duration < 0:
            raise ValueError(f"Function 'run' expected a non-negative duration but got '{duration}'")
        if prefs.get("logging.warn_for_unused_objects"):
            gc.collect(1)  # brings out those warnings for recent objects; a full collection would outlast a short run
        profile = bool(self.build_options.get("profile", False) if profile is None else profile)
        objects, t_start = net.sorted_objects, net.t
        net._clocks = {obj.clock for obj in objects}
        for clock in net._clocks:
            clock.set_interval(t_start, t_start + duration)
        net.before_run(get_local_namespace(level=level + 3) if namespace is None else namespace)
        if not objects:
            return
        reporter, period = _reporter(report), float(report_period)
        program = self.compile(net, profile)
        started = reported = time.time()

        def completed() -> float:
            return float((net.t - t_start) / duration) if duration > 0 else 1.0

        def between_steps() -> None:
            nonlocal reported
            now = time.time()
            if reporter is not None and now - reported > period:
                reported = now
                reporter((now - started) * second, completed(), t_start, duration)
            if self._maximum_run_time is not None and now - started > float(self._maximum_run_time):
                net._stopped = True

        def stopped() -> bool:
            return bool(net._stopped or Network._globally_stopped)

        if reporter is not None:
            reporter(0 * second, 0.0, t_start, duration)
        outer, self._running, Network._globally_running = self._running, program, True
        try:
            program.run(stopped, between_steps, period if reporter else LONGEST_CALL)
        finally:
            self._running, Network._globally_running = outer, False
            program.export_state()
            self._report_on(program)
        net.t_ = program.t if stopped() else float(t_start + duration)
        self._last_run_time = time.time() - started - program.compiling
        self._last_run_completed_fraction = completed()
        with np.errstate(over="ignore"):  # Brian compares with 1e50, which float32 cannot hold
            for obj in objects:
                if isinstance(obj, Group):
                    obj._check_for_invalid_states()
        if reporter is not None:
            reporter(self._last_run_time * second, self._last_run_completed_fraction, t_start, duration)
        net.after_run()
        net._profiling_info = None
        if profile:
            seconds = program.seconds
            net._profiling_info = [(obj.name, seconds.get(obj.name, 0.0) * second) for obj in objects if obj.active]

    # During a run the spike queues are ours, and a network operation may store or restore them.

    def network_store(self, net: Network, *args: Any, **kwargs: Any) -> None:
        if self._running is not None:
            self._running.export_state()
        Network.store.original_function(net, *args, **kwargs)

    def network_restore(self, net: Network, *args: Any, **kwargs: Any) -> None:
        Network.restore.original_function(net, *args, **kwargs)
        if self._running is not None and self._running.network is net:
            self._running.import_state()
