"""The parts that the fitted `BoostedQuantiles` models of all types of response have in common.

A *table* is a pandas DataFrame in which each row holds the output of a weather model and, if there
is one, the matching observation. The *response* is the observed column, and the *raw forecast* is
the weather model's own forecast, in the column that the model's option `forecast` names. The
training rows are divided into folds, and one set of trees is trained without each fold.

A model's `_response` gives the type of the response, such as continuous or binary, and its
`_directions` names the columns that hold compass directions.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, disabled_checks
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.weights import omit_zero_weights
from bayespp.errors import DataError, format_list
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.stack import Stack
from bayespp.io.read import Source
from bayespp.methods.boosted.features import BoosterFeatureEncoder, BoosterFeatures
from bayespp.methods.nonparametric import ForecastCorrectionModel
from bayespp.methods.predictors import compute_permutation_importance
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.columns import (
    find_column,
    get_column,
    is_categorical,
    numbers,
    numbers_or_missing,
)
from bayespp.table.folds import NO_FOLD, recover_training_folds
from bayespp.table.labels import factorize

N_FOLDS = 5


def has_raw_forecast(model: ForecastCorrectionModel, table: pd.DataFrame) -> np.ndarray:
    """Return a mask of the rows that have a raw forecast, or of all if the model needs none."""
    if not model.forecast:
        return np.ones(len(table), dtype=bool)
    if _is_forecast_a_factor(model, table):
        return factorize(get_column(table, model.forecast)).codes >= 0  # A missing value gets −1.
    return ~np.isnan(numbers(table, model.forecast))


def is_forecast_linear(model: ForecastCorrectionModel, table: pd.DataFrame) -> bool:
    """Return whether the model has a raw forecast on which a regression can be fitted.

    The raw forecast of a response that is not continuous may instead be a class or a direction. The
    trees then receive it as an ordinary predictor.
    """
    if not model.forecast or model._response.type == "continuous":
        return bool(model.forecast)
    return not (is_forecast_a_direction(model) or _is_forecast_a_factor(model, table))


def is_forecast_a_direction(model: ForecastCorrectionModel) -> bool:
    """Return whether the model has a raw forecast that is a compass direction."""
    return bool(model.forecast and find_column(model._directions, model.forecast))


def _is_forecast_a_factor(model: ForecastCorrectionModel, table: pd.DataFrame) -> bool:
    """Return whether the raw forecast is categorical. That of a continuous response is not."""
    if not model.forecast or model._response.type == "continuous":
        return False
    return is_categorical(get_column(table, model.forecast))


def linear_forecast(model: ForecastCorrectionModel, table: pd.DataFrame) -> np.ndarray:
    """Return the raw forecast of each row if `is_forecast_linear`, and otherwise zeros."""
    if model.forecast and is_forecast_linear(model, table):
        return numbers(table, model.forecast)
    return np.zeros(len(table))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoostedTreesFit(Fit):
    """A fitted `BoostedQuantiles` model, which forecasts every row that has a raw forecast.

    Attributes:
        encoder: the conversion from a table to the inputs of the trees.
    """

    model: ForecastCorrectionModel
    encoder: BoosterFeatureEncoder

    @abstractmethod
    def _predict_rows(
        self, table: pd.DataFrame, features: BoosterFeatures, folds: np.ndarray
    ) -> Distribution:
        """Forecast rows that all have a raw forecast. `folds` is as from `_folds_of_rows`."""

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        """Return the distribution of each row that has a raw forecast.

        For the other rows, the `Stack` holds the reason why they have no distribution.
        """
        has_forecast = has_raw_forecast(self.model, table)
        folds = self._folds_of_rows(table, has_forecast, context)
        rows = table[has_forecast]
        features = self.encoder.encode(rows, linear_forecast(self.model, rows))
        forecasts = self._predict_rows(rows, features, folds[has_forecast])
        return Stack.from_mask(has_forecast, forecasts, f"`{self.model.forecast}` is missing")

    def _folds_of_rows(
        self, table: pd.DataFrame, has_forecast: np.ndarray, context: Context
    ) -> np.ndarray:
        """Return the fold that each row had in training, or `NO_FOLD` for a row that had none.

        `context.hindcast` is True if `table` is the training table. `Adaptive`, which wraps another
        model and removes its recent bias, predicts that table to estimate the bias. Each row is
        then predicted by the trees that were trained without its fold. The folds are not stored, so
        they are computed again.

        A row gets `NO_FOLD`, and is predicted by all sets of trees together, if `context.hindcast`
        is False or if the row lacks the observation or the raw forecast. `has_forecast` is a mask
        of the rows that have a raw forecast.
        """
        if not context.hindcast:
            return np.full(len(table), NO_FOLD)
        is_complete = self._is_complete(table, has_forecast)
        return recover_training_folds(table, is_complete, self.model.response, N_FOLDS)

    def importance(self, data: Source, *, repeats: int = 1, seed: int = 0) -> pd.Series:
        """Compute the permutation importance of the raw forecast and of each predictor.

        This is the increase in the mean CRPS when the column's values are shuffled between rows.
        The time column stands for the hour and the day of the year.

        Args:
            data: the rows to evaluate, with their observations. They should not be training rows,
                in which predictors that are only noise seem important.
            repeats: the number of times that each column is shuffled. The results are averaged.
            seed: the seed of the random permutations.

        Returns:
            The increase in the mean CRPS for each column, in decreasing order.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.rain(days=700)
            >>> data["rain"] = data["rain"] > 0
            >>> fit = bpp.BoostedQuantiles("rain", "ens_mean").fit(data[:500])
            >>> fit.importance(data[500:]).index[0]
            'ens_mean'
        """
        model = self.model
        # Within this block, repeated warnings are merged into one, and BLAS uses one thread.
        with merge_warnings_and_limit_threads(disabled_checks(model)):
            # As in `predict`, convert the names and units to those of training, and add the mean
            # and spread of the weather model's ensemble.
            table = omit_zero_weights(model, self._add_statistics(self._prepare(data)))
            table = table[self._is_complete(table, has_raw_forecast(model, table))]
            if not len(table):
                raise DataError(
                    "Importance cannot be computed, because no row of `data` has both an "
                    f"observation of `{model.response}` and a forecast. Pass rows that have them."
                )
            observed = numbers(table, model.response)[:, None]
            weights = model.row_weights(table)

            def mean_crps(inputs: pd.DataFrame) -> float:
                crps = self.distribution(inputs, Context()).crps(observed)
                return float(np.average(crps[:, 0], weights=weights))

            unshuffled_crps = mean_crps(table)

            def crps_increase(name: str, rng: np.random.Generator) -> float:
                """Shuffle one column, and return how much the mean CRPS increases."""
                column = get_column(table, name)
                shuffled = column.array[rng.permutation(len(column))]
                return mean_crps(table.assign(**{str(column.name): shuffled})) - unshuffled_crps

            names = dict.fromkeys(filter(None, [model.forecast, *self.encoder.source_columns]))
            return compute_permutation_importance(crps_increase, list(names), repeats, seed)

    def _is_complete(self, table: pd.DataFrame, has_forecast: np.ndarray) -> np.ndarray:
        """Return a mask of the rows that have both an observation and a raw forecast."""
        return has_forecast & ~np.isnan(numbers_or_missing(table, self.model.response))

    def _fitted_models(self) -> list[ModelBase[Fit]]:
        """Return the model with only the predictors that it kept, so that no other is asked for."""
        columns = tuple(dict.fromkeys(self.encoder.source_columns))
        return [replace(self.model, predictors=columns) if columns else self.model]

    def details(self) -> list[str]:
        """Return the line of the fitted model's summary that lists its predictors."""
        return [f"Predictors: {format_list(self.encoder.predictors.names, limit=20) or 'none'}"]
