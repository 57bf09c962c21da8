"""Cached results."""

from melding_paper import cache


def test_a_corrupt_cache_entry_is_recomputed(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    assert (
        cache.cached("x", 1, lambda: "first") == cache.cached("x", 1, lambda: "second") == "first"
    )
    next(tmp_path.iterdir()).write_bytes(b"broken")
    assert cache.cached("x", 1, lambda: "third") == "third"
    assert cache.cached("x", 2, lambda: "fourth") == "fourth"
