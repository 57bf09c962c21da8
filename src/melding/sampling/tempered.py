"""The tempered merge, for when stored draws cover the next target poorly.

Particles start from the stored draws. The merging submodel's own parameters start as they would
be if its links were held at one value, the anchor. Its factor g then enters by degrees: at power
b it is g(links, own)^b g(anchor, own)^(1 - b). After each step the particles are resampled and
moved. A side whose densities are all known moves freely, and so reaches values that no stored
draw holds. Any other side can only be proposed by index.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from melding.arrays import Array, Values, columns_of, count_of, evenly
from melding.errors import MeldingError, collecting, listed, warn
from melding.merge.far_mode import look_beyond
from melding.merge.particles import Block, Factor, Particles, evenly_with_repeats
from melding.merge.records import Stage, Stored
from melding.merge.state import State
from melding.merge.step import finish, take, warmed_up
from melding.merge.unseen_tail import look_past
from melding.model.density import Density, Term
from melding.model.part import Conditional, Length
from melding.model.supports import Integer, Layout, Real, holds, support_of

from .plan import Node
from .pool_terms import bounds_terms

KEPT_ESS = 0.7  # Of the particles that are possible at all, at each step.
MOST_TEMPERATURES = 500
FEWEST_PARTICLES, FEWEST_POSSIBLE, DRAWS_EACH = 200, 10, 4
# The correlation that a spell of moves may leave, and the most sweeps that it may take.
ON_THE_WAY, AT_THE_END = (0.5, 16), (0.25, 128)
MOST_SPELLS, MOST_THINNING = 8, 16
JOINT_BLOCK = 12  # So few variables all move together.


def tempered_merge(
    node: Node, stored: Mapping[str, Stored], length: Length, rng: np.random.Generator
) -> Stage:
    """`stored` holds every variable of a side that may move, and the links of any other."""
    moving = [
        key
        for key, child in node.children.items()
        if node.model.engine == "python" and child.is_movable and _keeps(child, stored[key], rng)
    ]
    if not moving:
        return _thinned_merge(warmed_up(node.model, node.terms, stored, length, rng), length)
    stored = {key: side._replace(units=None) for key, side in stored.items()}
    count = max(FEWEST_PARTICLES, length.draws // DRAWS_EACH)
    pilot = warmed_up(node.model, node.terms, stored, length, rng)
    with collecting() as concerns:
        usages = finish(pilot, length._replace(draws=FEWEST_PARTICLES)).sides
    for concern in concerns:
        # What lies beyond the stored draws is now within reach, if their side can move.
        reached = any(concern.subject == f"{pilot.name} {stored[key].name}" for key in moving)
        if not (reached and concern.kind in ("unseen-value", "far-mode", "unseen-tail")):
            warn(*concern)
    bridge = _Bridge(node, stored, moving, pilot, count, length)
    temperatures = bridge.cross(length.thin)
    values, indices = bridge.draw(length)
    for key in moving:
        look_beyond(pilot, key, values)
        look_past(pilot, key, values)
    for key, usage in usages.items():
        usage.index, usage.steps = indices.get(key), 1
        usage.move = "tempered" if key in moving else "plain"
        if key in indices:
            usage.weights = bridge.implied_weights(key)
            usage.acceptance = bridge.particles.accepted[key]
    return Stage(values, usages, temperatures)


def _thinned_merge(state: State, length: Length) -> Stage:
    """With no side to move, tempering has nothing to add. So thin until the draws differ."""
    thin = length.thin
    while thin < MOST_THINNING * length.thin:
        points, indices = state.run(FEWEST_PARTICLES, thin)
        links = [take(columns_of(s.values), indices[k][:, 0]) for k, s in state.stored.items()]
        rows = np.column_stack([points, *links])
        if np.all(np.square(np.diff(rows, axis=0)).mean(axis=0) >= 0.5 * rows.var(axis=0) - 1e-12):
            break  # No autocorrelation exceeds three quarters.
        thin *= 2
    stage = finish(state, length._replace(thin=thin))
    stage.temperatures = 1
    return stage


def _keeps(child: Node, side: Stored, rng: np.random.Generator) -> bool:
    """Whether moves under a side's density keep the distribution that its own sampler draws.

    They need not: a sampler may keep to a simplex, say, that no declared bound describes.
    """
    if not any(part.is_drawn for part in child.walk()):
        return True
    models, factors = _settled([child], rng)
    rows = evenly(side.size, 1000)
    values = {name: draws[rows] for name, draws in side.values.items()}
    supports = _supports(models, values)
    if len(rows) < FEWEST_PARTICLES:
        values = {k: v[evenly_with_repeats(len(rows), FEWEST_PARTICLES)] for k, v in values.items()}
    if not _inside(supports, values, _derived(models)).all():
        return False
    particles = Particles(values, supports, _blocks(models, ()), _derived(models), {}, rng)
    particles.aim(factors, check=True)
    possible = np.isfinite([particles.log_density(t) for t in particles.targets]).all()
    return bool(possible) and not any(particles.spell(*ON_THE_WAY).drifted for _ in range(2))


class _Bridge:
    """The particles, and the factors between which they cross."""

    def __init__(
        self,
        node: Node,
        stored: Mapping[str, Stored],
        moving: Sequence[str],
        pilot: State,
        count: int,
        length: Length,
    ) -> None:
        self.name, rng = node.model.name, pilot.rng
        self.remedies = {key: side.remedy for key, side in stored.items()}
        models, self.settled = _settled([node.children[key] for key in moving], rng)
        self.models = models = [*models, pilot.model]
        given = {name: draws for side in stored.values() for name, draws in side.values.items()}
        supports, derived = _supports(models, given), _derived(models[:-1])

        values: Values = {}
        offered, self.possible = {}, {}
        for key, side in stored.items():
            fixed = derived if key in moving else side.values
            self.possible[key] = np.flatnonzero(_inside(supports, side.values, fixed))
            rows = self.possible[key][evenly_with_repeats(len(self.possible[key]), count)]
            values |= {name: draws[rows] for name, draws in side.values.items()}
            if key not in moving:
                offered[key] = {k: draws[self.possible[key]] for k, draws in side.values.items()}
        self.indexed = {name for links in offered.values() for name in links}

        pilot.start()
        pilot.run(max(20, length.warmup // 4), length.thin)
        pilot.holding = True
        values |= pilot.own.constrain(pilot.run(2 * count, length.thin)[0][count:])[0]
        self.anchors = anchors = {name: f"{name} at the anchor" for name in given}
        self.anchor_rows = {key: pilot.sides[key].current[0] for key in stored}
        for key, side in stored.items():
            for name, draws in side.values.items():
                values[anchors[name]] = draws[np.repeat(pilot.sides[key].current, count)]
                supports[anchors[name]] = supports[name]

        gradient = pilot.model.gradient if pilot.target.gradient else None
        self.entering = [Factor(Term(1, pilot.model.log_density), gradient)]
        self.entering += map(Factor, node.terms)
        self.leaving = [
            Factor(Term(term.exponent, term.density.renamed(anchors)), g and g.renamed(anchors))
            for term, g in self.entering
            if set(term.density.variables) & set(pilot.own.supports)
        ]
        self.settled = [
            *map(Factor, bounds_terms({k: supports[k] for k in derived})),
            *self.settled,
        ]
        models = [*models[:-1], replace(pilot.model, gradient=gradient)]
        self.particles = Particles(
            values, supports, _blocks(models, self.indexed), derived, offered, rng
        )

    def _aim(self, power: float, check: bool = False) -> None:
        factors = [*self.settled]
        for scale, part in ((power, self.entering), (1 - power, self.leaving)):
            factors += [Factor(Term(scale * t.exponent, t.density), g) for t, g in part]
        self.particles.aim(factors, check)

    def cross(self, thin: int) -> int:
        """Raise the power to one, and return the number of steps."""
        particles, power = self.particles, 0.0
        self._aim(0.5, check=True)
        ratio = [*self.entering, *(Factor(Term(-t.exponent, t.density)) for t, _ in self.leaving)]
        target = particles.target(ratio)
        for step_count in range(1, MOST_TEMPERATURES + 1):
            increments = particles.log_density(target)
            if np.sum(increments > -np.inf) < FEWEST_POSSIBLE:
                self._gather_at_anchor()
                increments = np.zeros(len(increments))
            step = _next_step(increments, 1 - power)
            power = 1.0 if step == 1 - power else power + step
            particles.resample(step * increments)
            self._aim(power)
            if power == 1:
                return step_count
            particles.spell(ON_THE_WAY[0], thin * ON_THE_WAY[1])
        raise MeldingError(
            f"the tempered merge at '{self.name}' did not finish in {MOST_TEMPERATURES} steps; "
            "the submodels may contradict each other outright"
        )

    def _gather_at_anchor(self) -> None:
        """If the links limit the own parameters' range, the anchor may be the only place to be.

        The particles must then spread out by their moves alone.
        """
        particles = self.particles
        at_anchor = particles.rows[:, particles.columns(list(self.anchors.values()))]
        particles.rows[:, particles.columns(self.anchors)] = at_anchor
        for key, index in particles.indices.items():
            index[:] = np.searchsorted(self.possible[key], self.anchor_rows[key])

    def draw(self, length: Length) -> tuple[Values, dict[str, Array]]:
        """Move the particles until they are at rest, then take a few draws from each."""
        particles = self.particles
        for number in range(MOST_SPELLS):
            spell = particles.spell(AT_THE_END[0], length.thin * AT_THE_END[1])
            if not spell.drifted and (number or spell.stuck):
                break
        if spell.stuck or spell.drifted:
            fault = (
                f"had not moved in {listed(spell.stuck)}" if spell.stuck else "were still drifting"
            )
            remedy = "Raise `thin`, give a `gradient`, or write the parameters so that they depend"
            remedy += " less on one another."
            for key, links in particles.offered.items():
                remedy = self.remedies[key] if set(links) & set(spell.stuck) else remedy
            warn(
                "unmoved",
                self.name,
                f"the tempered merge at '{self.name}' may be biased: after {spell.sweeps} sweeps "
                f"its particles {fault}. {remedy}",
            )
        rows, indices = [], []
        for _ in range(math.ceil(length.draws / len(particles.rows))):
            for _ in range(max(length.thin, min(spell.sweeps, AT_THE_END[1] // 2))):
                particles.sweep(tuning=False)
            rows.append(particles.rows.copy())
            indices.append({k: self.possible[k][index] for k, index in particles.indices.items()})
        particles.check(self.name)

        kept = evenly(len(rows) * len(particles.rows), length.draws)
        values = particles.layout.unpack(np.concatenate(np.stack(rows, axis=1))[kept])
        drawn = {k: values[k] for m in self.models for k in m.parameters if k not in self.indexed}
        for model in self.models:
            values |= (derived := model.derive(values, length.draws))
            drawn |= derived
        return drawn, {k: np.stack([i[k] for i in indices], 1).ravel()[kept] for k in indices[0]}

    def implied_weights(self, key: str) -> Array:
        """As for a plain merge: those of a few stored draws, given all else at a few particles."""
        particles = self.particles
        draws, shares = evenly(count_of(particles.offered[key]), 500), []
        for row in particles.rows[evenly(len(particles.rows), 4)]:
            rows = particles.with_draws(key, draws, np.tile(row, (len(draws), 1)))
            logs = particles.log_density(particles.side_targets[key], rows)
            shares.append(special.softmax(np.maximum(logs, -1e300)))
        return len(draws) * np.mean(shares, axis=0)[None]


def _next_step(increments: Array, most: float) -> float:
    possible = increments[increments > -np.inf]

    def surplus(log_step: float) -> float:
        weights = special.softmax(np.exp(log_step) * possible)
        return 1 / (weights @ weights) - KEPT_ESS * possible.size

    if surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(optimize.brentq(surplus, -700, np.log(most), xtol=0.01)))


def _settled(
    sides: Sequence[Node], rng: np.random.Generator
) -> tuple[list[Conditional], list[Factor]]:
    """The submodels under finished stages, and the factors that those stages sampled."""
    models, factors = [], []
    for part in (part for side in sides for part in side.walk()):
        models.append(model := part.model.conditional({}, rng))
        factors += [Factor(Term(1, model.log_density), model.gradient), *map(Factor, part.terms)]
    return models, factors


def _derived(models: Sequence[Conditional]) -> dict[str, Density]:
    return {name: function for model in models for name, function in model.derived.items()}


def _supports(models: Sequence[Conditional], values: Values) -> dict[str, Real]:
    """Each variable ranges over what every submodel that declares it allows."""
    declared: dict[str, list[Real]] = {}
    for model in models:
        for name, support in model.parameters.items():
            declared.setdefault(name, []).append(support)
    supports = {name: support_of(draws) for name, draws in values.items()}
    for name, both in declared.items():
        kind = Integer if any(isinstance(support, Integer) for support in both) else Real
        lower = np.maximum(both[0].lower, both[-1].lower)
        upper = np.minimum(both[0].upper, both[-1].upper)
        supports[name] = kind(both[0].shape, lower=lower, upper=upper)
    return supports


def _inside(supports: Mapping[str, Real], values: Values, fixed: Collection[str]) -> Array:
    """Which draws lie in their supports. Only `fixed` variables may lie on a bound."""
    inside = {}
    for name, draws in values.items():
        lower, upper = supports[name].limits
        inside[name] = holds(supports[name], draws) & (
            (name in fixed) | ((lower < draws) & (draws < upper))
        )
    return np.asarray(columns_of(inside).all(axis=1))


def _blocks(models: Sequence[Conditional], indexed: Collection[str]) -> list[Block]:
    """A block for each submodel, split where its gradient serves what is its alone."""
    derived, blocks = _derived(models), []
    sizes = {
        k: s.size for m in models for k, s in m.parameters.items() if k not in {*indexed, *derived}
    }
    for model in models:
        others = {name for other in models if other is not model for name in other.parameters}
        others |= {name for key in others & set(derived) for name in derived[key].variables}
        names = [name for name in model.parameters if name in sizes]
        private = Layout({k: model.parameters[k] for k in names if k not in others})
        if (slots := model.gradient_slots(private)).size:
            blocks.append(Block(list(private.supports), slots))
            names = [name for name in names if name in others]
        blocks += [Block(names)] if names else []
    few = sum(sizes.values()) <= JOINT_BLOCK and not any(b.gradient_slots.size for b in blocks)
    return [Block(list(sizes))] if few else blocks
