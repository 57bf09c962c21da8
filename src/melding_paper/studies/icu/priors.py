"""The priors of the ICU study. The defaults are those that the authors' code used."""

from dataclasses import dataclass, replace
from typing import Any

from melding import MeldingError
from melding_paper.common.results import require_positive


class _Default(float):
    """A value that nobody asked for, which therefore gives way to a variant's own."""


@dataclass(frozen=True)
class Priors:
    """A Gamma has a shape and a rate, and a skew normal a scale and a skew."""

    # The P/F curve, standardised: a normal intercept, a random walk, and half-normal noise.
    curve_sd: float = _Default(1.0)
    walk_sd: float = _Default(0.5)
    pf_noise_sd: float = _Default(1.0)
    # Fluids: Gamma slopes, a log-normal start, a symmetric Beta breakpoint, half-normal noise.
    slope_shape: float = _Default(1.53)
    slope_rate: float = _Default(0.24)
    start_mean: float = _Default(1.61)
    start_sd: float = _Default(0.47)
    break_shape: float = _Default(5.0)
    fluid_noise_sd: float = _Default(5.0)
    # Survival: a Gamma for the Weibull's shape, and skew normals for alpha and the covariates.
    gamma_shape: float = _Default(9.05)
    gamma_rate: float = _Default(8.72)
    alpha_scale: float = _Default(0.5)
    alpha_skew: float = _Default(-2.0)
    effect_scale: float = _Default(0.5)
    effect_skew: float = _Default(-1.0)
    # The intercept is normal, about a centre that stage one gives. It is the log hazard of a stay
    # that takes no fluid, unless `at_usual_intake` makes it that of a stay at the cohort's mean.
    intercept_sd: float = _Default(0.5)
    at_usual_intake: bool | float = _Default(False)
    # The length of a day in the data's unit of time. The intercept's prior is about the first day.
    day: float = _Default(1.0)
    # A piecewise hazard's log moves by a random walk, whose sd is half-normal with this scale.
    hazard_step_scale: float = _Default(0.5)
    # The P/F walk's steps are t, with scale `walk_sd` and 1 / `walk_tail` degrees of freedom.
    # So they are normal at 0, as in the paper, and Cauchy at 1.
    walk_tail: float = _Default(0.0)

    def __post_init__(self) -> None:
        signed = "start_mean", "alpha_skew", "effect_skew"
        require_positive(self, but=(*signed, "at_usual_intake", "walk_tail"))
        if not 0 <= self.walk_tail <= 1:
            raise MeldingError(f"the prior's walk_tail: expected 0 to 1; found {self.walk_tail}")
        if self.at_usual_intake not in (0, 1):
            raise MeldingError(
                f"the prior's at_usual_intake: expected 0 or 1; found {self.at_usual_intake}"
            )

    def given(self) -> dict[str, Any]:
        """The fields that were set, even if to their default value."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(value, _Default) or value != getattr(Priors, name)
        }

    def of_pf(self) -> "Priors":
        """Those of the P/F submodel alone, so that variants which agree on them share its draws."""
        names = "curve_sd", "walk_sd", "walk_tail", "pf_noise_sd"
        return replace(AUTHORS_PRIORS, **{name: float(getattr(self, name)) for name in names})

    def record(self) -> dict[str, Any]:
        plain = {name: float(value) for name, value in vars(self).items()}
        return plain | {"at_usual_intake": bool(self.at_usual_intake)}


# Every field of these counts as set, so that one variant's priors can be given whole to another.
AUTHORS_PRIORS = Priors(**Priors().record())
NEUTRAL_PRIORS = replace(
    AUTHORS_PRIORS,
    alpha_skew=0.0,
    effect_scale=0.2,
    effect_skew=0.0,
    intercept_sd=1.0,
    at_usual_intake=True,
)
