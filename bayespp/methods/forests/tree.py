"""Single MOS trees and distributional trees."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import some
from bayespp.methods.base import Fit
from bayespp.methods.fields import Fraction
from bayespp.methods.forests.partitioned import InterceptOnly, Partitioned, PartitionedFit
from bayespp.methods.regression.base import coefficient_table
from bayespp.table.modelfile import storable
from bayespp.trees.structure import LEAF


@dataclass(frozen=True)
class Tree(Partitioned):
    _: KW_ONLY
    alpha: Fraction = 0.05

    def _fit(self, table: pd.DataFrame) -> Fit:
        root, predictors, z, used = self._start(table)
        grower = self._grower(root, predictors, z, z.shape[1], self.alpha)
        trees, log_p = grower.grow([np.arange(len(z))], np.random.default_rng(self.seed))
        return TreeFit(self, len(z), int((~used).sum()), root, predictors, trees, log_p)


@storable("mos_tree")
@dataclass(frozen=True)
class MOSTree(Tree):
    """A regression whose coefficients change between weather situations (Muschinski et al. 2023).

    A node is split on the variable on which its scores depend most, while the adjusted
    p-value 1 − (1 − p)ᵐ of m variables is at most `alpha`.

    >>> from bayespp import simulate
    >>> fit = MOSTree("rain ~ ens_mean", family="censored_normal").fit(simulate.rain())
    >>> fit.nodes.variable[1]
    'wind_south'
    """

    kind = "mos_tree"

    formula: str


@storable("distributional_tree")
@dataclass(frozen=True)
class DistributionalTree(InterceptOnly, Tree):
    """A MOS tree with the formula `response ~ 1` (Schlosser et al. 2019)."""

    kind = "distributional_tree"

    response: str


@storable("tree_fit")
@dataclass(frozen=True, eq=False, repr=False)
class TreeFit(PartitionedFit):
    """Nodes are numbered from 1, depth first, as in the papers."""

    log_p: np.ndarray

    @property
    def nodes(self) -> pd.DataFrame:
        """One row a node: how it is reached, its size, and its split or its coefficients."""
        order, depths, parents, rules = map(list, zip(*self._walk(), strict=True))
        trees, numbers = self.trees, self._numbers()
        sizes = trees.leaf_sizes.copy()
        for node in np.flatnonzero(trees.variable != LEAF)[::-1]:
            sizes[node] = sizes[trees.children[node]].sum()
        variable = trees.variable[order]
        is_leaf, is_number = variable == LEAF, np.append(~trees.is_category, False)[variable]
        theta = np.where(is_leaf[:, None], self._leaf_theta[order] @ self.root.basis.T, np.nan)
        splits = {
            "parent": np.append(numbers, 0)[parents],
            "depth": depths,
            "rule": rules,
            "n": sizes[order],
            "variable": np.array([*self.predictors.names, None], dtype=object)[variable],
            "threshold": np.where(is_number, trees.threshold[order], np.nan),
            "p_value": np.where(is_leaf, np.nan, np.exp(self.log_p[order])),
        }
        table = pd.concat(
            [pd.DataFrame(splits), coefficient_table(self.root.design, theta)], axis=1
        )
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="node"))

    def leaf(self, data: Any) -> np.ndarray:
        """The number of the node in which each row ends."""
        z = self.predictors.matrix(self.model._derive(self._table(data)))
        return self._numbers()[self.trees.leaves(z)[:, 0]]

    def __str__(self) -> str:
        return str(self.summary())

    def _numbers(self) -> np.ndarray:
        return np.argsort([node for node, *_ in self._walk()]) + 1

    def _walk(self) -> Iterator[tuple[int, int, int, str]]:
        """Each node with its depth, its parent and the rule that leads to it."""
        waiting = [(0, 0, -1, "")]
        while waiting:
            yield (entry := waiting.pop())
            node, depth = entry[:2]
            if self.trees.variable[node] != LEAF:
                for side in 1, 0:
                    waiting.append(
                        (self.trees.children[node, side], depth + 1, node, self._rule(node, side))
                    )

    def _rule(self, node: int, side: int) -> str:
        threshold = self.trees.threshold[node]
        if levels := self.predictors.levels[self.trees.variable[node]]:
            left = self.trees.left_levels[int(threshold)]
            chosen = [name for name, goes in zip(levels, left, strict=False) if goes != side]
            return f"in {{{some(chosen, 8)}}}"
        return f"{'>' if side else '<='} {threshold:.6g}"

    def _details(self) -> list[str]:
        nodes, names = self.nodes, self.root.design.layout.names
        lines = [f"Leaves give: {', '.join(names)}"]
        for number, node in nodes.iterrows():
            rule = f"{nodes.variable[node.parent]} {node.rule}" if node.parent else "root"
            values = ", ".join(f"{value:.4g}" for value in node.iloc[-len(names) :])
            ending = f": {values}" if np.isnan(node.p_value) else f", p = {node.p_value:.3g}"
            lines.append(f"{'|   ' * node.depth}[{number}] {rule} (n = {node.n}){ending}")
        return lines
