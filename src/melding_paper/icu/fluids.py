"""The fluid submodel: a line with one breakpoint, whose posterior can have several modes.

Given the breakpoint, the other four parameters are nearly normal on the log scale. So the
sampler fits that normal in each of many cells along the stay, and proposes a cell by its
estimated mass. Such a proposal jumps between modes freely, and Metropolis makes it exact.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numba import njit
from scipy import ndimage, signal, special

import melding
from melding.supports import Array, Values

from .cohort import Stay

SLOPE_SHAPE, SLOPE_RATE = 1.53, 0.24
START_MEAN, START_SD = 1.61, 0.47  # Of the log of the value at admission.
BREAK_SHAPE, NOISE_SD = 5, 5.0
LINKS = ("slope_before", "slope_after", "breakpoint")
CELLS, TAIL = 96, 8.0
_LOG_CONSTANT = float(
    2 * (SLOPE_SHAPE * np.log(SLOPE_RATE) - special.gammaln(SLOPE_SHAPE))
    - special.betaln(BREAK_SHAPE, BREAK_SHAPE)
)


@njit(cache=True)
def link_log_prior(
    before: float, after: float, breakpoint: float, first: float, last: float
) -> float:
    """The normalised prior of one stay's slopes and breakpoint."""
    share = (breakpoint - first) / (last - first)
    if not (0 < share < 1 and before > 0 and after > 0):
        return -np.inf
    slopes = (SLOPE_SHAPE - 1) * np.log(before * after) - SLOPE_RATE * (before + after)
    return (
        _LOG_CONSTANT + slopes + np.log((share * (1 - share)) ** (BREAK_SHAPE - 1) / (last - first))
    )


def draw_link_prior(count: int, stay: Stay, rng: np.random.Generator) -> Array:
    shares = rng.beta(BREAK_SHAPE, BREAK_SHAPE, count)
    slopes = rng.gamma(SLOPE_SHAPE, 1 / SLOPE_RATE, (count, 2))
    return np.column_stack([slopes, stay.fluid_times[0] + shares * np.ptp(stay.fluid_times)])


def line(times: Array, start: Array, before: Array, after: Array, breakpoint: Array) -> Array:
    return (
        start + before * np.minimum(times, breakpoint) + after * np.maximum(times - breakpoint, 0)
    )


@njit(cache=True, error_model="numpy")
def _log_density(logs: Array, breakpoint: float, times: Array, litres: Array) -> float:
    """Of the breakpoint and the logs of the start, both slopes and the noise."""
    start, before, after, variance = (
        np.exp(logs[0]),
        np.exp(logs[1]),
        np.exp(logs[2]),
        np.exp(2 * logs[3]),
    )
    squares = 0.0
    for n in range(len(times)):
        fitted = (
            start + before * min(times[n], breakpoint) + after * max(times[n] - breakpoint, 0.0)
        )
        squares += (litres[n] - fitted) ** 2
    prior = link_log_prior(before, after, breakpoint, times[0], times[-1]) + logs[1] + logs[2]
    prior += logs[3] - ((logs[0] - START_MEAN) / START_SD) ** 2 / 2 - variance / NOISE_SD**2 / 2
    total = prior - len(times) * logs[3] - squares / variance / 2
    return total if total < np.inf else -np.inf  # A wild proposal may overflow.


@njit(cache=True)
def _fit_cell(breakpoint: float, times: Array, litres: Array, logs: Array) -> Array:
    """Move `logs` to the mode by Gauss-Newton steps, and return the normal's scale matrix."""
    design = np.ones((3, len(times)))
    design[1], design[2] = np.minimum(times, breakpoint), np.maximum(times - breakpoint, 0.0)
    gram, freedom = design @ design.T, max(len(times) - 3.5, 1.5)
    for _ in range(100):
        values = np.exp(logs[:3])
        residuals = litres - values @ design
        squares = residuals @ residuals + 1e-12
        variance = 2 * squares / (freedom + np.sqrt(freedom**2 + 4 * squares / NOISE_SD**2))
        by_prior = SLOPE_SHAPE - SLOPE_RATE * values
        by_prior[0] = (START_MEAN - logs[0]) / START_SD**2
        by_data = values * (design @ residuals) / variance
        curvature = SLOPE_RATE * values
        curvature[0] = 1 / START_SD**2
        precision = gram * np.outer(values, values) / variance + np.diag(
            curvature + np.maximum(-by_data, 0)
        )
        covariance = np.linalg.inv(precision)
        step = covariance @ (by_prior + by_data)
        logs[:3] += step / max(1.0, np.abs(step).max())
        if step @ (by_prior + by_data) < 0.02:
            break
    logs[3] = np.log(variance) / 2
    factor = np.zeros((4, 4))
    factor[:3, :3] = np.linalg.cholesky((covariance + covariance.T) / 2)
    factor[3, 3] = (2 * freedom + 4 * variance / NOISE_SD**2) ** -0.5
    return factor


