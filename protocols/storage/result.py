"""What a run gives: labelled arrays that carry their own settings, equations and versions."""

from __future__ import annotations

import html
import io
import json
import os
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from neuron_models.errors import InputError, warn

from .checkpoint import CHECKPOINT_FILE
from .files import check_version, merged, read_bytes, write_atomically
from .plain import flatten, inflate_settings, written

if TYPE_CHECKING:
    from ..running.task import Task

FORMAT_VERSION = 3
RESULT_FILE = "result.nc"
TRAINED, DRAWN, SETTING, TEST_START = "trained.", "drawn.", "setting.", "test_start."


def labelled(dimensions: str | tuple[str, ...], array: Any, units: str = "1") -> xr.Variable:
    """Return a copy of an array with named axes and a unit, as a variable for a `Result`.

    It is a copy because the memory of Brian's own arrays is freed with their objects.

    Args:
        dimensions: The name of the array's axis, or a tuple with one for each; `()` for a single number.
        array: The values, as plain numbers or text.
        units: The name of their unit, such as "s". "1" means that they have none.
    """
    return xr.Variable(dimensions, np.array(array), {"units": units})


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("prospective-neurons", "brian2", "brian2cuda", "numpy", "sympy", "xarray", "gymnasium"):
        for distribution in metadata.distributions(name=package):
            versions[package] = distribution.version
    return versions


def save_dataset(data: xr.Dataset, path: Path) -> None:
    encoding: dict[Any, dict[str, Any]] = {
        name: {"zlib": True, "complevel": 1}
        for name, v in data.data_vars.items()
        if v.size > 1000 and v.dtype.kind in "iuf"
    }
    for name, variable in data.data_vars.items():
        if variable.dtype == object and variable.isnull().any():  # labels, with NaN where there is none
            data = data.assign({name: variable.fillna("").astype(str).assign_attrs(variable.attrs, _FillValue="")})
    buffer = io.BytesIO()
    data.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)  # type: ignore[call-overload]
    write_atomically(path, buffer.getvalue())


def load_dataset(path: Path, what: str) -> xr.Dataset:
    content = read_bytes(path, what)
    try:
        data = xr.load_dataset(io.BytesIO(content), engine="h5netcdf", decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"'{path}' is not a whole {what}: it is cut short, damaged or of another kind. Copy or run it again."
        ) from None
    check_version(data.attrs.get("format_version"), FORMAT_VERSION, what, path)
    return data


