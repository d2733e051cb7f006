"""Add a user's NumPyro function to the posterior density of a regression.

The user gives the function to `Program`, a Bayesian regression. The function's argument `x` holds
`columns` of a data frame. It may also receive the first two linear predictors `eta` of a formula
such as `obs ~ forecast`, which are the location and the log scale. It returns new values of those
two, or a distribution of the response y. A *site* is one of its named parameters. An *effect* is a
site that is a random effect (`x.effect`) or a random walk (`x.walk`). It has one *element* for each
group of rows, such as a station, or for each group and time. An element has k components.

An effect whose prior has a location and a scale is *whitened*: the sampler works with coordinates
in which the effect's conditional posterior is roughly standard normal (`effects.py` has the
formula). That needs a normal approximation exp(bᵀu − ½uᵀhu) of the likelihood of each element u.
This module derives it from a second-order expansion of the log-likelihood around a *reference
point*, which is a preliminary estimate of all parameters. In that expansion, b is linear in the
other parameters. If an intercept rises, for example, the effects fall by as much, so the sampler
does not have to follow the narrow ridge that they form in the posterior.

A row's *inputs* are the m numbers through which the formula and the whitened effects enter its
likelihood: its location, its log scale and the components of its element of each whitened effect.
The function's *ordinary sites*, which are those that are not whitened effects, have P components in
total. Whitened effects with the same groups and times form a *set*, which is transformed together,
and k then counts all their components.

The `UserFunction` wraps the user's function. Its `traits` record what was found by tracing it, such
as the names of all sampled sites (`latent_sites`). Its `training_rows` returns a `RowValues`, which
holds each row's columns, its location and log scale (`eta`), and its element of each effect.

`@numpyro_kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the
results to NumPy.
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

from bayespp.compiled import AnyArray
from bayespp.families.base import Family
from bayespp.inference.bayesian.numpyro_kernel import numpyro_kernel
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.programs.effects import EffectLayout, EffectPrior, unwhiten_effects
from bayespp.inference.programs.user_function import NamedArrays, RowValues, UserFunction

_DIFFERENCE_STEP = 1e-6  # Second derivatives are central differences with this relative step.


class LikelihoodData(NamedTuple):
    """The training data on which the function's likelihood is evaluated.

    Attributes:
        columns: the columns that the function reads, and the position of each row's element in each
            effect, each of shape (rows,).
        eta: the formula's linear predictors. The location and the log scale have the shape (rows,),
            and any shape parameters have the shape (rows,) or (1,).
        y: the response, of shape (rows,).
        weights: the weight of each row in the log-likelihood, of shape (rows,).
        residual_scale: the size of a typical residual. A penalty keeps the scale of the response's
            distribution above a tiny fraction of it.
    """

    columns: NamedArrays
    eta: Sequence[AnyArray]
    y: AnyArray
    weights: AnyArray
    residual_scale: AnyArray


class _PseudoObservations(NamedTuple):
    """The normal approximation of the likelihood of the elements of one set of effects.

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
        observations: the approximate likelihood of each set of effects, under `EffectSet.site`.
        sites: the values of the function's sites at the reference point.
        eta: the location and the log scale at that point, of shape (2, rows).
    """

    observations: Mapping[str, _PseudoObservations]
    sites: NamedArrays
    eta: np.ndarray


class EffectSet(NamedTuple):
    """Whitened effects that have the same groups and times.

    Attributes:
        site: the name under which their whitened coordinates are passed to `numpyro.sample`.
        layout: the groups and times for which they have elements. Its `size` is the number of
            elements, and its `index_column` names the column with each row's element.
        components: the positions of each effect's components among the k of the set, by its name.
        inputs: the positions of those k components among a row's inputs.
    """

    site: str
    layout: EffectLayout
    components: dict[str, slice]
    inputs: slice

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of elements, and k."""
        return self.layout.size, self.inputs.stop - self.inputs.start


