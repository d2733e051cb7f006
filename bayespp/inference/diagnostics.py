"""Rank-normalised R-hat and effective sample size (Vehtari et al. 2021), and the door to ArviZ."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri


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
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    bulk = _split_normal_scores(draws)
    folded = _split_normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
    effective = effective_sample_size(bulk)
    chains, length, _ = draws.shape
    size = chains * length
    most = size * np.log10(size)  # antithetic chains can make the estimate huge or negative
    return Convergence(r_hat, np.where(effective > 0, np.minimum(effective, most), most))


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
