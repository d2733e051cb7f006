"""Newton's method for many small minimization problems at once, and the linear algebra it needs.

Each problem is one regression, whose objective is its loss (a sum over the observations, such as
the negative log-likelihood) plus the negative log density of a normal prior on its coefficients
`theta`. There is one coefficient for each column of its design matrix. The coefficients are
expected to be standardized, which means that the columns were rescaled so that a change of 1 in any
coefficient has a similar effect. The limits on the step length rely on that.

The loss need not be convex. Where a Hessian is not positive definite, its eigenvalues are replaced
by their absolute values, so that the step still points downhill.
"""

from typing import NamedTuple

import numpy as np

from bayespp.compiled import fixed_jax_config
from bayespp.inference.likelihood.kernels import ExpansionFunction, TaylorExpansion

# The length of a step is the largest absolute change of any standardized coefficient.
MAX_STEP = 3.0  # Longer Newton steps are scaled down to this length.
MAX_FINAL_STEP = 0.5  # After convergence, one last step is taken if it is shorter than this.
BACKTRACKING_FACTOR = 0.25  # A rejected step is multiplied by this and tried again.
_MIN_STEP = 1e-13  # The search gives up when its step is no longer than this.
# A relative increase of the objective up to this size is attributed to rounding.
_ROUNDING_TOLERANCE = 1e-11
# Systems with up to this many unknowns are solved by vectorized elimination instead of LAPACK.
_MAX_ELIMINATION_SIZE = 8
# A pivot counts as positive if it exceeds this fraction of the original diagonal entry.
_PIVOT_TOLERANCE = 1e-12


class BatchPrior(NamedTuple):
    """A multivariate normal prior on the coefficients of each problem.

    Either array may lack the first axis, and is then shared by all problems.

    Attributes:
        centre: the mean, of shape (problems, columns).
        precision: the inverse covariance, of shape (problems, columns, columns).
    """

    centre: np.ndarray
    precision: np.ndarray

    def broadcast(self, n_problems: int) -> "BatchPrior":
        """Return the prior with an axis of problems in both arrays."""
        n_columns = self.centre.shape[-1]
        return BatchPrior(
            np.broadcast_to(self.centre, (n_problems, n_columns)),
            np.broadcast_to(self.precision, (n_problems, n_columns, n_columns)),
        )

    def take(self, problems: np.ndarray | int) -> "BatchPrior":
        """Select problems by index from a prior that has an axis of problems."""
        return BatchPrior(self.centre.take(problems, axis=0), self.precision.take(problems, axis=0))


class BatchSolution(NamedTuple):
    """The result of minimizing several problems.

    Newton's method reports the loss and the Hessian at the last point that it evaluated and
    accepted, which can be one short step away from `coefficients`.

    Attributes:
        coefficients: the best coefficients found, of shape (problems, columns).
        loss: the loss without the prior, of shape (problems,).
        hessian: the Hessian of that loss, of shape (problems, columns, columns).
        converged: whether each problem met the tolerance.
        iterations: the number of iterations that each problem took.
    """

    coefficients: np.ndarray
    loss: np.ndarray
    hessian: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray


class _NewtonState(NamedTuple):
    """The progress of the search in each problem.

    Attributes:
        theta: the best coefficients so far, of shape (problems, columns).
        objective: the objective at `theta`, of shape (problems,).
        step: the step to try next from `theta`, of shape (problems, columns).
    """

    theta: np.ndarray
    objective: np.ndarray
    step: np.ndarray

    @property
    def trial(self) -> np.ndarray:
        """Return the trial point, which is the coefficients to evaluate next."""
        return self.theta + self.step


