"""Which submodel has what say in the prior of each link, where the user need not spell that out."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from melding.errors import MeldingError, listed

from .chain import BoundChain


def equal_weights(chain: BoundChain) -> list[float]:
    """Weights that sum to one on every link. In a chain each is a half.

    A submodel with several links has one weight for all, so it gets its share of the most crowded.
    Those with one link share what is left of it.
    """
    sharing = chain.links_within(set(chain.present) - chain.cut)
    weights = np.zeros(len(chain))
    for position in range(len(chain)):
        sizes = [len(members) for members in sharing.values() if position in members]
        weights[position] = 1 / max(sizes) if len(sizes) > 1 else 0
    for j, members in sharing.items():
        ends, left = [p for p in members if not weights[p]], 1 - weights[members].sum()
        if ends:
            weights[ends] = left / len(ends)
        elif not np.isclose(left, 0):
            raise MeldingError(
                f"LogPool() finds no equal weights that sum to one on {listed(chain.links[j])}; "
                "give one weight for each submodel, or use a dictatorial pool"
            )
    return weights.tolist()


def position_of_dictator(chain: BoundChain, name: object) -> int:
    position = chain.position(name)
    if position in chain.cut:
        raise MeldingError(
            f"'{name}' is cut, so it gives nothing back, and its prior cannot dictate. Let the "
            "submodel that supplies the link do so, or use LogPool()."
        )
    return position


def dictator_of_each_link(chain: BoundChain, names: Sequence[object]) -> list[int]:
    """Share out the names, one to a link. With no loop, there is at most one way to do so."""
    if len(names) != len(chain.links):
        raise MeldingError(
            f"a complete dictatorial pool needs one submodel for each of the {len(chain.links)} "
            f"links; found {len(names)}. PartialDictatorialPool(name) gives one all of its own."
        )
    unused = Counter(position_of_dictator(chain, name) for name in names)
    chosen: dict[int, int] = {}
    while len(chosen) < len(chain.links):
        waiting = (j for j in range(len(chain.links)) if j not in chosen)
        candidates = {j: [p for p in chain.members[j] if unused[p]] for j in waiting}
        link = min(candidates, key=lambda j: len(candidates[j]))
        if not candidates[link]:
            spare = chain.parts[max(unused, key=unused.__getitem__)].name
            raise MeldingError(f"'{spare}' has no prior for {listed(chain.links[link])}")
        chosen[link] = candidates[link][0]
        unused[chosen[link]] -= 1
    return [chosen[j] for j in range(len(chain.links))]
