"""Look for a second mode of the meld, far out in a heavy tail of the stored draws."""

import numpy as np
from scipy import stats

from melding.arrays import Array, Values, columns_of, evenly
from melding.errors import listed, warn

from .state import State

FEWEST_STORED, SWEEPS = 300, 25
MOST_FREED = 30  # Parameters, links included.
HEAVY = 10  # Degrees of freedom.
EVIDENCE = 8.0  # The log likelihood by which a t must beat a normal, as chance can favour it.
NEGLIGIBLE = 4.0  # In the log of the odds.
FREEDOMS = np.array([1, 2, 3, 4, 5, 7, 10, 20, 100.0])


def look_beyond(state: State, key: str, melded: Values) -> None:
    """Under heavy tails, conflict makes a mode at the stored draws and one at the submodel's."""
    stored = state.stored[key]
    names = [name for name in stored.values if name in state.layout.slots]
    if state.model.update or state.layout.size > MOST_FREED or stored.size < FEWEST_STORED:
        return
    draws = columns_of({name: stored.values[name] for name in names})
    tails = [_fitted_t(column[evenly(len(column), 2000)]) for column in draws.T]
    if min(freedom for freedom, _, _ in tails) > HEAVY:
        return
    # Let the links go where this submodel alone would have them.
    free = State(state.name, state.model, (), {}, state.rng)
    state.place()
    start = state.layout.unpack(state.x[None])
    start |= {name: melded[name][-1:] for name in start if name in melded}  # Tempering moves on.
    free.z[:] = free.own.unconstrain(free.own.pack(start, 1))[0]
    if not np.isfinite(free.place() + (here := free.target(free.x))):
        return
    free.run(4 * SWEEPS, 1)
    values = free.own.constrain(free.run(SWEEPS, 1)[0])[0]
    there = columns_of({name: values[name] for name in names})
    visited = columns_of({name: melded[name] for name in names})
    centre = np.median(there, axis=0)
    if np.all((visited.min(axis=0) <= centre) & (centre <= visited.max(axis=0))):
        return
    # The stored draws' density there can only be guessed, from the t that fits them.
    log_odds = np.median(free.target.over(free.own.pack(values, SWEEPS))) - here
    if log_odds < NEGLIGIBLE:  # It is indifferent, and only wandered off.
        return
    for tail, far, near in zip(tails, centre, visited[-1], strict=True):
        log_odds += stats.t.logpdf(far, *tail) - stats.t.logpdf(near, *tail)
    beyond = np.any((centre < draws.min(axis=0)) | (centre > draws.max(axis=0)))
    if beyond and log_odds > -NEGLIGIBLE:
        warn(
            "far-mode",
            f"{state.name} {stored.name}",
            f"the meld may have a second mode that was not reached. '{state.name}' alone puts "
            f"{listed(names)} near {listed(f'{v:.3g}' for v in centre)}, beyond every draw from "
            f"'{stored.name}', whose tails are heavy enough to allow that. Compare with the chain "
            "reversed, or sample the two as one submodel, started at each mode.",
        )


def _fitted_t(draws: Array) -> tuple[float, float, float]:
    """Degrees of freedom, centre and scale, by the quartiles and a coarse maximum likelihood."""
    low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75])
    if low == high:
        return FREEDOMS[-1], centre, draws.std() + 1e-9
    scales = (high - low) / 2 / stats.t.ppf(0.75, FREEDOMS)
    fits = stats.t.logpdf(draws[:, None], FREEDOMS, centre, scales).sum(axis=0)
    normal = stats.norm.logpdf(draws, draws.mean(), draws.std()).sum()
    best = fits.argmax() if fits.max() > normal + EVIDENCE else -1
    return FREEDOMS[best], centre, scales[best]
