"""The core's merge, with what the paper leaves open: a start, a kernel and a warm-up."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from melding.arrays import Array, evenly
from melding.core.acceptance import sweeps, update_links
from melding.core.blocks import Batch, Proposals, end_to_end
from melding.core.merge import Merge, Stage
from melding.errors import MeldingError
from melding.model.density import Term
from melding.model.part import Length
from melding.model.supports import Layout, constrain
from melding.runtime.compiler import run
from melding.vectors import Flat, copy_into, pasted

from . import kernels, undefined
from .kernels import State, update_own

STARTS = 300  # Attempts to find a point of positive density.
# Shares of the warm-up: with the links held; before each refit of the kernel; for step sizes.
SETTLING, WINDOWS, LAST_WINDOW = 0.05, (0.15, 0.1, 0.2, 0.4), 0.15
MOST_REPEATS = 8  # A window repeats until the Markov chain has reached its target.


@pasted
def kernel_step(target: Flat, x: Array, now: float, given: Any, sweep: int) -> float:
    """Our kernel, as the core's `sweeps` calls it. Each row of `points` receives a `z`."""
    gradient, update, state = given
    if state.z.size:
        now = update_own(target, gradient, update, x, now, state, sweep)
        copy_into(state.points[sweep], state.z)
    state.kernel.sweeps[0] += 1
    return now


def plain_sweeps(
    target: Flat, gradient: Flat, update: Flat, x: Array, batch: Batch, state: State
) -> None:
    sweeps(target, x, batch, kernel_step, (gradient, update, state))


class AdaptiveMerge(Merge):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        update = self.model.update
        self.kernel, gradients = kernels.kernel_for(self.target, update)
        self.target = replace(self.target, gradients=gradients)
        program = self.target.flat_sum([Term(1, update.function)] if update else [])
        self.flats = self.target.flat, self.target.flat_gradient, program
        self.holding = False  # Whether every stored draw is rejected, so that the links stay put.

    def sample(self, length: Length) -> Stage:
        stage = super().sample(length)
        visited = [self.return_to(row) for row in evenly(stage.count, undefined.COMPARED)]
        undefined.refuse_failures_within(self.target, np.array(visited))
        return stage

    def moves_in_sweep(self) -> int:
        return 1 + self.kernel.random_walks

    def propose(self, key: str, sweeps: int) -> Proposals:
        proposals = super().propose(key, sweeps)
        if self.holding:
            proposals.log_uniforms[:] = np.inf
        return proposals

    def sweep(self, proposals: Mapping[str, Proposals], draws: Array) -> Array:
        points = np.tile(self.z, (len(draws), 1))
        noise = kernels.draw_noise(self.kernel, kernels.gains(self.kernel, draws), self.rng)
        with end_to_end(self.sides, proposals, len(draws)) as batch:
            run(plain_sweeps, self.flats, self.x, batch, State(self.z, self.kernel, noise, points))
        return points

    def place(self) -> float:
        """Fill `x` from the state, and return the log Jacobian."""
        for side in self.sides.values():
            self.x[side.slots] = side.draws[np.arange(len(side.current)), side.current]
        return constrain(self.z, self.own.bounds, self.x)

    def return_to(self, row: int) -> Array:
        """Go back to one of the latest draws, and return its `x`."""
        self.z[:] = self.points[row]
        for key, side in self.sides.items():
            side.current[:] = self.indices[key][row]
        self.place()
        return self.x.copy()

    def start(self) -> None:
        """Find a point of positive density: near the origin at first, then further and further."""
        for attempt in range(STARTS):
            reach = 2 * 1.03 ** max(0, attempt - 100)
            self.z[:] = self.rng.uniform(-reach, reach, self.z.size)
            for name, value in self.model.initial.items():
                if name in self.own.slots and attempt < STARTS / 2:
                    one = Layout({name: self.own.supports[name]})
                    row = np.broadcast_to(value, one.supports[name].shape).reshape(1, -1)
                    self.z[self.own.slots[name]] = one.unconstrain(row)[0]
            if self.place() == -np.inf:
                continue
            now = undefined.first_value(self.target, self.x, self.name)
            if now == -np.inf:
                proposals = {key: self.propose(key, 1) for key in self.sides}
                with end_to_end(self.sides, proposals, 1) as batch, np.errstate(all="ignore"):
                    now = update_links(self.target.flat, self.x, now, batch, 0)
            if now > -np.inf:
                return
        for _, x in self.target.failures():
            raise undefined.failure_at(self.target, x)
        reason = f" ({self.model.explain()})" if self.model.explain() else ""
        raise MeldingError(
            f"the density of '{self.name}' was zero at each of {STARTS} starting points"
            f"{reason}; check the bounds and the data, or give `initial` values"
        )

    def warm_up(self, length: Length) -> Length:
        """Tune the kernel. It is fixed afterwards, so the draws come from a true Markov chain."""
        self.start()

        def window(share: float) -> int:
            return max(20, round(share * length.warmup))

        # Each replicate's own parameters first settle beside a different stored draw. So they
        # start apart, and R-hat sees if the stored draws have modes that they cannot cross.
        if self.stored and self.z.size:
            self.holding = True
            self.run(window(SETTLING), 1)
            self.holding = False
        for number, share in enumerate(WINDOWS):
            for _ in range(MOST_REPEATS):
                before = self._log_density_for_programs()
                self.points, self.indices = self.run(window(share), length.thin)
                self.place()
                undefined.refuse_improper(self.target, self.x, self.points, self.name)
                gain = self._log_density_for_programs() - before
                climbing = gain > 20 + 5 * np.sqrt(self.layout.size)
                if not (climbing or kernels.is_far_off(self.kernel, self.points)):
                    break
            if self.kernel.kind == kernels.COORDINATES:
                undefined.refuse_short_gradients(self.target, self.x)
            self.tune(len(WINDOWS) - 1 - number, length)
        self.run(window(LAST_WINDOW), length.thin)
        self.kernel = self.kernel._replace(adapting=False)
        return length

    def tune(self, windows_left: int, length: Length) -> None:
        """After a window of warm-up, from its draws."""
        self.kernel = kernels.refit(self.kernel, self.points, few=True)

    def _log_density_for_programs(self) -> float:
        """Zero under our own kernels, whose step sizes show that they are still climbing."""
        return self.place() + self.target(self.x) if self.model.update else 0.0
