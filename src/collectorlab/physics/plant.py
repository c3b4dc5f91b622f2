"""Annual simulation of a collector, fully mixed tank, Rankine cycle and heat loads."""

from typing import Any, NamedTuple

import numpy as np

from collectorlab.physics.common import HOUR, Array
from collectorlab.physics.jit import compile_cached, compile_inline

# Output columns: energies in J over each hour, counts, and temperatures at its end.
ENERGY_COLUMNS = (
    "heat_collected",
    "pipe_loss",
    "tank_loss",
    "heat_to_cycle",
    "warmup_heat",
    "heat_to_home",
    "heat_to_process",
    "space_heating",
    "heat_from_room",
    "generated",
    "feed_pump_use",
    "pump_use",
)
_TEMPERATURE_COLUMNS = ("temp_tank", "temp_collector", "temp_tank_top", "temp_tank_bottom")
_COUNT_COLUMNS = ("starts", "cycle_seconds", "stagnation_seconds")
HOURLY_COLUMNS = (*ENERGY_COLUMNS, *_COUNT_COLUMNS, *_TEMPERATURE_COLUMNS)
HOURLY_RECORD = np.dtype([(name, float) for name in HOURLY_COLUMNS])
WATER, HEATING, PROCESS = range(3)  # Indices of the loads.

_COOLING_TIME_CONSTANT = HOUR  # Of the stopped cycle, which a start must warm up again.
# K and s. Steps shorten in proportion if the tank's temperature can change faster.
_MAX_TEMP_RISE, _RISE_TIME = 4.0, 600.0
_IDLE_STEP_FRACTION = 0.3  # Of the step count, in an hour with no gain and the cycle off.
_FORECAST_HOURS = 24
_STAGNATION_THRESHOLD = 0.999  # Fraction of the tank's headroom that counts as stagnation.
_EPSILON = 1e-12  # Prevents division by zero.

# Allow fused multiply-add; everything else follows IEEE 754.
_compile_fused = compile_cached(fastmath={"contract"}, nogil=True, _nrt=False)
_inline_fused = compile_inline(fastmath={"contract"})


class PlantParameters(NamedTuple):
    """The whole plant in SI units. Rates are ṁ·cp in W/K, and capacities are in J/K."""

    a1: float
    a2: float
    capacity: float
    min_rate: float
    max_rate: float
    pipe_loss: float
    pump_power: float
    set_temp: float
    outlet_temp: float  # Setpoint of the flow control.
    exchanger: float  # Heat exchanger effectiveness; 1 without one.
    tank_capacity: float
    tank_loss: float
    tank_max: float
    room_temp: float
    rated_heat: float  # 0 without a cycle.
    min_load: float
    start_margin: float
    start_heat: float
    min_efficiency: float = 0.0  # At which the condenser's fan or pump consumes all output.
    a8: float = 0.0
    defocuses: float = 0.0  # 1 if the mirrors defocus when the tank is full, else 0.


class CycleTables(NamedTuple):
    """Cycle performance by condensation (rows) and load (columns, from `min_load` to 1)."""

    efficiency: Array  # Net of the feed pump.
    feed_pump: Array  # Feed pump electricity over heat input.
    row_index: Array  # Each hour's fractional row index.
    max_heat: Array  # W at each hour's full load.


class Loads(NamedTuple):
    """Streams that the tank preheats, indexed by `WATER`, `HEATING` and `PROCESS`."""

    demand: Array  # W, by hour and load.
    temp_return: Array  # °C of the water that enters the tank, by hour and load.
    temp_supply: Array  # °C, by load.


class HourlyInputs(NamedTuple):
    """Hourly gain in W, the wind's addition to `a1` in W/K, the air in °C, and the loads."""

    gain: Array
    wind_loss: Array
    temp_air: Array
    loads: Loads


class CollectorNode(NamedTuple):
    """The collector's linearized response over one step."""

    idle_temp: float  # °C at its end, with the pump off.
    conductance: float  # W of extracted heat per K of drop from `idle_temp`.
    loss: float  # W/K


class _CollectorStep(NamedTuple):
    """The collector's temperature after a step, and the loop's mean powers in W during it."""

    temp: float
    heat: float
    pipe_loss: float
    pump_use: float


class _Load(NamedTuple):
    """One load during one hour."""

    demand: float  # W
    temp_cold: float  # °C of the water that enters the tank.
    rate: float  # W per K of tank temperature above `temp_cold`.


