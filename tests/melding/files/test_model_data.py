"""A program's data, and draws, as R, WinBUGS and Stan's tools save them."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from engines import need

from melding import Draws, MeldingError
from melding.engines import Jags
from melding.model.part import part_of

GRID = [[1, 2, 3], [4, np.nan, -6e-2]]
MODEL = "model { for (i in 1:N) { y.obs[i] ~ dnorm(m[1, 1], 1) } }\n"


def program(tmp_path, data, **options):
    (tmp_path / "m.bug").write_text(MODEL + options.pop("after", ""))
    if isinstance(data, str):
        (tmp_path / "data").write_text(data, newline="\r\n", encoding="utf-8-sig")
        data = tmp_path / "data"
    return Jags("m", tmp_path / "m.bug", data, links={"m": "m"}, **options)


@pytest.mark.parametrize(
    "text",
    [
        '{"N": 2, "y.obs": [1, 2], "m": [[1, 2, 3], [4, null, -0.06]]}',
        '{"N": 2, "y.obs": [1, 2], "m": [[1, 2, 3], [4, "NA", -0.06]]}',
        '"N" <-\n2L\n`y.obs` <- 1:2  # Two\nm <- structure(c(1, 4, 2, NA, 3, -6e-2),'
        " .Dim = c(2L, 3L))",
        "N = 2; y.obs <- as.integer(c(1, 2))\nm <- structure(c(1,4,2,NA_real_,3,-.06), dim = 2:3)",
        "# Data\nlist(N = 2, y.obs = c(1, 2),\n m = structure(.Data = c(1, 2, 3,"
        "\n4, NA, -6.0E-2), .Dim = c(2, 3)))",
        "list(N = 2L, y.obs = c(a = 1, b = 2), m = structure(c(1, 4, 2, NA, 3, -0.06), dim = 2:3,"
        ' dimnames = list(NULL, c("a", "b", "c"))))',
        "d <- structure(list(2, 1:2, structure(c(1, 4, 2, NA, 3, -0.06), .Dim = 2:3)),"
        ' .Names = c("N", "y.obs", "m"))',
    ],
)
def test_every_text_form_gives_the_same_arrays(text, tmp_path):
    data = program(tmp_path, text).data
    assert data["N"].shape == () and data["N"] == 2 and list(data["y.obs"]) == [1, 2]
    np.testing.assert_array_equal(data["m"], GRID)


def test_tables_frames_and_several_sources(tmp_path):
    columns = program(tmp_path, "y.obs[] m[,1] m[,2] m[,3]\n1 1 2 3\n2 4 NA -0.06\nEND\n").data
    np.testing.assert_array_equal(columns["m"], GRID)
    assert list(program(tmp_path, "y.obs;site\n1,5;a\n2;b\n").data) == ["y.obs"]
    frame = pd.DataFrame({"y.obs": pd.array([1, None], "Int64"), "site": ["a", "b"]})
    data = program(tmp_path, [frame, {"N": 2}]).data
    np.testing.assert_array_equal(data.pop("y.obs"), [1, np.nan])
    assert data == {"N": 2}


def test_a_winbugs_file_with_its_data_and_each_chains_start(tmp_path):
    after = "Data\nlist(N = 2)\nInits\nlist(m = 1)\nlist(m = 2, .RNG.seed = 3)"
    model = program(tmp_path, tmp_path / "m.bug", initial=tmp_path / "m.bug", after=after)
    assert model.data == {"N": 2}
    assert [part_of(model).for_chain(c).initial for c in range(3)] == [{"m": 1}, {"m": 2}, {"m": 1}]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("N <- 2\ny.obs <- c(1, 2", "line 2: expected ','"),
        ("N <- 2\n\ny.obs <- system('ls')", "line 3: expected numbers.*system"),
        ("N <- 2 * 3", r"found '\*'"),
        ("list(m = structure(.Data = c(1, 2, 3), .Dim = c(2, 2)))", "expected 4 values"),
        ('{"N": 2,\n}', "line 2: expected JSON"),
        ("y.obs,k\n1,1\nlost,2\n3,3\n", "line 3: expected a number"),
        (pd.DataFrame({"y.obs": ["a", "b"]}), "'y.obs' for 'm' must be a number"),
        ([{"N": 1}, {"N": 2}], "give N twice"),
        (3, "must be a dict, a data frame"),
    ],
)
def test_bad_data_name_the_cause(data, words, tmp_path):
    with pytest.raises(MeldingError, match=words):
        program(tmp_path, data)


R_SAVES = """
m <- cbind("v[1]" = 1:6 / 2, "v[2]" = 11:16 / 2, mu = 21:26 / 2)
chains <- coda::mcmc.list(coda::mcmc(m[1:3, ]), coda::mcmc(m[4:6, ]))
cube <- aperm(array(t(m), c(3, 3, 2), list(colnames(m), NULL, NULL)), c(2, 3, 1))
forms <- list(matrix = m, frame = as.data.frame(m), coda = chains, cube = cube,
  extracted = list(v = m[, 1:2], mu = m[, 3]), wrapped = list(samples = chains, n.iter = 3),
  nimble = list(chain1 = m[1:3, ], chain2 = m[4:6, ]))
for (name in names(forms)) saveRDS(forms[[name]], paste0(name, ".rds"))
saveRDS(list(N = 2, m = rbind(1:3, c(4, NA, -0.06))), "data.RDS")
"""


def test_files_that_r_saved(tmp_path):
    need("jags")
    subprocess.run(["Rscript", "-"], input=R_SAVES, text=True, cwd=tmp_path, check=True)
    paths = list(tmp_path.glob("*.rds"))
    assert len(paths) == 7
    for path in paths:
        values = part_of(Draws("old", path, links={"v[2]": "x", "mu": "y"})).share(0, 1)
        np.testing.assert_array_equal(
            [values["x"], values["y"] - 5], [np.arange(11, 17) / 2] * 2, path.name
        )
    data = program(tmp_path, tmp_path / "data.RDS").data
    assert data["N"].shape == () and np.array_equal(data["m"], GRID, equal_nan=True)
    paths[0].write_bytes(paths[0].read_bytes()[:40])
    with pytest.raises(MeldingError, match="expected a whole R data file"):
        Draws("old", paths[0])
