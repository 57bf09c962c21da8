"""Each engine beside the Python one, on every submodel that it has a program for."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import melding
from melding.engines import Stan, status
from melding.engines.installed import FIXES

from . import cache, icu, owls, style
from .icu import fluids, programs, spline, survival
from .owls.programs import COUNTS, RECAPTURE, Builder
from .owls.study import NORMAL_POOLS, POOLS
from .settings import Settings

# Chains share nothing, so the spread of their means is an honest standard error.
CHAINS, STAYS = 8, 2
Case = tuple[str, Sequence[str], tuple[Any, ...], tuple[Any, ...]]


def installed() -> pd.DataFrame:
    rows = {name: status(name) for name in FIXES}
    found = {name: s.version or f"not run: {s.fix}" for name, s in rows.items()}
    return pd.Series(found, name="version").rename_axis("engine").to_frame()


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
            spline.submodel(stays, analysis.variant.walk_sd),
            ["time", "omega", "coefficients"],
        ),
        ("fluids (simulated)", fluids.submodel(stays), [*fluids.LINKS, "start", "sigma"]),
    ):
        yield label, names, (model,), (programs.in_stan(model, backend),)
    stan = programs.survival_program(analysis.melds, backend)
    yield "survival (simulated)", survival.OWN, analysis.melds.chain("fixed_both"), (stan,)


def _chain_means(
    names: Sequence[str], model: Any, pool: Any = None, method: str = "parallel", **options: Any
) -> pd.DataFrame:
    fit = melding.sample(model, pool, method=method, keep=names, **options)
    labelled = (
        pair for name in names for pair in melding.fit.elements(name, fit["posterior"][name].values)
    )
    return pd.DataFrame({label: draws.mean(axis=1) for label, draws in labelled if np.ptp(draws)})


def compare(
    engine: str, settings: Settings, variant: str = "published", draws: int = 1000
) -> pd.DataFrame:
    """Posterior means under "jags", "nimble", "cmdstan" or "pystan", beside Python's."""
    data, version = owls.load(settings), status(engine).version

    def compute() -> pd.DataFrame:
        # NIMBLE compiles in every process, which costs more than a second core saves.
        workers = 1 if engine == "nimble" else settings.workers
        options = {
            "seed": settings.seed,
            "chains": CHAINS,
            "draws": draws,
            "warmup": 500,
            "workers": workers,
        }
        cases = (
            _bugs_cases(engine, data, owls.VARIANTS[variant], options)
            if engine in ("jags", "nimble")
            else _stan_cases(engine, data, owls.VARIANTS[variant], settings)
        )
        tables = {}
        for label, names, python, other in cases:
            ours = _chain_means(
                names, *python, **options | {"draws": 4 * draws, "seed": settings.seed + 1}
            )
            theirs = _chain_means(names, *other, **options)
            z = (theirs.mean() - ours.mean()) / np.hypot(theirs.sem(), ours.sem())
            tables[label] = pd.DataFrame(
                {"python": ours.mean(), "other": theirs.mean(), "z": z}
            ).dropna()
        return (
            pd.concat(tables, names=["submodel", "parameter"]).reset_index().assign(engine=engine)
        )

    # These runs are short on purpose, and their errors are measured, not assumed.
    with warnings.catch_warnings(action="ignore", category=melding.MeldingWarning):
        return cache.cached(
            f"engines-{engine}", (data.digest, variant, version, draws, settings.seed), compute
        )


def compare_installed(settings: Settings) -> pd.DataFrame:
    tables = [
        compare(name, settings, draws=300 if settings.quick else 1000)
        for name in FIXES
        if status(name).version
    ]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


@style.styled
def differences(table: pd.DataFrame, simulated: bool) -> Figure:
    groups = table.groupby(["engine", "submodel"], sort=False).z
    alt = "For each engine and submodel, each posterior mean's difference from the Python engine's, in Monte Carlo standard errors."
    figure = style.canvas(1.0 + 0.26 * len(groups), alt, simulated)
    axes = figure.subplots()
    axes.axvspan(-2, 2, color="#eaf3f9")
    for y, (_, scores) in enumerate(groups):
        axes.plot(scores, np.full(len(scores), y), "o", color=style.BLUE, markersize=4, alpha=0.7)
    style.label_rows(axes, [f"{engine}: {submodel}" for (engine, submodel), _ in groups])
    axes.set_xlabel(
        "Difference from Python, in Monte Carlo standard errors (one dot for each parameter)"
    )
    return figure
