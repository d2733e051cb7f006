"""The regularized sliding window of Scheuerer (2014) and Lang et al. (2020).

A sliding-window regression is refitted every day on a *window* of the most recent observations,
each of which is one *row* of its design matrix. The regularized scheme does not fit each window to
its optimum. It takes a single step of the BFGS optimizer from the previous day's coefficients,
which makes the coefficients change smoothly. The resulting sequence of daily coefficients is called
a *chain* here, and is unrelated to Markov chain Monte Carlo.

The first step of BFGS is the negative gradient multiplied by an initial inverse Hessian. Lang et
al. use the identity matrix, so their result depends on the units of the data. In °C, a step moves
the intercept almost to its best value, which corrects the bias, and moves the other coefficients by
about a hundredth of the way. This module applies those two step sizes to standardized coefficients,
and so behaves alike in any units.

At that rate, poor coefficients would persist for months, for example the steep slope that a dry
season can give. The chain's coefficients are therefore moved (*pulled*) toward the window's
*optimum*, the coefficients that fit that window best, whenever a likelihood-ratio test on the
window rejects them. The pull grows with the evidence: a narrow rejection changes little, and a
clear one *restarts* the chain from the window's optimum.

This module uses the following terms:

- A *batch* holds the training rows of several windows, one window per day. It stores them in
  *tiles*, each of which has `TILE_SIZE` rows of one window, padded with rows of weight 0. Its
  `tiling` holds the row weights, and each window's first tile and number of tiles.
- A regression has one linear predictor for each parameter of the response's distribution (location,
  log scale and any shape parameters). `sizes` gives the number of columns of each, and `theta` is
  the vector of all coefficients. `predictor_slices(sizes)` gives their slices of `theta`, of which
  `LOCATION` (0) and `LOG_SCALE` (1) index the first two. The first column of each is its intercept.
- The *loss* of a row is its negative log-likelihood or its continuous ranked probability score,
  plus a small penalty that keeps the scale away from 0.
- The *excess loss* of some coefficients is their mean loss on a window minus that of the window's
  optimum. On the first window, `_MAX_START_EXCESS_LOSS` compares with least squares instead.
- The *residual scale* of a window, stored as `unit`, is the size of a typical residual in it.
- *Standardized coefficients* belong to columns that are orthonormal within a window, with the
  location divided by the residual scale. `scaling.basis` converts them to the *original*
  coefficients, which are those of the design matrix as it was given. `scaling.centre` is the
  least-squares fit in standardized coefficients. `scaling.aliased` marks the columns that are
  collinear with earlier ones.

`@kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the results to
NumPy. `pad` extends the first axis of an array with copies of its first row.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from bayespp.compiled import AnyArray, kernel, pad, padded_length
from bayespp.families.base import Family
from bayespp.inference import array_tuples
from bayespp.inference.likelihood.batch import (
    TILE_SIZE,
    CoefficientScaling,
    RegressionBatch,
    RegressionData,
    Tiling,
    predictor_slices,
    standardize,
)
from bayespp.inference.likelihood.kernels import WideProblem
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss
from bayespp.inference.likelihood.small_sample import CoefficientPosterior
from bayespp.inference.likelihood.solver import UNIT_INFORMATION

# All coefficients but the location's intercept move by about this fraction of a Newton step.
_SLOW_RATE = 0.01
# The number of BFGS iterations on the first window, as in Lang et al. (2020).
_INITIAL_ITERATIONS = 10
# The starting values of Lang et al. are not used if their mean loss exceeds that of least squares
# by more than this.
_MAX_START_EXCESS_LOSS = 100
# The fit to the first window is not used if a standardized coefficient is this far from its
# least-squares value.
_MAX_INITIAL_DISTANCE = 10
# The limit on dᵀB⁻¹d for a daily step d and the initial inverse Hessian B. It keeps an outlier from
# causing a huge step.
_MAX_SQUARED_STEP_NORM = 100
# The line search tries this many step lengths, each `_LINE_SEARCH_FACTOR` times the previous one.
_LINE_SEARCH_TRIALS = 6
_LINE_SEARCH_FACTOR = 0.2
# A step must achieve this fraction of the decrease that the gradient predicts (Armijo's condition).
_SUFFICIENT_DECREASE = 1e-4
# The significance level of the likelihood-ratio test of the chain's coefficients. It is small
# because the test is made every day, and each pull makes the coefficients jump.
_RESTART_LEVEL = 0.001
# Every call of compiled code handles this many days, so that JAX need not compile for each number.
_DAYS_PER_CALL = 128


class Restarts(NamedTuple):
    """When the chain restarts, and from which coefficients.

    If the tuple describes a single day, its arrays lack the first axis.

    Attributes:
        theta: the optimum of each window, of shape (days, columns).
        max_excess_loss: the chain is pulled toward those coefficients if its mean loss exceeds
            theirs by more than this, of shape (days,). −∞ forces a restart, and ∞ prevents a pull.
    """

    theta: AnyArray
    max_excess_loss: AnyArray

    @classmethod
    def from_test(cls, posterior: CoefficientPosterior, is_forced: np.ndarray) -> "Restarts":
        """Restart on the days that `is_forced` marks, and use the likelihood-ratio test otherwise.

        `posterior` has each window's optimum `theta`, the mask `aliased` of its collinear columns,
        and its effective sample size `effective_rows`.
        """
        # Twice the log likelihood ratio is χ², with one degree of freedom per coefficient.
        critical_values = chdtri((~posterior.aliased).sum(axis=1), _RESTART_LEVEL)
        max_excess_loss = critical_values / (2 * posterior.effective_rows)
        return cls(posterior.theta, np.where(is_forced, -np.inf, max_excess_loss))


class _DailyWindows(NamedTuple):
    """The training window of each day, padded to one length.

    If the tuple describes a single day, its arrays lack the first axis.

    Attributes:
        x: the original design matrix, of shape (days, rows, columns).
        y: the response, of shape (days, rows).
        weights: the row weights, of shape (days, rows). They sum to 1 on each day.
        unit: the size of a typical residual, of shape (days,).
        inverse_hessian: the initial inverse Hessian of BFGS, of shape (days, columns, columns).
    """

    x: AnyArray
    y: AnyArray
    weights: AnyArray
    unit: AnyArray
    inverse_hessian: AnyArray


class ChainPath(NamedTuple):
    """The results of a chain's daily steps.

    If the tuple describes a single day, its arrays lack the first axis.

    Attributes:
        theta: the coefficients after each step, of shape (days, columns).
        pull: the fraction of the way by which they were pulled to the window's optimum, of shape
            (days,).
    """

    theta: AnyArray
    pull: AnyArray

    def remaining_error_share(self) -> np.ndarray:
        """Return the variance of each day's coefficients, relative to that of the window's optimum.

        This variance is due to estimation error. A pull by more than half counts as a restart. The
        estimation error that the last restart introduced decays by `_SLOW_RATE` per day. The
        location's intercept is fully re-estimated every day, so its share of the error remains.
        That share is 1 divided by the number of coefficients.
        """
        days = np.arange(len(self.pull))
        days_since_restart = days - np.maximum.accumulate(np.where(self.pull > 0.5, days, 0))
        return np.maximum((1 - _SLOW_RATE) ** (2 * days_since_restart), 1 / self.theta.shape[1])


def follow_windows(
    family: Family, data: RegressionData, batches: Iterable[Tiling], restarts: Restarts
) -> ChainPath:
    """Take one optimizer step on each window, starting from the previous window's coefficients.

    Args:
        family: the response distribution.
        data: the design matrix and the response of all training rows.
        batches: the windows of one chain in order of time. Each `Tiling` lists the indices in
            `data` and the weights of the rows of one batch.
        restarts: the optimum of each of those windows, and the limit that triggers a pull to it.
    """
    loss = Loss(family)
    paths: list[ChainPath] = []
    for tiling in batches:
        # These are the same windows, first with their original and then standardized columns.
        original = RegressionBatch.gather(data, tiling)
        standardized, scaling = standardize(data, tiling, family)
        days = sum(len(path.pull) for path in paths) + np.arange(len(tiling))
        if paths:
            theta = np.asarray(paths[-1].theta[-1])
        elif restarts.max_excess_loss[0] == -np.inf:
            theta = np.asarray(restarts.theta[0])
        else:
            theta = _fit_first_window(loss, standardized, scaling)
        paths.append(
            _step_through_windows(
                loss, original, standardized.unit, scaling, array_tuples.take(restarts, days), theta
            )
        )
    return array_tuples.concatenate(paths)


def _fit_first_window(
    loss: Loss, batch: RegressionBatch, scaling: CoefficientScaling
) -> np.ndarray:
    """Run a few BFGS iterations on the first window of a standardized batch.

    This is how a chain starts if no restart is forced on its first day. That is the case for a
    model that was saved by a version of bayespp that had no restarts.

    Returns:
        The coefficients of the original columns, of shape (columns,). They are those of least
        squares if BFGS ends far away from that fit.
    """
    from scipy.optimize import minimize

    # `batch.problem(0)` returns the rows and weights of the first window. `WideProblem.expand`
    # computes their loss and its derivatives, with a leading axis of length 1.
    data, weights = batch.problem(0)
    window = WideProblem(data, weights / weights.sum())
    scaling = CoefficientScaling(scaling.basis[0], scaling.centre[0])

    def value_and_gradient(theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean loss and its gradient, or a huge loss where either is not finite."""
        expansion = window.expand(loss, batch.unit[0], theta)
        if np.isfinite(expansion.value + expansion.gradient).all():
            return expansion.value[0], expansion.gradient[0]
        return 1e100, np.zeros_like(theta)

    start = _published_start(batch.sizes, scaling)
    start_loss, _ = value_and_gradient(start)
    least_squares_loss, _ = value_and_gradient(scaling.centre)
    # A slope of 1 is a poor start if the first regressor is not in the units of the response.
    if start_loss > least_squares_loss + _MAX_START_EXCESS_LOSS:
        start = scaling.centre
    options = {"maxiter": _INITIAL_ITERATIONS}
    theta = minimize(value_and_gradient, start, jac=True, method="BFGS", options=options).x
    is_plausible = np.abs(theta - scaling.centre).max() < _MAX_INITIAL_DISTANCE
    return scaling.basis @ (theta if is_plausible else scaling.centre)


