"""Transient models: a multi-node collector, alone or in a loop with a stratified tank.

Node j of N obeys  (c/N)·dT_j/dt = w·(T_{j−1} − T_j) + (gain − a1·ΔT_j − a2·ΔT_j²)/N,  with
w = ṁ·cp/A, and a further loss a8·ΔT_j⁴/N. Both powers keep the sign of ΔT.

`simulate_outlet_temperature` is an exponential integrator. Within a step, a node's inflow is linear
in time, with the true mean and end value, and the node's response is exact. The scheme is stable at
any step and at zero flow, and conserves energy between nodes.

A fit evaluates many parameter sets at once, one in each column. The innermost loops run over those
columns in fields of one record, so the compiler can rule out aliasing and vectorize. All loops are
in `_integrate_chain`, because a loop in an inlined helper is compiled again for each caller.

In `simulate_loop` the inlet depends on the collector's history, so the collector, two pipes, heat
exchanger and tank are stepped together. A node's inflow is then constant at its mean over the step.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from collectorlab.physics import tank
from collectorlab.physics.common import Array, Values
from collectorlab.physics.jit import compile_cached, compile_inline

_MAX_STEP = 20.0  # s
_SPIN_UP_SECONDS = 3600.0  # At the first row's inputs, since the initial state is unknown.
_CASING_TIME_CONSTANT = 600.0  # s; typical of a glass pane or 5 cm of mineral wool.
_MIN_RELATIVE_STEP = 1e-4  # In time constants. Below it, the exact weights lose precision.
_MAX_RELATIVE_STEP = 40.0  # In time constants. Above it, the initial state has decayed.
_BATCH_SIZE = 24  # Columns integrated together.
_VECTOR_WIDTH = 8  # Columns in the widest SIMD register. A partial vector is slower.
_MIN_ROWS_PER_THREAD = 20_000  # With fewer, thread start-up cancels much of the gain.

Record = Any  # One of the dtypes below; Numba exposes its fields as attributes.


def _make_record_dtype(*fields: str) -> np.dtype:
    return np.dtype([(name, float, (_BATCH_SIZE,)) for name in fields], align=True)


_NODE_DTYPE = _make_record_dtype("temp", "casing")
# Weights of a state's initial value and of its target's lead, in the state's mean and lead over a
# step. A signal's lead is its end value minus its mean. A relative step is in time constants.
_WEIGHTS_DTYPE = _make_record_dtype(
    "relative_step", "start_in_mean", "start_in_lead", "lead_in_mean", "lead_in_lead"
)
_CHAIN_DTYPE = _make_record_dtype(
    *("a2", "a8", "lag", "node_capacity", "pipe_capacity", "casing_conductance"),  # Constants.
    *("a1", "gain_before", "gain_change"),  # From one row to the next.
    *("pipe_in", "pipe_out", "lagged_gain"),  # States of the two pipes and the lagged_gain gain.
    *("resistance", "advected", "source", "source_lead"),  # Common to all nodes in a step.
    *("upstream", "lead"),  # Inflow to the next node.
)

# Allow fused multiply-add; everything else, including NaN, follows IEEE 754.
_compile_fused = compile_cached(fastmath={"contract"}, nogil=True)
_inline_fused = compile_inline(fastmath={"contract"})

LOOP_COLUMNS = (
    *("temp_in", "temp_out", "pump"),
    *("temp_tank_bottom", "temp_tank_middle", "temp_tank_top"),
)
_LOOP_NODE_COUNT = 20
_MIN_STEPS_PER_MINUTE = 6
_STEPS_PER_TRANSIT = 8  # The outlet lags by half a step, which a fit would add to a5.
_MAX_TRANSIT_STEPS = 60  # Per minute.
_SPIN_UP_MINUTES = 60  # At the first row's inputs, since the initial state is unknown.
_PUMP_ON_DELTA, _PUMP_OFF_DELTA = 6.0, 2.0  # K, absorber minus tank bottom; typical settings.
_TANK_HYSTERESIS = 2.0  # K below `tank_max` at which charging resumes.

_inline_strict = compile_inline()


class CollectorInputs(NamedTuple):
    """Inputs for each row. `capacity_rate` is ṁ·cp/A in W/m²K; `is_restart` follows a gap."""

    seconds: Array
    is_restart: Array
    temp_in: Array
    temp_air: Array
    capacity_rate: Array


class LoopParameters(NamedTuple):
    """The whole field's loss coefficients, capacities in J/K, and `rate` ṁ·cp in W/K.

    `pipe_loss`, in W/K, and `pipe_capacity` are those of one pipe. A circuit is a closed-loop
    load, such as space heating or a process, with a supply and a return in °C.
    """

    a1: float
    a2: float
    a8: float
    capacity: float
    pipe_loss: float
    pipe_capacity: float
    rate: float
    exchanger: float
    once_through: bool
    tank_max: float
    room_temp: float
    supply_temp: float
    circuit_supply: tuple[float, ...]
    circuit_return: tuple[float, ...]


class LoopInputs(NamedTuple):
    """Inputs for each minute. At a row with `is_restart`, the tank is reset to `temp_start`.

    `gain` and `circuit_demand`, with a column for each circuit, are in W, and `water` in W/K.
    `pump` is NaN where the controller decides.
    """

    is_restart: Array
    temp_start: Array
    gain: Array
    temp_air: Array
    temp_mains: Array
    pump: Array
    water: Array
    circuit_demand: Array


def simulate_outlet_temperature(
    inputs: CollectorInputs,
    gain: Array,
    a1: Values,
    a2: Values,
    a5: Values,
    lag: Values = 0.0,
    pipes: Values = 0.0,
    nodes: int = 20,
    a8: Values = 0.0,
    casing: Values = 0.0,
    pipe_cooling: float = 0.0,
) -> Array:
    """Return the multi-node model's outlet temperature in °C, in the shape of `gain`.

    `a1` may vary by row and column, and the other coefficients by column.

    Parameters
    ----------
    inputs : times in s, temperatures in °C and capacity rate
    gain : optical gain by row and column, W/m²
    a1, a2, a8 : loss coefficients, W/m²K, W/m²K² and W/m²K⁴
    a5, casing : effective capacity, and a slow capacity for glass and insulation, J/m²K
    lag : time constant of a first-order lag on `gain`, s
    pipes : fraction of `a5` in two pipe nodes, before and after the collector
    nodes : number of collector nodes
    pipe_cooling : cooling rate of the pipe nodes, 1/s
    """
    row_count, column_count = gain.shape
    inputs = CollectorInputs(*(_to_kernel_array(part, row_count) for part in inputs))
    gain = _to_kernel_array(gain, row_count, column_count)
    # A single row applies to all rows.
    a1 = _to_kernel_array(a1, len(np.atleast_2d(a1)), column_count)
    initial_temp = np.where(inputs.capacity_rate > a1[:, 0], inputs.temp_in, inputs.temp_air)
    a2, a5, a8, lag, pipes, casing = (
        _to_kernel_array(values, column_count) for values in (a2, a5, a8, lag, pipes, casing)
    )
    constants = {
        "a2": a2,
        "a8": a8,
        "lag": lag,
        "node_capacity": a5 * (1 - pipes),
        "pipe_capacity": a5 * pipes,
        "casing_conductance": casing / _CASING_TIME_CONSTANT,
    }
    outlet = np.empty((row_count, column_count))

    def integrate_rows(part: slice) -> None:
        chunk = CollectorInputs(*(values[part] for values in inputs))
        chunk_a1 = a1[part] if len(a1) > 1 else a1
        arguments = chunk, initial_temp[part], gain[part], chunk_a1, float(pipe_cooling)
        for batch_start in range(0, column_count, _BATCH_SIZE):
            batch = _pad_batch(np.arange(batch_start, min(batch_start + _BATCH_SIZE, column_count)))
            chain = _allocate_aligned_records(1, _CHAIN_DTYPE)[0]
            for name, values in constants.items():
                chain[name][: len(batch)] = values[batch]
            states = _allocate_aligned_records(nodes, _NODE_DTYPE)
            weights = _allocate_aligned_records(3, _WEIGHTS_DTYPE)
            _integrate_chain(*arguments, batch, chain, states, weights, outlet[part])

    if len(row_slices := _partition_rows(inputs.is_restart)) == 1:
        integrate_rows(*row_slices)
    else:
        with ThreadPoolExecutor(len(row_slices)) as executor:
            list(executor.map(integrate_rows, row_slices))
    return outlet


def simulate_loop(loop: LoopParameters, layers: tank.TankLayers, inputs: LoopInputs) -> Array:
    """Simulate the collector loop and tank, and return `LOOP_COLUMNS` for each minute.

    Parameters
    ----------
    loop, layers : parameters of the loop and of the tank
    inputs : gain, temperatures, pump signal and loads for each minute
    """
    output = np.empty((len(inputs.gain), len(LOOP_COLUMNS)))
    temps, nodes, pipes = np.empty(layers.layer_count), np.empty(_LOOP_NODE_COUNT), np.empty(2)
    circuit_rates = inputs.circuit_demand / np.subtract(loop.circuit_supply, loop.circuit_return)
    max_rate = loop.rate + inputs.water.max() + circuit_rates.sum(axis=1).max()
    max_rate += tank.compute_layer_conductance(layers)
    transit_steps = min(_STEPS_PER_TRANSIT * 60 * loop.rate / loop.capacity, _MAX_TRANSIT_STEPS)
    min_step_count = max(_MIN_STEPS_PER_MINUTE, transit_steps, 60 * max_rate / layers.capacity)
    # An even number, since the pump switches halfway between two rows.
    step_count = 2 * int(np.ceil(min_step_count / 2))
    _integrate_loop(output, temps, nodes, pipes, loop, layers, inputs, step_count)
    return output


def _partition_rows(is_restart: Array) -> list[slice]:
    """Partition the rows among threads at restarts, which are independent of earlier rows."""
    thread_count = min(len(is_restart) // _MIN_ROWS_PER_THREAD, os.cpu_count() or 1)
    starts = np.append(0, np.flatnonzero(is_restart))
    targets = np.linspace(0, len(is_restart), thread_count, endpoint=False)
    boundaries = {0, *(starts[abs(starts - row).argmin()] for row in targets)}
    return [slice(*bounds) for bounds in pairwise([*sorted(boundaries), len(is_restart)])]


def _to_kernel_array(values: Values, *shape: int) -> Array:
    """Return the array type that `_integrate_chain` is compiled for, copying only if needed."""
    broadcast = values if np.shape(values) == shape else np.broadcast_to(values, shape)
    return np.require(broadcast, float, ["C", "W", "A", "E"])


def _allocate_aligned_records(count: int, dtype: np.dtype) -> Array:
    """Return zeroed records, aligned so that no vector spans two cache lines."""
    size, cache_line = count * dtype.itemsize, 8 * _VECTOR_WIDTH
    buffer = np.zeros(size + cache_line, np.uint8)
    return buffer[-buffer.ctypes.data % cache_line :][:size].view(dtype)


def _pad_batch(batch: Array) -> Array:
    """Pad to a whole vector by repeating the last column. A single column is faster unpadded."""
    return np.pad(batch, (0, -len(batch) % _VECTOR_WIDTH), "edge") if len(batch) > 1 else batch


@_compile_fused
def _integrate_chain(
    inputs: CollectorInputs,
    initial_temp: Array,
    gain: Array,
    a1: Array,
    pipe_cooling: float,
    batch: Array,
    chain: Record,
    nodes: Array,
    weights: Array,
    outlet: Array,
) -> None:
    """Fill the columns of `outlet` whose indices are in `batch`."""
    seconds, is_restart, temp_in, temp_air, rate = inputs
    lag_weights, pipe_weights, node_weights = weights[0], weights[1], weights[2]
    width = len(batch)
    for row in range(len(seconds)):
        previous, span = row - 1, seconds[row] - seconds[row - 1]
        if row == 0 or is_restart[row]:
            previous, span = row, _SPIN_UP_SECONDS
            for c in range(width):
                chain.pipe_in[c] = chain.pipe_out[c] = initial_temp[row]
                chain.lagged_gain[c] = gain[row, batch[c]]
                for j in range(len(nodes)):
                    nodes[j].temp[c] = nodes[j].casing[c] = initial_temp[row]
        for c in range(width):
            chain.a1[c] = a1[row if len(a1) > 1 else 0, batch[c]]
            chain.gain_before[c] = gain[previous, batch[c]]
            chain.gain_change[c] = gain[row, batch[c]] - chain.gain_before[c]
        step_count = math.ceil(span / _MAX_STEP) if span > _MAX_STEP else 1
        step, half_step = span / step_count, 0.5 / step_count
        inlet_change = temp_in[row] - temp_in[previous]
        cooling, casing_step = pipe_cooling * step, step / _CASING_TIME_CONSTANT
        for substep in range(step_count):
            fraction = (substep + 0.5) / step_count
            flow = rate[previous] + fraction * (rate[row] - rate[previous])
            node_flow = flow * len(nodes)
            weight, slope = _weight_by_flow(fraction, rate[previous], rate[row])
            inlet = temp_in[previous] + weight * inlet_change
            inlet_lead = half_step * slope * inlet_change
            air = temp_air[previous] + fraction * (temp_air[row] - temp_air[previous])
            for c in range(width):
                lag_step, pipe_step = _compute_relative_steps(chain, flow, step, c)
                lag_weights.relative_step[c], pipe_weights.relative_step[c] = lag_step, pipe_step
                node_weights.relative_step[c] = _update_conductance(chain, node_flow, step, c)
            # The lag's weights are constant within a row.
            for kind in range(0 if substep == 0 else 1, len(weights)):
                for c in range(width):
                    _update_weights(weights[kind], c)
            for c in range(width):
                _step_gain_lag(chain, lag_weights, fraction, half_step, air, c)
                _step_inlet_pipe(chain, pipe_weights, inlet, inlet_lead, air, cooling, c)
            if width == 1:  # The nodes are sequential, so keep the outflow in registers.
                outflow = chain.upstream[0], chain.lead[0]
                for j in range(len(nodes)):
                    outflow = _step_node(
                        chain, nodes[j], node_weights, air, casing_step, outflow, 0
                    )
                chain.upstream[0], chain.lead[0] = outflow
            else:
                for j in range(len(nodes)):
                    for c in range(width):
                        outflow = chain.upstream[c], chain.lead[c]
                        outflow = _step_node(
                            chain, nodes[j], node_weights, air, casing_step, outflow, c
                        )
                        chain.upstream[c], chain.lead[c] = outflow
            for c in range(width):
                _step_outlet_pipe(chain, pipe_weights, air, cooling, c)
        for c in range(width):
            outlet[row, batch[c]] = chain.pipe_out[c]


@_inline_fused
def _weight_by_flow(fraction: float, rate_before: float, rate_after: float) -> tuple[float, float]:
    """Return the later row's weight in the inlet temperature, and its derivative by `fraction`.

    The enthalpy flow is linear in time. At zero flow the inlet sensor reads a stagnant pipe, so
    that row has zero weight at a pump start or stop.
    """
    before, after = rate_before + 1e-9, rate_after + 1e-9
    rate = before + fraction * (after - before)
    return fraction * after / rate, before * after / rate**2


@_inline_fused
def _compute_relative_steps(chain: Record, flow: float, step: float, c: int) -> tuple[float, float]:
    """Return `step` divided by the time constants of the lag and of a pipe."""
    # The epsilons make a pipe with zero capacity pass its inlet through, even at zero flow.
    pipe_step = (2 * flow * step + 1e-9) / (chain.pipe_capacity[c] + 1e-18)
    return step / (chain.lag[c] + 1e-12), pipe_step


@_inline_fused
def _update_conductance(chain: Record, flow: float, step: float, c: int) -> float:
    """Update the nodes' coefficients for `flow`, and return `step` over their time constant."""
    conductance = flow + chain.a1[c] + chain.casing_conductance[c] + 1e-9
    chain.resistance[c] = 1 / conductance
    chain.advected[c] = flow * chain.resistance[c]
    return conductance * step / chain.node_capacity[c]


