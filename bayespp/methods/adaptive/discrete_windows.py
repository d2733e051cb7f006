"""Extend the training windows of `SlidingWindow` for a binary, ordinal or count response.

`SlidingWindow` fits a regression to the most recent days, which are its *window*. A few dozen
classes or counts hold little information, and a regressor often separates their classes perfectly.
Every window is therefore fitted under a weak prior, which keeps all probabilities away from 0.

A window in which the response hardly ever changes, such as a summer without frost, cannot show how
the response depends on the regressors. Its start is moved back by a whole year. So is that of a
window whose regressors are far from those of its *target*, which is the row that is to be
predicted.

`theta` holds the coefficients of a regression, and `eta` its linear predictors. The argument
`source` holds the training rows and the family of distributions. Its `timeline` lists the rows that
are available for training, sorted by group and time, and a window consists of slices of that list.
A *group* is a set of rows that is fitted separately, such as those of one station. The *location*
is the first linear predictor, which is a log odds or the logarithm of a mean count.
"""

from collections.abc import Callable

import numpy as np

from bayespp.inference.likelihood.batch import RegressionData
from bayespp.inference.likelihood.loss import LOCATION
from bayespp.methods.adaptive.weak_windows import WindowRegressions
from bayespp.methods.adaptive.window_data import WindowData
from bayespp.methods.adaptive.windows import TrainingWindows, WindowAssignment

# A window is extended if the response changes between consecutive rows less often than this, per
# coefficient of the location. An isolated event gives two changes.
_MIN_CHANGES_PER_COEFFICIENT = 2
# A regression is extrapolated by at most this many widths of a regressor's range in the window. The
# limit is lower than for a continuous response, because odds and mean counts grow exponentially.
_MAX_EXTRAPOLATION = 0.5


def extend_uninformative_windows(
    source: WindowData,
    assignment: WindowAssignment,
    targets: RegressionData,
    fits: WindowRegressions,
    extend: Callable[[np.ndarray], WindowAssignment],
    fit_windows: Callable[[TrainingWindows], WindowRegressions],
) -> tuple[np.ndarray, np.ndarray]:
    """Forecast the targets, from a longer window if their own says too little.

    Args:
        source: the training rows from which the windows are taken.
        assignment: the windows, and the index of each target's window.
        targets: the design matrix of the targets, which must have no missing values.
        fits: the fitted regression of each target's window.
        extend: a function that takes the indices of some targets, and returns their windows
            extended by the preceding year.
        fit_windows: a function that fits the regression to each of some windows.

    Returns:
        `eta`, of shape (linear predictors, targets), and whether each regression converged.
    """
    y = source.data.y[source.timeline.rows]
    changes = assignment.windows.sums(np.diff(y, prepend=y[0]) != 0)[assignment.window_of_target]
    is_uninformative = changes < _MIN_CHANGES_PER_COEFFICIENT * targets.sizes[LOCATION]
    # This limits each target's regressors to their range in its window, plus the allowed margin.
    x = source.summarize(assignment).clip(targets.x, _MAX_EXTRAPOLATION)
    is_uninformative |= (x != targets.x).any(axis=1)

    theta, converged = fits.theta.copy(), fits.converged.copy()
    if len(rows := np.flatnonzero(is_uninformative)):
        extended = extend(rows)
        refitted = fit_windows(extended.windows)
        theta[rows] = refitted.theta[extended.window_of_target]
        converged[rows] = refitted.converged[extended.window_of_target]
        x[rows] = source.summarize(extended).clip(targets.x[rows], _MAX_EXTRAPOLATION)
    return targets._replace(x=x).predictors(theta), converged
