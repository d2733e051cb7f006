"""Sums of shallow trees: grown by LightGBM, and kept and applied as plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import kernel, pad, padded_length
from bayespp.runtime import map_threads

_ROWS_A_CALL = 1024
_TREES_A_CALL = 32
_FIXED = {
    "verbose": -1,
    "num_threads": 1,  # whole boosters share the cores, so the result does not depend on them
    "force_col_wise": True,
    "max_bin": 127,
    "feature_fraction": 0.5,
    "feature_pre_filter": False,
    "lambda_l2": 5,
}


class Growth(NamedTuple):
    objective: str  # "huber" or "quantile"
    alpha: float  # Huber's threshold, or the quantile's level
    rate: float
    leaves: int
    depth: int
    min_leaf: int
    most_trees: int
    patience: int  # trees without a gain, after which growing ends
    seed: int
    random_cuts: bool = False  # better for smooth effects, and worse for steps


class Lesson(NamedTuple):
    """One booster's data. It has no gaps."""

    z: np.ndarray  # (rows, predictors)
    residuals: np.ndarray
    held_out: np.ndarray  # a mask


class TreeSum(NamedTuple):
    """Complete trees, level by level: node n has the children 2n + 1 and 2n + 2.

    A value above the threshold goes to the second. Below an early leaf, all hold its value.
    """

    variable: np.ndarray  # (trees, leaves − 1)
    threshold: np.ndarray  # (trees, leaves − 1)
    value: np.ndarray  # (trees, leaves)

    @classmethod
    def of(cls, roots: Sequence[Mapping[str, Any]], depth: int) -> "TreeSum":
        """From the nested nodes that LightGBM dumps."""
        inner = 2**depth - 1
        variable = np.zeros((len(roots), inner), dtype=np.int32)
        threshold = np.zeros((len(roots), inner))
        value = np.zeros((len(roots), inner + 1))
        for tree, root in enumerate(roots):
            waiting = [(root, 0, depth)]
            while waiting:
                node, at, below = waiting.pop()
                if "leaf_value" in node:
                    first = (at + 1) * 2**below - 1 - inner
                    value[tree, first : first + 2**below] = node["leaf_value"]
                    continue
                variable[tree, at] = node["split_feature"]
                threshold[tree, at] = node["threshold"]
                waiting.append((node["left_child"], 2 * at + 1, below - 1))
                waiting.append((node["right_child"], 2 * at + 2, below - 1))
        return cls(variable, threshold, value)

    def at(self, z: np.ndarray) -> np.ndarray:
        """The sum for each row."""
        if not len(self.value) or not len(z):
            return np.zeros(len(z))
        z = np.pad(z, [(0, 0), (0, padded_length(z.shape[1]) - z.shape[1])])
        blocks = [
            TreeSum(*(pad(own[at : at + _TREES_A_CALL], _TREES_A_CALL, 0) for own in self))
            for at in range(0, len(self.value), _TREES_A_CALL)
        ]

        def of_chunk(start: int) -> np.ndarray:
            rows = pad(z[start : start + _ROWS_A_CALL], _ROWS_A_CALL)
            return np.sum(_summed.each((block, rows) for block in blocks), axis=0)

        return np.concatenate(list(map_threads(of_chunk, range(0, len(z), _ROWS_A_CALL))))[: len(z)]


@kernel()
def _summed(trees: TreeSum, z: Array) -> Array:
    count, inner = trees.variable.shape
    tree = jnp.arange(count)
    node = jnp.zeros((len(z), count), dtype=jnp.int32)
    for _ in range(inner.bit_length()):
        values = jnp.take_along_axis(z, trees.variable[tree, node], axis=1, mode="clip")
        node = 2 * node + 1 + (values > trees.threshold[tree, node])
    return trees.value[tree, node - inner].sum(axis=1)


class Grown(NamedTuple):
    sums: tuple[TreeSum, ...]
    loss: float  # on the held-out rows
    growth: Growth


def grow_sums(lessons: Sequence[Lesson], growth: Growth) -> Grown:
    """One for each lesson. All stop at the count of trees with the least held-out loss in total."""
    import lightgbm

    parameters = _FIXED | {
        "objective": growth.objective,
        "alpha": growth.alpha,
        "learning_rate": growth.rate,
        "num_leaves": growth.leaves,
        "max_depth": growth.depth,
        "min_data_in_leaf": growth.min_leaf,
        "extra_trees": growth.random_cuts,
        "boost_from_average": False,
    }

    def started(at: int) -> lightgbm.Booster:
        z, residuals, held_out = lessons[at]
        own = parameters | {"seed": (growth.seed * len(lessons) + at) % 2**31}
        training = lightgbm.Dataset(z[~held_out], residuals[~held_out], params=own)
        checking = training.create_valid(z[held_out], residuals[held_out], params=own)
        return lightgbm.Booster(own, training).add_valid(checking, "held out")

    def loss(booster: lightgbm.Booster) -> float:
        ((_, _, value, *_),) = booster.eval_valid()
        return value

    def grown_further(booster: lightgbm.Booster) -> list[float]:
        # LightGBM's level of logging is each thread's own, and set only by reading parameters.
        # Reading them also sets its count of threads for all, and a change of that can crash it.
        lightgbm.Dataset(np.zeros((1, 1)), params=_FIXED).construct()
        losses = []
        for _ in range(growth.patience):
            booster.update()
            losses.append(loss(booster))
        return losses

    boosters = list(map_threads(started, range(len(lessons))))
    sizes = np.array([lesson.held_out.sum() for lesson in lessons])
    losses = [sizes @ list(map(loss, boosters))]
    while len(losses) <= min(int(np.argmin(losses)) + growth.patience, growth.most_trees):
        losses += list(sizes @ np.array(list(map_threads(grown_further, boosters))))
    kept = int(np.argmin(losses))
    dumps = (own.dump_model(kept)["tree_info"][:kept] for own in boosters)  # 0 would mean all
    sums = (TreeSum.of([tree["tree_structure"] for tree in dump], growth.depth) for dump in dumps)
    return Grown(tuple(sums), losses[kept], growth)
