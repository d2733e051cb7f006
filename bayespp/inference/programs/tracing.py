"""Find the parameters of a user's NumPyro function, and what its results depend on.

JAX traces the function with abstract arrays, so nothing is computed. The function, which belongs to
the model `Program`, has the signature `(x)` or `(x, location, log_scale)`. `x` holds columns of a
*table* (a data frame), and the other two arguments are the linear predictors of a regression, which
the array `eta` holds together. The function returns a location and a log scale, or a distribution
of the response.

A *site* is NumPyro's term for a named statement such as `numpyro.sample`. An *effect* is a site
that the function creates with `x.effect` (a random effect) or `x.walk` (a random walk). The
distinct values of a text column are its *levels*, and `x.levels[name]` is their number. The results
of this module are stored in the function's `traits`.

In this module, a *predictor* is always one of the two linear predictors, and never a column of `x`.
`function.training` holds the columns of the training table as arrays.

`UserFunction.run_on_table` runs the function on a whole table, `replay_on_table` does so with given
values of the latent sites, and `run_on_row` runs it on one row. `summarize` reduces its result to
the location and the log scale, or to the log density of a response y.
"""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import init_to_sample

from bayespp.compiled import fixed_jax_config
from bayespp.errors import BayesppError, SpecError
from bayespp.inference.bayesian.numpyro_kernel import HANDLER_LOCK
from bayespp.inference.programs import response
from bayespp.inference.programs.effects import unwrap_batch
from bayespp.inference.programs.user_function import (
    FunctionTraits,
    NamedArrays,
    RowValues,
    TraceSite,
    UserFunction,
    is_latent,
    site_log_density,
    summarize,
)

_TRACING_ROWS = 7  # The function is traced with arrays of this length, and with one row more.


class SiteDescription(NamedTuple):
    """The properties of a site that do not depend on its value.

    Attributes:
        kind: "latent", "observed", "deterministic", "plate" or "param".
        shape: the shape of its value.
        plates: the axis of a latent site that belongs to each enclosing plate, by the plate's name.
        independent_axes: how many leading axes of a latent site have independent entries.
        is_discrete: whether a latent site has a discrete distribution.
        can_be_whitened: whether it is an effect that can be reparameterized so that its posterior
            is approximately standard normal. That needs a prior with a location and a scale.
    """

    kind: str
    shape: tuple[int, ...]
    plates: Mapping[str, int]
    independent_axes: int = 0
    is_discrete: bool = False
    can_be_whitened: bool = False

    @classmethod
    def from_site(cls, site: TraceSite) -> "SiteDescription":
        """Describe a site of a trace."""
        shape = jnp.shape(site["value"])
        if not is_latent(site):
            return cls("observed" if site["type"] == "sample" else site["type"], shape, {})
        prior = site["fn"]
        batch_axes = len(shape) - prior.event_dim
        plates = {frame.name: batch_axes + frame.dim for frame in site["cond_indep_stack"]}
        # NumPyro's `scan` stacks the values of its steps, each of which may depend on the last.
        is_scanned = site.get("_control_flow_done", False)
        independent_axes = 0 if is_scanned else len(shape) - unwrap_batch(prior).event_dim
        can_be_whitened = getattr(prior, "can_be_whitened", False)
        is_discrete = prior.support.is_discrete
        return cls("latent", shape, plates, independent_axes, is_discrete, can_be_whitened)


