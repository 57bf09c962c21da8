"""Several BUGS programs, joined as text into one that JAGS samples.

Where each link's pooled prior is one submodel's own, the meld is an ordinary joint model: that
submodel *gives* the link, and the others *take* it in place of their own definition. Every name
gets its program's prefix, so that `N` in one program is not `N` in another.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from melding.arrays import Values, count_of
from melding.core.pools import Pool, factors_of
from melding.core.target import log_target_at_draws
from melding.engines.installed import EngineError, require
from melding.engines.program import Foreign
from melding.errors import MeldingError, listed
from melding.files.node_names import nodes_of, variable_of
from melding.model.chain import BoundChain
from melding.model.density import Term
from melding.model.families import log_flat
from melding.model.part import Length, part_of

from . import dialect
from .jags import Jags, JagsPart
from .nimble import Nimble
from .priors import BugsPart, elements

_VARIABLE = re.compile(r"(?<![\w.])(?!in\b(?!\.))[A-Za-z][\w.]*(?![\w.]|\s*\()")
TRIAL = Length(draws=20, warmup=50)


class NotPrograms(MeldingError):
    """A chain that nobody would expect JAGS to sample."""


class Together(Jags):
    """The joint model of a chain. If there is none that JAGS can run, the error says why."""

    def __init__(self, chain: BoundChain, pool: Pool) -> None:
        parts = _programs(chain)
        givers = _givers(chain, pool)
        lines: list[str] = []
        links: dict[str | tuple[str, ...], str] = {}
        self.data: Values = {}
        self.initial = [{} for _ in range(max(len(part.starts) for part in parts))]
        self.divided: list[Term] = []  # The priors that were taken out.
        for position, part in enumerate(parts):
            taken = [k for k in chain.names(chain.links_of(position)) if givers[k] != position]
            self.divided += _divided(chain, position, part, taken)
            names = _Names(position, {variable_of(node) for node in part.nodes(taken)})
            block = dialect.for_jags(dialect.model_block(part.source))
            lines.append(names.in_text(block))
            lines += _copies(parts, position, {link: givers[link] for link in taken})
            words = set(_VARIABLE.findall(block))
            self.data |= {names.defined(k): v for k, v in part.as_r()[1].items() if k in words}
            for replicate, start in enumerate(self.initial):
                start |= {names.defined(k): v for k, v in part.initial(replicate).items()}
            links |= _kept(part, names, taken)
        name = " and ".join(part.name for part in parts)
        Foreign.__init__(self, name, links=links, thin=max(part.thin for part in parts))
        self.path, self.source = Path("the joined programs"), "model {" + "\n".join(lines) + "\n}"
        self.modules = [m for part in parts if isinstance(part, JagsPart) for m in part.modules]
        require("jags")
        joined = _TogetherPart(self)
        try:
            for replicate in range(len(self.initial)):
                joined.draw(TRIAL, np.random.default_rng(0), replicate)
        except EngineError as error:  # The user knows neither the prefixes nor these lines.
            raise EngineError(re.sub(r"\b(m|own)\d+\.|, line \d+", "", str(error))) from None


@part_of.register(Together)
class _TogetherPart(JagsPart):
    def __init__(self, model: Together) -> None:
        super().__init__(model)
        self.divided = model.divided
        self.may_lengthen = model.thin == 1

    def draw(self, length: Length, rng: np.random.Generator, replicate: int) -> Values:
        """A prior that is divided out still keeps the meld to the values that it allows."""
        values = super().draw(length, rng, replicate)
        if not self.divided:
            return values
        allowed = log_target_at_draws(self.divided, values) > -np.inf
        if allowed.sum() < count_of(values) / 2:
            links = [name for term in self.divided for name in term.density.variables]
            raise EngineError(
                f"most draws of {listed(links)} lie outside the bounds of a prior that the pool "
                "takes out, and those still hold (widen them, if they are not meant to matter)"
            )
        return {name: draws[allowed] for name, draws in values.items()}


def _programs(chain: BoundChain) -> list[BugsPart]:
    for part, model in zip(chain.parts, chain.models, strict=True):
        if not isinstance(part, BugsPart) or (isinstance(model, Nimble) and model.functions):
            raise NotPrograms(f"'{part.name}' is not a plain BUGS program")
    if chain.cut or len(chain.present) < len(chain):
        raise NotPrograms("some submodels are cut or left out")
    return [part for part in chain.parts if isinstance(part, BugsPart)]


def _divided(chain: BoundChain, position: int, part: BugsPart, taken: list[str]) -> list[Term]:
    """Its prior for the links that it takes. Dividing by that must just undo their definitions."""
    marginal = chain.marginal(position) if taken else None
    densities = (marginal and marginal.over(taken)) or []
    is_read_or_pruned = isinstance(part.own_marginal, dict)
    has_none = set(taken) <= set(part.inputs) and all(d.function is log_flat for d in densities)
    if not (is_read_or_pruned or has_none):
        hint = "" if part.prior_marginal is None else " (try leaving out its `prior_marginal`)"
        raise MeldingError(f"the prior of '{part.name}' cannot be taken out of its text{hint}")
    return [Term(1, density) for density in densities]


def _givers(chain: BoundChain, pool: Pool) -> dict[str, int]:
    """For each link, the position of the one submodel whose prior the pool keeps."""
    factors = factors_of(pool, chain)
    givers: list[tuple[str, int]] = []
    is_own = not factors.mixtures
    for (position, links), power in factors.powers.items():
        defined = [k for k in chain.names(links) if k not in chain.parts[position].inputs]
        if power and defined:
            # Two factors from one submodel would make its links independent.
            is_own &= power == 1 and all(position != earlier for _, earlier in givers)
            givers += [(link, position) for link in defined]
    every = chain.names(range(len(chain.links)))
    if not is_own or sorted(link for link, _ in givers) != sorted(every):
        raise MeldingError("the pooled prior of each link is not one submodel's own")
    return dict(givers)


class _Names:
    """One program's names in the joined text.

    A variable that is `taken` keeps its definition under another name, which nothing reads.
    """

    def __init__(self, position: int, taken: Collection[str] = ()) -> None:
        self.position, self.taken = position, taken

    def read(self, node: str) -> str:
        return f"m{self.position}.{node.strip()}"

    def defined(self, node: str) -> str:
        return f"own{self.position}.{node}" if variable_of(node) in self.taken else self.read(node)

    def in_text(self, block: str) -> str:
        def renamed(found: re.Match[str]) -> str:
            is_defined = dialect.operator_after(block, found.end())
            return (self.defined if is_defined else self.read)(found[0])

        return _VARIABLE.sub(renamed, block)


def _copies(parts: Sequence[BugsPart], position: int, givers: Mapping[str, int]) -> list[str]:
    """Statements that give one program the links that it takes, element by element."""
    part = parts[position]
    names = _Names(position, {variable_of(node) for node in part.nodes(givers)})
    shapes = {one: parts[one].shapes() for one in {position, *givers.values()} if givers}
    every = (elements(name, shapes[position][name]) for name in sorted(names.taken))
    sources = {label: names.defined(label) for labels in every for label in labels.flat}
    for link, giver in givers.items():
        own, given = (parts[one].labels(link, shapes[one]) for one in (position, giver))
        if own.size < given.size:  # It reads only the first years, say.
            given = given[*map(slice, own.shape)]
        sources |= zip(own.flat, map(_Names(giver).read, given.flat), strict=True)
    return [f"{names.read(label)} <- {source}" for label, source in sources.items()]


def _kept(part: BugsPart, names: _Names, taken: Collection[str]) -> dict[str | tuple, str]:
    """The nodes to record, with the names that they would have in a fit made in stages."""
    kept = {key: link for key, link in part.links.items() if link not in taken}
    kept |= {name: f"{part.name}.{name}" for name in part.recorded if name not in part.links}
    return {
        tuple(map(names.read, nodes_of(key))) if isinstance(key, tuple) else names.read(key): name
        for key, name in kept.items()
    }
