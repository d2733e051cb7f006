"""Match the rows of a forecast with the observations in a table, and export the pairs.

A `Forecast` holds one probability distribution for each row. Its attribute `keys` is a table that
identifies the rows, with columns such as `station`, `init_time` (the start of the weather model's
run), `lead_hours` and `valid_time` (the time that is forecast).

Its attribute `_key_columns` holds two options of the statistical model that made it: `roles`, which
maps these four names, and also `model` (the weather model) and `member`, to the user's own names,
and `by`, which lists the columns that split the rows into separately fitted groups.
`prepare_to_match` uses them to read the user's data as a DataFrame with the same column names and
types as the training data. That data (a `Source`) is a DataFrame, an xarray Dataset, a path, or a
list of these. The *response* is the observed column, and `forecast._units` is its physical unit.

*Classes* are the categories of a binary, ordinal or categorical (unordered) response, and their
*labels* are how the user writes them, such as "snow" or 3. A forecast's `_coding` holds the type of
the response, such as "binary", and the labels. `is_quantity` is true if the response is continuous
or a count. `require_number_line` raises an error if its values have no order, as for unordered
classes and compass directions.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.engine.preparation import prepare_to_match
from bayespp.engine.weights import checked_weights
from bayespp.errors import SpecError
from bayespp.forecast.forecast import DEFAULT_LEVELS, Forecast
from bayespp.io.read import Source
from bayespp.io.storage.atomic import PathLike
from bayespp.io.writers import verif
from bayespp.io.writers.forecast_files import output_format
from bayespp.table.columns import find_column, numbers
from bayespp.table.join import look_up_observations, observation_key
from bayespp.table.responses import get_response
from bayespp.verify.response_types import is_quantity, require_number_line, to_user_values


def observations(forecast: Forecast, data: Source, response: str) -> np.ndarray:
    """Look up the observation for each row of a forecast, by station and valid time.

    If a station has different observations at one time, the columns in the `by` option of the
    forecast's model are matched as well.

    Args:
        forecast: a Forecast whose `keys` table has the column `valid_time`.
        data: a table with the observations. Its station and time columns are named as in the
            model's training data.
        response: the name of the column of observations.

    Returns:
        The observations, of the shape (rows,), with NaN where there is none. The observations are
        converted to the unit that the model recorded in training, if there is one and `data` gives
        their unit, as a DataFrame does in `attrs["units"]`. Classes are given as by
        `Forecast.sample`, so unordered classes keep their labels, with None where there is none.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=60)
        >>> forecast = bpp.Climatology("obs").fit(data).predict(data[-2:])
        >>> bpp.verify.observations(forecast, data, "obs").tolist() == data.obs[-2:].tolist()
        True
    """
    table = prepare_to_match(data, forecast._key_columns, units={response: forecast._units})
    # These are `valid_time`, `station` if both tables have it, and the `by` columns if a station
    # has different observations at one time.
    join_columns = observation_key(forecast.keys, table, forecast._key_columns.by, response)
    coding = forecast._coding  # This converts the labels of classes to floats, and back.
    if is_quantity(coding):
        values = numbers(table, response)
    else:
        # `get_response` returns the column, with a wind direction missing where the speed is 0.
        values = coding.encode(get_response(table, response, coding))
    # The observations get a temporary name that cannot clash with one of those columns.
    observed = table[join_columns].assign(_y=values).drop_duplicates()
    # `look_up_observations` is a left join of the first table with the second.
    matched = look_up_observations(forecast.keys, observed, ["_y"], join_columns)
    # This restores the text labels of unordered classes. All other observations stay floats.
    return to_user_values(coding, matched["_y"].to_numpy())


def look_up_weights(forecast: Forecast, data: Source, response: str, name: str) -> np.ndarray:
    """Look up the case weight for each row of a forecast in the column `name` of `data`.

    The rows are matched as in `observations`, and a row without a match gets NaN. If several rows
    of `data` match, as when several runs forecast the same station and valid time, their mean
    weight is used. Rows that also have the same `init_time` take precedence, so that the weights
    can depend on the lead time.
    """
    table = prepare_to_match(data, forecast._key_columns)
    join_columns = observation_key(forecast.keys, table, forecast._key_columns.by, response)
    table = table.assign(_weight=checked_weights(table, name))

    def mean_weights(columns: list[str]) -> pd.Series:
        means = table.groupby(columns, as_index=False, observed=True)["_weight"].mean()
        return look_up_observations(forecast.keys, means, ["_weight"], columns)["_weight"]

    weights = mean_weights(join_columns)
    if "init_time" in forecast.keys and "init_time" in table:
        weights = mean_weights(list(dict.fromkeys([*join_columns, "init_time"]))).fillna(weights)
    return weights.to_numpy()


def write_verif(
    forecast: Forecast,
    path: PathLike,
    data: Source | None = None,
    response: str | None = None,
    quantiles: Sequence[float] = DEFAULT_LEVELS,
    thresholds: Sequence[float] = (),
) -> None:
    """Write a forecast and its observations to a NetCDF file for the external program `verif`.

    Args:
        forecast: a Forecast whose `keys` table gives the initialization time and the lead time.
        path: the file to write, whose name must end in `.nc`. An existing file is replaced.
        data: a table with the latitude, longitude and altitude of the stations, with the
            observations, or with both.
        response: the name of the column of observations. The default is the column that the
            forecast's model was fitted to, or `obs` if the forecast does not record it. If `data`
            lacks the default column, no observations are written.
        quantiles: the probabilities whose quantiles are written, such as 0.5 for the median.
        thresholds: the values at which to write the cumulative distribution function.

    Example:
        >>> import bayespp as bpp, tempfile
        >>> data = bpp.simulate.temperature(days=60)
        >>> forecast = bpp.EMOS("obs ~ ens_mean").fit(data).predict(data)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bpp.verify.write_verif(forecast, f"{folder}/emos.nc", data, thresholds=[0])
    """
    require_number_line(forecast._coding, "A file for the program verif")
    if output_format(path) != "netcdf":
        raise SpecError(
            f"A file for the program verif must be NetCDF, but the output is {path}. Use a name "
            "that ends in .nc."
        )
    # This has the columns of `keys`, the mean, the quantiles and the probabilities of exceedance.
    output = forecast.to_frame(quantiles, thresholds)
    if data is not None:
        table = prepare_to_match(data, forecast._key_columns)
        # The provenance is a mapping that describes the model which made the forecast. Its entry
        # "response" names the column that the model was fitted to. `find_column` returns the
        # table's spelling of that name, ignoring letter case and spacing, or None.
        default_response = find_column(table.columns, forecast.provenance.get("response", "obs"))
        response = response or default_response
        if response:
            output["obs"] = observations(forecast, data, response)
        coordinates = _station_coordinates(forecast.keys, table)
        output = output.join(coordinates.drop(columns=list(output), errors="ignore"))
    verif.write_verif(output, forecast.provenance, path)


def _station_coordinates(keys: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Look up the latitude, longitude and altitude in `table` for each row of `keys`.

    The result has only those of the columns that the table has, which may be none.
    """
    # `LOCATION_COLUMNS` maps each coordinate to the column names that it commonly has.
    spellings = (name for names in verif.LOCATION_COLUMNS.values() for name in names)
    columns = list(filter(None, (find_column(table.columns, name) for name in spellings)))
    if not columns:
        return keys[[]]
    join_columns = observation_key(keys, table)
    coordinates = table[[*join_columns, *columns]].drop_duplicates(join_columns)
    # This function joins any columns, and not only observations.
    return look_up_observations(keys, coordinates, columns, join_columns)
