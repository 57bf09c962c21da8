"""The result of sampling: an ArviZ-style DataTree that can summarise itself."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from melding.arrays import Array, Values
from melding.errors import MeldingError, listed
from melding.files.netcdf import read_netcdf
from melding.runtime.storage import replacing
from melding.runtime.workers import Workers, run_tasks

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


class Fit(xr.DataTree):
    """Draws in the group `posterior`, and a record of each merge in `merge_stats`.

    Where Stan made some of the draws, `sample_stats` has its record of the iteration behind each.
    `attrs["warnings"]` holds what `sample` warned of, one to a line. `attrs["approximate"]` says
    where a fitted density stood in for draws, and is empty if none did. `attrs["seconds"]` is the
    sampling time of all stages and chains added up, without compilation.
    ArviZ's functions take a fit as they take any DataTree.
    """

    __slots__ = ()

    def draws(self, name: str) -> Array:
        """One variable's draws, with the chains joined end to end."""
        values = self.chains(name)
        return values.reshape(-1, *values.shape[2:])

    def summary(self, names: Sequence[str] | None = None, *, workers: Workers = 1) -> pd.DataFrame:
        """Moments, quantiles and convergence, with one row for each element of each variable.

        The ESS and rank R-hat are ArviZ's, for the last stage. `mcse_mean` adds an allowance
        for the finite samples of earlier stages: one posterior variance over the smallest
        `effective` in `merge_summary`. It is NaN for draws that never vary, unless they were
        plugged in. Labels count from 0, so if any submodel is a program or a file, the column
        `node` gives each element's name there. `workers` is as for `sample`.
        """
        earlier = min(self.merge_summary().effective, default=np.inf)
        names = [names] if isinstance(names, str) else names
        wanted = names or map(str, self["posterior"].data_vars)
        found = dict(pair for name in wanted for pair in elements(name, self.chains(name)))
        # These methods have errors that are common to a whole chain, which an ESS can miss.
        between = self.attrs.get("method") in ("tempered", "normal")
        between |= bool(self.attrs.get("approximate"))
        fixed = str(self.attrs.get("plugged_in", "")).split("\n")
        tasks = [
            partial(_describe, d, earlier, between, k.split("[")[0] in fixed)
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as netCDF, atomically."""
        with replacing(Path(path)) as scratch:
            self.to_netcdf(scratch, engine="h5netcdf")

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Fit":
        """Read a fit that `save` wrote."""
        groups = read_netcdf(Path(path))
        found = groups["/"].attrs.get("melding_format")
        if found != FORMAT:
            raise MeldingError(f"{path}: expected a fit in format {FORMAT}; found format {found}")
        return cls.from_dict(groups)

    def chains(self, name: str) -> Array:
        """One variable's draws, with the chain and the draw as first axes."""
        variables = self["posterior"].data_vars
        if name not in variables:
            raise MeldingError(f"the fit has no variable '{name}'; it has {listed(variables)}")
        return variables[name].values


def _describe(draws: Array, earlier: float, between: bool, fixed: bool) -> dict[str, float]:
    ess_bulk, r_hat = mixing(draws)
    varies, sd = np.ptp(draws) > 0, draws.std(ddof=1)
    mcse = array_stats.mcse(draws) if varies else 0.0 if fixed else np.nan
    mcse = np.sqrt(mcse**2 + sd**2 / earlier)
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
) -> Fit:
    variables = {
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 2))), values)
        for name, values in posterior.items()
    }
    chains, draws = next(iter(posterior.values())).shape[:2]
    stats: dict[str, Any] = {
        key: ("merge", np.array([] if merges is None else list(merges[key]), kind))
        for key, kind in MERGE_COLUMNS.items()
    }
    coordinates = {"chain": range(chains), "draw": range(draws)}
    groups = {
        "/": xr.Dataset(attrs={"melding_format": FORMAT, **attributes}),
        "posterior": xr.Dataset(variables, coordinates),
        "merge_stats": xr.Dataset(stats),
    }
    if statistics:
        by_draw = {name: (("chain", "draw"), values) for name, values in statistics.items()}
        groups["sample_stats"] = xr.Dataset(by_draw, coordinates)
    if nodes:
        groups["node_names"] = xr.Dataset(
            {"node": ("label", list(nodes.values()))}, {"label": list(nodes)}
        )
    return Fit.from_dict(groups)


def label_of(name: str, index: Sequence[Any]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def elements(name: str, values: Array) -> Iterator[tuple[str, Array]]:
    """Each element's label and its draws by chain."""
    for index in np.ndindex(values.shape[2:]):
        yield label_of(name, index), values[(slice(None), slice(None), *index)].astype(float)


def mixing(draws: Array) -> tuple[float, float]:
    """Bulk ESS and rank R-hat. Both are NaN for a constant, and R-hat is for a single chain."""
    if np.ptp(draws) == 0:
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(draws) if len(draws) > 1 else np.nan
        return float(array_stats.ess(draws)), float(r_hat)
