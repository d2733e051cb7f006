"""From files and Datasets to one grid."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bayespp.errors import DataError
from bayespp.io.cf.stations import is_dataset_file, open_lazily
from bayespp.io.file_units import told_units, warn_if_relabelled
from bayespp.io.grids.cf_layers import cf_layers
from bayespp.io.grids.cf_mesh import mesh_in
from bayespp.io.grids.field import fields_of
from bayespp.io.grids.grib import grib_layers, is_grib
from bayespp.io.grids.grid import Grid
from bayespp.io.grids.layer import Layer, Stamped
from bayespp.io.options import Reading
from bayespp.io.sources import Part
from bayespp.io.tables.formats import refusing_damage
from bayespp.runtime import progress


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
            with part.named_in_errors():
                found = _layers_in(part, reading)
            if isinstance(found, Part):
                others.append(found)
            else:
                layers += _as_told(found, part, reading)
            advance(1)
    if len(others) == len(parts):
        return Opened(None, others, reading)
    if not layers:
        raise DataError("The grid holds no field of numbers. Check how it was selected.")
    grid = Grid(fields_of(layers), reading)
    grid = grid.matching(reading.variables) if reading.variables else grid
    return Opened(grid, others, reading)


def _layers_in(part: Part, reading: Reading) -> list[Layer] | Part:
    """What is no grid comes back, to be read as a table."""
    source = part.source
    if hasattr(source, "to_dataset") and getattr(source, "name", None):  # a DataArray
        source = source.to_dataset()
    if hasattr(source, "data_vars"):
        mesh = mesh_in(source, reading.roles)
        return part if mesh is None else list(cf_layers(source, mesh, reading.roles, None))
    if not isinstance(source, Path) or not (source.is_file() or source.is_dir()):
        return part
    if not is_dataset_file(source):
        return list(grib_layers(source)) if is_grib(source) else part
    with refusing_damage():
        dataset = open_lazily(source)
    with dataset:
        mesh = mesh_in(dataset, reading.roles)
        if mesh is None:
            with refusing_damage():
                return part._replace(dataset=dataset.load())
        return list(cf_layers(dataset, mesh, reading.roles, Stamped.of(source)))


def _as_told(layers: Sequence[Layer], part: Part, reading: Reading) -> Iterator[Layer]:
    """With the units that the user gave, and the weather model or member of their folder."""
    told = told_units((name for layer in layers for name in layer.names), reading)
    for layer in layers:
        for name, unit in told:
            if name in layer.names:
                warn_if_relabelled(part, layer.name, layer.unit, unit)
                layer = replace(layer, unit=unit)
        yield _with_keys(layer, part)


def _with_keys(layer: Layer, part: Part) -> Layer:
    if "model" in part.columns:
        model = str(part.columns["model"])
        layer = replace(layer, moments=[own._replace(model=model) for own in layer.moments])
    if "member" in part.columns and len(layer.members) == 1:
        layer = replace(layer, members=(str(part.columns["member"]),))
    return layer