@_inline_fused
def _compute_decay_fraction(relative_step: float) -> float:
    """Return 1 − exp(−relative_step) by scaling and squaring, since `exp` is not vectorized."""
    x = relative_step / 2**10  # Small enough for eight Taylor terms.
    tail = 1 / 24 - x * (1 / 120 - x * (1 / 720 - x * (1 / 5040 - x * (1 / 40320))))
    decay = x * (1 - x * (1 / 2 - x * (1 / 6 - x * tail)))
    for _ in range(10):
        decay *= 2 - decay  # Double the step.
    return 1.0 if relative_step > _MAX_RELATIVE_STEP else decay


@_inline_fused
def _update_weights(weights: Record, c: int) -> None:
    """Compute column `c` of `weights` from its relative step."""
    relative_step = weights.relative_step[c]
    if relative_step < _MIN_RELATIVE_STEP:
        remaining, mean = 1 - relative_step, 1 - relative_step / 2
        lead_in_end, lead_in_mean = 0.0, -relative_step / 6
    else:
        decay, inverse_step = _compute_decay_fraction(relative_step), 1 / relative_step
        remaining, mean = 1 - decay, decay * inverse_step
        lead_in_end, lead_in_mean = 1 + remaining - 2 * mean, mean - 2 * (1 - mean) * inverse_step
    weights.start_in_mean[c], weights.start_in_lead[c] = mean, remaining - mean
    weights.lead_in_mean[c], weights.lead_in_lead[c] = lead_in_mean, lead_in_end - lead_in_mean


