"""Stored draws give the same links from every kind of source."""

import numpy as np
import pandas as pd
import pytest

from melding import Draws, MeldingError
from melding.model.part import part_of
from melding.sampling.fit import build_fit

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
    values = part_of(Draws("stored", make(tmp_path), links=links)).share(0, 1)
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


@pytest.mark.parametrize("name", ["β", "σ²", "β̂", "b_dose:age"])
def test_an_element_of_a_variable_with_any_name_is_a_link(name):
    table = pd.DataFrame(MATRIX[:, 0, :2], columns=[f"{name}[1]", f"{name}[2]"])
    values = part_of(Draws("stored", table, links={f"{name}[2]": "x"})).share(0, 1)
    np.testing.assert_array_equal(values["x"], MATRIX[:, 0, 1])
