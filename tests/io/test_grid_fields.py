"""Tests of how a grid's metadata determines its columns: periods, layers, members and codes."""

import gribs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp

MEAN, SUM, MAXIMUM, MINIMUM = 0, 1, 2, 3  # GRIB 2 code table 4.10.
RAIN = (0, 1, 8)
GRIB1 = "regular_ll_sfc_grib1"
WAVE, AT_PEAK = "sea_surface_wave", "_at_variance_spectral_density_maximum"
STATION = pd.DataFrame({"station": ["A"], "lat": [52.0], "lon": [-0.6]})
NAN = np.nan


@pytest.fixture
def write(tmp_path):
    """Return a function that writes messages to a new GRIB file."""
    paths = (tmp_path / f"{number}.grib" for number in range(100))
    return lambda *messages, **options: gribs.write(next(paths), *messages, **options)


def assert_columns(source, expected, **options):
    """Assert that the variables of a grid have exactly these names and values at `STATION`."""
    table = bpp.read(source, at=STATION, **options)
    table = table.iloc[:, table.columns.get_loc("lon") + 1 :]
    assert set(table) == set(expected)
    for name, values in expected.items():
        assert_allclose(table[name], values, atol=1e-4, err_msg=name)
    return table


def steady_rain(*periods):
    """Return messages of rain that falls at 1 mm per hour."""
    return [gribs.statistic(RAIN, SUM, start, end, end - start) for start, end in periods]


def dataset(values, attributes, bounds=None, leads=None, name="v"):
    """Return a Dataset with one value, or one row of four values, for each lead time."""
    leads = 6 * np.arange(1, len(values) + 1) if leads is None else leads
    fields = np.reshape(values, (len(values), 1, -1)) * np.ones((3, 4), np.asarray(values).dtype)
    variables = {name: (("step", "lat", "lon"), fields, attributes)}
    step = ("step", leads, {"bounds": "periods"} if bounds else {})
    if bounds:
        variables["periods"] = ("step", "ends"), bounds
    axes = {"step": step, "lat": gribs.LAT, "lon": gribs.LON, "time": pd.Timestamp("2024-01-01")}
    return xr.Dataset(variables, axes)


def open_with_cfgrib(path):
    return xr.load_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True)


def test_each_period_of_a_sum_has_its_own_column_and_can_be_requested(write):
    path = write(*steady_rain((0, 1), (1, 2), (2, 3), (3, 4), (0, 2), (2, 4)))
    expected = {"tp_1h": [1, 1, 1, 1], "tp_2h": [NAN, 2, NAN, 2]}
    assert_columns(path, expected)
    assert_columns(path, expected, variables="tp", accumulated="totals")
    assert_columns(path, {"tp_1h": [1, 1, 1, 1]}, variables="tp_1h")
    assert_columns(write(*steady_rain((1, 2))), {"tp_1h": [1]}, variables="tp_1h")
    with pytest.raises(bpp.DataError, match="no values of `tp_5h`"):
        bpp.read(path, variables="tp_5h")


def test_a_total_keeps_its_name_beside_buckets(write):
    path = write(*steady_rain((0, 6), (0, 12), (6, 12), (0, 18), (12, 18)))
    assert_columns(path, {"tp": [6, 12, 18], "tp_6h": [6, 6, 6]}, accumulated="totals")
    assert_columns(path, {"tp": [6, 6, 6]}, accumulated="steps")
    assert_columns(path, {"tp_12h": [NAN, 12, 12]}, variables="tp_12h")


def test_steps_that_lengthen_do_not_share_a_column(write):
    path = write(*steady_rain(*((0, end) for end in (0, 3, 6, 9, 12, 18))))
    with pytest.warns(bpp.DataWarning, match="`tp` has those of 3h .* use the name `tp_6h`"):
        expected = {"tp": [0, 3, 3, 3, 3, NAN], "tp_6h": [*[NAN] * 5, 6]}
        assert_columns(path, expected, accumulated="steps")
    assert_columns(path, {"tp_6h": [NAN, NAN, 6, 6, 6, 6]}, variables="tp_6h")


