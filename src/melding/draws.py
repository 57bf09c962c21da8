"""Draws that someone already has, as a submodel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numba import njit
from numpy.typing import ArrayLike

from melding.arrays import Values, count_of
from melding.errors import MeldingError, check_dict, check_name, collecting, listed
from melding.files import draw_files
from melding.files.node_names import (
    Links,
    apply_links,
    check_links,
    element_names,
    linked_axes,
    nodes_of,
    variable_of,
)
from melding.files.stan_output import STATISTICS
from melding.model.agreement import Order
from melding.model.constraints import put_on_own_constraints
from melding.model.density import Constant, Density, Term, flat_density
from melding.model.marginals import Marginal, as_marginal
from melding.model.part import Conditional, Model, Part, part_of
from melding.model.supports import Real, support_of


class Draws(Model):
    """A submodel known only by draws from its subposterior.

    The draws are dealt out in order among the chains of a merge, so with as many chains as the
    draws came in, each gets its own.

    Args:
        name: Identifies the submodel.
        source: A dict of arrays whose first axis is the draw; a data frame; a `Fit` or other
            ArviZ result; or the path of a Stan CSV, CODA, netCDF, `.rds` or plain table file. A
            list of paths holds one chain each.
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
        check_name(name)
        self.name, self.prior_marginal, self.units = name, prior_marginal, units
        self.data = dict(data or {})
        self._seconds = float(getattr(source, "attrs", {}).get("seconds", 0.0))
        self._links = links = None if links is None else check_links(links, name)
        wanted = links and {variable_of(node) for key in links for node in nodes_of(key)}
        with collecting() as self._concerns:  # They are raised whenever it is sampled.
            self._values, self._origins, axes = draw_files.read(source, wanted, f"'{name}'")
        statistics = {f"{name}.{k}": self._values.pop(k) for k in STATISTICS if k in self._values}
        if links is not None:
            self._values = apply_links(self._values, links, name, self._origins or {})
        self.axes = axes if links is None else linked_axes(axes, links, name)
        self._linkable = list(links.values() if links else self._values)
        for key, values in self._values.items():
            if key in self._linkable and not np.isfinite(values).all():
                row = np.argmin(np.isfinite(values).reshape(len(values), -1).all(axis=1))
                raise MeldingError(
                    f"draw {row + 1} of '{key}' in '{name}' is missing, masked or infinite. "
                    "If that is no link, name those that are in `links`."
                )
            if units and values.shape[1:2] != (units,):
                raise MeldingError(
                    f"'{name}' has {units} units, so each draw of '{key}' must have them as its "
                    f"first axis; found the shape {values.shape[1:]}"
                )
        self._values |= {key: put_on_own_constraints(self._values[key]) for key in self._linkable}
        self._statistics = statistics

    @classmethod
    def point(cls, name: str, values: Mapping[str, ArrayLike]) -> "Draws":
        """A plug-in estimate: a single draw, so that the link is held fixed."""
        check_dict(values, f"the values of '{name}'")
        return cls(name, {key: _one_draw(value) for key, value in values.items()})

    def __repr__(self) -> str:
        return f"Draws({self.name!r}: {listed(self.supports)})"

    @property
    def supports(self) -> Mapping[str, Real | None]:
        return {name: support_of(self._values[name]) for name in self._linkable}


@part_of.register(Draws)
class DrawsPart(Part):
    def __init__(self, model: Draws) -> None:
        super().__init__(model)
        self._values, self.seconds = model._values, model._seconds
        self._marginal, self._data = model.prior_marginal, model.data
        self._links, self._origins = model._links, model._origins
        self.statistics, self.concerns = model._statistics, model._concerns
        self.fixed = count_of(self._values) == 1

    def state_for_worker(self) -> dict[str, Any]:
        """A merge is sent its own share of the draws, and needs no copy of them all."""
        return vars(self) if self.fixed else vars(self) | {"_values": {}, "statistics": {}}

    def reorder(self, link: str, order: Order) -> None:
        super().reorder(link, order)
        self._values = self._values | {link: order.to_chain(self._values[link])}
        self.supports = {**self.supports, link: support_of(self._values[link])}

    def marginal(self) -> Marginal | None:
        return as_marginal(self._marginal, self.name, self.supports, self._data)

    def node_names(self, shapes: Mapping[str, tuple[int, ...]]) -> Values:
        links, origins = self._links, self._origins
        if origins is None:
            return {}
        return element_names(
            shapes, links or {name: name for name in self.supports}, self.name, origins
        )

    def conditional(self, given: Values, rng: np.random.Generator, replicate: int) -> Conditional:
        """A plug-in estimate, for the joint sampler: every variable is a constant."""
        label = f"the value that '{self.name}' plugs in"
        supports = {name: Real(draws.shape[1:]) for name, draws in self._values.items()}
        constants = {
            name: Density(_itself, {"value": Constant(draws[0].astype(float))}, label)
            for name, draws in self._values.items()
        }
        return Conditional(supports, [Term(1, flat_density(label))], derived=constants)

    def is_too_few_for(self, chains: int) -> bool:
        return count_of(self._values) < 2 * chains

    def share(self, replicate: int, chains: int) -> Values:
        """The draws for one of several chains. All of them, if they are too few to deal out."""
        values = self._values | self.statistics
        if self.is_too_few_for(chains):
            return values
        return {name: np.array_split(draws, chains)[replicate] for name, draws in values.items()}


@njit(cache=True)
def _itself(value: Any) -> Any:
    return value


def _one_draw(value: Any) -> Any:
    return value.expand_dims("plug-in") if isinstance(value, xr.DataArray) else [value]
