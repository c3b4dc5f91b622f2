"""Sandwich covariance estimate and confidence intervals for autocorrelated residuals.

The covariance is A⁻¹·M·A⁻¹, with A = JᵀJ and M the covariance of the score Jᵀ·residuals. With 10
days or more, M comes from a block jackknife over days. With fewer, it comes from white plus AR(1)
noise models weighted by restricted maximum likelihood (REML), and an interval covers 95 % of their
mixture. The ISO 9806 models widen it for model error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from collectorlab.errors import Diagnostic
from collectorlab.formatting import format_count
from collectorlab.logs.time_axis import compute_median_step
from collectorlab.physics.common import HOUR, Array
from collectorlab.physics.solar_position import compute_solar_date

_MAX_NOISE_CORRELATION_TIME = HOUR / 2  # s. Sensor and fluid noise decorrelates within minutes.
_NORMAL_MAD = special.ndtri(0.75)  # Median absolute deviation of a standard normal.
# For n differences of normal noise, the burst fraction has a standard deviation of √((5.44 − 2)/n),
# from the variances of the two estimators. Two standard deviations are subtracted.
_BURST_SIGNIFICANCE = 2 * 1.85
_MAX_STEP_RATIO = 1.5  # Of the typical step. Differences across gaps are excluded.

_MIN_JACKKNIFE_DAYS = 10
_MAX_JACKKNIFE_BLOCKS = 30
_MAX_NOISE_MODEL_ROWS = 600  # Longer logs are block-averaged to this length.
_CORRELATED_FRACTIONS = (0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1.0)
_NULL_SPACE_STD = 1e6  # Standard error along the Jacobian's null space.


@dataclass(frozen=True)
class SandwichCovariance:
    """The information matrix A, and a stack of score covariances M with their `weights`.

    `model_error_ss` is the sum of squares per day that is attributed to model error.
    """

    information: Array
    score_covariances: Array
    weights: Array
    degrees_of_freedom: float
    model_error_ss: float = 0.0

    def compute_covariance(self, free: Array | slice = slice(None)) -> Array:
        """Return the covariance of the `free` parameters for each M, with the others fixed."""
        information = self.information[free][:, free]
        inverse = _invert_scaled(information)
        null_projector = np.eye(len(inverse)) - inverse @ information
        null_projector[abs(null_projector) < 1e-3] = 0
        return (
            inverse @ self.score_covariances[:, free][:, :, free] @ inverse
            + _NULL_SPACE_STD**2 * null_projector @ null_projector.T
        )

    def compute_half_widths(self, covariance: Array) -> Array:
        """Return the half width of each 95 % confidence interval."""
        standard_errors = np.sqrt(abs(np.diagonal(covariance, axis1=1, axis2=2))) + 1e-300
        component_widths = special.stdtrit(self.degrees_of_freedom, 0.975) * standard_errors
        low, high = component_widths.min(axis=0), component_widths.max(axis=0)
        for _ in range(30):  # Bisect for the mixture's quantile, between those of its components.
            middle = np.sqrt(low) * np.sqrt(high)
            undercovers = (
                self.weights @ special.stdtr(self.degrees_of_freedom, middle / standard_errors)
                < 0.975
            )
            low, high = np.where(undercovers, middle, low), np.where(undercovers, high, middle)
        return high

    def invert_information(self, free: Array) -> Array:
        """Return A⁻¹ for the `free` parameters."""
        return _invert_scaled(self.information[free][:, free])

    def compute_model_error(self, free: Array) -> Array:
        """Return a matrix whose diagonal bounds each `free` parameter's squared model error.

        An error e in the Jacobian's column space moves parameter i by at most |e|·√(A⁻¹)ᵢᵢ. That
        part is assumed to be as large as the part in the residuals, and independent between days.
        """
        return self.model_error_ss * self.invert_information(free)

    def compute_sensitivity(self, free: Array, fixed: Array) -> Array:
        """Return the derivatives of the `free` estimates with respect to the `fixed` values."""
        return -self.invert_information(free) @ self.information[free][:, fixed]


def estimate_covariance(
    jacobian: Array,
    residuals: Array,
    unix_time: Array,
    longitude: float,
    penalty: Array | float = 0,
) -> SandwichCovariance:
    """Estimate the sandwich covariance. `penalty` is the regularization added to JᵀJ."""
    information = jacobian.T @ jacobian + penalty
    days, day_index = np.unique(compute_solar_date(unix_time, longitude), return_inverse=True)
    if len(days) < _MIN_JACKKNIFE_DAYS:
        score_covariances, weights, dof, slow_fraction = _fit_noise_models(
            jacobian, residuals, unix_time
        )
        model_error_ss = _estimate_model_error_ss(residuals, unix_time, len(days), slow_fraction)
        return SandwichCovariance(
            information, score_covariances, weights, dof, model_error_ss=model_error_ss
        )
    blocks = day_index * min(len(days), _MAX_JACKKNIFE_BLOCKS) // len(days)
    split_indices = np.flatnonzero(np.diff(blocks)) + 1
    scores = np.array(
        [
            information
            @ _invert_scaled(information - block_jacobian.T @ block_jacobian)
            @ (block_jacobian.T @ block_residuals)
            for block_jacobian, block_residuals in zip(
                np.split(jacobian, split_indices), np.split(residuals, split_indices), strict=True
            )
        ]
    )
    block_count = len(scores)
    score_covariance = scores.T @ scores * (block_count - 1) / block_count
    model_error_ss = _estimate_model_error_ss(residuals, unix_time, len(days))
    return SandwichCovariance(
        information,
        score_covariance[None],
        np.ones(1),
        degrees_of_freedom=block_count - 1,
        model_error_ss=model_error_ss,
    )


def estimate_mean_interval(values: Array, unix_time: Array) -> tuple[float, float]:
    """Return the mean of an autocorrelated series, and the half width of its 95 % interval."""
    estimator = estimate_covariance(np.ones((len(values), 1)), values - values.mean(), unix_time, 0)
    return float(values.mean()), float(
        estimator.compute_half_widths(estimator.compute_covariance())[0]
    )


def estimate_burst_fraction(residuals: Array, unix_time: Array) -> float:
    """Estimate the fraction of the differenced residuals' variance beyond Gaussian noise."""
    differences = np.diff(residuals)[
        np.diff(unix_time) <= _MAX_STEP_RATIO * compute_median_step(unix_time)
    ]
    if not differences.any():
        return 0.0
    robust_variance = (np.median(abs(differences)) / _NORMAL_MAD) ** 2
    return max(
        float(
            1
            - robust_variance / np.mean(differences**2)
            - _BURST_SIGNIFICANCE / np.sqrt(len(differences))
        ),
        0.0,
    )


