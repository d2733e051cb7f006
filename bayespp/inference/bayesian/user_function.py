"""The wrapper around a NumPyro function with which a user extends a Bayesian regression.

The class `Program` describes such an extended regression. The user passes it the function, and
lists in the option `columns` the columns of the *table* that the function reads. The table is the
user's data frame, with one row per forecast. The function has the signature

    (x, location, log_scale) -> (location, log_scale).

It receives columns of the table as `x`, and the two linear predictors for the location and the log
scale of the response's distribution. These come from the *formula*, such as `obs ~ forecast`, which
defines the ordinary regression that the function extends. The function samples parameters of its
own with `numpyro.sample`, and returns the modified linear predictors. bayespp then adds the
likelihood.

After training, the same function is applied to the rows that are to be forecast. Each row's result
must therefore depend on that row alone, and the parameters must not depend on the number of rows.
This module checks those rules, and evaluates the function for posterior draws.

The distinct values of a text column are its *levels*, and `x.levels[name]` is their number. The
function receives each text value as the index of its level, counted from 0. A *site* is NumPyro's
term for a named statement such as `numpyro.sample`. In this module, `eta` is an array of the
location and the log scale, stacked along the first axis. Importing this module loads NumPyro, which
is slow.

`SpecError` reports a mistake in the function or its options, and `DataError` one that depends on
the data. Both are subclasses of `BayesppError`. `format_count`, `format_list` and `suggest_name`
build phrases for their messages. `@kernel(static=n)` applies `jax.jit` with the first n arguments
static, and converts the results to NumPy. `fixed_jax_config` enables float64 among other JAX
options. `pad` extends the first axis of an array with copies of its first row.
"""

import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from numpyro import distributions, handlers
from numpyro.infer import init_to_median

from bayespp.compiled import AnyArray, fixed_jax_config, kernel, pad, padded_length
from bayespp.errors import (
    BayesppError,
    DataError,
    SpecError,
    format_count,
    format_list,
    suggest_name,
)

TraceSite = Mapping[str, Any]  # This is NumPyro's record of one site in the trace of a model.
NamedArrays = Mapping[str, AnyArray]  # These are columns of the table, or values of sites.

_TRACING_ROWS = 7  # JAX traces the function with arrays of this length to find its sites.
_INDEX_CHECK_CHUNK_ROWS = 1024  # A fixed number of rows per call avoids compiling again.


def is_latent(site: TraceSite) -> bool:
    """Return whether a site is a sample site that has no observed value."""
    return site["type"] == "sample" and not site["is_observed"]


def _select_rows(columns: NamedArrays, rows: np.ndarray) -> NamedArrays:
    """Return the given rows of every column."""
    return {name: values[rows] for name, values in columns.items()}


class _ExplainingDict(dict[str, object]):
    """A dictionary that raises a helpful `SpecError`, and not `KeyError`, for a missing key.

    Args:
        values: the items of the dictionary.
        explanation: the part of the error message that follows the name of the key. The message
            then suggests a similar key.
    """

    def __init__(self, values: Mapping[str, object], explanation: str) -> None:
        super().__init__(values)
        self._explanation = explanation

    def __missing__(self, name: str) -> None:
        raise SpecError(
            f"The Program's function asks for `{name}`{self._explanation} "
            f"{suggest_name(name, self)}"
        )


class UserFunctionInputs(_ExplainingDict):
    """The argument `x` of the user's function, which maps the name of each column to its values.

    Attributes:
        levels: the number of levels of each text column.
    """

    def __init__(self, columns: NamedArrays, levels: Mapping[str, int]) -> None:
        super().__init__(columns, ", which is not in `x`. Add it to the Program's `columns`.")
        self.levels = _ExplainingDict(
            levels,
            " in `x.levels`, but it has no levels. Only a text column that is listed in the "
            "Program's `columns` has levels.",
        )


