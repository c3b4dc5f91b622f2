"""Comparison of collectors and mounts, per unit of gross area and at a given inlet temperature."""

import numpy as np
import pandas as pd
from pvlib import tracking
from pvlib.irradiance import get_ground_diffuse

from collectorlab.errors import InputError
from collectorlab.physics.collector import integrate_diffuse_iam
from collectorlab.physics.common import Array, Values
from collectorlab.schemas.collector import Certificate, Mount
from collectorlab.schemas.geometry import Plate, Trough
from collectorlab.simulation.collector_field import compute_field_irradiance
from collectorlab.simulation.flat_plate import compute_absorbed_irradiance, predict_plate
from collectorlab.simulation.trough import predict_trough
from collectorlab.weather.year import Weather

__all__ = [
    "build_tube_trough",
    "compute_plate_yield",
    "compute_rated_heat",
    "compute_rated_yield",
    "compute_trough_heat",
    "tabulate_mount_irradiation",
]

_MAX_ROTATION = 45.0  # Degrees each way, of a single-axis tracker.
_CAPACITY_RATE = 104.0  # ṁ·cp per gross area in W/m²K: the SRCC's test flow of water.
_REFERENCE_IRRADIANCE = 700.0  # W/m², at which a plate's F_R and U_L are evaluated for a year.
# L/min per m². It keeps the rise below about 30 K, and a large receiver's flow turbulent.
_TROUGH_FLOW = 1.5


def _get_equator_azimuth(weather: Weather) -> float:
    return 180.0 if weather.site.latitude >= 0 else 0.0


def tabulate_mount_irradiation(weather: Weather, tilt: float) -> pd.DataFrame:
    """Tabulate the mean daily irradiation on a fixed mount and on two trackers.

    Parameters
    ----------
    weather
        A year from `read_weather`.
    tilt
        Of the fixed plane and of the single axis, in degrees toward the equator.

    Returns
    -------
    DataFrame
        `fixed`, `one_axis` and `two_axis` in kWh/m² a day, by month and in the row `Annual`.
    """
    zenith, azimuth = weather.solar_position
    equator = _get_equator_azimuth(weather)
    tracker = tracking.singleaxis(zenith, azimuth, tilt, equator, _MAX_ROTATION, backtrack=False)
    planes = {
        "fixed": (tilt, equator),
        "one_axis": tuple(np.nan_to_num(tracker[f"surface_{key}"]) for key in ("tilt", "azimuth")),
        "two_axis": (np.minimum(zenith, 90), azimuth),
    }
    poa = {name: np.add(*weather.transpose_to_plane(*plane)[1:]) for name, plane in planes.items()}
    hourly = pd.DataFrame(poa, weather.table.index) * 24 / 1000
    table = hourly.groupby(hourly.index.month_name().rename("month"), sort=False).mean()
    table.loc["Annual"] = hourly.mean()
    return table


def compute_plate_yield(
    plate: Plate, weather: Weather, temp_in: float, wind_speed: float = 3.0
) -> float:
    """Compute a flat plate's annual yield at a constant inlet temperature, from its design.

    F_R and U_L are those at 700 W/m² and the mean air temperature. Only hours of net gain count.

    Parameters
    ----------
    plate
        A plate from `load_plate`. It faces the equator at its own `tilt`.
    weather
        A year from `read_weather`.
    temp_in
        The inlet temperature, in °C.
    wind_speed
        In m/s, for the whole year.

    Returns
    -------
    float
        The yield in kWh per m² of gross area.
    """
    plane, direct, diffuse = weather.transpose_to_plane(plate.tilt, _get_equator_azimuth(weather))
    ground = get_ground_diffuse(plate.tilt, weather.table["ghi"].to_numpy(), weather.site.albedo)
    absorbed = compute_absorbed_irradiance(plate, direct, diffuse - ground, ground, plane.aoi)
    temp_air = weather.temp_air
    point = predict_plate(plate, _REFERENCE_IRRADIANCE, temp_in, temp_air.mean(), wind_speed).iloc[
        0
    ]
    heat = np.maximum(point["FR"] * (absorbed - point["UL"] * (temp_in - temp_air)), 0)
    return float(heat[absorbed > 0].sum() / 1000 * plate.aperture_area / plate.gross_area)


def _solve_rated_heat(
    rating: Certificate, gain: Values, temp_excess: Values, area_ratio: float
) -> Array:
    """Return the heat per gross area, by fixed-point iteration on the mean fluid temperature."""
    if not 0 < area_ratio <= 1:
        raise InputError(f"`area_ratio` is {area_ratio:g}, and must be above 0 and at most 1.")
    heat = np.zeros(1)
    for _ in range(12):
        mean_excess = temp_excess + heat / (2 * _CAPACITY_RATE)
        heat = np.maximum(area_ratio * (gain - rating.compute_loss(mean_excess)), 0)
    return heat


