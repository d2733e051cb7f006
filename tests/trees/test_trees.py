"""Tests of model-based trees, their forests and quantile regression forests.

A model-based tree, such as a `MOSTree` (model output statistics), has a regression in every node.
It splits a node on the variable that is most strongly associated with the score contributions,
which are the gradients of the rows' log-likelihoods. In a forest's fit, `training.z` holds the
split variables of the training rows, and `trees.members` lists the sampled rows leaf by leaf.
"""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp.trees.association import log_p_values


def two_regimes(rows=300, seed=0):
    """Simulate data in which the slope of `y` on `x` is 2 where `z` > 0.3, and 0.5 elsewhere."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "noise"])
    data["sky"] = rng.choice(list("abcd"), rows)
    return data.assign(y=data.x * np.where(data.z > 0.3, 2, 0.5) + rng.normal(size=rows))


def normal_scores(data):
    """Return the score contributions of a normal regression `y ~ x`, up to constant factors."""
    slope, intercept = np.polyfit(data.x, data.y, 1)
    residual = (data.y - intercept - slope * data.x).to_numpy()
    return np.column_stack([residual, residual * data.x, residual**2 / residual.var() - 1])


def split_likelihood(data, left):
    """Return the log-likelihood of separate normal regressions on two sides, up to a constant."""
    sides = (data[left], data[~left])
    return sum(-len(side) / 2 * np.log(normal_scores(side)[:, 0].var()) for side in sides)


@pytest.mark.parametrize("variable", ["z", "sky"])
@pytest.mark.parametrize("has_missing", [False, True])
def test_p_values_follow_the_definition(variable, has_missing):
    """The p-value is that of the quadratic permutation test of conditional inference trees."""
    data = two_regimes()
    data[variable] = data[variable].mask((data.noise > 0.5) & has_missing)
    is_observed = data[variable].notna().to_numpy()
    scores, z = normal_scores(data)[is_observed], data[variable][is_observed]
    z = pd.get_dummies(z).to_numpy(float) if variable == "sky" else z.to_numpy()[:, None]
    scores, z, n = scores - scores.mean(axis=0), z - z.mean(axis=0), is_observed.sum()
    linear_statistic = (z.T @ scores).ravel()
    covariance = np.kron(z.T @ z, scores.T @ scores / n) * n / (n - 1)
    statistic = linear_statistic @ np.linalg.pinv(covariance, 1e-10) @ linear_statistic
    expected = stats.chi2.sf(statistic, df=9 if variable == "sky" else 3)
    fit = bpp.MOSTree("y ~ x", predictors=variable, alpha=1, max_depth=1).fit(data)
    assert fit.nodes.p_value[1] == pytest.approx(expected, rel=1e-5, abs=0)


def test_log_p_values_do_not_underflow():
    statistic = np.array([5.0, 1000, 3000, 1e5])
    assert_allclose(log_p_values(statistic, np.full(4, 2)), -statistic / 2)


def test_likelihood_rule_finds_the_best_split():
    """The chosen split point is the one that an exhaustive search finds."""
    data = two_regimes(150, seed=3)
    thresholds = np.sort(data.z)[19:-20]  # Each side needs 20 rows.
    likelihoods = [split_likelihood(data, data.z <= threshold) for threshold in thresholds]
    best = thresholds[np.argmax(likelihoods)]
    fit = bpp.MOSTree("y ~ x", predictors="z", split_rule="likelihood", max_depth=1).fit(data)
    assert_array_equal(fit.leaf(data) == 2, data.z <= best)


@pytest.mark.parametrize("rule", ["score", "likelihood"])
@pytest.mark.parametrize("levels", [4, 15])
def test_levels_are_partitioned_and_new_levels_follow_the_majority(rule, levels):
    rng = np.random.default_rng(0)
    code = rng.integers(levels, size=400)
    data = pd.DataFrame(
        {"sky": [f"s{c}" for c in code], "y": rng.normal(size=400) + 4 * (code % 4 == 1)}
    )
    fit = bpp.DistributionalTree("y", split_rule=rule, max_depth=1).fit(data)
    assert_array_equal(fit.leaf(data) == fit.leaf(pd.DataFrame({"sky": ["s1"]})), code % 4 == 1)
    assert len(set(fit.leaf(pd.DataFrame({"sky": ["s0", "new", None]})))) == 1


@pytest.mark.slow
def test_irrelevant_variables_rarely_cause_a_split():
    """About 5 of 100 trees split if the regression is the same everywhere, as `alpha` implies."""
    data = pd.concat([two_regimes(120, seed).assign(station=seed) for seed in range(100)])
    data["y"] = data.x + data.pop("noise")
    fit = bpp.MOSTree("y ~ x", exclude="noise", by="station").fit(data.assign(noise=0))
    assert 1 <= sum(len(fit.group(seed).nodes) > 1 for seed in range(100)) <= 11


@pytest.mark.parametrize("options", [{}, {"bootstrap": True, "sample_fraction": 1}])
def test_forest_is_a_weighted_fit_on_neighbours(options):
    """A forest's coefficients are a weighted fit to the training rows that share a row's leaves."""
    data = two_regimes()
    fit = bpp.MOSForest("y ~ x", trees=20, **options).fit(data)
    reached, weights = fit.trees.leaves(fit.training.z), np.zeros(len(data))
    leaf_of_member = np.repeat(np.arange(len(fit.trees.leaf_sizes)), fit.trees.leaf_sizes)
    for tree, leaf in enumerate(reached[0]):
        members = fit.trees.members[leaf_of_member == leaf]
        assert len(members) >= 4 and (reached[members, tree] == leaf).all()
        np.add.at(weights, members, 1 / len(members))
    slope, intercept = np.polyfit(data.x, data.y, 1, w=np.sqrt(weights))
    variance = np.average((data.y - intercept - slope * data.x) ** 2, weights=weights)
    assert_allclose(
        fit.coefficients(data[:1]).iloc[0], [intercept, slope, np.log(variance) / 2], atol=2e-3
    )


# Without `max_depth`, a large node chooses its split from a subsample. With it, all rows are used.
@pytest.mark.slow
@pytest.mark.parametrize("max_depth", [None, 6])
def test_large_nodes_send_each_row_where_predictions_do(max_depth):
    """Every training row is stored in the leaf that it reaches when it is predicted."""
    data = two_regimes(30_000).sort_values("z")  # The first rows are then not a random sample.
    data["y"] += 2 * (data.sky == "b")
    data["z"], data["sky"] = data.z.mask(data.noise > 1), data.sky.mask(data.noise < -1)
    options = {"trees": 2, "mtry": 3, "min_leaf": 30, "max_depth": max_depth}
    fit = bpp.MOSForest("y ~ x", **options).fit(data)
    trees = fit.trees
    leaf_of_member = np.repeat(np.arange(len(trees.leaf_sizes)), trees.leaf_sizes)
    reached = trees.leaves(fit.training.z)[trees.members]
    assert (reached == leaf_of_member[:, None]).any(axis=1).all()
    assert (
        len(leaf_of_member) == 2 * round(0.632 * len(data))
        and trees.leaf_sizes[leaf_of_member].min() >= 30
    )
    coefficients = fit.coefficients(data[data.z.abs() > 0.6].dropna())
    assert coefficients.x[data.z > 0].mean() == pytest.approx(2, abs=0.1)
    assert coefficients.x[data.z < 0].mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_large_nodes_find_rare_flags_levels_and_events():
    """Choosing splits from a subsample does not hide effects that occur in only a few rows."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(10_000, 3)), columns=["x", "a", "b"])
    noise, new = rng.normal(size=len(data)), data[:50].assign(x=0.0)

    flag = data.index % 250 == 0
    flagged = data.assign(flag=flag, y=data.x + 5 * flag + noise)
    fit = bpp.MOSForest("y ~ x", trees=8, mtry=3).fit(flagged)
    assert fit.predict(new.assign(flag=True)).mean().mean() == pytest.approx(5, abs=0.6)

    sky = rng.choice(["clear", "fog", "rain"], len(data), p=[0.5, 0.01, 0.49])
    levels = data.assign(sky=sky, y=5 * (sky == "fog") + noise)
    fit = bpp.DistributionalForest("y", trees=8, mtry=4).fit(levels)
    assert fit.predict(new.assign(sky="fog")).mean().mean() == pytest.approx(5, abs=0.6)

    mostly_dry = data.assign(y=np.where(data.a > 2.7, 2 + np.abs(noise), 0))
    fit = bpp.MOSForest("y ~ 1", family="censored_normal", trees=8, mtry=3).fit(mostly_dry)
    assert fit.predict(new.assign(a=3.0)).exceedance(0).min() > 0.95


