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

WORLD = bpp.simulate.grid(days=3, members=3)
RUN = {"time": pd.Timestamp("2024-01-01")}


def stations(lon, lat):
    lon, lat = np.atleast_1d(lon, lat)
    return pd.DataFrame({"station": np.arange(len(lon)), "lat": lat, "lon": lon})


def bilinear(source, lon, lat, name="v"):
    return bpp.read(source, at=stations(lon, lat), interpolate="bilinear")[name].to_numpy()


def regular(lon, lat, values):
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
def test_nearest_values_are_eccodes_own(shared, name):
    path = shared / "data" / "raw" / "grib" / f"{name}.grib"
    rng = np.random.default_rng(0)
    is_global = name in ("cfgrib_reduced_gg", "cfgrib_regular_ll_msl")
    low, high = ([-180, -88], [180, 88]) if is_global else ([-4, 50.1], [9.9, 58])
    lon, lat = rng.uniform(low, high, (300 if is_global else 12, 2)).T
    table = bpp.read(path, at=stations(lon, lat))
    compared = 0
    with path.open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            own = eccodes.codes_get(handle, "cfVarName")
            own = own if own in table else f"{own}[{eccodes.codes_get(handle, 'number')}]"
            rows = table.lead_hours == eccodes.codes_get(handle, "endStep", int)
            nearest = eccodes.codes_grib_find_nearest_multiple(handle, False, [*lat], [*lon])
            assert_allclose(table[own][rows], [point.value for point in nearest], rtol=1e-7)
            eccodes.codes_release(handle)
            compared += len(lon)
    assert compared == len(table) * max(len(table.filter(like="[").columns), 1)


@pytest.mark.parametrize("counted", [lambda x: x, lambda x: (x + 180) % 360 - 180])
@pytest.mark.parametrize("turn", [lambda d: d, lambda d: d.sortby("lon"), lambda d: d.transpose()])
@pytest.mark.parametrize("west", [170, 350])
def test_a_linear_field_is_exact_across_the_date_line_and_greenwich(counted, turn, west):
    east, lat = np.arange(0, 21, 2.5), np.array([12.0, 10, 9, 5])
    grid = turn(regular(counted((west + east) % 360), lat, 3 * east - 2 * lat[:, None]))
    x, y = np.random.default_rng(0).uniform([0, 5], [20, 12], (50, 2)).T
    x[:2], y[:2] = [0, 20], [5, 12]
    for lon in (west + x) % 360, (west + x + 180) % 360 - 180:
        assert_allclose(bilinear(grid, lon, y), 3 * x - 2 * y, atol=1e-9)
    with pytest.warns(bpp.DataWarning, match=r"3 stations off the grid.*: 0, 1, 2"):
        assert np.isnan(bilinear(grid, [west - 1, west - 180, west], [10, 10, 12.5])).all()


def test_a_global_grid_has_no_seam_and_agrees_with_scipy():
    rng = np.random.default_rng(0)
    lon, lat, values = np.arange(0, 360, 30.0), np.arange(-75, 90, 30.0), rng.normal(size=(6, 12))
    x, y = rng.uniform([0, -75], [360, 75], (200, 2)).T
    closed = RegularGridInterpolator((lat, [*lon, 360]), np.hstack([values, values[:, :1]]))
    assert_allclose(bilinear(regular(lon, lat, values), x, y), closed((y, x)), atol=1e-12)
    assert bilinear(regular(lon, lat, values), 30, 89) == values[-1, 1]


@pytest.mark.parametrize("with_projection", [True, False])
def test_projected_and_curvilinear_grids_on_the_date_line(with_projection):
    crs = pyproj.CRS("+proj=lcc +lat_1=50 +lat_2=60 +lat_0=55 +lon_0=180 +R=6371000")
    back = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    x, y = np.arange(-300, 301, 50.0), np.arange(200, -201, -50.0)
    own_x, own_y = np.random.default_rng(0).uniform([-299, -199], [299, 199], (60, 2)).T
    lon, lat = back(1000 * own_x, 1000 * own_y)
    if with_projection:
        axes = {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})}
        fields = {"v": (("y", "x"), x - 2 * y[:, None]), "crs": ((), 0, crs.to_cf())}
        expected = own_x - 2 * own_y
    else:
        lons, lats = back(*np.meshgrid(1000 * x, 1000 * y))
        axes = {"lon": (("y", "x"), lons), "lat": (("y", "x"), lats)}
        fields = {"v": (("y", "x"), lons % 360 - 2 * lats)}
        expected = lon % 360 - 2 * lat
    grid = xr.Dataset(fields, axes)
    assert_allclose(bilinear(grid, lon, lat), expected, atol=1e-6)
    points = bpp.read(grid)
    assert_array_equal(bpp.read(grid, at=points[["station", "lat", "lon"]]).v, points.v)
    with pytest.warns(bpp.DataWarning, match="2 stations off the grid"):
        assert bpp.read(grid, at=stations([0, 180], [-55, 58])).v.isna().all()


