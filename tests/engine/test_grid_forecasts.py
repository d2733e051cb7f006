"""Tests of forecasting a grid chunk by chunk, and of writing the forecast back on the grid."""

import pickle
from pathlib import Path

import gribs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf_checks import cf_violations
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.engine.execution.cluster import connect_to_cluster
from bayespp.engine.grids.tasks import unify_warning_messages
from bayespp.errors import WarningRecord

GRID = bpp.simulate.grid(days=12, members=4)
TRAIN, TODAY = GRID.isel(time=slice(10)), GRID.isel(time=slice(10, None)).drop_vars("obs")
FIT = bpp.EMOS("obs ~ ens_mean + elevation | ens_sd", members="t2m").fit(TRAIN)
OUTPUTS = {"quantiles": [0.1, 0.9], "thresholds": [275], "members": True}


@pytest.fixture
def use_small_chunks(monkeypatch):
    """Return a function after whose call every grid is forecast lazily, in many small chunks."""

    def lower_limits():
        monkeypatch.setattr("bayespp.io.grids.grid.MAX_VALUES_PER_READ", 400)
        monkeypatch.setattr("bayespp.engine.grids.tasks._ROWS_PER_BLOCK", 50)
        monkeypatch.setattr("bayespp.engine.grids.forecast._MAX_EAGER_ROWS", 0)

    return lower_limits


def test_the_forecast_comes_back_on_the_grid_with_the_right_values():
    dataset = FIT.predict(TODAY).to_xarray(**OUTPUTS)
    coefficients = FIT.parameters.estimate
    mean = (
        coefficients["intercept"]
        + coefficients["ens_mean"] * TODAY.t2m.mean("number")
        + coefficients["elevation"] * TODAY.orog
    )
    sd = np.exp(
        coefficients["log_scale:intercept"]
        + coefficients["log_scale:ens_sd"] * TODAY.t2m.std("number", ddof=1)
    )
    xr.testing.assert_allclose(dataset["mean"].drop_vars("valid_time"), mean)
    assert_allclose(dataset.quantiles[1], stats.norm.ppf(0.9, mean, sd))
    assert_allclose(dataset.exceedance[0], stats.norm.sf(275, mean, sd), atol=1e-12)
    ranks = stats.rankdata(TODAY.t2m, axis=0)
    assert_allclose(dataset.members, stats.norm.ppf((ranks - 0.5) / 4, mean, sd))
    assert dataset["mean"].units == "K" and dataset.valid_time[0] == TODAY.time[0] + TODAY.step


@pytest.mark.parametrize(
    "model",
    [
        FIT.model,
        bpp.EMOS("obs ~ t2m_mean", by="station"),
        bpp.RawEnsemble(members="t2m"),
        bpp.EMOS("obs ~ ens_max + `t2m[1]`", members="t2m", seed=1),
        bpp.Anomalies(bpp.EMOS("obs ~ t2m_mean | t2m_sd"), "elevation"),
        bpp.QuantileForest("obs", trees=5),
    ],
    ids=lambda model: model.kind + "_by" * bool(model.by) + "_member" * model.seed,
)
def test_forecasts_of_a_grid_its_table_and_small_chunks_agree(model, use_small_chunks, tmp_path):
    fit = model.fit(TRAIN)
    today = TODAY.assign(t2m=TODAY.t2m.round())  # Rounding creates ties between members.
    forecast = fit.predict(today)
    assert_allclose(forecast.quantile(0.3), fit.predict(bpp.read(today)).quantile(0.3), rtol=1e-12)
    expected = forecast.to_xarray(**OUTPUTS)
    use_small_chunks()
    large = fit.predict(today.chunk(latitude=4))
    for name in "out.nc", "out.zarr":
        large.write(tmp_path / name, **OUTPUTS)
        with xr.open_dataset(tmp_path / name, decode_timedelta=True) as written:
            xr.testing.assert_allclose(written.rename(init_time="time"), expected, rtol=1e-6)
    assert not large._is_in_memory and len(large) == len(forecast)
    assert_allclose(pickle.loads(pickle.dumps(large)).mean(), forecast.mean(), rtol=1e-12)
    assert large[3:5].keys.equals(forecast.keys[3:5].reset_index(drop=True))


@pytest.mark.parametrize("dropped", [["time", "step"], ["step"], ["number"]])
def test_a_grid_needs_no_time_or_member_coordinates(dropped, tmp_path):
    single_run = TODAY.isel(time=0)
    FIT.predict(single_run.drop_vars(dropped)).write(tmp_path / "out.nc", members=True)
    with xr.open_dataset(tmp_path / "out.nc", decode_timedelta=False) as dataset:
        assert_allclose(
            dataset.members, FIT.predict(single_run).to_xarray(members=True).members, rtol=1e-6
        )


def test_missing_inputs_give_missing_forecasts_and_a_single_warning(use_small_chunks):
    gaps = TODAY.assign(t2m=TODAY.t2m.where((TODAY.longitude > 7) & (TODAY.number != 2)))
    use_small_chunks()
    with pytest.warns(bpp.DataWarning) as caught:
        dataset = FIT.predict(gaps).to_xarray(members=True)
    assert [str(w.message)[:35] for w in caught] == ["78 rows: The forecast is missing, b"]
    assert_array_equal(dataset.members.isnull(), gaps.t2m.isnull())
    assert_allclose(dataset.members.mean("member"), dataset["mean"])


