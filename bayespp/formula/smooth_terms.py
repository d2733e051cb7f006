"""Parse the penalized terms of a formula, and validate their options.

A *formula* lists the terms of a regression, as in `obs ~ ens_mean + spline(x)`. An invalid term
raises a `SpecError`, which reports a mistake in the specification of a model.

As in Wood's *Generalized Additive Models*, every penalized term is called a *smooth term*, even a
random effect. These are the types:

- `spline(x)` is a smooth function of a variable, and `cyclic(x)` is a periodic one.
  `increasing(x)` and `decreasing(x)` are monotone splines.
- `tensor(a, b)` is a smooth interaction of two variables.
- `random(station)` gives a random effect to each level of a factor (a categorical variable),
  and `random(station:season)` to each combination of levels.
- `(1 + x | station)` gives each level several random effects, here an intercept and a slope of x,
  which are correlated unless the bar is doubled (`||`). This is called a *group term*, and each of
  its effects becomes a separate `SmoothTerm`.
- `walk(valid_time)` is a random walk over time, and `ar(valid_time)` a stationary autoregression.
  The column `valid_time` holds the time that is forecast.
- `spatial(lon, lat)` is a Gaussian random field with a Matérn covariance.
- `shrink(t_*)` shrinks toward 0 the coefficients of all columns whose names match a pattern.

Each term is written like a function call, which the formula parser has already turned into a
`Call`. That has the name of the `function`, its positional `arguments`, and its keyword `options`
as (name, value) pairs. The values are expressions, such as a column's `Name` or a `Number`. This
module uses no data. `bayespp.formula.design` later builds each term's columns of the design matrix.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from bayespp.errors import SpecError, suggest_name
from bayespp.formula.expressions import (
    Call,
    Expression,
    Name,
    Number,
    Operation,
    check_arithmetic,
    column_names,
)

_MATERN_SMOOTHNESS_VALUES = (0.5, 1.5, 2.5)  # The correlation has a simple closed form for these.


class _SmoothSignature(NamedTuple):
    """The arguments that one type of smooth term accepts.

    Attributes:
        options: the names of the keyword arguments.
        variable_counts: the allowed numbers of positional arguments.
        example: a valid call, for error messages.
        default_size: the default of the option `k`, which is the number of B-splines or knots.
        min_size: the smallest `k`. One cubic polynomial already takes four B-splines.
        max_size: the largest `k`. It bounds the cost of fitting, which grows with the cube of the
            number of coefficients.
    """

    options: tuple[str, ...]
    variable_counts: range
    example: str
    default_size: int = 10
    min_size: int = 4
    max_size: int = 200


SMOOTH_FUNCTIONS = {
    "spline": _SmoothSignature(("by", "k"), range(1, 2), "spline(x, by=z)"),
    "increasing": _SmoothSignature(("k",), range(1, 2), "increasing(x)"),
    "decreasing": _SmoothSignature(("k",), range(1, 2), "decreasing(x)"),
    "walk": _SmoothSignature(("by", "step"), range(1, 2), "walk(valid_time, by=z)"),
    "ar": _SmoothSignature(("by", "step"), range(1, 2), "ar(valid_time, by=z)"),
    "cyclic": _SmoothSignature(("by", "k", "period"), range(1, 2), "cyclic(valid_time, by=z)"),
    "random": _SmoothSignature(("by",), range(1, 2), "random(station, by=z)"),
    "tensor": _SmoothSignature(
        ("by", "k"), range(2, 3), "tensor(a, b, by=z)", default_size=7, max_size=30
    ),
    "spatial": _SmoothSignature(
        ("by", "k", "smoothness"),
        range(2, 4),
        "spatial(lon, lat, elevation)",
        default_size=300,
        max_size=2000,
    ),
    "shrink": _SmoothSignature((), range(1, 2000), "shrink(t_*)"),
}


@dataclass(frozen=True)
class SmoothTerm:
    """A penalized term of a formula, with its options.

    Attributes:
        label: the call as text, which names the term in results and messages.
        kind: the name of the function, such as "spline". A monotone spline has the kind "spline",
            and an effect of a term such as `(1 + x | station)` the kind "random".
        variables: the variables that the term is a function of. A `shrink` term has none.
        by: a variable that multiplies the term, which makes it a varying coefficient. If it is a
            factor, each level gets a separate copy of the term.
        size: the option `k`, which is the number of B-splines for each variable, or the maximum
            number of knots of a spatial field.
        period: the period of a `cyclic` term, or None if it was not given. A column of times always
            has the period of one year.
        smoothness: the Matérn smoothness ν of a `spatial` term.
        margins: the two one-dimensional terms whose tensor product a `tensor` term is.
        patterns: the glob patterns by which a `shrink` term selects columns of the data. A pattern
            with a leading minus sign excludes the columns that it matches.
        direction: 1 for an increasing spline, -1 for a decreasing one, and otherwise 0.
        step: the length of time to whose multiples `walk` or `ar` rounds the times down, or None.
            It is in days for a column of times, and in the column's units for a numeric one.
        correlated_with: for an effect of `(1 + x | station)`, that whole term as text. All effects
            with the same text are correlated. It is empty for any other term, and with `||`.
        centres_by: whether a numeric `by` variable is centred at its training mean.
        skips_first_level: whether the first level of a `by` factor gets no copy of the term,
            because a random intercept already stands for it.
    """

    label: str
    kind: str
    variables: tuple[Expression, ...] = ()
    by: Expression | None = None
    size: int = 0
    period: float | None = None
    smoothness: float = 0.5
    margins: tuple["SmoothTerm", ...] = ()
    patterns: tuple[str, ...] = ()
    direction: int = 0
    step: float | None = None
    correlated_with: str = ""
    centres_by: bool = True
    skips_first_level: bool = False

    @property
    def variable(self) -> Expression:
        """Return the variable of a term that has only one."""
        return self.variables[0]

    @property
    def factor_name(self) -> str:
        """Return the name of a random effect's factor, such as "station" or "station:season"."""
        return ":".join(map(str, self.variables))

    def is_same_effect(self, other: "SmoothTerm") -> bool:
        """Return whether both terms have the same type, variables and `by` variable."""
        return (self.kind, self.variables, self.by) == (other.kind, other.variables, other.by)


