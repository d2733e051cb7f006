"""Simulate the rows of a table jointly, under draws of the parameters of a regression.

A *table* is a pandas DataFrame with one row per forecast, and the *response* is the column that is
forecast. Its distribution comes from a *family*, whose location, log scale and shape parameters
are the *linear predictors* `eta`. A formula such as `sqrt(rain) ~ ens_mean` transforms the
response, and the family then describes the transformed values.

`RegressionDraws` holds the draws of a formula's parameters, such as its coefficients. Its subclass
`ProgramDraws` belongs to a `Program`, which is a regression that a user extends with a NumPyro
function. That function either changes the location and the log scale or returns a distribution of
its own, in which case `traits.returns_distribution` is true. The *sites* are the values that this
function records with `numpyro.deterministic`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayespp.engine.draws.rows import LazyVariables, variable_names
from bayespp.forecast.derived import BackTransformed
from bayespp.forecast.distribution import KNOT_LEVELS, Distribution
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.forecast.stack import warn_missing_forecast
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.methods.regression.draws import RegressionDraws
from bayespp.methods.regression.program_draws import ProgramDraws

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
        the response, its mean, the location, the scale and any sites.
    """
    # These streams of random numbers differ from each other and from those of `ProgramDraws`.
    effect_rng, response_rng = np.random.default_rng(seed).spawn(2)
    # Within a draw, all rows of a station or time that was not in training share its random effect.
    formula_draws = draws.joint_predictors(table, effect_rng)
    eta = formula_draws.values().swapaxes(1, 2)  # The shape is (predictors, draws, rows).
    response_column = draws.design.formula.response.column
    response, expected, location, scale = variable_names(response_column)
    if not isinstance(draws, ProgramDraws):

        def simulate_response() -> np.ndarray:
            uniform = response_rng.uniform(1e-12, 1, eta.shape[1:])
            return _distributions(draws, eta).quantile(uniform)

        return np.arange(len(table)), {
            response: simulate_response,
            expected: partial(expected_response, draws, eta),
            location: lambda: eta[LOCATION],
            scale: lambda: np.exp(eta[LOG_SCALE]),
        }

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
    variables: dict[str, Callable[[], np.ndarray | None]] = {
        name: select(values) for name, values in named if values is not None
    }
    if not draws.user_function.traits.returns_distribution and joint.scale is not None:
        # These are the linear predictors after the user's function has changed them.
        changed_eta = np.array([joint.location, np.log(joint.scale), *eta[LOG_SCALE + 1 :]])
        variables[expected] = partial(expected_response, draws, changed_eta[:, :, rows])
    return np.flatnonzero(has_forecast), variables


def _distributions(draws: RegressionDraws, eta: np.ndarray) -> Distribution:
    """Return the distributions of the untransformed response, with one for each `eta[:, i]`."""
    distributions = ParametricDistribution(draws.family, eta)
    transform = draws.design.formula.response.transform
    return BackTransformed(distributions, transform) if transform.changes_values else distributions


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
        distributions = _distributions(draws, flat[:, chunk])
        lowest, low, high, highest = distributions.quantile(probabilities).T
        # The interval from `low` to `high` has no width if nearly all the probability is on one
        # value, such as no rain. Such a distribution is not tested.
        if ((tail * (highest - lowest) > _MAX_TAIL_SHARE * (high - low)) & (high > low)).any():
            return None
        means[chunk] = distributions.mean()[:, 0]
    return means.reshape(eta.shape[1:])