@fixed_jax_config()  # This sets JAX's options, such as float64, once for all calls of `evaluate`.
def minimize_newton(
    evaluate: ExpansionFunction,
    problems: np.ndarray,
    start: np.ndarray,
    prior: BatchPrior,
    tolerance: float,
    max_iterations: int,
) -> BatchSolution:
    """Minimize the objective of each problem by Newton's method with backtracking.

    A problem is no longer evaluated once it has converged, or once its step has become negligible.
    A converged problem then takes one more Newton step, if that step is short.

    Args:
        evaluate: a function that takes coefficients and the indices of their problems, and returns
            a `TaylorExpansion` with the value, gradient and Hessian of those problems' losses.
        problems: for each row of `start`, the index by which `evaluate` identifies its problem.
        start: the starting coefficients, of shape (problems, columns).
        prior: the prior on the coefficients.
        tolerance: a problem has converged when its squared Newton decrement gᵀH⁻¹g is below this,
            where g and H are the gradient and the Hessian of the objective.
        max_iterations: the maximum number of evaluations per problem, including rejected steps.
    """
    n_problems, n_columns = start.shape
    prior = prior.broadcast(n_problems)
    # With a step of 0 and an infinite objective, the first iteration evaluates `start` itself.
    state = _NewtonState(start.copy(), np.full(n_problems, np.inf), np.zeros_like(start))
    loss = np.full(n_problems, np.inf)
    hessian = np.zeros((n_problems, n_columns, n_columns))
    converged = np.zeros(n_problems, dtype=bool)
    iterations = np.zeros(n_problems, dtype=int)
    active = np.arange(n_problems)  # These are the positions of the problems that are unfinished.
    for _ in range(max_iterations):
        if not len(active):
            break
        current = _NewtonState(*(array.take(active, axis=0) for array in state))
        at_trial = evaluate(current.trial, problems[active])
        # A trial point that overflows is rejected, so it needs no warning.
        with np.errstate(invalid="ignore", over="ignore"):
            updated, is_accepted, decrement = _update_state(current, at_trial, prior.take(active))
        # This writes the new values of the active problems into the arrays of `state`.
        for array, values in zip(state, updated, strict=True):
            array[active] = values
        accepted = active[is_accepted]
        loss[accepted] = at_trial.value[is_accepted]
        hessian[accepted] = at_trial.hessian[is_accepted]
        converged[accepted] = decrement[is_accepted] < tolerance
        iterations[active] += 1
        can_move = np.abs(updated.step).max(1) > _MIN_STEP
        active = active[can_move & ~converged[active]]
    # The next step is already computed, and near the optimum Newton's method converges
    # quadratically, so it adds much accuracy. If the step is long despite convergence, the
    # objective is nearly flat there, and the step cannot be trusted.
    takes_final_step = converged & (np.abs(state.step).max(1) < MAX_FINAL_STEP)
    theta = np.where(takes_final_step[:, None], state.trial, state.theta)
    return BatchSolution(theta, loss, hessian, converged, iterations)


def _update_state(
    state: _NewtonState, at_trial: TaylorExpansion[np.ndarray], prior: BatchPrior
) -> tuple[_NewtonState, np.ndarray, np.ndarray]:
    """Accept or reject each problem's trial point, and choose its next step.

    A trial point is accepted if the objective and its derivatives are finite there, and the
    objective has not increased. The next step is then the Newton step from it, limited to the
    length `MAX_STEP`. Otherwise the previous step is shortened.

    Returns:
        The new state, a mask of the problems whose trial point was accepted, and the squared Newton
        decrement at the trial point, which is meaningful only for those problems.
    """
    trial = state.trial
    deviation = trial - prior.centre
    prior_gradient = np.einsum("bij,bj->bi", prior.precision, deviation)
    objective = at_trial.value + 0.5 * (prior_gradient * deviation).sum(1)
    is_finite = np.isfinite(objective + at_trial.gradient.sum(1) + at_trial.hessian.sum((1, 2)))
    is_accepted = is_finite & is_no_worse(objective, state.objective)

    gradient = at_trial.gradient + prior_gradient
    hessian = at_trial.hessian + prior.precision
    newton_step = np.zeros(gradient.shape)
    newton_step[is_accepted] = -_solve_symmetric(hessian[is_accepted], gradient[is_accepted])
    length = np.abs(newton_step).max(1, keepdims=True)
    capped_step = newton_step * (MAX_STEP / np.maximum(length, MAX_STEP))

    updated = _NewtonState(
        theta=np.where(is_accepted[:, None], trial, state.theta),
        objective=np.where(is_accepted, objective, state.objective),
        step=np.where(is_accepted[:, None], capped_step, state.step * BACKTRACKING_FACTOR),
    )
    return updated, is_accepted, -(gradient * newton_step).sum(1)


