"""Correct the forecasts of `SlidingWindow` whose training windows hold too little information.

`SlidingWindow` fits a regression to the most recent days, which are its *window*. The methods of
Lang et al. (2020) ignore the estimation error of the coefficients. That works for the 40 days of
temperature that they studied, and such forecasts are left as they are. This module corrects the
forecasts of *weak* windows, which are of the two kinds below. A day counts as *informative* if its
observation shows the size of a forecast error. It does not if the observation equals one of the
four before it, lies on a point mass such as zero rain, or is a copy of the weather model's
forecast.

1. A *short* window has few informative days per coefficient, or gives a scale that is far from the
   size of its residuals. It is fitted again under the weakly informative prior of
   `inference/likelihood/small_sample.py`, and its forecasts are widened for the estimation error.
2. An *uninformative* window cannot support the forecast at all. Its observations hardly vary, as in
   a dry season or with a stuck sensor, or the regressors or the forecast lie far outside its range.
   It is extended by the preceding year, and is then treated like a short one. If that is still not
   enough, the forecast is kept close to the range of the extended window, with a warning.

A *target* is a row that is to be predicted. `theta` holds coefficients. `eta` holds the linear
predictors of the location, the log scale and any shape parameters, and has the shape
(linear predictors, targets). The *raw forecast*, which is that of the weather model, is taken to be
the first regressor of the location. `RAW_FORECAST` is its column in the design matrix `x`, and
`source.has_raw_forecast` says whether there is such a column. `x` holds the columns of all linear
predictors side by side, and `sizes` gives the number of columns of each.

The argument `source` holds the training rows and the `family`, which is the parametric distribution
of the response. The argument `contents` summarizes each target's window. It has the numbers of
`days` and `informative_days`, and the minimum and maximum of each regressor (`x_low`, `x_high`) and
of the response (`y_low`, `y_high`).

`source.transform.forward` turns an observation into the response `y`, for example by a square root.
`family.to_location_units` turns `y` into the units of the distribution's location. It takes the
logarithm for the lognormal, and changes nothing for most families.

The warnings name three options of `SlidingWindow`. `days` is the length of the window, `min_rows`
is the fewest rows to which a regression is fitted, and `scheme="plus"` adds the same season of
earlier years to the window. A "seasonal EMOS" (ensemble model output statistics) is a single
regression on the whole record, with terms for the time of year.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespp.errors import ConvergenceWarning, warn
from bayespp.inference import array_tuples
from bayespp.inference.likelihood.batch import RegressionData
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.inference.likelihood.small_sample import log_widening
from bayespp.methods.adaptive.window_data import RAW_FORECAST, WindowContents, WindowData
from bayespp.methods.adaptive.windows import WindowAssignment

# A window is short with fewer informative days per coefficient than this. The windows of Lang et
# al. have 10 days per coefficient, and the margin allows for a few missing or repeated values.
_SHORT_DAYS_PER_COEFFICIENT = 8
# A window hardly determines a scale at all if it has fewer informative days per coefficient than
# this, and most of its days are not informative.
_MIN_DAYS_PER_COEFFICIENT = 2
# A scale is implausible if it differs from the window's typical residual by more than this factor.
# The spread of an ensemble varies far less from day to day.
_MAX_SCALE_RATIO = 10.0
# A regression is extrapolated by at most this many widths of a regressor's range in the window. In
# six years of temperature forecasts for Hannover, 40-day windows needed up to 1.5.
_MAX_EXTRAPOLATION = 1.5
_STANDARD_WINDOW_DAYS = 40  # In a window with fewer days than this, that limit is raised.
# A scale is multiplied by at most this factor, and by exactly this if a regressor is beyond the
# limit on extrapolation. In a window of `_MIN_DAYS` days, a target at the edge of a regressor's
# range needs about this much.
_MAX_WIDENING = 4.0
# A forecast's 95 % quantile may exceed the largest observation by this many widths of their range.
# That is twice the limit on extrapolation, to leave room for the spread of the forecast.
_MAX_EXCESS_OVER_MAXIMUM = 2 * _MAX_EXTRAPOLATION
_NORMAL_QUANTILE_95 = 1.645
_RANGE_PER_SD = 4.0  # A few dozen normal values span about this many standard deviations.
# The error of a rain forecast is typically at least this fraction of the forecast amount.
_RELATIVE_ERROR_OF_AMOUNT = 0.5
# A line can pass through the errors of two days, and two more days are needed to estimate the
# scatter around it. A window with fewer days causes a warning.
_MIN_DAYS = 4
# A stuck sensor gives at most two informative days, and they are at most this fraction of all days.
_MAX_STUCK_FRACTION = 0.25
# A day is wet if its observation is not on a point mass. If wet days fall at random, the z-score of
# a rank-sum test for their being late in the window exceeds this in about one window of 1,000.
_MAX_WET_DAY_TREND = 3.0


class WindowRegressions(NamedTuple):
    """The fitted regressions of several windows, or of several targets.

    Attributes:
        theta: the coefficients, of shape (regressions, columns).
        converged: whether their optimizer converged.
        n_coefficients: the number of coefficients, without those of collinear columns.
        residual_size: the size of a typical residual in the window.
        error_share: the variance of the coefficients' estimation error, as a fraction of that of a
            regression on the window alone. It is below 1 only if `SlidingWindow` has the option
            `scheme="regularized"`, which starts from the coefficients of the previous day and so
            draws on earlier windows.
    """

    theta: np.ndarray
    converged: np.ndarray
    n_coefficients: np.ndarray
    residual_size: np.ndarray
    error_share: np.ndarray

    @classmethod
    def empty(cls, count: int, n_columns: int) -> "WindowRegressions":
        """Return regressions whose coefficients are NaN, to be filled in."""
        theta = np.full((count, n_columns), np.nan)
        return cls(theta, np.ones(count, dtype=bool), *np.ones((3, count)))


def correct_weak_windows(
    source: WindowData,
    assignment: WindowAssignment,
    targets: RegressionData,
    fits: WindowRegressions,
    extend: Callable[[np.ndarray], WindowAssignment],
) -> tuple[np.ndarray, np.ndarray]:
    """Forecast the targets, with corrections for those whose window is short or uninformative.

    Args:
        source: the training rows from which the windows are taken.
        assignment: the windows, and the index of each target's window.
        targets: the design matrix of the targets, which must have no missing values.
        fits: the fitted regression of each target's window.
        extend: a function that takes the indices of some targets, and returns their windows
            extended by the preceding year.

    Returns:
        The linear predictors `eta`, and whether the regression behind each forecast converged.
    """
    contents = source.summarize(assignment)
    eta, converged = targets.predictors(fits.theta), fits.converged.copy()
    is_stuck = _is_stuck(source, contents)
    is_uninformative = is_stuck | _lacks_informative_days(contents, fits.n_coefficients)
    is_uninformative |= _is_far_outside(contents, targets.x).any(axis=1)

    # The efficiency is (Σ w)² / (n Σ w²) for the n case weights w, and is 1 if they are all equal.
    effective_days = contents.efficiency * contents.informative_days
    is_short = effective_days < _SHORT_DAYS_PER_COEFFICIENT * fits.n_coefficients
    is_short |= eta[LOG_SCALE] < _min_log_scale(source, eta, fits.residual_size)
    is_short |= eta[LOG_SCALE] > np.log(fits.residual_size * _MAX_SCALE_RATIO)
    if len(rows := np.flatnonzero(is_short & ~is_uninformative)):
        eta[:, rows], converged[rows] = _forecast_with_prior(
            source, assignment.take(rows), targets.take(rows), array_tuples.take(fits, rows)
        )

    is_uninformative |= _upper_quantile(eta) > _upper_limit(source, contents)
    days = contents.efficiency * contents.days
    if len(rows := np.flatnonzero(is_uninformative)):
        extended = extend(rows)
        eta[:, rows], converged[rows] = _forecast_with_prior(source, extended, targets.take(rows))
        extended_contents = source.summarize(extended)
        x, n_coefficients = targets.x[rows], fits.n_coefficients[rows]
        widened = _ensure_spread(source, extended_contents, x, eta[:, rows], n_coefficients)
        widened = _allow_first_rain(source, extended_contents, x, widened)
        eta[:, rows] = _cap_high_forecasts(source, extended_contents, x, widened)
        days[rows] = extended_contents.efficiency * extended_contents.days

    # `warn` issues no warning if its count of `rows` is 0.
    warn(
        "The observations in the training window hardly change, or are copies of the forecast. If "
        "a sensor is stuck or a gap was filled, set those values to missing. For dry spells and "
        "calms, use a censored family.",
        ConvergenceWarning,
        rows=int(is_stuck.sum()),
        code="unreliable_window",
    )
    warn(
        f"The training window has rows on fewer than {_MIN_DAYS} days, or nearly all its weight on "
        "so few. That cannot show how the error varies from day to day, so the forecast may be too "
        "narrow or too wide. Increase `days` or `min_rows`.",
        rows=int((days.round() < _MIN_DAYS).sum()),
        code="unreliable_window",
    )
    if source.family.point_masses:
        # `wet_day_trend` is a z-score of how far the wet days cluster at the end of the window.
        warn(
            "The training window runs from a dry period into a wet one: its earlier observations "
            "lie mostly on a bound, such as zero rain, and its later ones do not. One regression "
            "fits both badly, so the forecast is probably too narrow. With a longer record, use "
            '`scheme="plus"` or a seasonal EMOS.',
            rows=int((source.wet_day_trend(assignment) > _MAX_WET_DAY_TREND).sum()),
            code="unreliable_window",
        )
    return eta, converged


def _forecast_with_prior(
    source: WindowData,
    assignment: WindowAssignment,
    targets: RegressionData,
    fits: WindowRegressions | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return `eta` for forecasts that allow for estimation error, and whether each converged.

    The coefficients are the posterior mode of the target's window, unless `fits` holds more
    accurate ones, which is the case where its `error_share` is below 1.
    """
    window = assignment.window_of_target
    posterior = source.fit_with_prior(assignment.windows)
    theta, error_share = posterior.theta[window], np.ones(len(window))
    converged = posterior.converged[window]
    if fits is not None:
        error_share = fits.error_share
        converged = np.where(error_share < 1, fits.converged, converged)
        theta = np.where(error_share[:, None] < 1, fits.theta, theta)

    # The scale is exponential in its regressors, so it is not extrapolated at all.
    contents = source.summarize(assignment)
    n_location_columns = targets.sizes[LOCATION]
    is_location = np.arange(targets.x.shape[1]) < n_location_columns
    widths = _extrapolation_limit(contents) * is_location
    # `contents.clip` limits each regressor to its range in the window, plus this many times the
    # width of that range at both ends.
    clipped = targets._replace(x=contents.clip(targets.x, widths))
    eta = clipped.predictors(theta)
    # `log_widening` is the increase in the log scale that allows for the estimation error.
    widening = error_share * log_widening(source.family, clipped, eta, posterior, window)
    # With hardly any wet days, the prior acts like one more wet day, and widening would raise the
    # chance of rain far above that. A forecast whose location lies on a point mass gets the full
    # widening only when the window has one wet day for each coefficient that is not aliased
    # (collinear with others).
    family = source.family
    is_censored = np.isin(np.clip(eta[LOCATION], *family.support), family.point_masses)
    n_coefficients = np.minimum((~posterior.aliased[window]).sum(axis=1), contents.days)
    widening[is_censored] *= np.minimum(contents.informative_days / n_coefficients, 1)[is_censored]
    widening[_is_far_outside(contents, targets.x).any(axis=1)] = np.inf
    min_log_scale = _min_log_scale(source, eta, posterior.residual_size[window])
    eta[LOG_SCALE] = np.maximum(eta[LOG_SCALE], min_log_scale)
    eta[LOG_SCALE] += np.minimum(widening, np.log(_MAX_WIDENING))
    return eta, converged


