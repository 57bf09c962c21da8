"""Both stages of the ICU study, with each slow step cached.

This is the parallel sampler of the paper's Section 3.1. Stage one samples the P/F and the fluid
submodels separately. Stage two merges their stored draws with the survival submodel, once for each
posterior in `melds.py`. An `Analysis` holds one cohort under one variant, and runs both stages.
"""

import re
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

import melding
from melding import MeldingError
from melding.toolkit import Values, fingerprint, listed, mixing
from melding_paper.common import cache, results
from melding_paper.common.draws import elements
from melding_paper.common.results import Posterior, Run
from melding_paper.common.settings import Settings
from melding_paper.studies import engine_choice

from . import envelope, fluids, programs, quality, spline, survival
from .cohort import Cohort
from .extract import SQL_SWITCHES, load, require_stays
from .melds import EVENT_LINKS, POSTERIORS, Melds
from .piecewise import Piecewise
from .priors import Priors
from .variants import SPLINES, VARIANTS, Variant

CURVE_DRAWS = 1000  # Of every variable in stage one, for the figures of single stays.
WORST_MODE_DISAGREEMENT = 0.1
MOST_STORED = 1_000_000  # Draws in a chain, times stays.
# The survival figure needs melded links, which would make every fit huge.
WITH_LINKS = ("poe", *SPLINES)
KNOWN = (*POSTERIORS, SPLINES[1], "log_half")


@dataclass
class StageOne:
    links: Values  # Every draw, with the chains end to end.
    sample: Values  # A few draws of every variable, for figures.
    convergence: pd.DataFrame  # One row for each stay.
    seconds: float
    engines: dict[str, str]
    warnings: list[str]


