"""Variational inference with a normal approximation to the posterior of a regression.

The posterior is given by a `PosteriorStructure`, which is hashable and describes the regression,
and a `PosteriorData`, which holds the arrays. Its potential energy, or negative log density, is a
function of a flat vector, the *position*, and the unconstrained parameters are `origin + scale *
position`, where `origin` and `scale` are vectors in the `PosteriorData`. `potential_energy_at`
evaluates the energy at a position, and `site_values_at` converts a position to the parameters,
keyed by their names in the NumPyro model. As in NumPyro, such a named parameter is called a *site*,
and the approximating distribution is called the *guide*. The guide is fitted by maximizing the
evidence lower bound (ELBO), in two stages:

1. `standardize_posterior` fits a mean-field guide with L-BFGS, and adopts its mean and standard
   deviations (sds) as the new origin and scale. This stage also runs before MCMC sampling.
2. `fit_variational` starts from the standard normal in those coordinates, and fits a guide with
   correlations by stochastic gradient ascent. With many parameters, it stays mean-field.

An error message below mentions a `Program`, which is a regression that users define with their own
NumPyro function. The *response* is the observed variable.

`@numpyro_kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the
results to NumPy. `AnyArray` is a NumPy or a JAX array.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayespp.compiled import AnyArray
from bayespp.errors import DataError
from bayespp.inference.bayesian.diagnostics import pareto_smoothed_weights
from bayespp.inference.bayesian.numpyro_kernel import numpyro_kernel
from bayespp.inference.bayesian.posterior import (
    PosteriorData,
    PosteriorStructure,
    SiteValues,
    potential_energy_at,
    site_values_at,
)
from bayespp.runtime import progress_bar

_ELBO_TOLERANCE = 0.3  # In both stages, a smaller increase in the ELBO counts as convergence.

# These are the settings of the first stage.
_ANTITHETIC_PAIRS = 6  # The ELBO is estimated from this many fixed pairs of draws (ε, −ε).
_INITIAL_LOG_SD = -3.0
# These multiples of `_INITIAL_LOG_SD` are tried, and L-BFGS starts from the one with the best ELBO.
_INITIAL_LOG_SD_MULTIPLES = (1, 2, 3, 4, 5)
_MAX_LBFGS_RUNS = 12
_ITERATIONS_PER_LBFGS_RUN = 60

# These are the settings of the second stage.
_MAX_FULL_RANK_PARAMETERS = 250  # With more parameters, the guide has no correlations.
_DRAWS_PER_STEP = 4  # Each step of the optimizer estimates the ELBO from this many fresh draws.
_LEARNING_RATE = 0.03
_STEPS_PER_CALL = 100  # One call of the compiled loop takes this many steps.


def standardize_posterior(
    structure: PosteriorStructure, data: PosteriorData
) -> tuple[PosteriorData, float]:
    """Return `data` with its origin and scale set to the mean and sds of a mean-field guide.

    The ELBO is estimated from a few fixed draws, which makes it deterministic, so L-BFGS can
    maximize it from a distant start. The mode would be a worse origin, because in a hierarchical
    model it lies where the sds of the random effects are near 0, and the posterior is narrow and
    has little mass. L-BFGS is restarted in the rescaled coordinates until a run improves the ELBO
    by less than `_ELBO_TOLERANCE`, up to `_MAX_LBFGS_RUNS` times.

    The second result is the guide's negative ELBO, up to a constant that does not depend on the
    origin and the scale. It is infinite if none of the initial guides that are tried has a finite
    ELBO.

    Raises:
        DataError: an initial guide has a finite ELBO, but none has a finite gradient.
    """
    from scipy.optimize import minimize

    size = len(data.origin)
    noise = np.random.default_rng(0).standard_normal((_ANTITHETIC_PAIRS, size))
    # Every coordinate of the draws gets a mean of exactly 0 and a variance of exactly 1.
    noise = np.vstack([noise, -noise]) / np.sqrt(np.square(noise).mean(axis=0))
    initial_loss = 0.0

    def loss_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Evaluate the negative ELBO with the current values of `data` and `initial_loss`."""
        loss, gradient = _mean_field_loss_and_gradient(structure, data, noise, parameters)
        if np.isfinite(loss + gradient.sum()):
            return float(loss), gradient
        # A loss far above the one at the start makes the line search take a shorter step.
        return abs(initial_loss) * 10 + 1e6, 0 * parameters

    # These are the parameters of the guide: all the means, followed by all the log sds.
    parameters = np.repeat([0.0, _INITIAL_LOG_SD], size)
    # Narrower initial guides are tried too, because the coefficient of a predictor with very large
    # values can have a far smaller posterior sd than the other parameters.
    starts = [
        _mean_field_loss_and_gradient(structure, data, noise, parameters * multiple)
        for multiple in _INITIAL_LOG_SD_MULTIPLES
    ]
    if not any(np.isfinite(loss) for loss, _ in starts):
        return data, np.inf
    losses = [loss if np.isfinite(gradient).all() else np.nan for loss, gradient in starts]
    if not np.isfinite(losses).any():
        raise DataError(
            "The gradient of the Program's log density is not finite, so it cannot be sampled. "
            "This happens if a branch of `jnp.where` or a component of a mixture is undefined for "
            "some rows, even if it is not selected there. Give that branch a harmless input in "
            "those rows. For a response that can be exactly 0, use a distribution such as "
            "`HurdleGamma` or `HurdleLogNormal`."
        )
    best = np.argmin(np.nan_to_num(losses, nan=np.inf))
    extra_log_sd = _INITIAL_LOG_SD * (_INITIAL_LOG_SD_MULTIPLES[best] - 1)
    data = data._replace(scale=data.scale * np.exp(extra_log_sd))
    for _ in range(_MAX_LBFGS_RUNS):
        initial_loss, _ = loss_and_gradient(parameters)
        result = minimize(
            loss_and_gradient,
            parameters,
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _ITERATIONS_PER_LBFGS_RUN},
        )
        mean, log_sd = np.split(result.x, 2)
        data = data._replace(
            origin=data.origin + data.scale * mean, scale=data.scale * np.exp(log_sd)
        )
        parameters = np.zeros(2 * size)  # In the new coordinates, the guide is standard normal.
        if initial_loss - result.fun < _ELBO_TOLERANCE:
            break
    loss, _ = _mean_field_loss_and_gradient(structure, data, noise, parameters)
    return data, float(loss - np.log(data.scale).sum())


