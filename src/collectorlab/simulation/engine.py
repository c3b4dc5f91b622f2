"""Performance tables of a system's organic Rankine cycle (ORC) and its evaporator.

The expander has a constant isentropic efficiency, or is a fitted machine with an operating map.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError
from collectorlab.formatting import format_significant
from collectorlab.physics.common import BAR, ZERO_CELSIUS, Array, Values
from collectorlab.physics.expander import ExpanderParameters, simulate_expander
from collectorlab.physics.rankine import (
    Cycle,
    CycleDesign,
    create_fluid_state,
    solve_cycle,
    solve_cycle_state_arrays,
)
from collectorlab.physics.stratified_plant import EvaporatorProfile
from collectorlab.schemas.machine import Machine, OperatingRanges, load_machine
from collectorlab.schemas.system import CycleSpec, System

_LOAD_COUNT, _CONDENSATION_COUNT = 16, 10  # The map's shape.
_PRESSURE_COUNT, _SPEED_COUNT = 12, 13  # The search grid for each point.
_MIN_LIFT_FRACTION = 0.1  # Minimum of evaporation minus condensation, relative to its maximum.
_MIN_MAP_LIFT = 1.0  # K from condensation to evaporation. Below it, the cycle is off.
_MAX_AIR_TEMP = 55.0  # °C
_SCALE_TOLERANCE = 1.1  # A smaller scale factor gives no warning.
_RANGE_MARGIN = 0.02  # Relative tolerance on the measured ranges.

_AIR_COOLED_POINT_COUNT = 13  # Condensation temperatures of an air-cooled cycle.
_MIN_CYCLE_LIFT = 0.01  # K from condensation to evaporation. Below it, no cycle solves.
_LOW_EFFICIENCY_FRACTION = 0.25  # Of the full-load efficiency. A load below it gives a warning.
_MIN_EXPANDER_EFFICIENCY = 1e-6  # Replaces efficiencies ≤ 0, which `solve_cycle` rejects.

# Near the critical point the liquid's T–h curve bends, and the pinch moves to the preheater.
_CURVE_POINTS = 8
_MIN_EVAPORATOR_LIFT = 5.0  # K from condensation to evaporation. Below it, output is negligible.


class OperatingPoints(NamedTuple):
    """Operating points of the cycle, with the expander at its measured size."""

    heat: Array  # W
    efficiency: Array  # Net of the feed pump.
    feed_pump: Array  # Its electricity, as a fraction of the heat.
    expander_efficiency: Array  # Electric power over isentropic power.
    speed: Array  # rpm
    pressure_in: Array  # bar
    pressure_ratio: Array


class OperatingMap(NamedTuple):
    """The most efficient `points`, with shape (condensation temperatures, loads).

    A load is a fraction of the maximum heat input at that condensation temperature. `scale` is the
    ratio of the plant's swept volume to the measured one.
    """

    condensation: Array
    loads: Array
    points: OperatingPoints
    scale: float


class CyclePerformance(NamedTuple):
    """Cycle tables with shape (condensation temperatures, loads), from the design point up.

    Loads are evenly spaced from `min_load` to 1, as fractions of the row's `max_heat` in W.
    `efficiency` is net of the feed pump, and `feed_pump` is its electricity per unit of heat.
    """

    condensation: Array
    max_heat: Array
    efficiency: Array
    feed_pump: Array
    diagnostics: list[Diagnostic]

    @property
    def design_efficiency(self) -> float:
        return float(self.efficiency[0, -1])


def solve_design_cycle(
    engine: CycleSpec, set_temperature: Values, condensation: Values = None
) -> Cycle:
    """Solve the cycle for a loop at `set_temperature` in °C. A machine runs at full speed."""
    condensation = engine.condensation if condensation is None else condensation
    if engine.machine is None:
        return _solve_engine_cycle(engine, set_temperature, condensation, engine.expander)
    machine = load_machine(engine.folder / engine.machine)
    # Raises for an infeasible cycle.
    _solve_engine_cycle(engine, set_temperature, condensation, 1.0)
    temp_in = np.asarray(set_temperature, float) - engine.pinch
    points = _compute_operating_points(
        engine,
        _get_expander_parameters(engine, machine),
        temp_in=temp_in,
        evaporation=temp_in - engine.superheat,
        condensation=np.asarray(condensation, float),
        speeds=np.array(_get_speed_range(engine, machine.ranges)),
    )
    full_speed_efficiency = points.expander_efficiency[..., -1].clip(_MIN_EXPANDER_EFFICIENCY, 1)
    return _solve_engine_cycle(engine, set_temperature, condensation, full_speed_efficiency)


def tabulate_cycle_performance(
    engine: CycleSpec | None, set_temperature: float
) -> CyclePerformance:
    """Return the cycle tables that an annual simulation interpolates, cached for each design."""
    if engine is None:
        return CyclePerformance(np.zeros(1), np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1)), [])
    if engine.machine is None:
        return _tabulate_constant_efficiency(engine, set_temperature)
    # The file is read on each call, so that a refitted machine takes effect.
    machine = load_machine(engine.folder / engine.machine)
    operating_map = _get_operating_map(engine, machine, set_temperature)
    inherited = [replace(d, message=f"{engine.machine}: {d.message}") for d in machine.diagnostics]
    full_load_efficiency = min(float(operating_map.points.expander_efficiency[0, -1]), 1.0)
    return CyclePerformance(
        condensation=operating_map.condensation,
        max_heat=operating_map.points.heat[:, -1] * operating_map.scale,
        efficiency=operating_map.points.efficiency,
        feed_pump=operating_map.points.feed_pump,
        diagnostics=[
            *_check_cycle(engine, set_temperature, full_load_efficiency),
            *inherited,
            *_check_expander_extrapolation(engine, machine, operating_map, set_temperature),
            *_check_min_load(operating_map),
        ],
    )


def tabulate_part_load(system: System) -> pd.DataFrame:
    """Tabulate a system's machine from minimum to full load, at the design condensation.

    Parameters
    ----------
    system
        A system with a `cycle.machine`.

    Returns
    -------
    DataFrame
        `load` is a fraction of the maximum `heat`. `heat` and `power`, which is net of the feed
        pump, are in W, `speed` in rpm and `pressure_in` in bar. `net_efficiency` is also net of the
        condenser's fan or pump. Loads at which it is not positive are omitted.
    """
    engine = system.cycle
    if engine is None or engine.machine is None:
        raise InputError(f"{system.name!r} names no cycle.machine, so it has no part-load table.")
    machine = load_machine(engine.folder / engine.machine)
    operating_map = _get_operating_map(engine, machine, system.loop.set_temperature)
    points = OperatingPoints._make(values[0] for values in operating_map.points)
    condenser_use = engine.condenser_power_fraction * (1 - points.efficiency)
    table = pd.DataFrame(
        {
            "load": operating_map.loads,
            "heat": points.heat * operating_map.scale,
            "power": points.heat * operating_map.scale * points.efficiency,
            "speed": points.speed,
            "pressure_in": points.pressure_in,
            "pressure_ratio": points.pressure_ratio,
            "expander_efficiency": points.expander_efficiency,
            "net_efficiency": points.efficiency - condenser_use,
        }
    )
    return table[table["net_efficiency"] > 0].reset_index(drop=True)


def build_evaporator(
    engine: CycleSpec | None, set_temperature: float, condensation: Array
) -> EvaporatorProfile:
    """Return the evaporator's T–Q curve at full pressure, for each condensation temperature.

    The curve limits how far the heating water can cool.
    """
    if engine is None:
        return EvaporatorProfile(np.zeros((1, 1)), np.zeros((1, 1)))
    curves = [
        _compute_evaporator_curve(engine, set_temperature, float(temp)) for temp in condensation
    ]
    return EvaporatorProfile(*(np.array(part) for part in zip(*curves, strict=True)))


def _get_expander_parameters(engine: CycleSpec, machine: Machine) -> ExpanderParameters:
    """Return the machine's parameters, overridden by `engine.volume_ratio` if it is set."""
    constants = machine.constants
    return constants._replace(volume_ratio=engine.volume_ratio or constants.volume_ratio)


