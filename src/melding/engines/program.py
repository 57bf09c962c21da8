"""What the Stan, JAGS and NIMBLE submodels have in common."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Array, Values
from melding.errors import MeldingError, check_name
from melding.files.node_names import Links, apply_links, check_links, element_names, variables_in
from melding.files.tables import read_text
from melding.model.marginal_forms import as_marginal
from melding.model.marginals import Marginal
from melding.model.part import Length, Model, Part
from melding.model.supports import Real

from . import bugs

MOST_BYTES = 5 * 2**20


class Program(Model):
    """A submodel in a file.

    Args:
        name: Identifies the submodel.
        path: The model file. It is read once and never changed.
        data: Numbers and arrays, indexed as the file indexes them. NaN or None is missing.
        links: A map from nodes, such as `v[1]` or `sample.size`, to the chain's links. A tuple
            of nodes makes one vector.
        prior_marginal: As for `Submodel`, in terms of the links.
        monitor: Other variables to keep. They appear in a fit as `name.variable`.
        initial: Starting values, which latent counts usually need.
        thin: Iterations for each draw, on top of `sample`'s own `thin`.
    """

    def __init__(
        self,
        name: str,
        path: str | os.PathLike[str],
        data: Mapping[str, Any] | None = None,
        *,
        links: Links,
        prior_marginal: Any = None,
        monitor: Sequence[str] = (),
        initial: Mapping[str, Any] | None = None,
        thin: int = 1,
    ) -> None:
        check_name(name)
        self.name, self.path, self.thin = name, Path(path), thin
        self.source = read_text(self.path, MOST_BYTES)
        self.links, self.prior_marginal = check_links(links, name), prior_marginal
        self.data, self.initial = _arrays(data, name), _arrays(initial, name)
        self.monitor = [monitor] if isinstance(monitor, str) else list(monitor)
        variables_in(self.links | dict.fromkeys(self.monitor, ""))  # Report a bad name now.

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, {self.path.name!r})"

    @property
    def supports(self) -> Mapping[str, Real | None]:
        return dict.fromkeys(self.links.values())


class ProgramPart(Part):
    """A program as its engine runs it."""

    def __init__(self, model: Program) -> None:
        super().__init__(model)
        self.path, self.source, self.links = model.path, model.source, model.links
        self.initial = model.initial
        self.prior_marginal = model.prior_marginal
        self.recorded = variables_in(self.links | dict.fromkeys(model.monitor, ""))

    @property
    def marginal(self) -> Marginal | None:
        return as_marginal(self.prior_marginal, self.name, self.links.values())

    def draw(self, length: Length, rng: np.random.Generator, unit: int = 0) -> Values:
        return apply_links(self.run(length, engine_seed(rng)), self.links, self.name)

    def unused_data(self) -> dict[str, Any]:
        words = set(re.findall(r"[A-Za-z][\w.]*", self.text_that_reads_data()))
        return {name: value for name, value in self.data.items() if name not in words}

    def text_that_reads_data(self) -> str:
        return bugs.model_only(self.source)

    def node_names(self, shapes: Mapping[str, tuple[int, ...]]) -> Values:
        return element_names(shapes, self.links, self.name)

    def run(self, length: Length, seed: int) -> Values:
        """One chain of the recorded variables, with the draw as first axis."""
        raise NotImplementedError


def engine_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1, 2**31 - 1))


def _arrays(given: Mapping[str, Any] | None, owner: str) -> dict[str, Array]:
    arrays = {}
    for name, value in (given or {}).items():
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        try:
            array = np.asarray(value)
            whole = array.dtype.kind in "biu"
            arrays[name] = array.astype(np.int64 if whole else float)
        except (TypeError, ValueError):
            raise MeldingError(
                f"'{name}' for '{owner}' must be a number or a regular array of them"
            ) from None
    return arrays
