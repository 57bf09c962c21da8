"""A fitted density in place of a side's stored draws.

That serves where two neighbours have only draws, and where a merge runs out of draws that have no
density behind them. The paper's normal approximation (Section 3.2 and Appendix C) is the simplest
case: each side, and its prior, is one normal. `core/normal.py` has its mathematics.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from melding.arrays import Values, columns_of
from melding.core.normal import as_submodel, require_normal_ratio
from melding.core.plan import Node, Side
from melding.core.pools import Scope
from melding.core.stages import Stages
from melding.core.target import Stored
from melding.errors import MeldingError, listed
from melding.mcmc.assisted import Record
from melding.mcmc.plane import Plane
from melding.mcmc.priors import draw_marginal
from melding.mcmc.treatments import Treatment
from melding.model.chain import BoundChain
from melding.model.density import Density, Term, flat_density
from melding.model.normal import Normal, normal_density
from melding.model.part import Conditional, Model, Part
from melding.model.supports import Integer, support_of

from .adjustment import adjust
from .fitted import FittedDensity, fit_density

PRIOR_DRAWS = 20_000
ALIKE = 1.5  # In the log of the determinant of a covariance.


@dataclass
class Fitted(Treatment):
    """A fitted density stands in for the side."""

    fit: FittedDensity
    draws: Values  # Every variable of the side, from all replicates.
    # For the normal approximation: a normal for its prior, and the fit behind that, if any.
    priors: Mapping[Scope, Density] = field(default_factory=dict)
    fitted_prior: FittedDensity | None = None

    proposes = False

    def __post_init__(self) -> None:
        self.name = "normal" if self.fit.kind == "normal" else "fitted"

    def stored(self, stages: Stages[Record], node: Node, side: Side, replicate: int) -> Stored:
        return Stored(side.name, {name: self.draws[name] for name in self.fit.layout.supports})

    def submodels(self, side: Side, links: Values, rng: np.random.Generator) -> list[Conditional]:
        row = rng.integers(len(self.fit.rows))
        start = {name: self.draws[name][row] for name in self.fit.layout.supports}
        return [as_submodel(side, self.fit.density(), start)]

    def planes(self, side: Side, links: Values) -> list[list[str]]:
        return [list(self.fit.layout.supports)]

    def adjusted(self, side: Side, melded: Values, rng: np.random.Generator) -> tuple[Values, Any]:
        declared = {k: s for node in side.stage.walk() for k, s in node.model.supports.items()}
        return adjust(self.draws, {k: melded[k] for k in self.fit.layout.supports}, declared, rng)


class Junction(Part):
    """A submodel that says nothing, and has a side for each submodel that shares a link.

    Sides with densities are joined. Of the rest, one gives it stored draws and the others are
    fitted.
    """

    draws_itself = False

    def __init__(self, parts: Sequence[Part], link: Sequence[str]) -> None:
        reasons = [part.why_no_density(link) for part in parts]
        self.reason, self.is_pair = "; ".join(list(filter(None, reasons))[:2]), len(parts) == 2
        self.takers = {part.name: sorted(set(link) & set(part.inputs)) for part in parts}
        fixed = [part.name for part in parts if part.fixed]
        if len(fixed) > 1:
            raise MeldingError(f"'{fixed[0]}' and '{fixed[1]}' both fix {listed(link)}")
        self.name = f"{parts[0].name} with {parts[1].name if self.is_pair else 'the others'}"
        self.supports, self.units, self.thin = dict.fromkeys(link), Model.units, Model.thin
        self.warning = (
            f"A fitted density will stand in for the draws of {listed(link)} on one side, as "
            f"{self.reason}. A density for '{parts[0].name}' or '{parts[1].name}' would make it "
            "exact."
        )

    def refuse_inputs(self) -> None:
        """Each side is sampled alone, which one with an input cannot be."""
        for name, needed in self.takers.items():
            if needed:
                raise MeldingError(
                    f"{listed(needed)} is data to '{name}', so its neighbour must draw the whole "
                    f"link and '{name}' must evaluate it. But {self.reason}."
                )

    def why_no_density(self, links: Collection[str]) -> str:
        return self.reason if self.is_pair else ""

    def conditional(self, given: Values, rng: np.random.Generator, replicate: int) -> Conditional:
        supports = {name: support_of(draws) for name, draws in given.items()}
        terms = [Term(1, flat_density(f"the junction of {self.name}"))]
        reason = "no draw on one side suits the other, as when only one is in whole numbers"
        return Conditional(supports, terms, explain=lambda: reason)


def check_approximable(chain: BoundChain, split: str) -> None:
    if split != "subposterior":
        raise MeldingError("the normal approximation needs split='subposterior'")
    for name, support in chain.supports(chain.names(range(len(chain.links)))).items():
        if isinstance(support, Integer):
            raise MeldingError(f"the link '{name}' is discrete, so it has no normal approximation")


def sides_to_fit(link: Sequence[str], sides: Mapping[Side, Values]) -> list[Side]:
    """All but one. The widest make the mildest weights. Failing that, carry the least."""
    if len(sides) < 2:
        return []
    rows = {k: columns_of({name: v[name] for name in link}).astype(float) for k, v in sides.items()}
    planes = {side: Plane.through(rows[side]) for side in sides if len(rows[side]) > 1}

    def merit(side: Side) -> tuple[int, float]:
        free = rows[side][:, planes[side].free]
        width = np.linalg.slogdet(np.atleast_2d(np.cov(free.T)))[1] if free.size else 0.0
        return free.shape[1], width + ALIKE * (len(sides[side]) == len(link))

    fitted = sorted(planes, key=merit, reverse=True)[: len(sides) - 1]
    whole_numbers = all(np.all(draws % 1 == 0) for draws in rows.values())
    obeyed = all(planes[side].holds(draws) for side in fitted for draws in rows.values())
    if not (whole_numbers or obeyed):
        raise MeldingError(
            f"on one side, an element of {listed(link)} is constant or follows from the others, "
            "and the other side's draws do not obey that constraint. So no value suits both."
        )
    return fitted


def approximate(
    chain: BoundChain, node: Node, side: Side, draws: Values, normal: bool = False
) -> Fitted:
    """`draws` holds every variable of the side, from all replicates."""
    read = {*side.names, *(name for term in node.terms for name in term.density.variables)}
    links = {name: values for name, values in draws.items() if name in read}
    label = f"the draws of {listed(links)} from '{side.name}'"
    fit = fit_density(label, links, side.neighbour.supports, "normal" if normal else "link")
    power, marginal = node.powers.get(side.scope), chain.marginal(side.position)
    if not (normal and power and marginal):
        return Fitted(fit, draws)

    # The normal approximation also puts a normal in place of the side's prior.
    supports, fitted_prior = chain.supports(side.names, links), None
    prior = marginal.as_normal(supports)
    if not prior:
        made = draw_marginal(chain, side.scope, PRIOR_DRAWS, np.random.default_rng(0), supports)
        prior = Normal.fit(made)
        fitted_prior = fit_density(f"the prior of '{side.name}'", made, {}, "normal")
    if fit.plane.is_whole_space:
        require_normal_ratio(side, links, prior, power)
    density = fitted_prior.density() if fitted_prior else normal_density(prior)
    return Fitted(fit, draws, {side.scope: density}, fitted_prior)
