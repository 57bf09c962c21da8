"""The ICU submodels and their meld, on simulated stays, against answers found another way."""

from dataclasses import replace

import numpy as np
import pytest
from exact import agrees, sample
from scipy import integrate, interpolate, optimize, special, stats

import melding
from melding_paper.review.audit import flexibility
from melding_paper.studies import icu
from melding_paper.studies.icu import (
    crossing_prior,
    fluids,
    hazard,
    prior_curves,
    spline,
    survival,
)
from melding_paper.studies.icu.extract import simulated_cohort
from melding_paper.studies.icu.melds import Melds

CORRECTED = icu.VARIANTS["corrected"]
ARGUMENTS = 0.7, -0.5, -0.3, 4.0, 1.5, 3.0  # gamma, linear, alpha, before, after, breakpoint


@pytest.fixture(scope="module")
def stays():
    return simulated_cohort(CORRECTED, stays=4).stays(CORRECTED)


def fluid_spans(stays):
    return np.array([stay.fluid_times[[0, -1]] for stay in stays])


def rate(t, gamma, linear, alpha, before, after, breakpoint):
    return (
        gamma * t ** (gamma - 1) * np.exp(linear + alpha * np.where(t < breakpoint, before, after))
    )


@pytest.mark.parametrize("time", [0.4, 3.0, 9.0])
def test_survival_function_against_quadrature_and_its_inverse(time):
    total = integrate.quad(rate, 0, time, ARGUMENTS, points=[min(time, 3)])[0]
    assert hazard.cumulative(time, *ARGUMENTS) == pytest.approx(total)
    assert hazard.log_likelihood(time, 1, *ARGUMENTS) == pytest.approx(
        np.log(rate(time, *ARGUMENTS)) - total
    )
    gamma, linear, alpha, *course = (np.array([value]) for value in ARGUMENTS)
    own = {"gamma": gamma, "theta": linear[None], "alpha": alpha}
    courses = dict(zip(fluids.LINKS, np.array(course)[:, None], strict=True))
    hazards = survival.Hazards(survival.Weibull(), own, np.ones((1, 1)), courses)
    assert hazards.survival(time).item() == pytest.approx(np.exp(-total))
    assert hazards.time_at(np.array([[total]])).item() == pytest.approx(time)


def test_event_times_are_scipys_first_roots(stays):
    stay = replace(stays[0], pf_times=stays[0].pf_times - 0.2)  # Some values precede admission.
    curve = spline.Spline(stay)
    coefficients = spline.draw_prior(2000, icu.Priors(), np.random.default_rng(1))
    found = curve.events(coefficients)
    for row, time, event in zip(coefficients, found["time"], found["event"], strict=True):
        pieces = interpolate.PPoly.from_spline((curve.basis.t, row[0] + np.append(0, row[1:]), 3))
        roots = pieces.solve((300 - curve.mean) / curve.sd, extrapolate=False)
        roots = roots[roots >= 0]
        assert event == bool(roots.size)
        assert time == pytest.approx(roots.min() if event else stay.censor_time, abs=1e-7)
    assert 0.1 < found["event"].mean() < 0.9


@pytest.mark.parametrize(("depth", "first"), [(1e-10, 0.5 - 1e-5), (-1e-10, np.nan)])
def test_a_close_pair_of_roots_is_found_and_a_near_miss_is_not(depth, first):
    parabola = np.array([[[0.25 - depth, -1, 1, 0.0]]])
    found = spline.first_crossings(parabola, np.array([0.0, 1.0]), 0.0)
    np.testing.assert_allclose(found, [first], atol=1e-9)


