"""The description of the training table's columns that is stored with a fitted statistical model.

A table is a DataFrame of weather forecasts and observations, with one row per forecast. A *role* is
one of the names `station`, `init_time`, `valid_time`, `lead_hours`, `model` (the weather model) and
`member`, which bayespp gives to the columns that identify the forecast in a row. An ensemble is a
set of alternative forecasts, called members, with one column each.

The *response* is the observed column that is forecast. If it is binary, ordinal or categorical, its
categories are called *classes*, and their *labels* are how the user writes them, such as "snow" or
3. The categories of a predictor are called *levels*. A *direction* is a compass direction in
degrees, and a response that is a direction has the type "circular".
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from bayespp.errors import format_list
from bayespp.table.columns import ColumnType
from bayespp.table.group_ranges import GroupRanges, concatenate_group_ranges
from bayespp.table.responses import ClassLabel, ResponseCoding, ResponseType

Ranges = Mapping[str, tuple[float, float]]  # For each column, its minimum and maximum.

_MAX_SHOWN = 20  # The number of predictors, members or categories that a printed schema lists.


@dataclass(frozen=True, repr=False, kw_only=True)
class Schema:
    """A description of the columns that a model was fitted to, available as `fit.schema`.

    The schema is inferred once, from the model and the training table, and is saved with the fitted
    model. In every table that the fitted model later receives, the columns are renamed and
    converted to match it. To override what is inferred, set an option of the model: `roles` or
    `column_types` for the attributes with those names, `members` for the columns of an ensemble,
    `units` for the unit of the response, or `column_units` for the units of other columns.

    Attributes:
        response: the name of the column that is forecast.
        response_type: "continuous", "binary", "ordinal", "categorical", "count" or "circular". The
            model's option of the same name overrides the type that is inferred.
        response_classes: the labels of the classes of a binary, ordinal or categorical response.
            Those without an order are sorted by falling frequency.
        response_meanings: what each class stands for, if the classes are codes that a NetCDF file
            explained in its attribute `flag_meanings`.
        response_unit: the unit of the response and the forecast, or None if neither the table nor
            the model's option `units` gives it. A table gives units in its `attrs["units"]` or in
            its column names.
        roles: for each column that identifies a forecast (`station`, `init_time`, `valid_time`,
            `lead_hours`, `model` or `member`), the names that it may have in the user's table.
        by: the columns to group by. A group consists of the rows that share their values in these
            columns, and each group is fitted separately.
        weights: the name of the column of case weights, or None if every row counts once.
        ensembles: for each ensemble of forecasts that the model uses, the names of its columns.
        predictors: the columns that the model forecasts from, apart from those in `roles`.
        column_types: for each predictor that does not hold times, "number", "category" or
            "direction". A direction is in degrees, and is used through its sine and cosine.
        units: the unit of each column for which the table or the model's options `units` and
            `column_units` give one.
        levels: the categories that each categorical predictor had in training.
        ranges: the minimum and maximum of each numeric column in training, ignoring extreme
            outliers and placeholders for missing values, such as -9999. A constant column has none.
            A predictor that is a direction has 0 and 360.
        periods: for each variable that was read from gridded data, descriptions of how its values
            were aggregated over time, such as "accum over 6h" for a six-hour sum.
        group_ranges: the ranges of the predictors and the lead time in each group, with which
            `predict` detects values far outside the training data. The format is not part of the
            public interface.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.EMOS("obs ~ ens_mean | ens_sd").fit(bpp.simulate.temperature(days=100))
        >>> fit.schema.response, fit.schema.predictors
        ('obs', ('ens_mean', 'ens_sd'))
    """

    response: str
    response_type: ResponseType = "continuous"
    response_classes: tuple[ClassLabel, ...] = ()
    response_meanings: Mapping[str, str] = field(default_factory=dict)
    response_unit: str | None = None
    roles: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    by: tuple[str, ...] = ()
    weights: str | None = None
    ensembles: tuple[tuple[str, ...], ...] = ()
    predictors: tuple[str, ...] = ()
    column_types: Mapping[str, ColumnType] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    ranges: Ranges = field(default_factory=dict)
    periods: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    group_ranges: tuple[GroupRanges, ...] = field(default=(), compare=False)

    @property
    def members(self) -> tuple[str, ...]:
        """The names of the columns that hold the members of all ensembles."""
        return tuple(dict.fromkeys(name for members in self.ensembles for name in members))

    def __repr__(self) -> str:
        """Return several lines that list the response, the roles and the predictors."""
        roles = [
            role if names == (role,) else f"{role} ({' or '.join(names)})"
            for role, names in self.roles.items()
        ]
        lines = [f"Response: {self._describe(self.response, self.response_type)}"]
        for heading, names in ("Roles", roles), ("Groups", self.by), ("Members", self.members):
            if names:
                lines.append(f"{heading}: {format_list(names, _MAX_SHOWN)}")
        if self.weights:
            lines.append(f"Weights: {self.weights}")
        predictors = [name for name in self.predictors if name not in self.members]
        if predictors:
            lines.append("Predictors:")
        for name in predictors[:_MAX_SHOWN]:
            lines.append(f"  {self._describe(name, self.column_types.get(name, 'time'))}")
        if len(predictors) > _MAX_SHOWN:
            lines.append(f"  and {len(predictors) - _MAX_SHOWN:,} more")
        return "\n".join(lines)

    def _describe(self, name: str, column_type: str) -> str:
        """Describe one column in a line, as in "obs (continuous, K, 265.1 to 301.9)"."""
        properties = [column_type]
        unit = self.response_unit if name == self.response else self.units.get(name)
        if unit:
            properties.append(unit)
        if name == self.response and self.response_classes:
            meanings = self.response_meanings
            labels = [
                f"{label} = {meanings[str(label)]}" if str(label) in meanings else label
                for label in self.response_classes
            ]
            properties.append(f"with the classes {format_list(labels, _MAX_SHOWN)}")
        elif name in self.ranges:
            properties.append("{:.4g} to {:.4g}".format(*self.ranges[name]))
        if name in self.levels:
            properties.append(f"with the levels {format_list(self.levels[name], _MAX_SHOWN)}")
        return f"{name} ({', '.join(properties)})"


def response_coding(schema: Schema) -> ResponseCoding:
    """Return the response's type and classes, in an object that converts its column to floats."""
    return ResponseCoding(schema.response_type, schema.response_classes)


