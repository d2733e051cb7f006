"""Model-based recursive partitioning, which grows trees with a regression in every node.

A *row* is one observation together with its input variables. A *node* is a node of a tree, together
with the training rows that reach it. It is split in three steps, as in Schlosser et al. (2019) and
Muschinski et al. (2023):

1. The regression is fitted to the node's rows. This gives its coefficients `theta` and the score
   contributions, which are the gradients of the rows' negative log-likelihoods with respect to
   `theta`. They are called the *scores* below, and are unrelated to forecast scores.
2. The scores are tested for association with each *candidate*, that is, with each of the split
   variables (the columns on which nodes can be split) that were drawn at random for this node. The
   candidate with the strongest association is chosen.
3. The best split point of that variable is found, and the rows are divided between two children.

Several trees grow together, from one queue of nodes. The row indices of all their nodes are kept in
one array, the *row list*. Each node is a contiguous segment of it, and splitting a node only
reorders its segment. A large node may choose its split from a *subsample*, which consists of the
first rows of its segment. The split then divides all of its rows.

Nodes leave the queue in *packs*, which are groups of nodes that are padded to a fixed shape, so
that JAX need not compile its code again for each. A *slot* is a position in a pack's arrays. It
holds either one row with weight 1, or padding with weight 0. While JAX fits one pack in the
background, NumPy splits the previous one, which keeps two processor cores busy.

The *levels* of a categorical variable are its categories, and `mtry` is the number of candidates
per node. An *adjusted* p-value has Šidák's correction for the number of a node's candidates.
`array_tuples` indexes or joins all the arrays of a named tuple at once, and `fixed_jax_config` sets
the JAX options that this package relies on, such as float64.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array

from bayespp.arrays import concatenate_ranges, starts_from_lengths
from bayespp.compiled import fixed_jax_config, wait_for_kernel
from bayespp.inference import array_tuples
from bayespp.trees.association import (
    AssociationTests,
    adjusted_log_p_values,
    association_tests,
    design_effects,
    log_p_values,
    start_candidate_sums,
)
from bayespp.trees.likelihood_rule import LikelihoodRule
from bayespp.trees.node_fits import NodeFits, NodeModel
from bayespp.trees.packs import NodePack, fills_half_a_pack, select_nodes_for_pack
from bayespp.trees.sampling import CandidateSampler, max_subsample_size, subsample_sizes
from bayespp.trees.splits import NodeSplits, RowSegments, SplitFinder, partition_rows
from bayespp.trees.structure import LEAF, Trees
from bayespp.trees.variables import SplitVariables

# If a node's best candidate permits no split, the next best is tried, up to this many in total.
_MAX_SPLIT_ATTEMPTS = 3


class GrownTrees(NamedTuple):
    """The result of growing some trees.

    Attributes:
        trees: the trees.
        log_p: the adjusted log p-value of each node's split variable. It is 0 for leaves, and for
            all nodes if the trees were grown without a significance level (`TreeGrower.alpha`).
    """

    trees: Trees
    log_p: np.ndarray


class _GrowingNodes(NamedTuple):
    """Nodes of the trees that are being grown. All arrays have the nodes on their first axis.

    Attributes:
        node_id: the node's index in the finished trees.
        start: the position in the row list at which its rows begin.
        length: its number of rows.
        subsample_size: the number of its first rows that are used to choose its split.
        depth: the number of splits between the root and the node.
        theta: the starting values for fitting its regression, of shape (nodes, coefficients).
    """

    node_id: np.ndarray
    start: np.ndarray
    length: np.ndarray
    subsample_size: np.ndarray
    depth: np.ndarray
    theta: np.ndarray


class _PendingPack(NamedTuple):
    """A pack whose regressions and test statistics JAX may still be computing.

    Attributes:
        nodes: the nodes in the pack.
        pack: the rows of their subsamples.
        candidates: the indices of each node's candidates, of shape (nodes, mtry).
        fits: the fitted coefficients, and the score contributions, which are whitened to mean 0 and
            identity covariance within each node.
        sums: the sums Σ z s, Σ z and Σ z² over each node's rows, for each candidate z and the
            scores s. The test statistics are computed from them.
    """

    nodes: _GrowingNodes
    pack: NodePack
    candidates: np.ndarray
    fits: NodeFits
    sums: list[Array]


class _RankedCandidates(NamedTuple):
    """The candidates of the nodes in a pack. All arrays have shape (nodes, mtry).

    Attributes:
        variable: the index of the split variable.
        priority: a number that is larger for a smaller p-value within a node. It is −∞ for a
            candidate that is constant in the node, or whose adjusted p-value exceeds `alpha`.
        log_p: the adjusted log p-value, or 0 if the trees are grown without `alpha`.
    """

    variable: np.ndarray
    priority: np.ndarray
    log_p: np.ndarray


class _AcceptedSplits(NamedTuple):
    """Splits that have been made. All arrays have the splits on their first axis.

    Attributes:
        node: the node that was split. This is its index in its pack, until `TreeGrower.grow`
            replaces it by its `node_id`.
        variable: the index of the split variable.
        log_p: the adjusted log p-value of that variable.
        threshold: for a numeric variable, the value up to which rows go left.
        left_levels: for a categorical variable, a mask of the levels that go left.
        missing_left: whether missing values go left.
        left_sizes: the number of rows that go left.
    """

    node: np.ndarray
    variable: np.ndarray
    log_p: np.ndarray
    threshold: np.ndarray
    left_levels: np.ndarray
    missing_left: np.ndarray
    left_sizes: np.ndarray

    @classmethod
    def from_valid(
        cls, splits: NodeSplits, variable: np.ndarray, log_p: np.ndarray
    ) -> "_AcceptedSplits":
        """Select the splits that leave enough rows in both children, from a whole pack's arrays."""
        for_all_nodes = cls(
            node=np.arange(len(variable)),
            variable=variable,
            log_p=log_p,
            threshold=splits.threshold,
            left_levels=splits.left_levels,
            missing_left=splits.missing_left,
            left_sizes=splits.left_sizes,
        )
        return array_tuples.take(for_all_nodes, splits.is_valid)

    @classmethod
    def empty(cls, variables: SplitVariables) -> "_AcceptedSplits":
        """Return no splits, in arrays of the right types and shapes to be joined with others."""
        return cls(
            node=np.zeros(0, dtype=int),
            variable=np.zeros(0, dtype=int),
            log_p=np.zeros(0),
            threshold=np.zeros(0),
            left_levels=np.zeros((0, variables.level_counts.max(initial=0)), dtype=bool),
            missing_left=np.zeros(0, dtype=bool),
            left_sizes=np.zeros(0, dtype=int),
        )


