"""Tests of the batched maximum-likelihood solver, and of the node fits that trees build on it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayespp as bpp
from bayespp.compiled import wait_for_kernel
from bayespp.families.registry import get_family
from bayespp.inference.likelihood.batch import (
    RegressionData,
    Tiling,
    standardize,
    standardize_regression,
)
from bayespp.inference.likelihood.kernels import TaylorExpansion
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.newton import BatchPrior, minimize_newton
from bayespp.inference.likelihood.solver import UNIT_INFORMATION, solve
from bayespp.trees.node_fits import NodeModel
from bayespp.trees.packs import NodePack


@pytest.mark.parametrize("columns", [2, 9])  # Wide problems use matrix products instead.
def test_weighted_batches_match_scipy(columns):
    """Three weighted problems that are solved together match separate fits by SciPy."""
    rng = np.random.default_rng(columns)
    family = get_family("censored_normal")
    x = np.column_stack(
        [np.ones(400), rng.normal(size=(400, columns - 1)), np.ones(400), rng.random(400)]
    )
    y = np.maximum(1 + x[:, 1] + rng.normal(size=400), 0)
    lengths = np.array([64, 97, 400])
    rows = [rng.choice(400, length, replace=False) for length in lengths]
    weights = [rng.uniform(0.2, 2, length) for length in lengths]
    tiling = Tiling.from_lengths(lengths, np.concatenate(rows), np.concatenate(weights))
    batch, scaling = standardize(RegressionData(x, y, (columns, 2)), tiling, family)
    estimate = solve(Loss(family), batch, scaling)
    assert estimate.solution.converged.all() and not estimate.used_fallback_prior.any()

    def negative_log_likelihood(theta, x, y, weights):
        location = x[:, :columns] @ theta[:columns]
        scale = np.exp(x[:, columns:] @ theta[columns:])
        normal = stats.norm(location, scale)
        return -weights @ np.where(y > 0, normal.logpdf(y), normal.logcdf(0))

    coefficients = scaling.coefficients(estimate.solution.coefficients)
    for actual, problem_rows, problem_weights in zip(coefficients, rows, weights, strict=True):
        arguments = (x[problem_rows], y[problem_rows], problem_weights)
        expected = optimize.minimize(negative_log_likelihood, np.zeros(columns + 2), arguments).x
        assert_allclose(actual, expected, atol=1e-4)


def test_newton_crosses_negative_curvature_and_reports_failure():
    """One problem converges from a concave region, and the other, which is NaN, does not."""

    def evaluate(theta, problems):
        """Return log(1 + x²), which is concave for |x| > 1, for problem 0, and NaN otherwise."""
        x = theta[:, 0]
        value = np.where(problems == 0, np.log1p(x**2), np.nan)
        return TaylorExpansion(
            value,
            (2 * x / (1 + x**2))[:, None],
            (2 * (1 - x**2) / (1 + x**2) ** 2)[:, None, None],
        )

    solution = minimize_newton(
        evaluate,
        problems=np.arange(2),
        start=np.full((2, 1), 7.0),
        prior=BatchPrior(np.zeros(1), np.zeros((1, 1))),
        tolerance=1e-12,
        max_iterations=50,
    )
    assert list(solution.converged) == [True, False]
    assert abs(solution.coefficients[0, 0]) < 1e-8


@pytest.mark.parametrize("aliased", [False, True])
def test_one_step_node_fits_agree_with_the_solver(aliased):
    """The compiled Newton step gives the solver's coefficients, and nearly its whitened scores."""
    rng = np.random.default_rng(0)
    family = get_family("censored_normal")
    z = rng.normal(size=(1000, 2))
    ones = np.ones(len(z))
    x = np.column_stack([ones, ones if aliased else z[:, 0], ones, z[:, 1]])
    y = np.maximum(1 + z[:, 0] + rng.normal(size=len(z)), 0)
    root = standardize_regression(RegressionData(x, y, (2, 2)), family)
    lengths = rng.integers(200, 600, size=30)
    row_list = rng.integers(len(y), size=lengths.sum())
    pack = NodePack.from_segments(row_list, np.cumsum(lengths) - lengths, lengths)
    prior = BatchPrior(root.scaling.centre, UNIT_INFORMATION.diagonal(root.rows.sizes))
    start = np.tile(prior.centre, (len(lengths), 1))
    model = NodeModel(Loss(family), root.rows, root.unit, prior)

    compiled = wait_for_kernel(model.fit_approximately(pack, start))
    # The solver's first iteration evaluates the start, and its second takes one Newton step. With a
    # tolerance of 0 it never converges, so it takes no final step after that.
    by_solver = model.fit_by_solver(pack, start, tolerance=0.0, max_iterations=2)

    assert_allclose(compiled.theta[: len(pack)], by_solver.theta, atol=1e-10)
    for scores, rank in (compiled.whitened, by_solver.whitened):
        assert (rank[: len(pack)] == 4 - aliased).all()
        covariances = pack.sum_by_node((scores @ scores.mT).reshape(-1, 16)).reshape(-1, 4, 4)
        covariances /= lengths[:, None, None]
        # A whitened covariance is the identity on its range, and therefore a projection.
        assert_allclose(covariances @ covariances, covariances, atol=1e-8)

    def exact_scores(theta):
        """Return the whitened scores at `theta`. With one iteration, the solver takes no step."""
        return model.fit_by_solver(pack, theta, tolerance=0.0, max_iterations=1).whitened.scores

    # The compiled scores are exact to first order, so their error is quadratic in the distance.
    best = model.fit_exactly(pack, start).theta
    errors = []
    for distance in 1e-2, 1e-3:
        theta, (approximate, _) = wait_for_kernel(model.fit_approximately(pack, best + distance))
        exact = exact_scores(theta[: len(pack)])
        # Whitening is unique up to a rotation, which leaves the inner products of rows unchanged.
        errors.append(np.abs(approximate.mT @ approximate - exact.mT @ exact).max())
    assert errors[1] < errors[0] / 50


