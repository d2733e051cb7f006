"""Maps of forecasts and of their skill, on a grid or at stations.

A `Forecast` holds one distribution per row. Its attribute `keys` is a DataFrame that identifies the
rows by `station` or coordinates, and by `init_time`, `valid_time`, `lead_hours` and `model`, where
the data have them. A `Comparison` holds the forecasts of several statistical methods for the same
rows, with their scores. One method is the *reference*, against which the others are measured. The
skill of another is 1 − CRPS / (CRPS of the reference), where CRPS is the continuous ranked
probability score. A grid is weather-model output at many spatial points, and the column `model` of
`keys` names the weather model. The response is the observed variable, whose name a forecast records
in `provenance`, a dictionary that describes its origin.

A run is one forecast of the weather model from one starting time, `init_time`. `valid_time` is the
time that is forecast, and `lead_hours` is how long after the start that is. A forecast's `_units`
is the unit of the response. The type `Source` stands for a table or the path of a data file, and
`as_table` reads it. `numbers` returns a column of a table as an array of floats.
`coordinate_columns` returns the names of a table's longitude and latitude columns, if it has both.
A `MapCanvas` draws values at fixed locations, which `LonLat` holds as a pair of arrays.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. A forecast's `_coding` holds the `type`,
and its `values` are the numbers that stand for the classes in a forecast. `category_names` lists
the classes in the order in which they are shown, and `category_indices` converts those numbers to
positions in that list. `require_number_line` raises an error for a categorical or circular
response, whose values have no order.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayespp.engine.grids.forecast import GridForecast
from bayespp.errors import DataError, SpecError, format_list
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.quantiles import validate_levels
from bayespp.io.grids.geometry import LonLat
from bayespp.io.grids.time_keys import time_key_table
from bayespp.io.read import Source, as_table
from bayespp.plots.canvas import MapCanvas, row_locations
from bayespp.plots.classes import COMPASS_TICKS, class_colours
from bayespp.plots.common import escape_text
from bayespp.plots.labels import unit_symbol, with_unit
from bayespp.plots.panels import AxesLike
from bayespp.table.arguments import as_number_list
from bayespp.table.columns import numbers
from bayespp.table.labels import encode_levels, factorize
from bayespp.table.responses import FULL_CIRCLE
from bayespp.table.roles import coordinate_columns
from bayespp.table.times import to_utc
from bayespp.verify.comparison import Comparison
from bayespp.verify.events import category_indices, category_names
from bayespp.verify.response_types import require_number_line
from bayespp.verify.weights import weighted_group_means


def forecast_map(
    forecast: Forecast,
    quantiles: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    *,
    below: bool = False,
    valid_time: str | pd.Timestamp | None = None,
    places: Source | None = None,
    ax: AxesLike | None = None,
) -> Figure:
    """Map the mean and the width of the 80% interval of a forecast, for one valid time.

    Maps of quantiles and of threshold probabilities can be added. For classes, the first maps
    instead show the most likely class and the probability of each class, or for two classes only
    the probability of the second.

    Args:
        forecast: a forecast for a grid, for stations, or for a table that has coordinates and no
            stations.
        quantiles: the probabilities of the quantiles to map, such as 0.5 for the median.
        thresholds: the values for which to map the probability of exceedance.
        below: whether to map the probability of a value at or below each threshold instead, as
            you would for frost.
        valid_time: the time to show, which by default is the first. If several runs forecast that
            time, the latest run is shown.
        places: a table or file with the columns `station`, `lat` and `lon`. It gives the positions
            of the stations, and is needed for a forecast at stations.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one map each for the mean, every quantile, the width of the interval and every
        threshold. Areas that have no forecast are grey.

    Example:
        >>> import bayespp as bpp
        >>> grid = bpp.simulate.grid(days=5)
        >>> forecast = bpp.EMOS("obs ~ t2m_mean").fit(grid).predict(grid)
        >>> figure = bpp.plots.forecast_map(forecast, thresholds=[273.15], below=True)
    """
    forecast = _select_valid_time(forecast, valid_time)
    canvas = MapCanvas(*_forecast_locations(forecast, places))
    # A level is the cumulative probability of a quantile.
    levels = validate_levels(quantiles).tolist()
    # If `thresholds` is a pandas Series or an xarray DataArray that has `attrs["units"]`, its
    # values are converted from that unit to the unit of the forecast.
    threshold_values = as_number_list(thresholds, "thresholds", forecast._units)
    coding = forecast._coding
    if threshold_values:
        require_number_line(coding, "The argument `thresholds`")
    central_title, central_values = _central_values(forecast)
    values_by_title = {} if coding.type == "binary" else {central_title: central_values}
    probabilities_by_title = {}
    if coding.has_classes:
        table = forecast.probabilities()
        for name in table.columns[1:] if coding.type == "binary" else table.columns:
            probabilities_by_title[f"Probability of the class {name}"] = table[name].to_numpy()
    width = None
    if levels or not coding.has_classes:
        lower, upper, *quantile_values = forecast.quantile([0.1, 0.9, *levels]).T
        for level, values in zip(levels, quantile_values, strict=True):
            values_by_title[f"{level:.4g} quantile"] = values
        if not coding.has_classes:
            width = (upper - lower) % FULL_CIRCLE if coding.type == "circular" else upper - lower
    relation = "at most" if below else "more than"
    for threshold in threshold_values:
        title = f"Probability of {relation} {threshold:g} {unit_symbol(forecast._units)}"
        probability = forecast.cdf(threshold) if below else forecast.exceedance(threshold)
        probabilities_by_title[title] = probability

    count = len(values_by_title) + (width is not None) + len(probabilities_by_title)
    panels = canvas.create_panels(count, ax)
    remaining_axes = iter(panels.axes)
    _draw_response_maps(canvas, remaining_axes, values_by_title, forecast)
    if width is not None:
        _draw_width(canvas, next(remaining_axes), width, forecast._units)
    for panel, (title, values) in zip(remaining_axes, probabilities_by_title.items(), strict=True):
        colorbar_options = {"format": PercentFormatter(1)}
        canvas.draw_values(
            panel, values, title, "Probability", colorbar_options, cmap="Blues", vmin=0, vmax=1
        )
    panels.set_title(_figure_title(forecast))
    return panels.figure


def _central_values(forecast: Forecast) -> tuple[str, np.ndarray]:
    """Return a title and one typical value per row: the mean, or the most likely class."""
    coding = forecast._coding
    if not coding.has_classes:
        return "Mean", forecast.mean()
    # `mass` gives each row's probability of each class, and `missing` marks rows with no forecast.
    most_likely = forecast._distributions.mass(coding.values[None]).argmax(axis=1)
    return "Most likely class", np.where(forecast.missing, np.nan, coding.values[most_likely])


def _draw_response_maps(
    canvas: MapCanvas,
    axes: Iterator[Axes],
    values_by_title: Mapping[str, np.ndarray],
    forecast: Forecast,
) -> None:
    """Draw maps of values of a forecast's variable in the next `axes`, with one colour scale."""
    coding, label = forecast._coding, _response_label(forecast)
    ticks: Mapping[int, str] = {}
    options: dict[str, Any]
    if coding.has_classes:
        ticks = dict(enumerate(map(escape_text, category_names(coding))))
        options = {
            "cmap": ListedColormap(class_colours(coding)),
            "vmin": -0.5,
            "vmax": len(ticks) - 0.5,
        }
    elif coding.type == "circular":
        ticks = COMPASS_TICKS
        options = {"cmap": "twilight", "vmin": 0, "vmax": FULL_CIRCLE}  # These colours are cyclic.
    else:
        options = _shared_colour_scale(list(values_by_title.values()))
    if ticks:
        # Smoothing between the pixels of an image would invent values that are in between.
        options |= {"interpolation": "nearest"} if canvas.is_grid else {}
        label = forecast.provenance.get("response", "")
    for title, values in values_by_title.items():
        shown = category_indices(coding, values) if coding.has_classes else values
        colorbar = canvas.draw_values(next(axes), shown, title, label, **options)
        if ticks:
            colorbar.set_ticks(list(ticks), labels=list(ticks.values()))


