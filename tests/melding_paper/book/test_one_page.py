"""The sampler that the book prints, the library and quadrature give one answer."""

import ast
import json

import numpy as np
import pytest

from melding_paper.common.compendium import ROOT

NOTEBOOK = json.loads((ROOT / "analyses" / "02-samplers.ipynb").read_text(encoding="utf-8"))
CELLS = {cell["id"]: "".join(cell["source"]) for cell in NOTEBOOK["cells"]}
# Each error comes from eight runs. A t with 7 degrees of freedom passes this once in 640 times.
MOST_ERRORS = 5


def run_cells(*ids, edit=("", "")):
    """The names that these cells define, with one piece of their text replaced."""
    text = "\n".join(CELLS[cell] for cell in ids)
    assert edit[0] in text
    names = {}
    exec(text.replace(*edit), names)
    return names


def moments(draws):
    """For each run: the means, the mean squares, and each end's link times its own parameter.

    The products are right only if an end's two parameters come from the same stored draw.
    """
    products = draws[..., [0, 1]] * draws[..., [2, 4]]
    return np.concatenate([draws, draws**2, products], axis=-1).mean(axis=1)


def errors_from(exact, draws):
    """How many Monte Carlo standard errors each moment lies from its exact value."""
    runs = moments(draws)
    return np.abs(runs.mean(axis=0) - exact) / (runs.std(axis=0, ddof=1) / np.sqrt(len(runs)))


@pytest.fixture(scope="module")
def exact():
    names = run_cells("sampler", "model", "quadrature")
    grid = names["grid"]
    factors = [names[name] for name in ("pooled", "first", "middle", "last")]
    products = []
    for pair in ("au", "bw"):
        mass = np.einsum(f"ab,au,abv,bw->{pair}", *factors, optimize=True)
        products.append(grid @ mass @ grid / mass.sum())
    return np.concatenate([names["exact"], np.array(names["marginals"]) @ grid**2, products])


def test_the_sampler_imports_nothing_of_ours():
    tree = ast.parse(CELLS["sampler"])
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert [ast.unparse(node) for node in imports] == [
        "from functools import partial",
        "import numpy as np",
    ]


def test_the_sampler_agrees_with_quadrature(exact):
    draws = run_cells("sampler", "model", "by-hand")["one_page"]
    assert errors_from(exact, draws).max() < MOST_ERRORS


def test_the_library_agrees_with_quadrature(exact):
    draws = run_cells("sampler", "model", "library")["library"]
    assert errors_from(exact, draws).max() < MOST_ERRORS


@pytest.mark.parametrize(
    "edit",
    [
        pytest.param((" + log_correction", ""), id="no correction"),
        pytest.param((" - priors.sum()", ""), id="priors not divided out"),
        pytest.param(
            (" + log_correction", " + log_correction + log_f3(phi_23, 0.6)"),
            id="an end counted twice",
        ),
    ],
)
def test_a_wrong_acceptance_ratio_disagrees(exact, edit):
    draws = run_cells("sampler", "model", "by-hand", edit=edit)["one_page"]
    assert errors_from(exact, draws).max() > MOST_ERRORS
