"""Two neighbours mean the same by a link, or are refused before anything is sampled."""

from datetime import date

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from small import R, has_mean, meld, rng, stored, warns

from melding import (
    Chain,
    Draws,
    EstimatedMarginal,
    LinearPool,
    LogPool,
    MeldingError,
    Normal,
    PooledPrior,
    Real,
    Submodel,
)
from melding.model import constraints
from melding.model.agreement import Reading, require_common_values
from melding.model.chain import BoundChain

SITES, CENTRES = ["north", "south", "west"], np.array([1.0, 0.0, -1.0])


def labelled(name, labels=SITES, order=(0, 1, 2), **options):
    """Draws about each site's centre, saved in this order."""
    x = (CENTRES + rng(len(name)).standard_normal((4, 2000, 3)))[..., order]
    coordinates = {"site": [labels[i] for i in order]}
    return Draws(name, xr.Dataset({"x": (("chain", "draw", "site"), x)}, coordinates), **options)


def test_labels_are_matched_and_shown():
    fit = meld(labelled("a"), labelled("bb", order=[2, 0, 1]))
    assert has_mean(fit, CENTRES) and not has_mean(fit, (CENTRES + CENTRES[[2, 0, 1]]) / 2)
    assert list(fit["posterior"]["x"].site) == SITES


@pytest.mark.parametrize(
    "form",
    [
        lambda m: {"x": stats.norm(m, 2)},
        lambda m: lambda x: -np.sum((x - m) ** 2) / 8,
        lambda m: Normal({"x": m}, 4 * np.eye(3)),
        lambda m: EstimatedMarginal({"x": m + 2 * rng().standard_normal((8000, 3))}),
    ],
)
def test_a_prior_marginal_is_in_its_own_submodels_order(form):
    moved = labelled("bb", order=[2, 0, 1], prior_marginal=form(CENTRES[[2, 0, 1]]))
    prior = PooledPrior(Chain(labelled("a"), moved), LogPool(0, 1))
    found = prior.log_density(x=[CENTRES, CENTRES[[2, 0, 1]], CENTRES + 1])
    np.testing.assert_allclose(found[0] - found[1:], [6 / 8, 3 / 8], atol=0.1)


@pytest.mark.parametrize("labels", [range(3), range(1, 4)])
def test_labels_that_only_count_go_by_position(labels):
    assert has_mean(meld(labelled("a"), labelled("bb", labels)), CENTRES)


@pytest.mark.parametrize("labels", [["north", "south", "east"], ["north", "north", "west"]])
def test_other_labels_are_refused_with_both_sides(labels):
    with pytest.raises(
        MeldingError, match=r"labels of the link 'x'.*'a' it has shape \(3,\).*'bb'"
    ):
        Chain(labelled("a"), labelled("bb", labels))


def test_labels_are_compared_by_what_they_say():
    days = [date(2020, 1, day) for day in (1, 2, 3)]
    for ours, theirs in (
        ([2001, 2002, 2003], [2001.0, 2002, 2003]),
        (days, np.array(days, "M8[s]")),
    ):
        assert has_mean(meld(labelled("a", ours), labelled("bb", theirs, [2, 0, 1])), CENTRES)
    with pytest.raises(MeldingError, match="cannot be matched"):
        Chain(labelled("a", [1, 2, 3]), labelled("bb", [2, 3, 4]))


def test_labels_survive_a_meld_a_dict_and_a_plug_in():
    first = meld(labelled("bb", order=[2, 0, 1]), Submodel("flat", {"x": Real(3)}, lambda: 0.0))
    x = first["posterior"]["x"]
    stacked = x.stack(row=("chain", "draw")).transpose("row", "site")
    for again in (Draws("again", first), Draws("again", {"x": stacked})):
        assert has_mean(meld(labelled("a"), again), CENTRES)
    point = Draws.point("point", {"x": x.mean(("chain", "draw"))})
    _, moved = BoundChain(Chain(labelled("a"), point)).parts
    np.testing.assert_allclose(moved.share(0, 1)["x"][0], CENTRES, atol=0.1)


