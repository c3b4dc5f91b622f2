"""Infer which column holds each quantity, from names, units and temperature dynamics.

No rule depends on the time of day, since a controller's clock may have any offset.
"""

import numpy as np
import pandas as pd

from collectorlab.io.archives import get_natural_sort_key
from collectorlab.logs.inference.candidates import (
    Candidate,
    compute_sunny_rise,
    has_night_zeros,
    infer_controller_scale,
    is_binary,
    is_in_range,
    is_plausible_air,
    is_plausible_temperature,
)
from collectorlab.logs.inference.matching import (
    CONTROLLER_QUANTITIES,
    HEAT_PATTERN,
    HOT_WATER_PATTERN,
    HUMIDITY_PATTERN,
    IRRADIANCE_PATTERN,
    NAME_PATTERNS,
    NUMBERED_SENSOR_PATTERN,
    OTHER_CIRCUIT_PATTERN,
    PUMP_PATTERN,
    SOLAR_LOOP_PATTERN,
    SYMBOL_PATTERNS,
    TANK_QUANTITIES,
    TEMPERATURE_PATTERN,
    VOLUME_PATTERN,
    ColumnMapping,
    format_alternatives,
    is_controller_thermometer,
    is_excluded_by_name,
    is_numbered_sensor,
    is_pid_time,
    is_relay,
    match_quantity,
    match_sensor_location,
)
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.schemas.units import QUANTITIES, parse_unit

_BIN_SECONDS = 600
_MIN_DIURNAL_RANGE = 5  # K between the warmest and the coldest hour of an absorber's mean day.
_NIGHT_TOLERANCE = 5  # K within which sensors out of doors agree at night.
_SOLAR_DIURNAL_RANGE = 40  # K. A larger range is solar, even if a fault keeps the nights warm.
_SWITCH_ON_DIFFERENCE = 5  # K above the tank, at about which controllers start the pump.
_MIN_NIGHT_EXCESS = 5  # K by which a tank is warmer than the absorber at its coldest.
_MAX_TANK_RISE = 7  # K per bin. Only a pipe heats faster, at pump start.
_MIN_GAIN_FRACTION = 0.3  # Of the largest solar gain. A room's is smaller.
_SIGNIFICANT_GAIN = 1  # K/h. A heater or a draw can cause less.
_MIN_DAY_COUNT = 5  # On a single day, the draws of hot water can hide what the bottom gains.
_MAX_AUXILIARY_RANGE = 15  # K a day from a backup heater. A heating circuit varies more.
_MAX_INVERSION = 2  # K by which a tank's lower sensor may read above an upper one.
_MIN_PUMP_AGREEMENT = 0.7  # Fraction of the run time with the absorber warmer than the tank.

_BOTTOM, _MIDDLE, _TOP = TANK_QUANTITIES
_MAX_CONTROLLER_TEMP = 240  # °C. Controllers show 250 for an open input.
_WIRING_EVIDENCE = "its number, as most controllers are wired; the readings do not confirm it"

_COLDEST_FIRST = ("temp_air", "temp_in", "temp_out")
_IRRADIANCE_QUANTITIES = ("poa_global", "ghi", "dni", "poa_direct", "dhi", "poa_diffuse")
_SENSOR_TOLERANCE = 0.5  # K by which two valid sensors may differ.
_MIN_AIR_DIFFERENCE = 10  # K. Nearer than this, as in a pool, the inlet may be colder than the air.
_MIN_CONSTANT_ROWS = 10  # Fewer rows do not establish that a meter is constant.
_STATION_TOLERANCE = 3  # K within which a weather station's thermometers all read.


