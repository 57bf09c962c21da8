"""Resuming from finished stages, and running on a real local Dask cluster."""

import os
import signal
import threading
import time
from dataclasses import replace

import exact
import numpy as np
import pytest
from distributed import Client, LocalCluster
from exact import POOLS

import melding
from melding import Chain
from melding.mcmc.assisted import AssistedMerge
from melding.runtime import workers
from melding_paper.studies.long_chain import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::melding.MeldingWarning")


def sample(chain, pool=POOLS["log"][0], **settings):
    return exact.sample(chain, pool, **{"chains": 2, "draws": 200} | settings)


@pytest.fixture
def merges(monkeypatch):
    """The names of the submodels that are merged. Add a name to `failing` to interrupt it."""

    class Record(list):
        failing = ()

    record, merge = Record(), AssistedMerge.sample

    def recording(chain, length):
        if chain.name in record.failing:
            raise KeyboardInterrupt
        record.append(chain.name)
        return merge(chain, length)

    monkeypatch.setattr(AssistedMerge, "sample", recording)
    return record


def test_an_interrupted_run_resumes_and_a_damaged_entry_is_recomputed(tmp_path, merges):
    expected = sample(Chain(*exact.submodels()))
    merges.failing = ["middle"]
    with pytest.raises(KeyboardInterrupt):
        sample(Chain(*exact.submodels()), cache=tmp_path)
    merges.failing = []
    merges.clear()
    resumed = sample(Chain(*exact.submodels()), cache=tmp_path)
    assert merges == ["middle"] * 2
    assert resumed["posterior"].equals(expected["posterior"])

    entry = min(tmp_path.iterdir())
    entry.write_bytes(entry.read_bytes()[:-9] + b"corrupted")
    merges.clear()
    assert sample(Chain(*exact.submodels()), cache=tmp_path)["posterior"].equals(
        expected["posterior"]
    )
    assert len(merges) == 1


def test_changed_data_or_pool_reruns_only_what_depends_on_it(tmp_path, merges):
    left, middle, right = exact.submodels()
    sample(Chain(left, middle, right), cache=tmp_path)
    merges.clear()
    sample(Chain(left, middle, right), POOLS["linear"][0], cache=tmp_path)
    assert set(merges) == {"middle"}
    sample(Chain(replace(left, data=left.data | {"y": 3.0}), middle, right), cache=tmp_path)
    assert set(merges) == {"left", "middle"}


@pytest.mark.slow
def test_dask_gives_the_same_numbers_even_when_a_worker_is_killed():
    problem = gaussian.simulate(7)
    chain, pool, size = problem.chain(), problem.pool(), {"chains": 4, "draws": 20_000}
    expected = sample(chain, pool, **size)["posterior"]
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        assert sample(chain, pool, workers=client, **size)["posterior"].equals(expected)
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            deadline = time.monotonic() + 60
            while not killed and time.monotonic() < deadline:
                for address in [a for a, busy in client.processing().items() if busy][:1]:
                    os.kill(pids[address], signal.SIGKILL)
                    killed.append(address)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        survived = sample(chain, pool, workers=client, **size)
        killer.join()
    assert killed
    assert survived["posterior"].equals(expected)


def test_a_task_carries_only_its_own_share_of_stored_draws(monkeypatch):
    sizes, pack = [], workers.pack
    monkeypatch.setattr(workers, "pack", lambda *a: sizes.append(len(pack(*a))) or pack(*a))
    draws = np.random.default_rng(0).standard_normal(400_000)
    new = melding.Submodel("new", {"x": melding.Real()}, lambda x: -((x - 0.5) ** 2) / 2)
    chain = melding.Chain(melding.Draws("old", {"x": draws}), new)
    fit = melding.sample(chain, melding.ProductOfExperts(), seed=1, workers=2)
    assert abs(fit.draws("x").mean() - 0.25) < 0.03
    assert len(sizes) == 4 and max(sizes) < 0.3 * draws.nbytes
