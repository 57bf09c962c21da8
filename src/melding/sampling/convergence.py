"""Whether the chains agree, and what Stan said of its own."""

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

from melding.arrays import Array, count_of
from melding.errors import listed, warn
from melding.files.stan_output import STATISTICS, is_statistic

from . import advice
from .fit import label_of, mixing
from .plan import Node
from .schedule import Schedule

WORST_R_HAT, FEWEST_EFFECTIVE_EACH = 1.01, 100
FALSE_ALARMS = 0.002  # The chance that R-hat passes its limit for any element of a sound fit.
SCREENED_DRAWS, BATCHES, CALM = 1000, 32, 0.008
WORST_BFMI = 0.3


def check_convergence(schedule: Schedule, top: Node, earlier: float) -> None:
    """Every variable of stage `top`, kept or not. `earlier` is the least `effective`."""
    chains = range(schedule.chains)
    stride = max(1, schedule.stages[top, 0].count // SCREENED_DRAWS)
    fewest = FEWEST_EFFECTIVE_EACH * min(len(chains), 4)

    def gather(name: str, stride: int) -> Array:
        return by_chain([schedule.collect(top, chain, [name], stride)[name] for chain in chains])

    shapes = {
        k: v.shape[1:]
        for k, v in schedule.collect(top, 0, None, 10**9).items()
        if not is_statistic(k)
    }
    elements = sum(int(np.prod(shape)) for shape in shapes.values())

    def is_poor(draws: Array) -> bool:
        ess, r_hat = mixing(draws)
        if ess < fewest or not r_hat > WORST_R_HAT:
            return ess < fewest
        # Chains that disagree lower the joint ESS, so here each is taken by itself.
        views = draws, np.abs(draws - np.median(draws))
        alone = [np.nansum([mixing(chain[None])[0] for chain in view]) for view in views]
        return r_hat > _r_hat_limit(len(chains), max(min(*alone, earlier), fewest), elements)

    poor, sources = {}, set()
    for name, shape in shapes.items():
        # Thinning adds noise, so an element that looks poor is checked again in full.
        thinned = gather(name, stride)
        suspects = [j for j in _restless(thinned) if is_poor(thinned[..., j].astype(float))]
        whole = gather(name, 1) if suspects else thinned
        for j in suspects:
            if is_poor(draws := whole[..., j].astype(float)):
                poor[label_of(name, np.unravel_index(j, shape))] = mixing(draws)
                sources |= {p for p in top.walk() if name in schedule.stages[p, 0].values}
    if poor:
        esses, r_hats = zip(*poor.values(), strict=True)
        agreement = f"largest R-hat {min(max(r_hats), 99):.4g}, " if len(chains) > 1 else ""
        warn(
            "unconverged",
            top.model.name,
            f"the chains have not converged for {listed(poor, 5)} ({agreement}smallest bulk ESS "
            f"{min(esses):.0f}). {advice.for_few_draws(top, sources)}",
        )


def by_chain(chains: list[Array]) -> Array:
    """As (chain, draw, element), cut to the shortest chain."""
    shortest = min(map(len, chains))
    return np.stack([draws[:shortest].reshape(shortest, -1) for draws in chains])


def _r_hat_limit(chains: int, ess: float, elements: int) -> float:
    """In a sound fit, the variance between half chains is a chi-squared over their ESS."""
    halves = 2 * chains
    chance = stats.chi2.isf(FALSE_ALARMS / (2 * elements), halves - 1) / (halves - 1)
    return float(np.sqrt(1 + (chance - 1) * halves / ess))


def _restless(draws: Array) -> Array:
    """A quick first look, which clears elements whose batches all look alike."""
    chains, count, _ = draws.shape
    if count < 4 * BATCHES:
        return np.flatnonzero(np.isfinite(draws).all(axis=(0, 1)))
    draws = draws[:, : count - count % BATCHES]
    low, middle, high = np.quantile(draws[:, ::4], [0.2, 0.5, 0.8], axis=(0, 1), method="nearest")
    calm = np.ones(draws.shape[2], bool)
    for flags in (draws > middle, draws < middle, (draws < low) | (draws > high)):
        shares = flags.reshape(chains * BATCHES, -1, draws.shape[2]).mean(axis=1)
        spread = shares.mean(axis=0) * (1 - shares.mean(axis=0))
        # The first is about one over the ESS of a batch. The second is what R-hat looks at.
        calm &= shares.var(axis=0) <= spread * BATCHES / (2 * FEWEST_EFFECTIVE_EACH)
        calm &= shares.reshape(2 * chains, -1, len(calm)).mean(axis=1).var(axis=0) <= CALM * spread
    return np.flatnonzero(~calm & np.isfinite(draws).all(axis=(0, 1)))


def check_stan(schedule: Schedule, node: Node) -> None:
    """Stan's own diagnostics, whether we ran it or they came with stored draws."""
    name = node.model.name
    stages = [schedule.stages[node, chain].values for chain in range(schedule.chains)]
    found = {
        k: [values[f"{name}.{k}"] for values in stages]
        for k in STATISTICS
        if f"{name}.{k}" in stages[0]
    }
    count = sum(map(count_of, stages)) if found else 0
    remedy = "Write the program so that its parameters depend less on one another"
    remedy += (
        ", or run it again with a higher adapt_delta." if node.model.engine == "draws" else "."
    )
    if diverged := sum(map(np.sum, found.get("divergent__", ()))):
        warn(
            "stan-divergent",
            name,
            f"{diverged:.0f} of the {count} draws of '{name}' ended in a divergence, so they may "
            f"miss part of its posterior. {remedy}",
        )
    if deep := sum(map(np.sum, found.get("at_most_depth__", ()))):
        warn(
            "stan-depth",
            name,
            f"{deep:.0f} of the {count} draws of '{name}' reached Stan's greatest tree depth, so "
            "it explored slowly. Put the program's parameters on similar scales.",
        )
    energies = [
        energy for energy in found.get("energy__", ()) if len(energy) > 50 and np.ptp(energy)
    ]
    if (
        energies
        and (bfmi := min(float(array_stats.bfmi(energy[None])[0]) for energy in energies))
        < WORST_BFMI
    ):
        warn(
            "stan-energy",
            name,
            f"a chain of '{name}' has an energy fraction (E-BFMI) of {bfmi:.2f}, so Stan may have "
            f"missed its tails. {remedy}",
        )
