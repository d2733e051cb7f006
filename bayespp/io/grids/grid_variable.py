"""Combine the parts of a gridded variable that are spread over several files.

A source variable, or source for short, is one variable on one vertical level in one file or xarray
Dataset. Each file may hold only some of the ensemble members and some of the time keys, where a
time key consists of the weather model, initialization time, lead time and valid time. This module
groups the source variables into `GridVariable`s, names them, and assembles their values into single
arrays.

A loader is a function without arguments that reads an array of shape (members, time keys, grid
points) when it is called. A static variable, such as the terrain, has one field (an array over the
grid points) that holds for all times. A geometry gives the shape of a grid and the location of its
points. A source variable that is not part of an ensemble has one member, whose label is the empty
string `NO_MEMBER`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.grids.source_variable import NO_MEMBER, ArrayLoader, SourceVariable
from bayespp.io.grids.time_keys import TimeKey
from bayespp.io.sources import warn_of_undeclared_units
from bayespp.table.labels import natural_order
from bayespp.table.units import convert_units

# A loader factory takes a source variable and indices into its time keys, and returns a loader.
# The factory decides which points are read, and whether they are interpolated to stations.
LoaderFactory = Callable[[SourceVariable, np.ndarray], ArrayLoader]

# Two values for the same member, time and point must agree within this relative tolerance.
_DUPLICATE_TOLERANCE = 1e-6


class _SourceContribution(NamedTuple):
    """The values that one source variable contributes to an assembled array.

    Attributes:
        load: the loader of the values.
        member_indices: the indices along the member axis of the assembled array that they fill.
        time_indices: the indices along its time axis that they fill.
        unit: the unit of the values after scaling, or "" if it is unknown.
        scale_factor: the factor by which the loaded values must be multiplied, for example to turn
            a geopotential into a height.
    """

    load: ArrayLoader
    member_indices: np.ndarray
    time_indices: np.ndarray
    unit: str
    scale_factor: float


@dataclass(frozen=True, eq=False)
class GridVariable:
    """A variable on one vertical level, with its members and times from all the input files.

    Attributes:
        name: the name of the variable's column when the gridded data is converted to a DataFrame.
        sources: its parts in the individual files.
        geometry_by_time: the grid geometry of the time-dependent data at each time key. If the
            files are on several grids, this selects the static field that belongs to a time.
    """

    name: str
    sources: Sequence[SourceVariable]
    geometry_by_time: Mapping[TimeKey, GridGeometry]

    @property
    def unit(self) -> str:
        """Return the first unit that any source states, to which all values are converted."""
        return next((source.unit for source in self.sources if source.unit), "")

    @property
    def is_static(self) -> bool:
        """Return whether the variable does not depend on time."""
        return all(source.is_static for source in self.sources)

    @property
    def name_with_level(self) -> str:
        """Return the name with the vertical level, such as "t_850", unless it has been renamed.

        The result is `name` itself if that differs from the name in the file, or there is no level.
        """
        first = self.sources[0]
        if first.level and self.name == first.name:
            return f"{first.name}_{first.level}"
        return self.name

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
        self, time_keys: Sequence[TimeKey | None], n_points: int, loader_factory: LoaderFactory
    ) -> ArrayLoader:
        """Return a loader that assembles the values of all members from all sources.

        Args:
            time_keys: the times to read. The values are NaN for an entry that is None, and for
                any member and time that no source has.
            n_points: the number of points or stations that the factory's loaders return.
            loader_factory: the function that makes the loader of each source.
        """
        # For each source, this maps an index in the result to an index in the source.
        index_maps: dict[SourceVariable, dict[int, int]] = defaultdict(dict)
        for result_index, time_key in enumerate(time_keys):
            if time_key is not None:
                for source, source_index in self._sources_to_read(time_key):
                    index_maps[source][result_index] = source_index
        contributions = []
        for source, index_map in index_maps.items():
            # A static field is read once, and is broadcast over the times.
            source_indices = [0] if source.is_static else list(index_map.values())
            contribution = _SourceContribution(
                load=loader_factory(source, np.array(source_indices)),
                member_indices=np.array([self.members.index(label) for label in source.members]),
                time_indices=np.array(list(index_map)),
                unit=source.unit,
                scale_factor=source.scale_factor,
            )
            contributions.append(contribution)
        shape = len(self.members), len(time_keys), n_points
        return partial(_assemble_values, self.name, self.unit, shape, contributions)

    def _sources_to_read(self, time_key: TimeKey) -> list[tuple[SourceVariable, int]]:
        """Return pairs of a source that supplies a time key and the index at which to read it.

        A static variable is read from a single source. The first choice is one whose file has this
        time key, the second is one on the same grid as the other data of this time, and the last
        resort is the first source.
        """
        sources = self.sources_by_time.get(time_key, [])
        if not self.is_static:
            return sources
        if sources:
            return sources[:1]
        if geometry := self.geometry_by_time.get(time_key):
            for source in self.sources:
                if source.geometry.has_same_points(geometry):
                    return [(source, 0)]
        return [(self.sources[0], 0)]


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
    """Group source variables into grid variables, and give each a unique name.

    A name gets a suffix only where it would otherwise be ambiguous:

    - the level, as in "t_850", if the variable is present on several levels;
    - GRIB's step type, which names a statistic such as the maximum over a forecast interval, as in
      "t_max", if the variable has several step types on one level;
    - "single", as in "t2m_single", for a deterministic forecast beside an ensemble.

    There is a warning if only some of a variable's sources state a unit.
    """
    geometry_by_time = {
        time_key: source.geometry
        for source in sources
        if not source.is_static
        for time_key in source.time_keys
    }
    groups = defaultdict(list)
    for name, same_name in _group_by(sources, lambda source: source.name).items():
        has_several_levels = len({source.level for source in same_name} - {""}) > 1
        by_level = {"": same_name}
        if has_several_levels:
            by_level = _group_by(same_name, lambda source: source.level)
        for level, same_level in by_level.items():
            for source, suffix in zip(same_level, _name_suffixes(same_level), strict=True):
                groups["_".join(filter(None, [name, level, suffix]))].append(source)

    partly_without_unit = [
        name for name, group in groups.items() if len({bool(source.unit) for source in group}) > 1
    ]
    warn_of_undeclared_units(partly_without_unit)  # This does nothing if the list is empty.
    return [
        GridVariable(name, _drop_single_member_label(group), geometry_by_time)
        for name, group in groups.items()
    ]


def _name_suffixes(sources: Sequence[SourceVariable]) -> list[str]:
    """Return for each source of one name and level the suffix that distinguishes it, or ""."""
    has_several_step_types = len({source.step_type for source in sources}) > 1
    labels = {member for source in sources for member in source.members}
    # This matters only if there is a deterministic source. Its empty label and two labelled members
    # then make at least three labels.
    has_ensemble = not sources[0].is_static and len(labels) > 2
    suffixes = []
    for source in sources:
        if has_several_step_types and source.step_type:
            suffixes.append(source.step_type)
        elif has_ensemble and source.members == (NO_MEMBER,):
            suffixes.append("single")
        else:
            suffixes.append("")
    return suffixes


def _drop_single_member_label(sources: list[SourceVariable]) -> list[SourceVariable]:
    """Remove the member labels if the variable is static or has fewer than two labelled members.

    Such a variable is not an ensemble, and all its sources then fill the same single member.
    """
    labels = {member for source in sources for member in source.members}
    if len(labels - {NO_MEMBER}) > 1 and not sources[0].is_static:
        return sources
    return [replace(source, members=(NO_MEMBER,) * len(source.members)) for source in sources]


def _group_by(
    sources: Iterable[SourceVariable], key: Callable[[SourceVariable], str]
) -> dict[str, list[SourceVariable]]:
    """Group the sources by a key, in the order in which the keys first appear."""
    groups = defaultdict(list)
    for source in sources:
        groups[key(source)].append(source)
    return groups
