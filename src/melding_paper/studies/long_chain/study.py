"""Error and cost of each sampler, against the length of the chain and against conflict."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import melding
from melding_paper.common import cache, results
from melding_paper.common.draws import elements
from melding_paper.common.results import Run
from melding_paper.common.settings import Settings

from . import gaussian

NOTE = "SIMULATED DATA: every chain here is Gaussian and simulated, so its posterior is known."
LENGTH, LENGTHS, GAPS = 11, (3, 5, 11, 21, 51), (0, 2, 4, 6, 8)
LONGEST_TEMPERED = 21  # At 51 it alone would take longer than all the rest of this study.
METHODS = ("parallel", "sequential", "tempered")


def options(method: str, settings: Settings) -> dict[str, Any]:
    draws = 1500 if settings.quick else 2400
    # Particles are nearly independent, so fewer serve. Index chains thin, as each merge loses some.
    size = {"draws": draws // 3, "thin": 1} if method == "tempered" else {"draws": draws, "thin": 4}
    return size | {
        "method": method,
        "warmup": 400,
        "seed": settings.seed,
        "workers": settings.workers,
        **settings.lengths,
    }


def _measure(problem: gaussian.GaussianChain, method: str, settings: Settings) -> dict[str, Any]:
    """The rescued method is the parallel one with its default rescue, which the rest go without."""
    links = [name for name in problem.variables if name.startswith("phi")]
    with results.recorded_warnings() as warnings:
        how = options(method.replace("rescued", "parallel"), settings)
        fit = melding.sample(
            problem.chain(), problem.pool(), keep=links, rescue=method == "rescued", **how
        )
    return _row(problem, method, fit, warnings)


def _row(
    problem: gaussian.GaussianChain, method: str, fit: melding.Fit, warnings: list[str]
) -> dict[str, Any]:
    of_links = problem.errors(fit)[: gaussian.LINK_SIZE * (len(problem.parts) - 1)]
    return {
        "method": method,
        "error": np.sqrt(np.mean(of_links**2)),
        "seconds": fit.attrs["seconds"],
        "warned": bool(warnings),
    }


def by_length(done: Run, settings: Settings) -> pd.DataFrame:
    """The root mean squared error of the links' means, in posterior sds, and the time taken."""
    lengths = LENGTHS[:3] if settings.quick else LENGTHS
    cases = [(n, m) for n in lengths for m in METHODS if m != "tempered" or n <= LONGEST_TEMPERED]

    def row(length: int, method: str) -> dict[str, Any]:
        problem, known = gaussian.simulate(length), done.posteriors[method]
        if length == LENGTH:
            return _row(problem, method, known.fit, known.warnings)
        return _measure(problem, method, settings)

    return pd.DataFrame([{"length": n, **row(n, m)} for n, m in cases])


def by_conflict(settings: Settings) -> pd.DataFrame:
    cases = [
        (gap, method)
        for gap in GAPS[:: 2 if settings.quick else 1]
        for method in ("parallel", "rescued", "tempered")
    ]
    return pd.DataFrame(
        [{"gap": g, **_measure(gaussian.conflicting(g), m, settings)} for g, m in cases]
    )


def run(settings: Settings | None = None, only: Collection[str] | None = None) -> Run:
    settings = settings or Settings()
    problem, key = gaussian.simulate(LENGTH), (settings.seed, settings.quick, settings.lengths)
    result = Run(
        "long-chain",
        None,
        settings.seed,
        True,
        options={"quick": settings.quick, **settings.lengths},
        notes=[NOTE],
    )
    for method in results.chosen("the posterior", only, METHODS):
        compute = partial(
            results.sample, problem.chain(), problem.pool(), **options(method, settings)
        )
        result.posteriors[method] = cache.cached(f"long-chain-{method}", key, compute)
    mean, covariance = problem.exact()
    fit = next(iter(result.posteriors.values())).fit
    labels = [label for name in problem.variables for label, _ in elements(name, fit.chains(name))]
    result.tables["exact"] = pd.DataFrame(
        {"parameter": labels, "mean": mean, "sd": np.sqrt(np.diag(covariance))}
    )
    if not only:
        result.tables["by-length"] = cache.cached(
            "by-length", key, partial(by_length, result, settings)
        )
        result.tables["by-conflict"] = cache.cached(
            "by-conflict", key, partial(by_conflict, settings)
        )
    return result
