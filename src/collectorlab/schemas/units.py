"""Logged quantities with their valid ranges, and the parsing of unit strings."""

import re
import unicodedata
from typing import NamedTuple

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.files import normalize_name
from collectorlab.physics.common import BTU, DAY, FOOT, GALLON, HOUR, ZERO_CELSIUS


class Unit(NamedTuple):
    """The clean value is the logged one times `scale`, plus `offset`."""

    name: str
    kind: str
    scale: float = 1.0
    offset: float = 0.0


class Quantity(NamedTuple):
    """The accepted unit kinds of a quantity, and its valid range in clean-table units."""

    kinds: tuple[str, ...]
    low: float
    high: float


BRACKETED_PATTERN = r"[\[(]([^\[\]()]+)[\])]"
_FLUID = Quantity(("temperature",), -60, 600)
_IRRADIANCE = Quantity(("irradiance",), -60, 2000)
_FLOW = Quantity(("volume flow", "mass flow"), -1e5, 1e5)
QUANTITIES = {
    "temp_in": _FLUID,
    "temp_out": _FLUID,
    "temp_air": Quantity(("temperature",), -70, 60),
    "flow": _FLOW,
    "mass_flow": _FLOW,
    "ghi": _IRRADIANCE,
    "dni": _IRRADIANCE,
    "dhi": _IRRADIANCE,
    "poa_global": _IRRADIANCE,
    "poa_direct": _IRRADIANCE,
    # Often logged as the difference of two sensors, which disagree at the edge of a cloud.
    "poa_diffuse": Quantity(("irradiance",), -500, 2000),
    "heat": Quantity(("irradiance", "power"), -2e4, 2e4),
    "aoi": Quantity(("angle",), 0, 180),
    "tracker_angle": Quantity(("angle",), -180, 180),
    "wind_speed": Quantity(("speed",), 0, 75),
    "longwave": Quantity(("irradiance",), 50, 800),
    "focus": Quantity(("flag",), 0, 1),
    "shaded": Quantity(("flag",), 0, 1),
    "temp_absorber": _FLUID,
    "temp_tank_bottom": _FLUID,
    "temp_tank_middle": _FLUID,
    "temp_tank_top": _FLUID,
    "pump": Quantity(("flag",), 0, 1e5),  # 0 is off. Any speed above it is on, in % or in rpm.
}

