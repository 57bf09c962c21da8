"""Slips in a submodel's functions that show when they are compared with one another."""

from collections.abc import Iterable
from numbers import Real

import numpy as np

from melding.arrays import Array, evenly
from melding.errors import MeldingError, listed, warn
from melding.model.supports import Layout, constrain, unconstrain_gradient
from melding.runtime.stale import same

from . import compiled
from .kernels import Kernel
from .offers import Side
from .target import Target

WORST_GRADIENT_ERROR = 0.1  # Of the change in the log density over one step of the sampler.
WORST_DIVERGENT_SHARE = 0.015  # Sound fits with steep tails have up to a third of this.
CHECKED_UNITS, CHECKED_DRAWS = 20, 3


def first_value(target: Target, x: Array, name: str) -> float:
    """The target at a starting point, once it is known to be one number."""
    try:
        value = target(x)
    except TypeError:  # This is how a None shows, but a density may also raise it.
        point = target.point(x)
        if all(isinstance(density(point), Real) for density in target.densities):
            raise
        raise MeldingError(f"the densities of '{name}' must return one number") from None
    if np.ndim(value):
        raise MeldingError(f"the densities of '{name}' must return one number")
    return value


def check_repeatable(target: Target, x: Array, name: str) -> None:
    copy = x.copy()
    if not (same(target(copy), target(copy)) and np.array_equal(copy, x)):
        warn(
            "unrepeatable",
            name,
            f"a density of '{name}' changes its arguments, or gives different values at one "
            "point, so the sampler has no fixed target. Copy an array before changing it, and "
            "draw no random numbers there.",
        )


def gradient_agrees(target: Target, x: Array, kernel: Kernel) -> bool:
    """Compare the gradient at `x` with differences of the density, on the unconstrained scale."""
    label, slots = target.gradient[0].density.label, kernel.gradient_slots
    with np.errstate(all="ignore"):
        given = compiled.call(target.flat_gradient, x.copy(), compiled.WHOLE)
    if len(given) <= slots.max():
        raise MeldingError(
            f"{label} must have a value for each element of each parameter in `gradient_of`, "
            f"at least {slots.max() + 1}; found {len(given)}"
        )
    claimed = given[slots].astype(float)
    unconstrain_gradient(claimed, kernel.bounds, x)
    z, found = target.layout.unconstrain(x)[: len(slots)], np.empty(len(slots))

    def log_density(point: Array) -> float:
        moved = x.copy()
        return constrain(point, kernel.bounds, moved) + target(moved)

    for i, step in enumerate(1e-4 * kernel.steps):
        nudge = step * (np.arange(len(z)) == i)
        found[i] = (log_density(z + nudge) - log_density(z - nudge)) / (2 * step)
    with np.errstate(invalid="ignore"):
        errors = np.abs(claimed - found) / (np.abs(found) + 1 / kernel.steps)
    errors[~np.isfinite(found) | (slots < 0)] = 0
    worst = int(np.argmax(errors))
    if errors[worst] < WORST_GRADIENT_ERROR:
        return True
    name = next(name for name, span in target.layout.slots.items() if worst in span)
    warn(
        "gradient",
        label,
        f"{label} disagrees with its density: for '{name}' it gives {claimed[worst]:.3g} where "
        f"differences give {found[worst]:.3g}. This run did without it. Check its terms, and that "
        "it follows the order of `gradient_of`.",
    )
    return False


def check_unit_density(target: Target, x: Array, sides: Iterable[Side]) -> None:
    """Changing one unit's links must change its density and the whole density alike."""
    target, label = target.submodel_alone(), target.by_unit[0].density.label
    for side in (side for side in sides if side.by_unit):
        for unit in evenly(len(side.current), CHECKED_UNITS):
            draws = side.draws[unit, evenly(side.draws.shape[1], CHECKED_DRAWS)]
            rows = np.tile(x, (1 + len(draws), 1))
            rows[1:, side.slots[unit]] = draws[:, :-1]
            values = target.over(
                rows[np.append(True, draws[:, -1] > -np.inf)], [compiled.WHOLE, unit]
            )
            whole, part = (values[1:] - values[0]).T
            if not np.allclose(whole, part, 1e-4, 1e-4 + 1e-6 * abs(values[0, 0])):
                worst = np.argmax(~np.isclose(whole, part, 1e-4, 1e-4))
                warn(
                    "unit-density",
                    label,
                    f"{label} disagrees with the whole density: changing "
                    f"unit {unit} moves it by {part[worst]:.3g}, and the whole by "
                    f"{whole[worst]:.3g}. It must hold every term that involves that unit's links.",
                )
                return


def check_divergences(kernel: Kernel, name: str) -> None:
    diverged, made = kernel.divergences
    if diverged > max(1, WORST_DIVERGENT_SHARE * made):
        warn(
            "divergent",
            name,
            f"{diverged / made:.1%} of the HMC moves of '{name}' diverged in one chain, so it may "
            "miss a narrow part of the posterior. If a scale governs other parameters, sample "
            "those in standard units and multiply by the scale.",
        )


def check_precision(own: Layout, points: Array, name: str) -> None:
    """A bounded parameter is computed from its bound, and so has only that bound's precision."""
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
            pressed.mean(axis=0) > 0.01,
            "has mass so near a bound that it rounds to it, and that mass is lost. Sample its log "
            "or logit, or use a less extreme prior.",
        ),
        (coarse, "has a bound so large that its draws are rounded. Leave that bound out."),
    ):
        if names := [k for k, slots in own.slots.items() if (found & (whole == 0))[slots].any()]:
            warn("precision", f"{name} {names[0]}", f"in '{name}', {listed(names)} {fault}")
