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
# The most that rounding may miss by, as a share of the largest value. It takes more evidence to
# believe in a constraint that no submodel declares.
IF_DECLARED, IF_UNDECLARED = 0.01, 0.001


def put_on(constraint: str, draws: Array, tolerance: float = IF_DECLARED) -> Array | None:
    """The draws, obeying it exactly. None if they miss it by more than rounding would."""
    if constraint == ORDERED:  # Draws that are truly out of order just have a density of zero.
        return _untied(draws)
    with np.errstate(all="ignore"):
        moved = EQUALITIES[constraint][1](draws.astype(float))
        miss = np.abs(moved - draws).max()
    if miss < EXACT:
        return draws
    return moved if miss < tolerance * np.abs(draws).max() else None


def put_on_own_constraints(draws: Array) -> Array:
    """Stored draws declare nothing, but show an equality by missing it far less than they vary."""
    for constraint, (axes, _) in EQUALITIES.items():
        shape = draws.shape[1:][-axes:]
        needs_square = constraint in (SYMMETRIC, UNIT_DIAGONAL)
        if len(shape) < axes or min(shape) < 2 or (needs_square and shape[0] != shape[1]):
            continue
        moved = put_on(constraint, draws, IF_UNDECLARED)
        if moved is None or moved is draws:
            continue
        # Shares are so common that even a plug-in, which cannot vary, is taken for them.
        if constraint == SHARES or np.abs(moved - draws).max() < draws.std(axis=0).max() / 20:
            draws = moved
    return draws


def put_within(support: Real, draws: Array) -> Array:
    """Rounding carries draws past a bound, such as 2/3, only to the one value that it rounds to."""
    for bound, beyond in zip(support.limits, (np.less, np.greater), strict=True):
        outside = beyond(draws, bound)
        if not outside.any():
            continue
        furthest = np.where(outside, np.abs(draws - bound), 0).max(axis=0)
        rounded = outside & (np.abs(draws - bound) == furthest) & (draws % 1 != 0)
        if np.array_equal(rounded, outside) and np.all(furthest <= IF_UNDECLARED * np.abs(bound)):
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
