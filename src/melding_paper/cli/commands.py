"""What each command does. Each returns its exit status."""

import os
import sys
import tempfile
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from melding import MeldingError
from melding.toolkit import cores, listed
from melding_paper.common import cache
from melding_paper.common.addresses import without_addresses
from melding_paper.common.output import PRIVATE_NOTE, Output
from melding_paper.common.selection_rules import Rules
from melding_paper.common.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from melding_paper.common.results import Run

    RunAndFigures = tuple[Run, dict[str, Figure]]

# The options of `melding run` that only some studies have.
STUDY_OPTIONS = {
    "variant": ("owls", "icu"),
    "engine": ("owls", "icu"),
    "prior": ("owls", "icu"),
    "only": ("owls", "icu", "hoopoe", "long-chain"),
    "cohort": ("icu",),
    "mimic": ("icu",),
    "hazard": ("icu",),
    "first_year_bound": ("owls",),
    "drop_unfittable": ("icu",),
    **dict.fromkeys((rule.name for rule in fields(Rules)), ("icu",)),
    **dict.fromkeys(("draws", "warmup", "thin"), ("owls", "icu", "hoopoe", "long-chain")),
}


def execute(options: Namespace) -> int:
    given = {field.name: getattr(options, field.name, None) for field in fields(Settings)}
    settings = Settings(**{k: v for k, v in given.items() if v is not None and v is not False})
    command = {
        "book": book,
        "run": run,
        "cohort": cohort,
        "verify": verify,
        "audit": audit,
        "record": record,
        "article": article,
        "doctor": doctor,
    }
    # `doctor` only looks.
    limit = nullcontext() if options.command == "doctor" else cache.bounded()
    with limit, _cluster(getattr(options, "dask", None), settings.workers) as workers:
        return command[options.command](options, replace(settings, workers=workers))


@contextmanager
def _cluster(address: str | None, workers: int | None) -> Iterator[Any]:
    if address is None:
        yield workers or cores()  # Every study is long enough to repay starting them.
        return
    from distributed import Client, LocalCluster

    if address == "local":
        loopback: dict[str, Any] = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "threads_per_worker": 1,
        }
        with (
            LocalCluster(n_workers=workers, memory_limit=0, silence_logs=50, **loopback) as cluster,
            Client(cluster) as client,
        ):
            yield client
        return
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError, TypeError) as error:
        raise MeldingError(f"--dask: expected a Dask scheduler at {address}; {error}") from None
    with client:
        yield client


def _folder(out: Path | None, default: str) -> Path:
    """The output folder, after checking that it can be written, before any slow work."""
    folder = out or Path(default)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise MeldingError(
            f"{folder}: expected a folder that can be written; {error.strerror}"
        ) from None
    return folder


def _show(table: pd.DataFrame, **options: Any) -> None:
    print(table.to_string(float_format="{:.3f}".format, **options), flush=True)


def run(options: Namespace, settings: Settings) -> int:
    for option, studies in STUDY_OPTIONS.items():
        given = getattr(options, option)
        if given is not None and given is not False and options.study not in studies:
            flag = "--" + option.replace("_", "-")
            raise MeldingError(
                f"{flag}: expected the study {' or '.join(studies)}; found {options.study}"
            )
    out = _folder(options.out, f"results/{options.study}")
    Output(out).check(["run.json", "pools.csv" if options.study == "pooling" else "summary.csv"])
    only = options.only and [name for names in options.only for name in names.split(",")]
    runners = {
        "pooling": _pooling,
        "owls": _owls,
        "icu": _icu,
        "hoopoe": _hoopoe,
        "long-chain": _long_chain,
    }
    result, figures = runners[options.study](options, settings, only)
    result.write(out, figures)
    if result.posteriors:
        _show(result.convergence())
    for warning in result.warnings():
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Wrote {out}" + (", from SIMULATED DATA." if result.simulated else "."))
    if result.is_private:
        print(PRIVATE_NOTE)
    return 0


def _pooling(options: Namespace, settings: Settings, only: list[str] | None) -> "RunAndFigures":
    from melding_paper.studies import pooling

    result = pooling.run(settings)
    print("Study: pooling, which has no variants.")
    _show(result.tables["pools"], index=False)
    return result, {"pooled-priors": pooling.contours()}


