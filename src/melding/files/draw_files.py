"""Files of draws: Stan CSV, CODA, ArviZ netCDF and plain tables."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Values
from melding.errors import MeldingError, listed

from .netcdf import read_netcdf
from .node_names import assemble
from .tables import normalise, read_table, read_text

_BOOKKEEPING = ("chain", "iteration", "iter", "draw")


def read(paths: Sequence[Path]) -> Values:
    """The draws in `paths`, end to end. A CODA index among them describes all the others."""
    indices = [path for path in paths if _is_coda_index(path)]
    if indices:
        chains = [path for path in paths if path not in indices] or _coda_chains(indices[0])
        parts = {path: _read_coda(indices[0], path) for path in chains}
    else:
        parts = {path: _read_one(path) for path in paths}
    if not parts:
        raise MeldingError("expected at least one file of draws; found none")
    first, *_ = shapes = [{k: v.shape[1:] for k, v in part.items()} for part in parts.values()]
    for path, found in zip(parts, shapes, strict=True):
        if found != first:
            raise MeldingError(
                f"{path}: expected the variables of {next(iter(parts))} ({listed(first)}), with "
                f"the same shapes; found {listed(found)}"
            )
    return {name: np.concatenate([part[name] for part in parts.values()]) for name in first}


def _read_one(path: Path) -> Values:
    if path.suffix.lower() in (".nc", ".nc4", ".netcdf", ".h5"):
        groups = read_netcdf(path)
        return from_arviz(groups.get("/posterior", groups["/"]), str(path))
    table = read_table(path)
    if not table.header:
        raise MeldingError(f"{path}, line {table.lines[0]}: expected column names; found numbers")
    names = [name for name in table.header if not name.endswith("__")]
    columns = {name: table.numbers(table.header.index(name), missing=True) for name in names}
    if len(columns) < len(names):
        raise MeldingError(f"{path}: expected distinct column names; found {listed(names)}")
    if "lp__" in table.header:
        warmup = _stan_warmup_rows(path, table.comments, table.lines)
        columns = {name: column[warmup:] for name, column in columns.items()}
    return assemble(in_chain_order(columns).items(), dotted="lp__" in table.header)


def _stan_warmup_rows(path: Path, comments: dict[int, str], lines: list[int]) -> int:
    """How many of the rows are warm-up, after checking that none is missing."""
    settings = dict(re.findall(r"(\w+)\s*=\s*(\w+)", "\n".join(comments.values())))
    if "num_samples" in settings:
        warmup, samples = int(settings.get("num_warmup", 0)), int(settings["num_samples"])
    elif "iter" in settings:  # As RStan writes it.
        warmup = int(settings.get("warmup", 0))
        samples = int(settings["iter"]) - warmup
    else:
        return 0
    thin = int(settings.get("thin", 1))
    saved = settings.get("save_warmup", "0").lower() in ("1", "true")
    skipped = math.ceil(warmup / thin) if saved else 0
    expected = skipped + math.ceil(samples / thin)
    if len(lines) != expected:
        raise MeldingError(
            f"{path}, line {lines[-1]}: its settings promise {expected} rows of draws; found "
            f"{len(lines)}, so the file is truncated or was edited"
        )
    return skipped


def in_chain_order(columns: Values) -> Values:
    """Sort rows by the chain and iteration columns, if there are any, and drop those."""
    keys = {normalise(name).strip("_"): name for name in columns}
    found = [keys[key] for key in _BOOKKEEPING if key in keys]
    if not found:
        return columns
    order = np.lexsort([columns[name] for name in reversed(found)])
    return {name: column[order] for name, column in columns.items() if name not in found}


def from_arviz(source: Any, label: str) -> Values:
    posterior = getattr(source, "posterior", source)
    values = {}
    for name, variable in posterior.data_vars.items():
        if {"chain", "draw"} <= set(variable.dims):
            draws = variable.transpose("chain", "draw", ...).values
            values[str(name)] = draws.reshape(-1, *draws.shape[2:])
    if not values:
        raise MeldingError(
            f"{label}: expected variables with chain and draw dimensions; found none"
        )
    return values


def _is_coda_index(path: Path) -> bool:
    if not (path.suffix.lower() == ".ind" or "index" in path.name.lower()):
        return False
    lines = read_text(path).strip().splitlines()
    return bool(lines) and all(re.fullmatch(r"\S+\s+\d+\s+\d+", line.strip()) for line in lines)


def _coda_chains(index: Path) -> list[Path]:
    """JAGS and OpenBUGS write CODAindex.txt with CODAchain1.txt; classic BUGS, x.ind with x.out."""
    stem = re.escape(re.split("index", index.stem, flags=re.IGNORECASE)[0])
    pattern = re.compile(rf"{stem}(chain)?\d*\.(txt|out)", re.IGNORECASE)
    found = [path for path in index.parent.iterdir() if pattern.fullmatch(path.name)]
    if not found:
        raise MeldingError(f"{index}: expected CODA chain files beside this index; found none")
    return sorted(found, key=lambda path: (len(path.name), path.name))


def _read_coda(index: Path, chain: Path) -> Values:
    table = read_table(chain)
    if table.width != 2:
        raise MeldingError(f"{chain}: expected an iteration and a value on each line")
    column, columns = table.numbers(1, missing=True), []
    for line in read_text(index).strip().splitlines():
        name, first, last = line.split()
        if int(last) > len(column):
            raise MeldingError(
                f"{chain}, line {table.lines[-1]}: {index.name} expects {last} rows; found "
                f"{len(column)}, so the file is truncated"
            )
        columns.append((name, column[int(first) - 1 : int(last)]))
    if len({len(values) for _, values in columns}) > 1:
        raise MeldingError(f"{index}: expected every node to have the same number of draws")
    return assemble(columns)