def importance_sample(log_density, draws, count=200_000):
    """Draws and weights from a t wider than `draws`. The weights correct any error in those."""
    proposal = stats.multivariate_t(draws.mean(axis=0), 1.3 * np.cov(draws.T), df=6, seed=1)
    points = proposal.rvs(count)
    weights = special.softmax(log_density(points) - proposal.logpdf(points))
    assert 1 / (weights @ weights) > 10_000
    return points, weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("priors", "steps", "wrong"),
    [
        (icu.Priors(), stats.norm(0, 0.5), stats.norm(0, 0.45)),
        (icu.Priors(walk_sd=0.3, walk_tail=0.5), stats.t(2, 0, 0.3), stats.t(4, 0, 0.3)),
    ],
)
def test_spline_gibbs_sampler_against_importance_sampling(stays, priors, steps, wrong):
    fit = sample(spline.submodel(stays[:1], priors), draws=2000)
    ours = np.dstack([fit["posterior"]["coefficients"][:, :, 0], np.log(fit["posterior"]["omega"])])
    curve = spline.Spline(stays[0])

    def log_density(x, steps=steps):
        residuals = curve.standardised - x[:, :11] @ curve.basis(stays[0].pf_times).T
        omega = np.exp(x[:, 11])
        prior = steps.logpdf(np.diff(x[:, 1:11], prepend=0)).sum(axis=1)
        prior += x[:, 11] - (x[:, 0] ** 2 + omega**2) / 2
        return prior + stats.t.logpdf(residuals, 5, scale=omega[:, None]).sum(axis=1)

    points, weights = importance_sample(log_density, ours.reshape(-1, 12))
    found = {"mean": ours, "square": ours**2}
    assert agrees(found, {"mean": weights @ points, "square": weights @ points**2})
    points, weights = importance_sample(lambda x: log_density(x, wrong), ours.reshape(-1, 12))
    assert not agrees(found, {"mean": weights @ points})


def test_cauchy_steps_have_cauchy_tails():
    priors = icu.Priors(walk_sd=0.05, walk_tail=1.0)
    steps = np.diff(spline.draw_prior(2000, priors, np.random.default_rng(1))[:, 1:]).ravel()
    assert stats.kstest(steps, stats.cauchy(0, 0.05).cdf).pvalue > 0.001
    assert stats.kstest(steps, stats.t(1.2, 0, 0.05).cdf).pvalue < 0.001


@pytest.mark.slow
def test_the_learnt_steps_are_the_centre_of_the_marginal_likelihood():
    rng, times, count = np.random.default_rng(1), np.linspace(0, 8, 6), 40_000
    blank = prior_curves.blank_spline(times)
    curves = blank.curves(spline.draw_prior(12, icu.Priors(), rng), times)
    stays = [replace(blank.stay, pf=pf) for pf in curves + 50 * rng.standard_t(5, curves.shape)]
    learnt = [flexibility.learn(stays, icu.Priors(), seed) for seed in range(20)]
    ours = np.array([[np.log(priors.walk_sd), priors.walk_tail] for priors in learnt])

    # Each stay's likelihood is averaged over prior draws, at each point of a grid.
    grid = np.array([(s, t) for s in np.linspace(-3.6, 0.4, 17) for t in np.linspace(0.11, 0.9, 5)])
    omegas, logs = np.abs(rng.normal(size=(count, 1))), np.zeros((len(grid), len(stays)))
    for row, (log_scale, tail) in zip(logs, grid, strict=True):
        steps = np.exp(log_scale) * rng.standard_t(1 / tail, (count, 10))
        drawn = np.column_stack([rng.normal(size=count), steps.cumsum(axis=1)])
        fitted = drawn @ blank.basis(times).T
        for i, stay in enumerate(stays):
            squares = ((spline.Spline(stay).standardised - fitted) / omegas) ** 2
            row[i] = np.log(np.mean(np.prod((1 + squares / 5) ** -3 / omegas, axis=1)))

    def distance(weights):
        return np.abs(ours.mean(axis=0) - weights @ grid) / stats.sem(ours)

    assert distance(special.softmax(logs.sum(axis=1))).max() < 4
    assert distance(special.softmax(logs.mean(axis=1))).max() > 4  # As if there were one stay.


