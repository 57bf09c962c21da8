"""`melding.sample`: check the request, run the plan, and assemble the fit."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from melding.arrays import Values
from melding.errors import MeldingError, collecting, listed, warn
from melding.files.stan_output import STATISTICS, is_statistic
from melding.model.chain import BoundChain, Chain
from melding.model.part import Length, Model
from melding.model.pools import Pool, Scope, factors_of
from melding.runtime.workers import Workers, check_workers

from . import checks
from .convergence import by_chain, check_convergence, check_stan
from .fit import Fit, build_fit, label_of
from .fit_checks import check_fitted
from .fitted import check_approximable
from .merge_stats import cover_of, merge_table
from .plan import Node, plan
from .rescue import rescue as rescue_merge
from .schedule import Schedule

METHODS = ("parallel", "sequential", "tempered", "normal")
SPLITS = ("subposterior", "flat")
TRIAL = Length(draws=50, warmup=200)


def sample(
    chain: Chain | Model,
    pool: Pool | None = None,
    *,
    seed: int,
    method: str = "parallel",
    split: str = "subposterior",
    draws: int = 4000,
    warmup: int = 1000,
    chains: int = 4,
    thin: int = 1,
    keep: Sequence[str] | None = None,
    workers: Workers = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool = True,
    rescue: bool = True,
) -> Fit:
    """Draw from the melded posterior of a chain, or from the subposterior of one submodel.

    Each Markov chain of a later stage uses its own chain of the earlier ones, so R-hat sees
    the error of every stage. A result that should not be trusted raises a `MeldingWarning`.

    Args:
        chain: A `Chain`, or a single submodel.
        pool: How the submodels' priors on the links are pooled.
        seed: The one source of randomness. Results do not depend on `workers`.
        method: "parallel" samples odd-numbered submodels side by side and merges them in a
            balanced tree. "sequential" merges from left to right. "tempered" uses the same tree
            as "parallel" and bridges conflict by sequential Monte Carlo. "normal" replaces all
            stored draws by fitted normals.
        split: The prior that early stages put on links: each submodel's own ("subposterior"),
            or none ("flat"), which is improper unless the data pin the links down.
        draws: Draws kept by each chain at each stage.
        warmup: Tuning sweeps before those.
        chains: Independent repetitions of the whole scheme.
        thin: Sweeps for each draw.
        keep: The variables to return. By default, those of every submodel. All are checked
            for convergence either way.
        workers: A number of local processes (by default one for each core), a
            `concurrent.futures.Executor`, or a Dask client.
        cache: A folder for finished stages. An interrupted run resumes from them.
        progress: Whether to show a progress bar.
        rescue: Whether a merge that runs out of stored draws is redone with a density fitted to
            them. The result is then approximate, and the fit says so.
    """
    bound = BoundChain(chain if isinstance(chain, Chain) else Chain(chain))
    for name, value, options in (("method", method, METHODS), ("split", split, SPLITS)):
        if value not in options:
            raise MeldingError(f"{name} must be one of {listed(options)}; found {value!r}")
    counts = {"seed": (seed, 0), "draws": (draws, 20), "warmup": (warmup, 0)}
    counts |= {"chains": (chains, 1), "thin": (thin, 1)}
    counts |= {f"thin of '{model.name}'": (model.thin, 1) for model in bound.parts}
    for name, (count, least) in counts.items():
        if not isinstance(count, int | np.integer) or count < least:
            raise MeldingError(f"{name} must be a whole number, at least {least}; found {count!r}")
    check_workers(workers)
    if cache and (not isinstance(cache, str | os.PathLike) or os.path.isfile(cache)):
        raise MeldingError(f"cache must be the path of a folder; found {cache!r}")
    if len(bound) == 1:
        pool = None
    elif not isinstance(pool, Pool):
        raise MeldingError(f"a chain needs a pool, such as ProductOfExperts(); found {pool!r}")

    keep = [keep] if isinstance(keep, str) else keep or None
    declared = [name for model in bound.parts for name in model.supports]
    if reserved := {"chain", "draw"} & set(keep or declared):
        raise MeldingError(f"a fit cannot hold a variable called {listed(reserved)}; `rename` it")
    # A name with a dot may be an engine's own node, which is known only once it has run.
    if unknown := [name for name in keep or () if name not in declared and "." not in name]:
        raise MeldingError(f"keep names {listed(unknown)}; the chain has {listed(declared)}")

    root = plan(bound, pool, method == "sequential", split)
    if method == "normal":
        check_approximable(bound, split)
    mixtures = factors_of(pool, bound).mixtures if pool else {}
    length, folder = Length(int(draws), int(warmup), int(thin)), Path(cache) if cache else None
    schedule = Schedule(bound, root, method, mixtures, length, chains, int(seed), folder)

    def review(node: Node) -> None:
        if rescue:
            rescue_merge(schedule, workers, node)
        _pass_on_concerns(schedule, node)

    with collecting(aloud=True) as concerns:
        checks.check_data(bound)
        _prepare(schedule)
        schedule.run(workers, progress, review)
        merges = _diagnose(schedule)
    stages = schedule.stages.values()
    attributes = {
        "method": method,
        "pool": repr(pool),
        "seed": str(seed),
        "seconds": sum(stage.seconds for stage in stages),
        "compile_seconds": sum(stage.compile_seconds for stage in stages),
        "warnings": "\n".join(map(str, concerns)),
        "approximate": "\n".join(_approximations(schedule)),
        "plugged_in": "\n".join(k for part in bound.parts if part.fixed for k in part.supports),
    }
    shapes = {k: v.shape[1:] for k, v in schedule.collect(root, 0, None, 10**9).items()}
    statistics = _statistics(schedule, list(filter(is_statistic, shapes)))
    posterior = _posterior(schedule, declared, keep)
    return build_fit(
        posterior, merges, attributes, statistics, _node_names(bound, shapes, posterior)
    )


def _prepare(schedule: Schedule) -> None:
    """Meet now any error that a program would give once other stages had taken their time."""
    merges = [(node, node.held(schedule.chain)) for node in schedule.root.walk()]
    for node, held in merges:
        node.model.prepare(held)
    for node, held in merges:
        if node.model.may_not_start(held):
            with collecting():
                replace(schedule, root=node, length=TRIAL, chains=1, cache=None, stages={}).run(
                    1, False
                )


def _pass_on_concerns(schedule: Schedule, node: Node) -> None:
    for concern in (c for i in range(schedule.chains) for c in schedule.stages[node, i].concerns):
        # Under plain conflict this one would blame the prior, and `depleted` says it better.
        if concern.kind == "unseen-tail" and any(
            concern.subject.endswith(f" {node.neighbour(schedule.chain, side).name}")
            and cover_of(schedule, node, side).is_depleted
            for side in node.children
        ):
            continue
        warn(*concern)


def _approximations(schedule: Schedule) -> list[str]:
    lines = []
    for node, side in schedule.root.fitted_sides():
        link = listed(schedule.chain.links[node.link_to(side)])
        reason = getattr(node.model, "reason", f"they ran out in the merge at '{node.model.name}'")
        kind, why = ("normal", "") if schedule.method == "normal" else ("density", f", as {reason}")
        name = node.neighbour(schedule.chain, side).name
        lines.append(f"A fitted {kind} stands in for the draws of {link} from '{name}'{why}.")
    return lines


def _diagnose(schedule: Schedule) -> pd.DataFrame:
    """Give every warning that the finished stages call for, and return the table of merges."""
    chain, root = schedule.chain, schedule.root
    for node, side in root.fitted_sides():
        check_fitted(schedule, node, side)
    merges = merge_table(schedule)
    powers: dict[Scope, float] = {}
    for node in root.walk():
        check_stan(schedule, node)
        for scope, power in node.powers.items():
            powers[scope] = powers.get(scope, 0) + power
    for scope in (Scope(j + side, (j,)) for j in schedule.mixtures for side in (0, 1)):
        powers[scope] = powers.get(scope) or 1.0  # A mixture cancels only part of a marginal.
    for scope, power in sorted(powers.items()):
        name, marginal = chain.parts[scope.position].name, chain.marginal(scope.position)
        values = schedule.collect(root, 0, chain.names(scope.links))
        if marginal and (complaint := marginal.complaint(values, power)):
            remedy = "A formula would be safer, or a pool in which this marginal cancels."
            warn("estimated-marginal", name, f"for '{name}', {complaint} {remedy}")
    check_convergence(schedule, root, min(merges.effective, default=np.inf))
    for node, side in root.fitted_sides():  # A fitted density would hide chains that disagree.
        check_convergence(schedule, node.children[side], np.inf)
    return merges


def _statistics(schedule: Schedule, keys: list[str]) -> Values:
    """Under ArviZ's names, after the submodel's if there are several."""
    chains = [schedule.collect(schedule.root, c, keys) for c in range(schedule.chains)]
    several, statistics = len({key.rpartition(".")[0] for key in keys}) > 1, {}
    for key in keys:
        owner, _, name = key.rpartition(".")
        values = by_chain([found[key] for found in chains])[..., 0]
        flag = name in ("divergent__", "at_most_depth__")
        statistics[f"{owner}." * several + STATISTICS[name]] = (
            values.astype(bool) if flag else values
        )
    return statistics


def _node_names(
    chain: BoundChain, shapes: dict[str, tuple[int, ...]], kept: Values
) -> dict[str, str]:
    """For each element's label in the fit, its names in the programs and files that have it."""
    found: dict[str, dict[str, str]] = {}
    for part in chain.parts:
        for name, nodes in part.node_names(shapes).items():
            for index, node in np.ndenumerate(nodes) if name in kept else ():
                found.setdefault(label_of(name, index), {})[part.name] = str(node)
    if all(node == label for label, nodes in found.items() for node in nodes.values()):
        return {}
    return {
        label: ", ".join(f"{v} in {k}" for k, v in nodes.items())
        if len(set(nodes.values())) > 1
        else next(iter(nodes.values()))
        for label, nodes in found.items()
    }


def _posterior(schedule: Schedule, declared: list[str], keep: Sequence[str] | None) -> Values:
    """Every chain's whole draws, moved over a piece at a time to spare memory."""
    chains = [schedule.collect(schedule.root, c, keep) for c in range(schedule.chains)]
    if missing := [name for name in keep or () if name not in chains[0]]:
        raise MeldingError(f"keep names {listed(missing)}, which no submodel has")
    names = keep or [
        name
        for name in dict.fromkeys([*declared, *chains[0]])
        if name in chains[0] and not is_statistic(name)
    ]
    schedule.stages.clear()
    shortest = min(len(values[names[0]]) for values in chains)
    posterior = {}
    for name in names:
        kind = np.result_type(*(values[name] for values in chains))
        posterior[name] = np.empty((len(chains), shortest, *chains[0][name].shape[1:]), kind)
        for row, values in zip(posterior[name], chains, strict=True):
            row[:] = values.pop(name)[:shortest]
    return posterior
