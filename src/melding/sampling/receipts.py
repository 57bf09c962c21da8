"""Evidence that a stage was made by the user's code as it now stands.

A worker may hold an older copy of a module, and a cache's key cannot see all that a function
reads. So each stage carries the values of its densities at a few points, and those are computed
again here before the stage is believed.
"""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from melding.arrays import Array, Values, count_of
from melding.model.density import Density
from melding.model.supports import Layout, Real
from melding.runtime.fingerprint import fingerprint
from melding.runtime.stale import same, uncompiled

from .plan import Node

POINTS = 8
STRETCH = 3.0  # As many points again lie this much further out, where a bound may have moved.


class Receipt(NamedTuple):
    points: list[dict[str, Any]]
    values: Array


def _densities(node: Node) -> list[Density]:
    """Those of earlier stages count too, as a tempered merge evaluates them."""
    return [
        d
        for part in node.walk()
        for d in (*part.model.densities(), *(t.density for t in part.terms))
    ]


def code_print(node: Node) -> str | None:
    """A fingerprint of the stage's functions alone, if they have one."""
    try:
        return fingerprint(
            [d.function for d in (*node.model.densities(), *(t.density for t in node.terms))]
        )
    except Exception:
        return None


def make_receipt(node: Node, values: Values) -> Receipt:
    """`values` are a few draws of the variables that the stage saw."""
    read = {name for density in _densities(node) for name in density.variables}
    values = {name: draws for name, draws in values.items() if name in read}
    points: list[dict[str, Any]] = []
    if values:
        for rows in (values, _stretched(values, node.model.supports)):
            points += [{k: v[row] for k, v in rows.items()} for row in range(count_of(values))]
    return Receipt(points, _evaluate(node, points))


def is_current(node: Node, receipt: Receipt) -> bool:
    found = _evaluate(node, receipt.points)
    # What is random, as a sampler with a generator of its own is, cannot be checked this way.
    return same(found, receipt.values) or not same(found, _evaluate(node, receipt.points))


def _stretched(values: Values, supports: Mapping[str, Real | None]) -> Values:
    layout = Layout({k: s for k, s in supports.items() if k in values and type(s) is Real})
    points = np.nan_to_num(layout.unconstrain(layout.pack(values, count_of(values)))).clip(
        -1e100, 1e100
    )
    stretched, log_jacobians = layout.constrain(
        points + (STRETCH - 1) * (points - points.mean(axis=0))
    )
    return values | stretched if np.isfinite(log_jacobians).all() else values


def _evaluate(node: Node, points: Sequence[Mapping[str, Any]]) -> Array:
    results = [node.model.trial()] if node.is_drawn else []
    for density in _densities(node):
        if not (points and set(density.variables) <= points[0].keys()):
            continue
        # As plain Python, compiled code reads today's globals. It is slow, so one point must do.
        plain = density.rebuilt(uncompiled)
        for point in points if plain is density else points[:1]:
            results.append(np.ravel(_value([plain, density], point)))
    return np.concatenate([np.zeros(0), *results])


def _value(versions: Sequence[Density], point: Mapping[str, Any]) -> Array:
    for density in versions:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                return np.asarray(density({k: copy(v) for k, v in point.items()}), float)
        except Exception:
            continue
    return np.array(np.nan)
