"""A network's schedule, compiled and ready to run: the Python side of ``include/driver.h``."""

from __future__ import annotations

import ctypes
import time
from collections.abc import Callable
from ctypes import POINTER, c_double, c_int64, c_void_p
from typing import Any

import numpy as np

from . import cache, cost
from .codegen.kernel import Kernel
from .codegen.plan import Plans, Promise
from .codegen.step import Step, in_python, steps_of
from .compiler import CompilerError
from .generator import spare_gaussian, twister_address

NEEDS_ROOM, BAD_INDEX, BROKEN_PROMISE, OTHER_PLAN, FINISHED, PAUSED, PYTHON = range(1, 8)
LONGEST_CALL = 0.05  # seconds in C++ before Python gets to handle Ctrl-C and progress reports


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Clock(ctypes.Structure):
    _fields_ = (*_fields(c_void_p, "timestep t times"), ("dt", c_double), *_fields(c_int64, "end runs_python due"))


class _Entry(ctypes.Structure):
    _fields_ = (
        *_fields(c_void_p, "kernel args"),
        *_fields(c_int64, "clock parallel only_observed"),
        *_fields(c_void_p, "backlog events"),
        ("seconds", c_double),
    )


class _Backlog(ctypes.Structure):
    _fields_ = (*_fields(_Entry, "note catch_up"), ("noted", c_int64))


class _Plan(ctypes.Structure):
    _fields_ = (("entries", POINTER(_Entry)), ("count", c_int64))


class _Loop(ctypes.Structure):
    _fields_ = (
        *_fields(c_void_p, "next_double generator twister has_gauss gauss"),
        *_fields(c_int64, "observed plan noted arrived generation"),
        ("clocks", POINTER(_Clock)),
        ("plans", POINTER(_Plan)),
        *_fields(c_int64, "clock_count fastest_clock position threads profile has_backlogs stop closing"),
        ("behind", c_void_p),
        *_fields(c_int64, "may_put_off lagged only_catch_up"),
        *_fields(c_double, "t budget"),
    )


class _Driver:
    symbol, effort = "run_loop", 0.1
    includes = ['"driver.h"']  # noqa: RUF012
    source = 'extern "C" int run_loop(bf::Loop* loop) { return bf::run(*loop); }\n'


