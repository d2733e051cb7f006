"""The priors that users give to the parameters of a Bayesian regression.

A prior is written as text, such as "normal(1, 0.1)", so that it can be stored in a configuration
file or a saved model. This module parses that text, matches priors to parameters, and converts them
to NumPyro and SciPy distributions. It also approximates a prior by a normal distribution, for use
by the optimizer that finds the posterior mode before sampling.

A parameter is a regression coefficient such as `ens_mean` (that of the ensemble mean), the standard
deviation of a random effect or spline, or the distance over which the correlation of a spatial
random field decays, which is its range. The last two are named after the terms of the regression
formula. For example, `sd(random(station))` belongs to a random intercept for each weather station,
and `range(spatial(lon, lat))` to a random field over longitude and latitude. Likewise,
`timescale(ar(valid_time))` is the time over which an autoregression's correlation decays, and
`cor(1 + x | station)` is the correlation matrix of each station's intercept and slope. These four
kinds of parameter are the *hyperparameters*.

Users pass their priors in the option `priors`. Mistakes in it raise `SpecError`, the package's
exception for an invalid argument. The keys of `priors` are names of parameters, or *globs*, which
are patterns with the wildcards `*` and `?`. `suggest_name` returns a sentence that suggests a
similar valid name, or else lists the valid names.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayespp.errors import SpecError, suggest_name
from bayespp.formula.expressions import Call, Expression, Name, Number, Operation, parse_expression

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_POSITIVE_PARAMETER_PREFIXES = ("sd(", "range(", "timescale(")  # These cannot be negative.
_CORRELATION_PREFIX = "cor("
_HYPERPARAMETER_PREFIXES = (*_POSITIVE_PARAMETER_PREFIXES, _CORRELATION_PREFIX)
_SIGNED_ARGUMENTS = ("loc", "low", "high")  # Every other argument of a prior must be positive.

# `approximate_prior` integrates by the midpoint rule, on equal bins that have this many edges. It
# repeats the integration `_GRID_PASSES` times, each time on an interval that is adapted to the last
# result, so that it also resolves a narrow peak.
_GRID_EDGES = 2001
_GRID_PASSES = 4
# The result of `approximate_prior` has at least this fraction of the likelihood's precision.
_MIN_RELATIVE_PRECISION = 0.05


class _PriorFamily(NamedTuple):
    """A family of distributions that can be used as a prior.

    Attributes:
        numpyro_class: the name of the class in `numpyro.distributions`.
        arguments: the names of the arguments, which are NumPyro's, in the order that a user
            writes them.
        make_scipy: a function of the module `scipy.stats` and the arguments that returns a frozen
            SciPy distribution. The module is passed in because it is slow to import.
        lower_bound: the lower end of the support, unless the argument `low` gives it.
    """

    numpyro_class: str
    arguments: tuple[str, ...]
    make_scipy: Callable[..., Any]
    lower_bound: float = -math.inf


def _scipy_truncated_normal(stats: Any, loc: float, scale: float, low: float, high: float) -> Any:
    """Return SciPy's truncated normal distribution, which takes standardized bounds."""
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


