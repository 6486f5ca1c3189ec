"""Compiles C++ to a shared library, once for each source, compiler and processor."""

import ctypes
import hashlib
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from closure.fusion.values import Unsupported

# None reorders arithmetic or assumes it finite. As built-ins, sin and cos merge into a scalar call.
_FLAGS = (
    "-O3",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-builtin-sin",
    "-fno-builtin-cos",
    "-fPIC",
)
# Used where they work: clang may lack libomp, and Apple's rejects -fopenmp.
_OPTIONAL_FLAGS = ("-march=native", "-fopenmp")
_PROBE = (
    "int f(int* a) {\n#pragma omp parallel for\nfor (int i = 0; i < 9; i++) a[i] = i; return 0; }"
)
# Interleaves the long chains of a WENO reconstruction, which gains a tenth.
_GCC_FLAGS = ("-fschedule-insns", "-fsched-pressure")


def find_compiler() -> str | None:
    """The C++ compiler that `CXX` names, or else the first of the usual ones."""
    names = [os.environ["CXX"]] if "CXX" in os.environ else ["g++", "clang++", "cl"]
    return next(filter(None, map(shutil.which, names)), None)


def _run(compiler: str, source: str, *arguments: str) -> bytes:
    command = [compiler, *_FLAGS, "-x", "c++", "-", *arguments]
    done = subprocess.run(command, input=source.encode(), capture_output=True, check=False)
    if done.returncode:
        raise Unsupported(f"code that {compiler} refuses: {done.stderr.decode(errors='replace')}")
    return done.stdout


@cache
def _target(compiler: str) -> tuple[tuple[str, ...], bytes]:
    """The flags that work, and the macros, which name the compiler and the instructions it uses."""
    flags = []
    with tempfile.TemporaryDirectory() as folder:
        for flag in _OPTIONAL_FLAGS:
            with suppress(Unsupported):
                _run(compiler, _PROBE, flag, "-shared", "-o", f"{folder}/probe.so")
                flags.append(flag)
    macros = b"".join(sorted(_run(compiler, "", *flags, "-E", "-dM").splitlines()))
    return (*flags, *(() if b"__clang__" in macros else _GCC_FLAGS)), macros


def _digest(*contents: bytes) -> str:
    return hashlib.sha256(b"".join(contents)).hexdigest()[:32]


def load(source: str, folder: Path) -> ctypes.CDLL:
    """The library that `source` compiles to, from `folder` if it is there and whole."""
    compiler = find_compiler()
    if compiler is None:
        raise Unsupported("C++, and no compiler was found")
    tuning, target = _target(compiler)
    key = _digest(source.encode(), repr(_FLAGS + tuning).encode(), target)
    # Loading a truncated library would crash, so its name carries its checksum.
    for library in folder.glob(f"{key}-*.so"):
        if library.stem == f"{key}-{_digest(library.read_bytes())}":
            return ctypes.CDLL(str(library))
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as private:
        built = Path(private) / "library.so"
        _run(compiler, source, *tuning, "-shared", "-o", str(built))
        library = built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")
    return ctypes.CDLL(str(library))
