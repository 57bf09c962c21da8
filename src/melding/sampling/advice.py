"""What a user can do about a warning. That depends on what kind of submodel it concerns."""

from collections.abc import Collection

from .plan import Node


def for_poor_cover(node: Node, side: str, method: str) -> str:
    """For stored draws that do not cover the meld."""
    child = node.children[side]
    if child.model.engine == "draws":
        return (
            f"Only draws of '{child.model.name}' exist, so tempering cannot move them. Give its "
            "log density, or draw it again with more draws or nearer to the meld."
        )
    if method != "tempered" and child.is_movable and node.model.engine == "python":
        return "Use method='tempered' if the submodels conflict, or raise `draws`."
    return "Raise `draws`, and see with melding.plots.links whether the submodels conflict."


def for_few_draws(node: Node, suspects: Collection[Node] = ()) -> str:
    """For a stage whose draws are worth too little. `suspects` supplied the variables at fault."""
    if node.model.engine == "draws":
        return f"Run the sampler that made '{node.model.name}' for longer, and give all its draws."
    stored = [p for p in node.walk() if p.model.engine == "draws" and not p.model.fixed]
    if stored := [p for p in stored if p in suspects] or stored:
        names = " or ".join(sorted(f"'{p.model.name}'" for p in stored))
        return (
            "Raise `draws`, `warmup` or `thin`, and read fit.merge_summary(). If its `effective` "
            f"stays low, {names} needs more or better draws."
        )
    return (
        "Raise `draws`, `warmup` or `thin`"
        + ", and read fit.merge_summary()" * bool(node.children)
        + "."
    )
