"""Constraints that tie a link's elements together, and the repair of draws that were rounded.

An engine may demand that shares sum to one within 1e-8. Rounded draws fail such a test, and some
values fail it more often than others, so a merge that only rejected them would be biased.
"""

from collections.abc import Callable

import numpy as np

from melding.arrays import Array

from .supports import Real

# Each completes the sentence "its elements ...". A vector, or the last axis, is a row.
SHARES, COLUMN_SHARES = "sum to one", "sum to one by column"
ZERO_SUM, COLUMN_ZERO_SUM = "sum to zero", "sum to zero by column"
UNIT_LENGTH, SYMMETRIC, UNIT_DIAGONAL = "have unit length", "are symmetric", "have a unit diagonal"
ORDERED = "increase"

# For each equality: the number of axes that it needs, and the nearby point that obeys it.
EQUALITIES: dict[str, tuple[int, Callable[[Array], Array]]] = {
    SHARES: (1, lambda x: x / x.sum(axis=-1, keepdims=True)),
    COLUMN_SHARES: (2, lambda x: x / x.sum(axis=-2, keepdims=True)),
    ZERO_SUM: (1, lambda x: x - x.mean(axis=-1, keepdims=True)),
    COLUMN_ZERO_SUM: (2, lambda x: x - x.mean(axis=-2, keepdims=True)),
    UNIT_LENGTH: (1, lambda x: x / np.linalg.norm(x, axis=-1, keepdims=True)),
    SYMMETRIC: (2, lambda x: (x + x.swapaxes(-1, -2)) / 2),
    UNIT_DIAGONAL: (2, lambda x: np.where(np.eye(x.shape[-1]), 1.0, x)),
}
EXACT = 1e-12  # A smaller miss is left alone.
# As shares of the largest value: a miss that needs no explaining, and the most that rounding can.
SLIGHT, COARSE = 0.001, 0.05


def put_on(constraint: str, draws: Array) -> Array | None:
    """The draws, obeying it exactly. None if they miss it by more than rounding would."""
    if constraint == ORDERED:  # Draws that are truly out of order just have a density of zero.
        return _untied(draws)
    with np.errstate(all="ignore"):
        moved = EQUALITIES[constraint][1](draws.astype(float))
        miss, largest = np.abs(moved - draws).max(), np.abs(draws).max()
    if miss < EXACT:
        return draws
    if miss < SLIGHT * largest or (miss < COARSE * largest and miss < _rounding(draws)):
        return moved
    return None


def put_on_own_constraints(draws: Array) -> Array:
    """Stored draws declare nothing. So a miss must be no more than their digits account for, and
    far less than each element varies."""
    for constraint, (axes, _) in EQUALITIES.items():
        shape = draws.shape[1:][-axes:]
        needs_square = constraint in (SYMMETRIC, UNIT_DIAGONAL)
        if len(shape) < axes or min(shape) < 2 or (needs_square and shape[0] != shape[1]):
            continue
        moved = put_on(constraint, draws)
        if moved is None or moved is draws:
            continue
        misses = np.abs(moved - draws).max(axis=0)
        # Shares are so common that even a plug-in, which cannot vary, may be taken for them.
        # Its mean of rounded draws has all its digits, and a miss of about 1e-6.
        allowed = SLIGHT if constraint == SHARES else 0.0
        is_rounded = misses.max() < max(_rounding(draws), allowed / 100)
        if is_rounded and np.all(misses <= allowed + draws.std(axis=0) / 20):
            draws = moved
    return draws


def _rounding(draws: Array) -> float:
    """The most that rounding has done to the sum of a row. Zero if the draws have all digits."""
    values = np.abs(draws[:200][draws[:200] != 0]).astype(float)
    if not values.size:
        return 0.0
    decades = 10 ** np.ceil(np.log10(values))
    for digits in range(1, 11):
        scaled = values / decades * 10**digits
        is_single = digits == 6 and np.array_equal(values, values.astype(np.float32))
        if is_single or np.allclose(scaled, scaled.round(), rtol=0, atol=1e-4):
            return max(draws.shape[1:]) * decades.max() / 10**digits
    return 0.0


def put_within(support: Real, draws: Array) -> Array:
    """Rounding carries draws past a bound, such as 2/3, only to the one value that it rounds to."""
    for bound, beyond in zip(support.limits, (np.less, np.greater), strict=True):
        outside = beyond(draws, bound)
        if not outside.any():
            continue
        furthest = np.where(outside, np.abs(draws - bound), 0).max(axis=0)
        rounded = outside & (np.abs(draws - bound) == furthest) & (draws % 1 != 0)
        if np.array_equal(rounded, outside) and np.all(furthest <= SLIGHT * np.abs(bound)):
            draws = np.where(outside, bound, draws)
    return draws


def _untied(draws: Array) -> Array:
    ties = np.diff(draws, axis=-1) == 0
    if draws.dtype.kind != "f" or not ties.any():
        return draws
    draws = draws.astype(float)
    for j in range(ties.shape[-1]):
        just_above = np.nextafter(draws[..., j], np.inf)
        draws[..., j + 1] = np.where(ties[..., j], just_above, draws[..., j + 1])
    return draws