def test_part_of_a_labelled_variable_keeps_its_labels():
    def part(name, node, order):
        return labelled(name, order=order, links={node: "x"})

    assert has_mean(meld(part("a", "x[1:2]", [0, 1, 2]), part("bb", "x[2:3]", [2, 1, 0])), [1, 0])
    with pytest.raises(MeldingError, match="cannot be matched"):
        Chain(part("a", "x[1:2]", [0, 1, 2]), part("bb", "x[1:2]", [2, 1, 0]))


def test_units_on_both_sides_are_not_reordered_and_the_advice_works():
    with pytest.raises(MeldingError, match="leave out one `units`"):
        meld(labelled("a", units=3), labelled("bb", order=[2, 0, 1], units=3))
    fit = meld(labelled("a"), labelled("bb", order=[2, 0, 1], units=3))
    found = fit["posterior"]["x"].sel(site=SITES).mean(("chain", "draw"))
    np.testing.assert_allclose(found, CENTRES, atol=0.1)


def test_chains_that_are_labelled_differently_are_not_joined():
    x = (("chain", "draw", "site"), np.zeros((1, 50, 3)))
    with pytest.raises(MeldingError, match="same shapes and labels"):
        Draws("a", [xr.Dataset({"x": x}, {"site": s}) for s in (SITES, SITES[::-1])])


def test_bounds_that_share_no_value_are_refused_before_sampling():
    def never(rng, draws, warmup):
        raise AssertionError

    low = Submodel("low", {"x": Real(upper=0)}, sampler=never)
    with pytest.raises(MeldingError, match="bounds of both 'low' and 'high'"):
        meld(low, Submodel("high", {"x": Real(lower=1)}, lambda x: -x))


def test_one_side_must_have_all_of_the_others_equalities():
    def reading(*kept):
        return Reading("m", constraints=kept)

    symmetric, shares = constraints.SYMMETRIC, constraints.SHARES
    require_common_values("x", reading(symmetric), reading(symmetric, constraints.UNIT_DIAGONAL))
    require_common_values("x", reading(shares), reading(constraints.ORDERED))
    with pytest.raises(MeldingError, match=r"sum to one in 'm' but sum to zero"):
        require_common_values("x", reading(shares), reading(constraints.ZERO_SUM))


@pytest.mark.parametrize("digits", [4, 6, 8])
@pytest.mark.parametrize("constraint", constraints.EQUALITIES)
def test_rounded_draws_are_put_back_on_any_equality(constraint, digits):
    project = constraints.EQUALITIES[constraint][1]
    free = rng().gamma(2, size=(500, 3, 3))
    exact = project(free)
    rounded = np.char.mod(f"%.{digits}g", exact * (1 + 1e-14 * free)).astype(float)
    for repaired in (
        constraints.put_on(constraint, rounded),
        constraints.put_on_own_constraints(rounded),
    ):
        np.testing.assert_allclose(project(repaired), repaired, rtol=0, atol=1e-12)
        np.testing.assert_allclose(repaired, exact, rtol=0, atol=100 * 10.0**-digits)
    assert constraints.put_on(constraint, free) is None
    assert constraints.put_on_own_constraints(free) is free


@pytest.mark.parametrize("digits", [6, 17])
@pytest.mark.parametrize(
    ("means", "sds"),
    [
        ([0.6, 0.8], 1e-5),
        ([0.99975, 0.0001], 2e-5),
        ([[0.2, 1200], [0.005, 0.6]], [[0.04, 100], [0.001, 0.05]]),
        ([[1e5, 20], [60, 1e5]], [[1e4, 2], [2, 1e4]]),
    ],
)
def test_draws_that_are_only_near_a_constraint_are_left_alone(means, sds, digits):
    x = np.char.mod(f"%.{digits}g", rng().normal(means, sds, (500, *np.shape(means)))).astype(float)
    assert constraints.put_on_own_constraints(x) is x


