"""A grid's values at stations."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from bayespp.arrays import positions_by_code
from bayespp.errors import DataError, SpecError, format_count, format_list, warn
from bayespp.io.grids.layer import CELLS, Layer, Load, Window
from bayespp.io.grids.mesh import Mesh, Places
from bayespp.io.grids.stencils import Interpolation, Stencil, stencil_for
from bayespp.io.options import Reading
from bayespp.table.columns import describe_rows, numbers, warn_of_missing_codes
from bayespp.table.roles import ROLES, coordinates, elevations
from bayespp.table.units import declared_units


@dataclass(frozen=True, eq=False)
class Stations:
    table: pd.DataFrame  # one row each
    units: dict[str, str]
    how: Interpolation
    _stencils: dict[Mesh, Stencil] = field(default_factory=dict)

    @classmethod
    def of(cls, table: pd.DataFrame, how: str) -> "Stations":
        """From a list of stations, or from a table of their observations."""
        if how not in ("nearest", "bilinear"):
            raise SpecError(f"`interpolate` must be 'nearest' or 'bilinear', not {how!r}.")
        if "station" not in table or not coordinates(table) or not len(table):
            raise DataError(
                f"`at` needs rows of `station`, `lat` and `lon`, and has {format_list(table, 8)}. If the "
                "station has another name, give it in `roles`."
            )
        units = declared_units(table)
        place = ["station", *coordinates(table)]
        if table["station"].duplicated().any() or len(table.columns.intersection(ROLES)) > 1:
            table = table[[*place, *elevations(table)[:1]]]
        table = table.drop_duplicates(place)
        table.attrs = {}
        for name, limit in zip(place[1:], (360, 90), strict=True):
            if (wrong := ~(np.abs(numbers(table, name)) <= limit) | table["station"].isna()).any():
                raise DataError(
                    f"`at` has no station, or no `{name}` within ±{limit} degrees, "
                    f"{describe_rows(table.index, wrong)}. Correct or drop those rows."
                )
        if len(moved := table["station"][table["station"].duplicated()].unique()):
            raise DataError(
                f"`at` gives {format_list(moved)} more than one place. Keep one for each."
            )
        return cls(
            table.reset_index(drop=True), units, "bilinear" if how == "bilinear" else "nearest"
        )

    def _stencil(self, mesh: Mesh) -> Stencil:
        for known, stencil in self._stencils.items():
            if known.is_like(mesh):
                return stencil
        places = Places(*(numbers(self.table, name) for name in coordinates(self.table)))
        stencil = self._stencils[mesh] = stencil_for(mesh, places, self.how)
        if len(off := self.table["station"][np.isnan(stencil.weights[:, 0])]):
            warn(
                f"{format_count(len(off), 'station')} off the grid, so without values: {format_list(off)}."
            )
        return stencil

    def loader(self, reading: Reading, layer: Layer, moments: np.ndarray) -> Load:
        return partial(self._values, reading, layer, moments)

    def _values(self, reading: Reading, layer: Layer, moments: np.ndarray) -> np.ndarray:
        stencil = self._stencil(layer.mesh)
        is_used = stencil.weights > 0
        points, corners = np.unique(stencil.points[is_used], return_inverse=True)
        values = reading.without_codes(_at_points(layer, moments, points))  # before interpolating
        warn_of_missing_codes(values.ravel(), layer.name)
        result = np.full((*values.shape[:2], len(is_used)), np.nan, values.dtype)
        station, corner = np.nonzero(is_used)
        firsts = np.flatnonzero(np.diff(station, prepend=-1))
        if self.how == "nearest":
            result[..., station] = values[..., corners]
        elif len(station):
            # As departures from one corner, so that an even field stays exactly even.
            base = values[..., corners[firsts]].astype(float)
            departures = values[..., corners] - np.repeat(base, is_used.sum(1)[station[firsts]], -1)
            if layer.is_direction:
                departures = (departures + 180) % 360 - 180
            result = result.astype(float)
            moves = np.add.reduceat(departures * stencil.weights[station, corner], firsts, -1)
            result[..., station[firsts]] = (
                (base + moves) % 360 if layer.is_direction else base + moves
            )
        return result


def _at_points(layer: Layer, moments: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Only the tiles that hold a point are read, and of each only a box around its points."""
    shape = layer.mesh.shape
    tile = layer.store.tile or shape
    index = np.array(np.unravel_index(points, shape))  # (dimensions, points)
    tiles = np.ravel_multi_index(tuple(index // np.array(tile)[:, None]), shape)
    values = np.zeros((len(layer.members), len(moments), len(points)), np.float32)
    for own in positions_by_code(tiles):
        low, high = index[:, own].min(axis=1), index[:, own].max(axis=1) + 1
        picks = np.ravel_multi_index(tuple(index[:, own] - low[:, None]), tuple(high - low))
        window = Window(tuple(map(slice, low.tolist(), high.tolist())), picks)
        step = max(CELLS // (len(layer.members) * int(np.prod(high - low))), 1)
        for start in range(0, len(moments), step):
            found = layer.store.loader(moments[start : start + step], window)()
            values = values.astype(np.result_type(values, found), copy=False)
            values[:, start : start + step, own] = found
    return values
