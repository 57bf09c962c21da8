"""Chained Markov melding: join Bayesian submodels that share quantities with their neighbours.

    chain = melding.Chain(recapture, counts, fecundity)
    fit = melding.sample(chain, melding.LogPool(0.5, 0.5, 0.5), seed=1)
    fit.summary()

The names below are the public interface, with those that `melding.engines`, `melding.mixed`
and `melding.plots` list. Every other module is internal; docs/architecture.md maps them.
"""

from .approximate.estimated import EstimatedMarginal
from .core.pools import (
    CompleteDictatorialPool,
    LinearPool,
    LogPool,
    PartialDictatorialPool,
    ProductOfExperts,
)
from .draws import Draws
from .errors import MeldingError, MeldingWarning
from .model.normal import Normal
from .model.submodel import Submodel
from .model.supports import Integer, Real
from .model.tree import Chain, Tree
from .sampling.comparisons import conflict, sensitivity
from .sampling.fit import Fit
from .sampling.pooled_prior import PooledPrior
from .sampling.sample import sample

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
    "Tree",
    "conflict",
    "sample",
    "sensitivity",
]
