"""Tests of files with a legend above or below the table, in the layouts of real providers.

All values and texts are invented.
"""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayespp as bpp
from bayespp.errors import collect_warnings

PLAIN = "time,G(i),T2m,Int\n" + "".join(f"20240315:0{h}10,{h}.5,-{h}.25,0\n" for h in range(3))
LABELLED = "station,date,obs\nNew York,2024-03-15,1.5\nDe Bilt,2024-03-15,2.5\n"
TWO_COLUMNS = "date,obs\n2024-03-15,1.5\n2024-03-16,2.5\n"
LEGENDS_ABOVE = {
    "PVGIS": "Latitude (decimal degrees):\t45.000\nLongitude (decimal degrees):\t8.000\n"
    "Elevation (m):\t250\nRadiation database:\tInvented\n\n\nSlope: 30 deg. \nAzimuth: 0 deg. \n",
    "prose": "SOURCE: A SERVICE\n\n"
    + "".join(f"V{n} = class (" + ", ".join(["1=a"] * n) + ")\n" for n in range(1, 70)),
    "prose with the header's commas": "Made by the service in the north, south, east, west\n\n",
    "NASA POWER": "-BEGIN HEADER-\nDates (month/day/year): 03/15/2024 through 03/15/2024\n"
    "Location: Latitude  45.0   Longitude 8.0\nParameter(s):\nT2M (C)\n-END HEADER-\n",
    "NSRDB": "Source,Location ID,City,State,Latitude,Longitude\nNSRDB,1234,-,-,40.5,-105.1\n",
    "logger": "Serial number,12345\nInterval,60\nFirmware,1.2\nChannel,1\nSite,North field\n\n",
    "Campbell": '"TOA5","North","CR1000","1234","Std.32","CPU:a.CR1","5678","Hourly"\n',
    "table of the variables": "name,unit,description\nT2m,degC,air temperature\n\n",
    "table of the site": "lat,lon,elevation\n52.1,5.2,10\n\n",
}
LEGENDS_BELOW = {
    "PVGIS": "\nG(i): Irradiance (plane of the array) (W/m2)\nT2m: 2-m air temperature\n"
    "Int: 1 means reconstructed\n\n\nPVGIS (c) Invented, 2001-2024\n",
    "many commas": "\nLegend\nFlags: 0, 1, 2, 3, 4, 5, 6, 7, 8, 9\nT2m,air temperature\n",
    "no empty line": "Source: the service, with thanks\nProvisional\n",
}


@pytest.fixture
def read(tmp_path):
    """Return a function that reads text from a file, and keeps the codes of the warnings."""

    def read_text(text, **options):
        (tmp_path / "data.txt").write_text(text)
        with collect_warnings() as records:
            table = bpp.read(tmp_path / "data.txt", **options)
        read_text.codes = {record.code for record in records}
        return table

    return read_text


@pytest.mark.parametrize("table", [PLAIN, LABELLED, TWO_COLUMNS], ids=["plain", "labelled", "two"])
def test_a_legend_does_not_change_the_table(table, read):
    expected = read(table)
    for above in LEGENDS_ABOVE.values():
        assert_frame_equal(read(above + table), expected, obj=above)
    for below in LEGENDS_BELOW.values():
        assert_frame_equal(read(LEGENDS_ABOVE["PVGIS"] + table + below), expected, obj=below)
        assert read.codes == {"skipped_lines"}


@pytest.mark.parametrize("separator", [";", "\t", " "])
def test_a_legend_with_commas_around_a_table_with_another_separator(separator, read):
    text = LEGENDS_ABOVE["prose"] + PLAIN.replace(",", separator) + LEGENDS_BELOW["PVGIS"]
    assert_frame_equal(read(text), read(PLAIN))


@pytest.mark.parametrize(("prefix", "gap"), [("", "\n"), ("# ", "# \n"), ("# ", "")])
def test_knmi_hours_run_from_1_to_24(prefix, gap, read):
    legend = [
        "BRON: EEN DIENST",
        "STN      LON(east)   LAT(north)     ALT(m)  NAME",
        "999:         4.447       51.962      -4.30  ERGENS",
        "YYYYMMDD  = datum (YYYY=jaar,MM=maand,DD=dag) / date (YYYY=year,MM=month,DD=day)",
        "DD        = richting (360=noord, 90=oost, 180=zuid, 270=west, 0=stil, 990=wisselend, x)",
        "",
    ]
    rows = [f"  999,20240315,{hour:>5},  200,     ,     \n" for hour in range(1, 25)]
    header = "# STN,YYYYMMDD,   HH,   DD,    T,    Y\n"
    text = "".join([*(f"{prefix}{line}\n" for line in legend), header, gap, *rows])
    table = read(text, roles={"station": "STN", "valid_time": "YYYYMMDD"})
    assert list(table) == ["station", "valid_time", "HH", "DD", "T", "Y"] and not read.codes
    assert list(table.valid_time) == list(pd.date_range("2024-03-15 01:00Z", periods=24, freq="h"))


