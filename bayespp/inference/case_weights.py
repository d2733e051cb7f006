"""Statistics and samples of rows that have case weights.

A case weight says how many times a row counts. In this module, the weights are positive and have
the shape (rows,).
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike


def none_if_unweighted(weights: np.ndarray) -> np.ndarray | None:
    """Return None if every weight is 1, so that the caller can use its unweighted algorithm."""
    return None if (weights == 1).all() else weights


def relative_weights(weights: np.ndarray) -> np.ndarray:
    """Scale weights to the mean 1. The mean of `weights * x` is then a weighted mean of x."""
    return weights / weights.mean() if len(weights) else weights


def systematic_sample(weights: np.ndarray, size: int, offset: float) -> np.ndarray:
    """Return `size` row indices in increasing order, which repeat in proportion to the weights.

    The rows are laid end to end as intervals whose lengths are their weights, and are sampled at
    evenly spaced points. The number of times that a row occurs is its expected number, rounded up
    or down. If the weights are whole numbers that sum to `size`, it is exactly the row's weight.

    Args:
        weights: the case weight of each row.
        size: the number of indices to return.
        offset: the position of the first point, as a fraction in [0, 1) of the spacing. A uniform
            random number makes the sample unbiased.
    """
    cumulative = np.cumsum(weights)
    points = (np.arange(size) + offset) * (cumulative[-1] / size)
    return np.searchsorted(cumulative[:-1], points, side="right")


def weighted_quantile(
    values: np.ndarray,
    levels: ArrayLike,
    weights: np.ndarray,
    method: Literal["linear", "hazen", "weibull"] = "linear",
) -> np.ndarray:
    """Return quantiles of weighted values, which equal those of `np.quantile` for equal weights.

    `levels` are the probabilities of the quantiles. Each sorted value is given the cumulative
    probability at the middle of its share of the total weight, and the quantiles are interpolated
    linearly between the values. `method` selects the plotting position formula, which determines
    how far the probabilities of the smallest and largest value are from 0 and 1. Only the ratios of
    the weights matter.
    """
    if (weights == weights[0]).all():
        return np.quantile(values, np.asarray(levels), method=method)
    order = np.argsort(values)
    sorted_weights = relative_weights(weights)[order]
    # With equal weights, the k-th of n values is at (k − ½ + shift) / (n + 2 · shift).
    shift = {"linear": -0.5, "hazen": 0.0, "weibull": 0.5}[method]
    positions = (np.cumsum(sorted_weights) - sorted_weights / 2 + shift) / (len(values) + 2 * shift)
    return np.asarray(np.interp(np.asarray(levels), positions, values[order]))
