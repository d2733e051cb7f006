"""Convert a table to the inputs of gradient-boosted trees, which must have no missing values.

A *table* is a pandas DataFrame with one row for each place and time that is forecast. The *raw
forecast* is a weather model's own forecast of the observed variable, before any statistical
post-processing. A *factor* is a categorical predictor, and its *levels* are its distinct values. A
level is *new* if it did not occur in training. The *calendar features* are the day of the year and
the hour of the day, which are computed from the times. A column `x` of compass directions in
degrees is replaced by two numeric predictors, its sine `sind(x)` and its cosine `cosd(x)`, which
are called its *components*.

A numeric predictor is encoded in three steps:

1. If it is strongly correlated with the raw forecast, as another weather model's forecast of the
   same variable would be, the raw forecast times the slope of its regression on the raw forecast is
   subtracted. Trees are step functions, so they could hardly learn the small difference between two
   similar columns by themselves.
2. Its missing values are replaced by its training mean.
3. It is centred, because LightGBM always has a candidate split at 0, and the result should not
   depend on the zero point of a unit, such as °C or kelvins. A calendar feature is replaced by its
   sine and cosine instead. LightGBM is the library that grows the trees.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.io.storage.records import State
from bayespp.methods.predictors import (
    CALENDAR_PERIODS,
    add_calendar_features,
    encode_if_periodic,
    warn_about_unseen_values,
)
from bayespp.table.directions import direction_of_component
from bayespp.table.outliers import clip_outliers, varies
from bayespp.table.predictors import Predictors
from bayespp.table.rows import time_column

# A predictor is regressed on the raw forecast if their absolute correlation is above this.
_STRONG_CORRELATION = 0.8


class BoosterFeatures(NamedTuple):
    """The encoded predictors of some rows.

    Attributes:
        numeric: the numeric columns, of shape (rows, columns). The first is the centred raw
            forecast. The others are the encoded numeric predictors, and an indicator of missing
            values for each predictor that had any in training.
        category_codes: the level of each factor as an integer, of shape (factors, rows). If a
            factor had n levels in training, they are numbered from 0 to n − 1, and a missing value
            or a new level gets n.
    """

    numeric: np.ndarray
    category_codes: np.ndarray

    @property
    def raw_forecast(self) -> np.ndarray:
        """Return the centred raw forecast, of shape (rows,)."""
        return self.numeric[:, 0]

    def take(self, rows: np.ndarray) -> "BoosterFeatures":
        """Return the features of the selected rows."""
        return BoosterFeatures(self.numeric[rows], self.category_codes[:, rows])


class BoosterFeatureEncoder(NamedTuple):
    """The statistics of the training table that are needed to encode any other table.

    Each array has one entry per predictor. The means and slopes are computed after clipping
    outliers, which are values that lie beyond the 1% or the 99% quantile by more than three times
    the distance between the two.

    Attributes:
        time: the column from which calendar features are computed, or "" if there is none.
        predictors: the `names` of the predictors and their `levels` in training, which are empty
            for a numeric predictor. Its method `matrix` returns their values, with the levels
            numbered from 0, and with NaN for a missing value or a new level.
        slopes: the slope of each predictor's regression on the raw forecast. It is 0 for a factor,
            and for a predictor that is not strongly correlated with the raw forecast.
        means: the mean of each predictor after subtracting its slope times the raw forecast.
        raw_forecast_mean: the mean of the raw forecast.
        had_missing: whether each predictor had missing values in training.
    """

    time: str
    predictors: Predictors
    slopes: np.ndarray
    means: np.ndarray
    raw_forecast_mean: float
    had_missing: np.ndarray

    @classmethod
    def from_training_table(
        cls,
        table: pd.DataFrame,
        names: Sequence[str],
        raw_forecast: np.ndarray,
        directions: Sequence[str],
    ) -> "BoosterFeatureEncoder":
        """Estimate the encoding of the named predictors, leaving out those that are constant.

        Each of the compass `directions` is replaced by its sine and cosine.
        """
        # This names the column of the time that is forecast, or else the column of the time at
        # which the weather model's run started.
        time = time_column(table) or ""
        # This returns the predictors that are not constant, and the `matrix` of their values.
        predictors, values = Predictors.learn(
            add_calendar_features(table, time, names), names, directions
        )
        is_numeric = predictors.level_counts == 0
        slopes = np.array([_slope_if_correlated(column, raw_forecast) for column in values.T])
        slopes = slopes * is_numeric
        residuals = values - raw_forecast[:, None] * slopes
        return cls(
            time=time,
            predictors=predictors,
            slopes=slopes,
            means=np.array([np.nanmean(clip_outliers(column)) for column in residuals.T]),
            raw_forecast_mean=clip_outliers(raw_forecast).mean(),
            had_missing=np.isnan(values).any(axis=0),
        )

    @property
    def level_counts(self) -> np.ndarray:
        """The number of levels that each factor had in training, of shape (factors,)."""
        counts = self.predictors.level_counts
        return counts[counts > 0]

    @property
    def source_columns(self) -> list[str]:
        """The column from which each predictor is read, or from which it is computed."""
        # `direction_of_component` gives `x` for `sind(x)` or `cosd(x)`, and otherwise None.
        return [
            self.time if name in CALENDAR_PERIODS else direction_of_component(name) or name
            for name in self.predictors.names
        ]

    def encode(self, table: pd.DataFrame, raw_forecast: np.ndarray) -> BoosterFeatures:
        """Encode the rows of a table, whose raw forecast must not be missing.

        A new level is treated as a missing value. Both cause a warning if the predictor had no
        missing values in training. There is no warning for the column of weather stations,
        `station`, if training had five or more, because the model can then generalize to other
        stations.
        """
        names = self.predictors.names
        values = self.predictors.matrix(add_calendar_features(table, self.time, names))
        numeric_columns = [raw_forecast - self.raw_forecast_mean]
        factor_columns = []
        for j, (name, levels) in enumerate(zip(names, self.predictors.levels, strict=True)):
            column = values[:, j]
            is_missing = np.isnan(column)
            if self.had_missing[j]:
                numeric_columns.append(is_missing)
            else:
                # This does nothing if no value is missing.
                warn_about_unseen_values(name, levels, is_missing)
            if levels:
                factor_columns.append(np.where(is_missing, len(levels), column))
            else:
                residuals = column - self.slopes[j] * raw_forecast
                imputed = np.where(is_missing, self.means[j], residuals)
                # The keys of `CALENDAR_PERIODS` are the names of the calendar features.
                centre = 0.0 if name in CALENDAR_PERIODS else self.means[j]
                # This adds the sine and cosine of a calendar feature, or else the values
                # themselves.
                numeric_columns += encode_if_periodic(name, imputed - centre)
        # Reshaping gives the array two axes even if there are no factors.
        category_codes = np.array(factor_columns, int).reshape(len(factor_columns), len(values))
        return BoosterFeatures(np.column_stack(numeric_columns), category_codes)

    def state(self) -> State:
        """Return the dictionary that is written to disk when a fitted model is saved.

        Its keys belong to the file format and must not change.
        """
        return {
            "time": self.time,
            "predictors": self.predictors.state(),
            "slopes": self.slopes,
            "means": self.means,
            "raw_forecast_mean": self.raw_forecast_mean,
            "had_missing": self.had_missing,
        }

    @classmethod
    def restore(cls, state: State) -> "BoosterFeatureEncoder":
        """Rebuild the encoder from the dictionary that `state` returned."""
        return cls(
            time=state["time"],
            predictors=Predictors.restore(state["predictors"]),
            slopes=state["slopes"],
            means=state["means"],
            raw_forecast_mean=state["raw_forecast_mean"],
            had_missing=state["had_missing"],
        )


def _slope_if_correlated(values: np.ndarray, raw_forecast: np.ndarray) -> float:
    """Return the least-squares slope of a predictor on the raw forecast, if they are correlated.

    The slope is r × sd(values) / sd(raw forecast), where r is their correlation. The result is 0 if
    either of them is constant, or if |r| is at most `_STRONG_CORRELATION`. Rows in which the
    predictor is missing are ignored, and outliers are clipped.
    """
    has_value = ~np.isnan(values)
    values = clip_outliers(values[has_value])
    raw_forecast = clip_outliers(raw_forecast[has_value])
    if not (varies(values) and varies(raw_forecast)):
        return 0.0
    correlation = np.corrcoef(values, raw_forecast)[0, 1]
    if abs(correlation) > _STRONG_CORRELATION:
        return correlation * values.std() / raw_forecast.std()
    return 0.0
