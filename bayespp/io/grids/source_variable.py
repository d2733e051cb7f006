"""The description of a gridded variable that all file formats share.

A *source variable* is one variable on one vertical level, as it is stored in one file or xarray
Dataset. It has a *field* (an array over all grid points) for each ensemble member and time key. A
*time key* (`TimeKey`) consists of the weather model, initialization time, lead time and valid time.

The GRIB and NetCDF readers produce source variables from metadata alone. ecCodes is the library
that decodes GRIB. The values are read later by *loaders*: functions without arguments that can be
sent to a Dask worker and called there.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.io.cf.meanings import is_direction
from bayespp.io.grids.components import GridComponent
from bayespp.io.grids.geometry import GridGeometry
from bayespp.io.grids.periods import Period
from bayespp.io.grids.time_keys import TimeCoordinate, TimeKey
from bayespp.table.flags import FlagMeanings
from bayespp.table.units import convert_units, is_convertible

MAX_VALUES_PER_READ = 2**25  # This limits one read to 256 MiB in double precision.
GRID_ELEVATION = "grid_elevation"  # The name given to the terrain height of the weather model.
NO_MEMBER = ""  # The member label of a variable that is not part of an ensemble.

# These are ecCodes' names for an instantaneous value, and for a sum and a mean over time.
INSTANT, SUM, MEAN = "instant", "accum", "avg"
# These short names of precipitation and radiation denote sums over time by their definition.
ACCUMULATED_NAMES = (
    *("tp", "cp", "lsp", "sf", "apcp", "rainc", "rainnc"),
    *("ssrd", "strd", "ssr", "str"),
)

_STANDARD_GRAVITY = 9.80665  # In m/s². A geopotential divided by this is a height.
# These are names of the terrain height (orography) that the weather model uses.
_MODEL_TERRAIN_NAMES = {
    "surface_altitude",
    "orog",
    "orography",
    "hsurf",
    "hgt_surface",
    "surface_height",
}
# A variable with one of these names may hold a more detailed terrain than the weather model uses.
_OTHER_TERRAIN_NAMES = {"elevation", "altitude"}
_LAND_MASK_NAMES = {"lsm", "land_binary_mask", "land_area_fraction"}
# ecCodes gives most categorical variables a unit such as "(Code table 4.201)". Those that a weather
# centre defines for itself, and CF variables without attributes that list the categories, have no
# unit and can be recognized only by their names.
_CATEGORY_UNIT = re.compile(r"table|categor|integer|boolean")
_CATEGORY_NAME = re.compile(
    r"categor|binary_mask|weather[ _](code|interpretation)|(^|[ _])(type|class|flag)($| of| ?\()"
)
_NO_UNIT = ("", "1", "numeric", "index", "dimensionless", "non-dim")

# A loader returns an array of shape (members, time keys, points).
ArrayLoader = Callable[[], np.ndarray]


class PointSelection(NamedTuple):
    """A selection of grid points, which lie within a rectangular box.

    Attributes:
        box: one slice for each horizontal dimension of the grid.
        indices: the points to keep, as indices into the flattened box. The default keeps all.
    """

    box: tuple[slice, ...]
    indices: np.ndarray | slice = slice(None)


class FieldReader(ABC):
    """The interface for reading the values of a source variable. Each format implements it."""

    @property
    @abstractmethod
    def storage_chunk_shape(self) -> tuple[int, ...] | None:
        """Return the horizontal shape of the chunks in which the file stores a field.

        Reading a whole chunk takes about as long as reading one point of it, so callers group the
        points that they need by chunk. The result is None if a field can only be read as a whole.
        """

    @abstractmethod
    def make_loader(self, time_indices: np.ndarray, selection: PointSelection) -> ArrayLoader:
        """Return a function that reads all members at some times and points.

        Args:
            time_indices: indices into the `time_keys` of the source variable.
            selection: the grid points to read.
        """


@dataclass(frozen=True, eq=False, kw_only=True)
class SourceVariable:
    """One variable on one vertical level in one file or Dataset.

    Attributes:
        name: the name of the variable, without its level.
        unit: the unit of the values after multiplication by `scale_factor`, or "" if unknown.
        geometry: the horizontal dimensions and coordinates of the grid.
        reader: the object that reads the values.
        time_keys: the time keys of the fields. If the variable does not depend on time, these are
            the time keys of its file.
        members: the labels of the ensemble members.
        level: the vertical level as text, such as "850" or "2m", or "" if there is none.
        layer: the vertical position in more detail, such as "0_10cm". It distinguishes source
            variables that have the same `level`.
        step_type: the statistic over time, by ecCodes' name for it, such as "instant", "accum",
            "avg" or "max". It is "" if the file does not record it.
        periods: for each time key, the period that the statistic covers. It is None if the values
            are instantaneous or the file records no periods. A time key may occur with several
            periods.
        qualifiers: further metadata that distinguishes it from variables of the same name, as a
            mapping from a property, such as the chemical constituent, to its value as text.
        long_name: the file's description of the variable in words.
        is_linear: whether the values are those of individual forecasts or their ensemble mean. It
            is false for percentiles, spreads and probabilities, for which the difference between
            the totals over two periods has no meaning.
        is_static: whether the variable rarely or never changes, like the terrain height, so that a
            field is also used at times for which no field is stored.
        is_direction: whether the values are compass directions.
        is_categorical: whether the values are numbers that stand for categories, such as the types
            of precipitation.
        flags: the meaning of each such number, if the file lists them. It is empty if the unit only
            refers to one of GRIB's code tables, and is None for any other variable.
        data_type: the GRIB metadata item `dataType`, such as "fc" (forecast) or "pf" (perturbed
            forecast). It is "" if the data did not come from GRIB.
        member_type: the type of all the ensemble members, such as control or perturbed, as a number
            from GRIB 2 code table 4.6. It is None if the file does not record it.
        may_be_deterministic: whether the only member is "0" and no other metadata indicates an
            ensemble, so that it may be a single forecast instead of an ensemble's control member.
        component: which component of which vector (such as the wind) the variable is, if it is
            measured along the grid's x or y axis instead of toward the east or north.
        scale_factor: a factor by which the values are multiplied after reading, to convert the
            terrain to metres. It is unrelated to the NetCDF attribute of the same name.
        time_coordinates: how the Dataset stores its coordinates for the weather model and the times
            (under which name, and whether as a dimension or as timedeltas), so that a forecast can
            be written with the same ones. The keys are "model", "init_time", "lead_hours" and
            "valid_time". It is empty for GRIB.
    """

    name: str
    unit: str
    geometry: GridGeometry
    reader: FieldReader
    time_keys: Sequence[TimeKey]
    members: tuple[str, ...] = (NO_MEMBER,)
    level: str = ""
    layer: str = ""
    step_type: str = ""
    periods: Sequence[Period] | None = None
    qualifiers: Mapping[str, str] = field(default_factory=dict)
    long_name: str = ""
    is_linear: bool = True
    is_static: bool = False
    is_direction: bool = False
    is_categorical: bool = False
    # The Climate and Forecast (CF) conventions call numbers that stand for categories "flags".
    flags: FlagMeanings | None = None
    data_type: str = ""
    member_type: int | None = None
    may_be_deterministic: bool = False
    component: GridComponent | None = None
    scale_factor: float = 1.0
    time_coordinates: Mapping[str, TimeCoordinate] = field(default_factory=dict)

    @property
    def full_turn(self) -> float | None:
        """The size of a full circle in the variable's unit if it is a direction, or else None."""
        if not self.is_direction:
            return None
        return 2 * np.pi if self.unit.lower().startswith("rad") else 360.0

    @property
    def names(self) -> tuple[str, ...]:
        """Return the names by which a user may refer to the variable, such as "t" and "t_850"."""
        levels = dict.fromkeys(filter(None, [self.level, self.layer]))
        return (self.name, *(f"{self.name}_{level}" for level in levels))


