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
    values = np.array([2459000.25, 269.890625, 16777216.0, 3e-14, 1.7e-13])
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
    monkeypatch.setattr(columns, "_BATCH_CELLS", 400)
    numbers = stored_numbers(rows, np.random.default_rng(0)).assign(count=np.arange(rows))
    table = numbers.assign(text="a", truth=True, time=pd.Timestamp(0), label=1)
    table["label"] = table["label"].astype("category")
    found = list(columns.numeric_column_batches(table, [*table.columns[::-1], "count"]))
    assert [name for block in found for name in block.names] == list(numbers.columns[::-1])
    for block in found:
        expected = numbers[block.names].astype(float)
        np.testing.assert_array_equal(block.values, expected.T)
        np.testing.assert_array_equal(block.minimum, expected.min().fillna(np.inf))
        np.testing.assert_array_equal(block.maximum, expected.max().fillna(-np.inf))
