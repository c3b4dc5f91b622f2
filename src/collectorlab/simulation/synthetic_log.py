"""Synthetic logs of a solar heater: true readings, sensor errors, and the log and rig files."""

import io
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator
from ruamel.yaml import YAML

from collectorlab.errors import Diagnostic, InputError, format_suggestion
from collectorlab.io.files import (
    check_outputs,
    unregister_inputs,
    write_text_atomically,
    write_time_series,
)
from collectorlab.io.yaml import NonNegative, Schema, read_yaml, validate_document
from collectorlab.logs.derived import compute_collector_geometry, compute_ideal_tracker_angle
from collectorlab.logs.log import Log
from collectorlab.logs.quality_report import Report
from collectorlab.logs.reader import derive_and_validate
from collectorlab.logs.time_axis import to_unix_time
from collectorlab.physics.collector import integrate_diffuse_iam
from collectorlab.physics.common import HOUR, WATER_HEAT_CAPACITY, Array
from collectorlab.physics.irradiance import transpose_irradiance
from collectorlab.physics.plant import Loads
from collectorlab.physics.transient import LOOP_COLUMNS, LoopInputs, LoopParameters, simulate_loop
from collectorlab.schemas.accuracy import Accuracy
from collectorlab.schemas.collector import Certificate, Mount
from collectorlab.schemas.rig import Rig, Site
from collectorlab.schemas.system import System, load_system
from collectorlab.simulation.collector_field import (
    MIN_COLLECTOR_CAPACITY,
    MIN_LOSS_COEFFICIENT,
    is_concentrating,
    load_system_rating,
)
from collectorlab.simulation.load_profile import compute_hour_of_year
from collectorlab.simulation.loads import (
    check_load_flow,
    compute_peak_flow,
    compute_process_demand,
    get_process_temperatures,
)
from collectorlab.simulation.tank import build_tank_layers, require_liquid_water
from collectorlab.weather.minute_series import resample_to_minutes, validate_minute_weather
from collectorlab.weather.year import Weather, read_weather

_MAX_RELATIVE_ERROR = 0.5  # A larger fraction was probably meant as a percentage.

_DEFAULT_FLOW = 40.0  # kg/h per m², typical of a domestic solar heater.
_TEST_FLOW = 72.0  # kg/h per m², the 0.02 kg/s m² of a collector test.
_TEST_PUMP_HOURS = (8, 17)
_COVERAGE_FACTOR = 1.96  # Standard deviations in a rig's `accuracy`.
_MIN_PIPE_CAPACITY = 1.0  # J/K
_WaterTemperature = Annotated[float, Field(ge=0, le=100)]
_Hour = Annotated[float, Field(ge=0, le=24)]


class SensorError(Schema):
    """A sensor's white `noise` and constant `bias`. An unset bias is drawn with `bias_spread`.

    Temperature errors are in K, and irradiance noise in W/m². The other errors are fractions of the
    reading. `noise` and `bias_spread` are standard deviations.
    """

    noise: NonNegative = 0
    bias_spread: NonNegative = 0
    bias: float | None = None


_MATCHED_PAIR_ERROR = SensorError(noise=0.02, bias_spread=0.02)
_CONTROLLER_ERROR = SensorError(noise=0.1, bias_spread=0.5)
_RADIOMETER_ERROR = SensorError(noise=2, bias_spread=0.007)
_RADIOMETERS = ("poa_global", "ghi", "dni", "dhi")
# Test-rig sensors for the collector, and controller-grade ones for the absorber and tank.
DEFAULT_SENSOR_ERRORS = {
    "temp_in": _MATCHED_PAIR_ERROR,
    "temp_out": _MATCHED_PAIR_ERROR,
    "temp_air": SensorError(noise=0.1, bias_spread=0.2),
    "mass_flow": SensorError(noise=0.005, bias_spread=0.005),
    **dict.fromkeys(_RADIOMETERS, _RADIOMETER_ERROR),
    "temp_absorber": _CONTROLLER_ERROR,
    **dict.fromkeys(["temp_tank_bottom", "temp_tank_middle", "temp_tank_top"], _CONTROLLER_ERROR),
}
_SENSORS = [*DEFAULT_SENSOR_ERRORS, "pump"]
_UNITS = {name: "degC" if name.startswith("temp_") else "W/m2" for name in _SENSORS} | {
    "mass_flow": "kg/s",
    "pump": "flag",
}


