"""Annual simulation of a plant with a stratified tank.

The collector draws from the bottom. The loads and the evaporator draw from the top and return to
the bottom. The collector, the cycle and the control rules are those of `plant.py`.
"""

from typing import NamedTuple

import numpy as np

from collectorlab.physics import plant as mixed
from collectorlab.physics import tank
from collectorlab.physics.common import HOUR, Array
from collectorlab.physics.jit import compile_cached, compile_inline
from collectorlab.physics.plant import CycleTables, HourlyInputs, LoadHeat, Loads, PlantParameters
from collectorlab.physics.tank import TankLayers

# K above the set temperature at which the evaporator reaches full load. At the pinch temperature
# alone, the flow would be infinite.
_EVAPORATOR_APPROACH = 1.0
_IDLE_STEP_FACTOR = 6.0  # Multiplies `max_step` while the collector and the cycle are idle.
_MIN_STEP = 1e-6  # s. A smaller remainder of an hour is rounding error.

_inline_fused = compile_inline(fastmath={"contract"})


class EvaporatorProfile(NamedTuple):
    """Points from the evaporator's cold end to the bubble point, by condensation temperature."""

    remaining_fraction: Array  # Of the evaporator's heat, still to be transferred at the point.
    min_water_temp: Array  # °C; the working fluid's temperature plus the pinch.


class _Draw(NamedTuple):
    """The draw from the top layer: ṁ·cp in W/K, and its power in W."""

    rate: float
    heat: LoadHeat


@_inline_fused
def compute_evaporator_rate(
    evaporator: EvaporatorProfile, row: int, heat: float, temp_top: float
) -> float:
    """Return the minimum water ṁ·cp in W/K that maintains a counterflow evaporator's pinch.

    Parameters
    ----------
    evaporator, row : temperature profiles, and the index of the one to use
    heat, temp_top : W, and the water's inlet temperature in °C
    """
    rate = 0.0
    for point in range(evaporator.remaining_fraction.shape[1]):
        margin = max(temp_top - evaporator.min_water_temp[row, point], 1e-9)
        rate = max(rate, heat * evaporator.remaining_fraction[row, point] / margin)
    return rate


@_inline_fused
def _compute_tempered_draw(loads: Loads, hour: int, index: int, top: float) -> tuple[float, float]:
    """Return the ṁ·cp and the W of the load at `index`, with a valve that tempers its supply."""
    demand, temp_return = loads.demand[hour, index], loads.temp_return[hour, index]
    if demand == 0 or top <= temp_return:
        return 0.0, 0.0
    rate = demand / (max(top, loads.temp_supply[index]) - temp_return)
    return rate, rate * (top - temp_return)


@_inline_fused
def _compute_load_draw(loads: Loads, hour: int, top: float) -> _Draw:
    water_rate, water = _compute_tempered_draw(loads, hour, mixed.WATER, top)
    heating_rate, heating = _compute_tempered_draw(loads, hour, mixed.HEATING, top)
    process_rate, process = _compute_tempered_draw(loads, hour, mixed.PROCESS, top)
    heat = LoadHeat(water + heating + process, heating, process)
    return _Draw(water_rate + heating_rate + process_rate, heat)


@_inline_fused
def _compute_mean(temps: Array) -> float:
    total = 0.0
    for temp in temps:  # `sum` would dominate the compile time.
        total += temp
    return total / len(temps)