def _cap_high_forecasts(
    source: WindowData, contents: WindowContents, x: np.ndarray, eta: np.ndarray
) -> np.ndarray:
    """Cap forecasts that far exceed their window's observations, and warn about extrapolation.

    There is no lower cap, because inverting a square root or a logarithm of the response magnifies
    only high values. `x` is the design matrix of the targets, and `contents` describes their
    extended windows.
    """
    eta = eta.copy()
    limit = _upper_limit(source, contents)
    is_too_high = _upper_quantile(eta) > limit
    # No distribution between the smallest observation and the limit has a larger sd than this.
    max_scale = (limit - source.family.to_location_units(contents.y_low)) / 2
    eta[LOG_SCALE] = np.fmin(eta[LOG_SCALE], np.log(max_scale))
    eta[LOCATION] -= np.maximum(_upper_quantile(eta) - limit, 0)
    # A regressor of the scale that is far outside its range needs no warning, because it has only
    # made the forecast wide.
    is_clipped = _is_far_outside(contents, x)[:, : source.data.sizes[LOCATION]].any(axis=1)
    warn(
        "A regressor, or the forecast itself, lies far outside its range in the training window "
        "and in the year before it. The forecast was kept close to that range, so it may be much "
        "too moderate. Check the units of the regressors, or supply a longer history.",
        rows=int((is_clipped | is_too_high).sum()),
        code="unreliable_window",
    )
    return eta


