"""Index the messages of a GRIB file, and read their values on demand.

Each message holds a field: the values of one parameter at all grid points, for one level, time and
ensemble member. "Parameter" is GRIB's term for a physical quantity, and "level" means a vertical
level. This module groups the messages into source variables, each of which is one parameter on one
level in one file, with all its times and members. The times of a message are recorded as a
`TimeKey`, which holds its initialization time, lead time and valid time in seconds.

The messages are read through the low-level interface of cfgrib, which wraps ecCodes. The xarray
Datasets that cfgrib builds are not used, because they separate the control forecast from the
perturbed members, silently keep only one of two duplicate messages, and lose both the projection
and the start of an accumulation.

A `GridGeometry` holds the shape and coordinates of a grid. A `FieldReader` makes loaders, which are
functions without arguments that read values when they are called. A `TrackedFile` is a path whose
method `verified_path` raises an error if the file has changed since it was scanned.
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
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.grids.grib_geometry import GribMessage, message_geometry
from bayespp.io.grids.source_variable import (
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
from bayespp.table.labels import format_label
from bayespp.table.times import HOUR

# The byte offset of a message in its file. If the message holds several fields, cfgrib gives a
# pair of the byte offset and the index of the field.
MessageOffset = int | tuple[int, int]

_MAX_HEADER_BYTES = 128  # A WMO bulletin header of up to this length may precede the first message.
_UNKNOWN_VALUES = ("unknown", "~")  # ecCodes gives these for a name or unit that its tables lack.
# These values of the key `dataType` mean the ensemble mean, its spread and an event probability.
_STATISTIC_BY_DATA_TYPE = {"em": "mean", "es": "sd", "ep": "probability"}
_STATISTIC_BY_DERIVED_FORECAST = {0: "mean", 1: "mean", 2: "sd", 4: "sd"}  # GRIB 2 code table 4.7.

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
    """Import cfgrib, or raise an error that says what needs it and which package to install."""
    return import_optional("cfgrib", purpose="Reading GRIB", package="'bayespp[grids]'")


class _GribVariableKey(NamedTuple):
    """The properties that all the messages of one source variable have in common.

    Attributes:
        name: the name of the parameter, with a suffix if it is a statistic of an ensemble.
        level: the vertical level as text, such as "850", "2m" or "surface".
        step_type: the statistic over the time step, such as "max". It is "" for instantaneous
            values and for accumulations.
        unit: the unit, or "" if it is unknown.
        grid_hash: the MD5 hash of the section of the message that defines the grid.
        data_type: the ecCodes key `dataType`, such as "fc" (forecast), "an" (analysis), "cf"
            (control forecast) or "pf" (perturbed forecast).
    """

    name: str
    level: str
    step_type: str
    unit: str
    grid_hash: str
    data_type: str


class _GribIndexEntry(NamedTuple):
    """The position of one message in its file, and its place within its source variable.

    Attributes:
        offset: where the message is in the file.
        member: the number of the ensemble member as text, or `NO_MEMBER` ("") if there is none.
        time_key: the initialization time, lead time and valid time.
        accumulation_start: the lead time in seconds at which the accumulation began, or None if
            the field is not an accumulation.
    """

    offset: MessageOffset
    member: str
    time_key: TimeKey
    accumulation_start: int | None


def grib_source_variables(path: Path) -> Iterator[SourceVariable]:
    """Scan the messages of a GRIB file, and yield its source variables.

    No field is decoded. Variables whose grid points have no known locations are skipped with a
    warning. Duplicate messages give additional source variables of the same name.
    """
    file = TrackedFile.from_path(path)
    geometries: dict[str, GridGeometry | None] = {}  # None means a grid without coordinates.
    index: dict[_GribVariableKey, list[_GribIndexEntry]] = {}
    try:
        with _eccodes_lock:
            for offset, message in _import_cfgrib().FileStream(str(path), errors="raise").items():
                key = _variable_key(message)
                if key.grid_hash not in geometries:
                    geometries[key.grid_hash] = message_geometry(message, key.grid_hash)
                index.setdefault(key, []).append(_index_entry(message, offset))
    except BayesppError:  # The errors of bayespp itself already have a clear message.
        raise
    except Exception as error:  # ecCodes raises a different class for each type of damage.
        raise DataError(
            f"The GRIB file is damaged or truncated ({error}). Download or copy it again."
        ) from error

    if skipped := sorted({key.name for key in index if geometries[key.grid_hash] is None}):
        warn(
            f"The GRIB variables {format_list(skipped)} were left out, because they are spectral "
            "fields or lie on an unstructured grid, so the file gives no coordinates for their "
            "values. To use them, convert them to a grid that has coordinates.",
            code="grib_without_coordinates",
            columns=skipped,
        )
    for key, entries in index.items():
        if (geometry := geometries[key.grid_hash]) is not None:
            for distinct_entries in _separate_duplicates(_keep_longest_accumulations(entries)):
                yield _build_source_variable(file, key, geometry, distinct_entries)


def _variable_key(message: GribMessage) -> _GribVariableKey:
    """Return the key that determines to which source variable a message belongs."""
    step_type = str(message.get("stepType"))
    unit = message.get("units", "")
    return _GribVariableKey(
        name="_".join(filter(None, [_parameter_name(message), _ensemble_statistic(message)])),
        level=_level_label(message),
        step_type="" if step_type in ("instant", "accum") else step_type,
        unit="" if unit in _UNKNOWN_VALUES else unit,
        grid_hash=message["md5GridSection"],
        data_type=str(message.get("dataType")),
    )


def _parameter_name(message: GribMessage) -> str:
    """Return the name of a message's parameter, or a name built from its code if it has none."""
    candidates = (message.get(key) for key in ("cfVarName", "shortName"))
    if name := next((name for name in candidates if name not in (None, *_UNKNOWN_VALUES)), None):
        return name
    grib2_keys = ("discipline", "parameterCategory", "parameterNumber")
    grib1_code = message.get("indicatorOfParameter")
    code = grib1_code or "_".join(str(message.get(key)) for key in grib2_keys)
    return f"parameter_{code}"


