"""Handle the ways in which particular programs and data sets arrange their NetCDF files.

`bayespp.io.cf.stations` calls these functions while it converts an xarray Dataset to a table. They
cover four types of file whose variables and dimensions go beyond the Climate and Forecast (CF)
metadata conventions:

- verif, a program for forecast verification, stores its data on the dimensions `time`, `leadtime`
  and `location`.
- bayespp's forecast files, like verif's, store quantiles and threshold probabilities along a
  `quantile` and a `threshold` dimension.
- Files of the UK Met Office may have a `percentile` dimension in place of ensemble members.
- The EUPPBench benchmark data set has reforecasts, which are runs of a recent version of a weather
  model for the same date in each of the 20 previous years.

A table is a DataFrame with one row for each station, run, lead time and ensemble member. Its column
`init_time` is the start of the weather model's run, and `lead_hours` is the time from then until
`valid_time`, the time that is forecast. A *level* is the probability of a quantile, and never a
vertical level. In the name `split_level_variables`, the word also covers thresholds.

A *class* is one of the categories of a forecast variable, such as rain or snow, or a sector of the
compass if a direction is forecast. bayespp's files store the `probability` of each along a `class`
dimension. In a table, the probability of the class "snow" is in the column `p_eq_snow`.
"""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.io.writers.cf_dataset import class_column_of
from bayespp.io.writers.column_names import quantile_column_name, threshold_column_name
from bayespp.table.normalize import restore_decimals

if TYPE_CHECKING:
    from xarray import Dataset, Variable

_VERIF_SCORE_NAME = re.compile(r"(?i)(^|_)(pit|crps|crpss|mae|rmse|ign|ignorance|brier|bs)($|_)")
# These variables are in the unit of what is forecast, such as °C. `obs` holds the observations,
# `fcst` a deterministic forecast, `x` the quantiles and `ensemble` the ensemble members.
_VERIF_PHYSICAL_VARIABLES = ("obs", "fcst", "x", "ensemble", "ensemble_mean")
_VERIF_DIMENSIONS = ("time", "leadtime", "location")
# In a verif file, a value is missing if it equals the first number or exceeds the second.
VERIF_MISSING = -999
_VERIF_MAX_VALUE = 1e30
_REFORECAST_YEARS = 20


class _DistributionVariable(NamedTuple):
    """A variable that has one value for each quantile level or for each threshold.

    Attributes:
        name: the name of the variable.
        dimension: the dimension whose coordinate holds the quantile levels or the thresholds.
        column_name: a function that names the table column for one quantile level or threshold.
    """

    name: str
    dimension: str
    column_name: Callable[[float], str]


_DISTRIBUTION_VARIABLES = (
    _DistributionVariable("x", "quantile", quantile_column_name),  # Written by verif.
    _DistributionVariable("quantiles", "quantile", quantile_column_name),  # Written by bayespp.
    _DistributionVariable("cdf", "threshold", threshold_column_name),  # Written by verif.
    _DistributionVariable("exceedance", "threshold", threshold_column_name),  # Written by bayespp.
)


def is_verif_score(name: object) -> bool:
    """Return whether a variable of a verif file is a score, such as `pit` or `ensemble_crps`."""
    return bool(_VERIF_SCORE_NAME.search(str(name)))


def is_verif_dataset(dataset: "Dataset") -> bool:
    """Return whether a Dataset is arranged like a verif file, or like a subset of one.

    It must have the variable `leadtime`. Unless that is a dimension, it must also have `location`
    or one of the `_VERIF_PHYSICAL_VARIABLES`.
    """
    if "leadtime" not in dataset.variables:
        return False
    names = {*dataset.variables, *dataset.sizes}
    return "leadtime" in dataset.sizes or bool(names & {"location", *_VERIF_PHYSICAL_VARIABLES})


