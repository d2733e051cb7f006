"""One column of numbers as a network's input."""

from typing import NamedTuple

import numpy as np

from bayespp.table.outliers import clip_outliers, is_right_skewed, varies

_ROUNDING = 1e-5  # of a column's standard deviation
_FARTHEST = 3.0  # sds, toward which an outlying value bends


class Scaling(NamedTuple):
    """How one column becomes an input."""

    floor: float  # of a skewed column, which is taken as log(1 + (x − floor) / unit)
    unit: float  # 0 for any other
    mean: float
    slope: float  # on the linear fit's location
    sd: float  # about that line
    low: float  # the range in training, in those sds
    high: float
    has_gaps: bool

    @classmethod
    def learn(cls, values: np.ndarray, location: np.ndarray | None) -> "Scaling":
        """A column that the location explains whole, such as its only regressor, will give 0."""
        is_known = ~np.isnan(values)
        known = clip_outliers(values[is_known])
        floor = known.min()
        unit = known.std() if is_right_skewed(known) and varies(known) else 0.0
        known = _evened(known, floor, unit)
        slope = 0.0
        residuals = known
        if location is not None and varies(location := location[is_known]):
            centred = location - location.mean()
            slope = centred @ (known - known.mean()) / (centred @ centred)
            residuals = known - slope * location
        mean = residuals.mean()
        sd = residuals.std()
        if not varies(known) or sd <= _ROUNDING * known.std():
            sd = np.inf
        low = (residuals.min() - mean) / sd
        high = (residuals.max() - mean) / sd
        return cls(floor, unit, mean, slope, sd, low, high, has_gaps=not is_known.all())

    def applied(self, values: np.ndarray, location: np.ndarray) -> np.ndarray:
        """Within what training saw. A gap gives 0."""
        residuals = _evened(values, self.floor, self.unit) - self.mean - self.slope * location
        standard = np.clip(residuals / self.sd, self.low, self.high)
        return np.nan_to_num(standard / np.sqrt(1 + np.square(standard / _FARTHEST)))


def _evened(values: np.ndarray, floor: float, unit: float) -> np.ndarray:
    return np.log1p(np.maximum(values - floor, 0) / unit) if unit else values