_PRIOR_FAMILIES = {
    "normal": _PriorFamily("Normal", ("loc", "scale"), lambda stats, *args: stats.norm(*args)),
    "student_t": _PriorFamily(
        "StudentT", ("df", "loc", "scale"), lambda stats, *args: stats.t(*args)
    ),
    "cauchy": _PriorFamily("Cauchy", ("loc", "scale"), lambda stats, *args: stats.cauchy(*args)),
    "laplace": _PriorFamily("Laplace", ("loc", "scale"), lambda stats, *args: stats.laplace(*args)),
    "uniform": _PriorFamily(
        "Uniform", ("low", "high"), lambda stats, low, high: stats.uniform(low, high - low)
    ),
    "truncated_normal": _PriorFamily(
        "TruncatedNormal", ("loc", "scale", "low", "high"), _scipy_truncated_normal
    ),
    "half_normal": _PriorFamily(
        "HalfNormal", ("scale",), lambda stats, scale: stats.halfnorm(0, scale), lower_bound=0
    ),
    "half_t": _PriorFamily(
        "StudentT", ("df", "scale"), lambda stats, df, scale: stats.t(df, 0, scale), lower_bound=0
    ),
    "half_cauchy": _PriorFamily(
        "HalfCauchy", ("scale",), lambda stats, scale: stats.halfcauchy(0, scale), lower_bound=0
    ),
    "exponential": _PriorFamily(
        "Exponential", ("rate",), lambda stats, rate: stats.expon(0, 1 / rate), lower_bound=0
    ),
    "lognormal": _PriorFamily(
        "LogNormal",
        ("loc", "scale"),
        lambda stats, loc, scale: stats.lognorm(scale, 0, math.exp(loc)),
        lower_bound=0,
    ),
    "gamma": _PriorFamily(
        "Gamma",
        ("concentration", "rate"),
        lambda stats, concentration, rate: stats.gamma(concentration, 0, 1 / rate),
        lower_bound=0,
    ),
    "inverse_gamma": _PriorFamily(
        "InverseGamma",
        ("concentration", "rate"),
        lambda stats, concentration, rate: stats.invgamma(concentration, 0, rate),
        lower_bound=0,
    ),
    # This is the distribution of Lewandowski, Kurowicka and Joe (2009) for a correlation matrix.
    "lkj": _PriorFamily("LKJ", ("concentration",), lambda stats, concentration: None),
}


class UserPrior(NamedTuple):
    """A parsed prior for one scalar parameter, or for one correlation matrix.

    Attributes:
        name: the name of the family, such as "normal".
        arguments: the values of the family's arguments, in order.
    """

    name: str
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.name}({', '.join(f'{argument:.4g}' for argument in self.arguments)})"

    @property
    def keyword_arguments(self) -> dict[str, float]:
        """Return the arguments by name."""
        return dict(zip(_PRIOR_FAMILIES[self.name].arguments, self.arguments, strict=True))

    @property
    def bounds(self) -> tuple[float, float]:
        """Return the lower and upper ends of the support, which may be infinite."""
        arguments = self.keyword_arguments
        low = arguments.get("low", _PRIOR_FAMILIES[self.name].lower_bound)
        return low, arguments.get("high", math.inf)

    @property
    def is_bounded(self) -> bool:
        """Return whether at least one end of the support is finite."""
        return any(map(math.isfinite, self.bounds))

    def to_numpyro(self) -> "Distribution":
        """Return the prior as a NumPyro distribution."""
        from numpyro import distributions

        # NumPyro expects an infinite bound of a truncated normal to be left out.
        arguments = {
            name: value for name, value in self.keyword_arguments.items() if math.isfinite(value)
        }
        prior = getattr(distributions, _PRIOR_FAMILIES[self.name].numpyro_class)(**arguments)
        return distributions.FoldedDistribution(prior) if self.name == "half_t" else prior

    def to_scipy(self) -> Any:
        """Return a SciPy distribution whose density is proportional to the prior within `bounds`.

        SciPy has no half-t distribution, so "half_t" gives the whole Student t distribution.
        """
        from scipy import stats

        return _PRIOR_FAMILIES[self.name].make_scipy(stats, *self.arguments)


def prior_to_text(prior: "str | Distribution") -> str:
    """Convert a NumPyro distribution to text such as "normal(1.0, 0.5)". Text is left unchanged.

    An unsupported distribution gives the name of its class, and any other object gives its `repr`.
    `parse_prior` then rejects that text, with a message that names the parameter.

    Raises:
        SpecError: the distribution has a batch shape.
    """
    if isinstance(prior, str):
        return prior
    # Classes are recognized by name, so that NumPyro does not have to be imported.
    class_name = type(prior).__name__
    batch_shape = getattr(prior, "batch_shape", ())
    if batch_shape:
        raise SpecError(
            f"Each prior in `priors` must be for one number, but a `{class_name}` distribution has "
            f"the batch shape {batch_shape}. Give each parameter its own scalar prior, or use a "
            'glob such as "t_*" to give the same prior to several parameters.'
        )
    base: Any = getattr(prior, "base_dist", None)
    base_name = type(base).__name__
    if class_name == "FoldedDistribution" and base_name == "StudentT" and base.loc == 0:
        return _format_prior("half_t", base.df, base.scale)
    if class_name.endswith("TruncatedDistribution") and base_name == "Normal":
        low, high = getattr(prior, "low", -math.inf), getattr(prior, "high", math.inf)
        return _format_prior("truncated_normal", base.loc, base.scale, low, high)
    # An unfolded `StudentT` matches "student_t", because that entry comes before "half_t".
    for name, family in _PRIOR_FAMILIES.items():
        if class_name == family.numpyro_class:
            return _format_prior(name, *(getattr(prior, argument) for argument in family.arguments))
    return class_name if hasattr(prior, "log_prob") else repr(prior)


