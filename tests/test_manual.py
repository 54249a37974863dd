import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from protocols import Result

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"(?ms)^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
)  # the code, and the output shown below it
DECIMAL = re.compile(r"(-?\d+\.\d+)")
END_OF_EXAMPLE = "--- end of example ---"


def examples(page):
    return [code for code, _ in EXAMPLE.findall(page.read_text(encoding="utf-8"))]


def is_close(shown, printed):
    """Rounding differs between processors, and can change the answer to a few test trials."""
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    return abs(float(shown) - float(printed)) <= 0.05 * abs(float(shown)) + 1.001 * last_digit


def agrees(shown, printed):
    """Decimals must be close, and all else the same but for white space."""
    wanted, found = (DECIMAL.split(" ".join(text.split())) for text in (shown, printed))
    return wanted[::2] == found[::2] and all(map(is_close, wanted[1::2], found[1::2]))


RUNNABLE = [page for page in PAGES if examples(page) and page.name != "recipes.md"]  # test_recipes.py has its files


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    script = "".join(f"{code}print({END_OF_EXAMPLE!r})\n" for code in examples(page))
    (tmp_path / "examples.py").write_text(script, encoding="utf-8")
    done = subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    for (code, shown), printed in zip(EXAMPLE.findall(text), done.stdout.split(END_OF_EXAMPLE)[:-1], strict=True):
        assert not shown or agrees(shown, printed), f"{page.name} shows\n{shown}\nbut\n{code}\nprints\n{printed}"
    if page.name == "tutorial.md":
        assert all(shown for _, shown in EXAMPLE.findall(text))
        assert {path.name for path in tmp_path.glob("*.png")} == set(re.findall(r"\]\(figures/(.*?)\)", text))


def test_stale_outputs_are_noticed():
    assert agrees("accuracy 0.96\n(80, 2)\n", "accuracy  0.94 \n(80, 2)")
    for printed in ("accuracy 0.85 (80, 2)", "accuracy 0.96 (81, 2)", "loss 0.96 (80, 2)", "accuracy nan (80, 2)", ""):
        assert not agrees("accuracy 0.96 (80, 2)", printed)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_stub_for_editors_has_todays_settings():
    script = runpy.run_path(str(ROOT / "scripts" / "signatures.py"))
    assert script["STUB"].read_text(encoding="utf-8") == script["stub"](), "Run python scripts/signatures.py"


def test_the_table_of_settings_is_true():
    page = (ROOT / "docs" / "protocols.md").read_text(encoding="utf-8")
    section = page.partition("## Which protocol takes which setting")[2].partition("\n## ")[0]
    shipped = {name: task.settings.__dataclass_fields__ for name, task in Result.tasks.items() if task.is_shipped}
    rows = re.findall(r"(?m)^\| (`.*?) \| (.*?) \|", section)
    assert len(rows) > 5
    for settings, takers in rows:
        named = set(re.findall(r"`(.*?)`", takers))
        expected = shipped.keys() - named if takers.startswith("all") else named
        for setting in re.findall(r"`(.*?)`", settings):
            assert {name for name, fields in shipped.items() if setting in fields} == expected, setting


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_are_stored_with_their_figures(path):
    assert '"image/png"' in path.read_text(encoding="utf-8"), "Run scripts/refresh_notebooks"
