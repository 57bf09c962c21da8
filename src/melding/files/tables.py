"""The one reader for tables of numbers, as people really save them.

It takes byte-order marks, UTF-16 and Windows code pages; tabs, semicolons, commas or blanks;
decimal commas; comments, blank rows, titles and R's row names. What could be read in two ways
is refused, with the file and the line.
"""

import codecs
import csv
import gzip
import re
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from melding.arrays import Array
from melding.errors import MeldingError, listed

MOST_BYTES = 256 * 2**20
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "."}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|inf|infinity)", re.I | re.A)
# One separator before exactly three digits is a decimal mark or groups thousands.
_MAY_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A row may start with an id such as #12, or a spreadsheet's error, and must not vanish unseen.
_COMMENT = re.compile(r'[ \t"]*#(?!\d|N/A|[A-Z/0]+[!?])')
_UNIT = re.compile(
    r"|\(.*\)|\[.*\]|<.*>|\w+(/\w+)+|[-–%#]|n|no\.?|numbers?|counts?|units?|none|id"
    r"|birds|individuals|pairs"
    r"|years?|yr|days?|d|hours?|h|min|s|[mdc]?l|lit(re|er)s?|[mk]?g|[mck]?m"
    r"|mm ?hg|kpa|log|logit|ratio",
    re.IGNORECASE,
)
_ROW_NAMES = ("", "unnamed_0", "row_names", "rownames")


def normalise(name: str) -> str:
    """A column name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "_", name.strip().lower()).strip("_")


@dataclass
class Table:
    path: Path
    header: list[str]  # Empty if the file has none.
    rows: list[list[str]]
    lines: list[int]
    comments: dict[int, str]
    delimiter: str
    above: list[list[str]]  # Every row before the numbers: any title, the header and its units.

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def error(self, row: int, expected: str, found: object) -> MeldingError:
        return MeldingError(
            f"{self.path}, line {self.lines[row]}: expected {expected}; found {found}"
        )

    def find(self, name: str) -> int | None:
        matches = [i for i, label in enumerate(self.header) if _same(label, name)]
        if len(matches) > 1:
            raise MeldingError(f"{self.path}: expected one column '{name}'; found {len(matches)}")
        return matches[0] if matches else None

    def column(self, name: str) -> int:
        position = self.find(name)
        if position is None:
            raise MeldingError(
                f"{self.path}: expected a column '{name}'; found {listed(self.header)}"
            )
        return position

    def text(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def numbers(self, column: int, missing: bool = False) -> Array:
        """One column. Only with `missing` may it have gaps or infinities."""
        where = f" in column {self.header[column]!r}" if self.header else ""
        values = np.empty(len(self.rows))
        for row, cell in enumerate(self.text(column)):
            cell = cell.replace("−", "-")
            if _NUMBER.fullmatch(cell):
                self._check_mark(row, cell, where)
                values[row] = float(cell.replace(",", "."))
            elif missing and cell.lower() in _MISSING:
                values[row] = np.nan
            else:
                raise self.error(row, f"a number{where}", repr(cell[:40]) if cell else "nothing")
            if not (missing or np.isfinite(values[row])):
                raise self.error(row, f"a finite number{where}", repr(cell))
        return values

    def _check_mark(self, row: int, cell: str, where: str) -> None:
        if "," in cell:
            marks = self._decimal_marks
            doubtful = "." in marks or (_MAY_GROUP.fullmatch(cell) and "," not in marks)
        elif "." in cell and self.delimiter != "," and _MAY_GROUP.fullmatch(cell):
            marks = self._decimal_marks
            doubtful = "," in marks or (self.delimiter == ";" and "." not in marks)
        else:
            return
        if doubtful:
            expected = f"one decimal mark throughout and no thousands separator{where}"
            raise self.error(row, expected, f"the ambiguous number {cell!r}")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some number in the file can only be using as a decimal mark."""
        return {
            mark
            for row in self.rows
            for cell in row
            for mark in ".,"
            if mark in cell and _NUMBER.fullmatch(cell) and not _MAY_GROUP.fullmatch(cell)
        }


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    try:
        if (size := path.stat().st_size) <= most_bytes:
            with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
                size = len(raw := file.read(most_bytes + 1))
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise MeldingError(f"{path}: expected a readable file; {cause}") from None
    if size > most_bytes:
        raise MeldingError(f"{path}: expected at most {most_bytes:,} bytes; found {size:,} or more")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 0 in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    else:
        # Digits are the same in every code page, so a wrong guess alters only labels.
        encodings = ["utf-8-sig", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    raise MeldingError(f"{path}: expected text; found a binary or truncated file")


def read_table(path: Path, columns: Sequence[str] = (), most_bytes: int = MOST_BYTES) -> Table:
    """Read a table. If `columns` are named, its header is the first row that has one of them."""
    numbered = dict(enumerate(read_text(path, most_bytes).split("\n"), 1))
    comments = {n: line for n, line in numbered.items() if _COMMENT.match(line)}
    content = {n: s for n, s in numbered.items() if n not in comments and s.strip(' \t,;"\xa0')}
    delimiter = _delimiter(list(content.values()))
    cells = {n: _split(line, delimiter, path, n) for n, line in content.items()}
    lines = list(cells)
    first = _first_data_row(path, list(cells.values()), columns)
    if first == len(lines):
        raise MeldingError(f"{path}: expected rows of numbers; found none")
    above = [cells[n] for n in lines[:first]]
    # A title does not fill a row, so a full one with units under it is the header.
    has_units = first > 1 and _are_units(above[-1]) and _fills(above[-2], above[-1])
    if columns:
        has_units = not any(_same(cell, name) for cell in above[-1] for name in columns)
    header = above[-1 - has_units] if above else []
    lines = lines[first:]
    rows = [cells[n] for n in lines]

    header, rows = _without_padding(header, rows)
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    if not columns and not usual - 1 <= sum(map(bool, header)) <= usual:
        header, rows = _without_padding([], rows)  # It was only a title.
        usual = Counter(map(len, rows)).most_common(1)[0][0]
    if len(header) == usual - 1 and header and _are_row_names(rows):
        header = ["", *header]
    table = Table(path, header, rows, lines, comments, delimiter, above)
    expected = len(header) if columns else usual
    for position, row in enumerate(rows):
        if len(row) != expected:
            last = position == len(rows) - 1 and len(row) < expected
            cause = "the file looks truncated" if last else "the table is ragged"
            raise table.error(position, f"{expected} values", f"{len(row)}, so {cause}")
    if len(header) != expected:
        table.header = []
    while table.width > 1 and _first_column_is_filler(table):
        table.header, table.rows = table.header[1:], [row[1:] for row in table.rows]
    return table


def _without_padding(header: list[str], rows: list[list[str]]) -> tuple[list[str], list[list[str]]]:
    """Drop the empty columns that spreadsheets leave on the right."""
    width = 1 + max((i for row in (header, *rows) for i, cell in enumerate(row) if cell), default=0)
    return header[:width], [row[:width] for row in rows]


def _same(label: str, name: str) -> bool:
    return normalise(label).replace("_", "") == name.replace("_", "")


def _delimiter(lines: list[str]) -> str:
    """The first candidate that most of the last lines hold. Titles come first, so cannot vote."""
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines[-50:]]
    holds = (mark for mark in "\t;,|" if sum(mark in line for line in sample) > len(sample) / 2)
    return next(holds, " ")


