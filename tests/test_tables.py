"""Data as labs save it: read as it was meant, or refused with advice that works."""

import csv
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io

from protocols import InputError, fit, load
from protocols.cli import main
from protocols.storage import memory
from protocols.storage.tables import read_matrix

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"speed": RNG.normal(size=60).round(3), "angle": RNG.normal(size=60).round(3)})
FRAME["y"] = (2 * FRAME["speed"] + 0.25).round(3)
QUICK = ["--epochs", "1", "--hidden", "4", "--backend", "numpy", "--presentation", "8ms"]


def understood(data, **settings):
    return fit.settings.read({"data": data, **settings})


def saved(tmp_path, text, name="data.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


def as_r_writes(path):
    rows = [f'"{k + 1}" ' + " ".join(map(str, row)) for k, row in enumerate(FRAME.values)]
    path.write_text('"speed" "angle" "y"\n' + "\n".join(rows))


WRITERS = {
    "index.csv": lambda path: FRAME.set_axis(np.arange(60) * 3).to_csv(path),
    "german.csv": lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False),
    "r.txt": as_r_writes,
    "numpy.txt": lambda path: np.savetxt(path, FRAME.values, header="speed angle y"),
    "bare.txt": lambda path: np.savetxt(path, FRAME.values),
    "array.npy": lambda path: np.save(path, FRAME.values),
    "book.xlsx": lambda path: FRAME.to_excel(path),
    "matlab.mat": lambda path: scipy.io.savemat(path, {name: FRAME[name].values for name in FRAME}),
}


@pytest.mark.filterwarnings("ignore:The header is missing")
@pytest.mark.parametrize("name", WRITERS)
def test_what_each_program_writes(tmp_path, name):
    WRITERS[name](tmp_path / name)
    settings = understood(tmp_path / name)
    np.testing.assert_allclose(settings.data.numbers([*settings.input_names(), *settings.target]), FRAME.values)


def test_several_header_rows_name_the_columns_together(tmp_path):
    names = [("net", "nose", "x"), ("net", "nose", "y"), ("net", "tail", "x")]
    columns = pd.MultiIndex.from_tuples(names, names=["scorer", "bodyparts", "coords"])
    FRAME.set_axis(columns, axis=1).to_csv(tmp_path / "poses.csv")
    settings = understood(tmp_path / "poses.csv", target="tail_x")
    assert len(settings.input_names()) == 2
    np.testing.assert_allclose(settings.data.numbers(list(settings.target))[:, 0], FRAME["y"])


@pytest.mark.parametrize("labels", [["2.5", "2.50", "03"], ["Na", "K", "Cl"], ["1", "2", "none of them"]])
def test_labels_stay_as_typed(tmp_path, labels):
    path = saved(tmp_path, "x,y\n" + "".join(f"{k % 3 + k / 1000},{labels[k % 3]}\n" for k in range(30)))
    result = fit(path, kind="labels", epochs=0, hidden=[], backend="numpy", test_fraction=0.5, progress=False)
    assert set(result["actual"].values.ravel()) == set(labels)


def test_counts_are_numbers_and_text_inputs_are_categories():
    frame = FRAME.assign(y=RNG.poisson(30, 60), arm=pd.Categorical(RNG.choice(["north", "south"], 60)))
    settings = understood(frame)
    assert settings.kind != "labels" and "arm" in settings.input_names() and "arm" in settings.describe()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(trial=np.arange(60)), "(?s)trial.*ignore='trial'"),
        (FRAME.assign(angle=np.where(np.arange(60) == 17, -999, FRAME["angle"])), "(?s)angle.*-999|-999.*angle"),
    ],
    ids=["counter", "outlier"],
)
def test_a_doubtful_input_is_warned_of(frame, message):
    with pytest.warns(UserWarning, match=message):
        understood(frame)


def test_all_problems_are_told_at_once_and_the_advice_works(tmp_path):
    frame = FRAME.copy()
    frame.loc[3, "speed"] = frame.loc[8, "angle"] = np.nan
    frame.to_csv(tmp_path / "gaps.csv", index=False)
    with pytest.raises(InputError, match=r"(?s)speed.*angle.*skip_gaps=True"):
        understood(tmp_path / "gaps.csv")
    settings = understood(tmp_path / "gaps.csv", skip_gaps=True)
    assert len(settings.data) == 58 and "2 " in settings.describe()


