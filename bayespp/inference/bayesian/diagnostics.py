"""Diagnostics for posterior draws, and their export to ArviZ.

This is the only module that imports ArviZ, and it hides the differences between ArviZ 0.x and 1.x.
ArviZ is slow to load, so each function imports it when it is called. In the shapes of arrays, each
element of a vector-valued parameter counts as a separate parameter.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from bayespp.inference import array_tuples
from bayespp.io.storage.atomic import PathLike
from bayespp.io.writers.dataset_files import atomic_write_netcdf
from bayespp.runtime import map_threads

# Importance sampling is unreliable if the shape parameter k of a generalized Pareto distribution
# that is fitted to the largest weights exceeds this value (Vehtari et al. 2024).
MAX_PARETO_K = 0.7
_PARAMETERS_PER_BATCH = 256  # A thread diagnoses up to this many parameters at a time.
_TAIL_PROBABILITIES = (0.05, 0.95)


class ChainDiagnostics(NamedTuple):
    """The convergence diagnostics of Markov chains. Each array has the shape (parameters,).

    Attributes:
        r_hat: the rank-normalized split R-hat.
        effective_size: the bulk effective sample size.
    """

    r_hat: np.ndarray
    effective_size: np.ndarray


def diagnose_chains(draws: np.ndarray) -> ChainDiagnostics:
    """Compute R-hat and the bulk effective sample size, as defined by Vehtari et al. (2021).

    Args:
        draws: the draws of scalar parameters, of shape (chains, draws, parameters).
    """
    # This concatenates the `r_hat` arrays of all batches, and likewise their `effective_size`.
    return array_tuples.concatenate(list(map_threads(_diagnose_batch, _split_parameters(draws))))


def tail_effective_size(draws: np.ndarray) -> np.ndarray:
    """Compute the tail effective sample size of each parameter (Vehtari et al. 2021).

    It is the smaller of the effective sample sizes of two indicator variables. One is 1 where a
    draw is at most the 5% quantile, and the other where it is at most the 95% quantile.

    Args:
        draws: the draws of scalar parameters, of shape (chains, draws, parameters).
    """

    def batch_effective_size(batch: np.ndarray) -> np.ndarray:
        quantiles = np.quantile(batch, _TAIL_PROBABILITIES, axis=(0, 1))
        indicators = [_split_chains(batch <= quantile).astype(float) for quantile in quantiles]
        return np.minimum(*map(_effective_size, indicators))

    return np.concatenate(list(map_threads(batch_effective_size, _split_parameters(draws))))


def _split_parameters(draws: np.ndarray) -> list[np.ndarray]:
    """Split draws of shape (chains, draws, parameters) into batches of parameters."""
    return np.array_split(draws, draws.shape[-1] // _PARAMETERS_PER_BATCH + 1, axis=-1)


def _diagnose_batch(draws: np.ndarray) -> ChainDiagnostics:
    """Compute the diagnostics of draws of shape (chains, draws, parameters) in one thread.

    R-hat is the larger of two values. One is for the draws themselves. The other is for the folded
    draws, which are the distances from the median, and detects chains that differ in scale.
    """
    bulk = _rank_normalize(_split_chains(draws))
    folded = _rank_normalize(_split_chains(np.abs(draws - np.median(draws, axis=(0, 1)))))
    # The folded draws of a two-valued parameter can all be equal, and then have no R-hat.
    return ChainDiagnostics(np.fmax(_r_hat(bulk), _r_hat(folded)), _effective_size(bulk))


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean variance W within the chains, and the estimate V of the posterior variance.

    For chains of n draws, V is W (n − 1) / n plus the variance of the chains' means. The argument
    has the shape (chains, draws, parameters), and the results have the shape (parameters,).
    """
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    """Return √(V / W) for the results of `_variances`."""
    within, total = _variances(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(total / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size of the mean of draws of shape (chains, draws, parameters).

    As in Stan and ArviZ, it is N / τ for N draws, where τ = −1 + 2 Σₜ ρₜ sums the autocorrelations
    ρₜ = 1 − (W − autocovariance at lag t) / V, with W and V from `_variances`. The sum follows
    Geyer's initial monotone sequence: the lags are taken in pairs, whose sums are made decreasing,
    until a sum is not positive. The result is at most N log₁₀ N, and is N for a constant.
    """
    chain_count, length, parameter_count = draws.shape
    centred = draws - draws.mean(axis=1, keepdims=True)
    power = (np.abs(np.fft.rfft(centred, 2 * length, axis=1)) ** 2).mean(axis=0)
    pair_count = (length - 1) // 2
    autocovariance = np.fft.irfft(power, axis=0)[: 2 * pair_count] / length  # (lags, parameters)
    within, total = _variances(draws)
    rho = 1 - (within - autocovariance) / np.where(total > 0, total, 1)
    rho[0] = 1
    pairs = rho[::2] + rho[1::2]
    is_summed = np.logical_and.accumulate(pairs > 0, axis=0)
    is_summed[-1] = False
    tau = -1 + 2 * np.minimum.accumulate(pairs, axis=0).sum(axis=0, where=is_summed)
    # Adding ρ once at the first lag beyond the sum, if it is positive, improves the estimate for
    # chains whose consecutive draws are negatively correlated.
    tau += np.maximum(rho[2 * is_summed.sum(axis=0), np.arange(parameter_count)], 0)
    count = chain_count * length
    return np.where(total > 0, count / np.maximum(tau, 1 / np.log10(count)), count)


def _split_chains(draws: np.ndarray) -> np.ndarray:
    """Split each chain into two halves, and drop the middle draw of a chain of odd length.

    The shape changes from (chains, draws, parameters) to (2 × chains, draws // 2, parameters).
    """
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _rank_normalize(draws: np.ndarray) -> np.ndarray:
    """Replace draws of shape (chains, draws, parameters) by their normal scores.

    The draw with rank r among all N draws of a parameter becomes Φ⁻¹((r − 3/8) / (N + 1/4)). Tied
    draws share their average rank.
    """
    from scipy.stats import rankdata

    ranks = rankdata(draws.reshape(draws.shape[0] * draws.shape[1], draws.shape[2]), axis=0)
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)


class ImportanceWeights(NamedTuple):
    """The result of Pareto-smoothed importance sampling.

    Attributes:
        weights: the smoothed weights, of shape (..., draws). They sum to 1 along the last axis.
        pareto_k: the estimated shape parameter of the tail of the weights, of shape (...).
    """

    weights: np.ndarray
    pareto_k: np.ndarray


def pareto_smoothed_weights(log_ratios: np.ndarray) -> ImportanceWeights:
    """Apply Pareto-smoothed importance sampling (Vehtari et al. 2024) along the last axis.

    Args:
        log_ratios: the logarithm of the target density over the proposal density at each draw, up
            to a constant, of shape (..., draws).
    """
    import arviz

    # If the largest ratios are all equal, the Pareto fit is undefined and NumPy would warn.
    with np.errstate(all="ignore"):
        if arviz.__version__.startswith("0."):
            log_weights, pareto_k = arviz.psislw(log_ratios)
        else:
            from arviz_stats.base import array_stats

            # This version expects log-likelihoods, which it negates to obtain the log ratios.
            log_weights, pareto_k = array_stats.psislw(-log_ratios)
    return ImportanceWeights(np.exp(log_weights), np.asarray(pareto_k))


def to_arviz(
    groups: dict[str, dict[str, np.ndarray]],
    coords: Mapping[str, Sequence[object]],
    dims: dict[str, list[str]],
) -> Any:
    """Convert draws to an `InferenceData` under ArviZ 0.x, or to a `DataTree` under ArviZ 1.x.

    Args:
        groups: the variables of each ArviZ group, such as "posterior" or "sample_stats".
        coords: the labels along each named dimension.
        dims: the names of each variable's dimensions, apart from the chain and the draw.
    """
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def add_log_prior(draws: Any, log_priors: Mapping[str, np.ndarray]) -> None:
    """Add the group "log_prior" to a result of `to_arviz`. Each array is (chains, draws)."""
    import arviz

    # A DataTree would read the slash in a name such as "I(x / 2)" as a path.
    variables = {name.replace("/", "÷"): values for name, values in log_priors.items()}
    group = arviz.dict_to_dataset(variables)
    if arviz.__version__.startswith("0."):
        draws.add_groups(log_prior=group)
    else:
        draws["log_prior"] = group


def label_draws(draws: Any, group: str, labels: np.ndarray) -> None:
    """Set the coordinate `draw` of one ArviZ group in a result of `to_arviz` to `labels`."""
    draws[group].coords["draw"] = labels


def write_arviz(draws: Any, path: PathLike) -> None:
    """Write a result of `to_arviz` atomically to a NetCDF file for `arviz.from_netcdf`."""
    # The temporary file replaces `path` only once it has been written completely.
    with atomic_write_netcdf(path) as temporary:
        draws.to_netcdf(str(temporary), engine="netcdf4")