def _split(line: str, delimiter: str, path: Path, number: int) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line:
        # A comma inside brackets belongs to a name such as m[1,2].
        pattern = r",(?![^\[]*\])" if delimiter == "," and "]" in line else None
        cells = re.split(pattern, line) if pattern else line.split(delimiter)
        return [cell.strip() for cell in cells]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise MeldingError(f"{path}, line {number}: expected a row of a table; {error}") from None
    if line.count('"') % 2:
        raise MeldingError(f"{path}, line {number}: expected a closing quote; found none")
    return [cell.strip() for cell in cells]


def _first_data_row(path: Path, rows: list[list[str]], columns: Sequence[str]) -> int:
    if columns:
        for position, row in enumerate(rows):
            if any(_same(cell, name) for cell in row for name in columns):
                following = rows[position + 1 : position + 2]
                return position + 1 + any(map(_are_units, following))
        found = listed(rows[0]) if rows else "an empty file"
        raise MeldingError(f"{path}: expected a header with {listed(columns)}; found {found}")

    def is_data(row: list[str]) -> bool:
        filled = [cell for cell in row if cell.lower() not in _MISSING]
        numbers = sum(bool(_NUMBER.fullmatch(cell.replace("−", "-"))) for cell in filled)
        mistyped = bool(filled) and all(cell[0].isdigit() for cell in filled)
        return (
            mistyped
            or numbers > len(filled) / 2
            or (numbers > 0 and len(filled) == len(rows[-1]) == 2)
            or (numbers > 0 and _kinds(row) == _kinds(rows[-1]))  # Beside columns of text.
        )

    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    # A row of numbers that leaves the corner empty is a header of years or positions.
    corner = first < len(rows) - 1 and not rows[first][0] and all(r[0] for r in rows[first + 1 :])
    return first + corner


def _fills(row: list[str], below: list[str]) -> bool:
    return len(row) == len(below) > 1 and all(row[1:]) and not _are_units(row)


def _kinds(row: list[str]) -> list[bool]:
    return [bool(_NUMBER.fullmatch(cell)) for cell in row]


def _are_units(row: list[str]) -> bool:
    """Whether a row under a header gives units: in brackets, or mostly words that are units."""
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in row)
    return not any(_kinds(row)) and (units == len(row) or (len(row) > 2 and units > len(row) / 2))


def _are_row_names(rows: list[list[str]]) -> bool:
    return len({row[0] for row in rows}) == len(rows)


def _first_column_is_filler(table: Table) -> bool:
    cells = table.text(0)
    if not table.header:
        return not any(cells)
    if table.header[0] in ("X", "...1"):  # Row names that R has read back and saved again.
        return all(cell.isdigit() for cell in cells) and _are_row_names(table.rows)
    return normalise(table.header[0]) in _ROW_NAMES
