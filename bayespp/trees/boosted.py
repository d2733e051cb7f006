"""Gradient-boosted regression trees, which are grown by LightGBM and stored as NumPy arrays.

A booster is a sum of shallow trees, each fitted to what the earlier ones left unexplained.
`grow_tree_sums` trains several boosters in parallel, typically one per cross-validation fold, and
stops them all when their total loss on held-out rows no longer falls. Each is then converted to a
`TreeSum`, so that saving a model and forecasting from it do not depend on LightGBM. A *row* is one
observation, and `z` is the matrix of the input variables (predictors) of all rows. A row's *case
weight* is the number of times that it counts in the loss.

`@kernel()` applies `jax.jit`, and converts the results to NumPy. The `each` method of such a
function calls it once per tuple of arguments. `padded_length` rounds a length up so that fewer
distinct array shapes occur, and `pad` extends the first axis of an array with a given value, or
else with copies of its first row. `map_threads` is a `map` that runs on threads and keeps the order
of the results.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import kernel, pad, padded_length
from bayespp.runtime import import_optional, map_threads, raise_if_cancelled

# JAX compiles a function anew for every array shape, so each call is padded to these sizes.
_ROWS_PER_CALL = 1024
_TREES_PER_CALL = 32
# The LightGBM parameters that are the same for all boosters.
_FIXED_PARAMETERS = {
    "verbose": -1,
    # Each booster uses one thread, and several boosters run in parallel. In this way, the result
    # does not depend on the number of cores.
    "num_threads": 1,
    "force_col_wise": True,
    "max_bin": 127,
    "feature_fraction": 0.5,
    "feature_pre_filter": False,
    "lambda_l2": 5,
}


class TreeGrowthSettings(NamedTuple):
    """The settings with which LightGBM grows a booster.

    Attributes:
        objective: the loss, either "huber" or "quantile".
        alpha: the threshold of the Huber loss, or the probability level of the quantile loss.
        rate: the learning rate, by which every tree is multiplied.
        leaves: the maximum number of leaves of a tree.
        depth: the maximum depth of a tree.
        min_leaf: the minimum number of rows in a leaf.
        max_trees: the number of trees at which growing stops in any case. Trees are added
            `patience` at a time, so this should be a multiple of `patience`.
        patience: growing stops once this many trees have been added since the best held-out loss.
        seed: the seed of LightGBM's random choices.
        random_cuts: whether thresholds are drawn at random, as in extremely randomized trees. That
            is better for smooth effects, and worse for step changes.
    """

    objective: str
    alpha: float
    rate: float
    leaves: int
    depth: int
    min_leaf: int
    max_trees: int
    patience: int
    seed: int
    random_cuts: bool = False


class BoosterTrainingSet(NamedTuple):
    """The data of one booster, which must have no missing values.

    Attributes:
        z: the predictors, of shape (rows, predictors).
        residuals: the values that the booster learns to predict, of shape (rows,).
        held_out: a mask of the rows that are used for early stopping instead of for training.
        weights: the case weight of each row, or None if every row counts once.
    """

    z: np.ndarray
    residuals: np.ndarray
    held_out: np.ndarray
    weights: np.ndarray | None = None


class TreeSum(NamedTuple):
    """A sum of regression trees, each stored as a perfect binary tree of the same depth.

    The nodes of a tree are numbered breadth first, so node n has the children 2n + 1 and 2n + 2. A
    row goes to the second child if its value is above the threshold. If the original tree has a
    leaf above the full depth, all leaves below that node hold the same value.

    The arrays are saved to disk under the names of these attributes, which must not change.

    Attributes:
        variable: the predictor on which each inner node splits, of shape (trees, leaves − 1).
        threshold: the threshold of each inner node, of shape (trees, leaves − 1).
        value: the prediction of each leaf, of shape (trees, leaves).
    """

    variable: np.ndarray
    threshold: np.ndarray
    value: np.ndarray

    @classmethod
    def from_lightgbm(cls, roots: Sequence[Mapping[str, Any]], depth: int) -> "TreeSum":
        """Convert trees from the nested dictionaries of LightGBM's `dump_model`.

        `roots` holds the "tree_structure" of each tree, and no tree may be deeper than `depth`.
        """
        n_inner = 2**depth - 1
        variable = np.zeros((len(roots), n_inner), dtype=np.int32)
        threshold = np.zeros((len(roots), n_inner))
        value = np.zeros((len(roots), n_inner + 1))
        for tree, root in enumerate(roots):
            stack = [(root, 0, depth)]
            while stack:
                node, index, depth_below = stack.pop()
                if "leaf_value" in node:
                    # The value is copied to all the leaves of the perfect tree below this node.
                    n_leaves = 2**depth_below
                    leftmost_descendant = (index + 1) * n_leaves - 1
                    first_leaf = leftmost_descendant - n_inner
                    value[tree, first_leaf : first_leaf + n_leaves] = node["leaf_value"]
                else:
                    variable[tree, index] = node["split_feature"]
                    threshold[tree, index] = node["threshold"]
                    stack.append((node["left_child"], 2 * index + 1, depth_below - 1))
                    stack.append((node["right_child"], 2 * index + 2, depth_below - 1))
        return cls(variable, threshold, value)

    def predict(self, z: np.ndarray) -> np.ndarray:
        """Return the sum of all trees' predictions for each row of `z`, of shape (rows,)."""
        n_rows, n_trees = len(z), len(self.value)
        if not n_trees or not n_rows:
            return np.zeros(n_rows)
        # The number of columns is rounded up, so that boosters with similar numbers of predictors
        # share compiled code.
        z = np.pad(z, [(0, 0), (0, padded_length(z.shape[1]) - z.shape[1])])
        tree_batches = [
            self._padded_tree_batch(first) for first in range(0, n_trees, _TREES_PER_CALL)
        ]

        def predict_rows(first_row: int) -> np.ndarray:
            """Predict `_ROWS_PER_CALL` consecutive rows, summing over all batches of trees."""
            rows = pad(z[first_row : first_row + _ROWS_PER_CALL], _ROWS_PER_CALL)
            return np.sum(_predict_tree_batch.each((trees, rows) for trees in tree_batches), axis=0)

        predictions = map_threads(predict_rows, range(0, n_rows, _ROWS_PER_CALL))
        return np.concatenate(list(predictions))[:n_rows]

    def _padded_tree_batch(self, first_tree: int) -> "TreeSum":
        """Return `_TREES_PER_CALL` consecutive trees, padded with trees that predict 0."""
        trees = slice(first_tree, first_tree + _TREES_PER_CALL)
        return TreeSum(*(pad(array[trees], _TREES_PER_CALL, fill=0) for array in self))


