"""Bounded nonlinear least squares, with backward elimination of unidentifiable parameters."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import least_squares

from collectorlab.errors import ConvergenceError
from collectorlab.models.covariance import SandwichCovariance, estimate_covariance
from collectorlab.models.parameters import ParameterSpec
from collectorlab.physics.common import Array, compute_rmse
from collectorlab.schemas.fit import NORMAL_QUANTILE, Estimate

_MAX_NEWTON_STEPS = 100
_MAX_EVALUATIONS = 300
_STEP_LENGTHS = 0.5 ** np.arange(20)

# Maps parameter arrays by name, and the drift factor at each knot, to the heat with shape (rows,
# parameter sets).
HeatModel = Callable[[dict[str, Array], Array], Array]

_FINITE_DIFFERENCE_STEP = 1e-5  # Fraction of a parameter's prior half width.
_SMOOTHNESS_WEIGHT = 0.15  # Relative to the data's weight on one knot.
_MEAN_WEIGHT = 100  # Constrains the mean drift to 1, so that η0 is identifiable.
_DRIFT_SPEC = ParameterSpec(default=1, prior_width=0.1, lower=0.05, upper=3)

_MAX_LINEAR_STEP = 0.02  # Fraction of the prior half width within which the model is linear.

# These are collinear with a5, so they must lower the RMSE by `_MIN_IMPROVEMENT`.
_CAPACITY_COLLINEAR = ("lag", "pipes", "casing")
_MIN_IMPROVEMENT = 0.05
# In steady wind a6·u·G is collinear with η0·G, so any assumed a6 adds a6·u to η0. It is therefore
# optional, but unlike other optional terms it keeps its prior range when it is fixed at 0.
_EFFICIENCY_COLLINEAR = ("a6",)
# For these, the half width may also be up to half of the value.
_RELATIVE_PRECISION_PARAMETERS = ("a1", "a5", "lag")
# An imprecise small term absorbs errors of the irradiance decomposition and of the model. An
# estimate outside its typical range must therefore lie this many half widths (five standard errors)
# from the default.
_ATYPICAL_HALF_WIDTHS = 2.5


class ParameterVector(NamedTuple):
    """A value for each parameter, and a drift factor on η0 for each knot."""

    values: Array
    drift_factors: Array


class SpecArrays(NamedTuple):
    """The fields of several `ParameterSpec`s, each as an array."""

    default: Array
    prior_width: Array
    lower: Array
    upper: Array
    unit: Array
    optional: Array
    typical: Array
    constraint: Array


@dataclass(frozen=True)
class LeastSquaresProblem:
    """A heat model, its parameter `specs` with η0 last, and the measured `heat` in W/m².

    `drift_basis` has shape (rows, knots). The `undersampled` parameters act on time scales below
    the time step, and are fixed unless the user frees them.
    """

    model: HeatModel
    specs: dict[str, ParameterSpec]
    heat: Array
    unix_time: Array
    longitude: float
    drift_basis: Array
    undersampled: tuple[str, ...] = ()

    @property
    def knot_count(self) -> int:
        return self.drift_basis.shape[1]

    @cached_property
    def arrays(self) -> SpecArrays:
        """The specs of all parameters."""
        return SpecArrays._make(map(np.array, zip(*self.specs.values(), strict=True)))

    def stack_specs(self, free: Array) -> SpecArrays:
        """Return the specs of the `free` parameters, followed by those of the drift factors."""
        specs = [*compress(self.specs.values(), free), *[_DRIFT_SPEC] * self.knot_count]
        return SpecArrays._make(map(np.array, zip(*specs, strict=True)))

    def mask_unknowns(self, free: Array) -> Array:
        """Mask the `free` parameters and all drift factors, in the Jacobian's column order."""
        return np.append(free, np.ones(self.knot_count, bool))

    def fix_parameters(self, point: ParameterVector, free: Array) -> ParameterVector:
        """Return `point` with each parameter outside `free` at its fixed value."""
        return point._replace(values=np.where(free, point.values, self.fixed_values))

    @property
    def fixed_values(self) -> Array:
        """Each parameter's value when fixed: 0 if it is optional, or else its default."""
        return np.where(self.arrays.optional, 0.0, self.arrays.default)

    def mask_parameters(self, names: tuple[str, ...]) -> Array:
        """Return a mask of the parameters in `names`."""
        return np.array([name in names for name in self.specs])

    def mask_adjustable(self, excluded: tuple[str, ...] = ()) -> Array:
        """Mask those that the user frees, and those not fixed, undersampled or `excluded`."""
        constraint = self.arrays.constraint
        is_excluded = self.mask_parameters(self.undersampled + excluded)
        return (constraint == "free") | ((constraint == "") & ~is_excluded)

    def compute_residuals(self, point: ParameterVector) -> Array:
        parameters = dict(zip(self.specs, point.values[:, None], strict=True))
        return self.model(parameters, point.drift_factors)[:, 0] - self.heat

    def get_initial_guess(self) -> ParameterVector:
        """Return the defaults, with undersampled optional parameters at 0."""
        absent = ~self.mask_adjustable() & self.arrays.optional
        return ParameterVector(np.where(absent, 0.0, self.arrays.default), np.ones(self.knot_count))

    def linearize_residuals(self, point: ParameterVector, mask: Array) -> tuple[Array, Array]:
        """Return the residuals and the forward-difference Jacobian, from one model run."""
        steps = _FINITE_DIFFERENCE_STEP * self.arrays.prior_width
        perturbed = point.values[:, None] + np.diag(steps)
        varied = np.append(mask[:-1], True)
        variants = np.column_stack([point.values, perturbed[:, varied]])
        heat = self.model(dict(zip(self.specs, variants, strict=True)), point.drift_factors)
        jacobian = (heat[:, 1:] - heat[:, :1]) / steps[varied]
        # The drift is slow relative to the time constant, so its derivative follows from η0's.
        drift = 1 + self.drift_basis @ (point.drift_factors - 1)
        by_drift = jacobian[:, -1] * point.values[-1] / drift
        jacobian = np.hstack([jacobian[:, : mask.sum()], by_drift[:, None] * self.drift_basis])
        return heat[:, 0] - self.heat, jacobian

    def build_drift_penalty(self) -> Array:
        """Return the regularization rows that smooth the drift and constrain its mean to 1."""
        scale = np.sqrt(
            ((self.heat[:, None] * self.drift_basis) ** 2).sum() / max(self.knot_count, 1)
        )
        positive_heat = self.heat.clip(0)
        mean_weights = positive_heat @ self.drift_basis / max(positive_heat.sum(), 1e-9)
        differences = np.diff(np.eye(self.knot_count), axis=0)
        return scale * np.vstack([_SMOOTHNESS_WEIGHT * differences, _MEAN_WEIGHT * mean_weights])


