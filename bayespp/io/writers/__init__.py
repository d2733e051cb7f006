"""Writing forecasts as CSV, Parquet and NetCDF files, and as Zarr stores."""