def recognize_special_variable(
    source: SourceVariable, standard_name: str, is_at_surface: bool
) -> SourceVariable:
    """Recognize terrain, land masks, directions and categorical variables, and mark them as such.

    The terrain of the weather model, given as a height or as a surface geopotential, becomes the
    variable `grid_elevation` in metres, with `is_static` set. Land masks, and terrain heights that
    may not be the weather model's own, get `is_static` too, so that they also apply at times for
    which they are not given. Directions and categorical variables are marked because they cannot be
    interpolated like other numbers.

    Args:
        source: the variable as the file describes it.
        standard_name: the variable's CF standard name, or "" if it has none.
        is_at_surface: whether the variable is taken to be at the Earth's surface. A geopotential
            `z` is the terrain only if this is true.
    """
    name = source.name.lower()
    names = {name, standard_name}
    terrain = replace(
        source, name=GRID_ELEVATION, unit="m", level="", layer="", step_type="", is_static=True
    )

    is_surface_geopotential = "surface_geopotential" in names or (is_at_surface and "z" in names)
    if is_surface_geopotential and is_convertible(source.unit, "m2 s-2"):
        return replace(terrain, scale_factor=1 / _STANDARD_GRAVITY)
    if names & _MODEL_TERRAIN_NAMES and name not in _OTHER_TERRAIN_NAMES:
        metres_per_unit = 1.0  # A terrain without a known unit of length is taken to be in metres.
        if is_convertible(source.unit, "m"):
            metres_per_unit = convert_units(
                np.ones(1), source.unit, wanted="m", name=source.name
            ).item()
        return replace(terrain, scale_factor=metres_per_unit)
    descriptions = {*names, source.long_name.lower()}
    return replace(
        source,
        is_static=source.is_static or bool(names & (_LAND_MASK_NAMES | _OTHER_TERRAIN_NAMES)),
        is_direction=is_direction(name, source.unit, standard_name, source.long_name),
        is_categorical=source.is_categorical or _is_categorical(source, descriptions),
        flags={} if source.flags is None and "code table" in source.unit.lower() else source.flags,
    )


