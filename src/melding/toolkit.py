"""The plumbing that the library shares with the replication, and its only door to the inside.

None of it is about melding, and none of it is a public promise.
"""

# ruff: noqa: F401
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
from .runtime.user_code import up_to_date
from .runtime.workers import cores, exit_quickly, run_tasks