def _estimate_model_error_ss(
    residuals: Array, unix_time: Array, day_count: int, slow_fraction: float = 0.0
) -> float:
    """Return the residual sum of squares per day that is attributed to model error.

    Model error occurs in bursts, at clouds and flow steps, or varies slowly with the sun. Unlike
    noise it correlates with the inputs, so the fit absorbs part of it, and it does not average out
    within a day.
    """
    fraction = max(estimate_burst_fraction(residuals, unix_time), slow_fraction)
    return fraction * float(residuals @ residuals) / day_count


def check_log_duration(unix_time: Array, longitude: float) -> Iterator[Diagnostic]:
    """Warn of the errors that intervals from fewer than 10 days do not include."""
    day_count = len(np.unique(compute_solar_date(unix_time, longitude)))
    if day_count < _MIN_JACKKNIFE_DAYS:
        days = format_count(day_count, "day")
        yield Diagnostic(
            "log_short",
            f"The fit's own intervals rest on {days}. They exclude sensor bias, and what changes "
            "over weeks, such as soiling and the sun's path.",
            f"The fit rests on only {days}.",
        )


def _invert_scaled(matrix: Array) -> Array:
    """Return the pseudo-inverse, scaled to a unit diagonal so that units do not affect the rank."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-12))
    scales = np.outer(scale, scale)
    return np.linalg.pinv(matrix / scales, rcond=1e-11, hermitian=True) / scales


def _fit_noise_models(
    jacobian: Array, residuals: Array, unix_time: Array
) -> tuple[Array, Array, int, float]:
    """Return the noise models' M and weights, the degrees of freedom, and the slow fraction."""
    starts = np.arange(0, len(unix_time), len(unix_time) // _MAX_NOISE_MODEL_ROWS + 1)
    sizes = np.diff(starts, append=len(unix_time))
    jacobian_sums = np.add.reduceat(jacobian, starts)
    mean_residuals, times = np.add.reduceat(residuals, starts) / sizes, unix_time[starts]
    norms = np.maximum(np.linalg.norm(jacobian_sums, axis=0), 1e-12)
    basis = linalg.orth(jacobian_sums / sizes[:, None] / norms, rcond=1e-7)
    # Correlation over a time longer than the log is indistinguishable from a bias.
    step = compute_median_step(times)
    correlation_times = np.geomspace(step / 5, max(step * len(times) / 3, step), 30)
    likelihoods, score_covariances, slow_fractions = [], [], []
    for correlation_time in correlation_times:
        precision = _build_ar1_precision(times, correlation_time)
        correlated = jacobian_sums.T @ linalg.solveh_banded(precision, jacobian_sums)
        for fraction in _CORRELATED_FRACTIONS:
            likelihood, variance = _compute_reml_likelihood(
                precision, fraction, basis, mean_residuals
            )
            likelihoods.append(likelihood)
            score_covariances.append(
                variance
                * (fraction * correlated + (1 - fraction) * jacobian_sums.T @ jacobian_sums)
            )
            slow_fractions.append(
                fraction if correlation_time > _MAX_NOISE_CORRELATION_TIME else 0.0
            )
    weights = special.softmax(likelihoods)
    is_likely = weights > 1e-5
    dof = max(len(times) - basis.shape[1], 1)
    # The weighted median, since the mean is positive even for pure noise.
    slow_fraction = float(np.quantile(slow_fractions, 0.5, weights=weights, method="inverted_cdf"))
    return (
        np.array(score_covariances)[is_likely],
        weights[is_likely] / weights[is_likely].sum(),
        dof,
        slow_fraction,
    )


def _build_ar1_precision(unix_time: Array, correlation_time: float) -> Array:
    """Return the tridiagonal inverse of exp(−|Δt|/correlation_time), in banded form."""
    correlation = np.exp(-np.diff(unix_time) / correlation_time)
    excess = correlation**2 / (1 - correlation**2)
    diagonal = 1 + np.append(excess, 0) + np.append(0, excess)
    return np.array([np.append(0, -correlation / (1 - correlation**2)), diagonal])


def _compute_reml_likelihood(
    precision: Array, correlated_fraction: float, basis: Array, residuals: Array
) -> tuple[float, float]:
    """Return the restricted log likelihood and the variance of white plus AR(1) noise."""
    # With precision Q and correlated fraction f, the inverse correlation is Q·(f·I + (1 − f)·Q)⁻¹.
    cholesky = linalg.cholesky_banded(
        (1 - correlated_fraction) * precision + [[0], [correlated_fraction]]
    )
    columns = np.column_stack([basis, residuals])
    solved = linalg.cho_solve_banded((cholesky, False), columns)
    weighted = precision[1, :, None] * solved
    weighted[1:] += precision[0, 1:, None] * solved[:-1]
    weighted[:-1] += precision[0, 1:, None] * solved[1:]
    products = columns.T @ weighted
    inner, cross = products[:-1, :-1], products[:-1, -1]
    dof = max(len(residuals) - basis.shape[1], 1)
    variance = max(products[-1, -1] - cross @ np.linalg.solve(inner, cross), 1e-20) / dof
    log_determinant = 2 * np.log(cholesky[1] / linalg.cholesky_banded(precision)[1]).sum()
    return -(dof * np.log(variance) + log_determinant + np.linalg.slogdet(inner)[1]) / 2, variance
