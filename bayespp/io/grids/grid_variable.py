"""Combine the parts of a gridded variable that are spread over several files.

A source variable, or source for short, is one variable on one vertical level in one file or xarray
Dataset. Each file may hold only some of the ensemble members and some of the time keys, where a
time key consists of the name of the weather model, the initialization time, the lead time and the
valid time. This module joins the source variables into `GridVariable`s, and assembles their values
into single arrays. A source's `members` are the labels of its ensemble members, as text.

A loader is a function without arguments that reads an array of shape (members, time keys, grid
points) when it is called. A field is the array of a variable's values at all grid points for one
time key. A variable is static if, like the terrain height, its fields also apply at times for which
the files have none. A geometry gives the shape of a grid and the location of its points. A period
is the interval of time that a sum, mean or maximum covers.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.grids.naming import name_sources
from bayespp.io.grids.periods import Period
from bayespp.io.grids.source_variable import ArrayLoader, SourceVariable
from bayespp.io.grids.time_keys import TimeKey
from bayespp.io.sources import warn_of_undeclared_units
from bayespp.table.labels import natural_order
from bayespp.table.units import convert_units

# A loader factory takes a source variable and indices into its time keys, and returns a loader.
# The factory decides which points are read, and whether they are interpolated to stations.
LoaderFactory = Callable[[SourceVariable, np.ndarray], ArrayLoader]

# The sorted times of some static fields, as the pairs that `_run_order` returns, and a map from
# each time to the field's source and its index in that source's `time_keys`.
_StaticFields = tuple[list[tuple[int, int]], dict[tuple[int, int], tuple[SourceVariable, int]]]

# Two values for the same member, time and point must agree within this relative tolerance.
_DUPLICATE_TOLERANCE = 1e-6


class _SourceContribution(NamedTuple):
    """The values that one source variable contributes to an assembled array.

    Attributes:
        load: the loader of the values.
        member_indices: the indices along the member axis of the assembled array that they fill.
        time_indices: the indices along its time axis that they fill.
        loaded_indices: for each of those, the index along the time axis of the loaded values.
        unit: the physical unit of the values after multiplication by `scale_factor`, or "" if it is
            unknown.
        scale_factor: the factor by which the loaded values must be multiplied, for example to turn
            a geopotential into a height.
    """

    load: ArrayLoader
    member_indices: np.ndarray
    time_indices: np.ndarray
    loaded_indices: np.ndarray
    unit: str
    scale_factor: float


@dataclass(frozen=True, eq=False)
class GridVariable:
    """A variable on one vertical level, with its members and times from all the input files.

    Attributes:
        name: the name of the variable's column when the gridded data is converted to a DataFrame.
        sources: its parts in the individual files.
        geometry_by_time: the geometry, at each time key, of the variables that are not static. If
            the files are on several grids, this selects the static field that belongs to a time.
        aliases: longer names by which a user may select it, such as "t_850" for "t".
        requested_period: the length of period, such as "6h", that a user asked for by a name such
            as "tp_6h", or else "".
    """

    name: str
    sources: Sequence[SourceVariable]
    geometry_by_time: Mapping[TimeKey, GridGeometry]
    aliases: Sequence[str] = ()
    requested_period: str = ""

    @property
    def unit(self) -> str:
        """Return the unit of the first source that has one, to which all values are converted."""
        return next((source.unit for source in self.sources if source.unit), "")

    @property
    def is_static(self) -> bool:
        """Return whether the variable does not depend on time."""
        return all(source.is_static for source in self.sources)

    def rename(self, name: str) -> "GridVariable":
        """Return the variable under another name, and without aliases."""
        return self if name == self.name else replace(self, name=name, aliases=())

    @cached_property
    def members(self) -> list[str]:
        """Return the member labels, in the file's order if there is one source, or else sorted."""
        labels = dict.fromkeys(member for source in self.sources for member in source.members)
        # `natural_order` sorts integer labels by value, so that "2" precedes "10".
        return sorted(labels, key=natural_order) if len(self.sources) > 1 else list(labels)

    @property
    def columns(self) -> list[str]:
        """Return one column name per member, such as "t2m[0]", or just `name` for one member."""
        is_ensemble = len(self.members) > 1
        return [f"{self.name}[{member}]" for member in self.members] if is_ensemble else [self.name]

    @cached_property
    def sources_by_time(self) -> dict[TimeKey, list[tuple[SourceVariable, int]]]:
        """Map each time key to pairs of a source that has it and its index in `time_keys`."""
        sources = defaultdict(list)
        for source in self.sources:
            for index, time_key in enumerate(source.time_keys):
                sources[time_key].append((source, index))
        return dict(sources)

    def make_loader(
        self,
        time_keys: Sequence[TimeKey | None],
        n_points: int,
        loader_factory: LoaderFactory,
        periods: Sequence[Period | None] | None = None,
    ) -> ArrayLoader:
        """Return a loader that assembles the values of all members from all sources.

        Args:
            time_keys: the times to read. The values are NaN for an entry that is None, and for
                any member and time that no source has.
            n_points: the number of points or stations that the factory's loaders return.
            loader_factory: the function that makes the loader of each source.
            periods: for each time key, the period to read, because a source may have fields for
                several periods at one time key. A source's own `periods` give the period of each of
                its fields. If they are None, this argument is ignored for that source.
        """
        # For each source, this maps an index in the result to an index in the source.
        index_maps: dict[SourceVariable, dict[int, int]] = defaultdict(dict)
        for result_index, time_key in enumerate(time_keys):
            if time_key is not None:
                period = periods[result_index] if periods else None
                for source, source_index in self._sources_to_read(time_key, period):
                    index_maps[source][result_index] = source_index
        contributions = []
        for source, index_map in index_maps.items():
            # A static field may apply to many time keys, but is read only once.
            source_indices, loaded_indices = np.unique([*index_map.values()], return_inverse=True)
            contribution = _SourceContribution(
                load=loader_factory(source, source_indices),
                member_indices=np.array([self.members.index(label) for label in source.members]),
                time_indices=np.array(list(index_map)),
                loaded_indices=loaded_indices,
                unit=source.unit,
                scale_factor=source.scale_factor,
            )
            contributions.append(contribution)
        shape = len(self.members), len(time_keys), n_points
        return partial(_assemble_values, self.name, self.unit, shape, contributions)

    def _sources_to_read(
        self, time_key: TimeKey, period: Period | None
    ) -> list[tuple[SourceVariable, int]]:
        """Return each source that has a field for this time and period, with the field's index."""
        sources = self.sources_by_time.get(time_key, [])
        if self.is_static:
            return sources[:1] or self._closest_static_field(time_key)
        return [
            (source, index)
            for source, index in sources
            if period is None or source.periods is None or source.periods[index] == period
        ]

    def _closest_static_field(self, time_key: TimeKey) -> list[tuple[SourceVariable, int]]:
        """Return the source and index of the static field for a time that has none of its own.

        This is the latest field up to that time, where times are ordered first by the
        initialization time of the weather model's run, and then by lead time. A field from the same
        run is preferred, even if its lead time is longer. If there is no earlier field, the next
        one is used. Fields on the grid that `geometry_by_time` gives for that time are preferred.
        Those of other weather models are never used.
        """
        geometry = self.geometry_by_time.get(time_key)
        if (time_key.model, geometry) not in self._static_fields:
            # Each entry holds a field's time key, its source and its index in that source.
            fields = [
                (key, source, index)
                for key, sources in self.sources_by_time.items()
                if key.model == time_key.model or None in (key.model, time_key.model)
                for source, index in sources
            ]
            grids = {source.geometry for source in self.sources}
            same_grids = {grid for grid in grids if geometry and grid.has_same_points(geometry)}
            fields = [field for field in fields if field[1].geometry in same_grids] or fields
            fields = [field for field in fields if field[0].model == time_key.model] or fields
            # Of several fields for one time, the first is kept.
            by_time = {_run_order(key): (source, index) for key, source, index in reversed(fields)}
            self._static_fields[time_key.model, geometry] = sorted(by_time), by_time
        times, by_time = self._static_fields[time_key.model, geometry]
        run, lead = _run_order(time_key)
        position = bisect_right(times, (run, lead))
        # A field for a later lead time of the same run is better than that of an earlier run.
        has_later_field = position < len(times) and times[position][0] == run
        if position and (times[position - 1][0] == run or not has_later_field):
            position -= 1
        return [by_time[times[position]]] if times else []

    @cached_property
    def _static_fields(self) -> dict[tuple[str | None, GridGeometry | None], _StaticFields]:
        """Return a cache of the static fields to choose from, by weather model and geometry."""
        return {}