def test_the_mirrored_variance_keeps_detailed_balance():
    # The mirror is so nearly symmetric that its acceptance ratio shows only far out in a tail.
    squares, count, rng, tries = 0.005, 3, np.random.default_rng(1), 5000

    def mirror(variance):
        """Where the move leads, and how often it is accepted."""
        after = [spline._next_variance(variance, squares, count, True, rng) for _ in range(tries)]
        moved = [value for value in after if value != variance]
        return moved[0], len(moved) / tries

    def density(variance):
        scale = np.sqrt(variance)
        return stats.halfnorm.pdf(scale) * scale ** -(count + 1) * np.exp(-squares / variance / 2)

    start, nudge = 0.75, 1e-6
    image, forwards = mirror(start)
    returned, backwards = mirror(image)
    stretch = abs(mirror(start + nudge)[0] - image) / nudge
    assert returned == pytest.approx(start) and forwards == 1
    expected = density(start) / (density(image) * stretch)
    error = 4 * np.sqrt(expected * (1 - expected) / tries)
    assert backwards == pytest.approx(expected, abs=error)
    assert backwards != pytest.approx(np.exp((image - start) / 2), abs=error)  # The prior alone.


def test_fluid_sampler_finds_the_right_share_of_two_modes(stays):
    # Fast, slow, then fast again: one breakpoint can sit at either change.
    times = np.linspace(0.2, 9.8, 25)
    litres = (
        4 + 5 * times - 4 * np.clip(times - 3, 0, 4) + np.random.default_rng(1).normal(0, 0.3, 25)
    )
    fit = sample(fluids.submodel([replace(stays[0], fluid_times=times, litres=litres)]), draws=3000)
    found = {name: values.values[..., 0] for name, values in fit["posterior"].items()}

    # Given the breakpoint and the noise the line is conjugate under a flat prior, so draw it so
    # and weight by the real priors.
    rng, count = np.random.default_rng(2), 400_000
    kappa, sigma = rng.uniform(0.3, 9.7, count), np.exp(rng.uniform(-0.5, 2, count))
    design = np.stack(
        [
            np.ones((count, 25)),
            np.minimum(times, kappa[:, None]),
            np.maximum(times - kappa[:, None], 0),
        ],
        2,
    )
    inverse = np.linalg.inv(design.transpose(0, 2, 1) @ design)
    best = np.einsum("nij,nj->ni", inverse, litres @ design)
    line = best + sigma[:, None] * np.einsum(
        "nij,nj->ni", np.linalg.cholesky(inverse), rng.normal(size=(count, 3))
    )
    squares = np.square(litres - np.einsum("nti,ni->nt", design, best)).sum(axis=1)
    weights = special.softmax(
        np.linalg.slogdet(inverse)[1] / 2
        - 21 * np.log(sigma)
        - squares / sigma**2 / 2
        - sigma**2 / 50
        + stats.lognorm.logpdf(line[:, 0], 0.47, scale=np.exp(1.61))
        + stats.gamma.logpdf(line[:, 1:], 1.53, scale=1 / 0.24).sum(axis=1)
        + stats.beta.logpdf(kappa, 5, 5, loc=0.2, scale=9.6)
    )
    values = np.column_stack([line, kappa, sigma, kappa > 5])
    answers = dict(zip(["start", *fluids.LINKS, "sigma", "late"], weights @ values, strict=True))
    assert 0.05 < answers["late"] < 0.95
    assert agrees(found | {"late": found["breakpoint"] > 5}, answers)

    breakpoints = fit["posterior"]["breakpoint"].values
    modes = fluids.mode_agreement(breakpoints).iloc[0]
    assert modes.modes >= 2 and modes.disagreement < 0.1
    stuck = np.sort(breakpoints, axis=None).reshape(breakpoints.shape)
    assert fluids.mode_agreement(stuck).disagreement[0] > 0.9


@pytest.fixture(scope="module")
def melds(stays):
    """Two stays and one covariate, with diffuse stage-one draws so that the pool matters."""
    rng, count = np.random.default_rng(1), 60_000
    ends = np.array([stay.censor_time for stay in stays[:2]])
    event = rng.random((count, 2)) < 0.6
    time = np.where(event, ends * rng.uniform(0.15, 0.9, (count, 2)), ends)
    spans = fluid_spans(stays[:2])
    courses = [
        *rng.gamma(6, 0.5, (2, count, 2)),
        spans[:, 0] + np.ptp(spans, axis=1) * rng.uniform(0.2, 0.8, (count, 2)),
    ]
    events = {"time": time, "event": event.astype(np.int8)}
    design = np.array([[1, 0.7], [1, -0.7]])
    return Melds(
        stays[:2], design, CORRECTED, events, dict(zip(fluids.LINKS, courses, strict=True)), 1
    )


