"""NumPyro. At an end of the chain its NUTS draws. In a merge JAX gives its density and gradient."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from melding.arrays import Array, Axis, Values
from melding.engines.graph import Graph, UnknownPrior
from melding.engines.installed import EngineError, require
from melding.engines.program import engine_seed
from melding.errors import MeldingError, check_dict
from melding.model import constraints
from melding.model.agreement import Order
from melding.model.density import Density
from melding.model.part import Length, part_of
from melding.model.supports import Integer, Layout, Real
from melding.runtime.clock import compiling
from melding.runtime.compiler import built_once

from .traced import Compiled, Traced, TracedPart, Variable, slices_of

# Stan's names for the statistics of an iteration, and NumPyro's.
FIELDS = {
    "divergent__": "diverging",
    "energy__": "energy",
    "n_leapfrog__": "num_steps",
    "accept_stat__": "accept_prob",
    "stepsize__": "adapt_state.step_size",
}
CONSTRAINTS = {
    "Simplex": [constraints.SHARES],
    "Sphere": [constraints.UNIT_LENGTH],
    "CorrCholesky": [constraints.UNIT_LENGTH],
    "CorrMatrix": [constraints.SYMMETRIC, constraints.UNIT_DIAGONAL],
    "PositiveDefinite": [constraints.SYMMETRIC],
    "OrderedVector": [constraints.ORDERED],
    "PositiveOrderedVector": [constraints.ORDERED],
}


class NumPyro(Traced):
    """A NumPyro model, at an end of the chain or in the middle. It runs in 64-bit numbers.

    Args:
        name: Identifies the submodel.
        model: The function, which is never changed.
        data: Its keyword arguments.
        links: A map from the model's sites to the chain's links. Each is a whole `sample` or
            `deterministic` site, or an item of `data` whose values a neighbour supplies.
        prior_marginal: As for `Submodel`. By default it is taken from the model.
        monitor: The other sites to keep, as `name.site`. By default, all.
        initial: Starting values, by site.
        settings: More arguments for `numpyro.infer.NUTS`, such as `target_accept_prob`. A merge
            does not use that sampler.
        units: As for `Submodel`.
        thin: Iterations for each draw, on top of `sample`'s own `thin`.
        prior_draws: How many draws of its prior to make, if its marginal has to be estimated.
    """

    engine = "numpyro"

    def __init__(
        self, name: str, model: Callable[..., Any], data: Any = None, **options: Any
    ) -> None:
        super().__init__(name, **options)
        require("numpyro")
        if not callable(model):
            raise MeldingError(f"expected a function for '{name}'; found {type(model).__name__}")
        check_dict({} if data is None else data, f"the data of '{name}'")
        self.model, self.arguments = model, {} if data is None else dict(data.items())
        _NumPyroPart(self)  # Report a bad name now.


@contextmanager
def _in_jax() -> Iterator[None]:
    """Settings for this block alone, so the user's own stay as they are."""
    import jax
    import numpyro

    # Without validation, a value outside a distribution's support may have a finite density.
    with jax.enable_x64(), numpyro.validation_enabled(), warnings.catch_warnings(action="ignore"):
        yield


