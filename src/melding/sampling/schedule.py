"""Run a plan's stages, lowest first, on workers and through a cache."""

import logging
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Generator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numba.extending import is_jitted
from tqdm import tqdm

from melding.approximate.sides import approximate, sides_to_fit
from melding.arrays import as_integers_if_whole, count_of, evenly
from melding.core.plan import Node, Side
from melding.core.stages import levels
from melding.draws import DrawsPart
from melding.engines.program import ProgramPart
from melding.errors import MeldingError, listed
from melding.mcmc.assisted import Record
from melding.mcmc.cut import Cut
from melding.mcmc.joint import Joined, why_not_joint
from melding.mcmc.tempering import Tempered, can_temper, follows_density
from melding.model.submodel import PythonPart
from melding.model.supports import Integer
from melding.runs import Run, Way
from melding.runtime import storage
from melding.runtime.fingerprint import Description, fingerprint
from melding.runtime.pace import Pace, WorkersWouldPay
from melding.runtime.progress import Bar, Meter
from melding.runtime.user_code import NotPortable
from melding.runtime.workers import Workers, cores, in_this_process, is_local, run_tasks, stop

from . import validation
from .task import Task, side_by_side, turn_for

UNITS_PER_TASK = 20
HUB_THINNING = 4  # Each of many sides moves with the others held, so a hub mixes more slowly.


