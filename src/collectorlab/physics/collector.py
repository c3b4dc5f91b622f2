"""The Hottel–Whillier and ISO 9806 collector equations.

Includes the incidence angle modifier (IAM), rated efficiency curves, and measured heat gain.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from collectorlab.errors import InputError
from collectorlab.physics.common import (
    STEFAN_BOLTZMANN,
    ZERO_CELSIUS,
    Array,
    Values,
    cosd,
    interpolate_table,
    sind,
)
from collectorlab.physics.fluids import Liquid
from collectorlab.physics.solar_position import compute_tube_angles

MAX_LOSS_COEFFICIENT = 60  # W/m²K. A bare absorber in a wind of 10 m/s loses about 50.
TEST_WIND = 3.0  # m/s, the wind at which ISO 9806 tests a collector.
# The power table's beam, diffuse and net longwave irradiance in W/m², at normal incidence.
SKIES = {"blue": (850, 150, -100), "hazy": (440, 260, -50), "grey": (0, 400, 0)}
_MAX_IAM_STEP = 30  # Degrees; the widest interval of an IAM table to interpolate linearly.

# Quadrature over a quarter of the hemisphere: each patch's incidence angles and weight.
_SKY_AOI, _SKY_AZIMUTH = np.meshgrid(np.arange(1.5, 90, 3), np.arange(3, 90, 6))
_SKY_ANGLES = _SKY_AOI, *compute_tube_angles(0, 0, _SKY_AOI, _SKY_AZIMUTH)
_SKY_WEIGHTS = cosd(_SKY_AOI) * sind(_SKY_AOI)


@dataclass(frozen=True)
class Rating:
    """The efficiency curve η = η0 − a1·ΔT/G − a2·ΔT²/G, referred to `area` in m².

    The caller tracks whether ΔT is based on the inlet or the mean temperature.
    """

    eta0: float
    a1: float
    a2: float = 0.0
    area: float = 1.0

    @classmethod
    def from_points(
        cls, irradiance: Values, temp_excess: Values, efficiency: Values, area: float
    ) -> Rating:
        """Fit the curve by least squares to test points in W/m² and K, on `area` in m²."""
        columns = [
            np.ones(len(temp_excess)),
            -temp_excess / irradiance,
            -(temp_excess**2) / irradiance,
        ]
        eta0, a1, a2 = map(float, np.linalg.lstsq(np.column_stack(columns), efficiency)[0])
        return cls(eta0, a1, a2, area)

    def compute_efficiency(self, irradiance: Values, temp_excess: Values) -> Values:
        """Return the efficiency at `irradiance` in W/m² and `temp_excess` in K."""
        return self.eta0 - compute_heat_loss(self.a1, self.a2, temp_excess) / irradiance

    def compute_power(self, irradiance: Values, temp_excess: Values) -> Values:
        """Return one collector's output in W, at `irradiance` in W/m² and `temp_excess` in K."""
        return self.area * irradiance * self.compute_efficiency(irradiance, temp_excess)

    def convert_area(self, area: float) -> Rating:
        """Return the same collector's rating on another reference `area` in m²."""
        return replace(self._scale_coefficients(self.area / area), area=area)

    def to_mean_basis(self, capacity_rate: float) -> Rating:
        """Convert from inlet to mean temperature at ṁ·cp/A in W/m²K (Duffie and Beckman 6.19).

        This and its inverse are exact for a2 = 0, and first-order accurate otherwise.
        """
        self._check_capacity_rate(capacity_rate)
        return self._scale_coefficients(1 / (1 - self.a1 / (2 * capacity_rate)))

    def to_inlet_basis(self, capacity_rate: float) -> Rating:
        """Convert from mean to inlet temperature at ṁ·cp/A in W/m²K."""
        return self._scale_coefficients(1 / (1 + self.a1 / (2 * capacity_rate)))

    def convert_flow(self, test_rate: float, use_rate: float) -> Rating:
        """Convert an inlet rating between two values of ṁ·cp/A (Duffie and Beckman 6.20)."""
        self._check_capacity_rate(test_rate)
        plate_loss = -test_rate * np.log1p(-self.a1 / test_rate)  # F′·U_L
        return self._scale_coefficients(
            float(
                compute_flow_factor(plate_loss, use_rate)
                / compute_flow_factor(plate_loss, test_rate)
            )
        )

    def _check_capacity_rate(self, rate: float) -> None:
        if rate <= self.a1:
            raise InputError(
                f"F_R·U_L = {self.a1:g} W/m²K must be below the capacity rate ṁ·cp/A = {rate:g} "
                "W/m²K. Check the flow of the test."
            )

    def _scale_coefficients(self, factor: float) -> Rating:
        return replace(self, eta0=self.eta0 * factor, a1=self.a1 * factor, a2=self.a2 * factor)


