"""The dynamic model: ISO 9806's terms on mixed nodes in series, fitted by output error.

It can also estimate a piecewise-linear drift of η0, such as soiling causes, and a shade map.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from collectorlab.errors import ConvergenceError, Diagnostic, NotEnoughData
from collectorlab.logs.time_axis import compute_median_step, to_utc_index
from collectorlab.models.base import Options, Readings, Solution
from collectorlab.models.iso9806 import (
    COARSE_SAMPLING,
    Iso9806Model,
    flag_warm_up,
    iterate_outlet,
    list_undersampled_parameters,
    simulate_outlet,
)
from collectorlab.models.optimization import (
    LeastSquaresProblem,
    ParameterVector,
    fit_by_backward_elimination,
    solve_bounded_quadratic,
)
from collectorlab.models.parameters import ParameterSpec
from collectorlab.models.sensor_bias import SensorBias, list_sensor_biases
from collectorlab.models.shading import (
    apply_shade_map,
    apply_shading,
    build_shade_map,
    compute_bilinear_weights,
    get_shade_grid_shape,
    keep_directional_irradiance,
)
from collectorlab.physics.common import DAY, HOUR, Array, Values, compute_rmse
from collectorlab.physics.solar_position import compute_solar_position
from collectorlab.schemas.fit import DriftPoint, Fit, ShadeMap

_NO_KNOTS = np.empty(0)
_KNOT_SPACING = 14 * DAY
_MAX_KNOT_COUNT = 40

SPIN_UP_DURATION = 3 * HOUR  # Earlier rows do not affect a fitted row, so are not simulated.
_MIN_ROW_COUNT = 20

_MAX_SHADE_ITERATIONS = 50
_COST_TOLERANCE = 1e-3  # The relative decrease of the cost below which the solver has converged.
_MAX_STALLED_DECREASE = 0.1  # The predicted relative decrease at which a failed step is an error.
_STEP_LENGTHS = 0.5 ** np.arange(12)
_SENSITIVITY_ITERATIONS = (0, 2)  # The parameters change little after iteration 2.
_IMPULSE_SPACING = 600.0  # s between the irradiance impulses of the sensitivity.
_IMPULSE_SIZE = 0.01
_MIN_RESPONSE = 0.2  # W/m². A smaller impulse response is truncated.
_MIN_OPACITY = 0.03  # A smaller deficit is within the error of the IAM or a sensor.
_UNPENALIZED_OPACITY = 0.15  # The sparsity penalty vanishes from this opacity on.
_LOW_SUN, _HIGH_SUN = 0.25, 0.6  # Fractions of the log's maximum solar elevation.
_CORRELATION_TIME = 900.0  # s. Residuals within it count as one independent observation.
# Standard deviations of the Gaussian priors on the map.
_SMOOTHNESS_PRIOR_STD = 0.25  # Of the difference between adjacent knots.
_OPACITY_PRIOR_STD = 1.0  # A weak prior, which only determines nearly unobserved knots.

_MIN_SHADE_DURATION = 7 * DAY


class Dynamic(Iso9806Model):
    name = "dynamic"
    takes = ("drift", "wind", "shade")
    follows_fluid = True

    def fit(self, readings: Readings, rows: Array, options: Options) -> Solution:
        window = _build_simulation_window(readings, rows, self.inputs(options), options)
        specs, shade, start = self.select_parameters(readings, options), None, None
        if options.shade:
            shade, start = _fit_shade_map(window, specs)
        inputs = apply_shade_map(window.drivers, shade)
        biased_problems = (
            (sensor, window.apply_bias(bias).build_problem(bias.apply_to(inputs), specs))
            for sensor, bias in list_sensor_biases(readings.rig, list(specs)).items()
        )
        parameters, factors, uncertainty = fit_by_backward_elimination(
            window.build_problem(inputs, specs), biased_problems, start
        )
        return Solution(
            parameters=parameters,
            used=window.measured,
            drift=_build_drift_points(window.drift_knots, factors),
            shade=shade,
            diagnostics=list(_check_simulation_window(window, options)),
            uncertainty=uncertainty,
        )

    def outlet(self, drivers: Readings, fitted: Fit) -> Array:
        drift_factor = interpolate_saved_drift(drivers.seconds, fitted.drift)
        inputs = apply_shade_map(drivers, fitted.shade)
        return iterate_outlet(
            drivers,
            lambda capacity_rate: simulate_outlet(
                inputs, capacity_rate, fitted.values, drift_factor, fitted.nodes
            )[:, 0],
        )


@dataclass(frozen=True)
class SimulationWindow:
    """The simulated rows of a dynamic fit. `is_scored` masks those that are in `measured`."""

    drivers: Readings
    capacity_rate: Array
    is_scored: Array
    measured: Readings
    drift_knots: Array
    node_count: int
    undersampled: tuple[str, ...]

    def simulate_heat(self, inputs: Readings, parameters: dict[str, Array], drift: Values) -> Array:
        """Return the heat of the scored rows in W/m², with shape (rows, parameter sets)."""
        outlet = simulate_outlet(inputs, self.capacity_rate, parameters, drift, self.node_count)
        temp_rise = outlet[self.is_scored] - self.measured["temp_in"][:, None]
        return self.capacity_rate[self.is_scored, None] * temp_rise

    def apply_bias(self, bias: SensorBias) -> SimulationWindow:
        """Return a copy with `bias` on the capacity rate and the `measured` rows."""
        capacity_rate = self.capacity_rate * (1 + bias.flow)
        return replace(self, capacity_rate=capacity_rate, measured=bias.apply_to(self.measured))

    def build_problem(
        self, inputs: Readings, specs: dict[str, ParameterSpec]
    ) -> LeastSquaresProblem:
        """Return the least-squares problem for the parameters in `specs` and the drift."""
        return LeastSquaresProblem(
            model=lambda values, factors: self.simulate_heat(
                inputs, values, interpolate_drift(inputs.seconds, self.drift_knots, factors)
            ),
            specs=specs,
            heat=self.measured["heat"],
            unix_time=self.measured.seconds,
            longitude=self.measured.rig.site.longitude,
            drift_basis=compute_drift_basis(self.measured.seconds, self.drift_knots),
            undersampled=self.undersampled,
        )


@dataclass(frozen=True)
class _ShadeSensitivity:
    """The Jacobian of the scored rows' heat with respect to the map's `knots`."""

    jacobian: sparse.csr_array
    knots: Array

    @cached_property
    def hessian(self) -> Array:
        return (self.jacobian.T @ self.jacobian).toarray()

    @cached_property
    def adjacency(self) -> Array:
        azimuth_count, _ = shape = get_shade_grid_shape()
        x, y = np.unravel_index(self.knots, shape)
        dx = abs(x[:, None] - x)
        return np.minimum(dx, azimuth_count - dx) + abs(y[:, None] - y) == 1

    @property
    def relative_elevation(self) -> Array:
        _, y = np.unravel_index(self.knots, get_shade_grid_shape())
        return y / y.max(initial=1)


def choose_drift_knots(unix_time: Array) -> Array:
    """Return the Unix times of knots about two weeks apart, or none for a shorter log."""
    count = min(int(np.ptp(unix_time) / _KNOT_SPACING) + 1, _MAX_KNOT_COUNT)
    return np.round(np.linspace(unix_time[0], unix_time[-1], count)) if count > 1 else _NO_KNOTS


def interpolate_drift(unix_time: Array, knots: Array, factors: Array) -> Values:
    """Interpolate the drift factor on η0 linearly. It is constant beyond the end knots."""
    return np.interp(unix_time, knots, factors) if len(knots) else 1.0


def compute_drift_basis(unix_time: Array, knots: Array) -> Array:
    """Return the piecewise-linear basis, with shape (times, knots)."""
    basis = [np.interp(unix_time, knots, unit_vector) for unit_vector in np.eye(len(knots))]
    return np.reshape(basis, (len(knots), len(unix_time))).T


def _build_drift_points(knots: Array, factors: Array) -> list[DriftPoint]:
    times = to_utc_index(knots).to_pydatetime()
    return [
        DriftPoint(time=time, factor=factor) for time, factor in zip(times, factors, strict=True)
    ]


def interpolate_saved_drift(unix_time: Array, points: list[DriftPoint]) -> Values:
    """Return a saved fit's drift factor at `unix_time`."""
    ordered = sorted(points, key=lambda point: point.time)
    knots = np.array([point.time.timestamp() for point in ordered])
    return interpolate_drift(unix_time, knots, np.array([point.factor for point in ordered]))


