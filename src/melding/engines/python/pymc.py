"""PyMC. At an end of the chain `pm.sample` draws. In a merge numba compiles its density."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numba
import numpy as np

from melding.arrays import Array, Axis, Values
from melding.engines.c_density import density_at
from melding.engines.graph import Graph, Pruning
from melding.engines.installed import EngineError, require
from melding.errors import MeldingError
from melding.files.stan_output import statistics_among
from melding.model import constraints
from melding.model.agreement import Order
from melding.model.density import Density
from melding.model.part import Length, part_of
from melding.model.supports import Integer, Layout, Real
from melding.runtime.clock import compiling, count_as_compiling
from melding.runtime.compiler import built_once
from melding.runtime.fingerprint import fingerprint

from .traced import Compiled, Traced, TracedPart, Variable, slices_of

UNCOMPILED = "FAST_COMPILE"  # PyTensor's mode for what runs only once, or on whole arrays.


class PyMC(Traced):
    """A `pymc.Model`, at an end of the chain or in the middle. It is copied, and never changed.

    Args:
        name: Identifies the submodel.
        model: The model, with its data.
        links: A map from the model's variables to the chain's links. Each is a whole random
            variable, a `Deterministic`, or a `Data` whose values a neighbour supplies.
        prior_marginal: As for `Submodel`. By default it is taken from the model.
        monitor: The other variables to keep, as `name.variable`. By default, all.
        initial: Starting values, by variable.
        settings: More arguments for `pymc.sample`, such as `target_accept`. A merge does not use
            that sampler.
        units: As for `Submodel`.
        thin: Iterations for each draw, on top of `sample`'s own `thin`.
        prior_draws: How many draws of its prior to make, if its marginal has to be estimated.
    """

    engine = "pymc"

    def __init__(self, name: str, model: Any, **options: Any) -> None:
        super().__init__(name, **options)
        require("pymc")
        import pymc as pm

        if not isinstance(model, pm.Model):
            raise MeldingError(f"expected a pymc.Model for '{name}'; found {type(model).__name__}")
        self.model = model
        _PyMCPart(self)  # Report a bad name now.


@contextmanager
def _quietly() -> Iterator[None]:
    """Its warnings of convergence concern one chain. Ours come later, for all of them."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _pickled(model: Any) -> bytes:
    """Without its generators' states, so that it keeps its key in a cache."""
    from pymc.pytensorf import find_rng_nodes, reseed_rngs

    copy = cloudpickle.loads(cloudpickle.dumps(model))
    reseed_rngs(find_rng_nodes(copy.basic_RVs), 0)
    return cloudpickle.dumps(copy)


@lru_cache(maxsize=8)
def _loaded(pickled: bytes) -> Any:
    return cloudpickle.loads(pickled)


def _confining_transform(model: Any, variable: Any) -> Any:
    """One that the user gave, such as `ordered`. PyMC's own only follows the distribution."""
    from pymc.distributions.transforms import _default_transform

    given, default = (
        model.rvs_to_transforms[variable],
        _default_transform(variable.owner.op, variable),
    )
    first, second = (fingerprint(type(t), getattr(t, "args_fn", None)) for t in (given, default))
    return None if first == second else given


def _confined(log_density: Any, transform: Any, value: Any, inputs: Sequence[Any]) -> Any:
    """Zero density at a `value` that the transform does not map back to itself."""
    import pytensor.tensor as pt

    if transform is None:
        return log_density
    back = transform.backward(transform.forward(value, *inputs), *inputs)
    return pt.switch(pt.all(pt.isclose(back, value)), log_density, -np.inf)


def _constraints(transform: Any) -> list[str]:
    from pymc.distributions import transforms

    if isinstance(transform, transforms.ChainedTransform):
        # Only the first acts on the variable itself, but a log or the like keeps its order.
        first, *others = map(_constraints, transform.transform_list)
        return first or [constraints.ORDERED] * ([constraints.ORDERED] in others)
    if isinstance(transform, transforms.SimplexTransform | transforms.SumTo1):
        return [constraints.SHARES]
    if isinstance(transform, transforms.ZeroSumTransform):
        names = {-1: constraints.ZERO_SUM, -2: constraints.COLUMN_ZERO_SUM}
        return [names[axis] for axis in transform.zerosum_axes if axis in names]
    return [constraints.ORDERED] * isinstance(transform, transforms.Ordered)


