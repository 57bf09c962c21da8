"""Claims that need no data: closed forms, elicited priors, and that the samplers are right."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import integrate, stats

import melding
from melding.mixed import NormalWithAtom
from melding_paper import published, results
from melding_paper.settings import Settings
from melding_paper.studies import pooling
from melding_paper.studies.icu import fluids, hazard, survival
from melding_paper.studies.long_chain import gaussian

from .claim import Claim

POOLING_FIGURE = "Figure 3"
_LEAST_SQUARES = "Two parameters were fitted to three quantiles, and cannot meet all of them."


def claims(settings: Settings) -> Iterator[Claim]:
    yield from _pools()
    yield from _samplers(settings)
    yield from _elicited_priors()
    yield from _survival()


def _pools() -> Iterator[Claim]:
    pools = pooling.pools().set_index(["pool", "weight"])
    log, linear = pools.loc["log"], pools.loc["linear"]
    claim = Claim(
        "A log pool of normals is the normal in closed form (largest error in a moment).",
        "Appendix A",
        0.0,
        1e-6,
    )
    yield claim.measure(pooling.closed_form_error())
    for weight, value in ((0.0, pooling.CORRELATION), (0.5, 0.0)):
        claim = Claim(
            f"Correlation of the log pool at an end weight of {weight:g}.",
            "Appendix A",
            value,
            1e-6,
        )
        yield claim.measure(log.correlation[weight])
    claim = Claim(
        "The log pool loses correlation as the ends gain weight.",
        POOLING_FIGURE,
        "decreasing",
        "strictly",
    )
    yield claim.judge(
        ", ".join(f"{value:.2f}" for value in log.correlation),
        bool((log.correlation.diff()[1:] < 0).all()),
    )
    claim = Claim("The linear pool has no correlation at any weight.", POOLING_FIGURE, 0.0, 1e-6)
    yield claim.measure(linear.correlation.abs().max())
    spread = pools.var_12 * pools.var_23 * (1 - pools.correlation**2)
    ratio = (spread["log"] / spread["linear"])[[0.0, 0.125]].max()
    claim = Claim(
        "At small end weights the log pool is the more concentrated (ratio of determinants).",
        POOLING_FIGURE,
        "below 1",
        "none",
    )
    yield claim.judge(ratio, ratio < 1)

    # The paper's own example has equal means in the middle submodel, which hides the misprint.
    first, middle, last = pooling.chain().submodels
    means = np.array([0.0, 1.0])
    normal = melding.Normal(
        dict(zip(middle.supports, means, strict=True)), pooling.MIDDLE_COVARIANCE
    )
    uneven = melding.Submodel(
        "p2", dict.fromkeys(middle.supports, melding.Real()), prior_marginal=normal
    )
    ours = melding.PooledPrior(
        melding.Chain(first, uneven, last), melding.LogPool(1, 1, 1)
    ).as_normal()
    ends, precision = np.array([-1, 1]) * pooling.END_MEAN, np.linalg.inv(pooling.MIDDLE_COVARIANCE)
    printed, mended = (
        np.linalg.solve(np.eye(2) + precision, ends + precision @ m)[1]
        for m in (means[[0, 0]], means)
    )
    claim = Claim(
        "The printed mean of the log pool holds when the middle means differ.",
        "Appendix A",
        printed,
        1e-6,
    )
    found = float(ours.mean["phi_23"])
    yield claim.measure(found).unless(
        abs(found - mended) < 1e-9, "A misprint: the second mu_21 should be mu_22."
    )

    claim = Claim(
        "Log-pool weights that sum to at least 1 give a proper prior.",
        "Section 2.2.1",
        "proper",
        "none",
    )
    try:
        melding.PooledPrior(pooling.chain(), melding.LogPool(1, 0, 0))
        yield claim.judge("proper", True)
    except melding.MeldingError as error:
        explanation = (
            "The condition is needed on each link, as the paper's later section on dictatorial "
            "pooling notes."
        )
        yield claim.judge("(1, 0, 0) is flat in the second link", False).unless(
            "flat" in str(error), explanation
        )


def _samplers(settings: Settings) -> Iterator[Claim]:
    problem = gaussian.simulate(3)
    sources = {"parallel": "Section 3.1", "sequential": "Appendix B", "normal": "Appendix C"}
    for method, source in sources.items():
        with results.recorded_warnings():
            options: dict[str, Any] = {
                "seed": settings.seed,
                "method": method,
                "keep": problem.variables[:2],
                "workers": 1,
            }
            fit = melding.sample(
                problem.chain(), problem.pool(), draws=10_000, thin=2, progress=False, **options
            )
        spread = problem.elements(fit).std(axis=(0, 1))
        errors = np.append(
            problem.errors(fit), spread / np.sqrt(np.diag(problem.exact()[1]))[: len(spread)] - 1
        )
        words = (
            f"The {method} method targets the melded posterior of a simulated Gaussian chain "
            "(largest error in a mean or sd, in sds)."
        )
        yield Claim(words, source, 0.0, 0.1).measure(np.abs(errors).max())


def _elicited_priors() -> Iterator[Claim]:
    slope = stats.gamma(fluids.SLOPE_SHAPE, scale=1 / fluids.SLOPE_RATE)
    start = stats.lognorm(fluids.START_SD, scale=np.exp(fluids.START_MEAN))
    shape = stats.gamma(survival.GAMMA_SHAPE, scale=1 / survival.GAMMA_RATE)
    for name, source, prior, points in (
        ("fluid slopes'", "Appendix E", slope, {0.025: 0.5, 0.5: 5.0, 0.975: 20.0}),
        ("fluid intercept's", "Appendix E", start, {0.025: 0.5, 0.5: 5.0, 0.99: 15.0}),
        ("Weibull shape's", "Appendix G", shape, {0.01: 0.2, 0.5: 1.0, 0.99: 2.0}),
    ):
        judged = [
            Claim(
                f"The {100 * q:g}% point of the {name} prior.", source, value, value / 10
            ).measure(prior.ppf(q))
            for q, value in points.items()
        ]
        others_hold = all(claim.status == "reproduced" for claim in judged[1:])
        yield from (judged[0].unless(others_hold, _LEAST_SQUARES), *judged[1:])

    prior = stats.skewnorm(survival.ALPHA_SKEW, scale=survival.SCALE)
    drawn = published.table("icu-alpha").query("posterior == 'prior'")
    worst = (
        np.abs(prior.ppf(drawn["quantile"]) - drawn.value)
        / prior.std()
        / drawn["quantile"].map(published.tolerance)
    ).max()
    yield Claim(
        "The prior's quantiles in the figure of alpha (worst error over its tolerance).",
        "Figure 9",
        0.0,
        1.0,
    ).measure(worst)


def _survival() -> Iterator[Claim]:
    gamma, linear, alpha, before, after, kappa = arguments = 0.7, -0.5, -0.3, 4.0, 1.5, 3.0

    def rate(t: float) -> float:
        return gamma * t ** (gamma - 1) * np.exp(linear + alpha * (before if t < kappa else after))

    errors = [
        hazard.cumulative(t, *arguments) - integrate.quad(rate, 0, t, points=[min(t, kappa)])[0]
        for t in (2.0, 7.0)
    ]
    claim = Claim(
        "The cumulative hazard in closed form equals its integral (largest error).",
        "Appendix F",
        0.0,
        1e-6,
    )
    yield claim.measure(np.abs(errors).max())

    support = melding.Real(2, lower=0, upper=[8, np.inf])
    mixture = NormalWithAtom(
        0.6, support, (np.ones(1), np.zeros(2)), (np.eye(1) / 2, np.array([[1, 0.3], [0.3, 0.5]]))
    )
    times, slopes = np.linspace(0, 8, 101)[1:] - 0.04, np.geomspace(0.01, 100, 120)
    density = np.exp([[mixture.log_density([t, s], t < 8) for s in slopes] for t in (*times, 8)])
    masses = integrate.simpson(density, x=slopes)
    claim = Claim(
        "With its Jacobian, the transformed normal mixture integrates to one.",
        "Appendix H",
        1.0,
        1e-3,
    )
    yield claim.measure(0.08 * masses[:-1].sum() + masses[-1])
