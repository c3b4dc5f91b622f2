"""Irradiance decomposition and transposition, the clear sky, and row and horizon shading."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pvlib import atmosphere, clearsky, irradiance

from collectorlab.physics.collector import compute_unshaded_fraction
from collectorlab.physics.common import Array, Values, compute_cos_sin, cosd, sind

_MAX_ZENITH = 87.0  # Degrees. Beyond it, dividing by cos(zenith) amplifies noise.
_DNI_EXTRA = irradiance.get_extra_radiation(np.arange(367))  # W/m², indexed by day of year.

_SOLAR_CONSTANT = 1366.1  # W/m²
_MAX_ISOTROPIC_FRACTION = 0.4  # Of extraterrestrial irradiance; Erbs's DHI peaks at a third.
_MAX_ANGLE = 85.0  # Degrees. Beyond it, dividing by the cosine amplifies noise.
_AZIMUTH_STEP, _ELEVATION_STEP_COUNT = 3.0, 15  # The sky's quadrature grid; the step is in degrees.


@dataclass(frozen=True)
class SolarGeometry:
    """The solar position and a plane's orientation for each row, in degrees."""

    zenith: Array
    solar_azimuth: Array
    tilt: Array
    azimuth: Array
    day_of_year: Array
    albedo: float = 0.2

    @cached_property
    def cos_zenith(self) -> Array:
        return cosd(self.zenith)

    @cached_property
    def cos_aoi(self) -> Array:
        return irradiance.aoi_projection(self.tilt, self.azimuth, self.zenith, self.solar_azimuth)

    @cached_property
    def aoi(self) -> Array:
        return np.degrees(np.arccos(self.cos_aoi))

    def select_rows(self, mask: Array) -> SolarGeometry:
        return SolarGeometry(
            zenith=self.zenith[mask],
            solar_azimuth=self.solar_azimuth[mask],
            tilt=self.tilt[mask] if np.ndim(self.tilt) else self.tilt,
            azimuth=self.azimuth[mask] if np.ndim(self.azimuth) else self.azimuth,
            day_of_year=self.day_of_year[mask],
            albedo=self.albedo,
        )


def compute_poa_direct(dni: Values, aoi: Values, zenith: Values) -> Values:
    """Return the beam irradiance in the plane of array (POA), in W/m².

    Parameters
    ----------
    dni : direct normal irradiance, W/m²
    aoi, zenith : angle of incidence and solar zenith, degrees
    """
    return np.maximum(dni, 0) * np.maximum(cosd(aoi), 0) * (zenith < 90)


def decompose_erbs(ghi: Array, zenith: Array, day_of_year: Values) -> tuple[Array, Array]:
    """Return (dni, dhi) in W/m² by the correlation of Erbs, Klein and Duffie (1982).

    Parameters
    ----------
    ghi : global horizontal irradiance, W/m²
    zenith : degrees
    day_of_year : 1 to 366
    """
    components = irradiance.erbs(ghi, zenith, day_of_year, max_zenith=_MAX_ZENITH)
    return components["dni"], components["dhi"]


def complete_irradiance(
    geometry: SolarGeometry, ghi: Array | None, dni: Array | None, dhi: Array | None
) -> tuple[Array, Array, Array] | None:
    """Return (ghi, dni, dhi) from any two by closure, or from `ghi` by Erbs; else None.

    Parameters
    ----------
    geometry : solar position
    ghi, dni, dhi : W/m², or None if not measured
    """
    cos_zenith = np.maximum(geometry.cos_zenith, 0)
    if dni is not None and dhi is not None:
        return (dhi + dni * cos_zenith if ghi is None else ghi), dni, dhi
    if ghi is None:
        return None
    if dni is not None:
        return ghi, dni, np.maximum(ghi - dni * cos_zenith, 0)
    if dhi is not None:
        beam = np.maximum(ghi - dhi, 0) / np.maximum(cos_zenith, cosd(_MAX_ZENITH))
        return ghi, beam * (geometry.zenith < _MAX_ZENITH), dhi
    beam, diffuse = decompose_erbs(np.maximum(ghi, 0), geometry.zenith, geometry.day_of_year)
    return ghi, np.where(np.isnan(ghi), np.nan, beam), diffuse


def transpose_irradiance(
    geometry: SolarGeometry, ghi: Array, dni: Array, dhi: Array
) -> tuple[Array, Array]:
    """Return the POA beam and diffuse irradiance in W/m² by Hay–Davies, with ground reflection.

    Parameters
    ----------
    geometry : solar position, plane and albedo
    ghi, dni, dhi : W/m²
    """
    poa = irradiance.get_total_irradiance(
        geometry.tilt,
        geometry.azimuth,
        geometry.zenith,
        geometry.solar_azimuth,
        dni=np.maximum(dni, 0) * (geometry.zenith < 90),
        ghi=np.maximum(ghi, 0),
        dhi=np.maximum(dhi, 0),
        dni_extra=_DNI_EXTRA[geometry.day_of_year],
        albedo=geometry.albedo,
        model="haydavies",
    )
    return poa["poa_direct"], poa["poa_diffuse"]


