"""The entry point for fitting a batch of weighted distributional regressions.

This solver is used by ensemble model output statistics (EMOS), regressions on a sliding window of
recent days, and trees and forests with a regression in each node. They differ only in which rows of
data each regression has, and in the weights of those rows. A row is one observation. The *loss* of
a row is its negative log-likelihood or its continuous ranked probability score.

This module uses the following terms:

- A *problem* is one regression, and a *batch* is a set of problems that are solved together. The
  rows of each problem are split into pieces of a fixed length, called *tiles*, and its last tile is
  padded with rows of weight 0. The batch's `tiling` holds the row weights, of shape (tiles, rows
  per tile), and `len(tiling)` is the number of problems.
- A regression has one linear predictor each for the location, the log scale and any shape
  parameters of the response's parametric family of distributions (the *family*). `sizes` gives
  their numbers of columns, and `predictor_slices(sizes)` their slices of the coefficients.
  `LOG_SCALE` (1) is the index of the log scale's linear predictor. A *column* is always one of the
  design matrix, and has one coefficient.
- The *response* is the observed variable. Its *classes* are its categories, if it is binary,
  ordinal or categorical. For classes, counts and compass directions, the location is on a *link
  scale*, such as a log odds or a log mean, and not in the units of the response. The family then
  has a true `has_link_scale`, and its `link_prior_sd` is the standard deviation of a weak prior on
  the location's coefficients. For other families, `link_prior_sd` is None.
- A family's `shares_location_terms` is true if each shape parameter depends on the same regressors
  as the location, with its own coefficients. The log odds of several classes are an example.
- A *standardized* batch has orthonormalized design columns, and measures the location in units of a
  typical residual. One row then has a Fisher information of about 1 for each of its *standardized
  coefficients*, so a precision can be read as a number of rows.
- The coefficients have a normal prior that is nearly flat by default. The *fallback prior* adds
  about the information of one row to it. A problem is fitted again under that prior if its data
  alone do not determine a finite optimum, as when no rain was ever observed.
- A row is *censored* if its response lies on a point mass of the family, such as zero rain.
"""

from typing import NamedTuple

import numpy as np

from bayespp.families.base import DEFAULT_SHAPE_PRIOR_SD, Family
from bayespp.inference.likelihood.batch import CoefficientScaling, RegressionBatch, predictor_slices
from bayespp.inference.likelihood.kernels import batch_evaluator
from bayespp.inference.likelihood.lbfgs import minimize_lbfgs
from bayespp.inference.likelihood.loss import LOG_SCALE, Loss, has_hessian
from bayespp.inference.likelihood.newton import BatchPrior, BatchSolution, minimize_newton

# Callers split their work into batches of about this many rows, which fit in the processor's cache.
BATCH_ROWS = 2**17
# The fallback prior is used if some linear combination of the coefficients has less Fisher
# information than this many rows would give.
_MIN_INFORMATION = 0.01
# It is also used if the log-scale coefficients are farther than this from the prior's mean.
# That corresponds to a scale that is about 400 times smaller or larger.
_MAX_LOG_SCALE_DISTANCE = 6.0
_MAX_ITERATIONS = 60
_MAX_FALLBACK_ITERATIONS = 200


class BatchEstimate(NamedTuple):
    """The result of `solve`.

    Attributes:
        solution: the standardized coefficients of each problem, with its loss and Hessian.
        prior_precision: the precision of the prior under which `solution` was found, of shape
            (problems, columns, columns).
        used_fallback_prior: a mask of the problems that were fitted again under the fallback prior.
    """

    solution: BatchSolution
    prior_precision: np.ndarray
    used_fallback_prior: np.ndarray


