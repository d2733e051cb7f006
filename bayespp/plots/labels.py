"""The names and units that label the axes of figures.

A regression forecasts the parameters of a distribution, which are its location, the logarithm of
its scale and any shape parameters. A coefficient of the location is named after its regressor, as
in `ens_mean`. The others have a prefix, as in `log_scale:ens_sd`.

The argument `fit` is a fitted statistical model, and `fit.model` holds its settings. The *response*
is the observed column that it forecasts. One model can contain others, and `walk_models` yields a
model and all those inside it, outermost first.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. A model's `_response`, also called its
*coding*, holds the `type` and the labels of any `classes`. `is_quantity` is true for a continuous
or count response.

For classes, the linear predictors are log odds. A categorical response has one for each class but
the first, with a prefix such as `log_odds[snow]`. For a direction θ, they multiply cos θ, sin θ,
cos 2θ and so on in the log density, and have the prefixes `sin1`, `cos2` and so on. In both cases,
the first linear predictor takes the place of the location and has no prefix.
"""

import re
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from bayespp.engine.base import walk_models
from bayespp.engine.fit import Fit
from bayespp.formula.design import INTERCEPT
from bayespp.methods.anomalies.anomalies import Anomalies
from bayespp.methods.regression.base import Regression
from bayespp.methods.regression.program import Program
from bayespp.table.columns import find_column
from bayespp.table.times import year_fraction
from bayespp.verify.response_types import MainScore, is_quantity, main_score

_UNIT_SYMBOLS = {"degc": "°C", "deg_c": "°C", "celsius": "°C", "degf": "°F", "fahrenheit": "°F"}
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
# In these families of distributions, the location is in the unit of the response. In the others,
# such as the lognormal, it may be a logarithm.
_LOCATION_SCALE_FAMILIES = ("normal", "logistic", "student_t", "gev", "skew_normal")
_DAYS_PER_YEAR = 365


def unit_symbol(unit: str | None) -> str:
    """Return a unit as it is printed, such as "°C" for "degC", or "" if it is unknown."""
    return _UNIT_SYMBOLS.get(unit.lower(), unit) if unit else ""


def with_unit(name: object, unit: str | None) -> str:
    """Return a label such as "obs (°C)", or only the name if the unit is unknown."""
    return f"{name} ({unit_symbol(unit)})" if unit else str(name)


def format_quantity(value: float, unit: str | None) -> str:
    """Return a value with four significant digits and its unit, as in "1.25 mm"."""
    return f"{value:.4g} {unit_symbol(unit)}".rstrip()


def response_unit(fit: Fit) -> str | None:
    """Return the unit of the column that a fit forecasts, or None if it is unknown."""
    # A model's option `units` is the unit of its response, as text such as "mm".
    return next(filter(None, (model.units for model in walk_models(fit.model))), None)


def fit_score(fit: Fit) -> MainScore:
    """Return the names and the unit of the score that `Forecast.crps` computes for a fit."""
    return main_score(fit.model._response, response_unit(fit))


def parameter_name(fit: Fit, prefix: str) -> str:
    """Name the linear predictor whose coefficients have a prefix such as "log_scale", or none."""
    coding = fit.model._response
    if coding.type == "categorical" and prefix != "log_scale":
        label = prefix.removeprefix("log_odds[").removesuffix("]") or coding.classes[1]
        return f"log odds of {label} against {coding.classes[0]}"
    if coding.type == "circular" and prefix != "log_scale":
        return f"{prefix or 'cos1'} term of the log density"
    if coding.has_classes and not prefix:
        label = coding.classes[1] if coding.type == "binary" else "a higher class"
        return f"log odds of {label}"
    return prefix.replace("_", " ") or "location"


def column_unit(fit: Fit, name: object) -> str | None:
    """Return the unit of a column of a fit's training table, or None if it is unknown."""
    if name == fit.model.response_column:
        return response_unit(fit)
    units = fit.schema.units  # This maps the names of the training columns to their units.
    # `find_column` finds the matching name, ignoring case and spacing.
    return units.get(find_column(units, str(name)) or "")


def column_label(fit: Fit, name: object) -> str:
    """Return the axis label of a column of a fit's training table."""
    if name == "lead_hours":
        return "Lead time (hours)"
    return with_unit(name, column_unit(fit, name))


