"""What the methods without a family share."""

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
from bayespp.table.cases import observation_codes
from bayespp.table.columns import describe_rows, get_column, normalize_name, numbers

_LEAST_OBSERVATIONS = 10


@dataclass(frozen=True, kw_only=True)
class Nonparametric(Model):
    """A method that learns quantiles from predictors.

    Args:
        predictors: names or globs. By default all columns but the response, the role, `by` and
            member columns, and those that hold dates.
        exclude: names or globs that are never predictors.
        lower: the least possible value. By default 0, if at least 5 % of the observations are
            exactly 0 and hardly any is negative.
        upper: the greatest possible value.
    """

    predictors: Names | None = None
    exclude: Names | None = None
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise SpecError(f"`lower` ({self.lower}) must be below `upper` ({self.upper}).")

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        return predictor_names(self, table, self.predictors, self.exclude)

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        return self._predictor_names(table)

    def _declare_requirements(self) -> Requirements:
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        return replace(super()._declare_requirements(), bounds=(lower, upper))

    def _bounds(self, observed: np.ndarray, may_be_negative: bool = False) -> tuple[float, float]:
        lower, upper = self._requirements.bounds
        if self.lower is None and not may_be_negative and looks_like_rain(observed):
            lower = 0.0
        return lower, upper

    def _observations(self, table: pd.DataFrame) -> np.ndarray:
        y = numbers(table, self.response_column)
        low, high = self._requirements.bounds
        if (outside := (y < low) | (y > high)).any():
            raise DataError(
                f"`{self.response_column}` is outside its bounds ({low:g} to {high:g}) "
                f"{describe_rows(table.index, outside)}, for example {y[outside][0]:g}. "
                "Correct those values or set them to missing."
            )
        return y


@dataclass(frozen=True)
class FromForecast(Nonparametric):
    """A method that corrects a raw forecast, with one model for all stations and leads.

    Args:
        response: the observed column.
        predictors: names or globs. By default all columns but the response, the role, `by` and
            member columns, and those that hold dates. The station, the lead, the weather model,
            the season and the hour are added, unless they are in `exclude`.
    """

    response: str
    forecast: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.forecast and normalize_name(self.forecast) == normalize_name(self.response):
            raise SpecError(f"`{self.response}` is the response. Give another `forecast`.")

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        return [*filter(None, [self.forecast]), *super()._input_columns(table)]

    def _count_observations(self, usable: pd.DataFrame) -> int:
        """The independent ones, of which there must be a few."""
        observations = len(np.unique(observation_codes(usable, self.response)))
        if observations < _LEAST_OBSERVATIONS:
            raise DataError(
                f"Too little history: {format_count(observations, 'observation')} of `{self.response}` "
                f"can be used, and {type(self).__name__} needs {_LEAST_OBSERVATIONS}. Give more "
                "rows, or try `EMOS`."
            )
        return observations


def without_negatives(table: pd.DataFrame, response: str) -> pd.DataFrame:
    """For rain, whose few negative values are errors."""
    name = str(get_column(table, response).name)
    return table.assign(**{name: np.maximum(numbers(table, name), 0)})
