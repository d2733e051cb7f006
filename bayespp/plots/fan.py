"""The fan chart and the coverage plot of Kirkwood et al. (2021).

A fan chart shows the prediction intervals of a forecast against time. A `Forecast` holds one
distribution per row, and its `keys` are a table that identifies the rows by whichever of `station`,
`init_time` (the start of the weather model's run), `valid_time`, `lead_hours`, `model` and `member`
the data had. The response is the observed variable, and a raw forecast is a weather model's output
before post-processing. The column `model` names the weather model, and `member` the member of its
ensemble. A `Blend` is a statistical model that combines several weather models into one forecast.

A forecast's `provenance` is a dictionary that includes the name of the response, and its `_units`
is the unit of the response. A `Source` is a table, or the path of a data file.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. A forecast's `_coding` holds the `type`,
and its method `encode` converts a column that `get_response` has read to floats. `is_quantity` is
true for a continuous or count response. `require_number_line` raises an error for a categorical or
circular one, whose values have no order.

`colour(i)` is the i-th of the palette's `COLOURS`, `REFERENCE_LINE` is the style of a dashed guide
line, and `escape_text` stops matplotlib from reading text as markup.
"""

from numbers import Real

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayespp.engine.preparation import prepare_to_match
from bayespp.errors import DataError, SpecError, warn
from bayespp.forecast.forecast import Forecast
from bayespp.io.read import Source
from bayespp.plots.classes import (
    draw_class_probabilities,
    draw_direction_density,
    draw_observed_classes,
)
from bayespp.plots.common import (
    COLOURS,
    REFERENCE_LINE,
    add_legend,
    colour,
    create_panels,
    escape_text,
    set_panel_title,
)
from bayespp.plots.labels import format_quantity, with_unit
from bayespp.plots.panels import AxesLike, Panels
from bayespp.plots.rows import describe_values
from bayespp.table.columns import find_column, numbers
from bayespp.table.labels import format_label
from bayespp.table.responses import get_response
from bayespp.verify.response_types import is_quantity, require_number_line

_DEFAULT_RAW_COLUMN = "forecast"


def fan_chart(
    forecast: Forecast,
    data: Source | None = None,
    *,
    raw: str = _DEFAULT_RAW_COLUMN,
    below: float | None = None,
    above: float | None = None,
    ax: AxesLike | None = None,
) -> Figure:
    """Plot the median and the 80% and 95% intervals of one station's forecast against time.

    For classes, the chart instead stacks their probabilities, shows the observed class in a strip
    above them, and omits the raw forecasts. For a direction, it shades the density.

    Args:
        forecast: a Forecast with exactly one row for each `valid_time`.
        data: a table from which to add the observations and the raw forecasts. If it has several
            weather models, the latest run of each that had started by the forecast's `init_time` is
            drawn. If the forecast has no `init_time`, the mean of all runs is drawn.
        raw: the column of `data` that holds the raw forecasts.
        below: a threshold. A second panel shows the probability of a value at or below it.
        above: a threshold. A second panel shows the probability of a value above it. Give only
            one of `below` and `above`.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one panel, or with two if a threshold is given.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.multi_model(days=2)
        >>> forecast = bpp.Blend(raw=True).fit(data).predict(data)  # It pools the raw forecasts.
        >>> figure = bpp.plots.fan_chart(forecast, data, below=0)
    """
    threshold = _choose_threshold(below, above)
    if threshold is not None:
        require_number_line(forecast._coding, "A threshold")
    forecast = _sort_by_valid_time(forecast)
    times = forecast.keys["valid_time"]
    heights, size = ([3], (9.6, 3.8)) if threshold is None else ([3, 1], (9.6, 2.5))
    panels = Panels(len(heights), 1, size, ax=ax, sharex=True, height_ratios=heights)
    axes = panels.axes

    fan_ax = axes[0]
    _draw_forecast(fan_ax, forecast, times)
    constant_columns = [
        name
        for name in ("station", "init_time", "lead_hours")
        if name in forecast.keys and forecast.keys[name].nunique(dropna=False) == 1
    ]
    title = describe_values(
        constant_columns, [forecast.keys[name].iloc[0] for name in constant_columns]
    )
    set_panel_title(fan_ax, title[:1].upper() + title[1:])
    response = forecast.provenance.get("response", "obs")
    if data is not None:
        table = _matching_rows(forecast, data, response, raw)
        _draw_raw_and_observed(fan_ax, forecast, table, response, raw)
    elif raw != _DEFAULT_RAW_COLUMN:
        warn(
            f"The fan chart does not show the raw forecasts in `{raw}`, because `data` was not "
            "given. Pass the table that has this column as `data`.",
            code="fan_chart_without_data",
            columns=[raw],
        )

    if threshold is not None:
        probability = forecast.exceedance(threshold) if below is None else forecast.cdf(threshold)
        relation = ">" if below is None else "≤"
        if is_quantity(forecast._coding):
            fan_ax.axhline(threshold, **REFERENCE_LINE)
        axes[1].fill_between(times, probability, color=colour(1), alpha=0.6, linewidth=0)
        label = f"Probability\nof {relation} {format_quantity(threshold, forecast._units)}"
        axes[1].set(ylim=(0, 1), ylabel=escape_text(label))
    for panel in panels.bottom:
        _format_time_axis(panel)
    for panel in axes:
        panel.tick_params(labelsize="medium")  # This wide plot has room for labels of normal size.
    panels.add_legend(fan_ax)
    return panels.figure


