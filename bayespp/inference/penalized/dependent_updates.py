"""Estimate the parameters of correlated random effects, random walks and autoregressions.

These terms of a penalized regression have a `DependentPrior`: a normal prior whose precision matrix
P is sparse, but not diagonal. A *block* is a set of coefficients that share a prior standard
deviation (sd), such as the random intercepts of all stations. Each prior covers one or more blocks.
It depends on their sds, and on a vector of unconstrained *dependence parameters*.
`prior.dependence` converts these to the correlation matrix of the random effects, or to the
timescale over which the correlation of an autoregression decays.

The parameters maximize the Laplace approximation of the marginal likelihood. The log-likelihood is
replaced by its quadratic expansion at the current coefficients θ₀, with the Hessian −H, so that
evaluating other values of the parameters needs no pass over the data. If θ₀ is the mode under the
precision P₀, then up to a constant, the log marginal likelihood under P is

    ½ log |P| − ½ log |H + P| − ½ θ₀ᵀPθ₀ + ½ gᵀ(H + P)⁻¹g,   with g = (P − P₀)θ₀.

By Fisher's identity, its gradient is that of the expected log prior density under the posterior
N(θ₀ − (H + P)⁻¹g, (H + P)⁻¹), where that posterior is held fixed. For a normal response with a
given scale, the result is the restricted maximum likelihood (REML) estimate.

An `ArrowheadMatrix` is a sparse symmetric matrix. Its `inverse` has a `log_determinant`, and a
method `arrowhead_entries` that returns the entries of the inverse at the positions where the
original matrix can be nonzero.
"""

import numpy as np

from bayespp.inference.penalized.arrowhead import ArrowheadMatrix
from bayespp.inference.penalized.dependent_priors import DependentPrior, SparsePrecision
from bayespp.inference.penalized.problem import PriorParameters, StandardizedProblem
from bayespp.inference.penalized.sparse_newton import QuadraticPenalty

# These bounds apply to the sds of the coefficients of the rescaled (standardized) design matrix. At
# the lower bound a term has in effect been removed, and a smaller value would make the precision of
# a long random walk too large for accurate arithmetic.
_LOG_SD_BOUNDS = np.log(2e-3), np.log(1e3)
# The quadratic expansion is accurate only near θ₀, so one update changes no log sd or dependence
# parameter by more than this.
_MAX_CHANGE = 2.0
_MAX_ITERATIONS = 25
_GRADIENT_TOLERANCE = 5e-3
_DIFFERENCE_STEP = 1e-4  # This is the step of the central differences of the log prior density.


def update_dependent_priors(
    problem: StandardizedProblem,
    parameters: PriorParameters,
    theta: np.ndarray,
    hessian: ArrowheadMatrix,
    fixed_effects: QuadraticPenalty,
) -> tuple[PriorParameters, float]:
    """Optimize the parameters of all dependent priors together, with all other priors fixed.

    Args:
        problem: the regression, whose `dependent_priors` lists those priors.
        parameters: the current parameters of all priors, which give P₀.
        theta: the coefficients θ₀, of shape (columns,).
        hessian: the matrix H, which must have no negative eigenvalues.
        fixed_effects: the prior of the coefficients that belong to no block.

    Returns:
        The new parameters, and the amount by which they raise the log marginal likelihood.
    """
    from scipy.optimize import minimize

    priors = problem.dependent_priors
    # The vector of each prior holds the logarithms of its sds, and then its dependence parameters.
    vectors = [
        np.append(np.log(parameters.sd[list(prior.blocks)]), dependence)
        for prior, dependence in zip(priors, parameters.dependence, strict=True)
    ]
    boundaries = np.cumsum([len(vector) for vector in vectors])[:-1]

    def to_parameters(values: np.ndarray) -> PriorParameters:
        sd, dependence = parameters.sd.copy(), []
        for prior, vector in zip(priors, np.split(values, boundaries), strict=True):
            sd[list(prior.blocks)] = np.exp(vector[: len(prior.blocks)])
            dependence.append(vector[len(prior.blocks) :])
        return PriorParameters(sd, tuple(dependence))

    current_product = problem.block_precision(parameters).matvec(theta)

    losses: list[float] = []

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the negative log marginal likelihood and its gradient."""
        precision = problem.block_precision(to_parameters(values))
        posterior = (
            fixed_effects.with_blocks(precision)
            .added_to(hessian)
            .inverse(force_positive_definite=True)
        )
        product = precision.matvec(theta)
        step = -posterior.matvec(product - current_product)
        loss = theta @ product + step @ (product - current_product) - posterior.log_determinant
        mean, covariance = theta + step, posterior.arrowhead_entries()
        gradients = []
        for prior, vector in zip(priors, np.split(values, boundaries), strict=True):
            loss -= _precision_at(prior, vector).log_determinant
            gradients.append(-_expected_score(prior, vector, mean, covariance))
        losses.append(loss / 2)
        return loss / 2, np.concatenate(gradients)

    start = np.concatenate(vectors)
    limits = np.array(
        [
            _LOG_SD_BOUNDS if index < len(prior.blocks) else prior.parameter_bounds
            for prior, vector in zip(priors, vectors, strict=True)
            for index in range(len(vector))
        ]
    )
    bounds = np.clip(np.add.outer(start, [-_MAX_CHANGE, _MAX_CHANGE]), limits[:, :1], limits[:, 1:])
    options = {"maxiter": _MAX_ITERATIONS, "gtol": _GRADIENT_TOLERANCE, "ftol": 1e-8, "maxls": 8}
    result = minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return to_parameters(result.x), losses[0] - result.fun


def _precision_at(prior: DependentPrior, vector: np.ndarray) -> SparsePrecision:
    """Return a prior's precision, given its log sds followed by its dependence parameters."""
    log_sd, dependence = np.split(vector, [len(prior.blocks)])
    return prior.precision(np.exp(log_sd), prior.dependence(dependence), np)  # type: ignore[arg-type]


def _expected_score(
    prior: DependentPrior, vector: np.ndarray, mean: np.ndarray, covariance: ArrowheadMatrix
) -> np.ndarray:
    """Differentiate the expected log prior density with respect to the prior's `vector`.

    The expectation is over coefficients with the given mean and covariance.
    """
    # These are the row and column indices of the nonzero entries above the diagonal of P.
    first, second = prior.coupled_columns
    squares = (covariance.diagonal + mean**2)[prior.columns]
    products = covariance.entries(first, second) + mean[first] * mean[second]
    differences = [
        _precision_at(prior, vector + step).log_density(squares, products)
        - _precision_at(prior, vector - step).log_density(squares, products)
        for step in _DIFFERENCE_STEP * np.eye(len(vector))
    ]
    return np.array(differences) / (2 * _DIFFERENCE_STEP)
