"""A simulated owl population, bird by bird, from the corrected model."""

import numpy as np
from scipy.special import expit

from .data import OwlData

TRUTH = {
    "alpha_0": -2.4,
    "alpha_1": 0.0,
    "alpha_2": 2.9,
    "alpha_4": -0.5,
    "alpha_6": -1.27,
    "rho": 2.3,
}


def simulate(years: int = 26, size: int = 14, seed: int = 0) -> OwlData:
    """A population that starts with `size` females, given that it does not dwindle or explode."""
    rng = np.random.default_rng(seed)
    survival = expit(TRUTH["alpha_0"] + np.add.outer([0, TRUTH["alpha_1"]], [0, TRUTH["alpha_2"]]))
    arrivals = TRUTH["rho"] / 2 * survival[0, 0] + np.exp(TRUTH["alpha_6"])
    population = [size]
    while len(population) < years:
        last = population[-1]
        population.append(rng.binomial(last, survival[0, 1]) + rng.poisson(last * arrivals))
        if not size / 3 <= population[-1] <= 2 * size:
            population = [size]
    females = np.array(population[:-1])
    chicks = np.array(rng.poisson(TRUTH["rho"] * females))

    detection = expit(np.add.outer([0, TRUTH["alpha_4"]], rng.normal(0.3, 0.8, years - 1)))
    recaptures = np.zeros((2, 2, years - 1, years), np.int64)
    for sex, age, release in np.ndindex(recaptures.shape[:3]):
        released = alive = rng.binomial(females[release] if age else chicks[release], 0.45)
        for year in range(release, years - 1):
            alive = rng.binomial(alive, survival[sex, age if year == release else 1])
            recaptures[sex, age, release, year] = rng.binomial(alive, detection[sex, year])
            alive -= recaptures[sex, age, release, year]
        recaptures[sex, age, release, -1] = released - recaptures[sex, age, release].sum()
    return OwlData(rng.poisson(population), recaptures, females, chicks, simulated=True)
