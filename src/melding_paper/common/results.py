"""A study's results, and the files that `melding run` makes of them.

A `Posterior` is one fit, with its summary, its engines and its warnings. A `Run` is all that one
study produced: its posteriors by name, any other tables, and the record of how they were made.
docs/files.md describes the files.
"""

import platform
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import melding
from melding import MeldingError
from melding.toolkit import Advice, listed
from melding_paper.common import cache
from melding_paper.common.output import Content, Output

FORMAT = 1
Variant = TypeVar("Variant")
Pool: TypeAlias = (
    melding.LogPool
    | melding.ProductOfExperts
    | melding.LinearPool
    | melding.PartialDictatorialPool
    | melding.CompleteDictatorialPool
)


@dataclass
class Posterior:
    fit: melding.Fit
    summary: pd.DataFrame
    engines: dict[str, str]  # By submodel.
    warnings: list[str]

    @property
    def seconds(self) -> float:
        return float(self.fit.attrs["seconds"])

    def after(self, *earlier: Any) -> "Posterior":
        """Count the time and the engines of stages that were run separately."""
        self.fit.attrs["seconds"] += sum(stage.seconds for stage in earlier)
        for stage in earlier:
            self.engines |= stage.engines
            self.warnings += stage.warnings
        return self


def _for_commands(advice: Advice) -> str:
    """The library's advice, in terms of the options that `melding run` has."""
    if advice.value:
        return f"Use --{advice.setting} {advice.value}."
    return f"Raise --{advice.setting}."


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the library's warnings, so that a cached result can repeat them."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", melding.MeldingWarning)
        yield messages
    for warning in caught:
        if isinstance(warning.message, melding.MeldingWarning):
            concern = warning.message.concern
            messages.append(concern.worded(_for_commands) if concern else str(warning.message))
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )


def sample(
    chain: melding.Chain,
    pool: Pool | None = None,
    *,
    summarise: Sequence[str] | None = None,
    relabel: Callable[[str], str] = str,
    **options: Any,
) -> Posterior:
    """`melding.sample` with its stages cached, and all that a report needs of the result."""
    with recorded_warnings() as messages:
        fit = melding.sample(chain, pool, **{"cache": cache.folder()} | options)
    engines = {model.name: model.engine for model in chain.submodels}
    summary = fit.summary(summarise, workers=options.get("workers"))
    summary = summary.drop(columns="node", errors="ignore")  # Our programs use the study's names.
    return Posterior(fit, summary.rename(index=relabel), engines, messages)


def chosen(what: str, wanted: Collection[str] | None, known: Collection[str]) -> list[str]:
    """The wanted names in their usual order, or all of them."""
    unknown = set(wanted or ()) - set(known)
    if unknown:
        raise MeldingError(
            f"expected {what} to be one of {listed(known, 30)}; found {listed(sorted(unknown))}"
        )
    return [name for name in known if not wanted or name in wanted]


def named_variant(variant: str | Variant, known: Mapping[str, Variant]) -> Variant:
    if isinstance(variant, str):
        return known[chosen("the variant", [variant], known)[0]]
    return variant


@dataclass
class Run:
    study: str
    variant: str | None
    seed: int
    simulated: bool
    inputs: Mapping[str, str] = field(default_factory=dict)
    posteriors: dict[str, Posterior] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    engine_versions: Mapping[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, posterior: str) -> melding.Fit:
        return self.posteriors[posterior].fit

    def summary(self) -> pd.DataFrame:
        parts = {name: posterior.summary for name, posterior in self.posteriors.items()}
        return pd.concat(parts, names=["posterior", "parameter"])

    def convergence(self) -> pd.DataFrame:
        """For each posterior, its worst parameter."""
        groups = self.summary().groupby("posterior", sort=False)
        table = groups.agg({"r_hat": "max", "ess_bulk": "min", "ess_tail": "min"})
        table["seconds"] = [self.posteriors[name].seconds for name in table.index]
        return table.set_axis(
            ["largest R-hat", "least bulk ESS", "least tail ESS", "seconds"], axis=1
        )

    def warnings(self) -> list[str]:
        """Each warning once, after the posteriors that it concerns."""
        concerned: dict[str, list[str]] = {}
        for name, posterior in self.posteriors.items():
            for text in posterior.warnings:
                concerned.setdefault(text, []).append(name)
        return [f"{', '.join(names)}: {text}" for text, names in concerned.items()]

    def record(self) -> dict[str, Any]:
        used: dict[str, dict[str, None]] = {}
        for posterior in self.posteriors.values():
            for submodel, engine in posterior.engines.items():
                used.setdefault(submodel, {})[engine] = None
        return {
            "format": FORMAT,
            "study": self.study,
            "variant": self.variant,
            "seed": self.seed,
            "data": "simulated" if self.simulated else "real",
            "inputs": dict(self.inputs),
            "options": dict(self.options),
            "versions": {
                "python": platform.python_version(),
                **cache.versions(),
                **self.engine_versions,
            },
            "engines": {submodel: "+".join(engines) for submodel, engines in used.items()},
            "engines_by_posterior": {name: p.engines for name, p in self.posteriors.items()},
            "seconds": {name: round(p.seconds, 4) for name, p in self.posteriors.items()},
            "notes": self.notes,
            "warnings": self.warnings(),
        }

    @property
    def is_private(self) -> bool:
        return self.study == "icu" and not self.simulated

    def write(self, out: Path, figures: Mapping[str, Figure]) -> None:
        """`run.json` goes first and returns last, to mark a whole run."""
        files: dict[str, Content] = {f"{name}.csv": table for name, table in self.tables.items()}
        if self.posteriors:
            files["summary.csv"] = self.summary().reset_index()
        for name, posterior in self.posteriors.items():
            posterior.fit.attrs["data"] = "simulated" if self.simulated else "real"
            files[f"{name}.nc"] = posterior.fit
        files |= {f"{name}.png": figure for name, figure in figures.items()}
        Output(out, self.is_private).write(files | {"run.json": self.record()}, remove=["run.json"])


def changed_priors(variant: str, usual: Mapping[str, float], now: Mapping[str, float]) -> list[str]:
    """A note, unless the priors are the variant's own."""
    changes = [f"{name} = {value:g}" for name, value in now.items() if value != usual[name]]
    return [f"Changed from the '{variant}' variant: {', '.join(changes)}."] if changes else []


def require_positive(priors: object, but: Collection[str] = ()) -> None:
    """Every number of a record of priors is finite, and all `but` a few are positive."""
    for name, value in vars(priors).items():
        if not (np.isfinite(value) and (value > 0 or name in but)):
            kind = "a finite" if name in but else "a positive"
            raise MeldingError(f"the prior's {name}: expected {kind} number; found {value}")
