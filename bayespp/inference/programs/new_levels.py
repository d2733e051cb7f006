"""Draw the parameters of levels and times that did not occur in the training data of a `Program`.

A `Program` is a Bayesian regression that holds a user's NumPyro function, whose argument `x` holds
columns of a data frame. The distinct values of a text column in training are its *levels*, which
the function receives as integers from 0 to n − 1. A *new level* is a value that did not occur, such
as a new station, and has an integer from n upward. A *site* is a named parameter of the function.
There are two ways for a site to depend on levels:

- An *effect* is a random effect that the function creates with `x.effect`, or a random walk from
  `x.walk`. It is an array with one *element* for each level and, for a walk, each training time.
  Its `EffectLayout` lists those levels and times, counts the elements as `size`, and names a walk's
  column of times as `along`. An effect can be indexed by several columns, and its levels are then
  the combinations of their values. A *new time* is one that did not occur in training, and a *new
  element* is one that is drawn here for a new level or time.
- The function can sample an array of length `x.levels[name]`, which is n, and index it by the
  column. For a new level it is run with a larger n, once `reason_against_new_level` has checked
  that this is valid.

Either way, the new values come from the prior. That is wrong for a site on which an observed site
or a `numpyro.factor` that reads the rows depends, so rows that need a new value of such a site get
no forecast. The function's `traits` list these sites as `conditioned_sites`, and all the sites that
it samples as `latent_sites`.

Draws for new levels and times are either *joint* or *marginal*. Joint draws have the correct
dependence between rows. Marginal draws have the correct distribution only for each row by itself,
which is all that a forecast needs. They do not depend on which other rows are forecast, and they
use stratified normal random numbers to reduce the Monte Carlo error.

`FunctionDraws` holds the posterior draws of the sites, and `FunctionRows` evaluates the function
for some rows under each of those draws.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayespp.arrays import positions_by_code
from bayespp.compiled import random_keys
from bayespp.errors import SpecError
from bayespp.inference.programs.draws import FunctionDraws
from bayespp.inference.programs.effects import EffectLayout
from bayespp.inference.programs.rows import EffectDraws, FunctionRows
from bayespp.inference.programs.tracing import describe_sites
from bayespp.inference.programs.user_function import UserFunction


class _ElementSums(NamedTuple):
    """Each row's value of an effect, as a weighted sum of fitted and newly drawn elements.

    Attributes:
        indices: the positions of the elements in each sum, of shape (rows, terms of the sum). The
            new elements are numbered after those that have posterior draws.
        weights: their multipliers, of the same shape.
        noise: normal random numbers, of shape (draws, new elements, *the shape of an element). The
            method `draw_new` of the effect's prior converts them to the new elements.
    """

    indices: np.ndarray
    weights: np.ndarray
    noise: np.ndarray


def draw_effects(
    draws: FunctionDraws, columns: Mapping[str, np.ndarray], seed: int, is_joint: bool
) -> dict[str, EffectDraws]:
    """Return the draws of each effect for the rows of `columns`, including new levels and times."""
    layouts = draws.function.effects
    sums = {}
    for index, (name, layout) in enumerate(layouts.items()):
        rng = np.random.default_rng([seed, 1, index])
        shape = draws.draw_count, *draws.sites[name].shape[1 + len(layout.shape) :]
        extend = _extend_levels if layout.along is None else _extend_walk
        sums[name] = extend(layout, columns, rng, shape, is_joint)
    noise = {name: effect.noise for name, effect in sums.items() if effect.noise.size}
    keys = random_keys(np.random.default_rng([seed, 2]), draws.draw_count)
    new_elements = draws.new_elements(keys, noise) if noise else {}

    effects = {}
    for name, (indices, weights, effect_noise) in sums.items():
        # An effect without new elements has empty noise, which serves as an empty array of them.
        new = new_elements.get(name, effect_noise)
        posterior = draws.sites[name].reshape(len(new), layouts[name].size, *new.shape[2:])
        stored = np.concatenate([posterior, new], axis=1).swapaxes(0, 1)
        effects[name] = EffectDraws(stored, indices, weights)
    return effects


def _stratified_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return a Latin hypercube sample of standard normal noise for one new element.

    `shape` is (draws, *the shape of an element), and the result has an axis of length 1 after the
    first. The normal quantiles are rescaled to a variance of exactly 1.
    """
    quantiles = ndtri((np.arange(shape[0]) + 0.5) / shape[0])
    quantiles /= quantiles.std() or 1.0
    return rng.permuted(np.broadcast_to(quantiles, shape[::-1]).T, axis=0)[:, None]


