"""A density fitted to draws, and how far a result that rests on it may be out.

Continuous elements get a smooth density. Discrete ones get a table of frequencies, with a smooth
density of the rest for each row. Elements that follow from the others are left out.

The error is found by fitting again, and reweighting the result by each new fit over the first.
Fits to halves of the draws show the noise, as in balanced repeated replication (McCarthy, Review
of the ISI 37, 1969). A fit with more components shows the bias.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
from scipy import linalg, special

from melding.arrays import Array, Values, count_of, evenly
from melding.errors import MeldingError
from melding.mcmc.plane import Plane, grid_step
from melding.model.density import Density
from melding.model.supports import Layout, Real
from melding.runtime.fingerprint import fingerprint

from .smoothing import SmoothDensity, likely_support, log_density

MOST_VALUES = 40  # Whole numbers that take more values are smoothed.
FEWEST_DRAWS, DRAWS_AN_ELEMENT = 50, 5
MOST_UNSEEN = 0.05  # Of the draws, that may be alone in their row of the table.
RUNS = 8  # Halves are made of runs of successive draws, which keep their autocorrelation.
MOST_REFITTED = 20_000

# A "link" is a side's draws. A "prior" is continuous, and its bounds are all declared.
Kind = Literal["link", "prior", "normal"]
_fitted: dict[str, "FittedDensity"] = {}


@dataclass
class FittedDensity:
    label: str  # What it was fitted to.
    kind: Kind
    layout: Layout
    rows: Array  # The draws.
    plane: Plane
    discrete: Array  # The numbers of the columns of each kind.
    continuous: Array
    counts: dict[bytes, int]  # For each row of the table. With nothing discrete there is one.
    smooth: dict[bytes, SmoothDensity]

    def density(self) -> Density:
        names, label = self.layout.supports, f"the density fitted to {self.label}"
        if self.discrete.size or not self.continuous.size:
            return Density.of_vector(partial(_at_point, replace(self)), names, label)
        constants = self.smooth[b""].constants
        return Density.of_vector(log_density, names, label, columns=self.continuous, **constants)

    def log_densities(self, rows: Array) -> Array:
        logs = np.full(len(rows), -np.inf)
        for key, members in _grouped(rows, self.discrete).items():
            if key in self.counts:
                logs[members] = np.log(self.counts[key])
                if self.smooth:
                    logs[members] += self.smooth[key].log_densities(
                        rows[members][:, self.continuous]
                    )
        return logs

    def draw(self, count: int, rng: np.random.Generator) -> Values:
        return self.layout.unpack(self.plane.filled(self.smooth[b""].draw(count, rng)))

    def refitted(self, rows: Array, richer: bool = False) -> "FittedDensity":
        """The same kind of density for other draws, or a `richer` one."""
        groups, smooth = _grouped(rows, self.discrete), {}
        for key in groups if self.smooth else ():
            old, own = self.smooth[key], _rows_for(rows, groups[key])[:, self.continuous]
            support, components = old.layout.supports["x"], old.mixture.components
            if not richer:
                smooth[key] = SmoothDensity.fit(own, support, components, self.kind == "normal")
            else:
                support = likely_support(own, None) if self.kind == "normal" else support
                smooth[key] = SmoothDensity.fit(own, support, 2 * components + 1)
        return replace(self, counts={k: len(v) for k, v in groups.items()}, smooth=smooth)

    @cached_property
    def _alternatives(self) -> list["FittedDensity"]:
        """A richer fit, and then those to halves."""
        rows = self.rows[evenly(len(self.rows), MOST_REFITTED)]
        run = np.arange(len(rows)) * RUNS // len(rows)
        halves = [self.refitted(rows[signs[run] > 0]) for signs in linalg.hadamard(RUNS)[1:]]
        return [self.refitted(rows, richer=True), *halves]

    def weights(self, melded: Values, power: float) -> Array:
        """For each alternative fit, the weights that put its `power` in place of this one's."""
        rows = self.layout.pack(melded, count_of(melded))
        ours = np.maximum(self.log_densities(rows), -1e100)
        ratios = [other.log_densities(rows) - ours for other in self._alternatives]
        return special.softmax(power * np.clip(ratios, -1e3, 1e3), axis=1)

    def error(self, melded: Values, power: float = 1) -> float:
        """The largest error in the mean or the sd of a melded element, in its sds."""
        rows = self.layout.pack(melded, count_of(melded))
        standard = (rows - rows.mean(axis=0)) / (rows.std(axis=0) + 1e-300)
        standard = standard[:, np.ptp(rows, axis=0) > 0]
        weights = self.weights(melded, power)
        means = weights @ standard
        sds = np.sqrt(np.maximum(weights @ standard**2 - means**2, 0))
        return float(np.sqrt(squared_error(np.hstack([means, sds - 1])).max(initial=0)))

    def share_beyond(self, melded: Values) -> float:
        """The share of the meld that lies past 999 draws in 1,000, in the way that it has moved."""
        if self.discrete.size or not self.smooth:
            return 0.0
        smooth, rows = self.smooth[b""], self.layout.pack(melded, count_of(melded))
        points = smooth.standardise(rows[:, self.continuous])
        direction = points.mean(axis=0)
        return float(np.mean(points @ direction > np.quantile(smooth.points @ direction, 0.999)))

    def share_out_of_order(self, melded: Values) -> float:
        """Of the meld, where every draw has one element below the next, or every draw above."""
        stored = np.sign(np.diff(self.rows, axis=1))
        found = np.sign(np.diff(self.layout.pack(melded, count_of(melded)), axis=1))
        # Elements that merely lie far apart have no draws near a tie.
        gaps = np.abs(np.diff(self.rows, axis=1))
        ordered = (np.ptp(stored, axis=0) == 0) & (gaps.min(axis=0) < 0.01 * gaps.std(axis=0))
        return float(np.mean((found != stored[0])[:, ordered].any(axis=1)))

    @cached_property
    def fails_held_out_draws(self) -> bool:
        """A draw that is alone in its row would have had no mass, had it been held out."""
        alone = sum(count == 1 for count in self.counts.values()) / len(self.rows)
        return alone > MOST_UNSEEN or any(s.fails_held_out_draws() for s in self.smooth.values())

    @property
    def has_atom(self) -> bool:
        return any(has_atom(column) for column in self.rows[:, self.continuous].T)


