"""The plumbing that the library shares with the replication, and its only door to the inside.

None of it is about melding, and none of it is a public promise.
"""

from .arrays import Array, Values
from .diagnostics.effective import mixing
from .errors import Advice, listed
from .files.r_files import read_r
from .files.tables import Table, normalise, read_table, read_text
from .runtime.clock import timed
from .runtime.fingerprint import fingerprint, source_hash
from .runtime.progress import progress_bar
from .runtime.storage import (
    cache_home,
    load,
    remove_abandoned,
    replacing,
    save,
    scratch_folder,
    was_saved,
    write_text,
)
from .runtime.workers import cores, exit_quickly, run_tasks

__all__ = [
    "Advice",
    "Array",
    "Table",
    "Values",
    "cache_home",
    "cores",
    "exit_quickly",
    "fingerprint",
    "listed",
    "load",
    "mixing",
    "normalise",
    "progress_bar",
    "read_r",
    "read_table",
    "read_text",
    "remove_abandoned",
    "replacing",
    "run_tasks",
    "save",
    "scratch_folder",
    "source_hash",
    "timed",
    "was_saved",
    "write_text",
]
