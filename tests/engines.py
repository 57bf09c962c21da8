import os

import pytest

from melding.engines import status


def need(engine):
    """Skip without the engine, unless MELDING_REQUIRE_ENGINES says that it must be there."""
    version, fix = status(engine)
    if version is None:
        if engine in os.environ.get("MELDING_REQUIRE_ENGINES", "").split(","):
            pytest.fail(f"{engine} is required but not installed; {fix}")
        pytest.skip(f"not run: {engine} is not installed; {fix}")
