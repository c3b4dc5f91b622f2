"""Synthetic test bench points, from an independent and more detailed expander model.

It is Lemort's (2009): a compressible supply nozzle, a wall that exchanges heat with the supply, the
exhaust and the room, and a CoolProp flash for every state.
"""

from typing import NamedTuple

import CoolProp as cp
import numpy as np
import pandas as pd
from scipy.optimize import brentq


class TrueExpander(NamedTuple):
    swept_volume: float = 40e-6
    volume_ratio: float = 3.2
    supply_area: float = 40e-6
    leak_area: float = 3e-6
    loss_torque: float = 0.5
    proportional_loss: float = 0.1
    wall: float = 0.0  # W/K to the supply, and as much to the exhaust
    room: float = 0.0  # W/K

    def scale_size(self, factor):
        return TrueExpander(*(factor * value for value in self))._replace(
            volume_ratio=self.volume_ratio, proportional_loss=self.proportional_loss
        )


def update_state(state, inputs, first, second):
    state.update(inputs, first, second)
    return state


def compute_nozzle_flux(state, pressure, enthalpy, throat):
    entropy = update_state(state, cp.HmassP_INPUTS, enthalpy, pressure).smass()
    update_state(state, cp.PSmass_INPUTS, throat, entropy)
    return state.rhomass() * np.sqrt(2 * max(enthalpy - state.hmass(), 0))


def simulate_point(fluid, machine, pressure_in, pressure_out, temp_in, speed):
    """Return the mass flow and the power of one point."""
    state, frequency = cp.AbstractState("HEOS", fluid), speed / 60
    high, low, kelvin = pressure_in * 1e5, pressure_out * 1e5, temp_in + 273.15
    supplied = update_state(state, cp.PT_INPUTS, high, kelvin).hmass()
    capacity, gamma = state.cpmass(), state.cpmass() / state.cvmass()
    choking = (2 / (gamma + 1)) ** (gamma / (gamma - 1))

    def compute_conductance(flow):
        return flow * capacity * -np.expm1(-machine.wall / (flow * capacity))

    def compute_intake(pressure, wall):
        flow = machine.supply_area * compute_nozzle_flux(state, high, supplied, pressure)
        enthalpy = supplied - compute_conductance(flow) * (kelvin - wall) / flow
        leak = machine.leak_area * compute_nozzle_flux(
            state, pressure, enthalpy, max(low, choking * pressure)
        )
        density = update_state(state, cp.HmassP_INPUTS, enthalpy, pressure).rhomass()
        return flow - leak - density * machine.swept_volume * frequency, flow, enthalpy, density

    wall = kelvin - 20
    for _ in range(3 if machine.wall else 1):
        pressure = brentq(
            lambda p, temp_wall: compute_intake(p, temp_wall)[0],
            0.6 * high,
            0.9999 * high,
            wall,
            0.1,
        )
        _, flow, enthalpy, density = compute_intake(pressure, wall)
        update_state(state, cp.DmassSmass_INPUTS, density / machine.volume_ratio, state.smass())
        work = enthalpy - state.hmass() + (state.p() - low) / state.rhomass()
        indicated = density * machine.swept_volume * frequency * work
        loss = (
            machine.proportional_loss * abs(indicated) + 2 * np.pi * frequency * machine.loss_torque
        )
        if machine.wall:
            exhaust = update_state(state, cp.HmassP_INPUTS, enthalpy - indicated / flow, low).T()
            gains = loss + compute_conductance(flow) * (kelvin + exhaust) + machine.room * 293.15
            wall = gains / (2 * compute_conductance(flow) + machine.room)
    return flow, indicated - loss


def simulate_bench(
    fluid, machine, speeds=(1500, 2250, 3000), count=24, pressure=10.0, ratios=(2.5, 7), seed=0
):
    """Return points without noise, up to `pressure`, and 5 to 35 K above saturation."""
    rng = np.random.default_rng(seed)
    high = pressure * rng.uniform(0.55, 1, count)
    boiling = (
        20 if fluid == "Air" else cp.CoolProp.PropsSI("T", "P", high * 1e5, "Q", 1, fluid) - 273.15
    )
    points = pd.DataFrame(
        {
            "pressure_in": high,
            "pressure_out": high / rng.uniform(*ratios, count),
            "temp_in": boiling + rng.uniform(5, 35, count),
            "speed": np.resize(speeds, count).astype(float),
        }
    )
    points[["mass_flow", "power"]] = [
        simulate_point(fluid, machine, *row) for row in points.to_numpy()
    ]
    return points


def add_bench_noise(points, seed=0, flow=0.005, power=0.01):
    draws = np.random.default_rng(seed).normal(size=(2, len(points)))
    return points.assign(
        mass_flow=points["mass_flow"] * (1 + flow * draws[0]),
        power=points["power"] * (1 + power * draws[1]),
    )