def _get_speed_range(engine: CycleSpec, measured: OperatingRanges) -> tuple[float, float]:
    """Return the engine's minimum and maximum speed in rpm, by default the measured ones."""
    min_speed, max_speed = measured.speed
    max_speed = engine.max_speed or max(max_speed, engine.min_speed or 0)
    return engine.min_speed or min(min_speed, max_speed), max_speed


def _compute_operating_points(
    engine: CycleSpec,
    constants: ExpanderParameters,
    temp_in: Array,
    evaporation: Array,
    condensation: Array,
    speeds: Array,
) -> OperatingPoints:
    """Solve the cycle at these temperatures in °C, with `speeds` along a new last axis."""
    inputs = CycleDesign(
        evaporation=evaporation,
        condensation=condensation,
        expander=0.0,  # Gives the hottest exhaust, and so the maximum recuperation.
        pump=engine.pump,
        superheat=temp_in - evaporation,
        recuperator=engine.recuperator,
        subcooling=engine.subcooling,
        evaporator_drop=engine.evaporator_drop,
        condenser_drop=engine.condenser_drop,
    )
    design = CycleDesign._make(values[..., None] for values in np.broadcast_arrays(*inputs))
    states = solve_cycle_state_arrays(create_fluid_state(engine.fluid), design)
    pressure_in = states.pressure_high / BAR
    pressure_out = np.maximum(
        states.pressure_low / BAR, pressure_in / (engine.max_pressure_ratio or np.inf)
    )
    temp_inlet = design.evaporation + design.superheat
    expansion = simulate_expander(
        engine.fluid, constants, pressure_in, pressure_out, temp_inlet, speeds
    )
    # The expander's enthalpy drop is not available to the recuperator.
    enthalpy_drop = np.maximum(expansion.enthalpy_in - expansion.enthalpy_out, 0)
    recovered = np.maximum(
        states.h_preheated - states.h_pumped - engine.recuperator * enthalpy_drop, 0
    )
    heat = expansion.mass_flow * (states.h_evaporated - states.h_pumped - recovered)
    feed_pump = expansion.mass_flow * (states.h_pumped - states.h_condensed) / engine.motor
    points = OperatingPoints(
        heat=heat,
        efficiency=(expansion.power - feed_pump) / heat,
        feed_pump=feed_pump / heat,
        expander_efficiency=expansion.efficiency,
        speed=speeds,
        pressure_in=pressure_in,
        pressure_ratio=pressure_in / pressure_out,
    )
    return OperatingPoints._make(np.broadcast_arrays(*points))


