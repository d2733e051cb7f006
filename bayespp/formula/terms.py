"""Interpret a formula as a response and the terms of each linear predictor.

A formula has the form `response ~ location terms | log-scale terms | shape terms`. Each part on the
right lists the terms of one linear predictor, which determines one parameter of the forecast
distribution. The *response* is the observed column of a *table*, which is a pandas DataFrame with
one row per forecast, such as a station at a certain time. The operators `+`, `-`, `:` and `*`
follow the rules of R's model formulas. A part has an intercept unless `0` or `- 1` removes it, and
`1` puts it back.

A *variable* is a column, `factor(column)` or an arithmetic expression. A *linear term* is a product
of variables. A *smooth term* is any penalized term, such as the spline `spline(x)`, the random
effect `random(station)`, the random walk `walk(valid_time)`, or `shrink(...)`, which gives many
columns a shared penalty. `bayespp.formula.smooth_terms` lists all types. A smooth term's `by`
variable multiplies it, as z does in `spline(x, by=z)`, and its `label` is its name in messages. An
*offset* is a variable whose coefficient is fixed at 1.

The *family* is the type of the forecast distribution, such as the normal. A *direction* is a column
of compass directions in degrees. Its *components* are its sine `sind(x)` and its cosine `cosd(x)`.
They replace the direction x in linear terms, in random slopes and as a `by` variable, and
`spline(x)` gets the period 360. Any other use, such as `I(x > 180)`, reads x as an ordinary number.

The text is first parsed into a tree of `Name`, `Number`, `Call` and `Operation` nodes, which this
module interprets. A `Call` has a function's name, its positional arguments and its keyword
arguments. An `Operation` has an operator and its operands. A quoted string becomes a `Text` node.
An invalid formula raises a `SpecError`, the error for a mistake in the user's settings rather than
in the data. Parsing needs no data. `bayespp.formula.design` later turns the terms into a design
matrix.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError
from bayespp.families.transform import PowerTransform
from bayespp.formula.directions import (
    columns_outside_components,
    make_periodic,
    substitute_components,
)
from bayespp.formula.expressions import (
    GROUP_BARS,
    Call,
    Expression,
    Name,
    Number,
    Operation,
    Text,
    check_arithmetic,
    column_names,
    evaluate,
    is_compound_condition,
    parse_expression,
)
from bayespp.formula.smooth_terms import (
    SMOOTH_FUNCTIONS,
    SmoothTerm,
    parse_group_term,
    parse_smooth_term,
)
from bayespp.table.columns import describe_rows, find_column, numbers

# The number of terms in `a * b * c * ...` doubles with each variable, so it needs a limit.
_MAX_TERMS = 2000

# A linear term is the tuple of the variables that are multiplied together.
LinearTerm = tuple[Expression, ...]
INTERCEPT_TERM: LinearTerm = ()


@dataclass(frozen=True)
class Response:
    """The left side of a formula.

    Attributes:
        column: the name of the column of observations.
        transform: the power or logarithm that is applied to the column, which may be the identity.
    """

    column: str
    transform: PowerTransform

    def values(self, table: pd.DataFrame, required: bool = True) -> np.ndarray:
        """Return the transformed response for each row, with NaN where it is missing.

        Args:
            table: the table to read.
            required: whether the table must have the column. If this is false, as it is for
                prediction, a table without the column gives NaN in every row.

        Raises:
            DataError: if a value lies outside the domain of the transform.
        """
        # `find_column` ignores differences in case and spacing, and gives None if nothing matches.
        if not required and find_column(table.columns, self.column) is None:
            return np.full(len(table), np.nan)
        y = numbers(table, self.column)  # This reads the column as floats.
        if self.transform.power == 1:  # The power 1 is the identity, and 0 is the logarithm.
            return y
        lower_bound = self.transform.lower_limit  # This is the lower end of the transform's domain.
        is_log = self.transform.power == 0
        is_outside = (y <= lower_bound) if is_log else (y < lower_bound)
        if is_outside.any():
            log_advice = f" If the column has zeros, write `log({self.column} + 1)`."
            raise DataError(
                f"The response `{self.column}` is negative or too small for the "
                f"{'logarithm' if is_log else 'power'} in the formula "
                f"{describe_rows(table.index, is_outside)}. The first such value is "
                f"{y[is_outside][0]:g}. Correct those values or set them to missing."
                f"{log_advice if is_log else ''}"
            )
        return self.transform.forward(y)


@dataclass(frozen=True)
class PredictorTerms:
    """The terms of one linear predictor: the location, the log scale or a shape parameter."""

    linear: tuple[LinearTerm, ...] = ()
    smooths: tuple[SmoothTerm, ...] = ()
    offsets: tuple[Expression, ...] = ()


_INTERCEPT_ONLY = PredictorTerms(linear=(INTERCEPT_TERM,))


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        response: the left side.
        predictors: the terms of the location, of the log scale, and then of any shape parameters.
            Trailing shape parameters that have only an intercept are not listed.
        directions: the columns that are compass directions. The terms use their sines and cosines.
    """

    response: Response
    predictors: tuple[PredictorTerms, ...]
    directions: tuple[str, ...] = ()

    @property
    def is_response_only(self) -> bool:
        """Return whether the formula is only a response, such as "sqrt(rain)", without a `~`."""
        return not any(predictor.linear or predictor.offsets for predictor in self.predictors)

    @property
    def smooth_offset_and_shape_terms(self) -> list[str]:
        """List the smooth terms, offsets and shape-parameter terms, as phrases for a message.

        The list is empty if the formula has only linear terms in the location and the log scale,
        which is all that methods such as `SlidingWindow` and `MOSForest` support.
        """
        phrases = [f"`{smooth.label}`" for smooth in self.smooths]
        for predictor in self.predictors:
            phrases += [f"`offset({offset})`" for offset in predictor.offsets]
        if len(self.predictors) > 2:
            phrases.append("a third part with terms for a shape parameter")
        return phrases

    @property
    def smooths(self) -> list[SmoothTerm]:
        """Return the smooth terms of all linear predictors, in order."""
        return [smooth for predictor in self.predictors for smooth in predictor.smooths]

    @property
    def variables(self) -> list[Expression]:
        """Return the distinct variables of the linear terms, and then any other `by` variables."""
        terms = [term for predictor in self.predictors for term in predictor.linear]
        terms += [(smooth.by,) for smooth in self.smooths if smooth.by is not None]
        return list(dict.fromkeys(variable for term in terms for variable in term))

    @property
    def regressors(self) -> list[str]:
        """Return the distinct column names on the right side of the formula.

        The columns that a `shrink` term selects by a glob pattern depend on the table, and are left
        out.
        """
        names = (name for variable in self._all_variables for name in column_names(variable))
        return list(dict.fromkeys(names))

    @property
    def directions_used_as_components(self) -> list[str]:
        """Return the `directions` that are read only through `sind` and `cosd`, if at all."""
        # These are the columns that some variable reads outside of `sind(x)` and `cosd(x)`.
        as_numbers = [
            name for item in self._all_variables for name in columns_outside_components(item)
        ]
        return [name for name in self.directions if not find_column(as_numbers, name)]

    @property
    def _all_variables(self) -> list[Expression]:
        """Return the variables of the linear terms, the smooth terms and the offsets."""
        variables = self.variables
        variables += [variable for smooth in self.smooths for variable in smooth.variables]
        return variables + [offset for predictor in self.predictors for offset in predictor.offsets]