@numpyro_kernel(static=1)
def _mean_field_loss_and_gradient(
    structure: PosteriorStructure, data: PosteriorData, noise: Array, parameters: Array
) -> tuple[Array, Array]:
    """Return the negative ELBO of a mean-field guide, up to a constant, and its gradient.

    The loss is the mean potential energy at the positions mean + sd × noise, minus Σ log sd.

    Args:
        structure: the description of the regression.
        data: the arrays that define the posterior.
        noise: standard normal draws, of shape (draws, position size).
        parameters: the means followed by the log sds, of shape (2 × position size,).
    """

    def loss(parameters: Array) -> Array:
        mean, log_sd = jnp.split(parameters, 2)
        positions = mean + jnp.exp(log_sd) * noise
        energies = jax.lax.map(partial(potential_energy_at, structure, data), positions)
        return energies.mean() - log_sd.sum()

    return jax.value_and_grad(loss)(parameters)


class _NormalGuide(NamedTuple):
    """The distribution of mean + exp(log_scale) × Lε, where ε is standard normal.

    L is a lower triangular matrix with a unit diagonal.

    Attributes:
        mean: the mean, of shape (position size,).
        log_scale: the logarithm of the scale of each coordinate, of shape (position size,).
        lower: a square matrix whose part below the diagonal, divided by the fourth root of the
            position size, is that part of L. It is None for a mean-field guide, where L is the
            identity.
    """

    mean: AnyArray
    log_scale: AnyArray
    lower: AnyArray | None

    def transform_noise(self, noise: Array) -> Array:
        """Turn standard normal noise into draws. Both have the shape (draws, position size)."""
        if self.lower is not None:
            noise = noise @ _unit_triangular(self.lower).T
        return jnp.exp(self.log_scale) * noise + self.mean

    def log_density(self, positions: Array) -> Array:
        """Return the log density of each position up to a constant, with shape (draws,)."""
        noise = (positions - self.mean) * jnp.exp(-self.log_scale)
        if self.lower is not None:
            noise = solve_triangular(_unit_triangular(self.lower), noise.T, lower=True).T
        return -0.5 * jnp.square(noise).sum(axis=1) - self.log_scale.sum()


def _unit_triangular(lower: AnyArray) -> Array:
    """Return the matrix L of a `_NormalGuide` from its attribute `lower`."""
    size = len(lower)
    return jnp.eye(size) + jnp.tril(lower, -1) / size**0.25


class _VariationalSettings(NamedTuple):
    """The description of the regression and the total number of steps, as one hashable value."""

    structure: PosteriorStructure
    steps: int

    @property
    def optimizer(self) -> optax.GradientTransformation:
        """Return Adam with a cosine decay, set to skip every step whose gradient is not finite."""
        schedule = optax.cosine_decay_schedule(_LEARNING_RATE, self.steps, alpha=0.01)
        # Optax stops skipping after `max_consecutive_errors` such steps in a row, so that limit is
        # set above the total number of steps.
        return optax.apply_if_finite(
            optax.adam(schedule), max_consecutive_errors=self.steps + _STEPS_PER_CALL
        )


class _VariationalState(NamedTuple):
    """The current guide, and the state of its optimizer."""

    guide: _NormalGuide
    optimizer_state: optax.OptState


class VariationalResult(NamedTuple):
    """Draws from a fitted guide, with diagnostics of the approximation.

    Attributes:
        sites: the draws of each parameter, keyed by its name, each of shape (draws, ...).
        pareto_k: the Pareto k of the importance ratios, which are the posterior density divided by
            the guide's density. A value above 0.7 indicates a poor approximation.
        efficiency: the effective sample size of those importance weights, divided by the number
            of draws. The weights are only a diagnostic, and `sites` is not reweighted.
        has_converged: whether the ELBO had stopped increasing.
    """

    sites: SiteValues
    pareto_k: float
    efficiency: float
    has_converged: bool


