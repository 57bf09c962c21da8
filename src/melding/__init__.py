"""Chained Markov melding: join Bayesian submodels that share quantities with their neighbours.

    chain = melding.Chain(recapture, counts, fecundity)
    fit = melding.sample(chain, melding.LogPool(0.5, 0.5, 0.5), seed=1)
    fit.summary()

The names below are the public interface, with those that `melding.engines`, `melding.mixed`
and `melding.plots` list. Every other module is internal.
"""

from .chain import Chain
from .draws import Draws
from .errors import MeldingError, MeldingWarning
from .estimated import EstimatedMarginal
from .fit import Fit
from .marginals import Normal
from .pooled_prior import PooledPrior
from .pools import (
    CompleteDictatorialPool,
    LinearPool,
    LogPool,
    PartialDictatorialPool,
    ProductOfExperts,
)
from .sampling import sample
from .submodel import Submodel
from .supports import Integer, Real

__all__ = [
    "Chain",
    "CompleteDictatorialPool",
    "Draws",
    "EstimatedMarginal",
    "Fit",
    "Integer",
    "LinearPool",
    "LogPool",
    "MeldingError",
    "MeldingWarning",
    "Normal",
    "PartialDictatorialPool",
    "PooledPrior",
    "ProductOfExperts",
    "Real",
    "Submodel",
    "sample",
]
