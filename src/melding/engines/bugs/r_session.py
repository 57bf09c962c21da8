"""The embedded R session. Arguments cross as R values, so nothing is ever pasted into R code."""

import functools
import os
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Array, Values
from melding.engines.installed import EngineError

# R has one interpreter and one random stream, so a chain holds this from start to finish.
LOCK = threading.RLock()


class RError(Exception):
    """R's own message."""


@functools.cache
def _session() -> tuple[Any, Any, int]:
    from rpy2 import rinterface
    from rpy2.rinterface_lib import callbacks

    callbacks.consolewrite_print = callbacks.consolewrite_warnerror = lambda text: None
    library_path = os.environ.get("LD_LIBRARY_PATH")
    rinterface.initr_simple()
    # rpy2 exports R's library path, from which a later worker could load another Python's library.
    os.environ.pop("LD_LIBRARY_PATH", None)
    if library_path is not None:
        os.environ["LD_LIBRARY_PATH"] = library_path
    bridge = rinterface.baseenv["new.env"](parent=rinterface.globalenv)
    for script in ("jags.R", "dialect.R", "priors.R", "nimble.R"):
        rinterface.baseenv["sys.source"](str(Path(__file__).with_name(script)), envir=bridge)
    return rinterface, bridge, os.getpid()


def _to_r(value: Any) -> Any:
    rinterface = _session()[0]
    if isinstance(value, rinterface.Sexp):
        return value
    if isinstance(value, Mapping):
        return rinterface.baseenv["list"].rcall([(k, _to_r(v)) for k, v in value.items()])
    if isinstance(value, str | list):
        return rinterface.StrSexpVector([value] if isinstance(value, str) else value)
    array = np.asarray(value, float)
    flat = np.ascontiguousarray(array.ravel(order="F"))  # R is column-major.
    vector = rinterface.FloatSexpVector(flat)
    for position in np.flatnonzero(np.isnan(flat)):
        vector[int(position)] = rinterface.NA_Real
    if array.ndim > 1:
        vector.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return vector


def call(function: Any, *arguments: Any) -> Any:
    """Call an R function, or the one of that name in the bridge's scripts."""
    rinterface, bridge, process = _session()
    if process != os.getpid():
        raise EngineError(
            "R does not survive a fork. Give `workers` a number, or an executor whose processes "
            "are spawned: ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    if isinstance(function, str):
        function = bridge[function]
    try:
        with LOCK:
            return function(*map(_to_r, arguments))
    except rinterface.embedded.RRuntimeError as error:
        text = str(error)
        # R puts the failing call before its message, and that call is ours, not the user's.
        raise RError(text.split(" : ", 1)[-1].removeprefix("Error: ")) from None


def of_vector(function: Any) -> Callable[[Array], Any]:
    """An R function of a vector with no gaps, for calls so many that their overhead counts."""
    vector = _session()[0].FloatSexpVector

    def quick(x: Array) -> Any:
        with LOCK:
            return function(vector.from_memoryview(memoryview(x)))  # type: ignore[arg-type]

    return quick


def columns(matrix: Any) -> Values:
    """The columns of an R matrix, by name."""
    rows = np.array(matrix)  # Not `memoryview()`, which corrupts a reference count in rpy2 3.5.
    return dict(zip(matrix.do_slot("dimnames")[1], rows.T, strict=True))
