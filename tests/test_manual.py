import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from protocols import Result

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8"))


RUNNABLE = [page for page in PAGES if examples(page) and page.name != "recipes.md"]  # test_recipes.py has its files


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    (tmp_path / "examples.py").write_text("\n".join(examples(page)), encoding="utf-8")
    done = subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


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