@dataclass
class Schedule(Run):
    method: str
    may_thin: bool  # Whether the user left that to us.
    rescues: bool
    cache: Path | None
    workers: Workers
    progress: bool
    code: Description  # All of the user's that the stages run.
    unstaged: str = ""  # Why, if `sample` chose to join BUGS programs.
    keys: dict[Node, str | None] = field(default_factory=dict)

    def run(
        self, nodes: Collection[Node], review: Callable[[Node], None] = lambda node: None
    ) -> None:
        """`review` sees each finished stage, and may redo it, before a later one builds on it."""
        for level in levels(nodes):
            self.ways |= {node: self._first_way(node) for node in level}
            self._run_level(level, f"Sampling {listed([node.model.name for node in level], 3)}")
            for node in level:
                if any(record.is_empty for record in self.records(node)):
                    for replicate in range(self.replicates):
                        del self.finished[node, replicate]
                    continue
                if node not in self.spare:
                    review(node)
                self._log_slowness(node)

    @cached_property
    def spare(self) -> set[Node]:
        """Ends on a link that many share, which will be sampled again jointly.

        They are first sampled alone only to show any conflict, and need not be proper.
        """
        return {
            side.stage
            for node in self.root.walk()
            for side in node.sides
            if node.is_junction and self.method != "normal"
            if not (
                side.stage.sides or side.stage.is_drawn or why_not_joint(self.chain, node, side)
            )
        }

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
            for side, treatment in way.treatments.items():
                if not treatment.proposes:
                    new.sides[side.name].weights = old.sides[side.name].weights

    def _first_way(self, node: Node) -> Way:
        """The one place where a method becomes a treatment for each side."""
        if node.is_cut:
            return Way.of(node, dict.fromkeys(node.sides, Cut()))
        if self.method == "joint":
            return Way.of(node, dict.fromkeys(node.sides, Joined()))
        normal = self.method == "normal"
        if normal or node.is_junction:
            exact = [] if normal else self.exact_sides(node)
            draws = {s: self.all_replicates(s.stage) for s in node.sides if s not in exact}
            sides = [side for side in draws if count_of(draws[side]) > 1]
            if node.is_junction:
                widest = sides_to_fit(node.sides[0].names, draws)
                sides = sides if normal else widest
            fits = {
                side: approximate(self.chain, node, side, draws[side], normal) for side in sides
            }
            return Way.of(node, {**dict.fromkeys(exact, Joined()), **fits})
        if self.method == "tempered":
            exact = self.exact_sides(node)
            if can_temper(node, exact):
                return Way.of(node, dict.fromkeys(node.sides, Tempered()))
            return Way.of(node, dict.fromkeys(exact, Joined()))
        thin = HUB_THINNING if self.may_thin and node.sides[2:] else 1
        return Way.of(node)._replace(thin=thin, may_stop=self.rescues and bool(node.sides))

    def exact_sides(self, node: Node) -> list[Side]:
        """Those that can be sampled again under their own densities. A plug-in has no need."""
        return [
            side
            for side in node.sides
            if not (side.stage.model.fixed or why_not_joint(self.chain, node, side))
            and not self.unfaithful_sampler(side.stage)
        ]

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
            for replicate in range(self.replicates):
                record = self._ready_made(node, replicate)
                if record:
                    self._accept(node, replicate, record)
                else:
                    tasks += self._tasks(node, replicate)
        expected = Counter((task.node, task.replicate) for task in tasks)
        arrived: dict[tuple[Node, int], dict[int, Record]] = defaultdict(dict)
        bar = Bar(label, [task.sweeps for task in tasks], self.progress, self._quicker(nodes))
        with bar, closing(self._results(tasks, bar)) as finished:
            for position, record, away in finished:
                bar.finish(position)
                owner = node, _ = tasks[position].node, tasks[position].replicate
                with turn_for(self.chain):
                    is_checked = away and not record.is_empty
                    differs = is_checked and validation.is_contradicted(node, record.evidence)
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
                    if entry and not record.is_empty:
                        storage.save(entry, self.finished[owner])

    def _quicker(self, nodes: list[Node]) -> str:
        """What would shorten these stages."""
        parts = [node.model for node in nodes if not node.is_drawn]
        plain = [p.name for p in parts if isinstance(p, PythonPart) and p.is_plain]
        ways = [f"compile the density of {listed(plain, 3)} with numba's `njit`"] if plain else []
        for node in nodes:
            if any(side.neighbour.units for side in node.sides):  # Each unit's proposal calls it.
                whole = [t.density for t in node.terms if not t.density.unsummed]
                slow = [d.label for d in whole if not (d.per_unit or is_jitted(d.function))]
                ways += [f"give {label} as scipy's distribution, or compile it" for label in slow]
        if self.workers == 1 and cores() > 1:
            ways.append("give more `workers`")
        return f"To shorten it, {', or '.join([*ways, 'ask for fewer `draws`'])}."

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

    def _tasks(self, node: Node, replicate: int) -> list[Task]:
        way, length, part = self.ways[node], self.length_of(node), node.model
        stored = [way.treatments[side].stored(self, node, side, replicate) for side in node.sides]
        length = length._replace(thin=length.thin * way.thin)
        task = Task(node, replicate, stored, length, self.rng(node, replicate), self.chain, way)
        task.is_spare = node in self.spare
        if not (node.is_drawn and isinstance(part, PythonPart) and part.draws_by_unit):
            return [task]
        streams = list(enumerate(task.rng.spawn(part.units or 0)))
        firsts = range(0, len(streams), UNITS_PER_TASK)
        return [replace(task, units=dict(streams[i : i + UNITS_PER_TASK])) for i in firsts]

    def _accept(self, node: Node, replicate: int, record: Record) -> None:
        self.finished[node, replicate] = record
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

    def _ready_made(self, node: Node, replicate: int) -> Record | None:
        part = node.model
        if isinstance(part, DrawsPart):
            # A column that a neighbour shares is a parameter, whatever it is called.
            links = self.chain.names(self.chain.links_of(node.position))
            about_links = tuple(f" {name}" for name in links)
            return Record(
                part.share(replicate, self.replicates),
                shared=part.is_too_few_for(self.replicates),
                concerns=[c for c in part.concerns if not c.subject.endswith(about_links)],
                seconds=part.seconds / self.replicates,
            )
        entry = self._entry(node, replicate)
        record = storage.load(entry) if entry else None
        return record if record and validation.is_verified(node, record.evidence) else None

    def _entry(self, node: Node, replicate: int) -> Path | None:
        if not (self.cache and self._key(node)):
            return None
        # An earlier stage that was remade under the same key must not serve this one's indices.
        ran = [side.stage for side in node.sides if (side.stage, 0) in self.finished]
        below = [
            draws[evenly(len(draws), 50)]
            for stage in ran
            for record in self.records(stage)
            for draws in (*record.values.values(), *record.indices.values())
        ]
        way = self.ways[node]
        treatments = [(side.name, type(how).__name__) for side, how in way.treatments.items()]
        key = fingerprint(self._key(node), below, treatments, way.thin, way.may_stop)
        return self.cache / f"{key}-{replicate}.stage"

    def _key(self, node: Node) -> str | None:
        """None if something in the stage, or under it, cannot be hashed."""
        if node not in self.keys:
            below = [self._key(side.stage) for side in node.sides]
            # How stored draws are shared out depends on the number of chains.
            how = (self.method, self.replicates) if below else None
            found = Description(node.model, node.terms, below, how, self.length, self.seed)
            if found.obstacle:
                logging.getLogger("melding").warning(
                    "'%s' is not cached, as it cannot be hashed (%s).",
                    node.model.name,
                    found.obstacle,
                )
            self.keys[node] = None if found.obstacle or None in below else found.key
        return self.keys[node]
