"""Run a plan's stages, and trace their indices back to whole draws.

A merge keeps its own parameters, and the index of the stored draw that it was using on each side.
The rest of a melded draw is found by following those indices down, stage by stage, as at the end
of Section 3.1. If row 5 of the last stage used row 9 of the stage below, which used row 2 of the
first, then melded draw 5 is those three rows side by side.

Each Markov chain of a stage is given its own Markov chain of the stages below. So there are
several independent *replicates* of the whole scheme, whose spread shows the error of every stage.

`melding.sample` takes the `levels` in turn. For each stage and replicate it runs a `Job` with
what `Stages` gives, and puts the result in `finished`. At the end it calls `collect` on the root.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from melding.arrays import Array, Values
from melding.model.chain import BoundChain
from melding.model.density import Term
from melding.model.part import Conditional, Length

from .merge import Stage, take
from .plan import Node, Side
from .target import Stored, values_of

Result = TypeVar("Result", bound=Stage)


def levels(nodes: Collection[Node]) -> Iterator[list[Node]]:
    """Lowest first. Those in one level need only earlier levels, so they may run side by side."""
    for height in sorted({node.height for node in nodes}):
        yield [node for node in nodes if node.height == height]


@dataclass
class Job(ABC):
    """One Markov chain of one stage, with all that it is given."""

    node: Node
    replicate: int
    stored: Sequence[Stored]  # One for each of the node's sides.
    length: Length
    rng: np.random.Generator

    def run(self) -> Stage:
        """The stage's factor is its submodel's density, times the terms that the plan gave it."""
        part = self.node.model
        if self.node.is_drawn:  # Stage one, where g_m is the submodel's ordinary posterior.
            return Stage(part.draw(self.length, self.rng, self.replicate))
        model = part.conditional(values_of(self.stored), self.rng, self.replicate)
        return self.merge(model, self.node.terms)

    @abstractmethod
    def merge(self, model: Conditional, terms: Sequence[Term]) -> Stage:
        """Make a `Merge` of these and the stored draws, with some kernel, and return its sample."""


@dataclass
class Stages(Generic[Result]):
    chain: BoundChain
    root: Node
    length: Length
    replicates: int
    seed: int
    finished: dict[tuple[Node, int], Result] = field(default_factory=dict, kw_only=True)

    def stored(self, node: Node, side: Side, replicate: int) -> Stored:
        """What a merge needs of one side: its link, and any variable that the pool's terms read."""
        names = {*side.names, *(name for term in node.terms for name in term.density.variables)}
        values = self.collect(side.stage, replicate, names)
        return Stored(side.name, values, None if side.neighbour.fixed else side.neighbour.units)

    def length_of(self, node: Node) -> Length:
        return self.length._replace(thin=self.length.thin * node.model.thin)

    def rng(self, node: Node, replicate: int) -> np.random.Generator:
        """Keyed by name, so that a submodel's stream is the same in any chain and on any worker."""
        key = (zlib.crc32(node.model.name.encode()), replicate)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def trace(self, top: Node, replicate: int, rows: Array) -> Iterator[tuple[Node, Array]]:
        """Each stage behind these `rows` of stage `top`, with those of its rows that they used."""
        waiting = [(top, rows)]
        while waiting:
            node, rows = waiting.pop()
            yield node, rows
            indices = self.finished[node, replicate].indices
            for side in node.sides:
                if side.name in indices:  # A side that entered by a density has none.
                    waiting.append((side.stage, indices[side.name][rows]))

    def collect(
        self, top: Node, replicate: int, names: Collection[str] | None = None, stride: int = 1
    ) -> Values:
        """The draws of stage `top`, with variables from earlier stages fetched by index."""
        values: Values = {}
        wanted = np.arange(0, self.finished[top, replicate].count, stride)
        for node, rows in self.trace(top, replicate, wanted):
            for name, draws in self.finished[node, replicate].values.items():
                # A sampler's statistics describe whole draws, which units take apart.
                traceable = rows.ndim <= draws.ndim
                if traceable and (names is None or name in names):
                    values[name] = draws[::stride] if node is top else take(draws, rows)
            if names is not None and len(values) == len(names):
                break
        return values
