"""Work with tables in memory: their values, column names, times, ensemble members and folds.

Nothing in this package imports JAX or knows about the statistical models.
"""
