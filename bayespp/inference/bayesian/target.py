"""A posterior as a function of one flat vector, which NUTS and variational inference share."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions, handlers
from numpyro.infer import init_to_median
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from bayespp.compiled import AnyArray, kernel
from bayespp.inference.bayesian.numpyro_model import (
    HIDDEN,
    coefficients,
    predictors,
    sample_coefficients,
    sample_widths,
)
from bayespp.inference.bayesian.structure import Arrays, Structure
from bayespp.inference.bayesian.user_function import Site, is_latent
from bayespp.inference.bayesian.whitening import Whitening, coloured, within_walls
from bayespp.inference.likelihood.loss import Loss

COEFFICIENTS = f"{HIDDEN}coefficients"
_WHITE = f"{HIDDEN}white"

Sites = dict[str, AnyArray]


class Target(NamedTuple):
    """The half that compiled code depends on."""

    structure: Structure
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the unconstrained sites, in order


class Posterior(NamedTuple):
    """The numbers. The unconstrained sites are `origin + scale * point`."""

    arrays: Arrays
    whitening: Whitening
    origin: np.ndarray
    scale: np.ndarray


def _model(structure: Structure, arrays: Arrays, whitening: Whitening) -> None:
    widths = sample_widths(structure, arrays)
    flat = distributions.ImproperUniform(distributions.constraints.real, (), (structure.width,))
    free = coloured(structure, whitening, numpyro.sample(_WHITE, flat), widths)
    walled = within_walls(structure, whitening.walls, free.values)
    theta = walled.values
    own = numpyro.deterministic(COEFFICIENTS, coefficients(structure, arrays, theta))
    others = structure.others
    log_prior = distributions.Normal(arrays.centre, widths).log_prob(theta)[others].sum()
    for chosen in structure.chosen:
        value = jnp.clip(own[chosen.column], *chosen.prior.bounds)  # against rounding
        log_prior += chosen.prior.distribution().log_prob(value)
    losses = Loss(structure.family).value(
        arrays.y, arrays.unit, *predictors(structure, arrays, theta)
    )
    log_jacobian = free.log_jacobian + walled.log_jacobian
    numpyro.factor(f"{HIDDEN}density", log_prior + log_jacobian - losses @ arrays.weights)


def _unconstrained(target: Target, posterior: Posterior, point: Array) -> Sites:
    sizes = [math.prod(shape) for _, shape in target.shapes]
    pieces = jnp.split(posterior.origin + posterior.scale * point, np.cumsum(sizes)[:-1])
    return {
        name: own.reshape(shape) for (name, shape), own in zip(target.shapes, pieces, strict=True)
    }


def potential(target: Target, posterior: Posterior, point: Array) -> Array:
    """The negative log posterior density, up to a constant."""
    arguments = target.structure, posterior.arrays, posterior.whitening
    return potential_energy(_model, arguments, {}, _unconstrained(target, posterior, point))


def draw_at(target: Target, posterior: Posterior, point: Array) -> Sites:
    """The formula's coefficients, and the sites that users see."""
    arguments = target.structure, posterior.arrays, posterior.whitening
    values = _unconstrained(target, posterior, point)
    return _kept(
        target.structure, constrain_fn(_model, arguments, {}, values, return_deterministic=True)
    )


def _kept(structure: Structure, sites: Mapping[str, Array]) -> Sites:
    own = structure.extension.kept if structure.extension else ()
    sizes = [f"{size}({block.name})" for block in structure.blocks for size in ("sd", "range")]
    return {name: sites[name] for name in (COEFFICIENTS, *sizes, *own) if name in sites}


def prepared(
    structure: Structure,
    arrays: Arrays,
    whitening: Whitening,
    guesses: Sites,
    errors: Mapping[str, float],
) -> tuple[Target, Posterior]:
    """The origin lies at the mode and the `guesses`, and elsewhere at the priors' medians.

    `errors` are the posterior sds of some unconstrained sites, as far as the mode tells them.
    """
    if structure.extension is None or structure.extension.may_be_padded:
        arrays = arrays.padded()
    start = _start(structure, arrays, whitening, {_WHITE: np.zeros(structure.width), **guesses})
    origin = np.concatenate([values.ravel() for values in start.values()])
    origin[~np.isfinite(origin)] = 0  # a guess that its prior rules out
    target = Target(structure, tuple((name, values.shape) for name, values in start.items()))
    scale = [np.full(values.size, errors.get(name, 1.0)) for name, values in start.items()]
    return target, Posterior(arrays, whitening, origin, np.concatenate(scale))


@kernel(static=1)
def _start(structure: Structure, arrays: Arrays, whitening: Whitening, guesses: Sites) -> Sites:
    def guess(site: Site) -> AnyArray | None:
        return guesses[site["name"]] if site["name"] in guesses else init_to_median(site)

    model = partial(_model, structure, arrays, whitening)
    trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=guess))
    values = {name: site["value"] for name, site in trace.get_trace().items() if is_latent(site)}
    unconstrained = unconstrain_fn(model, (), {}, values)
    return {name: unconstrained[name] for name in values}


@kernel(static=1)
def prior_draws(structure: Structure, arrays: Arrays, keys: Array) -> Sites:
    """Like `draw_at`, with one draw for each key."""

    def model() -> None:
        theta = sample_coefficients(structure, arrays)
        numpyro.deterministic(COEFFICIENTS, coefficients(structure, arrays, theta))
        predictors(structure, arrays, theta)

    def draw(key: Array) -> Sites:
        trace = handlers.trace(handlers.seed(model, key)).get_trace()
        return _kept(structure, {name: site["value"] for name, site in trace.items()})

    return jax.lax.map(draw, keys)
