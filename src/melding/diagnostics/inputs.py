"""Mistakes in what a user gave, which show in the data or in a stage's stored draws."""

import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special, stats

from melding.approximate.fitted import has_atom
from melding.arrays import Array, Values, columns_of, count_of, evenly
from melding.core.plan import Node
from melding.core.pools import Scope, power_terms
from melding.core.target import log_target_at_draws
from melding.draws import DrawsPart
from melding.engines.program import FilePart
from melding.errors import Concern, listed
from melding.mcmc.plane import Plane, grid_step
from melding.mcmc.priors import draw_marginal
from melding.model.chain import BoundChain
from melding.model.marginals import Supports
from melding.model.part import Model, Part
from melding.model.supports import Integer, Layout, holds
from melding.runs import Run

from . import thresholds
from .effective import SideStats

CHECKED_DRAWS, CHECKED_COLUMNS, SHUFFLES, FEWEST_CHANGES = 2000, 200, 3, 40  # For units.
PILOT, POINTS, MOST_ELEMENTS = 300, 4000, 20  # For the integral of a marginal.
FUNCTIONS = ("log_density", "unit_log_density", "gradient", "sampler", "derived", "prior_marginal")


def check_data(chain: BoundChain) -> Iterator[Concern]:
    """Several submodels may share one dict of data, so any of them may use an item."""
    unused = list(map(_unused_data, chain.models, chain.parts))
    used = [
        (name, value)
        for model, spare in zip(chain.models, unused, strict=True)
        for name, value in model.data.items()
        if name not in spare
    ]
    for part, spare in zip(chain.parts, unused, strict=True):
        names = [k for k, v in spare.items() if not any(k == n and _equal(v, u) for n, u in used)]
        if names:
            yield Concern(
                "unused-data",
                part.name,
                f"nothing in '{part.name}' reads the data {listed(names)}. If a name is misspelt, "
                "the submodel is running without it. If not, leave it out.",
            )


def check_marginal_names(chain: BoundChain) -> Iterator[Concern]:
    """A prior marginal is of links alone, so any other variable in it was meant to be one."""
    for position, part in enumerate(chain.parts):
        links, marginal = chain.names(chain.links_of(position)), chain.marginal(position)
        strays = [name for name in marginal.variables if name not in links] if marginal else []
        if strays and links:
            yield Concern(
                "not-a-link",
                part.name,
                f"the prior marginal of '{part.name}' names {listed(dict.fromkeys(strays))}, which "
                f"no neighbour has, so only {listed(links)} is melded. If that is a misspelling, "
                "give it one name on both sides. If not, leave it out of `prior_marginal`.",
            )


def _unused_data(model: Model, part: Part) -> dict[str, Any]:
    named = _arguments([getattr(model, role, None) for role in FUNCTIONS])
    if isinstance(part, FilePart):
        named |= set(re.findall(r"[A-Za-z][\w.]*", part.text_that_reads_data()))
    return {name: value for name, value in model.data.items() if name not in named}


def _arguments(given: Any) -> set[str]:
    """The names that a function takes, or that those in a list or dict do."""
    if isinstance(given, Mapping | list | tuple):
        return set().union(
            *map(_arguments, given.values() if isinstance(given, Mapping) else given)
        )
    if callable(given) and not hasattr(given, "rvs"):
        return set(inspect.signature(getattr(given, "py_func", given)).parameters)
    return set()


def _equal(first: object, second: object) -> bool:
    try:
        np.testing.assert_equal(first, second)
    except (AssertionError, ValueError, TypeError):
        return first is second
    return True


def check_own_draws(run: Run, node: Node) -> Iterator[Concern]:
    """Draws that a submodel made for itself. In a link, NaN would have been an error."""
    model = node.model
    if not node.is_drawn or isinstance(model, DrawsPart):
        return
    for name, support in model.supports.items():
        chains = [record.values[name] for record in run.records(node)]
        subject = f"{model.name} {name}"
        share = np.mean([np.mean(~np.isfinite(draws)) for draws in chains])
        strays = (
            [v for draws in chains for v in draws[~holds(support, draws)][:1]] if support else []
        )
        if share:
            message = (
                f"'{model.name}' gave NaN or infinity for {share:.1%} of the draws of '{name}'"
            )
            yield Concern("not-finite", subject, f"{message}, so its summary is not a number.")
        elif strays:
            yield Concern(
                "outside-support",
                subject,
                f"the sampler of '{model.name}' returned {name}={strays[0]:.4g}, which its "
                "declared support does not hold.",
                "Mend the sampler or the support.",
            )