def _format_prior(name: str, *arguments: float) -> str:
    """Return text such as "normal(1.0, 0.5)"."""
    return f"{name}({', '.join(repr(float(argument)) for argument in arguments)})"


def parse_prior(parameter: str, text: str) -> UserPrior:
    """Parse and validate the text of a prior.

    Args:
        parameter: the name or glob of the parameter that the prior is for.
        text: the prior, such as "normal(1, 0.1)".

    Raises:
        SpecError: the family is unknown, its arguments are not valid, or the prior allows negative
            values for a parameter that cannot be negative.
    """
    # This gives a syntax tree. A `Call` has the name of its `function`, its positional `arguments`
    # and its keyword arguments (`options`).
    call = parse_expression(text)
    if not isinstance(call, Call) or call.function not in _PRIOR_FAMILIES:
        raise SpecError(
            f"The prior of `{parameter}` is `{text}`, which is not a supported distribution with "
            f"its arguments, such as `normal(0, 1)`. {suggest_name(text, _PRIOR_FAMILIES)}"
        )
    argument_names = _PRIOR_FAMILIES[call.function].arguments
    prior = UserPrior(call.function, tuple(map(_parse_argument, call.arguments)))
    if call.options or len(prior.arguments) != len(argument_names) or not _is_valid(prior):
        raise SpecError(
            f"The prior of `{parameter}` is `{text}`, whose arguments are not valid. Write it as "
            f"{call.function}({', '.join(argument_names)}), with numbers and without keywords. "
            "Make sure that every argument except `loc`, `low` and `high` is positive, and that "
            "`low` is below `high`. Only the bounds of `truncated_normal` may be infinite."
        )
    if parameter.startswith(_CORRELATION_PREFIX) != (prior.name == "lkj"):
        raise SpecError(
            f"The prior of `{parameter}` is `{text}`, but correlations, and only they, take an LKJ "
            'prior. Write it as in `priors={"cor(*)": "lkj(2)"}`.'
        )
    if parameter.startswith(_POSITIVE_PARAMETER_PREFIXES) and prior.bounds[0] < 0:
        raise SpecError(
            f"The prior `{text}` allows negative values, but `{parameter}` is never negative. Use "
            "a prior such as `half_t(3, 1)`, `lognormal(0, 1)` or `uniform(0, 5)`."
        )
    return prior


def _parse_argument(argument: Expression) -> float:
    """Return the value of a number, `inf` or `-inf`, and NaN for any other expression."""
    # These are nodes of the syntax tree: a literal number, an identifier, and an operator with its
    # operands.
    match argument:
        case Number(value):
            return value
        case Name("inf"):
            return math.inf
        case Operation("-", (Name("inf"),)):
            return -math.inf
    return math.nan


def _is_valid(prior: UserPrior) -> bool:
    """Return whether the arguments define a proper distribution."""
    may_be_infinite = ("low", "high") if prior.name == "truncated_normal" else ()
    low, high = prior.bounds
    return low < high and all(
        (math.isfinite(value) or name in may_be_infinite)
        and (value > 0 or name in _SIGNED_ARGUMENTS)
        for name, value in prior.keyword_arguments.items()
    )


