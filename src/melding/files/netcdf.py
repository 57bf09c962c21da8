"""Read a netCDF file whole, so that nothing holds it open."""

from pathlib import Path
from typing import Any

import xarray as xr

from melding.errors import MeldingError


def read_netcdf(path: Path) -> dict[str, Any]:
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load().to_dict()
    except (OSError, ValueError) as error:
        raise MeldingError(f"{path}: expected a whole netCDF file; {error}") from None