@dataclass(frozen=True)
class TreeGrower:
    """The training data and the settings from which model-based trees are grown.

    Attributes:
        model: the regression that is fitted in every node. It holds the design matrix and the
            response of all training rows (`rows`), and a normal prior with the mean `prior.centre`.
        variables: the split variables of those rows. Their `level_counts` are the numbers of levels
            of the categorical variables, and 0 for the numeric ones.
        min_split: the minimum number of rows that a node needs in order to be split.
        min_leaf: the minimum number of rows in each child of a split.
        max_depth: the maximum number of splits between the root and a leaf, or None for no limit.
        mtry: the number of candidates that are drawn for each node.
        alpha: the significance level, which a candidate's adjusted p-value must not exceed. If it
            is None, the tests only rank the candidates, and the nodes are fitted only
            approximately, usually by one Newton step.
        refit: whether to rate split points by refitting the regression in both children (which
            `LikelihoodRule` does), instead of by the score contributions.
        units: the sampling unit of each training row, numbered from 0. A unit is a cluster of
            correlated rows, such as those of one day. If `alpha` is given, the tests allow for that
            correlation.
        has_case_weights: whether the user's weights for the rows have been applied by repeating
            some rows in the trees' training samples. The copies of a row are in one sampling unit,
            so the tests do not treat them as independent.
        events_around_median: whether an *event* is a row whose response differs from the median of
            its node's subsample, instead of from the lowest value (as on a wet day). A subsample is
            enlarged until it has enough events. The median suits a response that consists of
            numbered categories, since the lowest one need not be the most common.
    """

    model: NodeModel
    variables: SplitVariables
    min_split: int
    min_leaf: int
    max_depth: int | None
    mtry: int
    alpha: float | None
    refit: bool
    units: np.ndarray
    has_case_weights: bool = False
    events_around_median: bool = False

    @cached_property
    def _max_subsample_size(self) -> int:
        """Return the usual limit on the size of a subsample, which `subsample_sizes` may raise.

        In a tree that is grown to full depth, later splits make up for an imprecise one. That is
        not so if `alpha` or `max_depth` stops the tree early, and the search with `refit` is meant
        to be exact, so there is no limit in these cases.
        """
        if self.alpha is not None or self.refit or self.max_depth is not None:
            return np.iinfo(int).max
        return max_subsample_size(self.variables, self.min_leaf, self.min_split)

    @fixed_jax_config()
    def grow(self, samples: list[np.ndarray], rng: np.random.Generator) -> GrownTrees:
        """Grow one tree on each of the `samples`, which are arrays of training row indices."""
        # Large samples are shuffled once. Splitting a subsampled node keeps the order of its rows,
        # so the first rows of its children are random samples too.
        max_size = self._max_subsample_size
        row_list = np.concatenate(
            [rng.permutation(rows) if len(rows) > max_size else rows for rows in samples]
        )
        lengths = np.array([len(rows) for rows in samples])
        roots = _GrowingNodes(
            node_id=np.arange(len(samples)),
            start=starts_from_lengths(lengths),  # Lengths [2, 3, 1] give the starts [0, 2, 5].
            length=lengths,
            subsample_size=lengths,
            depth=np.zeros_like(lengths),
            theta=np.tile(self.model.prior.centre, (len(samples), 1)),
        )
        all_nodes = [roots]
        all_splits = [_AcceptedSplits.empty(self.variables)]
        n_nodes = len(samples)
        sampler = CandidateSampler(self.variables.n_variables, self.mtry, rng)
        queue = self._splittable_nodes(roots, row_list)
        pending: deque[_PendingPack] = deque()
        while len(queue.node_id) or pending:
            # A second pack is started only if the queue can fill at least half of it.
            if not pending or (len(pending) == 1 and fills_half_a_pack(queue.subsample_size)):
                is_selected = select_nodes_for_pack(queue.subsample_size)
                selected = array_tuples.take(queue, is_selected)
                pending.append(self._start_pack(selected, row_list, sampler))
                queue = array_tuples.take(queue, ~is_selected)
            else:
                parents, splits = self._finish_pack(pending.popleft(), row_list)
                children = _make_children(parents, splits.left_sizes, first_id=n_nodes)
                n_nodes += len(children.node_id)
                all_nodes.append(children)
                all_splits.append(splits._replace(node=parents.node_id))
                queue = array_tuples.concatenate(
                    [queue, self._splittable_nodes(children, row_list)]
                )
        return self._build_trees(
            array_tuples.concatenate(all_nodes), array_tuples.concatenate(all_splits), row_list
        )

    def _splittable_nodes(self, nodes: _GrowingNodes, row_list: np.ndarray) -> _GrowingNodes:
        """Return the nodes that may be split, with the sizes of their subsamples filled in.

        The others are too small or too deep, or have a constant response. They become leaves, as do
        all nodes if `mtry` is 0.
        """
        is_large = nodes.length >= max(self.min_split, 2 * self.min_leaf)
        # Unlike `<`, the test with `!=` also works if `max_depth` is None.
        is_eligible = is_large & (nodes.depth != self.max_depth) & (self.mtry > 0)
        nodes = array_tuples.take(nodes, is_eligible)
        # The size is 0 for a node whose response is constant.
        sizes = subsample_sizes(
            self.model.rows.y,
            row_list,
            nodes.start,
            nodes.length,
            self._max_subsample_size,
            self.events_around_median,
        )
        return array_tuples.take(nodes._replace(subsample_size=sizes), sizes > 0)

    def _start_pack(
        self, nodes: _GrowingNodes, row_list: np.ndarray, sampler: CandidateSampler
    ) -> _PendingPack:
        """Draw the nodes' candidates, and start computing their regressions and tests in JAX."""
        pack = NodePack.from_segments(row_list, nodes.start, nodes.subsample_size)
        fit = self.model.fit_approximately if self.alpha is None else self.model.fit_exactly
        fits = fit(pack, nodes.theta)
        candidates = sampler.draw(len(pack))
        variables = self.variables
        # `variables.centred` holds the values of the variables minus their medians. JAX computes
        # the sums Σ z s, Σ z and Σ z² of each candidate z and the scores s in the background.
        sums = start_candidate_sums(
            variables.centred, variables.n_variables, fits.whitened.scores, pack, candidates
        )
        return _PendingPack(nodes, pack, candidates, fits, sums)

    def _finish_pack(
        self, pending: _PendingPack, row_list: np.ndarray
    ) -> tuple[_GrowingNodes, _AcceptedSplits]:
        """Wait for a pack's regressions, test its candidates and split its nodes.

        `row_list` is reordered in place, so that the rows of each left child come first.

        Returns:
            The nodes that were split, with their fitted coefficients as `theta`, and their splits
            in the same order.
        """
        pack, candidates = pending.pack, pending.candidates
        # A kernel is a function that JAX has compiled. Its results become NumPy arrays here.
        theta, whitened = wait_for_kernel(pending.fits)
        nodes = pending.nodes._replace(theta=theta[: len(pack)])
        tests = association_tests(whitened, pending.sums, pack, self.variables, candidates)
        if self.alpha is not None and self._has_clustered_rows:
            # Correlation within a sampling unit inflates each statistic by a factor, which survey
            # statistics calls the design effect.
            effects = design_effects(whitened.scores, pack, self.variables, candidates, self.units)
            tests = tests._replace(statistic=tests.statistic / effects)
        # The finder searches for the best split point of a given variable in each node.
        rule = LikelihoodRule(self.model, nodes.theta) if self.refit else None
        finder = SplitFinder(pack, whitened.scores, self.variables, self.min_leaf, rule)
        segments = RowSegments(row_list, nodes.start, nodes.length)
        splits = _split_nodes(finder, self._rank_candidates(candidates, tests), segments)
        return array_tuples.take(nodes, splits.node), splits

    @cached_property
    def _has_clustered_rows(self) -> bool:
        """Return whether any sampling unit has more than one row."""
        return self.has_case_weights or self.units.max() + 1 < len(self.units)

    def _rank_candidates(
        self, candidates: np.ndarray, tests: AssociationTests
    ) -> _RankedCandidates:
        """Give each candidate a priority by p-value, excluding constant or insignificant ones."""
        statistic, degrees_of_freedom = tests
        can_be_chosen = degrees_of_freedom > 0
        # With equal degrees of freedom, the statistics give the same order as the p-values. These
        # are slow to compute, so they are used only in nodes whose degrees of freedom differ.
        priority = statistic.copy()
        has_fewer_degrees = can_be_chosen & (
            degrees_of_freedom < degrees_of_freedom.max(axis=1, keepdims=True)
        )
        if has_fewer_degrees.any():
            has_unequal_degrees = has_fewer_degrees.any(axis=1)
            priority[has_unequal_degrees] = -log_p_values(
                statistic[has_unequal_degrees], degrees_of_freedom[has_unequal_degrees]
            )
        log_p = np.zeros_like(priority)
        if self.alpha is not None:
            log_p = adjusted_log_p_values(tests)
            can_be_chosen &= log_p <= np.log(self.alpha)
        # In float32, values that differ only by rounding are almost always equal. Of several
        # candidates with equal priorities, the first is chosen.
        priority = np.where(can_be_chosen, priority, -np.inf).astype(np.float32)
        return _RankedCandidates(candidates, priority, log_p)

    def _build_trees(
        self, nodes: _GrowingNodes, splits: _AcceptedSplits, row_list: np.ndarray
    ) -> GrownTrees:
        """Convert all nodes and splits to the arrays of `Trees`.

        The roots come first in `nodes`. The two children of each split follow, in the order of
        `splits`. In `Trees`, a leaf has the value `LEAF` as its split variable, and `members` lists
        the training rows leaf by leaf.
        """
        n_nodes = len(nodes.node_id)
        n_trees = n_nodes - 2 * len(splits.node)

        def scatter_to_nodes(by_split: np.ndarray, leaf_value: int = 0) -> np.ndarray:
            """Expand an array with one entry per split to one with an entry per node."""
            values = np.full((n_nodes, *by_split.shape[1:]), leaf_value, dtype=by_split.dtype)
            values[splits.node] = by_split
            return values

        is_categorical = self.variables.level_counts > 0
        is_categorical_split = is_categorical[splits.variable]
        # For a categorical split, `Trees` stores an index into `left_levels` in place of a
        # threshold.
        mask_indices = np.cumsum(is_categorical_split) - 1
        variable = scatter_to_nodes(splits.variable.astype(np.int32), LEAF)
        leaf_sizes = nodes.length * (variable == LEAF)
        # `concatenate_ranges` joins the ranges of integers that have the given starts and lengths.
        trees = Trees(
            roots=np.arange(n_trees, dtype=np.int32),
            variable=variable,
            threshold=scatter_to_nodes(
                np.where(is_categorical_split, mask_indices, splits.threshold)
            ),
            children=scatter_to_nodes(np.arange(n_trees, n_nodes, dtype=np.int32).reshape(-1, 2)),
            missing_left=scatter_to_nodes(splits.missing_left),
            left_levels=splits.left_levels[is_categorical_split],
            is_category=is_categorical,
            leaf_sizes=leaf_sizes.astype(np.int32),
            members=row_list[concatenate_ranges(nodes.start, leaf_sizes)].astype(np.int32),
            training_rows=len(self.model.rows.y),
        )
        return GrownTrees(trees, scatter_to_nodes(splits.log_p))


