"""Forecast a whole grid with a fitted model, and write the result back on that grid.

A *grid* is weather model output at many points of a map. It is equivalent to a table with one row
for each time and grid point, ordered by time and then by point. A *time* is here an entry of
`grid.time_keys`, which is one combination of weather model, initialization time, lead time and
valid time. A *row* is a row of that table, whereas a *grid row* is a line of points across the map.
A *chunk* is a range of consecutive rows, which is read and forecast as one task.

"Model", by itself, means the statistical model. It may have other models nested in it, and
`walk_models` yields it and all of those. Its option `members` names the columns or variables of the
*raw ensemble*, which is the weather model's uncalibrated ensemble forecast. The argument `members`
of `write` and `to_xarray` is instead a flag that asks for a calibrated ensemble in the output. A
*variable* of a grid is one quantity, such as the 2 m temperature "t2m". If it is an ensemble, the
table has a column such as "t2m[1]" for each member.

The `predict` method of a fitted model calls `predict_grid` when its input is a grid. The result is
a `Forecast`, which holds one predictive distribution per row. The argument `predictor` is a
`GridPredictor`, and not an explanatory variable. A grid of up to `_MAX_EAGER_ROWS` rows is forecast
at once. A larger grid is forecast lazily: each chunk is computed when the forecast is written, so
that the memory needed does not grow with the grid.

The *response* is the observed variable that is forecast. Its type is continuous, binary, ordinal,
categorical, count or circular. A circular response is a *direction*, which means a compass
direction in degrees. The categories of a binary, ordinal or categorical response are its *classes*,
and the output for a direction uses compass sectors such as "NE" as its classes. A forecast's
`_coding`, a `ResponseCoding`, holds the type and the names of the classes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, is_built_in, walk_models
from bayespp.engine.execution.runner import iterate_outcomes
from bayespp.engine.grids.tasks import (
    ChunkOutputs,
    GridChunkTask,
    attach_coordinates,
    compute_chunk_outputs,
    unify_warning_messages,
)
from bayespp.engine.training import input_columns, predictor_columns
from bayespp.errors import SpecError, collect_warnings, format_count, format_list, replay_warnings
from bayespp.forecast.alignment import concatenate_forecasts
from bayespp.forecast.forecast import DEFAULT_LEVELS, Forecast
from bayespp.forecast.quantiles import validate_levels
from bayespp.forecast.stack import Stack
from bayespp.io.grids.chunks import GridChunk
from bayespp.io.grids.grid import Grid
from bayespp.io.grids.grid_variable import GridVariable
from bayespp.io.grids.output import (
    GridOutputLayout,
    GridOutputRequest,
    OutputArrays,
    cf_time_coordinates,
    create_netcdf_arrays,
    create_zarr_arrays,
    input_time_coordinates,
)
from bayespp.io.storage.atomic import PathLike
from bayespp.io.writers.forecast_files import output_format
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.arguments import as_number_list
from bayespp.table.columns import find_column, normalize_name
from bayespp.table.members import find_pivoted_columns, quantile_levels_from_names, source_column
from bayespp.table.responses import ResponseCoding
from bayespp.table.roles import ELEVATIONS

if TYPE_CHECKING:
    import xarray
    from distributed import Client

_MAX_EAGER_ROWS = 2**19  # A grid with more rows than this is forecast lazily.


@dataclass(frozen=True, eq=False)
class GridPredictor:
    """A fitted model together with the grid that it is to forecast.

    Attributes:
        model: the statistical method and its options, without the fitted parameters.
        predict: the function that forecasts a table with the fitted model.
        grid: the input data.
        client: the Dask client that runs the chunks, or None to run them in this process.
        include_members: whether the table of each chunk needs a column for each ensemble member. If
            not, it gets only the members' mean, standard deviation, minimum and maximum.
    """

    model: ModelBase
    predict: Callable[[pd.DataFrame], Forecast]
    grid: Grid
    client: "Client | None"
    include_members: bool = True

    def _make_task(self, chunk: GridChunk, request: GridOutputRequest | None) -> GridChunkTask:
        """Return the task that reads and forecasts one chunk."""
        # `chunk_request` specifies the values to read, and `request` the outputs to compute.
        chunk_request = self.grid.request_chunk(chunk)
        return GridChunkTask(self.model, self.predict, self.include_members, chunk_request, request)

    def forecast_chunks(
        self, request: GridOutputRequest | None
    ) -> Iterator[tuple[GridChunk, Forecast | ChunkOutputs]]:
        """Yield each chunk with its result, in the order in which they finish.

        The result holds the *outputs*, which are the summaries of the distributions that `request`
        lists, such as the quantiles. If `request` is None, the result is the chunk's `Forecast`.
        The warnings of all chunks are merged, and are issued after the last one.
        """
        chunks = self.grid.chunks()
        task_factories = [partial(self._make_task, chunk, request) for chunk in chunks]
        warning_records = []
        # Each task uses threads itself, so in this process the tasks run one after another.
        outcomes = iterate_outcomes(
            task_factories, "Forecasting the grid", self.client, threads=False
        )
        for index, outcome in outcomes:  # An outcome holds the results and warnings of one task.
            (result,) = outcome.results
            warning_records += outcome.warnings
            yield chunks[index], result
        # Warnings about the same problem get the same text, so that they can be merged.
        replay_warnings(unify_warning_messages(warning_records))

    def forecast_all(self) -> Forecast:
        """Forecast every chunk, and concatenate the forecasts in the order of the rows."""
        by_first_row = {
            self.grid.table_rows(chunk).start: cast(Forecast, forecast)
            for chunk, forecast in self.forecast_chunks(request=None)
        }
        return concatenate_forecasts([by_first_row[row] for row in sorted(by_first_row)])

    def forecast_sample(self) -> Forecast:
        """Forecast only the first grid row at the first time, without warnings.

        This raises an error early if the model cannot forecast the grid, for example because a
        variable is missing.
        """
        task = self._make_task(GridChunk(times=slice(0, 1), grid_rows=slice(0, 1)), request=None)
        with collect_warnings():
            (forecast,) = task.run()
        return cast(Forecast, forecast)


def predict_grid(
    predictor: GridPredictor,
    training_columns: Sequence[str],
    table: pd.DataFrame | None,
    prefers_whole: bool,
) -> "GridForecast":
    """Forecast a grid, lazily if it is large.

    The whole grid is read at once if it holds observations, and the model updates itself from
    earlier observations while it forecasts (`learns_over_time`), as `Adaptive` and `SlidingWindow`
    do.

    Args:
        predictor: the fitted model and the grid.
        training_columns: columns that the model used in training, which are therefore read.
        table: the table of the whole grid with observations joined to it, if the caller has
            already built one. It is then forecast in place of the chunks.
        prefers_whole: whether the model forecasts better if it sees all rows at once. It then
            does, unless the grid is large.
    """
    model = predictor.model
    if table is None:
        predictor = _restrict_to_model_inputs(predictor, training_columns)
        names = [variable.name for variable in predictor.grid.variables]
        # `response_column` names the observed variable. `find_column` looks up a name regardless of
        # case and spacing, and returns None if it is absent.
        # Such a model updates itself from the observations at earlier times of the same grid, so
        # the chunks cannot be forecast independently.
        needs_whole = model.learns_over_time and find_column(names, model.response_column)
        if needs_whole or (prefers_whole and predictor.grid.n_rows <= _MAX_EAGER_ROWS):
            # Without `stations` to interpolate to, the table has all grid points.
            table = predictor.grid.read_table(stations=None)
    if table is not None:
        # `attach_coordinates` labels the rows of the forecast with their grid points.
        return GridForecast(predictor, attach_coordinates(predictor.predict(table), table))
    if predictor.grid.n_rows <= _MAX_EAGER_ROWS:
        return GridForecast(predictor, predictor.forecast_all())
    return GridForecast(predictor, predictor.forecast_sample())


def _restrict_to_model_inputs(
    predictor: GridPredictor, training_columns: Sequence[str]
) -> GridPredictor:
    """Return a copy of `predictor` that reads only the variables and members that the model needs.

    The needs of all the models nested within the model are included.
    """
    model = predictor.model
    members = [name for nested in walk_models(model) for name in nested.members or ()]
    grouping_columns = model._key_columns.by  # Each of their values has its own fitted model.
    columns = {*training_columns, *members, *grouping_columns}
    dummy_table = predictor.grid.dummy_table(columns)  # One row that has the grid's columns.
    predictor = replace(predictor, include_members=_needs_member_columns(model, dummy_table))
    if not all(is_built_in(type(nested)) for nested in walk_models(model)):
        return predictor  # A method that the user has written may use any column.
    columns |= set(predictor_columns(model, dummy_table))  # The model's explanatory variables.
    if set(map(normalize_name, columns)) & set(ELEVATIONS):
        columns.add("elevation")  # The model may use a synonym of this name, such as "altitude".
    # Only a model that updates itself reads the observations, and only if the grid has a variable
    # with the name of `response_column`. Otherwise, observations called `tp_24h` would be computed
    # from the weather model's forecast of total precipitation, `tp`.
    grid_names = [name for item in predictor.grid.variables for name in (item.name, *item.aliases)]
    if not (model.learns_over_time and find_column(grid_names, model.response_column)):
        columns.discard(find_column(columns, model.response_column) or "")
    return replace(predictor, grid=predictor.grid.select_columns(columns))


def _needs_member_columns(model: ModelBase, table: pd.DataFrame) -> bool:
    """Return whether a model needs the individual ensemble members, and not just their statistics.

    It does if it, or a model nested within it, uses the members directly (`needs_each_member`),
    raises them to a power (its option `member_power`) before their statistics are computed, has an
    option `members` that does not refer to exactly one ensemble variable of the grid, or has a
    single member such as "t2m[1]" as an input. `table` only has to have the columns of the grid.
    """
    for nested in walk_models(model):
        if nested._requirements.needs_each_member or nested.member_power != 1:
            return True
        # `_directions` lists the predictors that are directions. It has the ensemble mean,
        # `ens_mean`, if the members are directions, which must be averaged on the circle.
        if nested.members and "ens_mean" in nested._directions:
            return True
        if nested.members:
            # Find the member columns, such as "t2m[1]", and reduce each to its variable, "t2m".
            ensembles = set(map(source_column, find_pivoted_columns(table, nested.members)))
            if len(ensembles) != 1:
                return True
    return any(name.endswith("]") for name in input_columns(model, table))


class GridForecast(Forecast):
    """A forecast with one row for each time and point of a grid.

    If the forecast is lazy, `write` and `to_xarray` compute it chunk by chunk on every call, and do
    not keep the distributions. Any method that needs the distributions themselves, such as `mean`,
    computes the whole forecast once and keeps it in memory.
    """

    _predictor: GridPredictor
    _known_coding: ResponseCoding

    def __init__(self, predictor: GridPredictor, computed: Forecast) -> None:
        """Wrap the forecast of the whole grid, or of its first few rows if it is to be lazy.

        A forecast of the first few rows supplies only `provenance`, which is a mapping of strings
        that describe where the forecast came from, the type of its response, and the names of the
        columns that identify its rows.
        """
        # The base class is a frozen dataclass, so attributes are set through the instance's dict.
        vars(self).update(
            _predictor=predictor,
            provenance=computed.provenance,
            _key_columns=computed._key_columns,
            _known_coding=computed._coding,
        )
        if len(computed) == predictor.grid.n_rows:
            vars(self)["_full_forecast"] = computed

    def __reduce__(self) -> tuple:
        """Pickle the whole forecast, computing it if necessary, but not the Dask client."""
        return GridForecast, (replace(self._predictor, client=None), self._full_forecast)

    @cached_property
    def _full_forecast(self) -> Forecast:
        """Compute the forecast of all rows on first use, and keep it in memory."""
        # Inside this block, repeated warnings are merged and the threads of BLAS are limited.
        with merge_warnings_and_limit_threads():
            return self._predictor.forecast_all()

    @property
    def _is_in_memory(self) -> bool:
        """Whether the forecast of all rows has been computed and kept."""
        return "_full_forecast" in vars(self)

    @property
    def _distributions(self) -> Stack:  # type: ignore[override]
        """Return the predictive distributions of all rows."""
        return self._full_forecast._distributions

    @property
    def _coding(self) -> ResponseCoding:
        """Return the type of the response and its classes, without computing the forecast."""
        return self._known_coding

    @property
    def keys(self) -> pd.DataFrame:  # type: ignore[override]
        """Return the table that identifies each row by its grid point and times."""
        return self._full_forecast.keys

    def __len__(self) -> int:
        return self._predictor.grid.n_rows

    def __repr__(self) -> str:
        return f"<Forecast of {self._size_description}>"

    @property
    def _size_description(self) -> str:
        """Return a phrase such as "2 times on a grid of 3 × 4 points from 52N 1W"."""
        grid = self._predictor.grid
        # `geometry` describes the grid's points, and its length is their number.
        return f"{format_count(len(grid.time_keys), 'time')} on a grid of {grid.geometry}"

    def _at_time_index(self, index: int) -> Forecast:
        """Return the forecast for `grid.time_keys[index]`, without computing the other times."""
        grid = self._predictor.grid
        if self._is_in_memory:
            n_points = len(grid.geometry)
            return self[index * n_points : (index + 1) * n_points]
        # The warnings are discarded here, because they are issued when the forecast is written.
        with merge_warnings_and_limit_threads(), collect_warnings():
            one_time = replace(grid, selected_times=grid.time_keys[index : index + 1])
            return replace(self._predictor, grid=one_time).forecast_all()

    def to_xarray(
        self,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        thresholds: Sequence[float] = (),
        *,
        members: bool = False,
    ) -> "xarray.Dataset":
        """Return the forecast as a Dataset with the coordinates of the input grid.

        The Dataset holds the mean, the `quantiles`, the probabilities of exceeding the
        `thresholds` and, if `members` is True, a calibrated ensemble. That consists of quantiles of
        the forecast, arranged in the rank order of the raw ensemble. A forecast of classes or
        directions adds the `most_likely` class and each one's `probability`, and has only those if
        the classes have no order.
        """
        request = self._output_request(quantiles, thresholds, members)
        grid = self._predictor.grid
        time_coordinates = input_time_coordinates(grid)  # The times as the input stores them.
        # `layout` gives the dimensions, coordinates and attributes of the output variables.
        layout = GridOutputLayout.from_grid(grid, time_coordinates, request, self.provenance)
        arrays = {
            name: np.full(tuple(variable.sizes.values()), np.nan)
            for name, variable in layout.variables.items()
        }
        self._fill_outputs(layout, request, nullcontext(arrays))
        return layout.to_dataset(arrays)

    def write(
        self,
        path: PathLike,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        thresholds: Sequence[float] = (),
        *,
        members: bool = False,
    ) -> None:
        """Write the forecast to a file, in the format that the suffix of `path` indicates.

        NetCDF and Zarr get the variables of `to_xarray`, on the grid and in single precision. Any
        other format, such as CSV or Parquet, gets a table with one row per time and grid point.
        """
        array_creators = {"netcdf": create_netcdf_arrays, "zarr": create_zarr_arrays}
        create_arrays = array_creators.get(output_format(path))
        if create_arrays is None:
            super().write(path, quantiles, thresholds, members=members)
            return
        request = self._output_request(quantiles, thresholds, members)
        grid = self._predictor.grid
        # These coordinates follow the Climate and Forecast (CF) conventions.
        time_coordinates = cf_time_coordinates(grid)
        layout = GridOutputLayout.from_grid(grid, time_coordinates, request, self.provenance)
        chunk_height = grid.chunks()[0].grid_rows.stop  # The number of grid rows in one chunk.
        self._fill_outputs(layout, request, create_arrays(layout, path, chunk_height))

    def _fill_outputs(
        self,
        layout: GridOutputLayout,
        request: GridOutputRequest,
        destination: AbstractContextManager[OutputArrays],
    ) -> None:
        """Compute the outputs chunk by chunk, and store them in the arrays of `destination`."""
        with merge_warnings_and_limit_threads(), destination as arrays:
            results = (
                self._outputs_from_memory(request)
                if self._is_in_memory
                else self._predictor.forecast_chunks(request)
            )
            for chunk, outputs in results:
                layout.store_chunk(arrays, chunk, cast(ChunkOutputs, outputs))

    def _outputs_from_memory(
        self, request: GridOutputRequest
    ) -> Iterator[tuple[GridChunk, ChunkOutputs]]:
        """Yield each chunk with its outputs, computed from the forecast that is in memory.

        If a calibrated ensemble is requested, the raw ensemble is read again for its rank order.
        """
        grid = self._predictor.grid
        ensemble_grid = None
        if request.ensemble:  # This is the name of the raw ensemble, if members are requested.
            ensemble_grid = grid.select_columns([request.ensemble])
            ensemble_grid = replace(ensemble_grid, selected_times=grid.time_keys)
        for chunk in grid.chunks():
            raw_ensemble = None
            if ensemble_grid is not None:
                with collect_warnings():  # These were issued when the forecast was computed.
                    raw_ensemble = ensemble_grid.request_chunk(chunk).read()
            forecast = self[grid.table_rows(chunk)]
            yield chunk, compute_chunk_outputs(request, forecast, raw_ensemble)

    def _output_request(
        self, quantiles: Sequence[float], thresholds: Sequence[float], members: bool
    ) -> GridOutputRequest:
        """Validate the arguments of `write` or `to_xarray`.

        The quantile levels and thresholds are sorted and made unique, because the Climate and
        Forecast (CF) conventions require coordinates to be strictly monotonic.
        """
        levels = sorted(set(validate_levels(quantiles).tolist()))
        # Thresholds that are a pandas or xarray object with `attrs["units"]` are converted to the
        # forecast's unit, `_units`.
        thresholds = sorted(set(as_number_list(thresholds, "thresholds", self._units)))
        if thresholds or members:  # Both are errors for classes that have no order.
            self._require_order("members" if members else "thresholds")
        ensemble = self._find_raw_ensemble() if members else None
        return GridOutputRequest(
            quantiles=[] if self.response_type == "categorical" else levels,
            thresholds=thresholds,
            members=ensemble.members if ensemble else (),
            ensemble=ensemble.name if ensemble else None,
        )

    def _find_raw_ensemble(self) -> GridVariable:
        """Return the raw ensemble in whose rank order the calibrated ensemble is arranged.

        This is the ensemble that the model names in `members`, or else the only ensemble that the
        model uses. A variable whose members are really quantiles, with column names such as
        "t2m[0.05]", does not count, because it has no meaningful rank order. Raise an error if
        there is no single such ensemble.
        """
        ensembles = {
            variable.name: variable
            for variable in self._predictor.grid.variables
            if len(variable.members) > 1 and quantile_levels_from_names(variable.columns) is None
        }
        for nested in walk_models(self._predictor.model):
            for member_name in nested.members or ():
                if name := find_column(ensembles, member_name):
                    return ensembles[name]
        if len(ensembles) != 1:
            raise SpecError(
                "Writing `members` requires exactly one raw ensemble, whose rank order the "
                "calibrated members take. The ensembles of this grid that the model uses are: "
                f"{format_list(ensembles) or 'none'}. Provide an ensemble of at least two members, "
                "and give its name in the model's `members`."
            )
        return next(iter(ensembles.values()))
