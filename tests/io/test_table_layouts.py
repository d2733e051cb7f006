"""Tests of reading unusual headers, several files, and the tables that other programs write."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import bayespp as bpp
from bayespp.cli.main import main

DATA = bpp.simulate.temperature(stations=2, days=15).round({"obs": 1, "ens_mean": 2, "ens_sd": 2})
RAW_TABLE = DATA.drop(columns="init_time").assign(valid_time=DATA.valid_time.dt.tz_localize(None))
CLEAN = bpp.read(RAW_TABLE)
HEADER, BODY = RAW_TABLE.to_csv(index=False).split("\n", 1)


@pytest.fixture(autouse=True)
def use_temporary_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    """Write text to `a.csv` in the working directory, and read that file."""
    with open("a.csv", "w", encoding="utf-8") as file:
        file.write(text)
    return bpp.read("a.csv", **options)


def test_a_workbook_with_notes_and_a_list_of_stations():
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"About": ["Made in June", "By the service"]}).to_excel(
            book, sheet_name="Notes"
        )
        RAW_TABLE.to_excel(book, sheet_name="Data", index=False)
        pd.DataFrame({"station": ["S01"], "lat": 50.5}).to_excel(book, sheet_name="Sites")
    assert_frame_equal(bpp.read("a.xlsx"), CLEAN, check_dtype=False)
    assert list(bpp.read("a.xlsx", table="Sites")) == ["station", "lat"]


def test_a_zipped_table():
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/data.csv", f"{HEADER}\n{BODY}")
        archive.writestr("README.txt", "About")
        archive.writestr("__MACOSX/export/._data.csv", "x")
    assert_frame_equal(bpp.read("a.zip"), CLEAN, check_dtype=False)
    with zipfile.ZipFile("a.zip", "a") as archive:
        archive.writestr("more.csv", "a,b\n1,2\n")
    with pytest.raises(bpp.DataError, match="several tables"):
        bpp.read("a.zip")
    assert len(bpp.read("a.zip", table="more.csv")) == 1


def test_a_zipped_table_of_metar_reports_is_not_taken_for_metadata():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("metar.csv", f"{HEADER}\n{BODY}")
        archive.writestr("metadata.txt", "About")
    assert_frame_equal(bpp.read("a.zip"), CLEAN, check_dtype=False)


UNIT_LINE = ",,h,°C,[°C],K"
DESCRIPTION_LINE = "Site,Day,Lead,Observed temperature,Mean,Spread"


@pytest.mark.parametrize(
    "header_lines",
    [
        [HEADER, UNIT_LINE, DESCRIPTION_LINE],
        [HEADER, DESCRIPTION_LINE, UNIT_LINE],
        [DESCRIPTION_LINE, HEADER, UNIT_LINE],
        ["-,UTC,h,°C,°C,K", HEADER, DESCRIPTION_LINE],
    ],
    ids=str,
)
def test_three_header_rows(header_lines):
    with pytest.warns(bpp.DataWarning, match="2 rows: .* row of units"):
        table = read("\n".join([*header_lines, BODY]))
    assert_frame_equal(table, CLEAN, check_dtype=False)
    assert table.attrs["units"] == {"obs": "°C", "ens_mean": "°C", "ens_sd": "K"}


def test_multilevel_column_names_are_joined():
    wide = RAW_TABLE.set_index(["station", "valid_time", "lead_hours"])[["ens_mean", "ens_sd"]]
    wide.columns = pd.MultiIndex.from_tuples([("ens", "mean"), ("ens", "sd")])
    assert_frame_equal(read(wide.to_csv()), CLEAN.drop(columns="obs"), check_dtype=False)


def test_a_lead_in_declared_minutes():
    assert (
        read("init_time,lead_hours,x\n2020-01-01,90,1", units={"lead_hours": "min"}).lead_hours[0]
        == 1.5
    )


@pytest.mark.parametrize(
    "hours",
    [
        ["0", "6", "24"],
        ["00", "06", "24"],
        ["0:00", "06:00", "24:00"],
        ["0", "600", "2400"],
        ["12:00 AM", "6:00 am", "24"],
    ],
)
@pytest.mark.parametrize("date", ["date", "valid_time"])
def test_date_and_hour_in_two_columns(date, hours):
    text = f"{date},hour,obs\n" + "".join(f"2021-06-11,{hour},1\n" for hour in hours)
    expected = pd.Timestamp("2021-06-11", tz="UTC") + pd.to_timedelta([0, 6, 24], unit="h")
    roles = {"valid_time": date}
    assert list(read(text, roles=roles).valid_time) == list(expected)
    frame = pd.read_csv("a.csv")
    keys = bpp.Climatology("obs", roles=roles).fit(frame).predict(frame).keys
    assert list(keys.valid_time) == list(expected)


def test_an_unrelated_hour_column_is_not_added_to_the_time():
    hour_of_maximum = read("valid_time,hour,obs\n2021-06-11,14,1\n2021-06-12,15,2\n")
    assert not hour_of_maximum.valid_time.dt.hour.any()


def test_a_trace_can_be_declared():
    for text in "rain,sky\n0.5,T\nT,F\nM,T\n", "rain;sky\n0,5;T\nT;F\nM;T\n":
        table = read(text, trace={"T": 0.05}, missing="M")
        assert_array_equal(table.rain, [0.5, 0.05, np.nan])
        assert list(table.sky) == ["T", "F", "T"]
    frame = pd.DataFrame({"rain": [0.5, "T"]})
    assert_array_equal(bpp.read(frame, trace={"T": 0}).rain, [0.5, 0])


def test_a_missing_boolean_does_not_change_other_rows():
    snow = np.arange(200) % 2 == 0
    data = pd.DataFrame({"snow": snow, "y": 10 * snow + np.random.default_rng(0).normal(size=200)})
    complete, incomplete = (read(f"x,snow\n1,True\n2,False\n3,{last}\n") for last in ("False", ""))
    for model in bpp.EMOS("y ~ random(snow)"), bpp.EMOS("y ~ 1", by="snow"):
        fit = model.fit(data)
        assert_allclose(fit.predict(incomplete[:2]).mean(), fit.predict(complete[:2]).mean())


def test_globs_recurse_and_keep_partition_keys(tmp_path):
    for position, name in enumerate(["g/a.csv", "g/2020/b.csv", "g/2020/01/c.csv"]):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        DATA[10 * position : 10 * position + 10].to_csv(name, index=False)
    assert len(bpp.read("g/**/*.csv")) == len(bpp.read("g/**")) == 30
    DATA.to_parquet("archive", partition_cols=["station"])
    for source in (
        "archive/station=*",
        "archive/*/*.parquet",
        ["archive/station=S01", "archive/station=S02"],
    ):
        assert_frame_equal(bpp.read(source), bpp.read("archive"))
    assert set(bpp.read("archive").station) == {"S01", "S02"}


def test_a_partition_key_has_one_type_in_all_files():
    data = DATA.assign(month=np.where(DATA.station == "S01", "09", "10"))
    data.to_parquet("archive", partition_cols=["month"])
    for month, part in data.groupby("month"):
        part.to_csv(f"{month}.csv", index=False)
    assert set(bpp.read("archive").month) == set(bpp.read("*.csv").month) == {"09", "10"}


def test_files_in_other_units_are_converted_to_the_unit_of_the_first():
    first = bpp.read(CLEAN[:10], units={"obs": "degC"})
    second = bpp.read(CLEAN[10:].assign(obs=CLEAN.obs + 273.15), units={"obs": "K"})
    assert_allclose(bpp.read([first, second]).obs, CLEAN.obs, atol=1e-12)
    with pytest.warns(bpp.DataWarning, match="not a column of the data.* Did you mean `obs`"):
        bpp.read(CLEAN, units={"obz": "K"})


LOCATION_HEADER = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"


@pytest.mark.parametrize("variables", [1, 5, 7])
def test_open_meteo_gets_its_offset_and_units(variables):
    names = ",".join(f"t{n} (°C)" for n in range(variables))
    rows = "".join(f"2025-06-01T{hour:02}:00{',1.5' * variables}\n" for hour in range(24))
    table = read(
        f"{LOCATION_HEADER}52.5,13.4,38.0,7200,Europe/Berlin,GMT+2\n\ntime,{names}\n{rows}"
    )
    assert list(table.valid_time) == list(pd.date_range("2025-05-31 22:00Z", periods=24, freq="h"))
    assert table.attrs["units"]["t0"] == "°C" and set(table.latitude) == {52.5}


def test_open_meteo_with_several_locations_and_time_resolutions():
    text = (
        f"location_id,{LOCATION_HEADER}0,52.5,13.4,38,7200,A,A\n1,40.7,-74.0,10,-14400,B,B\n\n"
        "location_id,time,rain (mm)\n0,2025-06-01T00:00,0.1\n0,2025-06-01T01:00,NaN\n"
        "1,2025-06-01T00:00,0.3\n\nlocation_id,time,rain_sum (mm)\n0,2025-06-01,4\n1,2025-06-01,5\n"
    )
    with pytest.raises(bpp.DataError, match=r"several tables \(hourly, daily\)"):
        read(text)
    hourly = read(text, table="hourly")
    assert list(hourly.valid_time.dt.hour) == [22, 23, 4]
    assert set(read(text, table="daily").valid_time) == {pd.Timestamp("2025-06-01", tz="UTC")}

    def location(latitude, longitude, elevation, offset, rain):
        times = ["2025-06-01T00:00", "2025-06-01T01:00"][: len(rain)]
        values = [latitude, longitude, elevation, offset]
        entry = dict(zip(LOCATION_HEADER.split(","), values, strict=False))
        return entry | {"hourly_units": {"rain": "mm"}, "hourly": {"time": times, "rain": rain}}

    locations = [
        location(52.5, 13.4, 38, 7200, [0.1, None]),
        location(40.7, -74, 10, -14400, [0.3]),
    ]
    assert_frame_equal(read(json.dumps(locations)), hourly)


def test_score_columns_are_dropped_from_the_verif_text_format():
    table = read(
        "# variable: T\ndate hour leadtime location lat lon obs fcst pit\n"
        "20210101 12 6 7 60.1 10.2 -999 1.5 0.3\n20210102 0 6 7 60.1 10.2 2.5 1.5 0.9\n"
    )
    assert "pit" not in table and np.isnan(table.obs[0]) and set(table.station) == {7}
    assert table.valid_time[0] == pd.Timestamp("2021-01-01 18:00", tz="UTC")


def crps_by_command(capsys, *arguments):
    """Run `bayespp verify`, and return the continuous ranked probability score that it prints."""
    capsys.readouterr()
    assert main(["verify", *map(str, arguments), "--json"]) == 0
    (method,) = json.loads(capsys.readouterr().out)["methods"]
    return method["crps"]


@pytest.mark.filterwarnings("ignore::bayespp.DataWarning")
def test_met_office_percentile_tables_are_scored_as_quantiles(shared, capsys):
    forecasts, truths = (shared / "data/raw/improver" / f"{n}_table" for n in ("forecast", "truth"))
    keys = ["wmo_id", "forecast_reference_time", "time"]
    wide = pd.read_parquet(forecasts).pivot_table("forecast", keys, "percentile", aggfunc="last")
    y = pd.read_parquet(truths).set_index(["wmo_id", "time"]).ob_value
    y = y.reindex(wide.index.droplevel("forecast_reference_time")).to_numpy()
    expected = np.nanmean(
        bpp.Forecast.from_quantiles(wide.columns.astype(float) / 100, wide).crps(y)
    )
    flags = "--members", "forecast", "--response", "ob_value"
    assert_allclose(crps_by_command(capsys, forecasts, truths, *flags), expected, rtol=1e-5)
    table = bpp.read(forecasts, observations=truths, observed="ob_value")
    raw = bpp.RawEnsemble("ob_value", members="forecast").fit(table).predict(table)
    observed = bpp.verify.observations(raw, table, "ob_value")
    assert_allclose(np.nanmean(raw.crps(observed)), expected, rtol=1e-5)
    assert table.attrs["units"] == {"forecast": "K"} and table.station[0] == "03002"


def test_met_office_station_files_can_be_fitted_and_verified_on_the_command_line(
    shared, capsys, tmp_path
):
    spot = shared / "data/raw/improver/spot"
    history, truth = spot / "history", spot / "truth"
    (tmp_path / "emos.toml").write_text(
        'kind = "emos"\nformula = "air_temperature_obs ~ ens_mean"\nmembers = "air_temperature"'
    )
    assert (
        main(["fit", "emos.toml", str(history), "--observations", str(truth), "-o", "m.bpp"]) == 0
    )
    levels = ",".join(f"{level / 50}" for level in range(1, 50))
    assert main(["predict", "m.bpp", str(history), "-o", "out.nc", "--quantiles", levels]) == 0
    calibrated = crps_by_command(capsys, "out.nc", truth)
    flags = "--members", "air_temperature", "--response", "air_temperature"
    raw = crps_by_command(capsys, history, truth, *flags)

    def values(folder):
        return np.array([xr.load_dataset(f).air_temperature for f in sorted(folder.iterdir())])

    # The shapes are (days, members, stations) and (days, stations).
    members, y = values(history), values(truth)
    spread = np.abs(members[:, None] - members[:, :, None]).mean() / 2
    assert_allclose(raw, np.abs(members - y[:, None]).mean() - spread, rtol=1e-4)
    assert calibrated < raw


def test_predict_writes_the_verif_format_with_observations_and_coordinates(tmp_path):
    DATA.assign(lat=np.where(DATA.station == "S01", 50.5, 51.5), lon=9.0).to_csv(
        "a.csv", index=False
    )
    fit = bpp.EMOS("obs ~ ens_mean").fit(DATA)
    fit.save("m.bpp")
    assert main(["predict", "m.bpp", "a.csv", "-o", "out.nc", "--verif", "--thresholds", "5"]) == 0
    written = bpp.read("out.nc").sort_values(["station", "valid_time"])
    assert_allclose(written.obs, DATA.obs)
    assert_allclose(written.fcst, fit.predict(DATA).mean())
    assert_allclose(written.p_gt_5, fit.predict(DATA).exceedance(5), atol=1e-12)
    assert set(written.lat) == {50.5, 51.5}


def test_the_observed_column_can_have_a_unit_of_its_own():
    forecasts, truths = (
        CLEAN[["station", "valid_time"]].assign(t=CLEAN.obs + zero) for zero in (0, 273.15)
    )
    table = bpp.read(forecasts, observations=truths, units={"t": "degC", "t_obs": "K"})
    assert table.attrs["units"] == {"t": "degC", "t_obs": "K"}


def test_a_lead_takes_its_unit_from_its_header_and_each_date_its_own_hour():
    assert read("lead (min),x\n90,1\n", roles={"lead_hours": "lead (min)"}).lead_hours[0] == 1.5
    table = read("init_time,init_hour,valid_time,valid_hour\n20210611,12,20210612,6\n")
    assert table.lead_hours[0] == 18


def test_minutes_a_numeric_trace_and_padded_rows():
    table = read("date,hour,minute,x\n2021-06-11,6,20,1\n", roles={"valid_time": "date"})
    assert table.valid_time[0] == pd.Timestamp("2021-06-11 06:20", tz="UTC")
    table = read("rain,t\n-1,-1\n3,-4\n", trace={"-1": 0.5})
    assert table.to_numpy().tolist() == [[0.5, -1], [3, -4]]
    assert read("valid_time,x\n2021-06-11 00:00,1,\n2021-06-12 00:00,2,\n").x.tolist() == [1, 2]
    with pytest.warns(bpp.DataWarning, match="row of units"):
        table = read("valid_time,rain\n,mm\n2021-06-11,T\n2021-06-12,2\n", trace={"T": 0.05})
    assert table.rain.tolist() == [0.05, 2] and table.attrs["units"] == {"rain": "mm"}


def test_an_hour_that_could_be_the_run_or_the_lead_gives_a_warning():
    table = pd.DataFrame({"date": ["2020-01-01"] * 4, "hour": [0, 6, 12, 18], "obs": 1.0})
    with pytest.warns(bpp.DataWarning, match="run's hour or the lead"):
        assert not bpp.read(table, roles={"init_time": "date"}).init_time.dt.hour.any()
    named = bpp.read(table.rename(columns={"hour": "init_hour"}), roles={"init_time": "date"})
    assert named.init_time.dt.hour.tolist() == [0, 6, 12, 18]


@pytest.mark.parametrize("name", ["hour (CET)", "time (LST)", "hour_local", "hour UTC+1"])
def test_an_hour_in_another_zone_is_added_with_a_warning(name):
    with pytest.warns(bpp.DataWarning, match="is read as UTC"):
        table = read(f"date,{name},obs\n2021-06-11,13,1\n", roles={"valid_time": "date"})
    assert table.valid_time.dt.hour.tolist() == [13]


@pytest.mark.parametrize("name", ["time [Europe/Vienna]", "time (+01:00)", "time_est"])
def test_a_zone_in_a_header_gives_a_warning(name):
    with pytest.warns(bpp.DataWarning, match="is read as UTC"):
        read(f"{name},obs\n2021-06-11 13:00,1\n", roles={"valid_time": name})


def test_minutes_follow_the_hour_under_a_short_name():
    roles = {"valid_time": "date"}
    minutes = read("date,hh,mm,obs\n2021-06-11,7,30,1\n", roles=roles)
    minimum = read("date,hour,obs,min\n2021-06-11,7,1,30\n", roles=roles)
    assert (minutes.valid_time[0].minute, minimum.valid_time[0].minute) == (30, 0)


def test_a_numeric_trace_code_together_with_a_missing_value_code():
    table = read("rain,x\n-1,1\n-99,2\n3,3\n", trace={-1: 0.05}, missing=[-99])
    assert_array_equal(table.rain, [0.05, np.nan, 3])
