"""Numbers written as R code: the output of `dump` or `dput`, and a WinBUGS `list()`.

The text is parsed and never run. R fills an array by columns. WinBUGS, which is known by the
`.Data =` inside its `list()`, fills it by rows.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Array
from melding.errors import MeldingError

_NUMBER = r"[-+]?\s*(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?L?|Inf)"
_TOKEN = re.compile(rf"""#.*|<-|{_NUMBER}(?![\w.])|[\w.]+|"[^"\n]*"|'[^'\n]*'|`[^`\n]*`|\S""")
_WORDS = {"TRUE": 1, "FALSE": 0, "T": 1, "F": 0, "NaN": np.nan, "NA": np.nan}
_WORDS |= dict.fromkeys(("NA_real_", "NA_integer_"), np.nan)
_EMPTY = ("integer", "numeric", "double", "logical")
MOST_ELEMENTS = 10**8


def parse(text: str, path: Path) -> list[dict[str, Any]]:
    """Each `list()` that stands alone, or else the assignments, as one set of values."""
    return _Parser(text, path).sets()


class _Parser:
    def __init__(self, text: str, path: Path) -> None:
        self.text, self.path, self.at = text, path, 0
        self.tokens = [match for match in _TOKEN.finditer(text) if match[0][0] != "#"]

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead][0] if self.at + ahead < len(self.tokens) else ""

    def take(self, *expected: str) -> str:
        if expected and self.peek() not in expected:
            raise self.error(" or ".join(map(repr, expected)), self.peek())
        self.at += 1
        return self.peek(-1)

    def error(self, expected: str, found: str) -> MeldingError:
        line = self.text.count("\n", 0, self.tokens[min(self.at, len(self.tokens) - 1)].start()) + 1
        found = repr(found[:40]) if found else "the end of the file"
        return MeldingError(f"{self.path}, line {line}: expected {expected}; found {found}")

    def sets(self) -> list[dict[str, Any]]:
        lists, assigned = [], {}
        while self.peek():
            if self.peek(1) in ("<-", "="):
                name, _ = self.take().strip("\"'`"), self.take()
                assigned[name] = self.value(False)
            elif self.peek() in ("list", "structure"):
                lists.append(self.value(True))
            elif self.peek() == ";" or self.peek().lower() in ("data", "inits", "end", ":"):
                self.take()
            else:
                raise self.error("list(...) or an assignment such as y <- c(1, 2)", self.peek())
        if len(assigned) == 1 and isinstance(only := next(iter(assigned.values())), dict | list):
            lists, assigned = [*lists, only], {}
        lists = [one for found in lists for one in (found if isinstance(found, list) else [found])]
        if not all(isinstance(one, dict) for one in lists):
            raise MeldingError(f"{self.path}: expected a name for every item of a list")
        return lists + [assigned] * bool(assigned)

    def arguments(self, bare: bool) -> tuple[list[Any], dict[str, Any]]:
        unnamed, named = [], {}
        self.take("(")
        while self.peek() != ")":
            if self.peek(1) == "=":
                name, _ = self.take().strip("\"'`"), self.take()
                if name in named:
                    raise self.error("each name once", name)
                named[name] = self.value(bare)
            else:
                unnamed.append(self.value(bare))
            if self.peek() != ")":
                self.take(",", ")")
        self.take()
        return unnamed, named

    def value(self, bare: bool) -> Any:
        """`bare` is whether it stands inside a list that was assigned to nothing."""
        word = self.take()
        if re.fullmatch(_NUMBER, word):
            if self.peek() != ":":
                return _number(word)
            self.take()
            first, last = _number(word), self.value(bare)
            if not abs(last - first) < MOST_ELEMENTS:
                raise self.error("a shorter range", f"{first}:{last}")
            return first + np.arange(int(abs(last - first)) + 1) * (1 if last >= first else -1)
        if word in _WORDS:
            return _WORDS[word]
        if word == "NULL" or word[:1] in ('"', "'"):  # Labels of rows and columns.
            return word
        if word not in ("c", "list", "structure", "as.integer", "as.numeric", *_EMPTY):
            self.at -= 1
            raise self.error("numbers, c(), list() or structure()", word)
        unnamed, named = self.arguments(bare)
        if word == "list":
            return unnamed or named
        if word == "structure":
            return self.structure(unnamed, named, bare and ".Data" in named)
        parts = [] if word in _EMPTY else [*unnamed, *named.values()]
        if unnamed and named:
            raise self.error("names on all elements or none", word)
        return np.concatenate([np.zeros(0, int), *map(np.atleast_1d, parts)])

    def structure(self, unnamed: list[Any], named: dict[str, Any], by_rows: bool) -> Any:
        values = named.get(".Data", unnamed[0] if unnamed else np.zeros(0))
        names = named.get(".Names", named.get("names"))
        if isinstance(values, list) and names is not None:
            return dict(zip((n.strip("\"'") for n in np.atleast_1d(names)), values, strict=False))
        if (dim := named.get(".Dim", named.get("dim"))) is None:
            return values
        shape = np.atleast_1d(dim).astype(int)
        if np.size(values) != shape.prod():
            raise self.error(f"{shape.prod()} values for an array of {shape}", str(np.size(values)))
        return np.reshape(values, shape, order="C" if by_rows else "F")


def _number(word: str) -> float:
    word = re.sub(r"[\sL]", "", word).replace("d", "e").replace("D", "e")
    return int(word) if word.lstrip("+-").isdigit() else float(word)


def rectangular(text: str, path: Path) -> dict[str, Array]:
    """WinBUGS's other format: columns headed `x[] y[,1] y[,2]`, and closed by END."""
    lines = [line.split("#")[0] for line in text.splitlines()]
    header, *rows = [line for line in lines if line.strip() and line.strip() != "END"]
    labels = re.findall(r"([\w.]+)\[\s*((?:,\s*\d+\s*)*)\]", header)
    try:
        table = np.array([row.replace("NA", "nan").split() for row in rows], float)
        table = table.reshape(len(rows), len(labels))
    except ValueError:
        raise MeldingError(f"{path}: expected {len(labels)} numbers in every row") from None
    indices = [tuple(int(i) - 1 for i in re.findall(r"\d+", inner)) for _, inner in labels]
    values: dict[str, Array] = {}
    for (name, _), index, column in zip(labels, indices, table.T, strict=True):
        shape = np.max([i for (n, _), i in zip(labels, indices, strict=True) if n == name], 0) + 1
        array = values.setdefault(name, np.full((len(rows), *map(int, shape)), np.nan))
        np.moveaxis(array, 0, -1)[index] = column
    return values
