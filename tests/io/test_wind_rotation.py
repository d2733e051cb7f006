"""Tests that winds along the axes of a grid are rotated to east and north.

The true direction of the x axis is the geodesic azimuth from a point to its neighbour along x, or
the textbook formula for a Lambert conformal projection.
"""

import pickle

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from grib_grids import PROJECTIONS, angular_grid, projected_grid, write
from numpy.testing import assert_allclose

import bayespp as bpp
from bayespp.io.options import ReadOptions
from bayespp.io.read import open_source

ALONG_GRID = {"resolutionAndComponentFlags": 8}
WIND = 10 + 3j  # A wind is a complex number, whose parts are its eastward and northward components.
LAMBERT = projected_grid("lambert")
# The x axis of a Lambert grid points n (λ₀ − λ) anticlockwise from east, where n = sin(38.5°).
LAMBERT_ANGLES = np.sin(np.radians(38.5)) * np.radians(262.5 - LAMBERT.lon % 360)
LAMBERT_WIND = WIND * np.exp(-1j * LAMBERT_ANGLES)


def components(wind, u_keys=None, v_keys=None, **keys):
    """Return the two GRIB messages of a wind along the grid, by default of the wind at 10 m."""
    return [
        ALONG_GRID | keys | (u_keys or {"paramId": 165}) | {"values": np.real(wind)},
        ALONG_GRID | keys | (v_keys or {"paramId": 166}) | {"values": np.imag(wind)},
    ]


def assert_wind(table, expected=WIND, u="u10", v="v10", atol=1e-3):
    assert_allclose(table[u] + 1j * table[v], expected, atol=atol)


def angles_towards(grid, lon, lat):
    """Return the angle anticlockwise from east at which each point sees another location."""
    azimuths, _, _ = pyproj.Geod(a=1, b=1).inv(grid.lon, grid.lat, lon, lat)
    return np.radians(90 - azimuths)


def grid_and_wind(name, mode, edition):
    """Return a GRIB grid, and the components of `WIND` along its axes."""
    if name == "rotated":
        grid, shifted = (angular_grid("rotated_ll", x, mode, edition) for x in (30.0, 30.00001))
        return grid, WIND * np.exp(-1j * angles_towards(grid, shifted.lon, shifted.lat))
    grid = projected_grid(name, mode, edition)
    projection = pyproj.Proj(f"{PROJECTIONS[name][1]} +R=6371000")
    x, y = projection(grid.lon, grid.lat)
    return grid, WIND * np.exp(-1j * angles_towards(grid, *projection(x + 1, y, inverse=True)))


@pytest.mark.parametrize(
    ("name", "mode", "edition"),
    [
        ("lambert", 176, 2),
        ("southern lambert", 64, 1),
        ("north polar", 0, 2),
        ("south polar", 224, 1),
        ("mercator", 64, 2),
        ("rotated", 128, 2),
    ],
)
def test_grib_winds_are_rotated_whatever_the_scanning_mode(name, mode, edition, tmp_path):
    grid, wind = grid_and_wind(name, mode, edition)
    assert_wind(bpp.read(write(tmp_path / "a", grid, *components(wind))))


def test_winds_are_rotated_before_they_are_interpolated(tmp_path):
    grid = projected_grid("north polar", DxInMetres=1_000_000, DyInMetres=1_000_000)
    places = bpp.read(write(tmp_path / "a", grid, {"values": 0}))
    wind = WIND * np.exp(-1j * np.radians(250 - places.lon.to_numpy()))
    path = write(tmp_path / "b", grid, *components(wind))
    between = places.loc[[5, 6, 9, 10], ["lon", "lat"]].mean().to_frame().T.assign(station="a")
    for method in "nearest", "bilinear":
        assert_wind(bpp.read(path, at=between, interpolate=method))


