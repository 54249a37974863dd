"""The earlier release with which benchmarks compare this code."""

import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "bb260e4"


def copy_release(folder: Path) -> None:
    """Make the folder, with the files that git has of it."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
