"""What `--engine` means: which engine runs each submodel that has a program for it."""

from collections.abc import Iterable, Mapping

from melding.engines.installed import require
from melding.engines.stan import default_backend

from .cli import ENGINES
from .results import chosen


def assign(
    engine: str, programs: Mapping[str, tuple[str, ...]], papers: Mapping[str, str]
) -> dict[str, str]:
    """The engine for each role. `programs` lists those that can fill it, besides Python."""
    chosen("the engine", [engine], ENGINES)
    if engine == "paper":
        return {role: papers.get(role, "python") for role in programs}
    return {role: engine if engine in able else "python" for role, able in programs.items()}


def versions(engines: Iterable[str]) -> dict[str, str]:
    """Each engine's version. One that is absent is an error that says how to install it."""
    used = sorted(set(engines) - {"python", "paper"})
    return {name: require(default_backend() if name == "stan" else name) for name in used}
