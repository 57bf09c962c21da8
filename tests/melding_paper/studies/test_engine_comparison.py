"""Our programs in bugs/ and stan/, run by the real engines, against the Python engine."""

import numpy as np
import pytest
from engines import need
from exact import limit

from melding_paper.cli import main
from melding_paper.common import published
from melding_paper.common.settings import Settings
from melding_paper.review import records
from melding_paper.studies import engine_comparison, hoopoe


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
        case("pymc", "published"),
        case("numpyro", "published"),
    ],
)
def test_each_engine_agrees_with_python_on_every_submodel(engine, variant):
    need(engine)
    # NIMBLE takes a minute or two to compile each program, and JAGS checks the same files.
    only = ["counts in the merge"] * (engine == "nimble")
    table = engine_comparison.compare(engine, Settings(workers=1), variant, only)
    assert table.submodel.nunique() >= {"nimble": 1, "pymc": 2, "numpyro": 2}.get(engine, 4)
    assert table.z.abs().max() < limit(engine_comparison.CHAINS, len(table))
    # The comparison has power: it would notice means that were one posterior sd off.
    shifted = table.sd / table.error
    assert (
        shifted.groupby(table.submodel).max() > limit(engine_comparison.CHAINS, len(table))
    ).all()


def test_the_recorded_runs_say_what_the_book_says():
    table = records.read("engines").tables["differences"]
    assert set(table.engine) == set(engine_comparison.NAMES)
    assert table.z.abs().max() < limit(engine_comparison.CHAINS, len(table))
    python, mixed = (records.read(name).summary() for name in ("owls", "papers-engines"))
    assert published.compare(published.table("owls"), python).within.sum() == 168
    both = mixed.join(python.add_suffix("_python"), how="inner")
    errors = np.hypot(both.mcse_mean, both.mcse_mean_python)
    assert len(both) > 100 and np.all((both["mean"] - both.mean_python).abs() < 4.5 * errors)
    record = records.read("hoopoe")
    assert hoopoe.against_the_book(record.summary().loc["meld"]).distance.abs().max() < 0.2
    assert not [text for text in record.about["warnings"] if text.startswith("meld:")]


def test_an_absent_engine_is_bad_input(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    assert main(["run", "owls", "--engine", "nimble", "--out", str(tmp_path)]) == 2
    assert "install.packages('nimble')" in capsys.readouterr().err