def _ensure_spread(
    source: WindowData,
    contents: WindowContents,
    x: np.ndarray,
    eta: np.ndarray,
    n_coefficients: np.ndarray,
) -> np.ndarray:
    """Return `eta` with a minimum scale for targets whose windows are mostly dry or are stuck.

    Such windows have too few forecast errors to estimate the scale from. `x` is the design matrix
    of the targets, and `contents` describes their extended windows.
    """
    eta = eta.copy()
    family = source.family
    scale = np.full(len(x), np.nan)
    if family.point_masses:
        # The regression can fit a few wet days exactly, which gives a scale near 0. The minimum is
        # therefore proportional to the forecast amount.
        dry_value = min(family.point_masses)
        amount = eta[LOCATION] - family.to_location_units(np.array(dry_value))
        is_dry = _lacks_informative_days(contents, n_coefficients) & (contents.y_low == dry_value)
        scale = np.where(is_dry & (amount > 0), _RELATIVE_ERROR_OF_AMOUNT * amount, np.nan)
    if source.has_raw_forecast:
        # If the sensor is stuck, the standard deviation of the raw forecast gives the minimum. A
        # response that has never changed at all is forecast to stay constant, as it is by every
        # other statistical model in bayespp.
        sd = (contents.x_high - contents.x_low)[:, RAW_FORECAST] / _RANGE_PER_SD
        y = family.to_location_units(contents.y_high)
        is_stuck = _is_stuck(source, contents) & (contents.y_high > contents.y_low)
        scale[is_stuck] = (family.to_location_units(contents.y_high + sd) - y)[is_stuck]
    eta[LOG_SCALE] = np.fmax(eta[LOG_SCALE], np.log(scale))
    return eta


