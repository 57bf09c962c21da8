import numpy as np
import pytest
from exact import agrees

import melding
from melding_paper.studies import hpv


@pytest.mark.slow
def test_the_cut_and_the_meld_match_quadrature_and_not_each_other():
    chain, pool = melding.Chain(*hpv.submodels()), melding.CompleteDictatorialPool("survey")
    options = {"seed": 1, "chains": 8, "draws": 2000, "workers": 1}
    fits = {
        "The cut": melding.sample(chain, pool, cut=["registry"], **options),
        "The meld": melding.sample(chain, pool, **options),
    }
    exact = hpv.exact_slopes()
    for name, fit in fits.items():
        found = {"mean": fit.chains("slope"), "square": fit.chains("slope") ** 2}
        for other, mass in exact.items():
            answers = {"mean": mass @ hpv.SLOPES, "square": mass @ np.square(hpv.SLOPES)}
            assert agrees(found, answers) == (name == other)
    assert "'survey' and 'registry' disagree" in fits["The meld"].attrs["conflict"]
