"""The left side of a formula: a column, perhaps under a power or a logarithm."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError
from bayespp.families.transform import Transform
from bayespp.formula.arithmetic import check_functions, column_names, evaluate
from bayespp.formula.syntax import Call, Expression, Name, Operation
from bayespp.table.columns import describe_rows, find_column, numbers


@dataclass(frozen=True)
class Response:
    column: str
    transform: Transform

    def values(self, table: pd.DataFrame, required: bool = True) -> np.ndarray:
        """The transformed column. A table to predict may lack it."""
        if not required and find_column(table.columns, self.column) is None:
            return np.full(len(table), np.nan)
        y = numbers(table, self.column)
        least = self.transform.least
        is_log = self.transform.power == 0
        if (outside := (y <= least) if is_log else (y < least)).any():
            remedy = f" or write `log({self.column} + 1)`" if is_log else ""
            raise DataError(
                f"`{self.column}` is negative or too small for its transform "
                f"{describe_rows(table.index, outside)}, for example {y[outside][0]:g}. "
                f"Correct those values, set them to missing{remedy}."
            )
        return self.transform.forward(y)


def _constant(expression: Expression) -> float:
    if column_names(expression):
        return math.nan
    check_functions(expression)
    return float(evaluate(expression, pd.DataFrame(index=[0]))[0])


def read_response(expression: Expression) -> Response:
    match expression:
        case Name(name):
            return Response(name, Transform())
        case Call("sqrt", (Name(name),), ()):
            return Response(name, Transform(0.5))
        case Call("power", (Name(name), power), ()) | Operation("^", (Name(name), power)) if (
            _constant(power) > 0
        ):
            return Response(name, Transform(_constant(power)))
        case Call("log", (Name(name),), ()):
            return Response(name, Transform(0.0))
        case Call("log1p", (Name(name),), ()):
            return Response(name, Transform(0.0, 1.0))
        case Call("log", (Operation("+", (Name(name), offset)),), ()) if _constant(offset) > 0:
            return Response(name, Transform(0.0, _constant(offset)))
    raise SpecError(
        f"The response `{expression}` must be a column, `sqrt(y)`, `power(y, p)` with p > 0, "
        "`log(y)` or `log(y + c)`."
    )