def series_fan_chart(
    forecast: Forecast, times: pd.Series, observed: np.ndarray, raw: Forecast, raw_label: str
) -> Figure:
    """Draw a fan chart of a forecast that has one row for each of the increasing `times`.

    `observed` and `raw` hold the observation and the raw forecast at each time. `raw_label` is the
    legend entry of the raw forecast's median, which is not drawn for classes.
    """
    figure, (ax,) = create_panels(1, size=(9.0, 3.2))
    _draw_forecast(ax, forecast, times)
    if forecast._coding.has_classes:
        draw_observed_classes(ax, forecast._coding, times, observed)
    else:
        # A line between directions would cross the whole chart wherever 360° wraps to 0°.
        style = "-" if is_quantity(forecast._coding) else "x"
        ax.plot(
            times,
            raw.quantile(0.5),
            style,
            color=colour(1),
            linewidth=1.1,
            markersize=4,
            label=raw_label,
        )
        ax.plot(times, observed, ".", color="black", markersize=5, label="Observed", zorder=4)
    _format_time_axis(ax)
    add_legend(figure, ax)
    return figure


def _draw_forecast(ax: Axes, forecast: Forecast, times: pd.Series) -> None:
    """Draw a forecast against time in the way that suits its type, and label the y-axis."""
    response = forecast.provenance.get("response", "obs")
    if forecast._coding.has_classes:
        draw_class_probabilities(ax, forecast, times)
        label = f"Probability of each class of {response}"
    elif forecast.response_type == "circular":
        draw_direction_density(ax, forecast, times)
        label = response
    else:
        _draw_intervals(ax, forecast, times)
        label = with_unit(response, forecast._units)
    ax.set_ylabel(escape_text(label))


def _draw_intervals(ax: Axes, forecast: Forecast, times: pd.Series) -> None:
    """Draw a forecast's median and its 80% and 95% intervals."""
    lower_95, lower_80, median, upper_80, upper_95 = forecast.quantile(
        [0.025, 0.1, 0.5, 0.9, 0.975]
    ).T
    ax.fill_between(times, lower_95, upper_95, color="0.87", linewidth=0, label="95% interval")
    ax.fill_between(times, lower_80, upper_80, color="0.72", linewidth=0, label="80% interval")
    ax.plot(times, median, "--", color="0.25", linewidth=1.2, label="Median", zorder=3)
    ax.set_xlim(times.iloc[0], times.iloc[-1])


def _format_time_axis(ax: Axes) -> None:
    """Label the x-axis with dates."""
    locator = AutoDateLocator()
    ax.xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(locator)
    # These are the formats of ticks that are days apart. By default they lack the month.
    formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%d %b"
    formatter.offset_formats[2] = "%Y"
    ax.xaxis.set_major_formatter(formatter)
    ax.set_xlabel("Valid time (UTC)")


