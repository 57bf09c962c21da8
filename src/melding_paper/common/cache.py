"""Slow results, kept under a key made of their inputs, their settings and all our code.

The key has two parts. The folder is named by a hash of the code, the programs and the versions of
the main packages. Within it, an entry is named by a hash of its inputs. So a change to either gives
a new name, and nothing ever has to be invalidated. What has gone longest unused makes room.
"""

import functools
import hashlib
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import NamedTuple, TypeVar

from melding import MeldingError, toolkit
from melding.toolkit import fingerprint, source_hash
from melding_paper.common.compendium import PACKAGE, ROOT

Result = TypeVar("Result")
PACKAGES = ("melding", "numpy", "scipy", "numba", "pandas", "xarray", "arviz-stats", "duckdb")
GIGABYTES = 2.0  # Room for one book, with as much again for other runs.
_ENTRY = re.compile(r"[0-9a-f]{16}/([\w-]+-)?[0-9a-f]{32}(-\d+\.stage)?")


def versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in PACKAGES}


@functools.cache
def folder() -> Path:
    """The cache for this version of the code."""
    programs = [
        source_hash(ROOT / name, "*.*") for name in ("sql", "stan", "bugs", "paper/published")
    ]
    code = fingerprint(source_hash(PACKAGE), programs, versions())
    return toolkit.cache_home() / "results" / code[:16]


def cached(name: str, inputs: object, compute: Callable[[], Result]) -> Result:
    path = folder() / f"{name}-{fingerprint(inputs)}"
    result = toolkit.load(path)
    if result is None:
        result = compute()
        toolkit.save(path, result)
    return result


class _Entry(NamedTuple):
    used: float
    size: int
    path: Path


@contextmanager
def bounded() -> Iterator[None]:
    """Afterwards, remove results until the rest fit the limit. Those that the block used stay."""
    text = os.environ.get("MELDING_CACHE_GB") or str(GIGABYTES)
    if not re.fullmatch(r"\d+\.?\d*|\.\d+", text):
        raise MeldingError(f"MELDING_CACHE_GB: expected a number of gigabytes; found {text!r}")
    start = time.time() - 2  # Some file systems round a date down.
    home = toolkit.cache_home()
    # Nothing may ever be written again beside the scratch of an older version of the code.
    for parent in (home, home / "stan", *home.glob("results/*"), *home.glob("stan/*")):
        toolkit.remove_abandoned(parent)
    yield
    entries = sorted(_entries())
    excess = sum(entry.size for entry in entries) - float(text) * 1e9
    for used, size, path in entries:
        if excess <= 0 or used > start:
            break
        with suppress(FileNotFoundError):  # Another run may be making room too.
            if path.is_dir():
                shutil.rmtree(path)
            elif toolkit.was_saved(path):
                path.unlink()
        excess -= size


def _entries() -> Iterator[_Entry]:
    """Files with names like ours, and folders of executed notebooks. No link is followed."""
    for path in (toolkit.cache_home() / "results").glob("*/*"):
        is_linked = path.is_symlink() or path.parent.is_symlink()
        if is_linked or not _ENTRY.fullmatch(f"{path.parent.name}/{path.name}"):
            continue
        with suppress(FileNotFoundError):
            if path.is_file():
                yield _Entry(path.stat().st_mtime, path.stat().st_size, path)
            elif path.name.startswith("notebooks-"):
                size = sum(file.stat().st_size for file in path.rglob("*.ipynb"))
                yield _Entry((path / "global.db").stat().st_mtime, size, path)


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
