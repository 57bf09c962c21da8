"""Mistakes in a submodel's functions that show when they are compared with one another."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from melding import vectors
from melding.arrays import Array, evenly
from melding.core.target import Target
from melding.errors import Concern, listed
from melding.mcmc import kernels
from melding.mcmc.assisted import AssistedMerge
from melding.model.density import Density, Term
from melding.model.supports import constrain, unconstrain_gradient
from melding.vectors import ALL_UNITS, call

from . import thresholds

CHECKED_UNITS, CHECKED_DRAWS = 20, 3


def check_repeatability(merge: AssistedMerge) -> Iterator[Concern]:
    first, x = merge.target(merge.x), merge.x.copy()
    if not (np.isclose(first, merge.target(x), 1e-10, 1e-7) and np.array_equal(x, merge.x)):
        yield Concern(
            "unrepeatable",
            merge.name,
            f"a density of '{merge.name}' changes its arguments, or gives different values at one "
            "point, so the sampler has no fixed target.",
            "Copy an array before changing it, and draw no random numbers there.",
        )


def check_indices(merge: AssistedMerge) -> Iterator[Concern]:
    """Numba does not check them, and Python does."""
    if merge.model.report:
        return
    density = merge.model.terms[0].density
    if hasattr(density.function, "py_func"):
        try:
            with np.errstate(all="ignore"):
                replace(density, function=density.function.py_func)(merge.target.point(merge.x))
        except IndexError as error:
            remedy = "Numba does not check indices, and reads whatever is there."
            yield Concern("out-of-bounds", density.label, f"in {density.label}, {error}.", remedy)


def check_gradients(merge: AssistedMerge) -> Iterator[Concern]:
    """A wrong gradient leaves HMC exact, but slow. One that fails keeps it out of that place."""
    if merge.kernel.kind != kernels.HAMILTONIAN:
        return
    target, here = merge.target, merge.x.copy()
    for _, density in target.terms:
        fault = density.gradient and _disagreement(_only(target, density), here, merge.kernel)
        if density.gradient and fault:
            yield Concern(
                "gradient",
                density.gradient.label,
                f"{density.gradient.label} disagrees with its density: {fault}.",
                "Check its terms and that it follows the order of `gradient_of`, or leave it out.",
            )
    rows = evenly(len(merge.points), 64)
    lowest = target.over(np.array([merge.return_to(row) for row in rows])).min()
    for _, x in vectors.take_notes(target.flat_gradient.reals, target.layout.size):
        if target(x) > lowest:
            gradient = target.gradients[0].density
            yield Concern(
                "gradient",
                gradient.label,
                f"{gradient.label} fails at {gradient.where(target.point(x))}, where the density "
                "is not small, so the sampler cannot go there.",
                "Mend it, or leave it out.",
            )


def _disagreement(target: Target, x: Array, kernel: kernels.Kernel) -> str:
    """Compare the gradient at `x` with differences of the density, on the unconstrained scale."""
    size, sds = len(kernel.centre), 1 / np.linalg.norm(kernel.inverse, axis=0)
    with np.errstate(all="ignore"):
        claimed = call(target.flat_gradient, x.copy(), ALL_UNITS)[:size].copy()
    unconstrain_gradient(claimed, kernel.bounds, x)
    z, found = target.layout.unconstrain(x)[:size], np.empty(size)

    def log_density(point: Array) -> float:
        moved = x.copy()
        return constrain(point, kernel.bounds, moved) + target(moved)

    steps = np.maximum(1e-4 * sds, 1e-8 * (1 + np.abs(z)))
    for i, nudge in enumerate(np.diag(steps)):
        found[i] = (log_density(z + nudge) - log_density(z - nudge)) / (2 * steps[i])
    with np.errstate(invalid="ignore"):
        errors = np.abs(claimed - found) / (np.abs(found) + 1 / np.maximum(sds, 1))
    errors[~np.isfinite(found) | (kernel.gradient_slots < 0)] = 0
    worst = int(np.argmax(errors))
    if errors[worst] < thresholds.GRADIENT_ERROR:
        return ""
    name = next(name for name, span in target.layout.slots.items() if worst in span)
    return f"for '{name}' it gives {claimed[worst]:.3g} where differences give {found[worst]:.3g}"


def check_unit_density(merge: AssistedMerge) -> Iterator[Concern]:
    """Changing one unit's links must change its density and the whole density alike."""
    if not (merge.model.unit_density and merge.target.unit_terms):
        return
    target = _only(merge.target, merge.target.terms[0].density)
    label = merge.model.unit_density.label
    for side in (side for side in merge.sides.values() if side.by_unit):
        for unit in evenly(len(side.current), CHECKED_UNITS):
            tried = evenly(side.draws.shape[1], CHECKED_DRAWS)
            rows = np.tile(merge.x, (1 + len(tried), 1))
            rows[1:, side.slots[unit]] = side.draws[unit, tried]
            possible = np.append(True, side.log_weights[unit, tried] > -np.inf)
            values = target.over(rows[possible], [ALL_UNITS, unit])
            whole, part = (values[1:] - values[0]).T
            error = thresholds.UNIT_DENSITY_ERROR
            agrees = np.isclose(whole, part, error, error * (1 + abs(values[0, 0]) / 100))
            if not agrees.all():
                worst = np.argmin(agrees)
                yield Concern(
                    "unit-density",
                    label,
                    f"{label} disagrees with the whole density: changing unit {unit} moves it by "
                    f"{part[worst]:.3g}, and the whole by {whole[worst]:.3g}.",
                    "It must hold every term that involves that unit's links.",
                )
                return


