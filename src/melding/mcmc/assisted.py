"""The merge that `sample` runs: the core's, with two ways to propose better.

A whole side may get a *route*, on which the own parameters travel with it (`shift.py`). A side with
units has its likelier draws proposed more often. Both are chosen in warm-up, and both are exact.
It also measures the importance weights that it implies, from which depletion shows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from melding.arrays import Array, Values, evenly, resample
from melding.core.blocks import Blocks, Proposals, end_to_end
from melding.core.merge import Stage
from melding.errors import Concern
from melding.model.part import Length
from melding.runtime import progress
from melding.runtime.compiler import run
from melding.vectors import ALL_UNITS, Flat, call, lean, place_draw

from . import kernels
from .adaptive import AdaptiveMerge
from .regression import offsets_for
from .shift import SHORT_TRIAL, Route, Trial, best_route, sweeps_with_routes

EASY_COST = 1.2  # That of a plain merge which accepts about half of its proposals.
TRIAL_REPEATS, MOST_REPEATS = 4, 16  # Proposals in a sweep.
PROBED_STATES, PROBED_DRAWS = 4, 500
WORN_OUT = 0.02  # Distinct stored draws for each sweep, late in warm-up.
FOR_A_RESCUE = 400  # Draws.
FEWEST_VISITED = 30  # With fewer stored draws, the visits have no tail to measure.


@dataclass
class Usage:
    """How a merge used one side."""

    stored: int
    move: str  # A route's name, or "joint", "tempered", "fitted" or "normal".
    steps: int = 1
    acceptance: float = np.nan
    # (unit, draw): the importance weights of a few stored draws, with mean one.
    weights: Array = field(default_factory=lambda: np.ones((1, 1)))
    adjustment: Any = None  # For a fitted side, how its other variables were filled in.


@dataclass
class Record(Stage):
    """A stage's draws, and how they were made."""

    sides: dict[str, Usage] = field(default_factory=dict)
    thin: int = 1
    cheap: bool = False  # Whether it could well run for longer.
    why_plain: str = ""  # If its density is compiled, why that did not make it quick.
    shared: bool = False  # Whether every replicate has these same draws.
    temperatures: int = 0
    stuck: list[str] = field(default_factory=list)  # What a tempered merge could not move.
    merge: "AssistedMerge | None" = None  # Until it has been checked.
    concerns: list[Concern] = field(default_factory=list)
    evidence: Any = None  # That the code which made it is still the user's.
    seconds: float = 0.0
    compile_seconds: float = 0.0

    def keep_first(self, count: int) -> None:
        self.values = {name: draws[:count] for name, draws in self.values.items()}
        self.indices = {name: index[:count] for name, index in self.indices.items()}

    @property
    def is_empty(self) -> bool:
        return not (self.values or self.indices)


