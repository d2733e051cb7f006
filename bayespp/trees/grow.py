"""Score-based trees, grown together a level at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayespp.arrays import starts_of
from bayespp.inference import records
from bayespp.inference.batch import Batch, Rows, Tiling
from bayespp.inference.loss import Loss
from bayespp.inference.safeguard import Prior
from bayespp.trees.association import Tests, association_tests, log_p_values
from bayespp.trees.clustering import design_effects
from bayespp.trees.node_fits import fit_nodes
from bayespp.trees.refit import refit_gains
from bayespp.trees.splits import Judge, find_cuts
from bayespp.trees.structure import LEAF, Trees
from bayespp.trees.variables import Variables

_ATTEMPTS = 3  # how many variables a node tries, if the best ones allow no split
_TINY_LOG_P = -100  # below this, Šidák's adjustment equals Bonferroni's


class Grown(NamedTuple):
    trees: Trees
    log_p: np.ndarray  # (nodes,): adjusted for the number of tests


class _Level(NamedTuple):
    """The nodes at one depth, with their rows one node after another."""

    rows: np.ndarray  # (the nodes' rows,)
    lengths: np.ndarray  # (nodes,)
    theta: np.ndarray  # (nodes, columns)

    def select(self, is_kept: np.ndarray) -> "_Level":
        rows = self.rows[np.repeat(is_kept, self.lengths)]
        return _Level(rows, self.lengths[is_kept], self.theta[is_kept])


class _Splits(NamedTuple):
    variable: np.ndarray  # (nodes,), or LEAF
    log_p: np.ndarray  # (nodes,)
    threshold: np.ndarray  # (nodes,)
    left_levels: np.ndarray  # (nodes, levels)
    missing_left: np.ndarray  # (nodes,)


class _Links(NamedTuple):
    """What lies below each node: two children, or a leaf's rows."""

    children: np.ndarray  # (nodes, 2); 0 for a leaf
    leaf_sizes: np.ndarray  # (nodes,); 0 for an inner node
    members: np.ndarray  # the leaves' rows, leaf after leaf


class _Candidates(NamedTuple):
    """The variables drawn for each node. Each array is (nodes, mtry)."""

    variable: np.ndarray
    merit: np.ndarray  # −∞ if it may not be used
    log_p: np.ndarray  # adjusted


