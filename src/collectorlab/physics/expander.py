"""Semi-empirical model of a volumetric expander and generator, after Lemort et al. (2009).

The vapour is throttled and cooled at the supply. Part of it leaks to the exhaust. The rest expands
isentropically to the built-in volume ratio, and then at constant volume to the outlet pressure.
Fluid properties are computed once for each point, so other parameters and speeds need no CoolProp
call.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from collectorlab.errors import InputError
from collectorlab.physics.common import BAR, ZERO_CELSIUS, Array, Values
from collectorlab.physics.rankine import create_fluid_state

TEMP_ROOM = 25.0  # °C
SATURATION_MARGIN = 0.5  # K. A sensor in saturated vapour may read this far below saturation.
_SEGMENT_COUNT = 4  # Polytropic segments of the isentrope; its work is within about 0.2 %.
_CHOKING_LOG_RATIO = 0.55  # ln(p_in/p) at which vapours choke, from 0.5 for n = 1 to 0.64 for air.
_ITERATION_COUNT = 8  # Fixed-point iterations; supply state and flow are weakly coupled.
_MAX_COMPRESSIBILITY = 1.8  # The iteration diverges from 2, as near the critical point.
_MIN_CONTRACTION = 0.5  # Bounds the linearized cooling, which fails at very low flow.


class ExpanderParameters(NamedTuple):
    """The expander model's parameters, in SI units."""

    swept_volume: float  # m³ of intake per revolution
    volume_ratio: float  # built in
    supply_area: float  # m²
    leak_area: float  # m²
    loss_torque: float  # N m
    proportional_loss: float  # fraction of the indicated work
    standing_loss: float = 0.0  # W, at any speed
    drag: float = 0.0  # N m s: a loss torque that grows with the angular speed
    heat_loss: float = 0.0  # W/K, from the supply to the room
    leak_growth: float = 0.0  # m²/Pa: leakage area per pressure difference


class ExpanderPerformance(NamedTuple):
    """Predicted performance. Each field is a scalar, or an array in the shape of the inputs."""

    mass_flow: Values  # kg/s
    power: Values  # W, electric; negative where the machine must be driven
    efficiency: Values  # the power over that of an isentropic expansion of the whole flow
    enthalpy_out: Values  # J/kg, on CoolProp's scale
    enthalpy_in: Values  # J/kg
    heat_loss: Values  # W, to the room


class VapourProperties(NamedTuple):
    """The fluid's properties at operating points. Pressures are in Pa."""

    pressure_in: Values
    pressure_out: Values
    temp_in: Values  # °C
    density: Values
    enthalpy: Values
    isentropic_drop: Values  # J/kg
    heat_capacity: Values
    expansivity: Values  # 1/K
    throttling: Values  # ∂ln ρ/∂ln p at constant enthalpy, which is 1 for an ideal gas
    leak_exponent: Values  # The n of p·vⁿ = constant, from the inlet to a choked throat
    log_volumes: Array  # ln(v/v_in) along the isentrope (last axis), at equal steps of ln p

    def select_rows(self, selection: Array) -> VapourProperties:
        return VapourProperties._make(field[selection] for field in self)

    @property
    def exponents(self) -> Array:
        """The polytropic exponent n of each segment of the isentrope."""
        step = np.log(self.pressure_in / self.pressure_out) / _SEGMENT_COUNT
        return np.asarray(step)[..., None] / np.diff(self.log_volumes)


class InfeasiblePointError(InputError):
    """An infeasible operating point. `index` is its position in the flattened inputs."""

    def __init__(self, reason: str, index: int = 0) -> None:
        super().__init__(reason)
        self.index = index


def simulate_expander(
    fluid: str,
    parameters: ExpanderParameters,
    pressure_in: ArrayLike,
    pressure_out: ArrayLike,
    temp_in: ArrayLike,
    speed: ArrayLike,
) -> ExpanderPerformance:
    """Return an expander's mass flow, power and efficiency (Lemort et al., 2009).

    Parameters
    ----------
    fluid, parameters : CoolProp name, and the model's parameters
    pressure_in, pressure_out : bar, absolute
    temp_in, speed : °C and rpm
    """
    return compute_expander_performance(
        compute_vapour_properties(fluid, pressure_in, pressure_out, temp_in), parameters, speed
    )


