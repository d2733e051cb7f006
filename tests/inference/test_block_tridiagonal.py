"""Tests of the block tridiagonal solvers against dense linear algebra."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from bayespp.compiled import fixed_jax_config, kernel
from bayespp.inference.bayesian.block_tridiagonal import BlockCholesky


def random_matrix(levels, effects, rng):
    """Return the blocks, the links and the dense form of a positive definite matrix."""
    roots = rng.normal(size=(levels, effects, effects))
    blocks = roots @ roots.transpose(0, 2, 1) + 2.1 * np.eye(effects)
    links = rng.uniform(-1, 1, (levels - 1, effects))
    dense = block_diag(*blocks) + np.diag(links.ravel(), effects) + np.diag(links.ravel(), -effects)
    return blocks, links, dense


@pytest.mark.parametrize(("levels", "effects"), [(1, 1), (7, 1), (6, 3)])
def test_the_factor_in_jax_equals_the_dense_cholesky_factor(levels, effects):
    rng = np.random.default_rng(0)
    blocks, links, dense = random_matrix(levels, effects, rng)
    values = rng.normal(size=(levels, effects, 2))

    @kernel()
    def solve(blocks, links, values):
        factor = BlockCholesky.factorize(blocks, links)
        lower, upper = factor.solve_lower(values), factor.solve_upper(values[..., 0])
        return lower, upper, factor.log_determinant

    lower, upper, log_determinant = solve(blocks, links, values)
    factor = np.linalg.cholesky(dense)
    assert_allclose(factor @ lower.reshape(-1, 2), values.reshape(-1, 2))
    assert_allclose(factor.T @ upper.ravel(), values[..., 0].ravel())
    assert_allclose(log_determinant, np.log(np.diag(factor)).sum())


def test_the_written_derivatives_equal_finite_differences():
    rng = np.random.default_rng(1)
    blocks, links, _ = random_matrix(5, 2, rng)
    values = rng.normal(size=(5, 2, 3))

    def function(blocks, links, values):
        factor = BlockCholesky.factorize((blocks + blocks.transpose(0, 2, 1)) / 2, links)
        solution = factor.solve_upper(factor.solve_lower(values).sum(axis=-1))
        return (solution**2).sum() + factor.log_determinant

    with fixed_jax_config():
        check_grads(jax.jit(function), (blocks, links, values), order=1, modes=["rev"])
