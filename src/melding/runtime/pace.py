"""Whether to start local workers. That takes some seconds, which is longer than many runs do.

So by default tasks begin in this process, and their pace shows how long all would take here.
No result depends on the answer.
"""

from collections.abc import Sequence

from . import clock
from .workers import cores

STARTING = 4.0  # Seconds for a worker to import the library and load the compiled code.
LEAST_WATCHED = 0.3  # Seconds of work, before which the pace is too uncertain.


class WorkersWouldPay(BaseException):
    """Like an interruption, it must pass through any handler of errors."""


class Pace:
    def __init__(self, sweeps: Sequence[int]) -> None:
        """For tasks of so many sweeps each."""
        self.sweeps, self.start, self.cores, self.task = sweeps, clock.now(), cores(), 0

    def begin(self, task: int) -> None:
        self.task = task
        self.check(0)

    def check(self, sweeps: int) -> None:
        """The current task has made this many. A worker would have to begin it again."""
        elapsed, waiting = clock.now() - self.start, self.sweeps[self.task :]
        done = sum(self.sweeps[: self.task]) + sweeps
        if elapsed < LEAST_WATCHED or not done:
            return
        here = sum(waiting) - sweeps
        away = sum(waiting) / min(self.cores, len(waiting))
        if (here - away) * elapsed / done > STARTING:
            raise WorkersWouldPay
