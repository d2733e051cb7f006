"""Train and evaluate the two stages of gradient-boosted trees behind `BoostedQuantiles`.

`BoostedQuantiles` is a statistical model that predicts quantiles of an observed weather variable.
The first stage predicts the *centre* of the distribution, which is a robust point forecast:

    centre = median regression on the raw forecast + category effects + boosted trees

The second stage predicts the quantile at each of several probabilities, called *levels*:

    quantile = centre + linear function of the centre + boosted trees

The gradient of the quantile loss depends only on the sign of an error. What all quantiles have in
common is therefore learned better in the first stage, whose Huber loss also uses the errors' sizes.

This module uses the following terms:

- A *row* is one forecast of a weather model, such as that for one station and time.
- The *response* is the observed variable, which the caller has centred and scaled. The *raw
  forecast* is a weather model's uncorrected forecast of it.
- A *factor* is a categorical predictor, such as the station. The *effect* of one of its categories
  is the mean residual of its rows, shrunk toward 0. Effects are added to the centre. The trees also
  receive each row's effect as a numeric input, in place of its category.
- The `features` are the predictors as arrays. The matrix `numeric` has the numeric ones, of which
  the first is the centred `raw_forecast`. The array `category_codes`, of shape (factors, rows),
  gives each row's category as an integer from 0, its *code*. The code after that of the last
  category stands for an *unknown* category, which is one that is missing or did not occur in
  training.
- A *booster* (a `TreeSum`) is a sum of regression trees. The training rows are divided into
  *folds*, and booster k is trained without fold k, which is used for early stopping. A row that was
  not in the training data gets the mean prediction of all boosters. A training row can instead be
  predicted by the booster that was trained without it.
- A *correction* is one fold's category effects and first-stage booster, which are added to the
  median regression. An *offset* is the part of the second stage that predicts one quantile minus
  the centre.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayespp.inference.case_weights import none_if_unweighted, relative_weights, weighted_quantile
from bayespp.io.storage.records import State
from bayespp.methods.boosted.features import BoosterFeatures
from bayespp.runtime import map_with_progress
from bayespp.table.folds import out_of_fold_mask
from bayespp.table.outliers import clip_outliers, varies
from bayespp.trees.boosted import BoosterTrainingSet, TreeGrowthSettings, TreeSum, grow_tree_sums

_QUANTILE_LEVELS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
# A training set with more rows than this gets larger trees and a higher learning rate.
_LARGE_TRAINING_SET = 9000
# This many held-out rows are enough to decide when the boosters of a quantile stop growing.
_EARLY_STOPPING_ROWS = 8000
# A quantile outside the levels 0.3 to 0.7 is learned only if this many observations are expected in
# the tail beyond it. The leaves of its trees are made large enough to expect this many rows there.
_MIN_TAIL_OBSERVATIONS = 2
# The slope of a quantile's linear function of the centre is shrunk toward that of the median. It is
# moved halfway if this many observations are expected in the tail beyond the quantile.
_SLOPE_PRIOR_OBSERVATIONS = 10
# The variance of the residuals between categories is taken to be at least this fraction of their
# variance within categories. The effects then always differ a little, which lets the trees
# distinguish the categories.
_MIN_VARIANCE_RATIO = 1e-4
# A linear quantile regression uses up to this many evenly spaced rows, and this many iterations.
_MAX_LINE_ROWS = 20_000
_LINE_ITERATIONS = 40


class TwoStageTrainingData(NamedTuple):
    """The data from which both stages are learned.

    Attributes:
        features: the predictors as arrays.
        category_counts: the number of categories of each factor.
        y: the response, of shape (rows,), from which the centre is learned.
        latent_y: the response from which the quantiles are learned. It equals `y`, except that
            values at a limit of the response's range, such as the zeros of rain, are spread out at
            random beyond it, as if they were censored values of a latent variable.
        weights: the case weight of each row. The weights have the mean 1.
        folds: the fold of each row, numbered from 0.
        n_observations: the number of distinct observations. It is below the number of rows if
            several forecasts, such as those of different lead times, share an observation.
        seed: the seed of the boosters' random choices.
    """

    features: BoosterFeatures
    category_counts: np.ndarray
    y: np.ndarray
    latent_y: np.ndarray
    weights: np.ndarray
    folds: np.ndarray
    n_observations: int
    seed: int


class CentreCorrection(NamedTuple):
    """The category effects and the booster of the first stage that were learned without one fold.

    Attributes:
        effects: for each factor, the effect of each category, followed by a 0 for unknown ones.
        booster: the trees.
    """

    effects: tuple[np.ndarray, ...]
    booster: TreeSum

    def state(self) -> State:
        """Return the parameters to save to disk. Saved files depend on the dictionary's keys."""
        return {"effects": self.effects, "booster": self.booster._asdict()}

    @classmethod
    def restore(cls, state: State) -> "CentreCorrection":
        """Rebuild the correction from the dictionary that the method `state` returned."""
        return cls(state["effects"], TreeSum(**state["booster"]))


