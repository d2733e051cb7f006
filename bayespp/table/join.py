"""Observations from a second table, joined on station and valid time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, collect_warnings, format_count, format_list, warn
from bayespp.table.columns import find_column, get_column
from bayespp.table.labels import factorize, warn_about_lost_zeros
from bayespp.table.members import source_column, summarised_members
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.rows import drop_duplicates, hash_rows
from bayespp.table.units import KELVIN, declare, declared_units

_CHECK = " Check the stations and the times; read a grid `at` the stations."


def observation_key(
    forecasts: pd.DataFrame,
    observations: pd.DataFrame,
    by: Sequence[str] = (),
    response: str | None = None,
) -> list[str]:
    """The columns that say which observation a forecast is for.

    The columns `by` join in where station and time do not tell the values of `response` apart.
    """
    for table, name in (forecasts, "forecasts"), (observations, "observations"):
        if "valid_time" not in table:
            raise DataError(
                f"The {name} have no `valid_time` to join on (their columns: {format_list(table, 8)}). "
                "Name the time column in `roles`, or with `--role valid_time=COLUMN`."
            )
    with_station = [table for table in (forecasts, observations) if "station" in table]
    if len(with_station) == 1 and with_station[0]["station"].nunique() > 1:
        raise DataError("Only one of the tables has a `station`. Name the other's in `roles`.")
    key = ["station", "valid_time"] if len(with_station) == 2 else ["valid_time"]
    named = (find_column(forecasts.columns, name) for name in by)
    groups = [name for name in named if name and name in observations and name not in ROLES]
    if groups and "station" in key:
        values = observations[key].assign(y=get_column(observations, str(response)))
        values = values.dropna().drop_duplicates()
        return [*key, *groups] if values.duplicated(key).any() else key
    return [*key, *groups]


def matched(
    forecasts: pd.DataFrame, observations: pd.DataFrame, names: Sequence[str], key: Sequence[str]
) -> pd.DataFrame:
    """The named columns of `observations`, with one row for each forecast row."""
    known = observations[[*key, *names]].dropna(how="all", subset=list(names))
    if "lead_hours" in observations:  # laid out like forecasts, it repeats each observation
        known = known.drop_duplicates()
    known = drop_duplicates(known, key)
    position = hash_rows(known, key).get_indexer(hash_rows(forecasts, key))
    return known[list(names)].reset_index(drop=True).reindex(position).set_axis(forecasts.index)


def join_observations(
    forecasts: pd.DataFrame, observations: pd.DataFrame, wanted: Sequence[str] | None
) -> pd.DataFrame:
    if wanted is None:
        names = [name for name in observations if name not in ROLES]
        # Coordinates that both files carry are not observations.
        names = [
            n for n in names if n not in forecasts or not _is_fixed(forecasts, observations, n)
        ]
        names = [n for n in names if n not in set(coordinate_columns(forecasts))]
        if not names:
            raise DataError(
                "The observations have no column that differs from the forecasts'. Name the "
                "observed one with `observed`."
            )
        if len(names) > 1:
            warn(
                f"Several observed columns were joined ({format_list(names)}). A forest would use them as "
                "predictors, though they are unknown when forecasting: name one with `observed`."
            )
    else:
        names = [str(get_column(observations, _source_name(n, observations)).name) for n in wanted]
    found = matched(forecasts, observations, names, observation_key(forecasts, observations))
    unmatched = found.isna().all(axis=1).to_numpy()
    hint = _zeros_hint(forecasts[unmatched], observations)
    if unmatched.all() and len(forecasts):
        spans = [
            f"{t['valid_time'].min()} to {t['valid_time'].max()}" for t in (forecasts, observations)
        ]
        raise DataError(
            f"No forecast has an observation.{hint or _CHECK} "
            f"The forecasts cover {spans[0]}, and the observations {spans[1]}."
        )
    if unmatched.any():
        warn(
            f"{unmatched.sum():,} of {format_count(len(forecasts), 'forecast row')} are unmatched: they "
            f"have no observation.{hint}"
        )
    taken = [*forecasts, *map(source_column, summarised_members(forecasts))]
    new_names = {name: f"{name}_obs" if name in taken else name for name in names}
    if wanted is not None and (clash := [n for n in wanted if find_column(set(taken), n)]):
        raise DataError(
            f"The forecasts have a column `{clash[0]}` too. The observed one is joined as "
            f"`{clash[0]}_obs`: use that name for the response."
        )
    for name in names:
        if name not in declared_units(observations) or not declared_units(forecasts):
            _check_kelvins(forecasts, found[name])
    result = pd.concat([forecasts, found.rename(columns=new_names)], axis=1)
    own = {new_names[n]: unit for n, unit in declared_units(observations).items() if n in new_names}
    declare(result, declared_units(forecasts) | own)
    return result


def _source_name(name: str, observations: pd.DataFrame) -> str:
    return name if find_column(observations.columns, name) else name.removesuffix("_obs")


def _is_fixed(forecasts: pd.DataFrame, observations: pd.DataFrame, name: str) -> bool:
    """Whether a column never changes within a station, from time to time or file to file."""
    tables = (
        [observations] if observations["valid_time"].nunique() > 1 else [observations, forecasts]
    )
    key = ["station"] if all("station" in table for table in tables) else []
    both = pd.concat([table[[*key, name]] for table in tables])
    return both[name].groupby(hash_rows(both, key)).nunique().max() <= 1


def _zeros_hint(unmatched: pd.DataFrame, observations: pd.DataFrame) -> str:
    with collect_warnings() as notes:
        if "station" in unmatched and "station" in observations:
            warn_about_lost_zeros(
                *(factorize(t["station"]).levels for t in (unmatched, observations))
            )
    return "".join(f" {note.message}" for note in notes)


def _check_kelvins(forecasts: pd.DataFrame, observed: pd.Series) -> None:
    """Warn if the forecast column that follows the observations best lies about 273 away."""
    if observed.dtype.kind not in "if" or not observed.std() > 0:
        return
    candidates = forecasts.drop(columns=list(ROLES), errors="ignore").select_dtypes([float, int])
    with np.errstate(all="ignore"):
        differences = candidates.rsub(observed, axis=0)
        spreads = differences.std().dropna()
    if len(spreads) and abs(abs(offset := differences[spreads.idxmin()].median()) - KELVIN) < 15:
        warn(
            f"`{observed.name}` and `{spreads.idxmin()}` differ by {abs(offset):.1f}, an offset "
            "near 273: one is in kelvins and the other in °C. A regression absorbs that, and "
            "forecasts in the observations' unit; raw forecasts cannot be scored until one is "
            "converted."
        )
