"""What the samplers ask of any submodel, whatever it was written in.

A user writes a `Model`, which only describes a submodel. Each time that it is sampled, `part_of`
makes a `Part` from it, which does the work. So the public classes hold no machinery.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from melding.arrays import Axis, Values
from melding.errors import MeldingError, listed

from .agreement import Order, Reading
from .density import Density, Term
from .marginals import Marginal
from .supports import Real


class Length(NamedTuple):
    draws: int
    warmup: int
    thin: int = 1


class Update(NamedTuple):
    """One pass of a program's own samplers, in place of our kernel."""

    function: Density  # It gives new values of the parameters that it `returns`.
    reversible: bool
    rigid: Collection[str]  # Parameters with constraints that only those samplers keep.


@dataclass
class Conditional:
    """A submodel as a merge sees it, with variables under their names in the chain."""

    parameters: Mapping[str, Real]  # Links included, and any derived variable that a term reads.
    terms: Sequence[Term]  # Their product is p_m(phi_m, psi_m, Y_m). A single submodel has one.
    unit_density: Density | None = None  # What of the first term involves one unit's links.
    derived: Mapping[str, Density] = field(default_factory=dict)
    initial: Mapping[str, Any] = field(default_factory=dict)
    update: Update | None = None
    # A program's unknowns reach the merge as unnamed vectors. This gives draws their names back.
    report: Callable[[Values], Values] | None = None
    explain: Callable[[], str] = str  # Why its density was last zero, if it can tell.

    def derive(self, values: Values, count: int) -> Values:
        derived: Values = {}
        for name, function in self.derived.items():
            known = values | derived
            rows = [{key: known[key][row] for key in function.variables} for row in range(count)]
            derived[name] = np.array(list(map(function, rows)))
            if name in self.parameters:
                derived[name] = derived[name].reshape(count, *self.parameters[name].shape)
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
    axes: Mapping[str, Sequence[Axis]] = {}  # For the variables that have named axes.

    @property
    def supports(self) -> Mapping[str, Real | None]:
        """The names that may be links. None where only running the submodel tells the shape."""
        raise NotImplementedError


class Part:
    """A submodel as the samplers see it. It may draw, or give its density, or both."""

    draws_itself = True  # Whether its subposterior comes from `draw`, and not from our kernel.
    prefers_to_draw = False  # Whether an end of the chain should draw, though it could merge.
    declares_supports = False  # Whether it knows its links' shapes and bounds without any draws.
    fixed = False  # Whether it is a single value, plugged in.
    inputs: Collection[str] = ()  # Links that are data to it, which a neighbour must supply.
    may_lengthen = False  # Whether, though it draws itself, we choose how much it is thinned.
    thread_safe = True  # Whether two threads of one process may run it at once.
    why_no_marginal = ""  # If it looked for its own and found none.
    orders: Mapping[str, Order] = {}  # For links whose elements it has in an order of its own.

    def __init__(self, model: Model) -> None:
        self.name, self.supports = model.name, model.supports
        self.units, self.thin, self.axes = model.units, model.thin, model.axes

    def reading(self, link: str) -> Reading:
        """What it takes a link to be, as far as it can tell without sampling."""
        return Reading(self.name, self.supports[link], self.axes.get(link, ()))

    def reorder(self, link: str, order: Order) -> None:
        """From now on it gives and takes this link in its neighbour's order."""
        self.orders = {**self.orders, link: order}
        self.axes = {**self.axes, link: order.axes}

    def in_chain_order(self, values: Values) -> Values:
        return {k: self.orders[k].to_chain(v) if k in self.orders else v for k, v in values.items()}

    def draw(self, length: Length, rng: np.random.Generator, replicate: int) -> Values:
        """One Markov chain from its subposterior."""
        raise NotImplementedError

    def why_no_density(self, links: Collection[str]) -> str:
        """Why it cannot evaluate its density at a neighbour's values of these. Empty if it can."""
        return f"'{self.name}' has no density for {listed(links or self.supports)}"

    def conditional(self, given: Values, rng: np.random.Generator, replicate: int) -> Conditional:
        """Its density, for a merge whose stored draws of the links are `given`."""
        raise NotImplementedError

    def marginal(self) -> Marginal | None:
        """Its prior for its links, if that is known."""
        return None


@singledispatch
def part_of(model: Model) -> Part:
    """Each kind of submodel registers the `Part` that runs it."""
    raise NotImplementedError
