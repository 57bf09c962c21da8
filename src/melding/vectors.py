"""Plumbing that lets one piece of source run as plain Python or compiled. It has no statistics.

These loops run faster than array expressions, and compile in a fraction of the time.
In numba, a single `a[:] = b` costs seconds of compilation. They do without `fastmath`, whose
rounding differs between fresh and cached code, and so between workers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from melding.arrays import Array

# Marks for plain functions that may also be compiled. A `lean` or `inlined` one allocates nothing,
# so that numba need not count references to its arrays.
_INLINE: Any = {"_nrt": False, "forceinline": True}
compilable = register_jitable
lean = register_jitable(_nrt=False)
inlined = register_jitable(**_INLINE)
NOTES = 8  # The points at which a density failed, that are kept.
ALL_UNITS = -1  # In place of one unit's number.


def pasted(function: Any) -> Any:
    """Compile it only as part of its caller. Numba optimises a callee again in each caller.

    Numba pastes whatever has these attributes. `njit` sets them too, but leaves no plain function.
    """
    function.py_func, function.targetoptions = function, {"inline": "always"}
    return compilable(function)


class Flat(NamedTuple):
    """A `function(x, unit, reals, ints)` of one flat vector, and the numbers that it reads.

    The first of `ints` is the length of `x`.
    """

    function: Callable[..., Any]
    reals: Array
    ints: Array


@register_jitable(forceinline=True)
def call(flat: Flat, x: Array, unit: int) -> Any:
    return flat[0](x, unit, flat[1], flat[2])


@njit(cache=True)
def copy_into(out: Array, source: Array) -> None:
    for i in range(len(source)):
        out[i] = source[i]


@njit(cache=True)
def gather_into(out: Array, source: Array, slots: Array) -> None:
    """out = source[slots], except where a slot is negative."""
    for i in range(len(slots)):
        if slots[i] >= 0:
            out[i] = source[slots[i]]


@njit(cache=True)
def gather(source: Array, slots: Array) -> Array:
    out = np.empty(len(slots))
    gather_into(out, source, slots)
    return out


@njit(cache=True)
def add_at(out: Array, slots: Array, scale: float, source: Array) -> None:
    """out[slots] += scale * source, except where a slot is negative."""
    for i in range(min(len(slots), len(source))):
        if slots[i] >= 0:
            out[slots[i]] += scale * source[i]


@njit(cache=True)
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@njit(cache=True)
def step_from(out: Array, start: Array, scale: float, direction: Array) -> None:
    """out = start + scale * direction"""
    for i in range(len(out)):
        out[i] = start[i] + scale * direction[i]


@njit(cache=True)
def add_product(out: Array, scale: float, vector: Array, matrix: Array) -> None:
    """out += scale * vector @ matrix"""
    for i in range(len(vector)):
        weight = scale * vector[i]
        for j in range(len(out)):
            out[j] += weight * matrix[i, j]


@njit(cache=True)
def squared_distance(point: Array, centre: Array, whitener: Array) -> float:
    """The squared length of whitener @ (point - centre)."""
    total = 0.0
    for i in range(len(point)):
        white = 0.0
        for j in range(len(point)):
            white += whitener[i, j] * (point[j] - centre[j])
        total += white * white
    return total


@njit(cache=True, **_INLINE)
def place_draw(draws: Array, slots: Array, unit: int, draw: int, x: Array) -> bool:
    """x[slots[unit]] = draws[unit, draw], and say whether that changed anything."""
    changed = False
    for element in range(slots.shape[1]):
        changed |= x[slots[unit, element]] != draws[unit, draw, element]
        x[slots[unit, element]] = draws[unit, draw, element]
    return changed


@njit(cache=True, **_INLINE)
def exchange(x: Array, slots: Array, rows: Array, row: int, first: int, last: int) -> bool:
    """Swap x[slots[first:last]] with rows[row, first:last], and say whether they differed."""
    changed = False
    for i in range(first, last):
        changed |= x[slots[i]] != rows[row, i]
        x[slots[i]], rows[row, i] = rows[row, i], x[slots[i]]
    return changed


def no_notes(size: int) -> Array:
    """Room for a count, and then for each note a unit's number and a point.

    Compiled code cannot ask what a failure means. So it notes the point and carries on.
    """
    return np.zeros(1 + NOTES * (1 + size))


@njit(cache=True)
def note(x: Array, unit: int, reals: Array) -> None:
    start = 1 + int(reals[0]) % NOTES * (1 + len(x))
    reals[0] += 1
    reals[start] = unit
    for i in range(len(x)):
        reals[start + 1 + i] = x[i]


def take_notes(reals: Array, size: int) -> list[tuple[int, Array]]:
    """Each noted unit and point. They are then forgotten."""
    rows = reals[1 : 1 + NOTES * (1 + size)].reshape(NOTES, -1)[: int(reals[0])].copy()
    reals[0] = 0
    return [(int(row[0]), row[1:]) for row in rows]