@pytest.mark.parametrize("aggregate", ["weights", "coefficients"])
def test_forest_recovers_the_true_slopes_despite_missing_values(aggregate):
    data = two_regimes(1500)
    data["z"], data["sky"] = data.z.mask(data.noise > 1), data.sky.mask(data.noise < -1)
    fit = bpp.MOSForest("y ~ x", trees=40, aggregate=aggregate).fit(data)
    slopes = fit.dependence("z").x
    assert slopes[slopes.index < 0].mean() == pytest.approx(0.5, abs=0.2)
    assert slopes[slopes.index > 0.6].mean() == pytest.approx(2, abs=0.25)
    assert np.isfinite(fit.predict(data).mean()).all()
    importance = fit.importance()
    assert importance.index[0] == "z" and importance.iloc[0] > 10 * importance.iloc[1:].abs().max()


def test_prior_pulls_leaves_toward_the_root():
    data = two_regimes()
    slopes = [
        bpp.MOSTree("y ~ x", max_depth=1, prior_strength=k).fit(data).nodes.x.dropna()
        for k in (0, 200)
    ]
    assert 0 < np.ptp(slopes[1]) < 0.7 * np.ptp(slopes[0])


@pytest.mark.parametrize("model_class", [bpp.DistributionalForest, bpp.QuantileForest])
def test_out_of_bag_forecasts_show_no_skill_on_pure_noise(model_class):
    """Their mean CRPS is near 1 / √π, that of the true standard normal distribution."""
    data = two_regimes().assign(y=lambda d: d.noise.mask(d.index == 4)).drop(columns="noise")
    fit = model_class("y", trees=60, min_leaf=3).fit(data)
    in_sample = np.nanmean(fit.predict(data).crps(data.y))
    out_of_bag = np.nanmean(fit.out_of_bag().crps(data.y))
    assert in_sample < 0.95 * out_of_bag
    assert out_of_bag == pytest.approx(1 / np.sqrt(np.pi), rel=0.12)
    small_forest = model_class("y", trees=2).fit(data)
    with pytest.warns(bpp.DataWarning, match="never out of bag"):
        assert 0.3 < small_forest.out_of_bag().missing.mean() < 0.5


