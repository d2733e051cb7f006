"""A formula as a response and lists of terms, expanded by R's rules."""

from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import NamedTuple

from bayespp.errors import SpecError, suggest_name
from bayespp.formula.arithmetic import check_functions, column_names
from bayespp.formula.response import Response, read_response
from bayespp.formula.syntax import Call, Expression, Name, Number, Operation, parse_expression

MAX_TERMS = 2000
MAX_BASIS = 200
MAX_KNOTS = 2000
_SMOOTHNESSES = (0.5, 1.5, 2.5)


class _Usage(NamedTuple):
    options: tuple[str, ...]
    variables: range
    example: str
    size: int = 10
    most: int = MAX_BASIS


_USAGES = {
    "spline": _Usage(("by", "k"), range(1, 2), "spline(x, by=z)"),
    "cyclic": _Usage(("by", "k", "period"), range(1, 2), "cyclic(valid_time, by=z)"),
    "random": _Usage(("by",), range(1, 2), "random(station, by=z)"),
    "tensor": _Usage(("by", "k"), range(2, 3), "tensor(a, b, by=z)", size=7, most=30),
    "spatial": _Usage(
        ("by", "k", "smoothness"), range(2, 4), "spatial(lon, lat, elevation)", 300, MAX_KNOTS
    ),
    "shrink": _Usage((), range(1, MAX_TERMS), "shrink(t_*)"),
}

Term = tuple[Expression, ...]  # a product of variables; the empty one is the intercept


@dataclass(frozen=True)
class Smooth:
    """A penalised term."""

    label: str
    kind: str
    variables: tuple[Expression, ...] = ()
    by: Expression | None = None
    size: int = 0
    period: float | None = None
    smoothness: float = 0.5  # of a spatial field
    margins: tuple["Smooth", ...] = ()  # of a tensor
    patterns: tuple[str, ...] = ()  # of `shrink`

    @property
    def variable(self) -> Expression:
        return self.variables[0]

    def is_like(self, other: "Smooth") -> bool:
        """Whether both are the same function of the same variables, whatever their size."""
        return (self.kind, self.variables, self.by) == (other.kind, other.variables, other.by)