@njit(cache=True)
def _fit_cells(edges: Array, times: Array, litres: Array) -> tuple[Array, Array, Array]:
    """Each cell's mode, scale matrix and share of the posterior."""
    modes, factors, masses = np.empty((CELLS, 4)), np.empty((CELLS, 4, 4)), np.empty(CELLS)
    logs = np.ones(4)
    for cell in range(CELLS):
        middle = (edges[cell] + edges[cell + 1]) / 2
        factors[cell] = _fit_cell(middle, times, litres, logs)
        modes[cell] = logs
        volume = np.diag(factors[cell]).prod() * (edges[cell + 1] - edges[cell])
        masses[cell] = _log_density(logs, middle, times, litres) + np.log(volume)
    masses = np.exp(masses - masses.max())
    return modes, factors, masses / masses.sum()


@njit(cache=True)
def _metropolis(
    edges: Array,
    modes: Array,
    factors: Array,
    shares: Array,
    times: Array,
    litres: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """The state is a cell, a breakpoint in it, and standardised offsets from the cell's mode."""
    cumulative = np.cumsum(shares)
    log_volumes = np.log(np.diff(edges) / shares * np.array([np.diag(f).prod() for f in factors]))
    out, logs, offsets, tried = np.empty((count, 5)), np.empty(4), np.zeros(4), np.empty(4)
    state, cell, now, squared = np.zeros(5), 0, -np.inf, 0.0
    for draw in range(count):
        for jump in (True, False):  # The random walk frees the chain where the fit is poor.
            if jump:
                new_cell = min(int(np.searchsorted(cumulative, rng.random())), CELLS - 1)
                breakpoint = rng.uniform(edges[new_cell], edges[new_cell + 1])
                scale = np.sqrt(TAIL / 2 / rng.standard_gamma(TAIL / 2))
            else:
                new_cell, breakpoint, scale = cell, state[4], 1.0
            new_squared = 0.0
            for i in range(4):
                tried[i] = scale * rng.standard_normal() + (0.0 if jump else offsets[i])
                new_squared += tried[i] ** 2
                logs[i] = modes[new_cell, i]
                for j in range(i + 1):
                    logs[i] += factors[new_cell, i, j] * tried[j]
            new = _log_density(logs, breakpoint, times, litres) + log_volumes[new_cell]
            tails = (
                (TAIL + 4) / 2 * np.log((TAIL + new_squared) / (TAIL + squared)) if jump else 0.0
            )
            if rng.standard_exponential() > now - new - tails:
                cell, now, squared, state[4] = new_cell, new, new_squared, breakpoint
                for i in range(4):
                    offsets[i], state[i] = tried[i], np.exp(logs[i])
        out[draw] = state
    return out


def draw_stay(
    rng: np.random.Generator, draws: int, warmup: int, unit: int, stays: Sequence[Stay]
) -> Values:
    times, litres = stays[unit].fluid_times, stays[unit].litres
    edges = np.linspace(times[0], times[-1], CELLS + 1)
    # A second pass puts narrower cells where the first found the mass.
    shares = 0.7 * ndimage.uniform_filter1d(_fit_cells(edges, times, litres)[2], 3) + 0.3 / CELLS
    edges = np.interp(np.linspace(0, shares.sum(), CELLS + 1), np.append(0, shares.cumsum()), edges)
    modes, factors, shares = _fit_cells(edges, times, litres)
    shares = 0.97 * shares + 0.03 / CELLS
    rows = _metropolis(edges, modes, factors, shares, times, litres, warmup + draws, rng)[warmup:]
    names = ("start", "slope_before", "slope_after", "sigma", "breakpoint")
    return dict(zip(names, rows.T, strict=True))


def submodel(stays: Sequence[Stay]) -> melding.Submodel:
    return melding.Submodel(
        "fluids",
        dict.fromkeys([*LINKS, "start", "sigma"], melding.Real(len(stays), lower=0)),
        sampler=draw_stay,
        units=len(stays),
        data={"stays": stays},
    )


def mode_agreement(breakpoints: Array) -> pd.DataFrame:
    """For each stay, the modes of its breakpoint and how far chains differ on their shares."""
    rows = []
    for draws in np.moveaxis(breakpoints, 2, 0):
        counts, edges = np.histogram(draws, 80)
        smooth = ndimage.gaussian_filter1d(counts.astype(float), 1.5)
        valleys = edges[signal.find_peaks(-smooth, prominence=0.05 * smooth.max())[0]]
        shares = [
            np.bincount(np.searchsorted(valleys, chain), minlength=len(valleys) + 1)
            for chain in draws
        ]
        rows.append(
            {
                "modes": len(valleys) + 1,
                "disagreement": np.ptp(shares, axis=0).max() / draws.shape[1],
            }
        )
    return pd.DataFrame(rows)
