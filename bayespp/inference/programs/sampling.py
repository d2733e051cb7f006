"""Add a user's NumPyro function to the posterior density of a regression.

The function belongs to the model `Program`. It reads `columns` of a table and the first two of the
regression's linear predictors `eta`, which are the location and the log scale. It returns new
values of those two, or a distribution of the response y. A *site* is one of its named parameters.
An *effect* is a site that it declares with `x.effect` or `x.walk`, and of which each row uses one
*element* with k components.

The sampler works with *whitened* coordinates for the effects, as `effects.py` describes. That needs
a normal approximation exp(bᵀu − ½uᵀhu) of the likelihood of each element u. This module derives it
from a second-order expansion of the log-likelihood around a *reference point*, which is a
preliminary estimate of all parameters. In that expansion, b is linear in the other parameters. If
an intercept rises, for example, the effects fall by as much, so the sampler does not have to follow
the narrow ridge between them.

A row's *inputs* are the m numbers through which those other parameters reach it: its location, its
log scale and the components of its element of each effect. The function's *ordinary sites*, which
are those that are not effects, have P components in total.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions, handlers
from numpyro.infer.util import constrain_fn

from bayespp.compiled import AnyArray, kernel
from bayespp.families.base import Family
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.programs.effects import EffectLayout, EffectPrior
from bayespp.inference.programs.user_function import NamedArrays, RowValues, UserFunction

_DIFFERENCE_STEP = 1e-6  # Second derivatives are central differences with this relative step.


class LikelihoodData(NamedTuple):
    """The training data on which the function's likelihood is evaluated.

    Attributes:
        columns: the result of `UserFunction.with_effect_indices`, each of shape (rows,).
        eta: the formula's linear predictors, each of shape (rows,) or (1,).
        y: the response, of shape (rows,).
        weights: the weight of each row in the log-likelihood, of shape (rows,).
        residual_scale: the size of a typical residual. A fitted scale is kept above a tiny
            fraction of it.
    """

    columns: NamedArrays
    eta: Sequence[AnyArray]
    y: AnyArray
    weights: AnyArray
    residual_scale: AnyArray


class _PseudoObservations(NamedTuple):
    """The normal approximation of the likelihood of one effect's elements.

    Attributes:
        precision: the matrices h, of shape (elements, k, k).
        linear_term: the vectors b at the reference point, of shape (elements, k).
        input_slopes: the derivative of b with respect to the inputs of each row that uses the
            element, of shape (rows, k, m).
        site_slopes: its derivative with respect to the ordinary sites, of shape (elements, k, P).
    """

    precision: np.ndarray
    linear_term: np.ndarray
    input_slopes: np.ndarray
    site_slopes: np.ndarray


class EffectWhitening(NamedTuple):
    """The constants of the map from whitened coordinates to effects.

    Attributes:
        observations: the approximate likelihood of each effect that is whitened.
        sites: the values of the function's latent sites at the reference point.
        eta: the location and the log scale at that point, of shape (2, rows).
    """

    observations: Mapping[str, _PseudoObservations]
    sites: NamedArrays
    eta: np.ndarray


def whitened_site(effect: str) -> str:
    """Return the name of the site that holds an effect's whitened coordinates."""
    return f"bayespp:white({effect})"


def non_centred_whitening(
    function: UserFunction, sites: NamedArrays, row_count: int
) -> EffectWhitening:
    """Return the whitening in which h and b are 0, for use before there is a reference point.

    `sites` holds any valid values of the latent sites.
    """
    slices = _input_slices(function, sites)
    input_count = max(positions.stop for positions in slices.values())
    site_count = sum(sites[name].size for name in _ordinary_sites(function))
    observations = {}
    for name in function.traits.whitened_effects:
        size, k = function.effects[name].size, slices[name].stop - slices[name].start
        shapes = (size, k, k), (size, k), (row_count, k, input_count), (size, k, site_count)
        observations[name] = _PseudoObservations(*map(np.zeros, shapes))
    return EffectWhitening(observations, dict(sites), np.zeros((2, row_count)))


def _ordinary_sites(function: UserFunction) -> list[str]:
    """Return the names of the latent sites that are not effects."""
    return [name for name in function.traits.latent_sites if name not in function.effects]


def _site_vector(function: UserFunction, sites: NamedArrays) -> Array:
    """Concatenate the ordinary sites into a vector of shape (P,)."""
    values = [jnp.ravel(sites[name]) for name in _ordinary_sites(function)]
    return jnp.concatenate([jnp.zeros(0), *values])


