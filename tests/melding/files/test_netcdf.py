"""Saving a fit can be interrupted, and the old file stays whole."""

import signal
import weakref
from concurrent.futures import ThreadPoolExecutor

import h5py
import pytest
from small import rng

from melding import Fit
from melding.sampling.fit import build_fit


def fit(seed):
    return build_fit({"x": rng(seed).normal(size=(2, 50))})


@pytest.mark.parametrize("action", ["save", "open"])
def test_ctrl_c_is_not_lost_in_a_finaliser(action, tmp_path, monkeypatch):
    path, close = tmp_path / "fit.nc", h5py.File.close
    fit(0).save(path)
    old = path.read_bytes()

    def interrupted_close(file):
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
        close(file)

    monkeypatch.setattr(h5py.File, "close", interrupted_close)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            getattr(fit(1), action)(path)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        monkeypatch.undo()
        signal.signal(signal.SIGINT, before)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [old]


def test_any_thread_can_save(tmp_path):
    with ThreadPoolExecutor(1) as thread:
        thread.submit(fit(0).save, tmp_path / "fit.nc").result()
    assert (Fit.open(tmp_path / "fit.nc").draws("x") == fit(0).draws("x")).all()
