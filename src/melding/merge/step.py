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
from melding.model.supports import support_of

from . import scouts, slips
from .records import Stage, Stored, Usage
from .state import State
from .undefined import check_failures
from .warm_up import warm_up
from .weights import implied_weights

CHECKED_STATES = 64


def merge(
    model: Part,
    terms: Sequence[Term],
    stored: Mapping[str, Stored],
    length: Length,
    rng: np.random.Generator,
    freed: Mapping[str, Array] = {},
) -> Stage:
    """One chain of `model`'s density times `terms`, with `stored` draws as proposals.

    `freed` holds draws of any links that `terms` describe instead. The chain starts at the last.
    """
    return finish(warmed_up(model, terms, stored, length, rng, freed), length)


def warmed_up(
    model: Part,
    terms: Sequence[Term],
    stored: Mapping[str, Stored],
    length: Length,
    rng: np.random.Generator,
    freed: Mapping[str, Array] = {},
) -> State:
    given = {name: draws for side in stored.values() for name, draws in side.values.items()}
    conditional = model.conditional({**given, **freed}, rng)
    initial = {**conditional.initial, **{name: draws[-1] for name, draws in freed.items()}}
    extra = {k: support_of(v) for k, v in freed.items() if k not in conditional.parameters}
    parameters = {**conditional.parameters, **extra}
    conditional = replace(conditional, initial=initial, parameters=parameters)
    state = State(model.name, conditional, terms, stored, rng)
    state.start()
    first = state.x.copy()
    warm_up(state, length)
    state.place()
    if (current := state.target.current(np.array([first, state.x]))) is not state.target:
        state = State(model.name, state.model, terms, stored, rng)
        state.target = replace(current, gradient=current.gradient or state.target.gradient)
        state.start()
        warm_up(state, length)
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
        index, route = indices[key] if side.units else indices[key][:, 0], state.sides[key].route
        acceptance = state.sides[key].accepted.mean() / (length.draws * length.thin * route.repeats)
        stage.sides[key] = Usage(side.size, index, acceptance, np.ones((1, 1)), route.name)
        stage.sides[key].steps = max(1, route.steps)
        if state.model.derived or state.model.engine:
            links |= {name: take(draws, index) for name, draws in side.values.items()}
    values |= state.model.derive(values | links, length.draws)
    if state.model.engine:
        reported = state.model.engine.report(values | links)
        stage.values = {name: draws for name, draws in reported.items() if name not in links}

    for key, weights in implied_weights(state, points, indices).items():
        stage.sides[key].weights = weights
    rows = evenly(length.draws, CHECKED_STATES)
    check_failures(state.target, np.array([state.return_to(points, indices, r) for r in rows]))
    if not state.model.engine:
        slips.check_precision(state.own, points, state.name)
    slips.check_divergences(state.kernel, state.name)
    scouts.explore(state, points, indices)
    return stage


def take(draws: Array, index: Array) -> Array:
    """Stored draws by index. An index with two axes picks a draw for each unit."""
    return draws[index] if index.ndim == 1 else draws[index, np.arange(index.shape[1])]
