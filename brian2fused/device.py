"""The ``fused`` device: Brian's runtime device, with the time loop in compiled code."""

from __future__ import annotations

import contextlib
import gc
import logging
import numbers
import sys
import time
import weakref
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

import numpy as np
from brian2 import Network, check_units, prefs, second
from brian2.codegen.runtime.cython_rt import CythonCodeObject
from brian2.codegen.runtime.numpy_rt import NumpyCodeObject
from brian2.core.namespace import get_local_namespace
from brian2.core.network import TextReport
from brian2.core.variables import ArrayVariable, DynamicArrayVariable, Variable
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


def _check_shared(zero: object) -> None:
    if not isinstance(zero, Variable):
        raise TypeError(f"zero is a {type(zero).__name__}. Give the variable itself, as group.variables[name].")
    if not isinstance(zero, ArrayVariable) or not zero.scalar:
        raise ValueError(f"zero = '{zero.name}' is not one stored value. Declare it as '{zero.name} : 1 (shared)'.")


class FusedDevice(RuntimeDevice):
    """Runs a network as compiled code, on arrays that NumPy owns. Select it with ``set_device("fused", threads=1)``.

    Brian calls most of its methods. Scripts need only `promise`, `withdraw` and the attributes.

    Attributes:
        fallbacks: For the last run, the names of the objects that ran in Python, each with the reason.
        source: The C++ of the last run.
        compiled: How many kernels the last run had to compile; 0 if all came from the cache.
    """

    fuses_dense_sums = True

    def __init__(self) -> None:
        super().__init__()
        self.fallbacks: dict[str, str] = {}
        self.source = ""
        self.compiled = 0
        self._running: Program | None = None
        self._up_to_date: weakref.WeakSet[Program] = weakref.WeakSet()
        self._promises: weakref.WeakKeyDictionary[ArrayVariable, Container[Variable]] = weakref.WeakKeyDictionary()

    def activate(self, build_on_run: bool = True, **kwargs: Any) -> None:
        """Become the active device, as `set_device` asks.

        Args:
            build_on_run: Brian's option for standalone devices, without effect here. True by default.
            **kwargs: `threads`, how many threads share the large kernels, from 1 (the default) to 128; and `profile`,
                whether runs time each object, False by default.
        """
        threads = kwargs.get("threads", 1)
        if not isinstance(threads, numbers.Integral) or not 1 <= int(threads) <= MOST_THREADS:
            raise ValueError(f"threads = {threads!r} is not possible. Use a whole number from 1 to {MOST_THREADS}.")
        super().activate(build_on_run, **kwargs)

    def add_array(self, var: Any) -> None:
        """Make a variable's array, which starts on a cache line if its size is fixed.

        Args:
            var: Brian's description of the array.
        """
        if isinstance(var, DynamicArrayVariable):
            super().add_array(var)
        else:
            self.arrays[var] = aligned_zeros(var.size, var.dtype)

    def code_object_class(self, codeobj_class: Any = None, fallback_pref: str = "codegen.target") -> Any:
        """NumPy, until `code_object` has seen the code.

        Args:
            codeobj_class: The class that an object asks for. By default it asks for none.
            fallback_pref: The preference that names a target, "codegen.target" by default.
        """
        return super().code_object_class(NumpyCodeObject if codeobj_class is None else codeobj_class, fallback_pref)

    def code_object(
        self, owner: Any, name: str, abstract_code: Any, variables: Any, template_name: str, *args: Any, **kwargs: Any
    ) -> Any:
        """Brian's own code object, which stays as the fallback and keeps what a kernel is made from.

        Args:
            owner: The group that the code belongs to.
            name: The code object's name.
            abstract_code: The statements, by the name of their block.
            variables: What each name in them stands for.
            template_name: The kind of work, such as "stateupdate".
            *args: Passed on to Brian's runtime device.
            **kwargs: Passed on likewise.
        """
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

    def promise(self, zero: ArrayVariable, unread: Iterable[Variable]) -> None:
        """Let runs leave out all that matters only while a shared variable is not 0, such as learning.

        It holds for later runs and `Stepper`s, until you `withdraw` it.

        Args:
            zero: The shared variable, as ``group.variables[name]``. A run in which it is ever not 0 ends with an error.
            unread: The variables, in the same form, that Python will not read during or after a run. They stop
                changing, unless a monitor or another object needs them.
        """
        _check_shared(zero)
        variables = list(unread) if isinstance(unread, Iterable) else None
        if variables is None or not all(isinstance(variable, Variable) for variable in variables):
            raise TypeError("unread must be a list of variables, each given as group.variables[name].")
        self._promises[zero] = weakref.WeakSet(variables)

    def withdraw(self, zero: ArrayVariable) -> None:
        """End a `promise`, if there is one. Its unread variables go on from the values at which they stopped.

        Args:
            zero: The shared variable that was promised to be 0, as ``group.variables[name]``.
        """
        _check_shared(zero)
        self._promises.pop(zero, None)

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
        """Compile a network whose `before_run` has been called.

        Args:
            network: The network.
            profile: Whether to give each object a kernel of its own, and time it. False by default.
        """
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
        """What `Network.run` does on this device.

        Args:
            net: The network.
            duration: The simulated time, with a unit of time.
            report: "text", "stdout", "stderr" or a function, to report progress. By default there is no report.
            report_period: The wall time between reports, 10 seconds by default.
            namespace: The constants of the equations. By default they are the caller's variables.
            profile: Whether to time each object. By default as given to `set_device`, or else not.
            level: How many frames further up the caller's variables are, 0 by default.
        """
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
        self._outdate(net)
        self._up_to_date.add(program)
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
        Network._globally_running = True
        try:
            with self._as_running(program):
                program.run(stopped, between_steps, period if reporter else LONGEST_CALL)
        finally:
            Network._globally_running = False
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

    # A program has spike queues and lists of synapses of its own. It hands the queues back whenever it stops running,
    # and takes both over anew if they may have changed: by a restore, a rewiring, or another program of its network.

    @contextlib.contextmanager
    def _as_running(self, program: Program) -> Iterator[None]:
        if program not in self._up_to_date:
            program.import_state()
            self._outdate(program.network)
            self._up_to_date.add(program)
        outer, self._running = self._running, program
        try:
            yield
        finally:
            self._running = outer
            program.export_state()

    def _outdate(self, network: Network) -> None:
        self._up_to_date -= [program for program in self._up_to_date if program.network is network]

    def advance(self, program: Program, steps: int) -> None:
        """Run a compiled network further, for a `Stepper`.

        Args:
            program: What `compile` gave.
            steps: The number of time steps.
        """
        with self._as_running(program):
            program.extend(steps)
            program.run(lambda: False, lambda: None)

    def follow_rewiring(self) -> None:
        """Make compiled networks look at their listed synapses again."""
        self._up_to_date.clear()
        if self._running is not None:
            self._running.export_state()
            self._running.import_state()

    def network_store(self, net: Network, *args: Any, **kwargs: Any) -> None:
        """What `Network.store` does on this device, also in a network operation.

        Args:
            net: The network.
            *args: As for `Network.store`.
            **kwargs: Likewise.
        """
        if self._running is not None:
            self._running.export_state()
        Network.store.original_function(net, *args, **kwargs)

    def network_restore(self, net: Network, *args: Any, **kwargs: Any) -> None:
        """What `Network.restore` does on this device, also in a network operation.

        Args:
            net: The network.
            *args: As for `Network.restore`.
            **kwargs: Likewise.
        """
        Network.restore.original_function(net, *args, **kwargs)
        self._outdate(net)
        if self._running is not None and self._running.network is net:
            self._running.import_state()
