"""Forecast one chunk of a grid, in this process or on a Dask worker.

A grid is weather model output at many points of a map. It is equivalent to a table with one row for
each time and grid point, and a chunk is a range of consecutive rows that is read at once. A task is
the work on one chunk. It reads the chunk, divides it into smaller ranges of rows, called blocks,
and forecasts the blocks on parallel threads.

A task returns either the predictive distributions, or only the outputs that are computed from them:
the mean, quantiles, probabilities of exceedance and of classes, and calibrated ensemble members.
The *raw ensemble* is the weather model's own set of members, and the *calibrated members* are
quantiles of the predictive distribution that take their place. A `Forecast` holds one predictive
distribution per row. `map_threads` is a `map` that runs on threads and keeps the results in order.

The *classes* are the categories of a binary, ordinal or categorical variable, such as rain and
snow. If the variable is a compass direction, compass sectors such as "NE" serve as its classes.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, source_hashes
from bayespp.engine.execution.tasks import Task
from bayespp.errors import DataError, WarningRecord
from bayespp.forecast.alignment import concatenate_forecasts
from bayespp.forecast.ensemble import quantiles_in_rank_order
from bayespp.forecast.forecast import Forecast
from bayespp.io.grids.chunks import ChunkRequest, ChunkValues
from bayespp.io.grids.output import GridOutputRequest
from bayespp.io.writers.response_metadata import written_classes
from bayespp.runtime import map_threads
from bayespp.table.rows import HASH_MULTIPLIER

_ROWS_PER_BLOCK = 2**17  # The size is fixed, so results do not depend on the number of threads.

# The values of each output variable by name. Each array has the shape (n, rows), where n is the
# number of quantiles, thresholds, classes or members. The mean and the most likely class have the
# shape (rows,).
ChunkOutputs = dict[str, np.ndarray]


@dataclass(frozen=True)
class GridChunkTask(Task[Forecast | ChunkOutputs]):
    """A task that reads and forecasts one chunk of a grid.

    The base class `Task` is a unit of parallel work on several independent groups of rows, such as
    stations, of which some may fail. In other tasks, its `run_isolating_failures` finds the groups
    that fail, and returns `failure_results` in place of their results. A chunk counts as a single
    group, and its failure is always an error.

    Attributes:
        model: the type and the settings of the statistical model that was fitted.
        predict: the fitted model's function that turns a table of inputs into a `Forecast`.
        include_members: whether that table needs a column for each member of the raw ensemble. If
            not, it gets only the members' mean, standard deviation, minimum and maximum.
        chunk_request: the instructions for reading the chunk.
        output_request: the outputs to compute, or None to return the `Forecast` itself.
    """

    model: ModelBase
    predict: Callable[[pd.DataFrame], Forecast]
    include_members: bool
    chunk_request: ChunkRequest
    output_request: GridOutputRequest | None

    def source_hashes(self) -> dict[str, str]:
        """Return hashes of the model's source code, to check that a worker has the same code."""
        return source_hashes(self.model)

    def failure_results(self, reason: str) -> list[Forecast | ChunkOutputs]:
        """Raise a `DataError` with the message `reason`, because every chunk is needed."""
        raise DataError(reason)

    def run_isolating_failures(self) -> list[Forecast | ChunkOutputs]:
        """Run the task without catching errors, so that any error ends the whole forecast."""
        return self.run()

    def run(self) -> list[Forecast | ChunkOutputs]:
        """Read and forecast the chunk, and return a list that holds the single result."""
        values = self.chunk_request.read()
        blocks = _split_into_blocks(values.n_rows)

        def forecast_block(block: slice) -> Forecast:
            table = values.to_table(block, self.include_members)
            return attach_coordinates(self.predict(table), table)

        request = self.output_request
        if request is None:
            return [concatenate_forecasts(list(map_threads(forecast_block, blocks)))]
        outputs = map_threads(
            lambda block: _block_outputs(request, forecast_block(block), values, block), blocks
        )
        return [_concatenate_outputs(list(outputs))]


def attach_coordinates(forecast: Forecast, table: pd.DataFrame) -> Forecast:
    """Add the table's `lat` and `lon` to the columns that identify the forecast's rows."""
    return forecast._with_key_columns(table[["lat", "lon"]])