def test_coarse_shares_are_restored_and_a_soft_constraint_is_kept():
    shares = rng().dirichlet(np.ones(10), 4000).round(2)
    np.testing.assert_allclose(constraints.put_on(constraints.SHARES, shares).sum(axis=1), 1)
    soft = np.outer(rng().normal(size=500), [1, -1]) + rng(1).normal(0, 0.001, (500, 2))
    for x in (soft, soft.round(6), np.array([[0.9995, 0.001]])):
        assert constraints.put_on_own_constraints(x) is x


def test_ties_are_broken_but_disorder_is_kept():
    found = constraints.put_on(constraints.ORDERED, np.array([[1.0, 1, 1], [2, 1, 3]]))
    assert np.all(np.diff(found[0]) > 0) and np.ptp(found[0]) < 1e-12
    np.testing.assert_array_equal(found[1], [2, 1, 3])


def test_an_atom_that_was_rounded_past_its_bound_is_not_lost():
    x = np.minimum(rng().uniform(0, 1, 16_000), 2 / 3).round(5)
    fit = meld(stored(x), Submodel("new", {"x": Real(upper=2 / 3)}, lambda x: 0.0 * x))
    assert has_mean(fit, 4 / 9) and not has_mean(fit, 1 / 3)
    beyond = 1000 + 0.01 * rng().standard_normal(500)
    assert constraints.put_within(Real(upper=1000), beyond) is beyond


@pytest.mark.parametrize(
    "marginal",
    [
        {"x": stats.norm(), "sigam": stats.norm()},
        lambda x, sigam: -(x * x + sigam * sigam) / 2,
        Normal({"x": 0, "sigam": 0}, np.eye(2)),
    ],
)
def test_a_marginal_of_what_is_no_link_is_taken_for_a_misspelling(marginal):
    def density(x, sigam):
        return -(x * x + sigam * sigam) / 2

    new = Submodel("new", {"x": R, "sigam": R}, density, prior_marginal=marginal)
    with warns("not-a-link", "'new'", "sigam"):
        meld(stored(rng().normal(size=4000)), new)


@pytest.mark.parametrize(
    ("support", "improper", "proper"),
    [
        (R, lambda x: 0.0, stats.cauchy(0, 1e6)),
        (R, lambda x: -np.log1p(abs(x)), stats.norm(0, 1e10)),
        (Real(lower=0), lambda x: -np.log(x), stats.gamma(0.001, scale=1000)),
        (Real(lower=0, upper=1), lambda x: -np.log(x * (1 - x)), stats.uniform()),
    ],
)
@pytest.mark.filterwarnings("ignore::melding.MeldingWarning")
def test_a_linear_pool_refuses_an_improper_prior_and_no_vague_one(support, improper, proper):
    def chain(prior):
        new = Submodel("new", {"x": support}, lambda x: -x * x, prior_marginal={"x": prior})
        return stored(rng().beta(2, 2, 4000), prior_marginal={"x": stats.beta(2, 2)}), new

    with pytest.raises(MeldingError, match=r"needs proper priors.*'new'.*LogPool"):
        meld(*chain(improper), pool=LinearPool(1, 1))
    with pytest.raises(MeldingError, match="needs proper priors"):
        PooledPrior(Chain(*chain(improper)), LinearPool(1, 1))
    for prior, pool in ((improper, LogPool()), (proper, LinearPool(1, 1))):
        assert 0.2 < meld(*chain(prior), pool=pool, draws=500).draws("x").mean() < 0.8


@pytest.mark.parametrize("arguments", [(0, 1), (2, 3), (0.0,)])
def test_bounds_or_axes_given_by_position_are_explained(arguments):
    with pytest.raises(MeldingError, match=r"Real\(\(2, 3\)\) or Real\(lower=0, upper=1\)"):
        Real(*arguments)
