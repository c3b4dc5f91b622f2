"""A collector field over a weather year: irradiance, shading, optical gain and yield."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from pvlib import irradiance, tracking
from pvlib.bifacial.utils import vf_row_ground_2d_integ, vf_row_sky_2d_integ

from collectorlab.errors import Diagnostic, InputError, get_messages
from collectorlab.io.yaml import validate_document
from collectorlab.models.parameters import list_physical_violations
from collectorlab.models.registry import get_model_for_fit, load_fit
from collectorlab.physics.collector import (
    compute_net_longwave,
    compute_optical_gain,
    compute_reflector_gain,
    integrate_diffuse_iam,
    interpolate_iam,
)
from collectorlab.physics.common import Array, Values, cosd
from collectorlab.physics.irradiance import compute_horizon_view_factor
from collectorlab.schemas.collector import Certificate, Horizon, Mount, check_certificate
from collectorlab.schemas.fit import Fit
from collectorlab.schemas.rig import Rig
from collectorlab.schemas.system import System, SystemCollector, SystemSite
from collectorlab.weather.year import Weather, fill_longwave, fill_wind_speed

_SUBSTEPS_PER_HOUR = 12  # For shading. The sun moves about 1° per substep.

MIN_COLLECTOR_CAPACITY = 1000.0  # J/m²K. Integrating stagnation needs a nonzero capacity.
MIN_LOSS_COEFFICIENT = 1e-6  # W/m²K

MEAN_TEMPERATURES = (25, 50, 75)  # °C, as on Solar Keymark's data sheets.
YIELD_ALBEDO = 0.2
_OPEN_WIND_MESSAGE = (
    "The weather file's wind, usually measured at a height of 10 m, is not reduced."
)


class FieldIrradiance(NamedTuple):
    """Hourly plane-of-array irradiance in W/m², and incidence angles in degrees."""

    direct: Array
    diffuse: Array
    aoi: Array
    transversal_angle: Values  # Both tube angles are None unless requested.
    longitudinal_angle: Values
    sky_view: Values  # View factor to the sky.
    shaded_direct: Values = 0.0  # Lost to rows and horizon, and excluded from `direct`.
    shaded_diffuse: Values = 0.0


class _Orientation(NamedTuple):
    tilt: Values
    azimuth: Values
    rotation: Values = None


class CollectorField(Protocol):
    """The parts of a system that the weather acts on."""

    @property
    def collector(self) -> SystemCollector: ...

    @property
    def site(self) -> SystemSite: ...


class FieldForcing(NamedTuple):
    """The hourly weather-dependent terms of ISO 9806, per m² of collector."""

    irradiance: Array  # W/m² after shading; the beam alone if K_d is 0.
    shading_loss: Values  # W/m²
    optical_gain: Array  # W/m²
    gain: Array  # W/m²: the optical gain plus the wind and longwave terms.
    wind_loss: Array  # W/m²K, in addition to a1.
    diagnostics: list[Diagnostic]


class _FittedRating(Certificate):
    """A saved fit's rating, to which the checks of a transcribed data sheet do not apply."""


@dataclass(frozen=True)
class _UnshadedField:
    collector: SystemCollector
    site: SystemSite


def compute_field_irradiance(
    weather: Weather, mount: Mount, horizon: Horizon | None = None, *, tubes: bool = True
) -> FieldIrradiance:
    """Return a field's hourly irradiance, cached by weather, mount and horizon."""
    plain_mount = Mount.model_construct(**{key: getattr(mount, key) for key in Mount.model_fields})
    return _compute_irradiance_cached(weather, plain_mount, tuple((horizon or {}).items()), tubes)


def _compute_orientation(mount: Mount, zenith: Array, solar_azimuth: Array) -> _Orientation:
    """Return the surface orientation. A tracker does not backtrack, and is flat at night."""
    if axis := mount.tracking:
        ideal = tracking.singleaxis(zenith, solar_azimuth, **dict(axis), backtrack=False)
        rotation = np.nan_to_num(ideal["tracker_theta"])
        surface = tracking.calc_surface_orientation(rotation, axis.axis_tilt, axis.axis_azimuth)
        return _Orientation(surface["surface_tilt"], surface["surface_azimuth"], rotation)
    if mount.is_dual_axis:
        return _Orientation(np.where(zenith < 90, zenith, 0), solar_azimuth)
    return _Orientation(mount.tilt, mount.azimuth)


