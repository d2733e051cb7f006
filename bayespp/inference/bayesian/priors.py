"""Priors written as text, such as "normal(1, 0.1)", so that specs and model files can hold them."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from bayespp.errors import SpecError, suggest_name
from bayespp.formula.syntax import Call, Expression, Name, Number, Operation, parse_expression

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_SIZES = ("sd(", "range(")  # how the names of parameters start that cannot be negative
_SIGNED = ("loc", "low", "high")


class _Kind(NamedTuple):
    numpyro_class: str
    arguments: tuple[str, ...]
    in_scipy: Callable[..., Any]  # from `scipy.stats` and the arguments, the frozen distribution
    least: float = -math.inf


def _truncated_normal(stats: Any, loc: float, scale: float, low: float, high: float) -> Any:
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


_KINDS = {
    "normal": _Kind("Normal", ("loc", "scale"), lambda s, *a: s.norm(*a)),
    "student_t": _Kind("StudentT", ("df", "loc", "scale"), lambda s, *a: s.t(*a)),
    "cauchy": _Kind("Cauchy", ("loc", "scale"), lambda s, *a: s.cauchy(*a)),
    "laplace": _Kind("Laplace", ("loc", "scale"), lambda s, *a: s.laplace(*a)),
    "uniform": _Kind("Uniform", ("low", "high"), lambda s, low, high: s.uniform(low, high - low)),
    "truncated_normal": _Kind(
        "TruncatedNormal", ("loc", "scale", "low", "high"), _truncated_normal
    ),
    "half_normal": _Kind("HalfNormal", ("scale",), lambda s, scale: s.halfnorm(0, scale), 0),
    "half_t": _Kind("StudentT", ("df", "scale"), lambda s, df, scale: s.t(df, 0, scale), 0),
    "half_cauchy": _Kind("HalfCauchy", ("scale",), lambda s, scale: s.halfcauchy(0, scale), 0),
    "exponential": _Kind("Exponential", ("rate",), lambda s, rate: s.expon(0, 1 / rate), 0),
    "lognormal": _Kind(
        "LogNormal", ("loc", "scale"), lambda s, loc, scale: s.lognorm(scale, 0, math.exp(loc)), 0
    ),
    "gamma": _Kind(
        "Gamma", ("concentration", "rate"), lambda s, k, rate: s.gamma(k, 0, 1 / rate), 0
    ),
    "inverse_gamma": _Kind(
        "InverseGamma", ("concentration", "rate"), lambda s, k, rate: s.invgamma(k, 0, rate), 0
    ),
}


class UserPrior(NamedTuple):
    name: str
    arguments: tuple[float, ...]

    @property
    def _named(self) -> dict[str, float]:
        return dict(zip(_KINDS[self.name].arguments, self.arguments, strict=True))

    @property
    def bounds(self) -> tuple[float, float]:
        return self._named.get("low", _KINDS[self.name].least), self._named.get("high", math.inf)

    @property
    def is_bounded(self) -> bool:
        return any(map(math.isfinite, self.bounds))

    def distribution(self) -> "Distribution":
        from numpyro import distributions

        finite = {name: value for name, value in self._named.items() if math.isfinite(value)}
        own = getattr(distributions, _KINDS[self.name].numpyro_class)(**finite)
        return distributions.FoldedDistribution(own) if self.name == "half_t" else own

    def in_scipy(self) -> Any:
        """Within `bounds`, its density is in proportion to the prior's."""
        from scipy import stats

        return _KINDS[self.name].in_scipy(stats, *self.arguments)


def prior_text(prior: "str | Distribution") -> str:
    """Text as it is, or the text for a NumPyro distribution."""
    if isinstance(prior, str):
        return prior
    own = type(prior).__name__
    if shape := getattr(prior, "batch_shape", ()):
        raise SpecError(
            f"A prior is for one number, but this `{own}` has the shape {shape}. Give each "
            "parameter its own, or one for all that a glob matches."
        )
    inner = getattr(prior, "base_dist", None)
    if own == "FoldedDistribution" and type(inner).__name__ == "StudentT" and inner.loc == 0:  # type: ignore[union-attr]
        return _text("half_t", inner)
    if own.endswith("TruncatedDistribution") and type(inner).__name__ == "Normal":
        ends = getattr(prior, "low", -math.inf), getattr(prior, "high", math.inf)
        return f"truncated_{_text('normal', inner)[:-1]}, {float(ends[0])!r}, {float(ends[1])!r})"
    for name, kind in _KINDS.items():
        if own == kind.numpyro_class:
            return _text(name, prior)
    return own if hasattr(prior, "log_prob") else repr(prior)


def _text(name: str, prior: object) -> str:
    values = [repr(float(getattr(prior, argument))) for argument in _KINDS[name].arguments]
    return f"{name}({', '.join(values)})"


def _value(argument: Expression) -> float:
    match argument:
        case Number(value):
            return value
        case Name("inf"):
            return math.inf
        case Operation("-", (Name("inf"),)):
            return -math.inf
    return math.nan


def parse_prior(target: str, text: str) -> UserPrior:
    call = parse_expression(text)
    if not isinstance(call, Call) or call.function not in _KINDS:
        raise SpecError(f"`{text}` cannot be the prior of `{target}`. {suggest_name(text, _KINDS)}")
    names = _KINDS[call.function].arguments
    prior = UserPrior(call.function, tuple(map(_value, call.arguments)))
    if call.options or len(prior.arguments) != len(names) or not _is_proper(prior):
        raise SpecError(
            f"Write the prior of `{target}` as {call.function}({', '.join(names)}) with plain "
            "numbers. All but `loc` and the bounds are positive, and `low` is below `high`."
        )
    if target.startswith(_SIZES) and prior.bounds[0] < 0:
        raise SpecError(
            f"`{text}` cannot be the prior of `{target}`, which is never negative. Use one such "
            "as `half_t(3, 1)`, `lognormal(0, 1)` or `uniform(0, 5)`."
        )
    return prior


def _is_proper(prior: UserPrior) -> bool:
    open_ends = ("low", "high") if prior.name == "truncated_normal" else ()
    return prior.bounds[0] < prior.bounds[1] and all(
        (math.isfinite(value) or name in open_ends) and (value > 0 or name in _SIGNED)
        for name, value in prior._named.items()
    )


def priors_by_name(texts: Mapping[str, str], names: Collection[str]) -> dict[str, UserPrior]:
    """A name comes before a glob, and a longer glob before a shorter.

    A glob matches sds or ranges only if it starts like them.
    """
    found: dict[str, UserPrior] = {}
    for target in sorted(texts, key=lambda target: (target in names, len(target))):
        pattern = re.compile(re.escape(target).replace(r"\*", ".*").replace(r"\?", "."))
        matches = [
            name
            for name in ([target] if target in names else names)
            if pattern.fullmatch(name) and name.startswith(_SIZES) == target.startswith(_SIZES)
        ]
        if not matches:
            raise SpecError(
                f"There is no parameter `{target}` to give a prior. {suggest_name(target, names)}"
            )
        found |= dict.fromkeys(matches, parse_prior(target, texts[target]))
    return found