@dataclass(frozen=True)
class UserFunction:
    """A user's function, with the names of its sites. Create an instance with `from_callable`.

    JAX reuses compiled code for instances that are equal. Equality depends on what the function
    computes, and not on the identity of the Python object. An identical copy of a function thus
    shares its compiled code, while a function that reads a changed constant is compiled again.

    Attributes:
        function: the user's function.
        level_counts: the name and the number of levels of each text column.
        fingerprint: a hash of the function's traced computation and of its constants.
        latent_sites: the names of the latent sample sites.
        recorded_sites: the names of the sites whose posterior draws are stored in the fitted model.
            They are the latent sites, and the deterministic sites whose shape does not depend on
            the number of rows.
        may_be_padded: whether the data can be padded with rows that have zero weight in the
            likelihood, without changing the posterior. That is true unless the function has an
            observed site or a `numpyro.factor`. Padding the data to one of a few fixed lengths lets
            JAX reuse compiled code.
    """

    function: Callable[..., object] = field(compare=False)
    level_counts: tuple[tuple[str, int], ...]
    fingerprint: str = ""
    latent_sites: tuple[str, ...] = ()
    recorded_sites: tuple[str, ...] = ()
    may_be_padded: bool = True

    @classmethod
    def from_callable(
        cls, function: Callable[..., object], level_counts: Mapping[str, int], columns: NamedArrays
    ) -> "UserFunction":
        """Trace a function to find its sites, and check that they are supported.

        Args:
            function: the user's function.
            level_counts: the number of levels of each text column.
            columns: the columns that the function receives. Only their names and dtypes are used.

        Raises:
            SpecError: the function fails, or it has a site that is not supported.
        """
        wrapper = cls(function, tuple(level_counts.items()))
        # Tracing with two numbers of rows reveals the sites that have one value per row.
        sites = wrapper._describe_sites(columns, _TRACING_ROWS)
        sites_with_extra_row = wrapper._describe_sites(columns, _TRACING_ROWS + 1)
        recorded_sites = []
        for name, site in sites.items():
            has_row_axis = site["shape"] != sites_with_extra_row[name]["shape"]
            _check_site(name, site, has_row_axis)
            if not has_row_axis and (is_latent(site) or site["type"] == "deterministic"):
                recorded_sites.append(name)
        return replace(
            wrapper,
            fingerprint=wrapper._compute_fingerprint(columns, list(sites)),
            latent_sites=tuple(name for name, site in sites.items() if is_latent(site)),
            recorded_sites=tuple(recorded_sites),
            # NumPyro records a `numpyro.factor` as an observed site.
            may_be_padded=not any(site.get("is_observed") for site in sites.values()),
        )

    def __call__(
        self, columns: NamedArrays, location: Array, log_scale: Array
    ) -> tuple[Array, Array]:
        """Call the function, and return its location and log scale, each of shape (rows,)."""
        x = UserFunctionInputs(columns, dict(self.level_counts))
        result = self.function(x, location, log_scale)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise SpecError(
                "The Program's function did not return two values. It must end with "
                "`return location, log_scale`."
            )
        if any(jnp.shape(values) not in ((), location.shape) for values in result):
            raise SpecError(
                f"For {len(location)} rows, the Program's function returns arrays of the shapes "
                f"{format_list(map(jnp.shape, result))}. The location and the log scale must each "
                "be a single number, or have one value per row."
            )
        # Adding zeros broadcasts a single number to all rows.
        new_location, new_log_scale = (values + jnp.zeros_like(location) for values in result)
        return new_location, new_log_scale

    def _with_site_values(self, sites: NamedArrays) -> Callable[..., tuple[Array, Array]]:
        """Return the function with its sample sites fixed at the given values."""
        return handlers.substitute(handlers.seed(self, 0), sites)

    def _run_at_prior_medians(
        self, *arguments: Any
    ) -> tuple[tuple[Array, Array], dict[str, TraceSite]]:
        """Call the function with each site near its prior median. Return the result and trace."""
        model = handlers.substitute(handlers.seed(self, 0), substitute_fn=init_to_median)
        with handlers.trace() as trace:
            return model(*arguments), trace

    def _compute_fingerprint(self, columns: NamedArrays, site_names: list[str]) -> str:
        """Hash the JAX computation of the function's result, its log densities and its sites."""

        def evaluate(*arguments: Any) -> object:
            result, trace = self._run_at_prior_medians(*arguments)
            samples = [site for site in trace.values() if site["type"] == "sample"]
            densities = [(site["fn"].log_prob(site["value"]), site["scale"]) for site in samples]
            return result, densities, [site["value"] for site in trace.values()]

        with fixed_jax_config():
            jaxpr = jax.make_jaxpr(evaluate)(*_abstract_arguments(columns, _TRACING_ROWS))
        # Memory addresses in the printed computation would make identical functions differ.
        text = re.sub(r"0x[0-9a-f]+", "", f"{site_names}{jaxpr}")
        constants = b"".join(np.asarray(constant).tobytes() for constant in jaxpr.consts)
        return hashlib.sha256(text.encode() + constants).hexdigest()

    def _describe_sites(self, columns: NamedArrays, rows: int) -> dict[str, TraceSite]:
        """Trace the function with arrays of length `rows`, and return every site but the plates.

        No values are computed, but each site gets the additional key "shape".

        Raises:
            SpecError: the function raises an exception.
        """
        sites: dict[str, TraceSite] = {}

        def record_sites(*arguments: Any) -> None:
            _, trace = self._run_at_prior_medians(*arguments)
            for name, site in trace.items():
                if site["type"] != "plate":
                    sites[name] = {**site, "shape": jnp.shape(site["value"])}

        try:
            with fixed_jax_config():
                jax.eval_shape(record_sites, *_abstract_arguments(columns, rows))
        except BayesppError:
            raise
        except Exception as error:  # The user's code can raise any exception.
            first_line, _, _ = str(error).partition("\n")
            raise SpecError(
                f"The Program's function failed when it was traced with {rows} rows "
                f"({type(error).__name__}: {first_line}). It must take `(x, location, log_scale)`, "
                "read its data from `x`, and compute with `jax.numpy`. Only text columns arrive as "
                "integer codes that can index an array."
            ) from error
        return sites

    def check_on_data(self, columns: NamedArrays, eta: np.ndarray) -> None:
        """Run the function on the training data, to find mistakes that would otherwise be silent.

        Args:
            columns: the columns that the function receives, each of shape (rows,).
            eta: the formula's location and log scale, of shape (2, rows).

        Raises:
            DataError: an index is out of bounds, or a result is not finite.
            SpecError: the result for a row depends on other rows.
        """
        row_count = eta.shape[1]
        # The number of rows is rounded up to one of a few sizes, which avoids compiling again.
        rows = pad(np.arange(row_count), padded_length(row_count))
        sites, results, is_same_on_subset = _evaluate_for_checks(
            self, _select_rows(columns, rows), eta[:, rows]
        )
        self.check_indices(sites, columns, eta)
        non_finite_rows = int((~np.isfinite(results[:, :row_count])).any(axis=0).sum())
        if non_finite_rows:
            raise DataError(
                "The Program's function gives no finite value for "
                f"{format_count(non_finite_rows, 'row')} when its parameters are at the medians of "
                "their priors. Look for the logarithm of a negative number, or a division by zero."
            )
        if not is_same_on_subset.all():
            raise SpecError(
                "The result of the Program's function for one row depends on the other rows, as it "
                "does with `.mean()` or `cumsum`, so new rows would be forecast wrongly. Compute "
                "such quantities beforehand, and pass them in a column."
            )

    def check_indices(self, sites: NamedArrays, columns: NamedArrays, eta: np.ndarray) -> None:
        """Raise a `DataError` if the function indexes an array out of bounds for any row.

        Without this check, JAX would silently use the last element of the array.

        Args:
            sites: one draw of the latent sites.
            columns: the columns that the function receives, each of shape (rows,).
            eta: the formula's location and log scale, of shape (2, rows).
        """
        row_count = eta.shape[1]
        for start in range(0, row_count, _INDEX_CHECK_CHUNK_ROWS):
            stop = min(start + _INDEX_CHECK_CHUNK_ROWS, row_count)
            rows = pad(np.arange(start, stop), _INDEX_CHECK_CHUNK_ROWS)
            if _find_index_error(self, sites, _select_rows(columns, rows), eta[:, rows]).get():
                raise DataError(
                    "The Program's function indexes past the end of an array for some rows. "
                    "Correct the index in those rows. Alternatively, store the index as a text "
                    "column, and give the array the length `x.levels[name]`."
                )

    def apply_to_draws(
        self, sites: NamedArrays, columns: NamedArrays, eta: np.ndarray, chunk_rows: int
    ) -> np.ndarray:
        """Evaluate the function for every draw, and return an array of the same shape as `eta`.

        Args:
            sites: the draws of the latent sites, each of shape (draws, ...).
            columns: the columns that the function receives, each of shape (rows,).
            eta: the formula's location and log scale, of shape (2, rows, draws).
            chunk_rows: the fixed number of rows in each call of the compiled code.
        """
        result = np.empty_like(eta)
        for start in range(0, eta.shape[1], chunk_rows):
            rows = np.arange(start, min(start + chunk_rows, eta.shape[1]))
            padded = pad(rows, chunk_rows)
            values = _apply_to_chunk(self, sites, _select_rows(columns, padded), eta[:, padded])
            result[:, rows] = values[:, : len(rows)]
        return result

    def with_extra_level(self, names: list[str]) -> "UserFunction":
        """Return a copy in which each of the named text columns has one more level."""
        level_counts = tuple(
            (name, count + 1 if name in names else count) for name, count in self.level_counts
        )
        return replace(self, level_counts=level_counts)

    def columns_allowing_new_levels(self, columns: NamedArrays) -> list[str]:
        """Return the text columns for which parameters can be sampled for a level not in training.

        A column qualifies if one more level enlarges at least one latent site, and if the elements
        of every enlarged site are independent under its prior. A column does not qualify if the
        function fails with the extra level.
        """
        sites = self._describe_sites(columns, _TRACING_ROWS)
        names = []
        for name, _ in self.level_counts:
            try:
                new_sites = self.with_extra_level([name])._describe_sites(columns, _TRACING_ROWS)
            except SpecError:
                continue
            enlarged = [
                new_sites[site_name]
                for site_name in self.latent_sites
                if new_sites[site_name]["shape"] != sites[site_name]["shape"]
            ]
            if enlarged and all(_has_independent_elements(site["fn"]) for site in enlarged):
                names.append(name)
        return names