class LoopOperation(Schema):
    """The loop's operating settings, as documented in `simulate_log`."""

    flow: Annotated[float, Field(gt=0, le=1000)] | None = None
    pump_hours: tuple[_Hour, _Hour] | None = None
    once_through: bool = False
    temp_tank: Annotated[float, Field(ge=0, le=250)] | None = None
    temp_mains: _WaterTemperature | None = None
    temp_in: Annotated[list[_WaterTemperature], Field(min_length=1)] | None = None

    @field_validator("pump_hours")
    @classmethod
    def _check_pump_hours(cls, hours: tuple[float, float] | None) -> tuple[float, float] | None:
        if hours and hours[0] >= hours[1]:
            raise ValueError("the pump must start before it stops.")
        return hours


def simulate_log(
    system: System | str | Path,
    weather: Weather | pd.DataFrame | str | Path | None = None,
    *,
    start: str | None = None,
    days: int | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    site: Site | Mapping[str, Any] | None = None,
    sensors: Sequence[str] | None = None,
    errors: Mapping[str, Mapping[str, float]] | None = None,
    flow: float | None = None,
    pump_hours: tuple[float, float] | None = None,
    once_through: bool = False,
    temp_tank: float | None = None,
    temp_mains: float | None = None,
    temp_in: float | Sequence[float] | None = None,
    accuracy: Accuracy | Mapping[str, float] | None = None,
) -> Log:
    """Simulate the log of a solar heater, at one row per minute.

    Parameters
    ----------
    system
        A system, or the path of its file.
    weather
        A weather year or its path, by default the system's `weather` or else Greensboro's. Or a
        DataFrame of minutes by local time, with `ghi`, `dni`, `dhi` and `temp_air`, and optionally
        `temp_mains` and `pump`. Each gap in it resets the system's state.
    start, days
        The period of a weather year: by default 21 days from "06-01".
    seed
        The random seed of the sensors' noise and biases.
    folder
        The directory in which to write `log.csv` and `rig.yaml`.
    site
        The site of a DataFrame's weather, with a rig's `site` keys.
    sensors
        The columns to log. The default is all but `dni` and, with `temp_in`, the tank's.
    errors
        Overrides of a sensor's `noise`, `bias` or `bias_spread`, as in
        `{"temp_out": {"bias": 0.3}}`.
    flow
        The constant flow in kg/h per m². The default is 40, within the loop's limits.
    pump_hours
        The local hours at which the pump starts and stops, in place of the controller.
    once_through
        Feed the collector from the mains, and drain its outlet.
    temp_tank, temp_mains
        The initial tank temperature, by default that of the mains, and the mains temperature, by
        default the home's `cold_temperature`. Both are in °C.
    temp_in
        Simulate a collector test: a thermostat's set points in °C, one for each day, repeated as
        needed. The tank is bypassed, `flow` defaults to 72, and `pump_hours` to 8 and 17.
    accuracy
        A rig's `accuracy`, from which the biases are drawn. The simulated rig states it.

    Returns
    -------
    Log
        The simulated log. Its rig's certificate is the true rating.
    """
    system = system if isinstance(system, System) else load_system(system)
    keys = {"flow": flow, "pump_hours": pump_hours, "once_through": once_through}
    keys |= {"temp_tank": temp_tank, "temp_mains": temp_mains}
    if temp_in is not None:
        if temp_mains is not None:
            raise InputError("`temp_in` and `temp_mains` both set the inlet. Give one of them.")
        keys |= {"temp_in": np.atleast_1d(temp_in).tolist(), "once_through": True}
        keys["flow"] = _TEST_FLOW if flow is None else flow
    operation = validate_document(LoopOperation, keys, "The simulated log")
    stated = None if accuracy is None else validate_document(Accuracy, accuracy, "The accuracy")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}, and must be a whole number from 0 up.")
    sensor_names = _select_sensors(sensors, has_tank=temp_in is None)
    resolved_errors = _resolve_sensor_errors(errors or {}, stated)
    weather = system.weather_path if weather is None else weather
    frame, resolved_site, site_name, diagnostics = _load_minute_weather(weather, site, start, days)
    rig, rig_diagnostics = build_simulated_rig(system, resolved_site, site_name)
    true_values = simulate_true_readings(system, rig, frame, operation)
    generator = np.random.default_rng(seed)
    table = _add_sensor_errors(true_values, resolved_errors, generator)[sensor_names]
    if stated:
        bias = generator.spawn(1)[0].normal(0, stated.heat_capacity / _COVERAGE_FACTOR)
        fluid = {"density": 1000, "heat_capacity": WATER_HEAT_CAPACITY * (1 + bias)}
        rig = rig.changed(accuracy=stated.model_dump(), fluid=fluid)
    if folder is not None:
        _write_log_and_rig(table, rig, Path(folder))
    report = Report(diagnostics=diagnostics + rig_diagnostics)
    return derive_and_validate(table.copy(), rig, report, set(sensor_names))


