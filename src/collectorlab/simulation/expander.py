"""Fit a volumetric expander by maximum a posteriori estimation, and predict with it.

Each parameter is scaled to a dimensionless number, such as the leak's fraction of the flow, so that
one set of weak Gaussian priors serves every size and fluid.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from collectorlab.errors import Diagnostic, InputError, NotEnoughData, get_messages
from collectorlab.physics.common import BAR, Array
from collectorlab.physics.expander import (
    ExpanderParameters,
    VapourProperties,
    compute_expander_performance,
    compute_leakage_flux,
)
from collectorlab.physics.rankine import create_fluid_state
from collectorlab.schemas.fit import Estimate
from collectorlab.schemas.machine import (
    EXPANDER_UNITS,
    Machine,
    OperatingRanges,
    PredictionErrors,
    load_machine,
)
from collectorlab.simulation.expander_data import (
    EXPANDER_INPUTS,
    EXPANDER_OUTPUTS,
    BenchTable,
    compute_supply_states,
    deduplicate_column_names,
    read_expander_points,
)

_INITIAL_VOLUME_RATIOS = (1.7, 3.5, 8.0)
_INITIAL_NOISE_STD = np.array([0.01, 0.03])  # Relative, of flow and power on a typical bench.
_MIN_NOISE_STD = np.array([0.001, 0.002])  # The model's approximation error.
_BOUND_TOLERANCE = 1e-6  # The solver approaches a bound without reaching it.
_SAME_SPEED_RATIO = 1.1  # Speeds within this ratio, as from generator slip, count as one.
_UNIDENTIFIED_STD_RATIO = 0.7  # A higher ratio of posterior to prior std marks a parameter `held`.

_MIN_POINT_COUNT = 8  # Three folds then have 12 measurements for 10 parameters.
_FOLD_COUNT = 4
_MIN_EFFICIENCY = 0.02  # If no point reaches it, a unit is wrong by a factor of 60 or more.
_MAX_PERCENT_ERRORS = {"mass_flow": 5.0, "power": 10.0}  # Several times a bench's uncertainty.
_OUTLIER_RATIO = 8  # Times the median absolute error: over five standard deviations.

# Tolerances on the fitted range, relative and in K, for the scatter of a bench's set points.
_RANGE_MARGIN = 0.01
_TEMP_MARGIN = 1.0


class Measurements(NamedTuple):
    """Measured steady points: speed in rpm, mass flow in kg/s and power in W."""

    vapour: VapourProperties
    speed: Array
    mass_flow: Array
    power: Array

    @property
    def efficiency(self) -> Array:
        """The isentropic efficiency."""
        return self.power / (self.mass_flow * self.vapour.isentropic_drop)

    def compute_errors(self, parameters: ExpanderParameters, power_scale: Array) -> Array:
        """Return the relative errors of predicted flow and power, with shape (2, points)."""
        predicted = compute_expander_performance(self.vapour, parameters, self.speed)
        flow_error = predicted.mass_flow / self.mass_flow - 1
        return np.array([flow_error, (predicted.power - self.power) / power_scale])

    def select_rows(self, mask: Array) -> Measurements:
        return Measurements(
            vapour=self.vapour.select_rows(mask),
            speed=self.speed[mask],
            mass_flow=self.mass_flow[mask],
            power=self.power[mask],
        )


class _Prior(NamedTuple):
    """The Gaussian prior and the bounds of a dimensionless parameter."""

    mean: float
    std: float
    lower_bound: float
    upper_bound: float
    is_logarithmic: bool = False


# Assumed priors, wide enough for scroll, screw, piston and vane expanders.
_PRIORS = {
    "swept_volume": _Prior(0.0, 3.0, -5.0, 3.0, is_logarithmic=True),
    "volume_ratio": _Prior(np.log(3.5), 0.8, 0.0, np.log(30), is_logarithmic=True),
    "supply_area": _Prior(np.log(4.5), 0.6, 0.0, np.log(100), is_logarithmic=True),
    "leak_area": _Prior(np.log(0.18), 0.8, np.log(1e-4), np.log(3), is_logarithmic=True),
    "loss_torque": _Prior(0.1, 0.3, 0.0, 5.0),
    "proportional_loss": _Prior(0.12, 0.12, 0.0, 0.95),
    "standing_loss": _Prior(0.0, 0.03, 0.0, 5.0),
    "drag": _Prior(0.0, 0.03, 0.0, 5.0),
    "heat_loss": _Prior(0.0, 0.05, 0.0, 1.0),
    "leak_growth": _Prior(0.0, 0.15, 0.0, 5.0),  # A fraction of the leak area.
}
_PRIOR_MEANS, _PRIOR_STDS, _LOWER, _UPPER, _IS_LOGARITHMIC = map(
    np.array, zip(*_PRIORS.values(), strict=True)
)


class Posterior(NamedTuple):
    """The dimensionless estimates, their covariance, and the `scales` to physical units."""

    scaled: Array
    covariance: Array
    scales: Array
    degrees_of_freedom: float

    @property
    def constants(self) -> ExpanderParameters:
        return _rescale_parameters(self.scaled, self.scales)


def fit_expander(
    points: str | Path | pd.DataFrame, fluid: str, *, name: str = "", credit: str = ""
) -> Machine:
    """Fit a volumetric expander to steady test points, with 4-fold cross-validation.

    Parameters
    ----------
    points
        A table or a file of at least 8 points, with `pressure_in` and `pressure_out` (bar,
        absolute), `temp_in` (°C), `speed` (rpm), `mass_flow` (kg/s) and `power` (W).
    fluid
        A CoolProp name.
    name, credit
        Free text for the machine file. `name` defaults to the stem of the points' file.

    Returns
    -------
    Machine
        The parameters with their 95 % intervals, and the cross-validation errors.
    """
    bench = read_expander_points(points, EXPANDER_INPUTS + EXPANDER_OUTPUTS)
    vapour, diagnostics = compute_supply_states(bench, fluid)
    measured = Measurements(vapour, *bench.table[["speed", *EXPANDER_OUTPUTS]].to_numpy().T)
    _check_measurements(bench, measured)
    parameters = summarize_posterior(estimate_posterior(measured))
    folds = np.arange(len(measured.speed)) % _FOLD_COUNT
    errors = np.empty((2, len(folds)))
    for fold in range(_FOLD_COUNT):
        errors[:, folds == fold] = _compute_holdout_errors(measured, folds == fold)
    diagnostics += _check_identifiability(measured, parameters)
    diagnostics += _check_holdout_errors(bench, errors)
    return Machine(
        name=name or ("" if isinstance(points, pd.DataFrame) else Path(points).stem),
        credit=credit,
        fluid=create_fluid_state(fluid).name(),
        points=len(folds),
        parameters=parameters,
        ranges=_compute_measured_ranges(measured),
        errors=_average_errors(errors),
        errors_by_speed=_cross_validate_by_speed(measured),
        warnings=get_messages(diagnostics),
        diagnostics=diagnostics,
    )


def predict_expander(
    machine: Machine | str | Path, points: str | Path | pd.DataFrame
) -> pd.DataFrame:
    """Predict an expander's mass flow and electric power.

    Parameters
    ----------
    machine
        A machine, or the path of its file.
    points
        A table or a file with `pressure_in` and `pressure_out` (bar, absolute), `temp_in` (°C) and
        `speed` (rpm).

    Returns
    -------
    DataFrame
        The points in order, with `mass_flow` (kg/s), `power` (W) and `efficiency` (a fraction).
        `outside` flags a point outside the fitted range, and `warning` names the variable. A
        measured flow or power is not used, and is kept as `mass_flow_measured` or `power_measured`.
        Warnings about the whole table are in its `attrs["warnings"]`, and with their codes in
        `attrs["diagnostics"]`.
    """
    machine = machine if isinstance(machine, Machine) else load_machine(machine)
    bench = read_expander_points(points, EXPANDER_INPUTS)
    vapour, diagnostics = compute_supply_states(bench, machine.fluid)
    predicted = compute_expander_performance(
        vapour, machine.constants, bench.table["speed"].to_numpy()
    )
    exceedances = _describe_exceedances(machine, bench.table)
    outputs = {
        "mass_flow": predicted.mass_flow,
        "power": predicted.power,
        "efficiency": predicted.efficiency,
        "outside": [bool(text) for text in exceedances],
        "warning": exceedances,
    }
    suffixes = dict.fromkeys(outputs, "_given") | dict.fromkeys(EXPANDER_OUTPUTS, "_measured")
    names = deduplicate_column_names(
        [name + suffixes.get(name, "") for name in bench.table.columns]
    )
    table = bench.table.set_axis(names, axis="columns").assign(**outputs)
    if table["outside"].any():
        first_index = int(table["outside"].argmax())
        message = (
            f"{table['outside'].sum():,} of {len(table):,} points are outside the fitted range. "
            f"The first is {bench.row_locations[first_index]}: {exceedances[first_index]}."
        )
        diagnostics.append(Diagnostic("expander_outside_range", message))
    table.attrs["warnings"] = get_messages(diagnostics)
    table.attrs["diagnostics"] = [diagnostic.as_dict() for diagnostic in diagnostics]
    return table


def estimate_posterior(measured: Measurements) -> Posterior:
    """Fit the parameters, reweighting flow and power by their residual standard deviations."""
    scales, count = _compute_parameter_scales(measured), len(measured.speed)
    # The floor models a constant absolute error near zero power.
    power_scale = np.hypot(measured.power, np.abs(measured.power).mean() / 3)

    def compute_errors(scaled: Array) -> Array:
        return measured.compute_errors(_rescale_parameters(scaled, scales), power_scale)

    def minimize_cost(start: Array, noise_std: Array) -> optimize.OptimizeResult:
        def compute_residuals(scaled: Array) -> Array:
            prior_residuals = (scaled - _PRIOR_MEANS) / _PRIOR_STDS
            return np.append(compute_errors(scaled) / noise_std[:, None], prior_residuals)

        return optimize.least_squares(
            compute_residuals,
            start,
            bounds=(_LOWER, _UPPER),
            x_scale=_PRIOR_STDS,
            ftol=1e-6,
            max_nfev=100,
        )

    starts = np.tile(np.maximum(_PRIOR_MEANS, _LOWER + 0.01), (len(_INITIAL_VOLUME_RATIOS), 1))
    starts[:, list(_PRIORS).index("volume_ratio")] = np.log(_INITIAL_VOLUME_RATIOS)
    results = [minimize_cost(start, _INITIAL_NOISE_STD) for start in starts]
    best = min(results, key=lambda result: result.cost)
    # At a single speed, only slight curvature separates the leak from the swept flow. Model error
    # exceeds that effect however small the residuals are, so the noise floor is raised.
    min_std = _INITIAL_NOISE_STD if _has_single_speed(measured.speed) else _MIN_NOISE_STD
    for _ in range(2):
        covariance = np.linalg.inv(best.jac.T @ best.jac)
        leverage = np.sum(best.jac @ covariance * best.jac, axis=1)[: 2 * count]
        dof = np.maximum(count - leverage.reshape(2, count).sum(axis=1), 1)
        noise_std = np.sqrt(np.sum(compute_errors(best.x) ** 2, axis=1) / dof)
        best = minimize_cost(best.x, np.maximum(noise_std, min_std))
    return Posterior(
        scaled=np.where(best.x - _LOWER < _BOUND_TOLERANCE, _LOWER, best.x),
        covariance=np.linalg.inv(best.jac.T @ best.jac),
        scales=scales,
        degrees_of_freedom=float(dof.min()),
    )


def summarize_posterior(posterior: Posterior) -> dict[str, Estimate]:
    """Return each parameter with its 95 % interval."""
    stds = np.sqrt(np.diag(posterior.covariance))
    half_widths = stats.t.ppf(0.975, posterior.degrees_of_freedom) * stds
    lows = _rescale_parameters(np.maximum(posterior.scaled - half_widths, _LOWER), posterior.scales)
    highs = _rescale_parameters(
        np.minimum(posterior.scaled + half_widths, _UPPER), posterior.scales
    )
    return {
        name: Estimate(
            value=getattr(posterior.constants, name),
            low=getattr(lows, name),
            high=getattr(highs, name),
            unit=EXPANDER_UNITS[name],
            held=bool(std > _UNIDENTIFIED_STD_RATIO * prior.std),
        )
        for (name, prior), std in zip(_PRIORS.items(), stds, strict=True)
    }


def _has_single_speed(speed: Array) -> bool:
    return bool(speed.max() < _SAME_SPEED_RATIO * speed.min())


def _compute_parameter_scales(measured: Measurements) -> Array:
    """Return each parameter's scale: the value at which it alone explains the median point."""
    vapour, flow, frequency = measured.vapour, measured.mass_flow, measured.speed / 60
    flux = compute_leakage_flux(
        vapour.pressure_in, vapour.density, vapour.pressure_out, vapour.leak_exponent
    )
    ideal_power, angular_speed = flow * vapour.isentropic_drop, 2 * np.pi * frequency
    scales = {
        "swept_volume": flow / (vapour.density * frequency),
        "volume_ratio": 1.0,
        "supply_area": flow / np.sqrt(2 * vapour.density * vapour.pressure_in),
        "leak_area": flow / flux,
        "loss_torque": ideal_power / angular_speed,
        "proportional_loss": 1.0,
        "standing_loss": ideal_power,
        "drag": ideal_power / angular_speed**2,
        "heat_loss": flow * vapour.heat_capacity,
        "leak_growth": 1 / (vapour.pressure_in - vapour.pressure_out),
    }
    return np.array([np.median(scales[name]) for name in _PRIORS])


