"""The manual's examples run, and give the right answers."""

import re
import runpy
import tomllib
from itertools import pairwise

import nbformat
import numpy as np
import pytest
import yaml
from engines import need
from scipy import linalg, stats

import melding
from melding.engines import status
from melding_paper.common.compendium import ROOT


def run_page(name, folder):
    """Save the page's named files, and run its Python blocks as one script."""
    page = (ROOT / name).read_text()
    for file, text in re.findall(r"(?s)`([\w.]+)`:\n\n```(?:text|stan)\n(.*?)```", page):
        (folder / file).write_text(text)
    (folder / "page.py").write_text("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)))
    return runpy.run_path(str(folder / "page.py"), run_name="__main__")


@pytest.mark.slow
@pytest.mark.xdist_group("jags")
def test_the_engines_page_runs_and_is_right(tmp_path, monkeypatch):
    for engine in ("jags", "cmdstan" if status("cmdstan").version else "pystan", "pymc", "numpyro"):
        need(engine)
    monkeypatch.chdir(tmp_path)
    summary = run_page("docs/engines.md", tmp_path)["fit"].summary(["level", "trend"])
    # The page's three models are normal, so its posterior is a 2 by 2 linear system.
    precision = np.array([[0.5 / 4 + 0.5 + 4, 0], [0, 0.5 + 0.5 / 9 + 3]]) + np.ones((2, 2))
    exact = np.linalg.solve(precision, [4.4 + 2.0, 1.5 + 2.0])
    assert np.all(np.abs(summary["mean"] - exact) < 4 * summary.mcse_mean)


@pytest.mark.slow
@pytest.mark.xdist_group("pymc")
def test_the_split_model_gives_the_joint_models_answer(tmp_path):
    need("pymc")
    names = ["birth_rate", "death_rate", "growth.migration"]
    summary = run_page("docs/splitting.md", tmp_path)["fit"].summary(names)
    # The joint model is a normal linear one, in ten rates and the migration.
    rates = 1 + 0.5**2 * np.eye(5)
    covariance, mean = linalg.block_diag(rates, rates, 0.5**2), np.append(np.ones(10), 0)
    design = np.vstack([np.eye(10, 11), np.column_stack([np.eye(5), -np.eye(5), np.ones(5)])])
    y = [1.6, 1.1, 1.9, 1.2, 1.4, 0.9, 1.2, 0.7, 1.3, 0.8, 1.1, 0.2, 0.9, 0.1, 1.0]
    spread = design @ covariance @ design.T + np.diag(np.repeat([0.4, 0.6], [10, 5]) ** 2)
    exact = mean + covariance @ design.T @ np.linalg.solve(spread, y - design @ mean)
    assert np.all(np.abs(summary["mean"] - exact) < 4 * summary.mcse_mean)


@pytest.mark.slow
def test_the_tutorial_runs_as_a_script_and_is_right(tmp_path):
    cells = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4).cells
    shown = [c.source for c in cells if c.cell_type == "code" and not c.metadata.get("tags")]
    assert "melding_paper" not in "".join(shown)
    (tmp_path / "tutorial.py").write_text("\n".join(shown))
    summary = runpy.run_path(str(tmp_path / "tutorial.py"), run_name="__main__")["fit"].summary()
    # The log pool of two Beta priors has their mean parameters. Add each end's counts to those.
    grid = (np.arange(200) + 0.5) / 200
    prevalence, severity, reporting = np.ix_(grid, grid, grid)
    mass = stats.beta.pdf(prevalence, 3 + 14, 18 + 136) * stats.beta.pdf(severity, 1.5 + 6, 7 + 54)
    mass = mass * stats.beta.pdf(reporting, 40, 10)
    mass *= stats.poisson.pmf(21, 2000 * prevalence * severity * reporting)
    for name, values in {"prevalence": prevalence, "severity": severity}.items():
        exact = (mass * values).sum() / mass.sum()
        assert abs(summary["mean"][name] - exact) < 4 * summary.mcse_mean[name]


def test_the_readmes_example_runs_and_is_right(tmp_path):
    found = run_page("README.md", tmp_path)["fit"].summary("rate").iloc[0]
    exact = stats.gamma((2 + 6) / 2 + 12 + 30, scale=1 / (1 + 4 + 9))
    assert abs(found["mean"] - exact.mean()) < 4 * found.mcse_mean
    assert abs(found.sd - exact.std()) < 4 * found.mcse_mean
    assert f"{exact.mean():.2f} and {exact.std():.2f}" in (ROOT / "README.md").read_text()


def test_the_manual_lists_exactly_the_warnings_that_exist_and_each_has_a_test():
    def kinds(folder, function):
        sources = (path.read_text() for path in (ROOT / folder).rglob("*.py"))
        return {
            kind for text in sources for kind in re.findall(rf'\b{function}\(\s*"([a-z-]+)"', text)
        }

    table = (ROOT / "docs" / "diagnostics.md").read_text().split("\n## ")[1]
    listed = re.findall(r"(?m)^\| `([a-z-]+)` \|", table)
    assert listed and sorted(listed) == sorted(kinds("src/melding", "(?:warn|Concern)")) == sorted(
        kinds("tests", "warns")
    )