def _resolve_sensor_errors(
    overrides: Mapping[str, Mapping[str, Any]], accuracy: Accuracy | None
) -> dict[str, SensorError]:
    """Return the default errors with `accuracy` and then `overrides` applied, by sensor and key."""
    errors = dict(DEFAULT_SENSOR_ERRORS)
    if accuracy:
        limits = dict.fromkeys(["temp_in", "temp_out", "temp_air"], accuracy.temperature)
        limits |= dict.fromkeys(_RADIOMETERS, accuracy.irradiance) | {"mass_flow": accuracy.flow}
        for name, limit in limits.items():
            errors[name] = errors[name].changed(bias_spread=limit / _COVERAGE_FACTOR)
    for name, keys in overrides.items():
        if name not in errors:
            hint = format_suggestion(name, errors)
            raise InputError(f"`errors`: the sensor {name!r} is unknown. {hint}")
        merged = dict(errors[name]) | dict(keys) if isinstance(keys, Mapping) else keys
        error = errors[name] = validate_document(SensorError, merged, f"The errors of {name}")
        largest = max(error.bias_spread, abs(error.bias or 0), error.noise * (name == "mass_flow"))
        if not name.startswith("temp_") and largest > _MAX_RELATIVE_ERROR:
            raise InputError(f"The errors of {name} are fractions of the reading: 2 % is 0.02.")
    return errors


def _add_sensor_errors(
    true_values: pd.DataFrame, errors: Mapping[str, SensorError], generator: np.random.Generator
) -> pd.DataFrame:
    """Return `true_values` with each sensor's bias and noise added."""
    measured = {}
    # Biases use a separate random stream, so that they do not depend on the log's length.
    draws = generator.spawn(1)[0].normal(size=len(errors))
    for (name, error), draw in zip(errors.items(), draws, strict=True):
        bias = draw * error.bias_spread if error.bias is None else error.bias
        values = true_values[name].to_numpy()
        noise = generator.normal(0, error.noise, len(true_values))
        if name.startswith("temp_"):
            measured[name] = values + bias + noise
        elif name == "mass_flow":
            measured[name] = values * (1 + bias + noise)
        else:
            measured[name] = values * (1 + bias) + noise
    return true_values.assign(**measured)


def build_simulated_rig(
    system: System, site: Site, site_name: str = ""
) -> tuple[Rig, list[Diagnostic]]:
    """Return a system's rig, with its true rating as the certificate, and warnings."""
    field = system.collector
    rating, diagnostics = load_system_rating(system)
    unsupported = {
        "a `cycle`": system.cycle,
        "a concentrator": is_concentrating(system, rating),
        "a `reflector`": field.reflector,
        "a rating with terms for wind or sky": rating.has_wind_terms or rating.has_longwave_terms,
    }
    if parts := [name for name, present in unsupported.items() if present]:
        raise InputError(
            f"A log cannot be simulated for {system.name!r}, which has {' and '.join(parts)}. "
            "It takes a solar heater with glazed flat plates or tubes."
        )
    kd = rating.kd if rating.has_kd else float(integrate_diffuse_iam(rating.compute_beam_iam))
    rating = rating.changed(kd=kd, a5=max(rating.a5, MIN_COLLECTOR_CAPACITY))
    mount = {key: getattr(field, key) for key in Mount.model_fields}
    keys = {
        "simulated": True,
        "name": f"{system.name} in {site_name}" if site_name else system.name,
        "site": site.changed(horizon=system.site.horizon or site.horizon),
        "collector": mount | {"area": field.rated_area, "certificate": rating},
        "fluid": {"density": 1000, "heat_capacity": WATER_HEAT_CAPACITY},
        "tank": {"volume": system.tank.volume},
    }
    return validate_document(Rig, keys, "The simulated rig"), diagnostics