class LoadHeat(NamedTuple):
    """The W that the tank delivers to all loads, and to two of them."""

    total: float
    heating: float
    process: float


class _CyclePerformance(NamedTuple):
    """Net electricity and feed pump electricity, as fractions of the cycle's heat input."""

    efficiency: float
    feed_pump: float


class _CycleStep(NamedTuple):
    """The cycle's state after a step, and its energy flows during the step."""

    running: bool
    warmup_deficit: float  # J of heat required before generation starts.
    heat: float  # W
    generated: float  # J, after the feed pump.
    feed_pump_use: float  # J


@_inline_fused
def _count_steps(
    plant: PlantParameters, gain: float, demand: float, running: bool, max_step: float
) -> int:
    """Return an hour's step count, higher for a fast-changing tank and lower when idle."""
    power = max(gain, demand, plant.rated_heat if running else 0.0)
    tank_factor = power * _RISE_TIME / (_MAX_TEMP_RISE * plant.tank_capacity)
    min_factor = 1.0 if gain > 0 or running else _IDLE_STEP_FRACTION
    return int(np.ceil(HOUR / max_step * max(tank_factor, min_factor)))


@_inline_fused
def step_idle_collector(
    plant: PlantParameters, temp: float, gain: float, wind_loss: float, air: float, step: float
) -> CollectorNode:
    """Step the collector by implicit Euler with the pump off, and return its response.

    Parameters
    ----------
    plant : parameters
    temp, air : of the collector and the air, °C
    gain, wind_loss, step : W, W/K and s
    """
    # a8·ΔT⁴ is too stiff to lag by a step, so it is linearized at the previous temperature.
    radiation = plant.a8 * abs(temp - air) ** 3
    loss = plant.a1 + wind_loss + plant.a2 * abs(temp - air) + 4 * radiation
    gain += 3 * radiation * (temp - air)
    conductance = plant.capacity / step + loss
    idle_temp = (plant.capacity / step * temp + gain + loss * air) * (1 / conductance)
    return CollectorNode(idle_temp=idle_temp, conductance=conductance, loss=loss)


@_inline_fused
def compute_loop_rate(plant: PlantParameters, node: CollectorNode, inlet: float) -> float:
    """Return the ṁ·cp in W/K that heats `inlet`, in °C, to the setpoint, within pump limits."""
    if inlet >= plant.outlet_temp:
        return plant.max_rate
    rise = plant.outlet_temp - inlet
    mean = (plant.outlet_temp + inlet) / 2 + (1 / plant.exchanger - 1) * rise
    available_heat = node.conductance * (node.idle_temp - mean)
    if available_heat <= plant.min_rate * rise:
        return plant.min_rate
    return plant.max_rate if available_heat >= plant.max_rate * rise else available_heat / rise


@_inline_fused
def compute_collected_heat(
    plant: PlantParameters, node: CollectorNode, inlet: float, rate: float, tank_rise: float
) -> float:
    """Return the heat that the flow removes from the collector, in W.

    The outlet is heat/(ε·ṁ·cp) above the tank, and the mean is half the rise below the outlet.

    Parameters
    ----------
    plant, node : parameters, and the collector's response
    inlet, rate : °C, and ṁ·cp in W/K
    tank_rise : the tank's temperature rise per W over the step, K/W
    """
    relative_excess = 1 / plant.exchanger - 0.5 + tank_rise * rate  # Relative to the fluid's rise.
    return (node.idle_temp - inlet) * (
        node.conductance * rate / (rate + node.conductance * relative_excess)
    )


@_inline_fused
def compute_loop_losses(
    plant: PlantParameters, temp_collector: float, inlet: float, air: float, rate: float
) -> tuple[float, float]:
    """Return the pipe loss and pump power in W, for temperatures in °C and `rate` in W/K."""
    # Ambient gain cannot heat the flow above the air temperature.
    pipe_loss = max(plant.pipe_loss * (temp_collector - air), min(rate * (inlet - air), 0.0))
    return pipe_loss, plant.pump_power * rate / plant.max_rate


