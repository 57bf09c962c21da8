"""The hoopoe population model of Schaub & Kéry (2022, section 9.2), with 62 shared rates."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import melding
from melding import MeldingError
from melding.engines import Jags, Nimble
from melding.toolkit import Array, read_r, write_text
from melding_paper.common import cache, downloads, published, results, style
from melding_paper.common.compendium import ROOT
from melding_paper.common.results import Run
from melding_paper.common.settings import Settings

from . import engine_choice, engine_comparison

SURVIVAL, PRODUCTIVITY = ("logit.sJ", "logit.sA"), ("log.f1", "log.f2")
OWN = {
    "recapture": ("mean.sJ", "mean.sA", "sd.sJ", "sd.sA", "p", "pJ"),
    "counts": ("mean.w", "sd.w", "sd.count", "N"),
    "productivity": ("mean.f1", "mean.f2", "sd.f1", "sd.f2"),
}
LABELS = {
    "mean_sJ": "Mean juvenile survival",
    "mean_sA": "Mean adult survival",
    "mean_w": "Mean immigration rate",
    "mean_f1": "Mean brood, first-year females",
    "mean_f2": "Mean brood, older females",
    "p": "Recapture, after the first year",
    "pJ": "Recapture, in the first year",
    "sd_sJ": "Yearly sd of juvenile survival",
    "sd_sA": "Yearly sd of adult survival",
    "sd_w": "Yearly sd of immigration",
    "sd_f1": "Yearly sd of first-year broods",
    "sd_f2": "Yearly sd of older broods",
}
POSTERIORS = ("meld", "joint", "meld_tight_immigration")
POOL = melding.CompleteDictatorialPool("recapture", "productivity")
MOST_AT_FIRST, TIGHT_IMMIGRATION = 50, 0.25


@dataclass(frozen=True)
class HoopoeData:
    by_submodel: dict[str, dict[str, Any]]  # Under the names that the BUGS files use.
    hashes: dict[str, str]
    origin: str


def load(settings: Settings) -> HoopoeData:
    folder, how = downloads.find("hoopoe", settings)
    if not folder:
        raise MeldingError(f"the hoopoe data are not here and {how}; see data-raw/README.md")
    path = folder / "hoopoe.rda"
    found = read_r(path)
    try:
        birds = found["hoopoe"]
        juvenile, adult = m_arrays(np.asarray(birds["ch"]), np.asarray(birds["age"]) == 1)
        count = np.asarray(birds["count"])
        broods = {name: np.asarray(birds["reproAgg"][name]) for name in ("B1", "B2", "J1", "J2")}
    except (LookupError, TypeError, ValueError):
        raise MeldingError(
            f"{path}: expected a list hoopoe of ch, age, count and reproAgg"
        ) from None
    recapture = {"occasions": len(adult), "m.J": juvenile, "m.A": adult}
    data = {
        "recapture": recapture | {"released.J": juvenile.sum(1), "released.A": adult.sum(1)},
        "counts": {"years": len(count), "count": count},
        "productivity": {"years": len(count), **broods},
    }
    return HoopoeData(data, {path.name: cache.file_hash(path)}, f"The hoopoe data are real, {how}.")


def m_arrays(histories: Array, fledgling: Array) -> Array:
    """For juveniles and adults: releases by year, and by year of next capture or else never."""
    years = histories.shape[1]
    table = np.zeros((2, years, years), int)
    for history, young in zip(histories, fledgling, strict=True):
        seen = np.flatnonzero(history)
        for turn, (release, again) in enumerate(zip(seen, [*seen[1:], years], strict=False)):
            table[int(turn > 0 or not young), release, again - 1] += 1
    return table[:, :-1]


def _path(name: str) -> Path:
    return ROOT / "bugs" / f"hoopoe_{name}.bug"


def _links(*nodes: str) -> dict[str, str]:
    return {node: node.replace(".", "_") for node in nodes}


def _count_priors(most_immigration: float) -> dict[str, Any]:
    flat = np.full(MOST_AT_FIRST, 1 / MOST_AT_FIRST)
    return {"flat": flat, "most.immigration": most_immigration}


def chain(data: HoopoeData, most_immigration: float = 3.0) -> melding.Chain:
    """`most_immigration` is the top of the uniform prior on the mean immigration rate."""
    given = data.by_submodel
    ends = [
        Jags(name, _path(name), given[name], links=_links(*links, *OWN[name]), thin=2)
        for name, links in (("recapture", SURVIVAL), ("productivity", PRODUCTIVITY))
    ]
    counts = Nimble(
        "counts",
        _path("counts"),
        given["counts"] | _count_priors(most_immigration),
        links=_links(*SURVIVAL, *PRODUCTIVITY, *OWN["counts"]),
        thin=2,
    )
    return melding.Chain(ends[0], counts, ends[1])


def joint(data: HoopoeData, engine: type[Jags | Nimble] = Jags) -> Jags | Nimble:
    """The three files as one."""
    texts = [_path(name).read_text(encoding="utf-8") for name in OWN]
    body = "".join(text[text.index("model {") + 7 : text.rindex("}")] for text in texts)
    path = cache.folder() / "hoopoe_joint.bug"
    write_text(path, "model {" + body + "}")
    given = {k: v for part in data.by_submodel.values() for k, v in part.items()}
    nodes = *SURVIVAL, *PRODUCTIVITY, *(node for own in OWN.values() for node in own)
    return engine("joint", path, given | _count_priors(3.0), links=_links(*nodes), thin=5)


def options(settings: Settings) -> dict[str, Any]:
    """The arguments of `melding.sample`."""
    length = {"draws": 1000 if settings.quick else 4000} | settings.lengths
    how = {"seed": settings.seed, "workers": settings.workers, "cache": cache.folder()}
    return length | how | {"rescue": False}  # Or else JAGS would sample the joint model.


def run(settings: Settings, only: Collection[str] | None = None) -> Run:
    names = results.chosen("the posterior", only or POSTERIORS[:1], POSTERIORS)
    versions, data = engine_choice.versions(["jags", "nimble"]), load(settings)
    result = Run(
        "hoopoe",
        None,
        settings.seed,
        False,
        data.hashes,
        options={"quick": settings.quick, **settings.lengths},
    )
    result.notes, result.engine_versions = [data.origin], versions
    for name in names:
        most = TIGHT_IMMIGRATION if name.endswith("immigration") else 3.0
        model = melding.Chain(joint(data)) if name == "joint" else chain(data, most)
        result.posteriors[name] = results.sample(model, POOL, **options(settings))
    if "meld" in names:
        result.tables["merges"] = result["meld"].merge_summary()
    return result


def obstacle(settings: Settings) -> str:
    """Why the book cannot run the meld here. Empty if it can."""
    if not {"jags", "nimble"} <= set(engine_comparison.wanted()):
        return "it needs JAGS and NIMBLE, and `MELDING_ENGINES=jags,nimble`"
    folder, reason = downloads.find("hoopoe", settings)
    return "" if folder else f"the hoopoe data are not here and {reason}"


def against_the_book(summary: pd.DataFrame) -> pd.DataFrame:
    """For one posterior's summary: its means, and their distance from the book's in its sds."""
    book = published.table("hoopoe").set_index("parameter")
    table = book.add_prefix("book_").join(summary[["mean", "sd", "mcse_mean"]])
    return table.assign(distance=(table["mean"] - table.book_mean) / table.book_sd)


@style.styled
def comparison(summary: pd.DataFrame) -> Figure:
    """`summary` is that of a run."""
    alt = "Twelve hoopoe parameters, in units of the published sd about the published mean."
    figure = style.canvas(4.2, alt)
    axes = figure.subplots()
    axes.axvspan(-1, 1, color="#f0f0f0", label="Published mean ± 1 sd")
    axes.axvline(0, color=style.GREY, linewidth=0.8)
    looks = {
        "meld": ("Melded", style.BLUE, -0.15),
        "joint": ("Joint model in JAGS", style.ORANGE, 0.15),
    }
    for name, (label, colour, nudge) in looks.items():
        if name in summary.index:
            rows = against_the_book(summary.loc[name]).loc[list(LABELS)]
            heights = np.arange(len(rows)) + nudge
            axes.errorbar(
                rows.distance,
                heights,
                xerr=rows.sd / rows.book_sd,
                fmt="o",
                color=colour,
                markersize=4,
                label=f"{label}: mean ± 1 sd",
            )
    style.label_rows(axes, list(LABELS.values()))
    axes.set_xlabel("Distance from the published mean, in published sds")
    figure.legend(loc="outside lower center", ncols=3)
    return figure
