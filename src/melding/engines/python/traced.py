"""What PyMC and NumPyro models have in common: they are Python objects, with a graph to read.

A merge sees such a model as a density of one vector. That holds the model's own continuous
variables on its unconstrained scale, then its discrete ones, then the links. Only the first part
brings a Jacobian: a link is on its own scale, as the pool and the neighbours have it.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from melding.arrays import Array, Axis, Values, count_of
from melding.engines.graph import Graph, Pruning, UnknownPrior
from melding.engines.installed import EngineError
from melding.engines.program import Foreign, ProgramPart
from melding.engines.stated import FlatPrior
from melding.errors import MeldingError, check_dict, listed
from melding.files.node_names import apply_links, linked_axes
from melding.model.agreement import Order, Reading
from melding.model.density import Density, Term
from melding.model.part import Conditional, Length
from melding.model.supports import Integer, Layout, Real

GIVE_MARGINAL = "Give its `prior_marginal`."
GIVE_DRAWS = "If it runs by itself, sample it so, and give its draws to melding.Draws."


class Traced(Foreign):
    """Its nodes are whole variables. By default a fit keeps them all."""

    def __init__(
        self,
        name: str,
        *,
        monitor: Sequence[str] | None = None,
        initial: Mapping[str, Any] | None = None,
        settings: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(name, monitor=monitor or (), **options)
        self.keeps_all = monitor is None
        self.initial, self.settings, self.data = dict(initial or {}), settings or {}, {}
        check_dict(self.settings, f"the settings of '{name}'")


class Variable(NamedTuple):
    """One that a link could be."""

    kind: str  # "random", "computed", or "input" for an item of data.
    support: Real  # Only its shape, and whether it is whole.
    axes: Sequence[Axis] = ()
    constraints: Sequence[str] = ()
    is_flat: bool = False  # Whether its prior is improper.


class Compiled(NamedTuple):
    """Functions of the merge's vector."""

    start: Array  # For its first two parts.
    reals: int  # The length of the first.
    density: Callable[[Layout], Density]  # With its gradient, given the vector's layout.
    variables: Callable[[Array], Values]  # The model's variables, for rows of such vectors.


@dataclass
class Stated:
    """A variable's distribution, as the model's own library evaluates it. See `stated.py`."""

    part: "TracedPart"
    node: str
    dist = None

    @cached_property
    def _log_prior(self) -> Callable[[Array], Array]:
        return self.part.log_prior(self.node)

    def __getstate__(self) -> dict[str, Any]:
        return {"part": self.part, "node": self.node}  # Each process compiles its own.

    def logpdf(self, x: Array) -> Array:
        shape = self.part.variables[self.node].support.shape
        with self.part.working_on([self.node], GIVE_MARGINAL):
            terms = self._log_prior(np.reshape(x, (-1, *shape)).astype(float))
        return terms.reshape(np.shape(x)[: np.ndim(x) - len(shape)] + terms.shape[1:])


class Simulated(Stated):
    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        with self.part.working_on([self.node], GIVE_MARGINAL):
            return self.part.simulate([self.node], size[0], random_state)[self.node]