@pytest.mark.parametrize("method", ["ml", "crps"])
def test_standard_errors_match_the_spread_of_estimates(method):
    data = bpp.simulate.temperature(stations=300, days=200)
    data["obs"] = data.ens_mean + np.exp(data.ens_sd) * np.random.default_rng(7).normal(
        size=len(data)
    )
    fit = bpp.EMOS("obs ~ ens_mean | ens_sd", method=method, by="station", gross_errors="keep").fit(
        data
    )
    tables = np.array([fit.group(station).parameters for station in fit.groups.station])
    assert_allclose(tables[..., 1].mean(axis=0), tables[..., 0].std(axis=0), rtol=0.12)


def test_shifted_gamma_recovers_the_true_parameters():
    data = bpp.simulate.rain(days=4000)
    data["rain"] = bpp.Forecast.from_parameters(
        "censored_shifted_gamma", -0.5 + data.ens_mean, 1.5, shift=2.0
    ).sample(1)[:, 0]
    table = bpp.EMOS("rain ~ ens_mean", family="censored_shifted_gamma").fit(data).parameters
    assert (np.abs(table.estimate - [-0.5, 1, np.log(1.5), 2]) < 3 * table.std_error).all()


@pytest.mark.parametrize(
    "model",
    [
        bpp.MOSForest("rain ~ ens_mean", family="censored_normal", trees=10),
        bpp.MOSTree("rain ~ ens_mean", split_rule="likelihood", max_depth=1),
        bpp.EMOS("rain ~ spline(ens_mean) | cape", family="truncated_logistic", lower=-1),
        bpp.Adaptive(bpp.SlidingWindow("rain ~ ens_mean", scheme="regularized")),
        bpp.Boosting("rain ~ 1 | ens_sd", iterations=5, stop="none"),
    ],
    ids=lambda model: model.kind,
)
def test_a_record_of_another_length_needs_no_compilation(model, compilations):
    for days in 200, 530:
        compilations.clear()
        data = bpp.simulate.rain(days=days, seed=days)
        model.fit(data[:-30]).predict(data[-30:]).crps(data.rain[-30:])
    assert compilations == []


def test_the_compilation_counter_detects_a_compilation(compilations):
    bpp.Forecast.from_parameters("censored_normal", 0.0, 1.0, lower=0.123).crps(1.0)
    assert compilations