class Program:
    """The compiled form of a network whose `before_run` has been called.

    Attributes
    ----------
    steps : list
        Of the first plan, in which no gate is zero. The others are compiled when a time step first needs them.
    kernels : list
        Of all plans so far.
    compiled : int
        How many of those were not in the cache.
    compiling : float
        The seconds that further plans took to make, during the run.
    """

    def __init__(self, network: Any, threads: int = 1, profile: bool = False, promise: Promise | None = None) -> None:
        self.network, self._threads, self._promise = network, threads, promise
        self.compiled, self.compiling = 0, 0.0
        self._clocks = sorted(network._clocks, key=lambda clock: getattr(clock, "dt_", np.inf))
        steps = steps_of(network.sorted_objects)
        try:
            self._make_plans(steps, profile)
        except CompilerError:
            if not any(step.kernel.has_user_code for step in steps if step.kernel):
                raise
            self._make_plans(list(map(self._compiling_or_in_python, steps)), profile)
        self._loop = loop = _Loop(plans=(_Plan * len(self._plans))(), position=-1)
        loop.clocks, loop.clock_count = (_Clock * len(self._clocks))(*map(self._clock, self._clocks)), len(self._clocks)
        self._steps: dict[int, list[Step]] = {}
        self._alive: list[Any] = []  # what the loop points to
        self._arguments: dict[Kernel, int] = {}
        self._enter_plan(0, self.steps)
        large = any(step.kernel.work >= cost.LARGE_WORK for step in self.steps if step.kernel)
        loop.threads, loop.profile = threads if large else 1, profile
        self._generator = np.random.get_bit_generator()
        loop.next_double = ctypes.cast(self._generator.ctypes.next_double, c_void_p)
        loop.generator, loop.twister = self._generator.ctypes.state_address, twister_address(self._generator)
        self._spare = ctypes.c_int32(), c_double()  # stands in for NumPy's, if that cannot be found
        loop.has_gauss, loop.gauss = spare_gaussian() or (
            ctypes.addressof(self._spare[0]),
            ctypes.addressof(self._spare[1]),
        )
        self._copies_spare = spare_gaussian() is None and any(kernel.draws_normal for kernel in self.kernels)
        self._address = ctypes.addressof(loop)

    @property
    def kernels(self) -> list[Kernel]:
        return list(self._arguments)

    @property
    def t(self) -> float:
        return float(self._loop.t)

    @property
    def seconds(self) -> dict[str, float]:
        """The time that each object took, if profiling."""
        entries = self._loop.plans[0].entries
        return {step.owner.name: entries[place].seconds for place, step in enumerate(self.steps)}

    def _load(self, steps: list[Step]) -> dict[str, int]:
        """The address of each kernel and of the driver, by their symbols."""
        kernels: list[cache.Compilable] = [*(kernel for step in steps for kernel in step.kernels), _Driver()]
        addresses, compiled = cache.load(kernels)
        self.compiled += compiled
        return {kernel.symbol: address for kernel, address in zip(kernels, addresses, strict=True)}

    def _make_plans(self, steps: list[Step], profile: bool) -> None:
        self._plans = Plans(steps, self._clocks[0], not profile, self._promise)
        self.steps = self._plans.steps(0)
        self._call = ctypes.CFUNCTYPE(ctypes.c_int, c_void_p)(self._load(self.steps)[_Driver.symbol])

    @staticmethod
    def _compiling_or_in_python(step: Step) -> Step:
        try:
            cache.load([step.kernel] if step.kernel is not None and step.kernel.has_user_code else [])
        except CompilerError as error:
            detail = next((line for line in str(error).splitlines() if "error" in line), "")
            return in_python(step.owner, f"the C++ code of a function does not compile:{detail.partition('error:')[2]}")
        return step

    def _enter_plan(self, number: int, steps: list[Step]) -> None:
        """Hand a plan to the time loop."""
        addresses, entries = self._load(steps), (_Entry * len(steps))()
        backlogs = [step.backlog for step in steps if step.backlog is not None]
        for step, entry in zip(steps, entries, strict=True):
            entry.clock, entry.only_observed = self._clocks.index(step.owner.clock), step.only_observed
            if step.kernel is None:
                self._loop.clocks[entry.clock].runs_python = True
                continue
            self._enter_kernel(entry, step.kernel, addresses)
            if step.backlog is not None:
                self._alive.append(backlog := _Backlog())
                self._enter_kernel(backlog.note, step.backlog.note, addresses)
                self._enter_kernel(backlog.catch_up, step.backlog.catch_up, addresses)
                entry.backlog, self._loop.has_backlogs = ctypes.addressof(backlog), True
            elif step.events is not None and any(each.must_precede(step.kernel) for each in backlogs):
                entry.events = step.events.get_value()[-1:].ctypes.data
        self._steps[number], self._loop.plans[number] = steps, _Plan(entries, len(steps))
        self._alive.append(entries)
        self._recorders = [kernel for kernel in self.kernels if type(kernel).publish is not Kernel.publish]
        self._resizable = [kernel for kernel in self.kernels if kernel.has_dynamic_arrays]

    def _enter_kernel(self, entry: _Entry, kernel: Kernel, addresses: dict[str, int]) -> None:
        if kernel not in self._arguments:
            kernel.threads = self._threads
            kernel.import_state()
            self._arguments[kernel] = kernel.bind()
        entry.kernel, entry.args = addresses[kernel.symbol], self._arguments[kernel]
        entry.parallel = kernel.work >= cost.SMALL_WORK

    @staticmethod
    def _clock(clock: Any) -> _Clock:
        names = [name for name in ("timestep", "t", "times") if name in clock.variables]
        addresses = {name: clock.variables[name].get_value().ctypes.data for name in names}
        return _Clock(**addresses, dt=getattr(clock, "dt_", 0.0), end=clock._i_end)

    def extend(self, steps: int) -> None:
        """Move the end of the run to `steps` steps of the fastest clock from now."""
        fastest = self._clocks[0]
        end = (fastest.variables["timestep"].item() + steps) * fastest.dt_
        for position, clock in enumerate(self._clocks):
            self._loop.clocks[position].end = int(np.ceil(end / clock.dt_ - 1e-4))

    def _enter(self) -> int:
        """Run compiled code until it needs Python."""
        if not self._copies_spare:
            return self._call(self._address)  # type: ignore[no-any-return]
        (flag, value), state = self._spare, np.random.get_state(legacy=False)
        flag.value, value.value = state["has_gauss"], state["gauss"]
        outcome: int = self._call(self._address)
        np.random.set_state({**np.random.get_state(legacy=False), "has_gauss": flag.value, "gauss": value.value})
        return outcome

    def _serve(self, outcome: int) -> None:
        """Do what the entry at which the loop stands needs from Python."""
        loop = self._loop
        if outcome == OTHER_PLAN:
            return self._make_plan(loop.plan)
        step = self._steps[loop.plan][loop.position]
        if outcome == BROKEN_PROMISE and self._promise is not None:
            raise RuntimeError(
                f"'{self._promise.zero.name}' is not 0 at t = {loop.t:g} s, as was promised to the fused device, which "
                "has left out work that is needed now. Call get_device().withdraw with that variable first."
            )
        if outcome == BAD_INDEX:
            raise IndexError(f"An index of a linked variable that '{step.owner.name}' uses is out of range.")
        if step.kernel is not None:
            return step.kernel.make_room()
        started = time.monotonic()
        step.owner.run()
        if loop.profile:
            loop.plans[0].entries[loop.position].seconds += time.monotonic() - started
        for kernel in self._resizable:
            kernel.follow_python()
        loop.position += 1
        return None

    def _make_plan(self, number: int) -> None:
        """If that is interrupted, the loop stays in a plan that exists, and looks at the gates again."""
        started, self._loop.plan = time.time(), 0
        self._enter_plan(number, self._plans.steps(number))
        self.compiling += time.time() - started

    def run(
        self, stopped: Callable[[], bool], between_steps: Callable[[], None], longest: float = LONGEST_CALL
    ) -> None:
        """Run to the end, or until `stopped()` and the step is complete. Calls `between_steps` now and then."""
        loop = self._loop
        loop.budget = budget = min(longest, LONGEST_CALL)
        loop.stop, loop.closing, deadline = stopped(), False, time.monotonic() + budget
        while True:
            outcome = self._enter()
            self.network.t_ = loop.t
            for recorder in self._recorders:
                recorder.publish()
            if outcome == FINISHED or (outcome == PAUSED and stopped()):
                return
            if outcome == PAUSED:
                between_steps()
                loop.stop, loop.closing, deadline = stopped(), False, time.monotonic() + budget
                continue
            self._serve(outcome)
            if stopped() or time.monotonic() > deadline:  # however often the loop returns, it must come to pause
                loop.closing = True
                loop.stop = loop.stop or outcome == PYTHON

    def export_state(self) -> None:
        if self._loop.behind:  # after an error
            self._loop.only_catch_up = True
            self._call(self._address)
            self._loop.only_catch_up = False
        for kernel in self.kernels:
            kernel.publish()
            kernel.export_state()

    def import_state(self) -> None:
        for kernel in self.kernels:
            kernel.import_state()
            kernel.bind()
