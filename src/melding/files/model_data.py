"""A program's data and starting values, in the forms that people keep them."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from melding.errors import MeldingError, listed

from . import r_files, r_text
from .tables import read_table, read_text

_MISSING = re.compile(r'"NA"(?!\s*:)')  # As R's jsonlite writes it.


def read_sets(source: Any, label: str) -> list[dict[str, Any]]:
    """Each set of named values in a dict, a data frame, a file, or a list of those."""
    if source is None:
        return []
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source))
    if isinstance(source, pd.DataFrame):
        if source.columns.has_duplicates:
            raise MeldingError(f"{label}: expected distinct column names; found {listed(source)}")
        return [{str(name): _column(column) for name, column in source.items()}]
    if isinstance(source, Mapping):
        return [dict(source)]
    if isinstance(source, list | tuple):
        return [found for part in source for found in read_sets(part, label)]
    raise MeldingError(
        f"{label} must be a dict, a data frame, a path or a list of those; "
        f"found {type(source).__name__}"
    )


def joined(sets: list[dict[str, Any]], label: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for part in sets:
        if twice := values.keys() & part.keys():
            raise MeldingError(f"{label} give {listed(sorted(twice))} twice")
        values |= part
    return values


def _column(column: pd.Series) -> Any:
    numeric = pd.api.types.is_numeric_dtype(column)
    return column.to_numpy(float, na_value=float("nan")) if numeric else column.to_numpy(str)


def _read_file(path: Path) -> list[dict[str, Any]]:
    if path.suffix.lower() in r_files.SUFFIXES:
        found = r_files.read_r(path)
        if path.suffix.lower() != ".rds" and len(found) == 1:  # One list may hold them all.
            (only,) = found.values()
            found = only if isinstance(only, dict | list | pd.DataFrame) else found
        sets = read_sets(found, str(path))
        # R has no scalars, only vectors of one.
        return [{str(k): _unboxed(v) for k, v in part.items()} for part in sets]
    text = read_text(path)
    code = re.sub(r"#.*", "", text).strip()
    if code[:1] in ("{", "["):
        try:
            return read_sets(_objects(json.loads(_MISSING.sub("null", text)), path), str(path))
        except json.JSONDecodeError as error:
            raise MeldingError(f"{path}, line {error.lineno}: expected JSON; {error.msg}") from None
    if re.match(r"[\w.]+\[\s*[],]", code):
        return [dict(r_text.rectangular(text, path))]
    if re.search(r"<-|=|list\s*\(", code):
        return r_text.parse(text, path)
    table = read_table(path)
    if not table.header:
        raise MeldingError(f"{path}, line {table.lines[0]}: expected column names; found numbers")
    columns: dict[str, Any] = {}
    for name in table.header:
        try:
            columns[name] = table.numbers(table.header.index(name), missing=True)
        except MeldingError as error:
            columns[name] = error  # It matters only if the program reads that column.
    if len(columns) < len(table.header):
        raise MeldingError(f"{path}: expected distinct column names; found {listed(table.header)}")
    return [columns]


def _objects(found: Any, path: Path) -> list[Any]:
    objects = found if isinstance(found, list) else [found]
    if not all(isinstance(one, dict) for one in objects):
        raise MeldingError(f'{path}: expected named values, as in {{"y": [1, 2]}}')
    return objects


def _unboxed(value: Any) -> Any:
    return value[0] if getattr(value, "shape", None) == (1,) else value
