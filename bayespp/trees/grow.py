"""Score-based trees, grown together a pack of nodes at a time.

Compiled code fits a pack's nodes and sums for their tests. Meanwhile, NumPy cuts the pack before.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array

from bayespp.arrays import ranges, starts_of
from bayespp.compiled import finished, own_options
from bayespp.inference.likelihood import records
from bayespp.trees.association import Tests, association_tests, log_p_values, start_sums
from bayespp.trees.clustering import design_effects
from bayespp.trees.node_fits import NodeFits, NodeModel
from bayespp.trees.packs import Pack, are_a_packful, fill_a_pack
from bayespp.trees.refit import refit_gains
from bayespp.trees.sampling import VariableDraws
from bayespp.trees.splits import Cuts, Cutter, Judge, Runs, put_left_first
from bayespp.trees.structure import LEAF, Trees
from bayespp.trees.variables import Variables

_ATTEMPTS = 3  # how many variables a node tries, if the best ones allow no split
_ENOUGH_ROWS = 512  # to choose a split in a deep tree
_ENOUGH_EVENTS = 32  # rows off the lowest response, such as wet days; more are taken to get them
_ENOUGH_FLAGS = 8  # likewise, rows off the usual value of a variable that seldom changes
_TINY_LOG_P = -100  # below this, Šidák's adjustment equals Bonferroni's


class Grown(NamedTuple):
    trees: Trees
    log_p: np.ndarray  # (nodes,): adjusted for the number of tests


class _Nodes(NamedTuple):
    """Each is a run in one list of all the trees' rows, which splitting only reorders."""

    number: np.ndarray
    start: np.ndarray
    length: np.ndarray
    used: np.ndarray  # so many of its first rows choose its split
    depth: np.ndarray
    theta: np.ndarray  # (nodes, columns): where its fit starts


class _Started(NamedTuple):
    """A pack whose kernels may still be running."""

    nodes: _Nodes
    pack: Pack
    drawn: np.ndarray  # (nodes, mtry): the variables to try
    fits: NodeFits
    sums: list[Array]


class _Splits(NamedTuple):
    """The children of the k-th split are the nodes 2k and 2k + 1 after the roots."""

    node: np.ndarray
    variable: np.ndarray
    log_p: np.ndarray
    threshold: np.ndarray
    left_levels: np.ndarray  # (splits, levels)
    missing_left: np.ndarray
    left_sizes: np.ndarray

    @classmethod
    def of(cls, node: np.ndarray, variable: np.ndarray, log_p: np.ndarray, cuts: Cuts) -> "_Splits":
        tried = cls(
            node,
            variable,
            log_p,
            cuts.threshold,
            cuts.left_levels,
            cuts.missing_left,
            cuts.left_sizes,
        )
        return records.take(tried, cuts.found)

    @classmethod
    def none(cls, levels: int) -> "_Splits":
        whole, real = np.zeros(0, dtype=int), np.zeros(0)
        left_levels = np.zeros((0, levels), dtype=bool)
        return cls(whole, whole, real, real, left_levels, np.zeros(0, dtype=bool), whole)


class _Candidates(NamedTuple):
    """The variables drawn for each node. Each array is (nodes, mtry)."""

    variable: np.ndarray
    merit: np.ndarray  # −∞ if it may not be used
    log_p: np.ndarray  # adjusted


