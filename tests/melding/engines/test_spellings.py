"""However a prior is spelt, and whatever stands beside it, it is read rightly or not at all."""

import subprocess

import numpy as np
import pytest
from engines import need
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from scipy import stats

from melding import Chain, Draws, LogPool, MeldingError, PooledPrior
from melding.engines import Jags, Stan
from melding.engines.stan import library

MEANS = np.array([[1.0, 2, 3], [4, 5, 6]])
POINTS = np.random.default_rng(0).uniform(0, 6, (4, 2, 3))
DATA = {"c": MEANS, "s": 2.0, "y": [1.0, 2, 3], "g": [1, 1, 2], "n": 3, "off": 0}
SETTINGS = settings(max_examples=400, deadline=None, database=None)
SETTINGS = settings(SETTINGS, suppress_health_check=list(HealthCheck))
# Each node of x, and what it takes from a value of x.
NODES = {
    "x": lambda x: x,
    "x[2, ]": lambda x: x[..., 1, :],
    "x[1, 2]": lambda x: x[..., 0, 1],
    "x[, 3]": lambda x: x[..., 2],
    ("x[2, 3]", "x[1, 1]"): lambda x: x[..., [1, 0], [2, 0]],
}

# Each gives x[i, j] the prior N(c[i, j], 2).
PRIORS = [
    "x[1] ~ normal(c[1], s); x[2] ~ normal([4, 5, 6]', 2);",
    "for (i in 1:2) x[i] ~ normal(c[i], 4 / 2);",
    "for (i in 1:2) { for (j in 1:n) target += normal_lpdf(x[i, j] | 3 * i + j - 3, s); }",
    "for (j in 1:n) { x[:, j] ~ normal(c[:, j], twice_s / 2); }",
    "for (i in 1:2) { x[i][1:2] ~ normal(c[i, :2], 5 / 2); x[i, 3] ~ normal(c[i, 3], sqrt(4)); }",
    "if (n >= 1 && !off) for (j in 1:max(g) + 1) x[, j] ~ normal(c[, j], 2 * sd(y));",
    "for (i in 1:2) { if (off) x[i] ~ std_normal(); else x[i] ~ normal(c[i], 2.0); }",
]
# What else may involve x: a parameter, a transformed parameter and a statement of the model.
HARMLESS = [
    ("", "", "y ~ normal(x[1], 1);"),
    ("", "", "y ~ own(x[1]);"),
    ("", "", "log(y) ~ normal(x[2], 1) T[0, ];"),
    ("", "", "if (!off) { target += normal_lpdf(to_vector(y) | x[1], 1); }"),
    ("", "", "for (k in 1:n) { real e = x[g[k], k]; scaled[k] ~ student_t(3, e, 1); }"),
    ("real<offset=x[1, 2], multiplier=2> a;", "", "a ~ normal(x[1, 2], 2); y ~ normal(a, 1);"),
    ("vector[n] b;", "", "for (k in 1:n) b[k] ~ cauchy(y[k] * x[1, k], 1);"),
    ("vector[n] d;", "vector[n] w = exp(x[1]);", "d ~ normal(x[2], w); print(d);"),
    ("real f;", "", "f ~ logistic(sum(x[1]) + dot_product(x[2], y), 1);"),
    ("matrix[2, n] q;", "", "for (k in 1:n) q[, k] ~ normal(x[1, 2], exp(x[2, 2] - 1));"),
    ("real h;", "", "h ~ std_normal(); target += -abs(h);"),
]
HARMFUL = [
    ("", "", "target += x[1, 2] + x[2, 3];"),
    ("", "", "for (i in 1:2) x[i] ~ std_normal();"),
    ("", "", "x[1] + x[2] ~ std_normal();"),
    ("", "", "y ~ joint(x[1] + x[2]);"),
    ("", "", "0 ~ normal(sum(x[1] + x[2]), 1);"),
    ("", "", "zeros ~ normal(x[1] + x[2], 1);"),
    ("", "", "y - x[1] - x[2] ~ exponential(1);"),
    ("", "", 'if (min(x[1] + x[2]) < 0) reject("no; {");'),
    ("", "", "for (i in 1:2) tilt_lp(x[i]);"),
    ("", "", "target += target();"),
    ("", "", "{ real t = 0; t += sum(x[1] + x[2]); target += t; }"),
    ("", "real<lower=0> p = sum(x[1] + x[2]);", ""),
    ("", "simplex[n] p; p = x[1] + x[2];", ""),
    ("", "real p = checked((sum(x[1] + x[2]), 0.0));", ""),
    ("", "vector[n] p = lower_bound_jacobian(x[1] + x[2], 0);", ""),
    ("", "jacobian += sum(x[1] + x[2]);", ""),
    ("real<lower=0> u;", "", "u ~ normal(sum(x[1] + x[2]), 1);"),
    ("real<upper=sum(x[1] + x[2])> u;", "", "u ~ std_normal();"),
    ("real u;", "", "u ~ normal(x[1] + x[2], 1);"),
    ("real u;", "", "u ~ normal(x[1] .* x[2], 1);"),
    ("real u;", "", "u ~ normal(0, sum(x[1] + x[2]));"),
    ("real<lower=0> v; real u;", "real p = sqrt(v - sum(x[1] + x[2]));", "u ~ normal(0, p);"),
    ("", "", "rep_vector(0, num_elements(y)) ~ normal(x[1] + x[2], 1);"),
    ("real u; real v;", "", "u ~ normal(sum(x[1] + x[2]) + v, 1); v ~ normal(u / 2, 1);"),
    ("vector[2] u;", "", "u[g] ~ normal(x[1] + x[2], 1);"),
    ("vector[2] u;", "", "for (k in g) u[k] ~ normal(x[1, k] + x[2, 3], 1);"),
    ("vector[2] u;", "", "for (i in 1:2) for (k in 1:n) u[i] ~ normal(x[i, k], 1);"),
]


