"""One small model, written in many ways for each engine. Each meld is right, or it is refused.

The program has a prior for a link x, and one noisy observation of each element. Its neighbour is
stored draws or a density. Every element has values of its own, so a wrong order shows. The answer
comes from importance sampling, with none of the library. All data are made up.
"""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from engines import need
from hypothesis import HealthCheck, Phase, example, given, seed, settings
from hypothesis import strategies as st
from scipy import special
from small import meld, rng

from melding import Draws, LogPool, MeldingError, Real, Submodel
from melding.engines import Jags, Nimble, NumPyro, PyMC, Stan

SD, STORED = 1.5, 32_000  # Of the program's prior, and the neighbour's number of draws.
AXES = {"age": ["young", "old"], "site": ["north", "south", "west"], "arm": ["drug", "placebo"]}
SHAPES = [(), ("site",), ("age", "site"), ("age", "arm")]
ON_VECTORS = ("ordered", "simplex", "zero sum")
# At "draws" the program is a first stage. Elsewhere it evaluates its neighbour's draws.
PLACES = ("draws", "left", "right", "middle")


@dataclass(frozen=True)
class Case:
    axes: tuple = ("site",)
    constraint: str = "none"
    place: str = "right"
    weight: float = 0.5  # Of the program's prior. The neighbour's is one.
    order: str = "same"  # Of the neighbour's elements: "relabelled", "transposed" or "reversed".
    digits: int = 17  # In the stored draws.

    @property
    def shape(self):
        return tuple(len(AXES[axis]) for axis in self.axes)

    def spread(self, low, high):
        return np.linspace(low, high, int(np.prod(self.shape))).reshape(self.shape)

    @property
    def data(self):
        centre = self.spread(1.5, 3) if self.constraint == "simplex" else self.spread(0.8, -0.4)
        return {"m": centre * (self.constraint != "zero sum"), "y": self.spread(0.1, 1.4) ** 2}

    def neighbours_draws(self, count, seed):
        if self.constraint == "simplex":
            return rng(seed).dirichlet(self.spread(4, 9), count)
        x = self.spread(0.2, 0.9) + rng(seed).standard_normal((count, *self.shape))
        return x - x.mean(axis=1, keepdims=True) if self.constraint == "zero sum" else x

    def neighbours_density(self, x):
        if self.constraint == "simplex":
            return special.xlogy(self.spread(4, 9) - 1, x).sum()
        return -np.sum((x - self.spread(0.2, 0.9)) ** 2) / 2

    def answer(self):
        x, data = self.neighbours_draws(1_000_000, seed=1), self.data
        prior = -(((x - data["m"]) / SD) ** 2) / 2
        if self.constraint == "simplex":
            prior = (data["m"] - 1) * np.log(x)
        logs = (self.weight * prior - (x - data["y"]) ** 2 / 2).reshape(len(x), -1).sum(axis=1)
        rows = x.reshape(len(x), -1)
        allowed = {"positive": rows > 0, "ordered": np.diff(rows) > 0}.get(self.constraint, [[1]])
        return np.average(x, axis=0, weights=special.softmax(logs) * np.all(allowed, axis=1))


def in_bugs(case, engine, folder):
    index = f"[{', '.join('ij'[: len(case.shape)])}]" if case.shape else ""
    body = f"y{index} ~ dnorm(x{index}, 1)"
    if case.constraint != "simplex":
        bound = "T(0, )" * (case.constraint == "positive")
        body += f"\nx{index} ~ dnorm(m{index}, 1 / {SD**2}) {bound}"
    for counter, length in zip("ij", case.shape, strict=False):
        body = f"for ({counter} in 1:{length}) {{ {body} }}"
    body += "\nx[1:3] ~ ddirch(m[1:3])" * (case.constraint == "simplex")
    (folder / "m.bug").write_text(f"model {{ z ~ dnorm(0, 1)\n{body} }}")
    return engine("program", folder / "m.bug", case.data, links=links_of(case))