@part_of.register(PyMC)
class _PyMCPart(TracedPart):
    library = "PyMC"

    def __init__(self, model: PyMC) -> None:
        self.pickled = _pickled(model.model)
        super().__init__(model)

    @property
    def model(self) -> Any:
        return _loaded(self.pickled)

    @cached_property
    def variables(self) -> Mapping[str, Variable]:
        import pymc as pm
        import pytensor

        model = self.model
        kinds = {
            "input": model.data_vars,
            "computed": model.deterministics,
            "random": model.free_RVs,
        }
        found = {v.name: (kind, v) for kind, variables in kinds.items() for v in variables}
        for name, (_, variable) in found.items():
            if not isinstance(variable, pytensor.tensor.TensorVariable):
                raise EngineError(
                    f"{name} of '{self.name}' is no plain tensor, as when it is from pymc.dims. "
                    "Write it with PyMC's usual distributions, such as pm.Normal, and their `dims`."
                )
        outputs = [variable.shape for _, variable in found.values()]
        with _quietly():
            shapes = pytensor.function([], outputs, mode=UNCOMPILED, no_default_updates=True)()
        return {
            name: Variable(
                kind,
                (Real if variable.dtype.startswith("float") else Integer)(tuple(map(int, shape))),
                [
                    Axis(k, model.coords.get(k) or ())
                    for k in model.named_vars_to_dims.get(name, ())
                ],
                _constraints(model.rvs_to_transforms.get(variable)),
                kind == "random" and isinstance(variable.owner.op, pm.Flat | pm.HalfFlat),
            )
            for (name, (kind, variable)), shape in zip(found.items(), shapes, strict=True)
        }

    def graph(self) -> Graph:
        from pytensor.graph.traversal import ancestors

        model = self.model
        named = {variable: name for name, variable in model.named_vars.items()}

        def sources(outputs: Sequence[Any]) -> set[str]:
            return {named[v] for v in ancestors(outputs, blockers=named) if v in named}

        parents = {name: sources(v.owner.inputs) for v, name in named.items() if v.owner}
        factors = [potential.name for potential in model.potentials]
        for observed in model.observed_RVs:  # A link that is observed has its prior there.
            responses = sources([model.rvs_to_values[observed]]) & self.links.keys()
            parents[observed.name] |= responses
            factors += [observed.name] * bool(responses)
        unknown, observed = (
            [v.name for v in group] for group in (model.free_RVs, model.observed_RVs)
        )
        confined = [v.name for v in model.free_RVs if _confining_transform(model, v)]
        return Graph(parents, unknown, observed, factors, confined)

    def _given_data(self, nodes: Sequence[str]) -> list[Any]:
        """These variables, with any observed parent held at its data."""
        from pytensor.graph.replace import graph_replace

        model = self.model
        data = {v: v.type.filter_variable(model.rvs_to_values[v]) for v in model.observed_RVs}
        return graph_replace([model[node] for node in nodes], data, strict=False)

    def log_prior(self, node: str) -> Callable[[Array], Array]:
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.logprob.utils import local_check_parameter_to_ninf_switch
        from pytensor.graph.replace import vectorize_graph
        from pytensor.graph.rewriting.basic import in2out
        from pytensor.graph.rewriting.utils import rewrite_graph

        # Not every logp takes an axis of draws, so it is written for one and then vectorised.
        (variable,) = self._given_data([node])
        one, many = (
            pt.tensor(dtype="float64", shape=(None,) * (variable.ndim + k)) for k in (0, 1)
        )
        with compiling(), _quietly():
            value = variable.type.filter_variable(one.astype(variable.dtype))
            transform = _confining_transform(self.model, self.model[node])
            terms = pm.logp(variable, value)
            if transform:  # It ties the elements together.
                terms = _confined(terms.sum(), transform, value, variable.owner.inputs)
            checks = in2out(local_check_parameter_to_ninf_switch)
            checked: Any = rewrite_graph(terms, include=(), custom_rewrite=checks)
            return pm.compile([many], vectorize_graph(checked, {one: many}), mode=UNCOMPILED)

    def simulate(self, nodes: Sequence[str], count: int, rng: np.random.Generator) -> Values:
        import pymc as pm

        with _quietly():
            drawn = pm.draw(self._given_data(nodes), count, rng, mode=UNCOMPILED)
        return dict(zip(nodes, drawn, strict=True))

    def run(self, length: Length, seed: int, initial: Values) -> Values:
        import pymc as pm

        options = {"draws": length.draws * length.thin, "tune": length.warmup, "initvals": initial}
        options |= {"chains": 1, "cores": 1, "progressbar": False, "random_seed": seed}
        start = time.perf_counter()
        try:
            with _quietly():
                model = cloudpickle.loads(self.pickled)  # Sampling moves a model's generators on.
                found = pm.sample(
                    model=model, compute_convergence_checks=False, **self.settings | options
                )
        except pm.exceptions.SamplingError as error:
            raise EngineError(
                f"'{self.name}': PyMC says: {' '.join(str(error).split())[:500]}"
            ) from None
        count_as_compiling(time.perf_counter() - start - found.posterior.attrs["sampling_time"])
        values = {name: found.posterior[name].values[0] for name in self.recorded}
        statistics = {name: v.values[0] for name, v in found.sample_stats.items() if v.ndim == 2}
        values |= statistics_among(statistics)
        return {name: draws[:: length.thin] for name, draws in values.items()}

    def compile(
        self, held: Sequence[str], orders: Mapping[str, Order], initial: Values
    ) -> Compiled:
        inputs = self.pickled, held, orders, self.pruned, self.recorded
        with compiling(), _quietly():
            merging = built_once(inputs, lambda: _Merging(self, held, orders, self.pruned))
            start = merging.start(initial)
        return Compiled(start, merging.reals, merging.density, merging.variables)


