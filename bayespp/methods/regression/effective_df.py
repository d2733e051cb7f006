"""Compute the effective degrees of freedom of a regression's penalized terms from posterior draws.

A *block* is the set of coefficients of one penalized term. Its effective degrees of freedom are the
sum of its entries on the diagonal of (H + P)⁻¹H, where H is the information matrix of the data and
P is the prior precision. Here H is averaged over a few posterior draws, and the result is averaged
over draws of P. The parameters of a user's own NumPyro function count as known.

`PenalizedMode` is the fit by optimization that preceded sampling. Only its design matrix and its
description of the priors are used. *Standardized* coefficients belong to that rescaled matrix.
"""

from dataclasses import replace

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
_INFORMATION_DRAWS = 8
_DIFFERENCE_STEP = 1e-3  # This is the step of the second differences, in standardized units.


def posterior_effective_df(
    mode: PenalizedMode,
    check: PredictiveCheck,
    fixed_effects: QuadraticPenalty,
    precisions: list[BlockPrecision],
) -> np.ndarray:
    """Return the effective degrees of freedom of each block, including its unpenalized columns.

    Args:
        mode: the regression in standardized coefficients.
        check: the model, its posterior draws, and the training rows in the order of `mode`.
        fixed_effects: a normal approximation of the prior of the unpenalized coefficients.
        precisions: draws of the blocks' prior precision.
    """
    blocks = mode.design.layout.blocks
    matrix = mode.problem.data.matrix
    curvatures = np.zeros((len(matrix.parts), len(matrix.parts), matrix.rows))
    for predictor in {block.predictor for block in blocks}:
        step = _DIFFERENCE_STEP * (mode.problem.residual_scale if predictor == LOCATION else 1.0)
        curvatures[predictor, predictor] = _row_information(check, predictor, step)
    information = fixed_effects.added_to(mode.likelihood.products.hessian(curvatures))
    column_df = [
        effective_df_by_column(
            precision.added_to(information).inverse(True).arrowhead_entries(), precision
        )
        for precision in precisions
    ]
    unpenalized = [block.basis.unpenalized for block in blocks]
    return mode.problem.sum_by_block(np.mean(column_df, axis=0)) + unpenalized


def _row_information(check: PredictiveCheck, predictor: int, step: float) -> np.ndarray:
    """Return minus the second derivative of each row's log-likelihood in one linear predictor.

    A linear predictor with a penalized term always has an intercept, which is shifted by `step` to
    compute second differences. Values that are negative or not finite are replaced by 0.
    """
    draws = check.draws.thinned(_INFORMATION_DRAWS)
    column = draws.design.layout.column_by_name[draws.design.prefixes[predictor] + INTERCEPT]

    def log_likelihood(shift: float) -> np.ndarray:
        theta = draws.theta.copy()
        theta[..., column] += shift
        shifted: RegressionDraws = replace(draws, theta=theta)
        (values,) = check._replace(draws=shifted).log_likelihood().values()
        return values.mean(axis=(0, 1))

    with np.errstate(invalid="ignore"):
        difference = 2 * log_likelihood(0) - log_likelihood(step) - log_likelihood(-step)
    return np.maximum(np.nan_to_num(difference / step**2, posinf=0), 0)