def test_warnings_of_chunks_are_merged_by_code_columns_and_category():
    first = WarningRecord("The value is 1.", bpp.DataWarning, 2, "a_code", ("t2m",))
    same_cause = first._replace(message="The value is 2.", rows=3)
    different_causes = [
        same_cause._replace(code="another_code"),
        same_cause._replace(columns=("tp",)),
        same_cause._replace(category=bpp.ConvergenceWarning),
        first._replace(code=""),
        same_cause._replace(code=""),
    ]
    unified = unify_warning_messages([first, same_cause, *different_causes])
    assert unified == [first, first._replace(rows=3), *different_causes]


def test_a_grid_is_converted_to_the_column_names_and_units_of_a_station_model():
    west = GRID.assign_coords(longitude=GRID.longitude - 20)
    table = bpp.read(west).rename(columns={"lon": "longitude", "elevation": "altitude"})
    table = table[table.lat == 47].drop(columns="lat")
    fit = bpp.EMOS("obs ~ ens_mean + longitude + altitude", members="t2m").fit(table)
    other = west.assign_coords(longitude=west.longitude % 360)
    other["t2m"] = (other.t2m - 273.15).assign_attrs(units="degC")
    assert_allclose(fit.predict(other).mean(), fit.predict(west).mean())
    assert_allclose(fit.predict(west.sel(latitude=[47])).mean(), fit.predict(table).mean())
    with pytest.warns(bpp.DataWarning, match="If it is in other units"):
        fit.predict(other.assign(t2m=other.t2m.drop_attrs()))
    with pytest.warns(bpp.DataWarning, match="1 row: .* far beyond its training range"):
        fit.predict(west.assign(t2m=west.t2m.where(west.t2m < west.t2m.max(), 9999)))
    with pytest.raises(bpp.DataError, match="no column `altitude`"):
        fit.predict(west.drop_vars("orog"))


@pytest.mark.parametrize("as_stations", [False, True])
def test_members_are_converted_for_a_model_that_takes_only_their_statistics(as_stations):
    def as_input(grid):
        return grid.sel(longitude=10).rename(latitude="station") if as_stations else grid

    fit = bpp.QuantileForest("obs", members="t2m", predictors="ens_*", trees=5).fit(as_input(TRAIN))
    other = TODAY.assign(t2m=(TODAY.t2m - 273.15).assign_attrs(units="degC"))
    assert_allclose(*(fit.predict(as_input(grid)).mean() for grid in (other, TODAY)))


def test_coordinates_without_station_names_are_new_stations():
    table = bpp.read(TRAIN).query("lon < 7")
    fit = bpp.EMOS("obs ~ t2m_mean + random(station)").fit(
        table.assign(station="S" + table.station)
    )
    with pytest.warns(bpp.DataWarning, match="each place is forecast as a new station"):
        forecast = fit.predict(table[["lat", "lon", "t2m_mean"]])
    assert_array_equal(forecast.mean(), fit.predict(table).mean())
    assert_array_equal(forecast.to_xarray().lat, table.lat)


def test_a_model_that_learns_over_time_sees_all_observations(use_small_chunks):
    corner = GRID.isel(latitude=slice(6), longitude=slice(6))
    fit = bpp.SlidingWindow("obs ~ t2m_mean").fit(corner.isel(time=slice(6)))
    later = corner.isel(time=slice(6, None))
    use_small_chunks()
    expected = fit.predict(bpp.read(later)).mean()
    assert_allclose(fit.predict(later).to_xarray()["mean"].values.ravel(), expected)


def test_predict_reads_only_model_inputs_and_warns_about_accumulations(tmp_path):
    messages = [
        gribs.precipitation(0, step, step / 6 + np.arange(12) * step / 60) for step in (6, 12)
    ]
    path = gribs.write(
        tmp_path / "run",
        *messages,
        gribs.ensemble_member(0, 280, 6),
        gribs.ensemble_member(0, 281, 6),
    )
    table = bpp.read(path, variables="tp", accumulated="steps")
    fit = bpp.RawEnsemble(members="tp").fit(table)
    assert_array_equal(fit.predict(path, accumulated="steps").mean(), table.tp)
    with pytest.warns(bpp.DataWarning, match="`tp` is accumulated"):
        fit.predict(path)


def test_a_failure_leaves_the_old_output_and_a_changed_input_is_refused(use_small_chunks, tmp_path):
    TODAY.to_netcdf(tmp_path / "run.nc")
    use_small_chunks()
    forecast = FIT.predict(tmp_path / "run.nc")
    forecast.write(tmp_path / "out.zarr")
    TODAY.isel(time=[0]).to_netcdf(tmp_path / "run.nc")
    with pytest.raises(bpp.DataError, match="has changed since it was opened"):
        forecast.write(tmp_path / "out.zarr", [0.5])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.zarr", "run.nc"]
    assert "q0.9" in bpp.read(tmp_path / "out.zarr")
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(bpp.SpecError, match="is not a Zarr store"):
        forecast.write(tmp_path / "mine.zarr")
    with pytest.raises(bpp.SpecError, match="`members` is for the forecast of a grid"):
        FIT.predict(bpp.read(TODAY)).to_xarray(members=True)


