"""Choose, by short trials in warm-up, whether and how the own parameters travel with an offer.

A trial measures each offer's *loss*: minus the log of its chance of acceptance. Where submodels
conflict, no route lowers that much, and the merge stays plain. Nothing here reads a clock, so a
seed gives one result.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from melding.arrays import Array

from . import kernels
from .offers import Route
from .regression import offsets_for
from .state import State

TRIAL_SWEEPS, LONG_TRIAL, TRIAL_REPEATS = 30, 150, 4
EASY_LOSS = 1.2  # That of a plain merge which accepts about half of its offers.
GAIN = 0.7  # A costlier route must cut the loss to this share.
AS_GOOD = 0.8  # Short trials cannot tell two figures in this ratio apart.
DRAGS = (4, 16, 64)
FEWEST_SHIFTED, FEWEST_DRAGGED = 0.03, 0.15  # Below these chances, more steps are tried.
HOPELESS = 0.02
FEWEST_TAKEN = 2.5  # Offers that a long trial must expect to be accepted.
MOVES_A_SWEEP, MOST_REPEATS = 1.0, 16


class Trial(NamedTuple):
    route: Route
    chance: float
    loss: float

    @property
    def is_plain(self) -> bool:
        return self.route.steps == 1 and not self.route.offsets.size

    @property
    def serves(self) -> bool:
        return self.chance >= (FEWEST_DRAGGED if self.is_plain else FEWEST_SHIFTED)

    def beats(self, cheaper: "Trial") -> bool:
        """Chances that are tiny are too noisy to compare, and then the losses decide."""
        if self.chance > max(FEWEST_SHIFTED, 2 * cheaper.chance):
            return True
        # A shift costs about as much as a plain offer, and an accepted one goes further.
        free = self.route.steps == 1 and cheaper.is_plain and self.chance > FEWEST_DRAGGED
        if free and self.chance > AS_GOOD * cheaper.chance and AS_GOOD * self.loss < cheaper.loss:
            return True
        return self.loss < GAIN * cheaper.loss and self.chance >= cheaper.chance - HOPELESS


def choose(state: State, points: Array, indices: Mapping[str, Array]) -> None:
    """`points` and `indices` are the last window's draws."""
    whole = [k for k, side in state.stored.items() if side.size > 1 and not side.units]
    if not (state.z.size and whole):
        return
    plain = {key: _try(state, key, Route(1)) for key in whole}
    if not (hard := [key for key in whole if plain[key].loss > EASY_LOSS]):
        return
    # A state may follow a bounded link, or its log.
    bounds = np.hstack([state.layout.bounds[:, state.sides[key].slots[0]] for key in hard])
    scales = (True, False) if np.isfinite(bounds[:2, bounds[2] == 0]).any() else (True,)
    fits = [offsets_for(state, hard, points, indices, free) for free in scales]
    for key in hard:
        best = _search(state, key, plain[key], [Route(1, offsets=fit[key]) for fit in fits])
        if not best.is_plain:
            most = max(1, MOST_REPEATS // best.route.steps)
            repeats = int(np.clip(MOVES_A_SWEEP / max(best.chance, 1e-9), 1, most))
            _set(state, key, best.route._replace(repeats=repeats), indices)


def _search(state: State, key: str, plain: Trial, shifts: list[Route]) -> Trial:
    """The cheapest route that serves."""

    def shifted(best: Trial, sweeps: int) -> Trial:
        for route in shifts:
            best = trial if (trial := _try(state, key, route, sweeps)).beats(best) else best
        return best

    best = shifted(plain, TRIAL_SWEEPS)
    if not best.serves:
        # Dragging is costly, so make sure that the chain was not just in an awkward place.
        best = _try(state, key, best.route, LONG_TRIAL)
        if best.is_plain and best.chance < FEWEST_SHIFTED:
            best = shifted(best, LONG_TRIAL)
        if not best.serves and _can_drag(state):
            best = _dragged(state, key, best)
    if best.is_plain or best.chance > FEWEST_DRAGGED:
        return best
    # The best of several short trials may owe its place to one lucky offer.
    if best.route.tally[0] < LONG_TRIAL:
        best = _try(state, key, best.route, LONG_TRIAL)
    return best if best.route.tally[1] > FEWEST_TAKEN else plain


def _can_drag(state: State) -> bool:
    if state.kernel.kind != kernels.ENGINE or not state.model.engine:
        return True
    return state.model.engine.reversible and bool(np.all(state.kernel.gradient_slots >= 0))


def _dragged(state: State, key: str, undragged: Trial) -> Trial:
    best = undragged
    for steps in DRAGS:
        trial = _try(state, key, best.route._replace(steps=steps))
        if trial.beats(best):
            best = trial
        elif steps > DRAGS[0]:  # A few steps may be too few to show a gain.
            break
        # The longest drag is only for when nothing else moves at all.
        if best.chance > FEWEST_DRAGGED or (steps == DRAGS[-2] and undragged.chance > HOPELESS / 4):
            break
    return best if best.chance > max(HOPELESS, 3 * undragged.chance) else undragged


def _try(state: State, key: str, route: Route, sweeps: int = TRIAL_SWEEPS) -> Trial:
    """A trial's moves are valid too, so the chain goes on from where it ends."""
    side, kernel = state.sides[key], state.kernel
    elements = np.arange(side.slots.shape[1])
    # Whole numbers take their steps at different points along the way.
    phases = 0.01 + 0.98 * ((0.3 + elements * np.sqrt(2)) % 1)
    phases[state.layout.bounds[2, side.slots[0]] == 0] = np.nan
    repeats = TRIAL_REPEATS if route.steps == 1 else 1
    route = route._replace(phases=phases, tally=np.zeros(3), repeats=repeats)
    _set(state, key, route, {key: side.current[None]})
    state.run(sweeps, 1)
    state.sides[key], state.kernel = side, kernel
    return Trial(route, *route.tally[1:] / max(1, route.tally[0]))


def _set(state: State, key: str, route: Route, indices: Mapping[str, Array]) -> None:
    """The kernel was fitted near the draws in `indices`, and must stay centred there."""
    state.sides[key] = state.sides[key]._replace(route=route)
    if route.offsets.size:
        centre = state.kernel.centre - route.offsets[indices[key][:, 0]].mean(axis=0)
        state.kernel = state.kernel._replace(centre=centre)
