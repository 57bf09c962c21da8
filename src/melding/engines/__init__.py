"""Submodels that stay in the language they were written in.

Each takes an unmodified program, its data, and a map from its nodes to the chain's links. No engine
is imported until it is used.
"""

from .bugs.jags import Jags
from .bugs.nimble import Nimble
from .installed import EngineError, Status, status
from .program import Program
from .python.numpyro import NumPyro
from .python.pymc import PyMC
from .stan.model import Stan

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
