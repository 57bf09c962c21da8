"""What in real records the model would take at face value, though a clinician would not."""

from collections.abc import Sequence

import numpy as np

from melding.toolkit import listed

from .cohort import Stay
from .spline import THRESHOLD

PLAUSIBLE_PF = 20, 2000  # In mmHg. Pure oxygen gives about 700, and errors in FiO2 give the rest.
MOST_LITRES = 20  # Between two records, which are eight hours apart.


def notes(stays: Sequence[Stay]) -> list[str]:
    """Nothing is removed. The notes name each stay, so that its records can be looked at."""
    found = []
    low = [stay for stay in stays if stay.pf[0] < THRESHOLD]
    if low:
        always = sum(stay.pf.max() < THRESHOLD for stay in low)
        found.append(
            f"{len(low)} of {len(stays)} stays start below {THRESHOLD:g}, and {always} of those "
            "stay below it. The model's event is the first crossing, so it counts a recovery as a "
            "failure, and a stay that is always below as never failing."
        )
    least, most = PLAUSIBLE_PF
    ratios = [
        f"{value:,.0f} in stay {stay.id}"
        for stay in stays
        for value in stay.pf[(stay.pf < least) | (stay.pf > most)]
    ]
    if ratios:
        found.append(f"Implausible P/F values are kept: {listed(ratios, 20)}.")
    doses = [
        f"{dose:,.0f} L in stay {stay.id}"
        for stay in stays
        for dose in np.diff(stay.litres, prepend=0)
        if abs(dose) > MOST_LITRES
    ]
    if doses:
        found.append(
            f"Implausible changes in fluid between two records are kept: {listed(doses, 20)}."
        )
    return found
