"""Every check, and when it runs.

Those of one Markov chain of a merge evaluate its density, so they run where it ran, after its
draws have been taken. The rest compare replicates, and run when all stages have finished.
"""

import math
from collections.abc import Iterator

import numpy as np

from melding.approximate.sides import Fitted
from melding.core.plan import Node
from melding.errors import Advice, Concern, listed
from melding.mcmc.assisted import AssistedMerge
from melding.mcmc.cut import Cut, CutMerge
from melding.mcmc.joint import Joined
from melding.mcmc.tempering import Tempered
from melding.mcmc.treatments import Proposed
from melding.runs import Run

from . import advice, functions, inputs, thresholds, unseen
from .convergence import check_convergence, check_stan
from .effective import SideStats, UsedDensity, fitted_densities
from .findings import attempt
from .given_prior import check_given_prior

OF_ONE_MERGE = (
    functions.check_repeatability,
    functions.check_indices,
    functions.check_unit_density,
    functions.check_gradients,
    functions.check_divergences,
    functions.check_precision,
)
# A cut takes the stored draws as they are, so it can miss nothing beyond them.
OF_A_MELD = (unseen.check_unseen_values, unseen.check_unseen_tails)


def check_merge(merge: AssistedMerge) -> list[Concern]:
    found = []
    for check in OF_ONE_MERGE + (() if isinstance(merge, CutMerge) else OF_A_MELD):
        merge.return_to(-1)
        found += attempt(check, merge)
    return found


def check_stages(run: Run, sides: list[SideStats]) -> list[Concern]:
    found = []
    for node in run.in_use():
        own = [concern for record in run.records(node) for concern in record.concerns]
        for check in (inputs.check_own_draws, check_stan, check_particles):
            own += attempt(check, run, node)
        found += [concern._replace(scope=frozenset(node.span)) for concern in own]
        for side in run.ways[node].fitted:  # A fitted density would hide chains that disagree.
            found += attempt(check_convergence, run, side.stage, np.inf)
    for position in range(len(run.chain)):
        found += attempt(check_given_prior, run, position)
    for link in run.mixtures:
        draws = run.collect(run.root, 0, run.chain.links[link])
        found += attempt(inputs.check_mixture, run.chain, link, run.mixtures[link], draws)
    for measured in sides:
        for of_side in OF_A_SIDE[type(measured.treatment)]:
            found += attempt(of_side, run, measured)
    for density in fitted_densities(run):
        found += attempt(check_fitted_density, run, density)
    earlier = min((side.effective for side in sides), default=np.inf)
    return found + attempt(check_convergence, run, run.root, earlier)


def check_stored(run: Run, measured: SideStats) -> Iterator[Concern]:
    """Whether a side's stored draws were enough to be proposed."""
    node, side, _, weights, _, effective, _ = measured
    if weights.is_depleted:
        what = f"{listed(side.names)} from '{side.name}'"
        short = np.flatnonzero(weights.stored * weights.shares < thresholds.EFFECTIVE)
        units = listed(short if short.size else [weights.shares.argmin()])
        where = f" in units {units} (counting from 0)" if side.neighbour.units else ""
        failure = run.failed_rescues.get(node, "")
        yield Concern(
            "depleted",
            f"{node.model.name} {side.name}",
            f"the merge at '{node.model.name}' is depleted{where}: it used {weights.rows_used} of "
            f"the {weights.stored} stored draws of {what} (weight ESS {weights.weight_ess:.0f}, "
            f"Pareto k {weights.pareto_k:.2f}), so the result may be confidently wrong.{failure}",
            scope=frozenset([*side.stage.span, node.position]),
            advice=(advice.for_depletion(run, node, side),),
        )
    elif effective < thresholds.EFFECTIVE:
        yield _few_effective(run, measured)


def check_enough_draws(run: Run, measured: SideStats) -> Iterator[Concern]:
    """Whether they were enough to be used as they are, or to fit a density to."""
    if measured.ess.draws < thresholds.EFFECTIVE:
        yield _few_effective(run, measured)


def _few_effective(run: Run, measured: SideStats) -> Concern:
    node, side, _, weights, ess, effective, _ = measured
    blamed = ess.draws < min(weights.stored / 2, 10 * effective)
    cause = f", as {ess.cause}" if blamed else ""
    times = math.ceil(10 * thresholds.EFFECTIVE / effective)
    scope = frozenset(side.stage.span)
    return Concern(
        "few-effective",
        f"{node.model.name} {side.name}",
        f"at '{node.model.name}', the {weights.stored} draws of {listed(side.names)} from "
        f"'{side.name}' have an effective sample size of only {effective:.0f}{cause}.",
        scope=scope if ess.draws < 4 * thresholds.EFFECTIVE else scope | {node.position},
        advice=(advice.for_more_draws(side.stage, times * run.length.draws),),
    )


