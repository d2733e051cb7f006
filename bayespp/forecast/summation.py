"""Integrate functions that are constant between integers, such as the CDF of a count.

Such an integral is a sum with one term for each integer. A narrow distribution is summed term by
term. A wide one may span millions of integers, but its terms change slowly, so they are summed in
*blocks* of consecutive terms, each by a discrete form of Simpson's rule. The *points* are the
values of the integration variable at which the blocks begin and end. The first axis of every array
holds the rows, each of which has its own distribution.
"""

import numpy as np

# `subdivide_at_integers` divides the interval between two points into this many blocks. The sum is
# then exact if the points are at most 4 × 8 = 32 apart, because `summation_rule` is exact for a
# block of up to 4 terms.
_BLOCKS_PER_INTERVAL = 8


def subdivide_at_integers(points: np.ndarray) -> np.ndarray:
    """Insert up to seven evenly spaced integers between each pair of neighbouring integer points.

    Both the argument and the result have the shape (rows, points). The result is sorted, and a row
    that has fewer distinct points than another repeats some of them.
    """
    points = np.sort(points, axis=1)
    fractions = np.arange(_BLOCKS_PER_INTERVAL) / _BLOCKS_PER_INTERVAL
    inserted = np.floor(points[:, :-1, None] + np.diff(points, axis=1)[..., None] * fractions)
    points = np.hstack([*inserted.transpose(1, 0, 2), points[:, -1:]])
    is_new = np.diff(points, axis=1, prepend=-np.inf) != 0
    return np.sort(np.take_along_axis(points, _columns_to_keep(is_new), axis=1), axis=1)


def summation_rule(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for the integral from each row's smallest point to its largest.

    The integrand may jump at the points and at the integers, and must be constant elsewhere. The
    n terms between two neighbouring points form a block, of which the first and the last are
    evaluated, and the one or two in the middle. If these lie at the distances D = (n − 1) / 2 and
    d from the centre, the outer pair gets the fraction ((n² − 1) / 12 − d²) / (D² − d²) of the
    total weight n. That is exact for n ≤ 4, and for terms that follow a cubic polynomial.

    Args:
        points: the ends of the blocks, of the shape (rows, points). They need not be integers.

    Returns:
        The nodes and their weights, each of the shape (rows, nodes).
    """
    # With the integers next to each point, every block either has integer ends, or lies between two
    # consecutive integers, where the integrand is constant.
    ends = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    points = np.sort(np.clip(np.hstack([points, np.floor(points), np.ceil(points)]), *ends), axis=1)
    n = np.diff(points, axis=1)
    centre = points[:, :-1] + n / 2
    outer = np.maximum(n - 1, 0) / 2
    inner = outer % 1
    outer_fraction = np.divide(
        (n * n - 1) / 12 - inner**2, outer**2 - inner**2, out=np.zeros_like(n), where=n > 2
    )
    outer_weight = n * outer_fraction / 2
    inner_weight = n - 2 * outer_weight
    second_inner_weight = np.where(inner > 0, inner_weight / 2, 0.0)
    nodes = np.hstack([centre - outer, centre + outer, centre - inner, centre + inner])
    weights = np.hstack(
        [outer_weight, outer_weight, inner_weight - second_inner_weight, second_inner_weight]
    )
    columns = _columns_to_keep(weights != 0)
    return np.take_along_axis(nodes, columns, axis=1), np.take_along_axis(weights, columns, axis=1)


def _columns_to_keep(is_needed: np.ndarray) -> np.ndarray:
    """Return the column indices at which each row of the mask is true.

    A row that has fewer of them than another is padded with indices at which it is false.
    """
    return np.argsort(~is_needed, axis=1, kind="stable")[:, : is_needed.sum(axis=1).max(initial=1)]
