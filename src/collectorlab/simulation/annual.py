"""Annual simulation of a solar heater or solar ORC plant."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError, get_messages
from collectorlab.physics.common import HOUR, KWH, WATER_HEAT_CAPACITY, Array
from collectorlab.physics.plant import (
    ENERGY_COLUMNS,
    HEATING,
    HOURLY_COLUMNS,
    PROCESS,
    WATER,
    CycleTables,
    HourlyInputs,
    Loads,
    PlantParameters,
    simulate_mixed_tank_year,
)
from collectorlab.physics.stratified_plant import EvaporatorProfile, simulate_stratified_tank_year
from collectorlab.schemas.collector import Certificate, check_azimuth
from collectorlab.schemas.html_table import render_html_table
from collectorlab.schemas.system import System, SystemCollector, Tank, load_system
from collectorlab.simulation.collector_field import (
    MIN_COLLECTOR_CAPACITY,
    MIN_LOSS_COEFFICIENT,
    FieldForcing,
    compute_field_forcing,
    is_concentrating,
    load_system_rating,
)
from collectorlab.simulation.economics import compute_economics
from collectorlab.simulation.engine import (
    CyclePerformance,
    build_evaporator,
    tabulate_cycle_performance,
)
from collectorlab.simulation.loads import (
    build_loads,
    check_load_flow,
    check_loads,
    compute_peak_flow,
    compute_recovered_heat,
)
from collectorlab.simulation.tank import build_tank_layers, require_liquid_water
from collectorlab.weather.year import Weather, read_weather

_MAX_CACHE_SIZE = 128  # Entries of at most 0.6 MB.
# The keys on which the forcing per m² depends.
_OPTICS_KEYS: dict[str, Any] = {
    "site": True,
    "collector": SystemCollector.model_fields.keys() - {"count", "area", "gross_area"},
}
_COLUMN_SCALES = np.array([1 / KWH if name in ENERGY_COLUMNS else 1 for name in HOURLY_COLUMNS])
_DAY_WEIGHTS = np.ones(24)
_COOLPROP_LOCK = Lock()  # CoolProp is not thread-safe. The lock also guards the caches.
SUMMARY_LABELS = {
    "irradiation": ("Sunlight on the plane", "kWh/m²"),
    "irradiation_shaded": ("Sunlight lost to shade", "kWh/m²"),
    "heat_collected": ("Heat collected", "kWh"),
    "heat_to_cycle": ("  to the cycle", "kWh"),
    "heat_to_home": ("  to the home", "kWh"),
    "heat_to_process": ("  to the process", "kWh"),
    "heat_lost": ("  lost from pipes and tank", "kWh"),
    "heat_stored": ("  left in the tank", "kWh"),
    "process_demand": ("Process demand", "kWh"),
    "heat_recovered": ("Exhaust heat recovered", "kWh"),
    "heat_backup": ("Backup heat", "kWh"),
    "solar_fraction": ("Solar fraction", ""),
    "electricity_gross": ("Gross electricity", "kWh"),
    "feed_pump_use": ("  to the feed pump", "kWh"),
    "condenser_use": ("  to the condenser's fan or pump", "kWh"),
    "pump_use": ("  to the collector loop's pump", "kWh"),
    "electricity": ("Net electricity", "kWh"),
    "best_day": ("  on the best day", "kWh"),
    "starts": ("Starts of the cycle", ""),
    "stagnation_hours": ("Stagnation", "h"),
    "investment": ("Investment", ""),
    "lcoh": ("Levelized cost of heat", "per kWh"),
    "lcoe": ("Levelized cost of electricity", "per kWh"),
    "npv": ("Net present value", ""),
    "payback_years": ("Payback time", "years"),
}
# A summary omits these rows if the total that they map to is 0.
_OPTIONAL_ROWS = {
    "heat_to_process": "process_demand",
    "process_demand": "process_demand",
    "heat_recovered": "heat_recovered",
}


class _Demand(NamedTuple):
    loads: Loads
    peak_flow: float  # L/h
    home: Array  # kWh in each hour.
    process: Array


class _CycleInputs(NamedTuple):
    performance: CyclePerformance
    tables: CycleTables
    evaporator: EvaporatorProfile | None  # None for a mixed tank.


@dataclass(frozen=True)
class Year:
    """A simulated year.

    Attributes
    ----------
    totals
        The annual sums by name, such as `heat_collected` and the net `electricity`. Energies are in
        kWh, and `irradiation` in kWh/m².
    hours
        A table of each hour's energies, and of the temperatures at its end in °C.
    warnings, diagnostics
        The assumptions and extrapolations made, as messages and with their codes.
    area, reference_area
        The field's area in m² to which the rating was applied, and its kind: `gross`, `aperture`,
        or None if the rating does not state it.
    """

    totals: dict[str, float]
    diagnostics: list[Diagnostic]
    _build_columns: Callable[[], dict[str, Array]]
    _weather: Weather
    area: float = np.nan
    reference_area: str | None = None

    @property
    def warnings(self) -> list[str]:
        return get_messages(self.diagnostics)

    @cached_property
    def hours(self) -> pd.DataFrame:
        return pd.DataFrame(self._build_columns(), self._weather.table.index)

    def list_summary_rows(self) -> list[list[Any]]:
        """Return the main totals as rows of label, value and unit."""
        area_label = f"Rated area ({self.reference_area or 'collector.area'})"
        return [[area_label, self.area, "m²"]] + [
            [label, self.totals[name], unit]
            for name, (label, unit) in SUMMARY_LABELS.items()
            if not np.isnan(self.totals.get(name, np.nan))
            and self.totals.get(_OPTIONAL_ROWS.get(name, ""), True)
        ]

    def _repr_html_(self) -> str:
        caption = f"A year simulated in {self._weather.name}"
        return render_html_table(caption, self.list_summary_rows(), warnings=self.warnings)


def simulate(
    system: System | str | Path, weather: Weather | str | Path | None = None, step: float = 300
) -> Year:
    """Simulate a year of a solar heater or a solar Rankine plant.

    Parameters
    ----------
    system
        A system, or the path of its file.
    weather
        A weather year, or the path of its file. The default is the system's `weather`, or
        else Greensboro's.
    step
        The longest time step while the sun shines or the cycle runs, from 5 to 1,800 s.

    Returns
    -------
    Year
        The totals, the hours, and any warnings.
    """
    system = system if isinstance(system, System) else load_system(system)
    return YearSimulator(resolve_weather(system, weather), step).simulate(system)


class YearSimulator:
    """Simulates systems in one weather year, and caches their common inputs. It is thread-safe."""

    def __init__(self, weather: Weather, step: float) -> None:
        if not 5 <= step <= 1800:
            raise InputError(f"The step is {step:g} s, and must lie between 5 and 1800.")
        self.weather, self._step = weather, step
        self._temp_air = np.array(weather.temp_air, float)
        self._cache: dict[tuple[Any, ...], Any] = {}

    def _get_cached[T](self, key: tuple[Any, ...], compute: Callable[[], T]) -> T:
        """Return the entry of a least-recently-used cache, calling `compute` on a miss."""
        value = self._cache[key] = self._cache.pop(key) if key in self._cache else compute()
        if len(self._cache) > _MAX_CACHE_SIZE:
            del self._cache[next(iter(self._cache))]
        return value

    def simulate(self, system: System) -> Year:
        """Simulate a year of `system`. Threads run the time integration in parallel."""
        weather, field, temp_air = self.weather, system.collector, self._temp_air
        optics_key = system.model_dump_json(include=_OPTICS_KEYS, exclude_unset=True)
        with _COOLPROP_LOCK:
            rating, forcing, field_diagnostics = self._get_cached(
                ("field", optics_key, type(field.rating), system.folder),
                lambda: _build_field_inputs(system, weather),
            )
            set_temperature = system.loop.set_temperature if system.cycle else None
            cycle = self._get_cached(
                ("cycle", system.cycle, set_temperature, system.tank.layers == 1),
                lambda: _build_cycle_inputs(system, temp_air),
            )
            demand = self._get_cached(
                ("loads", system.home, system.process, system.folder),
                lambda: _build_demand(system, weather),
            )
        check_load_flow(demand.peak_flow, system.tank)
        plant, area = _build_plant(system, rating, cycle.performance.max_heat[0]), field.rated_area
        inputs = HourlyInputs(forcing.gain * area, forcing.wind_loss * area, temp_air, demand.loads)
        if cycle.evaporator is None:
            result = simulate_mixed_tank_year(plant, inputs, cycle.tables, self._step)
        else:
            layers = build_tank_layers(system.tank)
            result = simulate_stratified_tank_year(
                plant, layers, inputs, cycle.tables, cycle.evaporator, self._step
            )
        hours = dict(zip(HOURLY_COLUMNS, result.T, strict=True))
        water_temps = hours["temp_tank_top"], hours["temp_tank_bottom"], system.home.cold_by_month
        with _COOLPROP_LOCK:
            require_liquid_water(system.tank, np.concatenate(water_temps))
        recovered = np.zeros(len(temp_air))
        if system.cycle and system.cycle.heat_recovery:
            recovered = compute_recovered_heat(
                system.cycle, demand.loads, _convert_to_kwh(result), temp_air
            )
        build_columns = partial(_build_columns, system, result, forcing, demand, recovered)
        totals = _compute_totals(build_columns(_sum_daily), system.tank, hours["temp_tank"][-1])
        totals["cycle_efficiency"] = cycle.performance.design_efficiency
        totals |= compute_economics(system, totals)
        diagnostics = [
            *weather.diagnostics,
            *field_diagnostics,
            *_check_reference_area(field),
            *_check_cycle_starts(system, hours),
            *check_loads(system, demand.process, recovered),
            *cycle.performance.diagnostics,
        ]
        return Year(totals, diagnostics, build_columns, weather, area, field.reference_area)


def resolve_weather(system: System, weather: Weather | str | Path | None) -> Weather:
    """Return `weather` if it is given, else the system's, else Greensboro's."""
    return weather if isinstance(weather, Weather) else read_weather(weather or system.weather_path)


def _build_field_inputs(
    system: System, weather: Weather
) -> tuple[Certificate, FieldForcing, list[Diagnostic]]:
    rating, diagnostics = load_system_rating(system)
    forcing = compute_field_forcing(system, rating, weather)
    azimuth_diagnostics = check_azimuth(system.collector, weather.site.latitude)
    return rating, forcing, forcing.diagnostics + diagnostics + azimuth_diagnostics


def _build_demand(system: System, weather: Weather) -> _Demand:
    loads = build_loads(system, weather)
    power = loads.demand.T / 1000
    return _Demand(
        loads, compute_peak_flow(loads), power[WATER] + power[HEATING], power[PROCESS].copy()
    )


def _build_plant(system: System, rating: Certificate, rated_heat: float) -> PlantParameters:
    area = system.collector.rated_area
    loop, tank, engine = system.loop, system.tank, system.cycle
    layers, outlet_temp = build_tank_layers(tank), loop.outlet_temperature
    condenser_fraction = engine.condenser_power_fraction if engine else 0
    return PlantParameters(
        a1=max(rating.a1, MIN_LOSS_COEFFICIENT) * area,
        a2=rating.a2 * area,
        capacity=max(rating.a5, MIN_COLLECTOR_CAPACITY) * area + loop.pipe_capacity,
        min_rate=loop.min_flow / HOUR * WATER_HEAT_CAPACITY * area,
        max_rate=loop.max_flow / HOUR * WATER_HEAT_CAPACITY * area,
        pipe_loss=loop.pipe_loss,
        pump_power=loop.pump_power * area,
        set_temp=loop.set_temperature,
        outlet_temp=loop.set_temperature if outlet_temp is None else outlet_temp,
        exchanger=loop.exchanger,
        tank_capacity=tank.volume * WATER_HEAT_CAPACITY,
        tank_loss=layers.layer_count * layers.wall_loss + 2 * layers.lid_loss,
        tank_max=tank.max_temperature,
        room_temp=tank.room_temperature,
        rated_heat=rated_heat,
        min_load=engine.min_load if engine else 0,
        start_margin=engine.start_margin if engine else 0,
        start_heat=engine.start_heat * KWH if engine else 0,
        min_efficiency=condenser_fraction / (1 + condenser_fraction),
        a8=rating.a8 * area,
        defocuses=is_concentrating(system, rating),
    )


def _check_reference_area(field: SystemCollector) -> Iterator[Diagnostic]:
    if field.rating and not field.reference_area and field.roof_area != field.rated_area:
        message = (
            f"The rating is applied to `area`, {field.area:g} m² per collector, and not to "
            f"`gross_area`, {field.gross_area:g} m². State its `reference_area`: `gross`, as on a "
            "data sheet to ISO 9806:2013 or later, or `aperture`."
        )
        yield Diagnostic("reference_area_assumed", message, severity="info")


def _check_cycle_starts(system: System, hours: dict[str, Array]) -> Iterator[Diagnostic]:
    if not system.cycle or hours["starts"].any():
        return
    if hours["temp_tank_top"].max() < system.loop.set_temperature + system.cycle.start_margin:
        cause = "the tank never reaches loop.set_temperature plus cycle.start_margin"
    else:
        cause = "its feed pump and condenser would take all that it generates"
    yield Diagnostic("cycle_never_starts", f"The cycle never starts: {cause}.")


def _build_cycle_inputs(system: System, temp_air: Array) -> _CycleInputs:
    """Interpolate each hour's row in the cycle tables, which have one row unless air-cooled."""
    engine, set_temperature = system.cycle, system.loop.set_temperature
    cycle = tabulate_cycle_performance(engine, set_temperature)
    condensation = temp_air + (engine.pinch + engine.subcooling if engine else 0)
    tables = CycleTables(
        efficiency=cycle.efficiency,
        feed_pump=cycle.feed_pump,
        row_index=np.interp(condensation, cycle.condensation, np.arange(len(cycle.condensation))),
        max_heat=np.interp(condensation, cycle.condensation, cycle.max_heat),
    )
    if system.tank.layers == 1:
        return _CycleInputs(cycle, tables, None)
    return _CycleInputs(
        cycle, tables, build_evaporator(engine, set_temperature, cycle.condensation)
    )