@dataclass(frozen=True)
class Grower:
    """Without `alpha` nothing is tested, and node fits may be rough."""

    model: NodeModel
    variables: Variables
    min_split: int
    min_leaf: int
    max_depth: int | None
    mtry: int
    alpha: float | None
    refit: bool
    units: np.ndarray  # (rows,): those with the same number are not independent

    @cached_property
    def _most_rows(self) -> int:
        """That choose a node's split. A deep tree makes up for a rough cut further down."""
        if self.alpha is not None or self.refit or self.max_depth is not None:
            return np.iinfo(int).max
        unusual, rows = self.variables.unusual, self.variables.rows
        rarest = int(unusual[unusual >= self.min_leaf].min(initial=rows))
        return max(
            _ENOUGH_ROWS, 16 * self.min_leaf, 8 * self.min_split, _ENOUGH_FLAGS * rows // rarest
        )

    @own_options()
    def grow(self, samples: list[np.ndarray], rng: np.random.Generator) -> Grown:
        """One tree for each sample of rows."""
        # Cutting keeps the order in a large node, so that its first rows are a random sample.
        most = self._most_rows
        listed = np.concatenate(
            [rng.permutation(own) if len(own) > most else own for own in samples]
        )
        lengths = np.array([len(rows) for rows in samples])
        roots = _Nodes(
            number=np.arange(len(samples)),
            start=starts_of(lengths),
            length=lengths,
            used=lengths,
            depth=np.zeros_like(lengths),
            theta=np.tile(self.model.prior.centre, (len(samples), 1)),
        )
        all_nodes, all_splits = [roots], [self._no_splits()]
        count = len(samples)
        draws = VariableDraws(self.variables.width, self.mtry, rng)
        waiting = self._those_that_may_split(roots, listed)
        running: deque[_Started] = deque()
        while len(waiting.number) or running:
            if not running or (len(running) == 1 and are_a_packful(waiting.used)):
                is_taken = fill_a_pack(waiting.used)
                running.append(self._start(records.take(waiting, is_taken), listed, draws))
                waiting = records.take(waiting, ~is_taken)
                continue
            nodes = running[0].nodes
            splits = self._split(running.popleft(), listed)
            children = _children(records.take(nodes, splits.node), splits.left_sizes, count)
            count += len(children.number)
            all_nodes.append(children)
            all_splits.append(splits._replace(node=nodes.number[splits.node]))
            waiting = records.concatenate([waiting, self._those_that_may_split(children, listed)])
        return self._assemble(
            records.concatenate(all_nodes), records.concatenate(all_splits), listed
        )

    def _no_splits(self) -> _Splits:
        return _Splits.none(self.variables.level_counts.max(initial=0))

    def _those_that_may_split(self, nodes: _Nodes, listed: np.ndarray) -> _Nodes:
        is_large = nodes.length >= max(self.min_split, 2 * self.min_leaf)
        may = np.flatnonzero(is_large & (nodes.depth != self.max_depth) & (self.mtry > 0))
        nodes = records.take(nodes, may)
        first = self.model.rows.y.take(listed.take(nodes.start))
        last = self.model.rows.y.take(listed.take(nodes.start + nodes.length - 1))
        used = nodes.length.copy()
        if (is_open := (first == last) | (used > self._most_rows)).any():
            used[is_open] = self._rows_to_use(nodes.start[is_open], used[is_open], listed)
        return records.take(nodes._replace(used=used), used > 0)

    def _rows_to_use(self, start: np.ndarray, length: np.ndarray, listed: np.ndarray) -> np.ndarray:
        """Of each node, so many as hold enough events; 0 if its response never varies."""
        used = np.minimum(length, self._most_rows)
        y = self.model.rows.y.take(listed.take(ranges(start, used)))
        starts = starts_of(used)
        lowest = np.minimum.reduceat(y, starts)
        events = np.add.reduceat(y > np.repeat(lowest, used), starts, dtype=int)
        for at in np.flatnonzero((events < _ENOUGH_EVENTS) & (used < length)).tolist():
            rows = listed[start[at] :][: length[at]]
            places = np.flatnonzero(self.model.rows.y.take(rows) != lowest[at])
            events[at] = len(places)
            reach = places[_ENOUGH_EVENTS] if len(places) > _ENOUGH_EVENTS else len(rows)
            used[at] = max(used[at], reach)
        return used * (events > 0)

    def _start(self, nodes: _Nodes, listed: np.ndarray, draws: VariableDraws) -> _Started:
        pack = Pack.of(listed, nodes.start, nodes.used)
        fit = self.model.fit_roughly if self.alpha is None else self.model.fit_exactly
        fits = fit(pack, nodes.theta)
        drawn = draws.take(len(pack))
        variables = self.variables
        sums = start_sums(variables.centred, variables, fits.whitened.scores, pack, drawn)
        return _Started(nodes, pack, drawn, fits, sums)

    def _split(self, started: _Started, listed: np.ndarray) -> _Splits:
        """Leaves the fits in the nodes' `theta`, and each left child's rows first in `listed`."""
        nodes, pack, drawn = started.nodes, started.pack, started.drawn
        theta, whitened = finished(started.fits)
        nodes.theta[:] = theta[: len(pack)]
        tests = association_tests(whitened, started.sums, pack, self.variables, drawn)
        if self.alpha is not None and self.units.max() + 1 < len(self.units):
            effects = design_effects(whitened.scores, pack, self.variables, drawn, self.units)
            tests = tests._replace(statistic=tests.statistic / effects)
        judge = self._judge(nodes.theta) if self.refit else None
        cutter = Cutter(pack, whitened.scores, self.variables, self.min_leaf, judge)
        return self._cut_best(
            cutter, self._rate(drawn, tests), Runs(listed, nodes.start, nodes.length)
        )

    def _rate(self, drawn: np.ndarray, tests: Tests) -> _Candidates:
        usable = tests.freedom > 0
        merit = tests.statistic.copy()
        # With equal degrees of freedom, the statistics already order the p-values.
        has_fewer = usable & (tests.freedom < tests.freedom.max(axis=1, keepdims=True))
        if has_fewer.any():
            unequal = has_fewer.any(axis=1)
            merit[unequal] = -log_p_values(tests.statistic[unequal], tests.freedom[unequal])
        log_p = np.zeros_like(merit)
        if self.alpha is not None:
            log_p = _adjusted_log_p(tests)
            usable &= log_p <= np.log(self.alpha)
        # In float32, rounding seldom decides a tie.
        return _Candidates(drawn, np.where(usable, merit, -np.inf).astype(np.float32), log_p)

    def _cut_best(self, cutter: Cutter, candidates: _Candidates, runs: Runs) -> _Splits:
        """Cut each node on its best candidate that allows it."""
        pack = cutter.pack
        nodes = np.arange(len(pack))
        is_whole = pack.lengths == runs.lengths
        merit = candidates.merit.copy()
        splits = [self._no_splits()]
        for _ in range(_ATTEMPTS):
            best = merit.argmax(axis=1)
            trying = np.isfinite(merit[nodes, best])
            if not trying.any():
                break
            chosen = candidates.variable[nodes, best]
            cuts, rows = cutter.cut(chosen, trying)
            moved = (pack.weights > 0) & pack.each_slot(cuts.found & is_whole)
            runs.rows[pack.places[moved]] = rows[moved]
            put_left_first(runs, cuts, self.variables, chosen, cuts.found & ~is_whole)
            found = [cuts]
            if (is_rare := trying & ~cuts.found & ~is_whole).any():
                found.append(_cut_off_a_few(cutter, runs, chosen, is_rare))
            merit[nodes, best] = -np.inf
            for cuts in found:
                splits.append(_Splits.of(nodes, chosen, candidates.log_p[nodes, best], cuts))
                merit[cuts.found] = -np.inf
        return records.concatenate(splits)

    def _judge(self, theta: np.ndarray) -> Judge:
        def gains(
            node: int, rows: np.ndarray, count: int, goes_left: Callable[[np.ndarray], np.ndarray]
        ) -> np.ndarray:
            model = self.model
            own = model.rows.take(rows)
            return refit_gains(
                model.loss, own, model.unit, theta[node], model.prior, count, goes_left
            )

        return gains

    def _assemble(self, nodes: _Nodes, splits: _Splits, listed: np.ndarray) -> Grown:
        count = len(nodes.number)
        trees = count - 2 * len(splits.node)

        def by_node(by_split: np.ndarray, for_leaves: int = 0) -> np.ndarray:
            values = np.full((count, *by_split.shape[1:]), for_leaves, dtype=by_split.dtype)
            values[splits.node] = by_split
            return values

        is_category = self.variables.level_counts > 0
        by_level = is_category[splits.variable]
        variable = by_node(splits.variable.astype(np.int32), LEAF)
        leaf_sizes = nodes.length * (variable == LEAF)
        grown = Trees(
            roots=np.arange(trees, dtype=np.int32),
            variable=variable,
            threshold=by_node(np.where(by_level, np.cumsum(by_level) - 1, splits.threshold)),
            children=by_node(np.arange(trees, count, dtype=np.int32).reshape(-1, 2)),
            missing_left=by_node(splits.missing_left),
            left_levels=splits.left_levels[by_level],
            is_category=is_category,
            leaf_sizes=leaf_sizes.astype(np.int32),
            members=listed[ranges(nodes.start, leaf_sizes)].astype(np.int32),
            training_rows=len(self.model.rows.y),
        )
        return Grown(grown, by_node(splits.log_p))