def joint_answers(melds, name):
    """Importance sampling of the whole melded posterior, written from the paper's equations."""
    rng, count = np.random.default_rng(2), 600_000
    theta = np.column_stack(
        [
            rng.normal(melds.priors.centre, 0.5, count),
            stats.skewnorm.rvs(-1, 0, 0.5, count, random_state=rng),
        ]
    )
    gamma, alpha = (
        rng.gamma(9.05, 1 / 8.72, count),
        stats.skewnorm.rvs(-2, 0, 0.5, count, random_state=rng),
    )
    if melds.variant.name == "neutral":
        intake = np.mean([melds.courses["slope_before"], melds.courses["slope_after"]])
        alpha = rng.normal(0, 0.5, count)
        theta = rng.normal([melds.priors.centre, 0], [1, 0.2], (count, 2))
        theta[:, 0] -= alpha * intake
    logs, links = np.zeros(count), {}
    for i, stay in enumerate(melds.stays):
        t, d = (
            values[rows, i]
            for rows in [rng.integers(60_000, size=count)]
            for values in melds.events.values()
        )
        b, a, k = (
            values[rows, i]
            for rows in [rng.integers(60_000, size=count)]
            for values in melds.courses.values()
        )
        if name.endswith("phi12"):
            t, d = (np.full(count, values[i]) for values in melds.median_events.values())
        if name.endswith("phi23"):
            b, a, k = (np.full(count, values[i]) for values in melds.mean_courses.values())
        linear, early = theta @ melds.design[i], np.minimum(t, k) ** gamma
        logs += d * np.log(rate(t, gamma, linear, alpha, b, a, k))
        logs -= np.exp(linear) * (
            np.exp(alpha * b) * early + np.exp(alpha * a) * (t**gamma - early)
        )
        first, span, end = stay.fluid_times[0], np.ptp(stay.fluid_times), stay.censor_time
        p3 = stats.gamma.logpdf([b, a], 1.53, scale=1 / 0.24).sum(axis=0) + stats.beta.logpdf(
            k, 5, 5, first, span
        )
        logs += p3
        if name in ("dictatorial", "log_half"):  # The table has tests of its own.
            row = crossing_prior.row(stay, melds.variant.priors)
            edges = np.linspace(row[0], row[1], len(row) - 2)
            table = np.where(d, np.interp(t, (edges[1:] + edges[:-1]) / 2, row[3:]), row[2])
        if name == "dictatorial":
            logs -= p3 + table
        if name.startswith("log"):
            p1, p2_time = (
                np.where(
                    d,
                    np.log(f.weight) + stats.beta.logpdf(t, f.a, f.b, f.lower, f.upper - f.lower),
                    np.log1p(-f.weight),
                )
                for f in (melds.fitted.pf[i], melds.fitted.survival_times[i])
            )
            fit, inside = melds.fitted.survival[i], np.where(d, t, end / 2)
            z = np.column_stack(
                [
                    special.logit(inside / end),
                    np.log(b),
                    np.log(a),
                    special.logit((k - first) / span),
                ]
            )
            atom, event = (
                stats.multivariate_normal(m, c).logpdf(z[:, 1 - j :])
                for j, (m, c) in enumerate(zip(fit.means, fit.covariances, strict=True))
            )
            p2 = np.where(
                d,
                np.log(fit.weight * (1 / inside + 1 / (end - inside))) + event,
                np.log1p(-fit.weight) + atom,
            )
            p2 += np.log((1 / (k - first) + 1 / (first + span - k)) / b / a)
            if name == "log_half":
                logs -= 0.5 * (table + p2 + p3)
            else:
                pooled = {"log_fixed_phi12": 2 * p3, "log_fixed_phi23": p1 + p2_time}
                logs -= 0.2 * pooled.get(name, p1 + p2 + p3)
        links = {"time": t, "event": d, "slope_before": b, "breakpoint": k}
        links["off_centre"] = (k - first - span / 2) ** 2
    weights = special.softmax(logs)
    fixed = {"phi12": ("time", "event"), "phi23": (*fluids.LINKS, "off_centre")}.get(name[-5:], ())
    values = {"alpha": alpha, "gamma": gamma, "theta": theta} | {
        k: v for k, v in links.items() if k not in fixed
    }
    return {key: weights @ draws for key, draws in values.items()}