def _is_random(site: Mapping[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_scaled(site: Mapping[str, Any]) -> bool:
    return site["scale"] is not None and bool(np.any(site["scale"] != 1))


def _is_built_on(kind: str, distribution: Any) -> bool:
    """Whether it is NumPyro's distribution of this name, or wraps one."""
    if type(distribution).__name__ == kind:
        return True
    return hasattr(distribution, "base_dist") and _is_built_on(kind, distribution.base_dist)


def _plates(site: Mapping[str, Any]) -> list[Axis]:
    """A site's axes. Those of one event come last, and a computed site does not say how many."""
    shape, plates = np.shape(site["value"]), site.get("cond_indep_stack", ())
    deepest = max((-plate.dim for plate in plates), default=0)
    batch = len(shape) - len(site["fn"].event_shape) if _is_random(site) else deepest
    names = {batch + plate.dim: plate for plate in plates}
    if batch > len(shape) or any(shape[axis] != plate.size for axis, plate in names.items()):
        names = {}
    return [Axis(names[axis].name if axis in names else None) for axis in range(len(shape))]


def _constraints(support: Any) -> Sequence[str]:
    if hasattr(support, "base_constraint"):
        return _constraints(support.base_constraint)
    if type(support).__name__ == "_ZeroSum":
        return [constraints.ZERO_SUM, constraints.COLUMN_ZERO_SUM][: support.event_dim]
    return CONSTRAINTS.get(type(support).__name__.lstrip("_"), ())


def _log_prob(site: Mapping[str, Any]) -> Any:
    return site["fn"].log_prob(site["value"]).sum()


@part_of.register(NumPyro)
class _NumPyroPart(TracedPart):
    library = "NumPyro"

    def __init__(self, model: NumPyro) -> None:
        self.function, self.arguments = model.model, model.arguments
        super().__init__(model)

    def _trace(self, values: Mapping[str, Any] = {}, model: Any = None) -> dict[str, Any]:
        """One run at these values of sites and inputs. Any other site takes a typical value."""
        from numpyro import handlers
        from numpyro.infer.initialization import init_to_feasible

        model = handlers.seed(model or self.function, 0)
        model = handlers.substitute(
            handlers.substitute(model, values), substitute_fn=init_to_feasible
        )
        return handlers.trace(model).get_trace(**self._with_inputs(values))

    def _with_inputs(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return self.arguments | {k: values[k] for k in self._input_nodes if k in values}

    @cached_property
    def _input_nodes(self) -> list[str]:
        sites = self._sites_by_kind
        return [node for node in self.links if node in self.arguments and node not in sites]

    @cached_property
    def _sites_by_kind(self) -> dict[str, Variable]:
        from numpyro import handlers
        from numpyro.infer.initialization import init_to_feasible

        model = handlers.substitute(handlers.seed(self.function, 0), substitute_fn=init_to_feasible)
        with _in_jax():
            sites = handlers.trace(model).get_trace(**self.arguments)
        found = {}
        for name, site in sites.items():
            if _is_random(site):
                described = _support(site["value"]), _plates(site), _constraints(site["fn"].support)
                is_flat = _is_built_on("ImproperUniform", site["fn"])
                found[name] = Variable("random", *described, is_flat)
            elif site["type"] == "deterministic":
                found[name] = Variable("computed", _support(site["value"]), _plates(site))
        return found

    @cached_property
    def variables(self) -> Mapping[str, Variable]:
        inputs = {k: Variable("input", _support(self.arguments[k])) for k in self._input_nodes}
        return self._sites_by_kind | inputs

    def _dtype(self, node: str) -> type:
        return int if isinstance(self.variables[node].support, Integer) else float

    def graph(self) -> Graph:
        from numpyro.distributions import Unit
        from numpyro.ops.provenance import eval_provenance
        from numpyro.primitives import Messenger

        computed: dict[str, Any] = {}

        class Noting(Messenger):
            """Keeps what the model computed for a site, before a value is put in its place."""

            def process_message(self, message: dict[str, Any]) -> None:
                if message["type"] == "deterministic":
                    computed[message["name"]] = message["value"]

        def uses(**values: Any) -> dict[str, Any]:
            sites = self._trace(values, Noting(self.function))
            samples = {k: site for k, site in sites.items() if site["type"] == "sample"}
            terms = {name: _log_prob(site) for name, site in samples.items()} | computed
            data = {k: site["value"] for k, site in samples.items() if site["is_observed"]}
            return {"terms": terms, "data": data}

        with _in_jax():
            sites = self._trace()
            unknown = [name for name, site in sites.items() if _is_random(site)]
            values = {
                name: sites[name]["value"] for name in (*unknown, *self.links) if name in sites
            }
            inputs = {name: np.asarray(self.arguments[name]) for name in self._input_nodes}
            found = eval_provenance(uses, **values | inputs)
        # A link that is observed has its prior there.
        factors = [
            k for k, used in found["data"].items() if used or isinstance(sites[k]["fn"], Unit)
        ]
        # A prior that is raised to a power is no longer the distribution that it names.
        factors += [k for k in unknown if _is_scaled(sites[k])]
        parents = {name: used - {name} for name, used in found["terms"].items()}
        return Graph(parents, unknown, list(found["data"]), factors)

    def log_prior(self, node: str) -> Callable[[Array], Array]:
        import jax

        with _in_jax():
            function = jax.jit(self._trace()[node]["fn"].log_prob)

        def log_prior(values: Array) -> Array:
            with _in_jax():
                return np.asarray(function(values.astype(self._dtype(node))), float)

        return log_prior

    def simulate(self, nodes: Sequence[str], count: int, rng: np.random.Generator) -> Values:
        import jax
        from numpyro.infer import Predictive

        sources = sorted({*nodes, *self.graph().above(nodes)})
        with _in_jax():
            sites = self._trace()
            for name in sources:
                if _is_built_on("MaskedDistribution", sites.get(name, {}).get("fn")):
                    raise UnknownPrior(f"{name} is masked, so its draws do not follow its density")
            predictive = Predictive(self.function, num_samples=count, return_sites=nodes)
            drawn = predictive(jax.random.key(engine_seed(rng)), **self.arguments)
        return {node: np.asarray(drawn[node]) for node in nodes}

    def run(self, length: Length, seed: int, initial: Values) -> Values:
        import jax

        inputs = self.function, self.arguments, self.settings, length, initial
        with jax.enable_x64(), warnings.catch_warnings(action="ignore"):
            traced = jax.jit(partial(self._one_chain, length, initial))
            sampler = built_once(inputs, lambda: traced.lower(jax.random.key(0)).compile())
            drawn, statistics = sampler(jax.random.key(seed))
        values = {name: np.array(drawn[name]) for name in self.recorded}
        values |= {name: np.array(statistics[name]) for name in FIELDS}
        if not np.isfinite(values["energy__"]).any():
            raise EngineError(
                f"'{self.name}': NumPyro found no point of positive density. Check that the data "
                "are possible under their distributions, or give `initial` values."
            )
        most_steps = 2 ** np.max(self.settings.get("max_tree_depth", 10)) - 1
        return values | {"at_most_depth__": values["n_leapfrog__"] >= most_steps}

    def _one_chain(self, length: Length, initial: Values, key: Any) -> tuple[Any, Any]:
        from numpyro import handlers, infer

        # A discrete site that was marked for enumeration is sampled too, so that it has draws.
        model = handlers.infer_config(self.function, lambda site: {"enumerate": None})
        start = {"init_strategy": infer.init_to_value(values=initial)}
        kernel, prefix = infer.NUTS(model, **start | self.settings), ""
        random = [v for v in self.variables.values() if v.kind == "random"]
        if any(isinstance(variable.support, Integer) for variable in random):
            kernel, prefix = infer.DiscreteHMCGibbs(kernel), "hmc_state."
        sampler = infer.MCMC(
            kernel,
            num_warmup=length.warmup,
            num_samples=length.draws * length.thin,
            thinning=length.thin,
            progress_bar=False,
        )
        sampler.run(key, extra_fields=[prefix + name for name in FIELDS.values()], **self.arguments)
        extra = sampler.get_extra_fields()
        return sampler.get_samples(), {k: extra[prefix + name] for k, name in FIELDS.items()}

    def compile(
        self, held: Sequence[str], orders: Mapping[str, Order], initial: Values
    ) -> Compiled:
        import jax
        from numpyro import handlers
        from numpyro.distributions.transforms import biject_to
        from numpyro.infer.util import constrain_fn, potential_energy

        pruning = self.pruned
        own = {
            name: variable.support
            for name, variable in self.variables.items()
            if variable.kind == "random" and name not in (*held, *pruning.lost)
        }
        with _in_jax():
            sites = self._trace(initial)
            reals = {
                name: biject_to(sites[name]["fn"].support).inv(sites[name]["value"])
                for name, support in own.items()
                if not isinstance(support, Integer)
            }
        point = reals | {name: sites[name]["value"] for name in own if name not in reals}
        shapes = {name: np.shape(value) for name, value in point.items()}
        shapes |= {node: self.variables[node].support.shape for node in held}
        # What pruning removes is still run, at any value, but adds nothing to the density.
        unused = {name: sites[name]["value"] for name in pruning.lost if _is_random(sites[name])}

        def at(x: Any) -> tuple[Any, tuple[()], dict[str, Any], dict[str, Any]]:
            """The arguments of NumPyro's functions of a model and its unconstrained values."""
            values = slices_of(x, shapes, orders)
            for name in values:
                if isinstance(self.variables[name].support, Integer):
                    values[name] = values[name].astype(int)
            fixed = {name: value for name, value in values.items() if name not in reals} | unused
            sampled = {k: v for k, v in fixed.items() if self.variables[k].kind == "random"}
            model = handlers.condition(handlers.substitute(self.function, fixed), sampled)
            model = handlers.block(model, hide=[*unused, *pruning.links])
            return model, (), self._with_inputs(fixed), {name: values[name] for name in reals}

        def log_density(x: Any) -> Any:
            model, _, data, free = at(x)
            # An impossible link may leave the rest undefined.
            sites = self._trace(slices_of(x, shapes, orders) | constrain_fn(model, (), data, free))
            links = [sites[k] for k in held if k in sites and k not in pruning.links]
            impossible = sum(map(_log_prob, filter(_is_random, links))) == -np.inf
            return jax.numpy.where(impossible, -np.inf, -potential_energy(model, (), data, free))

        def variables(rows: Array) -> Values:
            def of_row(x: Any) -> dict[str, Any]:
                found = slices_of(x, shapes, orders) | constrain_fn(
                    *at(x), return_deterministic=True
                )
                return {name: found[name] for name in self.recorded if name not in held}

            with _in_jax():
                found = jax.vmap(of_row)(rows)
            return {name: np.asarray(values, self._dtype(name)) for name, values in found.items()}

        def density(layout: Layout) -> Density:
            with compiling(), _in_jax():
                value, slope = (
                    jax.jit(function).lower(np.zeros(layout.size)).compile()
                    for function in (log_density, jax.grad(log_density))
                )

            def bound(function: Any, role: str) -> Density:
                def call(x: Array) -> Any:
                    with jax.enable_x64():
                        return np.asarray(function(x))[()]

                label = f"the NumPyro {role} of '{self.name}'"
                return Density.of_vector(call, layout.supports, label)

            gradient = bound(slope, "gradient")
            return bound(value, "density").with_gradient(gradient, layout.supports)

        start = np.concatenate([[], *map(np.ravel, point.values())])
        return Compiled(start, sum(map(np.size, reals.values())), density, variables)


def _support(value: Any) -> Real:
    return (Real if np.asarray(value).dtype.kind == "f" else Integer)(np.shape(value))
