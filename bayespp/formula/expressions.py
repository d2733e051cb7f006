"""Parse the text of a formula into an expression tree, and evaluate arithmetic on a table.

A *formula* describes a regression in R's notation, as in `obs ~ ens_mean | log(ens_sd)`. The terms
before `|` predict the location of the distribution, and those after it the log of its scale. Here
they use the mean and the standard deviation of an ensemble forecast. A *table* is a pandas
DataFrame with one row per forecast, such as for one station and time.

An expression such as `log(ens_sd + 0.001)` becomes a tree of `Name`, `Number`, `Text`, `Call` and
`Operation` nodes. The text is never evaluated as Python, so it is safe to read a formula from a
file. `bayespp.formula.terms` interprets the tree of a whole formula as model terms, and `evaluate`
computes the arithmetic inside one term. A mistake in the formula raises a `SpecError` (an invalid
model specification), and a problem with the table raises a `DataError`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, format_count, suggest_name
from bayespp.table.columns import describe_rows, get_column, numbers
from bayespp.table.directions import COMPONENT_FUNCTIONS, compute_component, read_component
from bayespp.table.labels import encode_levels, format_label
from bayespp.table.times import holds_times, to_seconds

# These limits stop a malformed formula from exhausting the memory or Python's recursion limit.
_MAX_LENGTH = 20_000
_MAX_DEPTH = 50

# As in R, a name may contain dots, and any other column name can be written in back quotes.
_NAME_PATTERN = r"[^\W\d][\w.]*"
_TOKEN_PATTERN = re.compile(
    r"\s*(?:"
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    rf"|(?P<name>{_NAME_PATTERN})"
    r"|`(?P<quoted>[^`]+)`"
    r"""|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?P<symbol>\*\*|\|\||[<>=!]=|[-+*/^:~|&(),=<>])"
    r")"
)

_COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
# An operator with a higher precedence binds more tightly.
_PRECEDENCE = {
    "~": 1,
    "|": 2,
    "&": 3,
    **dict.fromkeys(_COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    ":": 7,
    "^": 9,
}
_UNARY_MINUS_PRECEDENCE = 8
# As in lme4, `(1 + x | station)` gives each station a random intercept and a random slope in x,
# which are correlated. With `||` they are independent. Such a term is parsed as a `Call` whose
# function is named "|" or "||".
GROUP_BARS = ("|", "||")

_ARITHMETIC_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "I": np.positive,  # As in R, `I(a + b)` is the identity, and marks its argument as arithmetic.
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "power": np.power,
    "sin": np.sin,
    "sqrt": np.sqrt,
    # The `COMPONENT_FUNCTIONS` are `sind` and `cosd`, the sine and the cosine of an angle in
    # degrees. These two numbers are called the components of a compass direction.
    **{function: partial(compute_component, function) for function in COMPONENT_FUNCTIONS},
}
_ARGUMENT_COUNTS = {"power": 2}  # Every other function takes one argument.
_ARITHMETIC_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    ":": np.multiply,  # As in R, `a:b` is an interaction, which for numbers is their product.
    "/": np.divide,
    "^": np.power,
    "&": np.logical_and,
    "|": np.logical_or,
    **_COMPARISONS,
}
# A call of one of these functions is a whole term of the regression, so it cannot be used inside
# arithmetic. `factor` gives a categorical variable, and `offset` a term whose coefficient is 1. The
# others are penalized terms, which `bayespp.formula.smooth_terms` describes.
_TERM_FUNCTIONS = (
    *("factor", "offset", "spline", "increasing", "decreasing", "cyclic", "tensor"),
    *("random", "walk", "ar", "spatial", "shrink"),
)


