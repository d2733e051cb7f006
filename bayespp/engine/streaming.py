"""Fitting a table that is too large to prepare whole."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.conversion import Ranges, merged_ranges
from bayespp.engine.description import Description
from bayespp.engine.fit import Fit, warn_of
from bayespp.engine.fitting import observed_rows, observed_seconds
from bayespp.engine.grouping import NO_ROWS
from bayespp.engine.preparing import prepare
from bayespp.engine.training import for_fold, for_training, with_table
from bayespp.errors import DataError, collect_warnings
from bayespp.io.read import warn_of_uneven
from bayespp.io.tables.pieces import Pieces, pieces_of
from bayespp.runtime import progress
from bayespp.table.order import in_order, standard_order
from bayespp.table.repeats import without_repeated_forecasts

SAMPLE_CELLS = 2**22


class Stream(NamedTuple):
    """Each table is prepared as for `fit_table`, but the pieces are not sorted."""

    sample: pd.DataFrame  # random rows from all over, and one for each level of any label
    pieces: Iterator[pd.DataFrame]
    rows: int  # about as many as the pieces hold


class Streamed(ABC):
    """A model that can learn from a sample and one pass over the pieces."""

    @abstractmethod
    def _fit_stream(self, stream: Stream, context: Context) -> Fit: ...

    @abstractmethod
    def _label_columns(self, table: pd.DataFrame) -> list[str]:
        """Those whose every level the sample must hold."""


def fit_in_pieces(model: Description[Fit], data: object, context: Context) -> Fit | None:
    """None if the data is to be taken whole."""
    if model.by or (pieces := pieces_of(data)) is None or (drawn := _draw(model, pieces)) is None:
        return None
    model, sample, _ = for_training(drawn.model, prepare(drawn.sample, drawn.model))
    sample = model._with_statistics(in_order(sample, standard_order(sample)))
    reader = _Reader(model, pieces, list(drawn.sample.columns))
    fit = cast(Streamed, model)._fit_stream(Stream(sample, reader.tables(), drawn.rows), context)
    warn_of(fit.concerns())
    return fit._complete(0, 0, reader.last_observed, None)._with_ranges(reader.ranges)


class _Drawn(NamedTuple):
    model: Description[Fit]  # with the units of the first piece
    sample: pd.DataFrame
    rows: int


def _draw(model: Description[Fit], pieces: Pieces) -> _Drawn | None:
    share = SAMPLE_CELLS / (pieces.rows * pieces.columns)
    rng = np.random.default_rng(model.seed)
    seen: dict[str, set[object]] = {}
    parts: list[pd.DataFrame] = []
    rows = 0
    # The second pass gives the warnings of reading.
    with progress(pieces.rows, "Sampling rows") as advance, collect_warnings():
        for piece in filter(len, pieces.read()):
            prepared = prepare(piece, model)
            if "member" in prepared.as_given and model.members:
                return None  # the rows of one case may lie in several pieces
            model = model if parts else with_table(model, prepared)
            table = prepared.table
            chosen = rng.random(len(table)) < share
            observed = observed_rows(model, table)
            for name in cast(Streamed, model)._label_columns(table):
                known = seen.setdefault(name, set())
                firsts = table[name].reset_index(drop=True)[observed].dropna().drop_duplicates()
                chosen[firsts.index[~firsts.isin(known)]] = True
                known.update(firsts.tolist())
            parts.append(table[chosen])
            rows += len(table)
            advance(len(piece))
    if not parts:
        raise DataError(NO_ROWS)
    return _Drawn(model, pd.concat(parts, ignore_index=True), rows)


@dataclass
class _Reader:
    """It notes what the engine records of any training table."""

    model: Description[Fit]
    pieces: Pieces
    columns: list[str]
    last_observed: float = np.nan
    ranges: Ranges = field(default_factory=dict)

    def tables(self) -> Iterator[pd.DataFrame]:
        model = self.model
        with progress(self.pieces.rows, "Reading rows") as advance:
            for piece in filter(len, self.pieces.read()):
                table = without_repeated_forecasts(prepare(piece, model).table, ())
                lacking = [name for name in self.columns if name not in table]
                warn_of_uneven(lacking)
                _, table, ranges = for_fold(model, table.assign(**dict.fromkeys(lacking, np.nan)))
                self.ranges = merged_ranges([self.ranges, ranges])
                times = observed_seconds(table, observed_rows(model, table))
                self.last_observed = float(np.fmax.reduce(times, initial=self.last_observed))
                yield model._with_statistics(table)
                advance(len(piece))
