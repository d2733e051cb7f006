"""One variable of one file, on one level, whose values are read only when they are wanted."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.io.grids.mesh import Mesh
from bayespp.table.roles import complete_times
from bayespp.table.times import HOUR, to_seconds
from bayespp.table.units import convert, is_convertible

CELLS = 2**25  # values that are read at once
ELEVATION = "grid_elevation"
NO_MEMBER = ""

_GRAVITY = 9.80665
_HEIGHTS = ("surface_altitude", "orog", "orography", "hsurf", "hgt_surface", "surface_height")
_OTHER_HEIGHTS = ("elevation", "altitude")  # which may be a finer terrain than the model's
_DIRECTION = re.compile(r"dir($|ection)|^(mwd|mdts|mdww|dd|wd)\d*$")
_MASKS = ("lsm", "land_binary_mask", "land_area_fraction")

Load = Callable[[], np.ndarray]  # gives (members, moments, points), and can go to a worker


class Moment(NamedTuple):
    """What tells a grid's fields apart, in seconds. None is what the file does not say."""

    model: str | None = None
    init_time: int | None = None
    lead: int | None = None
    valid_time: int | None = None


class Window(NamedTuple):
    """Some points of a mesh: all within a box, or some of those."""

    box: tuple[slice, ...]
    picks: np.ndarray | slice = slice(None)


class Axis(NamedTuple):
    """How a Dataset holds a role, so that its forecast can hold it likewise."""

    name: str
    is_dimension: bool
    is_duration: bool = False


class Store(ABC):
    """Where a layer's values are."""

    @property
    @abstractmethod
    def tile(self) -> tuple[int, ...] | None:
        """The shape of a box that costs about as much as any point in it. None for all."""

    @abstractmethod
    def loader(self, moments: np.ndarray, window: Window) -> Load:
        """`moments` are positions among the layer's."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Layer:
    name: str
    unit: str
    mesh: Mesh
    store: Store
    moments: Sequence[Moment]  # for a static layer, those of its file
    members: tuple[str, ...] = (NO_MEMBER,)
    level: str = ""
    variant: str = ""  # such as a maximum over the step
    is_static: bool = False
    starts: Sequence[int] | None = None  # the lead at which each moment's sum began, if known
    is_called_sum: bool = False
    is_direction: bool = False
    factor: float = 1.0
    axes: Mapping[str, Axis] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """Its own, and the one that it has beside other levels."""
        return (self.name, f"{self.name}_{self.level}") if self.level else (self.name,)

    def recognised(self, standard_name: str, is_at_surface: bool) -> "Layer":
        """With the terrain under one name, in metres. It and the coast hold for all times."""
        names = {self.name.lower(), standard_name}
        is_geopotential = "surface_geopotential" in names or (is_at_surface and "z" in names)
        terrain = replace(self, name=ELEVATION, unit="m", level="", is_static=True)
        if is_geopotential and is_convertible(self.unit, "m2 s-2"):
            return replace(terrain, factor=1 / _GRAVITY)
        if names & set(_HEIGHTS) and self.name.lower() not in _OTHER_HEIGHTS:
            is_length = is_convertible(self.unit, "m")
            factor = convert(np.ones(1), self.unit, "m", self.name).item() if is_length else 1.0
            return replace(terrain, factor=factor)
        if self.unit.lower().startswith("deg") and any(map(_DIRECTION.search, names)):
            return replace(self, is_direction=True)
        return replace(self, is_static=True) if names & {*_MASKS, *_OTHER_HEIGHTS} else self


class Stamped(NamedTuple):
    """A file that is read in several goes."""

    path: Path
    stamp: tuple[int, int]

    @classmethod
    def of(cls, path: Path) -> "Stamped":
        status = path.stat()
        return cls(path.absolute(), (status.st_size, status.st_mtime_ns))

    def unchanged(self) -> Path:
        if not self.path.exists():
            raise DataError(
                f"{self.path} is gone. A grid is read as it is needed, so keep it until the "
                "forecast is written, where any workers can see it too."
            )
        if Stamped.of(self.path).stamp != self.stamp:
            raise DataError(f"{self.path} has changed since it was opened. Start again.")
        return self.path


def moments_in(table: pd.DataFrame) -> list[Moment]:
    """From a table of roles."""
    table = complete_times(table)
    seconds = {
        role: to_seconds(table[role]) for role in ("init_time", "valid_time") if role in table
    }
    if "lead_hours" in table:
        seconds["lead"] = table["lead_hours"].to_numpy(float) * HOUR
    if len(seconds) == 3:
        gaps = seconds["valid_time"] - seconds["init_time"] - seconds["lead"]
        if not (np.abs(gaps) <= 60).all():
            raise DataError(
                "The valid time is not always the run plus the lead. Drop the one that is wrong, "
                "and give an analysis with times of its own as `observations`."
            )
    columns = {role: np.rint(own).astype(np.int64).tolist() for role, own in seconds.items()}
    columns |= {"model": table["model"].astype(str).tolist()} if "model" in table else {}
    return list(map(Moment, *(columns.get(role, [None] * len(table)) for role in Moment._fields)))


def moment_table(moments: Sequence[Moment]) -> pd.DataFrame:
    """The roles that any of the moments has."""
    table = pd.DataFrame(moments, columns=Moment._fields).dropna(axis=1, how="all")
    for role in table.columns.intersection(["init_time", "valid_time"]):
        table[role] = pd.to_datetime(table[role], unit="s", utc=True)
    if "lead" in table:
        table["lead_hours"] = table.pop("lead") / HOUR
    return complete_times(table)