def parse_smooth_term(call: Call) -> SmoothTerm:
    """Convert a call of one of `SMOOTH_FUNCTIONS` to a term. An invalid call is a SpecError."""
    signature = SMOOTH_FUNCTIONS[call.function]
    _check_arguments(call, signature)
    if call.function == "shrink":
        return SmoothTerm(str(call), "shrink", patterns=tuple(map(str, call.arguments)))

    options = dict(call.options)
    size = options.get("k", Number(signature.default_size))
    allowed_sizes = range(signature.min_size, signature.max_size + 1)
    if not isinstance(size, Number) or size.value not in allowed_sizes:
        raise SpecError(
            f"In the term `{call}`, the option `k` must be a whole number from "
            f"{signature.min_size} to {signature.max_size}."
        )
    term = SmoothTerm(str(call), call.function, call.arguments, options.get("by"), int(size.value))
    if call.function == "random":
        factors = _interaction_factors(call.arguments[0], call)
        term = replace(term, variables=factors)
        # An operator is printed with spaces around it, but an interaction is written without.
        return replace(term, label=term.label.replace(str(call.arguments[0]), term.factor_name, 1))
    if call.function in ("increasing", "decreasing"):
        term = replace(term, kind="spline", direction=1 if call.function == "increasing" else -1)
    if call.function == "tensor":
        margins = tuple(_parse_tensor_margin(argument, term) for argument in call.arguments)
        variables = tuple(margin.variable for margin in margins)
        return replace(term, variables=variables, margins=margins)

    for variable in call.arguments:
        check_arithmetic(variable)  # An unknown function or a nested smooth term is an error.
    step_unit = " For a column of times, it is a number of days, as in `step=7`."
    step = _positive_option(call, "step", step_unit)
    term = replace(term, period=_positive_option(call, "period"), step=step)
    if "smoothness" in options:
        smoothness = options["smoothness"]
        if not isinstance(smoothness, Number) or smoothness.value not in _MATERN_SMOOTHNESS_VALUES:
            raise SpecError(
                f"In the term `{call}`, the option `smoothness` must be 0.5, 1.5 or 2.5."
            )
        term = replace(term, smoothness=smoothness.value)
    return term


