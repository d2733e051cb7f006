"""Prior and posterior predictive checks of a regression, and the export of draws to ArviZ.

The training *table* is a pandas DataFrame in which each row holds a weather model's forecast and
the matching observation, and the *response* is its observed column. The regression's *formula* may
transform it, as in `sqrt(rain) ~ ens_mean`, where `ens_mean` is the mean of a weather ensemble.
The variable `model` holds a regression's settings before it is fitted. An *ArviZ group* is a named
set of variables in an ArviZ object, such as `prior`.

A `Program` is a regression that holds a *user's function*, written in NumPyro. That function may
return the distribution of the response. Otherwise the distribution comes from a parametric
*family*, such as the normal. The function's `traits` record what was found by tracing it, such as
whether it returns a distribution, and which `methods` of that distribution are usable. A *site* is
NumPyro's term for a named statement such as `numpyro.sample`.

Each draw of the parameters gives every training row a distribution. This module uses those
distributions to simulate the response, to compute the pointwise log-likelihood, and to compute the
leave-one-out probability integral transform (LOO-PIT). All of these refer to the response column
itself, even if the formula transforms it, so that models with different transforms can be compared.

The *type* of the response need not be continuous. The categories of a binary, ordinal or
categorical response are called *classes*, and the likelihood takes a class as its *position* 0, 1,
2 and so on. A "circular" response is a *direction*, which means a compass direction in degrees. The
distribution from a user's function may take it in radians instead. `draws.conversion` converts
between the numbers in the table and those in the likelihood. Unless a user defined the family
(`is_custom`), a direction's distribution is tabulated in 360 one-degree *sectors*.

The messages name `draws`, the model's option for the number of posterior draws, and
`fit.posterior`, the ArviZ object of a fitted model.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from bayespp.engine.draws.rows import class_attributes
from bayespp.engine.preparation import add_member_statistics
from bayespp.engine.training import make_training_set
from bayespp.engine.weights import omit_zero_weights
from bayespp.errors import ConvergenceWarning, SpecError, format_list, warn
from bayespp.families.base import Family
from bayespp.families.transform import PowerTransform
from bayespp.forecast.circular import CircularDistribution, SectorDistribution
from bayespp.forecast.density_mixture import DensityMixture
from bayespp.forecast.derived import BackTransformed
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.forecast.stack import as_stack
from bayespp.inference.bayesian.diagnostics import MAX_PARETO_K, pareto_smoothed_weights, to_arviz
from bayespp.io.read import Source
from bayespp.io.writers.response_metadata import response_provenance
from bayespp.methods.regression.base import AdditiveRegression, UsableRows
from bayespp.methods.regression.draws import RegressionDraws
from bayespp.methods.regression.program_draws import ProgramDraws
from bayespp.methods.regression.response_conversion import ResponseConversion, simulate_directions
from bayespp.runtime import map_with_progress, merge_warnings_and_limit_threads
from bayespp.table.arguments import as_whole_number
from bayespp.table.columns import numbers
from bayespp.table.labels import group_rows

if TYPE_CHECKING:
    from xarray import DataTree

    from bayespp.inference.programs.rows import ResponseComponents

_MAX_ARRAY_SIZE = 25_000_000  # An array of this many rows × draws takes 200 MB.
_MAX_DIRECTIONS = 1_000_000  # Each row and draw of a direction needs 360 probabilities.
_MIN_DRAWS_PER_CHAIN = 10  # Thinning to save memory leaves at least this many.
_CHUNK_SIZE = 2**20  # About this many rows × draws are evaluated at a time.

# If a user's function returns a distribution that has no valid method `sample`, the response is
# simulated for only about this many rows × draws.
_MAX_NUMERICAL_SIMULATIONS = 200_000

_ArvizGroups = dict[str, dict[str, np.ndarray]]  # The variables of each ArviZ group.


class _FamilyDistributions(NamedTuple):
    """The distributions from a family for the response column in some rows, under each draw.

    The methods take observations y of shape (rows, 1).

    Attributes:
        distribution: the distributions, whose results have the shape (rows, draws).
    """

    distribution: Distribution

    def log_likelihood(self, y: np.ndarray) -> np.ndarray:
        """Return the log density of y, of shape (rows, draws)."""
        return self.distribution.log_density(y)

    def simulate(self, uniform: np.ndarray) -> np.ndarray:
        """Turn uniform random numbers of shape (rows, draws) into values of the response."""
        return self.distribution.quantile(uniform)

    def pit(self, y: np.ndarray, weights: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return the randomized PIT of y under a weighted mixture of the draws, as (rows,)."""
        # `mass` is the probability of exactly y, which is positive only on a point mass.
        pit = self.distribution.cdf(y) - uniform * self.distribution.mass(y)
        return (weights * pit).sum(axis=1)


