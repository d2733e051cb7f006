"""Figures for checking a Bayesian model: predictive checks and a PIT histogram.

A predictive check compares the observations with data sets that are simulated from the prior or
the posterior. Each draw of the parameters gives one simulated value for every row. The probability
integral transform (PIT) is the forecast's distribution function evaluated at the observation, and
is uniform if the forecast is calibrated.

The simulated data sets come as an xarray DataTree in the format of ArviZ, whose child nodes
(groups) have names such as `posterior_predictive` and `observed_data`. In the docstrings, `model`
is a statistical model, such as the regression `EMOS` (ensemble model output statistics), and `fit`
is the fitted model. A row is one observation in its training data.

The *response* is the observed variable. Its *type* is continuous, count, binary, ordinal,
categorical or circular. The categories of a binary, ordinal or categorical response are its
*classes*. A circular response is a compass *direction* in degrees, and directions are counted in
eight equal *sectors* of the compass. A `ResponseCoding` (`coding`) holds the type and the names of
any classes. `is_quantity` is true for a continuous response or a count.

A panel is a subplot. `create_panels` returns a new figure and a flat list of its panels. `Panels`
holds the same two things, but can also use Axes that the user passed. `colour(i)` is the i-th
colour of the palette. `REFERENCE_LINE` is the style of a dashed grey guide line.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayespp.errors import SpecError
from bayespp.io.writers.response_metadata import recorded_response
from bayespp.plots.classes import category_frequencies
from bayespp.plots.common import (
    REFERENCE_LINE,
    colour,
    create_panels,
    label_axes,
    label_levels,
    set_panel_title,
)
from bayespp.plots.labels import format_quantity, with_unit
from bayespp.plots.panels import AxesLike, Panels
from bayespp.table.responses import ResponseCoding
from bayespp.verify.events import category_names
from bayespp.verify.response_types import is_quantity

if TYPE_CHECKING:
    from xarray import DataTree

_PLOTTED_DATASETS = 40  # The distribution functions of about this many data sets are plotted.
# An empirical distribution function is plotted through its quantiles at these probabilities.
_CDF_PROBABILITIES = np.linspace(0.0025, 0.9975, 200)
# The smallest observation counts as a point mass if more than this fraction of the rows have it.
_POINT_MASS_FRACTION = 0.05
_PIT_BINS = 10
_STATISTIC_BINS = 25


def predictive_check(draws: "DataTree", *, ax: AxesLike | None = None) -> Figure:
    """Compare the observations with data sets that were simulated from the prior or posterior.

    Args:
        draws: `fit.posterior`, or the result of `model.prior_predictive`.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with panels for the distribution function, the mean, the standard deviation and
        the maximum. If more than 5% of the observations equal the smallest one, as on dry days,
        another panel shows the fraction of such values. The histograms leave out the lowest 1% and
        the highest 1% of the simulated statistics. For classes and directions, it instead has one
        panel, with the frequency of each class or sector of the compass.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.EMOS("obs ~ ens_mean").fit(bpp.simulate.temperature(days=100))
        >>> figure = bpp.plots.predictive_check(fit.posterior)
    """
    if hasattr(draws, "posterior_predictive"):
        simulated_from = "posterior"
    elif hasattr(draws, "prior_predictive"):
        simulated_from = "prior"
    else:
        raise SpecError(
            "The argument `draws` has no `posterior_predictive` or `prior_predictive` group. Pass "
            "`model.prior_predictive(data)`, or the `posterior` of a fit that kept its training "
            "rows."
        )
    # The group has exactly one variable, which is named after the observed column.
    ((response, values),) = draws[f"{simulated_from}_predictive"].data_vars.items()
    observed = draws["observed_data"][response].to_numpy()
    simulated = values.to_numpy().reshape(-1, len(observed))
    attributes = draws["observed_data"][response].attrs
    # `recorded_response` reads the `ResponseCoding` that is stored in these attributes.
    unit, coding = attributes.get("units"), recorded_response(attributes)
    return predictive_check_figure(
        str(response), unit, coding, observed, simulated, simulated_from, ax=ax
    )


def predictive_check_figure(
    response: str,
    unit: str | None,
    coding: ResponseCoding,
    observed: np.ndarray,
    simulated: np.ndarray,
    source: str,
    *,
    ax: AxesLike | None = None,
) -> Figure:
    """Draw the figure of `predictive_check` from arrays.

    Args:
        response: the name of the observed variable.
        unit: its unit, or None if that is unknown.
        coding: its type, such as "binary", and the names of any classes.
        observed: the observations, of shape (rows,).
        simulated: the simulated data sets, of shape (data sets, rows).
        source: the distribution that they were simulated from, "prior" or "posterior", for the
            legend.
        ax: the Axes to draw in, or None for a new figure.
    """
    if not is_quantity(coding):
        return _frequency_check_figure(response, coding, observed, simulated, source, ax)
    statistics: dict[str, Callable[..., np.ndarray]] = {
        "Mean": np.mean,
        "Standard deviation": np.std,
        "Maximum": np.max,
    }
    # `with_unit` appends the unit to a label, and `format_quantity` writes a number with its unit.
    x_labels = [with_unit(f"{name} of {response}", unit) for name in statistics]
    minimum = observed.min()
    if (observed == minimum).mean() > _POINT_MASS_FRACTION:
        label = f"Fraction of values ≤ {format_quantity(minimum, unit)}"
        x_labels.append("Fraction of the rows")
        statistics[label] = lambda values, axis: np.mean(values <= minimum, axis=axis)
    panels = Panels(1 + len(statistics), columns=4, size=(2.8, 2.6), ax=ax)
    cdf_ax, *statistic_axes = panels.axes

    plotted = simulated[:: max(len(simulated) // _PLOTTED_DATASETS, 1)]
    quantiles = np.quantile(plotted, _CDF_PROBABILITIES, axis=1)  # (probabilities, data sets)
    lines = cdf_ax.plot(quantiles, _CDF_PROBABILITIES, color=colour(0), alpha=0.25, linewidth=0.8)
    lines[0].set_label(f"Simulated from the {source}")
    cdf_ax.plot(
        np.quantile(observed, _CDF_PROBABILITIES),
        _CDF_PROBABILITIES,
        color="black",
        label="Observed",
    )
    set_panel_title(cdf_ax, "Distribution function")
    label_axes(cdf_ax, with_unit(response, unit), "Cumulative probability")
    histograms = zip(statistic_axes, statistics.items(), x_labels, strict=True)
    for panel, (label, statistic), x_label in histograms:
        _draw_statistic(panel, statistic(simulated, axis=1), float(statistic(observed, axis=0)))
        set_panel_title(panel, label)
        label_axes(panel, x_label, "Number of simulated data sets")
    panels.add_legend(cdf_ax)
    return panels.figure


def _frequency_check_figure(
    response: str,
    coding: ResponseCoding,
    observed: np.ndarray,
    simulated: np.ndarray,
    source: str,
    ax: AxesLike | None,
) -> Figure:
    """Compare the observed frequency of each class or compass sector with the simulated ones."""
    panels = Panels(1, size=(6.0, 2.8), ax=ax)
    (panel,) = panels.axes
    names = category_names(coding)  # The categories are the classes or the sectors.
    x = np.arange(len(names))
    lower, median, upper = np.quantile(
        category_frequencies(coding, simulated), [0.025, 0.5, 0.975], axis=0
    )
    label = f"Simulated from the {source}: median and 95% interval"
    panel.bar(x, median, color=colour(0), alpha=0.35, label=label)
    panel.vlines(x, lower, upper, color=colour(0))
    frequencies = category_frequencies(coding, observed)
    panel.hlines(frequencies, x - 0.4, x + 0.4, color="black", label="Observed")
    label_levels(panel, names)  # This writes the names at the ticks of the x-axis.
    label_axes(panel, response, "Fraction of the rows")
    panels.add_legend(panel)
    return panels.figure


def _draw_statistic(ax: Axes, simulated: np.ndarray, observed: float) -> None:
    """Draw a histogram of a statistic's simulated values, with a line at its observed value."""
    # The most extreme values are cut off, because a wide prior can simulate enormous ones.
    lower, upper = np.quantile(simulated[np.isfinite(simulated)], [0.01, 0.99])
    limits = min(lower, observed), max(upper, observed)
    bin_count = _STATISTIC_BINS
    if np.array_equal(simulated, simulated.round()) and np.ptp(limits) < 2 * _STATISTIC_BINS:
        # A statistic such as the maximum of some counts gets one bar for each whole number.
        limits = np.floor(limits[0]) - 0.5, np.ceil(limits[1]) + 0.5
        bin_count = round(limits[1] - limits[0])
    ax.hist(simulated, bin_count, range=limits, color=colour(0), alpha=0.5)
    ax.axvline(observed, color="black")
    ax.locator_params(axis="y", integer=True, nbins=5)
    ax.locator_params(axis="x", nbins=4)


def loo_pit_figure(pit: np.ndarray) -> Figure:
    """Draw a histogram of leave-one-out PIT values, with a 95% band for the height of a bar.

    If the model is calibrated and the n rows are independent, the count in each bin has the
    distribution Binomial(n, 1 / bins). The band is its central interval, scaled to a density.
    """
    figure, (ax,) = create_panels(1, size=(4.6, 2.6))
    ax.hist(pit, _PIT_BINS, range=(0, 1), density=True, color=colour(0), edgecolor="white")
    counts = np.array(stats.binom.interval(0.95, len(pit), 1 / _PIT_BINS))
    lower, upper = counts * _PIT_BINS / len(pit)
    ax.axhspan(lower, upper, color="0.3", alpha=0.2, linewidth=0)
    ax.axhline(1, **REFERENCE_LINE)
    ax.set(xlim=(0, 1))
    label_axes(ax, "Leave-one-out probability integral transform (PIT)", "Density")
    return figure
