"""The statistical model `BoostedQuantiles`, which forecasts quantiles with gradient-boosted trees.

This module prepares the training data, and interpolates the predicted quantiles to a distribution.
`features.py` encodes the predictors, and `stages.py` trains and evaluates the trees. Classes,
counts and directions are forecast through a likelihood instead of quantiles, by `newton.py`.

The data is a pandas DataFrame in which each row holds the output of a weather model and, if there
is one, the matching observation. The *response* is the observed column, and the *raw forecast* is
the weather model's forecast of it before post-processing.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. A model's `_response` holds the `type`,
which the option `response_type` can set. `_response_types` lists the types that a model accepts,
and `RESPONSE_TYPES` is all six.

The trees for a continuous response are trained in two stages. The first predicts the *centre*,
which is a point forecast that is insensitive to outliers, and the second predicts the distance from
the centre to each quantile. The training rows are divided into folds, as in cross-validation. For
each fold, one set of trees is trained on the other folds, and the held-out fold is used for early
stopping.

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
from bayespp.errors import SpecError
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.quantiles import HALF_PERCENT_LEVELS, QuantileDistribution
from bayespp.inference.case_weights import relative_weights
from bayespp.io.storage.records import State
from bayespp.methods.boosted.base_fit import (
    N_FOLDS,
    BoostedTreesFit,
    has_raw_forecast,
    is_forecast_linear,
    linear_forecast,
)
from bayespp.methods.boosted.features import BoosterFeatureEncoder, BoosterFeatures
from bayespp.methods.boosted.likelihood_fit import (
    BoostedLikelihoodFit,
    likelihood_for,
    raw_direction,
)
from bayespp.methods.boosted.newton import NewtonBoosters, NewtonTrainingData
from bayespp.methods.boosted.stages import TwoStageBoosters, TwoStageTrainingData
from bayespp.methods.nonparametric import ForecastCorrectionModel
from bayespp.methods.predictors import (
    find_excluded_columns,
    find_identifier_columns,
    pooled_predictor_names,
    select_calendar_features,
)
from bayespp.table.columns import get_column
from bayespp.table.folds import assign_interleaved_folds
from bayespp.table.outliers import clip_outliers
from bayespp.table.responses import RESPONSE_TYPES


@dataclass(frozen=True)
class BoostedQuantiles(ForecastCorrectionModel):
    """Gradient-boosted trees that forecast quantiles, without assuming a distribution family.

    A first set of trees learns the centre of the distribution. Further trees then learn the
    distance from there to each of nine quantiles, or to fewer if there are few observations. The
    model is fitted to all stations and lead times together, and derives the day of the year and the
    hour from the times. LightGBM grows the trees, and their number is chosen by the loss on
    held-out days.

    For classes, counts and directions, the trees learn the parameters of a distribution instead of
    quantiles. Those are log odds, the mean and dispersion of a negative binomial distribution, and
    the Fourier coefficients of the log density of a direction.

    Args:
        forecast: the name of a column that holds a raw forecast of the response. The trees then
            learn the residuals of a linear regression on that column, which lets the model
            extrapolate to values beyond those of the training data. For classes, counts and
            directions it may be on any scale, such as a temperature for frost, or hold classes.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain(days=500)
        >>> fit = bpp.BoostedQuantiles("rain", "ens_mean").fit(data)
        >>> fit.predict(data[:3]).quantile([0.1, 0.9]).shape
        (3, 2)
    """

    kind = "boosted_quantiles"  # This names the method in configuration and model files.
    _response_types = RESPONSE_TYPES

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        """Return the predictor columns, including the station, weather model and lead time."""
        forecast_columns = [self.forecast] if self.forecast else []
        # This applies the options `predictors` and `exclude`, and adds the columns `station`,
        # `model` and `lead_hours`, because all their values are fitted together ("pooled"). The raw
        # forecast is passed to the encoder separately, so it is in this list only if the user names
        # it.
        return pooled_predictor_names(self, table, self.predictors, self.exclude, forecast_columns)

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Train the trees, and return the fitted model.

        Only complete rows are used, which are those with both an observation and a raw forecast.
        It is an error if there are too few of them.
        """
        observed = self._observations(table)  # A value outside `lower` and `upper` is an error.
        bounds = self._bounds(observed)  # Without `lower`, many exact zeros imply a bound of 0.
        if self._response.type == "count" and bounds != (0, np.inf):
            raise SpecError(
                f"BoostedQuantiles cannot limit the count `{self.response}` by `lower` or `upper`. "
                'Remove them, or set `response_type="ordinal"` if only a few counts are possible.'
            )
        is_complete = ~np.isnan(observed) & has_raw_forecast(self, table)
        complete_table = table[is_complete]
        # Rows that forecast the same station and valid time count as one observation.
        n_observations = self._count_observations(complete_table)

        excluded = find_excluded_columns(self, table, self.exclude)
        # The calendar features are the day of the year and the hour of the day.
        calendar_features = select_calendar_features(complete_table, excluded)
        names = [*self._predictor_names(table), *calendar_features]
        # A raw forecast that is a class or a direction cannot enter a linear regression. It becomes
        # an ordinary predictor, and `linear_forecast` then returns zeros.
        if self.forecast and not is_forecast_linear(self, table):
            names = list(dict.fromkeys([str(get_column(table, self.forecast).name), *names]))
        raw_forecast = linear_forecast(self, complete_table)
        # Each fold consists of short stretches of days that are spread over the training period.
        folds = assign_interleaved_folds(complete_table, self.response, N_FOLDS)
        # A categorical column whose values hardly recur, such as one of row names, cannot help to
        # predict rows outside the training data.
        identifier_columns = find_identifier_columns(complete_table, names, folds)
        names = [name for name in names if name not in identifier_columns]
        # `_directions` names the predictors that are compass directions.
        encoder = BoosterFeatureEncoder.from_training_table(
            complete_table, names, raw_forecast, self._directions
        )
        features = encoder.encode(complete_table, raw_forecast)
        weights = relative_weights(self.row_weights(complete_table))
        n_rows = len(complete_table)

        if self._response.type != "continuous":
            # In Newton boosting, each tree takes a Newton step on the log-likelihood. `positions`
            # numbers the classes from 0, and leaves counts and directions unchanged.
            # `raw_direction` is the raw forecast in degrees if that is a direction, or else 0.
            newton_data = NewtonTrainingData(
                features=features,
                category_counts=encoder.level_counts,
                y=self._response.positions(observed[is_complete]),
                raw_direction=raw_direction(self, complete_table),
                weights=weights,
                folds=folds,
                n_observations=n_observations,
                seed=self.seed,
            )
            boosters = NewtonBoosters.train(likelihood_for(self), newton_data)
            return BoostedLikelihoodFit(
                model=self,
                encoder=encoder,
                boosters=boosters,
                rows=n_rows,
                left_out=len(table) - n_rows,
            )

        y = observed[is_complete].clip(*bounds)
        # The latent response is y with each value on a bound moved to a random value beyond it.
        latent_y = _spread_beyond_bounds(y, bounds, np.random.default_rng(self.seed))
        y_median = float(np.median(y))
        y_scale = float(clip_outliers(y).std()) or 1.0
        data = TwoStageTrainingData(
            features=features,
            # This is the number of categories of each categorical predictor.
            category_counts=encoder.level_counts,
            y=(y - y_median) / y_scale,
            latent_y=(latent_y - y_median) / y_scale,
            weights=weights,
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
            rows=n_rows,
            left_out=len(table) - n_rows,
        )

    def restore(self, state: State) -> Fit:
        """Rebuild a fitted model from the dictionary that its method `state` returned."""
        encoder = BoosterFeatureEncoder.restore(state["encoder"])
        if self._response.type != "continuous":
            boosters = NewtonBoosters.restore(state["boosters"])
            return BoostedLikelihoodFit(model=self, encoder=encoder, boosters=boosters)
        return BoostedQuantilesFit(
            model=self,
            encoder=encoder,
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
class BoostedQuantilesFit(BoostedTreesFit):
    """A `BoostedQuantiles` model that was fitted to a continuous response.

    Attributes:
        stages: the trees, which predict the quantiles of (response − y_median) / y_scale. Its
            attribute `corrections` holds the trees for the centre, with one set for each held-out
            fold, and `offsets` holds each quantile's trees for the distance from the centre.
        y_median: the median of the response in training.
        y_scale: its standard deviation after clipping outliers, or 1 if that is 0.
        bounds: the lower and upper bound of the forecasts, which are infinite if there is none.
    """

    model: BoostedQuantiles
    stages: TwoStageBoosters
    y_median: float
    y_scale: float
    bounds: tuple[float, float]

    def _predict_rows(
        self, table: pd.DataFrame, features: BoosterFeatures, folds: np.ndarray
    ) -> Distribution:
        """Predict each row's quantiles, and interpolate them to a distribution.

        `folds` holds the training fold of each row, whose trees were trained without that row. A
        row that is marked as having no fold is predicted by the trees of all folds together.
        """
        standardized = self.stages.predict_quantiles(features, folds)
        quantiles = _interpolate_quantiles(
            self.stages.quantile_levels, self.y_median + self.y_scale * standardized
        )
        # `HALF_PERCENT_LEVELS` are 0.005, 0.01, …, 0.995. This sorts the quantiles, and clips them
        # to the bounds.
        return QuantileDistribution.from_unsorted(HALF_PERCENT_LEVELS, quantiles, self.bounds)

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
            *super().details(),
            f"Trees for the centre: {n_centre_trees}",
            f"Trees for each quantile level: {tree_counts}",
            f"Bounds: {lower:g} to {upper:g}",
        ]