def location_unit(fit: Fit) -> str | None:
    """Return the unit of a regression's location, if it is known to be that of the response."""
    if not is_quantity(fit.model._response):
        return None
    for model in walk_models(fit.model):
        # The regression inside `Anomalies` forecasts standardized departures from climatology.
        # A `Program` is a regression that includes a NumPyro function written by the user, which
        # may apply a link function to the location.
        if isinstance(model, Anomalies | Program):
            return None
        if isinstance(model, Regression):
            family = model.family.removeprefix("censored_").removeprefix("truncated_")
            # The formula may transform the response, as in `sqrt(obs) ~ ens_mean`.
            is_transformed = model._formula.response.transform.changes_values
            if is_transformed or family not in _LOCATION_SCALE_FAMILIES:
                return None
    return response_unit(fit)


def slope_unit(fit: Fit, regressor: object) -> str | None:
    """Return the unit of a regressor's coefficient in the location, such as "mm per K"."""
    numerator, denominator = location_unit(fit), column_unit(fit, regressor)
    if not numerator or not denominator:
        return None
    return f"{unit_symbol(numerator)} per {unit_symbol(denominator)}"


def coefficient_label(fit: Fit, name: str) -> str:
    """Describe a coefficient in words, as in "Intercept of the location (°C)"."""
    prefix, _, term = name.partition(":")
    # An interaction of two regressors, such as `a:b`, has a colon too.
    has_prefix = prefix == "log_scale" or term == INTERCEPT
    # For these types, every regressor has a coefficient in each of several linear predictors.
    if fit.model._response.type in ("categorical", "circular"):
        has_prefix = has_prefix or bool(
            re.fullmatch(r"log_odds\[.*\]|(cos|sin)\d+", prefix) and term
        )
    parameter = parameter_name(fit, prefix if has_prefix else "")
    term = term if has_prefix else name
    if term == INTERCEPT:
        label, unit = f"Intercept of the {parameter}", location_unit(fit)
    elif has_prefix or not _has_shape_terms(fit) or ":" not in name:
        label, unit = f"Coefficient of {term} in the {parameter}", slope_unit(fit, term)
    else:  # The prefix may be the name of a shape parameter.
        return f"Coefficient {name}"
    return with_unit(label, None if has_prefix else unit)


def _has_shape_terms(fit: Fit) -> bool:
    """Return whether any regression formula of the model has terms for a shape parameter."""
    regressions = (model for model in walk_models(fit.model) if isinstance(model, Regression))
    # `predictors` has one linear predictor per parameter. The location and log scale come first.
    return any(len(model._formula.predictors) > 2 for model in regressions)


def set_date_axis(ax: Axes) -> None:
    """Label an x-axis of times with a few short dates, which fit under a small panel."""
    locator = AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def set_season_axis(
    ax: Axes, start: float = 0, end: float = 1, *, axis: Literal["x", "y"] = "x", days: bool = False
) -> None:
    """Limit an axis to a part of the year, and label its ticks with months or dates.

    Args:
        ax: the Matplotlib axes of the plot.
        start: the lower limit, as a fraction of the year.
        end: the upper limit, as a fraction of the year.
        axis: the axis that shows the time of year.
        days: whether the plotted values are days of the year, which start at 1, instead of
            fractions of the year.
    """
    dates = pd.Series(pd.date_range("2001", periods=_DAYS_PER_YEAR, tz="UTC"))
    fractions = year_fraction(dates)  # This is the fraction of the year that has passed.
    dates = dates[(fractions >= start) & (fractions <= end)]
    month_starts = dates[dates.dt.day == 1]
    if len(month_starts) >= 3:
        # The names of more than six months would overlap in a small plot.
        ticks = month_starts.iloc[:: 1 if len(month_starts) <= 6 else 2]
        labels = [_MONTHS[date.month - 1] for date in ticks]
    else:
        ticks = dates.iloc[:: len(dates) // 5 + 1]
        labels = [f"{date.day} {_MONTHS[date.month - 1]}" for date in ticks]
    positions = np.array([start, end, *fractions[ticks.index]])
    if days:
        positions = 1 + _DAYS_PER_YEAR * positions
    getattr(ax, f"{axis}axis").set_ticks(positions[2:], labels)
    ax.set(**{f"{axis}lim": tuple(positions[:2])})
