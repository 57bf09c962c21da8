"""Each engine beside the Python one, on every submodel that it has a program for."""

import os
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import melding
from melding.engines import Program, Stan, status
from melding_paper.common import cache, style
from melding_paper.common.draws import elements
from melding_paper.common.results import Pool
from melding_paper.common.settings import Settings

from . import icu, owls, three_teams
from .icu import fluids, programs, spline, survival
from .owls.programs import COUNTS, RECAPTURE, Builder
from .owls.study import NORMAL_POOLS, POOLS

# Chains share nothing, so the spread of their means is an honest standard error.
CHAINS, DRAWS, STAYS = 8, 400, 2
NAMES = {
    "jags": "JAGS",
    "nimble": "NIMBLE",
    "cmdstan": "CmdStan",
    "pystan": "PyStan",
    "pymc": "PyMC",
    "numpyro": "NumPyro",
}
Case = tuple[str, Sequence[str], tuple[Any, ...], tuple[Any, ...]]


def wanted() -> list[str]:
    """The installed engines that MELDING_ENGINES asks the book to run."""
    named = {name.strip() for name in os.environ.get("MELDING_ENGINES", "").split(",")}
    return [name for name in NAMES if {name, "all"} & named and status(name).version]


def _bugs_cases(
    engine: str, data: owls.OwlData, variant: owls.Variant, options: dict[str, Any]
) -> Iterator[Case]:
    python, other = Builder(data, variant), Builder(data, variant, engine=engine)
    yield "recapture", RECAPTURE[:4], (python.recapture(),), (other.recapture(),)
    yield "counts alone", COUNTS, (python.counts_alone(),), (other.counts_alone(),)
    yield "joint model", COUNTS, (python.integrated(),), (other.integrated(),)
    chain = melding.Chain(*python.python)
    ends = [melding.sample(end, **options | {"draws": 20_000}) for end in python.python[::2]]
    normal = chain, NORMAL_POOLS[variant.normal_prior], "normal"
    yield "normal approximation", COUNTS, normal, (other.normal_approximation(*ends),)
    if engine == "nimble":
        mixed = melding.Chain(python.recapture(), other.counts(), python.fecundity())
        yield "counts in the merge", COUNTS, (chain, POOLS["meld_log"]), (mixed, POOLS["meld_log"])


def _stan_cases(
    backend: str, data: owls.OwlData, variant: owls.Variant, settings: Settings
) -> Iterator[Case]:
    fecundity = Builder(data, variant, engine="stan").fecundity()
    assert isinstance(fecundity, Stan)
    fecundity.backend = backend
    yield "fecundity", ["rho"], (Builder(data, variant).fecundity(),), (fecundity,)
    analysis = icu.Analysis(settings=replace(settings, quick=True, mimic=None))
    stays = analysis.stays[:STAYS]
    for label, model, names in (
        (
            "P/F (simulated)",
            spline.submodel(stays, analysis.variant.priors),
            ["time", "omega", "coefficients"],
        ),
        ("fluids (simulated)", fluids.submodel(stays), [*fluids.LINKS, "start", "sigma"]),
    ):
        yield label, names, (model,), (programs.in_stan(model, backend),)
    stan = programs.survival_program(analysis.melds, backend)
    yield "survival (simulated)", survival.OWN, analysis.melds.chain("fixed_both"), (stan,)
    merged = analysis.melds.chain("poe"), programs.survival_in_stan(analysis.melds, "poe", backend)
    yield "survival in the merge (simulated)", survival.OWN, *merged


def _tutorial_cases(engine: str) -> Iterator[Case]:
    python = three_teams.in_python()
    other = three_teams.in_pymc() if engine == "pymc" else three_teams.in_numpyro()
    for label, pool in (
        ("log pool", melding.LogPool()),
        ("ends dictate", melding.CompleteDictatorialPool("survey", "follow_up")),
    ):
        yield f"tutorial, {label} (simulated)", three_teams.NAMES, (python, pool), (other, pool)


def _estimates(
    names: Sequence[str],
    model: melding.Chain | melding.Submodel | Program,
    pool: Pool | None = None,
    method: str = "parallel",
    **options: Any,
) -> pd.DataFrame:
    fit = melding.sample(model, pool, method=method, keep=names, **options)
    rows = {
        label: {"mean": draws.mean(), "sd": draws.std(), "error": stats.sem(draws.mean(axis=1))}
        for name in names
        for label, draws in elements(name, fit.chains(name))
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def compare(
    engine: str, settings: Settings, variant: str = "published", only: Collection[str] = ()
) -> pd.DataFrame:
    """Posterior means under one of the engines in `NAMES`, beside Python's.

    `only` names the submodels to compare. By default, all that the engine has a program for.
    """
    data, version = owls.load(settings), status(engine).version

    def compute() -> pd.DataFrame:
        # NIMBLE compiles in every process, which costs more than a second core saves.
        workers = 1 if engine == "nimble" else settings.workers
        options: dict[str, Any] = {
            "seed": settings.seed,
            "chains": CHAINS,
            "draws": DRAWS,
            "warmup": 500,
            "workers": workers,
        }
        if engine in ("jags", "nimble"):
            cases = _bugs_cases(engine, data, owls.VARIANTS[variant], options)
        elif engine in ("cmdstan", "pystan"):
            cases = _stan_cases(engine, data, owls.VARIANTS[variant], settings)
        else:
            cases = _tutorial_cases(engine)
        tables = {}
        for label, names, python, other in (c for c in cases if not only or c[0] in only):
            ours = _estimates(
                names, *python, **options | {"draws": 4 * DRAWS, "seed": settings.seed + 1}
            )
            theirs = _estimates(names, *other, **options)
            table = ours[["sd"]].assign(python=ours["mean"], other=theirs["mean"])
            table["error"] = np.hypot(ours.error, theirs.error)
            table["z"] = (table.other - table.python) / table.error
            tables[label] = table[table.sd > 1e-9]  # A stay that is always censored has one time.
        return (
            pd.concat(tables, names=["submodel", "parameter"]).reset_index().assign(engine=engine)
        )

    # These runs are short on purpose, and their errors are measured, not assumed.
    with warnings.catch_warnings(action="ignore", category=melding.MeldingWarning):
        return cache.cached(
            f"engines-{engine}", (data.digest, variant, version, only, settings.seed), compute
        )


def compare_wanted(settings: Settings) -> pd.DataFrame:
    tables = [compare(name, settings) for name in wanted()]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


@style.styled
def differences(table: pd.DataFrame, simulated: bool) -> Figure:
    groups = table.groupby(["engine", "submodel"], sort=False).z
    alt = (
        "For each engine and submodel, each posterior mean's difference from the Python "
        "engine's, in Monte Carlo standard errors."
    )
    figure = style.canvas(1.0 + 0.26 * len(groups), alt, simulated)
    axes = figure.subplots()
    axes.axvspan(-2, 2, color="#eaf3f9")
    for y, (_, scores) in enumerate(groups):
        axes.plot(scores, np.full(len(scores), y), "o", color=style.BLUE, markersize=4, alpha=0.7)
    style.label_rows(axes, [f"{NAMES[engine]}: {submodel}" for (engine, submodel), _ in groups])
    axes.set_xlabel("Difference from Python, in standard errors")
    return figure