def test_the_citation_has_the_packages_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == project["version"]


def recipe(heading, folder, block=0):
    """Run one recipe after the page's opening lines."""
    opening, *sections = (ROOT / "docs" / "recipes.md").read_text().split("\n## ")
    (section,) = (text for text in sections if text.startswith(heading))
    for file, text in re.findall(r"(?s)`([\w.]+)`:\n\n```text\n(.*?)```", section):
        (folder / file).write_text(text)
    start, code = (re.findall(r"(?s)```python\n(.*?)```", text) for text in (opening, section))
    assert code[block].count("\n") < 25
    (folder / "recipe.py").write_text(start[0] + code[block])
    return runpy.run_path(str(folder / "recipe.py"), run_name="__main__")


def has_means(fit, exact):
    summary = fit.summary(list(exact))
    return np.all(np.abs(summary["mean"] - np.hstack([*exact.values()])) < 4 * summary.mcse_mean)


def weighted(estimates, errors):
    precisions = np.broadcast_to(errors, len(estimates)) ** -2.0
    return precisions @ estimates / (precisions.sum() + 0.01)


def test_the_recipes_for_a_posterior_as_a_prior(tmp_path):
    once, daily = (recipe("Use a posterior", tmp_path, block) for block in (0, 1))
    assert has_means(once["fit"], {"effect": weighted([0.4, 0.1], [0.3, 0.2])})
    assert has_means(daily["fit"], {"effect": weighted([0.5, -0.2, 0.9, 0.1, 0.7], 1)})
    fit, distinct = once["fit"], []
    for day in daily["days"]:  # As the page says, updating in turn wears the draws out.
        chain = melding.Chain(melding.Draws("old", fit), day)
        fit = melding.sample(chain, melding.CompleteDictatorialPool("old"), seed=1)
        distinct.append(len(np.unique(fit.draws("effect"))))
    assert np.all(np.diff(distinct) < 0) and distinct[-1] < distinct[0] / 1.5


def test_the_recipe_for_a_cut(tmp_path):
    dose = stats.norm(weighted([2.0], 0.2), 25.01**-0.5)
    slope = dose.expect(lambda x: 24 * x / (4 * x * x + 0.01), lb=0.5, ub=3.5)
    assert has_means(recipe("Carry", tmp_path)["fit"], {"dose": dose.mean(), "slope": slope})


@pytest.mark.slow
def test_the_recipe_for_many_studies(tmp_path):
    found = recipe("Combine", tmp_path)
    (y, errors), tau = np.transpose([*found["results"].values()]), np.arange(0.001, 5, 0.002)
    marginal = [stats.multivariate_normal.pdf(y, cov=100 + np.diag(t**2 + errors**2)) for t in tau]
    mass = stats.norm.pdf(tau) * marginal
    mu = [weighted(y, np.hypot(t, errors)) for t in tau]
    assert has_means(found["fit"], {"mu": mass @ mu / mass.sum(), "tau": mass @ tau / mass.sum()})


def test_the_recipe_for_conflict(tmp_path):
    exact = np.abs([0.1 - 0.65, 0.3 - 0.55, 1.0 - 0.2]) / 0.06**0.5
    found = stats.norm.isf(recipe("Check for conflict", tmp_path)["table"].p / 2)
    np.testing.assert_allclose(found, exact, rtol=0.1)


@pytest.mark.slow
@pytest.mark.xdist_group("pymc")
def test_the_recipe_for_predictions(tmp_path):
    need("pymc")
    predicted = recipe("Check predictions", tmp_path)["predicted"].posterior_predictive.y
    variance = 1 / (6 + 1 / (0.09 + 0.25))
    assert abs(predicted.mean() - 0.4) < 0.03 and abs(predicted.var() - 1 - variance) < 0.03


@pytest.mark.slow
@pytest.mark.xdist_group("nimble")
def test_the_recipe_for_a_population(tmp_path, monkeypatch):
    need("jags"), need("nimble")
    monkeypatch.chdir(tmp_path)
    found = recipe("Split a population", tmp_path)
    phi, arrivals = np.meshgrid(np.arange(0.2, 0.9, 0.002), np.arange(0.05, 25, 0.05))
    mass = stats.beta.pdf(phi, 35, 29) * stats.gamma.pdf(arrivals, 4, scale=2)
    for before, after in pairwise(found["data"]["count"]):
        mass *= stats.poisson.pmf(after, phi * before + arrivals)
    future = [phi * 20 + arrivals]
    for _ in range(2):
        future.append(phi * future[-1] + arrivals)
    survival, *future = (np.sum(mass * values) / mass.sum() for values in (phi, *future))
    assert has_means(found["fit"], {"survival": survival, "counts.future": future})
