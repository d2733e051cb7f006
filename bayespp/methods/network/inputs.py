"""Convert the columns of a table to the input arrays of the `Network` model's neural networks.

`Network` is a statistical method that makes probability forecasts with an ensemble of neural
networks. The networks learn adjustments to the predictive distribution of a linear regression,
which is called the *baseline*. Throughout this module, `location` is the location parameter of the
baseline's forecast, with one value per row.

A network has two input arrays:

- The *numeric features* are the standardized location and the standardized numeric columns. Each
  column is first regressed on the location, and only the residual is used. Different forecasts of
  a temperature, for example, are nearly equal, so the information that one adds is in that small
  residual. A periodic column, which is a compass direction, the hour or the day of the year,
  becomes a sine and a cosine instead, and these are not regressed on the location.
- The *level codes* encode the categorical columns, or *factors*. A *level* is one of a factor's
  distinct values. Its code is an integer, the index of its vector in the embedding matrix that all
  factors share. Each factor has one more code, for an *unknown level*, which stands for any value
  that did not occur in training.

A table is a pandas DataFrame with one row for each place and time that is forecast. `numbers` reads
a column as floats, with NaN for missing values. A *direction* is a compass direction in degrees,
such as that of the wind. A *scaler* is a `ResidualScaler`, which computes one numeric feature.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.io.storage.records import State
from bayespp.methods.predictors import (
    CALENDAR_PERIODS,
    read_features,
    warn_about_unseen_values,
)
from bayespp.table.columns import get_column, is_categorical, numbers
from bayespp.table.labels import UNSEEN_LEVEL, encode_levels, factorize
from bayespp.table.outliers import clip_outliers, is_right_skewed, varies
from bayespp.table.rows import time_column

# A factor that has missing values in training gets this as its last level.
_MISSING_LEVEL = "(missing)"
# The number of numeric features is padded to a multiple of this, so that JAX can reuse its compiled
# code for tables with similar numbers of columns.
_FEATURE_COUNT_MULTIPLE = 8
# Residuals whose standard deviation is at most this fraction of the column's are rounding errors.
_NEGLIGIBLE_SD_RATIO = 1e-5
# Standardized values are smoothly compressed to lie within this many standard deviations.
_SOFT_CLIP_LIMIT = 3.0


class ResidualScaler(NamedTuple):
    """The transformation of one numeric variable x into a numeric feature.

    The variable is the location, a numeric column, or the sine or cosine of a periodic column. The
    feature f is computed in three steps:

        u = log(1 + max(x − floor, 0) / unit)  if x is right-skewed, and otherwise u = x,
        z = clip((u − mean − slope · location) / sd, low, high),
        f = z / sqrt(1 + (z / 3)²).

    The attributes are stored under these names when a fitted model is saved, so the names must not
    change.

    Attributes:
        floor: the minimum of x in training.
        unit: the divisor inside the logarithm, which is the standard deviation of x if x is
            right-skewed. Otherwise it is 0, which means that no logarithm is taken.
        mean: the intercept of the least-squares regression of u on the location.
        slope: the slope of that regression, or 0 if x is not regressed on the location.
        sd: the standard deviation of the residuals. It is infinite if they are negligible, which
            makes the feature 0.
        low: the minimum of the standardized residuals in training.
        high: the maximum of the standardized residuals in training.
        has_gaps: whether x had missing values in training.
    """

    floor: float
    unit: float
    mean: float
    slope: float
    sd: float
    low: float
    high: float
    has_gaps: bool

    @classmethod
    def fit(
        cls, values: np.ndarray, location: np.ndarray | None, reduce_skewness: bool = True
    ) -> "ResidualScaler":
        """Estimate the transformation from training values, after clipping their outliers.

        Both arrays have the shape (rows,). If `location` is None, the slope is 0. Without
        `reduce_skewness`, no logarithm is taken.
        """
        has_value = ~np.isnan(values)
        # `clip_outliers` limits values that lie far beyond the 1% and 99% quantiles.
        # `is_right_skewed` tests for a skewness above 1, and `varies` tests that the values are not
        # constant.
        clipped = clip_outliers(values[has_value])
        floor = clipped.min()
        is_skewed = reduce_skewness and is_right_skewed(clipped) and varies(clipped)
        unit = clipped.std() if is_skewed else 0.0
        transformed = _reduce_skewness(clipped, floor, unit)

        slope = 0.0
        residuals = transformed
        if location is not None:
            location = location[has_value]
            if varies(location):
                centred = location - location.mean()
                slope = centred @ (transformed - transformed.mean()) / (centred @ centred)
                residuals = transformed - slope * location

        mean = residuals.mean()
        sd = residuals.std()
        # The location explains a column completely if, for example, that column is the baseline's
        # only regressor. Standardizing would then magnify rounding errors.
        if not varies(transformed) or sd <= _NEGLIGIBLE_SD_RATIO * transformed.std():
            sd = np.inf
        low = (residuals.min() - mean) / sd
        high = (residuals.max() - mean) / sd
        return cls(floor, unit, mean, slope, sd, low, high, has_gaps=not has_value.all())

    def transform(self, values: np.ndarray, location: np.ndarray) -> np.ndarray:
        """Compute the feature for arrays of shape (rows,). It is 0 where a value is missing."""
        transformed = _reduce_skewness(values, self.floor, self.unit)
        residuals = transformed - self.mean - self.slope * location
        standardized = np.clip(residuals / self.sd, self.low, self.high)
        return np.nan_to_num(standardized / np.sqrt(1 + np.square(standardized / _SOFT_CLIP_LIMIT)))


def _reduce_skewness(values: np.ndarray, floor: float, unit: float) -> np.ndarray:
    """Return log(1 + max(values − floor, 0) / unit), or the values themselves if `unit` is 0."""
    return np.log1p(np.maximum(values - floor, 0) / unit) if unit else values


@dataclass(frozen=True, eq=False)
class NetworkInputEncoder:
    """An encoder, fitted to a training table, that computes numeric features and level codes.

    Each factor has a range of consecutive codes. The first is for an unknown level, and the others
    follow the order of `levels`.

    Attributes:
        time_column: the column from which the hour and the day of the year are derived, or "" if
            the training table had no times.
        numeric_columns: the names of the numeric columns that the networks use.
        levels: the levels of each factor, by the name of its column.
        scalers: the scaler of the location, followed by those of the numeric columns. A periodic
            column has two, for its sine and its cosine.
        directions: the numeric columns that are compass directions.
    """

    time_column: str
    numeric_columns: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    scalers: tuple[ResidualScaler, ...]
    directions: tuple[str, ...] = ()

    @classmethod
    def fit(
        cls,
        table: pd.DataFrame,
        location: np.ndarray,
        names: Sequence[str],
        embed: Sequence[str],
        directions: Sequence[str],
    ) -> "NetworkInputEncoder":
        """Learn the levels and the scalers from a training table. Constant columns are dropped.

        Args:
            table: the training rows. If the networks use the hour and the day of the year, those
                columns have already been added.
            location: the baseline's location for these rows.
            names: the columns to encode.
            embed: the columns to treat as factors, and so to give embeddings, even if they hold
                numbers.
            directions: the columns that are compass directions.
        """
        factors = [name for name in names if name in embed or is_categorical(table[name])]
        levels = {name: _find_levels(table[name]) for name in factors}
        numeric = {name: numbers(table, name) for name in names if name not in levels}
        # A column varies if it has at least two different values apart from NaN.
        numeric_columns = tuple(name for name, values in numeric.items() if varies(values))

        scalers = [ResidualScaler.fit(location, None)]
        clipped_location = clip_outliers(location)
        for name in numeric_columns:
            # The keys of `CALENDAR_PERIODS` are the hour and the day of the year.
            is_periodic = name in CALENDAR_PERIODS or name in directions
            regressor = None if is_periodic else clipped_location
            # A periodic column gives its sine and cosine here, and any other column gives itself.
            for values in read_features(table, name, directions):
                # Measuring directions from south instead of north would change the sign of a sine,
                # and so that of its skewness. That arbitrary choice should not affect the result.
                reduce_skewness = name not in directions
                scalers.append(ResidualScaler.fit(values, regressor, reduce_skewness))
        return cls(
            time_column=time_column(table) or "",
            numeric_columns=numeric_columns,
            levels={name: labels for name, labels in levels.items() if len(labels) > 1},
            scalers=tuple(scalers),
            directions=tuple(name for name in numeric_columns if name in directions),
        )

    @property
    def columns(self) -> list[str]:
        """The names of the numeric columns, followed by those of the factors."""
        return [*self.numeric_columns, *self.levels]

    @property
    def feature_count(self) -> int:
        """The number of numeric features, including missing-value indicators and padding."""
        unpadded = sum(1 + scaler.has_gaps for scaler in self.scalers)
        return math.ceil(unpadded / _FEATURE_COUNT_MULTIPLE) * _FEATURE_COUNT_MULTIPLE

    @property
    def unknown_codes(self) -> np.ndarray:
        """The code for an unknown level of each factor, which is the first code of its range."""
        code_counts = np.array([1 + len(labels) for labels in self.levels.values()], dtype=int)
        # For example, the counts [2, 3, 4] give the first codes [0, 2, 5].
        return starts_from_lengths(code_counts).astype(np.int32)

    @property
    def code_count(self) -> int:
        """The number of codes of all factors together, including those for unknown levels."""
        return sum(1 + len(labels) for labels in self.levels.values())

    def numeric_features(self, table: pd.DataFrame, location: np.ndarray) -> np.ndarray:
        """Compute the numeric features, as float32 of shape (rows, `feature_count`).

        A variable that had missing values in training is followed by an indicator that is 1 where
        it is missing. The padding at the end is 0.
        """
        column_variables = (
            values
            for name in self.numeric_columns
            for values in read_features(table, name, self.directions)
        )
        variables = itertools.chain([location], column_variables)
        features = np.zeros((len(table), self.feature_count), dtype=np.float32)
        index = 0
        for values, scaler in zip(variables, self.scalers, strict=True):
            features[:, index] = scaler.transform(values, location)
            index += 1
            if scaler.has_gaps:
                features[:, index] = np.isnan(values)
                index += 1
        return features

    def level_codes(self, table: pd.DataFrame) -> np.ndarray:
        """Compute the level codes, as int32 of shape (rows, factors).

        A missing value counts as an unknown level, unless the factor had missing values in
        training.
        """
        # An offset is a code minus the first code of its factor.
        offsets = np.empty((len(table), len(self.levels)), dtype=np.int32)
        for factor, (name, levels) in enumerate(self.levels.items()):
            # These are indices into `levels`. They are `UNSEEN_LEVEL` for a value that did not
            # occur in training, and -1 for a missing value.
            positions = encode_levels(get_column(table, name), levels)
            # Offset 0 is the unknown level, and the level at position p has the offset 1 + p.
            missing_offset = len(levels) if levels[-1] == _MISSING_LEVEL else 0
            offsets[:, factor] = np.select(
                [positions >= 0, positions == UNSEEN_LEVEL], [1 + positions, 0], missing_offset
            )
        return offsets + self.unknown_codes

    def warn_about_unseen_values(
        self, table: pd.DataFrame, is_forecast: np.ndarray, codes: np.ndarray
    ) -> None:
        """Warn about unknown levels, and missing values in a column that had none in training.

        Args:
            table: the table to predict.
            is_forecast: a mask of the rows that get a forecast. Other rows are ignored.
            codes: the level codes of the rows in that mask.
        """
        # A periodic column has two scalers, so its name is listed twice. Encoding an empty table
        # only serves to count them.
        scaled_columns = [
            name
            for name in self.numeric_columns
            for _ in read_features(table[:0], name, self.directions)
        ]
        scaler_of_column = dict(zip(scaled_columns, self.scalers[1:], strict=True))
        for name, scaler in scaler_of_column.items():
            if not scaler.has_gaps:
                is_missing = np.isnan(read_features(table, name, self.directions)[0])[is_forecast]
                # This is the imported function, which warns about the rows in the mask, if any. A
                # numeric column has no levels to pass.
                warn_about_unseen_values(name, (), is_missing)
        is_unknown = codes == self.unknown_codes
        for factor, (name, levels) in enumerate(self.levels.items()):
            warn_about_unseen_values(name, levels, is_unknown[:, factor])

    def state(self) -> State:
        """Return the dictionary that is saved to disk. Its keys are part of the file format."""
        return {
            "time": self.time_column,
            "numeric_columns": self.numeric_columns,
            "levels": self.levels,
            "scalers": tuple(scaler._asdict() for scaler in self.scalers),
            **({"directions": self.directions} if self.directions else {}),
        }

    @classmethod
    def restore(cls, state: State) -> "NetworkInputEncoder":
        """Rebuild an encoder from the dictionary that `state` returned."""
        return cls(
            time_column=state["time"],
            numeric_columns=state["numeric_columns"],
            levels=state["levels"],
            scalers=tuple(ResidualScaler(**fields) for fields in state["scalers"]),
            directions=state.get("directions", ()),
        )


def _find_levels(values: pd.Series) -> tuple[str, ...]:
    """Return a column's sorted levels, followed by `_MISSING_LEVEL` if any value is missing."""
    indices, levels = factorize(values)  # A missing value has a negative index.
    return (*levels, _MISSING_LEVEL) if (indices < 0).any() else tuple(levels)
