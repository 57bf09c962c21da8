"""What one task does, wherever it runs: one chain of a stage, with its checks and its time."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from melding.approximate.adjustment import adjust
from melding.approximate.sides import pool_terms, side_as_model
from melding.arrays import Values, count_of, evenly
from melding.core.chain import BoundChain
from melding.core.merge import take, values_of
from melding.core.part import Length
from melding.core.plan import Node
from melding.core.target import Stored
from melding.diagnostics.checks import check_chain
from melding.errors import collecting, passing_on_warnings
from melding.runs import Way
from melding.runtime.clock import timed
from melding.runtime.progress import Meter
from melding.samplers import joint
from melding.samplers.assisted import AssistedChain, Record, Usage
from melding.samplers.tempering import tempered_merge

from . import validation

_ONE_AT_A_TIME = threading.RLock()


def turn_for(chain: BoundChain) -> AbstractContextManager[Any]:
    """A Dask worker's threads take turns, if an engine keeps state for the whole process."""
    return nullcontext() if all(part.thread_safe for part in chain.parts) else _ONE_AT_A_TIME


@dataclass
class Task:
    chain: BoundChain
    node: Node
    number: int  # Of the Markov chain.
    way: Way
    stored: Mapping[str, Stored]
    length: Length
    rng: np.random.Generator
    units: Mapping[int, np.random.Generator] = field(default_factory=dict)  # If it draws a batch.

    @property
    def sweeps(self) -> int:
        return (self.length.warmup + self.length.draws) * self.length.thin

    def __call__(self, evidence: bool, trial: bool, meter: Meter) -> Record:
        """The `evidence` covers the densities, and with `trial` the user's own sampler too."""
        with turn_for(self.chain), meter.running():
            with collecting() as concerns, passing_on_warnings(self.node.model.name):
                record, seconds, compile_seconds = timed(self._sample_and_check)
            if evidence:
                values = _with_links(record, self.stored, evenly(record.count, validation.POINTS))
                record.evidence = validation.gather(self.node, values, trial)
        record.concerns += concerns
        return replace(record, chain=None, seconds=seconds, compile_seconds=compile_seconds)

    def _sample_and_check(self) -> Record:
        part: Any = self.node.model
        if self.units:
            return Record(part.draw_units(self.length, self.units), thin=self.length.thin)
        if self.node.is_drawn:
            return Record(part.draw(self.length, self.rng, self.number), thin=self.length.thin)
        if self.way.tempered:
            record = tempered_merge(self.node, self.stored, self.length, self.rng)
        elif self.way.joined or self.way.fitted:
            record = self._merge_with_densities()
        else:
            model = part.conditional(values_of(self.stored), self.rng, self.number)
            record = AssistedChain(part.name, model, self.node.terms, self.stored, self.rng).sample(
                self.length
            )
        assert record.chain
        record.concerns = check_chain(record.chain)
        return record

    def _merge_with_densities(self) -> Record:
        """A merge in which some sides enter by their own densities, or by fitted ones."""
        node, way, rng = self.node, self.way, self.rng
        proposed = {
            k: side for k, side in self.stored.items() if k not in (*way.joined, *way.fitted)
        }
        links = values_of(self.stored)
        models = [node.model.conditional(links, rng, self.number)]
        for key in way.joined:
            models += joint.side_as_models(node.children[key], links, rng)
        for key, side in way.fitted.items():
            models.append(side_as_model(side, node.neighbour(self.chain, key), rng))
        model = joint.as_one(models, way.starts[self.number] if way.starts else {})

        # A program states the constraints of a simplex, say, only by a density of zero.
        parts = [stage.model for key in way.joined for stage in node.children[key].walk()]
        undeclared = {
            name for part in parts if not part.declares_supports for name in part.supports
        }
        groups = [[name] for name in links if name in undeclared]
        groups += [list(side.fit.layout.supports) for side in way.fitted.values()]
        for names in groups:
            if not values_of(proposed).keys() & names:
                model = joint.on_plane(model, {name: links[name] for name in names})

        terms = pool_terms(self.chain, node, way.fitted.values())
        record = AssistedChain(node.model.name, model, terms, proposed, rng).sample(self.length)
        for name in set(model.parameters).difference(*(one.parameters for one in models)):
            del record.values[name]  # The free elements of a plane.
        for key in way.joined:
            record.sides[key] = Usage(
                self.stored[key].size if self.stored[key].values else 0, "joint"
            )
        values = _with_links(record, proposed)
        for key, side in way.fitted.items():
            declared = {
                k: s for n in node.children[key].walk() for k, s in n.model.supports.items()
            }
            melded = {name: values[name] for name in side.fit.layout.supports}
            others, adjustment = adjust(side.draws, melded, declared, rng)
            record.values |= others
            move = "normal" if side.fit.kind == "normal" else "fitted"
            record.sides[key] = Usage(count_of(side.draws), move, adjustment=adjustment)
        return record


def _with_links(record: Record, stored: Mapping[str, Stored], rows: Any = slice(None)) -> Values:
    values = {name: draws[rows] for name, draws in record.values.items()}
    for key, index in record.indices.items():
        values |= {name: take(draws, index[rows]) for name, draws in stored[key].values.items()}
    return values


def side_by_side(parts: Sequence[Record]) -> Record:
    """Batches of units, side by side."""
    if len(parts) == 1:
        return parts[0]
    values = {
        k: np.concatenate([part.values[k] for part in parts], axis=1) for k in parts[0].values
    }
    return replace(
        parts[0],
        values=values,
        concerns=[concern for part in parts for concern in part.concerns],
        seconds=sum(part.seconds for part in parts),
        compile_seconds=sum(part.compile_seconds for part in parts),
    )
