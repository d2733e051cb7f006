"""Each quick look at a long or wide table finds just what the slow one does."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from bayespp.errors import DataError
from bayespp.screening import departures, measures, relations, sheet
from bayespp.screening.values import group_codes
from bayespp.screening.wild import are_tame, impossible_rows
from bayespp.table import blocks, columns, decimals, plain, repeats
from bayespp.table.outliers import fences_of_each
from bayespp.table.times import UTC, year_fraction

LABELS = {
    "text": pd.Series(["a", "a ", "b", "10", "9", "", " ", None]),
    "objects": pd.Series(["a", "a ", 24, 24.0, "24", 2.5], dtype=object),
    "objects with gaps": pd.Series(["a", "b", None, np.nan, pd.NA], dtype=object),
    "nullable text": pd.Series(["a", "a ", "b", None], dtype="string"),
    "floats": pd.Series([0.0, -0.0, 1.5, np.inf, -np.inf, np.nan]),
    "integers": pd.Series([3, -1, 2**53, 2**53 + 1]),
    "nullable integers": pd.Series([1, 2, None], dtype="Int64"),
    "truths": pd.Series([True, False]),
    "categories": pd.Series(["b", "a", "a ", None], dtype="category"),
    "unused categories": pd.Series(pd.Categorical(["b", "a", None], ["c", "b", "a"])),
    "times": pd.Series(["2020-01-01", "2020-01-02", None], dtype=UTC),
}


@pytest.fixture
def short_is_long(monkeypatch):
    monkeypatch.setattr(columns, "_LONG", 200)


def in_runs(labels, rng, rows=1200):
    """Each label comes back later, and a missing one fills few rows. The index repeats itself."""
    picks = np.append(np.arange(len(labels)), rng.integers(len(labels), size=100))
    lengths = np.where(labels.isna().to_numpy()[picks], 1, rng.integers(30, 60, len(picks)))
    return labels.take(np.repeat(picks, lengths)[:rows]).set_axis(np.arange(rows) % 7)


@pytest.mark.parametrize("kind", LABELS)
def test_codes_of_runs_are_those_of_hashing(kind, short_is_long):
    rng = np.random.default_rng(0)
    values = in_runs(LABELS[kind], rng)
    assert (columns.runs_of([values]) is None) == (values.dtype == object and values.hasnans)
    mixed_late = values.take(np.append(np.arange(300), 300 + rng.permutation(900)))
    for own in values, mixed_late, values.take(rng.permutation(len(values))):
        codes, distinct = columns.codes_of(own)
        expected, levels = pd.factorize(own)
        assert len(distinct) == len(levels)
        assert np.array_equal(codes < 0, expected < 0)
        assert distinct[codes[codes >= 0]].tolist() == levels[expected[expected >= 0]].tolist()


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("by", [["key"], ["key", "half"], ["Key", "key"]])
def test_every_row_is_in_the_group_of_its_labels(kind, by, monkeypatch):
    table = in_runs(LABELS[kind], np.random.default_rng(1)).to_frame("key")
    table["half"] = np.arange(len(table)) // 600
    slow = columns.group_rows(table, by)
    monkeypatch.setattr(columns, "_LONG", 200)
    quick = columns.group_rows(table, by)

    expected = {}
    for row, values in enumerate(zip(*(table[name.lower()] for name in by), strict=True)):
        key = tuple("" if pd.isna(value) else columns.format_label(value) for value in values)
        expected.setdefault(key, []).append(row)
    assert list(quick) == list(slow)
    for found in quick, slow:
        assert {key: rows.tolist() for key, rows in found.items()} == expected


def test_groups_of_many_long_runs_do_not_overflow():
    runs = np.repeat(np.arange(70_000), 10)  # the square of their number exceeds 32 bits
    assert np.array_equal(group_codes(pd.DataFrame({"a": runs, "b": runs}), ["a", "b"]), runs)


def records(stations, dtype=None):
    """Each station's 100 days, one station after another."""
    days = pd.date_range("2020-01-01", periods=100, tz="UTC").astype(UTC)
    return pd.DataFrame(
        {
            "station": pd.Series(stations, dtype=dtype).array.repeat(len(days)),
            "valid_time": days[np.tile(np.arange(len(days)), len(stations))],
            "obs": 1.0,
        }
    )


