"""The agreement between two neighbours about what their link is.

Each gives its *reading* of the link. `agree` lines up axes that both have named or labelled, and
refuses any other difference. Where a shape is known only once there are draws, as for a derived
link, the draws are one more reading.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from melding.arrays import Array, Axis
from melding.errors import MeldingError, listed

from .constraints import EQUALITIES
from .supports import Real


class Reading(NamedTuple):
    """What one submodel takes a link to be."""

    owner: str
    support: Real | None = None  # Its shape, and any bounds. None if only running will tell.
    axes: Sequence[Axis] = ()
    constraints: Sequence[str] = ()  # As `constraints.py` names them.
    ignores_single_axes: bool = False  # As NIMBLE does, to which a column is a vector.
    may_be_part: bool = False  # Its shape is just how far the program reads.


class Order(NamedTuple):
    """How a submodel's own order of a link's elements differs from the chain's."""

    places: Array  # In its own shape: where each element stands in the flattened link.
    shape: tuple[int, ...]  # That of the link in the chain.
    axes: Sequence[Axis] = ()  # Its own, in the chain's order.

    def to_own(self, x: Any) -> Any:
        """Leading axes, such as the draw, are left as they are."""
        return x.reshape((*x.shape[: -len(self.shape)], -1))[..., self.places]

    def to_chain(self, x: Any) -> Any:
        inverse = np.argsort(self.places, axis=None).reshape(self.shape)
        return Order(inverse, self.places.shape).to_own(x)


def agree(link: str, first: Reading, second: Reading) -> Order | None:
    """The second's order of the elements, if it is not the first's."""
    if not (first.support and second.support):
        return None
    shape = first.support.shape
    places = in_order = np.arange(first.support.size).reshape(shape)
    axes = list(first.axes)
    if first.axes and len(first.axes) == len(second.axes):
        matching = _matching_axes(link, first, second)
        places = places.transpose(matching)
        for axis, other in enumerate(matching):
            positions = _positions(first.axes[other], second.axes[axis])
            if positions is None:
                raise _differing(link, "labels", first, second)
            places = places.take(positions, axis) if positions else places
            if not positions and first.axes[other].only_counts:
                axes[other] = second.axes[axis]
    ours, theirs = places.shape, second.support.shape
    if not (_can_read(first, ours, theirs) or _can_read(second, theirs, ours)):
        raise MeldingError(
            f"the link '{link}' has shape {shape} in '{first.owner}' but {theirs} in "
            f"'{second.owner}'. Give it the same axes, in the same order, on both sides."
        )
    return None if np.array_equal(places, in_order) else Order(places, shape, axes)


def require_common_values(link: str, first: Reading, second: Reading) -> None:
    """Inequalities may just overlap. Of two sets of equalities, one must include the other."""
    one, other = (EQUALITIES.keys() & set(side.constraints) for side in (first, second))
    if not (one <= other or other <= one):
        raise MeldingError(
            f"the elements of the link '{link}' {listed(sorted(one))} in '{first.owner}' but "
            f"{listed(sorted(other))} in '{second.owner}'. Give it one constraint on both sides."
        )
    if first.support and second.support and first.support.shape == second.support.shape:
        (lower, upper), (other_lower, other_upper) = first.support.limits, second.support.limits
        if np.any((upper <= other_lower) | (other_upper <= lower)):
            raise MeldingError(
                f"no value of the link '{link}' lies within the bounds of both '{first.owner}' "
                f"and '{second.owner}'"
            )


def _can_read(reader: Reading, own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    if reader.may_be_part and len(own) == len(shape) and np.all(np.less_equal(own, shape)):
        return True
    if reader.ignores_single_axes:
        return [n for n in own if n > 1] == [n for n in shape if n > 1]
    return own == shape


def _matching_axes(link: str, first: Reading, second: Reading) -> list[int]:
    """For each of the second's axes, the first's that has its name, or else its position."""
    ours, theirs = ([axis.name for axis in side.axes] for side in (first, second))
    matching = [
        ours.index(name) if name and name != ours[axis] and name in ours else axis
        for axis, name in enumerate(theirs)
    ]
    if len(set(matching)) < len(matching):
        raise _differing(link, "axes", first, second)
    return matching


def _positions(first: Axis, second: Axis) -> list[int] | None:
    """Where each of the second's labels stands in the first. Empty to go by position."""
    # A file may hold a year as a decimal, and a date as its midnight.
    ours, theirs = (
        [re.sub(r"([ T]00:00:00)?(\.0+)?$", "", str(label)) for label in axis.labels]
        for axis in (first, second)
    )
    if ours != theirs and sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        return np.argsort(ours)[np.argsort(np.argsort(theirs))].tolist()
    counting = [axis for axis in (first, second) if axis.only_counts]
    # Beside [2, 3, 4], the labels [1, 2, 3] of a named axis may well be meant.
    is_doubtful = len(counting) == 1 and counting[0].name and set(ours) & set(theirs)
    return [] if ours == theirs or (counting and not is_doubtful) else None


def _differing(link: str, what: str, *sides: Reading) -> MeldingError:
    found = []
    for side in sides:
        assert side.support
        axes = (f"{axis.name or 'unnamed'} [{listed(axis.labels, 4)}]" for axis in side.axes)
        found.append(f"in '{side.owner}' it has shape {side.support.shape}, over {listed(axes)}")
    return MeldingError(
        f"the {what} of the link '{link}' cannot be matched: {'; '.join(found)}. Give both the "
        "same names and labels, in any order."
    )
