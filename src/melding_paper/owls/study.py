"""The eight posteriors of the paper's owl figure."""

import re
from collections.abc import Collection
from functools import partial
from typing import Any

import melding

from .. import results
from ..cache import cached
from ..results import Posterior, Run
from ..settings import Settings
from . import models, programs
from .data import OwlData, load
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
POOLS = {
    "meld_poe": melding.ProductOfExperts(),
    "meld_log": melding.LogPool(0.5, 0.5, 0.5),
    "meld_linear": melding.LinearPool((0.5, 0.5), (0.5, 0.5)),
}
NORMAL_POOLS = {
    "ends": melding.CompleteDictatorialPool("recapture", "fecundity"),
    "counts": melding.CompleteDictatorialPool("counts", "counts"),
}
# Draws for each chain, and sweeps for each draw. The joint model gets the paper's 100,000 sweeps.
# The counts alone have long tails, whose 0.5% points take many draws to place.
LENGTHS = {"ipm": (10_000, 10), "count_only": (100_000, 2), "meld_normal": (10_000, 2)}
LENGTHS |= dict.fromkeys(POOLS, (10_000, 3))


def run(
    settings: Settings | None = None,
    variant: str | Variant = "published",
    *,
    only: Collection[str] | None = None,
    engine: str = "python",
    first_year_bound: int = FIRST_YEAR_BOUND,
    method: str = "parallel",
    data: OwlData | None = None,
) -> Run:
    settings = settings or Settings()
    if isinstance(variant, str):
        variant = VARIANTS[results.chosen("the variant", [variant], VARIANTS)[0]]
    names = results.chosen("the posterior", only, POSTERIORS)
    data = data or load(settings)
    models.submodels(data, variant, first_year_bound)  # Refuse a bad first count at once.
    installed = programs.require(engine)
    options = {"quick": settings.quick, "first_year_bound": first_year_bound, "method": method}
    result = Run("owls", variant.name, settings.seed, data.simulated, data.hashes, options=options)
    result.notes = [data.origin]
    for name in names:
        inputs = (data.digest, variant, engine, installed, options, settings.seed)
        compute = partial(
            _posterior, name, data, variant, engine, first_year_bound, method, settings
        )
        result.posteriors[name] = cached(f"owls-{name}", inputs, compute)
    return result


def _posterior(
    name: str,
    data: OwlData,
    variant: Variant,
    engine: str,
    bound: int,
    method: str,
    settings: Settings,
) -> Posterior:
    build = programs.Builder(data, variant, bound, engine)
    draws, thin = LENGTHS.get(name, (10_000, 1))
    options: dict[str, Any] = {"draws": draws, "thin": thin, "chains": 6}
    if settings.quick:
        options = {"draws": draws // 5, "thin": min(thin, 2), "chains": 4}
    options |= {"warmup": 800, "seed": settings.seed, "workers": settings.workers}
    sample = partial(results.sample, relabel=_label, **options)
    if name in POOLS:
        chain = melding.Chain(build.recapture(), build.counts(middle=True), build.fecundity())
        return sample(chain, POOLS[name], method=method)
    if name == "meld_normal":
        chain = melding.Chain(build.recapture(), build.counts(normal=True), build.fecundity())
        return sample(chain, NORMAL_POOLS[variant.normal_prior], method="normal")
    alone = {
        "ipm": build.integrated,
        "recapture_only": build.recapture,
        "count_only": build.counts,
        "fecundity_only": build.fecundity,
    }
    keep = ["alpha_0", "alpha_2", "rho", "alpha_6"] if name == "count_only" else None
    return sample(melding.Chain(alone[name]()), keep=keep)


def _label(element: str) -> str:
    """The paper indexes recapture effects by year, from 2."""
    return re.sub(r"\[(\d+)\]", lambda match: f"_{int(match[1]) + 2}", element)
