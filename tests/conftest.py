import os
import tempfile
from pathlib import Path

import pytest

os.environ["MELDING_OFFLINE"] = "1"
os.environ.pop("MELDING_MIMIC", None)
os.environ["MPLBACKEND"] = "agg"
os.environ["TQDM_DISABLE"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Tests already run side by side.


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call():
    # Local workers are replaced when the environment changes, as this does for every test.
    os.environ.pop("PYTEST_CURRENT_TEST", None)
    return (yield)


def _data_folder(name):
    folder = Path(os.environ.get("MELDING_DATA") or tempfile.gettempdir()) / name
    if "MELDING_DATA" not in os.environ or not folder.is_dir():
        pytest.skip(f"not run: MELDING_DATA names no folder that holds {name}/")
    return folder


@pytest.fixture(scope="session")
def real_owls():
    return _data_folder("owls")


@pytest.fixture(scope="session")
def real_hoopoe():
    return _data_folder("hoopoe")


@pytest.fixture(scope="session")
def mimic_demo():
    return _data_folder("mimic-iii-demo")


@pytest.fixture
def no_data(monkeypatch, tmp_path):
    monkeypatch.delenv("MELDING_DATA", raising=False)
    target = "melding_paper.common.downloads.download_folder"
    monkeypatch.setattr(target, lambda name: tmp_path / "no downloads")


@pytest.fixture
def plain_loops(monkeypatch):
    """Plain densities never get a compiled loop, which a test could not tamper with."""
    target = "melding.runtime.compiler._is_worth_compiling"
    monkeypatch.setattr(target, lambda function: False)
