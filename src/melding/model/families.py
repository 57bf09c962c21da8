"""Scipy's common distributions, compiled. Scipy itself takes 50 microseconds over each call.

Each formula is for the standard form, and leaves out its constant, which scipy supplies once.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from scipy import stats

from melding.arrays import Array
from melding.vectors import squared_distance

# Truncation only changes the constant and the bounds.
FAMILIES = {
    **dict.fromkeys(["norm", "halfnorm", "truncnorm"], 0),
    **dict.fromkeys(["expon", "laplace", "truncexpon"], 1),
    **dict.fromkeys(["cauchy", "halfcauchy"], 2),
    **{"uniform": 3, "t": 4, "logistic": 5, "gamma": 6, "chi2": 7, "beta": 8},
    **{"weibull_min": 9, "lognorm": 10, "invgamma": 11},
}


@njit(cache=True)
def _log_power(z: float, power: float) -> float:
    return power * np.log(z) if power else 0.0


@njit(cache=True, error_model="numpy")
def _log_shape(family: int, z: float, a: float, b: float) -> float:
    """`a` and `b` are its shape parameters, in scipy's order."""
    if family == 0:
        return -z * z / 2
    if family == 1:
        return -abs(z)
    if family == 2:
        return -math.log1p(z * z)
    if family == 3:
        return 0.0
    if family == 4:
        return -(a + 1) / 2 * math.log1p(z * z / a)
    if family == 5:
        return -abs(z) - 2 * math.log1p(math.exp(-abs(z)))
    if family == 6:
        return _log_power(z, a - 1) - z
    if family == 7:
        return _log_power(z, a / 2 - 1) - z / 2
    if family == 8:
        return _log_power(z, a - 1) + _log_power(1 - z, b - 1)
    if family == 9:
        return _log_power(z, a - 1) - z**a
    if z <= 0:
        return -np.inf
    if family == 10:
        return -math.log(z) - (math.log(z) / a) ** 2 / 2
    return -(a + 1) * math.log(z) - 1 / z


@njit(cache=True, error_model="numpy")
def log_density(x: Any, family: int, rows: Array) -> float:
    """`rows` has one row for all elements, or one for each along the last axis of `x`."""
    elements = np.atleast_1d(np.asarray(x))
    if len(rows) > 1 and elements.shape[-1] != len(rows):
        raise ValueError("its parameters and the link have different shapes")
    total = 0.0
    for i, value in enumerate(elements.flat):
        lower, upper, location, scale, a, b, constant = rows[i % len(rows)]
        if not lower <= value <= upper:
            return -np.inf
        total += constant + _log_shape(family, (value - location) / scale, a, b)
    return total


@njit(cache=True)
def log_multivariate_normal(x: Any, mean: Array, whitener: Array, constant: float) -> float:
    """The last axis of `x` is the vector. Any others hold independent ones, as for scipy."""
    elements = np.atleast_1d(np.asarray(x))
    if len(mean) > 1 and elements.shape[-1] != len(mean):
        raise ValueError("its parameters and the link have different shapes")
    total = 0.0
    for vector in elements.flatten().astype(np.float64).reshape(-1, len(mean)):
        total += constant - squared_distance(vector, mean, whitener) / 2
    return total


@njit(cache=True)
def log_flat(x: Any, value: float) -> float:
    return value


def multivariate_arguments_for(distribution: Any) -> dict[str, Any] | None:
    """Those of `log_multivariate_normal`, or None if it does not serve."""
    if type(distribution) is not type(stats.multivariate_normal()):
        return None
    if distribution.cov_object.rank < distribution.dim:
        return None
    mean = np.array(distribution.mean, float)
    whitener = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(distribution.cov)))
    return {"mean": mean, "whitener": whitener, "constant": float(distribution.logpdf(mean))}


def arguments_for(distribution: Any) -> dict[str, Any] | None:
    """Those of `log_density`, or None if it does not serve for this frozen distribution."""
    family: Any = getattr(distribution, "dist", None)
    name = getattr(family, "name", None)
    if name not in FAMILIES or type(family) is not type(getattr(stats, name)):
        return None
    shapes = family.shapes.split(", ") if family.shapes else []
    given = dict(zip([*shapes, "loc", "scale"], distribution.args, strict=False))
    given = {"loc": 0.0, "scale": 1.0} | given | distribution.kwds
    a, b = [*(given[shape] for shape in shapes), 0.0, 0.0][:2]
    with np.errstate(all="ignore"):
        point = distribution.median()
        found = *distribution.support(), given["loc"], given["scale"], a, b
        if np.ndim(point) > 1:
            return None
        rows = np.column_stack(np.broadcast_arrays(*found, distribution.logpdf(point))).astype(
            float
        )
        for row, middle in zip(rows, np.atleast_1d(point), strict=True):
            standard = (middle - row[2]) / row[3]
            row[-1] -= _log_shape(FAMILIES[name], standard, row[4], row[5])
    return {"family": FAMILIES[name], "rows": rows} if np.isfinite(rows[:, -1]).all() else None