def direction_columns(schema: Schema) -> list[str]:
    """Return the predictors that are compass directions, and the response if it is one too."""
    names = [name for name in schema.predictors if schema.column_types.get(name) == "direction"]
    return [*names, schema.response] if schema.response_type == "circular" else names


def schema_state(schema: Schema) -> dict[str, Any]:
    """Return a schema as the dictionary that is saved to disk, with one entry per attribute."""
    return {item.name: getattr(schema, item.name) for item in fields(schema)}


def merge_ranges(*parts: Ranges) -> Ranges:
    """Return each column's overall minimum and maximum, given those in each part of a table."""
    merged: dict[str, tuple[float, float]] = {}
    for part in parts:
        for name, (low, high) in part.items():
            lowest, highest = merged.get(name, (low, high))
            merged[name] = min(low, lowest), max(high, highest)
    return merged


def merge_schemas(first: Schema, *others: Schema) -> Schema:
    """Combine the schemas of the parts of a table that was too large to be read at once.

    The attributes `predictors`, `column_types`, `levels`, `ranges` and `group_ranges` are merged.
    All others are those of `first`.
    """
    parts = first, *others
    levels: dict[str, tuple[str, ...]] = {}
    for part in parts:
        for name, labels in part.levels.items():
            levels[name] = tuple(dict.fromkeys(levels.get(name, ()) + labels))
    return replace(
        first,
        predictors=tuple(dict.fromkeys(name for part in parts for name in part.predictors)),
        column_types={key: value for part in parts for key, value in part.column_types.items()},
        levels=levels,
        ranges=merge_ranges(*(part.ranges for part in parts)),
        group_ranges=concatenate_group_ranges(item for part in parts for item in part.group_ranges),
    )
