"""The cut: a submodel takes its links, with all their uncertainty, and gives nothing back.

Its target is p(phi | the other submodels) p_m(psi_m | phi, Y_m). No single Markov chain has that
as its limit, since the normalising constant of the second factor depends on phi and is unknown
(Plummer, Statistics and Computing 25, 2015). So each stored draw gets an *inner chain* for psi_m,
of which only the last state is kept. One that is too short lags behind its links.

An inner chain starts where the last one ended, shifted by a regression on the links. Its first
quarter tunes its step, as the conditional may be far wider at one draw than at another. Its length
is doubled until its halfway states have forgotten their starts, and are like its last states.
"""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from melding.arrays import Array, evenly
from melding.core.blocks import Proposals
from melding.core.merge import BATCH, Indices
from melding.core.plan import Node, Side
from melding.core.stages import Stages
from melding.core.target import Stored
from melding.errors import Concern, MeldingError, listed
from melding.model.part import Length
from melding.model.supports import constrain
from melding.runtime import progress
from melding.runtime.compiler import run
from melding.vectors import ALL_UNITS, Flat, call, copy_into, step_from

from . import kernels
from .adaptive import AdaptiveMerge
from .assisted import AssistedMerge, Record, Usage
from .kernels import State, update_own
from .treatments import Treatment

PILOT = 200  # Stored draws on which a length is first tried.
SHORTEST, LONGEST = 8, 512  # Sweeps in an inner chain, for each of `thin`.
GAIN = 0.5  # How strongly its step adapts.
# What halfway states may show, beyond chance. Twice the length leaves about the square of each.
MEMORY = 0.15  # Their correlation with where they started.
CHANGE = 0.05  # A change in a mean, in sds, or in a variance or the log density, in its units.
CHANCE = 3.5  # Standard errors.
LOST = 20.0  # A start is given up if its log density is lower by this, and one for each parameter.
UNMOVED = 0.002  # The share of inner chains that may stand still in their second halves.


def inner_chains(
    target: Flat,
    gradient: Flat,
    update: Flat,
    x: Array,
    state: State,
    slots: Array,
    links: Array,
    shifts: Array,
    starts: Array,
    out: Array,
    done: Array,
) -> None:
    """One for each row of `links`, from row `done[0]`. It stops at a row for which it has no start.

    out[row] receives the halfway and the last state. Each is `z`, and then the log density.
    A shift can overshoot, and a chain stay lost for ever. So `starts` holds three: the last state
    shifted, that state, and the end of warm-up. A later one is taken only if it is far likelier.
    """
    z, kernel = state.z, state.kernel
    half, steps = len(state.noise.gains) // len(links) // 2, kernel.steps.copy()
    for row in range(done[0], len(links)):
        for i in range(len(slots)):
            x[slots[i]] = links[row, i]
        step_from(kernel.centre, kernel.centre, 1.0, shifts[row])
        step_from(starts[0], z, 1.0, shifts[row])
        copy_into(starts[1], z)
        best, highest = 0, -np.inf
        for option in range(len(starts)):
            jacobian = constrain(starts[option], kernel.bounds, x)
            value = jacobian + call(target, x, ALL_UNITS) if jacobian > -np.inf else -np.inf
            if value > highest + LOST + len(z):
                best, highest = option, value
        copy_into(z, starts[best])
        now = call(target, x, ALL_UNITS) if constrain(z, kernel.bounds, x) > -np.inf else -np.inf
        if now == -np.inf:
            return
        diverged = kernel.divergences[0]
        for part in range(2):
            kernel.divergences[0] = diverged  # One on the way from the start says nothing.
            for sweep in range((2 * row + part) * half, (2 * row + part + 1) * half):
                now = update_own(target, gradient, update, x, now, state, sweep)
            copy_into(out[row, part], z)
            out[row, part, -1] = now + constrain(z, kernel.bounds, x)
        copy_into(kernel.steps, steps)
        done[0] += 1


class Cut(Treatment):
    """A merge has this for all of its sides, or for none, and `CutMerge` then runs it."""

    name = "cut"

    def stored(self, stages: Stages[Record], node: Node, side: Side, replicate: int) -> Stored:
        return Stored(side.name, stages.collect(side.stage, replicate, side.names))  # No units.


