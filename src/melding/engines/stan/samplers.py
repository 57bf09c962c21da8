"""One chain of Stan's own sampler, through cmdstanpy or PyStan."""

import contextlib
import functools
import importlib
import io
import logging
import multiprocessing
import os
import re
import shlex
import shutil
import threading
import warnings
from collections.abc import Iterator, Mapping, MutableMapping
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Values
from melding.engines.installed import require
from melding.model.part import Length
from melding.runtime.clock import compiling
from melding.runtime.fingerprint import Description
from melding.runtime.storage import cache_home, replacing, scratch_folder

from .library import MODEL_NAME

# cmdstanpy's name for each setting, and PyStan's.
SETTINGS = {
    "adapt_delta": "delta",
    "max_treedepth": "max_depth",
    "step_size": "stepsize",
    "adapt_init_phase": "init_buffer",
    "adapt_metric_window": "window",
    "adapt_step_size": "term_buffer",
    "metric": "",
}
_PYSTAN = threading.RLock()  # It has one thread, and quietening it changes the whole process.
# A filter set around each call could be undone by another thread.
warnings.filterwarnings("ignore", module="httpstan")


def prepare(backend: str, code: str, data: Values) -> None:
    _cmdstan_model(code) if backend == "cmdstan" else _pystan_model(code, data, 1)


def run(
    backend: str,
    code: str,
    data: Values,
    initial: Values,
    settings: Mapping[str, Any],
    length: Length,
    seed: int,
) -> Values:
    """Every variable and statistic, with the draw as first axis."""
    warmup, sweeps = max(length.warmup, 20), length.draws * length.thin
    if backend == "cmdstan":
        with scratch_folder() as folder:
            fit = _cmdstan_model(code).sample(
                data,
                chains=1,
                seed=seed,
                inits=initial or None,
                iter_warmup=warmup,
                iter_sampling=sweeps,
                thin=length.thin,
                sig_figs=12,
                output_dir=folder,
                show_progress=False,
                **settings,
            )
            statistics = {name: draws[:, 0] for name, draws in fit.method_variables().items()}
            return {k: np.array(v) for k, v in (fit.stan_variables() | statistics).items()}
    if settings.get("metric", "diag_e") != "diag_e":
        raise ValueError("PyStan has only the diagonal metric; use backend='cmdstan'")
    fit = _quietly(
        _pystan_model(code, data, seed).sample,
        num_chains=1,
        num_warmup=warmup,
        num_samples=sweeps,
        num_thin=length.thin,
        init=[{name: array.tolist() for name, array in initial.items()}],
        **{SETTINGS[name]: value for name, value in settings.items() if SETTINGS[name]},
    )
    return {
        name: np.moveaxis(fit[name], -1, 0).reshape(-1, *shape)
        for name, shape in zip(fit.param_names, fit.dims, strict=True)
        if all(shape)
    } | {name: fit[name][0] for name in fit.sample_and_sampler_param_names}


def _cmdstan_model(code: str) -> Any:
    import cmdstanpy

    cmdstanpy.utils.get_logger().setLevel(logging.CRITICAL)
    key = Description(code, MODEL_NAME, cmdstanpy.cmdstan_path(), require("cmdstan")).key
    executable = cache_home() / "stan" / f"model_{key}{'.exe' if os.name == 'nt' else ''}"
    if not executable.exists():
        # Built from a copy, so that nothing is written beside the user's file.
        with compiling(), scratch_folder() as folder, replacing(executable) as scratch:
            copy = folder / "model.stan"
            copy.write_text(code, encoding="utf-8")
            # Not with --O1, which can change what a program computes.
            built = cmdstanpy.CmdStanModel(stan_file=copy, stanc_options={"name": MODEL_NAME})
            shutil.copy(str(built.exe_file), scratch)
    return cmdstanpy.CmdStanModel(exe_file=executable)


def _pystan_model(code: str, data: Values, seed: int) -> Any:
    stan, lists = importlib.import_module("stan"), {k: v.tolist() for k, v in data.items()}
    with _PYSTAN, compiling(), scratch_folder() as folder:
        # PyStan compiles with setuptools, which would leave `build/` in the working folder.
        settings = folder / "setup.cfg"
        settings.write_text(f"[build]\nbuild_base = {folder}\n", encoding="utf-8")
        config = os.environ.get("DIST_EXTRA_CONFIG", str(settings))
        flags = os.environ.get("CPPFLAGS", "") + " -w -g0"  # No warnings or debugging symbols.
        # Under conda, the linker would find CmdStan's newer TBB in place of PyStan's own.
        tbb = Path(importlib.import_module("httpstan").__path__[0], "lib", "libtbb.so.2")
        own = f" -Wl,--no-as-needed {shlex.quote(str(tbb))}" if tbb.exists() else ""
        linking = os.environ.get("LDFLAGS", "") + own
        with _changed(os.environ, DIST_EXTRA_CONFIG=config, CPPFLAGS=flags, LDFLAGS=linking):
            return _quietly(stan.build, code, data=lists, random_seed=seed)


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
def _changed(settings: MutableMapping[str, Any], **values: Any) -> Iterator[None]:
    before = {name: settings[name] for name in values if name in settings}
    settings.update(values)
    try:
        yield
    finally:
        for name in values:
            del settings[name]
        settings.update(before)


def _quietly(function: Any, *arguments: Any, **options: Any) -> Any:
    sink, logger = io.StringIO(), logging.getLogger("httpstan")
    handler = logging.StreamHandler(sink)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        with (
            _PYSTAN,
            # PyStan samples in child processes, which a daemon such as a Dask worker may not have.
            _changed(vars(multiprocessing.current_process())["_config"], daemon=False),
            contextlib.redirect_stdout(sink),
            contextlib.redirect_stderr(sink),
        ):
            return _pystan_thread(os.getpid()).submit(function, *arguments, **options).result()
    except ValueError as error:  # For a bad program, only the log has the line number.
        logged = re.search(r"""((?:Syntax|Semantic) error in .*?)["']\)`""", sink.getvalue())
        raise ValueError(logged[1] if logged else error) from None
    finally:
        logger.removeHandler(handler)