def _split_nodes(
    finder: SplitFinder, candidates: _RankedCandidates, segments: RowSegments
) -> _AcceptedSplits:
    """Split each node of the finder's pack on its best candidate that permits a split.

    `segments` gives all rows of these nodes in the row list, while the pack holds only their
    subsamples. The row list is reordered in place, so that the rows that go left come first. A node
    stays unsplit if its best `_MAX_SPLIT_ATTEMPTS` candidates all fail.
    """
    pack, variables = finder.pack, finder.variables
    nodes = np.arange(len(pack))
    is_subsampled = pack.lengths != segments.lengths
    priority = candidates.priority.copy()
    accepted = [_AcceptedSplits.empty(variables)]
    for _ in range(_MAX_SPLIT_ATTEMPTS):
        best = priority.argmax(axis=1)
        has_candidate = np.isfinite(priority[nodes, best])
        if not has_candidate.any():
            break
        node_variables = candidates.variable[nodes, best]
        splits, reordered_rows = finder.find_splits(node_variables, has_candidate)

        # Where the pack holds all rows of a node, their new order is copied to the row list, at the
        # positions from which the slots were read (`list_positions`). For a subsampled node,
        # `partition_rows` applies the split to all of its rows, and updates `splits.left_sizes`.
        # `repeat_over_slots` expands one value per node to one per slot.
        is_copied = (pack.weights > 0) & pack.repeat_over_slots(splits.is_valid & ~is_subsampled)
        segments.rows[pack.list_positions[is_copied]] = reordered_rows[is_copied]
        partition_rows(segments, splits, variables, node_variables, splits.is_valid & is_subsampled)

        results = [splits]
        needs_retry = has_candidate & ~splits.is_valid & is_subsampled
        if needs_retry.any():
            results.append(_split_off_rare_values(finder, segments, node_variables, needs_retry))
        # No candidate is tried twice, and a node that has been split tries no further ones.
        priority[nodes, best] = -np.inf
        log_p = candidates.log_p[nodes, best]
        for result in results:
            accepted.append(_AcceptedSplits.from_valid(result, node_variables, log_p))
            priority[result.is_valid] = -np.inf
    return array_tuples.concatenate(accepted)


