"""Tables whose columns other programs have named: the Met Office's and verif's."""

import numpy as np
import pandas as pd

from bayespp.errors import warn
from bayespp.io.cf.layouts import VERIF_MISSING, is_score
from bayespp.table.decimals import as_decimals
from bayespp.table.roles import Roles, with_default_roles


def from_known_layout(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    """The user's `roles` come first."""
    names = set(table.columns)
    if {"time", "wmo_id", "forecast", "forecast_reference_time"} <= names:
        return _met_office_forecasts(table, roles)
    if {"time", "wmo_id", "ob_value"} <= names:
        return with_default_roles(table, {"station": _site(table), "valid_time": "time"}, roles)
    if "leadtime" in names and names & {"date", "unixtime"} and names & {"obs", "fcst"}:
        return _verif_text(table, roles)
    return table


def _site(table: pd.DataFrame) -> str:
    return "station_id" if "station_id" in table and table["wmo_id"].isna().any() else "wmo_id"


def _met_office_forecasts(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    units = dict(table.attrs.get("units", {}))
    if "units" in table and len(stated := table["units"].dropna().unique()) == 1:
        units["forecast"] = stated[0]
    member = "percentile" if "percentile" in table else "realization"
    if member == "percentile":
        table = table.assign(percentile=as_decimals(table[member].to_numpy() / 100))
    own = {
        "station": _site(table),
        "init_time": "forecast_reference_time",
        "valid_time": "time",
        "lead_hours": "forecast_period",
        "member": member,
    }
    key = [*own.values(), "experiment", "diagnostic", "period", "height"]
    is_replaced = table.duplicated([name for name in key if name in table], keep="last")
    warn(
        "a later row of the Met Office's table has the same keys, and was kept instead.",
        rows=int(is_replaced.sum()),
    )
    table = table[~is_replaced]
    if "experiment" in table and table["experiment"].nunique() > 1:
        own["model"] = "experiment"
    table = with_default_roles(table, own, roles)
    table.attrs["units"] = units
    return table


def _verif_text(table: pd.DataFrame, roles: Roles | None) -> pd.DataFrame:
    table = table.drop(columns=[name for name in table if is_score(name)])
    for name, values in table.items():
        if values.dtype.kind in "if" and (values == VERIF_MISSING).any():
            table[name] = np.where(values == VERIF_MISSING, np.nan, values)
    run = "unixtime" if "unixtime" in table else "date"
    own = {"station": "location", "init_time": run, "lead_hours": "leadtime"}
    return with_default_roles(table, own, roles)
