"""The observations that belong to a Forecast."""

import numpy as np

from bayespp.engine.preparation import prepare_to_match
from bayespp.forecast.forecast import Forecast
from bayespp.io.read import Source
from bayespp.table.columns import numbers
from bayespp.table.join import matched, observation_key


def observations(forecast: Forecast, data: Source, response: str) -> np.ndarray:
    """Find each row's observation, by station and valid time.

    Where those do not tell observations apart, the `by` columns of the forecast's model do.

    Args:
        forecast: a Forecast whose keys have `valid_time`.
        data: a table with the observations. It is read with the `roles` of the forecast's model.
        response: the observed column.

    Returns:
        One value for each row of the forecast; NaN where there is none. If both declare their
        units, they are in the forecast's.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=60)
        >>> forecast = bpp.Climatology("obs").fit(data).predict(data[-2:])
        >>> bpp.verify.observations(forecast, data, "obs").tolist() == data.obs[-2:].tolist()
        True
    """
    table = prepare_to_match(data, forecast._key_columns, {response: forecast._units})
    key = observation_key(forecast.keys, table, forecast._key_columns.by, response)
    observed = table[key].assign(_y=numbers(table, response)).drop_duplicates()
    return matched(forecast.keys, observed, ["_y"], key)["_y"].to_numpy()
