"""How far the running tasks have got, and the bar that shows it.

A task may be in another process, and deep in compiled code. So a thread beside it writes its count
of sweeps to a small file, and a thread beside the bar reads those files. A task on another machine
finds no such folder, and shows only when it ends.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from melding.arrays import Array

from . import clock
from .storage import scratch_folder

INTERVAL = 0.5  # Seconds between reports.
LONG, LEAST_WATCHED = 60, 5  # Seconds: of a stage worth a notice, and of work to tell that from.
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


class _OneLine(tqdm):
    """In place of a bar, whose every redraw a log would keep."""

    is_written = False

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        is_closing = msg is not None
        if not (self.is_written or is_closing):
            self.is_written = True
            size = f": {self.total:,} {self.unit}" if self.total else ""
            print(f"{self.desc}{size}", file=self.fp, flush=True)
        return False


def progress_bar(label: str, total: int, unit: str, **options: Any) -> tqdm:
    """Shown after a second: as a bar in a terminal or a notebook, and elsewhere as one line."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    kind = tqdm if in_notebook or (sys.stderr and sys.stderr.isatty()) else _OneLine
    return kind(desc=label, total=total, unit=unit, delay=1, leave=False, **options)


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
    """For tasks of so many `sweeps` each. With none, it shows only the time and any compilation.

    The `advice` on how to shorten them is given once, if their pace shows that they will be long.
    """

    def __init__(self, label: str, sweeps: list[int], shown: bool, advice: str = "") -> None:
        super().__init__()
        self.label, self.advice = label, advice
        self.first_report: tuple[float, int] | None = None  # Its seconds and sweeps.
        self.sweeps, self.done = sweeps, [0] * len(sweeps)
        layout = _LAYOUT if sweeps else "{desc}: [{elapsed}{postfix}]"
        quiet = {} if shown else {"disable": True}
        bar = progress_bar(label, sum(sweeps), "sweeps", bar_format=layout, miniters=0, **quiet)
        self.bar = self.enter_context(bar)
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
            self._say_if_long(count)
        self.bar.set_postfix_str(note, refresh=False)
        self.bar.update(count - self.bar.n)

    def _say_if_long(self, count: int) -> None:
        """By the pace since the first report, as workers are slow to start."""
        self.first_report = self.first_report or (self.sampling_seconds, count)
        seconds, sweeps = self.sampling_seconds - self.first_report[0], count - self.first_report[1]
        if self.advice and sweeps and seconds >= LEAST_WATCHED:
            left = seconds * (sum(self.sweeps) - count) / sweeps
            if left > LONG:
                expected = f"{self.label} will take about {left / 60:.0f} min more."
                tqdm.write(f"{expected} {self.advice}", sys.stderr)
                self.advice = ""
