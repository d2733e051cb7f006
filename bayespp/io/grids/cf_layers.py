"""The layers of a gridded Dataset, NetCDF file or Zarr store."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.io.cf import layouts
from bayespp.io.cf.roles import find_roles
from bayespp.io.cf.stations import dataset_table, open_lazily
from bayespp.io.cf.times import decoded_hours, decoded_times, has_time_units
from bayespp.io.cf.values import decoded_numbers, decoded_texts
from bayespp.io.grids.layer import (
    NO_MEMBER,
    Axis,
    Layer,
    Load,
    Moment,
    Stamped,
    Store,
    Window,
    moments_in,
)
from bayespp.io.grids.mesh import Mesh
from bayespp.io.writers.cf_dataset import is_forecast_dataset, unit_of
from bayespp.io.writers.levels import quantile_name, threshold_name
from bayespp.table.columns import format_label
from bayespp.table.decimals import as_decimal
from bayespp.table.roles import Roles
from bayespp.table.times import HOUR

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_LEVELS = ("level", "lev", "plev", "pressure", "pressure_level", "isobaricInhPa", "height")
_OWN_LEVELS = {"quantiles": quantile_name, "exceedance": threshold_name}
_SUM = re.compile(r"(?i)accum|time: sum|^integral_of_")
_TILE = (32, 256)  # of a file without chunks
_DECODED_AT_ONCE = 2**22

Selection = Mapping[str, int | slice | np.ndarray]


class _Times(NamedTuple):
    moments: list[Moment]
    positions: dict[str, np.ndarray]  # each moment's, along each of their dimensions
    axes: dict[str, Axis]
    starts: list[int] | None  # the lead at which each one's period began


def cf_layers(
    dataset: "Dataset", mesh: Mesh, own_names: Roles | None, file: Stamped | None
) -> Iterator[Layer]:
    """With a `file`, the layers keep nothing of the Dataset, which may be closed."""
    if layouts.reforecast_years(dataset) is not None:
        raise DataError("Gridded reforecasts need the real runs in `time`. Fold `year` into it.")
    roles = find_roles(dataset, own_names)
    roles.pop("station", None)
    member = roles.pop("member", None)
    member_dim = str(dataset[member].dims[0]) if member and dataset[member].ndim else None
    times = _times(dataset, roles)
    for name, variable in dataset.variables.items():
        is_field = set(mesh.sizes) <= set(variable.dims) and name not in mesh.variables
        if not is_field or variable.dtype.kind not in "iufb":
            continue
        positions = {dim: own for dim, own in times.positions.items() if dim in variable.dims}
        is_ensemble = member_dim in variable.dims
        is_static = not (is_ensemble or positions) and (not roles or bool(times.positions))
        has_members = is_ensemble or (member and not member_dim and not is_static)
        attributes = {key: str(own) for key, own in variable.attrs.items()}
        said = (attributes.get(key, "") for key in ("GRIB_stepType", "cell_methods", "long_name"))
        is_sum = any(map(_SUM.search, [*said, attributes.get("standard_name", "")]))
        others = [d for d in variable.dims if d not in (*mesh.sizes, *positions, member_dim)]
        for index in itertools.product(*(range(dataset.sizes[dim]) for dim in others)):
            level = dict(zip(map(str, others), index, strict=True))
            store = _Stored(
                source=file or variable,
                name=str(name),
                mesh_dims=tuple(mesh.sizes),
                member_dim=member_dim,
                positions=positions,
                level=level,
                chunks=variable.encoding.get("preferred_chunks") or {},
            )
            own_name, text = _named(dataset, str(name), level)
            layer = Layer(
                name=own_name,
                unit=unit_of(variable),
                mesh=mesh,
                store=store,
                moments=times.moments,
                members=_members(dataset, str(member)) if has_members else (NO_MEMBER,),
                level=text,
                is_static=is_static,
                starts=times.starts if is_sum else None,
                is_called_sum=is_sum,
                axes=times.axes,
            )
            is_at_surface = attributes.get("GRIB_typeOfLevel") == "surface" or is_static
            yield layer.recognised(attributes.get("standard_name", ""), is_at_surface and not text)


def _times(dataset: "Dataset", roles: Mapping[str, str]) -> _Times:
    import xarray

    if not roles:
        return _Times([Moment()], {}, {}, None)
    variables = {name: dataset[name].variable for name in roles.values()}
    stored = max((own.dims for own in dataset.data_vars.values()), key=len)
    used = {dim for variable in variables.values() for dim in variable.dims}
    dims = [str(dim) for dim in dict.fromkeys([*stored, *dataset.sizes]) if dim in used]
    counts = {f"at_{dim}": (dim, np.arange(dataset.sizes[dim])) for dim in dims}
    table = dataset_table(xarray.Dataset(coords=variables | counts), roles)
    table = table.sort_values(list(counts)) if counts else table
    positions = {dim: table.pop(f"at_{dim}").to_numpy() for dim in dims}
    axes = {}
    for role, name in roles.items():
        own = variables[name]
        is_duration = own.dtype.kind == "m" or "timedelta" in str(own.attrs.get("dtype"))
        axes[role] = Axis(name, name in dims, is_duration)
    axes = dict(sorted(axes.items(), key=lambda item: [*dims, item[1].name].index(item[1].name)))
    moments = moments_in(table)
    return _Times(moments, positions, axes, _starts(dataset, roles, moments, positions))


def _starts(
    dataset: "Dataset",
    roles: Mapping[str, str],
    moments: list[Moment],
    positions: Mapping[str, np.ndarray],
) -> list[int] | None:
    """From the bounds of the lead or of the valid time."""
    for role in "lead_hours", "valid_time":
        if role not in roles or moments[0].lead is None:
            continue
        own = dataset[roles[role]].variable
        if (name := (own.encoding | own.attrs).get("bounds")) in dataset.variables:
            bounds = dataset.variables[name].to_base_variable().copy(deep=False)
            bounds.attrs = own.attrs | bounds.attrs
            is_time = has_time_units(bounds) or bounds.dtype.kind == "M"
            ends = (decoded_times if is_time else decoded_hours)(bounds, name)
            length = np.ptp(ends, axis=-1)[tuple(positions[str(dim)] for dim in own.dims)]
            seconds = length / np.timedelta64(1, "s") if length.dtype.kind == "m" else length * HOUR
            return np.rint([own.lead for own in moments] - seconds).astype(int).tolist()
    return None


def _members(dataset: "Dataset", name: str) -> tuple[str, ...]:
    variable = dataset[name].variable
    values = layouts.percentile_levels(variable) if name == "percentile" else variable.values
    labels = tuple(map(format_label, decoded_texts(np.ravel(values))))
    return labels if len(set(labels)) == len(labels) else tuple(map(str, range(len(labels))))


def _named(dataset: "Dataset", name: str, level: Mapping[str, int]) -> tuple[str, str]:
    """The layer's name, and its level as text."""
    ticks = {dim: dataset[dim].values[at] for dim, at in level.items()}
    ticks.pop("expver", None)  # ERA5's final and preliminary data, which fill each other's gaps
    if name in _OWN_LEVELS and is_forecast_dataset(dataset):
        return _OWN_LEVELS[name](*ticks.values()), ""
    is_listed = dataset[name].attrs.get("coordinates", "").split()
    for own in _LEVELS:
        if (
            own in dataset.variables
            and not dataset[own].ndim
            and own in (*dataset.coords, *is_listed)
        ):
            ticks[own] = dataset[own].values[()]
    texts = (
        format_label(as_decimal(float(tick)) if isinstance(tick, np.floating) else tick)
        + "m" * (dim == "height")
        for dim, tick in ticks.items()
    )
    return name, "_".join(texts)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Stored(Store):
    source: "Stamped | Variable"
    name: str
    mesh_dims: tuple[str, ...]
    member_dim: str | None
    positions: Mapping[str, np.ndarray]
    level: Mapping[str, int]
    chunks: Mapping[str, int]

    @property
    def tile(self) -> tuple[int, ...]:
        usual = _TILE[-len(self.mesh_dims) :]
        return tuple(map(self.chunks.get, self.mesh_dims, usual))

    def loader(self, moments: np.ndarray, window: Window) -> Load:
        selection: dict = {**self.level, **dict(zip(self.mesh_dims, window.box, strict=True))}
        order = np.zeros(len(moments), dtype=int)  # of the moments among those selected
        for dim, positions in self.positions.items():
            distinct, own = np.unique(positions[moments], return_inverse=True)
            is_run = distinct[-1] - distinct[0] == len(distinct) - 1
            selection[dim] = slice(distinct[0], distinct[-1] + 1) if is_run else distinct
            order = order * len(distinct) + own
        axes = _Axes(self.member_dim, tuple(self.positions), self.mesh_dims)
        if isinstance(self.source, Stamped):
            return partial(_from_file, self.source, self.name, selection, axes, order, window.picks)
        return partial(_loaded, self.source.isel(selection), self.name, axes, order, window.picks)


