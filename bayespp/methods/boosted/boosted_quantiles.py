"""The model `BoostedQuantiles` and its fit, which forecast quantiles with gradient-boosted trees.

This module prepares the training data, and interpolates the predicted quantiles to a distribution.
`features.py` encodes the predictors, and `stages.py` trains and evaluates the trees.

This module uses the following terms:

- A *model* describes a statistical method, and a *fit* is the result of fitting it. A `State` is
  the dictionary in which a fit is saved to disk.
- A *table* is a pandas DataFrame in which each row holds the forecast of a weather model and, if it
  is known, the matching observation. `numbers` reads one of its columns as floats, and
  `numbers_or_missing` also accepts an absent column, for which it gives NaN.
- The *response* is the observed column, and the *raw forecast* is a weather model's uncorrected
  forecast of it.
- The trees are trained in two *stages*. The first predicts the *centre*, which is a robust point
  forecast, and the second predicts the distance from the centre to each quantile.
- The *calendar features* are the day of the year and the hour of the day.
- A *fold* is a part of the training rows that is held out for early stopping. It consists of short
  stretches of consecutive days that are spread over the whole training period.
- A row is *complete* if it has both an observation and a raw forecast.
- A *hindcast* is a forecast of the training table. A model that corrects this model's forecasts
  requests one in order to learn from its errors. Each row is predicted, where possible, by the
  trees that held out its fold.
- A `Stack` holds one forecast distribution for each row, or the reason why that row has none.

The base classes call the methods that are not called here. They also supply the options `response`,
`predictors` and `exclude`, which select columns, and the bounds `lower` and `upper`. Their
`_observations` reads the response and checks it against those bounds, and the `context` argument
holds the settings of the user's call.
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
    distance from there to each of nine quantiles, or to fewer if the training record is short. One
    model serves all stations and lead times, and derives the day of the year and the hour from the
    times. LightGBM grows the trees, and their number is chosen by the loss on held-out days.

    Args:
        forecast: the name of a column that holds a raw forecast of the response. The trees then
            correct a linear regression on that column, which lets the model extrapolate to values
            beyond those of the training data.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain(days=500)
        >>> fit = bpp.BoostedQuantiles("rain", "ens_mean").fit(data)
        >>> fit.predict(data[:3]).quantile([0.1, 0.9]).shape
        (3, 2)
    """

    kind = "boosted_quantiles"  # This names the method in configuration files and saved fits.

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        """Return the predictor columns, including the station, weather model and lead time."""
        forecast_columns = [self.forecast] if self.forecast else []
        # "Pooled" means that one fit serves all stations and lead times. The raw forecast is used
        # separately, so it is a predictor only if the user names it.
        return pooled_predictor_names(self, table, self.predictors, self.exclude, forecast_columns)

    def _raw_forecast(self, table: pd.DataFrame) -> np.ndarray:
        """Return the raw forecast of each row, or zeros if the model has no `forecast`."""
        return numbers(table, self.forecast) if self.forecast else np.zeros(len(table))

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Train the trees on the complete rows, or raise an error if there are too few."""
        observed = self._observations(table)
        bounds = self._bounds(observed)  # Without `lower`, this infers 0 for a response like rain.
        is_complete = ~np.isnan(observed + self._raw_forecast(table))
        complete_table = table[is_complete]
        # Rows that forecast the same station and valid time count as one observation.
        n_observations = self._count_observations(complete_table)

        excluded = find_excluded_columns(self, table, self.exclude)
        calendar_features = select_calendar_features(complete_table, excluded)
        names = [*self._predictor_names(table), *calendar_features]
        raw_forecast = self._raw_forecast(complete_table)
        folds = assign_interleaved_folds(complete_table, self.response, _N_FOLDS)
        # A column whose labels hardly recur, such as one of row names, cannot help with new rows.
        identifier_columns = find_identifier_columns(complete_table, names, folds)
        names = [name for name in names if name not in identifier_columns]
        encoder = BoosterFeatureEncoder.from_training_table(complete_table, names, raw_forecast)

        y = observed[is_complete].clip(*bounds)
        # This is the response as it might have been without the bounds, such as 0 for rain.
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
        """Rebuild a saved fit from the result of `BoostedQuantilesFit.state`."""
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
        # The distance covers as many interior values as lie on the bound, but at most half of them.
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
    """The fit of `BoostedQuantiles`, which forecasts every row that has a raw forecast.

    Attributes:
        encoder: the conversion from a table to the inputs of the trees.
        stages: the trees, which predict the quantiles of (response − y_median) / y_scale. Its
            `corrections` hold the trees for the centre, with one set for each held-out fold, and
            its `offsets` hold each quantile's trees for the distance from the centre.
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
        """Predict and interpolate each row's quantiles. Rows without a raw forecast get none."""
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
        """Return the fold that each row had in training, if a hindcast is requested.

        Otherwise every row gets the marker `NO_FOLD`, as an incomplete row always does, and is
        predicted by the trees of all folds. (A fold's trees are those that were trained without
        it.) The folds are not stored, so they are computed again. `has_forecast` is a mask of the
        rows that have a raw forecast.
        """
        if not context.hindcast:
            return np.full(len(table), NO_FOLD)
        response = self.model.response
        is_complete = has_forecast & ~np.isnan(numbers_or_missing(table, response))
        return recover_training_folds(table, is_complete, response, _N_FOLDS)

    def state(self) -> State:
        """Return the values to save, under the keys that the file format uses."""
        return {
            "encoder": self.encoder.state(),
            "stages": self.stages.state(),
            "y_median": self.y_median,
            "y_scale": self.y_scale,
            "bounds": self.bounds,
        }

    def details(self) -> list[str]:
        """Return the lines of the fit's summary, with its predictors, tree counts and bounds."""
        # A booster is the sum of one fold's trees, and its array `value` has one row per tree. All
        # folds have the same number of trees. An offset's `level` is its quantile level.
        n_centre_trees = len(self.stages.corrections[0].booster.value)
        tree_counts = ", ".join(
            f"{len(offset.boosters[0].value)} for {offset.level:g}"
            for offset in self.stages.offsets
        )
        lower, upper = self.bounds
        return [
            f"Predictors: {format_list(self.encoder.predictors.names, limit=20) or 'none'}",
            f"Trees for the centre: {n_centre_trees}",
            f"Trees for each quantile level: {tree_counts}",
            f"Bounds: {lower:g} to {upper:g}",
        ]
