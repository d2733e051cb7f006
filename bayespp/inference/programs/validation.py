"""Run a user's NumPyro function on data, to find mistakes that raise no error in JAX.

The function belongs to the model `Program`. It reads columns of a *table* (a data frame), and the
linear predictors of the location and the log scale from a regression formula. The array `eta`, of
shape (2, rows), holds those two. The function returns a location and a log scale, or a distribution
of the response y. A *site* is one of its named parameters, and a *row site* is a
`numpyro.deterministic` quantity that has a value for each row. `function.traits` describes its
sites and its return value. The function receives its inputs in an argument that messages call `x`.
`x.training` holds the columns of the training table, `x.levels` gives the number of categories of
each text column, and `x.walk` samples a random walk over time.

`UserFunction.replay_on_table` runs it on a whole table and `run_on_row` on a single row, both with
given values of the sites. `summarize` reduces a result to the location and the log scale, or to the
log density of y. `@numpyro_kernel(static=1)` applies `jax.jit` with the first argument static, and
converts the results to NumPy. `pad` extends an array with copies of its first row.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from numpyro import handlers
from numpyro.distributions import Distribution, constraints
from numpyro.infer import init_to_median, init_to_sample

from bayespp.compiled import AnyArray, pad, padded_length, random_keys
from bayespp.errors import DataError, SpecError, format_count
from bayespp.inference.bayesian.numpyro_kernel import numpyro_kernel
from bayespp.inference.programs import response
from bayespp.inference.programs.effects import IndependentLevels, RandomWalk, unwrap_batch
from bayespp.inference.programs.user_function import (
    NamedArrays,
    RowValues,
    TraceSite,
    UserFunction,
    is_latent,
    summarize,
)

_TRIAL_DRAWS = 32  # The function is tried with this many values of its parameters.
_CHECKED_DRAWS = 6  # This many of the trial draws are tested for dependence between rows.
_INDEX_CHECK_CHUNK_ROWS = 1024  # A fixed number of rows per call avoids compiling again.


class TrainingRows(NamedTuple):
    """The training rows, as the function receives them.

    Attributes:
        columns: the columns that the function reads, and for each of its random effects and random
            walks the index of the element that applies to each row. Each has the shape (rows,).
        eta: the formula's location and log scale, of shape (2, rows).
        y: the response, of shape (rows,).
    """

    columns: Mapping[str, np.ndarray]
    eta: np.ndarray
    y: np.ndarray

    def take(self, rows: np.ndarray) -> "TrainingRows":
        """Return the rows at the given positions."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return TrainingRows(columns, self.eta[:, rows], self.y[rows])

    def padded(self, function: UserFunction) -> "TrainingRows":
        """Append copies of the first row, so that tables of similar length share compiled code.

        Nothing is appended if the function's priors depend on the rows or on their number.
        """
        if function.traits.priors_use_rows:
            return self
        return self.take(pad(np.arange(len(self.y)), padded_length(len(self.y))))


def trial_draws(function: UserFunction, rows: TrainingRows) -> dict[str, np.ndarray]:
    """Return values of the latent sites at which to try the function, each of shape (draws, ...).

    The first draw holds the result of `_prior_centre` for each site. The others are random draws
    from the priors.
    """
    keys = random_keys(np.random.default_rng(0), _TRIAL_DRAWS)
    return _draw_sites(function, rows.padded(function), keys)


def _prior_centre(site: TraceSite) -> Array | None:
    """Return the location of an unbounded prior, or else an estimate of its median.

    The median is estimated from random draws. That would not do for a slope with a prior around 0,
    because its small error, multiplied by a column of large numbers, could overflow an exponential
    function. A multivariate prior that is constrained or has no location gives one random draw, and
    a site that is not latent gives None.
    """
    if not is_latent(site):
        return None
    prior = site["fn"]
    shape = prior.shape(site["kwargs"]["sample_shape"])
    if isinstance(prior, RandomWalk):
        return jnp.zeros(shape)
    # `IndependentLevels` is the prior of a random effect, and `element` is the prior of its value
    # for one category, such as a station.
    # `unwrap_batch` undoes `expand`, `to_event` and `mask`.
    base = unwrap_batch(prior.element if isinstance(prior, IndependentLevels) else prior)
    if base.support in (constraints.real, constraints.real_vector) and hasattr(base, "loc"):
        return jnp.broadcast_to(jnp.asarray(base.loc, float), shape)
    # The elementwise median of, say, correlation matrices need not be a correlation matrix.
    return init_to_median(site) if base.event_dim == 0 else init_to_sample(site)


