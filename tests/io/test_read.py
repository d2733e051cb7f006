"""Tests of `bayespp.read` on the encodings, separators and file formats that people use."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayespp as bpp
from bayespp.table.selection import rows_where

CLEAN = """station,init_time,lead_hours,obs,pressure
03003,2021-06-11 00:00,24,1.5,1013.25
Zürich,2021-06-13 12:00,6,-0.25,998.5
NA,2021-06-14 00:00,48,,1001.0
"""
DECIMAL_COMMAS = CLEAN.replace(",", ";").replace(".", ",")
# Each of these files must give the same table as `CLEAN`.
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a byte order mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": DECIMAL_COMMAS,
    "thousands": DECIMAL_COMMAS.replace("1013", "1.013"),
    "quoted thousands": CLEAN.replace("1013.25", '"1,013.25"'),
    "tabs": CLEAN.replace(",", "\t"),
    "separator hint": "sep=;\n" + DECIMAL_COMMAS,
    "title": "Forecasts, June\nExported by hand\n\n" + CLEAN,
    "padded title": "Forecasts;;;;\n;;;;\n" + DECIMAL_COMMAS,
    "comments": "# a, b, c, d, e\n# more\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "header": CLEAN.replace("station,init_time,lead_hours", " Station ,Init Time,LEAD_HOURS"),
    "repeated header": CLEAN.replace("NA,", CLEAN.splitlines()[0] + "\nNA,"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "row numbers": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "minus sign": CLEAN.replace("-0.25", "−0.25"),
    "missing words": CLEAN.replace(",,", ",N/A,"),
    "netcdf fill": CLEAN.replace(",,", ",9.96921e36,"),
    "zeros escaped for a spreadsheet": CLEAN.replace("03003", '="03003"'),
}


@pytest.fixture
def read(tmp_path):
    """Return a function that writes text or bytes to a CSV file and reads that file."""

    def read_text(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return bpp.read(path, **options)

    return read_text


def test_a_clean_file_keeps_identifiers_and_derives_the_valid_time(read):
    table = read(CLEAN)
    assert list(table.station) == ["03003", "Zürich", "NA"]
    assert_array_equal(table.obs, [1.5, -0.25, np.nan])
    assert table.valid_time[1] == pd.Timestamp("2021-06-13 18:00", tz="UTC")


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_equal_the_clean_file(name, read):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), read(CLEAN))


@pytest.mark.parametrize(
    ("texts", "options"),
    [
        (["2021-06-11 00:00:00 UTC", "2021-06-13T00:00Z"], {}),
        (["2021-06-11T02:00+02:00", "2021-06-13 00:00"], {}),
        (["2021-06-11 02:00 UTC+2", "2021/6/13"], {}),
        (["2021061100", "2021061300"], {}),
        (["20210611", "20210613"], {}),
        (["11.06.2021", "13.6.2021 00:00"], {}),
        (["06/11/2021", "6/13/2021 12:00 AM"], {}),
        (["11/06/2021", "13/06/2021"], {}),
        (["11 Jun 2021", "13-Jun-2021"], {}),
        (["1623369600", "1623542400"], {}),
        (["44358", "44360"], {"time_format": "excel"}),
        (["11/06/21", "13/06/21"], {"time_format": "%d/%m/%y"}),
    ],
)
def test_time_formats_are_parsed_to_utc(texts, options, read):
    table = read("valid_time,obs\n" + "".join(f"{text},1\n" for text in texts), **options)
    assert list(table.valid_time) == list(pd.to_datetime(["2021-06-11", "2021-06-13"], utc=True))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("valid_time,obs\n01/02/2021,1\n03/02/2021,2\n", "day and month could be swapped"),
        ("valid_time,obs\n13/02/2021,1\n02/13/2021,2\n", "not a time"),
        ("valid_time,obs\n01/02/21,1\n", "time_format"),
        ("valid_time,obs\n2021-02-30,1\n", "not a time"),
        ("valid_time,obs\n2021-02-03 10:00 CET,1\n", "not a time"),
        ('a,b\n"1,234",2\n', "decimals or thousands"),
        (CLEAN[:-12], "Line 4 has 2 cells"),
        (CLEAN.replace("1.5", "1,5"), "Line 2 has 6 cells"),
        ("a,a\n1,2\n", "More than one column"),
        ("1,2\n3,4\n", "Add a header"),
        ("", "empty"),
        (b"PAR1 cut short", "damaged"),
        (bytes(range(256)), "not text"),
        (CLEAN + "03003 ,2021-06-11 00:00,24,9.9,1013.25\n", "conflicting values .* station 03003"),
    ],
    ids=lambda value: str(value)[:15],
)
def test_errors_name_the_cause(content, message, read):
    with pytest.raises(bpp.DataError, match=message):
        read(content)


def test_warnings_about_duplicates_notes_encodings_and_missing_value_codes(read):
    with pytest.warns(bpp.DataWarning, match="1 row: These are exact duplicates"):
        assert len(read(CLEAN + CLEAN.splitlines()[1])) == 3
    with pytest.warns(bpp.DataWarning, match="note.* line 5"):
        assert len(read(CLEAN + "Source: the weather service\n")) == 3
    for extra in (
        CLEAN + "Total,,78,1.25,3012.75\n",
        CLEAN.replace("pressure\n", "pressure\n-,UTC,h,°C,hPa\n"),
    ):
        with pytest.warns(bpp.DataWarning, match="total or a row of units"):
            pd.testing.assert_frame_equal(read(extra), read(CLEAN))
    cyrillic = CLEAN.replace("Zürich", "Москва").encode("cp1251")
    with pytest.warns(bpp.DataWarning, match="give the correct `encoding`"):
        read(cyrillic)
    assert read(cyrillic, encoding="cp1251").station[1] == "Москва"
    coded = CLEAN.replace(",,", ",-9999,")
    with pytest.warns(bpp.DataWarning, match=r"`obs` is -9999.*missing=\[-9999\]"):
        assert read(coded).obs[2] == -9999
    pd.testing.assert_frame_equal(read(coded, missing=[-9999]), read(CLEAN))
    pd.testing.assert_frame_equal(read(CLEAN.replace(",,", ",M,"), missing="M"), read(CLEAN))


def test_floats_round_trip_exactly(read):
    table = bpp.simulate.rain(days=50)
    pd.testing.assert_frame_equal(
        read(table.to_csv(index=False)), table, check_exact=True, check_dtype=False
    )


def test_other_formats_and_several_files(read, tmp_path):
    import rdata

    clean = read(CLEAN)
    naive = clean.drop(columns="valid_time").assign(init_time=clean.init_time.dt.tz_localize(None))
    naive.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    clean[:1].to_parquet(tmp_path / "part1.parquet")
    clean[1:].to_parquet(tmp_path / "part2.parquet")
    texts = naive.assign(init_time=naive.init_time.astype(str)).astype(
        {"station": "string[python]", "init_time": "string[python]"}
    )
    rdata.write_rds(tmp_path / "a.rds", texts)
    rdata.write_rda(tmp_path / "a.rda", {"table": texts})
    for name in "a.xlsx", "part*.parquet", "a.rds", "a.rda":
        pd.testing.assert_frame_equal(bpp.read(tmp_path / name), clean, check_dtype=False)
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        for sheet in "june", "july":
            naive.to_excel(book, sheet_name=sheet, index=False)
    with pytest.raises(bpp.DataError, match=r"several tables \(june, july\)"):
        bpp.read(tmp_path / "two.xlsx")
    assert len(bpp.read(tmp_path / "two.xlsx", table="july")) == 3


def test_a_missing_library_gives_its_install_command(tmp_path, monkeypatch):
    import sys

    monkeypatch.setitem(sys.modules, "rdata", None)
    (tmp_path / "a.rds").write_bytes(b"x")
    with pytest.raises(bpp.BayesppError, match="pip install rdata"):
        bpp.read(tmp_path / "a.rds")


def test_observations_are_joined_from_another_table():
    data = bpp.simulate.temperature(stations=2, days=30)
    forecasts, observed = data.drop(columns="obs"), data[["station", "valid_time", "obs"]][::-1]
    assert_array_equal(bpp.read(forecasts, observations=observed).obs, data.obs)
    with pytest.warns(bpp.DataWarning, match="4 of 60 forecast rows are unmatched"):
        assert bpp.read(forecasts, observations=observed[4:]).obs.isna().sum() == 4
    with pytest.warns(bpp.DataWarning, match="offset near 273"):
        bpp.read(forecasts, observations=observed.assign(obs=observed.obs + 273.15))
    with pytest.raises(bpp.DataError, match=r"leading zeros \(01 and 1"):
        bpp.read(
            forecasts.assign(station=forecasts.station.str[1:]),
            observations=observed.assign(station=observed.station.str[2:].astype(int)),
        )
    with pytest.raises(bpp.DataError, match="conflicting"):
        bpp.read(forecasts, observations=pd.concat([observed, observed[:1].assign(obs=0.0)]))


def test_booleans_are_parsed_and_none_is_kept_as_a_category(read):
    table = read("flag,incomplete,rain,obs\nTrue,TRUE,None,None\nFalse,,Light,2\n")
    assert list(table.flag) == [True, False] and list(table.rain) == ["None", "Light"]
    assert_array_equal(table[["incomplete", "obs"]], [[1, np.nan], [np.nan, 2]])


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("<= 2020-03", 91),
        ("== 2020-02", 29),
        ("> 2020", 34),
        ("<= 2020-01-02", 2),
        ("< 2020-01-02 06:00", 1),
    ],
)
def test_a_partial_date_stands_for_its_whole_period(condition, rows):
    table = pd.DataFrame({"valid_time": pd.date_range("2020-01-01 12:00", periods=400)})
    assert rows_where(table, f"valid_time {condition}").sum() == rows


@pytest.mark.parametrize("conjunction", [" and ", " OR ", "&"])
def test_a_second_condition_is_not_taken_for_a_label(conjunction):
    table = pd.DataFrame({"station": ["Sand and Sea", "B&B"], "year": [2009, 2010]})
    assert list(rows_where(table, "station == Sand and Sea")) == [True, False]
    with pytest.raises(bpp.SpecError, match="one condition at a time"):
        rows_where(table, f"station != B&B{conjunction}year < 2010")