def _abstract_arguments(columns: NamedArrays, rows: int) -> tuple[object, ...]:
    """Return the shapes and dtypes of the columns, the location and the log scale, for tracing."""
    abstract_columns = {
        name: jax.ShapeDtypeStruct((rows,), values.dtype) for name, values in columns.items()
    }
    linear_predictor = jax.ShapeDtypeStruct((rows,), np.float64)
    return abstract_columns, linear_predictor, linear_predictor


def _check_site(name: str, site: TraceSite, has_row_axis: bool) -> None:
    """Raise a `SpecError` for a `numpyro.param`, or a latent site that is discrete or per row."""
    if site["type"] == "param":
        raise SpecError(
            f"The Program's function declares `{name}` with `numpyro.param`, which is not "
            "supported. Give it a prior, and declare it with `numpyro.sample`."
        )
    if is_latent(site) and site["fn"].support.is_discrete:
        raise SpecError(
            f"The sample site `{name}` in the Program's function is discrete, but inference needs "
            "a gradient for every parameter. Marginalize it by summing over its values."
        )
    if is_latent(site) and has_row_axis:
        raise SpecError(
            f"The sample site `{name}` in the Program's function has a value for each row, so it "
            "would have no value for new rows. Give it one value for each level of a text column "
            "instead, as in `numpyro.plate('station', x.levels['station'])`."
        )


