"""Submodels written in Python, and what the samplers ask of any submodel."""

import keyword
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .density import Density
from .errors import MeldingError, listed
from .marginals import Marginal, as_marginal
from .stage import Length
from .supports import Array, Integer, Layout, Real, Values


@dataclass
class Conditional:
    """A submodel as a merge sees it, with variables under their names in the chain."""

    parameters: Mapping[str, Real]
    log_density: Density
    unit_log_density: Density | None = None
    gradient: Density | None = None
    gradient_of: Sequence[str] = ()
    derived: Mapping[str, Density] = field(default_factory=dict)
    initial: Mapping[str, Any] = field(default_factory=dict)
    # An engine's step for its own latent nodes, and the record of them that it kept.
    update: Density | None = None
    history: Callable[[Length], Values] | None = None

    def gradient_slots(self, own: Layout) -> Array:
        """Where the own parameters stand in the gradient. Empty if HMC does not apply."""
        usable = set(own.supports) <= set(self.gradient_of) and not own.bounds[2].any()
        # In one or two dimensions the independent proposal is cheaper than HMC.
        if not (self.gradient and usable and own.size > 2):
            return np.zeros(0, np.int64)
        slots = Layout({name: self.parameters[name] for name in self.gradient_of}).slots
        return np.concatenate([slots[name] for name in own.supports]).astype(np.int64)

    def derive(self, values: Values, count: int) -> Values:
        derived = {}
        for name, function in self.derived.items():
            rows = ({key: values[key][row] for key in function.variables} for row in range(count))
            derived[name] = np.array([function(row) for row in rows])
            if derived[name].dtype.kind == "f" and np.isnan(derived[name]).any():
                raise MeldingError(f"{function.label} is NaN for some draws")
        return derived


class Model:
    """What every kind of submodel offers to a chain."""

    name: str
    units: int | None = None
    thin: int = 1
    engine = "python"
    fixed = False  # Whether it is a single value, plugged in.
    draws_by_unit = False  # Whether `draw` makes one unit at a time.

    @property
    def supports(self) -> Mapping[str, Real | None]:
        """The names that may be links. None where only running the submodel tells the shape."""
        raise NotImplementedError

    @property
    def marginal(self) -> Marginal | None:
        raise NotImplementedError

    @property
    def draws_itself(self) -> bool:
        """Whether its subposterior comes from `draw`, and not from a merge with no sides."""
        return True

    def takes(self, names: Collection[str]) -> bool:
        """Whether it can evaluate its density at a neighbour's values of these variables."""
        return False

    def conditional(self, given: Values, rng: np.random.Generator) -> Conditional:
        """The submodel, ready for a merge whose stored draws are `given`."""
        raise NotImplementedError

    def draw(self, length: Length, rng: np.random.Generator, unit: int = 0) -> Values:
        """One chain from its subposterior."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Do once, before tasks start, whatever they would otherwise each do."""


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
            dict from independent links to scipy distributions or functions; a `Normal`; or an
            `EstimatedMarginal`. A linear pool needs them normalised.
        derived: Functions of the parameters, by name. They may be links.
        gradient: The gradient of `log_density` as one flat array. It turns on HMC.
        gradient_of: The parameters that the gradient covers, in order. By default, all.
        initial: Starting values, for when random ones have zero density.
        sampler: A function `(rng, draws, warmup, ...)` that returns a dict of draws from the
            subposterior, in place of the library's kernel. With an argument `unit` it draws
            that unit alone.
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
        if twice := set(self.parameters) & {*self.data, *self.derived}:
            raise MeldingError(f"'{self.name}' defines {listed(sorted(twice))} twice")
        mentioned = {*self.initial, *self.rename, *(self.gradient_of or ())}
        if unknown := mentioned - {*self.parameters, *self.derived}:
            raise MeldingError(f"'{self.name}' has no parameter {listed(sorted(unknown))}")
        # Binding now reports a misspelt argument where it was written.
        self._conditional = self._bind_all()
        self._sampler = self._bind(self.sampler, "sampler", ("rng", "draws", "warmup"))
        self.draws_by_unit = bool(self._sampler and self._sampler.per_unit)
        if self.sampler and self.derived:
            raise MeldingError(
                f"'{self.name}' has its own sampler, which must return derived quantities too; "
                "list them among the parameters"
            )
        if self.draws_by_unit and not self.units:
            raise MeldingError(f"the sampler of '{self.name}' takes a unit, so give `units`")

    def _bind(self, function: Any, role: str, reserved: Sequence[str] = ()) -> Density | None:
        if function is None:
            return None
        label = f"the {role} of '{self.name}'"
        variables = () if reserved else self.parameters
        return Density.bind(function, variables, self.data, label, reserved).renamed(self.rename)

    def _in_chain(self, by_name: Mapping[str, Any]) -> dict[str, Any]:
        return {self.rename.get(name, name): value for name, value in by_name.items()}

    def _bind_all(self) -> Conditional | None:
        log_density = self._bind(self.log_density, "log density")
        derived = {name: self._bind(f, f"quantity '{name}'") for name, f in self.derived.items()}
        if log_density is None:
            return None
        return Conditional(
            self._in_chain(self.parameters),
            log_density,
            self._bind(self.unit_log_density, "unit log density"),
            self._bind(self.gradient, "gradient"),
            list(self._in_chain(dict.fromkeys(self.gradient_of or self.parameters))),
            self._in_chain(derived),
            self._in_chain(self.initial),
        )

    def __repr__(self) -> str:
        return f"Submodel({self.name!r}: {listed(self.supports)})"

    @property
    def supports(self) -> Mapping[str, Real | None]:
        return self._in_chain({**self.parameters, **dict.fromkeys(self.derived)})

    @property
    def marginal(self) -> Marginal | None:
        variables = [*self.parameters, *self.derived]
        return as_marginal(self.prior_marginal, self.name, variables, self.data, self.rename)

    @property
    def draws_itself(self) -> bool:
        return self.sampler is not None

    def takes(self, names: Collection[str]) -> bool:
        return self._conditional is not None and set(names) <= set(self._conditional.parameters)

    def conditional(self, given: Values, rng: np.random.Generator) -> Conditional:
        if self._conditional is None:
            raise MeldingError(f"'{self.name}' needs a log density or a sampler")
        return self._conditional

    def draw(self, length: Length, rng: np.random.Generator, unit: int = 0) -> Values:
        assert self._sampler
        count = length.draws * length.thin
        arguments = self._sampler.keywords({}, unit)
        drawn = self._sampler.function(rng=rng, draws=count, warmup=length.warmup, **arguments)
        values = {}
        for name, support in self.parameters.items():
            expected = (count, *support.shape[self.draws_by_unit :])
            if (found := np.shape(drawn.get(name))) != expected:
                raise MeldingError(
                    f"the sampler of '{self.name}' must return '{name}' with shape {expected}; "
                    f"found {found if name in drawn else 'nothing'}"
                )
            values[name] = np.asarray(drawn[name])[:: length.thin]
            if isinstance(support, Integer) and values[name].dtype.kind not in "iu":
                values[name] = values[name].astype(np.int64)
        return self._in_chain(values)
