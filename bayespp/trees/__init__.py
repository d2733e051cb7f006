"""Algorithms that grow decision trees, and that predict from the grown trees.

There are three types of trees:

- `grow` implements model-based recursive partitioning, in which a regression is fitted in every
  node. Such trees are called model-based. The modules that are not named here implement its steps.
- `quantile_regression` grows the least-squares regression trees of a quantile regression forest.
- `boosted` grows and evaluates gradient-boosted trees.

`structure` stores the first two types, and `sampling` draws the rows that they are grown on.

Like most methods in bayespp, a model-based tree or forest is a weighted likelihood fit. The weights
select the training rows in a node, or in a forest those that share leaves with the row to be
predicted. JAX fits each node's regression and tests which variable to split on, but NumPy finds the
split points, because sorting in JAX is slow on a CPU.
"""