def _choose_threshold(below: float | None, above: float | None) -> float | None:
    """Return `below` if it is given and otherwise `above`, after checking that it is a number.

    The result is None if neither is given. If both are, a warning is issued.
    """
    if below is not None and above is not None:
        warn(
            "A fan chart shows the probability for only one threshold, so `above` was left out. "
            "To plot it, call `fan_chart` without `below`.",
            code="fan_chart_two_thresholds",
        )
    argument, threshold = ("above", above) if below is None else ("below", below)
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise SpecError(
            f"The argument `{argument}` of `fan_chart` must be a finite number, not {threshold!r}."
        )
    return threshold


def _sort_by_valid_time(forecast: Forecast) -> Forecast:
    """Return the forecast in time order, after checking that it is a single time series.

    It is an error if the forecast has no valid times, or has one twice. Several stations only cause
    a warning.
    """
    keys = forecast.keys
    if "valid_time" not in keys or not len(keys) or keys["valid_time"].duplicated().any():
        raise DataError(
            "A fan chart needs a forecast with exactly one row for each `valid_time`. Select the "
            "rows of one station and one run with `forecast[mask]`."
        )
    if "station" in keys and keys["station"].nunique() > 1:
        warn(
            "The fan chart mixes several stations in one time series. Select one station with "
            "`forecast[mask]`.",
            code="fan_chart_several_stations",
            columns=["station"],
        )
    return forecast[np.argsort(keys["valid_time"].to_numpy(), kind="stable")]


def _matching_rows(forecast: Forecast, data: Source, response: str, raw: str) -> pd.DataFrame:
    """Return the rows of `data` that have the forecast's values of `station` and the `by` columns.

    The `by` columns are those for whose values separate statistical models were fitted. A column is
    used to select rows only if it has a single value in the forecast.
    """
    units = dict.fromkeys(
        [response, raw], forecast._units if is_quantity(forecast._coding) else None
    )
    # `_key_columns` records the `by` columns, and the user's names for columns such as `station`.
    # `prepare_to_match` reads the data, renames the user's columns to bayespp's names (`station`,
    # `init_time`, `valid_time`, `lead_hours`, `model` and `member`), and converts the response and
    # the raw forecasts to the forecast's unit.
    table = prepare_to_match(data, forecast._key_columns, units)
    for name in "station", *forecast._key_columns.by:
        if name in table and name in forecast.keys and forecast.keys[name].nunique() == 1:
            # The values are compared as text (`format_label`), so that 24 and "24" match.
            value_text = format_label(forecast.keys[name].iloc[0])
            table = table[table[name].map(format_label) == value_text]
    return table


