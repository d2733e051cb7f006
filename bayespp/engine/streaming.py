"""Fit a model to a table that is too large to be prepared in memory at once.

A model is a statistical forecasting method, and a `Fit` is the result of fitting it. The table
holds weather forecasts and observations, and some rows may lack the observation. To *prepare* a
table is to rename the columns that identify a row (to `station`, `init_time`, `valid_time`,
`lead_hours`, `model` and `member`), and to convert it to UTC times and NumPy dtypes.

The table is read twice, in *chunks* of consecutive rows. The first pass draws a random sample. The
sample is checked for errors in the data, and determines the schema, which records the columns'
types, units and ranges. The second pass prepares one chunk at a time, and hands it to the model.

The *response* is the observed column. Before the two passes, `resolve_response_of_parts` reads as
many chunks as it needs to infer the response's type, such as continuous or categorical, and to find
all of its categories. It records them in a copy of the model, so they are not inferred again.

A `ChunkedTable` has its size in the attributes `rows` and `columns`, and its method `read` yields
the chunks. A `Context` holds the settings of the user's call, such as a folder for checkpoints.
`omit_zero_weights` sets the observation to missing in the rows whose case weight is 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit, issue_concerns
from bayespp.engine.groupings import with_group_ranges
from bayespp.engine.groups.fitting import NO_ROWS
from bayespp.engine.preparation import (
    add_member_statistics,
    declared_schema,
    encode_response,
    prepare,
)
from bayespp.engine.response_survey import resolve_response_of_parts
from bayespp.engine.single_group import has_observation, observation_times
from bayespp.engine.training import (
    TrainingSet,
    check_training_set,
    infer_training_set,
    prepare_for_models,
    training_subset,
)
from bayespp.engine.weights import omit_zero_weights, validate_training_weights
from bayespp.errors import DataError, collect_warnings
from bayespp.io.archive import ChunkedTable, split_into_chunks
from bayespp.io.sources import warn_of_absent_columns
from bayespp.runtime import progress_bar
from bayespp.table.merging import concat_rows
from bayespp.table.rows import drop_duplicate_forecasts, reorder_rows, standard_order
from bayespp.table.schema import Schema, merge_schemas

SAMPLE_CELLS = 2**22  # The approximate size of the sample, in rows times columns.


class TrainingStream(NamedTuple):
    """A large training table, as a sorted sample and a sequence of unsorted chunks.

    Both are prepared. If the model uses ensemble members, they also have columns with statistics of
    the members, such as their mean `ens_mean`.
    """

    # The sample has random rows, and a row with an observation for each category of the model's
    # categorical columns (its `_label_columns`), such as for each station.
    sample: pd.DataFrame
    chunks: Iterator[pd.DataFrame]
    rows: int  # Approximately the total number of rows in the chunks.


class SupportsStreaming(ABC):
    """A model that can be fitted from a sample and one pass over the chunks of a table."""

    @abstractmethod
    def _fit_stream(self, stream: TrainingStream, context: Context) -> Fit:
        """Fit the model, reading every chunk once."""

    @abstractmethod
    def _label_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the categorical columns whose every value must appear in the sample."""


def fit_in_chunks(model: ModelBase[Fit], data: object, context: Context) -> Fit | None:
    """Fit a model that `SupportsStreaming`, or return None if the data should be read whole.

    Data is read whole if it is small, cannot be split into chunks or has one row per ensemble
    member, or if the model's option `by` asks for a separate fit to each value of some columns.
    """
    chunked_table = None if model.by else split_into_chunks(data)
    if chunked_table is None:
        return None
    readers = (partial(prepare_for_models, chunk, model) for chunk in chunked_table.read())
    with collect_warnings():  # Reading the chunks again raises the same warnings.
        model = resolve_response_of_parts(model, readers)
    sample = _draw_sample(model, chunked_table)
    if sample is None:
        return None
    # This warns about errors in the sample's data, and returns the sample together with the model
    # and the schema.
    prepared = prepare_for_models(sample.table, sample.model)
    training = check_training_set(infer_training_set(sample.model, prepared, infer_response=False))
    model = training.model
    masked = omit_zero_weights(model, training.table)
    # `standard_order` sorts by station, then by time.
    sorted_sample = reorder_rows(masked, standard_order(masked))
    reader = _ChunkReader(training, chunked_table, list(sample.table.columns))
    stream = TrainingStream(add_member_statistics(model, sorted_sample), reader.read(), sample.rows)
    fit = cast(SupportsStreaming, model)._fit_stream(stream, context)
    issue_concerns(fit.concerns())  # Issue the fit's warnings, such as a lack of convergence.
    # This records the time of the last observation in the fit. The fit already has its counts of
    # the rows that were used and left out, and the zeros do not replace them. `history=None` means
    # that the fit keeps no training rows for later updates.
    fit._set_training_facts(rows=0, left_out=0, last_observed=reader.last_observed, history=None)
    # If a model inside this one is fitted separately to groups of rows, such as to each station,
    # `with_group_ranges` adds the minimum and maximum of its predictors in each group.
    return fit._set_schema(
        reader.schema and with_group_ranges(reader.schema, training.table, [fit])
    )