class _Weights(dict[str, np.ndarray]):
    """A result's own arrays: a change in place changes the result, and so does an assignment."""

    def __init__(self, result: Result, prefix: str) -> None:
        super().__init__(result.prefixed(prefix))
        self._data, self._prefix = result.data, prefix

    def __setitem__(self, key: str, array: Any) -> None:
        advice = "To leave it as it is, edit a copy: dict(result.weights), or result.evaluate(weights={name: array})."
        if self._prefix + key in self._data and np.shape(array) in ((), self._data[self._prefix + key].shape):
            old = self._data[self._prefix + key].variable
            array = np.array(np.broadcast_to(array, old.shape), old.dtype)
            self._data[self._prefix + key] = old.copy(data=array)
            warn(f"This assignment changes '{key}' in the result itself. {advice}")
        else:
            warn(f"The result has no '{key}' of shape {np.shape(array)}, so only this dictionary has it now.")
        super().__setitem__(key, array)

    def update(self, *others: Any, **named: Any) -> None:
        for key, array in dict(*others, **named).items():
            self[key] = array

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Result:
    """The outcome of one run: its numbers and recordings, the trained network, and all that made them.

    Protocols and `load` return one. `result["name"]` is one of its variables, as an `xarray.DataArray`.

    Args:
        data: The `xarray.Dataset` that holds it all, with the settings and equations among its attributes. It is kept
            as `result.data`.
    """

    tasks: ClassVar[dict[str, Task]] = {}  # filled as the tasks are defined

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data

    @classmethod
    def assemble(
        cls,
        task: str,
        settings: Mapping[str, Any],
        equations: Mapping[str, str],
        metrics: Mapping[str, xr.Variable],
        variables: Mapping[str, xr.Variable],
    ) -> Result:
        """Make a result from the parts of a finished run. A protocol does this for you.

        Args:
            task: The protocol's name.
            settings: The value of each setting, with `seed` among them.
            equations: The equations that ran, by the name of their Brian object.
            metrics: The single numbers by name, each made with `labelled`.
            variables: The other arrays by name, each made with `labelled`.
        """
        arrays: dict[str, np.ndarray] = {}
        attributes = {
            "format_version": FORMAT_VERSION,
            "task": task,
            "seed": settings["seed"],
            "metrics": " ".join(metrics),
            "settings": json.dumps(flatten(settings, arrays)),
            "equations": json.dumps(equations),
            "versions": json.dumps(_versions()),
        }
        inputs = {SETTING + key: ([f"{SETTING}{key}_{k}" for k in range(a.ndim)], a) for key, a in arrays.items()}
        return cls(xr.Dataset({**metrics, **variables, **inputs}, attrs=attributes))

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.data[name]

    def prefixed(self, prefix: str) -> dict[str, np.ndarray]:
        """Return the arrays whose names have a common beginning, by the rest of their names.

        Args:
            prefix: That beginning, such as "layer1." for all recordings of that layer.
        """
        arrays = {
            str(name).removeprefix(prefix): v.values for name, v in self.data.items() if str(name).startswith(prefix)
        }
        return {name: array.astype(str) if array.dtype == object else array for name, array in arrays.items()}

    @property
    def task(self) -> str:
        """The name of the protocol that made it."""
        return str(self.data.attrs["task"])

    @property
    def metrics(self) -> dict[str, Any]:
        """The single numbers by name, such as `test_loss`, with the names of the task and the back end."""
        figures = {name: self.data[name].item() for name in self.data.attrs["metrics"].split()}
        return {"task": self.task, "backend": json.loads(self.data.attrs["settings"])["backend"], **figures}

    @property
    def settings(self) -> dict[str, Any]:
        """The value of each of the run's settings, by name."""
        return inflate_settings(json.loads(self.data.attrs["settings"]), self.prefixed(SETTING))

    @property
    def equations(self) -> dict[str, str]:
        """The equations that ran, by the name of their Brian object."""
        return dict(json.loads(self.data.attrs["equations"]))

    @property
    def weights(self) -> dict[str, np.ndarray]:
        """The learned arrays, by names such as "synapses1.w". A matrix has the shape (pre, post)."""
        return _Weights(self, TRAINED)

    @property
    def drawn(self) -> dict[str, np.ndarray]:
        """What was drawn once and not learned, such as each neuron's time constant. Formats 1 and 2 lack it."""
        return _Weights(self, DRAWN)

    @property
    def label(self) -> str:
        """The name of the neuron model."""
        settings = json.loads(self.data.attrs["settings"])
        model = settings["equations"] or settings["neuron"]
        names = [
            each if isinstance(each, str) else each["name"] for each in (model if isinstance(model, list) else [model])
        ]
        return " + ".join(dict.fromkeys(names))

    @property
    def protocol(self) -> Task:
        """The task that made it."""
        if self.task not in self.tasks:
            raise InputError(
                f"This is a result of the protocol '{self.task}', which is not defined here. Define or import it."
            )
        return self.tasks[self.task]

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError(
            "A Result is not an array. If you meant our plot, 'from brian2 import *' has replaced it with "
            "Matplotlib's: "
            "use result.plot() or protocols.plot(result). For numbers, use result['name']."
        )

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result as a NetCDF file, which `load` opens.

        Args:
            path: The file to write, usually ending in .nc.
            overwrite: Whether to replace a file that exists. Otherwise that is refused.
        """
        if Path(path).exists() and not overwrite:
            raise InputError(f"'{path}' exists already. Choose another name, or pass overwrite=True.")
        save_dataset(self.data, Path(path))

    def rerun(self, **changes: Any) -> Result:
        """Run the protocol again, training included, and return the new result.

        Args:
            **changes: The settings that are to differ from this run's, and run options such as `out`. A result holds no
                functions, so give any of those again, such as `attach`.
        """
        if "attach" in self.data.attrs and "attach" not in changes:
            name = json.loads(self.data.attrs["attach"])["$object"]
            raise InputError(
                f"This run was made with attach={name}, and a result holds no functions. Give it again, as in "
                f"rerun(attach={name}), or pass attach=None to run without it."
            )
        return self.protocol(**merged(self.settings, changes))

    def evaluate(self, data: Any = None, **changes: Any) -> Result:
        """Test the trained network again, with frozen weights, and return a new result.

        Args:
            data: Other data to test on, in any form that the protocol takes; for `gym`, another environment. Without
                targets you get answers and recordings, but no scores. By default the result's own test is repeated.
            **changes: Any settings, such as `tau="50 ms"` or `record="layer1.u"`, and run options such as `attach` or
                `out`. `weights={"synapses2.w": array}` replaces some arrays. `silence={"layer1": [0, 3]}` makes these
                neurons send nothing. `stimulate={"layer1": "0.5*int(i < 5)"}` adds to their input, as does an array of
                shape (time, neuron).
        """
        return self.protocol.evaluate(self, data, changes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the protocol's figure, and return it.

        Args:
            ax: Matplotlib axes on which to draw only the main panel, and which are then returned. By default a new
                figure is made.
        """
        return self.protocol.plot([self], ax)

    def __repr__(self) -> str:
        figures = ", ".join(f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in self.metrics.items())
        return f"<Result for {self.label} neurons: {figures}>"

    def _repr_html_(self) -> str:
        def table(rows: Mapping[str, Any]) -> str:
            cells = {key: f"{value:.4g}" if isinstance(value, float) else written(value) for key, value in rows.items()}
            return (
                "<table>"
                + "".join(f"<tr><th>{k}</th><td>{html.escape(str(v)[:200])}</td></tr>" for k, v in cells.items())
                + "</table>"
            )

        equations = html.escape("\n\n".join(f"# {name}\n{text}" for name, text in self.equations.items()))
        details = {
            "settings": table({key: value for key, value in self.settings.items() if value is not None}),
            "equations": f"<pre>{equations}</pre>",
            "data": self.data.drop_attrs(deep=False)._repr_html_(),
        }
        folded = "".join(f"<details><summary>{title}</summary>{body}</details>" for title, body in details.items())
        return f"<b>{html.escape(self.label)} neurons</b>{table(self.metrics)}{folded}"


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved result.

    Args:
        path: Its file, or the folder that was given as `out`.
    """
    file = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    if not file.exists() and (Path(path) / CHECKPOINT_FILE).exists():
        raise InputError(
            f"The run in '{path}' has not finished. Start it again with the same settings and resume=True."
        )
    data = load_dataset(file, "result")
    if "settings" not in data.attrs:
        raise InputError(f"'{file}' holds a sweep, not one result. Open it with xarray.load_dataset.")
    return Result(data)
