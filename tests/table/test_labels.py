"""Labels and groups, against pandas and a loop over the rows."""

import numpy as np
import pandas as pd
import pytest

from bayespp.table.labels import factorize, format_label, group_rows, natural_order
from bayespp.table.time_parsing import UTC_DTYPE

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
    "times": pd.Series(["2020-01-01", "2020-01-02", None], dtype=UTC_DTYPE),
}


def in_runs(labels, rng, rows=1200):
    """Each label comes back later, and a missing one fills few rows. The index repeats itself."""
    picks = np.append(np.arange(len(labels)), rng.integers(len(labels), size=100))
    lengths = np.where(labels.isna().to_numpy()[picks], 1, rng.integers(30, 60, len(picks)))
    return labels.take(np.repeat(picks, lengths)[:rows]).set_axis(np.arange(rows) % 7)


@pytest.mark.parametrize("kind", LABELS)
def test_codes_lead_back_to_each_rows_label(kind):
    rng = np.random.default_rng(0)
    values = in_runs(LABELS[kind], rng)
    mixed_late = values.take(np.append(np.arange(300), 300 + rng.permutation(900)))
    for column in values, mixed_late, values.take(rng.permutation(len(values))):
        codes, levels = factorize(column)
        expected = [format_label(value) for value in column.dropna()]
        assert len(levels) == len(set(expected))
        assert np.array_equal(codes < 0, column.isna())
        assert [levels[code] for code in codes[codes >= 0]] == expected


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("by", [["key"], ["key", "half"], ["Key", "key"]])
def test_every_row_is_in_the_group_of_its_labels(kind, by):
    table = in_runs(LABELS[kind], np.random.default_rng(1)).to_frame("key")
    table["half"] = np.arange(len(table)) // 600
    groups = group_rows(table, by)

    expected = {}
    for row, values in enumerate(zip(*(table[name.lower()] for name in by), strict=True)):
        key = tuple("" if pd.isna(value) else format_label(value) for value in values)
        expected.setdefault(key, []).append(row)
    assert {key: rows.tolist() for key, rows in groups.items()} == expected
    named = [key for key in groups if all(key)]
    assert named == sorted(named, key=lambda key: [natural_order(label) for label in key])