def _level_label(message: GribMessage) -> str:
    """Return the vertical level as text, such as "850" (hPa), "2m", "surface" or "hybrid137"."""
    level_type = str(message.get("typeOfLevel"))
    value = format_label(message.get("level:float", 0.0))  # This writes 850.0 as "850".
    if level_type == "isobaricInhPa":
        return value
    if level_type == "heightAboveGround":
        return f"{value}m"
    # A value of 0 is a placeholder, except for a layer, such as the top layer of the soil.
    return level_type + value if value != "0" or "Layer" in level_type else level_type


def _ensemble_statistic(message: GribMessage) -> str:
    """Return a suffix such as "sd" if the field is a statistic of an ensemble, and otherwise "".

    GRIB gives such a statistic the parameter code of the variable itself. Without the suffix, the
    spread of the temperature would be mistaken for the temperature.
    """
    if (percentile := message.get("percentileValue:int")) is not None:
        return f"percentile{percentile}"
    if message.get("probabilityType:int") is not None:
        lower, upper = (format_label(message.get(key)) for key in ("lowerLimit", "upperLimit"))
        return f"probability_{lower}_{upper}"
    if (code := message.get("derivedForecast:int")) is not None:
        return _STATISTIC_BY_DERIVED_FORECAST.get(code, f"derived{code}")
    return _STATISTIC_BY_DATA_TYPE.get(str(message.get("dataType")), "")