def _rescale_parameters(scaled: Array, scales: Array) -> ExpanderParameters:
    values = np.where(_IS_LOGARITHMIC, np.exp(scaled), scaled) * scales
    constants = ExpanderParameters(**dict(zip(_PRIORS, values.tolist(), strict=True)))
    return constants._replace(leak_growth=constants.leak_growth * constants.leak_area)


def _check_measurements(points: BenchTable, measured: Measurements) -> None:
    count = len(points.table.drop_duplicates(EXPANDER_INPUTS))
    if count < _MIN_POINT_COUNT:
        raise NotEnoughData(
            f"{points.row_locations[-1]} is the last. That is too few points: a fit needs at least "
            f"{_MIN_POINT_COUNT} different ones, and has {count}."
        )
    efficiency = measured.efficiency
    reason = "That is more than an isentropic expansion gives. Check the row, units and fluid."
    points.reject_rows(efficiency > 1, "power", reason)
    if efficiency.max() <= 0:
        raise InputError("No point has a power above 0. Count the power given out as positive.")
    if efficiency.max() < _MIN_EFFICIENCY:
        raise InputError(
            f"The best point's isentropic efficiency is only {efficiency.max():.2g}. Is power in "
            "kW, or mass_flow in g/s or kg/h? State the unit, as in `power [kW]`."
        )


