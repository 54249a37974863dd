"""A hash of what a function or an object does, which is the same in the next process.

Files cannot hold the user's functions and environments. Their digests tell whether a stored run was made with them.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from brian2 import BrianObject, Function

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_OURS = ("brian2fused", "neuron_models", "plasticity", "networks", "protocols")


def _is_installed(thing: object) -> bool:
    """Whether it belongs to a library, so that its name says what it does."""
    name = getattr(thing, "__module__", None) or ""
    if name == "__main__" or name not in sys.modules:
        return False
    file = getattr(sys.modules[name], "__file__", None)
    return file is None or file.startswith(_LIBRARIES) or name.partition(".")[0] in _OURS


def _global_names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def _cell(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _parts(value: object) -> object:
    """What stands for a value that is not plain: other values."""
    match value:
        case types.CodeType():
            return value.co_code, value.co_consts, value.co_names
        case types.ModuleType():
            return value.__name__
        case types.MethodType():
            return value.__func__, value.__self__
        case functools.partial():
            return value.func, value.args, value.keywords
        case BrianObject():  # part of a run, and linked to all the rest of it
            return type(value).__name__
        case Function():
            codes = [each._code for each in value.implementations._implementations.values() if hasattr(each, "_code")]
            return value.pyfunc, [code for code in codes if isinstance(code, str | dict)]
        case types.FunctionType():
            closure = [_cell(cell) for cell in value.__closure__ or ()]
            if _is_installed(value) and not hasattr(value, "__wrapped__"):
                return value.__module__, value.__qualname__, closure
            if hasattr(value, "__wrapped__") and value.__code__.co_filename.startswith(_LIBRARIES):
                return value.__wrapped__
            used = {name: value.__globals__[name] for name in _global_names(value.__code__) & value.__globals__.keys()}
            return value.__code__, value.__defaults__, value.__kwdefaults__, closure, used
        case type() if _is_installed(value):
            return value.__module__, value.__qualname__
        case type():
            body = {
                k: v
                for k, v in vars(value).items()
                if not k.startswith("_") or k in ("__init__", "__call__") or (callable(v) and not k.startswith("__"))
            }
            return value.__name__, value.__bases__, body
        case property():
            return value.fget
        case staticmethod() | classmethod():
            return value.__func__
        case np.random.Generator():
            return value.bit_generator.state
        case _ if dataclasses.is_dataclass(value):
            return type(value), [getattr(value, field.name) for field in dataclasses.fields(value)]
        case _ if callable(value) and hasattr(value, "__name__") and not hasattr(value, "__dict__"):
            return value.__name__
    return type(value), getattr(value, "__dict__", None)


def _text(value: object, seen: dict[int, object]) -> str:
    if isinstance(value, np.ndarray) and value.dtype != object:
        content = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        return f"{value.dtype}{value.shape}{getattr(value, 'dim', '')}{content}"
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic | Path | range):
        return repr(value)
    if id(value) in seen and not isinstance(value, tuple | frozenset):
        return "again"
    seen[id(value)] = value  # kept, so that no other object gets its id
    if isinstance(value, Mapping):
        return str([(str(key), _text(value[key], seen)) for key in sorted(value, key=str)])
    if isinstance(value, set | frozenset):
        return str(sorted(_text(item, {}) for item in value))
    if isinstance(value, list | tuple | np.ndarray):
        text = " ".join(_text(item, seen) for item in value)
    else:
        text = _text(_parts(value), seen)
    return hashlib.sha256(text.encode()).hexdigest()


def digest(value: object) -> str:
    """Covers a function's code, defaults, closure and globals, and an object's class and attributes."""
    return hashlib.sha256(_text(value, {}).encode()).hexdigest()[:16]
