"""Stan, through cmdstanpy where CmdStan is installed and otherwise through PyStan."""

import os
import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Array, Values
from melding.engines.graph import Pruning, UnknownPrior
from melding.engines.installed import FIXES, EngineError, require, status
from melding.engines.program import FilePart, Program
from melding.errors import MeldingError, check_dict, listed, warn
from melding.files.node_names import apply_links, variable_of
from melding.files.stan_output import STATISTICS, with_depth_flag
from melding.model.agreement import Reading
from melding.model.part import Conditional, Length, part_of
from melding.model.supports import Integer, Real

from . import samplers, syntax
from .library import Instance, build
from .merge import Merging
from .old_syntax import modernised
from .priors import Priors
from .values import Constants

BACKENDS = ("cmdstan", "pystan")
PRIOR_CHAINS, PRIOR_THIN = 4, 10  # An estimate takes its draws for independent.


def default_backend() -> str:
    # A CMDSTAN that is set but wrong is a mistake to report, not a reason to use something else.
    named = os.environ.get("CMDSTAN")
    if named and not (Path(named) / "makefile").is_file():
        raise EngineError(f"CMDSTAN: expected a CmdStan installation; found none at {named}")
    for backend in BACKENDS:
        if status(backend).version:
            return backend
    raise EngineError(
        f"Stan is not installed; for PyStan, {FIXES['pystan']}; for CmdStan, {FIXES['cmdstan']}"
    )