@lru_cache(maxsize=256)
def _build_operating_map(
    engine: CycleSpec,
    constants: ExpanderParameters,
    speeds: tuple[float, float],
    set_temperature: float,
) -> OperatingMap:
    """Return the operating map, scaled to give `engine.power` at full pressure and speed."""
    temp_in = set_temperature - engine.pinch
    max_evaporation = temp_in - engine.superheat
    loads = np.linspace(engine.min_load, 1, _LOAD_COUNT)
    condensations = _build_condensation_grid(engine, max_evaporation)
    speed_grid = np.linspace(*speeds, _SPEED_COUNT)
    rows: list[OperatingPoints] = []
    for condensation in condensations:
        dew_point = _compute_exhaust_dew_point(engine, condensation)
        if rows and max_evaporation - dew_point < _MIN_MAP_LIFT:
            rows.append(rows[-1]._replace(efficiency=np.minimum(rows[-1].efficiency, 0)))
            continue
        depression = np.linspace(1 - _MIN_LIFT_FRACTION, 0, _PRESSURE_COUNT)
        evaporation = max_evaporation - (max_evaporation - dew_point) * depression
        grid = _compute_operating_points(
            engine, constants, np.array(temp_in), evaporation, condensation, speed_grid
        )
        rows.append(_select_optimal_points(grid, loads))
    points = OperatingPoints._make(np.stack(rows, axis=1))
    power = points.heat[0, -1] * points.efficiency[0, -1]
    if not power > 0:
        raise InputError(
            f"cycle: at a pressure ratio of {points.pressure_ratio[0, -1]:.2g}, the machine with "
            f"its volume ratio of {constants.volume_ratio:.2g} gives less than the feed pump "
            "takes. Raise loop.set_temperature, or try a lower cycle.volume_ratio."
        )
    return OperatingMap(condensations, loads, points, scale=float(engine.power / power))


def _build_condensation_grid(engine: CycleSpec, evaporation: float) -> Array:
    max_condensation = min(_MAX_AIR_TEMP + engine.pinch + engine.subcooling, evaporation)
    if engine.air_cooled and max_condensation > engine.condensation:
        return np.linspace(engine.condensation, max_condensation, _CONDENSATION_COUNT)
    return np.array([engine.condensation])


