"""A system's hourly heat loads, and the part that the cycle's exhaust heat covers."""

from collections.abc import Iterator

import numpy as np

from collectorlab.errors import Diagnostic, InputError
from collectorlab.physics.common import HOUR, WATER_HEAT_CAPACITY, Array
from collectorlab.physics.plant import Loads
from collectorlab.schemas.system import CycleSpec, Home, System, Tank
from collectorlab.simulation.load_profile import read_load_profile
from collectorlab.weather.resampling import HOURLY_INDEX
from collectorlab.weather.year import Weather

_MONTH_INDEX = HOURLY_INDEX.month.to_numpy() - 1
_MAX_TURNOVER_RATE = 1000  # Tank volumes per hour. The step count is proportional to it.
_MAX_SPECIFIC_DEMAND = 50_000  # W per m² of collector. More suggests a profile in W.


def compute_process_demand(system: System, utc_offset: float, first_weekday: int = 0) -> Array:
    """Return the process demand in W for each hour of the year, in local standard time."""
    process = system.process
    if process is None:
        return np.zeros(len(HOURLY_INDEX))
    if process.profile is not None:
        return read_load_profile(system.folder / process.profile, utc_offset)
    return (process.power or 0) * process.compute_duty(first_weekday)


def get_process_temperatures(system: System) -> tuple[float, float]:
    """Return the process supply and return in °C, or placeholders if there is no process."""
    process = system.process
    return (process.supply_temperature, process.return_temperature) if process else (1.0, 0.0)


def build_loads(system: System, weather: Weather) -> Loads:
    """Return the hot water, space heating and process loads in each hour of `weather`."""
    home = system.home
    temp_mains = home.cold_by_month[_MONTH_INDEX]
    daily_heat = home.hot_water * WATER_HEAT_CAPACITY * (home.supply_temperature - temp_mains)
    demands = (
        daily_heat * np.tile(home.draw_fractions, 365) / HOUR,
        home.heat_loss * np.maximum(home.heating_below - weather.temp_air, 0),
        compute_process_demand(system, weather.utc_offset),
    )
    supplies, returns = zip(
        (home.supply_temperature, temp_mains),
        home.heating_temperatures,
        get_process_temperatures(system),
        strict=True,
    )
    return Loads(
        demand=np.column_stack(demands),
        temp_return=np.column_stack(np.broadcast_arrays(*returns)),
        temp_supply=np.array(supplies, float),
    )


def compute_peak_flow(loads: Loads) -> float:
    """Return the highest flow of any of `loads`, in L/h."""
    peak_rate = (loads.demand / (loads.temp_supply - loads.temp_return)).max()
    return peak_rate / WATER_HEAT_CAPACITY * HOUR


def check_load_flow(flow: float, tank: Tank) -> None:
    """Raise `InputError` if a load's peak `flow` in L/h is out of all proportion to `tank`."""
    if flow > _MAX_TURNOVER_RATE * tank.volume:
        raise InputError(
            f"A load draws up to {flow:,.0f} L/h, more than {_MAX_TURNOVER_RATE:,} times "
            f"tank.volume ({tank.volume:g} L). Check the load's temperatures and units: "
            "process.power is in W, and a process.profile in kW."
        )


def compute_recovered_heat(
    engine: CycleSpec, loads: Loads, hours: dict[str, Array], temp_air: Array
) -> Array:
    """Return each hour's exhaust heat that preheats `loads` while the cycle generates, in kWh."""
    temp_sink = np.full(len(temp_air), engine.condensation - engine.subcooling - engine.pinch)
    if engine.air_cooled:
        temp_sink = np.maximum(temp_sink, temp_air)
    fraction = (temp_sink[:, None] - loads.temp_return) / (loads.temp_supply - loads.temp_return)
    usable_power = (loads.demand * fraction.clip(0, 1)).sum(axis=1) / 1000
    # The losses of the generator and the pump's motor do not reach the condenser.
    expander_work = (hours["generated"] + hours["feed_pump_use"]) / engine.generator
    net_work = expander_work - hours["feed_pump_use"] * engine.motor
    exhaust_heat = hours["heat_to_cycle"] - hours["warmup_heat"] - net_work
    return np.minimum(usable_power * hours["cycle_seconds"] / HOUR, exhaust_heat.clip(0))


def check_loads(system: System, process_demand: Array, recovered: Array) -> Iterator[Diagnostic]:
    """Yield warnings about the loads of `system`, given two of its hourly energies in kWh."""
    yield from _check_draw_profile(system.home)
    process, engine = system.process, system.cycle
    if process and process.hours and process.hours[0] > process.hours[1] > 0:
        start, end = process.hours
        message = (
            f"process.hours runs across midnight, from {start:g} to {end:g} o'clock. If the day "
            f"shift is meant, write [{end:g}, {start:g}]."
        )
        yield Diagnostic("process_overnight", message, severity="info")
    peak, area = process_demand.max(), system.collector.rated_area
    if peak * 1000 > _MAX_SPECIFIC_DEMAND * area:
        yield Diagnostic(
            "process_demand_implausible",
            f"The process takes up to {peak:,.0f} kW from {area:.3g} m² of collector. Check the "
            "unit: process.power is in W, and a process.profile in kW.",
        )
    if engine and engine.heat_recovery and not recovered.any():
        yield Diagnostic(
            "no_heat_recovered",
            "cycle.heat_recovery recovers nothing. It needs a load while the cycle runs, whose "
            "water enters colder than cycle.condensation less cycle.pinch and cycle.subcooling.",
        )


def _check_draw_profile(home: Home) -> Iterator[Diagnostic]:
    total = sum(home.hot_water_by_hour or [1])
    if min(abs(total - 1), abs(total / 100 - 1)) >= 0.02:
        yield Diagnostic(
            "draw_profile_normalized",
            f"The fractions of home.hot_water_by_hour add up to {total:.3g}. They are scaled, so "
            f"that the day's draw is home.hot_water, {home.hot_water:g} L.",
        )
