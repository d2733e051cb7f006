"""Decide how `Auto`, the automatic model selection, corrects the width and tails of its forecasts.

Auto ranks statistical models by the continuous ranked probability score (CRPS), which hardly
depends on the tails of a forecast. The model `Recalibrated` corrects them afterwards, in two steps.
The *fixed correction* is learned here from the forecasts of held-out rows, by a quantile score that
reaches the levels 0.001 and 0.999. The *online correction* widens or narrows each forecast by how
often the latest observations fell outside their 90 % intervals.

A `ShapeCorrection` holds the three parameters of the fixed correction. Its `width` is the factor by
which the centre of a forecast is widened. Its `lower_tail` and `upper_tail` are the *powers* to
which large distances below and above the median are raised, so a power above 1 makes that tail
heavier. All three are 1 by default. The method `_learn_shape` of `Recalibrated` estimates them, and
`_follow_width` applies the online correction.

The argument `results` holds the held-out rows as the DataFrame `table`, and can score a forecast of
them. Such a forecast is an array of quantiles with the shape (rows, levels). A `ForecastFormat`
converts it to and from a `Stack`, which holds one distribution per row. The `profile` of `results`
describes the training table.
"""

from dataclasses import replace

import numpy as np

from bayespp.engine.model import Model
from bayespp.forecast.bounds import RowBounds
from bayespp.forecast.stretched import TailPowers
from bayespp.methods.auto.validation import ValidationResults
from bayespp.methods.recalibration.recalibrated import Recalibrated
from bayespp.methods.recalibration.shape import INTERVAL_EDGE, ShapeCorrection

# Each step is used unless it raises the held-out CRPS by more than this fraction. A small increase
# is the price of reliable intervals.
_MAX_CRPS_INCREASE = 0.003
_DECIMALS = 2  # The parameters of the fixed correction are rounded to this many decimals.


def recalibrate(
    results: ValidationResults, model: Model, quantiles: np.ndarray, observation_delay: str | None
) -> tuple[Model, np.ndarray, str]:
    """Wrap a model in `Recalibrated`, with those steps that do not harm its held-out forecast.

    Args:
        results: the held-out rows.
        model: the model that Auto has chosen so far.
        quantiles: its forecast of the held-out rows.
        observation_delay: the time that an observation takes to arrive.

    Returns:
        The new model, its forecast of the held-out rows, and sentences that explain it to the user.
    """
    profile, table = results.profile, results.table
    forecast_format = profile.forecast_format
    # `profile.weights` is the name of the column of case weights, or None.
    wrapper = Recalibrated(model, weights=profile.weights, observation_delay=observation_delay)

    def is_acceptable(corrected: np.ndarray, original: np.ndarray) -> bool:
        """Return whether a correction keeps the CRPS within the limit."""
        limit = results.mean_crps(original) * (1 + _MAX_CRPS_INCREASE)
        return results.mean_crps(corrected) <= limit

    forecast = forecast_format.to_forecast(quantiles)
    is_bounded = RowBounds.from_stacks(forecast).is_bounded  # These rows have a finite bound.
    width, *powers = wrapper._learn_shape(forecast, table, is_bounded)
    # The largest errors of one period often come from one weather event, and so lie on one side.
    # The next may lie on the other, so each tail gets at least half the correction of the heavier.
    powers = [max(power, max(*powers, 1) ** 0.5) for power in powers]
    # The held-out days may have been calm, so the fixed correction never shortens the 90 %
    # interval. Heavier tails lengthen it, which a `width` below 1 may undo. On the standardized
    # scale of the correction, the interval ends at ±`INTERVAL_EDGE`, and `forward` applies the
    # powers.
    lower_end, upper_end = TailPowers(*powers).forward(np.array([-INTERVAL_EDGE, INTERVAL_EDGE]))
    width = max(width, 2 * INTERVAL_EDGE / float(upper_end - lower_end))
    shape = ShapeCorrection(*(round(value, _DECIMALS) for value in (width, *powers)))
    corrected = forecast_format.to_array(shape.apply(forecast, is_bounded))
    if shape != ShapeCorrection() and is_acceptable(corrected, quantiles):
        quantiles = corrected
        decision = (
            f"The held-out rows call for a width of {shape.width:g} times the original, and for "
            f"tails with the powers {shape.lower_tail:g} (lower) and {shape.upper_tail:g} (upper), "
            "of which those above 1 are heavier."
        )
    else:
        shape = ShapeCorrection()  # This changes nothing.
        decision = "The width and the tails of the forecasts get no fixed correction."

    is_online = False
    # This flag says that every row has the time at which the weather model's run started, and that
    # there are enough days to learn from recent errors.
    if profile.allows_adaptive_filter:
        forecast = forecast_format.to_forecast(quantiles)
        corrected = forecast_format.to_array(wrapper._follow_width(forecast, table, is_bounded))
        if is_online := is_acceptable(corrected, quantiles):
            quantiles = corrected
            decision += " The width follows the recent coverage of the 90% interval."
    if is_online or shape != ShapeCorrection():
        model = replace(wrapper, online=is_online, **shape._asdict())
    return model, quantiles, decision
