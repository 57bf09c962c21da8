"""Time to respiratory failure in intensive care (section 5 of the paper).

`extract.py` makes a cohort; `spline.py`, `fluids.py` and `survival.py` are the submodels;
`melds.py` chains them and `study.py` samples. It imports no other study.
"""

from .cohort import Cohort, Stay
from .extract import extract, load
from .melds import POSTERIORS
from .priors import Priors
from .study import Analysis, run
from .variants import VARIANTS, Variant

__all__ = [
    "POSTERIORS",
    "VARIANTS",
    "Analysis",
    "Cohort",
    "Priors",
    "Stay",
    "Variant",
    "extract",
    "load",
    "run",
]
