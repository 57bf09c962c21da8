"""The last few points at which a flat function failed, kept at the start of its `reals`.

Compiled code can stop the loop or carry on, but cannot ask what a failure means. So it notes
the point and carries on, and the notes are read afterwards.
"""

from numba import njit

from melding.arrays import Array

KEPT = 8


def room_for_notes(size: int) -> int:
    """A count, and then for each note a unit's number and a point."""
    return 1 + KEPT * (1 + size)


@njit(cache=True)
def note(x: Array, unit: int, reals: Array) -> None:
    start = 1 + int(reals[0]) % KEPT * (1 + len(x))
    reals[0] += 1
    reals[start] = unit
    for i in range(len(x)):
        reals[start + 1 + i] = x[i]


def take_notes(reals: Array, size: int) -> list[tuple[int, Array]]:
    """Each noted unit and point. They are then forgotten."""
    rows = reals[1 : room_for_notes(size)].reshape(KEPT, -1)[: int(reals[0])].copy()
    reals[0] = 0
    return [(int(row[0]), row[1:]) for row in rows]
