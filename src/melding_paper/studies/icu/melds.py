"""The chain and the pool behind each posterior of the ICU study.

Stage one has already sampled the P/F and the fluid submodels, so each end of the chain is a set of
stored draws. The survival submodel stands between them. A posterior's name says two things:

    poe, log        the pool: the product of experts, or a log pool with every weight LOG_WEIGHT
    dictatorial     the pool in which the survival submodel's prior rules both links
    log_half        a log pool with every weight a half. Neither of these two depends on the unit.
    fixed_phi12     the event times are plugged in, so the left end is a single draw
    fixed_phi23     the fluid rates are plugged in, so the right end is a single draw
    fixed_both      both are, which leaves an ordinary survival model

`prior` is the survival submodel's prior, with no data at all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import melding
from melding.toolkit import Array, Values
from melding_paper.common.results import Pool

from . import crossing_prior, fluids, marginals, piecewise, survival
from .cohort import Stay
from .variants import Variant

PAPERS_POSTERIORS = (
    "prior",
    "poe",
    "log",
    "poe_fixed_phi23",
    "log_fixed_phi23",
    "poe_fixed_phi12",
    "log_fixed_phi12",
    "fixed_both",
)
POSTERIORS = (*PAPERS_POSTERIORS, "dictatorial")
EVENT_LINKS, LOG_WEIGHT = ("time", "event"), 0.8


def draw_links(model: melding.Submodel, names: Sequence[str], **options: Any) -> Values:
    """Stage one's draws of a link, with the chains end to end."""
    fit = melding.sample(model, keep=names, **options)
    return {name: fit.draws(name) for name in names}


def _draw_prior(
    rng: np.random.Generator,
    draws: int,
    warmup: int,
    baseline: survival.Baseline,
    size: int,
    priors: survival.SurvivalPriors,
) -> Values:
    return baseline.draw_prior(rng, draws, size, priors)


@dataclass
class Melds:
    """Stage one's draws of both links, and all that stage two needs beside them."""

    stays: Sequence[Stay]
    design: Array
    variant: Variant
    events: Values
    courses: Values
    seed: int

    @cached_property
    def priors(self) -> survival.SurvivalPriors:
        return survival.SurvivalPriors.of(self.variant, self.events, self.courses)

    @cached_property
    def baseline(self) -> survival.Baseline:
        if self.variant.hazard == "weibull":
            return survival.Weibull()
        return piecewise.Piecewise.cut_for(self.events, self.variant.priors.hazard_step_scale)

    def stay_priors(self) -> list[marginals.StayPriors]:
        rows = enumerate(zip(self.stays, self.design, strict=True))
        return [
            marginals.StayPriors(s, row, self.baseline, self.priors, self.variant, (self.seed, i))
            for i, (s, row) in rows
        ]

    @cached_property
    def fitted(self) -> marginals.Marginals:
        return marginals.Marginals.fit(self.stay_priors())

    @cached_property
    def median_events(self) -> Values:
        """For each stay, the pair of time and indicator whose time is the median."""
        middle = len(self.events["time"]) // 2 - 1
        rows = [np.argpartition(times, middle)[middle] for times in self.events["time"].T]
        return {name: draws[rows, np.arange(len(rows))] for name, draws in self.events.items()}

    @cached_property
    def mean_courses(self) -> Values:
        return {name: draws.mean(axis=0) for name, draws in self.courses.items()}

    def chain(self, name: str) -> tuple[melding.Chain, Pool | None]:
        """The chain and the pool of one of POSTERIORS."""
        if name == "prior":
            return melding.Chain(self._prior()), None
        middle = self.baseline.submodel(self.stays, self.design, self.priors, self.variant)
        if name == "dictatorial":  # The middle's marginal cancels, so only the ends' are needed.
            chain = melding.Chain(self._pf_with_its_prior(), middle, self._fluids())
            return chain, melding.PartialDictatorialPool(middle.name)
        fix_events, fix_courses = name.endswith(("phi12", "both")), name.endswith(("phi23", "both"))
        pooled = name.startswith("log")
        if name == "log_half":  # The paper's Beta is too rough to be raised to the power -1/2.
            left, weight = self._pf_with_its_prior(), 0.5
        elif fix_events:
            left, weight = melding.Draws.point("pf", self.median_events), LOG_WEIGHT
        else:
            left, weight = self._pf(pooled), LOG_WEIGHT
        right = melding.Draws.point("fluids", self.mean_courses) if fix_courses else self._fluids()
        if not pooled:
            return melding.Chain(left, middle, right), melding.ProductOfExperts()
        # With one link fixed this is ordinary melding, which pools the other link's marginals.
        data: dict[str, Array] = {}
        marginal: Callable[..., float] = marginals.fluid_marginal
        if fix_courses:
            marginal = marginals.time_marginal
            data = {"betas": marginals.packed_betas(self.fitted.survival_times, self.variant)}
        elif not fix_events:
            marginal = marginals.joint_marginal
            data = {"normals": np.array([fit.packed for fit in self.fitted.survival])}
        middle = replace(middle, prior_marginal=marginal, data={**middle.data, **data})
        return melding.Chain(left, middle, right), melding.LogPool(weight, weight, weight)

    def _prior(self) -> melding.Submodel:
        size = self.design.shape[1]
        data = {"baseline": self.baseline, "size": size, "priors": self.priors}
        supports = self.baseline.supports(size)
        return melding.Submodel("survival", supports, sampler=_draw_prior, data=data)

    def _pf_with_its_prior(self) -> melding.Draws:
        rows = [crossing_prior.row(stay, self.variant.priors) for stay in self.stays]
        return melding.Draws(
            "pf",
            self.events,
            units=len(self.stays),
            prior_marginal=crossing_prior.log_density,
            data={"crossings": np.array(rows)},
        )

    def _pf(self, pooled: bool) -> melding.Draws:
        if not pooled:  # The marginal cancels, so it need not be fitted.
            return melding.Draws("pf", self.events, units=len(self.stays))
        return melding.Draws(
            "pf",
            self.events,
            units=len(self.stays),
            prior_marginal=marginals.time_marginal,
            data={"betas": marginals.packed_betas(self.fitted.pf, self.variant)},
        )

    def _fluids(self) -> melding.Draws:
        return melding.Draws(
            "fluids",
            self.courses,
            units=len(self.stays),
            prior_marginal=marginals.fluid_marginal,
            data={"link_priors": fluids.link_priors(self.stays, self.variant.priors)},
        )
