"""Draws set against the training rows: objects for ArviZ, and the leave-one-out PIT."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import ConvergenceWarning, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.inference.bayesian.diagnostics import MAX_PARETO_K, pareto_smoothed_weights, to_arviz
from bayespp.methods.regression.additive import Additive
from bayespp.methods.regression.sampled import Sampled
from bayespp.runtime import map_with_progress
from bayespp.table.columns import numbers

if TYPE_CHECKING:
    from xarray import DataTree

_MOST_CELLS = 25_000_000  # rows × draws in one group; a larger table gets every n-th draw
_LEAST_DRAWS = 10  # of each chain
_CELLS_AT_ONCE = 2**20

Groups = dict[str, dict[str, np.ndarray]]


class Trial(NamedTuple):
    """Each draw's distribution for each row, in the response column's own units."""

    model: Additive
    sampled: Sampled
    table: pd.DataFrame

    @property
    def observed(self) -> np.ndarray:
        return numbers(self.table, self.model.response_column)

    def affordable(self) -> "Trial":
        chains, draws = self.sampled.size
        step = math.ceil(chains * draws * len(self.table) / _MOST_CELLS)
        return self._replace(sampled=self.sampled.every(max(min(step, draws // _LEAST_DRAWS), 1)))

    def _by_row(
        self, compute: Callable[[Distribution, np.ndarray], np.ndarray], label: str
    ) -> np.ndarray:
        """`compute` gets some rows' distributions, of shape (rows, draws), and their positions."""
        predictors = self.sampled.predictors(self.table)
        count = math.ceil(math.prod(self.sampled.size) * len(self.table) / _CELLS_AT_ONCE)

        def on(rows: np.ndarray) -> np.ndarray:
            each = ParametricDistribution(self.sampled.family, predictors.take(rows).values())
            return compute(self.model._in_own_units(each), rows)

        pieces = np.array_split(np.arange(len(self.table)), min(count, len(self.table)))
        return np.concatenate(map_with_progress(on, pieces, label))

    def _for_arviz(self, by_row: np.ndarray) -> dict[str, np.ndarray]:
        return {self.model.response_column: by_row.T.reshape(*self.sampled.size, len(by_row))}

    def _log_likelihood(self) -> Callable[[Distribution, np.ndarray], np.ndarray]:
        y = self.observed[:, None]
        weights = self.model._weights(self.table)
        counts = np.ones_like(y) if weights is None else weights[:, None]
        return lambda each, rows: counts[rows] * each.log_density(y[rows])

    def log_likelihood(self) -> dict[str, np.ndarray]:
        return self._for_arviz(self._by_row(self._log_likelihood(), "Scoring the draws"))

    def simulated(self) -> dict[str, np.ndarray]:
        def draw(each: Distribution, rows: np.ndarray) -> np.ndarray:
            rng = np.random.default_rng([self.model.seed, rows[0]])
            return each.quantile(rng.uniform(1e-12, 1, (len(rows), math.prod(self.sampled.size))))

        return self._for_arviz(self._by_row(draw, "Simulating"))

    def loo_pit(self, seed: int) -> np.ndarray:
        y = self.observed[:, None]
        shares = np.random.default_rng(seed).random(y.shape)
        log_likelihood = self._log_likelihood()

        def compute(each: Distribution, rows: np.ndarray) -> np.ndarray:
            weights, pareto_k = pareto_smoothed_weights(
                np.minimum(-log_likelihood(each, rows), 1e100)
            )
            pit = each.cdf(y[rows]) - shares[rows] * each.mass(y[rows])
            return np.column_stack([(weights * pit).sum(axis=1), pareto_k])

        pit, pareto_k = self._by_row(compute, "Leaving rows out").T
        warn(
            "the LOO-PIT is rough, because the row sways the posterior (Pareto k above "
            f"{MAX_PARETO_K}). Raise `draws`, or cross-validate with `compare`.",
            ConvergenceWarning,
            rows=int((np.isfinite(pareto_k) & (pareto_k > MAX_PARETO_K)).sum()),
        )
        return np.clip(pit, 0, 1)


def posterior_of(
    model: Additive,
    sampled: Sampled,
    statistics: Mapping[str, np.ndarray],
    table: pd.DataFrame | None,
) -> "DataTree":
    groups: Groups = {"posterior": sampled.variables(), "sample_stats": dict(statistics)}
    if table is not None:
        trial = Trial(model, sampled, table).affordable()
        groups["log_likelihood"] = trial.log_likelihood()
        groups["posterior_predictive"] = trial.simulated()
        groups["observed_data"] = {model.response_column: trial.observed}
    return _arviz(model, sampled, groups)


def prior_of(model: Additive, sampled: Sampled, table: pd.DataFrame) -> "DataTree":
    trial = Trial(model, sampled, table).affordable()
    groups = {
        "prior": sampled.variables(),
        "prior_predictive": trial.simulated(),
        "observed_data": {model.response_column: trial.observed},
    }
    return _arviz(model, sampled, groups)


def _arviz(model: Additive, sampled: Sampled, groups: Groups) -> "DataTree":
    coordinates = {}
    dimensions = {_node_name(model.response_column): ["row"]}
    for name, (axis, labels) in sampled.axes().items():
        coordinates[_node_name(axis)] = list(labels)
        dimensions[_node_name(name)] = [_node_name(axis)]
    renamed = {
        group: {_node_name(name): values for name, values in variables.items()}
        for group, variables in groups.items()
        if variables
    }
    return to_arviz(renamed, coordinates, dimensions)


def _node_name(name: str) -> str:
    return name.replace("/", "÷")  # a slash separates the nodes of a DataTree
