"""Read from the metadata of a GRIB message which weather variable it holds.

A GRIB file is a sequence of messages. Each holds one field, which is a grid of values. A parameter
is GRIB's term for a physical variable, such as temperature. Many different fields have the same
parameter: the vertical levels and layers, the sum and the maximum over time, and an ensemble's
members, spread and probabilities. `FieldIdentity` records everything that distinguishes them,
except for the times and the member number.

GRIB stores most metadata as integer codes, whose meanings are listed in the code tables of the WMO
Manual on Codes, volume I.2. Here a message is a mapping from the keys of the GRIB library ecCodes
to their values. A suffix, as in the key "level:float", selects the type of the value.
"""

from typing import NamedTuple

import numpy as np

from bayespp.io.grids.grib_geometry import GribMessage
from bayespp.io.grids.source_variable import ACCUMULATED_NAMES, INSTANT, SUM

_UNKNOWN_VALUES = (None, "unknown", "~")  # ecCodes gives these for an entry that its tables lack.
_MISSING_CODE = 255  # This means "missing" in a code table whose codes have one byte.
_MISSING_INTEGER = 2**31 - 1  # ecCodes gives these two for a number that is coded as missing.
_MISSING_FLOAT = -1e100

# These values of the key `dataType` mean the ensemble mean, its spread and an event probability.
_STATISTIC_BY_DATA_TYPE = {"em": "mean", "es": "sd", "ep": "probability"}
_STATISTIC_BY_DERIVED_FORECAST = {0: "mean", 1: "mean", 2: "sd", 4: "sd"}  # Code table 4.7.
# Any other code N of that table gets the label "derivedN". Code 6 is the mean of a cluster of
# ensemble members.
_MEANS = ("mean", "derived6")
# A normalized standard deviation, an anomaly index and a variance lack the parameter's unit.
_STATISTICS_WITHOUT_UNIT = ("derived3", "derived5", "derived10")
_EVENT_BY_PROBABILITY_TYPE = {  # Code table 4.9.
    0: "below_{lower}",
    1: "above_{upper}",
    2: "{lower}_{upper}",
    3: "above_{lower}",
    4: "below_{upper}",
    5: "equal_{lower}",
    6: "above_normal",
    7: "near_normal",
    8: "below_normal",
}

# A label is a short text that becomes part of the name of the DataFrame column that a field is read
# into. A layer lies between two surfaces, such as the depths 0 and 10 cm. For the common types of
# layer, this dictionary gives the unit in which the label states the surfaces, and the factors that
# convert to it from GRIB 1 (code table 3) and GRIB 2 (code table 4.5).
_LAYER_UNITS = {
    "heightAboveGroundLayer": ("m", 100, 1),
    "depthBelowLandLayer": ("cm", 1, 100),
    "isobaricLayer": ("hPa", 10, 0.01),
}
# These keys of GRIB's product definition section also distinguish fields. The label for each is the
# word given here, followed by the key's value.
_QUALIFIER_KEYS = {
    "constituentType": "constituent",
    "sourceSinkChemicalPhysicalProcess": "process",
    "firstSize": "size",
    "secondSize": "maxsize",
    "firstWavelength": "wavelength",
    "secondWavelength": "maxwavelength",
    "modeNumber": "mode",
    "tileIndex": "tile",
    "attributeOfTile": "attribute",
    "partitionNumber": "partition",
    "clusterIdentifier": "cluster",
    "directionNumber": "direction",
    "frequencyNumber": "frequency",
    "scaledValueOfLowerWavePeriodLimit": "minperiod",
    "scaledValueOfUpperWavePeriodLimit": "maxperiod",
    "scaledValueOfCentralWaveNumber": "band",
    "spatialVicinityValue": "vicinity",
    "statisticalProcess": "area",
    "typeOfRelationToReferenceDataset": "relation",
    "lowerThreshold": "above",
    "upperThreshold": "below",
}
# For these keys (code tables 4.7 and 4.3), only the listed codes get a label, such as "corrected"
# for a bias-corrected forecast. Other codes do not distinguish one field from another.
_QUALIFIER_CODES = {
    "derivedForecast": {1: "weighted", 2: "cluster"},
    "typeOfGeneratingProcess": {
        **dict.fromkeys([3, 11], "corrected"),
        **dict.fromkeys([6, 7], "error"),
        **dict.fromkeys([20, 21], "increment"),
        9: "climate",
        18: "difference",
        23: "anomaly",
    },
}


