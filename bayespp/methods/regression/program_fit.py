"""The result of fitting a `Program`, a regression that a user extends with a NumPyro function.

The function receives some columns of the data, which are a pandas DataFrame with one row per
forecast. It also receives the linear predictors of the location and the log scale that are given by
the regression's formula, such as `obs ~ ens_mean`. The function samples parameters, which NumPyro
calls *sites*, and returns modified values of those two linear predictors. To forecast a row, the
function is applied to it once for each posterior draw. The *response* is the observed column, and
the *family* is its assumed distribution.

The *levels* of a categorical column are its distinct values. The function receives each of them as
an integer, which is its position in the list of the levels seen in training. A *new level* is a
value that did not occur in training, such as a new station. It can be forecast only if the function
has sites with one independent element per level, so that one more can be drawn from their prior.
"""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.compiled import random_keys
from bayespp.engine.context import Context
from bayespp.errors import ConvergenceWarning, ModelFileError
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution, PredictiveMixture
from bayespp.forecast.stack import Stack, StackPiece, missing_piece
from bayespp.formula.design import complete_rows
from bayespp.inference.bayesian.diagnostics import MAX_PARETO_K
from bayespp.io.storage.records import State
from bayespp.methods.regression.base import MISSING_REGRESSOR
from bayespp.methods.regression.bayesian_fit import FORECAST_DRAWS, BayesianFit
from bayespp.methods.regression.program_draws import (
    ProgramColumnEncoding,
    ProgramDraws,
    ProgramPredictorDraws,
)

if TYPE_CHECKING:
    from bayespp.inference.bayesian.user_function import UserFunction

