"""Look for parts of the melded posterior that a finished chain could not have reached.

Its draws say nothing about those, so no summary of them can. There are four kinds: stored draws
that the submodel's own parameters never moved to suit, discrete values that no stored draw holds,
a second mode far out in a heavy tail, and a tail that the stored draws' own prior cut off.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from melding.arrays import Array, Values, columns_of, evenly
from melding.errors import MeldingError, listed, warn
from melding.model.supports import Integer, Layout

from . import kernels, offers
from .far_mode import look_beyond
from .state import State
from .unseen_tail import look_past

SCOUTS, SETTLING, WAY_HOME = 3, 25, 200  # The last two are in sweeps.
COMPARED = 300  # Draws that mark where a chain has been, or where stored draws lie.
FEWEST = 0.01  # The share of stored draws that are worth a scout.
FEWEST_SEEN = 10  # Stored draws that a chain must have used, to have a home.
NEGLIGIBLE = 8.0  # A fall in the log density, beyond one for each own parameter.
MOST_VALUES = 30  # A discrete link with so few has them all tried.
MOST_COMBINATIONS = 256
WORST_ODDS = {"discrete": 0.1, "mixed": 10.0}


def explore(state: State, points: Array, indices: Mapping[str, Array]) -> None:
    """This moves the chain, so its draws must already have been taken."""
    for key, side in state.stored.items():
        if side.size > 1:
            state.return_to(points, indices, -1)
            _try_unseen_values(state, key, indices[key])
            if not side.units:
                melded = {k: v[indices[key][:, 0]] for k, v in side.values.items()}
                look_beyond(state, key, melded)
                look_past(state, key, melded)
            if state.z.size:
                _visit_far_draws(state, key, points, indices)


def _settle(state: State) -> float:
    """Let the own parameters adapt to the links as they stand, and return the log density."""
    tuned, state.holding = state.kernel, True
    if tuned.kind != kernels.ENGINE:
        state.kernel = kernels.first_kernel(tuned.bounds, tuned.gradient_slots)
        state.kernel.steps[:] = np.linalg.norm(tuned.factor, axis=1)
    state.run(SETTLING, 1)
    state.kernel, state.holding = tuned, False
    return state.place() + state.target(state.x)


def _visit_far_draws(state: State, key: str, points: Array, indices: Mapping[str, Array]) -> None:
    """Start again from stored draws that lie far from the chain's. Does it come back?"""
    side, rng = state.sides[key], state.rng
    visits = indices[key][evenly(len(points), 2 * COMPARED)]
    for unit in rng.integers(len(side.current), size=SCOUTS):
        draws, log_weights = side.draws[unit, :, :-1], side.draws[unit, :, -1]
        visited, tried = draws[visits[:, unit]], rng.integers(len(draws), size=COMPARED)
        scale = np.where(np.ptp(visited, axis=0) > 0, visited.std(axis=0), 1.0)

        def distance(rows: Array, home: Array = visited[::2], scale: Array = scale) -> Array:
            return cdist(rows / scale, home / scale).min(axis=1)

        reach = distance(visited[1::2]).max()
        near = distance(draws[tried]) <= reach + 0.5
        far = tried[~near & (log_weights[tried] > -np.inf)]
        # With hardly any near, the merge is depleted, and no scout would find the way home.
        # So it is if the chain has hardly moved.
        if min(len(far), near.sum()) < FEWEST * COMPARED or len(set(visits[:, unit])) < FEWEST_SEEN:
            continue
        state.return_to(points, indices, -1)
        home = state.place() + state.target(state.x) + log_weights[side.current[unit]]
        side.current[unit] = start = rng.choice(far)
        state.place()
        state.holding = True
        possible = state.target(state.x) > -np.inf or (state.z.size and state.search())
        state.holding = False
        if not possible:
            continue
        _settle(state)
        for sweeps in (WAY_HOME // 20, WAY_HOME, round(WAY_HOME / 10 / near.mean())):
            if distance(draws[state.run(sweeps, 1)[1][key][:, unit]]).min() <= reach + 0.5:
                break
        else:
            away = state.place() + state.target(state.x) + log_weights[side.current[unit]]
            if away > home - NEGLIGIBLE - state.z.size:
                _warn_of_mode(state, key, start, len(far) / COMPARED)
                return


def _warn_of_mode(state: State, key: str, start: int, share: float) -> None:
    stored = state.stored[key]
    warn(
        "missed-mode",
        f"{state.name} {stored.name}",
        f"the merge at '{state.name}' may have missed a mode. {share:.0%} of the stored draws of "
        f"{listed(stored.values)} from '{stored.name}' lie far from all that a chain used. A "
        "trial chain that was started at one of them stayed there, at a similar density. Write the "
        f"other parameters of '{state.name}' so that they depend less on the link, such as by "
        "their distance from it.",
    )


def _unseen(stored: Array, lower: Array, upper: Array) -> Iterator[Array]:
    """Candidate values for one element, a value for each unit at a time."""
    yield from (stored.min(axis=0) - 1, stored.max(axis=0) + 1)
    low, high = (
        (lower.min(), upper.max())
        if np.ptp([lower, upper]) < MOST_VALUES
        else (stored.min(), stored.max())
    )
    if high - low < MOST_VALUES:
        yield from (np.full(stored.shape[1], value) for value in range(int(low), int(high) + 1))


def _unseen_together(state: State, key: str, index: Array) -> Iterator[tuple[Values, float]]:
    """Combinations that no stored draw holds, though it holds each of their elements."""
    values = {k: v for k, v in state.stored[key].values.items() if k in state.layout.slots}
    draws = columns_of(values)
    choices = [np.unique(column) for column in draws.T]
    if len(choices) < 2 or np.prod([float(len(c)) for c in choices]) > MOST_COMBINATIONS:
        return
    here = (draws == draws[state.sides[key].current[0]]).all(axis=1)
    layout, seen = Layout({k: state.layout.supports[k] for k in values}), set(map(tuple, draws))
    for combination in sorted(set(product(*choices)) - seen):
        yield layout.unpack(np.array([combination])), np.log(here[index].mean() / here.sum())


def _try_unseen_values(state: State, key: str, index: Array) -> None:
    """A value that n stored draws lack may yet have a probability near 1/n. Would that matter?"""
    side, stored = state.sides[key], state.stored[key]
    names = [name for name in stored.values if name in state.layout.slots]
    discrete = [
        n
        for n in names
        if isinstance(state.layout.supports[n], Integer) or stored.values[n].dtype.kind in "iu"
    ]
    units, lower, upper = np.arange(len(side.current)), *state.layout.bounds[:2]
    by_unit = {k: v.reshape(len(v), len(units), -1) for k, v in stored.values.items()}
    now = {name: draws[side.current, units] for name, draws in by_unit.items()}
    rows, log_shares = [now], []
    labels: list[tuple[str, Any]] = []
    for name in discrete:
        slots = np.reshape(state.layout.slots[name], (len(units), -1))
        for element, column in enumerate(np.moveaxis(by_unit[name], 2, 0)):
            column, here = column.astype(np.int64), now[name][:, element]
            share = (column[index, units] == here).mean(axis=0) / (column == here).sum(axis=0)
            for value in _unseen(column, lower[slots[:, element]], upper[slots[:, element]]):
                if (unseen := ~(column == value).any(axis=0)).any():
                    rows.append(now | {name: now[name].astype(float)})
                    rows[-1][name][:, element] = value
                    log_shares.append(np.where(unseen, np.log(share), -np.inf))
                    labels.append((name, value))
    if discrete == names and not side.by_unit:
        for combination, log_share in _unseen_together(state, key, index[:, 0]):
            rows.append(now | {k: v.reshape(now[k].shape) for k, v in combination.items()})
            log_shares.append(np.array([log_share]))
            labels.append((listed(names), [columns_of(combination)[0]]))
    if not labels:
        return
    values: Values = {
        name: np.array([row[name] for row in rows])
        .reshape(-1, *draws.shape[1:])
        .astype(np.result_type(draws, np.int64))
        for name, draws in stored.values.items()
    }
    try:
        made_up = offers.lay_out(
            stored._replace(values=values), state.name, state.layout, state.terms, state.rng
        )
    except MeldingError:  # A prior marginal that is undefined there rules those values out.
        return
    state.sides[key], made_up.current[:] = made_up, 0
    logs = state.probe(made_up, np.arange(len(rows)))
    log_odds = (logs[:, 1:] - logs[:, :1]).T + log_shares
    if state.z.size and not side.by_unit:  # They may need to follow the link.
        z, home = state.z.copy(), _settle(state) + made_up.draws[0, 0, -1]
        for row in np.argsort(-log_odds[:, 0])[:2]:
            if log_odds[row, 0] > -np.inf:
                state.z[:], made_up.current[0] = z, row + 1
                state.place()
                gain = _settle(state) + made_up.draws[0, row + 1, -1] - home - 2 * z.size
                log_odds[row] = np.maximum(log_odds[row], gain + log_shares[row])
    state.sides[key] = side
    row, unit = np.unravel_index(np.argmax(log_odds), log_odds.shape)
    # Beside a continuous link, changing an indicator alone may leave what is possible.
    if log_odds[row, unit] > np.log(WORST_ODDS["discrete" if discrete == names else "mixed"]):
        name, value = labels[row]
        favoured = listed(f"{element:g}" for element in np.atleast_1d(value[unit]))
        warn(
            "unseen-value",
            f"{state.name} {stored.name}",
            f"'{state.name}' strongly favours {name}={favoured}, which none of {stored.size} "
            f"stored draws from '{stored.name}' holds, so the merge cannot reach it. "
            f"{stored.remedy}",
        )