@dataclass(frozen=True)
class Linearization:
    """The residuals and Jacobian at `point`, which replace most model runs near a minimum."""

    problem: LeastSquaresProblem
    point: ParameterVector
    residuals: Array
    jacobian: Array

    @classmethod
    def from_point(cls, problem: LeastSquaresProblem, point: ParameterVector) -> Linearization:
        return cls(
            problem, point, *problem.linearize_residuals(point, np.ones(len(problem.specs), bool))
        )

    def extrapolate_to(self, point: ParameterVector) -> Linearization:
        """Return the linear prediction at another point."""
        step = np.concatenate(point) - np.concatenate(self.point)
        return Linearization(
            self.problem, point, self.residuals + self.jacobian @ step, self.jacobian
        )

    def minimize_linear(self, free: Array) -> Linearization:
        """Return the linear model's minimum over the `free` parameters and the drift."""
        mask, specs = self.problem.mask_unknowns(free), self.problem.stack_specs(free)
        penalty = np.pad(self.problem.build_drift_penalty(), ((0, 0), (len(free), 0)))
        x = np.concatenate(self.point)
        hessian = (self.jacobian.T @ self.jacobian + penalty.T @ penalty)[np.ix_(mask, mask)]
        # A small ridge leaves parameters in the null space unchanged.
        hessian += np.diag(1e-9 * np.diag(hessian) + 1e-9 / specs.prior_width**2)
        gradient = self.jacobian.T @ self.residuals + penalty.T @ (penalty @ (x - 1))
        bounds = specs.lower - x[mask], specs.upper - x[mask]
        step = solve_bounded_quadratic(hessian, gradient[mask], *bounds)
        x[mask] = np.clip(x[mask] + step, specs.lower, specs.upper)
        return self.extrapolate_to(ParameterVector(*np.split(x, [len(free)])))

    def refine_minimum(self, start: ParameterVector, free: Array) -> Linearization:
        """Minimize from `start`: linearly if the step is short, or else with the full model."""
        problem, predicted = self.problem, self.extrapolate_to(start).minimize_linear(free)
        step = np.concatenate(predicted.point) - np.concatenate(self.point)
        scale = problem.stack_specs(np.ones_like(free)).prior_width
        if (abs(step) <= _MAX_LINEAR_STEP * scale).all():
            return predicted
        return Linearization.from_point(problem, _minimize_residuals(problem, start, free))


