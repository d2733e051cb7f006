"""Apply a fitted statistical model to a grid, one chunk at a time, locally or on a Dask cluster.

A grid is weather model output at many points of a map, and a chunk is a part of the grid that is
read into memory at once.

The module `forecast` holds the entry point `predict_grid` and its result, `GridForecast`. The
module `tasks` holds the work that is done for a single chunk. Grids are read and written by
`bayespp.io.grids`.
"""
