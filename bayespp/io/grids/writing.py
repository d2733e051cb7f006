"""NetCDF files and Zarr stores that are filled piece by piece."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from bayespp.io.grids.layout import Layout, Output
from bayespp.io.storage.atomic import PathLike, replacing, replacing_folder
from bayespp.runtime import optional

Arrays = Mapping[str, np.ndarray]  # or a file's variables, which are filled as arrays are


@contextmanager
def netcdf_arrays(layout: Layout, path: PathLike, band: int) -> Iterator[Arrays]:
    """`band` is the height of the pieces."""
    netcdf = optional("netCDF4", "Writing NetCDF")
    with replacing(path) as temporary:
        layout.skeleton.reset_coords().to_netcdf(temporary, engine="netcdf4")
        with netcdf.Dataset(temporary, "a") as file:
            for name, output in layout.outputs.items():
                chunks = _chunks(layout, output, band)
                variable = file.createVariable(
                    name, "f4", tuple(output.sizes), fill_value=np.nan, chunksizes=chunks
                )
                variable.setncatts(_attributes(layout, output))
                variable.set_var_chunk_cache(size=0)
            yield file.variables


@contextmanager
def zarr_arrays(layout: Layout, path: PathLike, band: int) -> Iterator[Arrays]:
    """In Zarr's format 2, which every reader knows."""
    zarr = optional("zarr", "Writing Zarr")
    with replacing_folder(path) as temporary:
        layout.skeleton.reset_coords().to_zarr(temporary, zarr_format=2, consolidated=False)
        group = zarr.open_group(temporary, mode="a", zarr_format=2)
        yield {
            name: group.create_array(
                name,
                shape=tuple(output.sizes.values()),
                chunks=_chunks(layout, output, band),
                dtype="f4",
                fill_value=np.nan,
                attributes=_attributes(layout, output) | {"_ARRAY_DIMENSIONS": [*output.sizes]},
            )
            for name, output in layout.outputs.items()
        }
        zarr.consolidate_metadata(temporary, zarr_format=2)


def _chunks(layout: Layout, output: Output, band: int) -> tuple[int, ...]:
    shape = layout.mesh.shape
    return (1,) * (len(output.sizes) - len(shape)) + (band, *shape[1:])


def _attributes(layout: Layout, output: Output) -> dict[str, object]:
    others = [
        str(name)
        for name, own in layout.skeleton.coords.items()
        if name not in own.dims and set(own.dims) <= set(output.sizes)
    ]
    return {**output.attributes, **({"coordinates": " ".join(others)} if others else {})}
