"""The one reader for tables of numbers, as people really save them.

It takes byte-order marks, UTF-16 and Windows code pages; tabs, semicolons, commas or blanks;
decimal commas; comments, blank rows, titles and R's row names. Every row below the header is data,
and every named column is kept. What could be read in two ways is refused, with the file and line.
"""

import codecs
import csv
import gzip
import re
import statistics
import zlib
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from melding.arrays import Array
from melding.errors import MeldingError, listed

MOST_BYTES = 256 * 2**20
_MOST_ABOVE = 100  # Lines of title.
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", ".", "<na>"}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|inf|infinity)", re.I | re.A)
_LIKE_NUMBER = re.compile(rf"[-+−.,]*\d\S*|{_NUMBER.pattern}", re.I)
# One separator before exactly three digits is a decimal mark or groups thousands.
_MAY_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A row may start with an id such as #12, or a spreadsheet's error, and must not vanish unseen.
_COMMENT = re.compile(r'[ \t"]*#(?!\d|N/A|[A-Z/0]+[!?])')
_UNIT = re.compile(
    r"\w+(/\w+)+|[%#]|n|no\.|numbers?|counts?|units?|id|birds|individuals|pairs"
    r"|years?|yr|days?|d|hours?|h|min|s|[mdc]?l|lit(re|er)s?|[mk]?g|[mck]?m"
    r"|mm ?hg|kpa|log|logit|ratio",
    re.IGNORECASE,
)
_UNNAMED = ("", "Unnamed: 0", "...1")  # Row names, and what pandas and readr call them.


def normalise(name: str) -> str:
    """A column name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "_", name.strip().lower()).strip("_")


def repeated_names(source: str | Path, labels: Collection[str]) -> MeldingError:
    return MeldingError(f"{source}: expected distinct column names; found {listed(labels)}")


@dataclass
class Table:
    path: Path
    header: list[str]  # Empty if the file has none.
    rows: list[list[str]]
    lines: list[int]
    comments: dict[int, str]
    delimiter: str
    above: list[list[str]]  # Every row before the numbers: any title, the header and its units.
    row_names: tuple[list[str], ...] = ()  # The unnamed columns that were left out of `rows`.

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @property
    def labels(self) -> list[str]:
        """The header, where there must be one."""
        if not self.header:
            hint = " (a line that starts with # is a comment)" if self.comments else ""
            raise self.error(0, "column names", f"numbers{hint}")
        named = [label for label in self.header if label]
        if len(set(named)) < len(named):
            raise repeated_names(self.path, named)
        return self.header

    @property
    def may_have_row_names(self) -> bool:
        """R calls row names X when it reads them back, but so may anyone call a variable."""
        cells, name = self.text(0), "".join(self.header[:1])
        numbered = name == "X" and all(cell.isdecimal() for cell in cells)
        return len(set(cells)) == len(cells) and (numbered or _same(name, "rownames"))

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
            found = listed(self.header)
            raise MeldingError(f"{self.path}: expected a column '{name}'; found {found}")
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
                found = repr(cell[:40]) if cell else "nothing"
                if row == 0 and self.header:
                    found += ". If that line is not data, mark it, or a title above it, with #"
                raise self.error(row, f"a number{where}", found)
            if not (missing or np.isfinite(values[row])):
                raise self.error(row, f"a finite number{where}", repr(cell))
        return values

    def _check_mark(self, row: int, cell: str, where: str) -> None:
        doubtful = False
        if "," in cell:
            marks = self._decimal_marks
            doubtful = "." in marks or "," not in marks
        elif self.delimiter != "," and _MAY_GROUP.fullmatch(cell):
            marks = self._decimal_marks
            doubtful = "," in marks or (self.delimiter == ";" and "." not in marks)
        if doubtful:
            expected = f"one decimal mark throughout and no thousands separator{where}"
            raise self.error(row, expected, f"the ambiguous number {cell!r}")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some number in the file can only be using as a decimal mark."""
        cells = {cell.lstrip("−") for row in self.rows for cell in row}
        sure = "".join(c for c in cells if _NUMBER.fullmatch(c) and not _MAY_GROUP.fullmatch(c))
        return set(sure) & set(".,")


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    try:
        size = path.stat().st_size
        if size <= most_bytes:
            with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
                raw = file.read(most_bytes + 1)
            size = len(raw)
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
        with suppress(UnicodeDecodeError):
            text = raw.decode(encoding)
            if "\0" not in text:
                return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    raise MeldingError(f"{path}: expected text; found a binary or truncated file")