def _draw_width(canvas: MapCanvas, ax: Axes, width: np.ndarray, unit: str | None) -> None:
    """Draw a map of the width of the 80% interval."""
    # The scale starts at zero, because a nearly constant width would otherwise seem to vary a lot.
    # It reaches at least twice the smallest width, so that such a width is not the darkest colour.
    upper_limit = np.fmax(np.fmax.reduce(width), 2 * np.fmin.reduce(width))
    title, label = "Width of the 80% interval", with_unit("Width", unit)
    vmax = upper_limit if upper_limit > 0 else None
    canvas.draw_values(ax, width, title, label, cmap="YlOrBr", vmin=0, vmax=vmax)


def _response_label(forecast: Forecast) -> str:
    """Return the name and the unit of the variable that is forecast."""
    return with_unit(forecast.provenance.get("response", "Value"), forecast._units)


def _shared_colour_scale(arrays: Sequence[np.ndarray]) -> dict[str, Any]:
    """Return one colour scale for several maps, ignoring 0.1% of the values at each end."""
    values = np.concatenate(arrays)
    vmin, vmax = np.nanquantile(values, [0.001, 0.999]) if np.isfinite(values).any() else (0, 1)
    return {"cmap": "viridis", "vmin": vmin, "vmax": vmax}


def _figure_title(forecast: Forecast) -> str:
    """Describe a forecast by its variable, and by the valid time and lead time of its first row."""
    parts = [forecast.provenance.get("response", "Forecast")]
    first_row = forecast.keys.iloc[0]
    if pd.notna(first_row.get("valid_time")):
        parts.append(f"{first_row['valid_time']:%Y-%m-%d %H:%M} UTC")
    if pd.notna(first_row.get("lead_hours")):
        parts.append(f"{first_row['lead_hours']:g} hours ahead")
    return ", ".join(parts)


