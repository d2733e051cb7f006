"""The statistical model `BoostedQuantiles`, which forecasts quantiles with gradient-boosted trees.

This module prepares the training data, and interpolates the predicted quantiles to a distribution.
`features.py` encodes the predictors, and `stages.py` trains and evaluates the trees.

The data is a pandas DataFrame in which each row holds the output of a weather model and, if there
is one, the matching observation. The *response* is the observed column, and the *raw forecast* is
the weather model's forecast of it before post-processing. `numbers` reads a column as floats, and
`numbers_or_missing` also accepts an absent column, for which it gives NaN.

The trees are trained in two stages. The first predicts the *centre*, which is a point forecast that
is insensitive to outliers, and the second predicts the distance from the centre to each quantile.
The training rows are divided into folds, as in cross-validation. For each fold, one set of trees is
trained on the other folds, and the held-out fold is used for early stopping.

The base classes provide the public `fit`, `predict`, `save` and `summary`, which call `fit_table`,
`distribution`, `state` and `details` here. `context` holds the settings of the user's call. The
base classes also supply the options `response`, `predictors` and `exclude`, which select columns,
and the bounds of the response, `lower` and `upper`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.errors import format_list
from bayespp.forecast.quantiles import HALF_PERCENT_LEVELS, QuantileDistribution
from bayespp.forecast.stack import Stack
from bayespp.inference.case_weights import relative_weights
from bayespp.io.storage.records import State
from bayespp.methods.boosted.features import BoosterFeatureEncoder
from bayespp.methods.boosted.stages import TwoStageBoosters, TwoStageTrainingData
from bayespp.methods.nonparametric import ForecastCorrectionModel
from bayespp.methods.predictors import (
    find_excluded_columns,
    find_identifier_columns,
    pooled_predictor_names,
    select_calendar_features,
)
from bayespp.table.columns import numbers, numbers_or_missing
from bayespp.table.folds import NO_FOLD, assign_interleaved_folds, recover_training_folds
from bayespp.table.outliers import clip_outliers

_N_FOLDS = 5


@dataclass(frozen=True)
class BoostedQuantiles(ForecastCorrectionModel):
    """Gradient-boosted trees that forecast quantiles, without assuming a distribution family.

    A first set of trees learns the centre of the distribution. Further trees then learn the
    distance from there to each of nine quantiles, or to fewer if there are few observations. The
    model is fitted to all stations and lead times together, and derives the day of the year and the
    hour from the times. LightGBM grows the trees, and their number is chosen by the loss on
    held-out days.

    Args:
        forecast: the name of a column that holds a raw forecast of the response. The trees then
            learn the residuals of a linear regression on that column, which lets the model
            extrapolate to values beyond those of the training data.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain(days=500)
        >>> fit = bpp.BoostedQuantiles("rain", "ens_mean").fit(data)
        >>> fit.predict(data[:3]).quantile([0.1, 0.9]).shape
        (3, 2)
    """

    kind = "boosted_quantiles"  # This names the method in configuration and model files.

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        """Return the predictor columns, including the station, weather model and lead time."""
        forecast_columns = [self.forecast] if self.forecast else []
        # This applies the options `predictors` and `exclude`, and adds the columns `station`,
        # `model` and `lead_hours`, because all their values are fitted together ("pooled"). The raw
        # forecast is passed to the encoder separately, so it is in this list only if the user names
        # it.
        return pooled_predictor_names(self, table, self.predictors, self.exclude, forecast_columns)

    def _raw_forecast(self, table: pd.DataFrame) -> np.ndarray:
        """Return the raw forecast of each row, or zeros if the model has no `forecast`."""
        return numbers(table, self.forecast) if self.forecast else np.zeros(len(table))

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Train the trees, and return the fitted model.

        Only complete rows are used, which are those with both an observation and a raw forecast.
        It is an error if there are too few of them.
        """
        observed = self._observations(table)  # A value outside `lower` and `upper` is an error.
        bounds = self._bounds(observed)  # Without `lower`, many exact zeros imply a bound of 0.
        is_complete = ~np.isnan(observed + self._raw_forecast(table))
        complete_table = table[is_complete]
        # Rows that forecast the same station and valid time count as one observation.
        n_observations = self._count_observations(complete_table)

        excluded = find_excluded_columns(self, table, self.exclude)
        # The calendar features are the day of the year and the hour of the day.
        calendar_features = select_calendar_features(complete_table, excluded)
        names = [*self._predictor_names(table), *calendar_features]
        raw_forecast = self._raw_forecast(complete_table)
        # Each fold consists of short stretches of days that are spread over the training period.
        folds = assign_interleaved_folds(complete_table, self.response, _N_FOLDS)
        # A categorical column whose values hardly recur, such as one of row names, cannot help to
        # predict rows outside the training data.
        identifier_columns = find_identifier_columns(complete_table, names, folds)
        names = [name for name in names if name not in identifier_columns]
        encoder = BoosterFeatureEncoder.from_training_table(
            complete_table, names, raw_forecast, self._directions
        )

        y = observed[is_complete].clip(*bounds)
        # The latent response is y with each value on a bound moved to a random value beyond it.
        latent_y = _spread_beyond_bounds(y, bounds, np.random.default_rng(self.seed))
        y_median = float(np.median(y))
        y_scale = float(clip_outliers(y).std()) or 1.0
        data = TwoStageTrainingData(
            features=encoder.encode(complete_table, raw_forecast),
            # This is the number of categories of each categorical predictor.
            category_counts=encoder.level_counts,
            y=(y - y_median) / y_scale,
            latent_y=(latent_y - y_median) / y_scale,
            weights=relative_weights(self.row_weights(complete_table)),
            folds=folds,
            n_observations=n_observations,
            seed=self.seed,
        )
        return BoostedQuantilesFit(
            model=self,
            encoder=encoder,
            stages=TwoStageBoosters.train(data),
            y_median=y_median,
            y_scale=y_scale,
            bounds=bounds,
            # These two count the training rows that were used and that were not.
            rows=len(complete_table),
            left_out=len(table) - len(complete_table),
        )

    def restore(self, state: State) -> Fit:
        """Rebuild a fitted model from the dictionary that `BoostedQuantilesFit.state` returned."""
        return BoostedQuantilesFit(
            model=self,
            encoder=BoosterFeatureEncoder.restore(state["encoder"]),
            stages=TwoStageBoosters.restore(state["stages"]),
            y_median=state["y_median"],
            y_scale=state["y_scale"],
            bounds=state["bounds"],
        )


