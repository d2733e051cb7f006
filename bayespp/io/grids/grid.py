"""A grid's fields and times, and the tables that they make."""

import fnmatch
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, format_list, suggest_name, warn
from bayespp.io.grids.accumulation import Steps, steps_of
from bayespp.io.grids.field import Field, Loader
from bayespp.io.grids.layer import CELLS, ELEVATION, Layer, Load, Moment, Window, moment_table
from bayespp.io.grids.mesh import Mesh, Places
from bayespp.io.grids.rows import Cube, Order
from bayespp.io.grids.stations import Stations
from bayespp.io.options import Reading
from bayespp.runtime import progress
from bayespp.table.columns import normalize_name
from bayespp.table.members import SUMMARIES, source_column

_ROWS_A_PIECE = 2**20


class Piece(NamedTuple):
    """Consecutive rows: some whole moments, or a band of one."""

    moments: slice
    band: slice  # along the mesh's first dimension


@dataclass(frozen=True, eq=False)
class Grid:
    """Its rows run through the points of one moment after another. No value is read yet."""

    fields: Sequence[Field]
    reading: Reading
    summaries: Collection[str] | None = None  # the columns of members' statistics; by default all
    chosen: Sequence[Moment] | None = None  # by default all moments
    may_lack_sums: bool = False  # as observations may, when `accumulated` is for the forecasts

    @cached_property
    def moments(self) -> Sequence[Moment]:
        if self.chosen is not None:
            return self.chosen
        timed = [field for field in self.fields if not field.is_static] or self.fields
        layers = [layer for field in timed for layer in field.layers]
        found = list(dict.fromkeys(moment for layer in layers for moment in layer.moments))
        if all(layer.moments is layers[0].moments and layer.axes for layer in layers):
            return found  # as the one Dataset has them
        return sorted(found, key=lambda moment: [(own is None, own) for own in moment])

    @cached_property
    def mesh(self) -> Mesh:
        distinct: list[Layer] = []  # the last of each mesh
        for layer in (own for field in self.fields for own in field.layers):
            distinct = [*(own for own in distinct if not own.mesh.is_like(layer.mesh)), layer]
        if len(distinct) > 1:
            found = format_list(f"`{own.name}` on {own.mesh}" for own in distinct)
            raise DataError(
                f"There are several grids: {found}. Choose the `variables` or the files of one, "
                "store them in one order, or read them `at` stations."
            )
        return distinct[0].mesh

    @property
    def rows(self) -> int:
        return len(self.moments) * len(self.mesh)

    def matching(self, patterns: Sequence[str]) -> "Grid":
        """With the variables that names or globs select, and the terrain."""
        names = [field.name for field in self.fields]
        known = [*names, *(field.full_name for field in self.fields)]
        wanted = [ELEVATION]
        for pattern in patterns:
            if not (found := fnmatch.filter(names, pattern) or {pattern} & set(known)):
                raise DataError(
                    f"The grid has no variable `{pattern}`. {suggest_name(pattern, names)}"
                )
            wanted += found
        return replace(self.giving(wanted), summaries=None)

    def giving(self, columns: Collection[str]) -> "Grid":
        """With only the fields and statistics that the columns come from, under those names.

        It keeps its moments if all of those fields are static, and its fields too if there is none.
        """
        wanted = {normalize_name(source_column(name)) for name in columns}
        wanted |= {ELEVATION} if "elevation" in wanted else set()
        fields = []
        for field in self.fields:
            for name in dict.fromkeys([field.name, field.full_name]):
                if wanted & {normalize_name(name + ending) for ending in ("", *SUMMARIES)}:
                    fields.append(replace(field, name=name))
        if all(field.is_static for field in fields):
            return replace(self, fields=fields or self.fields, chosen=self.moments)
        return replace(self, fields=fields, summaries=wanted)

    @cached_property
    def _steps(self) -> Mapping[str, Steps]:
        """Of the running totals that are to become steps. Of others, it warns."""
        asked = self.reading.accumulated
        if asked not in (None, "steps", "totals"):
            raise SpecError(f"`accumulated` must be 'steps' or 'totals', not {asked!r}.")
        if asked == "totals":
            return {}
        found = {field.name: steps for field in self.fields if (steps := steps_of(field))}
        for name, steps in found.items():
            if asked:
                steps.warn_of_gaps(name)
            else:
                warn(
                    f"`{name}` adds up from the start of the run, or of a period, so it is not the "
                    'amount of one step. Give `accumulated="steps"` for that, or "totals" '
                    "to keep it as it is."
                )
        if asked and not self.may_lack_sums and not found:
            names = format_list(field.name for field in self.fields)
            warn(f"`accumulated` changed nothing, since none of {names} is a running total.")
        return found if asked else {}

    def pieces(self) -> list[Piece]:
        """They depend on the data alone."""
        rows, *_ = self.mesh.shape
        most = min(CELLS // self._width, _ROWS_A_PIECE)
        if (step := most // len(self.mesh)) > 0:
            starts = range(0, len(self.moments), step)
            return [Piece(slice(at, at + step), slice(0, rows)) for at in starts]
        height = max(-(-rows // -(-len(self.mesh) // most)), 1)
        return [
            Piece(slice(moment, moment + 1), slice(at, min(at + height, rows)))
            for moment in range(len(self.moments))
            for at in range(0, rows, height)
        ]

    @property
    def _width(self) -> int:
        return sum(len(field.members) for field in self.fields)

    def rows_of(self, piece: Piece) -> slice:
        points = len(self.mesh)
        across = points // self.mesh.shape[0]
        last = piece.moments.start + len(self.moments[piece.moments]) - 1
        return slice(
            piece.moments.start * points + piece.band.start * across,
            last * points + piece.band.stop * across,
        )

    def order(self, piece: Piece) -> Order:
        mesh = self.mesh
        across = len(mesh) // mesh.shape[0]
        points = np.arange(piece.band.start * across, piece.band.stop * across)
        window = Window((piece.band, *(slice(None) for _ in mesh.shape[1:])))

        def loader(layer: Layer, moments: np.ndarray) -> Load:
            load = layer.store.loader(moments, window)
            return partial(_without_codes, self.reading, load)

        order = self._order(self.moments[piece.moments], mesh.places(points), loader)
        return order._replace(first_row=self.rows_of(piece).start)

    def _order(
        self, moments: Sequence[Moment], places: Places | pd.DataFrame, loader: Loader
    ) -> Order:
        points = len(places.lon if isinstance(places, Places) else places)
        cubes = []
        for field in self.fields:
            steps = self._steps.get(field.name)
            load = partial(steps.loader, field) if steps else field.loader
            endings = [own for own in SUMMARIES if self._gives(field, own)]
            cubes.append(
                Cube(field.name, field.columns, field.unit, endings, load(moments, points, loader))
            )
        return Order(moment_table(moments), places, points, cubes)

    def _gives(self, field: Field, ending: str) -> bool:
        name = field.name + ending
        is_free = len(field.members) > 1 and all(own.name != name for own in self.fields)
        return is_free and (self.summaries is None or normalize_name(name) in self.summaries)

    def blank_table(self, columns: Collection[str]) -> pd.DataFrame:
        """One row, for which nothing is read. It has all columns, also as these name them."""
        fields = self.giving([*columns, *(field.name for field in self.fields)]).fields
        totals = Grid(fields, replace(self.reading, accumulated="totals"))
        first = self.fields[0].layers[0].mesh.places(np.zeros(1, dtype=int))

        def loader(layer: Layer, moments: np.ndarray) -> Load:
            return partial(np.zeros, (len(layer.members), len(moments), 1))

        return totals._order(self.moments[:1], first, loader).read().table()

    def table(self, stations: Stations | None) -> pd.DataFrame:
        """A row for each moment and point, or station. Its units are in `attrs`."""
        orders = self._orders_at(stations) if stations else map(self.order, self.pieces())
        tables = []
        rows = len(self.moments) * len(stations.table) if stations else self.rows
        with progress(rows, "Reading the grid") as advance:
            for order in orders:
                tables.append(order.read().table())
                advance(len(tables[-1]))
        units = (stations.units if stations else {}) | tables[0].attrs["units"]
        for table in tables:
            table.attrs = {}
        table = pd.concat(tables, ignore_index=True)
        table.attrs["units"] = units
        return table

    def _orders_at(self, stations: Stations) -> Iterator[Order]:
        points = len(stations.table)
        if shared := [field.name for field in self.fields if field.name in stations.table]:
            renamed = [
                replace(own, name=f"grid_{own.name}") if own.name in shared else own
                for own in self.fields
            ]
            yield from replace(self, fields=renamed)._orders_at(stations)
            return
        loader = partial(stations.loader, self.reading)
        step = max(CELLS // (8 * self._width * points), 1)
        for start in range(0, len(self.moments), step):
            yield self._order(self.moments[start : start + step], stations.table, loader)


def _without_codes(reading: Reading, load: Load) -> np.ndarray:
    return reading.without_codes(load())
