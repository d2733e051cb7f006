"""List the variables of a gridded xarray Dataset, and read their values on demand.

This module serves NetCDF files, Zarr stores and Datasets in memory, and interprets them by the
Climate and Forecast (CF) conventions. Each variable is described by one `SourceVariable` per
vertical level, which holds its metadata and a reader for its values.

A *field* is one horizontal map of a variable's values, and a *point* is one grid point of that map.
A `TimeKey` (time key) identifies the field, or the fields of all members of an ensemble. It
consists of the name of the weather model, initialization time, lead time (`lead`, in seconds) and
valid time.

A *role* is bayespp's own name for what a coordinate means, whatever the file calls it: "station",
"model" (the weather model), "init_time" (the start of its run), "lead_hours", "valid_time" or
"member" (of an ensemble).
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.io.cf import layouts
from bayespp.io.cf.meanings import read_flag_meanings
from bayespp.io.cf.roles import find_roles
from bayespp.io.cf.stations import dataset_to_table, open_lazily
from bayespp.io.cf.times import decode_lead_hours, decode_times, has_time_units
from bayespp.io.cf.values import decode_numbers, decode_strings
from bayespp.io.grids.cf_identity import (
    grib_keys,
    holds_linear_values,
    is_unmarked_total,
    read_step_type,
)
from bayespp.io.grids.components import dataset_component
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.grids.grib_identity import (
    ensemble_statistic,
    may_be_deterministic,
    unit_of_statistic,
)
from bayespp.io.grids.periods import Period, time_in_run
from bayespp.io.grids.source_variable import (
    INSTANT,
    NO_MEMBER,
    ArrayLoader,
    FieldReader,
    PointSelection,
    SourceVariable,
    TrackedFile,
    recognize_special_variable,
)
from bayespp.io.grids.time_keys import TimeCoordinate, TimeKey, time_keys_from_table
from bayespp.io.writers.cf_dataset import class_column_of, is_forecast_dataset, variable_unit
from bayespp.io.writers.column_names import quantile_column_name, threshold_column_name
from bayespp.table.labels import format_label
from bayespp.table.normalize import restore_decimal
from bayespp.table.roles import Roles

if TYPE_CHECKING:
    from xarray import Dataset, Variable

# A scalar coordinate with one of these names gives the vertical level of a variable.
_LEVEL_NAMES = ("level", "lev", "plev", "pressure", "pressure_level", "isobaricInhPa", "height")
# When a forecast that bayespp wrote is read back, these functions name the column of each quantile
# level or exceedance threshold, as in "q0.9" or "p_gt_5". The keys are the names of the variables.
_FORECAST_COLUMN_NAMERS = {"quantiles": quantile_column_name, "exceedance": threshold_column_name}
# A variable with one of these attributes holds numbers that stand for categories (CF section 3.5).
_FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")
# A chunk is a rectangular part of an array that the file stores, and compresses, as one unit. This
# horizontal shape of chunks is assumed for a variable that is not stored in chunks.
_DEFAULT_CHUNK_SHAPE = (32, 256)
_DECODING_BATCH_SIZE = 2**22  # This many values are decoded at a time, to limit memory use.

Indexers = Mapping[str, int | slice | np.ndarray]  # The argument of xarray's `isel`.


class _DatasetTimes(NamedTuple):
    """The time keys of a Dataset, and their positions along its dimensions.

    Attributes:
        keys: one time key for each combination of indices along the time dimensions. The
            dimension of the weather model counts as a time dimension.
        indices: for each time dimension, the index of every key along that dimension.
        coordinates: for each role of a time or of the weather model, the name of its coordinate,
            whether that is a dimension, and whether it holds timedeltas.
        periods: for each key, the start and end of the period that a sum, mean, minimum or maximum
            over time covers. It is None if the time coordinates have no CF `bounds` attribute.
    """

    keys: list[TimeKey]
    indices: dict[str, np.ndarray]
    coordinates: dict[str, TimeCoordinate]
    periods: list[Period] | None


def dataset_source_variables(
    dataset: "Dataset", geometry: GridGeometry, user_roles: Roles | None, file: TrackedFile | None
) -> Iterator[SourceVariable]:
    """Yield a `SourceVariable` for each numeric gridded variable and each vertical level.

    Any dimension that is not horizontal, a time or the ensemble member is treated as a vertical
    level. Boolean variables count as numeric. It is an error if the Dataset holds reforecasts (runs
    for past years) along a separate `year` dimension.

    Args:
        dataset: the Dataset.
        geometry: its horizontal dimensions and coordinates.
        user_roles: the user's names for the roles, as in `{"valid_time": "date"}`.
        file: the file from which the Dataset was opened, if any. The values are then read by
            reopening that file, so the caller may close the Dataset. A `TrackedFile` is a path
            whose method `verified_path` raises an error if the file has changed in the meantime.
    """
    # `reforecast_years` returns the `year` coordinate of such reforecasts, or None.
    if layouts.reforecast_years(dataset) is not None:
        raise DataError(
            "This grid holds reforecasts with a separate `year` dimension, which cannot be read. "
            "Merge `year` into `time`, so that `time` holds the actual initialization times."
        )
    roles = find_roles(dataset, user_roles)  # This maps each role to the name of its variable.
    roles.pop("station", None)
    member_name = roles.pop("member", None)
    member_dim = None
    if member_name and dataset[member_name].ndim:
        member_dim = str(dataset[member_name].dims[0])
    # A file that holds a single member gives its number as a scalar coordinate.
    has_scalar_member = bool(member_name) and not member_dim
    times = _read_times(dataset, roles)
    # If all times are scalars, a variable without a time dimension still belongs to that time.
    has_scalar_times = bool(roles) and not times.indices
    time_names = {*roles.values(), *times.indices}
    member_names = [name for name in (member_name, member_dim) if name]

    for name, variable in dataset.variables.items():
        is_gridded = set(geometry.sizes) <= set(variable.dims) and name not in geometry.variables
        if not is_gridded or variable.dtype.kind not in "iufb":
            continue
        time_indices = {dim: index for dim, index in times.indices.items() if dim in variable.dims}
        is_ensemble = member_dim in variable.dims
        # A static variable, such as the terrain height, has values that apply at all times.
        is_static = not (is_ensemble or time_indices or has_scalar_times)
        members: tuple[str, ...] = (NO_MEMBER,)  # This label means that there is no ensemble.
        if is_ensemble or (has_scalar_member and not is_static):
            members = _member_labels(dataset, str(member_name))
        attributes = {key: str(value) for key, value in variable.attrs.items()}
        # This is the GRIB metadata, which is empty unless cfgrib made the Dataset from a GRIB file.
        grib = grib_keys(dataset.attrs, variable.attrs)
        statistic = ensemble_statistic(grib)  # This is a label such as "sd", or "" for none.
        # "Step type" is the GRIB term for the statistic over time, such as a sum or a maximum. It
        # is `INSTANT` for a value at one moment, and "" if the attributes do not determine it.
        step_type = read_step_type(str(name), attributes, grib, time_names)
        periods = None if step_type == INSTANT else times.periods
        # GRIB 1 labels some sums since the start of the run as instantaneous. `is_unmarked_total`
        # recognizes them, and `time_in_run` returns the lead time in seconds.
        if not periods and is_unmarked_total(grib) and times.keys[0].lead is not None:
            periods = [Period(0, time_in_run(key)) for key in times.keys]
        may_be_at_surface = attributes.get("GRIB_typeOfLevel") == "surface" or is_static

        non_level_dims = (*geometry.sizes, *time_indices, member_dim)
        level_dims = [dim for dim in variable.dims if dim not in non_level_dims]
        descriptive_names = [str(label) for label in (name, *level_dims, *member_names)]
        # This is true for single forecasts and their mean, but not for percentiles, spreads or
        # probabilities, whose sums over different periods cannot be subtracted from one another.
        is_linear = holds_linear_values(descriptive_names, attributes, grib, member_names)
        for indices in itertools.product(*(range(dataset.sizes[dim]) for dim in level_dims)):
            level_indices = dict(zip(map(str, level_dims), indices, strict=True))
            reader = _DatasetFieldReader(
                file_or_variable=file or variable,
                name=str(name),
                dims=_DimensionNames(member_dim, tuple(time_indices), tuple(geometry.sizes)),
                time_indices=time_indices,
                level_indices=level_indices,
                chunk_sizes=variable.encoding.get("preferred_chunks") or {},
            )
            source_name, level = _name_and_level(dataset, str(name), level_indices)
            source = SourceVariable(
                name=source_name,
                unit=unit_of_statistic(statistic, variable_unit(variable)),
                geometry=geometry,
                reader=reader,
                time_keys=times.keys,
                members=members,
                level=level,
                layer=_layer_label(dataset, str(name), level_indices),
                step_type=step_type,
                periods=periods if step_type else None,
                # Qualifiers are metadata that distinguish variables of the same name.
                qualifiers={"ensemble_statistic": statistic} if statistic else {},
                long_name=attributes.get("long_name", attributes.get("standard_name", "")),
                is_linear=is_linear,
                is_static=is_static,
                is_categorical=(
                    variable.dtype == bool or any(key in attributes for key in _FLAG_ATTRIBUTES)
                ),
                # This maps each number that stands for a category to its meaning, or is None.
                flags=read_flag_meanings(attributes),
                # This is a GRIB code such as "fc" (forecast) or "pf" (perturbed forecast).
                data_type=str(grib.get("dataType", "unknown")) if "stepType" in grib else "",
                # The member number 0 is used both for a control member and for a deterministic run.
                may_be_deterministic=members == ("0",) and may_be_deterministic(grib),
                # This is None unless the variable is a vector's component along a grid axis.
                component=dataset_component(dataset, str(name)),
                time_coordinates=times.coordinates,
            )
            # This renames the weather model's terrain height to `grid_elevation`, and marks it and
            # any land mask as static. It also marks compass directions and categorical variables
            # as such. A geopotential counts as the terrain only if it is at the surface.
            yield recognize_special_variable(
                source,
                standard_name=attributes.get("standard_name", ""),
                is_at_surface=may_be_at_surface and not level,
            )


def _read_times(dataset: "Dataset", roles: Mapping[str, str]) -> _DatasetTimes:
    """Decode the time keys of a Dataset, in the order in which its data is stored.

    `roles` maps each role of a time or of the weather model to the name of its variable. A Dataset
    that has none gets a single time key, whose attributes are all None.
    """
    import xarray

    if not roles:
        return _DatasetTimes(keys=[TimeKey()], indices={}, coordinates={}, periods=None)
    variables = {name: dataset[name].variable for name in roles.values()}
    used_dims = {dim for variable in variables.values() for dim in variable.dims}
    stored_dims = max((variable.dims for variable in dataset.data_vars.values()), key=len)
    dims = [str(dim) for dim in dict.fromkeys([*stored_dims, *dataset.sizes]) if dim in used_dims]

    # `dataset_to_table` decodes the times into a DataFrame with one column per role, and one row
    # per combination of indices along `dims`. An extra coordinate for each dimension records the
    # index from which each row came.
    index_coordinates = {f"at_{dim}": (dim, np.arange(dataset.sizes[dim])) for dim in dims}
    table = dataset_to_table(xarray.Dataset(coords=variables | index_coordinates), roles)
    if index_coordinates:
        table = table.sort_values(list(index_coordinates))
    indices = {dim: table.pop(f"at_{dim}").to_numpy() for dim in dims}

    def dimension_position(role: str) -> int:
        """Order the roles like their dimensions, with those that are not dimensions last."""
        return dims.index(roles[role]) if roles[role] in dims else len(dims)

    coordinates = {}
    for role in sorted(roles, key=dimension_position):
        name = roles[role]
        variable = variables[name]
        is_timedelta = variable.dtype.kind == "m" or "timedelta" in str(variable.attrs.get("dtype"))
        coordinates[role] = TimeCoordinate(
            name, is_dimension=name in dims, is_timedelta=is_timedelta
        )
    keys = time_keys_from_table(table)
    return _DatasetTimes(keys, indices, coordinates, _read_periods(dataset, roles, keys, indices))


def _read_periods(
    dataset: "Dataset",
    roles: Mapping[str, str],
    time_keys: list[TimeKey],
    time_indices: Mapping[str, np.ndarray],
) -> list[Period] | None:
    """Return the period of each time key, or None if the times have no CF bounds.

    The periods come from the bounds of the lead time, or else of the valid time. The time itself
    may lie anywhere in its period. The ends of a `Period` are in seconds since the start of the run
    or, if there is no lead time, since 1970. `time_in_run` gives a key's time in the same way.
    """
    for role in "lead_hours", "valid_time":
        if role not in roles:
            continue
        coordinate = dataset[roles[role]].variable
        bounds_name = (coordinate.encoding | coordinate.attrs).get("bounds")
        if bounds_name not in dataset.variables:
            continue
        bounds = dataset.variables[bounds_name].to_base_variable().copy(deep=False)
        # Bounds inherit the unit and the calendar, which xarray may have moved to the encoding.
        if bounds.dtype.kind in "iuf":
            bounds.attrs = coordinate.encoding | coordinate.attrs | bounds.attrs
        ends = np.sort(_decode_minutes(bounds, bounds_name))  # The last axis has the two ends.
        offsets = ends - _decode_minutes(coordinate, roles[role])[..., None]
        index_of_each_key = tuple(time_indices[str(dim)] for dim in coordinate.dims)
        seconds = 60 * np.rint(offsets[index_of_each_key])  # Rounding removes the noise of floats.
        if np.isfinite(seconds).all():
            times = np.array([time_in_run(key) for key in time_keys])
            return [Period(*row) for row in (times[:, None] + seconds).astype(int).tolist()]
    return None


def _decode_minutes(variable: "Variable", name: str) -> np.ndarray:
    """Return lead times in minutes, or dates in minutes since 1970. Text gives NaN."""
    holds_dates = has_time_units(variable) or variable.dtype.kind in "MO"
    values = np.asarray((decode_times if holds_dates else decode_lead_hours)(variable, name))
    if values.dtype.kind == "M":
        values = values - np.datetime64(0, "s")
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "m"))
    return np.asarray(values * 60) if values.dtype.kind in "iuf" else np.full(values.shape, np.nan)


def _member_labels(dataset: "Dataset", name: str) -> tuple[str, ...]:
    """Return the labels in the member coordinate `name`, or "0", "1", ... if any is repeated.

    A `percentile` coordinate can take the place of the members. The labels are then its values as
    probabilities, such as "0.9" for the 90th percentile.
    """
    variable = dataset[name].variable
    values = layouts.percentile_levels(variable) if name == "percentile" else variable.values
    labels = tuple(map(format_label, decode_strings(np.ravel(values))))
    return labels if len(set(labels)) == len(labels) else tuple(map(str, range(len(labels))))


def _name_and_level(
    dataset: "Dataset", name: str, level_indices: Mapping[str, int]
) -> tuple[str, str]:
    """Return the name for a `SourceVariable`, and its vertical level, such as "850" or "2m".

    The level joins the coordinate values at `level_indices` and any scalar vertical coordinates. In
    a forecast that bayespp wrote (`is_forecast_dataset`), the extra dimension is not vertical. It
    runs over the probabilities of quantiles, over thresholds, or over classes (the categories of
    the forecast variable). Its value then gives the name, as in "q0.9" for a quantile or
    "p_eq_snow" for the probability of the class "snow", and the level is empty.
    """
    levels = {dim: dataset[dim].values[index] for dim, index in level_indices.items()}
    # In the ERA5 reanalysis, `expver` separates final from preliminary data. Each is NaN where
    # the other has values, so they get the same vertical level and are later merged.
    levels.pop("expver", None)
    if name in _FORECAST_COLUMN_NAMERS and is_forecast_dataset(dataset):
        return _FORECAST_COLUMN_NAMERS[name](*levels.values()), ""
    if name == "probability" and "class" in levels and is_forecast_dataset(dataset):
        return class_column_of(dataset, levels["class"]), ""

    coordinate_names = (*dataset.coords, *dataset[name].attrs.get("coordinates", "").split())
    for level_name in _LEVEL_NAMES:
        is_scalar = level_name in dataset.variables and not dataset[level_name].ndim
        if is_scalar and level_name in coordinate_names:
            levels[level_name] = dataset[level_name].values[()]
    labels = [
        _format_level(value) + ("m" if level_name == "height" else "")
        for level_name, value in levels.items()
    ]
    return name, "_".join(labels)


def _layer_label(dataset: "Dataset", name: str, level_indices: Mapping[str, int]) -> str:
    """Label a variable's vertical position, with both ends of any layer, as in "0_0.1".

    The label joins the values of the dimensions in `level_indices`, and of the scalar coordinates
    that are vertical or give the threshold of a probability.
    """
    variable = dataset.variables[name]
    listed = (variable.encoding | variable.attrs).get("coordinates")
    indices: dict[str, int | tuple[()]] = dict(level_indices)
    indices.pop("expver", None)  # This dimension of ERA5 is not vertical; see `_name_and_level`.
    for candidate in listed.split() if listed else map(str, dataset.coords):
        scalar = dataset.variables.get(candidate)
        if scalar is None or scalar.ndim:
            continue
        is_vertical = "positive" in scalar.attrs or scalar.attrs.get("axis") == "Z"
        if is_vertical or candidate in (*_LEVEL_NAMES, "threshold"):
            indices[candidate] = ()
    labels = []
    for level_name, index in indices.items():
        coordinate = dataset[level_name]
        bounds_name = (coordinate.encoding | coordinate.attrs).get("bounds")
        values = dataset[bounds_name] if bounds_name in dataset.variables else coordinate
        label = "_".join(map(_format_level, np.ravel(values.values[index])))
        labels.append(f"{label}m" if level_name.startswith("height") else label)
    return "_".join(labels)


def _format_level(value: object) -> str:
    """Return a coordinate value as text, so that 850.0 is "850" and a float32 0.1 is "0.1"."""
    return format_label(restore_decimal(float(value)) if isinstance(value, np.floating) else value)


class _DimensionNames(NamedTuple):
    """The dimensions that become the member, time and point axes of a loaded array.

    Attributes:
        member: the Dataset's member dimension, if it has one. A variable need not use it.
        time: the time dimensions of the variable.
        horizontal: the horizontal dimensions of the grid.
    """

    member: str | None
    time: tuple[str, ...]
    horizontal: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class _DatasetFieldReader(FieldReader):
    """A reader for one vertical level of one variable of a Dataset.

    Attributes:
        file_or_variable: the file to reopen, or the xarray variable itself if there is no file.
        name: the name of the variable in the Dataset.
        dims: the names of its member, time and horizontal dimensions.
        time_indices: for each of its time dimensions, the index of every time key.
        level_indices: the index of this level along each remaining dimension.
        chunk_sizes: the size of the file's chunks along each dimension, if xarray reports it.
    """

    file_or_variable: "TrackedFile | Variable"
    name: str
    dims: _DimensionNames
    time_indices: Mapping[str, np.ndarray]
    level_indices: Mapping[str, int]
    chunk_sizes: Mapping[str, int]

    @property
    def storage_chunk_shape(self) -> tuple[int, ...]:
        """Return the horizontal shape of the file's chunks, or a default if it has none."""
        defaults = _DEFAULT_CHUNK_SHAPE[-len(self.dims.horizontal) :]
        return tuple(map(self.chunk_sizes.get, self.dims.horizontal, defaults))

    def make_loader(self, time_indices: np.ndarray, selection: PointSelection) -> ArrayLoader:
        """Return a loader, which is a function that reads all members at some times and points.

        The loader takes no arguments, and returns an array of shape (members, times, points). Each
        time dimension is indexed separately, so the loader reads every combination of the required
        indices, and then picks the requested times from those combinations.

        Args:
            time_indices: the times to read, as indices into the Dataset's list of time keys.
            selection: the points to read. Its `box` has one slice per horizontal dimension, and its
                `indices` select points from the flattened box.
        """
        box = dict(zip(self.dims.horizontal, selection.box, strict=True))
        indexers: dict = {**self.level_indices, **box}
        time_order = np.zeros(len(time_indices), dtype=int)
        for dim, dim_indices in self.time_indices.items():
            distinct, inverse = np.unique(dim_indices[time_indices], return_inverse=True)
            is_contiguous = distinct[-1] - distinct[0] == len(distinct) - 1
            indexers[dim] = slice(distinct[0], distinct[-1] + 1) if is_contiguous else distinct
            # This builds the row-major index of each requested time among the combinations.
            time_order = time_order * len(distinct) + inverse
        arguments = self.name, self.dims, time_order, selection.indices
        if isinstance(self.file_or_variable, TrackedFile):
            return partial(_load_from_file, self.file_or_variable, indexers, *arguments)
        return partial(_load_variable, self.file_or_variable.isel(indexers), *arguments)