def _draw_raw_and_observed(
    ax: Axes, forecast: Forecast, table: pd.DataFrame, response: str, raw: str
) -> None:
    """Draw the raw forecasts and the observations of `table` over the forecast's valid times.

    A warning is issued if `table` has no rows between the forecast's first and last valid time, or
    lacks a `raw` column that the user named. If it lacks the response, or the default `raw` column,
    that line is just left out.
    """
    keys, coding = forecast.keys, forecast._coding
    in_period = table["valid_time"].between(keys["valid_time"].min(), keys["valid_time"].max())
    table = table[in_period].sort_values("valid_time")
    if table.empty:
        warn(
            "The fan chart shows no observations or raw forecasts, because `data` has no row for "
            "the forecast's station and times. Pass a table that covers them.",
            code="fan_chart_no_matching_rows",
        )
    elif coding.has_classes:
        pass  # The axis shows probabilities, so it has no place for the raw forecast.
    elif not find_column(table.columns, raw):  # The search ignores letter case and spacing.
        if raw != _DEFAULT_RAW_COLUMN:
            warn(
                f"The fan chart shows no raw forecasts, because `data` has no column `{raw}`. "
                "Correct the argument `raw`.",
                code="fan_chart_no_raw_column",
                columns=[raw],
            )
    elif coding.type == "circular":
        # Each member is drawn as a point, because lines and means are wrong where a direction wraps
        # around from 360 to 0 degrees.
        rows = table.merge(
            keys[[name for name in ("init_time", "valid_time") if name in table and name in keys]]
        )
        label = escape_text("Raw forecast" if raw == _DEFAULT_RAW_COLUMN else raw)
        directions = coding.encode(get_response(rows, raw, coding))
        ax.plot(rows["valid_time"], directions, "x", color=colour(1), markersize=4, label=label)
    elif "model" in table and "init_time" in keys:
        # Runs that started after the forecast was issued were not available to it.
        _draw_latest_runs(ax, table[table["init_time"] <= keys["init_time"].min()], raw)
    else:
        time_columns = [
            name for name in ("init_time", "valid_time") if name in table and name in keys
        ]
        rows = table.merge(keys[time_columns])  # This keeps the rows with the forecast's times.
        # An ensemble has several rows for each time, and is drawn as its mean. `numbers` returns a
        # column as an array of floats.
        means = pd.Series(numbers(rows, raw), rows["valid_time"]).groupby(level=0).mean()
        label = "Raw forecast" if raw == _DEFAULT_RAW_COLUMN else raw
        ax.plot(means, color=colour(0), linewidth=1.0, label=escape_text(label))
    if not find_column(table.columns, response):
        return
    values = (
        numbers(table, response)
        if is_quantity(coding)
        else coding.encode(get_response(table, response, coding))
    )
    observed = pd.Series(values, table["valid_time"]).groupby(level=0).first()
    if coding.has_classes:
        times = keys["valid_time"]
        draw_observed_classes(ax, coding, times, observed.reindex(times).to_numpy())
    elif coding.type == "circular":
        ax.plot(observed, ".", color="black", markersize=5, label="Observed")
    else:
        ax.plot(observed, ".-", color="black", linewidth=1.1, markersize=2, label="Observed")


def _draw_latest_runs(ax: Axes, table: pd.DataFrame, raw: str) -> None:
    """Draw the latest run of each weather model, with one line per ensemble member."""
    black_index = COLOURS.index("#000000")
    for index, (name, rows) in enumerate(table.groupby("model", observed=True)):
        run = rows[rows["init_time"] == rows["init_time"].max()]
        members = [run]
        if "member" in run:
            members = [member for _, member in run.groupby("member", dropna=False)]
        style = {
            # Black is skipped, because it is the colour of the observations.
            "color": colour(index if index < black_index else index + 1),
            "linewidth": 1.0 if len(members) == 1 else 0.5,
            "label": escape_text(name),
        }
        for member in members:
            ax.plot(member["valid_time"], numbers(member, raw), **style)


def out_of_bag_coverage(table: pd.DataFrame, *, ax: AxesLike | None = None) -> Figure:
    """Plot the out-of-bag coverage of a Blend's intervals against the lead time.

    A Blend first learns the errors of each weather model with a quantile regression forest. This
    figure shows how often the forest's intervals contained the errors of the training rows. "Out of
    bag" means that a row's interval comes only from trees that were grown without that row. Each
    solid line should be close to the dashed line that marks its nominal coverage.

    Args:
        table: the result of the method `out_of_bag_coverage` of a fitted Blend.
        ax: the Matplotlib Axes to draw in. By default a new figure is created.

    Returns:
        A Figure with one line per interval.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Blend(trees=20).fit(bpp.simulate.multi_model(days=3))
        >>> station_fit = fit.group("S01")  # A Blend is fitted separately for each station.
        >>> figure = bpp.plots.out_of_bag_coverage(station_fit.out_of_bag_coverage())
    """
    panels = Panels(1, size=(7.0, 3.2), ax=ax)
    (panel,) = panels.axes
    # The table is indexed by lead time, and each column is labelled with its nominal coverage.
    for index, (nominal, values) in enumerate(table.items()):
        panel.axhline(nominal, **REFERENCE_LINE | {"color": colour(index)})
        panel.plot(values, color=colour(index), linewidth=1.1, label=f"{nominal:.0%} interval")
    panel.set(xlabel="Lead time (hours)", ylabel="Out-of-bag coverage", ylim=(0, 1.02))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panels.add_legend(panel)
    return panels.figure
