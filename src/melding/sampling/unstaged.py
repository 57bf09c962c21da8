"""When a chain of BUGS programs is sampled as one model in JAGS, and not in stages."""

import logging
import sys
from contextlib import suppress
from dataclasses import replace

from tqdm import tqdm

from melding.approximate.sides import Junction
from melding.core.plan import plan
from melding.core.pools import Pool
from melding.engines.bugs.together import NotPrograms, Together
from melding.errors import MeldingError, listed
from melding.mcmc.joint import why_not_joint
from melding.model.chain import BoundChain
from melding.model.tree import Chain
from melding.runtime.fingerprint import Description

from .rescue import depleted_sides
from .schedule import Schedule

# A larger link is mostly a rate for each year. Latent states that suit one draw of those seldom
# suit another.
MOST_PROPOSED = 5


def for_joint_method(schedule: Schedule, pool: Pool) -> Schedule:
    """Our own sampler serves if every submodel has a density."""
    reasons = [why_not_joint(schedule.chain, schedule.root, side) for side in schedule.root.sides]
    if not any(reasons):
        return schedule
    try:
        return _as_one(schedule, pool)
    except MeldingError as obstacle:
        raise MeldingError(
            f"method='joint' needs every submodel's density, but {next(filter(None, reasons))}. "
            f"Nor can JAGS sample them as one program: {obstacle}."
        ) from None


def trouble_ahead(schedule: Schedule) -> str:
    """What the plan alone shows to be wrong with stages. Empty if nothing is."""
    chain, nodes = schedule.chain, list(schedule.root.walk())
    sides = [side for node in nodes for side in node.sides if not side.neighbour.units]
    sizes = [sum(s.size for s in chain.supports(side.names).values()) for side in sides]
    if max(sizes, default=0) > MOST_PROPOSED:
        return f"a merge of {max(sizes)} elements at once would be slow"
    if any(node.is_junction for node in nodes):
        return "no one submodel could evaluate the others' draws"
    return ""


def trouble_met(schedule: Schedule) -> str:
    """What finished stages show, and no exact rescue has mended."""
    for node in schedule.in_use():
        if schedule.ways[node].fitted or depleted_sides(schedule, node):
            return f"the stored draws ran out in the merge at '{node.model.name}'"
    return ""


def avoiding(trouble: str, schedule: Schedule, pool: Pool) -> Schedule:
    """The programs as one model, if there is `trouble` and JAGS can do that."""
    if not trouble:
        return schedule
    try:
        joined = _as_one(schedule, pool)
    except NotPrograms:
        return schedule
    except MeldingError as obstacle:
        logging.getLogger("melding").warning(
            "JAGS cannot sample these programs as one, though %s: %s.", trouble, obstacle
        )
        return schedule
    joined.unstaged = (
        f"JAGS samples the programs as one model, as {trouble}. That is exact, but does not show "
        "conflict: for that, call melding.conflict. For stages, give rescue=False."
    )
    tqdm.write(f"Not in stages: {joined.unstaged}", sys.stderr)
    return joined


def say_if_nimble_is_needless(schedule: Schedule, pool: Pool) -> None:
    """Stages will be run, and their compilation has no pace by which to foresee its length."""
    names = [f"'{model.name}'" for model in schedule.chain.models if model.engine == "nimble"]
    if names and schedule.progress:
        with suppress(MeldingError):  # Then there is no quicker way to offer.
            Together(schedule.chain, pool)
            tqdm.write(
                f"NIMBLE takes a minute or more to compile {listed(names)}, once in each process. "
                "To spare that, give method='joint': JAGS then samples the programs as one model.",
                sys.stderr,
            )


def _as_one(schedule: Schedule, pool: Pool) -> Schedule:
    chain = BoundChain(Chain(Together(schedule.chain, pool)))
    root = plan(chain, None, "joint", "subposterior", Junction)
    code = Description(chain.parts)
    return replace(
        schedule, chain=chain, root=root, method="joint", code=code, finished={}, ways={}
    )
