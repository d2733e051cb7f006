"""Tests of reading GRIB, NetCDF and Zarr grids as tables, and of interpolating them to stations."""

import eccodes
import gribs
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import bayespp as bpp

GRID = bpp.simulate.grid(days=3, members=3)
INIT_TIME = {"time": pd.Timestamp("2024-01-01")}


def station_table(lon, lat):
    """Return a table of stations that are numbered from 0."""
    lon, lat = np.atleast_1d(lon, lat)
    return pd.DataFrame({"station": np.arange(len(lon)), "lat": lat, "lon": lon})


def interpolate_bilinear(source, lon, lat, name="v"):
    """Return the variable `name` of a grid, interpolated bilinearly to the coordinates."""
    return bpp.read(source, at=station_table(lon, lat), interpolate="bilinear")[name].to_numpy()


def regular_grid(lon, lat, values):
    """Return a Dataset with the variable `v` on a latitude-longitude grid."""
    return xr.Dataset({"v": (("lat", "lon"), values)}, {"lon": lon, "lat": lat})


@pytest.mark.parametrize(
    "name",
    [
        "cfgrib_lambert_grid",
        "cfgrib_reduced_gg",
        "cfgrib_regular_ll_msl",
        "earthkit_ens_50",
        "metview_wgust_ens",
    ],
)
def test_nearest_neighbour_values_agree_with_eccodes(shared, name):
    path = shared / "data" / "raw" / "grib" / f"{name}.grib"
    rng = np.random.default_rng(0)
    is_global = name in ("cfgrib_reduced_gg", "cfgrib_regular_ll_msl")
    low, high = ([-180, -88], [180, 88]) if is_global else ([-4, 50.1], [9.9, 58])
    lon, lat = rng.uniform(low, high, (300 if is_global else 12, 2)).T
    table = bpp.read(path, at=station_table(lon, lat))
    compared = 0
    with path.open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            column = eccodes.codes_get(handle, "cfVarName")
            if column not in table:
                column += f"[{eccodes.codes_get(handle, 'number')}]"
            rows = table.lead_hours == eccodes.codes_get(handle, "endStep", int)
            nearest = eccodes.codes_grib_find_nearest_multiple(handle, False, [*lat], [*lon])
            assert_allclose(table[column][rows], [point.value for point in nearest], rtol=1e-7)
            eccodes.codes_release(handle)
            compared += len(lon)
    assert compared == len(table) * max(len(table.filter(like="[").columns), 1)


@pytest.mark.parametrize("wrap_longitude", [lambda x: x, lambda x: (x + 180) % 360 - 180])
@pytest.mark.parametrize(
    "reorder", [lambda d: d, lambda d: d.sortby("lon"), lambda d: d.transpose()]
)
@pytest.mark.parametrize("west", [170, 350])
def test_a_linear_field_is_exact_across_the_date_line_and_greenwich(wrap_longitude, reorder, west):
    east, lat = np.arange(0, 21, 2.5), np.array([12.0, 10, 9, 5])
    grid = reorder(
        regular_grid(wrap_longitude((west + east) % 360), lat, 3 * east - 2 * lat[:, None])
    )
    x, y = np.random.default_rng(0).uniform([0, 5], [20, 12], (50, 2)).T
    x[:2], y[:2] = [0, 20], [5, 12]
    for lon in (west + x) % 360, (west + x + 180) % 360 - 180:
        assert_allclose(interpolate_bilinear(grid, lon, y), 3 * x - 2 * y, atol=1e-9)
    with pytest.warns(bpp.DataWarning, match="3 stations outside the grid: 0, 1, 2"):
        assert np.isnan(
            interpolate_bilinear(grid, [west - 1, west - 180, west], [10, 10, 12.5])
        ).all()


def test_a_global_grid_wraps_around_and_agrees_with_scipy():
    rng = np.random.default_rng(0)
    lon, lat, values = np.arange(0, 360, 30.0), np.arange(-75, 90, 30.0), rng.normal(size=(6, 12))
    x, y = rng.uniform([0, -75], [360, 75], (200, 2)).T
    periodic = RegularGridInterpolator((lat, [*lon, 360]), np.hstack([values, values[:, :1]]))
    assert_allclose(
        interpolate_bilinear(regular_grid(lon, lat, values), x, y), periodic((y, x)), atol=1e-12
    )
    assert interpolate_bilinear(regular_grid(lon, lat, values), 30, 89) == values[-1, 1]