@numpyro_kernel(static=1)
def _draw_sites(function: UserFunction, rows: TrainingRows, keys: Array) -> NamedArrays:
    """Compute `trial_draws`, with one draw for each random key."""

    def draw(key: Array, strategy: object) -> NamedArrays:
        with handlers.substitute(substitute_fn=strategy), handlers.seed(rng_seed=key):
            trace = function.run_on_table(rows.columns, rows.eta).trace
        return {name: trace[name]["value"] for name in function.traits.latent_sites}

    random = jax.vmap(lambda key: draw(key, init_to_sample))(keys)
    centre = draw(keys[0], _prior_centre)
    return {name: jnp.asarray(values).at[0].set(centre[name]) for name, values in random.items()}


class _Comparison(NamedTuple):
    """The function's results for one draw of its sites. The last axis of each array is the row.

    Attributes:
        summary: the result of `summarize` when each row is evaluated by itself.
        agrees: whether that equals the result for the whole table.
        row_sites_agree: the same for each row site.
        bounds: the two ends of the response's support, which are infinite if the function returns a
            location and a log scale.
    """

    summary: np.ndarray
    agrees: np.ndarray
    row_sites_agree: dict[str, np.ndarray]
    bounds: np.ndarray


@numpyro_kernel(static=1)
def _compare(function: UserFunction, sites: NamedArrays, rows: TrainingRows) -> _Comparison:
    """Evaluate the function on the whole table and on each row by itself."""
    row_axes = dict(function.traits.row_sites)

    def evaluate_row(row: RowValues, y: Array) -> tuple[Array, NamedArrays, Array]:
        result, trace = function.run_on_row(sites, row)
        values = {name: jnp.take(trace[name]["value"], 0, axis) for name, axis in row_axes.items()}
        ends = response.bounds(result) if isinstance(result, Distribution) else (-np.inf, np.inf)
        return summarize(result, y[None])[:, 0], values, jnp.hstack(ends)

    def agree(first: AnyArray, second: Array) -> Array:
        is_close = jnp.isclose(first, second, rtol=1e-7, atol=1e-7, equal_nan=True)
        return is_close.reshape(-1, len(rows.y)).all(axis=0)

    inputs = function.training_rows(sites, rows.columns, rows.eta)
    summary, values, bounds = jax.vmap(evaluate_row, out_axes=-1)(inputs, jnp.asarray(rows.y))
    result, trace = function.replay_on_table(sites, rows.columns, rows.eta)
    row_sites_agree = {
        name: agree(values[name], jnp.moveaxis(trace[name]["value"], axis, -1))
        for name, axis in row_axes.items()
    }
    agrees = agree(summary, summarize(result, jnp.asarray(rows.y)))
    return _Comparison(summary, agrees, row_sites_agree, bounds)  # type: ignore[arg-type]


def check_row_independence(
    function: UserFunction, sites: NamedArrays, rows: TrainingRows
) -> list[str]:
    """Raise a `SpecError` if the result for a row depends on other rows, for one draw of the sites.

    Returns:
        The names of the row sites that do not depend on other rows either.
    """
    comparison = _compare(function, sites, rows.padded(function))
    if not comparison.agrees.all():
        raise _row_dependence_error()
    return [name for name, agrees in comparison.row_sites_agree.items() if agrees.all()]


def _row_dependence_error() -> SpecError:
    """Return the error for a function whose result for one row depends on other rows."""
    return SpecError(
        "The result of the Program's function for one row depends on the other rows, as it does "
        "with `.mean()`, `.min()` or `cumsum`, so new rows would be forecast wrongly. Take such "
        'statistics from the training table, as in `x.training["name"].mean()`, or compute them '
        "beforehand and pass them in a column. For a random walk over time, use `x.walk`."
    )