def squared_error(changes: Array) -> Array:
    """Squared bias plus variance, from how far each alternative fit moves some estimates."""
    return changes[0] ** 2 + np.mean(changes[1:] ** 2, axis=0)


def has_atom(column: Array) -> bool:
    """Whether one value keeps coming back, beyond MCMC's repeats and as no other value does."""
    fresh = column[np.append(True, np.diff(column) != 0)]
    counts = np.unique_counts(fresh).counts
    return bool(counts.max() > 5 + 5 * np.quantile(counts, 0.9))


def is_discrete(column: Array) -> bool:
    return bool(np.all(column % 1 == 0)) and len(np.unique(column)) <= MOST_VALUES


def fewest_draws(elements: int) -> int:
    return max(FEWEST_DRAWS, DRAWS_AN_ELEMENT * elements)


def fit_density(
    label: str, draws: Values, declared: Mapping[str, Real | None], kind: Kind
) -> FittedDensity:
    supports = {k: declared.get(k) or Real(v.shape[1:]) for k, v in draws.items()}
    key = fingerprint(label, draws, Layout(supports).bounds, kind)
    if key not in _fitted:
        if len(_fitted) > 16:
            _fitted.clear()
        _fitted[key] = _fit(label, draws, Layout(supports), kind)
    return _fitted[key]


def _fit(label: str, draws: Values, declared: Layout, kind: Kind) -> FittedDensity:
    layout = Layout({name: Real(values.shape[1:]) for name, values in draws.items()})
    rows = layout.pack(draws, count_of(draws))
    fewest = layout.size + 2 if kind == "normal" else fewest_draws(layout.size)
    if len(rows) < fewest:
        raise MeldingError(
            f"a density must be fitted to {label}, which takes at least {fewest}; found {len(rows)}"
        )
    whole = np.array([kind == "link" and is_discrete(column) for column in rows.T])
    plane = Plane.through(rows)
    discrete, continuous = np.flatnonzero(whole), plane.free[~whole[plane.free]]
    rng = np.random.default_rng(0)
    if kind == "link":
        # Values on a grid are spread over their cells. The density at each then serves as its mass.
        for j in continuous:
            rows[:, j] += grid_step(rows[:, j]) * rng.uniform(-0.5, 0.5, len(rows))

    groups, smooth = _grouped(rows, discrete), {}
    for key in groups if continuous.size else ():
        own = _rows_for(rows, groups[key])[:, continuous]
        lower, upper, _ = declared.bounds[:, continuous]
        support = Real(len(continuous), lower=lower, upper=upper)
        if kind == "normal":
            smooth[key] = SmoothDensity.fit(own, Real(len(continuous)), 1, plain=True)
        elif kind == "link":
            smooth[key] = SmoothDensity.fit(own, likely_support(rows[:, continuous], support))
        else:
            smooth[key] = SmoothDensity.fit(own, support)
    counts = {key: len(members) for key, members in groups.items()}
    return FittedDensity(label, kind, layout, rows, plane, discrete, continuous, counts, smooth)


def _grouped(rows: Array, discrete: Array) -> dict[bytes, Array]:
    """The numbers of the draws that have each value of the discrete columns."""
    if not discrete.size:
        return {b"": np.arange(len(rows))}
    values, which = np.unique(rows[:, discrete] + 0.0, axis=0, return_inverse=True)
    return {value.tobytes(): np.flatnonzero(which == i) for i, value in enumerate(values)}


def _rows_for(rows: Array, members: Array) -> Array:
    """A rare row of the table borrows the density of all."""
    return rows[members] if len(members) >= fewest_draws(rows.shape[1]) else rows


def _at_point(fit: FittedDensity, x: Array) -> float:
    return fit.log_densities(x[None])[0]
