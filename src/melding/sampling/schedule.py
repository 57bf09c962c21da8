"""Run a plan's stages, lowest first, on workers and through a cache."""

import logging
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Generator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from melding.approximate.sides import approximate, side_to_fit
from melding.arrays import as_integers_if_whole, count_of, evenly
from melding.core.plan import Node
from melding.core.submodel import PythonPart
from melding.core.supports import Integer
from melding.core.target import Stored
from melding.draws import DrawsPart
from melding.engines.program import ProgramPart
from melding.errors import MeldingError, listed
from melding.runs import Run, Way
from melding.runtime import storage
from melding.runtime.fingerprint import Description, fingerprint
from melding.runtime.pace import Pace, WorkersWouldPay
from melding.runtime.progress import Bar, Meter
from melding.runtime.user_code import NotPortable
from melding.runtime.workers import Workers, cores, in_this_process, is_local, run_tasks, stop
from melding.samplers.assisted import Record
from melding.samplers.joint import why_not_joint
from melding.samplers.tempering import can_temper, follows_density

from . import validation
from .task import Task, side_by_side, turn_for

UNITS_PER_TASK = 20


@dataclass
class Schedule(Run):
    cache: Path | None
    workers: Workers
    progress: bool
    code: Description  # All of the user's that the stages run.
    keys: dict[Node, str | None] = field(default_factory=dict)

    def run(
        self, nodes: Collection[Node], review: Callable[[Node], None] = lambda node: None
    ) -> None:
        """`review` sees each finished stage, and may redo it, before a later one builds on it."""
        for height in sorted({node.height for node in nodes}):
            level = [node for node in nodes if node.height == height]
            self.ways |= {node: self._first_way(node) for node in level}
            self._run_level(level, f"Sampling {listed([node.model.name for node in level], 3)}")
            for node in level:
                review(node)
                self._log_slowness(node)

    def _log_slowness(self, node: Node) -> None:
        reason = self.finished[node, 0].why_plain
        if reason:
            logging.getLogger("melding").warning(
                "'%s' is compiled, but ran at the speed of Python, as %s.", node.model.name, reason
            )

    def run_again(self, node: Node, way: Way) -> None:
        """The time that the stage has already taken is counted in."""
        before, self.ways[node] = self.records(node), way
        self._run_level([node], f"Sampling {node.model.name} again")
        for old, new in zip(before, self.records(node), strict=True):
            new.seconds += old.seconds
            new.compile_seconds += old.compile_seconds
            # The first merge's weights show why a side had to be treated otherwise.
            for side in old.sides.keys() & {*way.joined, *way.fitted}:
                new.sides[side].weights = old.sides[side].weights

    def _first_way(self, node: Node) -> Way:
        if self.method == "joint":
            return Way(joined=tuple(node.children))
        if self.method == "tempered" and not node.is_junction:
            exact = self.exact_sides(node)
            return Way(tempered=True) if can_temper(node, exact) else Way(joined=exact)
        normal = self.method == "normal"
        if not (normal or node.is_junction):
            return Way()
        sides = {side: self.all_chains(child) for side, child in node.children.items()}
        fitted = [side for side, draws in sides.items() if count_of(draws) > 1]
        if node.is_junction:
            wider = side_to_fit(self.chain.links[node.position], sides)
            fitted = fitted if normal else [wider]
        return Way(fitted={k: approximate(self.chain, node, k, sides[k], normal) for k in fitted})

    def exact_sides(self, node: Node) -> tuple[str, ...]:
        """Those that can be sampled again under their own densities. A plug-in has no need."""
        return tuple(
            side
            for side, child in node.children.items()
            if not (child.model.fixed or why_not_joint(self.chain, node, side))
            and not self.unfaithful_sampler(child)
        )

    def unfaithful_sampler(self, top: Node) -> str:
        """The name of any submodel here whose own sampler keeps to more than its density says."""
        for node in top.walk():
            if node.is_drawn and node.model.declares_supports:
                work = [partial(follows_density, node, self.collect(node, 0), self.rng(node, 0))]
                if not dict(run_tasks(work, self.workers, self.code))[0]:
                    return node.model.name
        return ""

    def _run_level(self, nodes: list[Node], label: str) -> None:
        try:
            self._run_tasks(nodes, label)
        except NotPortable as reason:
            if not is_local(self.workers):  # This process may be on a cluster's login node.
                raise NotPortable(f"{reason} Pass that in `data`, or use workers=1.") from None
            tqdm.write(f"Sampling without workers, as {reason}", sys.stderr)
            self.workers = 1
            self._run_tasks(nodes, label)

    def _run_tasks(self, nodes: list[Node], label: str) -> None:
        tasks: list[Task] = []
        for node in nodes:
            for chain in range(self.chains):
                record = self._ready_made(node, chain)
                if record:
                    self._accept(node, chain, record)
                else:
                    tasks += self._tasks(node, chain)
        expected = Counter((task.node, task.number) for task in tasks)
        arrived: dict[tuple[Node, int], dict[int, Record]] = defaultdict(dict)
        bar = Bar(label, [task.sweeps for task in tasks], self.progress)
        with bar, closing(self._results(tasks, bar)) as finished:
            for position, record, away in finished:
                bar.finish(position)
                owner = node, _ = tasks[position].node, tasks[position].number
                with turn_for(self.chain):
                    differs = away and validation.is_contradicted(node, record.evidence)
                if differs:
                    stop(self.workers)
                    raise NotPortable(
                        f"a density for '{node.model.name}' has other values on a worker than "
                        "here. It reads something that differs there: a file, an environment "
                        "variable, or a module that it imports."
                    )
                arrived[owner][position] = record
                if len(arrived[owner]) == expected[owner]:
                    batches = [batch for _, batch in sorted(arrived.pop(owner).items())]
                    self._accept(*owner, side_by_side(batches))
                    entry = self._entry(*owner)
                    if entry:
                        storage.save(entry, self.finished[owner])

    def _results(
        self, tasks: list[Task], bar: Bar
    ) -> Generator[tuple[int, Record, bool], None, None]:
        """Each task's position and record as it finishes, and whether a worker ran it."""
        done, cached = 0, bool(self.cache)
        if self.workers is None and not any(isinstance(p, ProgramPart) for p in self.chain.parts):
            pace = Pace([task.sweeps for task in tasks])
            try:
                for task in tasks:
                    pace.begin(done)
                    # If it is stopped, a worker must start from the same random numbers.
                    copy = replace(task, rng=deepcopy(task.rng), units=deepcopy(task.units))
                    yield done, copy(cached, cached, Meter(bar.path(done), pace.check)), False
                    done += 1
            except WorkersWouldPay:
                self.workers = cores()
        away = not in_this_process(self.workers, len(tasks) - done)
        work = [
            partial(tasks[position], away or cached, cached, Meter(bar.path(position)))
            for position in range(done, len(tasks))
        ]
        with closing(run_tasks(work, self.workers, self.code)) as finished:
            yield from ((done + position, record, away) for position, record in finished)

    def _tasks(self, node: Node, chain: int) -> list[Task]:
        way, length, part = self.ways[node], self.length_of(node), node.model
        stored = {side: self._side(node, side, chain) for side in node.children}
        length = length._replace(thin=length.thin * way.thin)
        task = Task(self.chain, node, chain, way, stored, length, self.rng(node, chain))
        if not (node.is_drawn and isinstance(part, PythonPart) and part.draws_by_unit):
            return [task]
        streams = list(enumerate(task.rng.spawn(part.units or 0)))
        firsts = range(0, len(streams), UNITS_PER_TASK)
        return [replace(task, units=dict(streams[i : i + UNITS_PER_TASK])) for i in firsts]

    def _side(self, node: Node, side: str, chain: int) -> Stored:
        child = node.children[side]
        name = node.neighbour(self.chain, side).name
        way = self.ways[node]
        if (child, chain) not in self.finished:  # The joint sampler may need no earlier stage.
            return Stored(name, {})
        if side in way.joined:
            links = self.chain.names([node.link_to(side), *child.span[:-1]])
            return Stored(name, self.collect(child, chain, links))
        if side in way.fitted:
            return Stored(name, self.all_chains(child, way.fitted[side].fit.layout.supports))
        if way.tempered:
            return Stored(name, self.collect(child, chain))
        return self.stored(node, side, chain)

    def _accept(self, node: Node, chain: int, record: Record) -> None:
        self.finished[node, chain] = record
        links = self.chain.names(self.chain.links_of(node.position))
        for name, support in self.chain.supports([k for k in links if k in record.values]).items():
            draws = record.values[name]
            if not np.isfinite(draws).all():
                raise MeldingError(
                    f"the sampler of '{node.model.name}' gave NaN or infinity for "
                    f"{np.mean(~np.isfinite(draws)):.1%} of the draws of '{name}'"
                )
            if isinstance(support, Integer):
                record.values = record.values | {name: as_integers_if_whole(draws)}
        record.values = self.chain.admit(node.position, record.values)

    def _ready_made(self, node: Node, chain: int) -> Record | None:
        part = node.model
        if isinstance(part, DrawsPart):
            # A column that a neighbour shares is a parameter, whatever it is called.
            links = self.chain.names(self.chain.links_of(node.position))
            about_links = tuple(f" {name}" for name in links)
            return Record(
                part.share(chain, self.chains),
                shared=part.is_too_few_for(self.chains),
                concerns=[c for c in part.concerns if not c.subject.endswith(about_links)],
                seconds=part.seconds / self.chains,
            )
        entry = self._entry(node, chain)
        record = storage.load(entry) if entry else None
        return record if record and validation.is_verified(node, record.evidence) else None

    def _entry(self, node: Node, chain: int) -> Path | None:
        if not (self.cache and self._key(node)):
            return None
        # An earlier stage that was remade under the same key must not serve this one's indices.
        ran = [child for child in node.children.values() if (child, 0) in self.finished]
        below = [
            draws[evenly(len(draws), 50)]
            for child in ran
            for record in self.records(child)
            for draws in (*record.values.values(), *record.indices.values())
        ]
        way = self.ways[node]
        key = fingerprint(
            self._key(node), below, way.joined, list(way.fitted), way.tempered, way.thin
        )
        return self.cache / f"{key}-{chain}.stage"

    def _key(self, node: Node) -> str | None:
        """None if something in the stage, or under it, cannot be hashed."""
        if node not in self.keys:
            below = [self._key(child) for child in node.children.values()]
            # How stored draws are shared out depends on the number of chains.
            how = (self.method, self.chains) if below else None
            found = Description(node.model, node.terms, below, how, self.length, self.seed)
            if found.obstacle:
                logging.getLogger("melding").warning(
                    "'%s' is not cached, as it cannot be hashed (%s).",
                    node.model.name,
                    found.obstacle,
                )
            self.keys[node] = None if found.obstacle or None in below else found.key
        return self.keys[node]
