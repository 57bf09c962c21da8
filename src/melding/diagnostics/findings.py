"""Run checks, and give one warning for each kind of trouble that they find, the root first."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

from melding.errors import Concern, announce

NOT_CHECKED = "not-checked"
MOST_TOLD = 3  # Places with one kind of trouble that a warning describes.

_BAD_MOVES = {"unrepeatable", "gradient", "divergent"}
_BAD_COVER = {"depleted", "poor-fit", "not-normal", "wrong-marginal"}
# Each symptom, roots first, and what explains it when found in the same submodels.
EXPLAINED_BY = {
    "gradient": {"unrepeatable"},
    "divergent": {"unrepeatable", "gradient"},
    "stan-divergent": set(),
    "stan-depth": set(),
    "stan-energy": set(),
    "depleted": _BAD_COVER,
    "few-effective": {*_BAD_MOVES, *_BAD_COVER, "few-effective", "unconverged"},
    "poor-fit": {"few-effective"},
    "not-normal": {"few-effective"},
    "unseen-value": _BAD_COVER,
    "unseen-tail": _BAD_COVER,
    "carried": _BAD_COVER,
    "unmoved": {*_BAD_MOVES, *_BAD_COVER},
    "unconverged": {*_BAD_MOVES, *_BAD_COVER, "few-effective", "unmoved", "unconverged"},
}
# What explains a poor ESS or R-hat may be far milder than it is, so these are never left out.
ALWAYS_TOLD = {"few-effective", "unconverged"}


def attempt(check: Callable[..., Iterable[Concern]], *arguments: Any) -> list[Concern]:
    """What a check finds. Its own failure is a finding too, and never ends a run."""
    try:
        return list(check(*arguments))
    except Exception as error:
        what = check.__name__.removeprefix("check_").replace("_", " ")
        message = f"{what}, as that check raised {type(error).__name__}: {error}"
        return [Concern(NOT_CHECKED, what, " ".join(message.split()))]


def tell(concerns: Iterable[Concern]) -> list[Concern]:
    """Warn of the causes among `concerns`, and return those."""
    distinct = {concern[:2]: concern for concern in reversed(list(concerns))}
    told = _by_kind(_causes(list(distinct.values())[::-1]))
    for concern in told:
        if concern.kind == NOT_CHECKED:
            print(f"Not checked: {concern.message}", file=sys.stderr)
        else:
            announce(concern)
    return told


def _causes(concerns: list[Concern]) -> list[Concern]:
    def order(concern: Concern) -> tuple[int, int]:
        if concern.kind not in EXPLAINED_BY:  # A fault in what the user gave.
            return 0, 0
        return len(concern.scope), list(EXPLAINED_BY).index(concern.kind)

    causes: list[Concern] = []
    effects: list[Concern] = []
    for concern in sorted(concerns, key=order):
        kinds = EXPLAINED_BY.get(concern.kind, ())
        roots = [i for i, c in enumerate(causes) if c.kind in kinds and c.scope <= concern.scope]
        if not roots:
            causes.append(concern)
            continue
        root = causes[roots[0]]
        if root.thin:  # Thinning must be enough for the later stage too.
            causes[roots[0]] = root._replace(thin=max(root.thin, concern.thin))
        if concern.kind in ALWAYS_TOLD:
            remedy = f"This may follow from the warning '{root.kind}', so mend that first."
            remedy = remedy if root.kind != concern.kind else ""
            effects.append(concern._replace(remedy=remedy, thin=0, advice=()))
    return causes + effects


def _by_kind(causes: list[Concern]) -> list[Concern]:
    """Trouble of one kind at several stages makes one warning."""
    groups: dict[object, list[Concern]] = {}
    for concern in causes:
        groups.setdefault(concern.kind if concern.kind in EXPLAINED_BY else concern, []).append(
            concern
        )
    told = []
    for first, *rest in groups.values():
        shown = [first, *rest[1 - MOST_TOLD :]]  # The last is of the whole fit, if any is.
        sentences = [first.message, *(f"Also, {concern.message}" for concern in shown[1:])]
        if len(rest) >= MOST_TOLD:
            sentences.append(f"So it is in {1 + len(rest) - MOST_TOLD} more places.")
        remedy = " ".join(dict.fromkeys(concern.remedy for concern in shown if concern.remedy))
        thin = max(concern.thin for concern in (first, *rest))
        advice = tuple(one for concern in shown for one in concern.advice)
        message = " ".join(sentences)
        told.append(first._replace(message=message, remedy=remedy, thin=thin, advice=advice))
    return told
