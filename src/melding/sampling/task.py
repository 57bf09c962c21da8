"""What one task does, wherever it runs: the core's `Job`, with its checks and its time."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from melding.arrays import evenly
from melding.core.normal import with_normal_priors
from melding.core.pools import Scope
from melding.core.stages import Job
from melding.core.target import values_of
from melding.diagnostics.checks import check_merge
from melding.errors import collecting, passing_on_warnings
from melding.mcmc import joint
from melding.mcmc.assisted import AssistedMerge, Record, Usage
from melding.mcmc.cut import CutMerge
from melding.mcmc.tempering import Tempered, tempered_merge
from melding.mcmc.undefined import Improper
from melding.model.chain import BoundChain
from melding.model.density import Density, Term
from melding.model.part import Conditional
from melding.runs import Way
from melding.runtime.clock import timed
from melding.runtime.progress import Meter

from . import validation

_ONE_AT_A_TIME = threading.RLock()


def turn_for(chain: BoundChain) -> AbstractContextManager[Any]:
    """A Dask worker's threads take turns, if an engine keeps state for the whole process."""
    return nullcontext() if all(part.thread_safe for part in chain.parts) else _ONE_AT_A_TIME


@dataclass
class Task(Job):
    chain: BoundChain
    way: Way
    units: Mapping[int, np.random.Generator] = field(default_factory=dict)  # If it draws a batch.
    is_spare: bool = False  # Whether the meld can do without it.

    @property
    def sweeps(self) -> int:
        return (self.length.warmup + self.length.draws) * self.length.thin

    def __call__(self, evidence: bool, trial: bool, meter: Meter) -> Record:
        """The `evidence` covers the densities, and with `trial` the user's own sampler too."""
        with turn_for(self.chain), meter.running():
            with collecting() as concerns, passing_on_warnings(self.node.model.name):
                record, seconds, compile_seconds = timed(self._sample_and_check)
            if evidence and not record.is_empty:
                values = record.with_links(self.stored, evenly(record.count, validation.POINTS))
                record.evidence = validation.gather(self.node, values, trial)
        record.concerns += concerns
        return replace(record, merge=None, seconds=seconds, compile_seconds=compile_seconds)

    def _sample_and_check(self) -> Record:
        part: Any = self.node.model
        if self.units:
            return Record(part.draw_units(self.length, self.units), thin=self.length.thin)
        try:
            stage = self.run()
        except Improper:
            if self.is_spare:  # If the meld is improper too, its own stage will say so.
                return Record({})
            raise
        if not isinstance(stage, Record):  # The submodel drew it.
            return Record(stage.values, thin=self.length.thin, cheap=part.may_lengthen)
        assert stage.merge
        stage.concerns += check_merge(stage.merge)
        return stage

    def merge(self, model: Conditional, terms: Sequence[Term]) -> Record:
        """Sides that are not proposed enter the target by densities, as their treatments say."""
        node, stored, rng, treatments = self.node, self.stored, self.rng, self.way.treatments
        if node.is_cut:
            return CutMerge(node.model.name, model, terms, stored, rng).sample(self.length)
        if any(isinstance(treatment, Tempered) for treatment in treatments.values()):
            return tempered_merge(self, model)
        entering = {side: how for side, how in treatments.items() if not how.proposes}
        if not entering:
            arguments = node.model.name, model, terms, stored, rng
            return AssistedMerge(*arguments, may_stop=self.way.may_stop).sample(self.length)

        by_name, links = {side.name: side for side in stored}, values_of(stored)
        proposed = [by_name[side.name] for side in node.sides if side not in entering]
        models, planes = [model], []
        normals: dict[Scope, Density] = {}
        for side, treatment in entering.items():
            models += treatment.submodels(side, links, rng)
            planes += treatment.planes(side, links)
            normals |= treatment.priors
        model = joint.as_one(models, self.way.starts[self.replicate] if self.way.starts else {})
        for names in planes:
            if not values_of(proposed).keys() & names:
                model = joint.on_plane(model, {name: links[name] for name in names})
        if normals:
            terms = with_normal_priors(self.chain, node, normals)

        record = AssistedMerge(node.model.name, model, terms, proposed, rng).sample(self.length)
        for name in set(model.parameters).difference(*(one.parameters for one in models)):
            del record.values[name]  # The free elements of a plane.
        melded = record.with_links(proposed)
        for side, treatment in entering.items():
            others, adjustment = treatment.adjusted(side, melded, rng)
            record.values |= others
            count = by_name[side.name].size if by_name[side.name].values else 0
            record.sides[side.name] = Usage(count, treatment.name, adjustment=adjustment)
        return record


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