def _compute_unshaded_fraction(weather: Weather, mount: Mount, horizon: Horizon) -> Array:
    """Return the unshaded fraction of each hour's beam, for constant DNI within the hour."""
    total, unshaded = np.zeros((2, len(weather.table)))
    for hour_fraction in (np.arange(_SUBSTEPS_PER_HOUR) + 0.5) / _SUBSTEPS_PER_HOUR:
        zenith, azimuth = weather.get_solar_position(hour_fraction)
        plane = _compute_orientation(mount, zenith, azimuth)
        projection = irradiance.aoi_projection(plane.tilt, plane.azimuth, zenith, azimuth)
        beam = np.maximum(projection, 0) * (zenith < 90)
        total += beam
        unshaded += beam * mount.compute_unshaded_fraction(horizon, zenith, azimuth, plane.rotation)
    return np.divide(unshaded, total, out=np.ones_like(unshaded), where=total > 0)


def _compute_view_factors(
    mount: Mount, horizon: Horizon, plane: _Orientation
) -> tuple[Values, Values]:
    """Return the field's mean view factors to the sky and to the ground."""
    sky, ground = (1 + cosd(plane.tilt)) / 2, (1 - cosd(plane.tilt)) / 2
    if horizon:
        sky = sky - compute_horizon_view_factor(horizon, plane.tilt, plane.azimuth)
    if not mount.rows or mount.rows.count == 1:
        return sky, ground
    gcr, masked = mount.rows.length / mount.rows.pitch, 1 - 1 / mount.rows.count
    # On a tilted axis, only the rotation turns a row toward its neighbour.
    row_tilt = abs(plane.rotation) if mount.tracking else plane.tilt
    row_view = (
        vf_row_sky_2d_integ(row_tilt, gcr) / ((1 + cosd(row_tilt)) / 2) * (1 + cosd(plane.tilt)) / 2
    )
    ground_view_loss = (1 - cosd(row_tilt)) / 2 - vf_row_ground_2d_integ(row_tilt, gcr)
    # The row in front and the horizon mask the same low sky, so the larger loss applies.
    return (
        sky - masked * np.maximum(sky - row_view, 0),
        np.maximum(ground - masked * ground_view_loss, 0),
    )


@lru_cache(maxsize=8)
def _compute_irradiance_cached(
    weather: Weather, mount: Mount, horizon_points: tuple[tuple[float, float], ...], tubes: bool
) -> FieldIrradiance:
    sun, horizon = weather.solar_position, dict(horizon_points)
    plane = _compute_orientation(mount, *sun)
    geometry, direct, diffuse = weather.transpose_to_plane(plane.tilt, plane.azimuth)
    angles = mount.compute_tube_angles(*sun, plane.rotation) if tubes else (None, None)
    sky_view, ground_view = _compute_view_factors(mount, horizon, plane)
    poa = FieldIrradiance(direct, diffuse, geometry.aoi, angles[0], angles[1], sky_view)
    if not mount.rows and not horizon:
        return poa
    unshaded = _compute_unshaded_fraction(weather, mount, horizon)
    circumsolar, isotropic = weather.split_sky_diffuse(plane.tilt, plane.azimuth)
    ground_reflected = weather.table["ghi"].to_numpy().clip(0) * weather.site.albedo
    received = circumsolar * unshaded + isotropic * sky_view + ground_reflected * ground_view
    return poa._replace(
        direct=direct * unshaded,
        diffuse=received,
        shaded_direct=direct * (1 - unshaded),
        shaded_diffuse=diffuse - received,
    )


def load_system_rating(system: System) -> tuple[Certificate, list[Diagnostic]]:
    """Return the system's rating, from its saved fit if it names one, and any warnings."""
    if rating := system.collector.rating:
        if isinstance(rating, _FittedRating):
            return rating, []
        rating.require_unambiguous(system.collector.kind)
        return rating, check_certificate(
            rating,
            system.collector.effective_kind,
            kd="integrated from the angle modifier",
            a5=f"taken as {MIN_COLLECTOR_CAPACITY:g} J/m²K",
            is_dual_axis=system.collector.is_dual_axis,
        )
    path = system.folder / str(system.collector.fit)
    fitted = load_fit(path)
    rating, diagnostics = convert_fit_to_rating(fitted, str(path))
    inherited = [
        replace(item, message=f"{path.name}: {item.message}") for item in fitted.diagnostics
    ]
    return rating, inherited + diagnostics


