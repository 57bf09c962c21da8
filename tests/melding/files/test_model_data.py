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
MODEL = "model { for (i in 1:N) { y.obs[i] ~ dnorm(m[1, g[i]], X[i]) } } # site\n"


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


def assert_data(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert found[name].shape == np.shape(value)
        np.testing.assert_array_equal(found[name], value, name)


@pytest.mark.parametrize(
    "text",
    [
        "y.obs\nNA\n10\n30\n",
        'y.obs\n""\n10\n30\n\n',
        "Owl data\n\ny.obs\nn/a\n10\n30",
        "site,y.obs\nnorth,NA\nsouth,10\neast,30",
        "site,y.obs\nnorth,\n\nsouth,10\n# Moved, in May\neast,30",
        "site,y.obs\nNA,NA\nsouth,10\neast,30",
        "sex,y.obs\nm,<NA>\nf,10\nm,30",
        "site,y.obs\nN,.\nS,10\nE,30",
        "y.obs,site\n,a\n10,b\n30,c",
        ",y.obs\n0,\n1,10\n2,30",
        "Unnamed: 0,y.obs\n0,\n1,10\n2,30",
        '"y.obs"\n"1" NA\n"2" 10\n"3" 30',
        "Survey data\nsite y.obs\na NA\nb 10\nc 30",
        "Survey 2024\nsite y.obs\na NA\nb 10\nc 30",
        "Owls, by site\nsite,y.obs\na,NA\nb,10\nc,30",
        "Owls;;\n2024;;\nsite;y.obs;\na;#N/A;\nb;10;\nc;30,0;",
        "Owls (N = 3)\nsite\ty.obs\n\t(kg)\na\t\nb\t10\nc\t30",
    ],
)
def test_no_row_of_a_table_is_lost(text, tmp_path):
    assert_data(program(tmp_path, text).data, {"y.obs": [np.nan, 10, 30]})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("X,g\n12,1\n7,2\n", {"X": [12, 7], "g": [1, 2]}),
        ("X,g\n1,1\n2,2\n", {"X": [1, 2], "g": [1, 2]}),
        ("X,g\n,1\n2,2\n3,3\n", {"X": [np.nan, 2, 3], "g": [1, 2, 3]}),
        ("X,g\n1,\n2,\n", {"X": [1, 2], "g": [np.nan, np.nan]}),
        ('"X","g"\n"1",5,\n"2",6,\n', {"X": [5, 6], "g": [np.nan, np.nan]}),
        ("Exported 2024-01-01\nBy us\nX;g\n5;1", {"X": [5], "g": [1]}),
        ("g,2001\n1,5\n2,6\n", {"g": [1, 2], "2001": [5, 6]}),
        ("X,g\nkg,days\n5,1\n", {"X": [5], "g": [1]}),
        ("X <- integer(3); g <- numeric(0)", {"X": [0, 0, 0], "g": []}),
        (
            "X <- c(double(length = 2), 3:2); g <- as.integer(-1.7)",
            {"X": [0, 0, 3, 2], "g": [-1]},
        ),
        ("Data\nlist(N = 2)\nInits\nlist(m = 1)", {"N": 2}),
        (
            "g[] m[,1]\n1 1\n2 4\nEND\nlist(N = 2)\nm[, 3] m[ ,2]\n3 2\n-6E-2 NA\nEND\nX[]\n7\nEND",
            {"N": 2, "g": [1, 2], "m": GRID, "X": [7]},
        ),
    ],
)
def test_every_variable_has_the_value_that_its_tool_meant(text, expected, tmp_path):
    assert_data(program(tmp_path, text).data, expected)


def test_a_frames_index_and_gaps(tmp_path):
    frame = pd.DataFrame({"X": [5, 6], "g": pd.Categorical([3, None]), "y.obs": [pd.NA, 1]})
    expected = {"X": [5, 6], "g": [3, np.nan], "y.obs": [np.nan, 1]}
    assert_data(program(tmp_path, frame.set_index("X")).data, expected)