def infer_columns(columns: list[Candidate], seconds: Array) -> ColumnMapping:
    """Assign columns by name and unit, then drop assignments that the values contradict."""
    mapping = ColumnMapping()
    columns = [column for column in columns if len(column.values) and not _is_dead_meter(column)]
    columns = [column for column in columns if not is_pid_time(column, columns)]
    named = {column: match_quantity(column) for column in columns}
    for quantity in NAME_PATTERNS:
        mapping.assign_best(quantity, [c for c in columns if named[c] == quantity], "its name")
    unmatched = [column for column in columns if named[column] is None]
    _infer_flow(mapping, unmatched)
    _infer_irradiance(mapping, unmatched)
    _infer_controller(mapping, unmatched, seconds)
    if not mapping.is_controller:
        _infer_temperatures(mapping, unmatched)
    _infer_heat(mapping, unmatched)
    hours_of_day = np.unique(seconds[np.isfinite(seconds)] // HOUR % 24)
    _check_ranges(mapping, has_nights=len(hours_of_day) == 24)
    _check_inlet_outlet(mapping, columns)
    mapping.assigned = {
        name: mapping.assigned[name] for name in QUANTITIES if name in mapping.assigned
    }
    return mapping


def find_pump_switches(columns: list[Candidate]) -> list[Candidate]:
    """Return the binary pump-state columns, those of the solar loop first."""
    switches = [c for c in columns if c.matches(f"{PUMP_PATTERN}|flow") and is_binary(c)]
    return sorted(switches, key=lambda column: not column.matches(SOLAR_LOOP_PATTERN))


def _find_absorber_sensors(temps: pd.DataFrame) -> list[Candidate]:
    """Return the sensors with cold nights and a large diurnal range, largest range first."""
    mean_day = temps.groupby(temps.index.to_numpy() // HOUR % 24).mean()
    ranges, low = mean_day.max() - mean_day.min(), temps.quantile(0.1)
    is_outdoors = (low < low.min() + _NIGHT_TOLERANCE) | (ranges > _SOLAR_DIURNAL_RANGE)
    ranges = ranges[(ranges > _MIN_DIURNAL_RANGE) & is_outdoors]
    return list(ranges[ranges > 0.8 * ranges.max()].sort_values(ascending=False).index)


def _compute_solar_gain(temp: pd.Series, absorber: pd.Series) -> float:
    """Return the increase in a sensor's heating rate while the absorber is hot, in K/h."""
    hours = temp.index.to_series().diff() / HOUR
    warming = (temp.diff() / hours).where(hours <= 1)
    sunny = absorber > np.minimum(temp + _SWITCH_ON_DIFFERENCE, absorber.quantile(0.8))
    return float(np.nan_to_num(warming[sunny].mean() - warming[~sunny].mean()))


def _find_tank_sensors(
    temps: pd.DataFrame, absorber: pd.Series, default_bottom: Candidate | None
) -> list[Candidate]:
    """Return the storage sensors that the absorber heats, coldest first.

    `default_bottom` is the conventional tank-bottom input. It is used unless the data contradict
    it, since a few overcast days are inconclusive.
    """
    storing = [sensor for sensor in temps if _is_storage_sensor(temps[sensor], absorber)]
    gains = {sensor: _compute_solar_gain(temps[sensor], absorber) for sensor in storing}
    heated = [s for s in storing if (absorber > temps[s] + _SWITCH_ON_DIFFERENCE).mean() > 0.02]
    reference = max((s for s in heated if gains[s] > 0), key=gains.__getitem__, default=None)
    min_gain, day_count = -np.inf, len(np.unique(temps.index.to_numpy() // DAY))
    if reference and gains[reference] > _SIGNIFICANT_GAIN and day_count >= _MIN_DAY_COUNT:
        min_gain = _MIN_GAIN_FRACTION * gains[reference]
    if gains.get(default_bottom, -np.inf) > min_gain:
        reference = default_bottom
    if reference is None:
        return []
    max_range = 2 * _compute_daily_range(temps[reference]) + _MAX_AUXILIARY_RANGE

    def is_same_tank(sensor: Candidate) -> bool:
        difference = (temps[sensor] - temps[reference]).dropna()
        if _compute_daily_range(temps[sensor]) > max_range:
            return False
        if (difference < -_MAX_INVERSION).mean() < 0.05:  # A backup heater can mask the top's gain.
            return gains[sensor] > 0 or sensor is reference
        warmed = gains[sensor] > max(_MIN_GAIN_FRACTION * gains[reference], _SIGNIFICANT_GAIN)
        return bool(warmed and (difference > _MAX_INVERSION).mean() < 0.05)

    return sorted(filter(is_same_tank, storing), key=lambda sensor: temps[sensor].mean())


def _compute_daily_range(temp: pd.Series) -> float:
    days = temp.groupby(temp.index.to_numpy() // DAY)
    return float((days.max() - days.min()).median())


def _is_storage_sensor(temp: pd.Series, absorber: pd.Series) -> bool:
    """Return whether a sensor stays warm at night and heats no faster than a tank."""
    night = absorber <= absorber.quantile(0.2)
    rises = temp.diff().where(absorber > temp)
    rises = rises / (temp.index.to_series().diff() / _BIN_SECONDS)
    max_rise = rises.groupby(temp.index.to_numpy() // DAY).max().median()
    return bool(
        (temp - absorber)[night].median() > _MIN_NIGHT_EXCESS and not max_rise > _MAX_TANK_RISE
    )


def _find_solar_pumps(
    relays: pd.DataFrame, absorber: pd.Series, tank: pd.Series | None
) -> list[Candidate]:
    """Return the relays that run while the absorber is warmer than the tank, in their order."""
    difference = absorber - (absorber.median() if tank is None else tank)
    warmer = (difference > 0).astype(float).where(difference.notna())
    correlations = {}
    for relay in relays:
        on = relays[relay].where(difference.notna())
        if (on * warmer).sum() > _MIN_PUMP_AGREEMENT * on.sum() > 0 and on.std() * warmer.std() > 0:
            correlations[relay] = on.corr(warmer)
    threshold = max(0.2, 0.8 * max(correlations.values(), default=0))
    return [relay for relay in correlations if correlations[relay] > threshold]


def _bin_readings(
    sensors: list[Candidate], relays: list[Candidate], seconds: Array, scale: tuple[str, float]
) -> pd.DataFrame:
    """Return 10-minute means of temperatures in °C and of relay states, keyed by candidate."""
    readings = {}
    for sensor in sensors:
        header_unit = sensor.get_unit("temp_absorber")
        unit_name, slope = (header_unit, 1) if header_unit else scale
        unit = parse_unit(unit_name, "temp_absorber")
        temp = sensor.parse_all_rows() * slope * unit.scale + unit.offset
        # NaN is forward-filled below, so infinity marks an invalid reading.
        readings[sensor] = np.where((temp <= -50) | (temp > _MAX_CONTROLLER_TEMP), np.inf, temp)
    rows = pd.DataFrame(readings | {relay: np.sign(relay.parse_all_rows()) for relay in relays})
    if len(seconds) != len(rows) or not np.isfinite(seconds).any():
        seconds = 60.0 * np.arange(len(rows))  # Undated rows are still in order.
    rows = rows.set_axis(seconds)[np.isfinite(seconds)].sort_index(kind="stable")
    rows = rows.ffill().replace(np.inf, np.nan)
    return rows.groupby(rows.index.to_numpy() // _BIN_SECONDS * _BIN_SECONDS).mean()


def _assign_by_name(
    mapping: ColumnMapping, locations: dict[Candidate, str | None], means: pd.DataFrame
) -> None:
    def filter_by_location(location: str) -> list[Candidate]:
        return [column for column in locations if locations[column] == location]

    mapping.assign_first("temp_absorber", filter_by_location("temp_absorber"), "its name")
    absorber = mapping.get_column("temp_absorber")

    def rank_solar_first(column: Candidate) -> tuple[bool, float]:
        gain = _compute_solar_gain(means[column], means[absorber]) if absorber else 0
        return not column.matches("sola"), -gain

    for quantity in TANK_QUANTITIES:
        ranked = sorted(filter_by_location(quantity), key=rank_solar_first)
        mapping.assign_first(quantity, ranked, "its name")
    if mapping.get_column(_BOTTOM):
        return
    tank = sorted(filter_by_location("tank"), key=lambda column: means[column].mean())
    if len(tank) > 1:
        _assign_tank_heights(mapping, tank, "its name, and its rank among the tank's temperatures")
    elif tank:
        # A controller measures the tank's bottom, and hot water leaves at the top.
        at_tap = tank[0].matches(HOT_WATER_PATTERN) and not tank[0].matches("sola")
        mapping.assign_first(_TOP if at_tap else _BOTTOM, tank, "its name, which gives no height")


def _assign_tank_heights(
    mapping: ColumnMapping, coldest_first: list[Candidate], evidence: str
) -> None:
    mapping.assign_first(_BOTTOM, coldest_first[:1], evidence)
    mapping.assign_first(_TOP, coldest_first[1:][-1:], evidence)
    mapping.assign_first(_MIDDLE, coldest_first[1:-1], evidence)


def _find_numbered(columns: list[Candidate], number: int) -> Candidate | None:
    return next((c for c in columns if c.matches(rf"^\D*0?{number}(?!\d)")), None)


def _assign_by_dynamics(
    mapping: ColumnMapping, numbered: list[Candidate], means: pd.DataFrame, has_relay: bool
) -> None:
    named = mapping.get_column("temp_absorber")
    tank = [mapping.assigned[name][0] for name in TANK_QUANTITIES if name in mapping.assigned]
    absorbers = [named] if named else _find_absorber_sensors(means[numbered + tank])
    absorbers = [column for column in absorbers if column not in tank]
    evidence = "its daily temperature cycle"
    sensor_1, sensor_2 = (_find_numbered(numbered, n) if has_relay else None for n in (1, 2))
    if sensor_1 and not absorbers:
        absorbers, evidence = [sensor_1], _WIRING_EVIDENCE
    if not absorbers:
        return
    others = means[[column for column in numbered + tank if column not in absorbers]]
    default_bottom = sensor_2 if absorbers[0] is sensor_1 else None
    warmed = _find_tank_sensors(others, means[absorbers[0]], default_bottom)
    if warmed:  # The air has a daily cycle too, but heats no tank.
        mapping.assign_first("temp_absorber", absorbers, evidence)
    if not tank:
        _assign_tank_heights(mapping, warmed, "its slow cooling, and its rank in temperature")


def _assign_pump(mapping: ColumnMapping, relays: list[Candidate], means: pd.DataFrame) -> None:
    # Prefer the relay to its PWM signal, which may be inverted.
    relays = sorted(
        relays, key=lambda c: (not c.values.any(), c.matches("pwm"), get_natural_sort_key(c.label))
    )
    mapping.assign_first("pump", [c for c in relays if c.matches(SOLAR_LOOP_PATTERN)], "its name")
    if absorber := mapping.get_column("temp_absorber"):
        tank = mapping.get_column(*TANK_QUANTITIES)
        pumps = _find_solar_pumps(means[relays], means[absorber], means[tank] if tank else None)
        mapping.assign_first("pump", pumps, "how it runs while the absorber is hot")
    # Fall back on names and numbers, since a faulty pump does not correlate with the absorber.
    if len(relays) == 1 and not relays[0].matches(OTHER_CIRCUIT_PATTERN):
        mapping.assign_first("pump", relays, "its name, since the log has no other pump or relay")
    elif absorber and _find_numbered([absorber], 1) and (relay_1 := _find_numbered(relays, 1)):
        mapping.assign_first("pump", [relay_1], _WIRING_EVIDENCE)


def _mark_unresolved_sensors(
    mapping: ColumnMapping, numbered: list[Candidate], relays: list[Candidate]
) -> None:
    """Mark as unresolved the quantities for which the log has unassigned columns."""
    unused = mapping.filter_unused(numbered)
    for quantity, alternatives, columns, convention in [
        ("temp_absorber", ["temp_absorber"], unused, "sensor 1"),
        (_BOTTOM, TANK_QUANTITIES, unused, "sensor 2"),
        ("pump", ["pump"], relays, "relay 1"),
    ]:
        if columns and not mapping.get_column(*alternatives):
            reason = f"no name says if it is {format_alternatives(columns)}, nor do the readings"
            mapping.mark_unresolved(quantity, f"{reason}. Most often it is {convention}")


def _is_dead_meter(column: Candidate) -> bool:
    """Return whether a meter is constant. Controllers log one even if none is installed."""
    if np.ptp(column.values) > 0 or len(column.values) < _MIN_CONSTANT_ROWS:
        return False
    idle = column.values[0] == 0 and (column.get_unit("flow") or column.get_unit("heat"))
    return bool(column.get_amount_unit("heat") or (idle and not column.get_unit("ghi")))


def _infer_controller(mapping: ColumnMapping, unmatched: list[Candidate], seconds: Array) -> None:
    """Assign a controller's absorber, tank and pump.

    In a test rig's log, numbered sensors count as a controller's only if there is a relay.
    """
    is_test_rig = mapping.get_column("temp_in", "temp_out", "flow", *_IRRADIANCE_QUANTITIES)
    columns = mapping.filter_unused(unmatched)
    relays = list(filter(is_relay, columns))
    locations = {c: match_sensor_location(c) for c in columns if is_controller_thermometer(c)}
    named = [column for column in locations if locations[column]]
    numbered = [c for c in locations if not locations[c] and is_numbered_sensor(c)]
    if is_test_rig and not relays and "temp_absorber" not in locations.values():
        return
    if not named and len(numbered) < 2:
        return
    mapping.scale = infer_controller_scale(named + numbered)
    means = _bin_readings(named + numbered, relays, seconds, mapping.scale)
    _assign_by_name(mapping, locations, means)
    _assign_by_dynamics(mapping, numbered, means, bool(relays))
    if mapping.is_controller:
        _assign_pump(mapping, relays, means)
    if mapping.is_controller or (relays and not is_test_rig):
        _mark_unresolved_sensors(mapping, numbered, relays)


def _infer_flow(mapping: ColumnMapping, unmatched: list[Candidate]) -> None:
    unmatched = [column for column in unmatched if not is_excluded_by_name(column, "flow")]
    meters = [column for column in unmatched if column.get_amount_unit("flow")]
    rates = [column for column in unmatched if column.get_unit("flow") and column not in meters]
    mapping.assign_best("flow", rates, "its unit")
    mapping.assign_best(
        "flow", [c for c in meters if c.matches(VOLUME_PATTERN)], "its name and unit"
    )


def _infer_heat(mapping: ColumnMapping, unmatched: list[Candidate]) -> None:
    unmatched = [
        c for c in unmatched if c.matches(HEAT_PATTERN) and not is_excluded_by_name(c, "heat")
    ]
    meters = [column for column in unmatched if column.get_amount_unit("heat")]
    mapping.assign_best("heat", meters, "its name and unit")
    if not all(name in mapping.assigned for name in ("flow", "temp_in", "temp_out")):
        powers = [c for c in unmatched if c.get_unit("heat") and not c.get_unit("ghi")]
        mapping.assign_best("heat", powers, "its name and unit")


def _infer_irradiance(mapping: ColumnMapping, unmatched: list[Candidate]) -> None:
    if not (mapping.is_pending("ghi") and mapping.is_pending("poa_global")):
        return
    matches = list(filter(_is_global_irradiance, unmatched))
    # A weather station's global radiation is horizontal; a plant's sensor is more often tilted.
    is_plant = mapping.get_column("temp_in", "temp_out", "flow")
    if not is_plant and all(column.matches("global") for column in matches):
        mapping.assign_best("ghi", matches, "its name; if the sensor is tilted, call it poa_global")
    else:
        mapping.assign_best("poa_global", matches, "its name; if the sensor lies flat, call it ghi")


def _is_global_irradiance(column: Candidate) -> bool:
    """Return whether the unit, or else the name and the peak, indicate global irradiance."""
    if not column.is_compatible("ghi") or is_excluded_by_name(column, "irradiance"):
        return False
    if column.matches(r"direct|direkt|beam|^q\b|heat"):
        return False
    peak = column.get_percentile(99)
    is_plausible = not is_binary(column) and (peak > 150 or 0.15 < peak < 1.5)  # W/m² or kW/m²
    return bool(column.get_unit("ghi") or (column.matches(IRRADIANCE_PATTERN) and is_plausible))


def _is_thermometer(column: Candidate) -> bool:
    if is_excluded_by_name(column, "temperature") or not column.is_compatible("temp_in"):
        return False
    if column.get_unit("temp_in") or column.matches(TEMPERATURE_PATTERN):
        return -50 < column.get_percentile(50) < 400
    nameless = not column.name or column.matches(NUMBERED_SENSOR_PATTERN)
    return nameless and is_plausible_temperature(column)


def _infer_temperatures(mapping: ColumnMapping, unmatched: list[Candidate]) -> None:
    """Assign unnamed temperature columns by rank, if their order is unambiguous."""
    unnamed = sorted(filter(_is_thermometer, unmatched), key=Candidate.get_percentile)
    pending = [name for name in _COLDEST_FIRST if mapping.is_pending(name)]
    if not unnamed or not pending:
        return
    are_close = unnamed[-1].get_percentile() - unnamed[0].get_percentile() < _STATION_TOLERANCE
    station = mapping.get_column("ghi", "dni", "wind_speed") and not mapping.get_column("flow")
    if station and are_close and len(pending) == 3 and is_plausible_air(unnamed[0]):
        mapping.assign_best("temp_air", unnamed[:1], "the weather beside it")
        return
    # A controller's numbered sensors sit on the absorber and in the store, not at the pipes.
    controller = any(column.matches(PUMP_PATTERN) for column in unmatched)
    air_is_plausible = "temp_air" not in pending or _is_coldest_air(unnamed)
    unambiguous = len(unnamed) == len(pending) and air_is_plausible and not controller
    if unambiguous and not (are_close and len(pending) > 1):
        for quantity, column in zip(pending, unnamed, strict=True):
            mapping.assign_best(quantity, [column], "how warm it is beside the others")
        return
    for quantity in pending:
        mapping.mark_unresolved(quantity, f"no name says if it is {format_alternatives(unnamed)}")


def _is_coldest_air(coldest_first: list[Candidate]) -> bool:
    coldest, *warmer = coldest_first
    separated = all(
        column.get_percentile() > coldest.get_percentile() + _MIN_AIR_DIFFERENCE
        for column in warmer
    )
    return separated and is_plausible_air(coldest)


def _check_ranges(mapping: ColumnMapping, has_nights: bool) -> None:
    air = mapping.get_column("temp_air")
    for quantity, (column, _) in list(mapping.assigned.items()):
        if quantity in ("heat", *CONTROLLER_QUANTITIES) or column.get_amount_unit(quantity):
            continue
        name = format_alternatives([column])
        if quantity == "flow" and is_binary(column) and not column.get_unit("flow"):
            mapping.mark_unresolved(quantity, f"{name} only tells on from off")
        elif not is_in_range(column, quantity, air):
            mapping.mark_unresolved(quantity, f"{name} is out of its range")
        elif quantity in _IRRADIANCE_QUANTITIES and has_nights and not has_night_zeros(column):
            mapping.mark_unresolved(quantity, f"{name} does not fall to zero at night")


def _check_inlet_outlet(mapping: ColumnMapping, columns: list[Candidate]) -> None:
    inlet, outlet = mapping.get_column("temp_in"), mapping.get_column("temp_out")
    if inlet is None or outlet is None:
        return
    same_unit = inlet.get_unit("temp_in") == outlet.get_unit("temp_out")
    has_humidity = any(column.matches(HUMIDITY_PATTERN) for column in columns)
    is_station = has_humidity and not mapping.get_column("flow", "temp_air")
    irradiance = mapping.get_column(*_IRRADIANCE_QUANTITIES)
    if is_station and inlet.matches(SYMBOL_PATTERNS["temp_in"]):
        reason = f"on a weather station, {inlet.name} is indoors and {outlet.name} is the air"
    elif same_unit and compute_sunny_rise(inlet, outlet, irradiance) < -_SENSOR_TOLERANCE:
        reason = (
            f"by name {format_alternatives([inlet])} is the inlet and "
            f"{format_alternatives([outlet])} the outlet, but the first is the warmer. Are they "
            "named from the tank's side?"
        )
    else:
        return
    mapping.mark_unresolved("temp_in", reason)
    mapping.mark_unresolved("temp_out", reason)
