"""The value of an expression on a table."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, suggest_name
from bayespp.formula.syntax import Call, Expression, Name, Number, Operation
from bayespp.table.columns import describe_rows, numbers

FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "power": np.power,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
TERMS = ("spline", "cyclic", "random", "tensor", "spatial", "shrink", "offset")
_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    ":": np.multiply,
    "/": np.divide,
    "^": np.power,
}


def _parts(expression: Expression) -> tuple[Expression, ...]:
    if isinstance(expression, Call):
        return expression.arguments
    return expression.operands if isinstance(expression, Operation) else ()


def check_functions(expression: Expression) -> None:
    if isinstance(expression, Call):
        if expression.function not in FUNCTIONS:
            known = [*FUNCTIONS, "factor", *TERMS]
            hint = (
                "It must stand alone, as a term by itself." if expression.function in known else ""
            )
            raise SpecError(
                f"`{expression.function}` cannot be used as in `{expression}`. "
                + (hint or suggest_name(expression.function, known))
            )
        wanted = 2 if expression.function == "power" else 1
        if len(expression.arguments) != wanted or expression.options:
            raise SpecError(f"`{expression}` must have exactly {wanted} plain argument(s).")
    for part in _parts(expression):
        check_functions(part)


def column_names(expression: Expression) -> list[str]:
    if isinstance(expression, Name):
        return [expression.name]
    return [name for part in _parts(expression) for name in column_names(part)]


def evaluate(expression: Expression, table: pd.DataFrame) -> np.ndarray:
    """One float a row. Missing input stays missing; any other non-finite result is an error."""
    if isinstance(expression, Name):
        return numbers(table, expression.name)
    if isinstance(expression, Number):
        return np.full(len(table), expression.value)
    inputs = [evaluate(part, table) for part in _parts(expression)]
    with np.errstate(all="ignore"):
        if isinstance(expression, Call):
            result = FUNCTIONS[expression.function](*inputs)
        else:
            operator = _OPERATORS[expression.operator]
            result = -inputs[0] if len(inputs) == 1 else reduce(operator, inputs)
    missing = reduce(np.logical_or, map(np.isnan, inputs))
    if (broken := ~np.isfinite(result) & ~missing).any():
        rows = describe_rows(table.index, broken)
        argument = _parts(expression)[0]
        is_log = isinstance(expression, Call) and expression.function == "log"
        if is_log and (inputs[0][broken] == 0).all():
            raise DataError(
                f"`{argument}` is 0 {rows}, so `{expression}` is infinite; "
                f"add an offset, as in `log({argument} + 0.001)`."
            )
        raise DataError(
            f"`{expression}` is infinite or undefined {rows}, first where `{argument}` is "
            f"{inputs[0][broken][0]:g}. Correct those values or change the term."
        )
    return np.where(missing, np.nan, result)
