"""Rewrite the records of older model files to the current format, one version at a time.

A model file is a fitted statistical model saved to disk. It consists of records, each of which is a
type name with a dictionary of named values (`fields`). The function that upgrades each version
works only on records and their values. It imports none of the model classes, so it need not change
when they do. Records are read innermost first, so those nested in a record's fields have already
been rebuilt as objects.

A model holds the settings of a statistical method, and a fit is the result of fitting it. A model's
record has the name of its method (`kind`) and its settings (a nested dictionary `fields`). A fit's
record has its `model`, the numbers of training `rows` used and `left_out`, the time of its last
observation (`last_observed`), and its `state`, which is a dictionary of whatever else it needs to
forecast, such as coefficients. It may have a `history`, which holds the training rows so that
`update` can add to them, and a `schema`, which describes the training table's columns. A group is
the rows that share their values in the model's `by` columns, such as `station`, and is fitted
separately.
"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayespp.engine.base import MODEL_CLASSES, is_built_in
from bayespp.engine.storage.old_formulas import rewrite_old_formula
from bayespp.engine.storage.renamed_keys import rename_version_2_keys
from bayespp.formula.terms import parse_formula
from bayespp.io.storage.records import FORMAT_VERSION, Record, State
from bayespp.table.columns import find_column

# Version 1 had a record type for each class. Version 2 has only "model", "fit", "groups" and
# "values". A "groups" record holds one fit per group of rows, and "values" is read as a `dict`.
# These sets list the type names of version 1 that become "model", "fit" and "values". Each is the
# name under which one class was saved, and its meaning does not matter here.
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
_V1_VALUES = {
    "boosting_basis", "design", "history", "optimum", "predictors", "root_model", "smooth_basis",
    "trees",
}  # fmt: skip
_NO_OBSERVATIONS = pd.DataFrame()


def _from_version_1(record: Record) -> Record:
    """Rewrite a record of format version 1 as version 2."""
    name, fields = record
    # A "sliding_window" is a regression that is refitted to the most recent days, if they have at
    # least `min_rows` training rows. The record of its fit is called "window_fit".
    if name == "sliding_window":  # Version 1 capped `min_rows` at the window's length in `days`.
        fields = {**fields, "min_rows": min(fields["min_rows"], fields["days"])}
    if name in _V1_MODELS:
        return Record("model", {"kind": name, "fields": fields})
    if name in _V1_VALUES:
        return Record("values", fields)
    if name == "grouped_fit":
        return Record("groups", {k: v for k, v in fields.items() if k not in ("rows", "left_out")})
    return _fit_from_version_1(name, fields) if name in _V1_FITS else record


def _fit_from_version_1(name: str, fields: State) -> Record:
    """Move the fields that are specific to a fit's method into the dictionary `state`."""
    state = dict(fields)
    fit = {key: state.pop(key) for key in ("model", "rows", "left_out")}
    fit |= {"last_observed": math.nan, "history": None, "state": state}
    if (table := state.pop("history", None)) is not None:
        # A history is the rows from `start` to `stop` of a table that several fits may share.
        fit["history"] = {"shared": table, "start": 0, "stop": len(table)}
    if name == "window_fit":  # Groups that were fitted together shared one table.
        start = state.pop("first_row")
        stop = start + fit["rows"] + fit["left_out"]
        fit["history"] = {"shared": state.pop("shared")["table"], "start": start, "stop": stop}
    elif name == "adaptive_fit":
        # This fit adjusts the forecasts of another model (`base`) for their recent errors. An error
        # is either divided by the forecast's `spread`, or is the normal score Φ⁻¹(F(y)) of the
        # observation y under the forecast CDF F. It is an interval from `low` to `high`, which
        # differ only for a censored observation. `spread` is the root mean square deviation of the
        # `base` forecast from its median. Version 1 saved these three as one array of shape
        # (rows, 3). `bounded` is true if the observed variable has bounds, such as 0 for rain.
        low, high, spread = state.pop("errors").T
        bounded = np.full(len(low), state.pop("bounded"))
        state["errors"] = {"low": low, "high": high, "spread": spread, "bounded": bounded}
        # Each group of `base`, as defined by its `by` columns, has its own time series of errors.
        state["series_by"] = tuple(fit["model"].base.by or ())
        if pd.notna(last := table["valid_time"][~np.isnan(low)].max()):
            fit["last_observed"] = last.timestamp()
    elif name == "combination_fit":
        # This fit averages the forecasts of several statistical models. Version 1 did not clip them
        # to the intersection of their supports.
        state["keeps_bounds"] = False
    elif name == "blend_fit":
        # This fit combines several weather models. Version 1 did not sort its training rows.
        state["sorts_rows"] = False
    elif "training_keys" in state:
        # This table has the columns that identify each training row, such as its station and times.
        # If it had no columns, its length was not saved.
        state["training_keys"] = state["training_keys"].reindex(
            range(fit["rows"] + fit["left_out"])
        )
    return Record("fit", fit)


