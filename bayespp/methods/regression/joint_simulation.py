"""Simulate the rows of a table jointly, under draws of the parameters of a regression.

A *table* is a pandas DataFrame with one row per forecast, and the *response* is the column that is
forecast. Its distribution comes from a *family*, whose location, log scale and shape parameters
are the *linear predictors* `eta`. A formula such as `sqrt(rain) ~ ens_mean` transforms the
response, and the family then describes the transformed values.

The response's *coding* records its type and any *classes*, which are the categories of a "binary",
"ordinal" or "categorical" response. A class has a *label* (its name), a *value* (the number that
stands for it in the table) and a *position* 0, 1, 2 and so on. The family describes the position,
and `conversion.from_likelihood` converts that to the value. A "circular" response is a *direction*,
which means a compass direction in degrees. Its distribution is tabulated as the probabilities of
360 one-degree *sectors*, unless a user defined the family (`is_custom`).

`RegressionDraws` holds the draws of a formula's parameters, such as its coefficients. Its subclass
`ProgramDraws` belongs to a `Program`, which is a regression that a user extends with a NumPyro
function. That function either changes the location and the log scale or returns a distribution of
its own, in which case `traits.returns_distribution` is true. The *sites* are the values that this
function records with `numpyro.deterministic`.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from bayespp.engine.draws.rows import LazyVariables, variable_names
from bayespp.families.base import Family
from bayespp.forecast.distribution import KNOT_LEVELS
from bayespp.forecast.stack import warn_missing_forecast
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.io.writers.column_names import class_column_name
from bayespp.methods.regression.draws import RegressionDraws
from bayespp.methods.regression.program_draws import ProgramDraws
from bayespp.methods.regression.response_conversion import simulate_directions, tabulate_directions
from bayespp.table.responses import ResponseCoding

_QUADRATURE_CHUNK = 4096  # The means of this many distributions are integrated at a time.
# Quadrature covers the interval between two extreme quantiles. Its width times the probability
# beyond it shows how much of the mean is missed. That may be at most this fraction of the width of
# the central 99.98 % interval.
_MAX_TAIL_SHARE = 1e-5


def simulate_rows(
    draws: RegressionDraws, table: pd.DataFrame, seed: int
) -> tuple[np.ndarray, LazyVariables]:
    """Simulate rows that have a value in every column that the model reads.

    Returns:
        The positions of the rows that have a forecast, and for each variable a function that
        computes it for those rows, with the shape (chains × draws, rows, ...). The variables are
        the response, those of `_expectations`, any location and scale, and any sites.
    """
    # These streams of random numbers differ from each other and from those of `ProgramDraws`.
    effect_rng, response_rng = np.random.default_rng(seed).spawn(2)
    # Within a draw, all rows of a station or time that was not in training share its random effect.
    formula_draws = draws.joint_predictors(table, effect_rng)
    eta = formula_draws.values().swapaxes(1, 2)  # The shape is (predictors, draws, rows).
    response_column = draws.design.formula.response.column
    response, expected, location, scale = variable_names(response_column)
    family, coding = draws.family, draws.conversion.coding
    variables: dict[str, Callable[[], np.ndarray | None]]
    if not isinstance(draws, ProgramDraws):

        def simulate_response() -> np.ndarray:
            uniform = response_rng.uniform(1e-12, 1, eta.shape[1:])
            if coding.type == "circular" and not family.is_custom:
                return simulate_directions(family, eta, uniform)
            return draws.conversion.from_likelihood(draws.distributions(eta).quantile(uniform))

        variables = {response: simulate_response, **_expectations(draws, eta, expected)}
        # With `shares_location_terms`, several linear predictors play the role of the location, as
        # the log odds of unordered classes do, so none is reported.
        if not family.shares_location_terms:
            variables[location] = lambda: eta[LOCATION]
        if family.scale_terms != "none":  # The value "none" means that the family has no scale.
            variables[scale] = lambda: np.exp(eta[LOG_SCALE])
        return np.arange(len(table)), variables

    # This applies the user's function to the formula's linear predictors. The field `expected` of
    # the result is the mean of the response, and a field that is not available is None.
    joint = draws.simulate_jointly(table, seed, formula_draws)
    has_forecast = np.ones(len(table), dtype=bool)
    # `missing` maps each reason for having no forecast to the positions of the rows concerned.
    for reason, positions in joint.missing.items():
        warn_missing_forecast(reason, len(positions))
        has_forecast[positions] = False
    # A slice copies nothing, which matters for a large site that is repeated for each row.
    rows = slice(None) if has_forecast.all() else has_forecast

    def select(values: np.ndarray) -> Callable[[], np.ndarray]:
        return lambda: values[:, rows]

    arrays = joint.response, joint.expected, joint.location, joint.scale, *joint.sites.values()
    named = zip(variable_names(response_column, joint.sites), arrays, strict=True)
    variables = {name: select(values) for name, values in named if values is not None}
    if not draws.user_function.traits.returns_distribution and joint.scale is not None:
        # These are the linear predictors after the user's function has changed them.
        changed_eta = np.array([joint.location, np.log(joint.scale), *eta[LOG_SCALE + 1 :]])
        variables |= _expectations(draws, changed_eta[:, :, rows], expected)
    elif joint.class_probabilities is not None:
        variables |= _class_expectations(coding, select(joint.class_probabilities), expected)
    return np.flatnonzero(has_forecast), variables


def _expectations(draws: RegressionDraws, eta: np.ndarray, name: str) -> LazyVariables:
    """Return functions that compute the expected values that suit the type of the response.

    For a continuous response or a count, this is the mean, which is called `name`. Mean directions
    cannot be averaged or compared as numbers, so a direction has the means of its sine and cosine
    instead. `eta` has the shape (predictors, draws, rows).
    """
    coding = draws.conversion.coding
    if coding.has_classes:
        distributions = draws.distributions(eta[..., None])
        positions = np.arange(len(coding.classes), dtype=float)
        return _class_expectations(coding, cache(partial(distributions.mass, positions)), name)
    if coding.type != "circular":
        return {name: partial(expected_response, draws, eta)}
    if draws.family.is_custom:
        return {}
    means = cache(partial(_mean_unit_vectors, draws.family, eta))
    return {f"{name}_sin": lambda: means().imag, f"{name}_cos": lambda: means().real}


def _class_expectations(
    coding: ResponseCoding, probabilities: Callable[[], np.ndarray], name: str
) -> LazyVariables:
    """Return functions that compute the expected values of classes, from their probabilities.

    For two classes, the variable `name` is the probability of the second. For more, each class has
    a variable with its probability, and ordered classes also have their mean value as `name`.
    `probabilities` returns an array of the shape (draws, rows, classes).
    """

    def expect(values: np.ndarray) -> np.ndarray:
        return probabilities() @ values

    indicators = np.eye(len(coding.classes))
    if coding.type == "binary":
        return {name: partial(expect, indicators[1])}
    mean = {name: partial(expect, coding.values)} if coding.type == "ordinal" else {}
    classes = zip(coding.classes, indicators, strict=True)
    return mean | {class_column_name(label): partial(expect, row) for label, row in classes}


def _mean_unit_vectors(family: Family, eta: np.ndarray) -> np.ndarray:
    """Return E (cos Y + i sin Y) for a direction Y, with the shape of `eta[0]`."""
    means = np.empty(eta[0].size, dtype=complex)
    for chunk, sectors in tabulate_directions(family, eta.reshape(len(eta), len(means))):
        angles = np.radians(np.arange(sectors.shape[1]))
        means[chunk] = sectors @ np.cos(angles) + 1j * (sectors @ np.sin(angles))
    return means.reshape(eta[0].shape)


def expected_response(draws: RegressionDraws, eta: np.ndarray) -> np.ndarray | None:
    """Return the mean of the response for linear predictors of shape (predictors, draws, rows).

    If the mean has no closed form, the survival function is integrated numerically, as
    `Forecast.mean` does. The result is None if the tail is too heavy for that in any draw. An
    example is a response whose logarithm has a t distribution with few degrees of freedom, and
    whose mean is infinite.
    """
    is_transformed = draws.design.formula.response.transform.changes_values
    if not is_transformed and (means := draws.family.mean(*eta)) is not None:
        return means
    flat = eta.reshape(len(eta), -1, 1)
    means = np.empty(flat.shape[1])
    tail = KNOT_LEVELS[0, 0]  # This is the probability beyond each end of the quadrature.
    probabilities = np.array([[tail, 1e-4, 1 - 1e-4, 1 - tail]])
    for start in range(0, len(means), _QUADRATURE_CHUNK):
        chunk = slice(start, start + _QUADRATURE_CHUNK)
        distributions = draws.distributions(flat[:, chunk])
        lowest, low, high, highest = distributions.quantile(probabilities).T
        # The interval from `low` to `high` has no width if nearly all the probability is on one
        # value, such as no rain. Such a distribution is not tested.
        if ((tail * (highest - lowest) > _MAX_TAIL_SHARE * (high - low)) & (high > low)).any():
            return None
        means[chunk] = distributions.mean()[:, 0]
    return means.reshape(eta.shape[1:])
