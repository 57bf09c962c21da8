"""Draws that someone already has, as a submodel."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from melding.arrays import Values
from melding.errors import MeldingError, listed
from melding.files import draw_files
from melding.files.node_names import Links, apply_links, assemble, check_links

from .marginal_forms import as_marginal
from .marginals import Marginal
from .part import Model, Part, part_of
from .supports import Real, support_of


class Draws(Model):
    """A submodel known only by draws from its subposterior.

    The draws are dealt out in order among the chains of a merge, so with as many chains as the
    draws came in, each gets its own.

    Args:
        name: Identifies the submodel.
        source: A dict of arrays whose first axis is the draw; a data frame; a `Fit` or other
            ArviZ result; or the path of a Stan CSV, CODA, netCDF or plain table file. A list
            of paths holds one chain each.
        links: A map from the source's names, such as `v[1]` or `sample.size`, to links. Other
            variables are then kept as `name.variable`. Without it, names are used as they are.
        prior_marginal: As for `Submodel`, in terms of the links.
        data: Values for the other arguments of `prior_marginal`.
        units: As for `Submodel`.
    """

    engine = "draws"

    def __init__(
        self,
        name: str,
        source: Any,
        *,
        links: Links | None = None,
        prior_marginal: Any = None,
        data: Mapping[str, Any] | None = None,
        units: int | None = None,
    ) -> None:
        self.name, self.prior_marginal, self.units = name, prior_marginal, units
        self.data = dict(data or {})
        self._seconds = float(getattr(source, "attrs", {}).get("seconds", 0.0))
        self._values = _read(source, name)
        counts = {len(values) if values.ndim else 0 for values in self._values.values()}
        if len(counts) != 1 or not min(counts):
            raise MeldingError(
                f"every variable of '{name}' needs the same number of draws, at least one; "
                f"found {listed(sorted(counts))}"
            )
        if links is not None:
            links = check_links(links, name)
            self._values = apply_links(self._values, links, name)
        self._linkable = list(links.values() if links else self._values)
        for key, values in self._values.items():
            if key in self._linkable and not np.isfinite(values).all():
                row = np.argmin(np.isfinite(values).reshape(len(values), -1).all(axis=1))
                raise MeldingError(f"draw {row + 1} of '{key}' in '{name}' is missing or infinite")
            if units and values.shape[1:2] != (units,):
                raise MeldingError(
                    f"'{name}' has {units} units, so each draw of '{key}' must have them as its "
                    f"first axis; found the shape {values.shape[1:]}"
                )

    @classmethod
    def point(cls, name: str, values: Mapping[str, ArrayLike]) -> "Draws":
        """A plug-in estimate: a single draw, so that the link is held fixed."""
        return cls(name, {key: np.asarray(value)[None] for key, value in values.items()})

    def __repr__(self) -> str:
        return f"Draws({self.name!r}: {listed(self.supports)})"

    @property
    def supports(self) -> Mapping[str, Real | None]:
        return {name: support_of(self._values[name]) for name in self._linkable}


@part_of.register(Draws)
class DrawsPart(Part):
    def __init__(self, model: Draws) -> None:
        super().__init__(model)
        self._model, self._values, self.seconds = model, model._values, model._seconds
        self.fixed = len(next(iter(self._values.values()))) == 1

    @property
    def marginal(self) -> Marginal | None:
        return as_marginal(self._model.prior_marginal, self.name, self.supports, self._model.data)

    def share(self, chain: int, chains: int) -> Values:
        """The draws for one of several chains. All of them, if they are too few to deal out."""
        if len(next(iter(self._values.values()))) < 2 * chains:
            return self._values
        return {name: np.array_split(v, chains)[chain] for name, v in self._values.items()}


def _read(source: Any, owner: str) -> Values:
    if isinstance(source, str | os.PathLike):
        source = [source]
    if isinstance(source, Sequence):
        return draw_files.read([Path(path) for path in source])
    if isinstance(source, xr.DataTree | xr.Dataset) or hasattr(source, "posterior"):
        return draw_files.from_arviz(source, f"'{owner}'")
    try:
        if isinstance(source, pd.DataFrame):
            columns = {str(label): source[label].to_numpy(float) for label in source}
            return assemble(draw_files.in_chain_order(columns).items())
        values = {str(name): np.asarray(draws) for name, draws in source.items()}
        return {k: v if v.dtype.kind in "iuf" else v.astype(float) for k, v in values.items()}
    except MeldingError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise MeldingError(f"the draws of '{owner}' must be arrays of numbers; {error}") from None