def test_periods_of_less_than_an_hour_are_kept_apart(write):
    periods = {"45m-60m": 1, "60m-75m": 2, "0-1": 4}
    path = write(
        *(gribs.statistic(RAIN, SUM, *text.split("-"), value) for text, value in periods.items())
    )
    assert_columns(path, {"tp_15min": [1, 2], "tp_1h": [4, NAN]})


@pytest.mark.parametrize("accumulated", [None, "totals"])
def test_extremes_over_buckets_are_separated_by_their_length(accumulated, write):
    periods = (0, 3), (0, 6), (6, 9), (6, 12)
    path = write(*(gribs.statistic((0, 0, 4), MAXIMUM, a, b, b) for a, b in periods))
    expected = {"tmax_3h": [3, NAN, 9, NAN], "tmax_6h": [NAN, 6, NAN, 12]}
    assert_columns(path, expected, accumulated=accumulated)


def test_statistics_of_one_parameter_are_separated(write):
    code = (0, 1, 250)
    statistics = [gribs.statistic(code, n, 3, 6, n) for n in (MEAN, SUM, MINIMUM, 13)]
    name = "parameter_0_1_250"
    expected = {"": 9, "_avg": 0, "_accum": 1, "_min": 3, "_statistic13": 13}
    path = write(gribs.field(code, 9, step=6), *statistics)
    assert_columns(path, {name + suffix: value for suffix, value in expected.items()})


def test_a_period_without_a_statistic_in_grib1_is_not_a_sum(write):
    keys = {"centre": 7, "table2Version": 2, "indicatorOfParameter": 15, "timeRangeIndicator": 2}
    path = write(*(keys | {"P1": 0, "P2": end, "values": end} for end in (3, 6)), sample=GRIB1)
    with pytest.warns(bpp.DataWarning, match="had no effect"):
        table = bpp.read(path, at=STATION, accumulated="steps")
    assert_array_equal(table.iloc[:, -2:], [[3, NAN], [NAN, 6]])


def test_a_running_mean_causes_a_warning_and_a_net_flux_may_be_negative(write):
    path = write(*(gribs.statistic((0, 4, 9), MEAN, 0, b, x) for b, x in [(6, 100), (12, 20)]))
    with pytest.warns(bpp.DataWarning, match="is a running mean"):
        assert_columns(path, {"avg_snswrf": [100, 20]})
    assert_columns(path, {"avg_snswrf": [100, -60]}, accumulated="steps")


def test_ecmwf_totals_are_recognized_in_a_dataset_from_cfgrib(write):
    totals = {3: 5, 6: 2, 9: 4}
    messages = [{"paramId": 146, "step": step, "values": x} for step, x in totals.items()]
    opened = open_with_cfgrib(write(*messages, sample=GRIB1))
    assert_columns(opened, {"sshf": [5, -3, 2]}, accumulated="steps")


