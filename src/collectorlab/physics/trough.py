"""Parabolic trough: optics of the mirror y = x²/4f, and the receiver's heat balance.

The balance is one-dimensional, after Forristall (NREL/TP-550-34169): fluid, absorber, glass, and
air or sky.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import ndtr

from collectorlab.errors import InputError
from collectorlab.physics.common import (
    STEFAN_BOLTZMANN,
    ZERO_CELSIUS,
    Values,
    cosd,
    interpolate_table,
)
from collectorlab.physics.convection import (
    compute_annulus_convection,
    compute_external_convection,
    compute_internal_convection,
)
from collectorlab.physics.fluids import interpolate_fluid_properties

_SKY_DEPRESSION = 8.0  # K below the air.
_MIN_TEMP, _MAX_TEMP = -150.0, 3000.0  # °C; the root finder's bracket.

SUNSHAPE_STD = 2.8e-3  # rad; standard deviation of the clear-sky sunshape across a line focus.


@dataclass(frozen=True)
class ReceiverTube:
    """A receiver's dimensions in m and conductances in W/m K.

    `annulus` is "vacuum", "air", or "none" for a bare tube.
    """

    length: float
    outer_diameter: float
    inner_diameter: float
    plug_diameter: float
    conductivity: float
    emittance: dict[float, float]
    annulus: str
    glass_outer: float
    glass_inner: float
    glass_emittance: float
    support_loss: float
    insulated_fraction: float


class ReceiverConditions(NamedTuple):
    """Solar power absorbed by the absorber and the glass in W/m, and the weather."""

    absorber_gain: float
    glass_gain: float
    temp_air: float
    wind_speed: float


class ReceiverBalance(NamedTuple):
    """The outlet temperature in °C, and the useful heat gain and ambient loss in W."""

    temp_out: float
    useful_heat: float
    heat_loss: float


def compute_receiver_loss(
    temp: float, tube: ReceiverTube, conditions: ReceiverConditions
) -> tuple[float, float]:
    """Return the heat flow from the absorber and the heat flow to ambient, in W/m.

    Parameters
    ----------
    temp : of the absorber, °C
    tube, conditions : the receiver, and its solar gain and weather
    """
    emittance = float(interpolate_table(temp, tube.emittance))
    support_loss = tube.support_loss * (temp - conditions.temp_air)
    if tube.annulus == "none":
        loss = (
            _compute_ambient_loss(temp, tube.outer_diameter, emittance, tube, conditions)
            + support_loss
        )
        return loss, loss
    resistance = (
        1 / emittance + (1 / tube.glass_emittance - 1) * tube.outer_diameter / tube.glass_inner
    )

    def compute_annulus_heat(temp_glass: float) -> float:
        heat = (
            np.pi
            * tube.outer_diameter
            * (_compute_emissive_power(temp) - _compute_emissive_power(temp_glass))
            / resistance
        )
        if tube.annulus == "air":
            heat += compute_annulus_convection(
                temp, temp_glass, tube.outer_diameter, tube.glass_inner
            )
        return heat * (1 - tube.insulated_fraction)

    def compute_glass_loss(temp_glass: float) -> float:
        return _compute_ambient_loss(
            temp_glass, tube.glass_outer, tube.glass_emittance, tube, conditions
        )

    temp_glass = _solve_temperature(
        lambda t: compute_annulus_heat(t) + conditions.glass_gain - compute_glass_loss(t), "glass"
    )
    return compute_annulus_heat(temp_glass) + support_loss, compute_glass_loss(
        temp_glass
    ) + support_loss


def solve_receiver(
    tube: ReceiverTube, conditions: ReceiverConditions, fluid: str, mass_flow: float, temp_in: float
) -> ReceiverBalance:
    """Integrate the receiver's heat balance along the tube, and return the totals.

    Parameters
    ----------
    tube, conditions : the receiver, and its solar gain and weather
    fluid : CoolProp name
    mass_flow : kg/s
    temp_in : °C
    """
    wall_resistance = np.log(tube.outer_diameter / tube.inner_diameter) / (
        2 * np.pi * tube.conductivity
    )

    def compute_derivatives(_: float, state: np.ndarray) -> list[float]:
        temp = float(np.clip(state[0], _MIN_TEMP, _MAX_TEMP))
        liquid = interpolate_fluid_properties(fluid, temp)
        film_coefficient = compute_internal_convection(
            liquid, mass_flow, tube.inner_diameter, tube.plug_diameter, tube.length
        )
        # Gnielinski's correction for the lower viscosity at the hot wall.
        wall_liquid = interpolate_fluid_properties(
            fluid,
            temp + conditions.absorber_gain / (film_coefficient * np.pi * tube.inner_diameter),
        )
        film_coefficient *= (liquid.prandtl / wall_liquid.prandtl) ** 0.11
        resistance = wall_resistance + 1 / (film_coefficient * np.pi * tube.inner_diameter)
        temp_absorber = _solve_temperature(
            lambda t: (
                conditions.absorber_gain
                - compute_receiver_loss(t, tube, conditions)[0]
                - (t - temp) / resistance
            ),
            "absorber",
        )
        useful_heat = (temp_absorber - temp) / resistance
        return [
            useful_heat / (mass_flow * liquid.heat_capacity),
            useful_heat,
            compute_receiver_loss(temp_absorber, tube, conditions)[1],
        ]

    solution = solve_ivp(
        compute_derivatives,
        (0, tube.length),
        [temp_in, 0, 0],
        "RK23",
        rtol=1e-5,
        atol=1e-3,
        first_step=tube.length,
    )
    if not solution.success:
        raise InputError(f"The receiver's balance does not converge: {solution.message}")
    return ReceiverBalance(*map(float, solution.y[:, -1]))


def compute_focal_length(curvature: Values) -> Values:
    """Return the focal length in m of the parabola y = `curvature`·x², with x and y in m."""
    return 1 / (4 * curvature)


def compute_arc_length(width: Values, focal_length: Values) -> Values:
    """Return the mirror's arc length from its aperture `width` and `focal_length`, all in m."""
    slope = width / (4 * focal_length)
    return 2 * focal_length * (slope * np.hypot(1, slope) + np.arcsinh(slope))