def fit_variational(
    structure: PosteriorStructure, data: PosteriorData, steps: int, draws: int, seed: int
) -> VariationalResult:
    """Fit a normal guide with Adam, and draw from it.

    Args:
        structure: the description of the regression.
        data: the arrays that define the posterior, as `standardize_posterior` returns them.
        steps: the number of optimizer steps, which is rounded up to a multiple of 100.
        draws: the number of draws to return.
        seed: the random seed.
    """
    size = len(data.origin)
    rng = np.random.default_rng(seed)
    settings = _VariationalSettings(structure, steps)
    lower = np.zeros((size, size)) if size <= _MAX_FULL_RANK_PARAMETERS else None
    state = _initialize_optimizer(settings, _NormalGuide(np.zeros(size), np.zeros(size), lower))
    elbos = []
    with progress_bar(steps, "Fitting the approximation") as advance:
        for _ in range(0, steps, _STEPS_PER_CALL):
            noise = rng.standard_normal((_STEPS_PER_CALL, _DRAWS_PER_STEP, size))
            state, losses = _optimize_guide(settings, data, state, noise)
            elbos.append(-losses)
            advance(_STEPS_PER_CALL)
    noise = rng.standard_normal((draws, size))
    sites, log_ratios = _sample_guide(structure, data, state.guide, noise)
    # This is Pareto-smoothed importance sampling. The weights sum to 1.
    weights, pareto_k = pareto_smoothed_weights(log_ratios)
    efficiency = float(1 / (draws * weights @ weights))
    has_converged = _has_converged(np.concatenate(elbos))
    return VariationalResult(sites, float(pareto_k), efficiency, has_converged)


def _has_converged(elbos: np.ndarray) -> bool:
    """Return whether the ELBO estimates, one per step, have stopped increasing.

    The mean of the last quarter of the steps is compared with that of the quarter before. The
    increase must be less than the largest of three standard errors, `_ELBO_TOLERANCE`, and a tenth
    of the sd of the last quarter. At least half of the last quarter's estimates must be finite.
    """
    *_, previous, last = np.array_split(elbos, 4)
    if np.isfinite(last).mean() < 0.5:
        return False
    previous = previous[np.isfinite(previous)]
    last = last[np.isfinite(last)]
    standard_error = np.sqrt(previous.var() / len(previous) + last.var() / len(last))
    tolerance = max(3 * standard_error, _ELBO_TOLERANCE, 0.1 * last.std())
    return bool(last.mean() - previous.mean() < tolerance)


def _log_importance_ratios(
    structure: PosteriorStructure, data: PosteriorData, guide: _NormalGuide, positions: Array
) -> Array:
    """Return log(posterior density / guide density) at each position, up to a constant."""
    energies = jax.lax.map(partial(potential_energy_at, structure, data), positions)
    return -energies - guide.log_density(positions)


@numpyro_kernel(static=1)
def _initialize_optimizer(settings: _VariationalSettings, guide: _NormalGuide) -> _VariationalState:
    """Return the guide together with the optimizer's state before the first step."""
    return _VariationalState(guide, settings.optimizer.init(guide))


@numpyro_kernel(static=1)
def _optimize_guide(
    settings: _VariationalSettings, data: PosteriorData, state: _VariationalState, noise: Array
) -> tuple[_VariationalState, Array]:
    """Take several Adam steps, and return the new state and the negative ELBO at each step.

    `noise` holds standard normal draws, of shape (steps, draws per step, position size).
    """

    def negative_elbo(guide: _NormalGuide, noise: Array) -> Array:
        # The gradient flows through the draws only (Roeder et al. 2017). It then has no variance
        # when the guide equals the posterior.
        fixed_guide = jax.lax.stop_gradient(guide)
        positions = guide.transform_noise(noise)
        return -_log_importance_ratios(settings.structure, data, fixed_guide, positions).mean()

    def step(state: _VariationalState, noise: Array) -> tuple[_VariationalState, Array]:
        loss, gradient = jax.value_and_grad(negative_elbo)(state.guide, noise)
        updates, optimizer_state = settings.optimizer.update(gradient, state.optimizer_state)
        return _VariationalState(optax.apply_updates(state.guide, updates), optimizer_state), loss

    return jax.lax.scan(step, state, noise)


@numpyro_kernel(static=1)
def _sample_guide(
    structure: PosteriorStructure, data: PosteriorData, guide: _NormalGuide, noise: Array
) -> tuple[SiteValues, Array]:
    """Turn noise of shape (draws, position size) into site values and log importance ratios."""
    positions = guide.transform_noise(noise)
    sites = jax.lax.map(partial(site_values_at, structure, data), positions)
    return sites, _log_importance_ratios(structure, data, guide, positions)