def fit_by_backward_elimination(
    problem: LeastSquaresProblem,
    biased_problems: Iterable[tuple[str, LeastSquaresProblem]] = (),
    start: ParameterVector | None = None,
) -> tuple[dict[str, Estimate], Array, dict[str, Any]]:
    """Fit `problem`, fixing unidentifiable parameters one by one.

    `biased_problems` pairs each sensor's name with the problem on its biased readings. `start` is
    a warm start, near the minimum with all parameters free. Return the estimates, the drift
    factors, and the `uncertainty` of a `Solution`.
    """
    free = problem.mask_adjustable()
    if start is None:
        linear, free = _solve_from_defaults(problem, free)
    else:
        linear, free = _solve_from_warm_start(problem, start, free)
    penalty = problem.build_drift_penalty()
    regularization = np.pad(penalty.T @ penalty, (len(free), 0))
    unconstrained: dict[int, float] = {}
    while True:
        values, drift_factors = linear.point
        sandwich = estimate_covariance(
            linear.jacobian, linear.residuals, problem.unix_time, problem.longitude, regularization
        )
        half_widths = np.zeros(len(free))
        covariance = sandwich.compute_covariance(problem.mask_unknowns(free))
        half_widths[free] = sandwich.compute_half_widths(covariance)[: free.sum()]
        index = _find_unidentifiable_parameter(problem, values, half_widths, free)
        if index is None:
            break
        if abs(values - problem.fixed_values)[index] > half_widths[index]:
            unconstrained[index] = float(values[index])
        free[index] = False
        linear = linear.refine_minimum(problem.fix_parameters(linear.point, free), free)
    total, fixed_shifts = _combine_covariances(problem, sandwich, half_widths, free)
    half_widths = NORMAL_QUANTILE * np.sqrt(np.diag(total))
    estimates = {}
    for index, (name, spec) in enumerate(problem.specs.items()):
        value, width = values[index], half_widths[index]
        low, high = max(value - width, spec.lower), min(value + width, spec.upper)
        if index in unconstrained and high > low:  # Show what the data suggested.
            low, high = min(low, unconstrained[index]), max(high, unconstrained[index])
        estimates[name] = Estimate(
            value=value, low=low, high=high, unit=spec.unit, held=not free[index]
        )
    sensor_shifts = _compute_sensor_shifts(linear, sandwich, free, biased_problems)
    uncertain = half_widths > 0
    rows = _label_values(problem, total, uncertain)
    uncertainty = {
        key: {name: _label_values(problem, row, mask) for name, row in table.items()}
        for key, table, mask in [
            ("covariance", rows, uncertain),
            ("sensor_shifts", sensor_shifts, free),
            ("fixed_shifts", fixed_shifts, free),
        ]
    }
    return dict(reversed(estimates.items())), drift_factors, uncertainty


def _label_values(problem: LeastSquaresProblem, values: Array, mask: Array) -> dict[str, Any]:
    """Return the `values` in `mask` by parameter name, with η0 first as on a data sheet."""
    return dict(reversed(list(compress(zip(problem.specs, values, strict=True), mask))))