@pytest.mark.parametrize("with_projection", [True, False])
def test_projected_and_curvilinear_grids_on_the_date_line(with_projection):
    crs = pyproj.CRS("+proj=lcc +lat_1=50 +lat_2=60 +lat_0=55 +lon_0=180 +R=6371000")
    to_lon_lat = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    x, y = np.arange(-300, 301, 50.0), np.arange(200, -201, -50.0)
    station_x, station_y = np.random.default_rng(0).uniform([-299, -199], [299, 199], (60, 2)).T
    lon, lat = to_lon_lat(1000 * station_x, 1000 * station_y)
    if with_projection:
        axes = {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})}
        fields = {"v": (("y", "x"), x - 2 * y[:, None]), "crs": ((), 0, crs.to_cf())}
        expected = station_x - 2 * station_y
    else:
        lons, lats = to_lon_lat(*np.meshgrid(1000 * x, 1000 * y))
        axes = {"lon": (("y", "x"), lons), "lat": (("y", "x"), lats)}
        fields = {"v": (("y", "x"), lons % 360 - 2 * lats)}
        expected = lon % 360 - 2 * lat
    grid = xr.Dataset(fields, axes)
    assert_allclose(interpolate_bilinear(grid, lon, lat), expected, atol=1e-6)
    points = bpp.read(grid)
    assert_array_equal(bpp.read(grid, at=points[["station", "lat", "lon"]]).v, points.v)
    with pytest.warns(bpp.DataWarning, match="2 stations outside the grid"):
        assert bpp.read(grid, at=station_table([0, 180], [-55, 58])).v.isna().all()


def test_bilinear_interpolation_supports_reduced_but_not_unstructured_grids():
    lon = np.concatenate([np.linspace(0, 360, n, endpoint=False) for n in (8, 12, 16)])
    lat = np.repeat([60.0, 30, 0], [8, 12, 16])
    grid = xr.Dataset({"v": ("values", lon + lat), "lon": ("values", lon), "lat": ("values", lat)})
    assert_allclose(interpolate_bilinear(grid, [10, 200], [45, 3]), [55, 203])
    unstructured = grid.assign(lat=grid.lat + np.linspace(0, 1, 36))
    assert bpp.read(unstructured, at=station_table(44, 59)).v[0] == 105
    with pytest.raises(bpp.DataError, match="do not form rows"):
        interpolate_bilinear(unstructured, 44, 59)


@pytest.mark.parametrize("sample", ["rotated_ll_sfc_grib2", "polar_stereographic_sfc_grib2"])
def test_grib_keeps_its_projection(sample, tmp_path):
    handle = eccodes.codes_grib_new_from_samples(sample)
    if "rotated" in sample:
        eccodes.codes_set_key_vals(handle, "latitudeOfSouthernPole=-40000000")
        eccodes.codes_set_key_vals(handle, "longitudeOfSouthernPole=10000000")
    else:
        eccodes.codes_set_key_vals(
            handle, "Dx=50000000,Dy=50000000,LaD=60000000,jScansPositively=1"
        )
    eccodes.codes_set_values(
        handle, np.arange(eccodes.codes_get(handle, "numberOfPoints"), dtype=float)
    )
    with open(path := tmp_path / "a.grib", "wb") as file:
        eccodes.codes_write(handle, file)
    points = bpp.read(path)
    stations = points[["station", "lat", "lon"]][::7]
    assert_allclose(bpp.read(path, at=stations, interpolate="bilinear").t, points.t[::7], atol=0.05)
    written = bpp.RawEnsemble(members="t").fit(points).predict(path).to_xarray()
    assert sample.startswith(written["crs"].attrs["grid_mapping_name"][:8])


