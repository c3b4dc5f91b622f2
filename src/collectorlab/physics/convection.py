"""Convective heat transfer by the correlations of `ht`, and gravity-driven pipe flow."""

import numpy as np
from fluids.friction import Clamond
from ht import conv_external, conv_free_immersed, conv_internal
from scipy.optimize import brentq

from collectorlab.physics.common import GRAVITY, ZERO_CELSIUS
from collectorlab.physics.fluids import TransportProperties, compute_air_properties

_MAX_LAMINAR_REYNOLDS, _MIN_TURBULENT_REYNOLDS = 2000.0, 3000.0  # Blended linearly in between.


def compute_internal_convection(
    fluid: TransportProperties,
    mass_flow: float,
    diameter: float,
    plug_diameter: float,
    length: float,
) -> float:
    """Return h inside a pipe in W/m²K, by Hausen (laminar) and Gnielinski (turbulent).

    Parameters
    ----------
    fluid : transport properties
    mass_flow : kg/s
    diameter, plug_diameter, length : m; `plug_diameter` is 0 without a concentric plug
    """
    reynolds = 4 * mass_flow / (np.pi * (diameter + plug_diameter) * fluid.viscosity)
    hydraulic_diameter, prandtl = diameter - plug_diameter, fluid.prandtl
    nusselt = max(
        conv_internal.laminar_entry_thermal_Hausen(reynolds, prandtl, length, hydraulic_diameter),
        4.36,
    )
    if reynolds > _MAX_LAMINAR_REYNOLDS:
        turbulent = conv_internal.turbulent_Gnielinski(reynolds, prandtl, Clamond(reynolds, 0))
        weight = min(
            (reynolds - _MAX_LAMINAR_REYNOLDS) / (_MIN_TURBULENT_REYNOLDS - _MAX_LAMINAR_REYNOLDS),
            1,
        )
        nusselt += weight * max(turbulent - nusselt, 0)
    return nusselt * fluid.conductivity / hydraulic_diameter


def _compute_grashof(
    air: TransportProperties, temp_a: float, temp_b: float, length: float
) -> float:
    buoyancy = GRAVITY * abs(temp_a - temp_b) / ((temp_a + temp_b) / 2 + ZERO_CELSIUS)
    return buoyancy * length**3 * (air.density / air.viscosity) ** 2


def compute_external_convection(
    temp_surface: float, temp_air: float, diameter: float, wind_speed: float
) -> float:
    """Return h outside a horizontal pipe in cross flow, in W/m²K.

    Forced (Churchill–Bernstein) and free (Churchill–Chu) Nusselt numbers add in cubes.

    Parameters
    ----------
    temp_surface, temp_air : °C
    diameter : m
    wind_speed : m/s
    """
    air = compute_air_properties((temp_surface + temp_air) / 2)
    reynolds = air.density * wind_speed * diameter / air.viscosity
    forced = conv_external.Nu_cylinder_Churchill_Bernstein(reynolds, air.prandtl)
    grashof = _compute_grashof(air, temp_surface, temp_air, diameter)
    free = conv_free_immersed.Nu_horizontal_cylinder_Churchill_Chu(air.prandtl, grashof)
    return (forced**3 + free**3) ** (1 / 3) * air.conductivity / diameter


def compute_annulus_convection(
    temp_inner: float, temp_outer: float, inner_diameter: float, outer_diameter: float
) -> float:
    """Return free convection through air between concentric pipes in W/m (Raithby–Hollands).

    Parameters
    ----------
    temp_inner, temp_outer : °C
    inner_diameter, outer_diameter : m
    """
    air, log_ratio = (
        compute_air_properties((temp_inner + temp_outer) / 2),
        np.log(outer_diameter / inner_diameter),
    )
    rayleigh = _compute_grashof(air, temp_inner, temp_outer, 1) * air.prandtl
    rayleigh *= log_ratio**4 / (inner_diameter**-0.6 + outer_diameter**-0.6) ** 5
    k_ratio = max(0.386 * (air.prandtl / (0.861 + air.prandtl) * rayleigh) ** 0.25, 1)
    return 2 * np.pi * air.conductivity * k_ratio * (temp_inner - temp_outer) / log_ratio


def solve_siphon_velocity(
    head: float,
    diameter: float,
    pipes: list[tuple[float, float]],
    minor_loss: float,
    viscosity: float,
) -> float:
    """Return the velocity in m/s at which the head loss equals `head` (Cal Poly, Appendix B).

    Parameters
    ----------
    head, diameter, pipes : m; `pipes` lists (length, roughness)
    minor_loss : sum of the loss coefficients, including the exit's
    viscosity : kinematic, m²/s
    """

    def compute_residual_head(velocity: float) -> float:
        reynolds = velocity * diameter / viscosity
        friction = sum(
            (Clamond(reynolds, roughness / diameter) if reynolds > 2040 else 64 / reynolds) * length
            for length, roughness in pipes
        )
        return head - (minor_loss + friction / diameter) * velocity**2 / (2 * GRAVITY)

    return brentq(compute_residual_head, 1e-9, 100 * np.sqrt(2 * GRAVITY * head))
