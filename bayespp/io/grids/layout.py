"""A forecast on its grid, as a Dataset that follows the CF conventions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.io.grids.grid import Grid, Piece
from bayespp.io.grids.layer import Axis, moment_table
from bayespp.io.grids.mesh import Mesh
from bayespp.io.writers import cf_dataset
from bayespp.io.writers.cf_dataset import LATITUDE, LONGITUDE
from bayespp.table.roles import complete_times
from bayespp.table.times import HOUR

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_ROLES = ("model", "lead_hours", "init_time", "valid_time")  # CF wants a time next to the space


class Products(NamedTuple):
    """What is written beside the mean."""

    quantiles: Sequence[float]
    thresholds: Sequence[float]
    members: Sequence[str]  # the raw ensemble's names for them


class Output(NamedTuple):
    """A variable that is still to be filled."""

    sizes: dict[str, int]
    attributes: dict[str, str]


class Layout(NamedTuple):
    skeleton: "Dataset"  # all but the outputs
    outputs: dict[str, Output]
    positions: np.ndarray  # (moments, their dimensions)
    mesh: Mesh

    @classmethod
    def of(
        cls,
        grid: Grid,
        roles: Mapping[str, Axis],
        products: Products,
        provenance: Mapping[str, str],
    ) -> "Layout":
        """`roles` say how the times are held. They come from `input_axes` or `cf_axes`."""
        import xarray

        mesh = grid.mesh
        times = _Times.of(grid, roles)
        described = _described(mesh)
        is_apart = {mesh.mapping, *(own.attrs.get("bounds") for own in described.values())}
        coordinates = times.coordinates | {n: v for n, v in described.items() if n not in is_apart}
        units = cf_dataset.unit_attributes(provenance.get("units", ""))
        meanings = cf_dataset.meanings(provenance)
        axes = {
            "quantiles": cf_dataset.quantile_axis(products.quantiles),
            "exceedance": cf_dataset.threshold_axis(products.thresholds, units),
            "members": _member_axis(products.members),
        }
        axes = {name: axis for name, axis in axes.items() if axis.size}
        coordinates |= {str(axis.dims[0]): axis for axis in axes.values()}
        if not all(name.isdecimal() for name in products.members):
            names = np.array(products.members, dtype=object)
            coordinates["member_name"] = xarray.Variable("member", names, {"long_name": "member"})
        mapping = {"grid_mapping": mesh.mapping} if mesh.mapping else {}
        levels = {name: dict(axes[name].sizes) if name in axes else {} for name in ("mean", *axes)}
        outputs = {
            name: Output({**own, **times.sizes, **mesh.sizes}, meanings[name] | mapping)
            for name, own in levels.items()
        }
        apart = {name: own for name, own in described.items() if name in is_apart}
        heading = cf_dataset.heading({k: text for k, text in provenance.items() if k != "units"})
        return cls(xarray.Dataset(apart, coordinates, heading), outputs, times.positions, mesh)

    def fill(
        self, arrays: Mapping[str, np.ndarray], piece: Piece, found: Mapping[str, np.ndarray]
    ) -> None:
        """Put a piece's results, of shape (levels, rows), in arrays or the variables of a file."""
        positions = self.positions[piece.moments].tolist()
        for name, values in found.items():
            levels = [] if name == "mean" else [len(values)]
            by_moment = values.reshape(*levels, len(positions), -1, *self.mesh.shape[1:])
            for own, position in zip(
                np.moveaxis(by_moment, len(levels), 0), positions, strict=True
            ):
                arrays[name][(*(slice(None) for _ in levels), *position, piece.band)] = own

    def dataset(self, arrays: Mapping[str, np.ndarray]) -> "Dataset":
        variables = {
            n: (tuple(own.sizes), arrays[n], own.attributes) for n, own in self.outputs.items()
        }
        return self.skeleton.assign(variables)


def input_axes(grid: Grid) -> Mapping[str, Axis]:
    """The names and dimensions of the input's times, if all its files agree on them."""
    found = [own.axes for field in grid.fields for own in field.layers if own.axes]
    return found[0] if found and all(own == found[0] for own in found) else {}


