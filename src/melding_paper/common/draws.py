"""Small summaries of draws that are laid out by chain, as `Fit.chains` gives them."""

from collections.abc import Iterator

import numpy as np

from melding.toolkit import Array


def elements(name: str, chains: Array) -> Iterator[tuple[str, Array]]:
    """Each element's draws, under its label in `Fit.summary`."""
    for index in np.ndindex(chains.shape[2:]):
        yield f"{name}{list(index) or ''}", chains[..., *index]
