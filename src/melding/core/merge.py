"""One Markov chain of one stage: a *merge* of a submodel with the stored draws beside it.

Each sweep is the Metropolis-within-Gibbs step of equations 30 to 32. It proposes a stored draw on
the left, then one on the right, and then updates the submodel's own parameters. With both sides
that is stage two of the parallel sampler, and with one it is a later stage of the sequential
sampler (Appendix B). With neither it is ordinary MCMC, as in stage one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from melding.arrays import Array, Values, evenly
from melding.errors import MeldingError

from . import kernels, undefined
from .density import Term
from .kernels import Kernel, Noise, update_own
from .part import Conditional, Length
from .proposals import Side, lay_out, no_side, update_links, with_proposals
from .supports import Layout, constrain
from .target import ALL_UNITS, Flat, Stored, call, form_target, run
from .vectors import compilable, copy_into

STARTS = 300  # Attempts to find a point of positive density.
BLOCK = 100_000  # About this many random numbers are drawn at a time.
# Shares of the warm-up: with the links held; before each refit of the kernel; for step sizes.
SETTLING, WINDOWS, LAST_WINDOW = 0.05, (0.15, 0.1, 0.2, 0.4), 0.15
MOST_REPEATS = 8  # A window repeats until the chain has reached its target.
Indices = dict[str, Array]  # For each side, the stored draw in use: (draw, unit).


@compilable
def sweeps(
    target: Flat,
    gradient: Flat,
    x: Array,
    z: Array,
    kernel: Kernel,
    noise: Noise,
    left: Side,
    right: Side,
    points: Array,
) -> None:
    """One sweep for each row of `points`, which receives the own parameters."""
    now = call(target, x, ALL_UNITS)
    for sweep in range(len(points)):
        now = update_links(target, x, now, left, right, sweep)
        if z.size:
            now = update_own(target, gradient, x, z, now, kernel, noise, sweep)
            copy_into(points[sweep], z)
        kernel.sweeps[0] += 1


@dataclass
class Stage:
    """One chain's result. Row t of `values` goes with row t of each side's indices."""

    values: Values  # The variables that this stage sampled itself.
    indices: dict[str, Array] = field(default_factory=dict)  # (draw,), or (draw, unit).

    @property
    def count(self) -> int:
        return len([*self.values.values(), *self.indices.values()][0])


def take(draws: Array, index: Array) -> Array:
    """Stored draws by index. An index with two axes picks a draw for each unit."""
    if index.ndim == 1:
        return draws[index]
    return draws[index, np.arange(index.shape[1])]


def values_of(stored: Mapping[str, Stored]) -> Values:
    return {name: draws for side in stored.values() for name, draws in side.values.items()}


class MarkovChain:
    """Its state is `z`, the own parameters on an unbounded scale, and each side's current index.

    `x` is that same state as the target reads it.
    """

    def __init__(
        self,
        name: str,
        model: Conditional,
        pool_terms: Sequence[Term],
        stored: Mapping[str, Stored],
        rng: np.random.Generator,
    ) -> None:
        self.name, self.model, self.stored, self.rng = name, model, stored, rng
        target = form_target(model, pool_terms, stored)
        self.own, self.layout = target.own, target.layout
        self.sides = {"left": no_side(), "right": no_side()}
        for key, side in stored.items():
            self.sides[key] = lay_out(side, key, target, name, rng)
        self.kernel, gradients = kernels.kernel_for(target, model.update)
        self.target = replace(target, gradients=gradients)
        self.x, self.z = np.zeros(self.layout.size), np.zeros(self.own.size)
        self.holding = False  # Whether every stored draw is rejected, so that the links stay put.

    def sample(self, length: Length) -> Stage:
        self.start()
        self.warm_up(length)
        for side in self.sides.values():
            side.accepted[:] = 0
        self.points, self.indices = self.run(length.draws, length.thin)

        stage = Stage({})
        links: Values = {}
        for key, stored in self.stored.items():
            stage.indices[key] = self.indices[key] if stored.units else self.indices[key][:, 0]
            if self.model.derived or self.model.report:  # Those may depend on the links.
                links |= {k: take(v, stage.indices[key]) for k, v in stored.values.items()}
        values = self.own.constrain(self.points)[0] | links
        values |= self.model.derive(values, length.draws)
        if self.model.report:
            values = self.model.report(values)
        stage.values = {name: draws for name, draws in values.items() if name not in links}
        visited = [self.return_to(row) for row in evenly(length.draws, undefined.COMPARED)]
        undefined.refuse_failures_within(self.target, np.array(visited))
        return stage

    def run(self, count: int, thin: int) -> tuple[Array, Indices]:
        """Make `count` draws, and return the own parameters and both sides' indices."""
        points = np.empty((count, self.z.size))
        indices = {k: np.empty((count, len(s.current)), np.int32) for k, s in self.sides.items()}
        units = sum(len(side.current) for side in self.sides.values())
        block = max(1, BLOCK // (1 + units + self.z.size * self.moves_in_sweep()))
        for first in range(0, count * thin, block):
            draws, turns = np.divmod(np.arange(first, min(first + block, count * thin)), thin)
            sides = {key: self.proposing(key, len(draws)) for key in self.sides}
            swept = self.sweep_block(sides, kernels.gains(self.kernel, draws))
            kept = turns == thin - 1
            points[draws[kept]] = swept[kept]
            for key, side in sides.items():
                indices[key][draws[kept]] = side.chosen[kept]
        return points, indices

    def moves_in_sweep(self) -> int:
        return 1 + self.kernel.random_walks

    def proposing(self, key: str, count: int) -> Side:
        """A side with its random numbers for `count` sweeps."""
        side = with_proposals(self.sides[key], self.draw_indices(key, count), self.rng)
        if self.holding:
            side.log_uniforms[:] = np.inf
        return side

    def draw_indices(self, key: str, count: int) -> Array:
        """Uniform on the stored draws, for each sweep and unit."""
        units, stored = self.sides[key].draws.shape[:2]
        return self.rng.integers(stored, size=(count, units))

    def sweep_block(self, sides: Mapping[str, Side], gains: Array) -> Array:
        """One sweep for each of `gains`, and the own parameters after each."""
        points = np.tile(self.z, (len(gains), 1))
        noise = kernels.draw_noise(self.kernel, gains, self.rng)
        flats = self.target.flat, self.target.flat_gradient
        run(sweeps, flats, self.x, self.z, self.kernel, noise, *sides.values(), points)
        return points

    def place(self) -> float:
        """Fill `x` from the state, and return the log Jacobian."""
        for side in self.sides.values():
            self.x[side.slots] = side.draws[np.arange(len(side.current)), side.current, :-1]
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
                left, right = (self.proposing(key, 1) for key in self.sides)
                with np.errstate(all="ignore"):
                    now = update_links(self.target.flat, self.x, now, left, right, 0)
            if now > -np.inf:
                return
        for _, x in self.target.failures():
            raise undefined.failure_at(self.target, x)
        reason = f" ({self.model.explain()})" if self.model.explain() else ""
        raise MeldingError(
            f"the density of '{self.name}' was zero at each of {STARTS} starting points"
            f"{reason}; check the bounds and the data, or give `initial` values"
        )

    def warm_up(self, length: Length) -> None:
        """Tune the kernel. It is fixed afterwards, so the draws come from a true Markov chain."""

        def window(share: float) -> int:
            return max(20, round(share * length.warmup))

        # Each chain's own parameters first settle beside a different stored draw. So chains start
        # apart, and R-hat sees if the stored draws have modes that they cannot cross between.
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

    def tune(self, windows_left: int, length: Length) -> None:
        """After a window of warm-up, from its draws."""
        self.kernel = kernels.refit(self.kernel, self.points, few=True)

    def _log_density_for_programs(self) -> float:
        """Zero under our own kernels, whose step sizes show that they are still climbing."""
        return self.place() + self.target(self.x) if self.model.update else 0.0
