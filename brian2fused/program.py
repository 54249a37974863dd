"""A network's schedule, compiled and ready to run: the Python side of ``include/driver.h``."""

from __future__ import annotations

import ctypes
import time
from collections.abc import Callable
from ctypes import POINTER, c_double, c_int64, c_void_p
from typing import Any

import numpy as np

from . import cache
from .codegen.kernel import LARGE_WORK, SMALL_WORK, Kernel
from .codegen.plan import in_python, plan
from .compiler import CompilerError
from .generator import spare_gaussian, twister_address

NEEDS_ROOM, BAD_INDEX, FINISHED, PAUSED, PYTHON = range(1, 6)
LONGEST_CALL = 0.05  # seconds in C++ before Python gets to handle Ctrl-C and progress reports


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Clock(ctypes.Structure):
    _fields_ = (*_fields(c_void_p, "timestep t times"), ("dt", c_double), *_fields(c_int64, "end runs_python due"))


class _Entry(ctypes.Structure):
    _fields_ = (*_fields(c_void_p, "kernel args"), *_fields(c_int64, "clock parallel"), ("seconds", c_double))


class _Loop(ctypes.Structure):
    _fields_ = (
        *_fields(c_void_p, "next_double generator twister has_gauss gauss"),
        *_fields(c_int64, "observed arrived generation"),
        ("clocks", POINTER(_Clock)),
        ("entries", POINTER(_Entry)),
        *_fields(c_int64, "clock_count entry_count fastest_clock position threads profile stop closing"),
        *_fields(c_double, "t budget"),
    )


class _Driver:
    symbol = "run_loop"
    includes = ['"driver.h"']  # noqa: RUF012
    source = 'extern "C" int run_loop(bf::Loop* loop) { return bf::run(*loop); }\n'


class Program:
    """The compiled form of a network whose `before_run` has been called."""

    def __init__(self, network: Any, threads: int = 1, profile: bool = False) -> None:
        self.network = network
        self.steps = plan(network.sorted_objects, join=not profile)
        try:
            addresses = self._load()
        except CompilerError:
            if not any(kernel.has_user_code for kernel in self.kernels):
                raise
            self._isolate_user_code()
            addresses = self._load()
        self._call = ctypes.CFUNCTYPE(ctypes.c_int, c_void_p)(addresses.pop())
        self._recorders = [kernel for kernel in self.kernels if type(kernel).publish is not Kernel.publish]
        self._clocks = sorted(network._clocks, key=lambda clock: getattr(clock, "dt_", np.inf))
        self._entries = (_Entry * len(self.steps))()
        self._loop = loop = _Loop(entries=self._entries, entry_count=len(self.steps), position=-1)
        loop.clocks, loop.clock_count = (_Clock * len(self._clocks))(*map(self._clock, self._clocks)), len(self._clocks)
        large = any(kernel.work >= LARGE_WORK for kernel in self.kernels)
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
        for step, entry in zip(self.steps, self._entries, strict=True):
            entry.clock = self._clocks.index(step.owner.clock)
            if step.kernel is None:
                loop.clocks[entry.clock].runs_python = True
            else:
                step.kernel.threads = threads
                step.kernel.import_state()
                entry.kernel, entry.args = addresses.pop(0), step.kernel.bind()
                entry.parallel = step.kernel.work >= SMALL_WORK
        self._resizable = [kernel for kernel in self.kernels if kernel._sizes]

    @property
    def kernels(self) -> list[Kernel]:
        return [step.kernel for step in self.steps if step.kernel is not None]

    @property
    def t(self) -> float:
        return float(self._loop.t)

    @property
    def seconds(self) -> dict[str, float]:
        """The time that each object took, if profiling."""
        return {step.owner.name: entry.seconds for step, entry in zip(self.steps, self._entries, strict=True)}

    def _load(self) -> list[int]:
        addresses, self.compiled = cache.load([*self.kernels, _Driver()])
        return addresses

    def _isolate_user_code(self) -> None:
        for position, step in enumerate(self.steps):
            if step.kernel is not None and step.kernel.has_user_code:
                try:
                    cache.load([step.kernel])
                except CompilerError as error:
                    if ", " in step.kernel.label:
                        raise
                    detail = next((line for line in str(error).splitlines() if "error" in line), "")
                    reason = f"the C++ code of a function does not compile:{detail.partition('error:')[2]}"
                    self.steps[position] = in_python(step.owner, reason)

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
        step = self.steps[loop.position]
        if outcome == BAD_INDEX:
            raise IndexError(f"An index of a linked variable that '{step.owner.name}' uses is out of range.")
        if step.kernel is not None:
            return step.kernel.make_room()
        started = time.monotonic()
        step.owner.run()
        if loop.profile:
            self._entries[loop.position].seconds += time.monotonic() - started
        for kernel in self._resizable:
            kernel.rebind_if_resized()
        loop.position += 1
        return None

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
        for kernel in self.kernels:
            kernel.publish()
            kernel.export_state()

    def import_state(self) -> None:
        for kernel in self.kernels:
            kernel.import_state()
            kernel.bind()