def test_cfgrib_keeps_instantaneous_fields_but_loses_the_periods_of_means(write):
    depths = [gribs.field((0, 1, 11), np.arange(12) * step, step=step) for step in (6, 12)]
    opened = open_with_cfgrib(write(*depths, *steady_rain((0, 6), (0, 12))))
    with pytest.warns(bpp.DataWarning, match="`tp` is taken to be a running total"):
        assert_columns(opened, {"sde": [0, 0], "tp": [6, 6]}, accumulated="steps")
        assert bpp.read(opened, accumulated="steps").sde.max() == 11 * 12
    means = write(*(gribs.statistic((0, 4, 9), MEAN, 0, end, 1) for end in (6, 12)))
    with pytest.warns(bpp.DataWarning, match="does not say when each period began"):
        bpp.read(open_with_cfgrib(means))


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"cell_methods": "time: sum"}, {"v": [2, 3]}),
        ({"standard_name": "precipitation_amount"}, {"v": [2, 3]}),
        ({"cell_methods": "area: sum step: mean (comment: time: sum)"}, {"v": [2, 8]}),
        ({"cell_methods": "realization: mean time: sum"}, {"v": [2, 3]}),
        ({"cell_methods": "time: maximum"}, {"v_6h": [2, NAN], "v_12h": [NAN, 5]}),
        (
            {"cell_methods": "time: sum realization: variance"},
            {"v_6h": [2, NAN], "v_12h": [NAN, 5]},
        ),
        (
            {"cell_methods": "time: sum", "long_name": "probability_of_rain_above_threshold"},
            {"v_6h": [2, NAN], "v_12h": [NAN, 5]},
        ),
        ({"cell_methods": "time: point", "long_name": "accumulated snow"}, {"v": [2, 5]}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*had no effect")
def test_cf_attributes_decide_what_is_subtracted(attributes, expected):
    grid = dataset([2.0, 5], attributes, bounds=[[0, 6], [0, 12]])
    assert_columns(grid, expected, accumulated="steps")


def test_cf_percentiles_of_a_total_are_not_subtracted():
    grid = dataset([2.0, 5], {"cell_methods": "time: sum"}, bounds=[[0, 6], [0, 12]])
    grid["v"] = grid.v.expand_dims(percentile=[90])
    with pytest.warns(bpp.DataWarning, match="had no effect"):
        assert_columns(grid, {"v_6h": [2, NAN], "v_12h": [NAN, 5]}, accumulated="steps")


def test_cf_bounds_have_the_unit_of_their_lead_times(tmp_path):
    seconds = np.array([[0, 6], [0, 12]]) * 3600
    grid = dataset([2.0, 5], {}, bounds=seconds.tolist(), leads=seconds[:, 1], name="tp")
    grid.step.attrs["units"] = "seconds"
    grid.to_netcdf(tmp_path / "a.nc")
    for source in tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc", decode_timedelta=True):
        assert_columns(source, {"tp_6h": [2, 3]}, variables="tp_6h")


def test_cf_periods_come_from_the_bounds_of_valid_times():
    def means(starts, ends):
        bounds = np.array([starts, ends], "M8[ns]").T
        middles = bounds[:, 0] + np.diff(bounds)[:, 0] / 2
        grid = dataset(np.arange(1.0, 4), {"cell_methods": "time: mean"}).drop_vars("time")
        grid = grid.rename(step="time").assign_coords(time=("time", middles, {"bounds": "periods"}))
        return grid.assign(periods=(("time", "ends"), bounds))

    months = ["2023-01", "2023-02", "2023-03", "2023-04"]
    assert_columns(means(months[:-1], months[1:]), {"v": [1, 2, 3]})
    hours = ["2023-01-01T00", "2023-01-01T01", "2023-01-01T02", "2023-01-01T08"]
    assert_columns(means(hours[:-1], hours[1:]), {"v_1h": [1, 2, NAN], "v_6h": [NAN, NAN, 3]})


def test_a_growing_snow_depth_is_not_silently_taken_for_a_total():
    depths = np.random.default_rng(0).uniform(1, 2, (4, 4)).cumsum(0)
    declared = dataset(depths, {"standard_name": "surface_snow_thickness", "units": "m"})
    assert_columns(declared, {"v": depths[:, 0]})
    with pytest.warns(bpp.DataWarning, match="only because its values never decrease"):
        bpp.read(dataset(depths, {"units": "m"}, name="snow_depth"), accumulated="steps")


def test_cf_files_that_differ_by_statistic_or_layer_give_separate_columns():
    extremes = [
        dataset([x], {"cell_methods": f"time: {m}imum"}) for m, x in [("max", 9), ("min", 1)]
    ]
    assert_columns(extremes, {"v_max": 9, "v_min": 1})
    layers = [
        dataset([bottom], {})
        .assign_coords(depth=((), 0.0, {"positive": "down", "bounds": "surfaces"}))
        .assign(surfaces=("two", [0, bottom]))
        for bottom in (0.1, 2.0)
    ]
    assert_columns(layers, {"v_0_0.1": 0.1, "v_0_2": 2})


def test_layers_are_named_by_both_surfaces_only_where_the_first_is_shared(write):
    def soil(top, bottom):
        return gribs.field((2, 0, 192), bottom, **gribs.layer(106, top, bottom, scale=2))

    path = write(soil(0, 10), soil(10, 40))
    assert_columns(path, {"soilw_depthBelowLandLayer0": 10, "soilw_depthBelowLandLayer0.1": 40})
    assert_columns(path, {"soilw_10_40cm": 40}, variables="soilw_10_40cm")
    keys = {"paramId": 130, "indicatorOfTypeOfLevel": 101, "topLevel": 50}
    path = write(*(keys | {"bottomLevel": kpa, "values": kpa} for kpa in (85, 100)), sample=GRIB1)
    assert_columns(path, {"t_500_850hPa": 85, "t_500_1000hPa": 100})


def test_unnamed_surfaces_and_fractions_of_a_hectopascal_are_kept_apart(write):
    def at(surface_type, value):
        keys = {"scaleFactorOfFirstFixedSurface": 0, "scaledValueOfFirstFixedSurface": value}
        return gribs.field((0, 0, 0), value, typeOfFirstFixedSurface=surface_type, **keys)

    table = bpp.read(write(at(100, 100), at(100, 150), at(253, 0), at(252, 0)), at=STATION)
    assert sorted(table.filter(regex="^t_").iloc[0]) == [0, 0, 100, 150]


def test_ensemble_statistics_have_their_own_names_and_units(write):
    derived = [gribs.field((0, 0, 0), n, 2, derivedForecast=n) for n in (0, 1, 4, 10)]
    frost = gribs.field((0, 0, 0), 30, 5, **gribs.event(0, lower=2730))
    path = write(*derived, frost)
    units = {"t_mean": "K", "t_mean_weighted": "K", "t_sd": "K", "t_probability_below_273": "%"}
    assert_columns(path, dict(zip([*units, "t_derived10"], [0, 1, 4, 30, 10], strict=True)))
    assert bpp.read(path).attrs["units"] == units


def test_member_0_joins_an_ensemble_of_its_own_type_only(write):
    def message(number, data_type, **keys):
        local = {"setLocalDefinition": 1, "localDefinitionNumber": 1, "type": data_type}
        return local | keys | {"paramId": 167, "number": number, "values": number}

    single = write(message(0, "fc"), sample=GRIB1)
    others = write(message(1, "fc"), message(2, "fc"), sample=GRIB1)
    members = {"t2m[0]": 0, "t2m[1]": 1, "t2m[2]": 2, "t2m_mean": 1, "t2m_sd": 1}
    assert_columns([single, others], members)
    ensemble = write(message(0, "cf"), message(1, "pf"), message(2, "pf"), sample=GRIB1)
    assert_columns([single, ensemble], members | {"t2m_single": 0})


def test_members_that_share_a_number_are_told_apart_by_their_type(write):
    pair = [gribs.ensemble_member(1, n, typeOfEnsembleForecast=n) for n in (2, 3)]
    table = bpp.read(write(gribs.ensemble_member(0, 1), *pair), at=STATION)
    assert table.filter(like="[").iloc[0].to_dict() == {
        "t2m[0]": 1,
        "t2m[1_type2]": 2,
        "t2m[1_type3]": 3,
    }


def test_a_run_without_terrain_takes_that_of_the_run_before(write):
    runs = [{"paramId": 167, "dataDate": 20240101 + n, "step": 6, "values": 0} for n in range(4)]
    terrain = [{"paramId": 228002, "dataDate": 20240100 + day, "values": day} for day in (4, 2)]
    assert_columns(write(*runs, *terrain), {"t2m": 0, "grid_elevation": [2, 2, 2, 4]})


def test_each_weather_model_keeps_its_own_terrain(tmp_path):
    for model, height in {"a": 100, "b": 200, "c": None}.items():
        (tmp_path / f"model={model}").mkdir()
        terrain = [{"paramId": 228002, "values": height}] if height else []
        gribs.write(tmp_path / f"model={model}/run.grib", gribs.ensemble_member(0, 0), *terrain)
    assert_columns(tmp_path, {"t2m": 0, "grid_elevation": [100, 200, NAN]})


def test_a_land_mask_in_a_dataset_may_change_with_time():
    grid = dataset([0.0, 1], {}, name="lsm").assign(v=dataset([5.0, 5], {}).v)
    assert_columns(grid, {"lsm": [0, 1], "v": 5})


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"paramId": 260260}, 2),  # The wind direction at 10 m.
        ({"paramId": 140122}, 2),  # The mean direction of the first swell partition.
        (gribs.field((0, 2, 0), 0, 2, derivedForecast=4), 218),  # The spread of a direction.
        ({"paramId": 260015}, 350),  # The type of precipitation.
        (gribs.field((0, 19, 25), 0, centre=74, tablesVersion=21), 350),  # The present weather.
        (gribs.field((0, 1, 192), 0), 350),  # NOAA's categorical rain.
        (gribs.field((2, 0, 198), 0), 350),  # NOAA's vegetation type.
        (
            gribs.field((0, 1, 19), 0, 5, **gribs.event(5, lower=10)),
            218,
        ),  # A probability of a type.
    ],
)
def test_grib_directions_and_codes_are_not_averaged(keys, expected, write):
    path = write(keys | {"values": np.tile([350, 20, 20, 20], 3)})
    assert_allclose(bpp.read(path, at=STATION, interpolate="bilinear").iloc[0, -1], expected)