def solve_bounded_quadratic(hessian: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Minimize ½·xᵀ·hessian·x + gradient·x within bounds that contain 0, by projected Newton.

    SciPy's bounded solvers free one variable per step or need the full design matrix, and a shade
    map has hundreds of variables on 100,000 rows.
    """
    scale = np.sqrt(np.diag(hessian))
    hessian, gradient = hessian / np.outer(scale, scale), gradient / scale
    lower, upper = lower * scale, upper * scale
    x = np.zeros(len(gradient))
    for _ in range(_MAX_NEWTON_STEPS):
        slope = hessian @ x + gradient
        active = ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
        newton_step = np.zeros(len(x))
        cholesky = linalg.cho_factor(hessian[np.ix_(~active, ~active)])
        newton_step[~active] = -linalg.cho_solve(cholesky, slope[~active])
        for length in _STEP_LENGTHS:
            step = np.clip(x + length * newton_step, lower, upper) - x
            decrease = -(slope @ step + step @ hessian @ step / 2)
            if decrease > 0:
                break
        x = x + step
        if decrease <= 1e-9 * abs(gradient @ x):
            break
    return x / scale


def _minimize_residuals(
    problem: LeastSquaresProblem, start: ParameterVector, free: Array
) -> ParameterVector:
    """Minimize over the `free` parameters and the drift, by trust-region reflective steps."""
    free_count, penalty = int(free.sum()), problem.build_drift_penalty()

    def unpack_unknowns(unknowns: Array) -> ParameterVector:
        values = start.values.copy()
        values[free] = unknowns[:free_count]
        return ParameterVector(values, unknowns[free_count:])

    # Nearly every trial step is accepted and then needs its Jacobian, so one run computes both.
    @lru_cache(maxsize=1)
    def linearize_cached(*unknowns: float) -> tuple[Array, Array]:
        return problem.linearize_residuals(unpack_unknowns(np.array(unknowns)), free)

    def compute_residuals(unknowns: Array) -> Array:
        point, (residuals, _) = unpack_unknowns(unknowns), linearize_cached(*unknowns)
        logging.getLogger(__name__).debug("Fitting: RMSE %.1f W/m²", compute_rmse(residuals))
        return np.append(residuals, penalty @ (point.drift_factors - 1))

    def compute_jacobian(unknowns: Array) -> Array:
        penalty_jacobian = np.hstack([np.zeros((len(penalty), free_count)), penalty])
        return np.vstack([linearize_cached(*unknowns)[1], penalty_jacobian])

    specs, initial = problem.stack_specs(free), np.append(start.values[free], start.drift_factors)
    if not np.isfinite(compute_residuals(initial)).all():
        raise ConvergenceError("the model's heat is not finite at the initial parameters")
    result = least_squares(
        compute_residuals,
        initial,
        compute_jacobian,
        bounds=(specs.lower, specs.upper),
        x_scale=specs.prior_width,
        ftol=1e-5,
        xtol=1e-14,  # Stops only when the trust region collapses, at a minimum within rounding.
        max_nfev=_MAX_EVALUATIONS,
    )
    if not result.success:
        raise ConvergenceError(f"the RMSE still falls after {_MAX_EVALUATIONS} model evaluations")
    return unpack_unknowns(result.x)


def _solve_from_defaults(problem: LeastSquaresProblem, free: Array) -> tuple[Linearization, Array]:
    """Return the minimum and its free mask. Terms collinear with a5 must improve the fit."""
    initial = problem.get_initial_guess()
    subset = problem.mask_adjustable(_CAPACITY_COLLINEAR)
    reduced = _minimize_residuals(problem, problem.fix_parameters(initial, subset), subset)
    if (subset != free).any():
        restart = reduced._replace(values=np.where(subset, reduced.values, initial.values))
        full = _minimize_residuals(problem, restart, free)
        if _is_improvement(problem.compute_residuals(full), problem.compute_residuals(reduced)):
            return Linearization.from_point(problem, full), free
    return Linearization.from_point(problem, reduced), subset


def _solve_from_warm_start(
    problem: LeastSquaresProblem, start: ParameterVector, free: Array
) -> tuple[Linearization, Array]:
    """Like `_solve_from_defaults`, but compare the two fits on the linearization at `start`."""
    full = Linearization.from_point(problem, start)
    subset = problem.mask_adjustable(_CAPACITY_COLLINEAR)
    reduced = full.extrapolate_to(problem.fix_parameters(start, subset)).minimize_linear(subset)
    if _is_improvement(full.residuals, reduced.residuals):
        return full.refine_minimum(start, free), free
    return full.refine_minimum(reduced.point, subset), subset


def _is_improvement(full: Array, reduced: Array) -> bool:
    return bool(np.linalg.norm(full) < (1 - _MIN_IMPROVEMENT) * np.linalg.norm(reduced))


def _find_unidentifiable_parameter(
    problem: LeastSquaresProblem, values: Array, half_widths: Array, free: Array
) -> int | None:
    """Return the index of the first free parameter that is unidentifiable, or None.

    The last one, usually η0, stays free, as do those that the user frees. No parameter is fixed at
    a value that the data rejects.
    """
    specs, is_relative = problem.arrays, problem.mask_parameters(_RELATIVE_PRECISION_PARAMETERS)
    imprecise = half_widths > np.maximum(specs.prior_width, is_relative * abs(values) / 2)
    near_zero = abs(values) < np.maximum(half_widths, specs.prior_width / 100)
    low, high = specs.typical.T
    is_typical = ((low <= values) & (values <= high)) | is_relative
    threshold = half_widths * np.where(is_typical, 1, _ATYPICAL_HALF_WIDTHS)
    rejected = abs(values - problem.fixed_values) > threshold
    unidentifiable = free & ((imprecise & ~rejected) | (specs.optional & near_zero))
    unidentifiable &= specs.constraint != "free"
    unidentifiable[np.flatnonzero(free)[-1]] = False
    return int(unidentifiable.argmax()) if unidentifiable.any() else None


def _combine_covariances(
    problem: LeastSquaresProblem, sandwich: SandwichCovariance, half_widths: Array, free: Array
) -> tuple[Array, dict[str, Array]]:
    """Return the covariance from noise, model error and priors, and each prior's shifts.

    The noise is scaled to its `half_widths`, so that `NORMAL_QUANTILE` gives every interval.
    """
    specs, unknowns, count = problem.arrays, problem.mask_unknowns(free), free.sum()
    has_prior = ~specs.optional | problem.mask_parameters(_EFFICIENCY_COLLINEAR)
    assumed = np.flatnonzero(~free & has_prior & (specs.constraint != "fixed"))
    shifts = np.diag(specs.prior_width.astype(float))[:, assumed]
    sensitivity = sandwich.compute_sensitivity(unknowns, assumed)[:count]
    shifts[free] = sensitivity * specs.prior_width[assumed]
    noise = np.tensordot(sandwich.weights, sandwich.compute_covariance(unknowns), 1)[:count, :count]
    scale = half_widths[free] / (np.sqrt(abs(np.diag(noise))) + 1e-300)
    model_error = sandwich.compute_model_error(unknowns)[:count, :count]
    total = shifts @ shifts.T
    total[np.ix_(free, free)] += noise * np.outer(scale, scale) + model_error
    np.fill_diagonal(total, abs(np.diag(total)))  # Rounding in a singular problem.
    names = np.array(list(problem.specs))[assumed].tolist()
    return (total + total.T) / 2 / NORMAL_QUANTILE**2, dict(zip(names, shifts.T, strict=True))


def _compute_sensor_shifts(
    linear: Linearization,
    sandwich: SandwichCovariance,
    free: Array,
    biased_problems: Iterable[tuple[str, LeastSquaresProblem]],
) -> dict[str, Array]:
    """Return the Gauss–Newton step of the parameters for each sensor's change of the residuals."""
    unknowns = linear.problem.mask_unknowns(free)
    inverse = sandwich.invert_information(unknowns)[: free.sum()]
    residuals = linear.problem.compute_residuals(linear.point)  # Not the extrapolated ones.
    shifts = {}
    for sensor, problem in biased_problems:
        gradient = (problem.compute_residuals(linear.point) - residuals) @ linear.jacobian
        shifts[sensor] = np.zeros(len(free))
        shifts[sensor][free] = -inverse @ gradient[unknowns]
    return shifts