VOLUMES = {"m3": 1.0, "L": 1e-3, "mL": 1e-6, "gal": GALLON, "ft3": FOOT**3}
_MASSES = {"kg": 1.0, "g": 1e-3, "t": 1e3, "lb": 0.45359237}
_TIMES = {"s": 1.0, "min": 60.0, "h": HOUR, "d": DAY}
_UNITS = [
    Unit("degC", "temperature"),
    Unit("K", "temperature", offset=-ZERO_CELSIUS),
    Unit("degF", "temperature", scale=5 / 9, offset=-32 * 5 / 9),
    Unit("W/m2", "irradiance"),
    Unit("kW/m2", "irradiance", 1e3),
    Unit("mW/cm2", "irradiance", 10),
    Unit("Btu/h/ft2", "irradiance", BTU / HOUR / FOOT**2),
    Unit("langley/min", "irradiance", 41840 / 60),
    Unit("MJ/m2/h", "irradiance", 1e6 / HOUR),
    Unit("W", "power"),
    Unit("kW", "power", 1e3),
    Unit("MW", "power", 1e6),
    Unit("Btu/h", "power", BTU / HOUR),
    Unit("m/s", "speed"),
    Unit("km/h", "speed", 1 / 3.6),
    Unit("mph", "speed", 0.44704),
    Unit("knots", "speed", 1852 / HOUR),
    Unit("deg", "angle"),
    Unit("rad", "angle", 57.29577951308232),
    Unit("flag", "flag"),
    Unit("%", "flag", 0.01),
    Unit("gpm", "volume flow", GALLON / 60),
    *(
        Unit(f"{amount}/{time}", kind, size / seconds)
        for kind, amounts in [("volume flow", VOLUMES), ("mass flow", _MASSES)]
        for amount, size in amounts.items()
        for time, seconds in _TIMES.items()
    ),
]
_ENERGIES = {
    **{"Wh": HOUR, "kWh": 1e3 * HOUR, "MWh": 1e6 * HOUR},
    **{"J": 1.0, "kJ": 1e3, "MJ": 1e6, "GJ": 1e9},
    **{"kcal": 4186.8, "Mcal": 4186.8e3, "Gcal": 4186.8e6},
    **{"Btu": BTU, "kBtu": 1e3 * BTU, "MMBtu": 1e6 * BTU, "therm": 1e5 * BTU},
}
_IRRADIATIONS = {
    **{f"{name}/m2": _ENERGIES[name] for name in ("Wh", "kWh", "J", "kJ", "MJ")},
    **{"J/cm2": 1e4, "langley": 41840.0, "Btu/ft2": BTU / FOOT**2},
}
# Cumulative units. `kind` is that of the corresponding rate.
_AMOUNTS = [
    Unit(name, kind, size)
    for kind, sizes in [
        ("power", _ENERGIES),
        ("irradiance", _IRRADIATIONS),
        ("volume flow", VOLUMES),
        ("mass flow", _MASSES),
    ]
    for name, size in sizes.items()
]
_UNIT_ALIASES = {
    "degC": "c °c celsius degreesc oc",
    "degF": "f °f fahrenheit degreesf",
    "K": "kelvin degk",
    "W/m2": "wm-2 w/sqm watt/m2 watts/m2",
    "kW/m2": "kwm-2",
    "Btu/h/ft2": "btu/hft2 btu/h-ft2 btu/ft2/h btu/ft2h",
    "L/min": "lpm",
    "L/h": "lph",
    "L/s": "lps",
    "gal/h": "gph",
    "m/s": "ms-1",
    "km/h": "kph kmh",
    "knots": "kn kt knot",
    "deg": "° degree degrees",
    "%": "percent pct",
}


def _normalize_unit(text: str) -> str:
    key = re.sub(r"[\^*()·.]", "", normalize_name(text.replace("º", "°")))
    return re.sub(r"/sec\b", "/s", re.sub(r"/(hr|hour)", "/h", key))


_UNIT_BY_KEY = {
    _normalize_unit(alias): unit
    for unit in _UNITS
    for alias in [unit.name, *_UNIT_ALIASES.get(unit.name, "").split()]
}
_AMOUNT_BY_KEY = {_normalize_unit(unit.name): unit for unit in _AMOUNTS}

SECONDS_PER_UNIT = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": HOUR, "d": DAY}
_DURATION_PATTERNS = {
    "ns": r"ns|nanos|nanose[ck]\w*",
    "us": r"[uμ]s|[uμ]sec|micros|mi[ck]rose[ck]\w*",
    "ms": r"ms|msecs?|millis|millise[ck]\w*",
    "s": r"s|se[ck]s?|seconds?|secondes|sekunden?|segundos|secondi",
    "min": r"m|mins?|minut(e|es|en|os|i)|mm?:ss(\.\w+)?",
    "h": r"h|hh?:mm(:ss)?|hrs?|hours?|std|stunden?|heures?|horas?",
    "d": r"d|days?|tage|jours|d[ií]as",
}
# Ambiguous within a longer header: `Time of day`, `Time US`.
_AMBIGUOUS_TOKENS = {"m", "d", "day"}


def find_amount_unit(text: str, quantity: str) -> Unit | None:
    """Return the cumulative unit of `quantity` that `text` names, such as kWh, or None."""
    unit = _AMOUNT_BY_KEY.get(_normalize_unit(text))
    if text.strip() in ("mWh", "mJ"):  # Case is ignored, but milli is not mega.
        return None
    return unit if unit and unit.kind in QUANTITIES[quantity].kinds else None


