"""Helpers that write GRIB files on projected and rotated grids, and locate their points.

The expected locations are computed with pyproj or with rotation matrices, from the same numbers
that are written to the file, and without any code of bayespp.
"""

from typing import NamedTuple

import eccodes
import numpy as np
import pyproj
from scipy.spatial.transform import Rotation

NX, NY = 4, 3
SPACING = 50_000  # In metres.
RADIUS = {1: 6_367_470, 2: 6_371_229}  # This is the default of each edition of GRIB.


class GribGrid(NamedTuple):
    """The ecCodes keys of a grid, and the locations of its points in the order of storage."""

    keys: dict
    lon: np.ndarray
    lat: np.ndarray
    edition: int


def _conic(lon_0, lat_1, lat_2):
    return {"LoVInDegrees": lon_0, "Latin1InDegrees": lat_1, "Latin2InDegrees": lat_2}


# Each entry has the type of grid, its PROJ string, its own ecCodes keys and its first point.
PROJECTIONS = {
    "lambert": (
        "lambert",
        "+proj=lcc +lat_1=38.5 +lat_2=38.5 +lon_0=262.5",
        _conic(262.5, 38.5, 38.5),
        (237.5, 47.0),
    ),
    "southern lambert": (
        "lambert",
        "+proj=lcc +lat_1=-30 +lat_2=-60 +lon_0=160",
        _conic(160.0, -30.0, -60.0) | {"projectionCentreFlag": 128},
        (179.5, -40.0),
    ),
    "albers": (
        "albers",
        "+proj=aea +lat_1=30 +lat_2=60 +lon_0=10",
        _conic(10.0, 30.0, 60.0),
        (359.5, 50.0),
    ),
    "north polar": (
        "polar_stereographic",
        "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=250",
        {"orientationOfTheGridInDegrees": 250.0},
        (8.0, 70.0),
    ),
    "south polar": (
        "polar_stereographic",
        "+proj=stere +lat_0=-90 +lat_ts=-60 +lon_0=100",
        {"orientationOfTheGridInDegrees": 100.0, "projectionCentreFlag": 128},
        (160.0, -70.0),
    ),
    "mercator": (
        "mercator",
        "+proj=merc +lat_ts=20 +lon_0=180",
        {"LaDInDegrees": 20.0},
        (179.5, 20.0),
    ),
    "azimuthal": (
        "lambert_azimuthal_equal_area",
        "+proj=laea +lat_0=55 +lon_0=-2.5",
        {"standardParallelInDegrees": 55.0, "centralLongitudeInDegrees": -2.5},
        (5.0, 52.0),
    ),
}


def scanning_offsets(mode):
    """Return the signed steps along x and y from the first point, by WMO flag table 3.4."""
    line, position = np.divmod(np.arange(NX * NY), NY if mode & 32 else NX)
    if mode & 16:
        position = np.where(line % 2, position.max() - position, position)
    i, j = (line, position) if mode & 32 else (position, line)
    return -i if mode & 128 else i, j if mode & 64 else -j


def projected_grid(name, mode=64, edition=2, earth=None, **keys):
    """Return a grid from `PROJECTIONS`. `earth` is the PROJ string of a shape in `keys`."""
    grid_type, text, own_keys, (lon, lat) = PROJECTIONS[name]
    projection = pyproj.Proj(f"{text} {earth or f'+R={RADIUS[edition]}'}")
    x, y = np.array(projection(lon, lat))[:, None] + SPACING * np.array(scanning_offsets(mode))
    common = {"gridType": grid_type, "Ni": NX, "Nj": NY, "scanningMode": mode}
    common |= {"longitudeOfFirstGridPointInDegrees": lon, "latitudeOfFirstGridPointInDegrees": lat}
    common |= {"DxInMetres": SPACING, "DyInMetres": SPACING}
    if edition == 2:
        common |= {"numberOfDataPoints": NX * NY, "shapeOfTheEarth": 6}
        if grid_type != "lambert_azimuthal_equal_area":
            common["LaDInDegrees"] = own_keys.get("Latin1InDegrees", 60.0)
    return GribGrid(common | own_keys | keys, *projection(x, y, inverse=True), edition)


def angular_grid(grid_type, first_lon, mode=0, edition=2, pole=(10.0, -40.0), angle=0.0):
    """Return a regular or rotated grid, whose rows are evenly spaced or Gaussian."""
    i, j = scanning_offsets(mode)
    keys = {"gridType": grid_type, "Ni": NX, "Nj": NY, "scanningMode": mode}
    if grid_type.endswith("_gg"):
        keys["N"] = 32
        lat = np.array(list(eccodes.codes_get_gaussian_latitudes(32)))[20 - j]
    else:
        keys["jDirectionIncrementInDegrees"] = 1.0
        lat = 10.0 + j
    lon = first_lon + 1.0 * i
    last = np.argmax(np.abs(i) + np.abs(j))
    keys |= {
        "iDirectionIncrementInDegrees": 1.0,
        "longitudeOfFirstGridPointInDegrees": first_lon,
        "longitudeOfLastGridPointInDegrees": lon[last] % 360,
        "latitudeOfFirstGridPointInDegrees": lat[0],
        "latitudeOfLastGridPointInDegrees": lat[last],
    }
    if grid_type.startswith("rotated"):
        keys |= {"longitudeOfSouthernPoleInDegrees": pole[0], "angleOfRotation": angle}
        keys |= {"latitudeOfSouthernPoleInDegrees": pole[1]}
        # These are the three successive rotations in the notes of template 3.1.
        rotation = Rotation.from_euler("ZYZ", [pole[0], -90 - pole[1], angle], degrees=True)
        x, y, z = rotation.apply(unit_vectors(lon, lat)).T
        lon, lat = np.degrees([np.arctan2(y, x), np.arcsin(z)])
    return GribGrid(keys, lon, lat, edition)


def unit_vectors(lon, lat):
    """Return points on the unit sphere, in the shape (points, 3)."""
    lon, lat = np.radians(np.asarray(lon)), np.radians(np.asarray(lat))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def write(path, grid, *messages):
    """Write messages, which are dictionaries of ecCodes keys and `values`, and return the path."""
    with open(path, "wb") as file:
        for keys in messages:
            handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{grid.edition}")
            for key, value in (grid.keys | {"bitsPerValue": 24} | keys).items():
                if key != "values":
                    eccodes.codes_set(handle, key, value)
            eccodes.codes_set_values(handle, np.zeros(len(grid.lon)) + keys["values"])
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)
    return path
