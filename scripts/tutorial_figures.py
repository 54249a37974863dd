"""Runs the code of docs/tutorial.md in docs/figures, so that the page shows the figures that its code saves."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"

code = "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text(encoding="utf-8")))
with contextlib.chdir(DOCS / "figures"):
    exec(code, {})
