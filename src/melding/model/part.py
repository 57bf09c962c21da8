"""What the samplers ask of any submodel, whatever it was written in.

A user writes a `Model`, which only describes a submodel. Each time that it is sampled, `part_of`
makes a `Part` from it, which does the work. So the public classes hold no machinery.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from melding.arrays import Array, Values
from melding.errors import MeldingError

from .density import Density
from .marginals import Marginal
from .supports import Layout, Real


class Length(NamedTuple):
    draws: int
    warmup: int
    thin: int = 1


@dataclass
class Conditional:
    """A submodel as a merge sees it, with variables under their names in the chain."""

    parameters: Mapping[str, Real]
    log_density: Density
    unit_log_density: Density | None = None
    gradient: Density | None = None
    gradient_of: Sequence[str] = ()
    derived: Mapping[str, Density] = field(default_factory=dict)
    initial: Mapping[str, Any] = field(default_factory=dict)
    # An engine's step for its own latent nodes, and the record of them that it kept.
    update: Density | None = None
    history: Callable[[Length], Values] | None = None

    def gradient_slots(self, own: Layout) -> Array:
        """Where the own parameters stand in the gradient. Empty if HMC does not apply."""
        usable = set(own.supports) <= set(self.gradient_of) and not own.bounds[2].any()
        # In one or two dimensions the independent proposal is cheaper than HMC.
        if not (self.gradient and usable and own.size > 2):
            return np.zeros(0, np.int64)
        slots = Layout({name: self.parameters[name] for name in self.gradient_of}).slots
        return np.concatenate([slots[name] for name in own.supports]).astype(np.int64)

    def derive(self, values: Values, count: int) -> Values:
        derived = {}
        for name, function in self.derived.items():
            rows = [{key: values[key][row] for key in function.variables} for row in range(count)]
            derived[name] = np.array(list(map(function.thawed(rows[:2]), rows)))
            if derived[name].dtype.kind == "f" and np.isnan(derived[name]).any():
                raise MeldingError(f"{function.label} is NaN for some draws")
        return derived


class Model:
    """What every kind of submodel says about itself."""

    name: str
    units: int | None = None
    data: Mapping[str, Any]
    thin: int = 1
    engine = "python"

    @property
    def supports(self) -> Mapping[str, Real | None]:
        """The names that may be links. None where only running the submodel tells the shape."""
        raise NotImplementedError


class Part:
    """A submodel as the samplers see it."""

    count: int | None = None  # The number of its draws, if it is nothing but draws.
    draws_itself = True  # Whether its subposterior comes from `draw`, and not from a merge.
    draws_by_unit = False  # Whether `draw` makes one unit at a time.

    def __init__(self, model: Model) -> None:
        self.name, self.engine, self.supports = model.name, model.engine, model.supports
        self.units, self.thin, self.data = model.units, model.thin, model.data

    @property
    def fixed(self) -> bool:
        """Whether it is a single value, plugged in."""
        return self.count == 1

    @property
    def marginal(self) -> Marginal | None:
        """Its prior for its links, if that was given."""
        raise NotImplementedError

    def takes(self, names: Collection[str]) -> bool:
        """Whether it can evaluate its density at a neighbour's values of these variables."""
        return False

    def conditional(self, given: Values, rng: np.random.Generator) -> Conditional:
        """The submodel, ready for a merge whose stored draws are `given`."""
        raise NotImplementedError

    def draw(self, length: Length, rng: np.random.Generator, unit: int = 0) -> Values:
        """One chain from its subposterior."""
        raise NotImplementedError

    def densities(self) -> list[Density]:
        """The user's Python functions of its parameters."""
        return []

    def trial(self) -> Array:
        """A few numbers from the user's own sampler, if it has one, that change if it does."""
        return np.zeros(0)

    def thawed(self) -> "Part":
        """Itself, unless numba has frozen an old value into the user's own sampler."""
        return self

    def unused_data(self) -> dict[str, Any]:
        """What was given as data, yet nothing reads."""
        raise NotImplementedError

    def node_names(self, shapes: Mapping[str, tuple[int, ...]]) -> Values:
        """For variables of these shapes, what its own model calls each element, if that differs."""
        return {}

    def prepare(self) -> None:
        """Do once, before tasks start, whatever they would otherwise each do."""


@singledispatch
def part_of(model: Model) -> Part:
    """Each kind of submodel registers the `Part` that runs it."""
    raise NotImplementedError