class _DirectionDistributions(NamedTuple):
    """The equivalent of `_FamilyDistributions` for a family of distributions of a direction.

    Attributes:
        family: the family.
        eta: its linear predictors, of shape (predictors, rows, draws).
    """

    family: Family
    eta: np.ndarray

    def log_likelihood(self, y: np.ndarray) -> np.ndarray:
        """Return the log density of y, of shape (rows, draws)."""
        return ParametricDistribution(self.family, self.eta).log_density(y)

    def simulate(self, uniform: np.ndarray) -> np.ndarray:
        """Turn uniform random numbers of shape (rows, draws) into directions."""
        return simulate_directions(self.family, self.eta, uniform)

    def pit(self, y: np.ndarray, weights: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return the circular PIT of y under a weighted mixture of the draws, as (rows,)."""
        rows = zip(weights, self.eta.swapaxes(0, 1), strict=True)
        sectors = np.array([row @ self.family.degree_probabilities(*eta) for row, eta in rows])
        return CircularDistribution(SectorDistribution(sectors)).pit(y, uniform)[:, 0]


class _FunctionDistributions(NamedTuple):
    """The equivalent of `_FamilyDistributions` for a user's function that returns a distribution.

    Attributes:
        components: the distributions of the transformed response, one for each row and draw.
        transform: the formula's transform of the response.
        has_exact_cdf: a function that returns whether they have a method `cdf` that agrees with
            their density.
        conversion: an object that converts the response to the numbers that they take, such as
            radians.
    """

    components: "ResponseComponents"
    transform: PowerTransform
    has_exact_cdf: Callable[[], bool]
    conversion: ResponseConversion

    def log_likelihood(self, y: np.ndarray) -> np.ndarray:
        """Return the log density of y, including the Jacobian of the transform."""
        # `summarize` gives the log density of the transformed response under each draw.
        (values,) = self.components.rows.summarize(self.transform.forward(y[:, 0]))
        if not self.transform.changes_values:
            return values + self.conversion.log_jacobian
        # The Jacobian applies neither to integers nor to a point mass at the lower end of the
        # transform's domain, such as 0 for a square root.
        has_density = (y > self.transform.lower_limit) & (not self.components.is_discrete)
        return values + np.where(has_density, self.transform.log_derivative(y), 0.0)

    def simulate(self, uniform: np.ndarray) -> np.ndarray:
        """Turn uniform random numbers of shape (rows, draws) into values of the response."""
        return self.transform.inverse(self.components.simulate(uniform))

    def pit(self, y: np.ndarray, weights: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return the randomized PIT of y under a weighted mixture of the draws, as (rows,)."""
        mixture: Distribution = DensityMixture(
            self.components, self.has_exact_cdf(), weights=weights
        )
        if self.transform.changes_values:
            mixture = BackTransformed(mixture, self.transform)
        if self.conversion.in_radians:  # The PIT of a direction must not depend on where north is.
            mixture, y = self.conversion.forecast(mixture), self.conversion.from_likelihood(y)
        # `as_stack` wraps the mixture in an object that evaluates a few rows at a time.
        return as_stack(mixture).pit(y, uniform)[:, 0]


_RowDistributions = _FamilyDistributions | _DirectionDistributions | _FunctionDistributions
# A function of the distributions of some rows, and of the rows' positions.
_ChunkFunction = Callable[[_RowDistributions, np.ndarray], np.ndarray]


class PredictiveCheck(NamedTuple):
    """Draws of a regression's parameters, together with the rows on which they are evaluated.

    Attributes:
        model: the regression.
        draws: the draws from its prior or its posterior.
        table: the training rows, none of which has a missing value.
    """

    model: AdditiveRegression
    draws: RegressionDraws
    table: pd.DataFrame

    @property
    def observed(self) -> np.ndarray:
        """Return the observations as floats, of shape (rows,)."""
        return numbers(self.table, self.model.response_column)

    @property
    def _y(self) -> np.ndarray:
        """The observations with any classes as their positions, of shape (rows, 1)."""
        return self.draws.conversion.to_likelihood(self.observed)[:, None]

    @property
    def _is_direction(self) -> bool:
        """Whether the response is a direction."""
        return self.model.response_type == "circular"

    def thinned_to_fit_memory(self, max_size: int | None = None) -> "PredictiveCheck":
        """Thin the draws, to keep rows × draws near `max_size` or else a default limit."""
        if max_size is None:
            max_size = _MAX_DIRECTIONS if self._is_direction else _MAX_ARRAY_SIZE
        chain_count, draw_count = self.draws.sample_shape
        size = chain_count * draw_count * len(self.table)
        thinning = math.ceil(size / max_size)
        thinning = max(min(thinning, draw_count // _MIN_DRAWS_PER_CHAIN), 1)
        return self._replace(draws=self.draws.every_nth(thinning))

    def thinned_for_simulation(self) -> "PredictiveCheck":
        """Thin the draws further if each simulated value needs a numerical integration."""
        if isinstance(self.draws, ProgramDraws):
            traits = self.draws.user_function.traits
            if traits.returns_distribution and "sample" not in traits.methods:
                return self.thinned_to_fit_memory(_MAX_NUMERICAL_SIMULATIONS)
        return self

    def _row_distributions(self) -> Callable[[np.ndarray], _RowDistributions]:
        """Return a function that gives the distributions of the rows at some positions."""
        draws = self.draws
        if isinstance(draws, ProgramDraws) and draws.user_function.traits.returns_distribution:
            components = draws.components(draws.predictors(self.table))
            settings = draws.design.formula.response.transform, cache(draws.has_exact_cdf)
            return lambda rows: _FunctionDistributions(
                components.take(rows), *settings, draws.conversion
            )
        # There is one linear predictor for each parameter of the parametric `family` of
        # distributions. They are evaluated only when `values` is called, one chunk at a time.
        predictors = draws.predictors(self.table)

        def from_family(rows: np.ndarray) -> _RowDistributions:
            eta = predictors.take(rows).values()
            if self._is_direction and not draws.family.is_custom:
                return _DirectionDistributions(draws.family, eta)
            return _FamilyDistributions(draws.distributions(eta))

        return from_family

    def _map_chunks(self, function: _ChunkFunction, progress_label: str) -> np.ndarray:
        """Apply a function to chunks of rows, and join its results along their first axis.

        The function receives the rows' distributions under every draw, after any transform of the
        response has been undone.
        """
        distributions = self._row_distributions()
        row_count = len(self.table)
        chunk_count = math.ceil(math.prod(self.draws.sample_shape) * row_count / _CHUNK_SIZE)

        def apply_to_chunk(rows: np.ndarray) -> np.ndarray:
            return function(distributions(rows), rows)

        chunks = np.array_split(np.arange(row_count), min(chunk_count, row_count))
        return np.concatenate(map_with_progress(apply_to_chunk, chunks, progress_label))

    def _as_arviz_group(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Reshape (rows, all draws) to (chains, draws, rows), under the response's name."""
        return {self.model.response_column: values.T.reshape(*self.draws.sample_shape, len(values))}

    def _log_likelihood_function(self) -> _ChunkFunction:
        """Return a function that computes the log density of each row, times its case weight."""
        y = self._y
        weights = self.model.row_weights(self.table)[:, None]
        return lambda distribution, rows: weights[rows] * distribution.log_likelihood(y[rows])

    def log_likelihood(self) -> dict[str, np.ndarray]:
        """Return the pointwise log-likelihood as an ArviZ group, of shape (chains, draws, rows)."""
        values = self._map_chunks(self._log_likelihood_function(), "Computing the log-likelihood")
        return self._as_arviz_group(values)

    def simulate(self) -> dict[str, np.ndarray]:
        """Return simulated responses as an ArviZ group, of shape (chains, draws, rows)."""
        draw_count = math.prod(self.draws.sample_shape)

        def simulate_chunk(distribution: _RowDistributions, rows: np.ndarray) -> np.ndarray:
            # Each chunk has a separate generator, because chunks may run in parallel threads.
            rng = np.random.default_rng([self.model.seed, rows[0]])
            return distribution.simulate(rng.uniform(1e-12, 1, (len(rows), draw_count)))

        simulated = self._map_chunks(simulate_chunk, "Simulating")
        return self._as_arviz_group(self.draws.conversion.from_likelihood(simulated))

    def loo_pit(self, seed: int) -> np.ndarray:
        """Compute the LOO-PIT of each row by Pareto-smoothed importance sampling.

        For an observation y, the result is Σₛ wₛ (Fₛ(y) − u Pₛ(Y = y)), where Fₛ is the
        distribution function under draw s. The weights wₛ are the smoothed and normalized values of
        1 / pₛ(y), where pₛ is the density under draw s. They remove the row's likelihood from the
        posterior. The uniform random number u randomizes the result on a point mass. The result has
        the shape (rows,).
        """
        if self.model.response_type == "categorical":
            raise SpecError(
                "`loo_pit` needs ordered values, but the classes of this response have no order. "
                "Use `arviz.loo(fit.posterior)` to score the model, and compare the "
                "frequencies of the classes with those in its group `posterior_predictive`."
            )
        y = self._y
        uniform = np.random.default_rng(seed).random(y.shape)
        log_likelihood = self._log_likelihood_function()

        def pit_and_pareto_k(distribution: _RowDistributions, rows: np.ndarray) -> np.ndarray:
            # The cap keeps the ratio finite for a draw under which the observation is impossible.
            log_ratios = np.minimum(-log_likelihood(distribution, rows), 1e100)
            weights, pareto_k = pareto_smoothed_weights(log_ratios)
            return np.column_stack([distribution.pit(y[rows], weights, uniform[rows]), pareto_k])

        pit, pareto_k = self._map_chunks(pit_and_pareto_k, "Computing the leave-one-out PIT").T
        # `warn` puts the number of affected rows before the message, and does nothing if it is 0.
        # `code` is the identifier by which a user can silence the warning.
        warn(
            "The leave-one-out PIT is inaccurate for a row that has a strong "
            f"influence on the posterior (its Pareto k is above {MAX_PARETO_K}). Increase `draws`, "
            "find the row with `arviz.loo(fit.posterior, pointwise=True)` and check it, or try "
            '`family="student_t"`.',
            ConvergenceWarning,
            rows=int((np.isfinite(pareto_k) & (pareto_k > MAX_PARETO_K)).sum()),
            code="unreliable_loo_pit",
        )
        return np.clip(pit, 0, 1)


@dataclass(frozen=True)
class PriorPredictiveRegression(AdditiveRegression):
    """A regression that can simulate the response from its priors, before it is fitted."""

    def prior_predictive(self, data: Source, draws: int = 500) -> "DataTree":
        """Simulate the response from the priors alone.

        Args:
            data: the training table, or anything else that `fit` can read, such as a file's path.
                If the model has the option `by`, which asks for a separate fit for each station or
                other group of rows, all rows must have the same values in the `by` columns. The
                observations are needed because they set the scale of the default priors.
            draws: the number of data sets to simulate.

        Returns:
            An ArviZ object with `prior`, `prior_predictive` and `observed_data`. It covers the rows
            that have an observation, all regressors and a positive case weight, in their original
            order. `bayespp.plots.predictive_check` plots it.

        Example:
            >>> import bayespp as bpp
            >>> model = bpp.EMOS("obs ~ ens_mean", method="mcmc")
            >>> prior = model.prior_predictive(bpp.simulate.temperature(days=50), draws=100)
            >>> prior["prior_predictive"]["obs"].shape
            (1, 100, 50)
        """
        with merge_warnings_and_limit_threads():
            model, usable = self._prepare_usable_rows(data)
            by = model.by or ()
            group_count = len(group_rows(usable.table, by))
            if group_count > 1:
                raise SpecError(
                    f"The model's option `by` ({format_list(by)}) splits the `data` of "
                    f"`prior_predictive` into {group_count:,} groups, but the default priors are "
                    "scaled separately for each group. Pass the rows of a single group."
                )
            # `as_whole_number` checks that the argument `draws` is an integer of at least 2.
            prior_draws = model._sample_prior(usable, as_whole_number(draws, "draws", 2))
            return prior_to_arviz(model, prior_draws, usable.table)

    def _prepare_usable_rows(self, data: Source) -> tuple[Self, UsableRows]:
        """Read and check a user's table as `fit` does, but do not sort it or split it by `by`.

        Returns:
            The model with the settings that were inferred from the table, such as the physical
            units of its columns, and the `UsableRows`, which are those that have an observation,
            all regressors and a positive case weight.
        """
        model, table, _ = make_training_set(self, data)
        table = omit_zero_weights(model, table)
        # The formula may use statistics of the ensemble members, such as `ens_mean`.
        return model, model._usable_rows(add_member_statistics(model, table))

    @abstractmethod
    def _sample_prior(self, usable: UsableRows, draw_count: int) -> RegressionDraws:
        """Draw the parameters from priors that are scaled to the `usable` rows, as one chain."""


def posterior_to_arviz(
    model: AdditiveRegression,
    draws: RegressionDraws,
    sampler_statistics: Mapping[str, np.ndarray],
    table: pd.DataFrame | None,
) -> "DataTree":
    """Return an ArviZ object that holds posterior draws and the sampler's statistics.

    If the training `table` is given, the object also holds the pointwise log-likelihood, posterior
    predictive draws and the observations. For a large table, the first two use only a subset of the
    draws.
    """
    groups = {"posterior": _variables(draws), "sample_stats": dict(sampler_statistics)}
    if table is not None:
        check = PredictiveCheck(model, draws, table).thinned_to_fit_memory()
        groups["log_likelihood"] = check.log_likelihood()
        groups["posterior_predictive"] = check.thinned_for_simulation().simulate()
        groups["observed_data"] = {model.response_column: check.observed}
    return _groups_to_arviz(model, draws, groups)


def prior_to_arviz(
    model: AdditiveRegression, draws: RegressionDraws, table: pd.DataFrame
) -> "DataTree":
    """Return an ArviZ object with prior draws, prior predictive draws and the observations."""
    check = PredictiveCheck(model, draws, table).thinned_to_fit_memory()
    groups = {
        "prior": _variables(draws),
        "prior_predictive": check.thinned_for_simulation().simulate(),
        "observed_data": {model.response_column: check.observed},
    }
    return _groups_to_arviz(model, draws, groups)


def _variables(draws: RegressionDraws) -> dict[str, np.ndarray]:
    """Return the parameters, and any `numpyro.deterministic` sites with a value for each row."""
    variables = draws.variables()
    # `row_sites` lists those sites, and `draws.training` is the training table.
    if not isinstance(draws, ProgramDraws) or not draws.user_function.traits.row_sites:
        return variables
    if math.prod(draws.sample_shape) * len(draws.training) > _MAX_ARRAY_SIZE:
        names = format_list(f"`{name}`" for name, _ in draws.user_function.traits.row_sites)
        warn(
            f"The deterministic sites {names} have a value for each row and draw, which would take "
            "too much memory, so they are left out. Use fewer `draws` to include them.",
            code="row_sites_left_out",
        )
        return variables
    return variables | {
        name: site for name, site in draws.row_sites().items() if name not in variables
    }


def _groups_to_arviz(
    model: AdditiveRegression, draws: RegressionDraws, groups: _ArvizGroups
) -> "DataTree":
    """Convert the nonempty ArviZ groups to an ArviZ object with labelled dimensions."""
    coordinates = {}
    dimensions = {_escape_name(model.response_column): ["row"]}
    # Each vector parameter has a name and labels for its last axis, such as the stations.
    for name, (dimension, labels) in draws.dimensions().items():
        coordinates[_escape_name(dimension)] = list(labels)
        dimensions[_escape_name(name)] = [_escape_name(dimension)]
    # The NumPyro sites of a user's function can have several labelled axes. `row_sites` lists those
    # that have a value for each row, with the position of that axis.
    if isinstance(draws, ProgramDraws):
        site_axes = draws.labelled_axes()
        rows = "row", range(len(draws.training))
        site_axes |= {name: {axis: rows} for name, axis in draws.user_function.traits.row_sites}
        for name, values in groups.get("posterior", groups.get("prior", {})).items():
            names = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
            for axis, (dimension, labels) in sorted(site_axes.get(name, {}).items()):
                # A variable cannot have the same dimension twice, as for pairs of stations.
                names[axis] = f"{dimension}_{axis}" if dimension in names else dimension
                coordinates[_escape_name(names[axis])] = list(labels)
                dimensions[_escape_name(name)] = list(map(_escape_name, names))
    escaped_groups = {
        group: {_escape_name(name): values for name, values in variables.items()}
        for group, variables in groups.items()
        if variables
    }
    result = to_arviz(escaped_groups, coordinates, dimensions)
    if model.units and "observed_data" in escaped_groups:  # Plots show the units on their axes.
        result["observed_data"][_escape_name(model.response_column)].attrs["units"] = model.units
    for group in {"observed_data", "prior_predictive", "posterior_predictive"} & {*escaped_groups}:
        variable = result[group][_escape_name(model.response_column)]
        # `_response` holds the response's type and classes. `class_attributes` records the number
        # that stands for each class, and `response_provenance` the type and the classes' names.
        variable.attrs.update(class_attributes(model._response))
        if model._response.type != "continuous":  # `plots.predictive_check` needs the type.
            variable.attrs.update(
                response_provenance(model._response.type, model._response.classes)
            )
    return result


def _escape_name(name: str) -> str:
    """Replace the slash in a name such as "I(x / 2)", because a DataTree reads it as a path."""
    return name.replace("/", "÷")
