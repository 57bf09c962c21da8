"""A fitted side's other variables, carried over to the melded links by regression.

Each melded link takes them from a stored draw whose link is near it, and corrects them for what
difference remains (Beaumont, Zhang & Balding, Genetics 162, 2002).
"""

from collections.abc import Mapping

import numpy as np
from scipy.spatial.distance import cdist

from melding.arrays import Array, Values, columns_of, count_of, evenly
from melding.errors import listed, warn
from melding.model.smoothing import likely_support
from melding.model.supports import Layout, Real, support_of

NEAR, FEWEST_NEAR, MOST_STORED = 0.1, 20, 10_000  # The first is a share of the stored draws.
WORST_SHIFT, ERRORS = 0.15, 4.0  # In melded sds, and in standard errors.


def carry(
    owner: str,
    stored: Values,
    melded: Values,
    declared: Mapping[str, Real | None],
    rng: np.random.Generator,
) -> Values:
    """Whatever `stored` has and `melded` lacks, for each of the melded draws."""
    rows = evenly(count_of(stored), MOST_STORED)
    if not (others := {k: v[rows] for k, v in stored.items() if k not in melded}):
        return {}
    old = columns_of({name: stored[name][rows] for name in melded}).astype(float)
    centre, whitener = old.mean(axis=0), _whitener(old)
    old, new = (old - centre) @ whitener, (columns_of(melded) - centre) @ whitener
    donors = _near(old, new, rng)
    layout = Layout({name: support_of(draws) for name, draws in others.items()})
    values = layout.pack(others, len(rows))
    finite, carried = np.isfinite(values).all(axis=0), values[donors]
    smooth = finite & np.any(np.nan_to_num(values) % 1 != 0, axis=0)
    carried[:, smooth] += (new - old[donors]) @ _slopes(old, values[:, smooth])[0]

    # What that would take out of its bounds is corrected on the unconstrained scale instead.
    labels = np.array([name for name, slots in layout.slots.items() for _ in slots])
    outside = smooth & ((carried < values.min(axis=0)) | (carried > values.max(axis=0))).any(axis=0)
    for name in dict.fromkeys(labels[outside]):
        bounded = Layout({name: likely_support(np.nan_to_num(others[name]), declared.get(name))})
        (lower, upper, _), slots = bounded.bounds, np.array(layout.slots[name])
        if (left := np.any((carried[:, slots] <= lower) | (carried[:, slots] >= upper), 0)).any():
            free = np.nan_to_num(bounded.unconstrain(values[:, slots]))
            free = free[donors] + (new - old[donors]) @ _slopes(old, free)[0]
            carried[:, slots[left]] = bounded.constrain_rows(free)[0][:, left]

    missed = _missed(old, new, donors, values[:, finite], carried[:, finite])
    if names := list(dict.fromkeys(labels[finite][missed > 0])):
        warn(
            "carried",
            owner,
            f"{listed(names)} of '{owner}' had to be carried over to the meld by a linear "
            f"regression on {listed(melded)}, and a curved one moves them by up to "
            f"{missed.max():.2f} sds. Do not trust them, nor anything melded through them.",
        )
    return layout.unpack(carried)


def _whitener(columns: Array) -> Array:
    sds = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1)
    standard = (columns - columns.mean(axis=0)) / sds
    values, vectors = np.linalg.eigh(standard.T @ standard / len(columns))
    return vectors / np.sqrt(values.clip(1e-9)) / sds[:, None]


def _near(old: Array, new: Array, rng: np.random.Generator) -> Array:
    """For each new point, one of the old ones near it, picked at random."""
    count = min(len(old), max(FEWEST_NEAR, round(NEAR * len(old))))
    order, picks = rng.permutation(len(old)), []
    for part in np.array_split(new, 1 + len(new) // 500):
        distances = cdist(part, old[order], "sqeuclidean")
        distances += 1e-12 * rng.random(distances.shape)  # Discrete links have ties.
        nearest = np.argpartition(distances, count - 1)
        picks.append(order[nearest[np.arange(len(part)), rng.integers(count, size=len(part))]])
    return np.concatenate(picks)


def _slopes(features: Array, outcomes: Array) -> tuple[Array, Array]:
    """Least-squares slopes, and the sd of the residuals."""
    features, outcomes = features - features.mean(axis=0), outcomes - outcomes.mean(axis=0)
    slopes = np.linalg.lstsq(features, outcomes, rcond=1e-9)[0]
    return slopes, (outcomes - features @ slopes).std(axis=0)


def _missed(old: Array, new: Array, donors: Array, values: Array, carried: Array) -> Array:
    """For each variable, how far a curved regression would move it, in sds. Zero if negligible."""
    direction = new.mean(axis=0) / (np.linalg.norm(new.mean(axis=0)) + 1e-300)

    def features(points: Array) -> Array:
        along = points @ direction
        return np.column_stack([points, points**2, along**2, along**3])

    known = features(old)
    slopes, sds = _slopes(known, values)
    change = (features(new) - known[donors]).mean(axis=0)
    gaps = np.abs(change @ slopes - (carried - values[donors]).mean(axis=0))
    spread = np.linalg.pinv(np.cov(known.T), 1e-9, hermitian=True)
    errors = sds * np.sqrt(change @ spread @ change / len(old))
    scale = carried.std(axis=0) + 1e-6 * values.std(axis=0) + 1e-9 * np.abs(values).max(axis=0)
    return np.where(
        gaps > np.maximum(WORST_SHIFT * scale, ERRORS * errors), gaps / (scale + 1e-300), 0
    )
