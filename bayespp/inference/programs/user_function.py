"""The wrapper around the NumPyro function that a user gives to the regression `Program`.

The function has the signature `(x)` or `(x, location, log_scale)`. `x` holds columns of a *table*,
which is the user's data frame with one row per forecast. The other two arguments are the linear
predictors of a regression *formula*, such as `obs ~ forecast`. The function samples parameters, and
returns either a new location and log scale, or a NumPyro distribution of the response.

The function is run in two ways, so that a row's forecast cannot depend on other rows:

- `run_on_table` passes the whole training table. This run defines the priors, any `numpyro.factor`
  or observed site, and the `numpyro.deterministic` values that do not belong to a row.
- `run_on_row` passes a single row, with the parameters fixed. This run, under `jax.vmap`, defines
  the likelihood and every forecast.

Under `jax.jit`, the computations whose results a run does not use are removed.

A *site* is NumPyro's term for a named statement such as `numpyro.sample`. An *effect* is a site
that is a random effect (`x.effect`) or a random walk (`x.walk`). It has one *element* for each
group of rows, or for each group and time. A *text column* is one that holds strings, a pandas
Categorical or station identifiers. Its distinct values are its *levels*, and the function receives
their positions as integers. `eta` is an array that holds the formula's location and log scale.

An `EffectLayout` lists the groups and times of an effect, and its `size` is the number of elements.
`IndependentLevels` is the prior of a random effect, whose "levels" are its groups of rows.

The messages name `columns`, the option of `Program` that lists the table's columns to put in `x`.
`SpecError` reports a mistake in the function, and `suggest_name` proposes a similar valid name.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from bayespp.compiled import AnyArray
from bayespp.errors import SpecError, format_list, suggest_name
from bayespp.inference.programs import response
from bayespp.inference.programs.effects import (
    EffectLayout,
    EffectPrior,
    IndependentLevels,
    RandomWalk,
)

TraceSite = Mapping[str, Any]  # This is NumPyro's record of one site in the trace of a model.
NamedArrays = Mapping[str, AnyArray]  # These are columns of the table, or values of sites.
# The function returns a distribution, or the location and the log scale, here of shape (2, rows).
FunctionResult: TypeAlias = Distribution | Array
# A function that supplies the values of an effect, given its groups and times and its prior.
EffectSource = Callable[[EffectLayout, EffectPrior], AnyArray]
T = TypeVar("T")


def is_latent(site: TraceSite) -> bool:
    """Return whether a site is a sample site that has no observed value."""
    return site["type"] == "sample" and not site["is_observed"]


def site_log_density(site: TraceSite) -> Array:
    """Return the total that a sample site adds to the log density of the model."""
    scale = 1.0 if site["scale"] is None else site["scale"]
    return jnp.sum(scale * site["fn"].log_prob(site["value"]))


class _ExplainingDict(dict[str, T]):
    """A dictionary that raises a `SpecError` with a remedy, and not `KeyError`, for a missing key.

    Args:
        values: the items of the dictionary.
        explanation: the part of the error message that follows the name of the key.
    """

    def __init__(self, values: Mapping[str, T], explanation: str) -> None:
        super().__init__(values)
        self._explanation = explanation

    def __missing__(self, name: str) -> T:
        raise SpecError(
            f"The Program's function asks for `{name}`{self._explanation} "
            f"{suggest_name(name, self)}"
        )


class UserFunctionInputs(_ExplainingDict[AnyArray]):
    """The argument `x` of the user's function, which maps the name of each column to its values.

    Args:
        function: the function that receives this object.
        columns: the values of the columns.
        effect_source: a function that returns each row's element of an effect.

    Attributes:
        levels: the number of levels of each text column.
        training: the columns and the response in the training table, as NumPy arrays.
    """

    def __init__(
        self, function: "UserFunction", columns: NamedArrays, effect_source: EffectSource
    ) -> None:
        """Expose those of `columns` that `function` declares, with effects from `effect_source`."""
        remedy = "Add it to the Program's `columns`."
        visible = {name: columns[name] for name in function.column_names}
        super().__init__(visible, f", which is not in `x`. {remedy}")
        self.levels = _ExplainingDict(
            dict(function.level_counts),
            " in `x.levels`, but it has no levels. Only a text column that is listed in the "
            "Program's `columns` has levels.",
        )
        self.training = _ExplainingDict(
            function.training, f", which is not in `x.training`. {remedy}"
        )
        self._layouts = function.effects
        self._effect_source = effect_source

    def effect(self, name: str, distribution: Distribution, by: str | Sequence[str]) -> AnyArray:
        """Sample one value for each group of rows, and return the value of each row's group.

        Args:
            name: the name of the effect in the posterior.
            distribution: the distribution from which the groups' values are drawn independently.
            by: the column, or the columns, whose combinations of values define the groups.

        Returns:
            An array of shape (rows, *the shape of the distribution).
        """
        if not isinstance(distribution, Distribution) or not by:
            raise SpecError(
                f"The effect `{name}` needs a NumPyro distribution and at least one column, as in "
                f'`x.effect("{name}", dist.Normal(0, sd), by="station")`.'
            )
        layout = self._layout(name, by, along=None)
        return self._effect_source(layout, IndependentLevels(distribution, layout.size))

    def walk(
        self, name: str, sd: Array | float, along: str, by: str | Sequence[str] | None = None
    ) -> AnyArray:
        """Sample a Gaussian random walk, and return its value at each row's time.

        Args:
            name: the name of the walk in the posterior.
            sd: the standard deviation of its change over one day, or over a distance of 1 in a
                numeric column.
            along: the column of times or numbers. The walk starts from 0 one day, or a distance of
                1, before the smallest value in training.
            by: any columns whose combinations of values each get an independent path.

        Returns:
            An array of shape (rows,).
        """
        if isinstance(sd, Distribution) or jnp.shape(sd) != ():
            raise SpecError(
                f"The `sd` of the walk `{name}` must be a single number, such as the result of "
                '`numpyro.sample("sd", dist.HalfNormal(1))`.'
            )
        if along in self.levels:
            raise SpecError(
                f"The walk `{name}` runs along `{along}`, which holds labels, so its steps have no "
                "lengths. Give `along` a column of times or numbers."
            )
        layout = self._layout(name, by or (), along)
        return self._effect_source(layout, RandomWalk(jnp.asarray(sd, float), layout))

    def _layout(self, name: str, by: str | Sequence[str], along: str | None) -> EffectLayout:
        """Return an effect's groups and times. The first call finds them in the training table."""
        if name not in self._layouts:
            by = (by,) if isinstance(by, str) else tuple(by)
            for column in by if along is None else (*by, along):
                if column not in self:
                    raise SpecError(
                        f"The Program's function asks for `{column}` in the effect `{name}`, but "
                        "that column is not in `x`. Add it to the Program's `columns`. "
                        f"{suggest_name(column, self)}"
                    )
            self._layouts[name] = EffectLayout.from_training(name, by, along, self.training)
        return self._layouts[name]