def _convert_to_kwh(result: Array) -> dict[str, Array]:
    """Return a kernel's `result` by column name, with energies in kWh."""
    return dict(zip(HOURLY_COLUMNS, (result * _COLUMN_SCALES).T, strict=True))


def _sum_daily(hourly: Array) -> Array:
    days = hourly.reshape(-1, 24, *hourly.shape[1:])
    # A matrix product is several times as fast as `sum` along a short axis.
    return days @ _DAY_WEIGHTS if hourly.ndim == 1 else _DAY_WEIGHTS @ days


def _build_columns(
    system: System,
    result: Array,
    forcing: FieldForcing,
    demand: _Demand,
    recovered: Array,
    resample: Callable[[Any], Array] = np.asarray,
) -> dict[str, Array]:
    """Return the columns of `Year.hours`, or their daily sums if `resample` is `_sum_daily`."""
    field, columns = system.collector, _convert_to_kwh(resample(result))
    if field.rows or system.site.horizon:
        columns["irradiation_shaded"] = resample(forcing.shading_loss) / 1000
    recovered, home_demand, process_demand = map(resample, (recovered, demand.home, demand.process))
    heat_rejected = columns["heat_to_cycle"] - columns["generated"] - recovered
    condenser_use = heat_rejected * (system.cycle.condenser_power_fraction if system.cycle else 0)
    delivered = columns["heat_to_home"] + columns["heat_to_process"] + recovered
    return columns | {
        "electricity_gross": columns["generated"] + columns["feed_pump_use"],
        "condenser_use": condenser_use,
        "electricity": columns["generated"] - condenser_use - columns["pump_use"],
        "irradiation": resample(forcing.irradiance) / 1000,
        "optical_gain": resample(forcing.optical_gain) * (field.rated_area / 1000),
        "home_demand": home_demand,
        "process_demand": process_demand,
        "heat_recovered": recovered,
        "heat_rejected": heat_rejected,
        "heat_delivered": delivered,
        "heat_backup": np.maximum(home_demand + process_demand - delivered, 0),
    }