def cf_axes(grid: Grid) -> Mapping[str, Axis]:
    """As `input_axes`, but CF has the last word on their names and order."""
    given = input_axes(grid)
    axes = {role: given[role] for role in _ROLES if role in given}
    if "init_time" in axes and axes["init_time"].name == "time":
        axes["init_time"] = axes["init_time"]._replace(name="init_time")
    return axes


def _described(mesh: Mesh) -> dict[str, "Variable"]:
    """CF wants the latitude and longitude of a projected grid too."""
    import xarray

    if mesh.lon:
        return dict(mesh.variables)
    lon, lat = (own.reshape(mesh.shape) for own in mesh.places(np.arange(len(mesh))))
    dims = tuple(mesh.sizes)
    added = {
        "lat": xarray.Variable(dims, lat, LATITUDE),
        "lon": xarray.Variable(dims, lon, LONGITUDE),
    }
    return {**mesh.variables, **added}


def _member_axis(names: Sequence[str]) -> "Variable":
    is_numbered = all(name.isdecimal() for name in names)
    numbers = np.array(names if is_numbered else range(len(names))).astype(np.int32)
    return cf_dataset.axis("member", numbers, {"standard_name": "realization", "units": "1"})


class _Times(NamedTuple):
    sizes: dict[str, int]
    coordinates: dict[str, "Variable"]
    positions: np.ndarray

    @classmethod
    def of(cls, grid: Grid, given: Mapping[str, Axis]) -> "_Times":
        table = moment_table(grid.moments)
        if table.isna().any(axis=None):
            raise DataError("Only some of the files have a run and a lead. Predict them apart.")
        axes = {role: given.get(role, Axis(role, False)) for role in _ROLES if role in table}
        along = [role for role, axis in given.items() if axis.is_dimension]
        if len(table) > 1 and (not along or table.duplicated(along).any()):
            known = [role for role in axes if role != "valid_time" or "init_time" not in table]
            along = [role for role in known if role in along or table[role].nunique() > 1]
        ticks = [pd.Index(table[role].unique(), name=role).sort_values() for role in along]
        sizes = {axes[role].name: len(own) for role, own in zip(along, ticks, strict=True)}
        positions = np.array([own.get_indexer(table[own.name]) for own in ticks], dtype=int)
        positions = positions.reshape(len(along), len(table)).T
        cells = pd.MultiIndex.from_product(ticks).to_frame(index=False) if along else table
        fixed = {role: table[role][0] for role in axes if table[role].nunique() == 1}
        cells = complete_times(cells.assign(**{r: v for r, v in fixed.items() if r not in along}))
        if lacking := [role for role in axes if role not in cells]:
            cells = cells.merge(table[[*along, *lacking]], how="left", on=along)
        coordinates = {
            axis.name: _coordinate(cells[role], sizes, axis) for role, axis in axes.items()
        }
        return cls(sizes, coordinates, positions)


def _coordinate(cells: pd.Series, sizes: Mapping[str, int], axis: Axis) -> "Variable":
    """Along only those dimensions on which it depends."""
    import xarray

    attributes = {"long_name": "weather model"} if cells.name == "model" else {}
    attributes |= cf_dataset.KEY_ATTRIBUTES.get(str(cells.name), {})
    encoding: dict[str, object] = {"_FillValue": None}
    values = cells.to_numpy()
    if cells.dtype.kind == "M":
        values = cells.dt.tz_convert(None).to_numpy("datetime64[ns]")
        encoding |= cf_dataset.TIME_ENCODING
    elif axis.is_duration:
        values = np.rint(values * HOUR).astype("timedelta64[s]").astype("timedelta64[ns]")
        encoding |= {"units": attributes.pop("units"), "dtype": "float64"}
    variable = xarray.Variable(tuple(sizes), values.reshape(tuple(sizes.values())))
    for dim in sizes:
        if dim != axis.name and (variable == variable.isel({dim: 0})).all():
            variable = variable.isel({dim: 0})
    return xarray.Variable(variable.dims, variable.values, attributes, encoding)