def _allow_first_rain(
    source: WindowData, contents: WindowContents, x: np.ndarray, eta: np.ndarray
) -> np.ndarray:
    """Give rain an even chance if the window is all dry, but the raw forecast is unusually high.

    Unusually high means beyond the limit on extrapolation. Such a window has no information on what
    follows a forecast of rain. The location is set to the value that means no rain, which is the
    lowest point mass. The scale is the amount by which the raw forecast exceeds its maximum in the
    window, but at most 1, in case the raw forecast has another unit than the response.
    """
    family = source.family
    if not (family.point_masses and source.has_raw_forecast):
        return eta
    dry_value = min(family.point_masses)
    dry_location = family.to_location_units(np.array(dry_value))
    # This is NaN if the family has a separate parameter for the probability of a dry day.
    if np.isnan(dry_location):
        return eta
    excess = (x - contents.x_high)[:, RAW_FORECAST]
    is_first_rain = (contents.y_high == dry_value) & (excess > 0)
    is_first_rain &= _is_far_outside(contents, x)[:, RAW_FORECAST]
    eta = eta.copy()
    eta[LOCATION, is_first_rain] = dry_location
    eta[LOG_SCALE, is_first_rain] = np.log(np.minimum(excess[is_first_rain], 1))
    return eta


def _lacks_informative_days(contents: WindowContents, n_coefficients: np.ndarray) -> np.ndarray:
    """Return whether most days of a window are not informative, and too few others remain."""
    needed_days = np.minimum(_MIN_DAYS_PER_COEFFICIENT * n_coefficients, contents.days / 2)
    return contents.informative_days < needed_days