class PredictorConstants(NamedTuple):
    """One number, such as a prior precision, for the coefficients of each type of linear predictor.

    Attributes:
        location: the number for the location's coefficients.
        log_scale: the number for the log scale's coefficients.
        shape: the number for the coefficients of all shape parameters.
    """

    location: float
    log_scale: float
    shape: float

    def for_family(self, family: Family) -> "PredictorConstants":
        """Give the shapes the location's number if they share its terms, as log odds do."""
        return self._replace(shape=self.location) if family.shares_location_terms else self

    def by_predictor(self, predictor: np.ndarray) -> np.ndarray:
        """Return the number for each index of a linear predictor.

        Index 0 is the location, 1 is the log scale, and higher indices are shape parameters.
        """
        return np.array(self)[np.minimum(predictor, len(self) - 1)]

    def diagonal(self, sizes: tuple[int, ...]) -> np.ndarray:
        """Return a diagonal matrix with the number for each column of the design matrix."""
        return np.diag(self.by_predictor(np.repeat(np.arange(len(sizes)), sizes)))


# The approximate Fisher information of one row. The first two are exact for a normal distribution.
UNIT_INFORMATION = PredictorConstants(location=1.0, log_scale=2.0, shape=1.0)
# The precision of the default prior, which is too weak to change coefficients that the data
# determine. It is larger for shape parameters, because the data often leave them undetermined.
VAGUE_PRECISION = PredictorConstants(location=1e-8, log_scale=1e-8, shape=1e-3)


def fallback_prior_precision(family: Family) -> PredictorConstants:
    """Return the precision that the fallback prior adds to that of the prior of the first fit.

    It is the information of one row, except for a family whose `shape_prior_sd`, the prior standard
    deviation of its shape parameters, is below `DEFAULT_SHAPE_PRIOR_SD`. Such a family has a shape
    parameter that can move the end of the distribution's support, so its precision is raised in
    inverse proportion to its prior variance. A location on a link scale, such as a log odds, gets
    the family's own weak prior, because one row of classes holds much less information than 1.
    """
    if family.link_prior_sd is not None:
        return UNIT_INFORMATION._replace(location=family.link_prior_sd**-2).for_family(family)
    return UNIT_INFORMATION._replace(shape=(DEFAULT_SHAPE_PRIOR_SD / family.shape_prior_sd) ** 2)


def must_be_determined(family: Family, predictor: np.ndarray) -> np.ndarray:
    """Return whether the data must determine the coefficients of the given linear predictors.

    Even a large sample often says little about the shape of a continuous distribution, which does
    no harm. The shape parameters of classes and directions set probabilities, as the location does.
    """
    return (predictor <= LOG_SCALE) | family.has_link_scale


def min_uncensored_per_coefficient(family: Family) -> int:
    """Return how many uncensored observations a regression needs per coefficient.

    More are needed if an observation on a point mass carries no information about the location, as
    in a hurdle model, which has a separate parameter for the probability of zero.
    """
    # `to_location_units` converts responses to the units of the location, for example by taking
    # logs. It gives NaN for a value that carries no information about the location.
    masses_in_location_units = family.to_location_units(np.array(family.point_masses))
    return 3 if np.isnan(masses_in_location_units).any() else 1


def minimize_batch(
    loss: Loss,
    batch: RegressionBatch,
    problems: np.ndarray,
    start: np.ndarray,
    prior: BatchPrior,
    tolerance: float,
    max_iterations: int,
) -> BatchSolution:
    """Minimize the loss plus the negative log prior for the problems with the given indices.

    This uses Newton's method if JAX can differentiate the loss twice. Otherwise it uses L-BFGS,
    which has fixed stopping rules and ignores `tolerance` and `max_iterations`.
    """
    if not has_hessian(loss):
        return minimize_lbfgs(loss, batch, problems, start, prior)
    # This function computes the value, gradient and Hessian of each problem's total loss.
    evaluate = batch_evaluator(loss, batch)
    return minimize_newton(evaluate, problems, start, prior, tolerance, max_iterations)


