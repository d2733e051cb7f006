"""A Forecast that knows its grid."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayespp.engine.context import public_call
from bayespp.engine.description import Description, is_built_in
from bayespp.engine.grid_tasks import (
    Fields,
    GridTask,
    Wanted,
    alike_as_one,
    with_places,
)
from bayespp.engine.running import outcomes_of
from bayespp.engine.training import columns_used, inputs_of
from bayespp.errors import SpecError, collect_warnings, format_count, format_list, replay_warnings
from bayespp.forecast.forecast import DEFAULT_LEVELS, Forecast, concatenate, levels_of
from bayespp.forecast.stack import Stack
from bayespp.io.grids.field import Field
from bayespp.io.grids.grid import Grid, Piece
from bayespp.io.grids.layout import Layout, Products, cf_axes, input_axes
from bayespp.io.grids.writing import Arrays, netcdf_arrays, zarr_arrays
from bayespp.io.storage.atomic import PathLike
from bayespp.io.writers.forecast_files import output_format
from bayespp.table.arguments import several_numbers
from bayespp.table.columns import find_column, normalize_name
from bayespp.table.members import source_column, spread_columns, stated_levels
from bayespp.table.roles import ELEVATIONS

if TYPE_CHECKING:
    import xarray
    from distributed import Client

MOST_KEPT_ROWS = 2**19


@dataclass(frozen=True, eq=False)
class Job:
    """A fit, and the grid that it is to forecast."""

    model: Description
    predict: Callable[[pd.DataFrame], Forecast]  # from a plain table
    grid: Grid
    client: "Client | None"
    each_member: bool = True  # whether the model needs more than their statistics

    def _task(self, piece: Piece, wanted: Wanted | None) -> GridTask:
        return GridTask(self.model, self.predict, self.each_member, self.grid.order(piece), wanted)

    def results(self, wanted: Wanted | None) -> Iterator[tuple[Piece, Forecast | Fields]]:
        """Of each piece, in any order."""
        pieces = self.grid.pieces()
        makers = [partial(self._task, piece, wanted) for piece in pieces]
        notes = []
        for at, outcome in outcomes_of(makers, "Forecasting the grid", self.client, threads=False):
            (result,) = outcome.results
            notes += outcome.notes
            yield pieces[at], result
        replay_warnings(alike_as_one(notes))

    def whole(self) -> Forecast:
        found = {self.grid.rows_of(piece).start: own for piece, own in self.results(None)}
        return concatenate([cast(Forecast, found[start]) for start in sorted(found)])

    def first_rows(self) -> Forecast:
        """They show whether the fit suits the grid."""
        task = self._task(Piece(slice(0, 1), slice(0, 1)), None)
        with collect_warnings():
            (forecast,) = task.run()
        return cast(Forecast, forecast)


def predict_grid(job: Job, trained: Sequence[str], table: pd.DataFrame | None) -> "GridForecast":
    """`trained` are columns that training used. `table` is the grid's, with observations joined."""
    model = job.model
    if table is None:
        job = _narrowed(job, trained)
        names = [field.name for field in job.grid.fields]
        if model.learns_over_time and find_column(names, model.response_column):
            table = job.grid.table(None)  # its rows learn from each other
    if table is not None:
        return GridForecast(job, with_places(job.predict(table), table))
    if job.grid.rows <= MOST_KEPT_ROWS:
        return GridForecast(job, job.whole())
    return GridForecast(job, job.first_rows())


def _narrowed(job: Job, trained: Sequence[str]) -> Job:
    """So that no more is read than the model needs."""
    model = job.model
    members = [name for inner in model._tree() for name in inner.members or ()]
    names = {*trained, *members, *model._naming.by}
    blank = job.grid.blank_table(names)
    job = replace(job, each_member=_needs_each_member(model, blank))
    if not all(is_built_in(type(inner)) for inner in model._tree()):
        return job  # a user's own method may take any column
    names |= set(columns_used(model, blank))
    names |= {"elevation"} if set(map(normalize_name, names)) & set(ELEVATIONS) else set()
    if not model.learns_over_time:
        names.discard(find_column(names, model.response_column) or "")
    return replace(job, grid=job.grid.giving(names))


def _needs_each_member(model: Description, table: pd.DataFrame) -> bool:
    for inner in model._tree():
        if inner._takes_each_member or inner.member_power != 1:
            return True
        if (
            inner.members
            and len(set(map(source_column, spread_columns(table, inner.members)))) != 1
        ):
            return True
    return any(name.endswith("]") for name in inputs_of(model, table))


