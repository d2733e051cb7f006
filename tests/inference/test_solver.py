import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayespp as bpp
from bayespp.compiled import finished
from bayespp.families.registry import get_family
from bayespp.inference.likelihood.batch import Rows, Tiling, standardise, standardise_rows
from bayespp.inference.likelihood.expansion import Expansion
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.newton import Prior, newton
from bayespp.inference.likelihood.solver import UNIT_INFORMATION, solve
from bayespp.trees.node_fits import NodeModel
from bayespp.trees.packs import Pack


@pytest.mark.parametrize("columns", [2, 9])
def test_weighted_batches_match_scipy(columns):
    rng, family = np.random.default_rng(columns), get_family("censored_normal")
    x = np.column_stack(
        [np.ones(400), rng.normal(size=(400, columns - 1)), np.ones(400), rng.random(400)]
    )
    y = np.maximum(1 + x[:, 1] + rng.normal(size=400), 0)
    lengths = np.array([64, 97, 400])
    rows = [rng.choice(400, length, replace=False) for length in lengths]
    weights = [rng.uniform(0.2, 2, length) for length in lengths]
    tiling = Tiling.of(lengths, np.concatenate(rows), np.concatenate(weights))
    batch, scaling = standardise(Rows(x, y, (columns, 2)), tiling, family)
    estimate = solve(Loss(family), batch, scaling)
    assert estimate.solution.converged.all() and not estimate.rescued.any()
    for found, own, w in zip(
        scaling.coefficients(estimate.solution.coefficients), rows, weights, strict=True
    ):

        def loss(theta, own=own, w=w):
            normal = stats.norm(
                x[own, :columns] @ theta[:columns], np.exp(x[own, columns:] @ theta[columns:])
            )
            return -w @ np.where(y[own] > 0, normal.logpdf(y[own]), normal.logcdf(0))

        assert_allclose(found, optimize.minimize(loss, np.zeros(columns + 2)).x, atol=1e-4)


def test_newton_crosses_negative_curvature_and_reports_failure():
    def evaluate(theta, problems):
        x = theta[:, 0]
        value = np.where(problems == 0, np.log1p(x**2), np.nan)
        return Expansion(
            value,
            (2 * x / (1 + x**2))[:, None],
            (2 * (1 - x**2) / (1 + x**2) ** 2)[:, None, None],
        )

    solution = newton(
        evaluate,
        np.arange(2),
        np.full((2, 1), 7.0),
        Prior(np.zeros(1), np.zeros((1, 1))),
        1e-12,
        50,
    )
    assert list(solution.converged) == [True, False]
    assert abs(solution.coefficients[0, 0]) < 1e-8


@pytest.mark.parametrize("aliased", [False, True])
def test_compiled_and_numpy_node_fits_agree(aliased):
    rng = np.random.default_rng(0)
    family = get_family("censored_normal")
    z = rng.normal(size=(1000, 2))
    ones = np.ones(len(z))
    x = np.column_stack([ones, ones if aliased else z[:, 0], ones, z[:, 1]])
    y = np.maximum(1 + z[:, 0] + rng.normal(size=len(z)), 0)
    root = standardise_rows(Rows(x, y, (2, 2)), family)
    lengths = rng.integers(200, 600, size=30)
    pack = Pack.of(rng.integers(len(y), size=lengths.sum()), np.cumsum(lengths) - lengths, lengths)
    prior = Prior(root.scaling.centre, UNIT_INFORMATION.diagonal(root.rows.sizes))
    start = np.tile(prior.centre, (len(lengths), 1))
    model = NodeModel(Loss(family), root.rows, root.unit, prior)

    compiled = finished(model.fit_roughly(pack, start))
    # At tolerance 0 the solver never takes the last free step, so it gets one iteration more.
    plain = model.fit_by_solver(pack, start, 0.0, 2)

    assert_allclose(compiled.theta[: len(pack)], plain.theta, atol=1e-10)
    for scores, rank in (compiled.whitened, plain.whitened):
        assert (rank[: len(pack)] == 4 - aliased).all()
        covariances = pack.total((scores @ scores.mT).reshape(-1, 16)).reshape(-1, 4, 4)
        covariances /= lengths[:, None, None]
        assert_allclose(covariances @ covariances, covariances, atol=1e-8)  # white, within the rank

    def by_solver(theta):
        """The whitened scores at `theta`, for no step is taken."""
        return model.fit_by_solver(pack, theta, 0.0, 1).whitened.scores

    # The compiled scores are right to first order, so a start a tenth as far is 100 times as good.
    best = model.fit_exactly(pack, start).theta
    errors = []
    for distance in 1e-2, 1e-3:
        theta, (ours, _) = finished(model.fit_roughly(pack, best + distance))
        theirs = by_solver(theta[: len(pack)])
        # Whitening is unique up to a rotation, which leaves the products of rows as they are.
        errors.append(np.abs(ours.mT @ ours - theirs.mT @ theirs).max())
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


def test_shifted_gamma_recovers_its_truth():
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
def test_a_second_station_compiles_nothing(model, compilations):
    for days in 200, 530:
        compilations.clear()
        data = bpp.simulate.rain(days=days, seed=days)
        model.fit(data[:-30]).predict(data[-30:]).crps(data.rain[-30:])
    assert compilations == []


def test_the_compilation_counter_counts(compilations):
    bpp.Forecast.from_parameters("censored_normal", 0.0, 1.0, lower=0.123).crps(1.0)
    assert compilations