def test_a_padded_nsrdb_file_warns_of_its_time_zone(read):
    table = read(
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,GHI Units,Version\n"
        "NSRDB,1234,40.5,-105.1,-7,1500,w/m2,3.0.6\n"
        "Year,Month,Day,Hour,Minute,GHI,,\n2024,3,15,12,30,650,,\n2024,3,15,13,30,600,,\n",
        roles={"valid_time": "Year"},
    )
    assert list(table.valid_time) == list(pd.date_range("2024-03-15 12:30Z", periods=2, freq="h"))
    assert list(table.GHI) == [650, 600] and "time_zone_in_header" in read.codes


def test_a_sheet_with_notes_above_and_below(read, tmp_path):
    above = [["Report"], ["Site", "North"], ["Height", 120], ["obs", "temperature"], []]
    below = [[], ["Notes"], ["obs", "measured at 2 m"], [None, "Checked by hand in April"]]
    rows = [line.split(",") for line in LABELLED.splitlines()]
    cells = pd.DataFrame(dict(enumerate(row)) for row in above + rows + below)
    cells.to_excel(tmp_path / "a.xlsx", header=False, index=False)
    with pytest.warns(bpp.DataWarning, match="3 rows: .* note"):
        assert_frame_equal(bpp.read(tmp_path / "a.xlsx"), read(LABELLED))


@pytest.mark.parametrize(
    "damaged",
    [
        PLAIN + "20240315:0310,3.5\n",
        PLAIN + "\n202403\n",
        PLAIN + "20240315:0310,3.5,1,0,7\n",
        PLAIN.replace("0010,0.5,", "0010,"),
        PLAIN.replace("20240315:0110", "\nSensor: restarted\n20240315:0110"),
        "time,G(i),T2m\n20240314:2310,1.5,2\n" + PLAIN,
        LABELLED + "New Y\n",
        LABELLED + "\nOslo,2024-03\n",
        LABELLED + "Oslo\n",
        LABELLED + "The station with a very long name,2024-03-15\n",
        "time,a,b\n15 Mar 2024 10:00,1,2\n16 Mar 2024 10:",
        "a,b\n1.5,2\n2.5,3\nN",
        PLAIN + "x0240315:0310,3.5\n",
    ],
    ids=range(13),
)
def test_a_damaged_table_is_refused_with_or_without_a_legend(damaged, read):
    for text in damaged, LEGENDS_ABOVE["PVGIS"] + damaged + "\n" + LEGENDS_BELOW["PVGIS"]:
        with pytest.raises(bpp.DataError, match=r"Line \d+ has|rows have"):
            read(text)


def test_rows_without_numbers_are_not_taken_for_a_header_or_a_legend(read):
    table = read(LABELLED.replace("De Bilt", "a,b,c\nDe Bilt") + "\nOslo,NA,NA\n")
    assert list(table.station) == ["New York", "a", "De Bilt", "Oslo"]


def test_names_and_units_may_both_be_written_as_comments(tmp_path):
    header = ["#YY  MM DD hh mm WDIR WSPD  ATMP  WTMP", "#yr  mo dy hr mn degT  m/s  degC  degC"]
    rows = [f"2023 12 31 {hour} 50 200 4.5 5.{hour % 10} 9.5" for hour in range(20, 24)]
    (tmp_path / "buoy.txt").write_text("\n".join([*header, *rows]))
    with pytest.warns(bpp.DataWarning, match="valid_time|row of units"):
        table = bpp.read(tmp_path / "buoy.txt")
    assert table.ATMP.tolist() == [5.0, 5.1, 5.2, 5.3]
    assert table.attrs["units"]["WSPD"] == "m/s"
    assert str(table.valid_time[3]) == "2023-12-31 23:50:00+00:00"
