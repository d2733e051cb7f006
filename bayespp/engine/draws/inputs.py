"""Describe the columns that a fitted model reads, and set them to values that the user chooses.

A *table* is a pandas DataFrame with one row per forecast. The *inputs* of a model are the columns
that it reads. They include statistics such as `ens_mean`, but not the ensemble members from which
those are computed. The *levels* of a categorical column are its distinct values in training. A
*fit* is a fitted model. With the option `by`, it is fitted separately to each *group* of rows that
share their values in the `by` columns. A group's *key* maps those columns to its values, as text.
A *label* is a level or any other value written as text.

A *role* is one of the column names `station`, `init_time`, `valid_time`, `lead_hours`, `model` and
`member`. The user's table may have another name for it, an *alias*, in which case the tables here
have the column under both names. A column's *standard name* is its role if it has one, and
otherwise its name in the training table. A `Schema` records the aliases of each role (`roles`), the
names of the inputs that have no role (`predictors`), and the types and levels of those inputs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import SpecError, format_list
from bayespp.table.columns import find_column, get_column, is_categorical
from bayespp.table.labels import BOOLEAN_SYNONYMS, factorize, format_label, natural_order
from bayespp.table.schema import Schema
from bayespp.table.times import holds_times, to_utc


class GroupInputs(NamedTuple):
    """The inputs of the fit to one group of rows, or of a fit that has no groups.

    Attributes:
        names: the names of all inputs.
        levels: the levels of each input that the model treats as categorical, as text.
        coordinates: the inputs that are the coordinates of a term such as `spatial(lon, lat)`.
        training: the training rows, or None if the fit does not store them.
    """

    names: Sequence[str]
    levels: Mapping[str, Sequence[str]]
    coordinates: Sequence[str]
    training: pd.DataFrame | None


@dataclass(frozen=True)
class ModelInputs:
    """The inputs of a whole fit, under their standard names.

    Attributes:
        schema: the description of the training table.
        groups: each group's key and inputs. A fit without groups has one entry, with an empty key.
    """

    schema: Schema
    groups: Sequence[tuple[Mapping[str, str], GroupInputs]]

    def standard_name(self, name: str) -> str:
        """Return a column's role if it has one, and otherwise its spelling in training."""
        # `find_column` returns the name that matches, ignoring case and spacing, or None.
        for role, aliases in self.schema.roles.items():
            if find_column([role, *aliases], name):
                return role
        return find_column(self.schema.predictors, name) or name

    @property
    def names(self) -> list[str]:
        """The names of all inputs, including the `by` columns."""
        names = dict.fromkeys(name for key, group in self.groups for name in (*key, *group.names))
        return list(dict.fromkeys(map(self.standard_name, names)))

    @property
    def coordinates(self) -> list[str]:
        """The inputs that are the coordinates of a term such as `spatial(lon, lat)`."""
        return [self.standard_name(name) for name in self.groups[0][1].coordinates]

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """The sorted levels of each categorical input, over all groups."""
        levels: dict[str, set[str]] = {}
        for key, group in self.groups:
            for name, labels in self._group_levels(key, group).items():
                levels.setdefault(name, set()).update(labels)
        return {name: sorted(labels, key=natural_order) for name, labels in levels.items()}

    def _group_levels(self, key: Mapping[str, str], group: GroupInputs) -> dict[str, Sequence[str]]:
        """Return the levels of one group's categorical inputs, including those of its key."""
        levels = {**group.levels, **{name: [label] for name, label in key.items()}}
        levels = {self.standard_name(name): labels for name, labels in levels.items()}
        # The model records no levels for a column that it only compares with a label, as in
        # `I(regime == "wet")`, so those come from the training data.
        for name in group.names:
            if (standard_name := self.standard_name(name)) in levels:
                continue
            if group.training is None:
                if standard_name in self.schema.levels:
                    levels[standard_name] = self.schema.levels[standard_name]
            elif is_categorical(values := get_column(group.training, name)):
                levels[standard_name] = factorize(values).levels
        return levels

    def is_new_level(self, name: str, value: object) -> bool:
        """Return whether an input is categorical, and did not have this value in training."""
        if name not in self.levels:
            return False
        label = format_label(value)
        # `BOOLEAN_SYNONYMS` pairs "True" with "1", and "False" with "0".
        return {label, BOOLEAN_SYNONYMS.get(label)}.isdisjoint(self.levels[name])

    def resolve(self, name: str) -> str:
        """Return the standard name of an input, or raise a `SpecError` if it is not one."""
        names = self.names
        if isinstance(name, str) and (found := find_column(names, self.standard_name(name))):
            return found
        raise SpecError(
            f"The model does not read a column `{name}`, so changing it would have no effect. "
            f"Choose among {format_list((f'`{option}`' for option in names), 20)}."
        )

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the inputs in a table under their standard names, with the rows indexed from 0."""
        columns = {name: get_column(table, name).array for name in self.names}
        return pd.DataFrame(columns, pd.RangeIndex(len(table)))

    def with_aliases(self, table: pd.DataFrame) -> pd.DataFrame:
        """Copy each role column of a table to its aliases, by which the model may refer to it."""
        roles = self.schema.roles
        return table.assign(
            **{alias: table[role] for role in roles if role in table for alias in roles[role]}
        )

    def training_rows(self) -> pd.DataFrame | None:
        """Return the inputs in the training rows, or None if the fit does not store them."""
        tables = []
        for key, group in self.groups:
            if group.training is None:
                return None
            columns = {self.standard_name(name): group.training[name] for name in group.training}
            for name, label in key.items():
                columns.setdefault(self.standard_name(name), self.from_labels(name, [label])[0])
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True).reindex(columns=self.names)

    def level_combinations(self, names: Sequence[str]) -> pd.DataFrame:
        """Return all combinations of the levels of some categorical inputs within each group."""
        tables = []
        for key, group in self.groups:
            levels = self._group_levels(key, group)
            values = [self.from_labels(name, levels[name]) for name in names]
            tables.append(pd.MultiIndex.from_product(values, names=names).to_frame(index=False))
        return pd.concat(tables).drop_duplicates()

    def from_labels(self, name: str, labels: Sequence[str]) -> pd.Series:
        """Convert levels from text back to numbers, if the column held numbers in training."""
        name, values = self.standard_name(name), pd.Series(labels, dtype=object)
        if name == "lead_hours" or self.schema.column_types.get(name) == "number":
            numbers = pd.to_numeric(values, errors="coerce")
            return values if numbers.hasnans else numbers  # "True" and "False" remain text.
        return values

    def convert(self, name: str, values: object, example: pd.Series | None) -> pd.Series:
        """Convert one or several values from the user to the type of an input.

        `example` holds existing values of that input, which show whether it is a column of times.
        If it is None, that is inferred from `values`.
        """
        series = pd.Series(list(values) if pd.api.types.is_list_like(values) else [values])  # type: ignore[call-overload]
        series.name = name
        if not len(series):
            raise SpecError(f"The list of values for `{name}` is empty. Give at least one.")
        if name in self.levels:
            return series
        if holds_times(series if example is None else example):
            return to_utc(series)
        numbers = pd.to_numeric(series.astype(object), errors="coerce")
        is_invalid = ~np.isfinite(numbers.astype(float)) & series.notna()
        if is_invalid.any():
            raise SpecError(
                f"The column `{name}` holds numbers, so it cannot be set to "
                f"{format_list(series[is_invalid].unique())}. Give finite numbers."
            )
        return numbers
