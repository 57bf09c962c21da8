"""Compiled code never outlives the source that it came from."""

import functools
import importlib
import sys

import numba
import numpy as np
import pytest
from numba import njit
from small import R, has_mean, meld, rng, stored, warns

from melding import (
    LogPool,
    Submodel,
)
from melding.merge.compiled import compiler


def defined(source, **names):
    names |= {"__name__": "__main__", "njit": njit, "np": np}
    exec(source, names)
    return names


@pytest.mark.parametrize("role", ["log_density", "plain", "sampler", "derived", "marginal"])
def test_a_frozen_global_is_named_and_its_present_value_used(role):
    names = defined(
        "@njit\ndef centre(): return AT\n"
        "def plain(x): return -(x - centre()) ** 2 / 2\n"
        "def sampler(rng, draws, warmup): return {'x': rng.normal(centre(), 1, draws)}\n"
        "def derived(z): return z + centre()\n"
        "def tilt(x): return -x * centre() / 5",
        AT=0.0,
    )
    names["centre"]()
    names["AT"] = 5.0
    chain = {
        "log_density": [Submodel("a", {"x": R}, njit(names["plain"]))],
        "plain": [Submodel("a", {"x": R}, names["plain"])],
        "sampler": [Submodel("a", {"x": R}, sampler=names["sampler"])],
        "derived": [Submodel("a", {"z": R}, lambda z: -z * z / 2, derived={"x": names["derived"]})],
        "marginal": [
            stored(rng().normal(4, 1, 8000), prior_marginal=names["tilt"]),
            Submodel("b", {"x": R}, lambda x: 0.0),
        ],
    }[role]
    with warns("frozen", "present value"):
        fit = meld(*chain, pool=LogPool(0, 1), chains=1)
    assert has_mean(fit, 5)


def test_compiled_code_on_disk_is_checked_by_value(tmp_path, monkeypatch):
    """Even where the fingerprint sees no change at all."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    true_print = compiler.fingerprint

    def blind(source, functions, *rest):
        ours = [f for f in functions if f.__module__ != tmp_path.name]
        return true_print(source, ours, *rest, len(ours) < len(functions) and str(tmp_path))

    monkeypatch.setattr(compiler, "fingerprint", blind)
    for centre in (0, 5):
        source = f"import numba\n@numba.njit\ndef density(x): return -(x - {centre}) ** 2 / 2"
        (tmp_path / f"{tmp_path.name}.py").write_text(source)
        module = importlib.reload(importlib.import_module(tmp_path.name))
        assert has_mean(meld(Submodel("a", {"x": R}, module.density), chains=1), centre)


def test_an_index_past_the_end_in_compiled_code():
    @njit
    def density(x, y):
        return -((x - y[2]) ** 2) / 2 if abs(y[2]) < 9 else -x * x / 2

    with warns("out-of-bounds", "index 2"):
        meld(Submodel("a", {"x": R}, density, data={"y": np.zeros(2)}), chains=1)


@pytest.mark.parametrize(
    "source",
    [
        "density = functools.partial(lambda x, f: -(x - f()) ** 2 / 2, f=centre)",
        "helpers = {'a': [centre]}\ndef density(x): return -(x - helpers['a'][0]()) ** 2 / 2",
        "def density(x, f=centre): return -(x - f()) ** 2 / 2",
        "class M:\n def f(self, x): return -(x - self.at()) ** 2 / 2\n"
        " def at(self): return centre()\ndensity = M().f",
        "v = numba.vectorize(lambda x: x - AT)\nv(0.0)\ndef density(x): return -v(x) ** 2 / 2",
        "data = {'f': centre}\ndef density(x, f): return -(x - f()) ** 2 / 2",
    ],
)
def test_a_frozen_helper_is_found_however_it_is_reached(source):
    source = "@njit\ndef centre(): return AT\ncentre()\n" + source
    names = defined(source, AT=0.0, data={}, functools=functools, numba=numba)
    names["AT"] = 5.0
    with warns("frozen"):
        fit = meld(
            Submodel("a", {"x": R}, names["density"], data=names["data"]), chains=1, draws=1000
        )
    assert has_mean(fit, 5)