@_inline_fused
def _step_collector(
    plant: PlantParameters,
    temp: float,
    inlet: float,
    headroom: float,
    gain: float,
    wind_loss: float,
    air: float,
    step: float,
) -> _CollectorStep:
    """Step the collector implicitly. `headroom` is the most heat that the tank accepts, in W."""
    node = step_idle_collector(plant, temp, gain, wind_loss, air, step)
    idle_temp, kelvin_per_watt = node.idle_temp, 1 / node.conductance
    if idle_temp <= inlet:
        return _CollectorStep(temp=idle_temp, heat=0.0, pipe_loss=0.0, pump_use=0.0)
    rate = compute_loop_rate(plant, node, inlet)
    heat = compute_collected_heat(plant, node, inlet, rate, step / plant.tank_capacity)
    pumped_temp = idle_temp - heat * kelvin_per_watt
    pipe_loss, pump_use = compute_loop_losses(plant, pumped_temp, inlet, air, rate)
    if heat - pipe_loss <= pump_use:  # The pump would consume more than the net gain.
        return _CollectorStep(temp=idle_temp, heat=0.0, pipe_loss=0.0, pump_use=0.0)
    if heat - pipe_loss <= headroom:
        return _CollectorStep(temp=pumped_temp, heat=heat, pipe_loss=pipe_loss, pump_use=pump_use)
    duty = max(headroom, 0.0) / (heat - pipe_loss)
    temp = idle_temp - duty * heat * kelvin_per_watt
    if plant.defocuses:
        temp = min(temp, max(pumped_temp, plant.tank_max))
    return _CollectorStep(temp, duty * heat, duty * pipe_loss, duty * pump_use)


@_inline_fused
def _interpolate_bilinear(table: Array, row: float, column: float) -> float:
    """Interpolate `table` at zero-based fractional indices."""
    top, left = int(row), int(column)
    bottom, right = min(top + 1, table.shape[0] - 1), min(left + 1, table.shape[1] - 1)
    upper = table[top, left] + (column - left) * (table[top, right] - table[top, left])
    lower = table[bottom, left] + (column - left) * (table[bottom, right] - table[bottom, left])
    return upper + (row - top) * (lower - upper)


@_inline_fused
def interpolate_cycle(
    plant: PlantParameters, cycle: CycleTables, hour: int, load: float
) -> _CyclePerformance:
    """Return the cycle's performance in `hour` of the year, at `load` as a fraction of full."""
    load_fraction = (load - plant.min_load) / (1 - plant.min_load + _EPSILON)
    row, column = cycle.row_index[hour], load_fraction * (cycle.efficiency.shape[1] - 1)
    return _CyclePerformance(
        _interpolate_bilinear(cycle.efficiency, row, column),
        _interpolate_bilinear(cycle.feed_pump, row, column),
    )


@_inline_fused
def can_start_cycle(
    plant: PlantParameters, cycle: CycleTables, hour: int, temp_supply: float
) -> bool:
    """Return whether the cycle can start in `hour` with net output, at `temp_supply` in °C."""
    is_hot = plant.rated_heat > 0 and temp_supply >= plant.set_temp + plant.start_margin
    return is_hot and interpolate_cycle(plant, cycle, hour, 1.0).efficiency > plant.min_efficiency


@_inline_fused
def compute_cooling_fraction(step: float) -> float:
    """Return the fraction of its stored heat that the stopped cycle loses in `step` seconds."""
    return 1 - np.exp(-step / _COOLING_TIME_CONSTANT)


@_inline_fused
def should_reserve_heat(plant: PlantParameters, temp_tank: float, forecast: float) -> bool:
    """Return whether `forecast`, in J, would start the cycle and run it for an hour."""
    heat_to_start = (plant.set_temp + plant.start_margin - temp_tank) * plant.tank_capacity
    return forecast >= heat_to_start + (plant.start_heat + plant.rated_heat * HOUR)


@_inline_fused
def _step_cycle(
    plant: PlantParameters,
    cycle: CycleTables,
    hour: int,
    warmup_deficit: float,
    temp_tank: float,
    inflow: float,
    step: float,
) -> _CycleStep:
    """Step the cycle on the tank's heat above the set temperature.

    Stored heat is used at full load, then the sustained `inflow`, in W, at part load if feasible.
    The step's mean load would misrepresent a short full-load run as a long part-load run.
    """
    available_heat = max(temp_tank - plant.set_temp, 0.0) * (plant.tank_capacity / step)
    max_heat = cycle.max_heat[hour]
    heat, min_heat = min(available_heat, max_heat), plant.min_load * max_heat
    efficiency, feed_pump = interpolate_cycle(plant, cycle, hour, 1.0)
    has_net_output = efficiency > plant.min_efficiency
    sustained = min(inflow, heat)
    if cycle.efficiency.shape[1] > 1 and min_heat <= sustained and heat < max_heat:
        part_load = interpolate_cycle(plant, cycle, hour, sustained / max_heat)
        if part_load.efficiency > plant.min_efficiency:
            weight = (max_heat - heat) / (max_heat - sustained) * sustained / heat
            efficiency += weight * (part_load.efficiency - efficiency)
            feed_pump += weight * (part_load.feed_pump - feed_pump)
        else:
            has_net_output = False
    warmup_heat = min(warmup_deficit, heat * step)
    converted = heat * step - warmup_heat if efficiency > 0 else 0.0
    return _CycleStep(
        running=heat >= min_heat and has_net_output,
        warmup_deficit=warmup_deficit - warmup_heat,
        heat=heat,
        generated=converted * efficiency,
        feed_pump_use=converted * feed_pump,
    )