def parse_amount_unit(text: str | None, quantity: str) -> Unit:
    """Return the unit of a column that is `logged` as a total or as an amount per row."""
    choices = [unit.name for unit in _AMOUNTS if unit.kind in QUANTITIES[quantity].kinds]
    if not choices:
        raise InputError(f"{quantity} cannot be summed, so it takes no `logged`. Remove the key.")
    if unit := find_amount_unit(text or "", quantity):
        return unit
    raise InputError(
        f"{quantity} is `logged` as an amount, so its `unit` cannot be {text!r}. "
        + format_suggestion("", choices, 40)
    )


def find_unit(text: str, quantity: str) -> Unit | None:
    """Return the unit of `quantity` that `text` names, or None."""
    unit = _UNIT_BY_KEY.get(_normalize_unit(text))
    if text.strip() == "mW":  # Case is ignored, but a milliwatt is no megawatt.
        return None
    return unit if unit and unit.kind in QUANTITIES[quantity].kinds else None


def parse_unit(text: str | None, quantity: str) -> Unit:
    """Return the unit of a rig's column. Only flags and angles may go without one."""
    kinds = QUANTITIES[quantity].kinds
    choices = [unit.name for unit in _UNITS if unit.kind in kinds]
    if text is None and kinds[0] not in ("flag", "angle"):
        raise InputError(f"{quantity} has no `unit`. {format_suggestion('', choices, 40)}")
    unit = find_unit(choices[0] if text is None else text, quantity)
    if unit is None and find_amount_unit(text or "", quantity):
        raise InputError(
            f"{text!r} is an amount, and {quantity} is a rate. Add `logged: total` if the "
            "column is a running total, or `logged: per_row` if each row has its own amount."
        )
    if unit is None:
        suggestion = format_suggestion("", choices, 40)
        raise InputError(f"the unit {text!r} is unknown for {quantity}. {suggestion}")
    return unit


def find_header_unit(header: str, quantity: str) -> Unit | None:
    """Return the unit in a header, as in `Inlet [°C]`, `Flow, gpm` or `T_in_degF`."""
    bracketed = re.findall(BRACKETED_PATTERN, header)
    suffixes = [header[match.end() :] for match in re.finditer(r"^|[,_\s]", header)]
    # A lone letter after a name is as likely a label (`Sensor C`) as a unit.
    suffixes = [suffix for suffix in suffixes if len(suffix.strip()) > 1 or suffix == header]
    units = (find_unit(text, quantity) for text in bracketed + suffixes)
    return next((unit for unit in units if unit), None)


def find_header_amount_unit(header: str, quantity: str) -> Unit | None:
    """Return the bracketed cumulative unit in a header, as in `Energy [kWh]`."""
    bracketed = re.findall(r"[\[(]([^\[\]()]{2,})[\])]", header)
    return next(filter(None, (find_amount_unit(text, quantity) for text in bracketed)), None)


def find_duration_unit(text: str) -> str | None:
    """Return the key of `SECONDS_PER_UNIT` that `text` names, or None."""
    token = unicodedata.normalize("NFKC", text).strip(' ."').lower()
    return next(
        (unit for unit, pattern in _DURATION_PATTERNS.items() if re.fullmatch(pattern, token)), None
    )


def find_header_duration_unit(header: str) -> str | None:
    """Return the time unit in a header, as in `Time (min)`, `t/h` or `ElapsedMinutes`."""
    for text in [*re.findall(BRACKETED_PATTERN, header), header]:
        if unit := find_duration_unit(text):
            return unit
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header)
    # A unit after a number is the logging interval, as in `Time, 10 min means`.
    tokens = re.findall(r"[^\W\d_]+(?::\w+)*", re.sub(r"\d+[ _-]?[^\W\d_]+", " ", spaced))
    unambiguous = [
        token for token in tokens if token.lower() not in _AMBIGUOUS_TOKENS and token != "US"
    ]
    return next(filter(None, map(find_duration_unit, unambiguous)), None)
