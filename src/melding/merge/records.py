"""What goes into a stage and what comes out, for one Markov chain."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from melding.arrays import Array, Values, count_of, evenly
from melding.errors import Concern
from melding.runtime.fingerprint import fingerprint

SIDES = ("left", "right")


class Stored(NamedTuple):
    """The part of a finished stage that its neighbour's merge needs."""

    name: str
    values: Values
    units: int | None = None
    remedy: str = ""  # What this user can do if the draws do not cover the meld.

    @property
    def size(self) -> int:
        return count_of(self.values)


@dataclass
class Usage:
    """How a merge used one side's stored draws."""

    stored: int
    index: Array | None  # (draw,) or (draw, unit). None if the merge did not choose among them.
    acceptance: float
    weights: Array  # (unit, probe): the implied weights of a few stored draws, with mean one.
    move: str = "plain"  # Or how the own parameters travelled, or "tempered", "fitted" or "normal".
    steps: int = 1
    # For a fitted density: how its squared error grows in the meld, and what fitting a prior adds.
    leverage: float = 1.0
    further_error: float = 0.0
    fit: Any = None  # That density.

    @property
    def moved(self) -> bool:
        return self.move == "tempered"


@dataclass
class Stage:
    values: Values  # The variables that this stage sampled itself, draws first.
    sides: dict[str, Usage] = field(default_factory=dict)
    temperatures: int = 0
    concerns: list[Concern] = field(default_factory=list)
    receipt: Any = None  # What shows whether the code that made it is still the user's.
    seconds: float = 0.0
    compile_seconds: float = 0.0

    @property
    def count(self) -> int:
        indices = [usage.index for usage in self.sides.values() if usage.index is not None]
        return len([*self.values.values(), *indices][0])

    @property
    def mark(self) -> str:
        """A fingerprint of some of its draws."""
        indices = [usage.index for usage in self.sides.values() if usage.index is not None]
        return fingerprint(
            [draws[evenly(len(draws), 50)] for draws in (*self.values.values(), *indices)]
        )
