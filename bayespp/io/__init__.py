"""Readers of data files, writers of forecasts, and the file format of fitted models.

Nothing in this package imports JAX.
"""