def in_stan(case, folder):
    free = ["real", "vector[{}]", "matrix[{}, {}]"][len(case.shape)].format(*case.shape)
    kind = {
        "none": free,
        "positive": free.replace("[", "<lower=0>[") if case.shape else "real<lower=0>",
        "ordered": "ordered[3]",
        "simplex": "simplex[3]",
        "zero sum": "sum_to_zero_vector[3]",
    }[case.constraint]
    x, m, y = (f"to_vector({name})" if len(case.shape) == 2 else name for name in "xmy")
    prior = "dirichlet(m)" if case.constraint == "simplex" else f"normal({m}, {SD})"
    (folder / "m.stan").write_text(
        f"data {{ {free} m, y; }} parameters {{ real z; {kind} x; }}\n"
        f"model {{ z ~ std_normal(); {x} ~ {prior}; {y} ~ normal({x}, 1); }}"
    )
    return Stan("program", folder / "m.stan", case.data, links=links_of(case), backend="cmdstan")


def in_pymc(case, folder):
    import pymc as pm

    m, dims, transforms = case.data["m"], case.axes, pm.distributions.transforms
    with pm.Model(coords=AXES) as model:
        pm.Normal("z")
        if case.constraint == "simplex":
            x = pm.Dirichlet("x", m, dims=dims)
        elif case.constraint == "zero sum":
            x = pm.ZeroSumNormal("x", SD, dims=dims)
        else:
            written = {"positive": transforms.log, "ordered": transforms.ordered}
            options = {"transform": written[case.constraint]} if case.constraint in written else {}
            x = pm.Normal("x", m, SD, dims=dims, initval=case.spread(0.5, 1), **options)
        pm.Normal("y", x, 1, observed=case.data["y"])
    return PyMC("program", model, links=links_of(case), settings={"target_accept": 0.95})


def in_numpyro(case, folder):
    import numpyro
    from numpyro import distributions as d

    def model(m, y):
        numpyro.sample("z", d.Normal())
        if case.constraint == "ordered":
            x = numpyro.sample("x", d.ImproperUniform(d.constraints.ordered_vector, (), (3,)))
            numpyro.factor("prior", d.Normal(m, SD).log_prob(x).sum())
        elif case.constraint in ON_VECTORS:
            is_simplex = case.constraint == "simplex"
            x = numpyro.sample("x", d.Dirichlet(m) if is_simplex else d.ZeroSumNormal(SD, (3,)))
        else:
            prior = d.TruncatedNormal(m, SD, low=0 if case.constraint == "positive" else None)
            with numpyro.plate_stack("axis", case.shape):
                x = numpyro.sample("x", prior)
        numpyro.sample("y", d.Normal(x, 1), obs=y)

    options = {"links": links_of(case), "settings": {"target_accept_prob": 0.95}}
    return NumPyro("program", model, case.data, **options)


def links_of(case):
    node = ("x[3]", "x[2]", "x[1]") if case.order == "reversed" else "x"
    return {node: "x"} | ({"z": "z"} if case.place == "middle" else {})


def neighbour_of(case):
    step = -1 if case.order == "reversed" else 1
    if case.place == "draws":

        def density(x):
            return case.neighbours_density(x[::step] if case.shape else x)

        return Submodel("neighbour", {"x": Real(case.shape)}, density)
    x = np.char.mod(f"%.{case.digits}g", case.neighbours_draws(STORED, seed=0)).astype(float)
    x = xr.DataArray(x[None], dims=("chain", "draw", *case.axes))
    x = x.assign_coords({axis: AXES[axis] for axis in case.axes})
    if case.order in ("relabelled", "reversed"):
        shuffled = [1, 2, 0] if case.order == "relabelled" else [2, 1, 0]
        x = x.isel({axis: shuffled if axis == "site" else [1, 0] for axis in case.axes})
    if case.order == "transposed":
        x = x.transpose("chain", "draw", *case.axes[::-1])
    return Draws("neighbour", xr.Dataset({"x": x}))