def parse_group_term(call: Call, effects: list[tuple[Expression, ...]]) -> list[SmoothTerm]:
    """Convert a term such as `(1 + x | station)` to one smooth term for each of its effects.

    As in lme4, `(1 | region/station)` stands for `(1 | region) + (1 | region:station)`.

    Args:
        call: the term, whose function is "|" or "||", and whose arguments are the expressions to
            the left and the right of that bar.
        effects: the terms to the left of the bar, after `a * b` is expanded to `a + b + a:b`. Each
            effect is a product of variables, and the intercept is the empty product.
    """
    if not effects:
        raise SpecError(f"The term `{call}` has no effects. Write it as in `(1 + x | station)`.")
    grouping = call.arguments[1]
    is_nested = isinstance(grouping, Operation) and grouping.operator == "/"
    nested = grouping.operands if isinstance(grouping, Operation) and is_nested else (grouping,)
    has_intercept = () in effects
    is_correlated = call.function == "|"
    names = [":".join(map(str, effect)) or "1" for effect in effects]
    terms = []
    factors: tuple[Expression, ...] = ()
    for inner_factor in nested:
        factors += _interaction_factors(inner_factor, call)
        factor_name = ":".join(map(str, factors))
        for name, effect in zip(names, effects, strict=True):
            term = SmoothTerm(
                f"{name} | {factor_name}",
                "random",
                factors,
                by=Operation(":", effect) if len(effect) > 1 else next(iter(effect), None),
                correlated_with=f"{' + '.join(names)} | {factor_name}" if is_correlated else "",
                # Centring changes the model unless a correlated intercept can absorb the shift.
                centres_by=is_correlated and has_intercept,
                skips_first_level=has_intercept,
            )
            terms.append(term)
    return terms


def _interaction_factors(grouping: Expression, call: Call) -> tuple[Expression, ...]:
    """Return the factors of an expression such as `station:season` in the term `call`."""
    is_interaction = isinstance(grouping, Operation) and grouping.operator == ":"
    factors = (
        grouping.operands if isinstance(grouping, Operation) and is_interaction else (grouping,)
    )
    if not all(isinstance(factor, Name) for factor in factors):
        raise SpecError(
            f"The term `{call}` groups the rows by an expression, but a random effect needs the "
            "name of a column, as in `random(station)`, or of several, as in `random(a:b)`."
        )
    return factors


def _positive_option(call: Call, name: str, advice: str = "") -> float | None:
    """Return the value of an option that must be a positive number, or None if it is not given."""
    match dict(call.options).get(name):
        case None:
            return None
        case Number(value) if value > 0:
            return value
    raise SpecError(f"In the term `{call}`, the option `{name}` must be a positive number.{advice}")


def _check_arguments(call: Call, signature: _SmoothSignature) -> None:
    """Raise a SpecError if the call has an unknown option or unsuitable positional arguments."""
    for option, _ in call.options:
        if option not in signature.options:
            advice = suggest_name(option, signature.options) if signature.options else "Remove it."
            raise SpecError(f"The term `{call}` has no option `{option}`. {advice}")
    if len(call.arguments) not in signature.variable_counts:
        raise SpecError(
            f"The term `{call}` has the wrong number of variables. Write it as in "
            f"`{signature.example}`."
        )
    if call.function in ("walk", "ar") and not column_names(call.arguments[0]):
        raise SpecError(
            f"The argument of `{call}` must be the column of times, as in "
            f"`{call.function}(valid_time)`. The process always has the order 1."
        )
    if call.function == "spatial" and str(call.arguments[0]).lower() in ("lat", "latitude"):
        raise SpecError(
            f"The term `{call}` has the latitude first. Start with the longitude, as in "
            f"`{signature.example}`."
        )


def _parse_tensor_margin(argument: Expression, tensor: SmoothTerm) -> SmoothTerm:
    """Convert one argument of `tensor` to the one-dimensional term for that variable.

    The argument may be an explicit `spline` or `cyclic` call. Otherwise the columns `valid_time`
    (the time that is forecast) and `init_time` (the start of the weather model's run) become
    `cyclic` terms with a period of one year, and any other variable becomes a `spline` term. The
    result takes the tensor's `by` variable, and also its `k` unless the argument has one.
    """
    if not (isinstance(argument, Call) and argument.function in ("spline", "cyclic")):
        is_time = argument in (Name("valid_time"), Name("init_time"))
        argument = Call("cyclic" if is_time else "spline", (argument,))
    options = dict(argument.options)
    if "by" in options:
        raise SpecError(
            f"In the term `{tensor.label}`, the argument `{argument}` has the option `by`. Give "
            "that option to `tensor` itself."
        )
    by_option = () if tensor.by is None else (("by", tensor.by),)
    margin = parse_smooth_term(replace(argument, options=argument.options + by_option))
    return margin if "k" in options else replace(margin, size=tensor.size)
