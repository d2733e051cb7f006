"""The quick way through a large CSV file gives just what the careful way gives."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import bayespp as bpp
from bayespp.io.csv import arrow_reader, reader
from bayespp.io.csv.arrow_reader import read_regular

ROWS = 400
SAMPLE = 2000  # characters that stand in for each end of a large file
CELLS = [
    "", " ", "NA", "n/a", "None", "nan", "-", "M", "T", "inf", "007", "0", "-0", "+5", "1e3", "5.",
    ".5", "1.0", " 2.5 ", '"3.5"', '"1,234"', '"1,5"', "1.234", "−2", "0x1F", "1_000", "True",
    "text", "12345678901234567890", "9007199254740993", "'=1", '="01"', '"two\nlines"', "-9999",
    ' "quoted"', "9.96921e36", "#DIV/0!", "Zürich",
]  # fmt: skip


def lines_of(seed=0):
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


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            table = bpp.read(path, **options)
        except bpp.DataError as error:
            return str(error), []
    return table, [str(warning.message) for warning in said]


@pytest.fixture
def both_ways(tmp_path, monkeypatch):
    """Asserts that they agree, and says whether the quick way was taken."""

    def compare(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        monkeypatch.setattr(reader, "_SAMPLE", 10**6)
        expected, expected_warnings = outcome(path, **options)
        taken = []

        def spy(*arguments):
            taken.append(read_regular(*arguments))
            return taken[-1]

        monkeypatch.setattr(arrow_reader, "read_regular", spy)
        monkeypatch.setattr(reader, "_SAMPLE", SAMPLE)
        monkeypatch.setattr(arrow_reader, "_BLOCK_BYTES", 4096)
        found, found_warnings = outcome(path, **options)
        assert found_warnings == expected_warnings
        if isinstance(expected, str):
            assert found == expected
        else:
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
            assert found.attrs == expected.attrs
        return any(table is not None for table in taken)

    return compare


CLEAN = "\n".join(lines_of()) + "\n"
QUICK = {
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
    "row numbers": "".join(f"{n or ''},{line}\n" for n, line in enumerate(lines_of())),
}


@pytest.mark.parametrize("name", QUICK)
def test_regular_files_take_the_quick_way(name, both_ways):
    assert both_ways(QUICK[name])


@pytest.mark.parametrize("column", [0, 2, 4, 5, 6])
def test_one_odd_cell_far_down(column, both_ways):
    for cell in CELLS:
        lines = lines_of()
        cells = lines[ROWS // 2].split(",")
        cells[column] = cell
        lines[ROWS // 2] = ",".join(cells)
        both_ways("\n".join(lines))


@pytest.mark.parametrize("position", [ROWS // 2, ROWS + 1])
@pytest.mark.parametrize(
    "line",
    [lines_of()[0], "# a note", "Source: the service", "Total,,3.5,,,,", "B,2021", "a,b,,,,,,h"],
)
def test_one_odd_line(line, position, both_ways):
    lines = lines_of()
    lines.insert(position, line)
    both_ways("\n".join(lines))


def test_options_and_late_conventions(both_ways):
    lines = lines_of()
    lines[200] = lines[200].replace(lines[200].split(",")[2], "T", 1)
    assert both_ways("\n".join(lines), trace={"T": 0.05}, missing=["cloudy", 3])
    renamed = CLEAN.replace("station,valid_time", "id,date").replace("B,", "7,").replace("C 1", "8")
    assert both_ways(renamed, roles={"station": "id", "valid_time": "date"})
    thousands = ["a,b", *["1.234,2"] * 2 * ROWS, '1.234,"2,5"', *["1.234,2"] * 2 * ROWS]
    both_ways("\n".join(thousands))
    both_ways("\n".join(thousands).replace(",2", ";2").replace(",b", ";b").replace(',"', ';"'))