def _from_version_2(record: Record) -> Record:
    """Rewrite a record of format version 2 as version 3.

    In version 3, a fit has a `schema`, and its `history` stores forecasts and observations in
    separate tables. Some keys in the `state` have new names, which `rename_version_2_keys` applies.
    The terms `0` and `1`, which remove or add the intercept in a regression formula, now follow the
    rules of R. A regression with penalized terms now allows for correlation between the errors of
    rows from the same or consecutive days (the setting `shared_errors`), but an old one keeps
    treating its rows as independent when it is fitted again.
    """
    name, fields = record
    if name == "model" and _has_built_in_formula(fields["kind"]):
        settings = dict(fields["fields"])
        if formula := settings.get("formula"):
            settings["formula"] = rewrite_old_formula(formula)
        # "emos" is the distributional regression `EMOS`, and `smooths` lists its penalized terms.
        if fields["kind"] == "emos" and parse_formula(settings["formula"]).smooths:
            settings["shared_errors"] = False
        return Record(name, {**fields, "fields": settings})
    if name not in ("fit", "groups"):
        return record
    fields = {**fields, "schema": None}
    if name == "fit":
        fields["state"] = rename_version_2_keys(fields["model"], fields["state"])
        if _has_built_in_formula(fields["model"].kind):
            fields["state"] = _rewrite_design_formulas(fields["state"])
    # In place of a schema, version 2 saved only the minimum and maximum of the observed column and
    # of each numeric predictor.
    if ranges := dict(fields.pop("ranges", {})):
        response = fields["model"].response_column
        if spelling := find_column(ranges, response):  # This ignores case and spacing.
            ranges[response] = ranges.pop(spelling)
        predictors = tuple(column for column in ranges if column != response)
        fields["schema"] = {
            "ranges": ranges,
            "predictors": predictors,
            "column_types": dict.fromkeys(predictors, "number"),
        }
    # The observations are not moved to their own table here. They stay in the table of forecasts
    # until the fit's next `update`.
    if history := fields.get("history"):
        fields["history"] = {
            "forecasts": history["shared"],
            "observations": _NO_OBSERVATIONS,
            "start": history["start"],
            "stop": history["stop"],
        }
    return Record(name, fields)


def _has_built_in_formula(kind: str) -> bool:
    """Return whether the model class named `kind` has a setting `formula` that bayespp defines.

    This is true for a user's subclass of one of bayespp's regression models. It is false if the
    user's class defines a setting of that name itself.
    """
    classes = MODEL_CLASSES.get(kind, object).__mro__
    return any(
        is_built_in(cls) and "formula" in getattr(cls, "__dataclass_fields__", ())
        for cls in classes
    )


def _rewrite_design_formulas(state: State) -> State:
    """Return a copy of a fit's state in which each design has its formula rewritten.

    A design is a dictionary that describes the columns of a regression's design matrix, and holds a
    copy of the model's formula as its `text`. It may be in a nested dictionary, as for the
    regression at the root of a decision tree.
    """
    rewritten = {
        key: _rewrite_design_formulas(value) if isinstance(value, dict) else value
        for key, value in state.items()
    }
    if isinstance(design := state.get("design"), dict) and "text" in design:
        rewritten["design"] = {**design, "text": rewrite_old_formula(design["text"])}
    return rewritten


# This maps each old format version to the function that rewrites a record as the next version.
_STEPS: dict[int, Callable[[Record], Record]] = {1: _from_version_1, 2: _from_version_2}


def migrate(version: int, record: Record) -> Record:
    """Return a record of the given format version as the current version would write it."""
    for old in range(version, FORMAT_VERSION):
        record = _STEPS[old](record)
    return record
