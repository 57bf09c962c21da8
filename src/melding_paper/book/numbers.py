"""How prose writes a number."""

import re

import pandas as pd


def with_minus_signs(text: str) -> str:
    return re.sub(r"(?<![\w-])-(?=\d)", "−", text)


def signed(value: float, digits: int = 2) -> str:
    text = with_minus_signs(f"{value:+.{digits}f}")
    return text if round(value, digits) else text[1:]


def share(value: float) -> str:
    """To the nearest half of a per cent, which is exact for 200 cohorts."""
    return f"{round(200 * value) / 2:g}%"


def share_range(shares: pd.Series) -> str:
    return f"{share(shares.min())} to {share(shares.max())}"
