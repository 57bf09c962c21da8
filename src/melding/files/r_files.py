"""R's own files, `.rds` and `.rda`, read without R by the `rdata` package."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melding.errors import MeldingError

SUFFIXES = (".rds", ".rda", ".rdata")


def read_r(path: Path) -> Any:
    """The object in an `.rds`, or a dict of those in an `.rda`."""
    import rdata

    try:
        with warnings.catch_warnings(action="ignore"):  # It knows few of R's classes by name.
            return (rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda)(path)
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        raise MeldingError(f"{path}: expected a whole R data file; found {cause[:200]}") from None


def chains_in(found: Any, path: Path) -> list[Any]:
    """A data frame or a dict of arrays for each chain, from the classes that hold draws in R."""
    if isinstance(found, pd.DataFrame):
        return [found.rename(columns=str).reset_index(drop=True)]
    if isinstance(found, xr.DataArray) and found.dims[-1] in found.coords and found.ndim in (2, 3):
        labels = list(map(str, found[found.dims[-1]].values))  # (iteration, [chain,] variable)
        by_chain = found.values.reshape(len(found), -1, len(labels)).swapaxes(0, 1)
        return [pd.DataFrame(chain, columns=labels) for chain in by_chain]
    if isinstance(found, list) and found:
        return [chain for part in found for chain in chains_in(part, path)]
    if isinstance(found, dict) and found:
        # jagsUI, R2jags, R2WinBUGS, runjags and NIMBLE wrap their draws in these.
        for key in ("samples", "BUGSoutput", "sims.array", "mcmc"):
            if isinstance(found.get(key), dict | list | xr.DataArray):
                return chains_in(found[key], path)
        tables = [isinstance(v, dict | list | pd.DataFrame) for v in found.values()]
        if all(tables) or all(str(key).startswith("chain") for key in found):
            return chains_in(list(found.values()), path)
        if not any(tables):
            shapes = {np.shape(values) for values in found.values()}
            columns = {str(name): np.asarray(values) for name, values in found.items()}
            return [pd.DataFrame(columns) if len(shapes) == len(min(shapes)) == 1 else columns]
    raise MeldingError(
        f"{path}: expected a data frame, an mcmc.list, a list of named arrays, or a matrix or an "
        "array (iteration, chain, variable) with names. For a fitted model, save as.array(fit)."
    )