def compute_vapour_properties(
    fluid: str, pressure_in: ArrayLike, pressure_out: ArrayLike, temp_in: ArrayLike
) -> VapourProperties:
    """Return the fluid properties that `compute_expander_performance` needs.

    Parameters
    ----------
    fluid : CoolProp name
    pressure_in, pressure_out : bar, absolute
    temp_in : °C
    """
    arrays = np.broadcast_arrays(pressure_in, pressure_out, temp_in)
    state, points = create_fluid_state(fluid), []
    for index, (high, low, temp) in enumerate(zip(*(array.flat for array in arrays), strict=True)):
        try:
            points.append(
                _compute_point_properties(state, float(high) * BAR, float(low) * BAR, float(temp))
            )
        except InfeasiblePointError as error:
            raise InfeasiblePointError(str(error), index) from None
        except ValueError:
            reason = f"CoolProp cannot expand {fluid} from {high:g} bar and {temp:g} °C"
            raise InfeasiblePointError(f"{reason} to {low:g} bar.", index) from None
    fields = (np.array(field) for field in zip(*points, strict=True))
    return VapourProperties._make(
        field.reshape(arrays[0].shape + field.shape[1:]) for field in fields
    )


def compute_expander_performance(
    vapour: VapourProperties, parameters: ExpanderParameters, speed: ArrayLike
) -> ExpanderPerformance:
    """Return an expander's mass flow, power and efficiency from precomputed properties.

    Parameters
    ----------
    vapour, parameters : fluid properties at the operating points, and the model's parameters
    speed : rpm; broadcast against the points
    """
    frequency = np.asarray(speed, float) / 60
    pressure, mass_flow, heat_loss = _solve_intake(vapour, parameters, frequency)
    intake_work = pressure * (
        1 + _compute_expansion_work(vapour, pressure, parameters.volume_ratio)
    )
    exhaust_work = vapour.pressure_out * parameters.volume_ratio
    indicated = (intake_work - exhaust_work) * parameters.swept_volume * frequency
    angular = 2 * np.pi * frequency
    power = (
        indicated
        - parameters.proportional_loss * np.abs(indicated)
        - (parameters.loss_torque + parameters.drag * angular) * angular
        - parameters.standing_loss
    )
    return ExpanderPerformance(
        mass_flow=mass_flow,
        power=power,
        efficiency=power / (mass_flow * vapour.isentropic_drop),
        enthalpy_out=vapour.enthalpy - (power + heat_loss) / mass_flow,
        enthalpy_in=vapour.enthalpy + np.zeros_like(power),
        heat_loss=heat_loss,
    )


def compute_leakage_flux(
    pressure: Values, density: Values, pressure_out: Values, exponent: Values
) -> Values:
    """Return the mass flux through a polytropic nozzle, choked or not, in kg/s m².

    Parameters
    ----------
    pressure, pressure_out : upstream and downstream, Pa
    density : upstream, kg/m³
    exponent : n in p·vⁿ = constant
    """
    half = (exponent - 1) / 2
    choking = -exponent / 2 / exprel(np.log1p(half))  # ln (2/(n+1))^(n/(n−1)), also at n = 1.
    log_ratio = np.clip(np.log(pressure_out / pressure), choking, 0)
    work = -log_ratio * exprel(log_ratio * (1 - 1 / exponent))
    return np.exp(log_ratio / exponent) * np.sqrt(2 * pressure * density * work)


def _compute_point_properties(
    state: Any, pressure_in: float, pressure_out: float, temp: float
) -> VapourProperties:
    import CoolProp  # Slow to import, so only on demand.

    if not 0 < pressure_out < pressure_in:
        raise InfeasiblePointError(
            f"pressure_out ({pressure_out / BAR:g} bar) must be above 0 and below pressure_in "
            f"({pressure_in / BAR:g} bar). Both are absolute."
        )
    _set_inlet_state(state, pressure_in, temp)
    density, enthalpy, entropy = state.rhomass(), state.hmass(), state.smass()
    heat_capacity, expansivity = state.cpmass(), state.isobaric_expansion_coefficient()
    slope = state.first_partial_deriv(CoolProp.iDmass, CoolProp.iP, CoolProp.iHmass)
    state.unspecify_phase()
    densities = [density]
    for step in range(1, _SEGMENT_COUNT + 1):
        state.update(
            CoolProp.PSmass_INPUTS,
            pressure_in * (pressure_out / pressure_in) ** (step / _SEGMENT_COUNT),
            entropy,
        )
        densities.append(state.rhomass())
    log_volumes = np.log(density / np.array(densities))
    log_ratios = np.linspace(0, np.log(pressure_in / pressure_out), _SEGMENT_COUNT + 1)
    throat_log_ratio = min(_CHOKING_LOG_RATIO, log_ratios[-1])
    return VapourProperties(
        pressure_in=pressure_in,
        pressure_out=pressure_out,
        temp_in=temp,
        density=density,
        enthalpy=enthalpy,
        isentropic_drop=enthalpy - state.hmass(),
        heat_capacity=heat_capacity,
        expansivity=expansivity,
        throttling=slope * pressure_in / density,
        leak_exponent=throat_log_ratio / np.interp(throat_log_ratio, log_ratios, log_volumes),
        log_volumes=log_volumes,
    )


