"""What a user waits for, from a fresh clone, against the last release or against a control."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

HEADER = ("Work", "Against", "Seconds", "Theirs", "Ratio", "Target")
ROOT = Path(__file__).parents[1]
RELEASE = "94ae747"
ENGINES = ".[r,stan,pystan,pymc,numpyro]"


def _seconds(*command: object, folder: Path, **variables: str) -> float:
    unset = ("MELDING_ENGINES", "MELDING_MIMIC", "MAKEFLAGS", "OMP_NUM_THREADS", "PYTHONPATH")
    environment = {k: v for k, v in os.environ.items() if k not in unset} | variables
    start = time.perf_counter()
    done = subprocess.run(list(map(str, command)), cwd=folder, env=environment, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed: {(done.stdout + done.stderr)[-2000:].decode()}")
    return time.perf_counter() - start


@contextmanager
def _clone(revision: str) -> Iterator[Path]:
    """Of what is committed."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "melding"
        _seconds("git", "clone", ROOT, folder, folder=ROOT)
        _seconds("git", "checkout", revision, folder=folder)
        yield folder


def _cold(folder: Path, *targets: str) -> float:
    """With nothing of ours compiled or cached."""
    _seconds("git", "clean", "-xdf", "src", "tests", "_build", folder=folder)
    no_downloads_kept = {"UV_NO_CACHE": "1", "PIP_NO_CACHE_DIR": "1"}
    with tempfile.TemporaryDirectory() as cache:
        return _seconds("make", *targets, folder=folder, MELDING_CACHE=cache, **no_downloads_kept)


def _row(work: str, against: str, ours: float, theirs: float, target: float) -> tuple[str, ...]:
    ratio = f"{ours / theirs:.2f}{' (missed)' * (round(ours / theirs, 2) > target)}"
    return work, against, f"{ours:.1f}", f"{theirs:.1f}", ratio, f"{target:.2f}"


def fresh_book() -> tuple[str, ...]:
    with _clone("HEAD") as ours, _clone(RELEASE) as theirs:
        seconds = _cold(ours, "book"), _cold(theirs, "book")
    return _row("Fresh clone to finished book", "The last release", *seconds, 0.5)


def cold_tests() -> tuple[str, ...]:
    seconds = []
    for revision in ("HEAD", RELEASE):
        with _clone(revision) as folder:
            _seconds("make", "test", "ARGS=--version", folder=folder)  # Only to set it up.
            seconds.append(_cold(folder, "test"))
    return _row("`make test`, cold", "The last release", *seconds, 0.67)


def with_engines() -> tuple[str, ...]:
    seconds = []
    for extras in (ENGINES, "."):
        with _clone("HEAD") as folder:
            _seconds("make", ".venv/with-article", folder=folder)
            options = "--python=.venv/bin/python", "--constraint=constraints.txt", "--editable"
            _seconds(folder / ".venv/bin/uv", "pip", "install", *options, extras, folder=folder)
            seconds.append(_cold(folder, "book", "article"))
    return _row("`make book article`, with engines installed", "With none", *seconds, 1)


def first_example() -> tuple[str, ...]:
    code = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs" / "library.md").read_text())[0]
    assert "workers" not in code
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "default.py").write_text(code)
        (folder / "one.py").write_text(code.replace("seed=1", "seed=1, workers=1"))
        turns = [
            [_seconds(sys.executable, file, folder=folder) for file in ("default.py", "one.py")]
            for _ in range(5)
        ]
    fastest = map(min, zip(*turns, strict=True))
    return _row("The manual's first example", "With `workers=1`", *fastest, 1)


BENCHMARKS = {
    "book": fresh_book,
    "test": cold_tests,
    "with-engines": with_engines,
    "first-example": first_example,
}
