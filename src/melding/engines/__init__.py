"""Submodels that stay in the language they were written in.

Each takes an unmodified program, its data, and a map from its nodes to the chain's links. No engine
is imported until it is used.
"""

from .installed import EngineError, Status, status
from .jags import Jags
from .nimble import Nimble
from .numpyro import NumPyro
from .program import Program
from .pymc import PyMC
from .stan import Stan

__all__ = [
    "EngineError",
    "Jags",
    "Nimble",
    "NumPyro",
    "Program",
    "PyMC",
    "Stan",
    "Status",
    "status",
]
