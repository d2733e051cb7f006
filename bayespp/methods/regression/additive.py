"""What EMOS and Program share: any terms, case weights, and priors."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count, Range
from bayespp.errors import DataError, SpecError
from bayespp.formula.design import FormulaDesign, regressor_names
from bayespp.inference.bayesian.priors import parse_prior, prior_to_text
from bayespp.methods.predictors import reserved_names
from bayespp.methods.regression.base import Regression, Usable, parameter_count
from bayespp.table.columns import describe_rows, get_column, numbers


@dataclass(frozen=True)
class Additive(Regression):
    """A regression with any terms, and the way to sample it.

    Args:
        weights: a column of case weights. A row of weight 2 counts as two, and one of 0 as none.
        priors: by parameter name or glob: text such as "normal(1, 0.2)", or a NumPyro
            distribution.
        chains: for NUTS, how many chains run.
        draws: how many draws each chain keeps.
        warmup: how many steps each takes before that.
        target_accept: NUTS's acceptance rate. Higher takes smaller steps.
    """

    _: KW_ONLY
    weights: str | None = None
    priors: Mapping[str, str] | None = None
    chains: Count = 4
    draws: Annotated[int, Range(10, 10**6)] = 1000
    warmup: Count = 300
    target_accept: Annotated[float, Range(0.5, 0.9999)] = 0.9

    def __post_init__(self) -> None:
        if isinstance(self.priors, Mapping):
            object.__setattr__(
                self, "priors", {k: prior_to_text(v) for k, v in self.priors.items()}
            )
        super().__post_init__()
        for target, text in (self.priors or {}).items():
            parse_prior(target, text)

    @property
    def _widens_scale(self) -> bool:
        """Whether a wider scale stands in for the mixture over uncertain estimates."""
        return False

    def _check_formula(self) -> None:
        shapes = self._family.shape_names
        if len(self._formula.predictors) > 2 + len(shapes):
            raise SpecError(
                f"The formula must have the form `response ~ location terms | log-scale terms"
                f"{''.join(f' | terms of {name}' for name in shapes)}`, since the family "
                f"`{self.family}` has no further parameter."
            )

    def _reserved(self, table: pd.DataFrame) -> list[str]:
        """What `shrink(*)` passes over."""
        return reserved_names(self, table, [self.weights] if self.weights else [])

    def _regressors(self, table: pd.DataFrame) -> list[str]:
        return regressor_names(self._formula, table, self._reserved(table))

    def _weights(self, table: pd.DataFrame) -> np.ndarray | None:
        if self.weights is None:
            return None
        weights = numbers(table, self.weights)
        if (negative := weights < 0).any():
            raise DataError(
                f"The weight `{self.weights}` is negative {describe_rows(table.index, negative)}. "
                "Correct it, or set it to 0 to leave a row out."
            )
        return weights

    def _design(self, table: pd.DataFrame, weights: np.ndarray | None) -> FormulaDesign:
        family = self._family
        design = FormulaDesign.from_table(
            self._text, table, family.predictor_names, weights, self._reserved(table)
        )
        if weights is not None and weights.sum() <= parameter_count(design, family) < len(table):
            raise DataError(
                f"Weights count rows, and `{self.weights}` adds up to only {weights.sum():.3g}. "
                "Divide it by its mean."
            )
        return design

    def _rows_to_keep(
        self, usable: Usable, context: Context, more: Sequence[str] = ()
    ) -> pd.DataFrame:
        """The columns and rows that were used, in the user's order."""
        weights = [self.weights] if self.weights else []
        names = [self.response_column, *usable.design.regressors, *more, *weights]
        own = {name: get_column(usable.table, name).reset_index(drop=True) for name in names}
        order = np.argsort(context.given_order[usable.used])
        return pd.DataFrame(own).take(order).reset_index(drop=True)
