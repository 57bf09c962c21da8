"""Many states at once, each moved by the merge's own kernels, until they have really moved.

Particles stay in order of descent, so that relatives sit side by side. What they still have in
common then shows as autocorrelation, and the usual effective sample size counts it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import stats

from melding.arrays import Array, Values, count_of, evenly, resample
from melding.core.merge import BATCH
from melding.core.target import Target
from melding.model.density import Density, Term
from melding.model.supports import Layout, Real
from melding.runtime.compiler import run
from melding.vectors import ALL_UNITS, Flat, call, compilable

from . import kernels
from .kernels import Kernel, Noise, State, gradients_of, update_own
from .undefined import COMPARED, refuse_failures_within

RUN = 25  # Neighbours in one half. Each half moves by a kernel that was fitted to the other.
WORST_DRIFT = 4.5  # Standard errors.


@dataclass
class Block:
    """Variables that move together. With `gradient_slots`, they move by HMC."""

    names: Sequence[str]
    gradient_slots: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    halves: list[Kernel] = field(default_factory=list)


class Rejuvenation(NamedTuple):
    """What moving the particles after resampling achieved."""

    sweeps: int
    stuck: list[str]  # The variables that still remember where they were.
    drifted: bool  # Whether the particles' distribution changed, as it would not at rest.


class Particles:
    def __init__(
        self,
        values: Values,
        supports: Mapping[str, Real],
        blocks: Sequence[Block],
        derived: Mapping[str, Density],
        rng: np.random.Generator,
    ) -> None:
        self.layout, self.blocks, self.derived, self.rng = Layout(supports), blocks, derived, rng
        self.rows = self.layout.pack(values, count_of(values))
        self.targets: list[Target] = []

    def target(self, terms: Sequence[Term], moved: Sequence[str] = (), hmc: bool = False) -> Target:
        """The product of `terms`, with the `moved` variables first in its vector."""
        read = [name for term in terms for name in term.density.variables]
        derived = {name: f for name, f in self.derived.items() if name in read}
        read += [name for function in derived.values() for name in function.variables]
        layout = Layout({name: self.layout.supports[name] for name in (*moved, *read)})
        return Target(layout, terms, derived=derived, gradients=gradients_of(terms) if hmc else ())

    def columns(self, names: Collection[str]) -> Array:
        return np.array([slot for name in names for slot in self.layout.slots[name]], np.int64)

    def log_density(self, target: Target) -> Array:
        return target.over(self.rows[:, self.columns(target.layout.supports)])[:, 0]

    def aim(self, terms: Sequence[Term]) -> None:
        """Make the product of `terms` the target of every move."""

        def touching(names: Collection[str]) -> list[Term]:
            derived = [k for k, f in self.derived.items() if set(names) & set(f.variables)]
            return [t for t in terms if {*names, *derived} & set(t.density.variables)]

        self.targets = [
            self.target(touching(b.names), b.names, b.gradient_slots.size > 0) for b in self.blocks
        ]

    def resample(self, log_weights: Array) -> None:
        self.rows = self.rows[resample(log_weights, self.rng.random())]

    def sweep(self, tuning: bool) -> None:
        for block, target in zip(self.blocks, self.targets, strict=True):
            self._move(block, target, tuning)

    def _move(self, block: Block, target: Target, tuning: bool) -> None:
        layout = Layout({name: self.layout.supports[name] for name in block.names})
        columns = self.columns(target.layout.supports)
        points = layout.unconstrain(self.rows[:, columns[: layout.size]], self.rng)
        in_second = np.arange(len(points)) // RUN % 2 == 1
        if not block.halves:
            block.halves = [kernels.first_kernel(layout.bounds, block.gradient_slots) for _ in "12"]
            for kernel in block.halves:
                kernel.steps[:] = 2.4 * np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1)
        flats = target.flat, target.flat_gradient, target.flat_sum([])  # No program takes part.
        for half, members in enumerate((~in_second, in_second)):
            kernel = block.halves[half]._replace(adapting=tuning)
            if tuning:
                kernel = kernels.refit(kernel, points[~members])
            block.halves[half] = kernel
            rows = np.flatnonzero(members)
            pieces = 1 + len(rows) * layout.size * (1 + kernel.random_walks) // (10 * BATCH)
            for order in np.array_split(np.arange(len(rows)), pieces):
                xs = np.ascontiguousarray(self.rows[rows[order]][:, columns])
                noise = kernels.draw_noise(kernel, kernels.gains(kernel, order), self.rng)
                run(_move_each, flats, xs, points[rows[order]], kernel, noise)
                self.rows[np.ix_(rows[order], columns[: layout.size])] = xs[:, : layout.size]

    def rejuvenate(self, memory: float, most: int) -> Rejuvenation:
        """Sweep until no rank correlation with the starting values exceeds `memory`."""
        names = list(dict.fromkeys(name for block in self.blocks for name in block.names))
        labels = np.array(
            [name for name in names for _ in self.layout.slots[name]]
            + ["the density"] * len(self.targets)
        )

        def features() -> Array:
            return np.column_stack(
                [self.rows[:, self.columns(names)], *map(self.log_density, self.targets)]
            )

        before, sweeps = features(), 0
        start, limit = _standard_ranks(before), memory + 2 / np.sqrt(len(self.rows))
        order, extremes = np.argsort(before, axis=0), max(20, len(before) // 50)
        while True:
            batch = max(2, sweeps // 2)
            for _ in range(batch):
                self.sweep(tuning=True)
            sweeps, after = sweeps + batch, features()
            now = _standard_ranks(after)
            stuck = np.mean(start * now, axis=0) > limit
            # In the neck of a funnel a few are stuck, and too few others have found their way in.
            for tail in (order[:extremes], order[-extremes:]):
                then, since = (
                    np.take_along_axis(r, tail, axis=0).mean(axis=0) for r in (start, now)
                )
                stuck |= np.sign(then) * since > memory * np.abs(then) + 2.5 / np.sqrt(extremes)
            if not stuck.any() or sweeps >= most:
                return Rejuvenation(
                    sweeps, list(dict.fromkeys(labels[stuck].tolist())), _drifted(before, after)
                )

    def refuse_failures(self) -> None:
        for target in self.targets:
            columns = self.columns(target.layout.supports)
            refuse_failures_within(target, self.rows[evenly(len(self.rows), COMPARED)][:, columns])


@compilable
def _move_each(
    target: Flat, gradient: Flat, update: Flat, xs: Array, zs: Array, kernel: Kernel, noise: Noise
) -> None:
    for row in range(len(xs)):
        now = call(target, xs[row], ALL_UNITS)
        update_own(target, gradient, update, xs[row], now, State(zs[row], kernel, noise, zs), row)


def _standard_ranks(columns: Array) -> Array:
    ranks = stats.rankdata(columns, axis=0)
    return (ranks - ranks.mean(axis=0)) / (ranks.std(axis=0) + 1e-9)


def _drifted(before: Array, after: Array) -> bool:
    """A paired test of each column's position and spread."""
    ranks = _standard_ranks(np.concatenate([before, after]))
    first, second = np.split(np.column_stack([ranks, np.abs(ranks)]), 2)
    changes = second - first
    errors = changes.std(axis=0) / np.sqrt(len(changes))
    return bool(np.any(np.abs(changes.mean(axis=0)) > WORST_DRIFT * errors + 1e-9))
