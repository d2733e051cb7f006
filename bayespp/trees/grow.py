"""Score-based trees, grown together a level at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayespp.arrays import starts_of
from bayespp.inference.batch import Batch, Rows, Tiling
from bayespp.inference.loss import Loss
from bayespp.inference.newton import Prior
from bayespp.trees.association import Variables, association_tests, log_p_values
from bayespp.trees.node_fits import fit_nodes
from bayespp.trees.refit import refit_gains
from bayespp.trees.splits import Cuts, Judge, find_cuts
from bayespp.trees.structure import LEAF, Trees

_ATTEMPTS = 3  # how many variables a node tries, if the best ones allow no split


class Level(NamedTuple):
    """The nodes at one depth, with their rows one node after another."""

    rows: np.ndarray
    lengths: np.ndarray
    theta: np.ndarray

    def select(self, nodes: np.ndarray) -> "Level":
        return Level(
            self.rows[np.repeat(nodes, self.lengths)], self.lengths[nodes], self.theta[nodes]
        )


class Choice(NamedTuple):
    variable: np.ndarray
    log_p: np.ndarray
    cuts: Cuts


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

    def grow(self, samples: list[np.ndarray], rng: np.random.Generator) -> tuple[Trees, np.ndarray]:
        """One tree for each sample of rows, and each node's adjusted log p-value."""
        start = np.tile(self.prior.centre, (len(samples), 1))
        level = Level(np.concatenate(samples), np.array([len(rows) for rows in samples]), start)
        records: list[tuple[np.ndarray, ...]] = []
        nodes = 0
        while len(level.lengths):
            choice = self._empty_choice(len(level.lengths))
            if (tried := self._may_split(level, len(records))).any():
                level.theta[tried], found = self._choose(level.select(tried), rng)
                _assign(choice, tried, found)
            split = choice.variable != LEAF
            nodes += len(split)
            children = (nodes + 2 * np.cumsum(split)[:, None] - [2, 1]) * split[:, None]
            leaves = level.lengths * ~split, level.select(~split).rows
            records.append((choice.variable, choice.log_p, *choice.cuts[1:], children, *leaves))
            level = self._partition(level.select(split), choice, np.flatnonzero(split))
        variable, log_p, threshold, levels, missing_left, children, sizes, members = map(
            np.concatenate, zip(*records, strict=True)
        )
        is_category = self.variables.level_counts > 0
        by_level = np.append(is_category, False)[variable]
        threshold[by_level] = np.arange(by_level.sum())
        trees = Trees(
            np.arange(len(samples), dtype=np.int32),
            variable.astype(np.int32),
            threshold,
            children.astype(np.int32),
            missing_left,
            levels[by_level],
            is_category,
            sizes.astype(np.int32),
            members.astype(np.int32),
            len(self.rows.y),
        )
        return trees, log_p

    def _empty_choice(self, nodes: int) -> Choice:
        levels = np.zeros((nodes, self.variables.level_counts.max(initial=0)), dtype=bool)
        cuts = Cuts(
            np.zeros(nodes, dtype=bool), np.zeros(nodes), levels, np.zeros(nodes, dtype=bool)
        )
        return Choice(np.full(nodes, LEAF), np.zeros(nodes), cuts)

    def _may_split(self, level: Level, depth: int) -> np.ndarray:
        y, starts = self.rows.y.take(level.rows), starts_of(level.lengths)
        varies = np.maximum.reduceat(y, starts) > np.minimum.reduceat(y, starts)
        large = level.lengths >= max(self.min_split, 2 * self.min_leaf)
        return varies & large & (depth != self.max_depth) & (self.mtry > 0)

    def _choose(self, level: Level, rng: np.random.Generator) -> tuple[np.ndarray, Choice]:
        """Fit the nodes, and find their splits."""
        count, tiling = len(level.lengths), Tiling.of(level.lengths, level.rows)
        batch = Batch.gather(self.rows, tiling, self.unit)
        theta, scores, rank = fit_nodes(
            self.loss, batch, level.theta, self.prior, self.alpha is not None
        )
        draws = rng.random((count, len(self.variables.level_counts)), dtype=np.float32)
        candidates = np.sort(np.argsort(draws, axis=1)[:, : self.mtry], axis=1)
        merit, log_p = self._rate(
            *association_tests(scores, rank, tiling, self.variables, candidates)
        )
        scores = tiling.by_row(scores)
        choice, nodes = self._empty_choice(count), np.arange(count)
        for _ in range(_ATTEMPTS):
            slot = merit.argmax(axis=1)
            trying = (choice.variable == LEAF) & np.isfinite(merit[nodes, slot])
            if not trying.any():
                break
            merit[nodes, slot] = -np.inf
            chosen = candidates[nodes, slot][trying]
            own = slice(None) if trying.all() else np.repeat(trying, level.lengths)
            rest = chosen, self.variables, self.min_leaf, self._judge(theta[trying])
            cuts = find_cuts(scores[own], level.rows[own], level.lengths[trying], *rest)
            found = Choice(np.where(cuts.found, chosen, LEAF), log_p[nodes, slot][trying], cuts)
            _assign(choice, trying, found)
        return theta, choice

    def _rate(self, statistic: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's merit (−∞ if it may not be used) and adjusted log p-value."""
        usable = freedom > 0
        merit, adjusted = statistic.copy(), np.zeros_like(statistic)
        # With equal degrees of freedom, the statistics already order the p-values.
        unequal = (usable & (freedom < freedom.max(axis=1, keepdims=True))).any(axis=1)
        merit[unequal] = -log_p_values(statistic[unequal], freedom[unequal])
        if self.alpha is not None:
            log_p = np.minimum(log_p_values(statistic, freedom), -1e-12)
            tests = np.maximum(usable.sum(axis=1, keepdims=True), 1)
            exact = np.log(-np.expm1(tests * np.log1p(-np.exp(np.maximum(log_p, -100)))))
            adjusted = np.where(log_p > -100, exact, log_p + np.log(tests))
            usable &= adjusted <= np.log(self.alpha)
        return np.where(usable, merit, -np.inf).astype(np.float32), adjusted

    def _judge(self, theta: np.ndarray) -> Judge | None:
        if not self.refit:
            return None
        return lambda node, rows, *candidates: refit_gains(
            self.loss, self.rows.take(rows), self.unit, theta[node], self.prior, *candidates
        )

    def _partition(self, level: Level, choice: Choice, nodes: np.ndarray) -> Level:
        """The next level. Each child starts from its parent's coefficients."""
        parent = np.repeat(np.arange(len(nodes)), level.lengths)
        node, cuts = nodes[parent], choice.cuts
        value = self.variables.values.take(
            level.rows * len(self.variables.ranks) + choice.variable[node]
        )
        right, missing = value > cuts.threshold[node], np.isnan(value)
        at = np.flatnonzero((self.variables.level_counts[choice.variable] > 0)[node] & ~missing)
        right[at] = ~cuts.left_levels[node[at], value[at].astype(int)]
        right[missing] = ~cuts.missing_left[node[missing]]
        child = 2 * parent + right
        order = np.argsort(child.astype(np.min_scalar_type(2 * len(nodes))), kind="stable")
        lengths = np.bincount(child, minlength=2 * len(nodes))
        return Level(level.rows[order], lengths, np.repeat(level.theta, 2, axis=0))


def _assign(choice: Choice, nodes: np.ndarray, values: Choice) -> None:
    for whole, part in zip((*choice[:2], *choice.cuts), (*values[:2], *values.cuts), strict=True):
        whole[nodes] = part
