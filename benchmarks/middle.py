"""The made-up regression of middle.stan, in PyMC and in NumPyro.

With `joint`, each also has its neighbours' standard normal terms, as middle_joint.stan has.
"""

import numpy as np

from melding.engines import EngineError, NumPyro, PyMC, status

NAMES = ["x", "z", "beta", "sigma"]
LINKS = {name: name for name in NAMES}
ROW = np.arange(1, 31)
DOSE, GROUP = np.linspace(-1, 1, 30), ROW % 3
Y = 0.3 * (1 + GROUP) + DOSE + 2 * np.sin(ROW**2)


def in_pymc(joint: bool) -> PyMC:
    version, fix = status("pymc")
    if not version:
        raise EngineError(f"PyMC is not installed; {fix}")
    import pymc as pm

    with pm.Model() as model:
        levels = pm.math.concatenate([pm.Normal("x", 0, 5, shape=2), pm.Normal("z", 0, 5, shape=1)])
        beta, sigma = pm.Normal("beta", 0, 2, shape=2), pm.HalfNormal("sigma", 3)
        pm.StudentT("y", nu=4, mu=beta[0] + beta[1] * DOSE + levels[GROUP], sigma=sigma, observed=Y)
        if joint:
            pm.Normal("neighbours", levels, 1, observed=np.zeros(3))
    return PyMC("middle", model, links=LINKS)


def in_numpyro(joint: bool) -> NumPyro:
    def model() -> None:
        import jax.numpy as jnp
        from numpyro import sample
        from numpyro.distributions import HalfNormal, Normal, StudentT

        x, z = sample("x", Normal(0, 5).expand([2])), sample("z", Normal(0, 5).expand([1]))
        beta, sigma = sample("beta", Normal(0, 2).expand([2])), sample("sigma", HalfNormal(3))
        levels = jnp.concatenate([x, z])
        sample("y", StudentT(4, beta[0] + beta[1] * DOSE + levels[GROUP], sigma), obs=Y)
        if joint:
            sample("neighbours", Normal(levels, 1), obs=np.zeros(3))

    return NumPyro("middle", model, links=LINKS)