@dataclass(frozen=True)
class Name:
    """An identifier, which is usually the name of a column. It is stored without back quotes."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Number:
    """A numeric constant."""

    value: float

    def __str__(self) -> str:
        return f"{self.value:.15g}"


@dataclass(frozen=True)
class Text:
    """Text in quotation marks, with which a categorical column or one of times is compared."""

    value: str

    def __str__(self) -> str:
        return f"'{self.value}'" if '"' in self.value else f'"{self.value}"'


@dataclass(frozen=True)
class Call:
    """A function call, such as `spline(x, k=8)`.

    Attributes:
        function: the name of the function.
        arguments: the positional arguments.
        options: the keyword arguments, as pairs of a name and a value.
    """

    function: str
    arguments: tuple["Expression", ...]
    options: tuple[tuple[str, "Expression"], ...] = ()

    def __str__(self) -> str:
        if self.function in GROUP_BARS:
            return f"({self.arguments[0]} {self.function} {self.arguments[1]})"
        parts = [*map(str, self.arguments), *(f"{key}={value}" for key, value in self.options)]
        return f"{self.function}({', '.join(parts)})"


@dataclass(frozen=True)
class Operation:
    """An operator that is applied from left to right to its operands, as in `a - b - c`.

    A minus with a single operand is a negation.
    """

    operator: str
    operands: tuple["Expression", ...]

    def __str__(self) -> str:
        parts = [
            f"({part})" if isinstance(part, Operation) else str(part) for part in self.operands
        ]
        return f"-{parts[0]}" if len(parts) == 1 else f" {self.operator} ".join(parts)


Expression = Name | Number | Text | Call | Operation


def parse_expression(text: str) -> Expression:
    """Parse text into an expression tree, or raise a SpecError that points to the syntax error."""
    if len(text) > _MAX_LENGTH:
        raise SpecError(
            f"The formula has {len(text):,} characters, but the limit is {_MAX_LENGTH:,}. "
            "Shorten it."
        )
    return _ExpressionParser(text.strip()).parse()


def quote_name(name: str) -> str:
    """Return a column name as it must be written in a formula, in back quotes if it needs them."""
    return name if re.fullmatch(_NAME_PATTERN, name) else f"`{name}`"


class _Token(NamedTuple):
    """One name, number or symbol in the text of an expression."""

    # The kind is "number", "name", "quoted" (a name in back quotes), "text" (in quotation marks),
    # "end", or the symbol itself.
    kind: str
    text: str
    position: int  # The offset in the text, which error messages use.


class _ExpressionParser:
    """A recursive-descent parser that handles binary operators by precedence climbing.

    The argument `depth` of the methods counts the levels of nesting around the current token.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = self._tokenize()
        self._next = 0  # The index of the first token that has not been consumed.
        self._open_calls = 0  # The number of function calls around that token.

    def parse(self) -> Expression:
        """Parse the whole text."""
        expression = self._parse_operations(min_precedence=0, depth=0)
        self._expect("end")
        return expression

    def _tokenize(self) -> list[_Token]:
        """Split the text into tokens."""
        tokens = []
        position = 0
        while position < len(self._text):
            match = _TOKEN_PATTERN.match(self._text, position)
            if match is None or match.lastgroup is None:
                raise self._syntax_error("a name, number or operator", position)
            kind = match.lastgroup
            text = match[kind]
            if kind == "symbol":  # A symbol is its own kind, and `**` is a synonym of `^`.
                kind = text = text.replace("**", "^")
            tokens.append(_Token(kind, text, position))
            position = match.end()
        # The end is marked twice so that looking one token ahead never runs off the list.
        return tokens + [_Token("end", "", position)] * 2

    def _syntax_error(self, expected: str, position: int | None = None) -> SpecError:
        """Return the error for unexpected text at `position`, or by default at the next token."""
        if position is None:
            position = self._tokens[self._next].position
        remainder = self._text[position : position + 30].strip()
        place = f"`{remainder}`" if remainder else "its end"
        advice = "If a column name contains spaces or symbols, put it in back quotes."
        if re.match(r"(and|or)\b", remainder):
            advice = f'Write `&` for "and" and `|` for "or", as in `I(x > 0 & x < 10)`. {advice}'
        return SpecError(
            f"Cannot read the formula `{self._text[:200]}`: expected {expected} at {place}. "
            f"{advice}"
        )

    def _peek(self, ahead: int = 0) -> str:
        """Return the kind of the next token, or of a later one, without consuming it."""
        return self._tokens[self._next + ahead].kind

    def _consume(self) -> str:
        """Move past the next token and return its text."""
        self._next += 1
        return self._tokens[self._next - 1].text

    def _expect(self, kind: str) -> None:
        """Consume the next token, and raise an error unless it is of the given kind."""
        if self._peek() != kind:
            raise self._syntax_error("an operator" if kind == "end" else f"`{kind}`")
        self._consume()

    def _parse_operations(self, min_precedence: int, depth: int) -> Expression:
        """Parse operands that are joined by operators of a precedence above `min_precedence`."""
        _check_depth(depth)
        left = self._parse_operand(depth)
        while _PRECEDENCE.get(self._peek(), 0) > min_precedence:
            operator = self._peek()
            depth += 1
            _check_depth(depth)
            # A power associates to the right, so its right operand may contain another `^`.
            operand_precedence = _PRECEDENCE[operator] - (1 if operator == "^" else 0)
            operands = [left]
            while self._peek() == operator:
                self._consume()
                operands.append(self._parse_operations(operand_precedence, depth))
            left = Operation(operator, tuple(operands))
        return left

    def _parse_nested(self, depth: int) -> Expression:
        """Parse an expression inside parentheses, where `~` is not allowed.

        Within a function call, `|` is the logical "or". Elsewhere it precedes a grouping factor.
        """
        if self._open_calls:
            return self._parse_operations(_PRECEDENCE["~"], depth + 1)
        inner = self._parse_operations(_PRECEDENCE["|"], depth + 1)
        if self._peek() not in GROUP_BARS:
            return inner
        bars = self._consume()
        return Call(bars, (inner, self._parse_operations(_PRECEDENCE["|"], depth + 1)))

    def _parse_operand(self, depth: int) -> Expression:
        """Parse a number, text, a name, a call, a negation or an expression in parentheses."""
        kind = self._peek()
        if kind not in ("number", "name", "quoted", "text", "-", "("):
            raise self._syntax_error("a term")
        text = self._consume()
        if kind == "number":
            return Number(float(text))
        if kind == "text":
            return Text(text[1:-1])
        if kind == "-":
            inner = self._parse_operations(_UNARY_MINUS_PRECEDENCE, depth + 1)
            return Number(-inner.value) if isinstance(inner, Number) else Operation("-", (inner,))
        if kind == "(":
            inner = self._parse_nested(depth)
            self._expect(")")
            return inner
        if kind == "name" and self._peek() == "(":
            return self._parse_call(text, depth)
        return Name(text)

    def _parse_call(self, function: str, depth: int) -> Call:
        """Parse the arguments of a call, from the opening to the closing parenthesis."""
        arguments: list[Expression] = []
        options: list[tuple[str, Expression]] = []
        separator = "("  # The first argument follows the parenthesis, and later ones a comma.
        self._open_calls += 1
        while self._peek() == separator:
            self._consume()
            separator = ","
            if self._peek() == "name" and self._peek(1) == "=":
                key = self._consume()
                self._expect("=")
                options.append((key, self._parse_nested(depth)))
            elif function == "shrink":
                arguments.append(self._parse_column_pattern())
            else:
                arguments.append(self._parse_nested(depth))
        self._open_calls -= 1
        self._expect(")")
        return Call(function, tuple(arguments), tuple(options))

    def _parse_column_pattern(self) -> Name:
        """Parse an argument of `shrink`, such as `t_*` or `-cape`, into a single name.

        `shrink` is a penalized regression on all columns that match its patterns. In them, `*` is a
        wildcard, and a leading minus excludes the columns that match.
        """
        pattern = self._consume() if self._peek() == "-" else ""
        while self._peek() in ("name", "quoted", "number", "*"):
            pattern += self._consume()
        if not pattern.strip("-"):
            raise self._syntax_error("a column name or a pattern such as `t_*`")
        return Name(pattern)


