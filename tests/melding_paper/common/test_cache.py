"""Cached results."""

import os
from pathlib import Path

import pytest

import melding_paper
from melding import MeldingError, toolkit
from melding_paper.common import cache


def test_a_corrupt_cache_entry_is_recomputed(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    assert (
        cache.cached("x", 1, lambda: "first") == cache.cached("x", 1, lambda: "second") == "first"
    )
    next(tmp_path.iterdir()).write_bytes(b"broken")
    assert cache.cached("x", 1, lambda: "third") == "third"
    assert cache.cached("x", 2, lambda: "fourth") == "fourth"


def test_the_cache_is_keyed_on_the_code_of_the_whole_package(monkeypatch):
    hashed = []
    monkeypatch.setattr(cache, "source_hash", lambda folder, *pattern: hashed.append(folder))
    cache.folder.__wrapped__()
    assert Path(melding_paper.__file__).parent in hashed


def test_the_cache_is_bounded_and_loses_only_our_own_least_used_files(monkeypatch, tmp_path):
    monkeypatch.setenv("MELDING_CACHE", str(tmp_path))
    monkeypatch.setenv("MELDING_CACHE_GB", "0.00025")
    folder = tmp_path / "results" / ("a" * 16)
    oldest, old, reused, recent = (folder / f"fit-{digit * 32}" for digit in "1234")
    for path in (oldest, old, reused, recent):
        toolkit.save(path, bytes(100_000))
    foreign = [folder / "notes.txt", folder / f"fit-{'5' * 32}", tmp_path / "results" / "mine"]
    for path in foreign:
        path.write_text("Not the cache's.")
    toolkit.save(tmp_path / "linked", 1)
    (folder / f"fit-{'6' * 32}").symlink_to(tmp_path / "linked")
    for date, path in enumerate([*foreign, reused, oldest, old, recent]):
        os.utime(path, (date, date))
    before = set(tmp_path.rglob("*"))
    with cache.bounded():
        toolkit.load(reused)
    assert before - set(tmp_path.rglob("*")) == {oldest, old}
    monkeypatch.setenv("MELDING_CACHE_GB", "0")
    with cache.bounded():
        toolkit.load(reused)
    assert before - set(tmp_path.rglob("*")) == {oldest, old, recent}
    monkeypatch.setenv("MELDING_CACHE_GB", "plenty")
    with pytest.raises(MeldingError, match="MELDING_CACHE_GB"), cache.bounded():
        pass
