"""The stable code of every warning that bayespp issues, with a description of its cause.

There are two sorts. A check is a guess that the data is wrong; it changes nothing, and a model's
`checks=False` turns off all of them. A notice reports something that bayespp did or could not do.
A list of codes in `checks` turns off warnings of either sort.

Users' scripts refer to these codes, so one may be added but never renamed or removed.
"""

from collections.abc import Sequence

from bayespp.errors import SpecError, suggest_name

CHECK_CODES = {
    "accumulated_variable": (
        "A gridded variable is a running total or mean, and the option `accumulated` was not given."
    ),
    "accumulation_guessed": "A variable was judged to be a running total on weak evidence.",
    "accumulation_resets_unknown": (
        "The periods of a sum, mean or maximum are not declared and may differ, so it was left "
        "unchanged."
    ),
    "broken_feed": (
        "The forecasts of one weather model follow the observations far less well than those of "
        "another."
    ),
    "conflicting_observations": "One station and valid time have different observations.",
    "fan_chart_several_stations": (
        "The forecast that was passed to `fan_chart` has rows of several stations."
    ),
    "gross_error": (
        "An observation is a filler value, or is implausibly far from the other observations or "
        "from its forecast."
    ),
    "implausible_predictor": (
        "A predictor has a value far from all its others, or a forecast is implausibly far from "
        "its observation."
    ),
    "implausible_spread": (
        "A forecast interval is many times as wide as the range of the training observations."
    ),
    "labels_out_of_order": (
        "The row labels of an argument are in a different order from those of the rows that it is "
        "paired with by position."
    ),
    "leak": "A predictor seems to have been computed from the observation.",
    "look_ahead": (
        "A forecast was issued before the last observation that trained a part of a model that "
        "learns over time."
    ),
    "lost_leading_zeros": (
        "Identifiers fail to match only because one of them has lost its leading zeros."
    ),
    "member_power_mismatch": (
        "The members of a `RawEnsemble` are raised to `member_power`, but the response does not "
        "seem to be."
    ),
    "moved_station": "The position or elevation of a station changes within the table.",
    "observation_unit_mismatch": "Observations and their forecasts seem to be in different units.",
    "outside_training_range": (
        "A predictor or a lead time lies far outside its training range, in the group that makes "
        "the forecast."
    ),
    "period_mismatch": "A gridded variable covers another period than it did in training.",
    "possibly_wrong_encoding": (
        "A file that is not UTF-8 was read as Windows-1252, and some of its text looks garbled."
    ),
    "shifted_observations": (
        "A station's observations match the forecast of some hours, or a day, earlier or later."
    ),
    "stuck_sensor": "A station repeats one observation for longer than the weather can explain.",
    "suspect_member": "One of the `members` is far from the others, or unrelated to them.",
    "time_step_mismatch": (
        "Observations that may be amounts over a period have another time step than the forecasts."
    ),
    "time_zone_in_header": "The name or unit of a time column mentions a time zone other than UTC.",
    "undeclared_bound": (
        "Many observations equal their minimum or maximum, but the model has no bound on that side."
    ),
    "undeclared_missing_code": "A column has a value such as -9999, which often means missing.",
    "unequal_step_lengths": (
        "The steps of a deaccumulated variable differ in length, so each length has its own column."
    ),
    "unit_mismatch": (
        "A column of the table to predict seems to be in other units than in training."
    ),
    "unnamed_lead": "A column looks like the lead time, but does not have that role.",
}