@pytest.mark.parametrize(
    ("row", "attributes", "expected"),
    [
        ([350, 20, 0, 0], {"standard_name": "wind_from_direction"}, 2),
        ([350, 20, 0, 0], {"long_name": "Wind direction at 10 m", "units": "degrees"}, 2),
        (np.radians([350, 20, 0, 0]), {"long_name": "direction", "units": "rad"}, np.radians(2)),
        ([350, 20, 0, 0], {"long_name": "Directional spread", "units": "degree"}, 218),
        ([1, 6, 0, 0], {"flag_values": [0, 1, 6], "flag_meanings": "dry rain snow"}, 1),
        ([350, 20, 0, 0], {"standard_name": f"{WAVE}_from_direction{AT_PEAK}"}, 2),
        ([350, 20, 0, 0], {"standard_name": f"{WAVE}_from_direction{AT_PEAK}", "units": "deg"}, 2),
        (
            [350, 20, 0, 0],
            {"standard_name": f"{WAVE}_directional_spread{AT_PEAK}", "units": "degree"},
            218,
        ),
        ([1, 6, 0, 0], {"standard_name": "soil_type"}, 1),
        ([1, 0, 0, 0], {"standard_name": "land_binary_mask", "units": "1"}, 1),
        ([1, 0, 0, 0], {"standard_name": "land_area_fraction", "units": "1"}, 0.6),
        ([True, False, False, False], {}, 1),
    ],
)
def test_cf_directions_and_codes_are_not_averaged(row, attributes, expected):
    assert_columns(dataset([row], attributes), {"v": expected}, interpolate="bilinear")


