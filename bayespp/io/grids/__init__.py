"""Read gridded data from GRIB, NetCDF and Zarr, and write forecasts back on the same grid.

A grid is turned into ordinary tables (DataFrames with one row per time and grid point), so the
statistical methods need not know about grids. Opening a grid reads its metadata and coordinates.
The values are read later, one chunk at a time.

- `opening` is the entry point. It opens files and xarray Datasets as one `Grid`.
- `grib` and `cf_variables` list the variables of a single file, each on one vertical level.
  `source_variable` describes such a variable, and `time_keys` describes its times.
- `grib_identity` and `cf_identity` read which quantity and statistic a variable holds.
- `grib_geometry` and `cf_geometry` find where the grid points lie, as described in `geometry`.
  They use `grib_projections`, `cfgrib_datasets` and `projection` for projected and rotated grids.
- `components` recognizes winds along a grid's axes, `orientation` finds the directions of those
  axes, and `rotation` rotates the winds to east and north.
- `naming` finds and names the parts of a variable in several files, and `grid_variable` joins them.
- `accumulation` gives each period of a sum or mean its own column, and converts running totals to
  amounts per time step. It relies on `periods`, or on `total_guessing` if no periods are declared.
- `grid` holds all the variables and divides them into chunks, which `chunks` turns into tables.
- `stations` and `interpolation` read a grid at the locations of stations.
- `output` arranges a forecast on the grid, and writes it as NetCDF or Zarr.
"""
