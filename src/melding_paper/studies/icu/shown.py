"""The analyses that the book shows. Real stays get the paper's own variant first."""

from dataclasses import replace

import pandas as pd

from melding import MeldingError
from melding_paper.common.results import Run
from melding_paper.common.settings import Settings

from .extract import load
from .priors import Priors
from .study import Analysis
from .variants import VARIANTS

DRAWS = 15_000  # Enough for the rarest outcome of any simulated stay to converge.
COMPARED = ("poe", "fixed_both", "dictatorial")
SHOWN = (*COMPARED, "dictatorial_stiff")


def variants(settings: Settings) -> tuple[str, ...]:
    if load(settings).simulated:
        return "corrected", "recommended"
    return "published", "corrected", "recommended", "text"


def analysis(
    settings: Settings | None = None, priors: Priors | None = None, variant: str | None = None
) -> Analysis:
    settings = settings or Settings()
    if not (settings.quick or settings.mimic):
        settings = replace(settings, draws=settings.draws or DRAWS)
    return Analysis(variant=variant or variants(settings)[0], settings=settings, priors=priors)


def runs(settings: Settings, priors: Priors | None = None) -> dict[str, Run | MeldingError]:
    """Every posterior of the first variant, and the main ones of each other one that can be fitted.

    `priors` replace those of the first.
    """
    first, *others = variants(settings)
    found: dict[str, Run | MeldingError] = {first: analysis(settings, priors).run()}
    for name in others:
        try:
            found[name] = analysis(settings, variant=name).run(VARIANTS[name].only or COMPARED)
        except MeldingError as error:  # Each variant selects its own stays.
            found[name] = error
    return found


def alphas(found: dict[str, Run | MeldingError]) -> pd.DataFrame:
    summaries = {  # Each variant selects its own stays, so their number is shown.
        (name, run.options["stays"]): run.summary()
        for name, run in found.items()
        if isinstance(run, Run)
    }
    table = pd.concat(summaries, names=["variant", "stays"])
    table = table.query("parameter == 'alpha' and posterior in @SHOWN").droplevel("parameter")
    return table[["mean", "sd", "q0.025", "q0.975"]]
