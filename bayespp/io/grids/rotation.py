"""Rotate winds and other vectors from the axes of their grid to east and north.

If the x axis points at the angle α anticlockwise from east, the components u and v along x and y
become

    eastward = u cos α − v sin α,    northward = u sin α + v cos α.

A *source variable*, called `source` in the code, is one variable on one vertical level in one file
or xarray Dataset. Its `reader` makes *loaders*, which are functions without arguments that read its
values. Each entry of its `time_keys` identifies one time at which it has values, by the weather
model, initialization time, lead time and valid time. Its `members` are the labels of its ensemble
members, and a *field* is the array of values for one member and one time. Its `geometry` describes
the positions of its grid points, and a `PointSelection` says which of those points to read.

This module replaces the reader of each component by one that also reads the other component, called
its *partner*, wherever that is stored. The rotation therefore precedes interpolation and ensemble
statistics, and works even if the user selects only one of the two components.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayespp.io.grids.components import warn_not_rotated
from bayespp.io.grids.orientation import GridOrientation
from bayespp.io.grids.source_variable import (
    ArrayLoader,
    FieldReader,
    PointSelection,
    SourceVariable,
)
from bayespp.io.options import ReadOptions
from bayespp.table.columns import warn_about_missing_codes
from bayespp.table.units import convert_units

# The names of two components, such as "u10" and "v10", are usually equal without these parts.
_AXIS_IN_NAME = re.compile(r"east|north|zonal|meridional|[uvxy]", re.IGNORECASE)

# Each of these texts completes the warning of `warn_not_rotated` with a reason and a remedy.
_UNKNOWN_AXES = (
    "the directions of those axes are unknown. Add the projection as a CF grid mapping, or read "
    "the original GRIB file."
)
_ABSENT_PARTNER = (
    "the other component is absent for some or all of its times and members. Read both "
    "components together, on the same grid."
)

# This maps the identity of a time (see `_time_identity`) to the source variables that have it, each
# with the index of that time in its `time_keys`.
SourcesByTime = dict[Hashable, list[tuple[SourceVariable, int]]]


class _Vector(NamedTuple):
    """The properties that the two components of a vector have in common.

    Attributes:
        orientation: the directions of the grid's axes.
        quantity: a label for what the vector measures, such as "wind".
        level: the vertical level, such as "850" for 850 hPa.
        obstacle: the reason why the components cannot be rotated, or "" if they can.
    """

    orientation: GridOrientation
    quantity: str
    level: str
    obstacle: str


def rotate_vectors(sources: Sequence[SourceVariable], options: ReadOptions) -> list[SourceVariable]:
    """Return the source variables, with rotating readers for components along a grid's axes.

    No values are read. If a component cannot be rotated, there is a warning when it is read.
    """
    orientations: list[GridOrientation] = []  # There is one for each distinct grid.
    # This groups the components by their vector and axis, and then by their name.
    groups: dict[tuple[_Vector, str], dict[str, list[SourceVariable]]] = {}
    for source in sources:
        if source.component is None:  # The variable is not a vector component along a grid axis.
            continue
        same_grid = (
            seen for seen in orientations if seen.geometry.has_same_points(source.geometry)
        )
        if (orientation := next(same_grid, None)) is None:
            orientations.append(orientation := GridOrientation(source.geometry))
        # `is_aligned` means that the axes already point east and north. `is_known` means that their
        # directions can be computed from the grid's projection or from its coordinates.
        if not orientation.is_aligned:
            # The axis is "x" or "y". The other two items are described in `_Vector`.
            axis, quantity, obstacle = source.component
            obstacle = obstacle if orientation.is_known else _UNKNOWN_AXES
            vector = _Vector(orientation, quantity, source.level, obstacle)
            groups.setdefault((vector, axis), {}).setdefault(source.name, []).append(source)

    rotated = {}
    for (vector, axis), by_name in groups.items():
        candidates = groups.get((vector, "y" if axis == "x" else "x"), {})
        for name, same_name in by_name.items():
            partner_name = _choose_partner(name, len(by_name), list(candidates))
            partners = _index_by_time(candidates.get(partner_name, []))
            for source in same_name:
                reader = _RotatingReader(source, axis, vector, partners, options)
                rotated[source] = replace(source, reader=reader)
    return [rotated.get(source, source) for source in sources]


def _choose_partner(name: str, n_same_axis: int, candidates: Sequence[str]) -> str:
    """Return the name of the other component of the variable `name`, or "" if there is none.

    The `candidates` are the names of the variables that have the same `_Vector` and the other axis.
    There can be several. For example, a NetCDF file may record the heights of its winds only in the
    names "u10", "v10", "u100" and "v100". `n_same_axis` counts the distinct names, including
    `name`, that have the same `_Vector` and the same axis.

    The partner is the only candidate whose name equals `name` once the matches of `_AXIS_IN_NAME`
    are removed from both. If there is no such candidate, and each axis has only one name, the two
    are partners if their names contain the same numbers.
    """
    stem = _AXIS_IN_NAME.sub("", name)
    matches = [other for other in candidates if _AXIS_IN_NAME.sub("", other) == stem]
    if not matches and n_same_axis == len(candidates) == 1:
        numbers = re.findall(r"\d+", name)
        matches = [other for other in candidates if re.findall(r"\d+", other) == numbers]
    return matches[0] if len(matches) == 1 else ""


def _time_identity(source: SourceVariable, time_index: int) -> Hashable:
    """Return what two partners must have in common at one entry of their `time_keys`.

    This is the entry itself, the period of any statistic over time such as a mean, the detailed
    vertical position such as "0_10cm" (`layer`), whether the members are control or perturbed runs
    (`member_type`), and the metadata that distinguishes variables of the same name, such as a
    chemical constituent (`qualifiers`).
    """
    period = source.periods[time_index] if source.periods else None
    details = source.layer, source.member_type, frozenset(source.qualifiers.items())
    return source.time_keys[time_index], period, details


def _index_by_time(sources: Sequence[SourceVariable]) -> SourcesByTime:
    """Map each result of `_time_identity` to the source variables and time indices that have it."""
    by_time = defaultdict(list)
    for source in sources:
        for time_index in range(len(source.time_keys)):
            by_time[_time_identity(source, time_index)].append((source, time_index))
    return dict(by_time)


class _PartnerFields(NamedTuple):
    """The fields that one source variable supplies as partners of a component.

    Attributes:
        load: the loader of the partner's values, in the shape (members, times, points).
        factor: the factor that converts them to the unit of the component.
        members: for each of the component's members that has a partner here, its index and the
            index of that partner.
        times: for each time that `load` returns, the index of the same time in the component's
            loaded array.
    """

    load: ArrayLoader
    factor: float
    members: list[tuple[int, int]]
    times: list[int]


@dataclass(frozen=True, eq=False)
class _RotatingReader(FieldReader):
    """A reader that gives the eastward component in place of x, and the northward in place of y.

    Attributes:
        source: the component as the file stores it.
        axis: its axis, "x" or "y".
        vector: the properties that it shares with its partners.
        partners: the source variables that hold the other component.
        options: the user's options, which list the numbers that stand for missing values.
    """

    source: SourceVariable
    axis: str
    vector: _Vector
    partners: SourcesByTime
    options: ReadOptions

    @property
    def storage_chunk_shape(self) -> tuple[int, ...] | None:
        """Return the horizontal shape of the chunks in which the component is stored."""
        return self.source.reader.storage_chunk_shape

    def make_loader(self, time_indices: np.ndarray, selection: PointSelection) -> ArrayLoader:
        """Return a function that reads and rotates all members at some times and points."""
        source, orientation = self.source, self.vector.orientation
        load = source.reader.make_loader(time_indices, selection)
        if self.vector.obstacle:
            return partial(_load_with_warning, load, source.name, self.vector.obstacle)
        angles = orientation.angles_at(selection)
        # Both formulas have the form: component × cos α − partner × sin(±α).
        signed_angles = angles if self.axis == "x" else -angles
        partners = self._find_partners(time_indices, selection)
        return partial(_load_rotated, load, source.name, partners, signed_angles, self.options)

    def _find_partners(
        self, time_indices: np.ndarray, selection: PointSelection
    ) -> list[_PartnerFields]:
        """Return the fields of the other component that have the same members and times."""
        source = self.source
        # For each partner, this maps a position in `time_indices` to an index in its `time_keys`.
        index_maps: dict[SourceVariable, dict[int, int]] = defaultdict(dict)
        for position, time_index in enumerate(time_indices):
            for partner, index in self.partners.get(_time_identity(source, time_index), ()):
                index_maps[partner][position] = index
        fields = []
        for partner, index_map in index_maps.items():
            members = [
                (index, partner.members.index(label))
                for index, label in enumerate(source.members)
                if label in partner.members
            ]
            if not members:
                continue
            factor = 1.0
            if source.unit and partner.unit:
                factor = convert_units(np.ones(1), partner.unit, source.unit, partner.name).item()
            load = partner.reader.make_loader(np.array(list(index_map.values())), selection)
            fields.append(_PartnerFields(load, factor, members, list(index_map)))
        return fields


def _load_rotated(
    load: ArrayLoader,
    name: str,
    partners: Sequence[_PartnerFields],
    angles: np.ndarray,
    options: ReadOptions,
) -> np.ndarray:
    """Load a component, and return component × cos(angle) − partner × sin(angle).

    The result has the shape (members, times, points), and there is one angle per point. A value is
    missing if either component is. A field whose partner is absent is returned unchanged, with a
    warning.
    """
    values = _mask_missing_codes(load(), name, options)
    partner_values = np.full(values.shape, np.nan)
    has_partner = np.zeros(values.shape[:2], dtype=bool)
    for partner in partners:
        loaded = _mask_missing_codes(partner.load(), name, options)
        for member, partner_member in partner.members:
            # If several source variables supply this field, the last non-missing value is used.
            new = loaded[partner_member] * partner.factor
            old = partner_values[member, partner.times]
            partner_values[member, partner.times] = np.where(np.isnan(new), old, new)
            has_partner[member, partner.times] = True
    result = values * np.cos(angles) - partner_values * np.sin(angles)
    if not np.isnan(values[~has_partner]).all():
        result[~has_partner] = values[~has_partner]
        warn_not_rotated(name, _ABSENT_PARTNER)
    return result


def _mask_missing_codes(values: np.ndarray, name: str, options: ReadOptions) -> np.ndarray:
    """Replace the numbers that the user has listed as meaning "missing" by NaN.

    There is a warning if another number that often has that meaning, such as -9999, remains. This
    cannot be left to the caller, because such a number is unrecognizable once rotated.
    """
    values = options.mask_missing_codes(values)
    warn_about_missing_codes(values.ravel(), name)
    return values


def _load_with_warning(load: ArrayLoader, name: str, obstacle: str) -> np.ndarray:
    """Load a component unchanged, and warn that it was not rotated."""
    warn_not_rotated(name, obstacle)
    return load()