def convert_to_mean_rating(frta: float, frul: float, capacity_rate: float) -> tuple[float, float]:
    """Return the hemispherical η0 and a1 on the mean temperature (Duffie and Beckman 6.19).

    Parameters
    ----------
    frta, frul : F_R·(τα) and the positive F_R·U_L in W/m²K, on the inlet temperature
    capacity_rate : ṁ·cp/A of the test, W/m²K
    """
    rating = Rating(frta, frul).to_mean_basis(capacity_rate)
    return rating.eta0, rating.a1


def convert_to_inlet_rating(eta0: float, a1: float, capacity_rate: float) -> tuple[float, float]:
    """Return F_R·(τα) and F_R·U_L on the inlet temperature: `convert_to_mean_rating` inverted.

    Parameters
    ----------
    eta0, a1 : hemispherical peak efficiency, and linear loss in W/m²K, on the mean temperature
    capacity_rate : ṁ·cp/A of the test, W/m²K
    """
    rating = Rating(eta0, a1).to_inlet_basis(capacity_rate)
    return rating.eta0, rating.a1


def compute_log_mean_temperature(temp_in: Values, temp_out: Values, kelvin: bool = False) -> Values:
    """Return the logarithmic mean temperature in °C (Arizona eq. 10).

    Parameters
    ----------
    temp_in, temp_out : °C
    kelvin : whether to average in K; the published form uses °C, and is NaN at or below 0 °C
    """
    offset = ZERO_CELSIUS if kelvin else 0.0
    low, high = (np.where(temp + offset > 0, temp + offset, np.nan) for temp in (temp_in, temp_out))
    relative_rise = high / low - 1
    # The formula is 0/0 for equal temperatures, where its limit is that temperature.
    nonzero_rise = np.where(abs(relative_rise) < 1e-12, 1e-12, relative_rise)
    return low * nonzero_rise / np.log1p(nonzero_rise) - offset


def compute_temp_excess(
    kind: str, temp_in: Values, temp_out: Values, temp_air: Values, kelvin: bool = False
) -> Values:
    """Return the fluid's temperature above the air, ΔT in K.

    Parameters
    ----------
    kind : `hw` for the inlet, `av` for the arithmetic mean, `lm` for the logarithmic mean
    temp_in, temp_out, temp_air : °C
    kelvin : whether the logarithmic mean is taken in K
    """
    if kind == "hw":
        return temp_in - temp_air
    temp_fluid = (
        (temp_in + temp_out) / 2
        if kind == "av"
        else compute_log_mean_temperature(temp_in, temp_out, kelvin)
    )
    return temp_fluid - temp_air


def compute_iam(aoi: Values, b0: Values, b1: Values = 0.0) -> Values:
    """Return the beam incidence angle modifier K_b = 1 − b0·(1/cos θ − 1) − b1·(θ/60°)².

    The result is at least 0. With `b1` = 0 it is the ASHRAE model.

    Parameters
    ----------
    aoi : angle of incidence θ, degrees
    b0, b1 : unitless
    """
    # NumPy has vector instructions for the tangent, and none for the cosine.
    secant = np.sqrt(1 + np.tan(np.minimum(aoi, 89.9) * (np.pi / 180)) ** 2)
    return np.maximum(1 - b0 * (secant - 1) - b1 * (aoi / 60) ** 2, 0) * (aoi < 90)


def is_sparse_iam_table(table: dict[float, float]) -> bool:
    """Return whether an IAM `table`, by degrees, has a gap over 30°, as K(50°) alone does."""
    return bool(np.diff(sorted({0.0, 90.0, *table})).max() > _MAX_IAM_STEP)


