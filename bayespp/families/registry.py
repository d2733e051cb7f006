"""Families by name."""

import math
from collections.abc import Callable, Mapping

from jax import Array

from bayespp.errors import SpecError, suggest_name
from bayespp.families.base import Family
from bayespp.families.bounded import Censored, Truncated
from bayespp.families.custom import Custom
from bayespp.families.extreme import GEV
from bayespp.families.hurdle import HurdleGamma
from bayespp.families.skew_normal import SkewNormal
from bayespp.families.skewed import LogNormal, ShiftedGamma
from bayespp.families.symmetric import Logistic, Normal, StudentT

_BASES: dict[str, Family] = {"normal": Normal(), "logistic": Logistic(), "student_t": StudentT()}
# A user's family may have one of these names, since they were free in 1.0.0. It then comes first.
_LATER_BASES: dict[str, Family] = {"gev": GEV(), "skew_normal": SkewNormal()}
_AMOUNTS: dict[str, Family] = {"lognormal": LogNormal(), "hurdle_gamma": HurdleGamma()}
_WRAPPERS = {"censored": Censored, "truncated": Truncated}
user_families: dict[str, Custom] = {}


def _names(bases: Mapping[str, Family]) -> list[str]:
    wrapped = [f"{wrapper}_{base}" for wrapper in _WRAPPERS for base in bases]
    return [*bases, *wrapped, *_AMOUNTS, "censored_shifted_gamma"]


def add_family(
    name: str,
    log_density: Callable[..., Array],
    cdf: Callable[..., Array],
    *,
    shapes: Mapping[str, float] | None = None,
    support: tuple[float, float] = (-math.inf, math.inf),
) -> None:
    """Make `name`, `censored_name` and `truncated_name` available as families.

    Both functions are written in JAX, take `(y, location, scale, *shapes)` and work element by
    element. A model file holds only the name, so add the family before loading one that uses it.

    Args:
        name: not a built-in family's, and not starting with "censored_" or "truncated_". Adding a
            name again replaces its family.
        log_density: gives log f(y).
        cdf: gives P(Y ≤ y).
        shapes: the names of any further positive parameters, each with a starting value.
        support: the least and the greatest possible value. On one of them, or on 0, the CDF may
            jump; `log_density` then gives the jump's logarithm there.

    Example:
        >>> import bayespp as bpp
        >>> from jax.scipy.stats import laplace
        >>> bpp.add_family("laplace", laplace.logpdf, laplace.cdf)
        >>> bpp.Forecast.from_parameters("laplace", location=0, scale=1).cdf(1.0).round(3)
        array([0.816])
    """
    if name in (*_BASES, "lognormal") or name.partition("_")[0] in _WRAPPERS:
        raise SpecError(f"The family name `{name}` is taken. Choose another.")
    if any(start <= 0 for start in (shapes or {}).values()):
        raise SpecError("Shapes are positive, so their starting values must be above 0.")
    user_families[name] = Custom(
        log_density,
        cdf,
        shapes=tuple((shapes or {}).items()),
        bounds=(float(support[0]), float(support[1])),
    )


def get_family(name: str, lower: float | None = None, upper: float | None = None) -> Family:
    bases = _BASES | _LATER_BASES | user_families
    if name not in _names(bases):
        raise SpecError(
            f"There is no family `{name}`. {suggest_name(name, _names(bases))} "
            "A family of your own needs `bayespp.add_family` first."
        )
    wrapper, _, base = name.partition("_")
    if wrapper not in _WRAPPERS:
        if lower is not None or upper is not None:
            raise SpecError(
                f"The family `{name}` has no `lower` or `upper`. Use a censored or truncated one."
            )
        return (_AMOUNTS | bases)[name]
    low = 0.0 if lower is None else float(lower)
    high = math.inf if upper is None else float(upper)
    if not low < high or (math.isinf(low) and math.isinf(high)):
        raise SpecError(f"`lower` ({low}) must be below `upper` ({high}), and one of them finite.")
    if base not in bases:  # the shifted gamma, unless a user's family has its name
        if math.isinf(low):
            raise SpecError("The family `censored_shifted_gamma` needs a finite `lower`.")
        return Censored(ShiftedGamma(low), low, high)
    return _WRAPPERS[wrapper](bases[base], low, high)