def _published_start(sizes: tuple[int, ...], scaling: CoefficientScaling) -> np.ndarray:
    """Return the starting values of Lang et al. (2020), as standardized coefficients.

    The location has intercept 0 and slope 1 on its first original regressor, unless it has none or
    that regressor is constant. It then keeps the least-squares coefficients. For the log scale, the
    published values 0.1 and 1 are added to the standardized intercept and first slope of
    `scaling.centre`, so that they do not depend on the units.
    """
    start = scaling.centre.copy()
    # These are views, so assigning to them changes `start`.
    location = start[predictor_slices(sizes)[LOCATION]]
    log_scale = start[predictor_slices(sizes)[LOG_SCALE]]
    first_two = slice(2)
    log_scale[first_two] += np.array([0.1, 1.0])[: len(log_scale)]
    if len(location) > 1 and not scaling.aliased[first_two].any():
        location[:] = 0
        location[first_two] = np.linalg.solve(scaling.basis[first_two, first_two], [0.0, 1.0])
    return start


def _step_through_windows(
    loss: Loss,
    original: RegressionBatch,
    residual_scales: np.ndarray,
    scaling: CoefficientScaling,
    restarts: Restarts,
    theta: np.ndarray,
) -> ChainPath:
    """Take one step on each window in turn, and return the coefficients after each step.

    Args:
        loss: the loss of one row.
        original: the windows in order of time, with their original columns.
        residual_scales: the size of a typical residual in each window, of shape (days,).
        scaling: the standardization of each window.
        restarts: the optimum of each window, and the limit that triggers a pull to it.
        theta: the original coefficients before the first step, of shape (columns,).
    """
    inverse_hessians = _initial_inverse_hessians(original.sizes, scaling)
    n_days = len(original.tiling)
    paths = []
    for first_day in range(0, n_days, _DAYS_PER_CALL):
        days = np.arange(first_day, min(first_day + _DAYS_PER_CALL, n_days))
        padded_days = pad(days, _DAYS_PER_CALL)
        windows = _gather_windows(original, residual_scales, inverse_hessians, padded_days)
        padded_restarts = array_tuples.take(restarts, padded_days)
        path = _scan_days(loss, original.sizes, theta, windows, padded_restarts)
        paths.append(array_tuples.take(path, slice(len(days))))
        theta = paths[-1].theta[-1]
    return array_tuples.concatenate(paths)