class QuantileOffset(NamedTuple):
    """The second stage for one quantile, which predicts the quantile minus the centre.

    Attributes:
        level: the probability level of the quantile.
        intercept: the intercept of the linear function of the centre.
        slope: the slope of that function.
        boosters: one booster for each of the first folds, which are as many as are needed to hold
            out `_EARLY_STOPPING_ROWS` rows. In a smaller training set, every fold has one.
    """

    level: float
    intercept: float
    slope: float
    boosters: tuple[TreeSum, ...]

    def state(self) -> State:
        """Return the parameters to save to disk. Saved files depend on the dictionary's keys."""
        return {
            "level": self.level,
            "intercept": self.intercept,
            "slope": self.slope,
            "boosters": [booster._asdict() for booster in self.boosters],
        }

    @classmethod
    def restore(cls, state: State) -> "QuantileOffset":
        """Rebuild the offset from the dictionary that the method `state` returned."""
        boosters = tuple(TreeSum(**booster) for booster in state["boosters"])
        return cls(state["level"], state["intercept"], state["slope"], boosters)


class TwoStageBoosters(NamedTuple):
    """The parameters of both stages, which together predict a set of quantiles.

    Attributes:
        median_line: the intercept and the slope of the median regression on the raw forecast.
        corrections: the rest of the first stage, with one entry per fold.
        centre_range: the minimum and maximum centre in training, after clipping outliers. The
            second stage clips the centre to this range before multiplying it by a slope.
        offsets: the second stage, with one entry per quantile in increasing order of level.
    """

    median_line: np.ndarray
    corrections: tuple[CentreCorrection, ...]
    centre_range: np.ndarray
    offsets: tuple[QuantileOffset, ...]

    @classmethod
    def train(cls, data: TwoStageTrainingData) -> "TwoStageBoosters":
        """Train the first stage, and then the second stage on the first one's held-out errors."""
        raw_forecast = data.features.raw_forecast
        # `clip_outliers` clips the values that lie far beyond the 1% and 99% quantiles.
        median_line = _fit_quantile_line(
            clip_outliers(raw_forecast), data.y, data.weights, level=0.5
        )
        intercept, slope = median_line
        corrections, settings = _train_corrections(data, data.y - intercept - slope * raw_forecast)
        centre = _predict_centre(median_line, corrections, data.features, data.folds)
        clipped_centre = clip_outliers(centre)
        offsets = _train_offsets(data, settings, corrections, centre, clipped_centre)
        centre_range = np.array([clipped_centre.min(), clipped_centre.max()])
        return cls(median_line, corrections, centre_range, offsets)

    @property
    def quantile_levels(self) -> list[float]:
        """Return the probability levels of the quantiles that are predicted."""
        return [offset.level for offset in self.offsets]

    def predict_quantiles(self, features: BoosterFeatures, folds: np.ndarray) -> np.ndarray:
        """Return the quantiles of each row in increasing order, of shape (rows, quantiles).

        `folds` gives the fold of each training row, and −1 for any other row. A row is predicted by
        the booster that held out its fold, or by the mean of all boosters if there is no such
        booster. The quantiles of a row with an unknown category are then moved away from the
        median.
        """
        centre = _predict_centre(self.median_line, self.corrections, features, folds)
        clipped_centre = centre.clip(*self.centre_range)
        linear_parts = np.column_stack(
            [centre + offset.intercept + offset.slope * clipped_centre for offset in self.offsets]
        )
        n_boosters = len(self.offsets[0].boosters)
        uses_booster = out_of_fold_mask(np.arange(n_boosters), folds)  # (boosters, rows)
        totals = np.zeros((len(centre), len(self.offsets)))
        for fold, rows in enumerate(uses_booster):
            inputs = _second_stage_inputs(features.take(rows), self.corrections[fold], centre[rows])
            predictions = [offset.boosters[fold].predict(inputs) for offset in self.offsets]
            totals[rows] += np.column_stack(predictions)
        # The quantiles were learned separately, so sorting is needed to keep them from crossing.
        quantiles = np.sort(linear_parts + totals / uses_booster.sum(axis=0)[:, None])
        return self._widen_for_unknown_categories(quantiles, features)

    def _widen_for_unknown_categories(
        self, quantiles: np.ndarray, features: BoosterFeatures
    ) -> np.ndarray:
        """Add the uncertainty about the effect of an unknown category, such as a new station.

        The effect is taken to be normal, with the mean square of the factor's effects in the first
        fold as its variance. The variances of a row's unknown effects add up to v. The distance d
        between the median and the quantile at level p then becomes √(d² + v Φ⁻¹(p)²), which is
        exact for a normal forecast distribution.
        """
        variance = np.zeros(len(quantiles))
        for effects, codes in zip(
            self.corrections[0].effects, features.category_codes, strict=True
        ):
            is_unknown = codes == len(effects) - 1  # The last code stands for an unknown category.
            variance += is_unknown * np.square(effects).mean()
        normal_quantiles = ndtri(self.quantile_levels)
        median = quantiles[:, normal_quantiles == 0]  # The level 0.5 is always among them.
        distances = np.hypot(quantiles - median, np.sqrt(variance)[:, None] * normal_quantiles)
        return median + np.sign(normal_quantiles) * distances

    def state(self) -> State:
        """Return the parameters to save to disk. Saved files depend on the dictionary's keys."""
        return {
            "median_line": self.median_line,
            "corrections": [correction.state() for correction in self.corrections],
            "centre_range": self.centre_range,
            "offsets": [offset.state() for offset in self.offsets],
        }

    @classmethod
    def restore(cls, state: State) -> "TwoStageBoosters":
        """Rebuild both stages from the dictionary that the method `state` returned."""
        return cls(
            median_line=state["median_line"],
            corrections=tuple(map(CentreCorrection.restore, state["corrections"])),
            centre_range=state["centre_range"],
            offsets=tuple(map(QuantileOffset.restore, state["offsets"])),
        )