def _build_simulation_window(
    readings: Readings, rows: Array, input_names: list[str], options: Options
) -> SimulationWindow:
    """Return the window that predicts the mask `rows`, without the rows in a warm-up."""
    drivers = _select_with_spin_up(readings.seconds[rows], readings.select_inputs(input_names))
    temp_out = readings["temp_out"][drivers.places]
    capacity_rate = drivers.rate(np.where(np.isnan(temp_out), drivers["temp_in"], temp_out))
    is_scored = rows[drivers.places] & ~flag_warm_up(drivers.seconds, capacity_rate)
    if is_scored.sum() < _MIN_ROW_COUNT:
        raise NotEnoughData(
            f"The dynamic model needs {_MIN_ROW_COUNT} rows after its warm-up, which follows every "
            f"gap, and the log has {is_scored.sum()}. Log for longer without a break."
        )
    measured = readings.rows(drivers.places[is_scored])
    return SimulationWindow(
        drivers=drivers,
        capacity_rate=capacity_rate,
        is_scored=is_scored,
        measured=measured,
        drift_knots=choose_drift_knots(measured.seconds) if options.drift else _NO_KNOTS,
        node_count=options.nodes,
        undersampled=list_undersampled_parameters(readings.seconds, capacity_rate[is_scored]),
    )


