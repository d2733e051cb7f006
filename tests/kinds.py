"""One small model of each kind, and data for it. A new kind must be added here."""

import numpy as np

import bayespp as bpp

LEVELS = [0.1, 0.5, 0.9]
_FORMULA = "obs ~ ens_mean | ens_sd"
_EMOS = {"kind": "emos", "formula": _FORMULA}
SPECS = {
    "emos": _EMOS,
    "emos_smooth": {
        "kind": "emos",
        "formula": "obs ~ spline(ens_mean) + cyclic(valid_time) + random(station)",
    },
    "emos_mcmc": {**_EMOS, "method": "mcmc", "chains": 2, "draws": 1500},
    "sliding_window": {"kind": "sliding_window", "formula": _FORMULA},
    "sliding_window_regularized": {
        "kind": "sliding_window",
        "formula": _FORMULA,
        "scheme": "regularized",
    },
    "adaptive": {"kind": "adaptive", "base": _EMOS},
    "boosting": {"kind": "boosting", "formula": "obs ~ ens_mean", "iterations": 30, "stop": "none"},
    "mos_tree": {"kind": "mos_tree", "formula": "obs ~ ens_mean"},
    "mos_forest": {"kind": "mos_forest", "formula": "obs ~ ens_mean", "trees": 8},
    "distributional_tree": {"kind": "distributional_tree", "response": "obs"},
    "distributional_forest": {"kind": "distributional_forest", "response": "obs", "trees": 8},
    "quantile_forest": {"kind": "quantile_forest", "response": "obs", "trees": 8},
    "blend": {"kind": "blend", "trees": 20},
    "combination": {
        "kind": "combination",
        "models": [_EMOS, {"kind": "climatology"}],
        "weights": [3, 1],
    },
    "raw_ensemble": {"kind": "raw_ensemble", "members": ["first", "second"]},
    "climatology": {"kind": "climatology"},
}


def split(name):
    """Training and test rows for two stations."""
    if name == "blend":
        data = bpp.simulate.multi_model(stations=2, days=5)
        data = data[data.model.isin(["regional_b", "global_a"]) & (data.lead_hours <= 24)]
        late = data.init_time == data.init_time.max()
        return data[~late], data[late]
    data = bpp.simulate.temperature(stations=2, days=130)
    regime = np.random.default_rng(1).choice(["calm", "windy", "wet"], len(data))
    data = data.assign(regime=regime, obs=data.obs + 2 * (regime == "windy"))
    if name == "raw_ensemble":
        data = data.assign(first=data.ens_mean - data.ens_sd, second=data.ens_mean + data.ens_sd)
    late = data.valid_time >= "2020-04-25"
    return data[~late], data[late]