def check_fitted_density(run: Run, used: UsedDensity) -> Iterator[Concern]:
    """The one validation, for a side's draws, a normal approximation and an estimated marginal."""
    fit, power, node, side = used
    melded = run.all_replicates(run.root, fit.layout.supports)
    beyond, out_of_order = fit.share_beyond(melded), fit.share_out_of_order(melded)
    error = fit.error(melded, power)
    name = "normal" if fit.kind == "normal" else "density"
    if fit.kind == "prior" and len(fit.continuous) > thresholds.ESTIMATED_ELEMENTS:
        most = thresholds.ESTIMATED_ELEMENTS
        fault = f"has {len(fit.continuous)} elements, and can pin down only {most}"
    elif beyond > thresholds.BEYOND_DRAWS:
        fault = f"cannot be checked where {beyond:.0%} of the meld lies, beyond nearly every draw"
    elif out_of_order > thresholds.OUT_OF_ORDER:
        fault = f"does not keep their order, which {out_of_order:.0%} of the meld breaks"
    elif fit.kind != "normal" and fit.fails_held_out_draws:
        fault = "fails on held-out draws. It cannot follow an atom, a thin ridge or a sharp edge"
    elif error > thresholds.FITTED_ERROR:
        fault = f"is in doubt: other fits move a mean or sd of the meld by {error:.2f} sds"
    else:
        return
    message = f"the {name} fitted to {fit.label} {fault}."
    if not side:
        remedy = "Give `prior_marginal` more draws or a formula, or use a pool that cancels it."
        yield Concern("estimated-marginal", node.model.name, message, remedy)
        return
    scope = frozenset([*side.stage.span, node.position])
    if fit.kind == "normal":
        other = Advice("Use method='parallel', or link a transformation that is nearer to normal.")
        yield Concern("not-normal", fit.label, message, scope=scope, advice=(other,))
    elif node.is_junction:
        remedy = "Give either neighbour a density (in Python, Stan or NIMBLE), or give more draws."
        yield Concern("poor-fit", fit.label, message, remedy, scope)
    else:
        message = f"the merge at '{node.model.name}' was depleted, and {message}"
        other = advice.for_depletion(run, node, side)
        yield Concern("depleted", fit.label, message, scope=scope, advice=(other,))


def check_adjustment(run: Run, measured: SideStats) -> Iterator[Concern]:
    node, side = measured.node, measured.side
    records = [record.sides[side.name].adjustment for record in run.records(node)]
    names = records[0].gaps if records[0] else ()
    gaps = {k: np.median([record.gaps[k] for record in records], axis=0).max() for k in names}
    poor = [name for name, gap in gaps.items() if gap > thresholds.FITTED_ERROR]
    if poor:
        yield Concern(
            "carried",
            side.name,
            f"the draws of {listed(poor)} from '{side.name}' had to be adjusted to the meld by "
            "a linear regression on the link, and a curved one changes their mean or sd by up to "
            f"{max(gaps.values()):.2f} sds.",
            "Do not trust them, nor anything melded through them. Where you can, compute them "
            "from the melded link.",
            frozenset(node.span),
        )


def check_particles(run: Run, node: Node) -> Iterator[Concern]:
    stuck = [name for record in run.records(node) for name in record.stuck]
    if stuck:
        yield Concern(
            "unmoved",
            node.model.name,
            f"the tempered merge at '{node.model.name}' may be biased, as its particles did not "
            f"settle in {listed(dict.fromkeys(stuck))}.",
            "Give a `gradient`, or write the parameters so that they depend less on one another.",
            thin=4 * run.length.thin,
        )


OF_A_SIDE = {
    Proposed: (inputs.check_units, inputs.check_marginal, inputs.check_rounding, check_stored),
    Joined: (inputs.check_marginal, inputs.check_rounding),
    Tempered: (inputs.check_units, inputs.check_marginal, inputs.check_rounding),
    Fitted: (inputs.check_units, inputs.check_marginal, check_enough_draws, check_adjustment),
    Cut: (check_enough_draws,),
}
