"""The ICU submodels through the programs in stan/."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import melding
from melding.engines import Stan
from melding.toolkit import Values
from melding_paper.compendium import ROOT

from . import fluids, spline, survival
from .cohort import Stay
from .melds import Melds

# Stan cannot take proposals for its data, so it fits survival only when both links are fixed.
PROGRAMS = dict.fromkeys(["pf", "fluids", "fixed_both"], ("stan",))
PAPERS_ENGINES = {"pf": "stan", "fluids": "stan"}


def _program(
    name: str, file: str, data: dict, variables: Sequence[str], backend: str | None
) -> Stan:
    links = {variable: variable for variable in variables}
    return Stan(name, ROOT / "stan" / f"{file}.stan", data, links=links, backend=backend)


def pf_program(stay: Stay, priors: dict[str, float], backend: str | None = None) -> Stan:
    curve = spline.Spline(stay)
    basis = curve.basis(stay.pf_times)
    data = {
        "n": len(basis),
        "k": spline.COEFFICIENTS,
        "basis": basis,
        "pf": curve.standardised,
        **priors,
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


def survival_program(melds: Melds, backend: str | None = None) -> Stan:
    count, size = melds.design.shape
    data = {"n": count, "k": size, "design": melds.design, **melds.priors._asdict()}
    return _program(
        "survival",
        "survival",
        data | melds.median_events | melds.mean_courses,
        survival.OWN,
        backend,
    )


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
        priors = {name: value for name, value in model.data.items() if name != "stays"}
        programs = [pf_program(stay, priors, backend) for stay in stays]
        data: dict[str, Any] = {"stays": stays}
    else:
        sampler, data = _draw_fluids, {}
        programs = [fluid_program(stay, model.data["priors"], backend) for stay in stays]
    compile_now(programs[0])
    data |= {"programs": programs}
    return _StayByStay(model.name, model.parameters, sampler=sampler, units=len(stays), data=data)
