"""What particular layouts mean beyond CF: verif's, EUPPBench's, the Met Office's and our own."""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.io.writers.levels import quantile_name, threshold_name
from bayespp.table.decimals import as_decimals

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_SCORE = re.compile(r"(?i)(^|_)(pit|crps|crpss|mae|rmse|ign|ignorance|brier|bs)($|_)")
_VERIF_MEASURED = ("obs", "fcst", "x", "ensemble", "ensemble_mean")
_VERIF_DIMENSIONS = ("time", "leadtime", "location")
VERIF_MISSING = -999
_VERIF_LARGEST = 1e30
_REFORECAST_YEARS = 20


class _Levels(NamedTuple):
    variable: str
    dimension: str
    column_name: Callable[[float], str]


_LEVELS = (
    _Levels("x", "quantile", quantile_name),
    _Levels("quantiles", "quantile", quantile_name),
    _Levels("cdf", "threshold", threshold_name),
    _Levels("exceedance", "threshold", threshold_name),
)


def is_score(name: object) -> bool:
    """Whether a field of verif's is computed from the observation."""
    return bool(_SCORE.search(str(name)))


def is_verif(dataset: "Dataset") -> bool:
    if "leadtime" not in dataset.variables:
        return False
    names = {*dataset.variables, *dataset.sizes}
    return "leadtime" in dataset.sizes or bool(names & {"location", *_VERIF_MEASURED})


def from_verif(dataset: "Dataset") -> "Dataset":
    """Apply verif's units and missing values, and drop what is computed from the observation."""
    dataset = dataset.drop_vars([name for name in dataset.data_vars if is_score(name)])
    fields = {}
    for name in (*_VERIF_MEASURED, "cdf"):
        if name in dataset and (field := dataset.variables[name]).dtype.kind in "iuf":
            gone = (field.values == VERIF_MISSING) | (field.values > _VERIF_LARGEST)
            fields[name] = field.to_base_variable().copy(data=np.where(gone, np.nan, field.values))
            if name != "cdf" and "units" in dataset.attrs:
                fields[name].attrs.setdefault("units", dataset.attrs["units"])
    if "ensemble" in fields and fields["ensemble"].ndim:
        *others, last = fields["ensemble"].dims
        if last not in _VERIF_DIMENSIONS:  # the members' dimension may have any name
            fields["ensemble"].dims = (*others, "member")
            dataset = dataset.drop_vars("ensemble")
            if last in dataset.sizes and last != "member":
                dataset = dataset.rename({last: "member"})
    return dataset.assign(fields)


def spread_levels(dataset: "Dataset") -> "Dataset":
    """Quantiles and threshold probabilities, ours or verif's, become one column each."""
    used = set()
    columns = {}
    for name, dimension, column_name in _LEVELS:
        if name not in dataset or dimension not in dataset.variables:
            continue
        levels = dataset.variables[dimension]
        field = dataset.variables[name]
        if levels.ndim and dimension not in field.dims:
            continue
        if name == "cdf":
            field = field.copy(data=np.round(1 - as_decimals(field.values), 15))
        for at, level in enumerate(np.ravel(levels.values)):
            part = field.isel({dimension: at}, missing_dims="ignore")
            columns[column_name(float(str(level)))] = part
        used |= {name, dimension}
    return dataset.drop_vars(used).assign(columns)


def percentile_levels(percentiles: "Variable") -> np.ndarray:
    values = as_decimals(percentiles.values.astype(float))
    is_fraction = str(percentiles.attrs.get("units")) == "1" and (values <= 1).all()
    levels = values if is_fraction else np.round(values / 100, 12)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise DataError("`percentile` must lie between 0 and 100. Correct it, or rename it.")
    return levels


def reforecast_years(dataset: "Dataset") -> "Variable | None":
    """EUPPBench's `year`, which counts from 1, twenty years before `time`, to 20."""
    if "year" not in dataset.coords or "time" not in dataset.variables:
        return None
    years = dataset.variables["year"]
    is_count = years.dtype.kind in "iuf" and np.isin(years, range(1, _REFORECAST_YEARS + 1)).all()
    is_apart = not years.dims or years.dims != dataset.variables["time"].dims or "step" in dataset
    return years if is_count and is_apart else None


def date_reforecasts(table: pd.DataFrame, measured: Sequence[str]) -> pd.DataFrame:
    """Move each row to the run that it reforecasts. `measured` are the columns of data."""
    made = table["init_time"]
    if made.dtype.kind != "M":
        raise DataError("The reforecasts' `time` does not hold times. Give it CF `units`.")
    runs = made.copy()
    for year in table["year"].unique():
        rows = table["year"] == year
        runs[rows] = made[rows] - pd.DateOffset(years=_REFORECAST_YEARS + 1 - int(year))
    table = table.drop(columns="year").assign(init_time=runs)
    if "lead_hours" in table:  # the valid time follows from the run and the lead
        table = table.drop(columns="valid_time", errors="ignore")
    elif "valid_time" in table:
        valid = table["valid_time"]
        table["valid_time"] = valid.where(valid < made, runs + (valid - made))
    if made.groupby(runs).nunique().max() > 1:
        return _newest_reforecasts(table, made, measured)
    return table


def _newest_reforecasts(
    table: pd.DataFrame, made: pd.Series, measured: Sequence[str]
) -> pd.DataFrame:
    """Reforecasts of one run may come from two versions of the model, so they are never mixed."""
    cases = [table[key] for key in ("station", "init_time") if key in table]
    has_data = table[list(measured)].notna().any(axis=1)
    newest = made.where(has_data).groupby(cases, dropna=False).transform("max")
    kept = made == newest.fillna(made.groupby(cases, dropna=False).transform("max"))
    lost = ~kept & has_data & ~table.duplicated(keep=False)
    warn(
        "a later `time` has a reforecast of the same run, which was kept instead. To choose "
        "otherwise, select along `time` with xarray.",
        rows=int(lost.sum()),
    )
    return table[kept]
