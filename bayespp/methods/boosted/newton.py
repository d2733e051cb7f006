"""Train and evaluate the boosted trees that forecast classes, counts and directions.

A `BoostingLikelihood` describes the distribution of each row by a few *linear predictors* η, such
as the log odds of an event. They are learned as

    η = regression on the raw forecast + boosted trees,

where the *raw forecast* is a weather model's own forecast, which may be on any scale. The trees are
grown by Newton's method. The training rows are divided into *folds*, and one set of trees is grown
without each fold, which is used for early stopping. A new row gets the mean η of all sets.
Of the likelihood's `size` linear predictors, only the first `n_varying` differ between rows. Each
of these has its own sum of trees in every set, and the others are constants.

The `features` are the predictors as arrays. The matrix `numeric` has the numeric ones, of which the
first is the centred `raw_forecast`. That is 0 if the raw forecast is a class or a direction. The
array `category_codes`, of shape (factors, rows), numbers the categories of each *factor*
(categorical predictor) from 0. The code after that of the last category stands for an *unknown*
category, such as a new station. The trees receive a factor through the *effects* of its categories,
which are their shrunken mean errors on the scale of η. This is known as target encoding.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bayespp.io.storage.records import State
from bayespp.methods.boosted.features import BoosterFeatures
from bayespp.methods.boosted.likelihoods import BoostingDerivatives, BoostingLikelihood
from bayespp.table.folds import out_of_fold_mask
from bayespp.table.outliers import clip_outliers
from bayespp.trees.boosted import (
    LossFunction,
    NewtonTrainingSet,
    TreeGrowthSettings,
    TreeSum,
    grow_newton_tree_sums,
)

# The regression is linear between the quantiles of the raw forecast at these normal scores.
_KNOT_SCORES = np.linspace(-4, 4, 41)
_MAX_REGRESSION_ROWS = 50_000  # The regression has few coefficients, so a sample is enough.
# The coefficients of the regression have a Cauchy prior with this scale (Gelman et al. 2008). It
# keeps them finite if a class never occurs or can be separated perfectly.
_PRIOR_SCALE = 2.5
_EFFECT_PRIOR_PRECISION = 5.0  # This ridge penalty on the effects equals that on the leaves.
# A factor with at most this many categories also gets an indicator for each. Effects alone would
# not tell apart categories that differ only in their interactions with other predictors.
_MAX_INDICATED_CATEGORIES = 16
# Each category is hidden (replaced by the unknown category) in this fraction of the training rows.
# That teaches the trees how to forecast a new station from its coordinates, and how uncertain such
# a forecast is.
_HIDDEN_FRACTION = 0.2
_MIN_INFORMATION = 1e-6  # LightGBM needs positive second derivatives.
_LARGE_TRAINING_SET = 9000  # With more rows than this, the leaves and the learning rate are larger.


class NewtonTrainingData(NamedTuple):
    """The data from which the regression and the trees are learned.

    Attributes:
        features: the predictors as arrays.
        category_counts: the number of categories of each factor.
        y: the position of each row's class among the classes, or its count or direction.
        raw_direction: the raw forecast of a direction in degrees, or zeros if there is none.
        weights: the case weight of each row. The weights have the mean 1.
        folds: the fold of each row, numbered from 0.
        n_observations: the number of distinct observations. It is below the number of rows if
            several forecasts, such as those of different lead times, share an observation.
        seed: the seed of all random choices.
    """

    features: BoosterFeatures
    category_counts: np.ndarray
    y: np.ndarray
    raw_direction: np.ndarray
    weights: np.ndarray
    folds: np.ndarray
    n_observations: int
    seed: int


class ForecastCurve(NamedTuple):
    """Piecewise linear functions of the raw forecast, which are constant beyond the last knots.

    Attributes:
        knots: increasing values of the centred raw forecast.
        values: the values of the functions at the knots, of shape (knots, functions).
    """

    knots: np.ndarray
    values: np.ndarray

    def predict(self, raw_forecast: np.ndarray) -> np.ndarray:
        """Return the values of the functions in each row, of shape (rows, functions)."""
        return np.column_stack([np.interp(raw_forecast, self.knots, y) for y in self.values.T])


class FoldTrees(NamedTuple):
    """The effects and the trees that were learned without one fold.

    Attributes:
        effects: for each factor, an array of shape (categories + 1, sums of trees), whose last row
            is 0 and stands for an unknown category.
        sums: the trees of each linear predictor that differs between rows.
    """

    effects: tuple[np.ndarray, ...]
    sums: tuple[TreeSum, ...]


class NewtonBoosters(NamedTuple):
    """The regression on the raw forecast, and the trees of each fold."""

    curve: ForecastCurve
    folds: tuple[FoldTrees, ...]

    @classmethod
    def train(cls, likelihood: BoostingLikelihood, data: NewtonTrainingData) -> "NewtonBoosters":
        """Fit the regression, and then the trees.

        The trees are grown twice, once with the best split points and once with random ones, which
        suit smooth relationships. The version with the lower held-out loss is kept.
        """
        rng = np.random.default_rng(data.seed)
        curve = _fit_forecast_curve(likelihood, data, rng)
        eta = curve.predict(data.features.raw_forecast)
        effects, training_sets = _prepare_folds(likelihood, data, eta, rng)
        is_large = len(data.y) > _LARGE_TRAINING_SET
        settings = TreeGrowthSettings(
            objective="none",
            alpha=1.0,  # Only LightGBM's own losses use this.
            rate=0.1 if is_large else 0.06,
            leaves=int(np.clip(data.n_observations // 100, 8, 31)),
            depth=6,
            min_leaf=40 if is_large else 20,
            max_trees=400,
            patience=20,
            seed=data.seed,
        )
        versions = [
            grow_newton_tree_sums(
                training_sets, likelihood.n_varying, settings._replace(random_cuts=is_random)
            )
            for is_random in (False, True)
        ]
        sums, _ = min(versions, key=lambda sums_and_loss: sums_and_loss[1])
        return cls(curve, tuple(map(FoldTrees, effects, sums)))

    def predict(self, features: BoosterFeatures, folds: np.ndarray) -> np.ndarray:
        """Return the linear predictors of each row, of shape (rows, linear predictors).

        `folds` gives the fold of each training row, which is predicted by the trees that held it
        out. Any other row has the fold −1, and gets the mean of all sets of trees.
        """
        eta = self.curve.predict(features.raw_forecast)
        uses_trees = out_of_fold_mask(np.arange(len(self.folds)), folds)  # (sets of trees, rows)
        shares = 1 / uses_trees.sum(axis=0)
        for trees, rows in zip(self.folds, uses_trees, strict=True):
            inputs = _tree_inputs(features.take(rows), trees.effects)
            for j, tree_sum in enumerate(trees.sums):
                eta[rows, j] += shares[rows] * tree_sum.predict(inputs)
        return eta

    def state(self) -> State:
        """Return the parameters to save to disk. Saved files depend on the dictionary's keys."""
        folds = [
            {"effects": trees.effects, "sums": [tree_sum._asdict() for tree_sum in trees.sums]}
            for trees in self.folds
        ]
        return {"curve": self.curve._asdict(), "folds": folds}

    @classmethod
    def restore(cls, state: State) -> "NewtonBoosters":
        """Rebuild the boosters from the dictionary that the method `state` returned."""
        folds = (
            FoldTrees(fold["effects"], tuple(TreeSum(**arrays) for arrays in fold["sums"]))
            for fold in state["folds"]
        )
        return cls(ForecastCurve(**state["curve"]), tuple(folds))


