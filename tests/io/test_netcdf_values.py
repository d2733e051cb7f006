"""Tests of decoding NetCDF fill values, valid ranges, packed values and times.

The result must be the same from a file, from an undecoded Dataset and from a decoded Dataset.
"""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import bayespp as bpp

pytestmark = pytest.mark.filterwarnings("error::bayespp.BayesppWarning")
NAN = np.nan
OPENERS = {
    "file": lambda path: path,
    "raw": lambda path: xr.load_dataset(path, decode_cf=False),
    "decoded": xr.load_dataset,
}


@pytest.fixture(params=OPENERS)
def round_trip(request, tmp_path):
    """Return a function that writes one variable to a file and reads it back as a column.

    The variable holds `values` exactly as they are given, followed by `unwritten` elements that
    keep their fill value. Further keyword arguments become its attributes.
    """

    def read(dtype, values, name="obs", unwritten=0, **attributes):
        with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
            file.createDimension("n", len(values) + unwritten)
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable(name, dtype, "n", fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable[: len(values)] = values
            variable.setncatts(attributes)
        return bpp.read(OPENERS[request.param](path)).iloc[:, 0]

    return read


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
@pytest.mark.parametrize("scale", [None, 0.1, np.float32(0.1)])
def test_default_fills_are_missing(round_trip, dtype, scale):
    packing = {"scale_factor": scale} if scale else {}
    expected = [0, 0.3, NAN] if scale else [0, 3, NAN]
    assert_array_equal(round_trip(dtype, [0, 3], unwritten=1, **packing), expected)


@pytest.mark.parametrize("dtype", ["i1", "u1"])
def test_the_default_fill_value_of_bytes_gives_a_warning(round_trip, dtype):
    with pytest.warns(bpp.DataWarning, match="default fill value for bytes"):
        assert_array_equal(round_trip(dtype, [1], unwritten=1), [1, NAN])


def test_declared_missing_values_are_masked(round_trip):
    assert_array_equal(round_trip("i2", [-32767, -1], _FillValue=-1), [-32767, NAN])
    assert_array_equal(round_trip("i2", [1, -9], unwritten=1, missing_value=-9), [1, NAN, NAN])
    assert_array_equal(round_trip("f4", [1, -999.9], missing_value=-999.9), [1, NAN])
    assert_array_equal(round_trip("i2", [1, -99], scale_factor=0.1, missing_value=-99), [0.1, NAN])
    assert_array_equal(round_trip("i1", [-56, -1], _Unsigned="true", _FillValue=-1), [200, NAN])


@pytest.mark.parametrize(
    "dtype, values, attributes",
    [
        ("f4", [-1, 0, 0.3, 9], {"valid_min": 0.0, "valid_max": 0.3}),
        ("i2", [-1, 0, 3, 4], {"scale_factor": 0.1, "valid_range": np.int16([0, 3])}),
        ("i2", [-1, 0, 3, 4], {"scale_factor": 0.1, "valid_range": np.float32([0, 0.3])}),
        ("i2", [1, 0, -3, -4], {"scale_factor": -0.1, "valid_range": np.int16([-3, 0])}),
    ],
)
def test_values_outside_the_valid_range_are_masked(round_trip, dtype, values, attributes):
    with pytest.warns(bpp.DataWarning, match="2 values outside its valid range"):
        assert_array_equal(round_trip(dtype, values, **attributes), [NAN, 0, 0.3, NAN])


def test_a_packed_range_is_not_applied_once_the_packing_is_lost():
    dataset = xr.Dataset({"obs": ("n", [280.5], {"valid_range": np.int16([-100, 100])})})
    with pytest.warns(bpp.DataWarning, match="no longer records how it was packed"):
        assert bpp.read(dataset).obs[0] == 280.5


@pytest.mark.parametrize("float_type", [np.float32, np.float64])
def test_packed_integers_give_exact_decimals(round_trip, float_type):
    counts = np.arange(-32765, 32767, 7)
    decoded = round_trip("i2", counts, scale_factor=float_type(0.01), add_offset=float_type(327.65))
    assert_array_equal(decoded, (counts + 32765) / 100)
    # This packing maps the range from 0 to 47.3 onto int16, and 0 must be recovered exactly.
    scale = 47.3 / 65532
    rain = round_trip(
        "i2", [-32766, 5], scale_factor=float_type(scale), add_offset=float_type(32766 * scale)
    )
    assert rain[0] == 0


def test_values_that_changed_since_unpacking_are_not_rounded():
    dataset = xr.Dataset({"obs": ("n", [0.123, 0.2])})
    dataset["obs"].encoding = {"dtype": "i2", "scale_factor": 0.1}
    assert list(bpp.read(dataset).obs) == [0.123, 0.2]


@pytest.mark.parametrize(
    "dtype, values, units",
    [
        ("f8", np.arange(9000) / 24, "days since 2021-01-01"),
        ("f4", np.arange(9000) / 24, "days since 2021-01-01"),
        ("f4", np.arange(9000) + 1060680, "hours since 1900-01-01"),
        ("i4", np.arange(9000) + 1, "hours since 2021-01-01 01:00:00+02:00"),
        ("f8", np.arange(9000) + 17707008, "hours since 0001-01-01"),
    ],
)
def test_times_are_whole_seconds(round_trip, dtype, values, units):
    decoded = round_trip(dtype, values, "time", units=units)
    assert (decoded == pd.date_range("2021", periods=9000, freq="h", tz="UTC")).all()


def test_a_row_whose_time_was_never_written_is_dropped(round_trip):
    assert len(round_trip("i4", [0, 1], "time", unwritten=1, units="seconds since 1970-01-01")) == 2


def test_coarse_times_and_non_gregorian_calendars_are_errors(round_trip):
    for attributes in {"units": "seconds since 1970-01-01"}, {}:
        with pytest.raises(bpp.DataError, match="too coarse to determine its times"):
            round_trip("f4", 1609459200 + 3600 * np.arange(5), "time", **attributes)
    for calendar in "360_day", "noleap", "julian":
        with pytest.raises(bpp.DataError, match="has the calendar"):
            round_trip("f8", [0, 60], "time", units="days since 2020-01-01", calendar=calendar)


def test_cftime_dates_in_the_standard_calendar_are_converted():
    days = xr.date_range("2020-02-28", periods=2, use_cftime=True)
    table = bpp.read(xr.Dataset({"x": ("time", [1, 2])}, {"time": days}))
    assert list(table.valid_time.dt.day) == [28, 29]


def test_lead_times_are_converted_to_hours(round_trip):
    assert_array_equal(round_trip("f4", np.arange(400) / 24, "lead", units="days"), range(400))
    assert_array_equal(round_trip("i4", [90], "lead", units="min"), [1.5])
    for unit in "seasons", "dekads", "months":
        with pytest.raises(bpp.DataError, match=unit):
            round_trip("i4", [1], "lead", units=unit)


def test_a_time_zone_in_the_units_is_applied_unless_it_is_ambiguous():
    def first_time(zone):
        times = ("time", [0], {"units": f"hours since 2021-01-01 06:00:00 {zone}"})
        return bpp.read(xr.Dataset({"obs": ("time", [1.0])}, {"time": times})).valid_time[0]

    assert [first_time(zone).hour for zone in ("UTC", "+01:00")] == [6, 5]
    for zone in "CET", "1:00":
        with pytest.raises(bpp.DataError, match="time zone is ambiguous"):
            first_time(zone)