class FieldIdentity(NamedTuple):
    """A description of the field in a GRIB message, without its times and its member number.

    Attributes:
        parameter: the short name of the parameter.
        ensemble_statistic: a label such as "sd", "percentile90" or "probability_above_5", or "" if
            the field is one ensemble member or a deterministic forecast.
        level: the vertical level, or the first surface of a layer, as in "850", "2m" or "surface".
        layer: a more exact label than `level`. For a layer it has both surfaces, as in "0_10cm".
        step_type: the statistic over time, such as "instant", "accum", "avg" or "max".
        qualifiers: pairs of an ecCodes key and a label, for the further metadata that distinguishes
            the field, such as the chemical constituent. `_QUALIFIER_KEYS` and `_QUALIFIER_CODES`
            list most of these keys.
        unit: the unit of the values, or "" if it is unknown.
    """

    parameter: str
    ensemble_statistic: str
    level: str
    layer: str
    step_type: str
    qualifiers: tuple[tuple[str, str], ...]
    unit: str


def read_identity(message: GribMessage) -> FieldIdentity:
    """Return the metadata that distinguishes the field in a message from other fields."""
    parameter = _parameter_name(message)
    statistic = ensemble_statistic(message)
    level, layer = _level_labels(message)
    return FieldIdentity(
        parameter=parameter,
        ensemble_statistic=statistic,
        level=level,
        layer=layer,
        step_type=_step_type(message, parameter),
        qualifiers=_qualifiers(message, parameter),
        unit=unit_of_statistic(statistic, _parameter_unit(message)),
    )


def ensemble_statistic(message: GribMessage) -> str:
    """Return a label such as "sd" if the field is a statistic of an ensemble, and otherwise ""."""
    if (percentile := message.get("percentileValue")) is not None:
        return f"percentile{percentile}"
    if (quantile := message.get("quantileValue")) is not None:
        return f"quantile{quantile}of{message.get('totalNumberOfQuantiles')}"
    if (code := message.get("probabilityType")) is not None:
        event = _EVENT_BY_PROBABILITY_TYPE.get(code, f"type{code}_{{lower}}_{{upper}}")
        lower, upper = (_number_label(message.get(key)) for key in ("lowerLimit", "upperLimit"))
        return "probability_" + event.format(lower=lower, upper=upper).strip("_")
    if (code := message.get("derivedForecast")) is not None:
        return _STATISTIC_BY_DERIVED_FORECAST.get(code, f"derived{code}")
    return _STATISTIC_BY_DATA_TYPE.get(str(message.get("dataType")), "")


def is_linear_statistic(statistic: str) -> bool:
    """Return whether a label from `ensemble_statistic` is empty or denotes a mean of members."""
    return not statistic or statistic in _MEANS


def unit_of_statistic(statistic: str, parameter_unit: str) -> str:
    """Return the unit of the values, given a label from `ensemble_statistic`."""
    if statistic.startswith("probability"):
        return "%"  # The parameter's unit applies only to the thresholds that define the event.
    return "" if statistic in _STATISTICS_WITHOUT_UNIT else parameter_unit


def may_be_deterministic(message: GribMessage) -> bool:
    """Return whether a message with the member number 0 has no other sign of being in an ensemble.

    ECMWF gives that number to deterministic forecasts ("fc") and analyses ("an"), as well as to
    control members.
    """
    return (
        message.get("dataType") in ("fc", "an")
        and message.get("typeOfEnsembleForecast") is None
        and not message.get("totalNumber")
    )


def _parameter_name(message: GribMessage) -> str:
    """Return the name of a message's parameter, or a name built from its code if it has none."""
    candidates = (message.get(key) for key in ("cfVarName", "shortName"))
    if name := next((name for name in candidates if name not in _UNKNOWN_VALUES), None):
        return name
    grib2_keys = ("discipline", "parameterCategory", "parameterNumber")
    grib1_code = message.get("indicatorOfParameter")
    code = grib1_code or "_".join(str(message.get(key)) for key in grib2_keys)
    return f"parameter_{code}"


def _parameter_unit(message: GribMessage) -> str:
    """Return the unit of a message's parameter, or "" if it is unknown."""
    if (unit := message.get("units")) not in _UNKNOWN_VALUES:
        return str(unit)
    # Code table 4.2 has many parameters that ecCodes does not name. The unit in that table would be
    # wrong for a sum over time. It is therefore used only if it marks the values as categories
    # ("Code table 4.201") or as directions ("degree true").
    unit = str(message.get("parameterUnits"))
    return unit if "table" in unit.lower() or "true" in unit.lower() else ""


