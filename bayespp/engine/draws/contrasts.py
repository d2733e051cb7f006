"""Compute posterior contrasts, which compare a model's predictions under two settings.

A *table* is a pandas DataFrame with one row per forecast, and the *inputs* of a model are the
columns that it reads. A *setting* replaces the values of some inputs in every row of a table. The
predictions under both settings use the same posterior draws of the parameters. They also use the
same draws of the random effects of any station or time that was not in the training data. A
contrast compares one setting with another, which is called the *reference*.

A *new level* is a value of a categorical input that did not occur in training. In messages, `data`
is the user's argument that supplies the table.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayespp.engine.draws.conditional import describe_value
from bayespp.engine.draws.inputs import ModelInputs
from bayespp.engine.draws.rows import summarize_draws
from bayespp.errors import DataError, SpecError, format_list
from bayespp.table.columns import get_column


def apply_setting(
    inputs: ModelInputs, table: pd.DataFrame, setting: Mapping[str, object]
) -> pd.DataFrame:
    """Return the inputs of a table's rows under a setting.

    Each value of `setting` is one value for all rows, an array with one per row, or a function of
    the table that returns either. A column that is set does not have to be in the table.
    """
    if not isinstance(setting, Mapping):
        raise SpecError(
            f'A setting must map columns to values, as in {{"ens_mean": 5}}, but it is {setting!r}.'
        )
    columns = {}
    for key, value in setting.items():
        name = inputs.resolve(key)  # This raises an error if the model does not read the column.
        value = value(table.copy()) if callable(value) else value
        if isinstance(value, pd.Series) and not value.index.equals(table.index):
            raise DataError(
                f"The Series for `{key}` has another index than `data`, so its values cannot be "
                "matched with the rows. Pass an array in the order of the rows."
            )
        # This converts the value to the type of the column, such as a number or a time.
        values = inputs.convert(name, value, table.get(name))
        if len(values) not in (1, len(table)):
            raise DataError(
                f"The setting has {len(values):,} values for `{key}`, but there are "
                f"{len(table):,} rows. Give one value, or one for each row."
            )
        columns[name] = values.repeat(len(table) // len(values)).array
    return inputs.select(table.assign(**columns))


def describe_new_levels(inputs: ModelInputs, set_columns: Sequence[pd.Series]) -> str:
    """Return a sentence that lists the settings' new levels, or "" if there are none.

    `set_columns` holds the columns that the settings replaced, each named after its input.
    """
    texts = dict.fromkeys(
        describe_value(str(column.name), value, inputs)
        for column in set_columns
        for value in column.dropna().unique()
        if inputs.is_new_level(str(column.name), value)
    )
    return f"The settings include {format_list(texts)}." if texts else ""


def grouping_columns(table: pd.DataFrame, by: str | Sequence[str] | None) -> pd.DataFrame:
    """Return the columns whose values divide the rows into separately averaged groups."""
    names = [by] if isinstance(by, str) else by or ()
    columns = {name: get_column(table, name).array for name in names}
    return pd.DataFrame(columns, pd.RangeIndex(len(table)))


def summarize_contrast(
    draws: np.ndarray, groups: pd.DataFrame, is_ratio: bool, level: float, new_levels: str
) -> pd.DataFrame:
    """Summarize the difference or ratio between the averages of a quantity under two settings.

    A row that has no forecast under one of the settings is left out of both averages.

    Args:
        draws: the posterior draws of the quantity, such as the mean of each row's forecast, of
            shape (draws, 2 × rows), with the reference setting's rows last.
        groups: the result of `grouping_columns`.
        is_ratio: whether to divide the averages instead of subtracting them.
        level: the probability of the credible interval.
        new_levels: the result of `describe_new_levels`, which becomes `attrs["conditions"]`.

    Returns:
        One row per group, with the posterior median (`estimate`), the ends of the credible interval
        (`lower` and `upper`), the probability that the average exceeds that under the reference
        (`probability_higher`), and the number of `rows` that were averaged.
    """
    pairs = draws.reshape(len(draws), 2, len(groups))
    has_both_forecasts = ~np.isnan(pairs).any(axis=(0, 1))
    if not has_both_forecasts.any():
        # The groups in this advice are subsets of the training rows that were fitted separately,
        # such as stations. They are unrelated to the argument `groups`.
        advice = "Supply the values that are missing, and use only groups that have a fit."
        if new_levels:
            advice = f"{new_levels} Check the spelling, and that no other value is missing."
        raise DataError(f"No row of `data` has a forecast under both settings. {advice}")
    keys = [groups[name] for name in groups] or [np.full(len(groups), "all rows")]
    grouped = pd.Series(has_both_forecasts).groupby(keys, observed=True, dropna=False)
    counts, group_of_row = grouped.sum(), grouped.ngroup().to_numpy()
    totals = np.zeros((len(counts), 2, len(draws)))
    np.add.at(totals, group_of_row[has_both_forecasts], pairs.T[has_both_forecasts])
    # Both have the shape (draws, groups), and are NaN for a group in which no row has both
    # forecasts.
    changed, reference = totals.transpose(1, 2, 0) / counts.where(counts > 0).to_numpy()
    if is_ratio and (reference <= 0).any():
        raise DataError(
            "A ratio needs a positive average under the reference setting, but it is 0 or less in "
            f"{(reference <= 0).mean():.1%} of the draws. Use the difference instead."
        )
    summary = summarize_draws(changed / reference if is_ratio else changed - reference, level)
    probability = np.where(counts > 0, (changed > reference).mean(axis=0), np.nan)
    result = pd.DataFrame(summary, counts.index).assign(probability_higher=probability, rows=counts)
    result.attrs["conditions"] = new_levels
    return result