def _forecast_basis(raw_forecast: np.ndarray) -> ForecastCurve:
    """Return the three regressors as functions of the raw forecast x.

    They are 1, x and the normal score of x, which is Φ⁻¹ of its empirical CDF. The last two are
    standardized. The normal score acts like a logarithm on a skewed forecast, such as one of rain.
    """
    values = np.sort(clip_outliers(raw_forecast))
    knots = np.unique(np.quantile(values, ndtr(_KNOT_SCORES), method="nearest"))
    if len(knots) == 1:
        return ForecastCurve(knots, np.array([[1.0, 0.0, 0.0]]))
    # Tied values, such as the zeros of rain, get the middle of their ranks.
    ranks = (values.searchsorted(knots, "left") + values.searchsorted(knots, "right")) / 2
    unscaled = ForecastCurve(knots, np.column_stack([knots, ndtri(ranks / len(values))]))
    regressors = unscaled.predict(values)
    standardized = (unscaled.values - regressors.mean(axis=0)) / regressors.std(axis=0)
    return ForecastCurve(knots, np.column_stack([np.ones(len(knots)), standardized]))


def _fit_forecast_curve(
    likelihood: BoostingLikelihood, data: NewtonTrainingData, rng: np.random.Generator
) -> ForecastCurve:
    """Regress the linear predictors on the raw forecast, by maximizing the posterior density."""
    from scipy.optimize import minimize

    basis = _forecast_basis(data.features.raw_forecast)
    rows = np.sort(rng.permutation(len(data.y))[:_MAX_REGRESSION_ROWS])
    design = basis.predict(data.features.raw_forecast[rows])  # (rows, regressors)
    y, raw_direction = data.y[rows], data.raw_direction[rows]
    weights = data.weights[rows] / data.weights[rows].sum()
    # The coefficients have the axes (regressors, linear predictors). A linear predictor that is the
    # same for all rows has only an intercept.
    initial = np.zeros((design.shape[1], likelihood.size))
    initial[0] = likelihood.initial_eta(y)
    is_free = np.ones(initial.shape, dtype=bool)
    is_free[1:, likelihood.n_varying :] = False

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the negative log posterior density per observation, and its gradient."""
        coefficients = flat.reshape(initial.shape)
        loss, gradient, _ = likelihood.derivatives(design @ coefficients, y, raw_direction)
        penalty = np.log1p(np.square(coefficients / _PRIOR_SCALE)).sum()
        penalty_gradient = 2 * coefficients / (_PRIOR_SCALE**2 + np.square(coefficients))
        total_gradient = (design.T * weights) @ gradient + penalty_gradient / data.n_observations
        return weights @ loss + penalty / data.n_observations, (total_gradient * is_free).ravel()

    # The trees continue from the result, so it does not matter if it has not fully converged.
    options = {"maxiter": 300, "ftol": 1e-9, "gtol": 1e-7}
    result = minimize(objective, initial.ravel(), jac=True, method="L-BFGS-B", options=options)
    return ForecastCurve(basis.knots, basis.values @ result.x.reshape(initial.shape))


def _prepare_folds(
    likelihood: BoostingLikelihood,
    data: NewtonTrainingData,
    eta: np.ndarray,
    rng: np.random.Generator,
) -> tuple[list[tuple[np.ndarray, ...]], list[NewtonTrainingSet]]:
    """Return the effects and the training set of the trees that hold out each fold.

    `eta` holds the regression's linear predictors. A training row's inputs use effects that were
    estimated without its own fold. The trees would otherwise trust the effects too much, because
    they would contain the row's own observation.
    """
    loss = _weighted_loss(likelihood, data, eta, np.arange(len(eta)))
    _, gradient, information = loss(np.zeros((len(eta), likelihood.n_varying)))
    n_folds = data.folds.max() + 1
    effects_by_fold = []
    training_sets = []
    for fold in range(n_folds):
        held_out = data.folds == fold
        codes = data.features.category_codes
        is_hidden = (rng.random(codes.shape) < _HIDDEN_FRACTION) & ~held_out
        codes = np.where(is_hidden, data.category_counts[:, None], codes)
        features = data.features._replace(category_codes=codes)
        effects = _estimate_effects(data, gradient, information, ~held_out)
        inputs = _tree_inputs(features, effects)
        for other in set(range(n_folds)) - {fold}:
            rows = data.folds == other
            other_effects = _estimate_effects(data, gradient, information, ~held_out & ~rows)
            inputs[rows] = _tree_inputs(features.take(rows), other_effects)
        effects_by_fold.append(effects)
        training_sets.append(
            NewtonTrainingSet(
                z=inputs[~held_out],
                loss=_weighted_loss(likelihood, data, eta, ~held_out),
                held_out_z=inputs[held_out],
                held_out_loss=_weighted_loss(likelihood, data, eta, held_out),
            )
        )
    return effects_by_fold, training_sets


def _weighted_loss(
    likelihood: BoostingLikelihood, data: NewtonTrainingData, eta: np.ndarray, rows: np.ndarray
) -> LossFunction:
    """Return the loss of some rows as a function of the trees' outputs, which are added to η."""
    eta, y, raw_direction = eta[rows], data.y[rows], data.raw_direction[rows]
    weights = data.weights[rows, None]
    varying = np.s_[:, : likelihood.n_varying]

    def weighted_loss(outputs: np.ndarray) -> BoostingDerivatives:
        total = eta.copy()
        total[varying] += outputs
        loss, gradient, information = likelihood.derivatives(total, y, raw_direction)
        information = np.maximum(information[varying], _MIN_INFORMATION)
        return BoostingDerivatives(
            weights[:, 0] * loss, weights * gradient[varying], weights * information
        )

    return weighted_loss


def _estimate_effects(
    data: NewtonTrainingData, gradient: np.ndarray, information: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return each category's Newton step −Σ gradient / (Σ information + penalty) in some rows."""
    effects = []
    for codes, count in zip(data.features.category_codes, data.category_counts, strict=True):
        gradient_sums, information_sums = (
            np.column_stack([np.bincount(codes, column * rows, count + 1) for column in values.T])
            for values in (gradient, information)
        )
        steps = -gradient_sums / (information_sums + _EFFECT_PRIOR_PRECISION)
        steps[-1] = 0
        effects.append(steps)
    return tuple(effects)


def _tree_inputs(features: BoosterFeatures, effects: tuple[np.ndarray, ...]) -> np.ndarray:
    """Join the numeric features with the effects and indicators of the factors, in one matrix."""
    columns = [features.numeric]
    for codes, factor_effects in zip(features.category_codes, effects, strict=True):
        unknown = len(factor_effects) - 1
        indicated = np.arange(0 if unknown <= _MAX_INDICATED_CATEGORIES else unknown, unknown + 1)
        columns += [factor_effects[codes], codes[:, None] == indicated]
    return np.hstack(columns)