def is_meant(engine, case):
    """Whether the case can be written so that nothing but the agreement has to be right."""
    is_vector, is_bugs = case.axes == ("site",), engine in ("jags", "nimble")
    is_stored = case.place != "draws"
    rules = [
        is_vector or case.constraint not in ON_VECTORS,
        not (is_bugs and case.constraint in ("ordered", "zero sum")),
        engine != "jags" or not is_stored,
        is_stored or case.digits == 17,
        case.order != "relabelled" or (is_stored and case.axes and engine == "pymc"),
        # Where a side has no names, only the shape can show that a matrix is turned round.
        case.order != "transposed" or (is_stored and len(case.axes) == 2),
        case.order != "transposed" or engine == "pymc" or case.shape == (2, 3),
        case.order != "reversed" or (is_vector and engine not in ("pymc", "numpyro")),
        case.order != "reversed" or engine != "cmdstan" or case.constraint not in ON_VECTORS,
    ]
    return all(rules)


def refusal_of(engine, case):
    """The words of a refusal that is due, if one is."""
    if case.order == "transposed" and engine != "pymc":
        return r"shape \(3, 2\) in 'neighbour' but \(2, 3\)|\(2, 3\) in 'program' but \(3, 2\)"
    unread = {"cmdstan": ("ordered", "zero sum"), "numpyro": ("ordered",)}.get(engine, ())
    return "`prior_marginal`" if case.constraint in unread and case.weight != 1 else ""


def check(engine, case, folder):
    writers = {"cmdstan": in_stan, "pymc": in_pymc, "numpyro": in_numpyro}
    if engine in writers:
        program = writers[engine](case, folder)
    else:
        program = in_bugs(case, Jags if engine == "jags" else Nimble, folder)
    chain = [(neighbour_of(case), 1), (program, case.weight)]
    if case.place == "middle":
        chain.append((Draws("far", {"z": rng(2).standard_normal(STORED)}), 1))
    submodels, weights = zip(*chain[:: -1 if case.place in ("draws", "left") else 1], strict=True)
    options = {"pool": LogPool(*weights), "draws": 3000, "warmup": 500, "thin": 3}
    if refusal_of(engine, case):
        with pytest.raises(MeldingError, match=refusal_of(engine, case)):
            meld(*submodels, **options)
        return
    fit = meld(*submodels, **options)
    assert not fit.attrs["approximate"] and "estimated" not in fit.attrs["marginals"]
    summary, answer = fit.summary("x"), case.answer().ravel()
    answer = answer[::-1] if case.order == "reversed" else answer
    if engine == "pymc" and case.axes:
        assert [list(fit["posterior"][axis]) for axis in case.axes] == [AXES[k] for k in case.axes]
    errors = np.hypot(summary.mcse_mean, summary.sd / 200)  # The answer has an error too.
    assert np.all(np.abs(summary["mean"] - answer) < 4.5 * errors), (summary["mean"], answer)
    # The control: elements in another order, or the neighbour alone, would have been noticed.
    wrong = np.roll(answer, 1) if case.shape else case.spread(0.2, 0.9) + 1
    assert np.any(np.abs(summary["mean"] - wrong) > 4.5 * errors)


CASES = [
    Case(axes, constraint, place, weight, order, digits)
    for axes in SHAPES
    for constraint in ("none", "positive", *ON_VECTORS)
    for place in PLACES
    for weight in (0, 0.5, 1)
    for order in ("same", "relabelled", "transposed", "reversed")
    for digits in (17, 6, 3)
]
# For each engine: how many cases are drawn, which its compiler limits, and some to be sure of.
TRIED = {
    "jags": (20, [Case(constraint="simplex", place="draws", order="reversed")]),
    "nimble": (2, [Case(("age", "site")), Case(("age", "site"), order="transposed")]),
    "cmdstan": (6, [Case(constraint="zero sum", weight=1, digits=6), Case(("age", "site"))]),
    "pymc": (
        10,
        [
            Case(constraint="ordered", order="relabelled", digits=3),
            Case(("age", "arm"), order="transposed", place="middle"),
        ],
    ),
    "numpyro": (10, [Case(constraint="zero sum", digits=3)]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "engine", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in TRIED]
)
def test_a_meld_is_right_or_refused_however_it_is_written(engine, tmp_path):
    need(engine)
    count, certain = TRIED[engine]

    @seed(1)
    @settings(
        max_examples=count,
        deadline=None,
        database=None,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(st.sampled_from([case for case in CASES if is_meant(engine, case)]))
    def conforms(case):
        check(engine, case, tmp_path)

    for case in certain:
        conforms = example(case)(conforms)
    conforms()
