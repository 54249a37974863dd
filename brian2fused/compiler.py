"""Finds the C++ compiler and turns source code into a shared library."""

from __future__ import annotations

import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

INCLUDE = Path(__file__).parent / "include"
# No -ffast-math: it hides NaN, and older compilers make it change the whole process's arithmetic.
FLAGS = (
    *("-std=c++17", "-O2", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-fwrapv", "-w"),
    "--param=avoid-fma-max-bits=0",  # or GCC splits the products' multiply-adds in two on AMD; Clang ignores it
)
LINK_FLAGS = ("-shared", "-fPIC", "-pthread", "-fvisibility-inlines-hidden")


class CompilerError(RuntimeError):
    """There is no C++ compiler, or it rejected the code."""


def _processor() -> str:
    """What `-march=native` depends on. Machines that share a home folder must not share binaries."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    wanted = ("flags", "Features", "model name", "CPU part")
    return "\n".join(sorted({line for line in lines if line.startswith(wanted)}))


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    fingerprint: str  # of all that decides the binary, except the kernel's own source

    def build(self, source: str) -> bytes:
        with tempfile.TemporaryDirectory(prefix="brian2fused-") as folder:
            code, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
            code.write_text(source, encoding="utf-8")
            command = [*self.command, f"-I{INCLUDE}", str(code), "-o", str(library)]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
            if done.returncode:
                raise CompilerError(f"{self.command[0]} could not compile the model:\n{done.stderr[:3000]}")
            return library.read_bytes()


def find_compiler() -> Compiler:
    """The compiler named by ``CXX``, or else the first of g++, clang++ and c++ on the path.

    Returns:
        The compiler, whose `command` has all its flags, with those of ``BRIAN2FUSED_FLAGS``.

    Raises:
        CompilerError: There is none.
    """
    return _find(os.environ.get("CXX", ""), os.environ.get("BRIAN2FUSED_FLAGS"), os.environ.get("PATH"))


@functools.cache
def _find(named: str, flags: str | None, path: str | None) -> Compiler:
    candidates = [shlex.split(named)] if named.strip() else [["g++"], ["clang++"], ["c++"]]
    command = next((words for words in candidates if shutil.which(words[0], path=path)), None)
    if command is None:
        looked = f"CXX is '{named}', which does not exist" if named.strip() else "looked for g++, clang++ and c++"
        raise CompilerError(
            f"No C++ compiler was found ({looked}). Install one: 'apt install g++' on Debian or Ubuntu, "
            "'dnf install gcc-c++' on Fedora, 'xcode-select --install' on macOS."
        )
    native = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
    words = (*command, *FLAGS, *LINK_FLAGS, *shlex.split(native if flags is None else flags))
    version = subprocess.run([*command, "--version"], capture_output=True, text=True, check=False).stdout
    headers = [header.read_text(encoding="utf-8") for header in sorted(INCLUDE.glob("*.h"))]
    return Compiler(words, hashlib.sha256("\0".join([*words, version, _processor(), *headers]).encode()).hexdigest())
