"""Submodels written in Python."""

import keyword
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numba.extending import is_jitted

from melding.arrays import Array, Values, as_integers_if_whole, as_numbers
from melding.errors import MeldingError, check_dict, check_name, listed

from .density import Density, Term
from .marginals import Marginal, as_marginal
from .part import Conditional, Length, Model, Part, part_of
from .supports import Integer, Real


@dataclass(eq=False)
class Submodel(Model):
    """A Bayesian model written in Python.

    Every function receives, by argument name, the parameters and data that it asks for. When
    the densities are compiled with `numba.njit`, so is the sampling loop.

    Args:
        name: Identifies the submodel in messages, in results and in the spawning of seeds.
        parameters: The support of each parameter, links included.
        log_density: The log of prior times likelihood, up to a constant.
        data: Values for the functions' other arguments.
        prior_marginal: The prior of the links, needed only where the pool does not cancel it.
            A function of the links; a list of such functions, for different sets of links; a
            dict from independent links to scipy distributions, or to functions that take them by
            name; a `Normal`; or an `EstimatedMarginal`. A linear pool needs them normalised.
        derived: Functions of the parameters, by name. They may be links.
        gradient: The gradient of `log_density` as one flat array. It turns on HMC, in three
            dimensions or more.
        gradient_of: The parameters that the gradient covers, in order. By default, all.
        initial: Starting values, for when random ones have zero density.
        sampler: A function `(rng, draws, warmup, ...)` that returns a dict of draws from the
            subposterior, in place of the library's kernel. With an argument `unit` it draws
            that unit alone. With `cache`, it is also asked for 20 draws with no warm-up, to
            check that cached results came from the same code.
        units: The number of units, along every variable's first axis, if they are independent
            in the subposterior. A neighbour then proposes them one at a time.
        unit_log_density: The terms of `log_density` that involve the links of one `unit`. It
            makes a sweep over a neighbour's units cost linear time. Integer arrays reach it as
            floats.
        thin: Sweeps for each draw of this submodel's stage, on top of `sample`'s own `thin`.
        rename: The names that variables have in the chain, where those differ.
    """

    name: str
    parameters: Mapping[str, Real]
    log_density: Callable[..., float] | None = None
    _: KW_ONLY
    data: Mapping[str, Any] = field(default_factory=dict)
    prior_marginal: Any = None
    derived: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    gradient: Callable[..., Array] | None = None
    gradient_of: Sequence[str] | None = None
    initial: Mapping[str, Any] = field(default_factory=dict)
    sampler: Callable[..., Values] | None = None
    units: int | None = None
    unit_log_density: Callable[..., float] | None = None
    thin: int = 1
    rename: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_name(self.name)
        for role in ("parameters", "data", "derived", "initial", "rename"):
            check_dict(getattr(self, role), f"`{role}` of '{self.name}'")
        for name, support in self.parameters.items():
            if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
                raise MeldingError(f"{name!r} in '{self.name}' cannot be an argument's name")
            if not isinstance(support, Real):
                raise MeldingError(
                    f"the parameter '{name}' of '{self.name}' needs a support such as "
                    f"melding.Real() or melding.Integer(); found {support!r}"
                )
            if self.units and support.shape[:1] != (self.units,):
                raise MeldingError(
                    f"'{self.name}' has {self.units} units, so they must be the first axis of "
                    f"'{name}'; found the shape {support.shape}"
                )
        twice = set(self.parameters) & {*self.data, *self.derived}
        if twice:
            raise MeldingError(f"'{self.name}' defines {listed(sorted(twice))} twice")
        mentioned = {*self.initial, *self.rename, *(self.gradient_of or ())}
        unknown = mentioned - {*self.parameters, *self.derived}
        if unknown:
            raise MeldingError(f"'{self.name}' has no parameter {listed(sorted(unknown))}")
        if len(self.supports) < len(self.parameters) + len(self.derived):
            raise MeldingError(f"`rename` gives two variables of '{self.name}' one name")
        for name in self.initial.keys() & self.parameters.keys():
            shape = self.parameters[name].shape
            try:
                np.broadcast_to(self.initial[name], shape)
            except ValueError:
                raise MeldingError(
                    f"the initial '{name}' of '{self.name}' must have the shape {shape}"
                ) from None
        PythonPart(self)  # Binding now reports a misspelt argument where it was written.

    def __repr__(self) -> str:
        return f"Submodel({self.name!r}: {listed(self.supports)})"

    @property
    def supports(self) -> Mapping[str, Real | None]:
        declared = {**self.parameters, **dict.fromkeys(self.derived)}
        return {self.rename.get(name, name): support for name, support in declared.items()}


