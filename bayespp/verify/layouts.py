"""Convert a table of forecasts, which any program may have written, to a `Forecast`.

A `Forecast` holds one probability distribution for each row, and keys, which are the columns that
identify the rows. The command `bayespp verify` accepts a table in any of four layouts:

- Ensemble members, either with one column per member, or with one row per member and a `member`
  column.
- The parameters of a family of distributions, in the columns `location` and `scale`, and in one
  column for each further (shape) parameter, such as the degrees of freedom `df`.
- Quantiles, in columns with names such as `q0.1`. The files that bayespp writes have this layout,
  and also have a column `mean`.
- The probabilities of classes, in columns such as `p_eq_snow` or in those that the user names.

The *type* of the forecast variable is "continuous", "binary", "ordinal", "categorical", "count" or
"circular". *Classes* are the categories of a binary, ordinal or categorical variable, and their
*labels* are how the user writes them, such as "snow". A `ResponseCoding` holds the type and the
labels. A circular variable is a compass *direction* in degrees. It may be described by members,
parameters or quantiles, or by the probabilities of the eight 45° *sectors* of the compass, in the
columns `p_eq_N`, `p_eq_NE` and so on.

The response is the column of observations. The role columns (`ROLES`) are the keys named `station`,
`init_time`, `valid_time`, `lead_hours`, `model` (the weather model) and `member`. Pivoting turns
members that are given as rows into columns, so that the column `t2m` becomes `t2m[1]`, `t2m[2]` and
so on.

`find_column` looks up a column name while ignoring letter case and spacing, and `match_columns`
expands names and glob patterns. `numbers` returns a column as floats. `parse_column_names(table,
QUANTILE_COLUMN)` maps each quantile column to its quantile level. A column has a unit, which is
text such as "degC", only if the file or the user gives one for it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, collect_warnings, format_list
from bayespp.families.registry import get_family
from bayespp.forecast.bounds import looks_like_rain
from bayespp.forecast.forecast import Forecast
from bayespp.io.writers.column_names import QUANTILE_COLUMN, parse_column_names
from bayespp.table.columns import as_numbers, find_column, match_columns, numbers
from bayespp.table.members import (
    MEMBER_STATISTICS,
    long_member_column,
    member_columns,
    pivot_members,
    quantile_levels_from_names,
    resolve_member_names,
    source_column,
    warn_about_suspect_members,
)
from bayespp.table.responses import FULL_CIRCLE, ResponseCoding, ResponseType
from bayespp.table.roles import ROLES, KeyColumns, select_keys
from bayespp.table.rows import drop_duplicate_forecasts
from bayespp.table.units import convert_units
from bayespp.verify.probability_columns import (
    find_probability_columns,
    has_sector_columns,
    read_probabilities,
    read_sectors,
)


class ForecastLayout(NamedTuple):
    """The user's description of how tables hold their forecasts.

    If `members`, `family` and `probabilities` are None, the forecasts are read from columns such as
    `p_eq_snow`, or else from quantile columns.

    Attributes:
        members: the names or glob patterns of the columns of ensemble members.
        family: the name of the family of distributions whose parameters the tables hold.
        lower: the lowest value that the forecast variable can take, or None. Without it, a family
            keeps its own bound, and the bound of quantiles is guessed. It does not apply to
            members.
        upper: the highest value that the forecast variable can take, or None.
        key_columns: two options of the statistical model that made the forecasts. Its `roles` are
            the user's names for the role columns, and its `by` columns split the rows into groups
            that were fitted separately. Both are empty if that model is not available.
        probabilities: the columns with the probabilities of classes, each as a name, a glob pattern
            or `LABEL=COLUMN`.
        response_type: the type of the forecast variable, if the user gave it.
    """

    members: Sequence[str] | None
    family: str | None
    lower: float | None
    upper: float | None
    key_columns: KeyColumns
    probabilities: Sequence[str] | None = None
    response_type: ResponseType | None = None


class ObservedColumn(NamedTuple):
    """The column of observations against which the forecasts will be scored.

    Attributes:
        name: the name of the column.
        column: all its values. They are not aligned with the rows of the forecasts.
        units: the units of the observations, to which the forecasts are converted, or None if they
            were not given.
        type: the type of the observed variable, as far as it is known before the files are parsed.
    """

    name: str
    column: pd.Series
    units: str | None
    type: ResponseType

    @property
    def values(self) -> np.ndarray:
        """The observations as floats. It is an error if they are the labels of classes."""
        return as_numbers(self.column)


class ParsedForecast(NamedTuple):
    """A forecast, with a phrase for the user that describes how it was read from its table."""

    forecast: Forecast
    description: str


def to_one_row_per_forecast(
    table: pd.DataFrame, layout: ForecastLayout, response: str
) -> pd.DataFrame:
    """Pivot members that are given as rows into columns, and drop any duplicate rows."""
    by = layout.key_columns.by
    # This is the column of the members' values if there is one row per member, and otherwise None.
    value_column = long_member_column(table, layout.members)
    if value_column:
        # The columns in `responses` must be equal for all members, and are not pivoted.
        return pivot_members(table, [value_column], by, responses=[response])
    return drop_duplicate_forecasts(table, by)


def find_forecast_unit(
    units_by_table: Iterable[Mapping[str, str]], layout: ForecastLayout, response: str
) -> str | None:
    """Return the unit of the first quantile, member or location column that has one, or None.

    `units_by_table` has a mapping from column names to units for each table of forecasts.
    """
    patterns = layout.members or (["location"] if layout.family else [])
    for units in units_by_table:
        # The functions that match column names take a table, so an empty one is made for them.
        header = pd.DataFrame(columns=[name for name in units if name != response])
        names = [
            *parse_column_names(header, QUANTILE_COLUMN),
            *match_columns(header, patterns, required=False),
        ]
        if names:
            return units[names[0]]
    return None


def _unwrap_directions(quantiles: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Add or subtract full turns, so that the quantiles of a direction increase along each row.

    `quantiles` has the shape (rows, levels), and follows the circle clockwise. The quantile that is
    nearest to the median is put between 0 and 360 degrees.
    """
    steps = np.diff(quantiles, prepend=quantiles[:, :1]) % FULL_CIRCLE
    if (steps.sum(axis=1) > FULL_CIRCLE).any():
        raise DataError(
            "The quantiles of a direction must follow each other clockwise within one turn, but in "
            "some rows they go round more than once. Correct the order of those quantiles."
        )
    middle = [np.abs(np.subtract(levels, 0.5)).argmin()]
    angles = steps.cumsum(axis=1)
    return quantiles[:, middle] % FULL_CIRCLE + angles - angles[:, middle]


