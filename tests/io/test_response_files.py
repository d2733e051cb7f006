"""Classes, counts and directions keep their meaning when files are written and read."""

import json

import gribs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf_checks import cf_violations
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.io.writers.forecast_files import read_provenance

KEYS = pd.DataFrame({"station": ["A", "B", "C"], "class": [7, 8, 9]})
LABELS = {
    "text": ["-RA", "=1+1", "NA", "light snow", "Ü,1"],
    "ordered text": ["None", "007", "heavy"],
    "numbers": [0, 4, 8],
    "fractions": [0.5, 1],
    "booleans": [False, True],
}
TIMES = pd.date_range("2021", periods=40)


def class_forecast(name):
    """Return a forecast whose rows favour the first class, the last class, and have no forecast."""
    labels = LABELS[name]
    weights = np.arange(1.0, len(labels) + 1)
    probabilities = np.array([weights[::-1], weights, weights * np.nan]) / weights.sum()
    with pytest.warns(bpp.DataWarning, match="missing"):
        return bpp.Forecast.from_probabilities(probabilities, labels, KEYS, ordered=name != "text")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "nc", "zarr"])
@pytest.mark.parametrize("name", LABELS)
def test_classes_survive_every_format(name, suffix, tmp_path):
    forecast, path = class_forecast(name), tmp_path / f"out.{suffix}"
    forecast.write(path)
    table, expected = bpp.read(path), forecast.to_frame()
    assert list(table) == list(expected)
    assert table.most_likely[:2].tolist() == [LABELS[name][0], LABELS[name][-1]]
    assert pd.isna(table.most_likely[2]) and table["class"].tolist() == [7, 8, 9]
    assert_allclose(table[[f"p_eq_{x}" for x in forecast.classes]], forecast.probabilities())
    assert json.loads(read_provenance(path)["response_classes"]) == list(forecast.classes)


