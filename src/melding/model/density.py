"""A user's function, tied by its argument names to variables and data."""

import inspect
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from melding.arrays import Array, Values, label_of
from melding.errors import MeldingError, listed

from .supports import Real

SIGN = "Check the sign: a log density is highest where values are most probable, unlike a loss."


class Constant(NamedTuple):
    """An argument that is data."""

    value: Any


class Packed(NamedTuple):
    """An argument that is several variables, flattened and joined into one vector."""

    names: tuple[str, ...]


# A string names a variable. None stands for the number of a unit.
Argument = str | Packed | Constant | None


@dataclass(frozen=True)
class Density:
    function: Callable[..., Any]
    arguments: Mapping[str, Argument]
    label: str
    # The same function for variables that have a leading axis of draws, if there is one.
    vectorised: Callable[..., Any] | None = None
    gradient: "Density | None" = None
    # For a gradient: the variables that its result has elements for, in order, with their sizes.
    returns: Mapping[str, int] = field(default_factory=dict)
    # For a named distribution of one variable: the terms that it sums, for many draws at once.
    unsummed: Callable[[Array], Array] | None = None

    @classmethod
    def bind(
        cls,
        function: Callable[..., Any],
        variables: Collection[str],
        data: Mapping[str, Any],
        label: str,
        reserved: Collection[str] = (),
    ) -> "Density":
        """Match each argument of `function` with a variable, a datum or the unit's number."""
        if not callable(function):
            raise MeldingError(f"{label} must be a function; found {type(function).__name__}")
        arguments: dict[str, Argument] = {}
        signature = inspect.signature(getattr(function, "py_func", function))
        for name, parameter in signature.parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                arguments |= {variable: variable for variable in variables}
            elif name in variables:
                arguments[name] = name
            elif name in data:
                arguments[name] = Constant(data[name])
            elif name == "unit":
                arguments[name] = None
            elif name not in reserved and parameter.default is parameter.empty:
                raise MeldingError(
                    f"{label} has an argument '{name}', which is neither among its variables "
                    f"({listed(variables)}) nor among its data ({listed(data)})"
                )
        return cls(function, arguments, label)

    @classmethod
    def of_vector(
        cls, function: Callable[..., Any], names: Iterable[str], label: str, **data: Any
    ) -> "Density":
        """For a function of `data` and of `x`, which is these variables laid end to end."""
        constants = {name: Constant(value) for name, value in data.items()}
        return cls(function, {"x": Packed(tuple(names)), **constants}, label)

    @property
    def variables(self) -> tuple[str, ...]:
        names: list[str] = []
        for argument in self.arguments.values():
            if isinstance(argument, str):
                names.append(argument)
            elif isinstance(argument, Packed):
                names += argument.names
        return tuple(names)

    @property
    def per_unit(self) -> bool:
        """Whether the function gives one unit's term, so that the density is a sum of calls."""
        return any(argument is None for argument in self.arguments.values())

    def splits_by_unit(self, draws: Values) -> bool:
        """Whether it is a sum with a term for each unit. Units are the second axis of `draws`."""
        if self.unsummed:
            few = draws[self.variables[0]][:2]
            with suppress(ValueError):  # Evaluating it will report the fault.
                return np.shape(self.unsummed(few))[:2] == few.shape[:2]
        return self.per_unit

    def renamed(self, names: Mapping[str, str]) -> "Density":
        def rename(argument: Argument) -> Argument:
            if isinstance(argument, Packed):
                return Packed(tuple(names.get(name, name) for name in argument.names))
            return names.get(argument, argument) if isinstance(argument, str) else argument

        return replace(
            self,
            arguments={key: rename(argument) for key, argument in self.arguments.items()},
            gradient=self.gradient and self.gradient.renamed(names),
            returns={names.get(name, name): size for name, size in self.returns.items()},
        )

    def with_gradient(self, gradient: "Density", of: Mapping[str, Real]) -> "Density":
        return replace(self, gradient=replace(gradient, returns={k: s.size for k, s in of.items()}))

    def where(self, point: Mapping[str, Any]) -> str:
        """The values of its variables, for a message."""
        with np.printoptions(precision=4, threshold=6):
            parts = (np.array2string(np.asarray(point[name])) for name in self.variables)
            return ", ".join(map("{}={}".format, self.variables, parts))

    def keywords(self, values: Mapping[str, Any], unit: int = 0, axes: int = 0) -> dict[str, Any]:
        """The function's arguments, from variables that have `axes` leading axes of draws."""

        def fill(argument: Argument) -> Any:
            if isinstance(argument, Packed):
                parts = [np.asarray(values[name], float) for name in argument.names]
                return np.concatenate([p.reshape(*p.shape[:axes], -1) for p in parts], axis=-1)
            if isinstance(argument, Constant):
                return argument.value
            return unit if argument is None else values[argument]

        return {keyword: fill(argument) for keyword, argument in self.arguments.items()}

    def __call__(self, values: Mapping[str, Any]) -> Any:
        if not self.per_unit:
            return self.function(**self.keywords(values))
        units = range(len(values[self.variables[0]]))
        return sum(self.function(**self.keywords(values, unit)) for unit in units)


