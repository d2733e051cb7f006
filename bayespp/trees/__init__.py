"""Algorithms that grow decision trees, and that predict from the grown trees.

There are three types of trees:

- `grow` implements model-based recursive partitioning, in which a regression is fitted in every
  node. Such trees are called model-based. The steps of this algorithm are in `association`,
  `likelihood_rule`, `node_fits`, `packs`, `splits`, `variables` and `whitening`.
- `quantile_regression` grows the least-squares regression trees of a quantile regression forest.
- `boosted` grows and evaluates gradient-boosted trees.

`structure` stores the first two types, and `sampling` draws the rows that they are grown on.

A model-based tree or forest predicts from a regression that maximizes a weighted likelihood. In a
tree, the training rows in the leaf of the row to be predicted have the weight 1, and all others 0.
In a forest, a training row's weight grows with the number of trees in which it shares that leaf.
JAX fits each node's regression and tests which variable to split on, but NumPy finds the split
points, because sorting in JAX is slow on a CPU.
"""