@_inline_fused
def _step_first_order(
    initial: float, target: float, lead: float, weights: Record, c: int
) -> tuple[float, float]:
    """Return the mean and the lead of a first-order state, from those of its target."""
    deviation = initial - target
    return (
        target + lead * weights.lead_in_mean[c] + deviation * weights.start_in_mean[c],
        deviation * weights.start_in_lead[c] + lead * weights.lead_in_lead[c],
    )


@_inline_fused
def _step_gain_lag(
    chain: Record, weights: Record, fraction: float, half_step: float, air: float, c: int
) -> None:
    """Step the gain's lag. `fraction` and `half_step` are relative to the row's span."""
    change = chain.gain_change[c]
    gain = chain.gain_before[c] + fraction * change
    gain, lead = _step_first_order(chain.lagged_gain[c], gain, half_step * change, weights, c)
    chain.lagged_gain[c] = gain + lead
    chain.source[c] = gain + chain.a1[c] * air
    chain.source_lead[c] = lead * chain.resistance[c]


@_inline_fused
def _step_inlet_pipe(
    chain: Record, weights: Record, inlet: float, lead: float, air: float, cooling: float, c: int
) -> None:
    cooled = chain.pipe_in[c] + (air - chain.pipe_in[c]) * cooling
    mean, lead = _step_first_order(cooled, inlet, lead, weights, c)
    chain.pipe_in[c], chain.upstream[c], chain.lead[c] = mean + lead, mean, lead