def check_divergences(merge: AssistedMerge) -> Iterator[Concern]:
    (diverged, made), name = merge.kernel.divergences, merge.name
    if diverged > max(1, thresholds.DIVERGENT_SHARE * made):
        yield Concern(
            "divergent",
            name,
            f"{diverged / made:.1%} of the HMC moves of '{name}' diverged in one chain, so it may "
            "miss a narrow part of the posterior.",
            "If a scale governs other parameters, sample those in standard units and multiply by "
            "the scale.",
        )


def check_precision(merge: AssistedMerge) -> Iterator[Concern]:
    """A bounded parameter is computed from its bound, and so has only that bound's precision."""
    own, points, name = merge.own, merge.points, merge.name
    if merge.model.report:
        return
    (lower, upper, whole), count = own.bounds, min(len(points), 500)
    rows = own.pack(own.constrain(points[evenly(len(points), count)])[0], count)
    with np.errstate(invalid="ignore"):
        below, above = (np.maximum(np.spacing(np.abs(end)), 1e-290) for end in (lower, upper))
        pressed = (rows - lower < 1e4 * below) | (upper - rows < 1e4 * above)
        coarse = np.where(np.isfinite(lower), below, above) > np.maximum(
            rows.std(axis=0) / 100, 1e-9
        )
    for found, fault in (
        (
            pressed.mean(axis=0) > thresholds.ROUNDED_DRAWS,
            "has mass so near a bound that it rounds to it, and that mass is lost. Sample its log "
            "or logit, or use a less extreme prior.",
        ),
        (coarse, "has a bound so large that its draws are rounded. Leave that bound out."),
    ):
        names = [k for k, slots in own.slots.items() if (found & (whole == 0))[slots].any()]
        if names:
            yield Concern(
                "precision", f"{name} {names[0]}", f"in '{name}', {listed(names)} {fault}"
            )


def _only(target: Target, kept: Density) -> Target:
    """With every other density's terms switched off. That needs no new compilation."""

    def switched(terms: Sequence[Term], on: Density | None) -> list[Term]:
        return [Term(float(term.density is on), term.density) for term in terms]

    return replace(
        target,
        terms=switched(target.terms, kept),
        unit_terms=[Term(float(i == 0), term.density) for i, term in enumerate(target.unit_terms)],
        gradients=switched(target.gradients, kept.gradient),
    )