def test_grib_members_levels_terrain_and_missing_values_become_columns(tmp_path):
    field = np.arange(12.0)
    level = {"typeOfLevel": "isobaricInhPa", "paramId": 130, "step": 24}
    path = gribs.write(
        tmp_path / "run",
        *(gribs.ensemble_member(n, field + n, step) for step in (48, 24) for n in (0, 1, 2)),
        level | {"level": 850, "values": np.where(field == 5, np.nan, 270)},
        level | {"level": 500, "values": 250},
        {"paramId": 129, "typeOfLevel": "surface", "values": 9.80665 * 100 * field},
    )
    table = bpp.read(path)
    assert list(table.lead_hours) == [24] * 12 + [48] * 12
    assert_array_equal(table[["t2m[0]", "t2m[1]", "t2m[2]"]][:12], field[:, None] + [0, 1, 2])
    assert_array_equal(table.t2m_mean[12:], field + 1)
    assert (table.t2m_sd == 1).all() and table.attrs["units"]["t2m_sd"] == "K"
    assert_allclose(table.grid_elevation, np.tile(100 * field, 2), atol=0.01)
    assert list(table.t_850.isna()) == [*(field == 5), *[True] * 12] and table.t_500[0] == 250
    assert table.station[0] == "52N 1W"
    assert list(bpp.read(path, variables="t_5*"))[-3:] == ["t_500", "grid_elevation", "elevation"]
    interpolated = interpolate_bilinear(path, [0.5, 0], [51.5, 52], "t_850")
    assert np.isnan(interpolated[:2]).tolist() == [True, False]
    assert list(tmp_path.iterdir()) == [path]


def test_duplicate_grib_messages_must_agree_and_a_truncated_file_is_refused(tmp_path):
    same = gribs.write(tmp_path / "same", gribs.ensemble_member(0, 1), gribs.ensemble_member(0, 1))
    assert len(bpp.read([same, same])) == 12
    with pytest.raises(bpp.DataError, match="`t2m` is given twice"):
        bpp.read(
            gribs.write(
                tmp_path / "other", gribs.ensemble_member(0, 1), gribs.ensemble_member(0, 2)
            )
        )
    (tmp_path / "cut").write_bytes(same.read_bytes()[:-20])
    with pytest.raises(bpp.DataError, match="cut: The GRIB file is damaged or truncated"):
        bpp.read(tmp_path / "cut")


def test_the_table_does_not_depend_on_the_format_or_the_division_into_files(tmp_path):
    stations = station_table([6.2, 13.9], [44.1, 47.3])
    GRID.to_netcdf(tmp_path / "classic.nc", engine="scipy")
    GRID.to_zarr(tmp_path / "store.zarr", consolidated=False)
    (tmp_path / "parts").mkdir()
    for number, day in np.ndindex(3, 3):
        GRID[["t2m"]].isel(number=number, time=day).to_netcdf(tmp_path / f"parts/{number}{day}.nc")
    GRID[["obs"]].to_netcdf(tmp_path / "parts/obs.nc")
    GRID[["orog"]].drop_vars("step").to_netcdf(tmp_path / "parts/terrain.nc")
    transposed = GRID.transpose("longitude", "time", "latitude", "number").chunk(time=1, latitude=5)
    for options in {}, {"at": stations, "interpolate": "bilinear"}:
        expected = bpp.read(GRID, **options)
        for source in tmp_path / "classic.nc", tmp_path / "store.zarr", tmp_path / "parts":
            pd.testing.assert_frame_equal(bpp.read(source, **options), expected, check_like=True)
    pd.testing.assert_frame_equal(bpp.read(transposed, **options), expected)
    interpolated = GRID.t2m.interp(longitude=13.9, latitude=47.3)
    assert_allclose(expected.filter(like="[")[1::2].T, interpolated)


def test_packing_missing_value_codes_and_units_are_applied(tmp_path):
    values = np.array([[0.1, 0.3], [-9999, 0.0]])
    grid = regular_grid([0, 1], [0, 1], values.astype("f4"))
    assert_array_equal(bpp.read(grid, missing=-9999).v, [0.1, 0.3, np.nan, 0])
    with pytest.warns(bpp.DataWarning, match="often means missing"):
        interpolate_bilinear(grid, 0.5, 0.5)
    packing = {"v": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}}
    grid.where(grid.v >= 0).to_netcdf(tmp_path / "packed.nc", encoding=packing)
    table = bpp.read(tmp_path / "packed.nc", units={"v": "mm"})
    assert_array_equal(table.v, [0.1, 0.3, np.nan, 0])
    assert table.attrs["units"] == {"v": "mm"}