@dataclass(frozen=True)
class Predictor:
    """The terms of the location, of the log scale, or of a shape."""

    linear: tuple[Term, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    offsets: tuple[Expression, ...] = ()


@dataclass(frozen=True)
class Formula:
    response: Response
    predictors: tuple[Predictor, ...]  # the location, the log scale, and shapes that have terms

    @property
    def is_bare(self) -> bool:
        """Whether it is a response alone."""
        return not any(own.linear or own.offsets for own in self.predictors)

    @property
    def beyond_linear(self) -> list[str]:
        """Words for what it has besides linear terms in the location and the scale."""
        offsets = [f"`offset({x})`" for own in self.predictors for x in own.offsets]
        shapes = ["a third part"] * (len(self.predictors) > 2)
        return [*(f"`{smooth.label}`" for smooth in self.smooths), *offsets, *shapes]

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
        """The columns on the right side, but for those that `shrink` finds in a table."""
        expressions = [*self.variables, *(x for smooth in self.smooths for x in smooth.variables)]
        expressions += [x for predictor in self.predictors for x in predictor.offsets]
        return list(dict.fromkeys(name for e in expressions for name in column_names(e)))


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Read `response ~ location terms | log-scale terms | shape terms`, or a response alone.

    >>> parse_formula("y ~ a * b | log(sd + 0.001)").regressors
    ['a', 'b', 'sd']
    """
    match parse_expression(text):
        case Operation("~", (left, Operation("|", parts))):
            predictors = list(map(_predictor, parts))
        case Operation("~", (left, location)):
            predictors = [_predictor(location), _CONSTANT]
        case Operation("~" | "|" | "+"):
            raise wrong_form(text)
        case left:
            predictors = [Predictor(), Predictor()]
    while len(predictors) > 2 and predictors[-1] == _CONSTANT:
        predictors.pop()
    if not all(() in shape.linear for shape in predictors[2:]):
        raise SpecError("The terms of a shape need an intercept. Remove the `0` or `- 1`.")
    formula = Formula(read_response(left), tuple(predictors))
    if formula.response.column in formula.regressors:
        raise SpecError(f"`{formula.response.column}` is on both sides of the formula. Remove one.")
    return formula


def wrong_form(text: str) -> SpecError:
    return SpecError(
        f"The formula `{text[:200]}` must have the form "
        "`response ~ location terms | log-scale terms`; the part from `|` is optional."
    )


def factor_column(variable: Expression) -> str | None:
    """The column in `factor(column)`."""
    match variable:
        case Call("factor", (Name(name),), ()):
            return name
    return None


_NO_INTERCEPT: Term = (Number(0),)
_CONSTANT = Predictor(linear=((),))


def _predictor(expression: Expression) -> Predictor:
    terms = _expand(expression)
    terms = (
        [t for t in terms if t not in ((), _NO_INTERCEPT)]
        if _NO_INTERCEPT in terms
        else [(), *terms]
    )
    linear: list[Term] = []
    smooths = []
    offsets = []
    for term in terms:
        match term:
            case (Call(function) as call,) if function in _USAGES:
                smooths.append(smooth := _smooth(call))
                if smooth.by is not None:  # the smooth is a departure from a mean coefficient
                    linear.append((smooth.by,))
            case (Call("offset", (variable,), ()),):
                check_functions(variable)
                offsets.append(variable)
            case _:
                linear.append(term)
    for variable in [v for term in linear for v in term]:
        if factor_column(variable) is None:
            check_functions(variable)
    for margin in [margin for smooth in smooths for margin in smooth.margins]:
        if not any(map(margin.is_like, smooths)):
            smooths.append(margin)
    if () not in linear and (smooths or not (linear or offsets)):
        raise SpecError(f"`{expression}` needs an intercept. Remove the `0` or `- 1`.")
    return Predictor(tuple(_distinct(linear)), tuple(smooths), tuple(offsets))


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
            terms = _expand(kept)
            for absent in removed.difference(map(frozenset, terms)):
                _refuse_negative_offset(absent)
            terms = [term for term in terms if frozenset(term) not in removed]
            return [*terms, _NO_INTERCEPT] if frozenset() in removed else terms
        case Operation(":", operands):
            return reduce(_products, map(_expand, operands))
        case Operation("*", operands):
            return reduce(lambda a, b: _distinct(a + b + _products(a, b)), map(_expand, operands))
    raise SpecError(f"`{expression}` is not a term. For arithmetic, write `I({expression})`.")


def _refuse_negative_offset(removed: frozenset[Expression]) -> None:
    for variable in removed:
        if isinstance(variable, Call) and variable.function == "offset":
            raise SpecError(
                f"A minus removes a term, so `- {variable}` would do nothing. To subtract, put the "
                "sign inside, as in `+ offset(-x)`."
            )


def _smooth(call: Call) -> Smooth:
    options = dict(call.options)
    usage = _USAGES[call.function]
    for key in options.keys() - set(usage.options):
        raise SpecError(f"`{call}` has no option `{key}`. {suggest_name(key, usage.options)}")
    if len(call.arguments) not in usage.variables:
        raise SpecError(
            f"`{call}` has the wrong number of variables. Write it as `{usage.example}`."
        )
    if call.function == "shrink":
        return Smooth(str(call), "shrink", patterns=tuple(map(str, call.arguments)))
    if call.function == "random" and not isinstance(call.arguments[0], Name):
        raise SpecError(f"`{call}` takes a column, as in `random(station)`.")
    if call.function == "spatial" and str(call.arguments[0]).lower() in ("lat", "latitude"):
        raise SpecError(f"`{call}` has the latitude first. Write it as `{usage.example}`.")
    size = options.get("k", Number(usage.size))
    if not isinstance(size, Number) or size.value not in range(4, usage.most + 1):
        raise SpecError(f"In `{call}`, `k` must be a whole number from 4 to {usage.most}.")
    smooth = Smooth(str(call), call.function, call.arguments, options.get("by"), int(size.value))
    if call.function == "tensor":
        margins = tuple(_margin(argument, smooth) for argument in call.arguments)
        return replace(smooth, variables=tuple(own.variable for own in margins), margins=margins)
    for variable in call.arguments:
        check_functions(variable)
    period = options.get("period")
    if period is not None and not (isinstance(period, Number) and period.value > 0):
        raise SpecError(f"In `{call}`, `period` must be a positive number.")
    smoothness = options.get("smoothness", Number(smooth.smoothness))
    if not isinstance(smoothness, Number) or smoothness.value not in _SMOOTHNESSES:
        raise SpecError(f"In `{call}`, `smoothness` must be 0.5, 1.5 or 2.5.")
    length = period.value if isinstance(period, Number) else None
    return replace(smooth, period=length, smoothness=smoothness.value)


def _margin(argument: Expression, tensor: Smooth) -> Smooth:
    """A tensor's variable, as the curve that it is along its side."""
    if not (isinstance(argument, Call) and argument.function in ("spline", "cyclic")):
        is_time = argument in (Name("valid_time"), Name("init_time"))
        argument = Call("cyclic" if is_time else "spline", (argument,))
    options = dict(argument.options)
    if "by" in options:
        raise SpecError(f"In `{tensor.label}`, give `by` to the tensor itself.")
    by = () if tensor.by is None else (("by", tensor.by),)
    margin = _smooth(replace(argument, options=argument.options + by))
    return margin if "k" in options else replace(margin, size=tensor.size)
