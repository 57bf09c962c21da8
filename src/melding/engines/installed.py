"""Which engines are installed, found without loading any of them into this process."""

import functools
import os
import re
import shutil
import subprocess
import warnings
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from melding.errors import MeldingError

_CONDA = "or use the conda environment in environment.yml"
FIXES = {
    "jags": f"install R, JAGS, rjags and rpy2 (on Debian, `make engines`), {_CONDA}",
    "nimble": f"install R and rpy2, then run install.packages('nimble') in R, {_CONDA}",
    "cmdstan": f"install cmdstanpy and run `install_cmdstan`, or set CMDSTAN, {_CONDA}",
    "pystan": "run `make engines`, or `pip install '.[pystan]'` in the repository",
    "pymc": "run `make engines`, or `pip install '.[pymc]'` in the repository",
    "numpyro": "run `make engines`, or `pip install '.[numpyro]'` in the repository",
}


class EngineError(MeldingError):
    """An engine is absent or refused a program. The message keeps the engine's own words."""


class Status(NamedTuple):
    """An engine's `version`, and in `fix` how to install it."""

    version: str | None  # None if the engine cannot be used.
    fix: str


def status(engine: str) -> Status:
    """The version of an engine, and how to install it.

    The engines are "jags", "nimble", "cmdstan", "pystan", "pymc" and "numpyro".
    """
    if engine not in FIXES:
        raise MeldingError(f"expected one of the engines {', '.join(FIXES)}; found {engine!r}")
    version = _version(engine, os.environ.get("CMDSTAN"), os.environ.get("PATH"))
    return Status(version, FIXES[engine])


def require(engine: str) -> str:
    version, fix = status(engine)
    if version is None:
        raise EngineError(f"{engine} is not installed; {fix}")
    return version


def _package(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


@functools.cache
def _version(engine: str, cmdstan: str | None, path: str | None) -> str | None:
    if engine in ("pymc", "numpyro"):
        version, title = _package(engine), {"pymc": "PyMC", "numpyro": "NumPyro"}[engine]
        return version and f"{title} {version}"
    if engine == "pystan":
        version = _package("pystan")
        return version and f"PyStan {version} (httpstan {_package('httpstan')})"
    if engine == "cmdstan":
        return _package("cmdstanpy") and _cmdstan_version()
    home = os.environ.get("R_HOME")
    rscript = shutil.which("Rscript", path=str(Path(home) / "bin") if home else path)
    if not (rscript and _package("rpy2")):
        return None
    query = {
        "jags": "cat('JAGS', format(rjags::jags.version()))",
        "nimble": "cat('NIMBLE', format(packageVersion('nimble')))",
    }[engine] + "; cat(' on R', format(getRversion()))"
    done = subprocess.run([rscript, "-e", query], capture_output=True, text=True, check=False)
    return done.stdout.strip().splitlines()[-1] if done.returncode == 0 else None


def _cmdstan_version() -> str | None:
    with warnings.catch_warnings(action="ignore"):  # In Jupyter it asks for widgets.
        import cmdstanpy

    try:
        makefile = (Path(cmdstanpy.cmdstan_path()) / "makefile").read_text()
    except (ValueError, OSError):
        return None
    found = re.search(r"CMDSTAN_VERSION := (\S+)", makefile)
    return f"CmdStan {found[1] if found else '(unknown version)'}"
