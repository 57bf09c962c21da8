"""The commands' arguments."""

import argparse
import re
from dataclasses import fields
from pathlib import Path
from typing import NoReturn

from melding_paper.common.choices import AUDITS, ENGINES, HAZARDS, RECORDS, STUDIES, VARIANTS
from melding_paper.common.selection_rules import Rules


class BadArguments(Exception):
    """The message may quote a database address, password and all."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        start, found, strays = message.partition("unrecognized arguments: ")
        if found:  # A stray word may be a password, or the rest of an address.
            message = (
                start
                + found
                + " ".join(
                    word if re.fullmatch(r"--[a-z-]+", word) else "..." for word in strays.split()
                )
            )
        raise BadArguments(f"{self.prog}: {message}")


def _at_least(least: int) -> "type[int]":
    def whole_number(text: str) -> int:
        if not text.isdecimal() or len(text) > 40 or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"expected a whole number of at least {least}; found {text!r}"
            )
        return int(text)

    return whole_number  # type: ignore[return-value]


def _folder(text: str) -> Path:
    if "://" in text:
        raise argparse.ArgumentTypeError("expected a folder; found an address")
    return Path(text)


def _prior(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float({"true": "1", "false": "0"}.get(value.lower(), value))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER; found {text!r}") from None


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="melding",
        description="A replication of Manderson & Goudie, 'Combining chains of Bayesian models "
        "with Markov melding'.",
        epilog="Exit status: 0 done, 1 a check failed, 2 bad input.",
    )
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_data_options(sub: argparse.ArgumentParser) -> None:
        # These may stand before or after the command, so neither place sets a default.
        unset = argparse.SUPPRESS
        sub.add_argument(
            "--data",
            type=_folder,
            metavar="DIR",
            default=unset,
            help="a folder that holds any of owls/, hoopoe/ and mimic-iii-demo/ [MELDING_DATA]",
        )
        sub.add_argument(
            "--offline",
            action="store_true",
            default=unset,
            help="forbid downloads [MELDING_OFFLINE=1]",
        )

    def command(
        name: str, purpose: str, out: str | None, *, samples: bool = True
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_data_options(sub)
        if out:
            sub.add_argument(
                "--out", type=_folder, metavar="DIR", help=f"where to write (default: {out})"
            )
        if samples:
            sub.add_argument("--quick", action="store_true", help="fewer draws, for a first look")
            sub.add_argument(
                "--workers",
                type=_at_least(1),
                metavar="N",
                help="local processes (default: one for each core)",
            )
        return sub

    add_data_options(top)
    book = command("book", "run every analysis and render the report", "_build")
    run = command("run", "run one study and write its results", "results/STUDY")
    cohort = command("cohort", "select ICU stays from MIMIC-III's tables", "cohort", samples=False)
    verify = command("verify", "check the paper's claims and write claims.csv", "results/verify")
    audit = command(
        "audit",
        "study the ICU analysis on simulated cohorts; it resumes if stopped",
        "results/audit",
    )
    record = command("record", "remake a run that the book shows as recorded", "results/recorded")
    record.add_argument("name", choices=RECORDS)
    article = command("article", "write the report as a PDF", "_build")
    command("doctor", "report what is installed, and the fix for what is not", None, samples=False)

    for sub in (book, article, run, cohort, verify):
        sub.add_argument(
            "--mimic",
            metavar="DIR|URL",
            help=(
                "MIMIC-III as a folder or postgresql://... [MELDING_MIMIC]; without it the ICU "
                "cohort is simulated"
            ),
        )
        sub.add_argument(
            "--drop-unfittable",
            action="store_true",
            help="leave out, and list, ICU stays that cannot be fitted [MELDING_DROP_UNFITTABLE=1]",
        )
    for sub in (run, cohort):
        sub.add_argument(
            "--variant",
            choices=VARIANTS,
            help="default: published for owls, corrected for icu; "
            "neutral and recommended are for icu alone",
        )
    for name, least, meaning in (
        ("draws", 20, "draws that each chain keeps"),
        ("warmup", 0, "tuning sweeps before those"),
        ("thin", 1, "sweeps for each draw"),
    ):
        run.add_argument(f"--{name}", type=_at_least(least), metavar="N", help=meaning)
    for sub in (run, verify, audit, record):
        sub.add_argument("--seed", type=_at_least(0), default=1, metavar="N", help="default: 1")
    for sub in (run, audit):
        sub.add_argument(
            "--dask",
            metavar="ADDRESS|local",
            help="run tasks on a Dask scheduler, or on a new local cluster",
        )
    run.add_argument("study", choices=STUDIES)
    run.add_argument(
        "--only", action="append", metavar="POSTERIOR", help="just this posterior; may be repeated"
    )
    run.add_argument(
        "--prior",
        action="append",
        type=_prior,
        metavar="NAME=X",
        help="owls and icu: change this prior and no other; may be repeated",
    )
    run.add_argument("--engine", choices=ENGINES, help="default: python")
    run.add_argument(
        "--cohort",
        type=_folder,
        metavar="DIR",
        help="icu: a folder with pf.csv, fluids.csv and baseline.csv",
    )
    run.add_argument(
        "--hazard", choices=HAZARDS, help="icu: the baseline hazard (default: weibull)"
    )
    run.add_argument(
        "--first-year-bound",
        type=_at_least(1),
        metavar="N",
        help="owls: the top of each uniform prior on the first-year population (default: 50)",
    )
    audit.add_argument(
        "--study",
        choices=AUDITS,
        default=AUDITS[0],
        help="switches (the default): each difference between the paper's code and text; doubt: "
        "the pools against simpler fits; bands: the survival bands alone; units: the unit of time; "
        "calibration: the samplers; hazard: a piecewise one; prediction and retest: what the real "
        "cohort would give; candidates and recommended: the choice of our advice, and its test",
    )
    audit.add_argument(
        "--cohorts", type=_at_least(2), metavar="N", help="for each case (default: as recorded)"
    )
    cohort.add_argument(
        "--no-selection", action="store_true", help="keep every stay that has an arterial P/F value"
    )
    for rule in fields(Rules):
        kind = _at_least(0) if rule.type is int else float
        for sub, prefix in ((cohort, ""), (run, "icu: ")):
            sub.add_argument(
                "--" + rule.name.replace("_", "-"),
                type=kind,
                metavar="X",
                help=f"{prefix}{rule.metadata['help']} (default: {rule.default:g})",
            )
    return top
