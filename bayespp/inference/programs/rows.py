"""Evaluate a user's NumPyro function for some rows of data, under each of many posterior draws.

The function belongs to the model `Program`. Its argument `x` holds columns of a data frame. It may
also receive the linear predictors of the location and the log scale from a regression *formula*,
such as `obs ~ ens_mean`. It returns either new values of those two or a NumPyro distribution of the
response. A *site* is one of its named parameters or deterministic values. An *effect* is a random
effect from `x.effect` or a random walk from `x.walk`. It is an array with one *element* per group
of rows and, for a walk, per time. Each row uses one element. Every row is evaluated by itself, with
`UserFunction.run_on_row`. The *points* are the values of the response at which its distribution is
evaluated.

`run_on_row` returns a `FunctionRun`, whose `result` is the function's return value and whose
`trace` is NumPyro's record of the sites. Its input for one row is a `RowValues`, which holds the
columns, the formula's two linear predictors (`eta`) and the elements of the effects. The function's
`traits` are facts that were found by tracing it, such as whether it returns a distribution.

`ParameterDraws` is the interface for draws of the linear predictors of some rows, and
`MixtureComponents` that for the distributions over which a forecast averages.
`@numpyro_kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the
results to NumPy. `pad` extends an array with copies of its first row.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import pad
from bayespp.forecast.density_mixture import MixtureComponents
from bayespp.forecast.parametric import ParameterDraws, StoredParameterDraws
from bayespp.forecast.tabulated import ResponseSummary
from bayespp.inference.bayesian.numpyro_kernel import numpyro_kernel
from bayespp.inference.programs import response
from bayespp.inference.programs.user_function import (
    FunctionRun,
    NamedArrays,
    RowValues,
    UserFunction,
    summarize,
)
from bayespp.inference.programs.validation import check_indices

# The compiled code takes this many rows, and either this many points or a single one.
_ROWS_PER_CALL = 32
_POINTS_PER_CALL = 16
# A distribution without a method `sample` is simulated by computing its CDF numerically and
# inverting it. This table of CDF values is computed for this many draws at a time.
_DRAWS_PER_TABLE = 25
# A mean is summed over at most this many integers, until only this probability is left out.
_MAX_SUMMED_VALUES = 2048
_NEGLIGIBLE_PROBABILITY = 1e-9

# A *quantity* is a function that computes something, such as the density or the mean, from one run
# of the user's function on one row. It also receives a point y of shape (1,), which it may ignore.
# It returns an array whose first axis has the length 1.
_Quantity = Callable[[FunctionRun, Array], Array]


def _predictors_or_log_likelihood(run: FunctionRun, y: Array) -> Array:
    """Return the location and the log scale or, for a distribution, the log-likelihood of y."""
    return summarize(run.result, y).T


# `response.uncensored` removes NumPyro's wrappers for censored observations, because a forecast
# describes the uncensored variable.
def _log_density(run: FunctionRun, y: Array) -> Array:
    return response.log_density(response.uncensored(run.result), y)


def _cdf(run: FunctionRun, y: Array) -> Array:
    return response.cdf(response.uncensored(run.result), y)


def _mean(run: FunctionRun, y: Array) -> Array:
    return jnp.broadcast_to(response.uncensored(run.result).mean, (1,))


def _bounds(run: FunctionRun, y: Array) -> Array:
    return jnp.hstack(response.bounds(response.uncensored(run.result)))[None]


def _location_and_scale(run: FunctionRun, y: Array) -> Array:
    distribution = response.uncensored(run.result)
    return jnp.hstack([distribution.loc, distribution.scale])[None]


def _sample(run: FunctionRun, seed: Array) -> Array:
    key = jax.random.PRNGKey(seed[0].astype(int))
    return jnp.reshape(response.sample(response.uncensored(run.result), key), 1)


@dataclass(frozen=True)
class _RowSite:
    """The quantity that reads the deterministic site `name`, whose `axis` runs over the rows."""

    name: str
    axis: int

    def __call__(self, run: FunctionRun, y: Array) -> Array:
        return jnp.moveaxis(run.trace[self.name]["value"], self.axis, 0)


@numpyro_kernel(static=2)
def _evaluate(
    function: UserFunction, quantity: _Quantity, sites: NamedArrays, rows: RowValues, points: Array
) -> Array:
    """Compute `FunctionRows._evaluate` for as many rows and points as one compiled call takes."""

    def for_draw(sites: NamedArrays, row: RowValues, points: Array) -> Array:
        run = function.run_on_row(sites, row)
        return jax.vmap(lambda y: quantity(run, y[None])[0])(points)

    # A row's columns are the same for all draws. So are its points, unless they have a draw axis.
    draw_axes = 0, RowValues(None, 0, 0), 1 if points.ndim == 3 else None  # type: ignore[arg-type]
    return jax.vmap(partial(jax.vmap(for_draw, draw_axes, out_axes=1), sites))(rows, points)


class EffectDraws(NamedTuple):
    """The draws of each row's element of an effect, as weighted sums of stored draws.

    For example, a random walk at a time between two training times is a weighted sum of its values
    at those times and of a random deviation.

    Attributes:
        stored: the draws of the fitted elements, followed by those drawn for groups or times that
            were not in training. The shape is (stored elements, draws, *the shape of an element).
        indices: the stored elements that each row uses, of shape (rows, terms of the sum).
        weights: their multipliers, of the same shape.
    """

    stored: np.ndarray
    indices: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "EffectDraws":
        """Return the draws for the rows at the given positions."""
        return self._replace(indices=self.indices[rows], weights=self.weights[rows])

    def values(self) -> np.ndarray:
        """Compute the draws, of shape (rows, draws, *the shape of an element)."""
        return np.einsum("rt,rt...->r...", self.weights, self.stored[self.indices])


@dataclass(frozen=True)
class FunctionRows(ParameterDraws):
    """Some rows, with all that is needed to run the function on them under each draw.

    Results are computed on demand, so those of all rows need not be in memory at once.

    Attributes:
        function: the user's function.
        sites: the draws of its latent sites other than effects, each of shape (draws, ...).
        columns: the columns that it receives, each of shape (rows,).
        formula_draws: the draws of the linear predictors that the formula gives.
        effects: the draws of the rows' elements of each effect.
    """

    function: UserFunction
    sites: Mapping[str, np.ndarray]
    columns: Mapping[str, np.ndarray]
    formula_draws: ParameterDraws
    effects: Mapping[str, EffectDraws]

    def __len__(self) -> int:
        return len(self.formula_draws)

    def take(self, rows: np.ndarray) -> "FunctionRows":
        """Return the rows at the given positions."""
        return replace(
            self,
            columns={name: values[rows] for name, values in self.columns.items()},
            formula_draws=self.formula_draws.take(rows),
            effects={name: draws.take(rows) for name, draws in self.effects.items()},
        )

    def take_draws(self, draws: slice) -> "FunctionRows":
        """Return the same rows under some of the draws."""
        return replace(
            self,
            sites={name: values[draws] for name, values in self.sites.items()},
            formula_draws=StoredParameterDraws(self._formula_values[..., draws]),
            effects={
                name: effect._replace(stored=effect.stored[:, draws])
                for name, effect in self.effects.items()
            },
        )

    @cached_property
    def _formula_values(self) -> np.ndarray:
        """The formula's linear predictors, of shape (predictors, rows, draws)."""
        return self.formula_draws.values()

    @cached_property
    def _inputs(self) -> RowValues:
        """The columns, of shape (rows,), and the predictors and effects, as (rows, draws, ...)."""
        effects = {name: draws.values() for name, draws in self.effects.items()}
        return RowValues(self.columns, np.moveaxis(self._formula_values[:2], 0, -1), effects)

    def _evaluate(self, quantity: _Quantity, points: np.ndarray) -> np.ndarray:
        """Compute a quantity at points of shape (rows, points) or (rows, points, draws).

        The result has the shape (rows, points, draws, ...). There must be at least one row.
        """
        count = points.shape[1]
        width = 1 if count == 1 else _POINTS_PER_CALL
        blocks = [
            pad(np.arange(start, min(start + width, count)), width)
            for start in range(0, count, width)
        ]
        results = []
        for start in range(0, len(self), _ROWS_PER_CALL):
            rows = pad(np.arange(start, min(start + _ROWS_PER_CALL, len(self))), _ROWS_PER_CALL)
            inputs = jax.tree.map(partial(np.take, indices=rows, axis=0), self._inputs)
            arguments = self.function, quantity, self.sites, inputs
            calls = ((*arguments, points[np.ix_(rows, block)]) for block in blocks)
            # `each` calls the compiled function once for each tuple of arguments.
            results.append(np.hstack(_evaluate.each(calls))[: len(self) - start, :count])
        return np.concatenate(results)

    def _evaluate_without_points(self, quantity: _Quantity) -> np.ndarray:
        """Compute a quantity that ignores y, with the shape (rows, draws, ...)."""
        return self._evaluate(quantity, np.zeros((len(self), 1)))[:, 0]

    def summarize(self, y: np.ndarray) -> np.ndarray:
        """Return the numbers on which the likelihood of y, of shape (rows,), depends.

        They are the location and the log scale that the function returns, followed by the formula's
        linear predictors of any shape parameters, as (predictors, rows, draws). If the function
        returns a distribution, they are the log-likelihood itself, of shape (1, rows, draws).
        """
        results = np.moveaxis(
            self._evaluate(_predictors_or_log_likelihood, y[:, None])[:, 0], -1, 0
        )
        if self.function.traits.returns_distribution:
            return results
        return np.concatenate([results, self._formula_values[2:]])

    def values(self) -> np.ndarray:
        """Return the linear predictors, for a function that does not return a distribution."""
        return self.summarize(np.zeros(len(self))) if len(self) else self._formula_values

    def row_site(self, name: str) -> np.ndarray:
        """Return a deterministic site that has a value for each row, as (rows, draws, ...)."""
        return self._evaluate_without_points(
            _RowSite(name, dict(self.function.traits.row_sites)[name])
        )

    def check_indices(self) -> None:
        """Raise a `DataError` if the function indexes past the end of an array for a row."""
        first = self.take_draws(slice(1))
        columns, eta, effects = first._inputs
        effects = {name: values[:, 0] for name, values in effects.items()}
        sites = {name: values[0] for name, values in first.sites.items()}
        check_indices(self.function, sites, RowValues(columns, eta[:, 0], effects))


