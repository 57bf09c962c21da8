"""The P/F submodel (Section 5.1 of the paper): a curve for each stay, and when it crosses 300.

A stay's standardised P/F values are a cubic B-spline plus t errors with 5 degrees of freedom and
scale `omega`. The spline's coefficients have a random-walk prior, which keeps it smooth. Its steps
are normal in the paper, and may also be t. The link to the survival submodel is a function of those
coefficients: the time at which the curve first crosses 300 mmHg, and whether it does so at all.

A t error is a normal one whose precision has a Gamma weight. Given the weights this is a normal
linear model, so a Gibbs sampler serves (Geweke 1993, Journal of Applied Econometrics 8, S19-S40).
Each iteration of `_gibbs` updates

1. each step's weight, if the steps are t (`_prior_precision`);
2. the coefficients, from their normal conditional, with overrelaxation (`_next_normal`);
3. each error's weight, from Gamma(3, rate (5 + residual^2 / omega^2) / 2);
4. omega^2, by Metropolis-Hastings, as its half-normal prior is not conjugate (`_next_variance`).

Between two knots the curve is a cubic, so `first_crossings` finds the event time as a root.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numba import njit
from numpy.random import Generator
from scipy.interpolate import BSpline

import melding
from melding.toolkit import Array, Values, up_to_date

from .cohort import Stay
from .priors import AUTHORS_PRIORS, Priors

THRESHOLD = 300.0
INTERNAL_KNOTS, COEFFICIENTS = 7, 11  # An intercept and ten basis functions.
OVERSHOOT = 0.4  # The strength of the coefficients' overrelaxation. Zero gives a plain Gibbs step.
FRESH_EVERY = 8  # Draws between fresh values of the variance. The rest mirror it.


def basis_between(first: float, last: float) -> BSpline:
    # B-splines sum to one, so a column of ones swaps the first of them for an intercept.
    columns = np.eye(COEFFICIENTS)
    columns[:, 0] = 1
    breaks = np.linspace(first, last, INTERNAL_KNOTS + 2)
    return BSpline(np.pad(breaks, 3, mode="edge"), columns, 3)


class Spline:
    """One stay's basis and standardised data."""

    def __init__(self, stay: Stay) -> None:
        self.stay = stay
        self.mean, self.sd = stay.pf_scale
        self.standardised = (stay.pf - self.mean) / self.sd
        self.level = (THRESHOLD - self.mean) / self.sd
        self.breaks = np.linspace(stay.pf_times[0], stay.pf_times[-1], INTERNAL_KNOTS + 2)

    @cached_property
    def basis(self) -> BSpline:
        return basis_between(self.breaks[0], self.breaks[-1])

    def curves(self, coefficients: Array, times: Array) -> Array:
        """P/F in mmHg, for each draw and time."""
        return self.mean + self.sd * (coefficients @ self.basis(times).T)

    def events(self, coefficients: Array) -> Values:
        """For each draw, the first crossing after admission in either direction, or censoring."""
        factorials = np.array([1, 1, 2, 6])[:, None]
        taylor = np.stack([self.basis(self.breaks[:-1], order) for order in range(4)], axis=1)
        taylor /= factorials
        cubics = coefficients @ taylor.reshape(-1, COEFFICIENTS).T
        times = first_crossings(cubics.reshape(len(cubics), -1, 4), self.breaks, self.level)
        crossed = ~np.isnan(times)
        return {
            "time": np.where(crossed, times, self.stay.censor_time),
            "event": crossed.astype(np.int8),
        }


def draw_prior(count: int, priors: Priors, rng: Generator) -> Array:
    """A normal intercept, and a random walk from zero for the rest."""
    coefficients = rng.standard_normal((count, COEFFICIENTS))
    coefficients[:, 0] *= priors.curve_sd
    steps = coefficients[:, 1:]
    if priors.walk_tail:
        steps /= np.sqrt(priors.walk_tail * rng.chisquare(1 / priors.walk_tail, steps.shape))
    coefficients[:, 1:] = priors.walk_sd * steps.cumsum(axis=1)
    return coefficients


@njit(cache=True)
def _first_root(a: float, b: float, c: float, d: float, low: float, high: float) -> float:
    """The least root of a + bx + cx^2 + dx^3 in [low, high], or NaN.

    Between its turning points a cubic is monotone, so a change of sign finds every root,
    however close two of them lie.
    """
    first = second = high
    discriminant = c * c - 3 * d * b
    if discriminant > 0:
        q = -(c + np.copysign(np.sqrt(discriminant), c))  # The form that does not cancel.
        first = b / q
        second = q / (3 * d) if d else high
    left, at_left = low, a + low * (b + low * (c + low * d))
    for point in (min(first, second), max(first, second), high):
        right = min(max(point, left), high)
        at_right = a + right * (b + right * (c + right * d))
        if at_left * at_right <= 0:
            x = (left + right) / 2
            for _ in range(100):  # Newton's method, falling back on bisection.
                value, slope = a + x * (b + x * (c + x * d)), b + x * (2 * c + 3 * x * d)
                left, right = (x, right) if value * at_left > 0 else (left, x)
                newton = x - value / slope if slope else np.inf
                previous = x
                x = newton if left <= newton <= right else (left + right) / 2
                if abs(x - previous) <= 1e-12 * high:
                    break
            return x
        left, at_left = right, at_right
    return np.nan


