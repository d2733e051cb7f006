"""Variance-split trees, grown by scikit-learn and kept in our own arrays."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayespp.arrays import starts_of
from bayespp.runtime import map_with_progress
from bayespp.trees.sampling import Sampler
from bayespp.trees.structure import LEAF, Trees

if TYPE_CHECKING:
    from sklearn.tree._tree import Tree

_TREES_A_TASK = 25


class _Grown(NamedTuple):
    tree: "Tree"
    sample: np.ndarray  # (sampled rows,)
    leaves: np.ndarray  # (sampled rows,)


def grow_variance_trees(
    z: np.ndarray,
    level_counts: np.ndarray,
    y: np.ndarray,
    *,
    trees: int,
    mtry: int,
    min_leaf: int,
    sampler: Sampler,
    seed: int,
) -> Trees:
    """Levels are ordered by their mean response. Missing values go to the better side."""
    import sklearn
    from sklearn.tree import DecisionTreeRegressor

    target = ((y - y.mean()) / (y.std() or 1.0)).astype(np.float32).astype(float)
    ranks, scales = _ranks(z, level_counts, target)
    has_missing = bool(np.isnan(ranks).any())
    # A tiny tree costs mostly Python, which threads cannot share.
    is_tiny = sampler.typical_rows <= 256 and sampler.typical_rows < len(y) / 4
    per_task = trees if is_tiny else _TREES_A_TASK

    def grow_some(first: int) -> Trees:
        rng = np.random.default_rng([seed, first])
        state = np.random.RandomState(rng.integers(2**32))
        tree = DecisionTreeRegressor(
            min_samples_leaf=min_leaf, max_features=mtry or None, random_state=state
        )
        grown = []
        with sklearn.config_context(skip_parameter_validation=True):
            for index in range(first, min(first + per_task, trees)):
                sample = rows = sampler.draw(rng, index, trees)
                counts = None
                if not is_tiny:  # weights in place of repeats save a third of the sorting
                    rows, counts = np.unique(sample, return_counts=True)
                tree.fit(ranks[rows], target[rows], counts, check_input=has_missing)
                grown.append(_Grown(tree.tree_, sample, tree.tree_.apply(ranks[sample])))
        return _convert(grown, scales, level_counts, len(y))

    return Trees.join(map_with_progress(grow_some, range(0, trees, per_task), "Growing trees"))


def _ranks(
    z: np.ndarray, level_counts: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Ranks survive scikit-learn's float32, where pascals and values near 1e-6 would not.

    Also gives each number's distinct values, or each level's rank.
    """
    ranks = np.full((len(z), max(z.shape[1], 1)), np.nan if z.size else 0, dtype=np.float32)
    scales = []
    for j, levels in enumerate(level_counts):
        known = ~np.isnan(z[:, j])
        if levels:
            codes = z[known, j].astype(int)
            counts = np.bincount(codes, minlength=levels)
            means = np.where(
                counts > 0, np.bincount(codes, y[known], levels) / np.maximum(counts, 1), np.inf
            )
            scale = np.where(counts > 0, np.argsort(np.argsort(means, kind="stable")), np.nan)
            ranks[known, j] = scale[codes]
        else:
            scale, ranks[known, j] = np.unique(z[known, j], return_inverse=True)
        scales.append(scale)
    return ranks, scales


def _convert(
    grown: list[_Grown], scales: list[np.ndarray], level_counts: np.ndarray, rows: int
) -> Trees:
    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(one.tree, name) for one in grown])

    counts = np.array([one.tree.node_count for one in grown])
    roots = starts_of(counts)
    cut = joined("threshold")  # (nodes,), between ranks
    left = joined("children_left")
    right = joined("children_right")
    missing_left = joined("missing_go_to_left") > 0
    variable = np.where(left < 0, LEAF, joined("feature"))
    by_level = np.flatnonzero(np.append(level_counts, 0)[variable])
    threshold = np.zeros(len(variable))
    threshold[by_level] = np.arange(len(by_level))
    left_levels = np.zeros((len(by_level), level_counts.max(initial=0)), dtype=bool)
    for j, scale in enumerate(scales):
        nodes = np.flatnonzero(variable == j)
        if level_counts[j]:
            goes_left = np.where(
                np.isnan(scale), missing_left[nodes, None], scale <= cut[nodes, None]
            )
            left_levels[threshold[nodes].astype(int), : len(scale)] = goes_left
        else:  # just off the middle, where rounding would decide the side of a regular value
            position = np.floor(cut[nodes]) + 0.499
            threshold[nodes] = np.interp(position, np.arange(len(scale)), scale, right=np.inf)
    leaves = np.concatenate([root + one.leaves for root, one in zip(roots, grown, strict=True)])
    members = np.concatenate([one.sample for one in grown])[np.argsort(leaves, kind="stable")]
    children = np.column_stack([left, right]) + np.repeat(roots, counts)[:, None]
    return Trees(
        roots=roots.astype(np.int32),
        variable=variable.astype(np.int32),
        threshold=threshold,
        children=children.astype(np.int32),
        missing_left=missing_left,
        left_levels=left_levels,
        is_category=level_counts > 0,
        leaf_sizes=np.bincount(leaves, minlength=len(variable)).astype(np.int32),
        members=members.astype(np.int32),
        training_rows=rows,
    )


def weighted_quantiles(
    trees: Trees, y: np.ndarray, leaves: np.ndarray, levels: np.ndarray, interpolate: bool = False
) -> np.ndarray:
    """Meinshausen's (2006) inf{y: Σ wᵢ 1(yᵢ ≤ y) ≥ level}. The training rows are sorted by `y`.

    `interpolate` joins the steps' middles, so that few neighbours still give a density.
    """

    def of_chunk(rows: np.ndarray) -> np.ndarray:
        weights = trees.weights(leaves[rows]).tocsc().tocsr()  # sorts each row in linear time
        reached = np.cumsum(weights.data)  # each row's weights add up to 1
        targets = np.arange(len(rows))[:, None] + levels
        if not interpolate:
            return y[weights.indices[np.searchsorted(reached, targets - 1e-9)]]
        middles = reached - weights.data / 2
        lowest = middles[weights.indptr[:-1], None]
        highest = middles[weights.indptr[1:] - 1, None]
        return np.interp(np.clip(targets, lowest, highest), middles, y[weights.indices])

    parts = map_with_progress(of_chunk, trees.chunks(leaves), "Predicting")
    return np.vstack([np.empty((0, len(levels))), *parts])
