"""Writes the same trials in every form that a lab may keep them in."""

from dataclasses import dataclass

import h5py
import numpy as np
import pandas as pd
import scipy.io
import xarray as xr


@dataclass
class Study:
    inputs: np.ndarray  # (trial, time, channel), NaN after the end
    targets: np.ndarray  # (trial,) numbers or text, or (trial, time, 1) with NaN where nothing is scored

    @property
    def lengths(self):
        return (~np.isnan(self.inputs[:, :, 0])).sum(axis=1)

    @property
    def channels(self):
        return [f"cell{k}" for k in range(self.inputs.shape[2])]

    def listed(self):
        def cut(array):
            return [trial[:length] for trial, length in zip(array, self.lengths, strict=True)]

        return cut(self.inputs), cut(self.targets[:, :, 0]) if self.targets.ndim == 3 else self.targets.tolist()

    def dataset(self):
        count, frames, _ = self.inputs.shape
        targets = ("trial", self.targets) if self.targets.ndim == 1 else (("trial", "time"), self.targets[:, :, 0])
        return xr.Dataset(
            {"x": (("trial", "time", "neuron"), self.inputs), "y": targets},
            {"trial": 10 + np.arange(count), "time": 0.02 * np.arange(frames), "neuron": self.channels},
        )

    def table(self):
        rows = [
            {"trial": 10 + k, "time": 0.02 * t}
            | dict(zip(self.channels, self.inputs[k, t], strict=True))
            | {"y": self.targets[k] if self.targets.ndim == 1 else self.targets[k, t, 0]}
            for k, length in enumerate(self.lengths)
            for t in range(length)
        ]
        return pd.DataFrame(rows)


def cell(items):
    cells = np.empty(len(items), object)
    for place, item in enumerate(items):
        cells[place] = item
    return cells


def _write_73(group, name, value):
    """As MATLAB lays out version 7.3: transposed, with text as codes, and cells as references."""

    def references(items):
        store = group.file.require_group("#refs#")
        return [[_write_73(store, str(len(store)), item).ref] for item in items]

    if isinstance(value, dict):
        item, of_class = group.create_group(name), "struct"
        for field, each in value.items():
            _write_73(item, field, each)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        item, of_class = group.create_group(name), "struct"
        for field in value.dtype.names:
            item.create_dataset(field, data=references(value[field]), dtype=h5py.ref_dtype)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        item, of_class = group.create_dataset(name, (value.size, 1), h5py.ref_dtype), "cell"
        item[:] = np.array(references(value.ravel()), h5py.ref_dtype)
        if value.ndim == 2:
            laid_out = item[()].reshape(value.shape).T
            del group[name]
            item = group.create_dataset(name, data=laid_out, dtype=h5py.ref_dtype)
    elif not np.size(value) or (isinstance(value, str) and not value):
        item, of_class = group.create_dataset(name, data=np.zeros(2, "u8")), "char" if value == "" else "double"
        item.attrs["MATLAB_empty"] = np.uint8(1)
    elif np.asarray(value).dtype.kind == "U":
        rows = np.atleast_1d(value)
        codes = [[ord(letter) for letter in row.ljust(max(map(len, rows)))] for row in rows]
        item, of_class = group.create_dataset(name, data=np.array(codes, "u2").T), "char"
    else:
        item, of_class = group.create_dataset(name, data=np.atleast_2d(np.asarray(value, float)).T), "double"
    item.attrs["MATLAB_class"] = np.bytes_(of_class)
    return item


