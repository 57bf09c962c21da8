"""What to make of a density that is NaN or infinite, or that raises an arithmetic error.

Far from the posterior that is only overflow, and the proposal is rejected, as in Stan. But
rejecting such points where the posterior lives would cut part of it off, so there it is an error.
"""

from numbers import Real

import numpy as np

from melding.arrays import Array
from melding.errors import MeldingError

from .density import not_a_number
from .target import Target

NEGLIGIBLE = 7.0  # A fall in the log density that a normal makes at 3.7 sds.
HALVINGS, COMPARED = 20, 64  # Steps towards a failure, and the draws from which they may start.


def failure_at(target: Target, x: Array) -> MeldingError:
    densities = [term.density for term in (*target.terms, *target.unit_terms)]
    return not_a_number(densities, target.point(x), target.derived.values())


def refuse_failures_within(target: Target, draws: Array) -> None:
    """Judge the points at which `target` failed, given some `draws` of its whole vector.

    From the nearest draw we approach each point until the failures begin. The density at that
    edge, with its distance, says whether the posterior reaches it.
    """
    scale = draws.std(axis=0) + 1e-100
    whole_numbers = target.layout.bounds[2].astype(bool)
    for unit, bad in target.failures():
        with np.errstate(over="ignore"):
            good = draws[np.argmin(np.square((draws - bad) / scale).sum(axis=1))]
        typical = np.median(target.over(draws[:16])) if unit < 0 else target(good.copy(), unit)
        distance = np.abs((bad - good) / scale).max().clip(0, 1e60)
        for _ in range(HALVINGS + int(np.log2(1 + distance))):
            middle = np.where(whole_numbers, np.round(good / 2 + bad / 2), good / 2 + bad / 2)
            target(middle, unit)
            if target.failures():
                bad = middle
            else:
                good = middle
        own = slice(target.own.size)
        at_edge = target(good.copy(), unit) + _log_length_of_tail(good[own], draws[:, own])
        if at_edge > typical - NEGLIGIBLE:
            raise failure_at(target, bad)


def _log_length_of_tail(point: Array, draws: Array) -> float:
    """A long tail holds mass in proportion to its length. This is zero within a normal's 4 sds."""
    low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    varied = high > low
    lengths = np.abs(point - centre)[varied] / (3 * (high - low)[varied])
    return float(np.log(lengths.max(initial=1.0)))


def first_value(target: Target, x: Array, name: str) -> float:
    """The target at a starting point, once it is known to be one number."""
    try:
        value = target(x)
    except TypeError:  # This is how a None shows, but a density may also raise it.
        point = target.point(x)
        if all(isinstance(term.density(point), Real) for term in target.terms):
            raise
        raise MeldingError(f"the densities of '{name}' must return one number") from None
    if np.ndim(value):
        raise MeldingError(f"the densities of '{name}' must return one number")
    return value


def refuse_short_gradients(target: Target, x: Array) -> None:
    for _, gradient in target.gradients:
        with np.errstate(all="ignore"):
            found, wanted = np.size(gradient(target.point(x))), sum(gradient.returns.values())
        if found < wanted:
            raise MeldingError(
                f"{gradient.label} must have a value for each element of each parameter in "
                f"`gradient_of`, at least {wanted}; found {found}"
            )
