"""Compile a Stan program into a shared library, and call it in this process.

The headers and flags are those of CmdStan, or those in PyStan's wheel. Neither offers this
itself: PyStan drops terms that depend only on data, and BridgeStan needs sources of its own.
"""

import ctypes
import importlib.util
import os
import shlex
import subprocess
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Array
from melding.engines.installed import require
from melding.runtime.clock import compiling
from melding.runtime.fingerprint import Description, source_hash
from melding.runtime.storage import cache_home, replacing, scratch_folder

MODEL_NAME = "program__"  # No Stan variable can end in two underscores, so none can clash.
_HERE = Path(__file__).parent


def build(source: str, backend: str) -> Path:
    """Raises a RuntimeError with the compiler's words if that fails."""
    home, stanc = _home(backend)
    # Of our own files only those that say how it is compiled, so other edits cost nothing.
    recipe = source_hash(_HERE, "library.*"), source_hash(_HERE, "*.cpp")
    folder = cache_home() / "stan" / Description(str(home), require(backend), recipe).key
    library = folder / f"density_{Description(source).key}.so"
    if not library.exists():
        with compiling(), scratch_folder() as work, replacing(library) as scratch:
            program, code = work / "program.stan", work / "program.cpp"
            program.write_text(source, encoding="utf-8")
            _run([stanc, f"--name={MODEL_NAME}", f"--o={code}", program], home)
            code.write_bytes(code.read_bytes() + (_HERE / "density.cpp").read_bytes())
            if backend == "cmdstan":
                _compile_with_cmdstan(home, code, scratch, folder / "solvers.o")
            else:
                _compile_with_pystan(home, code, scratch)
    return library


def _home(backend: str) -> tuple[Path, Path]:
    if backend == "cmdstan":
        import cmdstanpy

        home = Path(cmdstanpy.cmdstan_path())
        return home, home / "bin" / "stanc"
    found = importlib.util.find_spec("httpstan")
    assert found and found.origin
    home = Path(found.origin).parent
    return home, home / "stanc"


def _compile_with_cmdstan(home: Path, code: Path, library: Path, solvers: Path) -> None:
    make = [os.environ.get("MAKE", "make"), "-s", "-f", "makefile", "-f", _HERE / "library.mk"]
    if not solvers.exists():
        with replacing(solvers) as scratch:
            _run([*make, "melding-solvers"], home, OUTPUT=scratch)
    _run([*make, "melding-library"], home, SOURCE=code, SOLVERS=solvers, OUTPUT=library)


def _compile_with_pystan(home: Path, code: Path, library: Path) -> None:
    command = [*shlex.split(os.environ.get("CXX", "c++")), "-std=c++17", f"-I{home / 'include'}"]
    command += ["-D_REENTRANT", "-DBOOST_DISABLE_ASSERTS", "-D_GLIBCXX_USE_CXX11_ABI=0"]
    command += ["-O2", "-w", "-shared", "-fPIC", "-fvisibility=hidden", str(code)]
    command += [f"-L{home / 'lib'}", f"-Wl,-rpath,{home / 'lib'}", "-ltbb"]
    command += [f"-lsundials_{name}" for name in ("cvodes", "idas", "kinsol", "nvecserial")]
    _run([*command, "-o", library], home)


def _run(command: list[Any], folder: Path, **variables: Path) -> None:
    environment = os.environ | {name: str(path) for name, path in variables.items()}
    try:
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    except OSError as error:
        raise RuntimeError(f"cannot run {command[0]}: {error.strerror}") from None
    except subprocess.CalledProcessError as error:
        raise RuntimeError(error.stderr[-3000:].decode(errors="replace")) from None


class Instance:
    """One copy of a compiled program, with its data. `density.cpp` has its functions."""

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