def _select_with_spin_up(target_times: Array, drivers: Readings) -> Readings:
    """Return the rows at `target_times`, and those up to `SPIN_UP_DURATION` before one."""
    next_target = target_times[
        np.searchsorted(target_times, drivers.seconds).clip(max=len(target_times) - 1)
    ]
    lead_time = next_target - drivers.seconds
    return drivers.rows((lead_time >= 0) & (lead_time <= SPIN_UP_DURATION))


def _fit_shade_map(
    window: SimulationWindow, specs: dict[str, ParameterSpec]
) -> tuple[ShadeMap, ParameterVector]:
    """Estimate a shade map jointly with the parameters and drift, by penalized Gauss–Newton.

    Shade, η0 and the IAM are collinear. Two constraints identify them: transmittance is at most 1,
    and at high elevation an L1 penalty keeps it at 1 unless shade is significant. The unshaded rows
    therefore determine the parameters.
    """
    drivers = window.drivers
    weights = compute_bilinear_weights(drivers["solar_zenith"], drivers["solar_azimuth"])
    transmittance = np.ones(weights.shape[1])
    point = window.build_problem(drivers, specs).get_initial_guess()

    def build_problem(knot_values: Array) -> LeastSquaresProblem:
        transmittance[sensitivity.knots] = knot_values
        return window.build_problem(apply_shading(drivers, weights @ transmittance), specs)

    for iteration in range(_MAX_SHADE_ITERATIONS):
        logging.getLogger(__name__).debug("Fitting the shade: iteration %d", iteration + 1)
        if iteration in _SENSITIVITY_ITERATIONS:
            sensitivity = _compute_shade_sensitivity(
                window, dict(zip(specs, point.values[:, None], strict=True))
            )
        point, transmittance[sensitivity.knots], decrease = _solve_gauss_newton_step(
            build_problem, point, sensitivity, transmittance[sensitivity.knots]
        )
        if decrease < _COST_TOLERANCE and iteration >= _SENSITIVITY_ITERATIONS[-1]:
            return build_shade_map(transmittance), point
    raise ConvergenceError(f"the shade map still changes after {_MAX_SHADE_ITERATIONS} iterations")


def _compute_shade_sensitivity(
    window: SimulationWindow, parameters: dict[str, Array]
) -> _ShadeSensitivity:
    """Compute the heat's response to irradiance impulses, and sum it by map knot.

    The heat after a pump start depends on earlier solar positions. Impulses further apart than
    `SPIN_UP_DURATION` do not interact, so they share one simulation run.
    """
    drivers, run_count = window.drivers, round(SPIN_UP_DURATION / _IMPULSE_SPACING)
    quotient, remainder = np.divmod(drivers.seconds / _IMPULSE_SPACING, 1)
    impulse_index, rows = quotient.astype(int), np.arange(len(drivers))
    factors = np.ones((len(drivers), run_count + 1))  # The last run is unperturbed.
    factors[rows, impulse_index % run_count] += _IMPULSE_SIZE * (1 - remainder)
    factors[rows, (impulse_index + 1) % run_count] += _IMPULSE_SIZE * remainder
    heat = window.simulate_heat(keep_directional_irradiance(drivers), parameters, factors)
    run_responses = (heat[:, :-1] - heat[:, -1:]) / _IMPULSE_SIZE
    row, run = np.nonzero(run_responses > _MIN_RESPONSE)
    latest = impulse_index[window.is_scored][row] + 1
    impulses, column = np.unique(latest - (latest - run) % run_count, return_inverse=True)
    responses = sparse.csr_array(
        (run_responses[row, run], (row, column)), (len(heat), len(impulses))
    )
    site = drivers.rig.site
    positions = compute_solar_position(impulses * _IMPULSE_SPACING, site.latitude, site.longitude)
    jacobian = responses @ compute_bilinear_weights(*positions)
    knots = np.flatnonzero(jacobian.sum(axis=0))
    return _ShadeSensitivity(jacobian[:, knots], knots)


