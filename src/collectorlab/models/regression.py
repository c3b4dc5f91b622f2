"""Hottel–Whillier collector models, fitted by ordinary least squares."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError, NotEnoughData
from collectorlab.models.base import Model, Options, Readings, Solution
from collectorlab.models.covariance import estimate_covariance
from collectorlab.physics.collector import Rating, compute_temp_excess, solve_outlet_temperature
from collectorlab.physics.common import Array, Values
from collectorlab.schemas.fit import Estimate, Fit

type Samples = Readings | pd.DataFrame
_UNITS = {"FR": "", "UL": "W/m²K", "UL_air": "W/m²K", "intercept": "W/m²"}
_MIN_RESIDUAL_DOF = 3  # Rows in excess of the number of coefficients.
_DEFAULT_IRRADIANCE = 800.0  # W/m², for a saved fit without a mean irradiance.

_TEST_CAPACITY_RATE = 84.0  # ṁ·cp/A in W/m²K at the standard test flow; the default.


class Regression(Model):
    """q = c + F_R·S − U_L·ΔT, where S is the column `absorbed`. A subclass defines ΔT."""

    constants: tuple[str, ...] = ("FR", "UL", "intercept")
    takes = ("ghi",)
    uses_outlet = True

    def compute_temperature_regressors(
        self, temp_in: Array, temp_out: Array, temp_air: Array, kelvin: bool
    ) -> dict[str, Array]:
        """Return the regressors other than the intercept and S, by name."""
        raise NotImplementedError

    def to_parameters(self, coefficients: Values) -> dict[str, float]:
        """Convert regression coefficients to physical parameters."""
        intercept, fr, excess_slope = coefficients
        return {"FR": fr, "UL": -excess_slope, "intercept": intercept}

    def to_coefficients(self, values: dict[str, float]) -> Array:
        """Convert physical parameters to regression coefficients."""
        return np.array([values["intercept"], values["FR"], -values["UL"]])

    def build_design_matrix(
        self, samples: Samples, kelvin: bool, temp_out: Array | None = None
    ) -> pd.DataFrame:
        """Return the design matrix at `temp_out`, by default the measured outlet."""
        temperatures = self.compute_temperature_regressors(
            temp_in=np.asarray(samples["temp_in"]),
            temp_out=np.asarray(samples["temp_out"] if temp_out is None else temp_out),
            temp_air=np.asarray(samples["temp_air"]),
            kelvin=kelvin,
        )
        columns = {"intercept": np.ones(len(samples)), "absorbed": np.asarray(samples["absorbed"])}
        return pd.DataFrame(columns | temperatures, copy=False)

    def fit_coefficients(self, samples: Samples, kelvin: bool) -> pd.Series:
        """Return the least-squares coefficients by regressor."""
        design = self.build_design_matrix(samples, kelvin)
        is_finite = np.isfinite(design.to_numpy()).all(axis=1)
        if is_finite.sum() < design.shape[1] + _MIN_RESIDUAL_DOF:
            reason = "" if is_finite.all() else " LM2 has no value at or below 0 °C."
            raise NotEnoughData(f"{self.name} cannot be fitted on {is_finite.sum()} rows.{reason}")
        solution = np.linalg.lstsq(
            design.to_numpy()[is_finite], np.asarray(samples["heat"])[is_finite]
        )[0]
        return pd.Series(solution, design.columns)

    def estimate_parameters(self, samples: Readings, kelvin: bool) -> Solution:
        """Estimate the parameters, with delta-method intervals robust to autocorrelation."""
        coefficients = self.fit_coefficients(samples, kelvin)
        design = self.build_design_matrix(samples, kelvin)
        is_defined = design.notna().all(axis=1).to_numpy()
        used, matrix, coefficient_values = (
            samples.rows(is_defined),
            design[is_defined].to_numpy(),
            coefficients.values,
        )
        if np.ptp(used["absorbed"]) < 1e-6 or abs(coefficients["absorbed"]) < 1e-9:
            raise NotEnoughData("The irradiance or the heat never changes, so F_R cannot be found.")
        residuals = matrix @ coefficient_values - used["heat"]
        estimator = estimate_covariance(matrix, residuals, used.seconds, samples.rig.site.longitude)
        jacobian = _compute_numerical_jacobian(
            lambda point: np.array(list(self.to_parameters(point).values())), coefficient_values
        )
        half_widths = estimator.compute_half_widths(
            jacobian @ estimator.compute_covariance() @ jacobian.T
        )
        parameters = {
            name: Estimate(
                value=value, low=value - half_width, high=value + half_width, unit=_UNITS[name]
            )
            for (name, value), half_width in zip(
                self.to_parameters(coefficient_values).items(), half_widths, strict=True
            )
        }
        if is_defined.all():
            return Solution(parameters, used)
        message = f"{(~is_defined).sum():,} rows at or below 0 °C have no log mean: excluded."
        return Solution(parameters, used, diagnostics=[Diagnostic("log_mean_undefined", message)])

    def build_heat_function(
        self, samples: Samples, coefficients: Array, kelvin: bool
    ) -> Callable[[Array], Array]:
        """Return the modelled heat of `samples` as a function of the outlet temperature."""
        return lambda temp_out: (
            self.build_design_matrix(samples, kelvin, temp_out).to_numpy() @ coefficients
        )

    def fit(self, readings: Readings, rows: Array, options: Options) -> Solution:
        absorbed = readings.rig.collector.tau_alpha * readings[options.irradiance]
        return self.estimate_parameters(
            readings.with_columns(absorbed=absorbed).rows(rows), options.kelvin
        )

    def outlet(self, drivers: Readings, fitted: Fit) -> Array:
        samples = drivers.with_columns(absorbed=fitted.tau_alpha * drivers[fitted.irradiance])
        heat_function = self.build_heat_function(
            samples, self.to_coefficients(fitted.values), fitted.kelvin
        )
        return solve_outlet_temperature(heat_function, drivers.rate, drivers["temp_in"])

    def rating(self, fitted: Fit) -> dict[str, float]:
        # A rating has no intercept, so it is folded into η0 at the mean irradiance.
        values, irradiance = fitted.values, fitted.conditions.get("irradiance", _DEFAULT_IRRADIANCE)
        eta0 = values["FR"] * fitted.tau_alpha + values["intercept"] / irradiance
        return {"eta0b": eta0, "a1": values["UL"]}


def _compute_numerical_jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    steps = np.diag(1e-6 * np.maximum(abs(point), 1e-3))
    return np.column_stack(
        [(function(point + step) - function(point)) / step.sum() for step in steps]
    )


class Hw1(Regression):
    """q = c + F_R·S − F_R·U_L·T_in + F_R·U_L,air·T_air."""

    name = "hw1"
    uses_outlet = False
    constants = ("FR", "UL", "intercept", "UL_air")

    def compute_temperature_regressors(
        self, temp_in: Array, temp_out: Array, temp_air: Array, kelvin: bool
    ) -> dict[str, Array]:
        return {"temp_in": temp_in, "temp_air": temp_air}

    def to_parameters(self, coefficients: Values) -> dict[str, float]:
        intercept, fr, inlet_slope, air_slope = coefficients
        return {"FR": fr, "UL": -inlet_slope / fr, "intercept": intercept, "UL_air": air_slope / fr}

    def to_coefficients(self, values: dict[str, float]) -> Array:
        fr = values["FR"]
        return np.array([values["intercept"], fr, -fr * values["UL"], fr * values["UL_air"]])

    def rating(self, fitted: Fit) -> dict[str, float]:
        raise InputError("An hw1 fit has two loss coefficients, and a rating one. Fit hw2.")


class Hw2(Regression):
    """The Hottel–Whillier equation: q = c + F_R·S − F_R·U_L·(T_in − T_air)."""

    name = "hw2"
    uses_outlet = False

    def compute_temperature_regressors(
        self, temp_in: Array, temp_out: Array, temp_air: Array, kelvin: bool
    ) -> dict[str, Array]:
        return {"temp_excess": temp_in - temp_air}

    def to_parameters(self, coefficients: Values) -> dict[str, float]:
        intercept, fr, excess_slope = coefficients
        return {"FR": fr, "UL": -excess_slope / fr, "intercept": intercept}

    def to_coefficients(self, values: dict[str, float]) -> Array:
        fr = values["FR"]
        return np.array([values["intercept"], fr, -fr * values["UL"]])

    def rating(self, fitted: Fit) -> dict[str, float]:
        inlet_rating = Rating(
            eta0=super().rating(fitted)["eta0b"], a1=fitted.values["FR"] * fitted.values["UL"]
        )
        mean_rating = inlet_rating.to_mean_basis(fitted.conditions.get("rate", _TEST_CAPACITY_RATE))
        return {"eta0b": mean_rating.eta0, "a1": mean_rating.a1}


class Av2(Regression):
    """q = c + F_R·S − U_L·ΔT, with ΔT from the arithmetic mean of inlet and outlet."""

    name = "av2"

    def compute_temperature_regressors(
        self, temp_in: Array, temp_out: Array, temp_air: Array, kelvin: bool
    ) -> dict[str, Array]:
        return {"temp_excess": compute_temp_excess("av", temp_in, temp_out, temp_air)}


class Lm2(Regression):
    """q = c + F_R·S − U_L·ΔT, with ΔT from the logarithmic mean of inlet and outlet."""

    name = "lm2"

    def compute_temperature_regressors(
        self, temp_in: Array, temp_out: Array, temp_air: Array, kelvin: bool
    ) -> dict[str, Array]:
        return {"temp_excess": compute_temp_excess("lm", temp_in, temp_out, temp_air, kelvin)}
