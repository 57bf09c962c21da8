"""A fitted density in place of a side's stored draws.

That serves where two neighbours have only draws, and where a merge runs out of draws that have no
density behind them. The paper's normal approximation (Section 3.2 and Appendix C) is the simplest
case: each side, and its prior, is one normal.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from melding.arrays import Values, columns_of
from melding.core.chain import BoundChain
from melding.core.density import Density, Term, flat_density
from melding.core.normal import Normal, normal_density, normal_product
from melding.core.part import Conditional, Model, Part
from melding.core.plan import Node
from melding.core.pools import Scope, power_terms
from melding.core.supports import Integer, support_of
from melding.errors import MeldingError, listed
from melding.samplers.plane import Plane
from melding.samplers.priors import draw_marginal

from .fitted import FittedDensity, fit_density

PRIOR_DRAWS = 20_000
ALIKE = 1.5  # In the log of the determinant of a covariance.


class Approximation(NamedTuple):
    """A fitted density that stands in for a side."""

    fit: FittedDensity
    draws: Values  # Every variable of the side, from all chains.
    priors: Mapping[Scope, Density] = {}  # For the normal approximation, a normal for its prior.
    fitted_prior: FittedDensity | None = None  # That normal, unless the prior is one already.


class Junction(Part):
    """A submodel that says nothing. One side gives it stored draws, and the other is fitted."""

    draws_itself = False

    def __init__(self, left: Part, right: Part, link: Sequence[str]) -> None:
        self.reason = "; ".join(part.why_no_density(link) for part in (left, right))
        for part in (left, right):
            needed = set(link) & set(part.inputs)
            if needed:
                raise MeldingError(
                    f"{listed(sorted(needed))} is data to '{part.name}', so its neighbour must "
                    f"draw the whole link and '{part.name}' must evaluate it. But {self.reason}."
                )
        if left.fixed and right.fixed:
            raise MeldingError(f"'{left.name}' and '{right.name}' both fix {listed(link)}")
        self.name, self.supports = f"{left.name} with {right.name}", dict.fromkeys(link)
        self.units, self.thin = Model.units, Model.thin
        self.warning = (
            f"A fitted density will stand in for the draws of {listed(link)} on one side, as "
            f"{self.reason}. A density for '{left.name}' or '{right.name}' would make it exact."
        )

    def why_no_density(self, links: Collection[str]) -> str:
        return self.reason

    def conditional(self, given: Values, rng: np.random.Generator, chain: int) -> Conditional:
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


def side_to_fit(link: Sequence[str], sides: Mapping[str, Values]) -> str:
    """At a junction the wider side makes the milder weights. Failing that, carry the least."""
    rows = {k: columns_of({name: v[name] for name in link}).astype(float) for k, v in sides.items()}
    planes = {side: Plane.through(rows[side]) for side in sides if len(rows[side]) > 1}

    def merit(side: str) -> tuple[int, float]:
        free = rows[side][:, planes[side].free]
        width = np.linalg.slogdet(np.atleast_2d(np.cov(free.T)))[1] if free.size else 0.0
        return free.shape[1], width + ALIKE * (len(sides[side]) == len(link))

    fitted = max(planes, key=merit)
    whole_numbers = all(np.all(draws % 1 == 0) for draws in rows.values())
    if not (whole_numbers or all(map(planes[fitted].holds, rows.values()))):
        raise MeldingError(
            f"on one side, an element of {listed(link)} is constant or follows from the others, "
            "and the other side's draws do not obey that constraint. So no value suits both."
        )
    return fitted


def approximate(
    chain: BoundChain, node: Node, side: str, draws: Values, normal: bool = False
) -> Approximation:
    """`draws` holds every variable of the side, from all chains."""
    neighbour, link = node.neighbour(chain, side), node.link_to(side)
    read = {*chain.links[link], *(name for t in node.terms for name in t.density.variables)}
    links = {name: values for name, values in draws.items() if name in read}
    label = f"the draws of {listed(links)} from '{neighbour.name}'"
    fit = fit_density(label, links, neighbour.supports, "normal" if normal else "link")
    scope = Scope(link + (side == "right"), (link,))
    power, marginal = node.powers.get(scope), chain.marginal(scope.position)
    if not (normal and power and marginal):
        return Approximation(fit, draws)

    # The normal approximation also puts a normal in place of the side's prior (Appendix C).
    supports, fitted_prior = chain.supports(chain.links[link], links), None
    prior = marginal.as_normal(supports)
    if not prior:
        made = draw_marginal(chain, scope, PRIOR_DRAWS, np.random.default_rng(0), supports)
        prior = Normal.fit(made)
        fitted_prior = fit_density(f"the prior of '{neighbour.name}'", made, {}, "normal")
    if fit.plane.is_whole_space and not normal_product([(1, Normal.fit(links)), (power, prior)]):
        raise MeldingError(
            f"the normal approximation of '{neighbour.name}' is not positive definite: in "
            f"some direction of {listed(links)} its posterior is no tighter than "
            "its prior. Use method='parallel', or let its prior dictate."
        )
    density = fitted_prior.density() if fitted_prior else normal_density(prior)
    return Approximation(fit, draws, {scope: density}, fitted_prior)


def side_as_model(side: Approximation, neighbour: Part, rng: np.random.Generator) -> Conditional:
    """A submodel whose only variables are the fitted ones. They start at a stored draw."""
    row, fitted = rng.integers(len(side.fit.rows)), side.fit.layout.supports
    supports = {name: neighbour.supports.get(name) or support for name, support in fitted.items()}
    initial = {name: side.draws[name][row] for name in supports}
    return Conditional(supports, [Term(1, side.fit.density())], initial=initial)


def pool_terms(chain: BoundChain, node: Node, sides: Collection[Approximation]) -> list[Term]:
    """Its factors of the pool, with normals in place of any priors that were approximated."""
    normals = {scope: density for side in sides for scope, density in side.priors.items()}
    terms = [Term(node.powers[scope], density) for scope, density in normals.items()]
    for scope, power in node.powers.items():
        if power and scope not in normals:
            terms += power_terms(chain, scope, power)
    return terms + node.mixture_terms