class Analysis:
    """One cohort under one variant. Nothing is sampled until it is asked for."""

    def __init__(
        self,
        cohort: Cohort | None = None,
        variant: str | Variant = "corrected",
        settings: Settings | None = None,
        engine: str = "python",
        priors: Priors | None = None,
        hazard: str | None = None,
    ) -> None:
        """`hazard`, and the fields that were set in `priors`, replace the variant's own."""
        self.settings = settings = settings or Settings()
        variant = results.named_variant(variant, VARIANTS)
        if not isinstance(priors, Priors | None):
            raise MeldingError(f"priors: expected an `icu.Priors`; found {priors!r}")
        usual = variant.priors.record()
        priors = Priors(**usual | (priors or Priors()).given())
        self.variant = variant = replace(variant, priors=priors, hazard=hazard or variant.hazard)
        if variant.hazard != "weibull" and engine != "python":
            raise MeldingError(
                f"the {variant.hazard} hazard has no Stan program; use the python engine"
            )
        self.engines = engine_choice.assign(engine, programs.PROGRAMS, programs.PAPERS_ENGINES)
        self.versions = engine_choice.versions([engine, *self.engines.values()])
        self.cohort = require_stays(load(settings, variant)) if cohort is None else cohort
        dropped: list[str] = []
        if settings.drop_unfittable:
            self.cohort, dropped = self.cohort.without_unfittable(variant)
            if not len(self.cohort):
                raise MeldingError(f"no stay can be fitted. {' '.join(dropped[:5])}")
        self.stays = self.cohort.stays(variant)
        self.covariates, left_out = self.cohort.covariates(variant)
        self.notes = [self.cohort.origin, *dropped, *left_out, *quality.notes(self.stays)]
        self.notes += filter(None, [variant.caution])
        self.notes += results.changed_priors(variant.name, usual, priors.record())
        if variant.only == SPLINES:
            is_tested = variant == VARIANTS["recommended"]
            self.notes.append(envelope.TESTED if is_tested else envelope.UNTESTED)
        if variant.has_slips and self.engines["survival"] == "stan":
            self.notes.append("This variant's slips exist only in Python, which runs its merges.")
        if self.cohort.variant and not _extracts_alike(self.cohort.variant, variant):
            self.notes.append(
                f"The cohort was extracted under the '{self.cohort.variant}' variant."
            )
        self.design = survival.design_matrix(self.covariates)
        length = {"chains": 4, "draws": 1500} if settings.quick else {"chains": 5, "draws": 10_000}
        most = MOST_STORED // len(self.stays)
        if most < length["draws"]:
            length["draws"] = most
            if not settings.draws:
                self.notes.append(
                    f"To spare memory, each chain keeps {most} draws. "
                    "`melding run icu` can keep more, with --draws, or better ones, with --thin."
                )
        self.length = length | {"warmup": 1000, "thin": 1, "seed": settings.seed} | settings.lengths

    @property
    def _key(self) -> str:
        model = replace(self.variant, name="", only=())
        return fingerprint(self.stays, self.design, model, self.length, self.engines, self.versions)

    @cached_property
    def stiff(self) -> "Analysis":
        """The same analysis with the stiff spline."""
        other, priors = copy(self), replace(self.variant.priors, walk_sd=envelope.STIFF_SD)
        other.variant, other.fluids = replace(self.variant, priors=priors), self.fluids
        for name in ("pf", "melds"):
            vars(other).pop(name, None)
        return other

    def members(self, run: Run) -> list[envelope.Member]:
        """The two fits that the envelope holds."""
        return [(self.melds, run[SPLINES[0]]), (self.stiff.melds, run[SPLINES[1]])]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `melding.sample` for stage one: its length, seed, workers and cache."""
        return self.length | {"workers": self.settings.workers, "cache": cache.folder()}

    @cached_property
    def pf(self) -> StageOne:
        model = spline.submodel(self.stays, self.variant.priors)
        return cache.cached("icu-pf", self._key, partial(self._stage_one, model, EVENT_LINKS))

    @cached_property
    def fluids(self) -> StageOne:
        model = fluids.submodel(self.stays, self.variant.priors)
        return cache.cached("icu-fluids", self._key, partial(self._stage_one, model, fluids.LINKS))

    @cached_property
    def melds(self) -> Melds:
        links = self.pf.links, self.fluids.links
        return Melds(self.stays, self.design, self.variant, *links, self.settings.seed)

    def _stage_one(self, model: melding.Submodel, links: Sequence[str]) -> StageOne:
        if self.engines[model.name] == "stan":
            model = programs.in_stan(model)
        with results.recorded_warnings() as warnings:
            fit = melding.sample(model, **self.options)
        table = pd.DataFrame(index=pd.Index([stay.id for stay in self.stays], name="stay"))
        stride = max(1, self.length["draws"] // 2000)
        scores = [
            [mixing(draws) for _, draws in elements(k, fit.chains(k)[:, ::stride])] for k in links
        ]
        table["least ESS"] = np.fmin.reduce(np.array(scores)[..., 0])
        table["largest R-hat"] = np.fmax.reduce(np.array(scores)[..., 1])
        if model.name == "fluids":
            modes = fluids.mode_agreement(fit.chains("breakpoint"))
            table = table.join(modes.set_axis(table.index))
            unsettled = table.disagreement[table.disagreement > WORST_MODE_DISAGREEMENT]
            if len(unsettled):
                warnings.append(
                    f"Chains disagree by up to {unsettled.max():.0%} on the modes of the "
                    f"breakpoint, in stay {listed(unsettled.index, 8)}. Raise --draws or --thin."
                )
        kept = min(CURVE_DRAWS, MOST_STORED // 2 // len(self.stays))
        every = max(1, len(fit.draws(links[0])) // kept)
        return StageOne(
            {name: fit.draws(name) for name in links},
            {name: fit.draws(name)[::every].copy() for name in model.parameters},
            table,
            fit.attrs["seconds"],
            {model.name: model.engine},
            [f"Stage one, {model.name}: {self._name_stays(text)}" for text in warnings],
        )

    def _name_stays(self, warning: str) -> str:
        """The library knows stays by position, and a reader by id."""
        pattern = r"\b(?!theta|steps)(\w+)\[(\d+)[^\]]*\]"
        return re.sub(pattern, lambda m: f"{m[1]} of stay {self.stays[int(m[2])].id}", warning)

    def posterior(self, name: str) -> Posterior:
        if name == SPLINES[1]:
            return self.stiff.posterior(SPLINES[0])
        return cache.cached(f"icu-{name}", self._key, partial(self._stage_two, name))

    def _stage_two(self, name: str) -> Posterior:
        # The slips give one stay's updates a density of their own, which a program cannot have.
        able = name == "fixed_both" or (name != "prior" and not self.variant.has_slips)
        in_stan = able and self.engines["survival"] == "stan"
        chain, pool = (
            programs.survival_in_stan(self.melds, name) if in_stan else self.melds.chain(name)
        )
        own = self.melds.baseline.own
        keep = [*own, *EVENT_LINKS, *fluids.LINKS] if name in WITH_LINKS else own
        options: dict[str, Any] = self.length | {"workers": self.settings.workers, "keep": keep}
        posterior = results.sample(chain, pool, summarise=own, relabel=_label, **options)
        # The library sees the slips too, and the variant's own caution has already said so.
        posterior.warnings = [
            self._name_stays(text)
            for text in posterior.warnings
            if not (self.variant.has_slips and text.endswith("[unit-density]"))
        ]
        return posterior.after(self.pf, self.fluids)

    def run(self, only: Collection[str] | None = None) -> Run:
        names = results.chosen("the posterior", only or self.variant.only or POSTERIORS, KNOWN)
        cohort, variant = self.cohort, self.variant
        options = {
            "quick": self.settings.quick,
            "stays": len(cohort),
            "theta": ["intercept", *self.covariates],
            "priors": variant.priors.record(),
            "hazard": variant.hazard,
            "draws": self.length["draws"],
            **self.settings.lengths,
        }
        result = Run(
            "icu",
            variant.name,
            self.settings.seed,
            cohort.simulated,
            cohort.hashes,
            options=options,
        )
        result.notes, result.engine_versions = self.notes, self.versions
        # The huge fits come last, so that they are not held in memory while the others run.
        order = sorted(names, key=lambda name: name in WITH_LINKS)
        done = {name: self.posterior(name) for name in order}
        result.posteriors = {name: done[name] for name in names}
        if set(SPLINES) <= set(names):
            result.tables["envelope"] = envelope.table(*self.members(result))
            for alarm in envelope.alarms(self.stays, self.pf.links["event"], self.settings.seed):
                done[SPLINES[0]].warnings.append(alarm)
        if isinstance(self.melds.baseline, Piecewise):
            options["cuts"] = list(self.melds.baseline.cuts)
        return result

    def truth(self) -> dict[str, float]:
        """The simulated values of the survival parameters, by their names in the summary."""
        known = self.cohort.truth
        if not known:
            return {}
        theta = {
            f"theta_{k}": known["theta"].get(name, np.nan)
            for k, name in enumerate(["intercept", *self.covariates])
        }
        return theta | {"gamma": known["gamma"], "alpha": known["alpha"]}


def _extracts_alike(name: str, variant: Variant) -> bool:
    return name in VARIANTS and all(
        getattr(VARIANTS[name], k) == getattr(variant, k) for k in SQL_SWITCHES
    )


def _label(element: str) -> str:
    return re.sub(r"\[(\d+)\]", r"_\1", element)


def run(
    settings: Settings | None = None,
    variant: str | Variant = "corrected",
    *,
    only: Collection[str] | None = None,
    engine: str = "python",
    cohort: Cohort | None = None,
    priors: Priors | None = None,
    hazard: str | None = None,
) -> Run:
    return Analysis(cohort, variant, settings, engine, priors, hazard).run(only)
