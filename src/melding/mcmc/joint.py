"""The joint sampler: ordinary MCMC on the product of several submodels' densities.

With every submodel it samples the melded posterior itself, and uses no stored draw. With some, it
is a merge in which a side is sampled again beside the merging submodel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from numba import njit

from melding.arrays import Array, Values, columns_of
from melding.core.plan import Node, Side
from melding.core.stages import Stages
from melding.core.target import Stored
from melding.errors import listed
from melding.model.chain import BoundChain
from melding.model.density import Density, Term
from melding.model.marginals import Supports
from melding.model.part import Conditional, Update
from melding.model.supports import Integer, Layout, Real

from .assisted import Record
from .plane import Plane
from .treatments import Treatment


class Joined(Treatment):
    """The side's submodels are sampled with the merging one, under their own densities."""

    name, proposes, moves, uses_draws = "joint", False, True, False

    def stored(self, stages: Stages[Record], node: Node, side: Side, replicate: int) -> Stored:
        if (side.stage, replicate) not in stages.finished:  # It may need no earlier stage.
            return Stored(side.name, {})
        links = stages.chain.names([side.link, *stages.chain.links_within(side.stage.span)])
        return Stored(side.name, stages.collect(side.stage, replicate, links))

    def submodels(self, side: Side, links: Values, rng: np.random.Generator) -> list[Conditional]:
        """Each has the factors of the pool that its stage had. `links` show a program shapes."""
        models = {node: node.model.conditional(links, rng, 0) for node in side.stage.walk()}
        return [replace(model, terms=[*model.terms, *node.terms]) for node, model in models.items()]

    def planes(self, side: Side, links: Values) -> list[list[str]]:
        """A program states the constraints of a simplex, say, only by a density of zero."""
        programs = [node.model for node in side.stage.walk() if not node.model.declares_supports]
        return [[name] for name in links if any(name in part.supports for part in programs)]


def why_not_joint(chain: BoundChain, top: Node, side: Side) -> str:
    """What keeps a side from being sampled with the stage above it. Empty if nothing does."""
    inside = chain.links_within(top.span)
    if top.is_junction and not side.neighbour.fixed:  # Several sides cannot each derive one link.
        reason = top.model.why_no_density(side.names) or side.neighbour.why_no_density(side.names)
        if reason:
            return reason
    for node in (top, *side.stage.walk()):
        links = chain.names(j for j in chain.links_of(node.position) if j in inside)
        # A submodel that declares its variables may also derive its link from them.
        reason = node.model.why_no_density([] if node.model.declares_supports else links)
        if reason and not node.model.fixed:
            return reason
    return ""


def as_one(models: Sequence[Conditional], start: Mapping[str, Any]) -> Conditional:
    """One submodel that has all their variables, and the product of their densities."""
    supports, derived = common_supports(models), derived_of(models)
    terms = [model.terms[0] for model in models]
    terms += [term for model in models for term in model.terms[1:]]
    terms += bounds_terms({name: supports[name] for name in derived if name in supports})
    initial = {name: value for model in models for name, value in model.initial.items()}
    reports = [model.report for model in models if model.report]
    return Conditional(
        supports,
        terms,
        models[0].unit_density,
        derived,
        initial | dict(start),
        _all_updates([model.update for model in models if model.update]),
        partial(reduce, lambda values, report: report(values), reports) if reports else None,
        lambda: "; ".join(filter(None, (model.explain() for model in models))),
    )


def common_supports(models: Sequence[Conditional]) -> dict[str, Real]:
    """Each variable ranges over what every submodel that declares it allows."""
    supports: dict[str, Real] = {}
    for model in models:
        for name, support in model.parameters.items():
            other = supports.get(name, support)
            whole = isinstance(support, Integer) or isinstance(other, Integer)
            supports[name] = (Integer if whole else Real)(
                support.shape,
                lower=np.maximum(support.lower, other.lower),
                upper=np.minimum(support.upper, other.upper),
            )
    return supports


def derived_of(models: Sequence[Conditional]) -> dict[str, Density]:
    """Each comes after those that it is computed from."""
    derived = {name: function for model in models for name, function in model.derived.items()}
    order = TopologicalSorter({name: function.variables for name, function in derived.items()})
    return {name: derived[name] for name in order.static_order() if name in derived}


def on_plane(model: Conditional, draws: Values) -> Conditional:
    """Where `draws` obey linear constraints, sample the free elements and derive the rest."""
    layout = Layout({name: model.parameters[name] for name in draws})
    rows = columns_of(draws).astype(float)
    if layout.bounds[2].any() or len(np.unique(rows, axis=0)) <= 2 * layout.size:
        return model
    plane = Plane.through(rows)
    if plane.is_whole_space or draws.keys() & model.derived.keys():
        return model
    source = f"the free elements of {listed(draws)}"
    lower, upper, _ = layout.bounds[:, plane.free]
    start = layout.pack({k: model.initial.get(k, v[-1]) for k, v in draws.items()}, 1)[0]
    derived = {name: plane.elements(source, slots) for name, slots in layout.slots.items()}
    return replace(
        model,
        parameters={source: Real(len(lower), lower=lower, upper=upper), **model.parameters},
        derived={**derived, **model.derived},
        initial={**model.initial, source: start[plane.free]},
        terms=[*model.terms, *bounds_terms(layout.supports)],
    )


def _all_updates(updates: Sequence[Update]) -> Update | None:
    """Given the links, each program's nodes are independent of the others'."""
    if not updates:
        return None
    functions = [update.function for update in updates]

    def update_each(**values: Any) -> Array:
        return np.concatenate([function(values) for function in functions])

    arguments = {name: name for function in functions for name in function.variables}
    returns = {name: size for function in functions for name, size in function.returns.items()}
    return Update(
        Density(update_each, arguments, "the programs' samplers", returns=returns),
        all(update.reversible for update in updates),
        [name for update in updates for name in update.rigid],
    )


def bounds_terms(supports: Supports) -> list[Term]:
    """A factor that is zero outside these bounds, for where no change of variables keeps them."""
    bounded = {name: s for name, s in supports.items() if np.isfinite(s.limits).any()}
    density = Density.of_vector(_log_inside, bounded, "the bounds", bounds=Layout(bounded).bounds)
    return [Term(1, density)] if bounded else []


@njit(cache=True)
def _log_inside(x: Array, bounds: Array) -> float:
    for i in range(len(x)):
        if not bounds[0, i] <= x[i] <= bounds[1, i]:
            return -np.inf
    return 0.0
