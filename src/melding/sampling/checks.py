"""Slips in what a user gave, looked for before the stage that they would spoil."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from melding.arrays import Array, Values, count_of, evenly
from melding.errors import MeldingError, listed, warn
from melding.merge.evaluate import evaluate_terms
from melding.model.chain import BoundChain
from melding.model.part import Part
from melding.model.pools import Scope

from .normalising import check_mixture
from .plan import Node
from .pool_terms import power_terms

CHECKED_DRAWS, CHECKED_COLUMNS = 2000, 200
SHUFFLES, FEWEST_CHANGES = 3, 40
WEAKEST_CORRELATION = 0.1


def check_data(chain: BoundChain) -> None:
    """Several submodels may share one dict of data, so any of them may use an item."""
    unused = [part.unused_data() for part in chain.parts]
    used = [
        (name, value)
        for part, spare in zip(chain.parts, unused, strict=True)
        for name, value in part.data.items()
        if name not in spare
    ]
    for part, spare in zip(chain.parts, unused, strict=True):
        names = [
            k
            for k, v in spare.items()
            if not any(k == name and _equal(v, value) for name, value in used)
        ]
        if names:
            warn(
                "unused-data",
                part.name,
                f"nothing in '{part.name}' reads the data {listed(names)}. If a name is misspelt, "
                "the submodel is running without it. If not, leave it out.",
            )


def _equal(first: object, second: object) -> bool:
    try:
        np.testing.assert_equal(first, second)
    except (AssertionError, ValueError, TypeError):
        return first is second
    return True


def check_finite(chain: BoundChain, node: Node, values: Values) -> None:
    """Draws that a submodel made for itself."""
    model, links = node.model, chain.names(chain.links_of(node.position))
    maker = "the sampler" if model.engine == "python" else "the program"
    for name in model.supports:
        if (bad := ~np.isfinite(values[name])).any():
            message = f"{maker} of '{model.name}' gave NaN or infinity for {bad.mean():.1%} of "
            message += f"the draws of '{name}'"
            if name in links:
                raise MeldingError(message)
            warn(
                "not-finite", f"{model.name} {name}", f"{message}, so its summary is not a number."
            )


def check_side(
    chain: BoundChain, node: Node, side: str, draws: Values, mixtures: Mapping[int, object]
) -> None:
    """One chain's stored draws, before the merge that uses them."""
    link, stored = node.link_to(side), node.neighbour(chain, side)
    if count_of(draws) < 2:
        return
    values = {name: draws[name] for name in chain.links[link]}
    if stored.units and stored.units > 1:  # Every variable is taken apart by unit, link or not.
        _check_independent({k: v for k, v in draws.items() if v.ndim > 1}, stored)
    if link in mixtures:
        check_mixture(chain, link, values)
    scope = Scope(link + (side == "right"), (link,))
    if node.powers.get(scope):
        few = {name: rows[evenly(len(rows), 200)] for name, rows in values.items()}
        if (share := np.mean(evaluate_terms(power_terms(chain, scope, 1), few) == -np.inf)) > 0.01:
            warn(
                "wrong-marginal",
                stored.name,
                f"the prior marginal of '{stored.name}' is zero at {share:.0%} of that submodel's "
                "own draws, so it cannot be its prior, and those draws are lost. Check its "
                "parameters: scipy takes a second one by position as `loc`.",
            )


def _check_independent(values: Values, stored: Part) -> None:
    """Compare the units' correlations with those that remain when each is shifted in time."""
    count, units = (
        count_of(values),
        evenly(stored.units or 0, max(4, CHECKED_COLUMNS // len(values))),
    )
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

    for columns in (
        ranks[:, varied],
        np.abs(ranks[:, varied]),
    ):  # A shared centre, then a shared scale.
        by_chance = []
        for _ in range(SHUFFLES):
            shifts = rng.integers(count, size=stored.units)[owners[varied]]
            rows = (np.arange(count)[:, None] + shifts) % count
            by_chance.append(dependence(np.take_along_axis(columns, rows, axis=0)))
        found = dependence(columns)
        if np.any(found > 1.5 * np.max(by_chance, axis=0) + WEAKEST_CORRELATION):
            warn(
                "dependent-units",
                stored.name,
                f"the units of '{stored.name}' are not independent in its draws (correlations of "
                f"up to {found[0]:.2f}), and proposing them one at a time ignores that. Leave out "
                "`units`.",
            )
            return
