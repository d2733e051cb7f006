"""From files and Datasets to one grid."""

import fnmatch
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bayespp.errors import DataError
from bayespp.io.grids.cf_layers import cf_layers
from bayespp.io.grids.cf_mesh import mesh_in
from bayespp.io.grids.field import fields_of
from bayespp.io.grids.grib import grib_layers, is_grib
from bayespp.io.grids.grid import Grid
from bayespp.io.grids.layer import Layer, Stamped
from bayespp.io.netcdf import is_dataset_file, open_lazily
from bayespp.io.options import Reading
from bayespp.io.sources import Part
from bayespp.runtime import progress
from bayespp.table.units import same_unit, warn_of_relabelling


class Opened(NamedTuple):
    grid: Grid | None
    others: list[Part]  # those that are no grids
    reading: Reading


def open_grids(parts: Sequence[Part], reading: Reading) -> Opened:
    """Files may each hold some of the runs, leads, members, variables and levels."""
    layers: list[Layer] = []
    others = []
    with progress(len(parts), "Opening files") as advance:
        for part in parts:
            try:
                found = _layers_in(part, reading)
            except DataError as error:
                is_file = isinstance(part.source, Path)
                raise DataError(f"{part.source}: {error}" if is_file else str(error)) from error
            if found is None:
                others.append(part)
            else:
                layers += (_as_told(layer, part, reading) for layer in found)
            advance(1)
    if len(others) == len(parts):
        return Opened(None, others, reading)
    if not layers:
        raise DataError("The grid holds no field of numbers. Check how it was selected.")
    grid = Grid(fields_of(layers), reading)
    grid = grid.matching(reading.variables) if reading.variables else grid
    return Opened(grid, others, reading)


def _layers_in(part: Part, reading: Reading) -> list[Layer] | None:
    source = part.source
    if hasattr(source, "to_dataset") and getattr(source, "name", None):  # a DataArray
        source = source.to_dataset()
    if hasattr(source, "data_vars"):
        mesh = mesh_in(source, reading.roles)
        return None if mesh is None else list(cf_layers(source, mesh, reading.roles, None))
    if not isinstance(source, Path) or not (source.is_file() or source.is_dir()):
        return None
    if not is_dataset_file(source):
        return list(grib_layers(source)) if is_grib(source) else None
    try:
        dataset = open_lazily(source)
    except (OSError, ValueError, IndexError, TypeError):  # reading it as a table says what is wrong
        return None
    with dataset:
        mesh = mesh_in(dataset, reading.roles)
        if mesh is None:
            return None
        return list(cf_layers(dataset, mesh, reading.roles, Stamped.of(source)))


def _as_told(layer: Layer, part: Part, reading: Reading) -> Layer:
    """With the units that the user gave, and the weather model or member of its folder."""
    for pattern, unit in reading.units.items():
        if fnmatch.filter([layer.name, f"{layer.name}_{layer.level}"], pattern):
            if isinstance(part.source, Path) and not same_unit(layer.unit or unit, unit):
                warn_of_relabelling(layer.name, layer.unit, unit)
            layer = replace(layer, unit=unit)
    if "model" in part.columns:
        model = str(part.columns["model"])
        layer = replace(layer, moments=[own._replace(model=model) for own in layer.moments])
    if "member" in part.columns and len(layer.members) == 1:
        layer = replace(layer, members=(str(part.columns["member"]),))
    return layer
