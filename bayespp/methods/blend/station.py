"""The three stages of the blend, for one station and issue time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import positions_by_code
from bayespp.errors import DataError, some, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.empirical import Ensemble, Quantiles
from bayespp.methods.blend.error_forest import ErrorForest, given_quantiles, panel_of
from bayespp.methods.blend.pooling import (
    LEVELS,
    Panel,
    corrected_average,
    equal_weights,
    skill_weights,
)
from bayespp.methods.blend.runs import Runs
from bayespp.runtime import map_threads
from bayespp.table.columns import numbers
from bayespp.table.times import DAY, HOUR, from_seconds, to_seconds

HOUR_OF_DAY = "hour_of_day"
_LEAST_ROWS, _OWN_FOREST_ROWS, _LEAST_TARGETS = 20, 100, 10

Served = tuple[list[int], ErrorForest]  # some models, and the forest of their errors


class Station(NamedTuple):
    """One station's history and new rows, ready for any issue time."""

    model: Any
    runs: Runs
    extras: pd.DataFrame
    given: np.ndarray  # the rows that are already probabilistic
    levels: np.ndarray

    @classmethod
    def of(cls, model: Any, table: pd.DataFrame) -> "Station":
        valid = to_seconds(table["valid_time"])
        # Any row that was verified tells what happened at its valid time.
        observed = pd.Series(model._observations(table))
        observed = observed.fillna(observed.groupby(valid).transform("first")).to_numpy()
        forecast = numbers(table, model.forecast)
        table = table.assign(**{HOUR_OF_DAY: valid % DAY / HOUR})[kept := ~np.isnan(forecast)]
        runs = Runs.of(table, forecast[kept], observed[kept], model.delay_hours)
        names = [
            name for name in model._predictor_names(table) if name not in ("model", "lead_hours")
        ]
        given = np.isin(runs.names, model.probabilistic or ())[runs.model]
        if given.any() and "member" not in table:
            raise DataError(
                "A `probabilistic` model needs a `member` column with its quantile levels."
            )
        levels = (
            pd.to_numeric(table["member"], errors="coerce").to_numpy(float)
            if given.any()
            else forecast
        )
        return cls(model, runs, table[names], given, levels)

    def window(self, issued: float) -> np.ndarray:
        runs = self.runs
        recent = (runs.valid > issued - self.model.days * DAY) & (runs.valid <= issued)
        return np.flatnonzero(recent & (runs.arrival <= issued) & ~np.isnan(runs.observed))

    def current(self, issued: float) -> np.ndarray:
        rows = self.runs.latest(issued, np.arange(len(self.given)))
        horizon = np.inf if self.model.max_lead_hours is None else self.model.max_lead_hours * HOUR
        return rows[self.runs.valid[rows] - issued <= horizon]

    def forests(self, window: np.ndarray, wanted: np.ndarray, hold_out: bool) -> list[Served]:
        """Stage 1 for the models of the `wanted` rows; nothing, if the history is too short.

        A forest of its own keeps a broken model from spoiling the others' splits. Models with
        few rows share one that is grown on all.
        """
        training, models = (
            window[~self.given[window]],
            np.unique(self.runs.model[wanted[~self.given[wanted]]]),
        )
        if len(training) < _LEAST_ROWS:
            return []
        source = self.runs.model[training]
        alone = (
            np.bincount(source, minlength=len(self.runs.names))[models] >= _OWN_FOREST_ROWS
        ) & self.model.forest_per_model
        plans = [([model], training[source == model]) for model in models[alone]]
        plans += [(list(models[~alone]), training)] if not alone.all() else []

        def grow(plan: tuple[list[int], np.ndarray]) -> Served:
            return plan[0], ErrorForest.grow(self.model, self.runs, self.extras, plan[1], hold_out)

        return list(map_threads(grow, plans))

    def issue(self, issued: float) -> tuple[np.ndarray, Distribution | str]:
        """The valid times and their forecasts, or the reason for having none."""
        model, runs = self.model, self.runs
        window, rows = self.window(issued), self.current(issued)
        valid = np.unique(runs.valid[rows])
        if not len(rows):
            warn(
                f"No run was available for {some(from_seconds(np.array([issued])))}; there are no "
                "rows for it."
            )
            return valid, "no run was available"
        if model.raw:
            return valid, self._raw(rows)
        learns = model.weights == "skill" or model.correct_spread
        forests = self.forests(window, rows, learns)
        if not len(window) or not (forests or self.given[rows].all()):
            return valid, "the window has too little history"
        for new in np.setdiff1d(runs.model[rows[~self.given[rows]]], runs.model[window]):
            warn(
                f"The model `{runs.names[new]}` has no verified forecast in the window, so it "
                "borrows the others' errors."
            )
        bounds = model._bounds(runs.observed[window], bool((runs.forecast[window] < 0).any()))
        now, _ = self._panel(forests, rows, np.full(len(rows), issued), False)
        weights = equal_weights(now)
        past = self._held_out(forests, issued, rows) if learns else None
        if past is None:
            return valid, Quantiles.repaired(LEVELS, now.average(weights), bounds)
        panel, y = past
        past_weights = equal_weights(panel)
        if model.weights == "skill":
            past_weights, weights = skill_weights(panel, y, now)
        if model.correct_spread:
            return valid, Quantiles.repaired(
                LEVELS, corrected_average(panel, past_weights, y, now, weights, bounds), bounds
            )
        return valid, Quantiles.repaired(LEVELS, now.average(weights), bounds)

    def _raw(self, rows: np.ndarray) -> Distribution:
        targets = positions_by_code(self.runs.valid[rows])
        members = np.full((len(targets), max(map(len, targets))), np.nan)
        for line, target in zip(members, targets, strict=True):
            line[: len(target)] = np.sort(self.runs.forecast[rows[target]])
        return Ensemble(members)

    def _panel(
        self, forests: list[Served], rows: np.ndarray, issued: np.ndarray, held_out: bool
    ) -> tuple[Panel, np.ndarray]:
        distinct, back = np.unique(rows, return_inverse=True)
        given, quantiles = self.given[distinct], np.empty((len(distinct), len(LEVELS)))
        for models, forest in forests:
            own = np.isin(self.runs.model[distinct], models)
            quantiles[own] = forest.quantiles(distinct[own], held_out)
        quantiles[given] = given_quantiles(self.runs, distinct[given], self.levels)
        return panel_of(self.runs, rows, issued, quantiles[back], self.given)

    def _held_out(
        self, forests: list[Served], issued: float, current: np.ndarray
    ) -> tuple[Panel, np.ndarray] | None:
        """The blend's inputs as they were at this hour on earlier days, with what happened."""
        runs, start = self.runs, issued - self.model.days * DAY
        recent = np.flatnonzero((runs.valid > start) & np.isin(runs.model, runs.model[current]))
        horizon = (runs.valid[current].max() - issued) / HOUR
        earlier = issued - DAY * np.arange(1, self.model.days + np.ceil(horizon / 24))
        picks = [runs.latest(time, recent) for time in earlier]
        rows, times = (
            np.concatenate([recent[:0], *picks]),
            np.repeat(earlier, list(map(len, picks))),
        )
        valid = runs.valid[rows]
        kept = (
            (valid <= issued) & (valid - times <= horizon * HOUR) & ~np.isnan(runs.observed[rows])
        )
        if len(np.unique(valid[kept])) < _LEAST_TARGETS or any(
            not len(f.edges) for _, f in forests
        ):
            warn(
                "There were too few verified forecasts to learn weights and spread; plain "
                "averaging was used."
            )
            return None
        panel, examples = self._panel(forests, rows[kept], times[kept], True)
        return panel, runs.observed[examples]
