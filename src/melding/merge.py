"""The merge, from which every sampler here is built.

It takes stored draws for the left neighbour, the right, both or neither. It proposes them by
index, accepts by the ratio of the submodel's own factor of the melded posterior, and updates
the submodel's other parameters with a kernel. With neither side it is ordinary MCMC.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import logsumexp

from . import flat, kernels, sweep
from .density import Term
from .errors import MeldingError, listed
from .stage import SIDES, Length, Stage, Stored, Usage
from .submodel import Conditional, Model
from .supports import Array, Layout, Real, Values, support_of

STARTS = 300  # Attempts to find a point of positive density.
EXTRA_WINDOWS = 8  # The first window repeats until the chain has reached its target.
PROBED_STATES, PROBED_DRAWS = 4, 500


def merge(
    model: Model,
    terms: Sequence[Term],
    stored: Mapping[str, Stored],
    length: Length,
    rng: np.random.Generator,
) -> Stage:
    """One chain of `model`'s density times `terms`, with `stored` draws as proposals."""
    given = {name: draws for side in stored.values() for name, draws in side.values.items()}
    state = _State(model.name, model.conditional(given, rng), terms, stored, rng)
    try:
        state.start()
        state.warm_up(length)
        points, indices = state.run(length.draws, length.thin)
        values = state.own.constrain(points)[0]
        stage = Stage(values)
        links: Values = {}
        for key, side in stored.items():
            index = indices[key] if side.units else indices[key][:, 0]
            acceptance = state.sides[key].accepted.mean() / (length.draws * length.thin)
            stage.sides[key] = Usage(side.size, index, acceptance, np.ones((1, 1)))
            if state.model.derived:
                links |= {name: take(draws, index) for name, draws in side.values.items()}
        for key, weights in state.implied_weights(points, indices).items():
            stage.sides[key].weights = weights
    except FloatingPointError:
        point = {name: rows[0] for name, rows in state.layout.unpack(state.x[None]).items()}
        raise flat.not_a_number(state.densities, point) from None
    values |= state.model.derive(values | links, length.draws)
    values |= state.model.history(length) if state.model.history else {}
    return stage


def take(draws: Array, index: Array) -> Array:
    """Stored draws by index. An index with two axes picks a draw for each unit."""
    return draws[index] if index.ndim == 1 else draws[index, np.arange(index.shape[1])]