def _extrapolation_limit(contents: WindowContents) -> np.ndarray:
    """Return by how many widths of its range a regressor is extrapolated, of shape (targets, 1).

    A window with fewer days than `_STANDARD_WINDOW_DAYS` spans less of the usual weather, so its
    limit is higher.
    """
    return (
        _MAX_EXTRAPOLATION * np.sqrt(np.maximum(_STANDARD_WINDOW_DAYS / contents.days, 1))[:, None]
    )


def _is_far_outside(contents: WindowContents, x: np.ndarray) -> np.ndarray:
    """Return a mask of the values in the design matrix `x` beyond `_extrapolation_limit`."""
    return contents.clip(x, _extrapolation_limit(contents)) != x


def _is_stuck(source: WindowData, contents: WindowContents) -> np.ndarray:
    """Return whether each target's window seems to come from a stuck sensor.

    It does if it has almost no informative days, unless the observations lie on a point mass, as in
    a dry spell, or the raw forecast is constant too, as for sunshine at night.
    """
    # The first occurrence of a repeated value counts as informative, and a stuck sensor can
    # alternate between two values, so it can give two informative days.
    is_stuck = contents.informative_days <= np.minimum(2, _MAX_STUCK_FRACTION * contents.days)
    masses = source.family.point_masses
    is_stuck &= ~np.isin(contents.y_low, masses) & ~np.isin(contents.y_high, masses)
    if source.has_raw_forecast:
        is_stuck &= (contents.x_high > contents.x_low)[:, RAW_FORECAST]
    return is_stuck


def _min_log_scale(source: WindowData, eta: np.ndarray, residual_size: np.ndarray) -> np.ndarray:
    """Return the smallest plausible log scale of each target.

    There is no limit if the forecast is close to a point mass or to 0, because a value such as the
    sunshine at night can be certain, even if the family has no point mass there.
    """
    family = source.family
    with np.errstate(divide="ignore"):  # A logarithmic location is never close to 0.
        bounds = family.to_location_units(np.array([0.0, *family.point_masses]))
        support = family.to_location_units(np.array(family.support))
    distance = np.abs(np.clip(eta[LOCATION], *support)[:, None] - bounds).min(axis=1)
    return np.where(distance < residual_size, -np.inf, np.log(residual_size / _MAX_SCALE_RATIO))


def _upper_quantile(eta: np.ndarray) -> np.ndarray:
    """Approximate each forecast's 95 % quantile, in the units of the location."""
    with np.errstate(over="ignore"):
        return eta[LOCATION] + _NORMAL_QUANTILE_95 * np.exp(eta[LOG_SCALE])


def _upper_limit(source: WindowData, contents: WindowContents) -> np.ndarray:
    """Return the largest plausible 95 % quantile of each target, in the units of the location.

    The limit is set in the units of the observed column, because a modest extrapolation of its
    logarithm can give an implausible amount. There is no limit if the observations are all equal or
    come from a stuck sensor, or if the family's own upper bound is no higher than the limit.
    """
    low, high = source.transform.inverse(contents.y_low), source.transform.inverse(contents.y_high)
    limit = source.transform.forward(high + _MAX_EXCESS_OVER_MAXIMUM * (high - low))
    has_limit = (high > low) & ~_is_stuck(source, contents) & (limit < source.family.support[1])
    return np.where(has_limit, source.family.to_location_units(limit), np.inf)
