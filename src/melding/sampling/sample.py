"""`melding.sample`: check the request, run the plan, and assemble the fit."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from melding.arrays import Values
from melding.errors import MeldingError, MeldingWarning, listed
from melding.model.chain import BoundChain, Chain
from melding.model.part import Length, Model
from melding.model.pools import Pool, factors_of
from melding.runtime.workers import Workers, check_workers

from . import diagnostics
from .approximation import check_approximable
from .fit import Fit, build_fit
from .plan import plan
from .schedule import Schedule

METHODS = ("parallel", "sequential", "tempered", "normal")
SPLITS = ("subposterior", "flat")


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
) -> Fit:
    """Draw from the melded posterior of a chain, or from the subposterior of one submodel.

    Each Markov chain of a later stage uses its own chain of the earlier ones, so R-hat sees
    the error of every stage. Poor convergence and depleted stages raise a `MeldingWarning`.

    Args:
        chain: A `Chain`, or a single submodel.
        pool: How the submodels' priors on the links are pooled.
        seed: The one source of randomness. Results do not depend on `workers`.
        method: "parallel" samples odd-numbered submodels side by side and merges them in a
            balanced tree. "sequential" merges from left to right. "tempered" uses the same tree
            as "parallel" and bridges conflict by sequential Monte Carlo. "normal" replaces the
            end submodels by fitted normals.
        split: The prior that early stages put on links: each submodel's own ("subposterior"),
            or none ("flat"), which is improper unless the data pin the links down.
        draws: Draws kept by each chain at each stage.
        warmup: Tuning sweeps before those.
        chains: Independent repetitions of the whole scheme.
        thin: Sweeps for each draw.
        keep: The variables to return. By default, those of every submodel.
        workers: A number of local processes (by default one for each core), a
            `concurrent.futures.Executor`, or a Dask client.
        cache: A folder for finished stages. An interrupted run resumes from them.
        progress: Whether to show a progress bar.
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
    if len(bound) == 1:
        pool = None
    elif not isinstance(pool, Pool):
        raise MeldingError(f"a chain needs a pool, such as ProductOfExperts(); found {pool!r}")

    keep = [keep] if isinstance(keep, str) else keep
    declared = [name for model in bound.parts for name in model.supports]
    # A name with a dot may be an engine's own node, which is known only once it has run.
    if unknown := [name for name in keep or () if name not in declared and "." not in name]:
        raise MeldingError(f"keep names {listed(unknown)}; the chain has {listed(declared)}")

    root = plan(bound, pool, method == "sequential", split)
    if method == "normal":
        check_approximable(bound, root, split)
    mixtures = factors_of(pool, bound).mixtures if pool else {}
    length, folder = Length(int(draws), int(warmup), int(thin)), Path(cache) if cache else None
    schedule = Schedule(bound, root, method, mixtures, length, chains, int(seed), folder)
    schedule.run(workers, progress)

    merges = diagnostics.merge_table(schedule)
    stages = schedule.stages.values()
    attributes = {
        "method": method,
        "pool": repr(pool),
        "seed": str(seed),
        "seconds": sum(stage.seconds for stage in stages),
        "compile_seconds": sum(stage.compile_seconds for stage in stages),
    }
    complaints = [*diagnostics.depletion(merges, method), *diagnostics.extrapolation(schedule)]
    posterior = _posterior(schedule, declared, keep)
    for complaint in (*complaints, *diagnostics.nonconvergence(posterior)):
        warnings.warn(complaint, MeldingWarning, stacklevel=2)
    return build_fit(posterior, merges, attributes)


def _posterior(schedule: Schedule, declared: list[str], keep: Sequence[str] | None) -> Values:
    """Every chain's whole draws, moved over a piece at a time to spare memory."""
    chains = [schedule.collect(schedule.root, c, keep) for c in range(schedule.chains)]
    if missing := [name for name in keep or () if name not in chains[0]]:
        raise MeldingError(f"keep names {listed(missing)}, which no submodel has")
    names = keep or [name for name in dict.fromkeys([*declared, *chains[0]]) if name in chains[0]]
    schedule.stages.clear()
    shortest = min(len(values[names[0]]) for values in chains)
    posterior = {}
    for name in names:
        kind = np.result_type(*(values[name] for values in chains))
        posterior[name] = np.empty((len(chains), shortest, *chains[0][name].shape[1:]), kind)
        for row, values in zip(posterior[name], chains, strict=True):
            row[:] = values.pop(name)[:shortest]
    return posterior