def _extend_levels(
    layout: EffectLayout,
    columns: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    shape: tuple[int, ...],
    is_joint: bool,
) -> _ElementSums:
    """Give each new level an element, or for marginal draws give them all the same one."""
    indices = layout.level_indices(columns)
    indices = indices if is_joint else np.minimum(indices, layout.size)
    new_count = max(indices.max(initial=0) + 1 - layout.size, 0)
    if is_joint:
        noise = rng.standard_normal((shape[0], new_count, *shape[1:]))
    else:
        noise = _stratified_noise(rng, shape)[:, :new_count]
    return _ElementSums(indices[:, None], np.ones((len(indices), 1)), noise)


def _extend_walk(
    layout: EffectLayout,
    columns: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    shape: tuple[int, ...],
    is_joint: bool,
) -> _ElementSums:
    """Interpolate a random walk between its training times, and add a random deviation.

    For a walk whose sd is 1, the deviation at a time t between the training times a and b is a
    Brownian bridge, with the variance (t − a)(b − t) / (b − a). Outside the training times, the
    variance is the distance from the nearest one. The path of a new level is standard normal at the
    first training time, and is continued from there.

    A joint draw of the deviations is W(t) minus the linear interpolation between W(a) and W(b), for
    a newly simulated Brownian motion W.
    """
    assert layout.along is not None
    t, times = columns[layout.along], layout.times
    level = layout.level_indices(columns)
    is_new = level >= len(layout.levels)
    left = np.where(is_new, 0, np.maximum(np.searchsorted(times, t, side="right") - 1, 0))
    right = np.where(is_new, 0, np.minimum(np.searchsorted(times, t), len(times) - 1))
    gap = times[right] - times[left]
    fraction = np.divide(t - times[left], gap, out=np.zeros(len(t)), where=gap > 0)
    variance = np.abs(t - times[left]) * (1 - fraction) + is_new
    deviating = np.flatnonzero(variance > 0)

    noise_index, noise_weight = np.zeros(len(t), dtype=int), np.sqrt(variance)
    noise = _stratified_noise(rng, shape)[:, : len(deviating)]
    if is_joint:
        noise_index[deviating], noise_weight[deviating] = np.arange(len(deviating)), 1.0
        noise = np.empty((shape[0], len(deviating)))
        for positions in positions_by_code(level[deviating]):  # These are the rows of one path.
            rows = deviating[positions]
            needed = np.stack([t[rows], times[left[rows]], times[right[rows]]])
            grid = np.unique(needed)
            steps = rng.standard_normal((shape[0], len(grid)))
            motion = np.cumsum(steps * np.sqrt(np.diff(grid, prepend=grid[0])), axis=1)
            at_t, at_left, at_right = motion[:, np.searchsorted(grid, needed)].swapaxes(0, 1)
            start = rng.standard_normal((shape[0], 1)) * is_new[rows]
            noise[:, positions] = start + at_t - at_left - fraction[rows] * (at_right - at_left)

    first = np.where(is_new, 0, level) * len(times)
    new_index = np.where(variance > 0, layout.size + noise_index, 0)
    indices = np.column_stack([first + left, first + right, new_index])
    weights = np.column_stack([(1 - fraction) * ~is_new, fraction, noise_weight])
    return _ElementSums(indices, weights, noise)


def with_extra_levels(draws: FunctionDraws, counts: Mapping[str, int], seed: int) -> FunctionDraws:
    """Add `counts[name]` to `x.levels[name]`, and draw the sites' added entries from the priors."""
    enlarged = replace(draws, function=draws.function.with_extra_levels(counts))
    keys = random_keys(np.random.default_rng(seed), draws.draw_count)
    return replace(enlarged, sites=enlarged.extended_sites(keys))


