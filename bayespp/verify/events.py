"""Turn a forecast into probabilities of yes-or-no events, and decompose their Brier scores.

A `Forecast` holds one probability distribution per row. Its `_coding` gives the type of the
observed variable and the labels of any classes, and `_values_per_row` converts observations or
labels to one float per row. With a threshold, the event is a value above it. Otherwise the events
follow from the type:

- A binary forecast has one event, which is its second class.
- An ordinal forecast has the events that the observation is above each class but the highest.
- A categorical forecast has one event for each class.
- A forecast of a direction has the four quadrants that are centred on north, east, south and west.

Continuous variables and counts, for which `is_quantity` is true, always need a threshold. The
coding's `values` are the floats that stand for its `classes`, and its method `positions` converts
such floats to indices into `classes`. `displayed_classes` lists the labels in the order in which
users see them, which can differ from that of `classes` if the classes have no order.

A case weight sets how much a row counts. `as_case_weights` returns ones if it is given None.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.probabilities import COMPASS_POINTS, displayed_classes
from bayespp.table.responses import FULL_CIRCLE, ResponseCoding
from bayespp.verify.response_types import is_quantity, require_number_line
from bayespp.verify.weights import as_case_weights

TIE_DECIMALS = 12  # Probabilities that agree to this many decimals count as equal.

_QUADRANTS = COMPASS_POINTS[::2]


class Event(NamedTuple):
    """The forecasts and the outcomes of one event.

    Attributes:
        name: a description such as "snow" or "above 3".
        probabilities: the forecast probability, of the shape (rows,), or NaN without a forecast.
        outcomes: 1 where the event happened, 0 where it did not, and NaN without an observation.
    """

    name: str
    probabilities: np.ndarray
    outcomes: np.ndarray


def forecast_events(
    forecast: Forecast, y: ArrayLike, threshold: ArrayLike | None = None
) -> list[Event]:
    """Return the event that `threshold` is exceeded, or else the events of the forecast's type.

    Raises:
        SpecError: if the type needs a threshold and has none, or has no order and gets one.
    """
    coding = forecast._coding
    observed = forecast._values_per_row(y)

    def event(name: str, probabilities: np.ndarray, happened: np.ndarray) -> Event:
        return Event(name, probabilities, np.where(np.isnan(observed), np.nan, happened))

    if threshold is not None:
        require_number_line(coding, "A threshold")
        limits = forecast._values_per_row(threshold, "threshold")
        name = "above the threshold" if np.ndim(threshold) else f"above {threshold!s}"
        return [event(name, forecast.exceedance(limits), observed > limits)]
    if is_quantity(coding):
        raise SpecError(
            f"A {coding.type} forecast needs a `threshold` to define the event, which is a value "
            "above it. Only forecasts of classes and directions can do without one."
        )
    if coding.type == "ordinal":
        return [
            event(f"above {label}", forecast.exceedance(value), observed > value)
            for label, value in zip(coding.classes[:-1], coding.values[:-1], strict=True)
        ]
    if coding.type == "circular":
        names = list(_QUADRANTS)
        probabilities = sector_probabilities(forecast, len(names))
        indices = sector_indices(observed, len(names))
    else:
        names = category_names(coding)
        probabilities = forecast.probabilities().to_numpy()
        indices = category_indices(coding, observed)
    events = [event(name, probabilities[:, k], indices == k) for k, name in enumerate(names)]
    return events[1:] if coding.type == "binary" else events


def sector_probabilities(forecast: Forecast, count: int) -> np.ndarray:
    """Return the probabilities of `count` equal sectors of the compass, as (rows, sectors).

    The first sector is centred on north, and the others follow clockwise.
    """
    return np.minimum(forecast._distributions.sector_probabilities(count), 1)


def sector_indices(degrees: np.ndarray, count: int) -> np.ndarray:
    """Return the index of each direction's sector among those of `sector_probabilities`, or NaN.

    Rounded directions often lie on the edge between two sectors, as north-east does between the
    quadrants. They go to either side at random, with a fixed seed, so that neither is favoured.
    """
    jitter = np.random.default_rng(0).uniform(-1e-9, 1e-9, degrees.shape)
    return np.floor(degrees * count / FULL_CIRCLE + 0.5 + jitter) % count


def category_names(coding: ResponseCoding) -> list[str]:
    """Return the columns of `Forecast.probabilities` as text: classes, or eight compass sectors."""
    return [*map(str, displayed_classes(coding) if coding.has_classes else COMPASS_POINTS)]


def category_indices(coding: ResponseCoding, values: np.ndarray) -> np.ndarray:
    """Return the index in `category_names` of each class value or direction, or NaN."""
    if not coding.has_classes:
        return sector_indices(values, len(COMPASS_POINTS))
    displayed = displayed_classes(coding)
    indices = np.array([*(displayed.index(label) for label in coding.classes), np.nan])
    return indices[np.nan_to_num(coding.positions(values), nan=-1).astype(int)]


def brier_decomposition(
    forecast: Forecast,
    y: ArrayLike,
    threshold: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
) -> pd.DataFrame:
    """Split the mean Brier score into reliability − resolution + uncertainty.

    The probabilities are recalibrated by isotonic regression, which needs no bins and makes the
    split exact (Dimitriadis, Gneiting and Jordan 2021). The *reliability* term is the score that
    recalibration would save, so lower is better. The *uncertainty* is the score of always
    forecasting the observed frequency. The *resolution* is the amount by which the recalibrated
    forecast beats that, so higher is better. In a small sample, chance inflates both the
    reliability term and the resolution.

    Args:
        forecast: the Forecast to assess.
        y: the observations, as a single value or one for each row, paired by position.
        threshold: a number, or one value for each row. The event is y > threshold. Without it, the
            events are the second of two classes, each of several unordered classes, the
            exceedance of each ordered class, or the four quadrants of the compass.
        weights: the case weight of each row. By default every row counts once.

    Returns:
        A DataFrame with one row per event, and the columns `score`, `reliability`, `resolution`
        and `uncertainty`. For ordered classes, the rows add up to the decomposition of the ranked
        probability score. For unordered classes, half their sum decomposes `Forecast.crps`. Rows
        without a forecast, an observation or a positive weight are left out.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_probabilities([0.2, 0.2, 0.9, 0.9], ["dry", "wet"])
        >>> table = bpp.verify.brier_decomposition(forecast, ["dry", "wet", "wet", "wet"])
        >>> table.loc["wet"].round(4).to_dict()
        {'score': 0.175, 'reliability': 0.05, 'resolution': 0.0625, 'uncertainty': 0.1875}
    """
    row_weights = as_case_weights(weights, len(forecast))
    events = forecast_events(forecast, y, threshold)
    return pd.DataFrame(
        [_decompose(event, row_weights) for event in events],
        index=pd.Index([event.name for event in events], name="event"),
    )


def _decompose(event: Event, weights: np.ndarray) -> dict[str, float]:
    """Return the mean Brier score of one event, and its three terms."""
    from scipy.optimize import isotonic_regression  # This module is slow to import.

    is_used = ~np.isnan(event.probabilities + event.outcomes) & (weights > 0)
    if not is_used.any():
        raise DataError(
            "The Brier score cannot be decomposed, because no row has a forecast, an observation "
            "and a positive weight. Supply the missing values."
        )
    probabilities, outcomes = event.probabilities[is_used], event.outcomes[is_used]
    weights = weights[is_used]
    # Rows with the same probability must get the same recalibrated probability.
    _, tie_ids = np.unique(probabilities.round(TIE_DECIMALS), return_inverse=True)
    totals = np.bincount(tie_ids, weights)
    frequencies = np.bincount(tie_ids, weights * outcomes) / totals
    recalibrated = isotonic_regression(frequencies, weights=totals).x[tie_ids]
    score, recalibrated_score, uncertainty = (
        float(np.average(np.square(values - outcomes), weights=weights))
        for values in (probabilities, recalibrated, np.average(outcomes, weights=weights))
    )
    # Only a rounding error can make one of these differences negative.
    return {
        "score": score,
        "reliability": max(score - recalibrated_score, 0.0),
        "resolution": max(uncertainty - recalibrated_score, 0.0),
        "uncertainty": uncertainty,
    }
