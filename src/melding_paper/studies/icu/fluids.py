"""The fluid submodel: a line with one breakpoint, whose posterior can have several modes.

Given the breakpoint, the other four parameters are nearly normal on the log scale. So the
sampler fits that normal in each of many cells along the stay, and proposes a cell by its
estimated mass. Such a proposal jumps between modes freely, and Metropolis makes it exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numba import njit
from scipy import ndimage, signal, special

import melding
from melding.toolkit import Array, Values

from .cohort import Stay

SLOPE_SHAPE, SLOPE_RATE = 1.53, 0.24
START_MEAN, START_SD = 1.61, 0.47  # Of the log of the value at admission.
BREAK_SHAPE, NOISE_SD = 5, 5.0
LINKS = ("slope_before", "slope_after", "breakpoint")
CELLS, MOST_STEPS, TAIL = 96, 40, 8.0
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
    beta = (share * (1 - share)) ** (BREAK_SHAPE - 1) / (last - first)
    return _LOG_CONSTANT + slopes + np.log(beta)


def draw_link_prior(count: int, stay: Stay, rng: np.random.Generator) -> Array:
    shares = rng.beta(BREAK_SHAPE, BREAK_SHAPE, count)
    slopes = rng.gamma(SLOPE_SHAPE, 1 / SLOPE_RATE, (count, 2))
    return np.column_stack([slopes, stay.fluid_times[0] + shares * np.ptp(stay.fluid_times)])


def line(times: Array, start: Array, before: Array, after: Array, breakpoint: Array) -> Array:
    early = np.minimum(times, breakpoint)
    return start + before * early + after * (times - early)


@njit(cache=True, error_model="numpy")
def _log_density(logs: Array, breakpoint: float, times: Array, litres: Array) -> float:
    """Of the breakpoint and the logs of the start, both slopes and the noise."""
    start, before, after = np.exp(logs[0]), np.exp(logs[1]), np.exp(logs[2])
    variance = np.exp(2 * logs[3])
    squares = 0.0
    for n in range(len(times)):
        early = min(times[n], breakpoint)
        squares += (litres[n] - start - before * early - after * (times[n] - early)) ** 2
    prior = link_log_prior(before, after, breakpoint, times[0], times[-1]) + logs[1] + logs[2]
    prior += logs[3] - ((logs[0] - START_MEAN) / START_SD) ** 2 / 2 - variance / NOISE_SD**2 / 2
    total = prior - len(times) * logs[3] - squares / variance / 2
    return total if total < np.inf else -np.inf  # A wild proposal may overflow.


def _fit_normals(breakpoints: Array, times: Array, litres: Array) -> tuple[Array, Array]:
    """At each breakpoint, the logs' mode by Gauss-Newton steps, and the normal's scale matrix."""
    early = np.minimum(times, breakpoints[:, None])
    design = np.stack([np.ones_like(early), early, times - early], axis=1)
    gram, freedom = design @ design.mT, max(len(times) - 3.5, 1.5)
    least_squares = np.linalg.solve(gram + 1e-6 * np.eye(3), design @ litres[:, None])[..., 0]
    logs = np.log(least_squares.clip(0.1))
    for _ in range(MOST_STEPS):
        values = np.exp(logs)
        residuals = litres - (values[:, None] @ design)[:, 0]
        squares = np.square(residuals).sum(axis=1, keepdims=True) + 1e-12
        variance = 2 * squares / (freedom + np.sqrt(freedom**2 + 4 * squares / NOISE_SD**2))
        by_prior, curvature = SLOPE_SHAPE - SLOPE_RATE * values, SLOPE_RATE * values
        by_prior[:, 0], curvature[:, 0] = (START_MEAN - logs[:, 0]) / START_SD**2, START_SD**-2
        by_data = values * (design @ residuals[..., None])[..., 0] / variance
        precision = gram * values[:, None] * (values / variance)[..., None]
        precision += np.eye(3) * (curvature + np.maximum(-by_data, 0))[:, None]
        step = np.linalg.solve(precision, (by_prior + by_data)[..., None])[..., 0]
        logs += step / np.abs(step).max(axis=1, keepdims=True).clip(1)
        if np.vecdot(step, by_prior + by_data).max() < 0.02:
            break
    factors = np.zeros((len(logs), 4, 4))
    factors[:, :3, :3] = np.linalg.cholesky(np.linalg.inv(precision))
    factors[:, 3, 3:] = (2 * freedom + 4 * variance / NOISE_SD**2) ** -0.5
    return np.column_stack([logs, np.log(variance) / 2]), factors


def _fit_cells(edges: Array, times: Array, litres: Array) -> tuple[Array, Array, Array, Array]:
    """Each cell's mode, scale matrix, volume and share of the posterior."""
    middles = (edges[:-1] + edges[1:]) / 2
    modes, factors = _fit_normals(middles, times, litres)
    volumes = np.linalg.det(factors) * np.diff(edges)
    peaks = [_log_density(*cell, times, litres) for cell in zip(modes, middles, strict=True)]
    return modes, factors, volumes, special.softmax(peaks + np.log(volumes))