def _row_log_likelihoods(
    function: UserFunction,
    family: Family,
    sites: NamedArrays,
    rows: RowValues,
    data: LikelihoodData,
) -> Array:
    """Return the log-likelihood of each row. `family` applies unless a distribution is returned."""
    summary = function.summarize_rows(sites, rows, data.y)
    if function.traits.returns_distribution:
        return summary[0]
    return -Loss(family).value(
        data.y, data.residual_scale, *summary, *map(jnp.asarray, data.eta[2:])
    )


def sample_function(
    function: UserFunction,
    family: Family,
    data: LikelihoodData,
    whitening: EffectWhitening | None,
    unconstrained: NamedArrays | None,
) -> Array:
    """Declare the function's sites in a NumPyro model, and return each row's log-likelihood.

    Args:
        function: the user's function.
        family: the family of the response, if the function returns a location and a log scale.
        data: the training data.
        whitening: the result of `expand_likelihood`, or None if no effect is whitened.
        unconstrained: the sampler's current values of all sites on the real line, or None while
            those are being initialized. An effect may be declared before the intercept that it has
            to compensate for, so it needs them in advance.
    """
    eta = jnp.stack(data.eta[:2])
    sample_effect = None
    if whitening is not None:
        sample_effect = _EffectSampler(function, data.columns, eta, whitening, unconstrained)
    trace = function.run_on_table(data.columns, eta, sample_effect).trace
    sites = {name: trace[name]["value"] for name in function.traits.latent_sites}
    rows = function.training_rows(sites, data.columns, eta)
    return _row_log_likelihoods(function, family, sites, rows, data)


class _EffectSampler:
    """A callable that declares the sites of each effect in turn, and returns its elements.

    Each effect is whitened given the ordinary sites, the formula and the effects before it. The
    Jacobian of the whole map is therefore triangular. `sample_function` describes the arguments.
    """

    def __init__(
        self,
        function: UserFunction,
        columns: NamedArrays,
        eta: Array,
        whitening: EffectWhitening,
        unconstrained: NamedArrays | None,
    ) -> None:
        self._function = function
        self._columns = columns
        self._eta = eta
        self._whitening = whitening
        self._effects = {name: whitening.sites[name] for name in function.effects}
        ordinary = whitening.sites
        if unconstrained is not None:
            values = {name: unconstrained[name] for name in _ordinary_sites(function)}
            arguments = columns, eta, lambda layout, _: whitening.sites[layout.name]
            with handlers.block():
                ordinary = constrain_fn(function.run_on_table, arguments, {}, values)
        reference = _site_vector(function, whitening.sites)
        self._site_change = _site_vector(function, ordinary) - reference

    def __call__(self, layout: EffectLayout, prior: EffectPrior) -> Array:
        name = layout.name
        if name in self._whitening.observations:
            self._effects[name] = numpyro.deterministic(name, self._unwhiten(layout, prior))
        else:
            self._effects[name] = numpyro.sample(name, prior)
        return jnp.asarray(self._effects[name])

    def _unwhiten(self, layout: EffectLayout, prior: EffectPrior) -> Array:
        """Sample whitened coordinates, and add the effect's prior and Jacobian to the density."""
        function, whitening = self._function, self._whitening
        observations = whitening.observations[layout.name]
        inputs = _stack_inputs(function.training_rows(self._effects, self._columns, self._eta))
        reference = function.training_rows(whitening.sites, self._columns, whitening.eta)
        input_change = inputs - _stack_inputs(reference)
        by_row = (observations.input_slopes * input_change[:, None, :]).sum(axis=-1)
        linear_term = (
            observations.linear_term
            + observations.site_slopes @ self._site_change
            + jax.ops.segment_sum(by_row, self._columns[layout.index_column], layout.size)
        )
        flat = distributions.ImproperUniform(distributions.constraints.real, (), linear_term.shape)
        z = numpyro.sample(whitened_site(layout.name), flat)
        values, log_jacobian = prior.unwhiten(z, jnp.asarray(observations.precision), linear_term)
        numpyro.factor(f"bayespp:prior({layout.name})", prior.log_prob(values) + log_jacobian)
        return values


def _stack_inputs(rows: RowValues) -> Array:
    """Return the inputs of each row, of shape (rows, m), with the effects sorted by name."""
    effects = [rows.effects[name].reshape(len(rows.eta), -1) for name in sorted(rows.effects)]
    return jnp.concatenate([rows.eta, *effects], axis=1)


