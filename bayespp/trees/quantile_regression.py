"""Quantile regression forests (Meinshausen 2006): growing their trees, and predicting quantiles.

The trees are ordinary regression trees, whose splits minimize the variance of the response in the
two children. scikit-learn grows them, and they are then converted to the flat arrays of `Trees`, so
that saving a model and forecasting from it do not depend on scikit-learn.

The split variables, which are the columns on which nodes can be split, are passed as a matrix `z`
of shape (rows, variables), in which each row is one observation. `level_counts` gives the number of
categories of each variable, or 0 for a numeric one. Categories are numbered from 0, and missing
values are NaN. In the names `level_counts` and `left_levels`, a level is a category. Elsewhere it
is a quantile level, which is a probability.

A tree's *sample* is the set of training rows that is drawn at random to grow it. `Trees` is a whole
forest. It stores the index of each node's split variable, or the constant `LEAF` for a leaf.
`map_with_progress` maps a function over items on threads, shows a progress bar with the given
label, and returns a list.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayespp.arrays import starts_from_lengths
from bayespp.runtime import import_optional, map_with_progress, raise_if_cancelled
from bayespp.trees.sampling import TreeRowSampler
from bayespp.trees.structure import LEAF, THRESHOLD_POSITION, Trees

if TYPE_CHECKING:
    from sklearn.tree._tree import Tree

# The trees are divided into tasks of this many, which run on threads. Each task has a separate
# random number generator, so the forest does not depend on the number of threads.
_TREES_PER_TASK = 25
# Trees are grown on a single thread if the average sample has at most this many rows, and fewer
# than a quarter of the training rows.
_MAX_SINGLE_THREAD_SAMPLE = 256
# A cumulative weight this close below a quantile's level is taken to reach it, despite rounding.
_LEVEL_TOLERANCE = 1e-9


class _SklearnTree(NamedTuple):
    """A tree that scikit-learn has grown.

    Attributes:
        tree: scikit-learn's arrays of the tree.
        sample: the indices of the training rows that it was grown on, with any repeats.
        leaves: the leaf that each entry of `sample` lies in.
    """

    tree: "Tree"
    sample: np.ndarray
    leaves: np.ndarray


def grow_regression_trees(
    z: np.ndarray,
    level_counts: np.ndarray,
    y: np.ndarray,
    *,
    trees: int,
    mtry: int,
    min_leaf: int,
    sampler: TreeRowSampler,
    seed: int,
) -> Trees:
    """Grow a random forest of least-squares regression trees.

    The categories of a categorical variable are ordered by their mean response and then split like
    numbers. At each split, missing values go to the child for which the squared error is lower.

    Args:
        z: the split variables of the training rows.
        level_counts: the number of categories of each variable, or 0 for a numeric one.
        y: the response, of shape (rows,). It can also be a matrix of shape (rows, targets), whose
            columns (the targets) represent the response together, as the indicators of its
            categories do. The splits then minimize the sum of the variances of these columns, and
            `_category_scores` orders the categories of a split variable.
        trees: the number of trees.
        mtry: the number of variables that are drawn as candidates for each split, or 0 for all.
        min_leaf: the minimum number of rows in a leaf. A row that was drawn repeatedly counts once,
            unless the samples are small enough for one thread (see `_MAX_SINGLE_THREAD_SAMPLE`).
        sampler: the sampler of each tree's training rows. Its `typical_rows` is the average size of
            a sample, and its `weights` are the rows' case weights, or None.
        seed: the seed of all random choices.
    """
    sklearn = import_optional("sklearn", purpose="Growing a forest", package="scikit-learn")
    from sklearn.tree import DecisionTreeRegressor

    # The response is standardized and rounded to float32, so that its units hardly affect a split.
    # All its columns are divided by the same number, which keeps their relative importance.
    centred = y - y.mean(axis=0)
    spread = np.sqrt(np.square(centred).mean())
    target = (centred / (spread or 1.0)).astype(np.float32).astype(float)
    ranks, rank_tables = _encode_as_ranks(z, level_counts, target, sampler.weights)
    has_missing = bool(np.isnan(ranks).any())
    n_trees = trees
    # With small samples, most of the time is spent in Python code, which cannot run in parallel.
    has_small_samples = (
        sampler.typical_rows <= _MAX_SINGLE_THREAD_SAMPLE and sampler.typical_rows < len(y) / 4
    )
    trees_per_task = n_trees if has_small_samples else _TREES_PER_TASK

    def grow_in_one_task(first_tree: int) -> Trees:
        """Grow up to `trees_per_task` trees, beginning with the tree number `first_tree`."""
        rng = np.random.default_rng([seed, first_tree])
        random_state = np.random.RandomState(rng.integers(2**32))
        regressor = DecisionTreeRegressor(
            min_samples_leaf=min_leaf, max_features=mtry or None, random_state=random_state
        )
        grown = []
        with sklearn.config_context(skip_parameter_validation=True):
            for tree_index in range(first_tree, min(first_tree + trees_per_task, n_trees)):
                raise_if_cancelled()  # This stops the thread if the user has interrupted the work.
                # This draws row indices. The sampler needs the tree's position in the forest,
                # because it may divide the trees into sets that are each grown without a different
                # part of the rows, as in cross-validation.
                sample = sampler.draw(rng, tree_index, n_trees)
                if has_small_samples:
                    rows, weights = sample, None
                else:
                    # Passing each distinct row once, with its count as a weight, leaves
                    # scikit-learn about a third fewer rows to sort.
                    rows, weights = np.unique(sample, return_counts=True)
                # scikit-learn notices missing values only if it checks its input.
                regressor.fit(ranks[rows], target[rows], weights, check_input=has_missing)
                leaves = regressor.tree_.apply(ranks[sample])
                grown.append(_SklearnTree(regressor.tree_, sample, leaves))
        return _convert_trees(grown, rank_tables, level_counts, len(y))

    first_trees = range(0, n_trees, trees_per_task)
    return Trees.join(map_with_progress(grow_in_one_task, first_trees, "Growing trees"))


def _encode_as_ranks(
    z: np.ndarray, level_counts: np.ndarray, y: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Replace numeric values by their ranks, and categories by the ranks of their mean `y`.

    scikit-learn converts its input to float32, and treats nearly equal values as equal. Ranks keep
    values apart that would be merged otherwise, such as pressures in pascals or values near 1e-6.
    `weights` holds the weight of each row in those means, or is None for equal weights.

    Returns:
        The ranks, of the same shape as `z` and with NaN for missing values, and a lookup table for
        each variable. The table of a numeric variable gives the value that has each rank. That of
        a categorical variable gives the rank of each category, or NaN if the category does not
        occur.
    """
    # Without any variables, the result is one constant column, because scikit-learn needs a column.
    ranks = np.full((len(z), max(z.shape[1], 1)), np.nan if z.size else 0, dtype=np.float32)
    rank_tables = []
    weights = np.ones(len(y)) if weights is None else weights
    for j, n_categories in enumerate(level_counts):
        is_observed = ~np.isnan(z[:, j])
        if n_categories:
            categories = z[is_observed, j].astype(int)
            counts = np.bincount(categories, weights[is_observed], n_categories)
            scores = _category_scores(y[is_observed], categories, weights[is_observed])
            sums = np.bincount(categories, weights[is_observed] * scores, n_categories)
            means = np.divide(sums, counts, out=np.full(n_categories, np.inf), where=counts > 0)
            table = np.where(counts > 0, np.argsort(np.argsort(means, kind="stable")), np.nan)
            ranks[is_observed, j] = table[categories]
        else:
            table, ranks[is_observed, j] = np.unique(z[is_observed, j], return_inverse=True)
        rank_tables.append(table)
    return ranks, rank_tables


