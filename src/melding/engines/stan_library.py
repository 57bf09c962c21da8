"""Compile a Stan program into a shared library, and call it in this process.

The headers and flags are those of CmdStan, or those in PyStan's wheel. Neither offers this
itself: PyStan drops terms that depend only on data, and BridgeStan needs sources of its own.
"""

import ctypes
import importlib.util
import os
import shlex
import subprocess
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Array
from melding.runtime.fingerprint import fingerprint
from melding.runtime.storage import cache_home, replacing
from melding.runtime.timing import compiling

from .installed import require

_SUNDIALS = ("cvodes", "idas", "kinsol", "nvecserial")


def build(source: str, backend: str) -> Path:
    """Raises a RuntimeError with the compiler's words if that fails."""
    ours = Path(__file__).with_name("stan_density.cpp").read_text(encoding="utf-8")
    home, stanc = _home(backend)
    library = (
        cache_home() / "stan" / f"density_{fingerprint(source, str(home), require(backend))}.so"
    )
    if not library.exists():
        with compiling(), tempfile.TemporaryDirectory() as name, replacing(library) as scratch:
            program, code = Path(name) / "program.stan", Path(name) / "program.cpp"
            program.write_text(source, encoding="utf-8")
            _run([stanc, "--name=program", f"--o={code}", program], home)
            text = code.read_text(encoding="utf-8").split("#ifndef USING_R")[0]
            code.write_text(text + ours, encoding="utf-8")
            compiler, linking = (
                _cmdstan_flags(home) if backend == "cmdstan" else _pystan_flags(home)
            )
            shared = ["-O2", "-w", "-shared", "-fPIC", "-fvisibility=hidden"]
            _run([*compiler, *shared, code, "-o", scratch, *linking], home)
    return library


def _home(backend: str) -> tuple[Path, Path]:
    if backend == "cmdstan":
        import cmdstanpy

        return (home := Path(cmdstanpy.cmdstan_path())), home / "bin" / "stanc"
    found = importlib.util.find_spec("httpstan")
    assert found and found.origin
    return (home := Path(found.origin).parent), home / "stanc"


def _cmdstan_flags(home: Path) -> tuple[list[str], list[str]]:
    def words(*variables: str) -> list[str]:
        printed = _run(
            [os.environ.get("MAKE", "make"), "-s", *(f"print-{v}" for v in variables)], home
        )
        values = [
            line.partition("=")[2] for line in printed.splitlines() if line.startswith(variables)
        ]
        return shlex.split(" ".join(values))

    linking = words("LDFLAGS", "LDLIBS", "SUNDIALS_TARGETS", "TBB_TARGETS")
    return words("CXX", "CXXFLAGS", "CPPFLAGS"), linking


def _pystan_flags(home: Path) -> tuple[list[str], list[str]]:
    compiler = [*shlex.split(os.environ.get("CXX", "c++")), "-std=c++17", f"-I{home / 'include'}"]
    compiler += ["-D_REENTRANT", "-DBOOST_DISABLE_ASSERTS", "-D_GLIBCXX_USE_CXX11_ABI=0"]
    linking = [f"-L{home / 'lib'}", f"-Wl,-rpath,{home / 'lib'}", "-ltbb"]
    return compiler, linking + [f"-lsundials_{name}" for name in _SUNDIALS]


def _run(command: list[Any], folder: Path) -> str:
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    except OSError as error:
        raise RuntimeError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:] or done.stdout[-3000:])
    return done.stdout


class Instance:
    """One copy of a compiled program, with its data. `stan_density.cpp` has its functions."""

    def __init__(self, path: Path) -> None:
        # This kind keeps Python's lock, so threads never share Stan's memory for gradients.
        self.library = ctypes.PyDLL(str(path))
        self.library.create.restype, self.library.text.restype = ctypes.c_void_p, ctypes.c_char_p
        self.handle = self.library.create()
        weakref.finalize(self, self.library.destroy, ctypes.c_void_p(self.handle))

    def address(self, name: str) -> int:
        return ctypes.cast(self.library[name], ctypes.c_void_p).value or 0

    def text(self) -> str:
        return self.library.text(ctypes.c_void_p(self.handle)).decode(errors="replace")

    def call(self, name: str, *arguments: str | int | Array) -> float:
        """The result is zero or a density on success, and otherwise not finite."""

        def converted(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return ctypes.c_void_p(value.ctypes.data)
            return value.encode() if isinstance(value, str) else ctypes.c_int64(value)

        function = getattr(self.library, name)
        function.restype = ctypes.c_double
        return function(ctypes.c_void_p(self.handle), *map(converted, arguments))

    def put(self, name: str, value: Array, whole: bool) -> None:
        flat, shape = value.astype(float).ravel("F"), np.array(value.shape, np.int64)
        self.call("put", name, flat, flat.size, shape, shape.size, whole)
