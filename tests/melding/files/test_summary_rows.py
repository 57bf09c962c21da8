"""A row of totals or means is no part of a program's data."""

import numpy as np
import pandas as pd
import pytest
import rdata

from melding import MeldingError
from melding.engines import Jags

ROWS = "site,y,n\nA,3,10\nB,5,12\nC,10,20\n"
LONG = pd.DataFrame({"site": list("AAABBC"), "year": [1, 1, 2, 1, 2, 2], "y": [1, 2, 4, 8, 9, 30]})


def data_of(tmp_path, data):
    (tmp_path / "m.bug").write_text("model { for (i in 1:3) { y[i] ~ dbin(p, n[i]) } }")
    if isinstance(data, str):
        (tmp_path / "data.csv").write_text(data, newline="\r\n", encoding="utf-8-sig")
        data = tmp_path / "data.csv"
    return Jags("m", tmp_path / "m.bug", data, links={"p": "p"}).data


@pytest.mark.parametrize(
    ("text", "line"),
    [
        *(
            (f"{ROWS}{label},18,42", 5)
            for label in ("Total", "TOTAL:", "Sum", "Grand total", "All")
        ),
        (f"{ROWS}Total birds,18,42", 5),
        (f"{ROWS}Total,17,40", 5),
        (f"{ROWS}Total,18,", 5),
        (f"{ROWS}Mean,6,14\nSD,3.6,5.3", 5),
        (f"{ROWS}Subtotal,18,42\nD,1,2", 5),
        (f"{ROWS}\nAverage,6,14", 6),
        ("site,y,n\nTotal,8,22\nA,3,10\nB,5,12", 2),
        ('"","y","n"\n"1",3,10\n"2",5,12\n"Total",8,22', 4),
        ("y n\nA 3 10\nB 5 12\nTotal 8 22", 4),
        ("y,n,note\n3,10,\n5,12,\n8,22,total", 4),
        ("Survey;;;\nyear;y;n;\n2001;3;1,5;\n2002;5;2,25;\nTotal;8;3,75;", 5),
    ],
)
def test_in_a_file(text, line, tmp_path):
    with pytest.raises(MeldingError, match=rf"data\.csv, line {line}: .* seems to sum up"):
        data_of(tmp_path, text)


@pytest.mark.parametrize("how", ["sum", "mean", "median"])
@pytest.mark.parametrize(
    "form",
    [
        lambda table: table,
        lambda table: table.reset_index(),
        lambda table: table.to_csv(),
        lambda table: {"y": table["y"]},
        lambda table: {"y": table},
    ],
)
def test_the_margin_of_a_pivot_table(how, form, tmp_path):
    table = LONG.pivot_table("y", "site", aggfunc=how, margins=True)
    with pytest.raises(MeldingError, match=r"(row 4|line 5): .* found 'All'"):
        data_of(tmp_path, form(table))


def test_a_margin_in_an_index_of_two_levels(tmp_path):
    with pytest.raises(MeldingError, match=r"the data of 'm', row 6: .* found 'All'"):
        data_of(tmp_path, LONG.pivot_table("y", ["site", "year"], margins=True))


def test_in_a_data_frame_from_r(tmp_path):
    frame = pd.DataFrame({"site": pd.Categorical(["A", "B", "Total"]), "y": [3.0, 5, 8]})
    rdata.write_rds(tmp_path / "data.rds", frame)
    with pytest.raises(MeldingError, match=r"data\.rds, row 3: .* found 'Total'"):
        data_of(tmp_path, tmp_path / "data.rds")


@pytest.mark.parametrize(
    "rows",
    [
        {"site": ["A", "B", "C"], "y": [3, 5, 8]},
        {"site": ["A", "B", "All Saints"], "y": [3, 5, 8]},
        {"site": ["A", "B", "Summit"], "y": [3, 5, 8]},
        {"test": ["HDL", "LDL", "Total cholesterol"], "y": [50, 100, 180]},
        {"surgery": ["Partial", "Partial", "Total", "Total"], "y": [0, 1, 1, 2]},
        {"surgery": ["Partial", "Total"], "y": [3, 5]},
        {"surgery": ["Minor", "Partial", "Total"], "y": [9, 5, 2]},
        {"taken": ["Few", "Some", "All"], "dose": [1, 2, 3], "y": [2, 5, 11]},
        {"village": ["Aby", "Bol", "Sum", "Vik"], "y": [3, 9, 5, 4]},
    ],
)
def test_honest_rows_are_kept(rows, tmp_path):
    frame = pd.DataFrame(rows)
    for data in (frame, frame.set_index(frame.columns[0]), frame.to_csv()):
        np.testing.assert_array_equal(data_of(tmp_path, data)["y"], rows["y"])
