"""The forms in which a user may give `prior_marginal`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from melding.arrays import Array, Values
from melding.errors import MeldingError

from .density import Density
from .estimated import EstimatedMarginal, KernelEstimate
from .marginals import Marginal, NormalMarginal, Supports
from .normal import Normal


class _Functions(Marginal):
    """Log densities, each for the set of variables that it takes."""

    def __init__(self, densities: Sequence[Density]) -> None:
        self.densities = densities

    def over(self, names: Sequence[str]) -> list[Density] | None:
        return next(([d] for d in self.densities if set(d.variables) == set(names)), None)

    def renamed(self, names: Mapping[str, str]) -> Marginal:
        return _Functions([density.renamed(names) for density in self.densities])


def _summed(log_density: Callable[[Any], Array], axes: int, x: Any) -> Any:
    terms = np.asarray(log_density(x))
    return terms.reshape(*terms.shape[:axes], -1).sum(axis=-1)


class _Independent(Marginal):
    """One density for each variable, with the scipy distribution behind it where there is one."""

    def __init__(self, parts: Mapping[str, tuple[Density, Any]]) -> None:
        self.parts = parts

    def over(self, names: Sequence[str]) -> list[Density] | None:
        known = set(names) <= set(self.parts)
        return [self.parts[name][0] for name in names] if known else None

    def draw(self, supports: Supports, count: int, rng: np.random.Generator) -> Values | None:
        sources = {name: self.parts[name][1] for name in supports}
        if not all(hasattr(source, "rvs") for source in sources.values()):
            return None
        values = {}
        for name, source in sources.items():
            shape = (count, *supports[name].shape)
            size = shape if hasattr(source, "dist") else count  # Only univariate ones broadcast.
            values[name] = source.rvs(size=size, random_state=rng).reshape(shape)
        return values

    def as_normal(self, supports: Supports) -> Normal | None:
        mean, variances = {}, []
        for name, support in supports.items():
            source = self.parts[name][1]
            if getattr(getattr(source, "dist", None), "name", None) != "norm":
                return None
            mean[name] = np.broadcast_to(source.mean(), support.shape)
            variances += [np.broadcast_to(source.var(), support.shape).ravel()]
        return Normal(mean, np.diag(np.concatenate(variances)))

    def renamed(self, names: Mapping[str, str]) -> Marginal:
        items = self.parts.items()
        return _Independent({names.get(k, k): (d.renamed(names), s) for k, (d, s) in items})


def as_marginal(
    given: Any,
    owner: str,
    variables: Collection[str],
    data: Mapping[str, Any] | None = None,
    rename: Mapping[str, str] | None = None,
) -> Marginal | None:
    """Read any of the forms that `prior_marginal` may take."""
    label = f"the prior marginal of '{owner}'"

    def part(name: str, source: Any) -> tuple[Density, Any]:
        method = getattr(source, "logpdf", None) or getattr(source, "logpmf", None)
        if method is None:
            return Density.bind(source, [name], data or {}, label), None
        one, many = (partial(_summed, method, axes) for axes in (0, 1))
        return Density(one, {"x": name}, label, many), source

    if given is None:
        return None
    marginal: Marginal
    if isinstance(given, Normal):
        marginal = NormalMarginal(given)
    elif isinstance(given, EstimatedMarginal):
        marginal = KernelEstimate(given)
    elif isinstance(given, Mapping):
        marginal = _Independent({name: part(name, source) for name, source in given.items()})
    elif hasattr(given, "rvs"):
        raise MeldingError(f"{label} must name its link, as in {{'phi': distribution}}")
    else:
        functions = given if isinstance(given, list | tuple) else [given]
        marginal = _Functions([Density.bind(f, variables, data or {}, label) for f in functions])
    return marginal.renamed(rename) if rename else marginal
