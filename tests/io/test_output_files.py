"""Tests of writing forecast files, and of replacing an existing file safely.

They cover CF NetCDF, CSV, Parquet and the layout of the verification program verif. Provenance is
the dictionary of metadata that is stored with the forecasts. For CSV it is in a JSON sidecar file.
"""

import os
import re
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import bayespp as bpp
from bayespp.io.storage.atomic import atomic_write, write_text
from bayespp.io.writers.cf_dataset import forecast_dataset
from bayespp.io.writers.forecast_files import read_provenance, write_forecast
from bayespp.io.writers.verif import write_verif

pytestmark = pytest.mark.filterwarnings("error::bayespp.BayesppWarning")
PROVENANCE = {"source": "bayespp 1", "response": "rain"}
INIT_TIMES = pd.to_datetime(["2021-01-01", "2021-01-02", "2021-01-01"], utc=True)
FORECAST_COLUMNS = {
    "mean": [1.5, 2, np.nan],
    "q0.1": [0.1, 1, np.nan],
    "p_gt_0.2": [0.3, 1, np.nan],
}
# The key columns have many dtypes and missing values, and names that CF forbids or that collide.
AWKWARD_TABLE = pd.DataFrame(
    {
        "station": ["03003", "Zürich", "=1+1"],
        "init_time": INIT_TIMES.where([True, False, True]),
        "valid_time": INIT_TIMES.where([True, False, True]),
        "lead_hours": 0,
        "wind (km/h)": [1.5, np.nan, 2],
        "wind_km_h_": [2**62 + 1, 0, 1],
        "2t": [True, False, True],
        "Mean": [True, np.nan, False],
        "row": ["a", np.nan, "b"],
        "quantile": pd.Categorical([1, 2, 1]),
        "q0.5": 7.5,
        "number": [1, 2, 3],
        "time": INIT_TIMES,
        "age": pd.to_timedelta([1, None, 3], "h").as_unit("ns"),
        "lat": 50.0,
        **FORECAST_COLUMNS,
        "reason": ["", "", "no fit"],
    }
)


@pytest.mark.parametrize("rows", [[0, 1, 2], [1], []])
def test_key_columns_get_valid_cf_names_and_are_restored_on_reading(rows, tmp_path):
    table = AWKWARD_TABLE.iloc[rows].reset_index(drop=True)
    write_forecast(table, PROVENANCE, path := tmp_path / "a.nc")
    with netCDF4.Dataset(path) as file:
        assert set(file.dimensions) == {"row", "quantile", "threshold"}
        assert len({name.lower() for name in file.variables}) == len(file.variables)
        for name, variable in file.variables.items():
            assert re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and variable.long_name
    expected = table.astype({"quantile": int}).infer_objects()
    for source in path, xr.load_dataset(path), forecast_dataset(table, PROVENANCE):
        restored = bpp.read(source).astype(expected.dtypes[["init_time", "valid_time", "age"]])
        assert_frame_equal(restored, expected, check_dtype=False)
    assert read_provenance(path) == PROVENANCE


@pytest.mark.parametrize(
    "unit, written",
    [("mm", "mm"), ("degC", "degC"), ("C", "degC"), ("mm/6h", None), ("okta", None)],
)
def test_units_are_written_for_udunits_and_restored_on_reading(unit, written, tmp_path):
    write_forecast(
        pd.DataFrame(FORECAST_COLUMNS), PROVENANCE | {"units": unit}, path := tmp_path / "a.nc"
    )
    assert xr.load_dataset(path)["mean"].attrs.get("units") == written
    assert bpp.read(path).attrs["units"]["q0.1"] == read_provenance(path)["units"] == unit


def forecast_table(stations):
    """Return a table of three forecasts with observations, for the three given stations."""
    keys = {
        "station": stations,
        "init_time": INIT_TIMES,
        "lead_hours": 6,
        "latitude": [50.5, 50.5, 51],
    }
    return pd.DataFrame(keys | FORECAST_COLUMNS | {"obs": [0.2, 3, 1]})


@pytest.mark.parametrize("names", [[0, 1], [-5, 2**40], ["03003", "3003"], ["Zürich", "A"]])
def test_verif_layout_reads_back(names, tmp_path):
    table = forecast_table([names[0], *names])
    write_verif(table, PROVENANCE | {"units": "mm"}, path := tmp_path / "v.nc")
    dataset = xr.load_dataset(path)
    assert dataset.cdf.dims == ("time", "leadtime", "location", "threshold")
    assert dataset.location.dtype == np.int32 and dataset.cdf.max() == 0.7
    restored = bpp.read(path).dropna(subset="obs").sort_values(["lat", "init_time"])
    restored = restored.rename(columns={"fcst": "mean", "lat": "latitude"})
    assert list(restored.station.astype(str)) == list(table.station.astype(str))
    for name in table.columns[1:]:
        assert_array_equal(restored[name], table[name])
    assert read_provenance(path)["units"] == restored.attrs["units"]["q0.1"] == "mm"


