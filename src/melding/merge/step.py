"""The merge, from which every sampler here is built.

It takes stored draws for the left neighbour, the right, both or neither. It proposes them by
index, accepts by the ratio of the submodel's own factor of the melded posterior, and updates
the submodel's other parameters with a kernel. With neither side it is ordinary MCMC.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from melding.arrays import Array, Values, evenly
from melding.model.density import Term
from melding.model.part import Length, Part

from . import scouts, slips
from .records import Stage, Stored, Usage
from .state import State
from .undefined import check_failures

CHECKED_STATES = 64


def merge(
    model: Part,
    terms: Sequence[Term],
    stored: Mapping[str, Stored],
    length: Length,
    rng: np.random.Generator,
) -> Stage:
    """One chain of `model`'s density times `terms`, with `stored` draws as proposals."""
    return finish(warmed_up(model, terms, stored, length, rng), length)


def warmed_up(
    model: Part,
    terms: Sequence[Term],
    stored: Mapping[str, Stored],
    length: Length,
    rng: np.random.Generator,
) -> State:
    given = {name: draws for side in stored.values() for name, draws in side.values.items()}
    state = State(model.name, model.conditional(given, rng), terms, stored, rng)
    state.start()
    first = state.x.copy()
    state.warm_up(length)
    state.place()
    if (current := state.target.current(np.array([first, state.x]))) is not state.target:
        state = State(model.name, state.model, terms, stored, rng)
        state.target = replace(current, gradient=current.gradient or state.target.gradient)
        state.start()
        state.warm_up(length)
        state.place()
    slips.check_repeatable(state.target, state.x, model.name)
    if state.model.unit_log_density and state.target.by_unit:
        slips.check_unit_density(state.target, state.x, state.sides.values())
    return state


def finish(state: State, length: Length) -> Stage:
    """Make the draws, and then look for what they may have missed."""
    for offered in state.sides.values():
        offered.accepted[:] = 0
    points, indices = state.run(length.draws, length.thin)
    values = state.own.constrain(points)[0]
    links: Values = {}
    stage = Stage(values)
    for key, side in state.stored.items():
        index = indices[key] if side.units else indices[key][:, 0]
        acceptance = state.sides[key].accepted.mean() / (length.draws * length.thin)
        stage.sides[key] = Usage(side.size, index, acceptance, np.ones((1, 1)))
        if state.model.derived:
            links |= {name: take(draws, index) for name, draws in side.values.items()}
    values |= state.model.derive(values | links, length.draws)
    values |= state.model.history(length) if state.model.history else {}

    for key, weights in state.implied_weights(points, indices).items():
        stage.sides[key].weights = weights
    rows = evenly(length.draws, CHECKED_STATES)
    check_failures(state.target, np.array([state.return_to(points, indices, r) for r in rows]))
    if not state.model.update:
        slips.check_precision(state.own, points, state.name)
    slips.check_divergences(state.kernel, state.name)
    scouts.explore(state, points, indices)
    return stage


def take(draws: Array, index: Array) -> Array:
    """Stored draws by index. An index with two axes picks a draw for each unit."""
    return draws[index] if index.ndim == 1 else draws[index, np.arange(index.shape[1])]
