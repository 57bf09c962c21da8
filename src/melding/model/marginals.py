"""Prior marginals: a submodel's prior on its links, with everything else integrated out.

The paper writes one as p_m(phi_m). A user may give it in several forms, which `as_marginal` reads.
"""

import dis
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial, singledispatch
from typing import Any

import numpy as np

from melding.arrays import Array, Values
from melding.errors import MeldingError

from . import families
from .agreement import Order
from .density import Argument, Constant, Density
from .normal import Normal, draw_normal, normal_density, normal_part
from .supports import Real

Supports = Mapping[str, Real]
_ONLY_RETURNING = {"RESUME", "LOAD_CONST", "LOAD_SMALL_INT", "RETURN_VALUE", "RETURN_CONST"}


class Marginal:
    """A distribution that can be asked about some of its variables."""

    variables: Collection[str]

    def over(self, names: Sequence[str]) -> list[Density] | None:
        """Densities whose product is the marginal of `names`, or None if it is not known."""
        raise NotImplementedError

    def draw(self, supports: Supports, count: int, rng: np.random.Generator) -> Values | None:
        """Independent draws of these variables, or None if it cannot make them."""
        return None

    def as_normal(self, supports: Supports) -> Normal | None:
        """The marginal of these variables, if it is exactly normal."""
        return None

    def renamed(self, names: Mapping[str, str]) -> "Marginal":
        raise NotImplementedError

    def within(self, supports: Supports) -> "Marginal":
        """The same marginal, knowing the bounds that the chain declares for its links."""
        return self

    def reordered(self, orders: Mapping[str, Order]) -> "Marginal":
        """The same marginal, of links that come in the chain's order and not its submodel's."""
        return _Reordered(self, orders) if orders else self


class _Reordered(Marginal):
    def __init__(self, own: Marginal, orders: Mapping[str, Order]) -> None:
        self.own, self.orders, self.variables = own, orders, own.variables

    def over(self, names: Sequence[str]) -> list[Density] | None:
        densities = self.own.over(names)
        return densities and list(map(self._reordered, densities))

    def _reordered(self, density: Density) -> Density:
        def in_own_order(many: bool, /, **values: Any) -> Any:
            values |= {k: self.orders[k].to_own(values[k]) for k in values.keys() & self.orders}
            if many and density.vectorised:
                return density.vectorised(**density.keywords(values, axes=1))
            return density(values)

        arguments = {name: name for name in density.variables}
        vectorised = partial(in_own_order, True) if density.vectorised else None
        return Density(partial(in_own_order, False), arguments, density.label, vectorised)


class NormalMarginal(Marginal):
    def __init__(self, normal: Normal) -> None:
        self.normal, self.variables = normal, list(normal.mean)

    def over(self, names: Sequence[str]) -> list[Density] | None:
        part = normal_part(self.normal, names)
        return [normal_density(part)] if part else None

    def draw(self, supports: Supports, count: int, rng: np.random.Generator) -> Values:
        return {k: v for k, v in draw_normal(self.normal, count, rng).items() if k in supports}

    def as_normal(self, supports: Supports) -> Normal | None:
        return normal_part(self.normal, supports)

    def renamed(self, names: Mapping[str, str]) -> Marginal:
        mean = {names.get(name, name): value for name, value in self.normal.mean.items()}
        return NormalMarginal(Normal(mean, self.normal.covariance))


class _Functions(Marginal):
    """Log densities, each for the set of variables that it takes."""

    def __init__(self, densities: Sequence[Density]) -> None:
        self.densities = densities
        self.variables = [name for density in densities for name in density.variables]

    def over(self, names: Sequence[str]) -> list[Density] | None:
        return next(([d] for d in self.densities if set(d.variables) == set(names)), None)

    def renamed(self, names: Mapping[str, str]) -> Marginal:
        return _Functions([density.renamed(names) for density in self.densities])


