"""Tests that the Arrow parser for large CSV files agrees with the general parser.

The size above which Arrow is used is patched, so that both parsers can read the same small file.
"""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import bayespp as bpp
from bayespp.io.csv import arrow_reader, reader
from bayespp.io.csv.arrow_reader import read_regular_csv

ROWS = 400
SAMPLE_SIZE = 2000  # This is smaller than the test files, so they count as large.
UNUSUAL_CELLS = [
    "", " ", "NA", "n/a", "None", "nan", "-", "M", "T", "inf", "007", "0", "-0", "+5", "1e3", "5.",
    ".5", "1.0", " 2.5 ", '"3.5"', '"1,234"', '"1,5"', "1.234", "−2", "0x1F", "1_000", "True",
    "text", "12345678901234567890", "9007199254740993", "'=1", '="01"', '"two\nlines"', "-9999",
    ' "quoted"', "9.96921e36", "#DIV/0!", "Zürich",
]  # fmt: skip


def make_lines(seed=0):
    """Return the lines of a regular CSV file with text, time, numeric and Boolean columns."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"station": rng.choice(["03003", "B", "C 1"], ROWS)}).assign(
        valid_time=pd.date_range("2020", periods=ROWS, freq="h").strftime("%Y-%m-%d %H:%M"),
        obs=rng.normal(size=ROWS).round(2),
        exact=rng.normal(size=ROWS),
        count=rng.integers(0, 9, ROWS),
        sky=rng.choice(["clear", "cloudy"], ROWS),
        flag=rng.random(ROWS) < 0.5,
    )
    return table.to_csv(index=False).splitlines()


def read_and_capture(path, **options):
    """Return the table, or the message of the error, together with the text of any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = bpp.read(path, **options)
        except bpp.DataError as error:
            return str(error), []
    return table, [str(warning.message) for warning in caught]


@pytest.fixture
def compare_parsers(tmp_path, monkeypatch):
    """Return a function that asserts that the parsers agree, and returns whether Arrow was used."""

    def compare(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        monkeypatch.setattr(reader, "_SAMPLE_SIZE", 10**6)
        expected, expected_warnings = read_and_capture(path, **options)
        arrow_results = []

        def spy(*arguments):
            arrow_results.append(read_regular_csv(*arguments))
            return arrow_results[-1]

        monkeypatch.setattr(arrow_reader, "read_regular_csv", spy)
        monkeypatch.setattr(reader, "_SAMPLE_SIZE", SAMPLE_SIZE)
        monkeypatch.setattr(arrow_reader, "_BLOCK_BYTES", 4096)
        actual, actual_warnings = read_and_capture(path, **options)
        assert actual_warnings == expected_warnings
        if isinstance(expected, str):
            assert actual == expected
        else:
            pd.testing.assert_frame_equal(actual, expected, check_exact=True)
            assert actual.attrs == expected.attrs
        return any(table is not None for table in arrow_results)

    return compare


CLEAN = "\n".join(make_lines()) + "\n"
REGULAR_FILES = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "windows": CLEAN.replace("\n", "\r\n").replace("clear", "dégagé").encode("cp1252"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Forecasts\n\n" + CLEAN,
    "units": CLEAN.replace("flag\n", "flag\n,,degC,K,,,\n"),
    "empty rows": CLEAN.replace("\nB,", "\n\n,,,,,,\nB,"),
    "spaces": CLEAN.replace(",", ", "),
    "row numbers": "".join(f"{n or ''},{line}\n" for n, line in enumerate(make_lines())),
}


@pytest.mark.parametrize("name", REGULAR_FILES)
def test_regular_files_are_parsed_by_arrow(name, compare_parsers):
    assert compare_parsers(REGULAR_FILES[name])


@pytest.mark.parametrize("column", [0, 2, 4, 5, 6])
def test_parsers_agree_on_an_unusual_cell_beyond_the_sample(column, compare_parsers):
    for cell in UNUSUAL_CELLS:
        lines = make_lines()
        cells = lines[ROWS // 2].split(",")
        cells[column] = cell
        lines[ROWS // 2] = ",".join(cells)
        compare_parsers("\n".join(lines))


@pytest.mark.parametrize("position", [ROWS // 2, ROWS + 1])
@pytest.mark.parametrize(
    "line",
    [make_lines()[0], "# a note", "Source: the service", "Total,,3.5,,,,", "B,2021", "a,b,,,,,,h"],
)
def test_parsers_agree_on_an_irregular_line(line, position, compare_parsers):
    lines = make_lines()
    lines.insert(position, line)
    compare_parsers("\n".join(lines))


def test_parsers_agree_with_options_and_a_decimal_comma_beyond_the_sample(compare_parsers):
    lines = make_lines()
    lines[200] = lines[200].replace(lines[200].split(",")[2], "T", 1)
    assert compare_parsers("\n".join(lines), trace={"T": 0.05}, missing=["cloudy", 3])
    renamed = CLEAN.replace("station,valid_time", "id,date").replace("B,", "7,").replace("C 1", "8")
    assert compare_parsers(renamed, roles={"station": "id", "valid_time": "date"})
    thousands = ["a,b", *["1.234,2"] * 2 * ROWS, '1.234,"2,5"', *["1.234,2"] * 2 * ROWS]
    compare_parsers("\n".join(thousands))
    compare_parsers(
        "\n".join(thousands).replace(",2", ";2").replace(",b", ";b").replace(',"', ';"')
    )


def test_parsers_agree_on_legends_and_intervals(compare_parsers):
    legend = "".join(f"V{n} = a, b{', c' * (n % 9)}\n" for n in range(20))
    assert compare_parsers(legend + "\n" + CLEAN)
    compare_parsers(CLEAN + "\n" + legend)
    starts = pd.date_range("2020", periods=ROWS, freq="h")
    rows = starts.strftime("%Y-%m-%d %H:%M-") + starts.shift().strftime("%H:%M,1.5\n")
    assert compare_parsers("valid_time,obs\n" + "".join(rows))
    rows = starts.strftime("%Y-%m-%d,%H:%M,1.5\n")
    assert compare_parsers("valid_time,Hour Beginning,obs\n" + "".join(rows))


@pytest.mark.parametrize("row", [",NA", ",nan", "NA,"])
def test_a_row_of_missing_values_is_kept(row, compare_parsers):
    compare_parsers("\n".join(["sky,obs", *["clear,1.5"] * ROWS, row, *["clear,1.5"] * ROWS]))
