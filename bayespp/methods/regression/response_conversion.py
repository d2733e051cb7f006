"""Convert classes and directions between the numbers in a table and those in a likelihood.

The *response* is the observed column that is forecast. A `ResponseCoding` gives its type and the
labels of any classes. In a table, a class is represented by its *value*, which is its label if all
labels are numbers, and a direction is in degrees from 0 to 360. A likelihood instead describes a
class by its *position* 0, 1, 2 and so on. The likelihoods of NumPyro, such as `VonMises`, describe
a direction in radians from −π to π. Other responses need no conversion.

A `Distribution` holds one distribution per row of a table. A *family* is a parametric distribution,
whose parameters are the linear predictors `eta`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayespp.families.base import Family
from bayespp.forecast.circular import CircularDistribution, SectorDistribution
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.stack import as_stack
from bayespp.forecast.typed import from_family_output
from bayespp.table.responses import CONTINUOUS, FULL_CIRCLE, ResponseCoding

_CHUNK_SIZE = 4096  # This many distributions of a direction are tabulated at a time.


@dataclass(frozen=True)
class ResponseConversion:
    """The relation between the response in a table and the variable that a likelihood describes.

    Attributes:
        coding: the type of the response, and its classes.
        in_radians: whether the response is a direction that the likelihood describes in radians.
    """

    coding: ResponseCoding = CONTINUOUS
    in_radians: bool = False

    @property
    def log_jacobian(self) -> float:
        """The constant that converts the likelihood's log density to that of the response."""
        return math.log(math.radians(1)) if self.in_radians else 0.0

    def to_likelihood(self, values: np.ndarray) -> np.ndarray:
        """Convert values of the response to those of the likelihood's variable."""
        if self.in_radians:
            return np.radians((values + FULL_CIRCLE / 2) % FULL_CIRCLE - FULL_CIRCLE / 2)
        return self.coding.positions(values)

    def from_likelihood(self, y: np.ndarray) -> np.ndarray:
        """Convert values of the likelihood's variable to those of the response."""
        if self.coding.has_classes:
            return self.coding.values[y.astype(int)]
        return np.degrees(y) % FULL_CIRCLE if self.in_radians else y

    def probabilities(self, distribution: Distribution) -> np.ndarray:
        """Return the probability of each class, or of each whole degree, as (rows, outcomes).

        `distribution` describes the likelihood's variable. The probabilities of a row sum to less
        than 1 if it allows values that the response cannot take.
        """
        outcomes = self.coding.values if self.coding.has_classes else np.arange(FULL_CIRCLE)
        # A `Stack` evaluates a few rows at a time, which limits the memory of a posterior mixture.
        log_densities = as_stack(distribution).log_density(self.to_likelihood(outcomes)[None])
        return np.exp(log_densities + self.log_jacobian)

    def forecast(self, distribution: Distribution) -> Distribution:
        """Convert a distribution of the likelihood's variable to one of the response."""
        if not self.in_radians:
            return from_family_output(distribution, self.coding)
        sectors = self.probabilities(distribution)
        return CircularDistribution(SectorDistribution(sectors / sectors.sum(1, keepdims=True)))


def tabulate_directions(family: Family, eta: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the distributions of a direction in chunks, given their parameters `eta`.

    `eta` has the shape (linear predictors, distributions). Each chunk is a pair of a slice, which
    selects some distributions, and their probabilities of the 360 whole degrees.
    """
    for start in range(0, eta.shape[1], _CHUNK_SIZE):
        chunk = slice(start, start + _CHUNK_SIZE)
        yield chunk, np.asarray(family.degree_probabilities(*eta[:, chunk]))


def simulate_directions(family: Family, eta: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Turn uniform random numbers into directions. `eta` has their shape after its first axis.

    This is much faster than inverting the family's CDF, which is an integral.
    """
    levels = uniform.reshape(-1, 1)
    directions = np.empty(levels.shape)
    for chunk, sectors in tabulate_directions(family, eta.reshape(len(eta), len(levels))):
        directions[chunk] = SectorDistribution(sectors).quantile(levels[chunk])
    return directions.reshape(uniform.shape)
