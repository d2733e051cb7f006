"""Priors written as text, such as "normal(1, 0.1)", so that specs and model files can hold them."""

from typing import TYPE_CHECKING, NamedTuple

from bayespp.errors import SpecError, suggest
from bayespp.formula.syntax import Call, Number, parse_expression

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class _Kind(NamedTuple):
    numpyro_class: str
    arguments: tuple[str, ...]


REAL = {
    "normal": _Kind("Normal", ("loc", "scale")),
    "student_t": _Kind("StudentT", ("df", "loc", "scale")),
    "cauchy": _Kind("Cauchy", ("loc", "scale")),
    "laplace": _Kind("Laplace", ("loc", "scale")),
}
POSITIVE = {
    "half_normal": _Kind("HalfNormal", ("scale",)),
    "half_cauchy": _Kind("HalfCauchy", ("scale",)),
    "exponential": _Kind("Exponential", ("rate",)),
    "lognormal": _Kind("LogNormal", ("loc", "scale")),
    "gamma": _Kind("Gamma", ("concentration", "rate")),
    "inverse_gamma": _Kind("InverseGamma", ("concentration", "rate")),
}
_ALL = REAL | POSITIVE


class UserPrior(NamedTuple):
    name: str
    arguments: tuple[float, ...]

    def distribution(self) -> "Distribution":
        from numpyro import distributions

        return getattr(distributions, _ALL[self.name].numpyro_class)(*self.arguments)


def prior_text(prior: "str | Distribution") -> str:
    """Text as it is, or the text for a NumPyro distribution."""
    for name, kind in _ALL.items():
        if type(prior).__name__ == kind.numpyro_class:
            values = [repr(float(getattr(prior, argument))) for argument in kind.arguments]
            return f"{name}({', '.join(values)})"
    return prior if isinstance(prior, str) else f"{type(prior).__name__}(0)"


def parse_prior(target: str, text: str) -> UserPrior:
    known = POSITIVE if target.startswith("sd(") else REAL
    call = parse_expression(text)
    if not isinstance(call, Call) or call.function not in known:
        raise SpecError(f"`{text}` cannot be the prior of `{target}`. {suggest(text, known)}")
    names = known[call.function].arguments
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
