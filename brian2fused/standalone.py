"""Compiles a standalone project as two files instead of one for each code object.

Nearly all of the time goes into parsing the same headers again, above all with nvcc.
"""

from __future__ import annotations

import re
from pathlib import Path

from brian2 import get_device
from brian2.codegen.cpp_prefs import get_compiler_and_args

# brian2cuda takes // and % of integers through a single-precision division, which is wrong for counts of time steps.
EXACT_DIVISION = ("floor(1.0f*x/y)", "floor(1.0*x/y)")
# Clocks are taken to tick together if their times are within 1e-14, which after 64 s is less than their rounding.
SAME_TIME = ("#define Clock_epsilon 1e-14", "#define Clock_epsilon (1e-14 + 1e-15*fabs(clock->t[0]))")


def _own_helpers(source: str, number: int) -> str:
    """Every code object has helpers of the same names in an unnamed namespace. Give that namespace a name."""
    source, found = re.subn(r"(?m)^namespace \{", f"namespace helpers{number} {{", source)
    return (
        source.replace("using namespace brian;", f"using namespace brian; using namespace helpers{number};")
        if found
        else source
    )


def _can_join(file: Path) -> bool:
    """The files that prepare a spike queue declare their helpers outside any namespace, so two of them would clash."""
    return not (file.suffix == ".cu" and file.name.startswith("before_run_"))


def merge_sources(project: Path) -> None:
    makefile = project / "makefile"
    text = makefile.read_text()
    listed = re.search(r"(?m)^SRCS = (.*)$", text)
    if listed is None:
        raise RuntimeError(f"'{makefile}' lists no sources. This version of Brian is not supported.")
    names = [Path(name) for name in listed[1].split()]
    for stem, folder in (("all_others", "."), ("all_code_objects", "code_objects")):
        parts = [name for name in names if name.parent == Path(folder) and _can_join(project / name)]
        merged = Path(stem).with_suffix(parts[0].suffix)
        sources = [(project / part).read_text() for part in parts]
        if folder == "code_objects":
            sources = [_own_helpers(source, k).replace(*EXACT_DIVISION) for k, source in enumerate(sources)]
        (project / merged).write_text("\n".join(sources).replace(*SAME_TIME))
        names = [merged, *(name for name in names if name not in parts)]
    makefile.write_text(text.replace(listed[0], f"SRCS = {' '.join(map(str, names))}"))


def build_merged(folder: Path, run: bool) -> None:
    """Build the active standalone device's project, whose runs have been called for, and run it if asked."""
    device = get_device()
    device.build(directory=str(folder), compile=False, run=False)
    merge_sources(folder)
    device.compile_source(str(folder), get_compiler_and_args()[0], False, False)
    if run:
        device.run(str(folder), with_output=False)
