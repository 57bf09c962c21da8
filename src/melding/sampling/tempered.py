"""The tempered merge, for when stored draws cover the next target poorly.

Particles start from the stored draws. The merging submodel's factor is raised from power zero
to one, in steps that keep most of the effective sample size. After each step the particles are
resampled and moved. A side whose densities are all known moves by Metropolis steps, and so
reaches values that no stored draw holds. Any other side can only be proposed by index.

Liu & Goudie (arXiv 2605.22301) also meld long chains by sequential Monte Carlo on a tree.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, special, stats

from melding.arrays import Array, Values
from melding.errors import MeldingError
from melding.merge.evaluate import evaluate_terms
from melding.merge.records import Stage, Stored
from melding.merge.step import merge
from melding.model.density import Term
from melding.model.part import Conditional, Length
from melding.model.supports import Layout, Real, holds

from .plan import Node

KEPT_ESS = 0.7  # Of the particles that are possible at all, at each step.
ROUNDS, FINAL_ROUNDS = 2, 4
MOST_TEMPERATURES = 500
PILOT_DRAWS = 800


def is_movable(node: Node) -> bool:
    """Whether every submodel under `node` has a Python density, with nothing plugged in."""
    return all(part.model.takes(()) and part.model.engine == "python" for part in node.walk())


def tempered_merge(
    node: Node, stored: Mapping[str, Stored], length: Length, rng: np.random.Generator
) -> Stage:
    """`stored` holds every variable of a side that can move, and the links of any other."""
    if node.model.engine != "python":
        raise MeldingError(f"the tempered merge needs the density of '{node.model.name}' in Python")
    # A short plain merge measures the conflict, and places the own parameters' starting cloud.
    pilot = merge(node.model, node.terms, stored, length._replace(draws=PILOT_DRAWS), rng)
    cloud = _Cloud(node, stored, pilot.values, length.draws, rng)
    power, temperatures = 0.0, 0
    while power < 1:
        increments = cloud.increments(cloud.values)
        step = _next_step(increments, 1 - power, node.model.name)
        power = 1.0 if step == 1 - power else power + step
        cloud.resample(step * increments)
        for _ in range(length.thin * (FINAL_ROUNDS if power == 1 else ROUNDS)):
            cloud.move(power)
        temperatures += 1
        if temperatures > MOST_TEMPERATURES:
            raise MeldingError(
                f"the tempered merge at '{node.model.name}' did not finish in "
                f"{MOST_TEMPERATURES} steps; the submodels may contradict each other outright"
            )
    indexed = {name for key in cloud.indices for name in stored[key].values}
    values = {name: draws for name, draws in cloud.values.items() if name not in indexed}
    sides = {key: replace(use, index=cloud.indices.get(key)) for key, use in pilot.sides.items()}
    return Stage(values, sides, temperatures)


def _next_step(increments: Array, most: float, name: str) -> float:
    possible = increments[increments > -np.inf]
    if possible.size < 10:
        raise MeldingError(f"almost no stored draw is possible under '{name}'; check its bounds")

    def surplus(log_step: float) -> float:
        weights = special.softmax(np.exp(log_step) * possible)
        return 1 / (weights @ weights) - KEPT_ESS * possible.size

    if surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(optimize.brentq(surplus, -700, np.log(most), xtol=0.01)))


@dataclass
class _Block:
    """Variables that move together, and the settled factors that involve them."""

    layout: Layout
    settled: list[Term]
    reads: set[str]
    tempered: bool  # Whether the merging submodel's factor involves them too.
    step: float


class _Cloud:
    def __init__(
        self,
        node: Node,
        stored: Mapping[str, Stored],
        pilot: Values,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.stored, self.count, self.rng = stored, count, rng
        own_model = node.model.conditional({}, rng)
        self.entering = [Term(1, own_model.log_density), *node.terms]
        self.entering_reads = set(own_model.parameters).union(
            *(term.density.variables for term in node.terms)
        )
        self.models: list[Conditional] = [own_model]
        self.values: Values = {}
        self.indices: dict[str, Array] = {}
        settled: list[Term] = []
        for key, side in stored.items():
            rows = np.resize(rng.permutation(side.size), count)
            self.values |= {name: draws[rows] for name, draws in side.values.items()}
            if not is_movable(node.children[key]):
                self.indices[key] = rows
                continue
            for part in node.children[key].walk():
                self.models.append(part.model.conditional({}, rng))
                settled += [Term(1, self.models[-1].log_density), *part.terms]

        self.own = Layout({k: s for k, s in own_model.parameters.items() if k not in self.values})
        points = self.own.unconstrain(self.own.pack(pilot, PILOT_DRAWS), rng)
        self.reference = stats.t(7, points.mean(axis=0), 1.2 * points.std(axis=0) + 1e-12)
        start = self.reference.rvs((count, self.own.size), random_state=rng)
        self.values |= self.own.constrain(start)[0]
        self.values |= own_model.derive(self.values, count)
        self.blocks = self._blocks(settled)

    def _blocks(self, settled: Sequence[Term]) -> list[_Block]:
        """One block for each submodel, and one for all if they are few, as neighbours correlate."""
        held = {name for key in self.indices for name in self.stored[key].values}
        held |= {name for model in self.models for name in model.derived}
        # A variable ranges over the support of the stage that drew it, which comes last here.
        supports: dict[str, Real] = {}
        for model in self.models:
            supports |= {k: s for k, s in model.parameters.items() if k not in held}
        groups = [[name for name in m.parameters if name in supports] for m in self.models]
        if sum(support.size for support in supports.values()) <= 12:
            groups = [list(supports)] * 2
        blocks = []
        for names in filter(None, groups):
            changed = set(names) | set(self._derived_from(names))
            layout = Layout({name: supports[name] for name in names})
            touching = [term for term in settled if changed & set(term.density.variables)]
            tempered = any(changed & set(term.density.variables) for term in self.entering)
            tempered |= bool(changed & set(self.own.supports))
            reads = changed.union(*(term.density.variables for term in touching))
            for model in self._derived_from(names).values():
                reads |= set(model.parameters)
            reads |= self.entering_reads if tempered else set()
            blocks.append(_Block(layout, touching, reads, tempered, 2.4 / np.sqrt(layout.size)))
        return blocks

    def _derived_from(self, names: Sequence[str]) -> dict[str, Conditional]:
        return {
            key: model
            for model in self.models
            for key, function in model.derived.items()
            if set(names) & set(function.variables)
        }

    def _changed(self, change: Values, rows: Array, reads: set[str]) -> Values:
        """The particles in `rows` with some variables changed, and what follows from those."""
        values = {name: self.values[name][rows] for name in reads} | change
        for model in {id(m): m for m in self._derived_from(list(change)).values()}.values():
            values |= model.derive(values, len(rows))
        return values

    def _inside(self, values: Values, models: Sequence[Conditional]) -> Array:
        inside = np.ones(len(next(iter(values.values()))), bool)
        for model in models:
            for name in model.parameters.keys() & values.keys():
                within = holds(model.parameters[name], values[name])
                inside &= within.reshape(len(inside), -1).all(axis=1)
        return inside

    def _log_reference(self, values: Values) -> Array:
        """The starting density of the own parameters, on their own scale."""
        rows = self.own.pack(values, len(next(iter(values.values()))))
        rounded = self.own.bounds[2].astype(bool)
        points = self.own.unconstrain(rows)
        logs = self.reference.logpdf(points)
        for i in np.flatnonzero(~rounded):
            lower, upper = self.own.bounds[:2, i]
            if np.isfinite(lower) or np.isfinite(upper):
                logs[:, i] += np.log(1 / (rows[:, i] - lower) + 1 / (upper - rows[:, i]))
        if rounded.any():
            below, above = (self.reference.cdf(self.own.unconstrain(rows + h)) for h in (-0.5, 0.5))
            logs[:, rounded] = np.log(np.maximum(above - below, 1e-300))[:, rounded]
        return logs.sum(axis=1)

    def _entering(self, values: Values) -> Array:
        return _where(self._inside(values, self.models[:1]), self.entering, values)

    def increments(self, values: Values) -> Array:
        return self._entering(values) - self._log_reference(values)

    def _log_target(self, block: _Block, power: float, values: Values) -> Array:
        total = _where(self._inside(values, self.models[1:]), block.settled, values)
        if block.tempered:
            total += power * self._entering(values) + (1 - power) * self._log_reference(values)
        return total

    def resample(self, log_weights: Array) -> None:
        """Systematic resampling, shuffled so that copies do not sit side by side."""
        marks = (self.rng.random() + np.arange(self.count)) / self.count
        edges = np.cumsum(special.softmax(log_weights))
        rows = self.rng.permutation(np.searchsorted(edges / edges[-1], marks))
        self.values = {name: draws[rows] for name, draws in self.values.items()}
        self.indices = {key: index[rows] for key, index in self.indices.items()}

    def move(self, power: float) -> None:
        everyone = np.arange(self.count)
        for key, index in self.indices.items():
            side = self.stored[key]
            proposed = self.rng.integers(side.size, size=self.count)
            change = {name: draws[proposed] for name, draws in side.values.items()}
            now, reads = power * self._entering(self.values), self.entering_reads
            taken = self._accept(
                lambda v: power * self._entering(v), change, everyone, reads, now, 0.0
            )
            index[taken] = proposed[taken]
        for block in self.blocks:
            self._move_block(block, partial(self._log_target, block, power))

    def _move_block(self, block: _Block, log_target: Callable[[Values], Array]) -> None:
        """A proposal from the normal fitted to the cloud, then a random walk shaped like it."""
        layout = block.layout
        points = layout.unconstrain(layout.pack(self.values, self.count), self.rng)
        centre, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
        factor = np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-300))
        now = log_target({name: self.values[name] for name in block.reads})
        jacobians = layout.constrain(points)[1]
        for independent in (True, False):
            noise = self.rng.standard_normal(points.shape)
            if independent:
                proposals = centre + noise @ factor.T
                here = np.linalg.solve(factor, (points - centre).T).T
                log_ratios = (np.square(noise) - np.square(here)).sum(axis=1) / 2
            else:
                proposals, log_ratios = points + block.step * noise @ factor.T, np.zeros(self.count)
            change, new_jacobians = layout.constrain(proposals)
            rows = np.flatnonzero(new_jacobians > -np.inf)
            log_ratios += new_jacobians - jacobians
            change = {name: draws[rows] for name, draws in change.items()}
            taken = self._accept(log_target, change, rows, block.reads, now, log_ratios[rows])
            points[taken], jacobians[taken] = proposals[taken], new_jacobians[taken]
        block.step *= np.exp(2 * (len(taken) / self.count - 0.3))

    def _accept(
        self,
        log_target: Callable[[Values], Array],
        change: Values,
        rows: Array,
        reads: set[str],
        now: Array,
        log_ratios: Array | float,
    ) -> Array:
        """Apply the Metropolis-Hastings rule to `rows`, update `now`, and say which moved."""
        proposal = self._changed(change, rows, reads)
        new = log_target(proposal)
        moved = np.log(self.rng.random(len(rows))) < new - now[rows] + log_ratios
        for name in (*change, *self._derived_from(list(change))):
            self.values[name][rows[moved]] = proposal[name][moved]
        now[rows[moved]] = new[moved]
        return rows[moved]


def _where(inside: Array, terms: Sequence[Term], values: Values) -> Array:
    """The sum of `terms` for the draws that are `inside`, and minus infinity for the rest."""
    total = np.full(len(inside), -np.inf)
    names = {name for term in terms for name in term.density.variables} or set(values)
    total[inside] = evaluate_terms(terms, {name: values[name][inside] for name in names})
    return total