def test_a_stations_number_in_verif_does_not_depend_on_the_others(tmp_path):
    table = forecast_table(["A", "A", "B"])
    write_verif(table, {}, tmp_path / "both.nc")
    write_verif(table[2:], {}, tmp_path / "one.nc")
    number = xr.load_dataset(tmp_path / "one.nc").location
    assert xr.load_dataset(tmp_path / "both.nc").station_name.sel(location=number) == "B"


def test_a_table_that_does_not_fit_the_verif_layout_is_an_error(tmp_path):
    table = forecast_table(["A", "A", "B"])
    invalid_tables = {
        "needs two of": table.drop(columns="lead_hours"),
        "no forecasts": table[:0],
        "`station` is missing": table.assign(station=["A", "A", None]),
        "one forecast for each": table.assign(station="A"),
        "changes within a station": table.assign(latitude=[1.0, 2, 3]),
    }
    for message, invalid_table in invalid_tables.items():
        with pytest.raises(bpp.DataError, match=message):
            write_verif(invalid_table, {}, tmp_path / "v.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("extension", ["csv", "parquet", "nc"])
def test_replacing_keeps_owner_and_mode(extension, tmp_path):
    write_text(path := tmp_path / f"a.{extension}", "old")
    if os.getuid() == 0:
        os.chown(path, 1234, 4321)
    path.chmod(0o640)
    old = path.stat()
    write_forecast(pd.DataFrame(FORECAST_COLUMNS), PROVENANCE, path)
    for new in map(os.stat, tmp_path.iterdir()):
        assert (new.st_uid, new.st_gid, new.st_mode) == (old.st_uid, old.st_gid, old.st_mode)


def test_the_temporary_file_is_private_and_the_folder_is_synced(tmp_path, monkeypatch):
    write_text(path := tmp_path / "a.nc", "old")
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    with atomic_write(path) as temporary:
        assert temporary.stat().st_mode & 0o077 == 0
        xr.Dataset({"x": 1}).to_netcdf(temporary)
        assert temporary.stat().st_mode & 0o077 == 0
    assert synced == [path.stat().st_ino, tmp_path.stat().st_ino]


@pytest.mark.skipif(os.getuid() != 0, reason="Only root can give a file to an arbitrary group.")
def test_group_permissions_are_removed_if_the_group_cannot_be_kept(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    write_text(path := tmp_path / "a", "old")
    os.chown(path, -1, 4321)
    path.chmod(0o640)
    monkeypatch.setattr(os, "chown", refuse)
    write_text(path, "new")
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_csv_without_provenance_removes_only_a_sidecar_that_bayespp_wrote(tmp_path):
    table = pd.DataFrame(FORECAST_COLUMNS)
    write_forecast(table, PROVENANCE, path := tmp_path / "a.csv")
    write_forecast(table, {}, path)
    assert list(tmp_path.iterdir()) == [path]
    write_text(unrelated := tmp_path / "a.csv.json", '{"source": 1}')
    write_forecast(table, {}, path)
    assert unrelated.exists()


@pytest.mark.parametrize("extension", ["csv", "parquet"])
def test_a_humidity_column_such_as_q850_is_not_taken_for_a_quantile(extension, tmp_path):
    table = pd.DataFrame({"q850": 0.004, "q1.2.3": 1.0, "q2.5e-05": 0.0, **FORECAST_COLUMNS})
    write_forecast(table, PROVENANCE | {"units": "mm"}, path := tmp_path / f"a.{extension}")
    assert set(bpp.read(path).attrs["units"]) == {"mean", "q2.5e-05", "q0.1"}


def test_a_combined_forecast_keeps_its_units_in_a_csv(tmp_path):
    forecast = bpp.Forecast.from_members(xr.DataArray([[280.0, 282]], attrs={"units": "K"}))
    bpp.Forecast.combine([forecast, forecast]).write(path := tmp_path / "a.csv")
    assert bpp.read(path).attrs["units"]["q0.5"] == "K"


def test_abandoned_temporary_files_are_removed_and_those_in_use_are_kept(tmp_path):
    path = tmp_path / ("a" * 250)
    # The child process exits in the middle of a write, and leaves its temporary file behind.
    script = (
        "import os, runpy, sys\n"
        "with runpy.run_path(sys.argv[1])['atomic_write'](sys.argv[2]): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, bpp.io.storage.atomic.__file__, path], check=True)
    (abandoned,) = tmp_path.iterdir()
    with atomic_write(path) as in_use:
        write_text(path, "other")
        assert in_use.exists() and not abandoned.exists()
    assert list(tmp_path.iterdir()) == [path]
