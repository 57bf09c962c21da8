"""Writing into a user's folder: nothing of theirs is lost, and patients' data stay private.

A folder's ledger holds the hash of each file that we wrote there. Only such a file, unchanged
since, may be replaced or removed.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from filelock import FileLock, Timeout
from matplotlib.figure import Figure

import melding
from melding import MeldingError, toolkit

from .cache import file_hash

Content: TypeAlias = pd.DataFrame | Figure | melding.Fit | Path | dict[str, Any]
LEDGER = ".melding-files.json"
LOCK = ".melding-lock"
WRITING_SECONDS = 5  # A command may write a file so long after its record.
_BOOK_FILE = re.compile(
    r"(_static|_sources|_images|_sphinx_design_static)/|(analyses|paper|docs|data-raw)/.*\.html$"
    r"|(index|search|genindex|py-modindex)\.html$|(searchindex\.js|objects\.inv|\.buildinfo)$"
)
PRIVATE_NOTE = (
    "These results describe patients. Only you can read them, and the cached results behind them. "
    "Do not share or publish them."
)


class Output:
    def __init__(self, folder: Path, private: bool = False) -> None:
        self.folder, self.private = folder, private
        self._read_ledger()

    def _read_ledger(self) -> None:
        folder = self.folder
        self.hashes: dict[str, list[str]] = {}
        if (folder / LEDGER).is_file():
            try:
                files = json.loads((folder / LEDGER).read_text())["files"]
                self.hashes = {name: list(hashes) for name, hashes in files.items()}
            except (ValueError, KeyError, TypeError, AttributeError):
                raise MeldingError(
                    f"{folder / LEDGER}: expected our list of files; found another"
                ) from None
        # What the last release wrote is taken into the ledger, where there is none.
        self.earlier = set() if self.hashes else _written_without_ledger(folder)

    def ours(self) -> list[str]:
        """The files here that we wrote, and that are unchanged."""
        return sorted(
            filter(self._is_ours, {*self.hashes, *self.earlier} & set(files_in(self.folder)))
        )

    def _is_ours(self, name: str) -> bool:
        path = self.folder / name
        if path.is_symlink() or not path.is_file():
            return False
        if name in self.hashes:
            return file_hash(path) in self.hashes[name]
        return name in self.earlier

    def check(self, names: Collection[str]) -> None:
        """Refuse, before anything is written, if these files cannot all be."""
        present = [name for name in names if os.path.lexists(self.folder / name)]
        theirs = [name for name in present if not self._is_ours(name)]
        if theirs:
            raise MeldingError(
                f"{self.folder}: expected to write {toolkit.listed(theirs, 4)}; found what melding "
                "did not write, or what has been changed since. Move it, or give another --out."
            )
        if self.private:
            self._check_hidden_from_git(names)

    def _check_hidden_from_git(self, names: Collection[str]) -> None:
        if (self.folder / ".git").exists():
            raise MeldingError(
                f"{self.folder}: expected a folder for patient data; found a repository"
            )
        changed = set(names)
        if not _ignores_all(self.folder):
            changed.add(".gitignore")
        if (self.folder / ".gitignore").is_symlink():
            raise MeldingError(f"{self.folder}: expected a .gitignore that git reads; found a link")
        tracked = tracked_by_git(self.folder) & changed
        if tracked:
            raise MeldingError(
                f"{self.folder}: expected a folder for patient data; found that git tracks "
                f"{toolkit.listed(sorted(tracked), 4)}"
            )

    def write(self, files: Mapping[str, Content], remove: Collection[str] = ()) -> None:
        """Each file appears whole, in order. Those to `remove` go first, the last of them first."""
        self.folder.mkdir(0o700 if self.private else 0o777, parents=True, exist_ok=True)
        with _only_writer(self.folder):
            self._read_ledger()  # Another command may have written here meanwhile.
            self.check([*files, *remove])
            self._write(files, remove)

    def _write(self, files: Mapping[str, Content], remove: Collection[str]) -> None:
        if self.private and not _ignores_all(self.folder):
            with (self.folder / ".gitignore").open("a") as rules:  # Any that it has are kept.
                rules.write("\n# Patient-level data: do not share.\n*\n")
        ours = [name for name in {*files, *remove, *self.earlier} if self._is_ours(name)]
        self.hashes |= {name: [file_hash(self.folder / name)] for name in ours}
        self._record()
        for name in reversed(list(remove)):
            (self.folder / name).unlink(missing_ok=True)
            self.hashes.pop(name, None)
        for name, content in files.items():
            with toolkit.replacing(self.folder / name, self.private) as scratch:
                _save(content, scratch)
                # Until it is in place, an interruption could leave either version.
                self.hashes[name] = [file_hash(scratch), *self.hashes.get(name, ())][:2]
                self._record()

    def _record(self) -> None:
        toolkit.write_text(
            self.folder / LEDGER, json.dumps({"format": 1, "files": self.hashes}) + "\n"
        )


@contextmanager
def _only_writer(folder: Path) -> Iterator[None]:
    """Wait for any other command that is writing here. A lock ends with its process."""
    lock = FileLock(folder / LOCK, mode=0o666)  # In a shared folder, anyone may be next.
    try:
        lock.acquire(timeout=0)
    except Timeout:
        print(f"Waiting for another command to finish writing to {folder}.", file=sys.stderr)
        lock.acquire()
    try:
        yield
    finally:
        # While it is still held, so that whoever is waiting locks a new file, and not this one.
        with suppress(PermissionError):  # Windows forbids that, and removes it on release.
            (folder / LOCK).unlink(missing_ok=True)
        lock.release()


def _written_without_ledger(folder: Path) -> set[str]:
    """Each command left one record that only it would write, and which implies the other files."""

    def holds(name: str, words: str) -> bool:
        return (folder / name).is_file() and words.encode() in (folder / name).read_bytes()

    def beside(record: str, words: str, *names: str) -> list[str]:
        """Those that have not been changed since the record was written."""
        if not holds(record, words):
            return []
        latest = (folder / record).stat().st_mtime + WRITING_SECONDS
        paths = [path for name in (record, *names) for path in folder.glob(name)]
        return [path.name for path in paths if path.is_file() and path.stat().st_mtime <= latest]

    names = beside("run.json", '"study": "pooling"', "pools.csv")
    names += beside(
        "run.json", '"study": "long-chain"', "exact.csv", "by-length.csv", "by-conflict.csv"
    )
    names += beside("run.json", '"engines_by_posterior"', "summary.csv")
    for pattern, mark in (("*.nc", "melding_format"), ("*.png", "Description\0")):
        names += [
            n for n in beside("run.json", '"engines_by_posterior"', pattern) if holds(n, mark)
        ]
    for study in ("audit", "doubt", "prediction"):
        names += beside(
            f"{study}.json", '"melding audit', f"{study}-cohorts.csv", f"{study}-summary.csv"
        )
    names += beside(
        "claims.csv", "claim,source,published,ours", "claims-notes.csv", "claims-values.csv"
    )
    names += beside("cohort.json", '"truth"', "pf.csv", "fluids.csv", "baseline.csv")
    if holds("attrition.csv", "criterion,stays\nICU stays,"):
        names += ["attrition.csv", "attrition.png"]
    if holds("paper/colophon.html", "Chained Markov melding, replicated"):
        names += filter(_BOOK_FILE.match, files_in(folder))
    return {name for name in names if (folder / name).is_file()}


def _save(content: Content, path: Path) -> None:
    if isinstance(content, pd.DataFrame):
        content.to_csv(path, index=False, lineterminator="\n")
    elif isinstance(content, Figure):
        content.savefig(path, dpi=150, metadata={"Description": content.get_label()})
    elif isinstance(content, melding.Fit):
        content.save(path)
    elif isinstance(content, Path):
        shutil.copyfile(content, path)
    else:
        path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def files_in(folder: Path) -> list[str]:
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]


def tracked_by_git(folder: Path) -> set[str]:
    """If git cannot say, any file in a repository may be, but for earlier private ones."""
    above = folder.resolve().parents
    if not (folder.is_dir() and any((path / ".git").exists() for path in above)):
        return set()
    try:
        listing = subprocess.run(
            ["git", "ls-files", "-z"], cwd=folder, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return {name for name in files_in(folder) if (folder / name).stat().st_mode & 0o077}
    return set(filter(None, os.fsdecode(listing.stdout).split("\0")))


def _ignores_all(folder: Path) -> bool:
    """A later rule could undo an earlier one, so only the last counts."""
    rules = folder / ".gitignore"
    return rules.is_file() and rules.read_bytes().splitlines()[-1:] == [b"*"]
