import numpy as np
import pytest

import bayespp as bpp
from bayespp.forecast.combine import best_weights


@pytest.mark.parametrize("how", ["quantile", "mixture"])
def test_learned_weights_match_a_grid_search(how):
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(2, 300))
    y = signals[0] + 0.6 * signals[1] + 0.5 * rng.normal(size=300)
    parts = [
        bpp.Forecast.from_parameters("normal", signals[0], 0.8),
        bpp.Forecast.from_parameters("normal", 0.6 * signals[1], 1.1),
    ]
    grid = np.linspace(0, 1, 51)
    best = grid[
        np.argmin([bpp.Forecast.combine(parts, how, [w, 1 - w]).crps(y).mean() for w in grid])
    ]
    assert best_weights([part._stack for part in parts], y, how)[0] == pytest.approx(best, abs=0.02)


def test_weights_are_learned_out_of_sample():
    data = bpp.simulate.temperature(days=500)
    memoriser = bpp.QuantileForest("obs", trees=5, min_leaf=1, bootstrap=False)
    assert memoriser.fit(data).predict(data).crps(data.obs).mean() < 1e-9
    fit = bpp.Combination([bpp.EMOS("obs ~ ens_mean"), memoriser], weights="learned").fit(data)
    assert fit.weights[0] > 0.7 and fit.weights.sum() == pytest.approx(1)


def test_wrong_combinations():
    with pytest.raises(bpp.SpecError, match="same response"):
        bpp.Combination([bpp.EMOS("a ~ x"), bpp.EMOS("b ~ x")])
    with pytest.raises(bpp.SpecError, match="Give 1 `weights`"):
        bpp.Combination([bpp.EMOS("a ~ x")], weights=[1, 2])
