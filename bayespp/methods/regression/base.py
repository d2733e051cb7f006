"""What the methods with a formula and a family share."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.model import Model
from bayespp.engine.requirements import Requirements
from bayespp.errors import (
    BayesppWarning,
    DataError,
    DataWarning,
    SpecError,
    format_count,
    format_list,
)
from bayespp.families.base import Family
from bayespp.families.registry import get_family
from bayespp.forecast.derived import BackTransformed
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.forecast.stack import Stack
from bayespp.formula.design import FormulaDesign, complete_rows
from bayespp.formula.terms import Formula, formula_structure_error, parse_formula
from bayespp.inference.likelihood.batch import RegressionData
from bayespp.table.columns import describe_rows

MISSING_REGRESSOR = "a regressor is missing"


class Usable(NamedTuple):
    """The rows that a fit can learn from, and the design that they fix."""

    design: FormulaDesign
    table: pd.DataFrame
    y: np.ndarray  # as the formula transforms it
    weights: np.ndarray | None
    used: np.ndarray  # a mask over the whole table

    @property
    def left_out(self) -> int:
        return len(self.used) - len(self.y)


@dataclass(frozen=True)
class Regression(Model):
    """A method with a formula and a family.

    Args:
        family: "normal", "logistic", "student_t", "skew_normal" or "gev", alone or after
            "censored_" or "truncated_"; "lognormal"; "censored_shifted_gamma"; "hurdle_gamma"; or
            one from `add_family`.
        lower: the bound of a censored or truncated family, in the response column's units; by
            default 0.
        upper: its upper bound; by default none.
    """

    _: KW_ONLY
    family: str = "normal"
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._family  # noqa: B018  (reading it checks the formula, the family and the bounds)
        self._check_formula()

    def _check_formula(self) -> None:
        if self._formula.is_response_only:
            raise formula_structure_error(self._text)
        if beyond := self._formula.features_beyond_linear:
            raise SpecError(
                f"{type(self).__name__} takes linear terms only, not {beyond[0]}. That belongs in "
                "EMOS."
            )

    @property
    def _text(self) -> str:
        return self.formula  # type: ignore[attr-defined]

    @property
    def _formula(self) -> Formula:
        return parse_formula(self._text)

    @property
    def response_column(self) -> str:
        return self._formula.response.column

    @property
    def _title(self) -> str:
        return f"{getattr(self, 'formula', self.response_column)}  [{self.family}]"

    @property
    def _family(self) -> Family:
        lower = self.lower
        if lower is None and self.family.startswith(("censored_", "truncated_")):
            lower = 0.0
        return get_family(self.family, self._transformed(lower), self._transformed(self.upper))

    def _transformed(self, bound: float | None) -> float | None:
        if bound is None or math.isinf(bound):
            return bound
        return float(self._formula.response.transform.forward(np.array([bound]))[0])

    def _declare_requirements(self) -> Requirements:
        bounds = self._family.support
        if self._formula.response.transform.power != 1:
            bounds = self._parametric(np.empty((2, 0))).support
        return replace(super()._declare_requirements(), bounds=bounds)

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        return self._regressors(table)

    def _observations(self, table: pd.DataFrame, required: bool = True) -> np.ndarray:
        """The transformed response, checked against the family's support."""
        y = self._formula.response.values(table, required)
        family = self._family
        low, high = family.support
        with np.errstate(divide="ignore", invalid="ignore"):
            outside = (y < low) | (y > high) | np.isinf(family.to_location_units(y))
        if outside.any():
            kind = "negative" if low == 0 and (y[outside] < 0).all() else f"{y[outside][0]:g}"
            raise DataError(
                f"`{self.response_column}` is outside {self._support_name} ({low:g} to "
                f"{high:g}) {describe_rows(table.index, outside)}, where it is {kind}. Correct those "
                "values, set them to missing, or choose another family or other bounds. For a few "
                'stray ones, `gross_errors="omit"` leaves them out.'
            )
        return y

    @property
    def _support_name(self) -> str:
        return f"the support of `{self.family}`"

    def _regressors(self, table: pd.DataFrame) -> list[str]:
        return self._formula.regressors

    def _weights(self, table: pd.DataFrame) -> np.ndarray | None:
        return None

    def _design(self, table: pd.DataFrame, weights: np.ndarray | None) -> FormulaDesign:
        return FormulaDesign.from_table(self._text, table)

    def _usable(self, table: pd.DataFrame) -> Usable:
        y = self._observations(table)
        weights = self._weights(table)
        used = complete_rows(self._regressors(table), table) & ~np.isnan(y)
        used &= True if weights is None else weights > 0
        if not used.any():
            raise self._nothing_to_fit(table)
        if not used.all():
            table = table[used]
            y = y[used]
            weights = None if weights is None else weights[used]
        design = self._design(table, weights)
        check_enough(len(y), design, self._family)
        return Usable(design, table, y, weights, used)

    def _observed_rows(self, usable: Usable) -> RegressionData:
        return self._rows(usable.design, usable.table)._replace(y=usable.y)

    def _nothing_to_fit(self, table: pd.DataFrame) -> DataError:
        if "ens_sd" in self._formula.regressors and self.members and table["ens_sd"].isna().all():
            return DataError(
                "`ens_sd` needs at least two members, and no row has them. "
                "Add members, or take the spread out of the formula."
            )
        names = format_list([self.response_column, *self._regressors(table)], 10)
        return DataError(f"No row has all of {names}. Supply the missing values or drop a term.")

    def _rows(self, design: FormulaDesign, table: pd.DataFrame) -> RegressionData:
        """The rows to predict, which have no response."""
        return RegressionData.with_shape_intercepts(
            design.matrix(table), np.zeros(len(table)), design.layout.sizes, self._family
        )

    def _in_own_units(self, distribution: Distribution) -> Distribution:
        transform = self._formula.response.transform
        return (
            BackTransformed(distribution, transform) if transform.changes_values else distribution
        )

    def _parametric(self, eta: np.ndarray) -> Distribution:
        return self._in_own_units(ParametricDistribution(self._family, eta[..., None]))

    def _distribution(self, eta: np.ndarray) -> Stack:
        """From linear predictors that are NaN where a regressor is missing."""
        present = ~np.isnan(eta).any(axis=0)
        return Stack.from_mask(present, self._parametric(eta[:, present]), MISSING_REGRESSOR)