def match_priors(texts: Mapping[str, str], parameters: Collection[str]) -> dict[str, UserPrior]:
    """Parse the user's priors, and return the prior of each parameter that has one.

    An exact name takes precedence over a glob, and a longer glob over a shorter one. A glob matches
    a hyperparameter only if the glob itself starts with `sd(`, `range(`, `timescale(` or `cor(`, so
    "*" matches just the coefficients.

    Args:
        texts: the text of each prior, keyed by a parameter's name or by a glob with `*` and `?`.
        parameters: the names of all the parameters of the regression.

    Raises:
        SpecError: a key matches no parameter, or a prior is not valid.
    """
    priors: dict[str, UserPrior] = {}
    # Keys are visited in increasing order of precedence, so that later ones overwrite earlier ones.
    for key in sorted(texts, key=lambda key: (key in parameters, len(key))):
        matches = [key] if key in parameters else _match_glob(key, parameters)
        if not matches:
            raise SpecError(
                f"`priors` has an entry for `{key}`, but the model has no parameter that matches "
                f"it. {suggest_name(key, parameters)}"
            )
        priors |= dict.fromkeys(matches, parse_prior(key, texts[key]))
    return priors


def _match_glob(glob: str, parameters: Collection[str]) -> list[str]:
    """Return the parameters that a glob matches, under the rules of `match_priors`."""
    pattern = re.compile(re.escape(glob).replace(r"\*", ".*").replace(r"\?", "."))
    is_for_hyperparameters = glob.startswith(_HYPERPARAMETER_PREFIXES)
    return [
        name
        for name in parameters
        if pattern.fullmatch(name)
        and name.startswith(_HYPERPARAMETER_PREFIXES) == is_for_hyperparameters
    ]


class NormalMoments(NamedTuple):
    """The mean and the standard deviation of a univariate normal distribution."""

    mean: float
    sd: float


def approximate_prior(prior: UserPrior, likelihood: NormalMoments | None) -> NormalMoments:
    """Return a normal prior that has about the same effect as the given prior.

    The optimizer that finds the posterior mode supports only normal priors. Its result only serves
    to centre and rescale the parameters for sampling, and the sampler uses the exact prior.

    A prior that is already normal is returned as it is. Otherwise the normal prior is chosen by
    moment matching. Let the exact prior and the likelihood N(x, s²) give a posterior with mean m
    and variance v. The normal prior with the precision p = 1 / v − 1 / s² and the mean
    m + (m − x) / (p s²) gives the same two moments. A lower limit keeps p positive, and when it
    applies, only the mean is matched.

    Args:
        prior: the prior of one coefficient.
        likelihood: a normal approximation of that coefficient's likelihood. With None, the result
            has the prior's median, and half the distance between its 16% and 84% quantiles as its
            standard deviation.
    """
    if prior.name == "normal":
        return NormalMoments(*prior.arguments)
    distribution = prior.to_scipy()
    # The SciPy distribution may extend beyond the bounds, so the quantile levels are mapped to the
    # part of its probability that lies inside them.
    levels = np.interp([0.16, 0.5, 0.84], [0, 1], distribution.cdf(prior.bounds))
    low, median, high = distribution.ppf(levels)
    if likelihood is None:
        return NormalMoments(median, (high - low) / 2)

    estimate, standard_error = likelihood
    ends = [low, high, estimate - 8 * standard_error, estimate + 8 * standard_error]
    interval = np.array([min(ends), max(ends)])
    for _ in range(_GRID_PASSES):
        start, stop = np.clip(interval, *prior.bounds)
        edges, bin_width = np.linspace(start, stop, _GRID_EDGES, retstep=True)
        x = edges[1:] - bin_width / 2
        log_density = distribution.logpdf(x) - 0.5 * np.square((x - estimate) / standard_error)
        weights = np.exp(log_density - log_density.max())
        mean = np.average(x, weights=weights)
        # The second term is the variance within one bin.
        variance = np.average(np.square(x - mean), weights=weights) + bin_width**2 / 12
        interval = mean + 20 * np.sqrt(variance) * np.array([-1, 1])
    data_precision = standard_error**-2
    precision = max(1 / variance - data_precision, _MIN_RELATIVE_PRECISION * data_precision)
    prior_mean = mean + (mean - estimate) / (precision * standard_error**2)
    return NormalMoments(prior_mean, precision**-0.5)