class _Proposals(NamedTuple):
    """The random numbers for each draw: a jump to a fresh point, then a step of a random walk."""

    cells: Array
    breakpoints: Array
    offsets: Array  # (draw, jump or step, 4), in units of the cell's scale matrix.
    log_uniforms: Array  # (draw, jump or step)


@njit(cache=True)
def _metropolis(
    proposals: _Proposals,
    modes: Array,
    factors: Array,
    log_weights: Array,
    times: Array,
    litres: Array,
) -> Array:
    """Rows of the four logs and the breakpoint. The state is a cell and a point within it."""
    out = np.empty((len(proposals.cells), 5))
    logs, tried, offsets, state = np.empty(4), np.empty(4), np.zeros(4), np.zeros(5)
    cell, now, squared = 0, -np.inf, 0.0
    for draw in range(len(out)):
        for walk in range(2):  # The random walk frees the chain where the fit is poor.
            new_cell = cell if walk else proposals.cells[draw]
            breakpoint = state[4] if walk else proposals.breakpoints[draw]
            new_squared = 0.0
            for i in range(4):
                tried[i] = proposals.offsets[draw, walk, i] + walk * offsets[i]
                new_squared += tried[i] ** 2
                logs[i] = modes[new_cell, i]
                for j in range(i + 1):
                    logs[i] += factors[new_cell, i, j] * tried[j]
            new = _log_density(logs, breakpoint, times, litres) + log_weights[new_cell]
            tails = 0 if walk else (TAIL + 4) / 2 * np.log((TAIL + new_squared) / (TAIL + squared))
            if proposals.log_uniforms[draw, walk] < new - now + tails:
                cell, now, squared, state[4] = new_cell, new, new_squared, breakpoint
                for i in range(4):
                    offsets[i], state[i] = tried[i], logs[i]
        for i in range(5):
            out[draw, i] = state[i]
    return out


def draw_stay(
    rng: np.random.Generator, draws: int, warmup: int, unit: int, stays: Sequence[Stay]
) -> Values:
    times, litres = stays[unit].fluid_times, stays[unit].litres
    edges = np.linspace(times[0], times[-1], CELLS + 1)
    # A second pass puts narrower cells where the first found the mass.
    shares = 0.7 * ndimage.uniform_filter1d(_fit_cells(edges, times, litres)[-1], 3) + 0.3 / CELLS
    edges = np.interp(np.linspace(0, shares.sum(), CELLS + 1), np.append(0, shares.cumsum()), edges)
    modes, factors, volumes, shares = _fit_cells(edges, times, litres)
    shares = 0.97 * shares + 0.03 / CELLS

    count = warmup + draws
    cells, offsets = rng.choice(CELLS, count, p=shares), rng.standard_normal((count, 2, 4))
    offsets[:, 0] *= np.sqrt(TAIL / rng.chisquare(TAIL, (count, 1)))
    breakpoints = rng.uniform(edges[cells], edges[cells + 1])
    proposals = _Proposals(cells, breakpoints, offsets, -rng.standard_exponential((count, 2)))
    rows = _metropolis(proposals, modes, factors, np.log(volumes / shares), times, litres)[warmup:]
    names = ("start", "slope_before", "slope_after", "sigma")
    return dict(zip(names, np.exp(rows[:, :4].T), strict=True)) | {"breakpoint": rows[:, 4]}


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