def estimate_poa_direct(geometry: SolarGeometry, poa_global: Array) -> Array:
    """Return the beam component of measured POA irradiance in W/m², by reverse transposition.

    Bisects on GHI through the Erbs and Hay–Davies models, vectorized over rows. pvlib's inversions
    loop in Python and take minutes for a year of one-minute rows.

    Parameters
    ----------
    geometry : solar position, plane and albedo
    poa_global : W/m²
    """
    is_sunlit = (poa_global > 0) & (geometry.zenith < _MAX_ZENITH) & (geometry.aoi < 90)
    sunlit, measured = geometry.select_rows(is_sunlit), poa_global[is_sunlit]
    # The Erbs diffuse fraction is constant above a clearness index of 0.8, which bounds the search.
    max_ghi = 0.8 * _DNI_EXTRA[sunlit.day_of_year] * sunlit.cos_zenith
    ghi = max_ghi / 2
    for iteration in range(2, 12):
        dni, dhi = decompose_erbs(ghi, sunlit.zenith, sunlit.day_of_year)
        direct, diffuse = transpose_irradiance(sunlit, ghi, dni, dhi)
        ghi = ghi + np.sign(measured - direct - diffuse) * max_ghi / 2**iteration
    beam = np.where(np.isnan(poa_global), np.nan, 0.0)
    beam[is_sunlit] = measured * direct / (direct + diffuse)
    return beam


def compute_clear_sky(
    zenith: Array, altitude: float, turbidity: float = 3.0
) -> tuple[Array, Array, Array]:
    """Return (ghi, dni, dhi) in W/m² by the Ineichen clear-sky model.

    Parameters
    ----------
    zenith : degrees
    altitude : m
    turbidity : Linke turbidity
    """
    ghi, dni, dhi = np.zeros((3, *np.shape(zenith)))
    is_day = zenith <= 90  # pvlib would divide by zero at night.
    relative_airmass = atmosphere.get_relative_airmass(zenith[is_day])
    airmass = atmosphere.get_absolute_airmass(relative_airmass, atmosphere.alt2pres(altitude))
    sky = clearsky.ineichen(zenith[is_day], airmass, turbidity, altitude)
    ghi[is_day], dni[is_day], dhi[is_day] = sky["ghi"], sky["dni"], sky["dhi"]
    return ghi, dni, dhi


def compute_field_unshaded_fraction(
    row_count: int, gcr: float, projected_zenith: Values, rotation: Values
) -> Values:
    """Return the unshaded fraction of a field of long rows on flat ground.

    Parameters
    ----------
    row_count : number of rows, of which the front one is unshaded
    gcr : ground coverage ratio, a row's slant length over the pitch
    projected_zenith, rotation : degrees across the rows, positive toward the same side
    """
    interior = compute_unshaded_fraction(gcr, projected_zenith, rotation)
    return (1 + (row_count - 1) * interior) / row_count


def is_above_horizon(horizon: dict[float, float], zenith: Values, solar_azimuth: Values) -> Array:
    """Return a mask of where the sun is above the horizon profile.

    Parameters
    ----------
    horizon : elevation by azimuth, degrees; interpolated periodically
    zenith, solar_azimuth : degrees
    """
    horizon_elevation = np.interp(solar_azimuth, list(horizon), list(horizon.values()), period=360)
    return 90 - zenith >= horizon_elevation


def estimate_circumsolar(
    poa_direct: Values, poa_diffuse: Values, aoi: Values, zenith: Values
) -> Values:
    """Return the circumsolar component of POA diffuse irradiance in W/m², after Hay and Davies.

    It is shaded like the beam. The anisotropy index is DNI over its extraterrestrial value. Diffuse
    irradiance above the brightest isotropic sky counts too: it is beam that a sensor or a
    decomposition model has missed.

    Parameters
    ----------
    poa_direct, poa_diffuse : W/m²
    aoi, zenith : degrees
    """
    cos_aoi, cos_zenith = cosd(np.minimum(aoi, _MAX_ANGLE)), cosd(np.minimum(zenith, _MAX_ANGLE))
    anisotropy = np.clip(poa_direct / cos_aoi / _SOLAR_CONSTANT, 0, 0.8)
    weight = anisotropy * cos_aoi / cos_zenith
    max_isotropic = _MAX_ISOTROPIC_FRACTION * _SOLAR_CONSTANT * cos_zenith
    return np.maximum(poa_diffuse * weight / (weight + 1 - anisotropy), poa_diffuse - max_isotropic)


def compute_horizon_view_factor(
    horizon: dict[float, float], tilt: Values, azimuth: Values
) -> Values:
    """Return the view factor from a plane to the sky that the horizon profile obstructs.

    Parameters
    ----------
    horizon : elevation by azimuth, degrees
    tilt, azimuth : orientation of the plane, degrees
    """
    view_factor = 0.0
    fractions = (np.arange(_ELEVATION_STEP_COUNT) + 0.5) / _ELEVATION_STEP_COUNT
    for bearing in np.arange(_AZIMUTH_STEP / 2, 360, _AZIMUTH_STEP):
        elevation = max(np.interp(bearing, list(horizon), list(horizon.values()), period=360), 0)
        cos_patch, sin_patch = compute_cos_sin(elevation * fractions)
        forward = np.multiply.outer(sind(tilt) * cosd(bearing - azimuth), cos_patch)
        cos_aoi = np.maximum(forward + np.multiply.outer(cosd(tilt), sin_patch), 0)
        view_factor += cos_aoi @ cos_patch * np.radians(elevation) / _ELEVATION_STEP_COUNT
    return view_factor * np.radians(_AZIMUTH_STEP) / np.pi
