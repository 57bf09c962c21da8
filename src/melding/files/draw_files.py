"""Draws from wherever they are kept: Stan CSV, CODA, ArviZ, R, plain tables, frames and dicts."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from melding.arrays import Axis, Values, as_numbers, count_of
from melding.errors import MeldingError, listed

from . import coda, r_files, stan_output
from .draw_columns import Wanted, is_wanted, tidy, unweighted
from .netcdf import read_netcdf
from .node_names import Origins, assemble, origins_in
from .stan_output import FLAGS, STATISTICS, statistics_among
from .tables import Table, read_table, repeated_names

_TRUTHS = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0}


class Read(NamedTuple):
    values: Values  # With Stan's statistics among them.
    origins: Origins | None = None  # None unless the source names each element itself.
    axes: Mapping[str, Sequence[Axis]] = {}


def read(source: Any, wanted: Wanted, label: str) -> Read:
    """Only `wanted` variables need be numbers."""
    if isinstance(source, str | os.PathLike):
        source = [source]
    if isinstance(source, Sequence) and all(isinstance(s, str | os.PathLike) for s in source):
        found = _read_files([Path(path) for path in source], wanted)
    elif isinstance(source, Sequence):
        parts = {f"part {i + 1} of {label}": read(s, wanted, label) for i, s in enumerate(source)}
        found = _joined(parts)
    elif isinstance(source, pd.DataFrame):
        found = _from_frame(source, wanted, label)
    elif isinstance(source, xr.DataTree | xr.Dataset) or hasattr(source, "posterior"):
        posterior = getattr(source, "posterior", source)
        found = _from_arviz(posterior, getattr(source, "sample_stats", None), label)
    elif hasattr(source, "items") and not isinstance(source, pd.Series):
        found = _from_dict(source, wanted, label)
    else:
        raise MeldingError(f"the draws of {label} must be named, as in {{'phi': draws}}")
    counts = {len(draws) if draws.ndim else 0: name for name, draws in found.values.items()}
    if len(counts) != 1 or not min(counts):
        raise MeldingError(
            f"every variable of {label} needs the same number of draws, at least one; "
            f"found {listed(f'{count} of {name}' for count, name in sorted(counts.items()))}"
        )
    flags = {k: v for k, v in found.values.items() if k in FLAGS and np.isin(v, (0, 1)).all()}
    values = stan_output.with_depth_flag(found.values | statistics_among(flags))
    stan_output.warn_if_approximate(values, label)
    return found._replace(values=unweighted(values, wanted, label))


def _read_files(paths: Sequence[Path], wanted: Wanted) -> Read:
    """The draws in `paths`, end to end. A CODA index among them describes all the others."""
    if any(map(coda.is_index, paths)):
        index, chains = coda.files_among(paths)
        return _joined({path: _assembled(coda.read_chain(index, path)) for path in chains})
    return _joined({path: _read_file(path, wanted) for path in paths})


def _joined(parts: Mapping[Any, Read]) -> Read:
    if not parts:
        raise MeldingError("expected at least one file of draws; found none")
    (origin, one), *others = parts.items()
    for path, part in others:
        if _shapes(part) != _shapes(one) or part.axes != one.axes:
            raise MeldingError(
                f"{path}: expected the variables of {origin} ({listed(_shapes(one))}), with the "
                f"same shapes and labels; found {listed(_shapes(part))}"
            )
    every = parts.values()
    names = [name for name in one.values if all(name in part.values for part in every)]
    return one._replace(values={k: np.concatenate([p.values[k] for p in every]) for k in names})


def _shapes(part: Read) -> dict[str, tuple[int, ...]]:
    return {name: draws.shape[1:] for name, draws in part.values.items() if name not in STATISTICS}


def _read_file(path: Path, wanted: Wanted) -> Read:
    if path.suffix.lower() in (".nc", ".nc4", ".netcdf", ".h5"):
        groups = read_netcdf(path)
        posterior = groups.get("/posterior", groups["/"])
        return _from_arviz(posterior, groups.get("/sample_stats"), str(path))
    if path.suffix.lower() in r_files.SUFFIXES:
        return read(r_files.chains_in(r_files.read_r(path), path), wanted, str(path))
    table = read_table(path)
    labels = stan_output.labels_of(table)
    if table.may_have_row_names and labels[0] not in (wanted or ()):
        labels = ["", *labels[1:]]
    warmup = stan_output.warmup_rows(table)
    columns = {name: _column(table, i, name, wanted) for i, name in enumerate(labels) if name}
    frame = tidy(pd.DataFrame(columns)[warmup:], wanted, str(path))
    found = _assembled(frame[[k for k in frame if k in STATISTICS or not k.endswith("__")]])
    settings = stan_output.settings_of(table)
    most = settings.get("max_depth") or settings.get("max_treedepth")
    return Read(stan_output.with_depth_flag(found.values, int(most or 0)), found.origins)


def _column(table: Table, position: int, label: str, wanted: Wanted) -> Any:
    """Numbers if it can be read so. Otherwise text, unless it is needed or is damaged numbers."""
    try:
        return table.numbers(position, missing=True)
    except MeldingError:
        cells = pd.Series(table.text(position), dtype=object)
        if cells.str.lower().isin(_TRUTHS).all():
            return cells.str.lower().map(_TRUTHS).astype(float)
        numeric = cells.str.fullmatch(r"[-+−\d.,eE]+").mean() > 0.5
        if is_wanted(label, wanted) and (wanted or numeric):
            raise
        return cells


def _from_dict(source: Mapping[Any, Any], wanted: Wanted, label: str) -> Read:
    values = {}
    for name, draws in source.items():
        try:
            if is_wanted(str(name), wanted) or np.asarray(draws).dtype.kind not in "OUS":
                values[str(name)] = as_numbers(draws)
        except (TypeError, ValueError) as error:
            raise MeldingError(f"the draws of {label} must be arrays of numbers; {error}") from None
    labelled = {str(k): v for k, v in source.items() if isinstance(v, xr.DataArray)}
    return Read(values, axes={k: _axes_of(v, v.dims[:1]) for k, v in labelled.items()})


def _from_frame(frame: pd.DataFrame, wanted: Wanted, source: str) -> Read:
    if frame.index.nlevels > 1 and all(name and name not in frame for name in frame.index.names):
        frame = frame.reset_index()  # As xarray lays out chains, draws and elements.
    columns: dict[str, Any] = {}
    for label, column in frame.rename(columns=str).items():
        try:
            columns[label] = column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            numeric = pd.to_numeric(column, "coerce").notna().mean() > 0.5
            if is_wanted(label, wanted) and (wanted or numeric):
                raise MeldingError(f"'{label}' of {source} must be numbers; {error}") from None
            columns[label] = column.to_numpy(object)
    if len(columns) < frame.shape[1]:
        raise repeated_names(source, frame)
    return _assembled(tidy(pd.DataFrame(columns), wanted, source))


def _assembled(frame: pd.DataFrame) -> Read:
    columns = ((label, frame[label].to_numpy(float)) for label in frame)
    return Read(assemble(columns), origins_in(frame.columns))


def _from_arviz(posterior: Any, statistics: Any, label: str) -> Read:
    def end_to_end(group: Any) -> Values:
        return {
            str(name): np.concatenate(variable.transpose("chain", "draw", ...).values)
            for name, variable in group.data_vars.items()
            if {"chain", "draw"} <= set(variable.dims) and variable.dtype.kind in "biuf"
        }

    values = end_to_end(posterior)
    if not values:
        expected = "variables with chain and draw dimensions"
        raise MeldingError(f"{label}: expected {expected}; found none")
    found = {} if statistics is None else end_to_end(statistics)
    scalars = {name: draws for name, draws in found.items() if draws.shape == (count_of(values),)}
    weights = {f".{name}": scalars[name] for name in ("log_weight", "weight") if name in scalars}
    axes = {name: _axes_of(posterior[name], ("chain", "draw")) for name in values}
    return Read(values | statistics_among(scalars) | weights, axes=axes)


def _axes_of(variable: xr.DataArray, of_draws: Sequence[Any]) -> list[Axis]:
    """A name such as `mu_dim_0` is ArviZ's for an axis that has none."""
    return [
        Axis(
            None if re.search(r"(^|_)dim_\d+$", str(name)) else str(name),
            list(variable.indexes.get(name, ())),
        )
        for name in variable.dims
        if name not in of_draws
    ]
