"""Tests of reading station NetCDF files and R data files, and of reading forecasts back."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.io.writers.forecast_files import read_provenance

TIMES = pd.date_range("2020-01-01", periods=3)
STATION_IDS = ("s", np.array([b"007", b"A  "]), {"cf_role": "timeseries_id"})
TIME_ATTRIBUTES = {"standard_name": "time"}
# These are the same two time series in each of the four representations that CF defines.
SERIES = {
    "orthogonal": xr.Dataset(
        {"obs": (("s", "t"), [[1.0, 2, np.nan], [3, 4, 5]]), "id": STATION_IDS},
        {"t": ("t", TIMES, TIME_ATTRIBUTES)},
    ),
    "incomplete": xr.Dataset(
        {
            "obs": (("s", "n"), [[1.0, 2, np.nan], [3, 4, 5]]),
            "id": STATION_IDS,
            "t": (("s", "n"), [TIMES.where([True, True, False]), TIMES], TIME_ATTRIBUTES),
        }
    ),
    "contiguous": xr.Dataset(
        {
            "obs": ("n", [1.0, 2, 3, 4, 5]),
            "id": STATION_IDS,
            "t": ("n", TIMES[[0, 1, 0, 1, 2]], TIME_ATTRIBUTES),
            "size": ("s", [2, 3], {"sample_dimension": "n"}),
        }
    ),
    "indexed": xr.Dataset(
        {
            "obs": ("n", [1.0, 2, 3, 4, 5]),
            "id": STATION_IDS,
            "t": ("n", TIMES[[0, 1, 0, 1, 2]], TIME_ATTRIBUTES),
            "station_of_sample": ("n", [0, 0, 1, 1, 1], {"instance_dimension": "s"}),
        }
    ),
}


@pytest.mark.parametrize("layout", SERIES)
@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_every_cf_time_series_representation_gives_the_same_table(layout, engine, tmp_path):
    SERIES[layout].to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"t": {"dtype": "float64"}})
    table = bpp.read(tmp_path / "a.nc").dropna()
    assert list(table.station) == ["007", "007", "A", "A", "A"]
    assert list(table.valid_time.dt.day) == [1, 2, 1, 2, 3]
    assert list(table.obs) == [1, 2, 3, 4, 5]


def test_euppbench_files_can_be_read_fitted_and_predicted(tmp_path):
    rng = np.random.default_rng(0)
    coords = {
        "station_id": [10, 20],
        "time": pd.date_range("2017", periods=40),
        "step": pd.to_timedelta([0, 24], unit="h"),
        "number": range(5),
        "surface": [0.0],
    }
    truth = xr.DataArray(rng.normal(280, 5, (2, 41)), dims=("station_id", "day"))
    # The observation for a run and a lead time is the true value on its valid day.
    observed = truth.isel(day=xr.DataArray(np.arange(40)[:, None] + [0, 1], dims=("time", "step")))
    members = observed + xr.DataArray(rng.normal(size=(2, 40, 2, 5, 1)), coords)
    forecasts = (
        members.assign_attrs(units="K")
        .to_dataset(name="t2m")
        .assign_coords(station_latitude=("station_id", [50.0, 51]))
    )
    forecasts.to_netcdf(tmp_path / "f.nc")
    observation_coords = {name: coords[name] for name in ("station_id", "time", "step")}
    observations = observed.assign_coords(observation_coords).assign_attrs(units="K")
    observations.to_dataset(name="t2m").to_netcdf(tmp_path / "o.nc")
    table = bpp.read(tmp_path / "f.nc", observations=tmp_path / "o.nc")
    row = table.query("station == 20 and lead_hours == 24 and member == 3").iloc[2]
    assert row.t2m == members[1, 2, 1, 3, 0]
    assert row.t2m_obs == truth[1, 3]
    assert row.station_latitude == 51
    assert row.valid_time == pd.Timestamp("2017-01-04", tz="UTC")
    fit = bpp.EMOS("t2m_obs ~ ens_mean", members="t2m", by=["station", "lead_hours"]).fit(table)
    forecast = fit.predict(forecasts)
    assert len(forecast) == 160 and forecast.to_xarray()["mean"].units == "K"
    assert np.abs(forecast.mean() - observed.values.ravel()).mean() < 0.5
    with pytest.raises(bpp.DataError, match="dimension level"):
        bpp.read(forecasts.expand_dims(level=[500, 850]))


def test_a_real_verif_file_is_read(shared):
    table = bpp.read(shared / "data" / "raw" / "verif_raw.nc")
    assert table.groupby(["station", "lead_hours"]).ngroups == 147 * 6
    assert table.init_time.min() == pd.Timestamp("2016-10-01", tz="UTC")
    assert table.obs.isna().any() and table.select_dtypes("floating").max().max() < 1e4


def test_an_r_data_file_matches_its_parquet_copy(shared, axams):
    pd.testing.assert_frame_equal(
        bpp.read(shared / "data" / "raw" / "RainAxams.rda"), axams, check_dtype=False
    )


@pytest.mark.parametrize("extension", ["csv", "parquet", "nc"])
def test_output_reads_back_with_keys_units_and_provenance(extension, tmp_path):
    # One station name looks like a spreadsheet formula, and the other has a leading zero.
    data = bpp.simulate.rain(stations=2, days=40).replace({"S01": "=1+1", "S02": "03003"})
    forecast = (
        bpp.EMOS("rain ~ ens_mean", family="censored_normal", units="mm").fit(data).predict(data)
    )
    forecast.write(path := tmp_path / f"out.{extension}", [0.1, 0.9], [-1, 5])
    table = bpp.read(path)
    assert_array_equal(table[list(forecast.keys)], forecast.keys)
    assert_allclose(table[["q0.1", "q0.9"]], forecast.quantile([0.1, 0.9]))
    assert_allclose(table["p_gt_5"], forecast.exceedance(5.0))
    assert "rain ~ ens_mean" in read_provenance(path)["model"]
    if extension == "csv":
        assert "\n'=1+1," in path.read_text() and read_provenance(path)["units"] == "mm"
    else:
        assert table.attrs["units"]["mean"] == "mm"