def normalize_verif(dataset: "Dataset") -> "Dataset":
    """Return a verif Dataset in a form that the reader of CF station files can convert.

    Missing values become NaN, the global `units` attribute is copied to the
    `_VERIF_PHYSICAL_VARIABLES`, and the dimension of the ensemble members is renamed to `member`.
    Scores are dropped, because they are computed from the observation and so must not be used to
    predict it.
    """
    dataset = dataset.drop_vars([name for name in dataset.data_vars if is_verif_score(name)])
    masked = {}
    for name in (*_VERIF_PHYSICAL_VARIABLES, "cdf"):
        if name not in dataset or dataset.variables[name].dtype.kind not in "iuf":
            continue
        variable = dataset.variables[name]
        is_missing = (variable.values == VERIF_MISSING) | (variable.values > _VERIF_MAX_VALUE)
        values = np.where(is_missing, np.nan, variable.values)
        masked[name] = variable.to_base_variable().copy(data=values)
        if name != "cdf" and "units" in dataset.attrs:
            masked[name].attrs.setdefault("units", dataset.attrs["units"])
    if "ensemble" in masked and masked["ensemble"].ndim:
        # The members lie along the last dimension, which may have any name.
        *leading_dims, last_dim = masked["ensemble"].dims
        if last_dim not in _VERIF_DIMENSIONS:
            masked["ensemble"].dims = (*leading_dims, "member")
            dataset = dataset.drop_vars("ensemble")
            if last_dim in dataset.sizes and last_dim != "member":
                dataset = dataset.rename({last_dim: "member"})
    return dataset.assign(masked)


def split_level_variables(dataset: "Dataset") -> "Dataset":
    """Split quantiles and threshold probabilities into one variable per quantile or threshold.

    The new variables are named like the columns of bayespp's forecasts: `q0.1` is the 0.1 quantile,
    and `p_gt_5` is the probability of a value greater than 5. verif's `cdf` is the probability of
    not exceeding the threshold, so it is subtracted from 1.
    """
    replaced = set()
    new_variables = {}
    for name, dimension, column_name in _DISTRIBUTION_VARIABLES:
        if name not in dataset or dimension not in dataset.variables:
            continue
        coordinate = dataset.variables[dimension]
        variable = dataset.variables[name]
        # The coordinate is a scalar if the user has selected a single quantile or threshold.
        if coordinate.ndim and dimension not in variable.dims:
            continue
        if name == "cdf":
            # `restore_decimals` turns a float32 0.7 into the float64 that is nearest to 0.7.
            # Rounding then removes the error of the subtraction, so that 1 − 0.7 gives exactly 0.3.
            variable = variable.copy(data=np.round(1 - restore_decimals(variable.values), 15))
        for index, value in enumerate(np.ravel(coordinate.values)):
            # Converting through a string turns a float32 0.1 into 0.1, not 0.10000000149.
            column = column_name(float(str(value)))
            new_variables[column] = variable.isel({dimension: index}, missing_dims="ignore")
        replaced |= {name, dimension}
    return dataset.drop_vars(replaced).assign(new_variables)


def split_class_probabilities(dataset: "Dataset") -> "Dataset":
    """Split `probability`, in a forecast that bayespp wrote, into variables such as `p_eq_snow`."""
    if "probability" not in dataset.data_vars or "class" not in dataset.variables:
        return dataset
    # The coordinate is a scalar if the user has selected a single class.
    probability = dataset.variables["probability"]
    new_variables = {
        class_column_of(dataset, value): probability.isel({"class": index}, missing_dims="ignore")
        for index, value in enumerate(np.ravel(dataset["class"].values).tolist())
    }
    return dataset.drop_vars(["probability", "class"]).assign(new_variables)


def percentile_levels(percentiles: "Variable") -> np.ndarray:
    """Convert a `percentile` coordinate to quantile levels between 0 and 1.

    The values are taken to be percentages, unless their `units` are "1" and none exceeds 1. It is
    an error if a level is then outside the range from 0 to 1.
    """
    values = restore_decimals(percentiles.values.astype(float))
    is_fraction = str(percentiles.attrs.get("units")) == "1" and (values <= 1).all()
    levels = values if is_fraction else np.round(values / 100, 12)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise DataError(
            "The variable `percentile` has values that are not between 0 and 100. Correct them, "
            "or rename the variable if it does not hold percentiles."
        )
    return levels


