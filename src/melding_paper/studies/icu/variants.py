"""Where the paper's text, its authors' code and the corrected model differ.

Each default is the corrected setting. The audit chapter says what each switch does.
"""

from dataclasses import dataclass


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
    walk_sd: float = 0.5
    subtract_output: bool = False
    censor_at_discharge: bool = False
    potassium: bool = True

    @property
    def caution(self) -> str | None:
        if self.hazard_slip or self.jacobian_left_on:
            return (
                f"The '{self.name}' variant is for comparison only: its Gibbs steps share no "
                "target, so its melded draws are not from a posterior. Use 'corrected' on new data."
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
    ),
    "text": Variant(
        "text", walk_sd=0.1, subtract_output=True, censor_at_discharge=True, potassium=False
    ),
    "corrected": Variant("corrected"),
}
