"""Newton's method for one penalized regression with a fixed penalty.

The objective is the sum of a loss over the rows of the data (the observations), plus a quadratic
penalty on the coefficient vector `theta`. The loss of a row depends on several linear predictors:
the location, the log scale and any shape parameters of the response's distribution. The *length* of
a step is the largest absolute change of any coefficient. The coefficients are standardized, so that
a length of 1 has about the same meaning for any data.

The Hessian is a block arrowhead matrix: it is block diagonal, apart from some dense rows and
columns, which are called its *border*. Among the categorical variables that have random effects,
the one with the most categories, such as the station, gets a small diagonal block for each
category. All other coefficients belong to the border. An `ArrowheadMatrix` records this division in
its attribute `columns`, where `columns.levels` holds the indices of the coefficients in the
diagonal blocks, and `columns.border` those of the rest. If the regression has no random effects,
there are no diagonal blocks, and the Hessian is dense.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespp.inference.likelihood.loss import Loss, RowDerivatives, row_derivatives
from bayespp.inference.likelihood.newton import (
    BACKTRACKING_FACTOR,
    MAX_FINAL_STEP,
    MAX_STEP,
    is_no_worse,
    nearest_positive_semidefinite,
)
from bayespp.inference.penalized.arrowhead import ArrowheadInverse, ArrowheadMatrix
from bayespp.inference.penalized.cross_products import CrossProducts
from bayespp.inference.penalized.problem import BlockPrecision, PenalizedData

_MIN_STEP = 1e-13  # The line search gives up at this length, which is close to rounding error.


class QuadraticPenalty(NamedTuple):
    """The negative log density of a normal prior on the coefficients θ, up to a constant.

    Its value is ½ Σ precision (θ - centre)² + ½ |directions @ θ[border] - targets|². The second
    term expresses priors on linear combinations of the border coefficients.

    Attributes:
        centre: the prior mean of each coefficient, of shape (coefficients,).
        precision: the prior precision of each coefficient, of shape (coefficients,).
        directions: the weights of each linear combination, divided by its prior standard deviation,
            of shape (combinations, border coefficients).
        targets: the prior mean of each linear combination, divided by its prior standard deviation,
            of shape (combinations,).
        blocks: the sparse precision matrix P of the penalized terms, such as splines and random
            effects, which adds ½ θᵀPθ to the penalty. None means 0. The name refers to the sets of
            coefficients of these terms, and not to the diagonal blocks of the Hessian.
        constraints: a matrix A of shape (constraints, coefficients), or None. The penalty is
            infinite unless all entries of Aθ are at least 0. This makes the formula terms
            `increasing` and `decreasing` monotonic.
    """

    centre: np.ndarray
    precision: np.ndarray
    directions: np.ndarray
    targets: np.ndarray
    blocks: BlockPrecision | None = None
    constraints: np.ndarray | None = None

    def with_blocks(self, blocks: BlockPrecision) -> "QuadraticPenalty":
        """Return the penalty with the given prior precision of the penalized terms."""
        return self._replace(blocks=blocks)

    def added_to(self, hessian: ArrowheadMatrix) -> ArrowheadMatrix:
        """Return the sum of `hessian` and the Hessian of the penalty."""
        total = hessian.plus_diagonal(self.precision)
        if self.blocks is not None:
            total = self.blocks.added_to(total)
        return total._replace(border=total.border + self.directions.T @ self.directions)

    def residuals(self, border_coefficients: np.ndarray) -> np.ndarray:
        """Return how many standard deviations each linear combination lies above its prior mean."""
        return self.directions @ border_coefficients - self.targets

    def scaled(self, factor: float) -> "QuadraticPenalty":
        """Return the penalty whose value is `factor` times that of this one."""
        root = np.sqrt(factor)
        # `couplings` holds the entries of P above its diagonal, as (rows, columns, values).
        blocks = self.blocks and BlockPrecision(
            self.blocks.diagonal * factor,
            tuple(
                (rows, columns, values * factor) for rows, columns, values in self.blocks.couplings
            ),
        )
        return self._replace(
            precision=self.precision * factor,
            directions=self.directions * root,
            targets=self.targets * root,
            blocks=blocks,
        )

    def block_gradient(self, theta: np.ndarray) -> np.ndarray:
        """Return Pθ, which is the gradient of the penalized terms' part of the penalty."""
        return np.zeros_like(theta) if self.blocks is None else self.blocks.matvec(theta)


