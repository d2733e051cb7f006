"""Index the messages of a GRIB file, and read their values on demand.

Each message holds a field: the values of one parameter (a weather variable) at all grid points, for
one vertical level, time and ensemble member. This module groups the messages into source variables.
A source variable (`SourceVariable`) is one parameter at one level in one file, with all its times
and members. The period of a field is the interval over which a statistic such as a sum or a maximum
was taken.

The messages are read through the low-level interface of cfgrib, which wraps ecCodes. The xarray
Datasets that cfgrib builds are not used, because they separate the control forecast from the
perturbed members, silently keep only one of two duplicate messages, and lose both the projection
and the start of an accumulation.

A `GridGeometry` holds the shape and coordinates of a grid. A `TrackedFile` is a path whose method
`verified_path` raises an error if the file has changed since it was scanned.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayespp.errors import BayesppError, DataError, format_list, warn
from bayespp.io.grids.components import GridComponent, grib_component
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.grids.grib_geometry import GribMessage, message_geometry
from bayespp.io.grids.grib_identity import (
    FieldIdentity,
    is_linear_statistic,
    may_be_deterministic,
    read_identity,
)
from bayespp.io.grids.periods import Period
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
from bayespp.io.grids.time_keys import TimeKey
from bayespp.runtime import import_optional
from bayespp.table.labels import format_label, natural_order
from bayespp.table.times import HOUR

# The byte offset of a message in its file. If the message holds several fields, cfgrib gives a
# pair of the byte offset and the index of the field.
MessageOffset = int | tuple[int, int]

_MAX_HEADER_BYTES = 128  # A WMO bulletin header of up to this length may precede the first message.

# The support of ecCodes for messages with several fields is a process-wide setting, which cfgrib
# switches while it reads. Only one thread may therefore read at a time.
_eccodes_lock = threading.Lock()


def is_grib(path: Path) -> bool:
    """Return whether a file starts with a message of GRIB edition 1 or 2."""
    with path.open("rb") as file:
        head = file.read(_MAX_HEADER_BYTES + 8)
    start = head.find(b"GRIB", 0, _MAX_HEADER_BYTES)
    edition = head[start + 7 : start + 8]  # The eighth byte of a message gives its edition.
    return start >= 0 and edition in (b"\x01", b"\x02")


def _import_cfgrib() -> ModuleType:
    """Import cfgrib, or raise an error that names the package to install for reading GRIB."""
    return import_optional("cfgrib", purpose="Reading GRIB", package="'bayespp[grids]'")


class _GribVariableKey(NamedTuple):
    """The properties that all the messages of one source variable have in common.

    Attributes:
        identity: the parameter, its unit and vertical level, its statistic over time (`step_type`,
            such as "accum", or `INSTANT` if there is none), any statistic over the ensemble, such
            as a percentile, and `qualifiers`, which are further GRIB metadata such as a chemical
            species.
        grid_hash: the MD5 hash of the section of the message that defines the grid.
        data_type: the ecCodes key `dataType`, such as "fc" (forecast), "an" (analysis), "cf"
            (control forecast) or "pf" (perturbed forecast).
        member_type: the type of ensemble member, as a number from GRIB 2 code table 4.6, or None if
            the messages have none.
        may_be_deterministic: whether the messages have the member number 0, but no other metadata
            of an ensemble. ECMWF gives that number to deterministic forecasts as well.
        component: which component of a vector, such as the wind, the messages hold, if it is given
            along the grid's axes and not east or north. It is None for any other field.
    """

    identity: FieldIdentity
    grid_hash: str
    data_type: str
    member_type: int | None
    may_be_deterministic: bool
    component: GridComponent | None


class _GribIndexEntry(NamedTuple):
    """The position of one message in its file, with its ensemble member, times and period.

    Attributes:
        offset: where the message is in the file.
        member: the number of the ensemble member as text, or `NO_MEMBER` ("") if there is none.
        time_key: the initialization time, lead time and valid time, in seconds.
        period: the lead times between which a statistic was taken, or None if the field is
            instantaneous.
    """

    offset: MessageOffset
    member: str
    time_key: TimeKey
    period: Period | None


def grib_source_variables(path: Path) -> Iterator[SourceVariable]:
    """Scan the messages of a GRIB file, and yield its source variables.

    Only the metadata is read, and not the values. Variables for whose grid points the file has no
    coordinates are skipped with a warning. Duplicate messages give additional source variables of
    the same name.
    """
    file = TrackedFile.from_path(path)
    geometries: dict[str, GridGeometry | None] = {}  # None means a grid without coordinates.
    index: dict[_GribVariableKey, list[_GribIndexEntry]] = {}
    long_names: dict[FieldIdentity, str] = {}
    try:
        with _eccodes_lock:
            for offset, message in _import_cfgrib().FileStream(str(path), errors="raise").items():
                key = _variable_key(message)
                if key.grid_hash not in geometries:
                    geometries[key.grid_hash] = message_geometry(message, key.grid_hash)
                if key not in index:
                    long_names[key.identity] = str(message.get("name", ""))
                index.setdefault(key, []).append(_index_entry(message, offset, key))
    except BayesppError:  # The errors of bayespp itself already have a clear message.
        raise
    except Exception as error:  # ecCodes raises a different class for each type of damage.
        raise DataError(
            f"The GRIB file is damaged or truncated ({error}). Download or copy it again."
        ) from error

    if skipped := sorted(
        {key.identity.parameter for key in index if geometries[key.grid_hash] is None}
    ):
        warn(
            f"The GRIB variables {format_list(skipped)} were left out, because they are spectral "
            "fields or lie on an unstructured grid, so the file gives no coordinates for their "
            "values. To use them, convert them to a grid that has coordinates.",
            code="grib_without_coordinates",
            columns=skipped,
        )
    for key, entries in index.items():
        if (geometry := geometries[key.grid_hash]) is not None:
            for distinct_entries in _separate_duplicates(entries):
                long_name = long_names[key.identity]
                yield _build_source_variable(file, key, long_name, geometry, distinct_entries)


def _variable_key(message: GribMessage) -> _GribVariableKey:
    """Return the properties that determine to which source variable a message belongs."""
    return _GribVariableKey(
        identity=read_identity(message),
        grid_hash=message["md5GridSection"],
        data_type=str(message.get("dataType")),
        member_type=message.get("typeOfEnsembleForecast:int"),
        may_be_deterministic=message.get("number") == 0 and may_be_deterministic(message),
        component=grib_component(message),
    )


def _index_entry(
    message: GribMessage, offset: MessageOffset, key: _GribVariableKey
) -> _GribIndexEntry:
    """Read the member, the times and the period of a message."""
    cfmessage = _import_cfgrib().cfmessage
    init_time = cfmessage.from_grib_date_time(message)
    valid_time = cfmessage.from_grib_date_time(message, "validityDate", "validityTime")
    lead = valid_time - init_time
    period = None
    if key.identity.step_type != INSTANT:
        start = 0  # A sum that GRIB 1 marks as instantaneous began at the initialization time.
        if message.get("stepType") != INSTANT:
            # This is the lead time at which the period starts, converted from hours to seconds.
            start = round(cfmessage.from_grib_step(message, "startStep:int") * HOUR)
        period = Period(min(start, lead), lead)
    number = message.get("number", 0 if key.data_type == "cf" else NO_MEMBER)
    return _GribIndexEntry(
        offset=offset,
        member=format_label(number),
        time_key=TimeKey(init_time=init_time, lead=lead, valid_time=valid_time),
        period=period,
    )


def _separate_duplicates(entries: list[_GribIndexEntry]) -> list[list[_GribIndexEntry]]:
    """Split the entries into lists in which each combination of member, times and period is unique.

    The n-th occurrence goes into the n-th list. Each list becomes a source variable. When
    duplicate fields are read later, their values are checked for agreement.
    """
    lists: list[list[_GribIndexEntry]] = []
    counts: Counter[tuple[str, TimeKey, Period | None]] = Counter()
    for entry in entries:
        occurrence = counts[entry.member, entry.time_key, entry.period]
        counts[entry.member, entry.time_key, entry.period] += 1
        if occurrence == len(lists):
            lists.append([])
        lists[occurrence].append(entry)
    return lists


def _build_source_variable(
    file: TrackedFile,
    key: _GribVariableKey,
    long_name: str,
    geometry: GridGeometry,
    entries: list[_GribIndexEntry],
) -> SourceVariable:
    """Build a source variable from index entries that contain no duplicates."""
    identity = key.identity
    members = tuple(sorted({entry.member for entry in entries}, key=natural_order))
    times = sorted({(entry.time_key, entry.period) for entry in entries})
    offsets = {(entry.member, entry.time_key, entry.period): entry.offset for entry in entries}
    offset_table = [[offsets.get((member, *time)) for member in members] for time in times]
    source = SourceVariable(
        name="_".join(filter(None, [identity.parameter, identity.ensemble_statistic])),
        unit=identity.unit,
        geometry=geometry,
        reader=_GribFieldReader(file, geometry.shape, offset_table),
        time_keys=[time_key for time_key, _ in times],
        members=members,
        level=identity.level,
        # For a layer, `level` names only its first surface, and `layer` both, as in "0_10cm".
        layer=identity.layer,
        step_type=identity.step_type,
        periods=[period for _, period in times if period] or None,
        qualifiers=dict(identity.qualifiers),
        long_name=long_name,
        # This is true if the difference of two accumulated fields gives the amount in between. That
        # holds for a single forecast or an ensemble mean, but not for a percentile.
        is_linear=is_linear_statistic(identity.ensemble_statistic),
        data_type=key.data_type,
        member_type=key.member_type,
        may_be_deterministic=key.may_be_deterministic,
        component=key.component,
    )
    # This renames the weather model's terrain height to `grid_elevation`. It also sets flags on the
    # result if the field is constant in time, is a compass direction, or is categorical, as the
    # type of precipitation is. GRIB has no `standard_name`, which is an attribute of NetCDF
    # variables.
    return recognize_special_variable(
        source, standard_name="", is_at_surface=identity.level == "surface"
    )


@dataclass(frozen=True)
class _GribFieldReader(FieldReader):
    """A reader that decodes the messages of one source variable.

    Attributes:
        file: the GRIB file.
        shape: the shape of one field.
        offsets: `offsets[time index][member index]` locates a message. It is None if the file has
            no message for that time and member.
    """

    file: TrackedFile
    shape: tuple[int, ...]
    offsets: list[list[MessageOffset | None]]

    @property
    def storage_chunk_shape(self) -> None:
        """Return None, because a field is stored whole, and not in chunks as in NetCDF or Zarr."""
        return None

    def make_loader(self, time_indices: np.ndarray, selection: PointSelection) -> ArrayLoader:
        """Return a function without arguments that reads all members at some times and points.

        `time_indices` selects rows of `offsets`. `selection` holds the grid points to read. Its
        `box` is a rectangle of the grid, with one slice per dimension of a field, and its `indices`
        select points from the flattened box.
        """
        # The function may be sent to a Dask worker, so it holds only the offsets that it needs.
        offsets = [self.offsets[index] for index in time_indices]
        return partial(_GribFieldReader(self.file, self.shape, offsets)._read, selection)

    def _read(self, selection: PointSelection) -> np.ndarray:
        """Decode all the messages, and return an array of shape (members, times, points).

        Absent messages and missing values are NaN.
        """
        cfgrib = _import_cfgrib()

        def select(field: np.ndarray) -> np.ndarray:
            return field[selection.box].reshape(-1)[selection.indices]

        n_points = select(np.broadcast_to(0, self.shape)).size
        values = np.full((len(self.offsets[0]), len(self.offsets), n_points), np.nan)
        with self.file.verified_path().open("rb") as file:
            for time_index, member_offsets in enumerate(self.offsets):
                for member_index, offset in enumerate(member_offsets):
                    if offset is None:
                        continue
                    with _eccodes_lock:
                        field = _decode_field(cfgrib.Message.from_file(file, offset), self.shape)
                    values[member_index, time_index] = select(field)
        values[values == cfgrib.messages.MISSING_VAUE_INDICATOR] = np.nan  # The typo is cfgrib's.
        return values


def _decode_field(message: GribMessage, shape: tuple[int, ...]) -> np.ndarray:
    """Return the values of a message in the given shape, with one scanning direction throughout."""
    values = np.reshape(message["values"], shape)
    # Some messages store every second row of the grid in reverse order.
    if len(shape) == 2 and message.get("alternativeRowScanning"):
        values[1::2] = values[1::2, ::-1].copy()
    return values