class AssistedMerge(AdaptiveMerge):
    def __init__(self, *arguments: Any, may_stop: bool = False) -> None:
        super().__init__(*arguments)
        self.may_stop = may_stop  # Whether a rescue will follow if it is depleted.
        self.routes = dict.fromkeys(self.sides, Route())
        self.menus: dict[str, Array] = {}  # (unit, entry): proposals are uniform on these indices.
        self.moved: Values = {}  # The final draws of any sides that tempering went on to move.

    def sample(self, length: Length) -> Record:
        stage = super().sample(length)
        record = Record(stage.values, stage.indices, thin=length.thin, merge=self)
        record.cheap = not kernels.is_costly(self.kernel)
        record.why_plain = self.target.why_plain
        for key, stored in self.stored.items():
            route = self.routes[key]
            acceptance = self.sides[key].accepted.mean() / (
                stage.count * length.thin * route.repeats
            )
            record.sides[key] = Usage(stored.size, route.name, max(1, route.steps), acceptance)
            if stored.size > 1:
                record.sides[key].weights = self._importance_weights(key)
        return record

    def warm_up(self, length: Length) -> Length:
        """A merge that is plainly depleted makes only the draws that its rescue needs."""
        length = super().warm_up(length)
        for key, side in self.stored.items():
            if self.may_stop and side.size >= FOR_A_RESCUE and not side.units:
                visited = len(np.unique(self.indices[key]))
                if visited <= WORN_OUT * len(self.indices[key]):
                    return length._replace(draws=min(length.draws, FOR_A_RESCUE))
        return length

    def tune(self, windows_left: int, length: Length) -> None:
        # The kernel's normal is fitted to what is left after the shift.
        self.kernel = kernels.refit(self.kernel, self.points - self._offset(self.indices), few=True)
        if windows_left == 1:
            self.choose_routes()
        if windows_left == 0:
            for key, side in self.sides.items():
                if side.by_unit and side.draws.shape[1] <= 2 * length.draws * length.thin:
                    self.favour_likely_draws(key)

    def draw_indices(self, key: str, sweeps: int) -> Array:
        if self.routes[key].steps:
            return self.rng.integers(self.stored[key].size, size=(sweeps, self.routes[key].repeats))
        if key not in self.menus:
            return super().draw_indices(key, sweeps)
        units, entries = self.menus[key].shape
        picks = self.rng.integers(entries, size=(sweeps, units)) + entries * np.arange(units)
        return self.menus[key].take(picks).astype(np.int64)

    def moves_in_sweep(self) -> int:
        return super().moves_in_sweep() * (1 + sum(route.drags for route in self.routes.values()))

    def sweep(self, proposals: Mapping[str, Proposals], draws: Array) -> Array:
        progress.watch(self.kernel.sweeps)
        plain = {key: proposals[key] for key, route in self.routes.items() if not route.steps}
        if len(plain) == len(proposals):
            return super().sweep(proposals, draws)
        count = rows = len(draws)
        routed = []
        for key, route in self.routes.items():
            routed.append((self.sides[key], proposals[key], route._replace(first_drag=rows)))
            rows += count * route.drags
        if len(routed) == 1:  # A loop is compiled for each number of sides. Let one share two's.
            routed.append((*routed[0][:2], Route()))
        # A drag must be reversible, so its moves do not adapt, and run in a random direction.
        gains = np.append(kernels.gains(self.kernel, draws), np.zeros(rows - count))
        noise = kernels.draw_noise(self.kernel, gains, self.rng)
        noise.backwards[count:] = self.rng.random(rows - count) < 0.5
        offset = self._offset({key: side.current for key, side in self.sides.items()})
        kernel = self.kernel._replace(centre=self.kernel.centre + offset)
        points = np.tile(self.z, (count, 1))
        with end_to_end(self.sides, plain, count) as batch:
            state = kernels.State(self.z, kernel, noise, points)
            run(sweeps_with_routes, self.flats, self.x, batch, state, tuple(routed))
        return points

    def _offset(self, indices: Mapping[str, Array]) -> Array | float:
        """What the shifts add to the own parameters at these stored draws."""
        shifts = {key: route.offsets for key, route in self.routes.items() if route.offsets.size}
        return sum((offsets[indices[key][..., 0]] for key, offsets in shifts.items()), 0.0)

    def choose_routes(self) -> None:
        whole = [key for key, side in self.stored.items() if side.size > 1 and not side.units]
        if not self.z.size:
            return
        plain = {key: self.try_route(key, Route(1), SHORT_TRIAL) for key in whole}
        hard = [key for key in whole if plain[key].cost > EASY_COST]
        if not hard:
            return
        # A state may follow a bounded link, or its log.
        bounds = np.hstack([self.layout.bounds[:, self.sides[key].slots[0]] for key in hard])
        scales = (True, False) if np.isfinite(bounds[:2, bounds[2] == 0]).any() else (True,)
        fits = [offsets_for(self, hard, free) for free in scales]
        update = self.model.update
        can_drag = not update or (update.reversible and bool(np.all(self.kernel.update_slots >= 0)))
        for key in hard:
            shifts = [Route(1, offsets=fit[key]) for fit in fits]
            best = best_route(partial(self.try_route, key), plain[key], shifts, can_drag)
            if not best.is_plain:  # Enough proposals for about one to be accepted in each sweep.
                most = max(1, MOST_REPEATS // best.route.steps)
                repeats = int(np.clip(1 / max(best.acceptance, 1e-9), 1, most))
                self.set_route(key, best.route._replace(repeats=repeats), self.indices[key])

    def try_route(self, key: str, route: Route, sweeps: int) -> Trial:
        """A trial's moves are valid too, so the merge goes on from where it ends."""
        side, before = self.sides[key], (self.routes[key], self.kernel)
        # Whole numbers take their steps at different points along the way.
        phases = 0.01 + 0.98 * ((0.3 + np.arange(side.slots.shape[1]) * np.sqrt(2)) % 1)
        phases[self.layout.bounds[2, side.slots[0]] == 0] = np.nan
        repeats = TRIAL_REPEATS if route.steps == 1 else 1
        route = route._replace(phases=phases, tally=np.zeros(3), repeats=repeats)
        self.set_route(key, route, side.current[None])
        self.run(sweeps, 1)
        self.routes[key], self.kernel = before
        return Trial(route, sweeps, *route.tally[1:] / max(1, route.tally[0]))

    def set_route(self, key: str, route: Route, indices: Array) -> None:
        """The kernel was fitted near the draws in `indices`, and must stay centred there."""
        self.routes[key] = route
        if route.offsets.size:
            centre = self.kernel.centre - route.offsets[indices[:, 0]].mean(axis=0)
            self.kernel = self.kernel._replace(centre=centre)

    def favour_likely_draws(self, key: str) -> None:
        """Propose draws evenly half of the time, and otherwise in proportion to their weights.

        A draw that is rare among those stored, yet likely in the meld, would otherwise be slow to
        reach and slow to leave. If it is on the menu n times, q is n times as large, so its weight
        is divided by n. The merge is then exact, however poor a guide today's weights may be.
        """
        side = self.sides[key]
        every = np.arange(side.draws.shape[1])
        menu = np.empty((len(side.current), 2 * len(every)), np.int32)
        for unit, logs in enumerate(np.maximum(self.log_weights(side, every), -1e300)):
            times = 1 + np.bincount(resample(logs), minlength=len(every))
            menu[unit] = np.repeat(every, times)
            side.log_weights[unit] -= np.log(times)
        self.menus[key] = menu

    def log_weights(self, side: Blocks, draws: Array) -> Array:
        """As (unit, draw): g_m at these stored draws, with all else held where it is."""
        logs = np.empty((len(side.current), len(draws)))
        run(_probe, [self.target.flat], self.x, side, draws, logs)
        return logs

    def _importance_weights(self, key: str) -> Array:
        side, stored = self.sides[key], self.stored[key].size
        if self.routes[key].steps and len(np.unique(self.indices[key])) >= FEWEST_VISITED:
            return _from_visits(self.indices[key][:, 0], stored)[None]
        draws = evenly(stored, min(PROBED_DRAWS, max(100, len(self.points) // 8)))
        favour: Any = 0.0  # What was taken from their weights.
        if key in self.menus:
            edges = np.array([draws, draws + 1], np.int32)
            ends = np.array([np.searchsorted(row, edges) for row in self.menus[key]])
            favour = np.log(ends[:, 1] - ends[:, 0])
        weights = []
        for row in np.linspace(len(self.points) - 1, 0, PROBED_STATES).astype(int):
            self.return_to(row)
            logs = np.maximum(self.log_weights(side, draws) + favour, -1e300)
            total = logsumexp(logs, axis=1, keepdims=True)
            weights.append(len(draws) * np.where(total > -1e299, np.exp(logs - total), draws == 0))
        return np.mean(weights, axis=0)


@lean
def _probe(target: Flat, x: Array, side: Blocks, draws: Array, out: Array) -> None:
    for unit in range(len(side.current)):
        part = unit if side.by_unit else ALL_UNITS
        value = call(target, x, part)
        for column in range(len(draws)):
            out[unit, column] = side.log_weights[unit, draws[column]]
            if out[unit, column] > -np.inf:
                if place_draw(side.draws, side.slots, unit, draws[column], x):
                    value = call(target, x, part)
                out[unit, column] += value
        place_draw(side.draws, side.slots, unit, side.current[unit], x)


def _from_visits(index: Array, stored: int) -> Array:
    """Where the own parameters travel, weights given those say little, so count the visits.

    Chance makes visits more uneven than the weights are. What separate quarters of the chain have
    in common is free of that, and the counts are drawn in to match it.
    """
    parts = [np.bincount(p, minlength=stored) * stored / len(p) for p in np.array_split(index, 4)]
    covariance, visits = np.cov(parts, bias=True), np.mean(parts, axis=0)
    shared = covariance[np.triu_indices(4, 1)].mean()
    return 1 + (visits - 1) * np.sqrt(max(shared, 0) / max(visits.var(), 1e-12))
