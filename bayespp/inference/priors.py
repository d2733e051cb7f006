"""Priors written as text, such as "normal(1, 0.1)", so that specs and model files can hold them."""

from typing import Any, NamedTuple

from bayespp.errors import SpecError, suggest
from bayespp.formula.syntax import Call, Number, parse_expression

# name: the NumPyro class and its arguments
REAL = {
    "normal": ("Normal", ("loc", "scale")),
    "student_t": ("StudentT", ("df", "loc", "scale")),
    "cauchy": ("Cauchy", ("loc", "scale")),
    "laplace": ("Laplace", ("loc", "scale")),
}
POSITIVE = {
    "half_normal": ("HalfNormal", ("scale",)),
    "half_cauchy": ("HalfCauchy", ("scale",)),
    "exponential": ("Exponential", ("rate",)),
    "lognormal": ("LogNormal", ("loc", "scale")),
    "gamma": ("Gamma", ("concentration", "rate")),
    "inverse_gamma": ("InverseGamma", ("concentration", "rate")),
}
_ALL = REAL | POSITIVE


class UserPrior(NamedTuple):
    name: str
    arguments: tuple[float, ...]

    def distribution(self) -> Any:
        from numpyro import distributions

        return getattr(distributions, _ALL[self.name][0])(*self.arguments)


def prior_text(prior: Any) -> str:
    """Text as it is, or the text for a NumPyro distribution."""
    for name, (cls, arguments) in _ALL.items():
        if type(prior).__name__ == cls:
            return f"{name}({', '.join(repr(float(getattr(prior, a))) for a in arguments)})"
    return prior if isinstance(prior, str) else f"{type(prior).__name__}(0)"


def parse_prior(target: str, text: str) -> UserPrior:
    known = POSITIVE if target.startswith("sd(") else REAL
    call = parse_expression(text)
    if not isinstance(call, Call) or call.function not in known:
        raise SpecError(f"`{text}` cannot be the prior of `{target}`. {suggest(text, known)}")
    names = known[call.function][1]
    values = tuple(argument.value for argument in call.arguments if isinstance(argument, Number))
    if (
        call.options
        or not len(values) == len(names) == len(call.arguments)
        or any(value <= 0 for name, value in zip(names, values, strict=True) if name != "loc")
    ):
        raise SpecError(
            f"Write the prior of `{target}` as {call.function}({', '.join(names)}) with plain "
            "numbers; all but `loc` are positive."
        )
    return UserPrior(call.function, values)
