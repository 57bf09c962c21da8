"""The ICU submodels through the programs in stan/."""

import warnings
from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any

import numpy as np

import melding
from melding.engines import Stan
from melding.toolkit import Values
from melding_paper.common.compendium import ROOT
from melding_paper.common.results import Pool

from . import fluids, spline, survival
from .cohort import Stay
from .melds import Melds
from .priors import Priors

PROGRAMS = dict.fromkeys(["pf", "fluids", "survival"], ("stan",))
PAPERS_ENGINES = dict.fromkeys(PROGRAMS, "stan")


def _program(
    name: str, file: str, data: dict, variables: Sequence[str], backend: str | None, **options: Any
) -> Stan:
    links = {variable: variable for variable in variables}
    return Stan(name, ROOT / "stan" / f"{file}.stan", data, links=links, backend=backend, **options)


def pf_program(stay: Stay, priors: Priors, backend: str | None = None) -> Stan:
    curve = spline.Spline(stay)
    basis = curve.basis(stay.pf_times)
    data = {
        "n": len(basis),
        "k": spline.COEFFICIENTS,
        "basis": basis,
        "pf": curve.standardised,
        "curve_sd": priors.curve_sd,
        "walk_sd": priors.walk_sd,
        "walk_tail": priors.walk_tail,
        "noise_sd": priors.pf_noise_sd,
    }
    return _program("pf", "pf_spline", data, ["coefficients", "omega"], backend)


def fluid_program(stay: Stay, priors: fluids.FluidPriors, backend: str | None = None) -> Stan:
    data = {
        "n": len(stay.litres),
        "time": stay.fluid_times,
        "litres": stay.litres,
        **priors._asdict(),
    }
    return _program("fluids", "fluids", data, [*fluids.LINKS, "start", "sigma"], backend)


def _survival_data(melds: Melds) -> dict[str, Any]:
    (count, size), priors = melds.design.shape, melds.variant.priors
    first, last = np.array([stay.fluid_times[[0, -1]] for stay in melds.stays]).T
    data = {"n": count, "k": size, "design": melds.design, "first_time": first, "last_time": last}
    links = {name: getattr(priors, name) for name in ("slope_shape", "slope_rate", "break_shape")}
    return data | links | melds.priors._asdict()


def survival_program(melds: Melds, backend: str | None = None) -> Stan:
    """With both links fixed, so that Stan's own sampler runs it."""
    data = _survival_data(melds) | melds.median_events | melds.mean_courses
    return _program("survival", "survival", data, survival.OWN, backend)


def survival_in_stan(
    melds: Melds, name: str, backend: str | None = None
) -> tuple[melding.Chain, Pool | None]:
    """As `melds.chain`, with Stan's density in the middle."""
    if name == "fixed_both":
        return melding.Chain(survival_program(melds, backend)), None
    chain, pool = melds.chain(name)
    left, middle, right = chain.submodels
    assert isinstance(middle, melding.Submodel)
    read = signature(middle.prior_marginal).parameters if middle.prior_marginal else ()
    program = _program(
        "survival",
        "survival",
        _survival_data(melds) | {k: v for k, v in middle.data.items() if k in read},
        list(middle.parameters),
        backend,
        prior_marginal=middle.prior_marginal,
        initial=middle.initial,
    )
    return melding.Chain(left, program, right), pool


def _one_chain(program: Stan, rng: np.random.Generator, draws: int, warmup: int) -> Values:
    size: dict[str, Any] = {"draws": draws, "warmup": warmup, "chains": 1, "workers": 1}
    with warnings.catch_warnings():
        # Convergence is judged later, on all chains together.
        warnings.filterwarnings("ignore", "The chains have not converged")
        fit = melding.sample(program, seed=int(rng.integers(2**31)), progress=False, **size)
    return {name: fit.draws(name) for name in program.supports}


def _draw_pf(
    rng: np.random.Generator,
    draws: int,
    warmup: int,
    unit: int,
    stays: Sequence[Stay],
    programs: Sequence[Stan],
) -> Values:
    values = _one_chain(programs[unit], rng, draws, warmup)
    return spline.with_events(spline.Spline(stays[unit]), values["coefficients"], values["omega"])


def _draw_fluids(
    rng: np.random.Generator, draws: int, warmup: int, unit: int, programs: Sequence[Stan]
) -> Values:
    return _one_chain(programs[unit], rng, draws, warmup)


class _StayByStay(melding.Submodel):
    """A submodel that runs a Stan program for each stay."""

    engine = "stan"


def compile_now(program: Stan) -> None:
    """Run it briefly, so that workers find it compiled and do not each compile it."""
    with warnings.catch_warnings(action="ignore"):
        _one_chain(program, np.random.default_rng(0), 20, 20)


def in_stan(model: melding.Submodel, backend: str | None = None) -> melding.Submodel:
    """The P/F or the fluid submodel, with Stan in place of its own sampler."""
    stays = model.data["stays"]
    if model.name == "pf":
        sampler: Callable[..., Values] = _draw_pf
        programs = [pf_program(stay, model.data["priors"], backend) for stay in stays]
        data: dict[str, Any] = {"stays": stays}
    else:
        sampler, data = _draw_fluids, {}
        programs = [fluid_program(stay, model.data["priors"], backend) for stay in stays]
    compile_now(programs[0])
    data |= {"programs": programs}
    return _StayByStay(model.name, model.parameters, sampler=sampler, units=len(stays), data=data)