def _number_label(value: float | None) -> str:
    """Format a number with 10 digits to hide rounding errors, or return "" if it is missing."""
    return "" if value in (None, _MISSING_INTEGER, _MISSING_FLOAT) else f"{value:.10g}"


def _fixed_surface(message: GribMessage, which: str) -> float:
    """Return the vertical coordinate of the "First" or "Second" surface, or 0 if it has none."""
    if message["edition"] == 1:
        return message.get("topLevel" if which == "First" else "bottomLevel", 0)
    value = message.get(f"scaledValueOf{which}FixedSurface", 0)
    scale = message.get(f"scaleFactorOf{which}FixedSurface", 0)
    if value == _MISSING_INTEGER:
        return 0
    return value if scale == _MISSING_INTEGER else value * 10.0**-scale


def _level_labels(message: GribMessage) -> tuple[str, str]:
    """Return the `level` and the `layer` of a message's `FieldIdentity`."""
    level_type = str(message.get("typeOfLevel"))
    value = _number_label(message.get("level:float")) or "0"
    if level_type == "isobaricInhPa":
        # ecCodes truncates the pressure of GRIB 2 to whole hectopascals.
        is_in_pascals = message["edition"] == 2
        return value, _number_label(
            _fixed_surface(message, "First") / 100
        ) if is_in_pascals else value
    if level_type == "heightAboveGround":
        return f"{value}m", f"{value}m"
    # The value 0 means that a type of level, such as "surface", has no number. For a layer it is a
    # real value, such as the depth at which the top layer of the soil begins.
    level = level_type + value if value != "0" or "Layer" in level_type else level_type
    if "Layer" not in level_type and level_type != "unknown":
        return level, level

    surfaces = [_fixed_surface(message, which) for which in ("First", "Second")]
    if level_type in _LAYER_UNITS:
        unit, *factors = _LAYER_UNITS[level_type]
        first, second = (value * factors[message["edition"] - 1] for value in surfaces)
        return level, f"{_number_label(first)}_{_number_label(second)}{unit}"
    if level_type == "unknown":
        keys = ("indicatorOfTypeOfLevel", "typeOfFirstFixedSurface", "typeOfSecondFixedSurface")
        codes = (message.get(f"{key}:int", _MISSING_CODE) for key in keys)
        level_type = "type" + "".join(f"{code}_" for code in codes if code != _MISSING_CODE)
    return level, level_type + "_".join(map(_number_label, surfaces))


def _step_type(message: GribMessage, parameter: str) -> str:
    """Return the statistic over time, by the name that ecCodes gives it."""
    step_type = str(message.get("stepType"))
    if message["edition"] == 2:
        codes = np.ravel(message.get("typeOfStatisticalProcessing:int", []))  # Code table 4.10.
        # Nested statistics, such as the mean of daily maxima, have a code for each time range.
        if len(set(codes)) > 1 or (len(codes) and message.get("stepType") in _UNKNOWN_VALUES):
            return "statistic" + "_".join(map(str, codes))
        return step_type
    # In GRIB 1, the statistic often follows only from the definition of the parameter. ECMWF marks
    # its totals as instantaneous, and the time range indicator 2 (code table 5) gives a period but
    # no statistic. `INSTANT` is "instant" and `SUM` is "accum". The result "range" stands for an
    # unknown statistic over a period.
    has_only_period = message.get("timeRangeIndicator") == 2
    if step_type != INSTANT and not has_only_period:
        return step_type
    if message.get("stepTypeForConversion") == SUM or parameter.lower() in ACCUMULATED_NAMES:
        return SUM
    return "range" if step_type == SUM else step_type


def _qualifiers(message: GribMessage, parameter: str) -> tuple[tuple[str, str], ...]:
    """Return the `qualifiers` of a message's `FieldIdentity`."""
    labels = {}
    for key, word in _QUALIFIER_KEYS.items():
        if (values := message.get(f"{key}:float")) is not None:
            numbers = "_".join(filter(None, map(_number_label, np.ravel(values))))
            labels[key] = numbers and word + numbers
    for key, words in _QUALIFIER_CODES.items():
        labels[key] = words.get(message.get(f"{key}:int", _MISSING_CODE), "")
    if parameter.startswith("parameter_") and message["edition"] == 1:
        labels["table2Version"] = f"table{message['table2Version']}"
    return tuple((key, label) for key, label in labels.items() if label)
