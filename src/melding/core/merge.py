"""One Markov chain of one stage: a *merge* of a submodel with the stored draws beside it.

With two sides that is stage two of the parallel sampler (Section 3.1), and with one it is a later
stage of the sequential sampler (Appendix B). With none it is ordinary MCMC, as in stage one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from melding.arrays import Array, Values
from melding.model.density import Term
from melding.model.part import Conditional, Length

from .blocks import Proposals, lay_out
from .target import Stored, form_target

BATCH = 100_000  # About this many random numbers are drawn at a time.
Indices = dict[str, Array]  # By side: the stored draw in use, as (draw, block).


@dataclass
class Stage:
    """One Markov chain's result. Row t of `values` goes with row t of each side's indices."""

    values: Values  # The variables that this stage sampled itself.
    indices: Indices = field(default_factory=dict)  # Without units, they have no second axis.

    @property
    def count(self) -> int:
        return len([*self.values.values(), *self.indices.values()][0])

    def with_links(self, stored: Iterable[Stored], rows: Array | slice = slice(None)) -> Values:
        """Its own variables, beside the stored draws that it used."""
        values = {name: draws[rows] for name, draws in self.values.items()}
        for side in (side for side in stored if side.name in self.indices):
            index = self.indices[side.name][rows]
            values |= {name: take(draws, index) for name, draws in side.values.items()}
        return values


def take(draws: Array, index: Array) -> Array:
    """Stored draws by index. An index with two axes picks a draw for each unit."""
    if index.ndim == 1:
        return draws[index]
    return draws[index, np.arange(index.shape[1])]


class Merge(ABC):
    """Its state is each block's current index, and `z`, which is psi_m on an unbounded scale.

    `x` is that same state as the target reads it. A subclass adds what the paper leaves open:
    a starting point, and a kernel for psi_m with its tuning.
    """

    def __init__(
        self,
        name: str,
        model: Conditional,
        pool_terms: Sequence[Term],
        stored: Sequence[Stored],
        rng: np.random.Generator,
    ) -> None:
        self.name, self.model, self.rng = name, model, rng
        self.target = form_target(model, pool_terms, stored)
        self.own, self.layout = self.target.own, self.target.layout
        self.stored = {side.name: side for side in stored}
        self.sides = {side.name: lay_out(side, self.target, name, rng) for side in stored}
        self.x, self.z = np.zeros(self.layout.size), np.zeros(self.own.size)

    def sample(self, length: Length) -> Stage:
        length = self.warm_up(length)
        for side in self.sides.values():
            side.accepted[:] = 0
        self.points, self.indices = self.run(length.draws, length.thin)

        indices = {k: v if self.stored[k].units else v[:, 0] for k, v in self.indices.items()}
        links: Values = {}
        if self.model.derived or self.model.report:  # Those may depend on the links.
            links = Stage({}, indices).with_links(self.stored.values())
        values = self.own.constrain(self.points)[0] | links
        values |= self.model.derive(values, length.draws)
        if self.model.report:
            values = self.model.report(values)
        return Stage({name: v for name, v in values.items() if name not in links}, indices)

    def run(self, count: int, thin: int) -> tuple[Array, Indices]:
        """Make `count` draws, each the last of `thin` sweeps. Return `z` and the indices."""
        points = np.empty((count, self.z.size))
        indices = {k: np.empty((count, len(s.current)), np.int32) for k, s in self.sides.items()}
        blocks = sum(len(side.current) for side in self.sides.values())
        size = max(1, BATCH // (1 + blocks + self.z.size * self.moves_in_sweep()))
        for first in range(0, count * thin, size):
            draws, turns = np.divmod(np.arange(first, min(first + size, count * thin)), thin)
            proposals = {key: self.propose(key, len(draws)) for key in self.sides}
            swept = self.sweep(proposals, draws)
            kept = turns == thin - 1
            points[draws[kept]] = swept[kept]
            for key in self.sides:
                indices[key][draws[kept]] = proposals[key].chosen[kept]
        return points, indices

    def propose(self, key: str, sweeps: int) -> Proposals:
        """One side's random numbers. The log of a uniform number is minus an exponential one."""
        indices = self.draw_indices(key, sweeps)
        log_uniforms = -self.rng.standard_exponential(indices.shape)
        chosen = np.zeros((sweeps, len(self.sides[key].current)), np.int32)
        return Proposals(indices, log_uniforms, chosen)

    def draw_indices(self, key: str, sweeps: int) -> Array:
        """Uniform on the stored draws, for each sweep and block (equations 30 and 31)."""
        blocks, stored, _ = self.sides[key].draws.shape
        return self.rng.integers(stored, size=(sweeps, blocks))

    @abstractmethod
    def warm_up(self, length: Length) -> Length:
        """Find a start, and tune the kernel, which is then fixed. Return the length to run."""

    @abstractmethod
    def moves_in_sweep(self) -> int:
        """How many times the kernel moves `z` in a sweep."""

    @abstractmethod
    def sweep(self, proposals: Mapping[str, Proposals], draws: Array) -> Array:
        """Call `acceptance.sweeps` with the kernel, and return `z` as it was after each sweep.

        `draws` has an entry for each sweep: the number of the draw that it goes towards.
        """
