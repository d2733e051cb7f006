"""Read gridded data from GRIB, NetCDF and Zarr, and write forecasts back on the same grid.

A grid is weather-model output at many spatial points. It is turned into tables (DataFrames with one
row per time and grid point), so the statistical methods need no code for grids. Opening a grid
reads its metadata and coordinates. The values are read later, one *chunk* (a range of the table's
rows) at a time.

- `opening` is the entry point. It opens files and xarray Datasets as one `Grid`.
- `grib` and `cf_variables` list the variables of a single file, each on one vertical level.
  `source_variable` describes such a variable, and `time_keys` defines the tuples that identify its
  times.
- `grib_identity` and `cf_identity` read from the metadata which physical quantity a variable holds,
  and which statistic of it, such as a maximum over time. The prefix `cf` stands for the Climate and
  Forecast conventions, which NetCDF and Zarr files follow.
- `grib_geometry` and `cf_geometry` find where the grid points lie, and return that as an object
  from `geometry`. They use `grib_projections`, `cfgrib_datasets` and `projection` for projected and
  rotated grids.
- `components` recognizes wind components that are measured along a grid's axes, `orientation` finds
  the directions of those axes, and `rotation` rotates the winds to east and north.
- `naming` decides which variables of different files are the same one, and gives it a column name.
  `grid_variable` combines its parts from those files.
- `accumulation` puts sums or means over different lengths of time into separate columns, and
  converts running totals (since the start of the weather model's run) to amounts per time step.
  `periods` works out the period that each value covers, and `total_guessing` guesses whether a
  variable is a running total if the metadata has no periods.
- `grid` holds all the variables and divides them into chunks, which `chunks` turns into tables.
- `stations` and `interpolation` read a grid at the locations of stations.
- `output` arranges a forecast on the grid, and writes it as NetCDF or Zarr.
"""
