"""Tables that compare several fits: of each side of a link alone, and under each of some pools."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from melding.arrays import Array, Values, columns_of, label_of
from melding.core.pools import LogPool, Pool
from melding.diagnostics.conflict import holm, shift_p, split_p
from melding.errors import MeldingError, listed
from melding.mcmc.undefined import Improper
from melding.model.chain import BoundChain
from melding.model.tree import Piece, Tree
from melding.runtime.storage import scratch_folder

from .sample import sample


class Alone(NamedTuple):
    """What some submodels say of a link, without the others that share it."""

    name: str
    draws: Values  # Empty if they have no posterior of their own.
    why_none: str = ""


@contextmanager
def sharing_stages(options: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """With a cache, so that a stage which several fits have in common is run once."""
    with scratch_folder() as folder:
        yield {**options, "cache": options.get("cache") or folder}


def alone(
    piece: Piece, name: str, link: Sequence[str], pool: Pool | None, options: Mapping[str, Any]
) -> Alone:
    """A side that wanders, or never converges, has no posterior that can be used."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            fit = sample(piece, pool, keep=link, **options)
        except Improper:
            return Alone(name, {}, f"'{name}' alone is improper")
    concerns = [getattr(warning.message, "concern", None) for warning in caught]
    if any(concern and concern.kind == "unconverged" for concern in concerns):
        return Alone(name, {}, f"'{name}' alone did not converge")
    for warning in caught:
        warnings.warn(warning.message, stacklevel=4)
    return Alone(name, {key: fit.draws(key) for key in link})


def conflict(chain: Tree, pool: Pool | None = None, *, seed: int, **options: Any) -> pd.DataFrame:
    """Whether the submodels on the two sides of each link disagree about it.

    The link is broken, and each side is melded alone. Where more than two share a link, each in
    turn is compared with the rest. A side may have no posterior alone, as when the link is an
    input to it. The other side is then compared with the whole meld.

    Args:
        chain: A `Chain` or a `Tree`.
        pool: As for `sample`. By default it is `LogPool()`, unless some link is an input.
        seed: As for `sample`, which also gets any other `options`.

    Returns:
        A row for each link. One with several elements is followed by a row for each of those, or
        for each unit. `first` and `second` name what is compared. Each has a mean and an sd, as
        does their `difference`. `p` is two-sided. `p_adjusted` allows for the number of
        comparisons by Holm's method, among the links and among the elements. `test` says whether
        the row is a node split, and why if it is not.
    """
    _check(chain, options, "conflict", ("keep", "cut"))
    bound, everything = BoundChain(chain), range(len(chain))
    if pool is None and any(part.inputs for part in bound.parts):
        raise MeldingError("a link is an input here, so give the pool that you meld with")
    pool, rows = pool or LogPool(), []
    melded: Values = {}
    with sharing_stages(options | {"seed": seed}) as options:

        def says(present: Sequence[int], j: int) -> Alone:
            members = [bound.parts[p] for p in chain.members[j] if p in present]
            name = members[0].name if len(members) == 1 else "the rest"
            if all(set(chain.links[j]) & set(part.inputs) for part in members):
                return Alone(name, {}, f"it is an input to '{name}'")
            return alone(Piece(chain, present), name, chain.links[j], pool, options)

        for j, (link, members) in enumerate(zip(chain.links, chain.members, strict=True)):
            units = max(bound.parts[position].units or 0 for position in members)
            for position in members if len(members) > 2 else members[:1]:
                first = says(bound.side(position, j, everything), j)
                second = says(bound.beyond(position, j, everything), j)
                if not (first.draws or second.draws):
                    raise MeldingError(
                        f"neither side has a posterior for {listed(link)}: {first.why_none}, and "
                        f"{second.why_none}. If they mix slowly, give `thin`."
                    )
                if not (melded or (first.draws and second.draws)):
                    names = bound.names(range(len(chain.links)))
                    fit = sample(chain, pool, keep=names, **options)
                    melded = {name: fit.draws(name) for name in names}
                rows += _rows(first, second, {k: melded[k] for k in link if melded}, units)
    table = pd.DataFrame(rows)
    for is_link in (True, False):
        family = (table.element == "all") | (table.element == table.link) == is_link
        table.loc[family, "p_adjusted"] = holm(table.p[family].to_numpy())
    return table[[*table.columns.drop("test"), "test"]]


def _rows(first: Alone, second: Alone, melded: Values, units: int) -> list[dict[str, Any]]:
    why_none = first.why_none or second.why_none
    if why_none:
        first, second = first if first.draws else second, Alone("the meld", melded)
    one, other = (columns_of(side.draws).astype(float) for side in (first, second))
    shapes = {name: draws.shape[1:] for name, draws in first.draws.items()}
    indices = [(name, index) for name, shape in shapes.items() for index in np.ndindex(shape)]
    groups = {label_of(*element): [i] for i, element in enumerate(indices)}
    if 0 < units < len(indices):
        unit_of = np.array([index[0] for _, index in indices])
        groups = {f"unit {u}": np.flatnonzero(unit_of == u).tolist() for u in range(units)}
    link = ", ".join(shapes)
    groups = {"all": list(range(len(indices)))} | groups if len(indices) > 1 else {link: [0]}

    def row(element: str, a: Array, b: Array) -> dict[str, Any]:
        found: dict[str, Any] = {"link": link, "element": element}
        is_single = a.shape[1] == 1
        for key, side, draws in (("first", first, a), ("second", second, b)):
            mean, sd = (draws.mean(), draws.std()) if is_single else (np.nan, np.nan)
            found |= {key: side.name, f"{key}_mean": mean, f"{key}_sd": sd}
        variance = found["first_sd"] ** 2 + (-1 if why_none else 1) * found["second_sd"] ** 2
        return found | {
            "difference": found["first_mean"] - found["second_mean"],
            "difference_sd": np.sqrt(np.maximum(variance, 0)),
            "p": shift_p(a, b) if why_none else split_p(a, b),
            "test": f"against the meld, as {why_none}" if why_none else "node split",
        }

    return [row(name, one[:, columns], other[:, columns]) for name, columns in groups.items()]


def sensitivity(
    chain: Tree, pools: Mapping[str, Pool] | Sequence[Pool], *, seed: int, **options: Any
) -> pd.DataFrame:
    """The summary of the meld under each of several pools, indexed by pool and parameter.

    `pools` is a list, or a dict that names them. `options` go to `sample`, so `keep` picks the
    parameters. A stage that the pool does not touch is run only once.
    """
    _check(chain, options, "sensitivity", ())
    if isinstance(pools, list | tuple):
        pools = {repr(pool): pool for pool in pools}
    if not (isinstance(pools, Mapping) and pools) or not all(
        isinstance(pool, Pool) for pool in pools.values()
    ):
        raise MeldingError(f"`pools` must be a list of pools, or a dict of them; found {pools!r}")
    with sharing_stages(options) as options:
        tables = {k: sample(chain, pools[k], seed=seed, **options).summary() for k in pools}
    return pd.concat(tables, names=["pool"])


def _check(chain: object, options: Mapping[str, Any], what: str, barred: Sequence[str]) -> None:
    if not isinstance(chain, Tree) or not chain.links:
        raise MeldingError(f"{what} needs a Chain or a Tree with a link; found {chain!r:.80}")
    for name in set(barred) & options.keys():
        raise MeldingError(f"{what} has no use for `{name}`")
