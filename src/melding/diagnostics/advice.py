"""What a user can do about a warning. That depends on what kind of submodel it concerns."""

from melding.core.plan import Node, Side
from melding.draws import DrawsPart
from melding.errors import Advice
from melding.mcmc.joint import why_not_joint
from melding.runs import Run


def for_depletion(run: Run, node: Node, side: Side) -> Advice:
    """For stored draws that do not cover the meld."""
    chain, root, neighbour = run.chain, run.root, side.neighbour
    if node in run.failed_rescues and not why_not_joint(chain, node, side):
        draws = 10 * run.length.draws
        return Advice(f"Use draws={draws}, and see whether the submodels conflict.", value=draws)
    if not any(why_not_joint(chain, root, other) for other in root.sides):
        return Advice("Use method='joint', which needs no stored draws.")
    if not why_not_joint(chain, node, side):
        return Advice("Use method='tempered', which moves the stored draws.")
    if isinstance(neighbour, DrawsPart):
        return Advice(
            f"Only draws of '{neighbour.name}' exist. Give its log density, or draw it again with "
            "more draws or nearer to the meld."
        )
    return Advice(
        f"It cannot be redone exactly, as {why_not_joint(chain, node, side)}. Give that density "
        "(in Python, Stan or NIMBLE), or reverse the chain, or raise `draws`."
    )


def for_more_draws(top: Node, draws: int) -> Advice:
    """For a stage with too few effective draws. More of our draws cannot make up for a file's."""
    files = [n.model for n in top.walk() if isinstance(n.model, DrawsPart) and not n.model.fixed]
    names = " or ".join(sorted(f"'{model.name}'" for model in files))
    if top.model in files:
        return Advice(f"Run the sampler that made {names} for longer, and give all its draws.")
    otherwise = f" If that is not enough, give more draws of {names}." if files else ""
    return Advice(f"Use draws={draws}.{otherwise}", value=draws)