class PenalizedSolution(NamedTuple):
    """The result of `minimize_penalized`.

    Attributes:
        theta: the coefficients, with one for each column of the design matrix.
        hessian: the Hessian of the loss, without the penalty.
        derivatives: the weighted loss of each row and its derivatives. If the method converged,
            these and the Hessian are from the point before the last, very small step.
        converged: whether the tolerance was reached.
        iterations: the number of Newton iterations that were begun.
    """

    theta: np.ndarray
    hessian: ArrowheadMatrix
    derivatives: RowDerivatives
    converged: bool
    iterations: int


class UnpenalizedObjective(NamedTuple):
    """The part of the objective that depends on the data.

    Attributes:
        loss: the loss of one row, which is the negative log-likelihood or the continuous ranked
            probability score.
        data: the design matrix, the response and the case weights.
        products: the object that multiplies the rows' derivatives by the design matrix, to give
            the gradient and the Hessian with respect to the coefficients.
        residual_scale: the size of a typical residual, as one number or as one for each row. The
            loss uses it to keep the fitted scale from collapsing to 0, and to make the continuous
            ranked probability score dimensionless.
    """

    loss: Loss
    data: PenalizedData
    products: CrossProducts
    residual_scale: np.ndarray | float

    def derivatives_at(self, theta: np.ndarray) -> RowDerivatives:
        """Return each row's weighted loss, with its first and second derivatives.

        The derivatives are with respect to the k linear predictors. The attributes `value`, `first`
        and `second` of the result have the shapes (rows,), (k, rows) and (k, k, rows).
        """
        # A step that is too long may overflow. The line search notices that and shortens it.
        with np.errstate(all="ignore"):
            predictors = self.data.matrix.predictor_list(theta)
            derivatives = row_derivatives(self.loss, self.data.y, self.residual_scale, predictors)
            weights = self.data.weights
            if weights is None:
                return derivatives
            return RowDerivatives(*(array * weights for array in derivatives))


def minimize_penalized(
    objective: UnpenalizedObjective,
    start: np.ndarray,
    penalty: QuadraticPenalty,
    tolerance: float,
    max_iterations: int,
) -> PenalizedSolution:
    """Minimize the loss plus the penalty by Newton's method with a backtracking line search.

    No coefficient changes by more than `MAX_STEP` in one step. A failure to converge is reported in
    the result, and does not raise an error.

    Args:
        objective: the loss and the data.
        start: the starting coefficients, with one for each column of the design matrix.
        penalty: the penalty.
        tolerance: the method has converged when the squared Newton decrement gᵀ H⁻¹ g is below this
            value, where g and H are the gradient and the Hessian of the penalized objective.
        max_iterations: the maximum number of times that the Hessian is computed.
    """
    products = objective.products
    border = products.columns.border
    theta = start
    if penalty.constraints is not None:
        # Begin at the nearest point, by Euclidean distance, that satisfies the constraints.
        theta = nearest_feasible(penalty.constraints, start, lambda vector: vector)
    derivatives = objective.derivatives_at(theta)
    value = _penalized_value(derivatives, penalty, theta, border)
    solution = PenalizedSolution(
        theta, ArrowheadMatrix.zeros(products.columns), derivatives, converged=False, iterations=0
    )
    if not np.isfinite(value):
        return solution

    for iteration in range(1, max_iterations + 1):
        gradient = products.gradient(derivatives.first)
        gradient += penalty.precision * (theta - penalty.centre) + penalty.block_gradient(theta)
        gradient[border] += penalty.residuals(theta[border]) @ penalty.directions
        hessian = products.hessian(derivatives.second)
        inverse = _positive_definite_inverse(hessian, derivatives, penalty, products)
        step = -inverse.matvec(gradient)
        if penalty.constraints is not None:
            # This gives the minimum of the quadratic approximation under the constraints. They
            # define a convex set, so a shortened step also satisfies them.
            step = nearest_feasible(penalty.constraints, theta + step, inverse.matvec) - theta
        converged = bool(-gradient @ step < tolerance)
        solution = PenalizedSolution(theta, hessian, derivatives, converged, iteration)
        length = np.abs(step).max(initial=0)
        if converged:
            # The last step is taken without evaluating the objective, provided that it is short.
            is_short = length < MAX_FINAL_STEP
            return solution._replace(theta=theta + step * is_short)  # False cancels the step.
        if iteration == max_iterations:
            break

        # Limit the length of the step, and then shrink it until the objective does not increase.
        step *= MAX_STEP / max(length, MAX_STEP)
        while True:
            derivatives = objective.derivatives_at(theta + step)
            trial_value = _penalized_value(derivatives, penalty, theta + step, border)
            if is_no_worse(trial_value, value):  # This allows for rounding errors, and rejects NaN.
                break
            step *= BACKTRACKING_FACTOR
            if not np.abs(step).max() > _MIN_STEP:  # Written this way, the test also catches NaN.
                return solution
        theta = theta + step
        value = trial_value
    return solution