def test_every_pair_is_rotated_and_other_fields_are_unchanged(tmp_path):
    def code(number):
        return {"parameterCategory": 2, "parameterNumber": number}

    maximum = {"productDefinitionTemplateNumber": 8, "typeOfStatisticalProcessing": 2}
    messages = [
        *components(LAMBERT_WIND),
        *components(2 * LAMBERT_WIND, {"paramId": 228246}, {"paramId": 228247}),
        *components(3 * LAMBERT_WIND, code(2), code(3), typeOfLevel="isobaricInhPa", level=850),
        *components(4 * LAMBERT_WIND, code(2), code(3), typeOfLevel="isobaricInhPa", level=500),
        *components(5 * LAMBERT_WIND, code(23), code(24), **maximum, stepRange="0-0"),
        ALONG_GRID | code(0) | {"values": 270},
        ALONG_GRID | {"paramId": 167, "values": 280},
    ]
    table = bpp.read(write(tmp_path / "a", LAMBERT, *messages))
    assert_wind(table)
    assert_wind(table, 3 * WIND, "u_850", "v_850")
    assert_wind(table, 4 * WIND, "u_500", "v_500")
    assert_wind(table, 5 * WIND, "ugust", "vgust")
    assert_wind(table, 2 * WIND, *table.filter(regex="^[uv]_?100"))
    assert (table.wdir == 270).all() and (table.t2m == 280).all()


def test_winds_without_the_flag_or_on_a_regular_grid_are_unchanged(tmp_path):
    unflagged = components(WIND, resolutionAndComponentFlags=0)
    assert_wind(bpp.read(write(tmp_path / "a", LAMBERT, *unflagged)))
    lone_u = write(tmp_path / "b", angular_grid("regular_ll", 8.0), components(WIND)[0])
    assert (bpp.read(lone_u).u10 == 10).all()


def test_members_and_times_are_matched_however_they_are_divided_among_files(tmp_path):
    messages = [
        message
        for member in range(3)
        for step in (6, 12)
        for message in components(
            (member + step) * LAMBERT_WIND,
            productDefinitionTemplateNumber=1,
            number=member,
            step=step,
        )
    ]
    shuffled = np.random.default_rng(0).permutation(messages)
    paths = [write(tmp_path / str(n), LAMBERT, *shuffled[n::5]) for n in range(5)]
    table = bpp.read(paths)
    for member in range(3):
        assert_wind(table, (member + table.lead_hours) * WIND, f"u10[{member}]", f"v10[{member}]")
    assert_wind(table, (1 + table.lead_hours) * WIND, "u10_mean", "v10_mean")
    assert_wind(table, WIND, "u10_sd", "v10_sd")
    only_v = bpp.read(paths, variables="v10")
    assert "u10_mean" not in only_v and only_v.v10_mean.equals(table.v10_mean)


def test_a_grid_that_is_forecast_in_chunks_is_rotated(tmp_path, monkeypatch):
    monkeypatch.setattr("bayespp.io.grids.grid.MAX_VALUES_PER_READ", 4)
    path = write(tmp_path / "a", LAMBERT, *components(LAMBERT_WIND))
    fit = bpp.RawEnsemble(members="u10").fit(pd.DataFrame({"u10": [0.0]}))
    assert_allclose(fit.predict(path).to_xarray()["mean"], 10, atol=1e-3)
    grid = open_source(path, ReadOptions()).grid
    request = pickle.loads(pickle.dumps(grid.request_chunk(grid.chunks()[2])))
    assert_wind(request.read().to_table())


def test_a_component_without_its_partner_is_unchanged_and_causes_a_warning(tmp_path):
    later_u = components(LAMBERT_WIND, step=6)[0]
    temperature = {"paramId": 167, "values": 280}
    path = write(tmp_path / "a", LAMBERT, *components(LAMBERT_WIND), later_u, temperature)
    with pytest.warns(bpp.DataWarning, match="`u10`.* the other component is absent"):
        table = bpp.read(path)
    assert_wind(table[:12])
    assert_allclose(table.u10[12:], LAMBERT_WIND.real, atol=1e-3)
    assert "t2m" in bpp.read(path, variables="t2m")  # This gives no warning.