class TracedPart(ProgramPart):
    """An engine supplies `run`, and the five members that follow `__init__`."""

    library: str
    prefers_to_draw = True
    thread_safe = False

    def __init__(self, model: Traced) -> None:
        super().__init__(model)
        self.settings, self.keeps_all = dict(model.settings), model.keeps_all
        with self.working_on(self.links, GIVE_DRAWS):
            variables = self.variables
        for node in (*self.links, *model.monitor, *model.initial):
            if node not in variables:
                raise MeldingError(
                    f"expected a whole variable of '{self.name}' ({listed(self.variables)}); found "
                    f"{node!r}. To link part of one, give that part a name in the model."
                )
        self.inputs = [v for k, v in self.links.items() if self.variables[k].kind == "input"]
        if self.keeps_all:
            self.recorded = [name for name, v in self.variables.items() if v.kind != "input"]
        axes = {node: variable.axes for node, variable in variables.items()}
        self.axes = linked_axes(axes, self.links, self.name)

    @cached_property
    def variables(self) -> Mapping[str, Variable]:
        raise NotImplementedError

    def graph(self) -> Graph:
        raise NotImplementedError

    def log_prior(self, node: str) -> Callable[[Array], Array]:
        """A fixed distribution's independent terms, for draws along the first axis."""
        raise NotImplementedError

    def simulate(self, nodes: Sequence[str], count: int, rng: np.random.Generator) -> Values:
        raise NotImplementedError

    def compile(
        self, held: Sequence[str], orders: Mapping[str, Order], initial: Values
    ) -> Compiled:
        """With the nodes `held` as links, and without what `self.pruned` takes out."""
        raise NotImplementedError

    @contextmanager
    def working_on(self, nodes: Collection[str], way_out: str = "") -> Iterator[None]:
        """These libraries may raise anything. With no `way_out`, a prior is sought elsewhere."""
        try:
            yield
        except MeldingError:
            raise
        except Exception as error:
            words = " ".join(f"{type(error).__name__}: {error}".split())[:400].rstrip(".")
            fault = f"{self.library} fails on {listed(nodes)} of '{self.name}' ({words})"
            if way_out:
                raise EngineError(f"{fault}. {way_out}") from error
            raise UnknownPrior(fault) from error

    def reading(self, link: str) -> Reading:
        variable = self.variables[self.key_of(link)]
        return Reading(self.name, variable.support, variable.axes, variable.constraints)

    def draw(self, length: Length, rng: np.random.Generator, replicate: int) -> Values:
        random = [name for name, variable in self.variables.items() if variable.kind == "random"]
        with self.working_on(random, GIVE_DRAWS):
            return super().draw(length, rng, replicate)

    def _graph(self) -> Graph:
        with self.working_on(self.links):
            return self.graph()

    def why_no_density(self, links: Collection[str]) -> str:
        computed = [
            node
            for node in self.nodes(links)
            if self.variables[node].kind == "computed" and node not in self.pruned.links
        ]
        if not computed:
            return ""
        return (
            f"in '{self.name}' {listed(computed)} is computed, so it has no density (link what it "
            "is computed from, or let the neighbour's prior dictate)"
        )

    def stated_prior(self, link: str, links: Collection[str]) -> Any:
        (node,), graph = self.nodes([link]), self._graph()
        graph.require_plain_prior([node])
        if self.variables[node].kind == "input":
            return FlatPrior()
        if self.variables[node].kind == "computed":
            raise UnknownPrior(f"{node} is computed")
        for other in sorted(graph.above([node]) & {*graph.unknown, *self.links}):
            raise UnknownPrior(f"the distribution of {node} depends on {other}")
        can_be_drawn = node not in graph.confined and not self.variables[node].is_flat
        return Simulated(self, node) if can_be_drawn else Stated(self, node)

    def find_pruning(self, links: Collection[str], others: Collection[str]) -> Pruning:
        return self._graph().pruning(self.nodes(links), self.nodes(others))

    def drop_lost(self) -> None:
        if self.keeps_all:
            lost = self.pruned.lost.difference(self.links)
            self.recorded = [name for name in self.recorded if name not in lost]

    def draw_prior(self, links: Collection[str], rng: np.random.Generator) -> Values:
        nodes, graph = self.nodes(links), self._graph()
        graph.require_plain_prior(nodes)
        for node in sorted(
            {*nodes, *graph.above(nodes)} & {*graph.observed, *self.nodes(self.inputs)}
        ):
            raise UnknownPrior(f"it depends on {node}, which is given and not drawn")
        sources = {*nodes, *graph.above(nodes).intersection(graph.unknown)}
        for node in sorted({*sources, *graph.below(sources)}.intersection(graph.confined)):
            raise UnknownPrior(f"its draws would not keep to the transform of {node}")
        with self.working_on(nodes):
            drawn = self.simulate(nodes, self.prior_draws, rng)
        return {self.links[node]: drawn[node] for node in nodes}

    def node_names(self, shapes: Mapping[str, tuple[int, ...]]) -> Values:
        return {}  # It counts from zero, as the fit's own labels do.

    def conditional(self, given: Values, rng: np.random.Generator, replicate: int) -> Conditional:
        held = {node: link for node, link in self.links.items() if link in given}
        orders = {node: self.orders[link] for node, link in held.items() if link in self.orders}
        links = {}
        for node, link in held.items():
            support = self.variables[node].support
            if link in self.inputs and isinstance(support, Integer) and np.all(given[link] % 1):
                raise MeldingError(
                    f"'{node}' of '{self.name}' takes only whole numbers, and no draw of {link} is "
                    "one. If its value there is a placeholder, write that as a decimal: 0.0."
                )
            links[link] = type(support)(given[link].shape[1:])
        with self.working_on(held, GIVE_DRAWS):
            compiled = self.compile(list(held), orders, self.initial(replicate))
        sizes = {Real: compiled.reals, Integer: len(compiled.start) - compiled.reals}
        own = Layout(
            {
                f"the {kind.__name__.lower()}s of {self.name}": kind(n)
                for kind, n in sizes.items()
                if n
            }
        )
        layout = Layout(own.supports | links)
        with self.working_on(held, GIVE_DRAWS):
            density = compiled.density(layout)
        start = compiled.start.copy()
        start[: compiled.reals] += rng.uniform(-1, 1, compiled.reals)  # So that chains start apart.

        def report(values: Values) -> Values:
            with self.working_on(self.recorded, "Name fewer variables in `monitor`."):
                found = compiled.variables(layout.pack(values, count_of(values)))
            wanted = {k: found[k] for k in self.recorded if k not in held}
            named = apply_links(
                wanted, {k: v for k, v in self.links.items() if k in wanted}, self.name
            )
            others = {k: v for k, v in values.items() if k not in own.supports}
            return others | self.in_chain_order(named)

        return Conditional(
            layout.supports,
            [Term(1, density)],
            initial={name: rows[0] for name, rows in own.unpack(start[None]).items()},
            report=report,
        )


def slices_of(
    x: Any, shapes: Mapping[str, tuple[int, ...]], orders: Mapping[str, Order]
) -> dict[str, Any]:
    """The variables that lie end to end in a vector, of any array library, in the model's order."""
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes.values())]).tolist()
    slices = {}
    for (name, shape), start, end in zip(shapes.items(), ends, ends[1:], strict=False):
        if name in orders:
            slices[name] = x[start + orders[name].places]
        else:
            slices[name] = x[start:end].reshape(shape) if shape else x[start]
    return slices