@kernel()
def _predict_tree_batch(trees: TreeSum, z: Array) -> Array:
    """Move all rows down all trees in compiled code, and sum the leaf values of each row."""
    n_trees, n_inner = trees.variable.shape
    depth = n_inner.bit_length()  # A perfect tree has 2**depth − 1 inner nodes.
    tree = jnp.arange(n_trees)
    node = jnp.zeros((len(z), n_trees), dtype=jnp.int32)
    for _ in range(depth):
        values = jnp.take_along_axis(z, trees.variable[tree, node], axis=1, mode="clip")
        node = 2 * node + 1 + (values > trees.threshold[tree, node])
    return trees.value[tree, node - n_inner].sum(axis=1)


class GrownTreeSums(NamedTuple):
    """The result of `grow_tree_sums`.

    Attributes:
        sums: the booster of each training set.
        loss: the loss, summed over the held-out rows of all training sets.
        growth: the settings with which the boosters were grown.
    """

    sums: tuple[TreeSum, ...]
    loss: float
    growth: TreeGrowthSettings


def grow_tree_sums(
    training_sets: Sequence[BoosterTrainingSet], growth: TreeGrowthSettings
) -> GrownTreeSums:
    """Grow one booster on each training set, with early stopping.

    All boosters keep the same number of trees, which is the number that gives the lowest total
    held-out loss. It can be 0.
    """
    # If LightGBM cannot be loaded, the error says that the model `BoostedQuantiles` needs it.
    import_optional("lightgbm", purpose="BoostedQuantiles")
    import lightgbm

    common_parameters = _FIXED_PARAMETERS | {
        "objective": growth.objective,
        "alpha": growth.alpha,
        "learning_rate": growth.rate,
        "num_leaves": growth.leaves,
        "max_depth": growth.depth,
        "min_data_in_leaf": growth.min_leaf,
        "extra_trees": growth.random_cuts,
        "boost_from_average": False,
    }

    def create_booster(index: int) -> lightgbm.Booster:
        """Return a booster without trees for one of the training sets."""
        z, residuals, held_out, weights = training_sets[index]
        seed = (growth.seed * len(training_sets) + index) % 2**31
        parameters = common_parameters | {"seed": seed}
        training = lightgbm.Dataset(z[~held_out], residuals[~held_out], params=parameters)
        validation = training.create_valid(z[held_out], residuals[held_out], params=parameters)
        if weights is not None:
            training.set_weight(weights[~held_out])
            validation.set_weight(weights[held_out])
        return lightgbm.Booster(parameters, training).add_valid(validation, "held out")

    def mean_held_out_loss(booster: lightgbm.Booster) -> float:
        """Return the booster's current mean loss on its held-out rows."""
        # LightGBM returns one tuple, which begins with the names of the data and of the metric.
        ((_, _, loss, *_),) = booster.eval_valid()
        return loss

    def add_trees(booster: lightgbm.Booster) -> list[float]:
        """Add `patience` trees to the booster, and return its held-out loss after each."""
        # LightGBM's log level is set per thread, and only when it parses parameters, so building
        # this dummy dataset silences the current thread. Parsing also sets LightGBM's global number
        # of threads. Changing that can crash it, so the parameters must be those of the boosters.
        lightgbm.Dataset(np.zeros((1, 1)), params=_FIXED_PARAMETERS).construct()
        losses = []
        for _ in range(growth.patience):
            raise_if_cancelled()  # This stops the thread if the user has interrupted the work.
            booster.update()
            losses.append(mean_held_out_loss(booster))
        return losses

    boosters = list(map_threads(create_booster, range(len(training_sets))))
    # This is the number of held-out rows of each training set, or the sum of their weights.
    n_held_out = np.array(
        [
            held_out.sum() if weights is None else weights[held_out].sum()
            for _, _, held_out, weights in training_sets
        ]
    )
    # `total_losses[k]` is the total held-out loss with k trees.
    total_losses = [n_held_out @ list(map(mean_held_out_loss, boosters))]
    best_count = 0
    while len(total_losses) <= min(best_count + growth.patience, growth.max_trees):
        mean_losses = np.array(list(map_threads(add_trees, boosters)))  # (boosters, new trees)
        total_losses += list(n_held_out @ mean_losses)
        best_count = int(np.argmin(total_losses))

    sums = []
    for booster in boosters:
        # The slice is needed because `dump_model(0)` returns all trees instead of none.
        dumped_trees = booster.dump_model(best_count)["tree_info"][:best_count]
        roots = [tree["tree_structure"] for tree in dumped_trees]
        sums.append(TreeSum.from_lightgbm(roots, growth.depth))
    return GrownTreeSums(tuple(sums), total_losses[best_count], growth)