def _predict_centre(
    median_line: np.ndarray,
    corrections: tuple[CentreCorrection, ...],
    features: BoosterFeatures,
    folds: np.ndarray,
) -> np.ndarray:
    """Evaluate the first stage, and return the centre of each row.

    A row gets the correction that held out its fold, or the mean of all if its fold is −1.
    """
    uses_correction = out_of_fold_mask(np.arange(len(corrections)), folds)  # (corrections, rows)
    totals = np.zeros(len(folds))
    for correction, rows in zip(corrections, uses_correction, strict=True):
        row_effects = _look_up_effects(correction.effects, features.category_codes[:, rows])
        inputs = np.hstack([features.numeric[rows], row_effects])
        totals[rows] += row_effects.sum(axis=1) + correction.booster.predict(inputs)
    intercept, slope = median_line
    return intercept + slope * features.raw_forecast + totals / uses_correction.sum(axis=0)


def _first_stage_settings(data: TwoStageTrainingData, residual_sd: float) -> TreeGrowthSettings:
    """Return the settings of the boosters for the centre.

    Their Huber loss is quadratic up to two standard deviations of the residuals, and linear beyond.
    """
    is_large = len(data.y) > _LARGE_TRAINING_SET
    return TreeGrowthSettings(
        objective="huber",
        alpha=2 * residual_sd or 1.0,  # This is the Huber threshold, which must not be 0.
        rate=0.08 if is_large else 0.04,  # This is the learning rate.
        leaves=31 if is_large else 8,  # This is the maximum number of leaves of a tree.
        depth=7 if is_large else 5,
        min_leaf=40 if is_large else 20,  # This is the minimum number of rows in a leaf.
        max_trees=600,
        patience=30,  # Growing stops after this many trees without a lower held-out loss.
        seed=data.seed,
    )


