"""Submodels in a row, each sharing a link with the next."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from itertools import combinations, pairwise

import numpy as np

from melding.arrays import Array, Values
from melding.errors import MeldingError, listed

from .agreement import Reading, agree, require_common_values
from .constraints import put_on, put_within
from .marginals import Marginal
from .part import Model, part_of
from .supports import Integer, Real, support_of


class Chain:
    """Submodels in order. The link between two neighbours is every name that they share.

    Attributes:
        submodels: The submodels, as given.
        links: For each pair of neighbours, the names of the variables that they share.
    """

    def __init__(self, *submodels: Model) -> None:
        if not submodels or not all(isinstance(model, Model) for model in submodels):
            found = listed(type(model).__name__ for model in submodels)
            raise MeldingError(f"a chain takes submodels, one to an argument; found {found}")
        self.submodels = submodels
        for (i, first), (j, second) in combinations(enumerate(submodels), 2):
            if first.name == second.name:
                raise MeldingError(f"two submodels are named '{first.name}'")
            shared = _shared(first, second)
            if shared and j > i + 1:
                raise MeldingError(
                    f"not a chain: '{first.name}' and '{second.name}' share {listed(shared)} but "
                    "are not neighbours; reorder the submodels or rename the variable"
                )
        self.links = tuple(_link(first, second) for first, second in pairwise(submodels))

    def __len__(self) -> int:
        return len(self.submodels)

    def __repr__(self) -> str:
        pairs = zip(self.links, self.submodels[1:], strict=True)
        rest = "".join(f" -({', '.join(link)})- {model.name}" for link, model in pairs)
        return f"Chain({self.submodels[0].name}{rest})"


class BoundChain:
    """A chain as the samplers see it: a `Part` for each submodel, and links that they agree on.

    Where only its prior is wanted, a program that cannot run is let off giving its readings.
    """

    def __init__(self, chain: Chain, only_priors: bool = False) -> None:
        self.parts = [part_of(model) for model in chain.submodels]
        self.models, self.links = chain.submodels, chain.links
        self.readings: list[dict[str, Reading]] = [{} for _ in self.parts]
        for left, link in enumerate(self.links):
            for name in link:
                for position in (left, left + 1):
                    self.readings[position][name] = Reading(self.parts[position].name)
                    with suppress(MeldingError) if only_priors else nullcontext():
                        self.readings[position][name] = self.parts[position].reading(name)
                self._agree(name, left)

    def _agree(self, name: str, left: int) -> None:
        def readiness_to_move(position: int) -> tuple[bool, bool]:
            return not self.parts[position].units, self.models[position].engine == "draws"

        kept, moved = sorted((left, left + 1), key=readiness_to_move)
        first, second = self.readings[kept][name], self.readings[moved][name]
        order = agree(name, first, second)
        if order and self.parts[moved].units:  # Its other variables would keep their own order.
            raise MeldingError(
                f"'{first.owner}' and '{second.owner}' both have `units`, and label the link "
                f"'{name}' in different orders. Put them in one order, or leave out one `units`."
            )
        if order:
            self.parts[moved].reorder(name, order)
            self.readings[moved][name] = second._replace(support=first.support, axes=first.axes)

    def require_common_values(self) -> None:
        """A meld needs them, though a pooled prior does not. No prior confines an input."""
        for left, link in enumerate(self.links):
            for name in link:
                if name not in (*self.parts[left].inputs, *self.parts[left + 1].inputs):
                    require_common_values(name, *(r[name] for r in self.readings[left : left + 2]))

    def admit(self, position: int, values: Values) -> Values:
        """Hold a stage's draws of its links to the agreement, and undo the harm of any rounding."""
        values = dict(values)
        for j in self.links_of(position):
            neighbour = 2 * j + 1 - position
            for name in (name for name in self.links[j] if name in values):
                own = self.readings[position][name]
                drawn = Reading(own.owner, support_of(values[name]))
                agree(name, drawn, self.readings[neighbour][name])
                if not (own.support and own.support.shape == values[name].shape[1:]):
                    self.readings[position][name] = drawn
                values[name] = self._repaired(name, values[name], own.owner, neighbour)
        return values

    def _repaired(self, name: str, draws: Array, source: str, position: int) -> Array:
        part, reading = self.parts[position], self.readings[position][name]
        order = part.orders.get(name)
        for constraint in reading.constraints:
            repaired = put_on(constraint, order.to_own(draws) if order else draws)
            if repaired is not None:
                draws = order.to_chain(repaired) if order else repaired
            elif name not in part.inputs:
                raise MeldingError(
                    f"in '{part.name}' the elements of the link '{name}' {constraint}, and in the "
                    f"draws from '{source}' they do not. Give it one constraint on both sides or, "
                    "if the draws were rounded, give them with more digits."
                )
        if reading.support and reading.support.shape == draws.shape[1:]:
            draws = put_within(reading.support, draws)
        return draws

    def __len__(self) -> int:
        return len(self.parts)

    def links_of(self, position: int) -> tuple[int, ...]:
        """Link j joins submodels j and j + 1."""
        return tuple(j for j in (position - 1, position) if 0 <= j < len(self.links))

    def names(self, links: Iterable[int]) -> list[str]:
        return [name for j in links for name in self.links[j]]

    def supports(self, names: Sequence[str], draws: Mapping[str, Array] = {}) -> dict[str, Real]:
        """For each link, the widest support that is declared, or else its draws' or a program's."""
        supports = {}
        for name in names:
            declared = [part.supports.get(name) for part in self.parts]
            drawn = [support_of(draws[name])] if name in draws else []
            read = [readings[name].support for readings in self.readings if name in readings]
            known = list(filter(None, declared)) or drawn or list(filter(None, read))
            supports[name] = _widest(known)
        return supports

    def marginal(self, position: int) -> Marginal | None:
        """One submodel's prior for its links, if that was given."""
        marginal = self.parts[position].marginal()
        if marginal is None:
            return None
        marginal = marginal.reordered(self.parts[position].orders)
        for part in [self.parts[position], *self.parts[max(position - 1, 0) : position + 2]]:
            marginal = marginal.within({k: s for k, s in part.supports.items() if s})
        return marginal

    def position(self, name: object) -> int:
        names = [part.name for part in self.parts]
        if name not in names:
            raise MeldingError(f"the chain has no submodel {name!r}; it has {listed(names)}")
        return names.index(str(name))


def _widest(known: Sequence[Real]) -> Real:
    largest = max(known, key=lambda support: support.size, default=Real())
    known = [support for support in known if support.shape == largest.shape] or [largest]
    lower = np.minimum(known[0].lower, known[-1].lower)
    upper = np.maximum(known[0].upper, known[-1].upper)
    kind = Integer if any(isinstance(support, Integer) for support in known) else Real
    return kind(known[0].shape, lower=lower, upper=upper)


def _shared(first: Model, second: Model) -> tuple[str, ...]:
    return tuple(name for name in first.supports if name in second.supports)


def _link(first: Model, second: Model) -> tuple[str, ...]:
    shared = _shared(first, second)
    if not shared:
        raise MeldingError(
            f"not a chain: the neighbours '{first.name}' ({listed(first.supports)}) and "
            f"'{second.name}' ({listed(second.supports)}) share no name"
        )
    for name in shared:
        # Programs are slow to give their readings, and are asked when the chain is sampled.
        one, other = (
            Reading(m.name, m.supports[name], m.axes.get(name, ())) for m in (first, second)
        )
        agree(name, one, other)
    return shared