def _reason_against_prior_draw(site: str) -> str:
    """Return why rows that need a new value of one of the `conditioned_sites` have no forecast."""
    return (
        f"`{site}` has no fitted value for a level or time that was not seen in training, and it "
        "cannot be drawn from its prior, since an observed site or a `numpyro.factor` in the "
        f"Program's function depends on it. Marginalize the latent variable `{site}`, so that the "
        "function returns the distribution of the response given the columns"
    )


def reasons_against_new_elements(rows: FunctionRows) -> dict[str, np.ndarray]:
    """Find the rows that need a new element of an effect that cannot be drawn from its prior.

    The result maps the reason for each such effect to a mask of shape (rows,).
    """
    function = rows.function
    return {
        _reason_against_prior_draw(name): effect.indices.max(axis=1) >= function.effects[name].size
        for name, effect in rows.effects.items()
        if name in function.traits.conditioned_sites
    }


def reason_against_new_level(
    draws: FunctionDraws, column: str, rows: FunctionRows, y: np.ndarray
) -> str | None:
    """Return why a new level of a column that is used as an index cannot be forecast, or None.

    Adding a level must lengthen a site, along an axis whose entries are independent under the
    prior. That must not change the results for the training levels, as it would if the function
    used the last level as the baseline category. Nor must a new level's result depend on its
    integer label, as it would if the function used `cumsum`. No observed site or `numpyro.factor`
    may depend on a lengthened site.

    Args:
        draws: a few posterior draws.
        column: the name of the text column.
        rows: one training row for each of its levels, under the same draws.
        y: the response in those rows.
    """
    prefix = f"the level of `{column}` was not seen in training, and the Program's function"
    no_effects_reason = f"{prefix} has no effects that can be drawn for a new level"
    linked_levels_reason = (
        f"{prefix} links each level to others. For a random walk that extends to later times, use "
        "`x.walk`"
    )
    function = draws.function
    sites = describe_sites(function)
    try:
        enlarged_sites = describe_sites(function.with_extra_levels({column: 1}))
    except SpecError:
        return no_effects_reason
    if list(enlarged_sites) != list(sites):
        return no_effects_reason
    growth = {
        name: np.subtract(enlarged_sites[name].shape, sites[name].shape).astype(int)
        for name in function.traits.latent_sites
    }
    if not any(added.any() for added in growth.values()):
        return no_effects_reason
    for name in function.traits.conditioned_sites:
        if growth[name].any():
            return _reason_against_prior_draw(name)
    # `independent_axes` is the number of leading axes whose entries are independent.
    if any(added[sites[name].independent_axes :].any() for name, added in growth.items()):
        return linked_levels_reason

    def evaluate(
        function: UserFunction, values: Mapping[str, np.ndarray], label: int
    ) -> np.ndarray:
        """Return the rows' linear predictors or log-likelihoods, given `values` of the sites.

        Unless `label` is negative, it replaces the integer label of `column` in every row.
        """
        labels = rows.columns[column] if label < 0 else np.full(len(rows), label)
        changed = replace(rows, function=function, columns={**rows.columns, column: labels})
        return replace(changed, sites={name: values[name] for name in rows.sites}).summarize(y)

    enlarged = with_extra_levels(draws, {column: 1}, seed=0)
    if not np.allclose(
        evaluate(enlarged.function, enlarged.sites, -1), rows.summarize(y), equal_nan=True
    ):
        return no_effects_reason
    # A second new level with the same parameters as the first must give the same results.
    repeated = {
        name: np.pad(enlarged.sites[name], [(0, 0), *((0, size) for size in added)], "edge")
        for name, added in growth.items()
    }
    count = dict(function.level_counts)[column]
    first = evaluate(enlarged.function, enlarged.sites, count)
    second = evaluate(function.with_extra_levels({column: 2}), repeated, count + 1)
    return None if np.allclose(first, second, equal_nan=True) else linked_levels_reason