def effect_sets(function: UserFunction, sites: NamedArrays) -> list[EffectSet]:
    """Group the whitened effects into sets. Only the shapes of the `sites` are used."""
    names_by_columns: dict[object, list[str]] = {}
    for name in function.traits.whitened_effects:
        layout = function.effects[name]
        # `by` names the columns that define the groups, and `along` the column of a walk's times.
        names_by_columns.setdefault((layout.by, layout.along), []).append(name)
    sets, start = [], 2  # The first two inputs are the location and the log scale.
    for names in names_by_columns.values():
        layout = function.effects[names[0]]
        components, k = {}, 0
        for name in names:
            components[name] = slice(k, k + sites[name].size // layout.size)
            k = components[name].stop
        site = f"bayespp:white({layout.name})"
        sets.append(EffectSet(site, layout, components, slice(start, start + k)))
        start += k
    return sets


def non_centred_whitening(
    function: UserFunction, sites: NamedArrays, row_count: int
) -> EffectWhitening:
    """Return the whitening in which h and b are 0, for use before there is a reference point.

    `sites` holds any values of the function's sites that lie in the support of their priors.
    """
    sets = effect_sets(function, sites)
    input_count = sets[-1].inputs.stop
    site_count = sum(sites[name].size for name in _ordinary_sites(function))
    observations = {}
    for effects in sets:
        size, k = effects.shape
        shapes = (size, k, k), (size, k), (row_count, k, input_count), (size, k, site_count)
        observations[effects.site] = _PseudoObservations(*map(np.zeros, shapes))
    return EffectWhitening(observations, dict(sites), np.zeros((2, row_count)))


def _ordinary_sites(function: UserFunction) -> list[str]:
    """Return the names of the function's parameters that are not whitened effects."""
    traits = function.traits
    return [name for name in traits.latent_sites if name not in traits.whitened_effects]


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
    # `summary` holds the log density of y if the function returns a distribution, and otherwise the
    # location and the log scale that it returns.
    summary = function.summarize_rows(sites, rows, data.y)
    if function.traits.returns_distribution:
        return summary[0]
    # `Loss` is the negative log-likelihood, plus the penalty that keeps the scale away from 0.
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
    """Sample the function's sites within a NumPyro model, and return each row's log-likelihood.

    Args:
        function: the user's function.
        family: the family of distributions of the response, such as the normal. It is used if the
            function returns a location and a log scale.
        data: the training data.
        whitening: the result of `expand_likelihood` or `non_centred_whitening`, or None if no
            effect is whitened.
        unconstrained: the sampler's current values of all sites, transformed to the real line, or
            None while those are being initialized. The whitened effects are computed before the
            function runs, and depend on the ordinary sites, so those are needed in advance.
    """
    eta = jnp.stack(data.eta[:2])
    whitened = {}
    if whitening is not None:
        whitened = _sample_whitened_effects(function, data.columns, eta, whitening, unconstrained)

    def sample_effect(layout: EffectLayout, prior: EffectPrior) -> Array:
        if layout.name not in whitened:
            return numpyro.sample(layout.name, prior)
        numpyro.factor(f"bayespp:prior({layout.name})", prior.log_prob(whitened[layout.name]))
        return numpyro.deterministic(layout.name, whitened[layout.name])

    # The function first runs on all rows at once, to sample its sites. It then runs again on each
    # row by itself, as it does for forecasts, to give that row's likelihood.
    trace = function.run_on_table(data.columns, eta, sample_effect).trace
    sites = {name: trace[name]["value"] for name in function.traits.latent_sites}
    rows = function.training_rows(sites, data.columns, eta)
    return _row_log_likelihoods(function, family, sites, rows, data)


def _sample_whitened_effects(
    function: UserFunction,
    columns: NamedArrays,
    eta: Array,
    whitening: EffectWhitening,
    unconstrained: NamedArrays | None,
) -> dict[str, Array]:
    """Sample the whitened coordinates, add their log Jacobian, and return the effects by name.

    Each set is whitened given the ordinary sites, the formula and the sets before it, so the
    Jacobian of the whole map is triangular. `sample_function` describes the arguments.
    """
    priors: dict[str, EffectPrior] = {}

    def record_prior(layout: EffectLayout, prior: EffectPrior) -> AnyArray:
        priors[layout.name] = prior
        is_whitened = layout.name in function.traits.whitened_effects
        return whitening.sites[layout.name] if is_whitened else numpyro.sample(layout.name, prior)

    # Running the function with the effects at the reference point gives the current values of the
    # ordinary sites and the priors of the effects. `block` hides this run from the sampler.
    with handlers.block():
        arguments = columns, eta, record_prior
        if unconstrained is None:
            ordinary = dict(whitening.sites)
            handlers.substitute(handlers.seed(function.run_on_table, 0), ordinary)(*arguments)
        else:
            values = {name: unconstrained[name] for name in _ordinary_sites(function)}
            ordinary = constrain_fn(function.run_on_table, arguments, {}, values)
    site_change = _site_vector(function, ordinary) - _site_vector(function, whitening.sites)

    sets = effect_sets(function, whitening.sites)
    reference_inputs = _stack_inputs(
        sets, function.training_rows(whitening.sites, columns, whitening.eta)
    )
    whitened: dict[str, Array] = {}
    for effects in sets:
        observations = whitening.observations[effects.site]
        rows = function.training_rows({**whitening.sites, **whitened}, columns, eta)
        input_change = _stack_inputs(sets, rows) - reference_inputs
        by_row = (observations.input_slopes * input_change[:, None, :]).sum(axis=-1)
        linear_term = (
            jax.ops.segment_sum(by_row, columns[effects.layout.index_column], effects.layout.size)
            + observations.site_slopes @ site_change
            + observations.linear_term
        )
        flat = distributions.ImproperUniform(distributions.constraints.real, (), effects.shape)
        elements, log_jacobian = unwhiten_effects(
            [priors[name] for name in effects.components],
            numpyro.sample(effects.site, flat),
            jnp.asarray(observations.precision),
            linear_term,
        )
        numpyro.factor(f"{effects.site}:jacobian", log_jacobian)
        for name, components in effects.components.items():
            whitened[name] = elements[:, components].reshape(whitening.sites[name].shape)
    return whitened


def _stack_inputs(sets: Sequence[EffectSet], rows: RowValues) -> Array:
    """Return the inputs of each row, of shape (rows, m)."""
    names = [name for effects in sets for name in effects.components]
    components = [rows.effects[name].reshape(len(rows.eta), -1) for name in names]
    return jnp.concatenate([rows.eta, *components], axis=1)


@numpyro_kernel(static=2)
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
    changed, start = dict(sites), 0
    for name in _ordinary_sites(function):
        size = sites[name].size
        changed[name] += site_change[start : start + size].reshape(sites[name].shape)
        start += size

    sets = effect_sets(function, sites)
    rows = function.training_rows(changed, data.columns, jnp.stack(data.eta[:2]))

    def log_likelihood(inputs: Array) -> Array:
        elements = {
            name: inputs[:, effects.inputs][:, components].reshape(rows.effects[name].shape)
            for effects in sets
            for name, components in effects.components.items()
        }
        moved = RowValues(rows.columns, inputs[:, :2], {**rows.effects, **elements})
        return _row_log_likelihoods(function, family, changed, moved, data) @ data.weights

    return jax.grad(log_likelihood)(_stack_inputs(sets, rows) + input_change)


def expand_likelihood(
    function: UserFunction, family: Family, sites: NamedArrays, data: LikelihoodData
) -> EffectWhitening:
    """Approximate the likelihood of each whitened effect around a reference point.

    The point consists of the function's `sites` and the linear predictors in `data`. An element
    whose log-likelihood is not concave there gets h = b = 0, which is the non-centred
    parameterization.
    """
    sets = effect_sets(function, sites)
    input_count = sets[-1].inputs.stop
    site_values = [np.ravel(sites[name]) for name in _ordinary_sites(function)]
    steps = _DIFFERENCE_STEP * (1 + np.abs(np.concatenate([np.zeros(input_count), *site_values])))

    def gradients(change: np.ndarray) -> np.ndarray:
        return _input_gradients(function, family, sites, data, *np.split(change, [input_count]))

    def second_derivatives(index: int) -> np.ndarray:
        change = steps * (np.arange(len(steps)) == index)
        return (gradients(change) - gradients(-change)) / (2 * steps[index])

    def sum_by_element(effects: EffectSet, by_row: np.ndarray) -> np.ndarray:
        """Select a set's components from (rows, m, ...), and sum them to (elements, k, ...)."""
        sums = np.zeros((*effects.shape, *by_row.shape[2:]))
        indices = np.asarray(data.columns[effects.layout.index_column])
        np.add.at(sums, indices, by_row[:, effects.inputs])
        return sums

    site_slopes = [np.zeros((*effects.shape, len(steps) - input_count)) for effects in sets]
    with np.errstate(invalid="ignore"):
        gradient = gradients(0 * steps)
        hessian = np.stack([second_derivatives(index) for index in range(input_count)], axis=-1)
        for index in range(input_count, len(steps)):
            by_row = second_derivatives(index)
            for effects, slopes in zip(sets, site_slopes, strict=True):
                slopes[..., index - input_count] = sum_by_element(effects, by_row)

    observations = {}
    for effects, slopes in zip(sets, site_slopes, strict=True):
        precision = -sum_by_element(effects, hessian[..., effects.inputs])
        precision[~np.isfinite(precision)] = 0
        eigenvalues, vectors = np.linalg.eigh((precision + precision.mT) / 2)
        # A slightly negative eigenvalue is the rounding error of a singular matrix.
        is_concave = eigenvalues[:, 0] > -1e-3 * eigenvalues[:, -1]
        precision = (vectors * np.maximum(eigenvalues, 0)[:, None]) @ vectors.mT
        elements = np.hstack([sites[name].reshape(len(slopes), -1) for name in effects.components])
        linear_term = sum_by_element(effects, gradient) + np.vecdot(precision, elements[:, None])
        indices = np.asarray(data.columns[effects.layout.index_column])
        observations[effects.site] = _PseudoObservations(
            _zero_unless(is_concave, precision),
            _zero_unless(is_concave, linear_term),
            _zero_unless(is_concave[indices], hessian[:, effects.inputs]),
            _zero_unless(is_concave, slopes),
        )
    return EffectWhitening(observations, sites, np.stack(data.eta[:2]))


def _zero_unless(mask: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Replace values by 0 unless they are finite and `mask`, along the first axis, is true."""
    return np.where(mask & np.isfinite(values.T), values.T, 0.0).T
