"""Run a plan's stages in order, and trace their indices back to whole draws.

A merge keeps its own parameters, and the index of the stored draw that it was using on each side.
The rest of a melded draw is found by following those indices down, stage by stage, as at the end
of Section 3.1. If row 5 of the last stage used row 9 of the stage below, which used row 2 of the
first, then melded draw 5 is those three rows side by side.

Each Markov chain of a stage is given its own chain of the stages below. So the chains are
independent repetitions of the whole scheme, and their spread shows the error of every stage.
"""

import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from melding.arrays import Array, Values

from .chain import BoundChain
from .merge import MarkovChain, Stage, take, values_of
from .part import Length
from .plan import Node, check_units
from .target import Stored

Result = TypeVar("Result", bound=Stage)


@dataclass
class Stages(Generic[Result]):
    chain: BoundChain  # Of submodels. Where `chain` is an int, it numbers a Markov chain.
    root: Node
    length: Length
    chains: int
    seed: int
    finished: dict[tuple[Node, int], Result] = field(default_factory=dict, kw_only=True)

    def stored(self, node: Node, side: str, chain: int) -> Stored:
        """What a merge needs of one side: its link, and any variable that the pool's terms read."""
        names = set(self.chain.links[node.link_to(side)])
        names |= {name for term in node.terms for name in term.density.variables}
        neighbour = node.neighbour(self.chain, side)
        values = self.collect(node.children[side], chain, names)
        return Stored(neighbour.name, values, None if neighbour.fixed else neighbour.units)

    def trace(self, top: Node, chain: int, rows: Array) -> Iterator[tuple[Node, Array]]:
        """Each stage behind these `rows` of stage `top`, with those of its rows that they used."""
        waiting = [(top, rows)]
        while waiting:
            node, rows = waiting.pop()
            yield node, rows
            for side, index in self.finished[node, chain].indices.items():
                waiting.append((node.children[side], index[rows]))

    def collect(
        self, top: Node, chain: int, names: Collection[str] | None = None, stride: int = 1
    ) -> Values:
        """The draws of stage `top`, with variables from earlier stages fetched by index."""
        values: Values = {}
        wanted = np.arange(0, self.finished[top, chain].count, stride)
        for node, rows in self.trace(top, chain, wanted):
            for name, draws in self.finished[node, chain].values.items():
                # A sampler's statistics describe whole draws, which units take apart.
                traceable = rows.ndim <= draws.ndim
                if traceable and (names is None or name in names):
                    values[name] = draws[::stride] if node is top else take(draws, rows)
            if names is not None and len(values) == len(names):
                break
        return values

    def length_of(self, node: Node) -> Length:
        return self.length._replace(thin=self.length.thin * node.model.thin)

    def rng(self, node: Node, chain: int) -> np.random.Generator:
        """Keyed by name, so that a submodel's stream is the same in any chain and on any worker."""
        key = (zlib.crc32(node.model.name.encode()), chain)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


def run_stages(stages: Stages[Stage]) -> list[Values]:
    """The paper's sampler with nothing added: each chain's melded draws.

    `melding.sample` does the same, on workers and with a cache, and then checks the result.
    """
    check_units(stages.chain, stages.root)
    for chain in range(stages.chains):
        for node in sorted(stages.root.walk(), key=lambda node: node.height):
            part, length, rng = node.model, stages.length_of(node), stages.rng(node, chain)
            if node.is_drawn:
                stage = Stage(part.draw(length, rng, chain))
            else:
                stored = {side: stages.stored(node, side, chain) for side in node.children}
                model = part.conditional(values_of(stored), rng, chain)
                stage = MarkovChain(part.name, model, node.terms, stored, rng).sample(length)
            stage.values = stages.chain.admit(node.position, stage.values)
            stages.finished[node, chain] = stage
    return [stages.collect(stages.root, chain) for chain in range(stages.chains)]
