"""One small model of each kind, and data for it. A new kind must be added here."""

import numpy as np

import bayespp as bpp

BUILT_IN = {
    value.kind: value
    for value in (getattr(bpp, name) for name in bpp.__all__)
    if isinstance(value, type) and hasattr(value, "kind")
}


def wider_in_wind(x, location, log_scale):
    import numpyro  # only this kind needs it
    from numpyro import distributions

    with numpyro.plate("regimes", x.levels["regime"]):
        widening = numpyro.sample("widening", distributions.Normal(0, 0.2))
    return location, log_scale + widening[x["regime"]]


FUNCTIONS = [wider_in_wind]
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
    "program": {
        "kind": "program",
        "function": wider_in_wind,
        "formula": "obs ~ ens_mean",
        "columns": ["regime"],
        "chains": 2,
    },
    "sliding_window": {"kind": "sliding_window", "formula": _FORMULA},
    "sliding_window_regularized": {
        "kind": "sliding_window",
        "formula": _FORMULA,
        "scheme": "regularized",
    },
    "adaptive": {"kind": "adaptive", "base": _EMOS},
    "recalibrated": {"kind": "recalibrated", "base": _EMOS},
    "with_context": {
        "kind": "with_context",
        "base": {"kind": "emos", "formula": "obs ~ ens_mean + shrink(context_*)"},
        "forecast": "ens_mean",
    },
    "anomalies": {"kind": "anomalies", "base": _EMOS},
    "boosting": {"kind": "boosting", "formula": "obs ~ ens_mean", "iterations": 30, "stop": "none"},
    "mos_tree": {"kind": "mos_tree", "formula": "obs ~ ens_mean"},
    "mos_forest": {"kind": "mos_forest", "formula": "obs ~ ens_mean", "trees": 8},
    "distributional_tree": {"kind": "distributional_tree", "response": "obs"},
    "distributional_forest": {"kind": "distributional_forest", "response": "obs", "trees": 8},
    "quantile_forest": {"kind": "quantile_forest", "response": "obs", "trees": 8},
    "network": {"kind": "network", "formula": "obs ~ ens_mean", "networks": 2},
    "boosted_quantiles": {"kind": "boosted_quantiles", "response": "obs", "forecast": "ens_mean"},
    "auto": {"kind": "auto", "response": "obs", "forecast": "ens_mean", "effort": 1},
    "blend": {"kind": "blend", "trees": 20},
    "combination": {
        "kind": "combination",
        "models": [_EMOS, {"kind": "climatology"}],
        "weights": [3, 1],
    },
    "raw_ensemble": {"kind": "raw_ensemble", "members": ["first", "second"]},
    "climatology": {"kind": "climatology"},
}