@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_written_grids_comply_with_the_cf_conventions(shared, tmp_path):
    runs = [
        gribs.ensemble_member(n, 270 + n, s, dataDate=d)
        for n in (0, 1)
        for s in (6, 12)
        for d in (20240101, 20240102)
    ]
    sources = {"t2m": gribs.write(tmp_path / "runs", *runs[:-1])}
    for name, file in {"nlwrs": "cfgrib_lambert_grid", "u10": "cfgrib_reduced_gg"}.items():
        sources[name] = shared / "data" / "raw" / "grib" / f"{file}.grib"
    leads = [TODAY.assign_coords(step=TODAY.step * days) for days in (1, 2)]
    as_cfgrib = xr.concat(leads, "step", data_vars=["t2m"]).transpose("number", "time", ...)
    sources["named"] = as_cfgrib.rename(t2m="named").assign_coords(number=list("abcd"))
    for name, source in sources.items():
        fit = bpp.RawEnsemble(members=name).fit(pd.DataFrame({name: [0.0]}))
        fit.predict(source).write(tmp_path / "out.nc", [0.5], members=name in ("t2m", "named"))
        assert cf_violations(tmp_path / "out.nc") == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_the_command_line_fits_predicts_and_verifies_met_office_grids(
    shared, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    folder = shared / "data" / "raw" / "improver" / "grid"
    runs, truth = str(folder / "history"), str(folder / "truth")
    formula = "air_temperature_obs ~ ens_mean | ens_sd"
    Path("e.toml").write_text(f'kind = "emos"\nformula = "{formula}"\nmembers = "air_temperature"')
    early, late = "--where=valid_time<2017-06-04", "--where=valid_time>=2017-06-04"
    assert main(["fit", "e.toml", runs, "--observations", truth, early, "-o", "e.bpp"]) == 0
    assert main(["predict", "e.bpp", runs, late, "-o", "e.nc", "--members", "--map", "e.png"]) == 0
    assert cf_violations("e.nc") == []
    with (
        xr.open_dataset("e.nc") as dataset,
        xr.open_dataset(max(Path(truth).iterdir())) as analysis,
    ):
        assert abs(dataset["mean"] - analysis.air_temperature).mean() < 0.5
        for name in "projection_x_coordinate_bnds", "lambert_azimuthal_equal_area":
            assert dataset[name].attrs.keys() >= analysis[name].attrs.keys()
        assert_array_equal(
            dataset.projection_y_coordinate_bnds, analysis.projection_y_coordinate_bnds
        )
    assert main(["verify", "e.nc", truth, "--report", "e.html"]) == 0
    assert "at the last time that was scored" in Path("e.html").read_text()


def test_the_units_flag_applies_to_the_variables_of_a_grid(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FIT.save("m.bpp")
    TODAY.assign(t2m=(TODAY.t2m - 273.15).drop_attrs()).to_netcdf("run.nc")
    line = "predict m.bpp run.nc -o out.nc --no-cache --units T2M=degC --units t2=K"
    assert main(line.split()) == 0
    assert "`units` names `t2`, which is not a column" in capsys.readouterr().err
    with xr.open_dataset("out.nc") as dataset:
        assert_allclose(dataset["mean"].values.ravel(), FIT.predict(TODAY).mean(), rtol=1e-6)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_forecast(use_small_chunks, tmp_path):
    TODAY.to_netcdf(tmp_path / "run.nc")
    expected = FIT.predict(TODAY).to_xarray(**OUTPUTS)
    use_small_chunks()
    with connect_to_cluster(1, None) as client:
        for source in tmp_path / "run.nc", TODAY.chunk(time=1):
            xr.testing.assert_equal(
                FIT.predict(source, client=client).to_xarray(**OUTPUTS), expected
            )
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] >= 12


def test_maps_show_the_right_field_in_the_right_place():
    forecast = FIT.predict(TODAY)
    last = TODAY.time[1].values + pd.Timedelta("1D")
    figure = bpp.plots.forecast_map(forecast, thresholds=[275], below=True, valid_time=last)
    (image,) = figure.axes[2].images
    probability = 1 - forecast.to_xarray(thresholds=[275]).exceedance[0, 1]
    assert_allclose(image.get_array()[5, -5], probability.sel(latitude=44, longitude=14), atol=1e-9)
    assert_allclose(image.get_array()[-5, 5], probability.sel(latitude=50, longitude=6), atol=1e-9)
    sample = bpp.read(TODAY).sample(20, random_state=0)
    assert bpp.plots.forecast_map(FIT.predict(sample), places=sample).axes[0].collections
    with pytest.raises(bpp.DataError, match="needs coordinates"):
        bpp.plots.forecast_map(FIT.predict(sample))