def _set_inlet_state(state: Any, pressure: float, temp: float) -> None:
    """Update `state` to the inlet vapour, which may be saturated."""
    import CoolProp

    kelvin, saturation = temp + ZERO_CELSIUS, state.T_critical()
    if pressure < state.p_critical():
        state.update(CoolProp.PQ_INPUTS, pressure, 1)
        saturation = state.T()
        state.specify_phase(CoolProp.iphase_gas)
        if abs(kelvin - saturation + SATURATION_MARGIN / 2) <= SATURATION_MARGIN / 2 + 1e-6:
            state.update(CoolProp.DmassT_INPUTS, state.rhomass(), saturation)
            return
    if kelvin < saturation:
        raise InfeasiblePointError(
            f"the inlet is liquid: temp_in is {temp:g} °C, and {state.name()} at "
            f"{pressure / BAR:g} bar is a vapour only from {saturation - ZERO_CELSIUS:.1f} °C. "
            "Check the fluid and the units."
        )
    state.update(CoolProp.PT_INPUTS, pressure, kelvin)


def _solve_intake(
    vapour: VapourProperties, parameters: ExpanderParameters, frequency: Values
) -> tuple[Values, Values, Values]:
    """Return the pressure after the supply port, the mass flow and the supply heat loss.

    The port is a nozzle: ṁ = A·√(2·ρ·Δp·r^(3/2n)), with pressure ratio r. This equals the
    isentropic nozzle for a small drop, and has a solution for any flow.
    """
    pressure, density, exponent = vapour.pressure_in, vapour.density, vapour.exponents[..., 0]
    leak_area = parameters.leak_area + parameters.leak_growth * (pressure - vapour.pressure_out)
    compressibility = np.minimum(1.5 / exponent, _MAX_COMPRESSIBILITY)
    for _ in range(_ITERATION_COUNT):
        flux = compute_leakage_flux(pressure, density, vapour.pressure_out, vapour.leak_exponent)
        mass_flow = density * parameters.swept_volume * frequency + leak_area * flux
        throat_density = vapour.density * (pressure / vapour.pressure_in) ** compressibility
        drop = (mass_flow / parameters.supply_area) ** 2 / (2 * throat_density * pressure)
        pressure = vapour.pressure_in / (1 + drop)
        rate = mass_flow * vapour.heat_capacity
        cooling = -np.expm1(-parameters.heat_loss / rate) * (vapour.temp_in - TEMP_ROOM)
        contraction = np.maximum(1 - vapour.expansivity * cooling, _MIN_CONTRACTION)
        density = vapour.density * (1 + drop) ** -vapour.throttling / contraction
    return pressure, mass_flow, rate * cooling


def _compute_expansion_work(
    vapour: VapourProperties, pressure: Values, volume_ratio: float
) -> Values:
    """Return ∫p·dv from `pressure` through `volume_ratio`, divided by the initial p·v.

    Throttled vapour has about the compressibility of the inlet's isentrope at the same pressure,
    so the isentrope's exponents apply from that pressure on.
    """
    start = np.log(vapour.pressure_in / pressure) / vapour.exponents[..., 0]
    log_volumes = vapour.log_volumes - np.asarray(start)[..., None]
    log_volumes[..., -1] = np.inf  # Over-expansion extrapolates the last segment.
    lengths = np.diff(np.clip(log_volumes, 0, np.log(volume_ratio)))
    growth = (1 - vapour.exponents) * lengths  # Of ln(p·v), in each segment.
    initial_pv = np.exp(np.cumsum(growth, axis=-1) - growth)
    return np.sum(initial_pv * lengths * exprel(growth), axis=-1)
