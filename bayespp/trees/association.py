"""Tests of whether a node's scores depend on a variable (Hothorn, Hornik and Zeileis 2006)."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, gammaln

from bayespp.inference.batch import Tiling
from bayespp.trees.variables import Variables
from bayespp.trees.whitening import eigen_root

_TILES_AT_ONCE = 64  # what the cache holds


class Tests(NamedTuple):
    statistic: np.ndarray  # (nodes, candidates): χ²
    freedom: np.ndarray  # (nodes, candidates); 0 where the candidate does not vary in the node


class _Sums(NamedTuple):
    """Sums over each node's rows, for each of its candidates z."""

    products: np.ndarray  # (nodes, candidates, columns): Σ z · column
    total: np.ndarray  # (nodes, candidates): Σ z
    squares: np.ndarray  # (nodes, candidates): Σ z²


class _Rewhitening(NamedTuple):
    """Whitens a node's scores again, on just the rows where a candidate is known."""

    mean: np.ndarray  # (nodes, candidates, columns)
    root: np.ndarray  # (nodes, candidates, columns, columns)


class _Known(NamedTuple):
    """The rows that each test can use."""

    sizes: np.ndarray  # (nodes, candidates)
    rank: np.ndarray  # (nodes, candidates): of their scores
    rewhitening: _Rewhitening | None  # None if no value is missing


class _LevelSums(NamedTuple):
    scores: np.ndarray  # (nodes, levels, columns)
    counts: np.ndarray  # (nodes, levels)


def association_tests(
    scores: np.ndarray,
    rank: np.ndarray,
    tiling: Tiling,
    variables: Variables,
    candidates: np.ndarray,
) -> Tests:
    """Test whitened `scores` (tiles, columns, TILE) against `candidates` (nodes, candidates)."""
    sizes = tiling.total(tiling.weights.sum(1))
    known = _Known(
        sizes=np.repeat(sizes[:, None], candidates.shape[1], axis=1),
        rank=np.repeat(rank[:, None], candidates.shape[1], axis=1),
        rewhitening=None,
    )
    if variables.missing is not None:
        known = _without_missing(known, variables.missing, scores, tiling, candidates)
    tests = _test_as_numbers(_sums_with(variables.centred, [scores], tiling, candidates), known)
    for variable in np.flatnonzero(variables.level_counts).tolist():
        nodes, slots = np.nonzero(candidates == variable)
        sums = _level_sums(scores, tiling, variables, variable, nodes)
        if known.rewhitening is not None:
            sums = _rewhiten_levels(sums, known.rewhitening, nodes, slots)
        by_level = np.square(sums.scores).sum(2) / np.maximum(sums.counts, 1)
        tests.statistic[nodes, slots] = by_level.sum(1)
        tests.freedom[nodes, slots] *= np.maximum((sums.counts > 0).sum(1) - 1, 0)
    return Tests(tests.statistic * (known.sizes - 1) / known.sizes, tests.freedom)


def _test_as_numbers(sums: _Sums, known: _Known) -> Tests:
    products = sums.products
    if known.rewhitening is not None:
        centred = products - known.rewhitening.mean * sums.total[..., None]
        products = np.einsum("ncij,ncj->nci", known.rewhitening.root, centred)
    spread = sums.squares - sums.total**2 / known.sizes
    varies = spread > 1e-12 * sums.squares
    statistic = np.einsum("ncj,ncj->nc", products, products) / np.where(varies, spread, np.inf)
    return Tests(statistic, known.rank * varies)


