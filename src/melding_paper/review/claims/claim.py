"""A claim, and the rules that give it a status."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

STATUSES = ("reproduced", "differs", "failed", "not checked")
COLUMNS = ["claim", "source", "published", "ours", "tolerance", "status"]


@dataclass(frozen=True)
class Claim:
    """A claim starts as not checked. It reproduces when ours is within tolerance of theirs."""

    claim: str
    source: str
    published: float | str
    tolerance: float | str = ""
    ours: float | str = ""
    status: str = "not checked"
    note: str = ""
    detail: bool = False  # One of many like it, which summaries leave out.

    def skip(self, reason: str) -> "Claim":
        return replace(self, status="not checked", note=reason, ours=f"not run: {reason}")

    def judge(self, ours: float | str, holds: bool) -> "Claim":
        return replace(self, ours=ours, status="reproduced" if holds else "failed")

    def measure(self, ours: float, noise: float = 0.0) -> "Claim":
        """`noise` is a quick run's Monte Carlo error. A miss within four of it decides nothing."""
        excess = abs(ours - float(self.published)) - float(self.tolerance)
        if 0 < excess < 4 * noise:
            return replace(self, ours=ours, note="a quick run has too few draws to decide")
        return self.judge(ours, excess <= 0)

    def unless(self, as_explained: bool, explanation: str) -> "Claim":
        """A failure is a known difference only if it is the very one that we can explain."""
        known = self.status == "failed" and as_explained
        return replace(self, status="differs", note=explanation) if known else self


def quantile_noise(quantile: float, ess: float) -> float:
    """A quantile's standard error in posterior sds, if its density is half a normal's."""
    return 2 * np.sqrt(quantile * (1 - quantile) / ess) / stats.norm.pdf(stats.norm.ppf(quantile))


@dataclass(frozen=True)
class Ledger:
    sections: dict[str, list[Claim]]
    origins: list[str]

    @property
    def claims(self) -> list[Claim]:
        return [claim for claims in self.sections.values() for claim in claims]

    def count(self, status: str) -> int:
        return sum(claim.status == status for claim in self.claims)

    def tally(self) -> str:
        counts = ", ".join(f"{self.count(status)} {status}" for status in STATUSES)
        return f"{len(self.claims)} claims: {counts}."

    def table(
        self, section: str | None = None, *, detail: bool | None = None, notes: bool = False
    ) -> pd.DataFrame:
        claims = self.sections[section] if section else self.claims
        rows = [asdict(claim) for claim in claims if detail in (None, claim.detail)]
        table = pd.DataFrame(rows, columns=COLUMNS + ["note"] * notes, dtype=object)
        return table.map(lambda value: f"{value:.4g}" if isinstance(value, float) else value)
