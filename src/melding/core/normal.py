"""The normal approximation (Section 3.2 and Appendix C, equations 36 to 38).

If the middle submodel's prior dictates, and psi_1 and psi_3 are integrated out, the meld is

    p_1(phi_12 | Y_1)                                      p_3(phi_23 | Y_3)
    -----------------  *  p_2(phi_12, phi_23, psi_2 | Y_2)  *  -----------------       (equation 36)
       p_1(phi_12)                                            p_3(phi_23)

Each numerator is replaced by the normal with the mean and covariance of that side's draws, and
each denominator by the normal with those of its prior. That is equation 37, and the merge samples
it by ordinary MCMC, with no stored draw. We allow any pool, so a side's prior has whatever power
the plan gave it: -1 in equation 36, and 0 under product-of-experts.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from melding.arrays import Values
from melding.errors import MeldingError, listed
from melding.model.chain import BoundChain
from melding.model.density import Density, Term
from melding.model.normal import Normal
from melding.model.part import Conditional
from melding.model.supports import Layout, Real

from .plan import Node, Side
from .pools import Scope, power_terms


def as_submodel(side: Side, fitted: Density, start: Values) -> Conditional:
    """A numerator of equation 37: a submodel of links alone, whose density is the `fitted` one."""
    declared = side.neighbour.supports
    supports = {name: declared.get(name) or Real(np.shape(start[name])) for name in start}
    return Conditional(supports, [Term(1, fitted)], initial=start)


def with_normal_priors(
    chain: BoundChain, node: Node, normals: Mapping[Scope, Density]
) -> list[Term]:
    """The denominators: the stage's factors of the pool, with `normals` in place of some priors."""
    terms = [Term(node.powers[scope], density) for scope, density in normals.items()]
    for scope, power in node.powers.items():
        if power and scope not in normals:
            terms += power_terms(chain, scope, power)
    return terms + node.mixture_terms


def require_normal_ratio(side: Side, draws: Values, prior: Normal, power: float) -> None:
    """Equation 37 takes a numerator over its denominator to be a normal, and it need not be."""
    if not normal_product([(1, Normal.fit(draws)), (power, prior)]):
        raise MeldingError(
            f"the normal approximation of '{side.name}' is not positive definite: in "
            f"some direction of {listed(draws)} its posterior is no tighter than "
            "its prior. Use method='parallel', or let its prior dictate."
        )


def normal_product(powers: Sequence[tuple[float, Normal]]) -> Normal | None:
    """The normal proportional to a product of powers of normals, or None if there is none.

        covariance = (sum_k power_k covariance_k^-1)^-1
        mean       = covariance (sum_k power_k covariance_k^-1 mean_k)

    With powers 1 and -1 this is equation 38, and with a log pool's weights it is Appendix A.
    """
    layout = Layout({k: Real(v.shape) for _, normal in powers for k, v in normal.mean.items()})
    precision, shift = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
    for power, normal in powers:
        slots = np.concatenate([layout.slots[name] for name in normal.mean])
        own = power * np.linalg.inv(normal.covariance)
        precision[np.ix_(slots, slots)] += own
        shift[slots] += own @ np.concatenate([mean.ravel() for mean in normal.mean.values()])
    if np.linalg.eigvalsh(precision)[0] <= 0:
        return None
    covariance = np.linalg.inv(precision)
    mean = {name: rows[0] for name, rows in layout.unpack((covariance @ shift)[None]).items()}
    return Normal(mean, (covariance + covariance.T) / 2)
