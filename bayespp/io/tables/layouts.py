"""Recognize tables that other programs wrote, and translate their columns to those of bayespp.

A layout is the set of columns that one program writes. Three layouts are recognized: the forecast
tables and the observation tables of the UK Met Office's post-processing system IMPROVER, and the
text format of the verification program `verif`.

A role is the name that bayespp gives to one of the columns that identify a row's forecast:
`station`, `init_time`, `valid_time`, `lead_hours`, `model` (the weather model) or `member` (of an
ensemble). Each layout has a default column for some of the roles, and `apply_default_roles` renames
each of these columns to its role. The user's argument `roles`, which maps roles to column names,
takes precedence over the defaults.

`init_time` is the start of the weather model's run, `valid_time` is the time that is forecast, and
`lead_hours` is their difference.
"""

import numpy as np
import pandas as pd

from bayespp.errors import warn
from bayespp.io.cf.layouts import VERIF_MISSING, is_verif_score
from bayespp.table.normalize import restore_decimals
from bayespp.table.roles import Roles, apply_default_roles


def convert_known_layout(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    """Convert a table in one of the three layouts. Any other table is returned unchanged."""
    names = set(table.columns)
    if {"time", "wmo_id", "forecast", "forecast_reference_time"} <= names:
        return _convert_met_office_forecasts(table, roles)
    if {"time", "wmo_id", "ob_value"} <= names:  # These are the Met Office's observations.
        default_roles = {"station": _met_office_station_column(table), "valid_time": "time"}
        return apply_default_roles(table, default_roles, roles)
    if "leadtime" in names and names & {"date", "unixtime"} and names & {"obs", "fcst"}:
        return _convert_verif_text(table, roles)
    return table


def _met_office_station_column(table: pd.DataFrame) -> str:
    """Return the name of the column that identifies the stations.

    This is "wmo_id", the station number of the World Meteorological Organization, unless some of
    these numbers are missing and the table also has "station_id".
    """
    return "station_id" if "station_id" in table and table["wmo_id"].isna().any() else "wmo_id"


def _convert_met_office_forecasts(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    """Convert a Met Office table that has one row per percentile or ensemble member (realization).

    Percentiles are divided by 100, and become the column `member`. The column `experiment` names
    the system that made a forecast, and becomes `model` if it has several values. Among duplicate
    rows, the last is kept, with a warning. If the column `units` has a single value, that is
    recorded as the unit of the column `forecast` in `attrs["units"]`.
    """
    units = dict(table.attrs.get("units", {}))
    if "units" in table:
        distinct_units = table["units"].dropna().unique()
        if len(distinct_units) == 1:
            units["forecast"] = distinct_units[0]
    member_column = "percentile" if "percentile" in table else "realization"
    if member_column == "percentile":
        # `restore_decimals` removes the floating-point error that the division leaves.
        table = table.assign(percentile=restore_decimals(table["percentile"].to_numpy() / 100))
    default_roles = {
        "station": _met_office_station_column(table),
        "init_time": "forecast_reference_time",
        "valid_time": "time",
        "lead_hours": "forecast_period",
        "member": member_column,
    }
    # `identifiers` lists the columns that together identify a row. `diagnostic` is the forecast
    # variable, and `period` is the time over which it is aggregated.
    identifiers = [*default_roles.values(), "experiment", "diagnostic", "period", "height"]
    is_superseded = table.duplicated([name for name in identifiers if name in table], keep="last")
    # `warn` puts the number of rows before the message, and does nothing if that number is 0.
    # `code` is the name by which users can turn the warning off.
    warn(
        "These rows of the Met Office forecast table were dropped, because a later row has the "
        "same station, times, member, experiment, diagnostic, period and height. The last such row "
        "was kept.",
        rows=int(is_superseded.sum()),
        code="superseded_met_office_rows",
    )
    table = table[~is_superseded]
    if "experiment" in table and table["experiment"].nunique() > 1:
        default_roles["model"] = "experiment"
    table = apply_default_roles(table, default_roles, roles)
    table.attrs["units"] = units
    return table


def _convert_verif_text(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    """Convert a table in the text format of `verif`, and mark its missing values with NaN.

    Columns of verification scores, such as `pit` and `ensemble_crps`, are dropped. They are
    computed from the observation, so they would leak it into a statistical model that uses all
    columns as predictors.
    """
    table = table.drop(columns=[name for name in table if is_verif_score(name)])
    for name, values in table.items():
        is_numeric = values.dtype.kind in "if"
        # `VERIF_MISSING` is the number that verif writes in place of a missing value.
        if is_numeric and (values == VERIF_MISSING).any():
            table[name] = np.where(values == VERIF_MISSING, np.nan, values)
    default_roles = {
        "station": "location",
        "init_time": "unixtime" if "unixtime" in table else "date",
        "lead_hours": "leadtime",
    }
    return apply_default_roles(table, default_roles, roles)
