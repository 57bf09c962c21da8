"""Commands that run out of room, are killed while writing, or share a folder."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import pandas as pd
import pytest

from melding_paper.common import cache
from melding_paper.common.output import LEDGER, Output

# A limit on the size of files fails a write just as a full disk does, and needs no privileges.
WITHOUT_ROOM = """
import resource, sys
from pathlib import Path
import numpy as np, pandas as pd
from matplotlib.figure import Figure
from melding import toolkit
from melding.sampling.fit import build_fit
from melding_paper.cli import commands, main
from melding_paper.common.output import Output

path, values = Path(sys.argv[1]), np.random.default_rng(0).normal(size=(2, 20_000))
figure = Figure()
figure.subplots().imshow(values.reshape(200, 200))
contents = {
    ".nc": build_fit({"x": values}),
    ".csv": pd.DataFrame(values),
    ".json": {"x": values.tolist()},
    ".png": figure,
}

def write(options):
    if path.suffix == ".stage":
        toolkit.save(path, values)
    Output(path.parent).write({path.name: contents[path.suffix]})

commands.execute = write
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
sys.exit(main(["run", "pooling"]))
"""
# It stops before its last file until its input is closed.
PAUSED = """
import sys
from pathlib import Path
from melding_paper.common import output

save, seed = output._save, int(sys.argv[2])

def paused(content, path):
    if path.name == "run.json":
        print(flush=True)
        sys.stdin.read()
    save(content, path)

output._save = paused
files = {"result.json": {"seed": seed}, "run.json": {"seed": seed}}
output.Output(Path(sys.argv[1])).write(files, remove=["run.json"])
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot limit the size of a file")
@pytest.mark.parametrize("name", ["a.nc", "a.csv", "a.json", "a.png", "a.stage"])
def test_a_full_disk_gets_one_line_and_keeps_the_old_file(name, tmp_path):
    path = tmp_path / name
    Output(tmp_path).write({name: {"old": 1}})
    command = [sys.executable, "-c", WITHOUT_ROOM, path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (2, f"melding: {path}: File too large\n")
    assert sorted(os.listdir(tmp_path)) == [LEDGER, name]
    assert json.loads(path.read_text()) == {"old": 1}


@contextmanager
def writer(folder, seed):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", PAUSED, folder, str(seed)]
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def seeds(folder):
    return {path.name: json.loads(path.read_text())["seed"] for path in folder.glob("r*.json")}


@pytest.mark.parametrize("killed", [False, True])
def test_a_second_writer_waits_until_the_first_ends(killed, tmp_path):
    with writer(tmp_path, 1) as first:
        assert first.stdout.readline()
        with writer(tmp_path, 2) as second:
            second.stdin.close()
            assert second.stderr.readline().startswith("Waiting for another command")
            assert seeds(tmp_path) == {"result.json": 1}
            first.kill() if killed else first.stdin.close()
            assert second.wait() == 0 and (first.wait() != 0) == killed
    assert seeds(tmp_path) == {"result.json": 2, "run.json": 2}
    assert sorted(os.listdir(tmp_path)) == [LEDGER, "result.json", "run.json"]


def test_what_another_command_wrote_meanwhile_is_known_as_ours(tmp_path):
    early, table = Output(tmp_path), pd.DataFrame({"x": [1]})
    Output(tmp_path).write({"a.csv": table, "b.csv": table})
    early.write({"a.csv": table + 1})
    assert Output(tmp_path).ours() == ["a.csv", "b.csv"]


def test_any_command_clears_the_scratch_of_an_older_versions_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MELDING_CACHE", str(tmp_path))
    older = tmp_path / "results" / ("0" * 16)
    with writer(older, 1) as killed:
        assert killed.stdout.readline()
    assert list(older.glob(".melding-scratch-*"))
    with cache.bounded():
        assert not list(older.glob(".melding-scratch-*"))