def _select_valid_time(forecast: Forecast, valid_time: str | pd.Timestamp | None) -> Forecast:
    """Return the rows of a forecast that belong on the map for one valid time."""
    if not len(forecast):
        raise DataError("A map cannot be drawn, because the forecast has no rows.")
    if isinstance(forecast, GridForecast):
        # A gridded forecast is computed on demand from its input grid, so only the part that is
        # shown is computed. `_predictor` is the object that computes it. Each of the grid's
        # `time_keys` is a combination of weather model, starting time, lead time and valid time,
        # and `grid_times` has a row for each. `_at_time_index` computes the forecast for one of
        # those rows.
        input_grid = forecast._predictor.grid
        grid_times = time_key_table(input_grid.time_keys)
        first_match = int(_valid_time_mask(grid_times, valid_time).argmax())
        return forecast._at_time_index(first_match)
    return forecast[_valid_time_mask(forecast.keys, valid_time)]


def _valid_time_mask(keys: pd.DataFrame, valid_time: str | pd.Timestamp | None) -> np.ndarray:
    """Return a mask of the rows for one valid time, which by default is the earliest.

    If there are several forecasts for that time, the mask selects the shortest lead time, which is
    the latest run, and the first weather model in sorted order. It is an error to ask for a time
    that `keys` do not contain.
    """
    selected = np.ones(len(keys), dtype=bool)
    if "valid_time" in keys:
        times = keys["valid_time"]
        target = times.min() if valid_time is None else to_utc(pd.Series([str(valid_time)]))[0]
        selected = (times == target).to_numpy()
        if not selected.any():
            raise SpecError(
                f"The forecast has no rows for the `valid_time` {target}. Choose from: "
                f"{format_list(times.unique())}."
            )
    elif valid_time is not None:
        raise SpecError(
            "The argument `valid_time` was given, but the forecast has no valid times. Omit the "
            "argument."
        )
    # The order matters, because the weather model only breaks ties between equal lead times.
    for column in "lead_hours", "model":
        if column not in keys:
            continue
        # `factorize(...).codes` is each row's position among the sorted distinct values.
        rank = keys[column].to_numpy() if column == "lead_hours" else factorize(keys[column]).codes
        # Keep the rows with the smallest rank. Unlike `==`, a negated `>` also keeps NaN.
        selected = selected & ~(rank > np.nanmin(rank[selected]))
    return selected


