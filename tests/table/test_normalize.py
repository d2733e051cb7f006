"""Stored floats become the decimals that they stand for, each by its own value alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayespp.table import columns
from bayespp.table.normalize import normalize_column, normalize_table, restore_decimals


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
def test_full_precision_doubles_and_short_decimals_are_not_changed(rows):
    table = stored_numbers(rows, np.random.default_rng(rows))
    for name in "doubles", "tenths", "whole", "tiny", "large", "doubles, with gaps":
        values = table[name].to_numpy()
        assert restore_decimals(values) is values


def test_a_float64_value_does_not_depend_on_the_other_rows():
    rng = np.random.default_rng(0)
    values = rng.permutation(stored_numbers(8, rng).to_numpy().ravel())
    alone = [restore_decimals(np.array([value]))[0] for value in values]
    assert_array_equal(restore_decimals(values), alone)
    assert_array_equal(restore_decimals(np.array(alone)), alone)


def test_unpacked_and_widened_values_become_decimals_even_beside_other_values():
    steps = np.arange(-3000, 3000)
    for stored in steps * 0.01 + 273.15 - 273.15, (steps / 100).astype(np.float32):
        restored = restore_decimals(np.append(stored, np.pi))
        assert_array_equal(restored, np.append(steps / 100, np.pi))


def test_exact_binary_fractions_and_tiny_measurements_are_kept():
    values = np.array([2459000.25, 2459000.125, 16777216.0, 3e-14, 1.7e-13])
    assert restore_decimals(values) is values


@pytest.mark.parametrize("rows", [0, 7, 8, 1024, 1025])
def test_a_normalized_table_is_its_normalized_columns(rows):
    table = stored_numbers(rows, np.random.default_rng(rows))
    for dtype in "float32", "Float64", "double[pyarrow]", "Sparse[float]", "category", "object":
        table[dtype] = table["doubles"].astype(dtype)
    expected = pd.DataFrame({name: normalize_column(values) for name, values in table.items()})
    pd.testing.assert_frame_equal(normalize_table(table), expected, check_exact=True)


@pytest.mark.parametrize("rows", [0, 1, 50])
def test_blocks_hold_each_column_of_numbers_once(rows, monkeypatch):
    monkeypatch.setattr(columns, "_CELLS", 400)
    numbers = stored_numbers(rows, np.random.default_rng(0)).assign(count=np.arange(rows))
    table = numbers.assign(text="a", truth=True, time=pd.Timestamp(0), label=1)
    table["label"] = table["label"].astype("category")
    found = list(columns.numeric_blocks(table, [*table.columns[::-1], "count"]))
    assert [name for block in found for name in block.names] == list(numbers.columns[::-1])
    for block in found:
        expected = numbers[block.names].astype(float)
        np.testing.assert_array_equal(block.values, expected.T)
        np.testing.assert_array_equal(block.minimum, expected.min().fillna(np.inf))
        np.testing.assert_array_equal(block.maximum, expected.max().fillna(-np.inf))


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
    found = columns.numeric_blocks(table, table.columns)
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
    for expected, low, high in zip(values, lows, highs, strict=True):
        distinct = np.unique(expected[~np.isnan(expected)])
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
    for expected, ranked in zip(x.T, expected.T, strict=True):
        np.testing.assert_array_equal(measures.ranks(expected), ranked)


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
