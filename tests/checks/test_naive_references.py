"""The vectorized routines behind the data checks agree with simple reference versions."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from bayespp.checks import checked_table, statistics
from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.runner import find_leaks
from bayespp.table.outliers import (
    _fences,
    clip_outliers,
    find_implausible_rows,
    training_ranges,
)


def test_groups_of_many_long_runs_do_not_overflow():
    runs = np.repeat(np.arange(70_000), 10)  # The square of their number exceeds 32 bits.
    data = CheckedTable(pd.DataFrame({"a": runs, "b": runs}), None)
    assert np.array_equal(data.group_codes(["a", "b"]), runs)


def predictors(rows, rng):
    """Return a table of sound columns, and of copies of them that have one extreme value."""
    normal = rng.normal(size=rows)
    sound = {
        "normal": normal,
        "rounded": (3 * normal).round(),
        "rain": np.where(rng.random(rows) < 0.1, rng.gamma(1, 3, rows), 0),
        "sparse": np.where(rng.random(rows) < 0.9, np.nan, normal),
        "flag": (normal > 0).astype(int),
        "rising": np.arange(rows),
    }
    columns = dict(sound)
    for name, values in sound.items():
        for value in 50, 200, -500, 10**8, -999, 1e20, np.inf:
            columns[f"{name}, with {value}"] = np.where(np.arange(rows) == rows // 2, value, values)
    return pd.DataFrame(columns)


def naive_fences(values, spans):
    distinct = np.unique(values[~np.isnan(values)])
    trimmed = max(len(distinct) // 100, 1)
    inner = distinct[trimmed:-trimmed] if len(distinct) >= 10 else np.array([-np.inf, np.inf])
    return inner[0] - spans * np.ptp(inner), inner[-1] + spans * np.ptp(inner)


@pytest.mark.parametrize("rows", [1, 9, 30, 744, 2000, 9000])
def test_implausible_values_and_training_ranges(rows):
    table = predictors(rows, np.random.default_rng(rows))
    expected_ranges = {}
    for name, column in table.items():
        is_code = column.isin([-999, 1e20])
        values = column.mask(is_code | np.isinf(column)).to_numpy(float)
        low, high = naive_fences(values, 30)
        expected = is_code | (values < low) | (values > high)
        np.testing.assert_array_equal(find_implausible_rows(column), expected, name)
        if column[~expected].min() < column[~expected].max() < np.inf:
            expected_ranges[name] = (column[~expected].min(), column[~expected].max())
    assert training_ranges(table.assign(text="a"), [*table, "text"]) == expected_ranges
    for name in "normal", "rounded", "rain", "flag", "rising":
        assert not find_implausible_rows(table[name]).any()


@pytest.mark.parametrize("rows", [5, 12, 300, 2000])
def test_fences_rest_on_the_outer_distinct_values(rows):
    columns = predictors(rows, np.random.default_rng(rows)).to_numpy(float).T
    lows, highs = _fences(columns, 3)
    for values, low, high in zip(columns, lows, highs, strict=True):
        assert (low, high) == naive_fences(values, 3)
        np.testing.assert_array_equal(clip_outliers(values), values.clip(low, high))


def test_outliers_at_regular_intervals_are_found():
    """This happens if the first row of each of 200 stations is garbled."""
    rows = np.arange(42_000)
    normal = np.random.default_rng(0).normal(size=len(rows))
    table = pd.DataFrame({"garbled": np.where(rows % 211, normal, 1e6 + rows * 100)})
    assert find_implausible_rows(table["garbled"]).sum() == 200
    assert training_ranges(table, ["garbled"])["garbled"][1] == normal[rows % 211 > 0].max()


def test_a_daily_cycle_hides_no_outlier():
    hours = np.arange(47_000)  # A sample of 2,000 rows could consist only of midnights.
    sunshine = np.maximum(-np.cos(hours * np.pi / 12), 0) * np.random.default_rng(0).random(47_000)
    sunshine[1000] = 9999
    assert np.flatnonzero(find_implausible_rows(pd.Series(sunshine))).tolist() == [1000]


def awkward_columns(rng, rows):
    """Return five columns: continuous, with ties, with gaps, constant, and empty."""
    x = rng.normal(size=(rows, 5))
    x[:, 1] = x[:, 1].round()
    x[::3, 2] = np.nan
    x[:, 3] = 7.0
    x[:, 4] = np.nan
    return x


@pytest.mark.parametrize("rows", [1, 2, 300])
def test_ranks_are_those_of_scipy(rows):
    x = awkward_columns(np.random.default_rng(0), rows)
    expected = scipy.stats.rankdata(x, axis=0, nan_policy="omit")
    np.testing.assert_array_equal(statistics.ranks(x), expected)
    for values, ranked in zip(x.T, expected.T, strict=True):
        np.testing.assert_array_equal(statistics.ranks(values), ranked)


@pytest.mark.parametrize("gaps", [0, 20])
def test_correlations_are_those_of_pandas(gaps):
    rng = np.random.default_rng(0)
    x = awkward_columns(rng, 100)
    target = x[:, 0] + rng.normal(size=100)
    target[:gaps] = np.nan
    expected = pd.DataFrame(x[:, :3]).corrwith(pd.Series(target))
    np.testing.assert_allclose(statistics.correlations(x, target), [*expected, 0, 0])


@pytest.mark.parametrize("min_count", [1, 4])
def test_group_medians_are_those_of_pandas(min_count):
    rng = np.random.default_rng(0)
    x, groups = awkward_columns(rng, 200), 2 * rng.integers(40, size=200)
    grouped = pd.DataFrame(x).groupby(groups)
    expected = grouped.transform("median").where(grouped.transform("count") >= min_count)
    np.testing.assert_array_equal(statistics.group_medians(x, groups, min_count), expected)
    np.testing.assert_array_equal(statistics.group_medians(x[:, 2], groups, min_count), expected[2])


def test_monotone_columns_are_those_in_which_no_two_rows_disagree():
    rng = np.random.default_rng(0)
    y = rng.normal(size=400)
    x = np.column_stack([awkward_columns(rng, 400), np.exp(y), -y, y > 0, y, y])
    x[:100, -2] = np.nan
    x[-1, -1] += 1
    agreement = (x[:, None] - x) * (y[:, None] - y)[..., None]  # (rows, rows, columns)
    expected = np.flatnonzero((agreement > 0).any(axis=(0, 1)) != (agreement < 0).any(axis=(0, 1)))
    table = pd.DataFrame(x).rename(columns=str).assign(obs=y)
    leaks = find_leaks(table, "obs", list(table))
    assert [int(name) for leak in leaks for name in leak.columns] == expected.tolist()
    assert expected.tolist() == [5, 6, 7, 8]


@pytest.mark.parametrize("batch_values", [0, 10**6])
@pytest.mark.parametrize("width", [1, 3, 40])
def test_the_matrix_holds_the_numeric_columns_by_name(batch_values, width, monkeypatch):
    monkeypatch.setattr(checked_table, "_BATCH_VALUES", batch_values)
    values = np.random.default_rng(0).normal(size=(50, width))
    table = pd.DataFrame(values).rename(columns="x{:02}".format).iloc[:, ::-1]
    table = table.assign(obs=0.0, station="a", a_count=np.arange(50), note="text")
    table.loc[7, "x00"] = -9999.0
    values[7, 0] = np.nan
    rows = np.array([7, 3, 49])
    expected = np.column_stack([rows, values[rows]])
    for names in [], list(table):
        data = CheckedTable(table, "obs", names)
        np.testing.assert_array_equal(data.cleaned_columns(data.numeric_names, rows), expected)
