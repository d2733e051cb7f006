"""Grids in GRIB, NetCDF and Zarr: as tables, at stations, and as the layout of a forecast."""