def simulate_true_readings(
    system: System, rig: Rig, weather: pd.DataFrame, operation: LoopOperation
) -> pd.DataFrame:
    """Simulate error-free readings by UTC. `weather` is by local time; a gap resets the state."""
    rating, area = rig.collector.certificate, rig.collector.area
    assert rating is not None
    index = pd.DatetimeIndex(weather.index).tz_convert("UTC").rename("time")
    sky = {name: weather[name].to_numpy(float) for name in ("ghi", "dni", "dhi", "temp_air")}
    poa_global, gain = _compute_irradiance_and_gain(rig, rating, index, sky)
    default_flow = np.clip(_DEFAULT_FLOW, system.loop.min_flow, system.loop.max_flow)
    mass_flow = (operation.flow or default_flow) * area / HOUR
    result = simulate_loop(
        _build_loop(system, rating, area, mass_flow, operation.once_through),
        build_tank_layers(system.tank),
        _build_minute_inputs(system, weather, gain * area, operation),
    )
    columns = dict(zip(LOOP_COLUMNS, result.T, strict=True))
    tank_temps = columns["temp_tank_top"], columns["temp_tank_bottom"]
    require_liquid_water(system.tank, np.concatenate(tank_temps))
    columns |= {"temp_absorber": columns["temp_out"], "mass_flow": mass_flow * columns["pump"]}
    return pd.DataFrame(columns | sky | {"poa_global": poa_global}, index)


def _compute_irradiance_and_gain(
    rig: Rig, rating: Certificate, index: pd.DatetimeIndex, sky: dict[str, Array]
) -> tuple[Array, Array]:
    """Return the unshaded irradiance in the plane, and the collector's gain, in W/m²."""
    mount, plane = rig.collector, compute_collector_geometry(rig, index)
    solar_position = plane.zenith, plane.solar_azimuth
    rotation = compute_ideal_tracker_angle(rig, *solar_position) if mount.tracking else None
    direct, diffuse = transpose_irradiance(plane, sky["ghi"], sky["dni"], sky["dhi"])
    kb = rating.compute_beam_iam(plane.aoi, *mount.compute_tube_angles(*solar_position, rotation))
    unshaded_fraction = mount.compute_unshaded_fraction(rig.site.horizon, *solar_position, rotation)
    return direct + diffuse, rating.compute_gain(kb, direct * unshaded_fraction, diffuse)


def _build_loop(
    system: System, rating: Certificate, area: float, mass_flow: float, once_through: bool
) -> LoopParameters:
    circuits = np.array([system.home.heating_temperatures, get_process_temperatures(system)], float)
    return LoopParameters(
        a1=float(max(rating.a1, MIN_LOSS_COEFFICIENT) * area),
        a2=float(rating.a2 * area),
        a8=float(rating.a8 * area),
        capacity=float(rating.a5 * area),
        pipe_loss=system.loop.pipe_loss / 2,
        pipe_capacity=max(system.loop.pipe_capacity / 2, _MIN_PIPE_CAPACITY),
        rate=float(mass_flow * WATER_HEAT_CAPACITY),
        exchanger=float(system.loop.exchanger),
        once_through=once_through,
        tank_max=np.inf if once_through else float(system.tank.max_temperature),
        room_temp=float(system.tank.room_temperature),
        supply_temp=float(system.home.supply_temperature),
        circuit_supply=tuple(circuits[:, 0]),
        circuit_return=tuple(circuits[:, 1]),
    )


