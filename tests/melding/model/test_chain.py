"""What is not a chain is refused."""

import pytest

from melding import Chain, MeldingError, Real, Submodel


def flat_model(name, **shapes):
    return Submodel(name, {key: Real(shape) for key, shape in shapes.items()}, lambda: 0.0)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([flat_model("p", a=()), flat_model("q", b=())], "'p' .* and 'q' .* share no name"),
        ([flat_model(name, a=()) for name in "pqr"], "'p' and 'r' share a but are not neighbours"),
        ([flat_model("p", a=2), flat_model("q", a=3)], r"shape \(2,\) in 'p' but \(3,\) in 'q'"),
        ([flat_model("p", a=()), flat_model("p", a=())], "two submodels are named 'p'"),
        ([[flat_model("p", a=())]], "one to an argument; found list"),
    ],
)
def test_submodels_that_are_not_a_chain(models, message):
    with pytest.raises(MeldingError, match=message):
        Chain(*models)