def _summed(log_density: Callable[[Any], Array], axes: int, x: Any) -> Any:
    terms = np.asarray(log_density(x))
    if terms.size > np.size(x):
        raise MeldingError(f"it describes {terms.size} values, and the link has {np.size(x)}")
    return terms.reshape(*np.shape(x)[:axes], -1).sum(axis=-1)


def _on_simplex(log_density: Callable[[Any], Array], x: Array) -> Any:
    """Scipy refuses shares that do not sum to one, even if they were only rounded in a file."""
    possible = abs(np.sum(x) - 1) < 0.01 and np.min(x) >= 0
    return log_density(x / np.sum(x)) if possible else -np.inf


def _level(name: str, value: float, label: str) -> Density:
    """A flat density, compiled so that it does not slow a compiled merge."""
    arguments: dict[str, Argument] = {"x": name, "value": Constant(value)}
    return Density(families.log_flat, arguments, label, lambda x, value: np.full(len(x), value))


def _bound(
    function: Any, variables: Collection[str], data: Mapping[str, Any], label: str
) -> Density:
    """A function that does nothing but return a number, such as `lambda theta: 0.0`, is flat."""
    density = Density.bind(function, variables, data, label)
    if inspect.isfunction(function) and len(density.variables) == 1 and not density.per_unit:
        steps = {step.opname for step in dis.get_instructions(function)}
        if steps <= _ONLY_RETURNING:
            value = density(dict.fromkeys(density.variables))
            if isinstance(value, int | float):
                return _level(density.variables[0], float(value), label)
    return density


def _from_scipy(name: str, source: Any, label: str) -> Density:
    # The newer discrete distributions have both methods, and their density is infinite.
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(source).__mro__)
    method = source.logpmf if discrete or not hasattr(source, "logpdf") else source.logpdf
    kind = type(source).__name__
    if getattr(source, "numargs", 0):
        raise MeldingError(f"{label} must have its parameters, as in stats.gamma(2); found none")
    if kind == "dirichlet_frozen":
        method = partial(_on_simplex, method)
    one, many = (partial(_summed, method, axes) for axes in (0, 1))
    if getattr(source, "is_flat", False):
        return _level(name, 0.0, label)
    draws_first = hasattr(source, "dist") or hasattr(source, "icdf") or kind.startswith("multi")
    if not draws_first:  # It wants its draws along some other axis, so it gets one at a time.
        return Density(one, {"x": name}, label)
    function: Callable[..., float] = one
    arguments: dict[str, Argument] = {"x": name}
    if constants := families.arguments_for(source):
        function = families.log_density
    elif constants := families.multivariate_arguments_for(source):
        function = families.log_multivariate_normal
    arguments |= {key: Constant(value) for key, value in (constants or {}).items()}
    return Density(function, arguments, label, lambda x, **_: many(x), unsummed=method)


class _Independent(Marginal):
    """One density for each variable, with the scipy distribution behind it where there is one."""

    def __init__(self, parts: Mapping[str, tuple[Density, Any]]) -> None:
        self.parts, self.variables = parts, list(parts)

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


@singledispatch
def marginal_of(given: object) -> Marginal | None:
    """A class that describes a marginal registers here what evaluates it."""
    return NormalMarginal(given) if isinstance(given, Normal) else None


def as_marginal(
    given: Any, owner: str, variables: Collection[str], data: Mapping[str, Any]
) -> Marginal | None:
    """Read any of the forms that `prior_marginal` may take."""
    label = f"the prior marginal of '{owner}'"

    def part(name: str, source: Any) -> tuple[Density, Any]:
        if hasattr(source, "logpdf") or hasattr(source, "logpmf"):
            return _from_scipy(name, source, label), source
        return _bound(source, [name], data, label), None

    if given is None or marginal_of(given):
        return marginal_of(given)
    if isinstance(given, Mapping):
        return _Independent({name: part(name, source) for name, source in given.items()})
    if hasattr(given, "rvs"):
        raise MeldingError(f"{label} must name its link, as in {{'phi': distribution}}")
    functions = given if isinstance(given, list | tuple) else [given]
    return _Functions([_bound(function, variables, data, label) for function in functions])
