"""Draw the parameters of groups and times that did not occur in the training data of a `Program`.

A `Program` holds a user's NumPyro function, which reads `columns` of a table. The distinct values
of a text column in training are its *levels*, which the function receives as the integers 0 to n −
1. A *new level* is a value that did not occur, such as a new station, and has an integer from n
upward. A *site* is a named parameter of the function. There are two ways for a site to depend on
levels:

- An *effect* is declared with `x.effect` or `x.walk`. bayespp then knows its structure, and has an
  *element* for each level and, for a walk, each training time.
- The function can size a site by `x.levels[name]`, usually in a plate, and index it. It is then run
  with a larger `x.levels`, after checking that this has no other consequence.

Draws for new levels and times are either *joint* or *marginal*. Joint draws are right for any
function of several rows. Marginal draws are right only for each row by itself, which is all that a
forecast needs. They do not depend on the other rows, and their normal noise is stratified.

`FunctionDraws` evaluates the priors under each posterior draw, and `FunctionRows` evaluates the
function for some rows.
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


class _Extension(NamedTuple):
    """The stored and new elements of an effect that each row combines.

    Attributes:
        indices: the elements that a row combines, of shape (rows, terms). The new elements are
            numbered after those of the posterior.
        weights: their multipliers, of the same shape.
        noise: the noise from which the prior's `draw_new` makes the new elements, of shape (draws,
            new elements, *the shape of an element).
    """

    indices: np.ndarray
    weights: np.ndarray
    noise: np.ndarray


def draw_effects(
    draws: FunctionDraws, columns: Mapping[str, np.ndarray], seed: int, is_joint: bool
) -> dict[str, EffectDraws]:
    """Return the draws of each effect for the rows of `columns`, including new levels and times."""
    layouts = draws.function.effects
    extensions = {}
    for index, (name, layout) in enumerate(layouts.items()):
        rng = np.random.default_rng([seed, 1, index])
        shape = draws.draw_count, *draws.sites[name].shape[1 + len(layout.shape) :]
        extend = _extend_levels if layout.along is None else _extend_walk
        extensions[name] = extend(layout, columns, rng, shape, is_joint)
    noise = {name: found.noise for name, found in extensions.items() if found.noise.size}
    keys = random_keys(np.random.default_rng([seed, 2]), draws.draw_count)
    new_elements = draws.new_elements(keys, noise) if noise else {}

    effects = {}
    for name, (indices, weights, empty) in extensions.items():
        new = new_elements.get(name, empty)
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
) -> _Extension:
    """Give each new level an element, or for marginal draws give them all the same one."""
    indices = layout.level_indices(columns)
    indices = indices if is_joint else np.minimum(indices, layout.size)
    new_count = max(indices.max(initial=0) + 1 - layout.size, 0)
    if is_joint:
        noise = rng.standard_normal((shape[0], new_count, *shape[1:]))
    else:
        noise = _stratified_noise(rng, shape)[:, :new_count]
    return _Extension(indices[:, None], np.ones((len(indices), 1)), noise)


def _extend_walk(
    layout: EffectLayout,
    columns: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    shape: tuple[int, ...],
    is_joint: bool,
) -> _Extension:
    """Interpolate a random walk between its training times, and add a random deviation.

    For a walk whose sd is 1, the deviation at a time t between the training times a and b is a
    Brownian bridge, with the variance (t − a)(b − t) / (b − a). Outside the training times, the
    variance is the distance from the nearest one. The path of a new level is standard normal at the
    first training time, and is continued from there.

    A joint draw of the deviations is W(t) minus the same interpolation of W, for a new Brownian
    motion W.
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
    return _Extension(indices, weights, noise)


def with_extra_levels(draws: FunctionDraws, counts: Mapping[str, int], seed: int) -> FunctionDraws:
    """Enlarge `x.levels` by `counts`, and draw the elements that this adds to the sites."""
    enlarged = replace(draws, function=draws.function.with_extra_levels(counts))
    keys = random_keys(np.random.default_rng(seed), draws.draw_count)
    return replace(enlarged, sites=enlarged.extended_sites(keys))


def reason_against_new_level(
    draws: FunctionDraws, column: str, rows: FunctionRows, y: np.ndarray
) -> str | None:
    """Return why a new level of a column that the function indexes cannot be forecast, or None.

    One more level must enlarge a site, along an axis whose elements are independent. That must not
    change the results for the old levels, as it would if the last level were the reference. Nor
    must a new level's result depend on its position, as it would if the function used `cumsum`.

    Args:
        draws: a few posterior draws.
        column: the name of the text column.
        rows: one training row for each of its levels, under the same draws.
        y: the response in those rows.
    """
    prefix = f"the level of `{column}` was not seen in training, and the Program's function"
    has_no_effects = f"{prefix} has no effects that can be drawn for a new level"
    is_sequential = (
        f"{prefix} links each level to others. For a random walk that extends to later times, use "
        "`x.walk`"
    )
    function = draws.function
    sites = describe_sites(function)
    try:
        enlarged_sites = describe_sites(function.with_extra_levels({column: 1}))
    except SpecError:
        return has_no_effects
    if list(enlarged_sites) != list(sites):
        return has_no_effects
    growth = {
        name: np.subtract(enlarged_sites[name].shape, sites[name].shape).astype(int)
        for name in function.traits.latent_sites
    }
    if not any(added.any() for added in growth.values()):
        return has_no_effects
    if any(added[sites[name].independent_axes :].any() for name, added in growth.items()):
        return is_sequential

    def summarize(
        function: UserFunction, values: Mapping[str, np.ndarray], code: int
    ) -> np.ndarray:
        """Evaluate the rows, with the level set to `code` unless that is negative."""
        codes = rows.columns[column] if code < 0 else np.full(len(rows), code)
        changed = replace(rows, function=function, columns={**rows.columns, column: codes})
        return replace(changed, sites={name: values[name] for name in rows.sites}).summarize(y)

    once = with_extra_levels(draws, {column: 1}, seed=0)
    if not np.allclose(summarize(once.function, once.sites, -1), rows.summarize(y), equal_nan=True):
        return has_no_effects
    # A second new level with the same parameters as the first must give the same results.
    repeated = {
        name: np.pad(once.sites[name], [(0, 0), *((0, size) for size in added)], "edge")
        for name, added in growth.items()
    }
    count = dict(function.level_counts)[column]
    first = summarize(once.function, once.sites, count)
    second = summarize(function.with_extra_levels({column: 2}), repeated, count + 1)
    return None if np.allclose(first, second, equal_nan=True) else is_sequential
