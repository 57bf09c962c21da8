"""Workers and caches never serve old code. Each density's centre moves from 0 to 5."""

import importlib
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Executor, Future

import loky
import numpy as np
import pytest
from scipy import stats
from small import R, has_mean, meld

from melding import LogPool, MeldingError, Submodel

SHORT = {"draws": 1000, "warmup": 200, "chains": 2}
DENSITY = "def density(x): return -(x - centre()) ** 2 / 2\n"


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Import some source as a module that workers can import too."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(source):
        (tmp_path / f"{tmp_path.name}.py").write_text(source)
        importlib.invalidate_caches()
        return importlib.reload(importlib.import_module(tmp_path.name))

    return write


def centred(density, centre, **options):
    return has_mean(meld(Submodel("a", {"x": R}, density), **SHORT | options), centre)


@pytest.mark.slow
def test_workers_follow_a_reload_a_mended_bug_and_a_changed_setting(module, caplog):
    source = "CENTRE = {}\ndef centre(): return CENTRE\n" + DENSITY
    with pytest.raises(TypeError, match="unsupported operand"):
        centred(module(source.format("None")).density, 0, workers=2)
    assert centred(module(source.format(0)).density, 0, workers=2)
    loaded = module(source.format(5))
    assert centred(loaded.density, 5, workers=2) and not caplog.text
    loaded.CENTRE = -5
    assert centred(loaded.density, -5, workers=2) and not caplog.text


def test_a_users_executor_that_sees_other_values_is_refused(module, monkeypatch):
    density = module("import os\ndef centre(): return float(os.environ['AT'])\n" + DENSITY).density
    monkeypatch.setenv("AT", "0")
    with loky.ProcessPoolExecutor(1) as executor:
        assert centred(density, 0, workers=executor)
        monkeypatch.setenv("AT", "5")
        with pytest.raises(MeldingError, match="other values on a worker"):
            centred(density, 5, workers=executor)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        "import numba\n@numba.njit(cache=True)\ndef centre(): return CENTRE\n@numba.njit\n",
        "import numba\n@numba.njit('f8()')\ndef centre(): return CENTRE\n",
        "import sys\nown = sys.modules[__name__]\ndef centre(): return own.CENTRE\n",
        "import functools\n@functools.cache\ndef centre(): return CENTRE\n",
        "class A:\n def at(self): return CENTRE\ncentre = A().at\n",
    ],
)
def test_code_goes_to_workers_by_value(module, source):
    loaded = module("CENTRE = 0.0\n" + source + DENSITY)
    for centre in (0.0, 5.0):
        loaded.CENTRE = centre
        getattr(loaded.centre, "cache_clear", dict)()
        assert centred(loaded.density, centre, workers=2)


@pytest.mark.slow
def test_code_that_cannot_be_copied_goes_by_name_and_is_not_cached(module, tmp_path, caplog):
    source = "import threading\nLOCK = threading.Lock()\ndef centre():\n with LOCK: return 5\n"
    assert centred(module(source + DENSITY).density, 5, workers=2, cache=tmp_path / "cache")
    assert "not cached" in caplog.text and not (tmp_path / "cache").exists()


@pytest.mark.slow
@pytest.mark.parametrize("obstacle", ["a lock", "a late import"])
def test_code_that_no_local_worker_can_run_is_sampled_here_and_says_so(obstacle, module, capsys):
    settings, lock = module("CENTRE = 0"), threading.Lock()
    settings.CENTRE, name = 5, settings.__name__

    def locking(x):
        with lock:
            return -((x - 5) ** 2) / 2

    def importing(x):
        return -((x - importlib.import_module(name).CENTRE) ** 2) / 2

    density = locking if obstacle == "a lock" else importing
    assert centred(density, 5, workers=2)
    assert capsys.readouterr().err.count("Sampling without workers") == 1
    with loky.ProcessPoolExecutor(1) as executor, pytest.raises(MeldingError, match="workers=1"):
        centred(density, 5, workers=executor)


@pytest.mark.slow
def test_scipys_newer_normal_reaches_a_worker_with_its_parameters(capsys):
    prior = {"x": stats.Normal(mu=3, sigma=2)}
    first = Submodel("a", {"x": R}, lambda x: -((x - 3) ** 2) / 8, prior_marginal=prior)
    second = Submodel("b", {"x": R}, lambda x: -(x**2) / 2)
    assert has_mean(meld(first, second, pool=LogPool(0.5, 1), workers=2), 1 / 3)
    assert not capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("callee", ["power", "alias", "partner"])
