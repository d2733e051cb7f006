"""Simulations and exact, dense solutions of normal mixed models, for tests of formula terms."""

import numpy as np
import pandas as pd
from scipy import optimize
from threadpoolctl import threadpool_limits

START = pd.Timestamp("2020-01-01")


def days_since_start(table):
    return ((table.valid_time - START) / pd.Timedelta("1D")).to_numpy()


def drifting_bias(times=150, stations=1, walk_sd=0.15, ar_sd=0.0, slope_sd=0.0, seed=0):
    """Simulate a bias that drifts on irregular days, and errors that the stations share."""
    rng = np.random.default_rng(seed)
    days = np.sort(rng.choice(2 * times, times, replace=False))
    steps = np.sqrt(np.diff(days, prepend=days[0]))
    bias, slope = (np.cumsum(rng.normal(0, sd, times) * steps) for sd in (walk_sd, slope_sd))
    correlation = np.exp(-np.abs(days[:, None] - days) / 4)
    bias += ar_sd * np.linalg.cholesky(correlation) @ rng.normal(size=times)
    table = pd.DataFrame(
        {
            "station": np.tile([f"S{index}" for index in range(stations)], times),
            "valid_time": START + pd.to_timedelta(np.repeat(days, stations), "D"),
            "fc": rng.normal(10, 4, times * stations),
        }
    )
    drift = np.repeat(bias, stations) + np.repeat(slope, stations) * (table.fc - 10)
    return table.assign(obs=table.fc + drift + rng.normal(0, 0.7, len(table)))


def station_lines(stations=25, rows=12, seed=0):
    """Simulate stations whose intercepts and slopes have the correlation 0.6 at fc = 10."""
    rng = np.random.default_rng(seed)
    effects = rng.multivariate_normal([0, 0], [[1, 0.18], [0.18, 0.09]], stations)
    station = np.repeat(np.arange(stations), rows)
    fc = rng.normal(10, 3, len(station))
    obs = fc + effects[station, 0] + effects[station, 1] * (fc - 10) + rng.normal(0, 0.7, len(fc))
    return pd.DataFrame({"station": [f"S{index:02}" for index in station], "fc": fc, "obs": obs})


def kalman_smoother(days, y, step_sd, noise_sd):
    """Return the smoothed mean and sd of a local level with a diffuse start. NaN is unobserved."""
    mean, variance = 0.0, 1e9
    filtered, predicted = [], []
    for gap, value in zip(np.diff(days, prepend=days[0]), y, strict=True):
        variance += gap * step_sd**2
        predicted.append(variance)
        if not np.isnan(value):
            gain = variance / (variance + noise_sd**2)
            mean, variance = mean + gain * (value - mean), gain * noise_sd**2
        filtered.append((mean, variance))
    means, variances = np.array(filtered).T
    for index in range(len(y) - 2, -1, -1):
        gain = variances[index] / predicted[index + 1]
        means[index] += gain * (means[index + 1] - means[index])
        variances[index] += gain**2 * (variances[index + 1] - predicted[index + 1])
    return means, np.sqrt(variances)


def restricted_deviance(covariance, x, y):
    """Return minus twice the restricted log-likelihood of y ~ N(xβ, covariance)."""
    root = np.linalg.cholesky(covariance)
    x, y = np.linalg.solve(root, x), np.linalg.solve(root, y)
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    return 2 * np.log(np.diag(root)).sum() + np.linalg.slogdet(x.T @ x)[1] + residuals @ residuals


def reml(covariance_at, start, x, y):
    """Return the parameters that maximize the restricted likelihood."""
    y = np.asarray(y)
    with threadpool_limits(1):  # Threads make small matrices slow on a busy machine.
        return optimize.minimize(lambda p: restricted_deviance(covariance_at(p), x, y), start).x


def kriging(covariance, x, y):
    """Return the mean and covariance of the rows after the first len(y), with a flat prior on β."""
    old, new = slice(len(y)), slice(len(y), None)
    inverse = np.linalg.inv(covariance[old, old])
    weights = covariance[new, old] @ inverse
    beta_covariance = np.linalg.inv(x[old].T @ inverse @ x[old])
    remainder = x[new] - weights @ x[old]
    mean = weights @ y + remainder @ beta_covariance @ x[old].T @ inverse @ y
    conditional = covariance[new, new] - weights @ covariance[old, new]
    return mean, conditional + remainder @ beta_covariance @ remainder.T


def noise_sd(fit):
    return np.exp(fit.parameters.estimate["log_scale:intercept"])


def mean_and_sd(forecast):
    """Return the median of each row, and the sd of a normal distribution of the same width."""
    low, median, high = forecast.quantile([0.158655, 0.5, 0.841345]).T
    return median, (high - low) / 2
