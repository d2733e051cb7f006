"""Tests of whether the score contributions in a tree node depend on a split variable.

Each node of the decision tree holds a regression that is fitted to its *rows*, which are the
training observations that reach it. A split variable is a column on which nodes can be split. The
tests are the permutation tests of conditional inference trees (Hothorn, Hornik and Zeileis 2006),
with the quadratic statistic and its asymptotic χ² distribution. A row's *score* s (its contribution
to the score function) is the gradient of its negative log-likelihood with respect to the
coefficients of the node's regression. The caller has whitened the scores, so that they have mean 0
and identity covariance in each node. For n rows whose scores have a covariance of rank r, the
statistic is then

    (n − 1) / n · |Σ z s|² / Σ (z − mean(z))²    for a numeric variable z, and
    (n − 1) / n · Σₗ |Sₗ|² / nₗ                  for a categorical variable,

where category l has nₗ rows whose scores sum to Sₗ. The degrees of freedom are r for a numeric
variable, and r · (categories − 1) for a categorical one. Rows in which a variable is missing are
left out of its test, and the scores are whitened again on the remaining rows.

Many nodes are tested at once. A `NodePack`, or *pack*, is a set of nodes that one call of
JAX-compiled code handles. The rows of each node are divided into *tiles* of a fixed length, and the
last tile is filled up with padding. For each tile, the pack holds the indices of its training
`rows`, their `weights` (1 for a row of data and 0 for padding) and its node (`node_of_tile`). It
also holds each node's number of rows (`lengths`). Its `sum_by_node` adds up the tiles of each node,
and its `padded` form has extra tiles of weight 0 that give it a fixed shape. Scores have shape
(tiles, coefficients, rows per tile), and are 0 on padding. The *candidates* of a node are the split
variables that are tested in it. They are given as indices of variables, in an array of shape
(nodes, candidates).

`@kernel()` applies `jax.jit`. The `start` method of such a function begins the computation without
waiting for it, and `wait_for_kernel` later gives the result as NumPy arrays. `gather(a, i)` is
`a[i]` without bounds checks. `pad` extends the first axis of an array with copies of its first row.
`variables.lookup(rows, variable)` returns the values of a split variable, with NaN for missing
values and with categories numbered from 0. The `variables` are a `SplitVariables`, which holds the
values for all training rows.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from scipy.special import chdtrc, gammaln

from bayespp.compiled import AnyArray, gather, kernel, pad, wait_for_kernel
from bayespp.inference.likelihood.kernels import sum_terms
from bayespp.trees.packs import NODES_PER_PACK, NodePack, PaddedPack
from bayespp.trees.variables import SplitVariables
from bayespp.trees.whitening import WhitenedScores, inverse_root_by_eigendecomposition

# A variable is constant in a node, up to rounding, if Σ (z − mean(z))² is below this times Σ z².
_CONSTANT_TOLERANCE = 1e-12
_UNDERFLOW_LIMIT = 1e-300  # Numbers below this are close to the smallest that float64 can hold.
# Below this log p-value, the Šidák adjustment equals the Bonferroni adjustment up to rounding.
_BONFERRONI_LOG_P = -100


class AssociationTests(NamedTuple):
    """The results of the tests. Both arrays have shape (nodes, candidates).

    Attributes:
        statistic: the χ² statistic.
        degrees_of_freedom: its degrees of freedom. They are 0 if no test is possible, because the
            candidate or the scores are constant in the node.
    """

    statistic: np.ndarray
    degrees_of_freedom: np.ndarray


class _CandidateSums(NamedTuple):
    """Sums over the rows of each node, for each candidate z and some vector s per row.

    Attributes:
        products: Σ z s, of shape (nodes, candidates, length of s).
        total: Σ z, of shape (nodes, candidates).
        squares: Σ z², of shape (nodes, candidates).
    """

    products: np.ndarray
    total: np.ndarray
    squares: np.ndarray


class _Rewhitening(NamedTuple):
    """The map `root @ (s − mean)` that whitens scores s on a candidate's non-missing rows.

    Attributes:
        mean: the mean score, of shape (nodes, candidates, coefficients).
        root: the whitening matrix, of shape (nodes, candidates, coefficients, coefficients).
    """

    mean: np.ndarray
    root: np.ndarray


class _NonMissingRows(NamedTuple):
    """A summary of the rows of each node in which each candidate is not missing.

    Attributes:
        counts: the number of such rows, but at least 1, of shape (nodes, candidates).
        rank: the rank of the covariance of their scores, of shape (nodes, candidates).
        rewhitening: the map that whitens their scores, or None if no variable has missing values.
    """

    counts: np.ndarray
    rank: np.ndarray
    rewhitening: _Rewhitening | None


def start_candidate_sums(
    flat_variables: Array,
    n_variables: int,
    vectors: AnyArray,
    pack: NodePack,
    candidates: np.ndarray,
) -> list[Array]:
    """Start computing Σ z s, Σ z and Σ z² in each tile, and return without waiting for the result.

    These sums are the expensive part of the tests, and JAX computes them in the background.

    Args:
        flat_variables: the values z, as a (training rows, variables) matrix flattened row by row.
        n_variables: the number of columns of that matrix.
        vectors: the vector s of each row, such as its scores, of shape
            (tiles, length of s, rows per tile).
        pack: the nodes.
        candidates: the variables to use in each node.

    Returns:
        Arrays of shape (tiles, candidates): one with Σ z s for each entry of s, then Σ z and Σ z².
    """
    # Compiled code needs fixed numbers of nodes and of tiles, so both are padded.
    padded_candidates = pad(candidates, NODES_PER_PACK)
    return _sum_by_tile.start(flat_variables, n_variables, vectors, pack.padded, padded_candidates)


@kernel()
def _sum_by_tile(
    flat_variables: Array, n_variables: Array, vectors: Array, pack: PaddedPack, candidates: Array
) -> list[Array]:
    """Compute the sums that `start_candidate_sums` describes, in compiled code."""
    indices = pack.rows[:, None] * n_variables + gather(candidates, pack.node_of_tile)[..., None]
    z = gather(flat_variables, indices) * pack.weights[:, None]  # (tiles, candidates, rows)
    products = [z * vectors[:, j, None] for j in range(vectors.shape[1])]
    return sum_terms([*products, z, z * z])  # This sums each array over its last axis.


def _finish_candidate_sums(pending_sums: list[Array], pack: NodePack) -> _CandidateSums:
    """Wait for the result of `start_candidate_sums`, and sum it over the tiles of each node."""
    *products, total, squares = map(pack.sum_by_node, wait_for_kernel(pending_sums))
    return _CandidateSums(np.stack(products, axis=-1), total, squares)


def association_tests(
    whitened: WhitenedScores[np.ndarray],
    pending_sums: list[Array],
    pack: NodePack,
    variables: SplitVariables,
    candidates: np.ndarray,
) -> AssociationTests:
    """Test the scores of each node for association with each of its candidates.

    `whitened` holds the `scores`, and the `rank` of their covariance in each node.
    `pending_sums` is the result of `start_candidate_sums` for the scores and `variables.centred`,
    which holds the values minus their medians, with 0 for missing values. `variables.level_counts`
    is the number of categories of each categorical variable, and 0 for a numeric one.
    """
    non_missing = _summarize_non_missing_rows(whitened, pack, variables, candidates)
    # All candidates are first treated as numeric. Categorical ones are then tested again.
    statistic, degrees_of_freedom = _numeric_tests(
        _finish_candidate_sums(pending_sums, pack), non_missing
    )
    for variable in np.flatnonzero(variables.level_counts).tolist():
        nodes, positions = np.nonzero(candidates == variable)
        sums, counts = _sum_by_category(whitened.scores, pack, variables, variable, nodes)
        if non_missing.rewhitening is not None:
            mean, root = non_missing.rewhitening
            centred = sums - counts[..., None] * mean[nodes, positions, None]
            sums = np.einsum("nij,nlj->nli", root[nodes, positions], centred)
        statistic[nodes, positions] = (np.square(sums).sum(2) / np.maximum(counts, 1)).sum(1)
        degrees_of_freedom[nodes, positions] *= np.maximum((counts > 0).sum(1) - 1, 0)
    return AssociationTests(
        statistic * (non_missing.counts - 1) / non_missing.counts, degrees_of_freedom
    )


def _numeric_tests(sums: _CandidateSums, non_missing: _NonMissingRows) -> AssociationTests:
    """Compute the statistic for numeric candidates, without its factor (n − 1) / n."""
    products = sums.products
    if non_missing.rewhitening is not None:
        centred = products - non_missing.rewhitening.mean * sums.total[..., None]
        products = np.einsum("ncij,ncj->nci", non_missing.rewhitening.root, centred)
    squared_deviations = sums.squares - sums.total**2 / non_missing.counts
    varies = squared_deviations > _CONSTANT_TOLERANCE * sums.squares
    squared_norm = np.einsum("ncj,ncj->nc", products, products)
    statistic = squared_norm / np.where(varies, squared_deviations, np.inf)
    return AssociationTests(statistic, non_missing.rank * varies)


def _summarize_non_missing_rows(
    whitened: WhitenedScores[np.ndarray],
    pack: NodePack,
    variables: SplitVariables,
    candidates: np.ndarray,
) -> _NonMissingRows:
    """Count the rows in which each candidate is not missing, and find how to whiten their scores.

    The first and second moments of those scores are obtained by subtracting the sums over the rows
    with missing values from the sums over the whole node.
    """
    node_sizes = np.broadcast_to(pack.lengths[:, None], candidates.shape)
    rank = np.repeat(whitened.rank[: len(pack), None], candidates.shape[1], axis=1)
    if variables.missing is None:  # No variable has a missing value.
        return _NonMissingRows(node_sizes, rank, rewhitening=None)

    scores = whitened.scores
    n_tiles, n_coefficients, _ = scores.shape
    pairs = (scores[:, :, None] * scores[:, None]).reshape(n_tiles, n_coefficients**2, -1)
    moments = np.hstack([pairs, scores])  # (tiles, coefficients² + coefficients, rows per tile)
    # `variables.missing` is 1 for a missing value and 0 otherwise. With it as z, these are sums
    # over the rows with missing values.
    pending_sums = start_candidate_sums(
        variables.missing, variables.n_variables, moments, pack, candidates
    )
    missing_sums = _finish_candidate_sums(pending_sums, pack)
    node_sums = pack.sum_by_node(moments.sum(2))
    counts = np.maximum(node_sizes - missing_sums.total, 1)
    mean_moments = (node_sums[:, None] - missing_sums.products) / counts[..., None]
    mean_pairs, mean = np.split(mean_moments, [n_coefficients**2], axis=-1)

    # Where a candidate has no missing values in a node, the scores are already whitened.
    has_missing = missing_sums.total > 0  # (nodes, candidates)
    second_moments = mean_pairs[has_missing].reshape(-1, n_coefficients, n_coefficients)
    covariance = second_moments - mean[has_missing, :, None] * mean[has_missing, None]
    root = np.tile(np.eye(n_coefficients), (*has_missing.shape, 1, 1))
    # This gives each covariance's inverse square root, which is a whitening matrix, and its rank.
    root[has_missing], rank[has_missing] = inverse_root_by_eigendecomposition(covariance)
    return _NonMissingRows(counts, rank, _Rewhitening(mean, root))


def _sum_by_category(
    scores: np.ndarray, pack: NodePack, variables: SplitVariables, variable: int, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the scores and count the rows in each category of a variable, in the given nodes.

    Returns:
        The sums, of shape (nodes, categories, coefficients), and the counts, of shape (nodes,
        categories).
    """
    position_of_node = np.full(len(pack), -1)
    position_of_node[nodes] = np.arange(len(nodes))
    tiles = np.flatnonzero(position_of_node[pack.node_of_tile] >= 0)
    n_categories = variables.level_counts[variable]
    bins_per_node = n_categories + 1  # The extra bin collects the missing values, and is discarded.
    z = variables.lookup(pack.rows[tiles], variable)
    category = np.nan_to_num(z, nan=n_categories).astype(int)
    bins = (position_of_node[pack.node_of_tile[tiles], None] * bins_per_node + category).ravel()

    def sum_in_bins(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(bins, values.ravel(), len(nodes) * bins_per_node)
        return sums.reshape(len(nodes), bins_per_node)[:, :n_categories]

    by_coefficient = scores[tiles].transpose(1, 0, 2)  # (coefficients, tiles, rows per tile)
    score_sums = np.stack([sum_in_bins(values) for values in by_coefficient], axis=-1)
    return score_sums, sum_in_bins(pack.weights[tiles])


def design_effects(
    scores: np.ndarray,
    pack: NodePack,
    variables: SplitVariables,
    candidates: np.ndarray,
    cluster_of_row: np.ndarray,
) -> np.ndarray:
    """Return the factor by which clustering inflates each χ² statistic (Rao and Scott 1981).

    The tests assume independent rows, but the rows of a cluster, such as all stations on one day,
    are correlated. Each statistic is the squared norm of a sum with one term per row. Its design
    effect is the sum of the squared cluster totals of these terms, divided by the sum of the
    squared terms. An effect below 1 is raised to 1.

    Args:
        scores: the whitened scores.
        pack: the nodes.
        variables: the split variables.
        candidates: the variables that were tested in each node.
        cluster_of_row: the cluster of every training row, numbered from 0.

    Returns:
        The design effects, of shape (nodes, candidates).
    """
    is_data_row = pack.weights > 0
    row_scores = scores[: len(is_data_row)].mT[is_data_row]  # (rows, coefficients)
    rows = pack.rows[is_data_row]
    node = np.repeat(np.arange(len(pack)), pack.lengths)
    n_nodes = len(candidates)
    # A cluster whose rows lie in several nodes counts as a separate cluster in each. Here and for
    # `pair` below, two integers are combined into one so that their distinct pairs can be
    # numbered.
    cluster = pd.factorize(node * len(cluster_of_row) + cluster_of_row[rows])[0]
    effects = np.ones(candidates.shape)
    for position, variable_of_node in enumerate(candidates.T):
        variable = variable_of_node[node]
        z = variables.lookup(rows, variable)
        has_value = ~np.isnan(z)
        z = np.where(has_value, z, 0.0)
        n_values = np.maximum(np.bincount(node, has_value, n_nodes), 1)
        mean = np.bincount(node, z, n_nodes) / n_values
        is_categorical = variables.level_counts[variable] > 0
        terms = row_scores * (np.where(is_categorical, 1.0, z - mean[node]) * has_value)[:, None]

        # A categorical variable has a separate sum for each category, so its terms are totalled by
        # pair of cluster and category. A numeric variable is treated as having a single category.
        category = np.where(is_categorical, z, 0).astype(np.int64)
        pair = pd.factorize(category * len(rows) + cluster)[0]
        node_of_pair = np.zeros(pair.max() + 1, dtype=int)
        node_of_pair[pair] = node
        squared_totals = sum(np.square(np.bincount(pair, column)) for column in terms.T)
        clustered_variance = np.bincount(node_of_pair, squared_totals, n_nodes)
        independent_variance = np.bincount(node, np.square(terms).sum(axis=1), n_nodes)
        denominator = np.where(independent_variance > 0, independent_variance, np.inf)
        effects[:, position] = np.maximum(clustered_variance / denominator, 1)
    return effects


def log_p_values(statistic: np.ndarray, degrees_of_freedom: np.ndarray) -> np.ndarray:
    """Return log P(χ² > statistic), or 0 where there are no degrees of freedom.

    The probability is the regularized upper incomplete gamma function Q(a, x), where a and x are
    half the degrees of freedom and half the statistic. Where it underflows, its approximation for
    large x is used: Q(a, x) ≈ xᵃ exp(−x) / (Γ(a) (x − a + 1)).
    """
    a = np.maximum(degrees_of_freedom, 1) / 2
    x = np.maximum(statistic, _UNDERFLOW_LIMIT) / 2
    p = chdtrc(2 * a, 2 * x)
    asymptotic = a * np.log(x) - x - gammaln(a) - np.log(np.maximum(x - a + 1, 1))
    log_p = np.where(p > _UNDERFLOW_LIMIT, np.log(np.maximum(p, _UNDERFLOW_LIMIT)), asymptotic)
    return np.where(degrees_of_freedom > 0, log_p, 0.0)


def adjusted_log_p_values(tests: AssociationTests) -> np.ndarray:
    """Return log(1 − (1 − p)ᵐ), the Šidák adjustment for a node's m non-constant candidates."""
    # Keeping p just below 1 avoids the logarithm of 0 below.
    log_p = np.minimum(log_p_values(tests.statistic, tests.degrees_of_freedom), -1e-12)
    n_tests = np.maximum((tests.degrees_of_freedom > 0).sum(axis=1, keepdims=True), 1)
    p = np.exp(np.maximum(log_p, _BONFERRONI_LOG_P))
    sidak = np.log(-np.expm1(n_tests * np.log1p(-p)))
    return np.where(log_p > _BONFERRONI_LOG_P, sidak, log_p + np.log(n_tests))
