"""A simulated population with weakly known yearly survival and births, and latent counts."""

from pathlib import Path

import numpy as np

import melding
from melding.engines import Jags, Nimble

YEARS, MARKED, NESTS = 21, 8, 5
NAMES = ("survival", "spread", "births", "arrivals")
MARKING = """
  survival ~ dbeta(2, 2)
  spread ~ dunif(0, 2)
  births ~ dunif(0, 3)
  for (t in 1:(years - 1)) {
    z[t] ~ dnorm(0, 1)
    logit(phi[t]) <- logit(survival) + spread * z[t]
    returned[t] ~ dbin(phi[t], marked)
    f[t] ~ dgamma(8, 8 / births)
    young[t] ~ dpois(f[t] * nests)
  }
"""
COUNTING = """
  arrivals ~ dunif(0, 10)
  N[1] ~ dpois(20)
  for (t in 2:years) {
    old[t] ~ dbin(phi[t - 1], N[t - 1])
    recruits[t] ~ dpois(f[t - 1] * N[t - 1] + arrivals)
    N[t] <- old[t] + recruits[t]
  }
  for (t in 1:years) { count[t] ~ dpois(N[t]) }
"""


def models(folder: Path) -> tuple[melding.Chain, Jags]:
    """The chain, and the joint model."""
    rng, sizes = np.random.default_rng(1), [20]
    while len(sizes) < YEARS:
        sizes.append(rng.binomial(sizes[-1], 0.5) + rng.poisson(0.35 * sizes[-1] + 3))
    marking = {"years": YEARS, "marked": MARKED, "nests": NESTS}
    marking["returned"] = rng.binomial(MARKED, 0.5, YEARS - 1)
    marking["young"] = rng.poisson(0.35 * NESTS, YEARS - 1)
    counting = {"years": YEARS, "count": rng.poisson(sizes)}

    def program(engine: type[Jags | Nimble], name: str, text: str, data: dict, *own: str):
        path = folder / f"{name}.bug"
        path.write_text(f"model {{{text}}}")
        return engine(name, path, data, links={k: k for k in ("phi", "f", *own)}, thin=4)

    chain = melding.Chain(
        program(Jags, "marked", MARKING, marking, *NAMES[:3]),
        program(Nimble, "counts", COUNTING, counting, "arrivals"),
    )
    return chain, program(Jags, "joint", MARKING + COUNTING, marking | counting, *NAMES)