def _priors(options: Namespace, kind: Any) -> Any:
    """A study's `Priors`, with the fields that --prior set."""
    from melding_paper.common.results import chosen

    given = dict(options.prior or ())
    if len(given) < len(options.prior or ()):
        raise MeldingError("--prior: expected each name once; found one twice")
    chosen("--prior", given, [field.name for field in fields(kind)])
    return kind(**given)


def _owls(options: Namespace, settings: Settings, only: list[str] | None) -> "RunAndFigures":
    from melding_paper.common import published
    from melding_paper.studies import owls
    from melding_paper.studies.owls import figures

    data, variant = owls.load(settings), options.variant or "published"
    priors, engine = _priors(options, owls.Priors), options.engine or "python"
    print(f"Study: owls. Variant: {variant}.\n{data.origin}", flush=True)
    bound = {"first_year_bound": options.first_year_bound} if options.first_year_bound else {}
    result = owls.run(
        settings, variant, only=only, engine=engine, data=data, priors=priors, **bound
    )
    if priors != owls.Priors():
        print(result.notes[-1])
    elif data.is_the_papers and variant == "published":
        within = published.compare(published.table("owls"), result.summary()).within
        print(f"{within.sum()} of {len(within)} published values are within tolerance.")
    return result, figures.for_run(result, data)


def _rule_changes(options: Namespace) -> dict[str, Any]:
    given = {rule.name: getattr(options, rule.name) for rule in fields(Rules)}
    return {name: value for name, value in given.items() if value is not None}


def _icu(options: Namespace, settings: Settings, only: list[str] | None) -> "RunAndFigures":
    from melding_paper.studies import icu
    from melding_paper.studies.icu import figures
    from melding_paper.studies.icu.extract import require_stays

    if options.cohort and options.mimic:
        raise MeldingError("expected --cohort or --mimic; found both")
    if options.cohort and _rule_changes(options):
        raise MeldingError("expected --cohort or selection rules; found both")
    variant, priors = options.variant or "corrected", _priors(options, icu.Priors)
    print(f"Study: icu. Variant: {variant}.", flush=True)
    if options.cohort:
        given = icu.Cohort.read(options.cohort, complete=not settings.drop_unfittable)
    else:
        rules = Rules(**_rule_changes(options))
        given = require_stays(icu.load(settings, icu.VARIANTS[variant], rules), rules)
    # Find out now, and not after sampling, if the results cannot be written.
    Output(options.out or Path("results/icu"), private=not given.simulated).check(
        ["run.json", "summary.csv"]
    )
    analysis = icu.Analysis(
        given, variant, settings, options.engine or "python", priors, options.hazard
    )
    print(*analysis.notes, sep="\n", flush=True)
    result = analysis.run(only)
    if any(name.startswith(("poe", "log")) and name != "log_half" for name in result.posteriors):
        print("The paper's pools depend on the unit of time. The posterior 'dictatorial' does not.")
    if "envelope" in result.tables:
        print(
            "The envelope of the two splines' 95% intervals runs from `lower` to `upper`.",
            "Alpha is the log hazard ratio for each litre a day of fluid.",
            "Survival is the probability of no respiratory failure.",
            sep="\n",
        )
        columns = ["quantity", "lower", "upper", "flexible_mean", "stiff_mean"]
        _show(result.tables["envelope"][columns], index=False)
    return result, figures.for_run(analysis, result)


def _hoopoe(options: Namespace, settings: Settings, only: list[str] | None) -> "RunAndFigures":
    from melding_paper.studies import hoopoe

    print(f"Study: hoopoe, which has no variants.\n{hoopoe.load(settings).origin}", flush=True)
    result = hoopoe.run(settings, only)
    if "meld" in result.posteriors:
        worst = hoopoe.against_the_book(result.posteriors["meld"].summary).distance.abs().max()
        print(f"The twelve published means are all within {worst:.2f} sds of the meld's.")
    return result, {"comparison": hoopoe.comparison(result.summary())}


def _long_chain(options: Namespace, settings: Settings, only: list[str] | None) -> "RunAndFigures":
    from melding_paper.studies.long_chain import figures, study

    print(f"Study: long-chain, which has no variants.\n{study.NOTE}", flush=True)
    result = study.run(settings, only)
    return result, figures.for_run(result, settings)