@lru_cache(maxsize=256)
def parse_formula(text: str, directions: tuple[str, ...] = ()) -> Formula:
    """Parse `response ~ location terms | log-scale terms | shape terms`, or a response alone.

    `directions` names the columns that are compass directions. `bayespp.formula.directions`
    describes how their terms change.

    >>> parse_formula("y ~ a * b | log(sd + 0.001)").regressors
    ['a', 'b', 'sd']
    """
    match parse_expression(text):
        case Operation("~", (left, Operation("|", parts))):
            predictors = [_parse_predictor(part, directions) for part in parts]
        case Operation("~", (left, location)):
            predictors = [_parse_predictor(location, directions), _INTERCEPT_ONLY]
        case Operation("~" | "|" | "+"):
            raise formula_structure_error(text)
        case left:  # The text is only a response.
            predictors = [PredictorTerms(), PredictorTerms()]
    while len(predictors) > 2 and predictors[-1] == _INTERCEPT_ONLY:
        predictors.pop()
    if not all(INTERCEPT_TERM in shape.linear for shape in predictors[2:]):
        raise SpecError(
            "The terms of a shape parameter need an intercept. Remove the `0` or `- 1` from the "
            "parts of the formula that follow the log-scale terms."
        )
    formula = Formula(_parse_response(left), tuple(predictors), directions)
    if formula.response.column in formula.regressors:
        raise SpecError(
            f"The column `{formula.response.column}` is on both sides of the formula. The response "
            "cannot predict itself, so remove it from the right side."
        )
    return formula