def save_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _write_73(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_7(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


def save_h5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            file[name] = np.char.encode(value) if value.dtype.kind == "U" else value


CLUTTER = {"comment": "", "history": cell([{"gain": 1.0}, "text"]), "rig": {"rate": 30.0, "name": "two"}}


def _saved(save, suffix, variables, **names):
    def form(study, folder, rng):
        save(path := folder / f"trials{suffix}", variables(study))
        return path, names

    return form


def _arrays(study):
    return {"x": study.inputs, "y": study.targets}


def _cells(study):
    inputs, targets = study.listed()
    return {"x": cell([trial.T if trial.shape[1] == 1 else trial for trial in inputs]), "y": cell(targets)} | CLUTTER


def _struct_array(study):
    records = np.empty(len(study.inputs), [("rates", object), ("answer", object)])
    records["rates"], records["answer"] = map(cell, study.listed())
    return {"session": {"trials": records}} | CLUTTER


def _cell_of_structs(study):
    return {"trials": cell([{"rates": x, "answer": y} for x, y in zip(*study.listed(), strict=True)])}


def _masked(values):
    gaps = np.isnan(values) if values.dtype.kind == "f" else False
    return np.ma.masked_array(np.where(gaps, -999, values) if np.any(gaps) else values, gaps)


def _shuffled(study, rng):
    dataset = study.dataset()
    return dataset.transpose(*rng.permutation(list(dataset.dims)))


def _xarray_pair(study, folder, rng):
    dataset = _shuffled(study, rng)
    return (dataset.x, dataset.y.isel(trial=rng.permutation(len(study.inputs)))), {}


def _netcdf(engine, suffix):
    def form(study, folder, rng):
        dataset = _shuffled(study, rng)
        dataset.to_netcdf(path := folder / f"named{suffix}", engine=engine, encoding={"x": {"_FillValue": -999.0}})
        return path, {}

    return form


def _table_file(name, write):
    def form(study, folder, rng):
        write(study.table().sample(frac=1, random_state=rng), folder / name)
        return folder / name, {}

    return form


def _merged_cells(study, folder, rng):
    study.table().set_index(["trial", "time"]).to_excel(path := folder / "merged.xlsx")
    return path, {}


FORMS = {
    "lists": lambda study, folder, rng: (study.listed(), {}),
    "masked": lambda study, folder, rng: ((_masked(study.inputs), _masked(study.targets)), {}),
    "list of masked": lambda study, folder, rng: ((list(_masked(study.inputs)), _masked(study.targets)), {}),
    "mapping": lambda study, folder, rng: (_arrays(study), {}),
    "xarray pair": _xarray_pair,
    "xarray dataset": lambda study, folder, rng: (_shuffled(study, rng), {}),
    "data frame": lambda study, folder, rng: (study.table().sample(frac=1, random_state=rng), {}),
    "indexed frame": lambda study, folder, rng: (study.table().set_index(["trial", "time"]), {}),
    "csv": _table_file("long.csv", lambda table, path: table.to_csv(path)),
    "german csv": _table_file(
        "german.csv",
        lambda table, path: table.to_csv(
            path, sep=";", decimal=",", index=False, encoding="utf-16", lineterminator="\r\n"
        ),
    ),
    "xlsx": _table_file("long.xlsx", lambda table, path: table.to_excel(path, index=False)),
    "xlsx with merged cells": _merged_cells,
    "frame of text": lambda study, folder, rng: (study.table().astype(dict.fromkeys(study.channels, str)), {}),
    "npz": _saved(lambda path, arrays: np.savez_compressed(path, notes=np.array({}), **arrays), ".npz", _arrays),
    "npz of columns": _saved(
        lambda path, arrays: np.savez(path, **arrays),
        ".npz",
        lambda study: {name: np.array(column.tolist()) for name, column in study.table().items()},
    ),
    "h5": _saved(save_h5, ".h5", lambda study: {"day1/x": study.inputs, "y": study.targets}, inputs="day1/x"),
    "h5 from the root": _saved(save_h5, ".h5", _arrays, inputs="/x", target="/y"),
    "netcdf 4": _netcdf("h5netcdf", ".nc"),
    "netcdf 4 as h5": _netcdf("h5netcdf", ".h5"),
    "netcdf 3": _netcdf("scipy", ".nc"),
}
for version, save in (("7", save_7), ("7.3", save_73)):
    FORMS |= {
        f"mat {version}": _saved(save, ".mat", lambda study: _arrays(study) | CLUTTER),
        f"mat {version} cells": _saved(save, ".mat", _cells),
        f"mat {version} struct array": _saved(
            save, ".mat", _struct_array, inputs="session.trials.rates", target="session.trials.answer"
        ),
        f"mat {version} cell of structs": _saved(
            save, ".mat", _cell_of_structs, inputs="trials.rates", target="trials.answer"
        ),
    }


def _categories(labels):
    return pd.Series(labels, dtype="category")


def _bytes(labels):
    return np.char.encode(labels) if labels.dtype.kind == "U" else labels.astype("u1")


LABEL_FORMS = {
    "column vector": lambda labels: labels[:, None],
    "objects": lambda labels: labels.astype(object),
    "bytes": _bytes,
    "categories": _categories,
    "nullable": lambda labels: pd.Series(labels).convert_dtypes(),
    "frame of one column": lambda labels: pd.DataFrame({"side": labels}),
    "dummies": lambda labels: pd.get_dummies(labels),
}


class Task:
    """Has what a NeuroGym environment has, and replays a study."""

    dt = 20

    def __init__(self, study):
        self.trials = list(zip(*study.listed(), strict=True))

    def new_trial(self):
        self.ob, self.gt = self.trials[0]
        self.trials.append(self.trials.pop(0))