def test_a_reduced_grid_is_bilinear_and_a_scattered_one_is_not():
    lon = np.concatenate([np.linspace(0, 360, n, endpoint=False) for n in (8, 12, 16)])
    lat = np.repeat([60.0, 30, 0], [8, 12, 16])
    grid = xr.Dataset({"v": ("values", lon + lat), "lon": ("values", lon), "lat": ("values", lat)})
    assert_allclose(bilinear(grid, [10, 200], [45, 3]), [55, 203])
    scattered = grid.assign(lat=grid.lat + np.linspace(0, 1, 36))
    assert bpp.read(scattered, at=stations(44, 59)).v[0] == 105
    with pytest.raises(bpp.DataError, match="form no rows"):
        bilinear(scattered, 44, 59)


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
    at = points[["station", "lat", "lon"]][::7]
    assert_allclose(bpp.read(path, at=at, interpolate="bilinear").t, points.t[::7], atol=0.05)
    written = bpp.RawEnsemble(members="t").fit(points).predict(path).to_xarray()
    assert sample.startswith(written["crs"].attrs["grid_mapping_name"][:8])


def test_grib_gives_the_control_levels_terrain_and_gaps(tmp_path):
    field = np.arange(12.0)
    level = {"typeOfLevel": "isobaricInhPa", "paramId": 130, "step": 24}
    path = gribs.write(
        tmp_path / "run",
        *(gribs.member(n, field + n, step) for step in (48, 24) for n in (0, 1, 2)),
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
    assert np.isnan(bilinear(path, [0.5, 0], [51.5, 52], "t_850")[:2]).tolist() == [True, False]
    assert list(tmp_path.iterdir()) == [path]


def test_repeated_and_damaged_grib(tmp_path):
    same = gribs.write(tmp_path / "same", gribs.member(0, 1), gribs.member(0, 1))
    assert len(bpp.read([same, same])) == 12
    with pytest.raises(bpp.DataError, match="`t2m` is given twice"):
        bpp.read(gribs.write(tmp_path / "other", gribs.member(0, 1), gribs.member(0, 2)))
    (tmp_path / "cut").write_bytes(same.read_bytes()[:-20])
    with pytest.raises(bpp.DataError, match="cut: The file is damaged or cut short"):
        bpp.read(tmp_path / "cut")


def test_files_of_any_format_and_cut_make_the_same_table(tmp_path):
    at = stations([6.2, 13.9], [44.1, 47.3])
    WORLD.to_netcdf(tmp_path / "classic.nc", engine="scipy")
    WORLD.to_zarr(tmp_path / "store.zarr", consolidated=False)
    (tmp_path / "parts").mkdir()
    for number, day in np.ndindex(3, 3):
        WORLD[["t2m"]].isel(number=number, time=day).to_netcdf(tmp_path / f"parts/{number}{day}.nc")
    WORLD[["obs"]].to_netcdf(tmp_path / "parts/obs.nc")
    WORLD[["orog"]].drop_vars("step").to_netcdf(tmp_path / "parts/terrain.nc")
    turned = WORLD.transpose("longitude", "time", "latitude", "number").chunk(time=1, latitude=5)
    for options in {}, {"at": at, "interpolate": "bilinear"}:
        expected = bpp.read(WORLD, **options)
        for source in tmp_path / "classic.nc", tmp_path / "store.zarr", tmp_path / "parts":
            pd.testing.assert_frame_equal(bpp.read(source, **options), expected, check_like=True)
    pd.testing.assert_frame_equal(bpp.read(turned, **options), expected)
    interpolated = WORLD.t2m.interp(longitude=13.9, latitude=47.3)
    assert_allclose(expected.filter(like="[")[1::2].T, interpolated)


def test_packing_codes_and_units_pass_the_door(tmp_path):
    values = np.array([[0.1, 0.3], [-9999, 0.0]])
    grid = regular([0, 1], [0, 1], values.astype("f4"))
    assert_array_equal(bpp.read(grid, missing=-9999).v, [0.1, 0.3, np.nan, 0])
    with pytest.warns(bpp.DataWarning, match="often means missing"):
        bilinear(grid, 0.5, 0.5)
    packing = {"v": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}}
    grid.where(grid.v >= 0).to_netcdf(tmp_path / "packed.nc", encoding=packing)
    table = bpp.read(tmp_path / "packed.nc", units={"v": "mm"})
    assert_array_equal(table.v, [0.1, 0.3, np.nan, 0])
    assert table.attrs["units"] == {"v": "mm"}


