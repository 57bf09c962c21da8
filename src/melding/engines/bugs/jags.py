"""JAGS, through rpy2 and rjags."""

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

from melding.arrays import Values
from melding.engines.graph import Pruning, UnknownPrior
from melding.engines.installed import EngineError, require
from melding.engines.program import Program
from melding.errors import MeldingError
from melding.files.node_names import assemble, variables_in
from melding.model.agreement import Reading
from melding.model.part import Length, part_of
from melding.model.supports import Real
from melding.runtime.clock import compiling

from . import dialect, r_session
from .priors import BugsPart, Shapes

_MODULES = {
    "mix": ("dnormmix", "dbetabin"),
    "msm": ("dmstate", "mexp"),
    "glm": ("dscaled.gamma", "dscaled.wishart", "dordered.logit", "dordered.probit"),
}


class Jags(Program):
    """A BUGS program that JAGS samples.

    JAGS does not expose its density, so a neighbour must evaluate its draws, or else a density is
    fitted to them. `modules` names JAGS modules to load, such as "glm". Those that the program's
    distributions come from are loaded unasked.
    """

    engine = "jags"

    def __init__(self, *arguments: Any, modules: Sequence[str] = (), **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.modules = [modules] if isinstance(modules, str) else list(modules)
        for module in self.modules:
            if not (isinstance(module, str) and module.isidentifier()):
                raise MeldingError(f"expected the name of a JAGS module; found {module!r}")


@part_of.register(Jags)
class JagsPart(BugsPart):
    engine = "jags"

    def __init__(self, model: Jags) -> None:
        super().__init__(model)
        called = re.findall(r"([\w.]+)\s*\(", dialect.model_only(self.source))
        needed = [module for module, names in _MODULES.items() if set(names) & set(called)]
        self.modules = list(dict.fromkeys([*model.modules, *needed]))

    def reading(self, link: str) -> Reading:
        return Reading(self.name, Real(self.labels(link, self.shapes()).shape))

    def shapes(self) -> Shapes:
        return self._shapes

    @cached_property
    def _shapes(self) -> Shapes:
        """JAGS shows them only by running."""
        require("jags")
        for name in variables_in(self.links):
            if name not in self.data and dialect.is_only_read(self.source, name):
                raise EngineError(
                    f"'{self.name}' reads the link {name} and never defines it. Run it with "
                    "Nimble, or put a placeholder of the right shape in `data`, so that JAGS can "
                    "sample all the programs as one."
                )
        drawn = self.run(Length(draws=2, warmup=0), 1, self.initial(0))
        return {name: draws.shape[1:] for name, draws in drawn.items()}

    def as_r(self) -> tuple[str, Values]:
        """JAGS itself works out what a data block adds to the data."""
        block, data = dialect.data_block(self.source), dict(self.data)
        if "~" in block:
            raise UnknownPrior("its data block is random")
        if block:
            rows = r_session.columns(self._run_alone(block, data, dialect.defined_in(block), 1, 1))
            data |= {name: values[0] for name, values in assemble(rows.items()).items()}
        return dialect.as_r(self.source), data

    def why_no_density(self, links: Collection[str]) -> str:
        return f"JAGS gives no density for '{self.name}' (Nimble would, from the same file)"

    def find_pruning(self, links: Collection[str], others: Collection[str]) -> Pruning:
        raise UnknownPrior(self.why_no_density(links))

    def simulate(self, program: str, variables: list[str], count: int, seed: int) -> Any:
        return self._run_alone(dialect.for_jags(program), self.as_r()[1], variables, count, seed)

    def _run_alone(self, code: str, data: Values, names: list[str], count: int, seed: int) -> Any:
        with r_session.LOCK:
            model = r_session.call("jags_compile", code, data, {}, self.modules, seed)
            return r_session.call("jags_run", model, names, count, 0, 1)

    def require_inputs(self, stored: Collection[str], shared: Collection[str] = ()) -> None:
        """A placeholder is ordinary data, so long as no neighbour shares that link."""
        super().require_inputs(set(self.inputs) - set(shared))

    def prepare(self, stored: Collection[str]) -> bool:
        require("jags")
        return False

    def run(self, length: Length, seed: int, initial: Values) -> Values:
        program = dialect.for_jags(self.source), self.data, initial, self.modules
        sweeps = length.draws, length.warmup * length.thin, length.thin
        try:
            with r_session.LOCK:
                with compiling():
                    model = r_session.call("jags_compile", *program, seed)
                matrix = r_session.call("jags_run", model, self.recorded, *sweeps)
                return assemble(r_session.columns(matrix).items())
        except r_session.RError as error:
            raise dialect.explain("JAGS", str(error), self.source, self.path) from None