NOTICE_CODES = {
    "absent_excluded_column": (
        "A name that is to be excluded from the predictors is not a column of the table."
    ),
    "absent_members": "Some of the `members` are not in the table, so only the others are used.",
    "absent_predictor": "The rows that were given to `update` lack a predictor.",
    "absent_response": "The rows given to `update` may hold the response under another name.",
    "absent_role": "An entry of `roles` names no column of the table.",
    "accumulation_decreases": (
        "A running total decreases by more than rounding can explain, and the negative amounts "
        "were set to 0."
    ),
    "ambiguous_station_variable": (
        "Two variables of a Dataset could identify the stations, and the one with a generic name "
        "such as `station` was used."
    ),
    "ambiguous_time_variable": (
        "A variable called `time` was read as the initialization time, although the Dataset has "
        "only one lead time and it could be the valid time."
    ),
    "assumed_hour_column": (
        "A column was taken as the time of day, because it tells apart the rows of a date."
    ),
    "boosting_iteration_limit": (
        "`Boosting` reached its limit of `iterations` while the held-out loss was still falling."
    ),
    "byte_default_fill_value": (
        "A byte variable has values equal to NetCDF's default fill value, which were read as "
        "missing."
    ),
    "cache_not_private": (
        "The folder for compiled code belongs to another user or is accessible to other users, so "
        "compiled code is not kept between runs."
    ),
    "candidate_failed": (
        "One of Auto's candidate models could not be fitted, so Auto continued without it."
    ),
    "cfgrib_wrong_coordinates": (
        "cfgrib has opened a type of GRIB grid for which it gives wrong coordinates."
    ),
    "collinear_terms": (
        "Terms of a formula are constant or collinear with earlier terms, so their coefficients "
        "were set to 0."
    ),
    "column_absent_from_some_files": (
        "Some of the files lack a column, so its values are missing in their rows."
    ),
    "combination_incomplete": (
        "Some models of a Combination with `skip_missing` have no forecast for a row, so the "
        "remaining models forecast it."
    ),
    "conflicting_rows": (
        "`check` found rows with the same station, times, model and member, but different values."
    ),
    "date_in_several_columns": (
        "Columns for the year, month and day have no role. The message says whether they became "
        "`valid_time`."
    ),
    "divergent_transitions": (
        "The No-U-Turn Sampler had divergent transitions, which may bias the posterior."
    ),
    "different_weights": (
        "The models inside another one name different columns of case weights, so what it learns "
        "from their forecasts is not weighted."
    ),
    "duplicate_rows": "Rows that repeat other rows exactly were dropped.",
    "empty_table": "The table that was given to `check` has no rows.",
    "fan_chart_no_matching_rows": (
        "The `data` of `fan_chart` has no row for the forecast's station and times."
    ),
    "fan_chart_no_raw_column": (
        "The `data` of `fan_chart` does not have the column that `raw` names."
    ),
    "fan_chart_two_thresholds": (
        "`fan_chart` was given both `below` and `above`, and ignored `above`."
    ),
    "fan_chart_without_data": (
        "`fan_chart` was given `raw` but no `data`, so it drew no raw forecasts."
    ),
    "few_rows_per_coefficient": (
        "An EMOS fit has fewer than three rows per coefficient, so its forecasts may be "
        "overconfident."
    ),
    "first_step_unknown": (
        "The total at the first lead time of a run covers more than one step, so its amount per "
        "step is missing."
    ),
    "fit_not_converged": (
        "The optimizer of an EMOS fit, or variational inference, stopped before it had converged."
    ),
    "folder_not_partitioned": (
        "A folder is not partitioned consistently by any column of `by`, so all of it is read at "
        "once."
    ),
    "forecasts_without_observation": (
        "Some forecast rows match no row of the observations that were joined to them."
    ),
    "forecasts_without_run": (
        "Rows that were given to a model that learns over time name no run, so only their "
        "observations were used."
    ),
    "grib_without_coordinates": (
        "GRIB variables were left out because they are spectral fields or lie on an unstructured "
        "grid without coordinates."
    ),
    "grid_mapping_guessed": (
        "No variable of a grid names a grid mapping that exists, so the first projection was used."
    ),
    "gross_error_omitted": (
        'Observations were left out of training because the model has `gross_errors="omit"`.'
    ),
    "group_failed": (
        "Some groups of a model with `by` could not be fitted or predicted. This cannot be turned "
        "off."
    ),
    "group_without_fit": "Some rows have no forecast, because their group has no fit.",
    "implausible_predictor_omitted": (
        "Auto treated extreme outliers or missing-value codes in a predictor as missing."
    ),
    "importance_on_training_rows": (
        "Permutation importance was measured on rows whose observations were used in training."
    ),
    "inconvertible_response_unit": (
        "The response's unit cannot be converted to the model's `units`, so its values were only "
        "relabelled."
    ),
    "interval_label": (
        "The rows refer to intervals of time, and the message says which end became their time."
    ),
    "interval_or_offset": (
        "Times such as 04:00-05:00 could be intervals or have a UTC offset, and the message says "
        "how they were read."
    ),
    "invalid_numbers": "`check` found text or infinite values in a numeric column.",
    "invalid_times": (
        "`check` found a missing time, a negative lead time, or time columns that disagree."
    ),
    "leak_excluded": (
        "Auto left out a predictor that seems to have been computed from the observation."
    ),
    "low_effective_sample_size": (
        "The effective sample size of a parameter's posterior draws is below 400."
    ),
    "missing_forecast": (
        "Some rows have no forecast, for the reason that the message gives, so their results are "
        "NaN."
    ),
    "missing_station": "`check` found rows in which `station` is missing.",
    "missing_weight": "A training row has an observation but no case weight, so it was left out.",
    "mtry_too_large": (
        "A forest's `mtry` is larger than the number of predictors that are not constant, so all "
        "of them are used."
    ),
    "negative_response_clipped": (
        "Auto replaced negative observations by 0, because the many zeros of the response suggest "
        "that lower bound."
    ),
    "netcdf_rows_without_station": (
        "Rows of a Dataset that have values but no station identifier were left out."
    ),
    "netcdf_rows_without_time": "Rows of a Dataset that have values but no time were left out.",
    "no_accumulated_variable": (
        'The option `accumulated="steps"` had no effect, because no variable of the grid is a '
        "running total."
    ),
    "no_run_available": (
        "No run was available at an issue time, so a `Blend` gave no rows for that time."
    ),
    "optimistic_out_of_bag": (
        "A forest from an older model file sampled correlated rows individually, so its out-of- "
        "bag scores are too optimistic."
    ),
    "outside_valid_range": (
        "A NetCDF variable has values outside its declared valid range, which were read as missing."
    ),
    "partial_members": (
        "Only some members of a forecast were given again, so the columns averaged over members "
        "changed."
    ),
    "places_without_station": (
        "The table to predict has coordinates but no `station`, so each place was forecast as a "
        "new station."
    ),
    "poor_variational_approximation": (
        "The variational approximation of a posterior has a Pareto k above 0.7, so it may "
        "understate the uncertainty."
    ),
    "rows_without_time_excluded": (
        "Rows without a time were left out of both training and testing in a comparison."
    ),
    "sampled_rows_without_time": (
        "Some rows have no time, so a random sample cannot keep them with the other rows of their "
        "observation."
    ),
    "sampler_not_converged": "A sampler did not converge, so its draws cannot be trusted.",
    "several_observed_columns": (
        "Several columns of the observations were joined to the forecasts, because `observed` was "
        "not given."
    ),
    "shrink_skips_categorical": (
        "A `shrink` term matches categorical columns, which it leaves out because it takes only "
        "numbers."
    ),
    "skipped_lines": (
        "Lines of a CSV file or spreadsheet are not read as data because they look like notes, "
        "totals, units or descriptions."
    ),
    "station_outside_grid": (
        "Stations in `at` lie outside the grid, so their gridded values are missing."
    ),
    "stations_identified_by_position": (
        "A Dataset has no station identifier, so each station's position in the file was used."
    ),
    "superseded_met_office_rows": (
        "Rows of a Met Office forecast table are dropped because a later row has the same keys."
    ),
    "superseded_reforecast": (
        "A Dataset has two different reforecasts of the same run, and the one with the earlier "
        "`time` was dropped."
    ),
    "too_few_verified_forecasts": (
        "A `Blend` had too few verified forecasts to learn its weights and spread, so it averaged "
        "the quantiles with equal weights."
    ),
    "undefined_score": (
        "One of the user's `scores` is NaN in some rows, which were left out of that score for "
        "every method."
    ),
    "unexpected_missing_predictor": (
        "A numeric predictor is missing in rows to forecast, although it had no missing values in "
        "training."
    ),
    "unit_declared_in_some_files": (
        "Only some of the files declare a column's unit, and the others are assumed to use the "
        "same unit."
    ),
    "unit_overridden": (
        "The option `units` gives a column a different unit from the one that its file declares."
    ),
    "unknown_weather_model": (
        "The `probabilistic` or `delay_hours` of a `Blend` names a weather model that a station's "
        "rows do not have."
    ),
    "unidentified_series": (
        "`Adaptive` could not match rows with their past errors, because only one of the two "
        "tables names the station, weather model or member."
    ),
    "unmatched_observations": (
        "Observations that were given to `update` match no forecast that the model holds."
    ),
    "unmatched_withdrawal": "The model does not hold an observation that was to be withdrawn.",
    "unreliable_loo_pit": (
        "The leave-one-out PIT is inaccurate for rows that have a strong influence on the "
        "posterior."
    ),
    "unreliable_window": (
        "A training window of `SlidingWindow` has constant observations or very few days, or a "
        "regressor lies far outside its range there."
    ),
    "unseen_level": (
        "A categorical predictor is missing or has a level that did not occur in training, so the "
        "forecast does not use it."
    ),
    "unseen_station": (
        "A station is missing or new, and the training data had too few stations to show how "
        "stations differ."
    ),
    "unused_hour_column": (
        "A column of hours was not added to the dates, because its meaning is unclear."
    ),
    "unused_option": "An option has no effect in combination with the others.",
    "unused_unit": "A name or pattern in `units` matches no column of the data, so it is ignored.",
    "unverified_weather_model": (
        "A weather model has no verified forecast in the training window of a `Blend`, so the "
        "errors of the other models were used for it."
    ),
    "valid_range_not_applied": (
        "Values outside a variable's valid range were kept, because the range may be in packed "
        "units and the Dataset no longer records the packing."
    ),
    "variable_with_unknown_dimension": (
        "A variable of a Dataset was left out, because none of its dimensions is a station, time, "
        "lead time or member."
    ),
    "vector_not_rotated": (
        "A wind component follows an axis of its grid, and could not be rotated to east or north."
    ),
    "window_not_converged": (
        "The regression on a training window of `SlidingWindow` did not converge."
    ),
}


def codes_turned_off(checks: bool | Sequence[str]) -> frozenset[str]:
    """Validate a value of the `checks` field, and return the warning codes that it turns off."""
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
