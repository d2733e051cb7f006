"""The three stages of the blend, for one station and issue time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.quantiles import QuantileDistribution
from bayespp.methods.blend.error_forest import ErrorForest
from bayespp.methods.blend.panel import LEVELS, Panel, Replay
from bayespp.methods.blend.pooling import Weights, equal_weights, skill_weights
from bayespp.methods.blend.probabilistic import given_quantiles
from bayespp.methods.blend.runs import Runs
from bayespp.methods.blend.settings import Settings
from bayespp.methods.blend.spread import corrected_average
from bayespp.runtime import map_threads
from bayespp.table.columns import numbers
from bayespp.table.times import DAY, HOUR, to_seconds

HOUR_OF_DAY = "hour_of_day"
TOO_LITTLE_HISTORY = "the window has too little history"
_LEAST_ROWS = 20  # to grow any forest
_OWN_FOREST_ROWS = 100
_LEAST_VALID_TIMES = 10  # to learn weights and spread


class Served(NamedTuple):
    """Some weather models, and the forest of their errors."""

    models: list[int]
    forest: ErrorForest


class Station(NamedTuple):
    """One station's history and new rows, ready for any issue time."""

    settings: Settings
    runs: Runs
    extras: pd.DataFrame  # the predictors besides the model and the lead
    is_probabilistic: np.ndarray  # (rows,)
    stated_levels: np.ndarray  # (rows,): `member` as a number, for the probabilistic rows

    @classmethod
    def of(cls, model: Settings, table: pd.DataFrame) -> "Station":
        valid = to_seconds(table["valid_time"])
        # Any row that was verified tells what happened at its valid time.
        observed = pd.Series(model._observations(table))
        observed = observed.fillna(observed.groupby(valid).transform("first")).to_numpy()
        forecast = numbers(table, model.forecast)
        kept = ~np.isnan(forecast)
        table = table.assign(**{HOUR_OF_DAY: valid % DAY / HOUR})[kept]
        runs = Runs.of(table, forecast[kept], observed[kept], model.delay_hours)
        names = [
            name for name in model._predictor_names(table) if name not in ("model", "lead_hours")
        ]
        is_probabilistic = np.isin(runs.names, model.probabilistic or ())[runs.model]
        stated_levels = np.full(len(table), np.nan)
        if is_probabilistic.any():
            if "member" not in table:
                raise DataError(
                    "A `probabilistic` model needs a `member` column with its quantile levels."
                )
            stated_levels = pd.to_numeric(table["member"], errors="coerce").to_numpy(float)
        return cls(model, runs, table[names], is_probabilistic, stated_levels)

    @property
    def needs_held_out(self) -> bool:
        """Whether held-out days are to teach the weights or the spread."""
        return self.settings.weights == "skill" or self.settings.correct_spread

    def window(self, issued: float, days: float | None = None) -> np.ndarray:
        """The rows that had arrived and were verified in the `days` up to the issue time."""
        runs = self.runs
        recent = (runs.valid > issued - (days or self.settings.days) * DAY) & (runs.valid <= issued)
        return np.flatnonzero(recent & (runs.arrival <= issued) & ~np.isnan(runs.observed))

    def current(self, issued: float) -> np.ndarray:
        """The rows to be blended: those of each model's latest run, up to the longest lead."""
        rows = self.runs.latest(issued, np.arange(len(self.runs.valid)))
        if self.settings.max_lead_hours is None:
            return rows
        return rows[self.runs.valid[rows] - issued <= self.settings.max_lead_hours * HOUR]

    def forests(
        self, window: np.ndarray, wanted: np.ndarray, hold_out: bool, least_leaf: float = 0
    ) -> list[Served]:
        """Stage 1 for the models of the `wanted` rows; nothing, if the history is too short.

        A forest of its own keeps a broken model from spoiling the others' splits. Models with
        few rows share one that is grown on all. `least_leaf` is a share of a tree's sample.
        """
        training = window[~self.is_probabilistic[window]]
        if len(training) < _LEAST_ROWS:
            return []
        models = self._forest_models(wanted)
        model_of = self.runs.model[training]
        row_counts = np.bincount(model_of, minlength=len(self.runs.names))[models]
        alone = (row_counts >= _OWN_FOREST_ROWS) & self.settings.forest_per_model
        served = [[model] for model in models[alone]]
        trainings = [training[model_of == model] for model in models[alone]]
        if not alone.all():
            served.append(list(models[~alone]))
            trainings.append(training)

        def grow(rows: np.ndarray) -> ErrorForest:
            return ErrorForest.grow(
                self.settings, self.runs, self.extras, rows, hold_out, least_leaf
            )

        forests = list(map_threads(grow, trainings))
        return [Served(own, forest) for own, forest in zip(served, forests, strict=True)]

    def _forest_models(self, rows: np.ndarray) -> np.ndarray:
        """The rows' models that need stage 1."""
        return np.unique(self.runs.model[rows[~self.is_probabilistic[rows]]])

    def blended(
        self, rows: np.ndarray, issued: float, bounds: tuple[float, float]
    ) -> Distribution | str:
        """The paper's stages, for a response without a point mass."""
        window = self.window(issued)
        forests = self.forests(window, rows, hold_out=self.needs_held_out)
        if not self.can_forecast(rows, window, forests):
            return TOO_LITTLE_HISTORY
        now = self._panel(forests, rows, np.full(len(rows), issued), held_out=False)
        past = self._replay(forests, rows, issued) if self.needs_held_out else None
        return QuantileDistribution.from_unsorted(LEVELS, self._average(past, now, bounds), bounds)

    def can_forecast(self, rows: np.ndarray, window: np.ndarray, forests: list[Served]) -> bool:
        """It warns of any model that is new."""
        runs = self.runs
        if not len(window) or not (forests or self.is_probabilistic[rows].all()):
            return False
        for new in np.setdiff1d(self._forest_models(rows), runs.model[window]):
            warn(
                f"The model `{runs.names[new]}` has no verified forecast in the window, so it "
                "borrows the others' errors."
            )
        return True

    def _average(self, past: Replay | None, now: Panel, bounds: tuple[float, float]) -> np.ndarray:
        """Stage 2: (targets, levels)."""
        if past is None:
            return now.average(equal_weights(now))
        if self.settings.weights == "skill":
            weights = skill_weights(past, now)
        else:
            weights = Weights(past=equal_weights(past.panel), now=equal_weights(now))
        if self.settings.correct_spread:
            return corrected_average(past, now, weights, bounds)
        return now.average(weights.now)

    def _panel(
        self, forests: list[Served], rows: np.ndarray, issued: np.ndarray, held_out: bool
    ) -> Panel:
        """A row may come several times, each with its own issue time."""
        distinct, position = np.unique(rows, return_inverse=True)
        quantiles = np.empty((len(distinct), len(LEVELS)))
        for served in forests:
            own = np.isin(self.runs.model[distinct], served.models)
            quantiles[own] = served.forest.quantiles(distinct[own], held_out)
        given = self.is_probabilistic[distinct]
        quantiles[given] = given_quantiles(self.runs, distinct[given], self.stated_levels)
        return Panel.of(self.runs, rows, issued, quantiles[position], given[position])

    def _replay(self, forests: list[Served], current: np.ndarray, issued: float) -> Replay | None:
        """The inputs as they were at this hour on earlier days; None if too few are verified."""
        runs = self.runs
        days = self.settings.days
        is_recent = runs.valid > issued - days * DAY
        candidates = np.flatnonzero(is_recent & np.isin(runs.model, runs.model[current]))
        horizon_hours = (runs.valid[current].max() - issued) / HOUR
        earlier = issued - DAY * np.arange(1, days + np.ceil(horizon_hours / 24))
        picks = [runs.latest(time, candidates) for time in earlier]
        rows = np.concatenate([np.empty(0, dtype=int), *picks])
        times = np.repeat(earlier, [len(pick) for pick in picks])

        valid = runs.valid[rows]
        is_verified = (valid <= issued) & ~np.isnan(runs.observed[rows])
        kept = is_verified & (valid - times <= horizon_hours * HOUR)
        can_hold_out = all(served.forest.can_hold_out for served in forests)
        if len(np.unique(valid[kept])) < _LEAST_VALID_TIMES or not can_hold_out:
            warn(
                "There were too few verified forecasts to learn weights and spread; plain "
                "averaging was used."
            )
            return None
        panel = self._panel(forests, rows[kept], times[kept], held_out=True)
        return Replay(panel, runs.observed[panel.row])