def compute_chunk_outputs(
    request: GridOutputRequest, forecast: Forecast, values: ChunkValues | None
) -> ChunkOutputs:
    """Compute the requested outputs from the existing forecast of a whole chunk.

    `values` holds the chunk's raw ensemble. It is needed only for calibrated members.
    """
    outputs = map_threads(
        lambda block: _block_outputs(request, forecast[block], values, block),
        _split_into_blocks(len(forecast)),
    )
    return _concatenate_outputs(list(outputs))


def _block_outputs(
    request: GridOutputRequest, forecast: Forecast, values: ChunkValues | None, block: slice
) -> ChunkOutputs:
    """Compute the requested outputs for one block of a chunk.

    The m calibrated members are the quantiles at the probabilities (i − ½)/m, arranged in the rank
    order of the raw members. This method is known as ensemble copula coupling.

    Args:
        request: the outputs to compute.
        forecast: the forecast of the block.
        values: the weather model's values for the whole chunk, needed only for calibrated members.
        block: the rows of the chunk that the forecast is for.
    """
    outputs = {} if forecast.response_type == "categorical" else {"mean": forecast.mean()}
    # The `provenance` is the forecast's metadata. `coding` has the names of any `classes` that it
    # records, and in `values` the number that stands for each class in the output.
    coding = written_classes(forecast.provenance)
    if coding.classes:
        probabilities = forecast.probabilities().to_numpy().T
        most_likely = coding.values[probabilities.argmax(axis=0)]
        outputs["most_likely"] = np.where(forecast.missing, np.nan, most_likely)
        outputs["probability"] = probabilities
    if request.quantiles:
        outputs["quantiles"] = forecast.quantile(request.quantiles).T
    if request.thresholds:
        # `survival` computes P(Y > threshold) for each row and each threshold.
        outputs["exceedance"] = forecast._distributions.survival(np.array([request.thresholds])).T
    # `request.ensemble` names the raw ensemble, and is set only if calibrated members are wanted.
    if request.ensemble and values is not None:
        raw_members = values.arrays[request.ensemble][:, block].T  # (rows, members)
        tie_breakers = _tie_breakers(forecast, raw_members.shape[1])
        outputs["members"] = quantiles_in_rank_order(
            forecast._distributions, raw_members, tie_breakers
        ).T
    return outputs


def _tie_breakers(forecast: Forecast, n_members: int) -> np.ndarray:
    """Return pseudo-random integers of shape (rows, members) that order equal raw members.

    They are hashes of each row's location and time and of the member's index, so they do not
    depend on how the grid is divided into chunks.
    """
    # A forecast's `keys` is the table of the columns that identify its rows.
    keys = forecast.keys.filter(["lat", "lon", "valid_time", "lead_hours"])
    row_hashes = pd.util.hash_pandas_object(keys, index=False).to_numpy()
    # The multiplier is a large odd constant, which spreads the member indices over all 64 bits.
    seeds = row_hashes[:, None] + HASH_MULTIPLIER * np.arange(n_members, dtype=np.uint64)
    return pd.util.hash_array(seeds.ravel()).reshape(seeds.shape)


def _split_into_blocks(n_rows: int) -> list[slice]:
    """Return slices that divide the rows into blocks of at most `_ROWS_PER_BLOCK`."""
    return [slice(start, start + _ROWS_PER_BLOCK) for start in range(0, n_rows, _ROWS_PER_BLOCK)]


def _concatenate_outputs(blocks: Sequence[ChunkOutputs]) -> ChunkOutputs:
    """Join the outputs of consecutive blocks along the axis of the table's rows."""
    return {name: np.hstack([outputs[name] for outputs in blocks]) for name in blocks[0]}


def unify_warning_messages(records: Iterable[WarningRecord]) -> list[WarningRecord]:
    """Give the message of the first warning to all with the same code, columns and category.

    A warning quotes example values from the block that caused it, so the messages differ between
    blocks. Once they are equal, the caller can issue a single warning and sum the numbers of
    affected rows. A warning's `code` is a string that identifies its cause, its `columns` are those
    of the table that it concerns, and its `category` is its class. Warnings without a code keep
    their messages, and so do those about rows that got no forecast (the code "missing_forecast"),
    whose messages give different reasons.
    """
    first_messages: dict[tuple[str, tuple[str, ...], type], str] = {}
    unified = []
    for record in records:
        if record.code not in ("", "missing_forecast"):
            key = record.code, record.columns, record.category
            record = record._replace(message=first_messages.setdefault(key, record.message))
        unified.append(record)
    return unified