def is_no_worse(objective: np.ndarray | float, lowest: np.ndarray | float) -> np.ndarray:
    """Return whether `objective` is finite and, up to rounding, no higher than `lowest`."""
    return np.isfinite(objective) & (
        objective <= lowest + _ROUNDING_TOLERANCE * (1 + np.abs(objective))
    )


def _solve_symmetric(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve one symmetric linear system per problem, treating negative eigenvalues as positive.

    `matrices` has shape (problems, columns, columns). `vectors` and the result have shape
    (problems, columns).
    """
    is_small = vectors.shape[1] <= _MAX_ELIMINATION_SIZE
    solve = _solve_by_elimination if is_small else _solve_by_cholesky
    solutions, is_positive_definite = solve(matrices, vectors)
    failed = ~is_positive_definite
    if failed.any():
        solutions[failed] = _solve_by_eigendecomposition(matrices[failed], vectors[failed])
    return solutions


def _solve_by_elimination(
    matrices: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve all systems together by Gauss-Jordan elimination without pivoting.

    For tiny matrices this is much faster than calling LAPACK for each one.

    Returns:
        The solutions, and a mask of the positive definite systems. The other solutions are invalid.
    """
    augmented = np.concatenate([matrices, vectors[..., None]], axis=2)
    system = augmented.transpose(1, 2, 0).copy()  # (columns, columns + 1, problems)
    is_positive_definite = np.ones(len(vectors), dtype=bool)
    for j in range(len(system)):
        is_positive_definite &= system[j, j] > _PIVOT_TOLERANCE * np.abs(matrices[:, j, j])
        pivot = np.where(is_positive_definite, system[j, j], 1.0)
        pivot_row = system[j] * is_positive_definite / pivot
        system -= system[:, j, None] * pivot_row
        system[j] = pivot_row
    return system[:, -1].T, is_positive_definite


def _solve_by_cholesky(matrices: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve the systems one after another by LAPACK's Cholesky factorization.

    Returns:
        The solutions, and a mask of the positive definite systems. The other solutions are invalid.
    """
    from scipy.linalg.lapack import dposv

    solutions = np.empty_like(vectors)
    is_positive_definite = np.empty(len(vectors), dtype=bool)
    for index, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        _, solutions[index], status = dposv(matrix, vector)
        is_positive_definite[index] = status == 0
    return solutions, is_positive_definite


def _solve_by_eigendecomposition(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return V |Λ|⁻¹ Vᵀ b for each matrix V Λ Vᵀ and vector b."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    rotated = np.einsum("bij,bi->bj", eigenvectors, vectors) / absolute_eigenvalues(eigenvalues)
    return np.einsum("bij,bj->bi", eigenvectors, rotated)


def absolute_eigenvalues(eigenvalues: np.ndarray) -> np.ndarray:
    """Return the absolute values of eigenvalues, kept far enough from 0 to divide by.

    The last axis holds the eigenvalues of one matrix, whose condition number is limited to 1e14.
    """
    magnitudes = np.abs(eigenvalues)
    return np.maximum(magnitudes, 1e-14 * magnitudes.max(axis=-1, keepdims=True) + 1e-30)


def nearest_positive_semidefinite(matrices: np.ndarray) -> np.ndarray:
    """Set the negative eigenvalues of symmetric matrices, of shape (..., n, n), to 0."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    scaled = eigenvectors * np.maximum(eigenvalues, 0)[..., None, :]
    return scaled @ np.swapaxes(eigenvectors, -1, -2)


def inverse_information(hessians: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Return (Hessian + prior precision)⁻¹, the approximate covariance of fitted coefficients.

    Both arguments have shape (problems, columns, columns). In a direction that the data hardly
    determine, a Hessian can have negative curvature. If the Hessian plus half of the prior
    precision is not positive definite, the negative eigenvalues of that Hessian are set to 0 first.
    """
    with_half_prior = hessians + 0.5 * precisions
    try:
        np.linalg.cholesky(with_half_prior)  # This is a fast test that all are positive definite.
    except np.linalg.LinAlgError:
        # The first eigenvalue is the smallest. The mask has the shape (problems, 1, 1).
        is_positive_definite = np.linalg.eigvalsh(with_half_prior)[..., :1, None] > 0
        hessians = np.where(is_positive_definite, hessians, nearest_positive_semidefinite(hessians))
    return np.linalg.inv(hessians + precisions)
