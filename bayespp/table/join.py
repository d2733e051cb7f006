"""Join a table of observations to a table of forecasts, on the station and the valid time.

The valid time is the time that a forecast is for. The role columns are those that identify a row,
and both tables must already use the names in `ROLES` for them: `station`, `init_time` (the start of
the weather model's run), `valid_time`, `lead_hours`, `model` (the weather model) and `member`. The
user's option `roles` maps other names to these. An observed column `x` is joined as `x_obs` if the
forecasts also have an `x`.

The join key is the list of columns on which rows are matched, and `hash_rows` gives rows the same
integer if they agree in them. `declared_units` returns the physical unit of each column that has
one in the table's `attrs["units"]` or in its name, as in `rain [mm]`. `declare_units` sets
`attrs["units"]`. `find_column` looks up a name regardless of case and spacing, and gives None if it
is absent. The messages refer to options of `bayespp.read`, in which `observed` names the observed
columns to join, and `at` lists the stations to which a grid is interpolated.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_count, format_list, warn
from bayespp.table.columns import find_column, get_column
from bayespp.table.directions import find_calms, find_speed_column
from bayespp.table.labels import describe_lost_zeros, factorize
from bayespp.table.members import members_with_summaries, source_column
from bayespp.table.responses import looks_like_direction
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.rows import drop_duplicates, hash_rows
from bayespp.table.time_steps import warn_about_time_steps
from bayespp.table.units import declare_units, declared_units, is_near_kelvin_offset


def observation_key(
    forecasts: pd.DataFrame,
    observations: pd.DataFrame,
    by: Sequence[str] = (),
    response: str | None = None,
) -> list[str]:
    """Return the names of the columns on which forecasts are matched with observations.

    These are `valid_time`, and `station` if both tables have it. Raise an error if a table has no
    `valid_time`, or if only one has `station` and it holds several stations.

    Args:
        forecasts: the table of forecasts.
        observations: the table of observations.
        by: the columns that divide the rows into groups, to each of which a statistical model is
            fitted separately. Those that both tables have are added to the key, unless they are
            role columns, or `station` and `valid_time` already determine the observed value.
        response: the column of observed values. It is needed only with `by`.
    """
    for table, description in (forecasts, "forecasts"), (observations, "observations"):
        if "valid_time" not in table:
            raise DataError(
                f"The {description} have no `valid_time` column to join on. Their columns are "
                f"{format_list(table, 8)}. Name the time column in `roles`, or with "
                "`--role valid_time=COLUMN`."
            )
    with_station = [table for table in (forecasts, observations) if "station" in table]
    if len(with_station) == 1 and with_station[0]["station"].nunique() > 1:
        description = "observations" if "station" in forecasts else "forecasts"
        raise DataError(
            f"The {description} have no `station` column, but the table that they are joined with "
            "has several stations. Name the station column in `roles`, or with "
            "`--role station=COLUMN`."
        )
    key = ["station", "valid_time"] if len(with_station) == 2 else ["valid_time"]
    by_columns = (find_column(forecasts.columns, name) for name in by)
    extra_key_columns = [
        name for name in by_columns if name and name in observations and name not in ROLES
    ]
    if extra_key_columns and "station" in key:
        observed = observations[key].assign(y=get_column(observations, str(response)))
        if not observed.dropna().drop_duplicates().duplicated(key).any():
            return key
    return [*key, *extra_key_columns]


def look_up_observations(
    forecasts: pd.DataFrame, observations: pd.DataFrame, names: Sequence[str], key: Sequence[str]
) -> pd.DataFrame:
    """Return the columns `names` of `observations`, matched to `forecasts` on the columns `key`.

    The result has the index of `forecasts`, and missing values where a forecast has no match.
    Observations that agree in the columns `key` but have different values raise an error. Exact
    duplicates are dropped with a warning.
    """
    observed = observations[[*key, *names]].dropna(how="all", subset=list(names))
    if "lead_hours" in observations:
        # Such a table repeats each observation for every lead time, which deserves no warning.
        observed = observed.drop_duplicates()
    observed = drop_duplicates(observed, key)
    positions = hash_rows(observed, key).get_indexer(hash_rows(forecasts, key))
    # A forecast without a match has the position -1, which `reindex` fills with missing values.
    matches = observed[list(names)].reset_index(drop=True).reindex(positions)
    return matches.set_axis(forecasts.index)


def join_observations(
    forecasts: pd.DataFrame, observations: pd.DataFrame, wanted: Sequence[str] | None
) -> pd.DataFrame:
    """Return the forecasts with the observed columns added, and all units in `attrs["units"]`.

    Forecasts without an observation cause a warning. Raise an error if none has one, or if a name
    in `wanted` is already a column of the forecasts.

    Args:
        forecasts: the table of forecasts, all of whose rows are kept.
        observations: the table of observations.
        wanted: the observed columns to add, by the names that they will have in the result. None
            adds all columns except the role columns and those that are in both tables and are
            constant at each station, such as its elevation.
    """
    if wanted is None:
        names = _default_observed_columns(forecasts, observations)
    else:
        names = [_find_observed_column(observations, name) for name in wanted]
    key = observation_key(forecasts, observations)
    observed = look_up_observations(forecasts, observations, names, key)
    _report_unmatched(forecasts, observations, observed.isna().all(axis=1).to_numpy())
    for name in names:
        # A compass direction, such as `wind_direction`, is undefined in a calm, which is a row
        # whose matching speed column, such as `wind_speed`, is 0. If the speed is not joined,
        # calms cannot be recognized later, so their directions are set to missing here.
        speed = find_speed_column(observations.columns, name)
        unit = declared_units(observations).get(name) if speed else None
        if speed and speed not in names and looks_like_direction(observations[name], unit):
            calms = observations.loc[find_calms(observations, name), key]
            is_calm = hash_rows(forecasts, key).isin(hash_rows(calms, key))
            observed[name] = observed[name].mask(is_calm)

    # An ensemble that was read from a gridded file has member columns such as `t2m[0]`, and summary
    # statistics such as `t2m_mean`. An observed `t2m` then gets the suffix `_obs` too, although no
    # forecast column has exactly that name. `source_column` turns `t2m[0]` into `t2m`.
    gridded_members = members_with_summaries(forecasts)
    taken_names = {*forecasts, *map(source_column, gridded_members)}
    for name in wanted or ():
        if find_column(taken_names, name):
            raise DataError(
                f"Both the forecasts and the observations have a column `{name}`, so the observed "
                f"one is joined as `{name}_obs`. Use that name for the observed column."
            )
    new_names = {name: f"{name}_obs" if name in taken_names else name for name in names}

    forecast_units, observation_units = declared_units(forecasts), declared_units(observations)
    for name in names:
        # This warns if the two tables seem to hold amounts over different periods, such as hourly
        # and daily rain.
        warn_about_time_steps(forecasts, observations, name)
        if name not in observation_units or not forecast_units:  # The units cannot be compared.
            _warn_about_kelvin_offset(forecasts, observed[name])
    result = pd.concat([forecasts, observed.rename(columns=new_names)], axis=1)
    joined_units = {
        new_names[name]: unit for name, unit in observation_units.items() if name in names
    }
    declare_units(result, forecast_units | joined_units)
    return result


def _default_observed_columns(forecasts: pd.DataFrame, observations: pd.DataFrame) -> list[str]:
    """Return the columns of `observations` to join when the user has not named any.

    The role columns and the forecasts' longitude and latitude are left out. So is any other column
    that both tables have and that is constant at each station, such as its elevation. It is an
    error if no column remains, and a warning is issued if several do.
    """
    excluded = {*ROLES, *coordinate_columns(forecasts)}
    names = [
        name
        for name in observations
        if name not in excluded
        and not (name in forecasts and _is_constant_per_station(forecasts, observations, name))
    ]
    if not names:
        raise DataError(
            "The observations have no column to join, because all their columns identify a row or "
            "describe a station as the forecasts' columns do. Name the observed column with "
            "`observed`."
        )
    if len(names) > 1:
        warn(
            f"Several observed columns were joined to the forecasts ({format_list(names)}). A "
            "model such as a forest would use them as predictors, although they are not known when "
            "a forecast is made. Name the one that you need with `observed`.",
            code="several_observed_columns",
            columns=names,
        )
    return names


def _find_observed_column(observations: pd.DataFrame, name: str) -> str:
    """Return the column that `name` refers to, with or without the `_obs` that the join adds."""
    if not find_column(observations.columns, name):
        name = name.removesuffix("_obs")
    return str(get_column(observations, name).name)


def _is_constant_per_station(
    forecasts: pd.DataFrame, observations: pd.DataFrame, name: str
) -> bool:
    """Return whether a column that both tables have has a single value at each station.

    If all observations have the same time, every column has a single value at each station. The
    values in the forecasts must then agree with them too.
    """
    has_several_times = observations["valid_time"].nunique() > 1
    tables = [observations] if has_several_times else [observations, forecasts]
    key = ["station"] if all("station" in table for table in tables) else []
    rows = pd.concat([table[[*key, name]] for table in tables])
    return rows[name].groupby(hash_rows(rows, key)).nunique().max() <= 1


def _report_unmatched(
    forecasts: pd.DataFrame, observations: pd.DataFrame, is_unmatched: np.ndarray
) -> None:
    """Warn if some forecasts have no observation, and raise an error if none of them has one."""
    if not is_unmatched.any():
        return
    hint = ""
    if "station" in forecasts and "station" in observations:
        # This describes station names that differ only in leading zeros, and is "" if none do.
        # `factorize(column).levels` lists a column's distinct values, as text.
        hint = describe_lost_zeros(
            factorize(forecasts["station"][is_unmatched]).levels,
            factorize(observations["station"]).levels,
        )
    if is_unmatched.all():
        forecast_period, observed_period = (
            f"{table['valid_time'].min()} to {table['valid_time'].max()}"
            for table in (forecasts, observations)
        )
        hint = hint or (
            "Check that the stations and the times agree. If the data is a grid, interpolate it to "
            "the stations with the option `at` of `read`."
        )
        raise DataError(
            f"No forecast has an observation. The forecasts cover {forecast_period}, and the "
            f"observations cover {observed_period}. {hint}"
        )
    warn(
        f"{is_unmatched.sum():,} of {format_count(len(forecasts), 'forecast row')} are unmatched, "
        f"because there is no observation for their station and valid time. {hint}".rstrip(),
        code="forecasts_without_observation",
    )


def _warn_about_kelvin_offset(forecasts: pd.DataFrame, observed: pd.Series) -> None:
    """Warn if the observations and their forecasts seem to differ as kelvins and °C do.

    The forecast column is taken to be the one whose differences from the observations have the
    smallest standard deviation.
    """
    if observed.dtype.kind not in "if" or not observed.std() > 0:
        return
    candidates = forecasts.drop(columns=list(ROLES), errors="ignore").select_dtypes([float, int])
    with np.errstate(all="ignore"):
        differences = candidates.rsub(observed, axis=0)
        standard_deviations = differences.std().dropna()
    if not len(standard_deviations):
        return
    forecast_name = standard_deviations.idxmin()
    offset = differences[forecast_name].median()
    if is_near_kelvin_offset(offset):
        warn(
            f"`{observed.name}` and `{forecast_name}` differ by {abs(offset):.1f}. An offset near "
            "273 suggests that one is in kelvins and the other in °C. A regression corrects for "
            "this and forecasts in the unit of the observations, but the raw forecasts cannot be "
            "scored until one of the columns is converted.",
            code="observation_unit_mismatch",
            columns=[str(observed.name), str(forecast_name)],
        )
