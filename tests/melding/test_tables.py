"""The one reader gives the same numbers however a file was saved, or names what is wrong."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from melding import Draws, MeldingError
from melding.fit import build_fit
from melding.tables import read_table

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


MATRIX = np.arange(24.0).reshape(4, 2, 3)  # Four draws.
COLUMN_MAJOR = [(i, j) for j in range(3) for i in range(2)]


def stan_csv(path, warmup_flag="true"):
    names = ",".join(f"m.{i + 1}.{j + 1}" for i, j in COLUMN_MAJOR)
    rows = [",".join(map(str, [-1, *(draw[ij] for ij in COLUMN_MAJOR)])) for draw in MATRIX]
    settings = f"# num_samples = 11\n# num_warmup = 5\n# save_warmup = {warmup_flag}\n# thin = 3\n"
    warmup = ["-1" + ",99" * 6] * 2 if warmup_flag in ("true", "1") else []
    lines = [settings + "lp__," + names, *warmup, "# Adaptation terminated", *rows, "# Elapsed"]
    path.write_text("\n".join(lines))
    return path


def coda(folder):
    index = [f"m[{i + 1},{j + 1}] {2 * k + 1} {2 * k + 2}" for k, (i, j) in enumerate(COLUMN_MAJOR)]
    (folder / "CODAindex.txt").write_text("\n".join(index))
    for chain, draws in enumerate([MATRIX[:2], MATRIX[2:]], 1):
        rows = [f"{t + 1}  {draws[t][ij]}" for ij in COLUMN_MAJOR for t in range(2)]
        (folder / f"CODAchain{chain}.txt").write_text("\n".join(rows))
    return folder / "CODAindex.txt"


def frame():
    columns = {f"m[{i + 1},{j + 1}]": MATRIX[:, i, j] for i, j in COLUMN_MAJOR}
    return pd.DataFrame(columns | {".chain": [1, 1, 2, 2], ".iteration": [1, 2, 1, 2]})[::-1]


def plain(path):
    frame().to_csv(path, sep=";", decimal=",", encoding="utf-16")
    return path


def netcdf(path):
    build_fit({"m": MATRIX.reshape(2, 2, 2, 3)}).save(path)
    return path


@pytest.mark.parametrize(
    "make",
    [
        lambda folder: stan_csv(folder / "with warm-up.csv"),
        lambda folder: [stan_csv(folder / "old.csv", "1")],
        lambda folder: stan_csv(folder / "plain.csv", "false"),
        coda,
        lambda folder: plain(folder / "table.csv"),
        lambda folder: netcdf(folder / "fit.nc"),
        lambda folder: frame(),
    ],
)
def test_every_format_of_draws_gives_the_same_links(make, tmp_path):
    links = {"m": "whole", "m[2, 1]": "cell", "m[1, 2:3]": "part", ("m[2,3]", "m[1,1]"): "pair"}
    values = Draws("stored", make(tmp_path), links=links).share(0, 1)
    np.testing.assert_array_equal(values["whole"], MATRIX)
    np.testing.assert_array_equal(values["cell"], MATRIX[:, 1, 0])
    np.testing.assert_array_equal(values["part"], MATRIX[:, 0, 1:])
    np.testing.assert_array_equal(values["pair"], MATRIX[:, [1, 0], [2, 0]])


def test_bad_draws_are_named(tmp_path):
    path = stan_csv(tmp_path / "cut.csv")
    with pytest.raises(MeldingError, match=r"no node 'm\[3,1\]': 'm' has shape \(2, 3\)"):
        Draws("stored", path, links={"m[3,1]": "a"})
    path.write_text("\n".join(path.read_text().split("\n")[:-2]))
    with pytest.raises(MeldingError, match=r"promise 6 rows of draws; found 5.*truncated"):
        Draws("stored", path)
    with pytest.raises(MeldingError, match="draw 2 of 'a' in 'stored' is missing"):
        Draws("stored", {"a": [1, np.nan, 3]})