def _category_scores(y: np.ndarray, categories: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return one number per row, by whose means the categories of a variable are ordered.

    That is `y` itself if it is a vector. A matrix of shape (rows, targets) is projected on the
    first principal component of the categories' means (Coppersmith, Hong and Hosking 1999).
    """
    if y.ndim == 1:
        return y
    centred = y - np.average(y, axis=0, weights=weights)
    sums = np.column_stack([np.bincount(categories, weights * column) for column in centred.T])
    counts = np.bincount(categories, weights)
    scaled_means = sums[counts > 0] / np.sqrt(counts[counts > 0, None])
    left_vectors, _, components = np.linalg.svd(scaled_means, full_matrices=False)
    # The sign of a principal component is arbitrary. Tying it to the first category keeps the trees
    # the same if the columns of `y` are reordered or negated, as can happen when the categories of
    # the response are renamed.
    return centred @ components[0] * np.copysign(1, left_vectors[0, 0])


def _convert_trees(
    grown: list[_SklearnTree], rank_tables: list[np.ndarray], level_counts: np.ndarray, n_rows: int
) -> Trees:
    """Convert scikit-learn's trees, which split on ranks, to `Trees` that split on the values.

    `rank_tables` come from `_encode_as_ranks`, and `n_rows` is the number of training rows. `Trees`
    numbers the nodes of all trees consecutively. Its `left_levels` has one row per categorical
    split, which marks the categories that go left, and its `members` lists the sampled training
    rows leaf by leaf.
    """

    def concatenate_attribute(name: str) -> np.ndarray:
        return np.concatenate([getattr(fitted.tree, name) for fitted in grown])

    node_counts = np.array([fitted.tree.node_count for fitted in grown])
    roots = starts_from_lengths(node_counts)  # This is the index of each tree's first node.
    rank_threshold = concatenate_attribute("threshold")
    left_children = concatenate_attribute("children_left")
    right_children = concatenate_attribute("children_right")
    missing_left = concatenate_attribute("missing_go_to_left") > 0
    variable = np.where(left_children < 0, LEAF, concatenate_attribute("feature"))

    # For a categorical split, `Trees` stores an index into `left_levels` in place of a threshold.
    # `LEAF` is −1, so leaves select the appended 0.
    categorical_nodes = np.flatnonzero(np.append(level_counts, [0])[variable])
    threshold = np.zeros(len(variable))
    threshold[categorical_nodes] = np.arange(len(categorical_nodes))
    left_levels = np.zeros((len(categorical_nodes), level_counts.max(initial=0)), dtype=bool)
    for j, table in enumerate(rank_tables):
        nodes = np.flatnonzero(variable == j)
        if level_counts[j]:
            # A category that does not occur in the training rows goes to the same child as the
            # missing values.
            goes_left = np.where(
                np.isnan(table), missing_left[nodes, None], table <= rank_threshold[nodes, None]
            )
            left_levels[threshold[nodes].astype(int), : len(table)] = goes_left
        else:
            # The threshold lies the fraction `THRESHOLD_POSITION` (0.499) of the way between two
            # neighbouring values, so that rounding does not decide which child a value halfway
            # between them goes to. It is infinite for a split that only separates the missing
            # values from all others.
            position = np.floor(rank_threshold[nodes]) + THRESHOLD_POSITION
            threshold[nodes] = np.interp(position, np.arange(len(table)), table, right=np.inf)

    samples = np.concatenate([fitted.sample for fitted in grown])
    leaves = np.concatenate(
        [root + fitted.leaves for root, fitted in zip(roots, grown, strict=True)]
    )
    root_of_node = np.repeat(roots, node_counts)
    children = np.column_stack([left_children, right_children]) + root_of_node[:, None]
    return Trees(
        roots=roots.astype(np.int32),
        variable=variable.astype(np.int32),
        threshold=threshold,
        children=children.astype(np.int32),
        missing_left=missing_left,
        left_levels=left_levels,
        is_category=level_counts > 0,
        leaf_sizes=np.bincount(leaves, minlength=len(variable)).astype(np.int32),
        members=samples[np.argsort(leaves, kind="stable")].astype(np.int32),
        training_rows=n_rows,
    )


def weighted_quantiles(
    trees: Trees, y: np.ndarray, leaves: np.ndarray, levels: np.ndarray, interpolate: bool = False
) -> np.ndarray:
    """Predict quantiles from the training responses, weighted by the forest.

    A *new row* is a row for which quantiles are predicted, as opposed to a training row.

    The quantile at level p is inf{y: Σ wᵢ 1(yᵢ ≤ y) ≥ p}. The weight wᵢ is the mean over the trees
    of 1 / (leaf size) if training row i lies in the new row's leaf, and of 0 if not.

    Args:
        trees: the forest, which must have been grown on rows that are sorted by their response.
        y: the response of those training rows, in increasing order.
        leaves: the leaf of each new row in each tree, of shape (rows, trees). Trees whose entry is
            −1 are ignored, which allows out-of-bag prediction.
        levels: the quantile levels, which are probabilities.
        interpolate: whether to interpolate linearly between the midpoints of the steps of the
            weighted distribution function. This gives a continuous distribution even if few
            training rows have a positive weight.

    Returns:
        The quantiles, of shape (rows, levels).
    """

    def chunk_quantiles(rows: np.ndarray) -> np.ndarray:
        """Return the quantiles of the new rows with the given indices."""
        # `trees.weights` gives the wᵢ as a sparse (new rows, training rows) matrix. Converting to
        # the CSC format and back sorts each row's entries by index, and so by response, in linear
        # time.
        weights = trees.weights(leaves[rows]).tocsc().tocsr()
        # The weights of each row sum to 1, so their running total passes from i to i + 1 in row i.
        # One search in this total therefore serves all rows.
        cumulative = np.cumsum(weights.data)
        targets = np.arange(len(rows))[:, None] + levels
        if not interpolate:
            return y[weights.indices[np.searchsorted(cumulative, targets - _LEVEL_TOLERANCE)]]
        midpoints = cumulative - weights.data / 2
        first_midpoints = midpoints[weights.indptr[:-1], None]
        last_midpoints = midpoints[weights.indptr[1:] - 1, None]
        targets = np.clip(targets, first_midpoints, last_midpoints)
        return np.interp(targets, midpoints, y[weights.indices])

    # `chunks` divides the new rows into parts, each an array of row indices, so that the weights of
    # only a few parts are in memory at once.
    quantiles = map_with_progress(chunk_quantiles, trees.chunks(leaves), "Predicting")
    return np.vstack([np.empty((0, len(levels))), *quantiles])