def trace_function(untraced: UserFunction) -> UserFunction:
    """Return the function with its `traits` and `effects` filled in.

    `effects` maps the name of each effect to the groups and times for which it has values.

    Raises:
        SpecError: the function fails, or it has a site that is not supported.
    """
    # Tracing with two numbers of rows reveals the sites that have one value per row.
    sites: dict[str, SiteDescription] = {}
    sites_with_extra_row: dict[str, SiteDescription] = {}
    failure = None
    for rows, recorded in (_TRACING_ROWS, sites), (_TRACING_ROWS + 1, sites_with_extra_row):
        try:
            _record_sites(untraced, rows, recorded)
        except SpecError as error:  # An unsupported site may be the cause, and is reported first.
            failure = failure or error
    # A row site is a `numpyro.deterministic` quantity that has a value for each row of the table.
    deterministic_sites, row_sites = [], []
    for name, site in sites.items():
        other_shape = sites_with_extra_row.get(name, site).shape
        _check_site(name, site, site.shape != other_shape, name in untraced.effects)
        if site.kind == "deterministic" and site.shape == other_shape:
            deterministic_sites.append(name)
        elif site.kind == "deterministic":
            axes = np.flatnonzero(np.not_equal(site.shape, other_shape))
            if len(axes) == 1 and site.shape[axes[0]] == _TRACING_ROWS:
                row_sites.append((name, int(axes[0])))
    if failure:
        raise failure
    latent = {name: site for name, site in sites.items() if site.kind == "latent"}
    traits = FunctionTraits(
        latent_sites=tuple(latent),
        whitened_effects=tuple(name for name in untraced.effects if sites[name].can_be_whitened),
        deterministic_sites=tuple(deterministic_sites),
        row_sites=tuple(row_sites),
    )
    values = {name: jax.ShapeDtypeStruct(site.shape, float) for name, site in latent.items()}
    with _explain_failure(1):
        traits = _trace_row(replace(untraced, traits=traits), values)
    with _explain_failure(_TRACING_ROWS):
        traits = _trace_table(replace(untraced, traits=traits), values)
        if observed := [name for name, site in sites.items() if site.kind == "observed"]:
            # The conditioned sites are the latent sites that the function's own observed sites,
            # including any `numpyro.factor`, inform with data from the rows.
            traits = traits._replace(conditioned_sites=_sites_used_by(untraced, observed, values))
    return replace(untraced, traits=traits)


@contextmanager
def _explain_failure(rows: int) -> Iterator[None]:
    """Turn an exception during tracing into a `SpecError`, which reports an invalid model.

    This also keeps other threads from using NumPyro's handlers, and sets the JAX options that the
    package needs, such as float64.
    """
    try:
        with HANDLER_LOCK, fixed_jax_config():
            yield
    except BayesppError:
        raise
    except Exception as error:  # The user's code can raise any exception.
        first_line, _, _ = str(error).partition("\n")
        raise SpecError(
            f"The Program's function failed when it was traced with arrays of length {rows} "
            f"({type(error).__name__}: {first_line}). It must take `(x)` or "
            "`(x, location, log_scale)`, read its data from `x`, and compute with `jax.numpy`. "
            "Only text columns arrive as integer codes that can index an array."
        ) from error


def _abstract_table(function: UserFunction, rows: int) -> tuple[NamedArrays, Array]:
    """Return the shapes and dtypes of the columns and of `eta`, for `run_on_table`."""
    dtypes = {name: function.training[name].dtype for name in function.column_names}
    # Each effect adds a column that holds the position of each row's value in that effect.
    dtypes |= {layout.index_column: np.dtype(int) for layout in function.effects.values()}
    columns = {name: jax.ShapeDtypeStruct((rows,), dtype) for name, dtype in dtypes.items()}
    return columns, jax.ShapeDtypeStruct((2, rows), float)  # type: ignore[return-value]


def _record_sites(function: UserFunction, rows: int, sites: dict[str, SiteDescription]) -> None:
    """Trace the function, and add to `sites` every site that it reaches before any failure."""

    def record(columns: NamedArrays, eta: Array) -> None:
        with handlers.trace() as trace:
            try:
                with handlers.substitute(substitute_fn=init_to_sample), handlers.seed(rng_seed=0):
                    function.run_on_table(columns, eta)
            finally:
                sites.update({name: SiteDescription.from_site(trace[name]) for name in trace})

    with _explain_failure(rows):
        jax.eval_shape(record, *_abstract_table(function, rows))


def describe_sites(function: UserFunction) -> dict[str, SiteDescription]:
    """Describe each site of the function, or raise a `SpecError` if the function fails."""
    sites: dict[str, SiteDescription] = {}
    _record_sites(function, _TRACING_ROWS, sites)
    return sites


