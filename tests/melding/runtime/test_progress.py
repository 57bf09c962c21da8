"""The progress bar, and the choice of whether to start workers."""

import os
import re
import subprocess
import sys

import pytest
from small import R, meld

from melding import Submodel
from melding.runtime import clock, pace

SLOW_RUN = """
import time, melding
from melding.runtime.clock import compiling

def density(x, calls=[]):
    if len(calls) == 400:
        with compiling():
            time.sleep(2)
    calls.append(time.sleep(0.002))
    return -x * x / 2

model = melding.Submodel("slow", {"x": melding.Real()}, density)
melding.sample(model, seed=1, chains=2, draws=600, warmup=100, thin=1, workers=WORKERS)
"""


def progress_of(script):
    environment = {k: v for k, v in os.environ.items() if k != "TQDM_DISABLE"}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=environment, capture_output=True, check=True).stderr.decode()


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_the_bar_shows_compilation_and_sweeps_within_a_chain(workers):
    terminal = "import sys; sys.stderr.isatty = lambda: True\n"
    shown = progress_of(terminal + SLOW_RUN.replace("WORKERS", str(workers)))
    counts = {int(count) for count in re.findall(r"(\d+)/1400 sweeps", shown)}
    assert len(counts - {0, 700, 1400}) > 2
    assert "compiling" in shown and re.search(r"\d\d:\d\d left", shown)


@pytest.mark.slow
def test_a_log_gets_one_line_for_a_stage():
    shown = progress_of(SLOW_RUN.replace("WORKERS", "1"))
    assert "\r" not in shown and shown.count("sweeps") == 1 and ": 1,400 sweeps\n" in shown


@pytest.mark.slow
def test_a_long_stage_says_once_how_long_it_will_take_and_what_would_shorten_it():
    any_is_long = "from melding.runtime import progress; progress.LONG = progress.LEAST_WATCHED = 0"
    shown = progress_of(any_is_long + SLOW_RUN.replace("WORKERS", "1"))
    assert shown.count("Sampling slow will take about") == 1
    assert "compile the density of slow with numba" in shown


SLOW_MARGINAL = """
import time, numpy as np, melding
from melding.runtime import progress

def marginal(x):
    time.sleep(0.001)
    return -np.sum(x**2) / 200

progress.LONG = progress.LEAST_WATCHED = 0
draws = {"x": np.random.default_rng(0).normal(size=(4000, 2))}
studies = melding.Draws("studies", draws, units=2, prior_marginal=marginal)
hub = melding.Submodel("hub", {"x": melding.Real(2)}, lambda x: -np.sum(x**2) / 8)
pool = melding.CompleteDictatorialPool("hub")
melding.sample(melding.Chain(studies, hub), pool, seed=1, chains=2, draws=600, thin=1, workers=1)
"""


@pytest.mark.slow
def test_the_advice_names_a_marginal_that_every_unit_must_call():
    assert "give the prior marginal of 'studies' as scipy's" in progress_of(SLOW_MARGINAL)


@pytest.mark.parametrize(("seconds", "pays"), [(0.2, False), (1, False), (3, True)])
def test_workers_are_started_only_if_they_would_save_time(seconds, pays, monkeypatch):
    monkeypatch.setattr(pace, "cores", lambda: 2)
    times = iter([0, seconds])
    monkeypatch.setattr(clock, "now", lambda: next(times))
    watch = pace.Pace([100] * 5)
    try:
        watch.begin(1)  # The four that are left would take half as long on workers.
    except pace.WorkersWouldPay:
        assert pays
    else:
        assert not pays


@pytest.mark.parametrize("starting", [1e9, -1e9])
def test_the_draws_are_the_same_whether_or_not_workers_take_over(starting, monkeypatch):
    monkeypatch.setattr(pace, "LEAST_WATCHED", 0)
    monkeypatch.setattr(pace, "STARTING", starting)
    monkeypatch.setattr("melding.sampling.schedule.cores", lambda: 2)
    calls = []
    model = Submodel("m", {"x": R}, lambda x: calls.append(0) or -x * x)
    fit = meld(model, workers=None)
    assert (len(calls) > 20_000) == (starting > 0)  # A worker has its own copy of the list.
    assert fit["posterior"].equals(meld(model)["posterior"])