def read_table(
    path: Path, names: Collection[str] = (), most_bytes: int = MOST_BYTES, exact: bool = False
) -> Table:
    """Read a table. Some of its columns are expected to have these `names`.

    A program's data are read `exact`ly: a name's spelling matters, and so does a row's position.
    """
    text = dict(enumerate(read_text(path, most_bytes).split("\n"), 1))
    comments = {n: line for n, line in text.items() if _COMMENT.match(line)}
    # A lone pair of quotes is no blank line: it is how a gap in a single column is written.
    filled = [n for n, line in text.items() if line.strip(' \t,;"\xa0') or line == '""']
    lines = [n for n in filled if n not in comments]
    delimiter = _delimiter([text[n] for n in lines])
    rows = [_split(text[n], delimiter, path, n) for n in lines]
    if not exact:
        labels = {cell for row in rows[:_MOST_ABOVE] for cell in row}
        names = {label for label in labels if any(_same(label, name) for name in names)}
    top, first = _header_and_first_row(rows, names, exact) if rows else (None, 0)
    if first == len(rows):
        raise MeldingError(f"{path}: expected rows of numbers; found none")
    header = [] if top is None else rows[top]
    if 0 < len(header) == len(rows[first]) - 1 and text[lines[first]].startswith('"1"'):
        header = ["", *header]  # R's row names, so an empty last column is not padding.
    header, *body = _without_padding([header, *rows[first:]])
    table = Table(path, header, body, lines[first:], comments, delimiter, rows[:first])
    _match_header(table, text)
    if exact and top is not None:
        for number in sorted(text.keys() - lines):
            if number > lines[top]:
                _check_skipped(table, number, text[number])
    while table.width > 1 and _first_column_is_filler(table):
        table.row_names += (table.text(0),)
        table.header, table.rows = table.header[1:], [row[1:] for row in table.rows]
    return table


def _match_header(table: Table, text: dict[int, str]) -> None:
    """Make the header as wide as the rows. R's `write.table` gives its row names no name."""
    width = _usual_width(table.rows)
    if 0 < len(table.header) == width - 1 and len(set(table.text(0))) == len(table.rows):
        table.header = ["", *table.header]
        if all(_NUMBER.fullmatch(text[number].strip()) for number in table.lines):
            either = "what may be row names and values, or numbers with decimal commas"
            raise table.error(0, "a name for each column", either)
    elif len(table.header) < width:
        table.header = []  # It was only a title.
    width = len(table.header) or width
    for position, row in enumerate(table.rows):
        if len(row) != width:
            last = position == len(table.rows) - 1 and len(row) < width
            cause = "the file looks truncated" if last else "the table is ragged"
            raise table.error(position, f"{width} values", f"{len(row)}, so {cause}")


def _check_skipped(table: Table, number: int, line: str) -> None:
    """Refuse a comment or an empty line that could as well be a row."""
    cells = [cell.strip() for cell in line.split(table.delimiter)]
    if number in table.comments:
        is_row = len(cells) == table.width and any(map(_is_value, cells[1:]))
        either = "a comment or a row of data. Remove the line, or else its #"
    else:
        is_gap = table.width == 1 and number < table.lines[-1]
        is_row = is_gap or (len(cells) > 1 and table.delimiter != " ")
        either = "spacing or a row of missing values. Remove it, or write NA in each cell"
    if is_row:
        raise MeldingError(f"{table.path}, line {number}: this may be {either}.")


def _without_padding(rows: list[list[str]]) -> list[list[str]]:
    """Drop the empty columns that spreadsheets leave on the right."""
    width = 1 + max((i for row in rows for i, cell in enumerate(row) if cell), default=0)
    return [row[:width] for row in rows]


def _usual_width(rows: list[list[str]]) -> int:
    return statistics.mode(len(row) for row in reversed(rows))


def _same(label: str, name: str) -> bool:
    return normalise(label).replace("_", "") == name.replace("_", "")