def _run_order(time_key: TimeKey) -> tuple[int, int]:
    """Return the initialization time and the lead time, for sorting.

    The valid time replaces a missing initialization time, and 0 replaces any other missing value.
    """
    return time_key.init_time or time_key.valid_time or 0, time_key.lead or 0


def _assemble_values(
    name: str, unit: str, shape: tuple[int, ...], contributions: Sequence[_SourceContribution]
) -> np.ndarray:
    """Load each contribution, convert it to `unit`, and merge them into one array.

    The result has the given `shape`, which is (members, times, points), and is NaN wherever no
    contribution has a value. Contributions that overlap must agree, or a DataError is raised.
    """
    result = None
    for contribution in contributions:
        values = contribution.load()
        if not np.array_equal(contribution.loaded_indices, np.arange(values.shape[1])):
            values = values[:, contribution.loaded_indices]
        if contribution.scale_factor != 1:
            values = values * contribution.scale_factor
        if contribution.unit:
            values = convert_units(values, contribution.unit, wanted=unit, name=name)
        fills_result = len(contributions) == 1 and values.shape == shape
        has_members_in_order = (np.diff(contribution.member_indices) > 0).all()
        if fills_result and has_members_in_order:
            return values  # The values are already arranged as the result, so no copy is needed.
        if result is None:
            result = np.full(shape, np.nan, values.dtype)
        result = result.astype(np.result_type(result, values), copy=False)
        for member_index, new in zip(contribution.member_indices, values, strict=True):
            old = result[member_index, contribution.time_indices]
            if (np.abs(old - new) > _DUPLICATE_TOLERANCE * np.abs(new)).any():
                raise DataError(
                    f"The variable `{name}` is given twice for the same time and ensemble member, "
                    "with different values. Read only one of the two. If they come from different "
                    "weather models, put the files of each model in a folder named `model=NAME`."
                )
            result[member_index, contribution.time_indices] = np.where(np.isnan(new), old, new)
    return np.full(shape, np.nan) if result is None else result


