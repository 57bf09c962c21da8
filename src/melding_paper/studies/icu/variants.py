"""Where the paper's text, its authors' code and the corrected model differ.

Each default is the corrected setting. The audit chapter says what each switch does.
"""

from dataclasses import dataclass, replace

from melding import MeldingError
from melding_paper.common.choices import HAZARDS

from .priors import AUTHORS_PRIORS, NEUTRAL_PRIORS, Priors

ADVICE = "For a new cohort, run `melding run icu --cohort DIR --variant recommended`."
SPLINES = ("dictatorial", "dictatorial_stiff")  # The two posteriors of `envelope.py`.


@dataclass(frozen=True)
class Variant:
    name: str
    centre_on_mean_time: bool = False
    hazard_slip: bool = False
    jacobian_left_on: bool = False
    atom_divided: bool = False
    fixed_uniform: float | None = None
    keep_rewritten: bool = False
    keep_masked_ages: bool = False
    keep_late_gases: bool = False
    strict_fluid_records: bool = False
    clock_changes: bool = False
    subtract_output: bool = False
    censor_at_discharge: bool = False
    potassium: bool = True
    priors: Priors = AUTHORS_PRIORS
    hazard: str = "weibull"  # Or "piecewise", which is ours.
    only: tuple[str, ...] = ()  # The posteriors that it runs unless told, if not the usual ones.

    def __post_init__(self) -> None:
        if self.hazard not in HAZARDS:
            raise MeldingError(
                f"the hazard: expected {' or '.join(HAZARDS)}; found {self.hazard!r}"
            )
        if self.has_slips and self.hazard != "weibull":
            raise MeldingError(
                f"the '{self.name}' variant copies code for the Weibull hazard; "
                f"use another variant with the {self.hazard} one"
            )

    @property
    def has_slips(self) -> bool:
        """Whether one stay's updates accept by another density than the rest do."""
        return self.hazard_slip or self.jacobian_left_on

    @property
    def caution(self) -> str | None:
        if self.has_slips:
            return (
                f"The '{self.name}' variant is for comparison only: its Gibbs steps share no "
                f"target, so its melded draws are not from a posterior. {ADVICE}"
            )
        if self.priors.alpha_skew < 0:
            return (
                f"The '{self.name}' variant keeps the paper's priors, which lean towards a "
                f"negative effect of fluids. {ADVICE}"
            )
        return None


VARIANTS = {
    "published": Variant(
        "published",
        centre_on_mean_time=True,
        hazard_slip=True,
        jacobian_left_on=True,
        atom_divided=True,
        fixed_uniform=0.1249,
        keep_rewritten=True,
        keep_masked_ages=True,
        keep_late_gases=True,
        strict_fluid_records=True,
        clock_changes=True,
    ),
    "text": Variant(
        "text",
        priors=replace(AUTHORS_PRIORS, walk_sd=0.1),
        subtract_output=True,
        censor_at_discharge=True,
        potassium=False,
    ),
    "corrected": Variant("corrected"),
    "neutral": Variant("neutral", priors=NEUTRAL_PRIORS),
    "recommended": Variant("recommended", priors=NEUTRAL_PRIORS, only=SPLINES),
}