@pytest.mark.parametrize(
    "periods", [[(0, 3), (0, 6), (0, 9)], [(0, 3), (0, 6), (6, 9)], [(0, 3), (3, 6), (6, 9)]]
)
def test_grib_accumulations_are_converted_to_steps_or_cause_a_warning(periods, tmp_path):
    totals = {0: 0, 3: 1, 6: 3, 9: 7}
    path = gribs.write(
        tmp_path / "a", *(gribs.precipitation(a, b, totals[b] - totals[a]) for a, b in periods)
    )
    if periods[1] == (3, 6):
        assert list(bpp.read(path).tp[::12]) == [1, 2, 4]
        return
    assert list(bpp.read(path, accumulated="steps").tp[::12]) == [1, 2, 4]
    assert bpp.read(path, accumulated="totals").tp[12] == 3
    with pytest.warns(bpp.DataWarning, match="`tp` is accumulated from the start of the model run"):
        bpp.read(path, at=station_table(0, 51))


def test_a_total_cannot_be_deaccumulated_without_the_preceding_lead_time(tmp_path):
    late = gribs.write(
        tmp_path / "late", gribs.precipitation(0, 24, 5), gribs.precipitation(0, 30, 6)
    )
    with pytest.warns(bpp.DataWarning, match="covers more than one step"):
        assert_array_equal(bpp.read(late, accumulated="steps").tp[::12], [np.nan, 1])
    single_lead = gribs.write(tmp_path / "single_lead", gribs.precipitation(0, 36, 9))
    with pytest.raises(bpp.DataError, match="has only one lead time"):
        bpp.read(single_lead, accumulated="steps")
    with pytest.warns(bpp.DataWarning, match="is accumulated from the start"):
        bpp.read(single_lead)
    with pytest.warns(bpp.DataWarning, match="differ in length|covers more"):
        bpp.read(
            [late, gribs.write(tmp_path / "b", gribs.precipitation(0, 42, 9))], accumulated="steps"
        )


@pytest.mark.parametrize("starts", [[0, 0, 0], [0, 6, 6]])
def test_cf_bounds_give_the_start_of_an_accumulation(starts):
    ends = np.array([6, 12, 18])
    sums = (ends - starts)[:, None, None] * np.ones((3, 2, 2))
    fields = {"p": (("step", "lat", "lon"), sums, {"cell_methods": "time: sum"})}
    fields["spans"] = ("step", "ends"), np.column_stack([starts, ends])
    axes = {"step": ("step", ends, {"bounds": "spans"}), "lat": [0, 1], "lon": [0, 1]}
    assert (bpp.read(xr.Dataset(fields, axes | INIT_TIME), accumulated="steps").p == 6).all()


def test_an_unlabelled_accumulation_is_detected_from_its_values():
    amounts = np.random.default_rng(0).gamma(1, size=(4, 3, 4)).round(1)
    axes = {"step": [6, 12, 18, 24], "lat": gribs.LAT, "lon": gribs.LON}
    steps = xr.Dataset({"rain": (tuple(axes), amounts, {"units": "mm"})}, axes | INIT_TIME)
    totals = steps.copy(data={"rain": amounts.cumsum(axis=0)})
    assert_allclose(bpp.read(totals, accumulated="steps").rain, bpp.read(steps).rain, atol=1e-9)
    with pytest.warns(bpp.DataWarning, match="is accumulated from the start"):
        bpp.read(totals)


def test_an_accumulation_is_detected_when_another_variable_has_a_different_grid():
    amounts = np.random.default_rng(0).gamma(1, size=(4, 3, 4)).round(1)
    axes = {"step": [6, 12, 18, 24], "lat": [0, 1, 2], "lon": [0, 1, 2, 3]}
    totals = xr.Dataset(
        {"rain": (tuple(axes), amounts.cumsum(0), {"units": "mm"})}, axes | INIT_TIME
    )
    staggered = xr.Dataset(
        {"u": (tuple(axes), amounts)}, axes | INIT_TIME | {"lat": [0.5, 1.5, 2.5]}
    )
    table = bpp.read([totals, staggered], at=station_table(1, 1), accumulated="steps")
    assert_allclose(table.rain, amounts[:, 1, 1])


def test_unknown_resets_cause_a_warning_and_observations_are_deaccumulated(tmp_path):
    amounts = np.random.default_rng(0).gamma(1, size=(3, 2, 3, 4))
    axes = {"step": np.arange(1, 7), "lat": gribs.LAT, "lon": gribs.LON}
    buckets = amounts.cumsum(axis=1).reshape(6, 3, 4)
    with pytest.warns(bpp.DataWarning, match="seems to be a running total that is reset"):
        bpp.read(xr.Dataset({"tp": (tuple(axes), buckets, {"units": "mm"})}, axes | INIT_TIME))
    path = gribs.write(tmp_path / "a", gribs.precipitation(0, 6, 1), gribs.precipitation(0, 12, 3))
    table = bpp.read(path, observations=path, accumulated="steps")
    assert list(table.tp_obs[::12]) == [1, 2]