def _compute_exhaust_dew_point(engine: CycleSpec, condensation: float) -> float:
    """Return the dew point at the condenser's inlet, in °C."""
    import CoolProp as cp  # Slow to import, so only on demand.

    state = create_fluid_state(engine.fluid)
    state.update(cp.QT_INPUTS, 0, condensation + ZERO_CELSIUS)
    pressure = state.p() / (1 - engine.condenser_drop)
    if pressure >= state.p_critical():
        return np.inf
    state.update(cp.PQ_INPUTS, pressure, 1)
    return state.T() - ZERO_CELSIUS


def _select_optimal_points(grid: OperatingPoints, loads: Array) -> OperatingPoints:
    """Return the most efficient point for each load, from a (pressure, speed) grid."""
    heat = loads * grid.heat[-1, -1]
    table = np.array(grid)
    # Candidates: sliding pressure at each speed, and variable speed at full pressure.
    lines = [OperatingPoints._make(line) for line in (*np.moveaxis(table, -1, 0), table[:, -1])]
    candidates = np.array([_interpolate_by_heat(line, heat) for line in lines])
    is_reachable = np.array([(line.heat[0] <= heat) & (heat <= line.heat[-1]) for line in lines])
    efficiency = np.where(
        is_reachable, candidates[:, OperatingPoints._fields.index("efficiency")], -np.inf
    )
    best = OperatingPoints._make(candidates[efficiency.argmax(axis=0), :, np.arange(len(loads))].T)
    # A load below the heat input at minimum speed and pressure has zero efficiency.
    is_feasible = is_reachable.any(axis=0)
    return best._replace(heat=heat, efficiency=np.where(is_feasible, best.efficiency, 0.0))


def _interpolate_by_heat(line: OperatingPoints, heat: Array) -> OperatingPoints:
    """Interpolate `line` at `heat`. Power is interpolated, being more linear than efficiency."""
    points = OperatingPoints._make(np.interp(heat, line.heat, values) for values in line)
    power = np.interp(heat, line.heat, line.efficiency * line.heat)
    return points._replace(efficiency=power / points.heat)


def _check_expander_extrapolation(
    engine: CycleSpec, machine: Machine, grid: OperatingMap, set_temperature: float
) -> Iterator[Diagnostic]:
    """Warn where the map departs from the measured fluid, size, volume ratio or range."""
    if create_fluid_state(engine.fluid).name() != create_fluid_state(machine.fluid).name():
        yield Diagnostic(
            "expander_fluid_changed",
            f"The machine was measured on {machine.fluid} and is extrapolated to {engine.fluid}.",
        )
    if not 1 / _SCALE_TOLERANCE < grid.scale < _SCALE_TOLERANCE:
        yield Diagnostic(
            "expander_scaled",
            f"The machine is scaled to {grid.scale:.3g} times its measured size, and is assumed "
            "to keep its efficiency. Smaller machines usually lose more.",
        )
    if engine.volume_ratio and engine.volume_ratio != machine.constants.volume_ratio:
        yield Diagnostic(
            "expander_volume_ratio_changed",
            f"The machine's built-in volume ratio is changed from the fitted "
            f"{machine.constants.volume_ratio:.3g} to {engine.volume_ratio:.3g}. No such machine "
            "was measured.",
        )
    points, measured, feasible = grid.points, machine.ranges, grid.points.efficiency > 0
    exceedances = []
    for label, values, (low, high), unit in [
        ("speeds", points.speed[feasible], measured.speed, " rpm"),
        ("pressure ratios", points.pressure_ratio[feasible], measured.pressure_ratio, ""),
        ("inlet pressures", points.pressure_in[feasible], measured.pressure_in, " bar"),
        ("an inlet", np.array(set_temperature - engine.pinch), measured.temp_in, " °C"),
    ]:
        lower, upper = low - _RANGE_MARGIN * abs(low), high + _RANGE_MARGIN * abs(high)
        if values.min() < lower or values.max() > upper:
            used = _format_range(values.min(), values.max())
            exceedances.append(f"{label} of {used}{unit} (measured: {_format_range(low, high)})")
    if exceedances:
        yield Diagnostic(
            "expander_outside_range",
            f"The machine may run outside its measured range, at {'; '.join(exceedances)}.",
        )


def _format_range(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(map(format_significant, (low, high))))