def _check_depth(depth: int) -> None:
    """Raise a SpecError if the expression is nested too deeply."""
    if depth > _MAX_DEPTH:
        raise SpecError(
            f"The formula is nested deeper than the limit of {_MAX_DEPTH} levels. Simplify it."
        )


def _children(expression: Expression) -> tuple[Expression, ...]:
    """Return the positional arguments of a call or the operands of an operation."""
    if isinstance(expression, Call):
        return expression.arguments
    return expression.operands if isinstance(expression, Operation) else ()


def check_arithmetic(expression: Expression) -> None:
    """Raise a SpecError if the expression contains anything that `evaluate` cannot compute."""
    if _as_text_comparison(expression):
        return
    if isinstance(expression, Text):
        raise SpecError(
            f"The text {expression} in the formula can only be compared with a column, as in "
            f"`I(regime == {expression})`. To name a column, use back quotes instead."
        )
    if _is_comparison(expression):
        operands = _children(expression)
        if len(operands) > 2 or any(map(_is_comparison, operands)):
            raise SpecError(
                f"The expression `{expression}` in the formula chains several comparisons. Join "
                "them with `&`, as in `I(x > 0 & x < 10)`."
            )
    if isinstance(expression, Call):
        function = expression.function
        if function not in _ARITHMETIC_FUNCTIONS:
            if function in (*_TERM_FUNCTIONS, *GROUP_BARS):
                advice = "It must stand alone as a term of the formula."
            else:
                valid_names = [*_ARITHMETIC_FUNCTIONS, *_TERM_FUNCTIONS]
                advice = f"Formulas have no such function. {suggest_name(function, valid_names)}"
            raise SpecError(
                f"The function `{function}` cannot be used as in `{expression}`. {advice}"
            )
        if function == "I" and expression.options:
            name, value = expression.options[0]
            raise SpecError(
                f"The call `{expression}` in the formula has a single `=`. To test for equality, "
                f"write `==`, as in `I({name} == {value})`."
            )
        expected = _ARGUMENT_COUNTS.get(function, 1)
        if len(expression.arguments) != expected or expression.options:
            raise SpecError(
                f"The call `{expression}` in the formula has the wrong arguments. Give "
                f"`{function}` exactly {format_count(expected, 'positional argument')} and no "
                "keyword arguments."
            )
    for child in _children(expression):
        check_arithmetic(child)


