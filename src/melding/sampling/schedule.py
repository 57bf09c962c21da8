"""Run a plan's stages, lowest first, and follow the indices back to whole draws."""

import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from melding.arrays import Array, Values
from melding.errors import MeldingError
from melding.merge.records import Stage, Stored
from melding.merge.step import merge, take
from melding.model.chain import BoundChain
from melding.model.draws import DrawsPart
from melding.model.part import Length, Part
from melding.runtime import storage
from melding.runtime.fingerprint import fingerprint
from melding.runtime.timing import timed
from melding.runtime.workers import Workers, run_tasks

from .approximation import approximate_merge
from .plan import Node
from .tempered import is_movable, tempered_merge

UNITS_PER_TASK = 20


@dataclass
class Schedule:
    chain: BoundChain
    root: Node
    method: str
    mixtures: dict[int, tuple[float, float]]
    length: Length
    chains: int
    seed: int
    cache: Path | None
    stages: dict[tuple[Node, int], Stage] = field(default_factory=dict)
    keys: dict[Node, str] = field(default_factory=dict)

    def run(self, workers: Workers, progress: bool) -> None:
        nodes = sorted(self.root.walk(), key=lambda node: node.height)
        total, label = len(nodes) * self.chains, f"Sampling {self.root.model.name}"
        quiet = {} if progress else {"disable": True}
        with tqdm(total=total, desc=label, unit="stage", delay=1, leave=False, **quiet) as bar:
            for height in range(self.root.height + 1):
                for _ in self._run_level([n for n in nodes if n.height == height], workers):
                    bar.update()

    def _run_level(self, nodes: list[Node], workers: Workers) -> Iterator[None]:
        tasks, owners = [], []
        parts: dict[tuple[Node, int], list[Stage | None]] = {}
        for node in nodes:
            for chain in range(self.chains):
                if (stage := self._ready_made(node, chain)) is not None:
                    self.stages[node, chain] = stage
                    yield
                    continue
                if not any(owner is node for owner, _ in parts):
                    node.model.prepare()
                work = self._tasks(node, chain)
                parts[node, chain] = [None] * len(work)
                tasks += [partial(_timed_stage, piece) for piece in work]
                owners += [((node, chain), position) for position in range(len(work))]
        for finished, stage in run_tasks(tasks, workers):
            owner, position = owners[finished]
            parts[owner][position] = stage
            if all(parts[owner]):
                self.stages[owner] = _joined([part for part in parts.pop(owner) if part])
                if self.cache:
                    storage.save(self._entry(*owner), self.stages[owner])
                yield

    def _ready_made(self, node: Node, chain: int) -> Stage | None:
        if isinstance(node.model, DrawsPart):
            share = node.model.share(chain, self.chains)
            return Stage(share, seconds=node.model.seconds / self.chains)
        return storage.load(self._entry(node, chain)) if self.cache else None

    def _entry(self, node: Node, chain: int) -> Path:
        assert self.cache
        return self.cache / f"{self._key(node)}-{chain}.stage"

    def _key(self, node: Node) -> str:
        if node not in self.keys:
            below = {side: self._key(child) for side, child in node.children.items()}
            # How stored draws are shared out depends on the number of chains.
            how = (self.method, self.chains) if below else None
            try:
                key = fingerprint(node.model, node.terms, below, how, self.length, self.seed)
            except Exception as error:
                raise MeldingError(
                    f"'{node.model.name}' refers to something that cannot be hashed ({error}), "
                    "so its stages cannot be cached; leave out `cache`"
                ) from None
            self.keys[node] = key
        return self.keys[node]

    def _tasks(self, node: Node, chain: int) -> list[Callable[[], Stage]]:
        model = node.model
        length = self.length._replace(thin=self.length.thin * model.thin)
        # Keyed by name, so that a submodel's stream is the same in any chain and on any worker.
        key = (zlib.crc32(model.name.encode()), chain)
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
        if not node.children and not node.terms and model.draws_itself:
            if not model.draws_by_unit:
                return [partial(_draw, model, length, rng)]
            streams = list(enumerate(rng.spawn(model.units or 0)))
            batches = range(0, len(streams), UNITS_PER_TASK)
            return [
                partial(_draw_units, model, length, streams[first : first + UNITS_PER_TASK])
                for first in batches
            ]
        stored = {side: self._stored(node, side, chain) for side in node.children}
        if stored and self.method == "normal":
            arguments = self.chain, node, self.mixtures, stored, length, rng
            return [partial(approximate_merge, *arguments)]
        if stored and self.method == "tempered":
            return [partial(tempered_merge, node, stored, length, rng)]
        return [partial(merge, model, node.terms, stored, length, rng)]

    def _stored(self, node: Node, side: str, chain: int) -> Stored:
        child = node.children[side]
        neighbour = node.neighbour(self.chain, side)
        names = set(self.chain.links[node.link_to(side)])
        if self.method != "normal":
            names |= {name for term in node.terms for name in term.density.variables}
        tempered = self.method == "tempered"
        values = self.collect(child, chain, None if tempered and is_movable(child) else names)
        units = None if tempered or neighbour.fixed else neighbour.units
        return Stored(neighbour.name, values, units)

    def collect(self, top: Node, chain: int, names: Collection[str] | None = None) -> Values:
        """The draws of stage `top`, with variables from earlier stages fetched by index."""
        values: Values = {}
        waiting: list[tuple[Node, Array | None]] = [(top, None)]
        while waiting and (names is None or len(values) < len(names)):
            node, rows = waiting.pop()
            stage = self.stages[node, chain]
            for name, draws in stage.values.items():
                if names is None or name in names:
                    values[name] = draws if rows is None else take(draws, rows)
            for side, usage in stage.sides.items():
                if usage.index is not None:
                    index = usage.index if rows is None else usage.index[rows]
                    waiting.append((node.children[side], index))
        return values


def _timed_stage(work: Callable[[], Stage]) -> Stage:
    stage, seconds, compile_seconds = timed(work)
    return replace(stage, seconds=seconds, compile_seconds=compile_seconds)


def _draw(model: Part, length: Length, rng: np.random.Generator) -> Stage:
    return Stage(model.draw(length, rng))


def _draw_units(
    model: Part, length: Length, streams: list[tuple[int, np.random.Generator]]
) -> Stage:
    drawn = [model.draw(length, rng, unit) for unit, rng in streams]
    return Stage({name: np.stack([unit[name] for unit in drawn], axis=1) for name in drawn[0]})


def _joined(parts: list[Stage]) -> Stage:
    """Batches of units, side by side."""
    if len(parts) == 1:
        return parts[0]
    values = {
        k: np.concatenate([part.values[k] for part in parts], axis=1) for k in parts[0].values
    }
    return Stage(
        values,
        seconds=sum(part.seconds for part in parts),
        compile_seconds=sum(part.compile_seconds for part in parts),
    )