def level_axes(function: UserFunction) -> dict[str, dict[int, str]]:
    """Find the axes that run over the levels of a text column, as {site: {axis: column}}.

    Such an axis, or the plate to which it belongs, grows by one if `x.levels[column]` does. The
    axis of a plate of fixed size counts too if the plate has the name of the column and one entry
    per level.
    """
    sites = describe_sites(function)
    # `recorded_sites` are those whose draws are stored: the latent sites, and the deterministic
    # sites whose shape does not depend on the number of rows.
    axes: dict[str, dict[int, str]] = {name: {} for name in function.recorded_sites}
    for column, count in function.level_counts:  # `count` is the column's number of levels.
        enlarged: dict[str, SiteDescription] = {}
        with suppress(SpecError):  # An array of fixed length may not fit the extra level.
            _record_sites(function.with_extra_levels({column: 1}), _TRACING_ROWS, enlarged)
        grown = {
            name: [axis for axis, size in enumerate(site.shape) if size != sites[name].shape[axis]]
            for name, site in enlarged.items()
            if name in sites and len(site.shape) == len(sites[name].shape)
        }
        for name, site_axes in axes.items():
            plates = sites[name].plates
            in_plates = [plates[plate] for plate in plates if plate == column or grown.get(plate)]
            for axis in *grown.get(name, ()), *in_plates:
                if sites[name].shape[axis] == count:
                    site_axes[axis] = column
    return axes


def _check_site(name: str, site: SiteDescription, has_row_axis: bool, is_effect: bool) -> None:
    """Raise a `SpecError` for a `numpyro.param`, or a latent site that is discrete or per row."""
    if site.kind == "param":
        raise SpecError(
            f"The Program's function declares `{name}` with `numpyro.param`, which is not "
            "supported. Give it a prior, and declare it with `numpyro.sample`."
        )
    if site.is_discrete:
        raise SpecError(
            f"The sample site `{name}` in the Program's function is discrete, but inference needs "
            "a gradient for every parameter. Marginalize it by summing over its values."
        )
    if is_effect and (site.plates or has_row_axis):
        raise SpecError(
            f"The distribution of `{name}` in the Program's function must be the same for all "
            "groups, but it depends on the row or is inside a plate. Give it a fixed location and "
            "scale outside any plate, and then shift or multiply the result by columns of `x`."
        )
    if site.kind == "latent" and has_row_axis:
        raise SpecError(
            f"The sample site `{name}` in the Program's function has a value for each row, so it "
            "would have no value for new rows. If it is the response, return its distribution "
            "instead of sampling it. If it is a latent variable of each row, such as the true "
            "value of a noisy measurement, marginalize it and return the distribution of the "
            "response given the columns. For a value that a group of rows shares, use `x.effect`."
        )


def _trace_row(function: UserFunction, sites: Mapping[str, object]) -> FunctionTraits:
    """Trace the function on one row, and return its traits with the results added.

    They are the type of the return value, the linear predictors and columns that it depends on, and
    a hash of the computation (`fingerprint`). `sites` holds abstract values of the latent sites.
    """
    traits = function.traits

    def evaluate(
        predictors: Sequence[Array], columns: NamedArrays, sites: NamedArrays, y: Array
    ) -> list[Array]:
        """Run the user's function on a single row, and update `traits` from its result."""
        nonlocal traits
        # An effect's layout lists its groups and times. `flatten` merges those two axes, and the
        # first element stands for the effect's value in this row.
        effects = {name: effect.flatten(sites[name])[0] for name, effect in layouts.items()}
        # `location` and `log_scale` must stay separate variables to tell which of them is used.
        row = RowValues(columns, jnp.zeros(2), effects)
        result, trace = _with_predictors(function, predictors).run_on_row(sites, row)
        if isinstance(result, Distribution):
            traits = traits._replace(
                returns_distribution=True,
                is_discrete=response.is_discrete(result),
                # This lists which of `cdf`, `mean` and `sample` work and agree with `log_prob`, and
                # which of the attributes `loc` and `scale` exist.
                methods=response.reliable_methods(response.uncensored(result)),
            )
        return [summarize(result, y), *(trace[name]["value"] for name, _ in traits.row_sites)]

    layouts = function.effects
    names = sorted(function.column_names)  # JAX flattens a dictionary in this order.
    columns = {name: jax.ShapeDtypeStruct((), function.training[name].dtype) for name in names}
    vector = jax.ShapeDtypeStruct((1,), float)
    traced = jax.make_jaxpr(evaluate)([vector, vector], columns, sites, vector)
    # The first output comes from the return value, and the others are deterministic sites.
    is_return_value = [index == 0 for index in range(len(traced.jaxpr.outvars))]
    is_used = _used_inputs(traced.jaxpr, [True] * len(is_return_value))[2 : 2 + len(names)]
    text = f"{traced}".encode() + b"".join(np.asarray(value).tobytes() for value in traced.consts)
    return traits._replace(
        fingerprint=_hash(text),
        used_predictors=tuple(_used_inputs(traced.jaxpr, is_return_value)[:2]),
        used_columns=tuple(name for name, used in zip(names, is_used, strict=True) if used),
    )


