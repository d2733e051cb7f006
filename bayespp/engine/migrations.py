"""Records of earlier format versions, rewritten one version at a time.

A step speaks only of records and their values, never of today's classes, so it stays as it is
when they change. The records within a record have already been migrated and built.
"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayespp.io.storage.records import FORMAT_VERSION, Record, State

# Version 1 stored each class's fields under the class's name.
_V1_MODELS = {
    "adaptive", "blend", "boosting", "climatology", "combination", "distributional_forest",
    "distributional_tree", "emos", "mos_forest", "mos_tree", "quantile_forest", "raw_ensemble",
    "sliding_window",
}  # fmt: skip
_V1_FITS = {
    "adaptive_fit", "bayesian_fit", "blend_fit", "boosting_fit", "climatology_fit",
    "combination_fit", "emos_fit", "forest_fit", "quantile_forest_fit", "raw_ensemble_fit",
    "tree_fit", "window_fit",
}  # fmt: skip
_V1_PARTS = {
    "boosting_basis", "design", "history", "optimum", "predictors", "root_model", "smooth_basis",
    "trees",
}  # fmt: skip


def _from_version_1(record: Record) -> Record:
    name, fields = record
    if name == "sliding_window":  # a window never needed more rows than days
        fields = {**fields, "min_rows": min(fields["min_rows"], fields["days"])}
    if name in _V1_MODELS:
        return Record("model", {"kind": name, "fields": fields})
    if name in _V1_PARTS:
        return Record("values", fields)
    if name == "grouped_fit":
        return Record("groups", {k: v for k, v in fields.items() if k not in ("rows", "left_out")})
    return _fit_from_version_1(name, fields) if name in _V1_FITS else record


def _fit_from_version_1(name: str, fields: State) -> Record:
    state = dict(fields)
    fit = {key: state.pop(key) for key in ("model", "rows", "left_out")}
    fit |= {"last_observed": math.nan, "history": None, "state": state}
    if (table := state.pop("history", None)) is not None:
        fit["history"] = {"shared": table, "start": 0, "stop": len(table)}
    if name == "window_fit":
        start = state.pop("first_row")
        stop = start + fit["rows"] + fit["left_out"]
        fit["history"] = {"shared": state.pop("shared")["table"], "start": start, "stop": stop}
    elif name == "adaptive_fit":
        low, high, spread = state.pop("errors").T
        bounded = np.full(len(low), state.pop("bounded"))
        state["errors"] = {"low": low, "high": high, "spread": spread, "bounded": bounded}
        state["series_by"] = tuple(fit["model"].base.by or ())
        if pd.notna(last := table["valid_time"][~np.isnan(low)].max()):
            fit["last_observed"] = last.timestamp()
    elif name == "combination_fit":
        state["keeps_bounds"] = False
    elif name == "blend_fit":
        state["sorts_rows"] = False
    elif "training_keys" in state:  # a table without columns lost its length
        state["training_keys"] = state["training_keys"].reindex(
            range(fit["rows"] + fit["left_out"])
        )
    return Record("fit", fit)


_STEPS: dict[int, Callable[[Record], Record]] = {1: _from_version_1}


def migrate(version: int, record: Record) -> Record:
    """The record as the current version would have written it."""
    for old in range(version, FORMAT_VERSION):
        record = _STEPS[old](record)
    return record