class FormulaExpansion(NamedTuple):
    """The changes that the family of distributions and the column types make to a formula.

    Attributes:
        drops_scale_intercept: whether the intercept of the log scale is not a free parameter. It is
            removed if it is the only term. Otherwise, fitting derives it from the other terms.
        location_copies: the number of shape parameters that get the same terms as the location.
        directions: the columns that are compass directions, and so enter as a sine and a cosine.
    """

    # A family drops this intercept if it has no scale, or if only ratios of scales can be
    # estimated, as in ordinal regression.
    drops_scale_intercept: bool = False
    # For example, the log odds of several unordered categories all have the same terms. The first
    # is treated as the location, and the others as shape parameters.
    location_copies: int = 0
    directions: tuple[str, ...] = ()

    @property
    def location_predictors(self) -> tuple[int, ...]:
        """The indices of the linear predictors that have the terms of the location."""
        return 0, *range(2, 2 + self.location_copies)


@lru_cache(maxsize=256)
def expand_formula(text: str, expansion: FormulaExpansion) -> Formula:
    """Parse a formula, and adapt its linear predictors to a family and to the directions."""
    formula = parse_formula(text, expansion.directions)
    location, scale, *shapes = formula.predictors
    if expansion.drops_scale_intercept and scale == _INTERCEPT_ONLY:
        scale = PredictorTerms()
    shapes = [location] * expansion.location_copies or shapes
    return replace(formula, predictors=(location, scale, *shapes))


def formula_structure_error(text: str) -> SpecError:
    """Return the error for a formula that is not a response, one `~` and a list of terms."""
    return SpecError(
        f"The formula `{text[:200]}` must have the form "
        "`response ~ location terms | log-scale terms`. The `|` and the terms after it are "
        "optional."
    )


def factor_column(variable: Expression) -> str | None:
    """Return the name of the column if the variable is `factor(column)`, and otherwise None."""
    match variable:
        case Call("factor", (Name(name),), ()):
            return name
    return None


def _parse_response(expression: Expression) -> Response:
    """Interpret the left side of a formula as a column with an optional power or logarithm."""
    # `PowerTransform(p, c)` is (y + c)^p, or log(y + c) for p = 0. Its constant c is called
    # `offset` here, and is unrelated to an offset term.
    match expression:
        case Name(name):
            return Response(name, PowerTransform())
        case Call("sqrt", (Name(name),), ()):
            return Response(name, PowerTransform(0.5))
        case Call("power", (Name(name), power), ()) | Operation("^", (Name(name), power)):
            if _constant_value(power) > 0:
                return Response(name, PowerTransform(_constant_value(power)))
        case Call("log", (Name(name),), ()):
            return Response(name, PowerTransform(0.0))
        case Call("log1p", (Name(name),), ()):
            return Response(name, PowerTransform(0.0, 1.0))
        case Call("log", (Operation("+", (Name(name), offset)),), ()):
            if _constant_value(offset) > 0:
                return Response(name, PowerTransform(0.0, _constant_value(offset)))
    raise SpecError(
        f"The response `{expression}` is not supported. The left side of a formula must be a "
        "column `y`, `sqrt(y)`, `power(y, p)` with p > 0, `log(y)`, or `log(y + c)` with c > 0."
    )