def _solve_gauss_newton_step(
    build_problem: Callable[[Array], LeastSquaresProblem],
    point: ParameterVector,
    shade: _ShadeSensitivity,
    transmittance: Array,
) -> tuple[ParameterVector, Array, float]:
    """Take one Gauss–Newton step in the parameters, the drift and the map, with backtracking.

    Return the new point, the new `transmittance`, and the relative decrease of the cost.
    """
    problem = build_problem(transmittance)
    free = problem.mask_adjustable()
    residuals, jacobian = problem.linearize_residuals(point, free)
    specs, size, ones = problem.stack_specs(free), jacobian.shape[1], np.ones_like(transmittance)
    cross = shade.jacobian.T @ jacobian
    hessian = np.block([[jacobian.T @ jacobian, cross.T], [cross, shade.hessian]])
    gradient = np.append(jacobian.T @ residuals, shade.jacobian.T @ residuals)
    error_scale = _estimate_error_scale(residuals, problem.unix_time)
    prior = _build_prior_hessian(problem, free, shade, error_scale)
    x = np.concatenate([point.values[free], point.drift_factors, transmittance])
    prior_mean, information = np.append(specs.default, ones), shade.hessian.sum(axis=1)
    sparsity = _compute_sparsity_gradient(shade, transmittance, information, error_scale)
    gradient += prior @ (x - prior_mean)
    gradient[size:] -= sparsity

    def compute_cost(unknowns: Array, errors: Array) -> float:
        deviation = unknowns - prior_mean
        return (errors @ errors + deviation @ prior @ deviation) / 2 - sparsity @ deviation[size:]

    cost = compute_cost(x, residuals)
    if not np.isfinite(gradient).all():
        raise ConvergenceError("the model's heat is not finite")
    lower, upper = np.append(specs.lower, 0 * ones), np.append(specs.upper, ones)
    step = solve_bounded_quadratic(hessian + prior, gradient, lower - x, upper - x)
    for length in _STEP_LENGTHS:
        trial, values = np.clip(x + length * step, lower, upper), point.values.copy()
        values[free] = trial[: free.sum()]
        trial_point = ParameterVector(values, trial[free.sum() : size])
        trial_cost = compute_cost(trial, build_problem(trial[size:]).compute_residuals(trial_point))
        if trial_cost < cost:  # False for NaN, where the explicit quadratic loss is unstable.
            return trial_point, trial[size:], 1 - trial_cost / cost
    # The map's Jacobian is approximate, so near the minimum a step may not lower the cost.
    if -gradient @ step > _MAX_STALLED_DECREASE * cost:
        raise ConvergenceError("no step along the Gauss–Newton direction lowers the cost")
    return point, transmittance, 0.0


def _estimate_error_scale(residuals: Array, unix_time: Array) -> float:
    """Return the sum of squares of one independent observation, with a floor above 0."""
    return max(compute_rmse(residuals), 0.1) ** 2 * max(
        _CORRELATION_TIME / compute_median_step(unix_time), 1
    )


def _build_prior_hessian(
    problem: LeastSquaresProblem, free: Array, sensitivity: _ShadeSensitivity, error_scale: float
) -> Array:
    """Return the Hessian of the priors on the parameters, the drift and the map."""
    penalty, adjacency = problem.build_drift_penalty(), sensitivity.adjacency.astype(float)
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    return linalg.block_diag(
        np.diag(error_scale / problem.arrays.prior_width[free] ** 2),
        penalty.T @ penalty,
        error_scale
        * (laplacian / _SMOOTHNESS_PRIOR_STD**2 + np.eye(len(laplacian)) / _OPACITY_PRIOR_STD**2),
    )


def _compute_sparsity_gradient(
    sensitivity: _ShadeSensitivity, transmittance: Array, information: Array, error_scale: float
) -> Array:
    """Return the gradient of a reweighted L1 penalty that shrinks transmittance toward 1.

    Its weight is 0 at and beside clearly shaded knots, and at low elevation, where shade is common.
    """
    adjacent_opacity = (sensitivity.adjacency * (1 - transmittance)).max(axis=1, initial=0)
    opacity_weight = np.clip(
        1 - np.maximum(1 - transmittance, adjacent_opacity / 2) / _UNPENALIZED_OPACITY, 0, 1
    )
    elevation_weight = np.interp(sensitivity.relative_elevation, [_LOW_SUN, _HIGH_SUN], [0, 1])
    return (
        opacity_weight
        * elevation_weight
        * (_MIN_OPACITY * information + np.sqrt(error_scale * information) / 2)
    )


def _check_simulation_window(window: SimulationWindow, options: Options) -> Iterator[Diagnostic]:
    if options.drift and not len(window.drift_knots):
        yield Diagnostic(
            "drift_log_short",
            "The drift is held at 0: it needs a log of two weeks or more.",
            "The log is too short to show a slow change, such as soiling.",
        )
    if options.shade and np.ptp(window.measured.seconds) < _MIN_SHADE_DURATION:
        yield Diagnostic(
            "shade_log_short",
            "The shade map is fitted on less than a week, so it is valid for that sun path alone, "
            "and may absorb other faults of those days.",
            "The shade is estimated from less than a week, so it is uncertain.",
        )
    if window.undersampled:
        yield COARSE_SAMPLING
