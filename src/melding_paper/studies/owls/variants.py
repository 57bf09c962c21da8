"""Where the paper's text, its authors' code and the standard model differ."""

from dataclasses import dataclass

import numpy as np

from melding.toolkit import Array

# Each rule gives the survival that applies in the first year after release, in the second, and
# in each one after: juvenile (J), adult (A), or none at all (-).
_YEAR = {"J": (1, 0), "A": (0, 1), "-": (0, 0)}


@dataclass(frozen=True)
class Variant:
    name: str
    adult_survival: str
    juvenile_survival: str
    # The first-year population is a sum of uniform counts: how many, and the least of each.
    first_year: tuple[int, int]
    # Whose prior the normal approximation keeps for the links: "ends" or "counts".
    normal_prior: str

    def survival_powers(self) -> Array:
        """The exponents of juvenile and adult survival, by age at release and year since."""
        rules = self.juvenile_survival, self.adult_survival
        return np.array([[_YEAR[year] for year in rule] for rule in rules])


VARIANTS = {
    "published": Variant("published", "A--", "JA-", (3, 1), "ends"),
    "text": Variant("text", "AAA", "JJJ", (2, 0), "counts"),
    "corrected": Variant("corrected", "AAA", "JAA", (2, 0), "ends"),
}
FIRST_YEAR_BOUND = 50
