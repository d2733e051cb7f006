"""Tests of whether a node's scores depend on a variable (Hothorn, Hornik and Zeileis 2006)."""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import chdtrc, gammaln

from bayespp.compiled import AnyArray, finished, gather, kernel, pad
from bayespp.inference.likelihood.kernels import sum_each
from bayespp.trees.packs import NODES, Pack, Slots
from bayespp.trees.variables import Variables
from bayespp.trees.whitening import Whitened, eigen_root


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


def start_sums(
    table: Array, variables: Variables, columns: AnyArray, pack: Pack, candidates: np.ndarray
) -> list[Array]:
    """The long part of `association_tests`, which need not be waited for.

    `table` is one of the variables' own. `columns` (tiles, columns, TILE) pad with 0.
    """
    return _candidate_sums.start(
        table, variables.width, columns, pack.slots, pad(candidates, NODES)
    )


def association_tests(
    whitened: Whitened[np.ndarray],
    started: list[Array],
    pack: Pack,
    variables: Variables,
    candidates: np.ndarray,
) -> Tests:
    """Test each node's scores against its `candidates` (nodes, candidates)."""
    scores = whitened.scores
    known = _Known(
        sizes=np.broadcast_to(pack.lengths[:, None], candidates.shape),
        rank=np.repeat(whitened.rank[: len(pack), None], candidates.shape[1], axis=1),
        rewhitening=None,
    )
    if variables.missing is not None:
        moments = _moments(scores)
        by_tile = start_sums(variables.missing, variables, moments, pack, candidates)
        gone = _by_node(by_tile, pack)
        known = _without_missing(known, pack.total(moments.sum(2)), gone, scores.shape[1])
    tests = _test_as_numbers(_by_node(started, pack), known)
    for variable in np.flatnonzero(variables.level_counts).tolist():
        nodes, slots = np.nonzero(candidates == variable)
        by_level = _level_sums(scores, pack, variables, variable, nodes)
        if known.rewhitening is not None:
            by_level = _rewhiten_levels(by_level, known.rewhitening, nodes, slots)
        terms = np.square(by_level.scores).sum(2) / np.maximum(by_level.counts, 1)
        tests.statistic[nodes, slots] = terms.sum(1)
        tests.freedom[nodes, slots] *= np.maximum((by_level.counts > 0).sum(1) - 1, 0)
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


def _moments(scores: np.ndarray) -> np.ndarray:
    """All products of two columns, and then the columns."""
    tiles, width, _ = scores.shape
    pairs = (scores[:, :, None] * scores[:, None]).reshape(tiles, width**2, -1)
    return np.hstack([pairs, scores])


def _without_missing(every_row: _Known, whole: np.ndarray, gone: _Sums, width: int) -> _Known:
    """Take the `_moments` of the missing rows away from those of the whole node."""
    sizes = np.maximum(every_row.sizes - gone.total, 1)
    means = (whole[:, None] - gone.products) / sizes[..., None]  # (…, columns² + columns)
    mean_pairs, mean = np.split(means, [width**2], axis=-1)

    has_gaps = gone.total > 0  # (nodes, candidates)
    second = mean_pairs[has_gaps].reshape(-1, width, width)
    with_gaps = eigen_root(second - mean[has_gaps, :, None] * mean[has_gaps, None])
    root = np.tile(np.eye(width), (*has_gaps.shape, 1, 1))
    root[has_gaps] = with_gaps.matrix
    rank = every_row.rank.copy()
    rank[has_gaps] = with_gaps.rank
    return _Known(sizes, rank, _Rewhitening(mean, root))


def _by_node(by_tile: list[Array], pack: Pack) -> _Sums:
    *products, total, squares = map(pack.total, finished(by_tile))
    return _Sums(np.stack(products, axis=-1), total, squares)


@kernel()
def _candidate_sums(
    table: Array, stride: Array, columns: Array, slots: Slots, candidates: Array
) -> list[Array]:
    cells = slots.rows[:, None] * stride + gather(candidates, slots.owner)[..., None]
    z = gather(table, cells) * slots.weights[:, None]  # (tiles, candidates, TILE)
    products = [z * columns[:, j, None] for j in range(columns.shape[1])]
    return sum_each([*products, z, z * z])


def _level_sums(
    scores: np.ndarray, pack: Pack, variables: Variables, variable: int, nodes: np.ndarray
) -> _LevelSums:
    numbers = np.full(len(pack), -1)
    numbers[nodes] = np.arange(len(nodes))
    tiles = np.flatnonzero(numbers[pack.owner] >= 0)
    levels = variables.level_counts[variable]
    bins = levels + 1  # the last collects the missing values
    codes = np.nan_to_num(variables.at(pack.rows[tiles], variable), nan=levels).astype(int)
    cells = (numbers[pack.owner[tiles], None] * bins + codes).ravel()

    def by_level(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(cells, values.ravel(), len(nodes) * bins)
        return sums.reshape(len(nodes), bins)[:, :levels]

    columns = scores[tiles].transpose(1, 0, 2)  # (columns, tiles, TILE)
    return _LevelSums(
        scores=np.stack([by_level(column) for column in columns], axis=-1),
        counts=by_level(pack.weights[tiles]),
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
