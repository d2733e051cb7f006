"""Rank-normalised R-hat and effective sample size (Vehtari et al. 2021), and the door to ArviZ."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from bayespp.inference.likelihood import records
from bayespp.io.storage.atomic import PathLike, replacing
from bayespp.runtime import map_threads, optional

MOST_PARETO_K = 0.7
_QUANTITIES_AT_ONCE = 256


class Convergence(NamedTuple):
    r_hat: np.ndarray  # (quantities,)
    effective_size: np.ndarray  # (quantities,): in the bulk


def _split_normal_scores(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    flat = halves.reshape(-1, draws.shape[2])
    ranks = np.argsort(np.argsort(flat, axis=0), axis=0) + 1
    return ndtri((ranks - 0.375) / (len(flat) + 0.25)).reshape(halves.shape)


def convergence(draws: np.ndarray) -> Convergence:
    """R-hat and bulk effective sample size, for draws of shape (chains, draws, quantities)."""
    pieces = np.array_split(draws, draws.shape[-1] // _QUANTITIES_AT_ONCE + 1, axis=-1)
    return records.concatenate(list(map_threads(_convergence, pieces)))


def _convergence(draws: np.ndarray) -> Convergence:
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    bulk = _split_normal_scores(draws)
    folded = _split_normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
    effective = effective_sample_size(bulk)
    chains, length, _ = draws.shape
    size = chains * length
    most = size * np.log10(size)  # antithetic chains can make the estimate huge or negative
    return Convergence(r_hat, np.where(effective > 0, np.minimum(effective, most), most))


class Smoothed(NamedTuple):
    weights: np.ndarray  # (…, draws): they sum to 1
    pareto_k: np.ndarray  # (…)


def smoothed_weights(log_ratios: np.ndarray) -> Smoothed:
    """Pareto-smoothed importance sampling (Vehtari et al. 2024), along the last axis."""
    import arviz

    with np.errstate(all="ignore"):  # a tail of ties has no shape
        if arviz.__version__.startswith("0."):
            log_weights, pareto_k = arviz.psislw(log_ratios)
        else:
            from arviz_stats.base import array_stats

            log_weights, pareto_k = array_stats.psislw(-log_ratios)  # it takes log-likelihoods
    return Smoothed(np.exp(log_weights), np.asarray(pareto_k))


def to_arviz(
    groups: dict[str, dict[str, np.ndarray]],
    coords: Mapping[str, Sequence[object]],
    dims: dict[str, list[str]],
) -> Any:
    """InferenceData under ArviZ 0.x, and a DataTree under 1.x."""
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def write_arviz(draws: Any, path: PathLike) -> None:
    """As NetCDF, which `arviz.from_netcdf` opens."""
    optional("netCDF4", "Writing a posterior")
    with replacing(path) as temporary:
        draws.to_netcdf(str(temporary), engine="netcdf4")