@dataclass(frozen=True)
class ResponseComponents(MixtureComponents):
    """The distributions that the function returns for some rows, under each draw.

    Attributes:
        rows: the rows and the draws.
        summary: the mean (`centre`), the standard deviation (`spread`) and the most frequent values
            of the training observations.
    """

    rows: FunctionRows
    summary: ResponseSummary

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        """Whether the response takes only integer values."""
        return self.rows.function.traits.is_discrete

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: np.ndarray) -> "ResponseComponents":
        """Return the distributions of the rows at the given integer positions."""
        return replace(self, rows=self.rows.take(rows))

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """Return the log densities, of shape (rows, points, draws).

        NumPyro's formulas can give NaN for extreme x, at which the density is 0.
        """
        return np.fmax(self.rows._evaluate(_log_density, x), -np.inf)

    def cdfs(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x), of shape (rows, points, draws)."""
        return self.rows._evaluate(_cdf, x)

    def means(self) -> np.ndarray | None:
        """Return the means, of shape (rows, draws), or None if they have no closed form."""
        # `traits.methods` includes "mean" and "sample" only if the distribution implements them
        # consistently with its `log_prob`. It includes "loc" and "scale" if those attributes exist.
        if "mean" not in self.rows.function.traits.methods:
            return None
        means = self.rows._evaluate_without_points(_mean)
        # NumPyro gives NaN as the mean of a categorical distribution.
        return None if self.is_discrete and np.isnan(means).any() else means

    def summed_means(self) -> np.ndarray | None:
        """Return Σ k P(Y = k) over the integers k of the support, of shape (rows, draws).

        The result is None if the response is continuous, has no lower bound, or has too many
        probable values.
        """
        if not self.is_discrete:
            return None
        lowest = self.bounds()[0].min(axis=1, keepdims=True)
        if not np.isfinite(lowest).all():
            return None
        total = means = np.zeros(())
        for start in range(0, _MAX_SUMMED_VALUES, _POINTS_PER_CALL):
            values = lowest + start + np.arange(_POINTS_PER_CALL)
            probabilities = np.exp(self.log_densities(values))
            total = total + probabilities.sum(axis=1)
            means = means + np.einsum("rp,rpd->rd", values, probabilities)
            if (total > 1 - _NEGLIGIBLE_PROBABILITY).all():
                return means / total
        return None

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the supports, each of shape (rows, draws)."""
        bounds = self.rows._evaluate_without_points(_bounds)
        return bounds[..., 0], bounds[..., 1]

    def locations_and_scales(self) -> np.ndarray | None:
        """Return the attributes `loc` and `scale`, of shape (rows, draws, 2), if they exist."""
        has_both = {"loc", "scale"} <= self.rows.function.traits.methods
        return self.rows._evaluate_without_points(_location_and_scale) if has_both else None

    def are_defined(self) -> np.ndarray:
        """Return whether each row's log density is free of NaN under all draws.

        It is evaluated at two points, which are the mean training observation and a value up to one
        standard deviation above it. Both are moved inside the support if necessary.
        """
        lower, upper = self.bounds()
        lower, upper = lower.max(axis=1, keepdims=True), upper.min(axis=1, keepdims=True)
        margin = np.minimum(self.summary.spread, np.abs(upper - lower) / 4)
        x = np.clip(self.summary.centre + margin * [0, 1], lower + margin, upper - margin)
        values = self.rows._evaluate(_log_density, np.ceil(x) if self.is_discrete else x)
        return ~np.isnan(x).any(axis=1) & ~np.isnan(values).any(axis=(1, 2))

    def simulate(self, uniform: np.ndarray) -> np.ndarray:
        """Turn uniform random numbers of shape (rows, draws) into one sample per row and draw."""
        if "sample" in self.rows.function.traits.methods:
            # Each uniform number is converted to an integer seed, which takes the place of y.
            return self.rows._evaluate(_sample, np.floor(uniform * 2.0**53)[:, None])[:, 0]
        values = np.empty_like(uniform)
        for start in range(0, len(self), _ROWS_PER_CALL):
            rows = np.arange(start, min(start + _ROWS_PER_CALL, len(self)))
            chunk = self.rows.take(rows)
            for first in range(0, uniform.shape[1], _DRAWS_PER_TABLE):
                draws = slice(first, first + _DRAWS_PER_TABLE)
                subset = replace(self, rows=chunk.take_draws(draws))
                probabilities = uniform[rows, draws]
                # `tabulate_each` computes the CDF of each row and draw from its density.
                quantiles = subset.tabulate_each(has_exact_cdf=False).quantile(
                    probabilities.reshape(-1, 1)
                )
                values[rows, draws] = quantiles.reshape(probabilities.shape)
        return values
