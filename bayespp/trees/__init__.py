"""Algorithms that grow decision trees, and that predict from the grown trees.

There are three types of trees:

- `grow` implements model-based recursive partitioning, in which every node holds a regression.
  The modules that are not named here implement its steps.
- `quantile_regression` grows the least-squares regression trees of a quantile regression forest.
- `boosted` grows and evaluates gradient-boosted trees.

`structure` stores the first two types, and `sampling` draws the rows that they are grown on.

Like most methods in bayespp, a model-based tree or forest is a weighted likelihood fit. Its weights
select the rows of a node, or a new row's neighbours in the forest. JAX fits and tests the nodes,
but NumPy finds the split points, because sorting in JAX is slow on a CPU.
"""
