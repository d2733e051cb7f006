"""Draws of the parameters of a `Program`, and the predictions that follow from them.

A `Program` is a Bayesian regression that holds a user's NumPyro function. The function's argument
`x` holds some columns of a *table*, which is a pandas DataFrame with one row per forecast. It may
also receive the linear predictors of the location and the log scale from a *formula*, such as
`obs ~ ens_mean`. It returns new values of those two, or a distribution of the response. The formula
may *transform* the response, as in `sqrt(rain) ~ ens_mean`.

A *site* is a named parameter or deterministic quantity of the function, and a *row site* is one
that has a value for each row. An *effect* is a site that is created with `x.effect` (a random
effect) or `x.walk` (a random walk). The *levels* of a categorical column are its distinct values in
training, and any other value is a *new level*. Likewise, a *new time* of a walk is one that did not
occur in training. An effect has one *element* for each level and, for a walk, each time, so a new
level or time needs a *new element*. `user_function.traits` describes the function's sites and its
return value. Its `latent_sites` are the sampled parameters, and its `deterministic_sites` are the
deterministic sites that are not row sites.

The forecast of a row is a mixture, whose *components* are the response's distributions under the
individual draws.

The *response* is the observed column. *Classes* are the categories of a binary, ordinal or
categorical (unordered) response, and their *labels* are how the user writes them, such as "snow" or
3. A *direction* is a compass direction in degrees, whose type is "circular". The likelihood numbers
the classes 0, 1, 2 and so on, and may take a direction in radians. `conversion.from_likelihood`
converts such numbers back to those of the response column, and `conversion.coding` holds the
response's type, such as "binary", and its classes.

The base class `RegressionDraws` holds the draws of the formula's coefficients `theta`, and those of
other parameters in its dictionary `sites`, each of shape (chains, draws, ...). `FunctionDraws`
evaluates the function's priors under each draw, and `FunctionRows` its results for some rows. Their
modules load NumPyro, which is slow, so they are imported inside the methods.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.forecast.density_mixture import DensityMixture
from bayespp.forecast.parametric import ParameterDraws, ParametricDistribution
from bayespp.forecast.tabulated import ResponseSummary
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.methods.regression.draws import RegressionDraws, merge_chains
from bayespp.methods.regression.program_columns import ProgramColumnEncoding
from bayespp.table.labels import format_label

if TYPE_CHECKING:
    from bayespp.inference.programs.draws import FunctionDraws
    from bayespp.inference.programs.rows import FunctionRows, ResponseComponents
    from bayespp.inference.programs.user_function import UserFunction

_CHUNK_SIZE = 2**19  # About this many rows × draws are evaluated at a time, to limit the memory.
_TEST_DRAWS = 3  # The checks of new levels and of dependence between rows use this many draws.
_TEST_ROWS = 32  # `has_exact_cdf` uses at most this many training rows.

Axis = tuple[str, Sequence[object]]  # The name of an axis, and the labels along it.


class RowSelection(NamedTuple):
    """Some rows of a table, with either their draws or the reason why they cannot be predicted.

    Attributes:
        positions: the positions of the rows in the table.
        draws: the object that evaluates the function for those rows under each draw, or a clause
            that completes the sentence "The forecast is missing, because ...".
    """

    positions: np.ndarray
    draws: "FunctionRows | str"


class JointDraws(NamedTuple):
    """Simulated values for the rows of a table. Each array has the shape (draws, rows, ...).

    Attributes:
        response: the simulated response, in the units of its column.
        location: the location of its distribution, before any transform of the response is undone,
            or None if the function returns a distribution without `loc` and `scale`.
        scale: the scale of that distribution, or None in the same case.
        expected: the mean of that distribution, or None if the response is transformed, or the mean
            has no closed form and cannot be found by summing over integers. It is also None for
            classes and directions.
        class_probabilities: the probability of each class along a last axis, or None unless the
            function returns a distribution of classes.
        sites: the function's deterministic sites. One without a row axis is repeated for each row.
        missing: a dictionary from each reason why rows cannot be predicted to the positions of
            those rows. Their simulated values are NaN.
    """

    response: np.ndarray
    location: np.ndarray | None
    scale: np.ndarray | None
    expected: np.ndarray | None
    class_probabilities: np.ndarray | None
    sites: dict[str, np.ndarray]
    missing: dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class ProgramDraws(RegressionDraws):
    """Draws of all the parameters of a `Program`. Those of the user's function are in `sites`.

    Attributes:
        user_function: the user's function.
        encoding: the conversion of columns to its arrays, in which a level is an integer from 0.
        training: the training rows, from which its priors may take statistics.
    """

    user_function: "UserFunction"
    encoding: ProgramColumnEncoding
    training: pd.DataFrame

    @property
    def _draw_count(self) -> int:
        """The number of draws in all chains."""
        return math.prod(self.sample_shape)

    def _function_draws(self, needs_all_rows: bool = False) -> "FunctionDraws":
        """Return the draws of the function's sites, together with training rows to run it on.

        A single row is enough, unless the priors depend on the rows or `needs_all_rows` is set.
        """
        from bayespp.inference.programs.draws import FunctionDraws

        function = self.user_function
        needs_all_rows |= function.traits.priors_use_rows
        table = self.training if needs_all_rows else self.training[:1]

        def formula_draws(draw_slice: slice) -> ParameterDraws:
            selected = self._map_arrays(lambda draws: merge_chains(draws)[None, draw_slice])
            return RegressionDraws.predictors(selected, table)

        sites = {name: merge_chains(self.sites[name]) for name in function.traits.latent_sites}
        columns = function.with_effect_indices(self.encoding.encode(table))
        return FunctionDraws(function, sites, columns, formula_draws, len(table), self._draw_count)

    def predictors(self, table: pd.DataFrame) -> "FunctionRows":
        """Return an object that evaluates the function for a table's rows under each draw.

        The chains are merged. A column that the function uses as an index must have no new levels.
        `select_rows` handles tables that may have them.
        """
        return self._rows(self.encoding.encode(table), super().predictors(table))

    def _rows(
        self,
        columns: Mapping[str, np.ndarray],
        formula_draws: ParameterDraws,
        seed: int = 0,
        is_joint: bool = False,
    ) -> "FunctionRows":
        """Build the `FunctionRows`, after drawing the effects for new levels and new times."""
        from bayespp.inference.programs.new_levels import draw_effects
        from bayespp.inference.programs.rows import FunctionRows

        draws = self._function_draws()
        effects = draw_effects(draws, columns, seed, is_joint)
        sites = {name: values for name, values in draws.sites.items() if name not in effects}
        return FunctionRows(draws.function, sites, columns, formula_draws, effects)

    def select_rows(
        self,
        table: pd.DataFrame,
        seed: int,
        is_joint: bool = False,
        formula_draws: ParameterDraws | None = None,
    ) -> list[RowSelection]:
        """Divide a table into rows that can be predicted and rows that cannot, in nonempty parts.

        Args:
            table: rows that have a value in every column that the model reads.
            seed: the seed of the parameters that are drawn for new levels and times.
            is_joint: whether those draws must have the correct dependence between rows. Otherwise
                they have the correct distribution only for each row by itself, and do not depend on
                which other rows are in the table.
            formula_draws: the draws of the formula's linear predictors for these rows. The default
                is the result of `RegressionDraws.predictors`.

        Raises:
            DataError: the function indexes past the end of an array for one of the rows.
        """
        from bayespp.inference.programs.new_levels import (
            reasons_against_new_elements,
            with_extra_levels,
        )

        if formula_draws is None:
            formula_draws = super().predictors(table)
        columns = self.encoding.encode(table)
        rows = self._rows(columns, formula_draws, seed, is_joint)
        selections = []
        is_refused = np.zeros(len(table), dtype=bool)
        # A new element is drawn from its prior, which is wrong if an observed site or a
        # `numpyro.factor` depends on the effect. Rows that need such an element get no forecast.
        for cause, is_affected in reasons_against_new_elements(rows).items():
            selections.append(RowSelection(np.flatnonzero(is_affected & ~is_refused), cause))
            is_refused |= is_affected
        # These are the categorical columns whose integer codes the function reads, usually to
        # index a site. The code of a new level is at least the number of training levels.
        level_counts = {
            name: count
            for name, count in self.encoding.level_counts.items()
            if name in self.user_function.traits.used_columns
        }
        is_new = {name: columns[name] >= count for name, count in level_counts.items()}
        # `remaining` marks the rows that have a new level and are not yet in a selection.
        remaining = np.any([np.zeros(len(table), dtype=bool), *is_new.values()], axis=0)
        selections += self._split_by_validity(np.flatnonzero(~remaining & ~is_refused), rows)
        remaining &= ~is_refused
        extra_levels = {}
        for name, count in level_counts.items() if remaining.any() else ():
            if reason := self._reason_against_new_level(name):
                selections.append(RowSelection(np.flatnonzero(remaining & is_new[name]), reason))
                remaining &= ~is_new[name]
            else:
                # Unless the draws are joint, all new levels of a column can share one code.
                columns[name] = columns[name] if is_joint else np.minimum(columns[name], count)
                extra_levels[name] = max(int(columns[name].max()) + 1 - count, 1)
        if remaining.any():
            # This lengthens the sites that are indexed by level, with entries from their priors.
            extended = with_extra_levels(self._function_draws(), extra_levels, seed)
            sites = {name: extended.sites[name] for name in rows.sites}
            rows = replace(rows, function=extended.function, sites=sites, columns=columns)
            selections += self._split_by_validity(np.flatnonzero(remaining), rows)
        return [selection for selection in selections if len(selection.positions)]

    def _reason_against_new_level(self, column: str) -> str | None:
        """Return why a new level of a column used as an index cannot be predicted, or None."""
        from bayespp.inference.programs.new_levels import reason_against_new_level

        few_draws = self.thinned(_TEST_DRAWS)
        table = self.training.drop_duplicates(column)
        y = self.observations(table)
        return reason_against_new_level(
            few_draws._function_draws(), column, few_draws.predictors(table), y
        )

    def _chunks(self, row_count: int) -> list[np.ndarray]:
        """Split row positions into nonempty chunks that can be evaluated under all draws."""
        size = max(_CHUNK_SIZE // self._draw_count, 1)
        return [
            np.arange(start, min(start + size, row_count)) for start in range(0, row_count, size)
        ]

    def _split_by_validity(self, positions: np.ndarray, rows: "FunctionRows") -> list[RowSelection]:
        """Separate the rows for which the function is undefined, as it is for log(−1)."""
        is_valid = np.zeros(len(positions), dtype=bool)
        for chunk in self._chunks(len(positions)):
            selected = rows.take(positions[chunk])
            selected.check_indices()
            if self.user_function.traits.returns_distribution:
                is_valid[chunk] = self.components(selected).are_defined()
            else:
                is_valid[chunk] = np.isfinite(selected.values()).all(axis=(0, 2))
        return [
            RowSelection(positions[is_valid], rows.take(positions[is_valid])),
            RowSelection(positions[~is_valid], "the Program's function gives no finite value"),
        ]

    def components(self, rows: "FunctionRows") -> "ResponseComponents":
        """Return the distributions of the (transformed) response that the function returns."""
        from bayespp.inference.programs.rows import ResponseComponents

        y = self.observations(self.training)
        return ResponseComponents(rows, ResponseSummary.from_observations(y))

    def mixture(self, rows: "FunctionRows", has_exact_cdf: bool) -> DensityMixture:
        """Return the mixture, over the draws, of the distributions that the function returns."""
        components = self.components(rows)
        lowest, highest = math.inf, -math.inf
        for chunk in self._chunks(len(rows)):
            lower, upper = components.take(chunk).bounds()
            lowest, highest = min(lowest, float(lower.min())), max(highest, float(upper.max()))
        return DensityMixture(components, has_exact_cdf, (lowest, highest))

    def has_exact_cdf(self) -> bool:
        """Return whether the function's distribution has a `cdf` that agrees with its density.

        This is tested on some training rows. The result is always false for a discrete response.

        Raises:
            DataError: it has no such `cdf`, and its total probability is not 1.
        """
        traits = self.user_function.traits
        positions = np.unique(np.linspace(0, len(self.training) - 1, _TEST_ROWS).astype(int))
        components = self.components(self.thinned(1).predictors(self.training.take(positions)))
        # `traits.methods` includes "cdf" if the returned distribution has a CDF that can be called.
        if "cdf" in traits.methods and not traits.is_discrete:
            try:
                if DensityMixture(components, has_exact_cdf=True).cdf_matches_density():
                    return True
            except DataError:
                pass  # `knots` below raises the error again, unless the `cdf` was its cause.
        # Knots are the points between which the CDF is smooth. Finding them integrates the density.
        DensityMixture(components, has_exact_cdf=False).knots()
        return False

    def check_row_independence(self) -> list[str]:
        """Raise a `SpecError` if a training row's result depends on other rows in a few draws.

        Returns:
            The names of the row sites that do not depend on other rows either.
        """
        from bayespp.inference.programs.validation import TrainingRows, check_row_independence

        draws = self.thinned(_TEST_DRAWS)._function_draws(needs_all_rows=True)
        eta = draws.formula_draws(slice(None)).values()
        y = self.observations(self.training)
        names = [name for name, _ in self.user_function.traits.row_sites]
        for index in range(draws.draw_count):
            sites = {name: values[index] for name, values in draws.sites.items()}
            # The axes of `eta` are the linear predictor, the row and the draw.
            rows = TrainingRows(draws.columns, eta[:2, :, index], y)
            independent = check_row_independence(self.user_function, sites, rows)
            names = [name for name in names if name in independent]
        return names

    def simulate_jointly(
        self, table: pd.DataFrame, seed: int, formula_draws: ParameterDraws | None = None
    ) -> JointDraws:
        """Simulate the rows of a table under every draw, with the chains merged.

        Within a draw, the rows of a new level share its effects, different new levels are
        independent, and new times lie on one path of each walk. A row site is left out if it
        depends on other rows. `select_rows` describes the arguments.
        """
        traits = self.user_function.traits
        shape = self._draw_count, len(table)
        # The 3 selects a random stream that differs from the others of the same seed.
        uniform = np.random.default_rng([seed, 3]).uniform(1e-12, 1, shape).T
        row_sites = self.check_row_independence() if traits.row_sites else []
        results: dict[str, np.ndarray] = {"response": np.full(shape, np.nan)}
        sites: dict[str, np.ndarray] = {}
        missing: dict[str, np.ndarray] = {}
        has_all_means = True

        def store(
            target: dict[str, np.ndarray], name: str, row_positions: np.ndarray, new: np.ndarray
        ) -> None:
            if name not in target:
                target[name] = np.full((*shape, *new.shape[2:]), np.nan)
            target[name][:, row_positions] = new.swapaxes(0, 1)

        for positions, rows in self.select_rows(table, seed, True, formula_draws):
            if isinstance(rows, str):
                missing[rows] = np.append(missing.get(rows, positions[:0]), positions)
                continue
            for chunk in self._chunks(len(positions)):
                selected, row_positions = rows.take(chunk), positions[chunk]
                simulated = self._simulate_rows(selected, uniform[row_positions])
                has_all_means &= "expected" in simulated
                for name, values in simulated.items():
                    store(results, name, row_positions, values)
                for name in row_sites:
                    store(sites, name, row_positions, selected.row_site(name))
        for name in traits.deterministic_sites:
            values = merge_chains(self.sites[name])[:, None]
            sites[name] = np.broadcast_to(values, (*shape, *values.shape[2:]))
        location, scale = results.get("location"), results.get("scale")
        expected = results.get("expected") if has_all_means else None
        probabilities = results.get("class_probabilities")
        return JointDraws(
            results["response"], location, scale, expected, probabilities, sites, missing
        )

    def _simulate_rows(self, rows: "FunctionRows", uniform: np.ndarray) -> dict[str, np.ndarray]:
        """Return the arrays of `JointDraws` by name, apart from the sites.

        Each has the shape (rows, draws, ...), and the `uniform` random numbers have the shape
        (rows, draws). Any array that would be None is left out.
        """
        coding = self.conversion.coding
        if self.user_function.traits.returns_distribution:
            components = self.components(rows)
            means = components.means()
            values = {
                "response": components.simulate(uniform),
                "expected": components.summed_means() if means is None else means,
            }
            if (parameters := components.locations_and_scales()) is not None:
                values |= {"location": parameters[..., 0], "scale": parameters[..., 1]}
            if coding.has_classes:
                positions = np.tile(np.arange(len(coding.classes), dtype=float), (len(rows), 1))
                values["class_probabilities"] = np.exp(components.log_densities(positions)).mT
        else:
            eta = rows.values()
            values = {
                "response": ParametricDistribution(self.family, eta).quantile(uniform),
                "location": eta[LOCATION],
                "scale": np.exp(eta[LOG_SCALE]),
                "expected": self.family.mean(*eta),
            }
        transform = self.design.formula.response.transform
        response = self.conversion.from_likelihood(np.asarray(values["response"]))
        values["response"] = transform.inverse(response) if transform.changes_values else response
        if transform.changes_values or coding.has_classes or coding.type == "circular":
            del values["expected"]
        return {name: array for name, array in values.items() if array is not None}

    def site_log_densities(self) -> dict[str, np.ndarray]:
        """Return what each sample site adds to the log density, with the shape (chains, draws).

        This covers the function's priors, and its observed sites and `numpyro.factor` terms.
        """
        densities = self._function_draws().log_densities()
        return {name: values.reshape(self.sample_shape) for name, values in densities.items()}

    def log_priors(self) -> dict[str, np.ndarray]:
        """Return the log prior density of each parameter of the function, as (chains, draws)."""
        densities = self.site_log_densities()
        return {name: densities[name] for name in self.user_function.traits.latent_sites}

    def describe_priors(self) -> dict[str, str]:
        """Return the prior of each parameter of the function, as in "Normal(loc=0, scale=sd)"."""
        return self.thinned(10)._function_draws().describe_priors()

    def row_sites(self) -> dict[str, np.ndarray]:
        """Return the row sites for the training rows, each of shape (chains, draws, ...)."""
        sites = self._function_draws(needs_all_rows=True).row_sites()
        shape = self.sample_shape
        return {name: values.reshape(*shape, *values.shape[1:]) for name, values in sites.items()}

    @property
    def unused_coefficients(self) -> list[str]:
        """The names of the formula's coefficients whose linear predictor the function ignores."""
        layout = self.design.layout
        # `layout.sizes` counts the design matrix columns of each linear predictor. Those after the
        # location and the log scale belong to shape parameters, and are always used.
        predictor = np.repeat(np.arange(len(layout.sizes)), layout.sizes)
        is_used = [*self.user_function.traits.used_predictors, *[True] * len(layout.sizes)]
        columns = layout.column_by_name
        return [name for name, column in columns.items() if not is_used[predictor[column]]]

    def variables(self) -> dict[str, np.ndarray]:
        """Return the draws of each parameter by name, apart from `unused_coefficients`."""
        unused = self.unused_coefficients
        return {name: draws for name, draws in super().variables().items() if name not in unused}

    def labelled_axes(self) -> dict[str, dict[int, Axis]]:
        """Return the name and the labels of each axis of a site that runs over levels or times.

        The result has the form {site: {axis: (name, labels)}}. Axis 0 is the first one after the
        chain and the draw.
        """
        from bayespp.inference.programs.tracing import level_axes

        levels = self.encoding.levels
        axes = {
            name: {axis: (f"{column}_code", levels[column]) for axis, column in columns.items()}
            for name, columns in level_axes(self.user_function).items()
        }
        labelled: dict[str, dict[int, Axis]] = dict(axes)  # type: ignore[arg-type]
        formula_axes = dict(super().dimensions().values())
        # `layout.by` names the columns that define an effect, which has a value for each
        # combination of their levels. `layout.along` names the column of a walk's times.
        for name, layout in self.user_function.effects.items():
            effect_axes: list[Axis] = []
            if layout.by:
                decoded = map(self.encoding.decode, layout.by, layout.levels.T)
                labels = [
                    ":".join(map(format_label, level)) for level in zip(*decoded, strict=True)
                ]
                dimension = f"{':'.join(layout.by)}_level"
                # The formula may already have an axis of this name with different labels.
                if list(formula_axes.get(dimension, labels)) != labels:
                    dimension = f"{name}_{dimension}"
                effect_axes.append((dimension, labels))
            if layout.along:
                times = self.encoding.decode(layout.along, layout.times)
                effect_axes.append((f"{layout.along}_point", list(times)))
            labelled[name] = dict(enumerate(effect_axes))
        return labelled

    def dimensions(self) -> dict[str, Axis]:
        """Map the name of each vector parameter to the name and the labels of its axis."""
        vectors = {
            name: axes[0]
            for name, axes in self.labelled_axes().items()
            if axes and self.sites[name].ndim == 3
        }
        return super().dimensions() | vectors
