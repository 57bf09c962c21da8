"""Atomic writes, and a cache of results that never serves a damaged entry."""

import hashlib
import os
import pickle
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs
from filelock import FileLock

_CHECKSUM_BYTES = 32
_SCRATCH = ".melding-scratch-"


def cache_home() -> Path:
    """The folder for compiled code and cached results: `MELDING_CACHE`, or the user's cache."""
    home = Path(os.environ.get("MELDING_CACHE") or platformdirs.user_cache_dir("melding"))
    home.mkdir(mode=0o700, parents=True, exist_ok=True)  # Results may describe patients.
    return home.absolute()


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A private folder for the block. If the process is killed, the next one there removes it."""
    remove_abandoned(parent or Path(tempfile.gettempdir()))
    outer = tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=parent, ignore_cleanup_errors=True)
    with outer, FileLock(Path(outer.name, "lock")):
        folder = Path(outer.name, "work")
        folder.mkdir()  # Only once it is locked, so that it never looks abandoned.
        yield folder


def remove_abandoned(parent: Path) -> None:
    """Remove the scratch folders that nobody has locked. A lock ends with its process."""
    for outer in parent.glob(f"{_SCRATCH}*"):
        with suppress(OSError):  # It is in use, or is another user's.
            if (outer / "work").is_dir() and not outer.is_symlink():
                lock = FileLock(outer / "lock")
                lock.acquire(timeout=0)
                lock.release()  # Windows cannot remove a lock that is held.
                shutil.rmtree(outer, ignore_errors=True)  # Another run may be removing it too.


@contextmanager
def replacing(path: Path, private: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block finishes.

    A `private` file can be read by its owner alone, from the moment that it exists.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(path.parent) as folder:
        scratch = folder / path.name
        try:
            yield scratch
        except OSError as error:
            if error.errno and error.filename in (None, str(scratch)):  # A full disk names none.
                error.filename = str(path)
            raise
        if private:  # Until now its folder has hidden it.
            scratch.chmod(0o600)
        scratch.replace(path)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def save(path: Path, result: object) -> None:
    """A checksum, then a pickle. Both are streamed, so large draws are not copied in memory."""
    with replacing(path, private=True) as scratch, scratch.open("w+b") as file:
        file.seek(_CHECKSUM_BYTES)
        pickle.dump(result, file, protocol=5)
        checksum = _checksum(file)
        file.seek(0)
        file.write(checksum)


def load(path: Path) -> Any:
    """What `save` stored, or None if the entry is missing or damaged."""
    try:
        with path.open("rb") as file:
            if not _is_intact(file):
                return None
            with suppress(OSError):  # Its date says when it was last of use.
                os.utime(path)
            file.seek(_CHECKSUM_BYTES)
            return pickle.load(file)
    except OSError:
        return None


def was_saved(path: Path) -> bool:
    """Whether `save` wrote this file, and it has not been changed."""
    with path.open("rb") as file:
        return _is_intact(file)


def _is_intact(file: Any) -> bool:
    return file.read(_CHECKSUM_BYTES) == _checksum(file)


def _checksum(file: Any) -> bytes:
    file.seek(_CHECKSUM_BYTES)
    return hashlib.file_digest(file, "sha256").digest()