@pytest.mark.parametrize(
    "after",
    [
        "list(N = 2)\ng[]\n1\n2\nEND\nX[]\n5\nEND\nlist(m = 1)",
        "list(N = 2)\nlist(m = 1)\ng[]\n1\n2\nEND\nX[]\n5\nEND",
        "g[]\n1\n2\nEND\nlist(N = 2)\nlist(X = c(5))\nInitial values\nlist(m = 1)",
        "Inits\nlist(m = 1)\nData\nlist(N = 2, g = 1:2, X = c(5))",
    ],
)
def test_a_winbugs_file_with_columns_or_headings(after, tmp_path):
    model = program(tmp_path, tmp_path / "m.bug", initial=tmp_path / "m.bug", after=after)
    assert_data(model.data, {"N": 2, "g": [1, 2], "X": [5]})
    assert model.initial == {"m": 1}


def test_a_list_after_the_columns_may_be_data_or_a_start(tmp_path):
    with pytest.raises(MeldingError, match=r"line 5: .*Inits.*may be either"):
        program(tmp_path, tmp_path / "m.bug", after="g[]\n1\nEND\nlist(m = 1)")


def test_a_winbugs_file_with_its_data_and_each_chains_start(tmp_path):
    after = "Data\nlist(N = 2)\nInits\nlist(m = 1)\nlist(m = 2, .RNG.seed = 3)"
    model = program(tmp_path, tmp_path / "m.bug", initial=tmp_path / "m.bug", after=after)
    assert model.data == {"N": 2}
    assert [part_of(model).initial(c) for c in range(3)] == [{"m": 1}, {"m": 2}, {"m": 1}]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("N <- 2\ny.obs <- c(1, 2", "line 2: expected ','"),
        ("N <- 2\n\ny.obs <- system('ls')", "line 3: expected numbers.*system"),
        ("N <- 2 * 3", r"found '\*'"),
        ("list(m = structure(.Data = c(1, 2, 3), .Dim = c(2, 2)))", "expected 4 values"),
        ('{"N": 2,\n}', "line 2: expected JSON"),
        ("y.obs,k\n1,1\nlost,2\n3,3\n", "line 3: expected a number"),
        ("y.obs\nlost\n2\n", "line 2: expected a number.*If that line is not data"),
        ("y.obs,g\n-,-\n2,1\n", "line 2: expected a number"),
        ("y.obs\n1\n\n3\n", "line 3: .*spacing or a row of missing values"),
        ("y.obs,g\n1,1\n,\n3,3\n", "line 3: .*spacing or a row of missing values"),
        ("y.obs;g\n1;1\n;", "line 3: .*spacing or a row of missing values"),
        ("site,y.obs\na,1\n#b,2\nc,3\n", "line 3: .*a comment or a row of data"),
        ('"y.obs"\n1,5\n2,5\n3,7\n', "row names and values, or numbers with decimal commas"),
        ("y.obs,y.obs\n1,2\n", "distinct column names"),
        ("y.obs <- rep(1, 3)", "found 'rep'"),
        ("N <- 2; y.obs <- 1:N", "a number to end the range"),
        ("y.obs <- integer(-1)", "one length"),
        ("list(N = 2, 3)", "a name of its own"),
        ("g[] X[]\n1 2\n3\nEND", "line 1: expected 2 numbers in every row"),
        ("m[,1]\n1\nEND\nm[,2]\n1\n2\nEND", "differ in their numbers of rows"),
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
named <- cube
dimnames(named) <- list(iteration = 1:3, chain = 1:2, variable = colnames(m))
bugs <- textConnection("model { mu ~ dnorm(0, 1) }")
model <- rjags::jags.model(bugs, quiet = TRUE)  # Functions, environments and a pointer.
mcarray <- function(x, size) structure(array(t(x), c(size, 3, 2)), class = "mcarray")
forms <- list(matrix = m, frame = as.data.frame(m), coda = chains, cube = cube,
  extracted = list(v = m[, 1:2], mu = m[, 3]), nimble = list(chain1 = m[1:3, ], chain2 = m[4:6, ]),
  coda_array = as.array(chains), chain_first = aperm(named, c(2, 1, 3)),
  variable_first = aperm(named, 3:1), named_chains = setNames(chains, c("a", "b")),
  rjags = list(v = mcarray(m[, 1:2], 2), mu = mcarray(m[, 3], 1),
    pD = structure(array(1:3, c(1, 3)), class = "mcarray")),
  jagsui = structure(list(mean = list(mu = 1), samples = chains, model = model), class = "jagsUI"),
  r2jags = structure(list(model = model, BUGSoutput = list(sims.array = cube)), class = "rjags"),
  runjags = list(mcmc = chains, call = quote(f(x)), formula = y ~ x, time = Sys.time()))
