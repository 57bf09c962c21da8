"""No command removes or overwrites what it did not write, and patients' files are private."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import pandas as pd
import pytest

from melding import MeldingError, toolkit
from melding_paper.cli import main
from melding_paper.common.output import Output

TABLE = pd.DataFrame({"x": [1]})
RELEASED = Path(__file__).parents[2] / "released" / "format-1"


def test_our_files_are_replaced_and_others_are_kept(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    Output(tmp_path).write({"a.csv": TABLE, "deep/b.csv": TABLE})
    output = Output(tmp_path)
    output.write({"a.csv": TABLE + 1}, remove=output.ours())
    assert (tmp_path / "a.csv").read_text() == "x\n2\n" and not (tmp_path / "deep/b.csv").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("kind", ["foreign", "edited", "link", "folder"])
def test_anything_else_is_refused_before_a_file_is_written(kind, tmp_path):
    path = tmp_path / "b.csv"
    if kind == "edited":
        Output(tmp_path).write({"b.csv": TABLE})
    if kind == "link":
        path.symlink_to(tmp_path / "elsewhere")
    elif kind == "folder":
        path.mkdir()
    else:
        path.write_text("mine")
    with pytest.raises(MeldingError, match=r"b\.csv; found what melding did not write"):
        Output(tmp_path).write({"a.csv": TABLE, "b.csv": TABLE})
    assert not (tmp_path / "a.csv").exists() and (not path.is_file() or path.read_text() == "mine")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("run pooling", "pools.csv"),
        ("run icu", "summary.csv"),
        ("cohort", "pf.csv"),
        ("verify", "claims.csv"),
        ("audit", "audit.json"),
        ("book", "html/index.html"),
    ],
)
def test_every_command_leaves_a_users_file_alone(command, name, tmp_path, capsys):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert main([*command.split(), "--out", str(tmp_path)]) == 2
    assert (tmp_path / name).read_text() == "mine" and Path(name).name in capsys.readouterr().err


@pytest.mark.parametrize("folder", ["run", "cohort", "audit"])
def test_what_format_1_wrote_without_a_ledger_is_still_ours(folder, tmp_path):
    shutil.copytree(RELEASED / folder, tmp_path, copy_function=shutil.copy, dirs_exist_ok=True)
    written = sorted(path.name for path in tmp_path.iterdir())
    (tmp_path / "mine.csv").write_text("mine")
    assert Output(tmp_path).ours() == written
    edited = next(name for name in written if name.endswith(".csv") and name != "attrition.csv")
    os.utime(tmp_path / edited, (0, time.time() + 60))
    assert edited not in Output(tmp_path).ours()


def test_a_file_that_replaces_its_own_scratch_is_still_private(tmp_path):
    with toolkit.replacing(tmp_path / "a", private=True) as scratch:
        toolkit.write_text(scratch, "as `Fit.save` does")
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_patient_files_are_private_in_a_shared_folder_and_never_tracked(tmp_path, monkeypatch):
    folder = tmp_path / "shared"
    Output(folder).write({"a.csv": TABLE})
    folder.chmod(0o777)
    for arguments in (["init", "-q"], ["add", "shared/a.csv"]):
        subprocess.run(["git", *arguments], cwd=tmp_path, check=True)
    with pytest.raises(MeldingError, match=r"git tracks a\.csv"):
        Output(folder, private=True).write({"a.csv": TABLE + 1})
    with monkeypatch.context() as broken, pytest.raises(MeldingError, match="git tracks"):
        broken.setenv("GIT_DIR", str(tmp_path / "absent"))
        Output(folder, private=True).write({"a.csv": TABLE + 1})
    (folder / ".gitignore").write_bytes(b"# caf\xe9\n*\n!*.csv")
    Output(folder, private=True).write({"b.csv": TABLE})
    assert (folder / "b.csv").stat().st_mode & 0o777 == 0o600
    ignored = subprocess.run(["git", "check-ignore", "-q", "b.csv"], cwd=folder, check=False)
    assert ignored.returncode == 0
