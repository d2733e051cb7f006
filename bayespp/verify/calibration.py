"""Diagnostics of calibration, which show whether events happen as often as they are forecast.

A `Forecast` holds one probability distribution for each row, such as a station at a certain time.
The probability integral transform (PIT) of a row is the value of its cumulative distribution
function at the observation. Where that function jumps, the PIT is randomised: it is drawn uniformly
from the range of the jump. The PIT of a calibrated forecast is uniformly distributed.

The forecast variable may be a compass *direction* in degrees. It may also be binary, ordinal or
categorical, and its categories are then called *classes*. The PIT of a direction is the probability
of the arc that runs clockwise from the opposite of the forecast's median to the observation.
Classes without an order have no PIT.

`reliability` tabulates the observed frequency of an event in bins of its forecast probability.
`reliability_curve` estimates the same relation without bins, for the reliability diagram. It also
gives a consistency band, which is the range in which the curve of a calibrated forecast is expected
to lie.

`forecast_events` returns the forecast probabilities and the outcomes of one or more events, with
NaN where they are missing. An *event* is something that either happens or does not, such as the
exceedance of a threshold or the occurrence of a class. A case weight is a number that sets how much
a row counts, and `as_case_weights` returns one per row, or ones if it is given None.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayespp.forecast.forecast import Forecast
from bayespp.table.arguments import as_whole_number, pair_with_observations
from bayespp.verify.events import TIE_DECIMALS, forecast_events
from bayespp.verify.weights import as_case_weights, weighted_group_means

_PIT_MARGIN = 1e-15  # The PIT is kept this far from 0 and 1, so that its normal quantile is finite.
_BIN_EDGE_TOLERANCE = 1e-9  # A value this many bin widths below an edge counts as on the edge.

# The settings of `reliability_curve`.
BAND_LEVEL = 0.9  # The probability that a calibrated curve is inside the band at a given point.
_BAND_GRID_SIZE = 500  # The band is computed near this many evenly spaced probabilities.
# To limit the run time, about this many outcomes are simulated in total. The number of simulated
# curves follows from that, but stays between `_MIN_SIMULATIONS` and `_MAX_SIMULATIONS`.
_SIMULATED_OUTCOMES = 10_000_000
_MIN_SIMULATIONS = 99
_MAX_SIMULATIONS = 999
# A pool is a set of neighbouring probabilities that share one fitted frequency. To save time, a
# simulated curve is fitted to pools, and not to each distinct probability.
_MAX_POOLS = 20_000  # This is the approximate limit on the number of pools.
_UNPOOLED_AT_EACH_END = 1000  # This many of the lowest and highest probabilities are not merged.


def pit_histogram(
    forecast: Forecast,
    y: ArrayLike,
    bins: int = 10,
    seed: int = 0,
    *,
    weights: ArrayLike | None = None,
) -> np.ndarray:
    """Compute the histogram of the randomised probability integral transform (PIT).

    A calibrated forecast has a relative frequency of about 1 / `bins` in every bin.

    Args:
        forecast: the Forecast to assess.
        y: the observations, as a number or one value for each row, paired by position.
        bins: the number of equally wide bins between 0 and 1.
        seed: the seed of the random numbers that are used at point masses.
        weights: the case weight of each row. By default every row counts once.

    Returns:
        The relative frequency of each bin, of the shape (bins,). Rows without a forecast or an
        observation are left out.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 3], [1, 3]])
        >>> bpp.verify.pit_histogram(forecast, [0.0, 4.0], bins=3)
        array([0.5, 0. , 0.5])
    """
    pit = forecast.pit(y, seed)
    has_no_nan = ~np.isnan(pit)
    row_weights = as_case_weights(weights, len(pit))[has_no_nan]
    counts = np.bincount(_bin_indices(pit[has_no_nan], bins), row_weights, bins)
    return counts / (counts.sum() or 1)


def rank_histogram(
    members: ArrayLike | Forecast,
    y: ArrayLike,
    size: int = 9,
    seed: int = 0,
    *,
    weights: ArrayLike | None = None,
) -> np.ndarray:
    """Compute the histogram of the ranks of the observations among the members of an ensemble.

    The histogram of a calibrated ensemble is flat. Ties with members are broken at random.

    Args:
        members: the members, of the shape (rows, members), or a Forecast. Rows in which a member
            or the observation is NaN are left out. Members that are directions must be given as
            `Forecast.from_members(members, circular=True)`.
        y: the observations, of the shape (rows,).
        size: the number of members by which a Forecast is represented. They are its quantiles at
            the probabilities 1/(size + 1), 2/(size + 1) and so on. It is ignored for an array of
            members.
        seed: the seed of the random numbers that break ties.
        weights: the case weight of each row. By default every row counts once.

    Returns:
        The relative frequency of each rank, starting with the lowest. The shape is (members + 1,),
        or (size + 1,) for a Forecast.

    Example:
        >>> import bayespp as bpp
        >>> bpp.verify.rank_histogram([[1, 2], [1, 2]], [0.0, 3.0])
        array([0.5, 0. , 0.5])
    """
    if isinstance(members, Forecast):
        # The rank among evenly spaced quantiles equals the bin of the PIT.
        return pit_histogram(members, y, as_whole_number(size, "size") + 1, seed, weights=weights)
    # This returns both arguments as arrays of floats, after checking their shapes. If both have a
    # unit in `attrs["units"]`, `y` is converted to the unit of the members.
    values, observed = pair_with_observations(members, y, "members")
    has_no_nan = ~np.isnan(values.sum(axis=1) + observed)
    n_below = (values < observed[:, None])[has_no_nan].sum(axis=1)
    n_tied = (values == observed[:, None])[has_no_nan].sum(axis=1)
    ranks = n_below + np.random.default_rng(seed).integers(n_tied + 1)
    row_weights = as_case_weights(weights, len(observed))[has_no_nan]
    return np.bincount(ranks, row_weights, values.shape[1] + 1) / (row_weights.sum() or 1)


def quantile_residuals(forecast: Forecast, y: ArrayLike, seed: int = 0) -> np.ndarray:
    """Compute randomised quantile residuals, which are standard normal for a calibrated forecast.

    A residual is Φ⁻¹(u), where u is the randomised probability integral transform, and Φ is the
    standard normal distribution function (Dunn and Smyth 1996).

    Args:
        forecast: the Forecast to assess.
        y: the observations, as a number or one value for each row, paired by position.
        seed: the seed of the random numbers that are used at point masses.

    Returns:
        The residuals, of the shape (rows,). They are clipped at about ±7.9.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 4]])
        >>> bpp.verify.quantile_residuals(forecast, 3.5).round(3)
        array([0.674])
    """
    return ndtri(np.clip(forecast.pit(y, seed), _PIT_MARGIN, 1 - _PIT_MARGIN))


def reliability(
    forecast: Forecast,
    y: ArrayLike,
    threshold: ArrayLike | None = None,
    bins: int = 10,
    *,
    weights: ArrayLike | None = None,
) -> pd.DataFrame:
    """Tabulate how often an event happened, in bins of its forecast probability.

    Args:
        forecast: the Forecast to assess.
        y: the observations, as a number or one value for each row, paired by position.
        threshold: a number, or one value for each row. The event is y > threshold. Without it, the
            events are the second of two classes, each of several unordered classes, the
            exceedance of each ordered class, or the four quadrants of the compass.
        bins: the number of equally wide bins between 0 and 1.
        weights: the case weight of each row. By default every row counts once.

    Returns:
        A DataFrame with one row for each bin that is not empty. The index `bin` counts from 0. The
        columns are the mean probability (`forecast`), the relative frequency of the event
        (`observed`) and the number of `rows`. Rows without a forecast, an observation, a
        threshold or a positive weight are left out. For several events, the index has the first
        level `event`.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[0, 2], [0, 2]])
        >>> bpp.verify.reliability(forecast, [0.0, 3.0], threshold=1.0).to_dict("index")
        {5: {'forecast': 0.5, 'observed': 0.5, 'rows': 2}}
    """
    row_weights = as_case_weights(weights, len(forecast))
    tables = {}
    for event in forecast_events(forecast, y, threshold):
        pairs = pd.DataFrame({"forecast": event.probabilities, "observed": event.outcomes})
        pairs = pairs[row_weights > 0].dropna()
        bin_of_row = pd.Index(_bin_indices(pairs["forecast"].to_numpy(), bins), name="bin")
        means = weighted_group_means(pairs, bin_of_row, row_weights[pairs.index])
        tables[event.name] = means.assign(rows=pairs.groupby(bin_of_row).size())
    return pd.concat(tables, names=["event"]) if len(tables) > 1 else tables.popitem()[1]


def _bin_indices(probabilities: np.ndarray, bins: int) -> np.ndarray:
    """Return the index of each probability's bin, among equally wide bins between 0 and 1.

    A probability on an edge belongs to the bin above, even if rounding has left it just below the
    edge. The probability 1 belongs to the last bin.
    """
    bins = as_whole_number(bins, "bins")
    return np.minimum(np.floor(probabilities * bins + _BIN_EDGE_TOLERANCE), bins - 1).astype(int)


class ReliabilityCurve(NamedTuple):
    """A reliability curve and its consistency band.

    Both tables are indexed by the forecast probability, in increasing order.

    Attributes:
        points: the number of `rows` and the fitted `frequency` of the event, at each distinct
            probability.
        band: the limits `low` and `high` of the band, at enough of the probabilities to draw it.
    """

    points: pd.DataFrame
    band: pd.DataFrame


def reliability_curve(
    probabilities: np.ndarray,
    outcomes: np.ndarray,
    observation_ids: np.ndarray,
    seed: int = 0,
    weights: np.ndarray | None = None,
) -> ReliabilityCurve:
    """Estimate a reliability curve by isotonic regression, with a pointwise consistency band.

    This is the CORP (consistent, optimally binned, reproducible and based on the pool-adjacent-
    violators algorithm) method of Dimitriadis, Gneiting and Jordan (2021). The curve is the
    isotonic regression of the outcomes on the probabilities. The band shows where such curves lie
    if the forecast is calibrated, and is found by simulating outcomes from the probabilities.

    Args:
        probabilities: the forecast probabilities of an event, of the shape (rows,).
        outcomes: whether the event happened, of the shape (rows,).
        observation_ids: integers from 0, of the shape (rows,). Rows have the same number if they
            are forecasts of the same observation, for example at different lead times. Their
            outcomes are simulated from the same random number.
        seed: the seed of the simulations.
        weights: the positive case weight of each row, or None if every row counts once.
    """
    order = np.argsort(probabilities)
    probabilities = probabilities[order].round(TIE_DECIMALS)
    observation_ids = observation_ids[order]
    weights = None if weights is None else weights[order]
    distinct, first_rows, counts = np.unique(probabilities, return_index=True, return_counts=True)
    frequency = _isotonic_frequencies(outcomes[order], first_rows, weights)

    # `band_indices` are the probabilities at which the band is computed, and `pool_indices` those
    # that start a pool. Both index `distinct`, and `pool_indices` includes all of `band_indices`.
    band_indices = _select_band_points(distinct)
    pool_indices = np.union1d(band_indices, _select_pool_starts(len(distinct)))
    pool_first_rows = first_rows[pool_indices]
    band_pools = np.searchsorted(pool_indices, band_indices)  # These index the pools.

    rng = np.random.default_rng(seed)
    n_observations = observation_ids.max() + 1
    n_simulations = _SIMULATED_OUTCOMES // len(probabilities)
    curves = []
    for _ in range(np.clip(n_simulations, _MIN_SIMULATIONS, _MAX_SIMULATIONS)):
        simulated = rng.random(n_observations)[observation_ids] < probabilities
        curves.append(_isotonic_frequencies(simulated, pool_first_rows, weights)[band_pools])
    # With Weibull's plotting positions, k / (n + 1), a further simulated curve would lie inside the
    # band with the probability `BAND_LEVEL`, even if there are few simulations.
    tail = (1 - BAND_LEVEL) / 2
    low, high = np.quantile(curves, [tail, 1 - tail], axis=0, method="weibull")
    return ReliabilityCurve(
        points=pd.DataFrame({"rows": counts, "frequency": frequency}, index=distinct),
        band=pd.DataFrame({"low": low, "high": high}, index=distinct[band_indices]),
    )


def _isotonic_frequencies(
    outcomes: np.ndarray, first_rows: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Fit non-decreasing event frequencies to pools of consecutive rows, and return one per pool.

    `outcomes` is sorted by forecast probability, and `first_rows` has the first row of each pool.
    `weights` holds the case weights in the same order, or is None. The rows of a pool share one
    fitted frequency.
    """
    from scipy.optimize import isotonic_regression  # This module is slow to import.

    if weights is None:
        pool_sizes = np.diff(first_rows, append=len(outcomes))
        events = np.add.reduceat(outcomes, first_rows, dtype=int)
    else:
        pool_sizes = np.add.reduceat(weights, first_rows)
        events = np.add.reduceat(weights * outcomes, first_rows)
    return isotonic_regression(events / pool_sizes, weights=pool_sizes).x


def _select_band_points(distinct: np.ndarray) -> np.ndarray:
    """Return the indices of the sorted probabilities at which the band is computed.

    They are the nearest probabilities below and above each of `_BAND_GRID_SIZE` evenly spaced
    values.
    """
    grid = np.linspace(distinct[0], distinct[-1], _BAND_GRID_SIZE)
    above = np.searchsorted(distinct, grid)
    return np.union1d(above, np.maximum(above - 1, 0))


def _select_pool_starts(n_distinct: int) -> np.ndarray:
    """Return the indices of the distinct probabilities that start the pools of a simulated curve.

    An isotonic regression on very many points is constant over long ranges, so pooling a few
    neighbours saves time and hardly changes it. Near its ends these ranges are short, so nothing is
    pooled there.
    """
    indices = np.arange(n_distinct)
    is_near_end = np.minimum(indices, indices[::-1]) < _UNPOOLED_AT_EACH_END
    pool_size = n_distinct // _MAX_POOLS + 1
    return indices[is_near_end | (indices % pool_size == 0)]