@njit(cache=True)
def first_crossings(cubics: Array, breaks: Array, level: float) -> Array:
    """`cubics` has, for each draw and piece, the powers of the cubic about the piece's start."""
    times = np.full(len(cubics), np.nan)
    for draw in range(len(times)):
        for piece in range(len(breaks) - 1):
            start, width = breaks[piece], breaks[piece + 1] - breaks[piece]
            a, b = cubics[draw, piece, 0] - level, cubics[draw, piece, 1]
            c, d = cubics[draw, piece, 2], cubics[draw, piece, 3]
            within_reach = abs(a) <= width * (abs(b) + width * (abs(c) + width * abs(d)))
            if within_reach and start + width > 0:
                times[draw] = start + _first_root(a, b, c, d, max(0.0, -start), width)
                if not np.isnan(times[draw]):
                    break
    return times


@njit(cache=True, error_model="numpy", inline="always")
def _next_normal(precision: Array, shift: Array, last: Array, out: Array, rng: Generator) -> None:
    """An overrelaxed step from `last`, which leaves N(mean, precision^-1) invariant.

    With mean = precision^-1 shift, a = OVERSHOOT and e drawn from N(0, precision^-1), the step is

        out = mean - a * (last - mean) + sqrt(1 - a^2) * e

    (Adler 1981, Physical Review D 23, 2901-2904). The first loop is a Cholesky factorisation with
    forward substitution, and the second is back substitution. They overwrite `shift` and the lower
    triangle of `precision`. For eleven unknowns they are several times quicker than LAPACK.
    """
    for i in range(COEFFICIENTS):
        for j in range(i + 1):
            total = precision[i, j]
            for k in range(j):
                total -= precision[i, k] * precision[j, k]
            precision[i, j] = 1 / np.sqrt(total) if i == j else total * precision[j, j]
        for k in range(i):
            shift[i] -= precision[i, k] * shift[k]
        shift[i] *= precision[i, i]
    for i in range(COEFFICIENTS - 1, -1, -1):
        total = (1 + OVERSHOOT) * shift[i] + np.sqrt(1 - OVERSHOOT**2) * rng.standard_normal()
        for k in range(i + 1, COEFFICIENTS):
            total -= precision[k, i] * out[k]
        out[i] = total * precision[i, i]
    for i in range(COEFFICIENTS):
        out[i] -= OVERSHOOT * last[i]


@njit(cache=True, inline="always")
def _five(rows: Array, n: int) -> tuple:
    """A row as a tuple, which stays in registers while other arrays are written."""
    return rows[n, 0], rows[n, 1], rows[n, 2], rows[n, 3], rows[n, 4]


@njit(cache=True, error_model="numpy")
def _next_variance(
    variance: float, squares: float, count: int, mirror: bool, rng: Generator, noise_sd: float = 1.0
) -> float:
    """Propose as if the scale's prior were flat, and accept by the half-normal.

    With few values for each coefficient, fresh draws of the variance creep. Mirroring it about
    the centre of its conditional is overrelaxation, which strides. The mirror acts on the cube
    root of the Gamma variable, as that is nearly normal (Wilson & Hilferty 1931, Proceedings of
    the National Academy of Sciences 17, 684-688).
    """
    shape = (count - 1) / 2
    if mirror:
        root = (squares / 2 / variance) ** (1 / 3)
        image = 2 * (shape - 1 / 3) ** (1 / 3) - root
        if image <= 0:
            return variance
        gamma, log_ratio = image**3, (3 * shape - 1) * np.log(image / root) - image**3 + root**3
    else:
        gamma, log_ratio = rng.standard_gamma(shape), 0.0
    proposal = squares / 2 / gamma
    accepted = rng.standard_exponential() > (proposal - variance) / noise_sd**2 / 2 - log_ratio
    return proposal if accepted else variance


@njit(cache=True, error_model="numpy", inline="always")
def _prior_precision(prior: tuple, last: Array, out: Array, rng: Generator) -> None:
    """Fill the lower triangle of `out`, after drawing the weights of the steps in `last`."""
    curve_sd, walk_sd, tail, _ = prior
    out[:] = 0.0
    out[0, 0] = 1 / curve_sd**2
    for k in range(1, COEFFICIENTS):
        precision = 1 / walk_sd**2
        if tail:
            step = last[k] - (last[k - 1] if k > 1 else 0.0)
            precision *= rng.chisquare(1 / tail + 1) / (1 / tail + precision * step**2)
        out[k, k] += precision
        if k > 1:
            out[k - 1, k - 1] += precision
            out[k, k - 1] -= precision