def test_a_label_is_not_a_spreadsheet_formula(tmp_path):
    bpp.Forecast.from_probabilities([0.1, 0.9], ["-RA", "=1+1"]).write(tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").most_likely.tolist() == ["'-RA", "'=1+1"]


def test_the_dataset_has_a_class_coordinate_and_flags():
    dataset = class_forecast("text").to_xarray()
    assert list(dataset) == ["most_likely", "probability", "reason"]
    assert_allclose(dataset.probability.sel({"class": "NA"}), [3 / 15, 3 / 15, np.nan])
    assert dataset.most_likely.flag_meanings == "-RA _1+1 NA light_snow _1"
    assert_array_equal(dataset.most_likely, [0, 4, np.nan])
    assert list(bpp.read(dataset.sel({"class": "NA"})).filter(like="p_eq")) == ["p_eq_NA"]
    ordered = class_forecast("ordered text").to_xarray(quantiles=[0.9])
    assert ordered.quantiles.flag_meanings == "None 007 heavy"
    assert class_forecast("booleans").to_xarray()["class"].flag_meanings == "false true"
    assert "flag_values" not in class_forecast("numbers").to_xarray().most_likely.attrs


def test_a_direction_is_written_with_its_sectors(tmp_path):
    forecast = bpp.Forecast.from_members([[350, 0, 10, 90], [200, 225, 230, 240]], circular=True)
    dataset = forecast.to_xarray()
    assert dataset["mean"].units == "degree" and "circular" in dataset["mean"].comment
    assert_allclose(dataset.probability.sel({"class": ["N", "E"]})[0], [0.75, 0.25])
    forecast.write(tmp_path / "out.nc")
    assert bpp.read(tmp_path / "out.nc").most_likely.tolist() == ["N", "SW"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ordered text", "booleans"])
def test_files_of_classes_follow_the_cf_conventions(name, tmp_path):
    class_forecast(name).write(tmp_path / "out.nc")
    assert cf_violations(tmp_path / "out.nc") == []


@pytest.mark.parametrize("rows", [30, 30_000], ids=["small", "large"])
def test_a_label_that_resembles_a_missing_value_does_not_vanish_silently(rows, tmp_path):
    path = tmp_path / "data.csv"
    labels = np.resize(["None", "NA", "rain", "", "-"], rows)
    pd.DataFrame({"x": np.arange(rows) / 8, "obs": labels}).to_csv(path, index=False)
    with pytest.warns(bpp.DataWarning, match="'-', 'NA' was read as missing"):
        assert set(bpp.read(path).obs.dropna()) == {"None", "rain"}
    assert bpp.read(path, missing=["NA", "-"]).obs.isna().mean() == 0.6
    fit = bpp.Climatology("obs", response_classes=["None", "NA", "rain", "-"]).fit(path)
    assert fit.rows == 0.8 * rows
    assert_allclose(fit.predict(path)[:1].probabilities(), [[0.25] * 4])


@pytest.mark.parametrize(
    ("first", "second", "classes"),
    [
        (["yes", "no", "yes"], ["no", "", "yes"], ("no", "yes")),
        (["TRUE", "FALSE", "TRUE"], ["FALSE", "TRUE", "TRUE"], (False, True)),
        (["False", "False", "False"], ["True", "", "True"], (0, 1)),
    ],
)
def test_events_are_recognized_across_csv_files(first, second, classes, tmp_path):
    for index, labels in enumerate([first, second]):
        table = pd.DataFrame({"x": [0.5, 1.5, 2.5], "obs": labels})
        table.to_csv(tmp_path / f"{index}.csv", index=False)
    schema = bpp.Climatology("obs").fit(tmp_path / "*.csv").schema
    assert (schema.response_type, schema.response_classes) == ("binary", classes)


def station_dataset(**variables):
    """Return a Dataset of one station. Each variable is given as its values and attributes."""
    data = {name: ("valid_time", np.resize(x, 40), attrs) for name, (x, attrs) in variables.items()}
    return xr.Dataset(data, {"valid_time": TIMES, "station": "A"})


FLAGS = {"flag_values": [0, 1, 6, 7], "flag_meanings": "dry rain snow hail"}


def test_cf_flags_are_classes_and_keep_their_meanings(tmp_path):
    observed = station_dataset(ptype=([0, 0, 1, 6], FLAGS))
    table = bpp.read(station_dataset(ptype=([1.5], {})), observations=observed)
    assert table.ptype_obs.tolist()[:4] == [0, 0, 1, 6]
    bpp.Climatology("ptype_obs").fit(table).save(tmp_path / "model.bpp")
    fit = bpp.load(tmp_path / "model.bpp")
    assert "6 = snow" in str(fit.schema)
    forecast = fit.predict(table)
    assert (forecast.response_type, forecast.classes) == ("categorical", (0, 1, 6, 7))
    assert forecast.to_xarray()["class"].flag_meanings == FLAGS["flag_meanings"]
    ordinal = bpp.Climatology("ptype", response_type="ordinal").fit(observed)
    assert ordinal.schema.response_classes == (0, 1, 6, 7)


def test_flags_for_special_values_leave_a_measurement_continuous():
    special = {"flag_values": [-1, 0], "flag_meanings": "trace dry"}
    data = station_dataset(rain=([0, -1, 2, 5, 9], special))
    assert bpp.Climatology("rain").fit(data).schema.response_type == "continuous"


def test_the_flags_of_a_gridded_analysis_are_classes():
    grid = bpp.simulate.grid(days=1, members=2)
    grid["obs"] = (grid.obs > grid.obs.median()).astype("i1") * 6
    grid.obs.attrs = FLAGS
    assert set(bpp.Climatology("obs").fit(grid).schema.response_classes) == {0, 1, 6, 7}


@pytest.mark.parametrize(
    "attributes",
    [
        {"standard_name": "wind_from_direction", "units": "degree"},
        {"standard_name": "sea_surface_wave_to_direction"},
        {"units": "Degree true"},
    ],
)
def test_a_direction_is_recognized_whatever_its_name(attributes):
    angles = np.linspace(100, 170, 40)  # One quadrant is not enough to guess from the values.
    spread = {"standard_name": "wind_from_direction standard_error", "units": "degree"}
    data = station_dataset(a=(angles, attributes), b=(angles, spread), y=(np.cos(angles), {}))
    assert bpp.Climatology("a").fit(data).schema.response_type == "circular"
    assert bpp.Climatology("b").fit(data).schema.response_type == "continuous"
    schema = bpp.RawEnsemble(response="y", members=["a"]).fit(data).schema
    assert schema.column_types == {"a": "direction"}


@pytest.mark.slow
def test_the_units_of_grib_show_directions_and_classes(tmp_path):
    wave_direction = {"paramId": 140230, "values": np.linspace(100, 170, 12)}
    precipitation_type = {"paramId": 260015, "values": np.resize([0, 0, 1, 5], 12)}
    table = bpp.read(gribs.write(tmp_path / "data.grib", wave_direction, precipitation_type))
    assert bpp.Climatology("mwd").fit(table).schema.response_type == "circular"
    assert bpp.Climatology("ptype").fit(table).schema.response_classes == (0, 1, 5)


def test_radians_are_refused_or_converted():
    radians = np.linspace(-0.5, 1.5, 40)
    data = station_dataset(a=(radians, {"standard_name": "wind_to_direction", "units": "rad"}))
    undeclared = pd.DataFrame({"wind_direction": radians})
    for name, table in ("a", data), ("wind_direction", undeclared):
        with pytest.raises(bpp.DataError, match="in radians"):
            bpp.Climatology(name).fit(table)
    model = bpp.Climatology("a", response_type="circular", column_units={"a": "degree"})
    assert_allclose(model.fit(data).predict(data).mean(), np.degrees(0.5), atol=0.2)
    data["y"] = "valid_time", np.cos(np.arange(40))
    with pytest.warns(bpp.DataWarning, match="in radians"):
        bpp.RawEnsemble(response="y", members=["a"]).fit(data)
    with pytest.raises(bpp.DataError, match="`a` is in radians"):
        bpp.RawEnsemble(response="y", members=["a"], column_types={"a": "direction"}).fit(data)


@pytest.mark.parametrize(("name", "units"), [("wind_direction", None), ("x", {"x": "degree_true"})])
def test_a_gridded_direction_without_metadata_stays_on_the_circle(name, units):
    values = np.broadcast_to(np.array([[340.0, 10], [350, 20]])[:, None], (2, 2, 2))
    axes = {"number": [0, 1], "latitude": [50.0, 51], "longitude": [0.0, 1]}
    grid = xr.Dataset({name: (tuple(axes), values)}, axes)
    at = pd.DataFrame({"station": ["A"], "lat": [50.5], "lon": [0.5]})
    table = bpp.read(grid, at=at, interpolate="bilinear", units=units)
    assert_allclose(table[[f"{name}[0]", f"{name}[1]", f"{name}_mean"]], [[355, 5, 0]], atol=1e-6)


def test_a_calm_in_separate_observations_is_missing():
    forecasts = station_dataset(x=([1.5], {}))
    observed = station_dataset(wind_dir=([0, 90], {}), wind_speed=([0, 3], {}))
    table = bpp.read(forecasts, observations=observed, observed="wind_dir")
    assert_array_equal(table.wind_dir[:2], [np.nan, 90])


def test_opposite_members_of_a_grid_do_not_average_to_north():
    axes = {"number": [0, 1], "latitude": [50.0, 51], "longitude": [0.0, 1]}
    values = np.broadcast_to(np.array([70.0, 250])[:, None, None], (2, 2, 2))
    table = bpp.read(xr.Dataset({"wdir": (tuple(axes), values, {"units": "Degree true"})}, axes))
    assert_allclose(table.wdir_mean, 70)
