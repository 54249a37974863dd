"""Runs the test suite inside the installed Brian2 on a device: ``python -m brian2fused.brian_suite``.

Each test that fails on ``fused`` is run again on the stock runtime. The exit status is 0 if ``fused`` passes at least
98% of the tests that pass on either.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import brian2

QUICK = ("test_refractory.py", "test_timedarray.py", "test_thresholder.py", "test_poissoninput.py")
REQUIRED_SHARE = 0.98
ROOT = Path(brian2.__file__).parent


class _Outcomes:
    def __init__(self) -> None:
        self.by_test: dict[str, str] = {}

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" or report.outcome != "passed":
            self.by_test[report.nodeid] = report.outcome


def _run_here(device: str, tests: list[str], output: Path) -> None:
    import pytest
    from brian2.tests import PreferencePlugin

    brian2.prefs["codegen.target"] = "numpy"
    if "logging.warn_for_unused_objects" in brian2.prefs:  # as Brian 2.10 does for its tests
        brian2.prefs["logging.warn_for_unused_objects"] = False
    preferences, outcomes = PreferencePlugin(brian2.prefs), _Outcomes()
    preferences.device = device
    options = ["-c", str(ROOT / "tests" / "pytest.ini"), "--confcutdir", str(ROOT), "-p", "no:cacheprovider"]
    options += ["-q", "--tb=short", "--disable-warnings", "-m", "not standalone_only and not long and not gsl"]
    pytest.main([*(str(ROOT / "tests" / test) for test in tests), *options], plugins=[preferences, outcomes])
    output.write_text(json.dumps(outcomes.by_test))


def _run(device: str, tests: list[str]) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "outcomes.json")
        command = [sys.executable, "-m", "brian2fused.brian_suite", "--worker", device, str(output), *tests]
        subprocess.run(command, cwd=folder, check=True)
        outcomes: dict[str, str] = json.loads(output.read_text())
        return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m brian2fused.brian_suite", description=__doc__)
    parser.add_argument("tests", nargs="*", help="files of brian2/tests; all by default")
    parser.add_argument("--quick", action="store_true", help=f"only {', '.join(QUICK)}")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        _run_here(arguments.worker[0], arguments.tests, Path(arguments.worker[1]))
        return 0
    fused = _run("fused", arguments.tests or list(QUICK if arguments.quick else [""]))
    others = [test for test, outcome in fused.items() if outcome != "passed"]
    stock = _run("runtime", others) if others else {}
    lost = [test for test in others if stock.get(test) == "passed"]
    passed = len(fused) - len(others)
    print(f"\nBrian {brian2.__version__}: fused passes {passed} tests; the stock runtime passes {len(lost)} more.")
    print("".join(f"  {fused[test]}: {test}\n" for test in lost), end="")
    return 0 if passed and passed >= REQUIRED_SHARE * (passed + len(lost)) else 1


if __name__ == "__main__":
    sys.exit(main())
