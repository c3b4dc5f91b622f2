"""Shade maps: beam transmittance on a grid of solar azimuth and elevation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from collectorlab.errors import Diagnostic
from collectorlab.models.base import Readings
from collectorlab.physics.common import Array, Values
from collectorlab.physics.irradiance import estimate_circumsolar
from collectorlab.physics.solar_position import compute_solar_date
from collectorlab.schemas.fit import ShadeMap

# Degrees. The sun crosses a cell in about 15 minutes, and its path shifts by one in a week or more.
# A finer grid is not identifiable, given the transit time and the gaps between clear days.
AZIMUTH_STEP, ELEVATION_STEP = 5.0, 2.5

_MIN_BEAM_IRRADIANCE = 250.0  # W/m² on the plane
_BIN_WIDTH, _BIN_HEIGHT = 10, 5  # Degrees of azimuth and elevation.
_MIN_DEFICIT = 0.05  # Fraction of the beam irradiance; about 7 % of its heat.
_MIN_DAY_COUNT, _MIN_BIN_COUNT = 2, 3
_MIN_DAY_FRACTION = 0.8  # Shade recurs on every clear day, unlike clouds, soiling and faults.


def get_shade_grid_shape(
    azimuth_step: float = AZIMUTH_STEP, elevation_step: float = ELEVATION_STEP
) -> tuple[int, int]:
    return round(360 / azimuth_step), round(90 / elevation_step) + 1


def compute_bilinear_weights(
    zenith: Array,
    solar_azimuth: Array,
    azimuth_step: float = AZIMUTH_STEP,
    elevation_step: float = ELEVATION_STEP,
) -> sparse.csr_array:
    """Return bilinear interpolation weights, with shape (positions, flattened grid knots)."""
    azimuth_count, elevation_count = get_shade_grid_shape(azimuth_step, elevation_step)
    grid_x, grid_y = solar_azimuth / azimuth_step, np.clip(90 - zenith, 0, 89.999) / elevation_step
    floor_x, floor_y = np.floor(grid_x).astype(int), np.floor(grid_y).astype(int)
    fraction_x, fraction_y = grid_x - floor_x, grid_y - floor_y
    knot_indices, weights = [], []
    for azimuth_index, weight_x in ((floor_x, 1 - fraction_x), (floor_x + 1, fraction_x)):
        for elevation_index, weight_y in ((floor_y, 1 - fraction_y), (floor_y + 1, fraction_y)):
            knot_indices.append(azimuth_index % azimuth_count * elevation_count + elevation_index)
            weights.append(weight_x * weight_y)
    row_starts = 4 * np.arange(len(zenith) + 1)
    entries = (np.column_stack(weights).ravel(), np.column_stack(knot_indices).ravel(), row_starts)
    matrix = sparse.csr_array(entries, shape=(len(zenith), azimuth_count * elevation_count))
    matrix.check_format()  # A NaN angle would otherwise index outside the grid.
    return matrix


def build_shade_map(transmittances: Array) -> ShadeMap:
    """Build a sparse map from the knots of the flattened grid with a transmittance below 1."""
    grid = transmittances.round(3).reshape(get_shade_grid_shape())
    knots = [
        (
            azimuth_index * AZIMUTH_STEP,
            elevation_index * ELEVATION_STEP,
            grid[azimuth_index, elevation_index],
        )
        for azimuth_index, elevation_index in np.argwhere(grid < 1)
    ]
    return ShadeMap(azimuth_step=AZIMUTH_STEP, elevation_step=ELEVATION_STEP, knots=knots)


def interpolate_shade_map(shade: ShadeMap, zenith: Array, solar_azimuth: Array) -> Array:
    """Return the beam transmittance of `shade` at each solar position."""
    steps = shade.azimuth_step, shade.elevation_step
    opacity = np.zeros(get_shade_grid_shape(*steps))
    for azimuth, elevation, transmittance in shade.knots:
        azimuth_index = round(azimuth / shade.azimuth_step) % len(opacity)
        opacity[azimuth_index, round(elevation / shade.elevation_step)] = 1 - transmittance
    return 1 - compute_bilinear_weights(zenith, solar_azimuth, *steps) @ opacity.ravel()


def keep_directional_irradiance(drivers: Readings) -> Readings:
    """Return `drivers` with only the beam and circumsolar irradiance, which a map can block."""
    unshaded_fraction = drivers.columns.get("lit_share", 1.0)
    return drivers.with_columns(
        poa_direct=unshaded_fraction * drivers["poa_direct"],
        poa_diffuse=unshaded_fraction * _compute_circumsolar_part(drivers),
    )


def apply_shading(drivers: Readings, transmittance: Values = None) -> Readings:
    """Reduce the beam and circumsolar irradiance by rows, horizon and a map's `transmittance`."""
    if transmittance is None and "lit_share" not in drivers:
        return drivers
    unshaded_fraction = drivers.columns.get("lit_share", 1.0) * (
        1.0 if transmittance is None else transmittance
    )
    diffuse = drivers["poa_diffuse"]
    # Negative diffuse irradiance comes from a shaded pyranometer with an unshaded pyrheliometer.
    may_be_shaded = (unshaded_fraction < 1) | (transmittance is not None)
    diffuse = np.where(may_be_shaded, diffuse.clip(0), diffuse)
    return drivers.with_columns(
        poa_direct=unshaded_fraction * drivers["poa_direct"],
        poa_diffuse=diffuse - (1 - unshaded_fraction) * _compute_circumsolar_part(drivers),
    )


