"""Write NetCDF files and Zarr stores atomically, so that a failure leaves nothing behind.

`atomic_write` and `atomic_write_folder` yield a temporary path, and move the file or folder to its
destination only if writing succeeds. The functions here wrap them, and add the error handling that
the libraries netCDF4 and zarr need.
"""

import asyncio
import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayespp.io.storage.atomic import PathLike, atomic_write, atomic_write_folder
from bayespp.runtime import import_optional


@contextmanager
def atomic_write_netcdf(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path for netCDF4 to write to, and rename it to `path` if that succeeds.

    Raises:
        BayesppError: if the package netCDF4 cannot be imported.
        OSError: if the file cannot be written. Its `filename` is `path`.
    """
    import_optional("netCDF4", purpose="Writing NetCDF")
    with atomic_write(path) as temporary:
        try:
            yield temporary
        except (RuntimeError, OSError) as error:
            # The library hides the operating system's error. On a full disk, it raises a
            # `RuntimeError` with the text "NetCDF: HDF error". If there is no space even for the
            # header, it raises a `PermissionError`, although it has already created the file.
            failed_to_write = "NetCDF: HDF error" in str(error)
            failed_to_create = isinstance(error, PermissionError) and str(temporary) in str(error)
            if not (failed_to_write or failed_to_create):
                raise
            # The library keeps the file open, so deleting it would not free its space.
            with suppress(OSError):
                os.truncate(temporary, 0)
            reason = (
                "The NetCDF library could not write the file, probably because the disk is full. "
                "Free some space, or write to another disk"
            )
            raise OSError(errno.EIO, reason, str(path)) from error


@contextmanager
def atomic_write_zarr(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path for a new Zarr store, and move the store to `path` if that succeeds.

    Raises:
        BayesppError: if the package zarr cannot be imported.
    """
    zarr_sync = import_optional("zarr.core.sync", purpose="Writing Zarr")
    with atomic_write_folder(path) as temporary:
        try:
            yield temporary
        except BaseException:
            # Zarr writes on an event loop in another thread, which carries on after an error or
            # Ctrl-C. Without this wait, it would create the temporary folder again after its
            # removal.
            zarr_sync.sync(_wait_for_other_tasks())
            raise


async def _wait_for_other_tasks() -> None:
    """Wait for the other tasks of the running event loop to finish, and ignore their errors."""
    other_tasks = asyncio.all_tasks() - {asyncio.current_task()}
    await asyncio.gather(*other_tasks, return_exceptions=True)