def _delimiter(lines: list[str]) -> str:
    """The first candidate that most of the last lines hold. Titles come first, so cannot vote."""
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines[-50:]]
    marks = [mark for mark in "\t;,|" if sum(mark in line for line in sample) > len(sample) / 2]
    if sample and " " not in sample[-1] and not _NUMBER.fullmatch(sample[-1]):
        marks += [mark for mark in ";," if mark in sample[-1]]  # A table no longer than its title.
    return marks[0] if marks else " "


def _split(line: str, delimiter: str, path: Path, number: int) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    if line.count('"') % 2:
        raise MeldingError(f"{path}, line {number}: expected a closing quote; found none")
    if '"' not in line and delimiter == "," and "]" in line:
        cells = re.split(r",(?![^\[]*\])", line)  # Not at the comma in a name such as m[1,2].
        return [cell.strip() for cell in cells]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise MeldingError(f"{path}, line {number}: expected a row of a table; {error}") from None
    return [cell.strip() for cell in cells]


def _header_and_first_row(
    rows: list[list[str]], names: Collection[str], exact: bool
) -> tuple[int | None, int]:
    """Where the header is, if there is one, and where the data start."""
    last = rows[-50:]
    width, used = _usual_width(last), _usual_width(_without_padding(last))
    numeric = {i for row in last for i, cell in enumerate(row) if _NUMBER.fullmatch(cell)}
    data = (i for i, row in enumerate(rows) if _is_data(row, width, numeric))
    # What stands just above a row of nothing but names is a title, such as "Survey 2024".
    first = next((i for i in data if not _are_names(rows[i + 1 : i + 5], names)), len(rows))
    known = [sum(cell in names for cell in row) for row in rows[:first]]
    fitting = [i for i in range(first) if max(used - 1, 1) <= sum(map(bool, rows[i])) <= width]
    wordy = [i for i in fitting if all(rows[i][1:used]) and not any(map(_is_value, rows[i]))]
    if any(known):
        named = [i for i, count in enumerate(known) if count]
        top = max(named, key=lambda i: (i in wordy, known[i], i in fitting, len(rows[i])))
    elif wordy:
        top = wordy[-1]
        if top - 1 in wordy and _are_units(rows[top], numeric, exact):
            top -= 1
    elif first < len(rows) - 1 and not rows[first][0] and all(r[0] for r in rows[first + 1 :]):
        top = first  # Numbers that leave the corner empty are a header of years or positions.
    elif fitting and not all(map(_is_value, rows[fitting[0]])):
        top = fitting[0]
    else:
        return None, next((i for i in range(first) if all(map(_is_value, rows[i]))), first)
    may_be_units = top + 1 < first and known[top + 1] < max(known[top], 1)
    return top, top + 1 + (may_be_units and _are_units(rows[top + 1], numeric, exact))


def _is_data(row: list[str], width: int, numeric: set[int]) -> bool:
    words = {i for i, cell in enumerate(row) if cell and not _is_value(cell)}
    number = _NUMBER if words else _LIKE_NUMBER
    return len(row) == width and not words & numeric and any(map(number.fullmatch, row))


def _are_names(rows: list[list[str]], names: Collection[str]) -> bool:
    return any(set(row) & set(names) and not any(map(_is_value, row)) for row in rows)


def _is_value(cell: str) -> bool:
    """Whether it is a number, perhaps mistyped, or a word for a missing one."""
    return bool(_LIKE_NUMBER.fullmatch(cell)) or (cell != "" and cell.lower() in _MISSING)


def _are_units(row: list[str], numeric: set[int], exact: bool) -> bool:
    """Whether a row gives units, and so cannot be data: one of them stands over numbers."""
    given = {i: cell for i, cell in enumerate(row) if cell.lower() not in ("", "-", "–", "none")}
    if len(row) < 2 or any(_is_value(cell.strip("()[]<>")) for cell in given.values()):
        return False
    if not given:
        return not exact  # In a program's data, dashes may mean missing values.
    units = {i for i, cell in given.items() if _UNIT.fullmatch(cell)}
    bracketed = {i for i, cell in given.items() if cell[0] + cell[-1] in ("()", "[]", "<>")}
    if given.keys() == units | bracketed:
        return bool(given.keys() & numeric)
    return bool(units & numeric) and len(given) - len(units) < len(row) / 2


def _first_column_is_filler(table: Table) -> bool:
    return table.header[0] in _UNNAMED if table.header else not any(table.text(0))
