"""What one task does, wherever it runs: a stage's chain, with its warnings, time and receipt."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from melding.arrays import evenly
from melding.errors import collecting
from melding.merge.records import Stage, Stored
from melding.merge.step import take
from melding.model.part import Length, Part
from melding.runtime.timing import timed

from . import receipts
from .plan import Node


class StaleWorker(Exception):
    """This process does not have the code that the user's has."""


def run_stage(
    work: Callable[[], Stage],
    node: Node,
    stored: Mapping[str, Stored],
    receipt: bool,
    code: str | None,
) -> Stage:
    """`code` is the `code_print` that the stage should have here, if that is known."""
    if code and receipts.code_print(node) != code:
        raise StaleWorker
    with collecting() as concerns:
        stage, seconds, compile_seconds = timed(work)
    if receipt:
        rows = evenly(stage.count, receipts.POINTS)
        values = {name: draws[rows] for name, draws in stage.values.items()}
        for key, usage in stage.sides.items():
            if usage.index is not None:
                values |= {k: take(v, usage.index[rows]) for k, v in stored[key].values.items()}
        stage.receipt = receipts.make_receipt(node, {} if node.is_drawn else values)
    return replace(stage, seconds=seconds, compile_seconds=compile_seconds, concerns=concerns)


def draw(model: Part, length: Length, rng: np.random.Generator) -> Stage:
    return Stage(model.thawed().draw(length, rng))


def draw_units(
    model: Part, length: Length, streams: Sequence[tuple[int, np.random.Generator]]
) -> Stage:
    model = model.thawed()
    drawn = [model.draw(length, rng, unit) for unit, rng in streams]
    return Stage({name: np.stack([unit[name] for unit in drawn], axis=1) for name in drawn[0]})


def joined(parts: Sequence[Stage]) -> Stage:
    """Batches of units, side by side."""
    if len(parts) == 1:
        return parts[0]
    values = {
        k: np.concatenate([part.values[k] for part in parts], axis=1) for k in parts[0].values
    }
    return Stage(
        values,
        concerns=[concern for part in parts for concern in part.concerns],
        receipt=parts[0].receipt,
        seconds=sum(part.seconds for part in parts),
        compile_seconds=sum(part.compile_seconds for part in parts),
    )
