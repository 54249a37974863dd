import contextlib
import gc
import itertools
import os
from unittest import mock

import numpy as np
import pytest
from brian2 import BrianLogger, defaultclock, ms, prefs, set_device
from brian2.devices.device import reset_device
from hypothesis import HealthCheck, settings

import brian2fused  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
BrianLogger.suppress_name("unused_brian_object")
prefs["codegen.target"] = "numpy"

TINY = {"sizes": [3, 7, 9, 2], "batch": 3, "epochs": 1, "duration": "300 ms", "test_sequences": 3, "progress": False}


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that take long")


def pytest_configure(config):
    """For the number of a property's examples, which is needed on import, also in the workers of pytest-xdist."""
    os.environ["SLOW_TESTS"] = "yes" if config.getoption("--slow") else ""


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    gc.freeze()  # Brian collects garbage before each run, which would go through all that the tests have imported


@contextlib.contextmanager
def on(device, dtype=np.float64, **options):
    set_device(device, **options)
    prefs.core.default_float_dtype = dtype
    defaultclock.dt = 0.1 * ms
    try:
        yield
    finally:
        prefs.core.default_float_dtype = np.float64
        reset_device()


def named_in_order():
    """Brian breaks ties in the schedule by name, and its automatic names depend on which older objects still live."""
    numbers = itertools.count()
    return mock.patch("brian2.core.names.find_name", lambda name: name.replace("*", f"_{next(numbers):04}"))


def on_both(script, dtype=np.float64, **options):
    """What a script returns on the fused device, and on stock Brian."""
    outcomes = []
    for device in ("fused", "runtime"):
        with on(device, dtype, **options), named_in_order():
            outcomes.append([np.array(value) for value in script()])
    return outcomes


def assert_agree(script, dtype=np.float64, tolerance=1e-10, **options):
    for fused, stock in zip(*on_both(script, dtype, **options), strict=True):
        assert np.isfinite(stock).all()
        np.testing.assert_allclose(
            fused, stock, rtol=tolerance, atol=tolerance * np.abs(stock.astype(float)).max(initial=0)
        )


def cosine(a, b):
    return float(np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b))


def finite_difference(function, values, step=1e-6):
    gradient = np.zeros_like(values)
    for index in np.ndindex(values.shape):
        nudged = np.zeros_like(values)
        nudged[index] = step
        gradient[index] = (function(values + nudged) - function(values - nudged)) / (2 * step)
    return gradient


@pytest.fixture
def fused():
    with on("fused"):
        yield