def test_quantile_forest_is_meinshausens_estimator():
    """With one tree on all rows, the forecast is the empirical distribution of the row's leaf."""
    from sklearn.tree import DecisionTreeRegressor

    data = two_regimes().drop(columns="sky")
    x = data[["x", "z", "noise"]]
    leaf = DecisionTreeRegressor(min_samples_leaf=17).fit(x, data.y).apply(x)
    expected = [
        np.quantile(data.y[leaf == index], [0.1, 0.5, 0.9], method="inverted_cdf") for index in leaf
    ]
    fit = bpp.QuantileForest("y", trees=1, mtry=3, min_leaf=17, bootstrap=False).fit(data)
    assert_allclose(fit.predict(data).quantile([0.1, 0.5, 0.9]), expected)


def test_quantile_forest_learns_from_levels_and_missing_values():
    data = two_regimes(900)
    data = data.assign(
        y=5 * data.sky.isin(["a", "c"]) + 3 * (data.z > 1) + data.pop("noise"),
        z=data.z.mask(data.z > 1),
    )
    new = pd.DataFrame({"sky": ["a", "b", "c", "b"], "z": [0, 0, 0, np.nan], "x": 0.0})
    assert_allclose(
        bpp.QuantileForest("y", trees=50, mtry=3, min_leaf=20).fit(data).predict(new).mean(),
        [5, 0, 5, 3],
        atol=0.5,
    )


