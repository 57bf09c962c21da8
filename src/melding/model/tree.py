"""Submodels, and the links that join them: in a row, or in any other shape that has no loop."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import combinations, pairwise

from melding.errors import MeldingError, listed

from .agreement import Reading, agree
from .part import Model

Members = Sequence[Sequence[int]]  # For each link, the positions of the submodels that have it.


class Tree:
    """Submodels in any order, joined by the names that they share.

    A link is all the names that just the same submodels have. Any number may share one link, and
    one submodel may have any number of links. But the links must not form a loop.

    Attributes:
        submodels: The submodels, as given.
        links: The names of each link's variables, in the order of their first submodels.
        members: For each link, the positions of the submodels that share it.
    """

    def __init__(self, *submodels: Model) -> None:
        kind = type(self).__name__.lower()
        if not submodels or not all(isinstance(model, Model) for model in submodels):
            found = listed(type(model).__name__ for model in submodels)
            raise MeldingError(f"a {kind} takes submodels, one to an argument; found {found}")
        self.submodels = submodels
        names = [model.name for model in submodels]
        for name in (name for name in names if names.count(name) > 1):
            raise MeldingError(f"two submodels are named '{name}'")
        owners: dict[str, tuple[int, ...]] = defaultdict(tuple)
        for position, model in enumerate(submodels):
            for name in model.supports:
                owners[name] += (position,)
        self.members = tuple(sorted({group for group in owners.values() if len(group) > 1}))
        self.links = tuple(tuple(k for k in owners if owners[k] == group) for group in self.members)
        self._check_shape()
        for link, group in zip(self.links, self.members, strict=True):
            for name in link:
                # Programs are slow to give their readings, and are asked when they are sampled.
                models = [submodels[position] for position in group]
                readings = [Reading(m.name, m.supports[name], m.axes.get(name, ())) for m in models]
                for first, second in combinations(readings, 2):
                    agree(name, first, second)

    def _check_shape(self) -> None:
        names = [f"'{model.name}'" for model in self.submodels]
        loop = _loop(self.members)
        if loop:
            shared = [p for j, k in combinations(loop, 2) for p in self._in_both(j, k)]
            raise MeldingError(
                f"not a tree: {listed((names[p] for p in sorted(set(shared))), 20)} form a loop, "
                f"through {listed((name for j in loop for name in self.links[j]), 20)}. Rename a "
                "variable that is not meant to be shared, or join two of them into one submodel."
            )
        joined = reached(self.members, 0, range(len(self)))
        if len(joined) < len(self):
            apart = [name for position, name in enumerate(names) if position not in joined]
            raise MeldingError(
                f"not a tree: no shared name joins {listed(apart)} to "
                f"{listed(names[position] for position in joined)}. {apart[0]} has "
                f"{listed(self.submodels[names.index(apart[0])].supports)}."
            )

    def _in_both(self, first: int, second: int) -> set[int]:
        return set(self.members[first]) & set(self.members[second])

    def __len__(self) -> int:
        return len(self.submodels)

    def __repr__(self) -> str:
        links = [
            f"({', '.join(link)}): {listed(self.submodels[p].name for p in group)}"
            for link, group in zip(self.links, self.members, strict=True)
        ]
        return f"Tree({'; '.join(links) or self.submodels[0].name})"


class Chain(Tree):
    """Submodels in order. The link between two neighbours is every name that they share.

    Attributes:
        submodels: The submodels, as given.
        links: For each pair of neighbours, the names of the variables that they share.
    """

    def _check_shape(self) -> None:
        for link, group in zip(self.links, self.members, strict=True):
            if group[-1] > group[0] + 1:
                first, last = (self.submodels[group[end]].name for end in (0, -1))
                raise MeldingError(
                    f"not a chain: '{first}' and '{last}' share {listed(link)} but are not "
                    "neighbours; reorder the submodels, rename the variable, or use a Tree"
                )
        for position, (first_model, next_model) in enumerate(pairwise(self.submodels)):
            if (position, position + 1) not in self.members:
                one, other = (
                    f"'{m.name}' ({listed(m.supports)})" for m in (first_model, next_model)
                )
                raise MeldingError(f"not a chain: the neighbours {one} and {other} share no name")

    def __repr__(self) -> str:
        pairs = zip(self.links, self.submodels[1:], strict=True)
        rest = "".join(f" -({', '.join(link)})- {model.name}" for link, model in pairs)
        return f"Chain({self.submodels[0].name}{rest})"


class Piece(Tree):
    """A tree of which only the submodels at the `present` positions are to be melded."""

    def __init__(self, tree: Tree, present: Collection[int]) -> None:
        self.submodels, self.links, self.members = tree.submodels, tree.links, tree.members
        self.present = tuple(sorted(present))


def reached(members: Members, start: int, within: Collection[int], but: int = -1) -> dict[int, int]:
    """The submodels `within` that links join to `start`, and how many links away each is.

    The link numbered `but` is not crossed.
    """
    neighbours: dict[int, list[int]] = defaultdict(list)
    allowed = set(within)
    for link, group in enumerate(members):
        for position in group if link != but else ():
            neighbours[position] += allowed.intersection(group)
    distances, waiting = {start: 0}, [start]
    for position in waiting:
        for neighbour in neighbours[position]:
            if neighbour not in distances:
                distances[neighbour] = distances[position] + 1
                waiting.append(neighbour)
    return dict(sorted(distances.items()))


def _loop(members: Members) -> list[int]:
    """The links that are left once those that lead nowhere have been taken away, one by one."""
    links = list(range(len(members)))
    while True:
        held = [position for j in links for position in members[j]]
        kept = [j for j in links if sum(held.count(position) > 1 for position in members[j]) > 1]
        if kept == links:
            return links
        links = kept
