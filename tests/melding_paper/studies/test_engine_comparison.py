"""Our programs in bugs/ and stan/, run by the real engines, against the Python engine."""

import pytest
from engines import need
from exact import limit

from melding_paper.cli import main
from melding_paper.settings import Settings
from melding_paper.studies import engine_comparison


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