class GridForecast(Forecast):
    """One that is too large to keep is computed whenever it is written, a piece at a time."""

    _job: Job

    def __init__(self, job: Job, known: Forecast) -> None:
        """`known` is the whole forecast, or some of it."""
        vars(self).update(_job=job, provenance=known.provenance, _naming=known._naming)
        if len(known) == job.grid.rows:
            vars(self)["_whole"] = known

    def __reduce__(self) -> tuple:
        return GridForecast, (replace(self._job, client=None), self._whole)

    @cached_property
    def _whole(self) -> Forecast:
        with public_call():
            return self._job.whole()

    @property
    def _is_kept(self) -> bool:
        return "_whole" in vars(self)

    @property
    def _stack(self) -> Stack:  # type: ignore[override]
        return self._whole._stack

    @property
    def keys(self) -> pd.DataFrame:  # type: ignore[override]
        return self._whole.keys

    def __len__(self) -> int:
        return self._job.grid.rows

    def __repr__(self) -> str:
        return f"<Forecast of {self._extent}>"

    @property
    def _extent(self) -> str:
        grid = self._job.grid
        return f"{format_count(len(grid.moments), 'time')} on a grid of {grid.mesh}"

    def _at_moment(self, moment: int) -> Forecast:
        grid = self._job.grid
        if self._is_kept:
            return self[moment * len(grid.mesh) : (moment + 1) * len(grid.mesh)]
        with public_call(), collect_warnings():  # writing it gives the warnings
            one = replace(grid, chosen=grid.moments[moment : moment + 1])
            return replace(self._job, grid=one).whole()

    def to_xarray(
        self,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        thresholds: Sequence[float] = (),
        *,
        members: bool = False,
    ) -> "xarray.Dataset":
        wanted = self._wanted(quantiles, thresholds, members)
        grid = self._job.grid
        layout = Layout.of(grid, input_axes(grid), wanted.products, self.provenance)
        shapes = {name: tuple(own.sizes.values()) for name, own in layout.outputs.items()}
        arrays = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        self._fill(layout, wanted, nullcontext(arrays))
        return layout.dataset(arrays)

    def write(
        self,
        path: PathLike,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        thresholds: Sequence[float] = (),
        *,
        members: bool = False,
    ) -> None:
        writers = {"netcdf": netcdf_arrays, "zarr": zarr_arrays}
        if (writer := writers.get(output_format(path))) is None:
            super().write(path, quantiles, thresholds, members=members)
            return
        wanted = self._wanted(quantiles, thresholds, members)
        grid = self._job.grid
        layout = Layout.of(grid, cf_axes(grid), wanted.products, self.provenance)
        self._fill(layout, wanted, writer(layout, path, grid.pieces()[0].band.stop))

    def _fill(self, layout: Layout, wanted: Wanted, target: AbstractContextManager[Arrays]) -> None:
        with public_call(), target as arrays:
            results = self._kept_results(wanted) if self._is_kept else self._job.results(wanted)
            for piece, fields in results:
                layout.fill(arrays, piece, cast(Fields, fields))

    def _kept_results(self, wanted: Wanted) -> Iterator[tuple[Piece, Fields]]:
        grid = self._job.grid
        raw = replace(grid.giving([wanted.ensemble or ""]), chosen=grid.moments)
        for piece in grid.pieces():
            with collect_warnings():  # `predict` gave the warnings
                rows = raw.order(piece).read() if wanted.ensemble else None
            yield piece, wanted.in_blocks(self[grid.rows_of(piece)], rows)

    def _wanted(
        self, quantiles: Sequence[float], thresholds: Sequence[float], members: bool
    ) -> Wanted:
        """An axis of CF must rise."""
        ensemble = self._ensemble() if members else None
        products = Products(
            quantiles=sorted(set(levels_of(quantiles).tolist())),
            thresholds=sorted(set(several_numbers(thresholds, "thresholds", self._units))),
            members=ensemble.members if ensemble else (),
        )
        return Wanted(products, ensemble.name if ensemble else None)

    def _ensemble(self) -> Field:
        """The model's `members`, or else the only ensemble that it uses."""
        found: Mapping[str, Field] = {
            field.name: field
            for field in self._job.grid.fields
            if len(field.members) > 1 and stated_levels(field.columns) is None
        }
        named = [own for inner in self._job.model._tree() for own in inner.members or ()]
        name = next(filter(None, (find_column(found, own) for own in named)), None)
        if name is None and len(found) != 1:
            raise SpecError(
                "`members` takes the ranks of one raw ensemble, but those of this grid that the "
                f"model uses are: {format_list(found) or 'none'}. It needs two members or more, and its "
                "name in the model's `members`."
            )
        return found[name or next(iter(found))]
