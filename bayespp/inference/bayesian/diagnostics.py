"""Diagnostics for posterior draws, and their export to ArviZ.

This is the only module that imports ArviZ, and it hides the differences between ArviZ 0.x and 1.x.
ArviZ and NumPyro are slow to load, so each function imports them when it is called. In the shapes
of arrays, each element of a vector-valued parameter counts as a separate parameter.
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
    batches = np.array_split(draws, draws.shape[-1] // _PARAMETERS_PER_BATCH + 1, axis=-1)
    # This concatenates the `r_hat` arrays of all batches, and likewise their `effective_size`.
    return array_tuples.concatenate(list(map_threads(_diagnose_batch, batches)))


def _diagnose_batch(draws: np.ndarray) -> ChainDiagnostics:
    """Compute the diagnostics of draws of shape (chains, draws, parameters) in one thread.

    R-hat is the larger of two values. One is for the draws themselves. The other is for the folded
    draws, which are the distances from the median, and detects chains that differ in scale.
    """
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    bulk = _split_and_rank_normalize(draws)
    folded = _split_and_rank_normalize(np.abs(draws - np.median(draws, axis=(0, 1))))
    r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
    effective_size = effective_sample_size(bulk)
    # Negative autocorrelation can make the estimate huge or negative. As in Stan, it is capped at
    # N log₁₀ N for N draws. An estimate that is not positive is also replaced by the cap.
    total_draws = draws.shape[0] * draws.shape[1]
    cap = total_draws * np.log10(total_draws)
    effective_size = np.where(effective_size > 0, np.minimum(effective_size, cap), cap)
    return ChainDiagnostics(r_hat, effective_size)


def _split_and_rank_normalize(draws: np.ndarray) -> np.ndarray:
    """Split each chain into two halves, and replace every draw by its normal score.

    The draw with rank r among all N draws of a parameter becomes Φ⁻¹((r − 3/8) / (N + 1/4)). The
    shape changes from (chains, draws, parameters) to (2 × chains, draws // 2, parameters). Tied
    draws get different ranks, and the middle draw of a chain of odd length is dropped.
    """
    half = draws.shape[1] // 2
    split_chains = np.concatenate([draws[:, :half], draws[:, -half:]])
    pooled = split_chains.reshape(-1, draws.shape[2])
    ranks = np.argsort(np.argsort(pooled, axis=0), axis=0) + 1
    return ndtri((ranks - 0.375) / (len(pooled) + 0.25)).reshape(split_chains.shape)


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


def write_arviz(draws: Any, path: PathLike) -> None:
    """Write a result of `to_arviz` atomically to a NetCDF file for `arviz.from_netcdf`."""
    # The temporary file replaces `path` only once it has been written completely.
    with atomic_write_netcdf(path) as temporary:
        draws.to_netcdf(str(temporary), engine="netcdf4")
