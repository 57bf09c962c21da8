"""JAGS, through rpy2 and rjags."""

from ..nodes import assemble
from ..stage import Length
from ..stopwatch import compiling
from ..supports import Values
from . import bugs, r
from .installed import require
from .program import Program


class Jags(Program):
    """A BUGS program that JAGS samples. It can stand wherever its draws are only stored.

    JAGS does not expose its density, so each of its links needs a neighbour that has one.
    """

    engine = "jags"

    def prepare(self) -> None:
        require("jags")

    def _run(self, length: Length, seed: int) -> Values:
        try:
            with r.LOCK:
                with compiling():
                    code = bugs.for_jags(self.source)
                    model = r.call("jags_compile", code, self.data, self.initial, seed)
                sweeps = length.draws, length.warmup * length.thin, length.thin
                return assemble(
                    r.columns(r.call("jags_run", model, self.recorded, *sweeps)).items()
                )
        except r.RError as error:
            raise bugs.explain("JAGS", str(error), self.source, self.path) from None