def test_ensemble_spreads_wind_directions_and_era5_versions_are_recognized(tmp_path):
    derived = {"productDefinitionTemplateNumber": 2, "paramId": 167}
    spread = gribs.write(tmp_path / "a", derived | {"derivedForecast": 4, "values": 2})
    assert list(bpp.read(spread))[-1] == "t2m_sd"
    wind = regular_grid([0, 1], [0, 1], [[350.0, 20], [350, 20]])
    wind.v.attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    assert_allclose(interpolate_bilinear(wind, [0.1, 0.5], [0.5, 0.5]), [353, 5])
    versions = xr.concat([GRID.obs.where(GRID.time.dt.day % 2 == n) for n in (0, 1)], "expver")
    assert_array_equal(bpp.read(versions).obs, bpp.read(GRID).obs)


def test_observations_are_joined_from_an_analysis_or_from_stations():
    analysis = GRID.obs.rename("t2m").drop_vars("step")
    analysis = analysis.assign_coords(time=analysis.time + pd.Timedelta("1D"))
    table = bpp.read(
        GRID[["t2m"]],
        observations=analysis.sortby("latitude").assign_coords(
            longitude=GRID.longitude.values - 360
        ),
    )
    assert_array_equal(table.t2m_obs, bpp.read(GRID).obs)
    observations = table[["station", "lat", "lon", "valid_time", "t2m_obs"]].query("lat == 47")
    observations = observations.assign(station="S" + observations.station, elevation=5.0)
    joined = bpp.read(
        GRID[["t2m", "orog"]], at=observations, observations=observations, observed="t2m_obs"
    )
    assert_array_equal(joined.t2m_obs, observations.t2m_obs)
    assert (joined.elevation == 5).all() and joined.grid_elevation.max() > 1500


def test_grids_that_differ_only_by_rounding_are_the_same_grid():
    lon = 200.123 + np.arange(30) / 7
    lat = 47.456 + np.arange(20) / 7
    ones = np.ones((20, 30))
    single_precision = regular_grid(lon.astype("f4"), lat.astype("f4"), ones).rename(v="w")
    assert len(bpp.read([regular_grid(lon, lat, ones), single_precision])) == 600
    fine_axis = np.arange(3) / 10_000  # The grid spacing is 11 m.
    shifted = regular_grid(fine_axis + fine_axis[1], fine_axis, ones[:3, :3]).rename(v="w")
    with pytest.raises(bpp.DataError, match="several grids"):
        bpp.read([regular_grid(fine_axis, fine_axis, ones[:3, :3]), shifted])


def test_a_square_grid_is_not_taken_for_its_transpose():
    axis = np.arange(101) / 10
    grid = regular_grid(axis, 40 + axis, np.arange(101.0**2).reshape(101, 101))
    both = [grid, grid.transpose().rename(v="w")]
    table = bpp.read(both, at=station_table(0.3, 40.1))
    assert table.v[0] == table.w[0] == 104
    with pytest.raises(bpp.DataError, match="several grids"):
        bpp.read(both)


def test_check_finds_the_members():
    assert bpp.check(GRID).members == ["t2m[0]", "t2m[1]", "t2m[2]"]


def test_invalid_arguments_raise_specific_errors():
    with pytest.raises(bpp.DataError, match="`at` is for a grid"):
        bpp.read(bpp.simulate.temperature(days=3), at=station_table(0, 0))
    with pytest.raises(bpp.DataError, match="needs a `station` and a `lat` within ±90"):
        bpp.read(GRID, at=station_table(47, 170))
    with pytest.raises(bpp.DataError, match="more than one location"):
        bpp.read(GRID, at=station_table([7, 8], [47, 47]).assign(station="a"))
    with pytest.raises(bpp.DataError, match=r"no variable `t2`. Did you mean `t2m`"):
        bpp.read(GRID, variables="t2")
    with pytest.raises(bpp.DataError, match="several grids"):
        bpp.read([GRID, GRID.isel(latitude=slice(5))])
    with pytest.raises(bpp.SpecError, match="'nearest' or 'bilinear'"):
        bpp.read(GRID, at=station_table(7, 47), interpolate="cubic")
