"""Tables in memory: their values, column roles, times, ensemble members, schema and folds.

Nothing in this package imports JAX or knows about models.
"""
