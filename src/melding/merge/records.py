"""What goes into a stage and what comes out, for one Markov chain."""

from dataclasses import dataclass, field
from typing import NamedTuple

from melding.arrays import Array, Values

SIDES = ("left", "right")


class Stored(NamedTuple):
    """The part of a finished stage that its neighbour's merge needs."""

    name: str
    values: Values
    units: int | None = None

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))


@dataclass
class Usage:
    """How a merge used one side's stored draws."""

    stored: int
    index: Array | None  # (draw,) or (draw, unit). None once a tempered merge has moved them.
    acceptance: float
    weights: Array  # (unit, probe): the implied weights of a few stored draws, with mean one.


@dataclass
class Stage:
    values: Values  # The variables that this stage sampled itself, draws first.
    sides: dict[str, Usage] = field(default_factory=dict)
    temperatures: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0
