"""Reads of stored draws, laid out as `offers.Side` describes, in the quickest way."""

from typing import Any

from numba import njit

from melding.arrays import Array

from .calls import inlined
from .intrinsics import prefetch

_INLINED: dict[str, Any] = {"cache": True, "forceinline": True, "_nrt": False}


@njit(**_INLINED)
def _place(draws: Array, slots: Array, unit: int, draw: int, x: Array) -> bool:
    changed = False
    for element in range(slots.shape[1]):
        changed |= x[slots[unit, element]] != draws[unit, draw, element]
        x[slots[unit, element]] = draws[unit, draw, element]
    return changed


@inlined
def place(side: Any, unit: int, draw: int, x: Array) -> bool:
    """Put a stored draw into `x`, and say whether that changed anything."""
    return _place(side.draws, side.slots, unit, draw, x)


@njit(**_INLINED)
def _log_weight_ratio(draws: Array, offers: Array, current: Array, unit: int, sweep: int) -> float:
    # Stored draws outgrow the processor's cache, so ask now for the next sweep's.
    following = offers[min(sweep + 1, len(offers) - 1), unit]
    prefetch(draws[unit, following])  # type: ignore[call-arg]
    return draws[unit, offers[sweep, unit], -1] - draws[unit, current[unit], -1]


@inlined
def log_weight_ratio(side: Any, unit: int, sweep: int) -> float:
    """The log weight of this sweep's offer, less that of the draw in use."""
    return _log_weight_ratio(side.draws, side.offers, side.current, unit, sweep)