def _train_corrections(
    data: TwoStageTrainingData, residuals: np.ndarray
) -> tuple[tuple[CentreCorrection, ...], TreeGrowthSettings]:
    """Fit category effects and then boosters to the residuals of the median regression.

    The boosters are grown twice, once with the split points that reduce the loss most, and once
    with random ones. The version with the lower held-out loss is returned.

    Returns:
        The correction of each fold, and the settings with which its booster was grown.
    """
    numeric, codes = data.features.numeric, data.features.category_codes
    clipped_residuals = clip_outliers(residuals)
    effects_by_fold = []
    training_sets = []
    for fold in range(data.folds.max() + 1):
        held_out = data.folds == fold
        effects = _estimate_effects(
            codes[:, ~held_out],
            data.category_counts,
            clipped_residuals[~held_out],
            data.weights[~held_out],
        )
        effects_by_fold.append(effects)
        row_effects = _look_up_effects(effects, codes)
        inputs = np.hstack([numeric, row_effects])
        targets = residuals - row_effects.sum(axis=1)
        training_sets.append(
            BoosterTrainingSet(inputs, targets, held_out, none_if_unweighted(data.weights))
        )
    settings = _first_stage_settings(data, clipped_residuals.std())
    versions = [
        # This grows one booster per training set. It returns the boosters (`sums`), their held-out
        # `loss` and the settings (`growth`). `random_cuts` selects random split points.
        grow_tree_sums(training_sets, settings._replace(random_cuts=is_random))
        for is_random in (False, True)
    ]
    best = min(versions, key=lambda version: version.loss)
    boosters = best.sums  # There is one per fold.
    best_settings = best.growth
    return tuple(map(CentreCorrection, effects_by_fold, boosters)), best_settings


def _select_quantile_levels(n_observations: int) -> list[float]:
    """Return 0.3, 0.5, 0.7 and the other levels with `_MIN_TAIL_OBSERVATIONS` in their tail."""
    tail_counts = n_observations * np.minimum(_QUANTILE_LEVELS, 1 - _QUANTILE_LEVELS)
    # The third largest count belongs to the level 0.3 or 0.7. Multiplying it by 0.99 leaves a
    # margin for rounding errors in the counts.
    count_for_middle_three = np.sort(tail_counts)[-3] * 0.99
    min_count = min(_MIN_TAIL_OBSERVATIONS, count_for_middle_three)
    return _QUANTILE_LEVELS[tail_counts >= min_count].tolist()


