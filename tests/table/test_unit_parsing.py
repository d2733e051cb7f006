"""Test the parser of units against known values, and against the UDUNITS library."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp
from bayespp.table import unit_parsing
from bayespp.table.unit_parsing import parse_unit, udunits_spelling
from bayespp.table.units import convert_units, is_unit

TENTHS_OF_CELSIUS = [
    "0.1 degC", "1e-1 degC", "1E-1 C", "0.1*degC", "(0.1 degC)", "degC*0.1", "degC/10", "C/10",
    "1/10 °C", "0.1°C", ".1 Celsius", "10^-1 degC", "10**-1 degree_Celsius", "10⁻¹ ℃", "degC 0.1",
    "0.1 * deg C", "tenths of degrees C", "tenths of a degree Celsius", "0.1 K @ 2731.5",
]  # fmt: skip
CONVERSIONS = [
    ("0.1 degF", 500, "degC", 10),
    ("degF/10", 320, "0.1 K", 2731.5),
    ("0.01 K", 28315, "degC", 10),
    ("cK", 28315, "degC", 10),
    ("hundredths of degrees Fahrenheit", 5000, "degC", 10),
    ("degF/h", 1.8, "K day-1", 24),
    ("m of water equivalent", 0.002, "kg m-2", 2),
    ("m of water equivalent s**-1", 1e-6, "mm/h", 3.6),
    ("m of water equivalent per day", 0.024, "kg m**-2 h**-1", 1),
    ("m_of_water_equivalent", 0.002, "mm", 2),
    ("m of water", 0.002, "mm", 2),
    ("mm w.e.", 20, "cm", 2),
    ("mm (water equivalent)", 20, "l/m2", 20),
    ("tenths of mm", 254, "inches", 1),
    ("kWh", 1500, "MWh", 1.5),
    ("Wh/m²", 1, "J m**-2", 3600),
    ("MJ/kWh", 3.6, "1", 1),
    ("kWh/h", 2, "W", 2000),
    ("ms-1", 10, "kph", 36),
    ("Wm⁻²", 1000, "kW/m^2", 1),
    ("kgm-2s-1", 1, "mm/min", 60),
    ("cfs", 1, "L/s", 28.316846592),
    ("nmi", 1, "km", 1.852),
    ("KT", 1, "km/h", 1.852),
    ("mb", 1, "Pa", 100),
    ("(0 - 1)", 0.5, "%", 50),
    ("deg N", 180, "rad", np.pi),
]
PRODUCTS = [
    "kg m-2 s-1", "m s**-1", "m.s-1", "m·s-1", "m-s", "m-2s-1", "K*m2 / kg / s", "kg/m2 s",
    "m^2/s^2", "(s m**-1)**-1", "(10**-6 g) m**-3", "10-7 s-2", "1e-3 kg m-2", "mm per day", "1/s",
    "kg C m-2", "degC h", "#/cm3", "2m", "Meters", "millibars", "mm/(6 h)", "mm H2O", "acre-ft",
]  # fmt: skip


def convert(value, unit, wanted, name="x"):
    return convert_units(np.array([float(value)]), unit, wanted, name)[0]


@pytest.mark.parametrize("unit", TENTHS_OF_CELSIUS)
def test_a_scaled_temperature_keeps_its_zero_point_and_a_spread_does_not_get_it(unit):
    assert convert(150, unit, "degC") == 15
    assert convert(150, unit, "K") == 288.15
    assert convert(59, "degF", unit) == 150
    assert convert(20, unit, "K", name="ens_sd") == 2
    assert convert(2, "K", unit) == 20
    assert udunits_spelling(unit) is None


def test_a_spread_in_scaled_kelvins_is_recognized_by_its_size():
    assert convert(250, "1e-2 K", "degC") == 2.5


@pytest.mark.parametrize(("unit", "value", "wanted", "expected"), CONVERSIONS)
def test_informal_spellings_convert_to_known_values(unit, value, wanted, expected):
    assert_allclose(convert(value, unit, wanted), expected, rtol=1e-11)


@pytest.mark.parametrize(
    "unit",
    ["1/0 mm", "mm/0", "0 mm", "1e999 mm", "km999", "(mm", "mm)", "mm/", "m^0.5", "mm @", "mm/6h",
     "mm per 6 h", pytest.param("(" * 2000, id="nested")],
)  # fmt: skip
def test_a_malformed_or_ambiguous_unit_is_refused(unit):
    assert not is_unit(unit)
    with pytest.raises(bpp.DataError, match="cannot be converted"):
        convert(1, unit, "m")


def test_numbers_and_dates_are_not_units():
    assert not any(map(is_unit, ["", "1", "2.5", "2020/01/02", "2020-01-02"]))


def test_every_definition_agrees_with_udunits():
    cf_units = pytest.importorskip("cf_units")
    prefixed = [
        *(f"{prefix}W" for prefix in unit_parsing._PREFIX_SYMBOLS),
        *(f"{prefix}watts" for prefix in unit_parsing._PREFIX_NAMES),
    ]
    informal = [unit for unit, *_ in CONVERSIONS if udunits_spelling(unit)]
    symbols = [symbol for symbol in unit_parsing._SYMBOLS if symbol != "C"]  # Alone, it means °C.
    for text in *symbols, *unit_parsing._NAMES, *prefixed, *PRODUCTS, *informal:
        unit = parse_unit(text)
        powers = zip(unit_parsing._BASE_UNITS, unit.dimension, strict=True)
        base_units = " ".join(f"{base}^{power}" for base, power in powers if power) or "1"
        reference = cf_units.Unit(udunits_spelling(text) if text in informal else text)
        expected = reference.convert(np.array([0.0, 1.0]), base_units)
        assert_allclose([unit.zero, unit.zero + unit.scale], expected, rtol=1e-12, err_msg=text)