def _constant_value(expression: Expression) -> float:
    """Return the value of an expression such as `1 / 3`, or NaN if it refers to a column."""
    if column_names(expression):
        return math.nan
    check_arithmetic(expression)
    one_empty_row = pd.DataFrame(index=[0])
    return float(evaluate(expression, one_empty_row)[0])


def _parse_predictor(expression: Expression, directions: tuple[str, ...]) -> PredictorTerms:
    """Expand one part of the right side, and sort it into linear terms, smooths and offsets."""
    linear: list[LinearTerm] = []
    smooths = []
    offsets = []
    terms = substitute_components(expression, directions) if directions else expression
    for term in list_terms(terms):
        match term:
            case (Call(function) as call,) if function in SMOOTH_FUNCTIONS:
                smooth = parse_smooth_term(call)
                smooths.append(make_periodic(smooth, directions) if directions else smooth)
                # `spline(x, by=z)` models how the coefficient of z varies around a constant, so z
                # also needs a linear term.
                if smooth.by is not None:
                    linear.append((smooth.by,))
            # A term such as `(1 + x | station)` is parsed as a call of the function "|" or "||".
            case (Call(function, (effects, _)) as call,) if function in GROUP_BARS:
                smooths += parse_group_term(call, list_terms(effects))
            case (Call("offset", (variable,), ()),):
                check_arithmetic(variable)
                offsets.append(variable)
            case _:
                linear.append(term)
    for term in [*linear, *((smooth.by,) for smooth in smooths if smooth.by is not None)]:
        for variable in term:
            if factor_column(variable) is None:
                check_arithmetic(variable)  # This raises an error unless it is arithmetic.

    _check_overlapping_terms(linear, smooths)

    # `tensor(a, b)` is a tensor product spline, and holds only the interaction of a and b. Its
    # `margins` are the one-dimensional splines of a and of b. Add each as a main effect, unless the
    # formula already has it.
    main_effects = [margin for smooth in smooths for margin in smooth.margins]
    for main_effect in main_effects:
        if not any(main_effect.is_same_effect(smooth) for smooth in smooths):
            smooths.append(main_effect)

    if INTERCEPT_TERM not in linear and (smooths or not (linear or offsets)):
        reason = "a penalized term" if smooths else "no other term"
        raise SpecError(
            f"The part `{expression}` of the formula has {reason}, so it needs an intercept. "
            "Remove the `0` or `- 1`."
        )
    return PredictorTerms(tuple(unique_terms(linear)), tuple(smooths), tuple(offsets))


def _check_overlapping_terms(linear: list[LinearTerm], smooths: list[SmoothTerm]) -> None:
    """Raise a `SpecError` for a repeated smooth term, or a monotone spline of x beside x."""
    labels = [smooth.label for smooth in smooths]
    for smooth in smooths:
        if labels.count(smooth.label) > 1:
            raise SpecError(
                f"The formula has the effect `{smooth.label}` twice. Remove one, as in "
                "`(1 | station) + (0 + x | station)`, where the `0` removes the second intercept."
            )
        # `direction` is 1 for `increasing(x)`, -1 for `decreasing(x)`, and otherwise 0.
        if smooth.direction and smooth.variables in linear:
            raise SpecError(
                f"The formula has both `{smooth.label}` and `{smooth.variable}`, whose sum need "
                f"not be monotone. Remove `{smooth.variable}`, since the curve includes a line."
            )


def list_terms(expression: Expression) -> list[LinearTerm]:
    """Return the terms of one part of the right side, beginning with the intercept if it has one.

    At this stage, a smooth term or an offset is treated like any other variable.
    """
    terms = [term for term in _expand_terms(expression) if term != INTERCEPT_TERM]
    return [INTERCEPT_TERM, *terms] if _keeps_intercept(expression) else terms


def _keeps_intercept(expression: Expression) -> bool:
    """Return whether an expression has an intercept, which depends on its last `0` or `1`."""
    flags = _intercept_flags(expression)
    return flags[-1] if flags else True


