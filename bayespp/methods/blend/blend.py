"""Several weather models and lead times, blended into one forecast (Kirkwood et al. 2021)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, suggest, warn
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Piece, Stack, missing
from bayespp.methods.base import Fit
from bayespp.methods.blend.runs import arrival_seconds, model_codes, without_repeats
from bayespp.methods.blend.station import Station
from bayespp.methods.fields import Count, Names, NonNegative
from bayespp.methods.forests.quantile_forest import Nonparametric
from bayespp.runtime import map_with_progress
from bayespp.table.columns import column, lookup, numbers
from bayespp.table.history import merge_history
from bayespp.table.modelfile import storable
from bayespp.table.roles import run_and_valid_seconds
from bayespp.table.times import HOUR, from_seconds, to_seconds


@storable("blend")
@dataclass(frozen=True)
class Blend(Nonparametric):
    """For each station and issue time: learn each model's errors, then average the quantiles.

    Quantile forests of the last `days` give the error of `forecast` from the model, the lead and
    the `predictors`: by default the forecast, `hour_of_day` and any other column. Each model's
    latest run that has arrived, `delay_hours` after its start, takes part. The models in
    `probabilistic` skip the forest. `raw` gives the runs as an ensemble, to measure skill against.

    >>> from bayespp import simulate
    >>> data = simulate.multi_model(days=15)
    >>> forecast = Blend("obs", "forecast").fit(data).predict(data)
    >>> list(forecast.keys)
    ['station', 'init_time', 'valid_time']
    """

    kind = "blend"
    _learns_over_time = True
    _keeps_rows = False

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

    def _grouping(self, table: pd.DataFrame) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys([*(["station"] if "station" in table else []), *(self.by or ())])
        )

    def _predict_options(
        self, table: pd.DataFrame, issue_times: Any = None, **options: Any
    ) -> dict[str, Any]:
        super()._predict_options(table, **options)
        if issue_times is None:
            if not len(table):
                raise DataError("There is no run to forecast from. Give rows, or `issue_times`.")
            return {"issue_times": arrival_seconds(table, self.delay_hours).max(keepdims=True)}
        times = list(issue_times) if pd.api.types.is_list_like(issue_times) else [issue_times]
        seconds = np.unique(
            to_seconds(pd.Series([str(time) for time in times], name="issue_times", dtype=object))
        )
        if not len(seconds):
            raise SpecError("`issue_times` is empty. Leave it out for the latest run.")
        return {"issue_times": seconds}

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        valid = run_and_valid_seconds(table)[1]
        model_codes(table)
        column(table, self.forecast)
        if lookup(table.columns, self.response):
            observed = pd.Series(numbers(table, self.response)).groupby(valid)
            if (gaps := observed.max() - observed.min()).max() > 1e-6 * observed.max().abs().max():
                raise DataError(
                    f"`{self.response}` has conflicting values at "
                    f"{from_seconds(np.array([gaps.idxmax()]))[0]}. "
                    "A station has one observation for each valid time; is the `station` column "
                    "missing?"
                )
        return without_repeats(table)

    def _fit(self, table: pd.DataFrame) -> Fit:
        table, present = self._checked(table).reset_index(drop=True), model_codes(table)[1]
        named = [
            *(self.probabilistic or ()),
            *(self.delay_hours if isinstance(self.delay_hours, Mapping) else ()),
        ]
        for name in [name for name in named if name not in present]:
            warn(f"The spec names the model `{name}`, which has no rows. {suggest(name, present)}")
        used = int((~np.isnan(self._observations(table) + numbers(table, self.forecast))).sum())
        return BlendFit(self, used, len(table) - used, table)

    def _blank_fit(self) -> Fit:
        return BlendFit(self, 0, 0, pd.DataFrame())


@storable("blend_fit")
@dataclass(frozen=True, eq=False, repr=False)
class BlendFit(Fit):
    """Holds one station's history. Each issue time trains its own forest."""

    history: pd.DataFrame

    def out_of_bag_coverage(
        self, intervals: tuple[float, ...] = (0.5, 0.8, 0.9, 0.95)
    ) -> pd.DataFrame:
        """Stage 1's coverage of central intervals by lead, in the history's last window."""
        station = Station.of(self.model, self.history)
        runs, window = station.runs, station.window(station.runs.arrival.max())
        parts = [
            forest.out_of_bag_hits(models, intervals)
            for models, forest in station.forests(window, window, hold_out=False)
        ]
        if not parts:
            raise DataError("The last window has too little history. Give more verified forecasts.")
        rows, hits = map(np.concatenate, zip(*parts, strict=True))
        lead = pd.Index((runs.valid - runs.run)[rows] / HOUR, name="lead_hours")
        return pd.DataFrame(hits, lead, intervals).groupby(level=0).mean()

    def _forecast(self, table: pd.DataFrame, **options: Any) -> Forecast:
        issue_times, grouping = options["issue_times"], self.model._grouping(table)
        merged = merge_history(self.history, self.model._checked(table), self.model.response, ())
        results = map_with_progress(Station.of(self.model, merged).issue, issue_times, "Blending")
        lengths = [len(valid) for valid, _ in results]
        pieces: list[Piece] = []
        for rows, (_, result) in zip(
            np.split(np.arange(sum(lengths)), np.cumsum(lengths)), results, strict=False
        ):
            pieces.append(missing(rows, result) if isinstance(result, str) else (rows, result))
        keys = {name: column(merged, name).iloc[-1] for name in grouping} | {
            "init_time": from_seconds(np.repeat(issue_times, lengths)),
            "valid_time": from_seconds(np.concatenate([valid for valid, _ in results])),
        }
        return Forecast(Stack.of(sum(lengths), pieces), pd.DataFrame(keys))

    def _details(self) -> list[str]:
        by_model = self.history.groupby("model", observed=True)
        table = by_model.agg(
            runs=("init_time", "nunique"),
            longest_lead=("lead_hours", "max"),
            last_run=("init_time", "max"),
        )
        return [table.to_string()]