def _compute_holdout_errors(measured: Measurements, test_mask: Array) -> Array:
    """Return the percent errors of flow and power on `test_mask`, from a fit on the rest."""
    test_set = measured.select_rows(test_mask)
    parameters = estimate_posterior(measured.select_rows(~test_mask)).constants
    # Without the floor, one point near zero power would dominate the mean.
    power_scale = np.maximum(np.abs(test_set.power), np.abs(measured.power).mean() / 10)
    return 100 * np.abs(test_set.compute_errors(parameters, power_scale))


def _average_errors(errors: Array) -> PredictionErrors:
    flow, power = errors.mean(axis=1).tolist()
    return PredictionErrors(mass_flow_percent=flow, power_percent=power)


def _cross_validate_by_speed(measured: Measurements) -> PredictionErrors | None:
    """Hold out the points at the lowest speed, and then those at the highest."""
    speed = measured.speed
    test_masks = [speed < speed.min() * _SAME_SPEED_RATIO, speed > speed.max() / _SAME_SPEED_RATIO]
    errors = [
        _compute_holdout_errors(measured, mask)
        for mask in test_masks
        if np.sum(~mask) >= _MIN_POINT_COUNT
    ]
    return _average_errors(np.hstack(errors)) if errors else None


def _compute_measured_ranges(measured: Measurements) -> OperatingRanges:
    vapour = measured.vapour
    columns = {
        "speed": measured.speed,
        "pressure_in": vapour.pressure_in / BAR,
        "pressure_out": vapour.pressure_out / BAR,
        "pressure_ratio": vapour.pressure_in / vapour.pressure_out,
        "temp_in": vapour.temp_in,
        "mass_flow": measured.mass_flow,
        "power": measured.power,
        "efficiency": measured.efficiency,
    }
    return OperatingRanges(
        **{name: (values.min(), values.max()) for name, values in columns.items()}
    )


