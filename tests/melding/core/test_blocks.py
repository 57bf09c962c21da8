"""One loop serves any number of sides, whole or by unit."""

import numpy as np
from exact import agrees
from numba import njit
from small import R, rng

from melding import Real, Submodel
from melding.core.merge import take
from melding.core.target import Stored
from melding.mcmc.assisted import AssistedMerge
from melding.model.part import Length, part_of


@njit
def total(a, b, c, d, u):
    return -((a + b.sum() + c.sum() + d - u) ** 2) / 2 - (u - 3) ** 2 / 2


def merged(seed):
    """Stored draws of five standard normals on three sides, and a fourth side that is fixed."""
    random = rng(seed)
    stored = [
        Stored("first", {"a": random.normal(size=3000)}),
        Stored("second", {"b": random.normal(size=(2000, 2))}, units=2),
        Stored("third", {"c": random.normal(size=(2500, 2))}),
        Stored("fourth", {"d": np.array([-1.0])}),
    ]
    hub = Submodel("hub", {"a": R, "b": Real(2), "c": Real(2), "d": R, "u": R}, total)
    model = part_of(hub).conditional({}, random, 0)
    stage = AssistedMerge("hub", model, [], stored, random).sample(Length(2000, 400))
    links = {
        k: take(v, stage.indices[side.name]) for side in stored for k, v in side.values.items()
    }
    return stage.values | links


def test_a_merge_with_four_sides_is_exact():
    replicates = [merged(seed) for seed in range(12)]
    found = {name: np.array([values[name] for values in replicates]) for name in "abcdu"}
    assert np.all(found["d"] == -1)
    # The five sum to 4, as observed with a variance of 2.
    assert agrees(found, {"a": 4 / 7, "b": np.full(2, 4 / 7), "c": np.full(2, 4 / 7), "u": 17 / 7})
    assert not agrees(found, {"c": np.zeros(2)})
