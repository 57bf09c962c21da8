"""Atomic writes, and the scratch folders in which they are made."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

from melding.runtime import storage


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), storage.replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@contextmanager
def writer(path):
    """Another process, which is half way through writing `path` until its input is closed."""
    code = (
        "import sys, pathlib; from melding.runtime.storage import replacing\n"
        "with replacing(pathlib.Path(sys.argv[1])) as scratch:\n"
        "    scratch.write_text('theirs'); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as process:
        assert process.stdout.readline()
        yield process


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_killed_writers_scratch_is_removed_and_a_live_ones_is_kept(tmp_path):
    with writer(tmp_path / "live.txt"), writer(tmp_path / "killed.txt") as killed:
        killed.kill()
        killed.wait()
        assert len(names(tmp_path)) == 2
        storage.write_text(tmp_path / "later.txt", "ours")
        assert len(list(tmp_path.glob(".melding-scratch-*"))) == 1
    assert names(tmp_path) == ["later.txt", "live.txt"]
    assert (tmp_path / "live.txt").read_text() == "theirs"


def test_a_process_keeps_its_own_scratch_folders(tmp_path):
    with storage.scratch_folder(tmp_path) as first, storage.scratch_folder(tmp_path) as second:
        storage.remove_abandoned(tmp_path)
        assert first.is_dir() and second.is_dir()
    assert names(tmp_path) == []


def test_a_users_files_are_not_taken_for_scratch(tmp_path):
    theirs = [f".{'a' * 32}.csv", ".melding-scratch-notes", ".melding-scratch-x/a", "tmp1/work/a"]
    for name in theirs:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("mine")
    (tmp_path / ".melding-scratch-link").symlink_to(tmp_path / "tmp1")
    before = set(tmp_path.rglob("*"))
    storage.write_text(tmp_path / "result.txt", "ours")
    assert set(tmp_path.rglob("*")) == before | {tmp_path / "result.txt"}