def changed(table, rows, **values):
    table = table.copy()
    for name, value in values.items():
        table.loc[rows, name] = value
    return table


SOUND = records(["b", "a", "c"])
RECORDS = {  # each with the number of its repeats
    "sound": (SOUND, 0),
    "backwards": (SOUND[::-1], 0),
    "unsorted": (SOUND.take(np.random.default_rng(0).permutation(301) % 300), 1),
    "a station comes back": (records(["a", "b", "a"]), 100),
    "a category comes back": (records(["a", "b", "a"], "category"), 100),
    "with a space": (records(["a", "a ", "b"]), 100),
    "as number and text": (records([24.0, "b", "24"], object), 100),
    "a tie": (SOUND.take(np.sort(np.append(np.arange(300), 150))), 1),
    "a tie at the end": (SOUND.take(np.append(np.arange(300), 299)), 1),
    "no station, twice": (changed(SOUND, [0, 100], station=None), 1),
    "no time, twice": (changed(SOUND, [0, 1], valid_time=pd.NaT), 1),
}


@pytest.mark.parametrize("kind", RECORDS)
def test_runs_through_time_hide_no_repeat(kind, monkeypatch):
    table, number = RECORDS[kind]
    key = ["station", "valid_time"]
    slow = repeats._exact_repeats(table, key)
    monkeypatch.setattr(columns, "_LONG", 200)
    assert repeats._runs_through_time(table, key) == (kind == "sound")
    assert np.array_equal(repeats._exact_repeats(table, key), slow)
    assert slow.sum() == number


def test_runs_through_time_hide_no_conflict(short_is_long):
    with pytest.raises(DataError, match="conflicting"):
        repeats.drop_repeats(changed(SOUND, [0], obs=2.0), ["valid_time"])


def stored_numbers(rows, rng):
    """Columns as files hold them: whole, with gaps, and with one odd value at their end."""
    doubles = rng.normal(5, 10, rows)
    tenths = doubles.round(1)
    packed = np.rint(doubles * 100) * 0.01 + 273.15
    kinds = {
        "doubles": doubles,
        "tenths": tenths,
        "widened": tenths.astype(np.float32).astype(float),
        "packed": packed,
        "packed at the end": np.append(tenths[:-1], packed[-1:]),
        "packed to zero": packed - 273.15,
        "whole": doubles.round(),
        "tiny": doubles * 1e-30,
        "large": tenths * 1e12,
        "empty": np.full(rows, np.nan),
    }
    found = {}
    for name, values in kinds.items():
        found[name] = values
        found[f"{name}, with gaps"] = np.where(rng.random(rows) < 0.5, np.nan, values)
        for odd in np.inf, -np.inf, 1e9, 0.1 + 0.2, 9.969209968386869e36, -9.96921e36:
            found[f"{name}, then {odd}"] = np.where(np.arange(rows) == rows - 1, odd, values)
    return pd.DataFrame(found)


@pytest.mark.parametrize("rows", [1, 7, 8, 100, 1024, 1025, 3000])
def test_decimals_that_are_cleared_need_no_change(rows):
    table = stored_numbers(rows, np.random.default_rng(rows))
    values = table.to_numpy().T
    cleared = decimals.need_no_change(values, np.fmax.reduce(np.abs(values), axis=1))
    assert cleared[0] == (rows >= 8)
    for own in values[cleared]:
        np.testing.assert_array_equal(decimals.as_decimals(own), own)


@pytest.mark.parametrize("rows", [0, 7, 8, 1024, 1025])
def test_a_plain_table_is_its_plain_columns(rows, monkeypatch):
    monkeypatch.setattr(blocks, "_CELLS", 20_000)
    table = stored_numbers(rows, np.random.default_rng(rows))
    for dtype in "float32", "Float64", "double[pyarrow]", "Sparse[float]", "category", "object":
        table[dtype] = table["doubles"].astype(dtype)
    assert ("doubles" in plain._plain_doubles(table)) == (rows >= 8)
    expected = pd.DataFrame({name: plain.plain_column(own) for name, own in table.items()})
    pd.testing.assert_frame_equal(plain.plain_table(table), expected, check_exact=True)


