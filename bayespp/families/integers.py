"""Search for the quantiles of distributions that take only integer values, such as counts.

The CDF of such a distribution is a step function, so its quantiles are found by bisection on the
integers. The functions here work element by element, and store integers in arrays of floats.
"""

from collections.abc import Callable

import numpy as np

# Callers multiply the probability p of a quantile by this factor. A p that equals the CDF at some
# integer then gives that integer, even if the CDF has a rounding error.
LEVEL_MARGIN = 1 - 1e-14
_LARGEST_INTEGER = 2.0**52  # Up to here, float64 holds every integer and every sum of two.

# A *shortfall* is a function of integers k, such as p − CDF(k), that is positive exactly where k
# lies below the quantile.
Shortfall = Callable[[np.ndarray], np.ndarray]


def is_whole(x: np.ndarray | float) -> np.ndarray:
    """Return whether each value is an integer or infinite."""
    return np.floor(x) == x


def bisect_integers(shortfall: Shortfall, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the smallest integer k with `low` < k ≤ `high` whose shortfall is not positive.

    The result is `high` if there is no such integer, and NaN where a shortfall is NaN.
    """
    while (is_unresolved := high - low > 1).any():
        middle = np.where(is_unresolved, np.floor((low + high) / 2), np.nan_to_num(high))
        value = shortfall(middle)
        low = np.where(is_unresolved & (value > 0), middle, low)
        high = np.where(
            is_unresolved & ~(value > 0), np.where(np.isnan(value), np.nan, middle), high
        )
    return high


def search_integers(
    shortfall: Shortfall, shape: tuple[int, ...], support: tuple[float, float]
) -> np.ndarray:
    """Return the smallest integer within the bounds `support` whose shortfall is not positive.

    The search starts with the possible value that is nearest to 0. It moves an interval away from
    there, doubling its width each time, until the interval contains the result. This needs no
    estimate of the distribution's location or scale, and never evaluates the CDF far beyond the
    result. `shape` is the shape of the result.
    """
    smallest, largest = np.clip(support, -_LARGEST_INTEGER, _LARGEST_INTEGER)
    start = np.full(shape, np.clip(0.0, smallest, largest))
    is_upward = shortfall(start) > 0
    direction = np.where(is_upward, 1.0, -1.0)
    limit = np.where(is_upward, largest, smallest - 1)
    near, far = start, start
    is_moving = far != limit
    width = 1.0
    while is_moving.any():
        near = np.where(is_moving, far, near)
        far = np.where(is_moving, np.clip(far + direction * width, smallest - 1, largest), far)
        is_moving &= ((shortfall(far) > 0) == is_upward) & (far != limit)
        width *= 2
    result = bisect_integers(shortfall, np.minimum(near, far), np.maximum(near, far))
    return np.where(np.isnan(shortfall(np.nan_to_num(result))), np.nan, result)
