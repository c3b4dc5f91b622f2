"""A stratified water tank of equal, fully mixed layers, indexed from the top.

The charge enters at one layer and leaves at the bottom. The draw enters at the bottom and leaves at
the top. Steps are explicit, because a long implicit step would diffuse the thermocline.
"""

from typing import NamedTuple

import numpy as np

from collectorlab.physics.common import WATER_HEAT_CAPACITY, Array
from collectorlab.physics.jit import compile_cached, compile_inline

# W/m K; twice that of water, to include conduction along a steel wall.
EFFECTIVE_CONDUCTIVITY = 1.2
# The fraction of a layer that one step may replace. The relative error is about a fifth of it.
_MAX_COURANT_NUMBER = 0.02

_inline_fused = compile_inline(fastmath={"contract"})


class TankLayers(NamedTuple):
    """A layer's capacity in J/K, and its conductances in W/K to a neighbour, wall and lid."""

    layer_count: int
    inlet: int
    capacity: float
    conductance: float
    wall_loss: float
    lid_loss: float


@_inline_fused
def step_advection(
    temps: Array, inlet: int, charge: float, charge_in: float, draw: float, draw_in: float
) -> None:
    """Advect the charge and draw flows by one upwind step, in place.

    Parameters
    ----------
    temps, charge_in, draw_in : temperatures of the layers and the two inflows, °C
    inlet : index of the layer that the charge enters
    charge, draw : fractions of one layer, with a sum of at most 1
    """
    bottom = len(temps) - 1
    # Below the inlet the flows are opposed, so only the net flow is advected.
    down, up = max(charge - draw, 0.0), max(draw - charge, 0.0)
    temp_above = temps[0]
    for layer in range(bottom + 1):
        temp = temps[layer]
        change = down * (temp_above - temp) if layer > inlet else 0.0
        if layer == inlet:
            change += charge * (charge_in - temp)
        if layer == bottom:
            change += draw * (draw_in - temp)
        else:
            change += (draw if layer < inlet else up) * (temps[layer + 1] - temp)
        temps[layer], temp_above = temp + change, temp


@_inline_fused
def step_conduction(temps: Array, layers: TankLayers, temp_room: float, step: float) -> float:
    """Apply conduction, ambient loss and inversion mixing in place; return the loss in J.

    Parameters
    ----------
    temps, temp_room : °C
    layers : the tank's parameters
    step : s
    """
    kelvin_per_watt, bottom = step / layers.capacity, len(temps) - 1
    total_loss, temp_above, has_inversion = 0.0, temps[0], False
    for layer in range(bottom + 1):
        temp, lid_count = temps[layer], (layer == 0) + (layer == bottom)
        loss = (layers.wall_loss + lid_count * layers.lid_loss) * (temp - temp_room)
        conducted = layers.conductance * (temp_above + temps[min(layer + 1, bottom)] - 2 * temp)
        temps[layer], temp_above = temp + (conducted - loss) * kelvin_per_watt, temp
        has_inversion |= temps[layer] > temps[max(layer - 1, 0)]
        total_loss += loss
    if has_inversion:
        _mix_inversions(temps)
    return total_loss * step


@_inline_fused
def _mix_inversions(temps: Array) -> None:
    """Remove temperature inversions by pooling adjacent violators."""
    layer = 1
    while layer < len(temps):
        start, end, total = layer, layer + 1, temps[layer]
        # Extend the pool over colder layers above and warmer layers below.
        while True:
            if start > 0 and temps[start - 1] * (end - start) < total:
                start -= 1
                total += temps[start]
            elif start < layer and end < len(temps) and temps[end] * (end - start) > total:
                total += temps[end]
                end += 1
            else:
                break
        if start < layer:
            for index in range(start, end):
                temps[index] = total / (end - start)
        layer = end


@_inline_fused
def compute_layer_conductance(layers: TankLayers) -> float:
    """Return a layer's total conductance at zero flow in W/K, which limits the stable step."""
    return 2 * layers.conductance + layers.wall_loss + 2 * layers.lid_loss


@compile_cached()
def simulate_stratified_tank(layers: TankLayers, initial_temps: Array, rows: Array) -> Array:
    """Return the layer temperatures in °C at each row's time, with flows held between rows.

    Parameters
    ----------
    layers : the tank's parameters
    initial_temps : °C
    rows : columns of time (s), charge (kg/s, °C), draw (kg/s, °C) and room temperature (°C)
    """
    temps, history = initial_temps.copy(), np.empty((len(rows), len(initial_temps)))
    history[0] = temps
    for row in range(len(rows) - 1):
        seconds, charge, charge_in, draw, draw_in, temp_room = rows[row]
        span = rows[row + 1, 0] - seconds
        rate = max(charge, draw) * WATER_HEAT_CAPACITY + compute_layer_conductance(layers)
        step_count = max(int(np.ceil(span * rate / (_MAX_COURANT_NUMBER * layers.capacity))), 1)
        scale = span / step_count * WATER_HEAT_CAPACITY / layers.capacity
        for _ in range(step_count):
            step_advection(temps, layers.inlet, charge * scale, charge_in, draw * scale, draw_in)
            step_conduction(temps, layers, temp_room, span / step_count)
        history[row + 1] = temps
    return history