def _load_from_file(
    file: TrackedFile,
    indexers: Indexers,
    name: str,
    dims: _DimensionNames,
    time_order: np.ndarray,
    point_indices: np.ndarray | slice,
) -> np.ndarray:
    """Reopen a file, select `indexers` of the variable `name`, and pass it to `_load_variable`."""
    try:
        with open_lazily(file.verified_path()) as dataset:
            variable = dataset.variables[name].isel(indexers)
            return _load_variable(variable, name, dims, time_order, point_indices)
    except (OSError, RuntimeError) as error:
        raise DataError(
            f"The variable `{name}` cannot be read, because the file {file.path} is damaged "
            f"({error}). Download or copy the file again."
        ) from error


def _load_variable(
    variable: "Variable",
    name: str,
    dims: _DimensionNames,
    time_order: np.ndarray,
    point_indices: np.ndarray | slice,
) -> np.ndarray:
    """Load a selection of a variable as floats of shape (members, times, points).

    Args:
        variable: the selection, which has only member, time and horizontal dimensions.
        name: the name of the variable, for error messages.
        dims: the names of those dimensions.
        time_order: for each requested time, its index in the flattened time dimensions.
        point_indices: the requested points, as indices into the flattened horizontal dimensions.
    """
    # This may run on a Dask worker, which could deadlock if it waited for its own cluster.
    variable = variable.compute(scheduler="synchronous")
    n_members = variable.sizes.get(dims.member, 1)
    values = variable.transpose(..., *dims.time, *dims.horizontal).values
    n_points = np.prod(values.shape[-len(dims.horizontal) :])
    values = values.reshape(n_members, -1, n_points)[..., point_indices]
    if not np.array_equal(time_order, np.arange(values.shape[1])):
        values = values[:, time_order]
    return _decode_values(values, variable, name)


def _decode_values(values: np.ndarray, variable: "Variable", name: str) -> np.ndarray:
    """Apply the scale factor, offset and missing-value attributes of `variable` to its `values`.

    The result is float32 or float64, in the shape of `values`.
    """
    import xarray

    flat = values.reshape(-1)
    if flat.dtype == bool:
        flat = flat.view(np.uint8)
    batches = np.split(flat, range(_DECODING_BATCH_SIZE, len(flat), _DECODING_BATCH_SIZE))
    decoded = [
        decode_numbers(xarray.Variable("cell", batch, variable.attrs, variable.encoding), name)
        for batch in batches
    ]
    # Batches that need no decoding come back as views, and then the array need not be copied.
    if not all(map(np.may_share_memory, batches, decoded)):
        flat = np.concatenate(decoded)
    if flat.dtype not in (np.float32, np.float64):
        flat = flat.astype(float)
    return flat.reshape(values.shape)
