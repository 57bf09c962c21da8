"""The order of the stages, and the factors of the meld that each one takes.

The plan is a tree. Each node is one submodel's stage, and its *sides* are the finished stages that
it merges. For three submodels, the parallel sampler (Section 3.1) has the middle one at
the root and both ends as leaves. The sequential sampler (Appendix B) has the last at the root and
the first as the only leaf. Longer chains repeat those shapes, and a submodel with more neighbours
has more sides. A submodel that is *cut* comes after all that supply its links.

Every stage takes its submodel's density. That leaves the correction for the priors,

    p_pool(phi) / prod_m p_m(phi_m),

which `plan` shares out (equation 27, and Appendix B for the sequential sampler). A link is *closed*
by the stage that first holds the submodels on both sides of it. By default each factor goes to the
stage that closes the last of its links, so that an end samples its ordinary posterior. With
`split="flat"`, an early stage divides out its own prior marginal at once.
The paper gives both for the parallel sampler. For the sequential one it allows any split, and the
only one that it spells out, where the last stage takes the whole pool, is neither of ours.

For three submodels and a log pool with weights a, b and c, the stages take these powers:

                                   p_1(phi_12)   p_2(phi_12, phi_23)   p_3(phi_23)
    parallel     stage of 2          a - 1            b - 1               c - 1
      if flat    stages of 1, 3       -1                                   -1
                 stage of 2            a              b - 1                 c
    sequential   stage of 2          a - 1
                 stage of 3                           b - 1               c - 1
      if flat    stage of 1           -1
                 stage of 2            a               -1
                 stage of 3                             b                 c - 1

Whichever the sampler, a column sums to its weight less one.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from melding.errors import MeldingError
from melding.model.chain import BoundChain
from melding.model.density import Term
from melding.model.order import last_to_merge, link_for_junction
from melding.model.part import Part

from .pools import Pool, Scope, factors_of, mixture_term, power_terms

# Makes a *junction*: an empty submodel, with a side for each submodel that shares a link. It
# serves where none of them has a density for the link, or where more than two share it.
Bridge = Callable[[Sequence[Part], Sequence[str]], Part]


class Side(NamedTuple):
    """A finished stage, as the merge above it sees it."""

    stage: "Node"
    neighbour: Part  # The submodel in it, or under it, that shares a link with the merge.
    position: int  # The neighbour's.
    link: int
    names: tuple[str, ...]  # The variables of that link.

    @property
    def name(self) -> str:
        return self.neighbour.name

    @property
    def scope(self) -> Scope:
        """The neighbour's prior marginal on the link."""
        return Scope(self.position, (self.link,))


@dataclass(eq=False)
class Node:
    """A stage: the submodel at `position`, merged with the finished stages beside it."""

    model: Part
    position: int
    span: tuple[int, ...]  # The submodels in this stage and those under it.
    sides: list[Side]
    is_junction: bool = False  # Then `position` is that of its link's first submodel.
    is_cut: bool = False
    height: int = 0
    powers: dict[Scope, float] = field(default_factory=dict)  # Of prior marginals.
    mixture_terms: list[Term] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)  # Both of those: its share of the correction.

    def walk(self) -> Iterator["Node"]:
        """This stage and every one under it, each before those that it merges."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting += [side.stage for side in node.sides]

    @property
    def is_drawn(self) -> bool:
        """Whether the submodel supplies this stage's draws itself, with no merge."""
        return not self.sides and not self.terms and self.model.draws_itself

    @property
    def stored_links(self) -> list[str]:
        """The variables that its sides supply."""
        return [name for side in self.sides for name in side.names]