def compute_rim_angle(width: Values, focal_length: Values) -> Values:
    """Return the rim angle in degrees, from the aperture `width` and `focal_length` in m."""
    return np.degrees(2 * np.arctan(width / (4 * focal_length)))


def compute_concentration_ratio(width: Values, diameter: Values) -> Values:
    """Return aperture area over absorber surface, from `width` and `diameter` in m."""
    return width / (np.pi * diameter)


def compute_intercept_factor(
    width: float,
    focal_length: float,
    diameter: float,
    slope_error: float,
    aiming_error: float,
    aoi: float = 0,
) -> float:
    """Return the intercept factor, the fraction of reflected rays that hit the absorber.

    Each mirror strip's rays are normally distributed, by the sunshape and twice the slope error,
    about a direction offset by the aiming error. Oblique incidence widens the sunshape.

    Parameters
    ----------
    width, focal_length, diameter : of the aperture, the mirror and the absorber, m
    slope_error, aiming_error : rad
    aoi : angle of incidence, degrees
    """
    x = (np.arange(200) + 0.5) / 200 * width / 2
    acceptance = np.arcsin(np.minimum(diameter / 2 / (focal_length + x**2 / (4 * focal_length)), 1))
    std = np.hypot(SUNSHAPE_STD / cosd(min(aoi, 89)), 2 * slope_error)
    intercepted = ndtr((acceptance - aiming_error) / std) - ndtr((-acceptance - aiming_error) / std)
    return float(intercepted.mean())


def compute_end_loss_factor(
    width: float, focal_length: float, length: float, aoi: Values
) -> Values:
    """Return the fraction of reflected rays that remains after end loss (Duffie and Beckman 7.9).

    Parameters
    ----------
    width, focal_length, length : m
    aoi : angle of incidence, degrees
    """
    mean_distance = focal_length * (1 + width**2 / (48 * focal_length**2))
    return np.clip(1 - mean_distance * np.tan(np.radians(aoi)) / length, 0, 1)


def _solve_temperature(compute_residual: Callable[[float], float], component: str) -> float:
    try:
        return brentq(compute_residual, _MIN_TEMP, _MAX_TEMP, xtol=1e-7)
    except ValueError, RuntimeError:
        raise InputError(
            f"No {component} temperature below {_MAX_TEMP:.0f} °C balances the receiver. Check the "
            "flow, the irradiance and the trough's dimensions, which are in m."
        ) from None


def _compute_emissive_power(temp: float) -> float:
    return STEFAN_BOLTZMANN * (temp + ZERO_CELSIUS) ** 4


def _compute_ambient_loss(
    temp: float,
    diameter: float,
    emittance: float,
    tube: ReceiverTube,
    conditions: ReceiverConditions,
) -> float:
    film_coefficient = compute_external_convection(
        temp, conditions.temp_air, diameter, conditions.wind_speed
    )
    radiated = emittance * (
        _compute_emissive_power(temp)
        - _compute_emissive_power(conditions.temp_air - _SKY_DEPRESSION)
    )
    return (
        np.pi
        * diameter
        * (1 - tube.insulated_fraction)
        * (film_coefficient * (temp - conditions.temp_air) + radiated)
    )
