"""Evidence that a stage was made by the user's code as it now stands.

No fingerprint sees what a function reads from a file or from its environment. So a stage from a
cache or a worker carries what those functions returned at a few points, to be compared here.
"""

import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.extending import is_jitted

from melding.arrays import Array, Values, columns_of, count_of
from melding.core.plan import Node
from melding.model.density import Density
from melding.model.part import Length, Part
from melding.model.submodel import PythonPart
from melding.model.supports import Layout, Real

POINTS, TRIAL = 8, Length(draws=20, warmup=0)
STRETCH = 3.0  # As many points again lie this much further out, where a bound may have moved.


class Evidence(NamedTuple):
    points: list[dict[str, Any]]
    outcomes: list[Any]  # Numbers, or the name of the error that was raised instead.
    trial: Any  # The same for a short run of the user's own sampler.


def gather(node: Node, values: Values, trial: bool) -> Evidence:
    """`values` are a few draws of the variables that the stage saw."""
    points: list[dict[str, Any]] = []
    if not node.is_drawn:
        for rows in (values, _stretched(values, node.model.supports)):
            points += [{k: v[row] for k, v in rows.items()} for row in range(count_of(values))]
    tried = _outcome(partial(_trial, node.model)) if trial and node.is_drawn else None
    return Evidence(points, _outcomes(node, points), tried)


def is_verified(node: Node, evidence: Evidence) -> bool:
    """For a cache. A sampler that is random of itself, or cannot run briefly, is never verified."""
    if node.is_drawn:
        return not isinstance(evidence.trial, str) and _same(
            _outcome(partial(_trial, node.model)), evidence.trial
        )
    return all(map(_same, _outcomes(node, evidence.points), evidence.outcomes))


def is_contradicted(node: Node, evidence: Evidence) -> bool:
    """For a worker. A density that is random proves nothing, and has a warning of its own."""
    here = _outcomes(node, evidence.points)
    if all(map(_same, here, evidence.outcomes)):
        return False
    return all(map(_same, here, _outcomes(node, evidence.points)))


def _trial(part: Part) -> Array:
    """A few draws from the user's own sampler, always from the same random numbers."""
    if not isinstance(part, PythonPart):  # A program reads nothing that its fingerprint misses.
        return np.zeros(0)
    return columns_of(part.draw_units(TRIAL, {0: np.random.default_rng(0)}))


def _stretched(values: Values, supports: Mapping[str, Real | None]) -> Values:
    layout = Layout({k: s for k, s in supports.items() if k in values and type(s) is Real})
    points = layout.unconstrain(layout.pack(values, count_of(values)))
    points = np.nan_to_num(points).clip(-1e100, 1e100)
    further = points + (STRETCH - 1) * (points - points.mean(axis=0))
    stretched, log_jacobians = layout.constrain(further)
    return values | stretched if np.isfinite(log_jacobians).all() else values


def _outcomes(node: Node, points: list[dict[str, Any]]) -> list[Any]:
    """Earlier stages' densities count too, as a tempered or joint merge evaluates them."""
    densities: list[Density] = []
    for stage in node.walk():
        densities += [term.density for term in stage.terms]
        if stage.model.declares_supports and not stage.model.why_no_density(()):
            model = stage.model.conditional({}, np.random.default_rng(0), 0)
            densities += filter(
                None, [model.terms[0].density, model.unit_density, *model.derived.values()]
            )
    return [
        _outcome(partial(density, deepcopy(point)))
        for density in densities
        for point in points
        # Compiled code reads nothing that its fingerprint misses.
        if not is_jitted(density.function) and set(density.variables) <= point.keys()
    ]


def _outcome(function: Callable[[], Any]) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return np.asarray(function(), float)
    except Exception as error:  # It need not be defined at a made-up point, but must fail alike.
        return type(error).__name__


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return str(first) == str(second)
    return first.shape == second.shape and np.allclose(first, second, 1e-7, 1e-7, equal_nan=True)
