"""Time to respiratory failure in intensive care (section 5 of the paper)."""

from .cohort import Cohort, Stay
from .extract import extract, load
from .melds import POSTERIORS
from .study import Analysis, run
from .variants import VARIANTS, Variant

__all__ = [
    "POSTERIORS",
    "VARIANTS",
    "Analysis",
    "Cohort",
    "Stay",
    "Variant",
    "extract",
    "load",
    "run",
]