def _intercept_flags(expression: Expression) -> list[bool]:
    """Return whether each `0` or `1` among the terms adds the intercept, from left to right.

    As in R, `1` adds the intercept and `0` removes it, even inside brackets or an interaction. Each
    minus sign that applies to the number reverses its meaning.
    """
    match expression:
        case Number(value):
            has_minus_sign = math.copysign(1, value) < 0  # This also distinguishes `-0` from `0`.
            return [(value != 0) != has_minus_sign]
        case Operation("-", (first, *subtracted)):
            negated = [not adds for operand in subtracted for adds in _intercept_flags(operand)]
            return _intercept_flags(first) + negated
        case Operation(_, operands):
            return [adds for operand in operands for adds in _intercept_flags(operand)]
    return []


def _expand_terms(expression: Expression) -> list[LinearTerm]:
    """Apply the operators of a model formula, so that `a * b` becomes `a`, `b` and `a:b`.

    The number 1 stays in the result as the empty product, so that `(1 + a):b` is `b + a:b`. This
    does not decide whether the linear predictor has an intercept.
    """
    match expression:
        case Number(1):
            return [INTERCEPT_TERM]
        case Number(0 | -1):
            return []
        case Name() | Call() | Text():  # `check_arithmetic` later explains what is wrong with text.
            return [(expression,)]
        case Operation("+", operands):
            terms = unique_terms([term for operand in operands for term in _expand_terms(operand)])
            return terms if _keeps_intercept(expression) else _remove_terms(terms, [INTERCEPT_TERM])
        case Operation("-", (first, *subtracted)) if subtracted:
            removed = [term for operand in subtracted for term in _expand_terms(operand)]
            return _remove_terms(_expand_terms(first), removed)
        case Operation(":", operands):
            return reduce(interaction_terms, map(_expand_terms, operands))
        case Operation("*", operands):
            return reduce(crossed_terms, map(_expand_terms, operands))
    if is_compound_condition(expression):
        # A comparison binds less tightly than `+`, so `expression` may include neighbouring terms.
        raise SpecError(
            "A comparison is not a term of a formula by itself. Put each condition inside `I()`, "
            "and leave the other terms outside, as in `x + I(x > 10)`."
        )
    raise SpecError(
        f"`{expression}` is not a term of a formula. To use it as arithmetic, "
        f"write `I({expression})`."
    )


def unique_terms(terms: list[LinearTerm]) -> list[LinearTerm]:
    """Drop repeated terms, where `a:b` equals `b:a`, and enforce the limit on their number."""
    if len(terms) > _MAX_TERMS:
        raise SpecError(
            f"The formula expands to more than the limit of {_MAX_TERMS:,} terms. Use fewer terms "
            "or interactions."
        )
    first_occurrence: dict[frozenset[Expression], LinearTerm] = {}
    for term in terms:
        first_occurrence.setdefault(frozenset(term), term)
    return list(first_occurrence.values())


def interaction_terms(left: list[LinearTerm], right: list[LinearTerm]) -> list[LinearTerm]:
    """Return the terms of `left:right`, which are the products of one term from each list."""
    products: list[LinearTerm] = []
    for left_term in left:
        products += [tuple(dict.fromkeys(left_term + right_term)) for right_term in right]
        if len(products) > _MAX_TERMS:
            break  # `unique_terms` raises the error.
    return unique_terms(products)


def crossed_terms(left: list[LinearTerm], right: list[LinearTerm]) -> list[LinearTerm]:
    """Return the terms of `left * right`, which means `left + right + left:right`."""
    return unique_terms(left + right + interaction_terms(left, right))


def _remove_terms(terms: list[LinearTerm], removed: list[LinearTerm]) -> list[LinearTerm]:
    """Return the terms of `terms - removed`.

    Removing a term that is absent does nothing, as in R. For an offset this is an error, because
    the user almost certainly meant to subtract its value.
    """
    removed_sets = {frozenset(term) for term in removed}
    for absent in removed_sets.difference(map(frozenset, terms)):
        for variable in absent:
            if isinstance(variable, Call) and variable.function == "offset":
                raise SpecError(
                    f"In a formula, a minus removes a term, so `- {variable}` would do nothing. "
                    "To subtract an offset, put the sign inside, as in `+ offset(-x)`."
                )
    return [term for term in terms if frozenset(term) not in removed_sets]
