"""The owl submodels in whichever engine is asked for: Python, or the files in bugs/ and stan/."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import melding
from melding.engines import Jags, Nimble, Program, Stan
from melding_paper.common.compendium import ROOT
from melding_paper.studies import engine_choice

from . import models
from .data import OwlData
from .priors import PAPERS_PRIORS, Priors
from .variants import FIRST_YEAR_BOUND, Variant

Model = melding.Submodel | Program
BUGS = ("jags", "nimble")
# JAGS does not expose its density, so only NIMBLE can be the middle of the chain.
PROGRAMS = {
    "recapture": BUGS,
    "counts": BUGS,
    "middle": ("nimble",),
    "fecundity": ("stan",),
    "ipm": BUGS,
    "normal": BUGS,
}
PAPERS_ENGINES = dict.fromkeys(PROGRAMS, "jags") | {"middle": "nimble", "fecundity": "stan"}
RECAPTURE, COUNTS = (
    ("alpha_0", "alpha_1", "alpha_2", "alpha_4", "alpha_5"),
    ("alpha_0", "alpha_2", "rho", "alpha_6"),
)


@dataclass
class Builder:
    data: OwlData
    variant: Variant
    first_year_bound: int = FIRST_YEAR_BOUND
    engine: str = "python"
    priors: Priors = PAPERS_PRIORS

    def __post_init__(self) -> None:
        self.engines = engine_choice.assign(self.engine, PROGRAMS, PAPERS_ENGINES)

    @cached_property
    def python(self) -> tuple[melding.Submodel, melding.Submodel, melding.Submodel]:
        return models.submodels(self.data, self.variant, self.first_year_bound, self.priors)

    def recapture(self) -> Model:
        if self.engines["recapture"] == "python":
            return self.python[0]
        return self._bugs("recapture", "recapture", self._recapture_data(), RECAPTURE)

    def counts_alone(self) -> Model:
        if self.engines["counts"] == "python":
            return replace(models.straightened(self.python[1]), thin=2)
        return self._bugs("counts", "counts", self._count_data(), COUNTS, thin=20)

    def counts(self) -> Model:
        """The count submodel as the middle of the chain."""
        if self.engines["middle"] == "python":
            return replace(self.python[1], thin=4)
        return self._bugs("middle", "counts", self._count_data(), COUNTS, thin=2)

    def fecundity(self) -> Model:
        if self.engines["fecundity"] == "python":
            return self.python[2]
        data = self._fecundity_data() | {"most_chicks": self.priors.most_chicks}
        return Stan("fecundity", ROOT / "stan" / "fecundity.stan", data, links={"rho": "rho"})

    def chain(self) -> melding.Chain:
        return melding.Chain(self.recapture(), self.counts(), self.fecundity())

    def integrated(self) -> Model:
        if self.engines["ipm"] == "python":
            return models.integrated(self.python)
        data = self._recapture_data() | self._count_data() | self._fecundity_data()
        return self._bugs("ipm", "ipm", data, (*RECAPTURE, "rho", "alpha_6"))

    def normal_approximation(self, recapture: melding.Fit, fecundity: melding.Fit) -> Model:
        """The BUGS program, with normals fitted to the two subposteriors."""
        pair = melding.Normal.fit({name: recapture.draws(name) for name in COUNTS[:2]})
        rho, precision = fecundity.draws("rho").mean(), 1 / fecundity.draws("rho").var(ddof=1)
        if self.variant.normal_prior == "counts":
            # The alphas' priors are normal and cancel. That of rho is uniform and does not.
            prior = 12 / self.priors.most_chicks**2
            rho = (precision * rho - prior * self.priors.most_chicks / 2) / (precision - prior)
            precision -= prior
        (first, both), (_, second) = pair.covariance
        variances = np.array([first, second - both**2 / first, 1 / precision])
        normals = {
            "centre": [*pair.mean.values(), rho],
            "precision": 1 / variances,
            "slope": both / first,
        }
        return self._bugs(
            "normal", "normal_approximation", self._count_data() | normals, COUNTS, thin=4
        )

    def _bugs(
        self, role: str, file: str, data: dict[str, Any], names: tuple[str, ...], **options: Any
    ) -> Model:
        engine = Jags if self.engines[role] == "jags" else Nimble
        links = {name.replace("_", "."): name for name in names}
        initial = self._initial() if "count" in data else {}
        # Survival and immigration start moderate, so that the latent counts are possible.
        starts = {"alpha.0": -2.0, "alpha.2": 2.0, "alpha.6": -1.0}
        initial |= {node: value for node, value in starts.items() if node in links}
        name = "counts" if role in ("middle", "normal") else role
        path = ROOT / "bugs" / f"{file}.bug"
        priors = {key.replace("_", "."): value for key, value in asdict(self.priors).items()}
        data = data | {key: value for key, value in priors.items() if key in path.read_text()}
        return engine(name, path, data, links=links, initial=initial, **options)

    def _recapture_data(self) -> dict[str, Any]:
        occasions = np.arange(self.data.years - 1)
        return {
            "occasions": len(occasions),
            "powers": self.variant.survival_powers(),
            "stage": np.clip(occasions - occasions[:, None] + 1, 1, 3),
            "m": self.data.recaptures,
            "released": self.data.recaptures.sum(axis=-1),
        }

    def _count_data(self) -> dict[str, Any]:
        parts, least = self.variant.first_year
        choices = self.first_year_bound + 1 - least
        first_year = {
            "parts": parts,
            "least": least,
            "choices": choices,
            "flat": np.full(choices, 1 / choices),
        }
        return first_year | {"years": self.data.years, "count": self.data.counts}

    def _fecundity_data(self) -> dict[str, Any]:
        return {"breeders": self.data.females.sum(), "chicks": self.data.chicks.sum()}

    def _initial(self) -> dict[str, Any]:
        """A population that follows the counts and never dies out."""
        parts, least = self.variant.first_year
        females = np.maximum(self.data.counts, parts)
        survivors = np.append(np.nan, np.minimum(females[:-1], females[1:]) // 2)
        shares = (females[0] + np.arange(parts)) // parts
        return {
            "part": shares + 1 - least,
            "survivors": survivors,
            "newcomers": females - survivors,
        }