# To detect a change in the function's results, it is evaluated on at most this many training rows
# and posterior draws. The results are saved with the fitted model as `reference_predictors`, so
# changing either number would make existing files fail to load.
_REFERENCE_ROWS = 256
_REFERENCE_DRAWS = 3
_LOG_LIKELIHOOD_DRAWS = 100  # This many draws estimate the posterior mean of the linear predictors.
# The efficiency of importance weights is their effective sample size divided by their number. Above
# this value, the weights are so even that their Pareto k is mostly noise.
_GOOD_EFFICIENCY = 0.3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProgramFit(BayesianFit):
    """The posterior draws of a `Program`, from NUTS or from variational inference.

    Attributes:
        training: the rows and columns of the data that were used for fitting.
        user_function: the user's function.
        encoding: the conversion of columns to the arrays that the function receives. Its `names`
            lists those columns, and its `levels` gives the levels of each categorical one.
        variational_diagnostics: the `pareto_k` and `efficiency` of the variational approximation,
            or None if the draws come from the No-U-Turn Sampler (NUTS).
        reference_predictors: the linear predictors of some training rows, computed just after
            training. They reveal whether the function has changed when the fitted model is loaded
            from a file.
    """

    training: pd.DataFrame
    user_function: "UserFunction"
    encoding: ProgramColumnEncoding
    variational_diagnostics: Mapping[str, float] | None = None
    reference_predictors: np.ndarray | None = None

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

        If the formula transforms the response, as in `sqrt(rain)`, this is the log-likelihood of
        the transformed values.
        """
        # `thinned` selects evenly spaced posterior draws, and `predictors` gives the linear
        # predictors under each. Their `values` have the shape (linear predictors, rows, draws).
        draws = self._posterior_draws.thinned(_LOG_LIKELIHOOD_DRAWS).predictors(self.training)
        distribution = ParametricDistribution(self.model._family, draws.values().mean(axis=-1))
        log_densities = distribution.log_density(self.model._observations(self.training))
        return float((log_densities * self.model.row_weights(self.training)).sum())

    @property
    def _posterior_draws(self) -> ProgramDraws:
        """The draws of all parameters. Their method `predictors` applies the user's function."""
        draws = super()._posterior_draws
        return ProgramDraws(**vars(draws), user_function=self.user_function, encoding=self.encoding)

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        """Return each row's posterior predictive distribution. `predict` calls this.

        `context` holds the settings of the user's call, such as a Dask client. It is not used here.
        """
        # The forecast is assembled from pieces. Each pairs the positions of some rows with either
        # their distributions or the reason why they have no forecast, which also causes a warning.
        # A `Stack` joins the pieces into one object that covers all rows. A row is complete if it
        # has a value in each column that the formula reads (`design.regressors`) and in each column
        # that the function receives.
        is_complete = complete_rows([*self.design.regressors, *self.encoding.names], table)
        pieces = [missing_piece(np.flatnonzero(~is_complete), MISSING_REGRESSOR)]
        rows = np.flatnonzero(is_complete)
        draws = self._posterior_draws.thinned(FORECAST_DRAWS).predictors(table.take(rows))
        has_new_level = self._has_new_level(draws, self.encoding.levels)
        seen, new = np.flatnonzero(~has_new_level), np.flatnonzero(has_new_level)
        pieces += self._forecast_pieces(rows[seen], draws.take(seen))
        if len(new):
            pieces += self._new_level_pieces(rows[new], draws.take(new))
        return Stack.from_pieces(len(table), pieces)

    def _has_new_level(self, draws: ProgramPredictorDraws, names: Iterable[str]) -> np.ndarray:
        """Return a mask of the rows of `draws` with a new level in any of the named columns."""
        has_new_level = np.zeros(len(draws), dtype=bool)
        for name in names:
            # If training had n levels, numbered from 0, every new level is encoded as n.
            has_new_level |= draws.columns[name] == len(self.encoding.levels[name])
        return has_new_level

    def _new_level_pieces(self, rows: np.ndarray, draws: ProgramPredictorDraws) -> list[StackPiece]:
        """Return the pieces of a forecast for rows that each have at least one new level.

        A row has no forecast if one of its new levels is in a column that
        `_columns_allowing_new_levels` does not list.

        Args:
            rows: the positions of the rows in the table to predict.
            draws: the draws of the linear predictors of those rows.
        """
        extendable = self._columns_allowing_new_levels(draws)
        can_forecast = np.ones(len(rows), dtype=bool)
        pieces = []
        for name in self.encoding.levels:
            if name not in extendable:
                is_new = self._has_new_level(draws, [name])
                reason = (
                    f"the level of `{name}` was not seen in training, and the Program's function "
                    "has no effects that can be drawn for a new level"
                )
                pieces.append(missing_piece(rows[is_new & can_forecast], reason))
                can_forecast &= ~is_new
        if can_forecast.any():
            extended = self._draw_new_levels(draws.take(np.flatnonzero(can_forecast)), extendable)
            pieces += self._forecast_pieces(rows[can_forecast], extended)
        return pieces

    def _forecast_pieces(self, rows: np.ndarray, draws: ProgramPredictorDraws) -> list[StackPiece]:
        """Return the posterior predictive distributions of some rows, as pieces of a forecast.

        The user's function may be undefined for the values in a row, as the logarithm of a negative
        number is. The rows for which that happens have no forecast.

        Args:
            rows: the positions of the rows in the table to predict.
            draws: the draws of the linear predictors of those rows.
        """
        is_finite = draws.finite_rows()
        # This is the equally weighted mixture of the family's distributions under all the draws.
        mixture = PredictiveMixture(self.model._family, draws.take(np.flatnonzero(is_finite)))
        # `_back_transform` undoes any transform of the response, such as `sqrt(rain)`.
        return [
            (rows[is_finite], self.model._back_transform(mixture)),
            missing_piece(rows[~is_finite], "the Program's function gives no finite value"),
        ]

    def _columns_allowing_new_levels(self, draws: ProgramPredictorDraws) -> list[str]:
        """Return the categorical columns for which a new level can be forecast.

        The function must have sites that can be extended by one level, and extending them must not
        change the results for the levels seen in training. It would change them if, for example,
        the function fixed the effect of the last level at 0.
        """
        few_draws = self._posterior_draws.thinned(_REFERENCE_DRAWS)
        names = []
        for name in self.user_function.columns_allowing_new_levels(draws.columns):
            original = few_draws.predictors(self.training.drop_duplicates(name))
            extended = self._draw_new_levels(original, [name])
            if np.allclose(extended.values(), original.values()):
                names.append(name)
        return names

    def _draw_new_levels(
        self, draws: ProgramPredictorDraws, names: list[str]
    ) -> ProgramPredictorDraws:
        """Extend each draw by one new level of each named column, with effects from their prior."""
        from bayespp.inference.bayesian.user_function import sample_new_levels

        extended_function = self.user_function.with_extra_level(names)
        draw_count = len(next(iter(draws.sites.values())))
        rng_keys = random_keys(np.random.default_rng(self.model.seed), draw_count)
        # The sites do not depend on the rows, so one row is enough to run the function.
        first_row = {name: values[:1] for name, values in draws.columns.items()}
        sites = sample_new_levels(extended_function, draws.sites, first_row, rng_keys)
        return replace(draws, user_function=extended_function, sites=sites)

    def _compute_reference_predictors(self) -> np.ndarray:
        """Return the linear predictors of evenly spaced training rows under a few draws.

        The result has the shape (linear predictors, rows, draws).
        """
        rows = np.unique(np.linspace(0, len(self.training) - 1, _REFERENCE_ROWS).astype(int))
        few_draws = self._posterior_draws.thinned(_REFERENCE_DRAWS)
        return few_draws.predictors(self.training.take(rows)).values()

    def state(self) -> State:
        """Return the dictionary that is saved to a file. Its keys are part of the file format."""
        return {
            **super().state(),
            "encoding": asdict(self.encoding),
            "variational_diagnostics": self.variational_diagnostics,
            "reference_predictors": self.reference_predictors,
        }

    def _check_function_is_unchanged(self, function_name: str) -> None:
        """Raise a `ModelFileError` unless the function gives the same results as in training.

        The file of a saved, fitted model contains only the function's name, and the user supplies
        the code when loading it.
        """
        assert self.reference_predictors is not None
        # The latent sites are the ones that the function samples, and `self.sites` has the stored
        # posterior draws by the name of the site.
        has_draws_of_all_sites = set(self.user_function.latent_sites) <= set(self.sites)
        try:
            is_unchanged = has_draws_of_all_sites and np.allclose(
                self._compute_reference_predictors(),
                self.reference_predictors,
                rtol=1e-6,
                atol=1e-9,
            )
        except (TypeError, ValueError):  # The stored draws may have the wrong shapes for it.
            is_unchanged = False
        if not is_unchanged:
            raise ModelFileError(
                f"The function `{function_name}` gives other values than it did when the model was "
                "fitted, so the saved posterior draws do not belong to it. Supply the original "
                "function, or fit the model again."
            )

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
