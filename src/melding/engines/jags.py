"""JAGS, through rpy2 and rjags."""

from melding.arrays import Values
from melding.files.node_names import assemble
from melding.model.part import Length, part_of
from melding.runtime.timing import compiling

from . import bugs, r_session
from .installed import require
from .program import Program, ProgramPart


class Jags(Program):
    """A BUGS program that JAGS samples. It can stand wherever its draws are only stored.

    JAGS does not expose its density, so each of its links needs a neighbour that has one.
    """

    engine = "jags"


@part_of.register(Jags)
class _JagsPart(ProgramPart):
    def prepare(self) -> None:
        require("jags")

    def run(self, length: Length, seed: int) -> Values:
        try:
            with r_session.LOCK:
                with compiling():
                    code = bugs.for_jags(self.source)
                    model = r_session.call("jags_compile", code, self.data, self.initial, seed)
                sweeps = length.draws, length.warmup * length.thin, length.thin
                return assemble(
                    r_session.columns(
                        r_session.call("jags_run", model, self.recorded, *sweeps)
                    ).items()
                )
        except r_session.RError as error:
            raise bugs.explain("JAGS", str(error), self.source, self.path) from None