for (name in names(forms)) saveRDS(forms[[name]], paste0("draws-", name, ".rds"))
fit <- forms$jagsui
save(fit, file = "draws-saved.RData")
saveRDS(list(prior = forms$frame, posterior = forms$frame), "two.rds")
saveRDS(aperm(cube, c(2, 1, 3)), "axes.rds")
saveRDS(rjags::jags.samples(model, "mu", 10, type = "mean", progress.bar = "none"), "means.rds")

saveRDS(list(N = 2, m = rbind(1:3, c(4, NA, -0.06))), "data.RDS")
d <- data.frame(X = c(12L, 7L, NA, 30L), y.obs = c(NA, 1.5, NA, 2), g = c(2, 3, NA, 3))
write.csv(d, "table-csv"); write.csv2(d, "table-csv2"); write.table(d, "table-blanks")
write.csv(d, "table-gaps", na = ""); write.table(d, "table-tabs", sep = "\t", quote = FALSE)
write.csv(d, "table-bare-csv", row.names = FALSE); write.table(d, "table-bare", row.names = FALSE)
d$g <- factor(d$g)
saveRDS(d, "factor-frame.rds"); saveRDS(as.list(d), "factor-list.rds"); dput(d, "factor-dput")
save(d, file = "factor-saved.rda"); dump("d", "factor-dump")
m <- d[c("g", "X")]
save(m, file = "matrix.rda")
m <- table(c(1, 1, 2), c(1, 2, 2))
save(m, model, file = "workspace.rda")
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    need("jags")
    folder = tmp_path_factory.mktemp("saved")
    subprocess.run(["Rscript", "-"], input=R_SAVES, text=True, cwd=folder, check=True)
    return folder


def test_draws_that_r_saved(saved):
    paths = list(saved.glob("draws-*"))
    assert len(paths) == 15
    for path in paths:
        values = part_of(Draws("old", path, links={"v[2]": "x", "mu": "y"})).share(0, 1)
        np.testing.assert_array_equal(values["x"], np.arange(11, 17) / 2, path.name)
        np.testing.assert_array_equal(values["y"], np.arange(21, 27) / 2, path.name)


def test_doubtful_or_damaged_files_of_r(saved, tmp_path):
    with pytest.raises(MeldingError, match="expected draws; found none in mu"):
        Draws("old", saved / "means.rds")
    (tmp_path / "cut.rds").write_bytes((saved / "two.rds").read_bytes()[:40])
    for path, words in (
        (saved / "two.rds", "prior, posterior, which may be chains or different things"),
        (saved / "axes.rds", "3 chains of 2 draws or the reverse"),
        (tmp_path / "cut.rds", "expected a whole R data file"),
    ):
        with pytest.raises(MeldingError, match=words):
            Draws("old", path)


def test_data_that_r_saved(saved, tmp_path):
    frame = {"X": [12, 7, np.nan, 30], "y.obs": [np.nan, 1.5, np.nan, 2]}
    codes = [1, 2, np.nan, 2]
    for pattern, count, expected in (
        ("table-*", 7, frame | {"g": [2, 3, np.nan, 3]}),
        ("factor-*", 5, frame | {"g": codes}),
        ("matrix.rda", 1, {"m": np.column_stack([codes, frame["X"]])}),
        ("workspace.rda", 1, {"m": [[1, 1], [0, 1]]}),
        ("data.RDS", 1, {"N": 2, "m": GRID}),
    ):
        paths = list(saved.glob(pattern))
        assert len(paths) == count
        for path in paths:
            assert_data(program(tmp_path, path).data, expected)
