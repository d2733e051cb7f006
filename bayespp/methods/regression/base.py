"""The base classes of the statistical methods that have a formula and a distribution family.

A *model* describes such a method and its options, and a *fit* is the result of training it.

Each method here is a distributional regression. Its *family* is the parametric distribution of the
observations. The family's location, its log scale and any shape parameters each have a *linear
predictor*, and the formula lists their terms: `response ~ location terms | log-scale terms`. In
code, `eta` holds the linear predictors and `theta` the coefficients. The formula may transform the
response, as in `sqrt(rain)`, and the family then describes the transformed values.

A *table* is a pandas DataFrame with one row for each forecast and its observation. The *response*
is its observed column, and the *regressors* are the columns that the terms read. A *design* is a
formula together with what was learned from the training table, such as factor levels and spline
knots. Its attribute `layout` records which design matrix columns belong to each term. A *penalized*
term, such as `spline(x)`, has coefficients that are shrunk toward 0. The code calls such terms
`smooths`, and their sets of columns `blocks`. A term is *aliased*, as in R, if it is constant or
collinear with earlier terms.

The *type* of a response is "continuous", "count", "circular" (a compass direction in degrees), or
one of "binary", "ordinal" and "categorical". The categories of the last three are called *classes*.
The inherited options `response_type` and `response_classes` give the type and the classes, and are
otherwise learned in training. `_response` holds both. The family describes a class by its position
0, 1, 2 and so on, and `_conversion` converts between the numbers in the table and those positions.

Regressors can be compass directions too, and `_directions` names those that are. Such a regressor
enters the design matrix as its sine and cosine, which are called its *components*. In a *calm*,
where the wind speed is 0, both components are 0 and the direction may be missing.

A family's `scale_terms` says which terms its log scale can have. It is "any", or "none" if the
family has no scale, or "relative" if the intercept cannot be estimated, as in ordinal regression.
If `shares_location_terms` is true, each shape parameter has the same terms as the location, with
its own coefficients, as the log odds of several unordered classes do. `location_predictors` lists
the location and any such shape parameters. `is_custom` is true for a family that a user defined.

Every model inherits the options `weights`, which names a column of case weights, and `by`, which
names columns that divide the table into groups that are fitted separately.

A `SpecError` reports an invalid option of a model, and a `DataError` an unsuitable table.
`Regression` supports linear terms, and is the base of boosting, regressions on a sliding window of
recent days, trees, forests and neural networks. `AdditiveRegression` adds penalized terms and
priors for `EMOS` (ensemble model output statistics) and `Program` (a regression that a user extends
with a NumPyro function). A term such as `random(station)` is a random effect, `(1 + x | station)`
is a correlated random intercept and slope, `walk` is a random walk over time, and `ar` is an
autoregression.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count, Fraction, Range
from bayespp.engine.model import Model
from bayespp.engine.requirements import Requirements
from bayespp.errors import (
    BayesppWarning,
    DataError,
    DataWarning,
    SpecError,
    format_count,
    format_list,
    suggest_name,
    warn,
)
from bayespp.families.base import Family
from bayespp.families.registry import (
    default_family_name,
    get_family,
    get_typed_family,
    response_type_of_family,
)
from bayespp.families.threshold_weighted import TailWeighting
from bayespp.forecast.derived import BackTransformed
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.forecast.stack import Stack
from bayespp.formula.design import FormulaDesign, complete_rows, regressor_names
from bayespp.formula.terms import (
    INTERCEPT_TERM,
    Formula,
    FormulaExpansion,
    formula_structure_error,
    parse_formula,
)
from bayespp.inference.bayesian.priors import parse_prior, prior_to_text
from bayespp.inference.case_weights import none_if_unweighted
from bayespp.inference.likelihood.batch import RegressionData
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.methods.predictors import reserved_names
from bayespp.methods.regression.response_conversion import ResponseConversion
from bayespp.table.columns import describe_rows, get_column, numbers
from bayespp.table.directions import find_speed_columns
from bayespp.table.independence import observation_codes
from bayespp.table.labels import format_label
from bayespp.table.responses import CLASS_TYPES, FULL_CIRCLE, ResponseType

# This completes the sentence "The forecast is missing, because ...".
MISSING_REGRESSOR = "a regressor is missing"
# This leaves the ordinary CRPS enough weight to determine the coefficients if few observations lie
# in the tail.
_DEFAULT_TAIL_WEIGHT = 0.9
# With fewer observations in a tail, even its probability has a standard error of over a fifth.
_MIN_EXCEEDANCES = 20
_BOOLEAN_SAMPLER_OPTIONS = (
    "dense_mass",
    "adapt_mass_matrix",
    "adapt_step_size",
    "regularize_mass_matrix",
    "find_heuristic_step_size",
)


class UsableRows(NamedTuple):
    """The training rows that have an observation and all regressors.

    Attributes:
        design: the design that was learned from these rows.
        table: the rows.
        y: their response, after any transform in the formula, of shape (rows,).
        weights: their case weights, of shape (rows,), or None if every row counts once.
        used: a mask that selects these rows from the whole training table.
    """

    design: FormulaDesign
    table: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray | None
    used: np.ndarray

    @property
    def left_out(self) -> int:
        """Return the number of training rows that lack the observation or a regressor."""
        return len(self.used) - len(self.y)


@dataclass(frozen=True)
class Regression(Model):
    """A method that has a formula and a distribution family.

    A subclass either has a dataclass field `formula` or overrides `_formula_text`.

    Args:
        family: the distribution of the response. It may be "normal", "logistic", "student_t",
            "skew_normal" or "gev", each with an optional prefix `censored_` or `truncated_`. The
            other choices are "lognormal", "censored_shifted_gamma", "hurdle_gamma" and any family
            that was registered with `add_family`. Other types of response have the families
            "bernoulli", "ordered_logistic", "categorical", "negative_binomial", "poisson",
            "generalized_von_mises" and "von_mises". For them, the default "normal" is replaced by
            the first of these that suits the type.
        lower: the lower bound of a censored or truncated family, in the units of the response
            column. The default is 0.
        upper: the upper bound of such a family. By default there is none.
    """

    _: KW_ONLY
    family: str = "normal"
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        """Raise a `SpecError` if the formula, the family or the bounds are invalid."""
        super().__post_init__()
        if self.response_type not in (None, self._family_type) and not self._family_allows_response:
            raise SpecError(
                f"The family `{self.family}` is for a {self._family_type} response, but the "
                f"response is {self.response_type}. Remove `family`, or choose "
                f'"{default_family_name(self._response.type)}".'
            )
        self._family  # noqa: B018  # Reading this validates the formula, the family and the bounds.
        self._check_formula()
        self._check_formula_suits_type()

    def _check_formula_suits_type(self) -> None:
        """Raise a `SpecError` if the formula or the bounds do not suit the type or the family."""
        formula, family = self._formula, self._family
        has_bounds = (self.lower or 0) > 0 or self.upper not in (None, math.inf)
        if self._family_type == "count" and has_bounds:
            raise SpecError(
                "A count runs from 0 upward, and can have no other bounds. Remove `lower` and "
                '`upper`, or use `response_type="ordinal"` for whole numbers between two bounds.'
            )
        response_type = self.response_type or self._family_type
        if response_type != "continuous" and formula.response.transform.power != 1:
            raise SpecError(
                f"A {response_type} response cannot be transformed. Write only "
                f"`{self.response_column}` on the left side of the formula."
            )
        scale = formula.predictors[LOG_SCALE]
        has_scale_terms = bool(any(scale.linear) or scale.smooths or scale.offsets)
        if family.scale_terms == "none" and (has_scale_terms or len(formula.predictors) > 2):
            raise SpecError(
                f"The family `{self._family_name}` has no scale, so its formula takes no `|`. Put "
                "all terms directly after the `~`, where they affect the spread too."
            )
        if (
            family.scale_terms == "relative"
            and has_scale_terms
            and INTERCEPT_TERM not in scale.linear
        ):
            raise SpecError(
                f"The family `{self._family_name}` identifies only ratios of scales, so it sets "
                "the intercept of the log scale itself. Remove the `0` or `- 1` after the `|`."
            )
        location = formula.predictors[LOCATION]
        # `direction` is nonzero for the monotone splines `increasing` and `decreasing`.
        has_fixed_sign = location.offsets or any(term.direction for term in location.smooths)
        if family.shares_location_terms and has_fixed_sign:
            raise SpecError(
                f"A {response_type} response has no order, so `offset`, `increasing` and "
                "`decreasing` have no meaning in its formula. Use a linear term or `spline`."
            )

    @property
    def _family_allows_response(self) -> bool:
        """Whether the family is user-defined, and has a support that suits the response's type."""
        family = self._family
        if self.response_type == "circular":
            return family.is_custom and family.support == (0, FULL_CIRCLE)
        return family.is_custom and family.is_integer and family.support[0] == 0

    @property
    def _conversion(self) -> ResponseConversion:
        """An object that converts between classes as the table holds them and their positions."""
        return ResponseConversion(self._response)

    def _check_formula(self) -> None:
        """Raise a `SpecError` unless the formula has terms, and all of them are linear."""
        if self._formula.is_response_only:  # The formula names a response, but has no terms.
            raise formula_structure_error(self._formula_text)
        if unsupported := self._formula.smooth_offset_and_shape_terms:
            raise SpecError(
                f"{type(self).__name__} takes linear terms only, but its formula has "
                f"{unsupported[0]}. Remove that from the formula, or use EMOS, which supports it."
            )

    @property
    def _formula_text(self) -> str:
        """The formula as a string."""
        return self.formula  # type: ignore[attr-defined]

    @property
    def _formula(self) -> Formula:
        """The parsed formula."""
        return parse_formula(self._formula_text)

    @property
    def response_column(self) -> str:
        """The name of the observed column, which is on the left side of the formula."""
        return self._formula.response.column

    @property
    def _title(self) -> str:
        """The formula, or else the response, and the family, for the heading of a summary."""
        text = str(getattr(self, "formula", self.response_column))
        on_one_line = " ".join(line.strip() for line in text.strip().splitlines())
        return f"{on_one_line}  [{self._family_name}]"

    @property
    def _family_name(self) -> str:
        """The option `family`, in which "normal" stands for the default of the response's type."""
        return default_family_name(self._response.type) if self.family == "normal" else self.family

    @property
    def _family_type(self) -> ResponseType:
        """The type of response that the family describes."""
        if self.family == "normal":
            return self._response.type
        return response_type_of_family(self.family)

    @property
    def _expansion(self) -> FormulaExpansion:
        """The changes that the family and any compass directions make to the formula's terms.

        They are whether the log scale has no free intercept, how many shape parameters get a copy
        of the location's terms, and which regressors are replaced by their sine and cosine.
        """
        family = self._family
        copies = len(family.location_predictors) - 1
        return FormulaExpansion(family.scale_terms != "any", copies, self._directions)

    @property
    def _family(self) -> Family:
        """The family of the transformed response, whose bounds are transformed in the same way."""
        if self._family_type != "continuous":  # The bounds can only say which classes exist.
            names = tuple(map(format_label, self._response.classes))
            return get_typed_family(self._family_name, names)
        lower = self.lower
        if lower is None and self.family.startswith(("censored_", "truncated_")):
            lower = 0.0
        return get_family(
            self.family, self._transform_bound(lower), self._transform_bound(self.upper)
        )

    def _transform_bound(self, bound: float | None) -> float | None:
        """Apply the response's transform to a finite bound. Return any other bound unchanged."""
        if bound is None or math.isinf(bound):
            return bound
        return float(self._formula.response.transform.forward(np.array([bound]))[0])

    def _declare_requirements(self) -> Requirements:
        """Return the properties of this model that determine how it is fitted and validated.

        Three differ from the inherited ones. `bounds` are the limits of the forecasts, in the units
        of the response column. `implied_response_type` is the type that follows from the choice of
        a family or a transform, or None if it must be learned from the table.
        `interpolates_in_time` is true if a `walk` or `ar` term predicts a time from the training
        observations both before and after it.
        """
        bounds = self._family.support
        is_transformed = self._formula.response.transform.power != 1  # The power 1 is the identity.
        if self._family_type in CLASS_TYPES:
            bounds = (
                -math.inf if self.lower is None else self.lower,
                math.inf if self.upper is None else self.upper,
            )
        elif is_transformed:
            # A distribution with no rows is enough to transform the family's support back.
            bounds = self._parametric_distribution(np.empty((2, 0))).support
        return replace(
            super()._declare_requirements(),
            bounds=bounds,
            implied_response_type=self._family_type
            if self.family != "normal" or is_transformed
            else None,
            interpolates_in_time=any(term.kind in ("walk", "ar") for term in self._formula.smooths),
        )

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the model forecasts from, for the checks of the input data."""
        return self._regressors(table)

    def _observations(self, table: pd.DataFrame) -> np.ndarray:
        """Return the transformed response of each row, with NaN where it is missing.

        A class is given as its position 0, 1, 2 and so on among the classes.

        Raises:
            DataError: an observation is impossible under the family.
        """
        y = self._formula.response.values(table)
        if self.response_type not in (None, "continuous"):
            y = self._conversion.to_likelihood(y)
        family = self._family
        low, high = family.support
        # The last test excludes a bound that has no density. For the lognormal family, for example,
        # `to_location_units` is the logarithm, which is infinite at 0.
        with np.errstate(divide="ignore", invalid="ignore"):
            outside = (y < low) | (y > high) | np.isinf(family.to_location_units(y))
        if outside.any():
            # The model's option `gross_errors` sets the treatment of implausible observations.
            all_negative = low == 0 and (y[outside] < 0).all()
            example = "negative" if all_negative else f"{y[outside][0]:g}"
            raise DataError(
                f"The response `{self.response_column}` is outside {self._support_name} ({low:g} "
                f"to {high:g}) {describe_rows(table.index, outside)}, where it is {example}. "
                "Correct those values, set them to missing, or choose another family or other "
                'bounds. If they are a few gross errors, `gross_errors="omit"` leaves them out.'
            )
        if family.is_integer and (is_fractional := y % 1 > 0).any():
            raise DataError(
                f"The family `{self.family}` is for whole numbers, but the response "
                f"`{self.response_column}` is {y[is_fractional][0]:g} or another fraction "
                f"{describe_rows(table.index, is_fractional)}. Correct those values, or choose a "
                "continuous family."
            )
        return y

    @property
    def _support_name(self) -> str:
        """The phrase by which an error message refers to the valid range of the response."""
        return f"the support of `{self.family}`"

    def _regressors(self, table: pd.DataFrame) -> list[str]:
        """Return the names of the columns that a row needs in order to be fitted or predicted."""
        return self._formula.regressors

    @property
    def _unneeded_in_calm(self) -> list[str]:
        """The compass directions that may be missing in a calm, whose sine and cosine are 0."""
        if not self._directions:
            return []
        return parse_formula(self._formula_text, self._directions).directions_used_as_components

    def _learn_design(self, table: pd.DataFrame, weights: np.ndarray | None) -> FormulaDesign:
        """Learn the design from training rows without missing values, and their case weights.

        The weights are ignored here, because only the design of penalized terms depends on them.
        """
        return FormulaDesign.from_table(
            self._formula_text, table, self._family.predictor_names, expansion=self._expansion
        )

    def _usable_rows(self, table: pd.DataFrame) -> UsableRows:
        """Select the rows with an observation and all regressors, and learn their design.

        Raises:
            DataError: there are too few such rows, or an observation or a weight is invalid.
        """
        y = self._observations(table)
        used = complete_rows(self._regressors(table), table, self._unneeded_in_calm) & ~np.isnan(y)
        if not used.any():
            raise self._no_usable_rows_error(table)
        if not used.all():
            table = table[used]
            y = y[used]
        weights = none_if_unweighted(self.row_weights(table)) if self.weights else None
        design = self._learn_design(table, weights)
        check_enough_rows(len(y), design, self._family)
        if weights is not None:
            self._check_total_weight(weights.sum(), design)
        return UsableRows(design, table, y, weights, used)

    def _check_total_weight(self, total: float, design: FormulaDesign) -> None:
        """Raise a `DataError` unless the case weights add up to more than `parameter_count`."""
        if total <= parameter_count(design, self._family):
            raise DataError(
                f"The column of case weights `{self.weights}` adds up to only {total:.3g}. A "
                "weight is read as a number of rows, so that is too little data for the model's "
                "coefficients. Divide it by its mean."
            )

    def _no_usable_rows_error(self, table: pd.DataFrame) -> DataError:
        """Return the error for a table in which every row lacks the observation or a regressor."""
        # The inherited option `members` names the columns of the ensemble members, and `ens_sd` is
        # their standard deviation.
        if "ens_sd" in self._formula.regressors and self.members and table["ens_sd"].isna().all():
            return DataError(
                "The formula uses the ensemble spread `ens_sd`, which needs at least two members, "
                "but no row has values for that many. Add columns to `members`, or remove `ens_sd` "
                "from the formula."
            )
        if self.weights and not self.row_weights(table).any():
            return DataError(
                f"The case weight `{self.weights}` is 0 in every row, so there is nothing to learn "
                "from. Give some rows a positive weight."
            )
        names = format_list([self.response_column, *self._regressors(table)], 10)
        return DataError(
            f"No row has a value in every column that the model needs ({names}). Supply the "
            "missing values, or remove the incomplete columns from the formula."
        )

    def _regression_data(self, design: FormulaDesign, table: pd.DataFrame) -> RegressionData:
        """Return the design matrix of the linear terms, with zeros in place of the response.

        Each shape parameter of the family gets one column of ones.
        """
        return RegressionData.with_shape_intercepts(
            design.matrix(table), np.zeros(len(table)), design.layout.sizes, self._family
        )

    def _observed_regression_data(self, usable: UsableRows) -> RegressionData:
        """Return the design matrix of the linear terms and the response, for training."""
        return self._regression_data(usable.design, usable.table)._replace(y=usable.y)

    def _back_transform(self, distribution: Distribution) -> Distribution:
        """Convert a distribution of the transformed response to one of the response column."""
        if self._response.type != "continuous":
            return self._conversion.forecast(distribution)
        transform = self._formula.response.transform
        if transform.changes_values:
            return BackTransformed(distribution, transform)
        return distribution

    def _parametric_distribution(self, eta: np.ndarray) -> Distribution:
        """Return the response's distribution for `eta` of shape (linear predictors, rows)."""
        # The added axis broadcasts against the values at which the distribution is evaluated.
        return self._back_transform(ParametricDistribution(self._family, eta[..., None]))

    def _distribution(self, eta: np.ndarray) -> Stack:
        """Return the forecasts for `eta` of shape (linear predictors, rows).

        A NaN means that a regressor is missing. Such a row has no forecast, and causes a warning.
        A `Stack` is a distribution that allows for such rows.
        """
        has_regressors = ~np.isnan(eta).any(axis=0)
        distribution = self._parametric_distribution(eta[:, has_regressors])
        return Stack.from_mask(has_regressors, distribution, MISSING_REGRESSOR)


