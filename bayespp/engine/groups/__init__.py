"""Fitting and predicting a model separately for each group of rows, as `by` asks."""