class Stan(Program):
    """A Stan program, at an end of the chain or in the middle. Old syntax is accepted.

    Where it draws alone, a link may be a parameter, a transformed parameter or a generated
    quantity. To evaluate a neighbour's draws, the link must be a parameter or data.

    `backend` is "cmdstan" or "pystan"; by default, the first of those that is installed.
    `settings` holds any of `adapt_delta`, `max_treedepth`, `step_size`, `adapt_init_phase`,
    `adapt_metric_window`, `adapt_step_size` and, for CmdStan, `metric`. They govern Stan's own
    sampler, which a merge does not use.

    Where the links' prior cannot be read from the program, say how to run it without its
    likelihood. `prior_data` holds the items of `data` that change for that, such as brms's
    `{"prior_only": 1}`. `prior_program` is the path of a second program, with the same names for
    the links. Give either or both. The other arguments are those of every program.
    """

    engine = "stan"

    def __init__(
        self,
        *arguments: Any,
        backend: str | None = None,
        settings: Mapping[str, Any] | None = None,
        prior_program: str | os.PathLike[str] | None = None,
        prior_data: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        if backend not in (None, *BACKENDS):
            raise MeldingError(f"backend must be one of {listed(BACKENDS)}; found {backend!r}")
        check_dict(settings or {}, f"the settings of '{self.name}'")
        self.backend, self.settings = backend, dict(settings or {})
        unknown = self.settings.keys() - samplers.SETTINGS.keys()
        if unknown:
            known = listed(samplers.SETTINGS)
            raise MeldingError(f"Stan's settings are {known}; found {listed(sorted(unknown))}")
        self.source = syntax.plain(self.source, self.path.parent)
        self.data = data = dict(self.data)
        for name, array in data.items():
            if np.isnan(array).any():
                raise MeldingError(
                    f"'{name}' for '{self.name}' has missing values, which Stan data cannot"
                )
            # Stan reads a whole number as a real, but not the other way round.
            if np.all((np.abs(array) < 2**31) & (array == np.round(array))):
                data[name] = array.astype(np.int64)
        self.prior: Stan | None = None
        if prior_program is not None or prior_data is not None:
            check_dict(prior_data or {}, f"`prior_data` of '{self.name}'")
            self.prior = Stan(
                self.name,
                prior_program or self.path,
                data | dict(prior_data or {}),
                links=self.links,
                backend=backend,
                settings=settings,
            )
            self._check_prior(self.prior, prior_data or {})

    def _check_prior(self, prior: "Stan", changed: Collection[str]) -> None:
        """A run that still had its likelihood would pass the posterior off as the prior."""
        unread = set(changed) - syntax.words(prior.source)
        if unread:
            raise MeldingError(
                f"{prior.path} has no data {listed(sorted(unread))} for `prior_data`"
            )
        is_same = all(np.array_equal(self.data.get(k), prior.data[k]) for k in changed)  # type: ignore[arg-type]
        if is_same and prior.source == self.source:
            raise MeldingError(
                f"`prior_program` and `prior_data` change nothing in '{self.name}', so it would "
                "keep its likelihood"
            )


@part_of.register(Stan)
class _StanPart(FilePart):
    prefers_to_draw = True

    def __init__(self, model: Stan) -> None:
        super().__init__(model)
        self.backend, self.settings = model.backend, model.settings
        self.prior = model.prior and _StanPart(model.prior)
        self.code, self.renamed = modernised(self.source)
        self.declared = syntax.declarations(self.code)
        self.inputs = [
            link
            for link in self.links.values()
            if any(d and d.block == "data" for d in map(self._declaration, self.nodes([link])))
        ]

    def _in_code(self, node: Any) -> Any:
        """A node or a tuple of them, under the names that the modernised code has."""
        if isinstance(node, tuple):
            return tuple(map(self._in_code, node))
        name = variable_of(node)
        return node.replace(name, self.renamed.get(name, name), 1)

    def _for_code(self, values: Mapping[str, Array]) -> Values:
        return {self._in_code(name): value for name, value in values.items()}

    def _as_written(self, values: Mapping[str, Any]) -> dict[str, Any]:
        written = {new: old for old, new in self.renamed.items()}
        return {written.get(name, name): value for name, value in values.items()}

    def _declaration(self, node: str) -> syntax.Declaration | None:
        return self.declared.get(variable_of(self._in_code(node)))

    def why_no_density(self, links: Collection[str]) -> str:
        # Part of a simplex, say, cannot be set without the rest.
        found = {node: self._declaration(node) for node in self.nodes(links)}
        if all(d and ("[" not in node or d.kind == d.free_kind) for node, d in found.items()):
            return ""
        return (
            f"Stan has a density only for a link that is data or a parameter, and all of it if it "
            f"is a simplex or the like, which {listed(found)} in '{self.name}' is not"
        )

    def _variables(self, links: Collection[str]) -> list[str]:
        return [variable_of(self._in_code(node)) for node in self.nodes(links)]

    def _constants(self) -> Constants:
        inputs, data = self._variables(self.inputs), self._for_code(self.data)
        return Constants(self.code, {name: data[name] for name in data.keys() - inputs})

    def reading(self, link: str) -> Reading:
        constants, names = self._constants(), self._variables([link])
        try:
            shapes = {name: constants.shape(name) for name in names}
        except (KeyError, UnknownPrior):  # Stan will know, or else will say what is wrong.
            shapes = {}
        key, support = self.key_of(link), None
        if shapes and all(map(all, shapes.values())):
            ends = self._as_written({k: constants.known_limits(k, shapes[k]) for k in names})
            lower, upper = apply_links(ends, {key: link}, self.name)[link]
            is_whole = all(constants.declared[name].kind == "int" for name in names)
            support = (Integer if is_whole else Real)(lower.shape, lower=lower, upper=upper)
        whole = self._declaration(key) if key == variable_of(key) else None
        return Reading(self.name, support, constraints=whole.constraints if whole else ())

    def stated_prior(self, link: str, links: Collection[str], has_likelihood: bool = True) -> Any:
        if self.prior:
            return self.prior.stated_prior(link, links, has_likelihood=False)
        priors = Priors(
            self.code, self._for_code(self.data), self._variables(links), has_likelihood
        )
        return priors.stated(self._in_code(self.key_of(link)))

    def find_pruning(self, links: Collection[str], others: Collection[str]) -> Pruning:
        raise UnknownPrior("Stan has no graph (declare the link as data, with no prior)")

    def draw_prior(self, links: Collection[str], rng: np.random.Generator) -> Values:
        if not self.prior:
            raise UnknownPrior(
                "Stan cannot leave out a likelihood by itself (give a `prior_program`, or a switch "
                "in `prior_data` such as {'prior_only': 1})"
            )
        self.prior.require_inputs(())
        length = Length(-(-self.prior_draws // PRIOR_CHAINS), 1000, PRIOR_THIN)
        chains = [self.prior.draw(length, rng, replicate) for replicate in range(PRIOR_CHAINS)]
        diverged = sum(
            replicate.get(f"{self.name}.divergent__", np.zeros(0)).sum() for replicate in chains
        )
        if diverged:
            warn(
                "stan-divergent",
                f"{self.name} prior",
                f"{diverged:.0f} draws of the prior of '{self.name}' ended in a divergence, so its "
                "estimated marginal may be wrong. In `prior_program`, draw the links with _rng "
                "functions among the generated quantities.",
            )
        return {
            k: np.concatenate([replicate[k] for replicate in chains])[: self.prior_draws]
            for k in links
        }

    def _backend(self) -> str:
        backend = self.backend or default_backend()
        require(backend)
        return backend

    def _library(self, stored: Collection[str]) -> Path:
        code = syntax.with_free(self.code, self._variables(stored))
        return self._guarded(build, code, self._backend())

    def prepare(self, stored: Collection[str]) -> bool:
        if stored:
            self._library(stored)
        else:
            data = self._for_code(self.data)
            self._guarded(samplers.prepare, self._backend(), self.code, data)
        return False

    def conditional(self, given: Values, rng: np.random.Generator, replicate: int) -> Conditional:
        stored = {self._in_code(key): link for key, link in self.links.items() if link in given}
        stan, links = Instance(self._library(stored.values())), list(stored.values())
        data, initial = self._for_code(self.data), self._for_code(self.initial(replicate))
        merging = self._guarded(Merging, self.name, stan, self._constants(), data, stored, given)
        self._check_recorded(self._as_written(merging.shapes | self.declared))
        return self._guarded(
            merging.conditional, initial, lambda v: self.named(self._as_written(v), links), rng
        )

    def run(self, length: Length, seed: int, initial: Values) -> Values:
        data, initial = self._for_code(self.data), self._for_code(initial)
        arguments = self._backend(), self.code, data, initial, self.settings, length, seed
        values = self._as_written(self._guarded(samplers.run, *arguments))
        self._check_recorded(values)
        statistics = {name: values[name] for name in STATISTICS if name in values}
        deepest = self.settings.get("max_treedepth")
        return {name: values[name] for name in self.recorded} | with_depth_flag(statistics, deepest)

    def _check_recorded(self, found: Collection[str]) -> None:
        missing = [name for name in self.recorded if name not in found]
        if missing:
            raise EngineError(
                f"{self.path}: expected a variable {missing[0]}; found {listed(found)}"
            )

    def text_that_reads_data(self) -> str:
        span = syntax.block(self.source, "data") or range(0)
        return self.source[span.start : span.stop]

    def _guarded(self, work: Any, *arguments: Any) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return work(*arguments)
        except MeldingError:
            raise
        except (ValueError, RuntimeError) as error:
            words = _shorten(str(error), self.path.name)
            raise EngineError(f"{self.path}: Stan says: {words}") from None


def _shorten(message: str, file_name: str) -> str:
    """Stan's own words, without the listing of the code or the command that ran it."""
    message = message.replace("\\n", "\n").replace("\\'", "'")
    found = re.search(
        r"(Syntax error|Semantic error|Exception:|Initialization|Rejecting)[\s\S]*", message
    )
    text = re.sub(r"-{10,}[\s\S]*?-{10,}", "", found[0] if found else message)
    text = re.split(r"Command and output files|Command \[|make: |Consider re-running", text)[0]
    return re.sub(r"'[^']*\.stan'", lambda _: f"'{file_name}'", " ".join(text.split()))[:500]