def cohort(options: Namespace, settings: Settings) -> int:
    from melding_paper.studies import icu
    from melding_paper.studies.icu import quality, stay_figures
    from melding_paper.studies.icu.extract import require_stays

    changes = _rule_changes(options)
    if options.no_selection and changes:
        raise MeldingError("expected --no-selection or selection rules; found both")
    out, variant = _folder(options.out, "cohort"), icu.VARIANTS[options.variant or "corrected"]
    rules = None if options.no_selection else Rules(**changes)
    source = settings.mimic
    selected = icu.extract(source, variant, rules) if source else icu.load(settings, variant, rules)
    print(f"Variant: {variant.name}.\n{selected.origin}")
    if settings.drop_unfittable and len(selected):
        selected, dropped = selected.without_unfittable(variant)
        print(*dropped, sep="\n")
    else:
        unfit = [stay.id for stay in selected.every_stay(variant) if stay.problem()]
        if unfit:
            print(f"{len(unfit)} stays cannot be fitted: {listed(unfit)}. See --drop-unfittable.")
    selected.write(out, {"attrition.png": stay_figures.flow_chart(selected)})
    _show(selected.attrition, index=False)
    require_stays(selected, rules)
    for note in (
        *selected.covariates(variant)[1],
        *quality.notes(selected.every_stay(icu.VARIANTS["corrected"])),
    ):
        print(note)
    print(f"Wrote {len(selected.pf)} P/F values in {len(selected)} stays to {out}.")
    if not selected.simulated:
        print(PRIVATE_NOTE)
    return 0


def verify(options: Namespace, settings: Settings) -> int:
    from melding_paper.review import claims

    out = _folder(options.out, "results/verify")
    output = Output(out, private=settings.mimic is not None)
    names = ["claims.csv", "claims-notes.csv", "claims-values.csv"]
    output.check(names)
    ledger = claims.ledger(settings, ours=True)
    tables = ledger.table(), ledger.table(notes=True)[["claim", "status", "note"]], ledger.values()
    output.write(dict(zip(names, tables, strict=True)))
    print(*ledger.origins, sep="\n")
    for claim in ledger.claims:
        if claim.status in ("differs", "failed"):
            found = f"Expected {claim.published}; found {claim.ours}."
            note = claim.note if claim.status == "differs" else found
            print(f"{claim.status}: {claim.source}: {claim.claim} {note}")
    reasons = Counter(claim.note for claim in ledger.claims if claim.status == "not checked")
    for reason, count in reasons.items():
        print(f"not checked ({count}): {reason}")
    if output.private:
        print(PRIVATE_NOTE)
    print(f"Wrote {out / 'claims.csv'}.\n{ledger.tally()}")
    return int(ledger.count("failed") > 0)


def audit(options: Namespace, settings: Settings) -> int:
    from melding_paper.review.audit import recording

    study = recording.study_named(options.study)
    out = _folder(options.out, "results/audit")
    Output(out).check([f"{study.NAME}.json", f"{study.NAME}-cohorts.csv"])
    print("SIMULATED DATA: every cohort here comes from our simulator.", flush=True)
    cohorts = options.cohorts or (study.FEWEST if settings.quick else study.COHORTS)
    _show(recording.write(study, cohorts, settings, out)[study.SHOWN], index=False)
    print(f"Wrote {out}.")
    return 0


def book(options: Namespace, settings: Settings) -> int:
    from melding_paper.book.build import build

    return build(_folder(options.out, "_build"), settings)


def article(options: Namespace, settings: Settings) -> int:
    from melding_paper.book.article import write

    print(f"Wrote {write(_folder(options.out, '_build'), settings)}")
    return 0


def record(options: Namespace, settings: Settings) -> int:
    from melding_paper.review import records

    out = _folder(options.out, "results/recorded")
    Output(out).check([f"{options.name}.json"])
    for warning in records.write(options.name, settings, out).about.get("warnings", ()):
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Wrote {out}.")
    return 0


def doctor(options: Namespace, settings: Settings) -> int:
    from .doctor import report

    print(without_addresses("\n".join(report(settings)), [os.environ.get("MELDING_DATA", "")]))
    return 0
