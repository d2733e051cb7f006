"""From the values of a piece of a grid to its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.io.grids.layer import ELEVATION, Load
from bayespp.io.grids.mesh import Places
from bayespp.table.decimals import as_decimals
from bayespp.table.members import STAND_INS, SUMMARIES, statistics_of
from bayespp.table.places import place_names


class Cube(NamedTuple):
    """A field's part of a piece."""

    name: str
    columns: Sequence[str]  # one for each member
    unit: str
    summaries: Sequence[str]
    load: Load


class Order(NamedTuple):
    """All that it takes to read a piece, here or on a worker."""

    moments: pd.DataFrame
    places: Places | pd.DataFrame  # of the grid's own points; or a table of stations
    points: int
    cubes: Sequence[Cube]
    first_row: int = 0

    def read(self) -> "Rows":
        return Rows(
            self, {own.name: own.load().reshape(len(own.columns), -1) for own in self.cubes}
        )


class Rows(NamedTuple):
    order: Order
    values: dict[str, np.ndarray]  # by field: (members, rows)

    @property
    def size(self) -> int:
        return len(self.order.moments) * self.order.points

    def table(self, rows: slice = slice(None), each_member: bool = True) -> pd.DataFrame:
        """Without `each_member`, their statistics stand in for them, which is far quicker."""
        order = self.order
        span = range(self.size)[rows]
        moment, point = np.divmod(np.arange(span.start, span.stop), order.points)
        index = pd.RangeIndex(order.first_row + span.start, order.first_row + span.stop)
        places = order.places.take(point)
        places = (_as_stations(places) if isinstance(places, Places) else places).set_axis(index)
        parts = [places[["station"]], order.moments.take(moment).set_axis(index)]
        parts.append(places.drop(columns="station"))
        units: dict[str, str] = {}
        for cube in order.cubes:
            columns = _columns(cube, self.values[cube.name][:, rows], each_member)
            is_terrain = cube.name == ELEVATION and isinstance(order.places, Places)
            if is_terrain and "elevation" not in self.values:
                columns["elevation"] = columns[ELEVATION]
            parts.append(pd.DataFrame(columns, index))
            units |= dict.fromkeys(columns if cube.unit else (), cube.unit)
        table = pd.concat(parts, axis=1)
        table.attrs["units"] = units
        return table


def _columns(cube: Cube, values: np.ndarray, each_member: bool) -> dict[str, np.ndarray]:
    if len(values) == 1:
        return {cube.name: as_decimals(values[0])}
    values = as_decimals(np.ascontiguousarray(values)) if each_member else values
    statistics = statistics_of(list(values), values.shape[1])
    summaries = dict(zip(SUMMARIES, statistics, strict=False))
    if each_member:
        columns = dict(zip(cube.columns, values, strict=True))
    else:
        columns = {cube.name + end: own for end, own in zip(STAND_INS, statistics, strict=True)}
    return columns | {cube.name + ending: summaries[ending] for ending in cube.summaries}


def _as_stations(points: Places) -> pd.DataFrame:
    return pd.DataFrame({"station": place_names(*points), "lat": points.lat, "lon": points.lon})
