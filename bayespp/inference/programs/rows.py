"""Evaluate a user's NumPyro function for some rows of a table, under each of many posterior draws.

The function belongs to the model `Program`. It reads `columns` of the table and the location and
log scale that a regression formula gives, and returns either new values of those two or a NumPyro
distribution of the response. A *site* is one of its named parameters. An *effect* is a site that it
declares with `x.effect` or `x.walk`, and of which each row uses one element. Every row is evaluated
by itself, with `UserFunction.run_on_row`.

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
_DRAWS_PER_TABLE = 25  # Simulation without a method `sample` tabulates this many draws at a time.

# A *quantity* is computed from one run of the function on one row, and from a number y, which it
# receives with the shape (1,). It is an array whose first axis has the length 1.
_Quantity = Callable[[FunctionRun, Array], Array]


def _summary(run: FunctionRun, y: Array) -> Array:
    """Return the location and the log scale, or else the log-likelihood of y."""
    return summarize(run.result, y).T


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
    """The quantity that is the deterministic site `name`, whose row axis is at `axis`."""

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

    # A row's columns are the same for all draws, and so may its points be.
    draw_axes = 0, RowValues(None, 0, 0), 1 if points.ndim == 3 else None  # type: ignore[arg-type]
    return jax.vmap(partial(jax.vmap(for_draw, draw_axes, out_axes=1), sites))(rows, points)


class EffectDraws(NamedTuple):
    """The draws of each row's element of an effect, as weighted sums of stored draws.

    A time between two training times, for example, needs their two values and a random deviation.

    Attributes:
        stored: the stored draws, of shape (stored elements, draws, *the shape of an element).
        indices: the stored elements that each row uses, of shape (rows, terms).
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

    Nothing is computed until it is asked for, so all rows need not be in memory at once.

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
        """The inputs of the function. The axes start with the rows, and then any draws."""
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
            results.append(np.hstack(_evaluate.each(calls))[: len(self) - start, :count])
        return np.concatenate(results)

    def _evaluate_once(self, quantity: _Quantity) -> np.ndarray:
        """Compute a quantity that needs no point, with the shape (rows, draws, ...)."""
        return self._evaluate(quantity, np.zeros((len(self), 1)))[:, 0]

    def summarize(self, y: np.ndarray) -> np.ndarray:
        """Return the numbers on which the likelihood of y, of shape (rows,), depends.

        They are all linear predictors, of shape (predictors, rows, draws). If the function returns
        a distribution, they are the log-likelihood itself, of shape (1, rows, draws).
        """
        summary = np.moveaxis(self._evaluate(_summary, y[:, None])[:, 0], -1, 0)
        if self.function.traits.returns_distribution:
            return summary
        return np.concatenate([summary, self._formula_values[2:]])  # These are shape parameters.

    def values(self) -> np.ndarray:
        """Return the linear predictors, for a function that does not return a distribution."""
        return self.summarize(np.zeros(len(self))) if len(self) else self._formula_values

    def row_site(self, name: str) -> np.ndarray:
        """Return a deterministic site that has a row axis, with the shape (rows, draws, ...)."""
        return self._evaluate_once(_RowSite(name, dict(self.function.traits.row_sites)[name]))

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
        summary: facts about the training observations.
    """

    rows: FunctionRows
    summary: ResponseSummary

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        """Whether the distributions are of integers."""
        return self.rows.function.traits.is_discrete

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: np.ndarray) -> "ResponseComponents":
        """Return the components of the rows at the given integer positions."""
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
        """Return the means, of shape (rows, draws), or None if there is no formula for them."""
        if "mean" not in self.rows.function.traits.methods:
            return None
        means = self.rows._evaluate_once(_mean)
        # NumPyro gives NaN as the mean of a categorical distribution.
        return None if self.is_discrete and np.isnan(means).any() else means

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the supports, each of shape (rows, draws)."""
        bounds = self.rows._evaluate_once(_bounds)
        return bounds[..., 0], bounds[..., 1]

    def locations_and_scales(self) -> np.ndarray | None:
        """Return the attributes `loc` and `scale`, of shape (rows, draws, 2), if they exist."""
        has_both = {"loc", "scale"} <= self.rows.function.traits.methods
        return self.rows._evaluate_once(_location_and_scale) if has_both else None

    def are_defined(self) -> np.ndarray:
        """Return whether each row's distributions are valid, judging by two typical values."""
        lower, upper = self.bounds()
        lower, upper = lower.max(axis=1, keepdims=True), upper.min(axis=1, keepdims=True)
        margin = np.minimum(self.summary.spread, np.abs(upper - lower) / 4)
        x = np.clip(self.summary.centre + margin * [0, 1], lower + margin, upper - margin)
        values = self.rows._evaluate(_log_density, np.ceil(x) if self.is_discrete else x)
        return ~np.isnan(x).any(axis=1) & ~np.isnan(values).any(axis=(1, 2))

    def simulate(self, uniform: np.ndarray) -> np.ndarray:
        """Turn uniform random numbers of shape (rows, draws) into one value of each component."""
        if "sample" in self.rows.function.traits.methods:
            return self.rows._evaluate(_sample, np.floor(uniform * 2.0**53)[:, None])[:, 0]
        values = np.empty_like(uniform)
        for start in range(0, len(self), _ROWS_PER_CALL):
            rows = np.arange(start, min(start + _ROWS_PER_CALL, len(self)))
            chunk = self.rows.take(rows)
            for first in range(0, uniform.shape[1], _DRAWS_PER_TABLE):
                draws = slice(first, first + _DRAWS_PER_TABLE)
                block = replace(self, rows=chunk.take_draws(draws))
                levels = uniform[rows, draws]
                quantiles = block.tabulate_each(has_exact_cdf=False).quantile(levels.reshape(-1, 1))
                values[rows, draws] = quantiles.reshape(levels.shape)
        return values
