"""Turn a sample of classes, counts or directions into a forecast distribution.

The sample is either the members of an ensemble or the past observations of a climatology. A
`ResponseCoding` gives the type of the variable, and its `values` are the numbers that stand for any
classes. Its method `positions` converts those numbers to the indices 0, 1, 2 and so on of the
classes. Directions are in degrees. A `Distribution` holds one distribution for each row of a table.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bayespp.forecast.circular import CircularDistribution, SectorDistribution
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.ensemble import EnsembleDistribution
from bayespp.table.responses import ResponseCoding

_WHOLE_DEGREES = np.arange(360)
# The standard deviation of the directions is clipped to this range when a bandwidth is chosen.
# Directions are often reported in steps of 10 degrees, and a sample with a larger spread than the
# upper limit usually has several peaks, which a wider kernel would merge.
_SPREAD_LIMITS = np.radians([10.0, 45.0])


@dataclass(frozen=True)
class CountEnsembleDistribution(EnsembleDistribution):
    """An ensemble whose members are whole numbers from 0 upward."""

    lower: float = 0.0

    @property
    def is_integer(self) -> bool:
        """Whether the variable takes only integer values, which it does."""
        return True


def ensemble_distribution(
    members: np.ndarray, coding: ResponseCoding, lower: float = -np.inf
) -> Distribution:
    """Return the distributions that give each member of a row the same probability.

    Args:
        members: the values, of shape (rows, members). Each row is sorted, with any NaN at its end.
        coding: the type of the values.
        lower: the lower bound of a continuous variable.
    """
    if coding.has_classes:
        counts = np.column_stack([(members == value).sum(axis=1) for value in coding.values])
        return ClassDistribution(coding, counts / counts.sum(axis=1, keepdims=True))
    if coding.type == "count":
        return CountEnsembleDistribution(members)
    if coding.type == "circular":
        return CircularDistribution(EnsembleDistribution(members))
    return EnsembleDistribution(members, lower)


def class_frequencies(
    values: np.ndarray, weights: np.ndarray, coding: ResponseCoding
) -> ClassDistribution:
    """Return the relative frequencies of the classes, as a distribution with one row.

    `weights` gives the number of times that each value counts. If there are K classes, one that
    does not occur counts as 1 / K observations, so that its logarithmic score is finite.
    """
    n_classes = len(coding.classes)
    counts = np.bincount(coding.positions(values).astype(int), weights, n_classes)
    counts = np.where(counts > 0, counts, 1 / n_classes)
    return ClassDistribution(coding, (counts / counts.sum())[None])


def smoothed_directions(degrees: np.ndarray, weights: np.ndarray) -> CircularDistribution:
    """Return a kernel density estimate on the circle, as a distribution with one row.

    `weights` gives the number of times that each direction counts, and n is their sum. The kernel
    is a von Mises density with the concentration 1 / h². The bandwidth h = 1.06 s n^(−1/5) follows
    Silverman's rule of thumb, where s is the circular standard deviation in radians. One further
    observation is spread evenly over the circle, so that no direction is impossible.
    """
    n = weights.sum()
    resultant_length = abs(weights @ np.exp(1j * np.radians(degrees))) / n
    spread = np.sqrt(-2 * np.log(np.clip(resultant_length, 1e-12, 1)))
    bandwidth = 1.06 * np.clip(spread, *_SPREAD_LIMITS) * n**-0.2
    kernel = softmax(np.cos(np.radians(_WHOLE_DEGREES)) / bandwidth**2)
    counts = np.bincount(np.round(degrees).astype(int) % 360, weights, 360)
    smoothed = np.fft.irfft(np.fft.rfft(counts) * np.fft.rfft(kernel))  # A circular convolution.
    return CircularDistribution(SectorDistribution((smoothed[None] + 1 / 360) / (n + 1)))
