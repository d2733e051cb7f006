"""Tests of finding the station, time and member variables in the layouts of NetCDF files.

They cover selections made with xarray, CF ragged arrays, files from the verification program
verif, the Met Office's spot (station) files, and the reforecasts of the EUPPBench data set.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import bayespp as bpp

pytestmark = pytest.mark.filterwarnings("error::bayespp.BayesppWarning")
DAYS = pd.date_range("2020-01-10", periods=2)


def counting_dataset(name="x", **axes):
    """Return a Dataset whose one variable counts from 0 over the given coordinates."""
    shape = [len(values) for values in axes.values()]
    values = np.arange(np.prod(shape), dtype=float).reshape(shape)
    return xr.Dataset({name: (tuple(axes), values)}, axes)


@pytest.mark.parametrize("dimension", ["station", "spot_index", "location"])
@pytest.mark.parametrize(
    "name, attributes",
    [("code", {"standard_name": "platform_id"}), ("wmo_id", {}), ("station_name", {})],
)
def test_a_station_identifier_is_preferred_to_its_position(dimension, name, attributes):
    dataset = counting_dataset(**{dimension: [0, 1], "time": DAYS})
    with pytest.warns(bpp.DataWarning, match="only by their position"):
        bpp.read(dataset)
    assert list(bpp.read(dataset, roles={"station": dimension}).station) == [0, 0, 1, 1]
    dataset = dataset.assign_coords({name: (dimension, ["B", "C"], attributes)})
    for source in dataset, dataset.drop_vars(dimension):
        assert list(bpp.read(source).station) == ["B", "B", "C", "C"]


def test_missing_or_ambiguous_station_identifiers_give_a_warning():
    dataset = counting_dataset(station=[0, 1, 2], time=DAYS).assign_coords(
        wmo_id=("station", ["", "B", "C"])
    )
    with pytest.warns(
        bpp.DataWarning, match="2 rows: Rows of the NetCDF data that have values but no station"
    ):
        assert set(bpp.read(dataset).station) == {"B", "C"}
    with pytest.warns(bpp.DataWarning, match="`wmo_id` could also identify them"):
        bpp.read(dataset.sel(station=[1, 2]))


def test_a_lead_time_dimension_without_a_coordinate_is_an_error():
    with pytest.raises(bpp.DataError, match="dimension step"):
        bpp.read(counting_dataset(time=DAYS, step=[6, 12]).drop_vars("step"))


@pytest.mark.parametrize("lead", ["leadtime", "step"])
@pytest.mark.parametrize("chosen", [[0], [1], [2], [3], [0, 1, 2, 3]])
def test_selecting_a_scalar_gives_the_same_table_as_selecting_a_list_of_one(lead, chosen):
    axes = {"location": [7, 8], "time": DAYS, lead: [24, 48], "number": [0, 1]}
    dataset = counting_dataset(**axes).assign_coords(lat=("location", [50.0, 51]), height=2.0)
    names = [list(axes)[index] for index in chosen]
    selected = bpp.read(dataset.isel(dict.fromkeys(names, 1)))
    assert_frame_equal(selected, bpp.read(dataset.isel({name: [1] for name in names})))
    assert len(selected.merge(bpp.read(dataset))) == len(selected)
    assert {"lat", "height", "x"} <= set(selected)


def test_roles_resolve_an_ambiguous_time_variable():
    dataset = counting_dataset(time=DAYS).assign_coords(lead_hours=24)
    with pytest.warns(bpp.DataWarning, match="`time` was read as the initialization time"):
        assert bpp.read(dataset).init_time[0].day == 10
    assert bpp.read(dataset, roles={"valid_time": "time"}).valid_time[0].day == 10


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize(
    "ragged_variable",
    [
        ("n", [0, 1, 1, -1], {"instance_dimension": "s", "_FillValue": -1}),
        ("s", np.int32([1, 2, -2147483647]), {"sample_dimension": "n"}),
    ],
)
def test_ragged_arrays_with_reserved_space(ragged_variable, decoded):
    time = ("n", [0, 0, 1, -1], {"units": "days since 2020-01-01", "_FillValue": -1})
    names = ("s", ["A", "B", ""], {"cf_role": "timeseries_id"})
    dataset = xr.Dataset(
        {"x": ("n", [1, 2, 3, np.nan]), "time": time, "id": names, "ragged": ragged_variable}
    )
    table = bpp.read(xr.decode_cf(dataset) if decoded else dataset)
    assert list(table.station) == ["A", "B", "B"] and list(table.x) == [1, 2, 3]
    with pytest.warns(bpp.DataWarning, match="position"):
        assert list(bpp.read(dataset.drop_vars("id")).station) == [0, 1, 1]
    out_of_range = dataset.ragged.copy(data=np.abs(dataset.ragged) % 9 + 3)
    with pytest.raises(bpp.DataError, match="points outside"):
        bpp.read(dataset.assign(ragged=out_of_range))


@pytest.mark.parametrize("members", ["ensemble_member", "m"])
def test_verif_members_are_read_and_scores_are_dropped(members):
    axes = {"time": [1609459200], "leadtime": [24], "location": [7], members: [0, 1, 2]}
    dataset = counting_dataset("ensemble", **axes).drop_vars(members).assign_attrs(units="mm")
    field = dataset["ensemble"].isel({members: 1})
    # `fcst` is 1 − 1000 = −999, which is verif's missing value.
    table = bpp.read(dataset.assign(obs=field, fcst=field - 1000, pit=field, ensemble_crps=field))
    assert set(table.columns[-4:]) == {"ensemble", "obs", "fcst", "valid_time"}
    assert list(table.member) == list(table.ensemble) == [0, 1, 2] and table.fcst.isna().all()
    assert table.attrs["units"]["ensemble"] == "mm"


def test_met_office_spot_files(shared):
    folder = shared / "data" / "raw" / "improver" / "spot"
    table = bpp.read(folder / "history" / "*.nc", observations=folder / "truth" / "*.nc")
    assert len(table) == 3 * 3 * 121 and set(table.lead_hours) == {12}
    first = table.iloc[0]
    assert (first.station, first.member, first.latitude) == ("3002", 29, 60.75)
    assert first.valid_time == pd.Timestamp("2020-12-09 15:00Z")
    assert first.air_temperature_obs == pytest.approx(281.60938)
    assert table.air_temperature_obs.notna().all() and "spot_index" not in table


def test_percentiles_become_members_labelled_by_their_quantile_level():
    dataset = counting_dataset(percentile=np.float32([10, 33.3, 90]), spot_index=[0])
    dataset = dataset.assign_coords(wmo_id=("spot_index", ["03002"]), time=DAYS[0])
    assert list(bpp.read(dataset).member) == [0.1, 0.333, 0.9]
    assert list(bpp.read(dataset.isel(percentile=0)).member) == [0.1]


def reforecasts(times, years):
    """Return EUPPBench reforecasts, in which `year` n means 21 − n years before `time`."""
    steps = pd.to_timedelta([0, 24], "h")
    dataset = counting_dataset(
        station_id=[11], time=pd.to_datetime(times), year=years, step=steps, number=[0, 1]
    )
    return dataset.assign_coords(valid_time=dataset.time + dataset.step)


def distinct_dates(times):
    return list(times.dt.strftime("%Y-%m-%d").unique())


def test_reforecasts_are_dated_in_the_year_that_they_forecast():
    dataset = reforecasts(["2020-02-29"], [1, 20])
    table = bpp.read(dataset)
    assert distinct_dates(table.init_time) == ["2000-02-29", "2019-02-28"] and "year" not in table
    assert distinct_dates(table.valid_time) == [
        "2000-02-29",
        "2000-03-01",
        "2019-02-28",
        "2019-03-01",
    ]
    assert_frame_equal(bpp.read([dataset.sel(year=1), dataset.sel(year=[20])]), table)
    observed = dataset.isel(number=0).drop_vars("valid_time")
    assert_array_equal(bpp.read(dataset, observations=observed).x_obs, table.x // 2 * 2)


def test_of_two_reforecasts_of_one_run_the_newest_with_data_is_kept():
    dataset = reforecasts(["2017-01-02", "2018-01-02"], [19, 20])
    with pytest.warns(bpp.DataWarning, match="4 rows: A later `time`"):
        assert list(bpp.read(dataset).x) == [0, 1, 2, 3, *range(8, 16)]
    assert list(bpp.read(dataset.where(dataset.x < 8)).x.dropna()) == list(range(8))
    # There is no warning if the two reforecasts are identical.
    assert len(bpp.read(dataset * 0)) == 12
