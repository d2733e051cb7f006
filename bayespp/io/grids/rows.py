"""From the values of a piece of a grid to its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.io.grids.layer import ELEVATION, Load
from bayespp.io.grids.mesh import Places
from bayespp.table.decimals import as_decimals
from bayespp.table.members import SUMMARIES, statistics_of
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

    def table(self, rows: slice = slice(None), exact_members: bool = True) -> pd.DataFrame:
        """Members that are only to be summarised need not become exact decimals, which is slow."""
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
            values = self.values[cube.name][:, rows]
            is_exact = exact_members or len(values) == 1
            values = as_decimals(np.ascontiguousarray(values)) if is_exact else values.astype(float)
            parts.append(pd.DataFrame(values.T, index, cube.columns, copy=False))
            derived = {}
            if cube.summaries:
                statistics = dict(zip(SUMMARIES, statistics_of(values), strict=False))
                derived = {cube.name + ending: statistics[ending] for ending in cube.summaries}
            is_terrain = cube.name == ELEVATION and isinstance(order.places, Places)
            if is_terrain and "elevation" not in self.values:
                derived["elevation"] = values[0]
            parts.append(pd.DataFrame(derived, index))
            units |= dict.fromkeys([*cube.columns, *derived] if cube.unit else [], cube.unit)
        table = pd.concat(parts, axis=1)
        table.attrs["units"] = units
        return table


def _as_stations(points: Places) -> pd.DataFrame:
    return pd.DataFrame({"station": place_names(*points), "lat": points.lat, "lon": points.lon})
