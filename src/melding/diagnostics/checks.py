"""Every check, and when it runs.

Those of one Markov chain evaluate its density, so they run where it ran, after its draws have been
taken. The rest compare chains, and run when all stages have finished.
"""

import math
from collections.abc import Iterator

import numpy as np

from melding.core.plan import Node
from melding.errors import Concern, listed
from melding.runs import Run
from melding.samplers.assisted import AssistedChain

from . import advice, functions, inputs, thresholds, unseen
from .convergence import check_convergence, check_stan
from .effective import SideStats, UsedDensity, fitted_densities
from .findings import attempt
from .given_prior import check_given_prior

OF_ONE_CHAIN = (
    functions.check_repeatability,
    functions.check_indices,
    functions.check_unit_density,
    functions.check_gradients,
    functions.check_divergences,
    functions.check_precision,
    unseen.check_unseen_values,
    unseen.check_unseen_tails,
)
OF_STORED_DRAWS = (inputs.check_units, inputs.check_marginal, inputs.check_rounding)


def check_chain(chain: AssistedChain) -> list[Concern]:
    found = []
    for check in OF_ONE_CHAIN:
        chain.return_to(-1)
        found += attempt(check, chain)
    return found


def check_stages(run: Run, sides: list[SideStats]) -> list[Concern]:
    found = []
    for node in run.in_use():
        for record in run.records(node):
            found += [concern._replace(scope=frozenset(node.span)) for concern in record.concerns]
        for check in (inputs.check_own_draws, check_stan, check_particles):
            found += attempt(check, run, node)
        for key in run.ways[node].fitted:  # A fitted density would hide chains that disagree.
            found += attempt(check_convergence, run, node.children[key], np.inf)
    for position in range(len(run.chain)):
        found += attempt(check_given_prior, run, position)
    for link in run.mixtures:
        draws = run.collect(run.root, 0, run.chain.links[link])
        found += attempt(inputs.check_mixture, run.chain, link, draws)
    for side in sides:
        for of_side in (*OF_STORED_DRAWS, check_stored, check_adjustment):
            found += attempt(of_side, run, side)
    for density in fitted_densities(run):
        found += attempt(check_fitted_density, run, density)
    earlier = min((side.effective for side in sides), default=np.inf)
    return found + attempt(check_convergence, run, run.root, earlier)


def check_stored(run: Run, measured: SideStats) -> Iterator[Concern]:
    """Whether a side's stored draws were enough for the merge."""
    node, side, weights, ess, effective = measured
    child, neighbour = node.children[side], node.neighbour(run.chain, side)
    usage = run.finished[node, 0].sides[side]
    if usage.moved:
        return
    what = f"{listed(run.chain.links[node.link_to(side)])} from '{neighbour.name}'"
    subject, scope = f"{node.model.name} {side}", frozenset([*child.span, node.position])
    if weights.is_depleted and side not in run.ways[node].fitted:
        short = np.flatnonzero(weights.stored * weights.shares < thresholds.EFFECTIVE)
        units = listed(short if short.size else [weights.shares.argmin()])
        where = f" in units {units} (counting from 0)" if neighbour.units else ""
        failure = run.failed_rescues.get(node, "")
        yield Concern(
            "depleted",
            subject,
            f"the merge at '{node.model.name}' is depleted{where}: it used {weights.rows_used} of "
            f"the {weights.stored} stored draws of {what} (weight ESS {weights.weight_ess:.0f}, "
            f"Pareto k {weights.pareto_k:.2f}), so the result may be confidently wrong.{failure}",
            advice.for_depletion(run, node, side),
            scope,
        )
    elif (ess.draws if side in run.ways[node].fitted else effective) < thresholds.EFFECTIVE:
        blamed = ess.draws < min(weights.stored / 2, 10 * effective)
        cause = f", as {ess.cause}" if blamed else ""
        times = math.ceil(10 * thresholds.EFFECTIVE / effective)
        yield Concern(
            "few-effective",
            subject,
            f"at '{node.model.name}', the {weights.stored} draws of {what} have an "
            f"effective sample size of only {effective:.0f}{cause}.",
            advice.for_more_draws(child, times * run.length.draws),
            frozenset(child.span) if ess.draws < 4 * thresholds.EFFECTIVE else scope,
        )


def check_fitted_density(run: Run, used: UsedDensity) -> Iterator[Concern]:
    """The one validation, for a side's draws, a normal approximation and an estimated marginal."""
    fit, power, node, side = used
    melded = run.all_chains(run.root, fit.layout.supports)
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
    scope = frozenset([*node.children[side].span, node.position])
    if fit.kind == "normal":
        remedy = "Use method='parallel', or link a transformation that is nearer to normal."
        yield Concern("not-normal", fit.label, message, remedy, scope)
    elif node.is_junction:
        remedy = "Give either neighbour a density (in Python, Stan or NIMBLE), or give more draws."
        yield Concern("poor-fit", fit.label, message, remedy, scope)
    else:
        message = f"the merge at '{node.model.name}' was depleted, and {message}"
        remedy = advice.for_depletion(run, node, side)
        yield Concern("depleted", fit.label, message, remedy, scope)


def check_adjustment(run: Run, measured: SideStats) -> Iterator[Concern]:
    node, side = measured.node, measured.side
    records = [record.sides[side].adjustment for record in run.records(node)]
    names = records[0].gaps if records[0] else ()
    gaps = {k: np.median([record.gaps[k] for record in records], axis=0).max() for k in names}
    poor = [name for name, gap in gaps.items() if gap > thresholds.FITTED_ERROR]
    if poor:
        owner = node.neighbour(run.chain, side).name
        yield Concern(
            "carried",
            owner,
            f"the draws of {listed(poor)} from '{owner}' had to be adjusted to the meld by a "
            "linear regression on the link, and a curved one changes their mean or sd by up to "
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
            frozenset(node.span),
            4 * run.length.thin,
        )
