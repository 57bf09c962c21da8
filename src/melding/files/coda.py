"""CODA files: an index of nodes, and one file of values for each chain."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from melding.errors import MeldingError

from .tables import read_table, read_text


def is_index(path: Path) -> bool:
    if not (path.suffix.lower() == ".ind" or "index" in path.name.lower()):
        return False
    lines = read_text(path).strip().splitlines()
    return bool(lines) and all(re.fullmatch(r"\S+\s+\d+\s+\d+", line.strip()) for line in lines)


def files_among(paths: Sequence[Path]) -> tuple[Path, list[Path]]:
    """The index and its chains, which are found beside it unless they are listed.

    JAGS and OpenBUGS write CODAindex.txt with CODAchain1.txt; classic BUGS, x.ind with x.out.
    JAGS puts what it pools over chains, such as pD, in CODAindex0.txt and CODAchain0.txt.
    """
    indices = sorted(filter(is_index, paths), key=lambda path: len(path.name))
    index, chains = indices[0], [path for path in paths if path not in indices]
    stem, *number = re.split("index", index.stem, flags=re.IGNORECASE)
    if not chains:
        pattern = re.compile(rf"{re.escape(stem)}(chain)?\d*\.(txt|out)", re.IGNORECASE)
        found = [path for path in index.parent.iterdir() if pattern.fullmatch(path.name)]
        found = [p for p in found if p.stem == stem or not p.with_suffix(".ind").exists()]
        chains = sorted(found, key=lambda path: (len(path.name), path.name))
    pooled = [path for path in chains if path.stem.lower().endswith("chain0")]
    if number == ["0"]:
        chains = pooled
    elif index.with_stem(index.stem + "0").exists():
        chains = [path for path in chains if path not in pooled]
    if not chains:
        raise MeldingError(f"{index}: expected CODA chain files beside this index; found none")
    return index, chains


def read_chain(index: Path, chain: Path) -> pd.DataFrame:
    table = read_table(chain)
    if table.width != 2:
        raise MeldingError(f"{chain}: expected an iteration and a value on each line")
    column, columns, spans = table.numbers(1, missing=True), {}, set()
    for line in read_text(index).strip().splitlines():
        name, first, last = line.split()
        if int(last) > len(column):
            raise MeldingError(
                f"{chain}, line {table.lines[-1]}: {index.name} expects {last} rows; found "
                f"{len(column)}, so the file is truncated"
            )
        columns[name] = column[int(first) - 1 : int(last)]
        spans.add(len(columns[name]))
    if len(spans) > 1:
        raise MeldingError(f"{index}: expected every node to have the same number of draws")
    return pd.DataFrame(columns)
