"""The identifier, or *code*, of every warning that bayespp issues, with its cause and its remedy.

There are two sorts of warning. A *check* reports that the data looks wrong, and changes nothing.
Creating a model with `checks=False` turns off all of them. A *notice* reports something that
bayespp did or could not do. A list of codes in `checks` turns off warnings of either sort.

The explanations use the terms of the manual's glossary. A "model" is a statistical model unless it
is called a weather model, and a "fit" is a fitted model. A "group" is the rows that share their
values in a model's `by` columns. A column has a "role" if it is used as one of the standard columns
`station`, `init_time`, `valid_time`, `lead_hours`, `model` (the weather model) and `member` (of an
ensemble). A unit, a bound or a missing value is "declared" if an argument or a file's metadata
specifies it. A forecast is "verified" once it has an observation. A "time-adaptive" model, such as
`Adaptive` or `Blend`, keeps learning from observations after it is fitted. A "gross error" is an
observation that is plainly wrong, such as a "filler value" like -9999 that stands for missing data.
A "run" is one execution of a weather model, and a "raw" forecast is its uncorrected output. A
"step" of a gridded variable is the interval between consecutive lead times. A "level" of a
categorical predictor is one of its categories.

The "response" is the observed column, and its "type" is continuous, binary, ordinal, categorical,
count or circular. "Classes" are the categories of a binary, ordinal or categorical response, and
their "labels" are how the user writes them. A "direction" is a compass direction in degrees, and a
"calm" is a time without wind, when the wind has no direction. An observation "arrives" when it
becomes available, which is a model's `observation_delay` after its valid time.

Names in backticks are classes, functions, arguments and columns of bayespp. `Auto` selects a model
automatically. `Blend` combines the runs of several weather models that are available at an "issue
time", when its own forecast is made. `SlidingWindow` refits a regression on a "window" of recent
days. `EMOS` (ensemble model output statistics) is a distributional regression, and `WithContext`
adds predictors from other leads, runs and stations to another model.
 `Program` is a regression that a user's NumPyro
function extends, and a "site" is NumPyro's name for a sampled or recorded quantity. The argument
`roles` maps the standard columns to the user's names for them, `members` names the columns of an
ensemble, and `at` gives the places at which a grid is read. The method `update` gives new rows to a
time-adaptive fit, and can also "withdraw" an observation that it was given earlier.

Users' scripts refer to these codes, so one may be added but never renamed or removed. After a
change, run `tests/write_reference.py`, which writes the manual's page of warning codes from them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from bayespp.errors import SpecError, suggest_name


class Explanation(NamedTuple):
    """The cause of a warning and its remedy, each written as sentences of Markdown."""

    cause: str
    remedy: str


CHECK_CODES = {
    "accumulated_variable": Explanation(
        "A gridded variable is a running total or mean.",
        'Pass `accumulated="steps"` to convert it to single steps, or `accumulated="totals"` to '
        "keep it.",
    ),
    "accumulation_guessed": Explanation(
        "A variable was taken as a running total only because it never decreases.",
        "Read the original GRIB file, or give an instantaneous variable the attribute "
        '`cell_methods="time: point"`.',
    ),
    "accumulation_resets_unknown": Explanation(
        "The periods of a sum, mean or maximum are unknown, so it was left unchanged.",
        "Read the original GRIB file, or add bounds to the time coordinate.",
    ),
    "broken_feed": Explanation(
        "One weather model follows the observations far less well than another.",
        "Check its stations, times and variable, or drop its rows.",
    ),
    "calm_as_north": Explanation(
        "An observed direction is exactly 0 so often that this probably stands for a calm.",
        "Set those directions to missing, or add the observed speed under the same name with "
        "`speed` in place of `direction`.",
    ),
    "conflicting_observations": Explanation(
        "One station and valid time have different observations.",
        "Check that `valid_time` is not the start of the run, or give `update` the right value "
        "in `observations`.",
    ),
    "fan_chart_several_stations": Explanation(
        "A fan chart mixes several stations.",
        "Select one with `forecast[mask]`.",
    ),
    "gross_error": Explanation(
        "An observation is a filler value, or is implausibly far from the others or from its "
        "forecast.",
        'Correct it, or set `gross_errors` to `"omit"`, or to `"keep"` if the value is right.',
    ),
    "implausible_predictor": Explanation(
        "A predictor has a value far from all its others, or a forecast is implausibly far from "
        "its observation.",
        "Correct the value, or set it to missing.",
    ),
    "implausible_spread": Explanation(
        "A forecast interval is many times as wide as the range of the training observations.",
        "Look for gross errors. If a predictor of the scale is outside its training range, train "
        "on more rows or use its logarithm.",
    ),
    "labels_out_of_order": Explanation(
        "Two arguments are paired by position, but their row labels are in different orders.",
        "Sort them alike, or pass `.to_numpy()` if the positions are right.",
    ),
    "leak": Explanation(
        "A predictor seems to have been computed from the observation.",
        "If it is unknown when a forecast is made, name it in `exclude` or remove it from the "
        "formula.",
    ),
    "look_ahead": Explanation(
        "A part of a time-adaptive model that is fitted only once was trained on observations "
        "that arrive after the forecast's run, or a random walk saw both sides of its test period.",
        "End the training period before the first run, by at least any `observation_delay`. In "
        "`compare`, the first cause concerns only the first few test rows, and `refit` removes the "
        "second.",
    ),
    "lost_leading_zeros": Explanation(
        "Identifiers do not match because one has lost its leading zeros.",
        "Restore the zeros, and store identifiers as text.",
    ),
    "member_power_mismatch": Explanation(
        "The members of a `RawEnsemble` are raised to `member_power`, but the response does not "
        "seem to be.",
        "Remove `member_power`, or transform the response too.",
    ),
    "moved_station": Explanation(
        "The position or elevation of a station changes.",
        "Give each place its own `station`, or correct the values.",
    ),
    "observation_unit_mismatch": Explanation(
        "Observations and their forecasts seem to be in different units.",
        "Convert one, or declare both with `read(..., units=...)`.",
    ),
    "outside_training_range": Explanation(
        "A predictor or lead time lies far outside its group's training range.",
        "Check its unit and missing-value codes. If the value is right, train on more rows or "
        "larger groups.",
    ),
    "period_mismatch": Explanation(
        "A gridded variable covers another period than in training.",
        "Use the same period and the same setting of `accumulated`.",
    ),
    "possibly_wrong_encoding": Explanation(
        "A file was read as Windows-1252, and some text looks garbled.",
        "Give the correct `encoding`.",
    ),
    "shifted_observations": Explanation(
        "A station's observations match the forecasts for an earlier or later time.",
        "Check time zones, daylight saving time, and which end of an interval the times mark.",
    ),
    "similar_classes": Explanation(
        "Two classes of the response seem to be spellings of one.",
        "Spell them in the same way if they mean the same.",
    ),
    "stuck_sensor": Explanation(
        "A station repeats one observation for longer than the weather can explain.",
        "Set those observations to missing.",
    ),
    "suspect_direction": Explanation(
        "A column seems to be a direction, but it is used as a number on a line.",
        "Correct its values, or state its type in `column_types` or `response_type`.",
    ),
    "suspect_member": Explanation(
        "One of the `members` is far from the others, or unrelated to them.",
        "If it is not a member, narrow the pattern or list the members by name.",
    ),
    "time_step_mismatch": Explanation(
        "Observations and forecasts have different time steps.",
        "If they are amounts, means or extremes over a period, aggregate both to the same periods.",
    ),
    "time_zone_in_header": Explanation(
        "A header mentions a time zone, but times without an offset are read as UTC.",
        "Convert the times, or write them with their offset.",
    ),
    "undeclared_bound": Explanation(
        "Many observations equal their minimum or maximum, but `Auto` has no bound there.",
        "If it is a bound, give it as `lower` or `upper`.",
    ),
    "label_read_as_missing": Explanation(
        "A column of labels in a text file has a word such as NA, which was read as missing.",
        "Declare it with `missing`, or list it in `response_classes` if it is a class.",
    ),
    "undeclared_missing_code": Explanation(
        "A column has a value such as -9999, which often means missing.",
        "If it does, declare it with `read(..., missing=[-9999])`.",
    ),
    "unequal_step_lengths": Explanation(
        "The steps of an accumulated variable differ in length, so each length has its own column.",
        "Use the column that the message names.",
    ),
    "unit_mismatch": Explanation(
        "A column seems to be in other units than in training.",
        "Convert it, or declare the units of both tables with `read(..., units=...)`.",
    ),
    "unnamed_lead": Explanation(
        "A column looks like the lead time, but does not have that role.",
        "Name it as `lead_hours` in `roles`.",
    ),
}

NOTICE_CODES = {
    "absent_excluded_column": Explanation(
        "A name in `exclude` is not a column.",
        "Correct or remove it.",
    ),
    "absent_members": Explanation(
        "Some `members` are not in the table, so only the others are used.",
        "Supply them if they exist.",
    ),
    "absent_predictor": Explanation(
        "The rows given to `predict` or `update` lack a predictor, whose values count as missing.",
        "Give them again with all their columns.",
    ),
    "absent_response": Explanation(
        "The rows given to `update` lack the response.",
        "If another column holds it, rename that and update again.",
    ),
    "booleans_for_labels": Explanation(
        "Observations are booleans or 0 and 1, but the labels are text. 1 is the second class.",
        "Give the labels themselves.",
    ),
    "unseen_class": Explanation(
        "An observed class did not occur in training, so `predict` ignored that observation.",
        "Correct it, or fit the model again with every class in `response_classes`.",
    ),
    "absent_role": Explanation(
        "An entry of `roles` names no column.",
        "Correct or remove it.",
    ),
    "accumulation_decreases": Explanation(
        "A running total decreases, and the negative amounts were set to 0.",
        'If it is not accumulated, pass `accumulated="totals"`.',
    ),
    "ambiguous_station_variable": Explanation(
        "Two variables of a Dataset could identify the stations.",
        "Choose one in `roles`.",
    ),
    "ambiguous_time_variable": Explanation(
        "The variable `time` was read as the initialization time, but could be the valid time.",
        "Say which in `roles`.",
    ),
    "assumed_hour_column": Explanation(
        "A column was taken as the time of day, because it distinguishes the rows of a date.",
        "Confirm this by renaming it as the message says.",
    ),
    "boosting_iteration_limit": Explanation(
        "`Boosting` stopped while the held-out loss was still falling.",
        "Increase `iterations`.",
    ),
    "byte_default_fill_value": Explanation(
        "Bytes equal to NetCDF's default fill value were read as missing.",
        "If they are data, set another `_FillValue`.",
    ),
    "cache_not_private": Explanation(
        "The cache folder is not private, so compiled code is not kept.",
        "Make sure that you own it, and run `chmod 700` on it.",
    ),
    "candidate_failed": Explanation(
        "`Auto` continued without a candidate model that failed.",
        "To include it, fix the error that the message quotes.",
    ),
    "cfgrib_wrong_coordinates": Explanation(
        "cfgrib gives wrong coordinates for this type of grid.",
        "Pass the path of the GRIB file instead of the Dataset.",
    ),
    "coefficients_before_function": Explanation(
        "The coefficients of a `Program` are those of its formula, and leave out its function.",
        "Read the function's parameters in `parameters` and `posterior`.",
    ),
    "collinear_terms": Explanation(
        "Terms are constant or collinear with earlier ones, so their coefficients were set to 0.",
        "Remove them from the formula.",
    ),
    "column_absent_from_some_files": Explanation(
        "Some files lack a column, so it is missing in their rows.",
        "Check that all files spell it alike.",
    ),
    "combination_incomplete": Explanation(
        "Some models of a `Combination` have no forecast for a row, so the others forecast it.",
        "Supply the inputs that those models lack.",
    ),
    "conflicting_rows": Explanation(
        "`check` found rows with the same station, times, model and member, but different values.",
        "Drop the wrong rows, or name the column that distinguishes them in `by`.",
    ),
    "date_in_several_columns": Explanation(
        "Columns for the year, month and day have no role, and may have been taken as "
        "`valid_time`.",
        "Give the year column the role `valid_time` or `init_time`.",
    ),
    "different_weights": Explanation(
        "Nested models name different columns of case weights, so the outer model is not weighted.",
        "Use one column for all.",
    ),
    "divergent_transitions": Explanation(
        "The sampler had divergent transitions, which may bias the posterior.",
        "Increase `target_accept` toward 0.99, lengthen a short `warmup`, or narrow the `priors`.",
    ),
    "duplicate_rows": Explanation(
        "Exact duplicates of other rows were dropped.",
        "Check whether a file was given twice.",
    ),
    "empty_table": Explanation(
        "The table given to `check` has no rows.",
        "Check the file and any filter.",
    ),
    "fan_chart_no_matching_rows": Explanation(
        "The `data` of a fan chart lacks the forecast's station and times.",
        "Pass a table that covers them.",
    ),
    "fan_chart_no_raw_column": Explanation(
        "The `data` of a fan chart lacks the column that `raw` names.",
        "Correct `raw`.",
    ),
    "fan_chart_two_thresholds": Explanation(
        "`fan_chart` was given both `below` and `above`, and ignored `above`.",
        "Draw one chart for each.",
    ),
    "fan_chart_without_data": Explanation(
        "`fan_chart` was given `raw` without `data`.",
        "Pass the table of raw forecasts as `data`.",
    ),
    "few_exceedances": Explanation(
        "Few training observations lie on one side of `crps_above` or `crps_below`.",
        "Check the threshold's unit, choose a less extreme one, or train on more rows.",
    ),
    "few_rows_per_coefficient": Explanation(
        "An `EMOS` fit has fewer than three rows per coefficient, so it may be overconfident.",
        "Use fewer terms, or pool the stations with `random(station)`.",
    ),
    "first_step_unknown": Explanation(
        "The first total of a run covers several steps, so its amount per step is missing.",
        "Include the preceding lead time.",
    ),
    "fit_not_converged": Explanation(
        "The optimizer of `EMOS`, or variational inference, did not converge.",
        "Look for outliers, or use fewer terms or another family. For variational inference, "
        "increase `steps`.",
    ),
    "folder_not_partitioned": Explanation(
        "A folder is not partitioned by a `by` column, so all of it is read at once.",
        "Partition it to save memory.",
    ),
    "forecasts_without_observation": Explanation(
        "Some forecast rows match no observation.",
        "If they should, check the stations and times of both tables.",
    ),
    "forecasts_without_run": Explanation(
        "New rows name no run, so only their observations were used.",
        "Add `init_time` or `lead_hours`.",
    ),
    "formula_terms_unused": Explanation(
        "The function of a `Program` ignores a linear predictor that has terms in the formula.",
        "Use `location` or `log_scale` in the function, or remove those terms.",
    ),
    "grib_without_coordinates": Explanation(
        "GRIB variables that are spectral or lie on an unstructured grid were left out.",
        "Convert them to a grid with coordinates.",
    ),
    "grid_mapping_guessed": Explanation(
        "No variable names an existing grid mapping, so the first was used.",
        "Set each variable's attribute `grid_mapping`.",
    ),
    "grid_without_context": Explanation(
        "A large grid is forecast in parts, so `WithContext` cannot use its other rows.",
        "Predict smaller regions or fewer runs at a time, or accept slightly lower accuracy.",
    ),
    "gross_error_omitted": Explanation(
        'Observations were left out of training because of `gross_errors="omit"`.',
        "Check that they really are errors.",
    ),
    "group_failed": Explanation(
        "Some groups could not be fitted or predicted. This warning cannot be turned off.",
        "Fix or drop the groups that the message or `fit.failures` lists.",
    ),
    "group_without_fit": Explanation(
        "Some rows have no forecast, because their group is new or failed in training.",
        "Fit again with enough rows for it.",
    ),
    "implausible_predictor_omitted": Explanation(
        "`Auto` treated implausible values of a predictor as missing.",
        "Correct them before you reuse the fit's `spec`, which would keep them.",
    ),
    "importance_on_training_rows": Explanation(
        "Importance was measured on training rows, so irrelevant predictors seem important.",
        "Pass other rows, or omit `data`.",
    ),
    "inconvertible_response_unit": Explanation(
        "The response cannot be converted to the model's `units`, so it was only relabelled.",
        "Correct one of the two units.",
    ),
    "interval_label": Explanation(
        "The rows refer to intervals, and one end was taken as their time.",
        "Choose it with `interval_label`, alike for forecasts and observations.",
    ),
    "interval_or_offset": Explanation(
        "Times such as 04:00-05:00 could be intervals or have a UTC offset.",
        "Give `interval_label` for intervals, or a `time_format` that ends in `%z`.",
    ),
    "invalid_numbers": Explanation(
        "`check` found text or infinite values in a numeric column.",
        "Correct them, or declare missing-value codes in `missing`.",
    ),
    "invalid_response": Explanation(
        "The response has no values, or values that are impossible for its type.",
        "Correct them, or set `response_type` and `response_classes`.",
    ),
    "invalid_times": Explanation(
        "`check` found a missing time, a negative lead time, or time columns that disagree.",
        "Correct or drop those rows.",
    ),
    "leak_excluded": Explanation(
        "`Auto` left out a predictor that seems to have been computed from the observation.",
        "Name it in `exclude`.",
    ),
    "low_effective_sample_size": Explanation(
        "A parameter's effective sample size is below 400.",
        "Increase `draws`.",
    ),
    "missing_forecast": Explanation(
        "Some rows have no forecast, so their results are NaN.",
        "Supply what the message names, or drop the rows that `forecast.missing` marks.",
    ),
    "missing_station": Explanation(
        "`check` found rows without a `station`.",
        "Fill it in, or drop them.",
    ),
    "missing_weight": Explanation(
        "A training row has no case weight, so it was left out.",
        "Give it the weight 1 or 0.",
    ),
    "mtry_too_large": Explanation(
        "A forest's `mtry` exceeds the number of predictors that are not constant.",
        "Lower `mtry`.",
    ),
    "negative_response_clipped": Explanation(
        "`Auto` replaced negative observations by 0, because many zeros suggest that bound.",
        "If they are correct, give the true bound as `lower`.",
    ),
    "netcdf_rows_without_station": Explanation(
        "Rows of a Dataset without a station identifier were left out.",
        "In `roles`, name a variable that identifies every station.",
    ),
    "netcdf_rows_without_time": Explanation(
        "Rows of a Dataset without a time were left out.",
        "Fill in their times.",
    ),
    "no_accumulated_variable": Explanation(
        '`accumulated="steps"` had no effect, because no variable is a running total.',
        "Leave it out.",
    ),
    "no_run_available": Explanation(
        "A `Blend` had no run available at an issue time, and gave no rows for it.",
        "Check `issue_times`, `delay_hours` and `max_lead_hours`.",
    ),
    "optimistic_out_of_bag": Explanation(
        "A forest from an older model file sampled correlated rows individually, so its "
        "out-of-bag scores are too optimistic.",
        "Fit it again.",
    ),
    "outside_valid_range": Explanation(
        "Values outside a NetCDF variable's valid range were read as missing.",
        "If the range is wrong, remove that attribute.",
    ),
    "partial_members": Explanation(
        "Only some members of a forecast were given again, so averages over members changed.",
        "Send all members together.",
    ),
    "places_without_station": Explanation(
        "The table has coordinates but no `station`, so each place was forecast as a new station.",
        "If the places are known stations, add `station`.",
    ),
    "poor_variational_approximation": Explanation(
        "A variational approximation has a Pareto k above 0.7, so it may understate the "
        "uncertainty.",
        'Compare it with `method="mcmc"`.',
    ),
    "row_sites_left_out": Explanation(
        "The deterministic sites of a `Program` are too large to keep for every row and draw.",
        "Use fewer `draws`.",
    ),
    "rows_without_time_excluded": Explanation(
        "Rows without a time were left out of a comparison.",
        "Fill in their times.",
    ),
    "sampled_rows_without_time": Explanation(
        "Rows without a time may repeat other rows' observations, which makes out-of-bag scores "
        "too optimistic.",
        "Fill in their times, or drop them.",
    ),
    "sampler_not_converged": Explanation(
        "The sampler's chains disagree, so its draws cannot be trusted.",
        "Increase `warmup` and `draws`.",
    ),
    "several_observed_columns": Explanation(
        "Several observed columns were joined to the forecasts, and could become predictors.",
        "Name the one that you need in `observed`.",
    ),
    "shrink_skips_categorical": Explanation(
        "A `shrink` term left out categorical columns.",
        "Add them with `random(column)`, or exclude them with `shrink(*, -column)`.",
    ),
    "skipped_lines": Explanation(
        "Lines that look like notes, totals, units or descriptions were not read as data.",
        "Check that they hold no data.",
    ),
    "station_outside_grid": Explanation(
        "Stations lie outside the grid, so their gridded values are missing.",
        "Check the coordinates in `at`.",
    ),
    "stations_identified_by_position": Explanation(
        "A Dataset has no station identifier, so the stations were numbered in their order, which "
        "may differ between "
        "files.",
        "Name an identifier in `roles`.",
    ),
    "superseded_met_office_rows": Explanation(
        "Rows of a Met Office table were dropped because a later row has the same station, "
        "weather model and times.",
        "To keep the earlier rows, remove the later ones.",
    ),
    "superseded_reforecast": Explanation(
        "The earlier of two reforecasts of one run was dropped.",
        "To keep it, select along `time` with xarray first.",
    ),
    "too_few_verified_forecasts": Explanation(
        "A `Blend` had too few verified forecasts to learn from, so it used equal weights.",
        "Supply more history, or increase `days`.",
    ),
    "undefined_score": Explanation(
        "One of your `scores` is NaN in some rows, which were left out of it for every method.",
        "Make the function return a number there.",
    ),
    "unexpected_missing_predictor": Explanation(
        "A predictor that was complete in training is missing, so a typical value is assumed.",
        "Supply it, or train on data with such gaps.",
    ),
    "unidentified_series": Explanation(
        "`Adaptive` or `WithContext` cannot match rows with others of their station or run, "
        "because a time is "
        "missing, or only one table names the station, weather model or member.",
        "Give both tables that column, and fill its gaps.",
    ),
    "unit_declared_in_some_files": Explanation(
        "Only some files declare a column's unit, and it is assumed for the others.",
        "If their unit differs, read them separately with `units`.",
    ),
    "unit_overridden": Explanation(
        "`units` relabels a column whose file declares another unit.",
        "If the file is right, remove that entry.",
    ),
    "unknown_weather_model": Explanation(
        "The `probabilistic` or `delay_hours` of a `Blend` names a weather model that a station "
        "lacks.",
        "Check the name against the column `model`.",
    ),
    "unmatched_observations": Explanation(
        "Observations given to `update` or `predict` match no forecast, or lack a station or time.",
        "If they should match, check their stations and time zone.",
    ),
    "unmatched_withdrawal": Explanation(
        "The model does not hold an observation that was to be withdrawn.",
        "Check its station and time zone.",
    ),
    "unreliable_loo_pit": Explanation(
        "The leave-one-out probability integral transform is inaccurate for very influential rows.",
        'Increase `draws`, check those rows, or try `family="student_t"`.',
    ),
    "unreliable_window": Explanation(
        "A window of `SlidingWindow` has constant observations or very few days, or spans the end "
        "of a dry season, or a regressor lies far outside its range.",
        "Check the sensor and the units, or increase `days`. For dry spells, use a censored "
        'family, and `scheme="plus"` if the record is long enough.',
    ),
    "unseen_level": Explanation(
        "A categorical predictor is missing or has a new level, so the forecast ignores it.",
        "Check the labels, or train on data that includes them.",
    ),
    "unseen_station": Explanation(
        "A station is missing or new, and training had too few stations to show how they differ.",
        "Include its rows in training.",
    ),
    "unused_hour_column": Explanation(
        "A column of hours was not added to the dates, because its meaning is unclear.",
        "Rename it as the message says.",
    ),
    "unused_option": Explanation(
        "An option has no effect in combination with the others.",
        "Remove it, or add the option that it needs.",
    ),
    "unused_unit": Explanation(
        "A name or pattern in `units` matches no column.",
        "Correct or remove it.",
    ),
    "unverified_weather_model": Explanation(
        "A `Blend` has no verified forecast of a weather model, so it used the past errors of the "
        "others.",
        "Unless the weather model is new, check that its past rows have observations.",
    ),
    "valid_range_not_applied": Explanation(
        "A Dataset's valid range was not applied, because it may be in packed units.",
        "Read the file directly, or remove that attribute.",
    ),
    "variable_with_unknown_dimension": Explanation(
        "A variable was left out, because it has a dimension that is not a station, time, lead "
        "time or member.",
        "Name the dimension in `roles`, or select along it with xarray.",
    ),
    "vector_not_rotated": Explanation(
        "A wind component follows an axis of its grid, and could not be rotated to east or north.",
        "Read both components together from the original file, with their projection. Compute "
        "spreads and maxima only after the rotation.",
    ),
    "window_not_converged": Explanation(
        "The regression on a window of `SlidingWindow` did not converge.",
        "Look for outliers, or increase `days`.",
    ),
}


def codes_turned_off(checks: bool | Sequence[str]) -> frozenset[str]:
    """Validate a model's argument `checks`, and return the warning codes that it turns off."""
    if isinstance(checks, bool):
        return frozenset(() if checks else CHECK_CODES)
    for code in checks:
        if code == "group_failed":
            raise SpecError(
                "`checks` cannot turn off `group_failed`, because a failed group must not go "
                "unnoticed. Fix or drop the groups that `fit.failures` lists."
            )
        if code not in CHECK_CODES and code not in NOTICE_CODES:
            raise SpecError(
                f"`checks` lists the warning codes to turn off, but there is no code `{code}`. "
                f"{suggest_name(code, [*CHECK_CODES, *NOTICE_CODES])}"
            )
    return frozenset(checks)
