import pickle
from pathlib import Path

import gribs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.engine.cluster import cluster

WORLD = bpp.simulate.grid(days=12, members=4)
TRAIN, TODAY = WORLD.isel(time=slice(10)), WORLD.isel(time=slice(10, None)).drop_vars("obs")
FIT = bpp.EMOS("obs ~ ens_mean + elevation | ens_sd", members="t2m").fit(TRAIN)
ASKED = {"quantiles": [0.1, 0.9], "thresholds": [275], "members": True}


@pytest.fixture
def in_small_pieces(monkeypatch):
    def cut():
        monkeypatch.setattr("bayespp.io.grids.grid.CELLS", 400)
        monkeypatch.setattr("bayespp.engine.grid_tasks.BLOCK_ROWS", 50)
        monkeypatch.setattr("bayespp.engine.grid_forecast.MOST_KEPT_ROWS", 0)

    return cut


def cf_complaints(path):
    from compliance_checker.suite import CheckSuite

    suite = CheckSuite()
    suite.load_all_available_checkers()
    results, errors = suite.run_all(suite.load_dataset(str(path)), ["cf:1.10"])["cf:1.10"]
    failed = [own for own in results if own.value is False or np.ptp(np.ravel(own.value) * 1)]
    return [*errors, *(message for own in failed for message in own.msgs or [own.name])]


def test_the_forecast_comes_back_on_the_grid_with_the_right_values():
    found = FIT.predict(TODAY).to_xarray(**ASKED)
    b = FIT.parameters.estimate
    mean = b["intercept"] + b["ens_mean"] * TODAY.t2m.mean("number") + b["elevation"] * TODAY.orog
    sd = np.exp(b["log_scale:intercept"] + b["log_scale:ens_sd"] * TODAY.t2m.std("number", ddof=1))
    xr.testing.assert_allclose(found["mean"].drop_vars("valid_time"), mean)
    assert_allclose(found.quantiles[1], stats.norm.ppf(0.9, mean, sd))
    assert_allclose(found.exceedance[0], stats.norm.sf(275, mean, sd), atol=1e-12)
    ranks = stats.rankdata(TODAY.t2m, axis=0)
    assert_allclose(found.members, stats.norm.ppf((ranks - 0.5) / 4, mean, sd))
    assert found["mean"].units == "K" and found.valid_time[0] == TODAY.time[0] + TODAY.step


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
def test_grid_table_and_any_pieces_agree(model, in_small_pieces, tmp_path):
    fit = model.fit(TRAIN)
    today = TODAY.assign(t2m=TODAY.t2m.round())  # with ties
    forecast = fit.predict(today)
    assert_allclose(forecast.quantile(0.3), fit.predict(bpp.read(today)).quantile(0.3), rtol=1e-12)
    expected = forecast.to_xarray(**ASKED)
    in_small_pieces()
    large = fit.predict(today.chunk(latitude=4))
    for name in "out.nc", "out.zarr":
        large.write(tmp_path / name, **ASKED)
        with xr.open_dataset(tmp_path / name, decode_timedelta=True) as written:
            xr.testing.assert_allclose(written.rename(init_time="time"), expected, rtol=1e-6)
    assert not large._is_kept and len(large) == len(forecast)
    assert_allclose(pickle.loads(pickle.dumps(large)).mean(), forecast.mean(), rtol=1e-12)
    assert large[3:5].keys.equals(forecast.keys[3:5].reset_index(drop=True))


@pytest.mark.parametrize("dropped", [["time", "step"], ["step"], ["number"]])
def test_a_grid_needs_no_times_or_names_of_members(dropped, tmp_path):
    one = TODAY.isel(time=0)
    FIT.predict(one.drop_vars(dropped)).write(tmp_path / "out.nc", members=True)
    with xr.open_dataset(tmp_path / "out.nc", decode_timedelta=False) as found:
        assert_allclose(found.members, FIT.predict(one).to_xarray(members=True).members, rtol=1e-6)


