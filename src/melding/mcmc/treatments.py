"""How a merge treats each of its sides. Every side has exactly one treatment.

Proposed  its stored draws are proposed, as in the paper      here
Joined    its submodels are sampled with the merging one      joint.py
Tempered  its stored draws are reweighted, and then moved     tempering.py
Fitted    a density stands in for its stored draws            approximate/sides.py
Cut       each stored draw is taken as it is, with no feedback  cut.py
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from melding.arrays import Values
from melding.core.plan import Node, Side
from melding.core.pools import Scope
from melding.core.stages import Stages
from melding.core.target import Stored
from melding.model.density import Density
from melding.model.part import Conditional

from .assisted import Record


class Treatment:
    proposes = True  # Whether the merge proposes the side's stored draws.
    moves = False  # Whether the side is sampled again, under its own densities.
    uses_draws = True  # Whether the result rests on the stored draws.
    name = ""  # For the record of a side that is not proposed.
    priors: Mapping[Scope, Density] = {}  # To stand in for prior marginals.

    def stored(self, stages: Stages[Record], node: Node, side: Side, replicate: int) -> Stored:
        """What the merge needs of the stage below."""
        return stages.stored(node, side, replicate)

    def submodels(self, side: Side, links: Values, rng: np.random.Generator) -> list[Conditional]:
        """Any that enter the merge's target. `links` are the stored draws of all its sides."""
        return []

    def planes(self, side: Side, links: Values) -> list[list[str]]:
        """Groups of those submodels' variables that may obey an undeclared linear constraint."""
        return []

    def adjusted(self, side: Side, melded: Values, rng: np.random.Generator) -> tuple[Values, Any]:
        """Its variables that the merge neither sampled nor can trace, and how they were found."""
        return {}, None


class Proposed(Treatment):
    """The core's merge, with nothing changed."""
