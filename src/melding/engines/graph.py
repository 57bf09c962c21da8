"""A program as a directed graph, and the *pruning* that takes a link's prior out of it.

Where the pool only divides a submodel's prior out, a merge needs just p(psi, Y | phi). That is the
product of the nodes that remain once the link is made an input, and the random nodes above it are
removed. So the link may be computed, hierarchical and of any size. Pruning is wrong if a removed
node also reaches the data by another path, as the data would then inform it.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from melding.errors import MeldingError


class UnknownPrior(MeldingError):
    """Why one way of taking a prior from a program does not serve. Another way still may."""


class Pruning(NamedTuple):
    links: frozenset[str] = frozenset()  # Nodes that become inputs, and lose their own density.
    removed: frozenset[str] = frozenset()  # The random nodes above them.
    lost: frozenset[str] = frozenset()  # Those, and all else that has no meaning without them.


@dataclass
class Graph:
    parents: Mapping[str, Collection[str]]
    unknown: Collection[str]  # Random nodes with no data.
    observed: Collection[str]
    factors: Collection[str] = ()  # Free-form terms, which may be prior or may be likelihood.
    confined: Collection[str] = ()  # Nodes that a transform keeps to part of their distribution.

    @cached_property
    def children(self) -> dict[str, list[str]]:
        children: dict[str, list[str]] = {}
        for node, parents in self.parents.items():
            for parent in parents:
                children.setdefault(parent, []).append(node)
        return children

    def above(self, nodes: Iterable[str]) -> set[str]:
        """Their ancestors. Data are taken as constants, so the search stops at them."""
        return set(_reached(nodes, self.parents, self.observed))

    def below(self, nodes: Iterable[str], stops: Collection[str] = ()) -> dict[str, str]:
        """Their descendants, each with one of `nodes` from which it descends."""
        return _reached(nodes, self.children, stops)

    def require_plain_prior(self, links: Collection[str]) -> None:
        random = [node for node in self.above(links) if node in self.unknown]
        involved = {*links, *random, *self.below([*links, *random])}
        for node in sorted(involved.intersection(self.factors)):
            raise UnknownPrior(
                f"its term {node} may be prior or likelihood (write it as a plain distribution)"
            )
        for node in sorted(self.below(links).keys() & set(self.confined)):
            raise UnknownPrior(f"the transform of {node}, which is drawn from the link, changes it")

    def pruning(self, links: Collection[str], others: Collection[str]) -> Pruning:
        """`others` are links whose prior must stay, and so must be independent of these."""
        self.require_plain_prior(links)
        removed = sorted(self.above(links).intersection(self.unknown).difference(links))
        reached = self.below(removed, stops=links)
        for node in sorted(reached.keys() & set(self.observed)):
            raise UnknownPrior(
                f"{reached[node]} reaches the data {node} by a path that avoids the link (link "
                "that node too)"
            )
        for node in sorted(set(others) & {*removed, *self.below([*links, *removed])}):
            raise UnknownPrior(f"the pool keeps its prior for {node}, which the other link shares")
        lost = {*removed, *reached}.difference(links)
        return Pruning(frozenset(links), frozenset(removed), frozenset(lost))


def _reached(
    starts: Iterable[str], edges: Mapping[str, Collection[str]], stops: Collection[str]
) -> dict[str, str]:
    """Each node that `edges` lead to, with its start. A stop is reached, but not passed."""
    found: dict[str, str] = {}
    waiting = [(start, start) for start in starts]
    while waiting:
        node, start = waiting.pop()
        for neighbour in edges.get(node, ()):
            if neighbour not in found:
                found[neighbour] = start
                if neighbour not in stops:
                    waiting.append((neighbour, start))
    return found
