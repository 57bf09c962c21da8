"""Our programs in bugs/ and stan/, run by the real engines, against the Python engine."""

import re
import runpy

import numpy as np
import pytest
from engines import need
from exact import limit

from melding.engines import status
from melding_paper import engine_comparison
from melding_paper.cli import main
from melding_paper.compendium import ROOT
from melding_paper.settings import Settings


def case(engine, variant):
    return pytest.param(engine, variant, marks=pytest.mark.xdist_group(engine))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "variant"),
    [
        case("jags", "published"),
        case("nimble", "text"),
        case("cmdstan", "published"),
        case("pystan", "published"),
    ],
)
def test_each_engine_agrees_with_python_on_every_submodel(engine, variant):
    need(engine)
    table = engine_comparison.compare(engine, Settings(workers=1), variant, draws=400)
    assert table.submodel.nunique() >= 4
    assert table.z.abs().max() < limit(engine_comparison.CHAINS, len(table))
    # The comparison has power: it would notice means that were one posterior sd off.
    shifted = table.sd / table.error
    assert (
        shifted.groupby(table.submodel).max() > limit(engine_comparison.CHAINS, len(table))
    ).all()


def test_an_absent_engine_is_bad_input(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    assert main(["run", "owls", "--engine", "nimble", "--out", str(tmp_path)]) == 2
    assert "install.packages('nimble')" in capsys.readouterr().err


def run_page(name, folder):
    """Save the page's named files, and run its Python blocks as one script."""
    page = (ROOT / "docs" / name).read_text()
    for file, text in re.findall(r"(?s)`([\w.]+)`:\n\n```(?:text|stan)\n(.*?)```", page):
        (folder / file).write_text(text)
    (folder / "page.py").write_text("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)))
    return runpy.run_path(str(folder / "page.py"), run_name="__main__")


@pytest.mark.slow
@pytest.mark.xdist_group("jags")
def test_the_engines_page_runs_and_is_right(tmp_path, monkeypatch):
    need("jags")
    need("cmdstan" if status("cmdstan").version else "pystan")
    monkeypatch.chdir(tmp_path)
    summary = run_page("engines.md", tmp_path)["fit"].summary(["level", "trend"])
    # The page's three models are normal, so its posterior is a 2 by 2 linear system.
    precision = np.array([[0.5 / 4 + 0.5 + 4, 0], [0, 0.5 + 0.5 / 9 + 3]]) + np.ones((2, 2))
    exact = np.linalg.solve(precision, [4.4 + 2.0, 1.5 + 2.0])
    assert np.all(np.abs(summary["mean"] - exact) < 4 * summary.mcse_mean)


def test_the_library_page_runs_and_is_right(tmp_path):
    summary = run_page("library.md", tmp_path)["fit"].summary("rate")
    assert (
        abs(summary["mean"]["rate"] - (0.7 * 2 + 0.3 * 6 + 12 + 30) / (0.7 + 0.3 + 4 + 9))
        < 4 * summary.mcse_mean["rate"]
    )