def test_partners_have_the_same_layer(tmp_path):
    def layer(top):
        keys = {"typeOfFirstFixedSurface": 103, "typeOfSecondFixedSurface": 103}
        keys |= {"scaleFactorOfFirstFixedSurface": 0, "scaledValueOfFirstFixedSurface": 0}
        return keys | {"scaleFactorOfSecondFixedSurface": 0, "scaledValueOfSecondFixedSurface": top}

    shear = [{"parameterCategory": 2, "parameterNumber": number} for number in (15, 16)]
    low = components(LAMBERT_WIND, *shear, **layer(1000))
    deep = components(2 * LAMBERT_WIND, *shear, **layer(6000))
    table = bpp.read(write(tmp_path / "a", LAMBERT, low[0], deep[1], deep[0], low[1]))
    assert_wind(table, WIND, "vucsh_0_1000m", "vvcsh_0_1000m")
    assert_wind(table, 2 * WIND, "vucsh_0_6000m", "vvcsh_0_6000m")


def test_an_ensemble_mean_is_rotated(tmp_path):
    messages = components(LAMBERT_WIND, productDefinitionTemplateNumber=2, derivedForecast=0)
    assert_wind(bpp.read(write(tmp_path / "a", LAMBERT, *messages)), WIND, "u10_mean", "v10_mean")


@pytest.mark.parametrize(
    "keys",
    [
        {"productDefinitionTemplateNumber": 2, "derivedForecast": 4},
        {"productDefinitionTemplateNumber": 6, "percentileValue": 90},
        {
            "productDefinitionTemplateNumber": 8,
            "typeOfStatisticalProcessing": 2,
            "stepRange": "0-6",
        },
    ],
)
def test_a_nonlinear_statistic_is_unchanged_and_causes_a_warning(keys, tmp_path):
    messages = components(WIND, {"paramId": 165} | keys, {"paramId": 166} | keys)
    with pytest.warns(bpp.DataWarning, match="not rotated.* a statistic"):
        table = bpp.read(write(tmp_path / "a", LAMBERT, *messages))
    assert_wind(table, WIND, *table.columns[-2:])


@pytest.mark.parametrize("name", ["lambert", "north polar", "rotated"])
def test_winds_in_a_dataset_from_cfgrib_are_rotated(name, tmp_path):
    grid, wind = grid_and_wind(name, 192 if name == "rotated" else 64, edition=1)
    messages = components(wind, {"paramId": 131}, {"paramId": 132}, typeOfLevel="isobaricInhPa")
    dataset = xr.load_dataset(write(tmp_path / "a", grid, *messages), engine="cfgrib", indexpath="")
    for variant in dataset, dataset.isel(y=slice(None, None, -1)).transpose():
        assert_wind(bpp.read(variant), WIND, "u", "v")
    with pytest.warns(bpp.DataWarning, match="no longer a grid"):
        bpp.read(dataset.isel(x=0, y=0))


def test_a_warning_says_if_cfgrib_has_lost_the_flag(tmp_path):
    path = write(tmp_path / "a", projected_grid("north polar"), *components(WIND))
    dataset = xr.load_dataset(path, engine="cfgrib", indexpath="")
    for variable in dataset.data_vars.values():
        variable.attrs.pop("GRIB_uvRelativeToGrid", None)  # A later ecCodes may define this key.
    with pytest.warns(bpp.DataWarning, match="cfgrib has not kept the flag"):
        assert_wind(bpp.read(dataset))