def fill_iam_table(table: dict[float, float]) -> dict[float, float]:
    """Return a sparse IAM `table`, by degrees, filled along K = 1 − b0·(1/cos θ − 1).

    That curve cannot rise, so a table with a value above 1 is returned unchanged, like a dense one.
    """
    inner_angles = sorted(angle for angle in table if 0 < angle < 90)
    if not inner_angles or not is_sparse_iam_table(table) or max(table.values()) > 1:
        return table
    anchors = {0.0: 1.0} | table
    filled = dict(anchors)
    for low, high in pairwise([0.0, *inner_angles]):
        if high - low > _MAX_IAM_STEP / 2:
            angles = np.arange(low + 1, high)
            secants = 1 / cosd(np.array([low, high]))
            values = np.interp(1 / cosd(angles), secants, [anchors[low], anchors[high]])
            filled.update(zip(angles, values, strict=True))
    max_angle = inner_angles[-1]
    if 90 - max_angle > _MAX_IAM_STEP / 2 and not anchors.get(90):
        b0 = (1 - anchors[max_angle]) / (1 / cosd(max_angle) - 1)
        angles = np.arange(max_angle + 1, 90)
        filled.update(zip(angles, compute_iam(angles, b0), strict=True))
    return filled


def interpolate_iam(aoi: Values, table: dict[float, float]) -> Values:
    """Return the beam incidence angle modifier K_b, interpolated in a certificate's table.

    Parameters
    ----------
    aoi : angle of incidence, degrees
    table : K_b by degrees; defaults to 1 at 0° and 0 at 90°
    """
    return interpolate_table(aoi, {0.0: 1.0, 90.0: 0.0} | fill_iam_table(table)) * (aoi < 90)


def compute_optical_gain(
    eta0b: Values, kb: Values, kd: Values, poa_direct: Values, poa_diffuse: Values
) -> Values:
    """Return the optical gain η0b·(K_b·G_b + K_d·G_d) in W/m² (ISO 9806).

    Parameters
    ----------
    eta0b, kb, kd : peak efficiency, beam IAM and diffuse IAM, unitless
    poa_direct, poa_diffuse : W/m²
    """
    return eta0b * (kb * poa_direct + kd * poa_diffuse)


def compute_heat_loss(a1: Values, a2: Values, temp_excess: Values) -> Values:
    """Return the heat loss a1·ΔT + a2·ΔT·|ΔT| in W/m², which is negative below ambient.

    Parameters
    ----------
    a1, a2 : W/m²K and W/m²K²
    temp_excess : ΔT, K
    """
    return a1 * temp_excess + a2 * temp_excess * abs(temp_excess)


def compute_net_longwave(longwave: Values, temp_air: Values) -> Values:
    """Return the net longwave irradiance E_L − σ·T_a⁴ in W/m², negative under a cold sky.

    Parameters
    ----------
    longwave : E_L, W/m²
    temp_air : °C
    """
    return longwave - STEFAN_BOLTZMANN * (temp_air + ZERO_CELSIUS) ** 4


def compute_clear_sky_longwave(temp_air: Values, tilt: Values) -> Values:
    """Return E_L on a plane in W/m², from Swinbank's clear sky and ground at air temperature.

    Parameters
    ----------
    temp_air : °C
    tilt : degrees
    """
    air_kelvin = temp_air + ZERO_CELSIUS
    sky_kelvin, sky_view = 0.0552 * air_kelvin**1.5, (1 + cosd(tilt)) / 2
    return STEFAN_BOLTZMANN * (sky_view * sky_kelvin**4 + (1 - sky_view) * air_kelvin**4)


def compute_unshaded_fraction(
    gcr: Values, projected_zenith: Values, tracker_angle: Values
) -> Values:
    """Return the unshaded fraction of an interior row on flat ground.

    Parameters
    ----------
    gcr : ground coverage ratio, the row's width over the pitch
    projected_zenith, tracker_angle : degrees across the axis
    """
    beam_width = np.maximum(gcr * abs(cosd(projected_zenith - tracker_angle)), 1e-9)
    return np.clip(cosd(projected_zenith) / beam_width, 0, 1)


