"""Roles, times, values, members and folds of a table in memory. Nothing here imports JAX."""