@part_of.register(Submodel)
class PythonPart(Part):
    declares_supports = True

    def __init__(self, model: Submodel) -> None:
        super().__init__(model)
        self._model = model
        self.is_plain = bool(model.log_density and not is_jitted(model.log_density))
        self._conditional = self._bind_all()
        self._sampler = self._bind(model.sampler, "sampler", ("rng", "draws", "warmup"))
        self.draws_itself = self._sampler is not None
        self.draws_by_unit = bool(self._sampler and self._sampler.per_unit)
        if model.sampler and model.derived:
            raise MeldingError(
                f"'{self.name}' has its own sampler, which must return derived quantities too; "
                "list them among the parameters"
            )
        if self.draws_by_unit and not self.units:
            raise MeldingError(f"the sampler of '{self.name}' takes a unit, so give `units`")

    def marginal(self) -> Marginal | None:
        model = self._model
        variables = [*model.parameters, *model.derived]
        marginal = as_marginal(model.prior_marginal, self.name, variables, model.data)
        return marginal and marginal.renamed(model.rename)

    def why_no_density(self, links: Collection[str]) -> str:
        if self._conditional and set(links) <= set(self._conditional.parameters):
            return ""
        return super().why_no_density(links)

    def conditional(self, given: Values, rng: np.random.Generator, replicate: int) -> Conditional:
        if self._conditional is None:
            raise MeldingError(f"'{self.name}' needs a log density or a sampler")
        return self._conditional

    def draw(self, length: Length, rng: np.random.Generator, replicate: int) -> Values:
        if self.draws_by_unit:
            return self.draw_units(length, dict(enumerate(rng.spawn(self.units or 0))))
        return self._call_sampler(length, rng, 0)

    def draw_units(self, length: Length, streams: Mapping[int, np.random.Generator]) -> Values:
        """Some units side by side, each from its own stream of random numbers."""
        drawn = [self._call_sampler(length, rng, unit) for unit, rng in streams.items()]
        return {name: np.stack([unit[name] for unit in drawn], axis=1) for name in drawn[0]}

    def _call_sampler(self, length: Length, rng: np.random.Generator, unit: int) -> Values:
        assert self._sampler
        count, label = length.draws * length.thin, self._sampler.label
        data = self._sampler.keywords({}, unit)
        drawn = self._sampler.function(rng=rng, draws=count, warmup=length.warmup, **data)
        if not hasattr(drawn, "get"):
            raise MeldingError(f"{label} must return a dict of draws; found {type(drawn).__name__}")
        values = {}
        for name, support in self._model.parameters.items():
            expected = (count, *support.shape[self.draws_by_unit :])
            found = np.shape(drawn[name]) if name in drawn else "nothing"
            if found != expected:
                raise MeldingError(
                    f"{label} must return '{name}' with shape {expected}; found {found}"
                )
            values[name] = as_numbers(drawn[name])[:: length.thin]
            if isinstance(support, Integer):
                values[name] = as_integers_if_whole(values[name])
        return self._in_chain(values)

    def _bind(self, function: Any, role: str, reserved: Sequence[str] = ()) -> Density | None:
        if function is None:
            return None
        model, label = self._model, f"the {role} of '{self.name}'"
        variables = () if reserved else model.parameters
        return Density.bind(function, variables, model.data, label, reserved).renamed(model.rename)

    def _in_chain(self, by_name: Mapping[str, Any]) -> dict[str, Any]:
        return {self._model.rename.get(name, name): value for name, value in by_name.items()}

    def _bind_all(self) -> Conditional | None:
        model = self._model
        log_density = self._bind(model.log_density, "log density")
        derived = {name: self._bind(f, f"quantity '{name}'") for name, f in model.derived.items()}
        if log_density is None:
            return None
        parameters = self._in_chain(model.parameters)
        gradient = self._bind(model.gradient, "gradient")
        if gradient:
            covered = self._in_chain(dict.fromkeys(model.gradient_of or model.parameters))
            log_density = log_density.with_gradient(gradient, {k: parameters[k] for k in covered})
        return Conditional(
            parameters,
            [Term(1, log_density)],
            self._bind(model.unit_log_density, "unit log density"),
            self._in_chain(derived),
            self._in_chain(model.initial),
        )