def _initial_inverse_hessians(sizes: tuple[int, ...], scaling: CoefficientScaling) -> np.ndarray:
    """Return each day's initial inverse Hessian, of shape (days, columns, columns).

    The matrix is diagonal in standardized coefficients, and is converted to the original ones.
    """
    # `UNIT_INFORMATION` is the approximate Fisher information of one row for a standardized
    # coefficient. Its inverse would give about a full Newton step.
    rates = 1 / np.diag(UNIT_INFORMATION.diagonal(sizes)) * _SLOW_RATE
    rates[0] = 1.0  # The location's intercept takes the full step, which corrects the bias.
    return scaling.basis @ np.diag(rates) @ scaling.basis.transpose(0, 2, 1)


def _gather_windows(
    original: RegressionBatch,
    residual_scales: np.ndarray,
    inverse_hessians: np.ndarray,
    days: np.ndarray,
) -> _DailyWindows:
    """Copy the windows of the given days out of the batch, padded to a common length.

    A short window is padded by repeating its first tile with weight 0.
    """
    tiling = original.tiling
    # The length is rounded up to one of a few sizes, so that JAX seldom compiles anew.
    length = padded_length(int(tiling.tile_counts.max()) * TILE_SIZE)
    tile_offsets = np.arange(-(-length // TILE_SIZE))  # This division rounds up.
    is_in_window = tile_offsets < tiling.tile_counts[days, None]  # (days, tiles per window)
    tiles = tiling.first_tiles[days, None] + tile_offsets * is_in_window
    weights = (tiling.weights[tiles] * is_in_window[..., None]).reshape(len(days), -1)
    return _DailyWindows(
        x=original.x[tiles].transpose(0, 1, 3, 2).reshape(len(days), -1, original.n_columns),
        y=original.y[tiles].reshape(len(days), -1),
        weights=weights / weights.sum(1, keepdims=True),
        unit=residual_scales[days],
        inverse_hessian=inverse_hessians[days],
    )


@kernel(static=2)
def _scan_days(
    loss: Loss, sizes: tuple[int, ...], theta: Array, windows: _DailyWindows, restarts: Restarts
) -> ChainPath:
    """Apply `_daily_step` to each window in a compiled loop, and return all coefficients."""

    def step(theta: Array, day: tuple[_DailyWindows, Restarts]) -> tuple[Array, ChainPath]:
        result = _daily_step(loss, sizes, theta, *day)
        return jnp.asarray(result.theta), result

    _, path = jax.lax.scan(step, theta, (windows, restarts))
    return path


def _daily_step(
    loss: Loss, sizes: tuple[int, ...], theta: Array, window: _DailyWindows, restart: Restarts
) -> ChainPath:
    """Take one BFGS step with a backtracking line search, and then apply any pull.

    The search direction is first limited by `_MAX_SQUARED_STEP_NORM`. The step is the longest of
    those tried that satisfies Armijo's condition. If none does, no step is taken. The excess loss
    is the mean loss after the step minus that of the window's optimum. The pull grows from 0 where
    it equals `restart.max_excess_loss` to 1 where it is twice that limit.
    """

    def mean_loss(theta: Array) -> Array:
        eta = [
            jnp.matmul(window.x[:, columns], theta[columns]) for columns in predictor_slices(sizes)
        ]
        return jnp.matmul(window.weights, loss.value(window.y, window.unit, *eta))

    value, gradient = jax.value_and_grad(mean_loss)(theta)
    direction = -window.inverse_hessian @ gradient
    squared_norm = -(gradient @ direction)
    direction /= jnp.maximum(squared_norm / _MAX_SQUARED_STEP_NORM, 1.0) ** 0.5
    step_lengths = _LINE_SEARCH_FACTOR ** jnp.arange(_LINE_SEARCH_TRIALS, dtype=float)
    trials = theta + step_lengths[:, None] * direction  # (trials, columns)
    required_loss = value + _SUFFICIENT_DECREASE * step_lengths * (gradient @ direction)
    # The losses of the trial steps and of the window's optimum are computed together.
    losses = jax.vmap(mean_loss)(jnp.vstack([trials, restart.theta]))
    is_sufficient = losses[:-1] <= required_loss
    stepped = jnp.where(is_sufficient.any(), trials[is_sufficient.argmax()], theta)
    stepped_loss = jnp.where(is_sufficient.any(), losses[is_sufficient.argmax()], value)
    # A loss that has overflowed becomes the largest finite number.
    excess_loss = jnp.nan_to_num(stepped_loss - losses[-1], nan=jnp.finfo(float).max)
    limit = restart.max_excess_loss
    pull = jnp.where(limit < 0, 1.0, jnp.clip(excess_loss / limit - 1, 0, 1))
    return ChainPath((1 - pull) * stepped + pull * restart.theta, pull)