def test_memory_is_far_below_rows_squared():
    data = bpp.simulate.rain(days=20_000)
    tracemalloc.start()
    bpp.MOSForest("rain ~ ens_mean", family="censored_normal", trees=4).fit(data).predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The peak is in bytes. A dense matrix of weights would need 16 times this limit.
    assert peak < len(data) ** 2 / 2


def test_default_predictors():
    """The default split variables omit the formula's columns, roles, members and dates."""
    data = bpp.simulate.rain(days=60).assign(
        date="2020-01-01", m1=lambda d: d.cape, m2=0.0, site=np.arange(60)
    )
    model = bpp.MOSTree(
        "rain ~ ens_mean", members="m?", exclude="noise*", roles={"station": "site"}
    )
    assert set(model.fit(data).predictors.names) == {
        "wind_south",
        "cape",
        "ens_sd",
        "ens_min",
        "ens_max",
    }
    with pytest.warns(bpp.DataWarning, match="Did you mean `cape`"):
        bpp.MOSTree("rain ~ 1", exclude="cap").fit(data)


def test_a_forest_without_predictors_equals_the_single_regression():
    data, formula = bpp.simulate.temperature(days=200), "obs ~ ens_mean | ens_sd"
    forest = bpp.MOSForest(formula, trees=3, sample_fraction=1.0)
    actual, expected = (
        model.fit(data).predict(data).mean() for model in (forest, bpp.EMOS(formula))
    )
    assert_allclose(actual, expected, atol=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        bpp.MOSForest("y ~ x", trees=5),
        bpp.QuantileForest("y", trees=5),
        bpp.MOSTree("y ~ x"),
        bpp.Boosting("y ~ x", iterations=5, stop="none"),
    ],
    ids=lambda model: model.kind,
)
def test_new_levels_and_missing_values_give_a_warning(model):
    data = two_regimes(200)
    fit = model.fit(data.assign(noise=data.noise.mask(data.noise > 1)))
    fit.predict(data.assign(noise=np.nan))  # This was missing in training too, so no warning.
    with pytest.warns(bpp.DataWarning, match="200 rows: `sky` .* did not occur in training"):
        fit.predict(data.assign(sky=data.sky.str.upper()))
    if "forest" in model.kind:
        message = "200 rows: `z` is missing, although it had no missing values in training"
        with pytest.warns(bpp.DataWarning, match=message):
            fit.predict(data.assign(z=np.nan))


def test_errors_for_common_mistakes_name_the_remedy():
    with pytest.raises(AttributeError, match=r"model.fit\(data\).predict"):
        bpp.MOSForest("y ~ x").predict(two_regimes(50))
    with pytest.raises(bpp.BayesppError, match="a column's name, not a formula"):
        bpp.QuantileForest("y ~ x").fit(two_regimes(50))


@pytest.mark.parametrize(
    "model", [bpp.QuantileForest("y", trees=5), bpp.MOSForest("y ~ 1", trees=5)]
)
def test_vectorized_routing_matches_a_walk_down_each_tree(model):
    """`Trees.leaves` handles thresholds, levels and missing values as the stored arrays specify."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    category = rng.integers(5, size=400)
    data = pd.DataFrame({"x": x, "kind": np.array([*"abcde"])[category]})
    data = data.mask(rng.random(data.shape) < 0.1)
    fit = model.fit(data.assign(y=x + category % 2 + rng.normal(size=400)))
    trees = fit.trees

    def walk(node, row):
        """Return the leaf that a row reaches from a node."""
        while trees.variable[node] >= 0:
            variable = trees.variable[node]
            value = row[variable]
            if np.isnan(value):
                goes_left = trees.missing_left[node]
            elif trees.is_category[variable]:
                goes_left = trees.left_levels[int(trees.threshold[node]), int(value)]
            else:
                goes_left = value <= trees.threshold[node]
            node = trees.children[node, 0 if goes_left else 1]
        return node

    expected = [[walk(root, row) for root in trees.roots] for row in fit.training.z]
    assert len(trees.left_levels) and trees.leaves(fit.training.z).tolist() == expected