def _build_minute_inputs(
    system: System, weather: pd.DataFrame, gain: Array, operation: LoopOperation
) -> LoopInputs:
    home, times = system.home, pd.DatetimeIndex(weather.index)
    hour, temp_air = times.hour.to_numpy(), weather["temp_air"].to_numpy(float)
    temp_mains = weather.get("temp_mains", home.cold_by_month[times.month.to_numpy() - 1])
    temp_mains = temp_mains if operation.temp_mains is None else operation.temp_mains
    pump = weather.get("pump", np.nan)
    pump_hours = operation.pump_hours
    if operation.temp_in:
        day_index = pd.factorize(times.normalize())[0]
        temp_mains = np.take(operation.temp_in, day_index, mode="wrap")
        pump_hours = pump_hours or (None if "pump" in weather else _TEST_PUMP_HOURS)
    if pump_hours:
        decimal_hour = hour + times.minute.to_numpy() / 60
        pump = (decimal_hour >= pump_hours[0]) & (decimal_hour <= pump_hours[1])
    columns = {
        "temp_start": temp_mains if operation.temp_tank is None else operation.temp_tank,
        "gain": gain,
        "temp_air": temp_air,
        "temp_mains": temp_mains,
        "pump": pump,
        "water": home.hot_water * home.draw_fractions[hour] * WATER_HEAT_CAPACITY / HOUR,
    }
    heating = home.heat_loss * np.maximum(home.heating_below - temp_air, 0)
    return LoopInputs(
        is_restart=np.diff(to_unix_time(times), prepend=-np.inf) > 60,
        circuit_demand=np.column_stack([heating, _sample_process_demand(system, times)]),
        **{name: np.full(len(times), values, float) for name, values in columns.items()},
    )


def _sample_process_demand(system: System, times: pd.DatetimeIndex) -> Array:
    """Return the process demand in W at the local `times`, on their own weekdays."""
    hour = compute_hour_of_year(times)
    first_weekday = (times[0].weekday() - hour[0] // 24) % 7
    utc_offset = (times[0].utcoffset() - (times[0].dst() or timedelta())).total_seconds() / HOUR
    demand = compute_process_demand(system, utc_offset, first_weekday)[hour]
    temp_supply, temp_return = map(np.array, get_process_temperatures(system))
    check_load_flow(compute_peak_flow(Loads(demand, temp_return, temp_supply)), system.tank)
    return demand


def _select_sensors(sensors: Sequence[str] | None, has_tank: bool) -> list[str]:
    if sensors is None:
        return [name for name in _SENSORS if name != "dni" and (has_tank or "tank" not in name)]
    if isinstance(sensors, str) or not len(sensors):
        raise InputError(f"`sensors` must be a list of some of {', '.join(_SENSORS)}.")
    for name in sensors:
        if name not in _SENSORS:
            raise InputError(f"The sensor {name!r} is unknown. {format_suggestion(name, _SENSORS)}")
    return [name for name in _SENSORS if name in sensors]


def _load_minute_weather(
    weather: Weather | pd.DataFrame | str | Path | None,
    site: Site | Mapping[str, Any] | None,
    start: str | None,
    days: int | None,
) -> tuple[pd.DataFrame, Site, str, list[Diagnostic]]:
    """Return the weather by minute, its site, the site's name, and warnings."""
    if isinstance(weather, pd.DataFrame):
        if site is None or start is not None or days is not None:
            raise InputError("A DataFrame of weather needs a `site`, and no `start` or `days`.")
        return validate_minute_weather(weather), validate_document(Site, site, "The site"), "", []
    if site is not None:
        raise InputError("A weather year has its own site. Leave out `site`.")
    year = weather if isinstance(weather, Weather) else read_weather(weather)
    frame = resample_to_minutes(year, start or "06-01", 21 if days is None else days)
    return frame, year.site, year.name, year.diagnostics


def _write_log_and_rig(table: pd.DataFrame, rig: Rig, output_directory: Path) -> None:
    log_file, rig_file = output_directory / "log.csv", output_directory / "rig.yaml"
    unregister_inputs(output_directory, kind="simulated")
    check_outputs(log_file, rig_file)
    is_simulated = rig_file.is_file() and read_yaml(rig_file)[0].get("simulated") is True
    for path in (rig_file, log_file):
        if path.exists() and not is_simulated:
            raise InputError(
                f"{path} is not of a simulated log, and would be lost. Name another directory."
            )
    columns = {name: {"column": name, "unit": _UNITS[name]} for name in table}
    source = {"files": log_file.name, "time": "time", "stamp": "instant", "columns": columns}
    keys = rig.model_dump(exclude_unset=True, exclude_none=True)
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.dump(keys | {"logs": [source]}, text)
    unregister_inputs(rig_file)
    write_text_atomically(rig_file, text.getvalue())
    write_time_series(table.round(dict.fromkeys(table, 3) | {"mass_flow": 7}), log_file)