def cf_wind(standard_names=("x_wind", "y_wind")):
    """Return a Dataset on the Lambert grid, with its winds `u10` and `v10` along the axes."""
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 38.5}
    mapping |= {"longitude_of_central_meridian": -97.5, "earth_radius": 6_371_229}
    projection = pyproj.Proj("+proj=lcc +lat_1=38.5 +lat_0=38.5 +lon_0=-97.5 +R=6371229")
    x, y = projection(LAMBERT.lon, LAMBERT.lat)
    dataset = xr.Dataset({"crs": ((), 0, mapping)}, {"x": x[:4], "y": y[::4]})
    parts = LAMBERT_WIND.real, LAMBERT_WIND.imag
    for name, standard_name, values in zip(["u10", "v10"], standard_names, parts, strict=True):
        attributes = {"standard_name": standard_name, "units": "m s-1", "grid_mapping": "crs"}
        dataset[name] = ("y", "x"), values.reshape(3, 4).copy(), attributes
    return dataset


@pytest.mark.parametrize(
    "standard_names",
    [
        ("x_wind", "y_wind"),
        ("grid_eastward_wind", "grid_northward_wind"),
        ("x_wind_gust", "y_wind_gust"),
        ("sea_water_x_velocity", "sea_water_y_velocity"),
    ],
)
def test_cf_components_are_rotated(standard_names):
    assert_wind(bpp.read(cf_wind(standard_names)))


def test_cf_eastward_and_northward_winds_are_unchanged():
    assert_wind(bpp.read(cf_wind(("eastward_wind", "northward_wind"))), LAMBERT_WIND)


def test_the_axes_of_a_grid_without_a_projection_are_found_from_its_points():
    locations = {"lon": LAMBERT.lon, "lat": LAMBERT.lat}
    dataset = cf_wind().drop_vars(["crs", "x", "y"])
    dataset = dataset.assign_coords(
        {k: (("y", "x"), v.reshape(3, 4)) for k, v in locations.items()}
    )
    assert_wind(bpp.read(dataset))
    point_list = dataset.stack(cell=["y", "x"], create_index=False)
    with pytest.warns(bpp.DataWarning, match="directions of those axes are unknown"):
        assert_wind(bpp.read(point_list), LAMBERT_WIND)


def test_cf_components_are_paired_across_files_units_and_names(tmp_path):
    dataset = cf_wind()
    dataset["v100"] = dataset.v10.copy(data=2 * 3.6 * dataset.v10.values).assign_attrs(units="km/h")
    dataset["u100"] = dataset.u10.copy(data=2 * dataset.u10.values)
    dataset[["crs", "u10", "v100"]].to_netcdf(tmp_path / "a.nc")
    dataset[["crs", "v10", "u100"]].to_netcdf(tmp_path / "b.nc")
    table = bpp.read([tmp_path / "a.nc", tmp_path / "b.nc"])
    assert_wind(table)
    assert_wind(table.assign(v100=table.v100 / 3.6), 2 * WIND, "u100", "v100")
    with pytest.warns(bpp.DataWarning, match="the other component is absent"):
        bpp.read(tmp_path / "a.nc")


def test_a_missing_value_in_one_component_makes_both_missing():
    dataset = cf_wind()
    dataset.u10[0, 0] = -9999
    table = bpp.read(dataset, missing=[-9999])
    assert table.loc[0, ["u10", "v10"]].isna().all()
    assert_wind(table[1:])
    with pytest.warns(bpp.DataWarning, match="often means missing"):
        bpp.read(dataset)


@pytest.mark.parametrize("cell_methods", ["time: mean", "time: maximum", "realization: variance"])
def test_cell_methods_decide_whether_cf_components_can_be_rotated(cell_methods):
    dataset = cf_wind()
    dataset.u10.attrs["cell_methods"] = dataset.v10.attrs["cell_methods"] = cell_methods
    if "mean" in cell_methods:
        assert_wind(bpp.read(dataset))
    else:
        with pytest.warns(bpp.DataWarning, match="not rotated.* a statistic"):
            assert_wind(bpp.read(dataset), LAMBERT_WIND)