def _input_slices(function: UserFunction, sites: NamedArrays) -> dict[str, slice]:
    """Return the positions of each effect's components among a row's inputs."""
    slices, start = {}, 2
    for name in sorted(function.effects):
        slices[name] = slice(start, start + sites[name].size // function.effects[name].size)
        start = slices[name].stop
    return slices


@kernel(static=2)
def _input_gradients(
    function: UserFunction,
    family: Family,
    sites: NamedArrays,
    data: LikelihoodData,
    input_change: Array,
    site_change: Array,
) -> Array:
    """Return the derivative of each row's weighted log-likelihood with respect to its inputs.

    `input_change`, of shape (m,), is first added to the inputs of every row, and `site_change`, of
    shape (P,), to the ordinary sites. The result has the shape (rows, m).
    """
    rows = function.training_rows(sites, data.columns, jnp.stack(data.eta[:2]))
    changed, start = dict(sites), 0
    for name in _ordinary_sites(function):
        size = sites[name].size
        changed[name] += site_change[start : start + size].reshape(sites[name].shape)
        start += size

    def log_likelihood(inputs: Array) -> Array:
        effects = {
            name: inputs[:, positions].reshape(rows.effects[name].shape)
            for name, positions in _input_slices(function, sites).items()
        }
        moved = RowValues(rows.columns, inputs[:, :2], effects)
        return _row_log_likelihoods(function, family, changed, moved, data) @ data.weights

    return jax.grad(log_likelihood)(_stack_inputs(rows) + input_change)


def expand_likelihood(
    function: UserFunction, family: Family, sites: NamedArrays, data: LikelihoodData
) -> EffectWhitening:
    """Approximate the likelihood of each whitened effect around a reference point.

    The point consists of the function's latent `sites` and the linear predictors in `data`. An
    element whose log-likelihood is not concave there gets h = b = 0, which is the non-centred
    parameterization.
    """
    slices = _input_slices(function, sites)
    input_count = max(positions.stop for positions in slices.values())
    site_values = [np.ravel(sites[name]) for name in _ordinary_sites(function)]
    steps = _DIFFERENCE_STEP * (1 + np.abs(np.concatenate([np.zeros(input_count), *site_values])))

    def gradients(change: np.ndarray) -> np.ndarray:
        return _input_gradients(function, family, sites, data, *np.split(change, [input_count]))

    def second_derivatives(index: int) -> np.ndarray:
        change = steps * (np.arange(len(steps)) == index)
        return (gradients(change) - gradients(-change)) / (2 * steps[index])

    def sum_by_element(name: str, values: np.ndarray) -> np.ndarray:
        layout = function.effects[name]
        sums = np.zeros((layout.size, *values.shape[1:]))
        np.add.at(sums, np.asarray(data.columns[layout.index_column]), values)
        return sums

    names = function.traits.whitened_effects
    with np.errstate(invalid="ignore"):
        first = gradients(0 * steps)
        hessian = np.stack([second_derivatives(index) for index in range(input_count)], axis=-1)
        site_slopes = {
            name: np.zeros((*sum_by_element(name, first[:, slices[name]]).shape, len(steps)))
            for name in names
        }
        for index in range(input_count, len(steps)):
            by_row = second_derivatives(index)
            for name in names:
                site_slopes[name][..., index] = sum_by_element(name, by_row[:, slices[name]])

    observations = {}
    for name in names:
        positions = slices[name]
        precision = np.nan_to_num(-sum_by_element(name, hessian[:, positions, positions]), posinf=0)
        eigenvalues, vectors = np.linalg.eigh((precision + precision.mT) / 2)
        # A slightly negative eigenvalue is the rounding error of a singular matrix.
        is_concave = eigenvalues[:, 0] > -1e-3 * eigenvalues[:, -1]
        precision = (vectors * np.maximum(eigenvalues, 0)[:, None]) @ vectors.mT
        elements = np.reshape(sites[name], (len(precision), -1))
        linear_term = sum_by_element(name, first[:, positions]) + np.vecdot(
            precision, elements[:, None]
        )
        indices = np.asarray(data.columns[function.effects[name].index_column])
        observations[name] = _PseudoObservations(
            _keep(is_concave, precision),
            _keep(is_concave, linear_term),
            _keep(is_concave[indices], hessian[:, positions]),
            _keep(is_concave, site_slopes[name][..., input_count:]),
        )
    return EffectWhitening(observations, sites, np.stack(data.eta[:2]))


def _keep(mask: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the finite values where the mask of the first axis is true, and zeros elsewhere."""
    return np.where(mask & np.isfinite(values.T), values.T, 0.0).T
