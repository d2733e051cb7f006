"""Duplicate rows are found however the table is ordered and its stations are stored."""

import numpy as np
import pandas as pd
import pytest

from bayespp.errors import DataError
from bayespp.table.rows import drop_duplicates, find_duplicates
from bayespp.table.time_parsing import UTC_DTYPE
from bayespp.table.times import year_fraction


def records(stations, dtype=None):
    """Each station's 100 days, one station after another."""
    days = pd.date_range("2020-01-01", periods=100, tz="UTC").astype(UTC_DTYPE)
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
def test_every_duplicate_is_found(kind):
    table, number = RECORDS[kind]
    is_duplicate = find_duplicates(table, ["station", "valid_time"])
    labels = table.station.astype(object).map(lambda name: str(name).strip().removesuffix(".0"))
    assert np.array_equal(is_duplicate, table.assign(station=labels).duplicated())
    assert is_duplicate.sum() == number


def test_a_conflict_is_an_error():
    with pytest.raises(DataError, match="conflicting"):
        drop_duplicates(changed(SOUND, [0], obs=2.0), ["valid_time"])


def test_the_fraction_of_the_year_is_the_calendars():
    texts = ["1968-12-31 23:00", "2000-01-01", "2020-07-02", "2021-07-02 12:00", None]
    times = pd.Series(pd.to_datetime(texts, format="ISO8601", utc=True))
    expected = np.array([1 - 1 / (366 * 24), 0, 0.5, 0.5, np.nan])
    np.testing.assert_allclose(year_fraction(times), expected)
    for at in range(len(times)):
        np.testing.assert_allclose(year_fraction(times[at : at + 1]), expected[at : at + 1])