def test_an_interpolated_direction_does_not_depend_on_the_order_of_the_corners():
    grid = dataset([0.0], {"standard_name": "wind_from_direction", "units": "degree"})
    grid.v[0, :2, :2] = [[170, 190], [20, 180]]
    centre = STATION.assign(lat=51.5, lon=-0.5)
    for ordered in grid, grid.transpose("step", "lon", "lat"):
        assert bpp.read(ordered, at=centre, interpolate="bilinear").v[0] == 140


def test_an_ensemble_of_directions_is_summarized_on_the_circle():
    members = np.array([[350.0, 100, np.nan], [10, 120, np.nan], [0, 110, np.nan]])
    attributes = {"standard_name": "wind_from_direction", "units": "degree"}
    grid = xr.Dataset(
        {"wdir": (("number", "lat", "lon"), members[:, None].repeat(2, axis=1), attributes)},
        {"number": [0, 1, 2], "lat": [50.0, 51.0], "lon": [10.0, 11.0, 12.0]},
    ).expand_dims(time=pd.to_datetime(["2024-01-01"]))
    table = bpp.read(grid)
    assert_allclose(table.wdir_mean[:2], [0, 110], atol=1e-8)
    assert_allclose(table.wdir_sd[:2], [10, 10])
    assert table.wdir_mean[table.lon == 12].isna().all()
