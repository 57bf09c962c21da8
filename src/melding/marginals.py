"""Prior marginals: a submodel's prior on its links, with everything else integrated out."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from .density import Constant, Density, Packed
from .errors import MeldingError, listed
from .supports import Array, Layout, Real, Values, support_of
from .vectors import squared_distance

Supports = Mapping[str, Real]


class Marginal:
    """A distribution that can be asked about some of its variables."""

    estimated = False

    def over(self, names: Sequence[str]) -> list[Density] | None:
        """Densities whose product is the marginal of `names`, or None if it is not known."""
        raise NotImplementedError

    def draw(self, supports: Supports, count: int, rng: np.random.Generator) -> Values | None:
        """Independent draws of these variables, or None if it cannot make them."""
        return None

    def as_normal(self, supports: Supports) -> "Normal | None":
        """The marginal of these variables, if it is exactly normal."""
        return None

    def renamed(self, names: Mapping[str, str]) -> "Marginal":
        raise NotImplementedError

    def complaint(self, values: Values) -> str | None:
        """Why the density cannot be trusted at these draws, if it cannot."""
        return None


@njit(cache=True)
def _normal_log_density(x: Array, mean: Array, whitener: Array, constant: float) -> float:
    return constant - squared_distance(x, mean, whitener) / 2


def _normal_log_densities(x: Array, mean: Array, whitener: Array, constant: float) -> Array:
    return constant - np.square((x - mean) @ whitener.T).sum(axis=-1) / 2


class Normal(Marginal):
    """A joint normal distribution of named variables.

    Args:
        mean: The mean of each variable, which also gives its shape.
        covariance: The covariance of the variables, flattened and joined in that order.
    """

    def __init__(self, mean: Mapping[str, ArrayLike], covariance: ArrayLike) -> None:
        self.mean = {name: np.asarray(value, float) for name, value in mean.items()}
        self._layout = Layout({name: Real(value.shape) for name, value in self.mean.items()})
        self._centre = self._layout.pack(self.mean, 1)[0]
        self.covariance = np.atleast_2d(np.asarray(covariance, float))
        size = self._layout.size
        if self.covariance.shape != (size, size):
            raise MeldingError(
                f"the covariance of {listed(mean)} must be {size} by {size}; "
                f"found {self.covariance.shape}"
            )
        symmetric = np.allclose(self.covariance, self.covariance.T)
        if not (symmetric and np.linalg.eigvalsh(self.covariance)[0] > 0):
            raise MeldingError(f"the covariance of {listed(mean)} is not positive definite")

    def __repr__(self) -> str:
        mean = {name: value.round(4).tolist() for name, value in self.mean.items()}
        return f"Normal({mean}, {self.covariance.round(4).tolist()})"

    @classmethod
    def fit(cls, draws: Mapping[str, Array]) -> "Normal":
        """The normal with the mean and covariance of `draws`, whose first axis is the draw."""
        layout = Layout({name: support_of(values) for name, values in draws.items()})
        rows = layout.pack(draws, len(next(iter(draws.values()))))
        return cls({name: values.mean(axis=0) for name, values in draws.items()}, np.cov(rows.T))

    def over(self, names: Sequence[str]) -> list[Density] | None:
        part = self._part(names)
        if part is None:
            return None
        factor = np.linalg.cholesky(part.covariance)
        constant = -np.log(np.diag(factor) * np.sqrt(2 * np.pi)).sum()
        arguments = {
            "x": Packed(tuple(names)),
            "mean": Constant(part._centre),
            "whitener": Constant(np.ascontiguousarray(np.linalg.inv(factor))),
            "constant": Constant(float(constant)),
        }
        label = f"the normal density of {listed(names)}"
        return [Density(_normal_log_density, arguments, label, _normal_log_densities)]  # type: ignore[arg-type]

    def _part(self, names: Collection[str]) -> "Normal | None":
        if not set(names) <= set(self.mean):
            return None
        slots = np.concatenate([self._layout.slots[name] for name in names])
        return Normal({n: self.mean[n] for n in names}, self.covariance[np.ix_(slots, slots)])

    def as_normal(self, supports: Supports) -> "Normal | None":
        return self._part(supports)

    def draw(self, supports: Supports, count: int, rng: np.random.Generator) -> Values:
        rows = rng.multivariate_normal(self._centre, self.covariance, count, method="cholesky")
        return {name: v for name, v in self._layout.unpack(rows).items() if name in supports}

    def renamed(self, names: Mapping[str, str]) -> "Normal":
        return Normal({names.get(k, k): value for k, value in self.mean.items()}, self.covariance)


def normal_product(powers: Sequence[tuple[float, Normal]]) -> Normal | None:
    """The normal proportional to a product of powers of normals, or None if there is none.

    Precisions add, so a zero exponent needs no special case.
    """
    layout = Layout({k: s for _, normal in powers for k, s in normal._layout.supports.items()})
    precision, shift = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
    for exponent, normal in powers:
        slots = np.concatenate([layout.slots[name] for name in normal.mean])
        own = exponent * np.linalg.inv(normal.covariance)
        precision[np.ix_(slots, slots)] += own
        shift[slots] += own @ normal._centre
    if np.linalg.eigvalsh(precision)[0] <= 0:
        return None
    covariance = np.linalg.inv(precision)
    mean = {name: rows[0] for name, rows in layout.unpack((covariance @ shift)[None]).items()}
    return Normal(mean, (covariance + covariance.T) / 2)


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
    if isinstance(given, Marginal):
        marginal = given
    elif isinstance(given, Mapping):
        marginal = _Independent({name: part(name, source) for name, source in given.items()})
    elif hasattr(given, "rvs"):
        raise MeldingError(f"{label} must name its link, as in {{'phi': distribution}}")
    else:
        functions = given if isinstance(given, list | tuple) else [given]
        marginal = _Functions([Density.bind(f, variables, data or {}, label) for f in functions])
    return marginal.renamed(rename) if rename else marginal
