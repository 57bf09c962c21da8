"""A run of `sample`: the core's stages, and how each merge came to treat its sides."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from melding.approximate.sides import Fitted
from melding.arrays import Values
from melding.core.plan import Node, Side
from melding.core.stages import Stages
from melding.files.stan_output import is_statistic
from melding.mcmc.assisted import Record
from melding.mcmc.treatments import Proposed, Treatment


class Way(NamedTuple):
    """How a merge is run."""

    treatments: Mapping[Side, Treatment]  # They enter the merge in this order.
    thin: int = 1  # On top of the user's.
    starts: Sequence[Mapping[str, Any]] = ()  # For each replicate, if not left to chance.
    may_stop: bool = False  # Early, if its warm-up shows that it is depleted.

    @classmethod
    def of(cls, node: Node, treated: Mapping[Side, Treatment] = {}) -> "Way":
        """Any side that is not `treated` otherwise is proposed."""
        return cls({side: Proposed() for side in node.sides if side not in treated} | dict(treated))

    @property
    def fitted(self) -> dict[Side, Fitted]:
        return {side: how for side, how in self.treatments.items() if isinstance(how, Fitted)}


@dataclass
class Run(Stages[Record]):
    mixtures: Mapping[int, Collection[int]]  # The submodels in each link's linear pool.
    ways: dict[Node, Way] = field(default_factory=dict, kw_only=True)
    failed_rescues: dict[Node, str] = field(default_factory=dict, kw_only=True)

    def records(self, node: Node) -> list[Record]:
        return [self.finished[node, replicate] for replicate in range(self.replicates)]

    def in_use(self) -> list[Node]:
        """The stages whose draws bear on the result, lowest first."""
        nodes = [self.root]
        for node in nodes:
            treatments = self.ways[node].treatments
            nodes += [side.stage for side in node.sides if treatments[side].uses_draws]
        return sorted(nodes, key=lambda node: (node.height, node.position))

    def distinct_replicates(self, node: Node) -> range:
        """Too few draws to deal out are given whole to every replicate, and count once."""
        return range(1 if self.finished[node, 0].shared else self.replicates)

    def all_replicates(
        self, top: Node, names: Collection[str] | None = None, stride: int = 1
    ) -> Values:
        """The variables of stage `top`, with the replicates joined end to end."""
        parts = [self.collect(top, r, names, stride) for r in self.distinct_replicates(top)]
        kept = sorted(name for name in parts[0] if not is_statistic(name))
        return {name: np.concatenate([part[name] for part in parts]) for name in kept}