@dataclass(frozen=True)
class Grower:
    """`rows` are standardised. Without `alpha` nothing is tested, and node fits may be rough."""

    loss: Loss
    rows: Rows
    unit: float
    prior: Prior
    variables: Variables
    min_split: int
    min_leaf: int
    max_depth: int | None
    mtry: int
    alpha: float | None
    refit: bool
    units: np.ndarray  # (rows,): those with the same number are not independent

    def grow(self, samples: list[np.ndarray], rng: np.random.Generator) -> Grown:
        """One tree for each sample of rows."""
        level = _Level(
            rows=np.concatenate(samples),
            lengths=np.array([len(rows) for rows in samples]),
            theta=np.tile(self.prior.centre, (len(samples), 1)),
        )
        splits_by_depth: list[_Splits] = []
        links_by_depth: list[_Links] = []
        nodes_so_far = 0
        while len(level.lengths):
            splits = self._split_level(level, depth=len(splits_by_depth), rng=rng)
            is_split = splits.variable != LEAF
            nodes_so_far += len(is_split)
            splits_by_depth.append(splits)
            links_by_depth.append(_links(level, is_split, first_child=nodes_so_far))
            level = self._partition(level.select(is_split), records.take(splits, is_split))
        splits = records.concatenate(splits_by_depth)
        trees = self._assemble(len(samples), splits, records.concatenate(links_by_depth))
        return Grown(trees, splits.log_p)

    def _split_level(self, level: _Level, depth: int, rng: np.random.Generator) -> _Splits:
        """Each node's split. The nodes that are tried leave their fits in `level.theta`."""
        splits = self._no_splits(len(level.lengths))
        is_tried = self._may_split(level, depth)
        if not is_tried.any():
            return splits
        tried = level.select(is_tried)
        tiling = Tiling.of(tried.lengths, tried.rows)
        batch = Batch.gather(self.rows, tiling, self.unit)
        fits = fit_nodes(self.loss, batch, tried.theta, self.prior, exact=self.alpha is not None)
        level.theta[is_tried] = fits.theta
        drawn = self._draw_variables(len(tried.lengths), rng)
        tests = association_tests(fits.scores, fits.rank, tiling, self.variables, drawn)
        if self.alpha is not None and self.units.max() + 1 < len(self.units):
            effects = design_effects(fits.scores, tiling, self.variables, drawn, self.units)
            tests = tests._replace(statistic=tests.statistic / effects)
        found = self._cut_best(
            tried._replace(theta=fits.theta), tiling.by_row(fits.scores), self._rate(drawn, tests)
        )
        records.put(splits, is_tried, found)
        return splits

    def _no_splits(self, nodes: int) -> _Splits:
        return _Splits(
            variable=np.full(nodes, LEAF),
            log_p=np.zeros(nodes),
            threshold=np.zeros(nodes),
            left_levels=np.zeros((nodes, self.variables.level_counts.max(initial=0)), dtype=bool),
            missing_left=np.zeros(nodes, dtype=bool),
        )

    def _may_split(self, level: _Level, depth: int) -> np.ndarray:
        y = self.rows.y.take(level.rows)
        starts = starts_of(level.lengths)
        varies = np.maximum.reduceat(y, starts) > np.minimum.reduceat(y, starts)
        large = level.lengths >= max(self.min_split, 2 * self.min_leaf)
        return varies & large & (depth != self.max_depth) & (self.mtry > 0)

    def _draw_variables(self, nodes: int, rng: np.random.Generator) -> np.ndarray:
        """(nodes, mtry), without repeats in a node."""
        draws = rng.random((nodes, len(self.variables.level_counts)), dtype=np.float32)
        return np.sort(np.argsort(draws, axis=1)[:, : self.mtry], axis=1)

    def _rate(self, drawn: np.ndarray, tests: Tests) -> _Candidates:
        usable = tests.freedom > 0
        merit = tests.statistic.copy()
        # With equal degrees of freedom, the statistics already order the p-values.
        has_fewer = usable & (tests.freedom < tests.freedom.max(axis=1, keepdims=True))
        unequal = has_fewer.any(axis=1)
        merit[unequal] = -log_p_values(tests.statistic[unequal], tests.freedom[unequal])
        log_p = np.zeros_like(merit)
        if self.alpha is not None:
            log_p = _adjusted_log_p(tests)
            usable &= log_p <= np.log(self.alpha)
        # In float32, rounding seldom decides a tie.
        return _Candidates(drawn, np.where(usable, merit, -np.inf).astype(np.float32), log_p)

    def _cut_best(self, level: _Level, scores: np.ndarray, candidates: _Candidates) -> _Splits:
        """Cut each node on its best candidate that allows it. `scores` are (rows, columns)."""
        nodes = np.arange(len(level.lengths))
        splits = self._no_splits(len(nodes))
        merit = candidates.merit.copy()
        for _ in range(_ATTEMPTS):
            best = merit.argmax(axis=1)
            trying = (splits.variable == LEAF) & np.isfinite(merit[nodes, best])
            if not trying.any():
                break
            merit[nodes, best] = -np.inf
            chosen = candidates.variable[nodes, best][trying]
            own = slice(None) if trying.all() else np.repeat(trying, level.lengths)
            cuts = find_cuts(
                scores[own],
                level.rows[own],
                level.lengths[trying],
                chosen,
                self.variables,
                self.min_leaf,
                self._judge(level.theta[trying]) if self.refit else None,
            )
            found = _Splits(
                variable=np.where(cuts.found, chosen, LEAF),
                log_p=candidates.log_p[nodes, best][trying],
                threshold=cuts.threshold,
                left_levels=cuts.left_levels,
                missing_left=cuts.missing_left,
            )
            records.put(splits, trying, found)
        return splits

    def _judge(self, theta: np.ndarray) -> Judge:
        def gains(
            node: int, rows: np.ndarray, count: int, goes_left: Callable[[np.ndarray], np.ndarray]
        ) -> np.ndarray:
            own = self.rows.take(rows)
            return refit_gains(self.loss, own, self.unit, theta[node], self.prior, count, goes_left)

        return gains

    def _partition(self, parents: _Level, splits: _Splits) -> _Level:
        """The next level. Each child starts from its parent's coefficients."""
        count = 2 * len(parents.lengths)
        parent = np.repeat(np.arange(len(parents.lengths)), parents.lengths)  # of each row
        child = 2 * parent + self._goes_right(parents.rows, parent, splits)
        order = np.argsort(child.astype(np.min_scalar_type(count)), kind="stable")  # radix sort
        return _Level(
            rows=parents.rows[order],
            lengths=np.bincount(child, minlength=count),
            theta=np.repeat(parents.theta, 2, axis=0),
        )

    def _goes_right(self, rows: np.ndarray, node: np.ndarray, splits: _Splits) -> np.ndarray:
        level_counts = self.variables.level_counts
        value = self.variables.values.take(rows * len(level_counts) + splits.variable[node])
        missing = np.isnan(value)
        right = value > splits.threshold[node]
        by_level = np.flatnonzero((level_counts[splits.variable] > 0)[node] & ~missing)
        right[by_level] = ~splits.left_levels[node[by_level], value[by_level].astype(int)]
        right[missing] = ~splits.missing_left[node[missing]]
        return right

    def _assemble(self, trees: int, splits: _Splits, links: _Links) -> Trees:
        is_category = self.variables.level_counts > 0
        by_level = np.append(is_category, False)[splits.variable]  # the last entry is for leaves
        threshold = splits.threshold.copy()
        threshold[by_level] = np.arange(by_level.sum())
        return Trees(
            roots=np.arange(trees, dtype=np.int32),
            variable=splits.variable.astype(np.int32),
            threshold=threshold,
            children=links.children.astype(np.int32),
            missing_left=splits.missing_left,
            left_levels=splits.left_levels[by_level],
            is_category=is_category,
            leaf_sizes=links.leaf_sizes.astype(np.int32),
            members=links.members.astype(np.int32),
            training_rows=len(self.rows.y),
        )


def _links(level: _Level, is_split: np.ndarray, first_child: int) -> _Links:
    left = first_child + 2 * (np.cumsum(is_split) - 1)
    return _Links(
        children=np.column_stack([left, left + 1]) * is_split[:, None],
        leaf_sizes=level.lengths * ~is_split,
        members=level.select(~is_split).rows,
    )


def _adjusted_log_p(tests: Tests) -> np.ndarray:
    """Šidák's log(1 − (1 − p)ᵐ), for the m tests that each node could make."""
    log_p = np.minimum(log_p_values(tests.statistic, tests.freedom), -1e-12)
    made = np.maximum((tests.freedom > 0).sum(axis=1, keepdims=True), 1)
    p = np.exp(np.maximum(log_p, _TINY_LOG_P))
    exact = np.log(-np.expm1(made * np.log1p(-p)))
    return np.where(log_p > _TINY_LOG_P, exact, log_p + np.log(made))
