"""The library's one exception and one warning, and how a warning travels to the user."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple


class MeldingError(ValueError):
    """A model, setting or file that cannot be used. The message names the cause."""


class MeldingWarning(UserWarning):
    """A result that should not be trusted yet. The message says what to do."""

    concern: "Concern | None" = None


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short when there are many."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more or "none"


def check_dict(given: object, what: str) -> None:
    if not hasattr(given, "items"):
        raise MeldingError(f"{what} must be a dict, by name; found {type(given).__name__}")


def check_name(name: object) -> None:
    if not isinstance(name, str):
        raise MeldingError(
            f"a submodel's name comes first, and is text; found {type(name).__name__}"
        )


class Advice(NamedTuple):
    """A remedy that needs other arguments for `sample`, or other submodels.

    A caller who can change only the length of the run should raise `setting`, to `value` if known.
    """

    text: str
    setting: str = "draws"
    value: int = 0


class Concern(NamedTuple):
    """A warning on its way from wherever it arose, perhaps on another machine."""

    kind: str  # Its name in the manual's table of warnings.
    subject: str  # Every chain may raise it, and the user hears it once for each subject.
    message: str
    remedy: str = ""
    scope: frozenset[int] = frozenset()  # The positions of the submodels whose fault it may be.
    thin: int = 0  # If thinning would mend it, how much.
    advice: tuple[Advice, ...] = ()

    def __str__(self) -> str:
        return self.worded(lambda advice: advice.text)

    def worded(self, advise: Callable[[Advice], str]) -> str:
        """The whole warning, with its advice in the caller's words."""
        thinning = [Advice(f"Use thin={self.thin}.", "thin", self.thin)] if self.thin else []
        advice = dict.fromkeys(map(advise, [*thinning, *self.advice]))
        sentences = self.message[0].upper() + self.message[1:], *advice, self.remedy
        return f"{' '.join(filter(None, sentences))} [{self.kind}]"


def announce(concern: Concern) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and Path(__file__).parent in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warning = MeldingWarning(str(concern))
    warning.concern = concern
    warnings.warn(warning, stacklevel=level)


_listener: ContextVar[Callable[[Concern], None]] = ContextVar("listener", default=announce)


def warn(kind: str, subject: str, message: str) -> None:
    _listener.get()(Concern(kind, subject, message))


@contextmanager
def collecting() -> Iterator[list[Concern]]:
    """Gather what `warn` is told, for the user to hear later."""
    concerns: list[Concern] = []
    token = _listener.set(concerns.append)
    try:
        yield concerns
    finally:
        _listener.reset(token)


@contextmanager
def passing_on_warnings(subject: str) -> Iterator[None]:
    """A user's sampler may itself call `sample`, whose warnings must not be lost in a worker."""
    with warnings.catch_warnings(record=True, action="always", category=MeldingWarning) as caught:
        yield
    for warning in caught:
        concern = getattr(warning.message, "concern", None)
        if concern:
            _listener.get()(concern._replace(subject=subject))
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
