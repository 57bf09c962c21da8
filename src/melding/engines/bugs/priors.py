"""The prior that a BUGS program states for a link. `priors.R` reads the statements."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from melding.arrays import Array, Values, label_of
from melding.engines.graph import UnknownPrior
from melding.engines.installed import EngineError, require
from melding.engines.program import FilePart, Program, engine_seed
from melding.engines.stated import FlatPrior, joined, made, truncated
from melding.files.node_names import apply_links, assemble, variable_of, variables_in

from . import dialect, r_session

Shapes = Mapping[str, tuple[int, ...]]


def _sd(tau: Any, sd: Any, var: Any = None) -> float:
    if sd is not None:
        return sd
    return np.sqrt(var) if var is not None else tau**-0.5


def _scale(rate: Any, scale: Any) -> float:
    return 1 / rate if scale is None else scale


def _categorical(prob: Array) -> Any:
    return stats.rv_discrete(values=(1 + np.arange(np.size(prob)), prob / np.sum(prob)))()


# By position the arguments are JAGS's, which NIMBLE shares. The names are NIMBLE's.
FAMILIES: dict[str, Callable[..., Any]] = {
    "dnorm": lambda mean, tau=None, sd=None, var=None: stats.norm(mean, _sd(tau, sd, var)),
    "dlnorm": lambda meanlog, taulog=None, sdlog=None: stats.lognorm(
        _sd(taulog, sdlog), scale=np.exp(meanlog)
    ),
    "dt": lambda mu, tau=None, df=None, sigma=None: stats.t(df, mu, _sd(tau, sigma)),
    "dlogis": lambda location, rate=None, scale=None: stats.logistic(location, _scale(rate, scale)),
    "ddexp": lambda location, rate=None, scale=None: stats.laplace(location, _scale(rate, scale)),
    "dunif": lambda min, max: stats.uniform(min, max - min),
    "dbeta": lambda shape1, shape2: stats.beta(shape1, shape2),
    "dgamma": lambda shape, rate=None, scale=None: stats.gamma(shape, scale=_scale(rate, scale)),
    "dinvgamma": lambda shape, scale: stats.invgamma(shape, scale=scale),
    "dexp": lambda rate=None, scale=None: stats.expon(scale=_scale(rate, scale)),
    "dchisqr": lambda df: stats.chi2(df),
    "dweib": lambda shape, rate, /: stats.weibull_min(shape, scale=rate ** (-1 / shape)),
    "dpar": lambda shape, least: stats.pareto(shape, scale=least),
    "dbern": lambda prob: stats.bernoulli(prob),
    "dbin": lambda prob, size: stats.binom(int(size), prob),
    "dpois": lambda mean: stats.poisson(mean),
    "dnegbin": lambda prob, size: stats.nbinom(size, prob),
    "dcat": _categorical,
    "dflat": FlatPrior,
    "ddirch": lambda alpha: stats.dirichlet(alpha),
    "ddirich": lambda alpha: stats.dirichlet(alpha),
    "dmnorm.vcov": lambda mean, cov: stats.multivariate_normal(mean, cov),
    "dmnorm": lambda mean, prec=None, cov=None: stats.multivariate_normal(
        mean, stats.Covariance.from_precision((prec + prec.T) / 2) if cov is None else cov
    ),
}


def _distribution(statement: Sequence[Any], variable: str) -> Any:
    obstacle = statement[1][0]
    if obstacle:
        raise UnknownPrior(f"for {variable}, {obstacle}")
    family, keywords, (lower, upper) = statement[2][0], list(statement[3]), statement[5]
    values = [np.array(value).squeeze()[()] for value in statement[4]]
    unnamed = [value for key, value in zip(keywords, values, strict=True) if not key]
    named = {key: value for key, value in zip(keywords, values, strict=True) if key}
    if family not in FAMILIES:
        raise UnknownPrior(f"{variable} has the distribution {family}, which is not read")
    distribution = made(FAMILIES[family], *unnamed, **named)
    if not np.isfinite([lower, upper]).any():
        return distribution
    if not hasattr(distribution, "support"):
        raise UnknownPrior(f"{variable} has a truncated {family}, which is not read")
    return truncated(distribution, lower, upper)


def _stated_prior(code: str, data: Mapping[str, Array], key: Any, owner: str) -> Any:
    """Of the node, or tuple of nodes, `key`. Each element's distribution must be fixed."""
    statements: list[tuple[str, Any, Array]] = []
    numbers, count = {}, 0  # Every element gets a number, by which it is traced.
    for variable in variables_in({key: ""}):
        found = list(r_session.call("bugs_statements", code, data, variable))
        if not found:
            raise UnknownPrior(f"{variable} has no definition")
        elements = [np.array(statement[0], int) - 1 for statement in found]
        shape = np.vstack(elements).max(axis=0) + 1
        numbers[variable] = count + np.arange(shape.prod()).reshape(1, *shape)
        count += shape.prod()
        for statement, rows in zip(found, elements, strict=True):
            statements.append((variable, statement, np.ravel(numbers[variable][0, *rows.T])))
    linked = apply_links(numbers, {key: "link"}, owner)["link"][0]
    if linked.size == 1:  # BUGS cannot tell a scalar from an array of one.
        linked = linked.reshape(())
    if not np.isin(linked, np.concatenate([own for _, _, own in statements])).all():
        raise UnknownPrior(f"part of {key} has no definition")

    factors: dict[str, tuple[Any, list[int]]] = {}
    for variable, statement, own in statements:
        if np.isin(own, linked).any():
            distribution, alike = _distribution(statement, variable), str(own)
            if hasattr(distribution, "dist"):  # Elements that have one distribution share a factor.
                alike = str(
                    [statement[2][0], *map(list, (statement[3], statement[5], *statement[4]))]
                )
            factors.setdefault(alike, (distribution, []))[1].extend(own)
    return joined(linked, factors.values())


