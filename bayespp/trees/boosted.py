"""Gradient-boosted regression trees, which are grown by LightGBM and stored as NumPy arrays.

A booster is a sum of shallow trees, each fitted to what the earlier ones left unexplained.
`grow_tree_sums` trains several boosters in parallel, typically one per cross-validation fold, and
stops them all when their total loss on held-out rows no longer falls. Each is then converted to a
`TreeSum`, so that saving a model and forecasting from it do not depend on LightGBM. A *row* is one
observation, and `z` is the matrix of the input variables (predictors) of all rows. A row's *case
weight* is the number of times that it counts in the loss. `grow_newton_tree_sums` does the same for
any smooth loss, which may depend on several sums of trees. Each of these sums is called an *output*
of the booster, and may be, for example, the log odds of one category.

`@kernel()` applies `jax.jit`, and converts the results to NumPy. The `each` method of such a
function calls it once per tuple of arguments. `padded_length` rounds a length up so that fewer
distinct array shapes occur, and `pad` extends the first axis of an array with a given value, or
else with copies of its first row. `map_threads` is a `map` that runs on threads and keeps the order
of the results.
"""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import kernel, pad, padded_length
from bayespp.runtime import import_optional, map_threads, raise_if_cancelled

if TYPE_CHECKING:
    from lightgbm import Booster

# JAX compiles a function anew for every array shape, so each call is padded to these sizes.
_ROWS_PER_CALL = 1024
_TREES_PER_CALL = 32
# Newton's method overshoots where the loss is nearly linear, so a leaf's step is clipped to this.
_MAX_NEWTON_STEP = 2.0
_RIDGE_PENALTY = 5  # This shrinks the value of a leaf with few rows.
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
    "lambda_l2": _RIDGE_PENALTY,
}


class TreeGrowthSettings(NamedTuple):
    """The settings with which LightGBM grows a booster.

    Attributes:
        objective: the loss, which is "huber", "quantile", or "none" if the caller supplies it.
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
    lightgbm = _import_lightgbm()

    def create_booster(index: int) -> "Booster":
        """Return a booster without trees for one of the training sets."""
        z, residuals, held_out, weights = training_sets[index]
        parameters = _lightgbm_parameters(growth, index, len(training_sets))
        training = lightgbm.Dataset(z[~held_out], residuals[~held_out], params=parameters)
        validation = training.create_valid(z[held_out], residuals[held_out], params=parameters)
        if weights is not None:
            training.set_weight(weights[~held_out])
            validation.set_weight(weights[held_out])
        return lightgbm.Booster(parameters, training).add_valid(validation, "held out")

    boosters = list(map_threads(create_booster, range(len(training_sets))))
    # This is the number of held-out rows of each training set, or the sum of their weights.
    n_held_out = np.array(
        [
            held_out.sum() if weights is None else weights[held_out].sum()
            for _, _, held_out, weights in training_sets
        ]
    )

    def held_out_loss(index: int) -> float:
        """Return a booster's current loss, summed over its held-out rows."""
        # LightGBM returns one tuple, which begins with the names of the data and of the metric.
        ((_, _, mean_loss, *_),) = boosters[index].eval_valid()
        return n_held_out[index] * mean_loss

    best_count, loss = _boost_until_no_improvement(
        len(boosters), lambda index: boosters[index].update(), held_out_loss, growth
    )
    sums = (
        TreeSum.from_lightgbm(_tree_roots(booster, best_count), growth.depth)
        for booster in boosters
    )
    return GrownTreeSums(tuple(sums), loss, growth)


# This takes the outputs of the trees, of shape (rows, outputs). It returns the weighted loss of
# each row, and its first and second derivatives in the same shape as the outputs.
LossFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class NewtonTrainingSet(NamedTuple):
    """The data of a booster with a loss function of the caller's choice.

    Attributes:
        z: the predictors of the training rows, of shape (rows, predictors), without missing values.
        loss: the loss function of those rows.
        held_out_z: the predictors of the rows that are used for early stopping.
        held_out_loss: the loss function of those rows.
    """

    z: np.ndarray
    loss: LossFunction
    held_out_z: np.ndarray
    held_out_loss: LossFunction