@compile_cached(fastmath={"contract"}, nogil=True, _nrt=False)
def _integrate_stratified_tank(
    hours: Array,
    temps: Array,
    plant: PlantParameters,
    layers: TankLayers,
    inputs: HourlyInputs,
    cycle: CycleTables,
    evaporator: EvaporatorProfile,
    forecast: Array,
    max_step: float,
) -> None:
    temp_collector, running, warmup_deficit = inputs.temp_air[0], False, plant.start_heat
    solar_heat = 0.0  # J in the tank from the collector loop.
    layer_conductance, per_capacity = tank.compute_layer_conductance(layers), 1 / layers.capacity
    for hour in range(len(hours)):
        row, air, gain = hours[hour], inputs.temp_air[hour], inputs.gain[hour]
        wind_loss, max_heat = inputs.wind_loss[hour], cycle.max_heat[hour]
        profile_row = int(np.ceil(cycle.row_index[hour]))
        time_left = HOUR
        while time_left > _MIN_STEP:
            top, bottom = temps[0], temps[-1]
            # The start sensor is at mid-height; at the top, each hot layer would trigger a start.
            middle = (temps[layers.layer_count // 2] + temps[(layers.layer_count - 1) // 2]) / 2
            if not running and mixed.can_start_cycle(plant, cycle, hour, middle):
                running = True
                row["starts"] += 1
            load, efficiency, feed_pump = 0.0, 0.0, 0.0
            if running:
                load = min((top - plant.set_temp) / _EVAPORATOR_APPROACH, 1.0)
                running = load >= plant.min_load
            if running:
                efficiency, feed_pump = mixed.interpolate_cycle(plant, cycle, hour, load)
                running = efficiency > plant.min_efficiency
            if running:
                heat = load * max_heat
                rate = compute_evaporator_rate(evaporator, profile_row, heat, top)
                draw = _Draw(rate, LoadHeat(heat, 0.0, 0.0))
            elif plant.rated_heat > 0 and mixed.should_reserve_heat(
                plant, _compute_mean(temps), forecast[hour]
            ):
                draw = _Draw(0.0, LoadHeat(0.0, 0.0, 0.0))
            else:
                draw = _compute_load_draw(inputs.loads, hour, top)

            # Limit the Courant number to 1.
            may_pump = max(temp_collector, air + gain / (plant.a1 + wind_loss + 1e-9)) > bottom
            step = max_step if (may_pump and gain > 0) or running else _IDLE_STEP_FACTOR * max_step
            trial = min(step, time_left)
            node = mixed.step_idle_collector(plant, temp_collector, gain, wind_loss, air, trial)
            rate = mixed.compute_loop_rate(plant, node, bottom) if node.idle_temp > bottom else 0.0
            # The evaporator's flow depends on the top layer's temperature, and must not overshoot.
            control_rate = max_heat / _EVAPORATOR_APPROACH if running and load < 1 else 0.0
            max_rate = max(rate, draw.rate, control_rate) + layer_conductance
            step = trial if trial * max_rate <= layers.capacity else layers.capacity / max_rate
            time_left -= step
            if step < trial:
                node = mixed.step_idle_collector(plant, temp_collector, gain, wind_loss, air, step)

            temp_collector, charge, charge_in, delivered = node.idle_temp, 0.0, bottom, 0.0
            if rate > 0 and node.idle_temp > bottom:
                heat = mixed.compute_collected_heat(plant, node, bottom, rate, 0.0)
                # The outlet cannot exceed both the idle and the stagnation temperature.
                max_temp = max(node.idle_temp, air + gain / node.loss)
                heat = min(heat, plant.exchanger * rate * (max_temp - bottom))
                pumped_temp = node.idle_temp - heat / node.conductance
                pipe_loss, pump_use = mixed.compute_loop_losses(
                    plant, pumped_temp, bottom, air, rate
                )
                if heat - pipe_loss > pump_use:
                    charge_in = bottom + (heat - pipe_loss) / rate
                    # Reduce the duty cycle so that the inlet layer stays below `tank_max`.
                    layer_temp = temps[layers.inlet]
                    rise = rate * step * per_capacity * (charge_in - layer_temp)
                    headroom = max(plant.tank_max - layer_temp, 0.0)
                    duty = headroom / rise if rise > headroom else 1.0
                    temp_collector = node.idle_temp - duty * heat / node.conductance
                    if duty < 1:
                        row["stagnation_seconds"] += step
                        if plant.defocuses:
                            temp_collector = min(temp_collector, max(pumped_temp, plant.tank_max))
                    charge, delivered = duty * rate, duty * (heat - pipe_loss)
                    row["heat_collected"] += duty * heat * step
                    row["pipe_loss"] += duty * pipe_loss * step
                    row["pump_use"] += duty * pump_use * step

            if charge > 0 or draw.rate > 0:
                temp_return = top - draw.heat.total / draw.rate if draw.rate > 0 else top
                scale = step * per_capacity
                tank.step_advection(
                    temps, layers.inlet, charge * scale, charge_in, draw.rate * scale, temp_return
                )
            tank_loss = tank.step_conduction(temps, layers, plant.room_temp, step)
            row["tank_loss"] += tank_loss
            solar_heat = max(solar_heat + delivered * step - max(tank_loss, 0.0), 0.0)
            drawn = draw.heat.total * step
            if running:
                warmup_heat = min(warmup_deficit, drawn)
                warmup_deficit -= warmup_heat
                row["warmup_heat"] += warmup_heat
                row["cycle_seconds"] += step * (drawn > warmup_heat)
                row["heat_to_cycle"] += drawn
                row["generated"] += (drawn - warmup_heat) * efficiency
                row["feed_pump_use"] += (drawn - warmup_heat) * feed_pump
            else:
                if warmup_deficit < plant.start_heat:
                    cooling = mixed.compute_cooling_fraction(step)
                    warmup_deficit += (plant.start_heat - warmup_deficit) * cooling
                mixed.record_load_heat(row, draw.heat, step, solar_heat)
            solar_heat = max(solar_heat - drawn, 0.0)
        row["temp_tank"], row["temp_collector"] = _compute_mean(temps), temp_collector
        row["temp_tank_top"], row["temp_tank_bottom"] = temps[0], temps[-1]


def simulate_stratified_tank_year(
    plant: PlantParameters,
    layers: TankLayers,
    inputs: HourlyInputs,
    cycle: CycleTables,
    evaporator: EvaporatorProfile,
    max_step: float,
) -> Array:
    """Simulate a year with a stratified tank, and return `HOURLY_COLUMNS` for each hour.

    Parameters
    ----------
    plant, layers, inputs : parameters of the plant and the tank, and hourly inputs
    cycle, evaporator : cycle performance and evaporator profiles
    max_step : s
    """
    plant = PlantParameters._make(map(float, plant))  # An int would make Numba recompile.
    hours = np.zeros(len(inputs.gain), mixed.HOURLY_RECORD)
    forecast = mixed.compute_heat_forecast(plant, inputs)
    temps = np.full(layers.layer_count, plant.room_temp)
    _integrate_stratified_tank(
        hours, temps, plant, layers, inputs, cycle, evaporator, forecast, float(max_step)
    )
    return hours.view(float).reshape(len(hours), len(mixed.HOURLY_COLUMNS))
