"""What to make of a density that is NaN or infinite, or that raises an arithmetic error.

Far from the posterior that is only overflow, and the proposal is rejected, as in Stan. But
rejecting such points where the posterior lives would cut part of it off, so there it is an error.
"""

from numbers import Real

import numpy as np

from melding.arrays import Array
from melding.core.target import Target
from melding.errors import MeldingError
from melding.model.density import SIGN, not_a_number
from melding.model.supports import constrain

NEGLIGIBLE = 7.0  # A fall in the log density that a normal makes at 3.7 sds.
HALVINGS, COMPARED = 20, 64  # Steps towards a failure, and the draws from which they may start.
HIGHEST = 1e17  # A log density so high is rounded to the nearest 16, so no sound one gets there.
FAR, OVERFLOWING = 20, 300  # Distances on a bounded parameter's log scale.


def failure_at(target: Target, x: Array, works_elsewhere: bool = False) -> MeldingError:
    densities = [term.density for term in (*target.terms, *target.unit_terms)]
    return not_a_number(densities, target.point(x), target.derived.values(), works_elsewhere)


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
            raise failure_at(target, bad, works_elsewhere=True)


def _log_length_of_tail(point: Array, draws: Array) -> float:
    """A long tail holds mass in proportion to its length. This is zero within a normal's 4 sds."""
    low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    varied = high > low
    lengths = np.abs(point - centre)[varied] / (3 * (high - low)[varied])
    return float(np.log(lengths.max(initial=1.0)))


class Improper(MeldingError):
    """A target with infinite mass, which no other sampler could draw from either."""


def refuse_improper(target: Target, x: Array, points: Array, name: str) -> None:
    """Judge a window of warm-up by its unbounded `points`, of which the last is `x`."""
    if not np.all(np.abs(points) < 1e50) or _has_no_peak(target, x.copy(), points[-1]):
        raise Improper(
            f"the sampler for '{name}' ran off to infinity or a bound, so its stage is improper. "
            f"{SIGN} Give every parameter a proper prior, and use split='subposterior'."
        )


def _has_no_peak(target: Target, x: Array, z: Array) -> bool:
    """A chain is slow to reach a bound, so we look along each parameter that is heading for one."""
    bounds = target.own.bounds
    if target(x) > HIGHEST:
        return True
    for i in np.flatnonzero(np.isfinite(bounds[:2]).any(axis=0) & (np.abs(z) > FAR)):
        ahead, last = z.copy(), -np.inf
        for distance in np.geomspace(FAR / 2, 800, 40):  # By the end it has rounded to the bound.
            ahead[i] = np.copysign(distance, z[i])
            jacobian = constrain(ahead, bounds, x)
            value = jacobian + target(x)
            at_end = jacobian == -np.inf or (value == -np.inf and distance > OVERFLOWING)
            if last > HIGHEST or (at_end and last > -np.inf):
                return True
            if not value > last + 1:
                break
            last = value
    return False


def first_value(target: Target, x: Array, name: str) -> float:
    """The target at a starting point, once it is known to be one number."""
    try:
        value = target(x)
        if target.unit_terms and not np.ndim(value) and value > -np.inf:
            target(x, 0)
    except IndexError as error:
        raise failure_at(target, x) from error
    except TypeError:  # This is how a None shows, but a density may also raise it.
        point = target.point(x)
        if all(isinstance(term.density(point), Real) for term in target.terms):
            for _, density in target.unit_terms:
                if not isinstance(density(point), Real):
                    raise MeldingError(
                        f"{density.label} must return one number, for the unit whose position it "
                        "gets as the argument `unit`"
                    ) from None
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
