"""The model `Program`, a Bayesian regression that holds a user's NumPyro function.

The *formula*, such as `obs ~ ens_mean | log(ens_sd)`, gives one *linear predictor* for the location
of the response's distribution, and one for its log scale. The user's function may receive both. It
samples further parameters, which NumPyro calls *sites*, and returns either the two linear
predictors that enter the likelihood, or a distribution of the response. The coefficients of the
formula and the sites of the function are sampled jointly.

A *table* is a pandas DataFrame in which each row holds a weather forecast and its observation. The
*response* is the observed column, and the *family* is its parametric family of distributions, which
may have further (shape) parameters. A *fit* is a fitted model, here a `ProgramFit`. In the
examples, `ens_mean` and `ens_sd` are the mean and standard deviation of an ensemble forecast.

The *type* of the response is "continuous", "binary", "ordinal", "categorical", "count" or
"circular". *Classes* are the categories of a binary, ordinal or categorical (unordered) response,
and their *labels* are how the user writes them, such as "snow" or 3. A *direction* is a compass
direction in degrees, whose type is "circular". The options `response_type` and `response_classes`
set the type and list the labels, and the attribute `_response` holds both.

A training row is *usable* if it has an observation and a value in every column that the model
reads. A `UsableRows` holds those rows as `table`, and describes their design matrix in `design`.

The base class supplies the options that `Program` shares with `EMOS` (ensemble model output
statistics), such as `family`, `chains`, `draws`, `seed`, and the response's bounds `lower` and
`upper`. `Count` is a positive integer, `Names` is a sequence of strings, and `Range` bounds a
number. NumPyro is slow to load, so the modules that need it are imported inside the methods.
"""

import inspect
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count, Names, Range
from bayespp.engine.fit import Fit
from bayespp.engine.functions import Function, name_of_function, resolve_function
from bayespp.engine.requirements import Requirements
from bayespp.errors import SpecError, format_list
from bayespp.families.registry import default_family_name, response_type_of_family
from bayespp.io.storage.records import State
from bayespp.methods.regression.base import UsableRows
from bayespp.methods.regression.draws import RegressionDraws
from bayespp.methods.regression.predictive_checks import PriorPredictiveRegression
from bayespp.methods.regression.program_columns import ProgramColumnEncoding
from bayespp.methods.regression.program_draws import ProgramDraws
from bayespp.methods.regression.program_fit import ProgramFit
from bayespp.methods.regression.response_conversion import ResponseConversion
from bayespp.table.columns import find_column, numbers
from bayespp.table.responses import RESPONSE_TYPES, ResponseType

if TYPE_CHECKING:
    from bayespp.inference.bayesian.posterior import PosteriorData, PosteriorStructure
    from bayespp.inference.programs.user_function import UserFunction
    from bayespp.methods.regression.bayesian_problem import BayesianProblem
    from bayespp.methods.regression.program_problem import ProgramProblem

# The sampler estimates a dense mass matrix only if it has this many warm-up iterations per
# parameter. With fewer, that estimate is mostly noise, and a diagonal matrix is used.
_DENSE_MASS_WARMUP_PER_PARAMETER = 12
_TYPICAL_DISTRIBUTIONS = {
    "binary": "Bernoulli",
    "ordinal": "OrderedLogistic",
    "categorical": "Categorical",
    "count": "NegativeBinomial2",
    "circular": "VonMises",
}