class CutMerge(AssistedMerge):
    def sample(self, length: Length) -> Record:
        self._require_possible()
        self.slots = np.concatenate([side.slots[0] for side in self.sides.values()])
        self.inner, self.is_settled = SHORTEST * length.thin, True
        self.longest, self.is_warming = LONGEST * length.thin, True
        stage = AdaptiveMerge.sample(self, length._replace(thin=1))
        record = Record(stage.values, stage.indices, thin=length.thin, merge=self)
        for key, stored in self.stored.items():
            record.sides[key] = Usage(stored.size, Cut.name, self.inner)
        if not self.is_settled:
            message = (
                f"the cut at '{self.name}' has inner chains of {self.inner} sweeps, and halving "
                "them changes its draws, so they may still lag behind the links."
            )
            remedy = "A `gradient`, or parameters that depend less on the links, may help too."
            record.concerns.append(
                Concern("short-cut", self.name, message, remedy, thin=4 * length.thin)
            )
        return record

    def _require_possible(self) -> None:
        """A meld would reject a draw outside this submodel's bounds, and that is feedback."""
        for key, side in self.sides.items():
            share = np.mean(side.log_weights == -np.inf)
            if share:
                raise MeldingError(
                    f"'{self.name}' is cut, so it must take every draw of "
                    f"{listed(self.stored[key].values)} from '{key}', but {share:.2%} of them lie "
                    "outside its bounds. Widen those, or narrow the other's."
                )

    def warm_up(self, length: Length) -> Length:
        """Tune the kernel at one typical draw of the links. Then find a length on a few draws."""
        for side in self.sides.values():
            spread = np.abs(side.draws[0] - np.median(side.draws[0], axis=0))
            side.current[:] = (spread / (spread.mean(axis=0) + 1e-300)).sum(axis=1).argmin()
        AdaptiveMerge.warm_up(self, length)
        self.is_warming, self.starts = False, np.tile(self.z, (3, 1))
        if self.z.size:
            rows = {k: self.rng.integers(side.size, size=PILOT) for k, side in self.stored.items()}
            self.home = self._predictors({k: side.current for k, side in self.sides.items()})[0]
            self.slopes = np.zeros((len(self.home), self.z.size))
            self._lengthen_on(rows)
        return length

    def tune(self, windows_left: int, length: Length) -> None:
        AdaptiveMerge.tune(self, windows_left, length)

    def sweep(self, proposals: Mapping[str, Proposals], draws: Array) -> Array:
        """No stored draw is ever proposed."""
        for key, proposed in proposals.items():
            proposed.chosen[:] = self.sides[key].current
        progress.watch(self.kernel.sweeps)
        return AdaptiveMerge.sweep(self, {}, draws)

    def run(self, count: int, thin: int) -> tuple[Array, Indices]:
        if self.is_warming:
            return super().run(count, thin)
        # The first side keeps its order, so that R-hat and the ESS see how well it had mixed.
        rows = {key: np.arange(count) * side.size // count for key, side in self.stored.items()}
        rows |= {key: self.rng.permutation(rows[key]) for key in list(rows)[1:]}
        points = self._lengthen_on(rows) if self.z.size else np.empty((count, 0))
        return points, {key: index[:, None] for key, index in rows.items()}

    def _links(self, rows: Indices) -> Array:
        return np.hstack([side.draws[0, rows[key]] for key, side in self.sides.items()])

    def _predictors(self, rows: Indices) -> Array:
        """The links, and the logs of their distances from any bounds."""
        links = self._links(rows)
        lower, upper, _ = self.layout.bounds[:, self.slots]
        gaps = np.hstack([(links - lower)[:, lower > -np.inf], (upper - links)[:, upper < np.inf]])
        return np.hstack([links, np.log(np.where(gaps > 0, gaps, 0.5))])

    def _lengthen_on(self, rows: Indices) -> Array:
        """The last state of an inner chain at each of these stored draws."""
        links = self._predictors(rows)
        # In a random order a lag shows, as the last links say nothing of the next.
        order = self.rng.permutation(len(links))
        while True:
            size = max(1, BATCH // (self.inner * self.z.size * self.moves_in_sweep()))
            batches = np.split(order, range(size, len(order), size))
            states = [self._inner_chains({k: rows[k][batch] for k in rows}) for batch in batches]
            halfway, last = np.concatenate(states).swapaxes(0, 1)
            expected = self._regress(links[order], last[:, :-1])
            residuals, starts = halfway[1:, :-1] - expected[1:], last[:-1, :-1] - expected[:-1]
            self.is_settled = (
                _are_alike(halfway, last)
                and _none_straggle(halfway, last)
                and _has_forgotten(residuals, starts)
            )
            if self.is_settled or self.inner >= self.longest:
                return last[np.argsort(order), :-1]
            self.inner *= 2

    def _inner_chains(self, rows: Indices) -> Array:
        links, done = self._links(rows), np.zeros(1, np.int64)
        predictors = self._predictors(rows)
        shifts = np.diff(predictors, axis=0, prepend=self.home[None]) @ self.slopes
        gains = np.tile(GAIN * (np.arange(self.inner) < self.inner / 4), len(links))
        noise = kernels.draw_noise(self.kernel, gains, self.rng)
        state = State(self.z, self.kernel, noise, self.points)
        out = np.empty((len(links), 2, self.z.size + 1))
        while True:
            given = self.slots, links, shifts, self.starts
            run(inner_chains, self.flats, self.x, state, *given, out, done)
            for key, side in self.sides.items():
                side.current[:] = rows[key][min(done[0], len(links) - 1)]
            if done[0] == len(links):
                self.home = predictors[-1]
                self.kernel.sweeps[0] += len(links)
                progress.watch(self.kernel.sweeps)
                return out
            shifts[done[0]] = 0
            self._start_afresh()

    def _start_afresh(self) -> None:
        """Where the links limit the range of the own parameters, the last state may not serve."""
        self.holding = True
        try:
            self.start()
        except MeldingError as error:
            point = self.target.point(self.x)
            links = {name: point[name] for side in self.stored.values() for name in side.values}
            raise MeldingError(
                f"'{self.name}' is cut, so it must take every draw of its links, but at "
                f"{links} {error}"
            ) from None

    def _regress(self, links: Array, points: Array) -> Array:
        """Fit the slopes of `z` on the links, shrunk as cross-validation bids. Return the fit."""
        from sklearn.linear_model import RidgeCV  # It takes a second to import.

        scale = np.where(np.ptp(links, axis=0) > 0, links.std(axis=0), np.inf)
        standard, fitted = (links - links.mean(axis=0)) / scale, evenly(len(links), 2000)
        ridge = RidgeCV(np.geomspace(1e-4, 1e6, 11)).fit(standard[fitted], points[fitted])
        self.slopes = ridge.coef_.reshape(self.z.size, -1).T / scale[:, None]
        expected = ridge.predict(standard).reshape(points.shape)
        self.kernel.centre[:] = expected[-1]
        return expected


def _are_alike(halfway: Array, last: Array) -> bool:
    """Whether the second halves of the inner chains changed no mean, variance or log density."""
    centre, sd = last.mean(axis=0), last.std(axis=0) + 1e-300
    first, second = (halfway - centre) / sd, (last - centre) / sd
    changes = np.column_stack([second - first, second**2 - first**2, (last - halfway)[:, -1]])
    error = changes.std(axis=0) / np.sqrt(len(changes))
    return bool(np.all(np.abs(changes.mean(axis=0)) <= CHANGE + CHANCE * error))


def _none_straggle(halfway: Array, last: Array) -> bool:
    """A few chains, at extreme links, may be stuck or still climbing, which no mean would show.

    For one that has settled, a rise in the log density is as likely as the same fall.
    """
    gains = last[:, -1] - halfway[:, -1]
    signs = np.sign(gains[np.argsort(-np.abs(gains))[: max(20, len(gains) // 20)]])
    unmoved = np.mean(np.all(halfway == last, axis=1))
    return bool(unmoved <= UNMOVED and signs.sum() <= 2.5 * np.sqrt(len(signs)))


def _has_forgotten(halfway: Array, start: Array) -> bool:
    """Both are residuals from the regression. Ranks keep a few wild ones from deciding."""
    first, second = (stats.rankdata(states, axis=0) / len(states) for states in (halfway, start))
    correlations = 12 * ((first - first.mean(axis=0)) * second).mean(axis=0)
    return bool(correlations.max() <= MEMORY + 2 / np.sqrt(len(start)))