def inline_fit(system: System) -> tuple[System, list[Diagnostic]]:
    """Return `system` with its `collector.fit`, if any, as a rating, and the fit's warnings."""
    if system.collector.fit is None:
        return system, []
    rating, diagnostics = load_system_rating(system)
    return set_fitted_rating(system, rating), diagnostics


def set_fitted_rating(system: System, rating: Certificate) -> System:
    """Return `system` with a `rating` from `convert_fit_to_rating`, which refers to `area`."""
    keys = rating.model_dump(exclude_unset=True) | {"reference_area": "aperture"}
    return system.changed(collector={"fit": None, "rating": _FittedRating(**keys)})


def convert_fit_to_rating(fitted: Fit, source_name: str) -> tuple[Certificate, list[Diagnostic]]:
    """Return a fit as a certificate, and warnings. `source_name` names it in an error."""
    violations = list_physical_violations(fitted.values)
    if fitted.irradiance == "ghi":
        violations.append("ghi")
    if violations:
        raise InputError(
            f"{source_name} cannot serve as a rating, because of {' and '.join(violations)}. Fit "
            "the dynamic model, on in-plane irradiance."
        )
    # A fit is in SI units, and its wind terms refer to still air.
    keys = {"units": "si", "wind_reference": 0} | get_model_for_fit(fitted).rating(fitted)
    rating = validate_document(Certificate, keys, source_name)
    if "a5" in rating.model_fields_set:
        return rating, []
    message = f"A {fitted.model} fit has no incidence angle modifier and no heat capacity."
    return rating, [Diagnostic("rating_incomplete", message, severity="info")]


def is_concentrating(system: CollectorField, rating: Certificate) -> bool:
    """Return whether the collector is a concentrator, by its `kind` or else by `rating`."""
    return (system.collector.kind or rating.inferred_kind) == "concentrating"


def _compute_field_iams(
    system: CollectorField, rating: Certificate, poa: FieldIrradiance
) -> tuple[Array, float]:
    """Return K_b and K_d. An unstated K_d is integrated from K_b, or is 0 for a concentrator."""
    reflector = system.collector.reflector
    if reflector and not rating.iam_transversal:
        raise InputError("A `reflector` works between tubes, and needs their two angle tables.")

    def compute_reflector_iam(aoi: Array, transversal: Array, longitudinal: Array) -> Array:
        if not (reflector and rating.iam_longitudinal):
            return np.zeros_like(aoi)
        gain = compute_reflector_gain(transversal, reflector.coverage, reflector.reflectance)
        return gain * interpolate_iam(longitudinal, rating.iam_longitudinal)

    angles = poa.aoi, poa.transversal_angle, poa.longitudinal_angle
    kb = rating.compute_beam_iam(*angles)
    if rating.has_kd:
        kd = rating.kd
    elif is_concentrating(system, rating):
        kd = 0.0
    else:
        kd = integrate_diffuse_iam(rating.compute_beam_iam)
    if not reflector:
        return kb, kd
    return kb + compute_reflector_iam(*angles), kd + integrate_diffuse_iam(compute_reflector_iam)


def _check_mount(system: CollectorField, rating: Certificate) -> Iterator[Diagnostic]:
    if system.collector.is_dual_axis:
        yield Diagnostic(
            "dual_axis_assumed",
            "With no `tracking`, `tilt` or `azimuth`, the collector is assumed to track the sun on "
            "two axes, as a dish does. A trough needs `tracking`.",
            severity="info",
        )
    elif is_concentrating(system, rating) and not system.collector.tracking:
        yield Diagnostic(
            "concentrator_fixed",
            "The concentrator has no `tracking`, and is assumed to stay in focus. Does it track?",
        )


