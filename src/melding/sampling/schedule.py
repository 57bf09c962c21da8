"""Run a plan's stages, lowest first, and follow the indices back to whole draws."""

import logging
import zlib
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from melding.arrays import Array, Values, count_of
from melding.errors import MeldingError
from melding.files.stan_output import is_statistic
from melding.merge.records import Stage, Stored
from melding.merge.step import merge, take
from melding.model.chain import BoundChain
from melding.model.draws import DrawsPart
from melding.model.part import Length
from melding.model.supports import Integer
from melding.runtime import storage
from melding.runtime.fingerprint import fingerprint
from melding.runtime.workers import Workers, in_this_process, is_local, restart, run_tasks

from . import advice, checks, receipts, task
from .fitted import fitted_merge, side_to_fit
from .plan import Node
from .tempered import tempered_merge

UNITS_PER_TASK = 20
FEWEST_TO_FIT = 2000  # With fewer draws in a chain, a density is fitted to those of all chains.
_LOG = logging.getLogger("melding")


@dataclass(eq=False)
class _Job:
    node: Node
    chain: int
    batch: int
    work: Callable[[], Stage]
    stored: dict[str, Stored]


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

    def run(
        self, workers: Workers, progress: bool, review: Callable[[Node], None] = lambda node: None
    ) -> None:
        """`review` sees each finished stage, and may redo it, before a later one builds on it."""
        nodes = sorted(self.root.walk(), key=lambda node: node.height)
        total, label = len(nodes) * self.chains, f"Sampling {self.root.model.name}"
        quiet = {} if progress else {"disable": True}
        with tqdm(total=total, desc=label, unit="stage", delay=1, leave=False, **quiet) as bar:
            for height in range(self.root.height + 1):
                level = [node for node in nodes if node.height == height]
                for node in level:
                    self._look_at_sides(node)
                for _ in self._run_level(level, workers):
                    bar.update()
                for node in level:
                    review(node)

    def run_again(self, node: Node, workers: Workers, starts: Sequence[Values]) -> None:
        """After a change to `node.fitted`. Each chain's links start at the last of its `starts`."""
        deque(self._run_level([node], workers, starts), 0)

    def _look_at_sides(self, node: Node) -> None:
        sides = {}
        for side, child in node.children.items():
            stride = max(1, self.stages[child, 0].count // checks.CHECKED_DRAWS)
            sides[side] = _without_statistics(self.collect(child, 0, None, stride))
            checks.check_side(self.chain, node, side, sides[side], self.mixtures)
        if node.is_junction:
            node.fitted = (side_to_fit(self.chain.links[node.position], sides),)
        if self.method == "normal":
            node.fitted = tuple(side for side, draws in sides.items() if count_of(draws) > 1)

    def _run_level(
        self, nodes: list[Node], workers: Workers, starts: Sequence[Values] = ()
    ) -> Iterator[None]:
        jobs: list[_Job] = []
        parts: dict[tuple[Node, int], list[Stage | None]] = {}
        for node in nodes:
            for chain in range(self.chains):
                if (stage := self._ready_made(node, chain)) is not None:
                    self._accept(node, chain, stage)
                    yield
                    continue
                stored = {side: self.stored(node, side, chain) for side in node.children}
                work = self._work(node, chain, stored, starts[chain] if starts else {})
                parts[node, chain] = [None] * len(work)
                jobs += [_Job(node, chain, i, piece, stored) for i, piece in enumerate(work)]
        for job, stage in self._run_jobs(jobs, workers):
            owner = job.node, job.chain
            parts[owner][job.batch] = stage
            if all(parts[owner]):
                self._accept(*owner, task.joined([part for part in parts.pop(owner) if part]))
                if self.cache:
                    storage.save(self._entry(*owner), self.stages[owner])
                yield

    def _run_jobs(self, jobs: list[_Job], workers: Workers) -> Iterator[tuple[_Job, Stage]]:
        """Workers that turn out to have other code are replaced, and then done without."""
        local, done = is_local(workers), set()
        for turn, where in enumerate([workers, workers, 1] if local else [workers, 1]):
            waiting = [job for job in jobs if job not in done]
            away = not in_this_process(where, len(waiting))
            prints = {
                n: receipts.code_print(n) for n in {j.node for j in waiting} if away and local
            }
            tasks = [
                partial(
                    task.run_stage,
                    j.work,
                    j.node,
                    j.stored,
                    away or bool(self.cache),
                    prints.get(j.node),
                )
                for j in waiting
            ]
            try:
                with closing(run_tasks(tasks, where)) as finished:
                    for position, stage in finished:
                        if away and not receipts.is_current(waiting[position].node, stage.receipt):
                            raise task.StaleWorker
                        done.add(waiting[position])
                        yield waiting[position], stage
                return
            except Exception as error:
                # Old code may also fail, or fail to load. An engine's error would only recur.
                stale = isinstance(error, task.StaleWorker)
                if not (away and (stale or all(j.node.model.engine == "python" for j in waiting))):
                    raise
                if local:
                    restart(workers)
                if stale and turn == local:
                    _LOG.warning(
                        "Workers do not see the code as it is here, so this process samples alone."
                    )

    def _accept(self, node: Node, chain: int, stage: Stage) -> None:
        self.stages[node, chain] = stage
        if node.is_drawn and not isinstance(node.model, DrawsPart):
            checks.check_finite(self.chain, node, stage.values)
        # Tables and engines give whole numbers as floats, and a marginal may index by them.
        links = self.chain.names(self.chain.links_of(node.position))
        for name, support in self.chain.supports(links).items():
            floats = name in stage.values and (draws := stage.values[name]).dtype.kind == "f"
            if floats and isinstance(support, Integer) and np.all(draws % 1 == 0):
                stage.values = stage.values | {name: draws.astype(np.int64)}

    def _ready_made(self, node: Node, chain: int) -> Stage | None:
        if isinstance(model := node.model, DrawsPart):
            share = model.share(chain, self.chains)
            # A column that a neighbour shares is a parameter, whatever it is called.
            links = tuple(
                f" {name}" for name in self.chain.names(self.chain.links_of(node.position))
            )
            concerns = [c for c in model.concerns if not c.subject.endswith(links)]
            return Stage(share, concerns=concerns, seconds=model.seconds / self.chains)
        stage = storage.load(self._entry(node, chain)) if self.cache else None
        return stage if stage and receipts.is_current(node, stage.receipt) else None

    def _entry(self, node: Node, chain: int) -> Path:
        assert self.cache
        # An earlier stage that was remade under the same key must not serve this one's indices.
        below = [self.stages[child, chain].mark for child in node.children.values()]
        return self.cache / f"{fingerprint(self._key(node), below, node.fitted)}-{chain}.stage"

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

    def _work(
        self, node: Node, chain: int, stored: dict[str, Stored], starts: Values
    ) -> list[Callable[[], Stage]]:
        model = node.model.for_chain(chain)
        length = self.length._replace(thin=self.length.thin * model.thin)
        # Keyed by name, so that a submodel's stream is the same in any chain and on any worker.
        key = (zlib.crc32(model.name.encode()), chain)
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
        if node.is_drawn:
            if not model.draws_by_unit:
                return [partial(task.draw, model, length, rng)]
            streams = list(enumerate(rng.spawn(model.units or 0)))
            batches = range(0, len(streams), UNITS_PER_TASK)
            return [
                partial(task.draw_units, model, length, streams[first : first + UNITS_PER_TASK])
                for first in batches
            ]
        if node.fitted:
            arguments = stored, starts, self.method == "normal", length, rng
            return [partial(fitted_merge, self.chain, replace(node, model=model), *arguments)]
        if stored and self.method == "tempered":
            return [partial(tempered_merge, replace(node, model=model), stored, length, rng)]
        return [partial(merge, model, node.terms, stored, length, rng)]

    def stored(self, node: Node, side: str, chain: int) -> Stored:
        child = node.children[side]
        neighbour = node.neighbour(self.chain, side)
        names = set(self.chain.links[node.link_to(side)])
        names |= {name for term in node.terms for name in term.density.variables}
        tempered = self.method == "tempered" and node.model.engine == "python"
        values = self.collect(child, chain, None if tempered and child.is_movable else names)
        if side in node.fitted:
            few = count_of(values) < FEWEST_TO_FIT and neighbour.count != count_of(values)
            chains = range(self.chains) if few and self.method != "normal" else [chain]
            parts = [_without_statistics(self.collect(child, c)) for c in chains]
            values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        units = None if neighbour.fixed else neighbour.units
        return Stored(neighbour.name, values, units, advice.for_poor_cover(node, side, self.method))

    def collect(
        self, top: Node, chain: int, names: Collection[str] | None = None, stride: int = 1
    ) -> Values:
        """The draws of stage `top`, with variables from earlier stages fetched by index."""
        values: Values = {}
        waiting: list[tuple[Node, Array | None]] = [
            (top, None if stride == 1 else np.arange(0, self.stages[top, chain].count, stride))
        ]
        while waiting and (names is None or len(values) < len(names)):
            node, rows = waiting.pop()
            stage = self.stages[node, chain]
            for name, draws in stage.values.items():
                # A sampler's statistics describe whole draws, which units take apart.
                whole = rows is None or rows.ndim == 1 or draws.ndim > 1
                if whole and (names is None or name in names):
                    values[name] = draws if rows is None else take(draws, rows)
            for side, usage in stage.sides.items():
                if usage.index is not None:
                    index = usage.index if rows is None else usage.index[rows]
                    waiting.append((node.children[side], index))
        return values


def _without_statistics(values: Values) -> Values:
    return {name: draws for name, draws in values.items() if not is_statistic(name)}
