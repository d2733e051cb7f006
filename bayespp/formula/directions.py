"""Rewrite the terms of a formula whose variables are compass directions.

A direction is an angle in degrees, so 359 is close to 1. For a direction x, these rules apply:

- Where x is a term, a factor of an interaction, a random slope or the option `by` of a penalized
  term such as a spline, it is replaced by the two terms `sind(x) + cosd(x)`. These are its sine and
  its cosine, which are called its *components*. The option `by` multiplies a term by a variable.
- `spline(x)` and `cyclic(x)` are periodic splines with the period 360, also inside `tensor`.
- Anything else, such as `I(x > 180)`, `offset(x)` or `increasing(x)`, reads x as a number.

The formula is given as a tree of nodes. A `Name` is a column, a `Call` has a function's name, its
positional arguments and its keyword options, and an `Operation` has an operator and its operands.
`find_column` looks up a name regardless of case and spacing, and gives None if it is absent.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import product

from bayespp.formula.expressions import GROUP_BARS, Call, Expression, Name, Operation
from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.table.columns import find_column
from bayespp.table.directions import COMPONENT_FUNCTIONS


def substitute_components(terms: Expression, directions: Collection[str]) -> Expression:
    """Replace the directions in a sum of terms by their sines and cosines."""
    match terms:
        case Operation(operator, operands):
            substituted = (substitute_components(operand, directions) for operand in operands)
            return Operation(operator, tuple(substituted))
        case Call(function, (effects, grouping)) if function in GROUP_BARS:  # `(1 + x | station)`
            return Call(function, (substitute_components(effects, directions), grouping))
        case Call(_, _, options) if "by" in dict(options):
            alternatives: list[Expression] = [
                replace(terms, options=tuple({**dict(options), "by": by}.items()))
                for by in _split_variable(dict(options)["by"], directions)
            ]
        case _:
            alternatives = _split_variable(terms, directions)
    return Operation("+", tuple(alternatives)) if len(alternatives) > 1 else terms


def _split_variable(variable: Expression, directions: Collection[str]) -> list[Expression]:
    """Return the variables that replace a direction or a product `x:z`, or else the variable."""
    if _is_direction(variable, directions):
        return [Call(function, (variable,)) for function in COMPONENT_FUNCTIONS]
    if isinstance(variable, Operation) and variable.operator == ":":
        factors = (_split_variable(operand, directions) for operand in variable.operands)
        return [Operation(":", operands) for operands in product(*factors)]
    return [variable]


def make_periodic(term: SmoothTerm, directions: Collection[str]) -> SmoothTerm:
    """Give a spline of a direction the period 360. The label by which users name it is kept."""
    if term.margins:  # These are the two splines of which a `tensor` term is the product.
        margins = tuple(make_periodic(margin, directions) for margin in term.margins)
        return replace(term, margins=margins)
    is_monotone = term.direction != 0  # This attribute is 1 for `increasing`, −1 for `decreasing`.
    is_spline = term.kind in ("spline", "cyclic") and not is_monotone
    if is_spline and term.period is None and _is_direction(term.variable, directions):
        return replace(term, kind="cyclic", period=360.0)
    return term


def columns_outside_components(variable: Expression) -> list[str]:
    """Return the columns that an expression reads in any way other than `sind(x)` or `cosd(x)`."""
    match variable:
        case Name(name):
            return [name]
        case Call(function, (Name(),)) if function in COMPONENT_FUNCTIONS:
            return []
        case Call(_, children) | Operation(_, children):
            return [name for child in children for name in columns_outside_components(child)]
    return []


def _is_direction(variable: Expression, directions: Collection[str]) -> bool:
    """Return whether a variable is just the name of one of the directions."""
    return isinstance(variable, Name) and find_column(directions, variable.name) is not None
