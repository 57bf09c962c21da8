"""What PyMC and NumPyro models have in common: they are Python objects, with a graph to read.

A merge sees such a model as a density of one vector. That holds the model's own continuous
variables on its unconstrained scale, then its discrete ones, then the links. Only the first part
brings a Jacobian: a link is on its own scale, as the pool and the neighbours have it.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from melding.arrays import Array, Values, count_of
from melding.core.density import Density, Term
from melding.core.part import Conditional
from melding.core.supports import Integer, Layout, Real
from melding.errors import MeldingError, check_dict, listed
from melding.files.node_names import apply_links

from .graph import Cut, Graph, UnknownPrior
from .program import Foreign, ProgramPart
from .stated import FlatPrior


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
    dims: Sequence[str | None] = ()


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
        terms = self._log_prior(np.reshape(x, (-1, *shape)).astype(float))
        totals = terms.reshape(len(terms), -1).sum(axis=1)
        return totals.reshape(np.shape(x)[: np.ndim(x) - len(shape)])

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self.part.simulate([self.node], size[0], random_state)[self.node]


class TracedPart(ProgramPart):
    """An engine supplies `run`, and the five members that follow `__init__`."""

    prefers_to_draw = True
    thread_safe = False

    def __init__(self, model: Traced) -> None:
        super().__init__(model)
        self.settings, self.keeps_all = dict(model.settings), model.keeps_all
        for node in (*self.links, *model.monitor, *model.initial):
            if node not in self.variables:
                raise MeldingError(
                    f"expected a whole variable of '{self.name}' ({listed(self.variables)}); found "
                    f"{node!r}. To link part of one, give that part a name in the model."
                )
        self.inputs = [v for k, v in self.links.items() if self.variables[k].kind == "input"]
        if self.keeps_all:
            self.recorded = [name for name, v in self.variables.items() if v.kind != "input"]

    @cached_property
    def variables(self) -> Mapping[str, Variable]:
        raise NotImplementedError

    def graph(self) -> Graph:
        raise NotImplementedError

    def log_prior(self, node: str) -> Callable[[Array], Array]:
        """Of a random variable with fixed parameters, for draws along the first axis."""
        raise NotImplementedError

    def simulate(self, nodes: Sequence[str], count: int, rng: np.random.Generator) -> Values:
        raise NotImplementedError

    def compile(self, held: Sequence[str], initial: Values) -> Compiled:
        """With the nodes `held` as links, and without what `self.severed` takes out."""
        raise NotImplementedError

    def why_no_density(self, links: Collection[str]) -> str:
        computed = [
            node
            for node in self.nodes(links)
            if self.variables[node].kind == "computed" and node not in self.severed.links
        ]
        if not computed:
            return ""
        return (
            f"in '{self.name}' {listed(computed)} is computed, so it has no density (link what it "
            "is computed from, or let the neighbour's prior dictate)"
        )

    def stated_prior(self, link: str, links: Collection[str]) -> Any:
        (node,), graph = self.nodes([link]), self.graph()
        graph.require_plain_prior([node])
        if self.variables[node].kind == "input":
            return FlatPrior()
        if self.variables[node].kind == "computed":
            raise UnknownPrior(f"{node} is computed")
        for other in sorted(graph.above([node]) & {*graph.unknown, *self.links}):
            raise UnknownPrior(f"the distribution of {node} depends on {other}")
        return Stated(self, node)

    def find_cut(self, links: Collection[str], others: Collection[str]) -> Cut:
        return self.graph().cut(self.nodes(links), self.nodes(others))

    def drop_lost(self) -> None:
        if self.keeps_all:
            lost = self.severed.lost.difference(self.links)
            self.recorded = [name for name in self.recorded if name not in lost]

    def prior_draws(self, links: Collection[str], count: int, rng: np.random.Generator) -> Values:
        nodes, graph = self.nodes(links), self.graph()
        graph.require_plain_prior(nodes)
        for node in sorted(
            {*nodes, *graph.above(nodes)} & {*graph.observed, *self.nodes(self.inputs)}
        ):
            raise UnknownPrior(f"it depends on {node}, which is given and not drawn")
        drawn = self.simulate(nodes, count, rng)
        return {self.links[node]: drawn[node] for node in nodes}

    def node_names(self, shapes: Mapping[str, tuple[int, ...]]) -> Values:
        return {}  # It counts from zero, as the fit's own labels do.

    def dimensions(self) -> dict[str, Sequence[str | None]]:
        names = {node: self.links.get(node, f"{self.name}.{node}") for node in self.variables}
        return {names[node]: variable.dims for node, variable in self.variables.items()}

    def conditional(self, given: Values, rng: np.random.Generator, chain: int) -> Conditional:
        held = {node: link for node, link in self.links.items() if link in given}
        links = {link: self.variables[node].support for node, link in held.items()}
        for link, support in links.items():
            if given[link].shape[1:] != support.shape:
                raise MeldingError(
                    f"the link '{link}' has shape {given[link].shape[1:]} in the stored draws "
                    f"but {support.shape} in '{self.name}'"
                )
        compiled = self.compile(list(held), self.initial(chain))
        sizes = {Real: compiled.reals, Integer: len(compiled.start) - compiled.reals}
        own = Layout(
            {
                f"the {kind.__name__.lower()}s of {self.name}": kind(n)
                for kind, n in sizes.items()
                if n
            }
        )
        layout = Layout(own.supports | links)
        start = compiled.start.copy()
        start[: compiled.reals] += rng.uniform(-1, 1, compiled.reals)  # So that chains start apart.

        def report(values: Values) -> Values:
            found = compiled.variables(layout.pack(values, count_of(values)))
            wanted = {k: found[k] for k in self.recorded if k not in held}
            named = apply_links(
                wanted, {k: v for k, v in self.links.items() if k in wanted}, self.name
            )
            return {k: v for k, v in values.items() if k not in own.supports} | named

        return Conditional(
            layout.supports,
            [Term(1, compiled.density(layout))],
            initial={name: rows[0] for name, rows in own.unpack(start[None]).items()},
            report=report,
        )


def slices_of(x: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """The variables that lie end to end in a vector, of any array library."""
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes.values())]).tolist()
    return {
        name: x[start:end].reshape(shape) if shape else x[start]
        for (name, shape), start, end in zip(shapes.items(), ends, ends[1:], strict=False)
    }
