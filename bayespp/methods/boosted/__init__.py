"""Quantile forecasts from gradient-boosted trees.

`boosted_quantiles` defines the model and its fit, `features` converts a table to the inputs of the
trees, and `stages` trains and evaluates the trees.
"""