def solve(
    loss: Loss,
    batch: RegressionBatch,
    scaling: CoefficientScaling,
    start: np.ndarray | None = None,
    precision: np.ndarray | float = 0.0,
    tolerance: float = 1e-8,
) -> BatchEstimate:
    """Fit every problem of a standardized batch, using the fallback prior where it is needed.

    Args:
        loss: the loss of one row.
        batch: the problems, with standardized columns.
        scaling: the transformation that standardized the batch. All priors have the mean
            `scaling.centre`, which is the least-squares estimate unless the caller has replaced it.
        start: the starting coefficients, of shape (problems, columns). The default is that mean.
        precision: a precision matrix that is added to that of the default prior, `VAGUE_PRECISION`.
        tolerance: the squared Newton decrement below which a problem has converged.
    """
    n_problems = len(batch.tiling)
    # `scaling.aliased` marks the collinear columns. Standardization has set them to 0, so only a
    # prior keeps the Hessian invertible in them.
    aliased_precision = scaling.aliased[..., None] * np.eye(batch.n_columns)
    vague_precision = VAGUE_PRECISION.for_family(loss.family).diagonal(batch.sizes)
    total_precision = vague_precision + precision + aliased_precision
    # A `BatchPrior` holds the mean (`centre`) and the precision of each problem's normal prior.
    prior = BatchPrior(scaling.centre, total_precision).broadcast(n_problems)
    start = prior.centre if start is None else start
    solution = minimize_batch(
        loss, batch, np.arange(n_problems), start, prior, tolerance, _MAX_ITERATIONS
    )

    has_diverged = _has_diverged(loss.family, solution, prior, batch.sizes)
    needs_fallback = has_diverged | _is_too_censored(loss, batch, scaling)
    final_precision = np.array(prior.precision)
    if needs_fallback.any():
        added_precision = fallback_prior_precision(loss.family).diagonal(batch.sizes)
        final_precision[needs_fallback] += added_precision
        fallback = BatchPrior(prior.centre[needs_fallback], final_precision[needs_fallback])
        problems = np.flatnonzero(needs_fallback)
        refitted = minimize_batch(
            loss, batch, problems, fallback.centre, fallback, tolerance, _MAX_FALLBACK_ITERATIONS
        )
        # The new results overwrite those of the same problems in every array of `solution`.
        for array, values in zip(solution, refitted, strict=True):
            array[needs_fallback] = values
    return BatchEstimate(solution, final_precision, needs_fallback)


def _has_diverged(
    family: Family, solution: BatchSolution, prior: BatchPrior, sizes: tuple[int, ...]
) -> np.ndarray:
    """Return a mask of the problems whose optimum appears to lie at infinity.

    The signs are a failure to converge, a nearly singular Hessian of the objective, or a log scale
    far from the prior's mean. A constant response, such as that of a station without rain,
    typically shows them.
    """
    log_scale_columns = predictor_slices(sizes)[LOG_SCALE]
    # The coefficients that must be determined come first.
    end = must_be_determined(family, np.repeat(np.arange(len(sizes)), sizes)).sum()
    information = (solution.hessian + prior.precision)[:, :end, :end]
    is_flat = np.linalg.eigvalsh(information).min(axis=1) < _MIN_INFORMATION
    log_scale_change = (solution.coefficients - prior.centre)[:, log_scale_columns]
    has_extreme_scale = np.linalg.norm(log_scale_change, axis=1) > _MAX_LOG_SCALE_DISTANCE
    return ~solution.converged | is_flat | has_extreme_scale


def _is_too_censored(loss: Loss, batch: RegressionBatch, scaling: CoefficientScaling) -> np.ndarray:
    """Return a mask of the problems with too few uncensored rows to fit location and scale.

    Rows are counted by their weights, and collinear columns do not count as coefficients.
    """
    masses = loss.family.point_masses
    if not masses:
        return np.zeros(len(batch.tiling), dtype=bool)
    uncensored_weights = batch.tiling.weights * ~np.isin(batch.y, masses)
    n_uncensored = batch.tiling.sum_by_problem(uncensored_weights.sum(axis=1))
    n_coefficients = predictor_slices(batch.sizes)[LOG_SCALE].stop - scaling.aliased.sum(axis=-1)
    return n_uncensored < min_uncensored_per_coefficient(loss.family) * n_coefficients