class RowValues(NamedTuple):
    """The inputs of the function that differ between rows. The shapes are those for one row.

    Attributes:
        columns: the value of each column, of shape ().
        eta: the formula's location and log scale, of shape (2,).
        effects: the row's element of each effect.
    """

    columns: NamedArrays
    eta: AnyArray
    effects: NamedArrays


class FunctionRun(NamedTuple):
    """The outcome of running the function: its return value, and NumPyro's record of each site."""

    result: FunctionResult
    trace: Mapping[str, TraceSite]


class FunctionTraits(NamedTuple):
    """The sites of a function and what its results depend on, as found by tracing it with JAX.

    Attributes:
        fingerprint: a hash of the function's computation and of its constants.
        latent_sites: the names of the sampled sites, including the effects.
        whitened_effects: the effects whose prior has a location and a scale. They are sampled in
            coordinates in which their conditional posterior is roughly standard normal.
        conditioned_sites: the latent sites on which an observed site or a `numpyro.factor` that
            reads the rows depends.
        deterministic_sites: the deterministic sites whose shape does not depend on the rows.
        row_sites: the name and the position of the row axis of the other deterministic sites.
        priors_use_rows: whether a prior, a `numpyro.factor`, an observed site or one of
            `deterministic_sites` depends on the rows of the table or on their number. If not, the
            table can be padded with rows of zero weight, which lets JAX reuse compiled code.
        used_predictors: whether the result depends on the formula's location, and on its log scale.
        used_columns: the columns whose values the results for a row depend on. A column that only
            defines the groups or times of an effect is not among them.
        returns_distribution: whether the result is a distribution.
        is_discrete: whether it is a distribution of integers.
        methods: those of the distribution's "cdf", "mean" and "sample" that can be called and match
            its `log_prob`, and those of its attributes "loc" and "scale" that exist.
    """

    fingerprint: str = ""
    latent_sites: tuple[str, ...] = ()
    whitened_effects: tuple[str, ...] = ()
    conditioned_sites: tuple[str, ...] = ()
    deterministic_sites: tuple[str, ...] = ()
    row_sites: tuple[tuple[str, int], ...] = ()
    priors_use_rows: bool = True
    used_predictors: tuple[bool, ...] = (True, True)
    used_columns: tuple[str, ...] = ()
    returns_distribution: bool = False
    is_discrete: bool = False
    methods: frozenset[str] = frozenset()


