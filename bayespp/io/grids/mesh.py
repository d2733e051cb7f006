"""Where a grid's points lie."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.runtime import optional
from bayespp.table.decimals import as_decimals
from bayespp.table.places import place_names
from bayespp.table.units import convert, is_convertible

if TYPE_CHECKING:
    from pyproj import CRS, Transformer
    from xarray import Variable

_SAME_PLACE = 1.6e-5  # of the Earth's radius: 100 m, since GRIB 1 holds thousandths of a degree


class Places(NamedTuple):
    """In degrees."""

    lon: np.ndarray
    lat: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Places":
        return Places(self.lon[chosen], self.lat[chosen])

    @property
    def vectors(self) -> np.ndarray:
        """On the unit sphere, along a last axis."""
        lon, lat = np.radians(self.lon), np.radians(self.lat)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mesh:
    """Points are numbered in the order in which they are stored.

    The texts name some of the `variables`, and are empty where the grid has no such one.
    """

    sizes: Mapping[str, int]  # of one or two dimensions
    variables: Mapping[str, "Variable"]  # all that a written grid needs to say where it is
    lon: str = ""
    lat: str = ""
    x: str = ""  # the axes of a projection
    y: str = ""
    mapping: str = ""

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        (first,) = place_names(*self.places(np.zeros(1, dtype=int)))
        return f"{' × '.join(map(str, self.shape))} points from {first}"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def is_like(self, other: "Mesh") -> bool:
        """Whether both have the same points in the same order, but for rounding."""
        if self is other:
            return True
        if self.shape != other.shape:
            return False
        return bool(np.linalg.norm(self._probed - other._probed, axis=-1).max() <= self._tolerance)

    @cached_property
    def _probed(self) -> np.ndarray:
        """The vectors of some points all over the mesh, and those of the points after them.

        The first alone may all lie on the diagonal, which a transposed mesh shares.
        """
        points = np.linspace(0, len(self) - 1, 101).astype(int)
        pairs = np.stack([points, (points + 1) % len(self)])
        return np.nan_to_num(self.places(pairs).vectors)

    @cached_property
    def _tolerance(self) -> float:
        """On a very fine mesh, a share of the step."""
        points, following = self._probed
        steps = np.linalg.norm(following - points, axis=-1)
        steps = steps[steps > 1e-9]  # the points of a pole are one
        return min(_SAME_PLACE, float(np.median(steps)) / 4) if len(steps) else _SAME_PLACE

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """The coordinates' values. A projection's are in metres, or in degrees."""
        names = filter(None, (self.lon, self.lat, self.x, self.y))
        found = {name: as_decimals(self.variables[name].values.astype(float)) for name in names}
        for name in filter(None, (self.x, self.y)):
            if is_convertible(unit := str(self.variables[name].attrs.get("units", "")), "m"):
                found[name] = convert(found[name], unit, "m", name)
        return found

    def at(self, name: str, points: np.ndarray) -> np.ndarray:
        """A coordinate's value at each point."""
        index = dict(zip(self.sizes, np.unravel_index(points, self.shape), strict=True))
        return self.numbers[name][tuple(index[str(dim)] for dim in self.variables[name].dims)]

    def places(self, points: np.ndarray) -> Places:
        if self.lon:
            return Places(self.at(self.lon, points), self.at(self.lat, points))
        x, y = self.at(self.x, points), self.at(self.y, points)
        found = np.array(self.projection.transform(x, y, direction="INVERSE"))
        return Places(*np.where(np.isfinite(found), found, np.nan))

    @cached_property
    def projection(self) -> "Transformer":
        """From longitude and latitude to `x` and `y`."""
        pyproj = optional("pyproj", "A projected grid")
        try:
            return projection_to(pyproj.CRS.from_cf(self.variables[self.mapping].attrs))
        except (pyproj.exceptions.ProjError, KeyError) as error:
            raise DataError(
                f"The projection `{self.mapping}` cannot be read ({error}). Correct it, or add "
                "`lat` and `lon` of every point."
            ) from error


def projection_to(crs: "CRS") -> "Transformer":
    pyproj = optional("pyproj", "A projected grid")
    return pyproj.Transformer.from_crs(crs.source_crs or crs.geodetic_crs, crs, always_xy=True)