def _cut_off_a_few(cutter: Cutter, runs: Runs, chosen: np.ndarray, is_wanted: np.ndarray) -> Cuts:
    """A rare value may fill a leaf in the whole node, though it cannot in the node's sample."""
    cuts = replace(cutter, min_leaf=1).cut(chosen, is_wanted).cuts
    put_left_first(runs, cuts, cutter.variables, chosen, cuts.found)
    smaller_side = np.minimum(cuts.left_sizes, runs.lengths - cuts.left_sizes)
    return cuts._replace(found=cuts.found & (smaller_side >= cutter.min_leaf))


def _children(parents: _Nodes, left_sizes: np.ndarray, first_number: int) -> _Nodes:
    """Left and right in turn. Each starts from its parent's coefficients."""
    lengths = np.column_stack([left_sizes, parents.length - left_sizes]).ravel()
    return _Nodes(
        number=first_number + np.arange(2 * len(left_sizes)),
        start=np.column_stack([parents.start, parents.start + left_sizes]).ravel(),
        length=lengths,
        used=lengths,
        depth=np.repeat(parents.depth + 1, 2),
        theta=np.repeat(parents.theta, 2, axis=0),
    )


def _adjusted_log_p(tests: Tests) -> np.ndarray:
    """Šidák's log(1 − (1 − p)ᵐ), for the m tests that each node could make."""
    log_p = np.minimum(log_p_values(tests.statistic, tests.freedom), -1e-12)
    made = np.maximum((tests.freedom > 0).sum(axis=1, keepdims=True), 1)
    p = np.exp(np.maximum(log_p, _TINY_LOG_P))
    exact = np.log(-np.expm1(made * np.log1p(-p)))
    return np.where(log_p > _TINY_LOG_P, exact, log_p + np.log(made))
