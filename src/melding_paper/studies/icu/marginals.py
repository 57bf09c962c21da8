"""The prior marginals that the log pool needs (Appendix H of the paper).

A log pool raises each submodel's prior for its links to a power, so it must be able to evaluate
that prior. The fluid submodel states its own. But neither of the other two states a prior for an
event time: each only implies one. So for each stay we simulate links from the submodel's prior, and
fit a distribution to them. A stay may be censored, so each fit has an atom at the censoring time.

    P/F submodel        the event time                  a rescaled Beta, with the atom
    survival submodel   the event time alone            the same
    survival submodel   the time and the fluid link     a transformed normal, with the atom

The survival submodel's marginal does not really factorise, since stays share its parameters.
Treating it as a product, as the paper does, makes the log pool approximate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba import njit

import melding
from melding.mixed import BetaWithAtom, NormalWithAtom, beta_with_atom, normal_with_atom
from melding.toolkit import Array, Values

from . import fluids, spline, survival
from .cohort import Stay
from .priors import Priors
from .survival import Baseline
from .variants import Variant

PF_DRAWS, SURVIVAL_DRAWS = 50_000, 20_000


# Every stay has the same prior on these, so one set of draws serves them all.
@lru_cache(maxsize=1)
def _coefficients(seed: int, priors: Priors) -> Array:
    return spline.draw_prior(PF_DRAWS, priors, np.random.default_rng([seed, 0, 3]))


@lru_cache(maxsize=1)
def _survival_parameters(
    baseline: Baseline, seed: int, size: int, priors: survival.SurvivalPriors
) -> Values:
    return baseline.draw_prior(np.random.default_rng([seed, 0, 4]), SURVIVAL_DRAWS, size, priors)


@dataclass(frozen=True)
class StayPriors:
    """One stay's prior draws of its links, and the distributions fitted to them."""

    stay: Stay
    covariates: Array
    baseline: Baseline
    priors: survival.SurvivalPriors
    variant: Variant
    seed: tuple[int, int]

    def pf_draws(self) -> Values:
        return spline.Spline(self.stay).events(
            _coefficients(self.seed[0], self.variant.priors.of_pf())
        )

    def survival_draws(self) -> tuple[Array, Array]:
        """Rows of time, both slopes and the breakpoint, and whether each time is an event."""
        rng, count = np.random.default_rng([*self.seed, 2]), SURVIVAL_DRAWS
        own = _survival_parameters(self.baseline, self.seed[0], len(self.covariates), self.priors)
        courses = fluids.draw_link_prior(count, self.stay, self.variant.priors, rng)
        fixed = self.variant.fixed_uniform
        totals = np.full(count, -np.log(fixed)) if fixed else rng.exponential(size=count)
        links = dict(zip(fluids.LINKS, courses.T[..., None], strict=True))
        hazards = survival.Hazards(self.baseline, own, self.covariates[None], links)
        times, end = hazards.time_at(totals[:, None])[:, 0], self.stay.censor_time
        return np.column_stack([np.minimum(times, end), courses]), times < end

    def fit_pf(self, draws: Values) -> BetaWithAtom:
        ends = self.stay.pf_times[0], self.stay.censor_time
        return BetaWithAtom.fit(draws["time"], draws["event"], *ends)

    def fit_survival(self, rows: Array, events: Array) -> tuple[BetaWithAtom, NormalWithAtom]:
        """The marginal of the event time alone, and its joint with the fluid parameters."""
        end, (first, last) = self.stay.censor_time, self.stay.fluid_times[[0, -1]]
        support = melding.Real(4, lower=[0, 0, 0, first], upper=[end, np.inf, np.inf, last])
        time_alone = BetaWithAtom.fit(rows[:, 0], events, 0, end)
        return time_alone, NormalWithAtom.fit(rows, events, support)


@dataclass(frozen=True)
class Marginals:
    """Each stay's fitted distributions."""

    pf: list[BetaWithAtom]
    survival_times: list[BetaWithAtom]
    survival: list[NormalWithAtom]

    @classmethod
    def fit(cls, priors: Sequence[StayPriors]) -> "Marginals":
        pairs = [prior.fit_survival(*prior.survival_draws()) for prior in priors]
        pf = [prior.fit_pf(prior.pf_draws()) for prior in priors]
        return cls(pf, [pair[0] for pair in pairs], [pair[1] for pair in pairs])


def packed_betas(fits: Sequence[BetaWithAtom], variant: Variant) -> Array:
    packed = np.array([fit.packed for fit in fits])
    if variant.atom_divided:
        packed[:, 0] -= np.log([fit.upper - fit.lower for fit in fits])
    return packed


@njit
def time_marginal(unit: int, time: Array, event: Array, betas: Array) -> float:
    return beta_with_atom(time[unit], event[unit], betas[unit])


@njit
def fluid_marginal(
    unit: int, slope_before: Array, slope_after: Array, breakpoint: Array, link_priors: Array
) -> float:
    return fluids.link_log_prior(
        slope_before[unit], slope_after[unit], breakpoint[unit], link_priors, unit
    )


@njit
def joint_marginal(
    unit: int,
    time: Array,
    event: Array,
    slope_before: Array,
    slope_after: Array,
    breakpoint: Array,
    normals: Array,
) -> float:
    x = np.array((time[unit], slope_before[unit], slope_after[unit], breakpoint[unit]))
    return normal_with_atom(x, int(event[unit]), normals[unit])
