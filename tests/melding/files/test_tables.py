"""The one reader gives the same numbers however a file was saved, or names what is wrong."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from melding import MeldingError
from melding.files.tables import read_table

SEEDED = settings(
    derandomize=True, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck)
)


@SEEDED
@given(
    values=arrays(float, st.tuples(st.integers(3, 6), st.just(2)), elements=st.floats(-1e4, 1e4)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([",.", "\t.", "\t,", ";.", ";,"]),
    header=st.sampled_from([("time", "pf"), (" Time ", "PF"), ('"TIME"', '"P F"')]),
    title=st.sampled_from(["", "Relevé 2024", "# note"]),
    row_names=st.sampled_from([None, [], ['""']]),
    blank_rows=st.booleans(),
)
def test_every_way_of_saving_gives_the_same_numbers(
    tmp_path, values, encoding, newline, marks, header, title, row_names, blank_rows
):
    delimiter, decimal = marks
    rows = [[f"{value:.4f}".replace(".", decimal) for value in row] for row in values]
    if row_names is not None:
        header, rows = [*row_names, *header], [[f'"{i + 1}"', *row] for i, row in enumerate(rows)]
    lines = [title, *(delimiter.join(row) for row in [header, *rows])]
    if blank_rows:
        lines[3:3] = ["", delimiter]
    path = tmp_path / "table.csv"
    path.write_bytes((newline.join(lines) + newline).encode(encoding))
    for required in (["time"], []):
        table = read_table(path, required)
        found = np.column_stack([table.numbers(table.column(name)) for name in ("time", "pf")])
        assert table.width == 2
        np.testing.assert_allclose(found, values, atol=5.1e-5)


@SEEDED
@given(st.one_of(st.binary(max_size=60), st.text('0123.,;"\t \n-ax', max_size=40).map(str.encode)))
def test_any_bytes_give_a_table_or_our_error(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content)
    for required in (["a"], []):
        try:
            table = read_table(path, required)
            assert all(len(table.numbers(i)) == len(table.lines) for i in range(table.width))
        except MeldingError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1,234;2\n3;4\n", "line 2: .*ambiguous number '1,234'"),
        ("a;b\n1,5;2\n1.234;4\n", "line 3: .*ambiguous number '1.234'"),
        ('a,b\n1.5,2\n"1,234",4\n', "line 3: .*ambiguous number '1,234'"),
        ("a,b\n1,2\n3\n4,5\n", "line 3: expected 2 values; found 1, so the table is ragged"),
        ("a,b\n1,2\n3,4\n5", "line 4: .*looks truncated"),
        ("a,b\n1,2\nx,4\n", "line 3: expected a number in column 'a'; found 'x'"),
        ("a,b\n1,2\n#VALUE!,4\n", "line 3: expected a number in column 'a'; found '#VALUE!'"),
        ("a,b\n", "expected rows of numbers; found none"),
    ],
)
def test_doubtful_files_name_the_line_and_the_cause(tmp_path, text, message):
    path = tmp_path / "table.csv"
    path.write_text(text)
    with pytest.raises(MeldingError, match=rf"table\.csv.*{message}"):
        read_table(path, ["a"]).numbers(0)


def test_an_oversized_file_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(MeldingError, match="expected at most 268,435,456 bytes"):
        read_table(path)