class _RowSample(NamedTuple):
    """The result of the first pass."""

    # The model's options `members` (the columns of ensemble members) and `units` are filled in from
    # the first chunk.
    model: ModelBase[Fit]
    table: pd.DataFrame
    rows: int  # The number of rows in all chunks.


def _draw_sample(model: ModelBase[Fit], chunked_table: ChunkedTable) -> _RowSample | None:
    """Draw random rows from all chunks. Return None if the table has one row per member.

    The ensemble members of one forecast could then lie in different chunks. For each value in the
    model's `_label_columns`, the first row that has an observation is always drawn. An empty table
    is an error.
    """
    fraction = SAMPLE_CELLS / (chunked_table.rows * chunked_table.columns)
    rng = np.random.default_rng(model.seed)
    seen_values: dict[str, set[object]] = {}
    parts: list[pd.DataFrame] = []
    rows = 0
    # Warnings are discarded here, because the second pass raises the same ones.
    with progress_bar(chunked_table.rows, "Sampling rows") as advance, collect_warnings():
        for chunk in filter(len, chunked_table.read()):
            prepared = prepare_for_models(chunk, model)
            # Preparation pivots a table with one row per member to one column per member.
            # `unpivoted` is the chunk before that step. `model.members` names the columns of
            # ensemble forecasts that the model uses, if there are any.
            if "member" in prepared.unpivoted and model.members:
                return None
            if not parts:
                # This fills in the model's options `members` and `units` from the data.
                model = infer_training_set(model, prepared, infer_response=False).model
            # This replaces the categories of the response, if any, by numbers. `declared_schema`
            # builds a schema from the model's options alone.
            table = encode_response(prepared.table, declared_schema(model))
            is_drawn = rng.random(len(table)) < fraction
            masked = omit_zero_weights(model, validate_training_weights(model, table))
            has_response = has_observation(model, masked)
            for name in cast(SupportsStreaming, model)._label_columns(table):
                seen = seen_values.setdefault(name, set())
                values = table[name].reset_index(drop=True)[has_response].dropna().drop_duplicates()
                is_drawn[values.index[~values.isin(seen)]] = True
                seen.update(values.tolist())
            parts.append(table[is_drawn])
            rows += len(table)
            advance(len(chunk))
    if not parts:
        raise DataError(NO_ROWS)
    return _RowSample(model, concat_rows(parts), rows)


@dataclass
class _ChunkReader:
    """The second pass, which also finds each column's range and the last observation time."""

    sample: TrainingSet[ModelBase[Fit]]  # The model, the sampled rows and their schema.
    source: ChunkedTable  # The whole table.
    columns: list[str]  # Those of the sample. A chunk that lacks one gets it as missing values.
    last_observed: float = np.nan  # Seconds since 1970.
    schema: Schema | None = None

    def read(self) -> Iterator[pd.DataFrame]:
        """Yield each chunk, converted to match the sample's schema and without duplicate rows."""
        with progress_bar(self.source.rows, "Reading rows") as advance:
            for chunk in filter(len, self.source.read()):
                table = drop_duplicate_forecasts(prepare(chunk, self.sample.schema).table)
                absent = [name for name in self.columns if name not in table]
                warn_of_absent_columns(absent)
                table = table.assign(**dict.fromkeys(absent, np.nan))
                table = validate_training_weights(self.sample.model, table)
                # This gives a schema with the ranges of the chunk's columns. It also omits
                # implausible observations if the model's option `gross_errors` is "omit".
                model, table, schema = training_subset(self.sample, table)
                table = omit_zero_weights(model, table)
                self.schema = merge_schemas(self.schema or schema, schema)
                times = observation_times(table, has_observation(model, table))
                self.last_observed = float(np.fmax.reduce(times, initial=self.last_observed))
                yield add_member_statistics(model, table)
                advance(len(chunk))
