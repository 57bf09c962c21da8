"""The eight posteriors of the paper's owl figure.

`ipm` is the joint model, and the three whose names end in `_only` are the submodels alone. Three
melds use the parallel sampler, each under one of `POOLS`. `meld_normal` replaces both ends by
fitted normals (Section 3.2 of the paper). The submodels agree on their priors, so `meld_log`, whose
weights on each link sum to one, has the same target as `ipm`.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import asdict
from functools import partial
from typing import Any

import pandas as pd

import melding
from melding_paper.common import results
from melding_paper.common.cache import cached
from melding_paper.common.results import Posterior, Run
from melding_paper.common.settings import Settings
from melding_paper.studies import engine_choice

from . import counts, programs
from .data import OwlData
from .priors import PAPERS_PRIORS, Priors
from .sources import load
from .variants import FIRST_YEAR_BOUND, VARIANTS, Variant

POSTERIORS = (
    "ipm",
    "recapture_only",
    "count_only",
    "fecundity_only",
    "meld_poe",
    "meld_log",
    "meld_linear",
    "meld_normal",
)
LINKS = ["alpha_0", "alpha_2", "rho"]
POOLS = {
    "meld_poe": melding.ProductOfExperts(),
    "meld_log": melding.LogPool(0.5, 0.5, 0.5),
    "meld_linear": melding.LinearPool((0.5, 0.5), (0.5, 0.5)),
}
NORMAL_POOLS = {
    "ends": melding.CompleteDictatorialPool("recapture", "fecundity"),
    "counts": melding.CompleteDictatorialPool("counts", "counts"),
}
# Draws for each chain, and sweeps for each draw.
# The counts alone have long tails, whose 0.5% points take many draws to place.
LENGTHS = {"ipm": (10_000, 2), "count_only": (40_000, 1)}
DRAWS, CHAINS = 10_000, 6


def run(
    settings: Settings | None = None,
    variant: str | Variant = "published",
    *,
    only: Collection[str] | None = None,
    engine: str = "python",
    first_year_bound: int = FIRST_YEAR_BOUND,
    method: str = "parallel",
    data: OwlData | None = None,
    priors: Priors = PAPERS_PRIORS,
) -> Run:
    settings = settings or Settings()
    variant = results.named_variant(variant, VARIANTS)
    names = results.chosen("the posterior", only, POSTERIORS)
    data = data or load(settings)
    counts.first_year_prior(data.counts[0], variant.first_year, first_year_bound)  # Fail at once.
    build = programs.Builder(data, variant, first_year_bound, engine, priors)
    versions = engine_choice.versions([engine, *build.engines.values()])
    options = {
        "quick": settings.quick,
        "first_year_bound": first_year_bound,
        "method": method,
        "priors": asdict(priors),
        **settings.lengths,
    }
    result = Run("owls", variant.name, settings.seed, data.simulated, data.hashes, options=options)
    changed = results.changed_priors(variant.name, asdict(PAPERS_PRIORS), asdict(priors))
    result.notes, result.engine_versions = [data.origin, *changed], versions
    for name in names:
        inputs = (data.digest, variant, build.engines, versions, options, settings.seed)
        compute = partial(_posterior, name, build, method, settings)
        result.posteriors[name] = cached(f"owls-{name}", inputs, compute)
    return result


def gaps_from_joint_model(summary: pd.DataFrame) -> pd.Series:
    """For each meld, the largest gap between a link's mean and the joint model's, in its sds."""
    joint = summary.loc["ipm"].loc[LINKS]
    melds = summary["mean"].unstack().filter(like="meld", axis=0)[LINKS]
    return ((melds - joint["mean"]).abs() / joint.sd).max(axis=1)


def _posterior(name: str, build: programs.Builder, method: str, settings: Settings) -> Posterior:
    alone = {
        "ipm": build.integrated,
        "recapture_only": build.recapture,
        "count_only": build.counts_alone,
        "fecundity_only": build.fecundity,
    }
    model = alone[name]() if name in alone else None
    in_python = model is not None and model.engine == "python"
    draws, thin = LENGTHS.get(name, (DRAWS, 1)) if in_python else (DRAWS, 1)
    length: dict[str, Any] = {"draws": draws, "thin": thin, "chains": CHAINS}
    if settings.quick:
        length = {"draws": draws // 5, "thin": 1, "chains": 4}
    sample: Callable[..., Posterior] = partial(
        results.sample,
        relabel=_label,
        seed=settings.seed,
        workers=settings.workers,
        **{"warmup": 800} | length | settings.lengths,
    )
    if model:
        return sample(melding.Chain(model), keep=programs.COUNTS if name == "count_only" else None)
    if name in POOLS:
        return sample(build.chain(), POOLS[name], method=method)
    if build.engines["normal"] == "python":
        pool = NORMAL_POOLS[build.variant.normal_prior]
        return sample(build.chain(), pool, method="normal", keep=programs.COUNTS)
    ends = [sample(melding.Chain(end)) for end in (build.recapture(), build.fecundity())]
    posterior = sample(melding.Chain(build.normal_approximation(ends[0].fit, ends[1].fit)))
    return posterior.after(*ends)


def _label(element: str) -> str:
    """The paper indexes recapture effects by year, from 2."""
    return re.sub(r"\[(\d+)\]", lambda match: f"_{int(match[1]) + 2}", element)
