"""The tempered merge, for when stored draws cover the next target poorly.

It is sequential Monte Carlo (Del Moral, Doucet & Jasra, JRSS B 68, 2006), with each step chosen to
keep a share of the effective sample size (Jasra et al., Scand. J. Statist. 38, 2011).
Particles start from the stored draws. The merging submodel's own parameters start as they would
be if its links were held at one value, the anchor. Its factor g then enters by degrees: at power
b it is g(links, own)^b g(anchor, own)^(1 - b). After each step the particles are resampled, and
moved under every submodel's density. So they reach values that no stored draw holds.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import optimize, special

from melding.arrays import Array, Values, columns_of, count_of, evenly
from melding.core.plan import Node, Side
from melding.core.stages import Job, Stages
from melding.core.target import Stored, values_of
from melding.errors import MeldingError
from melding.model.density import Term
from melding.model.part import Conditional
from melding.model.supports import Layout, holds, support_of

from .assisted import AssistedMerge, Record
from .joint import Joined, as_one, derived_of
from .kernels import gradient_slots
from .particles import Block, Particles
from .treatments import Treatment

KEPT_ESS = 0.7  # Of the particles that are possible at all, at each step.
MOST_TEMPERATURES = 500
FEWEST_PARTICLES, FEWEST_POSSIBLE, DRAWS_EACH = 200, 10, 4
# The correlation that rejuvenation may leave, and the most sweeps that it may take.
ON_THE_WAY, AT_THE_END = (0.5, 16), (0.25, 128)
MOST_ROUNDS = 8
JOINT_BLOCK = 12  # So few variables all move together.


class Tempered(Treatment):
    """A merge has this for all of its sides, or for none, and `tempered_merge` then runs it."""

    moves = True

    def stored(self, stages: Stages[Record], node: Node, side: Side, replicate: int) -> Stored:
        return Stored(side.name, stages.collect(side.stage, replicate))


def can_temper(node: Node, exact: Sequence[Side]) -> bool:
    """Whether every side can move, by densities in Python. `exact` are those with densities."""
    in_python = all(stage.model.declares_supports or stage.model.fixed for stage in node.walk())
    others = [side.stage for side in node.sides if side not in exact]
    return bool(exact) and in_python and all(stage.model.fixed for stage in others)


def tempered_merge(job: Job, model: Conditional) -> Record:
    """The job's stored draws hold every variable of each side."""
    node, stored, length, rng = job.node, job.stored, job.length, job.rng
    models = [model, *(one for side in node.sides for one in Joined().submodels(side, {}, rng))]
    joint, count = as_one(models, {}), max(FEWEST_PARTICLES, length.draws // DRAWS_EACH)
    pilot = AssistedMerge(node.model.name, model, node.terms, stored, rng)
    stage = pilot.sample(length._replace(draws=FEWEST_PARTICLES))

    values: Values = {}
    for side in stored:
        possible = np.flatnonzero(_inside(joint, side.values))
        rows = possible[np.arange(count) * len(possible) // count]
        values |= {name: draws[rows] for name, draws in side.values.items()}
    pilot.start()
    pilot.run(max(20, length.warmup // 4), length.thin)
    pilot.holding = True
    values |= pilot.own.constrain(pilot.run(2 * count, length.thin)[0][count:])[0]
    pilot.holding = False
    anchors = {name: f"{name} at the anchor" for name in values_of(stored)}
    for side in stored:
        rows = np.repeat(pilot.sides[side.name].current, count)
        values |= {anchors[name]: draws[rows] for name, draws in side.values.items()}
    supports = {name: joint.parameters.get(name) or support_of(v) for name, v in values.items()}
    supports |= {anchor: supports[name] for name, anchor in anchors.items()}
    particles = Particles(values, supports, _blocks(models), derived_of(models[1:]), rng)

    entering = [*model.terms, *node.terms]
    leaving = [
        Term(exponent, density.renamed(anchors))
        for exponent, density in entering
        if set(density.variables) & set(pilot.own.supports)
    ]
    temperatures = _cross(particles, joint.terms[1:], entering, leaving, anchors, length.thin)
    if not temperatures:
        raise MeldingError(
            f"the tempered merge at '{node.model.name}' did not finish in {MOST_TEMPERATURES} "
            "steps; the submodels may contradict each other outright"
        )
    for number in range(MOST_ROUNDS):  # Move the particles until they are at rest.
        moves = particles.rejuvenate(AT_THE_END[0], length.thin * AT_THE_END[1])
        if not moves.drifted and (number or moves.stuck):
            break
    sweeps = max(length.thin, min(moves.sweeps, AT_THE_END[1] // 2))
    drawn = _draw(particles, length.draws, sweeps)
    drawn = {name: draws for name, draws in drawn.items() if name not in anchors.values()}
    drawn |= joint.derive(drawn, length.draws)
    for usage in stage.sides.values():
        usage.move, usage.steps = "tempered", 1
    stuck = moves.stuck
    if moves.drifted and not stuck:
        stuck = ["their distribution"]
    pilot.moved = drawn
    return Record(
        drawn, {}, stage.sides, length.thin, temperatures=temperatures, stuck=stuck, merge=pilot
    )


def _cross(
    particles: Particles,
    settled: Sequence[Term],
    entering: Sequence[Term],
    leaving: Sequence[Term],
    anchors: Mapping[str, str],
    thin: int,
) -> int:
    """Raise the power to one, and return the number of steps. Zero if it never gets there."""

    def raised(terms: Sequence[Term], power: float) -> list[Term]:
        return [Term(power * exponent, density) for exponent, density in terms]

    power, ratio = 0.0, particles.target([*entering, *raised(leaving, -1)])
    for step_count in range(1, MOST_TEMPERATURES + 1):
        increments = particles.log_density(ratio)
        if np.sum(increments > -np.inf) < FEWEST_POSSIBLE:
            # If the links limit the own parameters' range, the anchor may be the only place to be.
            at_anchor = particles.rows[:, particles.columns(list(anchors.values()))]
            particles.rows[:, particles.columns(anchors)] = at_anchor
            increments = np.zeros(len(increments))
        step = _next_step(increments, 1 - power)
        power = 1.0 if step == 1 - power else power + step
        particles.resample(step * increments)
        particles.aim([*settled, *raised(entering, power), *raised(leaving, 1 - power)])
        if power == 1:
            return step_count
        particles.rejuvenate(ON_THE_WAY[0], thin * ON_THE_WAY[1])
    return 0


def _next_step(increments: Array, most: float) -> float:
    possible = increments[increments > -np.inf]

    def surplus(log_step: float) -> float:
        weights = special.softmax(np.exp(log_step) * possible)
        return 1 / (weights @ weights) - KEPT_ESS * possible.size

    if surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(optimize.brentq(surplus, -700, np.log(most), xtol=0.01)))


def _draw(particles: Particles, draws: int, sweeps: int) -> Values:
    """A few draws from each particle, so many `sweeps` apart."""
    rows = []
    for _ in range(math.ceil(draws / len(particles.rows))):
        for _ in range(sweeps):
            particles.sweep(tuning=False)
        rows.append(particles.rows.copy())
    particles.refuse_failures()
    in_order = np.concatenate(np.stack(rows, axis=1))
    return particles.layout.unpack(in_order[evenly(len(in_order), draws)])


def follows_density(node: Node, draws: Values, rng: np.random.Generator) -> bool:
    """Whether moves under a submodel's density keep the distribution that its own sampler draws.

    They need not: a sampler may keep to a simplex, say, that no declared bound describes.
    """
    model = node.model.conditional({}, rng, 0)
    count = np.clip(count_of(draws), FEWEST_PARTICLES, 1000)
    values = {name: v[np.arange(count) * len(v) // count] for name, v in draws.items()}
    if not _inside(model, values).all():
        return False
    particles = Particles(values, model.parameters, _blocks([model]), {}, rng)
    particles.aim(model.terms)
    possible = np.isfinite([particles.log_density(t) for t in particles.targets]).all()
    return bool(possible) and not any(particles.rejuvenate(*ON_THE_WAY).drifted for _ in range(2))


def _inside(model: Conditional, values: Values) -> Array:
    """Which draws lie in their supports. Only a derived variable may lie on a bound."""
    inside = {}
    for name, draws in values.items():
        support = model.parameters.get(name) or support_of(draws)
        lower, upper = support.limits
        off_bounds = (name in model.derived) | ((lower < draws) & (draws < upper))
        inside[name] = holds(support, draws) & off_bounds
    return np.asarray(columns_of(inside).all(axis=1))


def _blocks(models: Sequence[Conditional]) -> list[Block]:
    """A block for each submodel, split where its gradient serves what is its alone."""
    derived, blocks = derived_of(models), []
    sizes = {k: s.size for m in models for k, s in m.parameters.items() if k not in derived}
    for model in models:
        others = {name for other in models if other is not model for name in other.parameters}
        others |= {name for key in others & set(derived) for name in derived[key].variables}
        names = [name for name in model.parameters if name in sizes]
        private = Layout({k: model.parameters[k] for k in names if k not in others})
        slots = gradient_slots(private, model.terms, {})
        if slots.size and np.all(slots >= 0):
            blocks.append(Block(list(private.supports), slots))
            names = [name for name in names if name in others]
        blocks += [Block(names)] if names else []
    few = sum(sizes.values()) <= JOINT_BLOCK and not any(b.gradient_slots.size for b in blocks)
    return [Block(list(sizes))] if few else blocks