def test_gaps_are_missing_and_warned_of_once(in_small_pieces):
    gaps = TODAY.assign(t2m=TODAY.t2m.where((TODAY.longitude > 7) & (TODAY.number != 2)))
    in_small_pieces()
    with pytest.warns(bpp.DataWarning) as caught:
        found = FIT.predict(gaps).to_xarray(members=True)
    assert [str(own.message)[:35] for own in caught] == ["78 rows: the forecast is missing, b"]
    assert_array_equal(found.members.isnull(), gaps.t2m.isnull())
    assert_allclose(found.members.mean("member"), found["mean"])


def test_a_station_model_gets_the_grid_in_its_own_names_and_units():
    west = WORLD.assign_coords(longitude=WORLD.longitude - 20)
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


@pytest.mark.parametrize("long", [False, True])
def test_members_are_converted_for_a_model_that_takes_only_their_statistics(long):
    def cut(grid):
        return grid.sel(longitude=10).rename(latitude="station") if long else grid

    fit = bpp.QuantileForest("obs", members="t2m", predictors="ens_*", trees=5).fit(cut(TRAIN))
    other = TODAY.assign(t2m=(TODAY.t2m - 273.15).assign_attrs(units="degC"))
    assert_allclose(*(fit.predict(cut(own)).mean() for own in (other, TODAY)))


def test_places_without_stations_are_new_stations():
    table = bpp.read(TRAIN).query("lon < 7")
    fit = bpp.EMOS("obs ~ t2m_mean + random(station)").fit(
        table.assign(station="S" + table.station)
    )
    with pytest.warns(bpp.DataWarning, match="each place is taken as one that is new"):
        forecast = fit.predict(table[["lat", "lon", "t2m_mean"]])
    assert_array_equal(forecast.mean(), fit.predict(table).mean())
    assert_array_equal(forecast.to_xarray().lat, table.lat)


def test_a_model_that_learns_over_time_sees_all_observations(in_small_pieces):
    corner = WORLD.isel(latitude=slice(6), longitude=slice(6))
    fit = bpp.SlidingWindow("obs ~ t2m_mean").fit(corner.isel(time=slice(6)))
    later = corner.isel(time=slice(6, None))
    in_small_pieces()
    expected = fit.predict(bpp.read(later)).mean()
    assert_allclose(fit.predict(later).to_xarray()["mean"].values.ravel(), expected)


def test_only_what_the_model_uses_is_read_and_sums_are_never_silent(tmp_path):
    messages = [gribs.rain(0, step, step / 6 + np.arange(12) * step / 60) for step in (6, 12)]
    path = gribs.write(
        tmp_path / "run", *messages, gribs.member(0, 280, 6), gribs.member(0, 281, 6)
    )
    table = bpp.read(path, variables="tp", accumulated="steps")
    fit = bpp.RawEnsemble(members="tp").fit(table)
    assert_array_equal(fit.predict(path, accumulated="steps").mean(), table.tp)
    with pytest.warns(bpp.DataWarning, match="`tp` adds up"):
        fit.predict(path)


def test_a_failure_leaves_the_old_output_and_a_changed_input_is_refused(in_small_pieces, tmp_path):
    TODAY.to_netcdf(tmp_path / "run.nc")
    in_small_pieces()
    forecast = FIT.predict(tmp_path / "run.nc")
    forecast.write(tmp_path / "out.zarr")
    TODAY.isel(time=[0]).to_netcdf(tmp_path / "run.nc")
    with pytest.raises(bpp.DataError, match="has changed since it was opened"):
        forecast.write(tmp_path / "out.zarr", [0.5])
    assert sorted(own.name for own in tmp_path.iterdir()) == ["out.zarr", "run.nc"]
    assert "q0.9" in bpp.read(tmp_path / "out.zarr")
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(bpp.SpecError, match="is no Zarr store"):
        forecast.write(tmp_path / "mine.zarr")
    with pytest.raises(bpp.SpecError, match="`members` is for the forecast of a grid"):
        FIT.predict(bpp.read(TODAY)).to_xarray(members=True)