def parameter_count(design: FormulaDesign, family: Family) -> int:
    return len(design.layout.names) + len(family.shape_names) - len(design.shapes)


def check_enough(rows: int, design: FormulaDesign, family: Family) -> None:
    if rows <= (needed := parameter_count(design, family)):
        raise DataError(
            f"Too little history: {format_count(rows, 'complete row')} for {needed} coefficients. "
            "Give more rows, use fewer terms, or pool stations with `random(station)`."
        )


def aliased_names(design: FormulaDesign, aliased: np.ndarray) -> tuple[str, ...]:
    linear = [name for name, at in design.layout.column_by_name.items() if aliased[at]]
    lines = [block.name for block in design.layout.blocks if aliased[block.columns].any()]
    return (*linear, *lines)


def collinearity(names: tuple[str, ...]) -> list[BayesppWarning]:
    message = (
        f"{format_list(f'`{name}`' for name in names)}: constant, or collinear with earlier terms. The "
        "coefficient is set to 0, which leaves the predictions unchanged; drop the term."
    )
    return [DataWarning(message)] if names else []


def coefficient_table(design: FormulaDesign, theta: np.ndarray) -> pd.DataFrame:
    """From one vector of parameters a row, for a design without smooth terms."""
    return pd.DataFrame(theta[:, design.layout.linear_columns], columns=design.layout.names)
