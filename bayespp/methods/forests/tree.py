"""Single model-based trees, which have a distributional regression in every leaf.

A `MOSTree` (MOS stands for model output statistics) fits the user's regression formula in each
leaf, and a `DistributionalTree` fits a distribution without regressors. A *table* is a pandas
DataFrame of weather forecasts and observations, and the *response* is its observed column. The
*split variables*, which users call `predictors`, are the columns on which nodes are split. The
*root* regression is the one that is fitted to all training rows. The *levels* of a categorical
split variable are its categories. A *model* describes a method and its options, and a *fit* is the
result of training it. The option `family` chooses the type of distribution. In a *distributional
regression*, both the location and the scale of that distribution can depend on regressors. A row's
*case weight* is the number of times that it counts in training.

`partitioning.py` holds the base classes that these models share with forests. The inherited public
`fit`, `save` and `summary` call `fit_table`, `state` and `details`, and `bayespp.load` calls
`restore`. The argument `context` holds settings such as the Dask client, and is not needed here.
This module adds the description of a tree as a table and as text. A `Trees` object stores trees as
arrays with one entry per node, and here holds a single tree.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Fraction
from bayespp.engine.fit import Fit
from bayespp.errors import format_list
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.forests.partitioning import (
    InterceptOnlyMixin,
    PartitionedFit,
    PartitioningModel,
    RootRegression,
)
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.predictors import Predictors
from bayespp.trees.sampling import repeat_by_weight
from bayespp.trees.structure import LEAF, Trees

# These are the positions of a node's two children in `Trees.children`.
_LEFT = 0
_RIGHT = 1
_MAX_LEVELS_SHOWN = 8  # The text of a categorical split lists up to this many levels.


@dataclass(frozen=True)
class SingleTreeModel(PartitioningModel):
    """A model that grows one tree on all training rows, for as long as its splits are significant.

    Args:
        alpha: the significance level. Each split variable is tested for association with the
            gradients of the rows' log-likelihoods. A node is split only on a variable whose
            p-value, adjusted for the number of variables tested, is at most `alpha`.
    """

    _: KW_ONLY
    alpha: Fraction = 0.05

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Grow the tree, testing every split variable at every node."""
        # This fits the root regression, and converts the split variables to the numeric matrix `z`.
        # Rows with a missing response or regressor are left out.
        training = self._prepare_partitioning(table)
        n_rows, n_variables = training.z.shape
        # `mtry` is the number of split variables that are tested at each node.
        grower = self._make_grower(training, mtry=n_variables, alpha=self.alpha)
        rng = np.random.default_rng(self.seed)
        # There is one tree, and it gets all rows, each repeated according to its case weight.
        trees, log_p = grower.grow(
            [repeat_by_weight(np.arange(n_rows), training.weights, rng)], rng
        )
        if training.weights is not None:
            # The splits were chosen with case weights that were rounded to whole numbers of
            # repeats. Each leaf now lists its rows once, so that its regression can use the exact
            # weights. `members` holds the indices of the training rows, one leaf after another.
            leaves = trees.leaves(training.z)[:, 0]
            trees = replace(
                trees,
                leaf_sizes=np.bincount(leaves, minlength=len(trees.variable)).astype(np.int32),
                members=np.argsort(leaves, kind="stable").astype(np.int32),
            )
        return TreeFit(
            model=self,
            # These two count the training rows that were used and that were not.
            rows=n_rows,
            left_out=len(table) - n_rows,
            root=training.root,
            predictors=training.predictors,
            trees=trees,
            leaf_row_weights=training.weights,
            log_p=log_p,
        )

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit from the dictionary that `TreeFit.state` returned."""
        return TreeFit(
            model=self,
            root=RootRegression.restore(state["root"]),
            predictors=Predictors.restore(state["predictors"]),
            trees=Trees.restore(state["trees"]),
            leaf_row_weights=state.get("leaf_row_weights"),
            log_p=state["log_p"],
        )


@dataclass(frozen=True)
class MOSTree(SingleTreeModel):
    """A tree that divides the rows by weather situation, and fits a regression in each leaf.

    This is the model output statistics (MOS) tree of Muschinski et al. (2023). At each node, the
    gradients of the rows' log-likelihoods are tested for association with each of the m split
    variables. These are the columns that the option `predictors` selects. The node is split on the
    variable with the smallest p-value p, provided that the adjusted p-value 1 − (1 − p)ᵐ is at most
    `alpha`. The fit describes the tree in its attribute `nodes`, and its method `leaf` assigns rows
    to leaves.

    Args:
        formula: the regression in each node, written as
            `response ~ location terms | log-scale terms`. Only linear terms are allowed.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.MOSTree("rain ~ ens_mean", family="censored_normal").fit(bpp.simulate.rain())
        >>> fit.nodes.variable[1]
        'wind_south'
    """

    kind = "mos_tree"  # The name of this type of model in saved files.

    formula: str


@dataclass(frozen=True)
class DistributionalTree(InterceptOnlyMixin, SingleTreeModel):
    """A tree that fits a distribution without regressors in each leaf (Schlosser et al. 2019).

    It is the same as a `MOSTree` with the formula `response ~ 1`.

    Args:
        response: the name of the observed column, or a transformation of it such as `sqrt(rain)`.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.DistributionalTree("rain", family="censored_normal").fit(bpp.simulate.rain())
        >>> fit.nodes.variable[1]
        'ens_mean'
    """

    kind = "distributional_tree"

    response: str


class _VisitedNode(NamedTuple):
    """A node, as a depth-first traversal of the tree reaches it.

    Attributes:
        node: the index of the node in the arrays of `Trees`.
        depth: the number of splits between the root and the node.
        parent: the index of its parent, or −1 for the root.
        rule: the condition on the parent's split variable that leads to the node, such as "> 0.3".
    """

    node: int
    depth: int
    parent: int
    rule: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreeFit(PartitionedFit):
    """The fit of a `MOSTree` or a `DistributionalTree`.

    A node has an *index* into the arrays of `trees`, and a *number* that is shown to users. The
    numbers start at 1 and follow the depth-first order.

    Attributes:
        log_p: the adjusted log p-value of each node's split, of shape (nodes,). It is 0 for leaves.
    """

    log_p: np.ndarray

    @property
    def nodes(self) -> pd.DataFrame:
        """A table with one row per node, indexed by the nodes' numbers in depth-first order.

        `parent` is the number of the parent, or 0 for the root, and `rule` is the condition that
        leads from there to the node. `depth` counts the splits above the node, and `n` its training
        rows. An inner node has the `variable`, `threshold` and adjusted `p_value` of its split. The
        threshold of a categorical split is NaN. A leaf has its regression coefficients in the
        remaining columns.
        """
        trees = self.trees
        visits = list(self._traverse())
        order = [visit.node for visit in visits]

        # A child has a higher index than its parent, so going backward sums from the leaves up.
        # `trees.variable` holds each node's split variable, or `LEAF` if the node is a leaf.
        sizes = trees.leaf_sizes.copy()  # This is the number of training rows in each leaf.
        for node in np.flatnonzero(trees.variable != LEAF)[::-1]:
            sizes[node] = sizes[trees.children[node]].sum()

        # The root's parent and a leaf's variable (`LEAF`) are both −1. That index selects the last
        # entry of an array, so the values for a root or a leaf (0, None and False) are appended.
        variable = trees.variable[order]
        parent_numbers = np.append(self._node_numbers(), [0])[[visit.parent for visit in visits]]
        variable_names = np.array([*self.predictors.names, None], dtype=object)[variable]
        is_numeric_split = np.append(~trees.is_category, False)[variable]
        is_leaf = variable == LEAF
        structure = pd.DataFrame(
            {
                "parent": parent_numbers,
                "depth": [visit.depth for visit in visits],
                "rule": [visit.rule for visit in visits],
                "n": sizes[order],
                "variable": variable_names,
                "threshold": np.where(is_numeric_split, trees.threshold[order], np.nan),
                "p_value": np.where(is_leaf, np.nan, np.exp(self.log_p[order])),
            }
        )

        # The leaves were fitted to rescaled regressors, and the matrix `root.basis` converts their
        # coefficients back.
        coefficients = self._leaf_coefficients[order] @ self.root.basis.T
        coefficients[~is_leaf] = np.nan
        table = pd.concat([structure, self._coefficient_table(coefficients)], axis=1)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="node"))

    def leaf(self, data: Source) -> np.ndarray:
        """Find the leaf that each row reaches.

        Args:
            data: the rows, in any form that `predict` accepts, such as a DataFrame or a file path.

        Returns:
            The number of each row's leaf, as in the index of `nodes`.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.rain()
            >>> fit = bpp.MOSTree("rain ~ ens_mean", max_depth=1).fit(data)
            >>> sorted(set(fit.leaf(data).tolist()))
            [2, 3]
        """
        with merge_warnings_and_limit_threads():
            # Read and check the table, and add statistics of the weather ensemble, such as
            # `ens_mean`.
            table = self._add_statistics(self._prepare(data))
            split_variables = self.predictors.matrix(table)
        # `leaves` returns the index of each row's leaf, with one column per tree.
        return self._node_numbers()[self.trees.leaves(split_variables)[:, 0]]

    def state(self) -> State:
        """Return the values that are stored when the fit is saved, including the p-values."""
        state = {**super().state(), "log_p": self.log_p}
        if self.leaf_row_weights is not None:
            state["leaf_row_weights"] = self.leaf_row_weights
        return state

    def details(self) -> list[str]:
        """Return the lines of the fit's summary, which draw the tree with one line per node.

        A line ends with the p-value of an inner node's split, or with the coefficients of a leaf.
        """
        nodes = self.nodes
        coefficient_names = self._coefficient_names
        lines = [f"Coefficients shown for each leaf: {', '.join(coefficient_names)}"]
        for number, node in nodes.iterrows():
            rule = f"{nodes.variable[node.parent]} {node.rule}" if node.parent else "root"
            if np.isnan(node.p_value):
                coefficients = node.iloc[-len(coefficient_names) :]
                ending = ": " + ", ".join(f"{value:.4g}" for value in coefficients)
            else:
                ending = f", p = {node.p_value:.3g}"
            lines.append(f"{'|   ' * node.depth}[{number}] {rule} (n = {node.n}){ending}")
        return lines

    def __str__(self) -> str:
        """Return the fit's summary, so that printing the fit shows the tree."""
        return str(self.summary())

    def _node_numbers(self) -> np.ndarray:
        """Return each node's depth-first number, in the order of the nodes' indices."""
        # Sorting inverts the depth-first order, and so gives the position of each index in it.
        return np.argsort([visit.node for visit in self._traverse()]) + 1

    def _traverse(self) -> Iterator[_VisitedNode]:
        """Yield the nodes depth first, with each parent before its left and its right subtree."""
        stack = [_VisitedNode(node=0, depth=0, parent=-1, rule="")]
        while stack:
            visit = stack.pop()
            yield visit
            if self.trees.variable[visit.node] != LEAF:
                for side in _RIGHT, _LEFT:
                    child = self.trees.children[visit.node, side]
                    rule = self._describe_rule(visit.node, side)
                    stack.append(_VisitedNode(child, visit.depth + 1, visit.node, rule))

    def _describe_rule(self, node: int, side: int) -> str:
        """Return the condition, such as "in {a, b}", that leads to the left or the right child.

        `side` is `_LEFT` or `_RIGHT`.
        """
        threshold = self.trees.threshold[node]
        levels = self.predictors.levels[self.trees.variable[node]]
        if not levels:
            return f"{'<=' if side == _LEFT else '>'} {threshold:.6g}"
        # Each row of `left_levels` is a mask of the levels that one categorical split sends left.
        # Such a split stores the number of that row as its threshold. The row is padded to the
        # largest number of levels of any variable.
        goes_left = self.trees.left_levels[int(threshold), : len(levels)]
        goes_to_child = goes_left if side == _LEFT else ~goes_left
        chosen = [levels[index] for index in np.flatnonzero(goes_to_child)]
        return f"in {{{format_list(chosen, _MAX_LEVELS_SHOWN)}}}"
