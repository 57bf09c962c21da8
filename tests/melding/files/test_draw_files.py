"""Made-up files of draws, laid out as real tools write them."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from small import has_mean, meld, near_half, rng, stored, warns

from melding import Draws, EstimatedMarginal, Fit, MeldingError
from melding.model.part import part_of

NOISE = rng().normal(0, 0.1, 2000)


@pytest.fixture
def table(tmp_path):
    def write(header, row, top=""):
        lines = [row(i, e) for i, e in enumerate(NOISE)]
        (tmp_path / "draws.csv").write_text(top + "\n".join([header, *lines]))
        return tmp_path / "draws.csv"

    return write


def link(source, node="mu"):
    return part_of(Draws("old", source, links={node: "x"})).share(0, 1)["x"]


@pytest.mark.parametrize(
    ("header", "row", "node", "expected"),
    [
        ("v[0],v[1],v[2]", lambda i, e: f"{e},{1 + e},{2 + e}", "v[1]", 1 + NOISE),
        ("v[0],v[1],v[2]", lambda i, e: f"{e},{1 + e},{2 + e}", "v[0]", NOISE),
        ("chain,draw,warmup,mu", lambda i, e: f"0,{i},{int(i < 500)},{e}", "mu", NOISE[500:]),
        ("Iteration,is_warmup,mu", lambda i, e: f"{i % 1000},{i < 1000},{e}", "mu", NOISE[1000:]),
        ("phase,mu", lambda i, e: f"{'burn-in' if i < 9 else 'sampling'},{e}", "mu", NOISE[9:]),
        ("mu,diverging,model", lambda i, e: f"{e},False,main", "mu", NOISE),
        ("b,b_dose0.5,lp__", lambda i, e: f"1,{e},-2", "b_dose0.5", NOISE),
        ("X,mu", lambda i, e: f"{i + 1},{e}", "mu", NOISE),
        ("X,mu", lambda i, e: f"{i + 1},{e}", "X", np.arange(1, 2001)),
        ("draw,mu", lambda i, e: f"{0.5 - e},{e}", "mu", NOISE),
        ("iteration,mu", lambda i, e: f"{i % 1000},{e}", "mu", NOISE),
        (
            "iter,walker,mu",
            lambda i, e: f"{i // 2},{i % 2},{e}",
            "mu",
            np.r_[NOISE[::2], NOISE[1::2]],
        ),
        (
            ".draw,site,b,mu",
            lambda i, e: f"{i // 2},{i % 2},{e},{NOISE[i // 2]}",
            "mu",
            NOISE[:1000],
        ),
        ("step,walker,mu", lambda i, e: f"{i % 1000},{i // 1000},{e}", "mu", NOISE),
        ("mu,sigma\n(kg),(kg)", lambda i, e: f"{e},1", "mu", NOISE),
        ("sigma,mu\n-,-", lambda i, e: f"1,{e}", "mu", NOISE),
        ("sigma,mu\nmmHg,days", lambda i, e: f"1,{e}", "mu", NOISE),
    ],
)
def test_tables_are_read_as_they_were_meant(table, header, row, node, expected):
    path = table(header, row)
    np.testing.assert_allclose(link(path, node), expected)
    if "\n" not in header:
        np.testing.assert_allclose(link(pd.read_csv(path), node), expected)


@pytest.mark.parametrize(
    ("header", "row", "index"),
    [
        (".chain,.iteration,site,mu", lambda i, e: f"1,{i // 2},{i % 2},{e}", "site"),
        (
            "Iteration,Chain,Parameter,mu",
            lambda i, e: f"{i % 1000},1,b{i // 1000},{e}",
            "Parameter",
        ),
        ("sample,site,mu", lambda i, e: f"{i // 2},{i % 2},{e}", "site"),
        ("Iteration,Parameter,value", lambda i, e: f"{i // 2},{'mb'[i % 2]}u,{e}", "Parameter"),
        ("draw,i,j,mu", lambda i, e: f"{i // 4},{i % 2},{i // 2 % 2},{e}", "i, j"),
    ],
)
def test_long_format_is_refused(table, header, row, index):
    path = table(header, row)
    for source in (path, pd.read_csv(path), pd.read_csv(path).set_index(header.split(",")[:-1])):
        with pytest.raises(MeldingError, match=f"told apart by {index}"):
            link(source)


def test_a_damaged_column_is_an_error_only_if_it_may_be_needed(table):
    path = table("mu,b", lambda i, e: f"{e},{'oops' if i == 7 else 1}")
    assert len(link(path)) == len(NOISE)
    with pytest.raises(MeldingError, match="line 9: expected a number in column 'b'"):
        Draws("old", path)


def test_stans_other_outputs(table):
    def row(i, e):
        return f"-1,{e},{1 + e},0"

    generated = table("a,rep.1,rep.2,b", row, "# method = generate_quantities\n")
    np.testing.assert_allclose(link(generated, "rep[2]"), 1 + NOISE)
    settings = (
        "# num_samples = 2000\n# num_warmup = 9\n# save_warmup = 1\n# algorithm = fixed_param\n"
    )
    np.testing.assert_allclose(link(table("lp__,mu,a,b", row, settings)), NOISE)
    for header, top, words in (
        ("lp__,mu,p_mu,g_mu", "", "diagnostic file"),
        ("lp__,mu,a,b", "# method = variational\n# iter = 10000\n", "variational"),
        ("lp__,mu,a,b", "# method = optimize\n# iter = 2000\n", "optimize"),
    ):
        with pytest.raises(MeldingError, match=words):
            link(table(header, row, top))
    with warns("approximate-draws", "pathfinder"):
        meld(Draws("old", table("lp__,x,a,b", row, "# method = pathfinder\n")), near_half())


def test_weights_are_applied_where_they_are_certain_and_named_where_not():
    x = rng().normal(2, 2, 16_000)
    logs = (x - 2) ** 2 / 8 - x**2 / 2
    for column in (
        {".log_weight": logs},
        {"weight": special.softmax(logs)},
        {"importance_weight": np.exp(logs)},
    ):
        assert has_mean(meld(Draws("old", pd.DataFrame({"x": x} | column)), near_half()), 0.25)
    with warns("weights", "'log_weight'", ".log_weight"):
        assert has_mean(meld(Draws("old", {"x": x, "log_weight": logs}), near_half()), 0.8)


def test_masked_values_are_missing():
    masked = np.ma.masked_greater(NOISE, 0.2)
    for make in (lambda: link({"mu": masked}), lambda: Draws.point("old", {"x": masked})):
        with pytest.raises(MeldingError, match="masked"):
            make()
    with pytest.raises(MeldingError, match="inside its support"):
        EstimatedMarginal({"x": masked})


def test_coda_beside_pooled_monitors(tmp_path):
    for name, text in (("index", "mu 1 2"), ("index0", "pD 1 2")):
        (tmp_path / f"CODA{name}.txt").write_text(text)
    for chain in range(3):
        (tmp_path / f"CODAchain{chain}.txt").write_text(f"1 {chain}\n2 {chain}\n")
    for source in (tmp_path / "CODAindex.txt", sorted(tmp_path.iterdir())):
        assert link(source).tolist() == [1, 1, 2, 2]
    assert link(tmp_path / "CODAindex0.txt", "pD").tolist() == [0, 0]


def test_a_summary_gives_each_elements_name_in_its_file(table, tmp_path):
    path = table("v[1],v[2],v[3]", lambda i, e: f"{e},{e},{e}")
    fit = meld(Draws("old", path, links={"v[2]": "x"}), near_half())
    fit.save(tmp_path / "fit.nc")
    nodes = Fit.open(tmp_path / "fit.nc").summary().node
    assert nodes.to_dict() == {
        "x": "v[2]",
        "old.v[0]": "v[1]",
        "old.v[1]": "v[2]",
        "old.v[2]": "v[3]",
    }
    assert "node" not in meld(stored(NOISE), near_half()).summary()
