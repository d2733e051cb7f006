"""Arrange a forecast on the grid of its input, as an xarray Dataset, NetCDF file or Zarr store.

The input of the forecast is a `Grid`, which holds gridded output of weather models. A time key is
one combination of weather model, initialization time, lead time and valid time in that input. The
names "model", "init_time", "lead_hours" and "valid_time", which bayespp gives to these four, are
called roles. A `TimeCoordinate` describes the Dataset coordinate that stores one role: its `name`,
whether it `is_dimension`, and whether it `is_timedelta`.

The forecast is computed as a DataFrame with one row for each time key and grid point, one chunk at
a time. A `GridChunk` selects a slice of the time keys (`times`) and a slice along the first
horizontal dimension (`grid_rows`).

The *response* is the variable that is forecast. Its *classes* are its categories, such as rain or
snow, if it has any. If it is a *direction* (a compass direction in degrees), eight sectors of the
compass serve as its classes. The output variable "most_likely" holds a number that stands for the
most likely class, and "probability" holds the probability of each class.

`GridOutputLayout` chooses dimensions and coordinates that follow the Climate and Forecast (CF)
conventions, and copies the results of each chunk into the output arrays. These can be in a file, so
the whole forecast need never be in memory. The module `cf_dataset` supplies the CF attributes and
coordinates that all of bayespp's forecast files share.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.io.grids.chunks import GridChunk
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.grids.grid import Grid
from bayespp.io.grids.time_keys import TimeCoordinate, time_key_table
from bayespp.io.storage.atomic import PathLike
from bayespp.io.writers import cf_dataset
from bayespp.io.writers.cf_dataset import LATITUDE, LONGITUDE
from bayespp.io.writers.dataset_files import atomic_write_netcdf, atomic_write_zarr
from bayespp.io.writers.response_metadata import recorded_response, written_classes
from bayespp.runtime import import_optional
from bayespp.table.roles import complete_times
from bayespp.table.times import HOUR

if TYPE_CHECKING:
    from xarray import Dataset, Variable

# CF recommends that the time dimension directly precedes the spatial dimensions.
_ROLES_IN_CF_ORDER = ("model", "lead_hours", "init_time", "valid_time")

# The destination of each output variable by name. It is a NumPy array, or a variable of an open
# NetCDF file or Zarr store, which supports the same assignment by index.
OutputArrays = Mapping[str, np.ndarray]


class GridOutputRequest(NamedTuple):
    """The quantiles, probabilities and ensemble members to write besides the forecast's mean.

    Attributes:
        quantiles: the quantile levels of the output variable `quantiles`, in increasing order.
        thresholds: the thresholds of the output variable `exceedance`, in increasing order. It
            holds the probability of exceeding each.
        members: the label of each member of the output variable `members`, which is an ensemble
            that represents the forecast distribution.
        ensemble: the name of the input variable on whose ensemble those members are based, or None
            if no members are written. At each point, the output members have the same ranks as the
            input members with the same labels (ensemble copula coupling).
    """

    quantiles: Sequence[float]
    thresholds: Sequence[float]
    members: Sequence[str]
    ensemble: str | None


class GridOutputVariable(NamedTuple):
    """The dimensions (with their sizes) and the attributes of one output variable."""

    sizes: dict[str, int]
    attributes: dict[str, object]


class GridOutputLayout(NamedTuple):
    """The dimensions, coordinates and attributes of a gridded forecast, without its values.

    The dimensions of an output variable are any quantile level, threshold, class or member, then
    the time dimensions, and then the horizontal dimensions.

    Attributes:
        template: a Dataset with the coordinates, cell bounds, grid mapping and global attributes.
        variables: the description of "mean", and of those of "quantiles", "exceedance" and
            "members" that were requested. A forecast of classes or directions has "most_likely"
            and "probability" too, and classes without an order have no "mean".
        time_indices: the index of each time key along each time dimension (the weather model counts
            as one), in the shape (time keys, time dimensions).
        geometry: the horizontal dimensions (`sizes`), and the variables that locate the grid
            points: coordinates, cell bounds and the CF grid mapping, which describes a projection.
    """

    template: "Dataset"
    variables: dict[str, GridOutputVariable]
    time_indices: np.ndarray
    geometry: GridGeometry

    @classmethod
    def from_grid(
        cls,
        grid: Grid,
        time_coordinates: Mapping[str, TimeCoordinate],
        request: GridOutputRequest,
        provenance: Mapping[str, str],
    ) -> "GridOutputLayout":
        """Choose the dimensions, coordinates and attributes for the forecast of a grid.

        Args:
            grid: the input of the forecast.
            time_coordinates: the preferred coordinate for each role, as returned by
                `input_time_coordinates` or `cf_time_coordinates`.
            request: the quantile levels, thresholds and ensemble members to write.
            provenance: texts that describe the forecast, such as the name of the forecast variable
                under the key "response", and its physical unit under "units". Everything but the
                units becomes a global attribute.
        """
        import xarray

        geometry = grid.geometry
        times = _arrange_times(grid, time_coordinates)
        # In CF, the grid mapping and the cell bounds are not listed among the coordinates.
        horizontal = _horizontal_variables(geometry)
        bounds_names = (variable.attrs.get("bounds") for variable in horizontal.values())
        # `mapping_name` is the name of the grid mapping variable, or "" if there is none.
        metadata_names = {geometry.mapping_name, *bounds_names}
        coordinates = dict(times.coordinates)
        metadata: dict[str, Variable] = {}
        for name, variable in horizontal.items():
            (metadata if name in metadata_names else coordinates)[name] = variable

        # This is a dictionary of attributes, such as {"units": "degC"}.
        units = cf_dataset.response_unit_attributes(provenance)
        distribution_axes = {
            "quantiles": cf_dataset.quantile_coordinate(request.quantiles),
            "exceedance": cf_dataset.threshold_coordinate(request.thresholds, units),
            "probability": cf_dataset.class_coordinate(provenance),
            "members": _member_axis(request.members),
        }
        # For each output variable, this has the size of its quantile, threshold, class or member
        # dimension, which comes first. The mean and the most likely class have no such dimension.
        leading_sizes: dict[str, dict[str, int]] = {}
        # The type "categorical" means that the response has classes without an order.
        if recorded_response(provenance).type != "categorical":
            leading_sizes["mean"] = {}
        if written_classes(provenance).classes:  # This is empty if the response has no classes.
            leading_sizes["most_likely"] = {}
        for name, axis in distribution_axes.items():
            if axis.size:
                coordinates[str(axis.dims[0])] = axis
                leading_sizes[name] = dict(axis.sizes)
        if not all(label.isdecimal() for label in request.members):
            labels = np.array(request.members, dtype=object)
            coordinates["member_name"] = xarray.Variable("member", labels, {"long_name": "member"})

        # This maps the name of each output variable to its `long_name` and `units` attributes.
        attributes = cf_dataset.variable_attributes(provenance)
        grid_mapping = {"grid_mapping": geometry.mapping_name} if geometry.mapping_name else {}
        variables = {
            name: GridOutputVariable(
                {**sizes, **times.sizes, **geometry.sizes}, attributes[name] | grid_mapping
            )
            for name, sizes in leading_sizes.items()
        }
        description = {key: text for key, text in provenance.items() if key != "units"}
        template = xarray.Dataset(metadata, coordinates, cf_dataset.global_attributes(description))
        return cls(template, variables, times.indices, geometry)

    def store_chunk(
        self, arrays: OutputArrays, chunk: GridChunk, results: Mapping[str, np.ndarray]
    ) -> None:
        """Copy the results of one chunk into the output arrays, at the chunk's times and points.

        `results` maps the name of each output variable to an array of shape (k, n), or (n,) for
        the mean and the most likely class. Here k is the number of quantile levels, thresholds,
        classes or members, and n is the chunk's number of time keys times its number of points.
        """
        time_indices = self.time_indices[chunk.times].tolist()
        for name, values in results.items():
            leading_shape = values.shape[:-1]
            leading_index = [slice(None)] * len(leading_shape)
            # The new shape is (k, times, rows of the grid, columns of the grid).
            values = values.reshape(*leading_shape, len(time_indices), -1, *self.geometry.shape[1:])
            values_by_time = np.moveaxis(values, len(leading_shape), 0)
            for values_at_time, time_index in zip(values_by_time, time_indices, strict=True):
                arrays[name][(*leading_index, *time_index, chunk.grid_rows)] = values_at_time

    def to_dataset(self, arrays: OutputArrays) -> "Dataset":
        """Combine the filled arrays with the coordinates and attributes into a Dataset."""
        data = {
            name: (tuple(variable.sizes), arrays[name], variable.attributes)
            for name, variable in self.variables.items()
        }
        return self.template.assign(data)


def input_time_coordinates(grid: Grid) -> Mapping[str, TimeCoordinate]:
    """Return the coordinate in which the input Datasets store each role.

    The result is empty if they store the roles differently, or if the input has no time
    coordinates, as in GRIB.
    """
    # `variable.sources` has one entry for each input file or Dataset that contains the variable.
    candidates = [
        source.time_coordinates
        for variable in grid.variables
        for source in variable.sources
        if source.time_coordinates
    ]
    if candidates and all(candidate == candidates[0] for candidate in candidates):
        return candidates[0]
    return {}


def cf_time_coordinates(grid: Grid) -> Mapping[str, TimeCoordinate]:
    """Return the time coordinates of the input, reordered and renamed as CF requires.

    An initialization time that is called "time" becomes "init_time", because in CF "time" stands
    for the valid time.
    """
    from_input = input_time_coordinates(grid)
    coordinates = {role: from_input[role] for role in _ROLES_IN_CF_ORDER if role in from_input}
    if "init_time" in coordinates and coordinates["init_time"].name == "time":
        coordinates["init_time"] = coordinates["init_time"]._replace(name="init_time")
    return coordinates


def _horizontal_variables(geometry: GridGeometry) -> dict[str, "Variable"]:
    """Return the variables that locate the grid, with the latitude and longitude that CF needs."""
    import xarray

    variables = geometry.output_variables()
    if not geometry.lon_name:
        # A projected grid may have no latitude and longitude variables. They are then computed from
        # the projection for every grid point.
        lon, lat = geometry.locations(np.arange(len(geometry)))
        dims = tuple(geometry.sizes)
        variables["lat"] = xarray.Variable(dims, lat.reshape(geometry.shape), LATITUDE)
        variables["lon"] = xarray.Variable(dims, lon.reshape(geometry.shape), LONGITUDE)
    return variables


def _member_axis(labels: Sequence[str]) -> "Variable":
    """Return the member coordinate: the labels if all are whole numbers, or else 0, 1, 2, ..."""
    is_numbered = all(label.isdecimal() for label in labels)
    numbers = np.array(labels if is_numbered else range(len(labels))).astype(np.int32)
    return cf_dataset.dimension_coordinate(
        "member", numbers, {"standard_name": "realization", "units": "1"}
    )


class _OutputTimes(NamedTuple):
    """The time dimensions of the output, among which the weather model is counted.

    Attributes:
        sizes: the size of each time dimension.
        coordinates: one coordinate for each role that the input has, by its name in the output.
        indices: the index of each time key along each dimension, as (time keys, dimensions).
    """

    sizes: dict[str, int]
    coordinates: dict[str, "Variable"]
    indices: np.ndarray


def _arrange_times(grid: Grid, preferred: Mapping[str, TimeCoordinate]) -> _OutputTimes:
    """Arrange the time keys of a grid along sorted dimensions.

    The output covers every combination of the values along the dimensions, even if the input lacks
    some. A role that is not a dimension becomes an auxiliary or scalar coordinate. `preferred`
    describes the coordinates in which the input stores roles. It is an error if only some of the
    time keys have a value for a role.
    """
    table = time_key_table(grid.time_keys)  # It has one row per time key and one column per role.
    if table.isna().any(axis=None):
        # `predict` is the method of a fitted statistical model that computes the forecast.
        raise DataError(
            "The forecast cannot be arranged on one grid, because only some of the input files "
            "give an initialization time, a lead time or a weather model. Call `predict` "
            "separately for the files that do and for those that do not."
        )
    role_coordinates = {
        role: preferred.get(role, TimeCoordinate(role, is_dimension=False))
        for role in _ROLES_IN_CF_ORDER
        if role in table
    }
    dim_roles = _choose_dimension_roles(table, preferred)
    axes = [pd.Index(table[role].unique(), name=role).sort_values() for role in dim_roles]
    sizes = {
        role_coordinates[role].name: len(axis) for role, axis in zip(dim_roles, axes, strict=True)
    }
    indices = np.array([axis.get_indexer(table[axis.name]) for axis in axes], dtype=int)
    indices = indices.reshape(len(dim_roles), len(table)).T

    # Find the values of the roles that are not dimensions, for each combination of values along the
    # dimensions. Each is constant, or is a time that `complete_times` derives from the other two
    # times, or else is looked up among the time keys.
    combinations = pd.MultiIndex.from_product(axes).to_frame(index=False) if dim_roles else table
    constants = {
        role: table[role][0]
        for role in role_coordinates
        if role not in dim_roles and table[role].nunique() == 1
    }
    combinations = complete_times(combinations.assign(**constants))
    if remaining := [role for role in role_coordinates if role not in combinations]:
        combinations = combinations.merge(table[[*dim_roles, *remaining]], how="left", on=dim_roles)
    coordinates = {
        coordinate.name: _time_variable(combinations[role], sizes, coordinate)
        for role, coordinate in role_coordinates.items()
    }
    return _OutputTimes(sizes, coordinates, indices)


def _choose_dimension_roles(
    table: pd.DataFrame, preferred: Mapping[str, TimeCoordinate]
) -> list[str]:
    """Return the roles that become dimensions, given a table with one row per time key.

    These are the roles that are dimensions in `preferred`, if they identify the time keys uniquely
    or there is only one time key. Otherwise every role that varies is added. The valid time is then
    left out if the table has the initialization time, because it follows from that and the lead
    time.
    """
    input_dims = [role for role, coordinate in preferred.items() if coordinate.is_dimension]
    if len(table) <= 1 or (input_dims and not table.duplicated(input_dims).any()):
        return input_dims
    roles = [role for role in _ROLES_IN_CF_ORDER if role in table]
    if "init_time" in table:
        roles = [role for role in roles if role != "valid_time"]
    return [role for role in roles if role in input_dims or table[role].nunique() > 1]


def _time_variable(
    column: pd.Series, sizes: Mapping[str, int], coordinate: TimeCoordinate
) -> "Variable":
    """Return the coordinate of one role.

    It lacks any dimension along which it is constant, except the role's own dimension.

    Args:
        column: the role's value at each combination of the time dimensions, in row-major order.
            The name of the Series is the role.
        sizes: the size of each time dimension.
        coordinate: the name of the coordinate, and whether it is stored as timedeltas.
    """
    import xarray

    attributes = {"long_name": "weather model"} if column.name == "model" else {}
    # `KEY_ATTRIBUTES` gives the CF standard name and any unit for each role other than "model".
    attributes |= cf_dataset.KEY_ATTRIBUTES.get(str(column.name), {})
    encoding: dict[str, object] = {"_FillValue": None}
    values = column.to_numpy()
    if column.dtype.kind == "M":  # The column holds UTC times.
        values = column.dt.tz_convert(None).to_numpy("datetime64[ns]")
        encoding |= cf_dataset.TIME_ENCODING  # They are stored as seconds since 1970.
    elif coordinate.is_timedelta:
        # These are lead times in hours, and `HOUR` converts them to seconds.
        values = np.rint(values * HOUR).astype("timedelta64[s]").astype("timedelta64[ns]")
        encoding |= {"units": attributes.pop("units"), "dtype": "float64"}
    variable = xarray.Variable(tuple(sizes), values.reshape(tuple(sizes.values())))
    for dim in sizes:
        if dim != coordinate.name and (variable == variable.isel({dim: 0})).all():
            variable = variable.isel({dim: 0})
    return xarray.Variable(variable.dims, variable.values, attributes, encoding)


@contextmanager
def create_netcdf_arrays(
    layout: GridOutputLayout, path: PathLike, chunk_height: int
) -> Iterator[OutputArrays]:
    """Create a NetCDF file, and yield its empty single-precision output variables to be filled.

    The file is written under a temporary name, and replaces `path` only if no error occurs.
    `chunk_height` is the size of a `GridChunk` along the first horizontal dimension.
    """
    netcdf = import_optional("netCDF4", purpose="Writing NetCDF")
    with atomic_write_netcdf(path) as temporary:
        layout.template.reset_coords().to_netcdf(temporary, engine="netcdf4")
        with netcdf.Dataset(temporary, "a") as file:
            for name, variable in layout.variables.items():
                chunk_shape = _storage_chunk_shape(layout, variable, chunk_height)
                stored = file.createVariable(
                    name, "f4", tuple(variable.sizes), fill_value=np.nan, chunksizes=chunk_shape
                )
                stored.setncatts(_file_attributes(layout, variable))
                stored.set_var_chunk_cache(size=0)  # The values are written once, and never read.
            yield file.variables


@contextmanager
def create_zarr_arrays(
    layout: GridOutputLayout, path: PathLike, chunk_height: int
) -> Iterator[OutputArrays]:
    """Create a Zarr store, and yield its empty single-precision output arrays to be filled.

    The store has format version 2, which is the most widely supported. It is written under a
    temporary name, and replaces `path` only if no error occurs. `chunk_height` is the size of a
    `GridChunk` along the first horizontal dimension.
    """
    zarr = import_optional("zarr", purpose="Writing Zarr")
    with atomic_write_zarr(path) as temporary:
        layout.template.reset_coords().to_zarr(temporary, zarr_format=2, consolidated=False)
        group = zarr.open_group(temporary, mode="a", zarr_format=2)
        arrays = {}
        for name, variable in layout.variables.items():
            dimensions = {"_ARRAY_DIMENSIONS": list(variable.sizes)}  # xarray reads this attribute.
            attributes = _file_attributes(layout, variable)
            as_json = {key: np.asarray(value).tolist() for key, value in attributes.items()}
            arrays[name] = group.create_array(
                name,
                shape=tuple(variable.sizes.values()),
                chunks=_storage_chunk_shape(layout, variable, chunk_height),
                dtype="f4",
                fill_value=np.nan,
                attributes=as_json | dimensions,
            )
        yield arrays
        zarr.consolidate_metadata(temporary, zarr_format=2)


def _storage_chunk_shape(
    layout: GridOutputLayout, variable: GridOutputVariable, chunk_height: int
) -> tuple[int, ...]:
    """Return a NetCDF or Zarr chunk shape, such that each stored chunk lies in one `GridChunk`."""
    grid_shape = layout.geometry.shape
    return (1,) * (len(variable.sizes) - len(grid_shape)) + (chunk_height, *grid_shape[1:])


def _file_attributes(layout: GridOutputLayout, variable: GridOutputVariable) -> dict[str, object]:
    """Return the attributes of a variable, with CF's list of its auxiliary `coordinates` added."""
    auxiliary = [
        str(name)
        for name, coordinate in layout.template.coords.items()
        if name not in coordinate.dims and set(coordinate.dims) <= set(variable.sizes)
    ]
    attributes = dict(variable.attributes)
    # `flag_values` lists the numbers that stand for classes. CF requires the variable's own dtype.
    if "flag_values" in attributes:
        attributes["flag_values"] = np.asarray(attributes["flag_values"], np.float32)
    if auxiliary:
        attributes["coordinates"] = " ".join(auxiliary)
    return attributes
