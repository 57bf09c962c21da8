"""A clock that stops during compilation, so that the time spent sampling can be told apart."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from numba.core import event

Result = TypeVar("Result")
_compiling_threads: set[int] = set()


class _Stops(threading.local, event.Listener):
    depth = 0  # Compilations may be nested, and only the outermost counts.
    since = total = 0.0

    def on_start(self, _: Any = None) -> None:
        if not self.depth:
            self.since = time.perf_counter()
            _compiling_threads.add(threading.get_ident())
        self.depth += 1

    def on_end(self, _: Any = None) -> None:
        self.depth -= 1
        if not self.depth:
            self.total += time.perf_counter() - self.since
            _compiling_threads.discard(threading.get_ident())


_stops = _Stops()
event.register("numba:compiler_lock", _stops)


@contextmanager
def compiling() -> Iterator[None]:
    """Mark a block as compilation by an engine. Numba's is noticed without this."""
    _stops.on_start()
    try:
        yield
    finally:
        _stops.on_end()


def count_as_compiling(seconds: float) -> None:
    """For an engine that compiles and samples in one call, and then says how long each took."""
    _stops.total += seconds


def is_compiling() -> bool:
    return bool(_compiling_threads)


def now() -> float:
    return time.perf_counter() - _stops.total


def timed(work: Callable[[], Result]) -> tuple[Result, float, float]:
    """The result of `work`, its seconds without compilation, and its seconds of compilation."""
    start, before = now(), _stops.total
    return work(), now() - start, _stops.total - before