def _is_categorical(source: SourceVariable, descriptions: set[str]) -> bool:
    """Return whether a variable is categorical, judging by its unit and its lower-case names."""
    if source.name.endswith(("_mean", "_sd")):  # A statistic of categories is not a category.
        return False
    unit = source.unit.lower()
    has_category_name = unit in _NO_UNIT and any(map(_CATEGORY_NAME.search, descriptions))
    return has_category_name or bool(_CATEGORY_UNIT.search(unit))


class TrackedFile(NamedTuple):
    """A file that is reopened for each read, and must not change in between.

    Attributes:
        path: the absolute path of the file.
        size_and_mtime: its size in bytes and its modification time in nanoseconds, at the time
            when it was first opened.
    """

    path: Path
    size_and_mtime: tuple[int, int]

    @classmethod
    def from_path(cls, path: Path) -> "TrackedFile":
        """Record the current size and modification time of a file."""
        status = path.stat()
        return cls(path.absolute(), (status.st_size, status.st_mtime_ns))

    def verified_path(self) -> Path:
        """Return the path, or raise a DataError if the file has been removed or modified."""
        if not self.path.exists():
            raise DataError(
                f"The file {self.path} cannot be found any more. The values of a grid are read "
                "only when they are needed, so keep the file until the forecast is written, in a "
                "location that any Dask workers can also read."
            )
        if TrackedFile.from_path(self.path).size_and_mtime != self.size_and_mtime:
            raise DataError(
                f"The file {self.path} has changed since it was opened. Read or forecast it "
                "again, and leave it unchanged until the forecast is written."
            )
        return self.path
