"""Statistics that missing values and a few wild ones do not upset."""

import numpy as np
import pandas as pd


def ranks(values: np.ndarray) -> np.ndarray:
    """Along the first axis. Ties share their mean rank, and NaN stays."""
    return pd.DataFrame(values).rank().to_numpy().reshape(values.shape)


def correlations(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Of each column with the target, over the rows that have both; 0 where one is constant."""
    known = ~np.isnan(columns) & ~np.isnan(target)[:, None]  # (rows, columns)
    if known.all():
        known = known[:, :1]
    x = _centred(columns, known)
    y = _centred(target[:, None], known)
    size = np.sqrt(_products(x, x)) * np.sqrt(_products(y, y))
    return np.divide(_products(x, y), size, out=np.zeros(len(size)), where=size > 0)


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def _centred(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    if known.size and known.all():
        return values - values.mean(axis=0)
    filled = np.where(known, values, 0.0)
    return (filled - filled.sum(axis=0) / np.maximum(known.sum(axis=0), 1)) * known


def group_medians(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the median of its group."""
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
