"""Regressions on few days of data, and forecasts that allow for their estimation error.

A forecast that treats estimated coefficients as the truth is too narrow. With ten observations and
four coefficients, its 90 % interval covers only about two thirds of the outcomes. `fit_with_prior`
therefore approximates the posterior distribution of the coefficients, and `log_widening` derives
from it how much wider a forecast from the same family of distributions must be.

A regression has one *linear predictor* each for the location, the log scale and any shape
parameters of the family. `theta` is the vector of all their coefficients, and `eta` holds the
values of the linear predictors. Many regressions are fitted at once, and each is called a
*problem*. A *row* is one observation with its regressors. A `Tiling` lists the rows of each problem
and their case weights in *tiles*, which are arrays of a fixed length that hold rows of one problem,
padded with rows of weight 0. `standardize` makes the columns of each problem orthonormal, so that a
prior means the same in any units. It returns the `batch` of standardized data, and a `scaling`
whose matrix `basis` converts standardized coefficients back and whose `centre` holds the
least-squares estimates. `batch.unit` is the size of a typical residual in each problem.

A *column* is a column of the design matrix, and has one coefficient. The design matrices of the
linear predictors are placed side by side, and `sizes` gives the number of columns of each.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from bayespp.arrays import split_by_total
from bayespp.families.base import Family
from bayespp.families.symmetric import SymmetricFamily
from bayespp.inference.likelihood.batch import (
    CoefficientScaling,
    RegressionBatch,
    RegressionData,
    Tiling,
    predictor_slices,
    standardize,
)
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss
from bayespp.inference.likelihood.newton import inverse_information
from bayespp.inference.likelihood.solver import fallback_prior_precision, solve

# The prior standard deviation of the change in the log scale per standard deviation of a regressor.
# The scale is thus expected to change by less than a factor of 1.8, with a probability of 95 %.
_SCALE_SLOPE_PRIOR_SD = 0.3
# The widened forecast has the same quantile at this probability as the t distribution in
# `log_widening`, and so the same central 90 % interval.
_MATCHED_PROBABILITY = 0.95
# A t distribution with fewer degrees of freedom has quantiles too large to be of any use.
_MIN_DEGREES_OF_FREEDOM = 2.0
# At most this many elements of covariance matrices are copied at once, which takes 32 MB.
_MAX_COPIED_ELEMENTS = 2**22


class CoefficientPosterior(NamedTuple):
    """A normal approximation of the posterior distribution of each problem's coefficients.

    Attributes:
        theta: the mode, of shape (problems, columns).
        covariance: the covariance, of shape (problems, columns, columns).
        effective_rows: the number of independent rows that hold as much information as the problem.
        effective_df: the number of coefficients that the data, and not the prior, determine.
        residual_size: the size of a typical least-squares residual, in the units of the location.
        aliased: a mask of the columns that are collinear with earlier ones, like `theta` in shape.
        converged: whether the optimizer converged.
    """

    theta: np.ndarray
    covariance: np.ndarray
    effective_rows: np.ndarray
    effective_df: np.ndarray
    residual_size: np.ndarray
    aliased: np.ndarray
    converged: np.ndarray


def fit_with_prior(
    family: Family, data: RegressionData, tiling: Tiling, day: np.ndarray
) -> CoefficientPosterior:
    """Fit each problem under a weak prior, allowing for errors that the rows of a day share.

    Args:
        family: the response distribution.
        data: the rows that the problems take their data from.
        tiling: the rows of each problem, in which the rows of one day must be adjacent.
        day: an integer for each row of `data`, which is equal for rows of the same day.
    """
    batch, scaling = standardize(data, tiling, family)
    # Dividing the weights by the design effect gives the likelihood as much information as the
    # effective number of independent rows has.
    design_effect = _estimate_design_effect(family, batch, scaling, day)
    # Case weights of any size are worth (Σ w)² / Σ w² rows, which is Kish's effective sample size.
    weight_sums = tiling.sum_by_problem(tiling.weights.sum(axis=1))
    squared_weight_sums = tiling.sum_by_problem((tiling.weights**2).sum(axis=1))
    design_effect = design_effect * squared_weight_sums / weight_sums
    weights = tiling.weights / design_effect[tiling.problem_of_tile, None]
    batch = replace(batch, tiling=replace(tiling, weights=weights))
    precision = _prior_precision(family, data.sizes)
    estimate = solve(Loss(family), batch, scaling, precision=precision, tolerance=1e-6)
    solution = estimate.solution
    covariance = inverse_information(solution.hessian, estimate.prior_precision)
    prior_df = np.einsum("pij,pji->p", covariance, estimate.prior_precision)
    return CoefficientPosterior(
        theta=scaling.coefficients(solution.coefficients),
        covariance=scaling.basis @ covariance @ scaling.basis.transpose(0, 2, 1),
        effective_rows=tiling.sum_by_problem(weights.sum(axis=1)),
        effective_df=batch.n_columns - prior_df,
        residual_size=batch.unit,
        aliased=scaling.aliased,
        converged=solution.converged,
    )


def _prior_precision(family: Family, sizes: tuple[int, ...]) -> np.ndarray:
    """Return the prior precision matrix of the standardized coefficients.

    The prior is centred on the least-squares fit with a constant scale. It shrinks the slopes of
    the log scale, whose likelihood can be unbounded in a small sample, and the shape parameters.
    The other coefficients get no prior here. If a problem then has no finite optimum, `solve` fits
    it again with a *fallback prior*, which holds about as much information as one row. `sizes`
    gives the number of columns of each linear predictor.
    """
    # Of the fallback prior's precisions, only those of the shape parameters are used here.
    precision = fallback_prior_precision(family).diagonal(sizes).diagonal().copy()
    log_scale = predictor_slices(sizes)[LOG_SCALE]
    precision[: log_scale.stop] = 0.0
    precision[log_scale.start + 1 : log_scale.stop] = _SCALE_SLOPE_PRIOR_SD**-2
    return np.diag(precision)


def _estimate_design_effect(
    family: Family, batch: RegressionBatch, scaling: CoefficientScaling, day: np.ndarray
) -> np.ndarray:
    """Return how many rows of each problem hold the information of one independent row.

    This is the design effect of Kish (1965), with days as the clusters. It lies between 1 and m,
    the mean number of rows per day. With the least-squares residuals r, it is estimated as

        (m + G · Σ_days (Σ r)² / Σ r²) / (1 + G − p),

    for G days and p coefficients of the location, where G − p is at least 0. The m and the 1 add an
    imaginary day whose rows all have the same error, so that the rows of a day are assumed to be
    strongly correlated if there are only a few days.
    """
    tiling = batch.tiling
    location = predictor_slices(batch.sizes)[LOCATION]
    least_squares = scaling.centre[tiling.problem_of_tile, location]
    fitted = np.einsum("tjs,tj->ts", batch.x[:, location], least_squares)
    is_not_padding = tiling.weights > 0
    # `to_location_units` transforms the response to the scale of the location, for example by a
    # logarithm. The result can be undefined, as the logarithm of 0 is.
    residuals = np.nan_to_num(family.to_location_units(batch.y) - fitted)[is_not_padding]
    problem = np.broadcast_to(tiling.problem_of_tile[:, None], is_not_padding.shape)[is_not_padding]
    starts_day = np.diff(problem, prepend=-1) != 0
    starts_day[1:] |= np.diff(day[tiling.rows[is_not_padding]]) != 0

    days = np.bincount(problem[starts_day])
    rows_per_day = np.bincount(problem) / days
    daily_sums = np.add.reduceat(residuals, np.flatnonzero(starts_day))
    between_days = np.bincount(problem[starts_day], daily_sums**2)
    total = np.bincount(problem, residuals**2)
    ratio = np.divide(between_days, total, out=rows_per_day.copy(), where=total > 0)
    residual_days = np.maximum(days - (~scaling.aliased[:, location]).sum(axis=1), 0)
    return np.clip((rows_per_day + days * ratio) / (1 + residual_days), 1, rows_per_day)


def log_widening(
    family: Family,
    rows: RegressionData,
    eta: np.ndarray,
    posterior: CoefficientPosterior,
    problem: np.ndarray,
) -> np.ndarray:
    """Return what must be added to each row's log scale to allow for the estimation error.

    In a normal linear regression with n rows and p coefficients of the location, the exact
    prediction interval uses a t distribution with ν = n − p degrees of freedom and the scale
    σ √(n / ν) √(1 + h), where σ is the maximum likelihood estimate and h the row's leverage. This
    function widens the scale so that the 90 % interval equals that one, and extends the rule to
    other families and to a varying scale through the posterior covariance:

    - h is the variance of the row's location, relative to that of an observation.
    - ν is (n − p) / (2 n v), where v is the variance of the row's log scale.
    - The estimate of the quantile that lies z standard deviations from the location has the
      variance h − 2 z |c| + z² v, relative to that of an observation. Here c is the covariance of
      the location and the log scale, divided by the standard deviation of an observation. The
      middle term is large for a censored family, because its data determine the probability of
      censoring, such as that of no rain, better than either parameter. It is subtracted from h, and
      the part that would make h negative is subtracted from z² v.
    - n is `posterior.effective_rows`, and p is one less than `posterior.effective_df`.

    Args:
        family: the response distribution.
        rows: the rows to forecast, whose design matrix is `rows.x`.
        eta: their estimated linear predictors, of shape (predictors, rows).
        posterior: the posterior distributions of the coefficients.
        problem: the position in `posterior` of each row's regression.
    """
    covariance = _predictor_covariance(rows, posterior.covariance, problem)
    z = ndtri(_MATCHED_PROBABILITY)
    observation_sd = np.exp(eta[LOG_SCALE]) * _standard_quantile(family, eta) / z
    leverage = covariance[LOCATION, LOCATION] / observation_sd**2
    leverage -= 2 * z * np.abs(covariance[LOCATION, LOG_SCALE]) / observation_sd
    scale_variance = covariance[LOG_SCALE, LOG_SCALE] + np.minimum(leverage, 0) / z**2
    leverage = np.maximum(leverage, 0)

    n = posterior.effective_rows[problem]
    p = np.maximum(posterior.effective_df[problem] - 1, 0)
    residual_df_fraction = np.maximum(n - p, 1) / np.maximum(n, p + 1)
    df = residual_df_fraction / np.maximum(2 * scale_variance, 1e-12)
    t = stdtrit(np.maximum(df, _MIN_DEGREES_OF_FREEDOM), _MATCHED_PROBABILITY)
    return np.log(t / z * np.sqrt((1 + leverage) / residual_df_fraction))


def _predictor_covariance(
    rows: RegressionData, covariance: np.ndarray, problem: np.ndarray
) -> np.ndarray:
    """Return the covariance of each row's location and log scale, of shape (2, 2, rows)."""
    columns = predictor_slices(rows.sizes)
    result = np.empty((2, 2, len(problem)))
    elements_per_row = np.full(len(problem), covariance[0].size)
    for chunk in split_by_total(elements_per_row, _MAX_COPIED_ELEMENTS):
        x, matrices = rows.x[chunk], covariance[problem[chunk]]
        for i, j in np.ndindex(2, 2):
            block = matrices[:, columns[i], columns[j]]
            left, right = x[:, columns[i]], x[:, columns[j]]
            result[i, j, chunk] = np.einsum("ri,rij,rj->r", left, block, right)
    return result


def _standard_quantile(family: Family, eta: np.ndarray) -> np.ndarray:
    """Return (quantile − location) / scale for the quantile at `_MATCHED_PROBABILITY`.

    Censoring and truncation are ignored, and a skewed family is approximated by the normal.
    """
    # A censored or truncated family has the unrestricted family as its `base`.
    base = getattr(family, "base", family)
    if isinstance(base, SymmetricFamily):
        return base.standard_quantile(np.log(_MATCHED_PROBABILITY), *eta[LOG_SCALE + 1 :])
    return ndtri(_MATCHED_PROBABILITY)
