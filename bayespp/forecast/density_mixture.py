"""The mixture, over posterior draws, of distributions that may be known only by their densities.

A `Distribution` holds the distribution of an observed variable Y for each row, where a row is one
forecast. Its methods take values x or probabilities p of shape (rows, points), or (1, points) for
all rows alike, and return the shape (rows, points). Here each row has one *component* for each
draw. `tabulate` sums or integrates a density to give a *table*, which holds the values of the
cumulative distribution function (CDF) at many points. Quantiles and scores are computed from that
table.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespp.forecast.distribution import KNOT_LEVELS, Distribution
from bayespp.forecast.tabulated import (
    ResponseSummary,
    RowDensities,
    RowFunction,
    TabulatedDistribution,
    tabulate,
    tabulate_quickly,
)

_POINTS_PER_CALL = 64  # This limits the size of arrays of shape (rows, points, draws).
_COMPONENTS_PER_TABLE = 3200  # At most about this many components are tabulated at a time.


class MixtureComponents(ABC):
    """The distribution of each row under each draw.

    The methods take x of shape (rows, points) or (rows, points, draws), and return the latter
    shape.

    Attributes:
        is_discrete: whether Y takes only integer values.
        summary: the mean, the standard deviation and the most frequent values of the training
            observations. `tabulate` starts from them when it searches for the bulk of a
            distribution and for point masses.
    """

    is_discrete: bool
    summary: ResponseSummary

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of rows."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> "MixtureComponents":
        """Return the components of the rows at the given integer positions."""

    @abstractmethod
    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """Return the log density, or log P(Y = x) for an integer or a point mass."""

    @abstractmethod
    def cdfs(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x). This is called only if `DensityMixture.has_exact_cdf` is set."""

    @abstractmethod
    def means(self) -> np.ndarray | None:
        """Return the means, of shape (rows, draws), or None if there is no formula for them."""

    @abstractmethod
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the supports, each of shape (rows, draws)."""

    @abstractmethod
    def locations_and_scales(self) -> np.ndarray | None:
        """Return the location and scale parameters, as (rows, draws, 2), or None if undefined."""

    def tabulate_each(self, has_exact_cdf: bool) -> TabulatedDistribution:
        """Tabulate each component by itself.

        The result has rows × draws distributions, and the draws of one row are consecutive. If
        `has_exact_cdf` is set, `cdfs` is used where integrating the density fails.
        """
        lower, upper = self.bounds()

        def by_component(function: RowFunction) -> RowFunction:
            return lambda x: function(x.reshape(*lower.shape, -1).mT).mT.reshape(x.shape)

        ends = lower.reshape(-1, 1), upper.reshape(-1, 1)
        log_density = by_component(self.log_densities)
        densities = RowDensities(log_density, *ends, self.is_discrete, self.summary)
        return tabulate(densities, by_component(self.cdfs) if has_exact_cdf else None)


@dataclass(frozen=True)
class DensityMixture(Distribution):
    """A mixture with one component for each draw.

    Attributes:
        components: the components.
        has_exact_cdf: whether the components' CDFs are known. If so, they give the mixture's CDF
            and quantiles. Samples and the continuous ranked probability score always come from the
            table, which is much faster.
        overall_bounds: the smallest interval that contains the supports of all rows.
        weights: the weights of the components, of shape (rows, draws), or None for equal weights.
    """

    components: MixtureComponents
    has_exact_cdf: bool
    overall_bounds: tuple[float, float] = (-np.inf, np.inf)
    weights: np.ndarray | None = None

    chunk_rows = 32  # Few rows are evaluated at a time, because each of them has many components.

    def __len__(self) -> int:
        return len(self.components)

    def take(self, rows: np.ndarray) -> "DensityMixture":
        """Return the distributions of the rows at the given integer positions."""
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, components=self.components.take(rows), weights=weights)

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds of Y in all rows."""
        return self.overall_bounds

    @property
    def is_integer(self) -> bool:
        """Whether Y takes only integer values."""
        return self.components.is_discrete

    def location_and_scale(self) -> np.ndarray:
        """Return the means of the location and of the scale over the draws, as (rows, 2)."""
        values = self.components.locations_and_scales()
        return super().location_and_scale() if values is None else self._average(values.mT)

    def _average(self, values: np.ndarray) -> np.ndarray:
        """Average values of shape (rows, points, draws) over the draws."""
        if self.weights is None:
            return values.mean(axis=-1)
        return np.vecdot(values, self.weights[:, None])

    def _split_points(self, x: np.ndarray) -> list[np.ndarray]:
        """Broadcast x to all rows, and return blocks of at most `_POINTS_PER_CALL` points."""
        x = np.broadcast_to(x, (len(self), x.shape[1]))
        return np.split(x, range(_POINTS_PER_CALL, x.shape[1], _POINTS_PER_CALL), axis=1)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the logarithm of the components' mean density, or log P(Y = x) at a point mass."""
        results = []
        for block in self._split_points(x):
            values = self.components.log_densities(block)
            largest = np.nan_to_num(values.max(axis=-1), posinf=0, neginf=0)
            with np.errstate(divide="ignore", over="ignore"):
                results.append(np.log(self._average(np.exp(values - largest[..., None]))) + largest)
        return np.hstack(results)

    def _exact_cdf(self, x: np.ndarray) -> np.ndarray:
        """Return the average of the components' CDFs."""
        return np.hstack(
            [self._average(self.components.cdfs(block)) for block in self._split_points(x)]
        )

    @cached_property
    def _densities(self) -> RowDensities:
        """The mixture, in the form that `tabulate` takes."""
        components = self.components
        lower, upper = components.bounds()
        ends = lower.min(axis=1, keepdims=True), upper.max(axis=1, keepdims=True)
        return RowDensities(self.log_density, *ends, components.is_discrete, components.summary)

    @cached_property
    def _table(self) -> TabulatedDistribution:
        """The mixture's CDF at many points.

        If the components lie much further apart than they are wide, the mixture's density has many
        narrow peaks, and its numerical integral is not 1. For such a row, each component is
        tabulated by itself, and the weighted average of their CDFs is used.
        """
        # `tabulate_quickly` also reports for each row whether the total probability is close to 1.
        table, integrates_to_one = tabulate_quickly(self._densities)
        failed = np.flatnonzero(~integrates_to_one)
        if not len(failed):
            return table
        shape = self.components.bounds()[0].shape
        weights = np.full(shape, 1 / shape[1]) if self.weights is None else self.weights
        rows_per_call = max(_COMPONENTS_PER_TABLE // shape[1], 1)
        for rows in np.split(failed, range(rows_per_call, len(failed), rows_per_call)):
            component_tables = self.components.take(rows).tabulate_each(self.has_exact_cdf)
            for index, row in enumerate(rows):
                components = component_tables.take(index * shape[1] + np.arange(shape[1]))
                table = table.with_rows(np.array([row]), components.mix_rows(weights[row]))
        return table

    @cached_property
    def _point_masses(self) -> tuple[np.ndarray, np.ndarray]:
        """The values at which a continuous Y may have a point mass, and their probabilities.

        Both have the shape (rows, candidates). The candidates are 0, the ends of the support and
        the most frequent training observations. The probability is 0 if there is no point mass.
        """
        return self._densities.point_masses()

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        return self._exact_cdf(x) if self.has_exact_cdf else self._table.cdf(x)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x)."""
        if self.is_integer:
            return np.exp(self.log_density(x))
        points, masses = self._point_masses
        return ((x[..., None] == points[:, None]) * masses[:, None]).sum(axis=-1)

    def knots(self) -> np.ndarray:
        """Return points that cover each row's distribution, and between which its CDF is smooth."""
        if self.is_integer:
            return self._table.points  # These are the values of Y at which the CDF is tabulated.
        # `KNOT_LEVELS` are fixed probabilities that reach far into both tails.
        quantiles = self._table.quantile(KNOT_LEVELS)
        points, masses = self._point_masses
        return np.hstack([quantiles, np.where(masses > 0, points, quantiles[:, :1])])

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the smallest x for which P(Y ≤ x) is at least p."""
        return super().quantile(p) if self.has_exact_cdf else self.draw(p)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Convert uniform random numbers to samples."""
        return self._table.quantile(uniform)

    def weighted_crps(self, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Compute the continuous ranked probability score, integrated from `lower` to `upper`."""
        return self._table.weighted_crps(y, lower, upper)

    def mean(self) -> np.ndarray:
        """Average the components' means if there is a formula for them, or else use the table."""
        means = self.components.means()
        return self._table.mean() if means is None else self._average(means[:, None])

    def cdf_matches_density(self) -> bool:
        """Return whether the mean of the components' CDFs matches the table, even in the tails."""
        table = replace(self, has_exact_cdf=True)._table
        x = table.quantile(np.linspace(0.01, 0.99, 14)[None])
        width = x[:, -1:] - x[:, :1]
        x = np.hstack([x, x[:, :1] - 100 * width, x[:, -1:] + 100 * width])
        # The tolerance is twice the error that `tabulate_quickly` allows in the total probability.
        return bool((np.abs(self._exact_cdf(x) - table.cdf(x)) < 2e-3).all())