def grow_newton_tree_sums(
    training_sets: Sequence[NewtonTrainingSet], n_outputs: int, growth: TreeGrowthSettings
) -> tuple[list[tuple[TreeSum, ...]], float]:
    """Minimize a loss of several outputs by Newton boosting, with early stopping.

    Each iteration adds one tree to every output. The value of a leaf is the learning rate times
    −Σ g / (Σ h + λ), where g and h are the first and second derivatives of its rows' losses, and λ
    is a ridge penalty (Chen and Guestrin 2016). LightGBM adds nothing if no split is worth that
    penalty, so each output also has an intercept, which takes such a step with all rows. It becomes
    the first tree of the result. `growth.objective` must be "none".

    Returns:
        For each training set, the sum of trees of each output. Also the total held-out loss.
    """
    lightgbm = _import_lightgbm()

    def create_booster(index: int) -> "Booster":
        """Return a booster without trees for one of the training sets."""
        data = training_sets[index]
        parameters = _lightgbm_parameters(growth, index, len(training_sets))
        parameters |= {"num_class": n_outputs, "metric": "none", "max_delta_step": _MAX_NEWTON_STEP}
        # Predictors are sampled for each split instead of each tree. LightGBM's random numbers
        # have short cycles, which could hide a predictor from every tree of one output.
        parameters |= {"feature_fraction": 1.0, "feature_fraction_bynode": 0.5}
        training = lightgbm.Dataset(data.z, params=parameters)
        validation = training.create_valid(data.held_out_z, params=parameters)
        return lightgbm.Booster(parameters, training).add_valid(validation, "held out")

    boosters = list(map_threads(create_booster, range(len(training_sets))))
    # LightGBM discards an iteration in which no tree has a split, so these record how many
    # iterations each booster had kept after each call of `add_iteration`.
    kept_iterations = [[0] for _ in boosters]

    intercepts = [[np.zeros(n_outputs)] for _ in boosters]  # Each call adds an entry here too.
    # LightGBM raises an error if it is asked to grow trees when all predictors are constant.
    can_split = [
        any(booster.train_set.feature_num_bin(j) > 1 for j in range(booster.num_feature()))
        for booster in boosters
    ]

    def add_iteration(index: int) -> None:
        """Add one tree to each output of a booster, and update its intercepts."""
        intercept = intercepts[index][-1].copy()

        def derivatives(outputs: np.ndarray, _: object) -> tuple[np.ndarray, np.ndarray]:
            _, first, second = training_sets[index].loss(outputs.reshape(-1, n_outputs) + intercept)
            step = -first.sum(axis=0) / (second.sum(axis=0) + _RIDGE_PENALTY)
            intercept[:] += growth.rate * step.clip(-_MAX_NEWTON_STEP, _MAX_NEWTON_STEP)
            return first.reshape(outputs.shape), second.reshape(outputs.shape)

        if can_split[index]:
            boosters[index].update(fobj=derivatives)
        kept_iterations[index].append(boosters[index].current_iteration())
        intercepts[index].append(intercept)

    def held_out_loss(index: int) -> float:
        """Return a booster's current loss, summed over its held-out rows."""

        def metric(outputs: np.ndarray, _: object) -> tuple[str, float, bool]:
            totals = outputs.reshape(-1, n_outputs) + intercepts[index][-1]
            losses, _, _ = training_sets[index].held_out_loss(totals)
            return "loss", losses.sum(), False  # The last value means that lower is better.

        ((_, _, loss, *_),) = boosters[index].eval_valid(metric)
        return loss

    best_count, loss = _boost_until_no_improvement(
        len(boosters), add_iteration, held_out_loss, growth
    )
    sums = []
    for booster, kept, history in zip(boosters, kept_iterations, intercepts, strict=True):
        roots: list[Mapping[str, Any]] = [
            {"leaf_value": intercept} for intercept in history[best_count]
        ]
        roots += _tree_roots(booster, kept[best_count])
        by_output = (roots[output::n_outputs] for output in range(n_outputs))
        sums.append(tuple(TreeSum.from_lightgbm(trees, growth.depth) for trees in by_output))
    return sums, loss


def _import_lightgbm() -> ModuleType:
    """Import LightGBM, or raise an error which says that the model `BoostedQuantiles` needs it."""
    return import_optional("lightgbm", purpose="BoostedQuantiles")


def _lightgbm_parameters(
    growth: TreeGrowthSettings, index: int, n_boosters: int
) -> dict[str, object]:
    """Return the parameters of the booster with the given index, which has its own seed."""
    return _FIXED_PARAMETERS | {
        "objective": growth.objective,
        "alpha": growth.alpha,
        "learning_rate": growth.rate,
        "num_leaves": growth.leaves,
        "max_depth": growth.depth,
        "min_data_in_leaf": growth.min_leaf,
        "extra_trees": growth.random_cuts,
        "boost_from_average": False,
        "seed": (growth.seed * n_boosters + index) % 2**31,
    }


def _boost_until_no_improvement(
    n_boosters: int,
    add_iteration: Callable[[int], object],
    held_out_loss: Callable[[int], float],
    growth: TreeGrowthSettings,
) -> tuple[int, float]:
    """Advance all boosters together, and return the best number of iterations and its total loss.

    The two functions take the index of a booster.
    """

    def add_iterations(index: int) -> list[float]:
        """Add `patience` iterations to a booster, and return its held-out loss after each."""
        # LightGBM's log level is set per thread, and only when it parses parameters, so building
        # this dummy dataset silences the current thread. Parsing also sets LightGBM's global number
        # of threads. Changing that can crash it, so the parameters must be those of the boosters.
        _import_lightgbm().Dataset(np.zeros((1, 1)), params=_FIXED_PARAMETERS).construct()
        losses = []
        for _ in range(growth.patience):
            raise_if_cancelled()  # This stops the thread if the user has interrupted the work.
            add_iteration(index)
            losses.append(held_out_loss(index))
        return losses

    # `total_losses[k]` is the total held-out loss after k iterations.
    total_losses = [sum(map(held_out_loss, range(n_boosters)))]
    best_count = 0
    while len(total_losses) <= min(best_count + growth.patience, growth.max_trees):
        total_losses += list(np.sum(list(map_threads(add_iterations, range(n_boosters))), axis=0))
        best_count = int(np.argmin(total_losses))
    return best_count, total_losses[best_count]


def _tree_roots(booster: "Booster", n_iterations: int) -> list[Mapping[str, Any]]:
    """Return the trees of a booster's first iterations, as nested dictionaries."""
    if n_iterations == 0:  # `dump_model(0)` would return all trees instead of none.
        return []
    return [tree["tree_structure"] for tree in booster.dump_model(n_iterations)["tree_info"]]
