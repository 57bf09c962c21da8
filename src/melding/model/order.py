"""Which of some joined submodels is merged last. Any choice that can run gives the same meld."""

from collections.abc import Sequence

from melding.errors import MeldingError

from .chain import BoundChain
from .tree import reached


def link_for_junction(chain: BoundChain, span: Sequence[int], method: str) -> int | None:
    """A link that none of its submodels can close, or that more than two share.

    Those would wear the stored draws out if they were merged in turn. But the sequential sampler
    asks for just that, tempering renews its draws, and a submodel with inputs cannot run alone.
    """
    gaps = []
    for link, members in chain.links_within(span).items():
        in_turn = method in ("sequential", "tempered") or len(members) == 2
        in_turn |= any(_takes_as_input(chain, position, link) for position in members)
        if not (in_turn and any(_can_close(chain, p, link, members) for p in members)):
            gaps.append(link)
    return gaps[len(gaps) // 2] if gaps and chain.cut.isdisjoint(span) else None


def last_to_merge(chain: BoundChain, span: Sequence[int], method: str) -> int:
    links = chain.links_within(span)
    own = {position: [j for j in links if position in links[j]] for position in span}
    for position in sorted(chain.cut.intersection(span)):
        sides = [chain.beyond(position, link, span) for link in own[position]]
        if not any(map(chain.cut.issuperset, sides)):  # Each of its links has a source.
            part = chain.parts[position]
            if reason := part.why_no_density(chain.names(own[position])):
                raise MeldingError(
                    f"'{part.name}' is cut, so it must be sampled at each draw of its links. But "
                    f"{reason}. {part.why_no_marginal}".strip()
                )
            return position

    first_end = next(p for p in range(len(chain)) if len(chain.links_of(p)) < 2)
    distances = reached(chain.members, first_end, range(len(chain)))

    def preference(position: int) -> tuple[float, ...]:
        # The least is merged last. An end that has a better sampler than ours should go first.
        reluctant = chain.parts[position].prefers_to_draw and len(own[position]) < 2
        if method == "sequential":
            return reluctant, -position
        # A hub merges all its neighbours at once. Along a chain, odd submodels go first and even
        # ones merge, counting from one, and each halves the span.
        largest = max((len(chain.beyond(position, j, span)) for j in own[position]), default=0)
        return reluctant, -max(2, len(own[position])), distances[position] % 2 == 0, largest

    able = [p for p in span if all(_can_close(chain, p, j, links[j]) for j in own[p])]
    return min(able, key=preference)


def _takes_as_input(chain: BoundChain, position: int, link: int) -> bool:
    return not set(chain.links[link]).isdisjoint(chain.parts[position].inputs)


def _can_close(chain: BoundChain, position: int, link: int, members: Sequence[int]) -> bool:
    """It must have a density for the link, and another must be able to draw it."""
    supplied = any(not _takes_as_input(chain, p, link) for p in members if p != position)
    return supplied and not chain.parts[position].why_no_density(chain.links[link])
