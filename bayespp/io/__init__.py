"""Readers of data files, writers of forecasts, and the format of saved models.

Nothing in this package imports JAX.
"""