def _index_entry(message: GribMessage, offset: MessageOffset) -> _GribIndexEntry:
    """Read the member and the times of a message."""
    cfmessage = _import_cfgrib().cfmessage
    init_time = cfmessage.from_grib_date_time(message)
    valid_time = cfmessage.from_grib_date_time(message, "validityDate", "validityTime")
    accumulation_start = None
    if message.get("stepType") == "accum":
        # cfgrib gives the step in hours, and `HOUR` converts it to seconds.
        accumulation_start = round(cfmessage.from_grib_step(message, "startStep:int") * HOUR)
    return _GribIndexEntry(
        offset=offset,
        member=format_label(message.get("number", NO_MEMBER)),
        time_key=TimeKey(init_time=init_time, lead=valid_time - init_time, valid_time=valid_time),
        accumulation_start=accumulation_start,
    )


def _keep_longest_accumulations(entries: list[_GribIndexEntry]) -> list[_GribIndexEntry]:
    """Keep, for each time key, only the messages whose accumulation began earliest.

    NOAA's Global Forecast System (GFS), for example, gives precipitation twice: accumulated since
    the start of the run, and since the last multiple of six hours.
    """
    earliest: dict[TimeKey, int] = {}
    for entry in entries:
        start = entry.accumulation_start or 0
        earliest[entry.time_key] = min(start, earliest.get(entry.time_key, start))
    return [
        entry for entry in entries if (entry.accumulation_start or 0) == earliest[entry.time_key]
    ]


def _separate_duplicates(entries: list[_GribIndexEntry]) -> list[list[_GribIndexEntry]]:
    """Split the entries into lists in which no pair of a member and a time key is repeated.

    The n-th occurrence of a pair goes into the n-th list. Each list becomes a source variable, and
    source variables that overlap are checked for agreement when their values are read.
    """
    lists: list[list[_GribIndexEntry]] = []
    counts: Counter[tuple[str, TimeKey]] = Counter()
    for entry in entries:
        occurrence = counts[entry.member, entry.time_key]
        counts[entry.member, entry.time_key] += 1
        if occurrence == len(lists):
            lists.append([])
        lists[occurrence].append(entry)
    return lists


def _build_source_variable(
    file: TrackedFile,
    key: _GribVariableKey,
    geometry: GridGeometry,
    entries: list[_GribIndexEntry],
) -> SourceVariable:
    """Build a source variable from index entries that contain no duplicates."""
    members = tuple(dict.fromkeys(entry.member for entry in entries))
    starts = {entry.time_key: entry.accumulation_start for entry in entries}
    time_keys = list(starts)
    offsets = {(entry.member, entry.time_key): entry.offset for entry in entries}
    offset_table = [[offsets.get((member, time)) for member in members] for time in time_keys]
    is_accumulated = any(start is not None for start in starts.values())
    # A deterministic forecast or an analysis may have the number 0, as a control forecast does. It
    # gets the empty label `NO_MEMBER`, so that it is not taken for a member of an ensemble.
    is_deterministic = members == ("0",) and key.data_type in ("fc", "an")
    source = SourceVariable(
        name=key.name,
        unit=key.unit,
        geometry=geometry,
        reader=_GribFieldReader(file, geometry.shape, offset_table),
        time_keys=time_keys,
        members=(NO_MEMBER,) if is_deterministic else members,
        level=key.level,
        step_type=key.step_type,
        accumulation_starts=[start or 0 for start in starts.values()] if is_accumulated else None,
    )
    # This renames the weather model's terrain height to `grid_elevation`, marks it and land-sea
    # masks as constant in time, and marks directions as angles. GRIB has no `standard_name`, which
    # is an attribute of NetCDF variables.
    return recognize_special_variable(
        source, standard_name="", is_at_surface=key.level == "surface"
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
        """Return a function that reads all members at some times and points.

        `time_indices` selects rows of `offsets`. `selection` says which grid points to read. Its
        `box` is a rectangle of the grid, with one slice per dimension of a field, and its `indices`
        select points from the flattened box.
        """
        # The loader may be sent to a Dask worker, so it holds only the offsets that it needs.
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
    """Return the values of a message in the given shape, with all rows in the same direction."""
    values = np.reshape(message["values"], shape)
    if len(shape) == 2 and message.get("alternativeRowScanning"):
        values[1::2] = values[1::2, ::-1].copy()
    return values
