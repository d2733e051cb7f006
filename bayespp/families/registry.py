"""Look up a family of distributions by its name, and register families that users define.

A name is either a family on its own, such as "normal", or a base family with the prefix
"censored_" or "truncated_", which confines it to an interval. A family's parameters are a
location, a scale and possibly further ones, which are called shapes.
"""

import math
from collections.abc import Callable, Mapping

from jax import Array

from bayespp.errors import SpecError, suggest_name
from bayespp.families.base import Family
from bayespp.families.bounded import Censored, Truncated
from bayespp.families.custom import CustomFamily
from bayespp.families.gev import GEV
from bayespp.families.skew_normal import SkewNormal
from bayespp.families.skewed import HurdleGamma, LogNormal, ShiftedGamma
from bayespp.families.symmetric import Logistic, Normal, StudentT

# These families can be used on their own, censored or truncated.
_BASE_FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "logistic": Logistic(),
    "student_t": StudentT(),
    "gev": GEV(),
    "skew_normal": SkewNormal(),
}
# These families are already bounded below by 0, and take no prefix.
_NONNEGATIVE_FAMILIES: dict[str, Family] = {"lognormal": LogNormal(), "hurdle_gamma": HurdleGamma()}
_PREFIXES = {"censored": Censored, "truncated": Truncated}
# Users cannot register these names. The other built-in names were free in release 1.0.0, so
# programs may already use them. A user's family then takes precedence over the built-in one.
_RESERVED_NAMES = ("normal", "logistic", "student_t", "lognormal")

user_families: dict[str, CustomFamily] = {}  # `add_family` fills this.


def add_family(
    name: str,
    log_density: Callable[..., Array],
    cdf: Callable[..., Array],
    *,
    shapes: Mapping[str, float] | None = None,
    support: tuple[float, float] = (-math.inf, math.inf),
) -> None:
    """Register a family of distributions, together with its censored and truncated versions.

    Models can then use it as `name`, `censored_name` or `truncated_name`. Both functions must be
    written in JAX, take `(y, location, scale, *shapes)` and work element by element. A model file
    stores only the name, so add the family before you load a model that uses it.

    Args:
        name: the name of the family. It must not be "normal", "logistic", "student_t" or
            "lognormal", or start with "censored_" or "truncated_". Using any other existing name
            replaces that family.
        log_density: a function that returns the log density at y.
        cdf: a function that returns P(Y ≤ y).
        shapes: any parameters other than the location and the scale, as a mapping from each name
            to the value at which fitting starts. These parameters must be positive.
        support: the smallest and the largest possible value. The distribution may have a point
            mass on either of them, or on 0. `log_density` must return the logarithm of its
            probability there.

    Example:
        >>> import bayespp as bpp
        >>> from jax.scipy.stats import laplace
        >>> bpp.add_family("laplace", laplace.logpdf, laplace.cdf)
        >>> bpp.Forecast.from_parameters("laplace", location=0, scale=1).cdf(1.0).round(3)
        array([0.816])
    """
    if name in _RESERVED_NAMES or name.partition("_")[0] in _PREFIXES:
        raise SpecError(
            f"The family name `{name}` is reserved. Choose a name that is not a built-in family "
            "and does not start with `censored_` or `truncated_`."
        )
    shapes = shapes or {}
    for shape, initial in shapes.items():
        if initial <= 0:
            raise SpecError(
                f"`shapes` gives `{shape}` the starting value {initial}. Shape parameters are "
                "positive, so give a value above 0."
            )
    user_families[name] = CustomFamily(
        log_density,
        cdf,
        shapes=tuple(shapes.items()),
        bounds=(float(support[0]), float(support[1])),
    )


def get_family(name: str, lower: float | None = None, upper: float | None = None) -> Family:
    """Return the built-in or user-defined family with the given name.

    Args:
        name: a name such as "normal" or "censored_logistic".
        lower: the lower bound of a censored or truncated family. The default is 0.
        upper: the upper bound of a censored or truncated family. The default is ∞.

    Raises:
        SpecError: if the name is unknown, or the bounds are not valid for the family.
    """
    bases = _BASE_FAMILIES | user_families
    valid_names = _list_names(bases)
    if name not in valid_names:
        raise SpecError(
            f"There is no family named `{name}`. {suggest_name(name, valid_names)} "
            "To use a family of your own, register it with `bayespp.add_family` first."
        )
    prefix, _, base_name = name.partition("_")
    if prefix not in _PREFIXES:
        if lower is not None or upper is not None:
            raise SpecError(
                f"The family `{name}` takes no `lower` or `upper` bound. Remove the bounds, or use "
                "a censored or truncated family."
            )
        return (_NONNEGATIVE_FAMILIES | bases)[name]
    lower = 0.0 if lower is None else float(lower)
    upper = math.inf if upper is None else float(upper)
    if not lower < upper or (math.isinf(lower) and math.isinf(upper)):
        raise SpecError(
            f"For the family `{name}`, `lower` ({lower}) must be below `upper` ({upper}), and at "
            "least one of them must be finite."
        )
    if base_name in bases:
        return _PREFIXES[prefix](bases[base_name], lower, upper)
    # Only the shifted gamma is left. It is built here because its shift is measured from `lower`.
    if math.isinf(lower):
        raise SpecError(
            f"The family `censored_shifted_gamma` needs a finite `lower` bound, but got {lower}."
        )
    return Censored(ShiftedGamma(lower), lower, upper)


def _list_names(bases: Mapping[str, Family]) -> list[str]:
    """Return every valid family name, given the families that can be censored or truncated."""
    prefixed = [f"{prefix}_{base}" for prefix in _PREFIXES for base in bases]
    return [*bases, *prefixed, *_NONNEGATIVE_FAMILIES, "censored_shifted_gamma"]
