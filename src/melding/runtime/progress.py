"""How far the running tasks have got, and the bar that shows it.

A task may be in another process, and deep in compiled code. So a thread beside it writes its count
of sweeps to a small file, and a thread beside the bar reads those files. A task on another machine
finds no such folder, and shows only when it ends.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from tqdm import tqdm

from melding.arrays import Array

from . import clock
from .storage import scratch_folder

INTERVAL = 0.5  # Seconds between reports.
_LAYOUT = "{l_bar}{bar}| {n}/{total} sweeps [{elapsed}{postfix}]"
_task = threading.local()


@contextmanager
def _repeating(work: Callable[[], None]) -> Iterator[None]:
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(INTERVAL):
            work()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


class Meter:
    """One task's progress. `check` sees its count between blocks of sweeps, and may stop it."""

    def __init__(self, path: Path | None, check: Callable[[int], None] | None = None) -> None:
        self.path, self.check, self.sweeps = path, check, np.zeros(1)

    @contextmanager
    def running(self) -> Iterator[None]:
        _task.meter = self
        try:
            with _repeating(self._write):
                yield
        finally:
            _task.meter = None

    def _write(self) -> None:
        if self.path:
            with suppress(OSError):  # The folder is on another machine, or its disk is full.
                self.path.write_text(f"{self.sweeps[0]:.0f} {clock.is_compiling():d}")


def watch(sweeps: Array) -> None:
    """Before a block of sweeps: the loop counts them in `sweeps[0]`."""
    meter = getattr(_task, "meter", None)
    if meter:
        meter.sweeps = sweeps
        if meter.check:
            meter.check(int(sweeps[0]))


class Bar(ExitStack):
    """For tasks of so many `sweeps` each. With none, it shows only the time and any compilation."""

    def __init__(self, label: str, sweeps: list[int], shown: bool) -> None:
        super().__init__()
        self.sweeps, self.done = sweeps, [0] * len(sweeps)
        layout = _LAYOUT if sweeps else "{desc}: [{elapsed}{postfix}]"
        options = {"bar_format": layout, "delay": 1, "leave": False, "miniters": 0}
        quiet = {} if shown else {"disable": True}
        self.bar = self.enter_context(tqdm(desc=label, total=sum(sweeps), **options | quiet))
        self.folder, self.sampling_seconds = None, 0.0
        if not self.bar.disable:
            self.folder = self.enter_context(scratch_folder())
            self.enter_context(_repeating(self._refresh))

    def path(self, task: int) -> Path | None:
        return self.folder and self.folder / str(task)

    def finish(self, task: int) -> None:
        self.done[task] = self.sweeps[task]

    def _refresh(self) -> None:
        assert self.folder
        is_compiling, running = clock.is_compiling(), 0
        for path in self.folder.iterdir():
            task, report = int(path.name), path.read_text().split()
            if report and self.done[task] < self.sweeps[task]:  # It is empty while being written.
                running += min(int(report[0]), self.sweeps[task])  # Warm-up may run long.
                is_compiling |= report[1] == "1"
        count = max(self.bar.n, sum(self.done) + running)
        self.sampling_seconds += 0 if is_compiling else INTERVAL
        note = "compiling" if is_compiling else ""
        if count and not is_compiling:
            left = self.sampling_seconds * (sum(self.sweeps) / count - 1)
            note = f"{tqdm.format_interval(left)} left"
        self.bar.set_postfix_str(note, refresh=False)
        self.bar.update(count - self.bar.n)
