"""The fitted form of `BoostedQuantiles` for a response of classes, counts or directions.

The trees predict the *linear predictors* of a likelihood, such as the log odds of an event. A
*table* is a pandas DataFrame with one row for each forecast. The *raw forecast* is a weather
model's own forecast, in the column that the model's option `forecast` names. A model's `_response`
gives the type of the observed column and any classes.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.forecast.distribution import Distribution
from bayespp.io.storage.records import State
from bayespp.methods.boosted.base_fit import BoostedTreesFit, is_forecast_a_direction
from bayespp.methods.boosted.features import BoosterFeatures
from bayespp.methods.boosted.likelihoods import (
    BoostingLikelihood,
    ClassLikelihood,
    CountLikelihood,
    DirectionLikelihood,
)
from bayespp.methods.boosted.newton import NewtonBoosters
from bayespp.methods.nonparametric import ForecastCorrectionModel
from bayespp.table.directions import read_degrees


def likelihood_for(model: ForecastCorrectionModel) -> BoostingLikelihood:
    """Return the likelihood of a model whose response is not continuous."""
    coding = model._response
    if coding.has_classes:
        return ClassLikelihood(coding)
    if coding.type == "circular":
        return DirectionLikelihood(has_raw_direction=is_forecast_a_direction(model))
    return CountLikelihood()


def raw_direction(model: ForecastCorrectionModel, table: pd.DataFrame) -> np.ndarray:
    """Return the raw forecast of each row in degrees if it is a direction, and otherwise zeros."""
    if model.forecast and is_forecast_a_direction(model):
        return read_degrees(table, model.forecast)
    return np.zeros(len(table))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoostedLikelihoodFit(BoostedTreesFit):
    """A `BoostedQuantiles` model that was fitted to classes, counts or directions.

    Attributes:
        boosters: the regression on the raw forecast and the trees, which together give the linear
            predictors.
    """

    boosters: NewtonBoosters

    def _predict_rows(
        self, table: pd.DataFrame, features: BoosterFeatures, folds: np.ndarray
    ) -> Distribution:
        """Predict each row's linear predictors, and return the distribution that they describe."""
        eta = self.boosters.predict(features, folds)
        return likelihood_for(self.model).distribution(eta, raw_direction(self.model, table))

    def state(self) -> State:
        """Return the dictionary of values to save. Its keys are part of the model file format."""
        return {"encoder": self.encoder.state(), "boosters": self.boosters.state()}

    def details(self) -> list[str]:
        """Return lines for the fitted model's summary: its predictors and the number of trees."""
        # One set of trees was trained without each cross-validation fold, and this describes the
        # first set. It has one sum of trees for each linear predictor that differs between rows.
        # The array `value` of each sum has one row per tree, after a first one for the intercept.
        sums = self.boosters.folds[0].sums
        return [
            *super().details(),
            f"Boosted parameters: {len(sums)}",
            f"Trees for each parameter: {len(sums[0].value) - 1}",
        ]