@dataclass(frozen=True)
class TailWeightedRegression(Regression):
    """A regression that can minimize a threshold-weighted continuous ranked probability score.

    Args:
        crps_above: a threshold in the units of the response, which makes `method="crps"` minimize
            the threshold-weighted CRPS of the values above it (Wessel et al. 2025). The forecast is
            still a whole distribution. If the formula transforms the response, the threshold is
            transformed too, and the loss is computed on that scale.
        crps_below: the same for the values below a threshold. If both are given, the two tails'
            scores are added.
        tail_weight: the share of the threshold-weighted CRPS in the loss, whose remainder is the
            ordinary CRPS. The default is 0.9, so the tail counts ten times as much as other values.
            With 1, only the tail counts, and the rest of the forecast may be poor.
    """

    _: KW_ONLY
    crps_above: float | None = None
    crps_below: float | None = None
    tail_weight: Fraction | None = None

    @property
    def _thresholds(self) -> dict[str, float]:
        """The thresholds that are set, under the names of their options."""
        options = {"crps_above": self.crps_above, "crps_below": self.crps_below}
        return {name: value for name, value in options.items() if value is not None}

    @property
    def _tails(self) -> TailWeighting | None:
        """The loss's weight function for the transformed response, or None without thresholds."""
        if not self._thresholds:
            return None
        below, above = map(self._transform_bound, (self.crps_below, self.crps_above))
        return TailWeighting(
            below=-math.inf if below is None else below,
            above=math.inf if above is None else above,
            tail_weight=self.tail_weight or _DEFAULT_TAIL_WEIGHT,
        )

    def _check_thresholds(self, method: str) -> None:
        """Raise a `SpecError` unless the thresholds suit the `method` and the other options."""
        if self.tail_weight is not None and not self._thresholds:
            raise SpecError(
                "The option `tail_weight` needs a threshold. Add `crps_above` or `crps_below`."
            )
        for name, threshold in self._thresholds.items():
            if self._family_type != "continuous":
                raise SpecError(
                    f"The option `{name}` is for a continuous response, but "
                    f"`{self.response_column}` is {self._family_type}. Remove the option."
                )
            if method != "crps":
                raise SpecError(
                    f'The option `{name}` needs `method="crps"`, but the method is "{method}". '
                    "Change the method, or remove the option."
                )
            lower, upper = self._requirements.bounds
            if not lower < threshold < upper:
                raise SpecError(
                    f"`{name}` is {threshold:g}, but must lie strictly between the bounds of "
                    f"`{self.response_column}`, which are {lower:g} and {upper:g}. Choose another "
                    "threshold, or remove it to minimize the ordinary CRPS."
                )
        if (tails := self._tails) and tails.below >= tails.above:
            raise SpecError(
                f"`crps_below` ({self.crps_below:g}) must be less than `crps_above` "
                f"({self.crps_above:g}), because they mark the lower and the upper tail. Exchange "
                "them, or remove one."
            )

    def _check_exceedances(self, table: pd.DataFrame) -> None:
        """Warn if few observations in one group's usable rows pass a threshold, or if all do.

        Raises:
            DataError: no observation is in a tail, and nothing else counts in the loss.
        """
        response = self.response_column
        # An observation counts once, even if several lead times forecast it.
        _, first_rows = np.unique(observation_codes(table, response), return_index=True)
        y = numbers(table, response)[first_rows]
        subject = f"`{response}` in a group of `by`" if self.by else f"`{response}`"
        total = 0
        for name, threshold in self._thresholds.items():
            side = name.removeprefix("crps_")
            count = int((y > threshold if side == "above" else y < threshold).sum())
            total += count
            if count == 0:
                amount, effect = "No", "the tail cannot be learned from it"
            elif count == len(y):
                amount, effect = "Every", "the threshold has hardly any effect"
            elif count < _MIN_EXCEEDANCES:
                amount, effect = "Hardly any", "the fit of the tail is uncertain"
            else:
                continue
            warn(
                f"{amount} training observation of {subject} is {side} {threshold:g}, the value of "
                f"`{name}`, so {effect}. Check its unit, and choose a threshold that at least "
                f"{_MIN_EXCEEDANCES} observations pass, but not all.",
                code="few_exceedances",
                columns=[response],
            )
        if total == 0 and self.tail_weight == 1:
            names = " or ".join(f"`{name}`" for name in self._thresholds)
            raise DataError(
                f"No training observation of `{response}` passes {names}, so with `tail_weight=1` "
                f"there is nothing to learn from. The observations range from {y.min():g} to "
                f"{y.max():g}. Choose a threshold within that range, or lower `tail_weight`."
            )