@pytest.mark.parametrize(
    "periods", [[(0, 3), (0, 6), (0, 9)], [(0, 3), (0, 6), (6, 9)], [(0, 3), (3, 6), (6, 9)]]
)
def test_grib_sums_become_steps_and_never_silently(periods, tmp_path):
    totals = {0: 0, 3: 1, 6: 3, 9: 7}
    path = gribs.write(
        tmp_path / "a", *(gribs.rain(a, b, totals[b] - totals[a]) for a, b in periods)
    )
    if periods[1] == (3, 6):
        assert list(bpp.read(path).tp[::12]) == [1, 2, 4]
        return
    assert list(bpp.read(path, accumulated="steps").tp[::12]) == [1, 2, 4]
    assert bpp.read(path, accumulated="totals").tp[12] == 3
    with pytest.warns(bpp.DataWarning, match="`tp` adds up from the start of the run"):
        bpp.read(path, at=stations(0, 51))


def test_a_total_without_its_earlier_lead_is_no_step(tmp_path):
    late = gribs.write(tmp_path / "late", gribs.rain(0, 24, 5), gribs.rain(0, 30, 6))
    with pytest.warns(bpp.DataWarning, match="spans more than a step"):
        assert_array_equal(bpp.read(late, accumulated="steps").tp[::12], [np.nan, 1])
    lone = gribs.write(tmp_path / "lone", gribs.rain(0, 36, 9))
    with pytest.raises(bpp.DataError, match="has one lead"):
        bpp.read(lone, accumulated="steps")
    with pytest.warns(bpp.DataWarning, match="adds up"):
        bpp.read(lone)
    with pytest.warns(bpp.DataWarning, match="differ in length|spans more"):
        bpp.read([late, gribs.write(tmp_path / "b", gribs.rain(0, 42, 9))], accumulated="steps")


@pytest.mark.parametrize("starts", [[0, 0, 0], [0, 6, 6]])
def test_cf_bounds_say_when_a_sum_began(starts):
    ends = np.array([6, 12, 18])
    sums = (ends - starts)[:, None, None] * np.ones((3, 2, 2))
    fields = {"p": (("step", "lat", "lon"), sums, {"cell_methods": "time: sum"})}
    fields["spans"] = ("step", "ends"), np.column_stack([starts, ends])
    axes = {"step": ("step", ends, {"bounds": "spans"}), "lat": [0, 1], "lon": [0, 1]}
    assert (bpp.read(xr.Dataset(fields, axes | RUN), accumulated="steps").p == 6).all()


def test_an_unlabelled_total_is_known_by_its_values():
    amounts = np.random.default_rng(0).gamma(1, size=(4, 3, 4)).round(1)
    axes = {"step": [6, 12, 18, 24], "lat": gribs.LAT, "lon": gribs.LON}
    steps = xr.Dataset({"rain": (tuple(axes), amounts, {"units": "mm"})}, axes | RUN)
    totals = steps.copy(data={"rain": amounts.cumsum(axis=0)})
    assert_allclose(bpp.read(totals, accumulated="steps").rain, bpp.read(steps).rain, atol=1e-9)
    with pytest.warns(bpp.DataWarning, match="adds up"):
        bpp.read(totals)


def test_a_total_is_judged_on_its_own_grid():
    amounts = np.random.default_rng(0).gamma(1, size=(4, 3, 4)).round(1)
    axes = {"step": [6, 12, 18, 24], "lat": [0, 1, 2], "lon": [0, 1, 2, 3]}
    totals = xr.Dataset({"rain": (tuple(axes), amounts.cumsum(0), {"units": "mm"})}, axes | RUN)
    staggered = xr.Dataset({"u": (tuple(axes), amounts)}, axes | RUN | {"lat": [0.5, 1.5, 2.5]})
    table = bpp.read([totals, staggered], at=stations(1, 1), accumulated="steps")
    assert_allclose(table.rain, amounts[:, 1, 1])


