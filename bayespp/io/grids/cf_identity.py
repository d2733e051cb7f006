"""Determine from its attributes which statistic a variable of an xarray Dataset holds.

The statistic can be one over time, such as a sum, or one over ensemble members, such as a
percentile. The attributes follow the Climate and Forecast (CF) conventions, whose section 7.3
defines `cell_methods` for this purpose. A Dataset that cfgrib has opened from a GRIB file instead
has some metadata keys of the GRIB library ecCodes, under names such as `GRIB_stepType`.

The *step type* is ecCodes' term for the statistic over time. This module uses ecCodes' names for it
with both kinds of attributes: "instant" (`INSTANT`) for a value at one moment, "accum" (`SUM`) for
a sum, "avg" (`MEAN`), "max", "min" and "sd". Any other cell method keeps its CF name.
"""

import re
from collections.abc import Collection, Mapping

from bayespp.io.grids.grib_geometry import GribMessage
from bayespp.io.grids.grib_identity import ensemble_statistic, is_linear_statistic
from bayespp.io.grids.source_variable import ACCUMULATED_NAMES, INSTANT, MEAN, SUM

_STEP_TYPE_BY_METHOD = {
    "point": INSTANT,
    "sum": SUM,
    "mean": MEAN,
    "maximum": "max",
    "minimum": "min",
    "standard_deviation": "sd",
}
_TIME_AXES = ("time", "forecast_period")  # `cell_methods` may use an axis's `standard_name`.
_MEMBER_AXES = ("realization",)
# These values of the CF attribute `standard_name` describe what is added up over time. In contrast,
# `surface_snow_amount` and `soil_moisture_content`, which have the same units, describe the amount
# at one moment.
_SUM_STANDARD_NAME = re.compile(
    r"^integral_(wrt_time_of_|of_.*_wrt_time)|^duration_of_"
    r"|(precipitation|fall|runoff|evaporation|transpiration|sublimation|melt)_amount"
)
# A variable with any other standard name is taken to be instantaneous, unless the name matches this
# pattern. Files often give such names to sums over time, although CF defines most of them as rates.
_INCONCLUSIVE_STANDARD_NAME = re.compile(r"^unknown$|precipitation|rain|runoff|evapo|flux")
# These names denote a statistic of an ensemble that is not linear in its members, unlike the mean.
_NONLINEAR_NAME = re.compile(
    r"(?i)probability|percentile|quantile|spread|standard[ _]deviation|median|_(sd|std|p\d+)$"
)
# ECMWF marks the sums with these short names as instantaneous in GRIB 1. ecCodes identifies them by
# its key `stepTypeForConversion`, which cfgrib does not copy to the Dataset. `ACCUMULATED_NAMES`
# holds short names of precipitation and radiation that always denote sums over time.
_ECMWF_SUMS = {
    *ACCUMULATED_NAMES,
    *("ro", "sro", "ssro", "e", "es", "pev", "smlt", "csf", "lsf", "fzra", "lspf", "vimd"),
    *("sund", "dsrp", "fdir", "cdir", "uvb", "par", "parcs", "ssrc", "strc", "ssrdc", "strdc"),
    *("tisr", "tsr", "ttr", "tsrc", "ttrc", "snr", "tnr", "sshf", "slhf"),
    *("ewss", "nsss", "lgws", "mgws", "gwd", "bld"),
}


def grib_keys(*attributes: Mapping[str, object]) -> GribMessage:
    """Return the ecCodes keys that cfgrib has stored in some attributes, without their prefix."""
    return {
        key.removeprefix("GRIB_"): value
        for mapping in attributes
        for key, value in mapping.items()
        if str(key).startswith("GRIB_")
    }


def is_unmarked_total(grib: GribMessage) -> bool:
    """Return whether a sum since the initialization time is labelled as instantaneous in GRIB 1."""
    is_listed = grib.get("shortName", grib.get("cfVarName")) in _ECMWF_SUMS
    return is_listed and grib.get("stepType") == INSTANT and grib.get("edition") != 2


def read_step_type(
    name: str, attributes: Mapping[str, str], grib: GribMessage, time_names: Collection[str]
) -> str:
    """Return a variable's statistic over time, or "" if its attributes do not determine it.

    Args:
        name: the name of the variable.
        attributes: its attributes.
        grib: its ecCodes keys, if it came from GRIB.
        time_names: the names of the Dataset's coordinates and dimensions for times.
    """
    standard_name = attributes.get("standard_name", "unknown")
    methods = _cell_methods(attributes, {*time_names, *_TIME_AXES})
    # A climatology has several methods, as in "time: maximum within days time: mean over days".
    step_types = [_STEP_TYPE_BY_METHOD.get(method, method) for method in methods]
    if statistics := [step_type for step_type in step_types if step_type != INSTANT]:
        return "_".join(dict.fromkeys(statistics))
    if "stepType" in grib:
        return SUM if is_unmarked_total(grib) else str(grib["stepType"])
    # Some files give a sum since the initialization time the cell method "point", so the standard
    # name takes precedence over that method.
    if _SUM_STANDARD_NAME.search(standard_name):
        return SUM
    if methods:
        return INSTANT
    if "accum" in attributes.get("long_name", "").lower() or name.lower() in ACCUMULATED_NAMES:
        return SUM
    return "" if _INCONCLUSIVE_STANDARD_NAME.search(standard_name) else INSTANT


def holds_linear_values(
    names: Collection[str],
    attributes: Mapping[str, str],
    grib: GribMessage,
    member_names: Collection[str],
) -> bool:
    """Return False if a variable holds percentiles, spreads or probabilities, and otherwise True.

    True means that it holds individual forecasts or their ensemble mean, which is linear in the
    members. Only then can sums over different periods be subtracted from one another.

    Args:
        names: the names of the variable and of the coordinates along which its values vary.
        attributes: the attributes of the variable.
        grib: its ecCodes keys, if it came from GRIB.
        member_names: a collection with the name of the Dataset's coordinate for ensemble members,
            if it has one.
    """
    descriptions = [*names, attributes.get("standard_name", ""), attributes.get("long_name", "")]
    methods = _cell_methods(attributes, {*member_names, *_MEMBER_AXES})
    # `ensemble_statistic` reads from the GRIB keys which statistic over the members is stored.
    return (
        set(methods) <= {"mean", "point"}
        and is_linear_statistic(ensemble_statistic(grib))
        and not any(map(_NONLINEAR_NAME.search, descriptions))
    )


def _cell_methods(attributes: Mapping[str, str], axes: Collection[str]) -> list[str]:
    """Return the statistics, such as "sum", that `cell_methods` lists for any of some axes."""
    text = re.sub(r"\(.*?\)", "", attributes.get("cell_methods", ""))  # This removes comments.
    entries = re.findall(r"((?:\w+:\s*)+)(\w+)", text)  # One entry may be "lat: lon: mean".
    return [
        method.lower()
        for names, method in entries
        if any(name in axes for name in re.findall(r"\w+", names))
    ]
