"""`melding.sample`: check the request, run the plan, and assemble the fit."""

import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from melding.approximate.sides import Junction, check_approximable
from melding.arrays import Values, label_of
from melding.core.plan import Node, check_units, plan
from melding.core.pools import LogPool, Pool, factors_of
from melding.diagnostics import conflict, findings
from melding.diagnostics.checks import check_stages
from melding.diagnostics.convergence import by_chain
from melding.diagnostics.earlier_error import earlier_error, sources_of_error
from melding.diagnostics.effective import SideStats, side_stats
from melding.diagnostics.inputs import check_data, check_marginal_names
from melding.draws import DrawsPart
from melding.engines.program import ProgramPart
from melding.errors import MeldingError, collecting, listed
from melding.files.stan_output import STATISTICS, is_statistic
from melding.mcmc.joint import why_not_joint
from melding.mcmc.priors import require_proper
from melding.model.chain import BoundChain
from melding.model.part import Length, Model
from melding.model.tree import Chain, Piece, Tree
from melding.runtime.fingerprint import Description
from melding.runtime.progress import Bar
from melding.runtime.user_code import refresh
from melding.runtime.workers import Workers, check_workers

from . import unstaged
from .axes import axes_of
from .export import own_names
from .fit import MERGE_COLUMNS, Fit, build_fit
from .program_priors import supply_marginals
from .rescue import lengthen
from .rescue import rescue as rescue_merge
from .schedule import Schedule

METHODS = ("parallel", "sequential", "tempered", "normal", "joint")
SPLITS = ("subposterior", "flat")
TRIAL = Length(draws=50, warmup=200)
PILOT = Length(draws=500, warmup=300)


