"""The owl switches, each flipped alone and all together."""

from dataclasses import replace

import pandas as pd

import melding
from melding_paper.common.settings import Settings
from melding_paper.studies import owls
from melding_paper.studies.owls.figures import vital_rates
from melding_paper.studies.owls.variants import Variant

DRAWS = 3000
_PUBLISHED, _TEXT, _CORRECTED = (owls.VARIANTS[name] for name in ("published", "text", "corrected"))
TRIED = {
    "corrected": _CORRECTED,
    "adults as in the code": replace(_CORRECTED, adult_survival=_PUBLISHED.adult_survival),
    "juveniles as in the code": replace(_CORRECTED, juvenile_survival=_PUBLISHED.juvenile_survival),
    "first year as in the code": replace(_CORRECTED, first_year=_PUBLISHED.first_year),
    "published (all three)": _PUBLISHED,
    "text (juveniles as printed)": _TEXT,
}


def fit(
    settings: Settings, variant: str | Variant, priors: owls.Priors | None = None
) -> melding.Fit:
    """The log-pooled meld, which is the joint model's posterior. It is long enough for means."""
    shorter = settings if settings.quick else replace(settings, draws=settings.draws or DRAWS)
    return owls.run(shorter, variant, only=["meld_log"], priors=priors or owls.Priors())["meld_log"]


def fits(settings: Settings) -> dict[str, melding.Fit]:
    return {name: fit(settings, variant) for name, variant in TRIED.items()}


def table(found: dict[str, melding.Fit]) -> pd.DataFrame:
    """The posterior mean and sd of each vital rate."""
    rows = {
        name: {
            f"{rate}: {label}": statistic
            for rate, draws in vital_rates(fit).items()
            for label, statistic in (("mean", draws.mean()), ("sd", draws.std()))
        }
        for name, fit in found.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")
