"""Fit a penalized regression, and estimate the strength of each penalty from the data.

The model has linear predictors for the location, the log scale and any shape parameters. `theta`
holds the coefficients of all of them. The unpenalized coefficients are the *fixed effects*. The
penalized ones are grouped in *blocks*, usually one for each spline or random effect. Those of block
j have independent normal priors with the mean 0 and the standard deviation `sd[j]`, so the block's
smoothing parameter is 1 / sd[j]². The standard deviations approximately maximize the Laplace
approximation of the marginal likelihood, by the Fellner-Schall method (Wood and Fasiolo 2017). The
*loss* is the function of the training data that is minimized, usually the negative log-likelihood,
and the *penalty* is the negative log density of the priors.

The argument `problem` holds the training data, with one row per observation. The columns of its
design matrix are rescaled (standardized), so the thresholds here do not depend on the units of the
data. For each column, `problem.block` gives the index of its block, and `problem.predictor` that of
its linear predictor: 0 for the location, 1 for the log scale, and higher for shape parameters.
The *family* is the type of the response's distribution, such as the censored normal. It has a *link
scale* if its location is not in the units of the response, but is, for example, a log odds. That is
so if the response is a category, a count or a compass direction.

In correlated random effects, random walks and autoregressions, the coefficients are not
independent. `problem.dependent_priors` describes those blocks, and `update_dependent_priors`
estimates their parameters. `PriorParameters` holds the `sd` of all blocks and, as `dependence`, the
correlations of such effects and the timescales of autoregressions. `problem.block_precision` turns
them into the sparse prior precision matrix. The design matrix can also have *error columns*, whose
coefficients absorb errors that are correlated between rows, such as those of one day (see
`bayespp.inference.penalized.shared_errors`).

Hessians and covariances are stored as arrowhead matrices. These are block diagonal apart from some
dense rows and columns, the *border*. The random effects of the categorical variable with the most
levels (categories) are stored level by level along the diagonal, and all other coefficients form
the border. `columns.levels` and `columns.border` hold the indices of those two sets of
coefficients. `products`, a `CrossProducts`, computes Hessians and the variances of fitted values
from the design matrix.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bayespp.compiled import fixed_jax_config
from bayespp.families.base import Family
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, SCALE_FLOOR, Loss
from bayespp.inference.likelihood.solver import (
    VAGUE_PRECISION,
    fallback_prior_precision,
    min_uncensored_per_coefficient,
    must_be_determined,
)
from bayespp.inference.penalized.arrowhead import ArrowheadInverse, ArrowheadMatrix
from bayespp.inference.penalized.cross_products import CrossProducts, partition_columns
from bayespp.inference.penalized.dependent_updates import update_dependent_priors
from bayespp.inference.penalized.problem import (
    BlockPrecision,
    PenalizedData,
    PriorParameters,
    StandardizedProblem,
)
from bayespp.inference.penalized.sparse_newton import (
    PenalizedSolution,
    QuadraticPenalty,
    UnpenalizedObjective,
    minimize_penalized,
    positive_semidefinite_hessian,
)

_INITIAL_SD = 0.1
_MIN_SD = 1e-4  # At this value, a term has in effect been removed.
_MAX_SD = 1e3  # At this value, a term is in effect unpenalized.
_MAX_UPDATES = 200
# A step is the change of a block's variance in one update. In this many initial updates, each step
# is lengthened to that of Fisher scoring. If those steps oscillate, the safer Fellner-Schall steps
# that follow can still converge.
_MAX_FISHER_SCORING_UPDATES = 25
_MAX_VARIANCE_RATIO = 30.0  # A lengthened step changes a variance by at most this factor.
# The updates stop when each block's effective degrees of freedom change by less than the absolute
# tolerance plus the relative tolerance times their value.
_EFFECTIVE_DF_ABSOLUTE_TOLERANCE = 2e-3
_EFFECTIVE_DF_RELATIVE_TOLERANCE = 2e-4
# For the blocks in `problem.dependent_priors`, the updates stop instead when an update adds less
# than this to the log marginal likelihood. Their parameters need not converge, because the
# likelihood can be nearly constant in some direction, as when an autoregression's timescale is so
# short that it is indistinguishable from independent noise.
_MIN_MARGINAL_LIKELIHOOD_GAIN = 2e-3
# The data do not determine a coefficient whose posterior variance is larger than this.
_MAX_POSTERIOR_VARIANCE = 1e3
# This smaller limit replaces it if the family has a link scale.
_MAX_LINK_VARIANCE = 1e2


class PenalizedFit(NamedTuple):
    """The result of a penalized fit, in standardized coefficients.

    Attributes:
        solution: the coefficients at the optimum, with the Hessian of the loss and each row's
            `first` and `second` derivatives with respect to the linear predictors.
        penalty: the penalty under which they were found.
        covariance: the Laplace approximation of their posterior covariance, given the priors.
        parameters: the estimated parameters of the blocks' priors, such as their `sd`.
        effective_df: the effective degrees of freedom of each block, of shape (blocks,).
        used_fallback_prior: whether the data alone had no finite optimum, so that a weak prior
            with about the information of one row, the fallback prior, was added.
    """

    solution: PenalizedSolution
    penalty: QuadraticPenalty
    covariance: ArrowheadInverse
    parameters: PriorParameters
    effective_df: np.ndarray
    used_fallback_prior: bool = False


def likelihood_objective(family: Family, problem: StandardizedProblem) -> UnpenalizedObjective:
    """Return the objective that is the negative log-likelihood of the problem's data.

    It holds `residual_scale`, the size of a typical residual. The loss uses a small fraction of
    that size to keep the fitted scale away from 0.
    """
    matrix = problem.data.matrix
    products = CrossProducts(matrix, partition_columns(matrix, len(problem.block)))
    return UnpenalizedObjective(Loss(family), problem.data, products, problem.residual_scale)


def fixed_effects_prior(
    problem: StandardizedProblem, objective: UnpenalizedObjective, precision: np.ndarray
) -> QuadraticPenalty:
    """Return a normal prior for the fixed effects, which are the coefficients outside all blocks.

    The prior is centred on the least-squares starting values, `problem.centre`. `precision` has the
    shape (columns,), and its entries for the blocks are ignored. A column that is collinear with
    earlier ones (aliased) gets an additional precision of 1, which holds its coefficient at 0.
    The result also includes the standard normal priors of any error columns, and the constraints of
    any monotone splines.
    """
    precision = np.where(problem.is_penalized, 0.0, precision) + problem.scaling.aliased
    precision[problem.is_error_column] = 1.0
    # A penalty can also hold priors on linear combinations of coefficients. This one has none.
    # Their weights would be the `directions`, and their prior means the `targets`.
    border_width = len(objective.products.columns.border)
    return QuadraticPenalty(
        problem.centre,
        precision,
        directions=np.empty((0, border_width)),
        targets=np.empty(0),
        constraints=problem.constraints,
    )


def fit_penalized(
    likelihood: UnpenalizedObjective,
    problem: StandardizedProblem,
    start: PriorParameters | None = None,
) -> PenalizedFit:
    """Estimate the coefficients and the standard deviations of the blocks.

    The fixed effects first get a prior that is too vague to change coefficients that the data
    determine. Some data, such as a rainfall record with hardly any wet days, then have no finite
    optimum. They are fitted under a fallback prior that carries about as much information as one
    row. It is used if too few observations are uncensored, if the first fit does not converge, or
    if that fit leaves a coefficient undetermined that `must_be_determined` selects.

    Args:
        likelihood: the result of `likelihood_objective`.
        problem: the standardized regression.
        start: the parameters at which the blocks' priors start, or None for the default.
    """
    if start is None:
        dependence = tuple(prior.initial_parameters for prior in problem.dependent_priors)
        start = PriorParameters(np.full(problem.block_count, _INITIAL_SD), dependence)
    family = likelihood.loss.family
    # `VAGUE_PRECISION` has one number each for the location, the log scale and the shapes.
    # `for_family` gives the location's number to shapes that have the same terms as the location,
    # and `by_predictor` repeats the numbers to give one per column.
    vague_precision = VAGUE_PRECISION.for_family(family).by_predictor(problem.predictor)

    # This marks the coefficients that the data must determine. They are those of the location and
    # the log scale, and also those of the shape parameters if the family has a link scale.
    is_essential = must_be_determined(family, problem.predictor)
    fixed_effect_count = is_essential[problem.scaling.unpenalized].sum()
    # Observations on a point mass of the family, such as 0 mm of rain, count as censored.
    uncensored_rows = np.isin(problem.data.y, family.point_masses, invert=True).sum()
    min_rows_per_coefficient = min_uncensored_per_coefficient(family)
    if uncensored_rows >= min_rows_per_coefficient * fixed_effect_count:
        prior = fixed_effects_prior(problem, likelihood, vague_precision)
        fit = choose_smoothness(likelihood, problem, prior, problem.centre, start)
        if family.has_link_scale:  # The variance of a penalized coefficient is always finite.
            is_essential &= ~problem.is_penalized
        is_checked = is_essential[fit.covariance.columns.border]
        variances = np.diag(fit.covariance.border)[is_checked]
        limit = _MAX_LINK_VARIANCE if family.has_link_scale else _MAX_POSTERIOR_VARIANCE
        if fit.solution.converged and (variances < limit).all():
            return fit

    fallback_precision = fallback_prior_precision(family).by_predictor(problem.predictor)
    prior = fixed_effects_prior(problem, likelihood, vague_precision + fallback_precision)
    fit = choose_smoothness(likelihood, problem, prior, problem.centre, start)
    return fit._replace(used_fallback_prior=True)


# The decorator sets JAX's options once for the whole loop, instead of at each evaluation.
@fixed_jax_config()
def choose_smoothness(
    likelihood: UnpenalizedObjective,
    problem: StandardizedProblem,
    prior: QuadraticPenalty,
    theta: np.ndarray,
    parameters: PriorParameters,
) -> PenalizedFit:
    """Alternate a few Newton iterations for the coefficients with an update of each block's `sd`.

    This chooses the smoothness, that is, the `sd` of each block. Once it and the coefficients have
    converged, or after `_MAX_UPDATES` updates, the coefficients are optimized to a tight tolerance.
    The result's `solution.converged` refers only to that last optimization. The loss includes the
    adjustment that `_reml_residual_scale` describes, unless the location is on a link scale, such
    as that of log odds, which has no residual variance to adjust.

    Args:
        likelihood: the result of `likelihood_objective`.
        problem: the standardized regression.
        prior: the prior of the fixed effects, to which the penalties of the blocks are added.
        theta: the starting coefficients, of shape (columns,).
        parameters: the parameters at which the blocks' priors start.
    """
    objective = likelihood
    products = likelihood.products
    effective_df = np.full_like(parameters.sd, np.inf)
    penalty = prior
    dependent_blocks = [block for term in problem.dependent_priors for block in term.blocks]
    marginal_likelihood_gain = np.inf
    for update in range(_MAX_UPDATES if problem.block_count else 0):
        precision = problem.block_precision(parameters)
        penalty = prior.with_blocks(precision)
        approximate = minimize_penalized(
            objective, theta, penalty, tolerance=1e-2, max_iterations=3
        )
        theta = approximate.theta
        # `arrowhead_entries` omits the covariances between different factor levels, which are not
        # needed.
        covariance = _laplace_covariance(approximate, penalty, products).arrowhead_entries()

        previous_df = effective_df
        column_df = effective_df_by_column(covariance, precision)
        effective_df = problem.sum_by_block(column_df)
        tolerance = (
            _EFFECTIVE_DF_ABSOLUTE_TOLERANCE + _EFFECTIVE_DF_RELATIVE_TOLERANCE * effective_df
        )
        is_stable = np.abs(effective_df - previous_df) < tolerance
        is_stable[dependent_blocks] = marginal_likelihood_gain < _MIN_MARGINAL_LIKELIHOOD_GAIN
        if approximate.converged and is_stable.all():
            break

        step_ratio: np.ndarray | float = 1.0
        if update < _MAX_FISHER_SCORING_UPDATES:
            step_ratio = _fisher_scoring_ratio(problem, covariance.columns.border, column_df)
        sd = _update_sd(problem, theta, effective_df, parameters.sd, step_ratio)
        if problem.dependent_priors:
            hessian = positive_semidefinite_hessian(
                approximate.hessian, approximate.derivatives, products
            )
            parameters, marginal_likelihood_gain = update_dependent_priors(
                problem, parameters, theta, hessian, prior
            )
            sd[dependent_blocks] = parameters.sd[dependent_blocks]
            # These parameters move far in one update, so the adjustment of the scale must use the
            # covariance at their new values. With the old covariance, the scale would fall whenever
            # a term's sd has risen, and an autoregression would gradually replace the residuals.
            updated_penalty = prior.with_blocks(problem.block_precision(parameters))
            covariance = (
                updated_penalty.added_to(hessian)
                .inverse(force_positive_definite=True)
                .arrowhead_entries()
            )
        parameters = parameters._replace(sd=sd)
        if not likelihood.loss.family.has_link_scale:
            adjusted_scale = _reml_residual_scale(likelihood, approximate, covariance)
            objective = objective._replace(residual_scale=adjusted_scale)
    solution = minimize_penalized(objective, theta, penalty, tolerance=1e-8, max_iterations=100)
    return PenalizedFit(
        solution,
        penalty,
        _laplace_covariance(solution, penalty, products),
        parameters,
        effective_df,
    )


def log_marginal_likelihood(
    likelihood: UnpenalizedObjective, problem: StandardizedProblem, fit: PenalizedFit
) -> float:
    """Return the Laplace approximation of the log marginal likelihood, up to a constant.

    It is log p(y | θ) − ½ θᵀPθ + ½ log |P| + ½ log |V| at the mode θ, where P is the prior
    precision of the blocks and V the posterior covariance. The omitted constant depends only on the
    prior of the fixed effects. In V, the log scale and any shape parameters get a fixed Fisher
    information of 1 per row, so that a poorly determined scale does not count as a better fit.
    """
    theta, sd = fit.solution.theta, fit.parameters.sd
    log_determinants = -2 * np.log(sd) * problem.sum_by_block(np.ones_like(theta))
    for prior, parameters in zip(problem.dependent_priors, fit.parameters.dependence, strict=True):
        blocks = list(prior.blocks)
        # `dependence` converts the optimizer's parameters to a correlation matrix or a timescale.
        precision = prior.precision(sd[blocks], prior.dependence(parameters), np)  # type: ignore[arg-type]
        log_determinants[blocks] = precision.log_determinant / len(blocks)
    penalty = theta @ fit.penalty.block_gradient(theta)
    # This has each row's loss (`value`), and its `first` and `second` derivatives.
    rows = likelihood.derivatives_at(theta)
    information = np.eye(len(rows.first))[..., None] * np.ones(len(rows.value))
    # These are the indices of the location and of any shape parameters that have the same terms,
    # such as the log odds of several unordered categories. They keep their observed information.
    locations = likelihood.loss.family.location_predictors
    information[np.ix_(locations, locations)] = rows.second[np.ix_(locations, locations)]
    information[LOCATION, LOCATION] = np.maximum(rows.second[LOCATION, LOCATION], 0)
    covariance = fit.penalty.added_to(likelihood.products.hessian(information)).inverse(
        force_positive_definite=True
    )
    return (log_determinants.sum() + covariance.log_determinant - penalty) / 2 - rows.value.sum()


def refit_with_loss(
    loss: Loss, likelihood: UnpenalizedObjective, problem: StandardizedProblem, fit: PenalizedFit
) -> PenalizedFit:
    """Refit the coefficients under another loss, with the `sd` from the likelihood fit `fit`.

    The other loss is in practice the continuous ranked probability score. The penalty is multiplied
    by the ratio of the traces of the two losses' Hessians, so that it smooths about as strongly.

    A model without blocks gets the sandwich covariance H⁻¹ J H⁻¹, where H is the Hessian and J sums
    the outer products of the rows' gradients. A model with blocks keeps the covariance of `fit`,
    because the sandwich estimator does not account for a prior.
    """
    data = problem.data if loss.family.has_link_scale else _with_scale_correction(problem, fit)
    objective = likelihood._replace(loss=loss, data=data)
    products = objective.products
    theta = fit.solution.theta
    hessian = products.hessian(objective.derivatives_at(theta).second)
    penalty = fit.penalty.scaled(abs(hessian.trace / fit.solution.hessian.trace))
    solution = minimize_penalized(objective, theta, penalty, tolerance=1e-8, max_iterations=200)
    if problem.block_count or problem.error_column_count:
        return fit._replace(solution=solution)

    # A case weight counts repeats of a row, so it must enter each outer product only once.
    weighted = solution.derivatives.first
    weights = objective.data.weights
    unweighted = weighted if weights is None else weighted / weights
    # `hessian` computes Xᵀ W X for any W, so it can also sum the outer products of the gradients.
    outer_products = products.hessian(weighted[:, None] * unweighted).border
    inverse_hessian = _laplace_covariance(solution, penalty, products).border
    sandwich = inverse_hessian @ outer_products @ inverse_hessian
    return fit._replace(solution=solution, covariance=ArrowheadInverse.dense(sandwich))


def _with_scale_correction(problem: StandardizedProblem, fit: PenalizedFit) -> PenalizedData:
    """Return the data with a degrees-of-freedom correction as an offset of the log scale.

    If the blocks of the location have d effective degrees of freedom in n rows, the training
    residuals are too small by the factor √(1 - d/n). The offset is the logarithm of that factor.
    It applies only in training, so the scale of a forecast is larger by the inverse of the factor,
    as with the divisor n - d in least squares.
    """
    data = problem.data
    is_location_block = problem.sum_by_block(problem.predictor == LOCATION) > 0
    location_df = fit.effective_df[is_location_block].sum()
    rows = len(data.y) if data.weights is None else data.weights.sum()
    return problem.with_log_scale_offset(0.5 * np.log(max(1 - location_df / rows, 1 / rows))).data


def _laplace_covariance(
    solution: PenalizedSolution, penalty: QuadraticPenalty, products: CrossProducts
) -> ArrowheadInverse:
    """Return the inverse of the penalized Hessian, which approximates the posterior covariance.

    In a direction that the data hardly determine, the Hessian of the loss can be negative. If the
    penalty does not make up for that, the Hessian is replaced by a positive semidefinite
    approximation.
    """
    hessian = solution.hessian
    with suppress(np.linalg.LinAlgError):
        if not hessian.columns.levels.size:
            # The Cholesky factorization is only a test, which raises an error unless a dense
            # Hessian is positive definite with half the penalty. That rules out a posterior
            # variance of more than twice the prior variance.
            np.linalg.cholesky(penalty.scaled(0.5).added_to(hessian).border)
        return penalty.added_to(hessian).inverse()
    semidefinite = positive_semidefinite_hessian(hessian, solution.derivatives, products)
    return penalty.added_to(semidefinite).inverse(force_positive_definite=True)


def effective_df_by_column(covariance: ArrowheadMatrix, precision: BlockPrecision) -> np.ndarray:
    """Return the effective degrees of freedom of each coefficient, of shape (columns,).

    They are the diagonal of I − VP, but at least -1, where V is the posterior covariance and P the
    prior precision. Their sum over a block is the effective degrees of freedom of that block.
    """
    # The diagonal of VP holds the row sums of the elementwise product of the two matrices.
    # `couplings` holds the entries of P above the diagonal, as row indices, column indices and
    # values.
    product = BlockPrecision(
        covariance.diagonal * precision.diagonal,
        tuple(
            (first, second, values * covariance.entries(first, second))
            for first, second, values in precision.couplings
        ),
    )
    return np.maximum(1 - product.matvec(np.ones(covariance.columns.width)), -1)


def _fisher_scoring_ratio(
    problem: StandardizedProblem, border: np.ndarray, column_df: np.ndarray
) -> np.ndarray:
    """Return how many times longer than the Fellner-Schall step each block's step should be.

    The Fellner-Schall update converges slowly for a random effect with many levels that differ
    little. If the coefficients are nearly independent, the step of Fisher scoring is longer by the
    ratio Σ dᵢ / Σ dᵢ², where dᵢ are the block's entries of `column_df`. A block in the border
    keeps the ratio 1, because its coefficients are too strongly correlated for that formula.

    Args:
        problem: the standardized regression.
        border: the indices of the columns in the border.
        column_df: the effective degrees of freedom of each coefficient, of shape (columns,).
    """
    is_in_border = (problem.block[border, None] == np.arange(problem.block_count)).any(axis=0)
    has_prior = _has_sd_prior(problem)  # A prior on the sd counts as one more dᵢ, equal to 1.
    squares = np.maximum(problem.sum_by_block(column_df**2) + has_prior, 1e-300)
    ratio = (problem.sum_by_block(column_df) + has_prior) / squares
    return np.where(is_in_border, 1.0, np.maximum(ratio, 1))


def _has_sd_prior(problem: StandardizedProblem) -> np.ndarray:
    """Return a mask of the blocks whose log sd is a posterior mode under a half-Cauchy(1) prior.

    They are the blocks that have error columns. The data then hardly determine the sd. Its maximum
    likelihood estimate is often 0, which would make the confidence band of the block's fitted
    effect far too narrow. The prior keeps the estimate away from 0 (compare Chung et al. 2013).
    """
    return np.isin(np.arange(problem.block_count), problem.blocks_with_errors)


def _update_sd(
    problem: StandardizedProblem,
    theta: np.ndarray,
    effective_df: np.ndarray,
    sd: np.ndarray,
    step_ratio: np.ndarray | float,
) -> np.ndarray:
    """Return the next standard deviation of each block, of shape (blocks,).

    The Fellner-Schall update sets a block's variance to the sum of its squared coefficients divided
    by its effective degrees of freedom. A half-Cauchy prior on the sd (see `_has_sd_prior`) adds
    the term 2 sd² / (1 + sd²) to that sum, and 1 to the divisor. The step from the current variance
    to that value is then multiplied by `step_ratio`, as far as `_MAX_VARIANCE_RATIO` allows. The
    result is clipped to lie between `_MIN_SD` and `_MAX_SD`.
    """
    current = sd**2
    has_prior = _has_sd_prior(problem)
    squares = problem.sum_by_block(theta**2) + has_prior * 2 * current / (1 + current)
    fellner_schall = squares / np.maximum(effective_df + has_prior, 1e-12)
    lengthened = fellner_schall + (step_ratio - 1) * (fellner_schall - current)
    lower = np.minimum(fellner_schall, current / _MAX_VARIANCE_RATIO)
    upper = np.maximum(fellner_schall, current * _MAX_VARIANCE_RATIO)
    variance = np.clip(lengthened, lower, upper)
    return np.clip(np.sqrt(variance), _MIN_SD, _MAX_SD)


def _reml_residual_scale(
    likelihood: UnpenalizedObjective, solution: PenalizedSolution, covariance: ArrowheadMatrix
) -> np.ndarray:
    """Return a `residual_scale` for each row that makes the loss allow for an uncertain location.

    A flexible location can reproduce some observations exactly. Their fitted scale σ then
    collapses, and the standard deviations of the blocks diverge. Restricted maximum likelihood
    (REML) prevents this by adding the posterior variance v of the fitted location to the squared
    residual, which adds v / (2σ²) to the row's loss.

    The loss already contains a term of that form, `(c * residual_scale)² / (2σ²)`, which keeps σ
    positive. Here c is the constant `SCALE_FLOOR`, which is far below 1, and `residual_scale` is
    normally the size of a typical residual. Adding v / c² to its square therefore gives the REML
    adjustment without a separate loss.
    """
    data = likelihood.data
    curvature = solution.derivatives.second[LOCATION, LOCATION]
    if data.weights is not None:
        curvature = curvature / data.weights
    squared_scale = np.exp(2 * data.matrix.predictor(LOG_SCALE, solution.theta))
    # A normal observation has the curvature 1 / σ². A row with less, such as a censored one, has
    # less influence on the location, so it gets only a corresponding fraction of the adjustment.
    relative_information = np.clip(np.nan_to_num(curvature * squared_scale), 0, 1)
    location_variance = likelihood.products.variance(LOCATION, covariance)
    adjustment = relative_information * location_variance / SCALE_FLOOR**2
    return np.sqrt(np.square(likelihood.residual_scale) + adjustment)
