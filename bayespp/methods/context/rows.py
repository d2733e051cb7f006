"""Convert tables of weather forecasts to the arrays from which related rows are looked up.

A table is a pandas DataFrame with one row per forecast. A row is identified by its `station`, its
*run* (the start of the weather model, `init_time`), its `valid_time`, and its *source*. The source
is the combination of the weather model (`model`), the ensemble member (`member`) and any columns by
which the user fits groups of rows separately. Rows of different sources never inform each other.
A *place* is a station or, in a table without stations, a pair of coordinates. A row's *identity* is
the combination of its source, place, run and valid time. `ROLES` lists the standard names of the
columns that identify a row, which are those above and `lead_hours`.

`hash_rows` gives rows the same integer if they agree in the given columns. `numbers_or_missing`
reads a column as floats, which are all NaN if the table lacks the column. `combine_labels` numbers
the distinct combinations of its arguments from 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.methods.context.series import combine_labels
from bayespp.table.columns import find_column, numbers, numbers_or_missing
from bayespp.table.labels import is_blank
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.rows import hash_rows
from bayespp.table.times import to_seconds


class ForecastRows(NamedTuple):
    """The rows of a table as arrays, whose first axis is the row.

    Attributes:
        source: a hash of the row's source.
        place: a hash of its place.
        run: the start of its run, in whole seconds since 1970.
        valid: its valid time, in the same unit.
        forecast: the weather model's forecast, or NaN.
        observed: the observation, or NaN.
        position: the place as a point on the unit sphere, of shape (rows, 3), or NaN.
    """

    source: np.ndarray
    place: np.ndarray
    run: np.ndarray
    valid: np.ndarray
    forecast: np.ndarray
    observed: np.ndarray
    position: np.ndarray

    def take(self, rows: np.ndarray) -> "ForecastRows":
        """Return the rows that a mask or an array of positions selects."""
        return ForecastRows(*(array[rows] for array in self))

    @property
    def identities(self) -> np.ndarray:
        """Labels from 0 that are equal for rows with the same source, place and times."""
        return combine_labels(self.source, self.place, self.run, self.valid)


def read_rows(
    table: pd.DataFrame, forecast: str, response: str, by: Sequence[str]
) -> tuple[ForecastRows, np.ndarray]:
    """Convert the rows of a table that can be identified, and return a mask of those rows.

    A row cannot be identified if its lead time is missing or negative, if its station is blank
    although other rows name theirs, or if another row with the same identity has a different
    forecast. The last happens if a table has several places, but no column that tells them apart.

    Args:
        table: the table.
        forecast: the column of the weather model's forecast.
        response: the column of observations, which the table may lack.
        by: the columns by which groups of rows are fitted separately.
    """
    names = ["model", "member", *(name for name in by if name not in ROLES)]
    source_columns = list(filter(None, (find_column(table.columns, name) for name in names)))
    coordinates = coordinate_columns(table)
    run, valid = (
        to_seconds(table[name]) if name in table else np.full(len(table), np.nan)
        for name in ("init_time", "valid_time")
    )
    is_identified = valid >= run  # This is false if either time is NaN.
    if "station" in table and not (is_unnamed := is_blank(table["station"])).all():
        is_identified &= ~is_unnamed
    rows = ForecastRows(
        source=hash_rows(table, source_columns).to_numpy(),
        place=hash_rows(table, ["station"] if "station" in table else coordinates).to_numpy(),
        run=np.nan_to_num(run).astype(np.int64),
        valid=np.nan_to_num(valid).astype(np.int64),
        forecast=numbers(table, forecast),
        observed=numbers_or_missing(table, response),
        position=_positions(table, coordinates),
    )
    by_identity = pd.Series(rows.forecast).groupby(rows.identities)
    is_identified &= ~(by_identity.transform("min") < by_identity.transform("max")).to_numpy()
    return rows.take(is_identified), is_identified


def _positions(table: pd.DataFrame, coordinates: Sequence[str]) -> np.ndarray:
    """Convert the longitude and latitude in `coordinates` to points on the unit sphere."""
    if not coordinates or any(table[name].dtype.kind not in "fi" for name in coordinates):
        return np.full((len(table), 3), np.nan)
    lon, lat = (np.radians(numbers(table, name)) for name in coordinates)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def merge_rows(old: ForecastRows, new: ForecastRows) -> tuple[ForecastRows, np.ndarray]:
    """Merge two sets of rows so that each identity occurs once.

    Where both have a row, the values of `new` are used unless they are NaN.

    Returns:
        The merged rows, and the position among them of each row of `new`.
    """
    both = ForecastRows(*(np.concatenate(arrays) for arrays in zip(old, new, strict=True)))
    identities = both.identities
    last_rows = np.zeros(identities.max(initial=-1) + 1, dtype=int)
    np.maximum.at(last_rows, identities, np.arange(len(identities)))
    values = pd.DataFrame({"forecast": both.forecast, "observed": both.observed})
    last_values = values.groupby(identities).last()  # This skips NaN.
    merged = both.take(last_rows)._replace(
        forecast=last_values["forecast"].to_numpy(), observed=last_values["observed"].to_numpy()
    )
    return merged, identities[len(old.run) :]