@dataclass(frozen=True)
class ForecastTableParser:
    """A parser that converts one table to a Forecast in the units of the observations.

    It discards the warnings about rows without a forecast, because the number of such rows is
    reported later, with the scores.

    Attributes:
        table: the table, with one row per forecast.
        units: the unit of each column that has one.
        layout: the user's description of the table.
        observed: the observations.
        recorded: the type and the classes in the metadata of the table's file.
    """

    table: pd.DataFrame
    units: Mapping[str, str]
    layout: ForecastLayout
    observed: ObservedColumn
    recorded: ResponseCoding

    def parse(self) -> ParsedForecast:
        """Return the forecast that the table holds.

        The same `layout` applies to all the tables whose scores are compared. A table that bayespp
        wrote is recognized by its quantile columns and its `mean`. If it lacks the members or
        parameters that `layout` names, it is read as quantiles, so that it can be compared with
        files from other programs.
        """
        table, layout = self.table, self.layout
        quantile_levels = parse_column_names(table, QUANTILE_COLUMN)  # For example, {"q0.1": 0.1}.
        is_bayespp_output = bool(quantile_levels and find_column(table.columns, "mean"))
        class_columns = find_probability_columns(table, layout.probabilities, self.recorded)
        if self.observed.type == "circular" and has_sector_columns(table):
            if len(quantile_levels) < 2:  # Quantiles describe a sharp forecast better than sectors.
                forecast = read_sectors(table, self._keys())
                return ParsedForecast(forecast, "the probabilities of eight sectors")
        elif class_columns and layout.response_type != "continuous":
            # Of the classes that bayespp writes, only those with an order have quantiles.
            response_type = self.recorded.type if self.recorded.classes else layout.response_type
            is_ordered = response_type == "ordinal" or (is_bayespp_output and not response_type)
            forecast = read_probabilities(
                table, class_columns, self._keys(), self.observed.column, is_ordered
            )
            labels = format_list(forecast.classes, 12)
            adjective = {"ordinal": "ordered ", "categorical": "unordered "}
            classes = f"{adjective.get(forecast.response_type, '')}classes {labels}"
            return ParsedForecast(forecast, f"the probabilities of the {classes}")
        if layout.members:
            if not is_bayespp_output:
                return self._parse_members(table, layout.members)
            # A pattern such as "m*" must not select the column `mean` or `model`.
            # `most_likely` is the column in which bayespp writes each row's most probable class.
            summaries = ["mean", "most_likely", *quantile_levels]
            candidates = table.drop(columns=[*summaries, *ROLES], errors="ignore")
            if match_columns(candidates, layout.members, required=False):
                return self._parse_members(candidates, layout.members)
        if layout.family and (not is_bayespp_output or find_column(table.columns, "location")):
            return self._parse_parameters(layout.family)
        return self._parse_quantiles(quantile_levels)

    def _parse_members(self, candidates: pd.DataFrame, patterns: Sequence[str]) -> ParsedForecast:
        """Read the columns of `candidates` that match the patterns as an ensemble.

        They are read as quantiles instead if their names contain quantile levels, as `t2m[0.05]`
        does.
        """
        names = self._find_member_columns(candidates, patterns)
        levels = quantile_levels_from_names(names)
        if levels is not None:
            return self._parse_quantiles(dict(zip(names, levels, strict=True)))
        values = np.column_stack([self._read_column(name) for name in names])
        with collect_warnings():
            is_circular = self.observed.type == "circular"
            forecast = Forecast.from_members(values, self._keys(), circular=is_circular)
        return ParsedForecast(forecast, f"an ensemble of size {len(names)}")

    def _find_member_columns(self, candidates: pd.DataFrame, patterns: Sequence[str]) -> list[str]:
        """Return the columns that match the patterns, except for a column of observations.

        A file of forecasts and a file of observations may use the same name for their variable. A
        column with the response's name therefore counts as a member if the user lists it exactly,
        and it has values that do not occur among the observations. A warning is issued about
        columns that do not resemble the other members.
        """
        if len(patterns) == 1 and patterns[0] in MEMBER_STATISTICS:
            # A summary of the members, such as their mean `ens_mean`, counts as a single member.
            return list(patterns)
        excluded = self.observed.name
        column = find_column(candidates.columns, self.observed.name)
        if column and column in patterns:
            values = pd.Series(numbers(candidates, column)).dropna()
            if not values.isin(self.observed.values).all():
                excluded = ""  # No column is excluded.
        # This expands the glob patterns to column names, without the excluded column.
        members = resolve_member_names(candidates, patterns, excluded)
        warn_about_suspect_members(candidates, members)
        # This replaces a name such as `t2m` by the pivoted columns `t2m[1]`, `t2m[2]` and so on.
        return member_columns(candidates, members)

    def _parse_parameters(self, family: str) -> ParsedForecast:
        """Read the columns `location` and `scale`, and any shape parameters, of a family."""
        options: dict[str, Any] = {"lower": self.layout.lower, "upper": self.layout.upper}
        options |= {name: numbers(self.table, name) for name in get_family(family).shape_names}
        location = self._read_column("location")
        scale = self._read_column("scale")
        with collect_warnings():
            forecast = Forecast.from_parameters(family, location, scale, self._keys(), **options)
        return ParsedForecast(forecast, f"the parameters of the {family} family")

    def _parse_quantiles(self, level_by_column: Mapping[str, float]) -> ParsedForecast:
        """Read quantile columns, between which the distribution function is interpolated."""
        if len(level_by_column) < 2:
            # The command's options `--members` and `--family` set those fields of the layout.
            raise DataError(
                "A table of forecasts needs at least two quantile columns with names such as "
                f"`q0.1`, but its columns are {format_list(self.table, 8)}. If it holds ensemble "
                "members or the parameters of a distribution, give `--members` or `--family`. If "
                "it holds the probabilities of classes, give `--probabilities`."
            )
        names = sorted(level_by_column, key=lambda name: level_by_column[name])
        levels = [level_by_column[name] for name in names]
        values = np.column_stack([self._read_column(name) for name in names])
        lower = self.layout.lower
        if self.observed.type == "circular":
            values, lower = _unwrap_directions(values, levels), -math.inf
        elif lower is None:
            lower = self._guess_lower_bound(values)
        upper = math.inf if self.layout.upper is None else self.layout.upper
        keys = self._keys()
        with collect_warnings():
            forecast = Forecast.from_quantiles(levels, values, keys, lower=lower, upper=upper)
        description = f"an interpolation between {len(levels)} quantiles"
        if lower > -math.inf:
            description += f", with a lower bound of {lower:g}"
        return ParsedForecast(forecast, description)

    def _guess_lower_bound(self, quantiles: np.ndarray) -> float:
        """Return 0 if the variable seems to be non-negative, as rain is, and otherwise −∞.

        The result is 0 if the smallest observation and the smallest quantile are both 0, or if no
        quantile is negative while many observations are 0 and hardly any are negative.
        """
        observed = self.observed.values
        # `initial=1` gives a result other than 0 if there are no values.
        both_start_at_zero = np.nanmin(observed, initial=1) == 0 == np.nanmin(quantiles, initial=1)
        is_rain = looks_like_rain(observed) and not (quantiles < 0).any()
        return 0.0 if both_start_at_zero or is_rain else -math.inf

    def _keys(self) -> pd.DataFrame:
        """Return the table's role columns and `by` columns, which identify its rows."""
        return select_keys(self.table, self.layout.key_columns.by)

    def _read_column(self, name: str) -> np.ndarray:
        """Return a column's numbers, converted to the observations' units if both have a unit.

        A column `scale` that has no unit of its own is taken to have the unit of `location`.
        """
        unit = self._column_unit(name)
        if name == "scale" and not unit:
            unit = self._column_unit("location")
        values = numbers(self.table, name)
        if unit and self.observed.units:
            return convert_units(values, unit, self.observed.units, name)
        return values

    def _column_unit(self, name: str) -> str | None:
        """Return a column's unit. A pivoted member such as `t2m[3]` has the unit of `t2m`."""
        # `source_column` removes the member's suffix, such as "[3]".
        return self.units.get(source_column(find_column(self.table.columns, name) or name))