def reforecast_years(dataset: "Dataset") -> "Variable | None":
    """Return the `year` coordinate of EUPPBench reforecasts, or None for any other Dataset.

    This coordinate is not a calendar year. It counts from 1, which means 20 years before `time`,
    to 20, which means one year before `time`.
    """
    if "year" not in dataset.coords or "time" not in dataset.variables:
        return None
    years = dataset.variables["year"]
    counts_from_1_to_20 = (
        years.dtype.kind in "iuf" and np.isin(years, range(1, _REFORECAST_YEARS + 1)).all()
    )
    # A `year` along the same dimension as `time` usually gives the year of each time, and does not
    # mark reforecasts. The exception is a Dataset that also has `step`, which is EUPPBench's name
    # for the lead time.
    is_year_of_time = (
        years.dims and years.dims == dataset.variables["time"].dims and "step" not in dataset
    )
    return years if counts_from_1_to_20 and not is_year_of_time else None


def assign_reforecast_times(table: pd.DataFrame, data_columns: Sequence[str]) -> pd.DataFrame:
    """Give each row of EUPPBench reforecasts the date in the past that it was initialized from.

    The new `init_time` is the old one minus (21 − `year`) years, and `year` is dropped. If the
    table has `lead_hours`, then `valid_time` is dropped too, and otherwise it is shifted to match.
    If several reforecasts now start at the same time, only the most recently produced one is kept.

    Args:
        table: the reforecasts. Its `init_time` column holds the file's `time`, which is the date of
            the real-time forecast that the reforecasts accompany. It is called the production time
            here.
        data_columns: the columns that hold forecasts or observations.
    """
    production_times = table["init_time"]
    if production_times.dtype.kind != "M":  # The dtype is not datetime64.
        raise DataError(
            "The variable `time` of the reforecasts could not be read as times. Give it a CF "
            "`units` attribute, such as 'hours since 2017-01-01'."
        )
    init_times = production_times.copy()
    for year in table["year"].unique():
        rows = table["year"] == year
        offset = pd.DateOffset(years=_REFORECAST_YEARS + 1 - int(year))
        init_times[rows] = production_times[rows] - offset
    table = table.drop(columns="year").assign(init_time=init_times)
    if "lead_hours" in table:
        # The valid time is recomputed later from the new initialization time and the lead time.
        table = table.drop(columns="valid_time", errors="ignore")
    elif "valid_time" in table:
        # A valid time before the production time already refers to the past year.
        valid_times = table["valid_time"]
        shifted = init_times + (valid_times - production_times)
        table["valid_time"] = valid_times.where(valid_times < production_times, shifted)
    if production_times.groupby(init_times).nunique().max() > 1:
        return _keep_newest_reforecasts(table, production_times, data_columns)
    return table


def _keep_newest_reforecasts(
    table: pd.DataFrame, production_times: pd.Series, data_columns: Sequence[str]
) -> pd.DataFrame:
    """Keep only the most recently produced reforecast of each station and initialization time.

    Reforecasts that were produced in different years may come from different versions of the
    weather model, so they are never mixed. A reforecast that has data is preferred to a newer one
    that is entirely missing.
    """
    group_by = [table[name] for name in ("station", "init_time") if name in table]
    has_data = table[list(data_columns)].notna().any(axis=1)
    newest = production_times.groupby(group_by, dropna=False).transform("max")
    newest_with_data = (
        production_times.where(has_data).groupby(group_by, dropna=False).transform("max")
    )
    keep = production_times == newest_with_data.fillna(newest)
    # Nothing is lost by dropping a row that is empty or that has an exact duplicate.
    is_lost = ~keep & has_data & ~table.duplicated(keep=False)
    warn(
        "A later `time` has a reforecast of the same run, so the earlier reforecast was dropped. "
        "To keep the earlier one, select along `time` with xarray and pass the Dataset.",
        rows=int(is_lost.sum()),  # No warning is issued if this is 0.
        code="superseded_reforecast",  # Users can turn the warning off by this name.
    )
    return table[keep]
