"""A fitted regression whose posterior is represented by draws.

A *fit* is a fitted model, and its *formula*, such as `obs ~ ens_mean`, lists the terms of the
regression. A *table* is a pandas DataFrame with one row per forecast, such as that for one station
and time. The *regressors* are the columns that the terms read.

`EMOS` (ensemble model output statistics) with `method="mcmc"` gives a `BayesianFit`, with draws
from the No-U-Turn Sampler (NUTS). A subclass is the fit of `Program`, a regression that a user
extends with a NumPyro function. The draws of a *variational fit* come from an approximation of the
posterior instead of from Markov chains, so its `sample_stats` are empty. A fit's `model` holds the
options that the user chose. Among them, `warmup` and `draws` are the numbers of tuning iterations
and of kept draws per chain, `target_accept` is the target acceptance probability of NUTS, and
`priors` replaces default priors.

The location, the log scale and any shape parameters of the response's distribution each have a
*linear predictor*. A *block* is the set of design matrix columns of one penalized (*smooth*) term,
such as `random(station)`, whose coefficients share a prior standard deviation (sd). An *unseen
effect* is one that the training data cannot determine, such as the random effect of a station that
is not in them. Its contribution to a row is a fixed multiplier, its *loading*, times a normal
variable with its block's sd.

In a formula, `random(station)` is a random intercept for each station, and `random(station, by=x)`
is a random slope of x. The design matrix holds x divided by its sample standard deviation in
training. `by_variable_sds` returns that divisor for each block, or 1 if the block has no such x.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.display import format_table
from bayespp.errors import BayesppWarning, ConvergenceWarning, SpecError, format_count
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import PredictiveMixture
from bayespp.forecast.stack import Stack
from bayespp.formula.design import LinearFunctions, SmoothBlock, complete_rows
from bayespp.formula.spatial import MaternBasis
from bayespp.inference.bayesian.diagnostics import add_log_prior, label_draws
from bayespp.io.storage.records import State
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.methods.regression.base import MISSING_REGRESSOR, collinearity_warnings
from bayespp.methods.regression.correlated_effects import uncentred_parameters
from bayespp.methods.regression.draws import (
    LinearPredictorDraws,
    RegressionDraws,
    by_variable_sds,
    merge_chains,
)
from bayespp.methods.regression.posterior_summary import (
    PosteriorOverview,
    format_numbers,
    parameter_elements,
    posterior_overview,
    summarize_elements,
)
from bayespp.methods.regression.used_priors import tabulate_priors, top_level_log_priors
from bayespp.table.arguments import as_probability

if TYPE_CHECKING:
    from xarray import DataTree

# Vehtari et al. (2021) recommend these limits for R-hat and for the effective sample size.
MAX_R_HAT = 1.01
_MIN_EFFECTIVE_SIZE = 400
_CHUNK_ROWS = 1000  # Quantiles are computed for this many rows at a time, to limit the memory.
_MAX_LISTED_ELEMENTS = 8  # The summary has only one line for an array with more elements.


class PriorsNotStoredError(SpecError, AttributeError):
    """The priors of an old fit were requested. As an `AttributeError`, this lets `hasattr` work."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesianFit(AdditiveFit):
    """A fit whose estimates are posterior means, and whose forecast is the posterior predictive.

    It inherits `design`, which is the formula with the factor levels and spline knots found in the
    training data, and `optimum`, which records convergence and any collinear (aliased) terms.
    `design.layout.blocks` lists the blocks.

    Attributes:
        draws: the draws of the coefficients, of shape (chains, draws, columns).
        sd_draws: the draws of the blocks' sds, of shape (chains, draws, blocks). For a term such as
            `random(station, by=x)`, the sd is that of the effect of one unit of x.
        sample_stats: the sampler's statistics under ArviZ's names, each of shape (chains, draws).
        max_r_hat: the largest R-hat of any parameter.
        min_effective_size: the smallest bulk effective sample size of any parameter.
        sites: the draws of all other parameters, such as the range of a spatial term, keyed by
            their names in NumPyro, which calls them sites. Each has the shape (chains, draws, ...).
        correlation_draws: the draws of the correlation matrix of each term such as
            `(1 + x | station)`, which has a random intercept and a random slope, of shape
            (chains, draws, effects, effects).
        prior_descriptions: the rows of the table `priors` for the formula's parameters, by name.
            It is None for a fit that was saved by release 1.1.0 or earlier.
        log_prior_draws: the log prior density of each of those parameters, of shape
            (chains, draws).
    """

    draws: np.ndarray
    sd_draws: np.ndarray
    sample_stats: dict[str, np.ndarray]
    max_r_hat: float
    min_effective_size: float
    sites: Mapping[str, np.ndarray] = field(default_factory=dict)
    correlation_draws: Mapping[str, np.ndarray] = field(default_factory=dict)
    prior_descriptions: Mapping[str, tuple[str, str, str]] | None = None
    log_prior_draws: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def diagnostics(self) -> dict[str, float]:
        """The convergence diagnostics of NUTS.

        `r_hat` is the largest R-hat, `ess` is the smallest bulk effective sample size, and
        `divergences` is the number of divergent transitions.
        """
        return {
            "r_hat": self.max_r_hat,
            "ess": self.min_effective_size,
            "divergences": self._count_divergences(),
        }

    def _count_divergences(self) -> int:
        return int(self.sample_stats["diverging"].sum())

    @property
    def parameters(self) -> pd.DataFrame:
        """The posterior mean (`estimate`) and sd (`std_error`) of each scalar parameter.

        These are the linear coefficients, the shape parameters and the scalar parameters of the
        NumPyro function of a `Program`. The prior sds of penalized terms, the correlation ranges of
        spatial terms and the timescales of autoregressions are in the inherited table `smooths`
        instead. The correlations of random effects are in the table `correlations`.
        """
        in_smooths = {
            f"{parameter}({block.name})"
            for block in self.design.layout.blocks
            for parameter in ("sd", "range")
        }
        in_smooths |= {f"timescale({name})" for name in self.design.time_blocks}
        in_smooths |= set(self.correlations.index)
        rows = {
            name: (draws.mean(), draws.std(ddof=1))
            for name, draws in self._posterior_draws.variables().items()
            if draws.ndim == 2 and name not in in_smooths  # A scalar's shape is (chains, draws).
        }
        return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "std_error"])

    def posterior_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the posterior of every parameter, with convergence diagnostics.

        Args:
            level: the probability of the central credible interval.

        Returns:
            One row for each scalar in `posterior`, and for each element of an array, which is named
            like `random(station)[S01]`. The columns are `mean`, `sd`, the interval's ends `lower`
            and `upper`, R-hat (`r_hat`), and the effective sample sizes `ess_bulk` and `ess_tail`.
            The last three are NaN for a constant, and a variational fit does not have them. As in
            Stan, the tails are those beyond the 5% and 95% quantiles.

        Example:
            >>> import bayespp as bpp
            >>> fit = bpp.EMOS("obs ~ ens_mean", method="mcmc").fit(bpp.simulate.temperature())
            >>> list(fit.posterior_summary(level=0.9).index)
            ['intercept', 'ens_mean', 'log_scale:intercept']
        """
        level = as_probability(level, "level")
        parameters = list(parameter_elements(self._posterior_draws).values())
        return summarize_elements(parameters, level, has_chains=bool(self.sample_stats))

    @property
    def priors(self) -> pd.DataFrame:
        """The `prior` that each parameter had, its `source`, and the quantity that it `applies_to`.

        The source is "user" for an entry of the model's option `priors`, "function" for a parameter
        that the function of a `Program` samples, and otherwise "default". A coefficient's default
        prior may apply to a combination of coefficients, such as the location at the mean of the
        predictors. A fit that was saved by release 1.1.0 or earlier does not have this table.
        """
        if self.prior_descriptions is None:
            raise PriorsNotStoredError(
                "This fit has no table of `priors`, because it was saved by release 1.1.0 or "
                "earlier, which did not record them. Fit the model again. `fit.model.priors` has "
                "the priors that were given in place of the defaults."
            )
        return tabulate_priors(self._posterior_draws, self.prior_descriptions)

    @cached_property
    def posterior(self) -> "DataTree":
        """The posterior as an ArviZ object, which is an `InferenceData` before ArviZ 1.

        It also holds the sampler's statistics, the pointwise log-likelihood and posterior
        predictive draws. For a large table, the last two are thinned, and their coordinate `draw`
        says which draws were kept.

        The ArviZ group `log_prior` has the log density of each prior that does not depend on other
        parameters, for sensitivity analysis by power-scaling. It therefore leaves out the priors of
        random effects and random walks. It also leaves out a `Program`'s standard normal variables
        z that have one value per category or time, which are taken to be random effects in the
        non-centred form `sd * z`. A fit that was saved by release 1.1.0 or earlier does not have
        that group.
        """
        draws = self._posterior_draws
        log_priors = {}
        if self.prior_descriptions is not None:
            log_priors = top_level_log_priors(draws, self.log_prior_draws)
        posterior = super().posterior
        if log_priors:
            add_log_prior(posterior, log_priors)
        if self.training is not None:
            # `training` holds the training data. To find the draws that remain in each of the two
            # thinned ArviZ groups, the draws are numbered, and the numbers are thinned in the same
            # way. `_predictive_check` is the object that thins them and computes those groups.
            numbered = replace(draws, sites={"number": np.indices(draws.sample_shape)[1]})
            check = self._predictive_check._replace(draws=numbered).thinned_to_fit_memory()
            label_draws(posterior, "log_likelihood", check.draws.sites["number"][0])
            check = check.thinned_for_simulation()
            label_draws(posterior, "posterior_predictive", check.draws.sites["number"][0])
        return posterior

    def with_forecast_draws(self, count: int) -> Self:
        """Return a copy of the fit whose forecasts use another number of posterior draws.

        Nothing is sampled again, so a forecast cannot use more draws than the fit has.

        Args:
            count: the number of draws, which becomes the model's option `forecast_draws`.

        Returns:
            The new fit, which keeps that number when it is saved.

        Example:
            >>> import bayespp as bpp
            >>> fit = bpp.EMOS("obs ~ ens_mean", method="mcmc").fit(bpp.simulate.temperature())
            >>> fit.with_forecast_draws(2000).model.forecast_draws
            2000
        """
        # `replace` would reset what was recorded after fitting, such as the training columns.
        return copy.copy(self)._set(model=replace(self.model, forecast_draws=count))

    @property
    def _posterior_draws(self) -> RegressionDraws:
        """The draws of all parameters, together with `design` and the distribution family."""
        # `_conversion` converts the response to the numbers in the likelihood, such as a category
        # to its index.
        parameters = self.draws, self.sd_draws, self.sites, self.correlation_draws
        return RegressionDraws(self.design, self.model._family, *parameters, self.model._conversion)

    @property
    def _shown_prior_parameters(self) -> tuple[np.ndarray, Mapping[str, np.ndarray]]:
        """The posterior means of each block's sd and of each correlation of random effects.

        For `(1 + x | station)`, they refer to the intercepts at x = 0, and not at the mean of x.
        """
        # The sampler centres x at its training mean. `uncentred_parameters` undoes that centring.
        sd, correlations = uncentred_parameters(self.design, self.sd_draws, self.correlation_draws)
        return sd.mean(axis=(0, 1)), {name: draws.mean() for name, draws in correlations.items()}

    @property
    def _sampler_statistics(self) -> Mapping[str, np.ndarray]:
        """The statistics of each draw, which the base class exports to ArviZ."""
        return self.sample_stats

    def _spatial_range(self, block: SmoothBlock, basis: MaternBasis) -> float:
        """Return the posterior median of a spatial term's correlation range, in kilometres.

        `basis` describes the term's columns and holds the range that the optimizer estimated. It is
        used only by the base class.
        """
        return float(np.median(self.sites[f"range({block.name})"]))

    def _posterior_quantiles(
        self, functions: LinearFunctions, probabilities: list[float]
    ) -> np.ndarray:
        """Return sample quantiles of linear functions of the draws, of shape (probabilities, rows).

        Each row of `functions.matrix` defines one function. Its unseen effects are drawn from their
        prior.
        """
        theta = np.ascontiguousarray(merge_chains(self.draws).T)  # The shape is (columns, draws).
        effects = self._posterior_draws.unseen_effects()
        # The functions are stored as a single linear predictor, so all blocks add to predictor 0.
        draws = LinearPredictorDraws(functions.matrix, theta).with_effects(
            functions.unseen_effect_loadings, np.zeros(len(effects), dtype=int), effects
        )
        # Many rows have the same function, so the quantiles are computed once for each. Two rows
        # almost surely have the same one if they have the same value for the first draw, and the
        # same loadings.
        first_draw = functions.matrix.predictor(0, theta[:, 0])
        _, distinct_rows, inverse = np.unique(
            np.column_stack([first_draw, functions.unseen_effect_loadings]),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        chunks = np.array_split(distinct_rows, len(distinct_rows) // _CHUNK_ROWS + 1)
        quantiles = [
            np.quantile(draws.take(rows).values()[0], probabilities, axis=1) for rows in chunks
        ]
        return np.hstack(quantiles)[:, inverse]

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        """Return each row's posterior predictive distribution. `predict` calls this.

        A row with a missing regressor gets no forecast, and causes a warning. `context` holds
        settings for models that contain other models, and is not used here.
        """
        # `_unneeded_in_calm` names the wind directions that may be missing where the speed is 0.
        has_regressors = complete_rows(self.design.regressors, table, self.model._unneeded_in_calm)
        # These are draws of each row's linear predictors.
        draws = self._posterior_draws.thinned(self.model.forecast_draws).predictors(
            table[has_regressors]
        )
        # `_back_transform` undoes any transform of the response, such as `sqrt(rain)`.
        mixture = self.model._back_transform(PredictiveMixture(self.model._family, draws))
        # A `Stack` has an entry for every row of `table`. That is either its distribution, or the
        # reason why it has none, which here is the text `MISSING_REGRESSOR`.
        return Stack.from_mask(has_regressors, mixture, MISSING_REGRESSOR)

    def state(self) -> State:
        """Return the dictionary that is stored when the fit is saved. Its keys must not change."""
        return {
            **super().state(),
            "draws": self.draws,
            "sample_stats": self.sample_stats,
            "max_r_hat": self.max_r_hat,
            "min_effective_size": self.min_effective_size,
            # For a term such as `random(station, by=x)`, the saved sd is that of the effect of one
            # sample standard deviation of x, instead of one unit.
            "sd_draws": self.sd_draws * by_variable_sds(self.design),
            "sites": self.sites,
            "correlation_draws": self.correlation_draws,
            "prior_descriptions": self.prior_descriptions,
            "log_prior_draws": self.log_prior_draws,
        }

    @classmethod
    def _restored_fields(cls, state: State) -> dict[str, Any]:
        """Convert the result of `state` to the constructor's arguments, apart from `model`."""
        arguments = super()._restored_fields(state)
        return arguments | {
            "draws": state["draws"],
            "sample_stats": state["sample_stats"],
            "max_r_hat": state["max_r_hat"],
            "min_effective_size": state["min_effective_size"],
            "sd_draws": state["sd_draws"] / by_variable_sds(arguments["design"]),
            "sites": state.get("sites", {}),
            "correlation_draws": state.get("correlation_draws", {}),
            "prior_descriptions": state.get("prior_descriptions"),
            "log_prior_draws": state.get("log_prior_draws", {}),
        }

    @cached_property
    def _overview(self) -> PosteriorOverview:
        """The tables of the summary, which take seconds to compute for thousands of effects."""
        has_chains = bool(self.sample_stats)
        return posterior_overview(self._posterior_draws, 0.95, has_chains, _MAX_LISTED_ELEMENTS)

    def details(self) -> list[str]:
        """Return the posterior of each parameter and the convergence, for the fit's summary."""
        # `listed` has a row for each scalar and for each element of a short array. `arrays` has
        # only one row for each longer array and for each penalized term.
        listed, arrays = self._overview
        lines: list[str] = []
        if len(listed):
            listed = listed.rename(columns={"lower": "2.5%", "upper": "97.5%"})
            lines.append(format_table(format_numbers(listed)))
        if len(arrays):
            diagnostics = ", with their worst diagnostics" if self.sample_stats else ""
            lines.append(f"Arrays{diagnostics} (`posterior_summary()` lists each element):")
            effective_df = self.smooths[["effective_df"]].dropna(axis=1, how="all")
            lines.append(format_table(format_numbers(arrays.join(effective_df))))
        return [*lines, *self._explain_coefficients(), self._describe_estimation()]

    def _describe_estimation(self) -> str:
        """Return one line of text with the numbers of chains and draws, and the diagnostics.

        The diagnostics are the worst in the summary's tables. The sampler's own can differ, for
        example because it centres the variable of a random slope at its mean, and are then stated
        too.
        """
        chain_count, draw_count, _ = self.draws.shape
        rows = pd.concat([table.reindex(columns=["r_hat", "ess_bulk"]) for table in self._overview])
        sampled = f"{self.max_r_hat:.3f}", f"{self.min_effective_size:.0f}"
        shown = f"{rows['r_hat'].max():.3f}", f"{rows['ess_bulk'].min():.0f}"
        if rows["r_hat"].isna().all():  # No parameter varies between the draws.
            shown = sampled
        text = (
            f"NUTS ran {format_count(chain_count, 'chain')} of {draw_count:,} draws, with "
            f"{format_count(self._count_divergences(), 'divergence')}. R-hat is at most "
            f"{shown[0]}, and the effective sample size is at least {shown[1]}."
        )
        if shown == sampled:
            return text
        return (
            f"{text} For the sampler's internal parameters, on which `diagnostics` and any "
            f"warnings are based, they are {sampled[0]} and {sampled[1]}."
        )

    def _count_unconverged(self) -> int:
        """Return 1 if the sampler did not converge, or else 0.

        A fit that contains other fits, such as one for each station, sums their counts.
        """
        return int(not self.converged)

    def concerns(self) -> list[BayesppWarning]:
        """Return the warnings about this fit, which the model's `fit` method issues."""
        return [*collinearity_warnings(self.optimum.aliased), *self._convergence_warnings()]

    def _convergence_warnings(self) -> list[ConvergenceWarning]:
        """Return a warning for each diagnostic of the sampler that is outside its limit."""
        warnings = []
        # The comparisons are negated so that a diagnostic of NaN also gives a warning.
        if not self.max_r_hat <= MAX_R_HAT:
            message = (
                f"The chains of the sampler disagree. The largest R-hat is {self.max_r_hat:.3f}, "
                f"and it should be at most {MAX_R_HAT}. Increase `warmup` and `draws`."
            )
            warnings.append(ConvergenceWarning(message, code="sampler_not_converged"))
        if not self.min_effective_size >= _MIN_EFFECTIVE_SIZE:
            message = (
                f"The sampler's smallest effective sample size is {self.min_effective_size:.0f}, "
                f"and it should be at least {_MIN_EFFECTIVE_SIZE}. Increase `draws`."
            )
            warnings.append(ConvergenceWarning(message, code="low_effective_sample_size"))
        if divergences := self._count_divergences():
            message = (
                f"The sampler had {format_count(divergences, 'divergence')}, which may bias the "
                "posterior. Increase `target_accept` toward 0.99, lengthen a short `warmup`, or "
                "give narrower `priors`."
            )
            warnings.append(ConvergenceWarning(message, code="divergent_transitions"))
        return warnings
