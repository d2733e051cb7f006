"""Tests that the points of GRIB and CF grids lie where their files declare."""

import eccodes
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from grib_grids import PROJECTIONS, GribGrid, angular_grid, projected_grid, unit_vectors, write
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.io.options import ReadOptions
from bayespp.io.read import open_source

NUMBERED = {"paramId": 167, "values": np.arange(12)}  # Each value is its position in the file.
RADIUS_IN_KILOMETRES = {
    "shapeOfTheEarth": 1,
    "scaleFactorOfRadiusOfSphericalEarth": 0,
    "scaledValueOfRadiusOfSphericalEarth": 6371,
}
# These are pairs of a scanning mode and an edition of GRIB. The bits 128, 64, 32 and 16 mean
# westward, northward, columns first, and alternating rows, which only GRIB 2 has.
ALL_SCANNING_MODES = [(mode, 2) for mode in (*range(0, 256, 32), 80, 176)] + [(224, 1)]
SOME_SCANNING_MODES = [(176, 2), (64, 1)]


def assert_same_places(lon, lat, expected_lon, expected_lat, metres=2):
    distances = np.linalg.norm(
        unit_vectors(lon, lat) - unit_vectors(expected_lon, expected_lat), axis=1
    )
    assert distances.max() * 6.4e6 < metres


def is_strictly_monotonic(axis):
    steps = np.diff(axis)
    return (steps > 0).all() or (steps < 0).all()


def check_grib_grid(grid, path):
    """Check the location of each value, and that the axes to be written are monotonic."""
    opened = open_source(write(path, grid, NUMBERED), ReadOptions()).grid
    geometry = opened.geometry
    order = opened.request_chunk(opened.chunks()[0]).read().arrays["t2m"][0].argsort()
    assert_same_places(*geometry.locations(order), grid.lon, grid.lat)
    variables = geometry.output_variables()
    assert all(is_strictly_monotonic(variables[dim]) for dim in geometry.sizes)


def written_forecast(source, name):
    return (
        bpp.RawEnsemble(members=name).fit(pd.DataFrame({name: [0.0]})).predict(source).to_xarray()
    )


def stations(lon, lat):
    return pd.DataFrame({"station": np.arange(np.size(lon)), "lon": lon, "lat": lat})


@pytest.mark.parametrize("name", PROJECTIONS)
def test_projected_grib_follows_its_scanning_mode(name, tmp_path):
    for mode, edition in ALL_SCANNING_MODES if name == "lambert" else SOME_SCANNING_MODES:
        if (name, edition) != ("azimuthal", 1):  # GRIB 1 does not have this projection.
            check_grib_grid(projected_grid(name, mode, edition), tmp_path / "a")


@pytest.mark.parametrize("grid_type", ["regular_ll", "regular_gg", "rotated_ll", "rotated_gg"])
def test_regular_and_rotated_grib_follows_its_scanning_mode(grid_type, tmp_path):
    for mode, edition in ALL_SCANNING_MODES if grid_type == "regular_ll" else SOME_SCANNING_MODES:
        first_lon = 179.0 if mode & 64 else 359.0
        check_grib_grid(angular_grid(grid_type, first_lon, mode, edition), tmp_path / "a")


def test_a_rotated_grid_is_turned_about_its_own_axis(tmp_path):
    check_grib_grid(angular_grid("rotated_ll", 1.0, angle=30.0), tmp_path / "a")


@pytest.mark.parametrize("name", ["lambert", "south polar", "mercator"])
def test_projected_grib_has_the_declared_shape_of_the_earth(name, tmp_path):
    small_sphere = {"scaleFactorOfRadiusOfSphericalEarth": 0}
    small_sphere["scaledValueOfRadiusOfSphericalEarth"] = 6_350_000
    for grid in (
        projected_grid(name, earth="+ellps=WGS84", shapeOfTheEarth=5),
        projected_grid(name, earth="+R=6350000", shapeOfTheEarth=1, **small_sphere),
        projected_grid(name, edition=1, earth="+a=6378160 +b=6356775", earthIsOblate=1),
    ):
        check_grib_grid(grid, tmp_path / "a")