def solve_outlet_temperature(
    compute_heat: Callable[[Values], Values],
    compute_rate: Callable[[Values], Values],
    temp_in: Values,
) -> Values:
    """Solve heat = ṁ·cp·(T_out − T_in)/A for T_out in °C by Newton's method; NaN if it fails.

    Parameters
    ----------
    compute_heat, compute_rate : functions of T_out, giving W/m² and ṁ·cp/A in W/m²K
    temp_in : °C
    """

    def compute_residual(temp_out: Values) -> Values:
        return compute_rate(temp_out) * (temp_out - temp_in) - compute_heat(temp_out)

    temp_out = np.array(temp_in, float)
    with np.errstate(all="ignore"):
        for _ in range(30):
            residual = compute_residual(temp_out)
            if not (abs(residual) > 1e-8).any():
                break
            temp_out = temp_out - residual * 1e-4 / (compute_residual(temp_out + 1e-4) - residual)
        return np.where(abs(compute_residual(temp_out)) < 1e-4, temp_out, np.nan)


def compute_flow_factor(plate_loss: Values, capacity_rate: Values) -> Values:
    """Return the collector flow factor F″ = F_R/F′ (Arizona eq. 6).

    Parameters
    ----------
    plate_loss, capacity_rate : F′·U_L and ṁ·cp/A, W/m²K
    """
    ntu = np.maximum(plate_loss / capacity_rate, 1e-12)
    return -np.expm1(-ntu) / ntu


def compute_thermistor_temperature(resistance: Values, a: float, b: float, c: float) -> Values:
    """Return a thermistor's temperature in °C by the Steinhart–Hart equation.

    Parameters
    ----------
    resistance : R, Ω
    a, b, c : coefficients of 1/T = a + b·ln R + c·(ln R)³, 1/K
    """
    log_resistance = np.log(np.where(resistance > 0, resistance, np.nan))
    return 1 / (a + b * log_resistance + c * log_resistance**3) - ZERO_CELSIUS


def compute_capacity_rate(
    mass_flow: Values, temp_in: Values, temp_out: Values, liquid: Liquid, area: float
) -> Values:
    """Return the capacity rate ṁ·cp/A in W/m²K, with cp at the mean fluid temperature.

    Parameters
    ----------
    mass_flow : kg/s
    temp_in, temp_out : °C
    liquid : fluid properties
    area : m²
    """
    return mass_flow * liquid.heat_capacity((temp_in + temp_out) / 2) / area


def compute_useful_heat(
    mass_flow: Values, temp_in: Values, temp_out: Values, liquid: Liquid, area: float
) -> Values:
    """Return the useful heat gain in W/m² (Arizona eq. 2, Ohio eq. 1.2).

    Parameters
    ----------
    mass_flow : kg/s
    temp_in, temp_out : °C
    liquid : fluid properties
    area : m²
    """
    return compute_capacity_rate(mass_flow, temp_in, temp_out, liquid, area) * (temp_out - temp_in)


def compute_temp_rise_uncertainty(
    temp_rise: Values, temp_error: float, *relative_errors: float
) -> Values:
    """Return the uncertainty, in K, of a quantity proportional to a temperature rise.

    The terms add in quadrature (GUM), so the result has the confidence level of the inputs.

    Parameters
    ----------
    temp_rise, temp_error : the rise, and the uncertainty of each of two independent sensors, K
    *relative_errors : uncertainties of the other factors, as fractions
    """
    return np.sqrt(2 * temp_error**2 + temp_rise**2 * sum(error**2 for error in relative_errors))


def compute_reflector_gain(transverse_angle: Values, coverage: float, reflectance: float) -> Values:
    """Return what a diffuse reflector behind evacuated tubes adds to the transverse IAM.

    Radiation that passes between the tubes returns by Hottel's plane-to-tube-row view factor.

    Parameters
    ----------
    transverse_angle : degrees
    coverage, reflectance : fraction of the width that the tubes fill, and of radiation reflected
    """
    gap_ratio = np.maximum(1 / coverage - 1 / cosd(np.minimum(transverse_angle, 89.9)), 0)
    view_factor = 1 - np.sqrt(1 - coverage**2) + coverage * np.arccos(coverage)
    return reflectance * view_factor * gap_ratio


def integrate_diffuse_iam(compute_beam_iam: Callable[[Array, Array, Array], Array]) -> float:
    """Return the diffuse incidence angle modifier K_d, the mean of K_b over an isotropic sky.

    Parameters
    ----------
    compute_beam_iam : function of the incidence, transverse and longitudinal angles in degrees
    """
    return float((compute_beam_iam(*_SKY_ANGLES) * _SKY_WEIGHTS).sum() / _SKY_WEIGHTS.sum())
