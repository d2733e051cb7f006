"""Single MOS trees and distributional trees."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Fraction
from bayespp.engine.fit import Fit
from bayespp.errors import format_list
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.forests.partitioned import InterceptOnly, Partitioned, PartitionedFit, Root
from bayespp.methods.regression.base import coefficient_table
from bayespp.runtime import public_call
from bayespp.table.predictors import Predictors
from bayespp.trees.structure import LEAF, Trees


@dataclass(frozen=True)
class Tree(Partitioned):
    """A single tree.

    Args:
        alpha: a node stops above this adjusted p-value.
    """

    _: KW_ONLY
    alpha: Fraction = 0.05

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        start = self._start(table)
        rows, variables = start.z.shape
        grower = self._grower(start, variables, self.alpha)
        trees, log_p = grower.grow([np.arange(rows)], np.random.default_rng(self.seed))
        return TreeFit(
            model=self,
            rows=rows,
            left_out=len(table) - rows,
            root=start.root,
            predictors=start.predictors,
            trees=trees,
            log_p=log_p,
        )

    def restore(self, state: State) -> Fit:
        return TreeFit(
            model=self,
            root=Root.restore(state["root"]),
            predictors=Predictors.restore(state["predictors"]),
            trees=Trees.restore(state["trees"]),
            log_p=state["log_p"],
        )


@dataclass(frozen=True)
class MOSTree(Tree):
    """A regression whose coefficients change between weather situations (Muschinski et al. 2023).

    A node is split on the variable on which its scores depend most, while the adjusted
    p-value 1 − (1 − p)ᵐ of m variables is at most `alpha`. The fit has `nodes` and `leaf`.

    Args:
        formula: `response ~ location terms | log-scale terms`, with linear terms only.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.MOSTree("rain ~ ens_mean", family="censored_normal").fit(bpp.simulate.rain())
        >>> fit.nodes.variable[1]
        'wind_south'
    """

    kind = "mos_tree"

    formula: str


@dataclass(frozen=True)
class DistributionalTree(InterceptOnly, Tree):
    """A MOS tree with the formula `response ~ 1` (Schlosser et al. 2019).

    Args:
        response: the observed column, or a transform of it such as `sqrt(rain)`.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.DistributionalTree("rain", family="censored_normal").fit(bpp.simulate.rain())
        >>> fit.nodes.variable[1]
        'ens_mean'
    """

    kind = "distributional_tree"

    response: str


class Visit(NamedTuple):
    node: int
    depth: int
    parent: int  # −1 for the root
    rule: str  # that leads to it from its parent


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreeFit(PartitionedFit):
    """Nodes are numbered from 1, depth first, as in the papers."""

    log_p: np.ndarray  # (nodes,): of each split, adjusted

    @property
    def nodes(self) -> pd.DataFrame:
        """One row a node: how it is reached, its size, and its split or its coefficients."""
        visits = list(self._walk())
        order = [visit.node for visit in visits]
        trees = self.trees
        sizes = trees.leaf_sizes.copy()
        for node in np.flatnonzero(trees.variable != LEAF)[::-1]:
            sizes[node] = sizes[trees.children[node]].sum()
        variable = trees.variable[order]
        is_leaf = variable == LEAF
        is_number = np.append(~trees.is_category, False)[variable]
        theta = np.where(is_leaf[:, None], self._leaf_theta[order] @ self.root.basis.T, np.nan)
        splits = {
            "parent": np.append(self._numbers(), 0)[[visit.parent for visit in visits]],
            "depth": [visit.depth for visit in visits],
            "rule": [visit.rule for visit in visits],
            "n": sizes[order],
            "variable": np.array([*self.predictors.names, None], dtype=object)[variable],
            "threshold": np.where(is_number, trees.threshold[order], np.nan),
            "p_value": np.where(is_leaf, np.nan, np.exp(self.log_p[order])),
        }
        table = pd.concat(
            [pd.DataFrame(splits), coefficient_table(self.root.design, theta)], axis=1
        )
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="node"))

    def leaf(self, data: Source) -> np.ndarray:
        """Find the node in which each row ends.

        Args:
            data: the rows, as for `predict`.

        Returns:
            One number a row, as in the index of `nodes`.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.rain()
            >>> fit = bpp.MOSTree("rain ~ ens_mean", max_depth=1).fit(data)
            >>> sorted(set(fit.leaf(data).tolist()))
            [2, 3]
        """
        with public_call():
            z = self.predictors.matrix(self._add_statistics(self._prepare(data)))
        return self._numbers()[self.trees.leaves(z)[:, 0]]

    def state(self) -> State:
        return {**super().state(), "log_p": self.log_p}

    def __str__(self) -> str:
        return str(self.summary())

    def _numbers(self) -> np.ndarray:
        return np.argsort([visit.node for visit in self._walk()]) + 1

    def _walk(self) -> Iterator[Visit]:
        waiting = [Visit(node=0, depth=0, parent=-1, rule="")]
        while waiting:
            yield (visit := waiting.pop())
            if self.trees.variable[visit.node] != LEAF:
                for side in 1, 0:
                    child = self.trees.children[visit.node, side]
                    rule = self._rule(visit.node, side)
                    waiting.append(Visit(child, visit.depth + 1, visit.node, rule))

    def _rule(self, node: int, side: int) -> str:
        threshold = self.trees.threshold[node]
        if levels := self.predictors.levels[self.trees.variable[node]]:
            left = self.trees.left_levels[int(threshold)]
            chosen = [name for name, goes in zip(levels, left, strict=False) if goes != side]
            return f"in {{{format_list(chosen, 8)}}}"
        return f"{'>' if side else '<='} {threshold:.6g}"

    def details(self) -> list[str]:
        nodes = self.nodes
        names = self.root.design.layout.names
        lines = [f"Leaves give: {', '.join(names)}"]
        for number, node in nodes.iterrows():
            rule = f"{nodes.variable[node.parent]} {node.rule}" if node.parent else "root"
            values = ", ".join(f"{value:.4g}" for value in node.iloc[-len(names) :])
            ending = f": {values}" if np.isnan(node.p_value) else f", p = {node.p_value:.3g}"
            lines.append(f"{'|   ' * node.depth}[{number}] {rule} (n = {node.n}){ending}")
        return lines
