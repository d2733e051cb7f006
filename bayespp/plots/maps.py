"""Maps of forecasts and of skill, on a grid or at stations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayespp.engine.grid_forecast import GridForecast
from bayespp.errors import DataError, SpecError, format_list
from bayespp.forecast.forecast import Forecast, levels_of
from bayespp.io.grids.layer import moment_table
from bayespp.io.grids.mesh import Places
from bayespp.io.read import Source, as_table
from bayespp.plots.canvas import Canvas, places_in
from bayespp.plots.style import literal
from bayespp.table.arguments import several_numbers
from bayespp.table.columns import encode_levels, factorize, numbers
from bayespp.table.roles import coordinates
from bayespp.table.times import to_utc
from bayespp.verify.comparison import Comparison


def forecast_map(
    forecast: Forecast,
    quantiles: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    *,
    below: bool = False,
    valid_time: str | pd.Timestamp | None = None,
    places: Source | None = None,
) -> Figure:
    """Maps of the mean, of the width of the 80 % interval, and of any quantiles and chances.

    Args:
        forecast: of a grid, of a table with coordinates and no stations, or of stations.
        quantiles: the levels to map.
        thresholds: values whose chance of being exceeded is mapped.
        below: whether to map the chance of at most each threshold instead, as for frost.
        valid_time: by default the first. Of several runs for it, the latest is shown.
        places: for a forecast of stations, a table or file of `station`, `lat` and `lon`.

    Returns:
        A Figure. What has no forecast is grey.

    Example:
        >>> import bayespp as bpp
        >>> grid = bpp.simulate.grid(days=5)
        >>> forecast = bpp.EMOS("obs ~ t2m_mean").fit(grid).predict(grid)
        >>> figure = bpp.plots.forecast_map(forecast, thresholds=[273.15], below=True)
    """
    shown = _at_one_time(forecast, valid_time)
    canvas = Canvas(*_places_of(shown, places))
    levels = levels_of(quantiles).tolist()
    limits = several_numbers(thresholds, "thresholds", shown._units)
    low, high, *asked = shown.quantile([0.1, 0.9, *levels]).T
    amounts = {"Mean": shown.mean()} | {
        f"{p:.4g} quantile": q for p, q in zip(levels, asked, strict=True)
    }
    figure, axes = canvas.figure(len(amounts) + 1 + len(limits))
    free = iter(axes)
    unit = f" ({shown._units})" if shown._units else ""
    colours = _one_scale([*amounts.values()])
    for heading, values in amounts.items():
        canvas.draw(next(free), values, heading + unit, **colours)
    # From 0, or a width that is all but constant would seem to vary greatly.
    canvas.draw(next(free), high - low, f"Width of the 80 % interval{unit}", cmap="YlOrBr", vmin=0)
    for limit, ax in zip(limits, free, strict=True):
        chance = shown.cdf(limit) if below else shown.exceedance(limit)
        heading = f"Chance of {'at most' if below else 'more than'} {limit:g} {shown._units or ''}"
        canvas.draw(
            ax, chance, heading, {"format": PercentFormatter(1)}, cmap="Blues", vmin=0, vmax=1
        )
    figure.suptitle(literal(_subject(shown)), fontsize=11)
    return figure


def _one_scale(fields: Sequence[np.ndarray]) -> dict[str, Any]:
    values = np.concatenate(fields)
    low, high = np.nanquantile(values, [0.001, 0.999]) if np.isfinite(values).any() else (0, 1)
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _subject(forecast: Forecast) -> str:
    parts = [forecast.provenance.get("response", "Forecast")]
    first = forecast.keys.iloc[0]
    if pd.notna(first.get("valid_time")):
        parts.append(f"{first['valid_time']:%Y-%m-%d %H:%M} UTC")
    if pd.notna(first.get("lead_hours")):
        parts.append(f"{first['lead_hours']:g} hours ahead")
    return ", ".join(parts)


def _at_one_time(forecast: Forecast, valid_time: str | pd.Timestamp | None) -> Forecast:
    if not len(forecast):
        raise DataError("The forecast has no rows to map.")
    if isinstance(forecast, GridForecast):
        moments = moment_table(forecast._job.grid.moments)
        return forecast._at_moment(int(_rows_of_one_time(moments, valid_time).argmax()))
    return forecast[_rows_of_one_time(forecast.keys, valid_time)]


def _rows_of_one_time(keys: pd.DataFrame, valid_time: str | pd.Timestamp | None) -> np.ndarray:
    """A mask: the latest run for that time, or for the first, of the first weather model."""
    chosen = np.ones(len(keys), dtype=bool)
    if "valid_time" in keys:
        times = keys["valid_time"]
        wanted = times.min() if valid_time is None else to_utc(pd.Series([str(valid_time)]))[0]
        if not (chosen := (times == wanted).to_numpy()).any():
            raise SpecError(
                f"No forecast is for {wanted}. Choose from: {format_list(times.unique())}."
            )
    elif valid_time is not None:
        raise SpecError("The forecast has no times. Drop `valid_time`.")
    for role in keys.columns.intersection(["lead_hours", "model"]):
        codes = keys[role].to_numpy() if role == "lead_hours" else factorize(keys[role]).codes
        chosen = chosen & ~(codes > np.nanmin(codes[chosen]))
    return chosen


def _places_of(forecast: Forecast, places: Source | None) -> Places:
    table = forecast.keys
    if not coordinates(table) and places is not None and "station" in table:
        known = as_table(places, forecast._naming.roles)
        if "station" in known and coordinates(known):
            codes, stations = factorize(known["station"])
            sites = known[coordinates(known)].groupby(codes).first()
            table = sites[sites.index >= 0].reindex(encode_levels(table["station"], stations))
    if not coordinates(table):
        raise DataError("A map needs coordinates. Give `places` with `station`, `lat` and `lon`.")
    return Places(*(numbers(table, name) for name in coordinates(table)))


def skill_map(comparison: Comparison) -> Figure:
    """The reference's mean CRPS at each point or station, and each other method's skill over it.

    Args:
        comparison: from `bayespp.compare` or `bayespp.verify.score`, whose keys have `lon` and
            `lat`.

    Returns:
        A Figure with one map a method.

    Example:
        >>> import bayespp as bpp
        >>> models = {"raw": bpp.RawEnsemble(members="t2m"), "emos": bpp.EMOS("obs ~ t2m_mean")}
        >>> figure = bpp.plots.skill_map(bpp.compare(models, bpp.simulate.grid(days=8)))
    """
    if (places := places_in(comparison.keys)) is None:
        raise DataError("The forecasts have no `lon` and `lat` to map.")
    scores = pd.DataFrame({name: own.crps for name, own in comparison.scores.items()})
    means = scores.groupby(list(places)).mean()
    canvas = Canvas(*(means.index.get_level_values(at).to_numpy() for at in (0, 1)))
    figure, (first, *others) = canvas.figure(len(means.columns))
    reference = means.pop(comparison.reference)
    canvas.draw(first, reference.to_numpy(), f"CRPS of {comparison.reference}", cmap="magma_r")
    skills = 1 - means.div(reference.mask(reference == 0), axis=0)
    for ax, name in zip(others, skills, strict=True):
        canvas.draw_skill(ax, skills, name, f"Skill of {name} over {comparison.reference}")
    return figure


def last_time_map(comparison: Comparison) -> Figure | None:
    """The observations, beside each method's mean. None unless the rows lie on a grid."""
    keys = comparison.keys
    if not coordinates(keys):
        return None
    rows = _rows_of_one_time(keys, keys["valid_time"].max() if "valid_time" in keys else None)
    if (places := places_in(keys[rows])) is None:
        return None
    canvas = Canvas(*places)
    if not canvas.is_grid:
        return None
    shown = {name: own[rows] for name, own in comparison.forecasts.items()}
    fields = {"Observed": comparison.observed[rows]}
    fields |= {f"Mean of {name}": own.mean() for name, own in shown.items()}
    figure, axes = canvas.figure(len(fields))
    colours = _one_scale([*fields.values()])
    for ax, (heading, values) in zip(axes, fields.items(), strict=True):
        canvas.draw(ax, values, heading, **colours)
    figure.suptitle(literal(_subject(next(iter(shown.values())))), fontsize=11)
    return figure