def _compute_totals(days: dict[str, Array], tank: Tank, final_temp: float) -> dict[str, float]:
    """Return the annual sums of the daily ones, with the main energy flows first."""
    names = [name for name in days if not name.startswith("temp_")]
    sums = dict(
        zip(names, np.array([days[name] for name in names]).sum(axis=1).tolist(), strict=True)
    )
    sums["stagnation_hours"] = sums.pop("stagnation_seconds") / HOUR
    sums["cycle_hours"] = sums.pop("cycle_seconds") / HOUR
    temp_rise = final_temp - tank.room_temperature
    main_totals = {
        "irradiation": sums["irradiation"],
        "heat_collected": sums["heat_collected"],
        "heat_to_cycle": sums["heat_to_cycle"],
        "heat_to_home": sums["heat_to_home"],
        "heat_to_process": sums["heat_to_process"],
        "heat_lost": sums["pipe_loss"] + sums["tank_loss"],
        "heat_stored": float(temp_rise * (tank.volume * WATER_HEAT_CAPACITY) / KWH),
        "electricity": sums["electricity"],
        "best_day": float(days["electricity"].max()),
    }
    demand = sums["home_demand"] + sums["process_demand"]
    solar_fraction = sums["heat_delivered"] / demand if demand else 0.0
    return main_totals | sums | {"solar_fraction": solar_fraction}