@dataclass(frozen=True)
class Program(PriorPredictiveRegression):
    """A regression that your NumPyro function extends or replaces.

    The function takes `(x, location, log_scale)`, where `x` holds the `columns` by name and the
    other two are the formula's linear predictors. If the formula is only a response, it may take
    just `(x)`. It samples its parameters, and returns either the location and the log scale for
    the `family`, or a NumPyro distribution of the response. bayespp adds the likelihood.

    The result for a row must depend on that row alone. `x` also offers the following:

    - `x.training[name]` is a column of the training table, for statistics such as its mean.
    - `x.effect(name, distribution, by)` samples one value for each group of rows that share their
      values in the `by` columns, and returns each row's value. A group that did not occur in
      training gets a fresh draw from the distribution.
    - `x.walk(name, sd, along, by=None)` samples a Gaussian random walk along the column `along`,
      which holds times or numbers. `sd` is the standard deviation of its change over one day, or
      over one unit of a numeric column. For a time after the training period, the walk continues at
      random from its last value.

    The default priors of the formula's coefficients differ from those of `EMOS`. Let s be the
    standard deviation (sd) of the response. If the function applies an inverse link, such as `exp`,
    to the location, s and the mean response are converted to the scale of the location. After the
    columns of the design matrix are standardized and decorrelated, the location's slopes are normal
    around 0 with the sd 2.5s, and its intercept is normal around the mean response. The log scale's
    slopes have the sd 1. The sd of the coefficients of a penalized term in the location, such as a
    spline or a random effect, has a half-t prior with 3 degrees of freedom and the scale s.

    A response of numbers reaches the likelihood unchanged, unless `response_type` or `family`
    declares its type. Classes reach it as their positions 0, 1, 2 and so on in the fitted model's
    `response_classes`, and a direction as radians from −π to π, as `VonMises` expects. The function
    must then return a distribution, unless `family` is one for ordered classes or counts.

    Args:
        function: the function. A model file or the dictionary from `to_spec` holds only its name,
            so pass the function again as `functions` to `load` or `from_spec`.
        formula: a regression formula, in the form `response ~ location terms | log-scale terms`.
            If it is only a response, such as "obs", the function receives zeros for both linear
            predictors.
        columns: the names of the columns in `x`. Numbers arrive as floats, and times as days since
            1970. Text arrives as an integer label for each category, which is assigned in training,
            and `x.levels[name]` is the number of categories.
        method: "mcmc" for the No-U-Turn Sampler (NUTS), or "vi" for variational inference with a
            normal approximation. Either way, the fitted model stores `chains` × `draws` draws from
            the posterior.
        steps: the number of steps of the Adam optimizer, if the method is "vi".

    Example:
        >>> import bayespp as bpp, numpyro, numpyro.distributions as dist
        >>> def with_a_jump(x, location, log_scale):
        ...     jump = numpyro.sample("jump", dist.Normal(0, 2))
        ...     return location + jump * x["upgraded"], log_scale
        >>> model = bpp.Program(with_a_jump, "obs ~ ens_mean", columns=["upgraded"])
        >>> model.to_spec()["function"]
        'with_a_jump'
    """

    kind = "program"  # The name of this type of model in saved files.
    # A `Program` can forecast every type of response.
    _response_types = RESPONSE_TYPES
    # A numeric response stays continuous unless the user sets its type, even if it holds only 0 and
    # 1 or looks like a direction. The user's likelihood may be meant for the numbers as they are.
    _infers_type_from_numbers = False

    function: Function | str
    formula: str
    _: KW_ONLY
    columns: Names = ()
    method: Literal["mcmc", "vi"] = "mcmc"
    warmup: Count = 500
    steps: Annotated[int, Range(100, 10**7)] = 2000

    def __post_init__(self) -> None:
        """Look up a function that is given by name, and check that `columns` omits the response."""
        super().__post_init__()
        # `resolve_function` returns a function unchanged, and looks up a name among the `functions`
        # that were given to `load` or `from_spec`.
        object.__setattr__(self, "function", resolve_function(self.function))
        # `find_column` also matches a name that differs only in case or spacing.
        if find_column(self.columns, self.response_column):
            raise SpecError(
                f"The Program's `columns` include `{self.response_column}`, which is the response. "
                "The function must not read it, because it is unknown when a forecast is made. "
                "Remove it from `columns`; bayespp adds the likelihood itself."
            )
        # Such a family applies the location's terms to several linear predictors, as the
        # multinomial logit does for the log odds of each class. The function receives only one
        # location.
        if self._family.shares_location_terms:
            raise SpecError(
                f"A Program cannot use the family `{self.family}`, which has several locations. "
                f'Set `response_type="{self._family_type}"` instead, and let the function return '
                "a NumPyro distribution."
            )

    @property
    def _family_name(self) -> str:
        """The option `family`, whose default does not depend on the type of the response."""
        return self.family

    @property
    def _family_type(self) -> ResponseType:
        """The type of response that the family describes."""
        return response_type_of_family(self.family)

    @property
    def _family_allows_response(self) -> bool:
        """Whether the family can describe the type of the response.

        The default, "normal", is always allowed, because the function may return a distribution.
        """
        return self.family == "normal" or super()._family_allows_response

    @property
    def _conversion(self) -> ResponseConversion:
        """The conversion of the response to the numbers whose likelihood is evaluated.

        Classes become 0, 1, 2 and so on. A direction becomes radians if `family` has its default.
        """
        in_radians = self.response_type == "circular" and self.family == "normal"
        return ResponseConversion(self._response, in_radians)

    @property
    def _title(self) -> str:
        """The function's name, the formula and any chosen family, for the heading of a summary."""
        # The default family is not shown, because the function may return another distribution.
        return f"{name_of_function(self.function)}, {super()._title.removesuffix('  [normal]')}"

    def _declare_requirements(self) -> Requirements:
        """Specify that this model is fitted by sampling, and that it holds a user's function."""
        requirements = super()._declare_requirements()
        names_in_code = getattr(getattr(self.function, "__code__", None), "co_names", ())
        return replace(
            requirements,
            # This makes `predict` warn if fitting did not converge, so it is also set for "vi".
            uses_mcmc=True,
            # A random walk predicts a time from both earlier and later observations, which makes
            # cross-validation too optimistic. The function cannot be run before there is data, so
            # the names in its code are searched for `walk`.
            interpolates_in_time=requirements.interpolates_in_time or "walk" in names_in_code,
            functions={"function": resolve_function(self.function)},
        )

    def _extra_columns(self) -> Sequence[str]:
        """Return the names of the columns that the function reads."""
        return self.columns

    def _trace_function(
        self, encoding: ProgramColumnEncoding, training: pd.DataFrame
    ) -> "UserFunction":
        """Trace the function to find its sites, and check that it suits the model's options.

        `encoding` converts the columns of the `training` table to the function's arrays.
        """
        from bayespp.inference.programs.tracing import trace_function
        from bayespp.inference.programs.user_function import UserFunction

        arrays = encoding.encode(training)
        observed = numbers(training, self.response_column)
        arrays[self.response_column] = self._conversion.to_likelihood(observed)
        arrays = {name: np.array(values) for name, values in arrays.items()}
        for values in arrays.values():
            values.flags.writeable = False  # Every run of the function must see the same values.
        function = resolve_function(self.function)
        level_counts = tuple(encoding.level_counts.items())
        traced = trace_function(
            UserFunction(function, self._passes_predictors(), encoding.names, level_counts, arrays)
        )
        has_family = self.family != "normal" or self.lower is not None or self.upper is not None
        # `traits` holds what tracing found out, such as the function's sites and its return type.
        if traced.traits.returns_distribution and has_family:
            raise SpecError(
                "The Program's function returns a distribution, so the options `family`, `lower` "
                "and `upper` would have no effect. Remove them, or let the function end with "
                "`return location, log_scale`."
            )
        if self.family == "normal" and self._response.type != "continuous":
            self._check_returns_suitable_distribution(traced)
        return traced

    def _check_returns_suitable_distribution(self, function: "UserFunction") -> None:
        """Raise a `SpecError` unless the function's result can describe the response's type."""
        response_type, traits = self._response.type, function.traits
        if traits.returns_distribution and traits.is_discrete != (response_type == "circular"):
            return
        alternative = ""
        if not traits.returns_distribution and response_type in ("binary", "ordinal", "count"):
            family = default_family_name(response_type)
            alternative = f' To return the location and the log scale, set `family="{family}"`.'
        raise SpecError(
            f"The response `{self.response_column}` is {response_type}, so the Program's function "
            f"must return a NumPyro distribution of that type, such as "
            f"`{_TYPICAL_DISTRIBUTIONS[response_type]}`.{alternative}"
        )

    def _passes_predictors(self) -> bool:
        """Return whether the function is called with the location and the log scale after `x`."""
        signature = inspect.signature(resolve_function(self.function))

        def accepts(count: int) -> bool:
            try:
                signature.bind(*range(count))
            except TypeError:
                return False
            return True

        if self._formula.is_response_only:
            # Arguments after `x` that have defaults keep them, and do not receive the predictors.
            kinds = [parameter.kind for parameter in signature.parameters.values()]
            return not accepts(1) or inspect.Parameter.VAR_POSITIONAL in kinds
        if not accepts(3):
            raise SpecError(
                f"The formula `{self.formula}` has terms, so the Program's function must take "
                "`(x, location, log_scale)` to receive them. For a function that takes only `(x)`, "
                f'give just the response as the formula, as in "{self.response_column}".'
            )
        return True

    def _program_problem(
        self, usable: UsableRows, encoding: ProgramColumnEncoding, function: "UserFunction"
    ) -> "ProgramProblem":
        """Return an object that holds the training rows, priors and function, ready to sample.

        This raises an error if the name of a site is already in use, if there is no parameter to
        fit, or if the function fails a trial run on the training rows.
        """
        from bayespp.methods.regression.program_problem import ProgramProblem

        layout = usable.design.layout  # This describes the columns of the formula's design matrix.
        names_in_use = {
            *layout.names,
            *self._family.shape_names,
            self.response_column,
            "standardised",  # The regression's NumPyro model samples its coefficients at this site.
        }
        # `recorded_sites` are the sites whose draws the fit stores. They are the sampled (latent)
        # ones, and the deterministic ones whose shape does not depend on the number of rows.
        if clashes := names_in_use.intersection(function.recorded_sites):
            raise SpecError(
                "The Program's function has sites whose names the formula or the family already "
                f"uses: {format_list(clashes)}. Rename those sites in the function."
            )
        if not (function.traits.latent_sites or sum(layout.sizes) or self._family.shape_names):
            raise SpecError(
                "Neither the Program's function nor its formula has a parameter, so there is "
                "nothing to fit. Use `numpyro.sample` in the function, or give the formula terms."
            )
        for block in layout.blocks:  # A block holds the columns of one penalized term.
            # `block.predictor` is 0 for the location, 1 for the log scale, and higher for shape
            # parameters. `used_predictors` says whether the function's result depends on each of
            # the first two.
            if block.predictor < 2 and not function.traits.used_predictors[block.predictor]:
                raise SpecError(
                    f"The formula has the term `{block.name}`, but the Program's function does not "
                    f"use `{('location', 'log_scale')[block.predictor]}`, so the term cannot be "
                    "estimated. Use that argument in the function, or remove the term."
                )
        problem = ProgramProblem.from_rows(self, usable, function, encoding.encode(usable.table))

        # The regression applies this to its draws, so that their predictions run the function.
        def attach_function(draws: RegressionDraws) -> ProgramDraws:
            return ProgramDraws(
                **vars(draws), user_function=function, encoding=encoding, training=usable.table
            )

        return problem._replace(regression=problem.regression._replace(wrap_draws=attach_function))

    def _sample_prior(self, usable: UsableRows, draw_count: int) -> RegressionDraws:
        """Draw the formula's parameters and the function's sites from their priors."""
        encoding = ProgramColumnEncoding.from_table(self.columns, usable.table)
        function = self._trace_function(encoding, usable.table)
        return self._program_problem(usable, encoding, function).regression.sample_prior(draw_count)

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Draw from the posterior by NUTS or variational inference.

        The inherited method `fit` calls this once for the table or, if the option `by` names some
        columns, once for each group of rows that share their values in those columns.
        It sorts the table first. `context` records the original order of the rows, and the fit
        stores them in that order.
        """
        usable = self._usable_rows(table)
        training = self._training_table_to_keep(usable, context)
        encoding = ProgramColumnEncoding.from_table(self.columns, training)
        function = self._trace_function(encoding, training)
        problem = self._program_problem(usable, encoding, function)
        # `structure` is the hashable part of the posterior, for which JAX compiles its code, and
        # `data` holds the arrays.
        structure, data = problem.posterior()
        if self.method == "vi":
            attributes = self._fit_by_variational_inference(problem.regression, structure, data)
        else:
            # `origin` is the vector of unconstrained parameters on which the sampler is centred.
            parameter_count = len(data.origin)
            dense_mass = parameter_count * _DENSE_MASS_WARMUP_PER_PARAMETER <= self.warmup
            attributes = problem.regression.fit_by_nuts(structure, data, dense_mass)
        fit = ProgramFit(**attributes, training=training, user_function=function, encoding=encoding)
        # This checks that no row's result depends on other rows, and records the results that
        # `restore` compares.
        return fit._checked_and_completed()

    def _fit_by_variational_inference(
        self, problem: "BayesianProblem", structure: "PosteriorStructure", data: "PosteriorData"
    ) -> dict[str, Any]:
        """Approximate the posterior, and return the attributes of a `ProgramFit` that describe it.

        The draws are independent. They are arranged in chains only to have the same shape as those
        of NUTS, so the diagnostics of Markov chains are NaN.
        """
        from bayespp.inference.bayesian.variational import fit_variational

        result = fit_variational(structure, data, self.steps, self.chains * self.draws, self.seed)
        sites = {
            name: values.reshape(self.chains, self.draws, *values.shape[1:])
            for name, values in result.sites.items()
        }
        # Both diagnostics describe the importance weights that would correct the approximation.
        # `pareto_k` is the shape parameter of their tail, and `efficiency` is their effective
        # sample size divided by the number of draws.
        diagnostics = {"pareto_k": result.pareto_k, "efficiency": result.efficiency}
        # `fit_fields` gives the attributes that the fit has for NUTS too. `sample_stats` would hold
        # the statistics of each NUTS iteration.
        return problem.fit_fields(problem.draws_from_sites(sites), result.has_converged) | {
            "sample_stats": {},
            "max_r_hat": math.nan,
            "min_effective_size": math.nan,
            "variational_diagnostics": diagnostics,
        }

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit, and check that the function gives the results that it gave then."""
        # `state` is the dictionary of saved values. Its "reference_predictors" are the function's
        # results for a few rows and draws, and "reference_log_densities" are the log densities of
        # its sample sites under those draws. "has_exact_cdf" is whether the function returns a
        # distribution whose method `cdf` agrees with its density.
        encoding = ProgramColumnEncoding(**state["encoding"])
        fit = ProgramFit(
            model=self,
            **ProgramFit._restored_fields(state),
            user_function=self._trace_function(encoding, state["training"]),
            encoding=encoding,
            variational_diagnostics=state["variational_diagnostics"],
            reference_predictors=state["reference_predictors"],
            reference_log_densities=state.get("reference_log_densities"),
            has_exact_cdf=state.get("has_exact_cdf", False),
        )
        fit._check_function_is_unchanged(name_of_function(self.function))
        return fit
