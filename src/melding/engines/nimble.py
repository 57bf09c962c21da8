"""NIMBLE, through rpy2."""

from collections.abc import Collection
from typing import Any

import numpy as np

from melding.arrays import Array, Values
from melding.errors import warn
from melding.files.node_names import apply_links, assemble, nodes_of, parse
from melding.model.density import Density, Packed
from melding.model.part import Conditional, Length, part_of
from melding.model.supports import support_of
from melding.runtime.fingerprint import fingerprint
from melding.runtime.timing import compiling

from . import bugs, r_session
from .installed import require
from .program import Program, ProgramPart, engine_seed

_compiled: dict[str, Any] = {}  # Compiling takes a minute, so each process does it once.


class Nimble(Program):
    """A BUGS program that NIMBLE compiles, at an end of the chain or in the middle.

    In a merge its compiled model gives the density of the proposed links, and its own samplers
    update the other nodes. The links must then be stochastic nodes.
    """

    engine = "nimble"


@part_of.register(Nimble)
class _NimblePart(ProgramPart):
    def prepare(self) -> None:
        bugs.for_nimble(self.source, self.path)
        require("nimble")

    def takes(self, names: Collection[str]) -> bool:
        nodes = [
            node for key, link in self.links.items() if link in names for node in nodes_of(key)
        ]
        return all(bugs.is_stochastic(self.source, parse(node)[0]) for node in nodes)

    def _call(self, function: Any, *arguments: Any) -> Any:
        try:
            return r_session.call(function, *arguments)
        except r_session.RError as error:
            raise bugs.explain("NIMBLE", str(error), self.source, self.path) from None

    def _compile(self, held: list[str]) -> Any:
        code = bugs.for_nimble(self.source, self.path)
        arguments = code, self.data, self.initial, held, self.recorded
        for function in self._call("nimble_check", code, self.data, self.initial):
            warn(
                "bugs-dialect",
                f"{self.name} {function}",
                f"{self.path}: the last argument of {function} was read as JAGS reads it, as a "
                "precision or a rate. NIMBLE alone would read a scale. To say which you mean, "
                "name the argument, as in pnorm(x, 0, sd = 2).",
            )
        key = fingerprint(arguments)
        if key not in _compiled:
            with compiling():
                _compiled[key] = self._call("nimble_compile", *arguments)
        return _compiled[key]

    def run(self, length: Length, seed: int) -> Values:
        with r_session.LOCK:
            start, run, _, _ = self._compile([])
            self._call(start, seed, np.zeros(0))
            matrix = self._call(run, length.draws, length.warmup * length.thin, length.thin)
            return assemble(r_session.columns(matrix).items())

    def conditional(self, given: Values, rng: np.random.Generator) -> Conditional:
        held = {key: link for key, link in self.links.items() if link in given}
        supports = {link: support_of(given[link]) for link in held.values()}
        # The merge flattens each link by rows, and R by columns.
        order, size = [], 0
        for support in supports.values():
            order += (size + np.arange(support.size).reshape(support.shape).ravel("F")).tolist()
            size += support.size
        start, _, density, step = self._compile([node for key in held for node in nodes_of(key)])
        first = np.concatenate([np.ravel(given[link][0]) for link in supports])
        labels = list(self._call(start, engine_seed(rng), first[order]))
        rows: list[Array] = []

        def log_density(x: Array) -> float:
            return self._call(density, x[order])[0]

        def update(x: Array) -> float:
            rows.append(np.array(self._call(step, x[order])))
            return 0.0

        def history(length: Length) -> Values:
            kept = np.array(rows[::-1][:: length.thin][: length.draws][::-1])
            values = apply_links(assemble(zip(labels, kept.T, strict=True)), self.links, self.name)
            return {name: draws for name, draws in values.items() if name not in given}

        arguments, label = {"x": Packed(tuple(supports))}, f"the NIMBLE density of '{self.name}'"
        return Conditional(
            supports,
            Density(log_density, arguments, label),
            update=Density(update, arguments, label),
            history=history,
        )
