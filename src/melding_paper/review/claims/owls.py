"""Claims about the little owls. Only real data can reproduce them."""

from collections.abc import Iterator

import numpy as np

from melding_paper.common import published
from melding_paper.common.results import Run
from melding_paper.common.settings import Settings
from melding_paper.studies import owls
from melding_paper.studies.owls.study import LINKS

from .claim import Claim, quantile_values

FIGURE, RESULTS, MODEL = "Figure 5", "Section 4.7", "Section 4"
WORDS = {
    "data": Claim(
        "The data are those that the paper cites.",
        MODEL,
        "Finke et al.'s files",
        "identical numbers",
    ),
    "years": Claim("Years of data.", MODEL, 25.0, 0.0),
    "figure": Claim(
        "The intervals of three parameters under eight models.",
        FIGURE,
        "168 quantiles",
        "0.1 to 0.35 sd each",
    ),
    "log": Claim(
        "The log pool equals the joint model (largest gap in a link's mean, in sds).",
        RESULTS,
        "near identical",
        0.05,
    ),
    "counts": Claim(
        "Counts alone say little (least ratio of their sd to the joint model's).",
        RESULTS,
        "minimal information",
        "above 3",
    ),
    "poe": Claim(
        "Product-of-experts differs most from the joint model.",
        RESULTS,
        "most different",
        "largest of the four gaps",
    ),
    "prior": Claim(
        "The choice of pool matters little (largest gap in a link's mean, in sds).",
        RESULTS,
        "almost no effect",
        0.5,
    ),
    "normal": Claim(
        "The normal approximation is close to the joint model (largest gap, in sds).",
        RESULTS,
        "similar",
        0.2,
    ),
    "text": Claim(
        "The printed equations give the figure's joint model.",
        MODEL,
        "24 quantiles",
        "0.1 to 0.35 sd each",
    ),
    "finke": Claim(
        "The figure shows Finke et al.'s model.",
        MODEL,
        "24 quantiles",
        "0.1 to 0.35 sd each",
    ),
}
EXPLANATIONS = {
    "years": "The files, and the authors' code, have 26 counts and so 25 intervals.",
    "text": "The authors' code applies survival for fewer years than the printed formula.",
    "finke": "The authors' code has other cell probabilities for birds missed for a year or more.",
}


def other_variants(settings: Settings, data: owls.OwlData | None = None) -> dict[str, Run]:
    """The model as printed, and the one that it cites. Only the real data need them."""
    data = data or owls.load(settings)
    variants = {} if data.simulated else {"text": "text", "finke": "corrected"}
    return {k: owls.run(settings, v, only=["meld_log"], data=data) for k, v in variants.items()}


def claims(settings: Settings, data: owls.OwlData) -> Iterator[Claim]:
    values = published.table("owls")
    if data.simulated:
        yield from (claim.skip("needs the real owl data") for claim in WORDS.values())
        return
    run = owls.run(settings, "published", data=data)
    summary = run.summary()
    same = data.is_the_papers
    yield WORDS["data"].judge("the same" if same else "other numbers", same)
    yield WORDS["years"].measure(float(data.years)).unless(same, EXPLANATIONS["years"])
    yield WORDS["figure"].of(quantile_values(values, summary, FIGURE, settings.quick))

    joint = summary.loc["ipm"].loc[LINKS]
    gaps = owls.gaps_from_joint_model(summary)
    noise = settings.quick * (summary.mcse_mean / summary.sd)["meld_log"][LINKS].max()
    yield WORDS["log"].measure(gaps["meld_log"], noise)
    ratio = (summary.loc["count_only"].sd / joint.sd).min()
    yield WORDS["counts"].judge(ratio, ratio > 3)
    yield WORDS["poe"].judge(f"largest gap: {gaps.idxmax()}", gaps.idxmax() == "meld_poe")
    yield WORDS["prior"].measure(gaps[["meld_poe", "meld_log", "meld_linear"]].max(), noise)
    yield WORDS["normal"].measure(gaps["meld_normal"], noise)

    # The log-pooled meld stands in for the joint model here, as the claim above shows it may.
    joint_values = values[values.posterior == "ipm"].assign(posterior="meld_log")
    near = np.abs(published.compare(joint_values, summary).distance).max() < 0.5
    for key, other in other_variants(settings, data).items():
        within = published.compare(joint_values, other.summary()).within
        ours = f"{within.sum()} of {len(within)} within tolerance"
        yield WORDS[key].judge(ours, within.all()).unless(near, EXPLANATIONS[key])
