"""How often `sample` notes conflict, when there is none and when there is. All data are simulated.

Two sources measure a link. Their true values are a *gap* apart, in standard errors of the
difference between the measurements. The first is given as draws, and the second as a density.
"""

import io
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial

import numpy as np
from numba import njit

import melding

REPEATS = {0: 200, 3: 50, 5: 50, 7: 50}  # By gap.
HEADER = ("Two sources", "No conflict", *(f"{gap} s.e. apart" for gap in list(REPEATS)[1:]))
DRAWS = 4000
Sources = tuple[np.ndarray, melding.Submodel]


@njit(cache=True)
def _student(x: np.ndarray, y: np.ndarray, sd: float, freedom: float) -> float:
    return -(freedom + 1) / 2 * np.sum(np.log1p(((x - y) / sd) ** 2 / freedom))


@njit(cache=True)
def _poisson(x: np.ndarray, count: int) -> float:
    return count * np.log(x[0]) - x[0]


def measurements(
    size: int, sd: float, freedom: float, gap: float, rng: np.random.Generator
) -> Sources:
    """The first has normal errors with sd 1. The gap is in one element."""
    y = sd * rng.standard_t(freedom, size)
    y[0] += gap * np.sqrt(1 + sd**2 * freedom / (freedom - 2))
    data = {"y": y, "sd": sd, "freedom": freedom}
    second = melding.Submodel("second", {"x": melding.Real(size)}, _student, data=data)
    return rng.normal(rng.standard_normal(size), 1, (DRAWS, size)), second


def counts(gap: float, rng: np.random.Generator) -> Sources:
    """The square root of a count has an sd of about a half."""
    first, other = rng.poisson([6, (6**0.5 + gap / 2**0.5) ** 2])
    second = melding.Submodel(
        "second", {"x": melding.Real(1, lower=0)}, _poisson, data={"count": other}
    )
    return rng.gamma(first + 0.5, 1, (DRAWS, 1)), second


def _row(name: str, sources: Callable[[float, np.random.Generator], Sources]) -> tuple[str, ...]:
    def is_noted(gap: int, seed: int) -> bool:
        draws, second = sources(gap, np.random.default_rng([gap, seed]))
        chain = melding.Chain(melding.Draws("first", {"x": draws}), second)
        options = {"chains": 2, "draws": 1000, "warmup": 300, "workers": 1, "progress": False}
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            fit = melding.sample(chain, melding.ProductOfExperts(), seed=seed, **options)
        return bool(fit.attrs["conflict"])

    found = {gap: sum(is_noted(gap, seed) for seed in range(n)) for gap, n in REPEATS.items()}
    return name, *(f"{found[gap]} of {n}" for gap, n in REPEATS.items())


CASES = {
    "conflict-normal": ("Normal, and equally precise", partial(measurements, 1, 1.0, 1e6)),
    "conflict-counts": ("Small counts", counts),
    "conflict-five": ("One of five elements differs", partial(measurements, 5, 2.0, 1e6)),
    "conflict-weak": ("The second has five times the sd", partial(measurements, 1, 5.0, 1e6)),
    "conflict-heavy": ("The second has t errors, with 4 d.f.", partial(measurements, 1, 1.0, 4.0)),
}
BENCHMARKS = {key: partial(_row, *case) for key, case in CASES.items()}
