"""Tests of times as energy markets and data loggers write them, in one column or in several."""

import datetime

import numpy as np
import pandas as pd
import pytest

import bayespp as bpp
from bayespp.errors import collect_warnings

HOUR = pd.Timedelta("1h")
STARTS = pd.date_range("2024-03-15", periods=48, freq="h", tz="UTC")
ENDS = STARTS + HOUR
DATES = STARTS.strftime("%Y-%m-%d")
BY_DATE = {"valid_time": "Date"}


def read_times(columns, **options):
    """Read a table in memory, and return its valid times and the codes of the warnings."""
    with collect_warnings() as records:
        table = bpp.read(pd.DataFrame(columns), **options)
    return list(table.valid_time), {record.code for record in records}


def utc(*texts):
    return [pd.Timestamp(text, tz="UTC") for text in texts]


@pytest.mark.parametrize(
    ("text", "time_format"),
    [
        ("2024-02-24 24:00", None),
        ("2024-02-24T24:00:00", None),
        ("2024-02-24T24:00:00.000Z", None),
        ("2024-02-24 24:00 UTC", None),
        ("2024-02-24T24:00+00:00", None),
        ("2024-02-24T24", None),
        ("2024-02-24 2400", None),
        ("24.02.2024 24:00", None),
        ("02/24/2024 24:00:00", None),
        ("24 Feb 2024 24:00", None),
        ("2024022424", None),
        (2024022424, None),
        ("202402242400", None),
        ("20240224240000", None),
        ("20240224T2400", None),
        ("20240224:2400", None),
        ("20240224 24:00", None),
        ("24/02/24 24:00", "%d/%m/%y %H:%M"),
        ("24:00 24/02/24", "%H:%M %d/%m/%y"),
        ("24022424", "%y%m%d%H"),
        ("2024-055 2400", "%Y-%j %H%M"),
    ],
)
def test_hour_24_is_the_next_midnight(text, time_format):
    assert read_times({"valid_time": [text]}, time_format=time_format) == (utc("2024-02-25"), set())


def test_hour_24_keeps_its_offset_and_other_times_are_unchanged():
    texts = ["2024-12-31T24:00+01:00", "2024-12-24T10:24+01:00", "20241224:0010"]
    times, _ = read_times({"valid_time": texts})
    assert times == utc("2024-12-31 23:00", "2024-12-24 09:24", "2024-12-24 00:10")


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-15 24:30",
        "2024-03-15 25:00",
        "2024-03-15 10:00:99",
        "2024-02-30 24:00",
        "2024-03-15 10:00-25:00",
        "2024-03-15 10:00 - 2024-03-14 11:00",
    ],
)
def test_impossible_times_are_refused(text):
    with pytest.raises(bpp.DataError, match=r"not a time|ends before it starts"):
        read_times({"valid_time": [text]})


@pytest.mark.parametrize(
    ("start_format", "end_format"),
    [
        ("%Y-%m-%d %H:%M", "-%H:%M"),
        ("%Y-%m-%dT%H:%M", "-%H:%M"),
        ("%Y-%m-%d %H:%M:%S", "-%H:%M:%S"),
        ("%Y-%m-%d %H", "-%H"),
        ("%Y%m%d %H%M", "-%H%M"),
        ("%Y-%m-%d %H:%M", "–%H:%M"),
        ("%m/%d/%Y %H:%M", " to %H:%M"),
        ("%m/%d/%Y %I:%M %p", " - %I:%M %p"),
        ("%d %b %Y %H:%M", " - %H:%M"),
        ("%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M"),
        ("%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M (UTC)"),
        ("%d/%m/%Y %H:%M:%S", "-%d/%m/%Y %H:%M:%S"),
        ("%Y%m%d%H%M", "-%Y%m%d%H%M"),
        ("%Y-%m-%dT%H:%M:%S.0", "/%Y-%m-%dT%H:%M:%S.0"),
        ("%Y-%m-%dT%H:%MZ", "/%Y-%m-%dT%H:%MZ"),
        ("%Y-%m-%dT%H:%M", "/%H:%M"),
        ("%Y-%m-%dT%H:%M:%S+00:00", "/PT1H"),
        ("%Y-%m-%d %H:%M", "-%H:%M UTC"),
    ],
)
def test_an_interval_is_labelled_by_its_end_unless_the_start_is_chosen(start_format, end_format):
    columns = {"valid_time": STARTS.strftime(start_format) + ENDS.strftime(end_format)}
    assert read_times(columns) == (list(ENDS), {"interval_label"})
    assert read_times(columns, interval_label="start") == (list(STARTS), set())