def _resolve_diffuse_iam(rating: Certificate) -> Certificate:
    """Return `rating` with K_d integrated from its beam modifier, unless it states one."""
    rating.require_unambiguous(None)
    if rating.has_kd:
        return rating
    return rating.model_copy(update={"kd": integrate_diffuse_iam(rating.compute_beam_iam)})


def compute_rated_heat(
    rating: Certificate,
    direct: Values,
    diffuse: Values,
    temp_excess: Values,
    area_ratio: float = 1.0,
) -> Array:
    """Compute a certified collector's steady useful heat gain at normal incidence.

    The certificate refers to the mean fluid temperature, which is solved for at a capacity rate
    of 104 W/K per m² of gross area.

    Parameters
    ----------
    rating
        A rig's `collector.certificate`, or a system's `collector.rating`.
    direct, diffuse
        The beam and diffuse irradiance in the collector's plane, in W/m².
    temp_excess
        The inlet temperature less the air temperature, in K.
    area_ratio
        The certificate's reference area over the gross area.

    Returns
    -------
    ndarray
        The heat in W per m² of gross area, or 0 where the loss exceeds the gain.
    """
    gain = _resolve_diffuse_iam(rating).compute_gain(1.0, direct, diffuse)
    return _solve_rated_heat(rating, gain, temp_excess, area_ratio)


def compute_rated_yield(
    rating: Certificate, weather: Weather, tilt: float, temp_in: float, area_ratio: float = 1.0
) -> float:
    """Compute a certified collector's annual yield at a constant inlet temperature.

    Each hour is steady, as in `compute_rated_heat`, with the incidence angle modifiers applied.

    Parameters
    ----------
    rating
        A rig's `collector.certificate`, or a system's `collector.rating`.
    weather
        A year from `read_weather`.
    tilt
        In degrees toward the equator. Tubes run up the slope.
    temp_in
        The inlet temperature, in °C.
    area_ratio
        The certificate's reference area over the gross area.

    Returns
    -------
    float
        The yield in kWh per m² of gross area.
    """
    poa = compute_field_irradiance(weather, Mount(tilt=tilt, azimuth=_get_equator_azimuth(weather)))
    beam_iam = rating.compute_beam_iam(poa.aoi, poa.transversal_angle, poa.longitudinal_angle)
    gain = _resolve_diffuse_iam(rating).compute_gain(beam_iam, poa.direct, poa.diffuse)
    heat = _solve_rated_heat(rating, gain, temp_in - weather.temp_air, area_ratio)
    return float(heat[gain > 0].sum() / 1000)


def compute_trough_heat(
    trough: Trough, dni: float, temp_in: Values, temp_air: float, wind_speed: float = 3.0
) -> Array:
    """Compute the useful heat gain of a trough that faces the sun, at 1.5 L/min per m².

    Parameters
    ----------
    trough
        A trough from `load_trough` or `build_tube_trough`.
    dni
        The direct normal irradiance, in W/m².
    temp_in, temp_air
        The inlet temperatures and the air temperature, in °C.
    wind_speed
        In m/s.

    Returns
    -------
    ndarray
        The heat in W per m² of aperture, or 0 where the loss exceeds the gain.
    """
    area = trough.mirror.width * trough.mirror.length
    points = pd.DataFrame({"temp_in": np.atleast_1d(temp_in)}).assign(
        dni=dni, temp_air=temp_air, wind_speed=wind_speed, flow_l_min=_TROUGH_FLOW * area
    )
    return np.maximum(predict_trough(trough, points)["power_useful"].to_numpy() / area, 0)


def build_tube_trough(width: float, slope_error: float = 10.0) -> Trough:
    """Build a small aluminium trough around one evacuated tube of 58 mm by 1.71 m.

    The mirror's optics, and a good thermal contact between tube and water, are assumed.

    Parameters
    ----------
    width
        Of the aperture, in m.
    slope_error
        The standard deviation of the mirror's slope, in mrad.

    Returns
    -------
    Trough
        The description, for `predict_trough` and `compute_trough_heat`.
    """
    shape = {"width": width, "length": 1.71, "focal_length": max(width / 4, 0.04)}
    optics = {"reflectance": 0.85, "slope_error": slope_error, "optical_factor": 0.95}
    diameters = {"outer_diameter": 0.047, "inner_diameter": 0.044, "plug_diameter": 0.04}
    materials = {"conductivity": 1.1, "absorptance": 0.94, "emittance": 0.07, "annulus": "vacuum"}
    glass = {"diameter": 0.058, "thickness": 0.0016, "transmittance": 0.91}
    receiver = diameters | materials | {"glass": glass}
    fluid = {"fluid": "water", "pressure": 16}  # bar: liquid up to 201 °C.
    return Trough.model_validate(fluid | {"mirror": shape | optics, "receiver": receiver})
