"""The library's one exception and one warning."""

from collections.abc import Iterable


class MeldingError(ValueError):
    """A model, setting or file that cannot be used. The message names the cause."""


class MeldingWarning(UserWarning):
    """A result that should not be trusted yet. The message says what to do."""


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short when there are many."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more or "none"
