"""Every prior of both studies is an argument that the models, and so the caches, follow."""

import json
import pickle
import sys
from dataclasses import fields, replace

import numpy as np
import pytest

from melding import MeldingError
from melding_paper.cli import main
from melding_paper.common.settings import Settings
from melding_paper.studies import icu, owls
from melding_paper.studies.icu import fluids, simulate, spline, survival
from melding_paper.studies.icu.extract import simulated_cohort
from melding_paper.studies.icu.melds import Melds

SHORT = Settings(quick=True, workers=1, draws=400, warmup=200)


def icu_model(priors):
    """Draws of both ends, and the middle's log density at one point."""
    stays, variant = simulate.simulate(2).stays(), replace(icu.VARIANTS["corrected"], priors=priors)
    ends = [
        model.sampler(np.random.default_rng(1), 20, 20, unit=0, **model.data)
        for model in (spline.submodel(stays, priors), fluids.submodel(stays, priors))
    ]
    events = {"time": np.array([[1.0, 2.0]]), "event": np.array([[1, 0]])}
    courses = dict.fromkeys(fluids.LINKS, np.array([[2.0, 2.5]]))
    melds = Melds(stays, np.array([[1, 0.7], [1, -0.7]]), variant, events, courses, 1)
    data = melds.baseline.submodel(stays, melds.design, melds.priors, variant).data
    point = *(v[0] for v in (events | courses).values()), np.array([-1, 0.3]), 0.9, -0.2
    middle = survival.log_density(*point, melds.design, data["link_priors"], data["priors"])
    piecewise = replace(melds, variant=replace(variant, hazard="piecewise"))
    hazard = piecewise.baseline.draw_prior(np.random.default_rng(1), 1, 2, melds.priors)["step_sd"]
    return ends[0]["omega"].sum(), ends[1]["slope_before"].sum(), middle, hazard


@pytest.mark.parametrize("name", [field.name for field in fields(icu.Priors)])
@pytest.mark.slow
def test_each_icu_prior_reaches_a_submodel(name):
    usual = icu.Priors()
    other = replace(usual, **{name: getattr(usual, name) / 2 or True})
    assert icu_model(other) != icu_model(usual) == icu_model(icu.Priors())


@pytest.mark.slow
def test_a_cached_icu_result_follows_its_priors():
    cohort = simulated_cohort(icu.VARIANTS["corrected"], stays=3)
    usual, tight = (
        icu.run(SHORT, only=["poe"], cohort=cohort, priors=priors)["poe"].draws("alpha").std()
        for priors in (icu.Priors(), icu.Priors(alpha_scale=0.01))
    )
    assert tight < 0.012 and usual > 0.05


@pytest.mark.slow
def test_a_cached_owl_result_follows_each_of_its_priors(no_data):
    def draws(**changes):
        settings, priors = Settings(quick=True, workers=1), owls.Priors(**changes)
        return owls.run(settings, only=["meld_log"], priors=priors)["meld_log"].draws

    assert draws()("alpha_6").std() > 0.05
    tight = draws(survival_sd=0.01, recapture_sd=0.02, immigration_sd=0.03)
    spreads = [tight(name).std() for name in ("alpha_1", "alpha_4", "alpha_6")]
    assert spreads == pytest.approx([0.01, 0.02, 0.03], rel=0.25)
    bounded = draws(limit=0.5, most_chicks=1.0)
    assert np.abs(bounded("alpha_0")).max() <= 0.5 and bounded("rho").max() <= 1


def test_an_impossible_prior_is_named():
    with pytest.raises(MeldingError, match="alpha_scale"):
        icu.Priors(alpha_scale=0)
    with pytest.raises(MeldingError, match="limit"):
        owls.Priors(limit=np.nan)


@pytest.mark.parametrize("variant", icu.VARIANTS)
@pytest.mark.parametrize(
    ("priors", "changes"),
    [
        (icu.Priors(), {}),
        (icu.VARIANTS["corrected"].priors, icu.Priors().record()),
        (icu.Priors(walk_sd=1.0), {"walk_sd": 1.0}),
        (icu.Priors(alpha_skew=-2.0, walk_sd=0.5), {"alpha_skew": -2.0, "walk_sd": 0.5}),
        (replace(icu.Priors(walk_sd=1.0), day=2), {"walk_sd": 1.0, "day": 2.0}),
        (replace(icu.Priors(), at_usual_intake=False), {"at_usual_intake": False}),
        (pickle.loads(pickle.dumps(icu.Priors(2.0))), {"curve_sd": 2.0}),
    ],
)
def test_a_changed_icu_prior_changes_only_that_prior(variant, priors, changes, three_stays):
    usual = icu.VARIANTS[variant].priors.record()
    analysis = icu.Analysis(three_stays, variant, SHORT, priors=priors)
    assert analysis.variant.priors.record() == usual | changes
    noted = [note for note in analysis.notes if note.startswith("Changed from")]
    assert len(noted) == (usual != usual | changes)


@pytest.fixture(scope="module")
def three_stays():
    return simulated_cohort(icu.VARIANTS["corrected"], stays=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "usual", "name"),
    [
        ("icu --variant neutral --only fixed_both", icu.VARIANTS["neutral"].priors, "walk_sd"),
        ("owls --variant text --only fecundity_only", owls.Priors(), "most_chicks"),
    ],
)
def test_the_command_line_sets_one_prior(arguments, usual, name, no_data, tmp_path, capsys):
    options = ["--quick", "--workers=1", f"--out={tmp_path}", "--prior", f"{name}=1.5"]
    assert main(["run", *arguments.split(), *options]) == 0
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["options"]["priors"] == vars(usual) | {name: 1.5}
    assert f"variant: {name} = 1.5." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("icu --prior walk=1", "walk_sd"),
        ("icu --prior walk_sd", "NAME=NUMBER"),
        ("icu --prior walk_sd=nan", "a positive number"),
        ("icu --prior walk_tail=2", "0 to 1"),
        ("icu --prior day=1 --prior day=2", "twice"),
        ("owls --prior walk_sd=1", "survival_sd"),
        ("pooling --prior limit=1", "owls or icu"),
    ],
)
def test_a_bad_prior_on_the_command_line_is_named(arguments, words, no_data, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(["run", *arguments.split(), f"--out={tmp_path}"]))
    assert words in capsys.readouterr().err