def _compute_circumsolar_part(drivers: Readings) -> Array:
    diffuse = drivers["poa_diffuse"].clip(0)
    return estimate_circumsolar(
        drivers["poa_direct"], diffuse, drivers["aoi"], drivers["solar_zenith"]
    )


def apply_shade_map(drivers: Readings, shade: ShadeMap | None) -> Readings:
    """Reduce the irradiance by rows, horizon and the map `shade`, if there is one."""
    if shade is None:
        return apply_shading(drivers)
    return apply_shading(
        drivers, interpolate_shade_map(shade, drivers["solar_zenith"], drivers["solar_azimuth"])
    )


def check_residuals_for_shade(readings: Readings, residuals: Array) -> Iterator[Diagnostic]:
    """Warn of heat deficits that recur at the same solar positions, in a rig without shading.

    `residuals` is predicted minus measured heat, for each row of `readings`.
    """
    if "lit_share" in readings or "shaded" in readings:
        return
    samples = pd.DataFrame(
        {
            "azimuth": readings["solar_azimuth"] // _BIN_WIDTH * _BIN_WIDTH,
            "elevation": (90 - readings["solar_zenith"]) // _BIN_HEIGHT * _BIN_HEIGHT,
            "day": compute_solar_date(readings.seconds, readings.rig.site.longitude),
            "deficit": residuals / np.maximum(readings["poa_direct"], _MIN_BEAM_IRRADIANCE),
        }
    )[readings["poa_direct"] > _MIN_BEAM_IRRADIANCE].dropna()
    # Subtract each day's median, since snow or soiling lowers all bins alike.
    samples["deficit"] -= samples.groupby("day")["deficit"].transform("median")
    daily_deficit = samples.groupby(["azimuth", "elevation", "day"])["deficit"].median()
    sky_bins = (
        (daily_deficit > _MIN_DEFICIT).groupby(["azimuth", "elevation"]).agg(["mean", "size"])
    )
    shaded_bins = sky_bins[
        (sky_bins["mean"] >= _MIN_DAY_FRACTION) & (sky_bins["size"] >= _MIN_DAY_COUNT)
    ]
    if len(shaded_bins) < _MIN_BIN_COUNT:
        return
    azimuth, elevation = shaded_bins["size"].idxmax()
    yield Diagnostic(
        "shade_suspected",
        f"The residuals look like shade: a heat deficit recurs in {len(shaded_bins)} bins of solar "
        f"position, as at an azimuth of {azimuth + _BIN_WIDTH / 2:.0f}° and an elevation of "
        f"{elevation + _BIN_HEIGHT / 2:.0f}°. That biases the estimates. Give `collector.rows` and "
        "`site.horizon` in the rig, or fit the dynamic model with --shade.",
        "The collector seems to be shaded at the same times each day, which biases the fit.",
    )
