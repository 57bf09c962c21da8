"""Sampling time, with compilation left out."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from numba.core import event

Result = TypeVar("Result")
_local = threading.local()


def _exclude(seconds: float) -> None:
    _local.excluded = getattr(_local, "excluded", 0.0) + seconds


@contextmanager
def compiling() -> Iterator[None]:
    """Mark a block as compilation by an engine. Numba's is noticed without this."""
    start = time.perf_counter()
    yield
    _exclude(time.perf_counter() - start)


def timed(work: Callable[[], Result]) -> tuple[Result, float, float]:
    """The result of `work`, its seconds without compilation, and its seconds of compilation."""
    before, start = getattr(_local, "excluded", 0.0), time.perf_counter()
    with event.install_timer("numba:compiler_lock", _exclude):
        result = work()
    compilation = getattr(_local, "excluded", 0.0) - before
    return result, time.perf_counter() - start - compilation, compilation
