"""Evaluate the priors of a user's NumPyro function under each of many posterior draws.

The user gives the function to `Program`, a Bayesian regression. The function's argument `x` holds
`columns` of a *table*, which is a data frame with one row per forecast. It may also receive `eta`,
the linear predictors of the location and the log scale from a formula such as `obs ~ forecast`.

A *site* is a named NumPyro statement such as `numpyro.sample`, and a *latent* site is a parameter.
An *effect* is a latent site that is a random effect (`x.effect`) or a random walk (`x.walk`). It
has one *element* for each group of rows, such as a station, or for each group and time. An element
is *new* if its group or time did not occur in training.

A prior may depend on other parameters and on statistics of the table. It is therefore always found
by running the function on the training table, as it was during sampling.

`@numpyro_kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the
results to NumPy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from bayespp.forecast.parametric import ParameterDraws
from bayespp.inference.bayesian.numpyro_kernel import numpyro_kernel
from bayespp.inference.programs.effects import IndependentLevels, unwrap_batch
from bayespp.inference.programs.user_function import (
    NamedArrays,
    TraceSite,
    UserFunction,
    is_latent,
    site_log_density,
)

_MAX_BLOCK_SIZE = 2**22  # About this many rows × draws are evaluated at a time.


class _Draw(NamedTuple):
    """One draw, with the training table.

    Attributes:
        sites: the values of the latent sites.
        columns: the training columns, each of shape (rows,).
        eta: the formula's location and log scale, of shape (2, rows).
        extra: the random inputs of a computation, if it has any. "key" is a JAX random key, and
            "noise:<name>" is the noise for the new elements of the effect with that name.
    """

    sites: NamedArrays
    columns: NamedArrays
    eta: Array
    extra: NamedArrays


_Computation = Callable[[UserFunction, _Draw], NamedArrays]


@numpyro_kernel(static=2)
def _map_draws(function: UserFunction, computation: _Computation, draws: _Draw) -> NamedArrays:
    """Apply a computation to each draw. All arrays but the columns start with the draw axis."""
    in_axes = _Draw(0, None, 0, 0)  # type: ignore[arg-type]
    return jax.vmap(partial(computation, function), (in_axes,))(draws)


def _replay(function: UserFunction, draw: _Draw) -> Mapping[str, TraceSite]:
    """Run the function on the training table with the draw's values, and return NumPyro's trace."""
    return function.replay_on_table(draw.sites, draw.columns, draw.eta).trace


def _log_densities(function: UserFunction, draw: _Draw) -> NamedArrays:
    """Return the total log density of each sample site under one draw."""
    trace = _replay(function, draw)
    return {
        name: site_log_density(site) for name, site in trace.items() if site["type"] == "sample"
    }


def _row_sites(function: UserFunction, draw: _Draw) -> NamedArrays:
    """Return the deterministic sites that have a value for each row, under one draw."""
    trace = _replay(function, draw)
    # `traits.row_sites` pairs the name of each such site with the position of its axis of rows.
    return {name: trace[name]["value"] for name, _ in function.traits.row_sites}


def _new_elements(function: UserFunction, draw: _Draw) -> NamedArrays:
    """Compute `FunctionDraws.new_elements` for one draw."""
    trace = _replay(function, draw)
    return {
        name: trace[name]["fn"].draw_new(jax.random.fold_in(draw.extra["key"], index), noise)
        for index, name in enumerate(function.effects)
        if (noise := draw.extra.get(f"noise:{name}")) is not None
    }


def _extend_sites(function: UserFunction, draw: _Draw) -> NamedArrays:
    """Return the latent sites, with any entries that the draw lacks sampled from the prior."""

    def extend(site: TraceSite) -> Array | None:
        if not is_latent(site):
            return None
        existing = jnp.asarray(draw.sites[site["name"]])
        sample_shape = site["kwargs"]["sample_shape"]
        shape = site["fn"].shape(sample_shape)
        # Inside NumPyro's `scan`, the stored value has one more axis than the distribution.
        if shape == existing.shape or len(shape) != existing.ndim:
            return existing
        from_prior = site["fn"].sample(site["kwargs"]["rng_key"], sample_shape)
        # The existing values overwrite the first entries along every axis.
        return from_prior.at[tuple(map(slice, existing.shape))].set(existing)

    with handlers.substitute(substitute_fn=extend), handlers.seed(rng_seed=draw.extra["key"]):
        trace = function.run_on_table(draw.columns, draw.eta).trace
    return {name: trace[name]["value"] for name in draw.sites}


def _prior_arguments(function: UserFunction, draw: _Draw) -> NamedArrays:
    """Return the arguments of each prior, under a key that joins the site's name and a template.

    The template is text such as "Normal(loc={}, scale={})". A function under `jax.jit` can return
    text only as the key of a dictionary.
    """
    arguments = {}
    for name, site in _replay(function, draw).items():
        if is_latent(site):
            template, values = _describe_distribution(site["fn"])
            arguments[f"{name}\0{template}"] = values
    return arguments  # type: ignore[return-value]


def _describe_distribution(distribution: Distribution) -> tuple[str, list[Array]]:
    """Return text such as "Normal(loc={}, scale={})", and the values of the arguments."""
    if isinstance(distribution, IndependentLevels):  # This is the prior of an `x.effect`.
        distribution = distribution.element  # This is the prior of a single element.
    distribution = unwrap_batch(distribution)  # This undoes `expand`, `to_event` and `mask`.
    attributes = vars(distribution)
    names = [name for name in distribution.arg_constraints if name in attributes]
    # A multivariate normal stores a Cholesky factor, even if it was given a covariance matrix.
    names = ["loc", "scale_tril"] if {"loc", "scale_tril"} <= set(names) else names
    texts = [f"{name}={{}}" for name in names]
    values = [jnp.asarray(attributes[name], float) for name in names]
    # A wrapper, such as a truncated distribution, has none of the arguments of what it wraps.
    base = attributes.get("base_dist")
    if isinstance(base, Distribution) and set(names) <= {"low", "high"}:
        inner_text, inner_values = _describe_distribution(base)
        texts, values = [inner_text, *texts], [*inner_values, *values]
    return f"{type(distribution).__name__}({', '.join(texts)})", values


@dataclass(frozen=True)
class FunctionDraws:
    """Draws of the function's latent sites, together with the training table.

    Attributes:
        function: the user's function.
        sites: the draws of its latent sites, each of shape (draws, ...).
        columns: the columns of the training rows, and the position of each row's element in each
            effect. A single row is enough unless the priors depend on the rows, or `row_sites` is
            called.
        formula_draws: a function that takes a slice of the draws. The method `values` of its result
            gives the formula's linear predictors, of shape (predictors, rows, draws).
        row_count: the number of rows in `columns`.
        draw_count: the number of draws.
    """

    function: UserFunction
    sites: Mapping[str, np.ndarray]
    columns: Mapping[str, np.ndarray]
    formula_draws: Callable[[slice], ParameterDraws]
    row_count: int
    draw_count: int

    def _map(
        self, computation: _Computation, extra: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Apply a computation to each draw, and return arrays of shape (draws, ...)."""
        block_size = max(_MAX_BLOCK_SIZE // self.row_count, 1)
        results = []
        for start in range(0, self.draw_count, block_size):
            block = slice(start, start + block_size)
            sites, extras = (
                {name: values[block] for name, values in arrays.items()}
                for arrays in (self.sites, extra)
            )
            eta = np.moveaxis(self.formula_draws(block).values()[:2], -1, 0)
            draws = _Draw(sites, self.columns, eta, extras)  # type: ignore[arg-type]
            results.append(_map_draws(self.function, computation, draws))
        return jax.tree.map(lambda *blocks: np.concatenate(blocks), *results)

    def log_densities(self) -> dict[str, np.ndarray]:
        """Return each latent, observed or `numpyro.factor` site's log density in each draw."""
        return self._map(_log_densities, {})

    def row_sites(self) -> dict[str, np.ndarray]:
        """Return the deterministic sites with a value for each row, each of shape (draws, ...)."""
        return self._map(_row_sites, {})

    def new_elements(self, keys: np.ndarray, noise: NamedArrays) -> dict[str, np.ndarray]:
        """Draw the elements of effects for groups or times that did not occur in training.

        `noise` maps the name of each such effect to normal random numbers. A normal prior or a walk
        shifts and scales them, and any other prior is sampled with `keys`, which holds one JAX
        random key per draw. The noise and the results have the shape (draws, new elements, *the
        shape of an element).
        """
        extra = {f"noise:{name}": np.asarray(values) for name, values in noise.items()}
        return self._map(_new_elements, extra | {"key": keys})

    def extended_sites(self, keys: np.ndarray) -> dict[str, np.ndarray]:
        """Return the sites for a function in which `x.levels` has been enlarged since training.

        `x.levels` holds the number of categories of each categorical column, and the function may
        use it as the size of a site. In each draw, the added entries of such a site are sampled
        from its prior, given that draw's values of the other sites. There is one JAX random key per
        draw.
        """
        return self._map(_extend_sites, {"key": keys})

    def describe_priors(self) -> dict[str, str]:
        """Return the prior of each latent site as text, such as "Normal(loc=0, scale=sd)".

        An argument that differs between the draws is shown as the name of the site that it equals,
        or else as "varying".
        """
        texts = {}
        for key, arguments in self._map(_prior_arguments, {}).items():
            name, template = key.split("\0")
            texts[name] = template.format(*map(self._describe_argument, arguments))
        # `traits.latent_sites` lists the names of all latent sites, including the effects.
        return {name: texts[name] for name in self.function.traits.latent_sites}

    def _describe_argument(self, draws: np.ndarray) -> str:
        """Return a short text for an argument of a prior, given its value in each draw."""
        draws = draws.reshape(self.draw_count, -1)
        if (draws == draws[0]).all():
            values = draws[0, :1] if (draws == draws[0, 0]).all() else draws[0]
            text = ", ".join(f"{value:.4g}" for value in values[:6])
            text += ", ..." if len(values) > 6 else ""
            return text if len(values) == 1 else f"[{text}]"
        for name, values in self.sites.items():
            values = values.reshape(self.draw_count, -1)
            if values.shape[1] in (1, draws.shape[1]) and (values == draws).all():
                return name
        return "varying"