def _penalized_value(
    derivatives: RowDerivatives, penalty: QuadraticPenalty, theta: np.ndarray, border: np.ndarray
) -> np.ndarray:
    """Return the total loss plus the penalty, or infinity if any derivative is not finite.

    `derivatives` must have been computed at `theta`. `border` holds the indices of the border
    coefficients.
    """
    with np.errstate(all="ignore"):
        if not np.isfinite(derivatives.first.sum() + derivatives.second.sum()):
            return np.array(np.inf)
        residuals = penalty.residuals(theta[border])
        return derivatives.value.sum() + 0.5 * (
            penalty.precision @ np.square(theta - penalty.centre)
            + residuals @ residuals
            + theta @ penalty.block_gradient(theta)
        )


def nearest_feasible(
    constraints: np.ndarray, theta: np.ndarray, times_covariance: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return θ + d, where d minimizes dᵀV⁻¹d subject to A(θ + d) ≥ 0.

    The solution is d = VAᵀλ, where λ ≥ 0 minimizes ½ λᵀAVAᵀλ + λᵀAθ. That dual problem is solved as
    non-negative least squares.

    Args:
        constraints: the matrix A, of shape (constraints, coefficients).
        theta: one or more vectors θ, of shape (..., coefficients).
        times_covariance: a function that multiplies a vector by the positive definite matrix V.
    """
    from scipy.optimize import nnls

    slack = theta @ constraints.T
    if not (slack < 0).any():
        return theta
    directions = np.array([times_covariance(row) for row in constraints])
    eigenvalues, eigenvectors = np.linalg.eigh(directions @ constraints.T)
    roots = np.sqrt(np.maximum(eigenvalues, 1e-13 * eigenvalues.max()))

    def solve(target: np.ndarray) -> np.ndarray:
        return nnls((eigenvectors * roots).T, target, maxiter=50 * len(roots))[0]

    return theta + np.apply_along_axis(solve, -1, -slack @ eigenvectors / roots) @ directions


def _positive_definite_inverse(
    hessian: ArrowheadMatrix,
    derivatives: RowDerivatives,
    penalty: QuadraticPenalty,
    products: CrossProducts,
) -> ArrowheadInverse:
    """Invert the penalized Hessian, modified if necessary so that the Newton step goes downhill.

    If a dense Hessian is not positive definite, its eigenvalues are replaced by their absolute
    values. With many diagonal blocks, that would leave some block nearly singular and make the step
    for its coefficients huge. A Hessian with diagonal blocks is therefore replaced by the result of
    `positive_semidefinite_hessian` instead.
    """
    is_dense = not hessian.columns.levels.size
    try:
        return penalty.added_to(hessian).inverse(force_positive_definite=is_dense)
    except np.linalg.LinAlgError:
        semidefinite = positive_semidefinite_hessian(hessian, derivatives, products)
        return penalty.added_to(semidefinite).inverse(force_positive_definite=True)


def positive_semidefinite_hessian(
    hessian: ArrowheadMatrix, derivatives: RowDerivatives, products: CrossProducts
) -> ArrowheadMatrix:
    """Return an approximation to the Hessian of the loss that has no negative eigenvalues.

    The negative eigenvalues of a dense Hessian are set to 0. A Hessian with diagonal blocks would
    lose its arrowhead form that way. It is instead recomputed from the rows' second derivatives,
    after setting to 0 those that are negative, not finite, or mixed partial derivatives with
    respect to two different linear predictors.
    """
    if not hessian.columns.levels.size:
        return hessian._replace(border=nearest_positive_semidefinite(hessian.border))
    second = np.nan_to_num(derivatives.second, posinf=0, neginf=0)
    is_diagonal = np.eye(len(second))[..., None]  # The shape is (k, k, 1) for k linear predictors.
    return products.hessian(np.maximum(second, 0) * is_diagonal)
