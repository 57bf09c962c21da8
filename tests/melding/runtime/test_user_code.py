"""Compiled code never outlives the source that it came from."""

import functools
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba import njit
from small import R, has_mean, meld, rng, stored

from melding import LogPool, Submodel


def defined(source, **names):
    names |= {"__name__": "__main__", "njit": njit, "np": np}
    exec(source, names)
    return names


@pytest.mark.parametrize("role", ["log_density", "plain", "sampler", "derived", "marginal"])
def test_a_frozen_global_gives_way_to_its_present_value(role):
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
    fit = meld(*chain, pool=LogPool(0, 1), chains=1)
    assert has_mean(fit, 5)


SESSION = """
import sys, melding, model, helpers
for helpers.AT in map(float, sys.argv[1:]):
    one = melding.Submodel("a", {"x": melding.Real()}, model.density)
    print(round(melding.sample(one, seed=1, workers=1, chains=1).draws("x").mean()))
"""


@pytest.mark.slow
def test_code_that_numba_keeps_on_disk_follows_a_helper_in_another_file(tmp_path):
    # The helper is too long to be inlined, so two versions of it are loaded side by side.
    (tmp_path / "helpers.py").write_text(
        "import numba, numpy as np\nAT = 0.0\n@numba.njit(cache=True)\n"
        "def centre(x): return np.median(np.full(5, AT + 0 * x))"
    )
    (tmp_path / "model.py").write_text(
        "import numba, helpers\n@numba.njit(cache=True)\n"
        "def density(x): return -(x - helpers.centre(x)) ** 2 / 2"
    )
    for centres in (["0"], ["5"], ["0", "5", "9", "0"]):
        printed = subprocess.check_output([sys.executable, "-c", SESSION, *centres], cwd=tmp_path)
        assert printed.decode().split() == centres


@pytest.mark.slow
def test_a_later_process_compiles_nothing_that_a_module_defines_unless_its_file_is_damaged(
    tmp_path,
):
    (tmp_path / "model.py").write_text("import numba\n@numba.njit\ndef twice(x): return 2 * x")
    code = (
        "from melding.toolkit import up_to_date; from model import twice\n"
        "print(up_to_date(twice)(4), len(twice.stats.cache_misses))"
    )
    environment = os.environ | {"MELDING_CACHE": str(tmp_path / "cache")}

    def value_and_compilations():
        line = [sys.executable, "-c", code]
        return subprocess.check_output(line, cwd=tmp_path, env=environment, text=True).split()

    assert [value_and_compilations() for _ in range(2)] == [["8", "1"], ["8", "0"]]
    (compiled,) = tmp_path.rglob("*.nbc")
    compiled.write_bytes(compiled.read_bytes()[:100])
    assert value_and_compilations() == ["8", "1"]


@pytest.mark.parametrize(
    "source",
    [
        "density = functools.partial(lambda x, f: -(x - f()) ** 2 / 2, f=centre)",
        "helpers = {'a': [centre]}\ndef density(x): return -(x - helpers['a'][0]()) ** 2 / 2",
        "def density(x, f=centre): return -(x - f()) ** 2 / 2",
        "class M:\n def f(self, x): return -(x - self.at()) ** 2 / 2\n"
        " def at(self): return centre()\ndensity = M().f",
        "data = {'f': centre}\ndef density(x, f): return -(x - f()) ** 2 / 2",
    ],
)
def test_a_frozen_helper_is_found_however_it_is_reached(source):
    source = "@njit\ndef centre(): return AT\ncentre()\n" + source
    names = defined(source, AT=0.0, data={}, functools=functools, numba=numba)
    names["AT"] = 5.0
    model = Submodel("a", {"x": R}, names["density"], data=names["data"])
    assert has_mean(meld(model, chains=1, draws=1000), 5)
