"""Tests of whether a node's scores depend on a variable (Hothorn, Hornik and Zeileis 2006)."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, gammaln

from bayespp.inference.batch import Tiling

_TILES_AT_ONCE = 64


class Variables(NamedTuple):
    """The split variables in the forms that growing needs."""

    values: np.ndarray
    centred: np.ndarray  # 0 where missing
    missing: np.ndarray | None
    ranks: np.ndarray  # (variables, rows); equal values have equal ranks
    level_counts: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, level_counts: np.ndarray) -> "Variables":
        z = np.ascontiguousarray(z)
        missing = np.isnan(z)
        order = np.argsort(z.T, axis=1)
        ordered = np.take_along_axis(z.T, order, axis=1)
        ranks = np.zeros(order.shape, dtype=np.int32)
        np.put_along_axis(ranks, order[:, 1:], np.cumsum(np.diff(ordered) != 0, axis=1), axis=1)
        median = ordered[np.arange(z.shape[1]), ((~missing).sum(axis=0) - 1) // 2]
        centred = np.where(missing, 0.0, z - median)
        return cls(z, centred, missing if missing.any() else None, ranks, level_counts)


def inverse_root(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W with WᵀW = V⁺, and the rank of V."""
    values, axes = np.linalg.eigh(covariance)
    kept = values > np.maximum(1e-8 * values[..., -1:], 1e-200)
    return np.swapaxes(axes, -1, -2) * (kept / np.sqrt(np.where(kept, values, 1)))[
        ..., None
    ], kept.sum(-1)


def whiten(scores: np.ndarray, tiling: Tiling) -> tuple[np.ndarray, np.ndarray]:
    """Centre each node's scores and give them unit covariance; padding becomes 0."""
    weights = tiling.weights[:, None]
    sizes = tiling.total(tiling.weights.sum(1))[:, None]
    mean = tiling.total(np.einsum("tjs,ts->tj", scores, tiling.weights)) / sizes
    centred = (scores - mean[tiling.owner, :, None]) * weights
    root, rank = inverse_root(
        tiling.total(np.einsum("tis,tjs->tij", centred, centred)) / sizes[..., None]
    )
    return root[tiling.owner] @ centred, rank


def association_tests(
    scores: np.ndarray,
    rank: np.ndarray,
    tiling: Tiling,
    variables: Variables,
    candidates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """χ² statistics and degrees of freedom, for whitened scores and each node's candidates.

    The degrees of freedom are 0 where a candidate does not vary in the node.
    """
    width = scores.shape[1]
    with_weights = np.concatenate([scores, tiling.weights[:, None]], axis=1)
    sums, squares = _sums_with(variables.centred, with_weights, tiling, candidates)
    products, totals = sums[..., :-1], sums[..., -1]
    sizes = np.repeat(tiling.total(tiling.weights.sum(1))[:, None], candidates.shape[1], axis=1)
    freedom = np.repeat(rank[:, None], candidates.shape[1], axis=1)
    mean = root = None
    if variables.missing is not None:  # each test then has its own rows, so its own mean and V
        pairs = (scores[:, :, None] * scores[:, None]).reshape(len(scores), width**2, -1)
        moments = np.concatenate([pairs, with_weights], axis=1)
        gone = _sums_with(variables.missing, moments, tiling, candidates)[0]
        rest = tiling.total(moments.sum(2))[:, None] - gone
        partial, sizes = gone[..., -1] > 0, np.maximum(rest[..., -1], 1)
        mean = rest[..., width**2 : -1] / sizes[..., None]
        second = (rest[..., : width**2] / sizes[..., None])[partial].reshape(-1, width, width)
        covariance = second - mean[partial, :, None] * mean[partial, None]
        root = np.tile(np.eye(width), (*candidates.shape, 1, 1))
        root[partial], freedom[partial] = inverse_root(covariance)
        products = np.einsum("bmij,bmj->bmi", root, products - mean * totals[..., None])
    spread = squares - totals**2 / sizes
    varies = spread > 1e-12 * squares
    statistic = np.einsum("bmj,bmj->bm", products, products) / np.where(varies, spread, np.inf)
    freedom *= varies
    for variable in np.flatnonzero(variables.level_counts).tolist():
        nodes, slots = np.nonzero(candidates == variable)
        by_level, counts = _level_sums(scores, tiling, variables, variable, nodes)
        if mean is not None and root is not None:
            centred = by_level - counts[..., None] * mean[nodes, slots, None]
            by_level = np.einsum("bij,blj->bli", root[nodes, slots], centred)
        statistic[nodes, slots] = (np.square(by_level).sum(2) / np.maximum(counts, 1)).sum(1)
        freedom[nodes, slots] *= np.maximum((counts > 0).sum(1) - 1, 0)
    return statistic * (sizes - 1) / sizes, freedom


def _sums_with(
    matrix: np.ndarray, columns: np.ndarray, tiling: Tiling, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By node and candidate z: Σ z · column for each column, and Σ z² · (the last column)."""
    sums = np.empty((len(columns), candidates.shape[1], columns.shape[1]))
    squares = np.empty(sums.shape[:2])
    offsets, chosen, flat = tiling.rows * matrix.shape[1], candidates[tiling.owner], matrix.ravel()
    for start in range(0, len(columns), _TILES_AT_ONCE):
        some = slice(start, start + _TILES_AT_ONCE)
        z = flat.take(offsets[some, None] + chosen[some, :, None], mode="clip").astype(
            float, copy=False
        )
        sums[some] = z @ columns[some].transpose(0, 2, 1)
        squares[some] = (np.square(z, out=z) @ columns[some, -1, :, None])[..., 0]
    return tiling.total(sums), tiling.total(squares)


def _level_sums(
    scores: np.ndarray, tiling: Tiling, variables: Variables, variable: int, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    tiles, levels = tiling.tiles_of(nodes), variables.level_counts[variable] + 1
    codes = np.nan_to_num(variables.values[tiling.rows[tiles], variable], nan=levels - 1).astype(
        int
    )
    cells = (
        np.repeat(np.arange(len(nodes)), tiling.counts[nodes])[:, None] * levels + codes
    ).ravel()
    columns = [*scores[tiles].transpose(1, 0, 2), tiling.weights[tiles]]
    sums = np.stack([np.bincount(cells, c.ravel(), len(nodes) * levels) for c in columns], axis=-1)
    sums = sums.reshape(len(nodes), levels, len(columns))[:, :-1]
    return sums[..., :-1], sums[..., -1]


def log_p_values(statistic: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """log P(χ² > statistic), by its asymptote where the plain value underflows."""
    a, x = np.maximum(freedom, 1) / 2, np.maximum(statistic, 1e-300) / 2
    p = chdtrc(2 * a, 2 * x)
    far = a * np.log(x) - x - gammaln(a) - np.log(np.maximum(x - a + 1, 1))
    return np.where(freedom > 0, np.where(p > 1e-300, np.log(np.maximum(p, 1e-300)), far), 0.0)