def _with_predictors(function: UserFunction, predictors: Sequence[Array]) -> UserFunction:
    """Return a copy of the function that always receives the given location and log scale."""
    if not function.takes_predictors:
        return function
    return replace(function, function=lambda x, *_: function.function(x, *predictors))


def _used_inputs(jaxpr: Jaxpr, is_wanted: Sequence[bool]) -> list[bool]:
    """Return whether each input of a traced computation is needed for the wanted outputs."""
    needed = {id(output) for output, wanted in zip(jaxpr.outvars, is_wanted, strict=True) if wanted}
    for equation in reversed(jaxpr.eqns):
        wanted_outputs = [id(output) in needed for output in equation.outvars]
        if not any(wanted_outputs):
            continue
        is_used = [True] * len(equation.invars)
        if equation.primitive.name in ("jit", "pjit"):  # A compiled function may ignore an input.
            is_used = _used_inputs(equation.params["jaxpr"].jaxpr, wanted_outputs)
        needed |= {id(value) for value, used in zip(equation.invars, is_used, strict=True) if used}
    return [id(variable) in needed for variable in jaxpr.invars]


def _sites_used_by(
    function: UserFunction, names: Sequence[str], sites: Mapping[str, object]
) -> tuple[str, ...]:
    """Return those of the latent `sites` on which the log density of a site in `names` depends.

    A site in `names` is ignored unless it reads the rows. Without them it is only a constraint,
    such as one that holds the sum of the effects near 0, and a new row brings it no evidence.
    """

    def evaluate(name: str, sites: NamedArrays, columns: NamedArrays, eta: Array) -> Array:
        return site_log_density(function.replay_on_table(sites, columns, eta).trace[name])

    used: set[str] = set()
    for name in names:
        arguments = sites, *_abstract_table(function, _TRACING_ROWS)
        is_used = _used_inputs(jax.make_jaxpr(partial(evaluate, name))(*arguments).jaxpr, [True])
        if any(is_used[len(sites) :]):
            # JAX flattens a dictionary in the order of its sorted keys.
            used.update(compress(sorted(sites), is_used))
    return tuple(sorted(used))


def _trace_table(function: UserFunction, sites: Mapping[str, object]) -> FunctionTraits:
    """Trace the function on a table, and return its traits with two of them updated.

    `priors_use_rows` becomes whether a prior depends on the table's rows or on their number. The
    same goes for observed sites, and for deterministic sites that have no value per row.
    `fingerprint`, the hash of the computation, is extended to cover all sites.

    JAX drops unused arguments and operations when it lowers a computation. If the priors use
    neither the rows nor their number, the lowered text is thus the same for any number of rows.
    """

    def evaluate_priors(sites: NamedArrays, columns: NamedArrays, eta: Array) -> list[Array]:
        trace = function.replay_on_table(sites, columns, eta).trace
        samples = [site_log_density(site) for site in trace.values() if site["type"] == "sample"]
        return samples + [trace[name]["value"] for name in function.traits.deterministic_sites]

    def evaluate_all(sites: NamedArrays, columns: NamedArrays, eta: Array) -> list[Array]:
        result, trace = function.replay_on_table(sites, columns, eta)
        return [summarize(result, eta[0]), *(site["value"] for site in trace.values())]

    def lower(computation: Callable[..., list[Array]], rows: int) -> str:
        return jax.jit(computation).lower(sites, *_abstract_table(function, rows)).as_text()

    training_rows = len(next(iter(function.training.values())))
    few_rows_text = lower(evaluate_priors, _TRACING_ROWS)
    all_rows_text = lower(evaluate_priors, max(training_rows, _TRACING_ROWS + 1))
    text = function.traits.fingerprint + all_rows_text + lower(evaluate_all, _TRACING_ROWS)
    return function.traits._replace(
        fingerprint=_hash(text.encode()), priors_use_rows=few_rows_text != all_rows_text
    )


def _hash(text: bytes) -> str:
    """Hash a printed computation, without the memory addresses that would make copies differ."""
    return hashlib.sha256(re.sub(rb" at 0x[0-9a-f]+", b"", text)).hexdigest()