def compute_field_forcing(
    system: CollectorField, rating: Certificate, weather: Weather
) -> FieldForcing:
    """Return the terms of ISO 9806 that the weather sets, for the system's field."""
    has_tubes = bool(rating.iam_transversal)
    poa = compute_field_irradiance(weather, system.collector, system.site.horizon, tubes=has_tubes)
    kb, kd = _compute_field_iams(system, rating, poa)
    diagnostics = list(_check_mount(system, rating))
    wind, sky, wind_factor = np.zeros(len(weather.table)), 0.0, system.site.wind_factor
    if rating.has_wind_terms:
        wind, wind_diagnostics = fill_wind_speed(weather)
        wind = wind * (1 if wind_factor is None else wind_factor)
        diagnostics += wind_diagnostics
        if wind_factor is None:
            message = f"{_OPEN_WIND_MESSAGE} For a sheltered field, set `site.wind_factor`."
            diagnostics.append(Diagnostic("wind_unsheltered", message, severity="info"))
    if rating.has_longwave_terms:  # The ground and the horizon are at air temperature.
        longwave, longwave_diagnostics = fill_longwave(weather)
        sky = poa.sky_view * compute_net_longwave(longwave, weather.temp_air)
        diagnostics += longwave_diagnostics
    resolved_rating = rating.model_copy(update={"kd": kd})
    return FieldForcing(
        irradiance=poa.direct + poa.diffuse if kd else poa.direct,
        shading_loss=poa.shaded_direct + poa.shaded_diffuse if kd else poa.shaded_direct,
        optical_gain=compute_optical_gain(rating.eta0b, kb, kd, poa.direct, poa.diffuse),
        gain=resolved_rating.compute_gain(kb, poa.direct, poa.diffuse, wind=wind, net_longwave=sky),
        # Wind below the reference speed may lower the loss coefficient, but not below 0.
        wind_loss=np.maximum(rating.a3 * (wind - rating.wind_reference), -rating.a1),
        diagnostics=diagnostics,
    )


def compute_annual_yields(rig: Rig, fitted: Fit | None, weather: Weather) -> dict[str, Any]:
    """Return the `certificate` and `fitted` yields in kWh/m² by mean temperature, and `notes`.

    A yield without a source is None. The collector is unshaded, on the rig's mount at the weather
    file's site, and only hours with a net gain count.
    """
    weather = replace(weather, site=weather.site.changed(albedo=YIELD_ALBEDO))
    ratings, diagnostics = _collect_ratings(rig, fitted)
    yields: dict[str, Any] = {"certificate": None, "fitted": None}
    for source, rating in ratings.items():
        yields[source], assumptions = integrate_yields(rig.collector, rating, weather)
        diagnostics += assumptions
    return yields | {"notes": get_messages(diagnostics)}


def _collect_ratings(
    rig: Rig, fitted: Fit | None
) -> tuple[dict[str, Certificate], list[Diagnostic]]:
    ratings, diagnostics = {}, []
    if certificate := rig.collector.certificate:
        certificate.require_unambiguous(rig.collector.kind)
        ratings["certificate"] = certificate
        diagnostics += check_certificate(
            certificate.model_copy(update={"a5": certificate.a5}),  # No yield depends on a5.
            rig.collector.effective_kind,
            kd="taken as 1",
            a5="not used",
            is_dual_axis=rig.collector.is_dual_axis,
        )
    if fitted:
        try:
            ratings["fitted"], fit_diagnostics = convert_fit_to_rating(fitted, "The fit")
            diagnostics += fit_diagnostics
        except InputError as error:
            diagnostics.append(Diagnostic("fit_not_a_rating", str(error)))
    return ratings, diagnostics


def integrate_yields(
    source: Mount, rating: Certificate, weather: Weather
) -> tuple[dict[str, float], list[Diagnostic]]:
    """Return the unshaded yields in kWh/m² by mean temperature, on the mount of `source`."""
    # An unstated kd is 1 here, as in the power check; `simulate` integrates it from K_b.
    if source.effective_kind != "concentrating":
        rating = rating.model_copy(update={"kd": rating.kd})
    mount = {key: getattr(source, key) for key in Mount.model_fields}
    mount |= {"kind": source.effective_kind, "rows": None}
    collector = SystemCollector.model_construct(count=1, area=1.0, rating=rating, **mount)
    forcing = compute_field_forcing(
        _UnshadedField(collector, SystemSite(wind_factor=1)), rating, weather
    )
    yields = {}
    for temperature in MEAN_TEMPERATURES:
        excess = temperature - weather.temp_air
        loss = rating.compute_loss(excess, wind=rating.wind_reference) + forcing.wind_loss * excess
        yields[str(temperature)] = float((forcing.gain - loss).clip(0).sum() / 1000)
    if rating.has_wind_terms:
        message = f"{_OPEN_WIND_MESSAGE} A sheltered collector yields more."
        forcing.diagnostics.append(Diagnostic("wind_unsheltered", message, severity="info"))
    return yields, forcing.diagnostics
