"""Stan, through cmdstanpy where CmdStan is installed and otherwise through PyStan."""

import contextlib
import functools
import importlib
import io
import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Values
from melding.errors import MeldingError, listed
from melding.files.stan_output import STATISTICS, with_depth_flag
from melding.files.tables import read_text
from melding.model.part import Length, part_of
from melding.runtime.fingerprint import fingerprint
from melding.runtime.storage import cache_home, replacing
from melding.runtime.timing import compiling

from .installed import FIXES, EngineError, require, status
from .program import Program, ProgramPart

BACKENDS = ("cmdstan", "pystan")


def default_backend() -> str:
    # A CMDSTAN that is set but wrong is a mistake to report, not a reason to use something else.
    if (named := os.environ.get("CMDSTAN")) and not (Path(named) / "makefile").is_file():
        raise EngineError(f"CMDSTAN: expected a CmdStan installation; found none at {named}")
    for backend in BACKENDS:
        if status(backend).version:
            return backend
    raise EngineError(
        f"Stan is not installed; for PyStan, {FIXES['pystan']}; for CmdStan, {FIXES['cmdstan']}"
    )


class Stan(Program):
    """A Stan program. It can stand wherever its draws are only stored.

    Links may be parameters, transformed parameters or generated quantities. Each needs a
    neighbour that has a density. `backend` is "cmdstan" or "pystan"; by default, the first of
    those that is installed. The other arguments are those of every program.
    """

    engine = "stan"

    def __init__(self, *arguments: Any, backend: str | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if backend not in (None, *BACKENDS):
            raise MeldingError(f"backend must be one of {listed(BACKENDS)}; found {backend!r}")
        self.backend = backend
        self.source = _with_includes(self.source, self.path.parent)
        self.data = data = dict(self.data)
        for name, array in data.items():
            if np.isnan(array).any():
                raise MeldingError(
                    f"'{name}' for '{self.name}' has missing values, which Stan data cannot"
                )
            # Stan reads a whole number as a real, but not the other way round.
            if np.all((np.abs(array) < 2**31) & (array == np.round(array))):
                data[name] = array.astype(np.int64)


@part_of.register(Stan)
class _StanPart(ProgramPart):
    def __init__(self, model: Stan) -> None:
        super().__init__(model)
        self.backend = model.backend

    def _backend(self) -> str:
        backend = self.backend or default_backend()
        require(backend)
        return backend

    def prepare(self) -> None:
        self._guarded(self._cmdstan_model if self._backend() == "cmdstan" else self._pystan_model)

    def run(self, length: Length, seed: int) -> Values:
        sampler = self._run_cmdstan if self._backend() == "cmdstan" else self._run_pystan
        values = self._guarded(sampler, length, seed)
        if missing := [name for name in self.recorded if name not in values]:
            raise EngineError(
                f"{self.path}: expected a variable {missing[0]}; found {listed(values)}"
            )
        statistics = {name: values[name] for name in STATISTICS if name in values}
        return {name: values[name] for name in self.recorded} | with_depth_flag(statistics)

    def text_that_reads_data(self) -> str:
        text = re.sub(r"//.*|/\*[\s\S]*?\*/", "", self.source)
        block = re.search(r"(?:^|\})\s*data\s*\{([^}]*)", text)
        return block[1] if block else ""

    def _guarded(self, work: Any, *arguments: Any) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return work(*arguments)
        except (ValueError, RuntimeError) as error:
            raise EngineError(
                f"{self.path}: Stan says: {_shorten(str(error), self.path.name)}"
            ) from None

    def _cmdstan_model(self) -> Any:
        import cmdstanpy

        cmdstanpy.utils.get_logger().setLevel(logging.CRITICAL)
        key = fingerprint(self.source, cmdstanpy.cmdstan_path(), require("cmdstan"))
        executable = cache_home() / "stan" / f"model_{key}{'.exe' if os.name == 'nt' else ''}"
        if not executable.exists():
            # Built from a copy, so that nothing is written beside the user's file.
            with (
                compiling(),
                tempfile.TemporaryDirectory() as folder,
                replacing(executable) as scratch,
            ):
                copy = Path(folder) / "model.stan"
                copy.write_text(self.source, encoding="utf-8")
                built = cmdstanpy.CmdStanModel(stan_file=copy, stanc_options={"O1": True})
                scratch.write_bytes(Path(str(built.exe_file)).read_bytes())
                scratch.chmod(0o700)
        return cmdstanpy.CmdStanModel(exe_file=executable)

    def _run_cmdstan(self, length: Length, seed: int) -> Values:
        with tempfile.TemporaryDirectory() as folder:
            fit = self._cmdstan_model().sample(
                self.data,
                chains=1,
                seed=seed,
                inits=self.initial or None,
                iter_warmup=max(length.warmup, 20),
                iter_sampling=length.draws * length.thin,
                thin=length.thin,
                sig_figs=12,
                output_dir=folder,
                show_progress=False,
            )
            statistics = {name: draws[:, 0] for name, draws in fit.method_variables().items()}
            return {k: np.array(v) for k, v in (fit.stan_variables() | statistics).items()}

    def _pystan_model(self, seed: int = 1) -> Any:
        stan = importlib.import_module("stan")

        data = {name: array.tolist() for name, array in self.data.items()}
        with compiling(), _building_elsewhere():
            return _quietly(stan.build, self.source, data=data, random_seed=seed)

    def _run_pystan(self, length: Length, seed: int) -> Values:
        fit = _quietly(
            self._pystan_model(seed).sample,
            num_chains=1,
            num_warmup=max(length.warmup, 20),
            num_samples=length.draws * length.thin,
            num_thin=length.thin,
            init=[{name: array.tolist() for name, array in self.initial.items()}],
        )
        return {
            name: np.moveaxis(fit[name], -1, 0).reshape(-1, *shape)
            for name, shape in zip(fit.param_names, fit.dims, strict=True)
            if all(shape)
        } | {name: fit[name][0] for name in fit.sample_and_sampler_param_names}


@functools.cache
def _pystan_thread(process: int) -> ThreadPoolExecutor:
    """PyStan starts an event loop, which Jupyter's own thread cannot do. It must always be the
    same other thread, as Stan keeps its memory with the thread that loaded the model."""
    # PyStan keeps a copy of every fit, and those may describe patients.
    copies = importlib.import_module("httpstan.cache").cache_directory()
    copies.mkdir(parents=True, exist_ok=True)
    copies.chmod(0o700)
    # An exiting worker waits for its children, and nothing else tells PyStan's to stop.
    # The priority puts this ahead of closing the queue that reaches them.
    children = importlib.import_module("httpstan.services_stub").executor
    Finalize(None, children.shutdown, exitpriority=100)
    return ThreadPoolExecutor(1)


@contextlib.contextmanager
def _building_elsewhere() -> Iterator[None]:
    """PyStan compiles with setuptools, which would leave `build/` in the working folder."""
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder) / "setup.cfg"
        settings.write_text(f"[build]\nbuild_base = {folder}\n", encoding="utf-8")
        os.environ.setdefault("DIST_EXTRA_CONFIG", str(settings))
        try:
            yield
        finally:
            if os.environ.get("DIST_EXTRA_CONFIG") == str(settings):
                del os.environ["DIST_EXTRA_CONFIG"]


