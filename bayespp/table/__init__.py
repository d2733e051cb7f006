"""Work with tables in memory: their values, column names, times, ensemble members and folds.

A table is a DataFrame of weather forecasts and observations, and folds are for cross-validation.
Nothing in this package imports JAX or depends on the statistical models.
"""