@_inline_fused
def _make_load(loads: Loads, hour: int, index: int, kelvin_per_watt: float) -> _Load:
    """Return the load at `index` in `hour`, implicit in the tank's temperature drop."""
    demand, temp_cold = loads.demand[hour, index], loads.temp_return[hour, index]
    temp_supply = loads.temp_supply[index]
    # Below the supply temperature the tank still preheats, up to its end-of-step temperature.
    return _Load(demand, temp_cold, demand / (temp_supply - temp_cold + demand * kelvin_per_watt))


@_inline_fused
def _compute_delivered_heat(load: _Load, temp_tank: float) -> float:
    if load.demand == 0:  # True in most hours; shortens the dependency chain.
        return 0.0
    return min(max(temp_tank - load.temp_cold, 0.0) * load.rate, load.demand)


@_inline_fused
def _step_loads(
    plant: PlantParameters,
    temp_tank: float,
    kelvin_per_watt: float,
    loads: tuple[_Load, _Load, _Load],
    forecast: float,
) -> LoadHeat:
    """Return the heat to `loads`, served in order; 0 while heat is reserved for the cycle."""
    if plant.rated_heat > 0 and should_reserve_heat(plant, temp_tank, forecast):
        return LoadHeat(0.0, 0.0, 0.0)
    total = _compute_delivered_heat(loads[WATER], temp_tank)
    heating = _compute_delivered_heat(loads[HEATING], temp_tank - total * kelvin_per_watt)
    total += heating
    process = _compute_delivered_heat(loads[PROCESS], temp_tank - total * kelvin_per_watt)
    return LoadHeat(total + process, heating, process)


@_inline_fused
def record_load_heat(row: Any, heat: LoadHeat, step: float, solar_heat: float) -> None:
    """Add `step` seconds of `heat` to `row`. Any excess over `solar_heat` J came from the room."""
    from_room = max(heat.total * step - solar_heat, 0.0)
    from_collector = heat.total * step - from_room
    to_process = min(heat.process * step, from_collector)
    row["heat_to_process"] += to_process
    row["heat_to_home"] += from_collector - to_process
    row["space_heating"] += min(heat.heating * step, from_collector - to_process)
    row["heat_from_room"] += from_room
    row["tank_loss"] += from_room


def compute_heat_forecast(plant: PlantParameters, inputs: HourlyInputs) -> Array:
    """Return each hour's collectable heat over the next 24 h at the set temperature, in J."""
    gain, wind_loss, temp_air = inputs.gain, inputs.wind_loss, inputs.temp_air
    if plant.rated_heat == 0:  # Heat is reserved only for a cycle.
        return np.zeros(len(gain))
    excess = plant.set_temp - temp_air
    magnitude = np.abs(excess)
    nonlinear_loss = plant.a2 * magnitude + plant.a8 * magnitude * magnitude * magnitude
    loss = (plant.a1 + wind_loss + plant.pipe_loss + nonlinear_loss) * excess
    total = np.cumsum(np.maximum(gain - loss, 0.0)) * HOUR
    return total[np.minimum(np.arange(len(gain)) + _FORECAST_HOURS, len(gain) - 1)] - total


