import numpy as np
import pytest

from protocols import InputError, fit, predict
from protocols.storage.tables import read_table

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 2))
LABELS = np.where(X[:, 0] * X[:, 1] > 0, "same", "different")
CSV = "a,b,kind\n1.5,-2,x\n0.25,3e2,µ\n"


def test_labels_are_learned_by_prospective_neurons_only_and_predicted_from_the_saved_result(tmp_path):
    result = fit((X, LABELS), hidden=[30], learning_rate=1e-3, out=tmp_path, progress=False)
    leaky = fit((X, LABELS), hidden=[30], learning_rate=1e-3, neuron="leaky", progress=False)
    assert result.metrics["test_accuracy"] > 0.9 and leaky.metrics["test_accuracy"] < 0.7
    assert result.metrics["test_loss"] < 0.3 and result["test_row"].size == 80
    assert predict(tmp_path, np.array([[1.0, 1], [-1, 1], [-1, -1]])).tolist() == ["same", "different", "same"]
    with pytest.raises(InputError, match="3 inputs a row"):
        predict(result, np.ones((2, 3)))


def test_values_in_batches_come_back_in_their_own_units_and_order():
    y = 500 + 30 * X @ [1, -2]
    result = fit({"x": X, "y": y}, kind="samples", hidden=[30], batch=7, epochs=20, progress=False)
    np.testing.assert_allclose(result["actual"][:, 0], y[result["test_row"]])
    assert result.metrics["test_loss"] == pytest.approx(
        float(((result["actual"] - result["predicted"]) ** 2).mean() / 2)
    )
    np.testing.assert_allclose(predict(result, {"x": X[:10]})[:, 0], y[:10], atol=6)


def test_a_series_that_depends_on_its_past_needs_memory():
    drive = RNG.normal(size=1500)
    data = {"drive": drive, "response": np.convolve(drive, np.exp(-np.arange(60) / 10))[:1500]}
    plain, memory = (fit(data, "response", memory=size, hidden=[20], progress=False) for size in ([], [6]))
    assert memory.metrics["test_nmse"] < 0.1 and plain.metrics["test_nmse"] > 0.5 and memory["test_row"][0] == 1200


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode(),
        CSV.replace("\n", "\r\n").encode("utf-8-sig"),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.replace(",", ";").replace(".", ",").encode(),
        f"My experiment\n\n{CSV},,\n".encode(),
        ("sep=|\n" + CSV.replace(",", " | ")).encode(),
        ',a,b,kind\n0,"1.5",−2,x\n1,0.25,3e2,µ\n'.encode(),
    ],
)
def test_csv_as_people_save_it(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content)
    table = read_table("data", tmp_path / "data.csv")
    assert table.numbers(["a", "b"]).tolist() == [[1.5, -2], [0.25, 300]] and table.column("kind").tolist() == [
        "x",
        "µ",
    ]
    assert list(table.columns) == ["a", "b", "kind"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,y\n1,0\n\n,1\n", "Row 4, column 'a' has the missing value"),
        ("a,y\n1,0\n2,NA\n", "Row 3, column 'y' has the missing value 'NA'"),
        ("a,b,y\n1,2,0\n3,1\n", "Row 3 has 2 values.*before column 'y'"),
        ("a,y\n1,0\n2 kg,1\n3,1\n", "Row 3, column 'a' has '2 kg'"),
        ('a,y\n"1,234",0\n2,1\n', "Row 2, column 'a' has '1,234'.*thousands or decimals"),
        ("a,z\n1,0\n2,1\n", "Unknown column 'y'"),
        ("1,2\n3,4\n", "Unknown column 'y'.*no header"),
    ],
)
def test_bad_csv_is_reported_with_its_row_and_column(tmp_path, content, message):
    (tmp_path / "data.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        fit(tmp_path / "data.csv", "y", test_fraction=0.5)


def test_bad_arrays(tmp_path):
    holed = X.copy()
    holed[7, 1] = np.nan
    np.savez(tmp_path / "holed.npz", x=holed, y=LABELS)
    np.savez(tmp_path / "pickled.npz", x=np.array([{}, {}]), y=[0, 1])
    for data, message in [
        (tmp_path / "holed.npz", r"Row 7, column 'x\[1\]'"),
        (tmp_path / "pickled.npz", "Python objects"),
        ((X, LABELS[:-1]), "'y' has 399 rows, but 'x' has 400"),
    ]:
        with pytest.raises(InputError, match=message):
            fit(data)


def test_labels_that_differ_only_in_spelling_get_a_warning():
    with pytest.warns(UserWarning, match="'Same' and 'same' count as two"):
        fit((X, np.concatenate([["Same"], LABELS[1:]])), hidden=[30], epochs=0, progress=False)