@_inline_fused
def _step_node(
    chain: Record,
    node: Record,
    weights: Record,
    air: float,
    casing_step: float,
    inflow: tuple[float, float],
    c: int,
) -> tuple[float, float]:
    """Step a node and its casing. `inflow` and the result are (mean, lead) in °C and K."""
    temp, casing = node.temp[c], node.casing[c]
    excess = temp - air
    nonlinear_loss = (chain.a2[c] + chain.a8[c] * excess * excess) * (excess * abs(excess))
    supply = chain.source[c] + chain.casing_conductance[c] * casing - nonlinear_loss
    target = chain.advected[c] * inflow[0] + supply * chain.resistance[c]
    target_lead = chain.advected[c] * inflow[1] + chain.source_lead[c]
    mean, lead = _step_first_order(temp, target, target_lead, weights, c)
    node.temp[c], node.casing[c] = mean + lead, casing + (mean - casing) * casing_step
    return mean, lead


@_inline_fused
def _step_outlet_pipe(chain: Record, weights: Record, air: float, cooling: float, c: int) -> None:
    cooled = chain.pipe_out[c] + (air - chain.pipe_out[c]) * cooling
    mean, lead = _step_first_order(cooled, chain.upstream[c], chain.lead[c], weights, c)
    chain.pipe_out[c] = mean + lead


