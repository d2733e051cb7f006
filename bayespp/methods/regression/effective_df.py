"""Compute the effective degrees of freedom of a regression's penalized terms from posterior draws.

A *block* is a set of coefficients of one penalized term, such as a spline or a random effect, that
share a prior standard deviation. Its effective degrees of freedom are the sum of its entries on the
diagonal of (H + P)⁻¹H, where H is the information matrix of the data and P is the prior precision.
Here H is averaged over a few posterior draws, and the result is averaged over draws of P. If a
user's NumPyro function extends the regression, as in the model `Program`, its parameters are fixed
at their drawn values, and are not part of H.

A `PenalizedMode` is the posterior mode, which was found by optimization before sampling. Its design
matrix has been rescaled so that the coefficients, which are then called *standardized*, do not
depend on the units of the data. H and P refer to these coefficients. A *linear predictor* is the
sum of the terms for one parameter of the response's distribution: its location, its log scale or a
shape parameter.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from bayespp.formula.design import INTERCEPT
from bayespp.inference.likelihood.loss import LOCATION
from bayespp.inference.penalized.problem import BlockPrecision
from bayespp.inference.penalized.smoothness import effective_df_by_column
from bayespp.inference.penalized.sparse_newton import QuadraticPenalty
from bayespp.methods.regression.draws import RegressionDraws
from bayespp.methods.regression.penalized_mode import PenalizedMode
from bayespp.methods.regression.predictive_checks import PredictiveCheck

PRECISION_DRAWS = 24  # The result is an average over this many draws of P.
_INFORMATION_DRAWS = 8  # H is an average over about this many posterior draws.
# This is the step of the finite differences. For the location, it is multiplied by the size of a
# typical residual, `residual_scale`.
_DIFFERENCE_STEP = 1e-3


def posterior_effective_df(
    mode: PenalizedMode,
    check: PredictiveCheck,
    fixed_effects: QuadraticPenalty,
    precisions: list[BlockPrecision],
) -> np.ndarray:
    """Return the effective degrees of freedom of each block, including its unpenalized columns.

    A spline, for example, can have one unpenalized column for a straight line, which counts as 1.

    Args:
        mode: the source of the blocks and of the rescaled design matrix.
        check: an object that evaluates the log-likelihood of each training row under the posterior
            draws. Its rows must be in the order of the design matrix.
        fixed_effects: a normal approximation of the prior of the unpenalized coefficients.
        precisions: draws of the blocks' prior precision.
    """
    blocks = mode.design.layout.blocks
    matrix = mode.problem.data.matrix
    # These are minus the second derivatives of each row's log-likelihood, of shape (linear
    # predictors, linear predictors, rows). Only the linear predictors with a block are filled in.
    # `matrix.parts` has one item per linear predictor.
    curvatures = np.zeros((len(matrix.parts), len(matrix.parts), matrix.rows))
    predictors = {block.predictor for block in blocks}
    for predictor in predictors:
        step = _DIFFERENCE_STEP * (mode.problem.residual_scale if predictor == LOCATION else 1.0)
        curvatures[predictor, predictor] = _row_information(check, [predictor], step)
    # The mixed derivatives are neglected, except among `location_predictors`, whose estimates are
    # strongly correlated. These are the location and any shape parameters that have the same terms,
    # such as the log odds of the categories of a categorical response.
    for j, k in combinations(predictors.intersection(check.draws.family.location_predictors), 2):
        together = _row_information(check, [j, k], _DIFFERENCE_STEP)
        curvatures[j, k] = curvatures[k, j] = (together - curvatures[j, j] - curvatures[k, k]) / 2
    if (weights := mode.problem.data.weights) is not None:
        # The log-likelihood of `check` has the user's case weights, which fitting may have
        # rescaled.
        curvatures *= weights / check.model.row_weights(check.table)
    # `hessian` computes H from the curvatures and the design matrix.
    information = fixed_effects.added_to(mode.likelihood.products.hessian(curvatures))
    # `arrowhead_entries` selects the entries of (H + P)⁻¹ that are needed for the diagonal of
    # (H + P)⁻¹H = I − (H + P)⁻¹P.
    column_df = [
        effective_df_by_column(
            precision.added_to(information)
            .inverse(force_positive_definite=True)
            .arrowhead_entries(),
            precision,
        )
        for precision in precisions
    ]
    unpenalized = [block.basis.unpenalized for block in blocks]
    return mode.problem.sum_by_block(np.mean(column_df, axis=0)) + unpenalized


def _row_information(check: PredictiveCheck, predictors: list[int], step: float) -> np.ndarray:
    """Return minus the second derivative of each row's log-likelihood as intercepts are shifted.

    The intercepts of the given linear predictors, which a penalized term requires, are all shifted
    by `step` to compute second differences. Negative values and those that are not finite become 0.
    """
    draws = check.draws.thinned(_INFORMATION_DRAWS)
    # A prefix such as "log_scale:" marks the names of one linear predictor's coefficients.
    names = [draws.design.prefixes[predictor] + INTERCEPT for predictor in predictors]
    columns = [draws.design.layout.column_by_name[name] for name in names]

    def log_likelihood(shift: float) -> np.ndarray:
        theta = draws.theta.copy()
        theta[..., columns] += shift
        shifted: RegressionDraws = replace(draws, theta=theta)
        (values,) = check._replace(draws=shifted).log_likelihood().values()
        return values.mean(axis=(0, 1))

    with np.errstate(invalid="ignore"):
        difference = 2 * log_likelihood(0) - log_likelihood(step) - log_likelihood(-step)
    return np.maximum(np.nan_to_num(difference / step**2, posinf=0), 0)
