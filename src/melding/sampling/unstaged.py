"""When a chain of BUGS programs is sampled as one model in JAGS, and not in stages."""

import logging
from collections.abc import Mapping

from melding.core.plan import Node
from melding.core.pools import LogPool, Pool
from melding.engines.bugs.priors import BugsPart
from melding.engines.bugs.together import Together
from melding.errors import MeldingError
from melding.mcmc.joint import why_not_joint
from melding.model.chain import BoundChain

# Latent states that suit one draw of more elements than this seldom suit another.
MOST_PROPOSED = 10


def joined_in_jags(
    chain: BoundChain, root: Node, pool: Pool | None, marginals: Mapping[str, str], asked: bool
) -> tuple[Together | None, str]:
    """The one program, if it is wanted, and what to tell a user who has not `asked` for it."""
    if asked:
        reasons = [why_not_joint(chain, root, side) for side in root.sides]
        if not any(reasons):  # Our own sampler will do.
            return None, ""
        try:
            return Together(chain, pool or LogPool(), marginals), ""
        except MeldingError as obstacle:
            raise MeldingError(
                f"method='joint' needs every submodel's density, but {next(filter(None, reasons))}."
                f" Nor can JAGS sample them as one program: {obstacle}."
            ) from None
    is_whole = not chain.cut and len(chain.present) == len(chain)
    if not (pool and is_whole and all(isinstance(part, BugsPart) for part in chain.parts)):
        return None, ""
    sides = [side for node in root.walk() for side in node.sides if not side.neighbour.units]
    sizes = [sum(s.size for s in chain.supports(side.names).values()) for side in sides]
    if max(sizes, default=0) <= MOST_PROPOSED:
        return None, ""
    try:
        together = Together(chain, pool, marginals)
    except MeldingError as obstacle:
        logging.getLogger("melding").warning(
            "A merge of %d elements at once may be slow, and JAGS cannot sample these programs as "
            "one: %s.",
            max(sizes),
            obstacle,
        )
        return None, ""
    return together, (
        f"JAGS samples the programs as one model, as a merge of {max(sizes)} elements at once "
        "would be slow. That is exact, but shows no conflict. For stages, give rescue=False."
    )
