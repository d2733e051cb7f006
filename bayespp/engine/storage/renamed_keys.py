"""The dictionary keys that were renamed between versions 2 and 3 of the format of saved models.

A fitted statistical model is saved as nested dictionaries, which are called its state. In version
3, a key has the name of the attribute that it stores. The old keys appear only in this file, as
strings to be replaced, and the keys of either version need not be understood to follow the code.
"""

from collections.abc import Mapping

from bayespp.io.storage.records import State

# Each entry maps the path to an old key to that key's new name. The path "a.b" stands for
# `state["a"]["b"]`, or for the key "b" of every item if `state["a"]` is a list. Inner keys come
# first, because paths use old names.
_REGRESSION = {
    "optimum.rescued": "used_fallback_prior",
    "smooth_freedom": "effective_df",
    "worst_r_hat": "max_r_hat",
    "least_effective": "min_effective_size",
    "allows_for_error": "adds_estimation_variance",
    "levels": "random_effect_covariance",
    "coding": "encoding",
    "approximation": "variational_diagnostics",
    "probe": "reference_predictors",
}
_FOREST = {"whole_cases": "sampled_in_clusters"}

_RENAMED_BY_MODEL_CLASS: dict[str, Mapping[str, str]] = {
    "EMOS": _REGRESSION,
    "Program": _REGRESSION,
    "MOSForest": _FOREST,
    "DistributionalForest": _FOREST,
    "QuantileForest": _FOREST,
    "RawEnsemble": {"knows_levels": "recognizes_quantiles"},
    "Climatology": {"season": "day_of_year"},
    "Anomalies": {"least_sds": "min_sds", "is_centred": "is_centered"},
    "Boosting": {"bases.shape": "basis_type", "bases.low": "offset", "bases.width": "scale"},
    "BoostedQuantiles": {
        "features.usual": "means",
        "features.usual_raw": "raw_forecast_mean",
        "features.has_gaps": "had_missing",
        "features": "encoder",
        "stages.centres.trees": "booster",
        "stages.centres": "corrections",
        "stages.levels.sums": "boosters",
        "stages.levels": "offsets",
        "stages.line": "median_line",
        "stages.reach": "centre_range",
        "origin": "y_median",
        "unit": "y_scale",
    },
    "Network": {
        "start.theta": "coefficients",
        "start.aliased": "collinear_terms",
        "start.log_scales": "log_scale_range",
        "start.unit": "residual_scale",
        "start": "baseline",
        "inputs.names": "numeric_columns",
        "inputs.scalings": "scalers",
        "inputs": "encoder",
        "curve.steps_a_round": "steps_per_round",
        "curve.kept": "best_round",
        "curve": "loss_history",
        "reach": "output_limits",
        "folds": "fold_count",
        "places": "station_coordinates",
    },
}


def rename_version_2_keys(model: object, state: State) -> State:
    """Return the saved dictionaries of a fitted `model`, with the keys renamed as in version 3.

    `model` is the object that holds the method's settings, such as an `EMOS`. The renamings are
    those of each class in `_RENAMED_BY_MODEL_CLASS` of which it is an instance. The state is
    unchanged for a user's own model class that inherits from none of them.
    """
    for cls in type(model).__mro__:
        if cls.__module__.startswith("bayespp."):
            for path, new_key in _RENAMED_BY_MODEL_CLASS.get(cls.__name__, {}).items():
                state = _rename(state, path, new_key)
    return state


def _rename(state: State, path: str, new_key: str) -> State:
    """Return a copy of nested dictionaries in which the key at `path`, if any, is renamed."""
    key, _, inner_path = path.partition(".")
    if key not in state:
        return state
    if not inner_path:
        return {new_key if name == key else name: value for name, value in state.items()}
    inner = state[key]
    if isinstance(inner, list | tuple):
        return {**state, key: type(inner)(_rename(item, inner_path, new_key) for item in inner)}
    return {**state, key: _rename(inner, inner_path, new_key)}
