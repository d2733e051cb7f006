"""How files are to be read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayespp.table.columns import equals_any
from bayespp.table.roles import Roles


@dataclass(frozen=True)
class Reading:
    """The arguments of `read`; and `by`, whose columns may tell apart rows with the same times."""

    roles: Roles | None = None
    by: Sequence[str] = ()
    missing: Sequence[float | str] = ()
    trace: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    table: str | None = None
    variables: Sequence[str] = ()
    accumulated: str | None = None

    @property
    def blanks(self) -> list[str]:
        """The codes for a missing value that are text, in lower case."""
        return [code.lower() for code in self.missing if isinstance(code, str)]

    @cached_property
    def missing_numbers(self) -> list[float]:
        numbers = (pd.to_numeric(code, errors="coerce") for code in self.missing)
        return [number for number in numbers if not math.isnan(number)]

    def without_codes(self, values: np.ndarray) -> np.ndarray:
        """With NaN for the numbers in `missing`; the same array if it has none."""
        is_code = equals_any(values.ravel(), self.missing_numbers).reshape(values.shape)
        return np.where(is_code, np.nan, values) if is_code.any() else values
