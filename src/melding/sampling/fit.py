"""The result of sampling: an ArviZ-style DataTree that can summarise itself."""

import html
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from melding.arrays import Array, Values, label_of
from melding.diagnostics.effective import mixing
from melding.errors import MeldingError, listed
from melding.files.netcdf import netcdf_bytes, read_netcdf
from melding.runtime.storage import replacing
from melding.runtime.workers import Workers, run_tasks

from . import export
from .axes import NO_AXES, Axes

FORMAT = 1
QUANTILES = (0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995)
MERGE_COLUMNS = {
    "submodel": str,
    "neighbour": str,
    "acceptance": float,
    "stored": int,
    "distinct": int,
    "weight_ess": float,
    "pareto_k": float,
    "effective": float,
    "temperatures": int,
    "moved": bool,
    "move": str,
    "steps": int,
}
_UNRECORDED = {"move": "not recorded", "steps": 1}  # Fits in format 1 need not have these.

_NOTES = {
    "cut": "Cut, so it gave nothing back",
    "unstaged": "Not in stages",
    "conflict": "Conflict",
    "approximate": "Approximate",
    "warnings": "Warning",
    "not_checked": "Not checked",
}


class Fit(xr.DataTree):
    """Draws in the group `posterior`, and a record of each merge in `merge_stats`.

    Where NUTS made some of the draws, `sample_stats` has its record of the iteration behind each.
    `attrs["marginals"]` says where each submodel's prior marginal came from.
    `attrs["warnings"]` holds what `sample` warned of, one to a line. `attrs["approximate"]` says
    where a fitted density stood in for draws, and is empty if none did. `attrs["not_checked"]`
    names any check that failed to run. `attrs["conflict"]` notes submodels that strongly disagree,
    and `attrs["cut"]` names those that were cut. `attrs["unstaged"]` says why, if `sample` chose
    to use no stages. Printing a fit shows all of these.
    `attrs["seconds"]` is the sampling time of all stages and chains added up, without compilation.
    """

    __slots__ = ()

    def __repr__(self) -> str:  # type: ignore[override]
        return "\n".join([*self._notes(), super().__repr__()])

    def __str__(self) -> str:
        return repr(self)

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return notes + super()._repr_html_()

    def _notes(self) -> list[str]:
        return [
            f"{heading}: {line}"
            for key, heading in _NOTES.items()
            for line in str(self.attrs.get(key, "")).splitlines()
        ]

    def draws(self, name: str) -> Array:
        """One variable's draws, with the chains joined end to end."""
        values = self.chains(name)
        return values.reshape(-1, *values.shape[2:])

    def summary(self, names: Sequence[str] | None = None, *, workers: Workers = 1) -> pd.DataFrame:
        """Moments, quantiles and convergence, with one row for each element of each variable.

        The ESS and rank R-hat are ArviZ's, for the last stage. `mcse_mean` adds the error of
        earlier stages and of any fitted density, as measured for that element, but no less than
        one posterior variance over the smallest `effective` in `merge_summary`.
        It is NaN for draws that never vary, unless they were
        plugged in. Labels count from 0, so if any submodel is a program or a file, the column
        `node` gives each element's name there. `workers` is as for `sample`.
        """
        earlier = min(self.merge_summary().effective, default=np.inf)
        names = [names] if isinstance(names, str) else names
        wanted = map(_stored_name, names or map(str, self["posterior"].data_vars))
        found = dict(pair for name in wanted for pair in elements(name, self.chains(name)))
        # These methods have errors that are common to a whole chain, which an ESS can miss.
        between = self.attrs.get("method") in ("tempered", "normal")
        between |= bool(self.attrs.get("approximate"))
        fixed = _stored_name(str(self.attrs.get("plugged_in", ""))).split("\n")
        measured: dict[str, float] = {}
        for name, errors in self.children.get("earlier_error", xr.DataTree()).items():
            for index, error in np.ndenumerate(errors.values):
                measured[label_of(str(name), index)] = error
        tasks = [
            partial(_describe, d, earlier, measured.get(k, 0.0), between, k.split("[")[0] in fixed)
            for k, d in found.items()
        ]
        rows = dict(run_tasks(tasks, workers))
        index = pd.Index(list(found), name="parameter")
        table = pd.DataFrame([rows[position] for position in range(len(found))], index)
        if "node_names" in self.children:
            nodes = self["node_names"]["node"].to_series()
            table["node"] = [nodes.get(label, "") for label in index]
        return table

    def merge_summary(self) -> pd.DataFrame:
        """For each side of each merge: the move that was used, and how well it went."""
        stats = self["merge_stats"]
        found = {k: stats[k].values if k in stats else _UNRECORDED[k] for k in MERGE_COLUMNS}
        return pd.DataFrame(found).astype(MERGE_COLUMNS)

    def to_arviz(self, submodel: str | None = None) -> Any:
        """The draws as the installed ArviZ takes them: an `InferenceData`, or from 1.0 a DataTree.

        With the name of a submodel, it has just that one's variables, under the names that its
        program gives them. A variable called `log_lik` then makes the group `log_likelihood`.
        """
        wanted = [name for name in ("posterior", "sample_stats") if name in self.children]
        groups = {name: self[name].to_dataset().copy() for name in wanted}
        if submodel is not None:
            name = _stored_name(getattr(submodel, "name", submodel))
            described = _stored_name(self.attrs.get("submodels", ""))
            groups = {"posterior": export.as_its_own(groups["posterior"], described, name)}
            if "log_lik" in groups["posterior"]:
                groups["log_likelihood"] = groups["posterior"][["log_lik"]]
        return export.for_arviz(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as netCDF, atomically.

        A path that ends in `.rds` gets just the draws, as an `mcmc.list` for R's coda.
        """
        with replacing(Path(path)) as scratch:
            if Path(path).suffix.lower() == ".rds":
                names = map(str, self["posterior"].data_vars)
                export.write_mcmc_list(scratch, {name: self.chains(name) for name in names})
            else:
                scratch.write_bytes(netcdf_bytes(self))

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Fit":
        """Read a fit that `save` wrote as netCDF."""
        groups = read_netcdf(Path(path))
        found = groups["/"].attrs.get("melding_format")
        if found != FORMAT:
            raise MeldingError(f"{path}: expected a fit in format {FORMAT}; found format {found}")
        groups["/"].attrs.setdefault("conflict", "")
        return cls.from_dict(groups)

    def chains(self, name: str) -> Array:
        """One variable's draws, with the chain and the draw as first axes."""
        variables, name = self["posterior"].data_vars, _stored_name(name)
        if name not in variables:
            raise MeldingError(f"the fit has no variable '{name}'; it has {listed(variables)}")
        return variables[name].values


def _describe(
    draws: Array, earlier: float, measured: float, between: bool, fixed: bool
) -> dict[str, float]:
    ess_bulk, r_hat = mixing(draws)
    varies, sd = np.ptp(draws) > 0, draws.std(ddof=1)
    mcse = 0.0 if fixed else np.nan  # Draws that never vary say nothing of their own error.
    if varies:
        mcse = array_stats.mcse(draws)
    mcse = np.sqrt(mcse**2 + max(sd**2 / earlier, measured**2))
    if between and varies and len(draws) > 1:
        mcse = max(mcse, draws.mean(axis=1).std(ddof=1) / np.sqrt(len(draws)))
    ess_tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95)) if varies else np.nan
    quantiles = zip(QUANTILES, np.quantile(draws, QUANTILES), strict=True)
    return {
        "mean": draws.mean(),
        "sd": sd,
        **{f"q{level}": value for level, value in quantiles},
        "mcse_mean": mcse,
        "ess_bulk": ess_bulk,
        "ess_tail": float(ess_tail),
        "r_hat": r_hat,
    }


