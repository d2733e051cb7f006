"""Look up a family of distributions by its name, and register families that users define.

A family has either a name such as "normal", or such a name with a prefix that confines the family
to an interval. The family without the prefix is then called the base family. The prefix "censored_"
moves the probability outside the interval onto its ends, which become point masses. The prefix
"truncated_" discards that probability and rescales the rest.

A family's parameters are a location, a scale and any shape parameters (`shapes`).
`SpecError` is the exception for an invalid argument or option.

The *response* is the observed variable that a family describes, and `ResponseTypeName` lists its
possible *types*. A "circular" response is a *direction*, which means a compass direction in
degrees. The categories of a binary, ordinal or categorical response are its *classes*. A *typed*
family is one for any type other than "continuous".
"""

import math
from collections.abc import Callable, Mapping
from typing import Literal

from jax import Array

from bayespp.errors import SpecError, suggest_name
from bayespp.families.base import Family
from bayespp.families.bounded import Censored, Truncated
from bayespp.families.circular import GeneralizedVonMises
from bayespp.families.custom import CustomFamily
from bayespp.families.discrete import Multinomial, NegativeBinomial, OrderedLogistic, Poisson
from bayespp.families.examination import examine_family
from bayespp.families.gev import GEV
from bayespp.families.integers import is_whole
from bayespp.families.skew_normal import SkewNormal
from bayespp.families.skewed import HurdleGamma, LogNormal, ShiftedGamma
from bayespp.families.symmetric import Logistic, Normal, StudentT

ResponseTypeName = Literal["continuous", "binary", "ordinal", "categorical", "count", "circular"]

# These families can be used on their own, censored or truncated. GEV is generalized extreme value.
_BASE_FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "logistic": Logistic(),
    "student_t": StudentT(),
    "gev": GEV(),
    "skew_normal": SkewNormal(),
}
# These families are already bounded below by 0, and take no prefix. The hurdle gamma is exactly 0
# with some probability, and has a gamma distribution otherwise.
_NONNEGATIVE_FAMILIES: dict[str, Family] = {"lognormal": LogNormal(), "hurdle_gamma": HurdleGamma()}
# These families are for other types of response than a continuous one, and take no prefix. The
# first family of each type is its default.
_RESPONSE_TYPE_OF_FAMILY: dict[str, ResponseTypeName] = {
    "bernoulli": "binary",
    "ordered_logistic": "ordinal",
    "categorical": "categorical",
    "negative_binomial": "count",
    "poisson": "count",
    "generalized_von_mises": "circular",
    "von_mises": "circular",
}
_PREFIXES = {"censored": Censored, "truncated": Truncated}
# Users cannot register these names. The other built-in families were added after release 1.0.0, so
# existing scripts may register their names. The user's family then replaces the built-in one.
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

    A statistical model's `family` option then accepts the name on its own, or with the prefix
    `censored_` or `truncated_`. Both functions must be written in JAX, take
    `(y, location, scale, *shapes)` and work element by element. A fitted model that is saved to
    disk stores only the name, so register the family before you load such a model.

    The distribution must be of one of two kinds, which is recognized from the functions. It may be
    continuous, except that 0 and the two bounds may each have a positive probability (a point
    mass). Or it may take only integer values, as a count does. At a value that has a positive
    probability, `log_density` must return log P(Y = y), and `cdf` must include that probability.

    Args:
        name: the name of the family. It must not be "normal", "logistic", "student_t", "lognormal",
            "censored" or "truncated", or start with `censored_` or `truncated_`. Using any other
            existing name replaces that family.
        log_density: a function that returns the log density at y.
        cdf: a function that returns P(Y ≤ y).
        shapes: any parameters other than the location and the scale, as a mapping from each name
            to the value at which fitting starts. These parameters must be positive.
        support: the smallest and the largest possible value.

    Raises:
        SpecError: if the CDF is found to have other jumps, or JAX cannot evaluate the functions.

    Example:
        >>> import bayespp as bpp
        >>> from jax.scipy.stats import laplace
        >>> bpp.add_family("laplace", laplace.logpdf, laplace.cdf)
        >>> bpp.Forecast.from_parameters("laplace", location=0, scale=1).cdf(1.0).round(3)
        array([0.816])
    """
    if name in _RESERVED_NAMES or name.partition("_")[0] in _PREFIXES:
        raise SpecError(
            f"The family name `{name}` is reserved. Choose another name. The reserved names are "
            f"{', '.join([*_RESERVED_NAMES, *_PREFIXES])}, and any that start with `censored_` or "
            "`truncated_`."
        )
    shapes = shapes or {}
    for shape, initial in shapes.items():
        if initial <= 0:
            raise SpecError(
                f"`shapes` gives `{shape}` the starting value {initial}. Shape parameters are "
                "positive, so give a value above 0."
            )
    bounds = float(support[0]), float(support[1])
    if not bounds[0] < bounds[1]:
        raise SpecError(f"`support` is {support}. Give a lower bound and a larger upper bound.")
    try:
        # This evaluates the functions to find any point masses, and whether values are integers.
        properties = examine_family(name, log_density, cdf, tuple(shapes.values()), bounds)
    except TypeError as error:  # JAX raises this for an operation that it cannot trace.
        raise SpecError(
            f"JAX cannot evaluate the functions of the family `{name}` ({error}). Write them as "
            "functions of (y, location, scale, *shapes), using only `jax.numpy` operations."
        ) from error
    user_families[name] = CustomFamily(log_density, cdf, tuple(shapes.items()), properties)


def response_type_of_family(name: str) -> ResponseTypeName:
    """Return the type of response that a family describes. A user's family counts as continuous."""
    return (
        "continuous" if name in user_families else _RESPONSE_TYPE_OF_FAMILY.get(name, "continuous")
    )


