"""A formula as a response and two lists of terms, expanded by R's rules."""

from dataclasses import dataclass
from functools import lru_cache, reduce

from bayespp.errors import SpecError, suggest
from bayespp.formula.arithmetic import check_functions, column_names
from bayespp.formula.response import Response, read_response
from bayespp.formula.syntax import Call, Expression, Name, Number, Operation, parse_expression

MAX_TERMS = 2000
MAX_BASIS = 200
_SMOOTH_OPTIONS = {"spline": ("by", "k"), "cyclic": ("by", "k", "period"), "random": ("by",)}

Term = tuple[Expression, ...]  # a product of variables; the empty one is the intercept


@dataclass(frozen=True)
class Smooth:
    """A penalised term."""

    label: str
    kind: str
    variable: Expression
    by: Expression | None
    size: int
    period: float | None


@dataclass(frozen=True)
class Predictor:
    """The terms of the location, or of the log scale."""

    linear: tuple[Term, ...]
    smooths: tuple[Smooth, ...]


@dataclass(frozen=True)
class Formula:
    response: Response
    predictors: tuple[Predictor, Predictor]

    @property
    def smooths(self) -> list[Smooth]:
        return [smooth for predictor in self.predictors for smooth in predictor.smooths]

    @property
    def variables(self) -> list[Expression]:
        """The distinct variables of the linear terms."""
        terms = [term for predictor in self.predictors for term in predictor.linear]
        return list(dict.fromkeys(variable for term in terms for variable in term))

    @property
    def regressors(self) -> list[str]:
        """The columns on the right side."""
        expressions = [*self.variables, *(smooth.variable for smooth in self.smooths)]
        return list(dict.fromkeys(name for e in expressions for name in column_names(e)))


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Read `response ~ location terms | log-scale terms`.

    >>> parse_formula("y ~ a * b | log(sd + 0.001)").regressors
    ['a', 'b', 'sd']
    """
    match parse_expression(text):
        case Operation("~", (left, Operation("|", (location, scale)))):
            pass
        case Operation("~", (left, location)) if not (
            isinstance(location, Operation) and location.operator == "|"
        ):
            scale = Number(1)
        case _:
            raise SpecError(
                f"The formula `{text[:200]}` must have the form "
                "`response ~ location terms | log-scale terms`; the part from `|` is optional."
            )
    formula = Formula(read_response(left), (_predictor(location), _predictor(scale)))
    if formula.response.column in formula.regressors:
        raise SpecError(f"`{formula.response.column}` is on both sides of the formula. Remove one.")
    return formula


def factor_column(variable: Expression) -> str | None:
    """The column in `factor(column)`."""
    match variable:
        case Call("factor", (Name(name),), ()):
            return name
    return None


_NO_INTERCEPT: Term = (Number(0),)


def _predictor(expression: Expression) -> Predictor:
    terms = _expand(expression)
    terms = (
        [t for t in terms if t not in ((), _NO_INTERCEPT)]
        if _NO_INTERCEPT in terms
        else [(), *terms]
    )
    linear: list[Term] = []
    smooths = []
    for term in terms:
        match term:
            case (Call(function) as call,) if function in _SMOOTH_OPTIONS:
                smooths.append(smooth := _smooth(call))
                if smooth.by is not None:  # the smooth is a departure from a mean coefficient
                    linear.append((smooth.by,))
            case _:
                linear.append(term)
    for variable in [v for term in linear for v in term]:
        if factor_column(variable) is None:
            check_functions(variable)
    if () not in linear and (smooths or not linear):
        raise SpecError(f"`{expression}` needs an intercept. Remove the `0` or `- 1`.")
    return Predictor(tuple(_distinct(linear)), tuple(smooths))


def _distinct(terms: list[Term]) -> list[Term]:
    if len(terms) > MAX_TERMS:
        raise SpecError(f"The formula expands to more than the limit of {MAX_TERMS:,} terms.")
    first: dict[frozenset[Expression], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    products: list[Term] = []
    for first in left:
        products += [tuple(dict.fromkeys(first + second)) for second in right]
        if len(products) > MAX_TERMS:
            break
    return _distinct(products)


def _expand(expression: Expression) -> list[Term]:
    match expression:
        case Number(1):
            return [()]
        case Number(0 | -1):
            return [_NO_INTERCEPT]
        case Name() | Call():
            return [(expression,)]
        case Operation("+", operands):
            return _distinct([term for operand in operands for term in _expand(operand)])
        case Operation("-", (kept, *others)) if others:
            removed = {frozenset(term) for other in others for term in _expand(other)}
            terms = [term for term in _expand(kept) if frozenset(term) not in removed]
            return [*terms, _NO_INTERCEPT] if frozenset() in removed else terms
        case Operation(":", operands):
            return reduce(_products, map(_expand, operands))
        case Operation("*", operands):
            return reduce(lambda a, b: _distinct(a + b + _products(a, b)), map(_expand, operands))
    raise SpecError(f"`{expression}` is not a term. For arithmetic, write `I({expression})`.")


def _smooth(call: Call) -> Smooth:
    options, allowed = dict(call.options), _SMOOTH_OPTIONS[call.function]
    for key in options.keys() - set(allowed):
        raise SpecError(f"`{call}` has no option `{key}`. {suggest(key, allowed)}")
    if len(call.arguments) != 1:
        raise SpecError(f"`{call}` takes one variable. Name the other, as in `by=x`.")
    variable = call.arguments[0]
    if call.function == "random" and not isinstance(variable, Name):
        raise SpecError(f"`{call}` takes a column, as in `random(station)`.")
    check_functions(variable)
    size, period = options.get("k", Number(10)), options.get("period")
    if not isinstance(size, Number) or size.value not in range(4, MAX_BASIS + 1):
        raise SpecError(f"In `{call}`, `k` must be a whole number from 4 to {MAX_BASIS}.")
    if period is not None and not (isinstance(period, Number) and period.value > 0):
        raise SpecError(f"In `{call}`, `period` must be a positive number.")
    length = period.value if isinstance(period, Number) else None
    return Smooth(str(call), call.function, variable, options.get("by"), int(size.value), length)
