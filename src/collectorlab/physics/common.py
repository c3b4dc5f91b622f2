"""Array types, physical constants and numerical helpers shared by the physics modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
# A scalar, array or pandas Series. The result has the argument's type, which no union expresses.
type Values = Any

ZERO_CELSIUS = 273.15  # K
STEFAN_BOLTZMANN = 5.670374419e-8  # W/m²K⁴
GRAVITY = 9.80665  # m/s²
WATER_HEAT_CAPACITY = 4190.0  # J/K for a litre or a kilogram, within 4 % from 10 to 150 °C.
INCH = 0.0254  # m
FOOT = 12 * INCH
GALLON = 231 * INCH**3  # m³, US
BTU = 1055.05585  # J
BAR = 1e5  # Pa
KWH = 3.6e6  # J
HOUR = 3600.0  # s
DAY = 24 * HOUR
_RADIANS_PER_DEGREE = np.pi / 180  # Multiplying is several times as fast as `np.radians`.


def cosd(angle: Values) -> Values:
    """Return the cosine of an angle in degrees."""
    return np.cos(np.multiply(angle, _RADIANS_PER_DEGREE))


def sind(angle: Values) -> Values:
    """Return the sine of an angle in degrees."""
    return np.sin(np.multiply(angle, _RADIANS_PER_DEGREE))


def compute_cos_sin(angle: Values) -> tuple[Values, Values]:
    """Return the cosine and sine of `angle` in degrees, by the tangent half-angle formula."""
    half_tangent = np.tan(np.multiply(angle, _RADIANS_PER_DEGREE / 2))
    scale = 2 / (1 + half_tangent * half_tangent)
    return scale - 1, scale * half_tangent


def interpolate_table(x: Values, table: dict[float, float]) -> Values:
    """Interpolate `table`, a mapping of x to y, linearly at `x`; clamp outside its range."""
    keys = sorted(table)
    return np.interp(x, keys, [table[key] for key in keys])


def compute_rmse(errors: Values) -> float:
    """Return the root mean square of `errors` in their unit, ignoring NaN."""
    return float(np.sqrt(np.nanmean(np.square(errors))))


def find_runs(mask: Array) -> tuple[Array, Array]:
    """Return the start index and the exclusive stop index of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]