def test_sums_that_start_again_are_not_silent_and_an_analysis_becomes_steps_too(tmp_path):
    amounts = np.random.default_rng(0).gamma(1, size=(3, 2, 3, 4))
    axes = {"step": np.arange(1, 7), "lat": gribs.LAT, "lon": gribs.LON}
    buckets = amounts.cumsum(axis=1).reshape(6, 3, 4)
    with pytest.warns(bpp.DataWarning, match="seems to add up and start again"):
        bpp.read(xr.Dataset({"tp": (tuple(axes), buckets, {"units": "mm"})}, axes | RUN))
    path = gribs.write(tmp_path / "a", gribs.rain(0, 6, 1), gribs.rain(0, 12, 3))
    table = bpp.read(path, observations=path, accumulated="steps")
    assert list(table.tp_obs[::12]) == [1, 2]


def test_spreads_directions_and_versions(tmp_path):
    derived = {"productDefinitionTemplateNumber": 2, "paramId": 167}
    spread = gribs.write(tmp_path / "a", derived | {"derivedForecast": 4, "values": 2})
    assert list(bpp.read(spread))[-1] == "t2m_sd"
    wind = regular([0, 1], [0, 1], [[350.0, 20], [350, 20]])
    wind.v.attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    assert_allclose(bilinear(wind, [0.1, 0.5], [0.5, 0.5]), [353, 5])
    versions = xr.concat([WORLD.obs.where(WORLD.time.dt.day % 2 == n) for n in (0, 1)], "expver")
    assert_array_equal(bpp.read(versions).obs, bpp.read(WORLD).obs)


def test_an_analysis_and_stations_are_joined():
    analysis = WORLD.obs.rename("t2m").drop_vars("step")
    analysis = analysis.assign_coords(time=analysis.time + pd.Timedelta("1D"))
    table = bpp.read(
        WORLD[["t2m"]],
        observations=analysis.sortby("latitude").assign_coords(
            longitude=WORLD.longitude.values - 360
        ),
    )
    assert_array_equal(table.t2m_obs, bpp.read(WORLD).obs)
    seen = table[["station", "lat", "lon", "valid_time", "t2m_obs"]].query("lat == 47")
    seen = seen.assign(station="S" + seen.station, elevation=5.0)
    joined = bpp.read(WORLD[["t2m", "orog"]], at=seen, observations=seen, observed="t2m_obs")
    assert_array_equal(joined.t2m_obs, seen.t2m_obs)
    assert (joined.elevation == 5).all() and joined.grid_elevation.max() > 1500


def test_grids_are_one_if_they_differ_by_rounding_alone():
    lon = 200.123 + np.arange(30) / 7
    lat = 47.456 + np.arange(20) / 7
    ones = np.ones((20, 30))
    single = regular(lon.astype("f4"), lat.astype("f4"), ones).rename(v="w")
    assert len(bpp.read([regular(lon, lat, ones), single])) == 600
    fine = np.arange(3) / 10_000  # steps of 11 m
    shifted = regular(fine + fine[1], fine, ones[:3, :3]).rename(v="w")
    with pytest.raises(bpp.DataError, match="several grids"):
        bpp.read([regular(fine, fine, ones[:3, :3]), shifted])


def test_a_square_grid_is_not_taken_for_its_transpose():
    ticks = np.arange(101) / 10
    grid = regular(ticks, 40 + ticks, np.arange(101.0**2).reshape(101, 101))
    both = [grid, grid.transpose().rename(v="w")]
    table = bpp.read(both, at=stations(0.3, 40.1))
    assert table.v[0] == table.w[0] == 104
    with pytest.raises(bpp.DataError, match="several grids"):
        bpp.read(both)


def test_check_finds_the_members():
    assert bpp.check(WORLD).members == ["t2m[0]", "t2m[1]", "t2m[2]"]


def test_wrong_requests_are_named():
    with pytest.raises(bpp.DataError, match="`at` is for a grid"):
        bpp.read(bpp.simulate.temperature(days=3), at=stations(0, 0))
    with pytest.raises(bpp.DataError, match="no `lat` within ±90"):
        bpp.read(WORLD, at=stations(47, 170))
    with pytest.raises(bpp.DataError, match="more than one place"):
        bpp.read(WORLD, at=stations([7, 8], [47, 47]).assign(station="a"))
    with pytest.raises(bpp.DataError, match=r"no variable `t2`. Did you mean `t2m`"):
        bpp.read(WORLD, variables="t2")
    with pytest.raises(bpp.DataError, match="several grids"):
        bpp.read([WORLD, WORLD.isel(latitude=slice(5))])
    with pytest.raises(bpp.SpecError, match="'nearest' or 'bilinear'"):
        bpp.read(WORLD, at=stations(7, 47), interpolate="cubic")
