"""One of the candidates: learn how flexible the P/F spline is, once from the whole cohort.

One stay says little about the steps of its spline's random walk, but a cohort has ten steps for
each stay. So we let the stays share the steps' scale and tail, with flat priors on the log of the
one and on the other. Their posterior is then the marginal likelihood of all the P/F values. A Gibbs
sampler updates each stay's curve and then those two in turn, and we keep their means. Stage one
takes them as known, so its stays remain independent. This is empirical Bayes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import betaln

from melding.toolkit import Array
from melding_paper.studies.icu import Priors, Stay, spline

ROUNDS, WARMUP, PROPOSALS = 800, 200, 6  # Each round makes so many proposals for the two.
LOWEST, HIGHEST = np.array([np.log(0.005), 0.01]), np.array([np.log(5.0), 1.0])


def _log_likelihood(steps: Array, log_scale: float, tail: float) -> float:
    """Of t steps, whose degrees of freedom are 1 / tail."""
    constant = np.log(tail) / 2 - betaln(0.5 / tail, 0.5) - log_scale
    squares = tail * (steps / np.exp(log_scale)) ** 2
    return steps.size * constant - (1 / tail + 1) / 2 * np.log1p(squares).sum()


def _next_walk(steps: Array, walk: Array, rng: np.random.Generator) -> Array:
    """Random-walk Metropolis for the log scale and the tail."""
    for _ in range(PROPOSALS):
        proposal = rng.normal(walk, 1.5 / np.sqrt(steps.size))
        if np.all((proposal >= LOWEST) & (proposal <= HIGHEST)):
            log_ratio = _log_likelihood(steps, *proposal) - _log_likelihood(steps, *walk)
            if rng.exponential() > -log_ratio:
                walk = proposal
    return walk


def learn(stays: Sequence[Stay], priors: Priors, seed: int) -> Priors:
    """`priors`, with `walk_sd` and `walk_tail` learnt."""
    rng, walk, kept = np.random.default_rng([seed, 0, 5]), np.array([np.log(0.3), 0.5]), []
    samplers = [spline.Sampler(spline.Spline(stay), rng) for stay in stays]
    for _ in range(ROUNDS):
        current = replace(priors, walk_sd=np.exp(walk[0]), walk_tail=walk[1])
        coefficients = np.array([sampler.run(2, current)[0][-1] for sampler in samplers])
        walk = _next_walk(np.diff(coefficients[:, 1:], prepend=0), walk, rng)
        kept.append(walk)
    log_scale, tail = np.mean(kept[WARMUP:], axis=0)
    return replace(priors, walk_sd=np.exp(log_scale), walk_tail=tail)