@pytest.mark.parametrize(
    ("clocks", "ends"),
    [
        (["08:00-09:00", "09:00-10:00"], ["15 09:00", "15 10:00"]),
        (["00:00-06:00", "06:00-09:00"], ["15 06:00", "15 09:00"]),
        (["10:00-10:15"], ["15 10:15"]),
        (["10:00-11:00"], ["15 11:00"]),
        (["23:00-24:00"], ["16 00:00"]),
        (["23:00-00:00"], ["16 00:00"]),
        (["06:00-18:00", "18:00-06:00"], ["15 18:00", "16 06:00"]),
        (["10:00-10:59", "23:00-23:59"], ["15 11:00", "16 00:00"]),
        (["10:00-11:00-05:00"], ["15 16:00"]),
        (["01:00-04:00/01:00-05:00"], ["15 06:00"]),
    ],
    ids=str,
)
def test_a_few_intervals_are_not_taken_for_offsets(clocks, ends):
    times, codes = read_times({"valid_time": [f"2024-03-15 {clock}" for clock in clocks]})
    assert times == utc(*(f"2024-03-{end}" for end in ends))
    assert "interval_label" in codes


@pytest.mark.parametrize("zone", ["America/New_York", "America/St_Johns", "Pacific/Pago_Pago"])
@pytest.mark.parametrize("step", ["h", "24h"])
@pytest.mark.parametrize("separator", ["T", " "])
def test_real_offsets_stay_offsets_when_the_clocks_change(zone, step, separator):
    times = pd.date_range("2024-03-09 05:00", "2024-03-11 05:00", freq=step, tz="UTC")
    texts = [time.isoformat(separator, "minutes") for time in times.tz_convert(zone)]
    assert read_times({"valid_time": texts}) == (list(times), set())


def test_intervals_of_pandas_are_labelled_in_the_same_way():
    columns = {"valid_time": pd.IntervalIndex.from_arrays(STARTS, ENDS)}
    assert read_times(columns) == (list(ENDS), {"interval_label"})


def test_a_time_that_could_be_an_interval_or_an_offset_can_be_decided():
    columns = {"valid_time": ["2024-03-15 00:00-05:00", "2024-03-16 00:00-05:00"]}
    offsets = utc("2024-03-15 05:00", "2024-03-16 05:00")
    assert read_times(columns) == (offsets, {"interval_or_offset"})
    assert read_times(columns, time_format="%Y-%m-%d %H:%M%z") == (offsets, set())
    assert read_times(columns, interval_label="start") == (utc("2024-03-15", "2024-03-16"), set())


@pytest.mark.parametrize("time_format", ["%d/%m/%y %H:%M", "%d/%m/%y %H:%M - %d/%m/%y %H:%M"])
def test_time_format_applies_to_both_ends_of_an_interval(time_format):
    columns = {"valid_time": ["01/02/24 23:00 - 01/02/24 24:00", None]}
    times, _ = read_times(columns, time_format=time_format)
    assert times[0] == utc("2024-02-02")[0] and pd.isna(times[1])


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("has_labels", [False, True])
@pytest.mark.parametrize("step", ["1h", "15min"])
def test_central_european_intervals_are_converted_to_utc(day, has_labels, step):
    edges = pd.date_range(f"{day} 22:00", periods=30, freq=step, tz="UTC")
    texts = edges.tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M" + " (%Z)" * has_labels)
    columns = {"MTU (CET/CEST)": texts[:-1] + " - " + texts[1:]}
    roles = {"valid_time": "MTU (CET/CEST)"}
    assert read_times(columns, roles=roles) == (list(edges[1:]), {"interval_label"})
    assert read_times(columns, roles=roles, interval_label="start")[0] == list(edges[:-1])


def test_a_skipped_local_hour_has_no_time_and_an_unclear_one_is_refused():
    roles = {"valid_time": "MTU (CET/CEST)"}
    spring = ["31.03.2024 01:00 - 02:00", "31.03.2024 02:00 - 03:00"]
    times, _ = read_times({"MTU (CET/CEST)": spring}, roles=roles)
    assert times[0] == utc("2024-03-31 01:00")[0] and pd.isna(times[1])
    with pytest.raises(bpp.DataError, match="occurs twice"):
        read_times({"MTU (CET/CEST)": ["27.10.2024 02:00 - 03:00"]}, roles=roles)


