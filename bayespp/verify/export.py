"""Forecasts and their observations, for the program `verif`."""

from collections.abc import Sequence

import pandas as pd

from bayespp.engine.preparation import prepare_to_match
from bayespp.errors import SpecError
from bayespp.forecast.forecast import DEFAULT_LEVELS, Forecast
from bayespp.io.read import Source
from bayespp.io.storage.atomic import PathLike
from bayespp.io.writers import verif
from bayespp.io.writers.forecast_files import output_format
from bayespp.table.columns import find_column
from bayespp.table.join import matched, observation_key
from bayespp.verify.observed import observations


def write_verif(
    forecast: Forecast,
    path: PathLike,
    data: Source | None = None,
    response: str | None = None,
    quantiles: Sequence[float] = DEFAULT_LEVELS,
    thresholds: Sequence[float] = (),
) -> None:
    """Write NetCDF in the layout that the program `verif` reads.

    Args:
        forecast: a Forecast whose keys have a run and a lead.
        path: the file, ending in `.nc`. An old one is replaced.
        data: a table with the stations' coordinates and any observations.
        response: the observed column. By default the forecast's own, if `data` has it.
        quantiles: the levels of the quantiles to give.
        thresholds: the values at which to give the CDF.

    Example:
        >>> import bayespp as bpp, tempfile
        >>> data = bpp.simulate.temperature(days=60)
        >>> forecast = bpp.EMOS("obs ~ ens_mean").fit(data).predict(data)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bpp.verify.write_verif(forecast, f"{folder}/emos.nc", data, thresholds=[0])
    """
    if output_format(path) != "netcdf":
        raise SpecError(f"verif's layout is NetCDF. End the name {path} with .nc.")
    table = forecast.to_frame(quantiles, thresholds)
    if data is not None:
        known = prepare_to_match(data, forecast._key_columns)
        own = find_column(known.columns, forecast.provenance.get("response", "obs"))
        if response := response or own:
            table["obs"] = observations(forecast, data, response)
        table = table.join(_places(forecast.keys, known).drop(columns=list(table), errors="ignore"))
    verif.write_verif(table, forecast.provenance, path)


def _places(keys: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """The coordinates of each row's station."""
    spellings = (name for names in verif.LOCATION_COLUMNS.values() for name in names)
    names = [own for name in spellings if (own := find_column(data.columns, name))]
    if not names:
        return keys[[]]
    key = observation_key(keys, data)
    return matched(keys, data[[*key, *names]].drop_duplicates(key), names, key)
