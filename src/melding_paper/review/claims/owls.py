"""Claims about the little owls. Only real data can reproduce them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from melding_paper import published
from melding_paper.settings import Settings
from melding_paper.studies import owls
from melding_paper.studies.owls.study import LINKS

from .claim import Claim, quantile_noise

FIGURE, RESULTS, MODEL = "Figure 5", "Section 4.7", "Section 4"
WORDS = {
    "data": Claim(
        "The data are those that the paper cites.",
        MODEL,
        "Finke et al.'s files",
        "identical numbers",
    ),
    "years": Claim("Years of data.", MODEL, 25.0, 0.0),
    "converged": Claim("Every owl posterior converged (largest R-hat).", "Section 4.6", 1.0, 0.01),
    "log": Claim(
        "The log pool equals the joint model (largest gap in a link's mean, in sds).",
        RESULTS,
        0.0,
        0.05,
    ),
    "counts": Claim(
        "Counts alone say little (least ratio of their sd to the joint model's).",
        RESULTS,
        "minimal information",
        "above 3",
    ),
    "poe": Claim(
        "Product-of-experts differs most from the joint model.", RESULTS, "meld_poe", "none"
    ),
    "prior": Claim(
        "The choice of pool matters little (largest gap in a link's mean, in sds).",
        RESULTS,
        0.0,
        0.5,
    ),
    "normal": Claim(
        "The normal approximation is close to the joint model (largest gap, in sds).",
        RESULTS,
        0.0,
        0.2,
    ),
    "text": Claim(
        "The printed equations give the figure's joint model (values within tolerance).",
        MODEL,
        24.0,
        0.0,
    ),
    "finke": Claim(
        "The figure shows Finke et al.'s model (values within tolerance).", MODEL, 24.0, 0.0
    ),
}
EXPLANATIONS = {
    "years": "The files, and the authors' code, have 26 counts and so 25 intervals.",
    "text": "The authors' code applies survival for fewer years than the printed formula.",
    "finke": "The authors' code has other cell probabilities for birds missed for a year or more.",
}


def _value(row: pd.Series, tolerance: float | str) -> Claim:
    words = f"{row.posterior}: the {100 * row['quantile']:g}% point of {row.parameter}."
    return Claim(words, FIGURE, row.value, tolerance, detail=True)


def claims(settings: Settings, data: owls.OwlData) -> Iterator[Claim]:
    values = published.table("owls")
    if data.simulated:
        figure = [
            _value(row, f"{published.tolerance(row['quantile'])} sd")
            for _, row in values.iterrows()
        ]
        yield from (claim.skip("needs the real owl data") for claim in (*WORDS.values(), *figure))
        return
    run = owls.run(settings, "published", data=data)
    summary = run.summary()
    same = data.is_the_papers
    yield WORDS["data"].judge("the same" if same else "other numbers", same)
    yield WORDS["years"].measure(float(data.years)).unless(same, EXPLANATIONS["years"])
    yield WORDS["converged"].measure(summary.r_hat.max(), 0.005 * settings.quick)

    joint = summary.loc["ipm"].loc[LINKS]
    gaps = owls.gaps_from_joint_model(summary)
    noise = settings.quick * (summary.mcse_mean / summary.sd)["meld_log"][LINKS].max()
    yield WORDS["log"].measure(gaps["meld_log"], noise)
    ratio = (summary.loc["count_only"].sd / joint.sd).min()
    yield WORDS["counts"].judge(ratio, ratio > 3)
    yield WORDS["poe"].judge(str(gaps.idxmax()), gaps.idxmax() == "meld_poe")
    yield WORDS["prior"].measure(gaps[["meld_poe", "meld_log", "meld_linear"]].max(), noise)
    yield WORDS["normal"].measure(gaps["meld_normal"], noise)

    # The log-pooled meld stands in for the joint model here, as the claim above shows it may.
    joint_values = values[values.posterior == "ipm"].assign(posterior="meld_log")
    near = np.abs(published.compare(joint_values, summary).distance).max() < 0.5
    for key, variant in (("text", "text"), ("finke", "corrected")):
        other = owls.run(settings, variant, only=["meld_log"], data=data).summary()
        within = published.compare(joint_values, other).within.sum()
        yield WORDS[key].measure(float(within)).unless(near, EXPLANATIONS[key])

    compared = published.compare(values, summary)
    for (_, row), ours in zip(values.iterrows(), compared.itertuples(), strict=True):
        ess = summary.ess_tail[row.posterior, row.parameter]
        noise = settings.quick * ours.sd * quantile_noise(row["quantile"], ess)
        yield _value(row, ours.tolerance * ours.sd).measure(ours.ours, noise)