_WINDOW = SPECS["sliding_window"]
_STATION = {"by": "station"}
# What a model file can hold besides the plain kinds: groups, wrappers, histories and bounds.
NESTED = {
    "emos_dependent": {
        "kind": "emos",
        "formula": "obs ~ increasing(ens_mean) + (1 + ens_sd | station:regime) + walk(valid_time)"
        " + ar(valid_time) | I(ens_sd > 1)",
    },
    "grouped": _EMOS | _STATION,
    "grouped_windows": _WINDOW | _STATION,
    "grouped_adaptive": {"kind": "adaptive", "base": _WINDOW} | _STATION,
    "adaptive_grouped_forest": {"kind": "adaptive", "base": SPECS["mos_forest"] | _STATION},
    "adaptive_rain": {
        "kind": "adaptive",
        "base": {
            "kind": "combination",
            "models": [_EMOS | {"family": "censored_normal"} | _STATION, _EMOS, _WINDOW],
            "how": "mixture",
        },
    },
    "emos_terms": {
        "kind": "emos",
        "formula": "obs ~ offset(ens_mean) + spatial(lon, lat) + random(station, by=ens_mean) "
        "+ tensor(valid_time, ens_mean, k=4) | shrink(ens_*) | ens_sd",
        "family": "skew_normal",
        "weights": "weight",
    },
    "network_quantiles": {
        "kind": "network",
        "formula": "obs ~ ens_mean",
        "output": "quantiles",
        "lower": -20,
        "networks": 2,
        "hidden": [8, 8],
    },
    "new_stations": {
        "kind": "combination",
        "models": [_EMOS | _STATION, SPECS["emos_smooth"] | {"uncertainty": "scale"}],
        "new_station_weights": [0, 1],
        "skip_missing": True,
    },
    "blend_rounded": {
        "kind": "combination",
        "models": [SPECS["blend"], {"kind": "blend", "trees": 5}],
    },
}
_CLASSES = {"response": "kind", "forecast": "ens_mean"}
_DIRECTION = {"response": "wind_direction", "forecast": "fc"}
# Models of the other types of response. `typed_split` gives their data.
TYPED = {
    "typed_emos": {"kind": "emos", "formula": "kind ~ ens_mean + random(station)"},
    "typed_emos_circular": {"kind": "emos", "formula": "wind_direction ~ fc"},
    "typed_adaptive": {
        "kind": "adaptive",
        "base": {"kind": "emos", "formula": "kind ~ ens_mean | ens_sd"},
        "response_type": "ordinal",
        "response_classes": ["snow", "sleet", "rain"],
    },
    "typed_boosted": {"kind": "boosted_quantiles", **_CLASSES},
    "typed_boosted_circular": {"kind": "boosted_quantiles", **_DIRECTION},
    "typed_boosted_count": {
        "kind": "boosted_quantiles",
        **_CLASSES,
        "response": "strikes",
        "response_type": "count",
    },
    "typed_network": {
        "kind": "network",
        "formula": "kind ~ ens_mean",
        "networks": 2,
        "hidden": [8],
    },
    "typed_network_circular": {
        "kind": "network",
        "formula": "wind_direction ~ fc",
        "networks": 2,
        "hidden": [8],
    },
    "typed_quantile_forest": {"kind": "quantile_forest", "response": "wind_direction", "trees": 8},
    "typed_mos_forest": {"kind": "mos_forest", "formula": "kind ~ ens_mean", "trees": 8},
    "typed_auto": {"kind": "auto", **_CLASSES, "effort": 1},
}
SINCE_VERSION_2 = {"program", "emos_terms", "network", "network_quantiles"}
SINCE_VERSION_2 |= {"boosted_quantiles", "auto", "new_stations", "anomalies"}
SINCE_VERSION_3 = {"emos_dependent", "recalibrated", "with_context"}


def typed_split(name):
    """Training and test rows with classes, counts and directions."""
    data = bpp.simulate.temperature(stations=2, days=70)
    rng = np.random.default_rng(1)
    wind = np.degrees(rng.vonmises(0, 1, len(data)))
    data["fc"] = (wind + rng.normal(0, 30, len(data))).round() % 360
    responses = {
        "kind": np.array(["snow", "sleet", "rain"])[(data.obs.rank(pct=True) * 2.99).astype(int)],
        "strikes": rng.poisson(np.exp(0.2 * data.obs)),
        "wind_direction": wind.round() % 360,
    }
    response = bpp.from_spec(TYPED[name]).response_column
    data = data.drop(columns="obs").assign(**{response: responses[response]})
    late = data.valid_time >= "2020-03-07"
    return data[~late], data[late]


def recorded_values(forecast):
    """The numbers by which a saved model's forecast is recognized."""
    if forecast.response_type in ("continuous", "count"):
        return forecast.quantile(LEVELS)
    return forecast.probabilities().to_numpy()


def split(name):
    """Training and test rows for two stations."""
    if name in TYPED:
        return typed_split(name)
    if name.startswith("blend"):
        data = bpp.simulate.multi_model(stations=2, days=5)
        data = data[data.model.isin(["regional_b", "global_a"]) & (data.lead_hours <= 24)]
        data = data.round({"obs": 0, "forecast": 0}) if name == "blend_rounded" else data
        late = data.init_time == data.init_time.max()
        return data[~late], data[late]
    data = bpp.simulate.temperature(stations=2, days=130)
    regime = np.random.default_rng(1).choice(["calm", "windy", "wet"], len(data))
    data = data.assign(regime=regime, obs=data.obs + 2 * (regime == "windy"))
    if name == "adaptive_rain":
        data = data.assign(obs=(data.obs - 6).clip(lower=0))
    if name == "emos_terms":
        data = data.assign(lon=data.index % 5, lat=data.index % 3, weight=1 + data.index % 2)
    if name == "auto":
        data = data[data.valid_time >= "2020-03-28"]
    if name == "raw_ensemble":
        data = data.assign(first=data.ens_mean - data.ens_sd, second=data.ens_mean + data.ens_sd)
    late = data.valid_time >= "2020-04-25"
    return data[~late], data[late]