def test_a_recursive_function_runs_again_from_the_cache_and_on_workers(module, tmp_path, callee):
    source = (
        "from numba import njit\n"
        f"@njit\ndef power(x, n): return 1.0 if n == 0 else x * {callee}(x, n - 1)\n"
        "alias = power\n"
        "@njit\ndef partner(x, n): return 1.0 if n == 0 else x * power(x, n - 1)\n"
        "@njit\ndef density(x): return -power(x - 5, 2) / 2\n"
    )
    loaded = module(source)
    script = (
        f"import melding, {loaded.__name__} as own\n"
        "model = melding.Submodel('a', {'x': melding.Real()}, own.density)\n"
        "print(melding.sample(model, seed=1, workers=1).draws('x').mean())"
    )
    for _ in range(2):
        mean = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
        assert float(mean) == pytest.approx(5, abs=0.05)
    assert centred(loaded.density, 5, workers=2)


@pytest.mark.slow
def test_a_workers_error_that_cannot_be_rebuilt_keeps_its_words():
    class DoseError(Exception):
        def __init__(self, name, value):
            super().__init__(f"{name} is too high")

    def density(x):
        raise DoseError("dose", x)

    with pytest.raises(RuntimeError, match="DoseError: dose is too high"):
        centred(density, 0, workers=2)


def test_a_workers_error_reaches_the_user_and_nothing_is_sampled_here():
    calls = []

    class OutOfMemory(Executor):
        def submit(self, *arguments, **options):
            future = Future()
            future.set_exception(MemoryError("no memory"))
            return future

    with pytest.raises(MemoryError, match="no memory"):
        meld(Submodel("a", {"x": R}, lambda x: calls.append(x) or 0.0), workers=OutOfMemory())
    assert not calls


@pytest.mark.parametrize("fault", ["own generator", "needs many draws"])
def test_a_sampler_that_cannot_be_verified_is_never_served_from_the_cache(fault, tmp_path):
    def sampler(rng, draws, warmup):
        assert fault == "own generator" or draws > 100
        rng = np.random.default_rng() if fault == "own generator" else rng
        return {"x": float((tmp_path / "centre").read_text()) + rng.random(draws)}

    for centre in (0, 5):
        (tmp_path / "centre").write_text(str(centre))
        with warnings.catch_warnings(action="ignore"):
            fit = meld(Submodel("a", {"x": R}, sampler=sampler), cache=tmp_path / "cache")
        assert centre <= fit.draws("x").min() < centre + 1


@pytest.mark.parametrize(
    "source",
    [
        "class Config: at = AT\ndef centre(): return Config.at",
        "class A:\n @staticmethod\n def at(): return AT\nclass B(A): pass\ncentre = lambda: B.at()",
        "path.write_text('AT')\ndef centre(): return float(path.read_text())",
        "y = np.ma.array([0.0, 5.0], mask=[AT, not AT])\ndef centre(): return y.sum()",
        "import functools\n@functools.cache\ndef centre(): return AT",
    ],
)
@pytest.mark.parametrize("role", ["log_density", "sampler", "derived"])
def test_the_cache_follows_all_that_a_function_reads(source, role, tmp_path):
    for centre in (0, 5):
        names = {"__name__": "__main__", "np": np, "path": tmp_path / "centre.txt"}
        exec(source.replace("AT", str(centre)), names)
        at = names["centre"]
        end = {
            "log_density": lambda at: Submodel("a", {"x": R}, lambda x: -((x - at()) ** 2) / 2),
            "sampler": lambda at: Submodel(
                "a", {"x": R}, sampler=lambda rng, draws, warmup: {"x": rng.normal(at(), 1, draws)}
            ),
            "derived": lambda at: Submodel(
                "a", {"z": R}, lambda z: -z * z / 2, derived={"x": lambda z: z + at()}
            ),
        }[role](at)
        # The merge after it must not pair its old row numbers with the new draws.
        wide = Submodel("b", {"x": R}, lambda x: -((x - 5) ** 2) / 18)
        assert has_mean(meld(end, wide, cache=tmp_path, **SHORT), (9 * centre + 5) / 10)


def test_a_bound_that_moves_beyond_the_cached_draws_is_seen(tmp_path):
    def density(x):
        return -x * x / 2 if x < float((tmp_path / "limit").read_text()) else -np.inf

    for limit in (0, 9):
        (tmp_path / "limit").write_text(str(limit))
        assert centred(density, stats.truncnorm(-np.inf, limit).mean(), cache=tmp_path, draws=2000)


def test_data_are_read_when_sampling():
    model = Submodel("a", {"x": R}, lambda x, y: -((x - y) ** 2) / 2, data={"y": 0.0})
    model.data["y"] = 5.0
    assert has_mean(meld(model, **SHORT), 5)