def elements(variable: str, shape: tuple[int, ...]) -> Array:
    """BUGS's name for each."""
    names = [label_of(variable, [i + 1 for i in index]) for index in np.ndindex(shape)]
    return np.reshape(names, shape)


class BugsPart(FilePart):
    """What JAGS and NIMBLE share. Each also says how to `simulate` a program that has no data."""

    engine: str

    def __init__(self, model: Program) -> None:
        super().__init__(model)
        self.undefined = [
            variable
            for variable in variables_in(self.links)
            if not dialect.is_defined(self.source, variable)
        ]
        self.inputs = [
            link
            for link in self.links.values()
            if variable_of(self.nodes([link])[0]) in self.undefined
        ]

    def shapes(self) -> Shapes:
        """Those of the variables that hold its links."""
        raise NotImplementedError

    def labels(self, link: str, shapes: Shapes) -> Array:
        """The program's name for each element of a link, in the shape that it gives the link."""
        wanted = {self.key_of(link): link}
        names = {name: elements(name, shapes[name])[None] for name in variables_in(wanted)}
        return apply_links(names, wanted, self.name)[link][0, ...]

    def as_r(self) -> tuple[str, Values]:
        """The model block for `priors.R`, and the data that it sees."""
        return dialect.for_nimble(self.source, self.path), dict(self.data)

    def _read(self, reader: Callable[..., Any], *arguments: Any) -> Any:
        require(self.engine)
        try:
            return reader(*self.as_r(), *arguments)
        except (r_session.RError, EngineError) as error:  # Sampling reports any real fault.
            raise UnknownPrior(" ".join(str(error).split())) from None

    def stated_prior(self, link: str, links: Collection[str]) -> Any:
        variables = map(variable_of, self.nodes([link]))
        if not any(dialect.is_defined(self.source, variable) for variable in variables):
            return FlatPrior()
        return self._read(_stated_prior, self.key_of(link), self.name)

    def draw_prior(self, links: Collection[str], rng: np.random.Generator) -> Values:
        wanted = {self.key_of(link): link for link in links}
        reader = partial(r_session.call, "bugs_prior_program")
        program = self._read(reader, variables_in(wanted))[0]
        try:
            drawn = self.simulate(program, variables_in(wanted), self.prior_draws, engine_seed(rng))
        except r_session.RError as error:
            words = " ".join(str(error).split())
            raise UnknownPrior(f"drawing from it failed, as a vague prior may ({words})") from None
        named = apply_links(assemble(r_session.columns(drawn).items()), wanted, self.name)
        return {link: named[link] for link in links}

    def simulate(self, program: str, variables: list[str], count: int, seed: int) -> Any:
        """An R matrix with a column for each element."""
        raise NotImplementedError