def staged(melds, name):
    fit = sample(*melds.chain(name), draws=4000)
    draws = {key: values.values for key, values in fit["posterior"].items()}
    draws["off_centre"] = (draws["breakpoint"] - fluid_spans(melds.stays).mean(axis=1)) ** 2
    return {
        key: values if key in survival.OWN else values[..., -1] for key, values in draws.items()
    }


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("poe", "log"),
        ("log", "poe"),
        ("dictatorial", "log"),
        ("log_half", "log"),
        ("log_fixed_phi12", "poe_fixed_phi12"),
        ("log_fixed_phi23", "poe_fixed_phi23"),
    ],
)
@pytest.mark.slow
def test_the_staged_sampler_matches_the_joint_posterior(melds, name, wrong):
    found = staged(melds, name)
    assert agrees(found, joint_answers(melds, name))
    assert not agrees(found, joint_answers(melds, wrong))


@pytest.mark.parametrize("slip", ["hazard_slip", "jacobian_left_on"])
@pytest.mark.slow
def test_each_slip_misses_the_joint_posterior(melds, slip):
    slipped = replace(melds, variant=replace(CORRECTED, **{slip: True}))
    with pytest.warns(melding.MeldingWarning, match="disagrees with the whole density"):
        assert not agrees(staged(slipped, "poe"), joint_answers(melds, "poe"))


@pytest.mark.slow
def test_the_neutral_priors_give_the_posterior_that_they_describe(melds):
    neutral = replace(melds, variant=icu.VARIANTS["neutral"])
    answers = joint_answers(neutral, "poe")
    assert agrees(staged(neutral, "poe"), answers)
    assert not agrees(staged(melds, "poe"), answers)


@pytest.mark.parametrize("variant", ["corrected", "neutral"])
def test_survival_gradient(melds, variant):
    melds = replace(melds, variant=icu.VARIANTS[variant])
    model = melds.baseline.submodel(melds.stays, melds.design, melds.priors, melds.variant)
    for row in range(10):
        links = [draws[row] for draws in (melds.events | melds.courses).values()]

        def value(x, links=links):
            return survival.log_density(
                *links, x[:2], *x[2:], melds.design, model.data["link_priors"], model.data["priors"]
            )

        x = np.array([-1, 0.3, 0.9, -0.2])
        found = survival.gradient(*links, x[:2], *x[2:], melds.design, model.data["priors"])
        np.testing.assert_allclose(found, optimize.approx_fprime(x, value, 1e-7), atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::melding.MeldingWarning")
@pytest.mark.parametrize("alpha", [0.3, 0.0, -0.3])
def test_alpha_is_recovered_from_300_simulated_stays(alpha):
    cohort = simulated_cohort(CORRECTED, stays=300, alpha=alpha)
    stays, size = cohort.stays(CORRECTED), {"chains": 2, "draws": 1000, "warmup": 300}
    design = np.column_stack([np.ones(len(stays)), cohort.covariates(CORRECTED)[0]])
    links = []
    for model, names in (
        (spline.submodel(stays), ["time", "event"]),
        (fluids.submodel(stays), fluids.LINKS),
    ):
        fit = sample(model, keep=names, **size)
        links.append({name: fit.draws(name) for name in names})
    draws = sample(
        *Melds(stays, design, CORRECTED, *links, 1).chain("poe"), keep=["alpha"], **size
    ).draws("alpha")
    assert abs(draws.mean() - alpha) < 3 * draws.std() < 0.2
