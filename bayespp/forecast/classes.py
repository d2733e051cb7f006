"""Forecasts of classes, which give each class a probability.

A `ResponseCoding` holds the labels of the classes. Its `values` are the numbers that stand for
them, which are the labels themselves if those are numbers, and otherwise the positions 0, 1, 2 and
so on. A `Distribution` holds one distribution of these values per row. Its methods take points x or
quantile levels p of the shape (rows, points) or (1, points), and return the shape (rows, points).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespp.families.integers import is_whole
from bayespp.forecast.distribution import Distribution, count_below, take_per_row
from bayespp.table.responses import ResponseCoding

_ROUNDING_MARGIN = 1e-12  # A cumulative probability this far below a level still reaches it.


@dataclass(frozen=True)
class ClassDistribution(Distribution):
    """A distribution over the classes of a binary, ordinal or categorical response.

    Attributes:
        response: the type of the response, and its classes.
        probabilities: the probability of each class, in the order of `response.classes`. The shape
            is (rows, classes), and each row sums to 1.
    """

    response: ResponseCoding
    probabilities: np.ndarray

    @property
    def coding(self) -> ResponseCoding:
        """The type of the response, and its classes."""
        return self.response

    def __len__(self) -> int:
        return len(self.probabilities)

    def take(self, rows: np.ndarray) -> "ClassDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return replace(self, probabilities=self.probabilities.take(rows, axis=0))

    @cached_property
    def _sorted_values(self) -> np.ndarray:
        """The values of the classes in increasing order."""
        return np.sort(self.response.values)

    @cached_property
    def _sorted_probabilities(self) -> np.ndarray:
        """The probabilities in the order of `_sorted_values`."""
        return self.probabilities[:, np.argsort(self.response.values)]

    @cached_property
    def _cumulative(self) -> np.ndarray:
        """The probability of the k lowest values, for k from 0 to the number of classes."""
        sums = np.pad(self._sorted_probabilities.cumsum(axis=1), ((0, 0), (1, 0)))
        return sums / sums[:, -1:]

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value."""
        return float(self._sorted_values[0]), float(self._sorted_values[-1])

    @property
    def is_integer(self) -> bool:
        """Whether the values of all classes are integers."""
        return bool(is_whole(self._sorted_values).all())

    def _count_up_to(self, x: np.ndarray) -> np.ndarray:
        """Return the number of classes whose value is at most x, in the shape (rows, points)."""
        counts = np.searchsorted(self._sorted_values, x, side="right")
        return np.broadcast_to(counts, (len(self), x.shape[1]))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        return take_per_row(self._cumulative, self._count_up_to(x))

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y > x), summed from the top so that a small probability stays accurate."""
        tails = self._sorted_probabilities[:, ::-1].cumsum(axis=1)[:, ::-1]
        tails = np.pad(tails / tails[:, :1], ((0, 0), (0, 1)))
        return take_per_row(tails, self._count_up_to(x))

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x)."""
        index = np.maximum(self._count_up_to(x) - 1, 0)
        return take_per_row(self._sorted_probabilities, index) * (self._sorted_values[index] == x)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return log P(Y = x)."""
        with np.errstate(divide="ignore"):
            return np.log(self.mass(x))

    def knots(self) -> np.ndarray:
        """Return the values of the classes, between which the CDF is constant."""
        return np.tile(self._sorted_values, (len(self), 1))

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the lowest value whose cumulative probability is at least p."""
        levels = p * (1 - _ROUNDING_MARGIN)
        return self._sorted_values[count_below(self._cumulative[:, 1:-1], levels)]

    def mean(self) -> np.ndarray:
        """Return the expected value."""
        return self.probabilities @ self.response.values[:, None]

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the ranked probability score, or for classes without an order the Brier score.

        The ranked probability score is Σₖ (P(Y ≤ k) − 1{y ≤ k})² over the classes k. The Brier
        score is ½ Σₖ (P(Y = k) − 1{y = k})². For two classes, both equal the usual Brier score.
        """
        if self.response.type == "categorical":
            errors = self.probabilities - (y == self.response.values)
            return np.square(errors).sum(axis=1, keepdims=True) / 2
        return self.weighted_crps(y, np.array(-np.inf), np.array(np.inf))

    def weighted_crps(self, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Compute the part of the ranked probability score for the values from `lower` to `upper`.

        The term of a class is spread evenly over the interval up to the next class's value, so the
        result is the threshold-weighted CRPS if the values are consecutive integers.
        """
        values = self._sorted_values
        overlap = np.minimum(values[1:], upper) - np.maximum(values[:-1], lower)
        weights = np.maximum(overlap, 0) / np.diff(values)
        errors = self._cumulative[:, 1:-1] - (y <= values[:-1])
        return (weights * np.square(errors)).sum(axis=1, keepdims=True)
