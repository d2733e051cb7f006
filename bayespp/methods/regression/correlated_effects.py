"""Convert correlated random effects from the form in which they are fitted to that of lme4.

A term such as `(1 + x | station)` of a regression formula gives each station an intercept and a
slope of x. Each of these effects is one *block* of coefficients. For fitting, x is centred at its
training mean, so the *centred* intercept is a station's effect at that mean. It is then only
moderately correlated with the slope, even if x is far from 0, as a temperature in kelvins is.

Users see the *uncentred* effects, whose intercept refers to x = 0, as in the R packages lme4 and
brms. The two forms describe the same model. A slope, which is the effect of one unit of x, is the
same in both.

A `FormulaDesign` describes the formula. Its `layout.blocks` lists all blocks, and its
`correlated_blocks` maps the name of each term with correlated effects to the indices of the term's
blocks. The argument `term` is such a name.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from bayespp.formula.design import FormulaDesign


def uncentring_matrix(design: FormulaDesign, term: str) -> np.ndarray:
    """Return the matrix that maps a term's centred effects to the uncentred ones.

    It subtracts each slope times its variable's mean from the intercept, which is the first effect.
    The shape is (effects, effects).
    """
    blocks = [design.layout.blocks[index] for index in design.correlated_blocks[term]]
    matrix = np.eye(len(blocks))
    # `by_mean` is the number that was subtracted from a slope's variable. It is 0 for an intercept.
    matrix[0] -= [block.basis.by_mean for block in blocks]
    return matrix


def correlation_names(design: FormulaDesign, term: str) -> dict[str, tuple[int, int]]:
    """Map the name of each of a term's correlations to its position in the correlation matrix."""
    names = [design.layout.blocks[index].name for index in design.correlated_blocks[term]]
    pairs = combinations(range(len(names)), 2)
    return {f"cor({names[first]}, {names[second]})": (first, second) for first, second in pairs}


def uncentred_parameters(
    design: FormulaDesign, sd: np.ndarray, correlations: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Convert standard deviations and correlations to those of the uncentred effects.

    Args:
        design: the formula.
        sd: the standard deviation of each block's centred effects, of shape (..., blocks).
        correlations: the correlation matrix of each term's centred effects, by the term's name, of
            shape (..., effects, effects).

    Returns:
        The standard deviations of all blocks, and each correlation by name, of shape (...).
    """
    sd = sd.copy()
    correlation_by_name = {}
    for term, blocks in design.correlated_blocks.items():
        # With the uncentring matrix U and the correlations R, this is U diag(sd) R diag(sd) Uᵀ.
        scaled = uncentring_matrix(design, term) * sd[..., None, blocks]
        covariance = scaled @ correlations[term] @ np.swapaxes(scaled, -1, -2)
        term_sd = np.sqrt(np.einsum("...jj->...j", covariance))
        sd[..., blocks] = term_sd
        for name, (first, second) in correlation_names(design, term).items():
            product = term_sd[..., first] * term_sd[..., second]
            correlation_by_name[name] = covariance[..., first, second] / product
    return sd, correlation_by_name


def correlate(
    design: FormulaDesign, correlations: Mapping[str, np.ndarray], noise: np.ndarray
) -> np.ndarray:
    """Give independent standard normal numbers the correlations of the blocks.

    Args:
        design: the formula.
        correlations: each term's correlation matrix, of shape (draws, effects, effects).
        noise: the numbers, of shape (blocks, ..., draws), which is also the shape of the result.
    """
    noise = noise.copy()
    for term, blocks in design.correlated_blocks.items():
        cholesky = np.linalg.cholesky(correlations[term])
        noise[blocks] = np.einsum("dij,j...d->i...d", cholesky, noise[blocks])
    return noise
