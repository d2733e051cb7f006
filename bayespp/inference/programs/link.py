"""Find the scale on which a user's NumPyro function uses the location of a regression formula.

The user gives the function to `Program`, a Bayesian regression. The function receives the formula's
linear predictor `location`, and returns either a new location and log scale or a distribution of
the response y. It may use `location` in the units of y, or pass it through an inverse link function
such as `exp`. The default priors of the formula's coefficients must suit either case. As in
rstanarm, they are scaled by the mean and the standard deviation (sd) of y, and this module converts
those two to the scale of `location`.

Suppose that `location` is the constant m plus the formula's offsets. Let μ(m) be the average over
the rows of the returned location, or of the returned distribution's mean (its `loc` if it has one
and is unbounded). For each of several draws from the function's priors, the equation μ(m) = mean(y)
is solved for m. By the delta method, one sd of y then corresponds to sd(y) / |μ′(m)|. That is
capped at |μ′(m) / μ″(m)|, the distance over which the link is roughly linear, which is 1 for `exp`.

A *site* is a named parameter of the function, and `function.traits` describes what the function
uses and returns. `TrainingRows` holds the columns that it reads, y, and the formula's location and
log scale as `eta`. `RowValues` holds the function's inputs for one row.
`@numpyro_kernel(static=1)` applies `jax.jit` with the first argument static, and converts the
results to NumPy.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from bayespp.inference.bayesian.numpyro_kernel import numpyro_kernel
from bayespp.inference.programs import response
from bayespp.inference.programs.user_function import (
    NamedArrays,
    RowValues,
    UserFunction,
    summarize,
)
from bayespp.inference.programs.validation import TrainingRows

_SAMPLED_ROWS = 128  # μ is averaged over this many evenly spaced rows.
_GRID_POINTS = 32
_GRID_PASSES = 5  # Each pass narrows the interval around the solution by a factor of 31.
_LARGEST_ASINH = 25.0  # The search covers |m| up to sinh(25), or 3.6e10.


class LocationScale(NamedTuple):
    """The mean and the sd of the response, converted to the scale of the formula's location.

    Attributes:
        centre: the constant location at which the function reproduces the mean of y.
        centre_sd: the sd of that constant under the priors of the function's parameters.
        unit: the change in the location that corresponds to one sd of y.
        slope: the derivative μ′ at the centre, or a rough substitute if m could not be solved for.
        is_linear: whether μ is roughly linear over a distance of more than 100 times `unit`.
    """

    centre: float
    centre_sd: float
    unit: float
    slope: float
    is_linear: bool


def find_location_scale(
    function: UserFunction, draws: NamedArrays, rows: TrainingRows, mean: float, sd: float
) -> LocationScale:
    """Convert the mean and the sd of the response to the scale of the formula's location.

    Args:
        function: the user's function.
        draws: values of its sites from their priors, each of shape (draws, ...).
        rows: the training rows, whose location holds only the formula's offsets.
        mean: the mean of the response.
        sd: its sd, which must be positive.
    """
    if not function.traits.used_predictors[0]:  # The function ignores `location`.
        return LocationScale(mean, 0.0, sd, 1.0, is_linear=True)
    rows = rows.take(np.linspace(0, len(rows.y) - 1, _SAMPLED_ROWS).astype(int))
    draw_count = len(next(iter(draws.values()), [0]))
    evaluate = partial(_evaluate_at_locations, function, draws, rows)
    with np.errstate(all="ignore"):  # Far from the solution, the function may overflow.
        roots = _solve(lambda locations: evaluate(locations)[0] - mean, draw_count)
        # The finite differences need only three points, but `_GRID_POINTS` are evaluated so that
        # JAX can reuse the code that it compiled for `_solve`.
        step = 0.01 * np.maximum(1, 1e-3 * np.abs(roots))
        around = roots[:, None] + step[:, None] * (np.arange(_GRID_POINTS) - 1)
        below, at, above = evaluate(around)[0].T[:3]
        slopes = (above - below) / (2 * step)
        curvatures = np.abs(above - 2 * at + below) / step**2
        curvatures[curvatures * step**2 < 1e-12 * (abs(mean) + sd)] = 0  # This is rounding error.
        is_solved = np.isfinite(slopes) & (slopes != 0)
        if is_solved.mean() >= 0.5:
            slope = float(np.quantile(slopes[is_solved], 0.5, method="lower"))
            linear_range = float(np.median(np.abs(slopes / curvatures)[is_solved]))
            low, centre, high = np.quantile(roots[is_solved], [0.16, 0.5, 0.84])
            unit = sd / abs(slope)
            is_linear = linear_range > 100 * unit
            return LocationScale(
                centre, (high - low) / 2, min(unit, linear_range), slope, is_linear
            )

    # Most draws gave no solution, so the distribution has no mean, or the location does not control
    # it. For categories and counts, the location is then very probably a logit or a logarithm.
    if function.traits.is_discrete:
        return LocationScale(0.0, 0.0, 1.0, sd, is_linear=False)
    # Otherwise the priors must be wide enough whether the location is on the scale of a link or in
    # the units of y. The centre is 0 or mean(y), whichever gives the higher likelihood.
    candidates = np.resize([0.0, mean], (draw_count, _GRID_POINTS))
    at_zero, at_mean = np.nan_to_num(evaluate(candidates)[1][0, :2], nan=-np.inf)
    if function.traits.returns_distribution and at_mean > at_zero:
        return LocationScale(mean, abs(mean), max(sd, 1.0), 1.0, is_linear=False)
    return LocationScale(0.0, abs(mean), max(sd, 1.0), sd, is_linear=False)


def _solve(error: Callable[[np.ndarray], np.ndarray], draw_count: int) -> np.ndarray:
    """Return for each draw the root of `error` that is nearest to 0, or NaN if none is found.

    `error` maps locations of shape (draws, `_GRID_POINTS`) to values of that shape. A grid is used
    because `error` need be neither monotonic nor defined everywhere.
    """
    draws = np.arange(draw_count)
    low, high = np.full(draw_count, -_LARGEST_ASINH), np.full(draw_count, _LARGEST_ASINH)
    is_found = np.ones(draw_count, dtype=bool)
    for _ in range(_GRID_PASSES):
        grid = np.linspace(low, high, _GRID_POINTS, axis=1)
        signs = np.sign(error(np.sinh(grid)))
        crosses = signs[:, :-1] * signs[:, 1:] <= 0
        interval = np.where(crosses, np.abs(grid[:, 1:]), np.inf).argmin(axis=1)
        is_found &= crosses.any(axis=1)
        low, high = grid[draws, interval], grid[draws, interval + 1]
    return np.where(is_found, np.sinh((low + high) / 2), np.nan)


@numpyro_kernel(static=1)
def _evaluate_at_locations(
    function: UserFunction, draws: NamedArrays, rows: TrainingRows, locations: Array
) -> Array:
    """Return μ and the mean log-likelihood at `locations`, with the shape (2, draws, points).

    The log-likelihood is NaN unless the function returns a distribution.
    """

    def evaluate_row(sites: NamedArrays, row: RowValues, y: Array) -> Array:
        result = function.run_on_row(sites, row).result
        if not isinstance(result, Distribution):
            return jnp.append(result[0], jnp.nan)
        # `uncensored` unwraps NumPyro's censored classes, and `summarize` gives the log density.
        forecast = response.uncensored(result)
        if forecast.support is constraints.real and hasattr(forecast, "loc"):
            mu = forecast.loc
        else:
            # `traits.methods` has "mean" only if the mean can be computed and matches `log_prob`.
            mu = forecast.mean if "mean" in function.traits.methods else jnp.nan
        return jnp.append(jnp.asarray(mu, float), summarize(result, y[None]))

    def evaluate(sites: NamedArrays, location: Array) -> Array:
        eta = jnp.asarray(rows.eta).at[0].add(location)
        inputs = function.training_rows(sites, rows.columns, eta)
        return jax.vmap(partial(evaluate_row, sites))(inputs, jnp.asarray(rows.y)).mean(axis=0)

    over_points = jax.vmap(evaluate, in_axes=(None, 0), out_axes=1)
    return jax.vmap(over_points, out_axes=1)(draws, locations)