@njit(cache=True)
def _zero() -> float:
    return 0.0


def flat_density(label: str) -> Density:
    return Density(_zero, {}, label)


class Term(NamedTuple):
    """A density raised to a power: one factor of a stage's target."""

    exponent: float
    density: Density


def not_a_number(
    densities: Sequence[Density],
    point: Mapping[str, Any],
    derived: Collection[Density] = (),
    works_elsewhere: bool = False,
) -> MeldingError:
    """The error that names the failing density and the point.

    One that `works_elsewhere` must be coping with any gaps in its data, so those get no blame.
    """
    culprit, fault = densities[0], "is NaN"
    for density in (*derived, *densities):
        try:
            with np.errstate(all="ignore"):
                value = density(point)
        except (ArithmeticError, ValueError, IndexError) as error:
            cause = str(error).partition("\n")[0]  # Numba adds a line about its own source.
            culprit, fault = density, f"raises {type(error).__name__} ({cause})"
            break
        if np.ndim(value) and density not in derived:
            return MeldingError(f"{density.label} must return one number; found {np.size(value)}")
        if not np.all(value < np.inf):
            culprit, fault = density, "is +inf" if np.any(value == np.inf) else "is NaN"
            break
    remedy = "Declare the parameter's bounds, or return -inf outside them."
    if culprit.vectorised or isinstance(culprit.function, partial):  # A named distribution.
        remedy = "Check its parameters, and that it has as many elements as the link."
    elif fault == "is +inf":
        remedy = (
            f"{SIGN} If it is right, declare bounds that exclude this point or, if stored draws "
            "were rounded to it, give them with more digits."
        )
    elif not works_elsewhere:
        remedy = _fault_in_data(culprit.keywords(point), fault) or remedy
    where = culprit.where(point).removesuffix(".")  # NumPy writes one as "1."
    return MeldingError(f"{culprit.label} {fault} at {where}. {remedy}")


def _fault_in_data(arguments: Mapping[str, Any], fault: str) -> str:
    shapes, gaps = [], []
    for name, value in arguments.items():
        with suppress(TypeError, ValueError):  # Data need not be numbers.
            array = np.asarray(0 if value is None else value, float)
            if array.ndim:
                shapes.append(f"'{name}' has {' by '.join(map(str, array.shape))}")
            gaps += [label_of(name, tuple(at)) for at in np.argwhere(np.isnan(array))[:1]]
    if shapes and re.search("IndexError|shape|broadcast|size|length|dimension|zip", fault):
        return f"Check the lengths of its arrays: {listed(shapes, 20)}."
    return f"Its data hold NaN, first at {listed(gaps)}. Remove or skip those." if gaps else ""