class _Axes(NamedTuple):
    member: str | None
    moments: tuple[str, ...]
    mesh: tuple[str, ...]


def _from_file(
    file: Stamped,
    name: str,
    selection: Selection,
    axes: _Axes,
    order: np.ndarray,
    picks: np.ndarray | slice,
) -> np.ndarray:
    try:
        with open_lazily(file.unchanged()) as dataset:
            return _loaded(dataset.variables[name].isel(selection), name, axes, order, picks)
    except (OSError, RuntimeError) as error:
        raise DataError(f"{file.path} is damaged ({error}). Fetch it again.") from error


def _loaded(
    variable: "Variable", name: str, axes: _Axes, order: np.ndarray, picks: np.ndarray | slice
) -> np.ndarray:
    import xarray

    variable = variable.compute(scheduler="synchronous")  # a worker must not wait for its cluster
    members = variable.sizes.get(axes.member, 1)
    values = variable.transpose(..., *axes.moments, *axes.mesh).values
    points = np.prod(values.shape[-len(axes.mesh) :])
    values = values.reshape(members, -1, points)[..., picks]
    if not np.array_equal(order, np.arange(values.shape[1])):
        values = values[:, order]
    flat = values.reshape(-1).view(np.uint8) if values.dtype == bool else values.reshape(-1)
    stored = np.split(flat, range(_DECODED_AT_ONCE, len(flat), _DECODED_AT_ONCE))
    described = (xarray.Variable("cell", own, variable.attrs, variable.encoding) for own in stored)
    decoded = [decoded_numbers(own, name) for own in described]
    if not all(map(np.may_share_memory, stored, decoded)):
        flat = np.concatenate(decoded)
    is_plain = flat.dtype in (np.float32, np.float64)
    return (flat if is_plain else flat.astype(float)).reshape(values.shape)