def _has_independent_elements(distribution: distributions.Distribution) -> bool:
    """Return whether a distribution is a batch of univariate distributions."""
    while isinstance(distribution, distributions.Independent | distributions.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution.event_dim == 0


@kernel(static=1)
def _apply_to_chunk(
    function: UserFunction, sites: NamedArrays, columns: NamedArrays, eta: Array
) -> Array:
    """Compute `UserFunction.apply_to_draws` for as many rows as one compiled call takes."""

    def apply_to_draw(sites: NamedArrays, eta: Array) -> Array:
        return jnp.stack(function._with_site_values(sites)(columns, *eta))

    return jax.vmap(apply_to_draw, in_axes=(0, -1), out_axes=-1)(sites, eta)


@kernel(static=1)
def _evaluate_for_checks(
    function: UserFunction, columns: NamedArrays, eta: Array
) -> tuple[NamedArrays, Array, Array]:
    """Evaluate the function near its prior medians, on all rows and then on a subset of them.

    The subset is every second row of the last two thirds, in reverse order. A function that uses
    other rows, or the order of the rows, gives different results on it.

    Returns:
        The values of the latent sites, the results for all rows with shape (2, rows), and whether
        the two evaluations agree, with shape (2, rows in the subset).
    """
    predictors, trace = function._run_at_prior_medians(columns, *eta)
    sites = {name: trace[name]["value"] for name in function.latent_sites}
    subset = np.arange(eta.shape[1] - 1, eta.shape[1] // 3 - 1, -2)
    on_subset = function._with_site_values(sites)(_select_rows(columns, subset), *eta[:, subset])
    results = jnp.stack(predictors)
    is_same = jnp.isclose(results[:, subset], jnp.stack(on_subset), rtol=1e-9, atol=1e-9)
    return sites, results, is_same


@kernel(static=1)
def _find_index_error(
    function: UserFunction, sites: NamedArrays, columns: NamedArrays, eta: Array
) -> checkify.Error:
    """Run the function with JAX's bounds checks, and return the record of any failure."""
    checked = checkify.checkify(
        lambda: function._with_site_values(sites)(columns, *eta), checkify.index_checks
    )
    error, _ = checked()
    return error


@kernel(static=1)
def sample_new_levels(
    function: UserFunction, sites: NamedArrays, columns: NamedArrays, keys: Array
) -> NamedArrays:
    """Extend posterior draws with parameters for levels that are not in the training data.

    In each draw, the new elements of a site are sampled from its prior, given that draw's values
    of the other sites. The existing elements are unchanged.

    Args:
        function: a result of `UserFunction.with_extra_level`.
        sites: the draws of the latent sites for the original levels, each of shape (draws, ...).
        columns: the columns that the function receives, for any rows on which it can run. They are
            needed only to call the function.
        keys: one JAX random key per draw.
    """

    def extend_site(draw: NamedArrays, site: TraceSite) -> AnyArray | None:
        if not is_latent(site):
            return None
        existing = draw[site["name"]]
        sample_shape = site["kwargs"]["sample_shape"]
        if site["fn"].shape(sample_shape) == existing.shape:
            return existing
        from_prior = site["fn"].sample(site["kwargs"]["rng_key"], sample_shape)
        # The existing values overwrite the first entries along every axis.
        return from_prior.at[tuple(map(slice, existing.shape))].set(existing)

    def extend_draw(draw: NamedArrays, key: Array) -> NamedArrays:
        seeded = handlers.seed(function, key)
        model = handlers.substitute(seeded, substitute_fn=partial(extend_site, draw))
        row_count = len(next(iter(columns.values())))
        zeros = jnp.zeros(row_count)
        trace = handlers.trace(model).get_trace(columns, zeros, zeros)
        return {name: trace[name]["value"] for name in draw}

    return jax.vmap(extend_draw)(sites, keys)
