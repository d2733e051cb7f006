"""What only some models and fits can do. Generic code asks for these, never for a `kind`."""

from abc import ABC, abstractmethod

import pandas as pd


class Issued(ABC):
    """A model whose forecasts are made at issue times, from all the rows that are known by then.

    Its fit's `distribution` gives a Forecast with keys of its own, for `context.issue_times`.
    """

    @property
    def _keeps_rows(self) -> bool:
        return False

    @abstractmethod
    def _latest_issue(self, table: pd.DataFrame) -> float:
        """When the table's last run arrived, in seconds since 1970."""


class Standard:
    """A model against which `compare` measures skill, unless it is given another."""


class HasCoefficients(ABC):
    """A fit with regression coefficients."""

    @abstractmethod
    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """One row for each of the table's, and one column for each coefficient."""

    @property
    def _has_paths(self) -> bool:
        """Whether the coefficients change with time, so that their paths are worth a plot."""
        return False


class HasBands(HasCoefficients):
    """A fit that knows how uncertain its coefficients are."""

    @abstractmethod
    def _coefficient_quantiles(self, table: pd.DataFrame, level: float) -> pd.DataFrame: ...
