"""A Network's fields, and what follows from them."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

import pandas as pd

from bayespp.engine.fields import Names, Range
from bayespp.errors import SpecError
from bayespp.families.base import Family
from bayespp.families.registry import get_family
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.neural.heads import BernsteinHead, FamilyHead, NetworkHead
from bayespp.methods.predictors import pooled_names
from bayespp.methods.regression.base import Regression
from bayespp.table.columns import find_column, match_columns

Width = Annotated[int, Range(1, 4096)]


@dataclass(frozen=True)
class Settings(Regression):
    """The part of `Network` that its training and its fit ask.

    Args:
        formula: `response ~ location terms | log-scale terms`, with linear terms only.
        output: "family" for its parameters (Rasp and Lerch 2018), or "quantiles" for a Bernstein
            polynomial (Bremnes 2020). Quantiles take only the bounds of `family`, and `lower` and
            `upper` without one; rain gets the bound 0 by itself.
        method: for a family, "crps" or "ml" for the likelihood. By default the CRPS, where it
            has a closed form.
        predictors: names or globs. By default all columns but the formula's, the role, `by` and
            member columns, and those that hold dates; and the station, the lead, the weather
            model, the season and the hour.
        exclude: names or globs that are never predictors. A time bars what is derived from it.
        embed: further columns whose numbers are labels, each with an embedding. The station, the
            weather model and any text have one anyway; an empty list drops the first two.
        networks: how many to average; by default 5 to 10, by the table's size.
        hidden: the units of each hidden layer; by default by the table's size.
    """

    formula: str
    _: KW_ONLY
    output: Literal["family", "quantiles"] = "family"
    method: Literal["crps", "ml"] | None = None
    predictors: Names | None = None
    exclude: Names | None = None
    embed: Names | None = None
    networks: Annotated[int, Range(1, 100)] | None = None
    hidden: Width | Sequence[Width] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output == "quantiles" and self.method == "ml":
            raise SpecError(
                'Quantiles have no likelihood. Drop `method`, or use `output="family"`.'
            )

    @property
    def _title(self) -> str:
        return super()._title if self.output == "family" else f"{self.formula}  [quantiles]"

    @property
    def _family(self) -> Family:
        """With quantiles as the output, that of the linear fit."""
        if self.output == "family":
            return super()._family
        if self.family == "normal":
            lower = -math.inf if self.lower is None else self._transformed(self.lower)
            upper = math.inf if self.upper is None else self._transformed(self.upper)
        else:
            lower, upper = super()._family.support
        if (lower, upper) == (-math.inf, math.inf):
            return get_family("normal")
        return get_family("censored_normal", lower, upper)

    @property
    def _support_name(self) -> str:
        return super()._support_name if self.output == "family" else "`lower` and `upper`"

    @property
    def _head(self) -> NetworkHead:
        family = self._family
        if self.output == "quantiles":
            return BernsteinHead(*family.support)
        return FamilyHead(
            Loss(family, self.method or ("crps" if family.has_closed_form_crps else "ml"))
        )

    def _embedded(self, table: pd.DataFrame) -> list[str]:
        response = find_column(table.columns, self.response_column)
        for field in "embed", "predictors":
            if response in (getattr(self, field) or ()):
                raise SpecError(f"`{response}` is the response. Take it out of `{field}`.")
        usual = [name for name in ("station", "model") if name in table and self.embed != ()]
        return [
            name for name in (*usual, *match_columns(table, self.embed or ())) if name != response
        ]

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        """With the embedded columns, and without the formula's."""
        used = self._regressors(table)
        return pooled_names(self, table, self.predictors, self.exclude, used, self._embedded(table))

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        return [*super()._input_columns(table), *self._predictor_names(table)]