@njit(cache=True, error_model="numpy")
def _gibbs(
    data: tuple, prior: tuple, state: tuple, count: int, rng: Generator
) -> tuple[Array, Array]:
    """Only five terms of the basis are not zero at any time: `basis` has them, from `columns`."""
    columns, basis, values = data
    last, weights, variance = state
    coefficients, scales = np.empty((count, COEFFICIENTS)), np.empty(count)
    coefficients[-1] = last  # Row -1 comes before row 0, and is written last.
    precision, shift = np.empty((COEFFICIENTS, COEFFICIENTS)), np.empty(COEFFICIENTS)
    for draw in range(count):
        _prior_precision(prior, coefficients[draw - 1], precision, rng)
        shift[:] = 0.0
        for n in range(len(values)):
            weight, value = weights[n] / variance, values[n]
            terms, at = _five(basis, n), _five(columns, n)
            for i in range(5):
                weighted = weight * terms[i]
                shift[at[i]] += weighted * value
                for j in range(i + 1):
                    precision[at[i], at[j]] += weighted * terms[j]
        _next_normal(precision, shift, coefficients[draw - 1], coefficients[draw], rng)
        squares = 0.0
        for n in range(len(values)):
            residual = values[n]
            for i in range(5):
                residual -= basis[n, i] * coefficients[draw, columns[n, i]]
            # A sum of three exponential variables is Gamma(3, 1).
            gamma_3 = -np.log(rng.random() * rng.random() * rng.random() + 1e-300)
            weights[n] = 2 * gamma_3 / (5 + residual**2 / variance)
            squares += weights[n] * residual**2
        mirror = draw % FRESH_EVERY > 0
        variance = _next_variance(variance, squares, len(values), mirror, rng, prior[3])
        scales[draw] = np.sqrt(variance)
    return coefficients, scales


class Sampler:
    """One stay's Markov chain, which goes on from where it last stopped."""

    def __init__(self, spline: Spline, rng: Generator) -> None:
        design = spline.basis(spline.stay.pf_times)
        columns = np.sort(np.argsort(-np.abs(design), axis=1, kind="stable")[:, :5], axis=1)
        basis = np.take_along_axis(design, columns, axis=1)
        self.data, self.rng = (columns.astype(np.uint64), basis, spline.standardised), rng
        self.state = np.zeros(COEFFICIENTS), np.ones(len(basis)), rng.uniform(0.1, 2.0)

    def run(self, count: int, priors: Priors) -> tuple[Array, Array]:
        """Two or more draws of the coefficients and of omega."""
        prior = priors.curve_sd, priors.walk_sd, priors.walk_tail, priors.pf_noise_sd
        coefficients, scales = _gibbs(
            self.data, tuple(map(float, prior)), self.state, count, self.rng
        )
        self.state = coefficients[-1], self.state[1], scales[-1] ** 2
        return coefficients, scales


def draw_stay(
    rng: Generator, draws: int, warmup: int, unit: int, stays: Sequence[Stay], priors: Priors
) -> Values:
    """One chain of posterior draws for the stay whose position is `unit`."""
    spline = Spline(stays[unit])
    coefficients, scales = Sampler(spline, rng).run(warmup + draws, priors)
    return with_events(spline, coefficients[warmup:], scales[warmup:])


def lingering(stays: Sequence[Stay], seed: int) -> float:
    """The share of a stay for which its curve is within omega of the threshold, over all stays.

    There the data cannot tell whether it has crossed. The spline is always the authors'.
    """
    up_to_date(_gibbs)
    rng, shares = np.random.default_rng([seed, 0, 6]), []
    basis = basis_between(0, 1)(np.linspace(0, 1, 50))
    for curve in map(Spline, stays):
        coefficients, scales = Sampler(curve, rng).run(300, AUTHORS_PRIORS)
        is_near = np.abs(coefficients @ basis.T - curve.level) < scales[:, None]
        shares.append(is_near[50:].mean())
    return float(np.mean(shares))


def with_events(spline: Spline, coefficients: Array, scales: Array) -> Values:
    # Single precision halves the memory of the largest array, which only draws the curves.
    own = {"coefficients": coefficients.astype(np.float32), "omega": scales.astype(np.float32)}
    return spline.events(coefficients) | own


def submodel(stays: Sequence[Stay], priors: Priors = AUTHORS_PRIORS) -> melding.Submodel:
    count = len(stays)
    return melding.Submodel(
        "pf",
        {
            "time": melding.Real(count, lower=0),
            "event": melding.Integer(count, lower=0, upper=1),
            "coefficients": melding.Real((count, COEFFICIENTS)),
            "omega": melding.Real(count, lower=0),
        },
        sampler=draw_stay,
        units=count,
        data={"stays": stays, "priors": priors.of_pf()},
    )