class _State:
    """One Markov chain in progress. `x` holds the own parameters, then the stored ones."""

    def __init__(
        self,
        name: str,
        model: Conditional,
        terms: Sequence[Term],
        stored: Mapping[str, Stored],
        rng: np.random.Generator,
    ) -> None:
        self.name, self.model, self.rng = name, model, rng
        given = {key: draws for side in stored.values() for key, draws in side.values.items()}
        self.own = Layout({k: s for k, s in model.parameters.items() if k not in given})

        # A term that involves one side alone is a weight on that side's draws, computed once.
        weighing = {key: [t for t in terms if _weighs(t, side)] for key, side in stored.items()}
        looped = [t for t in terms if not any(_weighs(t, side) for side in stored.values())]
        read = set(model.parameters).union(*(term.density.variables for term in looped))
        links = {k: model.parameters.get(k) or support_of(given[k]) for k in given if k in read}
        self.layout = Layout(self.own.supports | links)
        self.sides = dict.fromkeys(SIDES, sweep.no_side()) | {
            key: self._side(side, weighing[key]) for key, side in stored.items()
        }

        whole, by_unit = [Term(1, model.log_density), *looped], []
        if any(side.units for side in stored.values()):
            by_unit = [Term(1, model.unit_log_density or model.log_density), *looped]
            if all(side.units or side.size == 1 for side in stored.values()):
                # Only the kernel sees the whole target now, and to it these are constants.
                moved = set(self.own.supports)
                whole[1:] = [term for term in looped if moved & set(term.density.variables)]
        self.densities = [term.density for term in whole + by_unit]
        self.target = flat.flatten(self.layout, whole, by_unit)

        slots = model.gradient_slots(self.own)
        gradient = model.gradient if slots.size else None
        self.gradient = flat.flatten_gradient(self.layout, gradient, self.target)
        self.kernel = kernels.first_kernel(self.own.bounds, slots)
        self.x, self.z = np.zeros(self.layout.size), np.zeros(self.own.size)

    def _side(self, side: Stored, terms: Sequence[Term]) -> sweep.Side:
        units, count = side.units or 1, side.size
        names = [name for name in side.values if name in self.layout.slots]
        log_weights = np.zeros((count, units))
        for name in names:
            _check_shape(self.name, side, name, self.layout.supports[name])
            inside = self.layout.supports[name].holds(side.values[name])
            log_weights[~inside.reshape(count, units, -1).all(axis=2)] = -np.inf
        for exponent, density in terms:
            value = flat.evaluate(density, side.values, bool(side.units)).reshape(count, units)
            log_weights += np.where(value == -np.inf, -np.inf, exponent * value)
        if not np.all((log_weights > -np.inf).any(axis=0)):
            raise MeldingError(
                f"no stored draw of {listed(names)} from '{side.name}' is possible under "
                f"'{self.name}' and the pooled prior; check the bounds and the prior marginals"
            )
        columns = [side.values[name].reshape(count, units, -1).swapaxes(0, 1) for name in names]
        slots = [np.reshape(self.layout.slots[name], (units, -1)) for name in names]
        possible = [np.flatnonzero(column > -np.inf) for column in log_weights.T]
        return sweep.Side(
            draws=np.ascontiguousarray(
                np.concatenate([*columns, log_weights.T[..., None]], axis=2), float
            ),
            slots=np.concatenate(slots, axis=1).astype(np.int64),
            by_unit=bool(side.units),
            current=np.array([self.rng.choice(draws) for draws in possible], np.int64),
            accepted=np.zeros(units, np.int64),
        )

    def _place(self) -> float:
        """Fill `x` from the state, and return the log Jacobian."""
        for side in self.sides.values():
            self.x[side.slots] = side.draws[np.arange(len(side.current)), side.current, :-1]
        return kernels.constrain(self.z, self.own.bounds, self.x)

    def start(self) -> None:
        for attempt in range(STARTS):
            # Stay near the origin at first, then look further and further out.
            reach = 2 * 1.03 ** max(0, attempt - 100)
            self.z[:] = self.rng.uniform(-reach, reach, self.z.size)
            for name, value in self.model.initial.items():
                if name in self.own.slots and attempt < STARTS / 2:
                    one = Layout({name: self.own.supports[name]})
                    row = np.broadcast_to(value, one.supports[name].shape).reshape(1, -1)
                    self.z[self.own.slots[name]] = one.unconstrain(row)[0]
            if self._place() == -np.inf:
                continue
            with np.errstate(all="ignore"):
                now = flat.call(self.target, self.x, flat.WHOLE)
                if np.ndim(now):
                    raise MeldingError(f"the densities of '{self.name}' must return one number")
                if now == -np.inf:
                    left, right = self.sides.values()
                    now = sweep.update_links(self.target, self.x, now, left, right, self.rng)
            if now > -np.inf:
                return
        raise MeldingError(
            f"the density of '{self.name}' was zero at each of {STARTS} starting points; "
            "give `initial` values, or check the bounds and the data"
        )

    def warm_up(self, length: Length) -> None:
        for share in (0.15, 0.1, 0.2, 0.4):
            for _ in range(EXTRA_WINDOWS):
                points, _indices = self.run(max(20, round(share * length.warmup)), length.thin)
                if not kernels.is_travelling(self.kernel, points):
                    break
            if not np.all(np.abs(points) < 1e50):
                raise MeldingError(
                    f"the sampler for '{self.name}' ran off to infinity, so its stage is "
                    "improper; give every parameter a proper prior, and use split='subposterior'"
                )
            if not self.model.update:
                self.kernel = kernels.refit(self.kernel, points)
        self.run(max(20, round(0.15 * length.warmup)), length.thin)
        self.kernel = self.kernel._replace(adapting=False)
        for side in self.sides.values():
            side.accepted[:] = 0

    def run(self, count: int, thin: int) -> tuple[Array, dict[str, Array]]:
        left, right = self.sides.values()
        if self.model.update:
            points, *indices = self._run_with_own_update(count, thin)
        else:
            state = self.x, self.z, self.kernel, left, right
            flats = self.target, self.gradient
            points, *indices = flat.run(sweep.sweeps, flats, *state, count, thin, self.rng)
        return points, dict(zip(SIDES, indices, strict=True))

    def _run_with_own_update(self, count: int, thin: int) -> list[Array]:
        """As `sweep.sweeps`, where an engine's own samplers move the other parameters."""
        assert self.model.update
        left, right = self.sides.values()
        update, trace = flat.flatten(self.layout, [Term(1, self.model.update)]), []
        for _ in range(count):
            for _ in range(thin):
                now = flat.call(self.target, self.x, flat.WHOLE)
                sweep.update_links(self.target, self.x, now, left, right, self.rng)
                flat.call(update, self.x, flat.WHOLE)
            trace.append((self.z.copy(), left.current.copy(), right.current.copy()))
        return [np.array(column) for column in zip(*trace, strict=True)]

    def implied_weights(self, points: Array, indices: Mapping[str, Array]) -> dict[str, Array]:
        """Each side's weights given all else, averaged over a few states of the chain."""
        weights: dict[str, list[Array]] = {}
        # An engine holds the rest of the state itself, so only the last one is to be had.
        states = 1 if self.model.update else PROBED_STATES
        for row in np.linspace(len(points) - 1, 0, states).astype(int):
            self.z[:] = points[row]
            for key, side in self.sides.items():
                side.current[:] = indices[key][row]
            self._place()
            for key, side in self.sides.items():
                if (stored := side.draws.shape[1]) > 1:
                    count = min(stored, PROBED_DRAWS, max(100, len(points) // 8))
                    draws = np.linspace(0, stored - 1, count).astype(np.int64)
                    logs = flat.run(sweep.probe, [self.target], self.x, side, draws)
                    logs = np.maximum(logs, -1e300)
                    scale = logsumexp(logs, axis=1, keepdims=True)
                    share = np.where(scale > -1e299, np.exp(logs - scale), draws == 0)
                    weights.setdefault(key, []).append(count * share)
        return {key: np.mean(parts, axis=0) for key, parts in weights.items()}


def _weighs(term: Term, side: Stored) -> bool:
    alone = set(term.density.variables) <= set(side.values)
    return alone and (term.density.per_unit or not side.units)


def _check_shape(name: str, side: Stored, link: str, support: Real) -> None:
    found = side.values[link].shape[1:]
    if found != support.shape:
        raise MeldingError(
            f"the link '{link}' has shape {found} in '{side.name}' but {support.shape} in '{name}'"
        )
