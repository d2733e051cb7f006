"""A figure of conditional effects, which show how a prediction changes with one column.

The argument `fit` is a fitted model, whose method `conditional_effects` computes the numbers. It
comes from `EMOS` (ensemble model output statistics, a distributional regression) or `Program` (such
a regression with a user's NumPyro function). The *response* is the column that it forecasts.
`Panels` provides the Matplotlib Axes, in a new figure or in that of the user.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespp.engine.draws.conditional import format_value
from bayespp.engine.draws.rows import variable_names
from bayespp.engine.fit import Fit
from bayespp.errors import SpecError
from bayespp.io.read import Source
from bayespp.io.writers.column_names import class_column_name
from bayespp.plots.common import (
    COLOURS,
    colour,
    escape_text,
    label_axes,
    label_levels,
    panel_inches,
    wrap_text,
)
from bayespp.plots.curves import draw_curve
from bayespp.plots.labels import column_label, location_unit, response_unit, with_unit
from bayespp.plots.panels import AxesLike, Panels

_MAX_LABELLED_CATEGORIES = 40  # The labels of more categories than this would overlap.


def conditional_effects(
    fit: Fit,
    predictor: str,
    by: str | None = None,
    *,
    at: Mapping[str, object] | None = None,
    quantity: str = "expected",
    data: Source | None = None,
    level: float = 0.95,
    points: int = 30,
    draws: int | None = 1000,
    seed: int = 0,
    ax: AxesLike | None = None,
) -> Figure:
    """Plot how the prediction of an EMOS or Program fit changes with one column.

    By default, other numeric columns are fixed at their training medians and times at the latest
    training time, and the prediction is averaged over the values of other categorical columns. The
    plot's title lists these choices. `fit.conditional_effects` gives the same numbers as a table.

    Args:
        fit: a fitted EMOS or Program model.
        predictor: the column to vary along the x-axis.
        by: a second column, each of whose values gets its own line.
        at: the value at which to fix a column, by the column's name. For `predictor` and `by`, it
            can be a list of the values to plot.
        quantity: what to plot. It is "expected" for the mean of the response, "location" or "scale"
            for that parameter of its distribution, the response's name for simulated observations,
            or the name of a `numpyro.deterministic` site of a `Program`. It can also be the
            probability of a class, as in "p_eq_snow", or "expected_sin" or "expected_cos" of a
            direction.
        data: a table from which to take those medians, times and categories, and the values of
            `predictor` and `by`, instead of from the training rows.
        level: the probability of the credible band.
        points: the largest number of values of a numeric `predictor`.
        draws: the largest number of posterior draws to use, or None for all.
        seed: the seed for simulating the response, and any effects that the training data do not
            determine, such as the random effect of a new station.
        ax: the Matplotlib Axes to draw in. By default a new figure is created.

    Returns:
        A Figure with the posterior median and its band, or with intervals for a categorical column.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.EMOS("obs ~ spline(ens_mean) | ens_sd").fit(bpp.simulate.temperature())
        >>> figure = bpp.plots.conditional_effects(fit, "ens_mean")
    """
    table = fit.conditional_effects(
        predictor,
        by,
        at=at,
        quantity=quantity,
        data=data,
        level=level,
        points=points,
        draws=draws,
        seed=seed,
    )
    lines: dict[str | None, pd.DataFrame] = {None: table}
    if by is not None:
        values = table.index.unique(level=1)
        if len(values) > len(COLOURS):
            raise SpecError(
                f"`{by}` has {len(values):,} values, but only {len(COLOURS)} lines can be told "
                f'apart. Choose some with `at={{"{by}": [...]}}`.'
            )
        labels = [f"{by} = {format_value(value)}" for value in values]
        if len(set(labels)) < len(labels):  # The values differ only in digits that were rounded.
            labels = [f"{by} = {value}" for value in values]
        lines = {
            escape_text(label): table.xs(value, level=1)
            for label, value in zip(labels, values, strict=True)
        }
    panels = Panels(1, size=(6.0, 3.8), ax=ax)
    (panel,) = panels.axes
    for index, (label, line) in enumerate(lines.items()):
        # Two values, such as those of an indicator, are not joined by a line.
        if line.index.dtype.kind in "iufM" and len(line) > 2:
            # Unless the user chose them, any times on the x-axis are those of training rows.
            # `has_gaps` then interrupts the curve over long periods without data.
            draw_curve(panel, line, colour(index), label, has_gaps=predictor not in (at or {}))
        else:
            shift = 0.6 * ((index + 0.5) / len(lines) - 0.5)
            _draw_intervals(panel, line, shift, colour(index), label)
    label_axes(
        panel, column_label(fit, predictor), f"{_quantity_label(fit, quantity)}, {level:.0%} band"
    )
    # `attrs["conditions"]` is the text that lists the values of the other columns.
    title = wrap_text(table.attrs["conditions"], panel_inches(panel)[0] - 0.4)
    panel.set_title(title, fontsize=9, loc="left")
    if by is not None:
        panels.add_legend(panel)
    return panels.figure


def _draw_intervals(
    ax: Axes, table: pd.DataFrame, shift: float, line_colour: str, label: str | None
) -> None:
    """Draw each row as a dot with an interval, moved to the right of its tick by `shift`."""
    x = np.arange(len(table)) + shift
    ax.vlines(x, table["lower"], table["upper"], color=line_colour, alpha=0.6)
    ax.plot(x, table["estimate"], "o", color=line_colour, markersize=4, label=label)
    ax.set_xlim(-0.5, len(table) - 0.5)
    if len(table) <= _MAX_LABELLED_CATEGORIES:
        label_levels(ax, map(format_value, table.index))
    else:
        ax.set_xticks([])


def _quantity_label(fit: Fit, quantity: str) -> str:
    """Return the axis label for the argument `quantity`, with its unit if that is known.

    `location_unit` gives the response's unit if the location and scale parameters are known to be
    in that unit, and otherwise None.
    """
    column = fit.model.response_column
    # These are the values of `quantity` that select the response, its mean, location and scale.
    response, expected, location, scale = variable_names(column)
    labels = {
        response: with_unit(column, response_unit(fit)),
        expected: with_unit(f"Expected {column}", response_unit(fit)),
        location: with_unit("Location", location_unit(fit)),
        scale: with_unit("Scale", location_unit(fit)),
    }
    coding = fit.model._response  # This holds the response's `type` and the labels of its classes.
    # `class_column_name` gives the `quantity` for the probability of a class, such as "p_eq_snow".
    labels |= {class_column_name(label): f"Probability of {label}" for label in coding.classes}
    if coding.type == "binary":
        labels[expected] = f"Probability that {column} is {coding.classes[1]}"
    elif coding.type == "ordinal" and not coding.has_numeric_labels:
        labels[expected] = f"Expected class of {column}, counted from 0"
    return labels.get(quantity, quantity)