def _spread_beyond_bounds(
    y: np.ndarray, bounds: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    """Return a copy of `y` in which the values on a bound are moved to random values beyond it.

    This treats the response as a censored version of a latent variable, and changes no quantile
    that lies within the bounds. Predicted quantiles that fall beyond a bound are later clipped to
    it, which gives an exact point mass, such as the probability of no rain. Trees that were trained
    on the original values would only come close to the bound.

    The new values are drawn from the tail of a normal distribution. If a fraction p of the
    observations lies on the bound, and a further fraction q lies within the distance d of it, that
    tail has the probability p and the standard deviation is d / (Φ⁻¹(p + q) − Φ⁻¹(p)). The density
    is then similar on both sides of the bound.
    """
    lower, upper = bounds
    latent_y = y.copy()
    interior = y[(y > lower) & (y < upper)]
    n_interior = max(len(interior), 1)
    for bound, outward_sign in (lower, -1), (upper, 1):
        is_on_bound = y == bound
        p = np.mean(is_on_bound)
        if not 0 < p < 1:
            continue
        # The distance d is chosen so that as many interior values lie within d of the bound as
        # there are values on the bound, but at most half of all interior values.
        interior_fraction = min(p * len(y) / n_interior, 0.5)
        distance = 1.0
        if len(interior):
            distance = np.quantile(np.abs(interior - bound), interior_fraction)
        q = interior_fraction * n_interior / len(y)
        # This is inverse transform sampling from the part of a standard normal below Φ⁻¹(p).
        tail_probabilities = p * (1 - rng.random(np.count_nonzero(is_on_bound)))
        deviations = ndtri(tail_probabilities) - ndtri(p)  # None of these is positive.
        latent_y[is_on_bound] -= outward_sign * deviations * distance / (ndtri(p + q) - ndtri(p))
    return latent_y


def _interpolate_quantiles(levels: list[float], quantiles: np.ndarray) -> np.ndarray:
    """Convert quantiles of shape (rows, levels) to the quantile levels 0.005, 0.01, …, 0.995.

    They are interpolated and extrapolated linearly in Φ⁻¹(level), which is exact for a normal
    distribution.
    """
    from scipy.interpolate import make_interp_spline

    # Interpolating the identity matrix gives the weight of each old level in each new level.
    interpolant = make_interp_spline(ndtri(levels), np.eye(len(levels)), k=1)
    weights = interpolant(ndtri(HALF_PERCENT_LEVELS))
    return quantiles @ weights.T


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoostedQuantilesFit(Fit):
    """A fitted `BoostedQuantiles` model, which forecasts every row that has a raw forecast.

    Attributes:
        encoder: the conversion from a table to the inputs of the trees.
        stages: the trees, which predict the quantiles of (response − y_median) / y_scale. Its
            attribute `corrections` holds the trees for the centre, with one set for each held-out
            fold, and `offsets` holds each quantile's trees for the distance from the centre.
        y_median: the median of the response in training.
        y_scale: its standard deviation after clipping outliers, or 1 if that is 0.
        bounds: the lower and upper bound of the forecasts, which are infinite if there is none.
    """

    model: BoostedQuantiles
    encoder: BoosterFeatureEncoder
    stages: TwoStageBoosters
    y_median: float
    y_scale: float
    bounds: tuple[float, float]

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        """Predict each row's quantiles, and interpolate them to a distribution.

        The returned `Stack` holds the distribution of each row that has a raw forecast. For the
        other rows, it holds a message that gives the reason why they have no distribution.
        """
        raw_forecast = self.model._raw_forecast(table)
        has_forecast = ~np.isnan(raw_forecast)
        folds = self._folds_of_rows(table, has_forecast, context)
        features = self.encoder.encode(table[has_forecast], raw_forecast[has_forecast])
        standardized = self.stages.predict_quantiles(features, folds[has_forecast])
        quantiles = _interpolate_quantiles(
            self.stages.quantile_levels, self.y_median + self.y_scale * standardized
        )
        # `HALF_PERCENT_LEVELS` are 0.005, 0.01, …, 0.995. This sorts the quantiles, and clips them
        # to the bounds.
        forecasts = QuantileDistribution.from_unsorted(HALF_PERCENT_LEVELS, quantiles, self.bounds)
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
        response = self.model.response
        is_complete = has_forecast & ~np.isnan(numbers_or_missing(table, response))
        return recover_training_folds(table, is_complete, response, _N_FOLDS)

    def state(self) -> State:
        """Return the dictionary of values to save. Its keys are part of the model file format."""
        return {
            "encoder": self.encoder.state(),
            "stages": self.stages.state(),
            "y_median": self.y_median,
            "y_scale": self.y_scale,
            "bounds": self.bounds,
        }

    def details(self) -> list[str]:
        """Return lines for the fitted model's summary: its predictors, tree counts and bounds."""
        # A booster is the sum of one set of trees, and its array `value` has one row per tree. The
        # boosters of all folds have the same number of trees. Each entry of `offsets` has the
        # boosters for one quantile level.
        n_centre_trees = len(self.stages.corrections[0].booster.value)
        tree_counts = ", ".join(
            f"{len(quantile_trees.boosters[0].value)} for {quantile_trees.level:g}"
            for quantile_trees in self.stages.offsets
        )
        lower, upper = self.bounds
        return [
            f"Predictors: {format_list(self.encoder.predictors.names, limit=20) or 'none'}",
            f"Trees for the centre: {n_centre_trees}",
            f"Trees for each quantile level: {tree_counts}",
            f"Bounds: {lower:g} to {upper:g}",
        ]
