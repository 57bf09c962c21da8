"""The words that a reader sees in place of the names that code and files use."""

import re

from melding_paper.review.audit.figures import FITS
from melding_paper.studies import hoopoe
from melding_paper.studies.icu import figures as icu_figures
from melding_paper.studies.owls import figures as owl_figures

_ICU = icu_figures.OTHER_LABELS | icu_figures.LABELS
POSTERIORS = owl_figures.LABELS | {name: label for name, (label, _) in _ICU.items()}
HEADINGS = {
    "mean": "Mean",
    "sd": "SD",
    "q0.025": "2.5%",
    "q0.975": "97.5%",
    "mcse_mean": "Monte Carlo error",
    "ess_bulk": "Effective sample size",
    "r_hat": "R-hat",
    "neighbour": "Draws from",
    "submodel": "Submodel",
    "acceptance": "Acceptance rate",
    "stored": "Stored draws",
    "distinct": "Distinct values used",
    "weight_ess": "ESS of the weights",
    "effective": "ESS of the stored draws",
    "pareto_k": "Pareto k",
    "posterior": "Fit",
}
_FITS = {name: label for name, (label, _) in FITS.items()}
_COVARIATES = {
    "bun": "urea nitrogen",
    "wbc": "white cells",
    "ptt": "partial thromboplastin time",
    "pt": "prothrombin time",
    "inr": "INR",
}
_GREEK = {"alpha": "α", "theta": "θ", "gamma": "γ", "rho": "ρ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def heading(name: object) -> str:
    text = HEADINGS.get(str(name)) or plain(str(name))
    return text[:1].upper() + text[1:] if text[:1].isascii() else text


def plain(text: str) -> str:
    """A cell or a message, with the names of posteriors and parameters spelt out."""
    found = (_FITS | POSTERIORS | hoopoe.LABELS | _GREEK).get(text)
    if found:
        return found
    names = "|".join(POSTERIORS)
    # Short names are also ordinary words, so they count only in a list before a colon.
    text = re.sub(
        rf"\b({names})\b(?=(?:, (?:{names}))*:)|\b(?=\w*_)({names})\b",
        lambda match: f"‘{POSTERIORS[match[0]]}’",
        text,
    )
    return re.sub(
        r"\b(alpha|theta)_(\d+)\b", lambda m: _GREEK[m[1]] + m[2].translate(_SUBSCRIPTS), text
    )


def covariate(name: str) -> str:
    return _COVARIATES.get(name, name.replace("_", " "))
