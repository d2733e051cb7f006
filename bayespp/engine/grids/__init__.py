"""Apply a fitted model to a grid, one chunk at a time, locally or on a Dask cluster.

`forecast` holds the entry point `predict_grid` and its result, `GridForecast`. `tasks` holds the
work that is done for a single chunk. Grids are read and written by `bayespp.io.grids`.
"""
