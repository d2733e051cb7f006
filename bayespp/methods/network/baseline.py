"""The linear regression whose forecast the neural networks of a `Network` model adjust.

`Network` is the class that holds the user's settings for an ensemble of neural networks. These
include an R-style formula, which names the observed column, or response, and the regressors. The
regression that it describes is called the *baseline*, and is fitted by maximum likelihood before
the networks are trained. It has one linear predictor for each parameter of the forecast
distribution: the location, the logarithm of the scale, and any shape parameters, in that order. A
table is a pandas DataFrame with one row per forecast. A model file is a fitted model saved to disk.

The *type* of the response, `model._response.type`, is continuous, count, binary, ordinal,
categorical or circular. The *classes* are the categories of a binary, ordinal or categorical
response, and a circular response is a *direction*, which is a compass direction in degrees.
A forecast of a direction is described by a vector that points that way, and the vector's northward
*component* takes the place of the location.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.formula.design import FormulaDesign
from bayespp.inference.likelihood.batch import RegressionData, Tiling, standardize
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss
from bayespp.inference.likelihood.solver import solve
from bayespp.io.storage.records import State
from bayespp.methods.regression.base import Regression, aliased_names
from bayespp.table.columns import numbers_or_missing
from bayespp.table.outliers import clip_outliers

# The baseline is fitted to a random sample of at most this many rows. Using more rows would change
# its forecast by less than the networks adjust it afterwards.
_MAX_FITTING_ROWS = 20_000


class LinearBaseline(NamedTuple):
    """A fitted linear regression, which gives the forecast that the networks start from.

    Attributes:
        design: the object that builds the formula's design matrix from a table.
        coefficients: one coefficient for each column of the design matrix.
        collinear_terms: the names of the formula's terms that are constant or collinear with
            earlier terms. Their coefficients are 0.
        log_scale_range: the minimum and maximum of the fitted log scale in the training rows.
        residual_scale: the geometric mean of the fitted scale in the training rows, which is the
            size of a typical residual. It is one radian for a direction, and 1 for classes and
            counts, whose location is a log odds or a logarithm.
        location_range: for a count, the minimum and maximum of the fitted location in the training
            rows. It is None for other types of response.
    """

    design: FormulaDesign
    coefficients: np.ndarray
    collinear_terms: tuple[str, ...]
    log_scale_range: tuple[float, float]
    residual_scale: float
    location_range: tuple[float, float] | None = None

    @classmethod
    def fit(
        cls, design: FormulaDesign, data: RegressionData, weights: np.ndarray, model: Regression
    ) -> "LinearBaseline":
        """Fit the regression by maximum likelihood.

        Rows in which a regressor lies far beyond its 1% or 99% quantile are left out, because a
        single such row could pull the slope to zero. Only a random sample of a large table is used,
        unless the formula has a categorical regressor.

        Args:
            design: the object that built the design matrix.
            data: the design matrix `x`, of shape (rows, columns), and the observations `y`. Its
                method `predictors` computes the linear predictors, of shape (parameters, rows).
            weights: the case weight of each row.
            model: the `Network` model, which has the family of distributions for the observations.
        """
        family = model._family
        response_type = model._response.type
        has_no_outlier = np.all([clip_outliers(column) == column for column in data.x.T], axis=0)
        data = data.take(np.flatnonzero(has_no_outlier))
        rows = np.random.default_rng(0).permutation(len(data.y))
        # A sample could miss a rare value of a categorical regressor, so then all rows are used.
        # `design.levels` lists the distinct values of each categorical regressor.
        has_categorical_regressors = bool(design.levels)
        if not has_categorical_regressors:
            rows = rows[:_MAX_FITTING_ROWS]
        rows = np.sort(rows)

        # `solve` fits several regressions (a batch) at once, and a `Tiling` records which rows
        # belong to each. This batch has only one regression. `standardize` orthonormalizes its
        # columns, and `scaling` converts the fitted coefficients back to the original columns.
        tiling = Tiling.from_lengths(np.array([len(rows)]), rows, weights[has_no_outlier][rows])
        batch, scaling = standardize(data, tiling, family)
        negative_log_likelihood = Loss(family)
        solution = solve(negative_log_likelihood, batch, scaling).solution
        (coefficients,) = scaling.coefficients(solution.coefficients)

        location, log_scale = data.predictors(coefficients)[[LOCATION, LOG_SCALE]]
        residual_scale = math.degrees(1) if response_type == "circular" else 1.0
        if response_type == "continuous":
            residual_scale = float(np.exp(log_scale.mean()))
        location_range = float(location.min()), float(location.max())
        # As in R, a column is called aliased if it is collinear with earlier columns.
        is_collinear = scaling.aliased[0]
        return cls(
            design=design,
            coefficients=coefficients,
            collinear_terms=aliased_names(design, is_collinear),
            log_scale_range=(float(log_scale.min()), float(log_scale.max())),
            residual_scale=residual_scale,
            location_range=location_range if response_type == "count" else None,
        )

    def predict(self, table: pd.DataFrame, model: Regression) -> np.ndarray:
        """Compute the linear predictors of a table, with shape (rows, linear predictors).

        A linear predictor is NaN where one of its regressors is missing. The log scale is clipped
        to its range in training, so that the scale does not grow or shrink exponentially when a
        regressor is extrapolated. The location of a count is the logarithm of its mean. Beyond its
        range in training it grows only logarithmically, so that the mean grows only linearly.
        `model` is the `Network` model, which builds the design matrix.
        """
        # `data` holds the table's design matrix, which `predictors` multiplies by the coefficients.
        data = model._regression_data(self.design, table)
        linear_predictors = data.predictors(self.coefficients)
        linear_predictors[LOG_SCALE] = linear_predictors[LOG_SCALE].clip(*self.log_scale_range)
        if self.location_range is not None:
            within_range = linear_predictors[LOCATION].clip(*self.location_range)
            excess = linear_predictors[LOCATION] - within_range
            linear_predictors[LOCATION] = within_range + np.sign(excess) * np.log1p(np.abs(excess))
        return np.ascontiguousarray(linear_predictors.T)

    @staticmethod
    def input_location(linear_predictors: np.ndarray, model: Regression) -> np.ndarray:
        """Return the location that the networks get as an input, with shape (rows,).

        It is 0 for a direction, whose first linear predictor is only the northward component of the
        forecast. Using that would treat north differently from other directions.
        """
        location = linear_predictors[:, LOCATION]
        return np.zeros_like(location) if model._response.type == "circular" else location

    def find_complete_rows(self, table: pd.DataFrame, model: Regression) -> np.ndarray:
        """Return a mask of the rows that have an observation and all the formula's regressors."""
        observed = numbers_or_missing(table, model.response_column)
        # `observed` is all NaN if the table lacks that column. Any NaN makes the sum NaN.
        return ~np.isnan(observed + self.predict(table, model).sum(axis=1))

    def state(self) -> State:
        """Return the dictionary that a model file stores. Its keys are part of the file format."""
        return {
            "design": self.design.state(),
            "coefficients": self.coefficients,
            "collinear_terms": self.collinear_terms,
            "log_scale_range": self.log_scale_range,
            "residual_scale": self.residual_scale,
            **({"location_range": self.location_range} if self.location_range else {}),
        }

    @classmethod
    def restore(cls, state: State) -> "LinearBaseline":
        """Rebuild a baseline from the dictionary that `state` returned."""
        return cls(
            design=FormulaDesign.restore(state["design"]),
            coefficients=state["coefficients"],
            collinear_terms=state["collinear_terms"],
            log_scale_range=state["log_scale_range"],
            residual_scale=state["residual_scale"],
            location_range=state.get("location_range"),
        )