HOURS_ENDING = STARTS.hour + 1
CLOCK_COLUMNS = {
    "clock times": {"Hour Ending": [f"{hour:02}:00" for hour in HOURS_ENDING]},
    "midnight as 00:00": {"HourEnding": ENDS.strftime("%H:%M")},
    "numbers": {"HE": HOURS_ENDING},
    "HHMM": {"hour_ending": HOURS_ENDING * 100},
    "both ends of the hour": {"Hour Beginning": STARTS.hour, "Hour Ending": HOURS_ENDING},
    "ranges": {"Time": STARTS.strftime("%H:%M-") + ENDS.strftime("%H:%M")},
    "ranges of hours": {"Hour": [f"{hour - 1:02} - {hour:02}" for hour in HOURS_ENDING]},
    "from and to": {"From": STARTS.strftime("%H:%M"), "To": ENDS.strftime("%H:%M")},
    "periods": {"Trading Period": HOURS_ENDING},
}


@pytest.mark.parametrize("name", CLOCK_COLUMNS)
def test_intervals_beside_a_date(name):
    columns = {"Date": DATES, **CLOCK_COLUMNS[name]}
    times, codes = read_times(columns, roles=BY_DATE)
    assert times == list(ENDS) and "interval_label" in codes
    times, codes = read_times(columns, roles=BY_DATE, interval_label="start")
    assert times == list(STARTS) and "interval_label" not in codes


def test_an_hour_beginning_is_kept_unless_the_end_is_chosen():
    columns = {"Date": DATES, "Hour Beginning": STARTS.strftime("%H:%M")}
    assert read_times(columns, roles=BY_DATE) == (list(STARTS), {"interval_label"})
    assert read_times(columns, roles=BY_DATE, interval_label="end") == (list(ENDS), set())


def test_settlement_periods_are_half_hours():
    columns = {"Date": "2024-03-15", "Settlement Period": [1, 2, 24]}
    expected = utc("2024-03-15 00:30", "2024-03-15 01:00", "2024-03-15 12:00")
    assert read_times(columns, roles=BY_DATE) == (expected, {"interval_label"})
    _, codes = read_times(columns | {"Date": "2024-07-01"}, roles=BY_DATE, interval_label="end")
    assert codes == {"time_zone_in_header"}
    with pytest.raises(bpp.DataError, match="25 hours"):
        read_times({"Date": "2024-10-27", "Settlement Period": range(1, 51)}, roles=BY_DATE)


@pytest.mark.parametrize(
    "columns",
    [
        {"Klokkeslett": STARTS.strftime("%H:%M")},
        {"x": STARTS.strftime("%I:%M:%S %p")},
        {"x": STARTS.time},
        {"x": STARTS - STARTS.floor("D")},
        {"x": (STARTS - 5 * HOUR).strftime("%H:%M-05:00"), "Date": (STARTS - 5 * HOUR).date},
        {"OPR_HR": STARTS.hour},
        {"x": STARTS.strftime("%H:%M"), "init_time": "2024-03-14"},
    ],
    ids=lambda columns: "_".join(columns),
)
def test_a_clock_column_of_any_name_is_added_to_repeated_dates(columns):
    times, codes = read_times({"Date": DATES, **columns}, roles=BY_DATE)
    assert (times, codes) == (list(STARTS), {"assumed_hour_column"})


def test_a_clock_column_is_found_although_the_stations_have_no_role():
    table = pd.DataFrame({"Date": DATES, "x": STARTS.strftime("%H:%M")})
    sites = pd.concat([table.assign(site=site) for site in "ABC"])
    assert read_times(sites, roles=BY_DATE)[0] == 3 * list(STARTS)