def _forecast_locations(forecast: Forecast, places: Source | None) -> LonLat:
    """Return the longitude and latitude of each row, from its `keys` or a table of stations."""
    table = forecast.keys
    if not coordinate_columns(table) and places is not None and "station" in table:
        # `_key_columns.roles` maps bayespp's column names, such as `station`, to the names that
        # those columns had in the user's training data, so that `places` may use those names too.
        station_table = as_table(places, forecast._key_columns.roles)
        if "station" in station_table and coordinate_columns(station_table):
            station_ids, stations = factorize(station_table["station"])
            lon_lat = station_table[coordinate_columns(station_table)]
            coordinates = lon_lat.groupby(station_ids).first()
            # `encode_levels` looks up the position in `stations` of each row's station. The result
            # is negative if the station is missing or is not listed, and its coordinates become
            # NaN.
            row_station_ids = encode_levels(table["station"], stations)
            table = coordinates[coordinates.index >= 0].reindex(row_station_ids)
    if not coordinate_columns(table):
        raise DataError(
            "A map needs coordinates, but the forecast has none. Pass a table with the columns "
            "`station`, `lat` and `lon` as `places`."
        )
    return LonLat(*(numbers(table, name) for name in coordinate_columns(table)))


def skill_map(comparison: Comparison, *, ax: AxesLike | None = None) -> Figure:
    """Map the mean CRPS of the reference method, and the skill of each other method.

    Args:
        comparison: the result of `bayespp.compare` or `bayespp.verify.score`. Its table `keys`,
            which identifies the rows, must have the columns `lon` and `lat`.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one map per method, which has a value for each grid point or station.

    Example:
        >>> import bayespp as bpp
        >>> models = {"raw": bpp.RawEnsemble(members="t2m"), "emos": bpp.EMOS("obs ~ t2m_mean")}
        >>> figure = bpp.plots.skill_map(bpp.compare(models, bpp.simulate.grid(days=8)))
    """
    locations = row_locations(comparison.keys)
    if locations is None:
        raise DataError(
            "The compared forecasts have no numeric `lon` and `lat` to map. Add these columns to "
            "the data."
        )
    crps = pd.DataFrame({name: scores.crps for name, scores in comparison.scores.items()})
    # `locations` is a pair of arrays, so the index of the means is (longitude, latitude).
    # `_row_weights` holds the case weight of each row.
    mean_crps = weighted_group_means(crps, list(locations), comparison._row_weights)
    lon, lat = (mean_crps.index.get_level_values(i).to_numpy() for i in (0, 1))
    canvas = MapCanvas(lon, lat)
    panels = canvas.create_panels(len(mean_crps.columns), ax)
    reference_ax, *skill_axes = panels.axes
    reference_crps = mean_crps.pop(comparison.reference)
    # This holds the `short` and `long` names of the score, its `unit`, and the name of its `skill`.
    # For classes, `crps` is the Brier score or the ranked probability score.
    score = comparison._main_score
    title = f"{score.short} of {comparison.reference}"
    label = with_unit(f"Mean {score.long}", score.unit)
    canvas.draw_values(reference_ax, reference_crps.to_numpy(), title, label, cmap="magma_r")
    # The skill is undefined (NaN) where the reference has a CRPS of 0.
    skills = 1 - mean_crps.div(reference_crps.mask(reference_crps == 0), axis=0)
    for panel, name in zip(skill_axes, skills, strict=True):
        canvas.draw_skill(
            panel, skills, name, f"Skill of {name} relative to {comparison.reference}", score.skill
        )
    return panels.figure


def last_time_map(comparison: Comparison) -> Figure | None:
    """Map the observations and each method's mean or most likely class at the last valid time.

    Return None if the rows do not lie on a grid.
    """
    keys = comparison.keys
    if not coordinate_columns(keys):
        return None
    rows = _valid_time_mask(keys, keys["valid_time"].max() if "valid_time" in keys else None)
    locations = row_locations(keys[rows])
    if locations is None:
        return None
    canvas = MapCanvas(*locations)
    if not canvas.is_grid:  # The locations are scattered, so they cannot be drawn as an image.
        return None
    forecasts = {name: forecast[rows] for name, forecast in comparison.forecasts.items()}
    values_by_title = {"Observed": comparison._observed_values[rows]}
    for name, forecast in forecasts.items():
        title, values = _central_values(forecast)
        values_by_title[f"{title} of {name}"] = values
    panels = canvas.create_panels(len(values_by_title))
    first_forecast = next(iter(forecasts.values()))
    _draw_response_maps(canvas, iter(panels.axes), values_by_title, first_forecast)
    panels.set_title(_figure_title(first_forecast))
    return panels.figure
