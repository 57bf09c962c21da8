"""The core is what `sample` runs."""

import ast
import sys
from pathlib import Path

import exact
import pytest
from exact import POOLS, agrees, melded_answers, melded_statistics, sample

import melding
from melding import Chain, core
from melding.core import stages

CORE = Path(core.__file__).parent


def is_only_declared(function):
    """Whether it is left to a subclass, so that it has no body to run."""
    body = function.body[bool(ast.get_docstring(function)) :]
    return [ast.unparse(statement) for statement in body] in ([], ["raise NotImplementedError"])


def functions_of_the_core():
    """Each one's name, by its file and first line."""
    found = {}
    for path in CORE.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef) and not is_only_declared(node):
                line = min(part.lineno for part in (node, *node.decorator_list))
                found[str(path), line] = f"{path.stem}.{node.name}"
    return found


def never_run_by(work):
    waiting = functions_of_the_core()

    def note(frame, event, _):
        if event == "call":
            waiting.pop((frame.f_code.co_filename, frame.f_code.co_firstlineno), None)

    before = sys.getprofile()
    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(before)
    return set(waiting.values())


@pytest.mark.filterwarnings("ignore::melding.MeldingWarning")
def test_sample_executes_every_function_of_the_core(plain_loops):
    chain = Chain(*exact.submodels(compiled=False))
    short = {"chains": 1, "draws": 40, "warmup": 0, "thin": 1, "rescue": False}

    def under_every_pool():
        linear = melding.LinearPool(1, 2, 3, 4)
        for pool in (
            melding.ProductOfExperts(),
            melding.PartialDictatorialPool("left", linear),
            melding.CompleteDictatorialPool("left", "middle"),
        ):
            sample(chain, pool, **short)

    def and_in_other_ways():
        under_every_pool()
        sample(chain, melding.LogPool(), method="normal", **short)
        sample(chain, melding.LinearPool(1, 2, 3, 4), method="joint", **short)
        far = melding.Submodel("far", {"a": melding.Real()}, lambda a: -50 * (a - 6) ** 2)
        depleted = Chain(chain.submodels[0], far)
        sample(depleted, melding.ProductOfExperts(), **short | {"draws": 400, "rescue": True})

    assert never_run_by(and_in_other_ways) == set()
    assert "normal.normal_product" in never_run_by(under_every_pool)  # The control.


@pytest.mark.filterwarnings("ignore::melding.MeldingWarning")
def test_a_sampler_that_traces_the_wrong_rows_fails(monkeypatch):
    def one_row_off(draws, index):
        return draws[index - 1]

    def found():
        return melded_statistics(sample(Chain(*exact.submodels()), POOLS["poe"][0]))

    assert agrees(found(), melded_answers(POOLS["poe"][1]))
    monkeypatch.setattr(stages, "take", one_row_off)
    assert not agrees(found(), melded_answers(POOLS["poe"][1]))
