"""Flat-plate collector theory: Duffie and Beckman, chapters 5 and 6 (Arizona eq. 3–8)."""

import numpy as np

from collectorlab.physics.common import STEFAN_BOLTZMANN, ZERO_CELSIUS, Values, cosd, sind

GLASS_REFRACTIVE_INDEX = 1.526


def compute_fin_efficiency(
    loss_coefficient: Values, conductance: float, spacing: float, diameter: float
) -> Values:
    """Return the fin efficiency F = tanh(x)/x, with x = √(U_L/kδ)·(W − D)/2.

    Parameters
    ----------
    loss_coefficient : U_L, W/m²K
    conductance : kδ, W/K
    spacing, diameter : the tubes' W and D, m
    """
    fin_parameter = np.maximum(
        np.sqrt(loss_coefficient / conductance) * (spacing - diameter) / 2, 1e-9
    )
    return np.tanh(fin_parameter) / fin_parameter


def compute_efficiency_factor(
    loss_coefficient: Values,
    fin_efficiency: Values,
    spacing: float,
    diameter: float,
    tube_resistance: Values,
) -> Values:
    """Return the collector efficiency factor F′.

    Parameters
    ----------
    loss_coefficient : U_L, W/m²K
    fin_efficiency : F, unitless
    spacing, diameter : of the tubes, m
    tube_resistance : of the bond and the fluid film, m K/W
    """
    return 1 / (
        spacing / (diameter + (spacing - diameter) * fin_efficiency)
        + spacing * loss_coefficient * tube_resistance
    )


def compute_wind_coefficient(wind_speed: Values) -> Values:
    """Return the cover's h in W/m²K at `wind_speed` in m/s, without radiation (Watmuff et al.)."""
    return 2.8 + 3.0 * wind_speed


def compute_top_loss_coefficient(
    temp_plate: Values,
    temp_air: Values,
    cover_count: int,
    tilt: float,
    plate_emittance: float,
    cover_emittance: float,
    h_wind: Values,
) -> Values:
    """Return the top loss coefficient U_t in W/m²K by Klein's equation.

    Parameters
    ----------
    temp_plate, temp_air : °C
    cover_count, plate_emittance, cover_emittance : unitless
    tilt : degrees
    h_wind : the cover's convection coefficient, W/m²K
    """
    plate, air = temp_plate + ZERO_CELSIUS, temp_air + ZERO_CELSIUS
    f = (1 + 0.089 * h_wind - 0.1166 * h_wind * plate_emittance) * (1 + 0.07866 * cover_count)
    c = 520 * (1 - 0.000051 * min(tilt, 70) ** 2)
    h_gap = (
        c
        / plate
        * (np.maximum(abs(plate - air), 1e-6) / (cover_count + f)) ** (0.43 * (1 - 100 / plate))
    )
    resistance = 1 / (plate_emittance + 0.00591 * cover_count * h_wind) - cover_count
    resistance = resistance + (2 * cover_count + f - 1 + 0.133 * plate_emittance) / cover_emittance
    radiation = STEFAN_BOLTZMANN * (plate + air) * (plate**2 + air**2) / resistance
    return 1 / (cover_count / h_gap + 1 / h_wind) + radiation


def _compute_fresnel_transmittance(aoi: Values, cover_count: int) -> tuple[Values, Values]:
    """Return τ for Fresnel reflection losses alone, and the cosine of the refraction angle."""
    cos_aoi, cos_refracted = cosd(aoi), np.sqrt(1 - (sind(aoi) / GLASS_REFRACTIVE_INDEX) ** 2)
    r_s = (
        (cos_aoi - GLASS_REFRACTIVE_INDEX * cos_refracted)
        / (cos_aoi + GLASS_REFRACTIVE_INDEX * cos_refracted)
    ) ** 2
    r_p = (
        (cos_refracted - GLASS_REFRACTIVE_INDEX * cos_aoi)
        / (cos_refracted + GLASS_REFRACTIVE_INDEX * cos_aoi)
    ) ** 2
    return sum((1 - r) / (1 + (2 * cover_count - 1) * r) for r in (r_s, r_p)) / 2, cos_refracted


def compute_transmittance(aoi: Values, tau_normal: float, cover_count: int = 1) -> Values:
    """Return the covers' transmittance τ by the Fresnel equations, with absorption.

    Parameters
    ----------
    aoi : angle of incidence, degrees
    tau_normal, cover_count : one sheet's τ at normal incidence, and the number of sheets
    """
    tau_reflection, cos_refracted = _compute_fresnel_transmittance(np.minimum(aoi, 90), cover_count)
    tau_absorption = tau_normal / _compute_fresnel_transmittance(0, 1)[0]
    # A value above 1 implies an antireflective coating, which does not scale with path length.
    return tau_reflection * tau_absorption ** (
        cover_count / cos_refracted if tau_absorption < 1 else cover_count
    )


def compute_tau_alpha(
    aoi: Values, tau_normal: float, absorptance: float, cover_count: int = 1
) -> Values:
    """Return the transmittance-absorptance product (τα), with multiple reflections.

    Parameters
    ----------
    aoi : angle of incidence, degrees
    tau_normal, absorptance : of one sheet and of the plate, at normal incidence
    cover_count : number of sheets
    """
    angle = np.minimum(aoi, 90)
    # Duffie and Beckman 4.11.1: a black surface's absorptance by angle, over that at normal.
    coefficients = [
        1,
        -1.5879e-3,
        2.7314e-4,
        -2.3026e-5,
        9.0244e-7,
        -1.8e-8,
        1.7734e-10,
        -6.9937e-13,
    ]
    alpha = absorptance * np.clip(np.polynomial.polynomial.polyval(angle, coefficients), 0, 1)
    reflectance = 1 - _compute_fresnel_transmittance(60, cover_count)[0]
    return (
        compute_transmittance(angle, tau_normal, cover_count)
        * alpha
        / (1 - (1 - alpha) * reflectance)
    )


def compute_effective_incidence_angles(tilt: Values) -> tuple[Values, Values]:
    """Return the effective incidence angles of sky and ground diffuse at `tilt`, in degrees."""
    return 59.7 - 0.1388 * tilt + 0.001497 * tilt**2, 90 - 0.5788 * tilt + 0.002693 * tilt**2