def test_transverse_mercator_grib_is_the_british_national_grid(tmp_path):
    keys = {"gridDefinitionTemplateNumber": 12, "shapeOfTheEarth": 9, "Ni": 4, "Nj": 3}
    keys |= {"numberOfDataPoints": 12, "scanningMode": 0, "LaR": 49_000_000, "LoR": -2_000_000}
    keys |= {"m": 0.9996012717, "XR": 40_000_000, "YR": -10_000_000, "Di": 200_000, "Dj": 200_000}
    keys |= {"X1": 30_000_000, "Y1": 50_000_000}
    x, y = np.meshgrid(300_000 + 2000 * np.arange(4), 500_000 - 2000 * np.arange(3))
    lon, lat = pyproj.Proj("EPSG:27700")(x.ravel(), y.ravel(), inverse=True)
    check_grib_grid(GribGrid(keys, lon, lat, 2), tmp_path / "a")


def test_a_reduced_gaussian_grid_may_start_in_the_south(tmp_path):
    handle = eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib2")
    lon, lat = (eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes"))
    eccodes.codes_set(handle, "jScansPositively", 1)
    eccodes.codes_set(handle, "latitudeOfFirstGridPointInDegrees", lat[-1])
    eccodes.codes_set(handle, "latitudeOfLastGridPointInDegrees", lat[0])
    (path := tmp_path / "a").write_bytes(eccodes.codes_get_message(handle))
    table = bpp.read(path)
    assert_same_places(table.lon, table.lat, lon, -lat)


@pytest.mark.parametrize(
    "grid",
    [
        projected_grid("lambert", 0),
        projected_grid("south polar", 224, edition=1),
        projected_grid("mercator", 80),
        angular_grid("rotated_ll", 179.0, 32, angle=10.0),
    ],
)
def test_stations_and_the_written_grid_mapping_agree_with_a_grib_grid(grid, tmp_path):
    path = write(tmp_path / "a", grid, NUMBERED)
    at_points = bpp.read(path, at=stations(grid.lon, grid.lat), interpolate="bilinear")
    assert_allclose(at_points.t2m, np.arange(12), atol=1e-4)

    points = written_forecast(path, "t2m").stack(point=["y", "x"]).sortby("mean")
    without_text = {key: value for key, value in points.crs.attrs.items() if key != "crs_wkt"}
    without_text = {key: value for key, value in without_text.items() if "datum" not in key}
    for attributes in points.crs.attrs, without_text:
        crs = pyproj.CRS.from_cf(attributes)
        invert = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform
        assert_same_places(*invert(points.x, points.y), grid.lon, grid.lat)


@pytest.mark.parametrize(
    ("edition", "first", "last", "step", "expected"),
    [
        (1, 170, -160, 10, [170, 180, 190, 200]),
        (2, 359, 2, 1, [-1, 0, 1, 2]),
        (2, 2, 359, -1, [2, 1, 0, -1]),
        (2, 100, 10, 90, [100, 190, 280, 370]),
        (2, 180, 90, 90, [-180, -90, 0, 90]),
        (2, 0, 0, 120, [0, 120, 240, 360]),
    ],
)
def test_grib_longitudes_that_wrap_are_written_monotonic(
    edition, first, last, step, expected, tmp_path
):
    grid = angular_grid("regular_ll", float(first), 128 * (step < 0), edition)
    keys = {"longitudeOfLastGridPointInDegrees": last, "iDirectionIncrementInDegrees": abs(step)}
    geometry = open_source(
        write(tmp_path / "a", grid, NUMBERED | keys), ReadOptions()
    ).grid.geometry
    assert list(geometry.output_variables()["longitude"].values) == expected


@pytest.mark.parametrize(
    ("grid", "keys", "message"),
    [
        (angular_grid("regular_ll", 8.0), {"jScansPositively": 1}, "jScansPositively = 1"),
        (angular_grid("regular_ll", 8.0), {"iScansNegatively": 1}, "iScansNegatively = 1"),
        (angular_grid("rotated_ll", 8.0), {"scanningMode": 4}, "staggered"),
        (angular_grid("stretched_ll", 8.0), {}, "stretched_ll"),
        (projected_grid("lambert"), RADIUS_IN_KILOMETRES, "a radius of 6371 m"),
        (projected_grid("lambert"), {"Dx": 0}, "DxInMetres = 0"),
        (projected_grid("mercator"), {"orientationOfTheGridInDegrees": 30.0}, "at an angle"),
    ],
)
def test_a_grib_grid_that_cannot_be_located_is_refused(grid, keys, message, tmp_path):
    with pytest.raises(bpp.DataError, match=message):
        bpp.read(write(tmp_path / "a", grid, NUMBERED | keys))


def test_cfgrib_gives_the_same_stations_or_a_warning(tmp_path):
    def open_with_cfgrib(grid):
        return xr.load_dataset(write(tmp_path / "a", grid, NUMBERED), engine="cfgrib", indexpath="")

    for grid in projected_grid("lambert"), angular_grid("rotated_ll", 1.0):
        from_cfgrib, from_file = bpp.read(open_with_cfgrib(grid)), bpp.read(tmp_path / "a")
        assert_array_equal(from_cfgrib.station, from_file.station)
        assert_allclose(from_cfgrib[["lon", "lat"]], from_file[["lon", "lat"]], rtol=0, atol=1e-9)
    for grid in projected_grid("lambert", 0), angular_grid("regular_ll", 358.0):
        with pytest.warns(bpp.DataWarning, match="cfgrib gives wrong coordinates"):
            bpp.read(open_with_cfgrib(grid))


@pytest.mark.parametrize(
    ("lon", "expected"),
    [
        ([350, 355, 0, 5], [-10, -5, 0, 5]),
        ([175, 180, -175, -170], [175, 180, 185, 190]),
        ([5, 0, 355, 350], [5, 0, -5, -10]),
        ([0, 5, 350, 355], [0, 5, 350, 355]),
    ],
)
def test_cf_longitudes_that_wrap_are_written_monotonic_with_their_bounds(lon, expected):
    bounds = np.add.outer(lon, [-2.5, 2.5])
    grid = xr.Dataset(
        {"v": (("lat", "lon"), [lon, lon]), "lon_bounds": (("lon", "side"), bounds)},
        {"lon": ("lon", lon, {"bounds": "lon_bounds"}), "lat": [50, 55]},
    )
    written = written_forecast(grid, "v")
    assert list(written.lon) == expected and list(written["mean"][0]) == lon
    assert_array_equal(written.lon_bounds, np.add.outer(expected, [-2.5, 2.5]))
    assert list(bpp.read(grid).lon[:4]) == lon


def cf_grid(mapping, x, y, unit, names=("projection_x_coordinate", "projection_y_coordinate")):
    """Return a Dataset whose variable `v` numbers the points of a projected grid."""
    axes = {
        dim: (dim, np.array(values, float), {"standard_name": name, "units": unit})
        for dim, values, name in zip("xy", (x, y), names, strict=True)
    }
    values = np.arange(len(x) * len(y), dtype=float).reshape(len(y), len(x))
    return xr.Dataset(
        {"v": (("y", "x"), values, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, axes
    )


def check_cf_grid(grid, lon, lat):
    """Check the locations of all points, and the interpolation to those locations."""
    lon, lat = np.ravel(lon), np.ravel(lat)
    table = bpp.read(grid)
    assert_same_places(table.lon, table.lat, lon, lat)
    at_points = bpp.read(grid, at=stations(lon, lat), interpolate="bilinear")
    assert_allclose(at_points.v, table.v, atol=1e-3)


def utm(central_meridian, metres_per_unit=1):
    return {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": central_meridian,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": 500_000 / metres_per_unit,
        "false_northing": 10_000_000 / metres_per_unit,
    }


X, Y = np.array([480e3, 500e3, 520e3]), np.array([5300e3, 5320e3])
ZONE_33_SOUTH = pyproj.Proj("EPSG:32733")(*np.meshgrid(X, Y), inverse=True)


@pytest.mark.parametrize(("unit", "metres"), [("km", 1000), ("US_survey_foot", 1200 / 3937)])
def test_false_easting_and_northing_are_in_the_unit_of_the_axes(unit, metres):
    grid = cf_grid(utm(15, metres), X / metres, Y / metres, unit)
    check_cf_grid(grid, *ZONE_33_SOUTH)
    written = written_forecast(grid, "v")
    assert written.x.units == unit and written.crs.false_easting == written.x[1]


@pytest.mark.parametrize(
    ("code", "unit", "metres"),
    [(32733, "km", 1000), (2263, "US_survey_foot", 1200 / 3937), (2263, "m", 1)],
)
def test_well_known_text_has_its_own_unit_of_length(code, unit, metres):
    crs = pyproj.CRS(code)
    crs_unit = crs.axis_info[0].unit_conversion_factor
    x, y = X - 200e3, Y - 5200e3
    grid = cf_grid(crs.to_cf(), x / metres, y / metres, unit)
    check_cf_grid(grid, *pyproj.Proj(crs)(*np.meshgrid(x / crs_unit, y / crs_unit), inverse=True))
    expected = grid.crs.false_easting * crs_unit / metres
    assert written_forecast(grid, "v").crs.false_easting == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "attributes", "text"),
    [
        (
            "lambert_conformal_conic",
            {"standard_parallel": 50.0, "latitude_of_projection_origin": 40.0},
            "+proj=lcc +lat_1=50 +lat_0=40",
        ),
        (
            "albers_conical_equal_area",
            {"standard_parallel": 50.0, "latitude_of_projection_origin": 40.0},
            "+proj=aea +lat_1=50 +lat_2=50 +lat_0=40",
        ),
        (
            "polar_stereographic",
            {"standard_parallel": 71.0, "latitude_of_projection_origin": -90.0},
            "+proj=stere +lat_0=-90 +lat_ts=-71",
        ),
        (
            "transverse_mercator",
            {"scale_factor_at_projection_origin": 0.99, "towgs84": [375.0, -111.0, 431.0]},
            "+proj=tmerc +k_0=0.99",
        ),
    ],
)
def test_all_attributes_of_a_grid_mapping_take_effect(name, attributes, text):
    common = {"semi_major_axis": 6_371_000.0, "longitude_of_projection_origin": 20.0}
    grid = cf_grid({"grid_mapping_name": name} | common | attributes, X, Y / 10, "m")
    projection = pyproj.Proj(f"{text} +lon_0=20 +R=6371000")
    check_cf_grid(grid, *projection(*np.meshgrid(X, Y / 10), inverse=True))


def test_longitudes_count_from_greenwich_in_a_system_that_counts_from_paris():
    grid = cf_grid({"crs_wkt": pyproj.CRS(27572).to_wkt()}, [600e3, 610e3], [2200e3, 2210e3], "m")
    assert_allclose(
        bpp.read(grid).loc[0, ["lon", "lat"]].astype(float), [2.337229, 46.8], atol=1e-5
    )


def test_the_axes_of_a_satellite_view_are_scanning_angles():
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": 35_786_023.0}
    mapping |= {"longitude_of_projection_origin": -75.0, "sweep_angle_axis": "x"}
    x, y = np.array([-0.03, -0.02]), np.array([0.1, 0.09])
    projection = pyproj.Proj("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=WGS84")
    lon, lat = projection(*np.meshgrid(35_786_023 * x, 35_786_023 * y), inverse=True)
    check_cf_grid(cf_grid(mapping, x, y, "rad"), lon, lat)


def test_an_axis_in_an_unknown_unit_is_refused():
    with pytest.raises(bpp.DataError, match="not a known unit of length"):
        bpp.read(cf_grid(utm(15), X, Y, "pixels"))


@pytest.mark.parametrize("unit", ["degrees", "radians"])
def test_rotated_axes_may_wrap_or_be_in_radians(unit):
    mapping = {"grid_mapping_name": "rotated_latitude_longitude"}
    mapping |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    x, y = np.array([359.0, 0, 1, 2]), np.array([10.0, 9, 8])
    x, y = (np.radians(x), np.radians(y)) if unit == "radians" else (x, y)
    grid = cf_grid(mapping, x, y, unit, names=("grid_longitude", "grid_latitude"))
    expected = angular_grid("rotated_ll", 359.0)
    check_cf_grid(grid, expected.lon, expected.lat)
    written = written_forecast(grid, "v")
    assert list(written.x) == [-1, 0, 1, 2] and written.x.units == "degrees"


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_radians_become_degrees_on_a_grid_and_at_stations(dtype):
    def coordinate(degrees, standard_name, **attributes):
        attributes |= {"standard_name": standard_name, "units": "radian"}
        return "cell", np.radians(degrees).astype(dtype), attributes

    corners = np.add.outer([8, 9, 11], [-0.5, 0, 0.5])
    grid = xr.Dataset(
        {"v": ("cell", [0.0, 1, 2]), "corners": (("cell", "corner"), np.radians(corners))},
        {
            "lon": coordinate([8, 9, 11], "longitude", bounds="corners"),
            "lat": coordinate([50, 51, 52], "latitude"),
        },
    )
    assert list(bpp.read(grid).station) == ["50N 8E", "51N 9E", "52N 11E"]
    assert_allclose(written_forecast(grid, "v").corners, corners)
    table = bpp.read(grid.assign_coords(station=("cell", list("abc"))))
    assert list(table.lon) == [8, 9, 11] and table.attrs["units"]["lat"] == "degrees_north"


def grid_with_three_mappings(attribute):
    grid = cf_grid(utm(15), X, Y, "m")
    grid.v.attrs["grid_mapping"] = attribute
    others = {
        "wgs84": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        "zone32": ((), 0, utm(9)),
    }
    return xr.Dataset(others).merge(grid)


@pytest.mark.parametrize(
    ("attribute", "decode_coords"),
    [("crs", "all"), ("crs: x y", False), ("wgs84: lat lon crs: y x", "all")],
)
def test_the_grid_mapping_that_the_data_names_is_used(attribute, decode_coords):
    grid = grid_with_three_mappings(attribute)
    if "lon" in attribute:
        lon, lat = ZONE_33_SOUTH
        grid = grid.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    grid = xr.decode_cf(grid, decode_coords=decode_coords)
    check_cf_grid(grid, *ZONE_33_SOUTH)
    written = written_forecast(grid, "v")
    assert written[written["mean"].grid_mapping].longitude_of_central_meridian == 15


def test_each_variable_lies_where_its_own_grid_mapping_says(tmp_path):
    grid = grid_with_three_mappings("crs")
    grid["w"] = grid.v.assign_attrs(grid_mapping="zone32")
    grid["other_axes"] = grid.w.rename(x="x2", y="y2").isel(x2=slice(1, None))
    grid.other_axes.attrs["grid_mapping"] = "zone32: x2 y2"
    grid.to_netcdf(path := tmp_path / "a.nc")
    assert bpp.read(path, variables="v").lon[1] == pytest.approx(15)
    assert bpp.read(path, variables="w").lon[1] == pytest.approx(9)
    assert bpp.read(path, variables="other_axes").lon[0] == pytest.approx(9)
    with pytest.raises(bpp.DataError, match="several grids"):
        bpp.read(path)


def test_a_guess_among_several_grid_mappings_causes_a_warning():
    with pytest.warns(bpp.DataWarning, match="`zone32` was used"):
        bpp.read(grid_with_three_mappings(""))
