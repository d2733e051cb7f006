"""Statistics that missing values and a few wild ones do not upset."""

from collections.abc import Callable

import numpy as np
import pandas as pd


def ranks(values: np.ndarray) -> np.ndarray:
    """Along the first axis. Ties share their mean rank, and NaN stays."""
    ranked = np.empty(values.shape, order="F")
    for own, column in zip(np.atleast_2d(ranked.T), np.atleast_2d(values.T.copy()), strict=True):
        order = column.argsort()
        ordered = column.take(order)
        is_bound = np.ones(len(column) + 1, dtype=bool)
        is_bound[1:-1] = ordered[1:] != ordered[:-1]
        (bounds,) = is_bound.nonzero()
        own[order] = ((bounds[1:] + bounds[:-1] + 1) / 2).repeat(bounds[1:] - bounds[:-1])
    ranked[np.isnan(values)] = np.nan
    return ranked


def correlations(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Of each column with the target, over the rows that have both; 0 where one is constant."""
    return correlator(columns)(target)


def correlator(columns: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """For the `correlations` of the same columns with many targets."""
    if not len(columns) or np.isnan(columns).any():
        return lambda target: _despite_gaps(columns, target)
    x = columns - columns.mean(axis=0)
    x_sizes = _sizes(x)

    def with_target(target: np.ndarray) -> np.ndarray:
        if np.isnan(target).any():
            return _despite_gaps(columns, target)
        y = (target - target.mean())[:, None]
        return _ratios(_products(x, y), x_sizes * _sizes(y))

    return with_target


def _despite_gaps(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    known = ~np.isnan(columns) & ~np.isnan(target)[:, None]  # (rows, columns)
    x = _centred(columns, known)
    y = _centred(target[:, None], known)
    return _ratios(_products(x, y), _sizes(x) * _sizes(y))


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def _sizes(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(_products(columns, columns))


def _ratios(products: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.divide(products, sizes, out=np.zeros(len(sizes)), where=sizes > 0)


def _centred(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    filled = np.where(known, values, 0.0)
    return (filled - filled.sum(axis=0) / np.maximum(known.sum(axis=0), 1)) * known


def group_medians(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the median of its group."""
    if groups.min() == groups.max() and not np.isnan(values).any():  # quicker than pandas
        return np.broadcast_to(np.median(values, axis=0), values.shape)
    return pd.DataFrame(values).groupby(groups).transform("median").to_numpy().reshape(values.shape)


def group_sizes(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, how many values its group has."""
    return np.bincount(groups, ~np.isnan(values))[groups]


def group_anomalies(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each value less its group's mean. No value may be missing."""
    return values - np.bincount(groups, values)[groups] / np.bincount(groups)[groups]


def off_mode(values: np.ndarray) -> int:
    """How many values differ from the commonest. Dry days say little, however many they are."""
    return len(values) - int(np.unique(values, return_counts=True)[1].max(initial=0))
