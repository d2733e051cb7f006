"""Helpers that write small GRIB files for the tests, using ecCodes.

Every field is on the same regular grid of 3 × 4 points. A message is described by a dictionary of
ecCodes keys, whose entry `values` holds either one number or the 12 values of the field.
"""

import eccodes
import numpy as np

LAT = np.array([52.0, 51.0, 50.0])
LON = np.array([-1.0, 0.0, 1.0, 2.0])
_DEFAULT_KEYS = {
    "Ni": 4,
    "Nj": 3,
    "latitudeOfFirstGridPointInDegrees": 52.0,
    "latitudeOfLastGridPointInDegrees": 50.0,
    "longitudeOfFirstGridPointInDegrees": 359.0,
    "longitudeOfLastGridPointInDegrees": 2.0,
    "iDirectionIncrementInDegrees": 1.0,
    "jDirectionIncrementInDegrees": 1.0,
    "dataDate": 20240101,
    "dataTime": 0,
    "bitsPerValue": 24,
}


def encode(keys, sample="regular_ll_sfc_grib2"):
    """Return one message as bytes. NaN is stored as a missing value."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    values = np.broadcast_to(np.asarray(keys["values"], float).ravel(), 12)
    if np.isnan(values).any():
        keys = keys | {"bitmapPresent": 1}
    for key, value in (_DEFAULT_KEYS | keys).items():
        if key != "values":
            eccodes.codes_set(handle, key, value)
    # ecCodes takes 9999 as the missing value by default.
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999))
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def write(path, *messages, sample="regular_ll_sfc_grib2"):
    """Write the messages to `path`, and return it."""
    with open(path, "wb") as file:
        file.writelines(encode(keys, sample) for keys in messages)
    return path


def ensemble_member(number, values, step=24, **keys):
    """Return a message of 2 m temperature for one member. Member 0 is the control forecast."""
    ensemble = {"productDefinitionTemplateNumber": 1, "number": number, "paramId": 167}
    forecast = {"typeOfProcessedData": 4 if number else 3, "step": step, "values": values}
    return ensemble | forecast | keys


def precipitation(start, end, values):
    """Return a message of the total precipitation between two lead times, in hours."""
    keys = {"productDefinitionTemplateNumber": 8, "paramId": 228228}
    return keys | {"stepRange": f"{start}-{end}", "values": values}


def field(code, values, template=0, **keys):
    """Return a message from NOAA for a parameter code of discipline, category and number."""
    parameter = dict(zip(["discipline", "parameterCategory", "parameterNumber"], code, strict=True))
    header = {"centre": 7, "productDefinitionTemplateNumber": template}
    return header | parameter | keys | {"values": values}


def statistic(code, process, start, end, values, template=8, **keys):
    """Return a message of a statistic over time. `process` is an entry of code table 4.10."""
    period = {"typeOfStatisticalProcessing": process, "stepRange": f"{start}-{end}"}
    return field(code, values, template, **keys, **period)


def layer(surface_type, first, second, scale=0):
    """Return the keys of a layer between two surfaces, whose values are divided by 10**scale."""
    keys = {}
    for which, value in {"First": first, "Second": second}.items():
        keys[f"typeOf{which}FixedSurface"] = surface_type
        keys[f"scaleFactorOf{which}FixedSurface"] = scale
        keys[f"scaledValueOf{which}FixedSurface"] = value
    return keys


def event(probability_type, lower=None, upper=None):
    """Return the keys of a probability's event, whose limits are given in tenths."""
    keys = {"probabilityType": probability_type}
    for which, limit in {"Lower": lower, "Upper": upper}.items():
        missing = eccodes.CODES_MISSING_LONG
        keys[f"scaleFactorOf{which}Limit"] = missing if limit is None else 1
        keys[f"scaledValueOf{which}Limit"] = missing if limit is None else limit
    return keys