def check_before_sampling(
    function: UserFunction, draws: NamedArrays, rows: TrainingRows, response_name: str
) -> dict[str, np.ndarray]:
    """Try the function at the result of `trial_draws`, and return a draw to start sampling from.

    Raises:
        DataError: an index is out of bounds, an observation is outside the support of the returned
            distribution, or no draw gives finite results.
        SpecError: the result for a row depends on other rows.
    """
    candidates = [
        {name: np.asarray(values[index]) for name, values in draws.items()}
        for index in range(_TRIAL_DRAWS)
    ]
    first = candidates[0]
    check_indices(function, first, function.training_rows(first, rows.columns, rows.eta))
    padded = rows.padded(function)
    comparisons = [_compare(function, sites, padded) for sites in candidates[:_CHECKED_DRAWS]]
    # A random draw from a vague prior can be so extreme that rounding errors dominate the result.
    if any((~trial.agrees & _is_moderate(trial.summary)).any() for trial in comparisons):
        raise _row_dependence_error()
    if not comparisons[0].agrees.all():
        raise _row_dependence_error()
    for sites in candidates:
        if np.isfinite(_compare(function, sites, padded).summary).all():
            return sites

    row_count = len(rows.y)
    fails = ~np.isfinite(comparisons[0].summary[:, :row_count]).all(axis=0)
    lower, upper = comparisons[0].bounds[:, :row_count]
    y = rows.y
    # A density can be zero or infinite on a bound, but a count on a bound is possible.
    if function.traits.is_discrete:
        is_outside = fails & ((y < lower) | (y > upper) | (y != np.floor(y)))
    else:
        is_outside = fails & ((y <= lower) | (y >= upper))
    if is_outside.any():
        row = np.flatnonzero(is_outside)[0]
        kind = "whole numbers from" if function.traits.is_discrete else "values strictly between"
        conjunction = "to" if function.traits.is_discrete else "and"
        raise DataError(
            f"The response `{response_name}` is outside the support of the distribution that the "
            f"Program's function returns in {format_count(int(is_outside.sum()), 'row')}. One "
            f"value is {y[row]:g}, where the distribution allows {kind} {lower[row]:g} "
            f"{conjunction} {upper[row]:g}. Correct those values, set them to missing, or return "
            "another distribution."
        )
    raise DataError(
        f"The Program's function gives no finite value for {format_count(int(fails.sum()), 'row')} "
        "when its parameters are at the medians of their priors. Look for the logarithm of a "
        "negative number, a division by zero, or a parameter outside its valid range."
    )


def _is_moderate(summary: np.ndarray) -> np.ndarray:
    """Return whether each row's results are finite and below a million in absolute value."""
    return (np.abs(summary) < 1e6).all(axis=0)


def check_indices(function: UserFunction, sites: NamedArrays, rows: RowValues) -> None:
    """Raise a `DataError` if the function indexes an array out of bounds for any row.

    Without this check, JAX would silently use the last element of the array. `sites` holds one draw
    of the latent sites, and the first axis of each array in `rows` is the row.
    """
    row_count = len(rows.eta)
    for start in range(0, row_count, _INDEX_CHECK_CHUNK_ROWS):
        stop = min(start + _INDEX_CHECK_CHUNK_ROWS, row_count)
        chunk = pad(np.arange(start, stop), _INDEX_CHECK_CHUNK_ROWS)
        inputs = jax.tree.map(lambda values, chunk=chunk: values[chunk], rows)
        if _find_index_error(function, sites, inputs).get():
            raise DataError(
                "The Program's function indexes past the end of an array for some rows. "
                "Correct the index in those rows. Alternatively, store the index as a text "
                "column, and give the array the length `x.levels[name]`."
            )


@numpyro_kernel(static=1)
def _find_index_error(
    function: UserFunction, sites: NamedArrays, rows: RowValues
) -> checkify.Error:
    """Run the function with JAX's bounds checks, and return the record of any failure."""

    def run() -> None:
        with handlers.substitute(data=dict(sites)), handlers.seed(rng_seed=0):
            # The last argument supplies the rows' values of each random effect or random walk.
            function.call(rows.columns, rows.eta.T, lambda layout, _: rows.effects[layout.name])

    error, _ = checkify.checkify(run, checkify.index_checks)()
    return error
