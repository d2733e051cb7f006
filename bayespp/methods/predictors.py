"""The columns that a model with `predictors` and `exclude` may use, and their importance."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayespp.engine.model import Model
from bayespp.errors import SpecError, warn
from bayespp.runtime import map_with_progress
from bayespp.table.columns import get_column, is_categorical, match_columns
from bayespp.table.labels import factorize
from bayespp.table.members import member_columns, summarised_members
from bayespp.table.predictors import Predictors, choose_predictors
from bayespp.table.roles import ROLES

_STATIONS_THAT_TELL = 5


def predictor_names(
    model: Model,
    table: pd.DataFrame,
    patterns: Sequence[str] | None,
    exclude: Sequence[str] | None,
    used: Sequence[str] = (),
) -> list[str]:
    """By default all columns but the `used` ones and those of roles, groups and members."""
    reserved = reserved_names(model, table, used)
    return choose_predictors(table, patterns, exclude or (), model.response_column, reserved)


def pooled_names(
    model: Model,
    table: pd.DataFrame,
    patterns: Sequence[str] | None,
    exclude: Sequence[str] | None,
    used: Sequence[str],
    labels: Sequence[str] = ("station", "model"),
) -> list[str]:
    """For one model of all stations and leads: the predictors, the `labels` and the lead."""
    barred = barred_names(model, table, exclude)
    added = [name for name in (*labels, "lead_hours") if name in table and name not in barred]
    names = dict.fromkeys([*predictor_names(model, table, patterns, exclude, used), *added])
    return [name for name in names if table[name].dtype.kind != "M"]


def reserved_names(model: Model, table: pd.DataFrame, used: Sequence[str]) -> list[str]:
    reserved = [*used, *ROLES, *model._key_columns.by, *summarised_members(table)]
    reserved += [name for names in model._key_columns.roles.values() for name in names]
    return reserved + (member_columns(table, model.members) if model.members else [])


def barred_names(model: Model, table: pd.DataFrame, exclude: Sequence[str] | None) -> set[str]:
    """The columns that `exclude` matches, a role also by the table's own name for it."""
    barred = set(match_columns(table, exclude or (), required=False))
    roles = model._key_columns.roles.items()
    return barred | {role for role, own in roles if barred & set(match_columns(table, own, False))}


def warn_of_unlearned(name: str, levels: Sequence[str], rows: np.ndarray) -> None:
    """For the `rows` in which a predictor has a gap or a level that training did not have.

    A new station is no surprise, if the known ones show how stations differ.
    """
    if not levels:
        warn(
            f"`{name}` is missing, as it never was in training. The forecast assumes a usual "
            "value, and may be too sure. Let some training rows lack it too.",
            rows=int(rows.sum()),
        )
    elif name != "station":
        warn(
            f"`{name}` is missing or has a level that training never saw, so the forecast does "
            "without it.",
            rows=int(rows.sum()),
        )
    elif len(levels) < _STATIONS_THAT_TELL:
        warn(
            "`station` is missing or new, and training had too few to show how stations differ. "
            "The forecast may be biased and too sure; train on the station's rows too.",
            rows=int(rows.sum()),
        )


def to_forecast_from(
    predictors: Predictors, table: pd.DataFrame, trained_on: np.ndarray | None = None
) -> np.ndarray:
    """The matrix. It warns of new levels, and of gaps where the matrix `trained_on` has none."""
    z = predictors.matrix(table)
    for at in np.flatnonzero(np.isnan(z).any(axis=0)).tolist():
        name, levels = predictors.names[at], predictors.levels[at]
        was_whole = trained_on is not None and not np.isnan(trained_on[:, at]).any()
        is_given = factorize(get_column(table, name)).codes >= 0 if levels else False
        warn_of_unlearned(name, levels, np.isnan(z[:, at]) & (is_given | was_whole))
    return z


def identifiers(table: pd.DataFrame, names: Sequence[str], folds: np.ndarray) -> list[str]:
    """The categories whose levels mostly do not recur in another fold, and so teach nothing."""

    def is_one(name: str) -> bool:
        spread = pd.Series(folds).groupby(factorize(table[name]).codes).transform("nunique")
        return bool((spread == 1).mean() > 0.5)

    return [
        name for name in names if name in table and is_categorical(table[name]) and is_one(name)
    ]


def tries_a_node(mtry: int | None, default: int, predictors: int) -> int:
    """`mtry`, if there are that many predictors."""
    if mtry and mtry > predictors:
        warn(
            f"`mtry` is {mtry}, but only {predictors} predictors vary, so each node tries them all."
        )
    return min(mtry or default, predictors)


def ranked_rises(
    rise: Callable[[str, np.random.Generator], float], names: Sequence[str], repeats: int, seed: int
) -> pd.Series:
    """Permutation importance, from the rise in CRPS that one shuffle of a predictor brings."""
    if repeats < 1:
        raise SpecError("`repeats` must be at least 1.")

    def shuffled(case: int) -> float:
        return rise(names[case // repeats], np.random.default_rng([seed, case]))

    rises = map_with_progress(shuffled, range(len(names) * repeats), "Shuffling predictors")
    means = np.reshape(rises, (-1, repeats)).mean(axis=1)
    return pd.Series(means, list(names), name="crps_rise").sort_values(ascending=False)
