"""A fitted side's other variables, filled in at the melded links by regression adjustment.

Each melded link takes them from a stored draw whose link is near it, and corrects them for what
difference remains (Beaumont, Zhang & Balding, Genetics 162, 2002).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from melding.arrays import Array, Values, columns_of, count_of, evenly
from melding.model.supports import Layout, Real, support_of

from .smoothing import likely_support

MOST_STORED = 10_000
ERRORS = 4.0  # Standard errors that chance may explain.
NEAR = (0.1, 0.02, 0.004, 0.001)  # The shares of the stored draws that may count as near.


class Adjustment(NamedTuple):
    """How it went. For each element of each variable, in its melded sds:"""

    donors: (
        Array  # For each melded draw, how far along the stored draws its donor lies, from 0 to 1.
    )
    errors: Values  # The error that the regression adds to its mean.
    gaps: Values  # By how much a curved regression would change its mean or sd, beyond chance.


def adjust(
    stored: Values, melded: Values, declared: Mapping[str, Real | None], rng: np.random.Generator
) -> tuple[Values, Adjustment | None]:
    """What `stored` has and `melded` lacks, for each melded draw."""
    rows = evenly(count_of(stored), MOST_STORED)
    others = {k: v[rows] for k, v in stored.items() if k not in melded}
    if not others:
        return {}, None
    old = columns_of({name: stored[name][rows] for name in melded}).astype(float)
    centre, whitener = old.mean(axis=0), _whitener(old)
    old, new = (old - centre) @ whitener, (columns_of(melded) - centre) @ whitener
    choices, layout = _near(old, new, rng), Layout({k: support_of(v) for k, v in others.items()})
    values = layout.pack(others, len(rows))
    finite = np.isfinite(values).all(axis=0)
    smooth = finite & np.any(np.nan_to_num(values) % 1 != 0, axis=0)

    def corrected(columns: Array, donors: Array) -> Array:
        adjusted = columns[donors]
        adjusted[:, smooth] += (new - old[donors]) @ _slopes(old, columns[:, smooth])[0]
        return adjusted

    # What a correction would take out of its bounds is corrected on the unconstrained scale.
    trial = corrected(values, choices[0])
    scale = layout.rebounded(Layout({"all": Real(layout.size)}).bounds)
    beyond = smooth & ((trial < values.min(axis=0)) | (trial > values.max(axis=0))).any(axis=0)
    for name, slots in layout.slots.items():
        if beyond[slots].any():
            support = likely_support(np.nan_to_num(others[name]), declared.get(name))
            lower, upper = (np.ravel(end) for end in support.limits)
            leaves = smooth[slots] & np.any(
                (trial[:, slots] <= lower) | (trial[:, slots] >= upper), 0
            )
            scale.bounds[:2, np.array(slots)[leaves]] = lower[leaves], upper[leaves]
    free = scale.unconstrain(values)

    donors = _widest_sound(choices, [corrected(free, one)[:, finite] for one in choices])
    adjusted = corrected(free, donors)
    errors, gaps = np.zeros((2, layout.size))
    errors[finite], gaps[finite] = _misfit(old, new, donors, free[:, finite], adjusted[:, finite])
    result = values[donors]
    result[:, smooth], _ = scale.rebounded(scale.bounds[:, smooth]).constrain_rows(
        adjusted[:, smooth]
    )
    by_name = [{k: found[slots] for k, slots in layout.slots.items()} for found in (errors, gaps)]
    return layout.unpack(result), Adjustment(donors / len(rows), *by_name)


def _error_of(donors: Array) -> float:
    """The squared error, in variances, that comes from using some stored draws many times."""
    counts = np.bincount(donors)
    return float(counts @ (counts - 1)) / len(donors) ** 2


def _widest_sound(choices: list[Array], adjusted: list[Array]) -> Array:
    """More donors make less noise, but would blur a step or a kink that the nearest ones show."""
    errors = [np.sqrt(_error_of(donors) + 1 / len(donors)) for donors in choices]
    # How far two close donors disagree, which is nothing for a function of the link.
    noise = np.sqrt(np.mean(np.square(adjusted[-1] - adjusted[-2]), axis=0) / 2)
    for wide, values in enumerate(adjusted[:-1]):
        mean, sd = values.mean(axis=0), values.std(axis=0)
        slack = 1e-9 * np.abs(mean) + 1e-12
        for near, error in zip(adjusted[wide + 1 :], errors[wide + 1 :], strict=True):
            # Of many variables, one will be far out by chance.
            allowed = 0.05 * sd + noise * error * np.sqrt(11 + 2 * np.log(1 + len(mean)))
            gaps = np.maximum(np.abs(near.mean(axis=0) - mean), np.abs(near.std(axis=0) - sd))
            if np.any(gaps > allowed + slack):
                break
        else:
            return choices[wide]
    return choices[-1]


def _whitener(columns: Array) -> Array:
    sds = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1)
    standard = (columns - columns.mean(axis=0)) / sds
    values, vectors = np.linalg.eigh(standard.T @ standard / len(columns))
    return vectors / np.sqrt(values.clip(1e-9)) / sds[:, None]


def _near(old: Array, new: Array, rng: np.random.Generator) -> list[Array]:
    """For each share in NEAR, and each new point, one of the old ones near it, picked at random."""
    rows, picks = np.arange(len(new)), []
    for share in NEAR[:2]:  # One of the three nearest in a random few is quicker to find.
        tried = rng.integers(len(old), size=(len(new), round(3 / share)))
        distances = sum((old[tried, i] - new[:, [i]]) ** 2 for i in range(old.shape[1]))
        picks.append(tried[rows, np.argsort(distances)[rows, rng.integers(3, size=len(new))]])
    counts = [max(2, round(share * len(old))) for share in NEAR[2:]]
    old, new = (points + 1e-6 * rng.random(points.shape) for points in (old, new))  # Against ties.
    nearest = KDTree(old).query(new, counts[0])[1]
    return picks + [nearest[rows, rng.integers(count, size=len(new))] for count in counts]


def _slopes(features: Array, outcomes: Array) -> tuple[Array, Array]:
    """Least-squares slopes, and the residuals."""
    features, outcomes = features - features.mean(axis=0), outcomes - outcomes.mean(axis=0)
    slopes = np.linalg.lstsq(features, outcomes, rcond=1e-9)[0]
    return slopes, outcomes - features @ slopes


def _misfit(
    old: Array, new: Array, donors: Array, values: Array, adjusted: Array
) -> tuple[Array, Array]:
    """The `errors` and `gaps`, from a curved regression of each variable's mean and its spread."""
    direction = new.mean(axis=0) / (np.linalg.norm(new.mean(axis=0)) + 1e-300)

    def features(points: Array) -> Array:
        along = points @ direction
        return np.column_stack([points, points**2, along**2, along**3])

    known = features(old)
    changes = features(new) - known[donors]
    slopes, residuals = _slopes(known, values)
    spread_slopes, spread_residuals = _slopes(known, np.abs(residuals))
    curved = values[donors] + changes @ slopes
    # The residuals' sd may depend on the link too. Their mean size changes in proportion to it.
    change, size = changes.mean(axis=0), np.abs(residuals[donors]).mean(axis=0) + 1e-300
    growth = np.maximum(1 + change @ spread_slopes / size, 0)
    variance = curved.var(axis=0) + (growth**2 - 1) * residuals[donors].var(axis=0)

    precision = np.linalg.pinv(np.cov(known.T), 1e-9, hermitian=True)
    leverage = np.sqrt(max(change @ precision @ change, 0) / len(old))
    mean_gap = np.abs(curved.mean(axis=0) - adjusted.mean(axis=0))
    sd_gap = np.abs(np.sqrt(variance.clip(0)) - adjusted.std(axis=0))
    mean_error, sd_error = (leverage * r.std(axis=0) for r in (residuals, spread_residuals))
    gaps = np.maximum(
        mean_gap * (mean_gap > ERRORS * mean_error), sd_gap * (sd_gap > ERRORS * 1.25 * sd_error)
    )
    scale = adjusted.std(axis=0) + 1e-6 * values.std(axis=0) + 1e-9 * np.abs(values).max(axis=0)
    return np.hypot(mean_gap, mean_error) / (scale + 1e-300), gaps / (scale + 1e-300)