def _quietly(function: Any, *arguments: Any, **options: Any) -> Any:
    sink, logger = io.StringIO(), logging.getLogger("httpstan")
    handler = logging.StreamHandler(sink)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        with contextlib.redirect_stdout(sink), contextlib.redirect_stderr(sink):
            return _pystan_thread(os.getpid()).submit(function, *arguments, **options).result()
    except ValueError as error:  # For a bad program, only the log has the line number.
        logged = re.search(r"""((?:Syntax|Semantic) error in .*?)["']\)`""", sink.getvalue())
        raise ValueError(logged[1] if logged else error) from None
    finally:
        logger.removeHandler(handler)


def _with_includes(source: str, folder: Path, depth: int = 0) -> str:
    def included(match: re.Match[str]) -> str:
        if depth > 10:
            raise EngineError(f"{folder / match[1]}: expected includes to end; found a cycle")
        return _with_includes(read_text(folder / match[1]), folder, depth + 1)

    return re.sub(
        r"""(?m)^[ \t]*#include\s*[<"']?([^>"'\n]+?)[>"']?[ \t]*(//.*)?$""", included, source
    )


def _shorten(message: str, file_name: str) -> str:
    """Stan's own words, without the listing of the code or the command that ran it."""
    message = message.replace("\\n", "\n").replace("\\'", "'")
    found = re.search(
        r"(Syntax error|Semantic error|Exception:|Initialization|Rejecting)[\s\S]*", message
    )
    text = re.sub(r"-{10,}[\s\S]*?-{10,}", "", found[0] if found else message)
    text = re.split(r"Command and output files|Command \[|make: |Consider re-running", text)[0]
    return re.sub(r"'[^']*\.stan'", lambda _: f"'{file_name}'", " ".join(text.split()))[:500]
