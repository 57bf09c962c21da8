"""The integrated population model for little owls (section 4 of the paper).

`models.py` has the three submodels and `study.py` samples them. It imports no other study.
"""

from .data import OwlData
from .models import integrated, population_paths, submodels
from .priors import Priors
from .sources import load
from .study import POSTERIORS, gaps_from_joint_model, run
from .variants import VARIANTS, Variant

__all__ = [
    "POSTERIORS",
    "VARIANTS",
    "OwlData",
    "Priors",
    "Variant",
    "gaps_from_joint_model",
    "integrated",
    "load",
    "population_paths",
    "run",
    "submodels",
]
