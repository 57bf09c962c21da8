"""Claims about the ICU cohort. Only the full MIMIC-III can reproduce them."""

from collections.abc import Iterator

import numpy as np

from melding_paper import published
from melding_paper.results import Run
from melding_paper.settings import Settings
from melding_paper.studies import icu
from melding_paper.studies.icu import curves
from melding_paper.studies.icu.extract import is_full_mimic

from .claim import Claim

RESULTS, SURVIVAL = "Section 5.6", "Figure 10"
MELDED = icu.POSTERIORS[1:]
CURVES = ("poe", "fixed_both")
_BANDS = "The authors' code draws 10-90% quantiles of five-chain averages, which are far narrower."
CLAIMS = {
    "stays": Claim("Stays in the cohort.", "Appendix I", 37.0, 0.0),
    "converged": Claim(
        "Every ICU distribution converged (largest R-hat).", "Section 5.5", 1.0, 0.01
    ),
    "two modes": Claim(
        "Stay 29 has modes at an event and at censoring (chance of censoring).",
        "Figure 7",
        "two modes",
        "0.01 to 0.99",
    ),
    "overconfident": Claim(
        "Plugging in is overconfident about alpha (melded sd over plug-in sd).",
        RESULTS,
        "above 1",
        "above 1.05",
    ),
    "shift": Claim(
        "Melding shifts alpha leftwards (change in its mean).", RESULTS, "below 0", "below -0.05"
    ),
    "events matter": Claim(
        "Fixing the event times moves alpha more than fixing the fluids (ratio of shifts).",
        RESULTS,
        "above 1",
        "none",
    ),
    "overlap": Claim(
        "The two 95% survival bands overlap only at small times (times from day 5 at which "
        "they do).",
        SURVIVAL,
        0.0,
        0.0,
    ),
    **{
        f"alpha {name}": Claim(
            f"{name}: nine quantiles of alpha (worst error over its tolerance).",
            "Figure 9",
            0.0,
            1.0,
        )
        for name in MELDED
    },
    **{
        f"psi {name}": Claim(
            f"{name}: mean and sd of every survival parameter (worst error, in sds).",
            "Figure 8",
            0.0,
            0.1,
        )
        for name in icu.POSTERIORS
    },
    **{
        f"mean {name}": Claim(
            f"{name}: mean survival at nine times (worst error).", SURVIVAL, 0.0, 0.02
        )
        for name in CURVES
    },
    **{
        f"band {name}": Claim(
            f"{name}: the drawn band is a 95% band (its width over ours).", SURVIVAL, 1.0, 0.2
        )
        for name in CURVES
    },
}
BY_EYE = [
    Claim("The spline and the broken line fit the two stays shown.", "Figure 7", "a good fit"),
    Claim("The fitted Beta follows the P/F submodel's prior draws.", "Figure 12", "a good fit"),
    Claim(
        "The fitted Beta follows the survival submodel's prior draws.", "Figure 13", "a good fit"
    ),
    Claim(
        "The normal mixture follows the survival submodel's prior draws.", "Figure 14", "a good fit"
    ),
]


def claims(settings: Settings, cohort: icu.Cohort | None) -> Iterator[Claim]:
    if cohort is None or not is_full_mimic(cohort):
        yield from (claim.skip("needs the full MIMIC-III (--mimic)") for claim in CLAIMS.values())
    elif len(cohort) != CLAIMS["stays"].published:
        yield CLAIMS["stays"].measure(float(len(cohort)))
        yield from (
            c.skip("the cohort is not the paper's") for key, c in CLAIMS.items() if key != "stays"
        )
    else:
        analysis = icu.Analysis(cohort, "published", settings)
        yield from _checked(analysis, analysis.run())
    yield from (claim.skip("a judgement by eye; the book redraws the figure") for claim in BY_EYE)


def _checked(analysis: icu.Analysis, run: Run) -> Iterator[Claim]:
    summary = run.summary()
    alpha = summary.xs("alpha", level="parameter")
    noise = analysis.settings.quick * (summary.mcse_mean / summary.sd).max()
    yield CLAIMS["stays"].measure(float(len(analysis.stays)))
    yield CLAIMS["converged"].measure(summary.r_hat.max(), 0.005 * analysis.settings.quick)
    censored = 1 - analysis.pf.links["event"][:, 28].mean()
    yield CLAIMS["two modes"].judge(censored, 0.01 < censored < 0.99)
    ratio, shifts = alpha.sd["poe"] / alpha.sd["fixed_both"], alpha["mean"]["poe"] - alpha["mean"]
    yield CLAIMS["overconfident"].judge(ratio, ratio > 1.05)
    yield CLAIMS["shift"].judge(shifts["fixed_both"], shifts["fixed_both"] < -0.05)
    ratio = abs(shifts["poe_fixed_phi12"] / shifts["poe_fixed_phi23"])
    yield CLAIMS["events matter"].judge(ratio, ratio > 1)

    drawn = published.table("icu-survival").set_index(["posterior", "time_days"])
    times = drawn.loc["poe"].index.to_numpy()
    ours = {name: curves.mean_survival(analysis, run, name, times) for name in CURVES}
    bands = {name: np.quantile(draws, [0.025, 0.975], axis=0) for name, draws in ours.items()}
    widths = {
        k: float(np.mean((drawn.band_upper - drawn.band_lower)[k] / np.ptp(bands[k], axis=0)))
        for k in CURVES
    }
    # Such a band is 1.28 / 1.96 / sqrt(5) = 0.29 as wide as a 95% one, if the draws are normal.
    as_explained = {name: 0.2 < width < 0.45 for name, width in widths.items()}
    lower, upper = np.maximum(*bands.values())[0], np.minimum(*bands.values())[1]
    overlaps = float(np.sum((lower < upper)[times >= 5]))
    yield CLAIMS["overlap"].measure(overlaps).unless(all(as_explained.values()), _BANDS)

    quantiles = published.compare(published.table("icu-alpha").assign(parameter="alpha"), summary)
    worst = (quantiles.distance / quantiles.tolerance).groupby(quantiles.posterior).max()
    yield from (CLAIMS[f"alpha {name}"].measure(worst[name], 15 * noise) for name in MELDED)
    moments = published.table("icu-psi2").set_index(["posterior", "parameter"])[["mean", "sd"]]
    errors = (
        (summary[["mean", "sd"]] - moments).abs().div(summary.sd, axis=0).fillna(np.inf).max(axis=1)
    )
    yield from (CLAIMS[f"psi {name}"].measure(errors[name].max(), noise) for name in icu.POSTERIORS)
    for name in CURVES:
        misses = ours[name].mean(axis=0) - drawn["mean"][name]
        yield CLAIMS[f"mean {name}"].measure(np.abs(misses).max())
    for name in CURVES:
        yield CLAIMS[f"band {name}"].measure(widths[name]).unless(as_explained[name], _BANDS)
