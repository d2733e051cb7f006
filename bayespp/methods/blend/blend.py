"""Several weather models and lead times, blended into one forecast (Kirkwood et al. 2021)."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.engine.abilities import IssuesForecasts, SupportsColdStart
from bayespp.engine.base import group_columns
from bayespp.engine.context import Context
from bayespp.engine.fields import Count, Names, NonNegative
from bayespp.engine.fit import Fit
from bayespp.engine.preparation import to_response_units
from bayespp.engine.requirements import Requirements
from bayespp.errors import DataError, SpecError, collect_warnings, suggest_name, warn
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack, StackPiece, missing_piece
from bayespp.io.storage.records import State
from bayespp.methods.blend.issue import issue, last_forests
from bayespp.methods.blend.runs import arrival_seconds, model_codes, without_repeats
from bayespp.methods.blend.station import HOUR_OF_DAY, Station
from bayespp.methods.nonparametric import Nonparametric
from bayespp.runtime import map_with_progress, public_call
from bayespp.table.arguments import probability
from bayespp.table.columns import get_column, numbers, numbers_or_missing
from bayespp.table.history import replace_rows
from bayespp.table.roles import TIME_ROLES, run_and_valid_seconds
from bayespp.table.rows import reorder_rows, standard_order
from bayespp.table.times import from_seconds


@dataclass(frozen=True)
class Blend(Nonparametric, IssuesForecasts, SupportsColdStart[Fit]):
    """For each station and issue time: learn each model's errors, then average the quantiles.

    The table is long, with a `model` column. Quantile forests learn each model's error from its
    lead and the predictors, and each model's latest run that has arrived takes part. The forecast
    has one row for each station, issue time and later valid time.

    Args:
        response: the observed column.
        forecast: the column of raw forecasts.
        days: how far back from the issue time the errors are learned.
        weights: "skill" weights each model by its held-out CRPS; "equal" is the paper's.
        correct_spread: whether held-out days stretch the result about its median.
        delay_hours: from the start of a run until it arrives: a number, or one for each model.
        max_lead_hours: the longest lead to forecast, counted from the issue time.
        probabilistic: models that give quantiles, with the level in `member`, and skip the forest.
        raw: give the latest runs as an ensemble, to measure skill against.
        forest_per_model: whether each model with 100 rows or more has a forest of its own.
        trees: how many trees each forest has.
        mtry: the predictors that each node tries; by default all.
        min_leaf: the fewest rows in a leaf.
        sample_size: the rows that each tree draws, or all if there are fewer.
        predictors: names or globs; by default the forecast, `hour_of_day` and any other column.
        members: not used. Members come as rows, in a `member` column.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.multi_model(days=15)
        >>> forecast = bpp.Blend("obs", "forecast").fit(data).predict(data)
        >>> list(forecast.keys)
        ['station', 'init_time', 'valid_time']
    """

    kind = "blend"
    learns_over_time = True

    response: str = "obs"
    forecast: str = "forecast"
    _: KW_ONLY
    days: Count = 14
    weights: Literal["equal", "skill"] = "skill"
    correct_spread: bool = True
    delay_hours: NonNegative | Mapping[str, NonNegative] = 0.0
    max_lead_hours: NonNegative | None = None
    probabilistic: Names | None = None
    raw: bool = False
    forest_per_model: bool = True
    trees: Count = 100
    mtry: Count | None = None
    min_leaf: Count = 10
    sample_size: Count = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.members:
            raise SpecError("A Blend takes members as rows, in a `member` column. Drop `members`.")

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        table = self._checked(table)
        present = model_codes(table).levels
        delayed = self.delay_hours if isinstance(self.delay_hours, Mapping) else ()
        for name in (*(self.probabilistic or ()), *delayed):
            if name not in present:
                hint = suggest_name(name, present)
                warn(f"The spec names the model `{name}`, which has no rows. {hint}")
        raw = to_response_units(self, numbers(table, self.forecast), self.forecast)
        used = int((~np.isnan(self._observations(table) + raw)).sum())
        return BlendFit(self, rows=used, left_out=len(table) - used)

    def restore(self, state: State) -> Fit:
        return BlendFit(self, state["sorts_rows"])

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        return [self.forecast, *super()._input_columns(table.assign(**{HOUR_OF_DAY: 0.0}))]

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit:
        return BlendFit(self)

    def _declare_requirements(self) -> Requirements:
        return replace(
            super()._declare_requirements(),
            roles=TIME_ROLES,
            implicit_groups=("station",),
            issues_forecasts=True,
        )

    def _latest_issue_time(self, table: pd.DataFrame) -> float:
        return float(arrival_seconds(table, self.delay_hours).max())

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        _, valid = run_and_valid_seconds(table)
        model_codes(table)
        get_column(table, self.forecast)
        observed = pd.Series(numbers_or_missing(table, self.response)).groupby(valid)
        gaps = observed.max() - observed.min()
        if gaps.max() > 1e-6 * observed.max().abs().max():
            raise DataError(
                f"`{self.response}` has conflicting values at "
                f"{from_seconds(np.array([gaps.idxmax()]))[0]}. A station has one observation "
                "for each valid time; is the `station` column missing?"
            )
        return without_repeats(table)


@dataclass(frozen=True, eq=False, repr=False)
class BlendFit(Fit):
    """Only keeps one station's rows. Each issue time trains its own forests."""

    model: Blend
    sorts_rows: bool = True  # false in files of format 1, whose tied errors keep their order

    def out_of_bag_coverage(
        self, intervals: Sequence[float] = (0.5, 0.8, 0.9, 0.95)
    ) -> pd.DataFrame:
        """Measure how often stage 1's central intervals hold the errors of the last window.

        Args:
            intervals: their probabilities.

        Returns:
            The out-of-bag coverage, with one row a lead and one column an interval.

        Example:
            >>> import bayespp as bpp
            >>> fit = bpp.Blend(trees=20).fit(bpp.simulate.multi_model(days=5))
            >>> fit.group("S01").out_of_bag_coverage([0.8]).index.name
            'lead_hours'
        """
        intervals = [probability(level, "intervals") for level in intervals]
        with public_call():
            station, forests = last_forests(self._station(self._past()))
            hits = [own.forest.out_of_bag_hits(own.models, tuple(intervals)) for own in forests]
        if not hits:
            raise DataError("The last window has too little history. Give more verified forecasts.")
        lead = station.runs.lead_hours(np.concatenate([own.rows for own in hits]))
        inside = np.concatenate([own.inside for own in hits])
        table = pd.DataFrame(inside, pd.Index(lead, name="lead_hours"), list(intervals))
        return table.groupby(level=0).mean()

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast:
        model = self.model
        times = context.issue_times
        if times is None:
            times = np.array([model._latest_issue_time(table)])
        merged = replace_rows(self._past(), model._checked(table), model.response, ())
        if self.sorts_rows:
            merged = reorder_rows(merged, standard_order(merged))
        issues = map_with_progress(partial(issue, self._station(merged)), times, "Blending")
        lengths = np.array([len(own.valid) for own in issues])
        pieces: list[StackPiece] = []
        for start, (valid, result) in zip(starts_from_lengths(lengths), issues, strict=True):
            rows = start + np.arange(len(valid))
            pieces.append(
                missing_piece(rows, result) if isinstance(result, str) else (rows, result)
            )
        keys = {
            name: get_column(table, name).iloc[-1]
            for name in group_columns(model, table)
            if len(table)
        }
        keys["init_time"] = from_seconds(np.repeat(times, lengths))
        keys["valid_time"] = from_seconds(np.concatenate([own.valid for own in issues]))
        return Forecast(Stack.from_pieces(lengths.sum(), pieces), pd.DataFrame(keys))

    def _station(self, table: pd.DataFrame) -> Station:
        name = str(get_column(table, self.model.forecast).name)
        raw = to_response_units(self.model, numbers(table, name), name)
        return Station.of(self.model, table.assign(**{name: raw}))

    def _past(self) -> pd.DataFrame:
        if self._history is None:
            return pd.DataFrame()
        with collect_warnings():  # `fit` has warned of the repeats
            return without_repeats(self.kept_rows)

    def state(self) -> State:
        return {"sorts_rows": self.sorts_rows}

    def details(self) -> list[str]:
        by_model = self.kept_rows.groupby("model", observed=True)
        table = by_model.agg(
            runs=("init_time", "nunique"),
            longest_lead=("lead_hours", "max"),
            last_run=("init_time", "max"),
        )
        return [table.to_string()]