@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_written_grids_are_compliant(shared, tmp_path):
    runs = [
        gribs.member(n, 270 + n, s, dataDate=d)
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
        assert cf_complaints(tmp_path / "out.nc") == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
def test_the_met_offices_grids_by_the_command_line_alone(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = shared / "data" / "raw" / "improver" / "grid"
    runs, truth = str(folder / "history"), str(folder / "truth")
    formula = "air_temperature_obs ~ ens_mean | ens_sd"
    Path("e.toml").write_text(f'kind = "emos"\nformula = "{formula}"\nmembers = "air_temperature"')
    early, late = "--where=valid_time<2017-06-04", "--where=valid_time>=2017-06-04"
    assert main(["fit", "e.toml", runs, "--observations", truth, early, "-o", "e.bpp"]) == 0
    assert main(["predict", "e.bpp", runs, late, "-o", "e.nc", "--members", "--map", "e.png"]) == 0
    assert cf_complaints("e.nc") == []
    with xr.open_dataset("e.nc") as found, xr.open_dataset(max(Path(truth).iterdir())) as known:
        assert abs(found["mean"] - known.air_temperature).mean() < 0.5
        for name in "projection_x_coordinate_bnds", "lambert_azimuthal_equal_area":
            assert found[name].attrs.keys() >= known[name].attrs.keys()
        assert_array_equal(found.projection_y_coordinate_bnds, known.projection_y_coordinate_bnds)
    assert main(["verify", "e.nc", truth, "--report", "e.html"]) == 0
    assert "The last time that was scored" in Path("e.html").read_text()


def test_units_name_a_grids_variables_as_they_do_columns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FIT.save("m.bpp")
    TODAY.assign(t2m=(TODAY.t2m - 273.15).drop_attrs()).to_netcdf("run.nc")
    line = "predict m.bpp run.nc -o out.nc --no-cache --units T2M=degC --units t2=K"
    assert main(line.split()) == 0
    assert "`units` names `t2`, which is no column" in capsys.readouterr().err
    with xr.open_dataset("out.nc") as found:
        assert_allclose(found["mean"].values.ravel(), FIT.predict(TODAY).mean(), rtol=1e-6)


@pytest.mark.slow
def test_a_cluster_gives_the_same(in_small_pieces, tmp_path):
    TODAY.to_netcdf(tmp_path / "run.nc")
    expected = FIT.predict(TODAY).to_xarray(**ASKED)
    in_small_pieces()
    with cluster(1, None) as client:
        for source in tmp_path / "run.nc", TODAY.chunk(time=1):
            xr.testing.assert_equal(FIT.predict(source, client=client).to_xarray(**ASKED), expected)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] >= 12


def test_maps_show_the_right_field_in_the_right_place():
    forecast = FIT.predict(TODAY)
    last = TODAY.time[1].values + pd.Timedelta("1D")
    figure = bpp.plots.forecast_map(forecast, thresholds=[275], below=True, valid_time=last)
    (image,) = figure.axes[2].images
    chance = 1 - forecast.to_xarray(thresholds=[275]).exceedance[0, 1]
    assert_allclose(image.get_array()[5, -5], chance.sel(latitude=44, longitude=14), atol=1e-9)
    assert_allclose(image.get_array()[-5, 5], chance.sel(latitude=50, longitude=6), atol=1e-9)
    few = bpp.read(TODAY).sample(20, random_state=0)
    assert bpp.plots.forecast_map(FIT.predict(few), places=few).axes[0].collections
    with pytest.raises(bpp.DataError, match="needs coordinates"):
        bpp.plots.forecast_map(FIT.predict(few))