@dataclass(frozen=True)
class UserFunction:
    """A user's function, with its columns and sites. `tracing.trace_function` creates it.

    JAX reuses compiled code for instances that are equal. Equality depends on what the function
    computes, and not on the identity of the Python object. An identical copy of a function thus
    shares its compiled code, while a function that reads a changed constant is compiled again.

    Attributes:
        function: the user's function.
        takes_predictors: whether it takes the formula's location and log scale after `x`.
        column_names: the names of the columns in `x`.
        level_counts: the name and the number of levels of each text column.
        training: the contents of `x.training`.
        effects: the groups and times of each effect. The first run of the function fills this in.
        traits: its sites, and what its results depend on.
    """

    function: Callable[..., object] = field(compare=False)
    takes_predictors: bool
    column_names: tuple[str, ...]
    level_counts: tuple[tuple[str, int], ...]
    training: Mapping[str, np.ndarray] = field(compare=False)
    effects: dict[str, EffectLayout] = field(compare=False, default_factory=dict)
    traits: FunctionTraits = field(default_factory=FunctionTraits)

    @property
    def recorded_sites(self) -> tuple[str, ...]:
        """Return the names of the sites whose posterior draws are stored in the fitted model."""
        return self.traits.latent_sites + self.traits.deterministic_sites

    def with_extra_levels(self, counts: Mapping[str, int]) -> "UserFunction":
        """Return a copy in which `x.levels` is larger by `counts` for the named text columns."""
        enlarged = tuple((name, count + counts.get(name, 0)) for name, count in self.level_counts)
        return replace(self, level_counts=enlarged)

    def with_effect_indices(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the training `columns`, plus for each effect the index of each row's element."""
        layouts = self.effects.values()
        indices = {layout.index_column: layout.element_indices(columns) for layout in layouts}
        return {**columns, **indices}

    def call(
        self, columns: NamedArrays, eta: AnyArray, effect_source: EffectSource
    ) -> FunctionResult:
        """Call the function for `eta` of shape (2, rows), and check the form of its result."""
        x = UserFunctionInputs(self, columns, effect_source)
        result = self.function(x, *eta) if self.takes_predictors else self.function(x)
        rows = eta.shape[1]
        if isinstance(result, Distribution):
            if result.event_shape or result.batch_shape not in ((), (1,), (rows,)):
                raise SpecError(
                    f"For {rows} rows, the Program's function returns a distribution with the "
                    f"batch shape {result.batch_shape} and the event shape {result.event_shape}. "
                    "It must describe a single number for each row."
                )
            return result
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise SpecError(
                "The Program's function returned neither two values nor a distribution. It must "
                "end with `return location, log_scale`, or return a NumPyro distribution of the "
                "response without sampling from it."
            )
        if any(jnp.shape(values) not in ((), (rows,)) for values in result):
            raise SpecError(
                f"For {rows} rows, the Program's function returns arrays of the shapes "
                f"{format_list(map(jnp.shape, result))}. The location and the log scale must each "
                "be a single number, or have one value per row."
            )
        return jnp.stack([values + jnp.zeros(rows) for values in result])

    def run_on_table(
        self, columns: NamedArrays, eta: AnyArray, sample_effect: EffectSource | None = None
    ) -> FunctionRun:
        """Run the function on training rows, under whichever NumPyro handlers are active.

        Args:
            columns: the result of `with_effect_indices`, each of shape (rows,).
            eta: the formula's location and log scale, of shape (2, rows).
            sample_effect: a function that returns all elements of an effect. By default they are
                drawn with `numpyro.sample`.
        """

        def select_elements(layout: EffectLayout, prior: EffectPrior) -> Array:
            if sample_effect is None:
                elements = numpyro.sample(layout.name, prior)
            else:
                elements = sample_effect(layout, prior)
            # The indices are absent only during the first run, which finds the effects.
            indices = columns.get(layout.index_column, np.zeros(eta.shape[1], dtype=int))
            return jnp.asarray(layout.flatten(elements))[indices]

        with handlers.trace() as trace:
            return FunctionRun(self.call(columns, eta, select_elements), trace)

    def replay_on_table(
        self, sites: NamedArrays, columns: NamedArrays, eta: AnyArray
    ) -> FunctionRun:
        """Do as `run_on_table`, but with the latent sites fixed and hidden from any handlers."""
        with handlers.block(), handlers.substitute(data=dict(sites)), handlers.seed(rng_seed=0):
            return self.run_on_table(columns, eta)

    def run_on_row(self, sites: NamedArrays, row: RowValues) -> FunctionRun:
        """Run the function on one row, as arrays of length 1, with the latent sites fixed."""
        columns, eta, effects = jax.tree.map(lambda value: jnp.asarray(value)[None], row)
        with (
            handlers.block(),
            handlers.trace() as trace,
            handlers.substitute(data=dict(sites)),
            handlers.seed(rng_seed=0),
        ):
            result = self.call(columns, eta.T, lambda layout, _: effects[layout.name])
        return FunctionRun(result, trace)

    def training_rows(self, sites: NamedArrays, columns: NamedArrays, eta: AnyArray) -> RowValues:
        """Arrange the arguments of `replay_on_table` as `RowValues` whose first axis is the row."""
        effects = {
            name: layout.flatten(sites[name])[columns[layout.index_column]]
            for name, layout in self.effects.items()
        }
        return RowValues(columns, eta.T, effects)

    def summarize_rows(self, sites: NamedArrays, rows: RowValues, y: AnyArray) -> Array:
        """Return `summarize` for many rows, each of which is evaluated by itself."""

        def summarize_row(row: RowValues, y: Array) -> Array:
            return summarize(self.run_on_row(sites, row).result, y[None])[:, 0]

        return jax.vmap(summarize_row, out_axes=1)(rows, jnp.asarray(y))


def summarize(result: FunctionResult, y: Array) -> Array:
    """Reduce the function's result to the numbers on which the likelihood of y depends.

    These are the location and the log scale, of shape (2, rows), or for a distribution the log
    density of y itself, of shape (1, rows).
    """
    return response.log_density(result, y)[None] if isinstance(result, Distribution) else result
