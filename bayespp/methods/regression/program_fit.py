"""The result of fitting a `Program`, a Bayesian regression that holds a user's NumPyro function.

The function receives some columns of the data, which are a pandas DataFrame with one row per
forecast. It may also receive the linear predictors of the location and the log scale that are given
by the regression's formula, such as `obs ~ ens_mean`. The function samples parameters, which
NumPyro calls *sites*, and returns either new values of those two linear predictors or a
distribution. To forecast a row, the function is applied to it once for each posterior draw. The
*response* is the observed column. If the function does not return its distribution, that comes from
a parametric *family*, such as the normal.

The *type* of the response is "continuous", "binary", "ordinal", "categorical", "count" or
"circular". *Classes* are the categories of a binary, ordinal or categorical (unordered) response,
and their *labels* are how the user writes them, such as "snow" or 3. The likelihood numbers the
classes 0, 1, 2 and so on. A circular response is a compass direction in degrees, which a returned
distribution describes in radians. `model._response`, also called the *coding*, holds the type and
the labels.

`ProgramDraws` holds the posterior draws, and evaluates the function for them. The attribute `model`
of a `ProgramFit` is the `Program`, which holds the settings. Warnings mention two of them: `method`
is "mcmc" for sampling or "vi" for variational inference, and `steps` is the number of optimizer
steps of the latter.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.errors import (
    BayesppWarning,
    ConvergenceWarning,
    DataWarning,
    ModelFileError,
    SpecError,
    format_list,
    warn,
)
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution, PredictiveMixture
from bayespp.forecast.stack import Stack, missing_piece
from bayespp.formula.design import LinearFunctions, complete_rows
from bayespp.inference.bayesian.diagnostics import MAX_PARETO_K
from bayespp.io.storage.records import State
from bayespp.methods.regression.base import MISSING_REGRESSOR
from bayespp.methods.regression.bayesian_fit import BayesianFit
from bayespp.methods.regression.program_columns import ProgramColumnEncoding
from bayespp.methods.regression.program_draws import ProgramDraws

if TYPE_CHECKING:
    from bayespp.inference.programs.user_function import UserFunction

# To detect a change in the function, it is evaluated on at most this many training rows and
# posterior draws. The results are saved with the fitted model, so changing either number would make
# existing files fail to load.
_REFERENCE_ROWS = 256
_REFERENCE_DRAWS = 3
_LOG_LIKELIHOOD_DRAWS = 100  # `log_likelihood` averages over this many draws.
# The efficiency of importance weights is their effective sample size divided by their number. Above
# this value, the weights are so even that their Pareto k is mostly noise.
_GOOD_EFFICIENCY = 0.3
_PROBABILITY_TOLERANCE = 1e-3  # A returned distribution may give this much to impossible values.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProgramFit(BayesianFit):
    """The posterior draws of a `Program`, from NUTS or from variational inference.

    Attributes:
        training: the rows and columns of the data that were used for fitting.
        user_function: the user's function.
        encoding: the conversion of columns to the arrays that the function receives. Its `names`
            lists those columns, and its `levels` gives the categories of each categorical one.
        variational_diagnostics: the `pareto_k` and `efficiency` of the variational approximation,
            or None if the draws come from the No-U-Turn Sampler (NUTS).
        reference_predictors: the linear predictors of some training rows, or their log-likelihoods
            if the function returns a distribution. They are computed just after training, and
            reveal whether the function has changed when the fitted model is loaded from a file.
        reference_log_densities: the log density of each sample site under the same draws, which
            reveals a changed prior. It is None in files from release 1.1.0.
        has_exact_cdf: whether the function returns a distribution whose method `cdf` agrees with
            its density.
    """

    training: pd.DataFrame
    user_function: "UserFunction"
    encoding: ProgramColumnEncoding
    variational_diagnostics: Mapping[str, float] | None = None
    reference_predictors: np.ndarray | None = None
    reference_log_densities: Mapping[str, np.ndarray] | None = None
    has_exact_cdf: bool = False

    @property
    def diagnostics(self) -> dict[str, float]:
        """The diagnostics of the inference method.

        NUTS gives `r_hat`, `ess` and `divergences`. Variational inference gives two diagnostics of
        the importance weights that would correct its approximation: their `pareto_k`, and their
        `efficiency`, which is their effective sample size divided by the number of draws.
        """
        return dict(self.variational_diagnostics or super().diagnostics)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the posterior mean of each row's linear predictors.

        If the function returns a distribution, this is instead the log of each row's posterior
        predictive density, summed over the rows. If the formula transforms the response, as in
        `sqrt(rain)`, it is the log-likelihood of the transformed values.
        """
        y = self.model._observations(self.training)
        # `thinned` selects evenly spaced posterior draws, and `summarize` gives the linear
        # predictors or the log-likelihood under each, with the draws along the last axis.
        rows = self._posterior_draws.thinned(_LOG_LIKELIHOOD_DRAWS).predictors(self.training)
        summary = rows.summarize(y)
        if self.user_function.traits.returns_distribution:
            log_densities = np.logaddexp.reduce(summary[0], axis=-1) - np.log(summary.shape[-1])
            # This converts a direction's density per radian to one per degree, and otherwise adds
            # 0.
            log_densities += self.model._conversion.log_jacobian
        else:
            distribution = ParametricDistribution(self.model._family, summary.mean(axis=-1))
            log_densities = distribution.log_density(y)
        return float((log_densities * self.model.row_weights(self.training)).sum())

    @property
    def _posterior_draws(self) -> ProgramDraws:
        """The draws of all parameters. Their method `predictors` applies the user's function."""
        return ProgramDraws(
            **vars(super()._posterior_draws),
            user_function=self.user_function,
            encoding=self.encoding,
            training=self.training,
        )

    def _complete_rows(self, table: pd.DataFrame) -> np.ndarray:
        """Return a mask of the rows with values in all columns that the formula or function use."""
        names = [*self.design.regressors, *self.encoding.names]
        # `_unneeded_in_calm` lists the wind directions that are used only through their sine and
        # cosine. They may be missing where the wind speed is 0, because both are then set to 0.
        return complete_rows(names, table, self.model._unneeded_in_calm)

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        """Return each row's posterior predictive distribution. `predict` calls this.

        `context` holds the settings of the user's call, such as a Dask client. It is not used here.
        """
        # The forecast is assembled from pieces. Each pairs the positions of some rows with either
        # their distributions or the reason why they have no forecast, which also causes a warning.
        # A `Stack` joins the pieces into one object that covers all rows.
        is_complete = self._complete_rows(table)
        pieces = [missing_piece(np.flatnonzero(~is_complete), MISSING_REGRESSOR)]
        complete = np.flatnonzero(is_complete)
        draws = self._posterior_draws.thinned(self.model.forecast_draws)
        # `select_rows` splits the rows into parts. Each `rows` is either an object that evaluates
        # the function for a part, or text with the reason why that part has no forecast.
        for positions, rows in draws.select_rows(table.take(complete), self.model.seed):
            if isinstance(rows, str):
                pieces.append(missing_piece(complete[positions], rows))
                continue
            mixture = (
                draws.mixture(rows, self.has_exact_cdf)
                if self.user_function.traits.returns_distribution
                else PredictiveMixture(self.model._family, rows)
            )
            # `_back_transform` undoes any transform of the response, such as `sqrt(rain)`.
            pieces.append((complete[positions], self.model._back_transform(mixture)))
        return Stack.from_pieces(len(table), pieces)

    def _tabulate_coefficients(
        self, table: pd.DataFrame, summarize: Callable[[LinearFunctions], np.ndarray]
    ) -> pd.DataFrame:
        """Return a table of the formula's coefficients for each row of `table`.

        `summarize` reduces a coefficient to one number per row, such as its estimate. There is a
        warning unless the function returns the formula's linear predictors unchanged in every row.
        """
        draws = self._posterior_draws.thinned(_REFERENCE_DRAWS)
        is_complete = self._complete_rows(table)
        unchanged_count = 0
        if not self.user_function.traits.returns_distribution:
            for _, rows in draws.select_rows(table[is_complete], self.model.seed):
                if not isinstance(rows, str):
                    # This compares the linear predictors that the function returns with those that
                    # it received. Both have the shape (predictors, rows, draws).
                    is_close = np.isclose(rows.values(), rows.formula_draws.values())
                    unchanged_count += int(is_close.all(axis=(0, 2)).sum())
        if unchanged_count < is_complete.sum():
            warn(
                "The coefficients of a Program are those of its formula. They give the `location` "
                "and `log_scale` that its function receives, and leave out what the function does "
                "with them. Use `parameters` and `posterior` for the function's parameters.",
                code="coefficients_before_function",
            )
        coefficients = super()._tabulate_coefficients(table, summarize)
        return coefficients.drop(columns=draws.unused_coefficients)

    def _checked_and_completed(self) -> "ProgramFit":
        """Return a copy with `reference_predictors`, `reference_log_densities` and `has_exact_cdf`.

        It is first checked, under a few posterior draws, that the function's result for a row does
        not depend on the other rows.
        """
        draws = self._posterior_draws
        draws.check_row_independence()
        self._check_total_probability()
        return replace(
            self,
            reference_predictors=self._compute_reference_predictors(),
            reference_log_densities=draws.thinned(_REFERENCE_DRAWS).site_log_densities(),
            has_exact_cdf=self.user_function.traits.returns_distribution and draws.has_exact_cdf(),
        )

    def _check_total_probability(self) -> None:
        """Raise a `SpecError` if a returned distribution has values that the response cannot take.

        The forecast would silently discard their probability.
        """
        coding = self.model._response
        if coding.type == "continuous" or not self.user_function.traits.returns_distribution:
            return
        draws = self._posterior_draws.thinned(_REFERENCE_DRAWS)
        rows = np.unique(np.linspace(0, len(self.training) - 1, _REFERENCE_ROWS).astype(int))
        mixture = draws.mixture(draws.predictors(self.training.take(rows)), has_exact_cdf=False)
        if coding.type == "count":
            is_valid, allowed = mixture.support[0] >= 0, "whole numbers from 0 upward"
        else:
            # This sums each row's probabilities over the classes, or over the 360 whole degrees.
            totals = draws.conversion.probabilities(mixture).sum(axis=1)
            is_valid = np.allclose(totals, 1, atol=_PROBABILITY_TOLERANCE)
            allowed = "radians from -π to π"
        if coding.has_classes:
            allowed = f"0 to {len(coding.classes) - 1}, for {format_list(coding.classes, 12)}"
        if not is_valid:
            raise SpecError(
                f"The Program's function returns a distribution with values that the {coding.type} "
                f"response `{self.model.response_column}` cannot take. Return one whose values are "
                f"{allowed}."
            )

    def _compute_reference_predictors(self) -> np.ndarray:
        """Evaluate the function for evenly spaced training rows under a few draws.

        The result holds the linear predictors, of shape (predictors, rows, draws). If the function
        returns a distribution, it holds the log-likelihoods, of shape (1, rows, draws).
        """
        rows = np.unique(np.linspace(0, len(self.training) - 1, _REFERENCE_ROWS).astype(int))
        table = self.training.take(rows)
        few_draws = self._posterior_draws.thinned(_REFERENCE_DRAWS)
        return few_draws.predictors(table).summarize(self.model._observations(table))

    def state(self) -> State:
        """Return the dictionary that is saved to a file. Its keys are part of the file format."""
        return {
            **super().state(),
            "encoding": asdict(self.encoding),
            "variational_diagnostics": self.variational_diagnostics,
            "reference_predictors": self.reference_predictors,
            "reference_log_densities": self.reference_log_densities,
            "has_exact_cdf": self.has_exact_cdf,
        }

    def _check_function_is_unchanged(self, function_name: str) -> None:
        """Raise a `ModelFileError` unless the function gives the same results and priors as before.

        The file of a saved, fitted model contains only the function's name, and the user supplies
        the code when loading it.
        """
        # The latent sites are the ones that the function samples, and `self.sites` has the stored
        # posterior draws by the name of the site.
        has_draws_of_all_sites = set(self.user_function.traits.latent_sites) <= set(self.sites)
        try:
            is_unchanged = has_draws_of_all_sites and _are_equal(
                self._compute_reference_predictors(), self.reference_predictors
            )
        except (TypeError, ValueError):  # A changed function may expect draws of other shapes.
            is_unchanged = False
        remedy = (
            "so the saved posterior draws do not belong to it. Supply the original function, or "
            "fit the model again."
        )
        if not is_unchanged:
            raise ModelFileError(
                f"The function `{function_name}` gives other values than it did when the model was "
                f"fitted, {remedy}"
            )
        if (before := self.reference_log_densities) is None:
            return
        now = self._posterior_draws.thinned(_REFERENCE_DRAWS).site_log_densities()
        if changed := [
            name for name in {**before, **now} if not _are_equal(now.get(name), before.get(name))
        ]:
            raise ModelFileError(
                f"The function `{function_name}` has another prior for {format_list(changed)} than "
                f"it had when the model was fitted, {remedy}"
            )

    def concerns(self) -> list[BayesppWarning]:
        """Return the warnings about training, including one about formula terms that are unused."""
        # A coefficient is unused if the function ignores its linear predictor. Intercepts are not
        # reported, because a formula has them even if the user did not write them.
        unused = self._posterior_draws.unused_coefficients
        terms = [f"`{name}`" for name in unused if name.rpartition(":")[2] != "intercept"]
        if not terms:
            return super().concerns()
        message = (
            f"The formula's terms {format_list(terms)} were not estimated, because the Program's "
            "function ignores the `location` or `log_scale` that they belong to. Use that argument "
            "in the function, or remove the terms."
        )
        return [*super().concerns(), DataWarning(message, code="formula_terms_unused")]

    def _explain_coefficients(self) -> list[str]:
        """Return a line that lists any classes. The function decides what the coefficients mean."""
        classes = [
            f"{number} for `{label}`" for number, label in enumerate(self.model._response.classes)
        ]
        return [f"The likelihood's values are {format_list(classes, 12)}."] if classes else []

    def _describe_estimation(self) -> str:
        """Return one line of text that names the inference method and gives its diagnostics."""
        diagnostics = self.variational_diagnostics
        if diagnostics is None:
            return super()._describe_estimation()
        outcome = "converged" if self.converged else "did not converge"
        return (
            f"Variational inference {outcome}. Its importance weights have a Pareto k of "
            f"{diagnostics['pareto_k']:.2f} and an efficiency of {diagnostics['efficiency']:.0%}."
        )

    def _convergence_warnings(self) -> list[ConvergenceWarning]:
        """Return warnings about the sampler, or about the variational approximation."""
        diagnostics = self.variational_diagnostics
        if diagnostics is None:
            return super()._convergence_warnings()
        if not self.converged:
            message = (
                "Variational inference did not converge, because its approximation was still "
                "improving when it stopped. Increase `steps`."
            )
            return [ConvergenceWarning(message, code="fit_not_converged")]
        # Pareto k is the tail index of the importance weights. A large value makes them unreliable.
        if diagnostics["pareto_k"] <= MAX_PARETO_K or diagnostics["efficiency"] > _GOOD_EFFICIENCY:
            return []
        message = (
            "The variational approximation of the posterior is poor (its Pareto k is "
            f"{diagnostics['pareto_k']:.2f}), so it may understate the uncertainty. Compare it "
            'with a fit that has `method="mcmc"`.'
        )
        return [ConvergenceWarning(message, code="poor_variational_approximation")]


def _are_equal(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """Return whether two arrays exist and are equal, up to differences between JAX versions."""
    if first is None or second is None or first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=1e-4, atol=1e-5, equal_nan=True)