@_compile_fused
def _integrate_mixed_tank(
    hours: Array,
    plant: PlantParameters,
    inputs: HourlyInputs,
    cycle: CycleTables,
    forecast: Array,
    max_step: float,
) -> None:
    gain, wind_loss, temp_air, loads = inputs
    temp_collector, temp_tank = temp_air[0], plant.room_temp
    running, warmup_deficit = False, plant.start_heat
    drawn = 0.0  # W to the cycle and the loads in the previous step.
    loads_active = False
    solar_heat = 0.0  # J in the tank from the collector loop.
    for hour in range(len(hours)):
        row, air = hours[hour], temp_air[hour]
        demands = loads.demand[hour]
        demand = demands[WATER] + demands[HEATING] + demands[PROCESS]
        step_count = _count_steps(plant, gain[hour], demand, running, max_step)
        step = HOUR / step_count
        per_kelvin = plant.tank_capacity / step  # W that change the tank by 1 K in a step.
        kelvin_per_watt = 1 / per_kelvin  # Multiplying is much faster than dividing.
        loss_rate = plant.tank_loss / (1 + plant.tank_loss * kelvin_per_watt)
        hour_loads = (
            _make_load(loads, hour, WATER, kelvin_per_watt),
            _make_load(loads, hour, HEATING, kelvin_per_watt),
            _make_load(loads, hour, PROCESS, kelvin_per_watt),
        )
        collector_per_kelvin = plant.capacity / step
        cooling = compute_cooling_fraction(step) if plant.start_heat else 0.0
        if loads_active and gain[hour] <= 0:
            # With a stale draw, an unlit collector could heat the tank above its own temperature.
            heat = _step_loads(plant, temp_tank, kelvin_per_watt, hour_loads, forecast[hour])
            drawn = min(drawn, heat.total)
        for _ in range(step_count):
            tank_loss = (temp_tank - plant.room_temp) * loss_rate
            inlet = temp_tank - (drawn + tank_loss) * kelvin_per_watt
            headroom = (plant.tank_max - inlet) * per_kelvin
            loop = _step_collector(
                plant, temp_collector, inlet, headroom, gain[hour], wind_loss[hour], air, step
            )
            delivered = loop.heat - loop.pipe_loss
            # Exclude heat released from the collector's capacity, which is not sustained.
            inflow = delivered - tank_loss + (loop.temp - temp_collector) * collector_per_kelvin
            temp_collector = loop.temp
            temp_tank += (delivered - tank_loss) * kelvin_per_watt
            solar_heat = max(solar_heat + (delivered - max(tank_loss, 0.0)) * step, 0.0)
            row["heat_collected"] += loop.heat * step
            row["pipe_loss"] += loop.pipe_loss * step
            row["pump_use"] += loop.pump_use * step
            row["tank_loss"] += tank_loss * step
            if loop.heat > 0 and delivered >= headroom * _STAGNATION_THRESHOLD:
                row["stagnation_seconds"] += step

            if not running:
                warmup_deficit += (plant.start_heat - warmup_deficit) * cooling
                if can_start_cycle(plant, cycle, hour, temp_tank):
                    running = True
                    row["starts"] += 1
            loads_active = not running
            if running:
                previous_deficit = warmup_deficit
                running, warmup_deficit, drawn, generated, feed_pump_use = _step_cycle(
                    plant, cycle, hour, warmup_deficit, temp_tank, inflow, step
                )
                row["warmup_heat"] += previous_deficit - warmup_deficit
                row["cycle_seconds"] += step * (generated > 0)
                row["heat_to_cycle"] += drawn * step
                row["generated"] += generated
                row["feed_pump_use"] += feed_pump_use
            else:
                heat = _step_loads(plant, temp_tank, kelvin_per_watt, hour_loads, forecast[hour])
                drawn = heat.total
                record_load_heat(row, heat, step, solar_heat)
            temp_tank -= drawn * kelvin_per_watt
            solar_heat = max(solar_heat - drawn * step, 0.0)
        row["temp_tank"], row["temp_collector"] = temp_tank, temp_collector
        row["temp_tank_top"] = row["temp_tank_bottom"] = temp_tank


def simulate_mixed_tank_year(
    plant: PlantParameters, inputs: HourlyInputs, cycle: CycleTables, max_step: float
) -> Array:
    """Simulate a year with a fully mixed tank, and return `HOURLY_COLUMNS` for each hour.

    The tank starts at room temperature. The cycle starts `start_margin` above the set temperature,
    and stops when the tank cannot supply `min_load`. The loads are served while the cycle is off,
    unless the next 24 hours' gain would run the cycle for an hour.

    Parameters
    ----------
    plant, inputs, cycle : parameters, hourly inputs and cycle performance
    max_step : s
    """
    plant = PlantParameters._make(map(float, plant))  # An int would make Numba recompile.
    hours = np.zeros(len(inputs.gain), HOURLY_RECORD)
    forecast = compute_heat_forecast(plant, inputs)
    _integrate_mixed_tank(hours, plant, inputs, cycle, forecast, float(max_step))
    return hours.view(float).reshape(len(hours), len(HOURLY_COLUMNS))
