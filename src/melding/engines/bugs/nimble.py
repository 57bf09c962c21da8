"""NIMBLE, through rpy2."""

import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Array, Values, count_of
from melding.engines.graph import Graph, Pruning
from melding.engines.installed import require
from melding.engines.program import Program, engine_seed
from melding.errors import listed, warn
from melding.files.node_names import assemble, variable_of, variables_in
from melding.files.tables import read_text
from melding.model.agreement import Reading
from melding.model.constraints import SHARES, SYMMETRIC
from melding.model.density import Density, Term
from melding.model.part import Conditional, Length, Update, part_of
from melding.model.supports import Integer, Layout, Real, support_of
from melding.runtime.clock import compiling
from melding.runtime.compiler import built_once

from . import dialect, r_session
from .priors import BugsPart, Shapes

TYPICAL_STARTS, RANDOM_STARTS = 5, 10
CONSTRAINTS = {("ddirch", 1): [SHARES], ("dwish", 2): [SYMMETRIC], ("dinvwish", 2): [SYMMETRIC]}
NO_LINKS = np.zeros(0)


class Nimble(Program):
    """A BUGS program that NIMBLE compiles, at an end of the chain or in the middle.

    In a merge its compiled model gives the density of the proposed links, and its own samplers
    update the other nodes. A computed link can be evaluated only where its prior is pruned.
    `functions` is the path of an R file that defines the program's own distributions. That file is
    run, as `source` would.
    """

    engine = "nimble"

    def __init__(
        self, *arguments: Any, functions: str | os.PathLike[str] | None = None, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self.functions = read_text(Path(functions)) if functions else ""


@part_of.register(Nimble)
class _NimblePart(BugsPart):
    engine = "nimble"
    thread_safe = False  # Chains share its compiled samplers, and R's random numbers.

    def __init__(self, model: Nimble) -> None:
        super().__init__(model)
        self.functions = model.functions

    def why_no_density(self, links: Collection[str]) -> str:
        nodes = self.nodes([link for link in links if link not in self.inputs])
        if all(dialect.is_stochastic(self.source, variable_of(node)) for node in nodes):
            return ""
        return (
            f"NIMBLE has a density only for a link that is a stochastic node, and in "
            f"'{self.name}' {listed(nodes)} is computed (link what it is computed from, or let the "
            "neighbour's prior dictate)"
        )

    def _check(self) -> Any:
        """Refuse what NIMBLE would misread. Returns the functions that are merely ambiguous."""
        code = dialect.for_nimble(self.source, self.path)
        require("nimble")
        return self._call("nimble_check", code, self.data, [*self.starts[0], *self.undefined])

    def _model(self) -> Any:
        """NIMBLE's model of the program, not compiled."""
        self._check()
        return self._once("nimble_model", self.functions)

    def _once(self, function: str, *more: Any) -> Any:
        arguments = dialect.for_nimble(self.source, self.path), self.data, self.starts[0], *more
        return built_once([function, arguments], lambda: self._call(function, *arguments))

    def shapes(self, model: Any = None) -> Shapes:
        names = variables_in(self.links)
        found = self._call("nimble_shapes", self._model() if model is None else model, names)
        return {name: tuple(map(int, shape)) for name, shape in zip(names, found, strict=True)}

    def reading(self, link: str) -> Reading:
        model = self._model()
        support = Real(self.labels(link, self.shapes(model)).shape)
        family = self._call("nimble_family", model, self.nodes([link]), support.size)[0]
        # Nothing says how large a variable is that the program reads and never defines.
        is_open = self.key_of(link) in self.undefined
        return Reading(
            self.name,
            support,
            constraints=CONSTRAINTS.get((family, len(support.shape)), ()),
            ignores_single_axes=True,
            may_be_part=is_open,
        )

    def find_pruning(self, links: Collection[str], others: Collection[str]) -> Pruning:
        model = self._model()
        parents: dict[str, list[str]] = {}
        starts, ends, unknown, observed = self._call("nimble_graph", model)
        for parent, child in zip(starts, ends, strict=True):
            parents.setdefault(child, []).append(parent)
        freed, kept = (
            list(self._call("nimble_nodes", model, self.nodes(k))) for k in (links, others)
        )
        return Graph(parents, set(unknown), set(observed)).pruning(freed, kept)

    def simulate(self, program: str, variables: list[str], count: int, seed: int) -> Any:
        code = dialect.for_nimble(program, self.path)
        model = r_session.call("nimble_model", code, self.data, {}, self.functions)
        return r_session.call("nimble_simulate", model, variables, count, seed)

    def prepare(self, stored: Collection[str]) -> bool:
        for function in self._check():
            warn(
                "bugs-dialect",
                f"{self.name} {function}",
                f"{self.path}: the last argument of {function} was read as JAGS reads it, as a "
                "precision or a rate. NIMBLE alone would read a scale. To say which you mean, "
                "name the argument, as in pnorm(x, 0, sd = 2).",
            )

        def fault(initial: Values) -> str:
            return self._call("nimble_start", self._build(stored), initial, NO_LINKS, 1, 0)[0]

        return bool(stored) and any(map(fault, self.starts))

    def _call(self, function: Any, *arguments: Any) -> Any:
        try:
            return r_session.call(function, *arguments)
        except r_session.RError as error:
            raise dialect.explain("NIMBLE", str(error), self.source, self.path) from None

    def _build(self, stored: Collection[str]) -> Any:
        held, removed = self.nodes(stored), sorted(self.pruned.removed)
        inputs = self.nodes([link for link in stored if link in self.inputs])
        return self._once("nimble_build", held, self.recorded, self.functions, inputs, removed)

    def run(self, length: Length, seed: int, initial: Values) -> Values:
        with r_session.LOCK:
            built = self._build(())
            with compiling():
                self._call("nimble_compile", built)
            fault = self._call("nimble_start", built, initial, NO_LINKS, seed, RANDOM_STARTS)
            sweeps = length.draws, length.warmup * length.thin, length.thin
            matrix = self._call("nimble_run", built, fault, *sweeps)
            return assemble(r_session.columns(matrix).items())

    def conditional(self, given: Values, rng: np.random.Generator, replicate: int) -> Conditional:
        links = {link: support_of(given[link]) for link in self.links.values() if link in given}
        built, seed = self._build(links), engine_seed(rng)
        sizes = zip(("real", "whole", "rigid"), built["sizes"], strict=True)
        kinds = {"real": Real, "whole": Integer, "rigid": Real}
        own = Layout({f"the {k} nodes of {self.name}": kinds[k](n) for k, n in sizes if n})
        layout = Layout(own.supports | links)
        slots: dict[str, int] = {}
        shapes = self.shapes(built["model"])
        for link, support in links.items():
            labels, places = self.labels(link, shapes), np.array(layout.slots[link])
            if labels.size < support.size:
                places = places.reshape(support.shape)[*map(slice, labels.shape)]
            slots |= dict(zip(labels.flat, places.flat, strict=True))
        order = np.array([*range(own.size), *(slots[label] for label in built["held"])])

        rows = np.zeros((TYPICAL_STARTS, layout.size))
        some = {k: given[k][-1 - np.arange(TYPICAL_STARTS) % len(given[k])] for k in links}
        rows[:, own.size :] = Layout(links).pack(some, TYPICAL_STARTS)
        rows = rows[:, order[own.size :]]
        with r_session.LOCK:
            fault = self._call(
                "nimble_start", built, self.initial(replicate), rows, seed, RANDOM_STARTS
            )[0]
            if fault:
                raise dialect.explain("NIMBLE", fault, self.source, self.path)
            start = own.unpack(np.array(self._call("nimble_own_values", built))[None])
            with compiling():
                self._call("nimble_compile", built)
            self._call("nimble_reset", built, seed)
        density, step = (r_session.of_vector(built[name]) for name in ("density", "step"))

        def log_density(x: Array) -> float:
            return density(x[order])[0]

        def update(x: Array) -> Array:
            # To the merge, a whole number is the rounding of a continuous one.
            return own.unconstrain(np.array(step(x[order]))[: own.size], rng)

        def report(values: Values) -> Values:
            rows = np.array(
                self._call(built["record"], layout.pack(values, count_of(values))[:, order])
            )
            found = self.named(assemble(zip(built["recorded"], rows.T, strict=True)), links)
            return {k: v for k, v in values.items() if k not in own.supports} | found

        label = f"the NIMBLE density of '{self.name}'"
        term = Term(1, Density.of_vector(log_density, layout.supports, label))
        returns = {name: support.size for name, support in own.supports.items()}
        sampler = replace(term.density, function=update, returns=returns)
        rigid = own.supports.keys() & {f"the rigid nodes of {self.name}"}
        return Conditional(
            layout.supports,
            [term],
            initial={name: values[0] for name, values in start.items()},
            update=Update(sampler, built["reversible"][0], rigid) if own.size else None,
            report=report,
            explain=lambda: "NIMBLE found a start, but only for a few of the stored draws",
        )
