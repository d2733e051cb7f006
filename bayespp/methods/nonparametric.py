"""Base classes for the models that do not ask the user for a regression formula or a distribution.

`NonparametricModel` is the base of `QuantileForest` (a quantile regression forest) and `Blend`
(which combines several weather models). Its subclass `ForecastCorrectionModel` is the base of
`BoostedQuantiles` (boosted quantile regression) and `Auto` (automatic model selection).

A *table* is a pandas DataFrame of weather forecasts and observations, and `numbers` reads one of
its columns as floats. A *model* holds the settings of a statistical method. The *response* is the
observed column that it forecasts, and a *raw forecast* is a weather model's own forecast of it,
before any statistical post-processing. The *role columns* identify the forecast in each row, and
have fixed names: `station`, `init_time`, `valid_time`, `lead_hours`, `model` (the weather model)
and `member` (of an ensemble). `EMOS` (ensemble model output statistics), which an error message
suggests, is the package's basic regression model.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. A model's `_response` holds the `type`.

The private methods here are called by the subclasses or by the base class `Model`, which also
supplies two more options. `by` names the columns that divide the table into parts that are fitted
separately, and `members` names the columns that hold the members of an ensemble forecast.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespp.engine.fields import Names
from bayespp.engine.model import Model
from bayespp.engine.requirements import Requirements
from bayespp.errors import DataError, SpecError, format_count
from bayespp.forecast.bounds import looks_like_rain
from bayespp.methods.predictors import predictor_names
from bayespp.table.columns import describe_rows, get_column, normalize_name, numbers
from bayespp.table.independence import observation_codes

# A `ForecastCorrectionModel` is not fitted to fewer distinct observations than this.
_MIN_OBSERVATIONS = 10


@dataclass(frozen=True, kw_only=True)
class NonparametricModel(Model):
    """A model that learns the distribution of an optionally bounded response from predictors.

    Args:
        predictors: the names or glob patterns of the predictor columns. By default all columns are
            used except the response, the role columns, those in `by` or `members`, and dates.
        exclude: the names or glob patterns of columns that are never used as predictors.
        lower: the lowest possible value of the response. By default it is 0 if at least 5 % of the
            observations are exactly 0 and hardly any are negative, as with rain. Otherwise there is
            no lower bound.
        upper: the highest possible value of the response. By default there is no upper bound.
    """

    predictors: Names | None = None
    exclude: Names | None = None
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        """Check that `lower` is below `upper`, if both are given."""
        super().__post_init__()
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise SpecError(
                f"`lower` ({self.lower}) must be below `upper` ({self.upper}), because they are "
                "the bounds of the response. Correct them, or leave one of them out."
            )

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        """Return the columns of the table that `predictors` and `exclude` select."""
        return predictor_names(self, table, self.predictors, self.exclude)

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the model forecasts from, which are its predictors."""
        return self._predictor_names(table)

    def _required_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the predictors that the user named. A table to predict may lack the others."""
        return list(self.predictors or ())

    def _declare_requirements(self) -> Requirements:
        """Return the base class's `Requirements`, with `bounds` set to `lower` and `upper`.

        `Requirements` describes a model to the code that fits it and predicts from it. The base
        class makes the result available as `self._requirements`.
        """
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        return replace(super()._declare_requirements(), bounds=(lower, upper))

    def _bounds(self, observed: np.ndarray, may_be_negative: bool = False) -> tuple[float, float]:
        """Return the lower and upper bound of the forecasts, which are infinite if there is none.

        If the user gave no `lower`, it is 0 for observations that look like rain, with many zeros
        and hardly any negative values. If `may_be_negative` is true, that default bound is not
        added. A count is never below 0, and no bound is inferred for classes or directions.
        """
        lower, upper = self._requirements.bounds
        if self._response.type != "continuous":
            return (max(lower, 0.0) if self._response.type == "count" else lower), upper
        if self.lower is None and not may_be_negative and looks_like_rain(observed):
            lower = 0.0
        return lower, upper

    def _observations(self, table: pd.DataFrame) -> np.ndarray:
        """Return the response as floats, or raise an error if it is outside `lower` and `upper`."""
        y = numbers(table, self.response_column)
        if self._response.type == "circular":  # A circle has no ends, so the bounds do not apply.
            return y
        lower, upper = self._requirements.bounds
        is_outside = (y < lower) | (y > upper)
        if is_outside.any():
            raise DataError(
                f"The response `{self.response_column}` is outside its bounds ({lower:g} to "
                f"{upper:g}) {describe_rows(table.index, is_outside)}, with values such as "
                f"{y[is_outside][0]:g}. Correct those values, set them to missing, or change "
                "`lower` or `upper`."
            )
        return y


@dataclass(frozen=True)
class ForecastCorrectionModel(NonparametricModel):
    """A model that post-processes a raw forecast, for all stations and lead times together.

    Args:
        response: the name of the observed column.
        forecast: the name of the column that holds a raw forecast of the response.
        predictors: the names or glob patterns of the predictor columns. By default all columns are
            used except the response, the role columns, those in `by` or `members`, and dates.
            Whether or not this is given, `BoostedQuantiles` and `Auto` add the columns `station`,
            `lead_hours` and `model`, unless `exclude` matches them. They also add the day of the
            year and the hour, unless `exclude` matches the time column.
    """

    response: str
    forecast: str | None = None

    def __post_init__(self) -> None:
        """Check that `forecast` does not name the response, ignoring case and spacing."""
        super().__post_init__()
        if self.forecast and normalize_name(self.forecast) == normalize_name(self.response):
            raise SpecError(
                f"`forecast` is set to `{self.forecast}`, which is the response. Set it to the "
                f"column that holds a raw forecast of `{self.response}`, or leave it out."
            )

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the column of the raw forecast, if one is named, and the predictors."""
        forecast_columns = [self.forecast] if self.forecast else []
        return [*forecast_columns, *super()._input_columns(table)]

    def _required_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the raw forecast and the predictors that the user named."""
        forecast_columns = [self.forecast] if self.forecast else []
        return [*forecast_columns, *super()._required_columns(table)]

    def _count_observations(self, table: pd.DataFrame) -> int:
        """Return the number of distinct observations, and raise an error if there are too few.

        `table` holds only training rows that have an observation. Rows with the same station and
        valid time, such as the forecasts for several lead times, share one observation.
        """
        # `observation_codes` gives each row an integer, which is equal for rows that share an
        # observation.
        n_observations = len(np.unique(observation_codes(table, self.response)))
        if n_observations < _MIN_OBSERVATIONS:
            raise DataError(
                f"There is too little training data: {format_count(n_observations, 'observation')} "
                f"of `{self.response}` can be used, but {type(self).__name__} needs at least "
                f"{_MIN_OBSERVATIONS}. Supply more rows, or try the simpler model `EMOS`."
            )
        return n_observations


def clip_negative_response(table: pd.DataFrame, response: str) -> pd.DataFrame:
    """Return the table with the negative values of the column `response` replaced by 0.

    This is meant for a response such as rain, whose few negative values must be errors.
    """
    name = str(get_column(table, response).name)  # The table may spell the name differently.
    return table.assign(**{name: np.maximum(numbers(table, name), 0)})