@dataclass(frozen=True)
class AdditiveRegression(Regression):
    """A regression that also supports penalized terms, offsets and priors.

    Args:
        priors: the priors, keyed by a parameter's name or by a glob. Each is a text such as
            "normal(1, 0.2)", or a NumPyro distribution. The glob "*" matches all coefficients, and
            "sd(*)" the standard deviations (sds) of all penalized terms. A collinear term is
            estimated if it has a prior, and is otherwise fixed at 0. The defaults of `EMOS` depend
            on r, the residual sd of a least-squares fit. After the columns are standardized and
            decorrelated, their coefficients are normal around the maximum-likelihood fit, with the
            sd 2r in the location, 0.7 for the log scale's intercept and 0.35 for its slopes. If a
            linear predictor has more than four columns, its slopes' priors are narrowed so that
            their total variance stops growing. The linear predictor of a shape parameter, such as
            `log_df`, is normal around its starting value with the sd 1.5, or 0.3 for "gev". A
            penalized term's sd is `half_t(3, r)` in the location, and `half_normal(0.4)` elsewhere.
            The global scale of the term `shrink`, which shrinks the coefficients of many columns,
            is `half_cauchy(r / (4 √rows))`. The correlation range of a spatial Gaussian process,
            such as `range(spatial(lon, lat))`, is lognormal around a quarter of the region's width,
            with a log sd of 1. For a random walk (`walk`), the default prior of a penalized term's
            sd applies to the change over a tenth of the training period. The decay time of an
            autoregression's correlation, `timescale(ar(valid_time))`, is lognormal. The correlation
            matrix of random intercepts and slopes, `cor(1 + x | station)`, is `lkj(1)`, which is
            uniform. For classes, counts and directions, r is 1, and the coefficients' priors are
            centred on a model without regressors. In the location, their sd is 2.5, 1.5 and 10
            respectively, and is widened for an effect that is clearly larger. A fit's attribute
            `priors` lists the priors that were used.
        chains: the number of chains of the No-U-Turn Sampler (NUTS).
        draws: the number of posterior draws from each chain, not counting the warm-up.
        warmup: the number of warm-up iterations that each chain runs before those draws.
        target_accept: the acceptance probability that NUTS aims for. A higher value makes it take
            smaller steps.
        sampler_options: further keyword arguments for NumPyro's `NUTS`, which may be
            `max_tree_depth`, `step_size`, `dense_mass`, `adapt_mass_matrix`, `adapt_step_size`,
            `regularize_mass_matrix` and `find_heuristic_step_size`.
        forecast_draws: the number of evenly spaced posterior draws over which a forecast averages,
            if the model was fitted by sampling. More give more accurate tails, and take longer.
    """

    _: KW_ONLY
    priors: Mapping[str, str] | None = None
    # A `Count` is a positive integer. It and each `Range` are checked when a model is created.
    chains: Count = 4
    draws: Annotated[int, Range(10, 10**6)] = 1000
    warmup: Count = 300
    target_accept: Annotated[float, Range(0.5, 0.9999)] = 0.9
    sampler_options: Mapping[str, bool | int | float] | None = None
    forecast_draws: Annotated[int, Range(2, 10**6)] = 400

    def __post_init__(self) -> None:
        """Convert the priors to text, and raise a `SpecError` if any option is invalid."""
        if isinstance(self.priors, Mapping):  # Priors are stored as text so that they can be saved.
            texts = {parameter: prior_to_text(prior) for parameter, prior in self.priors.items()}
            object.__setattr__(self, "priors", texts)
        super().__post_init__()
        for parameter, text in (self.priors or {}).items():
            parse_prior(parameter, text)  # This reports an invalid prior before any data is read.
        for name, value in (self.sampler_options or {}).items():
            _check_sampler_option(name, value)

    def _check_formula(self) -> None:
        """Raise a `SpecError` if the formula has more linear predictors than the family.

        This replaces the base class's check, so a formula may have penalized terms or no terms at
        all.
        """
        shapes = self._family.shape_names
        part_count = len(self._formula.predictors)  # `|` separates the linear predictors.
        # The shape parameters of an ordinal family are the distances between its cut points, so
        # their number is not known until the classes are.
        are_shapes_known = self._family_type != "ordinal" or self.response_classes
        if part_count > 2 + len(shapes) and are_shapes_known:
            shape_parts = "".join(f" | terms of {name}" for name in shapes)
            raise SpecError(
                f"The formula has {part_count} parts that are separated by `|`, but it must have "
                f"the form `response ~ location terms | log-scale terms{shape_parts}`, because the "
                f"family `{self._family_name}` has no further parameter."
            )

    def _extra_columns(self) -> Sequence[str]:
        """Return the names of the columns that the NumPyro function of a `Program` reads."""
        return ()

    @property
    def _unneeded_in_calm(self) -> list[str]:
        """The base class's directions, except those that a NumPyro function reads as numbers."""
        return [name for name in super()._unneeded_in_calm if name not in self._extra_columns()]

    def _excluded_from_shrink(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the term `shrink(*)` must skip, if the formula has `shrink`.

        `shrink(*)` regresses on all numeric columns, except for the case weights, the ensemble
        members, the columns in the option `by` and in `_extra_columns`, and those that identify a
        row: `station`, `init_time`, `valid_time`, `lead_hours`, `model` and `member`, under these
        names or the user's own.
        """
        if not any(term.kind == "shrink" for term in self._formula.smooths):
            return []
        return reserved_names(self, table, self._extra_columns())

    def _regressors(self, table: pd.DataFrame) -> list[str]:
        """Return the formula's regressors, the columns that `shrink` selects and the extra ones."""
        names = regressor_names(self._formula, table, self._excluded_from_shrink(table))
        return list(dict.fromkeys([*names, *self._extra_columns()]))

    def _learn_design(self, table: pd.DataFrame, weights: np.ndarray | None) -> FormulaDesign:
        """Learn the design, including the basis functions of its penalized terms."""
        return FormulaDesign.from_table(
            self._formula_text,
            table,
            # These name the linear predictors of the shape parameters.
            self._family.predictor_names,
            weights,
            self._excluded_from_shrink(table),
            self._expansion,
        )

    def _usable_rows(self, table: pd.DataFrame) -> UsableRows:
        """Select the rows to fit. With `walk` or `ar`, make each observation count only once.

        Such a term has a coefficient for every time. If an observation counted several times, as it
        does when several lead times forecast it, the term could reproduce it exactly, and the
        likelihood would grow without limit as the scale fell to 0. The rows of an observation
        therefore share its weight, and the observations have a mean weight of 1.
        """
        usable = super()._usable_rows(table)
        if not usable.design.time_blocks:  # These are the blocks of `walk` and `ar` terms.
            return usable
        # Rows that forecast the same observation get the same integer.
        observation = observation_codes(usable.table, self.response_column)
        row_counts = np.bincount(observation)
        weights = self.row_weights(usable.table) / row_counts[observation]
        return usable._replace(
            weights=none_if_unweighted(weights * len(row_counts) / weights.sum())
        )

    def _training_table_to_keep(self, usable: UsableRows, context: Context) -> pd.DataFrame:
        """Return the fitted rows and columns, which a fit stores for posterior predictive checks.

        The table was sorted before it was fitted. `context.given_order` gives the rank of each row
        in the order in which the user supplied them, and that order is restored here.
        """
        weights = [self.weights] if self.weights else []
        names = [self.response_column, *usable.design.regressors, *self._extra_columns(), *weights]
        if self._directions:  # The wind speeds are needed to recognize calms.
            names += find_speed_columns(usable.table.columns, self._directions)
        columns = {name: get_column(usable.table, name).reset_index(drop=True) for name in names}
        order = np.argsort(context.given_order[usable.used])
        return pd.DataFrame(columns).take(order).reset_index(drop=True)


def _check_sampler_option(name: str, value: float) -> None:
    """Raise a `SpecError` unless a name and a value are valid in `sampler_options`."""
    if name in _BOOLEAN_SAMPLER_OPTIONS:
        is_valid, expected = isinstance(value, bool), "true or false"
    elif name == "max_tree_depth":
        is_valid, expected = type(value) is int and 1 <= value <= 20, "a whole number from 1 to 20"
    elif name == "step_size":
        is_valid, expected = not isinstance(value, bool) and 0 < value < math.inf, "positive"
    else:
        raise SpecError(
            f"`sampler_options` has the unknown option `{name}`. "
            f"{suggest_name(name, ['max_tree_depth', 'step_size', *_BOOLEAN_SAMPLER_OPTIONS])} "
            "The model itself has the options `chains`, `draws`, `warmup`, `target_accept` and "
            "`seed`."
        )
    if not is_valid:
        raise SpecError(f"In `sampler_options`, `{name}` is {value!r}, but must be {expected}.")


def parameter_count(design: FormulaDesign, family: Family) -> int:
    """Count the coefficients of the linear terms, and the shape parameters that have no terms."""
    # `design.shapes` lists the shape parameters that have terms. `layout.names` names the
    # coefficients of the linear terms.
    shapes_without_terms = len(family.shape_names) - len(design.shapes)
    return len(design.layout.names) + shapes_without_terms


def check_enough_rows(rows: int, design: FormulaDesign, family: Family) -> None:
    """Raise a `DataError` unless the number of rows is larger than `parameter_count`."""
    coefficients = parameter_count(design, family)
    if rows <= coefficients:
        raise DataError(
            "Too little history is available to fit the model. It needs more rows than "
            f"coefficients, but has {format_count(rows, 'complete row')} for {coefficients} "
            "coefficients. Give it more rows, use fewer terms, or pool the stations with "
            "`random(station)`."
        )


def aliased_names(design: FormulaDesign, aliased: np.ndarray) -> tuple[str, ...]:
    """Return the names of the aliased terms, given a mask of the aliased design matrix columns.

    A spline is named too if its straight-line component, which is not penalized, is aliased.
    """
    layout = design.layout
    linear = [name for name, column in layout.column_by_name.items() if aliased[column]]
    # `constrained_names` has the log scale's intercept if it is derived instead of estimated.
    linear = [name for name in linear if name not in design.constrained_names]
    smooth = [block.name for block in layout.blocks if aliased[block.columns].any()]
    return (*linear, *smooth)


def collinearity_warnings(names: tuple[str, ...]) -> list[BayesppWarning]:
    """Return a list with one warning about the named aliased terms, or an empty list if none."""
    if not names:
        return []
    terms = format_list(f"`{name}`" for name in names)
    message = (
        f"The formula has terms that are constant or collinear with earlier terms: {terms}. Their "
        "coefficients were set to 0, which does not change the predictions. Remove them from the "
        "formula."
    )
    return [DataWarning(message, code="collinear_terms")]


def coefficient_table(design: FormulaDesign, theta: np.ndarray) -> pd.DataFrame:
    """Return the coefficients of the linear terms as a table with one named column for each.

    `theta` has the shape (rows, design matrix columns), so the coefficients can vary by row.
    """
    return pd.DataFrame(theta[:, design.layout.linear_columns], columns=design.layout.names)
