"""A chain, or any other tree, as the samplers see it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from melding.arrays import Array, Values
from melding.errors import MeldingError, listed

from .agreement import Reading, agree, require_common_values
from .constraints import put_on, put_within
from .marginals import Marginal
from .part import part_of
from .supports import Integer, Real, support_of
from .tree import Piece, Tree, reached


class BoundChain:
    """A `Part` for each submodel, and links that they agree on.

    Where only its prior is wanted, a program that cannot run is let off giving its readings.
    """

    def __init__(self, chain: Tree, only_priors: bool = False, cut: Collection[str] = ()) -> None:
        self.parts = [part_of(model) for model in chain.submodels]
        self.models, self.links, self.members = chain.submodels, chain.links, chain.members
        self.present = chain.present if isinstance(chain, Piece) else tuple(range(len(chain)))
        self.cut = frozenset(map(self.position, cut))
        self._check_cut()
        self.readings: list[dict[str, Reading]] = [{} for _ in self.parts]
        for link, members in zip(self.links, self.members, strict=True):
            for name in link:
                for position in members:
                    self.readings[position][name] = Reading(self.parts[position].name)
                    with suppress(MeldingError) if only_priors else nullcontext():
                        self.readings[position][name] = self.parts[position].reading(name)
                for kept, moved in combinations(sorted(members, key=self._readiness_to_move), 2):
                    self._agree(name, kept, moved)

    def state_for_worker(self) -> dict[str, Any]:
        """A stage needs only the parts, and a model may hold many draws."""
        return vars(self) | {"models": ()}

    def _check_cut(self) -> None:
        """Each link must come from somewhere, and from one direction."""
        if self.cut.issuperset(self.present):
            raise MeldingError("every submodel is cut, so none is left to supply the links")
        for link, members in enumerate(self.members):
            if self.cut.issuperset(members):
                sides = {p: self.side(p, link, self.present) for p in members}
                fed = [f"'{self.parts[p].name}'" for p in members if set(sides[p]) - self.cut]
                if len(fed) > 1:
                    raise MeldingError(
                        f"{listed(fed)} are cut, and each has a source of its own, so it is not "
                        f"clear which takes {listed(self.links[link])}. Cut only the one that does."
                    )

    def _readiness_to_move(self, position: int) -> tuple[bool, bool]:
        return not self.parts[position].units, self.models[position].engine == "draws"

    def _agree(self, name: str, kept: int, moved: int) -> None:
        first, second = self.readings[kept][name], self.readings[moved][name]
        order = agree(name, first, second)
        if order and self.parts[moved].units:  # Its other variables would keep their own order.
            raise MeldingError(
                f"'{first.owner}' and '{second.owner}' both have `units`, and label the link "
                f"'{name}' in different orders. Put them in one order, or leave out one `units`."
            )
        if order and name in self.parts[moved].orders:
            raise MeldingError(
                f"'{second.owner}' has the link '{name}' in another order than two of its "
                "neighbours, which describe it differently. Give its axes labels in all of them."
            )
        if order:
            self.parts[moved].reorder(name, order)
            self.readings[moved][name] = second._replace(support=first.support, axes=order.axes)

    def require_common_values(self) -> None:
        """A meld needs them, though a pooled prior does not. No prior confines an input."""
        for link, members in zip(self.links, self.members, strict=True):
            for name in link:
                confined = [p for p in members if name not in self.parts[p].inputs]
                for pair in combinations(confined, 2):
                    require_common_values(name, *(self.readings[p][name] for p in pair))

    def admit(self, position: int, values: Values) -> Values:
        """Hold a stage's draws of its links to the agreement, and undo the harm of any rounding."""
        values = dict(values)
        for j in self.links_of(position):
            for name in (name for name in self.links[j] if name in values):
                own = self.readings[position][name]
                drawn = Reading(own.owner, support_of(values[name]))
                for neighbour in (p for p in self.members[j] if p != position):
                    agree(name, drawn, self.readings[neighbour][name])
                    values[name] = self._repaired(name, values[name], own.owner, neighbour)
                if not (own.support and own.support.shape == values[name].shape[1:]):
                    self.readings[position][name] = drawn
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
        """In a chain, link j joins submodels j and j + 1."""
        return tuple(j for j, members in enumerate(self.members) if position in members)

    def links_within(self, span: Collection[int]) -> dict[int, list[int]]:
        """The links that join some of these submodels, and which of them share each."""
        span = set(span)
        found = {j: [p for p in members if p in span] for j, members in enumerate(self.members)}
        return {j: members for j, members in found.items() if len(members) > 1}

    def pooled_links(self, position: int | None = None) -> tuple[int, ...]:
        """Those whose prior the pool sets: all, unless some submodels are cut or left out."""
        links = self.links_within(set(self.present) - self.cut)
        if position is None:
            return tuple(links)
        return (
            () if position in self.cut else tuple(j for j in links if position in self.members[j])
        )

    def side(self, position: int, link: int, span: Collection[int]) -> tuple[int, ...]:
        """The submodels of `span` that stay with this one if that link is broken."""
        return tuple(reached(self.members, position, span, but=link))

    def beyond(self, position: int, link: int, span: Collection[int]) -> tuple[int, ...]:
        """The others."""
        return tuple(sorted(set(span).difference(self.side(position, link, span))))

    def is_plugged_in(self, link: int) -> bool:
        return any(self.parts[p].fixed for p in self.members[link] if p in self.present)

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
        near = sorted({p for j in self.links_of(position) for p in self.members[j]})
        for part in (self.parts[p] for p in (position, *near)):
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
    lower = reduce(np.minimum, (support.lower for support in known))
    upper = reduce(np.maximum, (support.upper for support in known))
    kind = Integer if any(isinstance(support, Integer) for support in known) else Real
    return kind(known[0].shape, lower=lower, upper=upper)
