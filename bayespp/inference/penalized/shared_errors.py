"""Allow for errors that the rows of a regression share, within a day and between days.

Each row is one observation, and the likelihood treats the rows as independent. In weather data,
however, the rows of one day have similar errors, and so have consecutive days. The coefficients are
then less certain than the likelihood implies, and a flexible term, such as a spline of the date,
overfits sequences of similar errors.

The *design effect* c of a coefficient is the true variance of its score (the derivative of the
log-likelihood) divided by the variance that independent rows would give (Kish 1965). It differs
between terms. An error that is common to a whole day affects the intercept and an annual cycle, but
not a daily cycle. `estimate_design_effects` therefore gives one for each unpenalized coefficient,
and one for each *block*, which is the set of coefficients of one penalized term.

With the information matrix H, the unpenalized estimate of a term's coefficients θ has the
covariance cH⁻¹ instead of H⁻¹. The same holds if the rows are independent, but are generated with
the coefficients θ + e, where e ~ N(0, (c − 1)H⁻¹). `add_error_columns` builds this second model. It
adds *error columns* to the design matrix, which span the same functions as the term, and whose
coefficients have standard normal priors. Ordinary fitting or sampling then estimates the strength
of each penalty, and the uncertainty of θ, with the dependence allowed for. Forecasts omit those
columns.

The regression has several linear predictors, such as the location and the log scale. Its design
matrix is stored as `MatrixPart`s. Row i of a part is `basis[key[i]] * multiplier[i]`, where a `key`
of None means i, a `basis` of None is the identity, and a `multiplier` of None is 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.sparse import csr_array

from bayespp.families.base import Family
from bayespp.formula.matrix import MatrixPart
from bayespp.inference.likelihood.loss import LOG_SCALE
from bayespp.inference.penalized.dependent_priors import MarkovPrior
from bayespp.inference.penalized.problem import StandardizedProblem

_MIN_DAYS = 12  # With fewer days, the dependence between them cannot be estimated.
_MAX_AUTOREGRESSIVE_ORDER = 8
# A design effect is used only if its logarithm is this many standard errors above 0. Independent
# rows therefore nearly always get exactly the ordinary fit.
_MIN_Z_SCORE = 3.0
# The design effect of a random effect is estimated from at most this many of its levels
# (categories), such as stations.
_MAX_LEVELS = 256
# An eigenvector of the Gram matrix of a block's columns is ignored if its eigenvalue is less than
# this fraction of the largest, because it is then lost in rounding errors.
_MIN_RELATIVE_INFORMATION = 1e-13


class DesignEffects(NamedTuple):
    """The design effects of a regression. Each is 1 unless its estimate is significantly above 1.

    Attributes:
        unpenalized: that of each unpenalized coefficient, in the order of their columns.
        blocks: that of each block.
        information: the mean Fisher information of one row about each linear predictor.
    """

    unpenalized: np.ndarray
    blocks: np.ndarray
    information: np.ndarray

    @property
    def are_needed(self) -> bool:
        """Return whether any design effect is above 1."""
        return bool((self.unpenalized > 1).any() or (self.blocks > 1).any())


def estimate_design_effects(
    family: Family,
    problem: StandardizedProblem,
    scores: np.ndarray,
    days: np.ndarray,
    sd: np.ndarray,
) -> DesignEffects:
    """Estimate the design effects from the daily sums of the scores of a fitted regression.

    Args:
        family: the distribution of the response.
        problem: the regression, without error columns.
        scores: the derivatives of each row's weighted log-likelihood with respect to the linear
            predictors, of shape (predictors, rows). Their sign does not matter.
        days: the number of each row's day, in chronological order from 0, of shape (rows,).
        sd: the prior standard deviation of each block's coefficients, of shape (blocks,).
    """
    weights = _case_weights(problem)
    # A case weight counts repeats of a row, so it enters a sum of squares only once.
    squared_scores = scores**2 / weights
    information = squared_scores.sum(axis=1) / weights.sum()
    unpenalized = problem.scaling.unpenalized
    effects = DesignEffects(np.ones(len(unpenalized)), np.ones(problem.block_count), information)
    if days.max() + 1 < _MIN_DAYS:
        return effects

    # `location_predictors` holds the indices of the location and of any shape parameters that have
    # the same terms, as the log odds of several unordered categories do. The terms of other shape
    # parameters keep the design effect 1.
    for predictor in *family.location_predictors, LOG_SCALE:
        unpenalized_part = _unpenalized_part(problem, predictor)
        daily_unpenalized = _sum_by_day(unpenalized_part, scores[predictor], days)
        independent_variance = _sum_of_squares(unpenalized_part, squared_scores[predictor])
        for index, position in enumerate(np.searchsorted(unpenalized, unpenalized_part.columns)):
            effects.unpenalized[position] = _design_effect(
                daily_unpenalized[:, [index]], independent_variance[index]
            )

        normalizers = np.sqrt(_reciprocal(_sum_of_squares(unpenalized_part, weights)))
        orthonormal_columns = unpenalized_part.to_dense() * normalizers
        daily_unpenalized *= normalizers
        for block, part in _block_parts(problem, predictor):
            part, sums_of_squares = _orthonormalize(_thin_levels(part), weights)
            # What the block has in common with the unpenalized columns is already allowed for by
            # their design effects, so it is projected out. Those columns are orthonormal.
            overlap = np.array([part.rmatvec(column * weights) for column in orthonormal_columns.T])
            overlap = overlap.reshape(orthonormal_columns.shape[1], len(part.columns))
            daily = _sum_by_day(part, scores[predictor], days) - daily_unpenalized @ overlap
            remaining_fraction = np.maximum(1 - np.square(overlap).sum(axis=0), 0)
            independent_variance = (
                _sum_of_squares(part, squared_scores[predictor]) * remaining_fraction
            )
            # Each column counts in proportion to its effective degrees of freedom.
            signal_to_noise = information[predictor] * sums_of_squares * sd[block] ** 2
            effective_df = signal_to_noise / (1 + signal_to_noise) * (remaining_fraction > 1e-6)
            effects.blocks[block] = _design_effect(
                daily * np.sqrt(effective_df), independent_variance @ effective_df
            )
    # At worst, all rows together carry the information of one row, so a design effect cannot exceed
    # their total weight.
    return effects._replace(
        unpenalized=np.minimum(effects.unpenalized, weights.sum()),
        blocks=np.minimum(effects.blocks, weights.sum()),
    )


def add_error_columns(problem: StandardizedProblem, effects: DesignEffects) -> StandardizedProblem:
    """Return the regression with error columns for every term whose design effect is above 1."""
    weights = _case_weights(problem)
    for predictor in range(len(effects.information)):
        unpenalized_part = _unpenalized_part(problem, predictor)
        unpenalized_design_effects = effects.unpenalized[
            np.searchsorted(problem.scaling.unpenalized, unpenalized_part.columns)
        ]
        terms = [(effects.blocks[block], part) for block, part in _block_parts(problem, predictor)]
        terms += [
            (effect, unpenalized_part.select_columns(slice(index, index + 1)))
            for index, effect in enumerate(unpenalized_design_effects)
        ]
        for effect, part in terms:
            if effect > 1:
                orthonormal, _ = _orthonormalize(part, weights)
                error_sd = np.sqrt((effect - 1) / effects.information[predictor])
                problem = problem.with_error_columns(predictor, orthonormal.scale_rows(error_sd))
    # The problem keeps a record of the blocks whose terms received error columns.
    return problem._replace(blocks_with_errors=tuple(np.flatnonzero(effects.blocks > 1).tolist()))


def _design_effect(daily: np.ndarray, independent_variance: float) -> float:
    """Estimate one design effect, and return 1 unless the estimate is significantly above 1.

    The variance of the total score is the number of days times the long-run variance of the daily
    scores. That is taken from an autoregression, fitted by the Yule-Walker equations, whose order p
    minimizes the Bayesian information criterion (den Haan and Levin 1997). For T independent days,
    the logarithm of the estimate has a variance of about (2 + 4p) / T.

    If the days are dependent, the variance V of that logarithm is larger, and the estimate is too
    low on average. The estimate is therefore multiplied by 1 + 3V, which makes up for the bias, and
    widens a 95% interval about as much as Student's t distribution would.

    Args:
        daily: the sum of each day's scores, of shape (days, coefficients). The autocovariances of
            the coefficients are added up.
        independent_variance: the sum of the squared scores of all rows and coefficients.
    """
    day_count = len(daily)
    max_order = min(_MAX_AUTOREGRESSIVE_ORDER, day_count // 10)
    autocovariances = np.array(
        [np.vdot(daily[lag:], daily[: day_count - lag]) for lag in range(max_order + 1)]
    )
    if not (independent_variance > 0 and autocovariances[0] > 0):
        return 1.0
    candidates = [(day_count * np.log(autocovariances[0]), 0, autocovariances[0])]
    for order in range(1, max_order + 1):
        coefficients = solve_toeplitz(autocovariances[:order], autocovariances[1 : order + 1])
        noise = autocovariances[0] - coefficients @ autocovariances[1 : order + 1]
        criterion = day_count * np.log(noise) + order * np.log(day_count)
        candidates.append((criterion, order, noise / (1 - coefficients.sum()) ** 2))
    _, order, total_variance = min(candidates)
    # Two estimates are tested, and either may be significant. The first includes the dependence
    # between days, and the second only that within days. The second has more power, because it is
    # more precise, but it leaves out part of the dependence, so the first is always returned.
    log_effects = np.log(np.array([total_variance, autocovariances[0]]) / independent_variance)
    standard_errors = np.sqrt(np.array([2 + 4 * order, 2]) / day_count)
    is_significant = (log_effects > _MIN_Z_SCORE * standard_errors).any()
    if not is_significant:
        return 1.0
    # This approximation of V is capped at 1, so the correction is at most a factor of 4.
    variance_of_log = (2 + 4 * order * total_variance / autocovariances[0]) / day_count
    return max(
        float(total_variance / independent_variance) * (1 + 3 * min(variance_of_log, 1)), 1.0
    )


def _case_weights(problem: StandardizedProblem) -> np.ndarray:
    """Return the weight of each row, of shape (rows,)."""
    data = problem.data
    return np.ones(len(data.y)) if data.weights is None else data.weights


def _unpenalized_part(problem: StandardizedProblem, predictor: int) -> MatrixPart:
    """Return a linear predictor's unpenalized columns, which are orthogonal to each other."""
    # The first part of a linear predictor is always dense, and has all its unpenalized columns.
    dense = problem.data.matrix.parts[predictor][0]
    return dense.select_columns(np.isin(dense.columns, problem.scaling.unpenalized))