def _check_identifiability(
    measured: Measurements, parameters: dict[str, Estimate]
) -> Iterator[Diagnostic]:
    if _has_single_speed(measured.speed):
        yield Diagnostic(
            "expander_single_speed",
            f"All points are at about {np.median(measured.speed):,.0f} rpm. One speed cannot "
            "separate the leak from the swept volume, nor the losses from each other, so they "
            "depend on the priors. A prediction at another speed may be off by 10 % or more. "
            "Measure at a second speed.",
        )
    if parameters["volume_ratio"].held:
        yield Diagnostic(
            "volume_ratio_unidentified",
            "These points do not determine volume_ratio. Measure at more pressure ratios.",
        )


def _check_holdout_errors(bench: BenchTable, percent_errors: Array) -> Iterator[Diagnostic]:
    for (column, limit), errors in zip(_MAX_PERCENT_ERRORS.items(), percent_errors, strict=True):
        if errors.max() > max(2 * limit, _OUTLIER_RATIO * np.median(errors)):
            yield Diagnostic(
                "expander_outlier",
                f"{bench.row_locations[errors.argmax()]}: {column} is {errors.max():.0f} % from "
                "what the other points predict. It is included in the fit, so check that row.",
            )
        if errors.mean() > limit:
            yield Diagnostic(
                "expander_fit_poor",
                f"The mean error of {column} is {errors.mean():.0f} %. Check the fluid, the units, "
                "and that the points are steady and of one machine.",
            )


def _describe_exceedances(machine: Machine, table: pd.DataFrame) -> list[str]:
    """Describe, for each point, the inputs that lie outside the fitted range."""
    conditions = table[EXPANDER_INPUTS].assign(
        pressure_ratio=table["pressure_in"].to_numpy() / table["pressure_out"].to_numpy()
    )
    reasons: list[list[str]] = [[] for _ in range(len(table))]
    for name in conditions.columns:
        values, (low, high) = conditions[name].to_numpy(), getattr(machine.ranges, name)
        margin = _TEMP_MARGIN if name == "temp_in" else _RANGE_MARGIN * values
        for row in np.flatnonzero((values < low - margin) | (values > high + margin)):
            reasons[row].append(f"{name} {values[row]:.5g} is outside {low:.5g} to {high:.5g}")
    return ["; ".join(row_reasons) for row_reasons in reasons]