def build_fit(
    posterior: Values,
    merges: pd.DataFrame | None = None,
    attributes: Mapping[str, Any] = {},
    statistics: Mapping[str, Array] = {},
    nodes: Mapping[str, str] = {},
    earlier_errors: Mapping[str, Array] = {},
    axes: Axes = NO_AXES,
) -> Fit:
    posterior, statistics = _stored_names(posterior), _stored_names(statistics)
    nodes, earlier_errors = _stored_names(nodes), _stored_names(earlier_errors)
    dims, variables = _stored_names(axes.dims), {}
    for name, values in posterior.items():
        own = dims.get(name) or [None] * (values.ndim - 2)
        names = (_stored_name(dim) if dim else f"{name}_dim_{i}" for i, dim in enumerate(own))
        variables[name] = ("chain", "draw", *names), values
    chains, draws = next(iter(posterior.values())).shape[:2]
    stats: dict[str, Any] = {
        key: ("merge", np.array([] if merges is None else list(merges[key]), kind))
        for key, kind in MERGE_COLUMNS.items()
    }
    coordinates = {"chain": range(chains), "draw": range(draws)}
    groups = {
        "/": xr.Dataset(attrs={"melding_format": FORMAT, **attributes}),
        "posterior": xr.Dataset(variables, coordinates | _stored_names(axes.coordinates)),
        "merge_stats": xr.Dataset(stats),
    }
    if statistics:
        by_draw = {name: (("chain", "draw"), values) for name, values in statistics.items()}
        groups["sample_stats"] = xr.Dataset(by_draw, coordinates)
    if earlier_errors:
        by_element = {k: (variables[k][0][2:], errors) for k, errors in earlier_errors.items()}
        groups["earlier_error"] = xr.Dataset(by_element)
    if nodes:
        groups["node_names"] = xr.Dataset(
            {"node": ("label", list(nodes.values()))}, {"label": list(nodes)}
        )
    return Fit.from_dict(groups)


def _stored_names(by_name: Mapping[str, Any]) -> dict[str, Any]:
    return {_stored_name(name): value for name, value in by_name.items()}


def _stored_name(name: str) -> str:
    """To xarray and netCDF a slash means a group, so a look-alike takes its place."""
    return name.replace("/", "\N{DIVISION SLASH}")


def elements(name: str, values: Array) -> Iterator[tuple[str, Array]]:
    """Each element's label and its draws by chain."""
    for index in np.ndindex(values.shape[2:]):
        yield label_of(name, index), values[(slice(None), slice(None), *index)].astype(float)