def _train_offsets(
    data: TwoStageTrainingData,
    first_stage_settings: TreeGrowthSettings,
    corrections: tuple[CentreCorrection, ...],
    centre: np.ndarray,
    clipped_centre: np.ndarray,
) -> tuple[QuantileOffset, ...]:
    """Train the second stage for each quantile level that has enough observations in its tail.

    Args:
        data: the training data.
        first_stage_settings: the settings from which those of the new boosters are derived.
        corrections: the first stage, whose category effects are inputs of the new boosters.
        centre: the centre of each row, from the correction that held out its fold. Its errors are
            therefore like those of rows that were not used in training.
        clipped_centre: the same values with their outliers clipped, for the linear functions.
    """
    errors = data.latent_y - centre
    # To save time, only as many folds get boosters as are needed to hold out `_EARLY_STOPPING_ROWS`
    # rows. The expression -(-a // b) divides and rounds up.
    n_boosters = -(-_EARLY_STOPPING_ROWS * len(corrections) // len(errors))
    inputs_by_fold = [
        _second_stage_inputs(data.features, correction, centre)
        for correction in corrections[:n_boosters]
    ]
    _, median_slope = _fit_quantile_line(clipped_centre, errors, data.weights, level=0.5)

    def train_offset(level: float) -> QuantileOffset:
        """Fit the linear function for one quantile, and then boosters to its residuals."""
        tail_probability = min(level, 1 - level)
        tail_count = data.n_observations * tail_probability
        _, fitted_slope = _fit_quantile_line(clipped_centre, errors, data.weights, level)
        slope_weight = tail_count / (tail_count + _SLOPE_PRIOR_OBSERVATIONS)
        slope = slope_weight * fitted_slope + (1 - slope_weight) * median_slope
        # The Weibull method puts the k-th of n values at the level k / (n + 1), which is the
        # probability that a new value falls below it.
        intercept = weighted_quantile(
            errors - slope * clipped_centre, level, data.weights, "weibull"
        )
        residuals = errors - intercept - slope * clipped_centre
        training_sets = [
            BoosterTrainingSet(
                inputs, residuals, data.folds == fold, none_if_unweighted(data.weights)
            )
            for fold, inputs in enumerate(inputs_by_fold)
        ]
        min_leaf_for_tail = round(_MIN_TAIL_OBSERVATIONS / tail_probability)
        settings = first_stage_settings._replace(
            objective="quantile",
            alpha=level,  # For the quantile loss, `alpha` is the quantile level.
            rate=1.25 * first_stage_settings.rate,
            min_leaf=max(first_stage_settings.min_leaf, min_leaf_for_tail),
            max_trees=300,
            patience=15,
        )
        boosters = grow_tree_sums(training_sets, settings).sums
        return QuantileOffset(level, float(intercept), float(slope), boosters)

    levels = _select_quantile_levels(data.n_observations)
    return tuple(map_with_progress(train_offset, levels, "Boosting quantiles"))


def _estimate_effects(
    codes: np.ndarray, category_counts: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Estimate the effects of each factor in turn, from what the earlier factors left unexplained.

    The estimate is that of a one-way random-effects model. A category with n rows and the centred
    mean residual m has the effect m × n / (n + σ² / τ²). The variances σ² within and τ² between the
    categories are estimated by the method of moments. τ² is raised to at least
    `_MIN_VARIANCE_RATIO` times σ².

    Args:
        codes: the category of each row, numbered from 0, of shape (factors, rows).
        category_counts: the number of categories of each factor, which is also the code of an
            unknown category.
        residuals: the values to explain, of shape (rows,).
        weights: the case weights. They are scaled to the mean 1, and then count as numbers of rows.

    Returns:
        For each factor, the effect of each category, followed by a 0 for unknown categories.
    """
    n_rows = len(residuals)
    weights = relative_weights(weights)
    effects_by_factor = []
    for factor_codes, n_categories in zip(codes, category_counts, strict=True):
        counts = np.bincount(factor_codes, weights, n_categories + 1)
        centred = residuals - (weights * residuals).mean()
        sums = np.bincount(factor_codes, weights * centred, n_categories + 1)
        means = sums / np.where(counts > 0, counts, 1)
        n_nonempty = int(np.count_nonzero(counts))  # This counts the categories that have rows.
        degrees_of_freedom = max(n_rows - n_nonempty, 1)
        remainders = residuals - means[factor_codes]
        squares = np.square(remainders - (weights * remainders).mean())
        sum_of_squares = float((weights * squares).mean()) * n_rows
        variance_within = sum_of_squares / degrees_of_freedom or 1.0
        variance_between = (float(counts @ means**2) - n_nonempty * variance_within) / n_rows
        variance_between = max(variance_between, _MIN_VARIANCE_RATIO * variance_within)
        effects = means * counts / (counts + variance_within / variance_between)
        effects[-1] = 0
        residuals = residuals - effects[factor_codes]
        effects_by_factor.append(effects)
    return tuple(effects_by_factor)


def _look_up_effects(effects: tuple[np.ndarray, ...], codes: np.ndarray) -> np.ndarray:
    """Convert category codes of shape (factors, rows) to effects of shape (rows, factors)."""
    by_factor = [
        factor_effects[factor_codes]
        for factor_effects, factor_codes in zip(effects, codes, strict=True)
    ]
    return np.reshape(by_factor, codes.shape).T  # Reshaping covers the case of no factors.


def _second_stage_inputs(
    features: BoosterFeatures, correction: CentreCorrection, centre: np.ndarray
) -> np.ndarray:
    """Join the numeric features, category effects and centre into a (rows, inputs) matrix."""
    row_effects = _look_up_effects(correction.effects, features.category_codes)
    return np.column_stack([features.numeric, row_effects, centre])


def _fit_quantile_line(
    x: np.ndarray, y: np.ndarray, case_weights: np.ndarray, level: float
) -> np.ndarray:
    """Return the intercept and slope of a linear quantile regression of `y` on `x`.

    It is fitted by iteratively reweighted least squares. A residual r gets the weight level / |r|
    if it is positive and (1 − level) / |r| if not, so that weight × r² equals its quantile loss.
    That weight is multiplied by the row's case weight. Long inputs are thinned to `_MAX_LINE_ROWS`
    rows at most. The slope is 0 if `x` or `y` is constant.
    """
    stride = len(x) // _MAX_LINE_ROWS + 1
    x = x[::stride]
    y = y[::stride]
    case_weights = case_weights[::stride]
    if not varies(x) or not varies(y):
        return np.array([weighted_quantile(y, level, case_weights), 0.0])
    weights = case_weights
    for _ in range(_LINE_ITERATIONS):
        mean_x, mean_y = np.average([x, y], axis=1, weights=weights)
        slope = weights @ ((x - mean_x) * (y - mean_y)) / (weights @ np.square(x - mean_x))
        residuals = y - mean_y - slope * (x - mean_x)
        # The floor keeps a point that lies on the line from getting an infinite weight.
        floor = 1e-3 * np.abs(residuals).mean() or 1.0
        weights = np.where(residuals > 0, level, 1 - level) / np.maximum(np.abs(residuals), floor)
        weights *= case_weights
    return np.array([mean_y - slope * mean_x, slope])