def check_marginal(run: Run, measured: SideStats) -> Iterator[Concern]:
    chain, side = run.chain, measured.side
    name, scope = side.name, side.scope
    if not measured.node.powers.get(scope):
        return
    stride = max(1, run.finished[side.stage, 0].count // 200)
    few = run.collect(side.stage, 0, side.names, stride)
    share = np.mean(log_target_at_draws(power_terms(chain, scope, 1), few) == -np.inf)
    if share > thresholds.IMPOSSIBLE_DRAWS:
        yield Concern(
            "wrong-marginal",
            name,
            f"the prior marginal of '{name}' is zero at {share:.0%} of that submodel's own draws, "
            "so it cannot be its prior, and those draws are lost.",
            "Check its parameters: scipy takes a second one by position as `loc`.",
            frozenset([scope.position]),
        )


def check_rounding(run: Run, measured: SideStats) -> Iterator[Concern]:
    """A merge can only choose among the stored values, so their grid must be finer than it is."""
    node, side, stored = measured.node, measured.side, measured.side.neighbour
    if not isinstance(stored, DrawsPart):
        return
    given = run.all_replicates(side.stage, side.names)
    for name, support in run.chain.supports(list(given), given).items():
        columns, melded = (
            columns_of({name: given[name]}),
            columns_of(run.all_replicates(node, [name])),
        )
        for column, sd in zip(columns.T, melded.std(axis=0), strict=True):
            widest = column.std() / 2
            if isinstance(support, Integer) or sd >= widest:
                continue
            step = grid_step(column)
            if sd < thresholds.COARSE_GRID * step < widest:
                yield Concern(
                    "precision",
                    f"{stored.name} {name}",
                    f"the draws of {name} from '{stored.name}' go in steps of {step:.3g}, which "
                    f"is too coarse for a meld whose sd is {sd:.2g}.",
                    "Give them with more digits. If the link counts something, make it an Integer.",
                )


def check_units(run: Run, measured: SideStats) -> Iterator[Concern]:
    """Compare the units' correlations with those that remain when each is shifted in time."""
    child, stored = measured.side.stage, measured.side.neighbour
    if not stored.units or stored.units == 1:
        return
    stride = max(1, run.finished[child, 0].count // CHECKED_DRAWS)
    # Every variable is taken apart by unit, link or not.
    values = {k: v for k, v in run.collect(child, 0, None, stride).items() if v.ndim > 1}
    count, units = count_of(values), evenly(stored.units, max(4, CHECKED_COLUMNS // len(values)))
    by_unit = np.concatenate(
        [v[:, units].reshape(count, len(units), -1)[..., :4] for v in values.values()], 2
    )
    ranks = stats.rankdata(by_unit, axis=0) / count - 0.5
    owners = np.broadcast_to(units[:, None], ranks.shape[1:])
    # A very rare outcome may coincide in two units by chance.
    varied = (np.diff(by_unit, axis=0) != 0).sum(axis=0) >= FEWEST_CHANGES
    varied &= np.isfinite(by_unit).all(axis=0)
    if count < 50 or len(set(owners[varied])) < 2:
        return
    apart, rng = owners[varied][:, None] != owners[varied], np.random.default_rng(0)

    def dependence(columns: Array) -> Array:
        """The largest correlation, and the largest that many weak ones add up to."""
        standard = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-12)
        between = standard.T @ standard / count * apart
        return np.array([np.abs(between).max(), np.abs(np.linalg.eigvalsh(between)).max()])

    # A shared centre, and then a shared scale.
    for columns in (ranks[:, varied], np.abs(ranks[:, varied])):
        by_chance = []
        for _ in range(SHUFFLES):
            shifts = rng.integers(count, size=stored.units)[owners[varied]]
            rows = (np.arange(count)[:, None] + shifts) % count
            by_chance.append(dependence(np.take_along_axis(columns, rows, axis=0)))
        found = dependence(columns)
        if np.any(found > 1.5 * np.max(by_chance, axis=0) + thresholds.UNIT_CORRELATION):
            yield Concern(
                "dependent-units",
                stored.name,
                f"the units of '{stored.name}' are not independent in its draws (correlations of "
                f"up to {found[0]:.2f}), and proposing them one at a time ignores that. Leave out "
                "`units`.",
            )
            return


def check_mixture(
    chain: BoundChain, link: int, positions: Collection[int], draws: Mapping[str, Array] = {}
) -> Iterator[Concern]:
    """A linear pool has the weights that were asked for only if its marginals have equal mass.

    `draws` of the link show whether its density is one that an integral can check.
    """
    names, scopes = chain.links[link], [Scope(position, (link,)) for position in positions]
    declared = chain.supports(names, draws)
    if _is_singular({k: v for k, v in draws.items() if not isinstance(declared[k], Integer)}):
        return
    if Layout(declared).size > MOST_ELEMENTS:
        return
    masses = {chain.parts[s.position].name: _log_mass(chain, s, declared) for s in scopes}
    for first, second in pairwise(masses):
        (left, left_error), (right, right_error) = masses[first], masses[second]
        if abs(left - right) < thresholds.MASS_RATIO + 4 * np.hypot(left_error, right_error):
            continue
        with np.errstate(over="ignore"):
            yield Concern(
                "unnormalised",
                listed(names),
                f"a linear pool needs normalised marginals, but over {listed(names)} that of "
                f"'{first}' integrates to {np.exp(left):.3g} and that of '{second}' to "
                f"{np.exp(right):.3g}, so the pool has other weights than you gave. Include the "
                "constants, and truncate any distribution to the link's bounds.",
            )


def _is_singular(draws: Values) -> bool:
    """Whether continuous draws have an atom, or lie in a plane as shares that sum to one do."""
    if not draws:
        return False
    columns = columns_of(draws).astype(float)
    return any(map(has_atom, columns.T)) or not Plane.through(columns).is_whole_space


def _log_mass(chain: BoundChain, scope: Scope, declared: Supports) -> tuple[float, float]:
    """The log of a marginal's integral over its bounds and its error, by importance sampling."""
    part = chain.parts[scope.position]
    neighbour = chain.parts[next(p for p in chain.members[scope.links[0]] if p != scope.position)]
    supports = {}
    for name, support in declared.items():
        own, other = part.supports[name], neighbour.supports[name]
        # Only a submodel in Python declares its bounds. A count's are taken from its neighbour.
        borrowed = other if isinstance(support, Integer) else None
        supports[name] = (own if part.declares_supports else borrowed) or support
    layout, rng, terms = Layout(supports), np.random.default_rng(0), power_terms(chain, scope, 1)
    pilot = layout.pack(draw_marginal(chain, scope, PILOT, rng, supports), PILOT)
    points = layout.unconstrain(pilot, rng)
    points = points[np.isfinite(points).all(axis=1)]
    points = points.clip(*np.quantile(points, [0.05, 0.95], axis=0))  # Its tails may be heavy.
    spread = np.atleast_2d(np.cov(points.T))
    proposals = [
        stats.multivariate_t(points.mean(axis=0), spread * k, df, seed=rng)
        for k, df in ((1, 5), (9, 1))
    ]
    points = np.concatenate([p.rvs(POINTS // 2).reshape(POINTS // 2, -1) for p in proposals])
    values, logs = layout.constrain(points)
    inside = logs > -np.inf
    with np.errstate(over="ignore"):  # Some points lie very far out.
        logs[inside] += log_target_at_draws(terms, {k: v[inside] for k, v in values.items()})
    logs -= np.logaddexp(*(proposal.logpdf(points) for proposal in proposals)) - np.log(2)
    weights = special.softmax(logs)
    return special.logsumexp(logs) - np.log(POINTS), np.sqrt(weights @ weights - 1 / POINTS)
