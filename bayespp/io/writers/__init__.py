"""Writing forecasts as CSV, Parquet and NetCDF files."""