class _Merging:
    """The model as functions of the merge's vector. Compiling them takes some seconds."""

    def __init__(
        self, part: _PyMCPart, held: Sequence[str], orders: Mapping[str, Order], pruning: Pruning
    ) -> None:
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.model.transform.conditioning import remove_value_transforms
        from pymc.model.transform.optimization import freeze_dims_and_data
        from pytensor.graph.replace import graph_replace, vectorize_graph

        self.name, supports = part.name, {node: part.variables[node].support for node in held}
        self.original, model = part.model, cloudpickle.loads(part.pickled)
        # PyMC cannot rewrite a model that has `initval`s, so the original supplies the start.
        model.rvs_to_initial_values.update(dict.fromkeys(model.rvs_to_initial_values))
        model = freeze_dims_and_data(
            model, data=[v.name for v in model.data_vars if v.name not in held]
        )
        pruned = [node for node in pruning.links if part.variables[node].kind != "input"]
        blanks = {node: np.zeros(supports[node].shape, model[node].dtype) for node in pruned}
        model = pm.do(model, blanks) if blanks else model
        random = [node for node in held if model[node] in model.free_RVs]
        model = remove_value_transforms(model, random) if random else model

        own = [v for v in model.free_RVs if v.name not in (*held, *pruning.lost)]
        own.sort(key=lambda variable: not variable.dtype.startswith("float"))
        self.own = {variable.name: model.rvs_to_values[variable] for variable in own}
        shapes = {name: point.shape for name, point in self._point({}).items()}
        self.reals = sum(int(np.prod(shapes[v.name])) for v in own if v.dtype.startswith("float"))
        inputs = self.own | {k: model.rvs_to_values.get(model[k], model[k]) for k in held}
        x = pt.vector("x", dtype="float64")
        pieces = slices_of(
            x, shapes | {node: support.shape for node, support in supports.items()}, orders
        )
        swaps = {v: v.type.filter_variable(pieces[k].astype(v.dtype)) for k, v in inputs.items()}

        potentials = [v for v in model.potentials if v.name not in pruning.lost]
        total = model.logp([*own, *(model[k] for k in random), *model.observed_RVs, *potentials])
        if random:  # An impossible link may leave the rest undefined.
            total = pt.switch(pt.isneginf(model.logp([model[k] for k in random])), -np.inf, total)
        for node in random:
            transform = _confining_transform(part.model, part.model[node])
            total = _confined(total, transform, inputs[node], model[node].owner.inputs)
            (total,) = model.replace_rvs_by_values([total]) if transform else (total,)
        total = graph_replace(pm.pytensorf.rewrite_pregrad(total), swaps, strict=False)
        slope: Any = pt.grad(total, x, disconnected_inputs="ignore")
        self.functions = []
        for output in (total, slope):
            vector = output.astype("float64").ravel()
            compiled = pm.compile([x], [vector], mode="NUMBA", on_unused_input="ignore")
            self.functions.append(_for_c(compiled, is_gradient=output is slope))

        self.names = [name for name in part.recorded if name not in held]
        outputs = model.replace_rvs_by_values([model[name] for name in self.names])
        rows = pt.matrix("rows", dtype="float64")
        outputs = (
            vectorize_graph(graph_replace(outputs, swaps, strict=False), {x: rows})
            if outputs
            else []
        )
        self._variables = pm.compile([rows], outputs, mode=UNCOMPILED, on_unused_input="ignore")
        self.shapes = {name: part.variables[name].support.shape for name in self.names}

    def _point(self, initial: Values) -> Values:
        from pymc.initial_point import make_initial_point_fn

        given = {self.original[k]: v for k, v in initial.items() if k in self.own}
        point = make_initial_point_fn(model=self.original, overrides=given)(0)
        return {name: point[value.name] for name, value in self.own.items()}

    def start(self, initial: Values) -> Array:
        return np.concatenate([[], *map(np.ravel, self._point(initial).values())])

    def variables(self, rows: Array) -> Values:
        found = zip(self.names, self._variables(rows), strict=True)
        return {k: np.broadcast_to(v, (len(rows), *self.shapes[k])).copy() for k, v in found}

    def density(self, layout: Layout) -> Density:
        addresses = [function.address for function in self.functions]
        return density_at(addresses, layout.size, layout, layout.supports, "PyMC", self.name)


def _for_c(compiled: Any, is_gradient: bool) -> Any:
    """A function of `c_density.py`'s form. Its handle is the vector's length."""
    function, pointer = compiled.vm.jit_fn, numba.types.CPointer(numba.float64)

    @numba.cfunc(numba.float64(numba.int64, pointer, pointer))
    def for_c(size: int, x: Any, out: Any) -> float:
        try:
            result = function(numba.carray(x, size))[0]
        except Exception:  # It cannot cross into C. The merge reports a NaN that matters.
            return np.nan
        if is_gradient:
            numba.carray(out, size)[:] = result
        return result[0]

    return for_c
