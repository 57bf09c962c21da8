"""The ledger of the paper's checkable claims. Every tolerance is written beside its claim.

There is one file of claims for each study, and one for our own findings by simulation.
"""

from melding_paper.common import cache
from melding_paper.common.settings import Settings
from melding_paper.studies import icu as icu_study
from melding_paper.studies import owls as owl_study

from . import icu, method, owls, simulations
from .claim import STATUSES, Claim, Ledger

__all__ = ["STATUSES", "Claim", "Ledger", "ledger"]


def method_claims(settings: Settings) -> list[Claim]:
    return cache.cached("method-claims", settings.seed, lambda: list(method.claims(settings)))


def ledger(settings: Settings | None = None, ours: bool = False) -> Ledger:
    """The paper's claims and, with `ours`, what we found by simulation."""
    settings = settings or Settings()
    data = owl_study.load(settings)
    cohort = icu_study.load(settings, icu_study.VARIANTS["published"]) if settings.mimic else None
    sections = {
        "Method": method_claims(settings),
        "Owls": owls.claims(settings, data),
        "ICU": icu.claims(settings, cohort),
    }
    if ours:
        sections["Our simulations"] = simulations.claims(settings)
    origins = [
        data.origin,
        "No copy of MIMIC-III was given, so claims about the real ICU cohort are not checked."
        if cohort is None
        else cohort.origin,
    ]
    if cohort and not cohort.simulated:  # Its notes say which stays and covariates were left out.
        origins[1:] = icu_study.Analysis(cohort, "published", settings).notes
    return Ledger({name: list(claims) for name, claims in sections.items()}, origins)
