"""Write a simulated ensemble as GRIB files, with observations at stations.

The files stand in for a weather service's archive in `docs/case-studies/grib-to-map.md`. Writing
them needs ecCodes, which the extra `grids` installs.
"""

from pathlib import Path

import eccodes
import numpy as np
import xarray as xr

import bayespp as bpp

# These are the numbers of the variables in ECMWF's parameter database.
TEMPERATURE_AT_2_METRES = 167
TERRAIN_HEIGHT = 228002


def write_files(folder: Path, days: int = 60, stations: int = 40) -> None:
    """Write `past.grib`, `today.grib` and `stations.csv` into a folder.

    Args:
        folder: the folder, which is created if it does not exist.
        days: the number of daily runs in `past.grib`. The following run is in `today.grib`.
        stations: the number of randomly chosen grid points whose observations of the past runs are
            in `stations.csv`. They are in degrees Celsius, whereas the forecasts are in kelvins.
    """
    folder.mkdir(parents=True, exist_ok=True)
    grid = bpp.simulate.grid(days=days + 1)
    past = grid.isel(time=slice(days))
    write_grib(past, folder / "past.grib")
    write_grib(grid.isel(time=[days]), folder / "today.grib")

    points = bpp.read(past)
    chosen = points["station"].drop_duplicates().sample(stations, random_state=0)
    names = {point: f"S{number:02}" for number, point in enumerate(chosen, start=1)}
    observed = points.loc[points["station"].isin(chosen), ["station", "lat", "lon", "valid_time"]]
    observed["station"] = observed["station"].map(names).astype(str)
    observed["obs"] = (points["obs"] - 273.15).round(1)
    observed.to_csv(folder / "stations.csv", index=False)


def write_grib(grid: xr.Dataset, path: Path) -> None:
    """Write the terrain and the members of a Dataset like that of `simulate.grid` as GRIB 2.

    The latitudes must run from north to south, and every run must start at midnight.
    """
    lat, lon = grid["latitude"].values, grid["longitude"].values
    common_keys = {
        "productDefinitionTemplateNumber": 1,  # This template describes an ensemble member.
        "dataTime": 0,
        "step": int(grid["step"] / np.timedelta64(1, "h")),
        "Ni": len(lon),
        "Nj": len(lat),
        "latitudeOfFirstGridPointInDegrees": lat[0],
        "latitudeOfLastGridPointInDegrees": lat[-1],
        "longitudeOfFirstGridPointInDegrees": lon[0],
        "longitudeOfLastGridPointInDegrees": lon[-1],
        "iDirectionIncrementInDegrees": lon[1] - lon[0],
        "jDirectionIncrementInDegrees": lat[0] - lat[1],
    }
    dates = [int(date) for date in grid["time"].dt.strftime("%Y%m%d").values]
    fields = [(TERRAIN_HEIGHT, dates[0], 0, grid["orog"].values)]
    for member, runs in enumerate(grid["t2m"].values):
        for date, values in zip(dates, runs, strict=True):
            fields.append((TEMPERATURE_AT_2_METRES, date, member, values))

    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    for key, value in common_keys.items():
        eccodes.codes_set(message, key, value)
    with path.open("wb") as file:
        for parameter, date, member, values in fields:
            for key, value in {"paramId": parameter, "dataDate": date, "number": member}.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, values.ravel())
            eccodes.codes_write(message, file)
    eccodes.codes_release(message)
