"""Run tasks here, in local processes or on any executor, with the same results."""

import atexit
import gc
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager
from typing import Any

import loky
from tqdm import tqdm

from melding.errors import MeldingError

from .fingerprint import Description
from .user_code import pack

# A number of processes, None for one on each core, an Executor, or a Dask client.
Workers = Any
QUEUED_BYTES = 50e6  # Beyond this, a task is not packed until a local worker is free for it.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Loky would take a worker's compiled code for a leak, and restart it with a warning.
_ROOM_TO_GROW = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e9"}


def cores() -> int:
    return loky.cpu_count()


def check_workers(workers: Workers) -> None:
    counted = isinstance(workers, int) and workers >= 1
    if not (counted or workers is None or hasattr(workers, "submit")):
        raise MeldingError(f"workers must be a positive number or an executor; found {workers!r}")


def run_tasks(
    tasks: Sequence[Callable[[], Any]], workers: Workers, code: Description | None = None
) -> Generator[tuple[int, Any], None, None]:
    """Yield each task's position and result as it finishes. A task's error is raised here.

    The user's `code` is sent by value. Without it, workers import what the tasks name.
    """
    workers = workers or cores()
    if in_this_process(workers, len(tasks)):
        yield from ((position, task()) for position, task in enumerate(tasks))
        return
    executor, waiting = _executor(workers), deque(enumerate(tasks))
    fewest = workers if isinstance(workers, int) else len(tasks)
    sent: dict[Future[Any], tuple[int, int]] = {}  # Each task's position and size.

    def top_up() -> None:
        while waiting and (len(sent) < fewest or sum(n for _, n in sent.values()) < QUEUED_BYTES):
            position, task = waiting.popleft()
            packed = pack(task, code)
            with _holding_interrupts():
                sent[executor.submit(_run, packed)] = position, len(packed)

    try:
        top_up()
        while sent:
            future = next(as_completed(sent))
            position, _ = sent.pop(future)
            top_up()
            yield position, future.result()
    finally:
        for future in sent:
            if future.cancel():  # Stopping the workers makes loky fail it too, which would raise.
                future.set_exception = lambda exception: None  # type: ignore[method-assign]
        if sent:  # Nobody is waiting for what they are doing.
            stop(workers)


def _executor(workers: Workers) -> Executor:
    if isinstance(workers, int):
        # Fresh interpreters, not forks, which R does not survive. They are kept for reuse,
        # and replaced when the surroundings that they inherited have changed.
        surroundings = dict(os.environ), os.getcwd(), list(sys.path)
        return loky.get_reusable_executor(
            workers,
            timeout=120,
            env=_ONE_THREAD | _ROOM_TO_GROW,
            initializer=_start_worker,
            initargs=(os.getpid(), surroundings),
        )
    return workers.get_executor(pure=False) if hasattr(workers, "get_executor") else workers


@contextmanager
def _holding_interrupts() -> Iterator[None]:
    """A worker that starts here never sees Ctrl-C. The user's process does, and stops it."""
    mask = getattr(signal, "pthread_sigmask", lambda how, signals: ())  # Windows has none.
    before = mask(getattr(signal, "SIG_BLOCK", 0), {signal.SIGINT})
    try:
        yield
    finally:
        mask(getattr(signal, "SIG_SETMASK", 0), before)


def _start_worker(parent: int, surroundings: object) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a killed worker would leak.
    exit_quickly()


def stop(workers: Workers) -> None:
    """Stop any local workers. The next tasks get new ones."""
    if is_local(workers):
        executor: Any = _executor(workers or cores())
        executor.shutdown(kill_workers=True)


def is_local(workers: Workers) -> bool:
    return not hasattr(workers, "submit")


def in_this_process(workers: Workers, tasks: int) -> bool:
    return is_local(workers) and ((workers or cores()) == 1 or tasks <= 1)


def exit_quickly() -> None:
    """Skip Python's last garbage collections, which take a second once numba is loaded."""
    atexit.register(gc.freeze)


def _run(packed: bytes) -> Any:
    try:
        return pickle.loads(packed)()
    except Exception as error:
        try:
            pickle.loads(pack(error))
        except Exception:  # It could not be rebuilt in the user's process, which would lose it.
            raise RuntimeError(f"{type(error).__name__}: {error}") from error
        raise