def in_stan(prior, others):
    parameters, transformed, statements = (" ".join(o[i] for o in others) for i in range(3))
    return f"""
    functions {{
      void tilt_lp(vector v) {{ target += sum(v); }}
      real checked(tuple(real, real) v) {{ if (v.1 < 0) reject(v.1); return v.1; }}
      real own_lpdf(vector w, vector v) {{ return normal_lpdf(w | v, 1); }}
      real joint_lpdf(vector w, vector v) {{ return own_lpdf(w | v) + normal_lpdf(v | 0, 1); }}
    }}
    data {{ int n; array[2] vector[n] c; real s; vector[n] y; array[n] int g; int off; }}
    transformed data {{
      real twice_s = 2 * s; vector[n] scaled = y / 10; vector[n] zeros = rep_vector(0, n);
    }}
    parameters {{ array[2] vector[n] x; {parameters} }}
    transformed parameters {{ {transformed} }}
    model {{ {prior} {statements} }}"""


def gap(engine, text, node, folder):
    """From the true log prior, less its constant."""
    (folder / "m").write_text(text)
    points, means = NODES[node](POINTS), NODES[node](MEANS)
    chain = Chain(Draws("old", {"x": points}), engine("m", folder / "m", DATA, links={node: "x"}))
    found = PooledPrior(chain, LogPool(0, 1)).log_density(x=points)
    return np.ptp(found - stats.norm(means, 2).logpdf(points).reshape(4, -1).sum(axis=1))


@seed(1)
@SETTINGS
@given(
    st.sampled_from(PRIORS),
    st.sampled_from(list(NODES)),
    st.lists(st.sampled_from(HARMLESS), max_size=3, unique=True),
    st.none() | st.sampled_from(HARMFUL),
)
def test_a_stan_prior_is_read_unless_something_adds_to_it(tmp_path, prior, node, others, harmful):
    assert gap(Stan, in_stan(prior, others), node, tmp_path) < 1e-9
    if harmful:
        with pytest.raises(MeldingError, match=r"not stated outright.*`prior_data`"):
            gap(Stan, in_stan(prior, [*others, harmful]), node, tmp_path)


def test_the_control_a_prior_with_another_mean_is_noticed(tmp_path):
    assert gap(Stan, in_stan("for (i in 1:2) x[i] ~ normal(c[3 - i], 2);", []), "x", tmp_path) > 1


@pytest.mark.slow
def test_those_programs_are_all_stan(tmp_path):
    need("cmdstan")
    texts = [in_stan(" ".join(PRIORS), HARMLESS), *(in_stan("", [other]) for other in HARMFUL)]
    for text in texts:
        (tmp_path / "m.stan").write_text(text)
        done = subprocess.run([library._home("cmdstan")[1], tmp_path / "m.stan"], check=False)
        assert done.returncode == 0, text


EACH = "for (i in 1:2) {{ for (j in 1:n) {{ x[i, j] ~ dnorm({}) }} }}"
IN_JAGS = [
    f"model {{ {EACH.format('c[i, j], 1 / s^2')} }}",
    f"model {{ {EACH.format('c[i, j], tau')} tau <- pow(s, -2) z ~ dnorm(x[1, 1], 1) }}",
    f"var x[2, n]; model {{ {EACH.format('3 * i + j - 3, 0.25')} }}",
    f"data {{ d <- dim(c); t <- 0.25 * sd(y) }} model {{ {EACH.format('c[i, j], t * d[1] / 2')} }}",
    f"data {{ for (k in 1:n) {{ z[k] <- y[k] - 1 }} }}\nmodel {{ {EACH.format('c[i, j], 0.25')}\n"
    "for (k in 1:n) { z[k] ~ dnorm(x[1, k], 1) } }",
]


@pytest.mark.xdist_group("jags")
@pytest.mark.parametrize("node", NODES)
@pytest.mark.parametrize("text", IN_JAGS)
def test_a_jags_prior_is_read_by_jags_rules(text, node, tmp_path):
    need("jags")
    assert gap(Jags, text, node, tmp_path) < 1e-9


@pytest.mark.xdist_group("jags")
@pytest.mark.parametrize(
    "statement",
    ["b ~ dmnorm(m, P)", "b[] ~ dmnorm(m[], inverse(V[,]))", "b[1:3] ~ dmnorm.vcov(m, V)"],
)
def test_a_multivariate_node_is_read_in_the_links_order(statement, tmp_path):
    need("jags")
    m, covariance, order = MEANS[0], np.array([[2, 1, 0], [1, 3, 1], [0, 1, 1.0]]), [2, 0, 1]
    (tmp_path / "m").write_text(f"model {{ {statement} }}")
    data, points = {"m": m, "V": covariance, "P": np.linalg.inv(covariance)}, POINTS[:, 0]
    program = Jags("m", tmp_path / "m", data, links={("b[3]", "b[1]", "b[2]"): "x"})
    prior = PooledPrior(Chain(Draws("old", {"x": points}), program), LogPool(0, 1))
    expected = stats.multivariate_normal(m, covariance).logpdf(points)
    np.testing.assert_allclose(prior.log_density(x=points[:, order]), expected)