def test_a_point_that_may_mark_thousands_is_not_guessed_at(tmp_path):
    path = saved(
        tmp_path,
        "mass;y\n" + "".join(f"{mass:,};{k}\n".replace(",", ".") for k, mass in enumerate(range(700, 1400, 35))),
    )
    with pytest.raises(InputError, match="decimal="):
        understood(path, kind="samples")
    assert understood(path, kind="samples", decimal=",").data.numbers(["mass"]).max() == 1365


def test_a_series_without_an_input_says_what_it_needs():
    frame = pd.DataFrame({"day": pd.date_range("2021-03-01", periods=60), "y": FRAME["y"]})
    with pytest.raises(InputError, match="series needs one"):
        understood(frame, ignore="day", memory=3)


def test_rows_stay_in_order_for_a_memory():
    assert not understood(FRAME, kind="samples", memory=3).shuffles and understood(FRAME, kind="samples").shuffles


def test_predictions_line_up_and_text_stays_text(tmp_path, capsys):
    rows = "".join(f"mouse-{k},{k % 2 + k / 500},{['=A1', '@home'][k % 2]}\n" for k in range(20))
    path, out = saved(tmp_path, "animal,x,$ in_$\n" + rows), str(tmp_path / "run")
    assert main(["fit", str(path), "--target", "$ in_$", "--ignore", "animal", "--out", out, *QUICK]) == 0
    assert (
        b"mouse-" not in (tmp_path / "run" / "result.nc").read_bytes()
        and "animal" not in load(out).settings["data"].columns
    )
    for text, answered in [("x\n0\nNA\n1\n\n0\n", [1, 0, 1, 0, 1]), (",x\n0,0\n1,1\n", [1, 1])]:
        capsys.readouterr()
        assert main(["predict", out, str(saved(tmp_path, text, "new.csv"))]) == 0
        answers = [row[0] if row else "" for row in csv.reader(io.StringIO(capsys.readouterr().out))][1:]
        assert [int(answer != "") for answer in answers] == answered and set(answers) <= {"'=A1", "'@home", ""}


def test_a_sweep_over_targets(tmp_path):
    FRAME[:15].to_csv(tmp_path / "data.csv", index=False)
    assert (
        main(["sweep", "fit", str(tmp_path / "data.csv"), "--over", "target", "angle", "y", "--workers", "1", *QUICK])
        == 0
    )


def test_one_long_cell_takes_little_memory(tmp_path):
    path = saved(tmp_path, "note,x,y\n" + "n" * 100_000 + ",0.5,1.5\n" + "ok,0.25,2.5\n" * 3000)
    tracemalloc.start()
    understood(path, ignore="note")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


DOUBLING = (
    "a0 = f : 1\n" + "".join(f"a{k + 1} = a{k}*a{k} + sin(a{k}) : 1\n" for k in range(40)) + "du/dt = (a40 - u)/ms : 1"
)


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("--equations", DOUBLING, "Written out"),
        ("--equations", "du/dt = (f*7**7**7**7 - u)/second : 1", "large|power"),
        ("--config", "sizes = " + "[" * 3000 + "]" * 3000, "nest"),
    ],
    ids=["doubling", "tower", "nesting"],
)
def test_files_that_would_blow_up_are_refused(tmp_path, capsys, flag, text, cause):
    assert main(["teacher-student", flag, str(saved(tmp_path, text, "given"))]) == 2
    assert pd.Series([capsys.readouterr().err]).str.contains(cause)[0]


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")]
)
def test_a_cluster_jobs_memory_limit_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("500000000\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", saved(tmp_path, line, "own"))
    with pytest.raises(InputError, match=r"may use 0\.5 GB"):
        fit(FRAME, hidden=[3000, 3000])


def test_spaces_between_thousands_and_a_header_in_capitals(tmp_path):
    rows = [f"{mass:,};{k % 2}".replace(",", "\u00a0") for k, mass in enumerate([980, 12_400, 1_010, 2_000_300] * 3)]
    (tmp_path / "a.csv").write_text("\n".join(["MASS;SIDE", *rows]), encoding="utf-8")
    table = understood(tmp_path / "a.csv", target="side").data
    assert table.numbers(["mass"])[:4, 0].tolist() == [980, 12_400, 1_010, 2_000_300]


def test_a_word_in_the_first_row_of_a_matrix_does_not_make_it_a_header(tmp_path):
    (tmp_path / "w.csv").write_text("O.5,-1.2,0.4\n0.1,0.2,0.3\n0.4,0.5,0.6\n")
    with pytest.raises(InputError, match=r"first row .* 'O\.5' among numbers"):
        read_matrix(tmp_path / "w.csv")