def _solve_engine_cycle(
    engine: CycleSpec, set_temperature: Values, condensation: Values, expander_efficiency: Values
) -> Cycle:
    return solve_cycle(
        engine.fluid,
        set_temperature - engine.pinch - engine.superheat,
        condensation,
        expander_efficiency,
        engine.pump,
        superheat=engine.superheat,
        recuperator=engine.recuperator,
        pinch=engine.pinch,
        max_pressure_ratio=engine.max_pressure_ratio or np.inf,
        generator=engine.generator,
        motor=engine.motor,
        subcooling=engine.subcooling,
        evaporator_drop=engine.evaporator_drop,
        condenser_drop=engine.condenser_drop,
    )


def _check_min_load(grid: OperatingMap) -> Iterator[Diagnostic]:
    efficiency = grid.points.efficiency[0]
    min_load = grid.loads[efficiency >= _LOW_EFFICIENCY_FRACTION * efficiency[-1]][0]
    if min_load > grid.loads[0]:
        yield Diagnostic(
            "min_load_inefficient",
            f"Below a load of {min_load:.2f} the cycle has less than "
            f"{_LOW_EFFICIENCY_FRACTION:.0%} of its full efficiency. Try a higher cycle.min_load.",
        )


@lru_cache(maxsize=256)
def _check_cycle(engine: CycleSpec, set_temperature: float, efficiency: float) -> list[Diagnostic]:
    return _solve_engine_cycle(engine, set_temperature, engine.condensation, efficiency).diagnostics


def _get_operating_map(engine: CycleSpec, machine: Machine, set_temperature: float) -> OperatingMap:
    _check_cycle(engine, set_temperature, 1.0)  # Raises for an infeasible cycle.
    constants = _get_expander_parameters(engine, machine)
    speeds = _get_speed_range(engine, machine.ranges)
    return _build_operating_map(engine, constants, speeds, set_temperature)


@lru_cache(maxsize=256)
def _tabulate_constant_efficiency(engine: CycleSpec, set_temperature: float) -> CyclePerformance:
    design = solve_design_cycle(engine, set_temperature)
    if design.efficiency <= 0:
        raise InputError("cycle: the pump takes more than the expander gives. Check both.")
    count = _AIR_COOLED_POINT_COUNT if engine.air_cooled else 1
    evaporation = set_temperature - engine.pinch - engine.superheat
    temps = np.linspace(engine.condensation, evaporation, count)
    efficiency, feed_pump = np.zeros((count, 1)), np.zeros((count, 1))
    for row, temp in enumerate(temps):
        if row and _compute_exhaust_dew_point(engine, temp) >= evaporation - _MIN_CYCLE_LIFT:
            break  # The pressure ratio has reached 1, so the remaining rows stay 0.
        cycle = solve_design_cycle(engine, set_temperature, temp)
        efficiency[row], feed_pump[row] = max(cycle.efficiency, 0), cycle.pump_work / cycle.heat_in
    return CyclePerformance(
        condensation=temps,
        max_heat=np.full(count, engine.power / design.efficiency),
        efficiency=efficiency,
        feed_pump=feed_pump,
        diagnostics=design.diagnostics,
    )


@lru_cache(maxsize=1024)
def _compute_evaporator_curve(
    engine: CycleSpec, set_temperature: float, condensation: float
) -> tuple[Array, Array]:
    import CoolProp as cp

    evaporation = set_temperature - engine.pinch - engine.superheat
    if (
        condensation > max(evaporation - _MIN_EVAPORATOR_LIFT, engine.condensation)
        or _compute_exhaust_dew_point(engine, condensation) >= evaporation - 1
    ):
        return np.ones(_CURVE_POINTS), np.full(_CURVE_POINTS, evaporation + engine.pinch)
    heat = solve_design_cycle(engine, set_temperature, condensation).heat_in
    state = create_fluid_state(engine.fluid)
    state.update(cp.QT_INPUTS, 1, evaporation + ZERO_CELSIUS)
    pressure = state.p()
    if engine.superheat:
        state.specify_phase(cp.iphase_gas)
        state.update(cp.PT_INPUTS, pressure, set_temperature - engine.pinch + ZERO_CELSIUS)
        state.unspecify_phase()
    h_out = state.hmass()
    state.update(cp.PQ_INPUTS, pressure, 0)
    enthalpies = np.linspace(h_out - heat, max(state.hmass(), h_out - heat), _CURVE_POINTS)
    temps = []
    for enthalpy in enthalpies:
        state.update(cp.HmassP_INPUTS, enthalpy, pressure)
        temps.append(min(state.T() - ZERO_CELSIUS, evaporation))
    return (h_out - enthalpies) / heat, np.array(temps) + engine.pinch
