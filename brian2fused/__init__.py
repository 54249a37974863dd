"""A Brian2 device that compiles a whole network's time loop to vectorised C++.

>>> import brian2fused
>>> from brian2 import set_device
>>> set_device("fused")
"""

from brian2.devices.device import all_devices

from . import moved  # noqa: F401
from .compiler import CompilerError, find_compiler
from .dense.synapses import DenseSynapses
from .device import FusedDevice
from .stepper import Stepper

__all__ = ["CompilerError", "DenseSynapses", "FusedDevice", "Stepper", "find_compiler"]

all_devices["fused"] = FusedDevice()