def _split_off_rare_values(
    finder: SplitFinder, segments: RowSegments, node_variables: np.ndarray, is_requested: np.ndarray
) -> NodeSplits:
    """Search the nodes in `is_requested` again, applying `min_leaf` to all of a node's rows.

    A rare value of a split variable can have too few rows for a leaf in a node's subsample, but
    enough in the whole node. The row list is reordered by the splits that are found, even by those
    that are then rejected because a child is too small.
    """
    splits, _ = replace(finder, min_leaf=1).find_splits(node_variables, is_requested)
    partition_rows(segments, splits, finder.variables, node_variables, splits.is_valid)
    smaller_sizes = np.minimum(splits.left_sizes, segments.lengths - splits.left_sizes)
    return splits._replace(is_valid=splits.is_valid & (smaller_sizes >= finder.min_leaf))


def _make_children(parents: _GrowingNodes, left_sizes: np.ndarray, first_id: int) -> _GrowingNodes:
    """Return the left and the right child of each parent in turn, numbered from `first_id`.

    The regression of each child is fitted starting from its parent's coefficients.
    """
    lengths = np.column_stack([left_sizes, parents.length - left_sizes]).ravel()
    return _GrowingNodes(
        node_id=first_id + np.arange(2 * len(left_sizes)),
        start=np.column_stack([parents.start, parents.start + left_sizes]).ravel(),
        length=lengths,
        subsample_size=lengths,
        depth=np.repeat(parents.depth + 1, 2),
        theta=np.repeat(parents.theta, 2, axis=0),
    )