@pytest.mark.parametrize("rows", [0, 1, 50])
def test_blocks_hold_each_column_of_numbers_once(rows, monkeypatch):
    monkeypatch.setattr(blocks, "_CELLS", 400)
    numbers = stored_numbers(rows, np.random.default_rng(0)).assign(count=np.arange(rows))
    table = numbers.assign(text="a", truth=True, time=pd.Timestamp(0), label=1)
    table["label"] = table["label"].astype("category")
    found = list(blocks.number_blocks(table, [*table.columns[::-1], "count"]))
    assert [name for block in found for name in block.names] == list(numbers.columns[::-1])
    for block in found:
        own = numbers[block.names].astype(float)
        np.testing.assert_array_equal(block.values, own.T)
        np.testing.assert_array_equal(block.least, own.min().fillna(np.inf))
        np.testing.assert_array_equal(block.most, own.max().fillna(-np.inf))


def predictors(rows, rng):
    """Sound columns, and each of them with wild values."""
    normal = rng.normal(size=rows)
    sound = {
        "normal": normal,
        "rounded": (3 * normal).round(),
        "rain": np.where(rng.random(rows) < 0.1, rng.gamma(1, 3, rows), 0),
        "sparse": np.where(rng.random(rows) < 0.9, np.nan, normal),
        "flag": (normal > 0).astype(int),
        "rising": np.arange(rows),
    }
    found = dict(sound)
    for name, values in sound.items():
        for odd in 50, 200, -500, 10**8, -999, 1e20, np.inf:
            found[f"{name}, with {odd}"] = np.where(np.arange(rows) == rows // 2, odd, values)
    return pd.DataFrame(found)


def tame_names(table):
    found = blocks.number_blocks(table, table.columns)
    return [name for block in found for name in np.array(block.names)[are_tame(block)]]


@pytest.mark.parametrize("rows", [1, 9, 30, 744, 2000, 9000])
def test_tame_columns_have_no_impossible_row(rows):
    table = predictors(rows, np.random.default_rng(rows))
    tame = tame_names(table)
    assert [name for name in tame if impossible_rows(table[name]).any()] == []
    assert {"normal", "rounded", "rain", "flag", "rising"} <= set(tame)


@pytest.mark.parametrize("rows", [5, 12, 300, 2000])
def test_fences_rest_on_the_outer_distinct_values(rows):
    values = predictors(rows, np.random.default_rng(rows)).to_numpy(float).T
    lows, highs = fences_of_each(values, 3)
    for own, low, high in zip(values, lows, highs, strict=True):
        distinct = np.unique(own[~np.isnan(own)])
        outer = max(len(distinct) // 100, 1)
        inner = distinct[outer:-outer] if len(distinct) >= 10 else np.array([-np.inf, np.inf])
        assert (low, high) == (inner[0] - 3 * np.ptp(inner), inner[-1] + 3 * np.ptp(inner))
    some = values[:, ::3]
    narrow_lows, narrow_highs = fences_of_each(some, 3, unseen=rows - some.shape[1])
    assert not ((narrow_lows < lows) | (narrow_highs > highs)).any()


def test_wild_values_in_step_with_the_sample_are_not_tame():
    """As where the first row of each of 200 stations is garbled."""
    rows = np.arange(42_000)
    normal = np.random.default_rng(0).normal(size=len(rows))
    table = pd.DataFrame({"garbled": np.where(rows % 211, normal, 1e6 + rows * 100)})
    assert impossible_rows(table["garbled"]).sum() == 200
    assert not tame_names(table)


def test_a_daily_cycle_hides_no_wild_value():
    hours = np.arange(47_000)  # a sample of 2,000 could be all midnights
    sunshine = np.maximum(-np.cos(hours * np.pi / 12), 0) * np.random.default_rng(0).random(47_000)
    sunshine[1000] = 9999
    assert np.flatnonzero(impossible_rows(pd.Series(sunshine))).tolist() == [1000]


@pytest.mark.parametrize("layout", ["sorted", "unsorted", "categorical", "short records"])
def test_a_first_look_at_sites_misses_no_departure(layout, monkeypatch):
    monkeypatch.setattr(departures, "chunks", lambda rows: np.array_split(np.arange(rows), 3))
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 24 if layout == "short records" else 200, 300)
    station = np.repeat(np.arange(len(lengths)), lengths)
    forecast = rng.normal(0, 5, len(station))
    y = forecast + rng.normal(0, 2, len(lengths))[station] + rng.normal(size=len(station))
    slips = np.sort(rng.choice(len(y), 6, replace=False))
    for values in y, forecast:
        values[np.setdiff1d(rng.choice(len(y), len(y) // 20), slips)] = np.nan
    y[slips] += [60, -60, 100, -100, 1000, 45]
    table = pd.DataFrame({"station": station, "forecast": forecast, "obs": y})
    if layout == "unsorted":
        table = table.take(rng.permutation(len(y)))
    if layout == "categorical":
        table["station"] = pd.Categorical(station, np.arange(400)[::-1])

    for large in len(y), len(y) // 10:
        monkeypatch.setattr(sheet, "_LARGE_TABLE", large)
        found = departures.departures(sheet.Sheet(table, "obs"), table["obs"].to_numpy())
        assert sorted(table.index[found.rows]) == slips.tolist()
        assert found.forecast == "forecast"


def awkward_columns(rng, rows):
    """Smooth, tied, with gaps, constant, and empty."""
    x = rng.normal(size=(rows, 5))
    x[:, 1] = x[:, 1].round()
    x[::3, 2] = np.nan
    x[:, 3] = 7.0
    x[:, 4] = np.nan
    return x


@pytest.mark.parametrize("rows", [1, 2, 300])
def test_ranks_are_scipys(rows):
    x = awkward_columns(np.random.default_rng(0), rows)
    expected = scipy.stats.rankdata(x, axis=0, nan_policy="omit")
    np.testing.assert_array_equal(measures.ranks(x), expected)
    for own, ranked in zip(x.T, expected.T, strict=True):
        np.testing.assert_array_equal(measures.ranks(own), ranked)


@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize("gaps", [0, 20])
def test_correlations_are_those_of_pandas(width, gaps):
    rng = np.random.default_rng(0)
    x = awkward_columns(rng, 100)[:, :width]
    target = x[:, 0] + rng.normal(size=100)
    target[:gaps] = np.nan
    expected = pd.DataFrame(x).corrwith(pd.Series(target))
    np.testing.assert_allclose(measures.correlations(x, target), expected)


def test_a_glance_at_the_order_of_columns_changes_no_verdict(monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.normal(size=400)
    x = np.column_stack([awkward_columns(rng, 400), np.exp(y), -y, y > 0, y, y])
    x[:100, -2] = np.nan
    x[-1, -1] += 1  # after the glance
    found = [np.flatnonzero(relations.are_monotone(x, y)).tolist()]
    monkeypatch.setattr(relations, "_GLANCE", 1)
    found.append(np.flatnonzero(relations.are_monotone(x, y)).tolist())
    assert found == [[5, 6, 7, 8]] * 2


@pytest.mark.parametrize("cells", [0, 10**6])
@pytest.mark.parametrize("width", [1, 3, 40])
def test_a_sheet_gives_the_same_numbers_by_every_route(cells, width, monkeypatch):
    monkeypatch.setattr(sheet, "_FEW_CELLS", cells)
    values = np.random.default_rng(0).normal(size=(50, width))
    table = pd.DataFrame(values).rename(columns="x{:02}".format).iloc[:, ::-1]
    table = table.assign(obs=0.0, station="a", a_count=np.arange(50), note="text")
    table.loc[7, "x00"] = -9999.0
    values[7, 0] = np.nan
    rows = np.array([7, 3, 49])
    expected = np.column_stack([rows, values[rows]])
    np.testing.assert_array_equal(sheet.Sheet(table, "obs").numbers(rows), expected)


def test_the_fraction_of_the_year_is_the_calendars():
    texts = ["1968-12-31 23:00", "2000-01-01", "2020-07-02", "2021-07-02 12:00", None]
    times = pd.Series(pd.to_datetime(texts, format="ISO8601", utc=True))
    expected = np.array([1 - 1 / (366 * 24), 0, 0.5, 0.5, np.nan])
    np.testing.assert_allclose(year_fraction(times), expected)
    for at in range(len(times)):
        np.testing.assert_allclose(year_fraction(times[at : at + 1]), expected[at : at + 1])
