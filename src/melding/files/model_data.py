"""A program's data and starting values, in the forms that people keep them."""

import json
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from melding.arrays import Array
from melding.errors import MeldingError, listed

from . import r_files, r_text
from .tables import normalise, read_table, read_text, repeated_names

_MISSING = re.compile(r'"NA"(?!\s*:)')  # As R's jsonlite writes it.
_SUMMARY = re.compile(r"(grand|sub|column|overall)?_?(total|sum|mean|average|all|overall)s?")


def read_sets(source: Any, label: str, names: Collection[str], role: str) -> list[dict[str, Any]]:
    """Each set of named values in a dict, a data frame or a file.

    `names` are the program's variables, and `role` is "data" or "inits".
    """
    if source is None:
        return []
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source), names, role)
    if isinstance(source, pd.DataFrame):
        index = [name for name in source.index.names if name in names and name not in source]
        _check_frame(source, label)
        frame = source.reset_index(index)
        if frame.columns.has_duplicates:
            raise repeated_names(label, source)
        return [{str(k): v.astype(object).where(v.notna(), None) for k, v in frame.items()}]
    if isinstance(source, Mapping):
        for name in source.keys() & names:
            _check_frame(source[name], f"'{name}' in {label}")
        return [dict(source)]
    raise MeldingError(
        f"{label} must be a dict, a data frame, a path or a list of those; "
        f"found {type(source).__name__}"
    )


def joined(sets: list[dict[str, Any]], label: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for part in sets:
        twice = values.keys() & part.keys()
        if twice:
            raise MeldingError(f"{label} give {listed(sorted(twice))} twice")
        values |= part
    return values


def _read_file(path: Path, names: Collection[str], role: str) -> list[dict[str, Any]]:
    if path.suffix.lower() in r_files.SUFFIXES:
        sets = r_text.sets_in(r_files.read_r(path), path, names)
        for part in sets:
            series = {k: v for k, v in part.items() if isinstance(v, pd.Series)}
            _check_frame(pd.DataFrame(series), str(path))
        return [{k: _as_jags_takes(v) for k, v in part.items() if v is not None} for part in sets]
    text = read_text(path)
    code = re.sub(r"#.*", "", text).strip()
    if re.match(r"\{|\[\s*[]{]", code):
        try:
            return r_text.sets_in(json.loads(_MISSING.sub("null", text)), path, names)
        except json.JSONDecodeError as error:
            raise MeldingError(f"{path}, line {error.lineno}: expected JSON; {error.msg}") from None
    # Above a table, "n = 3" is a title.
    is_table = path.suffix.lower() in (".csv", ".tsv")
    if r_text.COLUMNS.match(code) or (r_text.START.match(code) and not is_table):
        return r_text.parse(text, path, names, role)
    table = read_table(path, names, exact=True)
    columns: dict[str, Any] = {}
    for position, name in enumerate(table.labels):
        try:
            columns[name] = table.numbers(position, missing=True)
        except MeldingError as error:
            columns[name] = error  # It matters only if the program reads that column.
    numbers = [column for column in columns.values() if not isinstance(column, MeldingError)]
    if not numbers:
        raise columns[table.header[-1]]
    labels = [*table.row_names, *map(table.text, range(table.width))]
    _refuse_summaries(labels, np.transpose(numbers), lambda i: f"{path}, line {table.lines[i]}")
    return [{name: column for name, column in columns.items() if name}]


def _check_frame(value: Any, source: str) -> None:
    if isinstance(value, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(value).infer_objects()
        parts = frame.index.to_frame(), frame.select_dtypes(exclude="number")
        labels = [list(map(str, column)) for part in parts for _, column in part.items()]
        numbers = frame.select_dtypes("number").to_numpy(float, na_value=np.nan)
        _refuse_summaries(labels, numbers, lambda i: f"{source}, row {i + 1}")


def _refuse_summaries(labels: list[list[str]], numbers: Array, where: Callable[[int], str]) -> None:
    """A group may be called "All" or "Total", so the row's numbers must also fit its label."""
    for column in labels:
        for label, count in Counter(column).items():
            word = normalise(label)
            if count > 1 or not (_SUMMARY.fullmatch(word) or "total" in word.split("_")):
                continue
            row = column.index(label)
            value, others = numbers[row], pd.DataFrame(numbers[:row] if row else numbers[1:])
            fits = np.isclose(value, others.sum(), rtol=1e-3)
            if _SUMMARY.fullmatch(word):  # "Total birds" needs a sum, as "Total fat" may be data.
                fits |= np.isclose(value, others.mean(), rtol=1e-2)
                if row == len(column) - 1:  # A weighted mean, or a total that is out of date.
                    fits |= (value >= others.min()) & ((value <= others.max()) | (word != "all"))
            if len(others) > 1 and 2 * fits.sum() > np.isfinite(value).sum():
                raise MeldingError(
                    f"{where(row)}: expected a row of data; found {label!r}, which seems to sum up "
                    "the others. Remove that row or, if it is data, give it another label."
                )


def _as_jags_takes(value: Any) -> Any:
    """A factor is its codes, a frame is a matrix, and a vector of one is a scalar."""
    if isinstance(value, pd.DataFrame):
        return np.column_stack([_as_jags_takes(column) for _, column in value.items()])
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        codes = pd.Categorical(value).codes.astype(int)
        value = np.where(codes < 0, np.nan, codes + 1)
    return np.asarray(value)[0] if getattr(value, "shape", None) == (1,) else value