def combine_sources(sources: Sequence[SourceVariable]) -> list[GridVariable]:
    """Group source variables into grid variables, each of which has a unique name.

    If all the data came from GRIB, whose messages have no meaningful order, the result is sorted.
    There is a warning if only some of a variable's sources have a unit.
    """
    # A source has a `data_type`, such as "fc" for a forecast, only if it originates from GRIB. It
    # has `time_coordinates` only if it was read from an xarray Dataset.
    is_from_grib = all(source.data_type and not source.time_coordinates for source in sources)
    if is_from_grib:
        sources = sorted(sources, key=_source_order)
    geometry_by_time = {
        time_key: source.geometry
        for source in sources
        if not source.is_static
        for time_key in source.time_keys
    }
    # `name_sources` groups the sources that hold the same variable, and lists each group's names.
    variables = [
        GridVariable(group.names[0], group.sources, geometry_by_time, aliases=group.names[1:])
        for group in name_sources(sources)
    ]
    if is_from_grib:
        variables.sort(key=lambda variable: (variable.is_static, variable.name))
    partly_without_unit = [
        variable.name
        for variable in variables
        if len({bool(source.unit) for source in variable.sources}) > 1
    ]
    warn_of_undeclared_units(partly_without_unit)  # This does nothing if the list is empty.
    return variables


def _source_order(source: SourceVariable) -> tuple:
    """Return a sort key for sources that does not depend on how they are divided among files.

    The first source determines a variable's unit. If several sources have a static field for the
    same time, the first of them is read.
    """
    earliest = (0, 0) if source.is_static else _run_order(source.time_keys[0])
    return earliest, source.unit, source.data_type, source.scale_factor, source.members
