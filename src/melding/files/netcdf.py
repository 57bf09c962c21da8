"""Read and write netCDF files whole, so that nothing holds them open."""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from melding.errors import MeldingError


def read_netcdf(path: Path) -> dict[str, Any]:
    try:
        with _deferring_interrupts(), xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load().to_dict()
    except (OSError, ValueError) as error:
        raise MeldingError(f"{path}: expected a whole netCDF file; {error}") from None


def netcdf_bytes(tree: xr.DataTree) -> memoryview:
    """HDF5 crashes Python if a write to disk fails, so it only ever writes to memory."""
    file = io.BytesIO()
    with _deferring_interrupts():
        tree.to_netcdf(file, engine="h5netcdf")
    return file.getbuffer()


@contextmanager
def _deferring_interrupts() -> Iterator[None]:
    """h5py is forever running finalisers, in which Python would discard a Ctrl-C."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])