def _is_comparison(expression: Expression) -> bool:
    """Return whether the outermost operator of the expression is a comparison, such as `>`."""
    return isinstance(expression, Operation) and expression.operator in _COMPARISONS


def is_compound_condition(expression: Expression) -> bool:
    """Return whether the expression is a comparison or `&` with another operator inside it."""
    return (
        isinstance(expression, Operation)
        and expression.operator in (*_COMPARISONS, "&")
        and any(isinstance(operand, Operation) for operand in expression.operands)
    )


def _as_text_comparison(expression: Expression) -> tuple[str, str, str] | None:
    """Return the column, the operator and the text if the expression is like `regime == "wet"`."""
    match expression:
        case Operation(operator, (Name(column), Text(text))) if operator in _COMPARISONS:
            return column, operator, text
    return None


def _compare_with_text(table: pd.DataFrame, name: str, operator: str, text: str) -> np.ndarray:
    """Compare a time or categorical column with text. The result is 1, 0, or NaN if missing.

    The "labels" in the error message are the categories of a categorical column.
    """
    column = get_column(table, name)
    if holds_times(column):
        try:
            time = to_seconds(pd.Series([text], name=name))
        except DataError as error:
            raise DataError(
                f'The formula compares the times in `{name}` with "{text}", which is not a time. '
                'Write it as in "2010-01-26" or "2010-01-26 12:00".'
            ) from error
        result = _COMPARISONS[operator](to_seconds(column), time)
    elif operator in ("==", "!="):
        # `encode_levels` gives the index of each value in a list of categories, so 0 means a match.
        # `format_label` writes the text in the same way as the values of the column.
        result = _COMPARISONS[operator](encode_levels(column, [format_label(text)]), 0)
    else:
        raise DataError(
            f'The formula compares `{name}` with "{text}" by `{operator}`, but that column does '
            "not hold times. Compare labels by `==` or `!=`, and write numbers without quotes."
        )
    return np.where(column.isna(), np.nan, result)


def column_names(expression: Expression) -> list[str]:
    """Return the names of the columns that the expression reads, in order and with any repeats."""
    if isinstance(expression, Name):
        return [expression.name]
    return [name for child in _children(expression) for name in column_names(child)]


def evaluate(expression: Expression, table: pd.DataFrame) -> np.ndarray:
    """Compute an arithmetic expression, and return one float for each row of the table.

    A comparison gives 1 where it is true, and 0 where it is false.

    The result is NaN where an input is missing. Any other result that is not finite, such as the
    logarithm of 0, raises a DataError.
    """
    if isinstance(expression, Name):
        return numbers(table, expression.name)  # This reads the column as floats.
    if isinstance(expression, Number):
        return np.full(len(table), expression.value)
    match expression:
        case Call(function, (Name(direction),)) if function in COMPONENT_FUNCTIONS:
            # This is the sine or the cosine of a column of compass directions. It is 0 in rows
            # where the matching speed, such as `wind_speed` for `wind_direction`, is 0.
            return read_component(table, function, direction)
    if text_comparison := _as_text_comparison(expression):
        return _compare_with_text(table, *text_comparison)
    assert not isinstance(expression, Text)  # `check_arithmetic` allows text nowhere else.
    inputs = [evaluate(child, table) for child in _children(expression)]
    with np.errstate(all="ignore"):
        if isinstance(expression, Call):
            result = _ARITHMETIC_FUNCTIONS[expression.function](*inputs)
        else:
            operator = _ARITHMETIC_OPERATORS[expression.operator]
            result = -inputs[0] if len(inputs) == 1 else reduce(operator, inputs)
    is_missing = reduce(np.logical_or, map(np.isnan, inputs))
    is_invalid = ~np.isfinite(result) & ~is_missing
    if is_invalid.any():
        rows = describe_rows(table.index, is_invalid)
        raise _not_finite_error(expression, inputs[0][is_invalid], rows)
    return np.where(is_missing, np.nan, result)


def _not_finite_error(expression: Expression, argument_values: np.ndarray, rows: str) -> DataError:
    """Return the error for an expression that is infinite or undefined in some rows.

    Args:
        expression: the call or operation that failed.
        argument_values: the values of its first argument in the affected rows.
        rows: a description of the affected rows, such as "in 2 rows (index 4, 7)".
    """
    argument = _children(expression)[0]
    is_log = isinstance(expression, Call) and expression.function == "log"
    if is_log and (argument_values == 0).all():
        return DataError(
            f"`{argument}` is 0 {rows}, so `{expression}` in the formula is infinite. "
            f"Add a small constant, as in `log({argument} + 0.001)`."
        )
    return DataError(
        f"The expression `{expression}` is infinite or undefined {rows}. In the first such row, "
        f"`{argument}` is {argument_values[0]:g}. Correct those values or change the formula."
    )