def _block_parts(problem: StandardizedProblem, predictor: int) -> Iterator[tuple[int, MatrixPart]]:
    """Yield the index and the columns of each block of a linear predictor.

    Random walks and autoregressions are skipped, because they already model errors that are
    correlated in time. Their priors have the class `MarkovPrior`.
    """
    time_priors = [prior for prior in problem.dependent_priors if isinstance(prior, MarkovPrior)]
    skipped = {-1, *(block for prior in time_priors for block in prior.blocks)}  # -1 is no block.
    for part in problem.data.matrix.parts[predictor]:
        blocks = problem.block[part.columns]
        for block in sorted(set(blocks.tolist()) - skipped):
            # A part without a basis holds the indicators of a single block.
            yield block, part if part.basis is None else part.select_columns(blocks == block)


def _thin_levels(part: MatrixPart) -> MatrixPart:
    """Select at most `_MAX_LEVELS` evenly spaced indicator columns of a random effect.

    The part of any other type of term is returned unchanged.
    """
    stride = -(-len(part.columns) // _MAX_LEVELS)
    if part.basis is not None or part.key is None or stride == 1:
        return part
    key, position = np.divmod(part.key, stride)
    return part._replace(columns=part.columns[::stride], key=key).scale_rows(position == 0)


def _orthonormalize(part: MatrixPart, weights: np.ndarray) -> tuple[MatrixPart, np.ndarray]:
    """Rotate and scale a part's columns so that they are orthonormal under the case weights.

    Returns:
        The new part, and the weighted sum of squares of each rotated column before it was scaled.
    """
    if part.basis is None:  # Indicator columns are already orthogonal.
        squares = _sum_of_squares(part, weights)
        return part.scale_rows(np.sqrt(_reciprocal(squares))[part.key]), squares
    gram = (part.basis.T * _weights_of_stored_rows(part, weights)) @ part.basis
    squares, rotation = np.linalg.eigh(gram)
    is_retained = squares > _MIN_RELATIVE_INFORMATION * squares.max()
    basis = part.basis @ (rotation[:, is_retained] / np.sqrt(squares[is_retained]))
    return part._replace(columns=part.columns[is_retained], basis=basis), squares[is_retained]


def _weights_of_stored_rows(part: MatrixPart, weights: np.ndarray) -> np.ndarray:
    """Sum weight × multiplier² over the rows of the data that use each row of `part.basis`."""
    if part.multiplier is not None:
        weights = weights * part.multiplier**2
    return weights if part.key is None else np.bincount(part.key, weights, part.key_count)


def _sum_of_squares(part: MatrixPart, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum of squares of each of a part's columns."""
    sums = _weights_of_stored_rows(part, weights)
    return sums if part.basis is None else sums @ np.square(part.basis)


def _sum_by_day(part: MatrixPart, values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Sum each column times `values` over the rows of each day, giving (days, columns)."""
    if part.multiplier is not None:
        values = values * part.multiplier
    key = np.arange(len(values)) if part.key is None else part.key
    sums = csr_array((values, (days, key)), (days.max() + 1, part.key_count))
    return sums.toarray() if part.basis is None else sums @ part.basis


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / values, with 0 where a value is 0."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