@pytest.mark.parametrize(
    "columns",
    [
        {"x": HOURS_ENDING},
        {"x": STARTS.hour // 2 + 6},
        {"x": STARTS},
        {"x": STARTS.strftime("%H:%M CET")},
        {"run": STARTS.strftime("%H:%M")},
    ],
    ids=["numbers", "daytime hours", "whole times", "zone", "hour of the run"],
)
def test_a_column_that_might_be_the_time_of_day_gives_a_warning(columns):
    times, codes = read_times({"Date": DATES, **columns}, roles=BY_DATE)
    assert (times, codes) == (list(STARTS.floor("D")), {"unused_hour_column"})


def test_clock_columns_that_cannot_be_added_are_refused():
    clocks = {"a": STARTS.strftime("%H:%M"), "b": ENDS.strftime("%H:%M")}
    with pytest.raises(bpp.DataError, match="each of the columns `a`, `b`"):
        read_times({"Date": DATES, **clocks}, roles=BY_DATE)
    with pytest.raises(bpp.DataError, match="UTC offset already"):
        read_times({"Date": DATES + "T00:00+01:00", "HE": HOURS_ENDING}, roles=BY_DATE)


def test_daily_rows_keep_their_dates_beside_other_times_of_day():
    days = STARTS[::24].repeat(2)
    columns = {"Date": days.date, "sunrise": ["06:10", "06:31", "06:08", "06:29"]}
    for stations in {"station": [1, 2, 1, 2]}, {"site": ["A", "B", "A", "B"]}:
        assert read_times(columns | stations, roles=BY_DATE) == (list(days), set())
    leads = {"Date": days.date, "forecast_hour": [0, 12, 0, 12]}
    assert read_times(leads, roles=BY_DATE) == (list(days), set())


def test_a_spreadsheet_gives_hour_24_as_a_date_or_a_duration():
    for last in "1900-01-01T00:00:00", str(datetime.timedelta(days=1)):
        times, _ = read_times({"Date": "2024-03-15", "Time": ["23:00:00", last]}, roles=BY_DATE)
        assert times == utc("2024-03-15 23:00", "2024-03-16")


TIMES = pd.date_range("2024-02-28 22:30", periods=4, freq="13h", tz="UTC")
DATE_PARTS = {
    "NSRDB": {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"},
    "short names": {"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    "month names": {"day": "%d", "month": "%b", "year": "%Y", "time": "%H:%M"},
    "day of year": {"YEAR": "%Y", "DOY": "%j", "HHMM": "%H%M"},
}


@pytest.mark.parametrize("name", DATE_PARTS)
def test_a_date_in_several_columns(name):
    columns = {part: TIMES.strftime(pattern) for part, pattern in DATE_PARTS[name].items()}
    assert read_times(columns) == (list(TIMES), {"date_in_several_columns"})
    for parts in list(columns), list(columns)[1]:
        assert read_times(columns, roles={"valid_time": parts}) == (list(TIMES), set())


def test_a_date_in_several_columns_needs_a_role_beside_a_lead():
    table = pd.DataFrame({"year": [2024], "month": 3, "day": 15, "hour": 12, "lead_hours": 6})
    with pytest.warns(bpp.DataWarning, match="run or of the valid time"):
        assert "valid_time" not in bpp.read(table)
    assert read_times(table, roles={"init_time": "year"}) == (utc("2024-03-15 18:00"), set())
    with pytest.raises(bpp.DataError, match=r"do not form a date.* 2024, 2, 30"):
        read_times(table.assign(month=2, day=30), roles={"init_time": "year"})


def test_parts_of_a_date_do_not_replace_a_column_of_times():
    table = pd.DataFrame(
        {"when": TIMES, "year": TIMES.year, "month": TIMES.month, "day": TIMES.day}
    )
    assert "valid_time" not in bpp.read(table)
    assert read_times(table.assign(day=TIMES), roles={"valid_time": "day"}) == (list(TIMES), set())


@pytest.mark.filterwarnings("ignore::bayespp.DataWarning")
@pytest.mark.parametrize(
    ("columns", "roles"),
    [
        ({"Date": DATES, "Hour Ending": HOURS_ENDING}, BY_DATE),
        ({"Date": DATES, "hour": HOURS_ENDING}, BY_DATE),
        ({"Date": DATES, **CLOCK_COLUMNS["from and to"]}, BY_DATE),
        ({"valid_time": STARTS.strftime("%Y-%m-%d %H:%M-") + ENDS.strftime("%H:%M")}, None),
        ({"year": 2024, "month": 3, "day": STARTS.day, "hour": HOURS_ENDING}, None),
    ],
    ids=["hour ending", "hour", "from and to", "interval", "parts"],
)
def test_fit_and_predict_give_a_row_the_same_time_alone_and_after_reading(columns, roles):
    table = pd.DataFrame(columns).assign(obs=np.sin(np.arange(48)))
    fit = bpp.Climatology("obs", roles=roles).fit(table)
    for data in table, bpp.read(table, roles=roles):
        for rows in slice(None), slice(10, 11), slice(23, 24):
            assert list(fit.predict(data[rows]).keys.valid_time) == list(ENDS[rows])
