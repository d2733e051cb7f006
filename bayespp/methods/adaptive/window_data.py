"""The data in the training windows of `SlidingWindow`, and summaries of each window.

The statistical model `SlidingWindow` works on a table with one row per weather forecast and its
observation. A *target* is a row that is to be predicted. For each target, the model fits a
regression to a *window* of earlier rows: those of the most recent days, and optionally those of the
same season in earlier years. A row's day is the date of its valid time (the time that is forecast).

The *timeline* lists the rows that are available for training. It is sorted by group and then by
valid time, where a *group* consists of the rows that share their values in the model's `by`
columns, such as one station's, and is fitted separately. A window therefore consists of one or more
slices of the timeline. `TrainingWindows` holds the `starts` and `lengths` of these slices, and the
number of rows of each window in `sizes`. A `WindowAssignment` holds the distinct `windows`, and the
index of each target's window.

The *raw forecast* is the weather model's own forecast of the observation. It is taken to be the
first regressor of the distribution's location parameter. An observation is *informative* if it
shows the size of a forecast error. It is not if it repeats a recent value, as with a stuck sensor
or with several lead times that share one observation. Nor is it if it lies on a point mass such as
zero rain, or is a copy of the raw forecast.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespp.arrays import split_by_total
from bayespp.families.base import Family
from bayespp.families.transform import PowerTransform
from bayespp.inference import array_tuples
from bayespp.inference.likelihood.batch import RegressionData
from bayespp.inference.likelihood.loss import LOCATION
from bayespp.inference.likelihood.small_sample import CoefficientPosterior, fit_with_prior
from bayespp.inference.likelihood.solver import BATCH_ROWS
from bayespp.methods.adaptive.windows import Timeline, TrainingWindows, WindowAssignment
from bayespp.runtime import map_with_progress

RAW_FORECAST = 1  # The raw forecast's column of the design matrix, which follows the intercept.
# An observation counts as a repeated value if it equals any of this many preceding observations of
# its group. Looking further back than one also covers a sensor that flickers between two values.
_REPEAT_LAGS = 4
# Values that differ by less than this fraction are equal apart from single-precision rounding.
_ROUNDING_TOLERANCE = 1e-6


class WindowContents(NamedTuple):
    """A summary of each target's window. The first axis of every array runs over the targets.

    Attributes:
        days: the number of days on which the window has a row.
        informative_days: the number of days that have an informative observation.
        efficiency: Kish's effective sample size divided by the number of rows n. It is
            (Σ w)² / (n Σ w²) for the case weights w, and 1 without weights.
        x_low: the minimum of each column of the design matrix, of shape (targets, columns).
        x_high: the maximum of each column.
        y_low: the smallest response.
        y_high: the largest response.
    """

    days: np.ndarray
    informative_days: np.ndarray
    efficiency: np.ndarray
    x_low: np.ndarray
    x_high: np.ndarray
    y_low: np.ndarray
    y_high: np.ndarray

    def clip(self, x: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
        """Clip the targets' design matrix `x` to an interval around the values in their windows.

        The interval is that from `x_low` to `x_high`, extended at each end by `widths` times its
        width.
        """
        margin = widths * (self.x_high - self.x_low) + _ROUNDING_TOLERANCE * np.abs(self.x_high)
        return np.clip(x, self.x_low - margin, self.x_high + margin)


@dataclass(frozen=True)
class WindowData:
    """The rows from which windows are taken.

    Attributes:
        family: the distribution of the response.
        transform: the function, such as a square root, that the model's formula applies to the
            observations. Its results are the response of the regression.
        data: the design matrix `x` and the response `y` of the whole table. Its `sizes` are the
            numbers of columns of `x` for the location and for each other parameter of `family`.
        timeline: the rows that are available for training. For each, it holds the position in the
            table (`rows`), an integer label for the `group`, and an integer label for the
            combination of group and date (`days`).
        weights: the case weight of each row of the table, or None if every row counts once.
    """

    family: Family
    transform: PowerTransform
    data: RegressionData
    timeline: Timeline
    weights: np.ndarray | None

    @property
    def has_raw_forecast(self) -> bool:
        """Whether the location parameter has a regressor besides its intercept."""
        return self.data.sizes[LOCATION] > RAW_FORECAST

    @cached_property
    def _is_informative(self) -> np.ndarray:
        """Whether each observation of the timeline is informative."""
        rows, group = self.timeline.rows, self.timeline.group
        y = self.data.y[rows]
        is_informative = ~np.isin(y, self.family.point_masses)
        if self.has_raw_forecast:
            is_informative &= y != self.data.x[rows, RAW_FORECAST]
        for lag in range(1, _REPEAT_LAGS + 1):
            is_informative[lag:] &= (y[lag:] != y[:-lag]) | (group[lag:] != group[:-lag])
        return is_informative

    def summarize(self, assignment: WindowAssignment) -> WindowContents:
        """Count the days of each target's window, and find the minima and maxima of its values."""
        windows, day = assignment.windows, self.timeline.days
        training = self.data.take(self.timeline.rows)
        low, high = windows.extremes(np.column_stack([training.x, training.y]))
        efficiency = np.ones(len(low))
        if self.weights is not None:
            weights = self.weights[self.timeline.rows]
            efficiency = windows.sums(weights) ** 2 / (windows.sizes * windows.sums(weights**2))
        contents = WindowContents(
            days=windows.count_days(day, np.ones(len(day), dtype=bool)),
            informative_days=windows.count_days(day, self._is_informative),
            efficiency=efficiency,
            x_low=low[:, :-1],
            x_high=high[:, :-1],
            y_low=low[:, -1],
            y_high=high[:, -1],
        )
        # So far the arrays have one entry per window. This indexes each to give one per target.
        return array_tuples.take(contents, assignment.window_of_target)

    def wet_day_trend(self, assignment: WindowAssignment) -> np.ndarray:
        """Return a z-score of how far the wet days of each target's window cluster at its end.

        A day is wet if its observation is not on a point mass. The statistic is that of the
        Wilcoxon rank-sum test, which compares the ranks in time of the wet and the dry rows. It is
        divided by the square root of the mean number of rows per day. It is 0 if all rows are wet
        or all are dry. It is also 0 if the window includes the same season of earlier years.
        """
        rows, starts, lengths = assignment.windows
        # The first slice of a window holds the latest days, and any others hold earlier years.
        recent = TrainingWindows(rows, starts[:, :1], lengths[:, :1])
        is_wet = ~np.isin(self.data.y[rows], self.family.point_masses)
        n, n_wet = recent.sizes, recent.sums(is_wet)
        middle = recent.starts[:, 0] + (n - 1) / 2
        rank_sum_excess = recent.sums(is_wet * np.arange(len(rows))) - n_wet * middle
        days = recent.count_days(self.timeline.days, np.ones(len(rows), dtype=bool))
        variance = n_wet * (n - n_wet) * (n + 1) / 12 * n / np.maximum(days, 1)
        is_tested = (variance > 0) & (n == assignment.windows.sizes)
        z = np.divide(rank_sum_excess, np.sqrt(variance), out=np.zeros(len(n)), where=is_tested)
        return z[assignment.window_of_target]

    def fit_with_prior(self, windows: TrainingWindows) -> CoefficientPosterior:
        """Fit each window's regression under a weakly informative prior on its coefficients.

        The result approximates the posterior of each window's coefficients. There must be at least
        one window.
        """
        day = np.zeros(len(self.data.y), dtype=np.int64)
        day[self.timeline.rows] = self.timeline.days

        def fit_batch(indices: np.ndarray) -> CoefficientPosterior:
            # `tile` lists the rows and case weights of the windows at `indices`, in arrays that are
            # padded to a fixed length with rows of weight 0.
            return fit_with_prior(self.family, self.data, windows.tile(indices, self.weights), day)

        # Each batch holds the indices of windows that have about `BATCH_ROWS` rows in total.
        batches = split_by_total(windows.sizes, BATCH_ROWS)
        return array_tuples.concatenate(map_with_progress(fit_batch, batches, "Fitting windows"))
