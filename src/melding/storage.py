"""Atomic writes, and a cache of results that never serves a damaged entry."""

import hashlib
import os
import pickle
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import platformdirs


def cache_home() -> Path:
    """The folder for compiled code and cached results: `MELDING_CACHE`, or the user's cache."""
    home = Path(os.environ.get("MELDING_CACHE") or platformdirs.user_cache_dir("melding"))
    home.mkdir(mode=0o700, parents=True, exist_ok=True)  # Results may describe patients.
    return home.absolute()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block finishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def save(path: Path, result: object) -> None:
    payload = pickle.dumps(result, protocol=5)
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(hashlib.sha256(payload).digest())
        file.write(payload)


def load(path: Path) -> Any:
    """What `save` stored, or None if the entry is missing or damaged."""
    try:
        with path.open("rb") as file:
            digest, payload = file.read(32), file.read()
    except OSError:
        return None
    return pickle.loads(payload) if hashlib.sha256(payload).digest() == digest else None