def default_family_name(response_type: str) -> str:
    """Return the name of the family that a regression uses by default for a type of response."""
    names = (name for name, kind in _RESPONSE_TYPE_OF_FAMILY.items() if kind == response_type)
    return next(names, "normal")


def get_typed_family(name: str, class_names: tuple[str, ...] = ()) -> Family:
    """Return a built-in family for classes, counts or directions.

    If `class_names` is empty because the classes are not known yet, three classes are assumed.
    """
    class_count = len(class_names) or 3
    families = {
        "bernoulli": OrderedLogistic(2),
        "ordered_logistic": OrderedLogistic(class_count),
        "categorical": Multinomial(class_count, class_names),
        "negative_binomial": NegativeBinomial(),
        "poisson": Poisson(),
        # `harmonics` is the number of pairs of a sine and a cosine in the log density.
        "generalized_von_mises": GeneralizedVonMises(harmonics=2),
        "von_mises": GeneralizedVonMises(harmonics=1),
    }
    return families[name]


def get_family(name: str, lower: float | None = None, upper: float | None = None) -> Family:
    """Return the built-in or user-defined family with the given name.

    Args:
        name: a name such as "normal" or "censored_logistic".
        lower: the lower bound of a censored or truncated family. The default is 0, which suits
            precipitation and wind speed. Pass −∞ for no lower bound.
        upper: the upper bound of a censored or truncated family. The default is ∞.

    Raises:
        SpecError: if no family has that name, or the bounds are not valid for the family.
    """
    bases = _BASE_FAMILIES | user_families
    valid_names = _list_names(bases)
    if name not in valid_names:
        # A `Program` is a Bayesian regression that holds a user's NumPyro function.
        raise SpecError(
            f"There is no family named `{name}`. {suggest_name(name, valid_names)} "
            "For another likelihood, such as a binomial, beta or zero-inflated one, write a "
            "`Program` whose function returns that NumPyro distribution. To use a family of your "
            "own, register it with `bayespp.add_family` first."
        )
    prefix, _, base_name = name.partition("_")
    if prefix not in _PREFIXES:
        if lower is not None or upper is not None:
            raise SpecError(
                f"The family `{name}` takes no `lower` or `upper` bound. Remove the bounds, or use "
                "a censored or truncated family."
            )
        return (_NONNEGATIVE_FAMILIES | bases).get(name) or get_typed_family(name)
    default_note = ""
    if lower is None:
        default_note = " `lower` is 0 because it was not given. For no lower bound, set it to -inf."
    lower = 0.0 if lower is None else float(lower)
    upper = math.inf if upper is None else float(upper)
    if not lower < upper:
        raise SpecError(
            f"For the family `{name}`, `lower` ({lower}) must be below `upper` ({upper})."
            + default_note
        )
    if math.isinf(lower) and math.isinf(upper):
        raise SpecError(
            f"The family `{name}` needs a finite bound, but both `lower` and `upper` are infinite. "
            "Give a finite bound, or use a family that is neither censored nor truncated."
        )
    if base_name in bases:
        if bases[base_name].is_integer and not (is_whole(lower) and is_whole(upper)):
            raise SpecError(
                f"The family `{name}` takes only integer values, but its bounds are {lower} and "
                f"{upper}. Give integers as `lower` and `upper`."
            )
        return _PREFIXES[prefix](bases[base_name], lower, upper)
    # The only other valid name is "censored_shifted_gamma". This is a gamma distribution that is
    # shifted to start below `lower` and is then censored there. Its `origin` is the point from
    # which that shift is measured.
    if math.isinf(lower):
        raise SpecError(
            f"The family `censored_shifted_gamma` needs a finite `lower` bound, but got {lower}."
        )
    return Censored(ShiftedGamma(origin=lower), lower, upper)


def _list_names(bases: Mapping[str, Family]) -> list[str]:
    """Return every valid family name, given the families that can be censored or truncated."""
    prefixed = [f"{prefix}_{base}" for prefix in _PREFIXES for base in bases]
    return [
        *bases,
        *prefixed,
        *_NONNEGATIVE_FAMILIES,
        "censored_shifted_gamma",
        *_RESPONSE_TYPE_OF_FAMILY,
    ]