def _without_missing(
    every_row: _Known,
    missing: np.ndarray,
    scores: np.ndarray,
    tiling: Tiling,
    candidates: np.ndarray,
) -> _Known:
    """Take the moments of the missing rows away from those of the whole node."""
    tiles, width, _ = scores.shape
    pairs = (scores[:, :, None] * scores[:, None]).reshape(tiles, width**2, -1)
    moments = [pairs, scores]
    whole = tiling.total(np.hstack([moment.sum(2) for moment in moments]))
    gone = _sums_with(missing, moments, tiling, candidates)
    sizes = np.maximum(every_row.sizes - gone.total, 1)
    means = (whole[:, None] - gone.products) / sizes[..., None]  # (…, columns² + columns)
    mean_pairs, mean = np.split(means, [width**2], axis=-1)

    has_gaps = gone.total > 0  # (nodes, candidates)
    second = mean_pairs[has_gaps].reshape(-1, width, width)
    with_gaps = eigen_root(second - mean[has_gaps, :, None] * mean[has_gaps, None])
    root = np.tile(np.eye(width), (*candidates.shape, 1, 1))
    root[has_gaps] = with_gaps.matrix
    rank = every_row.rank.copy()
    rank[has_gaps] = with_gaps.rank
    return _Known(sizes, rank, _Rewhitening(mean, root))


def _sums_with(
    matrix: np.ndarray, blocks: list[np.ndarray], tiling: Tiling, candidates: np.ndarray
) -> _Sums:
    """z comes from `matrix` (rows, variables). Blocks (tiles, columns, TILE) pad with 0."""
    # With the weights as a last column, the same product gives Σ z.
    columns = np.concatenate([*blocks, tiling.weights[:, None]], axis=1)
    tiles, width, _ = columns.shape
    sums = np.empty((tiles, candidates.shape[1], width))
    squares = np.empty((tiles, candidates.shape[1]))
    flat = matrix.ravel()
    row_starts = tiling.rows * matrix.shape[1]  # (tiles, TILE), in `flat`
    chosen = candidates[tiling.owner]  # (tiles, candidates)
    for start in range(0, tiles, _TILES_AT_ONCE):
        some = slice(start, start + _TILES_AT_ONCE)
        cells = row_starts[some, None] + chosen[some, :, None]  # (tiles, candidates, TILE)
        z = flat.take(cells, mode="clip").astype(float, copy=False)
        sums[some] = z @ columns[some].transpose(0, 2, 1)
        squares[some] = (np.square(z, out=z) @ tiling.weights[some, :, None]).squeeze(-1)
    by_node = tiling.total(sums)
    return _Sums(products=by_node[..., :-1], total=by_node[..., -1], squares=tiling.total(squares))


def _level_sums(
    scores: np.ndarray, tiling: Tiling, variables: Variables, variable: int, nodes: np.ndarray
) -> _LevelSums:
    tiles = tiling.tiles_of(nodes)
    levels = variables.level_counts[variable]
    bins = levels + 1  # the last collects the missing values
    codes = np.nan_to_num(variables.values[tiling.rows[tiles], variable], nan=levels).astype(int)
    owner = np.repeat(np.arange(len(nodes)), tiling.counts[nodes])
    cells = (owner[:, None] * bins + codes).ravel()

    def by_level(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(cells, values.ravel(), len(nodes) * bins)
        return sums.reshape(len(nodes), bins)[:, :levels]

    columns = scores[tiles].transpose(1, 0, 2)  # (columns, tiles, TILE)
    return _LevelSums(
        scores=np.stack([by_level(column) for column in columns], axis=-1),
        counts=by_level(tiling.weights[tiles]),
    )


def _rewhiten_levels(
    sums: _LevelSums, rewhitening: _Rewhitening, nodes: np.ndarray, slots: np.ndarray
) -> _LevelSums:
    centred = sums.scores - sums.counts[..., None] * rewhitening.mean[nodes, slots, None]
    return sums._replace(scores=np.einsum("nij,nlj->nli", rewhitening.root[nodes, slots], centred))


def log_p_values(statistic: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """log P(χ² > statistic), by its asymptote where the plain value underflows."""
    a = np.maximum(freedom, 1) / 2
    x = np.maximum(statistic, 1e-300) / 2
    p = chdtrc(2 * a, 2 * x)
    far = a * np.log(x) - x - gammaln(a) - np.log(np.maximum(x - a + 1, 1))
    return np.where(freedom > 0, np.where(p > 1e-300, np.log(np.maximum(p, 1e-300)), far), 0.0)