def sample(
    chain: Tree | Model,
    pool: Pool | None = None,
    *,
    seed: int,
    cut: Sequence[str | Model] = (),
    method: str = "parallel",
    split: str = "subposterior",
    draws: int = 4000,
    warmup: int = 1000,
    chains: int = 4,
    thin: int | None = None,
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
        chain: A `Chain`, a `Tree`, or a single submodel.
        pool: How the submodels' priors on the links are pooled.
        seed: The one source of randomness. Results do not depend on `workers`.
        cut: Submodels, or their names, that take their links and give nothing back. The others are
            melded as if these were absent, and these are then sampled at each draw of the links.
        method: "parallel" samples odd-numbered submodels side by side and merges them in a
            balanced tree. "sequential" merges from left to right. "tempered" uses the same tree
            as "parallel" and bridges conflict by sequential Monte Carlo. "normal" replaces all
            stored draws by fitted normals. "joint" uses no stages: it is MCMC on the whole melded
            density, which every submodel must then have, unless all are BUGS programs that JAGS
            can sample as one.
        split: The prior that early stages put on links: each submodel's own ("subposterior"),
            or none ("flat"), which is improper unless the data pin the links down.
        draws: Draws kept by each chain at each stage.
        warmup: Tuning sweeps before those.
        chains: Independent repetitions of the whole scheme.
        thin: Sweeps for each draw. By default one, or four in a merge with over two sides. A stage
            of our own sampler that then has too few effective draws is run again with up to 16.
        keep: The variables to return. By default, those of every submodel. All are checked
            for convergence either way.
        workers: A number of local processes, a `concurrent.futures.Executor`, or a Dask client. By
            default, one process for each core, unless the work would be done before they started.
        cache: A folder for finished stages. An interrupted run resumes from them.
        progress: Whether to show a progress bar.
        rescue: Whether a merge that runs out of stored draws is redone. That is exact where its
            neighbours have densities. For one with nothing but draws a density is fitted, and
            the fit says that it is approximate. It also lets the default method sample BUGS
            programs as one model, where stages would be slow or approximate. The fit then says so.
    """
    chain = chain if isinstance(chain, Tree) else Chain(chain)
    for name, value, options in (("method", method, METHODS), ("split", split, SPLITS)):
        if value not in options:
            raise MeldingError(f"{name} must be one of {listed(options)}; found {value!r}")
    counts = {"seed": (seed, 0), "draws": (draws, 20), "warmup": (warmup, 0)}
    counts |= {"chains": (chains, 1), "thin": (1 if thin is None else thin, 1)}
    counts |= {f"thin of '{model.name}'": (model.thin, 1) for model in chain.submodels}
    for name, (count, least) in counts.items():
        if not isinstance(count, int | np.integer) or count < least:
            raise MeldingError(f"{name} must be a whole number, at least {least}; found {count!r}")
    check_workers(workers)
    if cache and (not isinstance(cache, str | os.PathLike) or os.path.isfile(cache)):
        raise MeldingError(f"cache must be the path of a folder; found {cache!r}")
    given = cut if isinstance(cut, list | tuple | set) else [] if cut is None else [cut]
    cut_names: list[Any] = [getattr(model, "name", model) for model in given]
    if cut_names and method == "joint":
        raise MeldingError("a cut needs stages, and method='joint' has none")
    if len(chain) == 1:
        pool = None

    keep = [keep] if isinstance(keep, str) else keep or None
    declared = list(dict.fromkeys(name for model in chain.submodels for name in model.supports))
    reserved = {"chain", "draw"} & set(keep or declared)
    if reserved:
        raise MeldingError(f"a fit cannot hold a variable called {listed(reserved)}; `rename` it")
    # A name with a dot may be an engine's own node, which is known only once it has run.
    unknown = [name for name in keep or () if name not in declared and "." not in name]
    if unknown:
        raise MeldingError(
            f"keep names {listed(unknown)}, which is not among the variables: {listed(declared)}"
        )

    bound = BoundChain(chain, cut=cut_names)
    if not isinstance(pool, Pool) and (pool is not None or bound.pooled_links()):
        found = f"{pool.__name__} without its brackets" if isinstance(pool, type) else repr(pool)
        raise MeldingError(f"a chain needs a pool, such as LogPool(); found {found}")
    with collecting() as concerns:
        concerns += findings.attempt(check_marginal_names, bound)
        marginals = supply_marginals(bound, pool or LogPool()) if len(chain) > 1 else {}
    told = findings.tell(concerns)  # These may explain a refusal.
    bound.require_common_values()
    root = plan(bound, pool, method, split, Junction)
    mixtures = factors_of(pool, bound).mixtures if pool else {}
    if method == "normal":
        check_approximable(bound, split)
    if method != "joint":
        check_units(root)
    code = Description([node.terms for node in root.walk()], bound.parts)
    refresh(code)
    require_proper(bound, mixtures)
    schedule = Schedule(
        chain=bound,
        root=root,
        method=method,
        may_thin=thin is None,
        rescues=rescue,
        mixtures=mixtures,
        length=Length(int(draws), int(warmup), int(thin or 1)),
        replicates=chains,
        seed=int(seed),
        cache=Path(cache) if cache else None,
        workers=workers,
        progress=progress,
        code=code,
    )

    may_join = method == "parallel" and rescue
    if method == "joint":
        schedule = unstaged.for_joint_method(schedule, pool or LogPool())
    elif pool and may_join:
        trouble = unstaged.trouble_ahead(schedule)
        schedule, may_join = unstaged.avoiding(trouble, schedule, pool), not trouble
        if may_join:
            unstaged.say_if_nimble_is_needless(schedule, pool)
    _require_inputs(schedule)

    for name, source in marginals.items():
        if source.startswith("estimated"):
            tqdm.write(f"Approximate: the prior marginal of '{name}' is {source}", sys.stderr)
    for node in schedule.root.walk():
        if _is_fitted_pair(node) and method not in ("normal", "joint"):
            assert isinstance(node.model, Junction)
            tqdm.write(f"Approximate: {node.model.warning}", sys.stderr)
    with collecting() as concerns, Bar("Preparing", [], progress):
        concerns += findings.attempt(check_data, bound)
        _prepare(schedule)
    told += findings.tell(concerns)  # These need not wait for a long run to end.
    _run(schedule)
    conflicts = [] if isinstance(chain, Piece) else list(conflict.notices(schedule))
    if pool and may_join:
        schedule = unstaged.avoiding(unstaged.trouble_met(schedule), schedule, pool)
        if schedule.unstaged:
            _run(schedule)

    root, method = schedule.root, schedule.method
    for node in schedule.in_use():
        if method != "normal" and not _is_fitted_pair(node):  # Those were announced beforehand.
            for line in _approximations(schedule, node):
                tqdm.write(f"Approximate: {line}", sys.stderr)
    sides = [] if method == "joint" else side_stats(schedule)
    told += findings.tell(check_stages(schedule, sides))
    if progress and not os.environ.get("TQDM_DISABLE"):
        for line in conflicts:
            tqdm.write(f"Conflict: {line}", sys.stderr)

    stages = schedule.finished.values()
    attributes = {
        "method": method,
        "pool": repr(pool),
        "seed": str(seed),
        "seconds": sum(stage.seconds for stage in stages),
        "compile_seconds": sum(stage.compile_seconds for stage in stages),
        "warnings": "\n".join(str(c) for c in told if c.kind != findings.NOT_CHECKED),
        "not_checked": "\n".join(c.message for c in told if c.kind == findings.NOT_CHECKED),
        "approximate": "\n".join(
            k for n in schedule.in_use() for k in _approximations(schedule, n)
        ),
        "unstaged": schedule.unstaged,
        "conflict": "\n".join(conflicts),
        "cut": "\n".join(bound.parts[position].name for position in sorted(bound.cut)),
        "submodels": own_names(bound),
        "marginals": "\n".join(f"{name}: {source}" for name, source in marginals.items()),
        "plugged_in": "\n".join(k for part in bound.parts if part.fixed for k in part.supports),
    }
    merges = _merge_table(schedule, sides)
    shapes = {k: v.shape[1:] for k, v in schedule.collect(root, 0, None, 10**9).items()}
    statistics = _statistics(schedule, list(filter(is_statistic, shapes)))
    sources = sources_of_error(
        schedule, min(schedule.finished[root, c].count for c in range(chains))
    )
    posterior = _posterior(schedule, declared, keep)
    errors = {
        name: earlier_error(sources, name, values.reshape(-1, *values.shape[2:]))
        for name, values in posterior.items()
    }
    nodes = _node_names(bound, shapes, posterior)
    return build_fit(
        posterior, merges, attributes, statistics, nodes, errors, axes_of(bound, posterior)
    )


def _run(schedule: Schedule) -> None:
    def review(node: Node) -> None:
        if schedule.rescues:
            rescue_merge(schedule, node)
        if schedule.may_thin:
            lengthen(schedule, node)

    is_joint = schedule.method == "joint"
    schedule.run(_for_joint(schedule) if is_joint else list(schedule.root.walk()), review)


def _is_fitted_pair(node: Node) -> bool:
    return node.is_junction and len(node.sides) == 2


def _for_joint(schedule: Schedule) -> list[Node]:
    """The joint sampler has one stage, if every submodel can be sampled in it."""
    root = schedule.root
    below = [node for node in root.walk() if node is not root]
    if below and any(part.draws_itself and not part.fixed for part in schedule.chain.parts):
        # Only by running does a program show its shapes, or a sampler its constraints.
        pilot = replace(schedule, method="parallel", length=PILOT, cache=None)
        pilot.run(below)
        for side in root.sides:
            name = pilot.unfaithful_sampler(side.stage)
            if name:
                raise MeldingError(
                    f"method='joint' would sample '{name}' by its density, which does not give the "
                    "draws that its own sampler does. If the sampler keeps to a constraint, such "
                    "as shares that sum to one, write the density in terms of free parameters."
                )
    return [root]


def _require_inputs(schedule: Schedule) -> None:
    """Only now, since programs that are joined as one have none left."""
    chain, nodes = schedule.chain, list(schedule.root.walk())
    for node in nodes:
        if isinstance(node.model, Junction):
            node.model.refuse_inputs()
    for node in nodes:
        if isinstance(node.model, ProgramPart):
            node.model.require_inputs(node.stored_links, chain.names(chain.links_of(node.position)))


def _prepare(schedule: Schedule) -> None:
    """Meet now any error that a program would give once other stages had taken their time."""
    chain, doubtful = schedule.chain, []
    # A middle program is run last, so it is tried first.
    for node in sorted(schedule.root.walk(), key=lambda node: -len(chain.links_of(node.position))):
        if isinstance(node.model, ProgramPart):
            if node.model.prepare(node.stored_links):
                doubtful.append(node)
            if node.is_drawn and len(chain.links_of(node.position)) > 1:
                node.model.draw(Length(draws=2, warmup=0), np.random.default_rng(0), 0)
    method = "parallel" if schedule.method == "joint" else schedule.method
    for node in doubtful:
        trial = replace(schedule, method=method, length=TRIAL, replicates=1, cache=None, workers=1)
        replace(trial, finished={}, ways={}, progress=False).run(list(node.walk()))


def _merge_table(schedule: Schedule, sides: list[SideStats]) -> pd.DataFrame:
    """One row for each side of each merge. With units, the row describes the worst unit."""
    rows = []
    for node, side, treatment, weights, _, effective, distinct in sides:
        stages = schedule.records(node)
        usages = [stage.sides[side.name] for stage in stages]
        row = {
            "submodel": node.model.name,
            "neighbour": side.name,
            "acceptance": np.mean([usage.acceptance for usage in usages]),
            "stored": weights.stored,
            "distinct": distinct,
            "weight_ess": weights.weight_ess,
            "pareto_k": weights.pareto_k,
            "effective": effective,
            "temperatures": max(stage.temperatures for stage in stages),
            "moved": treatment.moves,
            "move": ", ".join(sorted({usage.move for usage in usages})),
            "steps": max(usage.steps for usage in usages),
        }
        rows.append(row)
    return pd.DataFrame(rows, columns=list(MERGE_COLUMNS)).astype(MERGE_COLUMNS)


def _approximations(schedule: Schedule, node: Node) -> list[str]:
    lines = []
    for side, approximation in schedule.ways[node].fitted.items():
        reason = f"they ran out in the merge at '{node.model.name}'"
        if node.is_junction:
            reason = why_not_joint(schedule.chain, node, side) or "its sampler cannot be joined"
        kind, why = "density", f", as {reason}"
        if approximation.fit.kind == "normal":
            kind, why = "normal", ""
        link, name = listed(side.names), side.name
        lines.append(f"A fitted {kind} stands in for the draws of {link} from '{name}'{why}.")
    return lines


def _statistics(schedule: Schedule, keys: list[str]) -> Values:
    """Under ArviZ's names, after the submodel's if there are several."""
    chains = [schedule.collect(schedule.root, c, keys) for c in range(schedule.replicates)]
    several, statistics = len({key.rpartition(".")[0] for key in keys}) > 1, {}
    for key in keys:
        owner, _, name = key.rpartition(".")
        values = by_chain([found[key] for found in chains])[..., 0]
        if name in ("divergent__", "at_most_depth__"):
            values = values.astype(bool)
        statistics[f"{owner}.{STATISTICS[name]}" if several else STATISTICS[name]] = values
    return statistics


def _node_names(
    chain: BoundChain, shapes: dict[str, tuple[int, ...]], kept: Values
) -> dict[str, str]:
    """For each element's label in the fit, its names in the programs and files that have it."""
    found: dict[str, dict[str, str]] = {}
    for part in (part for part in chain.parts if isinstance(part, ProgramPart | DrawsPart)):
        for name, nodes in part.node_names(shapes).items():
            if name in kept:
                for index, node in np.ndenumerate(nodes):
                    found.setdefault(label_of(name, index), {})[part.name] = str(node)
    if all(node == label for label, nodes in found.items() for node in nodes.values()):
        return {}
    names = {}
    for label, by_part in found.items():
        names[label] = ", ".join(f"{node} in {part}" for part, node in by_part.items())
        if len(set(by_part.values())) == 1:
            names[label] = next(iter(by_part.values()))
    return names


def _posterior(schedule: Schedule, declared: list[str], keep: Sequence[str] | None) -> Values:
    """Every chain's whole draws, moved over a piece at a time to spare memory."""
    chains = [schedule.collect(schedule.root, c, keep) for c in range(schedule.replicates)]
    missing = [name for name in keep or () if name not in chains[0]]
    if missing:
        raise MeldingError(f"keep names {listed(missing)}, which no submodel has")
    names = keep or [
        name
        for name in dict.fromkeys([*declared, *chains[0]])
        if name in chains[0] and not is_statistic(name)
    ]
    schedule.finished.clear()
    shortest = min(len(values[names[0]]) for values in chains)
    posterior = {}
    for name in names:
        kind = np.result_type(*(values[name] for values in chains))
        posterior[name] = np.empty((len(chains), shortest, *chains[0][name].shape[1:]), kind)
        for row, values in zip(posterior[name], chains, strict=True):
            row[:] = values.pop(name)[:shortest]
    return posterior