# Array allocation and slice assignment are avoided, since they would dominate the compile time.
@compile_cached(_nrt=False)
def _integrate_loop(
    output: Array,
    temps: Array,
    nodes: Array,
    pipes: Array,
    loop: LoopParameters,
    layers: tank.TankLayers,
    inputs: LoopInputs,
    step_count: int,
) -> None:
    step, pump_on, temp_air = 60 / step_count, False, inputs.temp_air
    for row in range(len(output)):
        is_restart = inputs.is_restart[row]
        if is_restart:
            pump_on = False
            _fill_array(temps, inputs.temp_start[row])
            _fill_array(nodes, temp_air[row])
            _fill_array(pipes, temp_air[row])
        previous, mains = row if is_restart else row - 1, inputs.temp_mains[row]
        for substep in range(step_count * (_SPIN_UP_MINUTES if is_restart else 1)):
            source = mains if loop.once_through else temps[-1]
            if substep % step_count == step_count // 2:
                pump_signal = inputs.pump[row]
                pump_on = (
                    _should_run_pump(loop, pump_on, nodes[-1] - source, temps[0])
                    if np.isnan(pump_signal)
                    else pump_signal > 0
                )
            fraction, rate = (substep % step_count + 0.5) / step_count, loop.rate * pump_on
            gain = inputs.gain[previous] + fraction * (inputs.gain[row] - inputs.gain[previous])
            air = temp_air[previous] + fraction * (temp_air[row] - temp_air[previous])
            charge_in = _step_loop(loop, nodes, pipes, source, rate, gain, air, step)
            if not is_restart:
                draw, draw_in = _compute_load_draw(
                    loop, temps[0], mains, inputs.water[row], inputs.circuit_demand[row]
                )
                scale, charge = step / layers.capacity, 0.0 if loop.once_through else rate
                tank.step_advection(
                    temps, layers.inlet, charge * scale, charge_in, draw * scale, draw_in
                )
                tank.step_conduction(temps, layers, loop.room_temp, step)
        middle = (temps[(layers.layer_count - 1) // 2] + temps[layers.layer_count // 2]) / 2
        readings = pipes[0], nodes[-1], 1.0 * pump_on, temps[-1], middle, temps[0]
        for index in range(len(readings)):
            output[row, index] = readings[index]


@_inline_strict
def _fill_array(temps: Array, value: float) -> None:
    for index in range(len(temps)):
        temps[index] = value


@_inline_strict
def _should_run_pump(
    loop: LoopParameters, pump_on: bool, temp_difference: float, temp_top: float
) -> bool:
    """Return a differential controller's output for `temp_difference` in K, with hysteresis."""
    if pump_on:
        return temp_difference > _PUMP_OFF_DELTA and temp_top < loop.tank_max
    return temp_difference > _PUMP_ON_DELTA and temp_top < loop.tank_max - _TANK_HYSTERESIS


@_inline_strict
def _step_loop(
    loop: LoopParameters,
    nodes: Array,
    pipes: Array,
    source: float,
    rate: float,
    gain: float,
    air: float,
    step: float,
) -> float:
    """Step the pipes and the collector, and return the tank's charge temperature in °C."""
    # Predict the hot pipe's mean over the step: at a pump start, its initial value is stale.
    initial_temp = pipes[1]
    temp_hot = _step_pipe(loop, pipes, 1, nodes[-1], rate, air, step)
    pipes[1] = initial_temp
    # Both sides of the exchanger use the same hot-pipe temperature, which conserves energy.
    approach = 0.0 if loop.once_through else (1 - loop.exchanger) * (temp_hot - source)
    outflow = _step_pipe(loop, pipes, 0, source + approach, rate, air, step)
    conductance = rate * len(nodes) + loop.a1
    end_weight, mean_weight = _compute_decay_weights(conductance * step / loop.capacity)
    advected, resistance = rate * len(nodes) / conductance, 1 / conductance
    for index in range(len(nodes)):
        excess = nodes[index] - air
        nonlinear_loss = (loop.a2 + loop.a8 * excess * excess) * excess * abs(excess)
        target = advected * outflow + (gain + loop.a1 * air - nonlinear_loss) * resistance
        deviation = nodes[index] - target
        nodes[index], outflow = target + deviation * end_weight, target + deviation * mean_weight
    return _step_pipe(loop, pipes, 1, outflow, rate, air, step) - approach


@_inline_strict
def _step_pipe(
    loop: LoopParameters,
    pipes: Array,
    index: int,
    inflow: float,
    rate: float,
    air: float,
    step: float,
) -> float:
    """Step the pipe at `index`, and return its mean temperature over the step."""
    conductance = rate + loop.pipe_loss
    if conductance == 0:
        return pipes[index]
    target = (rate * inflow + loop.pipe_loss * air) / conductance
    end_weight, mean_weight = _compute_decay_weights(conductance * step / loop.pipe_capacity)
    deviation = pipes[index] - target
    pipes[index] = target + deviation * end_weight
    return target + deviation * mean_weight


@_inline_strict
def _compute_decay_weights(relative_step: float) -> tuple[float, float]:
    """Return the initial value's weights in a first-order state's end value and mean."""
    decay = -np.expm1(-relative_step)
    return 1 - decay, decay / relative_step


@_inline_strict
def _compute_load_draw(
    loop: LoopParameters, top: float, mains: float, water: float, circuit_demand: Array
) -> tuple[float, float]:
    """Return the loads' ṁ·cp in W/K and return temperature in °C, with tempering valves."""
    if top > loop.supply_temp:
        water *= max(loop.supply_temp - mains, 0.0) / max(top - mains, 1e-9)
    total_rate, weighted_return = water, water * mains
    for index in range(len(circuit_demand)):
        temp_return = loop.circuit_return[index]
        if top > temp_return:
            rate = circuit_demand[index] / (max(top, loop.circuit_supply[index]) - temp_return)
            total_rate += rate
            weighted_return += rate * temp_return
    if total_rate > 0:
        return total_rate, weighted_return / total_rate
    return total_rate, mains