def plan(chain: BoundChain, pool: Pool | None, method: str, split: str, bridge: Bridge) -> Node:
    """The last stage, with the tree under it. A single submodel has no pool."""
    root = _arrange(chain, chain.present, method, bridge)
    if pool is None:
        return root
    factors = factors_of(pool, chain)
    melds = [node for node in root.walk() if not node.is_cut]
    closers = defaultdict(list)  # Last first. Only a link that many share can have several.
    for node in melds:
        for side in node.sides:
            closers[side.link].append(node)

    def last_closer(scope: Scope) -> Node:
        holding = ([n for n in closers[j] if scope.position in n.span] for j in scope.links)
        firsts = [(nodes or closers[j])[-1] for j, nodes in zip(scope.links, holding, strict=True)]
        return max(firsts, key=lambda node: len(node.span))

    # Divide out every submodel's prior marginal, once. Where it cancels it is never evaluated.
    for node in melds:
        own = Scope(node.position, chain.pooled_links(node.position))
        if node.is_junction or not own.links:
            continue
        if split == "flat" and last_closer(own) is not node and not node.model.fixed:
            if not node.model.declares_supports or node.model.why_no_density(()):
                raise MeldingError(
                    f"split='flat' changes the prior of '{node.model.name}', which needs its "
                    "density in Python; use split='subposterior'"
                )
            node.powers[own] = -1
        else:
            factors.powers[own] -= 1
    for scope, power in factors.powers.items():
        if power:
            last_closer(scope).powers[scope] = power

    for node in root.walk():
        node.powers = _without_constants(chain, node.powers)
        for scope, power in node.powers.items():
            if power:
                node.terms += power_terms(chain, scope, power)
    for link, weights in factors.mixtures.items():
        if not chain.is_plugged_in(link):
            term = mixture_term(chain, link, weights)
            closers[link][0].mixture_terms.append(term)
            closers[link][0].terms.append(term)
    return root


def _without_constants(chain: BoundChain, powers: dict[Scope, float]) -> dict[Scope, float]:
    """A marginal of plugged-in links alone is a constant, and need not be known."""
    kept: dict[Scope, float] = {}
    for scope, power in powers.items():
        free = tuple(link for link in scope.links if not chain.is_plugged_in(link))
        if not free:
            continue
        if free != scope.links:
            # A joint marginal is evaluated at the plugged-in value. A user who gives one for the
            # free link alone pools only the priors of that link, as the paper's examples do.
            marginal = chain.marginal(scope.position)
            if not (marginal and marginal.over(chain.names(scope.links))):
                scope = Scope(scope.position, free)
        kept[scope] = kept.get(scope, 0) + power
    return kept


def _arrange(chain: BoundChain, span: tuple[int, ...], method: str, bridge: Bridge) -> Node:
    """The stages for some joined submodels. Its root is the one to be merged last."""

    def side(behind: tuple[int, ...], link: int) -> Side:
        stage = _arrange(chain, behind, method, bridge)
        holders = (n for n in stage.walk() if n.position in chain.members[link])
        neighbour = next(node for node in holders if not node.is_junction)
        return Side(stage, neighbour.model, neighbour.position, link, chain.links[link])

    links, gap = chain.links_within(span), link_for_junction(chain, span, method)
    if gap is None:
        position = last_to_merge(chain, span, method)
        own = [link for link in links if position in links[link]]
        model = chain.parts[position]
        sides = [side(chain.beyond(position, link, span), link) for link in own]
    else:
        position = links[gap][0]
        model = bridge([chain.parts[member] for member in links[gap]], chain.links[gap])
        sides = [side(chain.side(member, gap, span), gap) for member in links[gap]]
    height = max((side.stage.height + 1 for side in sides), default=0)
    return Node(model, position, span, sides, gap is not None, position in chain.cut, height)


def check_units(root: Node) -> None:
    """Units may have an index each only while they are independent in the stored draws."""
    for node in root.walk():
        by_unit = [side for side in node.sides if side.neighbour.units and not node.is_cut]
        for side in by_unit:
            if side.stage.sides:
                raise MeldingError(
                    f"'{side.name}' declares independent units, but a merge may couple them "
                    f"before '{node.model.name}' uses its draws; remove `units` from it"
                )
        counts = {side.neighbour.units or 0 for side in by_unit}
        if len(counts) > 1:
            raise MeldingError(
                f"the neighbours of '{node.model.name}' have {min(counts)} and {max(counts)} units"
            )
