"""Write the input files for the jobs that `benchmark.py` times.

The files are written to a temporary folder before any timing starts, so that bayespp and the
packages with which it is compared work on the same data. A job is one timed piece of work.

In the tables, `obs` is the observation and `fc` is the weather model's own forecast. A run of a
weather model starts at `init_time`, and forecasts the weather at `valid_time`, `lead_hours` later.
"""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import load_task

import bayespp as bpp

# These are the arguments of `DataFrame.to_csv` for each style of CSV file.
CSV_STYLES: dict[str, dict[str, Any]] = {
    "plain": {},
    "wide": {},  # It differs from "plain" only in its number of columns.
    "quoted": {"quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\r\n", "na_rep": "NA"},
    "semicolons": {"sep": ";", "decimal": ","},
}
AXAMS_DAYS = 867  # The number of days of rain data at Axams, a station in Austria.


def write_tables(data_folder: Path, folder: Path, stations: int) -> None:
    """Write the tables that most jobs use, as Parquet files for Python and as CSV files for R.

    The tables are:

    - "axams": the observed rain `robs`, and 80 predictors including the forecast rain `tppow_mean`.
    - "hannover": temperature at a lead time of 24 hours, with the `day` of the year.
    - "northwest": temperature at about 900 stations in the Pacific Northwest, with `centred_fc`,
      which is `fc` minus its mean.
    - "surfrad": hourly solar irradiance at the seven stations of the US network SURFRAD.
    - "network": simulated rain at a network of stations, each with a record of the size of Axams's.

    The file `training.csv`, with the Axams table up to 2008, is for the command `bayespp fit`.

    Args:
        data_folder: the folder of the real data sets.
        folder: the folder to write to.
        stations: the number of stations in the table "network".
    """
    axams = bpp.read(data_folder / "axams_precipitation.parquet")
    hannover = bpp.read(data_folder / "hannover_temperature.parquet").query("lead_hours == 24")
    # `load_task` loads a named data set, whose `folds` are fixed pairs of a training table and a
    # test table. Only the training table of the first pair is used.
    northwest, _ = load_task(data_folder, "northwest").folds[0]
    surfrad, _ = load_task(data_folder, "surfrad").folds[0]
    # The simulation has four informative predictors, so 76 columns of pure noise make 80 in all.
    # Its observed `rain` and its ensemble mean `ens_mean` are given the Axams names below.
    network = bpp.simulate.rain(stations, AXAMS_DAYS, noise_columns=76)
    network = network.drop(columns=["init_time", "valid_time", "lead_hours"])
    tables = {
        # The two `dswrf` columns, which are minima of solar radiation, are not used as predictors.
        "axams": axams.drop(columns=["station", "year", "day", "dswrf_mean_min", "dswrf_sprd_min"]),
        "hannover": hannover.assign(day=hannover.valid_time.dt.day_of_year),
        "northwest": northwest.assign(centred_fc=northwest.fc - northwest.fc.mean()),
        "surfrad": surfrad,
        "network": network.rename(columns={"rain": "robs", "ens_mean": "tppow_mean"}),
    }
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False)
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g")
    axams[axams.year <= 2008].to_csv(folder / "training.csv", index=False)


def write_csv(folder: Path, name: str) -> None:
    """Write a large CSV file of simulated forecasts, to measure the speed of reading.

    The table has a run every 12 hours, with 20 stations and 10 lead times. Its values are an
    observation, which is missing in every 50th row, and 3 ensemble members (50 in the wide style).

    Args:
        folder: the folder to write to.
        name: a key of `CSV_STYLES` and the approximate size in megabytes, as in "quoted_50".
    """
    style, megabytes = name.split("_")
    members = 50 if style == "wide" else 3
    bytes_per_row = 50 + 6 * (members + 1)  # The station and times take 50, and each value 6.
    row = np.arange(int(megabytes) * 10**6 // bytes_per_row)
    # The lead time changes with every row, the station every 10 rows, and the run every 200.
    init_time = pd.Timestamp("2015-01-01") + pd.to_timedelta(row // 200 * 12, unit="h")
    lead_hours = (row % 10 + 1) * 6
    keys = {
        "station": [f"{3000 + number:05d}" for number in row // 10 % 20],
        "init_time": init_time,
        "valid_time": init_time + pd.to_timedelta(lead_hours, unit="h"),
        "lead_hours": lead_hours,
    }
    values = np.random.default_rng(0).normal(10, 8, (len(row), members + 1)).round(2)
    values[::50, 0] = np.nan
    value_names = ["obs", *(f"m{member}" for member in range(members))]
    table = pd.concat([pd.DataFrame(keys), pd.DataFrame(values, columns=value_names)], axis=1)
    table.to_csv(folder / f"{name}.csv", index=False, **CSV_STYLES[style])


def write_archive(folder: Path, rows: int) -> None:
    """Write a simulated table of `rows` rows as ten Parquet files, in the folder `archive_<rows>`.

    Each station has 1,000 days. The observation depends on the station and, nonlinearly, on the
    first five of the 30 predictors `x0` to `x29`.
    """
    archive = folder / f"archive_{rows}"
    archive.mkdir()
    rng = np.random.default_rng(0)
    for part, row in enumerate(np.split(np.arange(rows), 10)):
        x = rng.standard_normal((30, len(row)), dtype=np.float32)
        station, day = np.divmod(row, 1000)
        mean = 5 * x[0] + np.sin(station) + x[1] * x[2] + np.abs(x[3])
        columns = {
            "station": station,
            "valid_time": pd.Timestamp("2020") + pd.to_timedelta(day, unit="D"),
            "obs": rng.normal(mean, np.exp(0.3 * x[4])),
        }
        predictors = {f"x{index}": values for index, values in enumerate(x)}
        pd.DataFrame(columns | predictors).to_parquet(archive / f"{part}.parquet", index=False)


def write_grid(folder: Path, leads: int) -> None:
    """Write `grid_<leads>.nc`, a simulated ensemble forecast of temperature in NetCDF format.

    Its variable `t2m` is in single precision, with the shape (leads, 50 members, 1000, 1000). It is
    written one lead time at a time, to limit the memory that is needed.
    """
    import netCDF4

    rng = np.random.default_rng(0)
    coordinates: dict[str, np.ndarray] = {
        "step": 6 * np.arange(1, leads + 1),  # ECMWF's name for the lead time.
        "number": np.arange(50),  # ECMWF's name for the ensemble member.
        "latitude": np.linspace(65, 35, 1000),
        "longitude": np.linspace(-15, 30, 1000),
    }
    with netCDF4.Dataset(folder / f"grid_{leads}.nc", "w") as file:
        for name, values in coordinates.items():
            file.createDimension(name, len(values))
            file.createVariable(name, values.dtype, name)[:] = values
        file.createVariable("time", "i4").setncatts({"units": "days since 2020-01-01"})
        file["time"][...] = 0
        temperature = file.createVariable("t2m", "f4", tuple(coordinates), fill_value=np.nan)
        temperature.units = "K"
        for lead in range(leads):
            mean = 277 + 3 * rng.standard_normal((1000, 1000), np.float32)
            temperature[lead] = mean + 0.5 * rng.standard_normal((50, 1000, 1000), np.float32)
